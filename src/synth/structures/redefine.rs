//! Changes inferred predicates, wherever they are called.

use std::sync::Arc;

use biabduce_prover::{Conjuncts, Definition, Formula, Predicate};
use itertools::Itertools;

use crate::lang::{Annotations, Case, Contract, Program, predicates_in};

/// New predicates for old ones with the same parameters.
#[derive(Default)]
pub struct Redefinition(Vec<(Predicate, Predicate)>);

impl Redefinition {
    /// Gives each of `old` the name and the rules that `change` makes of it. With a predicate, `old`
    /// must have all that call it.
    pub fn new(old: Vec<Predicate>, mut change: impl FnMut(&Predicate) -> (String, Formula)) -> Redefinition {
        let knot = Redefinition(old.iter().cloned().zip((0..).map(Predicate::being_defined)).collect());
        let definition = |predicate: &Predicate| {
            let (name, rules) = change(predicate);
            Definition::new(name, predicate.parameters().to_vec(), knot.formula(&rules))
        };
        let new = Predicate::define(old.iter().map(definition).collect());
        Redefinition(old.into_iter().zip(new).collect())
    }

    pub fn formula(&self, formula: &Formula) -> Formula {
        formula.revise(|all: &mut Conjuncts| {
            for call in &mut all.calls {
                if let Some((_, new)) = self.0.iter().find(|(old, _)| old == call.predicate()) {
                    *call = new.of(call.arguments().iter().copied());
                }
            }
        })
    }

    pub fn contract(&self, cases: &Contract) -> Arc<Contract> {
        let case = |case: &Case| Case { pre: self.formula(&case.pre), post: self.formula(&case.post) };
        Arc::new(cases.iter().map(case).collect())
    }

    pub fn annotations(&self, old: &Annotations) -> Annotations {
        fn each<K: Ord + Copy, V>(
            old: &im::OrdMap<K, Arc<V>>,
            new: impl Fn(&V) -> Arc<V>,
        ) -> im::OrdMap<K, Arc<V>> {
            old.iter().map(|(&key, value)| (key, new(value))).collect()
        }
        let formula = |formula: &Formula| Arc::new(self.formula(formula));
        Annotations {
            invariants: each(&old.invariants, formula),
            preconditions: each(&old.preconditions, formula),
            contracts: each(&old.contracts, |cases| self.contract(cases)),
            loops: each(&old.loops, formula),
        }
    }
}

/// Gives different inferred predicates different names, with as few numbers as will do.
pub fn with_distinct_names<'f>(
    program: &Program,
    formulas: impl IntoIterator<Item = &'f Formula>,
) -> Option<Redefinition> {
    let mut inferred = predicates_in(formulas);
    inferred.retain(|predicate| !program.predicates.contains(predicate));
    let mut taken = program.predicates.iter().map(|it| it.name().to_owned()).collect_vec();
    let mut stems: Vec<(&str, String)> = Vec::new();
    let mut names = Vec::new();
    for predicate in &inferred {
        // A segment goes by the name of its whole.
        let (stem, suffix) =
            predicate.name().strip_suffix("_seg").map_or((predicate.name(), ""), |it| (it, "_seg"));
        let bare = stem
            .split('#')
            .enumerate()
            .map(|(at, it)| if at == 0 { it } else { it.trim_start_matches(char::is_numeric) })
            .join("");
        let earlier = stems.iter().filter(|(old, _)| *old == stem).map(|(_, new)| new.clone());
        let is_unclaimed = |name: &String| stems.iter().all(|(_, new)| new != name);
        let numbered = [bare.clone()].into_iter().chain((2..).map(|number| format!("{bare}{number}")));
        let mut choices = earlier.chain(numbered.filter(is_unclaimed));
        let chosen = choices.find(|name| !taken.contains(&format!("{name}{suffix}"))).unwrap_or_default();
        taken.push(format!("{chosen}{suffix}"));
        names.push(format!("{chosen}{suffix}"));
        stems.push((stem, chosen));
    }
    let has_changes = inferred.iter().zip(&names).any(|(predicate, name)| predicate.name() != name);
    let mut names = names.into_iter();
    has_changes
        .then(|| Redefinition::new(inferred.clone(), |it| (names.next().unwrap_or_default(), it.rules())))
}

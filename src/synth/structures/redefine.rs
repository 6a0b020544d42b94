//! Changes inferred predicates, wherever they are called.

use std::sync::Arc;

use biabduce_prover::{Conjuncts, Definition, Formula, Predicate, Var};

use crate::lang::{Annotations, Case, Contract};

/// New predicates for old ones.
#[derive(Default)]
pub struct Redefinition<'n> {
    pairs: Vec<(Predicate, Predicate)>,
    /// The name of a parameter that the new ones do not have.
    dropped: Option<&'n str>,
}

impl<'n> Redefinition<'n> {
    /// Gives each of `old` the name and the rules that `change` makes of it. With a predicate, `old`
    /// must have all that call it.
    pub fn new(old: Vec<Predicate>, change: impl FnMut(&Predicate) -> (String, Formula)) -> Self {
        Redefinition::of(old, None, change)
    }

    /// Takes the parameter of this name from each of `old` that has one.
    pub fn without(old: Vec<Predicate>, dropped: &'n str) -> Self {
        Redefinition::of(old, Some(dropped), |predicate| {
            let at = predicate
                .parameters()
                .iter()
                .position(|(name, _)| name == dropped)
                .map_or(u32::MAX, |at| at as u32);
            let rules = predicate.rules().revise(|all| {
                all.hide(|var| var.index() == at);
                all.substitute(|var| {
                    if !var.is_existential() && var.index() > at {
                        Var::free(var.index() - 1, var.sort())
                    } else {
                        var
                    }
                    .into()
                });
            });
            (predicate.name().to_owned(), rules)
        })
    }

    fn of(
        old: Vec<Predicate>,
        dropped: Option<&'n str>,
        mut change: impl FnMut(&Predicate) -> (String, Formula),
    ) -> Self {
        let knot = Redefinition {
            pairs: old.iter().cloned().zip((0..).map(Predicate::being_defined)).collect(),
            dropped,
        };
        let definition = |predicate: &Predicate| {
            let ((name, rules), parameters) = (change(predicate), predicate.parameters().iter());
            Definition::new(
                name,
                parameters.filter(|it| Some(&*it.0) != dropped).cloned().collect(),
                knot.formula(&rules),
            )
        };
        let new = Predicate::define(old.iter().map(definition).collect());
        Redefinition { pairs: old.into_iter().zip(new).collect(), dropped }
    }

    pub fn formula(&self, formula: &Formula) -> Formula {
        formula.revise(|all: &mut Conjuncts| {
            for call in &mut all.calls {
                if let Some((old, new)) =
                    self.pairs.iter().find(|(old, _)| *old == call.predicate().original())
                {
                    let new =
                        call.predicate().lender().map_or_else(|| new.clone(), |lender| new.lent_by(lender));
                    let named = call.arguments().iter().zip(old.parameters());
                    *call =
                        new.of(named.filter(|(_, it)| Some(&*it.0) != self.dropped).map(|(&term, _)| term));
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
            loans: each(&old.loans, formula),
            objects: each(&old.objects, formula),
            promises: old.promises.clone(),
        }
    }
}

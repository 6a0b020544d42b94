//! Changes inferred predicates, wherever they are called.

use std::sync::Arc;

use biabduce_prover::{Conjuncts, Definition, Formula, Predicate};

use crate::lang::{Annotations, Case, Contract};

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

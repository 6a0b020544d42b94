//! Looks for a state that refutes an entailment, among the small unfoldings of its left side.

use std::collections::BTreeMap;

use super::cases::{Search, each_unfolding};
use super::effort::Effort;
use super::hypothesis::Hypothesis;
use super::sequent::{Naming, Sequent};
use crate::{Address, Atom, GaveUp, Heap, Model, Prover, Sort, Term, Value};

/// How many cells the calls may add.
const MOST_CELLS: usize = 24;

impl Prover {
    /// A state in which evaluation finds `left` true and all of `right` false.
    pub(super) fn small_countermodel(
        &self,
        left: &Heap,
        right: &[Heap],
        steps: usize,
    ) -> Result<Model, GaveUp> {
        let Sequent { hypothesis, goals, naming, .. } = Sequent::new(left, right, &[], false);
        let (whole, effort) = (hypothesis.ok_or(GaveUp::Undecided)?, Effort::new(self, steps));
        let search = Search::new(&effort, self, &goals);
        let refutes = |model: &Model| -> Result<bool, GaveUp> {
            for goal in right {
                if self.holds(model, goal) != Ok(false) {
                    return self.spend(0).map(|()| false);
                }
            }
            Ok(self.holds(model, left) == Ok(true))
        };
        for cells in (whole.cells.len()..).take(1 + MOST_CELLS) {
            let found = each_unfolding(&whole, cells, &effort, |unfolding| {
                let Some(case) = search.refute(unfolding, |_, _, _| ())? else { return Ok(None) };
                for has_stray in [false, true].into_iter().filter(|&has_stray| left.junk || !has_stray) {
                    if let Some(model) = generic_model(&case.hypothesis, &naming, has_stray)
                        && refutes(&model)?
                    {
                        return Ok(Some(model));
                    }
                }
                Ok(None)
            })?;
            if let Some(model) = found {
                return Ok(model);
            }
        }
        Err(GaveUp::Undecided)
    }
}

/// Gives different classes different values, as far as the orderings allow.
fn generic_model(case: &Hypothesis, naming: &Naming, has_stray: bool) -> Option<Model> {
    let mut facts = case.facts.clone();
    for atom in case.facts.atoms().filter(|atom| matches!(atom, Atom::Ne(a, _) if a.sort() == Sort::Bool)) {
        for (term, truth) in atom.terms().into_iter().zip([false, true]) {
            let mut next = facts.clone();
            facts = next.assume(Atom::Eq(term, Term::Bool(truth))).map_or(facts, |()| next);
        }
    }
    let ordered = facts.integers().solve().ok()??;
    let value = |term: Term| match facts.find(term) {
        Term::Bool(truth) => Value::Bool(truth),
        Term::Int(n) => Value::Int(n.into()),
        Term::Var(var) if var.sort() == Sort::Bool => Value::Bool(false),
        Term::Var(var) if facts.is_integer(term) => {
            Value::Int(ordered.get(var).unwrap_or(1000 + i128::from(var.index())))
        }
        Term::Var(var) => Value::Address(Address(var.index())),
    };
    let named = naming.originals.iter().filter(|var| !var.is_existential());
    let store = named.map(|&var| (var, value(naming.inner(var.into())))).collect();
    let mut heap = BTreeMap::new();
    for cell in &case.cells {
        let Value::Address(address) = value(cell.address) else { return None };
        heap.insert(address, cell.fields().iter().map(|&(field, content)| (field, value(content))).collect());
    }
    heap.extend(has_stray.then(|| (Address(facts.count() as u32), BTreeMap::new())));
    Some(Model { store, heap })
}

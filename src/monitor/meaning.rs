//! What a single state can say against a formula.
//!
//! A formula that somebody owns holds of a part of the heap. So one that holds of no part is false,
//! whoever owns what. Whatever a state does not show is left out first, which only weakens it.

use biabduce_prover::{Cell, Conjuncts, Formula, Heap, Model, Predicate, Prover, Value, Var};
use itertools::Itertools;

use crate::lang::{Program, ghost_number, predicates_in};

/// Enough for a structure of a few hundred cells.
const STEPS: u64 = 400_000;

/// `formula` without handles of threads, holds on objects, and the predicates that have any.
pub fn observable(program: &Program, formula: &Formula) -> Formula {
    let is_real = |cell: &Cell| program.thread_of(cell).is_none();
    let is_plain = |predicate: &Predicate| {
        predicate.rules().iter().all(|rule| {
            rule.cells.iter().all(|it| is_real(it) && it.is_whole())
                && rule.calls().iter().all(|it| !it.predicate().is_abstract())
        })
    };
    formula.revise(|parts| {
        parts.cells.retain(is_real);
        parts.calls.retain(|call| {
            let mut alone = Conjuncts::default();
            alone.calls.push(call.clone());
            !call.predicate().is_abstract()
                && predicates_in([&alone.close().into_iter().collect()]).iter().all(is_plain)
        });
    })
}

/// Unless it is sure to hold of no part of `model`. A variable without a value there may have any.
pub fn may_hold(prover: &Prover, model: &Model, heap: &Heap) -> bool {
    let known = heap.hide(|var| !model.store.contains_key(&var));
    known.is_none_or(|it| !matches!(prover.within(STEPS, || prover.footprint(model, &it)), Ok(None)))
}

pub fn is_false(prover: &Prover, model: &Model, formula: &Formula) -> bool {
    formula.iter().all(|heap| !may_hold(prover, model, heap))
}

/// As little of each disjunct of a false formula as is still false.
pub fn core(prover: &Prover, model: &Model, formula: &Formula) -> Formula {
    let smaller = |heap: &Heap| {
        let starts = heap.conjuncts().starts().collect_vec();
        let without = starts
            .into_iter()
            .rev()
            .filter_map(|start| heap.revise(|parts| _ = parts.split_off(|it| it == start)));
        without.chain(heap.weakenings()).find(|it| it != heap && !may_hold(prover, model, it))
    };
    let least = |heap: &Heap| std::iter::successors(Some(heap.clone()), smaller).take(64).last();
    formula.iter().filter_map(least).collect()
}

/// Values for the logical variables of `heap` with which it holds, as far as the model has such values.
pub fn witnesses(prover: &Prover, model: &Model, heap: &Heap) -> Vec<(Var, Value)> {
    // Beside a variable that the state does not show, any value might seem to do.
    let is_shown = |var| ghost_number(var).is_some() || model.store.contains_key(&var);
    if heap.free_vars().all(|it| ghost_number(it).is_none()) || !heap.free_vars().all(is_shown) {
        return Vec::new();
    }
    let contents = model.heap.values().flat_map(|fields| fields.values());
    let lengths = (0..=model.heap.len() as i128).map(Value::Int);
    let candidates = model.store.values().chain(contents).copied().chain(lengths).unique().collect_vec();
    let (mut model, mut found) = (model.clone(), Vec::new());
    for ghost in heap.free_vars().filter(|&it| ghost_number(it).is_some()).unique() {
        let is_of_sort =
            |it: &&Value| matches!(it, Value::Bool(_)) == (ghost.sort() == biabduce_prover::Sort::Bool);
        let value = candidates.iter().filter(is_of_sort).find(|&&value| {
            model.store.insert(ghost, value);
            let known = heap.hide(|var| !model.store.contains_key(&var));
            known.is_some_and(|it| {
                matches!(prover.within(STEPS, || prover.footprint(&model, &it)), Ok(Some(_)))
            })
        });
        match value {
            Some(&value) => found.push((ghost, value)),
            None => _ = model.store.remove(&ghost),
        }
    }
    found
}

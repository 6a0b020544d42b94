//! A contract for a procedure that nothing calls and that has no footprint, so that no caller shows its inputs.

use biabduce_prover::{Cell, Conjuncts, Heap, Predicate, Sort, Term, Var};
use itertools::Itertools;

use super::Search;
use super::precision::Level;
use super::specs::{Subject, optional};
use super::trail::Trail;
use crate::csl::{Outcome, Scope, State};
use crate::lang::{Annotations, Contract, ProcId, Unit};

/// Each pointer parameter multiplies the guesses by three.
const MOST_POINTERS: usize = 4;

/// Tries nothing, one cell, or a list or other structure for each pointer parameter, smallest first.
pub(super) fn contract(search: Search, proc: ProcId, known: &Annotations) -> Outcome<Option<Contract>> {
    let body = search.world.code.body(Unit::Proc(proc));
    let pointers = body
        .formals
        .iter()
        .filter(|&formal| formal.sort() == Sort::Word && body.reads.contains(formal))
        .take(MOST_POINTERS);
    let shapes = |&formal: &Var| {
        let whole = match search.structures {
            Some(structures) => structures.full_shape(search.prover, formal),
            None => Conjuncts::from(Predicate::lseg().of([formal.into(), Term::NIL])).close(),
        };
        [Some(Heap::emp()), Conjuncts::from(Cell::new(formal.into())).close(), whole]
            .into_iter()
            .flatten()
            .collect_vec()
    };
    let guesses = (pointers.map(shapes).multi_cartesian_product())
        .filter_map(|shapes| shapes.iter().try_fold(Heap::emp(), |whole, shape| whole.star(shape)));
    for pre in guesses.sorted_by_key(|pre: &Heap| (pre.size(), pre.size() - pre.cells.len())) {
        let mut run = search.forward(known.clone(), Level::Coarse);
        run.scope = Scope::of(Unit::Proc(proc));
        let ends = search
            .prover
            .within(1_000_000, || run.run(vec![State { heap: pre.clone(), tag: Trail::start() }]));
        if let Some(ends) = optional(ends)?.filter(|_| run.rules.stuck.is_empty()) {
            let ends = ends.iter().filter_map(|end| run.rules.abstraction.apply(&end.heap)).collect();
            return Ok(Some(vec![search.case(pre, ends, &Subject::Proc(proc).interface(search).1)?]));
        }
    }
    Ok(None)
}

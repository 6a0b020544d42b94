//! A contract for a recursive procedure that nothing calls, so that no caller shows its inputs.

use biabduce_prover::{Cell, Heap, Parts, Segment, Sort, Term};
use itertools::Itertools;

use super::Search;
use super::precision::Level;
use super::specs::{Subject, optional};
use super::trail::Trail;
use crate::csl::{Outcome, Scope, State};
use crate::lang::{Annotations, Contract, ProcId, Unit};

/// Each pointer parameter multiplies the guesses by three.
const MOST_POINTERS: usize = 4;

/// Tries nothing, one cell or a list for each pointer parameter, smallest first.
pub(super) fn contract(search: Search, proc: ProcId, known: &Annotations) -> Outcome<Option<Contract>> {
    let body = search.world.code.body(Unit::Proc(proc));
    let pointers = body
        .formals
        .iter()
        .filter(|&formal| formal.sort() == Sort::Word && body.reads.contains(formal))
        .take(MOST_POINTERS);
    let shapes = |start: Term| {
        let (cells, segments) = (vec![Cell::new(start)], vec![Segment { from: start, to: Term::NIL }]);
        [Parts::default(), Parts { cells, ..Parts::default() }, Parts { segments, ..Parts::default() }]
    };
    let guesses =
        pointers.map(|&formal| shapes(formal.into())).multi_cartesian_product().filter_map(|shapes| {
            let mut whole = Parts::default();
            shapes.into_iter().for_each(|shape| whole.append(shape));
            whole.close()
        });
    for pre in guesses.sorted_by_key(|pre: &Heap| (pre.size(), pre.segments.len())) {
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

//! No bound is below the true worst case, for two and for three threads.

use rayon::prelude::*;

use super::{Basis, Bounds, Polynomial};
use crate::budget::Budget;
use crate::explore::worst_case::worst_case;
use crate::lang::Program;
use crate::lang::graph::Graphs;
use crate::shape::{Alarm, Vocabulary};
use crate::testing::{mutate, read, seeds};

const EXAMPLES: [&str; 9] = [
    include_str!("../../examples/treiber.ccr"),
    include_str!("../../examples/michael_scott.ccr"),
    include_str!("../../examples/dglm.ccr"),
    include_str!("../../examples/dcas_stack.ccr"),
    include_str!("../../examples/elimination_stack.ccr"),
    include_str!("../../examples/atomic_reference.ccr"),
    include_str!("../../examples/priority_queue.ccr"),
    include_str!("../../examples/ttas_lock.ccr"),
    "shared c; resource r; init { c := 0; }
     proc twice() { i := 0; while i < 2 { c := 1 - c; i := i + 1; } return i; }
     op mixed() { atomic { twice(); if c = 0 { c := 1; } } with r { n := twice(); } }",
];

fn at(bound: &Polynomial, threads: usize) -> i128 {
    bound.expanded().into_iter().rev().fold(0, |higher, coefficient| higher * threads as i128 + coefficient)
}

fn analysed(text: &str, steps: u64) -> Option<(Program, Bounds)> {
    let (program, budget) = (read(text)?, Budget::default());
    let vocabulary = Vocabulary::new(&program, Graphs::new(&program).ok()?);
    let basis = Basis::new(&vocabulary, steps, &budget).ok()?;
    let is_safe = basis.invariant.alarms.values().all(|&alarm| alarm != Alarm::Stray);
    let found = basis.bounds(&vocabulary.graphs, &budget).ok()?;
    is_safe.then_some((program, found))
}

/// How many bounds were compared, how many were reached, and whether the search was exhaustive.
fn compare(
    text: &str,
    program: &Program,
    found: &Bounds,
    threads: usize,
    states: usize,
) -> (usize, usize, bool) {
    let (worst, is_exhaustive) = worst_case(program, threads, 4 - threads, states);
    let (mut compared, mut reached) = (0, 0);
    for (op, count) in
        found.counts.iter().flat_map(|(op, counts)| counts.iter().map(move |count| (op, count)))
    {
        let Ok(bound) = &count.bound else { continue };
        let real = i128::from(worst.get(&(op, count.span, count.outcome)).copied().unwrap_or(0));
        assert!(
            real <= at(bound, threads),
            "{threads} threads take `{}` {real} times, above {bound:?}\n{text}",
            &text[count.span.range()]
        );
        (compared, reached) = (compared + 1, reached + usize::from(real == at(bound, threads)));
    }
    (compared, reached, is_exhaustive)
}

#[test]
fn the_examples_stay_within_their_bounds() {
    EXAMPLES.par_iter().for_each(|text| {
        let (program, found) = analysed(text, u64::MAX).expect("the examples are safe");
        for threads in [2, 3] {
            let (compared, reached, is_exhaustive) = compare(text, &program, &found, threads, 5_000_000);
            assert!(is_exhaustive && reached > 0, "{reached} of {compared} reached\n{text}");
        }
    });
}

#[test]
fn the_bounds_of_treibers_stack_are_exact() {
    let (program, found) = analysed(EXAMPLES[0], u64::MAX).expect("it is safe");
    let (compared, reached, _) = compare(EXAMPLES[0], &program, &found, 3, 1_000_000);
    assert_eq!(compared, reached);
}

#[test]
fn mutants_stay_within_their_bounds() {
    let total = seeds(5).end - seeds(5).start;
    let compared = |seed: u64| {
        let text =
            mutate::mutant(EXAMPLES[seed as usize % EXAMPLES.len()], &mut fastrand::Rng::with_seed(seed));
        let (program, found) = analysed(&text, 40_000_000)?;
        Some([2, 3].map(|threads| compare(&text, &program, &found, threads, 6_000).0))
    };
    let count = seeds(5).into_par_iter().filter_map(compared).count() as u64;
    println!("{count} of {total} mutants had bounds to compare");
    assert!(count * 3 >= total, "too few mutants had bounds to mean anything");
}

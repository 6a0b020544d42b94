//! The order in which the methods are tried, cheapest and plainest first.

use std::sync::Arc;

use biabduce_prover::GaveUp;

use super::complete::Proof;
use super::precision::Level;
use super::reachability::{self, FirstClaims, Found, MOST_BACKTRACKS};
use super::specs::optional;
use super::structures::{Kinds, Structures, exceeds_lists};
use super::styles::{by_lengths, by_likeliest, by_predicates};
use super::{Glance, Search, Sharing, invariant_synthesis};
use crate::csl::{Halt, Outcome};
use crate::lang::Dialect;

/// The share of steps for one forward search.
const EFFORT: u64 = 8_000;

/// The share for lists where predicates may be needed, before those are tried.
const FIRST_EFFORT: u64 = 250;

/// The shares of steps for a forward search: up to its first proof, and in all.
#[derive(Clone, Copy)]
struct Effort {
    first: u64,
    whole: u64,
}

const FULL: Effort = Effort { first: EFFORT, whole: EFFORT };

/// The first proof without leaks, or else the one with fewest, and the predicates that it was found with.
pub(super) fn best_proof<'a>(
    search: Search<'a>,
    kinds: &dyn Fn() -> &'a Arc<Kinds>,
    glance: &Glance,
    denies_leaks: bool,
) -> (Outcome<Proof>, Option<Structures<'a>>) {
    if search.is_sharing() {
        return with_ghosts(search, kinds(), glance);
    }
    let has_calls =
        search.component.written.formulas().flat_map(|it| it.iter()).any(|it| !it.calls().is_empty());
    let has_sums = search
        .component
        .written
        .formulas()
        .flat_map(|it| it.iter())
        .any(|it| !it.linear().is_empty() || it.calls().iter().any(|call| call.predicate().has_sums()));
    let (program, written) = (search.world.program, &search.component.written);
    let mut recursive =
        search.component.obligations.procs.iter().filter(|&&proc| program.procs[proc].deep_call.is_some());
    let recurses = recursive.clone().next().is_some();
    // The summaries of a recursion generalize better there, even over lists.
    let starts_there = has_calls
        || program.dialect == Dialect::Ccr && recursive.any(|proc| !written.contracts.contains_key(proc));
    if starts_there {
        match by_predicates(search, kinds(), glance, has_sums) {
            Ok((proof, structures)) => return (Ok(proof), Some(structures)),
            Err(halt) if has_calls || search.has_yielded.get() || glance.shows_fault() => {
                return (Err(halt), None);
            }
            Err(_) => {}
        }
    }
    // Algorithm 1 relates no counter to a length, so with counters it gets less.
    let by_the_paper = search.attempt(if search.precision.has_counters { 200 } else { 500 }, || {
        invariant_synthesis::invariant_synthesis(search)
    });
    if matches!(by_the_paper, Ok(Proof { leaks: 0, .. }) | Err(Halt::GaveUp(GaveUp::Timeout))) {
        return (by_the_paper, None);
    }
    let will_do =
        |found: &Outcome<Proof>| found.as_ref().is_ok_and(|proof| proof.leaks == 0 || !denies_leaks);
    let is_tested = |field| search.precision.is_tested(program, field);
    if starts_there || will_do(&by_the_paper) {
        return with_lengths_if_tidier(search, kinds, glance, by_lists(search, by_the_paper, FULL).0);
    }
    let has_structures = recurses || exceeds_lists(kinds(), is_tested);
    let needs_more = search.precision.has_counters || has_structures;
    // Once lists give a proof they get their full share, unless its leaks may be ones that only predicates mend.
    let whole = if denies_leaks && exceeds_lists(kinds(), |_| false) { FIRST_EFFORT } else { EFFORT };
    let (first, was_cut_short) = by_lists(
        search,
        by_the_paper.clone(),
        if needs_more { Effort { first: FIRST_EFFORT, whole } } else { FULL },
    );
    if first.is_err() && search.yields_at(if needs_more { Sharing::Evident } else { Sharing::Likely }) {
        return (first, None);
    }
    if !will_do(&first)
        && (needs_more || search.precision.links_cells && !glance.shows_fault())
        && let Ok((proof, structures)) = by_predicates(search, kinds(), glance, has_sums || !has_structures)
        && first.as_ref().ok().is_none_or(|other| proof.leaks < other.leaks)
    {
        return (Ok(proof), Some(structures));
    }
    if !was_cut_short || !needs_more || first.is_err() && (search.has_yielded.get() || glance.shows_fault()) {
        return if denies_leaks {
            (first, None)
        } else {
            with_lengths_if_tidier(search, kinds, glance, first)
        };
    }
    (by_lists(search, by_the_paper, FULL).0, None)
}

/// Abduction knows nothing of permissions, so only the forward search is made. Tokens need it to count.
fn with_ghosts<'a>(
    search: Search<'a>,
    kinds: &'a Arc<Kinds>,
    glance: &Glance,
) -> (Outcome<Proof>, Option<Structures<'a>>) {
    let program = search.world.program;
    let counts = search.objects.counts()
        || search.component.tokens.iter().any(|&token| program.tokens[token].home.is_some());
    let recurses =
        search.component.obligations.procs.iter().any(|&proc| program.procs[proc].deep_call.is_some());
    let has_structures = recurses
        || !program.predicates.is_empty()
        || exceeds_lists(kinds, |it| search.precision.is_tested(program, it));
    if !counts && !has_structures {
        let (effort, backtracks) =
            if search.guide.is_brief { (4 * FIRST_EFFORT, 4) } else { (EFFORT, MOST_BACKTRACKS) };
        let found = search.attempt(effort, || {
            reachability::search(search, Level::Coarse, FirstClaims::Nothing, backtracks)
        });
        if found.is_ok() || !search.precision.has_counters && !search.precision.links_cells {
            return (found, None);
        }
    }
    let is_coarse_vain = counts || !has_structures;
    let found = match search.guide.is_brief {
        true => by_likeliest(search, kinds, is_coarse_vain),
        false => by_predicates(search, kinds, glance, is_coarse_vain),
    };
    found.map_or_else(|halt| (Err(halt), None), |(proof, structures)| (Ok(proof), Some(structures)))
}

/// A proof that lets go of the cells which a counter counts is a proof, but not the one that a reader expects.
fn with_lengths_if_tidier<'a>(
    search: Search<'a>,
    kinds: &dyn Fn() -> &'a Arc<Kinds>,
    glance: &Glance,
    found: Outcome<Proof>,
) -> (Outcome<Proof>, Option<Structures<'a>>) {
    let leaks = found.as_ref().map_or(0, |proof| proof.leaks);
    if leaks > 0
        && search.precision.has_counters
        && search.precision.links_cells
        && !glance.shows_leak()
        && let Ok((proof, structures)) = by_lengths(search, kinds())
        && proof.leaks < leaks
    {
        return (Ok(proof), Some(structures));
    }
    (found, None)
}

/// The forward search with lists, unless Algorithm 1 does as well. Also says whether more `effort`
/// could change the outcome.
fn by_lists(search: Search, by_the_paper: Outcome<Proof>, effort: Effort) -> (Outcome<Proof>, bool) {
    let (mut failure, mut was_cut_short, mut is_spent) = (Halt::GaveUp(GaveUp::OutOfSteps), false, false);
    let mut attempt = |effort: Effort, first| {
        search.attempt(effort.whole, || {
            let found = search.attempt(effort.first, || {
                let found = reachability::first_proof(search, Level::Coarse, first, MOST_BACKTRACKS);
                is_spent |= search.prover.spend(0).is_err();
                found
            });
            let proof = found.and_then(Found::with_fewer_leaks);
            is_spent |= effort.whole <= FIRST_EFFORT && search.prover.spend(0).is_err();
            proof
        })
    };
    match attempt(effort, FirstClaims::Nothing) {
        Ok(proof) if by_the_paper.as_ref().is_ok_and(|first| first.leaks <= proof.leaks) => {}
        Ok(proof) => return (Ok(proof), is_spent),
        Err(Halt::GaveUp(GaveUp::Timeout)) => return (by_the_paper.or(Err(GaveUp::Timeout.into())), false),
        Err(Halt::GaveUp(_)) => was_cut_short = true,
        Err(failed) => failure = failed,
    }
    if was_cut_short
        && by_the_paper.is_err()
        && let Some(found) = optional(attempt(
            Effort { first: effort.first / 2, whole: effort.whole / 2 },
            FirstClaims::AllLists,
        ))
        .transpose()
    {
        return (found, is_spent);
    }
    (by_the_paper.or(Err(failure)), is_spent)
}

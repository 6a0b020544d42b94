//! The order in which the methods are tried, cheapest and plainest first.

use std::sync::Arc;

use biabduce_prover::GaveUp;

use super::complete::Proof;
use super::precision::Level;
use super::reachability::{self, FirstClaims};
use super::specs::optional;
use super::structures::{Kinds, Structures, Style, exceeds_lists};
use super::{Event, Search, invariant_synthesis};
use crate::csl::{Halt, Outcome};
use crate::lang::Dialect;

/// The share of steps for one forward search.
const EFFORT: u64 = 8_000;

/// The share for lists where predicates may be needed, before those are tried.
const FIRST_EFFORT: u64 = 250;

/// The first proof without leaks, or else the one with fewest, and the predicates that it was found with.
pub(super) fn best_proof<'a>(
    search: Search<'a>,
    kinds: &dyn Fn() -> &'a Arc<Kinds>,
    denies_leaks: bool,
) -> (Outcome<Proof>, Option<Structures<'a>>) {
    let start = search.mark();
    let has_calls =
        search.component.written.formulas().flat_map(|it| it.iter()).any(|it| !it.calls().is_empty());
    let (program, written) = (search.world.program, &search.component.written);
    let mut recursive =
        search.component.obligations.procs.iter().filter(|&&proc| program.procs[proc].deep_call.is_some());
    let recurses = recursive.clone().next().is_some();
    // The summaries of a recursion generalize better there, even over lists.
    let starts_there = has_calls
        || program.dialect == Dialect::Ccr && recursive.any(|proc| !written.contracts.contains_key(proc));
    if starts_there {
        match by_predicates(search, kinds()) {
            Ok((proof, structures)) => return (Ok(proof), Some(structures)),
            Err(halt) if has_calls => return (Err(halt), None),
            Err(_) => search.take_events(start),
        };
    }
    let by_the_paper = search.attempt(500, || invariant_synthesis::invariant_synthesis(search));
    if matches!(by_the_paper, Ok(Proof { leaks: 0, .. }) | Err(Halt::GaveUp(GaveUp::Timeout))) {
        return (by_the_paper, None);
    }
    let will_do =
        |found: &Outcome<Proof>| found.as_ref().is_ok_and(|proof| proof.leaks == 0 || !denies_leaks);
    let is_tested = |field| search.precision.is_tested(program, field);
    if starts_there || will_do(&by_the_paper) || !(recurses || exceeds_lists(kinds(), is_tested)) {
        return (by_lists(search, by_the_paper, EFFORT).0, None);
    }
    let second = search.mark();
    let (first, was_cut_short) = by_lists(search, by_the_paper.clone(), FIRST_EFFORT);
    if !will_do(&first) {
        let told = search.take_events(start);
        match by_predicates(search, kinds()) {
            Ok((proof, structures)) if first.as_ref().ok().is_none_or(|other| proof.leaks < other.leaks) => {
                return (Ok(proof), Some(structures));
            }
            _ => search.take_events(start),
        };
        told.into_iter().for_each(|event| search.note(|| event));
    }
    if !was_cut_short {
        return (first, None);
    }
    search.take_events(second);
    (by_lists(search, by_the_paper, EFFORT).0, None)
}

/// The forward search with lists, unless Algorithm 1 does as well. Also says whether more `effort`
/// could change the outcome.
fn by_lists(search: Search, by_the_paper: Outcome<Proof>, effort: u64) -> (Outcome<Proof>, bool) {
    let mark = search.mark();
    search.note(|| Event::SecondSource { leaks: by_the_paper.is_ok() });
    let (mut failure, mut was_cut_short, mut is_spent) = (Halt::GaveUp(GaveUp::OutOfSteps), false, false);
    let mut attempt = |effort, level, first| {
        search.attempt(effort, || {
            let found = reachability::search(search, level, first);
            is_spent |= search.prover.spend(0).is_err();
            found
        })
    };
    for level in search.precision.levels() {
        search.note(|| Event::Precision {
            counts: level >= Level::Counting,
            keeps_short_lists: level == Level::Detailed,
        });
        match attempt(effort, level, FirstClaims::Nothing) {
            Ok(proof) if by_the_paper.as_ref().is_ok_and(|first| first.leaks <= proof.leaks) => break,
            Ok(proof) => return (Ok(proof), is_spent),
            Err(Halt::GaveUp(GaveUp::Timeout)) => {
                return (by_the_paper.or(Err(GaveUp::Timeout.into())), false);
            }
            Err(Halt::GaveUp(_)) => was_cut_short = true,
            Err(failed) => failure = failed,
        }
    }
    if was_cut_short && by_the_paper.is_err() {
        search.note(|| Event::KeptAllLists);
        if let Some(found) = optional(attempt(effort / 2, Level::Coarse, FirstClaims::AllLists)).transpose() {
            return (found, is_spent);
        }
    }
    if by_the_paper.is_ok() {
        search.take_events(mark);
    }
    (by_the_paper.or(Err(failure)), is_spent)
}

/// The forward search with predicates, in ever finer styles.
fn by_predicates<'a>(search: Search<'a>, kinds: &'a Arc<Kinds>) -> Outcome<(Proof, Structures<'a>)> {
    let (program, precision) = (search.world.program, search.precision);
    let fields = || kinds.all.values().flat_map(|kind| &kind.fields);
    let has_facts = fields().any(|(&field, target)| target.is_none() && precision.is_tested(program, field));
    let has_unread =
        fields().any(|(field, target)| target.is_some() && !precision.fields(program).any(|it| it == *field));
    let plain = Style::default();
    let facts = Style { keeps_facts: has_facts, ..plain };
    let nil_links = Style { keeps_nil_links: true, ..facts };
    let styles = [
        (plain, Level::Coarse),
        (facts, Level::Coarse),
        (Style { keeps_cursors: true, ..plain }, Level::Coarse),
        (Style { keeps_apart: true, ..facts }, Level::Coarse),
        (nil_links, Level::Coarse),
        (Style { keeps_unread: has_unread, ..facts }, Level::Coarse),
        (Style { keeps_cursors: true, ..facts }, Level::Coarse),
        (Style { keeps_cursors: true, ..nil_links }, Level::Coarse),
        (Style { is_flipped: true, ..facts }, Level::Coarse),
        (facts, Level::Counting),
        (Style { keeps_apart: true, keeps_cursors: true, keeps_unread: has_unread, ..facts }, Level::Coarse),
    ];
    let (mut best, mut told) = (Outcome::<(Proof, Structures)>::Err(GaveUp::OutOfSteps.into()), Vec::new());
    let (mark, mut has_back_pointers) = (search.mark(), false);
    for (at, &(style, level)) in styles.iter().enumerate() {
        if styles[..at].contains(&(style, level))
            || style.is_flipped && !has_back_pointers
            || !precision.levels().any(|it| it == level)
        {
            continue;
        }
        let structures = Structures::new(search.world, kinds, precision.fields(program), style);
        search.note(|| Event::Structures(style));
        let own = Search { structures: Some(&structures), ..search };
        let found = own.attempt(EFFORT, || reachability::search(own, level, FirstClaims::Nothing));
        has_back_pointers |= structures.has_back_pointers();
        structures.stop_learning();
        let events = search.take_events(mark);
        match (found, &best) {
            (Ok(proof), Ok((other, _))) if other.leaks <= proof.leaks => {}
            (Ok(proof), _) => (best, told) = (Ok((proof, structures)), events),
            (Err(Halt::GaveUp(GaveUp::Timeout)), _) => return best.or(Err(GaveUp::Timeout.into())),
            (Err(halt), Err(Halt::GaveUp(_))) => (best, told) = (Err(halt), events),
            (Err(_), _) => {}
        }
        if best.as_ref().is_ok_and(|(proof, _)| proof.leaks == 0) {
            break;
        }
    }
    told.into_iter().for_each(|event| search.note(|| event));
    best
}

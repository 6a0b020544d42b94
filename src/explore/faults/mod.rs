//! The search for faults, leaks and deadlocks.

mod casts;
mod marathons;
mod search;
mod shortening;
mod walks;

use std::collections::BTreeSet;

use super::interpreter::layout::{Layout, MOST_COPIES};
use super::interpreter::machine::Cut;
use super::telling::replay::replay;
use super::widening::growing;
use super::{Bounds, Exploration, ONE_SECOND, Quarry};
use crate::lang::{Copies, Program, Thread};
pub use casts::deadlock;
pub use marathons::marathons;
use search::{Ending, Round};
use shortening::shortest;

/// The numbers of copies to try. `t[n]` never gets more than `n`.
fn copy_counts(program: &Program, most: Option<u32>) -> Vec<u32> {
    let wanted = program
        .threads
        .values()
        .map(|thread| if let Copies::Exactly(count) = thread.copies { count } else { most.unwrap_or(6) });
    let most = wanted
        .chain(program.forks().then(|| most.unwrap_or(6)))
        .max()
        .unwrap_or(1)
        .min(most.unwrap_or(u32::MAX))
        .min(MOST_COPIES);
    growing(1, most).collect()
}

/// Searches with growing bounds: each pass allows one more number of copies, and twelve times the work.
pub fn explore(program: &Program, quarry: Quarry, bounds: Bounds) -> Exploration {
    if program.assumes_a_start() {
        return Exploration { cuts: [Cut::Start].into(), ..Exploration::default() };
    }
    let layout = Layout::new(program, quarry);
    let counts = copy_counts(program, bounds.copies);
    let mut open = counts.clone();
    let mut found = Exploration::default();
    let mut left = bounds.work;
    let mut allowance = bounds.work.min(ONE_SECOND) / if counts.len() == 1 { 16 } else { 256 };
    for pass in 0.. {
        let admitted = counts[(pass + 2).min(counts.len() - 1)];
        let turn: Vec<u32> = open.iter().copied().filter(|&copies| copies <= admitted.max(open[0])).collect();
        let (mut limits, mut spent) = (BTreeSet::new(), 0);
        for (index, &copies) in turn.iter().enumerate() {
            let work = allowance.min(left / (turn.len() - index).min(2) as u64);
            let mut round = Round::new(&layout, copies, Bounds { work, ..bounds });
            found.cuts.remove(&Cut::Forks);
            let ending = round.run(&mut found);
            (left, spent) = (left.saturating_sub(round.work()), spent + round.work());
            found.copies.1 = found.copies.1.max(copies);
            match ending {
                Ending::Fault(schedule) => {
                    return Exploration { bug: shortest(&layout, copies, schedule, bounds), ..found };
                }
                Ending::Complete => {
                    // Unless a thread has more copies, the next round differs only if this one held back a fork.
                    let has_more =
                        |it: &Thread| !matches!(it.copies, Copies::Exactly(count) if count <= copies);
                    let grows = found.cuts.contains(&Cut::Forks) || program.threads.values().any(has_more);
                    open.retain(|&other| other > copies && grows);
                    found.copies.0 = copies;
                }
                Ending::Stopped(Cut::Timeout) => left = 0,
                Ending::Stopped(cut) => _ = limits.insert(cut),
            }
            if left == 0 || open.is_empty() {
                break;
            }
        }
        // Breadth reaches shallow bugs only. Long random runs reach the others.
        if let Some(&copies) = turn.last().filter(|_| !open.is_empty() && left > 0) {
            let work = (spent / 8).min(left);
            left -= work;
            if let Some(schedule) =
                walks::random_walks(&layout, copies, pass as u64, Bounds { work, ..bounds }, &mut found)
            {
                return Exploration { bug: shortest(&layout, copies, schedule, bounds), ..found };
            }
        }
        let can_grow = limits.is_empty() || limits.contains(&Cut::Work) && left > allowance;
        if open.is_empty() || left == 0 || !can_grow {
            found.cuts.extend(
                limits
                    .into_iter()
                    .chain([if bounds.is_late() { Cut::Timeout } else { Cut::Work }])
                    .filter(|_| !open.is_empty())
                    .take(1),
            );
            break;
        }
        allowance = allowance.saturating_mul(if limits.is_empty() { 1 } else { 12 });
    }
    let has_many = program.threads.values().any(|thread| thread.copies == Copies::Any);
    if open.is_empty() && has_many && bounds.copies.is_none() && quarry != Quarry::AllLeaks {
        found = with_more_copies(&layout, found, Bounds { work: left.min(ONE_SECOND / 4), ..bounds });
    }
    let covers = |copies| matches!(copies, Copies::Exactly(count) if count <= found.copies.0.max(1));
    if !program.threads.values().all(|thread| covers(thread.copies)) {
        found.cuts.insert(Cut::Copies);
    }
    if found.bug.is_none() && !found.cuts.is_empty() && !layout.hunts_leaks() {
        let run = marathons::faulty(&layout, Bounds { work: bounds.work.min(ONE_SECOND) / 2, ..bounds });
        found.bug = run.and_then(|(copies, schedule)| match copies <= MOST_COPIES {
            true => shortest(&layout, copies, schedule, bounds),
            false => replay(&layout, copies, &schedule, false),
        });
    }
    found
}

/// Goes on past the usual number of copies, for as long as each round is seen whole.
fn with_more_copies(layout: &Layout, mut found: Exploration, mut bounds: Bounds) -> Exploration {
    for copies in growing(found.copies.1, MOST_COPIES).skip(1) {
        let (mut round, mut seen) = (Round::new(layout, copies, bounds), Exploration::default());
        match round.run(&mut seen) {
            Ending::Fault(schedule) => {
                return Exploration { bug: shortest(layout, copies, schedule, bounds), ..found };
            }
            Ending::Stopped(_) => break,
            Ending::Complete => bounds.work = bounds.work.saturating_sub(round.work()),
        }
        (found.copies, found.steps) = ((copies, copies), seen.steps);
        (found.states, found.visited) = (found.states.max(seen.states), found.visited + seen.visited);
        found.saw_garbage |= seen.saw_garbage;
        found.cuts.extend(seen.cuts);
    }
    found
}

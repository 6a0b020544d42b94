//! The concrete interpreter, and the bounded search over interleavings.
//!
//! It is the oracle for the other analyses, so it shares no reasoning with them: it uses `lang`
//! and nothing else.

mod canonical;
mod cycles;
mod evaluate;
mod follower;
mod histories;
mod inclusion;
mod judge;
mod layout;
mod machine;
mod replay;
mod scenes;
mod search;
mod state;
mod successors;
mod tour;
mod visited;
mod walks;
#[cfg(test)]
pub mod worst_case;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

pub use cycles::{Lasso, cycle};
pub use histories::{Call, History, histories};
pub use inclusion::{Comparison, Divergence, compare};
pub use machine::{Cut, FaultKind};
pub use replay::{Bug, Deed, Detail, Shown, Step, Story, Witness};
pub use scenes::Scene;
pub use tour::tour;

use crate::lang::{Copies, Program, Span};
use layout::Layout;
use search::{Ending, Round};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quarry {
    /// Every fault of the language.
    Faults,
    /// Every fault but races.
    FaultsButRaces,
    /// A cell that becomes unreachable.
    FirstLeak,
    /// The allocations of all such cells.
    AllLeaks,
}

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// In bytes of state handled, which tracks time and is the same on every machine.
    pub work: u64,
    pub states: usize,
    pub copies: Option<u32>,
    pub steps: usize,
    pub memory: usize,
    pub deadline: Option<Instant>,
}

/// About a second on a current core.
pub const ONE_SECOND: u64 = 128_000_000;

/// What a search has seen.
#[derive(Debug, Default)]
pub struct Exploration {
    pub bug: Option<Bug>,
    /// Why it was not exhaustive. Empty if it was.
    pub cuts: BTreeSet<Cut>,
    /// The states of the largest round, and of all rounds together.
    pub states: usize,
    pub visited: usize,
    /// The most copies of a thread for which every schedule was seen, and the most that were tried.
    pub copies: (u32, u32),
    /// Every schedule of up to this many steps was seen, with that many copies.
    pub steps: usize,
    /// Whether some cell became unreachable from the variables that are still read.
    pub saw_garbage: bool,
    /// For [`Quarry::AllLeaks`]: where each leaked cell was allocated, and a step that loses it.
    pub leaks: BTreeMap<Span, Span>,
}

/// The numbers of copies to try. `t[n]` never gets more than `n`.
fn copy_counts(program: &Program, most: Option<u32>) -> Vec<u32> {
    let wanted = program
        .threads
        .values()
        .map(|thread| if let Copies::Exactly(count) = thread.copies { count } else { most.unwrap_or(6) });
    let most = wanted.max().unwrap_or(1).min(most.unwrap_or(u32::MAX)).min(layout::MOST_COPIES);
    std::iter::successors(Some(1), |&count| Some(count + (count / 2).max(1)))
        .take_while(|&count| count < most)
        .chain([most])
        .collect()
}

/// Searches with growing bounds: each pass allows one more number of copies, and twelve times the work.
pub fn explore(program: &Program, quarry: Quarry, bounds: Bounds) -> Exploration {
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
            let ending = round.run(&mut found);
            (left, spent) = (left.saturating_sub(round.work()), spent + round.work());
            found.copies.1 = found.copies.1.max(copies);
            match ending {
                Ending::Fault(schedule) => {
                    return Exploration { bug: search::shortest(&layout, copies, schedule, bounds), ..found };
                }
                Ending::Complete => {
                    open.retain(|&other| other > copies);
                    found.copies.0 = copies;
                }
                Ending::Stopped(Cut::Timeout) => left = 0,
                Ending::Stopped(cut) => _ = limits.insert(cut),
            }
            if left == 0 {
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
                return Exploration { bug: search::shortest(&layout, copies, schedule, bounds), ..found };
            }
        }
        let can_grow = limits.is_empty() || limits.contains(&Cut::Work) && left > allowance;
        if open.is_empty() || left == 0 || !can_grow {
            let late = bounds.deadline.is_some_and(|deadline| Instant::now() >= deadline);
            found.cuts.extend(
                limits
                    .into_iter()
                    .chain([if late { Cut::Timeout } else { Cut::Work }])
                    .filter(|_| !open.is_empty())
                    .take(1),
            );
            break;
        }
        allowance = allowance.saturating_mul(if limits.is_empty() { 1 } else { 12 });
    }
    let covers = |copies| matches!(copies, Copies::Exactly(count) if count <= found.copies.0.max(1));
    if !program.threads.values().all(|thread| covers(thread.copies)) {
        found.cuts.insert(Cut::Copies);
    }
    found
}

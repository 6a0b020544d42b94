//! The search for a deadlock.
//!
//! One more thread can end a deadlock, as it never ends a fault. So each `t[n]` runs with all its copies, and
//! the `t[*]` with different numbers of them. A *cast* gives those numbers.

use itertools::Itertools;

use super::search::{self, Round};
use super::shortening::{shortest, shortest_deadlock};
use super::walks::random_walks;
use crate::explore::interpreter::layout::{Layout, MOST_COPIES};
use crate::explore::interpreter::machine::Cut;
use crate::explore::widening::{Ending, growing, widen};
use crate::explore::{Bounds, Exploration, Quarry};
use crate::lang::{Copies, Program, Table, ThreadId};

/// A `t[n]` with more copies than this is first tried with fewer, which can only show a cycle.
const FEW_COPIES: u32 = 5;
/// With more than this, it is only tried so.
const MOST_EXACT_COPIES: u32 = 256;
const MOST_CASTS_OF_A_SIZE: usize = 32;

struct Cast {
    copies: Table<ThreadId, u32>,
    /// No `t[*]` has more copies, and no `fork` more threads at once.
    size: u32,
}

/// Those of one size, each with at least one copy of every thread.
fn casts(program: &Program, size: u32, most: u32) -> Vec<Cast> {
    let options = program.threads.values().map(|thread| match thread.copies {
        Copies::Any => [size, 1, size - 1].into_iter().filter(|&it| it > 0).unique().collect_vec(),
        Copies::Exactly(count) if count <= FEW_COPIES.min(most) => vec![count],
        Copies::Exactly(count) if size > 2 && count <= most => vec![count],
        Copies::Exactly(count) => vec![count.min(size)],
    });
    let all = options.multi_cartesian_product().take(MOST_CASTS_OF_A_SIZE);
    let by_size = all.sorted_by_key(|copies| copies.iter().sum::<u32>());
    by_size.map(|copies| Cast { copies: copies.into_iter().collect(), size }).collect()
}

/// `quarry` is a deadlock or a lost wake-up.
pub fn deadlock(program: &Program, quarry: Quarry, bounds: Bounds) -> Exploration {
    if program.assumes_a_start() {
        return Exploration { cuts: [Cut::Start].into(), ..Exploration::default() };
    }
    let mut layout = Layout::new(program, quarry);
    let (forks, most) = (program.forks(), bounds.copies.unwrap_or(MOST_EXACT_COPIES));
    let sizes = growing(1, bounds.copies.unwrap_or(MOST_COPIES / 4));
    let all = sizes.flat_map(|size| casts(program, size, most));
    let all = all
        .unique_by(|it| (it.copies.values().copied().collect_vec(), forks.then_some(it.size)))
        .collect_vec();
    let (mut found, mut seed) = (Exploration::default(), 0);
    // Until one cast is seen to be the whole program, some copies were left out.
    let (mut is_whole, mut limit) = (false, None);
    found.bug = widen(all.iter(), bounds, |cast, bounds| {
        if is_whole {
            return (Ending::Exhausted, 0);
        }
        layout.cast = Some(cast.copies.clone());
        let copies = cast.copies.values().copied().fold(cast.size, u32::max);
        let mut round = Round::new(&layout, cast.size, bounds);
        found.cuts.remove(&Cut::Forks);
        let ending = round.run(&mut found);
        found.copies.1 = found.copies.1.max(copies);
        let bug = match ending {
            search::Ending::Fault(schedule) => shortest_deadlock(&layout, cast.size, schedule, bounds),
            search::Ending::Complete => {
                let mut counts = program.threads.values().zip(cast.copies.values());
                is_whole = counts.all(|(it, &count)| it.copies == Copies::Exactly(count))
                    && !found.cuts.contains(&Cut::Forks);
                found.copies.0 = if limit.is_none() { found.copies.1 } else { found.copies.0 };
                return (Ending::Exhausted, round.work());
            }
            search::Ending::Stopped(cut) => {
                (limit, seed) = (Some(cut), seed + 1);
                let walk = random_walks(
                    &layout,
                    cast.size,
                    seed,
                    Bounds { work: round.work() / 2, ..bounds },
                    &mut found,
                );
                walk.and_then(|it| shortest(&layout, cast.size, it, bounds))
            }
        };
        let ending = match bug {
            Some(bug) => Ending::Found(bug),
            None if limit == Some(Cut::Work) => Ending::Unfinished,
            None => Ending::Exhausted,
        };
        (ending, round.work() * 3 / 2)
    });
    if !is_whole {
        found.cuts.insert(limit.unwrap_or(Cut::Copies));
    }
    found
}

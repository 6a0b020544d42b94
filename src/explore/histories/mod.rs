//! The search for a history of calls that no stack or queue could give.

mod breadth;
mod judge;
mod round;
mod walks;

use itertools::Itertools;
use round::Round;
pub use round::{Call, History};

use super::interpreter::layout::{Layout, MOST_COPIES};
use super::interpreter::machine::Cut;
use super::widening::{Ending, widen};
use super::{Bounds, Exploration, Quarry};
use crate::lang::{Container, Program};

/// How many calls of each operation and how many at a time, roughly by the work that they take.
fn rounds() -> impl Iterator<Item = (u32, usize)> {
    let wider = (4..=MOST_COPIES)
        .flat_map(|copies| (2..=copies.min(5)).map(move |width| (copies + 2 - width, width as usize)));
    let first = [(1, 1), (3, 1), (1, 2), (2, 2), (8, 1), (2, 3), (3, 2), (3, 3), (24, 1)];
    first.into_iter().chain(wider).chain([(MOST_COPIES, 1)]).unique()
}

/// A fault of a call, or else a history that cannot be linearized. Arguments are not zero.
pub fn histories(program: &Program, container: Container, bounds: Bounds) -> (Exploration, Option<History>) {
    let layout = &Layout::new(program, Quarry::FaultsButRaces);
    let mut found = Exploration { cuts: [Cut::Copies].into(), ..Exploration::default() };
    let rounds = rounds().filter(|&(copies, _)| bounds.copies.is_none_or(|most| copies <= most));
    let failure = widen(rounds, bounds, |(copies, width), bounds| {
        let mut round = Round::new(layout, container, copies, width);
        // Breadth finds the shortest history, if there is one in reach. Random runs find deeper ones.
        let turns = match round.breadth_first(Bounds { work: bounds.work / 3, ..bounds }, &mut found) {
            Ending::Unfinished if width > 1 => {
                round.random_runs(bounds).map_or(Ending::Unfinished, Ending::Found)
            }
            ending => ending,
        };
        let ending = match turns {
            Ending::Found(turns) => round.replay(&turns).map_or(Ending::Exhausted, Ending::Found),
            Ending::Exhausted => Ending::Exhausted,
            Ending::Unfinished => Ending::Unfinished,
        };
        (ending, round.work)
    });
    match failure {
        Some(Err(bug)) => (Exploration { bug: Some(*bug), ..found }, None),
        history => (found, history.and_then(Result::ok)),
    }
}

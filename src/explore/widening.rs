//! Shares out work among searches of growing size, none of which need ever end.

use super::{Bounds, ONE_SECOND};

pub enum Ending<T> {
    Found(T),
    /// More work would not help.
    Exhausted,
    Unfinished,
}

/// A pass takes on this many rounds beyond the first that is not exhausted.
const ROUNDS_AHEAD: usize = 3;

/// Runs `rounds` in passes, each with one more round and four times the work. A round says what it has spent.
pub fn widen<R: Copy, T>(
    mut rounds: impl Iterator<Item = R>,
    bounds: Bounds,
    mut run: impl FnMut(R, Bounds) -> (Ending<T>, u64),
) -> Option<T> {
    let (mut open, mut left, mut allowance) = (Vec::new(), bounds.work, bounds.work.min(ONE_SECOND) / 64 + 1);
    for width in ROUNDS_AHEAD.. {
        let mut waiting = std::mem::take(&mut open).into_iter();
        while open.len() < width
            && let Some(round) = waiting.next().or_else(|| rounds.next())
        {
            let (ending, spent) = run(round, Bounds { work: allowance.min(left), ..bounds });
            left = left.saturating_sub(spent.max(1));
            match ending {
                Ending::Found(found) => return Some(found),
                _ if left == 0 || bounds.is_late() => return None,
                Ending::Exhausted => {}
                Ending::Unfinished => open.push(round),
            }
        }
        if open.is_empty() {
            break;
        }
        allowance = allowance.saturating_mul(4);
    }
    None
}

/// Numbers of copies from `least` to `most`, each about half as many again as the last.
pub fn growing(least: u32, most: u32) -> impl Iterator<Item = u32> {
    std::iter::successors(Some(least), |&count| Some(count + (count / 2).max(1)))
        .take_while(move |&count| count < most)
        .chain([most])
}

//! What a search looks for, and how far it may go.

use std::time::Instant;

use crate::limits::checkpoint;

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
    /// A state in which threads wait for ever.
    Deadlock,
    /// One in which all are idle, and a sleeper would go on if it were woken.
    LostWakeup,
    /// Whatever a [`Watcher`](super::Watcher) looks for.
    Watched,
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

impl Bounds {
    pub fn is_late(&self) -> bool {
        checkpoint();
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }
}

/// About a second on a current core.
pub const ONE_SECOND: u64 = 128_000_000;

/// What a step costs besides the bytes of its state.
pub const STEP_WORK: u64 = 24;

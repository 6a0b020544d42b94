//! Limits on the work that questions may take.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use crate::lemma::Ledger;

/// Why a question was left open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GaveUp {
    /// The deadline passed.
    #[error("the time limit was reached")]
    Timeout,
    /// The allowance of steps is spent.
    #[error("the limit on proof steps was reached")]
    OutOfSteps,
    /// The question lies outside the fragment for which the prover is complete.
    #[error(
        "no proof and no countermodel was found; with existentials, `true`, predicates or large numbers the prover is not complete"
    )]
    Undecided,
}

/// Answers questions about formulas, within a deadline and an allowance of steps.
///
/// The default has neither limit.
#[derive(Debug, Default)]
pub struct Prover {
    deadline: Option<Instant>,
    limit: Cell<Option<u64>>,
    spent: Cell<u64>,
    next_look: Cell<u64>,
    pub(crate) ledger: RefCell<Ledger>,
}

/// Reading the clock costs about as much as ten steps.
const STEPS_BETWEEN_LOOKS: u64 = 4096;

impl Prover {
    /// A prover that gives up at `deadline`, if there is one.
    pub fn until(deadline: Option<Instant>) -> Prover {
        Prover { deadline, ..Prover::default() }
    }

    /// Runs `work` with at most `steps` further steps. Unlike a deadline, this limit falls at the
    /// same point on every machine.
    pub fn within<T>(&self, steps: u64, work: impl FnOnce() -> T) -> T {
        let outer = self.limit.get();
        let inner = self.spent.get().saturating_add(steps);
        self.limit.set(Some(outer.map_or(inner, |outer| outer.min(inner))));
        let result = work();
        self.limit.set(outer);
        result
    }

    /// Counts work against the limits. A step is roughly one look at one atom.
    #[inline]
    pub fn spend(&self, steps: usize) -> Result<(), GaveUp> {
        let spent = self.spent.get() + steps as u64;
        self.spent.set(spent);
        if spent >= self.next_look.get() {
            if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Err(GaveUp::Timeout);
            }
            self.next_look.set(spent + STEPS_BETWEEN_LOOKS);
        }
        match self.limit.get() {
            Some(limit) if spent > limit => Err(GaveUp::OutOfSteps),
            _ => Ok(()),
        }
    }

    /// The steps counted so far.
    pub fn spent(&self) -> u64 {
        self.spent.get()
    }
}

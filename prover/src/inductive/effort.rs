//! The search need not end, so each question has an allowance of its own.

use std::cell::Cell;

use crate::{GaveUp, Prover};

pub(super) struct Effort<'a> {
    prover: &'a Prover,
    left: Cell<usize>,
    /// Whether to try what nearly never helps.
    pub is_thorough: bool,
}

impl<'a> Effort<'a> {
    pub fn new(prover: &'a Prover, steps: usize) -> Self {
        Effort { prover, left: Cell::new(steps), is_thorough: false }
    }

    pub fn spend(&self, steps: usize) -> Result<(), GaveUp> {
        self.prover.spend(steps)?;
        self.left.set(self.left.get().checked_sub(steps).ok_or(GaveUp::Undecided)?);
        Ok(())
    }
}

/// `otherwise`, if the question's own allowance has run out.
pub(super) fn or_if_undecided<T>(result: Result<T, GaveUp>, otherwise: T) -> Result<T, GaveUp> {
    match result {
        Err(GaveUp::Undecided) => Ok(otherwise),
        other => other,
    }
}

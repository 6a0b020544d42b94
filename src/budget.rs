//! Limits on the work of an analysis.

pub use biabduce_prover::GaveUp;

/// A deadline and an allowance of steps, which the prover keeps for every analysis.
pub type Budget = biabduce_prover::Prover;

pub type Limited<T> = Result<T, GaveUp>;

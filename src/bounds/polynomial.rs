//! Bounds as polynomials in the number of threads.

use itertools::{EitherOrBoth, Itertools};

/// The coefficients of the powers of N − 1, lowest first. None is negative, so it grows with N.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Polynomial(Vec<u64>);

/// Beyond these the coefficients of N might not fit, and nobody is helped.
const MOST_DEGREE: usize = 24;

impl Polynomial {
    /// `constant` + (N − 1) × `each`.
    pub fn with_others(constant: u64, each: &Polynomial) -> Option<Polynomial> {
        let mut coefficients = [&[constant], &each.0[..]].concat();
        coefficients.pop_if(|last| *last == 0);
        (coefficients.len() <= MOST_DEGREE).then_some(Polynomial(coefficients))
    }

    /// At least both, for every N.
    pub fn max(&self, other: &Polynomial) -> Polynomial {
        Polynomial(self.0.iter().zip_longest(&other.0).map(|pair| *pair.reduce(Ord::max)).collect())
    }

    pub fn degree(&self) -> usize {
        self.0.len().saturating_sub(1)
    }

    /// The coefficients of the powers of N, lowest first.
    pub fn expanded(&self) -> Vec<i128> {
        self.0.iter().rev().fold(Vec::new(), |higher, &coefficient| {
            let shifted = [i128::from(coefficient)].into_iter().chain(higher.iter().copied());
            let term =
                |pair: EitherOrBoth<i128, &i128>| pair.left().unwrap_or(0) - pair.right().unwrap_or(&0);
            shifted.zip_longest(&higher).map(term).collect()
        })
    }
}

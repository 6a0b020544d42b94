//! The two ways in which a term can be refused.

use crate::syntax::{Span, SyntaxError};

/// Why a term has no translation.
#[derive(Clone, Debug)]
pub(super) enum Refusal {
    /// It is no valid SMT-LIB.
    Invalid(SyntaxError),
    /// It is outside the fragment.
    Unsupported(SyntaxError),
}

impl From<SyntaxError> for Refusal {
    fn from(error: SyntaxError) -> Refusal {
        Refusal::Invalid(error)
    }
}

pub(super) type Outcome<T> = Result<T, Refusal>;

pub(super) fn unsupported<T>(span: Span, what: &str) -> Outcome<T> {
    let hint = "the prover decides symbolic heaps: equalities, `pto`, `emp` and inductive predicates";
    Err(Refusal::Unsupported(SyntaxError::new(span, format!("{what} is not supported")).hint(hint)))
}

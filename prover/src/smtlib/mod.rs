//! SL-COMP's dialect of SMT-LIB.
//!
//! ```
//! use biabduce_prover::Prover;
//! use biabduce_prover::smtlib::{Answer, read};
//!
//! let script = "
//!     (declare-sort Ref 0)
//!     (declare-datatypes ((Node 0)) (((node (next Ref)))))
//!     (declare-heap (Ref Node))
//!     (declare-const x Ref)
//!     (assert (sep (pto x (node x)) (pto x (node x))))
//!     (check-sat)";
//! let queries = read(script)?;
//! assert_eq!(queries[0].decide(&Prover::default()), Answer::Unsat);
//! # Ok::<(), biabduce_prover::syntax::SyntaxError>(())
//! ```

mod declarations;
mod query;
mod refusal;
mod script;
mod sexpr;
mod signature;
mod translate;

pub use script::{read, solve};

use crate::syntax::SyntaxError;
use crate::{Entailment, Formula, GaveUp, Prover};

/// One `check-sat`: whether some state satisfies the positive assertions and none of the negated ones.
#[derive(Clone, Debug)]
pub struct Query(Result<(Formula, Formula), SyntaxError>);

/// The answer to a `check-sat`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// A model was found and evaluated.
    Sat,
    /// There is no model.
    Unsat,
    /// The assertions use something that the prover does not have; this says what and where.
    Unsupported(SyntaxError),
    /// The prover gave up.
    Unknown(GaveUp),
}

impl Query {
    /// Answers it.
    pub fn decide(&self, prover: &Prover) -> Answer {
        match self.0.as_ref().map(|(positive, negated)| prover.entails(positive, negated)) {
            Ok(Entailment::Valid) => Answer::Unsat,
            Ok(Entailment::Invalid(_)) => Answer::Sat,
            Ok(Entailment::Unknown(reason)) => Answer::Unknown(reason),
            Err(what) => Answer::Unsupported(what.clone()),
        }
    }
}

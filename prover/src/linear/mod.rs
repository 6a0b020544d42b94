//! Linear arithmetic over the integers.
//!
//! Formulas hold [`Constraint`]s. All reasoning is on rows, whose operations fail where a number
//! would not fit, so that an answer is exact or missing, and never wrong.

mod constraint;
mod elimination;
mod hull;
mod omega;
mod row;
mod system;

pub use constraint::{Constraint, Sum};
pub(crate) use elimination::{Condition, eliminate_exactly, sufficient_conditions};
pub(crate) use row::{LITERALS, Row, Sign};
pub use system::System;

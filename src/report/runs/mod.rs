//! What the interpreter has found: runs, and how far a search got.

pub mod bug;
pub mod film;
mod forest;
pub mod schedule;
pub mod search;
pub mod stuck;

//! What the commands for programs that race have found.

mod bounds;
mod dot;
pub mod findings;
mod lin;
mod listing;
pub mod refine;
mod rg;
mod shape;

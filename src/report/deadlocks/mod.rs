//! Why there is no deadlock, or why that is not proved.

mod argument;
mod doubt;
mod names;
mod order;

pub use doubt::Doubt;

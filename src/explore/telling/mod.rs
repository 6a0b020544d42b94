//! Runs as a reader sees them.

pub mod holders;
pub mod replay;
pub mod scenes;
pub mod sights;
pub mod tour;
pub mod waiters;

//! States, the steps between them, and their storage. Every search is built on this.

pub mod canonical;
mod evaluate;
pub mod layout;
pub mod machine;
mod primitives;
pub mod state;
pub mod successors;
pub mod visited;
pub mod waiting;

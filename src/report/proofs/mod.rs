//! What `synth` and `check` have found: a proof, or why there is none.

mod beyond;
pub mod blame;
mod dead_end;
pub mod explain;
pub mod failure;
pub mod ghosts;
mod leaks;
mod objects;
pub mod outline;
mod ownership;
pub mod proof;
mod sections;
mod structure;
mod vacuous;

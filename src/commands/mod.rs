//! The commands: each runs its analyses on one input and gathers a [`Report`].

mod attempt;
mod deadlocks;
mod diagnosis;
mod files;
mod formulas;
mod hunt;
mod job;
mod lock_free;
mod options;
mod proof;
mod refinement;
mod rely_guarantee;

pub use files::{read_file, run_on_files};
pub use formulas::{abduce, prove};
pub use hunt::explore;
pub use lock_free::{bounds, lin, shape};
pub use options::{Forget, Options};
pub use proof::{check, synth};
pub use refinement::refine;
pub use rely_guarantee::rg;

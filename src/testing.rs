//! What the properties share that set an analysis against a search.

#[path = "../tests/support/mutate.rs"]
pub mod mutate;
#[path = "../tests/support/numeric.rs"]
pub mod numeric;
#[path = "../tests/support/samples.rs"]
mod samples;

pub use samples::{seeds, texts_in};

use crate::explore::Bounds;
use crate::lang::{self, Program, Source};

pub fn read(text: &str) -> Option<Program> {
    lang::read(&Source::new("program.ccr", text)).ok()
}

pub fn search(work: u64) -> Bounds {
    Bounds { work, states: usize::MAX, copies: Some(3), steps: usize::MAX, memory: 1 << 30, deadline: None }
}

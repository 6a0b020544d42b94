//! What the properties share that set an analysis against a search.

#[path = "../tests/support/mutate.rs"]
pub mod mutate;
#[path = "../tests/support/numeric.rs"]
pub mod numeric;

use std::ops::Range;
use std::path::Path;

use itertools::Itertools;

use crate::explore::Bounds;
use crate::lang::{self, Program, Source};

/// This percentage of `DIFFERENTIAL_PROGRAMS` seeds, from `DIFFERENTIAL_SEED`.
pub fn seeds(share: u64) -> Range<u64> {
    let setting =
        |name, default| std::env::var(name).map_or(default, |value| value.parse().expect("a number"));
    let first = setting("DIFFERENTIAL_SEED", 0);
    first..first + setting("DIFFERENTIAL_PROGRAMS", 1_500) * share / 100
}

pub fn read(text: &str) -> Option<Program> {
    lang::read(&Source::new("program.ccr", text)).ok()
}

/// The texts of the files in a folder of the project, in order of their names.
pub fn texts_in(folder: &str) -> Vec<String> {
    let entries = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).read_dir().unwrap();
    entries
        .map(|entry| entry.unwrap().path())
        .sorted()
        .map(|path| std::fs::read_to_string(path).unwrap())
        .collect()
}

pub fn search(work: u64) -> Bounds {
    Bounds { work, states: usize::MAX, copies: Some(3), steps: usize::MAX, memory: 1 << 30, deadline: None }
}

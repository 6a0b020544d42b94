//! Which seeds the random tests use, and the programs that they start from.

use std::ops::Range;
use std::path::Path;

use itertools::Itertools;

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
}

/// This percentage of `DIFFERENTIAL_PROGRAMS` seeds, from `DIFFERENTIAL_SEED`.
pub fn seeds(share: u64) -> Range<u64> {
    let first = setting("DIFFERENTIAL_SEED", 0);
    first..first + setting("DIFFERENTIAL_PROGRAMS", 1_500) * share / 100
}

/// The programs in a folder, in order of their names. The path may be relative to the project.
pub fn texts_in(folder: &str) -> Vec<String> {
    let entries = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).read_dir().unwrap();
    entries
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "ccr"))
        .sorted()
        .map(|path| std::fs::read_to_string(path).unwrap())
        .collect()
}

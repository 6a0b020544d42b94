//! `shape` against `explore --allow-races`.

use biabduce::Source;

use crate::{Judged, compare, mutate, options, programs_in, run};

fn judge(text: &str) -> Judged {
    let (source, mut options) = (Source::new("program.ccr", text), options());
    options.allow_races = true;
    // A mutant can have very many shapes, and giving up on it proves nothing wrong.
    options.timeout = Some(std::time::Duration::from_secs(2));
    compare(&biabduce::shape(&source, &options), &biabduce::explore(&source, &options))
}

#[test]
fn mutants_of_heap_programs_that_race() {
    let originals = programs_in(&["tests/programs/shape"]);
    run("mutants for shape", 8, judge, |random| {
        mutate::mutant(&originals[random.usize(..originals.len())], random)
    });
}

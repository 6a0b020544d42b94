//! `rg` against `explore --allow-races`.

use biabduce::{Domain, Interference, Source};

use crate::numeric::Generator;
use crate::{Judged, compare, mutate, options, programs_in, run};

/// Half of the programs get one combination of domains, chosen by their length.
fn judge(text: &str) -> Judged {
    let (source, mut options) = (Source::new("program.ccr", text), options());
    options.allow_races = true;
    let mut random = fastrand::Rng::with_seed(text.len() as u64);
    if random.bool() {
        options.domain = random.choice([Domain::Const, Domain::Powerset, Domain::Boxes]);
        options.interference = random.choice([Interference::Writes, Interference::Transitions]);
        (options.transitive, options.precision) = (random.bool(), random.bool().then(|| random.usize(..3)));
    }
    compare(&biabduce::rg(&source, &options), &biabduce::explore(&source, &options))
}

#[test]
fn mutants_of_programs_that_race() {
    let originals = programs_in(&["tests/programs/rg"]);
    run("mutants for rg", 20, judge, |random| {
        mutate::mutant(&originals[random.usize(..originals.len())], random)
    });
}

#[test]
fn random_programs_that_race() {
    run("random programs for rg", 20, judge, |random| Generator { random, asserts: true }.program());
}

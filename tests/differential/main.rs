//! Proofs against runs: no program may be both proved by `synth` and faulty under `explore`.
//!
//! `DIFFERENTIAL_PROGRAMS` sets the number of programs and `DIFFERENTIAL_SEED` the first seed.

mod generate;
mod mutate;

use std::path::Path;

use biabduce::{Options, Source, Verdict};
use itertools::Itertools;
use rayon::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Outcome {
    Proved,
    Faulty,
    /// No run fails, and yet there is no proof.
    Missed,
    Open,
    Rejected,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
}

/// The safe programs to start from. `DIFFERENTIAL_FOLDERS` adds more, separated by `:`.
fn originals() -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let extra = std::env::var("DIFFERENTIAL_FOLDERS").unwrap_or_default();
    let folders = ["examples", "tests/programs/safe"]
        .into_iter()
        .chain(extra.split(':').filter(|folder| !folder.is_empty()));
    let paths = folders
        .flat_map(|folder| root.join(folder).read_dir().unwrap())
        .map(|entry| entry.unwrap().path())
        .sorted();
    let texts = paths
        .filter(|path| path.extension().is_some_and(|extension| extension == "ccr"))
        .map(|path| std::fs::read_to_string(path).unwrap());
    texts
        .filter(|text| {
            biabduce::synth(&Source::new("original.ccr", text), &options()).verdict() == Verdict::Verified
        })
        .collect()
}

fn options() -> Options {
    let mut options = Options::default();
    (options.timeout, options.max_states, options.max_copies) = (None, Some(3_000), Some(3));
    options
}

fn judge(seed: u64, text: &str, command: fn(&Source, &Options) -> biabduce::Report) -> Outcome {
    let source = Source::new("program.ccr", text);
    let explored = biabduce::explore(&source, &options());
    if explored.verdict() == Verdict::Error {
        return Outcome::Rejected;
    }
    let mut annotating = options();
    annotating.annotate = true;
    let proved = command(&source, &annotating);
    let reason = proved.reason().unwrap_or_default();
    assert!(!reason.contains("cannot be written"), "seed {seed}: `check` refuses the annotations of\n{text}");
    match (proved.verdict(), explored.verdict()) {
        (Verdict::Verified, Verdict::Bug) => {
            panic!("seed {seed}: proved, but {}\n{text}", explored.reason().unwrap())
        }
        (Verdict::Bug, Verdict::Verified) => {
            panic!("seed {seed}: an exhaustive search missed {reason}\n{text}")
        }
        (Verdict::Verified, _) => {
            leaks_agree(seed, &source, command);
            Outcome::Proved
        }
        (Verdict::Bug, _) | (_, Verdict::Bug) => Outcome::Faulty,
        (_, Verdict::Verified) => {
            if std::env::var_os("DIFFERENTIAL_SHOW_MISSED").is_some() {
                println!("seed {seed}: {reason}\n{text}\n");
            }
            Outcome::Missed
        }
        _ => Outcome::Open,
    }
}

fn leaks_agree(seed: u64, source: &Source, command: fn(&Source, &Options) -> biabduce::Report) {
    let mut denying = options();
    denying.deny_leaks = true;
    let explored = biabduce::explore(source, &denying);
    let is_wrong =
        explored.verdict() == Verdict::Bug && command(source, &denying).verdict() == Verdict::Verified;
    assert!(
        !is_wrong,
        "seed {seed}: proved free of leaks, but {}\n{}",
        explored.reason().unwrap(),
        source.text()
    );
}

/// Runs `share` percent of the programs, and checks that enough were proved and enough were faulty.
fn run(
    what: &str,
    share: u64,
    command: fn(&Source, &Options) -> biabduce::Report,
    program: impl Fn(&mut fastrand::Rng) -> String + Sync,
) {
    let (first, total) =
        (setting("DIFFERENTIAL_SEED", 0), setting("DIFFERENTIAL_PROGRAMS", 1_500) * share / 100);
    let outcome = |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        let attempts = std::iter::repeat_with(|| judge(seed, &program(&mut random), command));
        attempts.take(20).find(|&outcome| outcome != Outcome::Rejected).unwrap_or(Outcome::Rejected)
    };
    let counts = (first..first + total).into_par_iter().map(outcome).collect::<Vec<_>>().into_iter().counts();
    let count = |outcome| counts.get(&outcome).copied().unwrap_or(0) as u64;
    let [proved, faulty, missed, open] =
        [Outcome::Proved, Outcome::Faulty, Outcome::Missed, Outcome::Open].map(count);
    println!("{total} {what}: {proved} proved, {faulty} faulty, {missed} safe without a proof, {open} open");
    assert!(proved * 100 >= total * 15, "too few were proved to mean anything");
    assert!(faulty * 100 >= total * 15, "too few were faulty to mean anything");
}

#[test]
fn mutants_of_safe_programs() {
    let originals = originals();
    run("mutants", 45, biabduce::synth, |random| {
        mutate::mutant(&originals[random.usize(..originals.len())], random)
    });
}

/// Annotations that no longer fit are the checker's hardest input.
#[test]
fn mutants_of_annotated_programs() {
    let mut annotating = options();
    annotating.annotate = true;
    let annotate = |text: &String| {
        biabduce::synth(&Source::new("original.ccr", text), &annotating).annotated().unwrap().to_owned()
    };
    let originals = originals().iter().map(annotate).collect_vec();
    run("annotated mutants", 15, biabduce::check, |random| {
        mutate::mutant(&originals[random.usize(..originals.len())], random)
    });
}

#[test]
fn random_programs() {
    run("random programs", 40, biabduce::synth, generate::program);
}

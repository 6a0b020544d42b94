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
    Wrong,
}

type Command = fn(&Source, &Options) -> biabduce::Report;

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

/// An error says how the two disagree.
fn judge(text: &str, command: Command) -> Result<Outcome, String> {
    let source = Source::new("program.ccr", text);
    let explored = biabduce::explore(&source, &options());
    if explored.verdict() == Verdict::Error {
        return Ok(Outcome::Rejected);
    }
    let mut annotating = options();
    annotating.annotate = true;
    let proved = command(&source, &annotating);
    let reason = proved.reason().unwrap_or_default();
    match (proved.verdict(), explored.verdict()) {
        _ if reason.contains("cannot be written") => Err("`check` refuses its annotations".to_owned()),
        (Verdict::Verified, Verdict::Bug) => Err(format!("proved, but {}", explored.reason().unwrap())),
        (Verdict::Bug, Verdict::Verified) => Err(format!("an exhaustive search missed {reason}")),
        (Verdict::Verified, _) => leaks_agree(&source, command).map(|()| Outcome::Proved),
        (Verdict::Bug, _) | (_, Verdict::Bug) => Ok(Outcome::Faulty),
        (_, Verdict::Verified) => Ok(Outcome::Missed),
        _ => Ok(Outcome::Open),
    }
}

fn leaks_agree(source: &Source, command: Command) -> Result<(), String> {
    let mut denying = options();
    denying.deny_leaks = true;
    let explored = biabduce::explore(source, &denying);
    match explored.verdict() == Verdict::Bug && command(source, &denying).verdict() == Verdict::Verified {
        true => Err(format!("proved free of leaks, but {}", explored.reason().unwrap())),
        false => Ok(()),
    }
}

/// Runs `share` percent of the programs, and checks that enough were proved and enough were faulty.
fn run(what: &str, share: u64, command: Command, program: impl Fn(&mut fastrand::Rng) -> String + Sync) {
    let (first, total) =
        (setting("DIFFERENTIAL_SEED", 0), setting("DIFFERENTIAL_PROGRAMS", 1_500) * share / 100);
    let outcome = |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        let attempts = std::iter::repeat_with(|| program(&mut random)).map(|text| {
            let judged =
                std::panic::catch_unwind(|| judge(&text, command)).unwrap_or(Err("a panic".to_owned()));
            judged.inspect_err(|why| println!("seed {seed}: {why}\n{text}")).unwrap_or(Outcome::Wrong)
        });
        attempts.take(20).find(|&outcome| outcome != Outcome::Rejected).unwrap_or(Outcome::Rejected)
    };
    let counts = (first..first + total).into_par_iter().map(outcome).collect::<Vec<_>>().into_iter().counts();
    let count = |outcome| counts.get(&outcome).copied().unwrap_or(0) as u64;
    let [proved, faulty, missed, open] =
        [Outcome::Proved, Outcome::Faulty, Outcome::Missed, Outcome::Open].map(count);
    println!("{total} {what}: {proved} proved, {faulty} faulty, {missed} safe without a proof, {open} open");
    assert_eq!(count(Outcome::Wrong), 0, "proofs and runs disagree");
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

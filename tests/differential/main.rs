//! Proofs against runs: no program may be both proved and faulty.
//!
//! `DIFFERENTIAL_PROGRAMS` sets the number of programs and `DIFFERENTIAL_SEED` the first seed.
//! `DIFFERENTIAL_SHOW_OPEN=1` prints the programs that are neither.

mod contracts;
mod counters;
mod deadlocks;
mod generate;
#[path = "../support/mutate.rs"]
mod mutate;
#[path = "../support/numeric.rs"]
mod numeric;
mod ownership;
mod primitives;
mod rely_guarantee;
mod rules;
#[path = "../support/samples.rs"]
mod samples;
mod shapes;
mod waiting;

use std::panic::AssertUnwindSafe;

use biabduce::{Options, Report, Verdict};
use itertools::Itertools;
use rayon::prelude::*;
use samples::{seeds, setting, texts_in};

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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Command {
    Synth,
    Check,
}

/// An error says how a proof and a run disagree.
type Judged = Result<Outcome, String>;

/// The programs in these folders. `DIFFERENTIAL_FOLDERS` adds more, separated by `:`.
fn programs_in(folders: &[&str]) -> Vec<String> {
    let extra = std::env::var("DIFFERENTIAL_FOLDERS").unwrap_or_default();
    let folders = folders.iter().copied().chain(extra.split(':').filter(|folder| !folder.is_empty()));
    folders.flat_map(texts_in).collect()
}

fn options() -> Options {
    let mut options = Options::default();
    (options.timeout, options.max_states, options.max_copies) = (None, Some(3_000), Some(3));
    // Saying why there is no proof takes further searches, and changes no verdict.
    options.diagnose = false;
    options
}

/// What a proof attempt and a search say together.
fn compare(proved: &Report, explored: &Report) -> Judged {
    match (proved.verdict(), explored.verdict()) {
        (Verdict::Error, _) => Ok(Outcome::Rejected),
        (Verdict::Verified, Verdict::Bug) => Err(format!("proved, but {}", explored.reason().unwrap())),
        (Verdict::Bug, Verdict::Verified) => {
            Err(format!("an exhaustive search missed {}", proved.reason().unwrap()))
        }
        (Verdict::Verified, _) => Ok(Outcome::Proved),
        (Verdict::Bug, _) | (_, Verdict::Bug) => Ok(Outcome::Faulty),
        (_, Verdict::Verified) => Ok(Outcome::Missed),
        _ => Ok(Outcome::Open),
    }
}

/// Runs `share` percent of the programs, and checks that enough were proved and enough were faulty.
fn run(
    what: &str,
    share: u64,
    judge: impl Fn(&str) -> Judged + Sync,
    program: impl Fn(&mut fastrand::Rng) -> String + Sync,
) {
    let total = seeds(share).count() as u64;
    let outcome = |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        let attempts = std::iter::repeat_with(|| program(&mut random)).map(|text| {
            let judged = std::panic::catch_unwind(AssertUnwindSafe(|| judge(&text)))
                .unwrap_or(Err("a panic".to_owned()));
            if matches!(judged, Ok(Outcome::Missed | Outcome::Open))
                && setting("DIFFERENTIAL_SHOW_OPEN", 0) == 1
            {
                println!("seed {seed}: no verdict\n{text}");
            }
            judged.inspect_err(|why| println!("seed {seed}: {why}\n{text}")).unwrap_or(Outcome::Wrong)
        });
        attempts.take(20).find(|&outcome| outcome != Outcome::Rejected).unwrap_or(Outcome::Rejected)
    };
    let counts = seeds(share).into_par_iter().map(outcome).collect::<Vec<_>>().into_iter().counts();
    let count = |outcome| counts.get(&outcome).copied().unwrap_or(0) as u64;
    let [proved, faulty, missed, open] =
        [Outcome::Proved, Outcome::Faulty, Outcome::Missed, Outcome::Open].map(count);
    println!("{total} {what}: {proved} proved, {faulty} faulty, {missed} safe without a proof, {open} open");
    assert_eq!(count(Outcome::Wrong), 0, "proofs and runs disagree");
    assert!(proved * 100 >= total * 15, "too few were proved to mean anything");
    assert!(faulty * 100 >= total * 15, "too few were faulty to mean anything");
}

//! `synth` and `check` against `explore`, and against each other.

use std::sync::LazyLock;

use biabduce::{Options, Report, Source, Verdict};
use itertools::Itertools;

use crate::{
    Command, Judged, Outcome, compare, contracts, counters, generate, mutate, options, primitives,
    programs_in, run,
};

/// The safe programs to start from.
fn originals(folders: &[&str]) -> Vec<String> {
    proved(programs_in(folders))
}

/// Those in `folder`, and the same with limits that a short run reaches.
fn counting(folder: &str) -> Vec<String> {
    let with_small_limits = |text: &String| {
        let pieces = text.chars().chunk_by(char::is_ascii_digit);
        let pieces = pieces.into_iter().map(|(_, piece)| piece.collect::<String>());
        pieces.map(|it| if it.parse().is_ok_and(|n: u64| n > 4) { "2".to_owned() } else { it }).collect()
    };
    let programs = programs_in(&[folder]);
    proved(programs.iter().map(with_small_limits).chain(programs.clone()).unique().collect())
}

fn proved(programs: Vec<String>) -> Vec<String> {
    let is_proved = |text: &String| {
        biabduce::synth(&Source::new("original.ccr", text), &options()).verdict() == Verdict::Verified
    };
    programs.into_iter().filter(|text| !text.contains(". Try `")).filter(is_proved).collect()
}

/// What `command` makes of a program without `--deny-leaks`, and with it.
fn judge(text: &str, command: Command) -> Result<[Outcome; 2], String> {
    // Searches for a proof that fail take nearly all the time, so only some of those are repeated.
    let (source, repeats) = (Source::new("program.ccr", text), text.len().is_multiple_of(16));
    let mut failed: Option<Report> = None;
    let mut judge_with = |deny_leaks: bool| -> Judged {
        let mut options = options();
        options.deny_leaks = deny_leaks;
        let explored = biabduce::explore(&source, &options);
        if explored.verdict() == Verdict::Error {
            return Ok(Outcome::Rejected);
        }
        // Each failed proof would repeat that search.
        options.max_states = Some(100);
        let inferred = failed.take().unwrap_or_else(|| biabduce::synth(&source, &options));
        failed = (inferred.verdict() != Verdict::Verified && !repeats).then(|| inferred.clone());
        let checked = biabduce::check(&source, &options);
        let outcomes = [compare(&inferred, &explored)?, compare(&checked, &explored)?];
        if checked.verdict() == Verdict::Verified && inferred.verdict() != Verdict::Verified {
            return Err(format!("`check` verifies it, and `synth` says {}", inferred.reason().unwrap()));
        }
        let (plain, outcome) = match command {
            Command::Synth => (inferred, outcomes[0]),
            Command::Check => (checked, outcomes[1]),
        };
        if outcome == Outcome::Proved || repeats {
            printing_changes_nothing(&source, command, options, &plain)?;
        }
        Ok(outcome)
    };
    Ok([judge_with(false)?, judge_with(true).map_err(|why| format!("with `--deny-leaks`: {why}"))?])
}

/// The verdict is the same with every output option, and `check` accepts the annotated text.
fn printing_changes_nothing(
    source: &Source,
    command: Command,
    options: Options,
    plain: &Report,
) -> Result<(), String> {
    let mut printing = options.clone();
    (printing.outline, printing.explain, printing.page, printing.annotate) = (true, true, true, true);
    printing.diagnose = source.text().len().is_multiple_of(64);
    let printed = match command {
        Command::Synth => biabduce::synth(source, &printing),
        Command::Check => biabduce::check(source, &printing),
    };
    if printed.verdict() != plain.verdict() {
        return Err(format!("output options turn {} into {}", plain.verdict(), printed.verdict()));
    }
    if command == Command::Synth && printed.verdict() == Verdict::Verified {
        let text = printed.annotated().ok_or("the proof cannot be written")?;
        if biabduce::check(&Source::new("annotated.ccr", text), &options).verdict() != Verdict::Verified {
            return Err(format!("`check` refuses\n{text}"));
        }
    }
    Ok(())
}

fn safety(text: &str, command: Command) -> Judged {
    judge(text, command).map(|[outcome, _]| outcome)
}

static PLAIN: LazyLock<Vec<String>> = LazyLock::new(|| originals(&["examples", "tests/programs/safe"]));
static COUNTING: LazyLock<Vec<String>> = LazyLock::new(|| counting("tests/programs/counting"));
static SHARING: LazyLock<Vec<String>> = LazyLock::new(|| counting("tests/programs/sharing"));
static PRIMITIVES: LazyLock<Vec<String>> = LazyLock::new(|| originals(&["tests/programs/primitives"]));
static STRUCTURES: LazyLock<Vec<String>> = LazyLock::new(|| originals(&["tests/programs/structures"]));

fn mutants(what: &str, share: u64, command: Command, originals: &[String]) {
    run(
        what,
        share,
        |text| safety(text, command),
        |random| mutate::mutant(&originals[random.usize(..originals.len())], random),
    );
}

/// Annotations that no longer fit are the checker's hardest input.
fn annotated(originals: &[String]) -> Vec<String> {
    let mut annotating = options();
    annotating.annotate = true;
    let annotate = |text: &String| {
        biabduce::synth(&Source::new("original.ccr", text), &annotating).annotated().unwrap().to_owned()
    };
    originals.iter().map(annotate).collect()
}

#[test]
fn mutants_of_safe_programs() {
    mutants("mutants", 24, Command::Synth, &PLAIN);
}

#[test]
fn mutants_of_annotated_programs() {
    mutants("annotated mutants", 15, Command::Check, &annotated(&PLAIN));
}

#[test]
fn mutants_of_structures() {
    mutants("mutants of structures", 8, Command::Synth, &STRUCTURES);
}

#[test]
fn mutants_of_annotated_structures() {
    mutants("annotated mutants of structures", 15, Command::Check, &annotated(&STRUCTURES));
}

#[test]
fn mutants_of_programs_that_count() {
    mutants("mutants that count", 8, Command::Synth, &COUNTING);
}

#[test]
fn mutants_of_annotated_programs_that_count() {
    mutants("annotated mutants that count", 15, Command::Check, &annotated(&COUNTING));
}

#[test]
fn mutants_of_programs_that_share() {
    mutants("mutants that share", 8, Command::Synth, &SHARING);
}

#[test]
fn mutants_of_annotated_programs_that_share() {
    mutants("annotated mutants that share", 15, Command::Check, &annotated(&SHARING));
}

#[test]
fn mutants_of_programs_with_primitives() {
    mutants("mutants with primitives", 8, Command::Synth, &PRIMITIVES);
}

#[test]
fn mutants_of_annotated_programs_with_primitives() {
    mutants("annotated mutants with primitives", 15, Command::Check, &annotated(&PRIMITIVES));
}

#[test]
fn random_programs_with_primitives() {
    run("random programs with primitives", 8, |text| safety(text, Command::Synth), primitives::program);
}

#[test]
fn random_programs_that_count() {
    run("random programs that count", 6, |text| safety(text, Command::Synth), counters::program);
}

#[test]
fn random_programs() {
    run("random programs", 18, |text| safety(text, Command::Synth), generate::program);
}

/// Programs that are proved safe, and may still leak.
#[test]
fn leaks_around_calls() {
    let procedures = contracts::procedures();
    let mut quick = options();
    quick.max_states = Some(1);
    let leaks = |text: &str| match biabduce::synth(&Source::new("program.ccr", text), &quick).verdict() {
        Verdict::Verified => judge(text, Command::Synth).map(|[_, outcome]| outcome),
        _ => Ok(Outcome::Rejected),
    };
    run("programs that may leak", 25, leaks, |random| contracts::program(&procedures, random));
}

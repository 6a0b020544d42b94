//! `synth` and `check` against `explore`.

use biabduce::{Source, Verdict};
use itertools::Itertools;

use crate::{Command, Judged, Outcome, compare, generate, mutate, options, programs_in, run};

/// The safe programs to start from.
fn originals() -> Vec<String> {
    let is_proved = |text: &String| {
        biabduce::synth(&Source::new("original.ccr", text), &options()).verdict() == Verdict::Verified
    };
    programs_in(&["examples", "tests/programs/safe"])
        .into_iter()
        .filter(|text| !text.contains(". Try `"))
        .filter(is_proved)
        .collect()
}

fn judge(text: &str, command: Command) -> Judged {
    let source = Source::new("program.ccr", text);
    let explored = biabduce::explore(&source, &options());
    if explored.verdict() == Verdict::Error {
        return Ok(Outcome::Rejected);
    }
    let mut annotating = options();
    annotating.annotate = true;
    let proved = command(&source, &annotating);
    if proved.reason().is_some_and(|reason| reason.contains("cannot be written")) {
        return Err("`check` refuses its annotations".to_owned());
    }
    match compare(&proved, &explored)? {
        Outcome::Proved => leaks_agree(&source, command).map(|()| Outcome::Proved),
        other => Ok(other),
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

#[test]
fn mutants_of_safe_programs() {
    let originals = originals();
    run(
        "mutants",
        45,
        |text| judge(text, biabduce::synth),
        |random| mutate::mutant(&originals[random.usize(..originals.len())], random),
    );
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
    run(
        "annotated mutants",
        15,
        |text| judge(text, biabduce::check),
        |random| mutate::mutant(&originals[random.usize(..originals.len())], random),
    );
}

#[test]
fn random_programs() {
    run("random programs", 40, |text| judge(text, biabduce::synth), generate::program);
}

//! `--deny-deadlocks`: no program may be both proved free of deadlocks and seen to have one.

use biabduce::{Source, Verdict};

use crate::{Judged, Outcome, compare, mutate, options, programs_in, run, waiting};

fn judge(text: &str) -> Judged {
    let (source, mut options) = (Source::new("program.ccr", text), options());
    options.deny_deadlocks = true;
    let explored = biabduce::explore(&source, &options);
    // A program with another fault tests nothing here.
    if explored.reason().is_some_and(|it| explored.verdict() != Verdict::Unknown && !it.contains("deadlock"))
    {
        return Ok(Outcome::Rejected);
    }
    // With no room for states, `verified` rests on the argument alone.
    (options.max_states, options.annotate) = (Some(1), true);
    let proved = biabduce::synth(&source, &options);
    if let Some(annotated) = proved.annotated() {
        let checked = biabduce::check(&Source::new("annotated.ccr", annotated), &options);
        if checked.verdict() != Verdict::Verified {
            return Err(format!("`check` refuses the annotations: {}", checked.reason().unwrap()));
        }
    }
    compare(&proved, &explored)
}

#[test]
fn generated_programs_that_wait() {
    run("programs that wait", 10, judge, waiting::program);
}

#[test]
fn mutants_of_programs_without_deadlocks() {
    let originals: Vec<_> = programs_in(&["tests/programs/deadlock"]);
    run("mutants with deadlocks denied", 5, judge, |random| {
        mutate::mutant(&originals[random.usize(..originals.len())], random)
    });
}

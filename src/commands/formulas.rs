//! `prove` and `abduce`.

use biabduce_prover::syntax::{Vocabulary, as_typed, lex};
use biabduce_prover::{Formula, smtlib};

use super::Options;
use super::job::Job;
use crate::lang::{Source, explained};
use crate::report::{Report, queries};

/// Decides an entailment `A |- B`, or answers each `check-sat` of an SMT-LIB script.
pub fn prove(source: &Source, options: &Options) -> Report {
    Job::run(source, options, |job| match is_script(&job.source) {
        true => script(job),
        false => with_entailment(job, |names, left, right| {
            queries::entailment(&job.source, names, job.budget().entails(left, right))
        }),
    })
}

fn script(job: &Job) -> Report {
    let source = &Source::new(job.source.name(), job.source.text().chars().map(as_typed).collect::<String>());
    match smtlib::solve(source.text(), &job.budget()) {
        Ok(answers) => queries::answers(source, answers),
        Err(error) => Report::of_error(source, error),
    }
}

/// Finds the anti-frames and frames of `A |- B`, best first.
pub fn abduce(source: &Source, options: &Options) -> Report {
    Job::run(source, options, |job| {
        with_entailment(job, |names, left, right| {
            queries::solutions(&job.source, names, job.budget().bi_abduce(left, right))
        })
    })
}

fn with_entailment(job: &Job, answer: impl FnOnce(&Vocabulary, &Formula, &Formula) -> Report) -> Report {
    match Vocabulary::entailment(job.source.text()) {
        Ok((names, left, right)) => answer(&names, &left, &right),
        Err(error) => {
            let text = job.source.text();
            Report::of_error(&job.source, explained(text, &lex(text).unwrap_or_default(), error))
        }
    }
}

/// Standard input has no extension, so its first word decides.
fn is_script(source: &Source) -> bool {
    let text = source.text().trim_start();
    let command = text.strip_prefix('(').map(str::trim_start).unwrap_or_default();
    source.has_extension("smt2")
        || text.starts_with(';')
        || ["set-", "declare-", "define-", "check-sat", "assert "]
            .iter()
            .any(|word| command.starts_with(word))
}

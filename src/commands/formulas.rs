//! `prove` and `abduce`.

use biabduce_prover::syntax::{Vocabulary, as_typed};
use biabduce_prover::{Formula, Prover, smtlib};

use super::Options;
use crate::lang::Source;
use crate::report::{Report, queries};
use crate::threads::with_deep_stack;

/// Decides an entailment `A |- B`, or answers each `check-sat` of an SMT-LIB script.
pub fn prove(source: &Source, options: &Options) -> Report {
    if !is_script(source) {
        return with_entailment(source, options, |prover, names, left, right| {
            queries::entailment(source, names, prover.entails(left, right))
        });
    }
    let source = &Source::new(source.name(), source.text().chars().map(as_typed).collect::<String>());
    with_deep_stack(|| match smtlib::solve(source.text(), &Prover::until(options.deadline())) {
        Ok(answers) => queries::answers(source, answers),
        Err(error) => Report::of_error(source, error),
    })
}

/// Finds the anti-frames and frames of `A |- B`, best first.
pub fn abduce(source: &Source, options: &Options) -> Report {
    with_entailment(source, options, |prover, names, left, right| {
        queries::solutions(source, names, prover.bi_abduce(left, right))
    })
}

fn with_entailment(
    source: &Source,
    options: &Options,
    answer: impl FnOnce(&Prover, &Vocabulary, &Formula, &Formula) -> Report + Send,
) -> Report {
    with_deep_stack(|| match Vocabulary::entailment(source.text()) {
        Ok((names, left, right)) => answer(&Prover::until(options.deadline()), &names, &left, &right),
        Err(error) => Report::of_error(source, error),
    })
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

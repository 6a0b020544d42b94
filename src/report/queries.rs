//! Answers to questions about formulas.

use biabduce_prover::syntax::Vocabulary;
use biabduce_prover::{Entailment, GaveUp, Notation, smtlib};
use serde::Serialize;

use super::style::Printed;
use super::{Cause, Diagnostic, Level, Report, Verdict};
use crate::lang::Source;

#[derive(Clone, Debug, Serialize)]
pub(super) enum Answer {
    #[serde(skip)]
    Bare,
    #[serde(rename = "countermodel")]
    Countermodel { store: Vec<Binding>, heap: Vec<String> },
    #[serde(rename = "solutions")]
    Solutions(Vec<Solution>),
    /// `sat`, `unsat` or `unknown` for each `check-sat`.
    #[serde(rename = "answers")]
    Script(Vec<&'static str>),
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct Binding {
    pub name: String,
    pub value: String,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct Solution {
    pub antiframe: Printed,
    pub frame: Printed,
}

fn answered(source: &Source, verdict: Verdict, answer: Answer) -> Report {
    Report { query: Some(answer), ..Report::new(source, verdict) }
}

fn open(source: &Source, why: GaveUp) -> Report {
    Report { query: Some(Answer::Bare), ..Report::unknown(source, why.into()) }
}

pub fn entailment(source: &Source, names: &Vocabulary, entailment: Entailment) -> Report {
    match entailment {
        Entailment::Valid => answered(source, Verdict::Valid, Answer::Bare),
        Entailment::Unknown(why) => open(source, why).because(why.to_string()),
        Entailment::Invalid(model) => {
            let (store, heap) = names.printer(Notation::Ascii).model(&model);
            answered(
                source,
                Verdict::Invalid,
                Answer::Countermodel {
                    store: store.into_iter().map(|(name, value)| Binding { name, value }).collect(),
                    heap,
                },
            )
        }
    }
}

pub fn solutions(
    source: &Source,
    names: &Vocabulary,
    found: Result<Vec<biabduce_prover::Solution>, GaveUp>,
) -> Report {
    match found {
        Err(GaveUp::Undecided) => {
            open(source, GaveUp::Undecided).because("no solution was found, but the search was not complete")
        }
        Err(why) => open(source, why).because(why.to_string()),
        Ok(none) if none.is_empty() => answered(source, Verdict::Invalid, Answer::Solutions(Vec::new()))
            .because("no solution: nothing that is consistent with the left side makes it entail the right"),
        Ok(found) => {
            let printed = |solution: biabduce_prover::Solution| Solution {
                antiframe: Printed::new(names, &[solution.antiframe]),
                frame: Printed::new(names, &solution.frame),
            };
            answered(source, Verdict::Valid, Answer::Solutions(found.into_iter().map(printed).collect()))
        }
    }
}

/// A script may ask very many questions.
const MOST_WARNINGS: usize = 20;

/// The verdict is that of the last query, read as an entailment: `unsat` is `valid`.
pub fn answers(source: &Source, answers: Vec<smtlib::Answer>) -> Report {
    let mut report = Report::new(source, Verdict::Unknown);
    let mut words = Vec::new();
    let mut last = None;
    for answer in answers {
        report.cause = match answer {
            smtlib::Answer::Sat | smtlib::Answer::Unsat => None,
            smtlib::Answer::Unsupported(_) => Some(Cause::Search),
            smtlib::Answer::Unknown(why) => Some(why.into()),
        };
        let (word, verdict, why) = match answer {
            smtlib::Answer::Sat => ("sat", Verdict::Invalid, None),
            smtlib::Answer::Unsat => ("unsat", Verdict::Valid, None),
            smtlib::Answer::Unsupported(what) => {
                ("unknown", Verdict::Unknown, Some(Diagnostic::of_error(Level::Unsupported, what)))
            }
            smtlib::Answer::Unknown(reason) => (
                "unknown",
                Verdict::Unknown,
                Some(Diagnostic::new(Level::Unsupported, format!("{}: {reason}", source.name()))),
            ),
        };
        words.push(word);
        let is_new = |why: &Diagnostic| {
            report.diagnostics.iter().all(|told| (&told.title, told.span()) != (&why.title, why.span()))
        };
        let untold = why.clone().filter(|why| report.diagnostics.len() < MOST_WARNINGS && is_new(why));
        report.diagnostics.extend(untold);
        (report.verdict, last) = (verdict, why);
    }
    report.reason = last.map(|why| why.one_line(source));
    Report { query: Some(Answer::Script(words)), ..report }
}

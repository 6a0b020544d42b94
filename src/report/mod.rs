//! One typed report for every command, and its renderings.

mod deadlocks;
mod diagnostic;
mod proofs;
pub mod queries;
mod races;
mod render;
mod runs;
mod slips;
mod style;
mod subject;

use biabduce_prover::GaveUp;
use serde::Serialize;

pub use deadlocks::Doubt;
use diagnostic::{Diagnostic, Level};
pub use proofs::blame::{Blame, Mend};
pub use proofs::explain::Account;
pub use proofs::failure::{NoProof, Obstacle};
pub use proofs::proof::Claims;
use proofs::{blame, explain, outline, proof};
use races::findings;
pub use races::refine::Pair;
use runs::{bug, film, search};
pub use slips::Slips;
pub use style::Style;
pub use subject::Subject;

use crate::lang::{Source, Span, SyntaxError};
use crate::limits::Exceeded;

/// What a command has found out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// There is a proof, for every schedule, heap size and number of thread copies.
    Verified,
    /// A run fails, and has been replayed.
    Bug,
    /// The entailment holds, or the bi-abduction problem has a solution.
    Valid,
    /// It does not hold, or has none.
    Invalid,
    /// The input is at fault.
    Error,
    /// Neither a proof nor a counterexample was found.
    Unknown,
}

impl Verdict {
    fn name(self) -> &'static str {
        match self {
            Verdict::Verified => "verified",
            Verdict::Bug => "bug",
            Verdict::Valid => "valid",
            Verdict::Invalid => "invalid",
            Verdict::Error => "error",
            Verdict::Unknown => "unknown",
        }
    }
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

/// Why a verdict is `unknown`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    /// An annotation is wrong, or `check` misses one.
    Annotation,
    /// No proof was found.
    Search,
    /// Time, steps or memory ran out.
    Limit,
}

impl Cause {
    fn name(self) -> &'static str {
        match self {
            Cause::Annotation => "annotation",
            Cause::Search => "search",
            Cause::Limit => "limit",
        }
    }
}

impl From<GaveUp> for Cause {
    fn from(why: GaveUp) -> Cause {
        if why == GaveUp::Undecided { Cause::Search } else { Cause::Limit }
    }
}

/// The answer of one command on one input.
#[derive(Clone, Debug)]
pub struct Report {
    source: Source,
    verdict: Verdict,
    /// There is one exactly if the verdict is `unknown`.
    cause: Option<Cause>,
    /// What stands in parentheses after the verdict.
    summary: Option<String>,
    reason: Option<String>,
    /// Errors and warnings about the input.
    diagnostics: Vec<Diagnostic>,
    /// The fault, or the obligation that failed.
    finding: Option<Diagnostic>,
    proof: Option<proof::Proof>,
    bug: Option<bug::Run>,
    /// A run that breaks an annotation.
    counterexample: Option<blame::Counterexample>,
    /// The run that a warning of a deadlock or a lost wake-up tells.
    deadlock: Option<bug::Run>,
    search: Option<search::Search>,
    /// Whether the program is known to have no bug, so that the search is not worth a word.
    is_search_idle: bool,
    query: Option<queries::Answer>,
    explanation: Vec<explain::Round>,
    outline: Vec<outline::Line>,
    annotated: Option<String>,
    /// A run to step through.
    film: Vec<film::Frame>,
    findings: Option<findings::Findings>,
    drawing: Option<String>,
}

impl Report {
    pub(crate) fn new(source: &Source, verdict: Verdict) -> Report {
        Report {
            source: source.clone(),
            verdict,
            cause: (verdict == Verdict::Unknown).then_some(Cause::Search),
            summary: None,
            reason: None,
            diagnostics: Vec::new(),
            finding: None,
            proof: None,
            bug: None,
            counterexample: None,
            deadlock: None,
            search: None,
            is_search_idle: false,
            query: None,
            explanation: Vec::new(),
            outline: Vec::new(),
            annotated: None,
            film: Vec::new(),
            findings: None,
            drawing: None,
        }
    }

    fn unknown(source: &Source, cause: Cause) -> Report {
        Report { cause: Some(cause), ..Report::new(source, Verdict::Unknown) }
    }

    /// What stands in parentheses after the verdict, with them.
    fn remark(&self) -> String {
        let cause = self.cause.map(|it| format!("cause: {}", it.name()));
        let parts: Vec<String> = cause.into_iter().chain(self.summary.clone()).collect();
        if parts.is_empty() { String::new() } else { format!(" ({})", parts.join("; ")) }
    }

    pub(crate) fn of_error(source: &Source, error: SyntaxError) -> Report {
        Report::of_diagnostic(source, Diagnostic::of_error(Level::Error, error))
    }

    /// An error about the input as a whole.
    pub(crate) fn refusal(source: &Source, message: &str, hint: &str) -> Report {
        Report::of_diagnostic(source, Diagnostic::new(Level::Error, message).help(hint))
    }

    pub(crate) fn of_limit(source: &Source, limit: Exceeded) -> Report {
        Report::unknown(source, Cause::Limit).because(match limit {
            Exceeded::Time => "the time limit was reached; `--timeout` raises it".to_owned(),
            Exceeded::Memory(bytes) => {
                format!(
                    "the memory limit of {} MiB was reached; split the input into smaller parts",
                    bytes >> 20
                )
            }
        })
    }

    fn of_diagnostic(source: &Source, error: Diagnostic) -> Report {
        Report {
            reason: Some(error.one_line(source)),
            diagnostics: vec![error],
            ..Report::new(source, Verdict::Error)
        }
    }

    pub(crate) fn because(self, reason: impl Into<String>) -> Report {
        let reason = reason.into();
        Report { summary: self.summary.or(Some(reason.clone())), reason: Some(reason), ..self }
    }

    /// Without a text it warns that there is none.
    pub(crate) fn with_annotated(mut self, text: Option<&str>) -> Report {
        let warning = || {
            Diagnostic::new(Level::Unsupported, "the proof cannot be written as annotations")
                .help("`--outline` shows it")
        };
        self.diagnostics.extend(text.is_none().then(warning));
        Report { annotated: text.map(str::to_owned), ..self }
    }

    /// The same report of the `original` text, to which ghost code was added. The outline keeps that code.
    pub(crate) fn placed_in(mut self, original: &Source, place: impl Fn(Span) -> Span) -> Report {
        let labels = self.diagnostics.iter_mut().chain(&mut self.finding).flat_map(|it| &mut it.labels);
        labels.for_each(|(span, _)| *span = place(*span));
        Report { source: original.clone(), ..self }
    }

    /// The verdict.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// Why the verdict is `error`, `unknown` or `bug`, hints included.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// The invariant of a resource in a verified program, in ASCII.
    pub fn invariant(&self, resource: &str) -> Option<&str> {
        self.proof
            .as_ref()?
            .resources
            .iter()
            .find(|entry| entry.name == resource)
            .map(|entry| entry.invariant.ascii.as_str())
    }

    /// The program with its annotations filled in, if that was asked for and there is a proof.
    pub fn annotated(&self) -> Option<&str> {
        self.annotated.as_deref()
    }

    /// The status that the command line exits with.
    pub fn exit_status(&self) -> u8 {
        match self.verdict {
            _ if matches!(self.query, Some(queries::Answer::Script(_))) => 0,
            Verdict::Verified | Verdict::Valid => 0,
            Verdict::Bug | Verdict::Invalid => 1,
            Verdict::Error => 2,
            Verdict::Unknown => 3,
        }
    }
}

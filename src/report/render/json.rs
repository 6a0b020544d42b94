//! A report as one line of JSON.

use serde::Serialize;

use crate::report::proofs::{blame, explain, outline, proof};
use crate::report::races::findings::Findings;
use crate::report::runs::{bug, search};
use crate::report::style::in_ascii;
use crate::report::{Cause, Diagnostic, Level, Report, Verdict, queries};

#[derive(Serialize)]
struct Json<'a> {
    version: u32,
    file: &'a str,
    verdict: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<Cause>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    /// Of the error, the fault or the failed obligation.
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<usize>,
    #[serde(flatten)]
    proof: Option<&'a proof::Proof>,
    #[serde(flatten)]
    findings: Option<&'a Findings>,
    warnings: Vec<Warning<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bug: Option<&'a bug::Run>,
    #[serde(skip_serializing_if = "Option::is_none")]
    counterexample: Option<&'a blame::Counterexample>,
    #[serde(skip_serializing_if = "Option::is_none")]
    search: Option<&'a search::Search>,
    #[serde(flatten)]
    query: Option<&'a queries::Answer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    explanation: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outline: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    annotated: Option<&'a str>,
}

#[derive(Serialize)]
struct Warning<'a> {
    kind: &'static str,
    line: Option<usize>,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    run: Option<&'a bug::Run>,
}

impl Report {
    /// One JSON object, on one line.
    pub fn to_json(&self) -> String {
        let line = |diagnostic: &Diagnostic| diagnostic.span().map(|span| self.source.line(span));
        let (errors, warnings): (Vec<_>, Vec<_>) =
            self.diagnostics.iter().partition(|diagnostic| diagnostic.level == Level::Error);
        let warning = |diagnostic: &Diagnostic| Warning {
            kind: match diagnostic.level {
                Level::Leak => "leak",
                Level::Unprotected => "unprotected",
                Level::Unsafe => "unsafe",
                Level::Deadlock => "deadlock",
                Level::LostWakeup => "lost-wakeup",
                Level::Vacuous => "vacuous",
                Level::Unused => "unused",
                Level::Unset => "unset",
                _ => "unsupported",
            },
            line: line(diagnostic),
            message: diagnostic.one_line(&self.source),
            run: self.run_of(diagnostic),
        };
        let no_proof = proof::Proof::default();
        let json = Json {
            version: 1,
            file: self.source.name(),
            verdict: self.verdict,
            cause: self.cause,
            reason: self.reason(),
            line: errors.first().copied().or(self.finding.as_ref()).and_then(line),
            proof: self.query.is_none().then(|| self.proof.as_ref().unwrap_or(&no_proof)),
            warnings: warnings.into_iter().map(warning).collect(),
            bug: self.bug.as_ref(),
            counterexample: self.counterexample.as_ref(),
            findings: self.findings.as_ref(),
            search: self.search.as_ref(),
            query: self.query.as_ref().filter(|answer| !matches!(answer, queries::Answer::Bare)),
            explanation: (!self.explanation.is_empty())
                .then(|| in_ascii(&explain::text(&self.explanation, Default::default()))),
            outline: (!self.outline.is_empty())
                .then(|| in_ascii(&outline::text(&self.outline, Default::default()))),
            annotated: self.annotated(),
        };
        // Only a map with keys that are no strings could fail, and there is none.
        serde_json::to_string(&json).unwrap_or_default()
    }
}

//! One typed report for every command, and its renderings.

mod bounds;
mod bug;
mod diagnostic;
mod dot;
mod explain;
mod failure;
mod film;
mod findings;
mod html;
mod json;
mod leaks;
mod lin;
mod outline;
mod ownership;
mod proof;
pub mod queries;
mod refine;
mod rg;
mod search;
mod shape;
mod text;

use biabduce_prover::{Heap, Notation, Printer};
use serde::Serialize;

use diagnostic::{Diagnostic, Level};
pub use failure::NoProof;
pub use refine::Pair;

use crate::lang::{Case, Program, RegionId, Source, Span, SyntaxError, Unit};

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

/// How to render text.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Style {
    /// Writes `|->` for `↦`, and so on.
    pub ascii: bool,
    /// Adds ANSI colours.
    pub color: bool,
}

/// The answer of one command on one input.
#[derive(Clone, Debug)]
pub struct Report {
    source: Source,
    verdict: Verdict,
    /// What stands in parentheses after the verdict.
    summary: Option<String>,
    reason: Option<String>,
    /// Errors and warnings about the input.
    diagnostics: Vec<Diagnostic>,
    /// The fault, or the obligation that failed.
    finding: Option<Diagnostic>,
    proof: Option<proof::Proof>,
    bug: Option<bug::Run>,
    search: Option<search::Search>,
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
            summary: None,
            reason: None,
            diagnostics: Vec::new(),
            finding: None,
            proof: None,
            bug: None,
            search: None,
            query: None,
            explanation: Vec::new(),
            outline: Vec::new(),
            annotated: None,
            film: Vec::new(),
            findings: None,
            drawing: None,
        }
    }

    pub(crate) fn of_error(source: &Source, error: SyntaxError) -> Report {
        Report::of_diagnostic(source, Diagnostic::of_error(Level::Error, error))
    }

    /// An error about the input as a whole.
    pub(crate) fn refusal(source: &Source, message: &str, hint: &str) -> Report {
        Report::of_diagnostic(source, Diagnostic::new(Level::Error, message).help(hint))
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

    pub(crate) fn with_annotated(self, text: &str) -> Report {
        Report { annotated: Some(text.to_owned()), ..self }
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

/// A formula in both notations. JSON has the ASCII one.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
struct Printed {
    ascii: String,
    #[serde(skip)]
    unicode: String,
}

impl Printed {
    fn new(names: &dyn biabduce_prover::Names, disjuncts: &[Heap]) -> Printed {
        let [ascii, unicode] =
            [Notation::Ascii, Notation::Unicode].map(|notation| Printer { names, notation }.line(disjuncts));
        Printed { ascii, unicode }
    }

    fn get(&self, style: Style) -> &str {
        if style.ascii { &self.ascii } else { &self.unicode }
    }
}

/// `text` with the symbols of formulas in ASCII.
fn in_ascii(text: &str) -> String {
    const SYMBOLS: [(char, &str); 11] = [
        ('−', "-"),
        ('¬', "!"),
        ('∧', "&&"),
        ('∨', "||"),
        ('≠', "!="),
        ('≤', "<="),
        ('≥', ">="),
        ('↦', "|->"),
        ('∗', "*"),
        ('⊢', "|-"),
        ('…', "..."),
    ];
    let mut ascii = String::with_capacity(text.len());
    for c in text.chars() {
        match SYMBOLS.iter().find(|&&(symbol, _)| !c.is_ascii() && symbol == c) {
            Some((_, spelling)) => ascii.push_str(spelling),
            None => ascii.push(c),
        }
    }
    ascii
}

/// `1 step`, `2 steps`.
fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A program and its text. Turns what the analyses found in it into words.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub source: &'a Source,
    pub program: &'a Program,
}

impl Subject<'_> {
    fn formula(&self, disjuncts: &[Heap]) -> String {
        Printer { names: self.program, notation: Notation::Unicode }.line(disjuncts)
    }

    fn conditions(&self, case: &Case) -> [String; 2] {
        case.printed(self.program, |names, formula| {
            Printer { names, notation: Notation::Unicode }.line(formula)
        })
    }

    fn printed(&self, disjuncts: &[Heap]) -> Printed {
        Printed::new(self.program, disjuncts)
    }

    fn line(&self, span: Span) -> usize {
        self.source.line(span)
    }

    /// `put(x)` for a procedure or an operation, and the bare name of a thread.
    fn signature(&self, unit: Unit) -> String {
        let name = self.program.unit_name(unit);
        let parameters: Vec<&str> = self
            .program
            .body(unit)
            .parameters
            .iter()
            .map(|&id| self.program.variables[id].name.as_str())
            .collect();
        if matches!(unit, Unit::Proc(_)) || matches!(unit, Unit::Thread(id) if self.program.threads[id].is_op)
        {
            format!("{name}({})", parameters.join(", "))
        } else {
            name.to_owned()
        }
    }

    /// The procedure that a region is the whole body of, or else `RESOURCE@LINE`.
    fn region_name(&self, id: RegionId) -> String {
        let region = self.program.regions[id];
        match self.program.proc_of_region(id) {
            Some(proc) => self.signature(Unit::Proc(proc)),
            None => {
                format!("{}@{}", self.program.resources[region.resource].name, self.line(region.site.span))
            }
        }
    }
}

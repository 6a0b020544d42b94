//! A simulation between two programs, or a run of one that the other cannot match.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::ErrorKind;

use itertools::Itertools;
use serde::Serialize;

use super::listing::expression;
use crate::budget::GaveUp;
use crate::explore::{Comparison, Divergence};
use crate::lang::graph::{Symbol, Term};
use crate::lang::{Coupling, Relation, Side, Source, Span};
use crate::refine::{Failure, Proof, Related, Scope, Simulation, Stuck, Template};
use crate::report::runs::bug::value;
use crate::report::style::{Words, counted, filled, table};
use crate::report::{Cause, Diagnostic, Level, Report, Style, Subject, Verdict};

/// Of a larger simulation the text shows only the start.
const MOST_PAIRS: usize = 60;

pub struct Pair<'p> {
    pub target: Subject<'p>,
    pub source: Subject<'p>,
    pub coupling: &'p Coupling,
}

#[derive(Clone, Debug, Serialize)]
pub struct Refinement {
    source: String,
    relation: Words,
    compositional: bool,
    simulations: Vec<Table>,
    assertions: Vec<Assertion>,
}

#[derive(Clone, Debug, Serialize)]
struct Table {
    threads: Vec<String>,
    pairs: Vec<Row>,
}

#[derive(Clone, Debug, Serialize)]
struct Row {
    target: String,
    source: String,
    formula: Words,
}

#[derive(Clone, Debug, Serialize)]
struct Assertion {
    line: usize,
    text: String,
    proved: bool,
    /// The lines of the target's assertions that follow from it.
    carries_over_to: Vec<usize>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Visible {
    source: String,
    visible: Vec<VisibleState>,
}

#[derive(Clone, Debug, Serialize)]
struct VisibleState {
    after_step: usize,
    values: String,
}

fn fact(template: &Template, value: i128, name: &dyn Fn(Symbol) -> String) -> String {
    let sum = |term| expression(term, name, 4);
    match template {
        Template::Difference(a, Term::Int(0)) => format!("{} = {value}", sum(a)),
        Template::Difference(a, b) if value == 0 => format!("{} = {}", sum(a), sum(b)),
        Template::Difference(a, b) => {
            format!("{} = {} {} {}", sum(a), sum(b), if value < 0 { "-" } else { "+" }, value.unsigned_abs())
        }
        Template::Remainder(term, modulus) => {
            format!("{} mod {modulus} = {value}", expression(term, name, 5))
        }
        Template::Test(test) | Template::Claim(test) => expression(&test.clone().is(value == 1), name, 2),
    }
}

impl Report {
    pub(crate) fn of_missing_solver(source: &Source, program: &OsStr, error: &std::io::Error) -> Report {
        let problem = if error.kind() == ErrorKind::NotFound {
            "is not there".to_owned()
        } else {
            format!("does not run ({})", error.kind())
        };
        let message = format!(
            "`refine` needs Z3, and `{}` {problem}; install it with `apt install z3` or `pip install z3-solver`, or set BIABDUCE_Z3",
            program.display()
        );
        Report::of_diagnostic(source, Diagnostic::new(Level::Error, message))
    }
}

impl Pair<'_> {
    pub fn simulation(&self, proof: &Proof, proved: &BTreeMap<Span, bool>) -> Report {
        let is_product = proof.simulations.iter().any(|simulation| simulation.threads.len() > 1);
        let name = |symbol: Symbol| {
            let variable = &proof.variables[symbol];
            let side = if variable.side == Side::Source { "source." } else { "" };
            match variable.scope {
                Scope::Local(component) if is_product => {
                    format!("{side}{}[{}]", variable.name, component + 1)
                }
                _ => format!("{side}{}", variable.name),
            }
        };
        let definitions = proof
            .iota
            .definitions
            .iter()
            .map(|(symbol, term)| Term::compare(Relation::Equal, term.clone(), Term::Word(*symbol)));
        let relation =
            definitions.chain(proof.iota.others.clone()).map(|term| expression(&term, &name, 2)).join(" ∧ ");
        let row = |related: &Related| {
            let case = |facts: &Vec<(Template, i128)>| match facts
                .iter()
                .map(|(template, value)| fact(template, *value, &name))
                .join(" ∧ ")
            {
                text if text.is_empty() => "true".to_owned(),
                text if facts.len() > 1 && related.cases.len() > 1 => format!("({text})"),
                text => text,
            };
            let formula = Words(related.cases.iter().map(case).join(" ∨ "));
            Row {
                target: places(self.target, &related.spans[0]),
                source: places(self.source, &related.spans[1]),
                formula,
            }
        };
        let table = |simulation: &Simulation| Table {
            threads: simulation
                .threads
                .iter()
                .map(|&id| self.target.program.threads[id].name.clone())
                .collect(),
            pairs: simulation.pairs.iter().map(row).collect(),
        };
        let assertion = |(&span, &proved): (&Span, &bool)| {
            // One procedure's assertion may be reached by several threads, and must follow in all.
            let follows = |ours: &Span| {
                proof
                    .simulations
                    .iter()
                    .all(|it| !it.assertions.contains(ours) || it.transfers.contains(&(span, *ours)))
            };
            let transfers = proof
                .simulations
                .iter()
                .flat_map(|simulation| &simulation.transfers)
                .filter(|pair| proved && pair.0 == span);
            let ours = transfers.map(|pair| pair.1).filter(follows).collect_vec();
            let text = self.source.source.excerpt(span);
            let alike =
                ours.iter().copied().filter(|&ours| self.target.source.excerpt(ours) == text).collect_vec();
            let lines =
                if alike.is_empty() { ours } else { alike }.into_iter().map(|ours| self.target.line(ours));
            Assertion {
                line: self.source.line(span),
                text,
                proved,
                carries_over_to: lines.sorted().dedup().collect(),
            }
        };
        let refinement = Refinement {
            source: self.source.source.name().to_owned(),
            relation: Words(relation),
            compositional: !is_product,
            simulations: proof.simulations.iter().map(table).collect(),
            assertions: proved.iter().map(assertion).collect(),
        };
        Report {
            summary: Some(format!("it refines {}", refinement.source)),
            findings: Some(refinement.into()),
            ..Report::new(self.target.source, Verdict::Verified)
        }
    }

    pub fn no_simulation(&self, failure: &Failure, found: &Comparison) -> Report {
        if let Some(divergence) = &found.divergence {
            return self.divergence(divergence);
        }
        let (other, titled) =
            (self.source.source.name(), |title: &str| Diagnostic::new(Level::NoProof, title));
        let mut finding = match *failure {
            Failure::Stuck(Stuck::Limit(GaveUp::Timeout)) => return self.target.gave_up(GaveUp::Timeout, "", None),
            Failure::Stuck(Stuck::Limit(_)) => titled("the search for a simulation reached its limit on work")
                .help("compare programs that differ less, in several steps; a loop in `init` must have a fixed length"),
            Failure::Stuck(Stuck::Crash) => titled("Z3 has stopped without an answer").help("check that `z3 -in` runs, or set BIABDUCE_Z3"),
            Failure::Stuck(Stuck::Undecided) => titled("Z3 has left a question open").help("products of variables are the usual cause"),
            Failure::Start => titled(&format!("{other} is not known to have a related state for each that `init` leaves")),
            Failure::Copies(thread) => titled(&format!("this thread may have more copies than in {other}"))
                .label(self.target.program.threads[thread].head, "")
                .help("each copy is matched by one of the source"),
            Failure::Step(ref unmatched) => {
                let place = places(self.source, &[unmatched.source]);
                titled(&format!("no steps of {other} are known to match this one"))
                    .label(unmatched.step, format!("with the source at: {place}"))
                    .help("a step is matched by steps of the thread of the same name, which cannot see ahead; a loop in `atomic` needs a like one")
            }
        };
        finding.notes.push(match found.is_partial {
            true => {
                "the source has too many states or values for a search to show that it cannot match a run"
                    .to_owned()
            }
            false => {
                format!("a search of {} found no run that it cannot match", counted(found.states, "state"))
            }
        });
        let reason = finding.one_line(self.target.source);
        let cause = if let Failure::Stuck(Stuck::Limit(why)) = *failure { why.into() } else { Cause::Search };
        Report {
            summary: Some("no proof, and no bug found".to_owned()),
            finding: Some(finding),
            ..Report::unknown(self.target.source, cause)
        }
        .because(reason)
    }

    pub fn divergence(&self, Divergence { story, visible }: &Divergence) -> Report {
        let other = self.source.source.name();
        let state = |(after_step, values): &(usize, Vec<_>)| VisibleState {
            after_step: *after_step,
            values: values
                .iter()
                .map(|&(symbol, shown)| format!("{} = {}", self.coupling.globals[symbol].name, value(shown)))
                .join(", "),
        };
        let finding = match story.steps.last().filter(|_| visible.len() > 1) {
            Some(last) => Diagnostic::new(Level::Bug, format!("no run of {other} has these visible states"))
                .label(last.span, "it cannot match this step"),
            None => {
                Diagnostic::new(Level::Bug, format!("{other} cannot start in a state related to this one"))
                    .label(self.target.program.init_span.unwrap_or_default(), "")
            }
        };
        let report = self.target.wrong_run(
            "not-a-refinement",
            &format!("it does not refine {other}"),
            finding,
            story,
            "not matched",
        );
        let visible = Visible { source: other.to_owned(), visible: visible.iter().map(state).collect() };
        Report { findings: Some(visible.into()), ..report }
    }
}

/// The statement that comes next, or in a product the line of each.
fn places(subject: Subject, spans: &[Option<Span>]) -> String {
    match *spans {
        [Some(span)] => {
            let text = subject.source.excerpt(span);
            let short =
                if text.chars().count() > 28 { text.chars().take(27).chain(['…']).collect() } else { text };
            format!("{}: {short}", subject.line(span))
        }
        _ => spans
            .iter()
            .map(|span| span.map_or("end".to_owned(), |span| subject.line(span).to_string()))
            .join(", "),
    }
}

impl Refinement {
    pub fn blocks(&self, style: Style) -> Vec<String> {
        let method = if self.compositional { "thread by thread" } else { "on the product of all threads" };
        let simulation = |it: &Table| {
            let rows =
                it.pairs.iter().take(MOST_PAIRS).map(|row| {
                    [&row.target, &row.source, &row.formula.0].map(|text| style.words(text.clone()))
                });
            let more = it.pairs.len().checked_sub(MOST_PAIRS).filter(|&more| more > 0);
            let more =
                more.map(|more| format!("... {} more, which `--format json` lists", counted(more, "pair")));
            let header = ["target", "source", "and besides"].map(str::to_owned);
            style.section(
                &format!("Simulation of {}", it.threads.join(", ")),
                table([header].into_iter().chain(rows)).into_iter().chain(more),
            )
        };
        let assertion = |it: &Assertion| {
            let fate = match (it.proved, &it.carries_over_to[..]) {
                (false, _) => "not proved there".to_owned(),
                (true, []) => "holds there; no assertion of the target is known to follow".to_owned(),
                (true, lines) => format!("carries over to line {} of the target", lines.iter().join(", ")),
            };
            [format!("line {}", it.line), it.text.clone(), fate]
        };
        let head = [
            Some(format!(
                "Proved {method}. Termination is not compared, and a failed assertion only ends a run.\n"
            )),
            style.section("At every step", [filled(&self.relation.0, 2)]),
        ];
        let last = style.section("Assertions of the source", table(self.assertions.iter().map(assertion)));
        head.into_iter().chain(self.simulations.iter().map(simulation)).chain([last]).flatten().collect()
    }
}

impl Visible {
    pub fn blocks(&self, style: Style) -> Vec<String> {
        let row = |(index, state): (usize, &VisibleState)| {
            let when = if index == 0 {
                "at the start".to_owned()
            } else {
                format!("after step {}", state.after_step)
            };
            [
                when,
                state.values.clone(),
                if index + 1 == self.visible.len() { "<- not matched" } else { "" }.to_owned(),
            ]
        };
        style.section("Visible states", table(self.visible.iter().enumerate().map(row))).into_iter().collect()
    }
}

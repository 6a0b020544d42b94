//! Rely and guarantee conditions, proof outlines, and the verdict on each assertion.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::Serialize;

use super::listing::{OutlineRow, outline_lines, statements};
use crate::budget::GaveUp;
use crate::explore::Exploration;
use crate::lang::graph::{Graphs, Role, Symbol};
use crate::lang::{Locks, Sort, Span, ThreadId};
use crate::report::style::{Words, broken, counted, filled, table};
use crate::report::subject::ZERO_DIVISOR;
use crate::report::{Cause, Diagnostic, Level, Report, Style, Subject, Verdict};
use crate::rg::{
    self, Action, Analysis, Auxiliary, Cuboid, Domain, Ghosts, Interference, Interval, Method, States, Status,
};

/// With more threads, a rely that only repeats the guarantees is left out.
const MOST_RELIES: usize = 8;
/// Outlines with more bounds than this in all would take longer to print than to find.
const LARGEST_OUTLINES: usize = 1_000_000;

#[derive(Clone, Debug, Serialize)]
pub struct Conditions {
    method: Combination,
    assertions: Vec<Assertion>,
    auxiliaries: Vec<Meaning>,
    threads: Vec<Thread>,
}

#[derive(Clone, Debug, Serialize)]
struct Combination {
    interference: Interference,
    domain: Domain,
    transitive: bool,
    precision: Option<usize>,
    #[serde(skip)]
    sentence: String,
}

#[derive(Clone, Debug, Serialize)]
struct Assertion {
    line: usize,
    text: String,
    verdict: &'static str,
}

#[derive(Clone, Debug, Serialize)]
struct Meaning {
    name: String,
    meaning: String,
}

#[derive(Clone, Debug, Serialize)]
struct Thread {
    name: String,
    rely: Option<Vec<Condition>>,
    guarantee: Vec<Condition>,
    outline: Vec<OutlineRow>,
}

#[derive(Clone, Debug, Serialize)]
struct Condition {
    /// The resources that the thread holds meanwhile.
    holding: Vec<String>,
    action: Words,
    when: Words,
}

fn atoms(graphs: &Graphs, (symbol, range): (Symbol, Interval)) -> Vec<String> {
    let name = &graphs.symbols[symbol].name;
    if graphs.symbols[symbol].sort == Sort::Bool {
        let value = range.meet(Interval::EITHER).and_then(Interval::value);
        return value
            .map(|value| format!("{}{name}", if value == 0 { "¬" } else { "" }))
            .into_iter()
            .collect();
    }
    match range.value() {
        Some(value) => vec![format!("{name} = {value}")],
        None => {
            let low = range.low().map(|low| format!("{name} ≥ {low}"));
            low.into_iter().chain(range.high().map(|high| format!("{name} ≤ {high}"))).collect()
        }
    }
}

/// A union of boxes as a formula, with what all of them share in front.
pub fn formula(graphs: &Graphs, states: &[Cuboid]) -> String {
    let boxes = rg::tidied(states, |symbol| graphs.symbols[symbol].sort == Sort::Bool);
    let Some(first) = boxes.first() else { return "false".to_owned() };
    let is_common =
        |&(symbol, range): &(Symbol, Interval)| boxes.iter().all(|each| each.get(symbol) == range);
    let part = |each: &Cuboid, common: bool| {
        let bounds = each.bounds().iter().copied().filter(|bound| is_common(bound) == common);
        bounds.flat_map(|bound| atoms(graphs, bound)).collect_vec()
    };
    let (mut common, cases) = (part(first, true), boxes.iter().map(|each| part(each, false)).collect_vec());
    if cases.iter().all(|case| !case.is_empty()) {
        let case = |atoms: &Vec<String>| {
            if atoms.len() > 1 { format!("({})", atoms.join(" ∧ ")) } else { atoms.concat() }
        };
        let either = cases.iter().map(case).unique().join(" ∨ ");
        common.push(if common.is_empty() { either } else { format!("({either})") });
    }
    if common.is_empty() { "true".to_owned() } else { common.join(" ∧ ") }
}

fn described(method: Method) -> String {
    let (interference, option) = match (method.interference, method.is_transitive) {
        (Interference::Writes, false) => ("conditional writes", "writes"),
        (Interference::Writes, true) => ("transitive conditional writes", "writes --transitive"),
        (Interference::Transitions, _) => ("guarded transitions", "transitions"),
    };
    let (domain, name) = match method.domain {
        Domain::Const => ("constants", "const"),
        Domain::Powerset => ("sets of constants", "powerset"),
        Domain::Boxes => ("boxes", "boxes"),
    };
    let ghosts = if method.ghosts == Ghosts::None { "" } else { ", with auxiliary variables" };
    let precision = method.precision.map(|precision| format!(" --precision {precision}")).unwrap_or_default();
    format!("{interference} over {domain}{ghosts} (--interference {option} --domain {name}{precision})")
}

impl Subject<'_> {
    /// The report of `rg`. Without a proof there is the search that followed, and perhaps no fixpoint.
    pub fn rely_guarantee(&self, attempt: Result<&Analysis, GaveUp>, found: Option<&Exploration>) -> Report {
        let report = match (attempt, found) {
            (Ok(analysis), None) => {
                let summary = match analysis.assertions.len() {
                    0 => "there is no assertion".to_owned(),
                    1 => "the assertion holds".to_owned(),
                    2 => "both assertions hold".to_owned(),
                    many => format!("all {} hold", counted(many, "assertion")),
                };
                Report { summary: Some(summary), ..Report::new(self.source, Verdict::Verified) }
            }
            (Ok(analysis), Some(found)) => {
                self.unproved(Cause::Search, "no proof", self.open_assertion(analysis), found)
            }
            (Err(why), found) => {
                let hint = "there are too many cases; try `--interference writes --domain const`, or a smaller model";
                return self.gave_up(why, hint, found);
            }
        };
        let fault = found.and_then(|found| found.bug.as_ref()).map(|bug| bug.span);
        Report { findings: attempt.ok().map(|analysis| self.conditions_of(analysis, fault).into()), ..report }
    }

    fn open_assertion(&self, analysis: &Analysis) -> Diagnostic {
        let title = match analysis.open().next().is_some_and(|span| self.program.divides_at(span)) {
            true => ZERO_DIVISOR,
            false => "this assertion does not follow from what is stable here",
        };
        let finding = Diagnostic::new(Level::NoProof, title);
        analysis.open().take(3).fold(finding, |finding, span| finding.label(span, "")).help(match analysis.method {
            Method { domain: Domain::Boxes, interference: Interference::Transitions, .. } => {
                "boxes bound each variable on its own; they cannot say `x = y` of unbounded values, or count threads"
            }
            _ => "without `--domain` and `--interference`, `rg` tries the more precise combinations too",
        })
    }

    fn conditions_of(&self, analysis: &Analysis, fault: Option<Span>) -> Conditions {
        let (graphs, method, is_bug) = (&*analysis.graphs, analysis.method, fault.is_some());
        let assertion = |(&span, status): (&Span, &Status)| Assertion {
            line: self.line(span),
            text: self.demanded_at(span),
            verdict: match status {
                _ if fault == Some(span) => "fails",
                Status::Holds => "holds",
                Status::Unreachable => "never reached",
                Status::Open => "not proved",
            },
        };
        let locks = graphs.symbols.values().filter_map(|info| match info.role {
            Role::Lock(resource) => {
                Some((&info.name, format!("some thread holds {}", self.program.resources[resource].name)))
            }
            _ => None,
        });
        let ghosts = analysis.auxiliaries.iter().map(|&(symbol, auxiliary)| {
            let meaning = match auxiliary {
                Auxiliary::Owner(global) => {
                    format!(
                        "this thread was the last to change {} by a test and set",
                        graphs.symbols[global].name
                    )
                }
                Auxiliary::Location(thread) => {
                    format!(
                        "which statement of its outline {} is at, from 0",
                        self.program.threads[thread].name
                    )
                }
            };
            (&graphs.symbols[symbol].name, meaning)
        });
        let meanings = locks.chain(ghosts).filter(|_| !is_bug);
        let invariants =
            analysis.threads.values().flat_map(|automaton| automaton.invariants.values().flatten());
        let is_readable = invariants.map(|each| each.bounds().len()).sum::<usize>() <= LARGEST_OUTLINES;
        let lead = if analysis.open().next().is_none() { "Proved by" } else { "The closest attempt was by" };
        Conditions {
            method: Combination {
                interference: method.interference,
                domain: method.domain,
                transitive: method.is_transitive,
                precision: method.precision,
                sentence: if is_bug { String::new() } else { format!("{lead} {}.", described(method)) },
            },
            assertions: analysis.assertions.iter().map(assertion).collect(),
            auxiliaries: meanings.map(|(name, meaning)| Meaning { name: name.clone(), meaning }).collect(),
            threads: graphs
                .threads
                .ids()
                .filter(|_| !is_bug && is_readable)
                .map(|id| self.thread_of(analysis, id))
                .collect(),
        }
    }

    pub fn action(&self, graphs: &Graphs, action: Action) -> String {
        match action {
            Action::Write(symbol) => format!("{} := *", graphs.symbols[symbol].name),
            Action::Transition(thread, edge) => {
                statements(graphs, &graphs.threads[thread].edges[edge].commands)
            }
        }
    }

    fn thread_of(&self, analysis: &Analysis, id: ThreadId) -> Thread {
        let (graphs, automaton) = (&*analysis.graphs, &analysis.threads[id]);
        let listed = |all: &BTreeMap<Locks, rg::Conditions<States>>| {
            let each =
                all.iter().flat_map(|(held, conditions)| conditions.iter().map(move |entry| (held, entry)));
            each.map(|(held, (&action, states))| Condition {
                holding: held.iter().map(|&lock| self.program.resources[lock].name.clone()).collect(),
                action: Words(self.action(graphs, action)),
                when: Words(formula(graphs, states)),
            })
            .collect_vec()
        };
        let rows = graphs.threads[id].locations.iter().map(|(at, point)| OutlineRow {
            line: self.line(point.span),
            formula: Words(formula(graphs, &automaton.invariants[at])),
            owned: Vec::new(),
            text: if point.is_exit { String::new() } else { self.source.excerpt(point.span) },
        });
        Thread {
            name: self.program.threads[id].name.clone(),
            rely: (graphs.threads.len() <= MOST_RELIES || analysis.method.is_transitive)
                .then(|| listed(&automaton.rely)),
            guarantee: listed(&automaton.guarantee),
            outline: rows.collect(),
        }
    }
}

fn condition_lines(title: &str, conditions: &[Condition]) -> Vec<String> {
    let mut lines = Vec::new();
    for (holding, group) in &conditions.iter().chunk_by(|condition| &condition.holding) {
        lines.push(if holding.is_empty() {
            title.to_owned()
        } else {
            format!("{title}, while it holds {}", holding.join(", "))
        });
        lines.extend(group.map(|Condition { action, when, .. }| match when.0.as_str() {
            "true" => format!("  {}  at any time", action.0),
            _ if action.0.chars().count() > 40 => {
                format!("  {}\n      {}", action.0, broken("when ", &when.0, 6))
            }
            when => format!("  {}", broken(&format!("{}  when ", action.0), when, 4)),
        }));
    }
    if lines.is_empty() { vec![format!("{title}: no global changes")] } else { lines }
}

impl Conditions {
    pub fn blocks(&self, style: Style) -> Vec<String> {
        let assertions = self
            .assertions
            .iter()
            .map(|each| [format!("line {}", each.line), each.text.clone(), each.verdict.to_owned()]);
        let thread = |thread: &Thread| {
            let rely = thread.rely.as_ref().map_or_else(
                || vec!["Rely: the guarantees of the others".to_owned()],
                |rely| condition_lines("Rely", rely),
            );
            let lines = rely.into_iter().chain(condition_lines("Guarantee", &thread.guarantee));
            let lines = lines.chain(["Outline".to_owned()]).chain(outline_lines(&thread.outline));
            style.section(&format!("Thread {}", thread.name), lines)
        };
        let head = [
            Some(&self.method.sentence)
                .filter(|sentence| !sentence.is_empty())
                .map(|sentence| filled(sentence, 0) + "\n"),
            style.section("Assertions", table(assertions)),
            style.section(
                "Auxiliary variables",
                self.auxiliaries.iter().map(|each| format!("{}: {}", each.name, each.meaning)),
            ),
        ];
        head.into_iter().chain(self.threads.iter().map(thread)).flatten().collect()
    }
}

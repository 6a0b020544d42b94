//! The bound beside each statement, and the loops that have none.

use itertools::Itertools;
use serde::Serialize;

use crate::bounds::{Bounds, Cause, Count, Guarantee, Polynomial};
use crate::explore::Lasso;
use crate::lang::graph::Graphs;
use crate::lang::{Span, ThreadId};
use crate::report::runs::bug::Row;
use crate::report::runs::schedule::steps;
use crate::report::style::{Words, table};
use crate::report::{Diagnostic, Level, Report, Style, Subject, Verdict};

#[derive(Clone, Debug, Serialize)]
pub struct Costs {
    /// `None` if some loop has no bound. So for each field below.
    complexity: Option<String>,
    operations: Vec<Operation>,
    guarantees: Vec<Effect>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cycle: Option<Cycle>,
}

#[derive(Clone, Debug, Serialize)]
struct Operation {
    name: String,
    #[serde(skip)]
    title: String,
    complexity: Option<String>,
    steps: Vec<Statement>,
}

#[derive(Clone, Debug, Serialize)]
struct Statement {
    line: usize,
    text: String,
    /// Of a test or a `cas`.
    outcome: Option<bool>,
    each: Option<Words>,
    total: Option<Words>,
}

#[derive(Clone, Debug, Serialize)]
struct Effect {
    operation: String,
    line: usize,
    text: String,
    each: Option<Words>,
    round: Option<usize>,
}

#[derive(Clone, Debug, Serialize)]
struct Cycle {
    #[serde(skip)]
    actors: Vec<String>,
    trace: Vec<Row>,
    /// From 1.
    repeats_from: usize,
}

/// `bound`, multiplied by N `times` times.
fn polynomial(bound: &Polynomial, times: usize) -> Words {
    let mut text = String::new();
    for (power, coefficient) in bound.expanded().into_iter().enumerate().rev().filter(|term| term.1 != 0) {
        text += if text.is_empty() {
            ""
        } else if coefficient < 0 {
            " − "
        } else {
            " + "
        };
        let factor = if coefficient.abs() == 1 && power + times > 0 {
            String::new()
        } else {
            coefficient.abs().to_string()
        };
        text += &(factor + &monomial(power + times));
    }
    Words(if text.is_empty() { "0".to_owned() } else { text })
}

fn monomial(power: usize) -> String {
    match power {
        0 => String::new(),
        1 => "N".to_owned(),
        _ => format!("N^{power}"),
    }
}

fn complexity<'c>(counts: impl IntoIterator<Item = &'c Count>) -> Option<String> {
    let degree =
        counts.into_iter().try_fold(0, |most, count| Some(count.bound.as_ref().ok()?.degree().max(most)))?;
    Some(if degree == 0 { "O(1)".to_owned() } else { format!("O({})", monomial(degree)) })
}

impl Subject<'_> {
    /// The report of `bounds`. `find_cycle` searches for a run that repeats one of the given statements.
    pub fn costs(
        &self,
        graphs: &Graphs,
        bounds: &Bounds,
        warning: Option<Diagnostic>,
        find_cycle: impl FnOnce(&[Span]) -> Option<Lasso>,
    ) -> Report {
        let all = bounds.counts.values().flatten();
        let open = all
            .clone()
            .filter_map(|count| Some((count.span, *count.bound.as_ref().err()?)))
            .dedup_by(|a, b| a.0 == b.0)
            .collect_vec();
        let is_loop = |(span, _): &(Span, Cause)| self.program.loops.values().any(|site| site.span == *span);
        let mut loops = open.iter().copied().filter(is_loop).collect_vec();
        loops.extend(open.first().filter(|_| loops.is_empty()));
        let lasso = (!loops.is_empty())
            .then(|| find_cycle(&loops.iter().map(|&(span, _)| span).collect_vec()))
            .flatten();
        let effect = |(step, guarantee): (&crate::shape::Step, &Option<Guarantee>)| {
            let span = graphs.threads[step.thread].edges[step.edge].span;
            Effect {
                operation: self.program.threads[step.thread].name.clone(),
                line: self.line(span),
                text: self.source.excerpt(span),
                each: guarantee.as_ref().map(|guarantee| polynomial(&guarantee.bound, 0)),
                round: guarantee.as_ref().map(|guarantee| guarantee.round),
            }
        };
        let costs = Costs {
            complexity: complexity(all),
            operations: bounds.counts.iter().map(|(op, counts)| self.operation(op, counts)).collect(),
            guarantees: bounds.guarantees.iter().map(effect).collect(),
            cycle: lasso.map(|Lasso { story, knot }| Cycle {
                trace: self.trace(&story),
                actors: story.actors,
                repeats_from: knot + 1,
            }),
        };
        let report = match &costs.complexity {
            Some(worst) => Report {
                summary: Some(format!("every call takes {worst} steps")),
                ..Report::new(self.source, Verdict::Verified)
            },
            None => self.unbounded(&loops),
        };
        Report { findings: Some(costs.into()), diagnostics: Vec::from_iter(warning), ..report }
    }

    fn operation(&self, op: ThreadId, counts: &[Count]) -> Operation {
        let statement = |count: &Count| Statement {
            line: self.line(count.span),
            text: self.source.excerpt(count.span),
            outcome: count.outcome,
            each: count.bound.as_ref().ok().map(|bound| polynomial(bound, 0)),
            total: count.bound.as_ref().ok().map(|bound| polynomial(bound, 1)),
        };
        Operation {
            name: self.program.threads[op].name.clone(),
            title: self.thread_title(op),
            complexity: complexity(counts),
            steps: counts.iter().map(statement).collect(),
        }
    }

    fn unbounded(&self, loops: &[(Span, Cause)]) -> Report {
        let why = |cause| match cause {
            Cause::Walks => "it runs along a list of unknown length",
            Cause::Counts => {
                "it can repeat while no other thread moves, and no small constant limits its counter"
            }
            Cause::Waits => "it can repeat while no other thread moves",
            Cause::Livelock => "the steps of others that make it retry have no bound themselves",
        };
        let Some(&(first, cause)) = loops.first() else { return Report::new(self.source, Verdict::Unknown) };
        let finding = Diagnostic::new(Level::NoProof, format!("this loop has no bound in N: {}", why(cause)))
            .label(first, "");
        let finding = loops[1..].iter().fold(finding, |finding, &(span, cause)| {
            finding.label(span, format!("nor has this: {}", why(cause)))
        });
        let (summary, reason) =
            (format!("no bound for the loop at line {}", self.line(first)), finding.one_line(self.source));
        Report {
            summary: Some(summary),
            finding: Some(finding),
            ..Report::new(self.source, Verdict::Unknown)
        }
        .because(reason)
    }
}

impl Costs {
    pub fn blocks(&self, style: Style) -> Vec<String> {
        let bound =
            |words: &Option<Words>| style.words(words.clone().map_or("no bound".to_owned(), |words| words.0));
        let operation = |op: &Operation| {
            let row = |step: &Statement| {
                let is_fork = op
                    .steps
                    .iter()
                    .filter(|other| (other.line, &other.text) == (step.line, &step.text))
                    .any(|other| other.outcome != step.outcome);
                let outcome =
                    step.outcome.filter(|_| is_fork).map(|outcome| outcome.to_string()).unwrap_or_default();
                [
                    format!("{:4}", step.line),
                    step.text.clone(),
                    outcome,
                    bound(&step.each),
                    bound(&step.total),
                ]
            };
            let header = ["line", "step", "", "one thread", "all threads"].map(str::to_owned);
            style.section(&op.title, table([header].into_iter().chain(op.steps.iter().map(row))))
        };
        let cycle = self.cycle.as_ref().map(|Cycle { actors, trace, repeats_from }| {
            let which = match trace.len() {
                last if last == *repeats_from => format!("step {last}"),
                last => format!("steps {repeats_from} to {last}"),
            };
            steps(&format!("A run in which {which} can repeat for ever"), actors, trace, style)
        });
        let complexities = self
            .operations
            .iter()
            .map(|op| [op.name.clone(), op.complexity.clone().unwrap_or("no bound".to_owned())]);
        let last = style.section("Complexity for one of N threads", table(complexities));
        [cycle].into_iter().chain(self.operations.iter().map(operation)).chain([last]).flatten().collect()
    }
}

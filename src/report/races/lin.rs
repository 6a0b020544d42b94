//! Linearization points, or a history that has none.

use itertools::Itertools;
use serde::Serialize;

use super::shape::invariant_block;
use crate::budget::Budget;
use crate::explore::{self, Exploration, History, Shown};
use crate::lang::{Container, Span, Spec, ThreadId};
use crate::report::runs::bug::value;
use crate::report::style::{Words, filled, table};
use crate::report::{Cause, Diagnostic, Level, Report, Style, Subject, Verdict};
use crate::shape::{Attempt, Describer, End, Objection, Points, Representation, Root, Transform, Vocabulary};

#[derive(Clone, Debug, Serialize)]
pub struct Linearization {
    spec: Spec,
    sequence: String,
    points: Vec<Point>,
    invariant: Words,
    views: usize,
}

#[derive(Clone, Debug, Serialize)]
struct Point {
    operation: String,
    /// `None` where no single step always sees the structure empty.
    line: Option<usize>,
    text: String,
    effect: &'static str,
}

#[derive(Clone, Debug, Serialize)]
pub struct Timeline {
    history: Vec<Call>,
}

#[derive(Clone, Debug, Serialize)]
struct Call {
    thread: String,
    call: String,
    /// In the trace, from 1.
    first_step: usize,
    last_step: Option<usize>,
}

impl Subject<'_> {
    /// The report of `lin`, unless a history refutes it.
    pub fn linearization(
        &self,
        vocabulary: &Vocabulary,
        container: Container,
        best: Option<&Attempt>,
        found: Option<&Exploration>,
        budget: &Budget,
    ) -> Report {
        let nothing = Exploration::default();
        let (found, kind) = (found.unwrap_or(&nothing), container.spec.name());
        let Some(Attempt { representation, invariant, outcome }) = best else {
            let finding =
                Diagnostic::new(Level::NoProof, format!("no list of cells holds the values of the {kind}"));
            return self.unproved(
                Cause::Search,
                "no proof",
                finding.help("`lin` proves structures that keep one value in each cell of one list"),
                found,
            );
        };
        let sequence = self.sequence(vocabulary, representation, container.spec);
        let points = match *outcome {
            Ok(ref points) => self.points(container, points),
            Err(Objection::Unsafe) => return self.unsafe_shapes(invariant, Transform::Refined, found),
            Err(objection) => {
                let mut finding = self.objection(objection, kind);
                finding.notes.push(filled(&format!("the closest reading: the {kind} is {sequence}"), 4));
                return self.unproved(Cause::Search, "no proof", finding, found);
            }
        };
        let shared = Describer::new(vocabulary, invariant).shared_invariant(budget);
        let (views, invariant) = (invariant.views.len(), self.shape_formula(&vocabulary.graphs, &shared));
        Report {
            summary: Some(format!("a linearizable {kind}, for any number of threads")),
            findings: Some(Linearization { spec: container.spec, sequence, points, invariant, views }.into()),
            ..Report::new(self.source, Verdict::Verified)
        }
    }

    fn sequence(&self, vocabulary: &Vocabulary, representation: &Representation, spec: Spec) -> String {
        let field = |field| &self.program.fields[field].name;
        let root = |root: Root| {
            [&vocabulary.graphs.symbols[root.global].name].into_iter().chain(root.field.map(field)).join(".")
        };
        let end = match representation.end {
            End::Last => String::new(),
            End::BeforeLast => ", all but the last".to_owned(),
            End::At(last) => format!(" up to {}", root(last)),
            End::Before(last) => format!(" and before {}", root(last)),
        };
        let first = if (spec == Spec::Stack) != representation.is_reversed { "newest" } else { "oldest" };
        let from = if representation.skips { "after" } else { "from" };
        format!(
            "the `{}` fields of the cells {from} {}{end}, {first} first",
            field(representation.field),
            root(representation.start)
        )
    }

    fn points(&self, container: Container, points: &Points) -> Vec<Point> {
        let point = |op: ThreadId, span: Option<Span>, effect| Point {
            operation: self.program.threads[op].name.clone(),
            line: span.map(|span| self.line(span)),
            text: span.map_or("some moment of the call".to_owned(), |span| self.source.excerpt(span)),
            effect,
        };
        let adding = points.adding.iter().map(|&span| point(container.add, Some(span), "adds the value"));
        let removing =
            points.removing.iter().map(|&span| point(container.remove, Some(span), "removes a value"));
        adding
            .chain(removing)
            .chain(points.has_empty_answer.then(|| point(container.remove, points.empty, "finds it empty")))
            .collect()
    }

    fn objection(&self, objection: Objection, kind: &str) -> Diagnostic {
        let (span, title) = match objection {
            Objection::NotEmptyAtFirst | Objection::Unsafe => {
                (self.program.init_span, format!("`init` is not known to leave the {kind} empty"))
            }
            Objection::LosesForm(span) => {
                (Some(span), format!("after this step the list may no longer stand for a {kind}"))
            }
            Objection::WrongChange(span) => (
                Some(span),
                format!("this step may change the {kind} in a way that its call does not explain"),
            ),
            Objection::SecondChange(span) => {
                (Some(span), format!("this step may change the {kind} a second time in one call"))
            }
            Objection::NothingAdded(span) => {
                (Some(span), "the call may end here without having added its value".to_owned())
            }
            Objection::WrongResult(span) => {
                (Some(span), "the result may differ from what the call has removed".to_owned())
            }
            Objection::NeverEmpty(span) => (
                Some(span),
                format!("the call may answer `nil` although the {kind} was never empty during it"),
            ),
        };
        let finding = span
            .into_iter()
            .fold(Diagnostic::new(Level::NoProof, title), |finding, span| finding.label(span, ""));
        finding.help("`lin` needs one list to hold the values in order at all times, and each call to take effect by one step of its own")
    }

    pub fn history(&self, container: Container, History { story, calls }: &History) -> Report {
        let kind = container.spec.name();
        let answer = |call: &explore::Call| match call.value {
            Some(Shown::Arbitrary) => "an arbitrary value".to_owned(),
            other => other.map(value).unwrap_or_default(),
        };
        let told = |call: &explore::Call| Call {
            thread: call.actor.clone(),
            call: match (call.adds, call.last_step) {
                (true, _) => format!("{}({})", self.program.threads[container.add].name, answer(call)),
                (false, None) => format!("{}()", self.program.threads[container.remove].name),
                (false, Some(_)) => {
                    format!("{}() = {}", self.program.threads[container.remove].name, answer(call))
                }
            },
            first_step: call.first_step + 1,
            last_step: call.last_step.map(|step| step + 1),
        };
        let (actor, answer) = calls
            .iter()
            .max_by_key(|call| call.last_step)
            .map(|call| (call.actor.as_str(), answer(call)))
            .unwrap_or_default();
        let title = format!(
            "not linearizable: {actor} returns {answer}, which no order of the calls on a {kind} explains"
        );
        let last = story.steps.last().map_or(Span::default(), |step| step.span);
        let finding = Diagnostic::new(Level::Bug, title).label(last, format!("returns {answer}"));
        let report = self.wrong_run(
            "not-linearizable",
            &format!("not a linearizable {kind}"),
            finding,
            story,
            &format!("returns {answer}"),
        );
        Report { findings: Some(Timeline { history: calls.iter().map(told).collect() }.into()), ..report }
    }
}

impl Linearization {
    pub fn blocks(&self, style: Style) -> Vec<String> {
        let row = |it: &Point| {
            [
                it.operation.clone(),
                it.effect.to_owned(),
                it.line.map(|line| format!("line {line}")).unwrap_or_default(),
                it.text.clone(),
            ]
        };
        [
            Some(filled(&format!("The {} is {}.", self.spec.name(), self.sequence), 0) + "\n"),
            style.section("Linearization points", table(self.points.iter().map(row))),
            invariant_block(&self.invariant, style),
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}

impl Timeline {
    /// One bar for each call, from its first step to its last.
    pub fn blocks(&self, style: Style) -> Vec<String> {
        let ends = |call: &Call| [Some((call.first_step, false)), call.last_step.map(|step| (step, true))];
        let events = self.history.iter().flat_map(ends).flatten().sorted().collect_vec();
        let column = |event| 3 * events.partition_point(|other| *other < event);
        let bar = |call: &Call| {
            let start = column((call.first_step, false));
            let (end, tip) =
                call.last_step.map_or((3 * events.len(), ">"), |step| (column((step, true)), "|"));
            let steps = call.last_step.map_or(format!("from step {}", call.first_step), |last| {
                format!("steps {} to {last}", call.first_step)
            });
            [
                call.thread.clone(),
                call.call.clone(),
                format!("{:start$}|{}{tip}", "", "-".repeat(end - start - 1)),
                steps,
            ]
        };
        style.section("History", table(self.history.iter().map(bar))).into_iter().collect()
    }
}

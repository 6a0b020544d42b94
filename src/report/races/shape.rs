//! The shared invariant, the steps that change it, and what holds at each line.

use biabduce_prover::{Field, Heap, Names, Notation, Printer, Var};
use itertools::Itertools;
use serde::Serialize;

use super::listing::{OutlineRow, outline_lines};
use crate::budget::Budget;
use crate::explore::Exploration;
use crate::lang::Span;
use crate::lang::graph::{Graphs, Symbol};
use crate::lang::{Id, Program, ThreadId, Unit};
use crate::report::style::{Words, broken, table};
use crate::report::subject::ZERO_DIVISOR;
use crate::report::{Cause, Diagnostic, Level, Report, Style, Subject, Verdict};
use crate::shape::{Alarm, Describer, Invariant, ListGraph, Transform, Vocabulary};

#[derive(Clone, Debug, Serialize)]
pub struct Shapes {
    invariant: Words,
    effects: Vec<Effect>,
    threads: Vec<Thread>,
    views: usize,
}

#[derive(Clone, Debug, Serialize)]
struct Effect {
    thread: String,
    line: usize,
    text: String,
    when: Words,
}

#[derive(Clone, Debug, Serialize)]
struct Thread {
    name: String,
    #[serde(skip)]
    title: String,
    outline: Vec<OutlineRow>,
}

struct Symbols<'s>(&'s Graphs, &'s Program);

impl Names for Symbols<'_> {
    fn var(&self, var: Var) -> String {
        self.0.symbols[Symbol::new(var.index() as usize)].name.clone()
    }

    fn field(&self, field: Field) -> String {
        Names::field(self.1, field)
    }
}

pub fn invariant_block(invariant: &Words, style: Style) -> Option<String> {
    style.section("Shared invariant", [broken("", &invariant.0, 2)])
}

/// The first few places where `invariant` allows a fault.
fn alarms(program: &Program, invariant: &Invariant, level: Level) -> Diagnostic {
    let said = |(&span, alarm): (&Span, &Alarm)| match alarm {
        Alarm::Nil => "this address is not known to differ from `nil`",
        Alarm::Stray => "this value is not known to be the address of a cell",
        Alarm::Assertion if program.divides_at(span) => ZERO_DIVISOR,
        Alarm::Assertion => "this assertion does not follow from what holds here",
    };
    let first = Diagnostic::new(level, invariant.alarms.iter().next().map_or("", said));
    let labels = invariant.alarms.iter().take(3).enumerate();
    labels.fold(first, |finding, (index, (&span, alarm))| {
        finding.label(span, if index == 0 { "" } else { said((&span, alarm)) })
    })
}

impl Subject<'_> {
    /// The warning for a result that rests on `invariant`, unless that proves safety.
    pub fn unproved_safety(&self, invariant: &Invariant) -> Option<Diagnostic> {
        (!invariant.alarms.is_empty()).then(|| {
            let warning = alarms(self.program, invariant, Level::Unsafe);
            Diagnostic { title: format!("the program may fault: {}", warning.title), ..warning }
                .help("the bounds count each run only up to a fault; `explore --allow-races` searches further for one")
        })
    }

    pub fn shape_formula(&self, graphs: &Graphs, disjuncts: &[Heap]) -> Words {
        Words(Printer { names: &Symbols(graphs, self.program), notation: Notation::Unicode }.line(disjuncts))
    }

    /// `Operation push(v)`, or `Thread worker`.
    pub fn thread_title(&self, id: ThreadId) -> String {
        let kind = if self.program.threads[id].is_op { "Operation" } else { "Thread" };
        format!("{kind} {}", self.signature(Unit::Thread(id)))
    }

    /// The report of `shape`. Without a proof there is the search that followed.
    pub fn shapes(
        &self,
        vocabulary: &Vocabulary,
        invariant: &Invariant,
        transform: Transform,
        found: Option<&Exploration>,
        budget: &Budget,
    ) -> Report {
        let (graphs, describer) = (&vocabulary.graphs, Describer::new(vocabulary, invariant));
        let report = match found {
            Some(found) if found.bug.is_some() => return self.unsafe_shapes(invariant, transform, found),
            Some(found) => self.unsafe_shapes(invariant, transform, found),
            None => {
                let asserts = self.program.has_assertion();
                let summary = if asserts { "memory safe, assertions hold" } else { "memory safe" };
                Report { summary: Some(summary.to_owned()), ..Report::new(self.source, Verdict::Verified) }
            }
        };
        let describe = |views: &[&ListGraph], live: &[Symbol]| {
            let facts = describer.facts(views, live);
            let owned = facts.owned.iter().map(|&local| graphs.symbols[local].name.clone()).collect_vec();
            (self.shape_formula(graphs, facts.heap.as_slice()), owned)
        };
        let views = invariant.views.iter().map(|view| ((view.thread, view.at), &view.graph)).into_group_map();
        let thread = |id: ThreadId| {
            let code = &graphs.threads[id];
            let rows = code.locations.iter().filter(|&(at, _)| at != code.entry).map(|(at, point)| {
                let (formula, owned) = describe(views.get(&(id, at)).map_or(&[], Vec::as_slice), &point.live);
                let text = if point.is_exit { String::new() } else { self.source.excerpt(point.span) };
                OutlineRow { line: self.line(point.span), formula, owned, text }
            });
            Thread {
                name: self.program.threads[id].name.clone(),
                title: self.thread_title(id),
                outline: rows.collect(),
            }
        };
        let summaries =
            invariant.summaries.iter().map(|summary| (summary.step, &summary.before)).into_group_map();
        let effects = summaries.into_iter().sorted_by_key(|&(step, _)| step).map(|(step, states)| {
            let code = &graphs.threads[step.thread];
            let edge = &code.edges[step.edge];
            let read = edge.commands.iter().flat_map(|command| command.reads()).collect_vec();
            let locals = code.locations[edge.from]
                .live
                .iter()
                .copied()
                .filter(|local| read.contains(local))
                .collect_vec();
            Effect {
                thread: self.program.threads[step.thread].name.clone(),
                line: self.line(edge.span),
                text: self.source.excerpt(edge.span),
                when: if transform == Transform::Basic {
                    Words("true".to_owned())
                } else {
                    describe(&states, &locals).0
                },
            }
        });
        let shapes = Shapes {
            invariant: self.shape_formula(graphs, &describer.shared_invariant(budget)),
            effects: effects.collect(),
            threads: graphs.threads.ids().map(thread).collect(),
            views: invariant.views.len(),
        };
        Report { findings: Some(shapes.into()), ..report }
    }

    /// The bug behind the alarms of `invariant`, or else the first of them.
    pub fn unsafe_shapes(&self, invariant: &Invariant, transform: Transform, found: &Exploration) -> Report {
        let finding = alarms(self.program, invariant, Level::NoProof);
        let hint = match transform {
            Transform::Basic => {
                "the basic transformer lets other threads write anything; try `--transformer refined`"
            }
            Transform::Refined => {
                "the invariant relates one thread to the shared lists; it cannot relate two threads, count cells, or order values"
            }
        };
        self.unproved(Cause::Search, "no proof", finding.help(hint), found)
    }
}

impl Shapes {
    pub fn blocks(&self, style: Style) -> Vec<String> {
        let effect = |it: &Effect| {
            [it.thread.clone(), format!("line {}", it.line), it.text.clone(), format!("when {}", it.when.0)]
        };
        let head = [
            invariant_block(&self.invariant, style),
            style.section(
                "Steps that change shared state",
                table(self.effects.iter().map(effect)).into_iter().unique(),
            ),
        ];
        let threads =
            self.threads.iter().map(|thread| style.section(&thread.title, outline_lines(&thread.outline)));
        head.into_iter().chain(threads).flatten().collect()
    }
}

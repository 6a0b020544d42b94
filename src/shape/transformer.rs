//! spost: what one step of the scheduled thread does to a list graph.

use super::canonical::{Domain, MOST_NODES};
use super::list_graph::{Claims, ListGraph, NodeId, Place, Status, Value};
use super::range::Range;
use crate::budget::{GaveUp, Limited};
use crate::lang::graph::{Command, Symbol};
use crate::lang::{Id, Sort, Span};

/// A fault that the analysis cannot rule out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Alarm {
    /// The address may be `nil`.
    Nil,
    /// It may be some other value that did not come from `new()`.
    Stray,
    Assertion,
}

pub struct Transformer<'t, 'v> {
    pub domain: &'t mut Domain<'v>,
    /// Whether the scheduled thread is the observer. If not, its variables follow the observer's.
    pub is_own: bool,
    pub alarms: Vec<(Span, Alarm)>,
    /// Whether the step has touched anything that other threads can.
    pub is_visible: bool,
    /// Whether it has gone further along a list.
    pub walks: bool,
    is_update: bool,
}

impl<'t, 'v> Transformer<'t, 'v> {
    pub fn new(domain: &'t mut Domain<'v>, is_own: bool) -> Self {
        Transformer { domain, is_own, alarms: Vec::new(), is_visible: false, walks: false, is_update: false }
    }

    pub fn run(&mut self, mut graphs: Vec<ListGraph>, commands: &[Command]) -> Limited<Vec<ListGraph>> {
        self.is_update = commands.len() > 1;
        for command in commands {
            let mut after = Vec::new();
            for graph in graphs {
                self.domain.budget.spend(8 + graph.nodes.len())?;
                if graph.nodes.len() > MOST_NODES {
                    return Err(GaveUp::OutOfSteps);
                }
                self.command(graph, command, &mut after)?;
            }
            graphs = after;
        }
        Ok(graphs)
    }

    fn command(
        &mut self,
        mut graph: ListGraph,
        command: &Command,
        after: &mut Vec<ListGraph>,
    ) -> Limited<()> {
        let vocabulary = self.domain.vocabulary;
        match *command {
            Command::Assume(ref test) => after.extend(self.assume(graph, test, true)?),
            Command::Assert(ref test, span) => {
                if !self.assume(graph.clone(), test, false)?.is_empty() {
                    self.alarms.push((span, Alarm::Assertion));
                }
                after.extend(self.assume(graph, test, true)?);
            }
            Command::Assign(ref pairs) => {
                for mut graph in self.evaluate_all(graph, pairs.iter().map(|(_, value)| value))? {
                    pairs.iter().rev().for_each(|&(target, _)| self.assign(&mut graph, target));
                    after.push(graph);
                }
            }
            Command::New(into) => {
                let fields = vocabulary.fields.values().map(|&sort| vocabulary.arbitrary(sort));
                let node =
                    graph.add(Status::Owned, Claims { allocated: self.is_own, unlinked: false }, fields);
                graph.variables.push(Value::Cell(node));
                self.assign(&mut graph, into);
                after.push(graph);
            }
            Command::Load { into, address, field, span } => {
                for (mut graph, node) in self.follow(graph, address, span) {
                    let value = graph.named(Place::Field(node, field.index()), vocabulary).claimed(false);
                    graph.variables.push(value);
                    self.assign(&mut graph, into);
                    self.walks |= value.cell().is_some_and(|target| graph[target].is_segment);
                    match value.cell() {
                        Some(target) => after.extend(graph.focus(target, self.domain.lengths, vocabulary)),
                        None => after.push(graph),
                    }
                }
            }
            Command::Store { address, field, ref value, span } => {
                for graph in self.evaluate(graph, value)? {
                    for (mut graph, node) in self.follow(graph, address, span) {
                        let is_visible = graph[node].status != Status::Owned;
                        self.write(
                            &mut graph,
                            Place::Field(node, field.index()),
                            vocabulary.fields[field],
                            is_visible,
                        );
                        after.push(graph);
                    }
                }
            }
            // Such programs are refused beforehand.
            Command::Dispose(_) => return Err(GaveUp::Undecided),
        }
        Ok(())
    }

    fn place(&mut self, symbol: Symbol) -> Place {
        let vocabulary = self.domain.vocabulary;
        let is_global = vocabulary.graphs.is_global(symbol);
        self.is_visible |= is_global;
        Place::Variable(
            vocabulary.slots[symbol] + if is_global || self.is_own { 0 } else { vocabulary.variables },
        )
    }

    pub fn read(&mut self, graph: &mut ListGraph, symbol: Symbol) -> Value {
        graph.named(self.place(symbol), self.domain.vocabulary).claimed(false)
    }

    fn assign(&mut self, graph: &mut ListGraph, target: Symbol) {
        let (place, info) = (self.place(target), &self.domain.vocabulary.graphs.symbols[target]);
        self.write(graph, place, info.sort, info.is_global);
    }

    /// Moves the value on top of the stack to `place`.
    fn write(&self, graph: &mut ListGraph, place: Place, sort: Sort, is_visible: bool) {
        let vocabulary = self.domain.vocabulary;
        if let Some(&value) = graph.variables.last().filter(|_| sort != Sort::Word) {
            graph.narrow(value, vocabulary.arbitrary(sort));
        }
        let (new, old) = (graph.pop(), graph.get(place));
        if !new.is_surely(old, vocabulary) {
            let takes =
                self.is_update && vocabulary.scale.is_exact(new.range()) && !old.range().meets(new.range());
            let new = match takes && is_visible && self.is_own && old.range() != Range::CELL {
                true => Value::within(new.range()).claimed(true),
                false => new,
            };
            graph.overwritten.extend(is_visible.then_some((place, old)));
            graph.set(place, new);
        }
    }

    /// The cases in which `address` is that of a cell.
    fn follow(&mut self, mut graph: ListGraph, address: Symbol, span: Span) -> Vec<(ListGraph, NodeId)> {
        let value = self.read(&mut graph, address);
        if let Value::Cell(node) = value {
            self.is_visible |= graph[node].status != Status::Owned;
            return vec![(graph, node)];
        }
        let wrong = value.range().without(Range::CELL);
        if !wrong.is_empty() {
            let is_nil = wrong == self.domain.vocabulary.scale.of(0);
            self.alarms.push((span, if is_nil { Alarm::Nil } else { Alarm::Stray }));
        }
        (self.is_visible, self.walks) = (true, true);
        if value.range().meets(Range::CELL) { self.domain.materialise(&graph, value) } else { Vec::new() }
    }
}

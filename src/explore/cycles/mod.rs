//! The states of a few calls as a graph, and the search for a cycle in it.

#[cfg(test)]
pub mod worst_case;

use itertools::Itertools;
use petgraph::algo::astar;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::EdgeRef;

use super::STEP_WORK;
use super::interpreter::canonical::{Encoder, decode};
use super::interpreter::layout::Layout;
use super::interpreter::machine::{Choices, Log, Note, step};
use super::interpreter::state::{State, TaskId};
use super::interpreter::successors::{MOST_CHOICES, Move, may_run};
use super::interpreter::visited::Visited;
use super::telling::replay::{Narrator, Story};
use super::{Bounds, Quarry};
use crate::lang::{Id, Program, Span, ThreadId};
use crate::scc::component_numbers;

const MOST_CALLS: usize = 3;

/// A replayed run that comes back to a state, up to the names of cells, and so can go on for ever.
#[derive(Clone, Debug)]
pub struct Lasso {
    pub story: Story,
    /// The first of the steps that repeat.
    pub knot: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// Which of the concurrent calls runs the statement. `None` before they begin, and for other steps.
    pub call: Option<usize>,
    pub span: Span,
    pub outcome: Option<bool>,
}

/// Some calls one after another, and then some all at once.
pub struct Scenario<'l> {
    layout: &'l Layout<'l>,
    copies: u32,
    /// The processes of both kinds of call.
    earlier: Vec<u32>,
    concurrent: Vec<u32>,
}

pub struct StateGraph {
    pub graph: DiGraph<(), Label>,
    states: Visited,
}

impl<'l> Scenario<'l> {
    pub fn new(layout: &'l Layout<'l>, earlier: &[ThreadId], concurrent: &[ThreadId]) -> Self {
        let all = [earlier, concurrent].concat();
        let copies = all.iter().counts().into_values().max().unwrap_or(1);
        let process = |(at, op): (usize, &ThreadId)| {
            (op.index() * copies + all[..at].iter().filter(|other| *other == op).count()) as u32
        };
        let mut processes = all.iter().enumerate().map(process).collect_vec();
        Scenario {
            layout,
            copies: copies as u32,
            concurrent: processes.split_off(earlier.len()),
            earlier: processes,
        }
    }

    fn expand(&self, state: &State, mut visit: impl FnMut(&Move, Label, &State)) {
        let (layout, mut log, mut after) = (self.layout, Log::default(), State::default());
        let is_running = |&process: &u32| {
            state.task(TaskId { process, task: 0 }).frames[0].node
                != layout.cfg.exit(state.unit_of(layout, process as usize))
        };
        let alone = if state.started { self.earlier.iter().copied().find(is_running) } else { Some(0) };
        for who in state.task_ids().filter(|&who| may_run(state, who)) {
            let call = self.concurrent.iter().position(|&process| process == who.process && alone.is_none());
            let Some(frame) = state.task(who).top().filter(|_| call.is_some() || alone == Some(who.process))
            else {
                continue;
            };
            let mut next = Move { who, choices: Choices::default() };
            for _ in 0..MOST_CHOICES {
                after.restore(state, None);
                if step(layout, &mut after, who, self.copies, &mut next.choices, &mut log).is_ok() {
                    let outcome = log.notes.iter().find_map(|note| {
                        if let Note::Tested(outcome) = note { Some(*outcome) } else { None }
                    });
                    let node = &layout.cfg.nodes[frame.node];
                    let call = call.filter(|_| node.action.is_statement());
                    visit(&next, Label { call, span: node.span, outcome }, &after);
                }
                if !next.choices.advance() {
                    break;
                }
            }
        }
    }

    /// As much of it as `bounds` allow. The first state is the initial one.
    pub fn graph(&self, bounds: &mut Bounds) -> StateGraph {
        let (mut graph, mut states, mut encoder) =
            (DiGraph::new(), Visited::default(), Encoder::keeping_order());
        let mut state = State::initial(self.layout, self.copies);
        encoder.encode(self.layout, &state);
        states.insert(&encoder.bytes, 0);
        graph.add_node(());
        let (mut index, reserve) = (0, bounds.work - bounds.work / 4);
        while index < states.len().min(bounds.states) && bounds.work > reserve {
            decode(self.layout, states.get(index), &mut state);
            self.expand(&state, |_, label, after| {
                encoder.encode(self.layout, after);
                bounds.work = bounds.work.saturating_sub(4 * STEP_WORK + encoder.bytes.len() as u64);
                let target = states.insert(&encoder.bytes, index);
                graph.extend_with_edges([(index as u32, target as u32, label)]);
            });
            index += 1;
            if index % 256 == 0 && bounds.is_late() {
                bounds.work = 0;
            }
        }
        StateGraph { graph, states }
    }

    fn lasso(
        &self,
        StateGraph { graph, states }: &StateGraph,
        is_wanted: impl Fn(Span) -> bool,
    ) -> Option<Lasso> {
        let components = component_numbers(graph);
        let edge = graph.edge_references().find(|edge| {
            components[edge.source().index()] == components[edge.target().index()]
                && is_wanted(edge.weight().span)
        })?;
        let stem = states.ancestry(edge.source().index()).collect_vec();
        let (_, back) = astar(graph, edge.target(), |node| node == edge.source(), |_| 1, |_| 0)?;
        let (mut narrator, mut encoder) = (Narrator::new(self.layout, self.copies), Encoder::keeping_order());
        for target in stem.iter().rev().copied().chain(back.into_iter().map(NodeIndex::index)) {
            let mut taken = None;
            self.expand(&narrator.state, |next, _, after| {
                encoder.encode(self.layout, after);
                taken = taken.take().or((encoder.bytes == states.get(target)).then(|| next.clone()));
            });
            narrator.take(&taken?, true)?.ok()?;
        }
        Some(Lasso { story: narrator.story(), knot: stem.len() })
    }
}

/// A cycle through one of these statements, with as few calls as it takes. Every thread must be an `op`.
pub fn cycle(program: &Program, through: &[Span], mut bounds: Bounds) -> Option<Lasso> {
    let layout = Layout::new(program, Quarry::FaultsButRaces);
    for size in 1..=MOST_CALLS {
        for calls in program.threads.ids().combinations_with_replacement(size).take(1000) {
            let scenario = Scenario::new(&layout, &[], &calls);
            if let Some(lasso) = scenario.lasso(&scenario.graph(&mut bounds), |span| through.contains(&span))
            {
                return Some(lasso);
            }
        }
    }
    None
}

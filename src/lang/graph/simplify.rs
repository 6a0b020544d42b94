//! Finishes a graph: joins the steps of `atomic` blocks, orders the locations, and finds live locals.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::{Command, Edge, Graph, Location, Point, Symbol, SymbolInfo};
use crate::lang::{Copies, Id, Table};
use crate::limits::checkpoint;

/// A block with more paths than this keeps locations inside it.
const MOST_PATHS: usize = 64;

/// The entry comes first. Each point has its position in the source.
#[derive(Default)]
pub struct Draft {
    pub points: Vec<(Vec<u32>, Point)>,
    pub edges: Vec<Edge>,
}

pub fn finish(mut draft: Draft) -> Graph {
    let mut order: Vec<usize> = (0..draft.points.len()).collect();
    order.sort_by_key(|&at| (draft.points[at].1.is_exit, &draft.points[at].0));
    let kept = join_atomic_steps(&mut draft, order);
    let mut renamed = vec![Location::new(0); draft.points.len()];
    kept.iter().enumerate().for_each(|(new, &old)| renamed[old] = Location::new(new));
    let mut graph = Graph {
        locations: kept.iter().map(|&old| draft.points[old].1.clone()).collect(),
        edges: Table::default(),
        entry: renamed[0],
        copies: Copies::Exactly(1),
        parameters: Vec::new(),
        result: None,
    };
    let moved = |edge: Edge| Edge { from: renamed[edge.from.index()], to: renamed[edge.to.index()], ..edge };
    graph.set_edges(draft.edges.into_iter().map(moved).sorted_by_key(|edge| edge.from));
    graph
}

/// Removes locations inside `atomic` by joining the edges through them. Gives those that are left.
fn join_atomic_steps(draft: &mut Draft, mut order: Vec<usize>) -> Vec<usize> {
    let mut edges: Vec<Option<Edge>> = Vec::new();
    let mut touching = vec![Vec::new(); draft.points.len()];
    let add = |edges: &mut Vec<Option<Edge>>, touching: &mut Vec<Vec<usize>>, edge: Edge| {
        [edge.from, edge.to].into_iter().dedup().for_each(|end| touching[end.index()].push(edges.len()));
        edges.push(Some(edge));
    };
    draft.edges.drain(..).for_each(|edge| add(&mut edges, &mut touching, edge));
    order.retain(|&at| {
        let present = touching[at].iter().filter_map(|&id| Some((id, edges[id].as_ref()?)));
        let loops = present.clone().any(|(_, edge)| edge.from == edge.to);
        let (ins, outs): (Vec<_>, Vec<_>) =
            present.map(|(id, edge)| (id, edge.to.index() == at)).partition(|&(_, enters)| enters);
        // A dead end stays, for the assertions on the way to it.
        if !draft.points[at].1.is_atomic() || loops || !(1..=MOST_PATHS).contains(&(ins.len() * outs.len())) {
            return true;
        }
        let [ins, outs] =
            [ins, outs].map(|ids| ids.into_iter().filter_map(|(id, _)| edges[id].take()).collect_vec());
        for first in ins {
            for (second, mut joined) in outs.iter().zip(std::iter::repeat_n(first, outs.len())) {
                joined.commands.extend(second.commands.iter().cloned());
                joined.statements.extend(&second.statements);
                add(&mut edges, &mut touching, Edge { to: second.to, ..joined });
            }
        }
        false
    });
    draft.edges = edges.into_iter().flatten().collect();
    order
}

impl Graph {
    /// Replaces all edges. The live locals stay as they are.
    pub fn set_edges(&mut self, edges: impl IntoIterator<Item = Edge>) {
        self.edges = edges.into_iter().collect();
        self.locations.ids().for_each(|at| self.locations[at].outgoing.clear());
        for (id, edge) in self.edges.iter() {
            self.locations[edge.from].outgoing.push(id);
            self.locations[edge.to].is_loop_head |= edge.to <= edge.from;
        }
    }

    /// Adds a step before all others.
    pub fn prepend(&mut self, command: Command) {
        let (to, span) = (self.entry, self.locations[self.entry].span);
        let point =
            Point { is_exit: false, is_loop_head: false, outgoing: vec![], ..self.locations[to].clone() };
        self.entry = self.locations.push(point);
        let edge = self.edges.push(Edge {
            from: self.entry,
            to,
            commands: vec![command],
            span,
            statements: Vec::new(),
        });
        self.locations[self.entry].outgoing.push(edge);
    }
}

pub fn find_live_locals(graph: &mut Graph, symbols: &Table<Symbol, SymbolInfo>) {
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for at in graph.locations.ids().rev() {
            checkpoint();
            let mut live: BTreeSet<Symbol> =
                graph.result.filter(|_| graph.locations[at].is_exit).into_iter().collect();
            for (_, edge) in graph.outgoing(at) {
                let mut needed: BTreeSet<Symbol> = graph.locations[edge.to].live.iter().copied().collect();
                for command in edge.commands.iter().rev() {
                    command.writes().for_each(|written| _ = needed.remove(&written));
                    needed.extend(command.reads().into_iter().filter(|&read| !symbols[read].is_global));
                }
                live.append(&mut needed);
            }
            changed |= live.len() != graph.locations[at].live.len();
            graph.locations[at].live = live.into_iter().collect();
        }
    }
}

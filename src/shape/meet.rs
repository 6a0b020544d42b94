//! φ(t) ⊓ φ(sc): the states that two different threads can be seeing at once.

use super::canonical::Domain;
use super::list_graph::{Claims, Lengths, ListGraph, Name, Node, NodeId, Place, Side, Status, Value};
use crate::budget::Limited;

/// A meet in the making. The pairs of values that must still be made equal are on its stack.
struct Attempt {
    graph: ListGraph,
    /// The scheduled thread's retired cells before this one have been paired or left apart.
    decided: u16,
}

impl Domain<'_> {
    /// In each result the variables of `scheduled` follow those of `observer`, whose claims alone remain.
    pub fn meet(&self, observer: &ListGraph, scheduled: &ListGraph) -> Limited<Vec<ListGraph>> {
        let vocabulary = self.vocabulary;
        self.budget.spend(1 + vocabulary.globals)?;
        let mut globals = observer.variables.iter().zip(&scheduled.variables).take(vocabulary.globals);
        if globals.any(|(a, b)| !a.range().meets(b.range()) || a.is_mine() && b.is_mine()) {
            return Ok(Vec::new());
        }
        let mut graph = side_by_side(observer, scheduled);
        for slot in 0..vocabulary.globals {
            self.equate(&mut graph, Place::Variable(slot), Place::Variable(vocabulary.variables + slot));
        }
        let (mut waiting, mut met) = (vec![Attempt { graph, decided: 0 }], Vec::new());
        while let Some(mut attempt) = waiting.pop() {
            self.budget.spend(16 + attempt.graph.variables.len() + 8 * attempt.graph.nodes.len())?;
            if self.complete(&mut attempt, &mut waiting) {
                for node in attempt.graph.nodes.iter_mut().filter(|node| node.side == Side::Scheduled) {
                    node.claims = Claims::default();
                    node.fields.iter_mut().for_each(|value| *value = value.claimed(false));
                }
                met.push(attempt.graph);
            }
        }
        Ok(met)
    }

    fn equate(&self, graph: &mut ListGraph, a: Place, b: Place) {
        let pair = [a, b].map(|place| graph.named(place, self.vocabulary));
        graph.variables.extend(pair);
    }

    /// Follows one case to its end, and leaves the others in `waiting`. Says whether it is possible.
    fn complete(&self, attempt: &mut Attempt, waiting: &mut Vec<Attempt>) -> bool {
        let Attempt { graph, decided } = attempt;
        while graph.variables.len() > 2 * self.vocabulary.variables {
            let is_possible = match (graph.pop(), graph.pop()) {
                (Value::Cell(a), Value::Cell(b)) => {
                    a == b
                        || self.overlay(graph, a, b, &mut |graph| {
                            waiting.push(Attempt { graph, decided: *decided })
                        })
                }
                (a, b) => !(a.is_mine() && b.is_mine()) && graph.identify(a, b),
            };
            if !is_possible {
                return false;
            }
        }
        let graph = &*graph;
        let retired = |side| {
            graph.ids().filter(move |&node| graph[node].status == Status::Retired && graph[node].side == side)
        };
        for theirs in retired(Side::Scheduled).filter(|node| node.0 >= *decided) {
            for ours in retired(Side::Observer) {
                let mut graph = graph.clone();
                graph.variables.extend([Value::Cell(ours), Value::Cell(theirs)]);
                waiting.push(Attempt { graph, decided: theirs.0 + 1 });
            }
        }
        true
    }

    /// Makes two nodes start at the same cell. Either may be the longer.
    fn overlay(&self, graph: &mut ListGraph, a: NodeId, b: NodeId, fork: &mut impl FnMut(ListGraph)) -> bool {
        let (ours, theirs) = match (graph[a].side, graph[b].side) {
            (Side::Observer, Side::Scheduled) => (a, b),
            (Side::Scheduled, Side::Observer) => (b, a),
            _ => return false,
        };
        let (x, y) = (&graph[ours], &graph[theirs]);
        let both_claim = x.claims.allocated && y.claims.allocated || x.claims.unlinked && y.claims.unlinked;
        if x.status != y.status || x.status == Status::Owned || both_claim {
            return false;
        }
        for (longer, shorter) in [(ours, theirs), (theirs, ours)] {
            for &rest in self.lengths.parts().iter().filter(|_| graph[longer].is_segment) {
                let mut case = graph.clone();
                case.split(longer, [graph[shorter].is_segment, rest], self.vocabulary);
                if self.merge(&mut case, ours, theirs) {
                    fork(case);
                }
            }
        }
        (self.lengths != Lengths::Fine || x.is_segment == y.is_segment) && self.merge(graph, ours, theirs)
    }

    /// Makes one node of two that are equally long.
    fn merge(&self, graph: &mut ListGraph, ours: NodeId, theirs: NodeId) -> bool {
        for field in 0..self.vocabulary.fields.len() {
            let (a, b) = (Place::Field(ours, field), Place::Field(theirs, field));
            let range = graph.get(a).range() & graph.get(b).range();
            if range.is_empty() {
                return false;
            }
            // The cells of a segment must not come to share a name.
            let is_plain = |place| graph.get(place) == Value::within(graph.get(place).range());
            match is_plain(a) && is_plain(b) {
                true => graph.set(a, Value::within(range)),
                false => self.equate(graph, a, b),
            }
        }
        graph[ours].is_segment &= graph[theirs].is_segment;
        graph[ours].side = Side::Both;
        // What is left of the other is garbage.
        (graph[theirs].status, graph[theirs].side) = (Status::Owned, Side::Both);
        graph[theirs].fields.fill(Value::DEAD);
        graph.change_values(|value| {
            *value = if *value == Value::Cell(theirs) { Value::Cell(ours) } else { *value }
        });
        true
    }
}

fn side_by_side(observer: &ListGraph, scheduled: &ListGraph) -> ListGraph {
    let moved = |&value: &Value| match value {
        Value::Cell(node) => Value::Cell(NodeId(node.0 + observer.nodes.len() as u16)),
        Value::Unknown { name: Name::NONE, .. } => value,
        Value::Unknown { range, name, is_mine } => Value::Unknown {
            range,
            name: name.0.checked_add(observer.names).map_or(Name::NONE, Name),
            is_mine,
        },
    };
    let theirs = |node: &Node| Node {
        side: Side::Scheduled,
        fields: node.fields.iter().map(moved).collect(),
        ..*node
    };
    let mut variables = Vec::with_capacity(2 * observer.variables.len() + 12);
    variables.extend(observer.variables.iter().copied().chain(scheduled.variables.iter().map(moved)));
    ListGraph {
        variables,
        nodes: observer.nodes.iter().cloned().chain(scheduled.nodes.iter().map(theirs)).collect(),
        overwritten: Vec::new(),
        names: observer.names.saturating_add(scheduled.names),
    }
}

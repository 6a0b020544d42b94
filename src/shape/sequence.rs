//! The ways in which a list may stand for a sequence of values.

use itertools::{Itertools, iproduct};

use super::list_graph::{ListGraph, NodeId, Value};
use super::range::Range;
use super::vocabulary::{Vocabulary, commands};
use crate::lang::graph::{Command, Symbol};
use crate::lang::{FieldId, Id};

/// A global, or a field of an anchor's cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Root {
    pub global: Symbol,
    pub field: Option<FieldId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Last,
    BeforeLast,
    At(Root),
    Before(Root),
}

#[derive(Clone, Copy, Debug)]
pub struct Representation {
    pub start: Root,
    /// Whether the first cell is a dummy.
    pub skips: bool,
    pub end: End,
    pub field: FieldId,
    /// Whether the value to be removed next is at the end.
    pub is_reversed: bool,
}

/// One value, or the values of a whole segment.
#[derive(Clone, Copy)]
pub struct Item {
    node: NodeId,
    /// `None` for a segment.
    pub value: Option<Value>,
}

impl Item {
    /// Whether it is the same before and after one step.
    pub fn is_surely(&self, other: &Item, vocabulary: &Vocabulary) -> bool {
        match self.value.zip(other.value) {
            Some((a, b)) => a.is_surely(b, vocabulary),
            None => self.node == other.node,
        }
    }
}

impl Root {
    fn value(self, graph: &ListGraph, vocabulary: &Vocabulary) -> Option<Value> {
        let global = graph.variables[vocabulary.slots[self.global]];
        self.field.map_or(Some(global), |field| Some(graph[global.cell()?].fields[field.index()]))
    }
}

impl Representation {
    /// The usual ones first.
    pub fn candidates(vocabulary: &Vocabulary) -> Vec<Representation> {
        let fields = vocabulary.pointer_fields.iter().filter(|&&field| field != vocabulary.link);
        let anchored = iproduct!(&vocabulary.anchors, fields)
            .map(|(&global, &field)| Root { global, field: Some(field) });
        let roots = vocabulary
            .pointer_globals
            .iter()
            .map(|&global| Root { global, field: None })
            .chain(anchored)
            .collect_vec();
        let stored =
            vocabulary.graphs.threads.values().flat_map(commands).filter_map(|command| match *command {
                Command::Store { field, ref value, .. } => value.symbol().and(Some(field)),
                _ => None,
            });
        let data = stored.filter(|&field| field != vocabulary.link).unique().collect_vec();
        let bounded = roots.iter().flat_map(|&root| [End::At(root), End::Before(root)]);
        let ends = [End::Last, End::BeforeLast].into_iter().chain(bounded).collect_vec();
        iproduct!([false, true], ends, &roots, [false, true], data)
            .map(|(is_reversed, end, &start, skips, field)| Representation {
                start,
                skips,
                end,
                field,
                is_reversed,
            })
            .filter(|it| it.end != End::At(it.start) && it.end != End::Before(it.start))
            .collect()
    }

    /// The sequence, from the value to be removed next. `None` if the list has no such form.
    pub fn read(&self, graph: &ListGraph, vocabulary: &Vocabulary) -> Option<Vec<Item>> {
        let (mut nodes, mut next) = (Vec::new(), self.start.value(graph, vocabulary)?);
        // A ring ends where it comes back to its start.
        while let Some(node) = next.cell().filter(|node| nodes.first() != Some(node)) {
            if nodes.len() > graph.nodes.len() {
                return None;
            }
            nodes.push(node);
            next = graph[node].fields[vocabulary.link.index()];
        }
        let length = match self.end {
            _ if next.cell().is_none() && next.range().meets(Range::CELL) => return None,
            End::Last => nodes.len(),
            End::BeforeLast => nodes.len().checked_sub(1).filter(|&last| !graph[nodes[last]].is_segment)?,
            End::At(root) | End::Before(root) => match root.value(graph, vocabulary)?.cell() {
                Some(last) => {
                    nodes.iter().position(|&node| node == last)? + usize::from(self.end == End::At(root))
                }
                None => nodes.is_empty().then_some(0)?,
            },
        };
        let item = |&node: &NodeId| Item {
            node,
            value: (!graph[node].is_segment).then(|| graph[node].fields[self.field.index()]),
        };
        let mut items = nodes.get(usize::from(self.skips)..length)?.iter().map(item).collect_vec();
        if self.is_reversed {
            items.reverse();
        }
        Some(items)
    }
}

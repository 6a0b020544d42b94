//! The abstraction that makes list graphs finitely many.
//!
//! Cells that a variable names, or where two lists join, stay cells. The runs between them become
//! segments. A retired cell stays only while it is named; one record covers all the others.

use rustc_hash::FxHashSet;
use smallvec::{SmallVec, smallvec};

use super::list_graph::{Claims, Lengths, ListGraph, Name, Node, NodeId, Place, Side, Status, Value};
use super::range::Range;
use super::vocabulary::Vocabulary;
use crate::budget::{Budget, GaveUp, Limited};
use crate::lang::Id;

/// Far more than a program's variables can name, and far fewer than a [`NodeId`] can count.
pub const MOST_NODES: usize = 2000;

pub struct Domain<'v> {
    pub vocabulary: &'v Vocabulary,
    pub budget: &'v Budget,
    pub lengths: Lengths,
    /// What each field of a retired cell may hold.
    pub retired: Vec<Range>,
    /// That record as it was when a result first depended on it.
    pub consulted: Option<Vec<Range>>,
}

#[derive(Clone, Copy, Default)]
struct Mark {
    has_variable: bool,
    is_named: bool,
    is_kept: bool,
    incoming: u8,
    number: Option<NodeId>,
}

struct Marks(SmallVec<[Mark; 16]>);

impl Marks {
    fn of(&mut self, node: NodeId) -> &mut Mark {
        &mut self.0[node.0 as usize]
    }

    fn is_foldable(&mut self, node: NodeId) -> bool {
        !self.of(node).is_named && self.of(node).incoming < 2
    }
}

fn blurred(value: Value) -> Value {
    Value::within(value.range())
}

impl Domain<'_> {
    /// The canonical graphs that cover `graph`. With `is_own`, its thread has just taken a step.
    ///
    /// The shared part has no pointer to an unknown cell, so that all threads agree on its shape.
    pub fn settle(&mut self, graph: ListGraph, is_own: bool) -> Limited<SmallVec<[ListGraph; 1]>> {
        let (mut waiting, mut settled): (SmallVec<[ListGraph; 1]>, _) = (smallvec![graph], SmallVec::new());
        let mut seen = FxHashSet::default();
        while let Some(graph) = waiting.pop() {
            self.budget.spend(16 + graph.variables.len() + 8 * graph.nodes.len())?;
            if graph.nodes.len() > MOST_NODES {
                return Err(GaveUp::OutOfSteps);
            }
            let mut graph = self.canonical(graph, self.lengths, is_own);
            let shared = graph.ids().filter(|&node| graph[node].status == Status::Shared);
            let links = shared.map(|node| Place::Field(node, self.vocabulary.link.index()));
            let is_vague = |value: Value| value.cell().is_none() && value.range().meets(Range::CELL);
            let vague = graph.roots(self.vocabulary).chain(links).find(|&place| is_vague(graph.get(place)));
            match vague.filter(|_| self.lengths != Lengths::Blind) {
                None => settled.push(graph),
                Some(place) if seen.insert(graph.clone()) => {
                    let value = graph.named(place, self.vocabulary);
                    waiting.extend(self.materialise(&graph, value).into_iter().map(|(case, _)| case));
                    waiting.extend(graph.narrow(value, value.range().without(Range::CELL)).then_some(graph));
                }
                Some(_) => {}
            }
        }
        Ok(settled)
    }

    /// The cases in which the unknown `value` is a published cell: one in sight, or a retired one.
    pub fn materialise(&mut self, graph: &ListGraph, value: Value) -> Vec<(ListGraph, NodeId)> {
        let (vocabulary, lengths, mut cases) = (self.vocabulary, self.lengths, Vec::new());
        let mut first_cell = |case: ListGraph, node| {
            cases.extend(case.focus(node, lengths, vocabulary).into_iter().map(|case| (case, node)))
        };
        for node in graph.ids().filter(|&node| graph[node].status != Status::Owned) {
            first_cell(graph.clone(), node);
            for &before in lengths.parts().iter().filter(|_| graph[node].is_segment) {
                for &after in lengths.parts() {
                    let mut case = graph.clone();
                    let rest = case.split(node, [before, after], vocabulary);
                    first_cell(case, rest);
                }
            }
        }
        self.consulted.get_or_insert_with(|| self.retired.clone());
        if self.retired.iter().all(|range| !range.is_empty()) {
            let mut case = graph.clone();
            let node = case.add(Status::Retired, Claims::default(), self.retired.iter().copied());
            first_cell(case, node);
        }
        cases.iter_mut().for_each(|(case, node)| case.substitute(value, Value::Cell(*node)));
        cases
    }

    /// The shared part, with nothing but its shape. Two graphs can meet only if they agree on it.
    pub fn skeleton(&mut self, graph: &ListGraph) -> ListGraph {
        let vocabulary = self.vocabulary;
        let mut bare = graph.clone();
        bare.variables.truncate(vocabulary.globals);
        bare.change_values(|value| *value = value.cell().map_or(Value::DEAD, Value::Cell));
        let roots: SmallVec<[Place; 8]> = graph.roots(vocabulary).collect();
        for node in graph.ids() {
            bare[node].claims = Claims::default();
            let places = vocabulary.data_fields().map(|field| Place::Field(node, field));
            places.filter(|place| !roots.contains(place)).for_each(|place| bare.set(place, Value::DEAD));
        }
        self.canonical(bare, Lengths::Coarse, false)
    }

    pub fn canonical(&mut self, mut graph: ListGraph, lengths: Lengths, is_own: bool) -> ListGraph {
        let mut marks = Marks(smallvec![Mark::default(); graph.nodes.len()]);
        for node in graph.variables.iter().filter_map(|value| value.cell()) {
            (marks.of(node).has_variable, marks.of(node).is_named) = (true, true);
        }
        if lengths == Lengths::Blind {
            for node in (0..self.vocabulary.globals)
                .filter_map(|slot| graph.variables[slot].cell())
                .collect::<Vec<_>>()
            {
                graph[node].status = Status::Retired;
            }
        } else {
            self.find_shared(&mut graph, &mut marks, is_own);
        }
        self.publish(&mut graph, &mut marks);
        self.keep_owned(&graph, &mut marks);
        for node in graph.nodes.iter().filter(|node| node.status == Status::Retired) {
            self.retired.iter_mut().zip(&node.fields).for_each(|(all, value)| *all = *all | value.range());
        }
        let mut result = self.fold(graph, &mut marks, lengths);
        self.rename(&mut result);
        result
    }

    /// Marks the list from `start` as kept, as far as `goes_on` allows, and gives the node that stopped it.
    fn keep_list(
        &self,
        graph: &ListGraph,
        marks: &mut Marks,
        start: NodeId,
        goes_on: impl Fn(&Node) -> bool,
    ) -> Option<NodeId> {
        let mut at = start;
        while goes_on(&graph[at]) {
            if std::mem::replace(&mut marks.of(at).is_kept, true) {
                return None;
            }
            at = graph[at].fields[self.vocabulary.link.index()].cell()?;
            marks.of(at).incoming = marks.of(at).incoming.saturating_add(1);
        }
        Some(at)
    }

    fn find_shared(&self, graph: &mut ListGraph, marks: &mut Marks, is_own: bool) {
        for root in graph.roots(self.vocabulary).filter_map(|place| graph.get(place).cell()) {
            marks.of(root).is_named = true;
            self.keep_list(graph, marks, root, |_| true);
        }
        for (node, mark) in graph.nodes.iter_mut().zip(&marks.0) {
            (node.status, node.claims.unlinked) = match node.status {
                _ if mark.is_kept => (Status::Shared, false),
                Status::Shared => (Status::Retired, is_own),
                status => (status, node.claims.unlinked),
            };
        }
    }

    /// Gives up the cells that another thread could reach, or whose pointer is about to be forgotten.
    fn publish(&self, graph: &mut ListGraph, marks: &mut Marks) {
        let (link, mut changed) = (self.vocabulary.link.index(), true);
        while std::mem::take(&mut changed) {
            for node in graph.ids() {
                for field in 0..graph[node].fields.len() {
                    if let Value::Cell(target) = graph[node].fields[field]
                        && graph[target].status == Status::Owned
                        && (graph[node].status != Status::Owned
                            || field != link && !marks.of(node).has_variable)
                    {
                        (graph[target].status, changed) = (Status::Retired, true);
                    }
                }
            }
        }
    }

    fn keep_owned(&self, graph: &ListGraph, marks: &mut Marks) {
        let is_owned = |node: &Node| node.status == Status::Owned;
        for node in
            graph.variables.iter().filter_map(|value| value.cell()).filter(|&node| is_owned(&graph[node]))
        {
            let targets = self.vocabulary.data_fields().filter_map(|field| graph[node].fields[field].cell());
            for start in targets.chain([node]) {
                marks.of(start).is_named = true;
                if let Some(published) = self.keep_list(graph, marks, start, is_owned) {
                    marks.of(published).is_named = true;
                }
            }
        }
    }

    /// Copies what is kept, in the order in which the variables reach it.
    fn fold(&self, graph: ListGraph, marks: &mut Marks, lengths: Lengths) -> ListGraph {
        let link = self.vocabulary.link.index();
        let mut order: SmallVec<[NodeId; 16]> = SmallVec::new();
        let number = |value: Value, marks: &mut Marks, order: &mut SmallVec<_>| {
            let Value::Cell(node) = value else { return value };
            Value::Cell(*marks.of(node).number.get_or_insert_with(|| {
                order.push(node);
                NodeId(order.len() as u16 - 1)
            }))
        };
        let variables = graph.variables.iter().map(|&value| number(value, marks, &mut order)).collect();
        let mut nodes = Vec::with_capacity(graph.nodes.len());
        while let Some(&old) = order.get(nodes.len()) {
            let (mut node, is_named) =
                (Node { side: Side::Observer, ..graph[old].clone() }, marks.of(old).is_named);
            if marks.is_foldable(old) {
                node.is_segment |= lengths != Lengths::Fine;
                while let Some(next) = node.fields[link].cell().filter(|&next| marks.is_foldable(next)) {
                    for field in self.vocabulary.data_fields() {
                        node.fields[field] =
                            Value::within(node.fields[field].range() | graph[next].fields[field].range());
                    }
                    (node.is_segment, node.fields[link]) = (true, graph[next].fields[link]);
                }
            }
            for (field, value) in node.fields.iter_mut().enumerate() {
                let stays = match value.cell() {
                    Some(_) if field == link && node.status != Status::Retired => true,
                    Some(target) => is_named && marks.of(target).is_named,
                    None => is_named,
                };
                *value = if stays { number(*value, marks, &mut order) } else { blurred(*value) };
            }
            nodes.push(Node { claims: if is_named { node.claims } else { Claims::default() }, ..node });
        }
        ListGraph { variables, nodes, overwritten: Vec::new(), names: graph.names }
    }

    /// Keeps the names that say something, and numbers them in order.
    fn rename(&self, graph: &mut ListGraph) {
        let mut uses: SmallVec<[(u8, Name); 32]> = smallvec![(0, Name::NONE); graph.names as usize + 1];
        graph.change_values(|value| {
            if let Some(name) = value.name().filter(|_| !self.vocabulary.scale.is_exact(value.range())) {
                uses[name.0 as usize].0 = uses[name.0 as usize].0.saturating_add(1);
            }
        });
        let mut count = 0;
        graph.change_values(|value| {
            if let Value::Unknown { name, .. } = value {
                let (uses, new) = &mut uses[name.0 as usize];
                if *uses > 1 && *new == Name::NONE {
                    count += 1;
                    *new = Name(count);
                }
                *name = *new;
            }
        });
        graph.names = count;
    }
}

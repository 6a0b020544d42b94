//! A heap as a graph of its cells and calls, along the pointers that own.

use biabduce_prover::{Call, Cell, Field, Heap, Term};
use itertools::Itertools;
use smallvec::SmallVec;

use super::catalogue::{Catalogue, is_list};
use super::kinds::KindId;

pub enum Piece<'h> {
    Cell(&'h Cell),
    /// Segments too.
    Call(Call),
}

pub struct Edge {
    pub to: Term,
    /// Whether it goes on in the same structure, and not to a payload.
    pub is_link: bool,
    /// `None` at the hole of a call.
    pub field: Option<Field>,
}

pub struct Node<'h> {
    pub piece: Piece<'h>,
    pub start: Term,
    pub kind: Option<KindId>,
    pub edges: SmallVec<[Edge; 2]>,
}

pub struct Graph<'h> {
    pub heap: &'h Heap,
    pub nodes: Vec<Node<'h>>,
}

/// A set of nodes.
pub type Part = SmallVec<[bool; 24]>;

/// The catalogue knows a predicate by its original.
fn owned(call: Call) -> Call {
    match call.predicate().lender() {
        Some(_) => call.predicate().original().of(call.arguments().iter().copied()),
        None => call,
    }
}

impl Node<'_> {
    pub fn entries(&self) -> SmallVec<[Term; 2]> {
        match &self.piece {
            Piece::Cell(cell) => smallvec::smallvec![cell.address],
            Piece::Call(call) => call.entries().collect(),
        }
    }

    pub fn terms(&self) -> SmallVec<[Term; 6]> {
        match &self.piece {
            Piece::Cell(cell) => cell.terms().collect(),
            Piece::Call(call) => call.arguments().into(),
        }
    }

    pub fn is_hold(&self) -> bool {
        self.call().is_some_and(|it| it.predicate().is_abstract())
    }

    pub fn links(&self) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(|edge| edge.is_link)
    }

    pub fn cell(&self) -> Option<&Cell> {
        if let Piece::Cell(cell) = self.piece { Some(cell) } else { None }
    }

    pub fn call(&self) -> Option<&Call> {
        if let Piece::Call(call) = &self.piece { Some(call) } else { None }
    }
}

impl<'h> Graph<'h> {
    pub fn new(heap: &'h Heap, catalogue: &Catalogue) -> Self {
        let cells = heap.cells.iter().map(|cell| (cell.address, Piece::Cell(cell)));
        let calls =
            heap.conjuncts().all_calls().filter_map(|call| Some((call.start()?, Piece::Call(owned(call)))));
        // A hold goes with the fields of its cell.
        let calls = calls.filter(|it| !matches!(&it.1, Piece::Call(call) if call.predicate().is_abstract() && heap.cell_at(it.0).is_some()));
        let node = |(start, piece)| Node { piece, start, kind: None, edges: SmallVec::new() };
        let mut graph = Graph { heap, nodes: cells.chain(calls).map(node).collect() };
        graph.find_kinds(catalogue);
        // An object is a payload of whatever points to it, and no part of a structure.
        graph.nodes.iter_mut().filter(|it| it.is_hold()).for_each(|it| it.kind = None);
        let layout = &catalogue.layout;
        for node in &mut graph.nodes {
            node.edges = match (&node.piece, node.kind) {
                (Piece::Call(call), _) if call.predicate().is_abstract() => SmallVec::new(),
                (Piece::Call(call), _) => {
                    call.exits().map(|to| Edge { to, is_link: true, field: None }).collect()
                }
                (Piece::Cell(cell), Some(kind)) => {
                    let edge = |(field, target)| {
                        Some(Edge {
                            to: cell.get(field)?,
                            is_link: layout.are_linked(kind, target),
                            field: Some(field),
                        })
                    };
                    layout.owning(kind).filter_map(edge).collect()
                }
                (Piece::Cell(_), None) => SmallVec::new(),
            };
        }
        graph
    }

    /// A predicate or an unambiguous variable tells the kind, and so does what points there. Failing
    /// that, it is the smallest that has the cell's fields.
    fn find_kinds(&mut self, catalogue: &Catalogue) {
        let (heap, kinds) = (self.heap, &catalogue.layout.kinds);
        let named =
            heap.free_vars().unique().map(|var| (heap.resolve(var.into()), kinds.of_var(var))).collect_vec();
        let mut known =
            named.iter().filter(|(_, all)| all.len() == 1).map(|&(term, all)| (term, all[0])).collect_vec();
        for call in heap.calls() {
            let Some(pattern) = catalogue.patterns().find(|it| it.predicate == call.predicate().original())
            else {
                continue;
            };
            known.extend(call.start().map(|start| (start, pattern.kind)));
            known.extend(call.exits().zip(pattern.hole));
        }
        loop {
            while let Some((term, kind)) = known.pop() {
                for node in self.nodes.iter_mut().filter(|node| node.start == term && node.kind.is_none()) {
                    node.kind = Some(kind);
                    match &node.piece {
                        Piece::Cell(cell) => known
                            .extend(kinds.pointers(kind).filter_map(|(it, to)| Some((cell.get(it)?, to)))),
                        Piece::Call(call) if is_list(call.predicate()) => {
                            known.push((call.arguments()[1], kind))
                        }
                        Piece::Call(_) => {}
                    }
                }
            }
            let guess = |node: &Node| {
                let fields = node
                    .cell()
                    .map_or(vec![Field::NEXT], |cell| cell.fields().iter().map(|it| it.0).collect());
                let fits = |&kind: &KindId| {
                    fields.iter().all(|field| kinds.all[kind].fields.contains_key(field))
                        && (node.cell().is_some() || kinds.target(kind, Field::NEXT) == Some(kind))
                };
                let held = named
                    .iter()
                    .filter(|&&(term, _)| term == node.start)
                    .flat_map(|(_, all)| all.iter().copied());
                let size = |&kind: &KindId| kinds.all[kind].fields.len();
                let best = held
                    .filter(fits)
                    .min_by_key(size)
                    .or_else(|| kinds.all.ids().filter(fits).min_by_key(size));
                Some((node.start, best?))
            };
            // What a node points to is better told by that node.
            let is_pointed_at = |node: &Node| {
                self.nodes.iter().any(|it| it.kind.is_none() && it.terms()[1..].contains(&node.start))
            };
            let untold = self
                .nodes
                .iter()
                .filter(|node| node.kind.is_none())
                .sorted_by_key(|node| is_pointed_at(node));
            match untold.filter_map(guess).next() {
                Some(guessed) => known.push(guessed),
                None => return,
            }
        }
    }

    /// The nodes that start at `term`.
    pub fn at(&self, term: Term) -> impl Iterator<Item = usize> + '_ {
        (0..self.nodes.len()).filter(move |&index| self.nodes[index].start == term)
    }

    fn edges_to(&self, term: Term) -> impl Iterator<Item = &Edge> {
        self.nodes.iter().flat_map(|node| &node.edges).filter(move |edge| edge.to == term)
    }

    /// Whether `term` lies in the midst of a structure: it has no name, and only one link leads there.
    pub fn is_inner(&self, term: Term) -> bool {
        term.existential().is_some()
            && self.at(term).count() == 1
            && self.edges_to(term).at_most_one().is_ok_and(|edge| edge.is_none_or(|edge| edge.is_link))
    }

    /// The nodes that `roots` lead to, without passing the one to `avoid`.
    pub fn reached(&self, roots: impl IntoIterator<Item = Term>, avoid: Option<usize>) -> Part {
        let mut part: Part = smallvec::smallvec![false; self.nodes.len()];
        let mut open: SmallVec<[Term; 16]> = roots.into_iter().collect();
        while let Some(term) = open.pop() {
            for index in self.at(term).filter(|&index| Some(index) != avoid) {
                if !std::mem::replace(&mut part[index], true) {
                    open.extend(self.nodes[index].edges.iter().map(|edge| edge.to));
                }
            }
        }
        part
    }

    /// The node at `index`, and those that can only be reached through it.
    pub fn dominated(&self, index: usize) -> Part {
        let starts = self.nodes.iter().map(|node| node.start);
        let roots =
            starts.filter(|&start| start.existential().is_none() || self.edges_to(start).next().is_none());
        let others = self.reached(roots, Some(index));
        let mut part = self.reached(self.nodes[index].edges.iter().map(|edge| edge.to), Some(index));
        part.iter_mut().zip(others).for_each(|(is_in, is_other)| *is_in &= !is_other);
        part[index] = true;
        part
    }

    pub fn members<'g>(&'g self, part: &'g Part) -> impl Iterator<Item = &'g Node<'h>> + Clone {
        self.nodes.iter().zip(part).filter(|(_, is_in)| **is_in).map(|(node, _)| node)
    }

    /// Whether the node lies on a ring, and has the first name of all there.
    pub fn heads_ring(&self, index: usize) -> bool {
        let onward = |index: usize| self.reached(self.nodes[index].links().map(|edge| edge.to), None);
        let ahead = onward(index);
        let is_before =
            |other: usize| self.nodes[other].start < self.nodes[index].start && onward(other)[index];
        ahead[index] && !(0..self.nodes.len()).any(|other| ahead[other] && is_before(other))
    }
}

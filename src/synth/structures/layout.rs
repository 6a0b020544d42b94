//! What part each field plays: it links cells into a structure, owns a payload, or points back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use biabduce_prover::Field;
use itertools::Itertools;
use petgraph::graph::{DiGraph, NodeIndex};

use super::kinds::{KindId, Kinds};
use crate::lang::Id;
use crate::scc::component_numbers;

/// What a cell's back pointer holds, seen from the cell that links to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passing {
    /// That cell, as `prev` and `parent` do.
    Linker,
    /// What that cell holds there too, as with siblings, or a pointer to a header.
    Same,
}

pub struct Layout {
    pub kinds: Arc<Kinds>,
    /// The fields whose contents are remembered.
    known: BTreeSet<Field>,
    /// The back pointers, each with how most links pass it. They become parameters.
    back: BTreeMap<(KindId, Field), Passing>,
    /// The links that pass one differently: the linking kind, the link, and the back pointer.
    exceptions: BTreeMap<(KindId, Field, Field), Passing>,
    /// Kinds that lead to each other have one number.
    components: Vec<usize>,
}

impl Layout {
    pub fn new(kinds: Arc<Kinds>, known: BTreeSet<Field>) -> Self {
        let mut layout = Layout {
            kinds,
            known,
            back: BTreeMap::new(),
            exceptions: BTreeMap::new(),
            components: Vec::new(),
        };
        layout.regroup();
        layout
    }

    fn regroup(&mut self) {
        let mut graph = DiGraph::<(), ()>::new();
        self.kinds.all.ids().for_each(|_| _ = graph.add_node(()));
        for kind in self.kinds.all.ids() {
            for (_, target) in self.owning(kind) {
                graph.add_edge(NodeIndex::new(kind.index()), NodeIndex::new(target.index()), ());
            }
        }
        self.components = component_numbers(&graph);
    }

    pub fn knows(&self, field: Field) -> bool {
        self.known.contains(&field)
    }

    /// The links of `kind` and its pointers to payloads.
    pub fn owning(&self, kind: KindId) -> impl Iterator<Item = (Field, KindId)> + Clone + '_ {
        let pointers = self.kinds.pointers(kind).filter(move |_| !self.kinds.all[kind].is_handle);
        pointers.filter(move |&(field, _)| self.knows(field) && !self.is_back(kind, field))
    }

    pub fn links(&self, kind: KindId) -> impl Iterator<Item = (Field, KindId)> + Clone + '_ {
        self.owning(kind).filter(move |&(_, target)| self.are_linked(kind, target))
    }

    pub fn are_linked(&self, a: KindId, b: KindId) -> bool {
        self.components[a.index()] == self.components[b.index()]
    }

    pub fn is_recursive(&self, kind: KindId) -> bool {
        self.links(kind).next().is_some()
    }

    /// The kinds that `kind` leads to and that lead back to it, in order.
    pub fn group(&self, kind: KindId) -> Vec<KindId> {
        self.kinds.all.ids().filter(|&other| self.are_linked(kind, other)).collect()
    }

    /// Whether its cells form a list.
    pub fn is_linear(&self, kind: KindId) -> bool {
        self.links(kind).exactly_one().is_ok_and(|(_, target)| target == kind)
    }

    /// Whether they form one in which each cell points back to the one before.
    pub fn is_doubly_linked(&self, kind: KindId) -> bool {
        let mut passed = self.links(kind).cartesian_product(self.back_pointers(kind));
        self.is_linear(kind)
            && passed.any(|((link, _), back)| self.passing(kind, link, back) == Some(Passing::Linker))
    }

    /// Whether `kind` owns cells of the kind `inner`, however indirectly.
    pub fn contains(&self, kind: KindId, inner: KindId) -> bool {
        let (mut open, mut seen) = (vec![kind], BTreeSet::new());
        while let Some(at) = open.pop() {
            open.extend(self.owning(at).map(|(_, target)| target).filter(|&target| seen.insert(target)));
        }
        seen.contains(&inner)
    }

    pub fn is_back(&self, kind: KindId, field: Field) -> bool {
        self.back.contains_key(&(kind, field))
    }

    pub fn back_pointers(&self, kind: KindId) -> impl Iterator<Item = Field> + Clone + '_ {
        self.back.keys().filter(move |&&(other, _)| other == kind).map(|&(_, field)| field)
    }

    /// How the `link` of `kind` passes the back pointer `back` of the cell that it leads to.
    pub fn passing(&self, kind: KindId, link: Field, back: Field) -> Option<Passing> {
        let usual = || self.back.get(&(self.kinds.target(kind, link)?, back));
        self.exceptions.get(&(kind, link, back)).or_else(usual).copied()
    }

    /// Records what one link was seen to pass. Says whether that is news; only the first sight counts.
    pub fn observe(&mut self, kind: KindId, link: Field, back: Field, passing: Passing) -> bool {
        let Some(target) = self.kinds.target(kind, link) else { return false };
        let before = self.passing(kind, link, back);
        self.back.entry((target, back)).or_insert(passing);
        self.exceptions.entry((kind, link, back)).or_insert(passing);
        if before.is_none() {
            self.regroup();
        }
        before != self.passing(kind, link, back)
    }

    pub fn has_back_pointers(&self) -> bool {
        !self.back.is_empty()
    }
}

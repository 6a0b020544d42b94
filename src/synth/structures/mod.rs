//! Infers inductive predicates, for the structures that are more than plain lists.
//!
//! The forward search runs as it does for lists, with another abstraction ([`folding`]). That learns
//! a predicate from each cell that it must fold and cannot, and the search then starts again.

mod catalogue;
mod family;
mod folding;
mod graph;
mod holes;
mod kinds;
mod layout;
mod measures;
mod naming;
mod redefine;
mod renaming;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use biabduce_prover::{Conjuncts, Field, Heap, Prover, Sum, Term, Var};
use itertools::Itertools;

pub use kinds::{KindId, Kinds};
pub use measures::Measure;
pub use naming::name_of_kind;
pub use redefine::Redefinition;
pub use renaming::with_final_names;

use crate::csl::World;
use catalogue::Catalogue;
use folding::Folder;
use graph::Graph;
use layout::Layout;
use naming::Namer;

/// How much the predicates tell apart. Each choice makes them longer, so none is made without need.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Style {
    /// Tags, flags and bounds on the contents of each cell.
    pub keeps_facts: bool,
    /// Which links are `nil`, as at a sentinel or a leaf.
    pub keeps_nil_links: bool,
    /// The cells that locals point to stay unfolded.
    pub keeps_cursors: bool,
    /// Structures of one kind of cell may have different predicates.
    pub keeps_apart: bool,
    /// A payload that a live local points to stays with its thread, and a cell that one points to with the caller.
    pub spares_named: bool,
    /// Fields that nothing reads own their cells too.
    pub keeps_unread: bool,
    /// Beside its length, a structure has the total of each counter in its cells.
    pub keeps_totals: bool,
    /// A counter in each cell may be the length of what that cell owns.
    pub keeps_sizes: bool,
    /// Of two fields that undo each other, the less likely one is the link.
    pub is_flipped: bool,
    /// A call lets go of what only its spent parameters lead to, as one must that frees a part of a structure.
    pub drops_spent: bool,
}

/// Where a structure ends, in a style that spares what is named.
#[derive(Clone, Copy)]
pub enum Spared<'t> {
    /// At each payload among these.
    Payloads(&'t [Term]),
    /// At each of these.
    Cells(&'t [Term]),
}

/// One attempt's predicates.
pub struct Structures<'a> {
    namer: Namer<'a>,
    pub style: Style,
    /// Whether each predicate has the number of its cells as a parameter.
    pub has_lengths: bool,
    catalogue: RefCell<Catalogue>,
    is_learning: Cell<bool>,
    /// Whether the cells have shown more forms than predicates may have.
    is_hopeless: Cell<bool>,
}

impl<'a> Structures<'a> {
    /// `read` are the fields that the program reads.
    pub fn new(
        world: &'a World<'a>,
        kinds: &'a Arc<Kinds>,
        read: impl Iterator<Item = Field>,
        style: Style,
        measures: Vec<Measure>,
    ) -> Self {
        let all = kinds.all.ids().flat_map(|kind| kinds.pointers(kind)).map(|(field, _)| field);
        let layout = Layout::new(kinds.clone(), read.chain(all.filter(|_| style.keeps_unread)).collect());
        Structures {
            namer: Namer { world, kinds },
            style,
            has_lengths: !measures.is_empty(),
            catalogue: RefCell::new(Catalogue::new(
                layout,
                Namer { world, kinds },
                style.keeps_apart,
                measures,
            )),
            is_learning: Cell::new(true),
            is_hopeless: Cell::new(false),
        }
    }

    pub fn knows(&self, field: Field) -> bool {
        self.catalogue.borrow().layout.knows(field)
    }

    /// A heap that `heap` very likely entails, in which few cells lack a name.
    pub fn fold(&self, prover: &Prover, heap: Heap) -> Option<Heap> {
        let (catalogue, is_learning) = (&mut *self.catalogue.borrow_mut(), self.is_learning.get());
        let mut folder = Folder { namer: self.namer, prover, style: self.style, catalogue, is_learning };
        let folded = folder.fold(heap.clone());
        self.is_hopeless.set(self.is_hopeless.get() || folded.is_err() && prover.spend(0).is_ok());
        folded.unwrap_or(Some(heap))
    }

    /// Whether states that were derived so far are of no further use.
    pub fn is_outdated(&self) -> bool {
        self.is_hopeless.get() || self.catalogue.borrow().is_stale
    }

    /// Says whether the search should start again, because predicates have changed.
    pub fn renew(&self) -> bool {
        std::mem::take(&mut self.catalogue.borrow_mut().is_stale) && !self.is_hopeless.get()
    }

    pub fn stop_learning(&self) {
        self.is_learning.set(false);
        self.is_hopeless.set(false);
        self.renew();
    }

    pub fn has_back_pointers(&self) -> bool {
        self.catalogue.borrow().layout.has_back_pointers()
    }

    /// Whether a structure may have any number of cells with `field`, and their predicate cannot speak of it in sums.
    pub fn is_repeated(&self, field: Field) -> bool {
        let Catalogue { layout, measures, .. } = &*self.catalogue.borrow();
        if self.style.keeps_sizes || measures.contains(&Measure::Total(field)) {
            return false;
        }
        let holders = layout.kinds.all.iter().filter(|(_, kind)| kind.fields.contains_key(&field));
        let recursive = layout.kinds.all.ids().filter(|&kind| layout.is_recursive(kind));
        holders
            .cartesian_product(recursive.collect_vec())
            .any(|((holder, _), kind)| layout.contains(kind, holder))
    }

    /// For each of the `roots` that points to a linked structure, the measures of that.
    pub fn lengths(&self, heap: &Heap, roots: &[Var]) -> Vec<(Var, Measure, Sum)> {
        let catalogue = &*self.catalogue.borrow();
        let (graph, layout, mut found) = (&Graph::new(heap, catalogue), &catalogue.layout, Vec::new());
        let is_linked = |index: usize| graph.nodes[index].kind.is_some_and(|kind| layout.is_recursive(kind));
        for &root in roots {
            let start = heap.resolve(root.into());
            let own = layout.kinds.of_var(root).iter().copied();
            let mut kinds =
                own.clone().chain(own.flat_map(|kind| layout.owning(kind)).map(|(_, target)| target));
            let Some(kind) = kinds.find(|&kind| layout.is_recursive(kind)) else { continue };
            for (after, measure) in catalogue.measures_of(kind).into_iter().rev().enumerate() {
                let sum = measures::total(graph, start, is_linked, (measure, after));
                found.extend(
                    sum.filter(|_| start == Term::NIL || heap.starts_at(start))
                        .map(|sum| (root, measure, sum)),
                );
            }
        }
        found
    }

    pub fn is_back_pointer(&self, field: Field) -> bool {
        let layout = &self.catalogue.borrow().layout;
        layout.kinds.all.ids().any(|kind| layout.is_back(kind, field))
    }

    /// The starts of the cells and calls that hang on `roots`: those that they reach by no back pointer.
    pub fn hanging_on(&self, heap: &Heap, roots: &[Term], spared: Spared) -> Vec<Term> {
        let mut graph = Graph::new(heap, &self.catalogue.borrow());
        for node in graph.nodes.iter_mut().filter(|_| self.style.spares_named) {
            node.edges.retain(|edge| match spared {
                Spared::Payloads(terms) => edge.is_link || !terms.contains(&edge.to),
                Spared::Cells(terms) => !terms.contains(&edge.to),
            });
        }
        let entered =
            graph.nodes.iter().filter(|node| node.entries().iter().any(|entry| roots.contains(entry)));
        let part = graph.reached(entered.map(|node| node.start), None);
        graph.members(&part).map(|node| node.start).collect()
    }

    /// The whole structure that `var` may point to, by the fields that the program uses.
    pub fn full_shape(&self, prover: &Prover, var: Var) -> Option<Heap> {
        let catalogue = &mut *self.catalogue.borrow_mut();
        let &kind = catalogue.layout.kinds.of_var(var).first()?;
        catalogue.full_shape((prover, self.namer), kind, var.into(), &mut 0).ok().and_then(Conjuncts::close)
    }
}

/// Whether some cells form a structure that `lseg` does not describe in full.
pub fn exceeds_lists(kinds: &Arc<Kinds>, is_told_apart: impl Fn(Field) -> bool) -> bool {
    let all = kinds.all.ids().flat_map(|kind| kinds.pointers(kind)).map(|(field, _)| field);
    let layout = Layout::new(kinds.clone(), all.collect());
    kinds.all.iter().filter(|&(id, _)| layout.is_recursive(id)).any(|(id, kind)| {
        !kinds.pointers(id).exactly_one().is_ok_and(|only| only == (Field::NEXT, id))
            || kind.fields.keys().any(|&field| field != Field::NEXT && is_told_apart(field))
    })
}

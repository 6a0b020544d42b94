//! List graphs as formulas of the prover, for reading. A formula may say less than its graphs.

use biabduce_prover::{Atom, Cell, Conjuncts, Field, Formula, Heap, Segment, Term, Var};
use indexmap::IndexSet;
use itertools::Itertools;
use rustc_hash::FxBuildHasher;

use super::canonical::Domain;
use super::list_graph::{Lengths, ListGraph, NodeId, Status, Value};
use super::quantified::{Invariant, disowned};
use super::range::Range;
use super::vocabulary::Vocabulary;
use crate::budget::Budget;
use crate::lang::graph::{Role, Symbol};
use crate::lang::{FieldId, Id, Sort};

/// With more cases, only what they have in common is told.
const MOST_CASES: usize = 400;
/// At one line, only so many locals and so many globals are told of.
const MOST_VARIABLES: usize = 32;
const SIMPLIFYING: u64 = 3_000_000;

/// What some views have in common.
pub struct Facts {
    /// `None` if there is no view.
    pub heap: Option<Heap>,
    /// The locals whose cells no other thread can reach.
    pub owned: Vec<Symbol>,
}

pub struct Describer<'d> {
    vocabulary: &'d Vocabulary,
    shared: IndexSet<ListGraph, FxBuildHasher>,
    /// What each global may hold at any time.
    ranges: Vec<Range>,
    is_blind: bool,
}

fn union(values: impl Iterator<Item = Value>) -> Range {
    values.fold(Range::NONE, |all, value| all | value.range())
}

impl<'d> Describer<'d> {
    pub fn new(vocabulary: &'d Vocabulary, invariant: &Invariant) -> Self {
        let retired = vec![Range::NONE; vocabulary.fields.len()];
        let budget = &Budget::default();
        let mut domain = Domain { vocabulary, budget, lengths: Lengths::Coarse, retired, consulted: None };
        let graphs = invariant.initial.iter().chain(invariant.views.iter().map(|view| &view.graph));
        let shared: IndexSet<_, _> = graphs.map(|graph| disowned(&mut domain, graph)).collect();
        let ranges =
            (0..vocabulary.globals).map(|slot| union(shared.iter().map(|graph| graph.variables[slot])));
        Describer { vocabulary, ranges: ranges.collect(), shared, is_blind: invariant.is_blind }
    }

    fn var(&self, symbol: Symbol) -> Term {
        Var::free(symbol.index() as u32, self.vocabulary.graphs.symbols[symbol].sort).into()
    }

    fn field(&self, field: usize) -> Field {
        Field::new(field as u32, self.vocabulary.fields[FieldId::new(field)])
    }

    fn globals(&self) -> impl Iterator<Item = Symbol> {
        let graphs = &self.vocabulary.graphs;
        graphs.globals().filter(|&global| graphs.symbols[global].role == Role::Declared)
    }

    fn constant(&self, range: Range, sort: Sort) -> Option<Term> {
        let n = self.vocabulary.scale.exact(range)?;
        Some(if sort == Sort::Bool { Term::Bool(n == 1) } else { Term::Int(n) })
    }

    fn bounds(&self, term: Term, range: Range) -> Vec<Atom> {
        let scale = &self.vocabulary.scale;
        if let Some(constant) = self.constant(range, term.sort()) {
            return vec![Atom::Eq(term, constant)];
        }
        let hull = scale.hull(range).filter(|_| term.sort() != Sort::Bool);
        let [low, high] = hull.map_or([None; 2], |hull| hull.map(|end| i64::try_from(end).ok()));
        let is_inside = low.is_none_or(|low| low < 0) && high.is_none_or(|high| high > 0);
        let nonzero = (is_inside && !range.meets(scale.of(0))).then_some(Atom::Ne(term, Term::NIL));
        let low = low.map(|low| Atom::Le(Term::Int(low), term, 0));
        low.into_iter().chain(high.map(|high| Atom::Le(term, Term::Int(high), 0))).chain(nonzero).collect()
    }

    /// The part of the heap that the globals reach, in every state.
    pub fn shared_invariant(&self, budget: &Budget) -> Formula {
        if !self.is_blind && self.shared.len() <= 10 * MOST_CASES {
            let cases: Formula = self.shared.iter().filter_map(|graph| self.heap(graph)).collect();
            match (cases.len() <= MOST_CASES).then(|| budget.within(SIMPLIFYING, || budget.simplify(&cases)))
            {
                Some(Ok(simple)) => return simple,
                _ if cases.len() <= 12 => return cases,
                _ => {}
            }
        }
        let globals = self.globals().take(MOST_VARIABLES).collect_vec();
        self.common(&self.shared.iter().collect_vec(), &globals, &[]).heap.into_iter().collect()
    }

    fn heap(&self, graph: &ListGraph) -> Option<Heap> {
        let (vocabulary, mut all) = (self.vocabulary, Conjuncts::default());
        let parts = &mut all.plain;
        let address = |node: NodeId| Term::from(Var::existential(node.0.into(), Sort::Word));
        let mut unused = (graph.nodes.len() + graph.names as usize) as u32;
        let mut term = |value: Value, sort: Sort, pure: &mut Vec<Atom>| {
            value.cell().map(address).or(self.constant(value.range(), sort)).unwrap_or_else(|| {
                unused += 1;
                let index = value.name().map_or(unused, |name| graph.nodes.len() as u32 + u32::from(name.0));
                let term = Var::existential(index, sort).into();
                pure.extend(self.bounds(term, value.range()));
                term
            })
        };
        for global in self.globals() {
            let value =
                term(graph.variables[vocabulary.slots[global]], self.var(global).sort(), &mut parts.pure);
            parts.pure.push(Atom::Eq(self.var(global), value));
        }
        let anchors =
            vocabulary.anchors.iter().filter_map(|&global| graph.variables[vocabulary.slots[global]].cell());
        let anchors = anchors.collect_vec();
        // A cell and the segment after it read better as one segment.
        let (original, mut graph, mut absorbed) = (graph, graph.clone(), Vec::new());
        for id in graph.ids().filter(|id| vocabulary.link == FieldId::NEXT && !anchors.contains(id)) {
            if let Some(rest) = graph[id].fields[0].cell().filter(|&rest| original[rest].is_segment)
                && graph.nodes.iter().filter(|node| node.fields[0] == Value::Cell(rest)).count() == 1
                && graph[rest].fields[0].cell().is_none_or(|end| end != id && end != rest)
                && !graph[id].is_segment
            {
                (graph[id].is_segment, graph[id].fields[0]) = (true, graph[rest].fields[0]);
                absorbed.push(rest);
            }
        }
        for (id, node) in graph.ids().zip(&graph.nodes).filter(|(id, _)| !absorbed.contains(id)) {
            let mut content =
                |field: usize| term(node.fields[field], self.field(field).sort(), &mut parts.pure);
            match (node.is_segment, vocabulary.link == FieldId::NEXT) {
                (true, true) => {
                    let (from, to) = (address(id), content(0));
                    parts.segments.push(Segment { from, to });
                    parts.pure.push(Atom::Ne(from, to));
                }
                // Formulas have no segments along other fields.
                (true, false) => parts.junk = true,
                (false, _) => {
                    let told = (0..node.fields.len())
                        .filter(|&field| field == vocabulary.link.index() || anchors.contains(&id));
                    parts.cells.push(told.fold(Cell::new(address(id)), |cell, field| {
                        cell.with(self.field(field), content(field))
                    }));
                }
            }
        }
        all.close()
    }

    /// What all of `graphs` say of these locals, and of the globals beyond what always holds.
    pub fn facts(&self, graphs: &[&ListGraph], locals: &[Symbol]) -> Facts {
        let symbols = &self.vocabulary.graphs.symbols;
        let locals = locals.iter().copied().filter(|&local| symbols[local].role == Role::Declared);
        let locals = locals.take(MOST_VARIABLES).collect_vec();
        self.common(graphs, &locals, &self.globals().take(MOST_VARIABLES).collect_vec())
    }

    fn common(&self, graphs: &[&ListGraph], described: &[Symbol], others: &[Symbol]) -> Facts {
        let vocabulary = self.vocabulary;
        let value = |graph: &ListGraph, symbol: Symbol| graph.variables[vocabulary.slots[symbol]];
        let all = [described, others].concat();
        let equal_among = |symbols: &[Symbol], sort: Sort, of: &dyn Fn(&ListGraph) -> Value| {
            let is_it = |&other: &Symbol| {
                graphs.iter().all(|graph| of(graph).is_surely(value(graph, other), vocabulary))
            };
            let constant = self.constant(union(graphs.iter().map(|graph| of(graph))), sort);
            constant.or_else(|| {
                symbols
                    .iter()
                    .copied()
                    .filter(is_it)
                    .map(|other| self.var(other))
                    .find(|term| term.sort() == sort)
            })
        };
        let (mut parts, mut cells, mut owned) = (Conjuncts::default(), Vec::new(), Vec::new());
        for (index, &symbol) in all.iter().enumerate().filter(|_| !graphs.is_empty()) {
            let (var, range) = (self.var(symbol), union(graphs.iter().map(|graph| value(graph, symbol))));
            let is_described = index < described.len();
            let is_news = is_described || range != self.ranges[vocabulary.slots[symbol]];
            let is_apart = |graph: &&ListGraph| {
                value(graph, symbol).cell().is_some()
                    && cells.iter().all(|&other| value(graph, other) != value(graph, symbol))
            };
            let earlier = &all[..index.min(described.len())];
            match equal_among(earlier, var.sort(), &|graph| value(graph, symbol)) {
                Some(term) => {
                    parts.pure.extend((is_news || !term.is_constant()).then_some(Atom::Eq(var, term)))
                }
                None if is_described && graphs.iter().all(is_apart) => cells.push(symbol),
                None => parts.pure.extend(self.bounds(var, range).into_iter().filter(|_| is_news)),
            }
        }
        for symbol in cells {
            let node = |graph: &ListGraph| value(graph, symbol).cell().map(|node| graph[node].clone());
            let mut cell = Cell::new(self.var(symbol));
            for field in 0..vocabulary.fields.len() {
                let content = |graph: &ListGraph| node(graph).map_or(Value::DEAD, |node| node.fields[field]);
                equal_among(&all, self.field(field).sort(), &content)
                    .into_iter()
                    .for_each(|term| cell.set(self.field(field), term));
            }
            parts.cells.push(cell);
            owned.extend(
                graphs
                    .iter()
                    .all(|graph| node(graph).is_some_and(|node| node.status == Status::Owned))
                    .then_some(symbol),
            );
        }
        Facts { heap: parts.close().filter(|_| !graphs.is_empty()), owned }
    }
}

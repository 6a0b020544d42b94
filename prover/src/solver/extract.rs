//! From a context back to a concrete model or a formula.

use std::collections::BTreeMap;

use super::{Context, EdgeId, Kind, Literal, NIL, Node, Shape, Store};
use crate::reach::MOST_PAIRS;
use crate::{Address, Atom, Cell, Conjuncts, Field, Model, Parts, Segment, Sort, Term, Value};

impl Context {
    /// The smallest heap of this context in `store`, with one stray cell if `stray` is set.
    pub fn model(&self, store: &Store, stray: bool) -> Model {
        let named =
            self.nodes().filter_map(|node| Some((self.terms[node.index()].var()?, store.value(node))));
        let mut model =
            Model { store: named.filter(|(var, _)| !var.is_existential()).collect(), heap: BTreeMap::new() };
        let mut unused = self.terms.len() as u32;
        let mut fresh = |sort| {
            unused += 1;
            match sort {
                Sort::Word => Value::Address(Address(unused)),
                Sort::Int => Value::Int(1000 + i128::from(unused)),
                Sort::Bool => Value::Bool(false),
            }
        };
        for edge in self.edge_ids() {
            let from = self.edge(edge).from;
            let empty = matches!(self.edge(edge).shape, Shape::Segment { to } if store.value(to) == store.value(from));
            if let (Value::Address(address), false) = (store.value(from), empty) {
                let content = |&field: &Field| {
                    (
                        field,
                        self.content(edge, field)
                            .map_or_else(|| fresh(field.sort()), |node| store.value(node)),
                    )
                };
                model.heap.insert(address, self.signature.fields.iter().map(content).collect());
            }
        }
        if stray {
            let fields = self.signature.fields.iter().map(|&field| (field, fresh(field.sort()))).collect();
            model.heap.insert(Address(unused + 1), fields);
        }
        model
    }

    /// The least term in the class of `node`.
    pub fn term(&self, node: Node) -> Term {
        self.classes.members(node).map(|member| self.terms[member.index()]).min().unwrap_or(Term::NIL)
    }

    /// The term that `node` was made for.
    pub fn own_term(&self, node: Node) -> Term {
        self.terms[node.index()]
    }

    /// `literal` as a formula, if it can be written as one.
    pub fn atom(&self, literal: Literal) -> Option<Atom> {
        let term = |node| self.own_term(node);
        match literal {
            Literal::Eq(a, b) => Some(Atom::Eq(term(a), term(b))),
            Literal::Ne(a, b) => Some(Atom::Ne(term(a), term(b))),
            Literal::Le(a, b, gap) => Some(Atom::Le(term(a), term(b), gap)),
            Literal::Integer(_) | Literal::Address(_) => None,
        }
    }

    /// What remains without the edges that are `used`, and what those said of their addresses.
    pub fn remainder(&self, used: impl Fn(EdgeId) -> bool) -> Conjuncts {
        let term = |node| self.own_term(node);
        let mut parts = Parts { junk: self.junk, ..Parts::default() };
        let merged = self.nodes().filter(|&node| self.root(node) != node);
        parts.pure.extend(merged.map(|node| Atom::Eq(term(node), term(self.root(node)))));
        parts.pure.extend(self.unequal.iter().map(|&(a, b)| Atom::Ne(term(a), term(b))));
        parts.pure.extend(self.orders.iter().map(|&(a, b, gap)| Atom::Le(term(a), term(b), gap)));
        let allocated = || self.edge_ids().filter(|&edge| self.owner(self.edge(edge).from) == Some(edge));
        for edge in self.edge_ids() {
            let from = self.edge(edge).from;
            if !used(edge) {
                match self.edge(edge).shape {
                    Shape::Segment { to } => parts.segments.push(Segment { from: term(from), to: term(to) }),
                    Shape::Cell { .. } => {
                        let contents =
                            self.signature.fields.iter().filter_map(|&f| Some((f, self.content(edge, f)?)));
                        parts.cells.push(
                            contents.fold(Cell::new(term(from)), |cell, (f, node)| cell.with(f, term(node))),
                        );
                    }
                }
            } else if self.facts(from).kind == Kind::Address {
                parts.pure.push(Atom::Ne(term(from), term(NIL)));
                if self.owner(from) == Some(edge) && self.edges.len() <= MOST_PAIRS {
                    let others = allocated().filter(|&other| other != edge);
                    parts.pure.extend(others.map(|other| Atom::Ne(term(from), term(self.edge(other).from))));
                }
            }
        }
        Conjuncts { linear: self.signature.linear.clone(), ..parts.into() }
    }
}

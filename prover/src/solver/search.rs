//! Satisfiability: finds a store in which a context has a heap.
//!
//! Left alone, all classes differ and every segment between two of them is one cell long. That
//! fails only where two segments start in one class, or integers or truth values run short, so
//! the search branches there and nowhere else.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::order::Differences;
use super::{Conflict, Context, EdgeId, FALSE, Kind, Literal, Node, TRUE};
use crate::{Address, Atom, GaveUp, Prover, Sort, System, Term, Value, Var};

/// A value for each node.
pub(crate) struct Store(Vec<Value>);

impl Store {
    pub fn value(&self, node: Node) -> Value {
        self.0[node.index()]
    }

    pub fn satisfies(&self, literal: Literal) -> bool {
        match literal {
            Literal::Eq(a, b) => self.value(a) == self.value(b),
            Literal::Ne(a, b) => self.value(a) != self.value(b),
            Literal::Le(a, b, gap) => {
                matches!((self.value(a), self.value(b)), (Value::Int(a), Value::Int(b)) if a + i128::from(gap) <= b)
            }
            Literal::Integer(node) => matches!(self.value(node), Value::Int(_)),
            Literal::Address(node) => matches!(self.value(node), Value::Address(_)),
        }
    }
}

enum Outcome {
    Found(Store),
    Impossible,
    Undecided,
    Forced(Literal, EdgeId),
    Branch([Literal; 2], Option<EdgeId>),
}

impl Context {
    /// A store in which this context is satisfiable, if there is one.
    pub fn store(&self, prover: &Prover) -> Result<Option<Store>, GaveUp> {
        // Segments that took part in failures are decided first. So a small contradiction is not
        // rediscovered under every combination of unrelated choices.
        let mut blame: Vec<u32> = Vec::new();
        let mut open: Vec<(Context, Literal, Option<EdgeId>)> = Vec::new();
        let mut current: Option<Context> = None;
        let mut has_collapsed = false;
        loop {
            let context = current.as_ref().unwrap_or(self);
            prover.spend(context.weight())?;
            let mut next = match context.examine(&blame) {
                Outcome::Found(store) => return Ok(Some(store)),
                Outcome::Impossible => open.pop(),
                Outcome::Undecided => return Err(GaveUp::Undecided),
                Outcome::Forced(literal, edge) => {
                    Some((current.take().unwrap_or_else(|| self.clone()), literal, Some(edge)))
                }
                // What is forced goes before the first choice, or each case would find it again.
                Outcome::Branch(_, Some(_)) if !std::mem::replace(&mut has_collapsed, true) => {
                    match current.get_or_insert_with(|| self.clone()).collapse_forks() {
                        Ok(()) => continue,
                        Err(Conflict) => open.pop(),
                    }
                }
                Outcome::Branch([first, second], edge) => {
                    open.push((context.clone(), second, edge));
                    Some((current.take().unwrap_or_else(|| self.clone()), first, None))
                }
            };
            current = loop {
                let Some((mut case, literal, edge)) = next else { return Ok(None) };
                if let Some(edge) = edge {
                    blame.resize(self.edges.len(), 0);
                    blame[edge.0 as usize] += 1;
                }
                match case.assume(literal) {
                    Ok(()) => break Some(case),
                    Err(_) => next = open.pop(),
                }
            };
        }
    }

    fn examine(&self, blame: &[u32]) -> Outcome {
        for &(edge, node) in &self.outside {
            let from = self.edge(edge).from;
            if let Some(to) = self.open_end(edge).filter(|_| self.same(from, node)) {
                return Outcome::Forced(Literal::Eq(from, to), edge);
            }
        }
        // Integers and truth values go first, since the choices among segments hardly bear on them.
        let is_scarce = |&(a, _): &(Node, Node)| self.sort(a) == Sort::Bool;
        let has_arithmetic = !self.orders.is_empty() || !self.signature.linear.is_empty();
        let early = (has_arithmetic || self.unequal.iter().any(is_scarce)).then(|| self.examine_values());
        let contested = early
            .as_ref()
            .is_none_or(|outcome| matches!(outcome, Outcome::Found(_)))
            .then(|| self.contested_segment(blame));
        let Some((edge, to)) = contested.flatten() else {
            return early.unwrap_or_else(|| self.examine_values());
        };
        let from = self.edge(edge).from;
        match self.meeting_point(from) {
            Some(node) => Outcome::Forced(Literal::Eq(from, node), edge),
            None => Outcome::Branch([Literal::Ne(from, to), Literal::Eq(from, to)], Some(edge)),
        }
    }

    fn examine_values(&self) -> Outcome {
        let store = match self.ordered_integers() {
            Ok(Some(ordered)) => self.generic_store(&ordered),
            Ok(None) => return Outcome::Impossible,
            Err(_) => return Outcome::Undecided,
        };
        match self.unequal.iter().find(|&&(a, b)| store.value(a) == store.value(b)) {
            None => Outcome::Found(store),
            Some(&(a, b)) if self.sort(a) == Sort::Bool => {
                let open = if self.facts(a).constant.is_none() { a } else { b };
                Outcome::Branch([Literal::Eq(open, TRUE), Literal::Eq(open, FALSE)], None)
            }
            Some(&(a, b)) => Outcome::Branch([Literal::Le(a, b, 1), Literal::Le(b, a, 1)], None),
        }
    }

    /// A segment that starts where another does, neither known to be empty.
    fn contested_segment(&self, blame: &[u32]) -> Option<(EdgeId, Node)> {
        let open = || self.edge_ids().filter_map(|edge| Some((edge, self.open_end(edge)?)));
        open().nth(1)?;
        let mut starts = vec![0u8; self.terms.len()];
        let start = |edge| self.root(self.edge(edge).from).index();
        open().for_each(|(edge, _)| starts[start(edge)] = starts[start(edge)].saturating_add(1));
        open()
            .filter(|&(edge, _)| starts[start(edge)] > 1)
            .max_by_key(|&(edge, _)| blame.get(edge.0 as usize))
    }

    /// Merges the ends of every fork that meets again.
    fn collapse_forks(&mut self) -> Result<(), Conflict> {
        for node in self.nodes() {
            if self.root(node) == node
                && self.segments_at(node).nth(1).is_some()
                && let Some(end) = self.meeting_point(node)
            {
                self.assume(Literal::Eq(node, end))?;
            }
        }
        Ok(())
    }

    /// A node to which two paths of segments lead from `start`, with no segment in common. It equals
    /// `start`, or else both paths would have their first cell there.
    fn meeting_point(&self, start: Node) -> Option<Node> {
        let start = self.root(start);
        let mut open: VecDeque<(EdgeId, Node)> = self.segments_at(start).collect();
        let mut branch_of = FxHashMap::default();
        while let Some((branch, node)) = open.pop_front() {
            let node = self.root(node);
            match branch_of.get(&node) {
                Some(&other) if other != branch => return Some(node),
                None if node != start => {
                    branch_of.insert(node, branch);
                    open.extend(self.segments_at(node).map(|(_, next)| (branch, next)));
                }
                _ => {}
            }
        }
        None
    }

    fn constant(&self, node: Node) -> Option<Term> {
        self.facts(node).constant.map(|node| self.terms[node.index()])
    }

    /// Values for the classes that the orderings and the constraints speak of, if there are any.
    fn ordered_integers(&self) -> Result<Option<FxHashMap<Node, i128>>, GaveUp> {
        if self.signature.linear.is_empty() {
            let side = |node| match self.constant(node) {
                Some(Term::Int(n)) => (None, n.into()),
                _ => (Some(self.root(node)), 0),
            };
            return Ok(match self.orders.is_empty() {
                true => Some(FxHashMap::default()),
                false => {
                    Differences::new(self.orders.iter().map(|&(a, b, gap)| (side(a), side(b), gap))).solve()
                }
            });
        }
        let var = |node| Var::free(self.root(node).0, Sort::Int);
        let term = |node| self.constant(node).unwrap_or(var(node).into());
        let mut system = System::default();
        system.extend(self.orders.iter().map(|&(a, b, gap)| Atom::Le(term(a), term(b), gap)));
        let inner = |it: Term| if it.is_constant() { it } else { term(self.node(it)) };
        system.extend(self.signature.linear.iter().map(|constraint| constraint.map(inner)));
        let Some(values) = system.solve()? else { return Ok(None) };
        Ok(Some(self.nodes().filter_map(|node| Some((self.root(node), values.get(var(node))?))).collect()))
    }

    /// Gives different classes different values, but for those that are `ordered`.
    fn generic_store(&self, ordered: &FxHashMap<Node, i128>) -> Store {
        let written =
            self.terms.iter().filter_map(|term| if let Term::Int(n) = *term { Some(n.into()) } else { None });
        let unused: i128 = written.chain(ordered.values().copied()).max().unwrap_or(0) + 1;
        let value = |node: Node| match (self.constant(node), self.root(node)) {
            (Some(Term::Int(n)), _) => Value::Int(n.into()),
            (Some(Term::Bool(b)), _) => Value::Bool(b),
            _ if self.sort(node) == Sort::Bool => Value::Bool(false),
            (_, root) if self.facts(root).kind == Kind::Integer => {
                Value::Int(ordered.get(&root).copied().unwrap_or(unused + i128::from(root.0)))
            }
            (_, root) => Value::Address(Address(root.0)),
        };
        Store(self.nodes().map(value).collect())
    }

    /// Whether some model of this context also has `literal`.
    pub fn allows(&self, literal: Literal, prover: &Prover) -> Result<Option<Store>, GaveUp> {
        let mut case = self.clone();
        prover.spend(self.weight())?;
        match case.assume(literal) {
            Ok(()) => case.store(prover),
            Err(_) => Ok(None),
        }
    }

    /// Merges all classes that are equal in every model, and says whether there were any.
    ///
    /// This is the reduced graph of Cook, Haase, Ouaknine, Parkinson and Worrell, in which a goal's
    /// segment has at most one path to follow. Only classes that `store` equates are candidates,
    /// and each new store rules out more of them.
    pub fn reduce(&mut self, store: &Store, prover: &Prover) -> Result<bool, GaveUp> {
        fn refine(groups: Vec<Vec<Node>>, store: &Store) -> Vec<Vec<Node>> {
            let mut refined = Vec::new();
            for mut group in groups {
                group.sort_by_key(|&node| store.value(node));
                let runs = group.chunk_by(|&a, &b| store.value(a) == store.value(b));
                refined.extend(runs.filter(|run| run.len() > 1).map(<[Node]>::to_vec));
            }
            refined
        }
        let roots = self.nodes().filter(|&node| self.root(node) == node && self.sort(node) != Sort::Bool);
        let mut groups = refine(vec![roots.collect()], store);
        let mut merged = false;
        while let Some(mut group) = groups.pop() {
            let [.., a, b] = group[..] else { continue };
            let separated = if self.same(a, b) { None } else { self.allows(Literal::Ne(a, b), prover)? };
            if let Some(other) = separated {
                groups.push(group);
                groups = refine(groups, &other);
            } else {
                // Cannot conflict: `store` is a model in which the two are equal.
                merged |= !self.same(a, b) && self.assume(Literal::Eq(a, b)).is_ok();
                group.pop();
                groups.push(group);
            }
        }
        Ok(merged)
    }
}

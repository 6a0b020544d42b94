//! Subtraction: lays one goal disjunct over a hypothesis, in all its models at once.
//!
//! It makes no case distinction. Where it cannot go on it names the obstacle, and the caller
//! splits the hypothesis or repairs it.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::solver::{Context, EdgeId, Literal, Node, Shape, Split, Store, literal};
use crate::{Atom, Cell, Field, GaveUp, Heap, Prover, Segment, Sort, Term, Var};

/// Why a goal does not fit.
#[derive(Clone, Debug)]
pub(crate) enum Obstacle {
    /// It may fit in some of these cases.
    Split(Split),
    /// No edge is there for this cell. `Term`s are the goal's; the map gives its witnesses so far.
    NoCell(Cell, FxHashMap<Var, Node>),
    /// No edge continues a segment from this node to its end, if that is determined.
    NoSegment(Node, Option<Node>),
    Mismatch,
    GaveUp(GaveUp),
}

impl From<GaveUp> for Obstacle {
    fn from(reason: GaveUp) -> Obstacle {
        Obstacle::GaveUp(reason)
    }
}

/// A goal, partly or wholly laid over the hypothesis.
#[derive(Clone)]
pub(crate) struct Matching<'a> {
    pub witnesses: FxHashMap<Var, Node>,
    pub used: Vec<bool>,
    cells: Vec<&'a Cell>,
    segments: Vec<Segment>,
    pure: Vec<Atom>,
}

pub(crate) struct Subtraction<'a> {
    pub prover: &'a Prover,
    pub context: &'a Context,
    /// One model of the context, to refute literals without a search.
    pub store: &'a Store,
    /// Free variables of the goal that are to be treated as existential.
    pub flexible: &'a [Var],
    /// Whether edges may be left over.
    pub framed: bool,
}

type Step<T = ()> = Result<T, Obstacle>;

impl Subtraction<'_> {
    pub fn subtract<'g>(&self, goal: &'g Heap) -> Step<Matching<'g>> {
        let start = Matching {
            witnesses: FxHashMap::default(),
            used: vec![false; self.context.edge_ids().count()],
            cells: goal.cells.iter().collect(),
            segments: goal.segments.clone(),
            pure: goal.pure.clone(),
        };
        self.complete(start, self.framed || goal.junk)
    }

    fn node(&self, matching: &Matching, term: Term) -> Option<Node> {
        match term {
            Term::Var(var) if var.is_existential() || self.flexible.contains(&var) => {
                matching.witnesses.get(&var).copied()
            }
            _ => Some(self.context.node(term)),
        }
    }

    fn proves(&self, literal: Literal) -> Step<bool> {
        if self.context.knows(literal) || !self.store.satisfies(literal) {
            return Ok(self.store.satisfies(literal));
        }
        for negation in self.context.negations(literal) {
            if self.context.allows(negation, self.prover)?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn require(&self, literal: Literal) -> Step {
        if self.proves(literal)? {
            return Ok(());
        }
        let refuted =
            self.context.negations(literal).into_iter().any(|negation| self.context.knows(negation));
        Err(if refuted { Obstacle::Mismatch } else { Obstacle::Split(Split::On(literal)) })
    }

    fn unify(&self, matching: &mut Matching, term: Term, node: Node) -> Step {
        match (self.node(matching, term), term) {
            (Some(known), _) => self.require(Literal::Eq(known, node)),
            (None, Term::Var(var)) => {
                matching.witnesses.insert(var, node);
                Ok(())
            }
            (None, _) => Err(Obstacle::Mismatch),
        }
    }

    fn complete<'g>(&self, mut matching: Matching<'g>, framed: bool) -> Step<Matching<'g>> {
        self.advance(&mut matching)?;
        let Some((term, candidates, last_resort)) = self.choice(&matching) else {
            if !framed {
                self.require_all_used(&matching)?;
            }
            return Ok(matching);
        };
        let mut obstacles = Vec::new();
        for node in candidates {
            let mut attempt = matching.clone();
            self.unify(&mut attempt, term, node)?;
            match self.complete(attempt, framed) {
                Err(Obstacle::GaveUp(reason)) => return Err(reason.into()),
                Err(obstacle) => obstacles.push(obstacle),
                done => return done,
            }
        }
        obstacles.push(last_resort);
        let rank = |obstacle: &Obstacle| match obstacle {
            Obstacle::Split(Split::Last(_)) => 1,
            Obstacle::Split(split) => 2 * u8::from(split.unfolds()),
            Obstacle::Mismatch => 4,
            _ => 3,
        };
        Err(obstacles.into_iter().min_by_key(rank).unwrap_or(Obstacle::Mismatch))
    }

    /// Matches every conjunct whose place is determined.
    fn advance(&self, matching: &mut Matching) -> Step {
        loop {
            self.prover.spend(1 + matching.cells.len() + matching.segments.len() + matching.pure.len())?;
            let known = matching.witnesses.len();
            for atom in std::mem::take(&mut matching.pure) {
                match (atom, atom.terms().map(|term| self.node(matching, term))) {
                    (_, [Some(a), Some(b)]) => self.require(literal(atom, [a, b]))?,
                    (Atom::Eq(term, _), [None, Some(node)]) | (Atom::Eq(_, term), [Some(node), None]) => {
                        self.unify(matching, term, node)?;
                    }
                    _ => matching.pure.push(atom),
                }
            }
            for cell in std::mem::take(&mut matching.cells) {
                match self.node(matching, cell.address) {
                    Some(address) => self.match_cell(matching, cell, address)?,
                    None => matching.cells.push(cell),
                }
            }
            if matching.witnesses.len() == known {
                break;
            }
        }
        for segment in std::mem::take(&mut matching.segments) {
            match (self.node(matching, segment.from), self.node(matching, segment.to)) {
                (Some(from), Some(to)) => self.match_segment(matching, from, to)?,
                _ => matching.segments.push(segment),
            }
        }
        Ok(())
    }

    /// The split that brings a cell of `edge`, a segment, into view.
    fn expose(&self, edge: EdgeId, end: Node, unfold: Split) -> Obstacle {
        let from = self.context.edge(edge).from;
        Obstacle::Split(match self.context.owner(from) == Some(edge) {
            true => unfold,
            false => Split::On(Literal::Ne(from, end)),
        })
    }

    fn match_cell(&self, matching: &mut Matching, cell: &Cell, address: Node) -> Step {
        if let Some((edge, end)) =
            self.context.segments_at(address).find(|&(edge, _)| !matching.used[edge.0 as usize])
        {
            return Err(self.expose(edge, end, Split::First(edge)));
        }
        let Some(edge) = self.context.owner(address) else {
            return Err(Obstacle::NoCell(cell.clone(), matching.witnesses.clone()));
        };
        if std::mem::replace(&mut matching.used[edge.0 as usize], true) {
            return Err(Obstacle::Mismatch);
        }
        cell.fields().iter().try_for_each(|&(field, term)| {
            self.unify(matching, term, self.context.content(edge, field).ok_or(Obstacle::Mismatch)?)
        })
    }

    /// The unused edges that start at `node`, each with the node that it leads to.
    fn exits<'m>(&'m self, matching: &'m Matching, node: Node) -> impl Iterator<Item = (EdgeId, Node)> + 'm {
        let cell = self
            .context
            .owner(node)
            .filter(|&edge| matches!(self.context.edge(edge).shape, Shape::Cell { .. }));
        let cell = cell.and_then(|edge| Some((edge, self.context.content(edge, Field::NEXT)?)));
        cell.into_iter()
            .chain(self.context.segments_at(node))
            .filter(|&(edge, _)| !matching.used[edge.0 as usize])
    }

    /// Unused edges from `from` to `to`. If there are none, the last class that the search reached.
    fn path(&self, matching: &Matching, from: Node, to: Node) -> Result<Vec<EdgeId>, Node> {
        let (start, goal) = (self.context.root(from), self.context.root(to));
        let mut arrival: FxHashMap<Node, EdgeId> = FxHashMap::default();
        let mut queue = vec![start];
        let mut done = 0;
        while start != goal && !arrival.contains_key(&goal) {
            let Some(&at) = queue.get(done) else { return Err(queue[done - 1]) };
            done += 1;
            for (edge, next) in self.exits(matching, at) {
                let next = self.context.root(next);
                if next != start && !arrival.contains_key(&next) {
                    arrival.insert(next, edge);
                    queue.push(next);
                }
            }
        }
        let back = |edge: &EdgeId| arrival.get(&self.context.root(self.context.edge(*edge).from)).copied();
        Ok(std::iter::successors(arrival.get(&goal).copied(), back).collect())
    }

    fn match_segment(&self, matching: &mut Matching, from: Node, to: Node) -> Step {
        let (path, end) = match self.path(matching, from, to) {
            Ok(path) => (path, to),
            Err(stop) if self.proves(Literal::Eq(stop, to))? => {
                (self.path(matching, from, stop).unwrap_or_default(), stop)
            }
            Err(stop) => return Err(Obstacle::NoSegment(stop, Some(to))),
        };
        self.prover.spend(path.len())?;
        path.iter().for_each(|edge| matching.used[edge.0 as usize] = true);
        // The pieces form one acyclic segment only if its end is none of their cells.
        let is_last = |edge| self.context.open_end(edge).is_some_and(|node| self.context.same(node, end));
        if path.iter().all(|&edge| is_last(edge)) || self.lies_elsewhere(end, &path) {
            return Ok(());
        }
        for &edge in path.iter().filter(|&&edge| !is_last(edge) && !self.context.is_outside(edge, end)) {
            match self.context.edge(edge).shape {
                Shape::Cell { .. } => self.require(Literal::Ne(self.context.edge(edge).from, end))?,
                Shape::Segment { .. } => return Err(Obstacle::Split(Split::Inside(edge, end))),
            }
        }
        Ok(())
    }

    /// Whether `node` is surely an integer or a cell of an edge outside `path`. That is so when
    /// other segments lead from it to such a place, for the first of them that is not empty owns it.
    fn lies_elsewhere(&self, node: Node, path: &[EdgeId]) -> bool {
        if self.context.is_integer(node) {
            return true;
        }
        let on_path: FxHashSet<u32> = path.iter().map(|edge| edge.0).collect();
        let mut seen = FxHashSet::default();
        let mut open = vec![node];
        while let Some(at) = open.pop() {
            if self.context.is_integer(at)
                || self.context.owner(at).is_some_and(|edge| !on_path.contains(&edge.0))
            {
                return true;
            }
            let onward = self.context.segments_at(at).filter(|(edge, _)| !on_path.contains(&edge.0));
            open.extend(onward.map(|(_, to)| self.context.root(to)).filter(|&to| seen.insert(to)));
        }
        false
    }

    fn require_all_used(&self, matching: &Matching) -> Step {
        if self.context.has_junk() {
            return Err(Obstacle::Mismatch);
        }
        self.unused(matching).try_for_each(|edge| match self.context.edge(edge).shape {
            Shape::Cell { .. } => Err(Obstacle::Mismatch),
            Shape::Segment { to } => self.require(Literal::Eq(self.context.edge(edge).from, to)),
        })
    }

    fn unused<'m>(&self, matching: &'m Matching) -> impl Iterator<Item = EdgeId> + 'm {
        self.context.edge_ids().filter(|edge| !matching.used[edge.0 as usize])
    }

    /// An existential that nothing determines, the nodes to try for it, and what to report if none fits.
    fn choice(&self, matching: &Matching) -> Option<(Term, Vec<Node>, Obstacle)> {
        let context = self.context;
        let is_cell = |edge: &EdgeId| matches!(context.edge(*edge).shape, Shape::Cell { .. });
        let starts = |edges: &mut dyn Iterator<Item = EdgeId>| {
            edges.map(|edge| context.edge(edge).from).collect::<Vec<_>>()
        };
        let is_content =
            |term| matching.cells.iter().any(|cell| cell.fields().iter().any(|&(_, t)| t == term));
        if let Some(cell) = matching.cells.iter().min_by_key(|cell| is_content(cell.address)) {
            let next = cell.get(Field::NEXT).and_then(|term| self.node(matching, term));
            let open = || self.unused(matching).filter_map(|edge| Some((edge, context.open_end(edge)?)));
            let ending = open().find(|&(_, end)| next.is_some_and(|next| context.same(next, end)));
            let last_resort = match (ending, open().next()) {
                (Some((edge, end)), _) => self.expose(edge, end, Split::Last(edge)),
                (None, Some((edge, end))) => self.expose(edge, end, Split::First(edge)),
                (None, None) => Obstacle::NoCell((*cell).clone(), matching.witnesses.clone()),
            };
            return Some((cell.address, starts(&mut self.unused(matching).filter(is_cell)), last_resort));
        }
        if let Some((segment, from)) =
            matching.segments.iter().find_map(|s| Some((s, self.node(matching, s.from)?)))
        {
            let mut reached = vec![context.root(from)];
            let mut done = 0;
            while let Some(&at) = reached.get(done) {
                done += 1;
                for (_, next) in self.exits(matching, at) {
                    if !reached.contains(&context.root(next)) {
                        reached.push(context.root(next));
                    }
                }
            }
            reached.reverse();
            let last_resort = Obstacle::NoSegment(reached[0], None);
            return Some((segment.to, reached, last_resort));
        }
        if let Some(segment) = matching.segments.first() {
            let mut candidates = starts(&mut self.unused(matching));
            match self.node(matching, segment.to) {
                Some(to) => candidates.push(to),
                None => candidates.extend(self.roots_for(Sort::Word)),
            }
            return Some((segment.from, candidates, Obstacle::Mismatch));
        }
        // A word that need only differ from others always exists.
        let constrained =
            matching.pure.iter().filter(|atom| !matches!(atom, Atom::Ne(a, _) if a.sort() != Sort::Bool));
        let term =
            constrained.flat_map(|atom| atom.terms()).find(|&term| self.node(matching, term).is_none())?;
        Some((term, self.roots_for(term.sort()), Obstacle::Mismatch))
    }

    fn roots_for(&self, sort: Sort) -> Vec<Node> {
        let roots = self.context.nodes().filter(|&node| self.context.root(node) == node);
        match sort {
            Sort::Bool => self.context.truth_values().into(),
            Sort::Int => roots.filter(|&node| self.context.is_integer(node)).collect(),
            Sort::Word => roots.filter(|&node| self.context.sort(node) != Sort::Bool).collect(),
        }
    }
}

//! Bi-abduction: finds `A` and `F` with `H ∗ A ⊢ G ∗ F`.
//!
//! It is a search for repairs. Frame inference either succeeds, or names a case of `H ∗ A` and
//! what stands in the way there; each way to remove that case or its obstacle extends `A`.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::entail::{Mode, Question, Refutation, exceeds_lists};
use crate::solver::{Context, EdgeId, Literal, Node, Split};
use crate::subtract::Obstacle;
use crate::{Atom, Cell, Conjuncts, Field, Formula, GaveUp, Heap, Parts, Prover, Segment, Sort, Term, Var};

/// A solution of `H ∗ antiframe ⊢ G ∗ frame`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Solution {
    /// What `H` lacks. `H ∗ antiframe` is satisfiable.
    pub antiframe: Heap,
    /// What `G` does not need.
    pub frame: Formula,
}

/// Whether an anti-frame may say that two variables are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aliasing {
    /// It may.
    Assumed,
    /// It may not, and the search is brief. That gives footprints.
    Never,
}

/// While it grows, the anti-frame's own existentials are free variables from this index on.
const FIRST_OWN: u32 = (1 << 29) - (1 << 20);

/// A question with sums has ever more cases to rule out, so fewer candidates are tried.
const MOST_WITH_SUMS: usize = 400;

impl Aliasing {
    /// How many candidates are tried in all, and how many of them once there is a solution.
    fn effort(self) -> (usize, usize) {
        match self {
            Aliasing::Assumed => (20_000, 48),
            Aliasing::Never => (32, 8),
        }
    }
}

impl Prover {
    /// The solutions of `left ∗ A ⊢ right ∗ F`, best first. Empty if there is none.
    ///
    /// One anti-frame is better than another if the other entails it, leftovers allowed; of such a
    /// pair only the better is listed. The rest are ordered by how much aliasing they assume, then
    /// by size. An anti-frame never mentions an existential of `left`.
    pub fn bi_abduce(&self, left: &Formula, right: &Formula) -> Result<Vec<Solution>, GaveUp> {
        let mut solutions = Vec::new();
        for antiframe in self.antiframes(left, right, &[], Aliasing::Assumed)? {
            let whole = left.star(&antiframe.clone().into());
            let mut frames = Vec::new();
            for heap in whole.iter() {
                frames.extend(self.frames(heap, right, &[])?.into_iter().flatten().map(|case| case.frame));
            }
            let frame = self.plainest_frame(&whole, right, frames.into_iter().collect())?;
            solutions.extend(frame.map(|frame| Solution { antiframe, frame }));
        }
        Ok(solutions)
    }

    /// Drops from `frame` the facts that the question supplies anyway, and confirms the result.
    fn plainest_frame(
        &self,
        whole: &Formula,
        right: &Formula,
        frame: Formula,
    ) -> Result<Option<Formula>, GaveUp> {
        let spatial = frame.revise(|parts| {
            parts.retain_facts(|atom| atom.terms().iter().any(|term| term.existential().is_some()));
            parts.linear.retain(|constraint| constraint.vars().any(Var::is_existential));
        });
        let frame = self.simplify(&spatial)?;
        let goal = right.star(&frame);
        for heap in whole.iter() {
            if !self.proves(heap, &goal)? {
                return Ok(None);
            }
        }
        Ok(Some(frame))
    }

    /// The anti-frames of [`Prover::bi_abduce`], with `flexible` as in [`Prover::frames`].
    pub fn antiframes(
        &self,
        left: &[Heap],
        right: &[Heap],
        flexible: &[Var],
        aliasing: Aliasing,
    ) -> Result<Vec<Heap>, GaveUp> {
        let mut open = vec![Heap::emp()];
        let mut seen = FxHashSet::default();
        let mut found: Vec<Heap> = Vec::new();
        let ((most, mut patience), mut certain) = (aliasing.effort(), true);
        let has_sums =
            |heap: &Heap| !heap.linear().is_empty() || heap.calls().iter().any(|it| it.predicate.has_sums());
        let most = if left.iter().chain(right).any(has_sums) { most.min(MOST_WITH_SUMS) } else { most };
        let largest = right.iter().map(|goal| 2 * goal.size()).max().unwrap_or(0) + left.len();
        while let Some(candidate) = open.pop() {
            if !found.is_empty() {
                patience -= 1;
            }
            if patience == 0 || seen.len() > most {
                certain = false;
                break;
            }
            match self.examine(left, &candidate, right, flexible)? {
                Verdict::Contradiction => {}
                Verdict::Solves => found.extend(self.weakest(left, candidate, right, flexible)?.hide(is_own)),
                failure => {
                    certain &= matches!(&failure, Verdict::Fails(refutation) if refutation.model.is_some());
                    let extended = match failure {
                        Verdict::Fails(refutation) => repairs(&refutation, &candidate, flexible),
                        Verdict::Lacks(repairs) => repairs,
                        _ => Vec::new(),
                    };
                    let extended = extended.into_iter().rev();
                    let aliases = |atom: &Atom| matches!(atom, Atom::Eq(Term::Var(_), Term::Var(_)));
                    let extended = extended
                        .filter(|repair| aliasing == Aliasing::Assumed || !repair.pure.iter().any(aliases));
                    let extended =
                        extended.filter_map(|repair| candidate.revise(|parts| parts.append(repair)));
                    open.extend(extended.filter(|next| next.size() <= largest && seen.insert(next.clone())));
                }
            }
        }
        if found.is_empty() && !certain {
            return Err(GaveUp::Undecided);
        }
        self.best_first(found)
    }

    fn examine(
        &self,
        left: &[Heap],
        candidate: &Heap,
        goals: &[Heap],
        flexible: &[Var],
    ) -> Result<Verdict, GaveUp> {
        let mut verdict = Verdict::Contradiction;
        for hypothesis in left.iter().filter_map(|heap| heap.star(candidate)) {
            let question = Question { hypothesis: &hypothesis, goals, flexible, mode: Mode::Repair };
            let frames = match exceeds_lists(&hypothesis, goals) {
                true => (self.frames_by_folding(&hypothesis, goals, flexible, Some(next_own(candidate)))?)
                    .map_err(Verdict::Lacks),
                false => self.frames_or_refutation(&question)?.map_err(|it| Verdict::Fails(Box::new(it))),
            };
            match frames {
                Ok(cases) if cases.is_empty() => {}
                Ok(_) => verdict = Verdict::Solves,
                Err(failure) => return Ok(failure),
            }
        }
        Ok(verdict)
    }

    /// Drops the facts and segments that later repairs made needless.
    fn weakest(
        &self,
        left: &[Heap],
        mut solution: Heap,
        goals: &[Heap],
        flexible: &[Var],
    ) -> Result<Heap, GaveUp> {
        let solves = |weaker: &Heap| {
            Ok::<_, GaveUp>(matches!(self.examine(left, weaker, goals, flexible)?, Verdict::Solves))
        };
        let (pure, segments) = (solution.pure.clone(), solution.segments.clone());
        // The search has seen that `emp` is no solution, unless it is this one.
        for index in
            (0..pure.len() + segments.len()).filter(|_| pure.len() + solution.size() > 1).collect::<Vec<_>>()
        {
            let weaker = solution.revise(|parts| match pure.get(index) {
                Some(&atom) => parts.pure.retain(|&other| other != atom),
                None => parts.segments.retain(|&other| other != segments[index - pure.len()]),
            });
            if let Some(weaker) = weaker.filter(|weaker| *weaker != solution)
                && solves(&weaker)?
            {
                solution = weaker;
            }
        }
        Ok(solution)
    }

    fn best_first(&self, mut found: Vec<Heap>) -> Result<Vec<Heap>, GaveUp> {
        let aliasing = |heap: &Heap| {
            heap.pure.iter().filter(|atom| matches!(atom, Atom::Eq(a, _) if a.sort() != Sort::Bool)).count()
        };
        found.sort_by_key(|heap| (aliasing(heap), heap.size(), heap.pure.len()));
        let extends =
            |a: &Heap, b: &Heap| Ok::<_, GaveUp>(self.frames(a, std::slice::from_ref(b), &[])?.is_some());
        let mut best: Vec<Heap> = Vec::new();
        'candidates: for heap in found {
            let mut place = None;
            for index in (0..best.len()).rev() {
                if extends(&heap, &best[index])? {
                    continue 'candidates;
                }
            }
            for index in (0..best.len()).rev() {
                if extends(&best[index], &heap)? {
                    best.remove(index);
                    place = Some(index);
                }
            }
            best.insert(place.unwrap_or(best.len()), heap);
        }
        Ok(best)
    }
}

enum Verdict {
    Contradiction,
    Solves,
    Fails(Box<Refutation>),
    /// A question with calls has no proof, and these repairs may give one.
    Lacks(Vec<Conjuncts>),
}

fn is_own(var: Var) -> bool {
    var.index() >= FIRST_OWN
}

fn next_own(candidate: &Heap) -> u32 {
    candidate.free_vars().filter(|&var| is_own(var)).map(|var| var.index() + 1).max().unwrap_or(FIRST_OWN)
}

/// Conjuncts that would each remove the refuted case or one of its obstacles, most promising first.
fn repairs(refutation: &Refutation, candidate: &Heap, flexible: &[Var]) -> Vec<Conjuncts> {
    let context = &refutation.case.context;
    let mut repairs = Repairs {
        context,
        candidate,
        flexible,
        next_own: next_own(candidate),
        spatial: Vec::new(),
        pure: Vec::new(),
    };
    for obstacle in &refutation.obstacles {
        match *obstacle {
            Obstacle::NoCell(ref cell, ref witnesses) => repairs.supply_cell(cell, witnesses),
            Obstacle::NoSegment(from, to) => repairs.supply_segment(from, to),
            Obstacle::Split(split) => repairs.settle(split),
            Obstacle::Mismatch | Obstacle::GaveUp(_) => {}
        }
    }
    for &literal in refutation.case.assumed.iter().rev() {
        context.negations(literal).into_iter().for_each(|negation| repairs.assume(negation));
    }
    refutation.case.splits.iter().rev().for_each(|&split| repairs.settle(split));
    let pure = repairs.pure.into_iter().map(|atom| Parts { pure: vec![atom], ..Parts::default() });
    repairs.spatial.into_iter().chain(pure).map(Conjuncts::from).collect()
}

struct Repairs<'a> {
    context: &'a Context,
    candidate: &'a Heap,
    flexible: &'a [Var],
    next_own: u32,
    spatial: Vec<Parts>,
    pure: Vec<Atom>,
}

impl Repairs<'_> {
    /// A name for `node` that an anti-frame may use.
    fn name(&self, node: Node) -> Option<Term> {
        let own = Some(self.context.own_term(node)).filter(|term| term.existential().is_none());
        own.or(Some(self.context.term(node)).filter(|term| term.existential().is_none()))
    }

    fn name_or_own(&mut self, node: Option<Node>, sort: Sort) -> Option<Term> {
        match node {
            Some(node) => self.name(node),
            None => Some(self.own(sort)),
        }
    }

    fn own(&mut self, sort: Sort) -> Term {
        self.next_own += 1;
        Var::free(self.next_own - 1, sort).into()
    }

    fn assume(&mut self, literal: Literal) {
        let (Literal::Eq(a, b) | Literal::Ne(a, b) | Literal::Le(a, b, _)) = literal else { return };
        if let (Some(atom), Some(a), Some(b)) = (self.context.atom(literal), self.name(a), self.name(b)) {
            let mut sides = [a, b].into_iter();
            self.pure.push(atom.map(|term| sides.next().unwrap_or(term)));
        }
    }

    /// Lets `node` be the start of an edge that is there already.
    fn alias(&mut self, node: Node) {
        for edge in self.context.edge_ids() {
            self.assume(Literal::Eq(node, self.context.edge(edge).from));
        }
    }

    fn supply_cell(&mut self, wanted: &Cell, witnesses: &FxHashMap<Var, Node>) {
        let node = |term: Term| match term {
            Term::Var(var) if var.is_existential() || self.flexible.contains(&var) => {
                witnesses.get(&var).copied()
            }
            _ => Some(self.context.node(term)),
        };
        let known: Vec<(Term, Option<Node>)> = wanted.terms().map(|term| (term, node(term))).collect();
        if let Some(address) = known[0].1 {
            self.alias(address);
        }
        let mut names: FxHashMap<Term, Term> = FxHashMap::default();
        for (term, node) in known {
            let Some(name) = self.name_or_own(node, term.sort()) else { return };
            names.entry(term).or_insert(name);
        }
        let mut cell = wanted.clone();
        cell.rewrite(|term| names[&term]);
        // A later goal may need more of this cell than this one does.
        if cell.get(Field::NEXT).is_none() && self.context.has_field(Field::NEXT) {
            cell.set(Field::NEXT, self.own(Sort::Word));
        }
        self.spatial.push(Parts { cells: vec![cell], ..Parts::default() });
    }

    fn supply_segment(&mut self, start: Node, end: Option<Node>) {
        let to = self.name_or_own(end, Sort::Word);
        // One segment with an end of its own is enough; a second could always be empty.
        let is_added_end = |term: Term| {
            end.is_none()
                && term.var().is_some_and(is_own)
                && self.candidate.segments.iter().any(|s| s.to == term)
        };
        let is_repeat = |from: Term| {
            is_added_end(from) || self.candidate.segments.iter().any(|s| s.from == from && is_added_end(s.to))
        };
        if let (Some(from), Some(to)) = (self.name(start).filter(|&from| !is_repeat(from)), to) {
            self.spatial.push(Parts { segments: vec![Segment { from, to }], ..Parts::default() });
        }
        // The end may also be met earlier, at any place that the hypothesis names.
        if let Some(end) = end {
            self.assume(Literal::Eq(start, end));
            for edge in self.context.edge_ids() {
                self.assume(Literal::Eq(self.context.edge(edge).from, end));
            }
        }
        self.alias(start);
    }

    fn settle(&mut self, split: Split) {
        match split {
            Split::On(literal) => {
                self.assume(literal);
                match literal {
                    // Allocation is the other way to know that two words differ.
                    Literal::Ne(a, b) if self.context.sort(a) != Sort::Bool => {
                        self.assume(Literal::Eq(a, b));
                        for (node, other) in [(a, b), (b, a)] {
                            if self.name(other).is_none() {
                                self.place(node);
                            }
                        }
                    }
                    _ => {}
                }
            }
            Split::Inside(edge, node) => {
                self.place(node);
                self.empty(edge);
                if let Some(end) = self.context.open_end(edge) {
                    self.assume(Literal::Eq(end, node));
                }
            }
            Split::First(edge) | Split::Last(edge) => self.empty(edge),
        }
    }

    fn empty(&mut self, edge: EdgeId) {
        if let Some(end) = self.context.open_end(edge) {
            self.assume(Literal::Eq(self.context.edge(edge).from, end));
        }
    }

    /// Puts `node` where it can be no other cell: at `nil`, or at a cell of its own.
    fn place(&mut self, node: Node) {
        if let Some(name) = self.name(node).filter(|name| name.sort() == Sort::Word) {
            let cell = Cell::new(name).with(Field::NEXT, self.own(Sort::Word));
            self.spatial.push(Parts { cells: vec![cell], ..Parts::default() });
            self.pure.push(Atom::Eq(name, Term::NIL));
            self.alias(node);
        }
    }
}

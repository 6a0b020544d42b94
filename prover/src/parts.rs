//! The conjuncts of the list fragment.

use std::slice::Iter;

use crate::{Atom, Call, Cell, Constraint, Field, Segment, Term, Var};

/// The conjuncts of a symbolic heap that has no predicate but list segments.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Parts {
    /// The points-to facts.
    pub cells: Vec<Cell>,
    /// The list segments.
    pub segments: Vec<Segment>,
    /// The pure facts.
    pub pure: Vec<Atom>,
    /// Whether `true` is a spatial conjunct, so that there may be further cells.
    pub junk: bool,
}

impl Parts {
    /// Every occurrence of a term in a cell or segment.
    #[inline]
    pub fn spatial_terms(&self) -> impl Iterator<Item = Term> + '_ {
        Terms::new(self, &[], &[], &[])
    }

    /// Every occurrence of a variable.
    #[inline]
    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        Terms::new(self, &[], &[], &self.pure).filter_map(Term::var)
    }

    /// The number of cells and segments.
    pub fn size(&self) -> usize {
        self.cells.len() + self.segments.len()
    }

    /// Replaces every variable by its image, all at once.
    pub fn substitute(&mut self, mut image: impl FnMut(Var) -> Term) {
        let mut f = |term: Term| term.var().map_or(term, &mut image);
        self.cells.iter_mut().for_each(|cell| cell.rewrite(&mut f));
        self.segments.iter_mut().for_each(|s| *s = Segment { from: f(s.from), to: f(s.to) });
        self.pure.iter_mut().for_each(|atom| *atom = atom.map(&mut f));
    }

    /// Adds the conjuncts of `other`. An existential that occurs in both stays one variable.
    pub fn append(&mut self, other: Parts) {
        self.cells.extend(other.cells);
        self.segments.extend(other.segments);
        self.pure.extend(other.pure);
        self.junk |= other.junk;
    }
}

/// The terms of some conjuncts, in order. Nearly every step of a proof walks them, and a chain of
/// adapters is slower both to run and to compile.
pub(crate) struct Terms<'p> {
    cells: Iter<'p, Cell>,
    fields: Iter<'p, (Field, Term)>,
    segments: Iter<'p, Segment>,
    calls: &'p [Call],
    linear: &'p [Constraint],
    /// The position in the first call, or else in the first constraint.
    argument: usize,
    pure: Iter<'p, Atom>,
    second: Option<Term>,
}

impl<'p> Terms<'p> {
    #[inline]
    pub fn new(parts: &'p Parts, calls: &'p [Call], linear: &'p [Constraint], pure: &'p [Atom]) -> Self {
        let (cells, segments) = (parts.cells.iter(), parts.segments.iter());
        Terms {
            cells,
            fields: [].iter(),
            segments,
            calls,
            linear,
            argument: 0,
            pure: pure.iter(),
            second: None,
        }
    }

    #[inline(never)]
    fn next_argument(&mut self) -> Option<Term> {
        while let Some((call, later)) = self.calls.split_first() {
            if let Some(&term) = call.arguments.get(self.argument) {
                self.argument += 1;
                return Some(term);
            }
            (self.calls, self.argument) = (later, 0);
        }
        loop {
            let (constraint, later) = self.linear.split_first()?;
            if let Some(&(_, term)) = constraint.sum().summands().get(self.argument) {
                self.argument += 1;
                return Some(term);
            }
            (self.linear, self.argument) = (later, 0);
        }
    }
}

impl Iterator for Terms<'_> {
    type Item = Term;

    #[inline]
    fn next(&mut self) -> Option<Term> {
        if let Some(term) = self.second.take().or_else(|| self.fields.next().map(|&(_, value)| value)) {
            return Some(term);
        }
        if let Some(cell) = self.cells.next() {
            self.fields = cell.fields().iter();
            return Some(cell.address);
        }
        let [first, second] = match self.segments.next() {
            Some(segment) => [segment.from, segment.to],
            None if self.calls.is_empty() && self.linear.is_empty() => self.pure.next()?.terms(),
            None => match self.next_argument() {
                None => self.pure.next()?.terms(),
                argument => return argument,
            },
        };
        self.second = Some(second);
        Some(first)
    }

    /// Plain loops are several times faster than `next`.
    #[inline]
    fn fold<B, F: FnMut(B, Term) -> B>(self, start: B, mut step: F) -> B {
        let begun = self.second.into_iter().chain(self.fields.map(|it| it.1)).fold(start, &mut step);
        let cells = self.cells.fold(begun, |all, cell| cell.terms().fold(all, &mut step));
        let segments = self.segments.fold(cells, |all, it| [it.from, it.to].into_iter().fold(all, &mut step));
        let mut done = self.argument;
        let calls = self.calls.iter().fold(segments, |all, call| {
            call.arguments[std::mem::take(&mut done)..].iter().copied().fold(all, &mut step)
        });
        let sums = self.linear.iter().fold(calls, |all, it| {
            it.sum().summands()[std::mem::take(&mut done)..].iter().map(|it| it.1).fold(all, &mut step)
        });
        self.pure.fold(sums, |all, atom| atom.terms().into_iter().fold(all, &mut step))
    }
}

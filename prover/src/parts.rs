//! The conjuncts of a symbolic heap.

use std::slice::Iter;

use crate::{Atom, Cell, Field, Segment, Sort, Term, Var};

/// The conjuncts of a symbolic heap, free to edit. [`Parts::close`] makes a [`Heap`](crate::Heap) of them.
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
        Terms::new(self, &[])
    }

    /// Every occurrence of a variable.
    #[inline]
    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        Terms::new(self, &self.pure).filter_map(Term::var)
    }

    /// Every occurrence of a free variable.
    #[inline]
    pub fn free_vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.vars().filter(|var| !var.is_existential())
    }

    /// Whether `var` occurs.
    pub fn mentions(&self, var: Var) -> bool {
        self.vars().any(|other| other == var)
    }

    /// The least index above that of every existential.
    pub fn existential_bound(&self) -> u32 {
        self.vars().filter(|var| var.is_existential()).map(|var| var.index() + 1).max().unwrap_or(0)
    }

    /// An existential that does not occur yet.
    pub fn fresh(&self, sort: Sort) -> Term {
        Var::existential(self.existential_bound(), sort).into()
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

    /// Drops the pure facts that `keep` rejects, except those that say a segment is not empty.
    pub fn retain_facts(&mut self, keep: impl Fn(Atom) -> bool) {
        let Parts { segments, pure, .. } = self;
        pure.retain(|&atom| {
            keep(atom) || segments.iter().any(|s| Atom::Ne(s.from, s.to).oriented() == atom.oriented())
        });
    }

    /// Quantifies the free variables that `hidden` selects.
    pub fn hide(&mut self, mut hidden: impl FnMut(Var) -> bool) {
        let mut vars: Vec<Var> = self.free_vars().filter(|&var| hidden(var)).collect();
        vars.sort_unstable();
        vars.dedup();
        let base = self.existential_bound();
        self.substitute(|var| match vars.binary_search(&var) {
            Ok(at) => Var::existential(base + at as u32, var.sort()).into(),
            Err(_) => var.into(),
        });
    }
}

/// The terms of some conjuncts, in order. Nearly every step of a proof walks them, and a chain of
/// adapters is slower both to run and to compile.
struct Terms<'p> {
    cells: Iter<'p, Cell>,
    fields: Iter<'p, (Field, Term)>,
    segments: Iter<'p, Segment>,
    pure: Iter<'p, Atom>,
    second: Option<Term>,
}

impl<'p> Terms<'p> {
    #[inline]
    fn new(parts: &'p Parts, pure: &'p [Atom]) -> Self {
        let (cells, segments) = (parts.cells.iter(), parts.segments.iter());
        Terms { cells, fields: [].iter(), segments, pure: pure.iter(), second: None }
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
            None => self.pure.next()?.terms(),
        };
        self.second = Some(second);
        Some(first)
    }
}

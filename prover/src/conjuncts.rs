//! The conjuncts of a symbolic heap.

use std::ops::{Deref, DerefMut};

use crate::parts::Terms;
use crate::{Atom, Call, Cell, Constraint, Parts, Sort, Term, Var};

/// The conjuncts of a symbolic heap, free to edit. [`Conjuncts::close`] makes a [`Heap`](crate::Heap) of them.
///
/// Each method here covers all of them, and hides the one of [`Parts`] that has its name.
#[derive(Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Conjuncts {
    /// The cells, the list segments and the pure facts.
    pub plain: Parts,
    /// The other inductive predicates.
    pub calls: Vec<Call>,
    /// The facts about integers that no [`Atom`] can state.
    pub linear: Vec<Constraint>,
}

/// Most heaps have no call and no sum, and cloning even an empty list of them shows in a profile.
impl Clone for Conjuncts {
    #[inline]
    fn clone(&self) -> Conjuncts {
        let calls = if self.calls.is_empty() { Vec::new() } else { self.calls.clone() };
        let linear = if self.linear.is_empty() { Vec::new() } else { self.linear.clone() };
        Conjuncts { plain: self.plain.clone(), calls, linear }
    }
}

impl Deref for Conjuncts {
    type Target = Parts;

    #[inline]
    fn deref(&self) -> &Parts {
        &self.plain
    }
}

impl DerefMut for Conjuncts {
    #[inline]
    fn deref_mut(&mut self) -> &mut Parts {
        &mut self.plain
    }
}

impl From<Parts> for Conjuncts {
    fn from(plain: Parts) -> Conjuncts {
        Conjuncts { plain, ..Conjuncts::default() }
    }
}

impl From<Cell> for Conjuncts {
    fn from(cell: Cell) -> Conjuncts {
        Parts { cells: vec![cell], ..Parts::default() }.into()
    }
}

impl From<Call> for Conjuncts {
    fn from(call: Call) -> Conjuncts {
        Conjuncts { calls: vec![call], ..Conjuncts::default() }
    }
}

impl From<Vec<Atom>> for Conjuncts {
    fn from(pure: Vec<Atom>) -> Conjuncts {
        Parts { pure, ..Parts::default() }.into()
    }
}

impl Conjuncts {
    /// Every occurrence of a term in a cell, segment or call.
    #[inline]
    pub fn spatial_terms(&self) -> impl Iterator<Item = Term> + '_ {
        Terms::new(&self.plain, &self.calls, &[], &[])
    }

    /// Every occurrence of a variable.
    #[inline]
    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        Terms::new(&self.plain, &self.calls, &self.linear, &self.pure).filter_map(Term::var)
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
        self.vars().filter(|var| var.is_existential()).fold(0, |bound, var| bound.max(var.index() + 1))
    }

    /// An existential that does not occur yet.
    pub fn fresh(&self, sort: Sort) -> Term {
        Var::existential(self.existential_bound(), sort).into()
    }

    /// The number of cells, segments and calls.
    #[inline]
    pub fn size(&self) -> usize {
        self.plain.size() + self.calls.len()
    }

    /// The address of each cell, and each term at which a segment or a call may have one.
    pub fn starts(&self) -> impl Iterator<Item = Term> + '_ {
        let (cells, segments) = (self.cells.iter(), self.segments.iter());
        (cells.map(|cell| cell.address).chain(segments.map(|segment| segment.from)))
            .chain(self.calls.iter().flat_map(Call::entries))
    }

    /// Replaces every variable by its image, all at once.
    pub fn substitute(&mut self, mut image: impl FnMut(Var) -> Term) {
        self.plain.substitute(&mut image);
        self.calls.iter_mut().for_each(|call| call.rewrite(|term| term.var().map_or(term, &mut image)));
        for constraint in &mut self.linear {
            *constraint = constraint.map(|term| term.var().map_or(term, &mut image));
        }
    }

    /// Adds the conjuncts of `other`. An existential that occurs in both stays one variable.
    pub fn append(&mut self, other: Conjuncts) {
        self.plain.append(other.plain);
        self.calls.extend(other.calls);
        self.linear.extend(other.linear);
    }

    /// Drops the atoms that `keep` rejects, except those that say a segment or a call is not empty.
    pub fn retain_facts(&mut self, keep: impl Fn(Atom) -> bool) {
        let Conjuncts { plain: Parts { segments, pure, .. }, calls, .. } = self;
        pure.retain(|&atom| {
            keep(atom)
                || segments.iter().any(|s| Atom::Ne(s.from, s.to).oriented() == atom.oriented())
                || calls.iter().any(|call| {
                    call.emptiness().take(1).any(|empty| empty.negated().oriented() == atom.oriented())
                })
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

    /// Removes the cells, segments and calls with a start that `is_taken` selects, and returns them.
    /// Existentials keep their numbers in both.
    pub fn split_off(&mut self, is_taken: impl Fn(Term) -> bool) -> Conjuncts {
        let cells = self.cells.extract_if(.., |cell| is_taken(cell.address)).collect();
        let segments = self.segments.extract_if(.., |segment| is_taken(segment.from)).collect();
        let calls = self.calls.extract_if(.., |call| call.entries().any(&is_taken)).collect();
        Conjuncts { plain: Parts { cells, segments, ..Parts::default() }, calls, linear: Vec::new() }
    }
}

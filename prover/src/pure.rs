//! Facts that do not speak of the heap.

use crate::{Term, Var};

/// A pure atom.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Atom {
    /// The two terms are equal.
    Eq(Term, Term),
    /// The two terms differ.
    Ne(Term, Term),
    /// `Le(a, b, gap)`: both terms are integers, and `a + gap ≤ b`.
    Le(Term, Term, i64),
}

impl Atom {
    /// `a < b`.
    pub fn less(a: Term, b: Term) -> Atom {
        Atom::Le(a, b, 1)
    }

    /// The opposite atom. For an ordering it is the opposite among integers only.
    pub fn negated(self) -> Atom {
        match self {
            Atom::Eq(a, b) => Atom::Ne(a, b),
            Atom::Ne(a, b) => Atom::Eq(a, b),
            Atom::Le(a, b, gap) => Atom::Le(b, a, 1i64.saturating_sub(gap)),
        }
    }

    /// Its two sides.
    #[inline]
    pub fn terms(self) -> [Term; 2] {
        let (Atom::Eq(a, b) | Atom::Ne(a, b) | Atom::Le(a, b, _)) = self;
        [a, b]
    }

    /// Whether `term` is one of its sides.
    #[inline]
    pub fn mentions(self, term: Term) -> bool {
        self.terms().contains(&term)
    }

    /// The same relation between the images of its sides.
    pub fn map(self, mut f: impl FnMut(Term) -> Term) -> Atom {
        match self {
            Atom::Eq(a, b) => Atom::Eq(f(a), f(b)),
            Atom::Ne(a, b) => Atom::Ne(f(a), f(b)),
            Atom::Le(a, b, gap) => Atom::Le(f(a), f(b), gap),
        }
    }

    /// Writes equal atoms alike: the greater term first, and a constant's gap folded into it.
    #[inline]
    pub fn oriented(self) -> Atom {
        match self {
            Atom::Eq(a, b) => Atom::Eq(a.max(b), a.min(b)),
            Atom::Ne(a, Term::Bool(b)) | Atom::Ne(Term::Bool(b), a) => {
                Atom::Eq(a.max(Term::Bool(!b)), a.min(Term::Bool(!b)))
            }
            Atom::Ne(a, b) => Atom::Ne(a.max(b), a.min(b)),
            Atom::Le(Term::Int(a), b, gap) => {
                a.checked_add(gap).map_or(self, |a| Atom::Le(Term::Int(a), b, 0))
            }
            Atom::Le(a, Term::Int(b), gap) => {
                b.checked_sub(gap).map_or(self, |b| Atom::Le(a, Term::Int(b), 0))
            }
            Atom::Le(..) => self,
        }
    }

    /// For an ordering: its variables, and by how much the second exceeds the first. A constant counts as 0.
    pub(crate) fn difference(self) -> Option<([Option<Var>; 2], i128)> {
        let Atom::Le(a, b, gap) = self else { return None };
        let value = |term| if let Term::Int(n) = term { i128::from(n) } else { 0 };
        Some(([a.var(), b.var()], i128::from(gap) + value(a) - value(b)))
    }

    /// Whether both order the same variables, and this one no less strongly.
    pub(crate) fn outdoes(self, other: Atom) -> bool {
        self.difference().zip(other.difference()).is_some_and(|(a, b)| a.0 == b.0 && a.1 >= b.1)
    }

    /// Its truth value, where that is the same in every store.
    #[inline]
    pub(crate) fn truth(self) -> Option<bool> {
        match self {
            Atom::Eq(a, b) | Atom::Ne(a, b) => (a == b || a.is_constant() && b.is_constant())
                .then_some((a == b) == matches!(self, Atom::Eq(..))),
            Atom::Le(Term::Int(a), Term::Int(b), gap) => {
                Some(i128::from(a) + i128::from(gap) <= i128::from(b))
            }
            Atom::Le(a, b, gap) if a == b && (gap > 0 || a.sort() == crate::Sort::Int) => Some(gap <= 0),
            Atom::Le(..) => None,
        }
    }
}

//! Sums, and comparisons between them.

use smallvec::SmallVec;

use super::{Row, Sign};
use crate::syntax::Relation;
use crate::{Atom, Term, Var};

/// Multiples of terms, added up. Nothing is computed, so that no step can overflow.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sum(pub(super) SmallVec<[(i64, Term); 4]>);

/// A comparison of two sums. It holds only if all its terms are integers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Constraint {
    /// How `sum` compares with zero.
    pub(super) sign: Sign,
    pub(super) sum: Sum,
}

impl From<Term> for Sum {
    fn from(term: Term) -> Sum {
        Sum::default().plus(1, term)
    }
}

impl From<Var> for Sum {
    fn from(var: Var) -> Sum {
        Term::Var(var).into()
    }
}

impl From<i64> for Sum {
    fn from(n: i64) -> Sum {
        Term::Int(n).into()
    }
}

impl Sum {
    /// This sum and `factor · term`.
    pub fn plus(mut self, factor: i64, term: impl Into<Term>) -> Sum {
        let term = term.into();
        // Every factor must have a negative.
        match factor {
            i64::MIN => self.0.extend([(i64::MIN / 2, term); 2]),
            _ => self.0.push((factor, term)),
        }
        self
    }

    pub(crate) fn minus(mut self, other: Sum) -> Sum {
        self.0.extend(other.0.into_iter().map(|(factor, term)| (-factor, term)));
        self
    }

    /// Its terms, each with its factor.
    pub fn summands(&self) -> &[(i64, Term)] {
        &self.0
    }
}

impl Constraint {
    /// `left relation right`.
    pub fn new(left: impl Into<Sum>, relation: Relation, right: impl Into<Sum>) -> Constraint {
        let (left, right): (Sum, Sum) = (left.into(), right.into());
        let (sign, sum) = match relation {
            Relation::Equal => (Sign::Zero, left.minus(right)),
            Relation::NotEqual => (Sign::NonZero, left.minus(right)),
            Relation::GreaterEqual => (Sign::NonNegative, left.minus(right)),
            Relation::Greater => (Sign::NonNegative, left.minus(right).plus(-1, Term::Int(1))),
            Relation::LessEqual => return Constraint::new(right, Relation::GreaterEqual, left),
            Relation::Less => return Constraint::new(right, Relation::Greater, left),
        };
        Constraint { sign, sum }
    }

    /// What says that `quotient` and `remainder` are those of `dividend` by `divisor`, rounded down.
    /// No values meet them if `divisor` is zero.
    pub fn division(dividend: Sum, divisor: i64, quotient: Term, remainder: Term) -> [Constraint; 3] {
        let (weak, strict) = match divisor < 0 {
            true => (Relation::LessEqual, Relation::Greater),
            false => (Relation::GreaterEqual, Relation::Less),
        };
        [
            Constraint::new(dividend, Relation::Equal, Sum::from(remainder).plus(divisor, quotient)),
            Constraint::new(remainder, weak, 0),
            Constraint::new(remainder, strict, divisor),
        ]
    }

    /// The sum that it compares with zero.
    pub fn sum(&self) -> &Sum {
        &self.sum
    }

    /// How: by `=`, `≠` or `≥`.
    pub fn relation(&self) -> Relation {
        match self.sign {
            Sign::Zero => Relation::Equal,
            Sign::NonZero => Relation::NotEqual,
            Sign::NonNegative => Relation::GreaterEqual,
        }
    }

    /// Every occurrence of a variable.
    pub fn vars(&self) -> impl Iterator<Item = Var> + Clone + '_ {
        self.sum.0.iter().filter_map(|(_, term)| term.var())
    }

    /// The opposite, among integers.
    pub fn negated(&self) -> Constraint {
        Constraint::new(self.sum.clone(), self.relation().negated(), Sum::default()).tidied()
    }

    /// The same comparison between the images of its terms.
    pub fn map(&self, mut image: impl FnMut(Term) -> Term) -> Constraint {
        let sum = Sum(self.sum.0.iter().map(|&(factor, term)| (factor, image(term))).collect());
        Constraint { sign: self.sign, sum }
    }

    /// The one spelling of all that are plainly equivalent among integers, if its numbers allow.
    pub(crate) fn tidied(self) -> Constraint {
        let tidy = Row::of(&self).and_then(|mut row| row.reduce().is_none().then(|| row.constraint())?);
        tidy.unwrap_or(self)
    }
}

/// For an atom about integers.
impl From<Atom> for Constraint {
    fn from(atom: Atom) -> Constraint {
        match atom {
            Atom::Eq(a, b) => Constraint::new(a, Relation::Equal, b),
            Atom::Ne(a, b) => Constraint::new(a, Relation::NotEqual, b),
            Atom::Le(a, b, gap) => {
                Constraint::new(Sum::from(a).plus(1, Term::Int(gap)), Relation::LessEqual, b)
            }
        }
    }
}

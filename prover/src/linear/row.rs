//! A constraint with its numbers worked out. Each operation gives `None` where one would not fit.

use std::cmp::Ordering;

use itertools::{EitherOrBoth, Itertools};
use num_integer::Integer;
use smallvec::SmallVec;

use super::{Constraint, Sum};
use crate::{Atom, Term, Var};

/// Every literal of a formula is smaller than this.
pub(crate) const LITERALS: i128 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Sign {
    Zero,
    NonNegative,
    NonZero,
}

/// Says that `Σ factor · var + constant` has the `sign`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Row {
    /// By variable. No factor is zero.
    pub terms: SmallVec<[(Var, i128); 4]>,
    pub constant: i128,
    pub sign: Sign,
}

/// `a · x + b · y`, if it leaves room to negate it and to add a little.
#[inline]
pub(super) fn blend(a: i128, x: i128, b: i128, y: i128) -> Option<i128> {
    // Checked products of this width are slow.
    let product = |p: i128, q: i128| match (i64::try_from(p), i64::try_from(q)) {
        (Ok(p), Ok(q)) => Some(i128::from(p) * i128::from(q)),
        _ => p.checked_mul(q),
    };
    product(a, x)?.checked_add(product(b, y)?).filter(|sum| sum.unsigned_abs() < 1 << 126)
}

impl Row {
    pub fn new(sign: Sign) -> Row {
        Row { terms: SmallVec::new(), constant: 0, sign }
    }

    pub fn of(constraint: &Constraint) -> Option<Row> {
        Row::of_sum(&constraint.sum, constraint.sign)
    }

    pub fn of_sum(sum: &Sum, sign: Sign) -> Option<Row> {
        let mut row = Row::new(sign);
        sum.0.iter().try_for_each(|&(factor, term)| row.add(factor.into(), term))?;
        Some(row)
    }

    pub fn of_atom(atom: Atom) -> Option<Row> {
        let (sign, constant) = match atom {
            Atom::Eq(..) => (Sign::Zero, 0),
            Atom::Ne(..) => (Sign::NonZero, 0),
            Atom::Le(.., gap) => (Sign::NonNegative, -i128::from(gap)),
        };
        let (mut row, [a, b]) = (Row { constant, ..Row::new(sign) }, atom.terms());
        row.add(-1, a).and(row.add(1, b)).map(|()| row)
    }

    pub fn add(&mut self, factor: i128, term: Term) -> Option<()> {
        match term {
            Term::Bool(_) => return None,
            Term::Int(n) => self.constant = blend(1, self.constant, factor, n.into())?,
            Term::Var(var) => {
                match self.terms.binary_search_by_key(&var, |&(other, _)| other) {
                    Ok(at) => self.terms[at].1 = blend(1, self.terms[at].1, 1, factor)?,
                    Err(at) => self.terms.insert(at, (var, factor)),
                }
                self.terms.retain(|&mut (_, factor)| factor != 0);
            }
        }
        Some(())
    }

    #[inline]
    pub fn factor(&self, var: Var) -> i128 {
        self.terms.iter().find(|&&(other, _)| other == var).map_or(0, |&(_, factor)| factor)
    }

    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.terms.iter().map(|&(var, _)| var)
    }

    /// `own · self + foreign · other`, with the sign of `self`.
    pub fn blended(&self, own: i128, other: &Row, foreign: i128) -> Option<Row> {
        let mut row =
            Row { constant: blend(own, self.constant, foreign, other.constant)?, ..Row::new(self.sign) };
        for pair in self.terms.iter().merge_join_by(&other.terms, |a, b| a.0.cmp(&b.0)) {
            let (var, x, y) = match pair {
                EitherOrBoth::Both(&(var, x), &(_, y)) => (var, x, y),
                EitherOrBoth::Left(&(var, x)) => (var, x, 0),
                EitherOrBoth::Right(&(var, y)) => (var, 0, y),
            };
            match blend(own, x, foreign, y)? {
                0 => {}
                factor => row.terms.push((var, factor)),
            }
        }
        Some(row)
    }

    pub fn flip(&mut self) {
        self.terms.iter_mut().for_each(|(_, factor)| *factor = -*factor);
        self.constant = -self.constant;
    }

    /// The rows that say its sum is positive, and that it is negative.
    pub fn sides(&self) -> [Row; 2] {
        [false, true].map(|is_flipped| {
            let mut side = Row { sign: Sign::NonNegative, ..self.clone() };
            if is_flipped {
                side.flip();
            }
            side.constant -= 1;
            side
        })
    }

    pub fn value(&self, of: impl Fn(Var) -> i128) -> Option<i128> {
        self.terms.iter().try_fold(self.constant, |sum, &(var, factor)| blend(1, sum, factor, of(var)))
    }

    /// This row, with the variables that have a `value` worked in.
    pub fn given(mut self, value: impl Fn(Var) -> Option<i128>) -> Option<Row> {
        self.constant = self.value(|var| value(var).unwrap_or(0))?;
        self.terms.retain(|&mut (var, _)| value(var).is_none());
        Some(self)
    }

    pub fn admits(&self, value: i128) -> bool {
        match self.sign {
            Sign::Zero => value == 0,
            Sign::NonZero => value != 0,
            Sign::NonNegative => value >= 0,
        }
    }

    /// Divides by what its factors have in common. Gives its truth value if that is always the same.
    pub fn reduce(&mut self) -> Option<bool> {
        let Some(&(_, first)) = self.terms.first() else { return Some(self.admits(self.constant)) };
        if self.terms.iter().all(|&(_, factor)| factor.abs() != 1) {
            let common = self.terms.iter().fold(0, |common, (_, factor)| factor.gcd(&common));
            if self.sign != Sign::NonNegative && self.constant % common != 0 {
                return Some(self.sign == Sign::NonZero);
            }
            self.terms.iter_mut().for_each(|(_, factor)| *factor /= common);
            self.constant = self.constant.div_euclid(common);
        }
        if first < 0 && self.sign != Sign::NonNegative {
            self.flip();
        }
        None
    }

    pub(super) fn is_upper_bound(&self) -> bool {
        self.terms.first().is_some_and(|&(_, factor)| factor < 0)
    }

    /// Reduced rows compare equal if they bound the same sum, from either side.
    pub(super) fn compare_direction(&self, other: &Row) -> Ordering {
        let upright = |row: &Row| {
            let is_flipped = row.is_upper_bound();
            move |&(var, factor): &(Var, i128)| (var, if is_flipped { -factor } else { factor })
        };
        self.terms.iter().map(upright(self)).cmp(other.terms.iter().map(upright(other)))
    }

    /// This reduced row as an atom, if it is that simple.
    pub fn atom(&self) -> Option<Atom> {
        let constant = literal(self.constant)?;
        let (a, b, gap) = match self.terms[..] {
            [(var, 1)] => (Term::Int(-constant), var.into(), 0),
            [(var, -1)] => (var.into(), Term::Int(constant), 0),
            [(a, -1), (b, 1)] | [(b, 1), (a, -1)] => (a.into(), b.into(), -constant),
            _ => return None,
        };
        match self.sign {
            Sign::NonNegative => Some(Atom::Le(a, b, gap)),
            Sign::Zero => (gap == 0).then_some(Atom::Eq(a.max(b), a.min(b))),
            Sign::NonZero => (gap == 0).then_some(Atom::Ne(a.max(b), a.min(b))),
        }
    }

    /// As a constraint that can be written down.
    pub fn constraint(&self) -> Option<Constraint> {
        let terms = self.terms.iter().map(|&(var, factor)| Some((literal(factor)?, Term::Var(var))));
        let mut sum = Sum(terms.collect::<Option<_>>()?);
        let (unit, mut rest) = (LITERALS / 2, self.constant);
        if literal(rest).is_none() {
            sum = sum.plus(literal(rest / unit)?, Term::Int(literal(unit)?));
            rest %= unit;
        }
        if rest != 0 {
            sum = sum.plus(1, Term::Int(literal(rest)?));
        }
        Some(Constraint { sign: self.sign, sum })
    }
}

pub(super) fn literal(n: i128) -> Option<i64> {
    n.try_into().ok().filter(|_| n.abs() < LITERALS)
}

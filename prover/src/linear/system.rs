//! Questions about a conjunction of constraints.

use super::elimination::{Shadow, cast, cheapest, pivot, substitute, tighten};
use super::omega::{Values, solve};
use super::row::literal;
use super::{Constraint, Row, Sign, Sum};
use crate::{Atom, Conjuncts, GaveUp, Heap, Sort, Term, Var};

/// A conjunction of constraints. All its variables are integers, and none is bound.
#[derive(Clone, Debug, Default)]
pub struct System {
    pub(super) rows: Vec<Row>,
    /// Whether a constraint was left out, because its numbers were too large.
    is_partial: bool,
}

/// Variables that no formula has.
const SPARE: [Var; 2] =
    [Var::existential((1 << 29) - 1, Sort::Int), Var::existential((1 << 29) - 2, Sort::Int)];
/// Past this many rows, a sum counts as unbounded.
const MOST_ROWS: usize = 512;
/// How often a bound is moved past a value that the sum cannot have.
const MOST_NUDGES: usize = 3;

impl<C: Into<Constraint>> Extend<C> for System {
    fn extend<I: IntoIterator<Item = C>>(&mut self, constraints: I) {
        constraints.into_iter().for_each(|constraint| self.push(Row::of(&constraint.into())));
    }
}

impl Atom {
    /// Whether both its sides are integers by their sorts.
    #[inline]
    pub fn is_numeric(self) -> bool {
        self.terms().iter().all(|term| term.sort() == Sort::Int)
    }
}

impl Conjuncts {
    /// What its facts say of its integers, and what its calls plainly imply of them.
    pub fn integers(&self) -> System {
        let implied = self.calls.iter().flat_map(|call| call.bounds(|atom| self.denies(atom)));
        let mut system = System::default();
        let atoms = self.pure.iter().copied().chain(implied).filter(|atom| atom.is_numeric());
        atoms.for_each(|atom| system.push(Row::of_atom(atom)));
        self.linear.iter().for_each(|constraint| system.push(Row::of(constraint)));
        system
    }
}

impl Heap {
    /// The greatest `gap` for which the facts of this heap say `a + gap ≤ b`, as far as is known.
    ///
    /// So `gap(0, x)` is a lower bound of `x`, and `gap(x, 0)` one of `-x`.
    pub fn gap(&self, a: Term, b: Term) -> Option<i64> {
        let (a, b) = (self.resolve(a), self.resolve(b));
        match self.linear().is_empty() {
            true => self.gap_by_orderings(a, b),
            false => self.conjuncts().integers().range(&Sum::from(b).plus(-1, a)).0,
        }
    }
}

impl System {
    pub(crate) fn push(&mut self, row: Option<Row>) {
        self.is_partial |= row.is_none();
        self.rows.extend(row);
    }

    /// A measure of the work that a question takes.
    pub fn weight(&self) -> usize {
        1 + self.rows.len()
    }

    /// A solution, if there is one.
    pub(crate) fn solve(self) -> Result<Option<Values>, GaveUp> {
        match solve(self.rows)? {
            Some(_) if self.is_partial => Err(GaveUp::Undecided),
            verdict => Ok(verdict),
        }
    }

    /// The values of `vars` in one solution, if there is any.
    pub fn solution(self, vars: &[Var]) -> Result<Option<Vec<i64>>, GaveUp> {
        let Some(values) = self.solve()? else { return Ok(None) };
        vars.iter()
            .map(|&var| literal(values.get(var).unwrap_or(0)))
            .collect::<Option<_>>()
            .map(Some)
            .ok_or(GaveUp::Undecided)
    }

    /// False only if there is no solution.
    pub fn may_hold(self) -> bool {
        !matches!(self.solve(), Ok(None))
    }

    pub(super) fn and(&self, row: Option<Row>) -> System {
        let mut both = self.clone();
        both.push(row);
        both
    }

    /// True only if every solution meets `constraint`.
    pub fn implies(&self, constraint: &Constraint) -> bool {
        !self.and(Row::of(&constraint.negated())).may_hold()
    }

    /// A lower and an upper bound of `sum`. They need not be the best.
    pub fn range(&self, sum: &Sum) -> (Option<i64>, Option<i64>) {
        let Some(row) = Row::of_sum(sum, Sign::Zero) else { return (None, None) };
        let (low, high) = self.shadow_of(&row).unwrap_or_default();
        let nudged = |bound: Option<i128>, step: i128| {
            let mut bound = bound?;
            for _ in (0..MOST_NUDGES).filter(|_| self.rows.iter().any(|row| row.sign == Sign::NonZero)) {
                let at_bound =
                    row.constant.checked_sub(bound).map(|constant| Row { constant, ..row.clone() });
                if self.and(at_bound).may_hold() {
                    break;
                }
                bound += step;
            }
            literal(bound)
        };
        (nudged(low, 1), nudged(high, -1))
    }

    /// The bounds on a sum that are left once every variable is cast out.
    fn shadow_of(&self, sum: &Row) -> Option<(Option<i128>, Option<i128>)> {
        let mut rows: Vec<Row> = self.rows.iter().filter(|row| row.sign != Sign::NonZero).cloned().collect();
        rows.push(sum.clone());
        rows.last_mut()?.add(-1, SPARE[0].into())?;
        let is_other = |var| var != SPARE[0];
        while tighten(&mut rows) && rows.len() <= MOST_ROWS {
            if let Some((at, var)) = pivot(&rows, is_other) {
                let equality = rows.swap_remove(at);
                substitute(&mut rows, var, &equality)?;
            } else if let Some((var, _)) = cheapest(&rows, is_other) {
                cast(&mut rows, var, Shadow::Real)?;
            } else {
                let low = rows.iter().find(|row| !row.is_upper_bound());
                let high = rows.iter().find(|row| row.is_upper_bound() || row.sign == Sign::Zero);
                let edge = |row: &Row| -row.factor(SPARE[0]) * row.constant;
                return Some((low.map(edge), high.map(edge)));
            }
        }
        None
    }

    /// The remainder of `sum` by the positive `modulus`, if all solutions agree on it.
    pub fn residue(&self, sum: &Sum, modulus: i64) -> Option<i64> {
        let value = self.clone().solve().ok()??.of(&Row::of_sum(sum, Sign::Zero)?)?;
        let residue = literal(value.checked_rem_euclid(modulus.into())?)?;
        let (mut divided, [quotient, remainder]) = (self.clone(), SPARE.map(Term::Var));
        divided.extend(Constraint::division(sum.clone(), modulus, quotient, remainder));
        divided.implies(&Atom::Eq(remainder, Term::Int(residue)).into()).then_some(residue)
    }
}

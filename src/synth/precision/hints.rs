//! What the text of a program suggests of its counters.

use std::collections::BTreeSet;

use itertools::Itertools;
use num_integer::Integer;
use rustc_hash::FxHashMap;

use crate::lang::{Arithmetic, Expr, ExprKind, FieldId, Operator, Program, Relation, Slot, Sort, VarId};

/// The hints for one class of variables and fields.
#[derive(Default)]
pub struct Hints {
    /// The values that a bound may be rounded to.
    pub thresholds: BTreeSet<i64>,
    /// A comparison with a literal tells each of these from the one below it.
    pub cuts: BTreeSet<i64>,
    /// The factors of each sum of several counters that a test looks at, and its thresholds.
    pub sums: Vec<(Vec<i64>, BTreeSet<i64>)>,
    /// The numbers by which a remainder may stay the same.
    pub moduli: BTreeSet<i64>,
    /// Those among them that the program takes a remainder by.
    pub periods: BTreeSet<i64>,
}

/// The least and the greatest of some values that no test tells apart.
pub type Zone = (Option<i64>, Option<i64>);

/// A larger step is seldom there for the sake of a remainder.
const LARGEST_STEP: i64 = 16;
const LONGEST_SUM: usize = 8;

/// A sum of places, and under `None` of constants.
type Linear = FxHashMap<Option<(VarId, Option<FieldId>)>, i64>;

fn literal(expr: &Expr) -> Option<i64> {
    if let ExprKind::Int(n) = expr.kind { Some(n) } else { None }
}

/// Adds `factor · expr` to `sum`, if that is linear.
fn add(sum: &mut Linear, factor: i64, expr: &Expr) -> Option<()> {
    let (key, factor) = match &expr.kind {
        ExprKind::Int(n) => (None, factor.checked_mul(*n)?),
        ExprKind::Read(place) => (Some((place.variable, place.field)), factor),
        ExprKind::Binary(Operator::Arithmetic(operator), both) => {
            return match (operator, literal(&both[0]), literal(&both[1])) {
                (Arithmetic::Add, ..) => add(sum, factor, &both[0]).and(add(sum, factor, &both[1])),
                (Arithmetic::Subtract, ..) => add(sum, factor, &both[0]).and(add(sum, -factor, &both[1])),
                (Arithmetic::Multiply, Some(n), _) => add(sum, small(factor.checked_mul(n)?)?, &both[1]),
                (Arithmetic::Multiply, _, Some(n)) => add(sum, small(factor.checked_mul(n)?)?, &both[0]),
                _ => None,
            };
        }
        _ => return None,
    };
    let entry = sum.entry(key).or_default();
    *entry = small(entry.checked_add(factor)?)?;
    Some(())
}

/// `n`, if a formula can have it as a literal.
fn small(n: i64) -> Option<i64> {
    (n.unsigned_abs() < 1 << 62).then_some(n)
}

fn around(n: i64) -> impl Iterator<Item = i64> {
    (n - 1..=n + 1).filter_map(small)
}

impl Hints {
    pub fn of_classes<'e>(program: &Program, all: impl Iterator<Item = &'e Expr>) -> FxHashMap<Slot, Hints> {
        let mut classes: FxHashMap<Slot, Hints> = FxHashMap::default();
        let mut note = |slot, with: &dyn Fn(&mut Hints)| {
            if program.sort(slot) == Sort::Int {
                with(classes.entry(program.sorts.class(slot)).or_default());
            }
        };
        for whole in all {
            note(whole.slot, &|hints| hints.thresholds.extend(literal(whole).into_iter().flat_map(around)));
            whole.walk(&mut |expr| match &expr.kind {
                ExprKind::Binary(Operator::Compare(relation), both) => {
                    note(both[0].slot, &|hints| hints.compare(*relation, both));
                }
                ExprKind::Cas(_, _, both) => note(both[0].slot, &|hints| {
                    hints.cuts.extend(literal(&both[0]).into_iter().flat_map(|n| [n, n + 1]));
                    hints.thresholds.extend(both.iter().filter_map(literal));
                }),
                ExprKind::Binary(Operator::Arithmetic(operator), both) => {
                    note(expr.slot, &|hints| hints.compute(*operator, both));
                }
                _ => {}
            });
        }
        classes
    }

    fn compute(&mut self, operator: Arithmetic, both: &[Expr; 2]) {
        let literals = both.iter().filter_map(literal).map(i64::abs);
        match (operator, literal(&both[1])) {
            (Arithmetic::Remainder, Some(n @ 2..)) => {
                self.moduli.insert(n);
                self.periods.insert(n);
                self.thresholds.extend([0, n - 1]);
            }
            (Arithmetic::Divide | Arithmetic::Remainder, _) => {}
            _ => self.moduli.extend(literals.filter(|n| (2..=LARGEST_STEP).contains(n))),
        }
    }

    fn compare(&mut self, relation: Relation, both: &[Expr; 2]) {
        let mut sum = Linear::default();
        if add(&mut sum, 1, &both[0]).and(add(&mut sum, -1, &both[1])).is_none() {
            return self.thresholds.extend(both.iter().filter_map(literal).flat_map(around));
        }
        let limit = -sum.remove(&None).unwrap_or(0);
        let factors = sum.into_values().filter(|&factor| factor != 0).sorted().collect_vec();
        self.thresholds.extend(around(if factors.iter().all(|&it| it < 0) { -limit } else { limit }));
        if let [factor] = factors[..] {
            let near = limit / factor;
            self.thresholds.extend(around(near));
            let holds = |n: i64| relation.holds(i128::from(factor) * i128::from(n), limit.into());
            self.cuts.extend(around(near).filter(|&n| holds(n) != holds(n - 1)));
        }
        // One of the places may be a local, of which a formula does not speak.
        for kept in [factors.len(), factors.len().saturating_sub(1)] {
            for some in
                factors.iter().copied().combinations(kept).filter(|_| (2..=LONGEST_SUM).contains(&kept))
            {
                let common = some.iter().fold(0, |common, factor| factor.gcd(&common));
                let some = some.into_iter().map(|factor| factor / common).collect_vec();
                let at = self.sums.iter().position(|(other, _)| *other == some).unwrap_or(self.sums.len());
                self.sums.extend((at == self.sums.len()).then(|| (some, BTreeSet::new())));
                self.sums[at].1.extend(around(limit / common));
            }
        }
    }

    /// The zone in which `n` lies.
    pub fn zone(&self, n: i64) -> Zone {
        let above = self.cuts.iter().find(|&&cut| cut > n);
        (self.cuts.range(..=n).next_back().copied(), above.map(|cut| cut - 1))
    }
}

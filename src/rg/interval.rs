//! Non-empty intervals of unbounded integers. A bound that leaves 64 bits is rounded outwards.

use crate::lang::Arithmetic;

/// `i64::MIN` and `i64::MAX` stand for no bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval {
    low: i64,
    high: i64,
}

/// Further out than any sum or product of two finite bounds.
const INFINITY: i128 = i128::MAX;

fn wide(bound: i64) -> i128 {
    match bound {
        i64::MIN => -INFINITY,
        i64::MAX => INFINITY,
        _ => bound.into(),
    }
}

impl Interval {
    pub const ALL: Interval = Interval { low: i64::MIN, high: i64::MAX };
    /// Booleans are 0 and 1.
    pub const EITHER: Interval = Interval { low: 0, high: 1 };

    fn rounded(low: i128, high: i128) -> Interval {
        Interval {
            low: low.clamp(i64::MIN.into(), i128::from(i64::MAX) - 1) as i64,
            high: high.clamp(i128::from(i64::MIN) + 1, i64::MAX.into()) as i64,
        }
    }

    pub fn between(low: Option<i64>, high: Option<i64>) -> Interval {
        Interval::rounded(low.map_or(-INFINITY, i128::from), high.map_or(INFINITY, i128::from))
    }

    pub fn only(value: impl Into<i64>) -> Interval {
        let value = value.into();
        Interval::between(Some(value), Some(value))
    }

    pub fn low(self) -> Option<i64> {
        (self.low != i64::MIN).then_some(self.low)
    }

    pub fn high(self) -> Option<i64> {
        (self.high != i64::MAX).then_some(self.high)
    }

    pub fn value(self) -> Option<i64> {
        (self.low == self.high).then_some(self.low)
    }

    /// Its members, if there are at most `most`.
    pub fn few(self, most: usize) -> Option<std::ops::RangeInclusive<i64>> {
        (self.high()?.checked_sub(self.low()?)? < most as i64).then_some(self.low..=self.high)
    }

    pub fn includes(self, other: Interval) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    pub fn meet(self, other: Interval) -> Option<Interval> {
        let (low, high) = (self.low.max(other.low), self.high.min(other.high));
        (low <= high).then_some(Interval { low, high })
    }

    pub fn hull(self, other: Interval) -> Interval {
        Interval { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    /// Whether the hull adds nothing to the two.
    pub fn touches(self, other: Interval) -> bool {
        wide(self.low.max(other.low)) - 1 <= wide(self.high.min(other.high))
    }

    /// The integers that are at least `gap` below some member.
    pub fn below(self, gap: i64) -> Interval {
        Interval::rounded(-INFINITY, self.high().map_or(INFINITY, |high| i128::from(high) - i128::from(gap)))
    }

    pub fn above(self, gap: i64) -> Interval {
        Interval::rounded(self.low().map_or(-INFINITY, |low| i128::from(low) + i128::from(gap)), INFINITY)
    }

    /// Intervals that hold every integer outside this one.
    pub fn outside(self) -> impl Iterator<Item = Interval> {
        let below = self.low().map(|low| Interval::only(low).below(1));
        below.into_iter().chain(self.high().map(|high| Interval::only(high).above(1)))
    }

    pub fn apply(self, operator: Arithmetic, other: Interval) -> Interval {
        let [low, high] = operator.bounds([self.low, self.high].map(wide), [other.low, other.high].map(wide));
        Interval::rounded(low, high)
    }

    /// The integers whose product with `factor` is a member.
    pub fn divided(self, factor: i64) -> Option<Interval> {
        let (a, b) = (self.low().map(i128::from), self.high().map(i128::from));
        let (low, high) = if factor < 0 { (b.map(|b| -b), a.map(|a| -a)) } else { (a, b) };
        let factor = i128::from(factor).abs();
        if factor == 0 {
            return self.includes(Interval::only(0)).then_some(Interval::ALL);
        }
        let low = low.map_or(-INFINITY, |low| -(-low).div_euclid(factor));
        let high = high.map_or(INFINITY, |high| high.div_euclid(factor));
        (low <= high).then(|| Interval::rounded(low, high))
    }
}

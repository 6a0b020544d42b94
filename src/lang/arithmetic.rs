//! The operators on integers.

use itertools::Itertools;
use num_integer::Integer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    /// Rounds down.
    Divide,
    /// Has the sign of the divisor.
    Remainder,
}

impl Arithmetic {
    pub fn divides(self) -> bool {
        matches!(self, Arithmetic::Divide | Arithmetic::Remainder)
    }

    /// `None` for a zero divisor, and where the result does not fit. Integers are unbounded, so it must not wrap.
    pub fn apply(self, a: i64, b: i64) -> Option<i64> {
        self.apply_wide(a.into(), b.into())?.try_into().ok()
    }

    pub fn apply_wide(self, a: i128, b: i128) -> Option<i128> {
        match self {
            Arithmetic::Add => a.checked_add(b),
            Arithmetic::Subtract => a.checked_sub(b),
            Arithmetic::Multiply => a.checked_mul(b),
            Arithmetic::Divide => a.checked_div(b).map(|_| Integer::div_floor(&a, &b)),
            Arithmetic::Remainder => a.checked_div(b).map(|_| a.mod_floor(&b)),
        }
    }

    /// Bounds on the result, from those of the operands. A bound of 2¹²⁶ or more stands for none, and
    /// gives a bound beyond 63 bits. The divisor 0 counts for nothing.
    pub fn bounds(self, [a, b]: [i128; 2], [c, d]: [i128; 2]) -> [i128; 2] {
        let divisors = [c, d, -1, 1].into_iter().filter(|it| *it != 0 && (c..=d).contains(it));
        let extremes =
            |all: &mut dyn Iterator<Item = i128>| all.minmax().into_option().map_or([0, 0], Into::into);
        match self {
            Arithmetic::Add => [a.saturating_add(c), b.saturating_add(d)],
            Arithmetic::Subtract => [a.saturating_sub(d), b.saturating_sub(c)],
            Arithmetic::Multiply => {
                extremes(&mut [a, b].into_iter().cartesian_product([c, d]).map(|(x, y)| x.saturating_mul(y)))
            }
            Arithmetic::Divide => {
                extremes(&mut divisors.cartesian_product([a, b]).filter_map(|(y, x)| self.apply_wide(x, y)))
            }
            Arithmetic::Remainder
                if c == d && c != 0 && Integer::div_floor(&a, &c) == Integer::div_floor(&b, &c) =>
            {
                [a.mod_floor(&c), b.mod_floor(&c)]
            }
            Arithmetic::Remainder if a >= 0 => [(c + 1).min(0), (d - 1).clamp(0, b)],
            Arithmetic::Remainder => [(c + 1).min(0), (d - 1).max(0)],
        }
    }
}

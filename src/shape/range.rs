//! What is known of a value that is not a pointer to a known cell.

use std::ops::{BitAnd, BitOr};

/// A set of classes of values. The classes of integers are those of a [`Scale`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Range(u32);

const MOST_CLASSES: usize = 30;

/// Stands for no bound. One saturating operation leaves it beyond every literal.
const ENDLESS: i128 = i128::MAX;

impl Range {
    pub const NONE: Range = Range(0);
    /// An arbitrary value that happens to be an address. Following it is not known to be safe.
    pub const STRAY: Range = Range(1 << 30);
    /// The address of some published cell.
    pub const CELL: Range = Range(1 << 31);
    pub const ADDRESS: Range = Range(3 << 30);

    pub fn is_empty(self) -> bool {
        self == Range::NONE
    }

    pub fn meets(self, other: Range) -> bool {
        !(self & other).is_empty()
    }

    pub fn without(self, other: Range) -> Range {
        Range(self.0 & !other.0)
    }
}

impl BitAnd for Range {
    type Output = Range;

    fn bitand(self, other: Range) -> Range {
        Range(self.0 & other.0)
    }
}

impl BitOr for Range {
    type Output = Range;

    fn bitor(self, other: Range) -> Range {
        Range(self.0 | other.0)
    }
}

/// The integers, cut into a few classes at a program's literals.
#[derive(Clone, Debug)]
pub struct Scale {
    /// Where each class but the first begins.
    starts: Vec<i128>,
    /// The classes of one integer.
    points: Range,
}

impl Scale {
    /// The earlier literals get a class first. With `counts`, so do the numbers between near ones.
    pub fn new(literals: impl IntoIterator<Item = i64>, counts: bool) -> Scale {
        let mut starts: Vec<i128> = Vec::new();
        let add = |starts: &mut Vec<i128>, from: i128, to: i128| {
            let mut more = starts.clone();
            more.extend((from..=to).take(MOST_CLASSES));
            more.sort_unstable();
            more.dedup();
            if more.len() < MOST_CLASSES {
                *starts = more;
            }
        };
        for literal in [0, 1].into_iter().chain(literals).map(i128::from) {
            add(&mut starts, literal, literal + 1);
        }
        for gap in starts.clone().windows(2).filter(|_| counts) {
            add(&mut starts, gap[0], gap[1]);
        }
        let points = starts.windows(2).zip(1..).filter(|(gap, _)| gap[0] + 1 == gap[1]);
        Scale { points: Range(points.map(|(_, class)| 1 << class).sum()), starts }
    }

    fn class(&self, n: i128) -> u32 {
        self.starts.partition_point(|&start| start <= n) as u32
    }

    /// The least range that has these integers.
    pub fn between(&self, low: i128, high: i128) -> Range {
        Range((2 << self.class(high)) - 1).without(Range((1 << self.class(low)) - 1))
    }

    pub fn of(&self, n: i64) -> Range {
        Range(1 << self.class(n.into()))
    }

    pub fn integers(&self) -> Range {
        Range((2 << self.starts.len()) - 1)
    }

    pub fn at_least(&self, low: i128) -> Range {
        self.between(low, ENDLESS)
    }

    pub fn at_most(&self, high: i128) -> Range {
        self.between(-ENDLESS, high)
    }

    /// The least and the greatest integer of a range that has integers, and nothing else.
    pub fn hull(&self, range: Range) -> Option<[i128; 2]> {
        let (first, last) = (range.0.trailing_zeros() as usize, range.0.checked_ilog2()? as usize);
        let low = || first.checked_sub(1).map_or(-ENDLESS, |at| self.starts[at]);
        (!range.meets(Range::ADDRESS))
            .then(|| [low(), self.starts.get(last).map_or(ENDLESS, |next| next - 1)])
    }

    pub fn is_exact(&self, range: Range) -> bool {
        range.0.is_power_of_two() && range.meets(self.points)
    }

    /// Its only value, if it has just one.
    pub fn exact(&self, range: Range) -> Option<i64> {
        self.hull(range).filter(|_| self.is_exact(range)).and_then(|[low, _]| low.try_into().ok())
    }
}

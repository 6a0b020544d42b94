//! Linear forms over the numbers of a net.

use itertools::{EitherOrBoth, Itertools};
use smallvec::SmallVec;

use crate::lang::ids;

ids! {
    PlaceId,
    /// A variable or field whose value the net follows.
    DatumId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Symbol {
    /// How many threads are at this place.
    Count(PlaceId),
    Datum(DatumId),
    /// A value within one step.
    Unknown(u32),
}

/// No finite bound is larger, and no constant of a tame form.
pub const LARGEST: i64 = 1 << 40;
/// The most that the factors of a tame form add up to.
const HEAVIEST: u64 = 1 << 10;

/// The extremes of `i64` stand for no bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Range {
    pub low: i64,
    pub high: i64,
}

impl Range {
    pub const ALL: Range = Range { low: i64::MIN, high: i64::MAX };
    pub const FLAG: Range = Range { low: 0, high: 1 };
    pub const ZERO: Range = Range::only(0);

    pub const fn only(value: i64) -> Range {
        Range { low: value, high: value }
    }

    pub const fn at_least(low: i64) -> Range {
        Range { low, ..Range::ALL }
    }

    pub const fn at_most(high: i64) -> Range {
        Range { high, ..Range::ALL }
    }

    /// One that contains all between these bounds, and more only if they are too large.
    pub fn around(low: Option<i128>, high: Option<i128>) -> Range {
        let most = i128::from(LARGEST);
        Range {
            low: low.filter(|&it| it >= -most).map_or(i64::MIN, |it| it.min(most) as i64),
            high: high.filter(|&it| it <= most).map_or(i64::MAX, |it| it.max(-most) as i64),
        }
    }

    pub fn ends(self) -> [Option<i128>; 2] {
        [(self.low > i64::MIN).then_some(self.low.into()), (self.high < i64::MAX).then_some(self.high.into())]
    }

    pub fn value(self) -> Option<i64> {
        (self.low == self.high).then_some(self.low)
    }

    pub fn is_empty(self) -> bool {
        self.low > self.high
    }

    pub fn meet(self, other: Range) -> Range {
        Range { low: self.low.max(other.low), high: self.high.min(other.high) }
    }

    pub fn contains(self, other: Range) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    /// What lies below it and above it.
    pub fn outside(self) -> impl Iterator<Item = Range> {
        let below = (self.low > i64::MIN).then(|| Range::at_most(self.low - 1));
        below.into_iter().chain((self.high < i64::MAX).then(|| Range::at_least(self.high + 1)))
    }
}

/// Only tame forms are added or put into each other, so no number overflows.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Form {
    /// In order, and none with the factor 0.
    pub terms: SmallVec<[(Symbol, i64); 3]>,
    pub constant: i64,
}

impl From<Symbol> for Form {
    fn from(symbol: Symbol) -> Form {
        Form { terms: smallvec::smallvec![(symbol, 1)], constant: 0 }
    }
}

impl From<i64> for Form {
    fn from(constant: i64) -> Form {
        Form { constant, ..Form::default() }
    }
}

impl Form {
    /// The number of threads at any of these places.
    pub fn count(places: impl IntoIterator<Item = PlaceId>) -> Form {
        let terms = places.into_iter().sorted().dedup().map(|place| (Symbol::Count(place), 1));
        Form { terms: terms.collect(), constant: 0 }
    }

    pub fn is_tame(&self) -> bool {
        self.constant.unsigned_abs() <= LARGEST as u64 / 2
            && self.terms.iter().fold(0_u64, |sum, it| sum.saturating_add(it.1.unsigned_abs())) <= HEAVIEST
    }

    pub fn value(&self) -> Option<i64> {
        self.terms.is_empty().then_some(self.constant)
    }

    /// The symbol that it is.
    pub fn symbol(&self) -> Option<Symbol> {
        if let ([(symbol, 1)], 0) = (&self.terms[..], self.constant) { Some(*symbol) } else { None }
    }

    pub fn symbols(&self) -> impl Iterator<Item = Symbol> + Clone + '_ {
        self.terms.iter().map(|it| it.0)
    }

    pub fn factor(&self, symbol: Symbol) -> i64 {
        self.terms.iter().find(|it| it.0 == symbol).map_or(0, |it| it.1)
    }

    /// This form and `factor · other`.
    pub fn plus(&self, factor: i64, other: &Form) -> Form {
        let both = self.terms.iter().merge_join_by(&other.terms, |a, b| a.0.cmp(&b.0));
        let terms = both.map(|pair| match pair {
            EitherOrBoth::Left(&own) => own,
            EitherOrBoth::Right(&(symbol, foreign)) => (symbol, factor * foreign),
            EitherOrBoth::Both(&(symbol, own), &(_, foreign)) => (symbol, own + factor * foreign),
        });
        Form {
            terms: terms.filter(|it| it.1 != 0).collect(),
            constant: self.constant + factor * other.constant,
        }
    }

    /// `factor` times this form, if that is tame.
    pub fn times(&self, factor: i64) -> Option<Form> {
        let terms =
            self.terms.iter().filter(|_| factor != 0).map(|&(it, own)| Some((it, own.checked_mul(factor)?)));
        Some(Form { terms: terms.collect::<Option<_>>()?, constant: self.constant.checked_mul(factor)? })
            .filter(Form::is_tame)
    }

    /// Its value after `updates`, which are in order, in terms of the values before.
    pub fn after(&self, updates: &[(Symbol, Form)]) -> Form {
        let mut whole = self.clone();
        for &(symbol, factor) in &self.terms {
            if let Ok(at) = updates.binary_search_by_key(&symbol, |it| it.0) {
                whole = whole.plus(-factor, &symbol.into()).plus(factor, &updates[at].1);
            }
        }
        whole
    }

    /// `rename` must keep symbols apart.
    pub fn renamed(&self, rename: impl Fn(Symbol) -> Symbol) -> Form {
        let terms = self.terms.iter().map(|&(symbol, factor)| (rename(symbol), factor)).sorted();
        Form { terms: terms.collect(), constant: self.constant }
    }
}

//! A box: an interval for each variable.

use itertools::{EitherOrBoth, Itertools};

use super::interval::Interval;
use crate::lang::graph::Symbol;

/// It lists the variables that it constrains, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cuboid(Vec<(Symbol, Interval)>);

impl Cuboid {
    pub fn bounds(&self) -> &[(Symbol, Interval)] {
        &self.0
    }

    fn find(&self, symbol: Symbol) -> Result<usize, usize> {
        self.0.binary_search_by_key(&symbol, |&(other, _)| other)
    }

    pub fn get(&self, symbol: Symbol) -> Interval {
        self.find(symbol).map_or(Interval::ALL, |at| self.0[at].1)
    }

    pub fn with(mut self, symbol: Symbol, range: Interval) -> Cuboid {
        match (self.find(symbol), range == Interval::ALL) {
            (Ok(at), true) => _ = self.0.remove(at),
            (Ok(at), false) => self.0[at].1 = range,
            (Err(at), false) => self.0.insert(at, (symbol, range)),
            (Err(_), true) => {}
        }
        self
    }

    pub fn narrowed(self, symbol: Symbol, range: Interval) -> Option<Cuboid> {
        let range = self.get(symbol).meet(range)?;
        Some(self.with(symbol, range))
    }

    /// Replaces each bound, or drops it.
    pub fn map(mut self, mut change: impl FnMut(Symbol, Interval) -> Option<(Symbol, Interval)>) -> Cuboid {
        self.0.retain_mut(|bound| {
            change(bound.0, bound.1).filter(|new| new.1 != Interval::ALL).map(|new| *bound = new).is_some()
        });
        self.0.sort_unstable_by_key(|&(symbol, _)| symbol);
        self
    }

    /// Each variable that either constrains, with its interval in both.
    fn beside<'a>(&'a self, other: &'a Cuboid) -> impl Iterator<Item = (Symbol, Interval, Interval)> + 'a {
        self.0.iter().merge_join_by(&other.0, |a, b| a.0.cmp(&b.0)).map(|pair| match pair {
            EitherOrBoth::Both(a, b) => (a.0, a.1, b.1),
            EitherOrBoth::Left(a) => (a.0, a.1, Interval::ALL),
            EitherOrBoth::Right(b) => (b.0, Interval::ALL, b.1),
        })
    }

    pub fn includes(&self, other: &Cuboid) -> bool {
        self.0.len() <= other.0.len() && self.beside(other).all(|(_, a, b)| a.includes(b))
    }

    pub fn overlaps(&self, other: &Cuboid) -> bool {
        self.beside(other).all(|(_, a, b)| a.meet(b).is_some())
    }

    pub fn meet(&self, other: &Cuboid) -> Option<Cuboid> {
        self.overlaps(other).then(|| {
            let mut bounds = Vec::with_capacity(self.0.len().max(other.0.len()) + 1);
            bounds.extend(self.beside(other).filter_map(|(symbol, a, b)| Some((symbol, a.meet(b)?))));
            Cuboid(bounds)
        })
    }

    pub fn hull(&self, other: &Cuboid) -> Cuboid {
        let bounds = self.beside(other).map(|(symbol, a, b)| (symbol, a.hull(b)));
        Cuboid(bounds.filter(|&(_, range)| range != Interval::ALL).collect())
    }

    /// Whether the hull adds nothing to the two, because they lie side by side.
    pub fn adjoins(&self, other: &Cuboid) -> bool {
        let mut differences = self.beside(other).filter(|(_, a, b)| a != b);
        differences.next().is_none_or(|(_, a, b)| a.touches(b)) && differences.next().is_none()
    }

    /// Whether the union of `all` includes this box. It may say no once `fuel` is spent.
    pub fn is_within(&self, all: &[Cuboid], fuel: &mut u32) -> bool {
        if all.iter().any(|other| other.includes(self)) {
            return true;
        }
        let Some(at) =
            all.iter().position(|other| other.overlaps(self)).filter(|at| at + 1 < all.len() && *fuel > 0)
        else {
            return false;
        };
        *fuel -= 1;
        let mut inside = self.clone();
        all[at].0.iter().all(|&(symbol, range)| {
            let own = inside.get(symbol);
            let mut slices = range.outside().filter_map(|side| own.meet(side));
            let is_covered =
                slices.all(|slice| inside.clone().with(symbol, slice).is_within(&all[at + 1..], fuel));
            inside = std::mem::take(&mut inside).with(symbol, own.meet(range).unwrap_or(own));
            is_covered
        })
    }
}

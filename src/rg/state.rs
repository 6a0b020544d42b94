//! State domains: Section 3 of Tobler and Smith.

use super::cuboid::Cuboid;
use super::interval::Interval;
use super::widening::Rounding;
use crate::lang::graph::{Command, Symbol, Term};

/// A union with more boxes than this becomes their hull.
const MOST_BOXES: usize = 2048;

/// How often a box is cut up to see whether a union includes it.
const MOST_CUTS: u32 = 32;

/// A lattice of sets of states. Each element is a union of boxes of some kind; the default is ⊥.
pub trait StateDomain: Clone + Default {
    fn boxes(&self) -> &[Cuboid];

    fn into_boxes(self) -> Vec<Cuboid>;

    /// Joins the least element that holds `new`. If that adds states, gives a box that holds them.
    fn insert(&mut self, new: Cuboid) -> Option<&Cuboid>;

    fn of(boxes: impl IntoIterator<Item = Cuboid>) -> Self {
        let mut all = Self::default();
        boxes.into_iter().for_each(|each| _ = all.insert(each));
        all
    }

    fn top() -> Self {
        Self::of([Cuboid::default()])
    }

    fn is_bottom(&self) -> bool {
        self.boxes().is_empty()
    }

    /// A measure of the work of looking at it.
    fn size(&self) -> usize {
        self.boxes().iter().map(|each| 2 + each.bounds().len()).sum()
    }

    /// `other ⊑ self`
    fn includes(&self, other: &Self) -> bool {
        other.boxes().iter().all(|each| each.is_within(self.boxes(), &mut { MOST_CUTS }))
    }

    /// Joins `other`, widening if there is a `rounding`. Gives an element that holds all that is new.
    fn join(&mut self, other: Self, rounding: Option<Rounding>) -> Self {
        let mut added = Self::default();
        for mut new in other.into_boxes() {
            if let Some(rounding) = rounding {
                if new.is_within(self.boxes(), &mut { MOST_CUTS }) {
                    continue;
                }
                new = rounding.apply(new, self.boxes());
            }
            if let Some(grown) = self.insert(new) {
                added.insert(grown.clone());
            }
        }
        added
    }

    fn meet(&self, other: &Self) -> Self {
        Self::of(self.boxes().iter().flat_map(|a| other.boxes().iter().filter_map(|b| a.meet(b))))
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.boxes().iter().any(|a| other.boxes().iter().any(|b| a.overlaps(b)))
    }

    /// Renames the variables, and havocs those that get no name.
    fn renamed(self, rename: impl Fn(Symbol) -> Option<Symbol>) -> Self {
        let each = |old: Cuboid| old.map(|symbol, range| Some((rename(symbol)?, range)));
        Self::of(self.into_boxes().into_iter().map(each))
    }

    fn havoc(self, is_lost: impl Fn(Symbol) -> bool) -> Self {
        self.renamed(|symbol| (!is_lost(symbol)).then_some(symbol))
    }

    fn constrains(&self, symbol: Symbol) -> bool {
        self.boxes().iter().any(|each| each.get(symbol) != Interval::ALL)
    }

    fn assume(self, test: &Term, outcome: bool) -> Self {
        let mut out = Vec::new();
        self.into_boxes().into_iter().for_each(|each| each.assume(test, outcome, &mut out));
        Self::of(out)
    }

    /// The states after `command`, which does not use the heap.
    fn post(self, command: &Command) -> Self {
        match command {
            Command::Assume(test) | Command::Assert(test, _) => self.assume(test, true),
            Command::Assign(pairs) => {
                let mut out = Vec::new();
                self.into_boxes().into_iter().for_each(|each| each.assign(pairs, &mut out));
                Self::of(out)
            }
            _ => self.havoc(|symbol| command.writes().any(|written| written == symbol)),
        }
    }

    fn run(self, commands: &[Command]) -> Self {
        commands.iter().fold(self, Self::post)
    }
}

fn constants_of(any: Cuboid) -> Cuboid {
    any.map(|symbol, range| range.value().map(|_| (symbol, range)))
}

/// A partial map from variables to their values.
#[derive(Clone, Debug, Default)]
pub struct Constants(Option<Cuboid>);

impl StateDomain for Constants {
    fn boxes(&self) -> &[Cuboid] {
        self.0.as_slice()
    }

    fn into_boxes(self) -> Vec<Cuboid> {
        self.0.into_iter().collect()
    }

    fn insert(&mut self, new: Cuboid) -> Option<&Cuboid> {
        let joined = match &self.0 {
            Some(old) if old.includes(&new) => return None,
            Some(old) => old.hull(&new),
            None => new,
        };
        Some(self.0.insert(constants_of(joined)))
    }
}

/// The powerset completion of [`Constants`].
#[derive(Clone, Debug, Default)]
pub struct Powerset(Vec<Cuboid>);

impl StateDomain for Powerset {
    fn boxes(&self) -> &[Cuboid] {
        &self.0
    }

    fn into_boxes(self) -> Vec<Cuboid> {
        self.0
    }

    fn insert(&mut self, mut new: Cuboid) -> Option<&Cuboid> {
        if self.0.len() >= MOST_BOXES && !new.is_within(&self.0, &mut 0) {
            new = self.0.drain(..).fold(new, |hull, old| hull.hull(&old));
        }
        let new = constants_of(new);
        if new.is_within(&self.0, &mut 0) {
            return None;
        }
        self.0.retain(|old| !new.includes(old));
        self.0.push(new);
        self.0.last()
    }
}

/// Unions of boxes, after Gurfinkel and Chaki. Neighbours are merged.
#[derive(Clone, Debug, Default)]
pub struct Boxes(Vec<Cuboid>);

impl StateDomain for Boxes {
    fn boxes(&self) -> &[Cuboid] {
        &self.0
    }

    fn into_boxes(self) -> Vec<Cuboid> {
        self.0
    }

    fn insert(&mut self, mut new: Cuboid) -> Option<&Cuboid> {
        if new.is_within(&self.0, &mut { MOST_CUTS }) {
            return None;
        }
        if self.0.len() >= MOST_BOXES {
            new = self.0.drain(..).fold(new, |hull, old| hull.hull(&old));
        }
        while let Some(at) = self.0.iter().position(|old| old.adjoins(&new)) {
            new = self.0.remove(at).hull(&new);
        }
        self.0.retain(|old| !new.includes(old));
        self.0.push(new);
        self.0.last()
    }
}

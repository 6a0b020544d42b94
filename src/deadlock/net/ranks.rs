//! An order on cells that have no names. Threads that only lock in one direction cannot wait in a cycle.
//!
//! Each cell has a rank, which is fixed once another cell or thread points to it. By links, ranks are dense, and
//! each link leads to a higher one; what is no cell ranks above all. By key, the rank is the content of a field.

use itertools::Itertools;

use super::Obstacle;
use super::build::{Builder, Origin, Walked};
use super::thread::{Fact, Path, Thread};
use crate::deadlock::form::{Form, Range, Symbol};
use crate::lang::{FieldId, Slot};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranking {
    pub class: Slot,
    pub measure: Measure,
    /// Whether threads lock upwards, rather than downwards.
    pub rises: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Measure {
    Links(Vec<FieldId>),
    Key(FieldId),
}

impl Thread {
    fn below(&self, cell: Symbol) -> Vec<Symbol> {
        self.facts
            .iter()
            .filter_map(|it| if let Fact::Below(a, b) = *it { (b == cell).then_some(a) } else { None })
            .collect()
    }

    fn above(&self, cell: Symbol) -> Vec<Symbol> {
        self.facts
            .iter()
            .filter_map(|it| if let Fact::Below(a, b) = *it { (a == cell).then_some(b) } else { None })
            .collect()
    }

    fn order(&mut self, low: Symbol, high: Symbol) {
        let (lower, higher) =
            (self.below(low).into_iter().chain([low]), self.above(high).into_iter().chain([high]));
        self.facts.extend(lower.cartesian_product(higher).map(|(a, b)| Fact::Below(a, b)));
    }

    /// Others may come to know this value.
    pub fn publish(&mut self, value: &Form) {
        for cell in value.symbols() {
            self.facts.remove(&Fact::Fresh(cell));
            self.facts.remove(&Fact::Leaf(cell));
        }
    }

    /// Gives a new link its direction, if a rank that is still open allows that.
    fn link(&mut self, from: Symbol, to: Symbol) -> bool {
        if from != to && self.knows(Fact::Leaf(to)) {
            // Just above `from`.
            self.above(from).into_iter().for_each(|higher| self.order(to, higher));
        } else if from != to && self.knows(Fact::Fresh(from)) {
            // Just below `to`, unless it is lower already.
            let mut lower = self.below(to);
            lower.retain(|&it| {
                it != from && (self.knows(Fact::Leaf(from)) || self.knows(Fact::Below(it, from)))
            });
            let higher = self.above(from);
            self.facts.retain(|it| !matches!(*it, Fact::Below(_, b) if b == from));
            lower.into_iter().filter(|it| !higher.contains(it)).for_each(|it| self.order(it, from));
        } else if !self.knows(Fact::Below(from, to)) {
            return false;
        }
        self.facts.remove(&Fact::Leaf(from));
        self.order(from, to);
        true
    }
}

impl<'a> Builder<'a> {
    /// A pointer that is stale or arbitrary could pass a comparison by chance, and then lead to a cell of another rank.
    fn measure(&self, class: Slot) -> Option<&'a Measure> {
        let measure = &self.plan.ranking.as_ref().filter(|it| it.class == class)?.measure;
        let is_safe = match measure {
            Measure::Links(_) => !self.uses.compared.contains(&class),
            Measure::Key(_) => !self.may_confuse_cells(class),
        };
        (is_safe && !self.program.assumes_a_start()).then_some(measure)
    }

    pub fn note_fresh(&self, thread: &mut Thread, class: Slot, cell: Symbol) {
        thread
            .facts
            .extend(self.measure(class).into_iter().flat_map(|_| [Fact::Fresh(cell), Fact::Leaf(cell)]));
    }

    /// The content of a field of a cell that has no name.
    pub fn read_field(&self, path: &mut Path, class: Slot, cell: Option<Symbol>, field: FieldId) -> Symbol {
        let content = path.unknown(self.range_of(self.program.fields[field].slot));
        match self.measure(class).zip(cell) {
            Some((Measure::Links(links), cell)) if links.contains(&field) => {
                path.thread.facts.remove(&Fact::Leaf(cell));
                path.thread.order(cell, content)
            }
            Some((&Measure::Key(key), cell)) if key == field => {
                let known =
                    |it: &Fact| if let Fact::Key(of, key) = *it { (of == cell).then_some(key) } else { None };
                let key = path.thread.facts.iter().find_map(known).unwrap_or(content);
                path.thread.facts.insert(Fact::Key(cell, key));
                return key;
            }
            _ => {}
        }
        content
    }

    pub fn write_field(
        &self,
        path: &mut Path,
        class: Slot,
        cell: Option<Symbol>,
        field: FieldId,
        value: &Form,
    ) -> Walked<()> {
        let is_no_cell = value.symbol().is_none() || path.range(value) == Range::ZERO;
        let thread = &mut path.thread;
        let keeps_ranks = match self.measure(class) {
            Some(Measure::Links(links)) if links.contains(&field) => {
                is_no_cell || cell.zip(value.symbol()).is_some_and(|(from, to)| thread.link(from, to))
            }
            Some(&Measure::Key(key)) if key == field => {
                thread.facts.retain(|it| !matches!(it, Fact::Key(..) | Fact::Below(..)));
                *self.origin(thread.role) == Origin::Init
                    || cell.is_some_and(|it| thread.knows(Fact::Fresh(it)))
            }
            _ => true,
        };
        thread.publish(value);
        keeps_ranks.then_some(()).ok_or(Obstacle::Unranked)
    }

    /// Turns what the step has tested of keys into an order of their cells.
    pub fn compare_keys(&self, path: &mut Path) -> Walked<()> {
        let pair = |it: Fact| if let Fact::Key(cell, key) = it { Some((cell, key)) } else { None };
        let keys = path.thread.facts.iter().copied().filter_map(pair).collect_vec();
        path.thread.facts.retain(|it| pair(*it).is_none());
        for (&(a, first), &(b, second)) in keys.iter().cartesian_product(&keys).filter(|(a, b)| a != b) {
            if path
                .effect
                .guard
                .breach(&Form::from(second).plus(-1, &first.into()), Range::at_least(1), self.budget)?
                .is_none()
            {
                path.thread.order(a, b);
            }
        }
        Ok(())
    }
}

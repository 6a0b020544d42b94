//! Cells with names. Their mutexes are told apart, and their fields are followed like globals.
//!
//! The cells of a class have names if each `new()` of the class runs at most once. A pointer of the class that is
//! used as an address then leads to one of them: it could hold another address only by chance, and since
//! nothing has compared it with such, the same run without that luck would have a fault.

use itertools::Itertools;

use super::build::{Builder, Site};
use super::thread::{Hold, Path, Thread};
use super::{CellId, Datum, Mutex};
use crate::deadlock::form::{Form, LARGEST, Range, Symbol};
use crate::lang::{Copies, Id, Place, RegionId, Slot, Unit, VarId};

const MOST_CELLS_OF_A_CLASS: usize = 8;

/// What a pointer leads to.
#[derive(Clone, Copy)]
pub enum Target {
    Named(CellId),
    /// With its address, if the net follows that.
    Other(Option<Symbol>),
}

impl Builder<'_> {
    /// Where cells are disposed, two may have one address. That shows only if addresses are compared.
    pub fn may_confuse_cells(&self, class: Slot) -> bool {
        self.uses.compared.contains(&class) && self.uses.disposed.contains(&class)
    }

    pub fn is_named(&self, class: Slot) -> bool {
        !self.lessons.anonymous.contains(&class)
            && !self.may_confuse_cells(class)
            && !self.program.assumes_a_start()
            && self.program.constants(class).iter().all(|it| it.unsigned_abs() < LARGEST as u64 / 4)
    }

    /// No literal of the class is as large.
    fn first_address(&self, class: Slot) -> i64 {
        self.program.constants(class).last().map_or(0, |&it| it.clamp(0, LARGEST)) + 1
    }

    /// The named cells of a class, each with the number that stands for its address.
    pub fn cells_of(&self, class: Slot) -> Vec<(CellId, i64)> {
        let cells = self.lessons.cells.values().positions(|it| it.0 == class).map(CellId::new);
        cells.zip(self.first_address(class)..).collect()
    }

    /// The statement that `thread` is at, if it runs at most once.
    pub fn site(&self, thread: &Thread, part: usize) -> Option<Site> {
        let recurs = |unit| matches!(unit, Unit::Proc(proc) if self.program.procs[proc].is_recursive);
        let nodes = thread.frames.iter().map(|frame| frame.node);
        let is_once = self.copies(thread.role) == Copies::Exactly(1)
            && !thread.is_in_loop(self.cfg)
            && !nodes.clone().any(|node| recurs(self.cfg.nodes[node].unit));
        is_once.then(|| (thread.role, nodes.collect(), part))
    }

    /// The address that the `new()` for `place` gives. It is this `part` of its statement.
    pub fn allocate(&mut self, path: &mut Path, place: Place, part: usize) -> Form {
        let class = self.program.sorts.class(self.program.slot_of(place));
        let site = self.site(&path.thread, part).filter(|_| self.is_named(class));
        let has_room = |site: &Site| {
            self.lessons.cells.contains_key(site) || self.cells_of(class).len() < MOST_CELLS_OF_A_CLASS
        };
        let Some(site) = site.filter(has_room) else {
            self.drop_names(class);
            let address = path.unknown(self.range_of(class).meet(Range::at_least(1)));
            self.note_fresh(&mut path.thread, class, address);
            return address.into();
        };
        let (index, known) = self.lessons.cells.insert_full(site, (class, place));
        self.lessons.is_stale |= known.is_none() && self.found.closed_classes.contains(&class);
        for (field, info) in self.program.fields.iter().filter(|it| self.uses.fields.contains(&(class, it.0)))
        {
            if self.is_tracked(info.slot) {
                let content = path.unknown(self.range_of(info.slot));
                path.effect
                    .updates
                    .insert(self.datum(Datum::Field(CellId::new(index), field), info.slot), content.into());
            }
        }
        self.cells_of(class).iter().find(|it| it.0.index() == index).map_or(0, |it| it.1).into()
    }

    pub fn drop_names(&mut self, class: Slot) {
        self.lessons.is_stale |= self.lessons.anonymous.insert(class);
    }

    /// The ways in which `pointer` leads to a cell.
    pub fn follow(&mut self, mut path: Path, pointer: VarId) -> Vec<(Path, Target)> {
        let class = self.program.class_of(pointer);
        if !self.is_tracked(class) {
            return vec![(path, Target::Other(None))];
        }
        let address = self.load(&mut path, pointer);
        if !self.is_named(class) {
            let path = address.symbol().and_then(|_| path.and(&address, Range::at_least(1)));
            return path.map(|it| (it, Target::Other(address.symbol()))).into_iter().collect();
        }
        self.found.closed_classes.extend(path.range(&address).value().is_none().then_some(class));
        let is_it =
            |(cell, number)| Some((path.clone().and(&address, Range::only(number))?, Target::Named(cell)));
        self.cells_of(class).into_iter().filter_map(is_it).collect()
    }

    /// The mutex that `region` means, if `pointer` leads to its cell.
    pub fn mutexes(&mut self, path: Path, region: RegionId, pointer: Option<VarId>) -> Vec<(Path, Hold)> {
        let resource = self.program.regions[region].resource;
        let Some(pointer) = pointer else {
            return vec![(path, Hold { mutex: Mutex::Resource(resource), cell: None })];
        };
        let class = self.program.class_of(pointer);
        let hold = |target| match target {
            Target::Named(cell) => Hold { mutex: Mutex::InCell(resource, cell), cell: None },
            Target::Other(cell) => Hold { mutex: Mutex::InClass(resource, class), cell },
        };
        self.follow(path, pointer).into_iter().map(|(path, target)| (path, hold(target))).collect()
    }

    /// The address of the cell that has this mutex.
    pub fn address_of(&self, hold: Hold) -> Option<Form> {
        let Mutex::InCell(_, cell) = hold.mutex else { return hold.cell.map(Form::from) };
        let class = self.lessons.cells[cell.index()].0;
        self.cells_of(class).into_iter().find(|it| it.0 == cell).map(|it| it.1.into())
    }
}

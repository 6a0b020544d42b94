//! A program as a net: the places where its threads can wait, and the steps from one to the next.
//!
//! A state of the net has the number of threads at each place, and the values that decide who waits. Every run of a
//! program that is *proved safe* has a counterpart there. The proof of safety gives two things:
//!
//! - No run has a race. So all that a thread does from taking one mutex up to taking the next is one step (Lipton, *Reduction*).
//! - No run has a fault. So a way on which it uses `nil` as an address, or releases what it does not hold, is left out.

mod assemble;
mod build;
mod calls;
mod cells;
mod control;
mod evaluate;
mod fuse;
mod pause;
mod ranks;
mod relevance;
mod thread;
mod transitions;

pub use assemble::net;
pub use ranks::{Measure, Ranking};
pub use relevance::{Uses, can_wait};

use super::form::{DatumId, Form, PlaceId, Range, Symbol};
use super::zone::Zone;
use crate::budget::GaveUp;
use crate::lang::{ConditionId, Copies, FieldId, ResourceId, Slot, Span, Table, Unit, VarId, ids};

ids! {
    /// One thread, or all that run the same code from the same start.
    RoleId,
    /// A cell whose `new()` runs at most once.
    CellId,
}

/// What the search may choose. Every choice gives a sound net.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub ranking: Option<Ranking>,
    pub locals: Locals,
}

/// How a role with many threads remembers an integer that is no constant.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Locals {
    /// By the literals that it lies between.
    #[default]
    Blurred,
    /// Exactly in a small `t[n]`, each copy of which is a role.
    Apart,
    /// By how it compares with the *pivot*, a constant that may be any integer. An invariant then holds for all of
    /// them. So a standstill need only be ruled out where the pivot is the value that this datum has in it.
    Around(Datum),
}

/// Why there is no net.
#[derive(Clone, Copy, Debug)]
pub enum Obstacle {
    GaveUp(GaveUp),
    /// A thread may wait here inside `atomic`, which stops all others.
    WaitInAtomic(Span),
    /// A thread may hold any number of mutexes here.
    ManyMutexes(Span),
    /// A recursive call takes or releases a mutex for its caller.
    Recursion(Span),
    /// A write may break the ranking of the plan.
    Unranked,
}

impl From<GaveUp> for Obstacle {
    fn from(why: GaveUp) -> Obstacle {
        Obstacle::GaveUp(why)
    }
}

pub struct Net {
    pub roles: Table<RoleId, Role>,
    pub places: Table<PlaceId, Place>,
    pub data: Table<DatumId, (Datum, Range)>,
    /// The variable that each named cell was made for.
    pub cells: Table<CellId, crate::lang::Place>,
    pub transitions: Vec<Transition>,
    /// Its guard is the states in which a run begins, and it changes nothing.
    pub start: Transition,
    /// What holds of every state by construction: the range of each symbol, and the size of each role.
    pub axioms: Zone,
    /// 1 once `init` has ended, and 0 before.
    pub started: Form,
    /// The places at which a mutex is taken while another is held, those that never block included.
    pub nestings: Vec<Place>,
    /// The ways to remember more of the locals, where that has a point.
    pub refinements: Vec<Locals>,
    /// This is 0 in the standstills that are to be ruled out.
    pub prophecy: Form,
}

#[derive(Clone, Debug)]
pub struct Role {
    pub unit: Unit,
    /// Of a role that other threads start, the most that there can be.
    pub copies: Copies,
    /// The classes of the variables that get its handles.
    pub handles: Vec<Slot>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Datum {
    Global(VarId),
    Field(CellId, FieldId),
    /// Of a role with one thread.
    Local(RoleId, VarId),
    Pivot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Mutex {
    Resource(ResourceId),
    InCell(ResourceId, CellId),
    /// In some cell that pointers of this class lead to.
    InClass(ResourceId, Slot),
}

#[derive(Clone, Debug)]
pub struct Place {
    pub role: RoleId,
    pub span: Span,
    /// The outermost call that leads there.
    pub call: Option<Span>,
    pub holds: Vec<Mutex>,
    pub wait: Wait,
    /// True only if each thread here is idle.
    pub is_idle: bool,
}

#[derive(Clone, Debug)]
pub enum Wait {
    /// A thread here can move, or has met a false `assume`.
    Nothing,
    Mutex(Entry),
    Signal(ConditionId),
    /// For the end of threads with these roles.
    End {
        roles: Vec<RoleId>,
        /// If so, it has started one of each itself, and joins the last first. If not, it joins one of any.
        is_own: bool,
    },
    Ended,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub mutex: Mutex,
    pub guard: Option<Span>,
    /// The states in which the guard may be false. No two places share an unknown here.
    pub closed: Vec<Zone>,
    /// Whether it is a sleeper that has been woken.
    pub is_woken: bool,
    /// Whether the ranking of the plan puts the cell after each of its class whose mutex is held.
    pub ascends: bool,
    /// Whether it may hold this very mutex.
    pub may_hold_it: bool,
}

pub struct Transition {
    /// From where to where its thread moves.
    pub way: [PlaceId; 2],
    pub guard: Zone,
    /// All at once. They are in order.
    pub updates: Vec<(Symbol, Form)>,
}

impl Role {
    pub fn is_single(&self) -> bool {
        self.copies == Copies::Exactly(1)
    }
}

impl Mutex {
    /// Whether it stands for one mutex only.
    pub fn is_definite(self) -> bool {
        !matches!(self, Mutex::InClass(..))
    }
}

impl Place {
    pub fn entry(&self) -> Option<&Entry> {
        if let Wait::Mutex(entry) = &self.wait { Some(entry) } else { None }
    }

    /// The states in which its guard may be false.
    pub fn closed(&self) -> &[Zone] {
        self.entry().map_or(&[], |it| &it.closed)
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.wait, Wait::Ended)
    }
}

impl Net {
    pub fn symbols(&self) -> impl Iterator<Item = Symbol> + use<> {
        self.places.ids().map(Symbol::Count).chain(self.data.ids().map(Symbol::Datum))
    }
}

//! The state of the walk that finds the places of a net.
//!
//! The walk hopes for the best, such as that each cell can have a name. Where that fails it learns so, and is then done again.

use indexmap::{IndexMap, IndexSet};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::relevance::{Relevance, Uses};
use super::thread::{Effect, Position};
use super::{Datum, Mutex, Obstacle, Plan, Role, RoleId};
use crate::budget::Budget;
use crate::deadlock::form::{DatumId, PlaceId, Range};
use crate::deadlock::zone::Zone;
use crate::lang::cfg::{Cfg, NodeId};
use crate::lang::{
    ConditionId, Copies, Id, Place, ProcId, Program, Slot, Sort, Table, ThreadId, Unit, VarId,
};

/// A statement that runs at most once: its role, the calls that lead to it, and which of its parts.
pub type Site = (RoleId, Vec<NodeId>, usize);

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Origin {
    Init,
    /// With the number of the copy, if each is a role.
    Declared(ThreadId, u32),
    Site(Site),
    /// All other threads that run this procedure.
    Pool(ProcId),
    /// Its recursive calls. Each counts as a thread, for whose end the caller waits.
    Recursion(ProcId),
}

/// What earlier walks have found out.
#[derive(Default)]
pub struct Lessons {
    pub roles: IndexMap<Origin, Role, FxBuildHasher>,
    pub cells: IndexMap<Site, (Slot, Place), FxBuildHasher>,
    /// The classes whose cells have no names.
    pub anonymous: FxHashSet<Slot>,
    /// The locals that have too many values for each to make a place.
    pub wide: FxHashSet<VarId>,
    /// The conditions that no one mutex guards.
    pub exposed: FxHashSet<ConditionId>,
    /// Whether the present walk has gone against one of these before it learnt it.
    pub is_stale: bool,
}

pub type Walked<T> = Result<T, Obstacle>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Step {
    pub to: PlaceId,
    pub effect: Effect,
}

/// The ways on from a place.
#[derive(Default)]
pub struct Exits {
    pub steps: Vec<Step>,
    /// The states in which its guard may be false.
    pub closed: Vec<Zone>,
    /// Where a sleeper is once it has been woken.
    pub woken: Option<PlaceId>,
}

pub struct Builder<'a> {
    pub program: &'a Program,
    pub cfg: &'a Cfg<'a>,
    pub uses: &'a Uses,
    pub plan: &'a Plan,
    pub budget: &'a Budget,
    pub lessons: &'a mut Lessons,
    pub relevance: Relevance,
    pub found: Found,
}

/// What one walk gathers.
#[derive(Default)]
pub struct Found {
    pub positions: IndexSet<Position, FxBuildHasher>,
    pub exits: Table<PlaceId, Exits>,
    pub data: IndexMap<Datum, Range, FxBuildHasher>,
    /// The globals that `init` gives a known value for good.
    pub settled: FxHashMap<DatumId, i64>,
    /// The classes for which the walk has relied on knowing all cells.
    pub closed_classes: FxHashSet<Slot>,
    pub values: FxHashMap<VarId, Vec<i64>>,
    /// The mutexes that are held at each use of a condition.
    pub guards: FxHashMap<ConditionId, Vec<Mutex>>,
    /// The classes of the integers that a role with many threads has forgotten, each with how many those are.
    pub blurred: Vec<(Slot, Copies)>,
}

impl Builder<'_> {
    pub fn role(&mut self, origin: Origin, unit: Unit, copies: Copies) -> RoleId {
        let entry = self.lessons.roles.entry(origin);
        let id = RoleId::new(entry.index());
        entry.or_insert(Role { unit, copies, handles: Vec::new() });
        id
    }

    pub fn origin(&self, role: RoleId) -> &Origin {
        self.lessons.roles.get_index(role.index()).map_or(&Origin::Init, |it| it.0)
    }

    pub fn copies(&self, role: RoleId) -> Copies {
        self.lessons.roles[role.index()].copies
    }

    pub fn place(&mut self, position: Position) -> PlaceId {
        PlaceId::new(self.found.positions.insert_full(position).0)
    }

    pub fn position(&self, place: PlaceId) -> &Position {
        &self.found.positions[place.index()]
    }

    pub fn datum(&mut self, datum: Datum, slot: Slot) -> DatumId {
        let range = self.range_of(slot);
        DatumId::new(self.found.data.insert_full(datum, range).0)
    }

    pub fn class_of(&self, datum: Datum) -> Option<Slot> {
        match datum {
            Datum::Global(variable) | Datum::Local(_, variable) => Some(self.program.class_of(variable)),
            Datum::Field(_, field) => Some(self.program.sorts.class(self.program.fields[field].slot)),
            Datum::Pivot => None,
        }
    }

    pub fn is_tracked(&self, slot: Slot) -> bool {
        self.relevance.tracked.contains(&self.program.sorts.class(slot))
    }

    /// The integers that stand for the values in `slot`.
    ///
    /// Nothing but equality is known of a word that may be an address. So a literal stands for itself, and
    /// numbers above all literals for the other values. If words are only compared with `nil`, 1 will do for all.
    pub fn range_of(&self, slot: Slot) -> Range {
        let (class, literals) = (self.program.sorts.class(slot), self.program.constants(slot));
        match self.program.sort(slot) {
            Sort::Bool => Range::FLAG,
            Sort::Int => Range::ALL,
            Sort::Word
                if literals.iter().all(|&it| it == 0)
                    && !self.uses.compared.contains(&class)
                    && !self.is_named(class) =>
            {
                Range::FLAG
            }
            Sort::Word => Range::around(Some(literals.first().map_or(0, |&it| it.min(0)).into()), None),
        }
    }
}

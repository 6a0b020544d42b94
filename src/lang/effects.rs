//! What a unit does to globals, parameters and resources, its callees included.

use smallvec::SmallVec;

use super::holding::Holding;
use super::{ProcId, RegionId, ResourceId, Span, VarId};

pub type Locks = SmallVec<[ResourceId; 2]>;

/// One use of a variable, and the resources that the unit itself holds there, outermost first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Use {
    pub span: Span,
    pub writes: bool,
    pub locks: Locks,
    /// Whether there is no other thread at that time.
    pub is_solo: bool,
}

/// The uses of one variable: one for each way of holding resources, a write if there is one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access(SmallVec<[Use; 1]>);

impl Access {
    pub fn uses(&self) -> &[Use] {
        &self.0
    }

    pub fn writes(&self) -> bool {
        self.0.iter().any(|one| one.writes)
    }

    /// Keeps the list short: a use under fewer resources stands for one under more.
    pub(super) fn add(&mut self, new: Use) {
        let covers = |a: &Use, b: &Use| {
            a.writes >= b.writes
                && a.is_solo <= b.is_solo
                && a.locks.iter().all(|lock| b.locks.contains(lock))
        };
        if !self.0.iter().any(|old| covers(old, &new)) {
            self.0.retain(|old| !covers(&new, old));
            self.0.push(new);
        }
        // Once no resource encloses them all, further uses tell nothing new.
        if self.0.len() > 8 {
            let last = self.0.remove(8);
            self.0[7].writes |= last.writes;
            self.0[7].is_solo &= last.is_solo;
            self.0[7].locks.retain(|lock| last.locks.contains(lock));
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Effects {
    /// Globals and parameters.
    pub variables: im::OrdMap<VarId, Access>,
    /// Each resource that is entered, with one region that enters it.
    pub entered: im::OrdMap<ResourceId, RegionId>,
    /// Whether it makes parallel calls.
    pub forks: bool,
    /// The procedures that it forks, and those that they do. Their effects are not its own.
    pub forked: im::OrdSet<ProcId>,
    /// The loose resources at its end.
    pub holding: Holding,
    /// Whether it has ghost code that only one thread runs.
    pub has_roles: bool,
}

impl Effects {
    pub fn writes(&self, variable: VarId) -> bool {
        self.variables.get(&variable).is_some_and(Access::writes)
    }
}

//! Decides whether an invariant shows that a net has no deadlock.

mod cycles;
mod invariant;
mod standstill;

pub use invariant::{Invariant, Key};
pub use standstill::{Clause, satisfiable};

use super::form::{Form, PlaceId, Range};
use super::net::Net;
use super::zone::Zone;
use crate::budget::{Budget, Limited};

/// The states that are to be ruled out.
pub struct Hazards {
    /// Threads at the places of one of these may wait for each other.
    pub cycles: Vec<Vec<PlaceId>>,
    /// These hold at a standstill that has no cycle.
    pub blocked: standstill::Blocked,
    /// The places at which a thread may be stuck in the middle of its work.
    pub busy: Vec<PlaceId>,
    prophecy: Form,
}

/// A hazard that is not ruled out.
#[derive(Clone, Debug)]
pub enum Suspicion {
    Cycle(Vec<PlaceId>),
    /// These places may have threads in the middle of their work.
    Standstill(Vec<PlaceId>),
}

impl Hazards {
    pub fn of(net: &Net, budget: &Budget) -> Limited<Hazards> {
        let (blocked, busy) = standstill::conditions(net, budget)?;
        Ok(Hazards { cycles: cycles::cycles(net, budget)?, blocked, busy, prophecy: net.prophecy.clone() })
    }

    /// The part of `zone` in which a standstill with a thread at one of `places` has to be ruled out.
    pub fn with_some_at(&self, zone: &Zone, places: &[PlaceId]) -> Option<Zone> {
        zone.clone().and_all([
            (&Form::count(places.iter().copied()), Range::at_least(1)),
            (&self.prophecy, Range::ZERO),
        ])
    }

    pub fn within(&self, zone: &Zone, budget: &Budget) -> Limited<Option<Suspicion>> {
        for cycle in &self.cycles {
            let counts: Vec<Form> = cycle.iter().map(|&it| Form::count([it])).collect();
            budget.spend(zone.size())?;
            let together = zone.clone().and_all(counts.iter().map(|it| (it, Range::at_least(1))));
            if together.map(|it| it.point(budget)).transpose()?.flatten().is_some() {
                return Ok(Some(Suspicion::Cycle(cycle.clone())));
            }
        }
        let Some(zone) = self.with_some_at(zone, &self.busy) else {
            return Ok(None);
        };
        let stuck = satisfiable(zone, self.blocked.iter().map(|it| &it.1).collect(), budget)?;
        Ok(stuck.map(|point| {
            Suspicion::Standstill(
                self.busy.iter().copied().filter(|&it| point.value(&Form::count([it])) > 0).collect(),
            )
        }))
    }

    /// Whether `invariant` holds of all states that `net` can reach, and none of them is a hazard.
    pub fn are_excluded(&self, net: &Net, invariant: &Invariant, budget: &Budget) -> Limited<bool> {
        for case in invariant.cases.values() {
            if self.within(&case.zone, budget)?.is_some() {
                return Ok(false);
            }
        }
        invariant.is_inductive(net, budget)
    }
}

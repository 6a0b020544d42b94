//! The proof that a safe program has no deadlock.
//!
//! `net/` counts the threads at each place where one can wait. `search/` guesses an invariant of those numbers, and
//! `checker/` decides whether it rules out every cycle of waiting threads and every standstill.

mod checker;
mod form;
mod net;
#[cfg(test)]
mod properties;
mod reasons;
mod search;
mod zone;

pub use checker::Suspicion;
pub use form::{Form, PlaceId, Symbol};
pub use net::{Datum, Locals, Measure, Mutex, Net, Obstacle, Place, Ranking, Wait, can_wait};
pub use reasons::Reasons;
pub use search::{Grain, with_lengths};

use crate::budget::{Budget, GaveUp, Limited};
use crate::lang::Program;
use crate::lang::cfg::Cfg;
use checker::{Hazards, Invariant};
use net::{Plan, Uses};

/// A net, and how far the proof for it has got.
pub struct Argument {
    pub net: Net,
    pub plan: Plan,
    hazards: Hazards,
    /// The one that the checker has accepted, or else why the last was no proof.
    outcome: Result<Invariant, Option<Suspicion>>,
    /// The number of predicates in the finest grain that has been searched to the end.
    failed: usize,
}

impl Argument {
    /// Tries the order of the mutexes and the guards as they stand, with no invariant.
    pub fn new(program: &Program, locals: Locals, budget: &Budget) -> Result<Argument, Obstacle> {
        let (cfg, uses) = (Cfg::new(program), Uses::of(program));
        let with = |ranking| {
            let plan = Plan { ranking, locals };
            let net = net::net(program, &cfg, &uses, &plan, budget)?;
            Ok::<_, Obstacle>(Argument {
                hazards: Hazards::of(&net, budget)?,
                net,
                plan,
                outcome: Err(None),
                failed: 0,
            })
        };
        let mut argument = with(None)?;
        if let Some(class) = argument.unordered_class() {
            let mut ranked =
                search::rankings(program, class).into_iter().filter_map(|it| with(Some(it)).ok());
            argument = ranked.find(|it| it.unordered_class().is_none()).unwrap_or(argument);
        }
        argument.outcome = match argument.hazards.within(&argument.net.axioms, budget) {
            Ok(None) => Ok(Invariant::trivial(&argument.net)),
            other => Err(other.ok().flatten()),
        };
        Ok(argument)
    }

    /// A class of cells whose mutexes alone may make a cycle.
    fn unordered_class(&self) -> Option<crate::lang::Slot> {
        let class = |&place: &PlaceId| match self.net.places[place].entry()?.mutex {
            Mutex::InClass(_, class) => Some(class),
            _ => None,
        };
        self.hazards.cycles.iter().find_map(|cycle| cycle.iter().map(class).reduce(Option::and)?)
    }

    pub fn is_proof(&self) -> bool {
        self.outcome.is_ok()
    }

    pub fn suspicion(&self) -> Option<&Suspicion> {
        self.outcome.as_ref().err()?.as_ref()
    }

    /// Searches for an invariant of each grain up to `finest` in turn, until the checker accepts one.
    pub fn refine(&mut self, finest: Grain, budget: &Budget) -> Limited<()> {
        for grain in Grain::ALL.into_iter().filter(|&it| it <= finest) {
            if self.is_proof() {
                break;
            }
            let predicates = search::predicates(&self.net, grain);
            let count = predicates.len();
            if self.failed >= count {
                continue;
            }
            match search::invariant(&self.net, predicates, Some(&self.hazards), budget) {
                Ok(Ok(found)) if self.hazards.are_excluded(&self.net, &found, budget)? => {
                    self.outcome = Ok(found)
                }
                Ok(Err(suspicion)) => self.outcome = Err(Some(suspicion)),
                Ok(Ok(_)) | Err(GaveUp::Undecided) => {}
                Err(why) => return Err(why),
            }
            self.failed = count;
        }
        Ok(())
    }
}

//! The states in which no thread can move.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::budget::{Budget, Limited};
use crate::deadlock::form::{Form, PlaceId, Range};
use crate::deadlock::net::{Mutex, Net, Place, RoleId, Wait};
use crate::deadlock::zone::{Point, Zone};
use crate::lang::Table;

/// A disjunction.
pub type Clause = Vec<Zone>;

/// For each place: it is empty, or its threads cannot move.
pub type Blocked = Vec<(PlaceId, Clause)>;

/// The places at which a thread can be stuck, if no threads wait in a cycle.
///
/// Whoever waits for a mutex or an end then waits, by some chain of such, for a thread that has ended or that waits for a guard or a signal.
#[derive(Default)]
struct Stalls {
    holding: FxHashMap<Mutex, Vec<PlaceId>>,
    running: FxHashMap<RoleId, Vec<PlaceId>>,
}

impl Stalls {
    fn awaited(&self, place: &Place) -> Vec<PlaceId> {
        match &place.wait {
            Wait::Mutex(entry) => self.holding.get(&entry.mutex).cloned().unwrap_or_default(),
            Wait::End { roles, .. } => {
                roles.iter().filter_map(|it| self.running.get(it)).flatten().copied().collect()
            }
            Wait::Nothing | Wait::Signal(_) | Wait::Ended => Vec::new(),
        }
    }
}

/// The clause of each place, and the places where a stuck thread is in the middle of its work.
pub fn conditions(net: &Net, budget: &Budget) -> Limited<(Blocked, Vec<PlaceId>)> {
    let needs_none = |place: &Place| matches!(place.wait, Wait::Signal(_) | Wait::Ended);
    let mut stalls: Table<PlaceId, bool> = net.places.ids().map(|_| false).collect();
    let (mut found, mut has_grown) = (Stalls::default(), true);
    while std::mem::take(&mut has_grown) {
        budget.spend(2 * net.places.len())?;
        for (id, place) in net.places.iter() {
            if !stalls[id]
                && (needs_none(place) || !place.closed().is_empty() || !found.awaited(place).is_empty())
            {
                (stalls[id], has_grown) = (true, true);
                place.holds.iter().for_each(|&it| found.holding.entry(it).or_default().push(id));
                found.running.entry(place.role).or_default().extend((!place.has_ended()).then_some(id));
            }
        }
    }
    let clause = |(id, place): (PlaceId, &Place)| {
        let empty = Zone::of(&Form::count([id]), Range::ZERO);
        let awaited = Zone::of(&Form::count(found.awaited(place)), Range::at_least(1));
        budget.spend(awaited.as_ref().map_or(1, Zone::size))?;
        Ok((id, empty.into_iter().chain(place.closed().iter().cloned()).chain(awaited).collect()))
    };
    let clauses = net.places.iter().filter(|it| !needs_none(it.1)).map(clause).collect::<Limited<_>>()?;
    let busy = net.places.iter().filter(|&(id, it)| stalls[id] && !it.is_idle && !it.has_ended());
    Ok((clauses, busy.map(|it| it.0).collect()))
}

/// A state of `zone` that meets all `clauses`, if there is one.
pub fn satisfiable(zone: Zone, clauses: Vec<&Clause>, budget: &Budget) -> Limited<Option<Point>> {
    let mut branches = vec![(zone, clauses)];
    'branches: while let Some((mut zone, mut clauses)) = branches.pop() {
        let mut count = usize::MAX;
        while std::mem::replace(&mut count, clauses.len()) != clauses.len() {
            for clause in std::mem::take(&mut clauses) {
                budget.spend(2 * clause.len())?;
                match clause.iter().filter(|it| zone.may_meet(it)).at_most_one().map_err(drop) {
                    _ if clause.iter().any(|it| zone.is_plainly_within(it)) => {}
                    Ok(only) => {
                        budget.spend(zone.size() / 8)?;
                        let Some(narrower) = only.and_then(|it| zone.meet(it)) else { continue 'branches };
                        zone = narrower;
                    }
                    Err(_) => clauses.push(clause),
                }
            }
        }
        let Some(point) = zone.point(budget)? else { continue };
        let Some(at) = clauses.iter().position(|clause| !clause.iter().any(|it| it.has(&point))) else {
            return Ok(Some(point));
        };
        let clause = clauses.swap_remove(at);
        budget.spend(clause.len() * (zone.size() + clauses.len()))?;
        branches.extend(clause.iter().rev().filter_map(|it| Some((zone.clone().meet(it)?, clauses.clone()))));
    }
    Ok(None)
}

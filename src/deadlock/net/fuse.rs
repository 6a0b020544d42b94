//! Takes out the places at which no thread ever waits, and from which no step concerns another thread.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::build::{Builder, Step, Walked};
use super::thread::{Effect, Pause};
use crate::deadlock::form::PlaceId;
use crate::lang::Table;

/// For each place, those that a thread gets to from there with no effect, unless it has to stay.
type Shortcuts = Table<PlaceId, Vec<PlaceId>>;

impl Builder<'_> {
    fn shortcuts(&self, never_waits: impl Fn(PlaceId) -> bool) -> Walked<Shortcuts> {
        let exits = &self.found.exits;
        let sleeps = |step: &Step| matches!(self.position(step.to).thread.pause, Pause::Asleep(..));
        let is_silent = |place: PlaceId| {
            exits[place].steps.iter().all(|it| it.effect == Effect::default() && !sleeps(it))
        };
        let is_passed: Table<PlaceId, bool> =
            exits.ids().map(|it| never_waits(it) && is_silent(it)).collect();
        let ends = |start: PlaceId, is_passed: &Table<PlaceId, bool>| -> Walked<Vec<PlaceId>> {
            let (mut open, mut seen, mut ends) = (vec![start], FxHashSet::default(), Vec::new());
            while let Some(place) = open.pop() {
                self.budget.spend(4)?;
                match is_passed[place] {
                    _ if !seen.insert(place) => {}
                    true => open.extend(exits[place].steps.iter().map(|it| it.to)),
                    false => ends.push(place),
                }
            }
            Ok(ends)
        };
        // A place that leads to no other stays, for the mutexes that are released on the way to it.
        let leads_on = |place| Ok(is_passed[place] && !ends(place, &is_passed)?.is_empty());
        let is_passed = exits.ids().map(leads_on).collect::<Walked<_>>()?;
        exits.ids().map(|it| ends(it, &is_passed)).collect()
    }

    /// Leads each step past such places, and gives the places that are left. `init` keeps its first, since
    /// the threads start with its last step.
    pub fn fuse(&mut self, init: PlaceId, starts: &mut [&mut PlaceId]) -> Walked<Vec<PlaceId>> {
        let pause = |place| &self.position(place).thread.pause;
        let first = self.shortcuts(|place| *pause(place) == Pause::Working)?;
        let lasting = first.iter().filter(|(place, ends)| ends[..] == [*place]);
        let held: FxHashSet<_> =
            lasting.flat_map(|it| &self.position(it.0).thread.held).map(|it| it.mutex).collect();
        let shortcuts = self.shortcuts(|place| match pause(place) {
            Pause::Entering(hold) => !held.contains(&hold.mutex) && self.found.exits[place].closed.is_empty(),
            other => *other == Pause::Working,
        })?;
        let skip =
            |place: &mut PlaceId| *place = shortcuts[*place].iter().copied().exactly_one().unwrap_or(*place);
        starts.iter_mut().for_each(|place| skip(place));
        let (mut open, mut kept) =
            (starts.iter().map(|it| **it).chain([init]).collect_vec(), FxHashSet::default());
        while let Some(place) = open.pop() {
            if !kept.insert(place) {
                continue;
            }
            let exits = &mut self.found.exits[place];
            exits.steps.iter_mut().flat_map(|it| &mut it.effect.starts).for_each(skip);
            let steps = exits
                .steps
                .iter()
                .flat_map(|step| shortcuts[step.to].iter().map(|&to| Step { to, ..step.clone() }));
            exits.steps = steps.unique().collect();
            self.budget.spend(16 * exits.steps.len())?;
            open.extend(
                exits
                    .steps
                    .iter()
                    .flat_map(|it| it.effect.starts.iter().copied().chain([it.to]))
                    .chain(exits.woken),
            );
        }
        Ok(kept.into_iter().sorted().collect())
    }
}

//! The steps of one thread as changes to the numbers of threads at each place.

use std::collections::BTreeMap;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::thread::Effect;
use super::{Mutex, Place, RoleId, Transition, Wait};
use crate::budget::{Budget, Limited};
use crate::deadlock::form::{Form, PlaceId, Range, Symbol};
use crate::deadlock::zone::Zone;
use crate::lang::{ConditionId, Copies, Table};

/// Where the copies of a thread are when `init` ends.
pub struct Arrival {
    pub place: PlaceId,
    pub copies: Copies,
}

pub struct Wiring<'a> {
    places: &'a Table<PlaceId, Place>,
    /// Where each sleeps, and where it is once woken.
    sleepers: &'a [[PlaceId; 2]],
    init: RoleId,
    arrivals: &'a [Arrival],
    holders: FxHashMap<Mutex, Vec<PlaceId>>,
}

/// A transition in the making.
#[derive(Clone, Default)]
struct Draft {
    guard: Zone,
    updates: BTreeMap<Symbol, Form>,
}

impl Draft {
    fn count(&self, place: PlaceId) -> Form {
        self.updates.get(&Symbol::Count(place)).cloned().unwrap_or_else(|| Symbol::Count(place).into())
    }

    fn add(mut self, place: PlaceId, factor: i64, number: &Form) -> Draft {
        self.updates.insert(Symbol::Count(place), self.count(place).plus(factor, number));
        self
    }

    fn and(mut self, form: &Form, range: Range) -> Option<Draft> {
        self.guard = self.guard.and(form, range)?;
        Some(self)
    }

    fn take(self, place: PlaceId) -> Option<Draft> {
        let count = self.count(place);
        Some(self.and(&count, Range::at_least(1))?.add(place, -1, &1.into()))
    }

    fn put(self, place: PlaceId) -> Draft {
        self.add(place, 1, &1.into())
    }

    fn finish(self, way: [PlaceId; 2]) -> Option<Transition> {
        let updates =
            self.updates.into_iter().filter(|(symbol, value)| value.symbol() != Some(*symbol)).collect_vec();
        (!updates.is_empty()).then_some(Transition { way, guard: self.guard, updates })
    }
}

impl<'a> Wiring<'a> {
    pub fn new(
        places: &'a Table<PlaceId, Place>,
        sleepers: &'a [[PlaceId; 2]],
        init: RoleId,
        arrivals: &'a [Arrival],
    ) -> Self {
        let mut holders = FxHashMap::<_, Vec<_>>::default();
        for (id, place) in places.iter() {
            place.holds.iter().for_each(|&mutex| holders.entry(mutex).or_default().push(id));
        }
        Wiring { places, sleepers, init, arrivals, holders }
    }

    pub fn spurious_wakings(&self) -> Vec<Transition> {
        self.sleepers
            .iter()
            .filter_map(|&[asleep, woken]| Draft::default().take(asleep)?.put(woken).finish([asleep, woken]))
            .collect()
    }

    pub fn transitions(
        &self,
        [from, to]: [PlaceId; 2],
        effect: &Effect,
        starts: &[PlaceId],
        budget: &Budget,
    ) -> Limited<Vec<Transition>> {
        let updates =
            effect.updates.iter().map(|(&datum, value)| (Symbol::Datum(datum), value.clone())).collect();
        let draft = Draft { guard: effect.guard.clone(), updates }.take(from);
        let mut drafts = draft.map(|it| self.past_the_wait(it, from)).unwrap_or_default();
        for &(condition, wakes_all) in &effect.wakes {
            budget.spend(32 * drafts.len() * (1 + self.sleepers.len()))?;
            drafts = drafts.into_iter().flat_map(|it| self.signalled(it, condition, wakes_all)).collect();
        }
        budget.spend(32 * drafts.len())?;
        let ends_init = self.places[to].role == self.init && self.places[to].has_ended();
        let arrive = |draft: Draft| {
            let draft = starts.iter().fold(draft.put(to), |draft, &place| draft.put(place));
            self.arrivals.iter().filter(|_| ends_init).zip(0..).fold(draft, |mut draft, (arrival, at)| {
                // No step has so many unknowns of its own.
                let any = Symbol::Unknown(u32::MAX - at);
                let number = match arrival.copies {
                    Copies::Exactly(count) => i64::from(count).into(),
                    Copies::Any => {
                        draft.guard.declare(any, Range::at_least(1));
                        any.into()
                    }
                };
                draft.add(arrival.place, 1, &number)
            })
        };
        Ok(drafts.into_iter().filter_map(|it| arrive(it).finish([from, to])).collect())
    }

    /// A thread that is joined is gone, unless it still holds a mutex.
    fn past_the_wait(&self, draft: Draft, from: PlaceId) -> Vec<Draft> {
        match &self.places[from].wait {
            Wait::Mutex(entry) if entry.mutex.is_definite() => {
                let mut holders = self.holders.get(&entry.mutex).into_iter().flatten();
                holders
                    .try_fold(draft, |draft, &it| draft.and(&Form::count([it]), Range::ZERO))
                    .into_iter()
                    .collect()
            }
            Wait::End { roles, is_own } => {
                let roles = &roles[if *is_own { roles.len().saturating_sub(1) } else { 0 }..];
                let ends = self.places.iter().filter(|it| it.1.has_ended() && roles.contains(&it.1.role));
                ends.filter_map(|(id, end)| {
                    draft.clone().take(id).map(|it| if end.holds.is_empty() { it } else { it.put(id) })
                })
                .collect()
            }
            _ => vec![draft],
        }
    }

    fn signalled(&self, draft: Draft, condition: ConditionId, wakes_all: bool) -> Vec<Draft> {
        let sleepers = self
            .sleepers
            .iter()
            .filter(|it| matches!(self.places[it[0]].wait, Wait::Signal(its) if its == condition));
        if wakes_all {
            return vec![sleepers.fold(draft, |draft, &[asleep, woken]| {
                let all = draft.count(asleep);
                draft.add(woken, 1, &all).add(asleep, -1, &all)
            })];
        }
        let none = sleepers.clone().try_fold(draft.clone(), |draft, &[asleep, _]| {
            let count = draft.count(asleep);
            draft.and(&count, Range::ZERO)
        });
        sleepers
            .filter_map(|&[asleep, woken]| Some(draft.clone().take(asleep)?.put(woken)))
            .chain(none)
            .collect()
    }
}

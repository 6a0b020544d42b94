//! Walks `init` and the threads, and makes a net of what that finds.

use std::collections::BTreeMap;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::build::{Builder, Found, Lessons, Origin, Walked};
use super::relevance::{Relevance, Uses};
use super::thread::{Fact, Frame, Hold, Left, Pause, Position, Thread};
use super::transitions::{Arrival, Wiring};
use super::{Datum, Entry, Locals, Measure, Mutex, Net, Obstacle, Place, Plan, RoleId, Transition, Wait};
use crate::budget::Budget;
use crate::deadlock::form::{Form, PlaceId, Range, Symbol};
use crate::deadlock::zone::Zone;
use crate::lang::cfg::{Action, Cfg};
use crate::lang::{Copies, Id, Program, Table, Unit};

/// No larger `t[n]` has its copies told apart.
const FEW_COPIES: u32 = 4;

pub fn net(program: &Program, cfg: &Cfg, uses: &Uses, plan: &Plan, budget: &Budget) -> Result<Net, Obstacle> {
    let mut lessons = Lessons::default();
    let key = plan.ranking.iter().filter_map(|it| match it.measure {
        Measure::Key(field) => Some(program.sorts.class(program.fields[field].slot)),
        Measure::Links(_) => None,
    });
    lessons.anonymous.clone_from(&uses.numerous);
    let tracked: FxHashSet<_> = uses.locked.iter().copied().chain(key).collect();
    loop {
        let relevance = Relevance::of(program, tracked.clone(), &lessons.anonymous, budget)?;
        let found = Found::default();
        let net =
            Builder { program, cfg, uses, plan, budget, lessons: &mut lessons, relevance, found }.build();
        if !std::mem::take(&mut lessons.is_stale) {
            return net;
        }
    }
}

impl Builder<'_> {
    fn build(mut self) -> Walked<Net> {
        let start = self.walk(Origin::Init, Unit::Init, Copies::Exactly(1))?;
        self.settle_globals(start)?;
        let mut threads = Vec::new();
        for (id, thread) in self.program.threads.iter() {
            let (roles, copies) = match thread.copies {
                Copies::Exactly(count @ ..=FEW_COPIES) if self.plan.locals == Locals::Apart => {
                    (count, Copies::Exactly(1))
                }
                copies => (1, copies),
            };
            for copy in 0..roles {
                threads.push((self.walk(Origin::Declared(id, copy), Unit::Thread(id), copies)?, copies));
            }
        }
        let mut unknowns = 0;
        let all: Table<PlaceId, Place> =
            self.found.exits.ids().map(|it| self.describe(it, &mut unknowns)).collect();
        let init = all[start].role;
        let kept = self.fuse(start, &mut threads.iter_mut().map(|it| &mut it.0).collect_vec())?;
        let number = |place: PlaceId| PlaceId::new(kept.partition_point(|&it| it < place));
        let places: Table<PlaceId, Place> = kept.iter().map(|&it| all[it].clone()).collect();
        let started =
            Form::count(places.ids().filter(|&it| places[it].role == init && places[it].has_ended()));
        let arrivals =
            threads.iter().map(|&(place, copies)| Arrival { place: number(place), copies }).collect_vec();
        let sleepers = kept
            .iter()
            .filter_map(|&it| Some([number(it), number(self.found.exits[it].woken?)]))
            .collect_vec();
        let wiring = Wiring::new(&places, &sleepers, init, &arrivals);
        let mut transitions = wiring.spurious_wakings();
        for (from, step) in
            kept.iter().flat_map(|&it| self.found.exits[it].steps.iter().map(move |step| (it, step)))
        {
            let starts = step.effect.starts.iter().map(|&it| number(it)).collect_vec();
            transitions.extend(wiring.transitions(
                [number(from), number(step.to)],
                &step.effect,
                &starts,
                self.budget,
            )?);
        }
        let axioms = self.axioms(&places, &started);
        let is_cleared = |it: &(usize, &Datum)| matches!(it.1, Datum::Field(..) | Datum::Local(..));
        let cleared =
            self.found.data.keys().enumerate().filter(is_cleared).map(|it| (Symbol::Datum(Id::new(it.0)), 0));
        let mut initial = Zone::default();
        for (symbol, value) in
            places.ids().map(|it| (Symbol::Count(it), i64::from(it == number(start)))).chain(cleared)
        {
            initial.declare(symbol, Range::only(value));
        }
        Ok(Net {
            roles: self.lessons.roles.values().cloned().collect(),
            data: self.found.data.iter().map(|(&datum, &range)| (datum, range)).collect(),
            cells: self.lessons.cells.values().map(|it| it.1).collect(),
            nestings: all
                .values()
                .filter(|it| it.entry().is_some() && !it.holds.is_empty())
                .cloned()
                .collect(),
            refinements: self.refinements(),
            prophecy: self.prophecy().unwrap_or_default(),
            start: Transition { way: [number(start); 2], guard: initial, updates: Vec::new() },
            places,
            transitions,
            axioms,
            started,
        })
    }

    fn refinements(&self) -> Vec<Locals> {
        let blurred = &self.found.blurred;
        let is_alike = |datum: &&Datum| {
            !matches!(datum, Datum::Local(..))
                && blurred.iter().any(|it| Some(it.0) == self.class_of(**datum))
        };
        let apart =
            blurred.iter().any(|it| matches!(it.1, Copies::Exactly(..=FEW_COPIES))).then_some(Locals::Apart);
        apart
            .into_iter()
            .chain(self.found.data.keys().filter(is_alike).rev().map(|&it| Locals::Around(it)))
            .collect()
    }

    fn prophecy(&self) -> Option<Form> {
        let Locals::Around(datum) = self.plan.locals else { return None };
        let form = |datum| Some(Form::from(Symbol::Datum(Id::new(self.found.data.get_index_of(&datum)?))));
        Some(form(datum)?.plus(-1, &form(Datum::Pivot)?))
    }

    /// Finds all places that a thread of this kind leads to, and gives its first.
    fn walk(&mut self, origin: Origin, unit: Unit, copies: Copies) -> Walked<PlaceId> {
        let frame = Frame { node: self.cfg.entry(unit), references: Vec::new() };
        let thread = Thread::new(self.role(origin, unit, copies), frame, BTreeMap::new());
        let first = self.place(Position { thread, ranges: Vec::new() });
        while let Some(position) = self.found.positions.get_index(self.found.exits.len()).cloned() {
            let exits = self.exits(&position)?;
            self.found.exits.push(exits);
        }
        Ok(first)
    }

    /// Finds the globals to which every run of `init` gives one constant, and which nothing else writes.
    fn settle_globals(&mut self, start: PlaceId) -> Walked<()> {
        let (program, exits) = (self.program, &self.found.exits);
        let others = program
            .threads
            .values()
            .map(|it| &it.body)
            .chain(program.procs.values().filter(|it| it.is_forked).map(|it| &it.body));
        let written: FxHashSet<_> =
            others.flat_map(|it| &it.effects.variables).filter(|it| it.1.writes()).map(|it| *it.0).collect();
        let updates = exits.values().flat_map(|it| &it.steps).flat_map(|it| &it.effect.updates);
        let mut settled = FxHashMap::default();
        for (&datum, values) in updates.into_group_map() {
            let is_fixed =
                matches!(self.found.data.keys()[datum.index()], Datum::Global(it) if !written.contains(&it));
            let Some(value) =
                values.iter().all_equal_value().ok().and_then(|it| it.value()).filter(|_| is_fixed)
            else {
                continue;
            };
            let (mut open, mut unset) = (vec![start], FxHashSet::default());
            while let Some(place) = open.pop() {
                self.budget.spend(4)?;
                let steps = exits[place]
                    .steps
                    .iter()
                    .filter(|it| !it.effect.updates.contains_key(&datum))
                    .map(|it| it.to);
                open.extend(steps.chain(exits[place].woken).filter(|&it| unset.insert(it)));
            }
            settled.extend(
                unset
                    .iter()
                    .all(|&it| self.position(it).thread.pause != Pause::Ended)
                    .then_some((datum, value)),
            );
        }
        self.found.settled = settled;
        Ok(())
    }

    fn describe(&self, id: PlaceId, unknowns: &mut u32) -> Place {
        let thread = &self.position(id).thread;
        let wait = match &thread.pause {
            Pause::Working | Pause::Halted => Wait::Nothing,
            Pause::Ended => Wait::Ended,
            &Pause::Asleep(condition, _) => Wait::Signal(condition),
            &Pause::Entering(hold) | &Pause::Woken(hold) => Wait::Mutex(self.entry(id, hold, unknowns)),
            Pause::Awaiting(roles) => Wait::End { roles: roles.clone(), is_own: true },
            Pause::Joining(class) => {
                let roles = self.lessons.roles.values().positions(|it| it.handles.contains(class));
                Wait::End { roles: roles.map(RoleId::new).collect(), is_own: false }
            }
        };
        let holds = thread.held.iter().map(|it| it.mutex).dedup().collect_vec();
        Place {
            role: thread.role,
            span: self.span(thread),
            call: (thread.frames.len() > 1).then(|| self.cfg.nodes[thread.frames[0].node].span),
            is_idle: holds.is_empty() && thread.left != Left::Lately,
            holds,
            wait,
        }
    }

    fn entry(&self, id: PlaceId, wanted: Hold, unknowns: &mut u32) -> Entry {
        let thread = &self.position(id).thread;
        let class = |mutex| if let Mutex::InClass(_, class) = mutex { Some(class) } else { None };
        let knows = |held: &Hold, fact: fn(Symbol, Symbol) -> Fact| {
            held.cell.zip(wanted.cell).is_some_and(|(a, b)| thread.knows(fact(a, b)))
        };
        let rises = self.plan.ranking.as_ref().is_none_or(|it| it.rises);
        let precedes = if rises { Fact::Below } else { |a, b| Fact::Below(b, a) };
        let mut of_its_class = thread.held.iter().filter(|it| class(it.mutex) == class(wanted.mutex));
        let mut alike = thread.held.iter().filter(|it| it.mutex == wanted.mutex);
        let apart = |zone: &Zone| {
            let shift = *unknowns;
            let last = zone
                .limits()
                .flat_map(|it| it.0.terms)
                .map(|it| it.0)
                .chain(zone.holes().iter().flat_map(Form::symbols))
                .max();
            *unknowns += if let Some(Symbol::Unknown(last)) = last { last + 1 } else { 0 };
            zone.renamed(
                |it| if let Symbol::Unknown(number) = it { Symbol::Unknown(number + shift) } else { it },
            )
        };
        Entry {
            mutex: wanted.mutex,
            guard: if let Action::Acquire(_, guard, _) = self.action(thread) {
                guard.map(|it| it.span)
            } else {
                None
            },
            closed: self.found.exits[id].closed.iter().map(apart).collect(),
            is_woken: matches!(thread.pause, Pause::Woken(_)),
            ascends: !wanted.mutex.is_definite() && of_its_class.all(|it| knows(it, precedes)),
            may_hold_it: alike.any(|it| !knows(it, Fact::Differ) && !knows(it, precedes)),
        }
    }

    /// The threads of the program's text are all there once `init` has ended, and each `t[*]` has at least one.
    fn axioms(&self, places: &Table<PlaceId, Place>, started: &Form) -> Zone {
        let mut zone = Zone::default();
        places.ids().for_each(|it| zone.declare(Symbol::Count(it), Range::at_least(0)));
        self.found
            .data
            .values()
            .enumerate()
            .for_each(|(at, &range)| zone.declare(Symbol::Datum(Id::new(at)), range));
        let roles = places.ids().into_group_map_by(|&it| places[it].role).into_iter().sorted();
        let sizes = roles.map(|(role, its)| match (self.origin(role), self.copies(role), Form::count(its)) {
            (Origin::Init, _, all) => (all, Range::only(1)),
            (Origin::Declared(..), Copies::Exactly(count), all) => {
                (all.plus(-i64::from(count), started), Range::ZERO)
            }
            (Origin::Declared(..), Copies::Any, all) => (all.plus(-1, started), Range::at_least(0)),
            (_, Copies::Exactly(_), all) => (all, Range::FLAG),
            (_, Copies::Any, all) => (all, Range::at_least(0)),
        });
        let sizes = sizes.collect_vec();
        zone.clone().and_all(sizes.iter().map(|it| (&it.0, it.1))).unwrap_or(zone)
    }
}

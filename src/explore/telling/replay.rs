//! Runs a schedule from the start, checks that it ends in its fault, and tells what happened.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::holders::holder;
use super::scenes::{Scene, Shown, actor_name, scene, shown};
use super::waiters::{Stuck, stuck};
use crate::explore::interpreter::canonical::Encoder;
use crate::explore::interpreter::layout::{Layout, MOST_COPIES};
use crate::explore::interpreter::machine::{Access, FaultKind, Location, Log, Note, Stop, step};
use crate::explore::interpreter::state::{Address, State, TaskId, Value};
use crate::explore::interpreter::successors::{Finale, Move, Schedule, may_run};
use crate::lang::cfg::Action;
use crate::lang::{FieldId, Place, RegionId, Sort, Span, VarId};

/// A run that the interpreter has repeated, and seen to fail.
#[derive(Clone, Debug)]
pub struct Bug {
    pub kind: FaultKind,
    pub span: Span,
    pub detail: Detail,
    /// Its last step is the faulty one; of a race, the last two. A deadlock comes after its last step.
    pub story: Story,
    /// Whether no schedule with as many copies is shorter.
    pub is_shortest: bool,
}

/// A run, step by step.
#[derive(Clone, Debug)]
pub struct Story {
    /// The threads, copies and parallel calls that take a step.
    pub actors: Vec<String>,
    pub steps: Vec<Step>,
    /// The state at the start and after each step. Empty if the run is too long to draw.
    pub scenes: Vec<Scene>,
}

const LONGEST_FILM: usize = 500;

#[derive(Clone, Debug)]
pub enum Detail {
    Assertion,
    ZeroDivisor,
    /// The mutex of this region is not the thread's.
    NotHeld(RegionId),
    /// What was joined.
    NoThread(Shown),
    /// What stood in place of an address.
    NoAddress(Shown),
    /// A cell, and the steps that allocated it and, if any did, disposed it.
    Cell {
        cell: Shown,
        allocated: Option<usize>,
        disposed: Option<usize>,
    },
    /// A cell that nothing points to any more, the step that allocated it, and what held it last.
    Lost {
        cell: Shown,
        allocated: Option<usize>,
        holder: Option<Place>,
    },
    Race {
        on: Witness,
        writes: [bool; 2],
        spans: [Span; 2],
    },
    Deadlock(Stuck),
}

/// What two threads race on.
#[derive(Clone, Copy, Debug)]
pub enum Witness {
    Global(VarId),
    /// With the step that allocated the cell.
    Cell(Shown, Option<FieldId>, Option<usize>),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub actor: usize,
    /// The copy of a thread that the actor is, or is a parallel call of.
    pub process: usize,
    /// Whether it is a `cas`, or contains one.
    pub has_cas: bool,
    pub span: Span,
    pub deed: Deed,
    pub writes: Vec<(Place, Shown)>,
    /// Whether the search chose one of those values, for an arbitrary one.
    pub has_chosen: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deed {
    Statement,
    Test(bool),
    Enter(RegionId),
    Leave(RegionId),
    /// The end of a `wait`, and whether it was signalled.
    Wake(RegionId, bool),
    /// A signal, and how many it wakes.
    Signal(usize),
    /// The start of the process with this number.
    Fork(usize),
    /// The join of that.
    Join(usize),
    /// The result of a call arrives.
    Receive,
    Dispose(Shown),
    /// `new()` gives an address that was disposed.
    Reuse,
}

/// A run in progress, with what the states themselves forget.
pub struct Narrator<'l> {
    pub layout: &'l Layout<'l>,
    copies: u32,
    pub state: State,
    /// The state before each step, for as long as the run is short.
    earlier: Vec<State>,
    log: Log,
    actors: Vec<String>,
    steps: Vec<Step>,
    /// The writes of each step, before arbitrary values are filled in.
    writes: Vec<Vec<(Place, Value)>>,
    chosen: FxHashMap<u32, Value>,
    allocated: FxHashMap<Address, usize>,
    disposed: FxHashMap<Address, usize>,
    /// The thread that last wrote each.
    writers: FxHashMap<Location, TaskId>,
}

impl<'l> Narrator<'l> {
    pub fn new(layout: &'l Layout<'l>, copies: u32) -> Self {
        let state = State::initial(layout, copies);
        Narrator {
            layout,
            copies,
            state,
            earlier: Vec::new(),
            log: Log::default(),
            actors: Vec::new(),
            steps: Vec::new(),
            writes: Vec::new(),
            chosen: FxHashMap::default(),
            allocated: FxHashMap::default(),
            disposed: FxHashMap::default(),
            writers: FxHashMap::default(),
        }
    }

    pub fn shown(&self, value: Value, sort: Sort) -> Shown {
        match value {
            Value::Arbitrary(number) => {
                self.chosen.get(&number).map_or(Shown::Arbitrary, |&chosen| self.shown(chosen, sort))
            }
            other => shown(other, sort),
        }
    }

    /// Takes a step and tells it. With `commit` unset the state stays as it was.
    pub fn take(&mut self, next: &Move, commit: bool) -> Option<Result<(), Stop>> {
        let exists = self.state.task_ids().any(|who| who == next.who);
        let node = &self.layout.cfg.nodes[exists.then(|| self.state.task(next.who).top())??.node];
        if commit && !may_run(&self.state, next.who) {
            return None;
        }
        let name = actor_name(self.layout, &self.state, next.who);
        let actor = self.actors.iter().position(|other| *other == name).unwrap_or(self.actors.len());
        self.actors.extend((actor == self.actors.len()).then_some(name));
        let mut after = self.state.clone();
        let outcome =
            step(self.layout, &mut after, next.who, self.copies, &mut next.choices.clone(), &mut self.log);
        let mut deed = match node.action {
            Action::Acquire(region, ..) => Deed::Enter(region),
            Action::Release(region, _) | Action::Sleep(_, region, _) => Deed::Leave(region),
            Action::Fork(..) => Deed::Fork(self.state.processes.len()),
            Action::Join(..) => {
                let joined =
                    self.state.processes.iter().zip(&after.processes).position(|(a, b)| a.handle != b.handle);
                joined.map_or(Deed::Statement, Deed::Join)
            }
            Action::Receive(..) => Deed::Receive,
            _ => Deed::Statement,
        };
        let (index, mut writes) = (self.steps.len(), Vec::new());
        for &note in &self.log.notes {
            match note {
                Note::Chose(number, value) => _ = self.chosen.insert(number, value),
                _ if !commit => {}
                Note::Wrote(place, value) => writes.push((place, value)),
                Note::Woke(was_signalled) => {
                    if let Deed::Enter(region) = deed {
                        deed = Deed::Wake(region, was_signalled)
                    }
                }
                Note::Waited => deed = Deed::Test(false),
                Note::Roused(count) => deed = Deed::Signal(count),
                Note::Tested(outcome) => deed = Deed::Test(outcome),
                Note::Allocated(address) => {
                    self.allocated.insert(address, index);
                    deed = self.disposed.remove(&address).map_or(deed, |_| Deed::Reuse);
                }
                Note::Disposed(address) => {
                    self.disposed.insert(address, index);
                    deed = Deed::Dispose(Shown::Cell(address.0 + 1));
                }
            }
        }
        self.steps.push(Step {
            actor,
            process: next.who.process as usize,
            has_cas: self.log.has_cas,
            span: node.span,
            deed,
            writes: Vec::new(),
            has_chosen: false,
        });
        self.writes.push(writes);
        self.earlier.extend((index < LONGEST_FILM && self.copies <= MOST_COPIES).then(|| self.state.clone()));
        if commit && outcome.is_ok() {
            let written = self.log.accesses.iter().filter(|it| it.writes && self.state.started);
            self.writers.extend(written.map(|it| (it.location, next.who)));
            self.state = after;
        }
        Some(outcome)
    }

    /// The run so far, with each arbitrary value as it turned out.
    pub fn story(&self) -> Story {
        let program = self.layout.program;
        let sort = |place: Place| {
            place.field.map_or(program.var(place.variable).sort(), |field| program.field(field).sort())
        };
        let told = |(step, writes): (&Step, &Vec<(Place, Value)>)| Step {
            writes: writes.iter().map(|&(place, value)| (place, self.shown(value, sort(place)))).collect(),
            has_chosen: writes.iter().any(
                |(_, value)| matches!(value, Value::Arbitrary(number) if self.chosen.contains_key(number)),
            ),
            ..step.clone()
        };
        let states =
            self.earlier.iter().chain([&self.state]).filter(|_| self.steps.len() == self.earlier.len());
        Story {
            actors: self.actors.clone(),
            steps: self.steps.iter().zip(&self.writes).map(told).collect(),
            scenes: states
                .map(|state| scene(self.layout, state, &|value, sort| self.shown(value, sort)))
                .collect(),
        }
    }

    fn cell(&self, address: Address) -> Detail {
        Detail::Cell {
            cell: Shown::Cell(address.0 + 1),
            allocated: self.allocated.get(&address).copied(),
            disposed: self.disposed.get(&address).copied(),
        }
    }

    /// The fault of a step that has just been taken.
    pub fn fault_of(&self, outcome: Result<(), Stop>) -> Option<(FaultKind, Span, Detail)> {
        let Err(Stop::Fault(kind, span, value)) = outcome else { return None };
        Some(match value {
            Some(value) if kind == FaultKind::BadJoin => {
                (kind, span, Detail::NoThread(self.shown(value, Sort::Word)))
            }
            Some(Value::Address(address)) if kind == FaultKind::BadUnlock => (kind, span, self.cell(address)),
            None if kind == FaultKind::BadUnlock => {
                let Deed::Leave(region) = self.steps.last()?.deed else { return None };
                (kind, span, Detail::NotHeld(region))
            }
            None if kind == FaultKind::DivisionByZero => (kind, span, Detail::ZeroDivisor),
            None => (kind, span, Detail::Assertion),
            Some(Value::Address(address)) if self.disposed.contains_key(&address) => {
                (kind, span, self.cell(address))
            }
            Some(other) => (FaultKind::InvalidAccess, span, Detail::NoAddress(self.shown(other, Sort::Word))),
        })
    }

    fn leak(&mut self, last: &Move) -> Option<(FaultKind, Span, Detail)> {
        let before = self.state.clone();
        self.take(last, true)?.ok()?;
        let mut encoder = Encoder::default();
        encoder.encode(self.layout, &self.state);
        let lost =
            encoder.garbage(&self.state).map(|it| (it.0, holder(self.layout, &before, last.who, it.0)));
        // Of a whole structure, the cell that a variable held.
        let (address, holder) =
            lost.min_by_key(|it| it.1.map_or(2, |place| usize::from(place.field.is_some())))?;
        let (cell, allocated) = (Shown::Cell(address.0 + 1), self.allocated.get(&address).copied());
        Some((FaultKind::Leak, self.steps.last()?.span, Detail::Lost { cell, allocated, holder }))
    }

    fn race(&mut self, first: &Move, second: &Move) -> Option<(FaultKind, Span, Detail)> {
        _ = self.take(first, false)?;
        let earlier = self.log.accesses.clone();
        _ = self.take(second, false)?;
        let (a, b): (&Access, &Access) = earlier
            .iter()
            .cartesian_product(&self.log.accesses)
            .find(|(a, b)| a.races_with(b))
            .filter(|_| first.who != second.who)?;
        let on = match (a.location, b.location) {
            (Location::Cell(address, field), Location::Cell(_, other)) => Witness::Cell(
                Shown::Cell(address.0 + 1),
                field.or(other),
                self.allocated.get(&address).copied(),
            ),
            (Location::Global(index), _) | (_, Location::Global(index)) => {
                Witness::Global(self.layout.globals[index as usize])
            }
        };
        Some((
            FaultKind::Race,
            b.span,
            Detail::Race { on, writes: [a.writes, b.writes], spans: [a.span, b.span] },
        ))
    }
}

pub fn replay(layout: &Layout, copies: u32, schedule: &Schedule, is_shortest: bool) -> Option<Bug> {
    let run = |extra: Option<&Move>, finale: &Finale| {
        let mut narrator = Narrator::new(layout, copies);
        schedule.moves.iter().chain(extra).try_for_each(|next| narrator.take(next, true)?.ok())?;
        let (kind, span, detail) = match finale {
            Finale::Fault(last) => narrator.take(last, true).and_then(|outcome| narrator.fault_of(outcome)),
            Finale::Leak(last) => narrator.leak(last),
            Finale::Race(first, second) => narrator.race(first, second),
            Finale::Deadlock => stuck(layout, copies, &narrator.state, &narrator.writers)
                .map(|it| (FaultKind::Deadlock, it.waiters[0].span, Detail::Deadlock(it))),
        }?;
        Some(Bug { kind, span, detail, story: narrator.story(), is_shortest })
    };
    // A race with `dispose` says more when it is played out.
    let played_out = |first, second: &Move| {
        run(Some(first), &Finale::Fault(second.clone()))
            .filter(|bug| matches!(bug.kind, FaultKind::UseAfterFree | FaultKind::DoubleFree))
    };
    match &schedule.finale {
        Finale::Race(a, b) => {
            played_out(a, b).or_else(|| played_out(b, a)).or_else(|| run(None, &schedule.finale))
        }
        finale => run(None, finale),
    }
}

//! Runs of a bounded number of calls, with the judge following along.

use indexmap::IndexSet;
use itertools::Itertools;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::judge::Judge;
use crate::explore::STEP_WORK;
use crate::explore::interpreter::layout::{Home, Layout, Scrutiny};
use crate::explore::interpreter::machine::{Choices, Location, Log, Stop, step};
use crate::explore::interpreter::state::{Address, State, TaskId, Value};
use crate::explore::interpreter::successors::{MOST_CHOICES, Move, may_run};
use crate::explore::telling::replay::{Bug, Narrator, Story};
use crate::explore::telling::scenes::{Shown, actor_name};
use crate::lang::cfg::Action;
use crate::lang::{Container, Place, Sort, Unit};

/// A replayed run in which no order of the calls explains the last answer.
#[derive(Clone, Debug)]
pub struct History {
    pub story: Story,
    pub calls: Vec<Call>,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub actor: String,
    pub adds: bool,
    /// Its argument or its result.
    pub value: Option<Shown>,
    pub first_step: usize,
    /// `None` if it is still running.
    pub last_step: Option<usize>,
}

/// What the judge is told of a call.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Event {
    Begins(Option<i64>),
    Ends(Option<i64>),
}

#[derive(Clone)]
pub struct Turn {
    pub by: Move,
    /// Whether it begins a call, and with which argument.
    pub begins: Option<Option<i64>>,
}

pub enum Outcome<'o> {
    Next(&'o State, usize),
    Fault,
    Unexplained,
}

pub struct Round<'l> {
    pub layout: &'l Layout<'l>,
    container: Container,
    pub copies: u32,
    width: usize,
    judges: IndexSet<Judge, FxBuildHasher>,
    /// The judge that each becomes by an event of a call.
    verdicts: FxHashMap<(usize, u32, Event), usize>,
    scratch: State,
    log: Log,
    pub work: u64,
}

impl<'l> Round<'l> {
    /// At most `copies` calls of each operation, and `width` at a time.
    pub fn new(layout: &'l Layout<'l>, container: Container, copies: u32, width: usize) -> Self {
        let (judges, verdicts) = (IndexSet::from_iter([Judge::new()]), FxHashMap::default());
        Round {
            layout,
            container,
            copies,
            width,
            judges,
            verdicts,
            scratch: State::default(),
            log: Log::default(),
            work: 0,
        }
    }

    /// The process of a call. Those of one operation begin in order.
    pub fn process(&self, adds: bool, number: u32) -> u32 {
        let is_first = (self.container.add < self.container.remove) == adds;
        number + if is_first { 0 } else { self.copies }
    }

    /// A value that no call has had, and those that the program could tell apart from it.
    fn arguments(&self, earlier: u32) -> Vec<i64> {
        let program = self.layout.program;
        let slot = program.variables[program.threads[self.container.add].body.parameters[0]].slot;
        let (literals, scrutiny) = (program.constants(slot), self.layout.scrutiny(slot));
        let fresh = (1..).filter(|n| !literals.contains(n)).take(earlier as usize + 1).collect_vec();
        let reach = i64::from(scrutiny == Scrutiny::Arithmetic);
        let near = literals.iter().flat_map(|&n| n.saturating_sub(reach)..=n.saturating_add(reach));
        let repeats = if scrutiny == Scrutiny::Literals { 1 } else { fresh.len() };
        fresh.into_iter().rev().take(repeats).chain(near).filter(|&n| n != 0).unique().collect()
    }

    /// What the call has returned, once it has.
    fn result(&self, state: &State, process: u32) -> Option<Value> {
        let unit = state.unit_of(self.layout, process as usize);
        let task = state.task(TaskId { process, task: 0 });
        let home = self.layout.program.body(unit).result.map(|result| self.layout.homes[result]);
        let value = if let Some(Home::Local(slot)) = home { task.slots[slot as usize] } else { Value::Unset };
        (unit != Unit::Init && task.frames[0].node == self.layout.cfg.exit(unit)).then_some(value)
    }

    fn judged(&mut self, judge: usize, turn: &Turn, result: Option<Value>) -> usize {
        let call = turn.by.who.process;
        let end = result.map(|result| Event::Ends(if let Value::Int(n) = result { Some(n) } else { None }));
        turn.begins.map(Event::Begins).into_iter().chain(end).fold(judge, |judge, event| {
            *self.verdicts.entry((judge, call, event)).or_insert_with(|| {
                let next = match event {
                    Event::Begins(argument) => self.judges[judge].begin(self.container.spec, call, argument),
                    Event::Ends(result) => self.judges[judge].end(call, result),
                };
                self.work += 12 * STEP_WORK * next.orders().max(self.judges[judge].orders()) as u64;
                self.judges.insert_full(next).0
            })
        })
    }

    /// The cell that the next step of `who` writes, if nothing but that task points to it.
    fn own_cell(&self, state: &State, who: TaskId) -> Option<Address> {
        let (task, frame) = (state.task(who), state.task(who).top()?);
        let Action::Assign([(Place { variable, field: Some(_), .. }, _)], _) =
            self.layout.cfg.nodes[frame.node].action
        else {
            return None;
        };
        let Home::Local(slot) = self.layout.homes[*variable] else { return None };
        let value @ Value::Address(address) = task.slots[(frame.first_slot + slot) as usize] else {
            return None;
        };
        let others =
            state.task_ids().filter(|&other| other != who).flat_map(|other| &state.task(other).slots);
        (!state.globals.iter().chain(&state.fields).chain(others).contains(&value)).then_some(address)
    }

    /// Takes a step in every way, and says whether all of them concerned that call alone.
    pub fn take(
        &mut self,
        state: &State,
        judge: usize,
        mut turn: Turn,
        visit: &mut impl FnMut(&Turn, Outcome),
    ) -> bool {
        let (who, mut is_private) = (turn.by.who, true);
        let own = self.own_cell(state, who);
        for _ in 0..MOST_CHOICES {
            self.work += STEP_WORK + (state.fields.len() + 8 * state.processes.len()) as u64;
            self.scratch.restore(state, None);
            pass(&mut self.scratch, &turn);
            let stepped = match state.started && self.result(state, who.process).is_some() {
                true => Ok(()),
                false => step(
                    self.layout,
                    &mut self.scratch,
                    who,
                    self.copies,
                    &mut turn.by.choices,
                    &mut self.log,
                ),
            };
            is_private &= stepped.is_ok()
                && !self.log.shares_locals
                && self.log.accesses.iter().all(
                    |access| matches!(access.location, Location::Cell(address, _) if Some(address) == own),
                );
            match stepped {
                Ok(()) => {
                    let result = state.started.then(|| self.result(&self.scratch, who.process)).flatten();
                    let next = self.judged(judge, &turn, result);
                    // The judge has the result now, and states that differ in it alone are one.
                    if result.is_some() {
                        self.scratch.task_mut(TaskId { task: 0, ..who }).slots.fill(Value::Unset);
                    }
                    let is_explained = self.judges[next].orders() > 0;
                    visit(
                        &turn,
                        if is_explained { Outcome::Next(&self.scratch, next) } else { Outcome::Unexplained },
                    );
                }
                Err(Stop::Fault(..)) => visit(&turn, Outcome::Fault),
                Err(_) => {}
            }
            if !turn.by.choices.advance() {
                break;
            }
        }
        is_private
    }

    /// The steps that may come next.
    pub fn turns(&self, state: &State, judge: usize) -> Vec<Turn> {
        let Judge { running, begun, .. } = &self.judges[judge];
        let turn = |who, begins| Turn { by: Move { who, choices: Choices::default() }, begins };
        let is_running = |who: &TaskId| !state.started || running.iter().any(|entry| entry.0 == who.process);
        let mut turns = state.task_ids().filter(is_running).map(|who| turn(who, None)).collect_vec();
        for (adds, &number) in [true, false].into_iter().zip(begun) {
            if state.started && running.len() < self.width && number < self.copies {
                let who = TaskId { process: self.process(adds, number), task: 0 };
                let arguments =
                    if adds { self.arguments(number).into_iter().map(Some).collect() } else { vec![None] };
                turns.extend(arguments.into_iter().map(|argument| turn(who, Some(argument))));
            }
        }
        turns.retain(|turn| may_run(state, turn.by.who));
        turns
    }

    /// A quiet step loses nothing by coming first: it can only make its call end sooner.
    pub fn is_quiet(&self, state: &State, turn: &Turn) -> bool {
        let is_local = state.task(turn.by.who).top().is_some_and(|top| self.layout.quiet[top.node]);
        turn.begins.is_none() && (is_local || self.own_cell(state, turn.by.who).is_some())
    }

    pub fn expand(&mut self, state: &State, judge: usize, visit: &mut impl FnMut(&Turn, Outcome)) {
        let mut turns = self.turns(state, judge);
        if let Some(quiet) = turns.iter().position(|turn| self.is_quiet(state, turn))
            && self.take(state, judge, turns.remove(quiet), visit)
        {
            return;
        }
        turns.into_iter().for_each(|turn| _ = self.take(state, judge, turn, visit));
    }

    pub fn replay(&mut self, turns: &[Turn]) -> Option<Result<History, Box<Bug>>> {
        let (mut narrator, mut judge) = (Narrator::new(self.layout, self.copies), 0);
        let mut calls: Vec<(u32, Call)> = Vec::new();
        for (index, turn) in turns.iter().enumerate() {
            let (who, started) = (turn.by.who, narrator.state.started);
            pass(&mut narrator.state, turn);
            if let Some(argument) = turn.begins {
                let (actor, value) =
                    (actor_name(self.layout, &narrator.state, who), argument.map(Shown::Int));
                calls.push((
                    who.process,
                    Call { actor, adds: value.is_some(), value, first_step: index, last_step: None },
                ));
            }
            if let stop @ Err(Stop::Fault(..)) = narrator.take(&turn.by, true)? {
                let (kind, span, detail) = narrator.fault_of(stop)?;
                return Some(Err(Box::new(Bug {
                    kind,
                    span,
                    detail,
                    story: narrator.story(),
                    is_shortest: false,
                })));
            }
            let result = started.then(|| self.result(&narrator.state, who.process)).flatten();
            judge = self.judged(judge, turn, result);
            if let Some((result, (_, call))) =
                result.zip(calls.iter_mut().find(|entry| entry.0 == who.process))
            {
                (call.last_step, call.value) =
                    (Some(index), call.value.or(Some(narrator.shown(result, Sort::Word))));
            }
        }
        let calls = calls.into_iter().map(|(_, call)| call).collect();
        (self.judges[judge].orders() == 0).then(|| Ok(History { story: narrator.story(), calls }))
    }
}

/// Gives a call that begins its argument.
fn pass(state: &mut State, turn: &Turn) {
    if let Some(Some(argument)) = turn.begins {
        state.task_mut(turn.by.who).slots[0] = Value::Int(argument);
    }
}

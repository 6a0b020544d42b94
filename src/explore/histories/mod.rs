//! The search for a history of calls that no stack or queue could give.

mod judge;

use indexmap::IndexSet;
use itertools::Itertools;
use rustc_hash::FxBuildHasher;

use super::STEP_WORK;
use super::interpreter::canonical::{Encoder, decode};
use super::interpreter::layout::{Home, Layout, Scrutiny};
use super::interpreter::machine::{Choices, Cut, Log, Stop, step};
use super::interpreter::state::{State, TaskId, Value};
use super::interpreter::successors::{MOST_CHOICES, Move, may_run};
use super::interpreter::visited::Visited;
use super::telling::replay::{Bug, Narrator, Story};
use super::telling::scenes::{Shown, actor_name};
use super::{Bounds, Exploration, Quarry};
use crate::lang::{Container, Program, Sort, Unit};
use judge::Judge;

/// How many calls of each operation, and how many at a time.
const ROUNDS: [(u32, usize); 9] = [(1, 1), (3, 1), (1, 2), (2, 2), (8, 1), (2, 3), (3, 2), (4, 2), (3, 3)];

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

#[derive(Clone)]
struct Turn {
    by: Move,
    /// Whether it begins a call, and with which argument.
    begins: Option<Option<i64>>,
}

enum Outcome<'o> {
    Next(&'o State, usize),
    Fault,
    Unexplained,
}

struct Round<'l> {
    layout: &'l Layout<'l>,
    container: Container,
    copies: u32,
    width: usize,
    judges: IndexSet<Judge, FxBuildHasher>,
    scratch: State,
    log: Log,
    work: u64,
}

/// A fault of a call, or else a history that cannot be linearized. Arguments are not zero.
pub fn histories(program: &Program, container: Container, bounds: Bounds) -> (Exploration, Option<History>) {
    let layout = &Layout::new(program, Quarry::FaultsButRaces);
    let mut found = Exploration { cuts: [Cut::Copies].into(), ..Exploration::default() };
    let rounds = ROUNDS.into_iter().filter(|&(copies, _)| bounds.copies.is_none_or(|most| copies <= most));
    let mut left = bounds.work;
    for (copies, width) in rounds {
        let judges = IndexSet::from_iter([Judge::new()]);
        let mut round = Round {
            layout,
            container,
            copies,
            width,
            judges,
            scratch: State::default(),
            log: Log::default(),
            work: 0,
        };
        let ending = round
            .search(Bounds { work: left / 2, ..bounds }, &mut found)
            .and_then(|turns| round.replay(&turns));
        left = left.saturating_sub(round.work);
        match ending {
            Some(Ok(history)) => return (found, Some(history)),
            Some(Err(bug)) => return (Exploration { bug: Some(*bug), ..found }, None),
            None => {}
        }
    }
    (found, None)
}

impl Round<'_> {
    /// The process of a call. Those of one operation begin in order.
    fn process(&self, adds: bool, number: u32) -> u32 {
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

    fn judged(&mut self, mut judge: usize, turn: &Turn, result: Option<Value>) -> usize {
        let call = turn.by.who.process;
        if let Some(argument) = turn.begins {
            judge = self.judges.insert_full(self.judges[judge].begin(self.container.spec, call, argument)).0;
            self.work += 8 * STEP_WORK * self.judges[judge].orders() as u64;
        }
        if let Some(result) = result {
            let result = if let Value::Int(n) = result { Some(n) } else { None };
            self.work += 4 * STEP_WORK * self.judges[judge].orders() as u64;
            judge = self.judges.insert_full(self.judges[judge].end(call, result)).0;
        }
        judge
    }

    /// Takes a step in every way, and says whether all of them concerned that call alone.
    fn take(
        &mut self,
        state: &State,
        judge: usize,
        mut turn: Turn,
        visit: &mut impl FnMut(&Turn, Outcome),
    ) -> bool {
        let (who, mut is_private) = (turn.by.who, true);
        for _ in 0..MOST_CHOICES {
            self.work += STEP_WORK + state.fields.len() as u64;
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
            is_private &= stepped.is_ok() && self.log.accesses.is_empty() && !self.log.shares_locals;
            match stepped {
                Ok(()) => {
                    let result = state.started.then(|| self.result(&self.scratch, who.process)).flatten();
                    let next = self.judged(judge, &turn, result);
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

    fn expand(&mut self, state: &State, judge: usize, visit: &mut impl FnMut(&Turn, Outcome)) {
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
        // A quiet step loses nothing by coming first: it can only make its call end sooner.
        let is_quiet = |turn: &Turn| {
            turn.begins.is_none()
                && state.task(turn.by.who).top().is_some_and(|top| self.layout.quiet[top.node])
        };
        if let Some(quiet) = turns.iter().position(is_quiet)
            && self.take(state, judge, turns.remove(quiet), visit)
        {
            return;
        }
        turns.into_iter().for_each(|turn| _ = self.take(state, judge, turn, visit));
    }

    fn search(&mut self, bounds: Bounds, found: &mut Exploration) -> Option<Vec<Turn>> {
        let (layout, mut visited, mut encoder) = (self.layout, Visited::default(), Encoder::keeping_order());
        let mut state = State::initial(layout, self.copies);
        visited.insert(key(&mut encoder, layout, &state, 0), 0);
        let (mut index, mut fails) = (0, false);
        while index < visited.len() && !fails {
            let is_late = index % 256 == 0 && bounds.is_late();
            if self.work > bounds.work || visited.len() > bounds.states || is_late {
                break;
            }
            let (bytes, judge) = visited.get(index).split_last_chunk()?;
            let judge = u32::from_le_bytes(*judge) as usize;
            decode(layout, bytes, &mut state);
            self.work += 2 * bytes.len() as u64;
            self.expand(&state, judge, &mut |_, outcome| match outcome {
                Outcome::Next(next, judge) => {
                    _ = visited.insert(key(&mut encoder, layout, next, judge), index)
                }
                _ => fails = true,
            });
            index += 1;
        }
        (found.states, found.visited) = (found.states.max(visited.len()), found.visited + visited.len());
        found.copies.1 = found.copies.1.max(self.copies);
        fails.then(|| self.turns_to(&visited, index - 1, &mut encoder))?
    }

    /// The turns to a stored state and on to its failure, found again from a real run.
    fn turns_to(&mut self, visited: &Visited, index: usize, encoder: &mut Encoder) -> Option<Vec<Turn>> {
        let (layout, mut turns) = (self.layout, Vec::new());
        let mut at = (State::initial(layout, self.copies), 0);
        for target in visited.ancestry(index).collect_vec().into_iter().rev().map(Some).chain([None]) {
            let (mut taken, (state, judge)) = (None, at.clone());
            self.expand(&state, judge, &mut |turn, outcome| match (outcome, target) {
                _ if taken.is_some() => {}
                (Outcome::Next(next, judge), Some(target))
                    if key(encoder, layout, next, judge) == visited.get(target) =>
                {
                    (taken, at) = (Some(turn.clone()), (next.clone(), judge))
                }
                (Outcome::Fault | Outcome::Unexplained, None) => taken = Some(turn.clone()),
                _ => {}
            });
            turns.push(taken?);
        }
        Some(turns)
    }

    fn replay(&mut self, turns: &[Turn]) -> Option<Result<History, Box<Bug>>> {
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

fn key<'e>(encoder: &'e mut Encoder, layout: &Layout, state: &State, judge: usize) -> &'e [u8] {
    encoder.encode(layout, state);
    encoder.bytes.extend((judge as u32).to_le_bytes());
    &encoder.bytes
}

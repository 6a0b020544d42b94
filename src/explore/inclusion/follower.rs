//! All states that one program can be in while it stays related to a run of another.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::explore::STEP_WORK;
use crate::explore::interpreter::canonical::{Encoder, decode};
use crate::explore::interpreter::layout::{Layout, MOST_COPIES};
use crate::explore::interpreter::machine::{Choices, Log, Note, Stop, step};
use crate::explore::interpreter::state::{Process, State, Value};
use crate::explore::interpreter::successors::{MOST_CHOICES, Move, may_run};
use crate::explore::interpreter::visited::Visited;
use crate::explore::{Bounds, Quarry};
use crate::lang::graph::Symbol;
use crate::lang::{Copies, Coupling, Program, Side, Unit};

/// The most states of the source that go with one of the target, or that one `atomic` block passes.
const MOST_STATES: usize = 3000;

/// Takes whole steps: `init` and `atomic` blocks hide the states inside them.
pub struct Runner<'l> {
    pub layout: Layout<'l>,
    pub copies: u32,
    encoder: Encoder,
    pub work: u64,
    bounds: Bounds,
}

pub fn exactly(copies: Copies) -> Option<u32> {
    if let Copies::Exactly(count @ ..=MOST_COPIES) = copies { Some(count) } else { None }
}

/// What it costs to copy `state`.
fn weight(state: &State) -> u64 {
    let tasks = state.processes.iter().flat_map(|process| &process.tasks);
    (3 * STEP_WORK + state.globals.len() as u64)
        + tasks.map(|task| 2 * STEP_WORK + task.slots.len() as u64).sum::<u64>()
}

fn is_hidden(state: &State) -> bool {
    !state.started || state.processes.iter().flat_map(|process| &process.tasks).any(|task| task.atomic > 0)
}

impl<'l> Runner<'l> {
    pub fn new(program: &'l Program, copies: u32, bounds: Bounds) -> Self {
        Runner {
            layout: Layout::new(program, Quarry::FaultsButRaces),
            copies,
            encoder: Encoder::default(),
            work: 0,
            bounds,
        }
    }

    /// One state can have very many successors, so this is asked within a step.
    pub fn is_spent(&self) -> bool {
        self.work > self.bounds.work || self.bounds.is_late()
    }

    pub fn key(&mut self, state: &State) -> &[u8] {
        self.encoder.encode(&self.layout, state);
        self.work += 4 * STEP_WORK + self.encoder.bytes.len() as u64;
        &self.encoder.bytes
    }

    /// The next states that are not hidden, and whether those are all.
    pub fn successors(&mut self, state: &State) -> (Vec<(Vec<Move>, State)>, bool) {
        let (mut waiting, mut seen) = (VecDeque::from([(Vec::new(), state.clone())]), FxHashSet::default());
        let (mut found, mut is_complete, mut log) = (Vec::new(), true, Log::default());
        while let Some((moves, state)) = waiting.pop_front() {
            for who in state.task_ids().filter(|&who| may_run(&state, who)) {
                if self.is_spent() {
                    return (found, false);
                }
                let mut next = Move { who, choices: Choices::default() };
                for tried in 1.. {
                    let mut after = state.clone();
                    let outcome =
                        step(&self.layout, &mut after, who, self.copies, &mut next.choices, &mut log);
                    // The values tried for a number are enough for the program's tests, not for an observer.
                    is_complete &=
                        !log.notes.iter().any(|note| matches!(note, Note::Chose(_, Value::Int(_))));
                    is_complete &= !matches!(outcome, Err(Stop::Cut(_)))
                        && tried < MOST_CHOICES
                        && seen.len() < MOST_STATES;
                    self.work += weight(&state) + moves.len() as u64;
                    let moves = moves.iter().cloned().chain([next.clone()]);
                    match outcome {
                        Ok(()) if !is_hidden(&after) => found.push((moves.collect(), after)),
                        Ok(()) if seen.len() < MOST_STATES && seen.insert(self.key(&after).to_vec()) => {
                            waiting.push_back((moves.collect(), after))
                        }
                        _ => {}
                    }
                    if tried == MOST_CHOICES || !next.choices.advance() {
                        break;
                    }
                }
            }
        }
        (found, is_complete)
    }

    pub fn starts(&mut self, state: State) -> (Vec<(Vec<Move>, State)>, bool) {
        if state.started { (vec![(Vec::new(), state)], true) } else { self.successors(&state) }
    }
}

/// Gives an arbitrary global, and all its copies, this value.
pub fn bind(state: &mut State, global: usize, value: Value) {
    let old = std::mem::replace(&mut state.globals[global], value);
    state
        .values_mut()
        .filter(|held| matches!(old, Value::Arbitrary(_)) && **held == old)
        .for_each(|held| *held = value);
}

pub fn number(value: Value) -> Option<i128> {
    match value {
        Value::Int(n) => Some(n.into()),
        Value::Bool(b) => Some(b.into()),
        _ => None,
    }
}

/// The source, following the target. `None` from a method means that it cannot be sure.
pub struct Follower<'f> {
    pub runner: Runner<'f>,
    pub coupling: &'f Coupling,
    states: Visited,
    successors: FxHashMap<usize, Option<Rc<[State]>>>,
}

pub type Set = Rc<BTreeSet<usize>>;

impl<'f> Follower<'f> {
    pub fn new(runner: Runner<'f>, coupling: &'f Coupling) -> Self {
        Follower { runner, coupling, states: Visited::default(), successors: FxHashMap::default() }
    }

    /// Frees the states seen so far. Earlier sets mean nothing after this.
    pub fn forget(&mut self) {
        (self.states, self.successors) = Default::default();
    }

    fn state(&self, id: usize) -> State {
        let mut state = State::initial(&self.runner.layout, self.runner.copies);
        decode(&self.runner.layout, self.states.get(id), &mut state);
        state
    }

    /// `state`, with its open globals as ι wants them, if it is then related to the target's `globals`.
    fn related(&mut self, mut state: State, globals: &[Value]) -> Option<Option<usize>> {
        let coupling = self.coupling;
        let value = |state: &State, symbol: Symbol| {
            let global = &coupling.globals[symbol];
            number(if global.side == Side::Target {
                globals[global.index]
            } else {
                state.globals[global.index]
            })
        };
        for (symbol, term) in &coupling.iota.definitions {
            let (wanted, global) = (term.value(&|symbol| value(&state, symbol))?, &coupling.globals[*symbol]);
            match value(&state, *symbol) {
                Some(held) if held != wanted => return Some(None),
                Some(_) => {}
                None => bind(
                    &mut state,
                    global.index,
                    if global.is_flag {
                        Value::Bool(wanted == 1)
                    } else {
                        Value::Int(wanted.try_into().ok()?)
                    },
                ),
            }
        }
        for term in &coupling.iota.others {
            if term.value(&|symbol| value(&state, symbol))? == 0 {
                return Some(None);
            }
        }
        Some(Some(self.states.insert(self.runner.key(&state), 0)))
    }

    fn after(&mut self, id: usize) -> Option<Rc<[State]>> {
        if !self.successors.contains_key(&id) {
            let before = self.state(id);
            let (found, is_complete) = self.runner.successors(&before);
            let next = found.into_iter().map(|(moves, after)| self.with_all_copies(&before, &moves, after));
            let next = is_complete.then(|| next.collect());
            self.successors.insert(id, next);
        }
        self.successors[&id].clone()
    }

    fn copies_after(&mut self, id: usize) -> Option<Vec<State>> {
        let states = self.after(id)?;
        self.runner.work += states.iter().map(weight).sum::<u64>();
        (!self.runner.is_spent()).then(|| states.to_vec())
    }

    /// A copy of `t[*]` stands for any number in its state, so one stays behind when it moves.
    /// That covers the runs with every number of copies, and some more.
    fn with_all_copies(&mut self, before: &State, moves: &[Move], mut after: State) -> State {
        let Runner { layout, encoder, .. } = &mut self.runner;
        let is_many = |process: &Process| {
            let unit = layout.cfg.nodes[process.tasks[0].frames[0].node].unit;
            matches!(unit, Unit::Thread(thread) if exactly(layout.program.threads[thread].copies).is_none())
        };
        if let Some(who) = moves
            .first()
            .map(|first| first.who.process as usize)
            .filter(|&who| is_many(&before.processes[who]))
        {
            after.processes.insert(who, before.processes[who].clone());
            encoder.encode(layout, &after);
            decode(layout, &encoder.bytes, &mut after);
            after.processes.dedup_by(|a, b| a == b && is_many(a));
        }
        after
    }

    /// All that it can reach from `candidates` while it stays related to `globals`.
    fn closure(&mut self, mut candidates: Vec<State>, globals: &[Value]) -> Option<Set> {
        let mut set = BTreeSet::new();
        while let Some(state) = candidates.pop() {
            self.runner.work += 4 * STEP_WORK;
            if let Some(id) = self.related(state, globals)?.filter(|&id| set.insert(id)) {
                candidates.extend(self.copies_after(id).filter(|_| set.len() < MOST_STATES)?);
            }
        }
        Some(set.into())
    }

    pub fn start(&mut self, globals: &[Value]) -> Option<Set> {
        let (starts, is_complete) =
            self.runner.starts(State::initial(&self.runner.layout, self.runner.copies));
        self.closure(is_complete.then_some(starts)?.into_iter().map(|(_, state)| state).collect(), globals)
    }

    pub fn follow(&mut self, set: &Set, globals: &[Value]) -> Option<Set> {
        let mut candidates = Vec::new();
        for &id in set.iter() {
            candidates.push(self.state(id));
            candidates.extend(self.copies_after(id)?);
        }
        self.closure(candidates, globals)
    }
}

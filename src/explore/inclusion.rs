//! The search for a run of one program that another cannot match.
//!
//! Each state of the target goes with all states that the source can be in after the same visible
//! states. That set is complete, or the run is not followed.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Instant;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::canonical::{Encoder, decode};
use super::layout::{Layout, MOST_COPIES};
use super::machine::{Choices, Log, Note, Stop, step};
use super::replay::{Narrator, Shown, Story};
use super::search::STEP_WORK;
use super::state::{State, Value};
use super::successors::{MOST_CHOICES, Move, may_run};
use super::visited::Visited;
use super::{Bounds, Quarry};
use crate::lang::graph::Symbol;
use crate::lang::{Copies, Coupling, Program, Side};

/// The most states of the source that go with one of the target, or that one `atomic` block passes.
const MOST_STATES: usize = 3000;

/// A replayed run of the target, with its visible states. The source cannot follow to the last.
#[derive(Clone, Debug)]
pub struct Divergence {
    pub story: Story,
    /// Each after so many steps.
    pub visible: Vec<(usize, Vec<(Symbol, Shown)>)>,
}

#[derive(Debug, Default)]
pub struct Comparison {
    pub divergence: Option<Divergence>,
    pub states: usize,
    /// Whether some run was dropped because the source could not be searched in full.
    pub is_partial: bool,
}

/// Takes whole steps: `init` and `atomic` blocks hide the states inside them.
struct Runner<'l> {
    layout: Layout<'l>,
    copies: u32,
    encoder: Encoder,
    work: u64,
}

fn is_hidden(state: &State) -> bool {
    !state.started || state.processes.iter().flat_map(|process| &process.tasks).any(|task| task.atomic > 0)
}

impl Runner<'_> {
    fn key(&mut self, state: &State) -> &[u8] {
        self.encoder.encode(&self.layout, state);
        self.work += 4 * STEP_WORK + self.encoder.bytes.len() as u64;
        &self.encoder.bytes
    }

    /// The next states that are not hidden, and whether those are all.
    fn successors(&mut self, state: &State) -> (Vec<(Vec<Move>, State)>, bool) {
        let (mut waiting, mut seen) = (VecDeque::from([(Vec::new(), state.clone())]), FxHashSet::default());
        let (mut found, mut is_complete, mut log) = (Vec::new(), true, Log::default());
        while let Some((moves, state)) = waiting.pop_front() {
            for who in state.task_ids().filter(|&who| may_run(&state, who)) {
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
                    self.work += 4 * STEP_WORK + moves.len() as u64;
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

    fn starts(&mut self, state: State) -> (Vec<(Vec<Move>, State)>, bool) {
        if state.started { (vec![(Vec::new(), state)], true) } else { self.successors(&state) }
    }
}

/// Gives an arbitrary global, and all its copies, this value.
fn bind(state: &mut State, global: usize, value: Value) {
    let old = std::mem::replace(&mut state.globals[global], value);
    state
        .values_mut()
        .filter(|held| matches!(old, Value::Arbitrary(_)) && **held == old)
        .for_each(|held| *held = value);
}

fn number(value: Value) -> Option<i128> {
    match value {
        Value::Int(n) => Some(n.into()),
        Value::Bool(b) => Some(b.into()),
        _ => None,
    }
}

/// The source, following the target. `None` from a method means that it cannot be sure.
struct Follower<'f> {
    runner: Runner<'f>,
    coupling: &'f Coupling,
    states: Visited,
    successors: FxHashMap<usize, Option<Rc<[State]>>>,
}

type Set = Rc<BTreeSet<usize>>;

impl Follower<'_> {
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
            let (found, is_complete) = self.runner.successors(&self.state(id));
            self.successors
                .insert(id, is_complete.then(|| found.into_iter().map(|(_, state)| state).collect()));
        }
        self.successors[&id].clone()
    }

    /// All that it can reach from `candidates` while it stays related to `globals`.
    fn closure(&mut self, mut candidates: Vec<State>, globals: &[Value]) -> Option<Set> {
        let mut set = BTreeSet::new();
        while let Some(state) = candidates.pop() {
            self.runner.work += 4 * STEP_WORK;
            if let Some(id) = self.related(state, globals)?.filter(|&id| set.insert(id)) {
                candidates.extend(self.after(id).filter(|_| set.len() < MOST_STATES)?.iter().cloned());
            }
        }
        Some(set.into())
    }

    fn start(&mut self, globals: &[Value]) -> Option<Set> {
        let (starts, is_complete) =
            self.runner.starts(State::initial(&self.runner.layout, self.runner.copies));
        self.closure(is_complete.then_some(starts)?.into_iter().map(|(_, state)| state).collect(), globals)
    }

    fn follow(&mut self, set: &Set, globals: &[Value]) -> Option<Set> {
        let mut candidates = Vec::new();
        for &id in set.iter() {
            candidates.push(self.state(id));
            candidates.extend(self.after(id)?.iter().cloned());
        }
        self.closure(candidates, globals)
    }
}

/// A whole step of the target, and the values that its open visible globals then got.
#[derive(Clone, Default)]
struct Turn {
    moves: Vec<Move>,
    bindings: Vec<(usize, Value)>,
}

struct Search<'s> {
    target: Runner<'s>,
    source: Follower<'s>,
    visible: Vec<Symbol>,
    literals: Vec<i64>,
    random: fastrand::Rng,
    found: Comparison,
}

pub fn compare(target: &Program, source: &Program, coupling: &Coupling, bounds: Bounds) -> Comparison {
    let exactly =
        |copies| if let Copies::Exactly(count @ ..=MOST_COPIES) = copies { Some(count) } else { None };
    let Some(copies) =
        source.threads.values().try_fold(1, |most, thread| Some(exactly(thread.copies)?.max(most)))
    else {
        return Comparison { is_partial: true, ..Comparison::default() };
    };
    let runner = |program, copies| Runner {
        layout: Layout::new(program, Quarry::FaultsButRaces),
        copies,
        encoder: Encoder::default(),
        work: 0,
    };
    let is_visible =
        |&symbol: &Symbol| coupling.globals[symbol].side == Side::Target && coupling.iota.mentions(symbol);
    let mut search = Search {
        target: runner(target, copies + 1),
        source: Follower {
            runner: runner(source, copies),
            coupling,
            states: Visited::default(),
            successors: FxHashMap::default(),
        },
        visible: coupling.globals.ids().filter(is_visible).collect(),
        literals: [target, source]
            .into_iter()
            .flat_map(|it| it.constants.values().flatten().copied())
            .chain([0])
            .sorted()
            .dedup()
            .collect(),
        random: fastrand::Rng::with_seed(0),
        found: Comparison::default(),
    };
    // Many shallow trials of the open values, and now and then a deep one.
    for trial in 1u64.. {
        let spent = search.work();
        let work =
            spent + (bounds.work.saturating_sub(spent)).min(100_000 << (2 * trial.trailing_zeros()).min(16));
        let can_vary = search.trial(Bounds { work, ..bounds });
        let is_late = bounds.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        if search.found.divergence.is_some()
            || search.work() >= bounds.work
            || is_late
            || !can_vary && search.work() < work
        {
            break;
        }
    }
    search.found
}

impl Search<'_> {
    fn work(&self) -> u64 {
        self.target.work + self.source.runner.work
    }

    fn pick(&mut self, is_flag: bool) -> Value {
        let literal = self.literals[self.random.usize(..self.literals.len())];
        match self.random.u8(..3) {
            _ if is_flag => Value::Bool(self.random.bool()),
            0 => Value::Int(literal.saturating_add(self.random.i64(-1..=1))),
            _ => Value::Int(self.random.i64(-2..=6)),
        }
    }

    fn close(&mut self, moves: Vec<Move>, state: &mut State) -> Turn {
        let mut turn = Turn { moves, bindings: Vec::new() };
        for global in self.visible.clone().into_iter().map(|symbol| &self.source.coupling.globals[symbol]) {
            if number(state.globals[global.index]).is_none() {
                let value = self.pick(global.is_flag);
                bind(state, global.index, value);
                turn.bindings.push((global.index, value));
            }
        }
        turn
    }

    /// A breadth-first search with one choice of the open values. Says whether there were any.
    fn trial(&mut self, bounds: Bounds) -> bool {
        (self.source.states, self.source.successors) = Default::default();
        let (mut turns, mut waiting) = (Vec::<(Option<usize>, Turn)>::new(), VecDeque::from([None]));
        let (mut seen, mut followed, mut can_vary) = (FxHashSet::default(), FxHashMap::default(), false);
        self.target.work += 100 * STEP_WORK;
        while let Some(from) = waiting.pop_front() {
            if self.work() > bounds.work || bounds.deadline.is_some_and(|deadline| Instant::now() >= deadline)
            {
                break;
            }
            let from: Option<(usize, State, Set)> = from;
            let (successors, _) = match &from {
                Some((_, state, _)) => self.target.successors(state),
                None => self.target.starts(State::initial(&self.target.layout, self.target.copies)),
            };
            for (moves, mut state) in successors {
                let turn = self.close(moves, &mut state);
                can_vary |= !turn.bindings.is_empty();
                let set = match &from {
                    None => self.source.start(&state.globals),
                    Some((_, before, set)) if self.shown(before) == self.shown(&state) => Some(set.clone()),
                    Some((.., set)) => (followed.entry((
                        set.clone(),
                        self.shown(&state).into_iter().map(|(_, value)| value).collect_vec(),
                    )))
                    .or_insert_with(|| self.source.follow(set, &state.globals))
                    .clone(),
                };
                self.found.is_partial |= set.is_none();
                let Some(set) =
                    set.filter(|set| seen.insert((self.target.key(&state).to_vec(), set.clone())))
                else {
                    continue;
                };
                self.target.work += set.len() as u64;
                self.found.states += 1;
                turns.push((from.as_ref().map(|from| from.0), turn));
                if set.is_empty() {
                    let way = std::iter::successors(turns.last(), |(parent, _)| turns.get((*parent)?));
                    self.found.divergence =
                        self.replay(way.map(|(_, turn)| turn).collect_vec().into_iter().rev());
                    return can_vary;
                }
                waiting.push_back(Some((turns.len() - 1, state, set)));
            }
        }
        can_vary
    }

    fn shown(&self, state: &State) -> Vec<(Symbol, Value)> {
        self.visible
            .iter()
            .map(|&symbol| (symbol, state.globals[self.source.coupling.globals[symbol].index]))
            .collect()
    }

    /// Runs both again: the target by these turns, and the source in every way.
    fn replay<'t>(&mut self, turns: impl Iterator<Item = &'t Turn>) -> Option<Divergence> {
        let (mut narrator, mut steps) = (Narrator::new(&self.target.layout, self.target.copies), 0);
        let (mut visible, mut set) = (Vec::new(), None::<Set>);
        for turn in turns {
            turn.moves.iter().try_for_each(|next| narrator.take(next, true)?.ok())?;
            turn.bindings.iter().for_each(|&(global, value)| bind(&mut narrator.state, global, value));
            steps += turn.moves.len();
            let globals = &narrator.state.globals;
            set = Some(match &set {
                None => self.source.start(globals)?,
                Some(set) => self.source.follow(set, globals)?,
            });
            let shown = self
                .shown(&narrator.state)
                .into_iter()
                .map(|(symbol, value)| (symbol, narrator.shown(value, crate::lang::Sort::Int)));
            visible.push((steps, shown.collect_vec()));
        }
        visible.dedup_by(|later, earlier| later.1 == earlier.1);
        set?.is_empty().then(|| Divergence { story: narrator.story(), visible })
    }
}

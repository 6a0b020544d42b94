//! The search for a run of one program that another cannot match.
//!
//! Each state of the target goes with all states that the source can be in after the same visible
//! states. That set is complete, or the run is not followed.

mod follower;

use std::collections::VecDeque;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Bounds;
use super::STEP_WORK;
use super::interpreter::layout::MOST_COPIES;
use super::interpreter::state::{State, Value};
use super::interpreter::successors::Move;
use super::telling::replay::{Narrator, Story};
use super::telling::scenes::Shown;
use super::widening::{Ending, growing, widen};
use crate::lang::graph::Symbol;
use crate::lang::{Coupling, Program, Side, Sort};
use follower::{Follower, Runner, Set, bind, exactly, number};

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
    let copies = source.threads.values().map(|thread| exactly(thread.copies).unwrap_or(2)).max().unwrap_or(1);
    let is_visible =
        |&symbol: &Symbol| coupling.globals[symbol].side == Side::Target && coupling.iota.mentions(symbol);
    let mut search = Search {
        target: Runner::new(target, copies + 1, bounds),
        source: Follower::new(Runner::new(source, copies, bounds), coupling),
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
    let wanted = target.threads.values().map(|thread| exactly(thread.copies).unwrap_or(MOST_COPIES)).max();
    let most = wanted.unwrap_or(1).min(bounds.copies.unwrap_or(MOST_COPIES)).max(copies + 1);
    // Each number of copies, with how many trials it has had.
    let mut trials = FxHashMap::default();
    widen(growing(copies + 1, most), bounds, |copies, bounds| {
        let before = search.work();
        search.target.copies = copies;
        let ending =
            search.trials(trials.entry(copies).or_default(), Bounds { work: before + bounds.work, ..bounds });
        (ending, search.work() - before)
    });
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

    /// Many shallow trials of the open values, and now and then a deep one. Without any, one will do.
    fn trials(&mut self, count: &mut u64, bounds: Bounds) -> Ending<()> {
        let mut can_vary = true;
        while self.work() < bounds.work && !bounds.is_late() {
            *count += 1;
            let share = if can_vary { 100_000 << (2 * count.trailing_zeros()).min(16) } else { bounds.work };
            let work = bounds.work.min(self.work().saturating_add(share));
            can_vary = self.trial(Bounds { work, ..bounds });
            match () {
                _ if self.found.divergence.is_some() => return Ending::Found(()),
                _ if !can_vary && self.work() < work => return Ending::Exhausted,
                _ => {}
            }
        }
        Ending::Unfinished
    }

    /// A breadth-first search with one choice of the open values. Says whether there were any.
    fn trial(&mut self, bounds: Bounds) -> bool {
        self.source.forget();
        let (mut turns, mut waiting) = (Vec::<(Option<usize>, Turn)>::new(), VecDeque::from([None]));
        let (mut seen, mut followed, mut can_vary) = (FxHashSet::default(), FxHashMap::default(), false);
        self.target.work += 100 * STEP_WORK;
        while let Some(from) = waiting.pop_front() {
            if self.work() > bounds.work || bounds.is_late() {
                break;
            }
            let from: Option<(usize, State, Set)> = from;
            let (successors, _) = match &from {
                Some((_, state, _)) => self.target.successors(state),
                None => self.target.starts(State::initial(&self.target.layout, self.target.copies)),
            };
            for (moves, mut state) in successors {
                if self.source.runner.is_spent() {
                    break;
                }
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
                .map(|(symbol, value)| (symbol, narrator.shown(value, Sort::Int)));
            visible.push((steps, shown.collect_vec()));
        }
        visible.dedup_by(|later, earlier| later.1 == earlier.1);
        set?.is_empty().then(|| Divergence { story: narrator.story(), visible })
    }
}

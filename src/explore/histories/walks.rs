//! Seeded random runs of a round, and making a failing one short.

use std::ops::ControlFlow;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::round::{Outcome, Round, Turn};
use crate::explore::interpreter::state::{State, TaskId};
use crate::explore::interpreter::successors::Move;
use crate::explore::{Bounds, ONE_SECOND, STEP_WORK};

/// Some calls never return, so a run ends after this many steps for each.
const STEPS_FOR_A_CALL: usize = 64;

/// A run in progress.
struct Walk {
    state: State,
    spare: State,
    judge: usize,
    turns: Vec<Turn>,
}

impl Round<'_> {
    fn walk(&mut self) -> Walk {
        self.work += 8 * STEP_WORK * u64::from(self.copies);
        Walk {
            state: State::initial(self.layout, self.copies),
            spare: State::default(),
            judge: 0,
            turns: Vec::new(),
        }
    }

    /// Takes `turn` in the last of its ways that `is_chosen`. Breaks if some way fails.
    fn advance(
        &mut self,
        walk: &mut Walk,
        turn: Turn,
        mut is_chosen: impl FnMut(&Turn) -> bool,
    ) -> ControlFlow<()> {
        let (mut taken, mut failing) = (None, None);
        self.work += 2 * STEP_WORK;
        self.take(&walk.state, walk.judge, turn, &mut |turn, outcome| match outcome {
            Outcome::Next(after, judge) if is_chosen(turn) => {
                walk.spare.restore(after, None);
                taken = Some((turn.clone(), judge));
            }
            Outcome::Next(..) => {}
            Outcome::Fault | Outcome::Unexplained => failing = Some(turn.clone()),
        });
        if let Some(turn) = failing {
            walk.turns.push(turn);
            return ControlFlow::Break(());
        }
        if let Some((turn, judge)) = taken {
            walk.turns.push(turn);
            walk.judge = judge;
            std::mem::swap(&mut walk.state, &mut walk.spare);
        }
        ControlFlow::Continue(())
    }

    /// Runs in which a call goes on for a few steps before another gets a turn.
    pub fn random_runs(&mut self, bounds: Bounds) -> Option<Vec<Turn>> {
        let mut random = fastrand::Rng::with_seed(bounds.work);
        let calls = 2 * self.copies as usize;
        while self.work < bounds.work && !bounds.is_late() {
            let (mut walk, patience, spread) = (self.walk(), random.u32(1..=4), random.u32(0..=3));
            // Many bugs need one call to fall far behind.
            let weights = (0..calls).map(|_| 1 << (spread * random.u32(0..3))).collect_vec();
            let weight = |turn: &Turn| weights[turn.by.who.process as usize % calls];
            for _ in 0..calls * STEPS_FOR_A_CALL {
                let turns = self.turns(&walk.state, walk.judge);
                let last = turns
                    .iter()
                    .find(|turn| walk.turns.last().is_some_and(|last| last.by.who == turn.by.who));
                let kept = last.filter(|turn| self.is_quiet(&walk.state, turn) || random.u32(..patience) > 0);
                let mut total: u32 = 0;
                let mut wins = |weight| {
                    total += weight;
                    random.u32(..total) < weight
                };
                let Some(turn) = kept.or_else(|| turns.iter().filter(|turn| wins(weight(turn))).last())
                else {
                    break;
                };
                let mut ways = 0;
                let is_chosen = |_: &Turn| {
                    ways += 1;
                    random.u32(..ways) == 0
                };
                if self.advance(&mut walk, turn.clone(), is_chosen).is_break() {
                    return Some(self.shortened(walk.turns));
                }
            }
        }
        None
    }

    /// Leaves out whole calls and runs of steps, and joins the turns of a call, for as long as the run fails.
    fn shortened(&mut self, mut best: Vec<Turn>) -> Vec<Turn> {
        let cost = |turns: &[Turn]| (turns.len(), turns.chunk_by(|a, b| a.by.who == b.by.who).count());
        let (limit, mut at, mut has_improved) = (self.work + ONE_SECOND / 2, 0, false);
        while self.work < limit && (at < best.len() || std::mem::take(&mut has_improved)) {
            at %= best.len();
            let (before, rest) = best.split_at(at);
            let (own, others): (Vec<_>, Vec<_>) =
                rest.iter().cloned().partition(|turn| turn.by.who == rest[0].by.who);
            let mut plans = vec![[before, &others].concat()];
            for count in 1..=own.len().min(8) {
                // The call's next steps come at once, or not here.
                let mut skipped = 0;
                let later = rest.iter().filter(|turn| {
                    skipped += usize::from(turn.by.who == rest[0].by.who);
                    turn.by.who != rest[0].by.who || skipped > count
                });
                let later = later.cloned().collect_vec();
                plans.extend([[before, &later].concat(), [before, &own[..count], &later].concat()]);
            }
            match plans.iter().find_map(|plan| self.rerun(plan).filter(|run| cost(run) < cost(&best))) {
                Some(shorter) => (best, has_improved) = (shorter, true),
                None => at += 1,
            }
        }
        best
    }

    /// Follows what it can of `plan`, and then lets the calls end. Gives the run if it fails.
    fn rerun(&mut self, plan: &[Turn]) -> Option<Vec<Turn>> {
        let (mut walk, mut begun, mut processes) = (self.walk(), [0; 2], FxHashMap::default());
        for Turn { by, begins } in plan {
            // The calls that remain close ranks.
            if let Some(argument) = begins.filter(|_| walk.state.started) {
                let count = &mut begun[usize::from(argument.is_some())];
                processes.insert(by.who.process, self.process(argument.is_some(), *count));
                *count += 1;
            }
            let process = if walk.state.started { processes.get(&by.who.process).copied() } else { Some(0) };
            let Some(who) = process.map(|process| TaskId { process, ..by.who }) else { continue };
            let is_it = |turn: &Turn| turn.by.who == who && turn.begins.is_some() == begins.is_some();
            if self.turns(&walk.state, walk.judge).iter().any(is_it) {
                let turn = Turn { by: Move { who, choices: Default::default() }, begins: *begins };
                let mut is_first = true;
                let is_chosen = |turn: &Turn| std::mem::take(&mut is_first) || turn.by.choices == by.choices;
                if self.advance(&mut walk, turn, is_chosen).is_break() {
                    return Some(walk.turns);
                }
            }
        }
        for _ in 0..STEPS_FOR_A_CALL {
            let turn = self.turns(&walk.state, walk.judge).into_iter().find(|turn| turn.begins.is_none())?;
            if self.advance(&mut walk, turn, |turn| turn.by.choices.are_first()).is_break() {
                return Some(walk.turns);
            }
        }
        None
    }
}

//! Shows runs to a watcher step by step, until it finds something. The interpreter knows nothing of what that is.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::faults::marathons;
use super::interpreter::canonical::Encoder;
use super::interpreter::layout::Layout;
use super::interpreter::machine::{Log, step};
use super::interpreter::state::{State, Value};
use super::interpreter::successors::{MOST_CHOICES, Move, Stepper, may_run};
use super::telling::replay::{Narrator, Story};
use super::telling::sights::Sight;
use super::{Bounds, Quarry, STEP_WORK};
use crate::lang::{Copies, Program};

/// Each run has a watcher of its own, which may remember what it has seen.
pub trait Watcher: Clone {
    type Finding;

    fn see(&mut self, sight: &Sight) -> Option<Self::Finding>;
}

/// What a watcher has found at the end of a run.
pub struct Watched<T> {
    pub finding: T,
    pub story: Story,
    pub is_shortest: bool,
}

/// Showing a step costs about as much as taking this many.
const SHOWING: u64 = 24 * STEP_WORK;

/// What it costs to look at one value of a state.
const LOOKING: u64 = 64;

/// Longer runs are told as they were found.
const LONGEST_TO_SHRINK: usize = 300;

/// Tries all short runs with few copies, and then some long ones with many.
pub fn watch<W: Watcher>(program: &Program, watcher: &W, bounds: Bounds) -> Option<Watched<W::Finding>> {
    if program.assumes_a_start() {
        return None;
    }
    let layout = &Layout::new(program, Quarry::Watched);
    let has_copies = program.forks() || program.threads.values().any(|it| it.copies != Copies::Exactly(1));
    let most = if has_copies { bounds.copies.unwrap_or(2).min(2) } else { 1 };
    let mut is_exhausted = !has_copies;
    for copies in 1..=most {
        let vigil = Vigil { layout, copies, watcher };
        match vigil.breadth_first(Bounds { work: bounds.work / 4, ..bounds }) {
            Ok(moves) => return vigil.told(&moves, true),
            Err(is_complete) => is_exhausted &= is_complete,
        }
    }
    let (mut seen, mut work) = (FxHashSet::default(), 0);
    let long = Bounds { work: if is_exhausted { 0 } else { bounds.work / 2 }, ..bounds };
    marathons(layout, long, |copies, moves, _| {
        let vigil = Vigil { layout, copies, watcher };
        match vigil.follow(&moves, |sight| seen.insert(gist(sight)), (&mut work, 2 * bounds.work)) {
            Some((_, moves)) => Some(vigil.told(&vigil.shrink(moves), false)),
            None => (work > 2 * bounds.work).then_some(None),
        }
    })?
}

/// Long runs come to like states again and again, and only the first of each kind is looked at closely.
fn gist(sight: &Sight) -> u64 {
    let (state, mut hasher) = (sight.after, rustc_hash::FxHasher::default());
    let locals = sight.mover().into_iter().flat_map(|task| &task.slots);
    let plain = |value: &Value| matches!(value, Value::Bool(_) | Value::Int(_)).then_some(*value);
    let values = state.globals.iter().chain(locals).map(plain).collect_vec();
    let place = sight.step.as_ref().map(|it| it.span);
    std::hash::Hash::hash(&(place, values, state.cells.iter().flatten().count()), &mut hasher);
    std::hash::Hasher::finish(&hasher)
}

struct Vigil<'a, W> {
    layout: &'a Layout<'a>,
    copies: u32,
    watcher: &'a W,
}

impl<W: Watcher> Vigil<'_, W> {
    /// A shortest run with a finding, or else whether every state was seen.
    fn breadth_first(&self, bounds: Bounds) -> Result<Vec<Move>, bool> {
        let Vigil { layout, copies, .. } = *self;
        let (start, mut watcher) = (State::initial(layout, copies), self.watcher.clone());
        if watcher.see(&Sight::first(layout, &start)).is_some() {
            return Ok(Vec::new());
        }
        let (mut stepper, mut encoder, mut log) =
            (Stepper::new(layout, copies, false), Encoder::default(), Log::default());
        let (mut open, mut seen, mut work) =
            (VecDeque::from([(start, watcher, None)]), FxHashSet::default(), 0);
        // Each move, and the position of the one before it.
        let mut taken: Vec<(Move, Option<usize>)> = Vec::new();
        while let Some((before, watcher, last)) = open.pop_front() {
            let mut moves = Vec::new();
            stepper.spare_choices = MOST_CHOICES;
            _ = stepper.expand(&before, &mut |_, by| {
                moves.push(by.clone());
                ControlFlow::Continue(())
            });
            for mut next in moves {
                if work > bounds.work || bounds.is_late() {
                    return Err(false);
                }
                let (mut after, mut watcher) = (before.clone(), watcher.clone());
                _ = step(layout, &mut after, next.who, copies, &mut next.choices, &mut log);
                let is_found = watcher.see(&Sight::of(layout, [&before, &after], next.who, &log)).is_some();
                taken.push((next, last));
                if is_found {
                    let way = std::iter::successors(taken.last(), |it| Some(&taken[it.1?]));
                    return Ok(way.map(|it| it.0.clone()).collect_vec().into_iter().rev().collect());
                }
                encoder.encode(layout, &after);
                work += SHOWING + 16 * encoder.bytes.len() as u64;
                if seen.insert(encoder.bytes.clone()) {
                    open.push_back((after, watcher, Some(taken.len() - 1)));
                }
            }
        }
        Err(stepper.cuts.is_empty())
    }

    /// Takes those of `moves` that can be taken, up to a finding. The watcher may skim a step unless it `is_new`.
    /// It stops once the `work` is past the `most`.
    fn follow(
        &self,
        moves: &[Move],
        mut is_new: impl FnMut(&Sight) -> bool,
        (work, most): (&mut u64, u64),
    ) -> Option<(W::Finding, Vec<Move>)> {
        let Vigil { layout, copies, .. } = *self;
        let (mut before, mut watcher) = (State::initial(layout, copies), self.watcher.clone());
        let (mut after, mut log, mut done) = (before.clone(), Log::default(), Vec::new());
        let mut finding = watcher.see(&Sight::first(layout, &before));
        for mut next in moves.iter().cloned() {
            let process = before.processes.get(next.who.process as usize);
            if finding.is_some() || *work > most {
                break;
            } else if process.is_none_or(|it| it.tasks.len() <= next.who.task as usize)
                || !may_run(&before, next.who)
            {
                continue;
            } else if step(layout, &mut after, next.who, copies, &mut next.choices, &mut log).is_err() {
                after.restore(&before, None);
                continue;
            }
            let mut sight = Sight::of(layout, [&before, &after], next.who, &log);
            sight.is_new = is_new(&sight);
            finding = watcher.see(&sight);
            *work += STEP_WORK + after.processes.len() as u64 + LOOKING * sight.looked_at.get() as u64;
            before.restore(&after, (!log.is_wide).then_some(next.who.process));
            done.push(next);
        }
        Some((finding?, done))
    }

    /// Leaves out whole threads, and then runs of steps, for as long as there is a finding.
    fn shrink(&self, mut best: Vec<Move>) -> Vec<Move> {
        let without = |best: &mut Vec<Move>, is_cut: &dyn Fn(usize, &Move) -> bool| {
            let rest = best.iter().enumerate().filter(|it| !is_cut(it.0, it.1)).map(|it| it.1.clone());
            if let Some((_, shorter)) = self.follow(&rest.collect_vec(), |_| true, (&mut 0, u64::MAX)) {
                *best = shorter;
            }
        };
        if best.len() <= LONGEST_TO_SHRINK {
            for process in best.iter().map(|it| it.who.process).unique().collect_vec() {
                without(&mut best, &|_, it| it.who.process == process);
            }
            for length in [32, 16, 8, 4] {
                for start in (0..best.len()).step_by(length).rev().take(16) {
                    without(&mut best, &|at, _| (start..start + length).contains(&at));
                }
            }
        }
        best
    }

    /// Replays `moves` from the start.
    fn told(&self, moves: &[Move], is_shortest: bool) -> Option<Watched<W::Finding>> {
        let (finding, moves) = self.follow(moves, |_| true, (&mut 0, u64::MAX))?;
        let mut narrator = Narrator::new(self.layout, self.copies);
        moves.iter().try_for_each(|next| narrator.take(next, true)?.ok())?;
        Some(Watched { finding, story: narrator.story(), is_shortest })
    }
}

//! Long runs with seeded random scheduling, and making a schedule short and easy to follow.

use std::ops::ControlFlow;
use std::time::Instant;

use super::canonical::Encoder;
use super::layout::Layout;
use super::machine::{Log, step};
use super::replay::replay;
use super::search::{STEP_WORK, note_garbage};
use super::state::State;
use super::successors::{Move, Schedule, Stepper, may_run};
use super::{Bounds, Exploration, ONE_SECOND};

const LONGEST_TO_UNTANGLE: usize = 100;

pub fn random_walks(
    layout: &Layout,
    copies: u32,
    seed: u64,
    bounds: Bounds,
    found: &mut Exploration,
) -> Option<Schedule> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut stepper = Stepper::new(layout, copies, true);
    let (mut encoder, mut log) = (Encoder::default(), Log::default());
    let mut work = 0;
    while work < bounds.work && bounds.deadline.is_none_or(|deadline| Instant::now() < deadline) {
        let mut state = State::initial(layout, copies);
        let mut moves: Vec<Move> = Vec::new();
        // Each walk has favourites, for many bugs need one thread to get far ahead.
        let weights: Vec<u32> = (0..64).map(|_| 1 << (3 * random.u32(0..3))).collect();
        let length = (64 << random.u32(0..8)).min(bounds.steps);
        while moves.len() < length && work < bounds.work {
            let (mut chosen, mut total) = (None, 0);
            let flow = stepper.expand(&state, &mut |next, by| {
                let weight = weights[(by.who.process + 7 * by.who.task) as usize % weights.len()];
                total += weight;
                if random.u32(0..total) < weight {
                    chosen = Some(by.clone());
                }
                work += STEP_WORK + (next.globals.len() + next.fields.len()) as u64;
                if layout.hunts_leaks() {
                    encoder.encode(layout, next);
                    note_garbage(layout, &encoder, &state, next, by, found)?;
                }
                ControlFlow::Continue(())
            });
            work += STEP_WORK + state.processes.len() as u64;
            if let ControlFlow::Break(finale) = flow {
                return Some(Schedule { moves, finale });
            }
            let Some(mut next) = chosen else { break };
            step(layout, &mut state, next.who, copies, &mut next.choices, &mut log).ok()?;
            moves.push(next);
        }
    }
    None
}

/// Runs what it can of `moves`, skipping those that cannot be taken, up to the first fault.
fn rerun(
    layout: &Layout,
    copies: u32,
    moves: impl Iterator<Item = Move>,
    work: &mut u64,
) -> Option<Schedule> {
    let mut stepper = Stepper::new(layout, copies, false);
    let mut state = State::initial(layout, copies);
    let (mut done, mut encoder, mut log) = (Vec::new(), Encoder::default(), Log::default());
    for mut next in moves {
        *work += STEP_WORK + (state.globals.len() + state.fields.len() + state.processes.len()) as u64;
        let mut after = state.clone();
        if state.task_ids().any(|who| who == next.who)
            && may_run(&state, next.who)
            && step(layout, &mut after, next.who, copies, &mut next.choices, &mut log).is_ok()
        {
            state = after;
            done.push(next);
        }
    }
    let finale = stepper.expand(&state, &mut |next, by| {
        encoder.encode(layout, next);
        note_garbage(layout, &encoder, &state, next, by, &mut Exploration::default())
    });
    Some(Schedule { moves: done, finale: finale.break_value()? })
}

/// Leaves out runs of steps, of all threads or of one, for as long as a fault remains.
pub fn shrink(layout: &Layout, copies: u32, mut best: Schedule) -> Schedule {
    let mut work = 0;
    let mut length = best.moves.len();
    while length > 0 && work < ONE_SECOND / 16 {
        let mut start = best.moves.len();
        while start > 0 && work < ONE_SECOND / 16 {
            start = start.min(best.moves.len()).saturating_sub(length.div_ceil(2));
            let Some(who) = best.moves.get(start).map(|first| first.who) else { break };
            let without = |only: bool| {
                let mut left = length;
                let mut is_cut = move |&(at, next): &(usize, &Move)| {
                    at >= start
                        && (!only || next.who == who)
                        && left.checked_sub(1).inspect(|&fewer| left = fewer).is_some()
                };
                best.moves
                    .iter()
                    .enumerate()
                    .filter(move |entry| !is_cut(entry))
                    .map(|(_, next)| next.clone())
            };
            let shorter =
                [false, true].into_iter().find_map(|only| rerun(layout, copies, without(only), &mut work));
            best = shorter.unwrap_or(best);
        }
        length = if length <= 8 { length - 1 } else { length / 2 };
    }
    best
}

/// Joins the turns of each thread where the same fault remains, so that a reader follows fewer switches.
pub fn untangle(layout: &Layout, copies: u32, mut best: Schedule) -> Schedule {
    let fault = |schedule: &Schedule| replay(layout, copies, schedule, false).map(|bug| (bug.kind, bug.span));
    let Some(wanted) = Some(&best).filter(|best| best.moves.len() <= LONGEST_TO_UNTANGLE).and_then(fault)
    else {
        return best;
    };
    let mut index = 0;
    loop {
        let turns: Vec<&[Move]> = best.moves.chunk_by(|a, b| a.who == b.who).collect();
        let Some(turn) = turns.get(index) else { return best };
        let next = (index + 1..turns.len()).find(|&later| turns[later][0].who == turn[0].who);
        let moved = |from: usize, to: usize| {
            let mut order = turns.clone();
            let turn = order.remove(from);
            order.insert(to, turn);
            Schedule { moves: order.concat(), finale: best.finale.clone() }
        };
        let mut joined = next.into_iter().flat_map(|next| [moved(index, next - 1), moved(next, index + 1)]);
        match joined.find(|schedule| fault(schedule) == Some(wanted)) {
            Some(fewer) => best = fewer,
            None => index += 1,
        }
    }
}

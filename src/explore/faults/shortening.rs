//! Makes a schedule short and easy to follow.

use super::search::{Ending, Round, note_garbage};
use crate::explore::interpreter::canonical::Encoder;
use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::machine::{Log, step};
use crate::explore::interpreter::state::State;
use crate::explore::interpreter::successors::{Move, Schedule, Stepper, may_run};
use crate::explore::interpreter::waiting::Halt;
use crate::explore::telling::replay::{Bug, Detail, replay};
use crate::explore::{Bounds, Exploration, ONE_SECOND, STEP_WORK};

const LONGEST_TO_UNTANGLE: usize = 100;

/// The bug that `schedule` shows, by as short a schedule as can be found.
///
/// The first search runs quiet steps early, which pads its schedules. So this searches again
/// without that reduction, and if that is too much work, cuts steps out of the one it has.
pub fn shortest(layout: &Layout, copies: u32, schedule: Schedule, bounds: Bounds) -> Option<Bug> {
    let mut round = Round::unreduced(
        layout,
        copies,
        Bounds { work: ONE_SECOND / 6, steps: schedule.moves.len() + 1, states: usize::MAX, ..bounds },
    );
    match round.run(&mut Exploration::default()) {
        Ending::Fault(shorter) => replay(layout, copies, &untangle(layout, copies, shorter), true),
        _ => replay(layout, copies, &untangle(layout, copies, shrink(layout, copies, schedule)), false),
    }
}

/// The same for a deadlock that a breadth-first search has found. Where no thread can move, each has taken all its quiet
/// steps. So running those early has cost nothing.
pub fn shortest_deadlock(layout: &Layout, copies: u32, schedule: Schedule, bounds: Bounds) -> Option<Bug> {
    match replay(layout, copies, &schedule, false)?.detail {
        Detail::Deadlock(stuck) if stuck.kind != Halt::Cycle => {
            replay(layout, copies, &untangle(layout, copies, schedule), true)
        }
        _ => shortest(layout, copies, schedule, bounds),
    }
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
fn shrink(layout: &Layout, copies: u32, mut best: Schedule) -> Schedule {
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
fn untangle(layout: &Layout, copies: u32, mut best: Schedule) -> Schedule {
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

//! Long runs with seeded random scheduling.

use std::ops::ControlFlow;

use super::search::note_garbage;
use crate::explore::interpreter::canonical::Encoder;
use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::machine::{Log, step};
use crate::explore::interpreter::state::State;
use crate::explore::interpreter::successors::{Move, Schedule, Stepper};
use crate::explore::{Bounds, Exploration, STEP_WORK};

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
    while work < bounds.work && !bounds.is_late() {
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

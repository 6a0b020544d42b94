//! Breadth-first search, with a fixed number of copies of each thread.

use std::ops::ControlFlow;

use itertools::Itertools;

use crate::explore::interpreter::canonical::{Encoder, decode};
use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::machine::{Choices, Cut};
use crate::explore::interpreter::state::{State, TaskId};
use crate::explore::interpreter::successors::{Finale, Move, Schedule, Stepper};
use crate::explore::interpreter::visited::Visited;
use crate::explore::telling::holders::holder;
use crate::explore::{Bounds, Exploration, ONE_SECOND, Quarry, STEP_WORK};
use crate::lang::cfg::Action;

pub enum Ending {
    Fault(Schedule),
    /// Every state was expanded.
    Complete,
    Stopped(Cut),
}

/// Offsets into the packed states have 32 bits.
const MOST_MEMORY: usize = 4_000_000_000;

pub struct Round<'l> {
    stepper: Stepper<'l>,
    bounds: Bounds,
    visited: Visited,
    encoder: Encoder,
    work: u64,
}

impl<'l> Round<'l> {
    pub fn new(layout: &'l Layout<'l>, copies: u32, bounds: Bounds) -> Self {
        Round {
            stepper: Stepper::new(layout, copies, true),
            bounds,
            visited: Visited::default(),
            encoder: Encoder::default(),
            work: 0,
        }
    }

    /// One that takes no step early, so that the first schedule it finds is a shortest.
    pub fn unreduced(layout: &'l Layout<'l>, copies: u32, bounds: Bounds) -> Self {
        Round { stepper: Stepper::new(layout, copies, false), ..Round::new(layout, copies, bounds) }
    }

    pub fn work(&self) -> u64 {
        self.work
    }

    pub fn run(&mut self, found: &mut Exploration) -> Ending {
        let (ending, depth) = self.search(found);
        found.states = found.states.max(self.visited.len());
        found.visited += self.visited.len();
        found.cuts.extend(&self.stepper.cuts);
        if self.stepper.copies >= found.copies.1 {
            found.steps = depth;
        }
        ending
    }

    /// Also gives the length up to which every schedule was seen.
    fn search(&mut self, found: &mut Exploration) -> (Ending, usize) {
        let Round { stepper, bounds, visited, encoder, work } = self;
        let layout = stepper.layout;
        let mut state = State::initial(layout, stepper.copies);
        encoder.encode(layout, &state);
        visited.insert(&encoder.bytes, 0);
        let (mut depth, mut level_end, mut next_look) = (0, 1, 0);
        for index in 0.. {
            if index == visited.len() {
                break;
            }
            if index == level_end {
                (depth, level_end) = (depth + 1, visited.len());
            }
            let looks = *work >= next_look;
            next_look = if looks { *work + 100_000 } else { next_look };
            let limit = match () {
                _ if depth == bounds.steps => Some(Cut::Steps),
                _ if visited.len() >= bounds.states => Some(Cut::States),
                _ if *work > bounds.work => Some(Cut::Work),
                _ if looks && visited.memory() > bounds.memory.min(MOST_MEMORY) => Some(Cut::Memory),
                _ if looks && bounds.is_late() => Some(Cut::Timeout),
                _ => None,
            };
            if let Some(cut) = limit {
                return (Ending::Stopped(cut), depth);
            }
            decode(layout, visited.get(index), &mut state);
            let mut overrun = false;
            let flow = stepper.expand(&state, &mut |next, by| {
                encoder.encode(layout, next);
                *work += STEP_WORK + encoder.bytes.len() as u64 + state.task(by.who).slots.len() as u64 / 2;
                note_garbage(layout, encoder, &state, next, by, found)?;
                visited.insert(&encoder.bytes, index);
                // One step can have very many outcomes.
                overrun = *work > bounds.work.saturating_mul(2).saturating_add(ONE_SECOND / 16);
                if overrun { ControlFlow::Break(Finale::Leak(by.clone())) } else { ControlFlow::Continue(()) }
            });
            if overrun {
                return (Ending::Stopped(Cut::Work), depth);
            }
            if flow.is_break() {
                let schedule = self.schedule_to(index);
                debug_assert!(schedule.is_some(), "a real run leads to every stored state");
                return (schedule.map_or(Ending::Stopped(Cut::Work), Ending::Fault), depth);
            }
        }
        (Ending::Complete, depth)
    }

    /// The moves that lead to the state numbered `index`, and the fault there.
    ///
    /// The stored states have their copies sorted and their addresses renamed, so each move is
    /// found again from a real run.
    fn schedule_to(&mut self, index: usize) -> Option<Schedule> {
        let (layout, copies) = (self.stepper.layout, self.stepper.copies);
        let mut stepper = Stepper::new(layout, copies, false);
        let mut state = State::initial(layout, copies);
        let mut moves = Vec::new();
        let mut way: Vec<usize> = self.visited.ancestry(index).collect();
        // The state is kept in the stored order; this says which process each one really is.
        let (mut identities, mut count, mut started) = (Vec::<u32>::new(), 0, None);
        loop {
            self.encoder.encode(layout, &state);
            if started.replace(state.started) != Some(state.started) {
                (identities, count) = (Vec::new(), 0);
            }
            while identities.len() < state.processes.len() {
                identities.push(count);
                count += 1;
            }
            let order: Vec<usize> = self.encoder.process_order().collect();
            identities = order.iter().map(|&at| identities[at]).collect();
            state.processes = order.iter().map(|&at| std::mem::take(&mut state.processes[at])).collect();
            let real = |next: &Move| Move {
                who: TaskId { process: identities[next.who.process as usize], ..next.who },
                choices: next.choices.clone(),
            };
            let Some(target) = way.pop() else {
                let finale = stepper.expand(&state, &mut |next, by| {
                    self.encoder.encode(layout, next);
                    note_garbage(layout, &self.encoder, &state, next, by, &mut Exploration::default())
                });
                let finale = match finale.break_value()? {
                    Finale::Fault(last) => Finale::Fault(real(&last)),
                    Finale::Leak(last) => Finale::Leak(real(&last)),
                    Finale::Race(first, second) => Finale::Race(real(&first), real(&second)),
                    Finale::Deadlock => Finale::Deadlock,
                };
                return Some(Schedule { moves, finale });
            };
            let (next, after) = stepper.find(&state, |next| {
                self.encoder.encode(layout, next);
                self.encoder.bytes == self.visited.get(target)
            })?;
            let mut step = real(&next);
            if let Some(rank) = rank_of_woken(layout, [&state, &after], next.who, &identities) {
                step.choices = Choices::of([rank]);
            }
            moves.push(step);
            state = after;
        }
    }
}

/// If the step of `who` is a signal, the place of the sleeper that it wakes among all, in the real order of processes.
fn rank_of_woken(
    layout: &Layout,
    [before, after]: [&State; 2],
    who: TaskId,
    identities: &[u32],
) -> Option<u32> {
    let Action::Signal(condition, ..) = layout.cfg.nodes[before.task(who).top()?.node].action else {
        return None;
    };
    let sleeps = |state: &State, id| state.task(id).sleep.is_some_and(|it| it.on == Some(condition));
    let sleepers = before.task_ids().filter(|&id| sleeps(before, id));
    let sleepers = sleepers.sorted_by_key(|id| (identities[id.process as usize], id.task));
    sleepers
        .zip(0..)
        .find(|&(id, _)| !after.task_ids().any(|it| it == id && sleeps(after, id)))
        .map(|it| it.1)
}

/// Looks at the cells that the step `by` has made unreachable. `encoder` has just encoded `after`.
pub fn note_garbage(
    layout: &Layout,
    encoder: &Encoder,
    before: &State,
    after: &State,
    by: &Move,
    found: &mut Exploration,
) -> ControlFlow<Finale> {
    for (cell, site) in encoder.garbage(after) {
        found.saw_garbage = true;
        match (layout.quarry, before.task(by.who).top()) {
            (Quarry::FirstLeak, _) => return ControlFlow::Break(Finale::Leak(by.clone())),
            (Quarry::AllLeaks, Some(frame)) => {
                _ = found.leaks.entry(layout.cfg.nodes[site].span).or_insert_with(|| {
                    (layout.cfg.nodes[frame.node].span, holder(layout, before, by.who, cell))
                })
            }
            _ => {}
        }
    }
    ControlFlow::Continue(())
}

//! The search of a round for its shortest failing run.

use itertools::Itertools;

use super::round::{Outcome, Round, Turn};
use crate::explore::interpreter::canonical::{Encoder, decode};
use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::state::State;
use crate::explore::interpreter::visited::Visited;
use crate::explore::widening::Ending;
use crate::explore::{Bounds, Exploration};

impl Round<'_> {
    pub fn breadth_first(&mut self, bounds: Bounds, found: &mut Exploration) -> Ending<Vec<Turn>> {
        let (layout, mut visited, mut encoder) = (self.layout, Visited::default(), Encoder::keeping_order());
        let mut state = State::initial(layout, self.copies);
        visited.insert(key(&mut encoder, layout, &state, 0), 0);
        let (mut index, mut fails) = (0, false);
        let is_full =
            |visited: &Visited| visited.len() > bounds.states || visited.memory() > bounds.memory / 2;
        while index < visited.len() && !fails {
            let is_late = index % 256 == 0 && bounds.is_late();
            if self.work > bounds.work || is_full(&visited) || is_late {
                break;
            }
            let Some((bytes, judge)) = visited.get(index).split_last_chunk() else { break };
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
        if !fails {
            return if index == visited.len() || is_full(&visited) {
                Ending::Exhausted
            } else {
                Ending::Unfinished
            };
        }
        let turns = self.turns_to(&visited, index - 1, &mut encoder);
        turns.map_or(Ending::Exhausted, Ending::Found)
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
}

fn key<'e>(encoder: &'e mut Encoder, layout: &Layout, state: &State, judge: usize) -> &'e [u8] {
    encoder.encode(layout, state);
    encoder.bytes.extend((judge as u32).to_le_bytes());
    &encoder.bytes
}

//! A short run that shows as much of a program as it can.

use std::cmp::Reverse;
use std::ops::ControlFlow;

use rustc_hash::FxHashMap;

use super::replay::{Narrator, Story};
use crate::explore::Quarry;
use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::machine::{Log, step};
use crate::explore::interpreter::state::State;
use crate::explore::interpreter::successors::{Move, Stepper};
use crate::lang::cfg::{Action, NodeId};
use crate::lang::{Program, Value};

const WALKS: usize = 300;
const LONGEST: usize = 150;

/// The best of some seeded walks: it runs the most statements, with the fewest steps and switches.
pub fn tour(program: &Program) -> Story {
    let layout = Layout::new(program, Quarry::FaultsButRaces);
    let copies = if program.threads.len() == 1 { 2 } else { 1 };
    let mut random = fastrand::Rng::with_seed(0);
    let switches = |moves: &[Move]| moves.windows(2).filter(|pair| pair[0].who != pair[1].who).count();
    let walks = (0..(WALKS * 200 / layout.cfg.nodes.len().max(200)).max(1))
        .map(|_| walk(&layout, copies, &mut random));
    let best = walks.min_by_key(|(covered, moves)| (Reverse(*covered), moves.len(), switches(moves)));
    let mut narrator = Narrator::new(&layout, copies);
    best.into_iter().flat_map(|(_, moves)| moves).for_each(|next| _ = narrator.take(&next, true));
    narrator.story()
}

/// The number of different steps that a walk takes, and its moves up to the last new one.
fn walk(layout: &Layout, copies: u32, random: &mut fastrand::Rng) -> (usize, Vec<Move>) {
    let mut stepper = Stepper::new(layout, copies, false);
    let mut state = State::initial(layout, copies);
    let (mut moves, mut visits): (Vec<Move>, FxHashMap<NodeId, u32>) = Default::default();
    let mut last_new = 0;
    while moves.len() < LONGEST {
        let (mut chosen, mut total) = (None, 0);
        _ = stepper.expand(&state, &mut |_, by| {
            let Some(node) = state.task(by.who).top().map(|frame| frame.node) else { return ControlFlow::Continue(()) };
            // A reused address would only confuse the picture.
            let allocates = matches!(layout.cfg.nodes[node].action, Action::Assign(pairs, _) if pairs.iter().any(|(_, value)| matches!(value, Value::New)));
            let goes_on = moves.last().is_some_and(|last| last.who == by.who);
            let weight = u32::from(!allocates || by.choices.are_first()) * if goes_on { 8 } else { 1 } * (16 >> visits.get(&node).copied().unwrap_or(0).min(4));
            total += weight;
            if weight > 0 && random.u32(0..total) < weight {
                chosen = Some((node, by.clone()));
            }
            ControlFlow::Continue(())
        });
        let Some((node, mut next)) = chosen else { break };
        let was_in_region = state.held.contains(&true) || state.task(next.who).atomic > 0;
        if step(layout, &mut state, next.who, copies, &mut next.choices, &mut Log::default()).is_err() {
            break;
        }
        moves.push(next);
        let count = visits.entry(node).or_default();
        *count += 1;
        // A region that is open at the end would leave its cells in limbo.
        if *count == 1 || last_new + 1 == moves.len() && was_in_region {
            last_new = moves.len();
        }
    }
    moves.truncate(last_new);
    (visits.len(), moves)
}

//! A short run that shows as much of a program as it can.

use std::cmp::Reverse;
use std::ops::ControlFlow;

use rustc_hash::FxHashMap;

use super::replay::{Narrator, Story};
use crate::explore::Quarry;
use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::machine::{Log, step};
use crate::explore::interpreter::state::{self, State};
use crate::explore::interpreter::successors::{Move, Stepper};
use crate::lang::cfg::{Action, NodeId};
use crate::lang::{Program, Span, Value};

const WALKS: usize = 300;
const LONGEST: usize = 150;

/// For all walks with one number of copies. A single step with several arbitrary values has millions.
const MOST_CHOICES: usize = 50_000;

/// Enough threads to give a tree's root two children.
const CROWD: u32 = 3;

/// A larger structure is no clearer, and does not fit on a screen.
const MOST_CELLS: usize = 6;

/// Whether a walk has a step in a heap with a fork, the number of its different steps, and whether
/// two threads read together.
type Coverage = (bool, usize, bool);

/// The best of some seeded walks: it runs the most statements, with the fewest steps and switches.
/// With `seeks_structure`, each statement counts again once the heap has a cell with two links.
/// At the statements in `reading`, a thread may read what others read too.
pub fn tour(program: &Program, seeks_structure: bool, reading: &[Span]) -> Story {
    let layout = Layout::new(program, Quarry::FaultsButRaces);
    let fewest = if program.threads.len() == 1 { 2 } else { 1 };
    let mut random = fastrand::Rng::with_seed(0);
    let switches = |moves: &[Move]| moves.windows(2).filter(|pair| pair[0].who != pair[1].who).count();
    let count = (WALKS * 200 / layout.cfg.nodes.len().max(200)).max(1);
    let crowds = fewest..=if seeks_structure || !reading.is_empty() { CROWD } else { fewest };
    let mut walks = Vec::new();
    for copies in crowds {
        let mut stepper = Stepper::new(&layout, copies, false);
        stepper.spare_choices = MOST_CHOICES;
        walks.extend((0..count).map(|_| (copies, walk(&mut stepper, seeks_structure, reading, &mut random))));
    }
    let best = walks
        .into_iter()
        .min_by_key(|(copies, (covered, moves))| (Reverse(*covered), *copies, moves.len(), switches(moves)));
    let (copies, (_, moves)) = best.unwrap_or_default();
    let mut narrator = Narrator::new(&layout, copies);
    moves.iter().for_each(|next| _ = narrator.take(next, true));
    narrator.story()
}

/// What a walk covers, and its moves up to the last new one.
fn walk(
    stepper: &mut Stepper,
    seeks_structure: bool,
    reading: &[Span],
    random: &mut fastrand::Rng,
) -> (Coverage, Vec<Move>) {
    let (layout, copies) = (stepper.layout, stepper.copies);
    let mut state = State::initial(layout, copies);
    let (mut moves, mut visits): (Vec<Move>, FxHashMap<(NodeId, bool), u32>) = Default::default();
    let (mut last_new, mut has_company) = (0, false);
    while moves.len() < LONGEST && !(seeks_structure && state.cells.iter().flatten().count() > MOST_CELLS) {
        let is_rich = seeks_structure && has_fork(layout, &state);
        let (mut chosen, mut total) = (None, 0);
        _ = stepper.expand(&state, &mut |_, by| {
            let Some(node) = state.task(by.who).top().map(|frame| frame.node) else { return ControlFlow::Continue(()) };
            // A reused address would only confuse the picture.
            let allocates = matches!(layout.cfg.nodes[node].action, Action::Assign(pairs, _) if pairs.iter().any(|(_, value)| matches!(value, Value::New)));
            let goes_on = moves.last().is_some_and(|last| last.who == by.who);
            let weight = u32::from(!allocates || by.choices.are_first()) * if goes_on { 8 } else { 1 } * (16 >> visits.get(&(node, is_rich)).copied().unwrap_or(0).min(4));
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
        let count = visits.entry((node, is_rich)).or_default();
        *count += 1;
        let meet = !has_company && readers(layout, &state, reading) > 1;
        has_company |= meet;
        // A region that is open at the end would leave its cells in limbo.
        if *count == 1 || meet || last_new + 1 == moves.len() && was_in_region {
            last_new = moves.len();
        }
    }
    moves.truncate(last_new);
    ((visits.keys().any(|&(_, is_rich)| is_rich), visits.len(), has_company), moves)
}

/// How many threads are about to run a statement in `reading`, while no region is open.
fn readers(layout: &Layout, state: &State, reading: &[Span]) -> usize {
    let nodes = state.task_ids().filter_map(|id| state.task(id).top()).map(|it| &layout.cfg.nodes[it.node]);
    nodes.filter(|node| reading.contains(&node.span) && !state.held.contains(&true)).count()
}

/// Whether some cell points to two others.
fn has_fork(layout: &Layout, state: &State) -> bool {
    let live = |value: &state::Value| match value {
        state::Value::Address(address) => state.cells[address.0 as usize].and(Some(address.0 as usize)),
        _ => None,
    };
    state.fields.chunks(layout.program.fields.len()).enumerate().any(|(cell, fields)| {
        let mut others = fields.iter().filter_map(live).filter(|&other| other != cell);
        state.cells[cell].is_some() && others.next().is_some_and(|first| others.any(|other| other != first))
    })
}

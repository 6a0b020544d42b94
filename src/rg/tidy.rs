//! The same states in fewer and larger boxes, for reading.

use itertools::Itertools;

use super::state::{Boxes, StateDomain};
use super::{Cuboid, Interval, States};
use crate::lang::graph::Symbol;

/// The work grows with the cube of their number, and nobody reads more.
const MOST_BOXES: usize = 48;
const MOST_BOUNDS: usize = 128;

pub fn tidied(states: &[Cuboid], is_flag: impl Fn(Symbol) -> bool) -> States {
    let mentioned = states.iter().flat_map(Cuboid::bounds).map(|bound| bound.0);
    let flags = mentioned.filter(|&symbol| is_flag(symbol)).unique().collect_vec();
    let boolean = |each: &Cuboid| {
        flags.iter().try_fold(each.clone(), |each, &flag| each.narrowed(flag, Interval::EITHER))
    };
    let mut boxes = Boxes::of(states.iter().filter_map(boolean)).into_boxes();
    let hull = boxes.iter().cloned().reduce(|a, b| a.hull(&b)).unwrap_or_default();
    let is_small = states.len() <= MOST_BOXES && boxes.iter().all(|each| each.bounds().len() <= MOST_BOUNDS);
    for at in (0..boxes.len()).rev().filter(|_| is_small) {
        for (symbol, _) in boxes[at].bounds().to_vec() {
            let larger = boxes[at].clone().with(symbol, hull.get(symbol));
            let vanishes = is_flag(symbol) || hull.get(symbol) == Interval::ALL;
            if vanishes && larger != boxes[at] && larger.is_within(&boxes, &mut 32) {
                boxes[at] = larger;
            }
        }
        let each = boxes.remove(at);
        if !each.is_within(&boxes, &mut 32) {
            boxes.push(each);
        }
    }
    boxes.sort();
    boxes
}

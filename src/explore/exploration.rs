//! The result of a search for faults.

use std::collections::{BTreeMap, BTreeSet};

use super::interpreter::machine::Cut;
use super::telling::replay::Bug;
use crate::lang::{Place, Span};

/// What a search has seen.
#[derive(Debug, Default)]
pub struct Exploration {
    pub bug: Option<Bug>,
    /// Why it was not exhaustive. Empty if it was.
    pub cuts: BTreeSet<Cut>,
    /// The states of the largest round, and of all rounds together.
    pub states: usize,
    pub visited: usize,
    /// The most copies of a thread for which every schedule was seen, and the most that were tried.
    pub copies: (u32, u32),
    /// Every schedule of up to this many steps was seen, with that many copies.
    pub steps: usize,
    /// Whether some cell became unreachable from the variables that are still read.
    pub saw_garbage: bool,
    /// For [`Quarry::AllLeaks`]: where each leaked cell was allocated, a step that loses it, and what held it until then.
    pub leaks: BTreeMap<Span, (Span, Option<Place>)>,
}

//! Interference domains: Section 4 of Tobler and Smith.

use std::collections::BTreeMap;

use super::state::StateDomain;
use super::widening::Rounding;
use crate::budget::Limited;
use crate::lang::ThreadId;
use crate::lang::graph::{EdgeId, Symbol};

/// Something that a thread does to the globals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    /// It gives this variable any value.
    Write(Symbol),
    /// It takes this edge.
    Transition(ThreadId, EdgeId),
}

/// A rely or a guarantee: each action that is allowed, with the states in which it is.
pub type Conditions<D> = BTreeMap<Action, D>;

/// Joins `new` into `old`, and says whether that added anything.
pub fn join<D: StateDomain>(
    old: &mut Conditions<D>,
    new: impl IntoIterator<Item = (Action, D)>,
    rounding: Option<Rounding>,
) -> bool {
    let possible = new.into_iter().filter(|(_, states)| !states.is_bottom());
    let grows = |(action, states)| !old.entry(action).or_default().join(states, rounding).is_bottom();
    possible.map(grows).fold(false, std::ops::BitOr::bitor)
}

pub trait InterferenceDomain<D: StateDomain> {
    /// What taking this edge from `states` can do to others.
    fn transitions(&self, thread: ThreadId, edge: EdgeId, states: &D) -> Vec<(Action, D)>;

    /// Makes a rely of the joined guarantees of the environment.
    fn rely(&self, guarantees: Conditions<D>) -> Limited<Conditions<D>> {
        Ok(guarantees)
    }

    /// Holds every state that any number of steps of `rely` lead to from `states`.
    fn stabilise(&self, rely: &Conditions<D>, states: D) -> Limited<D>;

    /// Whether no step of the rely leads out of what `stabilise` gives.
    fn reaches_fixpoint(&self) -> bool {
        true
    }
}

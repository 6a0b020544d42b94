//! Rely-guarantee generation, for programs without a heap.
//!
//! After Tobler and Smith, *Generating Rely-Guarantee Conditions with the Conditional-Writes
//! Domain*, and Zhang et al., *Compositional Reasoning for Shared-variable Concurrent Programs*.

mod auxiliary;
mod cuboid;
mod fixpoint;
mod interference;
mod interval;
#[cfg(test)]
mod properties;
mod state;
mod tidy;
mod transfer;
mod transitions;
mod widening;
mod writes;

use std::borrow::Cow;
use std::collections::BTreeMap;

pub use auxiliary::Auxiliary;
pub use cuboid::Cuboid;
pub use interference::{Action, Conditions};
pub use interval::Interval;
use serde::Serialize;
pub use tidy::tidied;

use crate::budget::{Budget, Limited};
use crate::lang::graph::{Graphs, Location, Symbol};
use crate::lang::{Locks, Program, Span, Table, ThreadId};
use fixpoint::Fixpoint;
use state::{Boxes, Constants, Powerset, StateDomain};
use widening::Widening;

/// How `rg` describes a set of states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Domain {
    /// The variables that have one value.
    Const,
    /// Unions of such descriptions.
    Powerset,
    /// Unions of boxes, each with an interval for each variable.
    Boxes,
}

/// How `rg` describes what a thread does to the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Interference {
    /// The states in which each variable may be written.
    Writes,
    /// Each assignment to globals, with the states in which it can run.
    Transitions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ghosts {
    None,
    Owners,
    OwnersAndLocations,
}

#[derive(Clone, Copy, Debug)]
pub struct Method {
    pub domain: Domain,
    pub interference: Interference,
    /// This and the next are for conditional writes.
    pub is_transitive: bool,
    pub precision: Option<usize>,
    pub ghosts: Ghosts,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Unreachable,
    Holds,
    Open,
}

pub type States = Vec<Cuboid>;

/// A thread's graph becomes a succinct automaton with these. Conditions go by the resources held.
pub struct Automaton {
    pub invariants: Table<Location, States>,
    pub rely: BTreeMap<Locks, Conditions<States>>,
    pub guarantee: BTreeMap<Locks, Conditions<States>>,
}

/// A fixpoint, whether or not it proves the assertions.
pub struct Analysis<'g> {
    pub method: Method,
    /// With the auxiliary variables.
    pub graphs: Cow<'g, Graphs>,
    pub auxiliaries: Vec<(Symbol, Auxiliary)>,
    pub threads: Table<ThreadId, Automaton>,
    pub assertions: BTreeMap<Span, Status>,
}

impl Method {
    pub const fn new(interference: Interference, domain: Domain, ghosts: Ghosts) -> Method {
        Method { domain, interference, is_transitive: false, precision: None, ghosts }
    }

    /// Every combination, cheapest first.
    pub fn all() -> impl Iterator<Item = Method> {
        let domains = [Domain::Const, Domain::Powerset, Domain::Boxes];
        let plain =
            [Interference::Writes, Interference::Transitions].into_iter().flat_map(move |interference| {
                domains.map(|domain| Method::new(interference, domain, Ghosts::None))
            });
        let ghosts = [Ghosts::Owners, Ghosts::OwnersAndLocations];
        plain.chain(ghosts.map(|ghosts| Method::new(Interference::Transitions, Domain::Boxes, ghosts)))
    }
}

impl Analysis<'_> {
    pub fn open(&self) -> impl Iterator<Item = Span> + '_ {
        self.assertions.iter().filter(|&(_, &status)| status == Status::Open).map(|(&span, _)| span)
    }

    /// What the environment can do while `thread` is at `location`.
    pub fn environment(
        &self,
        thread: ThreadId,
        location: Location,
    ) -> impl Iterator<Item = (Action, &States)> {
        let automaton = &self.threads[thread];
        let rely = automaton.rely.get(&self.graphs.threads[thread].locations[location].held);
        let shared = Boxes::of(automaton.invariants[location].iter().cloned())
            .havoc(|symbol| !self.graphs.is_global(symbol));
        let is_enabled =
            move |guard: &States| guard.iter().any(|a| shared.boxes().iter().any(|b| a.overlaps(b)));
        rely.into_iter()
            .flatten()
            .map(|(&action, guard)| (action, guard))
            .filter(move |(_, guard)| is_enabled(guard))
    }
}

/// `None` if the program has no use for the auxiliary variables that `method` adds.
pub fn analyse<'g>(
    program: &Program,
    graphs: &'g Graphs,
    method: Method,
    budget: &Budget,
) -> Limited<Option<Analysis<'g>>> {
    let (mut graphs, mut auxiliaries, mut tokens) = (Cow::Borrowed(graphs), Vec::new(), Vec::new());
    if method.ghosts != Ghosts::None {
        auxiliaries = auxiliary::add_owners(graphs.to_mut());
        tokens = auxiliaries.iter().map(|&(token, _)| token).collect();
        let known = if method.ghosts == Ghosts::Owners { 0 } else { auxiliaries.len() };
        if method.ghosts == Ghosts::OwnersAndLocations {
            auxiliaries.extend(auxiliary::add_locations(graphs.to_mut(), program));
        }
        if auxiliaries.len() == known {
            return Ok(None);
        }
    }
    let solve = match method.domain {
        Domain::Const => solve::<Constants>,
        Domain::Powerset => solve::<Powerset>,
        Domain::Boxes => solve::<Boxes>,
    };
    let (threads, assertions) = solve(&graphs, &tokens, method, budget)?;
    Ok(Some(Analysis { method, graphs, auxiliaries, threads, assertions }))
}

fn solve<D: StateDomain>(
    graphs: &Graphs,
    tokens: &[Symbol],
    method: Method,
    budget: &Budget,
) -> Limited<(Table<ThreadId, Automaton>, fixpoint::Statuses)> {
    // With locations a finite program is followed exactly, which takes more rounds.
    let widening = &Widening::new(graphs, if method.ghosts == Ghosts::OwnersAndLocations { 24 } else { 4 });
    match method.interference {
        Interference::Writes => {
            let (precision, is_transitive) = (method.precision.unwrap_or(usize::MAX), method.is_transitive);
            let interference = writes::ConditionalWrites { graphs, budget, precision, is_transitive };
            Fixpoint { graphs, budget, widening, tokens, interference }.analyse::<D>()
        }
        Interference::Transitions => {
            let interference = transitions::GuardedTransitions { graphs, budget, widening, tokens };
            Fixpoint { graphs, budget, widening, tokens, interference }.analyse::<D>()
        }
    }
}

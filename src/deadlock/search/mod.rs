//! The search for an invariant of a net. It is not trusted.
//!
//! It keeps one hull for each key, and adds to it each state by which a transition gets out, after Reps, Sagiv and
//! Yorsh, *Symbolic Implementation of the Best Transformer*.

mod hull;
mod lengths;
mod plans;
mod predicates;
mod templates;

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

pub use lengths::with_lengths;
pub use plans::rankings;
pub use predicates::{Grain, predicates};

use super::checker::{Hazards, Invariant, Key, Suspicion};
use super::form::{Form, Symbol};
use super::net::{Net, Transition};
use super::zone::{Point, Zone};
use crate::budget::{Budget, GaveUp, Limited};
use hull::Hull;
use templates::Templates;

struct Search<'a> {
    net: &'a Net,
    budget: &'a Budget,
    templates: Templates,
    invariant: Invariant,
    hulls: FxHashMap<Key, Hull>,
    /// The cases that have grown since they were last looked at.
    queue: VecDeque<Key>,
}

/// The least invariant that these predicates can express, unless a hazard comes into it first.
pub fn invariant(
    net: &Net,
    predicates: Vec<Form>,
    hazards: Option<&Hazards>,
    budget: &Budget,
) -> Limited<Result<Invariant, Suspicion>> {
    budget.spend(net.places.len() * (net.places.len() + net.transitions.len()))?;
    let invariant = Invariant { predicates, ..Invariant::default() };
    let mut search = Search {
        net,
        budget,
        templates: Templates::of(net),
        invariant,
        hulls: FxHashMap::default(),
        queue: VecDeque::new(),
    };
    search.follow(&net.axioms, &net.start)?;
    while let Some(key) = search.queue.pop_front() {
        let zone = search.invariant.cases.get(&key).ok_or(GaveUp::Undecided)?.zone.clone();
        if let Some(suspicion) = hazards.map(|it| it.within(&zone, budget)).transpose()?.flatten() {
            return Ok(Err(suspicion));
        }
        net.transitions.iter().try_for_each(|transition| search.follow(&zone, transition))?;
    }
    Ok(Ok(search.invariant))
}

impl Search<'_> {
    fn follow(&mut self, from: &Zone, transition: &Transition) -> Limited<()> {
        for piece in self.invariant.pieces(from, transition, self.budget)? {
            while let Some(before) = self.invariant.escape(&piece, &transition.updates, self.budget)? {
                let value = |symbol: Symbol| {
                    let value = before.value(&Form::from(symbol).after(&transition.updates));
                    i64::try_from(value).ok().filter(|&it| Form::from(it).is_tame()).map(|it| (symbol, it))
                };
                let after =
                    Point(self.net.symbols().map(value).collect::<Option<_>>().ok_or(GaveUp::Undecided)?);
                self.budget.spend(24 * after.0.len())?;
                let hull =
                    self.hulls.entry(piece.key.clone()).or_insert_with(|| Hull::of(&self.templates, &after));
                hull.admit(&self.templates, &after);
                self.invariant.claim(self.net, &piece.key, hull.claims(&self.templates));
                self.queue.extend((!self.queue.contains(&piece.key)).then(|| piece.key.clone()));
            }
        }
        Ok(())
    }
}

//! Thread-quantified shape analysis: safety and linearizability for any number of threads.

mod canonical;
mod expressions;
mod facts;
mod linearizability;
mod list_graph;
mod meet;
#[cfg(test)]
mod properties;
mod quantified;
mod range;
mod sequence;
mod transformer;
mod vocabulary;

pub use facts::Describer;
pub use linearizability::{Attempt, Objection, Points, linearize};
pub use list_graph::{Lengths, ListGraph};
pub use quantified::{Invariant, Kind, Settings, Step, Transform, Transition, analyse};
pub use sequence::{End, Representation, Root};
pub use transformer::Alarm;
pub use vocabulary::Vocabulary;

use crate::budget::{Budget, Limited};

/// The invariant with the fewest alarms. Each attempt has this many steps.
///
/// Lengths are told apart only if there are alarms without, and lists are given up if there are too many.
pub fn prove_safety(
    vocabulary: &Vocabulary,
    transform: Transform,
    steps: u64,
    budget: &Budget,
) -> Limited<Invariant> {
    let attempt = |lengths| {
        budget.within(steps, || {
            analyse(vocabulary, Settings { transform, lengths, is_stable: true }, &mut (), budget)
        })
    };
    match attempt(Lengths::Coarse) {
        Ok(coarse) if coarse.alarms.is_empty() => Ok(coarse),
        plain if vocabulary.pointer_fields.is_empty() => plain,
        Ok(coarse) => Ok(attempt(Lengths::Fine)
            .ok()
            .filter(|fine| fine.alarms.len() < coarse.alarms.len())
            .unwrap_or(coarse)),
        Err(why) => attempt(Lengths::Blind)
            .and_then(|blind| if blind.alarms.is_empty() { Ok(blind) } else { Err(why) }),
    }
}

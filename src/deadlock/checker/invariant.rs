//! Invariants of a net, and the check that no transition leaves one.

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use crate::budget::{Budget, Limited};
use crate::deadlock::form::{Form, Range, Symbol};
use crate::deadlock::net::{Net, Transition};
use crate::deadlock::zone::{Point, Zone};

/// Which predicates hold.
pub type Key = Vec<bool>;

/// Each state lies in the case that its key selects.
#[derive(Default)]
pub struct Invariant {
    /// Each says that a form is not negative.
    pub predicates: Vec<Form>,
    pub cases: IndexMap<Key, Case, FxBuildHasher>,
}

pub struct Case {
    claims: Vec<(Form, Range)>,
    /// The claims together with the key and the axioms.
    pub zone: Zone,
}

/// The states before a transition from which it leads to one key.
pub struct Piece {
    pub key: Key,
    zone: Zone,
}

fn side(holds: bool) -> Range {
    if holds { Range::at_least(0) } else { Range::at_most(-1) }
}

impl Invariant {
    /// The one that claims nothing.
    pub fn trivial(net: &Net) -> Invariant {
        let case = Case { claims: Vec::new(), zone: net.axioms.clone() };
        Invariant { predicates: Vec::new(), cases: [(Key::new(), case)].into_iter().collect() }
    }

    /// Replaces the claims for `key`. Those that contradict each other leave no case.
    pub fn claim(&mut self, net: &Net, key: &Key, claims: Vec<(Form, Range)>) {
        let signs = self.predicates.iter().zip(key).map(|(form, &holds)| (form, side(holds)));
        let zone = Zone::default().and_all(claims.iter().map(|it| (&it.0, it.1)).chain(signs));
        match zone.and_then(|it| it.meet(&net.axioms)) {
            Some(zone) => _ = self.cases.insert(key.clone(), Case { claims, zone }),
            None => _ = self.cases.swap_remove(key),
        }
    }

    /// Splits the states of `from` in which `transition` can be taken.
    pub fn pieces(&self, from: &Zone, transition: &Transition, budget: &Budget) -> Limited<Vec<Piece>> {
        budget.spend(2)?;
        if !from.may_meet(&transition.guard) {
            return Ok(Vec::new());
        }
        let whole = from.clone().meet(&transition.guard).map(|zone| Piece { key: Key::new(), zone });
        let (mut open, mut pieces) = (Vec::from_iter(whole), Vec::new());
        'pieces: while let Some(Piece { mut key, mut zone }) = open.pop() {
            budget.spend(2 * zone.size() + 2 * self.predicates.len())?;
            for predicate in &self.predicates[key.len()..] {
                let form = predicate.after(&transition.updates);
                let range = zone.range(&form);
                if range.low < 0 && range.high >= 0 {
                    let other = zone.clone().and(&form, side(false));
                    open.extend(other.map(|zone| Piece { key: [&key[..], &[false]].concat(), zone }));
                    let Some(narrower) = zone.and(&form, side(true)) else { continue 'pieces };
                    zone = narrower;
                }
                key.push(range.high >= 0);
            }
            pieces.push(Piece { key, zone });
        }
        Ok(pieces)
    }

    /// A state of `piece` from which `updates` lead out of the invariant, if there is one.
    pub fn escape(
        &self,
        piece: &Piece,
        updates: &[(Symbol, Form)],
        budget: &Budget,
    ) -> Limited<Option<Point>> {
        let Some(case) = self.cases.get(&piece.key) else { return piece.zone.point(budget) };
        budget.spend(4 * case.claims.len())?;
        let mut breaches =
            case.claims.iter().map(|(form, range)| piece.zone.breach(&form.after(updates), *range, budget));
        breaches.find(|it| !matches!(it, Ok(None))).unwrap_or(Ok(None))
    }

    pub fn is_inductive(&self, net: &Net, budget: &Budget) -> Limited<bool> {
        if self.predicates.is_empty() && self.cases.values().any(|it| it.claims.is_empty()) {
            return Ok(true);
        }
        let steps = self.cases.values().flat_map(|case| net.transitions.iter().map(|it| (&case.zone, it)));
        for (zone, transition) in [(&net.axioms, &net.start)].into_iter().chain(steps) {
            for piece in self.pieces(zone, transition, budget)? {
                if self.escape(&piece, &transition.updates, budget)?.is_some() {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

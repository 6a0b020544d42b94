//! What a proof rests on, in few enough parts to be put into words.

use itertools::Itertools;

use super::Argument;
use super::checker::{Clause, Invariant, satisfiable};
use super::form::{Form, PlaceId, Symbol};
use super::net::{Net, Place};
use super::search::{self, Grain};
use crate::budget::{Budget, Limited};
use crate::lang::{Span, Unit};

/// Where there are cases, an equality is no part of the proof, and is shown only if it is short.
const MOST_TERMS_BESIDE_CASES: usize = 4;

#[derive(Default)]
pub struct Reasons {
    /// Each statement at which a thread may wait in the middle of its work, by one of its places. With it are
    /// statements at one of which some thread can then go on, unless that was too much work to find out.
    pub waits: Vec<(PlaceId, Option<Vec<PlaceId>>)>,
    /// These are 0 while the threads run. Each gives a datum in terms of counts and earlier data.
    pub equalities: Vec<Form>,
    /// How many cases the invariant has while the threads run.
    pub cases: usize,
}

/// What a reader can tell of a place.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Site {
    pub unit: Unit,
    pub call: Option<Span>,
    pub span: Span,
    /// Whether it has sleepers that have been woken.
    pub is_woken: bool,
}

impl Net {
    pub fn site(&self, place: &Place) -> Site {
        let is_woken = place.entry().is_some_and(|it| it.is_woken);
        Site { unit: self.roles[place.role].unit, call: place.call, span: place.span, is_woken }
    }

    fn sites(&self, places: impl Iterator<Item = PlaceId>) -> Vec<Vec<PlaceId>> {
        places
            .into_group_map_by(|&it| self.site(&self.places[it]))
            .into_iter()
            .sorted()
            .map(|it| it.1)
            .collect()
    }
}

impl Argument {
    pub fn reasons(&self, budget: &Budget) -> Reasons {
        let (net, Ok(invariant)) = (&self.net, &self.outcome) else { return Reasons::default() };
        let sites = net.sites(self.hazards.busy.iter().copied());
        let waits = sites.iter().map(|site| (site[0], self.movers(invariant, site, budget).ok())).collect();
        let sums = (!invariant.predicates.is_empty())
            .then(|| search::invariant(net, search::predicates(net, Grain::Sums), None, budget));
        let mut equalities = sums.and_then(|it| it.ok()?.ok()).map(|it| equalities(&it)).unwrap_or_default();
        let cases = invariant.cases.keys().filter(|key| key.first() == Some(&true)).count();
        equalities.retain(|it| cases == 1 || it.terms.len() <= MOST_TERMS_BESIDE_CASES);
        Reasons { waits, equalities, cases }
    }

    /// Leaves out one site after another, as long as a thread at the others can always move.
    fn movers(&self, invariant: &Invariant, site: &[PlaceId], budget: &Budget) -> Limited<Vec<PlaceId>> {
        let (net, blocked) = (&self.net, &self.hazards.blocked);
        let unit = |place: PlaceId| net.site(&net.places[place]).unit;
        budget.spend(invariant.cases.values().map(|it| it.zone.size()).sum())?;
        let zones =
            invariant.cases.values().filter_map(|it| self.hazards.with_some_at(&it.zone, site)).collect_vec();
        let others =
            blocked.iter().map(|it| it.0).filter(|&it| !site.contains(&it) && unit(it) != Unit::Init);
        // Where a guard reads a local, it may hold for one thread and not for the next.
        let differs = !site.iter().map(|&it| net.places[it].entry().map(|it| &it.closed)).all_equal();
        let (mut needless, mut needed) = (Vec::new(), Vec::from_iter(differs.then_some(site[0])));
        // Those that wait for work, and copies of the waiter itself, make the least telling reasons.
        let order = |other: &Vec<PlaceId>| (unit(other[0]) != unit(site[0]), !net.places[other[0]].is_idle);
        for other in net.sites(others).into_iter().sorted_by_key(order) {
            let kept = blocked.iter().filter(|it| !other.contains(&it.0) && !needless.contains(&it.0));
            let clauses: Vec<&Clause> = kept.map(|it| &it.1).collect();
            let mut stuck = zones.iter().map(|zone| satisfiable(zone.clone(), clauses.clone(), budget));
            match stuck.find(|it| !matches!(it, Ok(None))).transpose()? {
                Some(_) => needed.push(other[0]),
                None => needless.extend(other),
            }
        }
        Ok(needed.into_iter().sorted_by_key(|&it| net.site(&net.places[it])).collect())
    }
}

/// Those of `sums` that tie a datum to where the threads are, each with as few counts as the size of each role allows.
fn equalities(sums: &Invariant) -> Vec<Form> {
    let Some(case) = sums.cases.get(&vec![true]) else { return Vec::new() };
    let rows = case
        .zone
        .limits()
        .filter_map(|(form, range)| Some(form.plus(-1, &range.value()?.into())))
        .filter(|it| it.terms.len() > 1 && it.is_tame());
    let (of_data, of_counts): (Vec<_>, Vec<_>) =
        rows.partition(|it| matches!(it.terms.last(), Some((Symbol::Datum(_), 1))));
    let cost = |form: &Form| (form.terms.len(), form.terms.iter().filter(|it| it.1 > 0).count());
    let shortened = |form: Form| {
        of_counts.iter().filter(|it| it.symbols().all(|it| matches!(it, Symbol::Count(_)))).fold(
            form,
            |form, other| {
                let mixtures = other
                    .terms
                    .iter()
                    .filter(|it| it.1.abs() == 1)
                    .map(|it| form.plus(-form.factor(it.0) * it.1, other));
                mixtures.filter(Form::is_tame).chain([form.clone()]).min_by_key(cost).unwrap_or_default()
            },
        )
    };
    of_data.into_iter().map(shortened).sorted_by_key(|it| it.terms.last().copied()).collect()
}

//! The forms whose bounds are worth keeping.

use itertools::Itertools;

use crate::deadlock::form::{Form, PlaceId, Range, Symbol};
use crate::deadlock::net::Net;
use crate::lang::{Copies, Table, Unit};

/// Sums of two are tried among so many amounts at most.
const MOST_PAIRED: usize = 6;

/// The forms that get bounds, and where a bound that is broken moves to.
pub struct Templates {
    pub forms: Vec<Form>,
    pub thresholds: Vec<i64>,
}

fn is_about_data(form: &Form) -> bool {
    form.symbols().all(|it| matches!(it, Symbol::Datum(_)))
}

/// What the guards of a net ask of its data, each as a form that is not negative on one side.
pub fn tests(net: &Net) -> Vec<Form> {
    let closed = net.places.values().flat_map(|it| it.closed());
    let zones = net.transitions.iter().map(|it| &it.guard).chain(closed);
    let limits =
        zones.flat_map(|zone| zone.limits().chain(zone.holes().iter().map(|it| (it.clone(), Range::ZERO))));
    let edges = limits.filter(|it| is_about_data(&it.0)).flat_map(|(form, range)| {
        let edges = range.outside().map(|it| if it.low == i64::MIN { it.high + 1 } else { it.low });
        edges.map(move |edge| form.plus(-1, &edge.into()))
    });
    let is_open = |form: &Form| net.axioms.range(form).contains(Range { low: -1, high: 0 });
    edges.filter(|it| it.is_tame() && is_open(it)).unique().collect()
}

impl Templates {
    pub fn of(net: &Net) -> Templates {
        let tests = tests(net);
        let linear = |form: &Form| Form { constant: 0, ..form.clone() };
        let woken = net.places.iter().filter(|it| it.1.entry().is_some_and(|it| it.is_woken));
        let woken = woken
            .map(|(id, place)| (place.span, id))
            .into_group_map()
            .into_iter()
            .sorted()
            .map(|it| Form::count(it.1));
        // What is there to be had, less the woken threads that will take it.
        let amounts =
            tests.iter().map(linear).filter(|it| net.axioms.range(it) != Range::FLAG).unique().collect_vec();
        let shares = woken
            .cartesian_product(&amounts)
            .flat_map(|(woken, amount)| [1, -1].map(|sign| amount.plus(sign, &woken)));
        let signed = amounts
            .iter()
            .take(MOST_PAIRED)
            .flat_map(|it| [1, -1].map(|sign| Form::default().plus(sign, it)))
            .collect_vec();
        let sums =
            signed.iter().array_combinations().map(|[a, b]| a.plus(1, b)).filter(|it| it.terms.len() > 1);
        let surpluses = signed.iter().cloned().chain(sums).filter_map(|it| surplus(net, &it));
        let forms =
            net.symbols().map(Form::from).chain(amounts.iter().cloned()).chain(shares).chain(surpluses);
        let written = net.transitions.iter().flat_map(|it| &it.updates).filter_map(|it| it.1.value());
        let copies = net
            .roles
            .values()
            .filter_map(|it| if let Copies::Exactly(count) = it.copies { Some(count.into()) } else { None });
        let edges = tests.iter().flat_map(|it| [-it.constant, -it.constant - 1]);
        let thresholds = edges.chain(written).chain(copies).chain([-1, 0, 1]).sorted().dedup().collect();
        Templates { forms: forms.filter(Form::is_tame).unique().collect(), thresholds }
    }
}

/// `amount`, less the least that each thread has added to it on the way to its place. That never falls.
///
/// `None` if some loop takes from it, or no thread has added anything.
fn surplus(net: &Net, amount: &Form) -> Option<Form> {
    let is_running = |place: PlaceId| net.roles[net.places[place].role].unit != Unit::Init;
    let steps = net.transitions.iter().filter(|it| is_running(it.way[0]));
    let steps: Vec<_> = steps
        .map(|it| Some((it.way, amount.after(&it.updates).plus(-1, amount).value()?)))
        .collect::<Option<_>>()?;
    let is_first = |place: PlaceId| {
        net.places.iter().find(|it| it.1.role == net.places[place].role).is_some_and(|it| it.0 == place)
    };
    let mut credits: Table<PlaceId, Option<i64>> =
        net.places.ids().map(|it| is_first(it).then_some(0)).collect();
    for _ in 0..=net.places.len() {
        let mut has_changed = false;
        for &([from, to], change) in &steps {
            if let Some(credit) = credits[from]
                .map(|it| it.saturating_add(change))
                .filter(|&it| credits[to].is_none_or(|old| it < old))
            {
                (credits[to], has_changed) = (Some(credit), true);
            }
        }
        if !has_changed {
            let is_exact = steps.iter().all(|&([from, to], change)| {
                credits[from].map(|it| it.saturating_add(change)) == credits[to]
            });
            let terms = credits.iter().filter_map(|(place, it)| Form::count([place]).times((*it)?));
            return Some(terms.fold(amount.clone(), |form, it| form.plus(-1, &it)))
                .filter(|it| !is_exact && it != amount);
        }
    }
    None
}

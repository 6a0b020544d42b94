//! What some states have in common: Karr's affine equalities, and bounds.

use itertools::Itertools;
use num_integer::Integer;

use crate::deadlock::form::{Form, Range, Symbol};
use crate::deadlock::net::Net;
use crate::deadlock::zone::Point;
use crate::lang::Copies;

/// The forms that get bounds, and where a bound that is broken moves to.
pub struct Templates {
    forms: Vec<Form>,
    thresholds: Vec<i64>,
}

pub struct Hull {
    /// Each is 0, and gives its last symbol in terms of earlier ones.
    equalities: Vec<Form>,
    ranges: Vec<Range>,
}

fn is_about_data(form: &Form) -> bool {
    form.symbols().all(|it| matches!(it, Symbol::Datum(_)))
}

/// What the guards of a net ask of its data, each as a form that is not negative on one side.
pub fn tests(net: &Net) -> Vec<Form> {
    let closed = net.places.values().filter_map(|it| it.entry()).flat_map(|it| &it.closed);
    let zones = net.transitions.iter().map(|it| &it.guard).chain(closed);
    let limits =
        zones.flat_map(|zone| zone.limits().chain(zone.holes().iter().map(|it| (it.clone(), Range::ZERO))));
    let edges = limits.filter(|it| is_about_data(&it.0)).flat_map(|(form, range)| {
        let edges = range.outside().map(|it| if it.low == i64::MIN { it.high + 1 } else { it.low });
        edges.map(move |edge| form.plus(-1, &edge.into()))
    });
    let is_open = |form: &Form| Some(net.axioms.range(form)).is_some_and(|it| it.low < 0 && it.high >= 0);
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
        let forms = net.symbols().map(Form::from).chain(amounts.iter().cloned()).chain(shares);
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

/// `factor · a + other_factor · b` in lowest terms, if that is tame.
fn blend(a: &Form, factor: i64, b: &Form, other_factor: i64) -> Option<Form> {
    let common = factor.gcd(&other_factor);
    let mut sum = a.times(factor / common)?.plus(1, &b.times(other_factor / common)?);
    let unit = sum.terms.iter().fold(sum.constant, |all, it| it.1.gcd(&all)) * sum.terms.last()?.1.signum();
    sum.terms.iter_mut().for_each(|it| it.1 /= unit);
    sum.constant /= unit;
    Some(sum).filter(Form::is_tame)
}

impl Hull {
    pub fn of(templates: &Templates, point: &Point) -> Hull {
        let only = |form| Range::around(Some(point.value(form)), Some(point.value(form)));
        Hull {
            equalities: point
                .0
                .iter()
                .map(|&(symbol, value)| Form::from(symbol).plus(-1, &value.into()))
                .collect(),
            ranges: templates.forms.iter().map(only).collect(),
        }
    }

    pub fn admit(&mut self, templates: &Templates, point: &Point) {
        if let Some(broken) = self.equalities.iter().position(|it| point.value(it) != 0) {
            let (lost, error) =
                (self.equalities.remove(broken), |form: &Form| i64::try_from(point.value(form)).ok());
            let mended = |it: Form| {
                if point.value(&it) == 0 { Some(it) } else { blend(&it, error(&lost)?, &lost, -error(&it)?) }
            };
            self.equalities = std::mem::take(&mut self.equalities).into_iter().filter_map(mended).collect();
        }
        for (form, range) in templates.forms.iter().zip(&mut self.ranges) {
            let (value, mut thresholds) = (point.value(form), templates.thresholds.iter().copied());
            if value < range.low.into() {
                range.low = thresholds.rfind(|&it| i128::from(it) <= value).unwrap_or(i64::MIN);
            } else if value > range.high.into() {
                range.high = thresholds.find(|&it| i128::from(it) >= value).unwrap_or(i64::MAX);
            }
        }
    }

    pub fn claims(&self, templates: &Templates) -> Vec<(Form, Range)> {
        let bounds =
            templates.forms.iter().cloned().zip(self.ranges.iter().copied()).filter(|it| it.1 != Range::ALL);
        bounds
            .chain(self.equalities.iter().filter(|it| it.terms.len() > 1).map(|it| (it.clone(), Range::ZERO)))
            .collect()
    }
}

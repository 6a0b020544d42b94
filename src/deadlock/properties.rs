//! Zones against enumeration.

use itertools::Itertools;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::form::{Form, Range, Symbol};
use super::zone::{Point, Zone};
use crate::budget::Budget;

const SYMBOLS: [Symbol; 3] = [Symbol::Unknown(0), Symbol::Unknown(1), Symbol::Unknown(2)];
const BOX: Range = Range { low: -3, high: 3 };

/// A form, and its range. Without one it is not 0.
type Limit = (Form, Option<Range>);

fn form() -> impl Strategy<Value = Form> {
    ([-2..3_i64, -2..3, -2..3], -3..4_i64).prop_map(|(factors, constant)| {
        factors.into_iter().zip(SYMBOLS).fold(Form::from(constant), |form, (factor, it)| {
            form.plus(1, &Form::from(it).times(factor).unwrap())
        })
    })
}

fn range() -> impl Strategy<Value = Range> {
    (-3..4_i64, 0..4_u8).prop_map(|(at, kind)| {
        [Range::only(at), Range::at_least(at), Range::at_most(at), Range { low: at, high: at + 2 }]
            [usize::from(kind)]
    })
}

fn limits() -> impl Strategy<Value = Vec<Limit>> {
    prop::collection::vec((form(), prop::option::weighted(0.8, range())), 0..4)
}

fn meets(point: &Point, (form, range): &Limit) -> bool {
    let value = point.value(form) as i64;
    range.map_or(value != 0, |it| it.contains(Range::only(value)))
}

fn zone(limits: &[Limit]) -> Option<Zone> {
    let whole = SYMBOLS.iter().try_fold(Zone::default(), |zone, &it| zone.and(&it.into(), BOX));
    limits.iter().try_fold(whole?, |zone, (form, range)| match *range {
        Some(range) => zone.and(form, range),
        None => zone.and_not_zero(form),
    })
}

fn points(limits: &[Limit]) -> Vec<Point> {
    let all = SYMBOLS
        .iter()
        .map(|&it| (BOX.low..=BOX.high).map(move |value| (it, value)))
        .multi_cartesian_product();
    all.map(Point).filter(|point| limits.iter().all(|it| meets(point, it))).collect()
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(19), failure_persistence: None, cases: Config::default().cases * 8, ..Config::default() })]

    #[test]
    fn a_zone_has_just_the_points_of_its_limits(first in limits(), second in limits()) {
        let all = [&first[..], &second[..]].concat();
        let both = zone(&first).zip(zone(&second));
        let inside = points(&all);
        if let Some((a, b)) = &both {
            prop_assert!(inside.is_empty() || a.may_meet(b));
            prop_assert!(!a.is_plainly_within(b) || inside.len() == points(&first).len());
        }
        let met = both.and_then(|(a, b)| a.meet(&b));
        prop_assert_eq!(points(&[]).iter().filter(|point| met.as_ref().is_some_and(|it| it.has(point))).count(), inside.len());
        match met.and_then(|it| it.point(&Budget::default()).unwrap()) {
            Some(point) => prop_assert!(inside.iter().any(|it| it.0 == point.0)),
            None => prop_assert!(inside.is_empty()),
        }
    }

    #[test]
    fn a_breach_is_found_just_if_there_is_one(limits in limits(), form in form(), range in range()) {
        let breach = zone(&limits).and_then(|it| it.breach(&form, range, &Budget::default()).unwrap());
        let outside = points(&limits).into_iter().filter(|it| !meets(it, &(form.clone(), Some(range)))).collect_vec();
        prop_assert!(breach.map_or(outside.is_empty(), |point| outside.iter().any(|it| it.0 == point.0)));
    }
}

//! The domains against enumeration of small states.

use std::collections::BTreeSet;

use itertools::Itertools;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::state::{Boxes, Constants, Powerset, StateDomain};
use super::{Action, Conditions, Cuboid, Interval, tidied, writes};
use crate::budget::Budget;
use crate::lang::graph::Symbol;
use crate::lang::{Arithmetic, Id};

type State = [i64; 3];

/// Bounds lie in `0..=1`, so these values stand for all.
fn all_states() -> impl Iterator<Item = State> {
    itertools::iproduct!(-1..3, -1..3, -1..3).map(State::from)
}

fn has(boxes: &[Cuboid], state: State) -> bool {
    let inside = |each: &Cuboid| {
        each.bounds().iter().all(|&(symbol, range)| range.includes(Interval::only(state[symbol.index()])))
    };
    boxes.iter().any(inside)
}

fn meaning(boxes: &[Cuboid]) -> BTreeSet<State> {
    all_states().filter(|&state| has(boxes, state)).collect()
}

fn union() -> impl Strategy<Value = Vec<Cuboid>> {
    let bounds = [
        (None, None),
        (None, None),
        (Some(0), Some(0)),
        (Some(1), Some(1)),
        (Some(0), Some(1)),
        (None, Some(0)),
        (Some(1), None),
    ];
    let range = prop::sample::select(bounds.map(|(low, high)| Interval::between(low, high)).to_vec());
    let cuboid = prop::array::uniform3(range)
        .prop_map(|ranges| (0..3).fold(Cuboid::default(), |each, at| each.with(Symbol::new(at), ranges[at])));
    prop::collection::vec(cuboid, 0..3)
}

fn conditions<D: StateDomain>(unions: &[Vec<Cuboid>; 3]) -> Conditions<D> {
    (0..3).map(|at| (Action::Write(Symbol::new(at)), D::of(unions[at].clone()))).collect()
}

/// The states that one step allows after `from`.
fn successors<D: StateDomain>(rely: &Conditions<D>, from: State) -> impl Iterator<Item = State> + use<D> {
    let may_write = [0, 1, 2].map(|at| has(rely[&Action::Write(Symbol::new(at))].boxes(), from));
    all_states().filter(move |to| (0..3).all(|at| may_write[at] || to[at] == from[at]))
}

fn lattice_laws<D: StateDomain>(unions: &[Vec<Cuboid>; 3]) {
    let [a, b, c] = unions.clone().map(D::of);
    let join = |a: &D, b: &D| D::of([a.boxes(), b.boxes()].concat());
    let same =
        |a: D, b: D| assert!(a.includes(&b) && b.includes(&a) && meaning(a.boxes()) == meaning(b.boxes()));
    same(join(&a, &b), join(&b, &a));
    same(a.meet(&b), b.meet(&a));
    same(join(&join(&a, &b), &c), join(&a, &join(&b, &c)));
    same(a.meet(&b).meet(&c), a.meet(&b.meet(&c)));
    same(join(&a, &a.meet(&b)), a.clone());
    same(a.meet(&join(&a, &b)), a.clone());
    same(join(&a, &D::default()), a.meet(&D::top()));
    let (left, right) = (meaning(a.boxes()), meaning(b.boxes()));
    assert!(left.is_superset(&meaning(&unions[0])));
    assert!(meaning(join(&a, &b).boxes()).is_superset(&(&left | &right)));
    assert_eq!(meaning(a.meet(&b).boxes()), &left & &right);
    assert_eq!(a.includes(&b), left.is_superset(&right));
}

fn stabilise_is_sound<D: StateDomain>(rely: &[Vec<Cuboid>; 3], states: &[Cuboid], is_exact: bool) {
    let (rely, states) = (conditions::<D>(rely), D::of(states.to_vec()));
    let reached: BTreeSet<State> =
        meaning(states.boxes()).into_iter().flat_map(|from| successors(&rely, from)).collect();
    for precision in 0..=3 {
        let stable =
            meaning(writes::stabilise(&rely, &states, precision, &Budget::default()).unwrap().boxes());
        assert!(stable.is_superset(&reached), "N = {precision}");
        assert!(!is_exact || precision < 3 || stable == reached);
    }
}

fn close_is_transitive<D: StateDomain>(rely: &[Vec<Cuboid>; 3]) {
    let rely = conditions::<D>(rely);
    let closed = writes::close(rely.clone(), &Budget::default()).unwrap();
    let steps: std::collections::BTreeMap<State, BTreeSet<State>> =
        all_states().map(|from| (from, successors(&closed, from).collect())).collect();
    for (&from, next) in &steps {
        assert!(successors(&rely, from).all(|to| next.contains(&to)));
        assert!(next.iter().all(|middle| steps[middle].is_subset(next)));
    }
}

fn extreme() -> impl Strategy<Value = i64> {
    prop_oneof![-3..4i64, i64::MIN..i64::MIN + 3, i64::MAX - 2..=i64::MAX, any::<i64>()]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn each_domain_is_a_lattice_of_sets(unions in prop::array::uniform3(union())) {
        lattice_laws::<Constants>(&unions);
        lattice_laws::<Powerset>(&unions);
        lattice_laws::<Boxes>(&unions);
    }

    #[test]
    fn stabilise_covers_one_step_at_every_precision(rely in prop::array::uniform3(union()), states in union()) {
        stabilise_is_sound::<Constants>(&rely, &states, false);
        stabilise_is_sound::<Powerset>(&rely, &states, true);
        stabilise_is_sound::<Boxes>(&rely, &states, true);
    }

    #[test]
    fn two_steps_of_a_closed_rely_are_one(rely in prop::array::uniform3(union())) {
        close_is_transitive::<Constants>(&rely);
        close_is_transitive::<Powerset>(&rely);
        close_is_transitive::<Boxes>(&rely);
    }

    #[test]
    fn tidying_keeps_the_states(unions in prop::array::uniform3(union())) {
        prop_assert_eq!(meaning(&tidied(&unions.concat(), |_| false)), meaning(&unions.concat()));
    }

    #[test]
    fn arithmetic_rounds_outwards(ends in prop::array::uniform4(extreme())) {
        let [a, b] = [0, 2].map(|at| Interval::only(ends[at]).hull(Interval::only(ends[at + 1])));
        let members = |at: usize| {
            let (low, high) = (ends[at].min(ends[at + 1]), ends[at].max(ends[at + 1]));
            let inner = [low.saturating_add(1), low.midpoint(high), high.saturating_sub(1)];
            [low, high].into_iter().chain(inner.into_iter().chain(-3..4).filter(move |it| (low..=high).contains(it)))
        };
        for (x, y) in members(0).cartesian_product(members(2)).map(|(x, y)| (i128::from(x), i128::from(y))) {
            let quotient = (y != 0).then(|| x / y - i128::from(x % y != 0 && (x < 0) != (y < 0)));
            let divisions = quotient.into_iter().flat_map(|it| [(Arithmetic::Divide, it), (Arithmetic::Remainder, x - it * y)]);
            for (operator, exact) in [(Arithmetic::Add, x + y), (Arithmetic::Subtract, x - y), (Arithmetic::Multiply, x * y)].into_iter().chain(divisions) {
                prop_assert_eq!(operator.apply(x as i64, y as i64), i64::try_from(exact).ok());
                let range = a.apply(operator, b);
                prop_assert!(range.low().is_none_or(|low| i128::from(low) <= exact));
                prop_assert!(range.high().is_none_or(|high| exact <= i128::from(high)));
            }
        }
    }
}

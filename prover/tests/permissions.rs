//! Parts of cells and cells that are lent, against enumeration of the states with three addresses.

use std::collections::{BTreeMap, BTreeSet};

use biabduce_prover::{
    Access, Atom, Cell, Conjuncts, Field, Heap, Lender, Permission, Prover, Sort, Term, Var,
};
use itertools::Itertools;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

const VARS: usize = 3;
/// The last stands for all that no permission names. Only the first has a content.
const FIELDS: [Field; 3] = [Field::NEXT, Field::new(1, Sort::Word), Field::new(2, Sort::Word)];

/// The address of each variable. 0 is `nil`.
type Store = [u8; VARS];
/// For each address and field that is held, the access and the content.
type Holding = BTreeMap<(u8, Field), (Access, Option<u8>)>;

fn var(index: usize) -> Term {
    Var::free(index as u32, Sort::Word).into()
}

fn stores() -> impl Iterator<Item = Store> {
    (0..VARS).map(|_| 0..=3).multi_cartesian_product().map(|values| values.try_into().unwrap())
}

/// The one state of `heap` with this store, if there is any.
fn holding(heap: &Heap, store: Store) -> Option<Holding> {
    let value = |term: Term| term.var().map_or(0, |var| store[var.index() as usize]);
    let is_true = |atom: &Atom| match *atom {
        Atom::Eq(a, b) => value(a) == value(b),
        Atom::Ne(a, b) => value(a) != value(b),
        _ => unreachable!(),
    };
    let addresses = heap.cells.iter().map(|cell| value(cell.address));
    (heap.pure.iter().all(is_true) && addresses.chain([0]).all_unique()).then_some(())?;
    let fields = heap
        .cells
        .iter()
        .cartesian_product(FIELDS)
        .filter(|(cell, field)| cell.permission().to(*field) != Access::Denied);
    Some(
        fields
            .map(|(cell, field)| {
                ((value(cell.address), field), (cell.permission().to(field), cell.get(field).map(value)))
            })
            .collect(),
    )
}

fn disjoint_union(a: Holding, b: Holding) -> Option<Holding> {
    a.keys().all(|key| !b.contains_key(key)).then(|| a.into_iter().chain(b).collect())
}

fn heaps(most: usize) -> impl Strategy<Value = Heap> {
    let access = prop_oneof![4 => Just(Access::Denied), 4 => Just(Access::Own), 1 => Just(Access::Read(Lender(0))), 1 => Just(Access::Read(Lender(1)))];
    let cell = (0..VARS, 0..2usize, [access.clone(), access.clone(), access]).prop_map(
        |(at, next, [first, second, rest])| {
            let permission = Permission::uniform(rest).with(FIELDS[0], first).with(FIELDS[1], second);
            Cell::new(var(at)).with(Field::NEXT, var(next)).under(permission)
        },
    );
    let fact = (0..VARS, 0..VARS, any::<bool>())
        .prop_map(|(a, b, same)| if same { Atom::Eq(var(a), var(b)) } else { Atom::Ne(var(a), var(b)) });
    (prop::collection::vec(cell, 0..=most), prop::collection::vec(fact, 0..2)).prop_filter_map(
        "it has no state",
        |(cells, facts)| {
            let mut parts = Conjuncts::from(facts);
            parts.cells.extend(cells.into_iter().flatten());
            parts.close()
        },
    )
}

/// `property` says whether the case was of interest. That must be so for `percent` of them.
fn check(percent: u32, property: impl Fn(&Heap, &Heap) -> bool) {
    let cases = std::env::var("PROPTEST_CASES").map_or(4000, |cases| cases.parse().unwrap());
    let config = Config {
        cases,
        max_local_rejects: u32::MAX,
        rng_seed: RngSeed::Fixed(17),
        failure_persistence: None,
        ..Config::default()
    };
    let counted = std::cell::Cell::new(0);
    let outcome = TestRunner::new(config).run(&(heaps(3), heaps(2)), |(a, b)| {
        counted.set(counted.get() + u32::from(property(&a, &b)));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    assert!(counted.get() * 100 >= percent * cases, "only {} cases were of interest", counted.get());
}

#[test]
fn combining_gives_just_the_disjoint_unions() {
    check(5, |a, pattern| {
        let combines = |b: &Heap| {
            let cases = a.combine(b);
            for store in stores() {
                let expected =
                    holding(a, store).zip(holding(b, store)).and_then(|(a, b)| disjoint_union(a, b));
                let found: BTreeSet<_> = cases.iter().filter_map(|case| holding(case, store)).collect();
                assert_eq!(found, BTreeSet::from_iter(expected), "with {b:?} in {store:?}");
            }
            cases.len() > 1
        };
        combines(pattern) | beside(a, pattern).is_some_and(|b| combines(&b))
    });
}

/// `pattern` with only the fields that the cells of `other` lack, so that the two may well be one cell.
fn beside(other: &Heap, pattern: &Heap) -> Option<Heap> {
    pattern.revise(|parts| {
        let cut = |(cell, other): (&Cell, &Cell)| {
            let free = |field| {
                if other.permission().to(field) == Access::Denied { Access::Own } else { Access::Denied }
            };
            let rest = Permission::uniform(free(FIELDS[2]));
            cell.clone()
                .with(Field::NEXT, var(0))
                .under(rest.with(FIELDS[0], free(FIELDS[0])).with(FIELDS[1], free(FIELDS[1])))
        };
        parts.cells = pattern.cells.iter().zip(&other.cells).filter_map(cut).collect();
    })
}

/// `whole` with the accesses that it shares with `pattern`, so that it often has this as a part.
fn part_of(whole: &Heap, pattern: &Heap) -> Option<Heap> {
    whole.revise(|parts| {
        let cut = |(cell, other): (&Cell, &Cell)| {
            let kept = |field| {
                if other.permission().to(field) == Access::Own {
                    cell.permission().to(field)
                } else {
                    other.permission().to(field)
                }
            };
            cell.clone().with(Field::NEXT, cell.get(Field::NEXT).unwrap_or(var(0))).under(
                Permission::uniform(kept(FIELDS[2]))
                    .with(FIELDS[0], kept(FIELDS[0]))
                    .with(FIELDS[1], kept(FIELDS[1])),
            )
        };
        parts.cells = whole.cells.iter().zip(&pattern.cells).filter_map(cut).collect();
    })
}

#[test]
fn a_goal_and_its_frame_make_up_the_whole() {
    check(10, |whole, pattern| {
        let framed = |goal: &Heap| {
            let Some(frames) = Prover::default().frames(whole, std::slice::from_ref(goal), &[]).unwrap()
            else {
                return false;
            };
            for (store, state) in stores().filter_map(|store| Some((store, holding(whole, store)?))) {
                let mut rests = frames.iter().filter_map(|it| holding(&it.frame, store));
                let taken = holding(goal, store).unwrap_or_else(|| panic!("the goal is false in {store:?}"));
                assert!(
                    rests.any(|rest| disjoint_union(taken.clone(), rest).as_ref() == Some(&state)),
                    "in {store:?}"
                );
            }
            goal.size() > 0
        };
        framed(pattern) | part_of(whole, pattern).is_some_and(|goal| framed(&goal))
    });
}

#[test]
fn an_entailment_changes_no_access() {
    check(2, |left, pattern| {
        let entails = |right: &Heap| {
            let is_proved = Prover::default().proves(left, std::slice::from_ref(right)).unwrap();
            let is_kept =
                |store| holding(left, store).is_none_or(|state| holding(right, store) == Some(state));
            assert!(!is_proved || stores().all(is_kept), "it proves {right:?}");
            is_proved
        };
        entails(pattern) | part_of(left, pattern).is_some_and(|right| entails(&right))
    });
}

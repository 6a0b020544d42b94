//! Random formulas, and their meaning by brute force. Uses nothing of the prover.

use std::collections::BTreeMap;

use itertools::Itertools;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

/// `PROPTEST_CASES` raises the number of cases for a long run.
pub fn seeded(cases: u32) -> Config {
    let cases = std::env::var("PROPTEST_CASES").ok().and_then(|n| n.parse().ok()).unwrap_or(cases);
    Config { cases, rng_seed: RngSeed::Fixed(2009), failure_persistence: None, ..Config::default() }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Int(i128),
    Address(u32),
    Bool(bool),
}

pub type Name = &'static str;

#[derive(Clone, Debug, PartialEq)]
pub enum Atom {
    Compare(Name, &'static str, Name),
    /// An address, its `next` and its `val`.
    Cell(Name, Option<Name>, Option<Name>),
    Segment(Name, Name),
    Any,
}

pub type Disjunct = Vec<Atom>;

#[derive(Clone, Debug)]
pub struct State {
    pub store: BTreeMap<String, Value>,
    pub heap: BTreeMap<u32, [Value; 2]>,
}

pub fn text(formula: &[Disjunct]) -> String {
    let atom = |atom: &Atom| match atom {
        Atom::Compare(a, relation, b) => format!("{a} {relation} {b}"),
        Atom::Cell(a, next, None) => format!("{a} |-> {}", next.unwrap_or("_")),
        Atom::Cell(a, next, Some(val)) => format!("{a} |-> {{next: {}, val: {val}}}", next.unwrap_or("_")),
        Atom::Segment(a, b) => format!("lseg({a}, {b})"),
        Atom::Any => "true".to_owned(),
    };
    formula.iter().map(|atoms| atoms.iter().map(atom).chain(["emp".to_owned()]).join(" * ")).join(" || ")
}

pub fn names(atoms: &[Atom]) -> Vec<Name> {
    let of = |atom: &Atom| match *atom {
        Atom::Compare(a, _, b) | Atom::Segment(a, b) => vec![a, b],
        Atom::Cell(a, next, val) => [Some(a), next, val].into_iter().flatten().collect(),
        Atom::Any => vec![],
    };
    atoms.iter().flat_map(of).filter(|name| constant(name).is_none()).unique().collect()
}

fn constant(name: &str) -> Option<Value> {
    let number = || name.parse().ok().map(Value::Int);
    if name == "nil" { Some(Value::Int(0)) } else { name.parse().ok().map(Value::Bool).or_else(number) }
}

/// Names from `p` to `r` are booleans, from `i` to `k` integers, and the rest words.
pub fn default_of(name: &str) -> Value {
    if name.starts_with(['p', 'q', 'r']) { Value::Bool(false) } else { Value::Int(0) }
}

fn domain(name: &str, words: &[Value], integers: i128) -> Vec<Value> {
    match name.as_bytes()[0] {
        b'p'..=b'r' => vec![Value::Bool(false), Value::Bool(true)],
        b'i'..=b'k' => (-integers..=integers + 1).map(Value::Int).collect(),
        _ => words.to_vec(),
    }
}

fn assignments(
    names: &[Name],
    words: &[Value],
    integers: i128,
) -> impl Iterator<Item = Vec<(String, Value)>> {
    let choices = names
        .iter()
        .map(|name| domain(name, words, integers).into_iter().map(|v| (name.to_string(), v)).collect_vec());
    choices.multi_cartesian_product()
}

fn fits(atoms: &[Atom], state: &State, witnesses: &[(String, Value)]) -> bool {
    let value = |name: &str| {
        let witness = || witnesses.iter().find(|w| w.0 == name).map(|w| w.1);
        constant(name).or_else(witness).or_else(|| state.store.get(name).copied()).unwrap_or(default_of(name))
    };
    let mut taken = Vec::new();
    let mut take = |at: Value| match at {
        Value::Address(a) if !taken.contains(&a) => state.heap.get(&a).inspect(|_| taken.push(a)),
        _ => None,
    };
    let all = atoms.iter().all(|atom| match *atom {
        Atom::Compare(a, "=", b) => value(a) == value(b),
        Atom::Compare(a, "!=", b) => value(a) != value(b),
        Atom::Compare(a, "<", b) => value(a) < value(b),
        Atom::Compare(a, _, b) => value(a) <= value(b),
        Atom::Cell(a, next, val) => take(value(a))
            .is_some_and(|&[n, v]| next.is_none_or(|x| value(x) == n) && val.is_none_or(|x| value(x) == v)),
        Atom::Segment(a, b) => {
            std::iter::successors(Some(value(a)), |&at| {
                (at != value(b)).then(|| take(at)).flatten().map(|c| c[0])
            })
            .last()
                == Some(value(b))
        }
        Atom::Any => true,
    });
    all && (atoms.contains(&Atom::Any) || taken.len() == state.heap.len())
}

pub fn holds(formula: &[Disjunct], state: &State) -> bool {
    let seen = state
        .store
        .values()
        .chain(state.heap.values().flatten())
        .copied()
        .filter(|v| !matches!(v, Value::Bool(_)));
    let spare = [Value::Int(0), Value::Address(90), Value::Address(91)];
    let words =
        seen.chain(state.heap.keys().map(|&a| Value::Address(a))).chain(spare).sorted().dedup().collect_vec();
    let largest = words.iter().map(|v| if let Value::Int(n) = v { n.abs() } else { 0 }).max().unwrap_or(0);
    formula.iter().any(|atoms| {
        let primed = names(atoms).into_iter().filter(|name| name.ends_with('\'')).collect_vec();
        assignments(&primed, &words, largest + 3).any(|witnesses| fits(atoms, state, &witnesses))
    })
}

/// The models of `formula` over `free`, with segments of up to three cells, up to the names of addresses.
pub fn models(formula: &[Disjunct], free: &[Name]) -> Vec<State> {
    let mut found = Vec::new();
    for atoms in formula {
        let all = free.iter().copied().chain(names(atoms)).unique().collect_vec();
        let words = [Value::Int(0)].into_iter().chain((1..=4).map(Value::Address)).collect_vec();
        for assignment in assignments(&all, &words, 2) {
            let used = assignment
                .iter()
                .filter_map(|(_, v)| if let Value::Address(a) = v { Some(*a) } else { None })
                .unique()
                .collect_vec();
            if !used.iter().copied().eq(1..=used.len() as u32) {
                continue;
            }
            let value = |name: &str| {
                constant(name).or_else(|| assignment.iter().find(|w| w.0 == name).map(|w| w.1)).unwrap()
            };
            let store: BTreeMap<_, _> =
                assignment.iter().filter(|(name, _)| !name.ends_with('\'')).cloned().collect();
            for pieces in atoms
                .iter()
                .enumerate()
                .map(|(index, atom)| pieces(atom, index as u32, &value, &used))
                .multi_cartesian_product()
            {
                let state = State { store: store.clone(), heap: pieces.concat().into_iter().collect() };
                if fits(atoms, &state, &assignment) {
                    found.push(state);
                }
            }
        }
    }
    found
}

/// Some heaps that might make `atom` true; `fits` throws out those that do not.
fn pieces(
    atom: &Atom,
    index: u32,
    value: &dyn Fn(&str) -> Value,
    named: &[u32],
) -> Vec<Vec<(u32, [Value; 2])>> {
    let [first, second, other] = [0, 1, 2].map(|offset| 10 + 3 * index + offset);
    let data = Value::Address(other);
    let chain = |cells: &[u32], end| {
        cells
            .iter()
            .enumerate()
            .map(|(i, &a)| (a, [cells.get(i + 1).map_or(end, |&n| Value::Address(n)), data]))
            .collect_vec()
    };
    match *atom {
        Atom::Compare(..) => vec![vec![]],
        Atom::Any => vec![vec![], chain(&[first], data)],
        Atom::Cell(a, next, val) => {
            let Value::Address(a) = value(a) else { return vec![] };
            let anything = || {
                named
                    .iter()
                    .map(|&a| Value::Address(a))
                    .chain([Value::Int(0), Value::Address(first)])
                    .collect_vec()
            };
            next.map_or_else(anything, |next| vec![value(next)])
                .into_iter()
                .map(|next| vec![(a, [next, val.map_or(data, value)])])
                .collect()
        }
        Atom::Segment(a, b) if value(a) == value(b) => vec![vec![]],
        Atom::Segment(a, b) => {
            let Value::Address(a) = value(a) else { return vec![] };
            let through = named.iter().map(|&middle| vec![a, middle]);
            [vec![a], vec![a, first], vec![a, first, second]]
                .into_iter()
                .chain(through)
                .map(|cells| chain(&cells, value(b)))
                .collect()
        }
    }
}

/// Which constructs a random formula may use.
#[derive(Clone, Copy)]
pub struct Fragment {
    pub words: &'static [Name],
    pub records: bool,
    pub any: bool,
    pub atoms: usize,
    pub disjuncts: usize,
}

pub const PLAIN: Fragment =
    Fragment { words: &["x", "y", "z", "w", "nil"], records: false, any: false, atoms: 4, disjuncts: 1 };

pub fn formula(fragment: Fragment) -> impl Strategy<Value = Vec<Disjunct>> + Clone {
    let word = || prop::sample::select(fragment.words);
    let val = (word(), 0..4).prop_map(move |(name, roll)| (fragment.records && roll == 0).then_some(name));
    let atom = prop_oneof![
        2 => (word(), prop::sample::select(&["=", "!=", "!="][..]), word()).prop_map(|(a, relation, b)| Atom::Compare(a, relation, b)),
        3 => (word(), prop::option::weighted(0.8, word()), val).prop_map(|(a, next, val)| Atom::Cell(if a == "nil" { "x" } else { a }, next, val)),
        5 => (word(), word()).prop_map(|(a, b)| Atom::Segment(a, b)),
        1 => (word(), word()).prop_map(move |(a, b)| if fragment.any { Atom::Any } else { Atom::Segment(a, b) }),
    ];
    prop::collection::vec(prop::collection::vec(atom, 0..=fragment.atoms), 1..=fragment.disjuncts)
}

/// Pure formulas over booleans and integers. The first atoms of each disjunct fix the sorts.
pub fn pure_formula(
    booleans: &'static [Name],
    integers: &'static [Name],
) -> impl Strategy<Value = Vec<Disjunct>> {
    let compare = |names: &'static [Name], relations: &'static [&'static str]| {
        (prop::sample::select(names), prop::sample::select(relations), prop::sample::select(names))
            .prop_map(|(a, r, b)| Atom::Compare(a, r, b))
    };
    let atom = prop_oneof![compare(booleans, &["=", "!="]), compare(integers, &["=", "!=", "<", "<="])];
    prop::collection::vec(prop::collection::vec(atom, 0..=3), 1..=3)
}

//! The prover against enumeration of small states.

mod support;

use biabduce_prover::syntax::Vocabulary;
use biabduce_prover::{self as prover, Entailment, Folding, Formula, Model, Names, Notation, Prover};
use itertools::Itertools;
use proptest::prelude::*;
use support::*;

const RICH: Fragment = Fragment {
    words: &["x", "y", "z", "x", "y", "nil", "a'", "b'"],
    records: true,
    any: true,
    atoms: 3,
    disjuncts: 2,
};
const DISJUNCTIVE: Fragment =
    Fragment { words: &["x", "y", "z", "nil"], records: true, any: false, atoms: 3, disjuncts: 4 };
const SMALL: Fragment = Fragment { words: &["x", "y", "z", "nil"], atoms: 3, ..PLAIN };

fn free_names(formulas: &[&[Disjunct]]) -> Vec<Name> {
    formulas
        .iter()
        .flat_map(|f| f.iter())
        .flat_map(|atoms| names(atoms))
        .filter(|name| !name.ends_with('\''))
        .unique()
        .collect()
}

fn state_of(model: &Model, vocabulary: &Vocabulary) -> State {
    let value = |value: prover::Value| match value {
        prover::Value::Bool(b) => Value::Bool(b),
        prover::Value::Int(n) => Value::Int(n),
        prover::Value::Address(a) => Value::Address(a.0),
    };
    let cell = |fields: &std::collections::BTreeMap<_, _>| {
        ["next", "val"].map(|name| {
            fields
                .iter()
                .find(|(f, _)| vocabulary.field(**f) == name)
                .map_or(Value::Int(0), |(_, &v)| value(v))
        })
    };
    State {
        store: model.store.iter().map(|(&var, &v)| (vocabulary.var(var), value(v))).collect(),
        heap: model.heap.iter().map(|(address, fields)| (address.0, cell(fields))).collect(),
    }
}

/// The prover's formula in the terms of the oracle, with its existentials called `prefix…'`.
fn oracle_form(formula: &[prover::Heap], vocabulary: &Vocabulary, prefix: &str) -> Vec<Disjunct> {
    let name = |term: prover::Term| -> Name {
        match term {
            prover::Term::Var(var) if var.is_existential() => format!("{prefix}{}'", var.index()).leak(),
            prover::Term::Var(var) => vocabulary.var(var).leak(),
            _ => "nil",
        }
    };
    let disjunct = |heap: &prover::Heap| {
        let pure = heap.pure.iter().map(|atom| match *atom {
            prover::Atom::Eq(a, b) => Atom::Compare(name(a), "=", name(b)),
            prover::Atom::Ne(a, b) => Atom::Compare(name(a), "!=", name(b)),
            prover::Atom::Le(..) => unreachable!("these formulas have no orderings"),
        });
        let field = |cell: &prover::Cell, index| {
            cell.fields().iter().find(|(f, _)| f.index() == index).map(|&(_, v)| name(v))
        };
        let cells =
            heap.cells.iter().map(|cell| Atom::Cell(name(cell.address), field(cell, 0), field(cell, 1)));
        let segments = heap.segments.iter().map(|s| Atom::Segment(name(s.from), name(s.to)));
        pure.chain(cells).chain(segments).chain(heap.junk.then_some(Atom::Any)).collect()
    };
    formula.iter().map(disjunct).collect()
}

fn star(a: &[Disjunct], b: &[Disjunct]) -> Vec<Disjunct> {
    a.iter().cartesian_product(b).map(|(a, b)| [a.clone(), b.clone()].concat()).collect()
}

fn counterexample(left: &[Disjunct], right: &[Disjunct]) -> Option<State> {
    models(left, &free_names(&[left, right])).into_iter().find(|state| !holds(right, state))
}

fn parse(left: &[Disjunct], right: &[Disjunct]) -> (Vocabulary, Formula, Formula) {
    Vocabulary::entailment(&format!("{} |- {}", text(left), text(right))).unwrap()
}

/// Returns whether the prover decided.
fn agrees(left: &[Disjunct], right: &[Disjunct], parsed: (Vocabulary, Formula, Formula)) -> bool {
    let question = format!("{} |- {}", text(left), text(right));
    match Prover::default().entails(&parsed.1, &parsed.2) {
        Entailment::Valid => assert!(
            counterexample(left, right).is_none(),
            "{question} is not valid: {:?}",
            counterexample(left, right)
        ),
        Entailment::Invalid(model) => {
            let state = state_of(&model, &parsed.0);
            assert!(holds(left, &state) && !holds(right, &state), "{state:?} does not refute {question}");
        }
        Entailment::Unknown(_) => return false,
    }
    true
}

/// Random pairs are nearly always invalid for dull reasons, so most goals are edits of the hypothesis.
fn pair(left: Fragment, right: Fragment) -> impl Strategy<Value = (Vec<Disjunct>, Vec<Disjunct>)> {
    let edits = prop::collection::vec((0..7usize, 0..8usize, prop::sample::select(right.words)), 0..4);
    (formula(left), formula(right), prop::collection::vec(edits, right.disjuncts), 0..4).prop_map(
        |(left, mut right, edits, roll)| {
            for (index, (goal, edits)) in right.iter_mut().zip(edits).enumerate().filter(|_| roll > 0) {
                let extra =
                    goal.iter().find(|atom| !matches!(atom, Atom::Cell(..) | Atom::Segment(..))).cloned();
                *goal = left[index % left.len()].iter().cloned().chain(extra).collect();
                edits.into_iter().for_each(|(kind, at, name)| edit(goal, kind, at, name));
            }
            (left, right)
        },
    )
}

fn edit(atoms: &mut Disjunct, kind: usize, at: usize, name: Name) {
    let link = |atom: &Atom| match *atom {
        Atom::Cell(a, Some(b), _) | Atom::Segment(a, b) => Some((a, b)),
        _ => None,
    };
    let at = at % atoms.len().max(1);
    let Some((a, b)) = atoms.get(at).and_then(link) else { return };
    match kind {
        0 => atoms[at] = Atom::Segment(a, b),
        1 => atoms[at] = Atom::Cell(a, Some(b), None),
        2 => drop(atoms.splice(at..=at, [Atom::Cell(a, Some(name), None), Atom::Segment(name, b)])),
        3 => drop(atoms.splice(at..=at, [Atom::Segment(a, name), Atom::Segment(name, b)])),
        4 => atoms[at] = Atom::Compare(a, "=", b),
        _ => {
            if let Some((other, (_, c))) = atoms
                .iter()
                .map(link)
                .enumerate()
                .find_map(|(i, l)| Some((i, l.filter(|l| l.0 == b && i != at)?)))
            {
                atoms[at] = Atom::Segment(a, c);
                atoms.remove(other);
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn entailment_of_symbolic_heaps_is_decided((left, right) in pair(PLAIN, PLAIN)) {
        prop_assert!(agrees(&left, &right, parse(&left, &right)));
    }

    #[test]
    fn disjunctions_and_records_are_decided((left, right) in pair(Fragment { disjuncts: 2, ..DISJUNCTIVE }, DISJUNCTIVE)) {
        let decided = agrees(&left, &right, parse(&left, &right));
        prop_assert!(decided);
    }

    #[test]
    fn existentials_and_true_are_never_wrong((left, right) in pair(RICH, RICH)) {
        agrees(&left, &right, parse(&left, &right));
    }

    #[test]
    fn booleans_and_integers_are_never_wrong(
        left in pure_formula(&["p", "q", "r", "true"], &["i", "j", "0", "1"]),
        right in pure_formula(&["p", "q", "r'", "false"], &["i", "j", "k'", "0", "1"]),
    ) {
        // Each name meets a constant of its sort, in a way that says nothing.
        let typed = |formula: &[Disjunct]| formula.iter().map(|atoms| {
            let sort = |name| if default_of(name) == Value::Bool(false) { "false" } else { "0" };
            let hints = names(atoms).into_iter().map(|name| format!(" && ({name} = {name} || {name} = {} && 0 = 1)", sort(name)));
            format!("{}{}", text(std::slice::from_ref(atoms)), hints.format(""))
        }).join(" || ");
        let decided = agrees(&left, &right, Vocabulary::entailment(&format!("{} |- {}", typed(&left), typed(&right))).unwrap());
        prop_assert!(decided || text(&right).contains("k'"));
    }

    #[test]
    fn satisfiability_is_decided(left in formula(Fragment { atoms: 6, ..PLAIN })) {
        let (_, [formula]) = Vocabulary::formulas([&text(&left)]).unwrap();
        let satisfiable = formula.iter().any(|heap| Prover::default().satisfiable(heap).unwrap());
        prop_assert_eq!(satisfiable, !models(&left, &[]).is_empty());
    }

    #[test]
    fn frames_complete_the_goal((left, right) in pair(SMALL, Fragment { any: false, ..RICH }), extra in formula(Fragment { atoms: 1, ..SMALL })) {
        let left = star(&left, &extra);
        let (vocabulary, hypothesis, goal) = parse(&left, &right);
        let Some(heap) = hypothesis.first() else { return Ok(()) };
        match Prover::default().frames(heap, &goal, &[]).unwrap() {
            Some(cases) => {
                let whole = cases.iter().flat_map(|case| {
                    star(&oracle_form(&goal[case.disjunct..][..1], &vocabulary, "g"), &oracle_form(std::slice::from_ref(&case.frame), &vocabulary, "f"))
                });
                prop_assert!(counterexample(&left, &whole.collect_vec()).is_none());
            }
            None if text(&right).contains('\'') => {}
            None => {
                let with_leftovers = star(&right, &[vec![Atom::Any]]);
                prop_assert!(matches!(Prover::default().entails(&hypothesis, &parse(&left, &with_leftovers).2), Entailment::Invalid(_)));
                prop_assert!(agrees(&left, &with_leftovers, parse(&left, &with_leftovers)));
            }
        }
    }

    #[test]
    fn simplifying_keeps_the_meaning(original in formula(DISJUNCTIVE)) {
        let (vocabulary, [formula]) = Vocabulary::formulas([&text(&original)]).unwrap();
        let simpler = oracle_form(&Prover::default().simplify(&formula).unwrap(), &vocabulary, "e");
        prop_assert!(counterexample(&original, &simpler).is_none() && counterexample(&simpler, &original).is_none());
    }

    #[test]
    fn abstraction_only_forgets(original in formula(Fragment { words: &["x", "y", "a'", "b'", "a'", "nil"], ..PLAIN })) {
        let (vocabulary, [formula]) = Vocabulary::formulas([&text(&original)]).unwrap();
        let folded = formula.iter().filter_map(|heap| heap.alpha(Folding::Sound { keep: 1 })).collect_vec();
        prop_assert!(counterexample(&original, &oracle_form(&folded, &vocabulary, "e")).is_none());
    }

    #[test]
    fn printing_then_parsing_changes_nothing(spatial in formula(RICH), pure in pure_formula(&["p", "q", "true"], &["i", "j", "k'", "-1", "2"])) {
        // Mentions every name first, so that both readings number and sort them alike.
        let all = "x |-> {next: y, val: z} * list(y) * list(z) && p && q && i < j";
        let written = text(&star(&spatial, &pure));
        let (vocabulary, [_, formula]) = Vocabulary::formulas([all, &written]).unwrap();
        for notation in [Notation::Unicode, Notation::Ascii] {
            let printed = vocabulary.printer(notation).wrapped(&formula, 30);
            let (_, [_, again]) = Vocabulary::formulas([all, &printed]).unwrap();
            let same = |a: &Formula, b: &Formula| a.iter().all(|heap| Prover::default().proves(heap, b).unwrap());
            prop_assert!(again == formula || same(&again, &formula) && same(&formula, &again), "{} came back as {:?}", printed, again);
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn abduced_solutions_are_solutions((left, right) in pair(Fragment { atoms: 2, ..RICH }, RICH)) {
        let (vocabulary, hypothesis, goal) = parse(&left, &right);
        for solution in Prover::default().bi_abduce(&hypothesis, &goal).unwrap_or_default() {
            let whole = star(&left, &oracle_form(&[solution.antiframe], &vocabulary, "m"));
            let framed = star(&right, &oracle_form(&solution.frame, &vocabulary, "f"));
            prop_assert!(!models(&whole, &[]).is_empty(), "{} is unsatisfiable", text(&whole));
            prop_assert!(counterexample(&whole, &framed).is_none(), "{} |- {}", text(&whole), text(&framed));
        }
    }

    #[test]
    fn abduction_finds_a_solution_if_there_is_one(left in formula(SMALL), right in formula(Fragment { atoms: 2, disjuncts: 2, ..SMALL })) {
        let (_, hypothesis, goal) = parse(&left, &right);
        if Prover::default().bi_abduce(&hypothesis, &goal).unwrap().is_empty() {
            let pairs = || SMALL.words.iter().copied().cartesian_product(SMALL.words.iter().copied());
            let atoms = pairs().flat_map(|(a, b)| [Atom::Compare(a, "=", b), Atom::Compare(a, "!=", b), Atom::Cell(a, Some(b), None), Atom::Segment(a, b)]);
            let goal = star(&right, &[vec![Atom::Any]]);
            for antiframe in atoms.combinations_with_replacement(2) {
                let whole = star(&left, &[antiframe]);
                let (_, hypothesis, parsed_goal) = parse(&whole, &goal);
                let solves = Prover::default().entails(&hypothesis, &parsed_goal) == Entailment::Valid;
                prop_assert!(!solves || models(&whole, &[]).is_empty(), "{} |- {}", text(&whole), text(&goal));
            }
        }
    }
}

//! The prover on inductive predicates, against enumeration of small states. The definitions are
//! the usual ones with slips in them, since a lemma that is taken on trust fails on just those.

mod oracle;

use std::cell::Cell;

use biabduce_prover::syntax::Vocabulary;
use biabduce_prover::{self as prover, Entailment, Formula, Heap, Model, Names, Prover, Term};
use itertools::Itertools;
use oracle::*;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

const FREE: [Name; 3] = ["x", "y", "z"];
const WORDS: [Name; 4] = ["x", "y", "z", "nil"];
const MOST_CELLS: usize = 4;

/// Each defines `p`, and some `q` too.
const SYSTEMS: &[&[(Name, &[Name])]] = &[
    &[("p:a,b", &["a=b", "a>n',nil p:n',b"]), ("q:a", &["a=nil", "a>n',nil q:n'"])],
    &[("p:a,b", &["a=b", "a#b a>n',a p:n',b"])],
    &[("p:a,b", &["a>b,nil", "a>n',nil p:n',b"]), ("q:a,b", &["a>b,nil", "q:a,n' n'>b,nil"])],
    &[("p:a,b", &["a=b", "a>n',nil q:n',b"]), ("q:a,b", &["a>n',nil p:n',b"])],
    &[("p:a,b", &["a=b", "a>n',s' s'>nil,nil p:n',b"])],
    &[("p:a,b", &["a=b", "a#b a>n',s' q:s' p:n',b"]), ("q:a", &["a=nil", "a>n',nil q:n'"])],
    &[("p:a,b,c", &["a=b", "a#b a>n',c p:n',b,c"]), ("q:a,b", &["a=nil", "a>n',b q:n',b"])],
    &[("p:a,b,c,d", &["a=d b=c", "a>n',b p:n',a,c,d"]), ("q:a,b", &["a=nil", "a>n',b q:n',a"])],
    &[("p:a,b,c,d", &["a=d b=c", "a#d b#c a>n',b p:n',a,c,d"])],
    &[
        ("p:a,b", &["a=b", "a>n',s' p:n',b q:s'", "a>n',s' q:n' p:s',b"]),
        ("q:a", &["a=nil", "a>n',s' q:n' q:s'"]),
    ],
];

fn definition(&(head, rules): &(Name, &[Name])) -> Definition {
    let Atom::Call(name, parameters) = atoms(head).remove(0) else { unreachable!() };
    Definition { name, parameters, rules: rules.iter().copied().map(atoms).collect() }
}

/// Changes one term of one rule, or drops or adds a guard.
fn slip(system: &mut [Definition], picks: [Index; 6]) {
    let Definition { parameters, rules, .. } = picks[0].get_mut(system);
    let rule = picks[1].get_mut(rules);
    let mut words = [&parameters[..], &["nil"]].concat();
    rule.iter().for_each(|atom| _ = atom.map(|word| words.push(word)));
    let (at, word) = (picks[2].index(rule.len()), *picks[3].get(&words));
    let is_alone = rule.len() == 1;
    match (picks[4].index(4), &mut rule[at]) {
        (0, _) => rule.push(Atom::Compare(*picks[5].get(&words), false, word)),
        (_, Atom::Compare(_, false, _)) if !is_alone => drop(rule.remove(at)),
        (_, Atom::Compare(_, _, term)) => *term = word,
        (_, Atom::Cell(_, fields)) => *picks[5].get_mut(fields) = Some(word),
        (_, Atom::Call(_, arguments)) => *picks[5].get_mut(arguments) = word,
    }
}

/// Pieces that follow one another, with other terms at random, so that many a call follows from them.
fn chain(system: &[Definition], stops: &[Name], picks: &[[Index; 5]]) -> Disjunct {
    let words = [stops, &WORDS].concat();
    let piece = |((&from, &to), picks): ((&Name, &Name), &[Index; 5])| {
        let word = |at: usize| *picks[at].get(&words);
        let Some(called) = system.get(picks[0].index(2 * system.len() + 1) / 2) else {
            return Atom::Cell(from, [Some(to), Some(if picks[1].index(2) == 0 { "nil" } else { word(2) })]);
        };
        let mut arguments = vec![from, word(1), word(2), word(3)];
        arguments.truncate(called.parameters.len());
        let exit = if arguments.len() == 4 { 3 } else { 1 };
        if exit < arguments.len() && picks[4].index(4) > 0 {
            arguments[exit] = to;
        }
        Atom::Call(called.name, arguments)
    };
    stops.iter().tuple_windows().zip(picks).map(piece).collect()
}

#[derive(Debug)]
struct Question {
    system: Vec<Definition>,
    left: Disjunct,
    /// Chooses among the goals, where to try all would take long.
    sample: Vec<Index>,
}

fn question() -> impl Strategy<Value = Question> {
    let routes: &[&[Name]] = &[
        &["x", "y"],
        &["x", "y", "z"],
        &["x", "y", "nil"],
        &["x", "y", "x"],
        &["x", "m'", "y"],
        &["x", "y", "z", "nil"],
        &["x", "m'", "y", "z"],
    ];
    let slips = prop::collection::vec(any::<[Index; 6]>(), 0..3);
    let facts = prop::collection::vec((select(&WORDS[..]), select(&WORDS[..])), 0..2);
    (select(SYSTEMS), slips, select(routes), any::<[[Index; 5]; 3]>(), facts, any::<[Index; 4]>()).prop_map(
        |(system, slips, stops, picks, facts, sample)| {
            let mut system = system.iter().map(definition).collect_vec();
            slips.into_iter().for_each(|picks| slip(&mut system, picks));
            let mut left = chain(&system, stops, &picks);
            left.extend(facts.into_iter().filter(|(a, b)| a != b).map(|(a, b)| Atom::Compare(a, false, b)));
            Question { system, left, sample: sample.into() }
        },
    )
}

/// A question as the prover has read it.
struct Read {
    names: Vocabulary,
    left: Heap,
    /// Every call that starts at `x`, alone and beside the last piece of the left side.
    goals: Vec<(Disjunct, Formula)>,
    /// With `lseg`, which an answer may use.
    system: Vec<Definition>,
}

impl Question {
    fn read(&self) -> Option<Read> {
        let calls = self.system.iter().flat_map(|called| {
            let others = vec![["x", "y", "z", "nil", "e'"]; called.parameters.len() - 1];
            let arguments = others.into_iter().multi_cartesian_product();
            arguments.map(|rest| Atom::Call(called.name, [vec!["x"], rest].concat()))
        });
        let last = self.left.iter().rfind(|atom| !matches!(atom, Atom::Compare(..)))?;
        let goals = calls.flat_map(|call| [vec![call.clone()], vec![call, last.clone()]]).collect_vec();
        let rules = |it: &Definition| {
            format!("pred {}({}) = {};", it.name, it.parameters.join(", "), text(&it.rules))
        };
        let (names, left, all) = Vocabulary::entailment(&format!(
            "{} {} |- {}",
            self.system.iter().map(rules).join(" "),
            text(std::slice::from_ref(&self.left)),
            text(&goals)
        ))
        .ok()?;
        let lseg = definition(&("lseg:a,b", &["a=b", "a#b a>n',_ lseg:n',b"]));
        let system = [&self.system[..], &[lseg]].concat();
        let mut read = Read { names, left: left.first()?.clone(), goals: Vec::new(), system };
        read.goals = all.iter().map(|goal| (read.atoms(goal, "g"), Formula::from(goal.clone()))).collect();
        (!read.goals.is_empty()).then_some(read)
    }
}

impl Read {
    /// The existentials are called `prefix…'`.
    fn atoms(&self, heap: &Heap, prefix: &str) -> Disjunct {
        let name = |term: Term| -> Name {
            match term {
                Term::Var(var) if var.is_existential() => format!("{prefix}{}'", var.index()).leak(),
                Term::Var(var) => self.names.var(var).leak(),
                _ => "nil",
            }
        };
        let pure = heap.pure.iter().map(|atom| match *atom {
            prover::Atom::Eq(a, b) => Atom::Compare(name(a), true, name(b)),
            prover::Atom::Ne(a, b) => Atom::Compare(name(a), false, name(b)),
            prover::Atom::Le(..) => unreachable!("these formulas have no orderings"),
        });
        let cells = heap.cells.iter().map(|cell| {
            let field = |field| cell.fields().iter().find(|(it, _)| self.names.field(*it) == field);
            Atom::Cell(name(cell.address), FIELDS.map(|it| field(it).map(|&(_, value)| name(value))))
        });
        let segments = heap.segments.iter().map(|it| Atom::Call("lseg", vec![name(it.from), name(it.to)]));
        let calls = heap.calls().iter().map(|call| {
            let arguments = call.arguments().iter().copied().map(name).collect();
            Atom::Call(call.predicate().name().to_owned().leak(), arguments)
        });
        assert!(!heap.junk, "no question has `true`");
        pure.chain(cells).chain(segments).chain(calls).collect()
    }

    fn state(&self, model: &Model) -> State {
        let mut seen = vec![prover::Value::Int(0)];
        let mut number = |value: prover::Value| {
            seen.extend((!seen.contains(&value)).then_some(value));
            seen.iter().position(|&it| it == value).unwrap() as Value
        };
        let mut state = State { store: FREE.iter().map(|&name| (name, 0)).collect(), ..State::default() };
        for (&var, &value) in &model.store {
            state.store.insert(self.names.var(var).leak(), number(value));
        }
        for (&address, fields) in &model.heap {
            let field = |field| fields.iter().find(|(it, _)| self.names.field(**it) == field);
            let contents = FIELDS.map(|it| field(it).map_or(0, |(_, &value)| number(value)));
            state.heap.insert(number(prover::Value::Address(address)), contents);
        }
        state
    }

    fn models(&self, atoms: &[Atom]) -> Vec<State> {
        models(&self.system, atoms, &FREE, MOST_CELLS)
    }

    /// Returns whether that says anything.
    fn assert_all(&self, states: &[State], goal: &[Disjunct]) -> bool {
        let counterexample = states.iter().find(|state| !holds(&self.system, goal, state));
        assert!(counterexample.is_none(), "{} is false in {counterexample:?}", text(goal));
        !states.is_empty()
    }
}

/// `property` returns how many answers it has checked. There must be `at_least` so many for 100 questions.
fn check(cases: u32, at_least: usize, property: impl Fn(&Question, &Read) -> usize) {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    let config =
        Config { cases, rng_seed: RngSeed::Fixed(15), failure_persistence: None, ..Config::default() };
    let checked = Cell::new(0);
    let outcome = TestRunner::new(config).run(&question(), |question| {
        checked.set(checked.get() + question.read().map_or(0, |read| property(&question, &read)));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    println!("{} answers checked in {cases} questions", checked.get());
    assert!(checked.get() * 100 >= at_least * cases as usize, "only {} answers were checked", checked.get());
}

#[test]
fn what_is_proved_holds_in_every_small_model() {
    check(600, 300, |question, read| {
        let (prover, states) = (Prover::default(), read.models(&question.left));
        assert!(
            states.is_empty() || prover.satisfiable(&read.left) != Ok(false),
            "{:?} is a model",
            states[0]
        );
        let proved = read.goals.iter().filter(|(_, goal)| prover.proves(&read.left, goal) == Ok(true));
        proved.filter(|(goal, _)| read.assert_all(&states, std::slice::from_ref(goal))).count()
    });
}

#[test]
fn a_countermodel_is_one() {
    check(200, 150, |question, read| {
        let refutes = |(atoms, goal): &&(Disjunct, Formula)| {
            let prover = Prover::default();
            let answer = prover.within(200_000, || prover.entails(&read.left.clone().into(), goal));
            let Entailment::Invalid(model) = answer else { return false };
            let state = read.state(&model);
            let [left, right] =
                [&question.left, atoms].map(|it| holds(&read.system, std::slice::from_ref(it), &state));
            assert!(left && !right, "{state:?} does not refute {atoms:?}");
            true
        };
        question.sample.iter().map(|pick| pick.get(&read.goals)).filter(refutes).count()
    });
}

#[test]
fn a_goal_and_its_frame_cover_every_small_model() {
    check(300, 200, |question, read| {
        let states = read.models(&question.left);
        let is_framed = |(atoms, goal): &&(Disjunct, Formula)| {
            let Ok(Some(frames)) = Prover::default().frames(&read.left, goal, &[]) else { return false };
            let whole = frames.iter().map(|it| [atoms.clone(), read.atoms(&it.frame, "f")].concat());
            read.assert_all(&states, &whole.collect_vec())
        };
        let start = question.sample[0].index(read.goals.len());
        read.goals[start..].iter().chain(&read.goals[..start]).filter(is_framed).take(4).count()
    });
}

#[test]
fn an_antiframe_is_all_that_is_missing() {
    check(200, 200, |question, read| {
        let solved = |pick: &Index| {
            let ((atoms, goal), prover) = (pick.get(&read.goals), Prover::default());
            let solutions = prover.within(2_000_000, || prover.bi_abduce(&read.left.clone().into(), goal));
            let is_checked = |solution: &&prover::Solution| {
                let states =
                    read.models(&[question.left.clone(), read.atoms(&solution.antiframe, "a")].concat());
                let whole =
                    solution.frame.iter().map(|frame| [atoms.clone(), read.atoms(frame, "f")].concat());
                read.assert_all(&states, &whole.collect_vec())
            };
            solutions.unwrap_or_default().iter().take(2).filter(is_checked).count()
        };
        question.sample.iter().map(solved).sum()
    });
}

#[test]
fn unfolding_from_either_end_loses_no_model() {
    check(300, 60, |question, read| {
        let states = read.models(&question.left);
        let is_unfolded = |&address: &Term| {
            let Ok(Some(cases)) = Prover::default().unfold_at(&read.left, address) else { return false };
            let cases = cases.iter().map(|case| read.atoms(case, "c")).collect_vec();
            read.assert_all(&states, &cases)
        };
        read.left.calls().iter().flat_map(|call| call.entries()).unique().filter(is_unfolded).count()
    });
}

#[test]
fn what_is_surely_reached_is_reached() {
    check(600, 30, |question, read| {
        let root = read.left.free_vars().find(|&var| read.names.var(var) == "x");
        let root = root.map(|root| read.left.resolve(root.into()));
        let (_, rest) = read.left.conjuncts().surely_reached(|term| Some(term) == root);
        if !rest.cells.is_empty() || !rest.segments.is_empty() || !rest.calls.is_empty() {
            return 0;
        }
        for mut state in read.models(&question.left) {
            let mut ahead = vec![state.store["x"]];
            while let Some(address) = ahead.pop() {
                ahead.extend(state.heap.remove(&address).into_iter().flatten());
            }
            assert!(state.heap.is_empty(), "x does not lead to {:?}", state.heap);
        }
        1
    });
}

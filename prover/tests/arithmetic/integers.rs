//! Facts about four integers, each within a few steps of a centre. The centres and the factors may be
//! as large as a literal can be.

use biabduce_prover::syntax::Vocabulary;
use biabduce_prover::{Entailment, Notation, Prover};
use itertools::Itertools;
use num_integer::Integer;
use proptest::prelude::*;
use proptest::sample::select;

use crate::{RELATIONS, check, compare, integer};

const NAMES: [&str; 4] = ["x", "y", "z", "e'"];
const RADIUS: i128 = 2;
const LARGEST: i128 = (1 << 62) - 1;

type Point = [i128; 4];

/// Compares a sum of the distances from the centres, or its quotient or remainder, with `limit`.
#[derive(Clone, Debug)]
struct Fact {
    factors: Point,
    division: Option<(char, i128)>,
    relation: &'static str,
    limit: i128,
}

#[derive(Debug)]
struct Question {
    centre: Point,
    left: Vec<Fact>,
    right: Vec<Vec<Fact>>,
}

impl Fact {
    fn holds(&self, distances: Point) -> bool {
        let sum: i128 = self.factors.iter().zip(distances).map(|(factor, it)| factor * it).sum();
        let left = match self.division {
            Some(('/', divisor)) => Integer::div_floor(&sum, &divisor),
            Some((_, divisor)) => sum.mod_floor(&divisor),
            None => sum,
        };
        compare(left, self.relation, self.limit)
    }

    fn text(&self, centre: Point) -> String {
        let summands = (0..4).filter(|&at| at == 0 || self.factors[at] != 0);
        let sum =
            summands.map(|at| format!("{}·({} - {})", self.factors[at], NAMES[at], centre[at])).join(" + ");
        let left = self.division.map_or(sum.clone(), |(sign, divisor)| format!("({sum}) {sign} {divisor}"));
        format!("{left} {} {}", self.relation, self.limit)
    }
}

impl Question {
    fn within(&self, at: usize) -> String {
        format!("{} <= {} && {1} <= {}", self.centre[at] - RADIUS, NAMES[at], self.centre[at] + RADIUS)
    }

    /// With `e'` bounded, so that enumeration decides it.
    fn side(&self, facts: &[Fact], bounded: std::ops::Range<usize>) -> String {
        let has_existential = facts.iter().any(|fact| fact.factors[3] != 0);
        let bounds = bounded.chain(has_existential.then_some(3)).map(|at| self.within(at));
        bounds.chain(facts.iter().map(|fact| fact.text(self.centre))).chain(["emp".to_owned()]).join(" && ")
    }

    fn text(&self) -> String {
        format!(
            "{} |- {}",
            self.side(&self.left, 0..3),
            self.right.iter().map(|it| self.side(it, 0..0)).join(" || ")
        )
    }

    fn is_refuted_by(&self, free: [i128; 3]) -> bool {
        free.iter().all(|it| it.abs() <= RADIUS)
            && meets(&self.left, free)
            && !self.right.iter().any(|facts| meets(facts, free))
    }
}

fn meets(facts: &[Fact], [x, y, z]: [i128; 3]) -> bool {
    (-RADIUS..=RADIUS).any(|e| facts.iter().all(|fact| fact.holds([x, y, z, e])))
}

fn points() -> impl Iterator<Item = [i128; 3]> {
    itertools::iproduct!(-RADIUS..=RADIUS, -RADIUS..=RADIUS, -RADIUS..=RADIUS).map(Into::into)
}

fn number(is_large: bool, small: i128) -> impl Strategy<Value = i128> {
    let large = [1 << 31, 1 << 32, 1 << 61, LARGEST / 3, LARGEST - 2 * RADIUS];
    (-small..=small, 0..3, select(large.to_vec()), select(vec![-1, 1])).prop_map(
        move |(near, pick, far, sign)| {
            if is_large && pick == 0 { sign * (far + near.clamp(-RADIUS, RADIUS)) } else { near }
        },
    )
}

fn fact(is_large: bool, is_quantified: bool) -> impl Strategy<Value = Fact> {
    let factor = move || prop_oneof![Just(0), number(is_large, 4)];
    let divisor = number(is_large, 5).prop_map(|it| if it == 0 { 2 } else { it });
    let division = prop::option::weighted(0.2, (select(vec!['/', '%']), divisor));
    ([factor(), factor(), factor(), factor()], division, select(&RELATIONS[..]), number(is_large, 5))
        .prop_map(move |(mut factors, division, relation, limit)| {
            factors[3] *= i128::from(is_quantified);
            Fact { factors, division, relation, limit }
        })
}

fn question(is_large: bool, is_quantified: bool) -> impl Strategy<Value = Question> {
    let left = prop::collection::vec(fact(is_large, true), 1..4);
    let right = prop::collection::vec(prop::collection::vec(fact(is_large, is_quantified), 1..3), 1..4);
    (prop::array::uniform4(number(is_large, 3)), left, right).prop_map(|(centre, left, right)| Question {
        centre,
        left,
        right,
    })
}

/// Returns whether there was an answer.
fn is_decided(question: &Question) -> bool {
    let text = question.text();
    let (names, left, right) = Vocabulary::entailment(&text).unwrap_or_else(|why| panic!("{why} in {text}"));
    let prover = Prover::default();
    if points().any(|point| meets(&question.left, point)) {
        assert!(
            left.iter().any(|heap| prover.satisfiable(heap) != Ok(false)),
            "the left of {text} has a model"
        );
    }
    match prover.within(2_000_000, || prover.entails(&left, &right)) {
        Entailment::Valid => {
            assert_eq!(points().find(|&point| question.is_refuted_by(point)), None, "{text} was proved");
        }
        Entailment::Invalid(model) => {
            let point = [0, 1, 2].map(|at| integer(&names, &model, NAMES[at]) - question.centre[at]);
            assert!(question.is_refuted_by(point), "{point:?} does not refute {text}");
        }
        _ => return false,
    }
    true
}

#[test]
fn without_existentials_on_the_right_every_question_is_decided() {
    let is_plain = |it: &Question| it.right.iter().flatten().all(|fact| fact.division.is_none());
    check(600, 100, question(false, false).prop_filter("a quotient is an existential", is_plain), is_decided);
}

#[test]
fn with_them_no_answer_is_wrong() {
    check(600, 80, question(false, true), is_decided);
}

#[test]
fn near_the_limits_of_the_integers_no_answer_is_wrong() {
    check(1500, 50, question(true, true), is_decided);
}

#[test]
fn what_is_printed_means_the_same() {
    check(
        400,
        50,
        (any::<bool>().prop_flat_map(|is_large| question(is_large, true)), any::<bool>()),
        |(question, is_ascii)| {
            let (names, left, _) = Vocabulary::entailment(&question.text()).unwrap();
            let notation = if *is_ascii { Notation::Ascii } else { Notation::Unicode };
            let (prover, printer) = (Prover::default(), names.printer(notation));
            let printed = printer.line(&prover.simplify(&left).unwrap_or(left));
            let agrees = |point: [i128; 3]| {
                let values = (0..3).map(|at| format!("{} = {}", NAMES[at], question.centre[at] + point[at]));
                let text = format!("{} && emp |- {printed}", values.format(" && "));
                let (_, state, read) =
                    Vocabulary::entailment(&text).unwrap_or_else(|why| panic!("{why} in {text}"));
                let holds = match prover.entails(&state, &read) {
                    Entailment::Valid => true,
                    Entailment::Invalid(_) => false,
                    _ => return false,
                };
                assert_eq!(holds, meets(&question.left, point), "{text}");
                true
            };
            points().step_by(4).filter(|&point| agrees(point)).count() > 0
        },
    );
}

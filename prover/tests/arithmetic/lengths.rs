//! Segments with lengths: the built-in ones, and a written one that may count in another way.

use std::collections::BTreeMap;

use biabduce_prover::syntax::Vocabulary;
use biabduce_prover::{Entailment, Field, Model, Notation, Prover, Value};
use itertools::Itertools;
use proptest::prelude::*;
use proptest::sample::select;

use crate::{RELATIONS, check, compare, integer, value};

const WORDS: [&str; 4] = ["nil", "x", "y", "z"];
const MOST_CELLS: usize = 3;

/// The factors of `n`, `m` and `k'`, and a constant.
type Term = [i128; 4];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Cell,
    Plain,
    Lseg,
    Ls,
    Written,
}

#[derive(Clone, Debug)]
struct Piece {
    kind: Kind,
    ends: [usize; 2],
    length: Term,
}

#[derive(Clone, Debug)]
struct Side {
    pieces: Vec<Piece>,
    facts: Vec<(Term, &'static str)>,
}

/// `p(a, b, k)`: whether it must stop at `b`, and what it counts for no cell and for each.
#[derive(Clone, Copy, Debug)]
struct Written {
    stops: bool,
    base: i128,
    step: i128,
}

#[derive(Debug)]
struct Question {
    written: Written,
    left: Side,
    right: Side,
}

/// 0 is `nil`, and the others are addresses.
type Cells = BTreeMap<usize, usize>;

#[derive(Debug)]
struct State {
    words: [usize; 4],
    integers: [i128; 2],
    cells: Cells,
}

fn term_text([n, m, k, constant]: Term) -> String {
    let summands = [(n, "n"), (m, "m"), (k, "k'")].into_iter().filter(|it| it.0 != 0);
    summands.map(|(factor, name)| format!("{factor}·{name}")).chain([constant.to_string()]).join(" + ")
}

fn evaluate(term: Term, [n, m]: [i128; 2], k: i128) -> i128 {
    term[0] * n + term[1] * m + term[2] * k + term[3]
}

impl Side {
    fn text(&self) -> String {
        let piece = |piece: &Piece| {
            let ([from, to], length) = (piece.ends.map(|at| WORDS[at]), term_text(piece.length));
            match piece.kind {
                Kind::Cell => format!("{from} |-> {to}"),
                Kind::Plain => format!("lseg({from}, {to})"),
                Kind::Lseg => format!("lseg({from}, {to}, {length})"),
                Kind::Ls => format!("ls({from}, {to}, {length})"),
                Kind::Written => format!("p({from}, {to}, {length})"),
            }
        };
        let facts = self.facts.iter().map(|&(term, relation)| format!("{} {relation} 0", term_text(term)));
        facts.chain([self.pieces.iter().map(piece).join(" ∗ ")]).join(" && ")
    }

    /// The numbers of cells for which its pieces are just the heap.
    fn layouts(&self, written: Written, words: [usize; 4], cells: &Cells) -> Vec<Vec<i128>> {
        let mut open = vec![(cells.clone(), Vec::new())];
        for piece in &self.pieces {
            let [from, to] = piece.ends.map(|at| words[at]);
            let stops = piece.kind != Kind::Cell && (piece.kind != Kind::Written || written.stops);
            for (mut rest, counts) in std::mem::take(&mut open) {
                let (mut at, mut count) = (from, 0);
                loop {
                    let fits = match piece.kind {
                        Kind::Cell => count == 1,
                        Kind::Ls => count > 0,
                        _ => true,
                    };
                    open.extend((at == to && fits).then(|| (rest.clone(), [&counts[..], &[count]].concat())));
                    let Some(next) = rest.remove(&at).filter(|_| !stops || at != to) else { break };
                    (at, count) = (next, count + 1);
                }
            }
        }
        open.into_iter().filter(|(rest, _)| rest.is_empty()).map(|(_, counts)| counts).collect()
    }

    fn allows(&self, written: Written, counts: &[i128], integers: [i128; 2]) -> bool {
        let reach = 40 + 4 * (integers[0].abs() + integers[1].abs());
        let has_k = self
            .pieces
            .iter()
            .map(|it| it.length)
            .chain(self.facts.iter().map(|it| it.0))
            .any(|it| it[2] != 0);
        (if has_k { -reach..=reach } else { 0..=0 }).any(|k| {
            let fits = |(piece, &count): (&Piece, &i128)| match piece.kind {
                Kind::Cell | Kind::Plain => true,
                Kind::Lseg | Kind::Ls => evaluate(piece.length, integers, k) == count,
                Kind::Written => evaluate(piece.length, integers, k) == written.base + written.step * count,
            };
            self.pieces.iter().zip(counts).all(fits)
                && self
                    .facts
                    .iter()
                    .all(|&(term, relation)| compare(evaluate(term, integers, k), relation, 0))
        })
    }

    fn holds(&self, written: Written, state: &State) -> bool {
        self.layouts(written, state.words, &state.cells)
            .iter()
            .any(|it| self.allows(written, it, state.integers))
    }
}

impl Question {
    fn definition(&self) -> String {
        let Written { stops, base, step } = self.written;
        let guard = if stops { "a != b &&" } else { "" };
        format!("pred p(a, b, k) = a = b && k = {base} && emp || {guard} a |-> c' * p(c', b, k - {step});")
    }

    fn is_refuted_by(&self, state: &State) -> bool {
        self.left.holds(self.written, state) && !self.right.holds(self.written, state)
    }

    /// Every state of the left side with few cells and small integers, up to renaming.
    fn models(&self) -> Vec<State> {
        let mut found = Vec::new();
        for size in 0..=MOST_CELLS {
            let contents = vec![0..=size + 1; size].into_iter().multi_cartesian_product();
            for cells in contents.map(|contents| (1..).zip(contents).collect::<Cells>()) {
                for (x, y, z) in
                    itertools::iproduct!([0, 1, size + 1].into_iter().unique(), 0..=size + 1, 0..=size + 2)
                {
                    let words = [0, x, y, z];
                    for counts in self.left.layouts(self.written, words, &cells) {
                        let allowed = itertools::iproduct!(-2..=4, -2..=4)
                            .map(Into::into)
                            .filter(|&it| self.left.allows(self.written, &counts, it));
                        found.extend(allowed.map(|integers| State { words, integers, cells: cells.clone() }));
                    }
                }
            }
        }
        found
    }
}

fn state(names: &Vocabulary, model: &Model) -> State {
    let mut seen = vec![Value::Int(0)];
    let mut number = |value: Value| {
        seen.extend((!seen.contains(&value)).then_some(value));
        seen.iter().position(|&it| it == value).unwrap()
    };
    let words = WORDS.map(|name| number(value(names, model, name)));
    let cells = model.heap.iter().map(|(&address, fields)| {
        (number(Value::Address(address)), number(fields.get(&Field::NEXT).copied().unwrap_or(Value::Int(0))))
    });
    State { words, integers: ["n", "m"].map(|name| integer(names, model, name)), cells: cells.collect() }
}

/// Pieces from one of these `routes`, with lengths among `terms`.
fn side(routes: &'static [&[usize]], terms: &'static [[i128; 3]]) -> impl Strategy<Value = Side> {
    let term = move || {
        (select(terms), select(vec![0, 0, 0, 0, 1, 1, -1, 2]))
            .prop_map(|([n, m, k], constant)| [n, m, k, constant])
    };
    let kinds =
        [Kind::Cell, Kind::Plain, Kind::Lseg, Kind::Lseg, Kind::Lseg, Kind::Ls, Kind::Written, Kind::Written];
    let pieces = prop::collection::vec((select(kinds.to_vec()), term()), 3);
    let facts = prop::collection::vec((term(), select(&RELATIONS[..])), 0..2);
    (select(routes), pieces, facts).prop_map(|(route, pieces, facts)| {
        let pieces = route.iter().copied().tuple_windows().zip(pieces);
        Side {
            pieces: pieces
                .map(|((from, to), (kind, length))| Piece { kind, ends: [from, to], length })
                .collect(),
            facts,
        }
    })
}

fn question() -> impl Strategy<Value = Question> {
    let written = (any::<bool>(), select(vec![0, 0, 0, 1]), select(vec![1, 1, 1, 2, 0, -1]));
    let left = side(
        &[&[1, 0], &[1, 2, 0], &[1, 2, 0], &[1, 2, 3], &[1, 2, 3, 0], &[1, 2, 1]],
        &[[1, 0, 0], [0, 1, 0], [0, 0, 0], [1, -1, 0], [0, 0, 1]],
    );
    let right = side(
        &[&[1, 0], &[1, 0], &[1, 3], &[1, 2, 0], &[1, 3, 0]],
        &[[1, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 1], [1, 0, -1], [0, 0, 2]],
    );
    (written, left, right).prop_map(|((stops, base, step), left, right)| Question {
        written: Written { stops, base, step },
        left,
        right,
    })
}

#[test]
fn no_answer_is_wrong_and_what_is_printed_reads_back() {
    let proved = std::cell::Cell::new(0);
    check(2000, 90, question(), |question| {
        let (definition, prover) = (question.definition(), Prover::default());
        let text = format!("{definition} {} |- {}", question.left.text(), question.right.text());
        let (names, left, right) =
            Vocabulary::entailment(&text).unwrap_or_else(|why| panic!("{why} in {text}"));
        let [left, right] = [left, right].map(|it| names.printer(Notation::Ascii).line(&it));
        // An equality alone does not say that its sides are integers.
        let text = format!("{definition} 0·n + 0·m = 0 && ({left}) |- {right}");
        let (names, left, right) =
            Vocabulary::entailment(&text).unwrap_or_else(|why| panic!("{why} in {text}"));
        match prover.within(500_000, || prover.entails(&left, &right)) {
            Entailment::Valid => {
                let models = question.models();
                let counterexample = models.iter().find(|state| question.is_refuted_by(state));
                assert!(counterexample.is_none(), "{text} is false in {counterexample:?}");
                proved.set(proved.get() + usize::from(!models.is_empty()));
            }
            Entailment::Invalid(model) => {
                let state = state(&names, &model);
                assert!(question.is_refuted_by(&state), "{state:?} does not refute {text}");
            }
            _ => return false,
        }
        true
    });
    assert!(proved.get() >= 50, "only {} proofs were checked", proved.get());
}

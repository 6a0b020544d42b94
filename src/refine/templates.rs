//! The facts that a simulation may be made of: affine equalities, parities and the programs' tests.

use itertools::{Itertools, iproduct};

use super::automata::Automaton;
use super::context::Context;
use super::expr::{Expr, Store};
use crate::lang::graph::{Command, Symbol, Term};
use crate::lang::{Arithmetic, Operator, Relation, Side};

/// Of each kind.
const MOST: usize = 400;

/// A fact gives a template's value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Template {
    Difference(Term, Term),
    Remainder(Term, i64),
    Test(Term),
    /// Only kept where it is true.
    Claim(Term),
}

impl Template {
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        let (first, second) = match self {
            Template::Difference(a, b) => (a, Some(b)),
            Template::Remainder(term, _) | Template::Test(term) | Template::Claim(term) => (term, None),
        };
        [first].into_iter().chain(second)
    }

    pub fn mentions(&self, is_wanted: impl Fn(Symbol) -> bool) -> bool {
        self.terms().any(|term| term.mentions(&is_wanted))
    }

    pub fn value(&self, store: &Store) -> Expr {
        match self {
            Template::Difference(a, b) => {
                Expr::binary(Operator::Arithmetic(Arithmetic::Subtract), store.value(a), store.value(b))
            }
            Template::Remainder(term, modulus) => {
                Expr::Remainder(store.value(term).into(), (*modulus).into())
            }
            Template::Test(term) | Template::Claim(term) => store.value(term),
        }
    }

    pub fn is(&self, value: i128, store: &Store) -> Expr {
        match self {
            Template::Difference(a, b) if value == 0 => Expr::equal(store.value(a), store.value(b)),
            Template::Difference(..) | Template::Remainder(..) => {
                Expr::equal(self.value(store), Expr::Int(value))
            }
            _ if value == 0 => self.value(store).not(),
            _ => self.value(store),
        }
    }
}

/// `variable := variable + step`.
fn step_of(variable: Symbol, value: &Term) -> Option<Term> {
    let Term::Binary(Operator::Arithmetic(operator), both) = value else { return None };
    let step = match (operator, &**both) {
        (Arithmetic::Add, [Term::Word(own), step] | [step, Term::Word(own)]) if *own == variable => {
            step.clone()
        }
        (Arithmetic::Subtract, [Term::Word(own), Term::Int(step)]) if *own == variable => {
            Term::Int(step.checked_neg()?)
        }
        _ => return None,
    };
    Some(step).filter(|step| {
        matches!(step, Term::Int(_) | Term::Word(_)) && ![Term::Int(0), Term::Word(variable)].contains(step)
    })
}

fn calculated(operator: Arithmetic, a: Term, b: Term) -> Term {
    match (operator, a, b) {
        (Arithmetic::Multiply, Term::Int(1), term) | (Arithmetic::Subtract, term, Term::Int(0)) => term,
        (_, a, b) => Term::binary(Operator::Arithmetic(operator), a, b),
    }
}

fn is_determined(term: &Term) -> bool {
    let mut is_determined = true;
    term.walk(&mut |part| is_determined &= !matches!(part, Term::AnyWord | Term::AnyFlag));
    is_determined
}

/// What one automaton assigns and tests.
#[derive(Default)]
struct Survey {
    assignments: Vec<(Symbol, Term)>,
    tests: Vec<Term>,
}

impl Survey {
    fn of(automaton: &Automaton, rename: &impl Fn(Symbol) -> Symbol) -> Survey {
        let mut survey = Survey::default();
        for command in automaton.commands().map(|command| command.renamed(rename)) {
            match command {
                Command::Assign(pairs) => {
                    survey.assignments.extend(pairs.into_iter().filter(|(_, value)| is_determined(value)))
                }
                Command::Assume(test) | Command::Assert(test, _) if is_determined(&test) => {
                    survey.tests.push(test)
                }
                _ => {}
            }
        }
        Survey {
            assignments: survey.assignments.into_iter().unique().collect(),
            tests: survey.tests.into_iter().unique().collect(),
        }
    }

    /// Each variable that goes up in steps, less where it may start, with its step.
    fn counters(&self) -> Vec<(Term, Term)> {
        let steps = self
            .assignments
            .iter()
            .filter_map(|(variable, value)| Some((*variable, step_of(*variable, value)?)));
        let with_start = |(variable, step): (Symbol, Term)| {
            let starts = self.assignments.iter().filter(move |(other, value)| {
                *other == variable && value.mentions(|_| true) && !value.mentions(|it| it == variable)
            });
            let starts = [Term::Int(0)].into_iter().chain(starts.map(|(_, value)| value.clone()));
            starts.map(move |start| {
                (calculated(Arithmetic::Subtract, Term::Word(variable), start), step.clone())
            })
        };
        steps.flat_map(with_start).collect()
    }
}

/// The simplest first.
pub fn templates(context: &Context, automata: [&Automaton; 2]) -> Vec<Template> {
    let defined = |symbol| {
        context
            .iota
            .definitions
            .iter()
            .find(|(other, _)| *other == symbol)
            .and_then(|(_, term)| term.symbol())
    };
    let [target, source] =
        automata.map(|automaton| Survey::of(automaton, &|symbol| defined(symbol).unwrap_or(symbol)));
    let (assignments, tests) = (
        [&target.assignments[..], &source.assignments].concat(),
        [&target.tests[..], &source.tests].concat(),
    );
    let equality = |like: Symbol, a: Term, b: Term| match context.is_flag(like) {
        true => Template::Test(Term::compare(Relation::Equal, a, b)),
        false => Template::Difference(a, b),
    };
    let mut all = Vec::new();
    let mut add = |kind: &mut dyn Iterator<Item = Template>| all.extend(kind.take(MOST));
    let (locals, written) =
        (automata.map(|it| &it.locals), assignments.iter().map(|(variable, _)| *variable));
    let variables = locals.into_iter().flatten().copied().chain(written).unique().collect_vec();
    let private = |side| context.globals(side).into_iter().filter(|&global| !context.iota.mentions(global));
    let [ours, theirs] = [(0, Side::Target), (1, Side::Source)]
        .map(|(at, side)| locals[at].iter().copied().chain(private(side)).collect_vec());

    add(&mut theirs.iter().filter_map(|&it| {
        Some(equality(it, context.read(context.twin(it, ours.iter().copied())?), context.read(it)))
    }));
    add(&mut variables.iter().map(|&it| {
        if context.is_flag(it) {
            Template::Test(Term::Flag(it))
        } else {
            Template::Difference(Term::Word(it), Term::Int(0))
        }
    }));
    let copies = assignments
        .iter()
        .filter(|(variable, value)| value.mentions(|_| true) && !value.mentions(|it| it == *variable));
    add(&mut copies
        .clone()
        .map(|(variable, value)| equality(*variable, context.read(*variable), value.clone())));
    add(&mut iproduct!(&ours, &theirs)
        .filter(|&(&a, &b)| context.is_flag(a) == context.is_flag(b))
        .map(|(&a, &b)| equality(a, context.read(a), context.read(b))));

    let counters = [target.counters(), source.counters()].concat().into_iter().unique().collect_vec();
    let scaled = |count: &Term, step: &Term| calculated(Arithmetic::Multiply, step.clone(), count.clone());
    add(&mut counters.iter().array_combinations().filter(|[a, b]| a.0 != b.0).flat_map(
        |[(a, p), (b, q)]| {
            let proportional = (p != q).then(|| Template::Difference(scaled(a, q), scaled(b, p)));
            proportional.into_iter().chain([Template::Difference(a.clone(), b.clone())])
        },
    ));
    add(&mut counters.iter().filter_map(|(count, step)| match *step {
        Term::Int(step @ (-64..-1 | 2..=64)) => Some(Template::Remainder(count.clone(), step.abs())),
        _ => None,
    }));
    let is_local = |symbol| !context.is_global(symbol);
    let mut seen = rustc_hash::FxHashSet::default();
    let tests = tests
        .into_iter()
        .filter(|test| {
            test.mentions(|_| true) && !seen.contains(&test.clone().is(false)) && seen.insert(test.clone())
        })
        .collect_vec();
    add(&mut tests.iter().cloned().map(Template::Test));

    // What the two write to one global must agree, and so must what they have computed on the way.
    let writes =
        iproduct!(&target.assignments, &source.assignments).filter(|(a, b)| a.0 == b.0 && a.1 != b.1);
    add(&mut writes
        .filter(|(a, b)| a.1.mentions(is_local) || b.1.mentions(is_local))
        .map(|(a, b)| equality(a.0, a.1.clone(), b.1.clone())));
    // A copy of a global may stay true only for as long as a test on it does, made now or after the next copy.
    let copies = copies.filter(|(variable, value)| is_local(*variable) && value.mentions(|it| !is_local(it)));
    let ahead = iproduct!(&tests, copies.clone()).take(MOST).map(|(test, (variable, value))| {
        test.substituted(&|it| if it.symbol() == Some(*variable) { value } else { it }.clone())
    });
    let conditions = tests.iter().cloned().chain(ahead).unique().collect_vec();
    let guarded = iproduct!(copies, &conditions, [true, false]);
    add(&mut guarded.filter(|(copy, test, _)| test.mentions(|it| it == copy.0)).map(
        |((variable, value), test, truth)| {
            let is_current = Term::compare(Relation::Equal, context.read(*variable), value.clone());
            Template::Claim(Term::binary(Operator::Or, test.clone().is(truth), is_current))
        },
    ));
    let of_locals = |survey: &'_ Survey| {
        survey
            .tests
            .iter()
            .filter(|&test| tests.contains(test) && test.mentions(is_local))
            .cloned()
            .collect_vec()
    };
    add(&mut iproduct!(of_locals(&target), of_locals(&source))
        .map(|(a, b)| Template::Test(Term::compare(Relation::Equal, a, b))));
    all.into_iter().unique().collect()
}

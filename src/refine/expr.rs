//! Formulas for the solver, and running commands on symbolic values.

use std::rc::Rc;

use crate::budget::{GaveUp, Limited};
use crate::lang::graph::{Command, Symbol, Term};
use crate::lang::{Arithmetic, Operator, Relation};

/// Repeated assignments can double a value's size each time.
const LARGEST_VALUE: usize = 2000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expr {
    Int(i128),
    Bool(bool),
    Var(Symbol),
    Not(Rc<Expr>),
    All(Rc<[Expr]>),
    Compare(Relation, Rc<[Expr; 2]>),
    Calculate(Arithmetic, Rc<[Expr; 2]>),
    Remainder(Rc<Expr>, i128),
}

impl Expr {
    pub fn not(self) -> Expr {
        match self {
            Expr::Bool(b) => Expr::Bool(!b),
            Expr::Not(inner) => Rc::unwrap_or_clone(inner),
            _ => Expr::Not(Rc::new(self)),
        }
    }

    pub fn all(parts: impl IntoIterator<Item = Expr>) -> Expr {
        let mut parts: Vec<Expr> = parts.into_iter().filter(|part| *part != Expr::Bool(true)).collect();
        match parts.len() {
            _ if parts.contains(&Expr::Bool(false)) => Expr::Bool(false),
            0 | 1 => parts.pop().unwrap_or(Expr::Bool(true)),
            _ => Expr::All(parts.into()),
        }
    }

    pub fn any(parts: impl IntoIterator<Item = Expr>) -> Expr {
        Expr::all(parts.into_iter().map(Expr::not)).not()
    }

    pub fn equal(a: Expr, b: Expr) -> Expr {
        Expr::binary(Operator::Compare(Relation::Equal), a, b)
    }

    pub fn binary(operator: Operator, a: Expr, b: Expr) -> Expr {
        let is_literal = |expr: &Expr| matches!(expr, Expr::Int(_) | Expr::Bool(_));
        let is_closed = is_literal(&a) && is_literal(&b);
        match operator {
            Operator::And => Expr::all([a, b]),
            Operator::Or => Expr::any([a, b]),
            Operator::Compare(relation) if a == b => Expr::Bool(relation.holds(0, 0)),
            Operator::Compare(relation) => {
                let test = Expr::Compare(relation, Rc::new([a, b]));
                is_closed.then(|| test.value(&|_| 0)).flatten().map_or(test, |truth| Expr::Bool(truth == 1))
            }
            Operator::Arithmetic(operator) => {
                let sum = Expr::Calculate(operator, Rc::new([a, b]));
                is_closed.then(|| sum.value(&|_| 0)).flatten().map_or(sum, Expr::Int)
            }
        }
    }

    pub fn operands(&self) -> &[Expr] {
        match self {
            Expr::Int(_) | Expr::Bool(_) | Expr::Var(_) => &[],
            Expr::Not(inner) | Expr::Remainder(inner, _) => std::slice::from_ref(inner),
            Expr::All(parts) => parts,
            Expr::Compare(_, both) | Expr::Calculate(_, both) => &both[..],
        }
    }

    pub fn size(&self) -> usize {
        1 + self.operands().iter().map(Expr::size).sum::<usize>()
    }

    /// Truth values are 0 and 1. `None` if a number does not fit.
    pub fn value(&self, of: &impl Fn(Symbol) -> i128) -> Option<i128> {
        Some(match self {
            Expr::Int(n) => *n,
            Expr::Bool(b) => (*b).into(),
            Expr::Var(symbol) => of(*symbol),
            Expr::Not(inner) => 1 - inner.value(of)?,
            Expr::All(parts) => {
                parts.iter().map(|part| part.value(of)).find(|value| *value != Some(1)).unwrap_or(Some(1))?
            }
            Expr::Compare(relation, both) => relation.holds(both[0].value(of)?, both[1].value(of)?).into(),
            Expr::Calculate(operator, both) => operator.apply_wide(both[0].value(of)?, both[1].value(of)?)?,
            Expr::Remainder(inner, modulus) => inner.value(of)?.rem_euclid(*modulus),
        })
    }
}

/// Gives the value of a `*`, from the variable that it is assigned to and whether it is boolean.
pub type Choice<'c> = dyn FnMut(Option<Symbol>, bool) -> Expr + 'c;

/// The value of each variable. One that is not listed stands for itself.
#[derive(Clone, Debug, Default)]
pub struct Store(im::OrdMap<Symbol, Expr>);

impl Store {
    pub fn get(&self, symbol: Symbol) -> Expr {
        self.0.get(&symbol).cloned().unwrap_or(Expr::Var(symbol))
    }

    pub fn set(&mut self, symbol: Symbol, value: Expr) {
        self.0.insert(symbol, value);
    }

    /// For a term without `*`.
    pub fn value(&self, term: &Term) -> Expr {
        self.evaluate(term, None, &mut |_, _| unreachable!("facts and relations have no `*`"))
    }

    pub fn evaluate(&self, term: &Term, target: Option<Symbol>, choose: &mut Choice) -> Expr {
        match term {
            Term::Int(n) => Expr::Int((*n).into()),
            Term::Bool(b) => Expr::Bool(*b),
            Term::Word(symbol) | Term::Flag(symbol) => self.get(*symbol),
            Term::AnyWord | Term::AnyFlag => choose(target, *term == Term::AnyFlag),
            Term::Not(inner) => self.evaluate(inner, None, choose).not(),
            Term::Binary(operator, both) => Expr::binary(
                *operator,
                self.evaluate(&both[0], None, choose),
                self.evaluate(&both[1], None, choose),
            ),
        }
    }

    /// Gives the condition under which the commands run to their end. A failed assertion ends a run.
    pub fn run(&mut self, commands: &[Command], choose: &mut Choice) -> Limited<Expr> {
        let mut conditions = Vec::new();
        for command in commands {
            match command {
                Command::Assume(test) | Command::Assert(test, _) => {
                    conditions.push(self.evaluate(test, None, choose))
                }
                Command::Assign(pairs) => {
                    let values: Vec<Expr> =
                        pairs.iter().map(|(to, value)| self.evaluate(value, Some(*to), choose)).collect();
                    if values.iter().any(|value| value.size() > LARGEST_VALUE) {
                        return Err(GaveUp::OutOfSteps);
                    }
                    pairs.iter().zip(values).for_each(|(&(to, _), value)| self.set(to, value));
                }
                // Programs with a heap are refused beforehand.
                _ => return Err(GaveUp::Undecided),
            }
        }
        Ok(Expr::all(conditions))
    }
}

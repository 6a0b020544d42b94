//! What tests and assignments do to one box.

use itertools::Itertools;

use super::cuboid::Cuboid;
use super::interval::Interval;
use crate::lang::graph::{Symbol, Term};
use crate::lang::{Arithmetic, Operator, Relation};

/// A box is split into the values of a variable if that has no more than this many.
const FEW_VALUES: usize = 8;

/// One command makes no more boxes of one. Past that it gives up precision.
const MOST_PIECES: usize = 64;

fn truth(can_fail: bool, can_hold: bool) -> Interval {
    Interval::between(Some((!can_fail).into()), Some((can_hold || !can_fail).into()))
}

/// The values that stand in `relation` to some member of `other`.
fn related(relation: Relation, other: Interval) -> Interval {
    match relation {
        Relation::Equal => other,
        Relation::NotEqual => Interval::ALL,
        Relation::Less => other.below(1),
        Relation::LessEqual => other.below(0),
        Relation::Greater => other.above(1),
        Relation::GreaterEqual => other.above(0),
    }
}

fn mirrored(relation: Relation) -> Relation {
    match relation {
        Relation::Less => Relation::Greater,
        Relation::LessEqual => Relation::GreaterEqual,
        Relation::Greater => Relation::Less,
        Relation::GreaterEqual => Relation::LessEqual,
        symmetric => symmetric,
    }
}

fn is_possible(relation: Relation, a: Interval, b: Interval) -> bool {
    match relation {
        Relation::NotEqual => a.value().is_none() || a != b,
        _ => a.meet(related(relation, b)).is_some(),
    }
}

impl Cuboid {
    pub fn evaluate(&self, term: &Term) -> Interval {
        match term {
            Term::Int(n) => Interval::only(*n),
            Term::Bool(b) => Interval::only(*b),
            Term::Word(symbol) => self.get(*symbol),
            Term::Flag(symbol) => self.get(*symbol).meet(Interval::EITHER).unwrap_or(Interval::EITHER),
            Term::AnyWord => Interval::ALL,
            Term::AnyFlag => Interval::EITHER,
            Term::Not(inner) => Interval::only(1).apply(Arithmetic::Subtract, self.evaluate(inner)),
            Term::Binary(operator, both) => {
                let (a, b) = (self.evaluate(&both[0]), self.evaluate(&both[1]));
                match *operator {
                    Operator::Arithmetic(operator) => a.apply(operator, b),
                    Operator::Compare(relation) => {
                        truth(is_possible(relation.negated(), a, b), is_possible(relation, a, b))
                    }
                    Operator::And => Interval::between(a.low().min(b.low()), a.high().min(b.high())),
                    Operator::Or => Interval::between(a.low().max(b.low()), a.high().max(b.high())),
                }
            }
        }
    }

    /// Keeps the states in which `term` can be in `range`.
    fn confine(self, term: &Term, range: Interval) -> Option<Cuboid> {
        let range = self.evaluate(term).meet(range)?;
        let (operator, [a, b]) = match term {
            Term::Word(symbol) | Term::Flag(symbol) => return self.narrowed(*symbol, range),
            Term::Binary(Operator::Arithmetic(operator), both) => (*operator, &**both),
            _ => return Some(self),
        };
        let (left, right) = (self.evaluate(a), self.evaluate(b));
        let factor =
            |other: Interval| other.value().map_or(Some(Interval::ALL), |factor| range.divided(factor));
        let (for_a, for_b) = match operator {
            Arithmetic::Add => {
                (range.apply(Arithmetic::Subtract, right), range.apply(Arithmetic::Subtract, left))
            }
            Arithmetic::Subtract => {
                (range.apply(Arithmetic::Add, right), left.apply(Arithmetic::Subtract, range))
            }
            Arithmetic::Multiply => (factor(right)?, factor(left)?),
            Arithmetic::Divide => {
                let remainders = Interval::ALL.apply(Arithmetic::Remainder, right);
                (range.apply(Arithmetic::Multiply, right).apply(Arithmetic::Add, remainders), Interval::ALL)
            }
            Arithmetic::Remainder => return Some(self),
        };
        self.confine(a, for_a)?.confine(b, for_b)
    }

    /// A box relates no two variables, but one for each of a few values does.
    fn split(self, term: &Term, target: Option<Symbol>) -> Vec<Cuboid> {
        let mut open = Vec::new();
        term.walk(&mut |part| {
            let range = part.symbol().map(|symbol| (symbol, self.evaluate(part)));
            open.extend(range.filter(|(_, range)| range.value().is_none()));
        });
        let relates =
            open.len() > 1 || open.iter().any(|&(symbol, _)| target.is_some_and(|target| target != symbol));
        let mut pieces = vec![self];
        for (symbol, range) in open.into_iter().filter(|_| relates).unique_by(|&(symbol, _)| symbol) {
            if let Some(values) = range.few(FEW_VALUES.min(MOST_PIECES / pieces.len())) {
                let each = pieces.into_iter().cartesian_product(values);
                pieces = each.map(|(piece, value)| piece.with(symbol, Interval::only(value))).collect();
            }
        }
        pieces
    }

    /// Adds to `out` boxes that hold the states in which `test` can come out as `outcome`.
    pub fn assume(self, test: &Term, outcome: bool, out: &mut Vec<Cuboid>) {
        match test {
            Term::Not(inner) => self.assume(inner, !outcome, out),
            Term::Binary(operator @ (Operator::And | Operator::Or), both)
                if (*operator == Operator::Or) == outcome =>
            {
                self.clone().assume(&both[0], outcome, out);
                self.assume(&both[1], outcome, out);
            }
            Term::Binary(Operator::And | Operator::Or, both) => {
                let mut first = Vec::new();
                self.assume(&both[0], outcome, &mut first);
                if first.len() + out.len() > 16 * MOST_PIECES {
                    first = first.into_iter().reduce(|a, b| a.hull(&b)).into_iter().collect();
                }
                first.into_iter().for_each(|piece| piece.assume(&both[1], outcome, out));
            }
            Term::Binary(Operator::Compare(relation), both) => {
                let relation = if outcome { *relation } else { relation.negated() };
                self.split(test, None).into_iter().for_each(|piece| piece.compare(relation, both, out));
            }
            _ => out.extend(self.confine(test, Interval::only(outcome))),
        }
    }

    fn compare(self, relation: Relation, both @ [a, b]: &[Term; 2], out: &mut Vec<Cuboid>) {
        let (left, right) = (self.evaluate(a), self.evaluate(b));
        if relation == Relation::NotEqual && left.value().or(right.value()).is_some() {
            self.clone().compare(Relation::Less, both, out);
            return self.compare(Relation::Greater, both, out);
        }
        let confined = self.confine(a, related(relation, right));
        out.extend(confined.and_then(|confined| confined.confine(b, related(mirrored(relation), left))));
    }

    pub fn assign(self, pairs: &[(Symbol, Term)], out: &mut Vec<Cuboid>) {
        let mut ways = vec![(self, Vec::new())];
        for (target, term) in pairs {
            let is_test = matches!(
                term,
                Term::Not(_) | Term::Binary(Operator::Compare(_) | Operator::And | Operator::Or, _)
            );
            let has_room = ways.len() < MOST_PIECES;
            let mut longer = Vec::new();
            for (before, values) in ways {
                let mut add = |piece: Cuboid, value| longer.push((piece, [&values[..], &[value]].concat()));
                if is_test && has_room {
                    for outcome in [false, true] {
                        let mut pieces = Vec::new();
                        before.clone().assume(term, outcome, &mut pieces);
                        pieces.into_iter().for_each(|piece| add(piece, Interval::only(outcome)));
                    }
                    continue;
                }
                for piece in if has_room { before.split(term, Some(*target)) } else { vec![before] } {
                    let value = if *term == Term::AnyFlag { Interval::ALL } else { piece.evaluate(term) };
                    add(piece, value);
                }
            }
            ways = longer;
        }
        let written = |(before, values): (Cuboid, Vec<Interval>)| {
            pairs.iter().zip(values).fold(before, |after, ((target, _), value)| after.with(*target, value))
        };
        out.extend(ways.into_iter().map(written));
    }
}

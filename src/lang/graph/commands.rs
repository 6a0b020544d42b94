//! The simple commands that steps consist of.

use super::Symbol;
use crate::lang::{FieldId, Operator, Relation, Span};

/// An expression that reads variables only.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Term {
    Int(i64),
    Bool(bool),
    Word(Symbol),
    /// A boolean variable.
    Flag(Symbol),
    AnyWord,
    AnyFlag,
    Not(Box<Term>),
    Binary(Operator, Box<[Term; 2]>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Assume(Term),
    /// Only runs in which it holds go on.
    Assert(Term, Span),
    /// All at once.
    Assign(Vec<(Symbol, Term)>),
    New(Symbol),
    Load {
        into: Symbol,
        address: Symbol,
        field: FieldId,
        span: Span,
    },
    Store {
        address: Symbol,
        field: FieldId,
        value: Term,
        span: Span,
    },
    Dispose(Term),
}

impl Term {
    pub fn binary(operator: Operator, a: Term, b: Term) -> Term {
        Term::Binary(operator, Box::new([a, b]))
    }

    pub fn compare(relation: Relation, a: Term, b: Term) -> Term {
        Term::binary(Operator::Compare(relation), a, b)
    }

    /// This test if `outcome` is true, and otherwise its negation.
    pub fn is(self, outcome: bool) -> Term {
        match self {
            _ if outcome => self,
            Term::Bool(value) => Term::Bool(!value),
            Term::AnyFlag => self,
            Term::Not(inner) => *inner,
            Term::Binary(Operator::Compare(relation), operands) => {
                Term::Binary(Operator::Compare(relation.negated()), operands)
            }
            _ => Term::Not(Box::new(self)),
        }
    }

    pub fn symbol(&self) -> Option<Symbol> {
        if let Term::Word(symbol) | Term::Flag(symbol) = *self { Some(symbol) } else { None }
    }

    /// Truth values are 0 and 1. `None` if a value is missing, or a number does not fit.
    pub fn value(&self, of: &impl Fn(Symbol) -> Option<i128>) -> Option<i128> {
        match self {
            Term::Int(n) => Some((*n).into()),
            Term::Bool(b) => Some((*b).into()),
            Term::Word(symbol) | Term::Flag(symbol) => of(*symbol),
            Term::AnyWord | Term::AnyFlag => None,
            Term::Not(inner) => Some(1 - inner.value(of)?),
            Term::Binary(operator, both) => {
                let (a, b) = (both[0].value(of)?, both[1].value(of)?);
                match operator {
                    Operator::Arithmetic(operator) => operator.apply_wide(a, b),
                    Operator::Compare(relation) => Some(relation.holds(a, b).into()),
                    Operator::And => Some(a & b),
                    Operator::Or => Some(a | b),
                }
            }
        }
    }

    /// Visits it and every term inside it.
    pub fn walk(&self, visit: &mut impl FnMut(&Term)) {
        visit(self);
        match self {
            Term::Not(inner) => inner.walk(visit),
            Term::Binary(_, operands) => operands.iter().for_each(|operand| operand.walk(visit)),
            _ => {}
        }
    }

    pub fn mentions(&self, is_wanted: impl Fn(Symbol) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |term| found |= term.symbol().is_some_and(&is_wanted));
        found
    }

    /// With each variable, given as a term, replaced by its image.
    pub fn substituted(&self, image: &impl Fn(&Term) -> Term) -> Term {
        match self {
            Term::Word(_) | Term::Flag(_) => image(self),
            Term::Not(inner) => Term::Not(Box::new(inner.substituted(image))),
            Term::Binary(operator, both) => {
                Term::binary(*operator, both[0].substituted(image), both[1].substituted(image))
            }
            _ => self.clone(),
        }
    }

    pub fn renamed(&self, rename: &impl Fn(Symbol) -> Symbol) -> Term {
        self.substituted(&|variable| match *variable {
            Term::Word(symbol) => Term::Word(rename(symbol)),
            Term::Flag(symbol) => Term::Flag(rename(symbol)),
            _ => variable.clone(),
        })
    }
}

impl Command {
    pub fn set(symbol: Symbol, value: Term) -> Command {
        Command::Assign(vec![(symbol, value)])
    }

    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        let (one, pairs): (_, &[(Symbol, Term)]) = match self {
            Command::Assume(term)
            | Command::Assert(term, _)
            | Command::Dispose(term)
            | Command::Store { value: term, .. } => (Some(term), &[]),
            Command::Assign(pairs) => (None, pairs),
            Command::New(_) | Command::Load { .. } => (None, &[]),
        };
        one.into_iter().chain(pairs.iter().map(|(_, term)| term))
    }

    pub fn reads(&self) -> Vec<Symbol> {
        let mut read = match *self {
            Command::Load { address, .. } | Command::Store { address, .. } => vec![address],
            _ => Vec::new(),
        };
        self.terms().for_each(|term| term.walk(&mut |part| read.extend(part.symbol())));
        read
    }

    pub fn writes(&self) -> impl Iterator<Item = Symbol> + '_ {
        let (one, pairs): (_, &[(Symbol, Term)]) = match self {
            Command::New(into) | Command::Load { into, .. } => (Some(*into), &[]),
            Command::Assign(pairs) => (None, pairs),
            _ => (None, &[]),
        };
        one.into_iter().chain(pairs.iter().map(|&(symbol, _)| symbol))
    }

    pub fn renamed(&self, rename: &impl Fn(Symbol) -> Symbol) -> Command {
        match *self {
            Command::Assume(ref test) => Command::Assume(test.renamed(rename)),
            Command::Assert(ref test, span) => Command::Assert(test.renamed(rename), span),
            Command::Dispose(ref address) => Command::Dispose(address.renamed(rename)),
            Command::Assign(ref pairs) => Command::Assign(
                pairs.iter().map(|(to, value)| (rename(*to), value.renamed(rename))).collect(),
            ),
            Command::New(into) => Command::New(rename(into)),
            Command::Load { into, address, field, span } => {
                Command::Load { into: rename(into), address: rename(address), field, span }
            }
            Command::Store { address, field, ref value, span } => {
                Command::Store { address: rename(address), field, value: value.renamed(rename), span }
            }
        }
    }
}

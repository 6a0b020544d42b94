//! The terms that stand for a location, an integer or a truth value.

use super::{Disjuncts, THEORY, Translation};
use crate::smtlib::refusal::{Outcome, Refusal, unsupported};
use crate::smtlib::sexpr::Sexpr;
use crate::smtlib::signature::{Symbol, Type};
use crate::syntax::{Relation, SyntaxError};
use crate::{Constraint, Sort, Sum, Term, Var};

impl<'a> Translation<'_, 'a> {
    fn number(&self, sexpr: &Sexpr, sign: i64) -> Outcome<(Term, Type<'a>)> {
        match sexpr.literal().unwrap_or_default().parse::<i64>() {
            _ if self.signature.is_location(Type::Int) => {
                unsupported(sexpr.span, "a numeral beside integer locations")
            }
            Ok(n) if n < 1 << 62 => Ok((Term::Int(sign * n), Type::Int)),
            _ => unsupported(sexpr.span, "this literal"),
        }
    }

    fn nil(&self, sexpr: &Sexpr, of: Type<'a>) -> Outcome<(Term, Type<'a>)> {
        self.signature.require_plain(of, sexpr.span)?;
        match self.signature.sort(of) {
            Sort::Word => Ok((Term::NIL, of)),
            _ => unsupported(sexpr.span, "`nil` of a sort that is no location"),
        }
    }

    pub(super) fn term(&mut self, sexpr: &Sexpr<'a>) -> Outcome<(Term, Type<'a>)> {
        match self.built_in(sexpr) {
            _ if sexpr.literal().is_some() => self.number(sexpr, 1),
            Some(("-", [operand])) if operand.literal().is_some() => self.number(operand, -1),
            Some((operator @ ("+" | "-" | "*" | "div" | "mod"), operands @ [_, ..])) => {
                Ok((self.arithmetic(sexpr, operator, operands)?, Type::Int))
            }
            Some((text @ ("true" | "false"), [])) => Ok((Term::Bool(text == "true"), Type::Bool)),
            Some(("nil" | "sep.nil", [])) if !self.signature.heap.is_empty() => {
                self.nil(sexpr, self.heap(sexpr)?.0)
            }
            Some(("!", [inner, ..])) => self.term(inner),
            Some(("as", [name, sort])) => {
                // The sort tells the built-in `nil` from a declared one.
                let of = self.signature.type_of(sort)?;
                let is_nil = matches!(name.symbol(), Some("nil" | "sep.nil"));
                match is_nil
                    && (self.built_in(name).is_some()
                        || self.term_of(name, of).is_err() && !self.is_macro(name))
                {
                    true => self.nil(sexpr, of),
                    false => Ok((self.term_of(name, of)?, of)),
                }
            }
            _ => self.declared_term(sexpr),
        }
    }

    fn integer(&mut self) -> Term {
        self.existentials += 1;
        Var::existential(self.existentials - 1, Sort::Int).into()
    }

    fn named(&mut self, sum: Sum) -> Term {
        let value = self.integer();
        self.values.push(Constraint::new(value, Relation::Equal, sum));
        value
    }

    fn arithmetic(&mut self, sexpr: &Sexpr<'a>, operator: &str, operands: &[Sexpr<'a>]) -> Outcome<Term> {
        if self.signature.is_location(Type::Int) {
            return unsupported(sexpr.span, "arithmetic on locations");
        }
        self.spend(16 * operands.len(), sexpr.span)?;
        self.depth += 1;
        let terms =
            operands.iter().map(|operand| self.term_of(operand, Type::Int)).collect::<Outcome<Vec<_>>>();
        self.depth -= 1;
        let terms = terms?;
        match (operator, &terms[..]) {
            ("-", &[only]) => Ok(self.named(Sum::default().plus(-1, only))),
            ("+" | "-", &[first, ref others @ ..]) => {
                let sign = if operator == "+" { 1 } else { -1 };
                Ok(self.named(others.iter().fold(first.into(), |sum: Sum, &term| sum.plus(sign, term))))
            }
            ("*", &[Term::Int(factor), term] | &[term, Term::Int(factor)]) => {
                Ok(self.named(Sum::default().plus(factor, term)))
            }
            // In SMT-LIB a remainder is never negative, whatever the sign of the divisor.
            ("div" | "mod", &[dividend, Term::Int(divisor)]) if divisor != 0 => {
                let [quotient, remainder] = [(); 2].map(|()| self.integer());
                self.values.extend(Constraint::division(dividend.into(), divisor.abs(), quotient, remainder));
                Ok(if operator == "mod" {
                    remainder
                } else {
                    self.named(Sum::default().plus(divisor.signum(), quotient))
                })
            }
            _ => unsupported(sexpr.span, "arithmetic that is not linear"),
        }
    }

    /// A formula under no negation, with the values of the sums in it.
    pub fn whole(&mut self, sexpr: &Sexpr<'a>) -> Outcome<Disjuncts> {
        let outer = self.values.len();
        let result = self.formula(sexpr);
        let (values, mut disjuncts) = (self.values.split_off(outer), result?);
        self.spend(4 * values.len() * disjuncts.len(), sexpr.span)?;
        disjuncts.iter_mut().for_each(|parts| parts.linear.extend_from_slice(&values));
        Ok(disjuncts)
    }

    pub(super) fn declared_term(&mut self, sexpr: &Sexpr<'a>) -> Outcome<(Term, Type<'a>)> {
        let (name, operands) = sexpr.application().ok_or_else(|| sexpr.malformed("a term", "x"))?;
        let is_theory =
            self.built_in(sexpr).is_some() && THEORY.contains(&name) || sexpr.reserved().is_some();
        match (self.bound.iter().rfind(|entry| entry.0 == name), self.signature.symbol(name), operands) {
            _ if is_theory => unsupported(sexpr.span, &format!("`{name}` inside a term")),
            (Some(&(_, term, of)), _, []) => Ok((term, of)),
            (None, Some(&Symbol::Constant(index, of)), []) => {
                self.signature.require_plain(of, sexpr.span)?;
                Ok((Var::free(index, self.signature.sort(of)).into(), of))
            }
            (None, Some(Symbol::Macro(parameters, body)), _) if parameters.len() == operands.len() => {
                self.expand(parameters, operands, body, Self::term)
            }
            (None, Some(Symbol::Unsupported(why)), _) => Err(Refusal::Unsupported(why.clone())),
            (None, None, []) => Self::undeclared(sexpr, name),
            _ => unsupported(sexpr.span, &format!("`{name}` inside a term")),
        }
    }

    pub(super) fn term_of(&mut self, sexpr: &Sexpr<'a>, wanted: Type<'a>) -> Outcome<Term> {
        let name = |of| match of {
            Type::Bool => "Bool",
            Type::Int => "Int",
            Type::Declared(name) | Type::Datatype(name) => name,
        };
        match self.term(sexpr)? {
            (term, of) if of == wanted => Ok(term),
            (_, of) => {
                let error = SyntaxError::new(
                    sexpr.span,
                    format!("expected sort `{}`, found `{}`", name(wanted), name(of)),
                );
                Err(error.hint("check its declaration").into())
            }
        }
    }
}

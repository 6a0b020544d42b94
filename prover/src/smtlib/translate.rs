//! SMT-LIB terms to symbolic heaps.

use itertools::Itertools;

use super::refusal::{Outcome, Refusal, unsupported};
use super::sexpr::Sexpr;
use super::signature::{Signature, Symbol, Type};
use crate::syntax::{Span, SyntaxError};
use crate::{Atom, Cell, Parts, Segment, Term, Var};

/// How many terms one translation may visit or copy. Macros and `or` can multiply them.
const MOST_WORK: usize = 1 << 22;

/// A disjunction. A pure formula holds of any heap, so it has `junk` and nothing else spatial.
pub(super) type Disjuncts = Vec<Parts>;

pub(super) fn truth() -> Parts {
    Parts { junk: true, ..Parts::default() }
}

fn fact(atoms: impl IntoIterator<Item = Atom>) -> Parts {
    Parts { pure: atoms.into_iter().collect(), ..truth() }
}

fn is_pure(parts: &Parts) -> bool {
    parts.junk && parts.size() == 0
}

pub(super) struct Translation<'s, 'a> {
    signature: &'s Signature<'a>,
    pub bound: Vec<(&'a str, Term, Type<'a>)>,
    existentials: u32,
    work: usize,
    depth: usize,
}

impl<'s, 'a> Translation<'s, 'a> {
    pub fn new(signature: &'s Signature<'a>) -> Self {
        Translation { signature, bound: Vec::new(), existentials: 0, work: 0, depth: 0 }
    }

    fn spend(&mut self, work: usize, span: Span) -> Outcome<()> {
        self.work += work;
        if self.work > MOST_WORK || self.depth > 8192 {
            unsupported(span, "a formula that expands this much")
        } else {
            Ok(())
        }
    }

    fn undeclared<T>(sexpr: &Sexpr, name: &str) -> Outcome<T> {
        let error = SyntaxError::new(sexpr.span, format!("`{name}` is not declared"));
        Err(error.hint("declare it before this point, with `declare-const` or `define-fun-rec`").into())
    }

    fn term(&self, sexpr: &Sexpr<'a>) -> Outcome<(Term, Type<'a>)> {
        let number = |text: &str, sign: i64| match text.parse::<i64>() {
            _ if self.signature.is_location(Type::Int) => {
                unsupported(sexpr.span, "a numeral beside integer locations")
            }
            Ok(n) if n < 1 << 62 => Ok((Term::Int(sign * n), Type::Int)),
            _ => unsupported(sexpr.span, "this number"),
        };
        let is_numeral = |text: &str| text.starts_with(|c: char| c.is_ascii_digit());
        match sexpr.application().ok_or_else(|| sexpr.malformed("a term", "x"))? {
            ("as", [name, sort]) if matches!(name.atom(), Some("nil" | "sep.nil")) => {
                Ok((Term::NIL, self.signature.type_of(sort)?))
            }
            (text @ ("true" | "false"), []) => Ok((Term::Bool(text == "true"), Type::Bool)),
            (text, []) if is_numeral(text) => number(text, 1),
            ("-", [operand]) if operand.atom().is_some_and(is_numeral) => {
                number(operand.atom().unwrap_or_default(), -1)
            }
            (name, []) => {
                match (self.bound.iter().rfind(|entry| entry.0 == name), self.signature.symbols.get(name)) {
                    (Some(&(_, term, of)), _) => Ok((term, of)),
                    (_, Some(&Symbol::Constant(index, of))) => {
                        self.signature.require_plain(of, sexpr.span)?;
                        Ok((Var::free(index, self.signature.sort(of)).into(), of))
                    }
                    (_, Some(Symbol::Unsupported(why))) => Err(Refusal::Unsupported(why.clone())),
                    (_, Some(_)) => unsupported(sexpr.span, &format!("`{name}` as a term")),
                    _ => match self.signature.heap[..] {
                        [(location, _)] if name == "nil" => Ok((Term::NIL, location)),
                        _ => Self::undeclared(sexpr, name),
                    },
                }
            }
            (name, _) => unsupported(sexpr.span, &format!("`{name}` inside a term")),
        }
    }

    fn term_of(&self, sexpr: &Sexpr<'a>, wanted: Type<'a>) -> Outcome<Term> {
        let name = |of| match of {
            Type::Bool => "Bool",
            Type::Int => "Int",
            Type::Named(name) => name,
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

    fn comparison(
        &mut self,
        sexpr: &Sexpr<'a>,
        operator: &str,
        operands: &[Sexpr<'a>],
    ) -> Outcome<Vec<Atom>> {
        let [first, _, ..] = operands else {
            return Err(sexpr.malformed("a comparison", &format!("({operator} x y)")).into());
        };
        let of = if matches!(operator, "=" | "distinct") { self.term(first)?.1 } else { Type::Int };
        if !matches!(operator, "=" | "distinct") && self.signature.is_location(of) {
            return unsupported(sexpr.span, "an ordering of locations");
        }
        self.spend(operands.len() * if operator == "distinct" { operands.len() } else { 1 }, sexpr.span)?;
        let terms = operands
            .iter()
            .map(|operand| self.term_of(operand, of))
            .collect::<Outcome<Vec<_>>>()?
            .into_iter();
        Ok(match operator {
            "distinct" => terms.array_combinations().map(|[a, b]| Atom::Ne(a, b)).collect(),
            "=" => terms.tuple_windows().map(|(a, b)| Atom::Eq(a, b)).collect(),
            "<" | "<=" => {
                terms.tuple_windows().map(|(a, b)| Atom::Le(a, b, (operator == "<").into())).collect()
            }
            _ => terms.tuple_windows().map(|(a, b)| Atom::Le(b, a, (operator == ">").into())).collect(),
        })
    }

    fn heap(&self, sexpr: &Sexpr) -> Outcome<(Type<'a>, Type<'a>)> {
        match self.signature.heap[..] {
            [pair] => Ok(pair),
            [] => Err(SyntaxError::new(sexpr.span, "no heap is declared")
                .hint("add `(declare-heap (Location Content))`")
                .into()),
            _ => unsupported(sexpr.span, "a heap with several sorts of location"),
        }
    }

    fn points_to(&self, sexpr: &Sexpr<'a>, address: &Sexpr<'a>, content: &Sexpr<'a>) -> Outcome<Cell> {
        let (location, stored) = self.heap(sexpr)?;
        let mut cell = Cell::new(self.term_of(address, location)?);
        let constructor = content
            .application()
            .and_then(|(name, values)| Some((self.signature.symbols.get(name)?, values)));
        match constructor {
            Some((Symbol::Constructor(of, types), values))
                if Type::Named(of) == stored && types.len() == values.len() =>
            {
                for (position, (&of, value)) in types.iter().zip(values).enumerate() {
                    cell.set(self.signature.field(position, of), self.term_of(value, of)?);
                }
            }
            Some((Symbol::Constructor(..), _)) => {
                return Err(content
                    .malformed("a record of the heap's sort", "(constructor field ...)")
                    .into());
            }
            Some((Symbol::Unsupported(why), _)) => return Err(Refusal::Unsupported(why.clone())),
            _ => cell.set(self.signature.field(0, stored), self.term_of(content, stored)?),
        }
        Ok(cell)
    }

    /// Adds `sexpr` to `whole` with `and`.
    pub fn conjoin(&mut self, whole: &mut Disjuncts, sexpr: &Sexpr<'a>) -> Outcome<()> {
        let next = self.formula(sexpr)?;
        *whole = self.join(std::mem::take(whole), next, false, sexpr.span)?;
        Ok(())
    }

    /// The product of two disjunctions, joined by `sep` or by `and`.
    fn join(
        &mut self,
        mut left: Disjuncts,
        right: Disjuncts,
        separating: bool,
        span: Span,
    ) -> Outcome<Disjuncts> {
        let combine = |a: &mut Parts, b: Parts| {
            if !separating && !is_pure(a) && !is_pure(&b) {
                return unsupported(span, "a conjunction of two spatial formulas");
            }
            let junk = if separating { a.junk || b.junk } else { a.junk && b.junk };
            a.append(b);
            a.junk = junk;
            Ok(())
        };
        if let ([a], [_]) = (&mut left[..], &right[..]) {
            right.into_iter().try_for_each(|b| combine(a, b))?;
            return Ok(left);
        }
        let mut product = Vec::new();
        for (a, b) in left.iter().cartesian_product(&right) {
            self.spend(16 + a.size() + a.pure.len() + b.size() + b.pure.len(), span)?;
            product.push(a.clone());
            product.last_mut().map_or(Ok(()), |a| combine(a, b.clone()))?;
        }
        Ok(product)
    }

    /// The negation of a pure formula without quantifiers.
    fn negate(&mut self, disjuncts: Disjuncts, span: Span) -> Outcome<Disjuncts> {
        disjuncts.into_iter().try_fold(vec![truth()], |whole, parts| {
            if !is_pure(&parts) {
                return unsupported(span, "a negated spatial formula below the top of an assertion");
            }
            self.join(whole, parts.pure.into_iter().map(|atom| fact([atom.negated()])).collect(), false, span)
        })
    }

    fn negated(&mut self, sexpr: &Sexpr<'a>) -> Outcome<Disjuncts> {
        let before = self.existentials;
        let inner = self.formula(sexpr)?;
        if self.existentials != before {
            return unsupported(sexpr.span, "a negated quantifier below the top of an assertion");
        }
        self.negate(inner, sexpr.span)
    }

    fn under(&mut self, names: Vec<(&'a str, Term, Type<'a>)>, body: &Sexpr<'a>) -> Outcome<Disjuncts> {
        let outer = self.bound.len();
        self.bound.extend(names);
        let result = self.formula(body);
        self.bound.truncate(outer);
        result
    }

    pub fn formula(&mut self, sexpr: &Sexpr<'a>) -> Outcome<Disjuncts> {
        self.spend(1, sexpr.span)?;
        self.depth += 1;
        let result = self.application(sexpr);
        self.depth -= 1;
        result
    }

    fn application(&mut self, sexpr: &Sexpr<'a>) -> Outcome<Disjuncts> {
        match sexpr.application().ok_or_else(|| sexpr.malformed("a formula", "(operator operand ...)"))? {
            ("true", []) => Ok(vec![truth()]),
            ("false", []) => Ok(Vec::new()),
            ("emp" | "sep.emp", []) => Ok(vec![Parts::default()]),
            ("_" | "as", [name, ..]) if name.atom() == Some("emp") => Ok(vec![Parts::default()]),
            ("!", [inner, ..]) => self.formula(inner),
            ("pto", [address, content]) => {
                Ok(vec![Parts { cells: vec![self.points_to(sexpr, address, content)?], ..Parts::default() }])
            }
            (operator @ ("=" | "distinct" | "<" | "<=" | ">" | ">="), operands) => {
                Ok(vec![fact(self.comparison(sexpr, operator, operands)?)])
            }
            ("or", operands) => operands.iter().map(|operand| self.formula(operand)).flatten_ok().collect(),
            (operator @ ("and" | "sep"), operands) => {
                let unit = if operator == "sep" { Parts::default() } else { truth() };
                operands.iter().try_fold(vec![unit], |whole, operand| {
                    let next = self.formula(operand)?;
                    self.join(whole, next, operator == "sep", sexpr.span)
                })
            }
            ("not", [inner]) => self.negated(inner),
            ("=>", [premises @ .., conclusion]) if !premises.is_empty() => {
                let mut disjuncts = Vec::new();
                for premise in premises {
                    disjuncts.extend(self.negated(premise)?);
                }
                disjuncts.extend(self.formula(conclusion)?);
                Ok(disjuncts)
            }
            ("exists", [variables, body]) => {
                let mut names = Vec::new();
                for (name, of) in self.signature.parameters(variables)? {
                    self.signature.require_plain(of, variables.span)?;
                    names.push((
                        name,
                        Var::existential(self.existentials, self.signature.sort(of)).into(),
                        of,
                    ));
                    self.existentials += 1;
                }
                self.under(names, body)
            }
            ("pto", _) => Err(sexpr.malformed("a points-to", "(pto address (constructor field ...))").into()),
            ("not", _) => Err(sexpr.malformed("a negation", "(not formula)").into()),
            ("exists", _) => Err(sexpr.malformed("a quantifier", "(exists ((x Sort)) formula)").into()),
            (name @ ("forall" | "wand" | "let" | "ite" | "xor" | "=>" | "match" | "_" | "as"), _) => {
                unsupported(sexpr.span, &format!("`{name}`"))
            }
            (name, operands) => self.call(sexpr, name, operands),
        }
    }

    fn call(&mut self, sexpr: &Sexpr<'a>, name: &str, operands: &[Sexpr<'a>]) -> Outcome<Disjuncts> {
        let shadowed = self.bound.iter().any(|entry| entry.0 == name);
        match (self.signature.symbols.get(name).filter(|_| !shadowed), operands) {
            (Some(&Symbol::Segment(reversed)), [a, b]) => {
                let location = self.heap(sexpr)?.0;
                let (a, b) = (self.term_of(a, location)?, self.term_of(b, location)?);
                let segment = if reversed { Segment { from: b, to: a } } else { Segment { from: a, to: b } };
                Ok(vec![Parts { segments: vec![segment], ..Parts::default() }])
            }
            (Some(Symbol::Macro(parameters, body)), _) if parameters.len() == operands.len() => {
                let argument = |(&(name, of), operand)| Ok((name, self.term_of(operand, of)?, of));
                let names = parameters.iter().zip(operands).map(argument).collect::<Outcome<_>>()?;
                let callers = std::mem::take(&mut self.bound);
                let result = self.under(names, body);
                self.bound = callers;
                result
            }
            (Some(Symbol::Unsupported(why)), _) => Err(Refusal::Unsupported(why.clone())),
            (Some(Symbol::Constant(..)) | None, []) => {
                Ok(vec![fact([Atom::Eq(self.term_of(sexpr, Type::Bool)?, Term::Bool(true))])])
            }
            (Some(_), _) => {
                let error = SyntaxError::new(
                    sexpr.span,
                    format!("`{name}` does not take {} arguments here", operands.len()),
                );
                Err(error.hint("compare it with its definition").into())
            }
            (None, _) => Self::undeclared(sexpr, name),
        }
    }
}

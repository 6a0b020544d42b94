//! SMT-LIB terms to symbolic heaps.

mod terms;

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::refusal::{Outcome, Refusal, unsupported};
use super::sexpr::{RESERVED, Sexpr};
use super::signature::{Parameters, Signature, Symbol, Type};
use crate::syntax::{Span, SyntaxError};
use crate::{Atom, Cell, Conjuncts, Constraint, Formula, Parts, Predicate, Term, Var};

/// How many terms one translation may visit or copy. Macros and `or` can multiply them.
const MOST_WORK: usize = 1 << 22;

/// The formulas that are written as one word.
const THEORY: [&str; 2] = ["emp", "sep.emp"];

/// A disjunction. A pure formula holds of any heap, so it has `junk` and nothing else spatial.
pub(super) type Disjuncts = Vec<Conjuncts>;

pub(super) fn truth() -> Conjuncts {
    fact([])
}

pub(super) fn close(disjuncts: Disjuncts) -> Formula {
    disjuncts.into_iter().filter_map(Conjuncts::close).collect()
}

fn fact(atoms: impl IntoIterator<Item = Atom>) -> Conjuncts {
    Parts { pure: atoms.into_iter().collect(), junk: true, ..Parts::default() }.into()
}

fn is_pure(parts: &Conjuncts) -> bool {
    parts.junk && parts.size() == 0
}

pub(super) struct Translation<'s, 'a> {
    signature: &'s Signature<'a>,
    pub bound: Vec<(&'a str, Term, Type<'a>)>,
    existentials: u32,
    /// The existentials of sorts that may have few elements.
    scarce: FxHashSet<Term>,
    /// Each sum becomes an existential, to which these give its one value. They join a formula only
    /// at its top, where no negation is above them.
    values: Vec<Constraint>,
    quantifiers: usize,
    work: usize,
    depth: usize,
}

impl<'s, 'a> Translation<'s, 'a> {
    pub fn new(signature: &'s Signature<'a>) -> Self {
        Translation {
            signature,
            bound: Vec::new(),
            existentials: 0,
            scarce: FxHashSet::default(),
            values: Vec::new(),
            quantifiers: 0,
            work: 0,
            depth: 0,
        }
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

    /// The operator and operands of `sexpr`, unless the script has given that name a meaning of its own.
    pub fn built_in<'e>(&self, sexpr: &'e Sexpr<'a>) -> Option<(&'a str, &'e [Sexpr<'a>])> {
        let is_own = |name| {
            RESERVED.contains(&name)
                || self.bound.iter().any(|entry| entry.0 == name)
                || self.signature.declares(name, sexpr.span)
        };
        sexpr.reserved().or_else(|| sexpr.application().filter(|&(name, _)| !is_own(name)))
    }

    fn is_macro(&self, name: &Sexpr) -> bool {
        matches!(name.symbol().and_then(|name| self.signature.symbol(name)), Some(Symbol::Macro(..)))
    }

    /// Translates the body of a macro, which sees its parameters and none of the caller's variables.
    fn expand<T>(
        &mut self,
        parameters: &Parameters<'a>,
        operands: &[Sexpr<'a>],
        body: &Sexpr<'a>,
        translate: fn(&mut Self, &Sexpr<'a>) -> Outcome<T>,
    ) -> Outcome<T> {
        self.spend(1, body.span)?;
        let argument = |(&(name, of), operand)| Ok((name, self.term_of(operand, of)?, of));
        let names = parameters.iter().zip(operands).map(argument).collect::<Outcome<_>>()?;
        let callers = std::mem::replace(&mut self.bound, names);
        self.depth += 1;
        let result = translate(self, body);
        (self.bound, self.depth) = (callers, self.depth - 1);
        result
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
            _ => unsupported(sexpr.span, "this, in a heap with several sorts of location,"),
        }
    }

    fn points_to(&mut self, sexpr: &Sexpr<'a>, address: &Sexpr<'a>, content: &Sexpr<'a>) -> Outcome<Cell> {
        let signature = self.signature;
        let (kind, (location, stored)) = match signature.heap.len() {
            0 | 1 => (0, self.heap(sexpr)?),
            _ if !signature.heap.iter().map(|pair| pair.0).all_unique() => {
                return unsupported(sexpr.span, "a sort of location with several sorts of content");
            }
            _ => {
                let of = self.term(address)?.1;
                let kind = signature.heap.iter().position(|pair| pair.0 == of).unwrap_or(0);
                (kind, signature.heap[kind])
            }
        };
        let mut cell = Cell::new(self.term_of(address, location)?);
        if signature.heap.len() > 1 {
            cell.set(Signature::KIND, Term::Int(kind as i64));
        }
        let constructor = (content.application())
            .filter(|(name, _)| self.bound.iter().all(|entry| entry.0 != *name))
            .and_then(|(name, values)| Some((signature.symbol(name)?, values)));
        match constructor {
            Some((Symbol::Constructor(of, types), values))
                if Type::Datatype(of) == stored && types.len() == values.len() =>
            {
                for (position, (&of, value)) in types.iter().zip(values).enumerate() {
                    cell.set(signature.field(kind, position, of), self.term_of(value, of)?);
                }
            }
            Some((Symbol::Constructor(..), _)) => {
                return Err(content
                    .malformed("a record of the heap's sort", "(constructor field ...)")
                    .into());
            }
            Some((Symbol::Unsupported(why), _)) => return Err(Refusal::Unsupported(why.clone())),
            _ => cell.set(signature.field(kind, 0, stored), self.term_of(content, stored)?),
        }
        Ok(cell)
    }

    /// Adds `sexpr` to `whole` with `and`.
    pub fn conjoin(&mut self, whole: &mut Disjuncts, sexpr: &Sexpr<'a>) -> Outcome<()> {
        let next = self.whole(sexpr)?;
        *whole = self.join(std::mem::take(whole), next, false, sexpr.span)?;
        Ok(())
    }

    /// A formula that is to be refuted. The prover can always find one more value, and a declared
    /// sort need not have one.
    pub fn goal(&mut self, sexpr: &Sexpr<'a>) -> Outcome<Disjuncts> {
        let disjuncts = self.whole(sexpr)?;
        let needs_a_value = |parts: &Conjuncts| {
            let stored: FxHashSet<Term> = parts.plain.spatial_terms().collect();
            let unequal = parts.pure.iter().filter(|atom| matches!(atom, Atom::Ne(..)));
            unequal
                .flat_map(|atom| atom.terms())
                .chain(parts.calls.iter().flat_map(|call| call.arguments.clone()))
                .any(|term| self.scarce.contains(&term) && !stored.contains(&term))
        };
        match !self.scarce.is_empty() && disjuncts.iter().any(needs_a_value) {
            true => unsupported(sexpr.span, "a claim about the size of a declared sort"),
            false => Ok(disjuncts),
        }
    }

    /// The product of two disjunctions, joined by `sep` or by `and`.
    fn join(
        &mut self,
        mut left: Disjuncts,
        right: Disjuncts,
        separating: bool,
        span: Span,
    ) -> Outcome<Disjuncts> {
        let combine = |a: &mut Conjuncts, b: Conjuncts| {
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
            self.join(
                whole,
                parts.plain.pure.into_iter().map(|atom| fact([atom.negated()])).collect(),
                false,
                span,
            )
        })
    }

    fn negated(&mut self, sexpr: &Sexpr<'a>) -> Outcome<Disjuncts> {
        let before = self.quantifiers;
        let inner = self.formula(sexpr)?;
        if self.quantifiers != before {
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

    fn formula(&mut self, sexpr: &Sexpr<'a>) -> Outcome<Disjuncts> {
        self.spend(1, sexpr.span)?;
        self.depth += 1;
        let result = self.application(sexpr);
        self.depth -= 1;
        result
    }

    fn application(&mut self, sexpr: &Sexpr<'a>) -> Outcome<Disjuncts> {
        let Some(application) = self.built_in(sexpr) else { return self.call(sexpr) };
        match application {
            ("true", []) => Ok(vec![truth()]),
            ("false", []) => Ok(Vec::new()),
            ("emp" | "sep.emp", []) => Ok(vec![Conjuncts::default()]),
            ("_", [name, ..]) if name.symbol() == Some("emp") => Ok(vec![Conjuncts::default()]),
            ("as", [name, _]) => self.formula(name),
            ("!", [inner, ..]) => self.formula(inner),
            ("pto", [address, content]) => Ok(vec![self.points_to(sexpr, address, content)?.into()]),
            (operator @ ("=" | "distinct" | "<" | "<=" | ">" | ">="), operands) => {
                Ok(vec![fact(self.comparison(sexpr, operator, operands)?)])
            }
            ("or", operands) => operands.iter().map(|operand| self.formula(operand)).flatten_ok().collect(),
            (operator @ ("and" | "sep"), operands) => {
                let unit = if operator == "sep" { Conjuncts::default() } else { truth() };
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
                    let var = Var::existential(self.existentials, self.signature.sort(of)).into();
                    if matches!(of, Type::Declared(_)) && !self.signature.is_location(of) {
                        self.scarce.insert(var);
                    }
                    names.push((name, var, of));
                    self.existentials += 1;
                    self.quantifiers += 1;
                }
                self.under(names, body)
            }
            ("pto", _) => Err(sexpr.malformed("a points-to", "(pto address (constructor field ...))").into()),
            ("not", _) => Err(sexpr.malformed("a negation", "(not formula)").into()),
            ("exists", _) => Err(sexpr.malformed("a quantifier", "(exists ((x Sort)) formula)").into()),
            (name @ ("forall" | "wand" | "let" | "ite" | "xor" | "=>" | "match" | "_" | "as"), _) => {
                unsupported(sexpr.span, &format!("`{name}`"))
            }
            _ => self.call(sexpr),
        }
    }

    fn call(&mut self, sexpr: &Sexpr<'a>) -> Outcome<Disjuncts> {
        let (name, operands) =
            sexpr.application().ok_or_else(|| sexpr.malformed("a formula", "(operator operand ...)"))?;
        let shadowed = self.bound.iter().any(|entry| entry.0 == name);
        match (self.signature.symbol(name).filter(|_| !shadowed), operands) {
            (Some(&Symbol::Segment(reversed)), [a, b]) => {
                let location = self.heap(sexpr)?.0;
                let (a, b) = (self.term_of(a, location)?, self.term_of(b, location)?);
                Ok(vec![Predicate::lseg().of(if reversed { [b, a] } else { [a, b] }).into()])
            }
            (Some(Symbol::Predicate(predicate, types)), _) if types.len() == operands.len() => {
                let arguments = operands.iter().zip(types).map(|(operand, &of)| self.term_of(operand, of));
                Ok(vec![predicate.of(arguments.collect::<Outcome<Vec<_>>>()?).into()])
            }
            (Some(Symbol::Macro(parameters, body)), _) if parameters.len() == operands.len() => {
                self.expand(parameters, operands, body, Self::formula)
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

//! The grammar of linear terms.
//!
//! `*` is a product only beside an integer literal, and only where no atom starts after it.

use nom::Parser;
use nom::combinator::opt;

use super::{
    Parsed, Span, Symbol, SyntaxError, TermKind, TermSyntax, TokenKind, Tokens, expect, failure, nested,
    symbol, term,
};
use crate::linear::LITERALS;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SumSyntax<'a> {
    pub products: Vec<Product<'a>>,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Product<'a> {
    pub operand: Operand<'a>,
    pub steps: Vec<Step>,
    /// Whether the operand stands at the edge of an atom beside a `*`. If it is a flag, that joins two atoms.
    pub may_be_flag: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Operand<'a> {
    Term(TermSyntax<'a>),
    Group(SumSyntax<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Times(i64),
    Quotient(i64),
    Remainder(i64),
}

/// Where a sum stands in its atom.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Position {
    First,
    /// Between brackets or commas.
    Enclosed,
    Last,
}

impl<'a> SumSyntax<'a> {
    /// The term, if there is no more to it.
    pub fn single(&self) -> Option<TermSyntax<'a>> {
        match self.products[..] {
            [Product { operand: Operand::Term(term), ref steps, .. }] if steps.is_empty() => Some(term),
            _ => None,
        }
    }

    /// Whether a `*` in it may turn out to join two atoms.
    pub fn may_join(&self) -> bool {
        self.products.iter().any(|it| it.may_be_flag)
    }

    pub fn terms(&self) -> Vec<TermSyntax<'a>> {
        let of = |product: &Product<'a>| match &product.operand {
            Operand::Term(term) => vec![*term],
            Operand::Group(inner) => inner.terms(),
        };
        self.products.iter().flat_map(of).collect()
    }
}

impl Product<'_> {
    fn literal(&self) -> Option<i64> {
        match self.operand {
            Operand::Term(TermSyntax { kind: TermKind::Int(n), .. }) => {
                self.steps.iter().try_fold(n, |n, step| match step {
                    Step::Times(factor) => {
                        n.checked_mul(*factor).filter(|&it| i128::from(it).abs() < LITERALS)
                    }
                    _ => None,
                })
            }
            _ => None,
        }
    }

    /// Whether it is a truth value, or a name in brackets. Beside a `*` those are atoms.
    fn is_atom(&self) -> bool {
        self.steps.is_empty()
            && match &self.operand {
                Operand::Term(term) => matches!(term.kind, TermKind::Bool(_)),
                Operand::Group(inner) => {
                    matches!(&inner.products[..], [only] if only.steps.is_empty() && only.literal().is_none() && (matches!(only.operand, Operand::Term(_)) || only.is_atom()))
                }
            }
    }
}

/// Reads a sum. Only between brackets is it an error for it to go on in a way that no sum can.
pub(super) fn sum(start: Tokens<'_>, position: Position) -> Parsed<'_, SumSyntax<'_>> {
    let (mut input, mut products) = (start, Vec::new());
    while products.is_empty() || input.at(Symbol::Plus) || input.at(Symbol::Minus) {
        let (rest, mut next) = match products.is_empty() {
            true => product(input, position)?,
            false => expect("a term", |inner| product(inner, position))(input.advance())?,
        };
        let is_first = products.is_empty();
        next.steps.extend((!is_first && input.at(Symbol::Minus)).then_some(Step::Times(-1)));
        next.may_be_flag &= is_first;
        products.push(next);
        input = rest;
    }
    products[0].may_be_flag &= products.len() == 1;
    Ok((input, SumSyntax { products, span: start.span_to(&input) }))
}

fn factor(input: Tokens<'_>) -> Parsed<'_, Product<'_>> {
    let alone = |operand| Product { operand, steps: Vec::new(), may_be_flag: false };
    if let (rest, Some(term)) = opt(term).parse(input)? {
        return Ok((rest, alone(Operand::Term(term))));
    }
    if input.at(Symbol::Minus) {
        let (rest, mut negated) = nested(factor)(input.advance())?;
        negated.steps.push(Step::Times(-1));
        return Ok((rest, negated));
    }
    let inner = nested(|inner| sum(inner, Position::First));
    let (rest, (_, group, _)) =
        (symbol(Symbol::OpenParen), inner, symbol(Symbol::CloseParen)).parse(input)?;
    let products = group.products.into_iter().map(|it| Product { may_be_flag: false, ..it }).collect();
    Ok((rest, alone(Operand::Group(SumSyntax { products, ..group }))))
}

fn product(start: Tokens<'_>, position: Position) -> Parsed<'_, Product<'_>> {
    let (mut input, mut whole) = factor(start)?;
    while let TokenKind::Symbol(operator @ (Symbol::Star | Symbol::Slash | Symbol::Percent)) =
        input.peek().kind
    {
        let may_join = matches!(input.peek_text(), "*" | "∗") && position != Position::Enclosed;
        if may_join
            && (input.peek_text() == "∗" || position == Position::Last && starts_atom(input.advance()))
        {
            break;
        }
        let (rest, next) = match factor(input.advance()) {
            Ok((_, next)) if may_join && (whole.is_atom() || next.is_atom()) => break,
            Ok((rest, next)) if !may_join || next.literal().or(whole.literal()).is_some() => (rest, next),
            _ if may_join => break,
            _ => expect("a term", factor)(input.advance())?,
        };
        let refuse = |message: &str, hint: &str| {
            Err(failure(SyntaxError::new(start.span_to(&rest), message).hint(hint)))
        };
        let (step, is_at_edge) = match (operator, whole.literal(), next.literal()) {
            (Symbol::Star, _, Some(n)) => (Step::Times(n), position == Position::First),
            (Symbol::Star, Some(n), _) => {
                whole = next;
                (Step::Times(n), position == Position::Last)
            }
            (Symbol::Star, ..) => {
                return refuse("this product is not linear", "one factor must be an integer, as in `2 * x`");
            }
            (_, _, None) => {
                return refuse("a formula divides by an integer only", "write, for example, `x % 2`");
            }
            (_, _, Some(0)) => return refuse("this divides by zero", "use another divisor"),
            (Symbol::Slash, _, Some(n)) => (Step::Quotient(n), false),
            (_, _, Some(n)) => (Step::Remainder(n), false),
        };
        whole.may_be_flag = may_join && is_at_edge && whole.steps.is_empty();
        whole.steps.push(step);
        input = rest;
    }
    Ok((input, whole))
}

/// Whether what follows is an atom other than a flag.
fn starts_atom(input: Tokens<'_>) -> bool {
    use Symbol::*;
    let (mut at, mut depth) = (input, 0_usize);
    loop {
        match at.peek().kind {
            TokenKind::Word if matches!(at.peek_text(), "emp" | "true" | "false") => return true,
            TokenKind::Word if at.advance().at(OpenParen) && at.peek_text() != "old" => return true,
            TokenKind::Word if at.peek_text() == "read" && at.advance().at(OpenBracket) => return true,
            TokenKind::Symbol(Dot) => return true,
            TokenKind::Symbol(
                PointsTo | Equal | DoubleEqual | NotEqual | Less | LessEqual | Greater | GreaterEqual | Not,
            ) => return true,
            TokenKind::Symbol(And | Or) if depth > 0 => return true,
            TokenKind::Symbol(Star)
                if depth == 0 && matches!(at.peek_text(), "*" | "∗") && !is_beside_literal(input, at) =>
            {
                return false;
            }
            TokenKind::Symbol(OpenParen) => depth += 1,
            TokenKind::Symbol(CloseParen) if depth > 0 => depth -= 1,
            TokenKind::Symbol(Plus | Minus | Star | Slash | Percent) => {}
            TokenKind::Word | TokenKind::Primed(_) | TokenKind::Integer => {
                // A keyword of the language around the formula ends it.
                if matches!(
                    at.advance().peek().kind,
                    TokenKind::Word | TokenKind::Primed(_) | TokenKind::Integer
                ) {
                    return false;
                }
            }
            _ => return false,
        }
        at = at.advance();
    }
}

/// Whether the `*` at `star` has a literal after it, or only one between `start` and itself.
fn is_beside_literal(start: Tokens<'_>, star: Tokens<'_>) -> bool {
    star.advance().peek().kind == TokenKind::Integer
        || start.peek().kind == TokenKind::Integer && start.advance().peek().span == star.peek().span
}

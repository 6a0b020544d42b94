//! Expressions and places, which the two dialects nearly share.

use biabduce_prover::syntax::{
    Name, Parsed, Symbol, TermKind, TermSyntax, TokenKind, Tokens, expect, failure, integer, keyword, name,
    nested, relation, symbol, term,
};
use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{delimited, preceded, terminated};

use super::{identifier, punctuation};
use crate::lang::surface::{Expr, ExprKind, Part, Place};
use crate::lang::{Arithmetic, Dialect, Operator, Span, SyntaxError};

/// How many operators may stand above an operand. Every later pass recurses that deep.
const TALLEST: u32 = 2048;

const COMPARISON: u8 = 2;

pub fn expression<'a>(dialect: Dialect) -> impl Fn(Tokens<'a>) -> Parsed<'a, Expr<'a>> + Copy {
    move |input| binary(input, dialect, 0)
}

pub fn required<'a>(dialect: Dialect) -> impl Fn(Tokens<'a>) -> Parsed<'a, Expr<'a>> + Copy {
    move |input| expect("an expression", expression(dialect))(input)
}

fn node(kind: ExprKind<'_>, span: Span) -> Expr<'_> {
    let below = match &kind {
        ExprKind::Cas(_, operands) | ExprKind::Binary(_, operands) => {
            operands[0].height.max(operands[1].height)
        }
        ExprKind::Not(operand) | ExprKind::Negate(operand) => operand.height,
        _ => 0,
    };
    Expr { kind, span, height: below + 1 }
}

/// A binary operator and how tightly it binds.
fn operator(input: Tokens<'_>, dialect: Dialect) -> Parsed<'_, (Operator, u8)> {
    let plain = |wanted, operator, level| symbol(wanted).map(move |_| (operator, level));
    let divides = input.at(Symbol::Slash) || input.at(Symbol::Percent);
    if input.at(Symbol::Caret) || divides && dialect != Dialect::Ccr {
        let error =
            SyntaxError::new(input.peek().span, format!("there is no operator `{}`", input.peek_text()));
        return Err(failure(error.hint(match dialect {
            Dialect::Ccr => "the operators on integers are `+`, `-`, `*`, `/` and `%`",
            _ => "the operators on integers are `+`, `-` and `*`",
        })));
    }
    alt((
        plain(Symbol::Or, Operator::Or, 0),
        plain(Symbol::And, Operator::And, 1),
        relation.map(|relation| (Operator::Compare(relation), COMPARISON)),
        plain(Symbol::Plus, Operator::Arithmetic(Arithmetic::Add), 3),
        plain(Symbol::Minus, Operator::Arithmetic(Arithmetic::Subtract), 3),
        plain(Symbol::Star, Operator::Arithmetic(Arithmetic::Multiply), 4),
        plain(Symbol::Slash, Operator::Arithmetic(Arithmetic::Divide), 4),
        plain(Symbol::Percent, Operator::Arithmetic(Arithmetic::Remainder), 4),
    ))
    .parse(input)
}

fn binary(start: Tokens<'_>, dialect: Dialect, loosest: u8) -> Parsed<'_, Expr<'_>> {
    let (mut input, mut left) = unary(start, dialect)?;
    while let (after, Some((operator, level))) = opt(|input| operator(input, dialect)).parse(input)?
        && level >= loosest
    {
        let (rest, right) = expect("an expression", |input| binary(input, dialect, level + 1))(after)?;
        left = node(ExprKind::Binary(operator, Box::new([left, right])), start.span_to(&rest));
        if left.height > TALLEST {
            let error = SyntaxError::new(
                after.previous(),
                format!("this expression has more than {TALLEST} operators in a row"),
            );
            return Err(failure(error.hint("split it over several statements")));
        }
        input = rest;
    }
    Ok((input, left))
}

fn unary<'a>(input: Tokens<'a>, dialect: Dialect) -> Parsed<'a, Expr<'a>> {
    let operand = || expect("an expression", nested(move |input| unary(input, dialect)));
    if dialect != Dialect::Ccr && (input.at(Symbol::OpenParen) || input.at(Symbol::Plus)) {
        if let (rest, Some(place)) = opt(|input| place(input, dialect)).parse(input)? {
            return Ok((rest, node(ExprKind::Read(place), input.span_to(&rest))));
        }
        if input.at(Symbol::Plus) {
            return operand()(input.advance());
        }
    }
    let inner = nested(required(dialect));
    if let (rest, Some(inner)) =
        opt(delimited(symbol(Symbol::OpenParen), inner, punctuation(Symbol::CloseParen))).parse(input)?
    {
        return Ok((rest, Expr { span: input.span_to(&rest), ..inner }));
    }
    let (rest, kind) = alt((
        |input| place(input, dialect).map(|(rest, place)| (rest, ExprKind::Read(place))),
        integer.map(ExprKind::Int),
        alt((keyword("nil"), keyword("null"), keyword("NULL"))).map(|_| ExprKind::Nil),
        keyword("true").map(|_| ExprKind::Bool(true)),
        keyword("false").map(|_| ExprKind::Bool(false)),
        symbol(Symbol::Star).map(|_| ExprKind::Any),
        preceded(symbol(Symbol::Not), operand()).map(|operand| ExprKind::Not(Box::new(operand))),
        preceded(symbol(Symbol::Minus), operand()).map(|operand| ExprKind::Negate(Box::new(operand))),
        cas,
    ))
    .parse(input)?;
    let span = input.span_to(&rest);
    match kind {
        ExprKind::Read(_) if rest.at(Symbol::OpenParen) => {
            let error = SyntaxError::new(span, "a call cannot be part of an expression");
            Err(failure(
                error.hint(format!("store its result first, as in `r := {}(…);`", input.peek_text())),
            ))
        }
        ExprKind::Any if rest.peek().span.start == span.end && rest.peek().kind == TokenKind::Word => {
            let error = SyntaxError::new(span, "`*` is an arbitrary value, and does not read the heap");
            Err(failure(error.hint(format!("write `[{0}]` or `{0}.field`", rest.peek_text()))))
        }
        _ => Ok((rest, node(kind, span))),
    }
}

fn cas<'a>(input: Tokens<'a>) -> Parsed<'a, ExprKind<'a>> {
    let target = expect("a variable or a field", |input| place(input, Dialect::Ccr));
    let operand = || preceded(punctuation(Symbol::Comma), nested(required(Dialect::Ccr)));
    let inside = delimited(
        punctuation(Symbol::OpenParen),
        (target, operand(), operand()),
        punctuation(Symbol::CloseParen),
    );
    preceded(keyword("cas"), inside)
        .map(|(place, old, new)| ExprKind::Cas(place, Box::new([old, new])))
        .parse(input)
}

/// What a field is selected from. Smallfoot allows brackets and a sign.
fn base(input: Tokens<'_>, dialect: Dialect) -> Parsed<'_, Place<'_>> {
    let inner = || nested(|input| place(input, dialect));
    match input.peek().kind {
        TokenKind::Symbol(Symbol::OpenParen) if dialect != Dialect::Ccr => {
            terminated(inner(), symbol(Symbol::CloseParen)).parse(input.advance())
        }
        TokenKind::Symbol(Symbol::Plus) if dialect != Dialect::Ccr => inner()(input.advance()),
        _ => identifier(dialect).map(Place::from).parse(input),
    }
}

pub fn place(input: Tokens<'_>, dialect: Dialect) -> Parsed<'_, Place<'_>> {
    if dialect == Dialect::Ccr && input.at(Symbol::OpenBracket) {
        let (rest, (variable, ())) =
            (expect("a variable", identifier(dialect)), punctuation(Symbol::CloseBracket))
                .parse(input.advance())?;
        return Ok((rest, Place { variable, part: Part::Link, span: input.span_to(&rest) }));
    }
    if dialect == Dialect::Ccr && input.at(Symbol::Hash) {
        let (rest, TermSyntax { kind: TermKind::Name(text), span }) = term(input)? else {
            return input.accept(|_| None);
        };
        return Ok((rest, Place { variable: Name { text, span }, part: Part::Whole, span }));
    }
    let (own, foreign) =
        if dialect == Dialect::Ccr { (Symbol::Dot, Symbol::Arrow) } else { (Symbol::Arrow, Symbol::Dot) };
    let (rest, (variable, field)) = match base(input, dialect)? {
        (rest, Place { variable, part: Part::Field(field), .. }) => (rest, (variable, Some(field))),
        (rest, Place { variable, .. }) => opt(preceded(symbol(own), expect("the name of a field", name)))
            .map(|field| (variable, field))
            .parse(rest)?,
    };
    let span = input.span_to(&rest);
    if rest.at(foreign) {
        let field = Some(rest.advance().peek_text())
            .filter(|_| rest.advance().peek().kind == TokenKind::Word)
            .unwrap_or("field");
        let error =
            SyntaxError::new(rest.peek().span, format!("fields are not selected with `{}`", foreign.text()));
        return Err(failure(error.hint(format!("write `{}{}{field}`", variable.text, own.text()))));
    }
    if let Some(field) = field.filter(|_| rest.at(own)) {
        let error =
            SyntaxError::new(span.to(rest.advance().peek().span), "only one field can be selected at a time");
        let assign = if dialect == Dialect::Ccr { ":=" } else { "=" };
        return Err(failure(error.hint(format!(
            "go through a variable: `t {assign} {}{}{};`",
            variable.text,
            own.text(),
            field.text
        ))));
    }
    Ok((rest, Place { variable, part: field.map_or(Part::Whole, Part::Field), span }))
}

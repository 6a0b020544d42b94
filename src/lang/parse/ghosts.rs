//! The declarations of tokens, and what the head of a thread or procedure says of them.

use biabduce_prover::syntax::{
    Name, Parsed, Symbol, TokenKind, Tokens, assertion, expect, integer, keyword, name, symbol,
};
use nom::Parser;
use nom::combinator::opt;
use nom::multi::separated_list1;
use nom::sequence::{delimited, preceded, terminated};

use super::{identifier, punctuation};
use crate::lang::Dialect;
use crate::lang::surface::{Item, TokenSyntax};

fn names(input: Tokens<'_>) -> Parsed<'_, Vec<Name<'_>>> {
    separated_list1(symbol(Symbol::Comma), expect("a name", identifier(Dialect::Ccr))).parse(input)
}

pub fn auxiliaries(input: Tokens<'_>) -> Parsed<'_, Item<'_>> {
    delimited(keyword("ghost"), names, punctuation(Symbol::Semicolon)).map(Item::Ghost).parse(input)
}

pub fn token(input: Tokens<'_>) -> Parsed<'_, Item<'_>> {
    let (rest, (_, name, values, home, unique)) = (
        keyword("token"),
        expect("the name of the token", identifier(Dialect::Ccr)),
        opt(delimited(symbol(Symbol::OpenParen), names, punctuation(Symbol::CloseParen))),
        opt(preceded(keyword("of"), expect("the name of a resource", name))),
        opt(keyword("unique")),
    )
        .parse(input)?;
    let clause = |word| opt(preceded(keyword(word), assertion));
    let (head, values, is_unique) = (input.span_to(&rest), values.unwrap_or_default(), unique.is_some());
    let (rest, (promises, lends)) =
        terminated((clause("promises"), clause("lends")), punctuation(Symbol::Semicolon)).parse(rest)?;
    Ok((rest, Item::Token(Box::new(TokenSyntax { name, values, home, is_unique, head, promises, lends }))))
}

/// `holds 2 slot, reading`
pub fn holds(input: Tokens<'_>) -> Parsed<'_, Vec<(i64, Name<'_>)>> {
    let one = (opt(integer).map(|count| count.unwrap_or(1)), expect("the name of a token", name));
    opt(preceded(keyword("holds"), separated_list1(symbol(Symbol::Comma), one)))
        .map(Option::unwrap_or_default)
        .parse(input)
}

/// `controls head, done`
pub fn controls(input: Tokens<'_>) -> Parsed<'_, Vec<Name<'_>>> {
    opt(preceded(keyword("controls"), names)).map(Option::unwrap_or_default).parse(input)
}

/// Whether ghost code starts here, and no statement about something that is called `ghost`.
pub fn starts_ghost_code(input: Tokens) -> bool {
    let next = input.advance().peek().kind;
    input.peek_text() == "ghost"
        && matches!(
            next,
            TokenKind::Word | TokenKind::Symbol(Symbol::OpenBrace | Symbol::OpenBracket | Symbol::Hash)
        )
}

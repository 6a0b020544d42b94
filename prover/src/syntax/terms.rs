//! The grammar of single terms.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::preceded;

use super::lexer::is_prime;
use super::{Parsed, Span, Symbol, TokenKind, Tokens, expect, integer, keyword, name, symbol};

/// What a term is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TermKind<'a> {
    /// A free variable.
    Name(&'a str),
    /// A name and the number of its primes.
    Primed(&'a str, u8),
    /// `_`
    Blank,
    /// `nil`
    Nil,
    /// `true` or `false`.
    Bool(bool),
    /// An integer.
    Int(i64),
}

/// A term as it was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TermSyntax<'a> {
    /// What it is.
    pub kind: TermKind<'a>,
    /// Where it is.
    pub span: Span,
}

/// Reads a term. Each of `old(x)`, `global(x)`, `locked[r]`, `#t` and `#t[r]` is one name, and its meaning is up to the
/// [`Scope`](super::Scope).
pub fn term<'a>(input: Tokens<'a>) -> Parsed<'a, TermSyntax<'a>> {
    let word = |input: Tokens<'a>| {
        input.accept(|token| match (token.kind, input.peek_text()) {
            (TokenKind::Primed(primes), text) => {
                Some(TermKind::Primed(text.trim_end_matches(is_prime), primes))
            }
            (TokenKind::Word, "_") => Some(TermKind::Blank),
            (TokenKind::Word, "nil" | "null" | "NULL") => Some(TermKind::Nil),
            (TokenKind::Word, text @ ("true" | "false")) => Some(TermKind::Bool(text == "true")),
            (TokenKind::Word, text) if text != "emp" => Some(TermKind::Name(text)),
            _ => None,
        })
    };
    let primed =
        |input: Tokens<'a>| input.accept(|token| matches!(token.kind, TokenKind::Primed(_)).then_some(()));
    let old = |input: Tokens<'a>| {
        let (inside, _) = (keyword("old"), symbol(Symbol::OpenParen)).parse(input)?;
        let (rest, _) = (
            expect("a parameter or a primed name", alt((name.map(drop), primed))),
            expect("`)`", symbol(Symbol::CloseParen)),
        )
            .parse(inside)?;
        Ok((rest, TermKind::Name(input.text_to(&rest))))
    };
    let compound = |input: Tokens<'a>| {
        let global = (keyword("global"), symbol(Symbol::OpenParen), name, symbol(Symbol::CloseParen));
        let holder = || (symbol(Symbol::OpenBracket), name, symbol(Symbol::CloseBracket));
        let (rest, ()) = alt((
            global.map(drop),
            (keyword("locked"), holder()).map(drop),
            (symbol(Symbol::Hash), name, opt(holder())).map(drop),
        ))
        .parse(input)?;
        Ok((rest, TermKind::Name(input.text_to(&rest))))
    };
    let negative = preceded(symbol(Symbol::Minus), integer).map(|n| TermKind::Int(-n));
    let (rest, kind) = alt((old, compound, word, integer.map(TermKind::Int), negative)).parse(input)?;
    Ok((rest, TermSyntax { kind, span: input.span_to(&rest) }))
}

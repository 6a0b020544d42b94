//! Tokens to surface syntax.

mod built_in;
mod ccr;
mod entry_points;
mod expression;
mod ghosts;
mod habits;
mod objects;
mod smallfoot;

use biabduce_prover::syntax::{
    Name, Parsed, Stop, Symbol, Token, TokenKind, Tokens, expect, failure, name, symbol,
};
use nom::Parser;
use nom::combinator::opt;

pub use self::built_in::smallfoot_definition;
use self::entry_points::with_entry_points;
pub use self::habits::explained;
use super::surface::{Expr, Item};
use super::{Dialect, Source, SyntaxError};
use crate::limits::checkpoint;

pub fn items<'a>(
    source: &'a Source,
    tokens: &'a [Token],
    dialect: Dialect,
) -> Result<Vec<Item<'a>>, SyntaxError> {
    match dialect {
        Dialect::Ccr => Tokens::parse_all(source.text(), tokens, ccr::program)
            .map_err(|it| explained(source.text(), tokens, it)),
        _ => Ok(with_entry_points(Tokens::parse_all(source.text(), tokens, smallfoot::program)?, dialect)),
    }
}

/// An expression that is all of `source`.
pub fn lone_expression<'a>(source: &'a Source, tokens: &'a [Token]) -> Result<Expr<'a>, SyntaxError> {
    Tokens::parse_all(source.text(), tokens, expression::required(Dialect::Ccr))
}

/// The words that cannot name a variable. Other keywords are only special where they are expected.
fn is_reserved(word: &str, dialect: Dialect) -> bool {
    match word {
        "if" | "then" | "else" | "while" | "with" | "when" | "new" | "dispose" | "true" | "false" | "nil"
        | "null" | "NULL" | "emp" | "_" => true,
        "do" | "endwith" | "endwhile" | "atomic" | "cas" | "skip" | "assert" | "assume" | "break"
        | "continue" | "return" | "invariant" => dialect == Dialect::Ccr,
        _ => false,
    }
}

fn identifier<'a>(dialect: Dialect) -> impl Fn(Tokens<'a>) -> Parsed<'a, Name<'a>> + Copy {
    move |input| match input.peek().kind {
        TokenKind::Primed(_) => {
            let error =
                SyntaxError::new(input.peek().span, format!("`{}` is a primed name", input.peek_text()));
            Err(failure(error.hint("primed names are existential, and belong in formulas only")))
        }
        _ if is_reserved(input.peek_text(), dialect) => input.accept(|_| None),
        _ => name(input),
    }
}

/// Reads `wanted`, or fails.
fn punctuation<'a>(wanted: Symbol) -> impl Fn(Tokens<'a>) -> Parsed<'a, ()> + Copy {
    move |input| {
        checkpoint();
        match input.at(wanted) {
            true => Ok((input.advance(), ())),
            false => Err(failure(input.unexpected(&format!("`{}`", wanted.text())))),
        }
    }
}

/// Any number of `item`s between commas.
fn comma_separated<'a, T>(
    wanted: &'static str,
    mut item: impl Parser<Tokens<'a>, Output = T, Error = Stop>,
) -> impl FnMut(Tokens<'a>) -> Parsed<'a, Vec<T>> {
    move |input| {
        let (mut input, first) = opt(|input| item.parse(input)).parse(input)?;
        let mut items: Vec<T> = first.into_iter().collect();
        while let (rest, Some(_)) = opt(symbol(Symbol::Comma)).parse(input)?
            && !items.is_empty()
        {
            let (rest, next) = expect(wanted, |input| item.parse(input))(rest)?;
            items.push(next);
            input = rest;
        }
        Ok((input, items))
    }
}

/// The candidate that `wrong` is most likely a misspelling of.
pub fn nearest<'a>(wrong: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distance =
        |candidate: &str| strsim::damerau_levenshtein(&wrong.to_lowercase(), &candidate.to_lowercase());
    let close = candidates
        .into_iter()
        .filter(|&other| other != wrong && other.len().abs_diff(wrong.len()) < 4 && wrong.len() < 100);
    let scored = close.map(|candidate| (distance(candidate), candidate));
    scored
        .filter(|&(distance, _)| distance <= wrong.len().div_ceil(3).min(wrong.len() - 1))
        .min()
        .map(|(_, name)| name)
}

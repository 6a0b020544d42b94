//! The declaration of an object.

use biabduce_prover::syntax::{Name, Parsed, Symbol, Tokens, assertion, expect, keyword, name, symbol};
use nom::Parser;
use nom::combinator::opt;
use nom::multi::{many0, separated_list0, separated_list1};
use nom::sequence::{delimited, preceded};

use super::expression::place;
use super::punctuation;
use crate::lang::Dialect;
use crate::lang::surface::{Item, ObjectSyntax, Part, Place};

fn names(input: Tokens<'_>) -> Parsed<'_, Vec<Name<'_>>> {
    let inside = separated_list0(symbol(Symbol::Comma), name);
    delimited(punctuation(Symbol::OpenParen), inside, expect("a name or `)`", symbol(Symbol::CloseParen)))
        .parse(input)
}

fn guard(input: Tokens<'_>) -> Parsed<'_, Place<'_>> {
    match keyword("atomic")(input) {
        Ok((rest, span)) => {
            Ok((rest, Place { variable: Name { text: "atomic", span }, part: Part::Whole, span }))
        }
        Err(_) => expect("a mutex, a resource or `atomic`", |input| place(input, Dialect::Ccr))(input),
    }
}

pub fn object(input: Tokens<'_>) -> Parsed<'_, Item<'_>> {
    let role = (name, opt(delimited(symbol(Symbol::OpenParen), name, punctuation(Symbol::CloseParen))));
    let roles = delimited(
        punctuation(Symbol::OpenParen),
        separated_list1(symbol(Symbol::Comma), role),
        punctuation(Symbol::CloseParen),
    );
    let invariant = preceded(expect("`invariant`", keyword("invariant")), assertion);
    let (rest, (_, name, parameters, frozen, splits, roles, for_good, keeper, lends, guards, ())) = (
        keyword("object"),
        expect("the name of the object", name),
        names,
        opt(preceded(keyword("frozen"), names)),
        opt(preceded(keyword("splits"), names)),
        opt(preceded(keyword("roles"), roles)),
        opt((keyword("for"), expect("`good`", keyword("good")))),
        opt(preceded((keyword("counted"), expect("`by`", keyword("by"))), guard)),
        opt(preceded(keyword("lends"), assertion)),
        many0(preceded(keyword("with"), (guard, invariant))),
        punctuation(Symbol::Semicolon),
    )
        .parse(input)?;
    let (frozen, roles, span) = (frozen.unwrap_or_default(), roles.unwrap_or_default(), input.span_to(&rest));
    let is_for_good = for_good.is_some();
    Ok((
        rest,
        Item::Object(Box::new(ObjectSyntax {
            name,
            parameters,
            frozen,
            splits,
            roles,
            is_for_good,
            keeper,
            lends,
            guards,
            span,
        })),
    ))
}

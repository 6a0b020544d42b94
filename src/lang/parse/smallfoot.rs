//! Smallfoot's input language.

use biabduce_prover::syntax::{
    AssertionSyntax, AtomSyntax, Joiner, Name, Parsed, Relation, Symbol, TermKind, TermSyntax, TokenKind,
    Tokens, expect, failure, keyword, name, nested, relation, symbol, term,
};
use nom::Parser;
use nom::branch::alt;
use nom::combinator::{not, opt, verify};
use nom::multi::{many0, separated_list1};
use nom::sequence::{delimited, preceded, terminated};

use super::ccr::value;
use super::expression::{expression, place, required};
use super::{comma_separated, identifier, punctuation};
use crate::lang::surface::{Block, Call, Item, Parameter, Routine, Statement, StatementKind};
use crate::lang::{Dialect, SyntaxError};

const SF: Dialect = Dialect::Smallfoot;

pub fn program(input: Tokens<'_>) -> Parsed<'_, Vec<Item<'_>>> {
    // Fields need no declaration here, so the list of them is skipped.
    let fields = (separated_list1(symbol(Symbol::Comma), name), symbol(Symbol::Semicolon)).map(|_| None);
    let item = alt((
        fields,
        symbol(Symbol::Semicolon).map(|_| None),
        resource.map(Some),
        procedure.map(Item::Proc).map(Some),
    ));
    let (rest, items) = many0(item).parse(input)?;
    if rest.peek().kind != TokenKind::End {
        return Err(failure(
            rest.unexpected("a resource or a procedure")
                .hint("a procedure is `name(references; values) [pre] { … } [post]`"),
        ));
    }
    Ok((rest, items.into_iter().flatten().collect()))
}

fn names(input: Tokens<'_>) -> Parsed<'_, Vec<Name<'_>>> {
    comma_separated("the name of a variable", identifier(SF))(input)
}

fn resource(input: Tokens<'_>) -> Parsed<'_, Item<'_>> {
    let variables = delimited(punctuation(Symbol::OpenParen), names, punctuation(Symbol::CloseParen));
    let (rest, (_, name, variables)) = (keyword("resource"), name, variables).parse(input)?;
    let head = input.span_to(&rest);
    opt(annotation)
        .map(|invariant| Item::Resource { name, variables: variables.clone(), invariant, head })
        .parse(rest)
}

/// `(references; values)` or `(values)`: all of them, and how many are references.
fn split_list<'a, T>(
    input: Tokens<'a>,
    mut list: impl FnMut(Tokens<'a>) -> Parsed<'a, Vec<T>>,
) -> Parsed<'a, (Vec<T>, usize)> {
    let (rest, mut all) = preceded(symbol(Symbol::OpenParen), &mut list).parse(input)?;
    let (rest, values) =
        terminated(opt(preceded(symbol(Symbol::Semicolon), list)), punctuation(Symbol::CloseParen))
            .parse(rest)?;
    let references = if values.is_some() { all.len() } else { 0 };
    all.extend(values.into_iter().flatten());
    Ok((rest, (all, references)))
}

fn procedure(input: Tokens<'_>) -> Parsed<'_, Routine<'_>> {
    let (rest, (name, (parameters, references))) =
        (identifier(SF), |input| split_list(input, names)).parse(input)?;
    let head = input.span_to(&rest);
    let (open, pre) = opt(annotation).parse(rest)?;
    let locals = many0(delimited(keyword("local"), names, punctuation(Symbol::Semicolon)));
    let (rest, (locals, statements)) =
        preceded(punctuation(Symbol::OpenBrace), (locals, until_brace)).parse(open)?;
    let body = Block { statements, span: open.span_to(&rest) };
    let (rest, post) = opt(annotation).parse(rest)?;
    let emp = || AssertionSyntax::atom(AtomSyntax::Emp, head);
    let cases = if pre.is_some() || post.is_some() {
        vec![(pre.unwrap_or_else(emp), post.unwrap_or_else(emp))]
    } else {
        Vec::new()
    };
    let parameters = parameters
        .into_iter()
        .enumerate()
        .map(|(index, name)| Parameter { name, by_value: index >= references })
        .collect();
    Ok((
        rest,
        Routine {
            name,
            parameters,
            locals: locals.concat(),
            cases,
            holds: Vec::new(),
            controls: Vec::new(),
            head,
            body,
        },
    ))
}

fn until_brace(input: Tokens<'_>) -> Parsed<'_, Vec<Statement<'_>>> {
    let close = expect("a statement or `}`", symbol(Symbol::CloseBrace));
    terminated(many0(statement), close).map(|groups| groups.into_iter().flatten().collect()).parse(input)
}

fn body(input: Tokens<'_>) -> Parsed<'_, Block<'_>> {
    let (rest, statements) = expect("a statement", statement)(input)?;
    Ok((rest, Block { statements, span: input.span_to(&rest) }))
}

/// A statement, or those of a block.
fn statement(input: Tokens<'_>) -> Parsed<'_, Vec<Statement<'_>>> {
    let block = preceded(symbol(Symbol::OpenBrace), until_brace);
    nested(alt((
        block,
        symbol(Symbol::Semicolon).map(|_| Vec::new()),
        alt((compound, simple)).map(|one| vec![one]),
    )))(input)
}

fn compound(input: Tokens<'_>) -> Parsed<'_, Statement<'_>> {
    let condition = |input| {
        delimited(punctuation(Symbol::OpenParen), required(SF), punctuation(Symbol::CloseParen)).parse(input)
    };
    if let (rest, Some(test)) = opt(preceded(keyword("if"), condition)).parse(input)? {
        let (end, (yes, no)) = (body, opt(preceded(keyword("else"), body))).parse(rest)?;
        return Ok((end, Statement { kind: StatementKind::If(test, yes, no), span: input.span_to(&rest) }));
    }
    if let (rest, Some(test)) = opt(preceded(keyword("while"), condition)).parse(input)? {
        let (end, (invariant, body)) = (opt(annotation), body).parse(rest)?;
        return Ok((
            end,
            Statement { kind: StatementKind::While(test, invariant, body), span: input.span_to(&rest) },
        ));
    }
    let resource = preceded(keyword("with"), expect("the name of a resource", name));
    let (rest, (resource, guard)) = (resource, opt(preceded(keyword("when"), condition))).parse(input)?;
    let (end, body) = body(rest)?;
    Ok((
        end,
        Statement {
            kind: StatementKind::With(Some(resource.into()), guard, body),
            span: input.span_to(&rest),
        },
    ))
}

fn simple<'a>(input: Tokens<'a>) -> Parsed<'a, Statement<'a>> {
    let calls = separated_list1(symbol(Symbol::Or), call).map(|calls| match <[Call; 1]>::try_from(calls) {
        Ok([call]) => StatementKind::Call(None, call),
        Err(calls) => StatementKind::Parallel(calls),
    });
    if input.peek_text() == "local" && input.advance().peek().kind == TokenKind::Word {
        return Err(failure(
            SyntaxError::new(input.peek().span, "`local` comes too late")
                .hint("declare locals at the start of the procedure"),
        ));
    }
    let equals = |at: Tokens<'a>| match at.at(Symbol::Assign) {
        true => Err(failure(at.unexpected("`=`").hint("in Smallfoot, assignment is written `=`"))),
        false => punctuation(Symbol::Equal)(at),
    };
    let assignment = (|input| place(input, SF), equals, |input| value(input, SF));
    let (rest, kind) = alt((
        preceded(keyword("dispose"), required(SF)).map(StatementKind::Dispose),
        calls,
        assignment.map(|(place, (), value)| StatementKind::Assign(vec![(place, value)])),
    ))
    .parse(input)?;
    punctuation(Symbol::Semicolon)(rest)
        .map(|(end, ())| (end, Statement { kind, span: input.span_to(&rest) }))
}

fn call(input: Tokens<'_>) -> Parsed<'_, Call<'_>> {
    let arguments = |input| split_list(input, comma_separated("an expression", expression(SF)));
    let (rest, (name, (arguments, references))) = (identifier(SF), arguments).parse(input)?;
    Ok((rest, Call { name, arguments, references: Some(references), span: input.span_to(&rest) }))
}

fn annotation(input: Tokens<'_>) -> Parsed<'_, AssertionSyntax<'_>> {
    delimited(symbol(Symbol::OpenBracket), formula, punctuation(Symbol::CloseBracket)).parse(input)
}

fn formula(input: Tokens<'_>) -> Parsed<'_, AssertionSyntax<'_>> {
    let (mut input, mut whole) = conjunct(input)?;
    while let (rest, Some(next)) = opt(preceded(symbol(Symbol::Star), conjunct)).parse(input)? {
        (input, whole) = (rest, whole.join(Joiner::Star, next).map_err(failure)?);
    }
    Ok((input, whole))
}

fn conjunct(input: Tokens<'_>) -> Parsed<'_, AssertionSyntax<'_>> {
    let parenthesized = delimited(symbol(Symbol::OpenParen), formula, punctuation(Symbol::CloseParen));
    let falsity = keyword("false").map(AssertionSyntax::falsity);
    let atom = |input| {
        let (rest, atom) =
            alt((alt((keyword("emp"), keyword("true"))).map(|_| AtomSyntax::Emp), points_to, comparison))
                .parse(input)?;
        Ok((rest, AssertionSyntax::atom(atom, Tokens::span_to(&input, &rest))))
    };
    // A bracket may also open the first term of an atom.
    let term_first = (logical_term, alt((relation.map(drop), symbol(Symbol::PointsTo).map(drop))));
    let parenthesized = preceded(not(term_first), parenthesized);
    expect("a formula", nested(alt((parenthesized, conditional, falsity, predicate, atom))))(input)
}

fn conditional(input: Tokens<'_>) -> Parsed<'_, AssertionSyntax<'_>> {
    let (rest, (span, (left, relation, right))) =
        (keyword("if"), expect("a comparison", test)).parse(input)?;
    let (rest, (_, yes, _, no)) =
        (expect("`then`", keyword("then")), formula, expect("`else`", keyword("else")), formula)
            .parse(rest)?;
    let guarded = |relation, body| {
        AssertionSyntax::atom(AtomSyntax::Compare(relation, left, right), span)
            .join(Joiner::And, body)
            .map_err(failure)
    };
    Ok((rest, guarded(relation, yes)?.or(guarded(relation.negated(), no)?)))
}

fn test(input: Tokens<'_>) -> Parsed<'_, (TermSyntax<'_>, Relation, TermSyntax<'_>)> {
    alt((compared, delimited(symbol(Symbol::OpenParen), nested(test), punctuation(Symbol::CloseParen))))
        .parse(input)
}

fn compared(input: Tokens<'_>) -> Parsed<'_, (TermSyntax<'_>, Relation, TermSyntax<'_>)> {
    (logical_term, expect("`==`, `!=` or `|->`", relation), expect("a term", logical_term)).parse(input)
}

fn comparison(input: Tokens<'_>) -> Parsed<'_, AtomSyntax<'_>> {
    compared.map(|(left, relation, right)| AtomSyntax::Compare(relation, left, right)).parse(input)
}

fn predicate(input: Tokens<'_>) -> Parsed<'_, AssertionSyntax<'_>> {
    let head = verify(name, |head: &Name| !matches!(head.text, "emp" | "true"));
    let (rest, head) = terminated(head, symbol(Symbol::OpenParen)).parse(input)?;
    let (usual, count): (&[&str], _) = match head.text {
        "list" => (&["tl"], 1),
        "lseg" | "listseg" => (&["tl"], 2),
        "tree" => (&["l", "r"], 1),
        "dlseg" => (&["r", "l"], 4),
        other => {
            let error = SyntaxError::new(head.span, format!("the predicate `{other}` is not supported"));
            return Err(failure(error.hint("the predicates are `list`, `lseg`, `tree` and `dlseg`")));
        }
    };
    let (rest, mut fields) = many0(terminated(name, symbol(Symbol::Semicolon))).parse(rest)?;
    if !fields.is_empty() && fields.len() != usual.len() {
        let error =
            SyntaxError::new(input.span_to(&rest), format!("these are not the fields of a `{}`", head.text));
        return Err(failure(error.hint(format!(
            "name all or none, as in `{}({}; …)`",
            head.text,
            usual.join("; ")
        ))));
    }
    if fields.iter().map(|field| field.text).eq(usual.iter().copied()) {
        fields.clear();
    }
    let (mut rest, first) = expect("a term", logical_term)(rest)?;
    let mut arguments = vec![first];
    while arguments.len() < count {
        let (after, next) =
            preceded(punctuation(Symbol::Comma), expect("a term", logical_term)).parse(rest)?;
        arguments.push(next);
        rest = after;
    }
    let (rest, ()) = punctuation(Symbol::CloseParen)(rest)?;
    let span = input.span_to(&rest);
    if usual.len() > 1 {
        return Ok((rest, AssertionSyntax::call(head, fields, arguments, span)));
    }
    let to = arguments.get(1).copied().unwrap_or(TermSyntax { kind: TermKind::Nil, span: head.span });
    Ok(match fields.is_empty() {
        true => (rest, AssertionSyntax::atom(AtomSyntax::Segment(first, to, false), span)),
        false => (rest, AssertionSyntax::call(Name { text: "lseg", ..head }, fields, vec![first, to], span)),
    })
}

fn points_to(input: Tokens<'_>) -> Parsed<'_, AtomSyntax<'_>> {
    let (rest, (address, span)) = (logical_term, symbol(Symbol::PointsTo)).parse(input)?;
    let named = separated_list1(
        symbol(Symbol::Comma),
        (terminated(name, symbol(Symbol::Colon)).map(Some), expect("a term", logical_term)),
    );
    // Two contents without names are the children of a tree node.
    let unnamed =
        (logical_term, opt(preceded(symbol(Symbol::Comma), logical_term))).map(|contents| match contents {
            (link, None) => vec![(None, link)],
            (left, Some(right)) => {
                vec![(Some(Name { text: "l", span }), left), (Some(Name { text: "r", span }), right)]
            }
        });
    opt(alt((named, unnamed)))
        .map(|fields| AtomSyntax::PointsTo(address, fields.unwrap_or_default()))
        .parse(rest)
}

/// `_x` becomes a primed name. Holfoot's `#x` is marked by having no prime.
fn logical_term(input: Tokens<'_>) -> Parsed<'_, TermSyntax<'_>> {
    let fixed =
        preceded(symbol(Symbol::Hash), expect("a name", name)).map(|name| TermKind::Primed(name.text, 0));
    let plain = preceded(not(alt((keyword("then"), keyword("else"), keyword("if")))), term).map(|term| {
        match term.kind {
            TermKind::Name(text) if text.starts_with('_') => TermKind::Primed(text, 1),
            kind => kind,
        }
    });
    let inner = || nested(logical_term).map(|term| term.kind);
    let negative = preceded(symbol(Symbol::Minus), inner()).map_opt(|kind| match kind {
        TermKind::Int(n) => Some(TermKind::Int(-n)),
        _ => None,
    });
    let bracketed = delimited(symbol(Symbol::OpenParen), inner(), symbol(Symbol::CloseParen));
    let (rest, kind) =
        alt((fixed, bracketed, preceded(symbol(Symbol::Plus), inner()), negative, plain)).parse(input)?;
    Ok((rest, TermSyntax { kind, span: input.span_to(&rest) }))
}

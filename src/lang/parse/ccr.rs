//! The items and statements of `.ccr`.

use biabduce_prover::syntax::{
    Name, Parsed, Symbol, TokenKind, Tokens, assertion, definition, expect, failure, integer, keyword, name,
    nested, symbol,
};
use nom::Parser;
use nom::branch::alt;
use nom::combinator::{opt, peek};
use nom::multi::{many0, many0_count};
use nom::sequence::{delimited, preceded, terminated};

use super::expression::{expression, place, required};
use super::ghosts::{auxiliaries, controls, holds, starts_ghost_code, token};
use super::{comma_separated, identifier, nearest, punctuation};
use crate::lang::surface::{Block, Call, Expr, Ghost, Item, Parameter, Routine, Statement, StatementKind};
use crate::lang::{Copies, Dialect, Span, SyntaxError};

const CCR: Dialect = Dialect::Ccr;
const ITEMS: [&str; 7] = ["resource", "shared", "pred", "init", "proc", "op", "thread"];
const STATEMENTS: [&str; 11] =
    ["dispose", "skip", "assert", "assume", "if", "while", "with", "atomic", "break", "continue", "return"];

/// How many copies `t[n]` may ask for.
const MOST_COPIES: i64 = 1_000_000;

fn semicolons(input: Tokens<'_>) -> Parsed<'_, usize> {
    many0_count(symbol(Symbol::Semicolon)).parse(input)
}

pub fn program(input: Tokens<'_>) -> Parsed<'_, Vec<Item<'_>>> {
    let (rest, items) = preceded(semicolons, many0(terminated(item, semicolons))).parse(input)?;
    if rest.peek().kind == TokenKind::End {
        return Ok((rest, items));
    }
    let hint = match nearest(rest.peek_text(), ITEMS.into_iter().chain(["condition"])) {
        Some(word) => format!("did you mean `{word}`?"),
        None if rest.peek_text() == "mutex" => "a mutex is a resource: `resource m(…);`".to_owned(),
        None if rest.at(Symbol::CloseBrace) => "this `}` closes nothing".to_owned(),
        None => "statements belong inside a block, as in `thread main { … }`".to_owned(),
    };
    if rest.peek_text() == "pred" {
        return Err(failure(rest.advance().unexpected("the name of the predicate")));
    }
    Err(failure(rest.unexpected("`resource`, `shared`, `pred`, `init`, `proc`, `op` or `thread`").hint(hint)))
}

fn names(input: Tokens<'_>) -> Parsed<'_, Vec<Name<'_>>> {
    comma_separated("the name of a variable", identifier(CCR))(input)
}

fn parenthesized_names(input: Tokens<'_>) -> Parsed<'_, Vec<Name<'_>>> {
    delimited(symbol(Symbol::OpenParen), names, expect("a name or `)`", symbol(Symbol::CloseParen)))
        .parse(input)
}

fn item(input: Tokens<'_>) -> Parsed<'_, Item<'_>> {
    let shared =
        (expect("the name of a variable", peek(identifier(CCR))), names, punctuation(Symbol::Semicolon));
    let conditions =
        (expect("the name of a condition", peek(identifier(CCR))), names, punctuation(Symbol::Semicolon));
    alt((
        resource,
        preceded(keyword("shared"), shared).map(|(_, names, ())| Item::Shared(names)),
        preceded(keyword("condition"), conditions).map(|(_, names, ())| Item::Conditions(names)),
        (keyword("init"), block).map(|(keyword, body)| Item::Init {
            keyword,
            locals: Vec::new(),
            contract: None,
            body,
        }),
        definition.map(Item::Predicate),
        auxiliaries,
        token,
        super::objects::object,
        procedure,
        operation,
        thread,
    ))
    .parse(input)
}

fn resource(input: Tokens<'_>) -> Parsed<'_, Item<'_>> {
    let (rest, (_, name, variables)) =
        (keyword("resource"), expect("the name of the resource", name), opt(parenthesized_names))
            .parse(input)?;
    let head = input.span_to(&rest);
    let (rest, invariant) =
        terminated(opt(preceded(keyword("invariant"), assertion)), punctuation(Symbol::Semicolon))
            .parse(rest)?;
    Ok((rest, Item::Resource { name, variables: variables.unwrap_or_default(), invariant, head }))
}

/// The name and the parameters of a procedure or an `op`, and their place.
fn signature(input: Tokens<'_>) -> Parsed<'_, (Name<'_>, Vec<Parameter<'_>>, Span)> {
    let (rest, (name, parameters)) =
        (expect("a name", identifier(CCR)), expect("`(`", parenthesized_names)).parse(input)?;
    let parameters = parameters.into_iter().map(|name| Parameter { name, by_value: false }).collect();
    Ok((rest, (name, parameters, input.span_to(&rest))))
}

fn operation(input: Tokens<'_>) -> Parsed<'_, Item<'_>> {
    let (rest, (_, (name, parameters, head), holds)) = (keyword("op"), signature, holds).parse(input)?;
    let head = head.to(rest.previous());
    let (rest, requires) = opt(preceded(keyword("requires"), assertion)).parse(rest)?;
    if rest.peek_text() == "ensures" {
        let error =
            SyntaxError::new(requires.map_or(rest.peek().span, |pre| pre.span), "an `op` has no contract");
        return Err(failure(error.hint("any thread may call it at any time; remove the contract")));
    }
    let (rest, body) = block(rest)?;
    let routine = Routine {
        name,
        parameters,
        locals: Vec::new(),
        cases: Vec::new(),
        holds,
        controls: Vec::new(),
        head,
        body,
    };
    Ok((rest, Item::Thread { routine, is_op: true, copies: Copies::Any, requires }))
}

fn procedure(input: Tokens<'_>) -> Parsed<'_, Item<'_>> {
    let (rest, (_, (name, parameters, head), holds)) = (keyword("proc"), signature, holds).parse(input)?;
    let head = head.to(rest.previous());
    let case = (
        preceded(keyword("requires"), assertion),
        preceded(expect("`ensures` and a formula", keyword("ensures")), assertion),
    );
    let (rest, cases) = many0(case).parse(rest)?;
    if rest.peek_text() == "ensures" {
        let error = SyntaxError::new(rest.peek().span, "this `ensures` has no `requires`");
        return Err(failure(error.hint("write `requires emp` before it")));
    }
    let (rest, body) = block(rest)?;
    Ok((
        rest,
        Item::Proc(Routine {
            name,
            parameters,
            locals: Vec::new(),
            cases,
            holds,
            controls: Vec::new(),
            head,
            body,
        }),
    ))
}

fn thread(input: Tokens<'_>) -> Parsed<'_, Item<'_>> {
    let (rest, (_, name)) = (keyword("thread"), expect("the name of the thread", name)).parse(input)?;
    let (rest, copies) =
        opt(delimited(symbol(Symbol::OpenBracket), copies, punctuation(Symbol::CloseBracket))).parse(rest)?;
    let (rest, (holds, controls)) = (holds, controls).parse(rest)?;
    let head = input.span_to(&rest);
    let (rest, (requires, body)) = (opt(preceded(keyword("requires"), assertion)), block).parse(rest)?;
    let routine = Routine {
        name,
        parameters: Vec::new(),
        locals: Vec::new(),
        cases: Vec::new(),
        holds,
        controls,
        head,
        body,
    };
    Ok((rest, Item::Thread { routine, is_op: false, copies: copies.unwrap_or(Copies::Exactly(1)), requires }))
}

fn copies(input: Tokens<'_>) -> Parsed<'_, Copies> {
    match expect("a number of copies or `*`", alt((integer.map(Some), symbol(Symbol::Star).map(|_| None))))(
        input,
    )? {
        (rest, None) => Ok((rest, Copies::Any)),
        (rest, Some(count @ 1..=MOST_COPIES)) => Ok((rest, Copies::Exactly(count as u32))),
        _ => {
            let error =
                SyntaxError::new(input.peek().span, format!("a thread has from 1 to {MOST_COPIES} copies"));
            Err(failure(error.hint("`[*]` stands for any number")))
        }
    }
}

fn statements(input: Tokens<'_>) -> Parsed<'_, Vec<Statement<'_>>> {
    nested(preceded(semicolons, many0(terminated(statement, semicolons))))(input)
}

/// The error for a block that goes on with something that is neither a statement nor `closer`.
fn unclosed(open: Span, at: Tokens, closer: &str) -> SyntaxError {
    let error = at.unexpected(&format!("a statement or `{closer}`"));
    match at.peek_text() {
        "else" => error.hint("`else` must follow the `}` of an `if` directly"),
        "endwith" | "endwhile" if closer == "}" => {
            error.hint("a body is `{ … }`, or `do …` and its end word, but not both")
        }
        _ => error.related(open, "the block starts here").hint(format!("is a `{closer}` missing?")),
    }
}

fn block(input: Tokens<'_>) -> Parsed<'_, Block<'_>> {
    let (rest, statements) = preceded(punctuation(Symbol::OpenBrace), statements).parse(input)?;
    let (rest, _) =
        symbol(Symbol::CloseBrace)(rest).map_err(|_| failure(unclosed(input.peek().span, rest, "}")))?;
    Ok((rest, Block { statements, span: input.span_to(&rest) }))
}

/// `{ … }`, `do { … }` or `do … closer`.
fn body<'a>(input: Tokens<'a>, closer: &'static str) -> Parsed<'a, Block<'a>> {
    let (rest, opened) = opt(keyword("do")).parse(input)?;
    let Some(open) = opened.filter(|_| !rest.at(Symbol::OpenBrace)) else { return block(rest) };
    let (rest, statements) = statements(rest)?;
    let (rest, _) = keyword(closer)(rest).map_err(|_| failure(unclosed(open, rest, closer)))?;
    Ok((rest, Block { statements, span: input.span_to(&rest) }))
}

fn statement(input: Tokens<'_>) -> Parsed<'_, Statement<'_>> {
    if let (rest, Some(ghost)) = opt(ghost).parse(input)? {
        return Ok((rest, Statement { kind: StatementKind::Ghost(ghost), span: input.span_to(&rest) }));
    }
    alt((conditional, repetition, region, simple)).parse(input)
}

/// `ghost`, perhaps `for` a thread and `when cas`, and a statement or a block.
fn ghost(input: Tokens<'_>) -> Parsed<'_, Ghost<'_>> {
    let (rest, ()) = input.accept(|_| starts_ghost_code(input).then_some(()))?;
    let on_success = (keyword("when"), expect("`cas`", keyword("cas")));
    let (rest, (thread, cas)) = (opt(preceded(keyword("for"), name)), opt(on_success)).parse(rest)?;
    let single = |start| {
        let (rest, only) = expect("an assignment, `if` or `{`", nested(statement))(start)?;
        Ok((rest, Block { statements: vec![only], span: start.span_to(&rest) }))
    };
    let (rest, block) = if rest.at(Symbol::OpenBrace) { block(rest)? } else { single(rest)? };
    Ok((rest, Ghost { thread, awaits_cas: cas.is_some(), block }))
}

fn conditional(input: Tokens<'_>) -> Parsed<'_, Statement<'_>> {
    let (rest, condition) = preceded(keyword("if"), required(CCR)).parse(input)?;
    let span = input.span_to(&rest);
    let (rest, yes) = preceded(opt(keyword("then")), branch).parse(rest)?;
    let chained = nested(conditional).map(|next| Block { span: next.span, statements: vec![next] });
    let (rest, no) = opt(preceded((semicolons, keyword("else")), alt((chained, branch)))).parse(rest)?;
    Ok((rest, Statement { kind: StatementKind::If(condition, yes, no), span }))
}

fn branch(input: Tokens<'_>) -> Parsed<'_, Block<'_>> {
    if !input.at(Symbol::OpenBrace) {
        let hint = "`if` and `else` always take braces, as in `if x = nil { … } else { … }`; indentation does not group statements";
        return Err(failure(input.unexpected("`{`").hint(hint)));
    }
    block(input)
}

fn repetition(input: Tokens<'_>) -> Parsed<'_, Statement<'_>> {
    let (rest, condition) = preceded(keyword("while"), required(CCR)).parse(input)?;
    let span = input.span_to(&rest);
    let (rest, (invariant, body)) =
        (opt(preceded(keyword("invariant"), assertion)), |input| body(input, "endwhile")).parse(rest)?;
    Ok((rest, Statement { kind: StatementKind::While(condition, invariant, body), span }))
}

fn region(input: Tokens<'_>) -> Parsed<'_, Statement<'_>> {
    let mutex = preceded(peek(identifier(CCR)), |input| place(input, CCR));
    let named = preceded(keyword("with"), expect("the name of a resource", mutex)).map(Some);
    let guard = opt(preceded(keyword("when"), required(CCR)));
    let (rest, (resource, guard)) = (alt((named, keyword("atomic").map(|_| None))), guard).parse(input)?;
    let span = input.span_to(&rest);
    let (rest, body) = body(rest, "endwith")?;
    Ok((rest, Statement { kind: StatementKind::With(resource, guard, body), span }))
}

fn simple(input: Tokens<'_>) -> Parsed<'_, Statement<'_>> {
    let operand = delimited(punctuation(Symbol::OpenParen), required(CCR), punctuation(Symbol::CloseParen));
    let (rest, kind) = alt((
        preceded(keyword("dispose"), operand).map(StatementKind::Dispose),
        preceded(peek(keyword("cas")), expression(CCR)).map(StatementKind::Cas),
        preceded(keyword("assert"), required(CCR)).map(StatementKind::Assert),
        preceded(keyword("assume"), required(CCR)).map(StatementKind::Assume),
        preceded(keyword("return"), opt(expression(CCR))).map(StatementKind::Return),
        keyword("skip").map(|_| StatementKind::Skip),
        keyword("break").map(|_| StatementKind::Break),
        keyword("continue").map(|_| StatementKind::Continue),
        fork,
        calls,
        assignment,
    ))
    .parse(input)?;
    let span = input.span_to(&rest);
    let ends_block = rest.at(Symbol::CloseBrace) || matches!(rest.peek_text(), "endwith" | "endwhile");
    let (rest, ()) = if ends_block { (rest, ()) } else { punctuation(Symbol::Semicolon)(rest)? };
    Ok((rest, Statement { kind, span }))
}

fn call(input: Tokens<'_>) -> Parsed<'_, Call<'_>> {
    let arguments = comma_separated("an expression", expression(CCR));
    let (rest, (name, arguments)) =
        (identifier(CCR), delimited(symbol(Symbol::OpenParen), arguments, punctuation(Symbol::CloseParen)))
            .parse(input)?;
    Ok((rest, Call { name, arguments, references: None, span: input.span_to(&rest) }))
}

/// `fork` is a name like any other, unless a name follows it.
fn fork(input: Tokens<'_>) -> Parsed<'_, StatementKind<'_>> {
    let handle = opt(terminated(|input| place(input, CCR), symbol(Symbol::Assign)));
    let (rest, (handle, ..)) = (handle, keyword("fork"), peek(identifier(CCR))).parse(input)?;
    let (rest, call) = expect("a call, as in `fork work(x)`", call)(rest)?;
    Ok((rest, StatementKind::Fork(handle, call)))
}

fn calls(input: Tokens<'_>) -> Parsed<'_, StatementKind<'_>> {
    let with_result = (terminated(identifier(CCR), symbol(Symbol::Assign)), call);
    if let (rest, Some((target, call))) = opt(with_result).parse(input)? {
        return Ok((rest, StatementKind::Call(Some(target), call)));
    }
    let (rest, (first, others)) =
        (call, many0(preceded(symbol(Symbol::Or), expect("a call", call)))).parse(input)?;
    Ok((
        rest,
        if others.is_empty() {
            StatementKind::Call(None, first)
        } else {
            StatementKind::Parallel([first].into_iter().chain(others).collect())
        },
    ))
}

pub fn value(input: Tokens<'_>, dialect: Dialect) -> Parsed<'_, Option<Expr<'_>>> {
    let new = (keyword("new"), punctuation(Symbol::OpenParen), punctuation(Symbol::CloseParen)).map(|_| None);
    expect("an expression or `new()`", alt((new, expression(dialect).map(Some))))(input)
}

fn assignment(input: Tokens<'_>) -> Parsed<'_, StatementKind<'_>> {
    let (after, places) = preceded(
        peek(|input| place(input, CCR)),
        comma_separated("a variable or a field", |input| place(input, CCR)),
    )
    .parse(input)?;
    if !after.at(Symbol::Assign) {
        return Err(failure(not_an_assignment(input, after)));
    }
    let (rest, values) = comma_separated("a value", |input| value(input, CCR))(after.advance())?;
    if places.len() != values.len() {
        let error = SyntaxError::new(
            input.span_to(&rest),
            format!(
                "the two sides differ in length: {} on the left, {} on the right",
                places.len(),
                values.len()
            ),
        );
        return Err(failure(error.hint("give each place one value")));
    }
    Ok((rest, StatementKind::Assign(places.into_iter().zip(values).collect())))
}

/// Guesses what was meant by a statement that starts like an assignment and is none.
fn not_an_assignment(start: Tokens, at: Tokens) -> SyntaxError {
    let word = start.peek_text();
    let error = at.unexpected("`:=`");
    if at.at(Symbol::Equal) || at.at(Symbol::DoubleEqual) {
        error.hint("assignment is written `:=`; `=` compares")
    } else if ITEMS.contains(&word) {
        SyntaxError::new(start.peek().span, format!("`{word}` cannot stand inside a block"))
            .hint("is a `}` missing before it?")
    } else if matches!(word, "var" | "let" | "local" | "int" | "bool") {
        SyntaxError::new(start.peek().span, "locals are not declared")
            .hint(format!("remove `{word}`; the first assignment makes a local"))
    } else if let Some(keyword) = nearest(word, STATEMENTS) {
        SyntaxError::new(start.peek().span, format!("`{word}` starts no statement"))
            .hint(format!("did you mean `{keyword}`?"))
    } else {
        error.hint("a statement that starts with a name is an assignment or a call")
    }
}

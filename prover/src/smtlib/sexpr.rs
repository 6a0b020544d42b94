//! S-expressions.

use nom::branch::alt;
use nom::bytes::complete::{take_till, take_while1};
use nom::character::complete::char;
use nom::combinator::recognize;
use nom::multi::{many0_count, many1_count};
use nom::sequence::delimited;
use nom::{IResult, Parser};

use crate::syntax::{Span, SyntaxError};

/// Generators write long conjunctions as nested pairs, so this is more than formulas allow.
const MOST_NESTING: usize = 4096;

pub(super) const RESERVED: [&str; 7] = ["_", "!", "as", "let", "exists", "forall", "match"];

#[derive(Debug)]
pub(super) struct Sexpr<'a> {
    pub span: Span,
    form: Form<'a>,
}

#[derive(Debug)]
enum Form<'a> {
    Symbol(&'a str),
    /// A symbol in bars. It is the same as without them, but no reserved word.
    Quoted(&'a str),
    /// A number, a string or a keyword.
    Literal(&'a str),
    List(Vec<Sexpr<'a>>),
}

impl<'a> Sexpr<'a> {
    pub fn symbol(&self) -> Option<&'a str> {
        match self.form {
            Form::Symbol(text) | Form::Quoted(text) => Some(text),
            _ => None,
        }
    }

    pub fn literal(&self) -> Option<&'a str> {
        if let Form::Literal(text) = self.form { Some(text) } else { None }
    }

    pub fn list(&self) -> Option<&[Sexpr<'a>]> {
        if let Form::List(items) = &self.form { Some(items) } else { None }
    }

    /// The operator and its operands. A symbol is an operator without any.
    pub fn application(&self) -> Option<(&'a str, &[Sexpr<'a>])> {
        match &self.form {
            Form::List(items) => items.split_first().and_then(|(head, rest)| Some((head.symbol()?, rest))),
            _ => Some((self.symbol()?, &[])),
        }
    }

    /// The same, if the operator is one of the words that no declaration can take.
    pub fn reserved(&self) -> Option<(&'a str, &[Sexpr<'a>])> {
        let (head, rest) = self.list()?.split_first()?;
        matches!(head.form, Form::Symbol(word) if RESERVED.contains(&word)).then_some((head.symbol()?, rest))
    }

    /// The symbol that it must be.
    pub fn name(&self) -> Result<&'a str, SyntaxError> {
        self.symbol().ok_or_else(|| self.malformed("a name", "x"))
    }

    /// The items of the list that it must be.
    pub fn items(&self) -> Result<&[Sexpr<'a>], SyntaxError> {
        self.list().ok_or_else(|| self.malformed("a list", "(...)"))
    }

    /// The error for not having the shape of `example`.
    pub fn malformed(&self, what: &str, example: &str) -> SyntaxError {
        SyntaxError::new(self.span, format!("this is not {what}")).hint(format!("the form is `{example}`"))
    }
}

fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

fn trivia(input: &str) -> IResult<&str, usize> {
    many0_count(alt((take_while1(is_space), recognize((char(';'), take_till(|c| c == '\n' || c == '\r'))))))
        .parse(input)
}

fn atom<'a>(input: &'a str) -> IResult<&'a str, Form<'a>> {
    let plain = take_while1(|c| !is_space(c) && !matches!(c, '(' | ')' | ';' | '|' | '"'));
    let quoted = delimited(char('|'), take_till(|c| c == '|'), char('|'));
    let string = recognize(many1_count(delimited(char('"'), take_till(|c| c == '"'), char('"'))));
    let word = |text: &'a str| match text.starts_with(|c: char| c.is_ascii_digit() || matches!(c, '#' | ':'))
    {
        true => Form::Literal(text),
        false => Form::Symbol(text),
    };
    alt((plain.map(word), quoted.map(Form::Quoted), string.map(Form::Literal))).parse(input)
}

pub(super) fn parse(text: &str) -> Result<Vec<Sexpr<'_>>, SyntaxError> {
    let mut open: Vec<(usize, Vec<Sexpr>)> = Vec::new();
    let mut items = Vec::new();
    let mut rest = text;
    loop {
        rest = trivia(rest).map_or(rest, |(rest, _)| rest);
        let at = text.len() - rest.len();
        let here = |message: &str| SyntaxError::new(Span::new(at, at + 1), message);
        if let Some(after) = rest.strip_prefix('(') {
            if open.len() == MOST_NESTING {
                return Err(here(&format!("this is nested more than {MOST_NESTING} levels deep"))
                    .hint("`and` and `sep` take many operands"));
            }
            open.push((at, std::mem::take(&mut items)));
            rest = after;
        } else if let Some(after) = rest.strip_prefix(')') {
            let (start, outer) =
                open.pop().ok_or_else(|| here("this `)` closes nothing").hint("remove it"))?;
            let form = Form::List(std::mem::replace(&mut items, outer));
            items.push(Sexpr { span: Span::new(start, at + 1), form });
            rest = after;
        } else if rest.is_empty() {
            let unclosed = |&(start, _): &(usize, _)| {
                SyntaxError::new(Span::new(start, start + 1), "this `(` is never closed")
            };
            return open.last().map_or(Ok(items), |last| Err(unclosed(last).hint("add the missing `)`")));
        } else {
            let (after, form) = atom(rest)
                .map_err(|_| here("this quotation never ends").hint("close it with the same character"))?;
            items.push(Sexpr { span: Span::new(at, text.len() - after.len()), form });
            rest = after;
        }
    }
}

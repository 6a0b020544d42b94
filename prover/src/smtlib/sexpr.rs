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

#[derive(Debug)]
pub(super) struct Sexpr<'a> {
    pub span: Span,
    form: Form<'a>,
}

#[derive(Debug)]
enum Form<'a> {
    Atom(&'a str),
    List(Vec<Sexpr<'a>>),
}

impl<'a> Sexpr<'a> {
    pub fn atom(&self) -> Option<&'a str> {
        match self.form {
            Form::Atom(text) => Some(text),
            Form::List(_) => None,
        }
    }

    pub fn list(&self) -> Option<&[Sexpr<'a>]> {
        match &self.form {
            Form::Atom(_) => None,
            Form::List(items) => Some(items),
        }
    }

    /// The operator and its operands. An atom is an operator without any.
    pub fn application(&self) -> Option<(&'a str, &[Sexpr<'a>])> {
        match &self.form {
            Form::Atom(text) => Some((text, &[])),
            Form::List(items) => items.split_first().and_then(|(head, rest)| Some((head.atom()?, rest))),
        }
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

fn atom(input: &str) -> IResult<&str, &str> {
    let plain = take_while1(|c| !is_space(c) && !matches!(c, '(' | ')' | ';' | '|' | '"'));
    let quoted = delimited(char('|'), take_till(|c| c == '|'), char('|'));
    let string = recognize(many1_count(delimited(char('"'), take_till(|c| c == '"'), char('"'))));
    alt((plain, quoted, string)).parse(input)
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
            let (after, word) = atom(rest)
                .map_err(|_| here("this quotation never ends").hint("close it with the same character"))?;
            items.push(Sexpr { span: Span::new(at, text.len() - after.len()), form: Form::Atom(word) });
            rest = after;
        }
    }
}

//! Tokens as input for `nom`, and the parsers of single tokens.

use std::iter::{Copied, Enumerate};
use std::slice::Iter;

use nom::error::{ErrorKind, ParseError};
use nom::{Input, Needed, Parser};

use super::{Name, Span, Symbol, SyntaxError, Token, TokenKind};

/// How deep brackets, blocks and operators may nest.
pub const MOST_NESTING: u16 = 256;

/// The tokens that are still to be read.
#[derive(Clone, Copy, Debug)]
pub struct Tokens<'a> {
    text: &'a str,
    rest: &'a [Token],
    previous: Span,
    depth: u16,
}

/// What a parser gives. Only a failure says what is wrong, so trying an alternative costs nothing.
pub type Parsed<'a, T> = nom::IResult<Tokens<'a>, T, Stop>;

/// Why a parser stopped.
#[derive(Debug)]
pub struct Stop(Option<Box<SyntaxError>>);

impl ParseError<Tokens<'_>> for Stop {
    fn from_error_kind(_: Tokens, _: ErrorKind) -> Stop {
        Stop(None)
    }

    fn append(_: Tokens, _: ErrorKind, other: Stop) -> Stop {
        other
    }
}

/// An error that ends parsing.
pub fn failure(error: SyntaxError) -> nom::Err<Stop> {
    nom::Err::Failure(Stop(Some(Box::new(error))))
}

impl<'a> Tokens<'a> {
    /// Runs `parser` on `tokens`, which [`lex`](super::lex) made of `text`. It must read them all.
    pub fn parse_all<T>(
        text: &'a str,
        tokens: &'a [Token],
        parser: impl Parser<Tokens<'a>, Output = T, Error = Stop>,
    ) -> Result<T, SyntaxError> {
        let input = Tokens { text, rest: tokens, previous: Span::default(), depth: 0 };
        let end = |input: Tokens<'a>| input.accept(|token| (token.kind == TokenKind::End).then_some(()));
        match (parser, expect("the end of the input", end)).parse(input) {
            Ok((_, (value, ()))) => Ok(value),
            Err(nom::Err::Failure(Stop(Some(error)))) => Err(*error),
            Err(_) => Err(input.unexpected("something else")),
        }
    }

    /// The next token.
    pub fn peek(&self) -> Token {
        self.rest.first().copied().unwrap_or(Token { kind: TokenKind::End, span: self.previous.after() })
    }

    pub(super) fn text_to(&self, later: &Tokens) -> &'a str {
        &self.text[self.span_to(later).range()]
    }

    /// The text of the next token.
    pub fn peek_text(&self) -> &'a str {
        &self.text[self.peek().span.range()]
    }

    /// Whether the next token is `symbol`.
    pub fn at(&self, symbol: Symbol) -> bool {
        self.peek().kind == TokenKind::Symbol(symbol)
    }

    /// The place of the token that was read last.
    pub fn previous(&self) -> Span {
        self.previous
    }

    /// From the next token of `self` to the last one read on the way to `later`.
    pub fn span_to(&self, later: &Tokens) -> Span {
        self.peek().span.to(later.previous)
    }

    /// The input after the next token.
    pub fn advance(&self) -> Tokens<'a> {
        self.take_from(1.min(self.rest.len()))
    }

    /// Reads the next token if `test` makes something of it.
    pub fn accept<T>(self, test: impl FnOnce(Token) -> Option<T>) -> Parsed<'a, T> {
        test(self.peek()).map(|value| (self.advance(), value)).ok_or(nom::Err::Error(Stop(None)))
    }

    /// The error for finding the next token in place of `wanted`.
    pub fn unexpected(&self, wanted: &str) -> SyntaxError {
        let found = match self.peek().kind {
            TokenKind::End => "the end of the input".to_owned(),
            _ => format!("`{}`", self.peek_text()),
        };
        // What is missing at the end of a line is reported there, not on the next one.
        let gap = self.text.get(self.previous.end as usize..self.peek().span.start as usize);
        let closes = matches!(wanted, "`;`" | "`)`" | "`]`") && gap.is_some_and(|gap| gap.contains('\n'));
        let span = if closes { self.previous.after() } else { self.peek().span };
        let error = SyntaxError::new(span, format!("expected {wanted}, found {found}"));
        error.hint(match wanted {
            _ if wanted.contains("an expression") => {
                "an expression is, for example, `x`, `x.next`, `nil`, `n + 1`, `x != nil` or `*`".to_owned()
            }
            _ if wanted.starts_with("a term") => {
                "a term is a name, a primed name, `_`, `nil`, `true`, `false`, an integer or a sum".to_owned()
            }
            _ if wanted.contains("name") => {
                "a name starts with a letter or `_`, and is no keyword".to_owned()
            }
            _ if wanted.starts_with("the end") => {
                "remove the rest, or join it with `*`, `&&` or `||`".to_owned()
            }
            _ => format!("add {wanted} here"),
        })
    }
}

impl<'a> Input for Tokens<'a> {
    type Item = Token;
    type Iter = Copied<Iter<'a, Token>>;
    type IterIndices = Enumerate<Self::Iter>;

    fn input_len(&self) -> usize {
        self.rest.len()
    }

    fn take(&self, count: usize) -> Self {
        Tokens { rest: &self.rest[..count], ..*self }
    }

    fn take_from(&self, count: usize) -> Self {
        let previous = self.rest[..count].last().map_or(self.previous, |token| token.span);
        Tokens { rest: &self.rest[count..], previous, ..*self }
    }

    fn take_split(&self, count: usize) -> (Self, Self) {
        (self.take_from(count), self.take(count))
    }

    fn position<P: Fn(Token) -> bool>(&self, predicate: P) -> Option<usize> {
        self.iter_elements().position(predicate)
    }

    fn iter_elements(&self) -> Self::Iter {
        self.rest.iter().copied()
    }

    fn iter_indices(&self) -> Self::IterIndices {
        self.iter_elements().enumerate()
    }

    fn slice_index(&self, count: usize) -> Result<usize, Needed> {
        if count <= self.rest.len() { Ok(count) } else { Err(Needed::new(count - self.rest.len())) }
    }
}

/// Reads `wanted`.
pub fn symbol<'a>(wanted: Symbol) -> impl Fn(Tokens<'a>) -> Parsed<'a, Span> + Copy {
    move |input| input.accept(|token| (token.kind == TokenKind::Symbol(wanted)).then_some(token.span))
}

/// Reads the word `wanted`.
pub fn keyword<'a>(wanted: &'static str) -> impl Fn(Tokens<'a>) -> Parsed<'a, Span> + Copy {
    move |input| {
        input.accept(|token| {
            (token.kind == TokenKind::Word && input.peek_text() == wanted).then_some(token.span)
        })
    }
}

/// Reads any word.
pub fn name(input: Tokens<'_>) -> Parsed<'_, Name<'_>> {
    input.accept(|token| {
        (token.kind == TokenKind::Word).then(|| Name { text: input.peek_text(), span: token.span })
    })
}

/// Reads a run of digits.
pub fn integer(input: Tokens<'_>) -> Parsed<'_, i64> {
    let (rest, span) = input.accept(|token| (token.kind == TokenKind::Integer).then_some(token.span))?;
    // Leaves room to add or subtract any two literals.
    let value = input.peek_text().parse().ok().filter(|&value: &i64| value < 1 << 62);
    let too_large =
        || failure(SyntaxError::new(span, "this integer is too large").hint("a literal must be below 2^62"));
    Ok((rest, value.ok_or_else(too_large)?))
}

/// Makes it an error if `parser` does not apply.
pub fn expect<'a, T>(
    wanted: &'static str,
    mut parser: impl Parser<Tokens<'a>, Output = T, Error = Stop>,
) -> impl FnMut(Tokens<'a>) -> Parsed<'a, T> {
    move |input| match parser.parse(input) {
        Err(nom::Err::Error(_)) => Err(failure(input.unexpected(wanted))),
        other => other,
    }
}

/// Runs `parser` one level deeper. Every recursive rule goes through here, which bounds the stack.
pub fn nested<'a, T>(
    mut parser: impl Parser<Tokens<'a>, Output = T, Error = Stop>,
) -> impl FnMut(Tokens<'a>) -> Parsed<'a, T> {
    move |input| {
        if input.depth == MOST_NESTING {
            let error = SyntaxError::new(
                input.peek().span,
                format!("this is nested more than {MOST_NESTING} levels deep"),
            );
            return Err(failure(error.hint("flatten it, or move a part into a procedure")));
        }
        let (rest, value) = parser.parse(Tokens { depth: input.depth + 1, ..input })?;
        Ok((Tokens { depth: input.depth, ..rest }, value))
    }
}

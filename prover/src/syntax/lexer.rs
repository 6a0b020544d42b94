//! Text to tokens. Formulas and both program languages share them.

use nom::branch::alt;
use nom::bytes::complete::{tag, take_till, take_while, take_while1};
use nom::character::complete::{digit1, satisfy};
use nom::combinator::{opt, recognize};
use nom::multi::many0_count;
use nom::{IResult, Parser};

use super::{Span, SyntaxError};

/// Punctuation and operators. All spellings of one are the same symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "`SPELLINGS` says what each one is")]
pub enum Symbol {
    PointsTo,
    Turnstile,
    Arrow,
    Assign,
    DoubleEqual,
    Equal,
    NotEqual,
    LessEqual,
    GreaterEqual,
    Less,
    Greater,
    And,
    Or,
    Not,
    Star,
    Plus,
    Minus,
    Dot,
    Comma,
    Colon,
    Semicolon,
    OpenParen,
    CloseParen,
    OpenBrace,
    CloseBrace,
    OpenBracket,
    CloseBracket,
    Hash,
    Slash,
    Percent,
    Caret,
}

/// A spelling comes before its prefixes, and a symbol's usual spelling before its others.
const SPELLINGS: &[(&str, Symbol)] = &[
    (";", Symbol::Semicolon),
    ("(", Symbol::OpenParen),
    (")", Symbol::CloseParen),
    ("{", Symbol::OpenBrace),
    ("}", Symbol::CloseBrace),
    (":=", Symbol::Assign),
    (",", Symbol::Comma),
    (".", Symbol::Dot),
    ("|->", Symbol::PointsTo),
    ("|-", Symbol::Turnstile),
    ("->", Symbol::Arrow),
    ("==", Symbol::DoubleEqual),
    ("=", Symbol::Equal),
    ("!=", Symbol::NotEqual),
    ("<=", Symbol::LessEqual),
    (">=", Symbol::GreaterEqual),
    ("<", Symbol::Less),
    (">", Symbol::Greater),
    ("&&", Symbol::And),
    ("||", Symbol::Or),
    ("!", Symbol::Not),
    ("*", Symbol::Star),
    ("+", Symbol::Plus),
    ("-", Symbol::Minus),
    (":", Symbol::Colon),
    ("[", Symbol::OpenBracket),
    ("]", Symbol::CloseBracket),
    ("#", Symbol::Hash),
    ("/", Symbol::Slash),
    ("%", Symbol::Percent),
    ("^", Symbol::Caret),
    ("↦", Symbol::PointsTo),
    ("⊢", Symbol::Turnstile),
    ("≔", Symbol::Assign),
    ("≠", Symbol::NotEqual),
    ("≤", Symbol::LessEqual),
    ("≥", Symbol::GreaterEqual),
    ("∧", Symbol::And),
    ("∨", Symbol::Or),
    ("∥", Symbol::Or),
    ("¬", Symbol::Not),
    ("∗", Symbol::Star),
    ("·", Symbol::Star),
    ("×", Symbol::Star),
];

impl Symbol {
    /// Its usual spelling.
    pub fn text(self) -> &'static str {
        SPELLINGS.iter().find(|&&(_, symbol)| symbol == self).map_or("", |&(text, _)| text)
    }
}

/// What a token is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// A name or a keyword.
    Word,
    /// A name and the number of its primes.
    Primed(u8),
    /// A run of digits.
    Integer,
    /// Punctuation or an operator.
    Symbol(Symbol),
    /// The end of the text.
    End,
}

/// A token and its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    /// What it is.
    pub kind: TokenKind,
    /// Where it is.
    pub span: Span,
}

pub(super) fn is_prime(c: char) -> bool {
    matches!(c, '\'' | '′' | '’' | '‘' | '´')
}

/// `-` for each dash that a typesetter may have made of it, `'` for each prime, and otherwise `c`.
pub fn as_typed(c: char) -> char {
    match c {
        '−' | '‐'..='—' | '﹣' | '－' => '-',
        _ if is_prime(c) => '\'',
        _ => c,
    }
}

fn strip_spelling<'a>(input: &'a str, spelling: &str) -> Option<&'a str> {
    let mut rest = input.chars();
    spelling.chars().all(|wanted| rest.next().map(as_typed) == Some(wanted)).then_some(rest.as_str())
}

/// The text after the block comment that `input` starts with.
fn after_comment(input: &str, nests: bool) -> Option<&str> {
    let (mut rest, mut depth) = (input.strip_prefix("/*")?, 1);
    while depth > 0 {
        rest = &rest[rest.find(['/', '*'])?..];
        (rest, depth) = match rest.get(..2) {
            Some("*/") => (&rest[2..], depth - 1),
            Some("/*") if nests => (&rest[2..], depth + 1),
            _ => (&rest[1..], depth),
        };
    }
    Some(rest)
}

/// The text after white space and comments.
fn after_trivia(mut input: &str, nests: bool) -> &str {
    loop {
        input = blanks(input).map_or(input, |(rest, _)| rest);
        let Some(rest) = after_comment(input, nests) else { return input };
        input = rest;
    }
}

fn blanks(input: &str) -> IResult<&str, usize> {
    let space = take_while1(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    let line = recognize((tag("//"), take_till(|c| c == '\n' || c == '\r')));
    many0_count(alt((space, line))).parse(input)
}

fn word(input: &str) -> IResult<&str, TokenKind> {
    let letters = (
        satisfy(|c| c.is_alphabetic() || c == '_'),
        take_while(|c: char| c.is_alphanumeric() || unicode_ident::is_xid_continue(c)),
    );
    let (rest, (_, primes)) = (letters, opt(take_while1(is_prime))).parse(input)?;
    let count = |primes: &str| u8::try_from(primes.chars().count()).unwrap_or(u8::MAX);
    Ok((rest, primes.map_or(TokenKind::Word, |primes| TokenKind::Primed(count(primes)))))
}

fn token(input: &str) -> Option<(&str, TokenKind)> {
    let spelled = || {
        SPELLINGS
            .iter()
            .find_map(|&(text, symbol)| Some((strip_spelling(input, text)?, TokenKind::Symbol(symbol))))
    };
    alt((word, digit1.map(|_| TokenKind::Integer)))
        .parse(input)
        .ok()
        .or_else(spelled)
        .filter(|_| !input.starts_with("/*"))
}

/// The tokens of `text`, the last of which is [`TokenKind::End`].
pub fn lex(text: &str) -> Result<Vec<Token>, SyntaxError> {
    tokens(text, false)
}

/// Like [`lex`], for a language whose block comments nest.
pub fn lex_nested(text: &str) -> Result<Vec<Token>, SyntaxError> {
    tokens(text, true)
}

fn tokens(text: &str, nests: bool) -> Result<Vec<Token>, SyntaxError> {
    if u32::try_from(text.len()).is_err() {
        return Err(SyntaxError::new(Span::default(), "the text is longer than 4 GiB"));
    }
    let mut tokens = Vec::with_capacity(text.len() / 4);
    let mut rest = text;
    loop {
        rest = after_trivia(rest, nests);
        let start = text.len() - rest.len();
        let Some(first) = rest.chars().next() else {
            let span = tokens.last().map_or(Span::default(), |last: &Token| last.span.after());
            tokens.push(Token { kind: TokenKind::End, span });
            return Ok(tokens);
        };
        let (after, kind) = token(rest).ok_or_else(|| stray(rest, first, start))?;
        tokens.push(Token { kind, span: Span::new(start, text.len() - after.len()) });
        rest = after;
    }
}

fn stray(rest: &str, first: char, start: usize) -> SyntaxError {
    if rest.starts_with("/*") {
        return SyntaxError::new(Span::new(start, start + 2), "this comment never ends")
            .hint("close it with `*/`");
    }
    let hint = match first {
        '&' => "conjunction is written `&&`",
        '|' => "disjunction is written `||`, and points-to `|->`",
        '"' | '\'' => "there are no strings; values are integers, addresses, `true` and `false`",
        '⇒' | '⟹' | '→' | '⟶' => {
            "there is no implication; write a disjunct for each case: `full ⇒ c ↦ _` is `!full && emp || full && c |-> _`"
        }
        '?' => "there is no `a ? b : c`; use `if a { … } else { … }`",
        '∀' => "there are no quantifiers; say what holds of each cell in the rules of a `pred`",
        '∃' => "a primed name such as `x'` is existential without a quantifier",
        _ => "remove it, or move it into a `//` comment",
    };
    let message = format!("unexpected character `{}`", first.escape_debug());
    SyntaxError::new(Span::new(start, start + first.len_utf8()), message).hint(hint)
}

//! Errors for what other languages have and this one has not. Each says what to write instead.
//!
//! They only reword an error that the parser has raised, so they reserve no name.

use biabduce_prover::syntax::{Symbol, Token, TokenKind};

use crate::lang::{Span, SyntaxError};

/// How many tokens on each side of an error are looked at.
const REACH: usize = 24;

/// The tokens of one statement or declaration, around an error.
struct Vicinity<'a> {
    text: &'a str,
    tokens: &'a [Token],
    /// The first token of the statement, and the one at which the parser stopped.
    start: usize,
    stop: usize,
}

/// A better error than `error`, if a habit from elsewhere has caused it.
pub fn explained(text: &str, tokens: &[Token], error: SyntaxError) -> SyntaxError {
    let stop = tokens.partition_point(|it| it.span.start < error.span.start);
    let mut near = Vicinity { text, tokens, start: stop, stop };
    while near.start > stop.saturating_sub(REACH) && !near.ends_statement(near.start - 1) {
        near.start -= 1;
    }
    let habits = [
        Vicinity::other_loop,
        Vicinity::object_style,
        Vicinity::update,
        Vicinity::array,
        Vicinity::arrow,
        Vicinity::logical_word,
    ];
    habits.iter().find_map(|habit| habit(&near)).unwrap_or(error)
}

impl Vicinity<'_> {
    fn word(&self, at: usize) -> &str {
        self.tokens.get(at).map_or("", |it| &self.text[it.span.range()])
    }

    fn is(&self, at: usize, symbol: Symbol) -> bool {
        self.tokens.get(at).is_some_and(|it| it.kind == TokenKind::Symbol(symbol))
    }

    fn is_name(&self, at: usize) -> bool {
        self.tokens.get(at).is_some_and(|it| matches!(it.kind, TokenKind::Word | TokenKind::Primed(_)))
    }

    fn ends_statement(&self, at: usize) -> bool {
        [Symbol::Semicolon, Symbol::OpenBrace, Symbol::CloseBrace].iter().any(|&it| self.is(at, it))
            || self.word(at).is_empty()
    }

    /// Whether nothing stands between this token and the next.
    fn touches_next(&self, at: usize) -> bool {
        self.tokens.get(at + 1).is_some_and(|next| next.span.start == self.tokens[at].span.end)
    }

    fn span(&self, first: usize, last: usize) -> Span {
        self.tokens[first].span.to(self.tokens[last].span)
    }

    fn excerpt(&self, first: usize, last: usize) -> &str {
        &self.text[self.span(first, last).range()]
    }

    /// The tokens from `first` to the end of their statement, unless there are none or very many.
    fn rest(&self, first: usize) -> Option<&str> {
        let end = (first..first + REACH).find(|&at| self.ends_statement(at))?;
        (end > first).then(|| self.excerpt(first, end - 1))
    }

    /// The variable or field that ends with the token before `after`.
    fn place_before(&self, after: usize) -> Option<&str> {
        let last = after.checked_sub(1).filter(|&at| at >= self.start)?;
        let is_long = last >= 2 && (self.is(last - 1, Symbol::Dot) || self.is(last, Symbol::CloseBracket));
        (is_long || self.is_name(last)).then(|| self.excerpt(if is_long { last - 2 } else { last }, last))
    }

    /// The positions at which an operator of two tokens may start, if the parser has stopped at it.
    fn operators(&self) -> impl Iterator<Item = usize> {
        (self.stop.saturating_sub(2).max(self.start)..=self.stop).filter(|&at| self.touches_next(at))
    }

    fn other_loop(&self) -> Option<SyntaxError> {
        let (at, keyword) = (self.start, self.word(self.start));
        let error = || SyntaxError::new(self.tokens[at].span, format!("there is no `{keyword}` loop"));
        let is_variable = [Symbol::Assign, Symbol::Dot, Symbol::Comma].iter().any(|&it| self.is(at + 1, it));
        match keyword {
            "for" | "foreach" if !is_variable => {
                let names = (at + 1..at + 4).filter(|&it| self.is_name(it)).map(|it| self.word(it));
                let counter =
                    names.into_iter().find(|it| !matches!(*it, "int" | "var" | "let")).unwrap_or("i");
                let first = (at..at + REACH).find(|&it| self.ends_statement(it));
                let test =
                    first.filter(|&it| self.is(it, Symbol::Semicolon)).and_then(|it| self.rest(it + 1));
                let hint = match test {
                    Some(test) => format!(
                        "write it with `while`: set `{counter}` first, then `while {test} {{ … }}`, and end the body with the step, as in `{counter} := {counter} + 1;`"
                    ),
                    None => format!(
                        "write it with `while`: `{counter} := 0; while {counter} < n {{ … {counter} := {counter} + 1; }}`"
                    ),
                };
                Some(error().hint(hint))
            }
            "loop" | "repeat" | "do" | "forever" if self.is(at + 1, Symbol::OpenBrace) => {
                Some(error().hint("write `while true { … }`, and leave it with `break;`"))
            }
            _ => None,
        }
    }

    /// `synchronized (m)`, `m.lock()` and `new Node()`
    fn object_style(&self) -> Option<SyntaxError> {
        let at = self.start;
        let (span, message, hint) = match self.word(at) {
            "synchronized" | "lock" if self.is(self.stop, Symbol::OpenBrace) => {
                let name = (at + 1..self.stop).find(|&it| self.is_name(it)).map_or("r", |it| self.word(it));
                (self.span(at, at), "a region is written with `with`", format!("write `with {name} {{ … }}`"))
            }
            name if self.is(at + 1, Symbol::Dot)
                && self.stop == at + 3
                && self.is(self.stop, Symbol::OpenParen) =>
            {
                (
                    self.span(at, at + 2),
                    "there are no methods",
                    format!("write `{}({name})`", self.word(at + 2)),
                )
            }
            _ if self.stop > at && self.word(self.stop - 1) == "new" && self.is_name(self.stop) => (
                self.span(self.stop, self.stop),
                "cells have no types",
                "write `new()`; every cell has every field".to_owned(),
            ),
            _ => return None,
        };
        Some(SyntaxError::new(span, message).hint(hint))
    }

    /// `i++`, `--i` and `n += 2`
    fn update(&self) -> Option<SyntaxError> {
        self.operators().find_map(|at| {
            let TokenKind::Symbol(symbol) = self.tokens[at].kind else { return None };
            let (sign, place) = (symbol.text(), self.place_before(at));
            let value = match symbol {
                Symbol::Plus | Symbol::Minus if self.is(at + 1, symbol) => "1".to_owned(),
                Symbol::Plus | Symbol::Minus | Symbol::Star | Symbol::Slash | Symbol::Percent
                    if self.is(at + 1, Symbol::Equal)
                        && place == Some(self.excerpt(self.start, at.max(1) - 1)) =>
                {
                    let value = self.rest(at + 2).unwrap_or("…");
                    let is_plain = symbol == Symbol::Plus || !value.contains(['+', '-', '*', '/', '%']);
                    if is_plain { value.to_owned() } else { format!("({value})") }
                }
                _ => return None,
            };
            let last = if self.is(at + 3, Symbol::Dot) && self.is_name(at + 4) { at + 4 } else { at + 2 };
            let place = place.or_else(|| self.is_name(at + 2).then(|| self.excerpt(at + 2, last)))?;
            let message = format!("there is no operator `{}`", self.excerpt(at, at + 1));
            let hint =
                format!("write the assignment out, as a statement: `{place} := {place} {sign} {value};`");
            Some(SyntaxError::new(self.span(at, at + 1), message).hint(hint))
        })
    }

    fn array(&self) -> Option<SyntaxError> {
        let is_index = |at: usize| {
            let head = self.word(at - 1);
            let is_ours = matches!(head, "read" | "locked")
                || at >= 2 && (self.word(at - 2) == "thread" || self.is(at - 2, Symbol::Hash));
            self.is(at, Symbol::OpenBracket)
                && !is_ours
                && (head == "new" || self.is_name(at - 1) && self.touches_next(at - 1) && at == self.stop)
        };
        // Our own brackets hold one name.
        let is_list = |at: usize| {
            self.is(at, Symbol::OpenBracket)
                && (at == self.start || !self.is_name(at - 1))
                && (self.is(at + 1, Symbol::CloseBracket)
                    || [Symbol::Comma, Symbol::Plus].iter().any(|&it| self.is(at + 2, it)))
        };
        let at = (self.stop.saturating_sub(2).max(self.start).max(1)..=self.stop)
            .find(|&at| is_index(at) || is_list(at))?;
        let close = (at..at + REACH).find(|&it| self.is(it, Symbol::CloseBracket)).unwrap_or(at);
        Some(SyntaxError::new(self.span(at, close), "there are no arrays").hint(
            "for a few slots, use a variable or a field for each, as in `slot0` and `slot1`\n\
             for any number, link cells into a list and count them, as `biabduce example bounded_stack` does",
        ))
    }

    /// `=>` and its like.
    fn arrow(&self) -> Option<SyntaxError> {
        self.operators().find_map(|at| {
            let spelled = self.excerpt(at, at + 1);
            let error = |message: &str| SyntaxError::new(self.span(at, at + 1), message);
            let misspelt = |right: &str| {
                error(&format!("there is no operator `{spelled}`")).hint(format!("write `{right}`"))
            };
            let is_number = self.tokens.get(at + 2).is_some_and(|it| it.kind == TokenKind::Integer);
            match spelled {
                "=<" => Some(misspelt("<=")),
                "<>" | "/=" => Some(misspelt("!=")),
                "=>" if is_number && self.place_before(at).is_some() => Some(misspelt(">=")),
                "=>" | "==>" => Some(self.implication(self.span(at, at + 1))),
                "<=>" | "<->" => Some(
                    error(&format!("there is no `{spelled}`"))
                        .hint("write the two cases out: `a <=> b` is `a && b || !a && !b`"),
                ),
                _ => None,
            }
        })
    }

    fn implication(&self, span: Span) -> SyntaxError {
        let is_code = (self.start..self.stop)
            .all(|at| !matches!(self.word(at), "invariant" | "requires" | "ensures"))
            && matches!(self.word(self.start), "assert" | "assume" | "if" | "while" | "with" | "atomic");
        let hint = match is_code {
            true => "`a => b` is written `!a || b`",
            false => {
                "write a disjunct for each case, with all that is owned in it: `full => c |-> _` is `!full && emp || full && c |-> _`"
            }
        };
        SyntaxError::new(span, "there is no implication").hint(hint)
    }

    fn logical_word(&self) -> Option<SyntaxError> {
        (self.stop.saturating_sub(1).max(self.start)..=self.stop).find_map(|at| {
            let (word, span) = (self.word(at), self.tokens.get(at)?.span);
            let instead = |symbol: &str| {
                SyntaxError::new(span, format!("`{word}` is no operator")).hint(format!("write `{symbol}`"))
            };
            let quantifier = || SyntaxError::new(span, "there are no quantifiers");
            match (word, at == self.stop) {
                ("and", true) => Some(instead("&&")),
                ("or", true) => Some(instead("||")),
                ("mod", true) => Some(instead("%")),
                ("implies", true) => Some(self.implication(span)),
                ("not", false) if self.is_name(self.stop) => Some(instead("!")),
                ("exists", false) if self.is_name(self.stop) => {
                    Some(quantifier().hint("a primed name is existential: `x |-> n' * list(n')`"))
                }
                ("forall", false) if self.is_name(self.stop) => {
                    Some(quantifier().hint("say what holds of each cell in the rules of a `pred`"))
                }
                _ => None,
            }
        })
    }
}

//! The text of an input, decoded, with its lines.

use std::ops::Range;
use std::sync::Arc;

use biabduce_prover::syntax::{Symbol, Token, TokenKind, lex, lex_nested};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{Span, SyntaxError};

/// The language that a file is written in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Ccr,
    Smallfoot,
    /// Smallfoot's syntax, with the contracts of Holfoot. Only they have `#x`.
    Holfoot,
}

/// A named text. A name that ends in `.sf` marks a Smallfoot program; any other is read as `.ccr`.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    text: Arc<str>,
    line_starts: Arc<[u32]>,
}

impl Source {
    /// A source with this name, which reports show, and this text.
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Source {
        let mut text = text.into();
        if text.contains('\r') {
            text = text.replace("\r\n", "\n").replace('\r', "\n");
        }
        let line_starts =
            std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at as u32 + 1)).collect();
        Source { name: name.into(), text: text.into(), line_starts }
    }

    /// Reads UTF-8, UTF-16 or, failing those, Latin-1. `None` if the bytes are no text.
    pub(crate) fn decode(name: &str, bytes: &[u8]) -> Option<Source> {
        let zeros = |offset| bytes.iter().skip(offset).step_by(2).take(64).filter(|&&byte| byte == 0).count();
        let half = bytes.len().min(128) / 4;
        let encoding = match Encoding::for_bom(bytes) {
            Some((encoding, _)) => encoding,
            None if zeros(1) > half && zeros(0) == 0 => UTF_16LE,
            None if zeros(0) > half && zeros(1) == 0 => UTF_16BE,
            None if std::str::from_utf8(bytes).is_ok() => encoding_rs::UTF_8,
            None => WINDOWS_1252,
        };
        let text = encoding.decode(bytes).0;
        // Old editors end a file with Ctrl-Z.
        (!text.contains('\0')).then(|| Source::new(name, text.trim_end_matches('\u{1a}')))
    }

    /// With each text put in at its place. They are in order.
    pub(crate) fn with_insertions(&self, insertions: &[(u32, String)]) -> Source {
        let (mut text, mut done) = (String::new(), 0);
        for (place, new) in insertions {
            text += &self.text[done..*place as usize];
            text += new;
            done = *place as usize;
        }
        Source::new(self.name(), text + &self.text[done..])
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its text, with every line ending as `\n`.
    pub fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn has_extension(&self, extension: &str) -> bool {
        self.name.rsplit_once('.').is_some_and(|(_, found)| found.eq_ignore_ascii_case(extension))
    }

    pub(crate) fn is_ccr(&self) -> bool {
        !self.has_extension("sf")
    }

    /// Its language, and its tokens.
    pub(super) fn tokens(&self) -> Result<(Dialect, Vec<Token>), SyntaxError> {
        let tokens = self.lex(&self.text)?;
        let dialect = match () {
            _ if self.is_ccr() => Dialect::Ccr,
            _ if tokens.iter().any(|token| token.kind == TokenKind::Symbol(Symbol::Hash)) => Dialect::Holfoot,
            _ => Dialect::Smallfoot,
        };
        Ok((dialect, tokens))
    }

    /// Smallfoot's comments nest. A text that can only be read if they do not is read so.
    fn lex(&self, text: &str) -> Result<Vec<Token>, SyntaxError> {
        if self.is_ccr() { lex(text) } else { lex_nested(text).or_else(|error| lex(text).or(Err(error))) }
    }

    /// The line on which `span` starts, from 1.
    pub(crate) fn line(&self, span: Span) -> usize {
        self.line_starts.partition_point(|&start| start <= span.start)
    }

    /// The whole lines that `span` touches.
    pub(crate) fn lines_of(&self, span: Span) -> Range<usize> {
        let after = self.line_starts.get(self.line(Span { start: span.end, ..span }));
        self.line_starts[self.line(span) - 1] as usize..after.map_or(self.text.len(), |&start| start as usize)
    }

    /// The column at which `span` starts, in characters from 1.
    pub(crate) fn column(&self, span: Span) -> usize {
        self.text[self.line_starts[self.line(span) - 1] as usize..span.start as usize].chars().count() + 1
    }

    /// Its comments in order, each with the place where it starts.
    pub(crate) fn comments(&self) -> Vec<(u32, &str)> {
        let tokens = self.lex(&self.text).unwrap_or_default();
        let starts = std::iter::once(0).chain(tokens.iter().map(|token| token.span.end as usize));
        let ends = tokens.iter().map(|token| {
            if token.kind == TokenKind::End { self.text.len() } else { token.span.start as usize }
        });
        let gaps = starts.zip(ends).map(|(start, end)| (start as u32, self.text[start..end].trim()));
        gaps.filter(|(_, gap)| gap.contains('/')).collect()
    }

    /// The text of `span` on one line, without comments.
    pub(crate) fn excerpt(&self, span: Span) -> String {
        let text = &self.text[span.range()];
        let mut line = String::new();
        let mut end = 0;
        for token in self.lex(text).unwrap_or_default() {
            if token.span.start > end && !line.is_empty() {
                line.push(' ');
            }
            line.push_str(&text[token.span.range()]);
            end = token.span.end;
        }
        line
    }
}

//! Messages that point into the source, in the style of rustc.

use annotate_snippets::{AnnotationKind, Group, Origin, Renderer, Snippet};
use itertools::Itertools;

use super::Style;
use super::style::in_ascii;
use crate::lang::{Source, Span, SyntaxError};

/// Drawing a snippet takes time for all of its text, so it gets at most this many bytes.
const MOST_DRAWN: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Error,
    /// Something that an SMT-LIB script uses and the prover does not have.
    Unsupported,
    Leak,
    /// A variable of a resource is used outside its regions, but something else keeps it free of races.
    Unprotected,
    /// A result that holds only as long as the program does not fault.
    Unsafe,
    /// A run in which threads wait for ever.
    Deadlock,
    /// One in which an idle thread sleeps for ever, though it could go on.
    LostWakeup,
    /// Code that is safe only because it never runs.
    Vacuous,
    /// A name that is written and never read, and close to one that is read.
    Unused,
    /// A field that is read and never written, and close to one that is written.
    Unset,
    Bug,
    NoProof,
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub level: Level,
    pub title: String,
    /// The first is the main one.
    pub labels: Vec<(Span, String)>,
    pub notes: Vec<String>,
    pub help: Option<String>,
}

impl Diagnostic {
    pub fn new(level: Level, title: impl Into<String>) -> Diagnostic {
        Diagnostic { level, title: title.into(), labels: Vec::new(), notes: Vec::new(), help: None }
    }

    pub fn of_error(level: Level, error: SyntaxError) -> Diagnostic {
        let labels =
            [(error.span, String::new())].into_iter().chain(error.related.map(|related| *related)).collect();
        Diagnostic { labels, help: error.hint, ..Diagnostic::new(level, error.message) }
    }

    pub fn label(mut self, span: Span, text: impl Into<String>) -> Diagnostic {
        self.labels.push((span, text.into()));
        self
    }

    pub fn help(self, text: impl Into<String>) -> Diagnostic {
        Diagnostic { help: Some(text.into()), ..self }
    }

    pub fn span(&self) -> Option<Span> {
        self.labels.first().map(|&(span, _)| span)
    }

    /// All of it without the source, in ASCII.
    pub fn one_line(&self, source: &Source) -> String {
        let place = self
            .span()
            .map(|span| format!("line {}, column {}: ", source.line(span), source.column(span)))
            .unwrap_or_default();
        let related =
            self.labels.iter().skip(1).map(|(span, text)| format!("line {}: {text}", source.line(*span)));
        let notes = self.notes.iter().map(|note| note.split_whitespace().join(" "));
        let rest =
            related.chain(notes).chain(self.help.iter().map(|help| format!("hint: {}", in_one_line(help))));
        in_ascii(&[format!("{place}{}", self.title)].into_iter().chain(rest).join("; "))
    }

    pub fn render(&self, source: &Source, style: Style) -> String {
        use annotate_snippets::Level as Shown;
        let words = |text: &str| if style.ascii { in_ascii(text) } else { text.to_owned() };
        let level = match self.level {
            Level::Error => Shown::ERROR,
            Level::Unsupported
            | Level::Leak
            | Level::Unprotected
            | Level::Unsafe
            | Level::Deadlock
            | Level::LostWakeup
            | Level::Vacuous
            | Level::Unused
            | Level::Unset => Shown::WARNING,
            Level::Bug => Shown::ERROR.with_name("bug"),
            Level::NoProof => Shown::WARNING.with_name("no proof"),
        };
        let mut group = Group::with_title(level.primary_title(words(&self.title)));
        let annotation = |index: usize, from: usize| {
            let (span, text) = &self.labels[index];
            let kind = if index == 0 { AnnotationKind::Primary } else { AnnotationKind::Context };
            let range = span.start as usize - from..span.end as usize - from;
            kind.span(range).label(Some(words(text)).filter(|text| !text.is_empty()))
        };
        let (text, name) = (source.text(), source.name());
        if text.len() > MOST_DRAWN {
            for (index, (span, label)) in self.labels.iter().enumerate() {
                let (lines, line) = (source.lines_of(*span), source.line(*span));
                group = if lines.len() <= MOST_DRAWN {
                    let snippet = Snippet::source(&text[lines.clone()]).path(name).line_start(line);
                    group.element(snippet.annotation(annotation(index, lines.start)))
                } else {
                    let label = (!label.is_empty()).then(|| Shown::NOTE.no_name().message(words(label)));
                    group
                        .element(Origin::path(name).line(line).char_column(source.column(*span)))
                        .elements(label)
                };
            }
        } else if !self.labels.is_empty() && !text.is_empty() {
            let annotations = (0..self.labels.len()).map(|index| annotation(index, 0));
            group = group.element(Snippet::source(text).path(name).annotations(annotations));
        } else if !self.labels.is_empty() {
            group = group.element(Origin::path(name));
        }
        let notes = self.notes.iter().map(|note| Shown::NOTE.no_name().message(words(note)));
        group = group.elements(notes.chain(self.help.iter().map(|help| Shown::HELP.message(words(help)))));
        let renderer = if style.color { Renderer::styled() } else { Renderer::plain() };
        renderer.render(&[group]) + "\n"
    }
}

/// A line that goes on with a formula, or follows a colon, is no new sentence.
fn in_one_line(text: &str) -> String {
    text.lines().map(str::trim).join("; ").replace(":; ", ": ").replace("; || ", " || ")
}

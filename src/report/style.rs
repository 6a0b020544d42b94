//! Notation, colour and the breaking of lines.

use biabduce_prover::{Heap, Notation, Printer};
use itertools::Itertools;
use pretty::RcDoc;
use serde::{Serialize, Serializer};

pub const WIDTH: usize = 100;

/// How to render text.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Style {
    /// Writes `|->` for `↦`, and so on.
    pub ascii: bool,
    /// Adds ANSI colours.
    pub color: bool,
}

impl Style {
    pub(super) fn paint(self, paint: anstyle::Style, text: &str) -> String {
        if self.color { format!("{paint}{text}{paint:#}") } else { text.to_owned() }
    }

    pub(super) fn heading(self, text: &str) -> String {
        self.paint(anstyle::Style::new().bold(), text)
    }

    pub(super) fn words(self, text: String) -> String {
        if self.ascii { in_ascii(&text) } else { text }
    }

    pub(super) fn section(self, title: &str, lines: impl IntoIterator<Item = String>) -> Option<String> {
        let body = lines.into_iter().map(|line| format!("  {line}\n")).join("");
        (!body.is_empty()).then(|| format!("{}\n{body}", self.heading(title)))
    }
}

/// `text` filled to the width, with each line after the first indented.
pub fn filled(text: &str, indent: usize) -> String {
    let words = text.split(' ').map(RcDoc::<()>::text);
    RcDoc::intersperse(words, RcDoc::softline())
        .pretty(WIDTH - 10 - indent)
        .to_string()
        .replace('\n', &format!("\n{}", " ".repeat(indent)))
}

/// `formula` after `prefix`, with one disjunct on each line if it is too long for one.
pub fn broken(prefix: &str, formula: &str, indent: usize) -> String {
    let start = indent + prefix.chars().count();
    if start + formula.chars().count() <= WIDTH {
        return format!("{prefix}{formula}");
    }
    let margin =
        |or: &str| format!("\n{}{or} ", " ".repeat(start.saturating_sub(or.chars().count() + 1).max(indent)));
    format!("{prefix}{}", formula.replace(" ∨ ", &margin("∨")).replace(" || ", &margin("||")))
}

/// The same for a note, whose lines are indented later.
pub fn hanging(prefix: &str, formula: &str) -> String {
    const ROOM: usize = 12;
    broken(prefix, formula, ROOM).replace(&format!("\n{}", " ".repeat(ROOM)), "\n")
}

/// `{pre} name {post}`, on three lines if it is too long for one.
pub fn triple(pre: &str, name: &str, post: &str, indent: usize) -> String {
    let line = format!("{{{pre}}} {name} {{{post}}}");
    if indent + line.chars().count() <= WIDTH {
        return line;
    }
    let margin = " ".repeat(indent);
    format!("{}}}\n{margin}  {name}\n{margin}{}}}", broken("{", pre, indent), broken("{", post, indent))
}

/// A formula in both notations. JSON has the ASCII one.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
pub struct Printed {
    pub ascii: String,
    #[serde(skip)]
    unicode: String,
}

impl Printed {
    pub fn new(names: &dyn biabduce_prover::Names, disjuncts: &[Heap]) -> Printed {
        Printed::by(names, |printer| printer.line(disjuncts))
    }

    pub fn by(names: &dyn biabduce_prover::Names, print: impl Fn(Printer) -> String) -> Printed {
        let [ascii, unicode] =
            [Notation::Ascii, Notation::Unicode].map(|notation| print(Printer { names, notation }));
        Printed { ascii, unicode }
    }

    pub fn get(&self, style: Style) -> &str {
        if style.ascii { &self.ascii } else { &self.unicode }
    }
}

/// `text` with the symbols of formulas in ASCII.
pub fn in_ascii(text: &str) -> String {
    const SYMBOLS: [(char, &str); 11] = [
        ('−', "-"),
        ('¬', "!"),
        ('∧', "&&"),
        ('∨', "||"),
        ('≠', "!="),
        ('≤', "<="),
        ('≥', ">="),
        ('↦', "|->"),
        ('∗', "*"),
        ('⊢', "|-"),
        ('…', "..."),
    ];
    let mut ascii = String::with_capacity(text.len());
    for c in text.chars() {
        match SYMBOLS.iter().find(|&&(symbol, _)| !c.is_ascii() && symbol == c) {
            Some((_, spelling)) => ascii.push_str(spelling),
            None => ascii.push(c),
        }
    }
    ascii
}

/// `1 step`, `2 steps`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Text with the symbols of formulas. JSON has them in ASCII.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Words(pub String);

impl Serialize for Words {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&in_ascii(&self.0))
    }
}

/// Rows of cells, with each column as wide as its widest cell.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows = rows.into_iter().collect_vec();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line =
        |row: &[String; N]| row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).join("  ");
    rows.iter().map(|row| line(row).trim_end().to_owned()).collect()
}

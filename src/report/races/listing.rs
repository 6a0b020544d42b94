//! The statements and outlines of programs that race.

use itertools::Itertools;
use serde::Serialize;

use crate::lang::graph::{Command, Graphs, Symbol, Term};
use crate::lang::{Arithmetic, Operator, Relation};
use crate::report::style::{Words, broken};

/// A statement of a proof outline, with what holds before it.
#[derive(Clone, Debug, Serialize)]
pub struct OutlineRow {
    pub line: usize,
    pub formula: Words,
    /// The locals whose cells no other thread can reach.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub owned: Vec<String>,
    /// Empty at the end of the thread.
    pub text: String,
}

pub fn outline_lines(rows: &[OutlineRow]) -> impl Iterator<Item = String> {
    rows.iter().flat_map(|row| {
        let statement = (!row.text.is_empty()).then(|| format!("{:6}  {}", row.line, row.text));
        let owned =
            if row.owned.is_empty() { String::new() } else { format!("  owns {}", row.owned.join(", ")) };
        [format!("{:8}{}}}{owned}", "", broken("{", &row.formula.0, 10))].into_iter().chain(statement)
    })
}

pub fn relation(relation: Relation) -> &'static str {
    match relation {
        Relation::Equal => "=",
        Relation::NotEqual => "≠",
        Relation::Less => "<",
        Relation::LessEqual => "≤",
        Relation::Greater => ">",
        Relation::GreaterEqual => "≥",
    }
}

/// `term` as an expression, in brackets if it binds less tightly than `context`.
pub fn expression(term: &Term, name: &dyn Fn(Symbol) -> String, context: u8) -> String {
    let (operator, [a, b]) = match term {
        Term::Int(n) => return n.to_string(),
        Term::Bool(b) => return b.to_string(),
        Term::Word(symbol) | Term::Flag(symbol) => return name(*symbol),
        Term::AnyWord | Term::AnyFlag => return "*".to_owned(),
        Term::Not(inner) => return format!("¬{}", expression(inner, name, u8::MAX)),
        Term::Binary(operator, both) => (*operator, &**both),
    };
    let (sign, level) = match operator {
        Operator::Or => ("∨", 1),
        Operator::And => ("∧", 2),
        Operator::Compare(compared) => (relation(compared), 3),
        Operator::Arithmetic(Arithmetic::Add) => ("+", 4),
        Operator::Arithmetic(Arithmetic::Subtract) => ("-", 4),
        Operator::Arithmetic(Arithmetic::Multiply) => ("*", 5),
        Operator::Arithmetic(Arithmetic::Divide) => ("/", 5),
        Operator::Arithmetic(Arithmetic::Remainder) => ("%", 5),
    };
    let left = if level == 3 { level + 1 } else { level };
    let text = format!("{} {sign} {}", expression(a, name, left), expression(b, name, level + 1));
    if level < context { format!("({text})") } else { text }
}

/// Commands that do not use the heap, as statements.
pub fn statements(graphs: &Graphs, commands: &[Command]) -> String {
    let name = |symbol: Symbol| graphs.symbols[symbol].name.clone();
    let statement = |command: &Command| match command {
        Command::Assume(test) => Some(format!("assume {}", expression(test, &name, 0))),
        Command::Assert(test, _) => Some(format!("assert {}", expression(test, &name, 0))),
        Command::Assign(pairs) if !pairs.is_empty() => Some(format!(
            "{} := {}",
            pairs.iter().map(|&(target, _)| name(target)).join(", "),
            pairs.iter().map(|(_, value)| expression(value, &name, 0)).join(", ")
        )),
        _ => None,
    };
    let text = commands
        .iter()
        .dedup_by(|a, b| a == b && matches!(a, Command::Assume(_)))
        .filter_map(statement)
        .join("; ");
    if text.is_empty() { "skip".to_owned() } else { text }
}

//! Guesses how the length of a list changes, and writes that into the program.
//!
//! The net follows no links, so after a cell is taken off a list it cannot tell whether that is empty. The new
//! program counts the cells, and asserts there that the count is 0 just if the list is `nil`. It waits where the
//! old one does. If it is proved safe, its net may take those assertions for granted.

use itertools::Itertools;

use crate::deadlock::net::{Datum, Net};
use crate::lang::{
    Expr, ExprKind, FieldId, Place, Program, Sort, Source, Span, StatementKind, Unit, Value, VarId,
};

/// What points to the first or the last cell of a list.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum End {
    Global(VarId),
    Field(FieldId),
}

#[derive(Clone, Copy, PartialEq)]
enum Change {
    Clear,
    Pop,
    /// The cell in this variable, or a new one.
    Push(Option<VarId>),
}

struct Write {
    unit: Unit,
    span: Span,
    place: Place,
    end: End,
    change: Change,
}

fn writes(program: &Program) -> Vec<Write> {
    let mut assignments = Vec::new();
    for unit in program.units() {
        program.body(unit).block.walk(&mut |statement| {
            let StatementKind::Assign(pairs) = &statement.kind else { return };
            assignments.extend(pairs.iter().map(|(place, value)| (unit, statement.span, *place, value)));
        });
    }
    let is_link = |place: Place| {
        place.field.is_some()
            && program.class_of(place.variable) == program.sorts.class(program.slot_of(place))
    };
    let follows =
        |value: &Value| matches!(value, Value::Of(Expr { kind: ExprKind::Read(it), .. }) if is_link(*it));
    let is_successor = |variable| {
        let its = assignments.iter().filter(|it| it.2.variable == variable && it.2.field.is_none());
        its.map(|it| follows(it.3)).all_equal_value() == Ok(true)
    };
    let write = |&(unit, span, place, value): &(Unit, Span, Place, &Value)| {
        let end = place.field.map_or(End::Global(place.variable), End::Field);
        let change = match value {
            _ if is_link(place) || place.field.is_none() && !program.is_global(place.variable) => {
                return None;
            }
            _ if follows(value) => Change::Pop,
            Value::New => Change::Push(None),
            Value::Of(expr) => match expr.kind {
                ExprKind::Int(0) => Change::Clear,
                ExprKind::Read(Place { variable, field: None, .. }) if is_successor(variable) => Change::Pop,
                ExprKind::Read(Place { variable, field: None, .. }) => Change::Push(Some(variable)),
                _ => return None,
            },
        };
        Some(Write { unit, span, place, end, change })
    };
    assignments.iter().filter_map(write).collect()
}

/// `None` if no list decides who waits in `net`.
pub fn with_lengths(source: &Source, program: &Program, net: &Net) -> Option<Source> {
    let is_followed = |end| {
        net.data.values().any(|it| match it.0 {
            Datum::Global(variable) => end == End::Global(variable),
            Datum::Field(_, field) => end == End::Field(field),
            Datum::Local(..) | Datum::Pivot => false,
        })
    };
    let all = writes(program);
    let pops = all
        .iter()
        .filter(|it| it.change == Change::Pop && program.sort(program.slot_of(it.place)) == Sort::Word);
    let heads = pops.map(|it| it.end).filter(|&it| is_followed(it)).unique().collect_vec();
    let suffix = (1..).map(|count| "_".repeat(count) + "length").find(|it| !source.text().contains(it))?;
    let (mut insertions, mut declarations) = (Vec::new(), String::new());
    for write in all.iter().filter(|it| heads.contains(&it.end)) {
        // A queue sets its head only while it is empty, but its tail each time.
        let is_tail =
            |it: &&Write| it.unit == write.unit && it.change == write.change && !heads.contains(&it.end);
        let tail = all.iter().filter(is_tail).min_by_key(|it| it.span.start.abs_diff(write.span.start));
        let head = source.excerpt(write.place.span);
        let length = format!("{head}{suffix}");
        let (at, code) = match write.change {
            Change::Clear => (write, format!("{length} := 0")),
            Change::Push(None) => (write, format!("{length} := 1")),
            Change::Push(Some(_)) => (tail.unwrap_or(write), format!("{length} := {length} + 1")),
            Change::Pop => (
                write,
                format!(
                    "{length} := {length} - 1; assert {head} = nil && {length} = 0 || {head} != nil && {length} > 0"
                ),
            ),
        };
        insertions.push((at.span.end, format!("; {code};")));
    }
    for &head in &heads {
        if let End::Global(variable) = head {
            declarations += &format!("\nshared {}{suffix};", program.variables[variable].name);
        }
    }
    let insertions =
        insertions.into_iter().sorted().dedup().chain([(source.text().len() as u32, declarations)]);
    (!heads.is_empty() && source.is_ccr()).then(|| source.with_insertions(&insertions.collect_vec()))
}

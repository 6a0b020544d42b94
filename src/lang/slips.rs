//! Names that are probably misspelt. Nothing is declared, so a slip makes a new variable or field.

use std::collections::BTreeMap;

use super::{
    Argument, Expr, ExprKind, FieldId, Id, Place, Program, Slot, Sort, Span, StatementKind, Value, VarId,
};
use crate::limits::checkpoint;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Named {
    Variable(VarId),
    Field(FieldId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Idleness {
    NeverRead,
    /// Only of a field. For a local that is an error.
    NeverWritten,
}

pub struct Slip {
    pub named: Named,
    pub idleness: Idleness,
    pub span: Span,
    /// The name that it is close to, and where that is used in the way that this one never is.
    pub meant: (Named, Span),
    /// Whether that one is never written, so that either may be the slip.
    pub is_mutual: bool,
}

/// The pairs of names that are compared, so that a huge program costs no more than a large one.
const MOST_COMPARISONS: usize = 200_000;

#[derive(Default)]
struct Uses {
    read: Option<Span>,
    written: Option<Span>,
    /// The places whose values it is given as they are.
    copies: Vec<Named>,
    /// Whether it is ever given a value that is not simply fetched from elsewhere.
    is_computed: bool,
}

#[derive(Default)]
struct Survey(BTreeMap<Named, Uses>);

fn named(place: Place) -> Named {
    place.field.map_or(Named::Variable(place.variable), Named::Field)
}

impl Survey {
    fn read(&mut self, named: Named, span: Span) {
        self.0.entry(named).or_default().read.get_or_insert(span);
    }

    fn write(&mut self, place: Place) -> &mut Uses {
        if place.field.is_some() {
            self.read(Named::Variable(place.variable), place.span);
        }
        let uses = self.0.entry(named(place)).or_default();
        uses.written.get_or_insert(place.span);
        uses
    }

    fn expression(&mut self, expr: &Expr) {
        if let ExprKind::Read(place) | ExprKind::Cas(_, place, _) = expr.kind {
            self.read(Named::Variable(place.variable), place.span);
            self.read(named(place), place.span);
            if let ExprKind::Cas(..) = expr.kind {
                self.write(place);
            }
        }
    }

    fn of(program: &Program) -> Survey {
        let mut survey = Survey::default();
        for body in program.units().map(|unit| program.body(unit)) {
            body.block.walk(&mut |statement| {
                statement
                    .expressions()
                    .into_iter()
                    .for_each(|it| it.walk(&mut |part| survey.expression(part)));
                for argument in statement.started().iter().flat_map(|call| &call.arguments) {
                    if let Argument::Reference(variable) = *argument {
                        survey.read(Named::Variable(variable), statement.span);
                    }
                }
                if let Some(cell) = statement.region().and_then(|id| program.regions[id].cell) {
                    survey.read(Named::Variable(cell), statement.span);
                }
                let StatementKind::Assign(pairs) = &statement.kind else {
                    return statement.targets().into_iter().for_each(|place| _ = survey.write(place));
                };
                for (place, value) in pairs {
                    let uses = survey.write(*place);
                    match *value {
                        Value::Of(Expr { kind: ExprKind::Read(source), .. }) => {
                            uses.copies.push(named(source))
                        }
                        _ => uses.is_computed = true,
                    }
                }
            });
            // The caller reads those.
            for &variable in body.parameters.iter().chain(&body.result) {
                survey.read(Named::Variable(variable), program.variables[variable].span);
            }
        }
        for &(site, span) in &program.annotation_spans {
            let own = program.annotations.only(site);
            let cells = own.formulas().flat_map(|it| it.iter()).flat_map(|it| &it.cells);
            let fields = cells.flat_map(|it| it.fields()).map(|it| FieldId::new(it.0.index() as usize));
            fields.filter(|&it| it != FieldId::NEXT).for_each(|it| survey.read(Named::Field(it), span));
        }
        survey
    }
}

/// Whether one name is the other with a slip of the fingers. Names that differ in a number, or
/// only in one of two letters, are usually meant to.
fn is_close(a: &str, b: &str) -> bool {
    let longest = a.chars().count().max(b.chars().count());
    let letters = |name: &str| name.replace(char::is_numeric, "");
    (3..100).contains(&longest)
        && a.len().abs_diff(b.len()) <= 4
        && strsim::damerau_levenshtein(&a.to_lowercase(), &b.to_lowercase()) <= 1 + usize::from(longest >= 7)
        && letters(a) != letters(b)
        && !are_siblings(a, b)
}

/// `seen_a` and `seen_b`
fn are_siblings(a: &str, b: &str) -> bool {
    let stem =
        |name: &'_ str| name.rsplit_once('_').filter(|it| it.1.chars().count() == 1).map(|it| it.0.len());
    stem(a).zip(stem(b)).is_some_and(|(i, j)| a[..i] == b[..j])
}

/// Whether a letter is left out, doubled or swapped. Other close names, such as `tmp` and `top`
/// or `item` and `items`, are as likely to be words of their own.
fn is_garbled(a: &str, b: &str) -> bool {
    let sorted = |name: &str| itertools::sorted(name.to_lowercase().chars()).collect::<String>();
    let is_plural = |one: &str, many: &str| many.strip_suffix('s') == Some(one) && !one.ends_with('s');
    (a.len() != b.len() || sorted(a) == sorted(b)) && !is_plural(a, b) && !is_plural(b, a)
}

impl Program {
    pub fn name_of(&self, named: Named) -> &str {
        match named {
            Named::Variable(id) => &self.variables[id].name,
            Named::Field(id) => &self.fields[id].name,
        }
    }

    fn slot_named(&self, named: Named) -> Slot {
        match named {
            Named::Variable(id) => self.variables[id].slot,
            Named::Field(id) => self.fields[id].slot,
        }
    }

    /// Whether `meant` could stand where `idle` does, and is likely to have been meant there.
    fn is_slip_for(&self, (idle, uses): (Named, &Uses), meant: Named) -> bool {
        let [own, other] = [idle, meant].map(|it| self.slot_named(it));
        let (a, b) = (self.name_of(idle), self.name_of(meant));
        // A local that only gets values from elsewhere is how a program models their use.
        let only_fetches = matches!(idle, Named::Variable(id) if !self.is_global(id)) && !uses.is_computed;
        let is_in_scope = match (idle, meant) {
            (Named::Variable(idle), Named::Variable(meant)) => {
                self.is_global(meant) || self.variables[meant].unit == self.variables[idle].unit
            }
            (Named::Field(_), Named::Field(_)) => true,
            _ => false,
        };
        is_in_scope
            && (uses.written.is_none() || (self.sort(own) == Sort::Bool) == (self.sort(other) == Sort::Bool))
            && is_close(a, b)
            && (!only_fetches
                || self.sort(own) == self.sort(other)
                    && is_garbled(a, b)
                    && uses.copies.iter().all(|&it| it != meant && !self.name_of(it).starts_with(a)))
    }

    /// In the order of the text.
    pub fn slips(&self) -> Vec<Slip> {
        let Survey(all) = Survey::of(self);
        let idle = all.iter().filter_map(|(&named, uses)| match (uses.read, uses.written, named) {
            (None, Some(span), _) => Some((named, uses, Idleness::NeverRead, span)),
            (Some(span), None, Named::Field(_)) => Some((named, uses, Idleness::NeverWritten, span)),
            _ => None,
        });
        let mut slips = Vec::new();
        for (named, uses, idleness, span) in idle.take(MOST_COMPARISONS / all.len().max(1) + 1) {
            checkpoint();
            let mut others = all.iter().filter_map(|(&other, its)| match idleness {
                Idleness::NeverRead => Some((other, its.read?)),
                // If that one is never read, it has a warning of its own.
                Idleness::NeverWritten => Some((other, its.read.and(its.written)?)),
            });
            let meant = others.find(|it| self.is_slip_for((named, uses), it.0));
            slips.extend(meant.map(|meant| Slip {
                named,
                idleness,
                span,
                meant,
                is_mutual: matches!(meant.0, Named::Field(_)) && all[&meant.0].written.is_none(),
            }));
        }
        slips.sort_by_key(|it| it.span);
        slips
    }
}

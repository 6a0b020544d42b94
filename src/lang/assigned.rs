//! Rejects a read of a local that no assignment can have preceded.

use rustc_hash::FxHashSet;

use super::parse::nearest;
use super::{Argument, Block, ExprKind, Program, Span, Statement, StatementKind, SyntaxError, Unit, VarId};
use crate::limits::checkpoint;

pub fn reject_unassigned_reads(program: &Program) -> Result<(), SyntaxError> {
    let mut inputs = FxHashSet::default();
    let mut first: Option<(Span, VarId)> = None;
    for unit in program.units() {
        let mut walk = Walk {
            program,
            unit,
            assigned: FxHashSet::default(),
            order: Vec::new(),
            inputs: &mut inputs,
            first: &mut first,
        };
        walk.block(&program.body(unit).block);
    }
    first.map_or(Ok(()), |(span, variable)| Err(explain(program, span, variable)))
}

struct Walk<'a> {
    program: &'a Program,
    unit: Unit,
    /// The variables that may have been assigned, and the order in which they joined.
    assigned: FxHashSet<VarId>,
    order: Vec<VarId>,
    /// The parameters that their procedure reads before it can have assigned them.
    inputs: &'a mut FxHashSet<VarId>,
    first: &'a mut Option<(Span, VarId)>,
}

impl Walk<'_> {
    fn read(&mut self, variable: VarId, span: Span) {
        if self.program.is_global(variable) || self.assigned.contains(&variable) {
            return;
        }
        if self.program.body(self.unit).parameters.contains(&variable) {
            self.inputs.insert(variable);
        } else if self.first.is_none_or(|(earlier, _)| span < earlier) {
            *self.first = Some((span, variable));
        }
    }

    fn assign(&mut self, variable: VarId) {
        self.order.extend(self.assigned.insert(variable).then_some(variable));
    }

    /// Each variable that `statement` passes by reference, with its parameter and whether that is assigned.
    fn references(&self, statement: &Statement) -> Vec<(VarId, VarId, bool, Span)> {
        let mut found = Vec::new();
        for call in statement.calls() {
            let callee = &self.program.procs[call.callee].body;
            for (argument, &parameter) in call.arguments.iter().zip(&callee.parameters) {
                if let Argument::Reference(actual) = *argument {
                    found.push((actual, parameter, callee.effects.writes(parameter), call.span));
                }
            }
        }
        found
    }

    fn note_reads(&mut self, statement: &Statement) {
        for expr in statement.expressions() {
            expr.walk(&mut |expr| {
                if let ExprKind::Read(place) | ExprKind::Cas(_, place, _) = expr.kind {
                    self.read(place.variable, place.span);
                }
            });
        }
        statement
            .targets()
            .iter()
            .filter(|it| it.field.is_some())
            .for_each(|it| self.read(it.variable, it.span));
        if let Some(cell) = statement.region().and_then(|id| self.program.regions[id].cell) {
            self.read(cell, statement.span);
        }
        for (actual, parameter, _, span) in self.references(statement) {
            if self.inputs.contains(&parameter) {
                self.read(actual, span);
            }
        }
    }

    fn note_assignments(&mut self, statement: &Statement) {
        self.references(statement)
            .into_iter()
            .filter(|&(_, _, writes, _)| writes)
            .for_each(|(actual, ..)| self.assign(actual));
        statement.targets().iter().filter(|it| it.field.is_none()).for_each(|it| self.assign(it.variable));
    }

    fn block(&mut self, block: &Block) {
        for statement in &block.statements {
            checkpoint();
            if let StatementKind::While(_, _, body) = &statement.kind {
                body.walk(&mut |inner| self.note_assignments(inner));
            }
            self.note_reads(statement);
            self.note_assignments(statement);
            // The branches of an `if` do not see each other's assignments.
            let before = self.order.len();
            let mut joined = Vec::new();
            for inner in statement.blocks() {
                self.block(inner);
                joined.extend(
                    self.order.drain(before..).inspect(|variable| _ = self.assigned.remove(variable)),
                );
            }
            joined.into_iter().for_each(|variable| self.assign(variable));
        }
    }
}

fn explain(program: &Program, span: Span, variable: VarId) -> SyntaxError {
    let this = &program.variables[variable];
    let name = &this.name;
    let unit = program.unit_name(this.unit.unwrap_or(Unit::Init));
    let error =
        SyntaxError::new(span, format!("`{name}` is read before anything can have been assigned to it"));
    let namesake = program.variables.values().find(|other| other.name == *name && other.unit != this.unit);
    let visible = program.variables.values().filter(|other| other.unit.is_none() || other.unit == this.unit);
    let enclosing =
        program.regions.values().rfind(|r| Some(r.site.unit) == this.unit && r.site.span.start <= span.start);
    let declaration = match enclosing
        .map(|region| &program.resources[region.resource])
        .filter(|resource| resource.head.is_some())
    {
        Some(resource) => {
            let listed = resource.listed.iter().map(|&other| program.variables[other].name.as_str());
            format!(
                "resource {}({});",
                resource.name,
                listed.chain([name.as_str()]).collect::<Vec<_>>().join(", ")
            )
        }
        None => format!("shared {name};"),
    };
    let share = format!("`{name}` is local to `{unit}`; to share it, declare it: `{declaration}`");
    match (namesake, nearest(name, visible.map(|other| other.name.as_str()))) {
        (Some(other), _) => {
            let owner = program.unit_name(other.unit.unwrap_or(Unit::Init));
            error.related(other.span, format!("this is another `{name}`, local to `{owner}`")).hint(share)
        }
        (None, Some(other)) => error.hint(format!("did you mean `{other}`?")),
        (None, None) => {
            error.hint(format!("assign it first (`{name} := *;` gives an arbitrary value). {share}"))
        }
    }
}

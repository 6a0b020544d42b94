//! Resolves statements and expressions, and records how each value is used.

use biabduce_prover::syntax::{AssertionSyntax, Usage};
use itertools::Itertools;

use super::{Outcome, Resolver};
use crate::lang::surface::{self, ExprKind as E, Part, StatementKind as S, any_statement};
use crate::lang::*;
use crate::limits::checkpoint;

type Invariants<'a> = Vec<(LoopId, &'a AssertionSyntax<'a>)>;

pub fn returns_a_value(block: &surface::Block) -> bool {
    any_statement(block, &|kind| matches!(kind, S::Return(Some(_))))
}

/// Whether a Holfoot body assigns the variable, or passes it by reference.
pub fn may_assign(block: &surface::Block, name: &str) -> bool {
    let is_it = |place: &surface::Place| matches!(place.part, Part::Whole) && place.variable.text == name;
    let passes = |call: &surface::Call| {
        call.arguments
            .iter()
            .take(call.references.unwrap_or(0))
            .any(|argument| matches!(&argument.kind, E::Read(place) if is_it(place)))
    };
    any_statement(block, &|kind| match kind {
        S::Assign(pairs) => pairs.iter().any(|(place, _)| is_it(place)),
        S::Call(_, call) => passes(call),
        S::Parallel(calls) => calls.iter().any(passes),
        _ => false,
    })
}

impl<'a> Resolver<'a> {
    pub(super) fn block(
        &mut self,
        block: &'a surface::Block<'a>,
        invariants: &mut Invariants<'a>,
    ) -> Outcome<Block> {
        let (mut statements, held) = (Vec::new(), self.held.clone());
        for statement in &block.statements {
            if self.has_proof || !matches!(statement.kind, S::Ghost(_)) {
                statements
                    .push(Statement { kind: self.statement(statement, invariants)?, span: statement.span });
            }
        }
        self.held = held;
        super::ghosts::require_awaited(&statements)?;
        Ok(Block { statements, span: block.span })
    }

    fn statement(
        &mut self,
        statement: &'a surface::Statement<'a>,
        invariants: &mut Invariants<'a>,
    ) -> Outcome<StatementKind> {
        let span = statement.span;
        checkpoint();
        if self.is_ghost {
            self.require_harmless(statement)?;
            if let S::Assign(pairs) = &statement.kind
                && let Some(recount) = self.ghost_assignment(pairs, span)?
            {
                return Ok(recount);
            }
        }
        Ok(match &statement.kind {
            S::Ghost(ghost) => self.ghost(ghost)?,
            S::Assign(pairs) => self.assignment(pairs, span)?,
            S::Call(target, call) if self.is_primitive(call) => self.primitive(*target, call)?,
            S::Fork(handle, call) => self.fork(handle.as_ref(), call)?,
            S::Call(target, call) => {
                let call = self.call(call)?;
                let target = target.map(|name| self.used_variable(name)).transpose()?;
                if let Some(target) = target {
                    let callee = &self.program.procs[call.callee];
                    let silent = || {
                        SyntaxError::new(call.span, format!("`{}` returns no value", callee.name))
                            .hint("give it a `return value;`, or drop the assignment")
                    };
                    let result = callee.body.result.ok_or_else(silent)?;
                    self.program.sorts.unify(self.slot(target), self.slot(result), span)?;
                }
                StatementKind::Call(target, call)
            }
            S::Parallel(calls) => {
                StatementKind::Parallel(calls.iter().map(|call| self.call(call)).collect::<Outcome<_>>()?)
            }
            S::Dispose(address) => StatementKind::Dispose(self.used_as(address, Usage::Address)?),
            S::Cas(cas) => StatementKind::Cas(self.used_as(cas, Usage::Bool)?),
            S::Skip => StatementKind::Skip,
            S::Assert(test) => StatementKind::Assert(self.used_as(test, Usage::Bool)?),
            S::Assume(test) => StatementKind::Assume(self.used_as(test, Usage::Bool)?),
            S::If(test, yes, no) => {
                let (test, yes) = (self.used_as(test, Usage::Bool)?, self.block(yes, invariants)?);
                let no = no.as_ref().map(|no| self.block(no, invariants)).transpose()?;
                StatementKind::If(test, yes, no.unwrap_or_default())
            }
            S::While(test, invariant, body) => {
                let id = self.program.loops.push(Site { unit: self.unit, span });
                invariants.extend(invariant.as_ref().map(|invariant| (id, invariant)));
                let test = self.used_as(test, Usage::Bool)?;
                self.open_loops += 1;
                let body = self.block(body, invariants)?;
                self.open_loops -= 1;
                StatementKind::While(id, test, body)
            }
            S::With(mutex, guard, body) => {
                let id = match mutex {
                    Some(mutex) => self.mutex(mutex, span, RegionKind::Block)?,
                    None => self.region(ResourceId::ATOMIC, span, RegionKind::Block),
                };
                let guard = guard.as_ref().map(|guard| self.guard(guard)).transpose()?;
                self.held.push(id);
                let body = self.block(body, invariants)?;
                self.held.pop();
                StatementKind::With(id, guard, body)
            }
            S::Break | S::Continue if self.open_loops == 0 => {
                return Err(SyntaxError::new(span, "this is outside any loop")
                    .hint("to leave a thread or procedure, write `return`"));
            }
            S::Break => StatementKind::Break,
            S::Continue => StatementKind::Continue,
            S::Return(None) => StatementKind::Return(None),
            S::Return(Some(value)) => {
                let misplaced = || SyntaxError::new(span, "`init` returns no value").hint("write `return;`");
                let result = self.program.body(self.unit).result.ok_or_else(misplaced)?;
                StatementKind::Return(Some(self.flowing_into(value, self.slot(result), span)?))
            }
        })
    }

    pub(super) fn region(&mut self, resource: ResourceId, span: Span, kind: RegionKind) -> RegionId {
        let site = Site { unit: self.unit, span };
        self.program.regions.push(Region { resource, site, kind, cell: None, saved: None })
    }

    fn guard(&mut self, guard: &surface::Expr<'a>) -> Outcome<Expr> {
        let guard = self.used_as(guard, Usage::Bool)?;
        let mut error = None;
        guard.walk(&mut |expr| match expr.kind {
            ExprKind::Read(Place { field: Some(_), .. }) => {
                error = Some(
                    SyntaxError::new(expr.span, "a guard cannot read the heap")
                        .hint("keep the value in a variable of the resource, or test it inside the region"),
                );
            }
            ExprKind::Cas(..) => {
                error = Some(
                    SyntaxError::new(expr.span, "a guard cannot contain `cas`")
                        .hint("move it into the region"),
                )
            }
            _ => {}
        });
        error.map_or(Ok(guard), Err)
    }

    fn assignment(
        &mut self,
        pairs: &[(surface::Place<'a>, Option<surface::Expr<'a>>)],
        span: Span,
    ) -> Outcome<StatementKind> {
        let mut resolved = Vec::new();
        for (place, value) in pairs {
            let (place, slot) = self.place(place)?;
            let value = match value {
                Some(value) => Value::Of(self.flowing_into(value, slot, span)?),
                None => self.program.sorts.demand(slot, Usage::Address, span).map(|()| Value::New)?,
            };
            resolved.push((place, value));
        }
        if let Some((twice, _)) =
            resolved.iter().duplicates_by(|(place, _)| (place.variable, place.field)).next()
        {
            return Err(SyntaxError::new(twice.span, "one assignment writes this place twice")
                .hint("keep one of the two"));
        }
        Ok(StatementKind::Assign(resolved))
    }

    pub(super) fn call(&mut self, call: &surface::Call<'a>) -> Outcome<Call> {
        let text = call.name.text;
        let callee = self.procs.find(call.name, || match text {
            _ if self.threads.get(text).is_some() => {
                "a thread or `op` cannot be called; move the code into a `proc`".to_owned()
            }
            "free" | "delete" => "a cell is freed with `dispose(x)`".to_owned(),
            "fork" | "spawn" => "a thread is started with `t := fork work(x);`".to_owned(),
            "notify" | "notify_one" | "notify_all" => "write `signal(c)` or `broadcast(c)`".to_owned(),
            "acquire" | "release" => {
                "a mutex is taken with `lock(m)`, and released with `unlock(m)`".to_owned()
            }
            "malloc" | "alloc" => "a cell is allocated with `x := new()`".to_owned(),
            _ => "define it, or correct the name".to_owned(),
        })?;
        let Proc { head, body, .. } = &self.program.procs[callee];
        let (parameters, head) = (body.parameters.clone(), *head);
        let mismatch = |message| SyntaxError::new(call.span, message).related(head, "it is defined here");
        if parameters.len() != call.arguments.len() {
            let plural = if parameters.len() == 1 { "" } else { "s" };
            let message =
                format!("`{text}` takes {} argument{plural}, not {}", parameters.len(), call.arguments.len());
            return Err(mismatch(message).hint("pass one argument for each parameter"));
        }
        if call.references.is_some_and(|count| count != self.references[callee]) {
            let message = format!("`{text}` takes {} of its arguments by reference", self.references[callee]);
            return Err(mismatch(message)
                .hint("reference arguments stand before the `;`, and value arguments after it"));
        }
        let mut arguments = Vec::new();
        for (index, (argument, parameter)) in call.arguments.iter().zip(parameters).enumerate() {
            let value = self.flowing_into(argument, self.slot(parameter), argument.span)?;
            arguments.push(match (&value.kind, call.references.map(|count| index < count)) {
                (&ExprKind::Read(Place { variable, field: None, .. }), None | Some(true)) => {
                    Argument::Reference(variable)
                }
                (_, Some(true)) => {
                    return Err(SyntaxError::new(argument.span, "a reference argument must be a variable")
                        .hint("assign it to a local first"));
                }
                _ => Argument::Value(value),
            });
        }
        Ok(Call { callee, arguments, span: call.span })
    }

    pub(super) fn place(&mut self, place: &surface::Place<'a>) -> Outcome<(Place, Slot)> {
        let variable = self.used_variable(place.variable)?;
        let field = match place.part {
            Part::Whole => {
                return Ok((Place { variable, field: None, span: place.span }, self.slot(variable)));
            }
            Part::Link => FieldId::NEXT,
            Part::Field(name) => self.field(name.text),
        };
        self.data.entry(field).or_insert(place.span);
        self.program.sorts.demand(self.slot(variable), Usage::Address, place.variable.span)?;
        Ok((Place { variable, field: Some(field), span: place.span }, self.program.fields[field].slot))
    }

    pub(super) fn used_as(&mut self, expr: &surface::Expr<'a>, usage: Usage) -> Outcome<Expr> {
        let expr = self.expression(expr)?;
        self.program.sorts.demand(expr.slot, usage, expr.span)?;
        Ok(expr)
    }

    pub(super) fn flowing_into(&mut self, expr: &surface::Expr<'a>, slot: Slot, span: Span) -> Outcome<Expr> {
        let expr = self.expression(expr)?;
        self.program.sorts.unify(slot, expr.slot, span)?;
        Ok(expr)
    }

    fn literal(&mut self, value: i64, usage: Usage, span: Span) -> Expr {
        let slot = self.program.sorts.used_as(usage, span);
        self.literals.push((slot, value));
        Expr { kind: ExprKind::Int(value), slot, span }
    }

    fn expression(&mut self, expr: &surface::Expr<'a>) -> Outcome<Expr> {
        let span = expr.span;
        let (kind, slot) = match &expr.kind {
            E::Int(value) => return Ok(self.literal(*value, Usage::Number, span)),
            E::Nil => return Ok(self.literal(0, Usage::Word, span)),
            E::Negate(operand) => {
                if let E::Int(value) = operand.kind {
                    return Ok(self.literal(-value, Usage::Number, span));
                }
                let zero = self.literal(0, Usage::Number, span);
                let (slot, operand) = (zero.slot, self.flowing_into(operand, zero.slot, span)?);
                (
                    ExprKind::Binary(Operator::Arithmetic(Arithmetic::Subtract), Box::new([zero, operand])),
                    Some(slot),
                )
            }
            E::Read(place) => self.place(place).map(|(place, slot)| (ExprKind::Read(place), Some(slot)))?,
            E::Any => (ExprKind::Any, Some(self.program.sorts.slot())),
            E::Bool(value) => (ExprKind::Bool(*value), None),
            E::Not(operand) => (ExprKind::Not(Box::new(self.used_as(operand, Usage::Bool)?)), None),
            E::Cas(..) if self.is_ghost => {
                return Err(SyntaxError::new(span, "ghost code cannot contain `cas`")
                    .hint("test and assign with `if`"));
            }
            E::Cas(place, operands) => {
                let (place, slot) = self.place(place)?;
                let operands = [
                    self.flowing_into(&operands[0], slot, span)?,
                    self.flowing_into(&operands[1], slot, span)?,
                ];
                (
                    ExprKind::Cas(
                        self.region(ResourceId::ATOMIC, span, RegionKind::Cas),
                        place,
                        Box::new(operands),
                    ),
                    None,
                )
            }
            E::Binary(operator @ (Operator::And | Operator::Or), operands) => {
                let operands =
                    [self.used_as(&operands[0], Usage::Bool)?, self.used_as(&operands[1], Usage::Bool)?];
                (ExprKind::Binary(*operator, Box::new(operands)), None)
            }
            E::Binary(operator, operands) => {
                let left = match operator {
                    Operator::Compare(relation) if !relation.is_ordering() => {
                        self.expression(&operands[0])?
                    }
                    _ => self.used_as(&operands[0], Usage::Number)?,
                };
                let (slot, right) = (left.slot, self.flowing_into(&operands[1], left.slot, span)?);
                (
                    ExprKind::Binary(*operator, Box::new([left, right])),
                    matches!(operator, Operator::Arithmetic(_)).then_some(slot),
                )
            }
        };
        Ok(Expr { kind, slot: slot.unwrap_or_else(|| self.program.sorts.used_as(Usage::Bool, span)), span })
    }
}

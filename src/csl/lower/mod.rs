//! From statements to [`Code`].

mod ghosts;
mod primitives;
mod storage;

use biabduce_prover::{Field, Sort, Term, Var};

use super::code::{Block, Body, CallSite, Code, Command, Condition, Primitive, Step, Vars};
use super::liveness;
use crate::lang::{
    self, Annotations, Argument, Call, Expr, ExprKind, Operator, Place, Program, RegionId, Relation, Span,
    StatementKind, Unit, Value,
};
use crate::limits::checkpoint;

pub fn lower(program: &Program, annotations: &Annotations) -> Code {
    let mut code = Code::default();
    for unit in program.units() {
        let source = program.body(unit);
        let steps = Lowering {
            program,
            unit,
            temporaries: &mut code.temporaries,
            on_success: Vec::new(),
            open: Vec::new(),
        }
        .body();
        let formals =
            source.parameters.iter().chain(&source.result).map(|&variable| program.var(variable)).collect();
        let mut body = Body { steps, formals, reads: Vars::new(), keeps: Vars::new() };
        liveness::annotate(program, annotations, &code, unit, &mut body);
        code.bodies.insert(unit, body);
    }
    code
}

fn step(command: Command, span: Span) -> Step {
    checkpoint();
    Step { command, span, is_statement: false, live_before: Vars::new(), live_after: Vars::new() }
}

fn emit(out: &mut Block, primitive: Primitive, span: Span) {
    out.push(step(Command::Primitive(primitive), span));
}

fn not(condition: Condition) -> Condition {
    Condition::Not(Box::new(condition))
}

struct Lowering<'a> {
    program: &'a Program,
    unit: Unit,
    temporaries: &'a mut Vec<Unit>,
    /// The ghost code that waits for a `cas`.
    on_success: Vec<(RegionId, Step)>,
    /// The loops around this point as `None`, and the blocks of loose resources, each with its cell.
    open: Vec<Option<(RegionId, Option<Var>)>>,
}

impl Lowering<'_> {
    fn temporary(&mut self, sort: Sort) -> Var {
        self.temporaries.push(self.unit);
        Var::free((self.program.variables.len() + self.temporaries.len() - 1) as u32, sort)
    }

    fn body(&mut self) -> Block {
        let mut steps = self.prologue();
        steps.extend(self.cells_of_globals());
        let statements = self.block(&self.program.body(self.unit).block);
        steps.extend(self.in_phases(statements));
        steps.extend(self.epilogue());
        steps
    }

    fn block(&mut self, block: &lang::Block) -> Block {
        let statement = |statement: &lang::Statement| {
            let mut out = Block::new();
            self.statement(&statement.kind, statement.span, &mut out);
            let command = match <[Step; 1]>::try_from(out) {
                Ok([only]) => only.command,
                Err(several) => Command::Sequence(several),
            };
            Step { is_statement: true, ..step(command, statement.span) }
        };
        block.statements.iter().map(statement).collect()
    }

    fn statement(&mut self, kind: &StatementKind, span: Span, out: &mut Block) {
        let command = match kind {
            StatementKind::Skip => return,
            StatementKind::Ghost(ghost) => return self.ghost(ghost, span, out),
            StatementKind::Recount(recount) => return self.recount(recount, span, out),
            StatementKind::Assign(pairs) => return self.assignment(pairs, span, out),
            StatementKind::Cas(cas) => {
                self.operand(cas, out);
                return;
            }
            StatementKind::Dispose(address) => {
                Command::Primitive(Primitive::Dispose(self.operand(address, out)))
            }
            StatementKind::Assert(test) => Command::Assert(self.condition(test)),
            StatementKind::Assume(test) => Command::Assume(self.condition(test)),
            StatementKind::If(test, yes, no) => {
                Command::If(self.condition(test), self.block(yes), self.block(no))
            }
            StatementKind::While(id, test, body) => {
                let exit = Command::If(self.condition(test), Block::new(), vec![step(Command::Break, span)]);
                self.open.push(None);
                let body = self.block(body);
                self.open.pop();
                Command::Loop(*id, [step(exit, span)].into_iter().chain(body).collect())
            }
            StatementKind::With(id, guard, body) if self.program.mutex(*id).is_loose => {
                return self.loose_region(*id, guard.as_ref(), body, out);
            }
            &StatementKind::Lock(id) => Command::Lock(id, self.cell_of_mutex(id, out)),
            &StatementKind::Unlock(id) => Command::Unlock(id, self.cell_of_mutex(id, out)),
            &StatementKind::Wait(_, id) => return self.wait(id, out),
            // A sleeper may wake at any time, so a signal adds no run.
            StatementKind::Signal(_) | StatementKind::Broadcast(_) => return,
            StatementKind::Fork(handle, call) => return self.fork(*handle, call, span, out),
            StatementKind::Join(handle) => return self.join(handle, span, out),
            StatementKind::With(id, guard, body) => {
                let guard = guard.as_ref().map(|guard| step(Command::Assume(self.condition(guard)), span));
                Command::Region(*id, guard.into_iter().chain(self.block(body)).collect())
            }
            StatementKind::Parallel(calls) => {
                let mut after = Block::new();
                let sites = calls.iter().map(|call| self.call_site(call, out, &mut after)).collect();
                self.deal_tokens(calls, span, out, &mut after);
                out.push(step(Command::Calls(sites), span));
                return out.extend(after);
            }
            StatementKind::Call(target, call) => {
                let mut after = Block::new();
                let site = self.call_site(call, out, &mut after);
                if let Some((target, &result)) = target.zip(site.actuals.last()) {
                    emit(&mut after, self.write(target, result.into()), span);
                }
                out.push(step(Command::Calls(vec![site]), span));
                return out.extend(after);
            }
            StatementKind::Break | StatementKind::Continue => {
                self.leave_regions(false, span, out);
                if matches!(kind, StatementKind::Break) { Command::Break } else { Command::Continue }
            }
            StatementKind::Return(value) => {
                if let Some((result, value)) = self.program.body(self.unit).result.zip(value.as_ref()) {
                    self.compute(self.program.var(result), value, out);
                }
                self.leave_regions(true, span, out);
                out.extend(self.epilogue());
                Command::Return
            }
        };
        out.push(step(command, span));
    }

    fn assignment(&mut self, pairs: &[(Place, Value)], span: Span, out: &mut Block) {
        let is_constant = |value: &Value| {
            matches!(
                value,
                Value::New
                    | Value::Of(Expr { kind: ExprKind::Int(_) | ExprKind::Bool(_) | ExprKind::Any, .. })
            )
        };
        let independent = pairs.len() == 1
            || pairs.iter().all(|(place, value)| place.field.is_none() && is_constant(value));
        let mut values = Vec::new();
        for (place, value) in pairs {
            let (variable, field) = self.location(*place, out);
            let sort = field.map_or(variable.sort(), Field::sort);
            let target = if independent && field.is_none() { variable } else { self.temporary(sort) };
            match value {
                Value::New => emit(out, Primitive::New(target), span),
                Value::Of(expr) => self.compute(target, expr, out),
            }
            values.push((variable, field, target, place.span));
        }
        // Cells first, while the variables still hold the addresses.
        for &(address, field, value, span) in &values {
            field
                .into_iter()
                .for_each(|field| emit(out, Primitive::Store(address.into(), field, value.into()), span));
        }
        for &(variable, _, value, _) in values.iter().filter(|it| it.1.is_none() && it.0 != it.2) {
            emit(out, Primitive::Copy(variable, value.into()), span);
        }
    }

    fn call_site(&mut self, call: &Call, out: &mut Block, after: &mut Block) -> CallSite {
        let mut actuals = Vec::new();
        for (at, argument) in call.arguments.iter().enumerate() {
            actuals.push(match argument {
                &Argument::Reference(variable) => self.reference(call, at, variable, out, after),
                Argument::Value(expr) => self.saved(expr, out),
            });
        }
        let result = self.program.procs[call.callee].body.result;
        actuals.extend(result.map(|result| self.temporary(self.program.var(result).sort())));
        CallSite { callee: call.callee, actuals, span: call.span }
    }

    /// A temporary that holds the value of `expr`.
    fn saved(&mut self, expr: &Expr, out: &mut Block) -> Var {
        let temporary = self.temporary(self.program.sort(expr.slot));
        self.compute(temporary, expr, out);
        temporary
    }

    fn operand(&mut self, expr: &Expr, out: &mut Block) -> Term {
        match expr.kind {
            ExprKind::Int(n) => Term::Int(n),
            ExprKind::Bool(b) => Term::Bool(b),
            ExprKind::Read(place @ Place { field: None, .. }) => {
                self.value_of(place.variable, place.span, out).into()
            }
            _ => self.saved(expr, out).into(),
        }
    }

    /// A `cas` in the second operand must not change what the first has read.
    fn operands(&mut self, [a, b]: &[Expr; 2], out: &mut Block) -> [Term; 2] {
        [if b.has_cas() { self.saved(a, out).into() } else { self.operand(a, out) }, self.operand(b, out)]
    }

    fn compute(&mut self, target: Var, expr: &Expr, out: &mut Block) {
        let span = expr.span;
        let set = |value| vec![step(Command::Primitive(Primitive::Copy(target, Term::Bool(value))), span)];
        let primitive = match &expr.kind {
            ExprKind::Any => Primitive::Havoc(target),
            &ExprKind::Read(Place { variable, field: Some(field), .. }) => {
                Primitive::Load(target, self.value_of(variable, span, out).into(), self.program.field(field))
            }
            ExprKind::Int(_) | ExprKind::Bool(_) | ExprKind::Read(_) => {
                Primitive::Copy(target, self.operand(expr, out))
            }
            ExprKind::Binary(Operator::Arithmetic(operator), operands) => {
                let [a, b] = self.operands(operands, out);
                Primitive::Compute(target, *operator, a, b)
            }
            ExprKind::Not(_) | ExprKind::Binary(..) => {
                return out.push(step(Command::If(self.condition(expr), set(true), set(false)), span));
            }
            ExprKind::Cas(region, place, operands) => {
                let mut inside = Block::new();
                let [old, new] = self.operands(operands, &mut inside);
                let (variable, field) = self.location(*place, &mut inside);
                let (current, write) = match field {
                    None => (variable, Primitive::Copy(variable, new)),
                    Some(field) => {
                        let current = self.temporary(field.sort());
                        emit(&mut inside, Primitive::Load(current, variable.into(), field), span);
                        (current, Primitive::Store(variable.into(), field, new))
                    }
                };
                // The outcome leaves the region in a temporary, since `target` may belong outside it.
                let outcome = if self.program.variable_of(target).is_some() {
                    self.temporary(Sort::Bool)
                } else {
                    target
                };
                let report =
                    |value| step(Command::Primitive(Primitive::Copy(outcome, Term::Bool(value))), span);
                let mut succeed = vec![step(Command::Primitive(write), span)];
                succeed.extend(self.on_success.extract_if(.., |it| it.0 == *region).map(|it| it.1));
                succeed.push(report(true));
                inside.push(step(
                    Command::If(
                        Condition::Compare(Relation::Equal, current.into(), old),
                        succeed,
                        vec![report(false)],
                    ),
                    span,
                ));
                out.push(step(Command::Region(*region, inside), span));
                if outcome == target {
                    return;
                }
                Primitive::Copy(target, outcome.into())
            }
        };
        emit(out, primitive, span);
    }

    fn condition(&mut self, expr: &Expr) -> Condition {
        let mut before = Block::new();
        let test = match &expr.kind {
            ExprKind::Any => Condition::Any,
            ExprKind::Not(inner) => not(self.condition(inner)),
            ExprKind::Binary(Operator::And, both) => {
                Condition::And(Box::new(both.each_ref().map(|part| self.condition(part))))
            }
            ExprKind::Binary(Operator::Or, both) => {
                not(Condition::And(Box::new(both.each_ref().map(|part| not(self.condition(part))))))
            }
            ExprKind::Binary(Operator::Compare(relation), operands) => {
                let [a, b] = self.operands(operands, &mut before);
                Condition::Compare(*relation, a, b)
            }
            _ => Condition::Compare(Relation::Equal, self.operand(expr, &mut before), Term::Bool(true)),
        };
        if before.is_empty() { test } else { Condition::After(before, Box::new(test)) }
    }
}

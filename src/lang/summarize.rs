//! Computes the effects of every unit.

use itertools::Itertools;

use super::holding::Holding;
use super::{
    Argument, Block, Call, Effects, Expr, ExprKind, Locks, Place, Program, Recount, Region, RegionId,
    RegionKind, ResourceId, Span, Statement, StatementKind, SyntaxError, Unit, Use, VarId,
};
use crate::limits::checkpoint;

/// Fills in the effects of every unit, and rejects what they show to be wrong.
pub fn summarize(program: &mut Program) -> Result<(), SyntaxError> {
    let is_recursive =
        |program: &Program, unit| matches!(unit, Unit::Proc(proc) if program.procs[proc].is_recursive);
    let units = program.units().collect_vec();
    let groups = units
        .chunk_by(|&a, &b| is_recursive(program, a) && is_recursive(program, b))
        .map(<[Unit]>::to_vec)
        .collect_vec();
    for group in groups {
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for &unit in &group {
                let walk = Walk::through(program, unit, usize::MAX)?;
                let [.., returns] = walk.exits;
                let mut holding = Holding::join(walk.holding, returns).unwrap_or_default();
                // A recursion starts out as if it released nothing, so what it gains must only grow.
                walk.effects.holding.gained.iter().for_each(|&it| holding.lock(it));
                holding.gained.sort_unstable();
                holding.released.sort_unstable();
                let effects = Effects { holding, ..walk.effects };
                changed |= is_recursive(program, unit) && effects != program.body(unit).effects;
                program.body_mut(unit).effects = effects;
            }
        }
    }
    Ok(())
}

/// What `unit` may hold after so many of its statements.
pub fn holding_after(program: &Program, unit: Unit, count: usize) -> Option<Holding> {
    Walk::through(program, unit, count).ok()?.holding
}

struct Walk<'a> {
    program: &'a Program,
    unit: Unit,
    /// The blocks around this point.
    held: Vec<RegionId>,
    /// `None` where no path gets.
    holding: Option<Holding>,
    /// The same at each `break` and `continue` of the innermost loop, and at each `return`.
    exits: [Option<Holding>; 3],
    is_solo: bool,
    effects: Effects,
}

impl<'a> Walk<'a> {
    fn through(program: &'a Program, unit: Unit, count: usize) -> Result<Self, SyntaxError> {
        let (body, holding) = (program.body(unit), Some(Holding::default()));
        let effects = body.effects.clone();
        let mut walk = Walk {
            program,
            unit,
            held: Vec::new(),
            holding,
            exits: Default::default(),
            is_solo: false,
            effects,
        };
        for (position, statement) in body.block.statements.iter().enumerate().take(count) {
            walk.is_solo = program.solo.is_some_and(|it| it.is_alone(unit, position));
            walk.statements(std::slice::from_ref(statement))?;
        }
        Ok(walk)
    }

    fn record(&mut self, variable: VarId, span: Span, writes: bool, inner: &[ResourceId]) {
        checkpoint();
        // What has a cell is reached through the address of that.
        if let Some(storage) = self.program.storage.get(&variable) {
            return self.record(storage.address, span, false, inner);
        }
        for token in self.program.tokens.values().filter(|it| writes && it.roots().contains(&variable)) {
            token.total().into_iter().for_each(|total| self.record(total, span, false, inner));
        }
        if self.program.is_global(variable) || self.program.body(self.unit).parameters.contains(&variable) {
            let held = self.held.iter().map(|&region| self.program.regions[region].resource);
            let gained = self.holding.iter().flat_map(|it| &it.gained);
            let mut locks = Locks::new();
            held.chain(gained.chain(inner).copied())
                .filter(|&lock| self.program.resources[lock].field.is_none())
                .for_each(|lock| locks.extend((!locks.contains(&lock)).then_some(lock)));
            self.effects.variables.entry(variable).or_default().add(Use {
                span,
                writes,
                locks,
                is_solo: self.is_solo,
            });
        }
    }

    /// Takes the resource of `region`, and looks at the tokens that it issues.
    fn hold(&mut self, region: RegionId) {
        let Region { resource, site, .. } = self.program.regions[region];
        self.held.push(region);
        self.program.mutex(region).flag.into_iter().for_each(|flag| self.record(flag, site.span, true, &[]));
        for token in self.program.tokens.values().filter(|token| token.is_issued_by(resource)) {
            let values = token.values.iter().map(|&[own, _]| own);
            values.chain([token.own]).for_each(|variable| self.record(variable, site.span, false, &[]));
        }
    }

    fn place(&mut self, place: Place, writes: bool) {
        self.record(place.variable, place.span, writes && place.field.is_none(), &[]);
    }

    fn enter(&mut self, region: RegionId, call: Option<&Call>) -> Result<(), SyntaxError> {
        let regions = &self.program.regions;
        let resource = regions[region].resource;
        self.effects.entered.entry(resource).or_insert(region);
        // What may have been unlocked meanwhile is for a run to judge.
        let is_certain = || {
            resource != ResourceId::ATOMIC
                && regions[region].kind == RegionKind::Block
                && regions[region].cell.is_none()
                && !regions.values().any(|it| it.resource == resource && it.kind == RegionKind::Unlock)
        };
        let Some(&outer) =
            self.held.iter().find(|&&outer| regions[outer].resource == resource && is_certain())
        else {
            return Ok(());
        };
        let name = &self.program.resources[resource].name;
        let error = match call {
            None => {
                SyntaxError::new(regions[region].site.span, format!("`{name}` is entered while it is held"))
            }
            Some(call) => SyntaxError::new(
                call.span,
                format!("`{}` enters `{name}`, which is held here", self.program.procs[call.callee].name),
            ),
        };
        let error = error.related(regions[outer].site.span, format!("`{name}` is taken here"));
        Err(error
            .hint("the thread would wait for itself; move this out of the region, or drop the inner `with`"))
    }

    fn block(&mut self, block: &Block) -> Result<(), SyntaxError> {
        self.statements(&block.statements)
    }

    fn statements(&mut self, statements: &[Statement]) -> Result<(), SyntaxError> {
        for statement in statements {
            let outer = self.held.len();
            if let Some(region) = statement.region() {
                let cell = self.program.regions[region].cell;
                cell.into_iter().for_each(|cell| self.record(cell, statement.span, false, &[]));
                self.enter(region, None)?;
                self.hold(region);
            }
            if let StatementKind::Ghost(ghost) = &statement.kind {
                self.held.extend(ghost.cas);
                self.effects.has_roles |= ghost.thread.is_some();
            }
            statement.expressions().into_iter().try_for_each(|expr| self.expression(expr))?;
            statement.calls().iter().try_for_each(|call| self.call(call))?;
            statement.targets().into_iter().for_each(|place| self.place(place, true));
            if let (StatementKind::Fork(..) | StatementKind::Join(_), Some(count)) =
                (&statement.kind, self.program.unjoined())
            {
                self.record(count, statement.span, true, &[]);
            }
            match &statement.kind {
                StatementKind::Fork(_, call) => self.fork(call),
                // Any thread may bring tokens back.
                StatementKind::Join(_) => {
                    self.program.tokens.values().for_each(|it| self.record(it.own, statement.span, true, &[]))
                }
                StatementKind::Parallel(_) => self.effects.forks = true,
                &StatementKind::Recount(Recount { count, source, .. }) => {
                    [count, source].into_iter().for_each(|it| self.record(it, statement.span, true, &[]))
                }
                _ => self.control(statement)?,
            }
            self.held.truncate(outer);
        }
        Ok(())
    }

    /// Goes through the blocks of `statement`, and follows what it locks and unlocks.
    fn control(&mut self, statement: &Statement) -> Result<(), SyntaxError> {
        let program = self.program;
        let resource = |id| Some(program.regions[id].resource).filter(|_| program.mutex(id).is_loose);
        let mut jump = |at: usize| self.exits[at] = Holding::join(self.exits[at].take(), self.holding.take());
        match statement.kind {
            StatementKind::Break => jump(0),
            StatementKind::Continue => jump(1),
            StatementKind::Return(_) => jump(2),
            StatementKind::If(_, ref yes, ref no) => {
                let before = self.holding.clone();
                self.block(yes)?;
                let after = std::mem::replace(&mut self.holding, before);
                self.block(no)?;
                self.holding = Holding::join(after, self.holding.take());
            }
            StatementKind::While(_, ref test, ref body) => {
                let outer = [self.exits[0].take(), self.exits[1].take()];
                let mut head = None;
                while head != self.holding || head.is_none() {
                    head = self.holding.clone();
                    self.block(body)?;
                    self.holding =
                        Holding::join(head.clone(), Holding::join(self.holding.take(), self.exits[1].take()));
                    if head.is_none() {
                        break;
                    }
                }
                let ends = head.filter(|_| !matches!(test.kind, ExprKind::Bool(true)));
                self.holding = Holding::join(ends, self.exits[0].take());
                [self.exits[0], self.exits[1]] = outer;
            }
            StatementKind::Lock(id) => {
                self.holding.iter_mut().zip(resource(id)).for_each(|(it, id)| it.lock(id))
            }
            StatementKind::Unlock(id) | StatementKind::With(id, ..) => {
                statement.blocks().try_for_each(|inner| self.block(inner))?;
                self.holding.iter_mut().zip(resource(id)).for_each(|(it, id)| it.unlock(id));
            }
            _ => statement.blocks().try_for_each(|inner| self.block(inner))?,
        }
        Ok(())
    }

    /// The thread takes its tokens along.
    fn fork(&mut self, call: &Call) {
        let program = self.program;
        let callee = &program.procs[call.callee].body;
        self.effects.forked.extend(callee.effects.forked.iter().copied().chain([call.callee]));
        program
            .tokens_of(call.callee)
            .for_each(|id| self.record(program.tokens[id].own, call.span, true, &[]));
    }

    fn expression(&mut self, expr: &Expr) -> Result<(), SyntaxError> {
        let outer = self.held.len();
        match expr.kind {
            ExprKind::Read(place) => self.place(place, false),
            ExprKind::Cas(region, place, _) => {
                self.enter(region, None)?;
                self.hold(region);
                self.place(place, true);
            }
            _ => {}
        }
        expr.operands().iter().try_for_each(|operand| self.expression(operand))?;
        self.held.truncate(outer);
        Ok(())
    }

    fn call(&mut self, call: &Call) -> Result<(), SyntaxError> {
        let callee = &self.program.procs[call.callee].body;
        self.effects.forks |= callee.effects.forks;
        self.effects.has_roles |= callee.effects.has_roles;
        self.effects.forked.extend(callee.effects.forked.iter().copied());
        callee.effects.entered.values().try_for_each(|&region| self.enter(region, Some(call)))?;
        for (&variable, access) in &callee.effects.variables {
            let (actual, at_call) = match callee
                .parameters
                .iter()
                .position(|&parameter| parameter == variable)
                .map(|at| &call.arguments[at])
            {
                None => (variable, false),
                Some(&Argument::Reference(actual)) => (actual, true),
                Some(Argument::Value(_)) => continue,
            };
            access.uses().iter().for_each(|one| {
                self.record(actual, if at_call { call.span } else { one.span }, one.writes, &one.locks)
            });
        }
        self.holding.iter_mut().for_each(|it| it.call(&callee.effects.holding));
        self.reject_repeated_arguments(call)
    }

    fn reject_repeated_arguments(&self, call: &Call) -> Result<(), SyntaxError> {
        let callee = &self.program.procs[call.callee];
        let references =
            call.arguments.iter().zip(&callee.body.parameters).filter_map(|(argument, &parameter)| {
                match argument {
                    Argument::Reference(actual) => Some((*actual, parameter)),
                    Argument::Value(_) => None,
                }
            });
        let assigned = references.clone().filter(|&(_, parameter)| callee.body.effects.writes(parameter));
        for (actual, parameter) in assigned {
            if references.clone().any(|other| other.0 == actual && other.1 != parameter) {
                let [actual, parameter] =
                    [actual, parameter].map(|variable| &self.program.variables[variable].name);
                let error = SyntaxError::new(
                    call.span,
                    format!(
                        "`{actual}` is passed twice to `{}`, which assigns its parameter `{parameter}`",
                        callee.name
                    ),
                );
                return Err(
                    error.hint("variables are passed by reference; copy it to another variable first")
                );
            }
        }
        Ok(())
    }
}

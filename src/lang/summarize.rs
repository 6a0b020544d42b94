//! Computes the effects of every unit.

use itertools::Itertools;

use super::{
    Argument, Block, Call, Effects, Expr, ExprKind, Locks, Place, Program, Recount, Region, RegionId,
    ResourceId, Span, StatementKind, SyntaxError, Unit, Use, VarId,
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
                let effects = program.body(unit).effects.clone();
                let mut walk = Walk { program, unit, held: Vec::new(), effects };
                walk.block(&program.body(unit).block)?;
                let effects = walk.effects;
                changed |= is_recursive(program, unit) && effects != program.body(unit).effects;
                program.body_mut(unit).effects = effects;
            }
        }
    }
    Ok(())
}

struct Walk<'a> {
    program: &'a Program,
    unit: Unit,
    held: Vec<RegionId>,
    effects: Effects,
}

impl Walk<'_> {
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
            let mut locks = Locks::new();
            held.chain(inner.iter().copied())
                .for_each(|lock| locks.extend((!locks.contains(&lock)).then_some(lock)));
            self.effects.variables.entry(variable).or_default().add(Use { span, writes, locks });
        }
    }

    /// Takes the resource of `region`, and looks at the tokens that it issues.
    fn hold(&mut self, region: RegionId) {
        let Region { resource, site, .. } = self.program.regions[region];
        self.held.push(region);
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
        let Some(&outer) = self
            .held
            .iter()
            .find(|&&outer| regions[outer].resource == resource && resource != ResourceId::ATOMIC)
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
        for statement in &block.statements {
            let outer = self.held.len();
            if let StatementKind::With(region, ..) = statement.kind {
                self.enter(region, None)?;
                self.hold(region);
            }
            if let StatementKind::Ghost(ghost) = &statement.kind {
                self.held.extend(ghost.cas);
                self.effects.has_roles |= ghost.thread.is_some();
            }
            statement.expressions().into_iter().try_for_each(|expr| self.expression(expr))?;
            statement.calls().iter().try_for_each(|call| self.call(call))?;
            match &statement.kind {
                StatementKind::Assign(pairs) => pairs.iter().for_each(|&(place, _)| self.place(place, true)),
                StatementKind::Call(Some(target), _) => self.record(*target, statement.span, true, &[]),
                StatementKind::Parallel(_) => self.effects.forks = true,
                &StatementKind::Recount(Recount { count, source, .. }) => {
                    [count, source].into_iter().for_each(|it| self.record(it, statement.span, true, &[]))
                }
                _ => statement.blocks().try_for_each(|inner| self.block(inner))?,
            }
            self.held.truncate(outer);
        }
        Ok(())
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

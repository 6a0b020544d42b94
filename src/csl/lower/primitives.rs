//! Mutexes and threads.

use biabduce_prover::{Sort, Term, Var};

use super::{Lowering, emit, step};
use crate::csl::code::{Block, Command, Phase, Primitive, Step};
use crate::lang::{self, Arithmetic, Call, Expr, Place, Region, RegionId, Span, Unit, VarId};

impl Lowering<'_> {
    pub(super) fn cell_of_mutex(&mut self, id: RegionId, out: &mut Block) -> Option<Var> {
        let Region { cell, site, .. } = self.program.regions[id];
        cell.map(|cell| self.value_of(cell, site.span, out))
    }

    /// The cell of a mutex, in a variable that keeps its value while `body` runs.
    fn steady_cell(&mut self, id: RegionId, body: Option<&lang::Block>, out: &mut Block) -> Option<Var> {
        let (Region { cell, site, .. }, value) = (self.program.regions[id], self.cell_of_mutex(id, out)?);
        if !self.may_change(cell?, body) {
            return Some(value);
        }
        let copy = self.temporary(Sort::Word);
        emit(out, Primitive::Copy(copy, value.into()), site.span);
        Some(copy)
    }

    /// A parameter may be another name for a global.
    fn may_change(&self, variable: VarId, body: Option<&lang::Block>) -> bool {
        let program = self.program;
        let is_changing = |global: VarId| {
            let units = program.threads.ids().map(Unit::Thread).chain(program.procs.ids().map(Unit::Proc));
            let uses = units
                .filter_map(|unit| program.body(unit).effects.variables.get(&global))
                .flat_map(|it| it.uses());
            uses.into_iter().any(|it| it.writes && !it.is_solo)
        };
        let is_passed = |it: &lang::Argument| matches!(*it, lang::Argument::Reference(id) if program.is_global(id) && is_changing(id));
        let is_aliased = || {
            let at = program.body(self.unit).parameters.iter().position(|&it| it == variable);
            let passes = |call: &Call| call.arguments.iter().any(is_passed);
            at.is_some() && program.find_statement(|it| it.calls().iter().any(passes)).is_some()
        };
        body.is_some_and(|body| program.assignments(body, None).iter().any(|it| it.0 == variable))
            || program.is_global(variable) && (is_changing(variable) || self.unit == Unit::Init)
            || is_aliased()
    }

    pub(super) fn loose_region(
        &mut self,
        id: RegionId,
        guard: Option<&Expr>,
        body: &lang::Block,
        out: &mut Block,
    ) {
        let (span, cell) = (self.program.regions[id].site.span, self.steady_cell(id, Some(body), out));
        out.push(step(Command::Lock(id, cell), span));
        out.extend(guard.map(|guard| step(Command::Assume(self.condition(guard)), span)));
        self.open.push(Some((id, cell)));
        out.extend(self.block(body));
        self.open.pop();
        out.push(step(Command::Unlock(id, cell), span));
    }

    /// Releases the blocks that a jump leaves.
    pub(super) fn leave_regions(&self, returns: bool, span: Span, out: &mut Block) {
        let left = self.open.iter().rev().take_while(|it| returns || it.is_some()).flatten();
        out.extend(left.map(|&(id, cell)| step(Command::Unlock(id, cell), span)));
    }

    pub(super) fn wait(&mut self, id: RegionId, out: &mut Block) {
        let Region { site, saved, .. } = self.program.regions[id];
        let block = self
            .open
            .iter()
            .flatten()
            .find(|it| saved.is_some() && self.program.regions[it.0].saved == saved);
        let cell = block.map(|it| it.1).unwrap_or_else(|| self.steady_cell(id, None, out));
        out.extend([Command::Unlock(id, cell), Command::Lock(id, cell)].map(|it| step(it, site.span)));
    }

    fn count_threads(&self, operator: Arithmetic, span: Span, out: &mut Block) {
        if let Some(count) = self.program.unjoined().map(|it| self.program.var(it)) {
            emit(out, Primitive::Compute(count, operator, count.into(), Term::Int(1)), span);
        }
    }

    pub(super) fn fork(&mut self, handle: Option<Place>, call: &Call, span: Span, out: &mut Block) {
        let mut after = Block::new();
        let mut site = self.call_site(call, out, &mut after);
        site.actuals.truncate(call.arguments.len());
        // The step that starts the thread also stores its handle, so the place must not be the thread's.
        let made = handle.map(|place| {
            let ((variable, field), made) = (self.location(place, &mut after), self.temporary(Sort::Word));
            let store = field.map_or(Primitive::Copy(variable, made.into()), |it| {
                Primitive::Store(variable.into(), it, made.into())
            });
            emit(&mut after, store, place.span);
            made
        });
        let mut restore = Block::new();
        self.deal_to_thread(call, span, out, &mut restore);
        out.push(step(Command::Fork(site, made), span));
        out.extend(restore.into_iter().chain(after));
        self.count_threads(Arithmetic::Add, span, out);
    }

    pub(super) fn join(&mut self, handle: &Expr, span: Span, out: &mut Block) {
        let (program, handle) = (self.program, self.operand(handle, out));
        out.push(step(Command::Join(handle), span));
        for (id, token) in program.tokens.iter().filter(|it| it.1.roots.is_some()) {
            self.set_count(id, program.var(token.own).into(), span, out);
        }
        self.count_threads(Arithmetic::Subtract, span, out);
    }

    /// The `statements` of the unit, with those set apart that run alone.
    pub(super) fn in_phases(&self, mut statements: Block) -> Block {
        let Some(solo) = self.program.solo.filter(|it| Unit::Thread(it.thread) == self.unit) else {
            return statements;
        };
        let phase = |phase, steps: Block, span| -> Step { step(Command::Alone(phase, steps), span) };
        let epilogue = solo.epilogue.map(|at| (statements[at].span, statements.split_off(at)));
        let middle = statements.split_off(solo.first_fork);
        if let Some(count) = self.program.unjoined() {
            emit(&mut statements, Primitive::Copy(self.program.var(count), Term::Int(0)), middle[0].span);
        }
        let prologue = phase(Phase::Prologue, statements, middle[0].span);
        [prologue]
            .into_iter()
            .chain(middle)
            .chain(epilogue.map(|(span, steps)| phase(Phase::Epilogue, steps, span)))
            .collect()
    }
}

//! The steps on mutexes, conditions and threads.

use super::machine::{Cut, FaultKind, Machine, Need, Note, Stop};
use super::state::{Address, Mutex, Process, Sleep, State, Value};
use crate::lang::{Call, ConditionId, Expr, Id, Place, Region, RegionId, RegionKind, Span, Unit, VarId};

/// The content of a cell's mutex while it is held.
const HELD: Value = Value::Bool(true);

impl Machine<'_> {
    fn mutex(&mut self, region: RegionId, pointer: Option<VarId>, span: Span) -> Result<Mutex, Stop> {
        let resource = self.layout.program.regions[region].resource;
        let Some(variable) = pointer else { return Ok(Mutex(resource, None)) };
        let value = self.read(Place { variable, field: None, span })?;
        Ok(Mutex(resource, Some(self.cell_of_mutex(region, value, span)?)))
    }

    /// A mutex races with nothing but `dispose`.
    fn cell_of_mutex(&mut self, region: RegionId, pointer: Value, span: Span) -> Result<Address, Stop> {
        self.live_cell(pointer, self.layout.program.mutex(region).field, false, span)
    }

    /// Says whether it was held before.
    fn set(&mut self, Mutex(resource, cell): Mutex, held: Option<bool>) -> bool {
        match cell.zip(self.layout.program.resources[resource].field) {
            Some((address, field)) => {
                let content = &mut self.state.fields[State::field_index(self.layout, address, field)];
                let new = held.map_or(*content, |held| if held { HELD } else { Value::Unset });
                std::mem::replace(content, new) == HELD
            }
            None => {
                let flag = &mut self.state.held[resource.index()];
                std::mem::replace(flag, held.unwrap_or(*flag))
            }
        }
    }

    pub(super) fn lock(&mut self, region: RegionId, guard: Option<&Expr>, span: Span) -> Result<(), Stop> {
        let Region { cell, saved, kind, .. } = self.layout.program.regions[region];
        let sleep = self.task().sleep;
        let mutex = sleep.map_or_else(|| self.mutex(region, cell, span), |it| Ok(it.mutex))?;
        if let Some(address) = sleep.and(mutex.1) {
            self.cell_of_mutex(region, Value::Address(address), span)?;
        }
        let is_held = self.set(mutex, None);
        self.require(Need::Mutex(mutex), !is_held)?;
        self.pass(guard)?;
        if let Some((saved, address)) = saved.zip(mutex.1).filter(|_| kind == RegionKind::Block) {
            let place = self.locate(saved);
            *self.storage(place) = Value::Address(address);
        }
        self.log.notes.extend(sleep.map(|it| Note::Woke(it.on.is_none())));
        self.set(mutex, Some(true));
        let task = self.task();
        task.sleep = None;
        task.mutexes.push(mutex);
        Ok(())
    }

    pub(super) fn unlock(&mut self, region: RegionId, span: Span) -> Result<Mutex, Stop> {
        let Region { cell, saved, .. } = self.layout.program.regions[region];
        let mutex = self.mutex(region, saved.or(cell), span)?;
        let at = self.task().mutexes.iter().position(|&it| it == mutex).ok_or(Stop::Fault(
            FaultKind::BadUnlock,
            span,
            None,
        ))?;
        self.task().mutexes.remove(at);
        self.set(mutex, Some(false));
        Ok(mutex)
    }

    pub(super) fn require_unlocked(&mut self, address: Address, span: Span) -> Result<(), Stop> {
        let layout = self.layout;
        match layout.cell_mutexes.iter().any(|&it| self.set(Mutex(it, Some(address)), None)) {
            true => Err(Stop::Fault(FaultKind::BadUnlock, span, Some(Value::Address(address)))),
            false => Ok(()),
        }
    }

    pub(super) fn sleep(&mut self, condition: ConditionId, region: RegionId, span: Span) -> Result<(), Stop> {
        self.task().sleep = Some(Sleep { mutex: self.unlock(region, span)?, on: Some(condition) });
        Ok(())
    }

    pub(super) fn signal(&mut self, condition: ConditionId, wakes_all: bool) {
        let tasks = self.state.processes.iter_mut().flat_map(|process| &mut process.tasks);
        let mut sleepers: Vec<_> =
            tasks.filter_map(|it| it.sleep.as_mut()).filter(|it| it.on == Some(condition)).collect();
        if !wakes_all && sleepers.len() > 1 {
            sleepers = vec![sleepers.swap_remove(self.choices.choose(sleepers.len()))];
        }
        sleepers.iter_mut().for_each(|it| it.on = None);
        self.log.is_wide |= !sleepers.is_empty();
        self.log.notes.push(Note::Roused(sleepers.len()));
    }

    pub(super) fn fork(&mut self, handle: Option<Place>, call: &Call) -> Result<(), Stop> {
        let (layout, arguments, number) = (self.layout, self.arguments(call)?, self.state.handles);
        let is_running = |it: &&Process| it.handle.is_some() && !it.has_ended(layout);
        if self.state.processes.iter().filter(is_running).count() >= layout.forks * self.copies as usize {
            return Err(Stop::Cut(Cut::Forks));
        }
        let child = Process::start(layout, Unit::Proc(call.callee), &arguments);
        self.state.processes.push(Process { handle: Some(number), ..child });
        (self.state.handles, self.log.is_wide) = (number + 1, true);
        handle.map_or(Ok(()), |place| self.write(place, Value::Thread(number)))
    }

    pub(super) fn join(&mut self, handle: &Expr, span: Span) -> Result<(), Stop> {
        let value = self.evaluate(handle)?;
        let thread = self.state.processes.iter().position(|it| it.handle.map(Value::Thread) == Some(value));
        let thread = thread.ok_or(Stop::Fault(FaultKind::BadJoin, span, Some(value)))?;
        self.require(Need::End(thread as u32), self.state.processes[thread].has_ended(self.layout))?;
        (self.state.processes[thread].handle, self.log.is_wide) = (None, true);
        Ok(())
    }
}

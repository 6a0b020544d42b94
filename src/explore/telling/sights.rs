//! One step as a watcher sees it.

use std::cell::Cell;

use super::replay::{Deed, Step};
use super::scenes::{Scene, Shown, scene, shared, shown};
use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::machine::{Log, Note};
use crate::explore::interpreter::state::{State, Task, TaskId, Value};
use crate::lang::cfg::{Action, Looping};
use crate::lang::{Id, LoopId, ProcId, ResourceId, Sort, Unit, VarId};

/// A point in the code at which an annotation speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    Loop(LoopId),
    Entry(ProcId),
    Exit(ProcId),
}

/// One running call: its task, and how many calls lie around it there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activation(TaskId, usize);

/// A call is at a point.
pub struct Passage {
    pub point: Point,
    pub call: Activation,
    pub locals: Vec<(VarId, Shown)>,
    /// Whether no other thread can run, as in `init` and inside `atomic`.
    pub is_alone: bool,
}

pub struct Sight<'a> {
    layout: &'a Layout<'a>,
    before: &'a State,
    pub(in crate::explore) after: &'a State,
    /// The start of a run has none.
    taken: Option<(TaskId, &'a Log)>,
    pub step: Option<Step>,
    /// Unset if a very similar state has been shown before.
    pub is_new: bool,
    /// How many values the watcher has asked to see.
    pub(in crate::explore) looked_at: Cell<usize>,
}

impl<'a> Sight<'a> {
    pub(in crate::explore) fn first(layout: &'a Layout<'a>, state: &'a State) -> Self {
        Sight {
            layout,
            before: state,
            after: state,
            taken: None,
            step: None,
            is_new: true,
            looked_at: Cell::new(0),
        }
    }

    pub(in crate::explore) fn of(
        layout: &'a Layout<'a>,
        [before, after]: [&'a State; 2],
        who: TaskId,
        log: &'a Log,
    ) -> Self {
        let tested = |note: &Note| if let Note::Tested(it) = *note { Some(Deed::Test(it)) } else { None };
        let written = |note: &Note| {
            if let Note::Wrote(place, it) = *note { Some((place, shown(it, Sort::Word))) } else { None }
        };
        let step = before.task(who).top().map(|frame| Step {
            actor: 0,
            process: who.process as usize,
            has_cas: log.has_cas,
            span: layout.cfg.nodes[frame.node].span,
            deed: log.notes.iter().find_map(tested).unwrap_or(Deed::Statement),
            writes: log.notes.iter().filter_map(written).collect(),
            has_chosen: false,
        });
        Sight { layout, before, after, taken: Some((who, log)), step, is_new: true, looked_at: Cell::new(0) }
    }

    pub(in crate::explore) fn mover(&self) -> Option<&Task> {
        let (who, _) = self.taken?;
        self.after.processes.get(who.process as usize)?.tasks.get(who.task as usize)
    }

    fn action(&self) -> Option<Action<'_>> {
        Some(self.layout.cfg.nodes[self.before.task(self.taken?.0).top()?.node].action)
    }

    /// The states before and after the step.
    pub fn scenes(&self) -> [Scene; 2] {
        self.looked_at
            .set(self.looked_at.get() + self.after.fields.len() + self.after.processes.len().pow(2) / 16);
        [self.before, self.after].map(|state| scene(self.layout, state, &shown))
    }

    /// The globals and the cells after it.
    pub fn shared(&self) -> Scene {
        self.looked_at.set(self.looked_at.get() + self.after.fields.len() + self.after.globals.len());
        shared(self.layout, self.after, &shown)
    }

    /// Whether `init` has just ended.
    pub fn is_start(&self) -> bool {
        self.after.started && (self.taken.is_none() || !self.before.started)
    }

    /// Whether the step may have changed what a free resource has.
    pub fn concerns_resources(&self) -> bool {
        let changes = |note: &Note| match note {
            Note::Wrote(place, _) => place.field.is_some() || self.layout.program.is_global(place.variable),
            other => matches!(other, Note::Disposed(_)),
        };
        let releases =
            matches!(self.action(), Some(Action::Release(..) | Action::Sleep(..) | Action::Fork(..)));
        self.is_start()
            || self.after.started && (releases || self.taken.is_some_and(|it| it.1.notes.iter().any(changes)))
    }

    pub fn is_free(&self, resource: ResourceId) -> bool {
        match resource {
            ResourceId::ATOMIC => self.after.task_ids().all(|it| self.after.task(it).atomic == 0),
            _ => !self.after.held[resource.index()],
        }
    }

    /// Whether a forked thread is under way.
    pub fn has_company(&self) -> bool {
        self.after.processes.iter().any(|it| it.handle.is_some() && !it.has_ended(self.layout))
    }

    /// The calls that the step has ended, and then the points that it has led to.
    pub fn passages(&self) -> Vec<Passage> {
        let (layout, state, program) = (self.layout, self.after, self.layout.program);
        let passage = |point, who: TaskId, depth, locals: &[(VarId, Value)]| Passage {
            point,
            call: Activation(who, depth),
            locals: locals.iter().map(|&(id, value)| (id, shown(value, program.var(id).sort()))).collect(),
            is_alone: !self.before.started || !self.is_free(ResourceId::ATOMIC),
        };
        let returns = self.taken.iter().flat_map(|it| &it.1.returns).filter(|_| !self.is_start());
        let mut found: Vec<Passage> =
            returns.map(|it| passage(Point::Exit(it.proc), it.who, it.depth, &it.locals)).collect();
        let has_returned = !found.is_empty();
        for who in state.task_ids() {
            let (process, task) = (&state.processes[who.process as usize], state.task(who));
            let is_forked = who.process as usize >= self.before.processes.len() && !self.is_start();
            let is_mover = self.taken.is_some_and(|it| it.0 == who);
            let is_near =
                self.taken.is_none_or(|it| it.0.process == who.process) || is_forked || self.is_start();
            let Some(frame) = task.top().filter(|_| is_near) else { continue };
            let node = &layout.cfg.nodes[frame.node];
            let is_called = match self.action() {
                Some(Action::Call(..) | Action::TailCall(_)) => is_mover && !has_returned,
                Some(Action::Parallel(..)) => task.parent == self.taken.map(|it| it.0.task),
                _ => is_forked,
            };
            let proc = if let Unit::Proc(proc) = node.unit { Some(proc) } else { None };
            let is_head = matches!(node.looping, Looping::Head { .. });
            let points = [
                proc.filter(|_| is_called).map(Point::Entry),
                program
                    .loops
                    .ids()
                    .take_while(|_| is_head)
                    .find(|&it| program.loops[it].span == node.span)
                    .map(Point::Loop),
                // A forked thread stays at its end.
                proc.filter(|_| matches!(node.action, Action::Exit)).map(Point::Exit),
            ];
            for point in points.into_iter().flatten() {
                let locals = process.locals(layout, &state.globals, who.task, frame);
                found.push(passage(point, who, task.frames.len(), &locals));
            }
        }
        found
    }
}

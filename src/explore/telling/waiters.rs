//! The threads of a deadlock, as a reader sees them.

use std::ops::ControlFlow;

use super::scenes::{Shown, actor_name};
use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::machine::Need;
use crate::explore::interpreter::state::{Mutex, State, TaskId};
use crate::explore::interpreter::successors::Stepper;
use crate::explore::interpreter::waiting::{Deadlock, awaited, is_idle};
use crate::lang::{ConditionId, ResourceId, Span};

#[derive(Clone, Debug)]
pub struct Stuck {
    /// If so, each waits for the next and others may still move. If not, these are all that have not ended.
    pub is_cycle: bool,
    /// The first is in the middle of its work.
    pub waiters: Vec<Waiter>,
}

#[derive(Clone, Debug)]
pub struct Waiter {
    pub name: String,
    /// The statement at which it waits.
    pub span: Span,
    pub holds: Vec<Lock>,
    pub wants: Want,
    /// The holder of that mutex, or the threads that have to end.
    pub awaited: Vec<String>,
    pub is_idle: bool,
}

/// A resource, or the mutex in a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock(pub ResourceId, pub Option<Shown>);

#[derive(Clone, Copy, Debug)]
pub enum Want {
    Mutex(Lock),
    /// The guard that stands here.
    Guard(Span),
    Signal(ConditionId),
    End,
}

/// The deadlock that `state` is, if any.
pub fn stuck(layout: &Layout, copies: u32, state: &State) -> Option<Stuck> {
    let mut stepper = Stepper::new(layout, copies, false);
    _ = stepper.expand(state, &mut |_, _| ControlFlow::Continue(()));
    let blocked = &stepper.waits.blocked;
    let (is_cycle, tasks) = match stepper.waits.deadlock(layout, state, copies)? {
        Deadlock::Cycle(tasks) => (true, tasks),
        Deadlock::Standstill(first) => (
            false,
            [first].into_iter().chain(blocked.iter().map(|it| it.0).filter(|&it| it != first)).collect(),
        ),
    };
    let lock = |Mutex(resource, cell): Mutex| Lock(resource, cell.map(|it| Shown::Cell(it.0 + 1)));
    let atomic = Lock(ResourceId::ATOMIC, None);
    let waiter = |who: TaskId| {
        let (task, need) = (state.task(who), blocked.iter().find(|it| it.0 == who)?.1);
        let condition = task.sleep.and_then(|it| it.on).filter(|_| !is_cycle);
        let others = awaited(state, who, need).into_iter().filter(|_| condition.is_none());
        let wants = match (need, condition) {
            (_, Some(condition)) => Want::Signal(condition),
            (Need::Mutex(mutex), _) => Want::Mutex(lock(mutex)),
            (Need::Turn, _) => Want::Mutex(atomic),
            (Need::Guard(guard), _) => Want::Guard(guard),
            (Need::End(_) | Need::Calls | Need::Assumption, _) => Want::End,
        };
        Some(Waiter {
            name: actor_name(layout, state, who),
            span: layout.cfg.nodes[task.top()?.node].span,
            holds: task
                .mutexes
                .iter()
                .copied()
                .map(lock)
                .chain((task.atomic > 0).then_some(atomic))
                .collect(),
            wants,
            awaited: others.map(|other| actor_name(layout, state, other)).collect(),
            is_idle: !is_cycle && is_idle(layout, state, who),
        })
    };
    Some(Stuck { is_cycle, waiters: tasks.into_iter().map(waiter).collect::<Option<_>>()? })
}

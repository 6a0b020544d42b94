//! The threads of a deadlock, as a reader sees them.

use std::ops::ControlFlow;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::scenes::{Shown, actor_name};
use crate::explore::interpreter::layout::{Home, Layout};
use crate::explore::interpreter::machine::{Choices, Location, Log, Need, step};
use crate::explore::interpreter::state::{Mutex, State, Task, TaskId, Value, Variable};
use crate::explore::interpreter::successors::Stepper;
use crate::explore::interpreter::waiting::{Halt, awaited, is_idle};
use crate::lang::cfg::Action;
use crate::lang::{ConditionId, ExprKind, Place, ResourceId, Span, VarId};

#[derive(Clone, Debug)]
pub struct Stuck {
    pub kind: Halt,
    /// Those of a cycle, or else all that have not ended.
    pub waiters: Vec<Waiter>,
}

#[derive(Clone, Debug)]
pub struct Waiter {
    pub name: String,
    /// The statement at which it waits.
    pub span: Span,
    pub holds: Vec<Lock>,
    pub wants: Want,
    /// The holder of that mutex, the threads that have to end, or those that last wrote what the guard reads.
    pub awaited: Vec<String>,
    /// Whether that holder has ended.
    pub is_abandoned: bool,
    pub is_idle: bool,
}

/// A resource, or the mutex in a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock(pub ResourceId, pub Option<Shown>);

#[derive(Clone, Debug)]
pub enum Want {
    Mutex(Lock),
    /// The guard that stands here, and each parameter in it that stands for a global.
    Guard(Span, Vec<(Span, VarId)>),
    Signal(ConditionId),
    End,
}

fn globals_passed(layout: &Layout, task: &Task) -> Vec<(Span, VarId)> {
    let mut found = Vec::new();
    if let Some(frame) = task.top()
        && let Action::Acquire(_, Some(guard), _) = layout.cfg.nodes[frame.node].action
    {
        guard.walk(&mut |part| {
            if let ExprKind::Read(Place { variable, field: None, span }) = part.kind
                && let Home::Local(slot) = layout.homes[variable]
                && let Value::Reference(Variable::Global(index)) =
                    task.slots[(frame.first_slot + slot) as usize]
            {
                found.push((span, layout.globals[index as usize]));
            }
        });
    }
    found
}

/// The deadlock that `state` is, if any.
pub fn stuck(
    layout: &Layout,
    copies: u32,
    state: &State,
    writers: &FxHashMap<Location, TaskId>,
) -> Option<Stuck> {
    let mut stepper = Stepper::new(layout, copies, false);
    _ = stepper.expand(state, &mut |_, _| ControlFlow::Continue(()));
    let blocked = &stepper.waits.blocked;
    let (kind, tasks) = stepper.waits.halt(layout, state, copies)?;
    let is_cycle = kind == Halt::Cycle;
    let lock = |Mutex(resource, cell): Mutex| Lock(resource, cell.map(|it| Shown::Cell(it.0 + 1)));
    let atomic = Lock(ResourceId::ATOMIC, None);
    let waiter = |who: TaskId| {
        let (task, need) = (state.task(who), blocked.iter().find(|it| it.0 == who)?.1);
        let condition = task.sleep.and_then(|it| it.on).filter(|_| !is_cycle);
        let others = match need {
            _ if condition.is_some() => Vec::new(),
            Need::Guard(_) => {
                let mut log = Log::default();
                _ = step(layout, &mut state.clone(), who, copies, &mut Choices::default(), &mut log);
                let last = log.accesses.iter().filter_map(|it| writers.get(&it.location).copied());
                last.filter(|it| *it != who && state.task_ids().contains(it)).dedup().collect()
            }
            _ => awaited(state, who, need).into_vec(),
        };
        let wants = match (need, condition) {
            (_, Some(condition)) => Want::Signal(condition),
            (Need::Mutex(mutex), _) => Want::Mutex(lock(mutex)),
            (Need::Turn, _) => Want::Mutex(atomic),
            (Need::Guard(guard), _) => Want::Guard(guard, globals_passed(layout, state.task(who))),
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
            is_abandoned: matches!(wants, Want::Mutex(_)) && !blocked.iter().any(|it| others.contains(&it.0)),
            wants,
            awaited: others.iter().map(|&other| actor_name(layout, state, other)).unique().collect(),
            is_idle: !is_cycle && is_idle(layout, state, who),
        })
    };
    Some(Stuck { kind, waiters: tasks.into_iter().map(waiter).collect::<Option<_>>()? })
}

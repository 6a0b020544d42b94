//! Who waits for whom in a state, and whether that is a deadlock.

use smallvec::SmallVec;

use super::layout::Layout;
use super::machine::{Choices, Log, Need, step};
use super::state::{Left, Sleep, State, TaskId};
use crate::explore::Quarry;
use crate::lang::cfg::Looping;
use crate::lang::{Copies, Unit};

#[derive(Default)]
pub struct Waits {
    pub blocked: Vec<(TaskId, Need)>,
    has_mover: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// Each task waits for the next, and the last for the first.
    Cycle,
    /// No task can move, and the first is in the middle of its work.
    Standstill,
    /// No task can move, and the first would go on if it were woken. Since all are idle, that is no deadlock.
    LostWakeup,
}

/// A sleeper is followed for so many steps.
const LONGEST_WAKING: usize = 32;

/// Whether `who` sleeps in a loop that it would leave, with its mutex, if it were woken.
fn would_go_on(layout: &Layout, state: &State, who: TaskId, copies: u32) -> bool {
    let Some(Sleep { mutex, .. }) = state.task(who).sleep else { return false };
    let (mut state, mut has_tested) = (state.clone(), false);
    for _ in 0..LONGEST_WAKING {
        let (mut choices, node) =
            (Choices::default(), state.task(who).top().map(|it| &layout.cfg.nodes[it.node]));
        has_tested |= node.is_some_and(|it| matches!(it.looping, Looping::Head { .. }));
        let outcome = step(layout, &mut state, who, copies, &mut choices, &mut Log::default());
        if outcome.is_err() || choices.advance() || state.task(who).sleep.is_some() {
            return false;
        }
        if !state.task(who).mutexes.contains(&mutex) {
            return has_tested;
        }
    }
    false
}

/// The tasks that have to move before `who` gets what it needs. A guard names none.
pub fn awaited(state: &State, who: TaskId, need: Need) -> SmallVec<[TaskId; 2]> {
    let is_awaited = |&other: &TaskId| match need {
        Need::Mutex(mutex) => state.task(other).mutexes.contains(&mutex),
        Need::End(process) => other == TaskId { process, task: 0 },
        Need::Calls => other.process == who.process && state.task(other).parent == Some(who.task),
        Need::Turn => state.task(other).atomic > 0,
        Need::Guard(_) | Need::Assumption => false,
    };
    state.task_ids().filter(is_awaited).collect()
}

/// Whether a task that waits only waits for work.
pub fn is_idle(layout: &Layout, state: &State, who: TaskId) -> bool {
    let (process, task) = (&state.processes[who.process as usize], state.task(who));
    let is_one_of_many = matches!(state.unit_of(layout, who.process as usize),
        Unit::Thread(id) if layout.program.threads[id].copies == Copies::Any);
    task.mutexes.is_empty()
        && task.atomic == 0
        && match process.loops(layout, who.task).any(|it| it != Looping::Outside) {
            true => task.left != Left::Lately,
            false => task.left == Left::Never && is_one_of_many,
        }
}

impl Waits {
    pub fn clear(&mut self) {
        self.blocked.clear();
        self.has_mover = false;
    }

    /// Records whether `who` can move, and if not, what it needs. Waking for no reason is no move.
    pub fn note(&mut self, state: &State, who: TaskId, moves: bool, need: Option<Need>) {
        let sleep = state.task(who).sleep.filter(|it| it.on.is_some());
        match sleep {
            Some(sleep) => self.blocked.push((who, Need::Mutex(sleep.mutex))),
            None if moves || need == Some(Need::Assumption) => self.has_mover = true,
            None => self.blocked.extend(need.map(|need| (who, need))),
        }
    }

    /// What the search is after, if `state` is that, with the tasks that wait.
    pub fn halt(&self, layout: &Layout, state: &State, copies: u32) -> Option<(Halt, Vec<TaskId>)> {
        let (mut path, mut seen) = (Vec::new(), SmallVec::new());
        if let Some(cycle) = self.blocked.iter().find_map(|it| self.cycle(state, it.0, &mut path, &mut seen))
        {
            return (layout.quarry == Quarry::Deadlock).then_some((Halt::Cycle, cycle));
        }
        // A copy that was left out might move.
        let are_all_there = || {
            let mut threads = layout.program.threads.iter();
            !state.started
                || threads.all(|(id, it)| {
                    [Copies::Any, Copies::Exactly(layout.copies_of(id, copies))].contains(&it.copies)
                })
        };
        let blocked = || self.blocked.iter().map(|it| it.0).take_while(|_| !self.has_mover);
        let (halt, first) = match layout.quarry {
            Quarry::LostWakeup => {
                (Halt::LostWakeup, blocked().find(|&who| would_go_on(layout, state, who, copies))?)
            }
            _ => (Halt::Standstill, blocked().find(|&who| !is_idle(layout, state, who))?),
        };
        are_all_there()
            .then(|| (halt, [first].into_iter().chain(blocked().filter(|&it| it != first)).collect()))
    }

    fn cycle(
        &self,
        state: &State,
        who: TaskId,
        path: &mut Vec<TaskId>,
        seen: &mut SmallVec<[TaskId; 16]>,
    ) -> Option<Vec<TaskId>> {
        if let Some(start) = path.iter().position(|&it| it == who) {
            return Some(path.split_off(start));
        }
        let &(_, need) = self.blocked.iter().find(|it| it.0 == who).filter(|_| !seen.contains(&who))?;
        seen.push(who);
        let next = Some(awaited(state, who, need)).filter(|it| !it.is_empty())?;
        path.push(who);
        let found = next.into_iter().find_map(|other| self.cycle(state, other, path, seen));
        path.pop();
        found
    }
}

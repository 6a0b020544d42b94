//! Who waits for whom in a state, and whether that is a deadlock.

use smallvec::SmallVec;

use super::layout::Layout;
use super::machine::Need;
use super::state::{Left, State, TaskId};
use crate::lang::cfg::Looping;
use crate::lang::{Copies, Unit};

#[derive(Default)]
pub struct Waits {
    pub blocked: Vec<(TaskId, Need)>,
    has_mover: bool,
}

pub enum Deadlock {
    /// Each of these waits for the next, and the last for the first.
    Cycle(Vec<TaskId>),
    /// No task can move, and this one is in the middle of its work.
    Standstill(TaskId),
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

    pub fn deadlock(&self, layout: &Layout, state: &State, copies: u32) -> Option<Deadlock> {
        let (mut path, mut seen) = (Vec::new(), SmallVec::new());
        if let Some(cycle) = self.blocked.iter().find_map(|it| self.cycle(state, it.0, &mut path, &mut seen))
        {
            return Some(Deadlock::Cycle(cycle));
        }
        // A copy that was left out might move.
        let are_all_there = || {
            let mut threads = layout.program.threads.iter();
            !state.started
                || threads.all(|(id, it)| {
                    [Copies::Any, Copies::Exactly(layout.copies_of(id, copies))].contains(&it.copies)
                })
        };
        let mut blocked = self.blocked.iter().map(|it| it.0).take_while(|_| !self.has_mover);
        let stuck = blocked.find(|&who| !is_idle(layout, state, who));
        stuck.filter(|_| are_all_there()).map(Deadlock::Standstill)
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

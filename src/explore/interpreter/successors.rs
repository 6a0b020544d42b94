//! The steps that can be taken from a state, and the faults that they show.

use std::ops::ControlFlow;

use itertools::Itertools;

use super::layout::Layout;
use super::machine::{Access, Choices, Cut, Log, Need, Stop, step};
use super::state::{State, TaskId};
use super::waiting::Waits;
use crate::explore::Quarry;

/// The searches that never claim to be exhaustive take one step in at most this many ways.
pub const MOST_CHOICES: usize = 1024;

/// One step of a schedule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Move {
    pub who: TaskId,
    pub choices: Choices,
}

/// How a schedule ends in a fault.
#[derive(Clone, Debug)]
pub enum Finale {
    /// This step faults.
    Fault(Move),
    /// After this step a cell is unreachable.
    Leak(Move),
    /// These two steps could both come next.
    Race(Move, Move),
    /// Some threads wait for ever.
    Deadlock,
}

#[derive(Clone, Debug)]
pub struct Schedule {
    pub moves: Vec<Move>,
    pub finale: Finale,
}

/// Whether no other task is inside `atomic`.
pub fn may_run(state: &State, who: TaskId) -> bool {
    let is_own = |other: TaskId| {
        other.process == who.process
            && state.processes[who.process as usize].lineage(who.task).any(|task| task == other.task)
    };
    state.task_ids().all(|other| state.task(other).atomic == 0 || is_own(other))
}

/// Takes steps on a copy of a state, and undoes them.
pub struct Stepper<'l> {
    pub layout: &'l Layout<'l>,
    pub copies: u32,
    /// Whether a quiet step is taken alone, without the steps of the others. They lose nothing by waiting.
    reduces: bool,
    /// The reasons why some steps were left out.
    pub cuts: Vec<Cut>,
    /// How many more combinations of choices it tries, beyond the first of each step.
    pub spare_choices: usize,
    /// What the tasks of the state that was last expanded wait for.
    pub waits: Waits,
    scratch: State,
    log: Log,
    accesses: Vec<(Access, Move)>,
}

impl<'l> Stepper<'l> {
    pub fn new(layout: &'l Layout<'l>, copies: u32, reduces: bool) -> Self {
        Stepper {
            layout,
            copies,
            reduces,
            cuts: Vec::new(),
            spare_choices: usize::MAX,
            waits: Waits::default(),
            scratch: State::default(),
            log: Log::default(),
            accesses: Vec::new(),
        }
    }

    fn cut(&mut self, cut: Cut) {
        if !self.cuts.contains(&cut) {
            self.cuts.push(cut);
        }
    }

    /// Shows `visit` each successor of `state`, until it or a fault stops that.
    pub fn expand(
        &mut self,
        state: &State,
        visit: &mut impl FnMut(&State, &Move) -> ControlFlow<Finale>,
    ) -> ControlFlow<Finale> {
        self.scratch.restore(state, None);
        self.accesses.clear();
        self.waits.clear();
        let excludes = state.processes.iter().flat_map(|process| &process.tasks).any(|task| task.atomic > 0);
        let is_quiet = |who: &TaskId| {
            state.task(*who).top().is_some_and(|frame| self.layout.quiet[frame.node])
                && (!excludes || may_run(state, *who))
        };
        let first = if self.reduces { state.task_ids().find(is_quiet) } else { None };
        if let Some(who) = first
            && self.try_task(state, who, true, visit)?
        {
            return ControlFlow::Continue(());
        }
        // Of copies that are exactly alike, one shows every successor and two show every race.
        let skips = self.reduces || !self.layout.hunts_deadlocks();
        let is_third_alike = |who: TaskId| {
            skips
                && who.process >= 2
                && state.processes[who.process as usize - 2..=who.process as usize].iter().all_equal()
        };
        for who in state.task_ids().filter(|&who| Some(who) != first && !is_third_alike(who)) {
            self.try_task(state, who, !excludes || may_run(state, who), visit)?;
        }
        match self.layout.hunts_deadlocks() && self.waits.halt(self.layout, state, self.copies).is_some() {
            true => ControlFlow::Break(Finale::Deadlock),
            false => ControlFlow::Continue(()),
        }
    }

    /// A step from `state` to one that `is_wanted`, whatever faults the other steps have.
    pub fn find(
        &mut self,
        state: &State,
        mut is_wanted: impl FnMut(&State) -> bool,
    ) -> Option<(Move, State)> {
        for who in state.task_ids().filter(|&who| may_run(state, who)) {
            let mut choices = Choices::default();
            loop {
                let mut after = state.clone();
                if step(self.layout, &mut after, who, self.copies, &mut choices, &mut self.log).is_ok()
                    && is_wanted(&after)
                {
                    return Some((Move { who, choices }, after));
                }
                if !choices.advance() {
                    break;
                }
            }
        }
        None
    }

    /// Takes the next step of `who` in every way, and says whether all of them concerned it alone.
    /// A task that may not run now still counts for races.
    fn try_task(
        &mut self,
        state: &State,
        who: TaskId,
        runs: bool,
        visit: &mut impl FnMut(&State, &Move) -> ControlFlow<Finale>,
    ) -> ControlFlow<Finale, bool> {
        let mut next = Move { who, choices: Choices::default() };
        let mut is_private = true;
        let (others, mut moves) = (self.accesses.len(), false);
        loop {
            let outcome =
                step(self.layout, &mut self.scratch, who, self.copies, &mut next.choices, &mut self.log);
            is_private &= outcome.is_ok() && self.log.accesses.is_empty() && !self.log.shares_locals;
            if self.log.sampled {
                self.cut(Cut::Values);
            }
            moves |= runs && !matches!(outcome, Err(Stop::Blocked));
            match outcome {
                Err(Stop::Fault(..))
                    if runs && matches!(self.layout.quarry, Quarry::Faults | Quarry::FaultsButRaces) =>
                {
                    return ControlFlow::Break(Finale::Fault(next));
                }
                Err(Stop::Cut(cut)) => self.cut(cut),
                Ok(()) if runs => visit(&self.scratch, &next)?,
                _ => {}
            }
            for access in self.log.accesses.iter().filter(|_| self.layout.quarry == Quarry::Faults) {
                if let Some((_, other)) =
                    self.accesses[..others].iter().find(|(other, _)| other.races_with(access))
                {
                    return ControlFlow::Break(Finale::Race(other.clone(), next));
                }
                self.accesses.push((*access, next.clone()));
            }
            if !matches!(outcome, Err(Stop::Blocked))
                || self.log.is_wide
                || self.scratch.unknowns != state.unknowns
                || !self.log.notes.is_empty()
            {
                self.scratch.restore(state, (!self.log.is_wide).then_some(who.process));
            }
            if !next.choices.advance() {
                if self.layout.hunts_deadlocks() {
                    let has_ended = matches!(outcome, Err(Stop::Blocked)) && self.log.need.is_none();
                    let need = if runs || has_ended { self.log.need } else { Some(Need::Turn) };
                    self.waits.note(state, who, moves, need);
                }
                return ControlFlow::Continue(is_private);
            }
            if self.spare_choices == 0 {
                self.cut(Cut::Values);
                return ControlFlow::Continue(false);
            }
            self.spare_choices -= 1;
        }
    }
}

//! Accounts for every cell, so that a proof which reports no [`Leak`] shows that none is ever lost.
//!
//! Each cell is in the running state, in a frame that waits for a loop or a call, or in a resource.
//! It must be reachable there from variables of the program at every moment, since any step may be
//! the last. So the running state is accounted for at its start and after each step, a frame when it
//! is suspended, by the variables that stay as they are, and an invariant once and for all.

use biabduce_prover::{Atom, Cell, Formula, Heap, Sort, Var};

use super::custody::{Custody, Reach};
use super::{Executor, Leak, Rules, next_ghost};
use crate::lang::{Span, ghost, ghost_number};

/// Above the ghosts that any custody speaks of.
const FIRST_DUTY: u32 = 1 << 20;

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// Accounts for the running state, if only the variables that `stay` can be counted on.
    pub(super) fn account(&mut self, heap: &Heap, stays: impl Fn(&Self, Var) -> bool, span: Span) {
        self.account_beside(heap, stays, &Custody::default(), span);
    }

    /// No run has ghosts, so one keeps nothing reachable, unless cells that are lent for good lead to its value anyway.
    pub(super) fn keeps_alive(&self, var: Var) -> bool {
        let program = self.world.program;
        let mut lasting =
            self.rules.annotations().loans.iter().filter(|it| program.tokens[*it.0].home.is_none());
        !program.is_ghost(var)
            || program.objects.values().flat_map(|it| &it.parameters).any(|&it| program.var(it) == var)
            || lasting.any(|(_, loan)| {
                loan.iter().all(|heap| Reach::new(heap, |it| !program.is_ghost(it)).covers(var))
            })
    }

    /// The frame that waits while other code runs, which may assign the `written` variables.
    pub(super) fn suspend(
        &mut self,
        frame: &Heap,
        is_written: impl Fn(Var) -> bool,
        other: &Custody,
        span: Span,
    ) -> Option<Heap> {
        self.account_beside(frame, |_, var| !is_written(var), other, span);
        self.without_stale_loans(frame, &is_written)?.hide(is_written)
    }

    /// Like [`Executor::account`], for a frame that shares the custody of some values with `other` code.
    pub(super) fn account_beside(
        &mut self,
        heap: &Heap,
        stays: impl Fn(&Self, Var) -> bool,
        other: &Custody,
        span: Span,
    ) {
        if !R::ACCOUNTS {
            return;
        }
        let bare = self.world.program.memo.is_some().then(|| {
            let (mut rest, duties) = self.without_handles(heap)?;
            let first = next_ghost(heap).max(FIRST_DUTY);
            let names = Vec::from_iter((first..).zip(&duties).map(|(number, _)| ghost(number, Sort::Word)));
            rest.pure.extend(names.iter().zip(duties).map(|(&name, duty)| Atom::Eq(name.into(), duty)));
            Some((
                rest.close()?,
                Custody { by_caller: [&other.by_caller[..], &names].concat(), ..other.clone() },
            ))
        });
        let (heap, other) = match &bare {
            None => (heap, other),
            Some(Some((heap, other))) => (heap, other),
            Some(None) => return self.rules.leaked(Leak { span, unit: self.scope.unit, holder: None }),
        };
        let own = &self.scope.custody;
        let is_held = |var| match ghost_number(var) {
            None => (stays(self, var) || self.world.program.is_address(var)) && self.keeps_alive(var),
            Some(_) => other.by_callee.contains(&var),
        };
        let has_duties = !own.by_callee.is_empty() || !other.by_caller.is_empty();
        if !has_duties
            && heap.calls().is_empty()
            && heap
                .conjuncts()
                .starts()
                .all(|start| start.var().is_some_and(|var| !var.is_existential() && is_held(var)))
        {
            return;
        }
        let reach = Reach::new(heap, |var| is_held(var) || own.by_caller.contains(&var));
        // What the caller keeps may itself hang on what is kept here, so it does not count for that.
        let keeps_own = own.by_callee.is_empty() || {
            let unaided = Reach::new(heap, is_held);
            own.by_callee.iter().all(|&ghost| is_held(ghost) || unaided.covers(ghost))
        };
        if !keeps_own || reach.lost.size() > 0 || !other.by_caller.iter().all(|&ghost| reach.covers(ghost)) {
            let holder = heap.free_vars().find(|&var| ghost_number(var).is_none() && reach.loses(var));
            self.rules.leaked(Leak { span, unit: self.scope.unit, holder });
        }
    }

    /// The values in custody that `frame` does not keep while the `written` variables change.
    pub(super) fn not_kept_by(&self, frame: &Heap, is_written: impl Fn(Var) -> bool) -> Vec<Var> {
        let mut duties = self.scope.custody.by_callee.clone();
        if !duties.is_empty() {
            let reach = Reach::new(frame, |var| {
                ghost_number(var).is_none() && !is_written(var) && self.keeps_alive(var)
            });
            duties.retain(|&ghost| !reach.covers(ghost));
        }
        duties
    }

    /// Gives up `heap` for good. Only what the variables that `stay` reach is no leak.
    pub(super) fn abandon(&mut self, heap: &Heap, stays: impl Fn(&Self, Var) -> bool, span: Span) {
        let is_global = |cell: &Cell| {
            cell.is_whole() && cell.address.var().is_some_and(|it| self.world.program.is_address(it))
        };
        if heap.cells.iter().any(is_global) {
            self.rules.lost_global(span);
        }
        let custody = std::mem::take(&mut self.scope.custody);
        self.account(heap, stays, span);
        self.scope.custody = custody;
    }

    /// Accounts for an annotation: `true` swallows cells, and an invariant may describe unreachable ones.
    pub(super) fn account_for_formula(&mut self, formula: &Formula, is_invariant: bool, span: Span) {
        if formula.iter().any(|heap| heap.junk) {
            self.rules.leaked(Leak { span, unit: self.scope.unit, holder: None });
        }
        formula.iter().filter(|_| is_invariant).for_each(|heap| self.abandon(heap, |_, _| true, span));
    }
}

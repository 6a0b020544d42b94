//! The places where a search may depart from the checker. Each default is the checker's rule.

use std::sync::Arc;

use biabduce_prover::{Access, Atom, Formula, Heap, Term, Var};

use super::code::{CallSite, Primitive, Step};
use super::{Application, Executor, Failure, Flow, Leak, Obligation, Outcome, State, Summary};
use crate::lang::{
    Annotations, Case, Contract, LoopId, ObjectId, Part, ProcId, RegionId, ResourceId, Span, TokenId,
    ghost_number, or_emp,
};

/// Something that a state must contain.
pub struct Demand<'d> {
    pub span: Span,
    pub obligation: Obligation,
    pub goals: &'d [Heap],
    /// The logical variables of the goals that the match may instantiate.
    pub flexible: &'d [Var],
}

/// What happens to a state.
pub enum Move<'m, 'a, T> {
    Primitive(Primitive),
    Assume(Atom),
    /// A call that is known by its contract alone has left this state.
    Assigned(&'a CallSite),
    /// A call has returned in the callee's state with this tag.
    Return(&'a CallSite, &'m T),
}

/// Where in a step execution is. Each but the first is a way to leave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Moment {
    Before,
    After,
    Break,
    Continue,
    Return,
}

pub trait Rules<'a>: Sized {
    /// What travels with each state.
    type Tag: Clone;

    /// Two states that differ in one fact become one only where more than this many paths meet.
    const PATHS_KEPT_APART: usize = 0;

    /// Whether to look for leaks.
    const ACCOUNTS: bool = true;

    fn annotations(&self) -> &Annotations;

    /// `state` does not meet `demand`. The states that this returns are tried in its place.
    fn lacks(
        ex: &mut Executor<'a, Self>,
        state: State<Self::Tag>,
        demand: &Demand,
    ) -> Outcome<Vec<State<Self::Tag>>> {
        Err(ex.failure(&state, demand).into())
    }

    /// The tag that `before` has after the move.
    fn moved(
        _ex: &mut Executor<'a, Self>,
        before: &State<Self::Tag>,
        _what: Move<'_, 'a, Self::Tag>,
    ) -> Self::Tag {
        before.tag.clone()
    }

    /// The tag of one state that stands for two, if they may merge.
    fn merged(&mut self, first: &Self::Tag, _second: &Self::Tag) -> Option<Self::Tag> {
        Some(first.clone())
    }

    fn leaked(&mut self, _leak: Leak) {}

    /// The cell of a global is given up for good. That is no leak.
    fn lost_global(&mut self, _span: Span) {}

    /// Whether the body of a procedure that starts in `heap` is to know `old(formal)`.
    fn remembers(ex: &Executor<'a, Self>, formal: Var, _heap: &Heap) -> bool {
        ex.mentions_old(formal)
    }

    /// These cases of a spec have been relied on.
    fn used(_ex: &mut Executor<'a, Self>, _application: &Application, _cases: impl Iterator<Item = usize>) {}

    /// A statement has ended in these states.
    fn passed(_ex: &mut Executor<'a, Self>, _step: &'a Step, _states: &mut Vec<State<Self::Tag>>) -> Outcome {
        Ok(())
    }

    /// A statement is about to start in these states.
    fn reached(_ex: &mut Executor<'a, Self>, _step: &'a Step, _states: &[State<Self::Tag>]) {}

    /// The guard or the test of `step` holds in some states if the first is true, and fails in some if the second is.
    fn tested(&mut self, _step: &Step, _outcomes: [bool; 2]) {}

    /// What is given up next is given up at this `moment` of `step`.
    fn at(_ex: &mut Executor<'a, Self>, _step: &'a Step, _moment: Moment) {}

    /// `state` is about to give up this formula of the object at `address`.
    fn deposit(
        _ex: &mut Executor<'a, Self>,
        _formula: (ObjectId, Part),
        _address: Term,
        _state: &State<Self::Tag>,
    ) -> Outcome {
        Ok(())
    }

    fn inline(
        ex: &mut Executor<'a, Self>,
        site: &'a CallSite,
        states: Vec<State<Self::Tag>>,
    ) -> Outcome<Vec<State<Self::Tag>>> {
        ex.run_in_place(site, states)
    }

    /// The contract by which `state` forks a thread.
    fn fork(
        ex: &mut Executor<'a, Self>,
        site: &'a CallSite,
        _state: &State<Self::Tag>,
    ) -> Outcome<Arc<Contract>> {
        Ok(Self::threads(ex, site.callee))
    }

    /// The cases by which any thread that runs `proc` may have been forked.
    fn threads(ex: &Executor<'a, Self>, proc: ProcId) -> Arc<Contract> {
        ex.contract(proc).unwrap_or_else(|| Arc::new(vec![Case::emp()]))
    }

    fn region(
        ex: &mut Executor<'a, Self>,
        step: &'a Step,
        id: RegionId,
        body: &'a [Step],
        states: Vec<State<Self::Tag>>,
    ) -> Outcome<Flow<Self::Tag>> {
        ex.open_region(step, id, body, states)
    }

    fn acquire(
        ex: &mut Executor<'a, Self>,
        _region: &'a Step,
        resource: ResourceId,
        state: State<Self::Tag>,
    ) -> Outcome<Vec<State<Self::Tag>>> {
        let invariant = or_emp(ex.rules.annotations().invariants.get(&resource));
        ex.assume_invariant(resource, &invariant, &state)
    }

    fn release(
        ex: &mut Executor<'a, Self>,
        resource: ResourceId,
        span: Span,
        state: State<Self::Tag>,
    ) -> Outcome<Vec<State<Self::Tag>>> {
        ex.restore_invariant(resource, span, state)
    }

    /// The first of these tokens has been taken.
    fn lend(
        ex: &mut Executor<'a, Self>,
        token: TokenId,
        span: Span,
        state: State<Self::Tag>,
    ) -> Outcome<Vec<State<Self::Tag>>> {
        ex.give_up_loan(token, span, state)
    }

    /// `state` with this `access` to what `token` lends.
    fn receive(
        ex: &mut Executor<'a, Self>,
        token: TokenId,
        access: Access,
        state: &State<Self::Tag>,
    ) -> Outcome<Vec<State<Self::Tag>>> {
        ex.with_loan(token, &or_emp(ex.rules.annotations().loans.get(&token)), access, state)
    }

    fn repeat(
        ex: &mut Executor<'a, Self>,
        step: &'a Step,
        id: LoopId,
        body: &'a [Step],
        states: Vec<State<Self::Tag>>,
    ) -> Outcome<Flow<Self::Tag>> {
        let invariant = or_emp(ex.rules.annotations().loops.get(&id));
        ex.loop_by_invariant(step, body, &invariant, states)
    }

    /// The body of a loop has ended in `state`.
    fn iterated(ex: &mut Executor<'a, Self>, state: State<Self::Tag>, invariant: &Demand) -> Outcome {
        ex.take_all(state, invariant)
    }

    /// The contract to use for a call from `state`, among `all` that run in parallel. Without one, the body is run in place.
    fn summary(
        ex: &mut Executor<'a, Self>,
        site: &'a CallSite,
        _all: &'a [CallSite],
        _state: &State<Self::Tag>,
    ) -> Outcome<Option<Summary<Self::Tag>>> {
        Ok(ex.contract(site.callee).map(Summary::of))
    }
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    pub fn failure(&self, state: &State<R::Tag>, demand: &Demand) -> Failure {
        let program = self.world.program;
        // Inside a call that is run in place, the reader sees the formals.
        let formal = |var: Var| {
            let passed =
                self.scope.renaming.iter().find(|it| it.1 == var && program.global_of(var).is_none());
            passed.map_or(var, |it| it.0).into()
        };
        let as_read = |heap: &Heap| heap.revise(|parts| parts.substitute(formal));
        let needed = (demand.obligation != Obligation::Assertion)
            .then(|| demand.goals.iter().filter_map(as_read).collect::<Formula>());
        // Nor do temporaries and the caller's locals mean anything there, unless what is needed speaks of one.
        let is_noise = |var| {
            let is_foreign = |id| program.variables[id].unit.is_some_and(|it| it != self.scope.unit);
            program.variable_of(var).map_or(ghost_number(var).is_none(), is_foreign)
                && !needed.iter().flat_map(|it| it.iter()).any(|goal| goal.mentions(var))
        };
        let held = as_read(&state.heap).and_then(|it| it.hide(is_noise));
        Failure { span: demand.span, unit: self.scope.root, obligation: demand.obligation, needed, held }
    }

    /// The failure of a side condition, which no heap could mend.
    pub fn refusal(&self, span: Span, obligation: Obligation) -> Failure {
        Failure { span, unit: self.scope.root, obligation, needed: None, held: None }
    }
}

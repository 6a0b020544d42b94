//! The rules for regions that do not nest.
//!
//! `locked[r]` becomes true when a thread takes `r`, and is forgotten when it releases it, so it is only ever known
//! of the holder. Each use of a variable of `r` must show it. While code takes or releases `r`, other threads may write
//! those variables, so a frame forgets them just as if that code did. `wait` is a release and then a `lock`: a sleeper
//! may wake at any time. Taking what one holds waits for ever, which is no fault.

use biabduce_prover::{Atom, Heap, Term, Var};

use super::code::{CallSite, Phase, Step, Touched};
use super::execute::States;
use super::{Executor, Flow, Moment, Obligation, Outcome, Owner, Rules, Scope, State, World};
use crate::lang::{RegionId, ResourceId, Role, Span};

const TRUE: Term = Term::Bool(true);

impl World<'_> {
    /// The loose resource that `var` belongs to, and its flag.
    pub fn loose_owner(&self, var: Var) -> Option<(ResourceId, Var)> {
        let Owner::Resource(resource) = self.has_flags.then(|| self.protection.owner(self.program, var))?
        else {
            return None;
        };
        Some((resource, self.flag(resource)?)).filter(|_| !self.protection.is_settled(self.program, var))
    }

    pub fn flag(&self, resource: ResourceId) -> Option<Var> {
        self.program.resources[resource].flag.map(|it| self.program.var(it))
    }

    /// What `step` touches, and what other threads may while it lets go of a loose resource.
    pub fn touched(&self, step: &Step) -> Touched {
        let mut touched = self.code.touched(self.program, step);
        let flags =
            Vec::from_iter(touched.used.iter().filter_map(|&var| self.loose_owner(var)).map(|it| it.1));
        touched.used.extend(flags);
        let passed = touched.entered.iter().filter(|&&it| self.flag(it).is_some());
        let exposed = passed.flat_map(|&it| self.protection.protected_by(it)).map(|&it| self.program.var(it));
        touched.written.extend(exposed.filter(|&var| self.loose_owner(var).is_some()));
        touched
    }
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// Whether the running code is known to hold `resource`, or to have no need to.
    pub fn holds(&self, resource: ResourceId, heap: &Heap) -> bool {
        !self.scope.opens(resource)
            || self.world.flag(resource).is_some_and(|flag| heap.resolve(flag.into()) == TRUE)
    }

    pub(super) fn is_flag(&self, var: Var) -> bool {
        let program = self.world.program;
        program.variable_of(var).is_some_and(|it| matches!(program.variables[it].role, Role::Locked(_)))
    }

    /// Whether other threads may write `var` during the call, even if the caller holds its resource before.
    pub(super) fn exposes(&self, site: &CallSite, var: Var) -> bool {
        let entered = &self.world.program.procs[site.callee].body.effects.entered;
        self.world.loose_owner(var).is_some_and(|it| entered.contains_key(&it.0))
            && !self.scope.is_alone
            && !self.is_stable([self.scope.root, self.scope.unit], var)
    }

    fn require_flag(
        &mut self,
        (resource, flag): (ResourceId, Var),
        span: Span,
        state: &State<R::Tag>,
    ) -> Outcome {
        match state.heap.resolve(flag.into()) {
            TRUE => Ok(()),
            _ => self.require(
                state,
                Heap::emp().and(Atom::Eq(flag.into(), TRUE)).as_slice(),
                Obligation::Locked(resource),
                span,
            ),
        }
    }

    pub(super) fn require_locked(
        &mut self,
        read: impl Iterator<Item = Var>,
        written: Option<Var>,
        span: Span,
        state: &State<R::Tag>,
    ) -> Outcome {
        let (world, root) = (self.world, self.scope.root);
        if !world.has_flags || self.scope.is_alone {
            return Ok(());
        }
        let used =
            read.filter(|&var| !world.protection.is_sole_writer(world.program, root, var)).chain(written);
        used.filter_map(|var| world.loose_owner(var))
            .try_for_each(|owner| self.require_flag(owner, span, state))
    }

    /// The variable that points to it is read too.
    fn cell_of_mutex(
        &mut self,
        cell: Option<Var>,
        span: Span,
        states: &[State<R::Tag>],
    ) -> Outcome<Option<Var>> {
        let address = cell.map(|it| self.scope.var(it));
        states.iter().try_for_each(|it| self.require_locked(address.into_iter(), None, span, it))?;
        Ok(address)
    }

    pub(super) fn lock(
        &mut self,
        step: &'a Step,
        id: RegionId,
        cell: Option<Var>,
        mut states: States<'a, R>,
    ) -> Outcome<States<'a, R>> {
        let resource = self.world.program.regions[id].resource;
        if let Some(address) = self.cell_of_mutex(cell, step.span, &states)? {
            return self.each(states, |ex, state| ex.lock_cell(resource, address.into(), step.span, state));
        }
        let Some(flag) = self.world.flag(resource) else {
            return Err(self.refusal(step.span, Obligation::Locked(resource)).into());
        };
        states.retain(|state| state.heap.resolve(flag.into()) != TRUE);
        if !self.scope.is_alone {
            states = self.each(states, |ex, state| R::acquire(ex, step, resource, state))?;
        }
        let locked = |it: State<R::Tag>| {
            Some(State { heap: it.heap.hide(|var| var == flag)?.and(Atom::Eq(flag.into(), TRUE))?, ..it })
        };
        let states = states.into_iter().filter_map(locked).collect();
        if self.scope.is_alone { Ok(states) } else { self.with_token_facts(resource, states) }
    }

    pub(super) fn unlock(
        &mut self,
        step: &'a Step,
        id: RegionId,
        cell: Option<Var>,
        mut states: States<'a, R>,
    ) -> Outcome<States<'a, R>> {
        let resource = self.world.program.regions[id].resource;
        R::at(self, step, Moment::After);
        if let Some(address) = self.cell_of_mutex(cell, step.span, &states)? {
            return self.each(states, |ex, state| ex.unlock_cell(resource, address.into(), step.span, state));
        }
        let Some(flag) = self.world.flag(resource) else {
            return Err(self.refusal(step.span, Obligation::Locked(resource)).into());
        };
        states.iter().try_for_each(|state| self.require_flag((resource, flag), step.span, state))?;
        if !self.scope.is_alone {
            states = self.release(resource, step.span, states)?;
        }
        Ok(forgetting(states, |var| var == flag))
    }

    /// A mutex that a parallel call takes or releases is that call's own. Its caller neither passes it on nor gets it back.
    pub(super) fn without_mutexes_of(&self, sites: &[CallSite], states: States<'a, R>) -> States<'a, R> {
        if sites.len() < 2 || !self.world.has_flags {
            return states;
        }
        forgetting(states, |var| {
            sites.iter().any(|site| self.is_flag(var) && self.assigns(site, var) || self.exposes(site, var))
        })
    }

    /// The first thread starts with what `init` leaves, and establishes the invariants before it forks. Once it has joined
    /// every thread it takes them back. `lang/solo.rs` sees to it that no resource is held then.
    pub(super) fn alone(
        &mut self,
        step: &'a Step,
        phase: Phase,
        body: &'a [Step],
        mut states: States<'a, R>,
    ) -> Outcome<Flow<R::Tag>> {
        let program = self.world.program;
        let resources = program.resources.ids().filter(|&id| program.resources[id].field.is_none());
        if let (Phase::Epilogue, Some(count)) = (phase, program.unjoined()) {
            let none = Vec::from_iter(Heap::emp().and(Atom::Eq(program.var(count).into(), Term::Int(0))));
            states.iter().try_for_each(|state| self.require(state, &none, Obligation::Alone, step.span))?;
            for resource in resources.clone() {
                states = self.each(states, |ex, state| R::acquire(ex, step, resource, state))?;
                states = self.within(Scope { is_alone: true, ..self.scope.clone() }, |ex| {
                    ex.with_token_facts(resource, states)
                })?;
            }
        }
        let mut flow =
            self.within(Scope { is_alone: true, ..self.scope.clone() }, |ex| ex.block(body, states))?;
        if phase == Phase::Prologue {
            R::at(self, step, Moment::After);
            let ends = forgetting(std::mem::take(&mut flow.normal), |var| self.is_flag(var));
            flow.normal = resources
                .into_iter()
                .try_fold(ends, |ends, resource| self.release(resource, step.span, ends))?;
        }
        Ok(flow)
    }
}

pub(super) fn forgetting<T>(states: Vec<State<T>>, is_hidden: impl Fn(Var) -> bool) -> Vec<State<T>> {
    states.into_iter().filter_map(|it| Some(State { heap: it.heap.hide(&is_hidden)?, ..it })).collect()
}

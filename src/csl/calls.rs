//! The rules for calls: by contract, in place, and in parallel.

use std::sync::Arc;

use biabduce_prover::{Heap, Var};
use itertools::Itertools;

use super::code::{CallSite, Vars};
use super::custody::{Custody, Reach};
use super::lending::{Borrowed, for_good};
use super::{Demand, Executor, Move, Obligation, Outcome, Owner, Rules, Scope, State, pure_part};
use crate::lang::{Case, Contract, ProcId, Span, Unit, ghost, ghost_number};

/// A contract. A search that has run the callee adds the tag of each disjunct of its one postcondition.
pub struct Summary<T> {
    pub contract: Arc<Contract>,
    pub exits: Vec<T>,
}

impl<T> Summary<T> {
    pub fn of(contract: Arc<Contract>) -> Self {
        Summary { contract, exits: Vec::new() }
    }
}

/// A use of a spec.
pub struct Application<'x> {
    pub cases: &'x [Case],
    /// The caller's variable for each of the spec's.
    pub renaming: &'x [(Var, Var)],
    pub span: Span,
    pub obligation: Obligation,
}

/// A caller that has given up a precondition, and the postcondition that it is owed, disjunct by disjunct.
pub struct Pending<T> {
    pub frame: State<T>,
    /// The position of the case that applies.
    pub case: usize,
    pub post: Vec<Option<Heap>>,
    /// What the frame must still have once every parallel call has started.
    pub borrowed: Option<Borrowed>,
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// The contract of `proc`. Recursion without one is a loop without an invariant, which means `emp`.
    pub fn contract(&self, proc: ProcId) -> Option<Arc<Contract>> {
        let written = self.rules.annotations().contracts.get(&proc).cloned();
        written.or_else(|| self.world.program.procs[proc].is_recursive.then(|| Arc::new(vec![Case::emp()])))
    }

    /// The caller's variable for each formal.
    pub fn bindings(&self, site: &CallSite) -> Vec<(Var, Var)> {
        let formals = &self.world.code.body(Unit::Proc(site.callee)).formals;
        formals.iter().zip(&site.actuals).map(|(&formal, &actual)| (formal, self.scope.var(actual))).collect()
    }

    /// Whether the call may assign `var`.
    pub fn assigns(&self, site: &CallSite, var: Var) -> bool {
        let program = self.world.program;
        self.world.code.assigned(program, site).any(|actual| self.scope.var(actual) == var)
            || program.global_of(var).is_some_and(|global| {
                program.procs[site.callee].body.effects.writes(global) || self.exposes(site, var)
            })
    }

    /// Whether a proof of the callee on its own covers this call. It treats each parameter as a
    /// variable of its own, and assumes the invariant of each region that it enters.
    pub fn is_modular(&self, site: &CallSite, contract: Option<&Contract>) -> bool {
        let program = self.world.program;
        let effects = &program.procs[site.callee].body.effects;
        let actuals = site.actuals.iter().map(|&actual| self.scope.var(actual)).collect_vec();
        let has_other_name = |actual: Var| {
            actuals.iter().filter(|&&other| other == actual).count() > 1
                || program.global_of(actual).is_some_and(|global| effects.variables.contains_key(&global))
                || program.global_of(actual).is_some()
                    && contract.is_some_and(|cases| cases.iter().flat_map(Case::free_vars).contains(&actual))
        };
        let is_unstable = |actual| matches!(self.owner(actual), Owner::Resource(resource) if effects.entered.contains_key(&resource));
        let is_loose = |&it| self.world.loose_owner(program.var(it)).is_some();
        let reenters = match self.scope.is_alone {
            true => !effects.entered.is_empty() || effects.variables.keys().any(is_loose),
            false => self.scope.held.iter().any(|resource| effects.entered.contains_key(resource)),
        };
        let is_frozen = |actual| self.freezers(actual).next().is_some();
        !reenters
            && !effects.has_roles
            && !actuals.iter().any(|&actual| {
                is_unstable(actual)
                    || self.world.loose_owner(actual).is_some()
                    || (has_other_name(actual) || is_frozen(actual)) && self.assigns(site, actual)
            })
    }

    pub(super) fn calls(
        &mut self,
        sites: &'a [CallSite],
        states: Vec<State<R::Tag>>,
    ) -> Outcome<Vec<State<R::Tag>>> {
        self.require_disjoint(sites)?;
        let (mut done, mut in_place) = (Vec::new(), Vec::new());
        for state in self.without_mutexes_of(sites, states) {
            let first_ghost = next_ghost(&state.heap);
            // Each branch is a frame, and what each call so far owes it.
            let mut branches = vec![(state, Vec::new())];
            for site in sites {
                for (state, owed) in self.deal(site, sites, std::mem::take(&mut branches))? {
                    match self.modular_summary(site, sites, &state)? {
                        None if sites.len() == 1 => in_place.push(state),
                        summary => {
                            // The ghosts of the earlier calls live on in the frame and in what is owed.
                            let owed_heaps = owed.iter().flat_map(|call: &Owed<_>| {
                                call.ends
                                    .iter()
                                    .map(|it| &it.0)
                                    .chain(call.borrowed.iter().map(|it| &it.heap))
                            });
                            let unused =
                                owed_heaps.chain([&state.heap]).map(next_ghost).fold(first_ghost, u32::max);
                            let started = self.start(site, sites, summary, state, unused)?;
                            branches.extend(started.into_iter().map(|(frame, post)| {
                                (frame, owed.iter().cloned().chain([post]).collect_vec())
                            }));
                        }
                    }
                }
            }
            for (frame, owed) in branches {
                done.extend(self.finish(sites, frame, owed, first_ghost)?);
            }
        }
        if !in_place.is_empty() {
            done.extend(R::inline(self, &sites[0], in_place)?);
        }
        Ok(self.without_mutexes_of(sites, done))
    }

    fn modular_summary(
        &mut self,
        site: &'a CallSite,
        all: &'a [CallSite],
        state: &State<R::Tag>,
    ) -> Outcome<Option<Summary<R::Tag>>> {
        let summary = if self.is_modular(site, None) { R::summary(self, site, all, state)? } else { None };
        match summary.filter(|summary| self.is_modular(site, Some(&summary.contract))) {
            None if self.world.program.procs[site.callee].is_recursive => {
                Err(self.refusal(site.span, Obligation::Modular(site.callee)).into())
            }
            summary => Ok(summary),
        }
    }

    /// Hands a callee its precondition. Gives each frame with the heaps that the call may end in.
    fn start(
        &mut self,
        site: &'a CallSite,
        all: &[CallSite],
        summary: Option<Summary<R::Tag>>,
        state: State<R::Tag>,
        first_ghost: u32,
    ) -> Outcome<Started<R::Tag>> {
        let others_assign = |ex: &Self, var| {
            !ex.is_dealt(var) && all.iter().any(|other| !std::ptr::eq(other, site) && ex.assigns(other, var))
        };
        let Some(Summary { contract, exits }) = summary else {
            // A parallel call without a contract gets no cells.
            let is_passing = |var| {
                self.is_temporary(var)
                    && !site.actuals.contains(&var)
                    && all.iter().any(|other| other.actuals.contains(&var))
            };
            let facts = pure_part(&state.heap)
                .and_then(|facts| facts.hide(|var| others_assign(self, var) || is_passing(var)));
            let starts = facts.map(|heap| State { heap, tag: state.tag.clone() }).into_iter().collect();
            let scope = Scope { custody: Custody::default(), ..self.scope.clone() };
            let ends = self.within(scope, |ex| R::inline(ex, site, starts))?;
            let ends = ends.into_iter().map(|end| (end.heap, None)).collect();
            return Ok(vec![(state, Owed { ends, case: None, borrowed: None })]);
        };
        if all.len() > 1
            && !contract
                .iter()
                .flat_map(|it| it.pre.iter().chain(it.post.iter()))
                .all(|it| self.may_travel(it))
        {
            return Err(self.refusal(site.span, Obligation::Detached(site.callee)).into());
        }
        let renaming = self.bindings(site);
        let globals = contract
            .iter()
            .flat_map(Case::free_vars)
            .filter(|&var| self.world.program.global_of(var).is_some());
        if let Some(var) = globals.into_iter().find(|&var| others_assign(self, var)) {
            return Err(self.refusal(site.span, Obligation::Disjoint(var)).into());
        }
        let application = Application {
            cases: &contract,
            renaming: &renaming,
            span: site.span,
            obligation: Obligation::Precondition(site.callee),
        };
        let with_exits = |post: Vec<Option<Heap>>| {
            post.into_iter()
                .enumerate()
                .filter_map(|(index, heap)| Some((heap?, exits.get(index).cloned())))
                .collect()
        };
        Ok(self
            .give(&application, state, first_ghost)?
            .into_iter()
            .map(|Pending { frame, case, post, borrowed }| {
                (
                    frame,
                    Owed {
                        ends: with_exits(post),
                        case: Some((contract.clone(), case, first_ghost)),
                        borrowed,
                    },
                )
            })
            .collect())
    }

    /// Takes the precondition of some case out of `state`. Ghosts are numbered from `first_ghost`.
    pub fn give(
        &mut self,
        application: &Application,
        state: State<R::Tag>,
        first_ghost: u32,
    ) -> Outcome<Vec<Pending<R::Tag>>> {
        let image = |var: Var| match ghost_number(var) {
            Some(_) => shifted(var, first_ghost),
            None => application
                .renaming
                .iter()
                .find(|&&(formal, _)| formal == var)
                .map_or(var, |&(_, actual)| actual),
        };
        let instance = |heap: &Heap| match heap.free_vars().all(|var| image(var) == var) {
            true => Some(heap.clone()),
            false => heap.revise(|parts| parts.substitute(|var| image(var).into())),
        };
        let cases = application.cases.iter().enumerate();
        let (positions, goals): (Vec<usize>, Vec<Heap>) = cases
            .flat_map(|(index, case)| case.pre.iter().filter_map(instance).map(move |goal| (index, goal)))
            .unzip();
        let flexible = goals
            .iter()
            .flat_map(|goal| goal.free_vars())
            .filter(|&var| ghost_number(var).is_some())
            .unique()
            .collect_vec();
        let demand = Demand {
            span: application.span,
            obligation: application.obligation,
            goals: &goals,
            flexible: &flexible,
        };
        let posts = application.cases.iter().flat_map(|case| case.post.iter());
        let frames =
            self.take_or_borrow(state, &demand, || first_ghost + posts.map(next_ghost).max().unwrap_or(0))?;
        R::used(self, application, frames.iter().map(|&(goal, ..)| positions[goal]));
        // Smallfoot lets a postcondition name the callee's locals.
        let is_call = matches!(application.obligation, Obligation::Precondition(_));
        let is_private = |var| is_call && self.world.program.is_private(var);
        let pending = |(goal, frame, borrowed): (usize, _, _)| Pending {
            frame,
            borrowed,
            case: positions[goal],
            post: application.cases[positions[goal]]
                .post
                .iter()
                .map(|heap| instance(&for_good(&heap.hide(is_private)?)?))
                .collect(),
        };
        Ok(frames.into_iter().map(pending).collect())
    }

    /// Joins a frame with one final heap of each call.
    fn finish(
        &mut self,
        sites: &'a [CallSite],
        frame: State<R::Tag>,
        owed: Vec<Owed<R::Tag>>,
        first_ghost: u32,
    ) -> Outcome<Vec<State<R::Tag>>> {
        let span = sites[0].span;
        let Some(frame) = self.after_dealing(sites, frame) else { return Ok(Vec::new()) };
        for (site, borrowed) in
            sites.iter().zip(&owed).filter_map(|(site, call)| Some((site, call.borrowed.as_ref()?)))
        {
            self.require_lent(site, &frame, borrowed)?;
        }
        if owed.iter().any(|call| call.ends.is_empty()) {
            self.abandon(&frame.heap, |_, _| false, span);
        }
        let assigned: Vars =
            frame.heap.free_vars().filter(|&var| sites.iter().any(|site| self.assigns(site, var))).collect();
        // A temporary holds an argument or a result, and ends with its call, whatever the others do.
        let is_brief = |ex: &Self, var| {
            sites.len() > 1 && ex.is_temporary(var) && sites.iter().any(|site| site.actuals.contains(&var))
        };
        let custody =
            self.custody(sites, &owed, &frame.heap, |var| assigned.contains(&var), |var| is_brief(self, var));
        let Some(heap) = self.suspend(&frame.heap, |var| assigned.contains(&var), &custody, span) else {
            return Ok(Vec::new());
        };
        if R::ACCOUNTS && sites.len() > 1 {
            let unassigned = |ex: &Self, var| !assigned.contains(&var) && !is_brief(ex, var);
            self.account_beside(&frame.heap, unassigned, &custody, span);
            for (site, call) in sites.iter().zip(&owed) {
                for after in call.ends.iter().filter_map(|(end, _)| heap.star(end)) {
                    self.account_beside(&after, |ex, var| !is_brief(ex, var), &custody, site.span);
                }
            }
        }
        let mut states =
            Vec::from_iter(self.with_none_dealt(sites, heap).map(|heap| State { heap, tag: frame.tag }));
        for (site, Owed { ends, .. }) in sites.iter().zip(owed) {
            for (state, (end, exit)) in std::mem::take(&mut states).iter().cartesian_product(&ends) {
                for after in self.joined(site, sites, state, end)? {
                    let tag = R::moved(
                        self,
                        &after,
                        exit.as_ref().map_or(Move::Assigned(site), |exit| Move::Return(site, exit)),
                    );
                    states.push(State { tag, ..after });
                }
            }
        }
        let is_own = |var| ghost_number(var).is_some_and(|number| number >= first_ghost);
        Ok(states
            .into_iter()
            .filter_map(|State { heap, tag }| Some(State { heap: heap.hide(is_own)?, tag }))
            .collect())
    }

    /// What the calls and their `frame` keep for each other, in the caller's ghosts. A call keeps
    /// nothing by a `brief` variable, unless the frame has that value anyway.
    fn custody(
        &self,
        sites: &[CallSite],
        owed: &[Owed<R::Tag>],
        frame: &Heap,
        is_assigned: impl Fn(Var) -> bool,
        is_brief: impl Fn(Var) -> bool,
    ) -> Custody {
        let mut all = Custody::default();
        for (site, call) in sites.iter().zip(owed).filter(|_| R::ACCOUNTS) {
            let Some((contract, case, first_ghost)) = &call.case else { continue };
            let (case, bindings) = (&contract[*case], self.bindings(site));
            let mut custody = self.world.custody(site.callee, case, |_| true);
            if !custody.by_callee.is_empty() && bindings.iter().any(|&(_, actual)| is_brief(actual)) {
                let kept = Reach::new(frame, |var| {
                    ghost_number(var).is_none() && !is_assigned(var) && !is_brief(var)
                });
                let lasts = |actual| !is_brief(actual) || !self.assigns(site, actual) && kept.covers(actual);
                let is_root = |var| bindings.iter().all(|&(formal, actual)| formal != var || lasts(actual));
                custody.by_callee = self.world.custody(site.callee, case, is_root).by_callee;
            }
            all.by_caller.extend(custody.by_caller.into_iter().map(|var| shifted(var, *first_ghost)));
            all.by_callee.extend(custody.by_callee.into_iter().map(|var| shifted(var, *first_ghost)));
        }
        all
    }

    fn is_temporary(&self, var: Var) -> bool {
        self.world.program.variable_of(var).is_none() && ghost_number(var).is_none()
    }

    /// Runs the callee's body on the caller's variables.
    pub fn run_in_place(
        &mut self,
        site: &CallSite,
        states: Vec<State<R::Tag>>,
    ) -> Outcome<Vec<State<R::Tag>>> {
        let scope =
            Scope { unit: Unit::Proc(site.callee), renaming: self.bindings(site), ..self.scope.clone() };
        self.within(scope, |ex| ex.run(states))
    }
}

/// What a call that has started owes its caller.
#[derive(Clone)]
struct Owed<T> {
    /// The heaps that it may end in, each with the callee's tag if it is known.
    ends: Vec<(Heap, Option<T>)>,
    /// Its contract, the position of the case, and the caller's number for the first ghost.
    case: Option<(Arc<Contract>, usize, u32)>,
    borrowed: Option<Borrowed>,
}

type Started<T> = Vec<(State<T>, Owed<T>)>;

/// A contract's ghost, among those of a caller that numbers them from `first`.
pub(super) fn shifted(var: Var, first: u32) -> Var {
    ghost_number(var).map_or(var, |number| ghost(first + number, var.sort()))
}

/// The least number above those of all ghosts in `heap`.
pub fn next_ghost(heap: &Heap) -> u32 {
    heap.free_vars().filter_map(ghost_number).max().map_or(0, |number| number + 1)
}

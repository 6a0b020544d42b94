//! The rules for reading what others read too.
//!
//! While a token is out, the cells that it lends are in no thread and no resource, so nobody can write or
//! dispose them, and the variables of its formula are frozen. So the formula stays true of them. A state has
//! `read[t](…)` only while it holds `t`, and has it once: whatever may change its count of `t` first
//! forgets all of that, in the running state and in every frame.
//!
//! `read[caller](…)` is Charguéraud and Pottier's temporary read-only permission. Those cells stay in the
//! caller's frame, which does nothing until all its calls have ended, and no postcondition brings one back.

use biabduce_prover::{Access, Atom, Heap, Term, Var};
use itertools::Itertools;

use super::code::CallSite;
use super::{Demand, Executor, Obligation, Outcome, Owner, Rules, State, next_ghost, pure_part};
use crate::lang::{CALLER, Relation, Span, TokenId, ghost, ghost_number, or_emp};

/// What a callee reads of its caller's frame, with every permission made whole.
#[derive(Clone)]
pub struct Borrowed {
    pub heap: Heap,
    /// The ghosts that nothing else has determined.
    flexible: Vec<Var>,
}

type Taken<T> = Vec<(usize, State<T>, Option<Borrowed>)>;

/// `heap` without what a caller has lent.
pub fn for_good(heap: &Heap) -> Option<Heap> {
    heap.reassigned(|access| if access == Access::Read(CALLER) { Access::Denied } else { access })
}

fn as_owned(heap: &Heap) -> Option<Heap> {
    heap.reassigned(|_| Access::Own)
}

/// `heap` with a ghost for each existential, numbered from `first`.
pub(super) fn named(heap: &Heap, first: u32) -> Option<Heap> {
    let name = |var: Var| if var.is_existential() { ghost(first + var.index(), var.sort()) } else { var };
    heap.revise(|parts| parts.substitute(|var| name(var).into()))
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// The tokens under which `var` must stay as it is.
    pub(super) fn freezers(&self, var: Var) -> impl Iterator<Item = TokenId> + use<'a, R> {
        let program = self.world.program;
        let is_root = move |it: &(TokenId, &crate::lang::Token)| {
            it.1.roots().iter().any(|&root| program.var(root) == var)
        };
        program.tokens.iter().filter(is_root).map(|(id, _)| id)
    }

    pub(super) fn require_unfrozen(
        &mut self,
        target: Option<Var>,
        span: Span,
        state: &State<R::Tag>,
    ) -> Outcome {
        let program = self.world.program;
        for token in target.map(|var| self.freezers(var)).into_iter().flatten() {
            let Some(total) = program.tokens[token].total() else { continue };
            let is_in = Vec::from_iter(Heap::emp().and(Atom::Eq(program.var(total).into(), Term::Int(0))));
            self.require(state, &is_in, Obligation::Frozen(token), span)?;
        }
        Ok(())
    }

    pub fn give_up_loan(
        &mut self,
        token: TokenId,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<Vec<State<R::Tag>>> {
        let loan = or_emp(self.rules.annotations().loans.get(&token));
        let demand = Demand { span, obligation: Obligation::Loan(token), goals: &loan, flexible: &[] };
        Ok(self.take(state, &demand)?.into_iter().map(|(_, rest)| rest).collect())
    }

    /// `state` with this `access` to the cells of `loan`.
    pub fn with_loan(
        &self,
        token: TokenId,
        loan: &[Heap],
        access: Access,
        state: &State<R::Tag>,
    ) -> Outcome<Vec<State<R::Tag>>> {
        // Outside the resource, what the state says of its variables may be out of date.
        let home = self.world.program.tokens[token]
            .home
            .map(|(home, _)| home)
            .filter(|&home| !self.holds(home, &state.heap));
        let is_unseen = |var| home.is_some_and(|home| self.owner(var) == Owner::Resource(home));
        let seen = loan.iter().filter_map(|heap| heap.hide(is_unseen)?.reassigned(|_| access));
        self.starred(state, &seen.collect_vec())
    }

    /// A loan is apart from all that anybody owns. So if there is no room for it beside `state`, no token is out.
    pub(super) fn apart_from_loan(
        &mut self,
        token: TokenId,
        total: Term,
        state: State<R::Tag>,
    ) -> Outcome<Vec<State<R::Tag>>> {
        let owned =
            state.heap.reassigned(|access| if access == Access::Own { access } else { Access::Denied });
        let Some(heap) =
            owned.filter(|it| it.size() > 0).and_then(|it| it.and(Atom::Le(Term::Int(1), total, 0)))
        else {
            return Ok(vec![state]);
        };
        match R::receive(self, token, Access::Own, &State { heap, tag: state.tag.clone() })?.is_empty() {
            true => self.assume(Relation::Equal, total, Term::Int(0), &[state]),
            false => Ok(vec![state]),
        }
    }

    /// `heap` without what it may read by a token whose count `is_written`.
    pub(super) fn without_stale_loans(&self, heap: &Heap, is_written: impl Fn(Var) -> bool) -> Option<Heap> {
        let program = self.world.program;
        let is_stale =
            |lender| TokenId::of(lender).is_some_and(|id| is_written(program.var(program.tokens[id].own)));
        heap.reassigned(|access| {
            if matches!(access, Access::Read(it) if is_stale(it)) { Access::Denied } else { access }
        })
    }

    /// Like [`Executor::take`], but what a goal reads of the caller's stays where it is. No ghost of the
    /// contract has a number from `unused` on.
    pub(super) fn take_or_borrow(
        &mut self,
        state: State<R::Tag>,
        demand: &Demand,
        unused: impl FnOnce() -> u32,
    ) -> Outcome<Taken<R::Tag>> {
        if !demand.goals.iter().any(|goal| goal.conjuncts().lenders().contains(&CALLER)) {
            return Ok(self
                .take(state, demand)?
                .into_iter()
                .map(|(goal, rest)| (goal, rest, None))
                .collect());
        }
        // With names for all values, what one match finds out holds in the others.
        let first = demand.goals.iter().chain([&state.heap]).map(next_ghost).fold(unused(), u32::max);
        let Some(heap) = named(&state.heap, first) else { return Ok(Vec::new()) };
        let goals =
            demand.goals.iter().map(|goal| named(goal, first + state.heap.existential_bound())).collect_vec();
        let is_open = |var: &Var| {
            demand.flexible.contains(var)
                || ghost_number(*var) >= Some(first + state.heap.existential_bound())
        };
        let open = |goal: &Heap, known: &Heap| {
            goal.free_vars().filter(|var| is_open(var) && !known.mentions(*var)).unique().collect_vec()
        };
        let (positions, wholes): (Vec<_>, Vec<_>) =
            goals.iter().enumerate().filter_map(|(at, goal)| Some((at, as_owned(goal.as_ref()?)?))).unzip();
        let flexible = wholes.iter().flat_map(|goal| open(goal, &heap)).unique().collect_vec();
        let mut taken = Vec::new();
        let view = State { heap: as_owned(&heap).unwrap_or_default(), tag: state.tag.clone() };
        // This only chooses the goal and the ghosts. The two matches after it are the proof.
        for (at, rest) in self.take(view, &Demand { goals: &wholes, flexible: &flexible, ..*demand })? {
            let (Some(goal), Some(case)) =
                (&goals[positions[at]], pure_part(&rest.heap).and_then(|it| heap.star(&it)))
            else {
                continue;
            };
            let read = goal.revise(|parts| {
                parts.reassign(
                    |access| if access == Access::Read(CALLER) { Access::Own } else { Access::Denied },
                );
                (parts.pure, parts.linear) = Default::default();
            });
            let (Some(own), Some(read)) = (for_good(goal), read) else {
                return Err(self.failure(&state, demand).into());
            };
            let flexible = open(&read, &case).into_iter().filter(|&var| !own.mentions(var)).collect();
            let own_demand =
                Demand { goals: std::slice::from_ref(&own), flexible: &open(&own, &case), ..*demand };
            let borrowed = Borrowed { heap: read, flexible };
            let frames = self.take(State { heap: case, tag: state.tag.clone() }, &own_demand)?;
            taken.extend(frames.into_iter().map(|(_, frame)| (positions[at], frame, Some(borrowed.clone()))));
        }
        Ok(taken)
    }

    /// The `frame` of all parallel calls has what this one reads.
    pub(super) fn require_lent(
        &mut self,
        site: &CallSite,
        frame: &State<R::Tag>,
        borrowed: &Borrowed,
    ) -> Outcome {
        let Some(heap) = as_owned(&frame.heap) else { return Ok(()) };
        let demand = Demand {
            span: site.span,
            obligation: Obligation::Precondition(site.callee),
            goals: std::slice::from_ref(&borrowed.heap),
            flexible: &borrowed.flexible,
        };
        self.take(State { heap, tag: frame.tag.clone() }, &demand).map(drop)
    }
}

//! The rules for tokens.
//!
//! One law holds of each token at every moment: its total is the sum of what threads, parallel calls and
//! other resources hold, and none of those counts is negative. Only `lower/ghosts.rs` assigns them, and
//! each of its steps keeps the sum. So whoever enters the issuing resource may assume that the total is at
//! least its own count, and is just that count if no other can hold one.
//!
//! A promise holds for the values of every holder whenever the resource is free. Each region shows that
//! for its own thread, and for one other holder, who stands for all since nothing is known of it but that
//! the promise held. Only a region of that resource can change a value, or what a promise speaks of.

use std::sync::Arc;

use biabduce_prover::{Access, Atom, Formula, Heap, Term, Var};
use itertools::Itertools;

use super::code::{CallSite, Primitive, TokenStep};
use super::execute::States;
use super::primitives::effect;
use super::{Demand, Executor, Obligation, Outcome, Rules, State, next_ghost};
use crate::lang::{Arithmetic, Relation, ResourceId, Span, Token, TokenId, ghost};

const ZERO: Term = Term::Int(0);

/// A promise for one holder.
struct Promise {
    /// There is such a holder if all these hold, in this order.
    conditions: Vec<(Term, Term)>,
    facts: Formula,
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    pub(super) fn token_step(
        &mut self,
        token: TokenId,
        what: TokenStep,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let own = self.world.program.var(self.world.program.tokens[token].own);
        let fact = match what {
            TokenStep::Covered(count) => Atom::Le(ZERO, count.into(), 0),
            TokenStep::Returned => Atom::Eq(own.into(), ZERO),
            TokenStep::Lend => return R::lend(self, token, span, state),
            TokenStep::Reclaim => return R::receive(self, token, Access::Own, &state),
            TokenStep::Borrow => return R::receive(self, token, Access::Read(token.lender()), &state),
            TokenStep::Forget => {
                let heap = self.without_stale_loans(&state.heap, |var| var == own);
                return Ok(Vec::from_iter(heap.map(|heap| State { heap, ..state })));
            }
        };
        self.require(&state, &Vec::from_iter(Heap::emp().and(fact)), Obligation::Count(token), span)?;
        Ok(Vec::from_iter(state.heap.and(fact).map(|heap| State { heap, ..state })))
    }

    /// `state` has one of the `facts`, which have no cells.
    pub(super) fn require(
        &mut self,
        state: &State<R::Tag>,
        facts: &[Heap],
        obligation: Obligation,
        span: Span,
    ) -> Outcome {
        self.take_as_it_is(state.clone(), &Demand { span, obligation, goals: facts, flexible: &[] }).map(drop)
    }

    /// What the running thread, and some other holder, have been promised.
    fn promises(&self, id: TokenId) -> Vec<Promise> {
        let (program, written) = (self.world.program, self.rules.annotations().promises.get(&id));
        let token = &program.tokens[id];
        let Some(total) = token.total().filter(|_| written.is_some() || token.is_unique) else {
            return Vec::new();
        };
        let facts = Arc::unwrap_or_clone(crate::lang::or_emp(written));
        let [own, total] = [token.own, total].map(|it| Term::from(program.var(it)));
        let values = token.values.iter().map(|pair| pair.map(|it| program.var(it))).collect_vec();
        let other = |var: Var| values.iter().find(|it| it[0] == var).map_or(var, |it| it[1]).into();
        let differs = values
            .first()
            .filter(|_| token.is_unique)
            .map(|it| Heap::emp().and(Atom::Ne(it[0].into(), it[1].into())));
        let mut all = vec![
            Promise { conditions: vec![(total, own)], facts: facts.revise(|parts| parts.substitute(other)) },
            Promise { conditions: vec![(own, ZERO)], facts },
        ];
        all.extend(differs.map(|it| Promise {
            conditions: vec![(own, ZERO), (total, own)],
            facts: it.into_iter().collect(),
        }));
        all
    }

    /// The cases of `states` in which there is such a holder, and those in which there is none.
    fn split(&mut self, promise: &Promise, mut states: States<'a, R>) -> Outcome<[States<'a, R>; 2]> {
        let mut others = Vec::new();
        for &(more, less) in &promise.conditions {
            others.extend(self.assume(Relation::LessEqual, more, less, &states)?);
            states = self.assume(Relation::Greater, more, less, &states)?;
        }
        Ok([states, others])
    }

    /// Adds what the law and the promises say on entry to `resource`.
    pub(super) fn with_token_facts(
        &mut self,
        resource: ResourceId,
        mut states: States<'a, R>,
    ) -> Outcome<States<'a, R>> {
        let (program, units) = (self.world.program, [self.scope.root, self.scope.unit]);
        for (id, token) in program.tokens.iter() {
            if let Some(&purse) = token.purses.get(&resource) {
                states = self.assume(Relation::GreaterEqual, program.var(purse).into(), ZERO, &states)?;
            }
            let Some(total) = token.total().filter(|_| token.is_issued_by(resource)) else { continue };
            let [own, total] = [token.own, total].map(|it| Term::from(program.var(it)));
            let holds_all = self.world.protection.holds_all(program, units, id);
            states = self.assume(Relation::GreaterEqual, own, ZERO, &states)?;
            states = self.assume(
                if holds_all { Relation::Equal } else { Relation::GreaterEqual },
                total,
                own,
                &states,
            )?;
            if token.roots.is_some() {
                states = self.each(states, |ex, state| ex.apart_from_loan(id, total, state))?;
            }
            for promise in self.promises(id) {
                let [promised, others] = self.split(&promise, states)?;
                states = self.each(promised, |ex, state| ex.starred(&state, &promise.facts))?;
                states.extend(others);
            }
        }
        Ok(states)
    }

    /// Sees to it that the promises of `resource` hold when it is released.
    pub(super) fn keep_promises(
        &mut self,
        resource: ResourceId,
        span: Span,
        mut states: States<'a, R>,
    ) -> Outcome<States<'a, R>> {
        let program = self.world.program;
        for (id, token) in program.tokens.iter().filter(|(_, token)| token.is_issued_by(resource)) {
            for promise in self.promises(id) {
                for state in &self.split(&promise, states.clone())?[0] {
                    self.require(state, &promise.facts, Obligation::Promise(id), span)?;
                }
            }
            if !token.values.is_empty() {
                let is_other = |var| token.values.iter().any(|it| program.var(it[1]) == var);
                let alone =
                    states.into_iter().filter_map(|it| Some(State { heap: it.heap.hide(is_other)?, ..it }));
                states = self.merge(alone.collect())?;
            }
        }
        Ok(states)
    }

    /// Whether `var` is a count of tokens, of which each parallel call has its own.
    pub(super) fn is_dealt(&self, var: Var) -> bool {
        let program = self.world.program;
        program.tokens.values().any(|token| program.var(token.own) == var)
    }

    /// The tokens that some of these parallel calls take or give back.
    fn dealt(&self, sites: &[CallSite]) -> Vec<(TokenId, &'a Token)> {
        let program = self.world.program;
        let is_changed = |token: &Token| sites.iter().any(|site| self.assigns(site, program.var(token.own)));
        program.tokens.iter().filter(|it| sites.len() > 1 && is_changed(it.1)).collect()
    }

    /// Parallel calls would have one variable for the values of several holders.
    pub(super) fn require_dealable(&self, sites: &[CallSite]) -> Outcome {
        let program = self.world.program;
        let valued = program.tokens.values().filter(|token| !token.values.is_empty());
        let own = valued.flat_map(|token| token.values.iter().map(|it| it[0]).chain([token.own]));
        let mut clashes = own.map(|id| program.var(id)).cartesian_product(sites);
        match clashes.find(|&(var, site)| self.assigns(site, var)) {
            Some((var, site)) => Err(self.refusal(site.span, Obligation::Disjoint(var)).into()),
            None => Ok(()),
        }
    }

    /// Each branch with the counts that `site` starts with.
    pub(super) fn deal<T: Clone>(
        &mut self,
        site: &CallSite,
        all: &[CallSite],
        mut branches: Vec<(State<R::Tag>, T)>,
    ) -> Outcome<Vec<(State<R::Tag>, T)>> {
        for (id, token) in self.dealt(all) {
            let (own, held) = (self.world.program.var(token.own), self.held_by(site, id));
            for (state, cargo) in std::mem::take(&mut branches) {
                let bare = self.without_stale_loans(&state.heap, |var| var == own);
                let Some(heap) = bare.and_then(|heap| effect(Primitive::Copy(own, Term::Int(held)), &heap))
                else {
                    continue;
                };
                let state = State { heap, ..state };
                let states = match held > 0 && token.roots.is_some() {
                    true => R::receive(self, id, Access::Read(id.lender()), &state)?,
                    false => vec![state],
                };
                branches.extend(states.into_iter().map(|state| (state, cargo.clone())));
            }
        }
        Ok(branches)
    }

    fn held_by(&self, site: &CallSite, token: TokenId) -> i64 {
        self.world.program.procs[site.callee].body.holds.get(&token).copied().unwrap_or(0)
    }

    /// The frame of calls that have all started. It can no longer read by a token that they may give back.
    pub(super) fn after_dealing(&self, sites: &[CallSite], frame: State<R::Tag>) -> Option<State<R::Tag>> {
        if self.world.program.tokens.is_empty() {
            return Some(frame);
        }
        let heap =
            self.without_stale_loans(&frame.heap, |var| sites.iter().any(|site| self.assigns(site, var)))?;
        Some(State { heap, ..frame })
    }

    /// `frame` before any of the calls has brought its tokens back.
    pub(super) fn with_none_dealt(&self, sites: &[CallSite], frame: Heap) -> Option<Heap> {
        let mut counts = self.dealt(sites).into_iter().map(|(_, token)| self.world.program.var(token.own));
        counts.try_fold(frame, |heap, own| effect(Primitive::Copy(own, ZERO), &heap))
    }

    /// `state` together with the `end` of one call, whose tokens are added to its own.
    pub(super) fn joined(
        &self,
        site: &CallSite,
        all: &[CallSite],
        state: &State<R::Tag>,
        end: &Heap,
    ) -> Outcome<States<'a, R>> {
        let (dealt, first) = (self.dealt(all), next_ghost(&state.heap).max(next_ghost(end)));
        if dealt.is_empty() {
            return self.starred(state, std::slice::from_ref(end));
        }
        let counts = dealt.iter().zip(first..).map(|(&(id, token), number)| {
            let own = self.world.program.var(token.own);
            (own, ghost(number, own.sort()), self.held_by(site, id))
        });
        let counts = counts.collect_vec();
        let end = self.without_stale_loans(end, |var| counts.iter().any(|it| it.0 == var)).and_then(|end| {
            end.revise(|parts| {
                let unchanged = counts.iter().filter(|it| !self.assigns(site, it.0));
                parts.pure.extend(unchanged.map(|&(own, _, held)| Atom::Eq(own.into(), Term::Int(held))));
                parts.substitute(|var| counts.iter().find(|it| it.0 == var).map_or(var, |it| it.1).into());
            })
        });
        let summed = |State { heap, tag }| {
            let heap = counts.iter().try_fold(heap, |heap, &(own, brought, _)| {
                effect(Primitive::Compute(own, Arithmetic::Add, own.into(), brought.into()), &heap)?
                    .hide(|it| it == brought)
            })?;
            Some(State { heap, tag })
        };
        Ok(self.starred(state, end.as_slice())?.into_iter().filter_map(summed).collect())
    }
}

//! The start of a program: what `init` leaves is split among the resources and the threads.

use std::sync::Arc;

use biabduce_prover::{Formula, Heap, Var};
use itertools::Itertools;

use super::code::Vars;
use super::{Demand, Executor, Obligation, Obligations, Outcome, Owner, Rules, Scope, SliceId, State, World};
use crate::lang::{Case, Copies, ResourceId, Span, ThreadId, TokenId, Unit};

/// Who gets a share of what `init` leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Heir {
    Resource(ResourceId),
    Thread(ThreadId),
    /// The holders of a token, for reading. They get it when the first is taken.
    Token(TokenId),
}

fn is_duplicable(heap: &Heap) -> bool {
    heap.size() == heap.calls().iter().filter(|call| call.predicate().is_duplicable()).count()
}

type Share = (Heir, Arc<Formula>);

impl<'a, R: Rules<'a, Tag = ()>> Executor<'a, R> {
    /// Splits what `init` leaves into every invariant and every thread's precondition.
    pub fn check_init(&mut self, obligations: &Obligations) -> Outcome {
        self.scope = Scope::of(Unit::Init);
        self.require_lasting()?;
        for (&id, invariant) in
            self.rules.annotations().invariants.iter().filter(|_| self.world.program.solo.is_some())
        {
            invariant.free_vars().try_for_each(|var| self.require_in_scope(Heir::Resource(id), var))?;
        }
        let mut claimants = Vec::new();
        for (heir, share) in self.shares(obligations) {
            let vars = share.free_vars().unique().collect_vec();
            vars.iter().try_for_each(|&var| self.require_in_scope(heir, var))?;
            claimants.push(((heir, share), vars));
        }
        if self.world.program.init_contract.is_some() {
            // A precondition cannot be dealt out among slices.
            return self.inherit_all(obligations);
        }
        let groups = self.world.slices.groups(&obligations.slices, claimants);
        groups.into_iter().try_for_each(|(slices, shares)| self.inherit(&slices, shares))
    }

    /// The same, with `init` run whole.
    pub(super) fn inherit_all(&mut self, obligations: &Obligations) -> Outcome {
        self.inherit(&obligations.slices, self.shares(obligations))
    }

    fn shares(&self, obligations: &Obligations) -> Vec<Share> {
        let annotations = self.rules.annotations();
        // A first thread that is alone gets all, and establishes the invariants itself.
        let resources = obligations.resources.iter().filter(|_| self.world.program.solo.is_none());
        let resources = resources.map(|id| (Heir::Resource(*id), annotations.invariants.get(id)));
        let threads =
            obligations.threads.iter().map(|id| (Heir::Thread(*id), annotations.preconditions.get(id)));
        resources.chain(threads).filter_map(|(heir, share)| Some((heir, share?.clone()))).collect()
    }

    fn inherit(&mut self, slices: &[SliceId], shares: Vec<Share>) -> Outcome {
        let (world, end) = (self.world, self.end_of(Unit::Init));
        if world.is_library() {
            return Ok(());
        }
        let contract =
            world.program.init_contract.as_ref().filter(|_| slices.len() == world.slices.ids().count());
        let pinned = contract.map(|contract| world.locals_in(&contract.post)).unwrap_or_default();
        self.scope = Scope { pinned, ..Scope::of(Unit::Init) };
        let ends = self.block(world.init_steps(slices), State::each_of(&world.start()))?.finished();
        let rest = self.settle(ends, &Vars::new(), end)?;
        if let Some(contract) = contract {
            self.require_ensured(contract, &rest, &shares)?;
        }
        let rest = self.while_sharing(rest, end, |ex, rest| {
            shares.iter().try_fold(rest, |rest, (heir, share)| ex.hand_over(*heir, share, rest))
        })?;
        for State { heap, .. } in rest {
            // Without a thread, what `init` ensures is for whoever calls it.
            let ensured = contract.filter(|_| world.program.threads.is_empty());
            if !ensured.map_or(Ok(false), |contract| self.prover.proves(&heap, &contract.post))? {
                // Nobody can touch what is left, so it stays reachable only through a global that never changes.
                self.abandon(&heap, |_, var| world.protection.is_constant(world.program, var), end);
            }
        }
        Ok(())
    }

    /// `init` ends with what it ensures, and that gives each written precondition. Nothing is taken here.
    fn require_ensured(&mut self, contract: &Case, ends: &[State<()>], shares: &[Share]) -> Outcome {
        let demand = |span, obligation, goals| Demand { span, obligation, goals, flexible: &[] };
        for end in ends {
            self.take(
                end.clone(),
                &demand(self.end_of(Unit::Init), Obligation::Initialized, &contract.post),
            )?;
        }
        for (heir, share) in shares {
            if let &Heir::Thread(thread) = heir
                && self.world.program.annotations.preconditions.contains_key(&thread)
            {
                for ensured in State::each_of(&contract.post) {
                    self.take(ensured, &demand(self.world.head(*heir), Obligation::Ensured(thread), share))?;
                }
            }
        }
        Ok(())
    }

    /// The side conditions on what outlasts the step that establishes it.
    fn require_lasting(&self) -> Outcome {
        let (program, all) = (self.world.program, self.rules.annotations());
        let resources = all.invariants.iter().map(|(&id, formula)| (Heir::Resource(id), formula));
        let threads = all.preconditions.iter().map(|(&id, formula)| (Heir::Thread(id), formula));
        let loans = all.loans.iter().map(|(&id, formula)| (Heir::Token(id), formula));
        let mut lent = resources
            .chain(threads)
            .chain(loans)
            .filter(|it| {
                it.1.iter().any(|heap| heap.conjuncts().lenders().next().is_some() || !self.may_travel(heap))
                    // What is lent is not held, and has no handle. A first thread that is alone may change its variables.
                    || matches!(it.0, Heir::Token(_)) && (program.solo.is_some() || it.1.iter().any(|heap| self.has_rights(heap)))
            });
        let mut spatial =
            all.promises.iter().filter(|it| it.1.iter().any(|heap| heap.size() > 0 || heap.junk));
        if let Some(heir) = lent.next().map(|it| it.0).or_else(|| spatial.next().map(|it| Heir::Token(*it.0)))
        {
            return Err(self.refusal(self.world.head(heir), Obligation::Lasting).into());
        }
        self.require_sound_objects()?;
        for (&id, loan) in &all.loans {
            for var in loan.free_vars() {
                self.require_in_scope(Heir::Token(id), var)?;
                // `init` writes read-only globals too.
                let is_lent_by_init =
                    program.tokens[id].total().is_some_and(|it| program.init.effects.writes(it));
                if (self.owner(var) != Owner::ReadOnly || is_lent_by_init)
                    && !self.freezers(var).contains(&id)
                {
                    return Err(self
                        .refusal(program.tokens[id].head, Obligation::TokenScope(id, var))
                        .into());
                }
            }
        }
        for (&id, promise) in &all.promises {
            let is_value = |var| program.tokens[id].values.iter().any(|it| program.var(it[0]) == var);
            promise
                .free_vars()
                .filter(|&var| !is_value(var))
                .try_for_each(|var| self.require_in_scope(Heir::Token(id), var))?;
        }
        Ok(())
    }

    fn require_in_scope(&self, heir: Heir, var: Var) -> Outcome {
        let (is_own, obligation) = match heir {
            Heir::Resource(resource) => {
                (self.owner(var) == Owner::Resource(resource), Obligation::InvariantScope(resource, var))
            }
            Heir::Thread(thread) => {
                let unit = Unit::Thread(thread);
                (
                    self.owner(var) == Owner::Private(unit)
                        || self.is_stable([unit; 2], var)
                        || self.world.program.solo.is_some() && self.owner(var) != Owner::EachThread,
                    Obligation::PreconditionScope(thread, var),
                )
            }
            Heir::Token(token) => {
                let home = self.world.program.tokens[token].home.map(|(home, _)| Owner::Resource(home));
                (Some(self.owner(var)) == home, Obligation::TokenScope(token, var))
            }
        };
        // The value of some other holder of a token means nothing outside a region.
        let mut rivals = self.world.program.tokens.values().flat_map(|token| &token.values);
        match is_own && rivals.all(|it| self.world.program.var(it[1]) != var)
            || self.owner(var) == Owner::ReadOnly
        {
            true => Ok(()),
            false => Err(self.refusal(self.world.head(heir), obligation).into()),
        }
    }
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// Takes an heir's share out of what `init` has left, once for each copy of a thread.
    pub fn hand_over(
        &mut self,
        heir: Heir,
        share: &Formula,
        mut rest: Vec<State<R::Tag>>,
    ) -> Outcome<Vec<State<R::Tag>>> {
        let span = self.world.head(heir);
        let (obligation, copies) = match heir {
            Heir::Resource(resource) => (Obligation::Establish(resource), Copies::Exactly(1)),
            Heir::Thread(thread) => (Obligation::Start(thread), self.world.program.threads[thread].copies),
            Heir::Token(token) => (Obligation::Loan(token), Copies::Exactly(1)),
        };
        let (goals, times) = match copies {
            Copies::Exactly(count) if count == 1 || !share.iter().all(is_duplicable) => {
                (share.clone(), count)
            }
            // Any number of copies can share facts, but not cells.
            _ => (share.iter().filter(|heap| is_duplicable(heap)).cloned().collect(), 1),
        };
        let demand = Demand { span, obligation, goals: &goals, flexible: &[] };
        for _ in 0..times {
            rest = self.each(rest, |ex, state| {
                Ok(ex.take(state, &demand)?.into_iter().map(|(_, rest)| rest).collect())
            })?;
            rest = self.merge(rest)?;
        }
        Ok(rest)
    }
}

impl World<'_> {
    /// A library has no start. Its procedures are proved under the invariants, whoever sets those up.
    pub fn is_library(&self) -> bool {
        self.program.threads.is_empty() && self.program.init_span.is_none()
    }

    /// The states in which `init` starts.
    pub fn start(&self) -> Formula {
        self.program.init_contract.as_ref().map_or_else(Formula::emp, |contract| contract.pre.clone())
    }

    /// Where the share of `heir` is declared.
    pub(super) fn head(&self, heir: Heir) -> Span {
        match heir {
            Heir::Resource(resource) => {
                self.program.resources[resource].head.or(self.program.init_span).unwrap_or_default()
            }
            Heir::Thread(thread) => self.program.threads[thread].head,
            Heir::Token(token) => self.program.tokens[token].head,
        }
    }
}

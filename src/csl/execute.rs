//! Forward symbolic execution: control flow, regions and loops.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Deref;

use biabduce_prover::syntax::Relation;
use biabduce_prover::{Formula, Framed, Heap, Predicate, Prover, Sort, Term, Var};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::code::{Command, Condition, Step, Vars};
use super::custody::Custody;
use super::objects::Piece;
use super::{Demand, Moment, Move, Obligation, Outcome, Owner, Rules, World, pure_part};
use crate::lang::{Case, RegionId, ResourceId, Span, Unit, or_emp};
use crate::limits::checkpoint;

/// What the running code owns and knows, on one path.
#[derive(Clone)]
pub struct State<T> {
    pub heap: Heap,
    pub tag: T,
}

impl State<()> {
    pub(super) fn each_of(formula: &Formula) -> Vec<Self> {
        formula.iter().map(|heap| State { heap: heap.clone(), tag: () }).collect()
    }
}

/// The states in which some code ends, by the way it ends.
pub struct Flow<T> {
    pub normal: Vec<State<T>>,
    pub breaks: Vec<State<T>>,
    pub continues: Vec<State<T>>,
    pub returns: Vec<State<T>>,
}

impl<T> Flow<T> {
    pub fn of(normal: Vec<State<T>>) -> Self {
        Flow { normal, breaks: Vec::new(), continues: Vec::new(), returns: Vec::new() }
    }

    pub fn absorb(&mut self, other: Flow<T>) {
        self.normal.extend(other.normal);
        self.breaks.extend(other.breaks);
        self.continues.extend(other.continues);
        self.returns.extend(other.returns);
    }

    /// The states in which a whole body ends.
    pub fn finished(mut self) -> Vec<State<T>> {
        self.normal.append(&mut self.returns);
        self.normal
    }
}

/// Where execution is.
#[derive(Clone)]
pub struct Scope {
    /// The unit that is being proved.
    pub root: Unit,
    /// The unit whose code runs, which differs inside a call that is run in place.
    pub unit: Unit,
    /// There, the caller's variable for each formal.
    pub renaming: Vec<(Var, Var)>,
    /// The resources of the regions around it. Whether it holds a loose one is for its state to say.
    pub held: Vec<ResourceId>,
    /// Whether there is no other thread, as in `init`.
    pub is_alone: bool,
    /// Whether several shares are being handed out, so that a cell which one makes an object is counted only after all.
    pub is_sharing: bool,
    /// Locals to remember even once they are dead.
    pub pinned: Vec<Var>,
    pub custody: Custody,
}

impl Scope {
    pub fn of(unit: Unit) -> Scope {
        Scope {
            root: unit,
            unit,
            renaming: Vec::new(),
            held: Vec::new(),
            is_alone: unit == Unit::Init,
            is_sharing: false,
            pinned: Vec::new(),
            custody: Custody::default(),
        }
    }

    pub fn var(&self, var: Var) -> Var {
        self.renaming.iter().find(|&&(formal, _)| formal == var).map_or(var, |&(_, actual)| actual)
    }

    pub fn term(&self, term: Term) -> Term {
        term.var().map_or(term, |var| self.var(var).into())
    }

    /// Whether entering `resource` brings in its invariant. `init` runs before any holds, and
    /// `atomic` may be entered again.
    pub fn opens(&self, resource: ResourceId) -> bool {
        !self.is_alone && !self.held.contains(&resource)
    }
}

pub struct Executor<'a, R> {
    pub world: &'a World<'a>,
    pub prover: &'a Prover,
    pub scope: Scope,
    pub rules: R,
    /// The cases of contracts that threads have been forked by. A handle remembers its position here.
    pub(super) forks: Vec<Case>,
    /// Each predicate that has been veiled, and its veil.
    pub(super) veils: Vec<[Predicate; 2]>,
    /// Remembers which parts of cells each predicate has.
    pub(super) hidden_pieces: RefCell<FxHashMap<Predicate, Vec<Piece>>>,
}

pub(super) type States<'a, R> = Vec<State<<R as Rules<'a>>::Tag>>;

impl<'a, R: Rules<'a>> Executor<'a, R> {
    pub fn new(world: &'a World<'a>, prover: &'a Prover, unit: Unit, rules: R) -> Self {
        let (forks, veils, hidden_pieces) = Default::default();
        Executor { world, prover, scope: Scope::of(unit), rules, forks, veils, hidden_pieces }
    }

    pub fn owner(&self, var: Var) -> Owner {
        self.world.protection.owner(self.world.program, var)
    }

    pub fn is_stable(&self, root_and_unit: [Unit; 2], var: Var) -> bool {
        self.world.protection.is_stable(self.world.program, root_and_unit, var)
    }

    /// Runs `work` in `scope`.
    pub fn within<T>(&mut self, scope: Scope, work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.scope, scope);
        let result = work(self);
        self.scope = outer;
        result
    }

    /// Runs the body of the current unit.
    pub fn run(&mut self, states: States<'a, R>) -> Outcome<States<'a, R>> {
        let states = self.in_order(states, self.end_of(self.scope.unit))?;
        states.iter().for_each(|state| self.account(&state.heap, |_, _| true, self.end_of(self.scope.unit)));
        let exits = self.block(&self.world.code.body(self.scope.unit).steps, states)?.finished();
        self.settle(exits, &Vars::new(), self.end_of(self.scope.unit))
    }

    /// The closing brace of `unit`.
    pub fn end_of(&self, unit: Unit) -> Span {
        let span = self.world.program.body(unit).block.span;
        Span { start: span.end.saturating_sub(1), ..span }
    }

    pub fn block(
        &mut self,
        steps: impl IntoIterator<Item = &'a Step>,
        states: States<'a, R>,
    ) -> Outcome<Flow<R::Tag>> {
        let mut flow = Flow::of(states);
        for step in steps {
            checkpoint();
            if flow.normal.is_empty() {
                break;
            }
            self.prover.spend(
                flow.normal
                    .iter()
                    .map(|state| {
                        8 + 2 * (state.heap.size() + state.heap.pure.len() + 4 * state.heap.linear().len())
                    })
                    .sum(),
            )?;
            if step.is_statement || matches!(step.command, Command::Region(..)) {
                R::reached(self, step, &flow.normal);
            }
            R::at(self, step, Moment::Before);
            let mut next = self.step(step, std::mem::take(&mut flow.normal))?;
            next.normal = self.settle(next.normal, &step.live_after, step.span)?;
            if step.is_statement || matches!(step.command, Command::Region(..)) {
                R::passed(self, step, &mut next.normal)?;
            }
            flow.absorb(next);
        }
        Ok(flow)
    }

    fn branch(
        &mut self,
        test: &'a Condition,
        step: &Step,
        states: States<'a, R>,
    ) -> Outcome<(States<'a, R>, States<'a, R>)> {
        let (holds, fails) = self.test(test, step.span, states)?;
        self.rules.tested(step, [!holds.is_empty(), !fails.is_empty()]);
        Ok((holds, fails))
    }

    fn step(&mut self, step: &'a Step, states: States<'a, R>) -> Outcome<Flow<R::Tag>> {
        let none = || Flow::of(Vec::new());
        Ok(match &step.command {
            Command::Primitive(primitive) => {
                let primitive = primitive.rename(|var| self.scope.var(var));
                Flow::of(self.each(states, |ex, state| ex.primitive(primitive, step.span, state))?)
            }
            Command::Sequence(steps) => self.block(steps, states)?,
            Command::Assume(test) => Flow::of(self.branch(test, step, states)?.0),
            Command::Assert(test) => {
                let (holds, fails) = self.test(test, step.span, states)?;
                let demand =
                    Demand { span: step.span, obligation: Obligation::Assertion, goals: &[], flexible: &[] };
                self.each(fails, |ex, state| R::lacks(ex, state, &demand))?;
                Flow::of(holds)
            }
            Command::If(test, yes, no) => {
                let (holds, fails) = self.branch(test, step, states)?;
                let mut flow = self.block(yes, holds)?;
                flow.absorb(self.block(no, fails)?);
                flow
            }
            Command::Loop(id, body) => R::repeat(self, step, *id, body, states)?,
            Command::Region(id, body) if self.scope.opens(self.world.program.regions[*id].resource) => {
                R::region(self, step, *id, body, states)?
            }
            Command::Region(_, body) => self.block(body, states)?,
            &Command::Lock(id, cell) => Flow::of(self.lock(step, id, cell, states)?),
            &Command::Unlock(id, cell) => Flow::of(self.unlock(step, id, cell, states)?),
            Command::Calls(sites) => Flow::of(self.calls(sites, states)?),
            Command::Fork(site, handle) => {
                Flow::of(self.each(states, |ex, state| ex.fork(step, site, *handle, state))?)
            }
            &Command::Join(handle) => {
                Flow::of(self.each(states, |ex, state| ex.join(handle, step.span, state))?)
            }
            Command::Alone(phase, body) => self.alone(step, *phase, body, states)?,
            &Command::Token(token, what) => {
                Flow::of(self.each(states, |ex, state| ex.token_step(token, what, step.span, state))?)
            }
            Command::Only(thread, steps) => match self.scope.root {
                Unit::Proc(proc) => return Err(self.refusal(step.span, Obligation::Modular(proc)).into()),
                root if root == Unit::Thread(*thread) => self.block(steps, states)?,
                _ => Flow::of(states),
            },
            Command::Break => Flow { breaks: states, ..none() },
            Command::Continue => Flow { continues: states, ..none() },
            Command::Return => Flow { returns: states, ..none() },
        })
    }

    /// Replaces each state by those that `rule` makes of it.
    pub fn each(
        &mut self,
        states: States<'a, R>,
        mut rule: impl FnMut(&mut Self, State<R::Tag>) -> Outcome<States<'a, R>>,
    ) -> Outcome<States<'a, R>> {
        let mut all = Vec::new();
        for state in states {
            let some = rule(self, state)?;
            if all.is_empty() { all = some } else { all.extend(some) }
        }
        Ok(all)
    }

    /// The states in which the condition is true, and those in which it is false.
    fn test(
        &mut self,
        condition: &'a Condition,
        span: Span,
        states: States<'a, R>,
    ) -> Outcome<(States<'a, R>, States<'a, R>)> {
        Ok(match condition {
            Condition::Any => (states.clone(), states),
            Condition::Compare(relation, a, b) => {
                let (a, b) = (self.scope.term(*a), self.scope.term(*b));
                states.iter().try_for_each(|it| {
                    self.require_locked(a.var().into_iter().chain(b.var()), None, span, it)
                })?;
                (self.assume(*relation, a, b, &states)?, self.assume(relation.negated(), a, b, &states)?)
            }
            Condition::After(steps, test) => {
                let prepared = self.block(steps, states)?.normal;
                self.test(test, span, prepared)?
            }
            Condition::Not(inner) => self.test(inner, span, states).map(|(holds, fails)| (fails, holds))?,
            Condition::And(both) => {
                let (first, mut fails) = self.test(&both[0], span, states)?;
                let (holds, second) = self.test(&both[1], span, first)?;
                fails.extend(second);
                (holds, self.merge(fails)?)
            }
        })
    }

    pub(super) fn assume(
        &mut self,
        relation: Relation,
        a: Term,
        b: Term,
        states: &[State<R::Tag>],
    ) -> Outcome<States<'a, R>> {
        let atom = relation.atom(a, b);
        let mut kept = Vec::new();
        for state in states {
            // An ordering of what may be an address has an arbitrary result.
            if relation.is_ordering()
                && [a, b].iter().any(|&term| state.heap.resolve(term).sort() != Sort::Int)
            {
                kept.push(state.clone());
            } else if let Some(heap) = state.heap.and(atom)
                && (heap == state.heap || self.prover.satisfiable(&heap)?)
                && let Some(heap) = if atom.is_numeric() { heap.without_empty_calls() } else { Some(heap) }
            {
                kept.push(State { heap, tag: R::moved(self, state, Move::Assume(atom)) });
            }
        }
        Ok(kept)
    }

    /// Forgets dead locals and the cells that only they reached, and merges what is then alike.
    pub fn settle(&mut self, states: States<'a, R>, live: &Vars, span: Span) -> Outcome<States<'a, R>> {
        let mut settled = Vec::with_capacity(states.len());
        for State { heap, tag } in self.in_order(states, span)? {
            self.account(&heap, |ex, var| !ex.is_dead(var, live), span);
            let is_dead = |var| self.is_dead(var, live);
            let hidden = if heap.free_vars().any(is_dead) { heap.hide(is_dead) } else { Some(heap) };
            let Some(heap) = hidden else { continue };
            let collected =
                (!self.world.keeps_garbage && heap.has_unnamed_start()).then(|| heap.without_garbage());
            let collected =
                collected.flatten().map(|(rest, _)| rest).filter(|rest| self.keeps_markers(&heap, rest));
            settled.push(State { heap: collected.unwrap_or(heap), tag });
        }
        self.merge(settled)
    }

    fn is_dead(&self, var: Var, live: &Vars) -> bool {
        let (World { code, program, .. }, Scope { unit, pinned, .. }) = (self.world, &self.scope);
        code.unit_of(program, var) == Some(*unit)
            && !live.contains(&var)
            && !pinned.contains(&var)
            && !code.body(*unit).formals.contains(&var)
    }

    /// Takes what `demand` asks for out of `state`. Each result has the position of the goal that it met.
    pub fn take(&mut self, state: State<R::Tag>, demand: &Demand) -> Outcome<Vec<(usize, State<R::Tag>)>> {
        match self.world.program.has_objects() {
            true => self.take_with_objects(state, demand),
            false => self.take_as_it_is(state, demand),
        }
    }

    pub(super) fn take_as_it_is(
        &mut self,
        state: State<R::Tag>,
        demand: &Demand,
    ) -> Outcome<Vec<(usize, State<R::Tag>)>> {
        let tagged = |cases: Vec<Framed>, tag: &R::Tag| {
            cases
                .into_iter()
                .map(|case| (case.disjunct, State { heap: case.frame, tag: tag.clone() }))
                .collect_vec()
        };
        if let Some(cases) = self.prover.frames(&state.heap, demand.goals, demand.flexible)? {
            return Ok(tagged(cases, &state.tag));
        }
        let mut rest = Vec::new();
        for repaired in R::lacks(self, state, demand)? {
            let cases = self.prover.frames(&repaired.heap, demand.goals, demand.flexible)?;
            rest.extend(tagged(cases.ok_or_else(|| self.failure(&repaired, demand))?, &repaired.tag));
        }
        Ok(rest)
    }

    /// Like [`Executor::take`], where nothing should be left over. What is left is leaked.
    pub fn take_all(&mut self, state: State<R::Tag>, demand: &Demand) -> Outcome {
        if demand.goals.contains(&state.heap)
            || state.heap.size() > 0
                && (self.markers(&state.heap).next().is_none() || demand.goals.iter().all(|it| !it.junk))
                && self.prover.proves(&state.heap, demand.goals)?
        {
            return Ok(());
        }
        for (_, rest) in self.take(state, demand)? {
            self.require_unlocked(&rest, demand.span)?;
            self.abandon(&rest.heap, |_, _| false, demand.span);
        }
        Ok(())
    }

    /// The rule for regions: the body runs with the invariant, and every way out gives it back.
    pub fn open_region(
        &mut self,
        step: &'a Step,
        id: RegionId,
        body: &'a [Step],
        states: States<'a, R>,
    ) -> Outcome<Flow<R::Tag>> {
        let resource = self.world.program.regions[id].resource;
        let inside = self.each(states, |ex, state| R::acquire(ex, step, resource, state))?;
        self.scope.held.push(resource);
        let flow = self.with_token_facts(resource, inside).and_then(|inside| self.block(body, inside));
        self.scope.held.pop();
        let mut flow = flow?;
        let moments = [Moment::After, Moment::Break, Moment::Continue, Moment::Return];
        for (exits, moment) in [&mut flow.normal, &mut flow.breaks, &mut flow.continues, &mut flow.returns]
            .into_iter()
            .zip(moments)
        {
            R::at(self, step, moment);
            *exits = self.release(resource, step.span, std::mem::take(exits))?;
        }
        Ok(flow)
    }

    pub(super) fn release(
        &mut self,
        resource: ResourceId,
        span: Span,
        states: States<'a, R>,
    ) -> Outcome<States<'a, R>> {
        let closed = self.each(states, |ex, state| ex.close_opened(state, span))?;
        let kept = self.keep_promises(resource, span, closed)?;
        self.each(kept, |ex, state| R::release(ex, resource, span, state))
    }

    /// `heap` without what it says of the variables of `resource`, which other threads may change.
    pub fn forget(&self, resource: ResourceId, heap: &Heap) -> Option<Heap> {
        heap.hide(|var| {
            self.owner(var) == Owner::Resource(resource)
                && !self.is_stable([self.scope.root, self.scope.unit], var)
        })
    }

    pub fn assume_invariant(
        &self,
        resource: ResourceId,
        invariant: &[Heap],
        state: &State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let own = self.forget(resource, &state.heap).map(|heap| State { heap, tag: state.tag.clone() });
        own.map_or(Ok(Vec::new()), |own| self.starred(&own, invariant))
    }

    pub fn restore_invariant(
        &mut self,
        resource: ResourceId,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let invariant = or_emp(self.rules.annotations().invariants.get(&resource));
        let demand =
            Demand { span, obligation: Obligation::Release(resource), goals: &invariant, flexible: &[] };
        let rest = self.take(state, &demand)?;
        Ok(rest
            .into_iter()
            .filter_map(|(_, State { heap, tag })| Some(State { heap: self.forget(resource, &heap)?, tag }))
            .collect())
    }

    /// The rule for loops. The body runs once, from the invariant and from what the frame says of
    /// the variables that the loop leaves alone.
    pub fn loop_by_invariant(
        &mut self,
        step: &'a Step,
        body: &'a [Step],
        invariant: &Formula,
        states: States<'a, R>,
    ) -> Outcome<Flow<R::Tag>> {
        let invariant = invariant.revise(|parts| parts.substitute(|var| self.scope.var(var).into()));
        let written: Vars =
            self.world.touched(step).written.into_iter().map(|var| self.scope.var(var)).collect();
        let is_written = |var| written.contains(&var);
        let demand = |obligation| Demand { span: step.span, obligation, goals: &invariant, flexible: &[] };
        let mut frames: Vec<(Heap, State<R::Tag>)> = Vec::new();
        let mut in_body = Custody::default();
        for state in states {
            for (_, State { heap, tag }) in self.take(state, &demand(Obligation::LoopEntry))? {
                let body = Custody { by_callee: self.not_kept_by(&heap, is_written), ..Custody::default() };
                let frame = self.suspend(&heap, is_written, &body, step.span);
                frames.extend(frame.and_then(|heap| Some((pure_part(&heap)?, State { heap, tag }))));
                in_body.by_callee.extend(body.by_callee);
            }
        }
        in_body.by_caller = self.scope.custody.by_caller.clone();
        frames.sort_by(|a, b| a.0.cmp(&b.0));
        let mut whole = Flow::of(Vec::new());
        for alike in frames.chunk_by(|a, b| a.0 == b.0) {
            let (facts, State { tag, .. }) = &alike[0];
            let starts = self.starred(&State { heap: facts.clone(), tag: tag.clone() }, &invariant)?;
            let scope = Scope { custody: in_body.clone(), ..self.scope.clone() };
            let flow = self.within(scope, |ex| ex.block(body, starts))?;
            for state in flow.normal.into_iter().chain(flow.continues) {
                R::iterated(self, state, &demand(Obligation::LoopBody))?;
            }
            let rest = alike.iter().map(|(_, frame)| frame.heap.clone()).collect_vec();
            whole.normal.extend(self.each(flow.breaks, |ex, exit| ex.starred(&exit, &rest))?);
            whole.returns.extend(self.each(flow.returns, |ex, exit| ex.starred(&exit, &rest))?);
        }
        Ok(whole)
    }

    /// `state` together with each of `heaps` that it can coexist with.
    pub fn starred(&self, state: &State<R::Tag>, heaps: &[Heap]) -> Outcome<States<'a, R>> {
        self.combined_with(
            state,
            heaps.iter().filter_map(|heap| self.without_stray_parts(Cow::Borrowed(heap))),
        )
    }

    pub(super) fn combined_with(
        &self,
        state: &State<R::Tag>,
        heaps: impl Iterator<Item = impl Deref<Target = Heap>>,
    ) -> Outcome<States<'a, R>> {
        let mut states = Vec::new();
        for other in heaps {
            self.require_apart([&state.heap, &other])?;
            for heap in state.heap.combine(&other) {
                if self.prover.satisfiable(&heap)? {
                    states.push(State { heap, tag: state.tag.clone() });
                }
            }
        }
        Ok(states)
    }
}

//! Forward execution that infers loop invariants and procedure summaries as it goes.
//!
//! A path that gets stuck is noted and dropped, and the others go on.

mod entries;
mod gifts;
mod loans;
mod loops;
mod objects;
mod shares;
mod summaries;
mod threads;

use std::sync::Arc;

use biabduce_prover::{Access, Atom, GaveUp, Heap, Term, Var};
use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

pub use loans::all_of;
pub use loops::{Extent, Loops};
pub use shares::{Share, Shares};

use super::Search;
use super::abstraction::{Abstraction, Bounding};
use super::objects::Objects;
use super::outlook::{Activation, Outlook};
use super::precision::Level;
use super::structures::Structures;
use super::trail::{Link, Mark, Path, Trail, missing};
use super::usage::is_moved_by_a_loop;
use crate::csl::Moment;
use crate::csl::code::{CallSite, Primitive, Step};
use crate::csl::{
    Demand, Executor, Failure, Flow, Heir, Move, Obligation, Outcome, Owner, Rules, Scope, State, Summary,
};
use crate::lang::{
    Annotations, Case, Contract, LoopId, ProcId, RegionId, ResourceId, Site, Span, TokenId, Unit,
    ghost_number, or_emp,
};
use crate::lang::{ObjectId, Part};
use entries::Callee;

pub type Run<'a> = Executor<'a, Forward<'a>>;

pub struct Forward<'a> {
    /// The annotations that are taken as given.
    pub known: Annotations,
    pub abstraction: Abstraction<'a>,
    /// The regions to pass by their specs.
    pub specs: FxHashMap<RegionId, Arc<Contract>>,
    /// The resources whose invariants are being collected.
    pub shares: Shares,
    pub loops: Loops,
    pub summaries: summaries::Summaries,
    /// The procedures to run in place.
    pub in_place: FxHashSet<ProcId>,
    /// Whether parallel calls only read what several of them reach.
    pub shares_calls: bool,
    pub trail: Trail<'a>,
    pub stuck: Vec<Stuck>,
    /// The statements that some path has got to. Filled in if it is there.
    pub reached: Option<FxHashSet<Span>>,
    pub objects: &'a Objects,
    outlook: Outlook<'a>,
    /// Where execution is, unless `init` has just ended.
    pub position: Option<(&'a Step, Moment)>,
    /// The statement that has begun last.
    statement: Option<&'a Step>,
    /// The calls around it that are run in place.
    callers: Vec<(Activation, &'a CallSite)>,
    /// The thread, or the procedure that was forked.
    strand: Unit,
}

/// A path that cannot go on, and the cells that it lacks.
pub struct Stuck {
    pub failure: Failure,
    pub mark: Mark,
    pub missing: Vec<Path>,
    /// The variables of the fact that it lacks.
    pub tested: Vec<Var>,
}

/// Further failures of one run are nearly always echoes of these.
const MOST_STUCK: usize = 8;

/// Limits on a fixpoint. Past them, α is not containing the structure.
const MOST_DISJUNCTS: usize = 128;
const LARGEST_HEAP: usize = 64;
const LARGEST_FOLDED_HEAP: usize = 24;

impl<'a> Search<'a> {
    /// The procedures that can do without a contract.
    pub(super) fn inlinable(&self) -> impl Iterator<Item = ProcId> + use<'a> {
        let procs = &self.world.program.procs;
        self.component
            .obligations
            .procs
            .iter()
            .copied()
            .filter(|&it| !procs[it].is_recursive && !procs[it].is_forked)
    }

    pub(super) fn forward(&self, known: Annotations, level: Level) -> Run<'a> {
        let rules = Forward {
            known,
            abstraction: self.abstraction(level),
            specs: FxHashMap::default(),
            shares: Shares::default(),
            loops: Loops::default(),
            summaries: summaries::Summaries::default(),
            // A contract would have to say how the caller holds each object.
            in_place: self.inlinable().filter(|_| !self.world.program.objects.is_empty()).collect(),
            objects: self.objects,
            outlook: Outlook::default(),
            position: None,
            statement: None,
            callers: Vec::new(),
            strand: Unit::Init,
            shares_calls: self.is_sharing(),
            trail: Trail::new(),
            stuck: Vec::new(),
            reached: None,
        };
        Executor::new(self.world, self.prover, Unit::Init, rules)
    }
}

impl<'a> Run<'a> {
    /// Runs a thread from its precondition, or a procedure against its contract.
    pub fn run_unit(&mut self, unit: Unit) -> Outcome {
        (self.scope, self.rules.strand) = (Scope::of(unit), unit);
        match unit {
            Unit::Init => Ok(()),
            Unit::Proc(proc) => {
                let contract = self
                    .rules
                    .known
                    .contracts
                    .get(&proc)
                    .cloned()
                    .unwrap_or_else(|| Arc::new(vec![Case::emp()]));
                contract.iter().try_for_each(|case| self.prove_case(proc, case, Trail::start()))
            }
            Unit::Thread(thread) => {
                let given = || Trail::starts(&or_emp(self.rules.known.preconditions.get(&thread)));
                let starts = self.rules.shares.starts(thread, &mut self.rules.trail).unwrap_or_else(given);
                self.run(starts).map(drop)
            }
        }
    }

    /// `place`, or else the present statement, in the running thread.
    fn site(&self, place: Option<Span>) -> Site {
        let unit = if self.scope.root == Unit::Init { Unit::Init } else { self.rules.strand };
        Site { unit, span: place.or(self.rules.statement.map(|it| it.span)).unwrap_or_default() }
    }

    /// The first failure since the last call, as an error.
    pub fn first_failure(&mut self) -> Outcome {
        std::mem::take(&mut self.rules.stuck)
            .into_iter()
            .next()
            .map_or(Ok(()), |stuck| Err(stuck.failure.into()))
    }

    /// Adds `heap` to the disjuncts of a fixpoint, or joins it with one, unless they cover it. Gives that one's position.
    pub fn admit(&self, disjuncts: &mut Vec<Heap>, heap: &Heap) -> Outcome<Option<usize>> {
        let structures = self.rules.abstraction.structures;
        if structures.is_some_and(Structures::is_outdated) {
            return Err(GaveUp::OutOfSteps.into());
        }
        if !disjuncts.is_empty() && self.prover.proves(heap, disjuncts)? {
            return Ok(None);
        }
        let abstraction = self.rules.abstraction;
        for (at, old) in disjuncts.iter_mut().enumerate().filter(|_| abstraction.level > Level::Coarse) {
            if let Some(joined) = abstraction.join(old, heap, Bounding::Widened)? {
                return Ok((std::mem::replace(old, joined) != *old).then_some(at));
            }
        }
        let largest = if structures.is_some() { LARGEST_FOLDED_HEAP } else { LARGEST_HEAP };
        if disjuncts.len() == MOST_DISJUNCTS || heap.size() > largest.max(heap.free_vars().count()) {
            return Err(GaveUp::OutOfSteps.into());
        }
        disjuncts.push(heap.clone());
        Ok(Some(disjuncts.len() - 1))
    }
}

impl<'a> Rules<'a> for Forward<'a> {
    type Tag = Mark;

    /// A walk back through a merge cannot tell which side a later test has selected.
    const PATHS_KEPT_APART: usize = 32;

    const ACCOUNTS: bool = false;

    fn annotations(&self) -> &Annotations {
        &self.known
    }

    /// If the caller holds on to where the parameter started, a loop that moves it must say where that is.
    fn remembers(ex: &Run<'a>, formal: Var, heap: &Heap) -> bool {
        let is_held =
            |var: Var| ghost_number(var).is_some() && heap.resolve(var.into()) == heap.resolve(formal.into());
        let is_null = || heap.resolve(formal.into()) == Term::NIL;
        ex.mentions_old(formal)
            || ex.rules.loops.names_old_values
                && (heap.free_vars().any(is_held) || is_null())
                && is_moved_by_a_loop(ex.world, formal)
    }

    fn lacks(ex: &mut Run<'a>, state: State<Mark>, demand: &Demand) -> Outcome<Vec<State<Mark>>> {
        if let Obligation::Promise(token) = demand.obligation
            && ex.weaken_promise(token, &state.heap, demand)?
        {
            return Ok(Vec::new());
        }
        if ex.rules.stuck.len() < MOST_STUCK {
            let mut missing = missing(&state.heap, demand.goals, |var| !demand.flexible.contains(&var));
            // A field may be missing from a cell that is there, and a ghost may be its only lasting name.
            if let (true, Obligation::Access(_), [goal]) =
                (ex.rules.shares_calls, demand.obligation, demand.goals)
            {
                let address = goal.cells.first().map(|cell| state.heap.resolve(cell.address));
                let names = state
                    .heap
                    .free_vars()
                    .unique()
                    .filter(|&var| Some(state.heap.resolve(var.into())) == address);
                let others = names
                    .filter(|&var| {
                        ex.owner(var) == Owner::ReadOnly || ex.is_stable([ex.scope.root, ex.scope.unit], var)
                    })
                    .map(Path::of);
                missing = others.chain(missing).unique().collect();
            }
            let is_test = matches!(demand.obligation, Obligation::Assertion | Obligation::Divisor);
            let step = ex.rules.statement.filter(|_| is_test && ex.rules.reached.is_some());
            let tested = step.into_iter().flat_map(|it| ex.world.code.touched(ex.world.program, it).used);
            let tested = tested.map(|it| ex.scope.var(it)).collect();
            ex.rules.stuck.push(Stuck {
                failure: ex.failure(&state, demand),
                mark: state.tag,
                missing,
                tested,
            });
        }
        Ok(Vec::new())
    }

    fn moved(ex: &mut Run<'a>, before: &State<Mark>, what: Move<'_, 'a, Mark>) -> Mark {
        let link = match what {
            Move::Primitive(primitive @ (Primitive::Store(..) | Primitive::Dispose(_))) => {
                Link::Primitive(primitive, Some(Box::new(before.heap.clone())), ex.site(None))
            }
            Move::Primitive(primitive) => Link::Primitive(primitive, None, ex.site(None)),
            Move::Assume(Atom::Eq(Term::Var(a), Term::Var(b))) => Link::Equal(a, b),
            // The postcondition may say where an assigned variable got its value.
            Move::Assigned(site) => {
                let (assigned, kept): (Vec<_>, Vec<_>) =
                    before.heap.free_vars().unique().partition(|&var| ex.assigns(site, var));
                let same = assigned
                    .iter()
                    .cartesian_product(&kept)
                    .filter(|&(&a, &b)| before.heap.resolve(a.into()) == before.heap.resolve(b.into()));
                let named = same.filter(|&(_, &source)| {
                    ghost_number(source).is_none() && !before.heap.resolve(source.into()).is_constant()
                });
                return named.fold(before.tag, |mark, (&target, &source)| {
                    ex.rules.trail.extend(mark, Link::Equal(target, source))
                });
            }
            Move::Assume(_) => return before.tag,
            Move::Return(site, &exit) => Link::Returned(ex.bindings(site), exit),
        };
        ex.rules.trail.extend(before.tag, link)
    }

    fn merged(&mut self, &first: &Mark, &second: &Mark) -> Option<Mark> {
        Some(if first == second { first } else { self.trail.extend(first, Link::Joined(second)) })
    }

    fn region(
        ex: &mut Run<'a>,
        step: &'a Step,
        id: RegionId,
        body: &'a [Step],
        states: Vec<State<Mark>>,
    ) -> Outcome<Flow<Mark>> {
        match ex.rules.specs.get(&id).filter(|_| ex.scope.renaming.is_empty()).cloned() {
            Some(spec) => ex.each(states, |ex, state| ex.pass_by_spec(step, id, &spec, state)).map(Flow::of),
            None => ex.open_region(step, id, body, states),
        }
    }

    fn acquire(
        ex: &mut Run<'a>,
        region: &'a Step,
        resource: ResourceId,
        state: State<Mark>,
    ) -> Outcome<Vec<State<Mark>>> {
        match ex.rules.shares.collects(resource) {
            true => ex.receive_share(region, resource, &state),
            false => ex.assume_invariant(resource, &or_emp(ex.rules.known.invariants.get(&resource)), &state),
        }
    }

    fn release(
        ex: &mut Run<'a>,
        resource: ResourceId,
        span: Span,
        state: State<Mark>,
    ) -> Outcome<Vec<State<Mark>>> {
        match ex.rules.shares.collects(resource) {
            true => ex.give_share(resource, span, state),
            false => ex.restore_invariant(resource, span, state),
        }
    }

    fn lend(ex: &mut Run<'a>, token: TokenId, span: Span, state: State<Mark>) -> Outcome<Vec<State<Mark>>> {
        match ex.rules.shares.of.contains_key(&Heir::Token(token)) {
            true => ex.cut_share(Heir::Token(token), None, state),
            false => ex.give_up_loan(token, span, state),
        }
    }

    fn receive(
        ex: &mut Run<'a>,
        token: TokenId,
        access: Access,
        state: &State<Mark>,
    ) -> Outcome<Vec<State<Mark>>> {
        match ex.rules.shares.of.contains_key(&Heir::Token(token)) {
            true => ex.receive_loan(token, access, state),
            false => ex.with_loan(token, &or_emp(ex.rules.known.loans.get(&token)), access, state),
        }
    }

    fn repeat(
        ex: &mut Run<'a>,
        step: &'a Step,
        id: LoopId,
        body: &'a [Step],
        states: Vec<State<Mark>>,
    ) -> Outcome<Flow<Mark>> {
        match ex.rules.known.loops.get(&id).cloned() {
            Some(invariant) => ex.loop_by_invariant(step, body, &invariant, states),
            None => ex.infer_loop(step, id, body, states),
        }
    }

    fn iterated(ex: &mut Run<'a>, state: State<Mark>, invariant: &Demand) -> Outcome {
        match ex.rules.loops.catch(invariant.span, state) {
            Some(state) => ex.take_all(state, invariant),
            None => Ok(()),
        }
    }

    fn summary(
        ex: &mut Run<'a>,
        site: &'a CallSite,
        all: &'a [CallSite],
        state: &State<Mark>,
    ) -> Outcome<Option<Summary<Mark>>> {
        match ex.rules.known.contracts.get(&site.callee) {
            Some(contract) => Ok(Some(Summary::of(contract.clone()))),
            None if ex.rules.in_place.contains(&site.callee)
                && (all.len() == 1 || !ex.rules.shares_calls) =>
            {
                Ok(None)
            }
            None => {
                let program = ex.world.program;
                let entry = match !program.objects.is_empty()
                    && (all.len() > 1 || program.procs[site.callee].is_forked)
                {
                    true => ex.gifts(site, state, Callee::Call)?.into_iter().next(),
                    false => ex.entry_state(site, all, &state.heap, Callee::Call),
                };
                entry.map_or(Ok(None), |entry| ex.summarize(site, entry, state.tag, Callee::Call))
            }
        }
    }

    fn reached(ex: &mut Run<'a>, step: &'a Step, _states: &[State<Mark>]) {
        ex.rules.statement = Some(step);
        ex.rules.reached.iter_mut().for_each(|all| _ = all.insert(step.span));
    }

    fn at(ex: &mut Run<'a>, step: &'a Step, moment: Moment) {
        ex.rules.position = Some((step, moment));
    }

    fn deposit(ex: &mut Run<'a>, formula: (ObjectId, Part), address: Term, state: &State<Mark>) -> Outcome {
        ex.collect_deposit(formula, address, state)
    }

    fn inline(ex: &mut Run<'a>, site: &'a CallSite, states: Vec<State<Mark>>) -> Outcome<Vec<State<Mark>>> {
        let position = ex.rules.position;
        ex.rules
            .callers
            .push((Activation { unit: ex.scope.unit, renaming: ex.scope.renaming.clone() }, site));
        let ends = ex.run_in_place(site, states);
        ex.rules.callers.pop();
        ex.rules.position = position;
        ends
    }

    fn fork(ex: &mut Run<'a>, site: &'a CallSite, state: &State<Mark>) -> Outcome<Arc<Contract>> {
        ex.rules
            .known
            .contracts
            .get(&site.callee)
            .cloned()
            .map_or_else(|| ex.summarize_thread(site, state), Ok)
    }

    fn threads(ex: &Run<'a>, proc: ProcId) -> Arc<Contract> {
        ex.rules.known.contracts.get(&proc).cloned().unwrap_or_else(|| ex.rules.summaries.threads(proc))
    }
}

//! The checker: decides whether annotations are a proof, by forward execution and entailment alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use biabduce_prover::{Atom, Formula, Heap, Prover, Var};
use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::code::{Command, Step, Vars};
use super::custody::Custody;
use super::{
    Application, Demand, Executor, Leak, Obligation, Outcome, Owner, Rules, Scope, SliceId, State, World,
};
use crate::lang::{Annotations, Case, Copies, ProcId, ResourceId, Span, ThreadId, Unit, or_emp};

/// What is to be proved.
#[derive(Clone, Debug, Default)]
pub struct Obligations {
    pub resources: Vec<ResourceId>,
    pub threads: Vec<ThreadId>,
    /// Callees first. Those that are only ever run in place are skipped.
    pub procs: Vec<ProcId>,
    pub slices: Vec<SliceId>,
}

impl Obligations {
    pub fn of_program(world: &World) -> Obligations {
        let program = world.program;
        Obligations {
            resources: program.resources.ids().collect(),
            threads: program.threads.ids().collect(),
            procs: program.bottom_up.clone(),
            slices: world.slices.ids().collect(),
        }
    }
}

/// The states before and after each statement, keyed by its place.
pub type Outline = BTreeMap<Span, [Vec<Heap>; 2]>;

/// Who gets a share of what `init` leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Heir {
    Resource(ResourceId),
    Thread(ThreadId),
}

pub struct Checker<'a> {
    annotations: &'a Annotations,
    pub leaks: Vec<Leak>,
    /// The cases of contracts that some call has relied on.
    pub used: FxHashSet<(ProcId, usize)>,
    /// Filled in if it is there.
    pub outline: Option<Outline>,
}

impl<'a> Rules<'a> for Checker<'a> {
    type Tag = ();

    fn annotations(&self) -> &Annotations {
        self.annotations
    }

    fn leaked(&mut self, leak: Leak) {
        self.leaks.push(leak);
    }

    fn used(ex: &mut Executor<'a, Self>, application: &Application, cases: impl Iterator<Item = usize>) {
        if let Obligation::Precondition(proc) = application.obligation {
            ex.rules.used.extend(cases.map(|case| (proc, case)));
        }
    }

    fn reached(ex: &mut Executor<'a, Self>, step: &'a Step, states: &[State<()>]) {
        ex.record(step, 0, states);
    }

    fn passed(ex: &mut Executor<'a, Self>, step: &'a Step, states: &mut Vec<State<()>>) -> Outcome {
        ex.record(step, 1, states);
        Ok(())
    }
}

impl<'a> Checker<'a> {
    pub fn new(
        world: &'a World<'a>,
        prover: &'a Prover,
        annotations: &'a Annotations,
    ) -> Executor<'a, Checker<'a>> {
        Executor::new(
            world,
            prover,
            Unit::Init,
            Checker { annotations, leaks: Vec::new(), used: FxHashSet::default(), outline: None },
        )
    }
}

fn states(formula: &Formula) -> Vec<State<()>> {
    formula.iter().map(|heap| State { heap: heap.clone(), tag: () }).collect()
}

impl<'a> Executor<'a, Checker<'a>> {
    fn record(&mut self, step: &Step, side: usize, states: &[State<()>]) {
        let Some(mut outline) = self.rules.outline.take() else { return };
        outline.entry(step.span).or_default()[side]
            .extend(states.iter().filter_map(|state| self.in_own_terms(&state.heap)));
        self.rules.outline = Some(outline);
    }

    /// Proves everything in `obligations`.
    pub fn check(&mut self, obligations: &Obligations) -> Outcome {
        self.check_init(obligations)?;
        self.account_for_annotations();
        let units = self.world.units_to_prove(obligations, self.rules.annotations);
        units.into_iter().try_for_each(|unit| self.check_unit(unit))
    }

    fn account_for_annotations(&mut self) {
        let (world, annotations) = (self.world, self.rules.annotations);
        for (&id, invariant) in &annotations.invariants {
            self.account_for_formula(invariant, true, world.head(Heir::Resource(id)));
        }
        for (&id, precondition) in &annotations.preconditions {
            self.account_for_formula(precondition, false, world.head(Heir::Thread(id)));
        }
        for (&id, invariant) in &annotations.loops {
            self.account_for_formula(invariant, false, world.program.loops[id].span);
        }
        for (&id, contract) in &annotations.contracts {
            for formula in contract.iter().flat_map(|case| [&case.pre, &case.post]) {
                self.account_for_formula(formula, false, world.program.procs[id].head);
            }
        }
    }

    pub fn check_unit(&mut self, unit: Unit) -> Outcome {
        self.scope = Scope::of(unit);
        match unit {
            Unit::Init => Ok(()),
            Unit::Proc(proc) => self
                .contract(proc)
                .unwrap_or_else(|| Arc::new(vec![Case::emp()]))
                .iter()
                .try_for_each(|case| self.prove_case(proc, case, ())),
            Unit::Thread(thread) => {
                let result = self.world.program.threads[thread]
                    .body
                    .result
                    .map(|result| self.world.program.var(result));
                for exit in self.run(states(&or_emp(self.rules.annotations.preconditions.get(&thread))))? {
                    // What an `op` returns is its caller's.
                    self.abandon(&exit.heap, |_, var| Some(var) == result, self.end_of(unit));
                }
                Ok(())
            }
        }
    }

    /// Splits what `init` leaves into every invariant and every thread's precondition.
    pub fn check_init(&mut self, obligations: &Obligations) -> Outcome {
        self.scope = Scope::of(Unit::Init);
        let mut heirs = Vec::new();
        for heir in obligations
            .resources
            .iter()
            .copied()
            .map(Heir::Resource)
            .chain(obligations.threads.iter().copied().map(Heir::Thread))
        {
            let Some(share) = self.share(heir) else { continue };
            let vars = share.free_vars().unique().collect_vec();
            vars.iter().try_for_each(|&var| self.require_in_scope(heir, var))?;
            heirs.push(((heir, share), vars));
        }
        if self.world.is_library() {
            return Ok(());
        }
        // An outline reads as one chain of assertions, so a short `init` is then run whole.
        let groups = match self.rules.outline.is_some() && obligations.slices.len() <= 32 {
            true => vec![(obligations.slices.clone(), heirs.into_iter().map(|(heir, _)| heir).collect())],
            false => self.world.slices.groups(&obligations.slices, heirs),
        };
        for (slices, heirs) in groups {
            let ends = self.block(self.world.init_steps(&slices), states(&Formula::emp()))?.finished();
            let mut rest = self.settle(ends, &Vars::new(), self.end_of(Unit::Init))?;
            for (heir, share) in heirs {
                rest = self.hand_over(heir, &share, rest)?;
            }
            // Nobody can touch what is left, so it stays reachable only through a read-only global.
            rest.iter().for_each(|left| {
                self.abandon(&left.heap, |ex, var| ex.owner(var) == Owner::ReadOnly, self.end_of(Unit::Init))
            });
        }
        Ok(())
    }

    fn share(&self, heir: Heir) -> Option<Arc<Formula>> {
        match heir {
            Heir::Resource(resource) => self.rules.annotations.invariants.get(&resource).cloned(),
            Heir::Thread(thread) => self.rules.annotations.preconditions.get(&thread).cloned(),
        }
    }

    fn require_in_scope(&self, heir: Heir, var: Var) -> Outcome {
        let (owner, obligation) = match heir {
            Heir::Resource(resource) => {
                (Owner::Resource(resource), Obligation::InvariantScope(resource, var))
            }
            Heir::Thread(thread) => {
                (Owner::Private(Unit::Thread(thread)), Obligation::PreconditionScope(thread, var))
            }
        };
        if [owner, Owner::ReadOnly].contains(&self.owner(var)) {
            Ok(())
        } else {
            Err(self.refusal(self.world.head(heir), obligation).into())
        }
    }
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// Proves one case of a contract.
    pub fn prove_case(&mut self, proc: ProcId, case: &Case, tag: R::Tag) -> Outcome {
        let starts = self.starred(&State { heap: Heap::emp(), tag }, &case.pre)?;
        let demand = Demand {
            span: self.end_of(Unit::Proc(proc)),
            obligation: Obligation::Postcondition(proc),
            goals: &case.post,
            flexible: &[],
        };
        let custody = if R::ACCOUNTS { self.world.custody(proc, case, |_| true) } else { Custody::default() };
        let scope = Scope { custody, held: self.bypassed(proc), ..self.scope.clone() };
        self.within(scope, |ex| ex.run(starts)?.into_iter().try_for_each(|exit| ex.take_all(exit, &demand)))
    }

    /// The resources that `proc` enters although it writes a variable of their invariant outside
    /// them. No thread can call it, and its proof may not assume those invariants.
    fn bypassed(&self, proc: ProcId) -> Vec<ResourceId> {
        let (program, invariants) = (self.world.program, &self.rules.annotations().invariants);
        let effects = &program.procs[proc].body.effects;
        let is_bypassed = |resource: &ResourceId| {
            let vars = invariants.get(resource).into_iter().flat_map(|invariant| invariant.free_vars());
            let accesses = vars.filter_map(|var| effects.variables.get(&program.global_of(var)?));
            accesses.flat_map(|access| access.uses()).any(|one| one.writes && !one.locks.contains(resource))
        };
        effects.entered.keys().copied().filter(is_bypassed).collect()
    }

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
        };
        let (goals, times) = match copies {
            Copies::Exactly(count) if count == 1 || share.iter().any(|heap| heap.size() > 0) => {
                (share.clone(), count)
            }
            // Any number of copies can share facts, but not cells.
            _ => (share.iter().filter(|heap| heap.size() == 0).cloned().collect(), 1),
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

    /// `heap` as the code that is running sees it: inside a call that is run in place, with the
    /// formals for the caller's variables, and without the caller's other locals.
    pub fn in_own_terms(&self, heap: &Heap) -> Option<Heap> {
        let (world, scope) = (self.world, &self.scope);
        let is_foreign = |var| world.code.unit_of(world.program, var).is_some_and(|unit| unit != scope.unit);
        let named = heap.edit(|parts| {
            parts
                .pure
                .extend(scope.renaming.iter().map(|&(formal, actual)| Atom::Eq(formal.into(), actual.into())))
        })?;
        named.hide(|var| is_foreign(var) || scope.renaming.iter().any(|&(_, actual)| actual == var))
    }
}

impl World<'_> {
    /// A library has no start. Its procedures are proved under the invariants, whoever sets those up.
    pub fn is_library(&self) -> bool {
        self.program.threads.is_empty() && self.program.init_span.is_none()
    }

    /// The custody under one case of the contract of `proc`, by those of its formals that `last`.
    pub(super) fn custody(&self, proc: ProcId, case: &Case, lasts: impl Fn(Var) -> bool) -> Custody {
        let formals = &self.code.body(Unit::Proc(proc)).formals;
        Custody::of(case, |var| self.program.global_of(var).is_some() || formals.contains(&var) && lasts(var))
    }

    /// Where the share of `heir` is declared.
    fn head(&self, heir: Heir) -> Span {
        match heir {
            Heir::Resource(resource) => {
                self.program.resources[resource].head.or(self.program.init_span).unwrap_or_default()
            }
            Heir::Thread(thread) => self.program.threads[thread].head,
        }
    }

    /// The procedures that these steps call directly.
    pub fn callees(&self, steps: &mut dyn Iterator<Item = &Step>) -> Vec<ProcId> {
        let mut callees = Vec::new();
        for step in steps {
            step.walk(&mut |step| {
                if let Command::Calls(sites) = &step.command {
                    callees.extend(sites.iter().map(|site| site.callee));
                }
            });
        }
        callees
    }

    /// The threads, and the procedures whose contracts a proof may rely on. Without threads, also
    /// those that nothing calls.
    pub fn units_to_prove(&self, obligations: &Obligations, annotations: &Annotations) -> Vec<Unit> {
        let program = self.program;
        let is_root = |proc: &ProcId| {
            annotations.contracts.contains_key(proc)
                || program.threads.is_empty() && !program.procs[*proc].is_called
        };
        let threads = obligations.threads.iter().map(|&thread| Unit::Thread(thread));
        let mut reached = FxHashSet::default();
        let mut open = obligations.procs.iter().copied().filter(is_root).collect_vec();
        open.extend(
            self.callees(
                &mut threads
                    .clone()
                    .flat_map(|unit| &self.code.body(unit).steps)
                    .chain(self.init_steps(&obligations.slices)),
            ),
        );
        while let Some(proc) = open.pop() {
            if reached.insert(proc) {
                open.extend(self.callees(&mut self.code.body(Unit::Proc(proc)).steps.iter()));
            }
        }
        let procs = obligations
            .procs
            .iter()
            .filter(|proc| is_root(proc) || program.procs[**proc].is_recursive && reached.contains(proc));
        procs.map(|&proc| Unit::Proc(proc)).chain(threads).collect()
    }
}

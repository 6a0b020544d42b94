//! The checker: decides whether annotations are a proof, by forward execution and entailment alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use biabduce_prover::{Atom, Formula, Heap, Prover, Var};
use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::code::{Command, Step};
use super::custody::Custody;
use super::{
    Application, Demand, Executor, Halt, Heir, Leak, Obligation, Obligations, Outcome, Rules, Scope, State,
    World,
};
use crate::lang::{Annotations, Case, Id, ProcId, ResourceId, Span, Unit, formal_of_old, old, or_emp};

/// The states before and after each statement, keyed by its place.
pub type Outline = BTreeMap<Span, [Vec<Heap>; 2]>;

/// For each guard and each test of a loop that a proof gets to, whether it may hold and whether it may fail.
pub type Outcomes = BTreeMap<Span, [bool; 2]>;

const MOST_SLICES_IN_A_CHAIN: usize = 32;
const STEPS_FOR_A_CHAIN: u64 = 50_000;

pub struct Checker<'a> {
    annotations: &'a Annotations,
    pub leaks: Vec<Leak>,
    /// Where the cell of a global is given up for good.
    pub lost_globals: FxHashSet<Span>,
    /// The cases of contracts that some call has relied on.
    pub used: FxHashSet<(ProcId, usize)>,
    pub outcomes: Outcomes,
    /// Filled in if it is there.
    pub outline: Option<Outline>,
    /// Whether the outline has `init` already.
    has_init: bool,
}

impl<'a> Rules<'a> for Checker<'a> {
    type Tag = ();

    fn annotations(&self) -> &Annotations {
        self.annotations
    }

    fn leaked(&mut self, leak: Leak) {
        self.leaks.push(leak);
    }

    fn lost_global(&mut self, span: Span) {
        self.lost_globals.insert(span);
    }

    fn used(ex: &mut Executor<'a, Self>, application: &Application, cases: impl Iterator<Item = usize>) {
        if let Obligation::Precondition(proc) = application.obligation {
            ex.rules.used.extend(cases.map(|case| (proc, case)));
        }
    }

    fn tested(&mut self, step: &Step, [holds, fails]: [bool; 2]) {
        if !step.is_statement {
            let known = self.outcomes.entry(step.span).or_default();
            *known = [known[0] || holds, known[1] || fails];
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
            Checker {
                annotations,
                leaks: Vec::new(),
                lost_globals: FxHashSet::default(),
                used: FxHashSet::default(),
                outcomes: Outcomes::new(),
                outline: None,
                has_init: false,
            },
        )
    }
}

impl<'a> Executor<'a, Checker<'a>> {
    fn record(&mut self, step: &Step, side: usize, states: &[State<()>]) {
        let is_known = self.rules.has_init && self.scope.root == Unit::Init;
        let Some(mut outline) = self.rules.outline.take_if(|_| !is_known) else { return };
        outline.entry(step.span).or_default()[side]
            .extend(states.iter().filter_map(|state| self.in_own_terms(&state.heap)));
        self.rules.outline = Some(outline);
    }

    /// Has the checker record an outline. That reads best as one chain of assertions, so `init` is run
    /// whole for it if that is quick. The proof takes no notice of that run.
    pub fn start_outline(&mut self, obligations: &Obligations) {
        let prover = Prover::default();
        let mut whole = Checker::new(self.world, &prover, self.rules.annotations);
        whole.rules.outline = Some(Outline::default());
        self.rules.has_init = (2..=MOST_SLICES_IN_A_CHAIN).contains(&obligations.slices.len())
            && !matches!(
                prover.within(STEPS_FOR_A_CHAIN, || whole.inherit_all(obligations)),
                Err(Halt::GaveUp(_))
            );
        self.rules.outline = Some(whole.rules.outline.filter(|_| self.rules.has_init).unwrap_or_default());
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
        for (&id, loan) in &annotations.loans {
            self.account_for_formula(loan, true, world.head(Heir::Token(id)));
        }
        for (&(id, _), formula) in &annotations.objects {
            self.account_for_formula(formula, true, self.declaration(id));
        }
        self.account_for_cycles();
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
}

impl<'a, R: Rules<'a, Tag = ()>> Executor<'a, R> {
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
                for exit in
                    self.run(State::each_of(&or_emp(self.rules.annotations().preconditions.get(&thread))))?
                {
                    // What an `op` returns is its caller's.
                    self.abandon(&exit.heap, |_, var| Some(var) == result, self.end_of(unit));
                }
                Ok(())
            }
        }
    }
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// Proves one case of a contract.
    pub fn prove_case(&mut self, proc: ProcId, case: &Case, tag: R::Tag) -> Outcome {
        // Naming a value assumes nothing, as long as the contract does not use the name.
        let pre = match case.free_vars().any(|var| formal_of_old(var).is_some()) {
            true => case.pre.to_vec(),
            false => case.pre.iter().filter_map(|heap| self.with_old_values(proc, heap)).collect(),
        };
        let starts = self.starred(&State { heap: Heap::emp(), tag }, &pre)?;
        let demand = Demand {
            span: self.end_of(Unit::Proc(proc)),
            obligation: Obligation::Postcondition(proc),
            goals: &case.post,
            flexible: &[],
        };
        let custody = if R::ACCOUNTS { self.world.custody(proc, case, |_| true) } else { Custody::default() };
        let scope = Scope {
            custody,
            held: self.bypassed(proc),
            pinned: self.world.locals_in(&case.post),
            ..self.scope.clone()
        };
        self.within(scope, |ex| ex.run(starts)?.into_iter().try_for_each(|exit| ex.take_all(exit, &demand)))
    }

    /// `heap`, at the start of `proc`, with `old(x) = x` for the parameters that need it.
    pub fn with_old_values(&self, proc: ProcId, heap: &Heap) -> Option<Heap> {
        let formals = &self.world.code.body(Unit::Proc(proc)).formals;
        let mut named = formals.iter().filter(|&&formal| R::remembers(self, formal, heap));
        named.try_fold(heap.clone(), |heap, &formal| heap.and(Atom::Eq(old(formal).into(), formal.into())))
    }

    /// Whether a loop invariant speaks of `old(formal)`.
    pub fn mentions_old(&self, formal: Var) -> bool {
        let (code, loops) = (&self.world.code, &self.rules.annotations().loops);
        let steps =
            code.unit_of(self.world.program, formal).into_iter().flat_map(|unit| &code.body(unit).steps);
        let mut found = false;
        for step in steps.take_while(|_| !loops.is_empty()) {
            step.walk(&mut |inner| {
                let Command::Loop(id, _) = inner.command else { return };
                found |= loops.get(&id).is_some_and(|invariant| invariant.free_vars().contains(&old(formal)));
            });
        }
        found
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

    /// `heap` as the code that is running sees it: inside a call that is run in place, with the
    /// formals for the caller's variables, and without the caller's other locals.
    pub fn in_own_terms(&self, heap: &Heap) -> Option<Heap> {
        let (world, scope) = (self.world, &self.scope);
        let is_foreign = |var| {
            let own = formal_of_old(var).map_or(var, |formal| Var::free(formal.index() as u32, var.sort()));
            let is_variable = own == var || world.program.variable_of(own).is_some();
            is_variable && world.code.unit_of(world.program, own).is_some_and(|unit| unit != scope.unit)
        };
        let named = heap.revise(|parts| {
            parts
                .pure
                .extend(scope.renaming.iter().map(|&(formal, actual)| Atom::Eq(formal.into(), actual.into())))
        })?;
        named.hide(|var| is_foreign(var) || scope.renaming.iter().any(|&(_, actual)| actual == var))
    }
}

impl World<'_> {
    /// The custody under one case of the contract of `proc`, by those of its formals that `last`.
    pub(super) fn custody(&self, proc: ProcId, case: &Case, lasts: impl Fn(Var) -> bool) -> Custody {
        let formals = &self.code.body(Unit::Proc(proc)).formals;
        Custody::of(case, |var| {
            self.program.global_of(var).is_some() && !self.program.is_ghost(var)
                || formals.contains(&var) && lasts(var)
        })
    }

    /// The locals that a postcondition speaks of, and that so have to be remembered.
    pub(super) fn locals_in(&self, post: &Formula) -> Vec<Var> {
        post.free_vars().filter(|&var| self.program.is_private(var)).collect()
    }
}

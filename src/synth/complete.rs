//! From resource invariants to a whole proof: adds contracts and loop invariants, and has the
//! checker judge the result.
//!
//! A procedure gets its footprint as its contract if the callers can do with that. Otherwise it
//! gets one case for each state that it is called in, and as a last resort no contract at all.

use std::sync::Arc;

use biabduce_prover::{Formula, GaveUp};
use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::forward::{Extent, Run};
use super::precision::Level;
use super::specs::{Subject, optional};
use super::trail::Trail;
use super::usage::{is_moved_by_a_loop, is_straight, only_counts};
use super::{Event, Search};
use crate::csl::{Checker, Halt, Obligation, Outcome, Scope};
use crate::lang::{Annotations, Case, Contract, ProcId, RegionId, Unit};

/// Annotations that the checker has accepted.
#[derive(Clone)]
pub struct Proof {
    pub annotations: Annotations,
    /// The number of places where the proof lets go of a cell.
    pub leaks: usize,
    /// The same for the cells of globals, which cannot leak.
    pub lost_globals: usize,
    /// The cases of contracts that it relies on.
    pub used: FxHashSet<(ProcId, usize)>,
    /// The specs of regions, where the search has them already.
    pub specs: FxHashMap<RegionId, Arc<Contract>>,
    /// Whether the resource invariants list reachable states, and so may say more than is needed.
    pub from_states: bool,
    /// The procedures whose contracts do likewise.
    pub tabulated: Vec<ProcId>,
    /// The steps of Algorithm 1, if that has found it and they are recorded.
    pub events: Vec<Event>,
}

/// The procedures that get no contract.
#[derive(Clone, Copy)]
enum InPlace {
    None,
    /// Those without loops, calls and regions.
    Straight,
    /// All but the recursive ones.
    All,
}

/// One way to annotate what is left.
#[derive(Clone, Copy)]
struct Plan {
    extent: Extent,
    in_place: InPlace,
    names_old_values: bool,
}

impl Search<'_> {
    fn plan(&self, extent: Extent, in_place: InPlace) -> Plan {
        Plan { extent, in_place, names_old_values: self.structures.is_some() }
    }
}

/// How many times single footprints are withdrawn before all are.
const MOST_WITHDRAWALS: usize = 4;

impl Search<'_> {
    /// Has the checker judge this component.
    pub(super) fn check(&self, annotations: Annotations) -> Outcome<Proof> {
        let mut checker = Checker::new(self.world, self.prover, &annotations);
        checker.check(&self.component.obligations)?;
        let lost_globals = checker.rules.lost_globals.len();
        let (leaks, used) =
            (checker.rules.leaks.iter().map(|leak| leak.span).unique().count(), checker.rules.used);
        Ok(Proof {
            annotations,
            leaks,
            lost_globals,
            used,
            specs: FxHashMap::default(),
            from_states: false,
            tabulated: Vec::new(),
            events: Vec::new(),
        })
    }
}

pub(super) fn complete(search: Search, given: &Annotations, level: Level) -> Outcome<Proof> {
    let program = search.world.program;
    // No contract can mend what `init` fails to establish, unless `init` has loops or calls.
    if search.world.init_is_straight(&search.component.obligations.slices) {
        Checker::new(search.world, search.prover, given).check_init(&search.component.obligations)?;
    }
    let footprints = footprints(search, given)?;
    let mut with_footprints = footprints.clone();
    let mut best: Option<Proof> = None;
    for _ in 0..MOST_WITHDRAWALS {
        match attempt(search, &with_footprints, level, search.plan(Extent::Footprint, InPlace::None)) {
            Ok(proof) if proof.leaks == 0 => return Ok(proof),
            Ok(proof) => best = Some(proof),
            Err(Halt::Failed(failure))
                if withdraw(search, &mut with_footprints, given, failure.unit, failure.obligation) =>
            {
                continue;
            }
            Err(Halt::GaveUp(GaveUp::Timeout)) => return Err(GaveUp::Timeout.into()),
            Err(_) => {}
        }
        break;
    }
    // Only a procedure that nothing calls has no better source for its contract.
    let mut without = given.clone();
    without.contracts.extend(footprints.contracts.into_iter().filter(|(proc, _)| {
        !program.procs[*proc].is_called
            && (program.threads.is_empty() || with_footprints.contracts.contains_key(proc))
    }));
    let has_procs = !search.component.obligations.procs.is_empty();
    let procs = search.component.obligations.procs.iter().filter(|&&proc| program.procs[proc].is_called);
    let mut formals = procs.flat_map(|&proc| &search.world.code.body(Unit::Proc(proc)).formals);
    let has_cursor_parameter = formals.any(|&formal| is_moved_by_a_loop(search.world, formal));
    let by_contracts = search.plan(Extent::Footprint, InPlace::None);
    let plans = [
        (by_contracts, has_procs && search.structures.is_none()),
        (search.plan(Extent::Footprint, InPlace::Straight), has_procs && search.structures.is_some()),
        (search.plan(Extent::Everything, InPlace::None), !search.component.loops.is_empty()),
        (search.plan(Extent::Everything, InPlace::All), has_procs),
        (
            Plan { names_old_values: true, ..by_contracts },
            has_cursor_parameter && search.structures.is_none(),
        ),
    ];
    let mut failure = None;
    for (plan, _) in plans.into_iter().filter(|&(_, differs)| differs) {
        match attempt(search, &without, level, plan) {
            Ok(proof) => return Ok(best.filter(|first| first.leaks <= proof.leaks).unwrap_or(proof)),
            Err(Halt::GaveUp(GaveUp::Timeout)) => return Err(GaveUp::Timeout.into()),
            Err(halt) => failure = Some(halt),
        }
    }
    best.map_or_else(|| failure.map_or_else(|| search.check(without), Err), Ok)
}

/// `given` with the abduced contract of each procedure that has none, bottom up.
fn footprints(search: Search, given: &Annotations) -> Outcome<Annotations> {
    let mut known = given.clone();
    for &proc in search.component.obligations.procs.iter().filter(|&proc| !given.contracts.contains_key(proc))
    {
        let abduce = |known: &Annotations| {
            optional(search.prover.within(400_000, || search.spec(Subject::Proc(proc), known, None)))
        };
        let contract = match search.world.program.procs[proc].is_recursive {
            false
                if !search.is_sharing()
                    && search.structures.is_some_and(|it| it.has_lengths)
                    && only_counts(search.world, proc) =>
            {
                abduce(&known)?
            }
            _ if search.is_sharing() && search.world.program.procs[proc].is_called => None,
            // A footprint shows only as much of a structure as a few steps touch.
            _ if search.structures.is_some() && search.world.program.procs[proc].is_called => None,
            _ if search.structures.is_some() => super::recursion::contract(search, proc, &known)?,
            true if search.world.program.procs[proc].is_called => None,
            true => super::recursion::contract(search, proc, &known)?,
            false => abduce(&known)?,
        };
        known
            .contracts
            .extend(contract.filter(|cases| !cases.is_empty()).map(|cases| (proc, Arc::new(cases))));
    }
    Ok(known)
}

/// Removes the abduced contracts that may be to blame for a failure. Says whether there were any.
fn withdraw(
    search: Search,
    known: &mut Annotations,
    given: &Annotations,
    unit: Unit,
    obligation: Obligation,
) -> bool {
    let is_abduced =
        |proc: &ProcId| known.contracts.contains_key(proc) && !given.contracts.contains_key(proc);
    let named = match obligation {
        Obligation::Precondition(proc) | Obligation::Postcondition(proc) => Some(proc).filter(is_abduced),
        _ => None,
    };
    let mut blamed = named.into_iter().collect_vec();
    if blamed.is_empty() {
        let mut open = vec![unit];
        let mut seen = FxHashSet::default();
        while let Some(caller) = open.pop() {
            let callees = search
                .world
                .callees(&mut search.world.code.body(caller).steps.iter())
                .into_iter()
                .filter(|&callee| seen.insert(callee));
            let (abduced, others): (Vec<_>, Vec<_>) = callees.partition(is_abduced);
            blamed.extend(abduced);
            open.extend(
                others.into_iter().filter(|callee| !given.contracts.contains_key(callee)).map(Unit::Proc),
            );
        }
    }
    if let (true, Unit::Proc(proc)) = (blamed.is_empty(), unit) {
        blamed.extend(Some(proc).filter(is_abduced));
    }
    blamed.iter().for_each(|proc| _ = known.contracts.remove(proc));
    !blamed.is_empty()
}

/// Runs everything forward under `known`, and turns the loops and calls that it met into annotations.
fn attempt(search: Search, known: &Annotations, level: Level, plan: Plan) -> Outcome<Proof> {
    let component = search.component;
    let has_contracts = component.obligations.procs.iter().all(|proc| known.contracts.contains_key(proc));
    if has_contracts && component.loops.iter().all(|id| known.loops.contains_key(id)) {
        return search.check(known.clone());
    }
    let mut run = annotating(search, known, level, plan);
    loop {
        let before = run.rules.loops.invariants.clone();
        run_all(search, &mut run)?;
        run.first_failure()?;
        // An invariant that grew late may let more states out than the code after it has seen.
        match check_reached(search, collect(search, &run)?) {
            Err(Halt::Failed(_)) if before != run.rules.loops.invariants => {}
            verdict => {
                return Ok(Proof {
                    tabulated: run.rules.summaries.cases().map(|(proc, _)| proc).dedup().collect(),
                    ..verdict?
                });
            }
        }
    }
}

/// `known` with an invariant for each loop that has none. No procedure gets a further contract.
pub(super) fn with_loops(search: Search, known: &Annotations) -> Outcome<Proof> {
    attempt(search, known, search.fine_abstraction().level, search.plan(Extent::Footprint, InPlace::All))
}

/// A recursion that no state has reached has no contract. If it cannot do with `emp`, it requires `false`.
fn check_reached(search: Search, mut annotations: Annotations) -> Outcome<Proof> {
    let procs = &search.world.program.procs;
    let is_unreached = |it: &ProcId| {
        (procs[*it].is_recursive || procs[*it].is_forked)
            && procs[*it].is_called
            && !annotations.contracts.contains_key(it)
    };
    let unreached = search.component.obligations.procs.iter().copied().filter(is_unreached).collect_vec();
    match search.check(annotations.clone()) {
        Err(Halt::Failed(_)) if !unreached.is_empty() => {
            let never = Arc::new(vec![Case { pre: Formula::default(), ..Case::emp() }]);
            annotations.contracts.extend(unreached.into_iter().map(|proc| (proc, never.clone())));
            search.check(annotations)
        }
        verdict => verdict,
    }
}

/// Annotations that describe the states of a proof up to where it gets stuck.
pub(super) fn sketch(search: Search, given: &Annotations, level: Level) -> Outcome<Annotations> {
    let mut run = annotating(search, given, level, search.plan(Extent::Footprint, InPlace::All));
    run_all(search, &mut run)?;
    collect(search, &run)
}

fn annotating<'a>(search: Search<'a>, known: &Annotations, level: Level, plan: Plan) -> Run<'a> {
    let mut run = search.forward(known.clone(), level);
    (run.rules.loops.annotation, run.rules.loops.names_old_values) =
        (Some(plan.extent), plan.names_old_values);
    run.rules.in_place.extend(search.inlinable().filter(|&proc| match plan.in_place {
        InPlace::None => false,
        InPlace::Straight => is_straight(search.world, proc),
        InPlace::All => true,
    }));
    run
}

fn run_all<'a>(search: Search<'a>, run: &mut Run<'a>) -> Outcome {
    let (world, obligations) = (search.world, &search.component.obligations);
    run.rules.summaries.clear();
    run.scope = Scope::of(Unit::Init);
    for &slice in &obligations.slices {
        run.block(world.init_steps(&[slice]), Trail::starts(&world.start()))?;
    }
    let is_summarized = |unit: &Unit| matches!(unit, Unit::Proc(proc) if world.program.procs[*proc].is_called && !run.rules.known.contracts.contains_key(proc));
    let units = world
        .units_to_prove(obligations, &run.rules.known)
        .into_iter()
        .filter(|unit| !is_summarized(unit))
        .collect_vec();
    units.into_iter().try_for_each(|unit| run.run_unit(unit))
}

fn collect(search: Search, run: &Run) -> Outcome<Annotations> {
    let mut annotations = run.rules.known.clone();
    for (&id, disjuncts) in &run.rules.loops.invariants {
        annotations.loops.insert(id, Arc::new(search.simplified(disjuncts.iter().cloned().collect())?));
    }
    for (proc, rows) in &run.rules.summaries.cases().chunk_by(|&(proc, _)| proc) {
        let written = Subject::Proc(proc).interface(search).1;
        let short = |(_, Case { pre, post }): (ProcId, Case)| {
            search.case(pre.into_iter().next().unwrap_or_default(), post.into_iter().collect(), &written)
        };
        let mut cases: Contract = rows.map(short).collect::<Outcome<_>>()?;
        // Of two cases that fit equally well, the checker takes the first.
        cases.sort_by_key(|case| {
            std::cmp::Reverse(
                case.pre.iter().map(|pre| (pre.cells.len(), pre.pure.len() + pre.vars().count())).max(),
            )
        });
        annotations.contracts.insert(proc, Arc::new(cases));
    }
    Ok(annotations)
}

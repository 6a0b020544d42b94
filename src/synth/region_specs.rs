//! The specs of the regions under the final proof. They are for the reader; the proof does not use them.

use std::sync::Arc;

use biabduce_prover::{Atom, Formula, Heap, Sort, Term, Var};
use itertools::Itertools;

use super::Search;
use super::complete::Proof;
use super::components::Region;
use super::specs::Subject;
use crate::csl::{Checker, Outcome, Outline, Owner};
use crate::lang::{Case, Contract, RegionId, Unit, or_emp};

const STEPS_FOR_ONE: u64 = 300_000;

pub(super) fn for_showing(search: Search, proof: &Proof) -> Vec<(RegionId, Arc<Contract>)> {
    let mut outline = None;
    let mut spec = |region: Region| {
        // Algorithm 1 has used this very spec.
        if let Some(spec) =
            proof.specs.get(&region.id).filter(|spec| matches!(&spec[..], [only] if only.post.len() == 1))
        {
            return spec.clone();
        }
        let around = outline
            .get_or_insert_with(|| observe(search, proof))
            .get(&region.step.span)
            .cloned()
            .unwrap_or_default();
        // Ghost code for one thread has no spec of its own.
        let has_roles = search.world.program.body(region.unit).effects.has_roles;
        let found = match has_roles {
            true => by_thread(search, proof, region),
            false => search.prover.within(STEPS_FOR_ONE, || spec_in_use(search, proof, region, &around[0])),
        };
        let [pre, mut post] = around.map(|states| states.into_iter().collect::<Formula>());
        // A cell that comes back by a token's value has a name only in the thread's own states.
        let is_too_poor = |cases: &Contract| {
            carries_pointers(search, region)
                && cases.iter().all(|it| !gains(&it.pre, &it.post))
                && gains(&pre, &post)
        };
        let found = found.ok().filter(|it| !is_too_poor(it)).unwrap_or_default();
        if found.is_empty() && search.is_sharing() {
            post = plainer(search, &post).unwrap_or(post);
        }
        Arc::new(if found.is_empty() && !pre.is_empty() { vec![Case { pre, post }] } else { found })
    };
    search
        .component
        .regions
        .iter()
        .map(|&region| (region.id, without_leftovers(search, spec(region))))
        .collect()
}

fn gains(pre: &Formula, post: &Formula) -> bool {
    let size = |formula: &Formula| formula.iter().map(|heap| heap.size()).max();
    size(post) > size(pre)
}

fn carries_pointers(search: Search, region: Region) -> bool {
    let program = search.world.program;
    let issued = program.tokens.values().filter(|it| it.is_issued_by(program.regions[region.id].resource));
    issued.flat_map(|it| &it.values).any(|it| program.var(it[0]).sort() == Sort::Word)
}

/// A thread remembers all that it has seen of what `init` has fixed, and little of that matters.
fn is_leftover(search: Search, atom: Atom) -> bool {
    let (program, protection) = (search.world.program, &search.world.protection);
    let mut vars = atom.terms().into_iter().filter_map(Term::var);
    vars.clone().all(|it| protection.is_settled(program, it))
        || matches!(atom, Atom::Ne(..))
            && (vars.clone().any(|it| protection.is_settled(program, it))
                || vars.all(|it| protection.is_constant(program, it)))
}

fn without(search: Search, formula: &Formula, is_noise: impl Fn(Atom) -> bool) -> Outcome<Formula> {
    search.simplified(formula.revise(|parts| parts.retain_facts(|atom| !is_noise(atom))))
}

fn without_leftovers(search: Search, spec: Arc<Contract>) -> Arc<Contract> {
    let is_constant = |var| search.world.protection.is_constant(search.world.program, var);
    let plain = |formula: &Formula| {
        without(search, formula, |it| is_leftover(search, it)).unwrap_or_else(|_| formula.clone())
    };
    let case = |case: &Case| Case { pre: plain(&case.pre), post: plain(&case.post) };
    let has_any = spec.iter().flat_map(Case::free_vars).any(is_constant);
    if has_any { Arc::new(spec.iter().map(case).dedup().collect()) } else { spec }
}

/// Also without the bounds on a thread's own numbers.
fn plainer(search: Search, formula: &Formula) -> Outcome<Formula> {
    let (program, protection) = (search.world.program, &search.world.protection);
    let is_own = |var: Var| {
        !var.is_existential() && matches!(protection.owner(program, var), Owner::EachThread | Owner::Local)
    };
    let is_own_bound = |atom: Atom| matches!(atom, Atom::Le(a, b, _) if matches!([a.var(), b.var()], [None, Some(it)] | [Some(it), None] if is_own(it)));
    without(search, formula, |it| is_own_bound(it) || matches!(it, Atom::Ne(..)) && is_leftover(search, it))
}

/// The cases of the footprint that the proof uses. If those do not do, or do not say when a cell
/// moves, a spec from the states in which the region is entered.
fn spec_in_use(search: Search, proof: &Proof, region: Region, entered_in: &[Heap]) -> Outcome<Contract> {
    let subject = Subject::Region(region);
    let footprint = match proof.specs.get(&region.id) {
        Some(spec) => Contract::clone(spec),
        // Abduction guesses lists, and no other structure.
        None if search.structures.is_some() || search.is_sharing() => Contract::new(),
        None => search.spec(subject, &proof.annotations, None)?,
    };
    let goals = footprint.iter().flat_map(|case| case.pre.iter().cloned()).collect_vec();
    let matches: Option<Vec<_>> =
        entered_in.iter().map(|held| search.prover.frames(held, &goals, &[])).collect::<Result<_, _>>()?;
    if let Some(matches) = matches {
        let is_used = |case: &Case| {
            entered_in.is_empty()
                || matches.iter().flatten().any(|framed| case.pre.contains(&goals[framed.disjunct]))
        };
        let used = search.merge_cases(footprint.into_iter().filter(is_used).collect())?;
        if entered_in.is_empty()
            || !used.iter().any(|case| search.ambiguities(&case.post).is_ok_and(|count| count > 0))
        {
            return Ok(used);
        }
    }
    let (inputs, outputs) = subject.interface(search);
    let abstraction = search.fine_abstraction();
    let (program, resource) = (search.world.program, search.world.program.regions[region.id].resource);
    let invariant = or_emp(proof.annotations.invariants.get(&resource));
    let is_idle = |var| {
        let matters = || {
            let issued = program.tokens.values().filter(|it| it.is_issued_by(resource));
            let mut promised = issued.flat_map(|it| it.values.iter().flat_map(|value| [value[0], it.own]));
            inputs.contains(&var)
                || promised.any(|it| program.var(it) == var)
                || outputs.contains(&var) && invariant.free_vars().contains(&var)
                || search.world.protection.owner(program, var) == Owner::ReadOnly
        };
        search.is_sharing() && !matters()
    };
    let relevant = |held: &Heap| {
        let held = held.hide(is_idle)?;
        abstraction.data(
            &held
                .hide(|var| !inputs.contains(&var) && search.world.program.global_of(var).is_none())?
                .without_garbage()?
                .0,
        )
    };
    let starts: Formula = entered_in.iter().filter_map(relevant).collect();
    let spec = |starts: Formula| search.spec(subject, &proof.annotations, Some(starts.into_iter().collect()));
    if !search.is_sharing() {
        return search.merge_cases(spec(starts)?);
    }
    let plain = plainer(search, &starts)?;
    let cases = Some(spec(plain.clone())?)
        .filter(|cases| cases.len() == plain.len())
        .map_or_else(|| spec(starts), Ok)?;
    let cases = cases.into_iter().map(|Case { pre, post }| Ok(Case { pre, post: plainer(search, &post)? }));
    search.merge_cases(cases.collect::<Outcome<_>>()?)
}

fn observe(search: Search, proof: &Proof) -> Outline {
    let mut checker = Checker::new(search.world, search.prover, &proof.annotations);
    checker.rules.outline = Some(Outline::default());
    let accepted = checker.check(&search.component.obligations).is_ok();
    checker.rules.outline.filter(|_| accepted).unwrap_or_default()
}

/// What each thread has before and after the region.
fn by_thread(search: Search, proof: &Proof, region: Region) -> Outcome<Contract> {
    let mut cases = Contract::new();
    for &thread in &search.component.obligations.threads {
        let mut checker = Checker::new(search.world, search.prover, &proof.annotations);
        checker.rules.outline = Some(Outline::default());
        checker.check_unit(Unit::Thread(thread))?;
        let Some(around) = checker.rules.outline.and_then(|mut all| all.remove(&region.step.span)) else {
            continue;
        };
        let [pre, post] = around.map(|states| plainer(search, &states.into_iter().collect()));
        cases.push(Case { pre: pre?, post: post? });
    }
    Ok(cases)
}

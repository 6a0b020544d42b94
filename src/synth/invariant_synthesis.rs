//! InvariantSynthesis (Algorithm 1 of Calcagno, Distefano and Vafeiadis).
//!
//! The paper starts over after each refinement. Here only the regions and threads that depend on
//! the refined invariant are redone.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use biabduce_prover::{Formula, GaveUp, Heap};
use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::complete::{Proof, complete};
use super::components::{Region, Worklist, users};
use super::forward::Run;
use super::precision::Level;
use super::proof_search::ends_normally;
use super::trail::Trail;
use super::{Event, Search};
use crate::csl::code::Command;
use crate::csl::{Outcome, Owner, Scope, State};
use crate::lang::ResourceId;

/// How often one invariant may be refined. Needing more is a sign that footprints will not do.
const MOST_REFINEMENTS: usize = 6;

pub(super) fn invariant_synthesis(search: Search) -> Outcome<Proof> {
    let (component, events) = (search.component, RefCell::default());
    let search = Search { events: search.closest.map(|_| &events), ..search };
    let mut regions: BTreeMap<ResourceId, Vec<Region>> = BTreeMap::new();
    component.regions.iter().for_each(|&region| regions.entry(region.resource).or_default().push(region));
    let by_id: FxHashMap<_, _> = component.regions.iter().map(|&region| (region.id, region)).collect();
    let mut run = search.forward(component.written.clone(), Level::Coarse);
    for (&resource, regions) in
        regions.iter().filter(|&(resource, _)| !component.written.invariants.contains_key(resource))
    {
        let invariant = first_guess(&mut run, resource, regions)?;
        search.note(|| Event::FirstGuess { resource, invariant: invariant.clone() });
        run.rules.known.invariants.insert(resource, Arc::new(invariant));
    }
    let enclosing = enclosing_resources(search);
    update_specs(search, &mut run, &regions, &enclosing, regions.keys().copied().collect())?;
    let roots = component.roots();
    let users = users(search.world, &roots);
    let mut waiting = Worklist::default();
    waiting.extend(roots);
    let mut failed: FxHashMap<ResourceId, Vec<Formula>> = FxHashMap::default();
    while let Some(unit) = waiting.pop() {
        run.rules.trail = Trail::new();
        let Some(stuck) = run.proof_search(unit)? else { continue };
        search.note(|| Event::Stuck(Box::new(stuck.failure.clone())));
        let Some((resource, invariant)) =
            search.refine_ownership(&stuck, &run.rules.trail, &by_id, &run.rules.known)?
        else {
            return Err(stuck.failure.into());
        };
        let tried = failed.entry(resource).or_default();
        if tried.len() == MOST_REFINEMENTS || tried.contains(&invariant) {
            return Err(stuck.failure.into());
        }
        tried.push(invariant.clone());
        run.rules.known.invariants.insert(resource, Arc::new(invariant));
        let changed = update_specs(search, &mut run, &regions, &enclosing, vec![resource])?;
        waiting.extend(changed.iter().filter_map(|resource| users.get(resource)).flatten().copied());
    }
    let mut found = run.rules.known;
    for &resource in regions.keys().filter(|&resource| !component.written.invariants.contains_key(resource)) {
        let shorter = search.simplified(Formula::clone(&found.invariants[&resource]))?;
        found.invariants.insert(resource, Arc::new(shorter));
    }
    let proof = complete(search, &found, Level::Coarse)?;
    search.note(|| Event::Proved);
    Ok(Proof { specs: run.rules.specs, events: events.take(), ..proof })
}

/// Step 1: `emp`, split by the guards. Guards that overlap or leave a gap would not cover every
/// state once, so then the split is left to later steps.
fn first_guess<'a>(run: &mut Run<'a>, resource: ResourceId, regions: &[Region<'a>]) -> Outcome<Formula> {
    let mut guards = Vec::new();
    for region in regions {
        run.scope = Scope::of(region.unit);
        let guard = region
            .body
            .first()
            .filter(|step| matches!(step.command, Command::Assume(_)) && !step.is_statement);
        let passing = run.block(guard, vec![State { heap: Heap::emp(), tag: Trail::start() }])?.normal;
        guards.extend(
            passing
                .iter()
                .filter_map(|state| state.heap.hide(|var| run.owner(var) != Owner::Resource(resource))),
        );
    }
    let guess: Formula = guards.into_iter().collect();
    let mut partitions = guess.len() <= 8 && run.prover.proves(&Heap::emp(), &guess)?;
    for [a, b] in guess.iter().array_combinations() {
        partitions = partitions && !a.star(b).map_or(Ok(false), |both| run.prover.satisfiable(&both))?;
    }
    Ok(if partitions { guess } else { Formula::emp() })
}

/// For each resource, those with a region that enters it in turn.
fn enclosing_resources(search: Search) -> FxHashMap<ResourceId, FxHashSet<ResourceId>> {
    let mut enclosing: FxHashMap<_, FxHashSet<_>> = FxHashMap::default();
    for region in &search.component.regions {
        let entered = search.world.code.touched(search.world.program, region.step).entered;
        entered
            .into_iter()
            .filter(|&inner| inner != region.resource)
            .for_each(|inner| _ = enclosing.entry(inner).or_default().insert(region.resource));
    }
    enclosing
}

/// Step 4, for the `stale` resources and all that enclose one whose invariant has changed. Returns them.
fn update_specs<'a>(
    search: Search<'a>,
    run: &mut Run<'a>,
    regions: &BTreeMap<ResourceId, Vec<Region<'a>>>,
    enclosing: &FxHashMap<ResourceId, FxHashSet<ResourceId>>,
    mut stale: Vec<ResourceId>,
) -> Outcome<Vec<ResourceId>> {
    let given = stale.len();
    let mut done = 0;
    while let Some(&resource) = stale.get(done) {
        done += 1;
        let before = run.rules.known.invariants.get(&resource).cloned();
        for (region, (id, spec)) in regions[&resource].iter().zip(search.comp_specs(
            resource,
            &regions[&resource],
            &mut run.rules.known,
        )?) {
            match spec.is_empty() || !ends_normally(region.step) {
                true => run.rules.specs.remove(&id),
                false => run.rules.specs.insert(id, spec),
            };
        }
        if done <= given || before.as_ref() != run.rules.known.invariants.get(&resource) {
            let outer = enclosing
                .get(&resource)
                .into_iter()
                .flatten()
                .copied()
                .filter(|outer| !stale[done..].contains(outer))
                .sorted();
            stale.extend(outer);
        }
        if done > given + MOST_REFINEMENTS * regions.len() {
            return Err(GaveUp::OutOfSteps.into());
        }
    }
    Ok(stale)
}

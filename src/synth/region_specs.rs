//! The specs of the regions under the final proof. They are for the reader; the proof does not use them.

use std::sync::Arc;

use biabduce_prover::{Formula, Heap};
use itertools::Itertools;

use super::Search;
use super::complete::Proof;
use super::components::Region;
use super::specs::Subject;
use crate::csl::{Checker, Outcome, Outline};
use crate::lang::{Case, Contract, RegionId};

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
        let found = search
            .prover
            .within(STEPS_FOR_ONE, || spec_in_use(search, proof, region, &around[0]))
            .unwrap_or_default();
        let [pre, post] = around.map(|states| states.into_iter().collect::<Formula>());
        Arc::new(if found.is_empty() && !pre.is_empty() { vec![Case { pre, post }] } else { found })
    };
    search.component.regions.iter().map(|&region| (region.id, spec(region))).collect()
}

/// The cases of the footprint that the proof uses. If those do not do, or do not say when a cell
/// moves, a spec from the states in which the region is entered.
fn spec_in_use(search: Search, proof: &Proof, region: Region, entered_in: &[Heap]) -> Outcome<Contract> {
    let subject = Subject::Region(region);
    let footprint = match proof.specs.get(&region.id) {
        Some(spec) => Contract::clone(spec),
        // Abduction guesses lists, and no other structure.
        None if search.structures.is_some() => Contract::new(),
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
    let (inputs, _) = subject.interface(search);
    let abstraction = search.fine_abstraction();
    let relevant = |held: &Heap| {
        abstraction.data(
            &held
                .hide(|var| !inputs.contains(&var) && search.world.program.global_of(var).is_none())?
                .without_garbage()?
                .0,
        )
    };
    search.merge_cases(search.spec(
        subject,
        &proof.annotations,
        Some(entered_in.iter().filter_map(relevant).collect()),
    )?)
}

fn observe(search: Search, proof: &Proof) -> Outline {
    let mut checker = Checker::new(search.world, search.prover, &proof.annotations);
    checker.rules.outline = Some(Outline::default());
    let accepted = checker.check(&search.component.obligations).is_ok();
    checker.rules.outline.filter(|_| accepted).unwrap_or_default()
}

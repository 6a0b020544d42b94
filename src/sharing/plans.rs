//! The plans for some threads, plainest first.

use itertools::Itertools;

use super::counts::{add_contributions, add_credits};
use super::permissions::Permissions;
use super::plan::Plan;
use super::skeleton::Skeleton;
use super::stages::{Grain, add_stages};
use super::values::add_values;
use super::walk::skeleton;
use crate::csl::World;
use crate::lang::{ResourceId, Runners, ThreadId};
use crate::synth::Sharing;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Means {
    /// Threads remember the variables that they alone write.
    Control,
    Loans,
    Stages(Grain),
    Tickets,
    Values,
    Credits,
    Contributions,
}

use Grain::*;
use Means::*;

const LADDER: &[&[Means]] = &[
    &[],
    &[Control],
    &[Control, Loans],
    &[Loans, Credits],
    &[Control, Loans, Stages(Critical), Tickets],
    &[Control, Loans, Stages(Doorway)],
    &[Control, Loans, Values],
    &[Control, Loans, Contributions],
    &[Control, Loans, Stages(Regions)],
    &[Control, Loans, Stages(Regions), Values],
    &[Control, Loans, Credits, Stages(Regions)],
    &[Control, Stages(Regions), Values],
    &[Credits],
    &[Control, Loans, Stages(Calls), Values],
];

/// How much the skeleton of `threads` suggests that they need a plan.
pub fn sharing(world: &World, threads: &[ThreadId]) -> Sharing {
    let Some(skeleton) = skeleton(world, threads) else { return Sharing::Unlikely };
    let (resources, mut plan) = (world.program.resources.ids().collect_vec(), Plan::default());
    resources.iter().for_each(|&keeper| add_credits(&skeleton, keeper, &resources, &mut plan));
    let has_cells = world.program.heap_use().is_some();
    let is_likely =
        !has_cells || !plan.ghosts.is_empty() || skeleton.nodes.values().any(|node| node.is_forked);
    Permissions::new(world, &skeleton).sharing().max(if is_likely {
        Sharing::Likely
    } else {
        Sharing::Unlikely
    })
}

/// Each extends `base`.
pub fn plans<'a>(
    world: &'a World,
    skeleton: &'a Skeleton,
    permissions: &'a Permissions,
    base: &'a Plan,
) -> impl Iterator<Item = Plan> + 'a {
    let (program, runners) = (world.program, Runners::new(world.program));
    let is_open = |&id: &ResourceId| {
        skeleton.passages(id).next().is_some() && !program.annotations.invariants.contains_key(&id)
    };
    let resources = program.resources.ids().filter(is_open).collect_vec();
    LADDER.iter().map(move |means| {
        let mut plan = base.clone();
        permissions.add_lasting(&mut plan);
        let lent = if means.contains(&Loans) { permissions.add_loans(&mut plan) } else { Vec::new() };
        if !lent.is_empty() {
            permissions.add_returns(&mut plan);
        }
        for (&resource, &one) in resources.iter().cartesian_product(*means) {
            match one {
                Control => {
                    let protected = world.protection.protected_by(resource).iter();
                    plan.controlled.extend(
                        protected
                            .filter_map(|&it| Some((runners.sole_writer(program, it)?, program.var(it)))),
                    );
                }
                Loans => {}
                Stages(grain) => {
                    let stages = add_stages(
                        skeleton,
                        resource,
                        grain,
                        &|it| permissions.is_contested(it, &[it.root]),
                        &mut plan,
                    );
                    permissions.add_handovers(resource, &stages, &lent, &mut plan);
                }
                Tickets | Values => add_values(skeleton, resource, one == Tickets, &mut plan),
                Credits => add_credits(skeleton, resource, &resources, &mut plan),
                Contributions => add_contributions(skeleton, resource, &mut plan),
            }
        }
        plan
    })
}

//! The plans for some threads, plainest first.

use std::collections::BTreeMap;

use biabduce_prover::Var;
use itertools::Itertools;

use super::counts::{add_contributions, add_dues};
use super::credits::{add_keys, add_latches, add_semaphores};
use super::fates::{Fate, Fates};
use super::handovers::{add_handovers, add_lasting, add_returns, must_own};
use super::loans::{Tenure, add_loans, lend_by_stage};
use super::plan::{Kind, Plan};
use super::skeleton::Skeleton;
use super::stages::{self, Grain, add_stages};
use super::values::{add_notes, add_values};
use super::walk::skeleton;
use crate::csl::World;
use crate::lang::{Argument, Effects, Program, ResourceId, Runners, Statement, ThreadId};
use crate::synth::Sharing;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Means {
    /// Threads remember the variables that they alone write.
    Control,
    Loans(Tenure),
    Stages(Grain),
    Tickets,
    Values,
    Semaphores,
    Latches,
    Keys,
    /// The owner of a hand-made lock remembers some numbers from when it took it.
    Notes,
    /// Readers that count themselves under a hand-made lock.
    ReadingStage,
    Contributions {
        is_thrifty: bool,
    },
    Dues,
}

use Grain::*;
use Means::*;

const LOANS: Means = Loans(Tenure::ByUse);

/// A rung is skipped if one of its second means finds nothing to add.
const LADDER: &[(&[Means], &[Means])] = &[
    (&[], &[]),
    (&[Control], &[]),
    (&[Control], &[LOANS]),
    (&[LOANS], &[Semaphores]),
    (&[Control, LOANS], &[Stages(Critical), Tickets, Notes]),
    (&[Control, LOANS], &[Stages(Critical), Tickets]),
    (&[], &[ReadingStage, Notes]),
    (&[Control, LOANS], &[Stages(Critical)]),
    (&[LOANS], &[Semaphores, Stages(Critical), Notes]),
    (&[Control, LOANS], &[Keys, Stages(Critical)]),
    (&[Control], &[Loans(Tenure::ByCount)]),
    (&[Control, LOANS], &[Stages(Doorway)]),
    (&[Control, LOANS], &[Values]),
    (&[Control, LOANS], &[Contributions { is_thrifty: true }]),
    (&[Control, LOANS], &[Contributions { is_thrifty: false }]),
    (&[Control, LOANS], &[Dues]),
    (&[Control, LOANS], &[Stages(Regions)]),
    (&[Control, LOANS], &[Latches, Stages(Regions)]),
    (&[Control, LOANS], &[Contributions { is_thrifty: false }, Stages(Lone)]),
    (&[Control, LOANS], &[Dues, Stages(Lone)]),
    (&[Control, LOANS], &[Keys]),
    (&[Control, LOANS], &[Stages(Regions), Values]),
    (&[Control, LOANS], &[Semaphores, Stages(Regions)]),
    (&[Control], &[Loans(Tenure::ByCount), Stages(Regions)]),
    (&[Control, Values], &[Stages(Regions)]),
    (&[], &[Semaphores]),
    (&[Control, LOANS, Values], &[Stages(Calls)]),
];

/// How deep a chain of fields that never change is given names.
const DEEPEST_ALIAS: usize = 3;

/// The skeleton of `threads`. On the way, `plan` gets a name for each cell that needs one.
pub fn draw<'a>(world: &'a World, threads: &[ThreadId], plan: &mut Plan) -> Option<Skeleton<'a>> {
    for _ in 0..DEEPEST_ALIAS {
        let drawn = skeleton(world, threads, &plan.aliases())?;
        let nameless = Fates::new(world, &drawn).nameless().collect_vec();
        if nameless.is_empty() {
            return Some(drawn);
        }
        for (root, field) in nameless {
            let (whole, part) =
                (plan.name_of(world.program, root), biabduce_prover::Names::field(world.program, field));
            let name = if world.program.is_address(root) {
                format!("{whole}_cell")
            } else {
                format!("{whole}_{part}")
            };
            plan.add(name, Kind::Alias(root, field), Vec::new());
        }
    }
    skeleton(world, threads, &plan.aliases())
}

/// How much the skeleton of `threads` suggests that they need a plan.
pub fn sharing(world: &World, threads: &[ThreadId]) -> Sharing {
    let Some(skeleton) = skeleton(world, threads, &[]) else { return Sharing::Unlikely };
    let fates = Fates::new(world, &skeleton);
    if fates.of.values().contains(&Fate::Frozen)
        || fates.roots().any(|it| fates.is_split(it) || fates.are_readers_counted(it))
    {
        return Sharing::Evident;
    }
    let (resources, mut plan) = (world.program.resources.ids().collect_vec(), Plan::default());
    resources.iter().for_each(|&keeper| add_semaphores(&skeleton, keeper, [&resources, &[]], &mut plan));
    let is_likely = world.program.heap_use().is_none()
        || !plan.ghosts.is_empty()
        || skeleton.nodes.values().any(|node| node.is_forked) && has_rival_calls(world.program)
        || fates.of.iter().any(|(piece, &fate)| fate == Fate::Contested && fates.home(piece.root).is_none())
        || fates.roots().any(|root| fates.counter_of_readers(root).is_some());
    if is_likely { Sharing::Likely } else { Sharing::Unlikely }
}

/// Whether some parallel calls get one variable, or use a global or a resource.
fn has_rival_calls(program: &Program) -> bool {
    let are_rivals = |statement: &Statement| {
        let calls = statement.calls();
        let arguments = calls.iter().flat_map(|call| &call.arguments);
        let mut passed =
            arguments.filter_map(|it| if let Argument::Reference(id) = it { Some(id) } else { None });
        let is_open =
            |it: &Effects| !it.entered.is_empty() || it.variables.keys().any(|&id| program.is_global(id));
        calls.len() > 1
            && (!passed.all_unique()
                || calls.iter().any(|it| is_open(&program.procs[it.callee].body.effects)))
    };
    program.find_statement(are_rivals).is_some()
}

struct Planner<'a> {
    fates: &'a Fates<'a>,
    runners: Runners,
    /// Those whose invariants are not written.
    resources: Vec<ResourceId>,
    /// Each root that never changes and whose cells change hands, after the resource that they pass through.
    carried: Vec<(ResourceId, Var)>,
}

/// Each extends `base`.
pub fn plans<'a>(fates: &'a Fates, base: &'a Plan) -> impl Iterator<Item = Plan> + 'a {
    let (program, skeleton) = (fates.world.program, fates.skeleton);
    let is_open = |&id: &ResourceId| {
        skeleton.passages(id).next().is_some() && !program.annotations.invariants.contains_key(&id)
    };
    let planner = Planner {
        fates,
        runners: Runners::new(program),
        resources: program.resources.ids().filter(is_open).collect(),
        carried: fates.lasting_roots().filter_map(|root| Some((fates.carrier(root)?, root))).collect(),
    };
    LADDER.iter().filter_map(move |&(optional, required)| {
        let mut draft = Draft { plan: base.clone(), ..Draft::default() };
        add_lasting(fates, &mut draft.plan);
        optional.iter().for_each(|&means| _ = planner.add(means, &mut draft));
        required.iter().all(|&means| planner.add(means, &mut draft)).then_some(draft.plan)
    })
}

/// A plan, and what later means need to know of the earlier.
#[derive(Default)]
struct Draft {
    plan: Plan,
    lent: Vec<Var>,
    stages: BTreeMap<ResourceId, stages::Stages>,
}

impl Planner<'_> {
    /// Says whether there was anything to add.
    fn add(&self, means: Means, draft: &mut Draft) -> bool {
        let (fates, skeleton, world) = (self.fates, self.fates.skeleton, self.fates.world);
        let (resources, locks) = (&self.resources[..], self.carried.iter().map(|it| it.0).collect_vec());
        let (before, mut has_notes) = (draft.plan.ghosts.len(), false);
        if let Loans(tenure) = means {
            draft.lent = add_loans(fates, tenure, &mut draft.plan);
            (!draft.lent.is_empty()).then(|| add_returns(fates, &mut draft.plan));
        }
        for &resource in resources {
            let (plan, stages) = (&mut draft.plan, draft.stages.entry(resource).or_default());
            match means {
                Control => {
                    let protected = world.protection.protected_by(resource).iter();
                    let sole =
                        |&it| Some((self.runners.sole_writer(world.program, it)?, world.program.var(it)));
                    plan.controlled.extend(protected.filter_map(sole));
                }
                Stages(grain) => *stages = self.stages(resource, grain, &draft.lent, plan),
                ReadingStage => {
                    let read = fates
                        .roots()
                        .filter(|&it| fates.counter_of_readers(it) == Some(resource))
                        .collect_vec();
                    if !read.is_empty()
                        && self.carried.iter().any(|it| it.0 == resource && !read.contains(&it.1))
                    {
                        *stages = self.stages(resource, Calls, &read, plan);
                        lend_by_stage(fates, (resource, &read), stages, plan);
                        add_returns(fates, plan);
                    }
                }
                Tickets => add_values(skeleton, resource, Some(stages), plan),
                Values => add_values(skeleton, resource, None, plan),
                Notes => has_notes |= add_notes(skeleton, resource, stages, plan),
                Semaphores => add_semaphores(skeleton, resource, [resources, &locks], plan),
                Latches => add_latches(skeleton, resource, resources, plan),
                Keys => add_keys(skeleton, resource, resources, plan),
                Contributions { is_thrifty } => add_contributions(skeleton, resource, is_thrifty, plan),
                Dues => add_dues(skeleton, resource, plan),
                Loans(_) => {}
            }
        }
        has_notes || draft.plan.ghosts.len() > before
    }

    fn stages(&self, resource: ResourceId, grain: Grain, lent: &[Var], plan: &mut Plan) -> stages::Stages {
        let roots = self.carried.iter().filter(|it| it.0 == resource).map(|it| it.1).collect_vec();
        let is_critical = |node| roots.iter().any(|&root| must_own(self.fates, node, resource, root, lent));
        let stages = add_stages(self.fates.skeleton, resource, grain, &is_critical, plan);
        add_handovers(self.fates, (resource, &roots), &stages, lent, plan);
        stages
    }
}

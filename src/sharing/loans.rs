//! Tokens for the threads that read what others write at other times. These are the counting permissions
//! of Bornat, Calcagno, O'Hearn and Parkinson, *Permission Accounting in Separation Logic*.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use biabduce_prover::{Sort, Var};
use itertools::Itertools;

use super::counts::following_counters;
use super::fates::Fates;
use super::plan::{Amount, Code, GhostId, Holders, Keeper, Kind, Occasion, Plan, Seed, Site, Token};
use super::skeleton::{Change, Event, Node, NodeId, Passage, Skeleton};
use super::stages::Stages;
use crate::lang::{Copies, ResourceId};
use crate::synth::{Hop, Setting};

/// When a thread holds the token.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tenure {
    /// One, while it is going to read.
    ByUse,
    /// As many as it has of a count of references.
    ByCount,
}

impl Fates<'_> {
    fn only_reads(&self, node: NodeId, resource: ResourceId, roots: &[Var]) -> bool {
        let accesses = self.ahead(node, resource, roots);
        !accesses.is_empty() && accesses.iter().all(|access| access.is_read())
    }

    fn reading(&self, resource: ResourceId, root: Var) -> impl Iterator<Item = NodeId> + Clone {
        self.skeleton.resting(resource).filter(move |&node| self.only_reads(node, resource, &[root]))
    }

    /// The resource that counts the readers of `root`, if there may be several at once.
    pub fn counter_of_readers(&self, root: Var) -> Option<ResourceId> {
        let (skeleton, program, carrier) = (self.skeleton, self.world.program, self.carrier(root));
        let score = |resource: ResourceId| {
            let reading = self.reading(resource, root).collect_vec();
            let nodes = reading.iter().map(|&node| &skeleton.nodes[node]);
            let is_concurrent = nodes.clone().any(|node| !skeleton.is_alone(node))
                || !nodes.clone().map(|it| it.thread).all_equal();
            let is_counted =
                |node: &Node| node.passage().is_some() || program.threads[node.thread].copies != Copies::Any;
            let after = reading.iter().flat_map(|&node| skeleton.ahead(node, resource).entries).collect_vec();
            let closing = skeleton.passages(resource).filter(|it| after.contains(&it.1.entry));
            let counts = closing.flat_map(|it| &it.1.updates).any(|it| matches!(it.change, Change::Add(_)));
            let is_near = nodes
                .clone()
                .any(|it| it.passage().is_some() && it.accesses.iter().any(|it| it.root == root));
            let is_outermost = skeleton.passages(resource).all(|it| {
                skeleton.nodes[it.0].next.iter().all(|&next| skeleton.nodes[next].passage().is_none())
            });
            (skeleton.passages(resource).next().is_some() && is_concurrent && nodes.clone().all(is_counted))
                .then_some((counts && is_outermost, counts, Some(resource) == carrier, is_near))
        };
        let resources = program.resources.ids().filter(|&id| self.home(root).is_none_or(|home| home == id));
        resources.filter_map(|id| Some((score(id)?, Reverse(id)))).max().map(|it| it.1.0)
    }

    /// A lock is taken by lowering a count, but readers are counted by raising one, or start out counted.
    pub fn are_readers_counted(&self, root: Var) -> bool {
        let raises = |it: &Passage| {
            it.updates.iter().any(|it| it.change == Change::Add(1))
                && (self.home(root).is_none() || it.updates.len() == 1)
        };
        self.counter_of_readers(root).is_some_and(|resource| {
            self.reading(resource, root).any(|it| self.skeleton.nodes[it].passage().is_none_or(raises))
        })
    }

    /// Whether the region that ends at `node` reads, and whether it writes, what is contested of `roots`.
    fn inside(&self, node: NodeId, roots: &[Var]) -> (bool, bool) {
        let mut accesses =
            self.skeleton.nodes[node].passage().map(|it| self.skeleton.inside(it)).unwrap_or_default();
        accesses.retain(|it| roots.contains(&it.root) && self.is_contested(it));
        (accesses.iter().any(|it| it.is_read()), accesses.iter().any(|it| !it.is_read()))
    }
}

/// Gives the roots that are lent.
pub fn add_loans(fates: &Fates, tenure: Tenure, plan: &mut Plan) -> Vec<Var> {
    let groups =
        fates.roots().filter_map(|root| Some((fates.counter_of_readers(root)?, root))).into_group_map();
    let mut lent = Vec::new();
    for (resource, all) in groups.into_iter().sorted() {
        // One token will do, unless a thread reads one while it writes another.
        let agree = |node| {
            fates.only_reads(node, resource, &all)
                || all.iter().all(|&it| !fates.only_reads(node, resource, &[it]))
        };
        let size = if fates.skeleton.resting(resource).all(agree) { all.len() } else { 1 };
        for roots in all.chunks(size) {
            let found = if tenure == Tenure::ByUse {
                by_use(fates, resource, roots)
            } else {
                by_count(fates, resource, roots)
            };
            let Some((holders, code)) = found else { continue };
            let name = match size == all.len() {
                true => "reading".to_owned(),
                false => format!("reading_{}", plan.name_of(fates.world.program, roots[0])),
            };
            let token = Token { home: Some(resource), holders, ..Token::default() };
            lend(fates, (resource, roots), plan.add(name, Kind::Token(token), code), plan);
            lent.extend(roots);
        }
    }
    lent
}

/// Makes the stage in which threads read `roots` the token that lends them. Unlike a token of its own, that can
/// tell one call of a semaphore's procedure from another.
pub fn lend_by_stage(
    fates: &Fates,
    (resource, roots): (ResourceId, &[Var]),
    stages: &Stages,
    plan: &mut Plan,
) {
    let reading = fates.skeleton.resting(resource).filter(|&node| fates.only_reads(node, resource, roots));
    if let Ok(Some(&stage)) = reading.map(|node| stages.get(&node)).all_equal_value() {
        plan.ghosts[stage].name = "reading".to_owned();
        lend(fates, (resource, roots), stage, plan);
        for &root in roots {
            let Some(lock) = fates.carrier(root).filter(|&it| it != resource) else { continue };
            let seed = Seed::always(Keeper::Resource(lock), root, fates.depth(root));
            plan.seeds.push(Seed { moment: Some(Setting::Starting), ..seed });
            plan.parts.push((Keeper::Resource(resource), root, Vec::new()));
        }
    }
}

fn lend(fates: &Fates, (resource, roots): (ResourceId, &[Var]), id: GhostId, plan: &mut Plan) {
    let Kind::Token(token) = &mut plan.ghosts[id].kind else { return };
    token.roots = roots.iter().copied().chain(sizes(fates, resource, roots)).collect();
    plan.seeds.extend(roots.iter().map(|&root| Seed::always(Keeper::Loan(id), root, vec![Hop::Anywhere])));
    // A count of references in the cell itself is not lent. It stays with its lock while there are any.
    for it in fates.skeleton.counters.iter().filter(|it| it.resource == resource && roots.contains(&it.root))
    {
        if follows_readers(fates, resource, roots, it.var) {
            plan.parts.push((Keeper::Resource(resource), it.root, vec![it.field]));
            plan.seeds.push(Seed {
                during: Some(id),
                ..Seed::always(Keeper::Resource(resource), it.root, Vec::new())
            });
        }
    }
}

/// The counters that change only with the structure, such as its size. They are part of the loan.
fn sizes(fates: &Fates, resource: ResourceId, roots: &[Var]) -> Vec<Var> {
    let passages = fates.skeleton.passages(resource);
    let moves = |node, it: &Passage| {
        fates.inside(node, roots).1 || it.updates.iter().any(|it| roots.contains(&it.variable))
    };
    let elsewhere = passages
        .clone()
        .filter(|it| !moves(it.0, it.1))
        .flat_map(|it| &it.1.updates)
        .map(|it| it.variable)
        .collect_vec();
    // A count that goes down is one of references, even if the last of them frees the structure there.
    let counters = passages
        .flat_map(|it| &it.1.updates)
        .map(|it| it.variable)
        .filter(|&it| it.sort() == Sort::Int && fates.skeleton.counter(it).is_none());
    counters
        .unique()
        .filter(|it| !elsewhere.contains(it) && !follows_readers(fates, resource, roots, *it))
        .collect()
}

/// The passages that change something, and that a thread may come to from `node` by none that does. Also those on the way.
fn next_changes(skeleton: &Skeleton, resource: ResourceId, node: NodeId) -> [Vec<NodeId>; 2] {
    let (mut open, mut found) = (vec![node], [Vec::new(), Vec::new()]);
    while let Some(node) = open.pop() {
        let entries = skeleton.ahead(node, resource).entries;
        for (next, passage) in skeleton.passages(resource).filter(|it| entries.contains(&it.1.entry)) {
            let (is_idle, is_new) = (passage.updates.is_empty(), !found.iter().flatten().contains(&next));
            found[usize::from(is_idle)].extend(is_new.then_some(next));
            open.extend((is_new && is_idle).then_some(next));
        }
    }
    found
}

/// Whether readers change `counter` when they have read.
fn follows_readers(fates: &Fates, resource: ResourceId, roots: &[Var], counter: Var) -> bool {
    let skeleton = fates.skeleton;
    let reading = skeleton.resting(resource).filter(|&node| fates.only_reads(node, resource, roots));
    let closing = reading.flat_map(|node| {
        let [changing, _] = next_changes(skeleton, resource, node);
        changing
    });
    let mut updates = closing.filter_map(|node| skeleton.nodes[node].passage()).flat_map(|it| &it.updates);
    updates.any(|it| it.variable == counter && matches!(it.change, Change::Add(_)))
}

/// Where threads only read `roots`. With `until_counted`, also where they are on their way to count themselves out.
fn readers(
    fates: &Fates,
    (resource, roots): (ResourceId, &[Var]),
    until_counted: bool,
) -> BTreeMap<NodeId, bool> {
    let skeleton = fates.skeleton;
    let mut labels: BTreeMap<_, _> =
        skeleton.resting(resource).map(|it| (it, fates.only_reads(it, resource, roots))).collect();
    let counts = |&node: &NodeId| {
        skeleton.nodes[node]
            .passage()
            .is_some_and(|it| it.updates.iter().any(|it| matches!(it.change, Change::Add(_))))
    };
    for node in
        skeleton.resting(resource).filter(|&it| until_counted && fates.only_reads(it, resource, roots))
    {
        let [changing, idle] = next_changes(skeleton, resource, node);
        let on_the_way = idle.into_iter().filter(|&it| {
            fates.ahead(it, resource, roots).is_empty() && !skeleton.ahead(it, resource).entries.is_empty()
        });
        labels.extend(
            on_the_way.filter(|_| !changing.is_empty() && changing.iter().all(counts)).map(|it| (it, true)),
        );
    }
    labels
}

/// A region that is followed by a read in one call makes a reader in all.
fn after_the_same_regions(skeleton: &Skeleton, labels: BTreeMap<NodeId, bool>) -> BTreeMap<NodeId, bool> {
    let region = |node: NodeId| skeleton.nodes[node].passage().map(|it| it.region);
    let admitting = labels.iter().filter(|it| *it.1).filter_map(|it| region(*it.0)).collect_vec();
    let is_admitted = |node| region(node).is_some_and(|it| admitting.contains(&it));
    labels.into_iter().map(|(node, reads)| (node, reads || is_admitted(node))).collect()
}

fn by_count(fates: &Fates, resource: ResourceId, roots: &[Var]) -> Option<(Holders, Code)> {
    let all = following_counters(fates.skeleton, resource);
    let fitting = all.into_iter().filter(|it| follows_readers(fates, resource, roots, it.counter));
    let mut returned = fitting.filter(|it| it.code.iter().any(|it| matches!(it.1, Amount::More(..0))));
    returned.next().map(|it| (it.holders, it.code))
}

fn by_use(fates: &Fates, resource: ResourceId, roots: &[Var]) -> Option<(Holders, Code)> {
    let (skeleton, program) = (fates.skeleton, fates.world.program);
    let choices = [true, false].into_iter().map(|it| readers(fates, (resource, roots), it));
    let by_region = choices.clone().skip(1).map(|labels| after_the_same_regions(skeleton, labels));
    let (labels, transitions) = choices.chain(by_region).find_map(|labels| {
        let transitions =
            skeleton.transitions(resource, &labels).filter(|all| all.iter().all(|it| !it.depends))?;
        Some((labels, transitions))
    })?;
    let alike = |region| skeleton.passages(resource).filter(move |it| it.1.region == region).map(|it| it.0);
    let mut code = Code::new();
    for transition in &transitions {
        let first = transition.passages[0];
        let (region, (reads, writes)) = (skeleton.nodes[first].passage()?.region, fates.inside(first, roots));
        // The loan must be there before the region reads it, and be over before it does anything else with it.
        let is_early = alike(region).all(|it| labels[&it] == transition.to)
            && !program.regions[region].is_cas()
            && if transition.to { reads && !writes } else { !reads || writes };
        let site = if is_early { Site::Start(region) } else { transition.occasion.site };
        code.push((Occasion { site, ..transition.occasion.clone() }, Amount::Exactly(transition.to.into())));
    }
    // A region that only looks is a reader for as long as it lasts.
    for (_, passage) in skeleton.passages(resource).filter(|it| fates.inside(it.0, roots) == (true, false)) {
        let is_apart = |node: NodeId| {
            let changes_root = |it: &Passage| it.updates.iter().any(|it| roots.contains(&it.variable));
            !labels[&node]
                && transitions.iter().all(|it| !it.passages.contains(&node))
                && !skeleton.nodes[node].passage().is_some_and(changes_root)
        };
        if alike(passage.region).all(is_apart) && !program.regions[passage.region].is_cas() {
            code.push((Occasion::at(Site::Start(passage.region)), Amount::Exactly(1)));
            code.push((Occasion::at(skeleton.last_site(passage)?), Amount::Exactly(0)));
        }
    }
    let holds = |(&node, &reads): (&NodeId, &bool)| match skeleton.nodes[node].event {
        Event::Start(unit) if reads && !skeleton.nodes[node].is_forked => Some((unit, 1)),
        _ => None,
    };
    Some((labels.iter().filter_map(holds).unique().collect(), code.into_iter().unique().collect()))
}

//! Ghosts that say where threads are: a flag for each stage of a thread that runs alone, and else a
//! token that counts the threads in it. After Farzan, Kincaid and Podelski, *Proofs That Count*.

use std::collections::BTreeMap;

use itertools::Itertools;
use petgraph::unionfind::UnionFind;

use super::plan::{Amount, GhostId, Kind, Occasion, Plan, Token};
use super::skeleton::{Event, Node, NodeId, Skeleton};
use crate::lang::{Copies, Id, ResourceId, Unit};

/// More ghosts than this for one resource would make too many states.
const MOST_STAGES: usize = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grain {
    /// Like the next, but only the stages have ghosts in which threads own what the resource carries.
    Critical,
    /// Likewise, and the stages just before those.
    Doorway,
    /// Threads that are about to enter one region are in one stage.
    Regions,
    /// Only if they are copies of one thread, within the same calls.
    Calls,
    /// Only the threads that run alone have stages.
    Lone,
}

/// The ghost of each point between regions that has one.
pub type Stages = BTreeMap<NodeId, GhostId>;

/// Adds the stages of all threads with respect to `resource`. At a node that `is_critical`, the thread owns something that it carries.
pub fn add_stages(
    skeleton: &Skeleton,
    resource: ResourceId,
    grain: Grain,
    is_critical: &dyn Fn(NodeId) -> bool,
    plan: &mut Plan,
) -> Stages {
    let users = skeleton.passages(resource).map(|(node, _)| skeleton.nodes[node].thread).collect_vec();
    let resting = skeleton.resting(resource).filter(|&node| users.contains(&skeleton.nodes[node].thread));
    let (alone, many): (Vec<_>, Vec<_>) = resting.partition(|&node| skeleton.is_alone(&skeleton.nodes[node]));
    let by_thread =
        alone.into_iter().into_group_map_by(|&node| skeleton.nodes[node].thread).into_iter().sorted();
    let mut stages = Stages::new();
    for nodes in by_thread.map(|(_, nodes)| nodes).chain([many]) {
        let mut trial = plan.clone();
        if let Some(found) = add_group(skeleton, resource, &nodes, grain, is_critical, &mut trial) {
            *plan = trial;
            stages.extend(found);
        }
    }
    stages
}

/// Each class of `nodes` that may go on to the same region, or that have nothing left to do.
fn classes(skeleton: &Skeleton, resource: ResourceId, nodes: &[NodeId], grain: Grain) -> Vec<Vec<NodeId>> {
    let (mut classes, mut first) = (UnionFind::new(skeleton.nodes.len()), BTreeMap::new());
    for &id in nodes {
        let (node, ahead) = (&skeleton.nodes[id], skeleton.ahead(id, resource));
        let is_countless = skeleton.program.threads[node.thread].copies == Copies::Any || node.is_forked;
        let is_over = ahead.entries.is_empty() && !ahead.is_critical();
        let next = ahead.entries.iter().map(|&entry| match skeleton.nodes[entry].event {
            Event::Enter(region) => Some((
                region,
                (grain == Grain::Calls || skeleton.is_alone(node)).then_some(skeleton.nodes[entry].context),
            )),
            _ => None,
        });
        // Nobody knows how many threads have yet to start, or need know how many of those have ended.
        let is_idle =
            is_countless && (node.passage().is_none() || is_over || ahead.may_end && !ahead.is_critical());
        for key in next.chain(is_idle.then_some(None)) {
            classes.union(id.index(), *first.entry(key).or_insert(id.index()));
        }
        let twin = nodes.iter().find(|&&other| {
            let rest = skeleton.ahead(other, resource);
            let is_alike = skeleton.nodes[other].thread == node.thread && rest.accesses == ahead.accesses;
            ahead.entries.is_empty() && rest.entries.is_empty() && is_alike
        });
        twin.into_iter().for_each(|twin| _ = classes.union(id.index(), twin.index()));
    }
    let groups = nodes.iter().copied().into_group_map_by(|node| classes.find(node.index()));
    groups.into_values().sorted().collect()
}

fn add_group(
    skeleton: &Skeleton,
    resource: ResourceId,
    nodes: &[NodeId],
    grain: Grain,
    is_critical: &dyn Fn(NodeId) -> bool,
    plan: &mut Plan,
) -> Option<Stages> {
    let (program, classes) = (skeleton.program, classes(skeleton, resource, nodes, grain));
    let first_ghost = plan.ghosts.len();
    (classes.len() > 1).then_some(())?;
    let mut labels: BTreeMap<NodeId, Option<GhostId>> = BTreeMap::new();
    for class in &classes {
        let starts =
            class.iter().map(|&id| &skeleton.nodes[id]).filter(|node| node.passage().is_none()).collect_vec();
        let first = &skeleton.nodes[class[0]];
        let is_counted =
            |it: &&&Node| !it.is_forked && matches!(program.threads[it.thread].copies, Copies::Exactly(2..));
        let word = name(skeleton, resource, class, !starts.is_empty());
        let is_over = class.iter().all(
            |&id| matches!(skeleton.ahead(id, resource), it if it.entries.is_empty() && !it.is_critical()),
        );
        let is_doorway = |&node: &NodeId| {
            let entries = skeleton.ahead(node, resource).entries;
            skeleton
                .passages(resource)
                .any(|(next, passage)| entries.contains(&passage.entry) && is_critical(next))
        };
        let is_wanted = match grain {
            Grain::Critical => class.iter().any(|&node| is_critical(node)),
            Grain::Doorway => class.iter().any(|node| is_critical(*node) || is_doorway(node)),
            Grain::Regions | Grain::Calls => true,
            Grain::Lone => skeleton.is_alone(first),
        };
        let ghost = match skeleton.is_alone(first) {
            _ if !is_wanted => None,
            _ if starts.iter().filter(is_counted).count() < starts.len() => None,
            true => Some(plan.add(
                format!("{}_{word}", program.threads[first.thread].name),
                Kind::Flag(first.thread),
                Vec::new(),
            )),
            false if is_over => None,
            false => {
                let holders = starts.iter().map(|node| (Unit::Thread(node.thread), 1)).collect();
                Some(plan.add(
                    word,
                    Kind::Token(Token { home: Some(resource), holders, ..Token::default() }),
                    Vec::new(),
                ))
            }
        };
        labels.extend(class.iter().map(|&node| (node, ghost)));
    }
    (plan.ghosts.len() - first_ghost <= MOST_STAGES).then_some(())?;
    for transition in skeleton.transitions(resource, &labels)? {
        let after = transition.from.first().copied().filter(|_| transition.depends);
        let occasion = Occasion { after, ..transition.occasion };
        let left =
            transition.from.iter().flatten().filter(|&&it| Some(it) != transition.to).map(|&it| (it, 0));
        for (ghost, value) in left.chain(transition.to.map(|it| (it, 1))) {
            plan.ghosts[ghost].code.push((occasion.clone(), Amount::Exactly(value)));
        }
    }
    Some(labels.into_iter().filter_map(|(node, ghost)| Some((node, ghost?))).collect())
}

/// What the threads in a stage are doing.
fn name(skeleton: &Skeleton, resource: ResourceId, class: &[NodeId], is_first: bool) -> &'static str {
    let ahead = class.iter().map(|&node| skeleton.ahead(node, resource)).collect_vec();
    let entries = ahead.iter().flat_map(|it| &it.entries).collect_vec();
    let is_guarded = |entry: &&NodeId| {
        let mut passages = skeleton.passages(resource).filter(|(_, passage)| passage.entry == **entry);
        passages.any(|(_, it)| skeleton.waits(it))
    };
    let mut accesses = ahead.iter().flat_map(|it| &it.accesses);
    match () {
        _ if is_first => "pending",
        _ if entries.is_empty() => "done",
        _ if accesses.clone().any(|it| !it.is_read()) => "inside",
        _ if accesses.next().is_some() => "looking",
        _ if entries.iter().all(is_guarded) => "waiting",
        _ => "busy",
    }
}

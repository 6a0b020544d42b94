//! The claims that a plan starts from: who has what for good, and where the rest changes hands.

use biabduce_prover::Var;
use itertools::Itertools;

use super::fates::{Fate, Fates};
use super::plan::{Keeper, Kind, Plan, Seed, Token};
use super::skeleton::NodeId;
use super::stages::Stages;
use crate::lang::{ResourceId, Unit};
use crate::synth::{Hop, Setting};

/// Lends for good what nobody writes, and deals out the fields of a cell that have different fates.
pub fn add_lasting(fates: &Fates, plan: &mut Plan) {
    let frozen = fates.of.iter().filter(|it| *it.1 == Fate::Frozen).map(|it| *it.0).collect_vec();
    let nodes = fates.skeleton.nodes.values();
    let readers =
        nodes.filter(|node| node.accesses.iter().any(|it| frozen.iter().any(|piece| piece.has(it))));
    let roots = frozen.iter().map(|piece| piece.root).dedup().collect_vec();
    let holders = readers.map(|node| (Unit::Thread(node.thread), 1)).unique().collect();
    let what =
        if let [only] = roots[..] { plan.name_of(fates.world.program, only) } else { "constants".to_owned() };
    let token = Kind::Token(Token { holders, roots, ..Token::default() });
    let loan =
        (!frozen.is_empty()).then(|| Keeper::Loan(plan.add(format!("sees_{what}"), token, Vec::new())));
    for root in fates.fixed_roots() {
        let own = fates.of.iter().filter(|it| it.0.root == root && !it.0.is_beyond);
        let fields = own.map(|(piece, &fate)| (fate, piece.field)).into_group_map();
        for (&fate, some) in fields.iter().sorted_by_key(|it| it.1) {
            let keeper = match fate {
                Fate::Frozen => loan,
                Fate::Guarded(resource) if fields.len() > 1 => Some(Keeper::Resource(resource)),
                Fate::Private(thread) if fields.len() > 1 => Some(Keeper::Thread(thread)),
                _ => None,
            };
            plan.parts.extend(keeper.filter(|_| fields.len() > 1).map(|keeper| (keeper, root, some.clone())));
            plan.seeds.extend(keeper.map(|keeper| Seed::always(keeper, root, Vec::new())));
        }
    }
    for (piece, loan) in frozen.iter().filter(|piece| piece.is_beyond).cartesian_product(loan) {
        plan.seeds.push(Seed::always(loan, piece.root, vec![Hop::Field(piece.field), Hop::Anywhere]));
    }
}

/// A thread that has used something, and then signals to its carrier, leaves it there.
pub fn add_returns(fates: &Fates, plan: &mut Plan) {
    let skeleton = fates.skeleton;
    for (root, resource) in fates.fixed_roots().filter_map(|root| Some((root, fates.carrier(root)?))) {
        let uses = |node| !fates.ahead(node, resource, &[root]).is_empty();
        let after = |node| {
            let entries = skeleton.ahead(node, resource).entries;
            skeleton.passages(resource).filter(move |it| entries.contains(&it.1.entry))
        };
        // It may only have to wait before it goes on to write.
        let writes_later = |node| {
            let mut waited = after(node).filter(|it| it.1.updates.is_empty());
            waited.any(|it| fates.ahead(it.0, resource, &[root]).iter().any(|it| !it.is_read()))
        };
        let closing = skeleton.resting(resource).filter(|&node| uses(node)).flat_map(after);
        for region in closing.filter(|it| !it.1.updates.is_empty()).map(|it| it.1.region).unique() {
            if skeleton
                .passages(resource)
                .all(|it| it.1.region != region || !uses(it.0) && !writes_later(it.0))
            {
                let seed = Seed::always(Keeper::Resource(resource), root, fates.depth(root));
                plan.seeds.push(Seed { moment: Some(Setting::Leaving(region)), ..seed });
            }
        }
    }
}

/// Whether a thread at `node` must own what `resource` carries at `root`, and not just read it.
pub fn must_own(fates: &Fates, node: NodeId, resource: ResourceId, root: Var, lent: &[Var]) -> bool {
    fates.ahead(node, resource, &[root]).iter().any(|access| !access.is_read() || !lent.contains(&root))
}

/// The `roots` stay with a thread that is going to touch them, and else with `resource`.
pub fn add_handovers(
    fates: &Fates,
    (resource, roots): (ResourceId, &[Var]),
    stages: &Stages,
    lent: &[Var],
    plan: &mut Plan,
) {
    let skeleton = fates.skeleton;
    for &root in roots {
        let owning = skeleton.resting(resource).filter(|&node| must_own(fates, node, resource, root, lent));
        let (starts, later): (Vec<_>, Vec<_>) =
            owning.partition(|&it| skeleton.nodes[it].passage().is_none());
        let unless: Option<Vec<_>> = later.iter().map(|node| stages.get(node).copied()).unique().collect();
        let Some(unless) = unless.filter(|it| !it.is_empty()) else { continue };
        let first = starts.iter().map(|&node| &skeleton.nodes[node]).find(|node| skeleton.is_alone(node));
        plan.seeds
            .extend(first.map(|node| Seed::always(Keeper::Thread(node.thread), root, fates.depth(root))));
        plan.seeds.push(Seed { unless, ..Seed::always(Keeper::Resource(resource), root, fates.depth(root)) });
    }
}

//! Tokens that tie two resources together. One issues them, and they wait in the other: as the units of a
//! semaphore, as the arrivals at a latch, or as the key of a lock.

use std::collections::BTreeMap;

use biabduce_prover::{Sort, Var};
use itertools::Itertools;

use super::plan::{Amount, Code, Kind, Occasion, Plan, Site, Stock, Token};
use super::skeleton::{Event, NodeId, Passage, Skeleton, Update};
use crate::lang::{Relation, ResourceId};

/// A variable that threads move one way freely, and wait to move the other.
struct Semaphore {
    counter: Var,
    /// 1 if it counts what is free, and -1 if what is taken.
    sign: i64,
    stock: Stock,
}

fn semaphores(skeleton: &Skeleton, resource: ResourceId) -> Vec<Semaphore> {
    let all = skeleton.updates(resource).filter(|it| skeleton.counter(it.1.variable).is_none());
    let is_conditional = |passage: &Passage| {
        skeleton.waits(passage)
            || skeleton.passages(resource).any(|it| it.1.region == passage.region && it.1.updates.is_empty())
    };
    let semaphore = |counter: Var, sign: i64| {
        let updates = all.clone().filter(|it| it.1.variable == counter);
        let taking = updates
            .clone()
            .filter(|it| it.1.added().is_some_and(|n| sign * n < 0))
            .map(|it| it.0)
            .collect_vec();
        let stock = match (sign, skeleton.guard(taking.first()?, counter)) {
            (1, _) => Stock::As(counter),
            _ if counter.sort() == Sort::Bool => Stock::Below(counter, 1),
            (_, Some((Relation::Less | Relation::NotEqual, limit))) => Stock::Below(counter, limit),
            (_, Some((Relation::Equal | Relation::LessEqual, most))) => Stock::Below(counter, most + 1),
            _ => return None,
        };
        let is_one =
            updates.clone().all(|it| it.1.added().is_some()) && taking.into_iter().all(is_conditional);
        is_one.then_some(Semaphore { counter, sign, stock })
    };
    all.clone()
        .map(|it| it.1.variable)
        .unique()
        .filter_map(|it| semaphore(it, 1).or_else(|| semaphore(it, -1)))
        .collect()
}

/// Whether the regions of `resource` do nothing but count.
fn is_mere_semaphore(skeleton: &Skeleton, resource: ResourceId) -> bool {
    let own = semaphores(skeleton, resource).into_iter().map(|it| it.counter).collect_vec();
    let only_counts = |it: &Passage| {
        skeleton.inside(it).is_empty() && it.updates.iter().all(|it| own.contains(&it.variable))
    };
    !own.is_empty() && skeleton.passages(resource).all(|it| only_counts(it.1))
}

/// For each semaphore of `keeper`, a token that another of the `resources` issues to whoever is about to raise
/// it. Whoever lowers it hands that in again. The `locks` are the resources that guard some data.
pub fn add_semaphores(
    skeleton: &Skeleton,
    keeper: ResourceId,
    [resources, locks]: [&[ResourceId]; 2],
    plan: &mut Plan,
) {
    let has_content = |&id: &ResourceId| !is_mere_semaphore(skeleton, id) || locks.contains(&id);
    let others = resources.iter().copied().filter(|&home| home != keeper);
    if has_content(&keeper) && others.clone().any(|it| !has_content(&it)) {
        return;
    }
    let homes = others.clone().filter(|home| has_content(home) || others.clone().all(|it| !has_content(&it)));
    for (&Semaphore { counter, sign, stock }, home) in
        semaphores(skeleton, keeper).iter().cartesian_product(homes.collect_vec())
    {
        let lowers = |it: &&Update| it.variable == counter && it.added() < Some(0);
        let passages = skeleton.passages(keeper).map(|it| it.1);
        // A guard that asks for one unit vouches for one, however far the region then lowers the count.
        let thrifty = passages
            .filter(|it| sign > 0 && skeleton.guard(it, counter) == Some((Relation::Greater, 0)))
            .flat_map(|it| it.updates.iter().filter(lowers).zip(0..));
        let thrifty =
            thrifty.map(|(update, at)| (update.span, i64::from(at == 0))).collect::<BTreeMap<_, _>>();
        let gains = |update: &Update| match update.variable == counter {
            true => thrifty.get(&update.span).copied().unwrap_or(-sign * update.added().unwrap_or(0)),
            false => 0,
        };
        let code = skeleton
            .following(keeper, counter, |update| Some(gains(update)).filter(|&it| it != 0).map(Amount::More));
        let before = |node, after| skeleton.need_before(node, after, gains);
        let name = format!("{}_credit", skeleton.name(counter));
        add_credit(skeleton, [keeper, home], (name, stock), code, before, plan);
    }
}

/// For each variable of `keeper` that moves one way only, a token that is left there with each move. A thread
/// that has waited for it, and runs alone, takes them all.
pub fn add_latches(skeleton: &Skeleton, keeper: ResourceId, resources: &[ResourceId], plan: &mut Plan) {
    let is_waiter =
        |node: NodeId, passage: &Passage| skeleton.is_alone(&skeleton.nodes[node]) && skeleton.waits(passage);
    let arrivals = skeleton.passages(keeper).filter(|&(node, it)| !is_waiter(node, it));
    let all = arrivals.flat_map(|(_, passage)| passage.updates.iter().map(move |it| (passage, it)));
    let is_latch = |&counter: &Var| {
        let mut steps =
            all.clone().filter(|it| it.1.variable == counter).map(|it| it.1.added().map(i64::signum));
        steps.all_equal_value().is_ok_and(|it| it.is_some())
    };
    let latches = all.clone().map(|it| it.1.variable).unique().filter(is_latch);
    for (counter, &home) in latches.cartesian_product(resources.iter().filter(|&&home| home != keeper)) {
        let gains = |update: &Update| match update.variable == counter && all.clone().any(|it| it.1 == update)
        {
            true => -update.added().unwrap_or(0).abs(),
            false => 0,
        };
        let goes_home = |&(node, passage): &(NodeId, &Passage)| {
            is_waiter(node, passage) && !skeleton.ahead(node, home).entries.is_empty()
        };
        let waiters =
            skeleton.passages(keeper).filter(goes_home).filter_map(|it| skeleton.last_site(it.1)).unique();
        let taking = waiters.map(|site| (Occasion::at(site), Amount::AllOf(keeper))).collect_vec();
        let leaving = skeleton
            .following(keeper, counter, |update| Some(gains(update)).filter(|&it| it != 0).map(Amount::More));
        let code = leaving.filter(|_| !taking.is_empty()).map(|code| [code, taking].concat());
        let name = format!("{}_credit", skeleton.name(counter));
        add_credit(
            skeleton,
            [keeper, home],
            (name, Stock::Exactly(0)),
            code,
            |node, after| skeleton.need_before(node, after, gains),
            plan,
        );
    }
}

/// If threads pass several regions of another resource while they hold `lock`, a token that only its holder has.
pub fn add_keys(skeleton: &Skeleton, lock: ResourceId, resources: &[ResourceId], plan: &mut Plan) {
    let is_own = |region| skeleton.resource(region) == lock;
    let before = |node: NodeId, after: i64| match &skeleton.nodes[node].event {
        &Event::Enter(region) if is_own(region) => 0,
        Event::Leave(passage) if is_own(passage.region) => after + 1,
        _ => after,
    };
    let ends = |(_, passage): (NodeId, &Passage)| {
        let start = skeleton.statement(passage).map(|_| Site::Start(passage.region));
        Some([
            (Occasion::at(start?), Amount::More(1)),
            (Occasion::at(skeleton.last_site(passage)?), Amount::More(-1)),
        ])
    };
    let code: Option<Vec<_>> = skeleton.passages(lock).map(ends).collect();
    for &home in resources.iter().filter(|&&home| home != lock) {
        let is_inner = |node: NodeId| skeleton.nodes[node].held.contains(&lock);
        if skeleton
            .passages(home)
            .any(|it| is_inner(it.0) && skeleton.ahead(it.0, home).entries.into_iter().any(is_inner))
        {
            let name = format!("{}_key", skeleton.program.resources[lock].name);
            let code = code.as_ref().map(|code| code.iter().flatten().cloned().unique().collect());
            add_credit(skeleton, [lock, home], (name, Stock::Exactly(1)), code, before, plan);
        }
    }
}

/// Adds to the `code` at `keeper` that at `home`, after which a thread has just what it is going to need.
fn add_credit(
    skeleton: &Skeleton,
    [keeper, home]: [ResourceId; 2],
    (name, stock): (String, Stock),
    code: Option<Code>,
    before: impl Fn(NodeId, i64) -> i64,
    plan: &mut Plan,
) -> Option<()> {
    // A region that only looks leaves the count as it is, unless what it sees lets the thread write.
    let supplies = |node: NodeId| {
        skeleton.nodes[node].passage().filter(|it| skeleton.resource(it.region) == home).is_some_and(|it| {
            let writes_after = skeleton.nodes[node].accesses.iter().filter(|it| it.is_fixed);
            !it.updates.is_empty()
                || skeleton.inside(it).into_iter().chain(writes_after).any(|it| !it.is_read())
        })
    };
    let needs = skeleton.needs(|node, after| if supplies(node) { 0 } else { before(node, after) })?;
    let users = skeleton.passages(keeper).map(|it| skeleton.nodes[it.0].thread).collect_vec();
    let passages = skeleton.passages(home).filter(|it| users.contains(&skeleton.nodes[it.0].thread));
    let wanted =
        passages.map(|(node, passage)| (node, passage, supplies(node).then(|| needs[node]))).collect_vec();
    let token = Token {
        home: Some(home),
        holders: skeleton.holders(&needs)?,
        stock: Some((keeper, stock)),
        ..Token::default()
    };
    let at_home = skeleton.assignments(home, &wanted).filter(|code| !code.is_empty())?;
    plan.add(name, Kind::Token(token), [code?, at_home].concat());
    Some(())
}

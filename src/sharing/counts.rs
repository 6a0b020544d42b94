//! Tokens that follow a counter: what each thread has contributed to it, and what it stands for in another resource.

use std::collections::BTreeMap;

use biabduce_prover::{Names, Sort, Term, Var};
use itertools::Itertools;

use super::plan::{Amount, Kind, Occasion, Plan, Token};
use super::skeleton::{Change, Event, NodeId, Passage, Skeleton, Update};
use crate::lang::{Copies, ResourceId, Table};

/// A thread that needs more than this many needs ever more.
const MOST_ROUNDS: usize = 64;

/// What an update adds. Setting a flag adds one.
fn added(update: &Update) -> Option<i64> {
    match update.change {
        Change::Add(n) => Some(n),
        Change::Set(Term::Bool(is_set)) => Some(if is_set { 1 } else { -1 }),
        _ => None,
    }
}

impl Skeleton<'_> {
    fn updates(&self, resource: ResourceId) -> impl Iterator<Item = (&Passage, &Update)> + Clone {
        self.passages(resource)
            .flat_map(|(_, passage)| passage.updates.iter().map(move |update| (passage, update)))
    }

    /// How many tokens a thread must have after each node, if an update `gains` so many, and it can get any
    /// number at the nodes that `supply`. `None` if there is no bound.
    fn needs(
        &self,
        gains: impl Fn(&Update) -> i64,
        supplies: impl Fn(NodeId) -> bool,
    ) -> Option<Table<NodeId, i64>> {
        let mut needs: Table<NodeId, i64> = self.nodes.ids().map(|_| 0).collect();
        for _ in 0..MOST_ROUNDS {
            let mut has_grown = false;
            for id in self.nodes.ids().rev() {
                let before = |&next: &NodeId| {
                    let updates =
                        self.nodes[next].passage().into_iter().flat_map(|it| it.updates.iter().rev());
                    if supplies(next) {
                        0
                    } else {
                        updates.fold(needs[next], |need, update| (need - gains(update)).max(0))
                    }
                };
                let forked: i64 = self.nodes[id].branches.iter().map(|&start| needs[start]).sum();
                let need = forked + self.nodes[id].next.iter().map(before).max().unwrap_or(0);
                has_grown |= std::mem::replace(&mut needs[id], need) < need;
            }
            if !has_grown {
                return Some(needs);
            }
        }
        None
    }

    /// What each thread and parallel call starts with, unless one of any number of copies would need some.
    fn holders(&self, needs: &Table<NodeId, i64>) -> Option<Vec<(crate::lang::Unit, i64)>> {
        let mut holders = BTreeMap::new();
        for (id, node) in self.nodes.iter().filter(|&(id, _)| needs[id] > 0) {
            if let Event::Start(unit) = node.event {
                (node.is_forked || self.program.threads[node.thread].copies != Copies::Any).then_some(())?;
                holders
                    .entry(unit)
                    .and_modify(|most: &mut i64| *most = needs[id].max(*most))
                    .or_insert(needs[id]);
            }
        }
        Some(holders.into_iter().collect())
    }

    /// Code after each of the `updates`, by the `amount` that it gives.
    fn following<'s>(
        &'s self,
        updates: impl Iterator<Item = (&'s Passage, &'s Update)>,
        amount: impl Fn(&Update) -> Option<Amount>,
    ) -> Option<Vec<(Occasion, Amount)>> {
        let code = updates
            .filter_map(|(passage, update)| Some((self.site_after(passage, update.span), amount(update)?)));
        let code: Vec<_> =
            code.unique().map(|(site, amount)| Some((Occasion::at(site?), amount))).collect::<Option<_>>()?;
        (!code.is_empty() && code.iter().map(|it| &it.0).all_unique()).then_some(code)
    }
}

/// For each counter of `resource`, a token for what a thread has added and not yet taken away, or the reverse.
/// Where neither stays above zero, there is one for each direction.
pub fn add_contributions(skeleton: &Skeleton, resource: ResourceId, plan: &mut Plan) {
    let all = skeleton.updates(resource);
    for counter in all.clone().map(|it| it.1.variable).filter(|it| it.sort() == Sort::Int).unique() {
        let (updates, name) =
            (all.clone().filter(|it| it.1.variable == counter), Names::var(skeleton.program, counter));
        let amount = |update: &Update, sign: i64| match update.change {
            Change::Add(n) if n != 0 => Some(Amount::More(sign * n)),
            Change::AddLocal(own, local) => Some(Amount::MoreBy(sign * own, local)),
            _ => None,
        };
        let is_gain = |it: &Amount| matches!(*it, Amount::More(n) | Amount::MoreBy(n, _) if n > 0);
        let (mut found, forks) = (Vec::new(), skeleton.nodes.values().any(|node| node.is_forked));
        for sign in [1, -1] {
            let gains = |update: &Update| {
                if update.variable == counter { sign * added(update).unwrap_or(0) } else { 0 }
            };
            let holders = skeleton.needs(gains, |_| false).and_then(|needs| skeleton.holders(&needs));
            let code = skeleton.following(updates.clone(), |it| amount(it, sign));
            let is_bounded = |code: &Vec<(Occasion, Amount)>| {
                code.iter().all(|it| {
                    !matches!(it.1, Amount::MoreBy(-1, _)) || !forks && code.iter().any(|it| is_gain(&it.1))
                })
            };
            found.extend(holders.zip(code.filter(is_bounded)).map(|(holders, code)| (sign, holders, code)));
        }
        if found.iter().all(|it| !it.1.is_empty()) {
            let one_way = |sign| {
                Some((
                    sign,
                    Vec::new(),
                    skeleton.following(updates.clone(), |it| amount(it, sign).filter(is_gain))?,
                ))
            };
            found.extend([1, -1].into_iter().filter_map(one_way));
        }
        // The proof keeps the earlier of two that would do.
        found.sort_by_key(|it| it.1.len());
        for (sign, holders, code) in found {
            let word = match (holders.is_empty(), sign) {
                (true, 1) => "added",
                (true, _) => "taken",
                (false, _) => "due",
            };
            plan.add(
                format!("{name}_{word}"),
                Kind::Token(Token { home: Some(resource), holders, ..Token::default() }),
                code,
            );
        }
    }
}

/// The variables of `resource` that threads raise, and wait to lower.
pub fn semaphores(skeleton: &Skeleton, resource: ResourceId) -> Vec<Var> {
    let all = skeleton.updates(resource);
    let is_semaphore = |&counter: &Var| {
        let updates = all.clone().filter(|it| it.1.variable == counter);
        let mut lowering = updates.clone().filter(|it| added(it.1) < Some(0)).peekable();
        let is_conditional = |passage: &Passage| {
            let mut others = skeleton.passages(resource).filter(|it| it.1.region == passage.region);
            skeleton.waits(passage) || others.any(|it| it.1.updates.is_empty())
        };
        updates.clone().all(|it| added(it.1).is_some())
            && lowering.peek().is_some()
            && lowering.all(|it| is_conditional(it.0))
    };
    all.clone().map(|it| it.1.variable).unique().filter(is_semaphore).collect()
}

/// For each semaphore of `keeper`, a token that another of the `resources` issues to whoever is about to raise
/// it. The semaphore keeps one for each of its units, and whoever lowers it hands that in again.
pub fn add_credits(skeleton: &Skeleton, keeper: ResourceId, resources: &[ResourceId], plan: &mut Plan) {
    let is_mere_semaphore = |&home: &ResourceId| {
        let own = semaphores(skeleton, home);
        skeleton.passages(home).all(|(_, it)| {
            skeleton.inside(it).is_empty() && it.updates.iter().all(|it| own.contains(&it.variable))
        })
    };
    let others = resources.iter().copied().filter(|&home| home != keeper);
    let homes = others
        .clone()
        .filter(|home| !is_mere_semaphore(home) || others.clone().all(|it| is_mere_semaphore(&it)));
    let is_lone = is_mere_semaphore(&keeper) || !others.clone().any(|it| is_mere_semaphore(&it));
    for (counter, home) in
        semaphores(skeleton, keeper).into_iter().filter(|_| is_lone).cartesian_product(homes.collect_vec())
    {
        if let Some((token, code)) = credit(skeleton, [keeper, home], counter) {
            plan.add(format!("{}_credit", Names::var(skeleton.program, counter)), Kind::Token(token), code);
        }
    }
}

fn credit(
    skeleton: &Skeleton,
    [keeper, home]: [ResourceId; 2],
    counter: Var,
) -> Option<(Token, Vec<(Occasion, Amount)>)> {
    let gains = |update: &Update| if update.variable == counter { -added(update).unwrap_or(0) } else { 0 };
    // A region that only looks leaves the count as it is.
    let changes = |passage: &Passage| {
        !passage.updates.is_empty() || skeleton.inside(passage).iter().any(|it| !it.is_read())
    };
    let supplies = |node: NodeId| {
        skeleton.nodes[node].passage().is_some_and(|it| skeleton.resource(it.region) == home && changes(it))
    };
    let needs = skeleton.needs(gains, supplies)?;
    let holders = skeleton.holders(&needs)?;
    let updates = skeleton.updates(keeper).filter(|it| it.1.variable == counter);
    let mut code = skeleton.following(updates, |update| Some(Amount::More(gains(update))))?;
    // The label before is only known to be zero for a thread that never meets the semaphore.
    let users = skeleton.passages(keeper).map(|it| skeleton.nodes[it.0].thread).collect_vec();
    let labels = skeleton.resting(home).map(|node| (node, supplies(node).then(|| needs[node])));
    let mut assigned = Vec::new();
    for (node, amount) in labels.filter_map(|(node, label)| Some((node, label?))) {
        let (passage, thread) = (skeleton.nodes[node].passage()?, skeleton.nodes[node].thread);
        let by_update = passage.updates.last().and_then(|last| skeleton.site_after(passage, last.span));
        assigned.extend(users.contains(&thread).then_some((passage, thread, by_update, amount)));
    }
    let ways = [(false, false), (true, false), (false, true), (true, true)].into_iter().map(
        |(by_update, by_thread)| {
            let occasion = |&(passage, thread, after, amount): &_| {
                let site = if by_update { after } else { skeleton.last_site(passage) };
                Some((
                    Occasion { thread: by_thread.then_some(thread), ..Occasion::at(site?) },
                    Amount::Exactly(amount),
                ))
            };
            let skips = skeleton
                .passages(home)
                .any(|(_, it)| !changes(it) && assigned.iter().any(|other| other.0.region == it.region));
            let code = assigned.iter().map(occasion).unique().collect::<Option<Vec<_>>>()?;
            (code.iter().map(|it| &it.0).all_unique() && !code.is_empty() && (by_update || !skips))
                .then_some(code)
        },
    );
    code.extend(ways.flatten().next()?);
    Some((Token { home: Some(home), holders, stock: Some((keeper, counter)), ..Token::default() }, code))
}

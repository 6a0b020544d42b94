//! Tokens that follow a counter, and so say what each thread has contributed to it.

use std::collections::BTreeMap;

use biabduce_prover::{Sort, Term, Var};
use itertools::Itertools;

use super::plan::{Amount, Code, Holders, Kind, Occasion, Plan, Site, Token};
use super::skeleton::{Change, Event, NodeId, Passage, Skeleton, Update};
use crate::lang::{Copies, ResourceId, Table};

/// A thread whose need still grows after this many rounds needs ever more.
const MOST_ROUNDS: usize = 64;

/// A token of which a thread gains one when it moves `counter` by `sign`.
pub struct Follower {
    pub counter: Var,
    sign: i64,
    pub holders: Holders,
    pub code: Code,
}

impl Update {
    /// Setting a flag adds one.
    pub fn added(&self) -> Option<i64> {
        match self.change {
            Change::Add(n) => Some(n),
            Change::Set(Term::Bool(is_set)) => Some(if is_set { 1 } else { -1 }),
            _ => None,
        }
    }
}

impl Skeleton<'_> {
    pub fn updates(&self, resource: ResourceId) -> impl Iterator<Item = (&Passage, &Update)> + Clone {
        self.passages(resource).flat_map(|(_, passage)| passage.updates.iter().map(move |it| (passage, it)))
    }

    /// How many tokens a thread must have after each node. `before` says how many it needs on its way
    /// to a node, if it needs so many after. `None` if there is no bound.
    pub fn needs(&self, before: impl Fn(NodeId, i64) -> i64) -> Option<Table<NodeId, i64>> {
        let mut needs: Table<NodeId, i64> = self.nodes.ids().map(|_| 0).collect();
        for _ in 0..MOST_ROUNDS {
            let mut has_grown = false;
            for (id, node) in self.nodes.ids().rev().map(|id| (id, &self.nodes[id])) {
                let forked =
                    node.branches.iter().fold(0, |sum: i64, &start| sum.saturating_add(needs[start]));
                let later = node.next.iter().map(|&next| before(next, needs[next])).max().unwrap_or(0);
                has_grown |= std::mem::replace(&mut needs[id], forked.saturating_add(later)) < needs[id];
            }
            if !has_grown {
                return Some(needs);
            }
        }
        None
    }

    /// The need before `node`, if each of its updates `gains` so many.
    pub fn need_before(&self, node: NodeId, after: i64, gains: impl Fn(&Update) -> i64) -> i64 {
        let updates = self.nodes[node].passage().into_iter().flat_map(|it| it.updates.iter().rev());
        updates.fold(after, |need, update| need.saturating_sub(gains(update)).max(0))
    }

    /// What each thread and parallel call starts with, unless one of any number of copies would need some.
    pub fn holders(&self, needs: &Table<NodeId, i64>) -> Option<Holders> {
        let mut holders = BTreeMap::new();
        for (id, node) in self.nodes.iter().filter(|&(id, _)| needs[id] > 0) {
            if let Event::Start(unit) = node.event {
                (node.is_forked || self.program.threads[node.thread].copies != Copies::Any).then_some(())?;
                let most = holders.entry(unit).or_insert(0);
                *most = needs[id].max(*most);
            }
        }
        Some(holders.into_iter().collect())
    }

    /// Code after each update of `counter`, by the `amount` that it gives.
    pub fn following(
        &self,
        resource: ResourceId,
        counter: Var,
        amount: impl Fn(&Update) -> Option<Amount>,
    ) -> Option<Code> {
        let updates = self.updates(resource).filter(|it| it.1.variable == counter);
        let code = updates.filter_map(|(passage, it)| Some((self.site_after(passage, it.span), amount(it)?)));
        let code: Code =
            code.unique().map(|(site, amount)| Some((Occasion::at(site?), amount))).collect::<Option<_>>()?;
        (!code.is_empty() && code.iter().map(|it| &it.0).all_unique()).then_some(code)
    }
}

fn amount(update: &Update, sign: i64) -> Option<Amount> {
    match update.change {
        Change::Add(n) if n != 0 => Some(Amount::More(sign * n)),
        Change::AddLocal(own, local) => Some(Amount::MoreBy(sign * own, local)),
        _ => None,
    }
}

/// A thread that sets a counter between its parallel calls has all their tokens back, and starts afresh.
fn reset(skeleton: &Skeleton, update: &Update) -> Option<Amount> {
    let forks = |thread| skeleton.nodes.values().any(|it| it.thread == thread && it.is_forked);
    let mut setters =
        skeleton.nodes.values().filter(|it| it.passage().is_some_and(|it| it.updates.contains(update)));
    (matches!(update.change, Change::Set(Term::Int(_)))
        && setters.all(|it| skeleton.is_alone(it) && forks(it.thread)))
    .then_some(Amount::Exactly(0))
}

fn is_gain(amount: &Amount) -> bool {
    matches!(*amount, Amount::More(n) | Amount::MoreBy(n, _) if n > 0)
}

fn counters(skeleton: &Skeleton, resource: ResourceId) -> Vec<Var> {
    skeleton.updates(resource).map(|it| it.1.variable).filter(|it| it.sort() == Sort::Int).unique().collect()
}

/// Those of which no thread comes to hold fewer than none, the ones that threads start with fewest of first.
pub fn following_counters(skeleton: &Skeleton, resource: ResourceId) -> Vec<Follower> {
    let forks = skeleton.nodes.values().any(|node| node.is_forked);
    let follower = |(counter, sign): (Var, i64)| {
        let gains =
            |update: &Update| if update.variable == counter { sign * update.added().unwrap_or(0) } else { 0 };
        let holders =
            skeleton.holders(&skeleton.needs(|node, after| skeleton.need_before(node, after, gains))?)?;
        let code = skeleton.following(resource, counter, |it| {
            amount(it, sign).or_else(|| reset(skeleton, it).filter(|_| holders.is_empty()))
        })?;
        code.iter().any(|it| it.1 != Amount::Exactly(0)).then_some(())?;
        // Only a thread that has put in an unknown amount can be trusted to take one out.
        let takes_unknown = code.iter().any(|it| matches!(it.1, Amount::MoreBy(-1, _)));
        (!takes_unknown || !forks && code.iter().any(|it| is_gain(&it.1))).then_some(Follower {
            counter,
            sign,
            holders,
            code,
        })
    };
    let all = counters(skeleton, resource).into_iter().cartesian_product([1, -1]).filter_map(follower);
    all.sorted_by_key(|it| !it.holders.is_empty()).collect()
}

/// For each counter of `resource`, a token for what a thread has added and not yet taken away, or the reverse.
/// Where neither starts from nothing, there is one for each direction. If `is_thrifty`, such a pair is all that a counter gets.
pub fn add_contributions(skeleton: &Skeleton, resource: ResourceId, is_thrifty: bool, plan: &mut Plan) {
    let mut both_ways = following_counters(skeleton, resource);
    let uncovered = counters(skeleton, resource)
        .into_iter()
        .filter(|&own| both_ways.iter().all(|it| it.counter != own || !it.holders.is_empty()));
    let one_way = uncovered.cartesian_product([1, -1]).filter_map(|(counter, sign)| {
        let code = skeleton.following(resource, counter, |it| {
            amount(it, sign).filter(is_gain).or_else(|| reset(skeleton, it))
        })?;
        code.iter().any(|it| is_gain(&it.1)).then_some(Follower {
            counter,
            sign,
            holders: Holders::new(),
            code,
        })
    });
    let one_way = one_way.collect_vec();
    both_ways.retain(|own| !is_thrifty || one_way.iter().filter(|it| it.counter == own.counter).count() < 2);
    // Of two that would do, the proof keeps the earlier.
    for Follower { counter, sign, holders, code } in one_way.into_iter().chain(both_ways) {
        let word = match (holders.is_empty(), sign) {
            (true, 1) => "added",
            (true, _) => "taken",
            (false, _) => "due",
        };
        let token = Token { home: Some(resource), holders, ..Token::default() };
        plan.add(format!("{}_{word}", skeleton.name(counter)), Kind::Token(token), code);
    }
}

/// For each region of `resource` that parallel calls pass a fixed number of times, a token for each pass that is still due.
pub fn add_dues(skeleton: &Skeleton, resource: ResourceId, plan: &mut Plan) {
    let forked =
        skeleton.passages(resource).filter(|it| skeleton.nodes[it.0].is_forked && !it.1.updates.is_empty());
    for region in forked.map(|it| it.1.region).unique() {
        let passes = |node: NodeId| skeleton.nodes[node].passage().is_some_and(|it| it.region == region);
        let holders = skeleton
            .needs(|node, after| after + i64::from(passes(node)))
            .and_then(|it| skeleton.holders(&it));
        let Some(holders) = holders.filter(|_| !skeleton.program.regions[region].is_cas()) else { continue };
        let name = format!("{}_due", skeleton.program.unit_name(skeleton.program.regions[region].site.unit));
        let code = vec![(Occasion::at(Site::Start(region)), Amount::More(-1))];
        plan.add(name, Kind::Token(Token { home: Some(resource), holders, ..Token::default() }), code);
    }
}

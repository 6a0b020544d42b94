//! From what a thread should hold after each region to the ghost code that sees to it.

use std::collections::{BTreeMap, BTreeSet};

use biabduce_prover::Var;
use itertools::Itertools;

use super::plan::{Amount, Code, Occasion, Site};
use super::skeleton::{NodeId, Passage, Skeleton};
use crate::lang::{
    ExprKind, Operator, Program, RegionId, Relation, ResourceId, Span, Statement, StatementKind,
};

/// On this occasion the label becomes `to`, having been one of `from`.
pub struct Transition<L> {
    /// Its `after` is not filled in.
    pub occasion: Occasion,
    pub from: BTreeSet<L>,
    pub to: L,
    /// Whether that is so only if the label was the one in `from`.
    pub depends: bool,
    pub passages: Vec<NodeId>,
}

/// One passage, with one label before it.
#[derive(Clone, Copy)]
struct Move<'s, L> {
    node: NodeId,
    passage: &'s Passage,
    from: L,
    to: L,
}

/// The statement that enters `region`, and the loop that then waits for a condition, if it starts with one.
pub fn opening(program: &Program, region: RegionId) -> Option<(&Statement, Option<&Statement>)> {
    let mut open = vec![&program.body(program.regions[region].site.unit).block];
    while let Some(block) = open.pop() {
        for (at, statement) in block.statements.iter().enumerate() {
            if statement.region() == Some(region) {
                let first = statement
                    .blocks()
                    .next()
                    .map_or(block.statements.get(at + 1), |it| it.statements.first());
                let sleeps = |it: &Statement| matches!(it.kind, StatementKind::Wait(..));
                let waits = |it: &&Statement| {
                    matches!(it.kind, StatementKind::While(..))
                        && it.blocks().flat_map(|it| &it.statements).any(sleeps)
                };
                return Some((statement, first.filter(waits)));
            }
            open.extend(statement.blocks());
        }
    }
    None
}

impl Skeleton<'_> {
    /// The statement of the region of `passage`, unless that is a `cas`.
    pub fn statement(&self, passage: &Passage) -> Option<&Statement> {
        opening(self.program, passage.region).map(|it| it.0)
    }

    /// Whether the region of `passage` has a guard or waits, or is a `cas`.
    pub fn waits(&self, passage: &Passage) -> bool {
        opening(self.program, passage.region).is_none_or(|(statement, waiting)| {
            waiting.is_some()
                || matches!(statement.kind, StatementKind::With(_, Some(_), _) | StatementKind::Wait(..))
        })
    }

    /// How its guard compares `counter` with a number, if that is all it does.
    pub fn guard(&self, passage: &Passage, counter: Var) -> Option<(Relation, i64)> {
        let (guard, is_negated) = match opening(self.program, passage.region)? {
            (_, Some(waiting)) => (*waiting.expressions().first()?, true),
            (statement, None) => (*statement.expressions().first()?, false),
        };
        let ExprKind::Binary(Operator::Compare(relation), both) = &guard.kind else { return None };
        match (&both[0].kind, &both[1].kind) {
            (ExprKind::Read(it), &ExprKind::Int(n)) if self.program.var(it.variable) == counter => {
                Some(match (is_negated, relation, n) {
                    // What is waited for to leave zero is a count.
                    (true, Relation::Equal, 0) => (Relation::Greater, 0),
                    (true, ..) => (relation.negated(), n),
                    (false, ..) => (*relation, n),
                })
            }
            _ => None,
        }
    }

    /// Just after the statement at `span`, if that is in the text of the region and of no inner one.
    pub fn site_after(&self, passage: &Passage, span: Span) -> Option<Site> {
        let Some(whole) = self.statement(passage) else { return Some(Site::Cas(passage.region)) };
        let mut is_own = false;
        let mut open = whole.blocks().collect_vec();
        if open.is_empty() {
            open.push(&self.program.body(self.program.regions[passage.region].site.unit).block);
        }
        while let Some(block) = open.pop() {
            is_own |= block.statements.iter().any(|it| it.span == span && it.blocks().next().is_none());
            let plain = block.statements.iter().filter(|it| !matches!(it.kind, StatementKind::With(..)));
            open.extend(plain.flat_map(Statement::blocks));
        }
        is_own.then_some(Site::After(span))
    }

    /// Where the passage ends. A `cas` that fails has no such place.
    pub fn last_site(&self, passage: &Passage) -> Option<Site> {
        match self.program.regions[passage.region].is_cas() {
            true => (!passage.updates.is_empty() || self.inside(passage).iter().any(|it| !it.is_read()))
                .then_some(Site::Cas(passage.region)),
            false => Some(passage.jump.map_or(Site::End(passage.region), Site::Before)),
        }
    }

    /// The code that keeps `labels` true of the threads that have any. `None` if some passages that
    /// differ in theirs cannot be told apart.
    pub fn transitions<L: Copy + Ord>(
        &self,
        resource: ResourceId,
        labels: &BTreeMap<NodeId, L>,
    ) -> Option<Vec<Transition<L>>> {
        let mut before: BTreeMap<NodeId, BTreeSet<L>> = BTreeMap::new();
        for (&node, &label) in labels {
            self.ahead(node, resource)
                .entries
                .into_iter()
                .for_each(|entry| _ = before.entry(entry).or_default().insert(label));
        }
        let mut by_region: BTreeMap<_, Vec<Move<L>>> = BTreeMap::new();
        for (node, passage) in self.passages(resource) {
            let Some(&to) = labels.get(&node) else { continue };
            let moves = before.get(&passage.entry).into_iter().flatten().map(|&from| Move {
                node,
                passage,
                from,
                to,
            });
            by_region.entry(passage.region).or_default().extend(moves);
        }
        let mut all = Vec::new();
        for (region, moves) in by_region {
            let has_strangers =
                self.passages(resource).any(|(node, it)| it.region == region && !labels.contains_key(&node));
            let mut ways = [false, true]
                .into_iter()
                .cartesian_product([false, true])
                .filter(|way| way.1 || !has_strangers);
            all.extend(ways.find_map(|(depends, by_thread)| self.told_apart(&moves, by_thread, depends))?);
        }
        Some(all)
    }

    /// The code that sets a count to what is `wanted` after some passages, and leaves it alone after the others.
    pub fn assignments(
        &self,
        resource: ResourceId,
        wanted: &[(NodeId, &Passage, Option<i64>)],
    ) -> Option<Code> {
        let mut code = Code::new();
        for region in wanted.iter().map(|it| it.1.region).unique() {
            let own = wanted.iter().filter(|it| it.1.region == region);
            let moves = own.map(|&(node, passage, to)| Move { node, passage, from: None, to }).collect_vec();
            let has_strangers =
                self.passages(resource).filter(|it| it.1.region == region).count() > moves.len();
            let mut ways = [false, true].into_iter().filter(|&by_thread| by_thread || !has_strangers);
            let transitions = ways.find_map(|by_thread| self.told_apart(&moves, by_thread, false))?;
            code.extend(
                transitions.into_iter().filter_map(|it| Some((it.occasion, Amount::Exactly(it.to?)))),
            );
        }
        Some(code)
    }

    /// By the way out, or else by the last update, or else by a local.
    fn told_apart<L: Copy + Ord>(
        &self,
        moves: &[Move<L>],
        by_thread: bool,
        depends: bool,
    ) -> Option<Vec<Transition<L>>> {
        let by_way_out = |it: &Move<L>| Some(Occasion::at(self.last_site(it.passage)?));
        let by_update =
            |it: &Move<L>| Some(Occasion::at(self.site_after(it.passage, it.passage.updates.last()?.span)?));
        let is_last_always = moves.iter().filter_map(|it| it.passage.updates.last()).all(|last| {
            moves.iter().all(|it| {
                it.passage
                    .updates
                    .iter()
                    .rev()
                    .skip(1)
                    .all(|it| it.span != last.span || it.variable != last.variable)
            })
        });
        let grouped = |occasion: &dyn Fn(&Move<L>) -> Option<Occasion>| {
            let mut all: Vec<Transition<L>> = Vec::new();
            let mut idle = Vec::new();
            for one in moves {
                let Some(occasion) = occasion(one) else {
                    idle.push(one);
                    continue;
                };
                let occasion =
                    Occasion { thread: by_thread.then_some(self.nodes[one.node].thread), ..occasion };
                match all
                    .iter_mut()
                    .find(|it| it.occasion == occasion && (!depends || it.from.contains(&one.from)))
                {
                    Some(known) if known.to != one.to => return None,
                    Some(known) => {
                        known.from.insert(one.from);
                        known.passages.push(one.node);
                    }
                    None => all.push(Transition {
                        occasion,
                        from: [one.from].into(),
                        to: one.to,
                        depends,
                        passages: vec![one.node],
                    }),
                }
            }
            all.retain(|it| depends || it.from != [it.to].into());
            idle.iter().all(|it| it.from == it.to).then_some(all)
        };
        let tests = moves.first()?.passage.facts.iter().map(|fact| fact.0);
        let by_test = |test| {
            let truth = |it: &Move<L>| it.passage.facts.iter().find(|fact| fact.0 == test).copied();
            let is_decided = moves
                .iter()
                .all(|it| truth(it).is_some() && !self.program.regions[it.passage.region].is_cas());
            is_decided.then(|| grouped(&|it| Some(Occasion { test: truth(it), ..by_way_out(it)? })))?
        };
        grouped(&by_way_out)
            .or_else(|| is_last_always.then(|| grouped(&by_update))?)
            .or_else(|| tests.filter_map(by_test).next())
    }
}

//! Tokens for the values that threads carry from one region to a later one, such as a ticket.

use std::collections::BTreeMap;

use biabduce_prover::{Atom, Conjuncts, Constraint, Heap, Names, Sort, Sum, Var};
use itertools::Itertools;

use super::plan::{Amount, Kind, Occasion, Plan, Token};
use super::skeleton::{Change, NodeId, Passage, Skeleton};
use crate::csl::World;
use crate::lang::{Relation, ResourceId, Role, TokenId, VarId};

pub fn add_values(skeleton: &Skeleton, resource: ResourceId, only_tickets: bool, plan: &mut Plan) {
    let passages = skeleton.passages(resource);
    let sources =
        passages.clone().flat_map(|it| &it.1.copies).map(|it| it[1]).filter(|it| it.sort() != Sort::Bool);
    for source in sources.unique() {
        let carries = |node: NodeId| {
            let is_needed = |&entry: &NodeId| skeleton.nodes[entry].remembered.contains(&source);
            !skeleton.nodes[node].is_forked && skeleton.ahead(node, resource).entries.iter().any(is_needed)
        };
        let copy = |node: NodeId| {
            skeleton.nodes[node].passage()?.copies.iter().find(|it| it[1] == source).map(|it| it[0])
        };
        // A new copy is another label, so that it has code even where the thread had one before.
        let label = |node| carries(node).then(|| copy(node).map(|local| (local, node)));
        let labels: BTreeMap<_, _> =
            skeleton.resting(resource).map(|node| (node, label(node).is_some())).collect();
        let Some(transitions) =
            skeleton.transitions(resource, &labels).filter(|all| all.iter().all(|it| !it.depends))
        else {
            continue;
        };
        let mut code = transitions
            .into_iter()
            .filter(|it| !it.to)
            .map(|it| (it.occasion, Amount::Exactly(0)))
            .collect_vec();
        let taking =
            passages.clone().filter_map(|(node, passage)| Some((passage, label(node)??.0))).collect_vec();
        let at_end = |&(passage, local): &(_, Var)| {
            Some((Occasion::at(skeleton.last_site(passage)?), Amount::Carrying(local)))
        };
        // A later line may give it back at once, on a path that does not need it.
        code.splice(0..0, taking.iter().filter_map(at_end).unique_by(|it| it.0.clone()));
        let Some(&(_, local)) = taking.first() else { continue };
        let advances = |it: &(&Passage, Var)| {
            it.0.updates
                .iter()
                .any(|update| update.variable == source && matches!(update.change, Change::Add(n) if n != 0))
        };
        let (is_unique, local) = (taking.iter().all(advances), Names::var(skeleton.program, local));
        if only_tickets && !is_unique {
            continue;
        }
        let name = if is_unique {
            "ticket".to_owned()
        } else {
            format!("saw_{}", Names::var(skeleton.program, source))
        };
        let value = Some(format!("own_{local}"));
        plan.add(
            name,
            Kind::Token(Token { home: Some(resource), value, is_unique, ..Token::default() }),
            code,
        );
    }
}

/// Has each token that counts the owners of a hand-made lock carry the totals of the credits that this lock issues.
/// Says whether there are any.
pub fn add_totals(plan: &mut Plan) -> bool {
    let mut is_any = false;
    for id in plan.ghosts.ids() {
        let is_stage = |it: &&Token| it.stock.is_none() && it.roots.is_empty() && it.holders.is_empty();
        let Some(home) = plan.ghosts[id].token().filter(is_stage).and_then(|it| it.home) else { continue };
        let is_credit = |it: &Token| it.home == Some(home) && it.stock.is_some();
        let credits =
            plan.kept().filter(|it| it.1.token().is_some_and(is_credit)).map(|it| it.0).collect_vec();
        is_any |= !credits.is_empty();
        if let Kind::Token(token) = &mut plan.ghosts[id].kind {
            token.totals = credits;
        }
    }
    is_any
}

/// What `id` may promise: how each value compares with the variables of its kind, perhaps moved by the number of another token.
pub fn guesses(world: &World, id: TokenId) -> Vec<Heap> {
    let (program, token) = (world.program, &world.program.tokens[id]);
    let Some((home, total)) = token.home else { return Vec::new() };
    let class = |variable| program.sorts.class(program.variables[variable].slot);
    let is_lasting = |&it: &VarId| {
        it != total && (program.variables[it].role == Role::Real || program.counts_tokens(program.var(it)))
    };
    let lasting = world.protection.protected_by(home).iter().copied().filter(is_lasting);
    let others = program
        .tokens
        .values()
        .filter_map(|it| it.total().filter(|&other| it.is_issued_by(home) && other != total));
    let pairs =
        token.values.iter().map(|it| it[0]).cartesian_product(lasting).filter(|&(a, b)| class(a) == class(b));
    let mut found = Vec::<Conjuncts>::new();
    for [value, variable] in pairs.map(|(a, b)| [a, b].map(|it| program.var(it))) {
        if value.sort() != Sort::Int || program.counts_tokens(variable) {
            found.push(vec![Atom::Eq(value.into(), variable.into())].into());
            continue;
        }
        for relation in [Relation::LessEqual, Relation::Less, Relation::GreaterEqual, Relation::Greater] {
            found.push(vec![relation.atom(value.into(), variable.into())].into());
        }
        for other in others.clone().filter(|_| token.is_unique).map(|it| program.var(it)) {
            let mut fact = Conjuncts::default();
            fact.linear.push(Constraint::new(
                value,
                Relation::GreaterEqual,
                Sum::from(variable).plus(1, other),
            ));
            found.push(fact);
        }
    }
    found.into_iter().filter_map(Conjuncts::close).collect()
}

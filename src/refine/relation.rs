//! The simulation that a strategy stands for: made short, and then checked again on its own.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::context::Answer;
use super::expr::{Expr, Store};
use super::game::{Facts, Game, Pair, Steps};
use super::search::{NodeId, Search};

/// Ψ at each pair of locations, as a disjunction.
pub type Relation = BTreeMap<Pair, Vec<Facts>>;

/// Beyond this many nodes nobody reads the facts, so redundant ones stay.
const MOST_TO_SHORTEN: usize = 80;

pub fn relation(search: &Search, strategy: &[NodeId]) -> Answer<Relation> {
    let (game, mut relation) = (search.game, Relation::new());
    let mut shortened: BTreeMap<&Facts, Facts> = BTreeMap::new();
    let nodes =
        strategy.iter().map(|&id| &search.nodes[id]).sorted_by_key(|node| (node.pair, node.facts.len()));
    for (pair, nodes) in &nodes.chunk_by(|node| node.pair) {
        let mut cases: Vec<&Facts> = Vec::new();
        for node in nodes {
            if !cases.iter().any(|weaker| weaker.iter().all(|fact| node.facts.contains(fact))) {
                cases.push(&node.facts);
            }
        }
        for case in cases {
            if !shortened.contains_key(case) {
                shortened.insert(
                    case,
                    if strategy.len() <= MOST_TO_SHORTEN { shorten(game, case)? } else { case.clone() },
                );
            }
            relation.entry(pair).or_default().push(shortened[case].clone());
        }
    }
    Ok(relation)
}

/// Leaves out the facts that follow from simpler ones.
fn shorten(game: &Game, facts: &Facts) -> Answer<Facts> {
    let (mut kept, mut left) = (Facts::new(), &facts[..]);
    loop {
        let known = Expr::all([game.facts(&kept, &game.before), game.context.iota(&game.before)]);
        if game.context.implies(&known, game.facts(left, &game.before))? {
            return Ok(kept);
        }
        while let Some((&fact, rest)) = left.split_first() {
            left = rest;
            if !game.context.implies(&known, game.facts(&[fact], &game.before))? {
                kept.push(fact);
                break;
            }
        }
    }
}

/// GenConstraints: whether `relation` meets Definition 6. Of the search it takes only which responses to try.
pub fn recheck(
    search: &mut Search,
    strategy: &[NodeId],
    relation: &Relation,
    starts: &[Steps],
) -> Answer<bool> {
    let game = search.game;
    let holds = |pair: Pair, store: &Store| {
        Expr::any(relation.get(&pair).into_iter().flatten().map(|facts| game.facts(facts, store)))
    };
    let entry = [game.target.entry, game.source.entry];
    let mut constraints =
        starts.iter().map(|start| (start.condition.clone(), holds(entry, &start.store))).collect_vec();
    let nodes = strategy.iter().copied().into_group_map_by(|&id| search.nodes[id].pair);
    for &pair in relation.keys() {
        let psi = Expr::all([game.psi(pair, &[]), holds(pair, &game.before)]);
        if let Some((steps, _)) = game.interference(pair)? {
            constraints.push((Expr::all([psi.clone(), steps.condition]), holds(pair, &steps.store)));
        }
        for arrow in 0..game.target.places[pair[0]].arrows.len() {
            let step = search.target_move(pair[0], arrow)?;
            let responses =
                nodes[&pair].iter().flat_map(|&id| search.nodes[id].plans[arrow].iter().flatten());
            let matched = responses.map(|(it, _)| {
                Expr::all([it.steps.condition.clone(), holds([step.arrow.to, it.to], &it.steps.store)])
            });
            constraints.push((Expr::all([psi.clone(), step.steps.condition.clone()]), Expr::any(matched)));
        }
    }
    constraints
        .into_iter()
        .try_fold(true, |so_far, (known, claim)| Ok(so_far && game.context.implies(&known, claim)?))
}

//! Theorem 5: what an assertion that holds in the source says of the target.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::automata::Automaton;
use super::context::Answer;
use super::expr::{Expr, Store};
use super::game::Game;
use super::relation::Relation;
use crate::budget::Limited;
use crate::lang::Span;
use crate::lang::graph::{Command, Location};

/// How far the source may be behind its assertion.
const MOST_LAG: usize = 3;

/// An assertion of the source, and one of the target that follows from it.
pub type Transfer = (Span, Span);

/// When each assertion fails within `lag` further steps from `at`.
fn failures(
    game: &Game,
    automaton: &Automaton,
    at: Location,
    store: &Store,
    lag: usize,
) -> Limited<Vec<(Span, Expr)>> {
    let mut found = Vec::new();
    let choose = &mut |_, is_flag| game.context.input(is_flag);
    for arrow in &automaton.places[at].arrows {
        game.context.budget.spend(20)?;
        let (mut store, mut reached) = (store.clone(), Expr::Bool(true));
        for command in arrow.commands.iter() {
            let holds = store.run(std::slice::from_ref(command), choose)?;
            if let Command::Assert(_, span) = command {
                found.push((*span, Expr::all([reached.clone(), holds.clone().not()])));
            }
            reached = Expr::all([reached, holds]);
        }
        for (span, fails) in lag
            .checked_sub(1)
            .map_or(Ok(Vec::new()), |lag| failures(game, automaton, arrow.to, &store, lag))?
        {
            found.push((span, Expr::all([reached.clone(), fails])));
        }
    }
    Ok(found)
}

/// A failure of the target's assertion would be one of the source's, in every related state.
pub fn transfers(game: &Game, relation: &Relation) -> Answer<BTreeSet<Transfer>> {
    let mut obligations = Vec::new();
    for (&pair, cases) in relation {
        for (ours, fails) in failures(game, &game.target, pair[0], &game.before, 0)? {
            let known = Expr::all([Expr::any(cases.iter().map(|facts| game.psi(pair, facts))), fails]);
            obligations.push((ours, (known, failures(game, &game.source, pair[1], &game.before, MOST_LAG)?)));
        }
    }
    let mut transfers = BTreeSet::new();
    for (ours, cases) in obligations.into_iter().into_group_map().into_iter().sorted_by_key(|entry| entry.0) {
        for theirs in cases.iter().flat_map(|(_, near)| near).map(|&(span, _)| span).unique() {
            let follows = cases.iter().try_fold(true, |so_far, (known, near)| {
                let fails =
                    Expr::any(near.iter().filter(|entry| entry.0 == theirs).map(|entry| entry.1.clone()));
                Answer::Ok(so_far && game.context.implies(known, fails)?)
            });
            transfers.extend(follows?.then_some((theirs, ours)));
        }
    }
    Ok(transfers)
}

//! The precondition κ: for each state that the target's `init` leaves, a related one of the source.

use itertools::Itertools;

use super::automata::Automaton;
use super::context::{Answer, Context};
use super::expr::{Choice, Expr, Store};
use super::game::Steps;
use crate::budget::{GaveUp, Limited};
use crate::lang::Side;
use crate::lang::graph::{Command, Symbol};

const MOST_PATHS: usize = 64;
const MOST_STEPS: usize = 20_000;

/// Every way through `init`. Loops are unrolled, so their tests must be on known values.
fn paths(init: &Automaton, store: Store, choose: &mut Choice) -> Limited<Vec<Steps>> {
    let (mut waiting, mut ends) =
        (vec![(init.entry, Steps { condition: Expr::Bool(true), store })], Vec::new());
    for _ in 0..MOST_STEPS {
        let Some((at, so_far)) = waiting.pop() else { return Ok(ends) };
        for arrow in &init.places[at].arrows {
            let mut store = so_far.store.clone();
            let condition = Expr::all([so_far.condition.clone(), store.run(&arrow.commands, choose)?]);
            waiting
                .extend((condition != Expr::Bool(false)).then_some((arrow.to, Steps { condition, store })));
        }
        ends.extend((init.places[at].spans == [None]).then_some(so_far));
        if waiting.len() + ends.len() > MOST_PATHS {
            break;
        }
    }
    Err(GaveUp::OutOfSteps)
}

/// The related states after both `init`s, or `None` if they do not cover those of the target.
pub fn starts(context: &Context, target: &Automaton, source: &Automaton) -> Answer<Option<Vec<Steps>>> {
    let ours = context.globals(Side::Target);
    let written = source.commands().flat_map(Command::writes).collect_vec();
    let mut starts = Vec::new();
    for end in paths(target, Store::default(), &mut |_, is_flag| context.input(is_flag))? {
        // What the source leaves open is free to be what the target has.
        let twin = |symbol: Symbol| context.twin(symbol, ours.iter().chain(&target.locals).copied());
        let wanted = |symbol: Symbol| {
            let definition = context.iota.definitions.iter().find(|(defined, _)| *defined == symbol);
            definition.map(|(_, term)| end.store.value(term)).or(twin(symbol).map(|twin| end.store.get(twin)))
        };
        let mut store = end.store.clone();
        for global in context.globals(Side::Source) {
            let value = if written.contains(&global) { twin(global).map(Expr::Var) } else { wanted(global) };
            value.into_iter().for_each(|value| store.set(global, value));
        }
        let mut choose = |variable: Option<Symbol>, is_flag| {
            variable.and_then(wanted).unwrap_or(if is_flag { Expr::Bool(true) } else { Expr::Int(0) })
        };
        let mut left = end.condition.clone();
        for Steps { condition, store } in paths(source, store, &mut choose)? {
            let related = Expr::all([condition, context.iota(&store), context.at_rest(&store)]);
            let condition = Expr::all([left.clone(), related.clone()]);
            if context.solve(&condition)?.is_some() {
                starts.push(Steps { condition, store });
                left = Expr::all([left, related.not()]);
            }
        }
        if context.solve(&left)?.is_some() {
            return Ok(None);
        }
    }
    Ok(Some(starts))
}

//! Definition 6 as a game: the target moves, the source responds, and the environment interferes.
//!
//! These rules are what a proof trusts, besides the solver and the automata.

use std::collections::{BTreeSet, VecDeque};

use itertools::Itertools;

use super::automata::{Arrow, Automaton};
use super::context::{Context, Model};
use super::expr::{Expr, Store};
use super::templates::{Template, templates};
use crate::budget::Limited;
use crate::lang::graph::{Command, Location, Symbol};
use crate::lang::{Arithmetic, Id, Operator, Side};

const LONGEST_RESPONSE: usize = 64;
const MOST_RESPONSES: usize = 200;
/// How often a response may pass one location, once it has matched the move.
const MOST_VISITS: usize = 4;

/// A location of the target and one of the source.
pub type Pair = [Location; 2];

/// Templates with their values, in order.
pub type Facts = Vec<(usize, i128)>;

pub struct Game<'g> {
    pub context: &'g Context<'g>,
    pub target: Automaton,
    pub source: Automaton,
    pub templates: Vec<Template>,
    /// The state before any step.
    pub before: Store,
}

/// Some steps that have been taken: when they can be, and the state after them.
#[derive(Clone)]
pub struct Steps {
    pub condition: Expr,
    pub store: Store,
}

/// A step of the target.
pub struct Move {
    pub arrow: Arrow,
    pub steps: Steps,
    /// What it has chosen, written and added: the values that a `*` of the source may want.
    pub offers: Vec<(Expr, bool)>,
}

/// Steps of the source that match a move. They keep ι with the old state of the target up to some
/// point, and with the new one from there.
#[derive(Clone)]
pub struct Response {
    pub to: Location,
    pub steps: Steps,
    /// Each arrow by its position, the choice for its `*`, and whether the target has moved by its end.
    pub path: Vec<(usize, usize, bool)>,
    has_switched: bool,
    visited: Vec<Location>,
    last: Option<Arrow>,
}

impl<'g> Game<'g> {
    pub fn new(context: &'g Context<'g>, target: Automaton, source: Automaton) -> Self {
        Game {
            context,
            templates: templates(context, [&target, &source]),
            before: context.related_store(),
            target,
            source,
        }
    }

    pub fn facts(&self, facts: &[(usize, i128)], store: &Store) -> Expr {
        Expr::all(facts.iter().map(|&(template, value)| self.templates[template].is(value, store)))
    }

    fn invariants(&self, [ours, theirs]: Pair, store: &Store) -> Expr {
        let both = self.target.places[ours].invariant.iter().chain(&self.source.places[theirs].invariant);
        Expr::all(both.map(|invariant| store.value(invariant)))
    }

    /// Ψ: these facts, ι and both invariants.
    pub fn psi(&self, pair: Pair, facts: &[(usize, i128)]) -> Expr {
        Expr::all([
            self.facts(facts, &self.before),
            self.context.iota(&self.before),
            self.invariants(pair, &self.before),
        ])
    }

    pub fn target_move(&self, arrow: &Arrow) -> Limited<Move> {
        let (mut store, mut offers) = (self.before.clone(), Vec::new());
        let condition = store.run(&arrow.commands, &mut |_, is_flag| {
            offers.push((self.context.input(is_flag), is_flag));
            offers[offers.len() - 1].0.clone()
        })?;
        let written = arrow.commands.iter().flat_map(Command::writes);
        let written = written.collect_vec();
        offers.extend(written.iter().map(|&symbol| (store.get(symbol), self.context.is_flag(symbol))));
        let change = |symbol| {
            Expr::binary(
                Operator::Arithmetic(Arithmetic::Subtract),
                store.get(symbol),
                self.before.get(symbol),
            )
        };
        offers.extend(
            written
                .into_iter()
                .filter(|&symbol| !self.context.is_flag(symbol))
                .map(|symbol| (change(symbol), false)),
        );
        let condition = Expr::all([condition, self.context.at_rest(&self.before)]);
        Ok(Move { arrow: arrow.clone(), steps: Steps { condition, store }, offers })
    }

    /// One step of the others on each side, or on one, that keeps ι. `None` if they can do nothing.
    /// Also gives the globals that it may write.
    pub fn interference(&self, pair: Pair) -> Limited<Option<(Steps, BTreeSet<Symbol>)>> {
        let places = [&self.target.places[pair[0]], &self.source.places[pair[1]]];
        let (mut after, mut conditions, mut changed) = (self.before.clone(), Vec::new(), BTreeSet::new());
        for place in places.into_iter().filter(|place| !place.is_atomic) {
            let written = place.environment.iter().flat_map(|step| step.iter()).flat_map(Command::writes);
            let written = written.filter(|&symbol| self.context.is_global(symbol)).unique().collect_vec();
            written
                .iter()
                .for_each(|&global| after.set(global, self.context.input(self.context.is_flag(global))));
            let outcome = |commands: &[Command]| {
                let mut store = self.before.clone();
                let guard = store.run(commands, &mut |_, is_flag| self.context.input(is_flag))?;
                Ok(Expr::all(
                    written
                        .iter()
                        .map(|&global| Expr::equal(after.get(global), store.get(global)))
                        .chain([guard]),
                ))
            };
            let steps = place.environment.iter().map(|step| &step[..]).chain([&[][..]]);
            conditions.push(Expr::any(steps.map(outcome).collect::<Limited<Vec<_>>>()?));
            changed.extend(written);
        }
        conditions.extend([self.context.iota(&after), self.invariants(pair, &after)]);
        Ok((!changed.is_empty()).then(|| (Steps { condition: Expr::all(conditions), store: after }, changed)))
    }

    /// The responses that are possible in the state `model`, the most promising first.
    pub fn responses(&self, pair: Pair, step: &Move, model: &Model) -> Limited<Vec<Response>> {
        let written = step.arrow.commands.iter().flat_map(Command::writes).unique().collect_vec();
        let moved = |store: &Store| {
            let mut store = store.clone();
            written.iter().for_each(|&symbol| store.set(symbol, step.steps.store.get(symbol)));
            store
        };
        // Nothing is visible inside `atomic`, so both sides must enter and leave it in one step.
        let inside = [pair[0], step.arrow.to].map(|at| self.target.places[at].is_atomic);
        let is_lockstep = inside != [false; 2];
        let is_silent = !is_lockstep && !written.iter().any(|&symbol| self.context.iota.mentions(symbol));
        let steps = Steps {
            condition: Expr::Bool(true),
            store: if is_silent { moved(&self.before) } else { self.before.clone() },
        };
        let start = Response {
            to: pair[1],
            steps,
            path: Vec::new(),
            has_switched: is_silent,
            visited: Vec::new(),
            last: None,
        };
        let (mut waiting, mut found, mut tried) = (VecDeque::from([start]), Vec::new(), 0);
        while let Some(mut so_far) = waiting.pop_front().filter(|_| tried < MOST_RESPONSES) {
            tried += 1;
            self.context.budget.spend(20)?;
            let place = &self.source.places[so_far.to];
            let mut go_on = |mut next: Response, guard: Expr, switches: bool| {
                next.steps.store = if switches { moved(&next.steps.store) } else { next.steps.store };
                let related = Expr::all([guard, self.context.iota(&next.steps.store)]);
                if model.holds(&related) {
                    next.has_switched |= switches;
                    next.steps.condition = Expr::all([next.steps.condition, related]);
                    waiting.push_back(next);
                }
            };
            if !so_far.has_switched && !is_lockstep {
                go_on(so_far.clone(), Expr::Bool(true), true);
            }
            let is_over = so_far.path.len() == LONGEST_RESPONSE || is_lockstep && so_far.has_switched;
            let is_open = |arrow: &Arrow| {
                arrow.component == step.arrow.component
                    && (!so_far.has_switched
                        || so_far.visited.iter().filter(|&&at| at == arrow.to).count() < MOST_VISITS)
            };
            for (position, arrow) in
                place.arrows.iter().enumerate().filter(|(_, arrow)| !is_over && is_open(arrow))
            {
                let ends = [place.is_atomic, self.source.places[arrow.to].is_atomic];
                for (choice, Steps { condition, store }) in
                    self.ways(arrow, &so_far.steps.store, step)?.into_iter().enumerate()
                {
                    let may_switch = !so_far.has_switched && (!is_lockstep || ends == inside);
                    for switches in [true, false]
                        .into_iter()
                        .filter(|&switches| if switches { may_switch } else { !inside[0] })
                    {
                        let mut next = Response { to: arrow.to, last: Some(arrow.clone()), ..so_far.clone() };
                        next.path.push((position, choice, so_far.has_switched || switches));
                        next.visited.push(arrow.to);
                        next.steps.store = store.clone();
                        go_on(next, condition.clone(), switches);
                    }
                }
            }
            let rests = self.context.at_rest(&so_far.steps.store);
            if so_far.has_switched && place.is_atomic == inside[1] && model.holds(&rests) {
                so_far.steps.condition = Expr::all([so_far.steps.condition, rests]);
                found.push(so_far);
            }
        }
        found.sort_by_cached_key(|response| (self.unlikeness(&step.arrow, response), response.path.len()));
        Ok(found)
    }

    fn twin(&self, symbol: Symbol) -> Option<Symbol> {
        self.context
            .twin(symbol, self.target.locals.iter().copied().chain(self.context.globals(Side::Target)))
    }

    /// An arrow of the source, with each of a few guesses for its `*`.
    fn ways(&self, arrow: &Arrow, from: &Store, step: &Move) -> Limited<Vec<Steps>> {
        let mut ways = Vec::new();
        for guess in 0..step.offers.len() + 3 {
            let (mut store, mut asked) = (from.clone(), 0);
            let condition = store.run(&arrow.commands, &mut |variable, is_flag| {
                asked += 1;
                let twin = variable.and_then(|it| self.twin(it)).map(|twin| step.steps.store.get(twin));
                let offers =
                    step.offers.iter().filter(|offer| offer.1 == is_flag).map(|offer| offer.0.clone());
                let literals = if is_flag { [true, false].map(Expr::Bool) } else { [0, 1].map(Expr::Int) };
                let position = if twin.is_some() { guess } else { guess + asked - 1 };
                let options = twin.into_iter().chain(offers).chain(literals).collect_vec();
                options[position % options.len()].clone()
            })?;
            ways.push(Steps { condition, store });
            if asked == 0 {
                break;
            }
        }
        Ok(ways)
    }

    /// A response that ends with a step like the target's is tried first, and then waiting.
    fn unlikeness(&self, arrow: &Arrow, response: &Response) -> u8 {
        let Some(last) = &response.last else { return 3 };
        let form = |arrow: &Arrow, keeps_locals: bool| {
            let rename = |symbol| match keeps_locals || self.context.is_global(symbol) {
                true => self.twin(symbol).unwrap_or(symbol),
                false => Symbol::new(u32::MAX as usize),
            };
            let plain = |command| {
                if let Command::Assert(test, _) = command { Command::Assume(test) } else { command }
            };
            arrow.commands.iter().map(|command| plain(command.renamed(&rename))).collect_vec()
        };
        let footprint = |arrow: &Arrow| {
            let commands = form(arrow, false);
            let is_global = |symbol: &Symbol| symbol.index() != u32::MAX as usize;
            let written: BTreeSet<Symbol> =
                commands.iter().flat_map(Command::writes).filter(is_global).collect();
            let read = commands.iter().flat_map(Command::reads).filter(is_global);
            if written.is_empty() { (false, read.collect()) } else { (true, written) }
        };
        match () {
            _ if form(arrow, true) == form(last, true) => 0,
            _ if form(arrow, false) == form(last, false) => 1,
            _ if footprint(arrow) == footprint(last) && !footprint(arrow).1.is_empty() => 2,
            _ => 4,
        }
    }
}

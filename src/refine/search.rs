//! Check-Weak-Simulation: finds a winning strategy of the source.
//!
//! The paper strengthens every Ψ by weakest preconditions, which need not end. This goes forward
//! from the start instead, with Ψ made of template facts. A pair that turns out to lose is struck
//! out, and the moves that led to it get another response; so it is still a greatest fixpoint.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::context::{Answer, Model};
use super::expr::Expr;
use super::game::{Facts, Game, Move, Pair, Response, Steps};
use super::templates::Template;
use crate::lang::graph::{Location, Symbol};
use crate::lang::{Span, Table, ids};

ids! {
    NodeId,
}

/// A counter gets this many values at one pair, and is then left out there.
const MOST_VALUES: usize = 4;

pub struct Node {
    pub pair: Pair,
    pub facts: Facts,
    /// For each move of the target, responses that cover it.
    pub plans: Vec<Option<Vec<(Response, NodeId)>>>,
    loses: bool,
}

/// A step of the target without a response.
#[derive(Clone, Debug)]
pub struct Unmatched {
    pub step: Span,
    /// The next statement of the source, or `None` at its end.
    pub source: Option<Span>,
}

type Interference = Option<(Steps, BTreeSet<Symbol>)>;
type Path = Vec<(usize, usize, bool)>;

pub struct Search<'s> {
    pub game: &'s Game<'s>,
    /// Whether facts may be about locals that are no longer read.
    keeps_dead: bool,
    pub nodes: Table<NodeId, Node>,
    at: FxHashMap<Pair, Vec<NodeId>>,
    moves: FxHashMap<(Location, usize), Rc<Move>>,
    interference: FxHashMap<Pair, Interference>,
    outcomes: FxHashMap<(NodeId, usize, Path), Facts>,
    first_failure: Option<Unmatched>,
}

fn includes(more: &Facts, fewer: &Facts) -> bool {
    fewer.iter().all(|fact| more.binary_search(fact).is_ok())
}

impl<'s> Search<'s> {
    pub fn new(game: &'s Game<'s>, keeps_dead: bool) -> Self {
        let (at, moves, interference, outcomes) = Default::default();
        Search {
            game,
            keeps_dead,
            nodes: Table::default(),
            at,
            moves,
            interference,
            outcomes,
            first_failure: None,
        }
    }

    /// The first step that had no response. Later ones mostly follow from worse guesses.
    pub fn failure(&self) -> Option<Unmatched> {
        self.first_failure.clone()
    }

    /// The nodes of a winning strategy, if there is one.
    pub fn run(&mut self, starts: &[Steps]) -> Answer<Option<Vec<NodeId>>> {
        let (entry, mut roots) = ([self.game.target.entry, self.game.source.entry], Vec::new());
        for start in starts {
            if let Some(model) = self.game.context.solve(&start.condition)? {
                let facts = self.abstraction(entry, start, &model)?;
                roots.push(self.add(entry, facts));
            }
        }
        while roots.iter().all(|&root| !self.nodes[root].loses) {
            match self.next_obligation(&roots)? {
                Ok(strategy) => return Ok(Some(strategy)),
                Err((node, arrow)) => {
                    let plan = self.plan(node, arrow)?;
                    self.nodes[node].loses = plan.is_none();
                    self.nodes[node].plans[arrow] = plan;
                }
            }
        }
        Ok(None)
    }

    /// A move that the present strategy reaches and has no answer to, or else all that it reaches.
    fn next_obligation(&self, roots: &[NodeId]) -> Answer<Result<Vec<NodeId>, (NodeId, usize)>> {
        let (mut waiting, mut seen) = (roots.to_vec(), BTreeSet::new());
        let mut open = None;
        while let Some(id) = waiting.pop() {
            self.game.context.budget.spend(1)?;
            for (arrow, plan) in self.nodes[id].plans.iter().enumerate().filter(|_| !seen.contains(&id)) {
                match plan {
                    // Mending comes first, since it may make other work needless.
                    Some(plan) if plan.iter().any(|&(_, next)| self.nodes[next].loses) => {
                        return Ok(Err((id, arrow)));
                    }
                    Some(plan) => waiting.extend(plan.iter().map(|&(_, next)| next)),
                    None => open = open.max(Some((id, arrow))),
                }
            }
            seen.insert(id);
        }
        Ok(open.map_or(Ok(seen.into_iter().collect()), Err))
    }

    pub fn target_move(&mut self, at: Location, arrow: usize) -> Answer<Rc<Move>> {
        if !self.moves.contains_key(&(at, arrow)) {
            self.moves.insert(
                (at, arrow),
                Rc::new(self.game.target_move(&self.game.target.places[at].arrows[arrow])?),
            );
        }
        Ok(self.moves[&(at, arrow)].clone())
    }

    fn plan(&mut self, id: NodeId, arrow: usize) -> Answer<Option<Vec<(Response, NodeId)>>> {
        let (game, pair) = (self.game, self.nodes[id].pair);
        let step = self.target_move(pair[0], arrow)?;
        let known = Expr::all([game.psi(pair, &self.nodes[id].facts), step.steps.condition.clone()]);
        let (mut plan, mut left) = (Vec::new(), known.clone());
        'cases: while let Some(model) = game.context.solve(&left)? {
            for response in game.responses(pair, &step, &model)? {
                let (next, key) = ([step.arrow.to, response.to], (id, arrow, response.path.clone()));
                if !self.outcomes.contains_key(&key) {
                    let condition = Expr::all([known.clone(), response.steps.condition.clone()]);
                    let facts = self.abstraction(
                        next,
                        &Steps { condition, store: response.steps.store.clone() },
                        &model,
                    )?;
                    self.outcomes.insert(key.clone(), facts);
                }
                if let Some(node) = self.node_for(next, self.outcomes[&key].clone())? {
                    left = Expr::all([left, response.steps.condition.clone().not()]);
                    plan.push((response, node));
                    continue 'cases;
                }
            }
            let source = game.source.places[pair[1]].spans[step.arrow.component];
            self.first_failure.get_or_insert(Unmatched { step: step.arrow.span, source });
            return Ok(None);
        }
        Ok(Some(plan))
    }

    fn add(&mut self, pair: Pair, facts: Facts) -> NodeId {
        let plans = vec![None; self.game.target.places[pair[0]].arrows.len()];
        let id = self.nodes.push(Node { pair, facts, plans, loses: false });
        self.at.entry(pair).or_default().push(id);
        id
    }

    /// A node that covers these states and is not known to lose. A join with an earlier one is tried first.
    fn node_for(&mut self, pair: Pair, facts: Facts) -> Answer<Option<NodeId>> {
        let known = self.at.get(&pair).cloned().unwrap_or_default();
        let (losing, alive): (Vec<NodeId>, Vec<NodeId>) = known.iter().partition(|&&id| self.nodes[id].loses);
        if let Some(&id) = alive.iter().rev().find(|&&id| includes(&facts, &self.nodes[id].facts)) {
            return Ok(Some(id));
        }
        let mut candidates = Vec::new();
        if let Some(&latest) = alive.last() {
            let common =
                facts.iter().copied().filter(|fact| self.nodes[latest].facts.contains(fact)).collect();
            candidates.push(self.stabilise(pair, common)?);
        }
        let is_rare = |&(template, value): &(usize, i128)| {
            let others = known
                .iter()
                .flat_map(|&id| &self.nodes[id].facts)
                .filter(|fact| fact.0 == template && fact.1 != value);
            others.unique().count() < MOST_VALUES
        };
        let rare: Facts = facts.iter().copied().filter(is_rare).collect();
        candidates.push(if rare == facts { facts } else { self.stabilise(pair, rare)? });
        let fresh = candidates
            .into_iter()
            .find(|facts| losing.iter().all(|&id| !includes(&self.nodes[id].facts, facts)));
        Ok(fresh.map(|facts| self.add(pair, facts)))
    }

    /// The stable facts that hold after `steps`. `model` is one state before them.
    fn abstraction(&mut self, pair: Pair, steps: &Steps, model: &Model) -> Answer<Facts> {
        let game = self.game;
        let live = [&game.target.places[pair[0]].live[..], &game.source.places[pair[1]].live].concat();
        let is_dead = |symbol| !self.keeps_dead && !game.context.is_global(symbol) && !live.contains(&symbol);
        let fact = |(index, template): (usize, &Template)| {
            let value = model.value(&template.value(&steps.store))?;
            (value == 1 || !matches!(template, Template::Claim(_))).then_some((index, value))
        };
        game.context.budget.spend(game.templates.len())?;
        let mut facts: Facts = game
            .templates
            .iter()
            .enumerate()
            .filter(|(_, template)| !template.mentions(is_dead))
            .filter_map(fact)
            .collect();
        while let Some(model) = game
            .context
            .solve(&Expr::all([steps.condition.clone(), game.facts(&facts, &steps.store).not()]))?
        {
            facts.retain(|&fact| model.holds(&game.facts(&[fact], &steps.store)));
        }
        self.stabilise(pair, facts)
    }

    /// Condition 2.a: drops facts until no step of the environment breaks one.
    fn stabilise(&mut self, pair: Pair, mut facts: Facts) -> Answer<Facts> {
        let game = self.game;
        let interference = match self.interference.entry(pair) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(game.interference(pair)?),
        };
        let Some((Steps { condition, store }, changed)) = &*interference else {
            return Ok(facts);
        };
        loop {
            let exposed = facts
                .iter()
                .copied()
                .filter(|fact| game.templates[fact.0].mentions(|symbol| changed.contains(&symbol)));
            let broken = Expr::all([
                game.psi(pair, &facts),
                condition.clone(),
                game.facts(&exposed.collect_vec(), store).not(),
            ]);
            let Some(model) = game.context.solve(&broken)? else { return Ok(facts) };
            facts.retain(|&fact| model.holds(&game.facts(&[fact], store)));
        }
    }
}

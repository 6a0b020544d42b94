//! Bounds on the steps of lock-free operations, after Pani, Weissenbacher and Zuleger.
//!
//! N threads each make one call. The shape analysis gives the product of a call with the effect
//! summaries of the others. A counted step earns a token, and each step of the others pays for some.
//! If no cycle of the product gains tokens, the count is at most the best path plus all payments.

mod polynomial;
mod product;
#[cfg(test)]
mod properties;

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
pub use polynomial::Polynomial;
use product::Product;

use crate::budget::{Budget, Limited};
use crate::lang::graph::{Command, Edge, Graphs, Term};
use crate::lang::{Operator, Span, Table, ThreadId};
use crate::shape::{Invariant, Kind, Lengths, Settings, Step, Transform, Transition, Vocabulary, analyse};

/// No step of another thread pays for more than this.
const HIGHEST_PRICE: i64 = 1 << 12;

/// How often one thread takes a statement with one outcome.
#[derive(Clone, Debug)]
pub struct Count {
    pub span: Span,
    pub outcome: Option<bool>,
    pub bound: Result<Polynomial, Cause>,
}

/// Why a step has no bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Walks,
    Counts,
    /// It can repeat while no other thread moves.
    Waits,
    /// The steps that make it repeat have no bound themselves.
    Livelock,
}

/// What one thread does at most of an effect.
#[derive(Clone, Debug)]
pub struct Guarantee {
    pub bound: Polynomial,
    /// The round of Algorithm 1 that found it, from 1. It rests on those of earlier rounds alone.
    pub round: usize,
}

pub struct Bounds {
    pub counts: Table<ThreadId, Vec<Count>>,
    /// Each step that changes shared state.
    pub guarantees: BTreeMap<Step, Option<Guarantee>>,
}

struct Analysis<'a> {
    graphs: &'a Graphs,
    budget: &'a Budget,
    products: Table<ThreadId, Product>,
    /// The others take each of these at most N − 1 times as often as one thread, and the rest at will.
    rely: BTreeMap<Step, Guarantee>,
}

type Prices = BTreeMap<Step, i64>;

/// The invariant to count in, and the bounds if finding it has taken them.
pub struct Basis {
    pub invariant: Invariant,
    counted: Option<Bounds>,
}

impl Basis {
    /// If lists have too many shapes, an invariant without them will do for linear bounds.
    pub fn new(vocabulary: &Vocabulary, steps: u64, budget: &Budget) -> Limited<Basis> {
        let attempt = |lengths| {
            let settings = Settings { transform: Transform::Refined, lengths, is_stable: false };
            budget.within(steps, || analyse(vocabulary, settings, &mut (), budget))
        };
        attempt(Lengths::Fine).map(|invariant| Basis { invariant, counted: None }).or_else(|why| {
            let blind = Some(attempt(Lengths::Blind)?).filter(|blind| blind.alarms.is_empty()).ok_or(why)?;
            let found = budget.within(steps, || bounds(&vocabulary.graphs, &blind, budget))?;
            let mut counts = found.counts.values().flatten();
            let is_linear = counts.all(|count| count.bound.as_ref().is_ok_and(|bound| bound.degree() <= 1));
            is_linear.then_some(Basis { invariant: blind, counted: Some(found) }).ok_or(why)
        })
    }

    pub fn bounds(self, graphs: &Graphs, budget: &Budget) -> Limited<Bounds> {
        self.counted.map_or_else(|| bounds(graphs, &self.invariant, budget), Ok)
    }
}

/// Algorithm 1, and then the bounds of all statements under its final rely.
fn bounds(graphs: &Graphs, invariant: &Invariant, budget: &Budget) -> Limited<Bounds> {
    let products = graphs.threads.iter().map(|(op, code)| Product::new(invariant, op, code)).collect();
    let mut analysis = Analysis { graphs, budget, products, rely: BTreeMap::new() };
    let effects: BTreeSet<Step> = invariant.summaries.iter().map(|summary| summary.step).collect();
    for round in 1.. {
        let known = analysis.rely.len();
        for &effect in &effects {
            if !analysis.rely.contains_key(&effect)
                && let Some(bound) = analysis.guarantee(&Prices::from([(effect, 1)]), round)?
            {
                analysis.rely.insert(effect, Guarantee { bound, round });
            }
        }
        if analysis.rely.len() == known {
            break;
        }
    }
    Ok(Bounds {
        counts: graphs.threads.ids().map(|op| analysis.counts(op)).collect::<Limited<_>>()?,
        guarantees: effects.into_iter().map(|effect| (effect, analysis.rely.get(&effect).cloned())).collect(),
    })
}

impl Analysis<'_> {
    /// The most that one thread pays at these prices, whichever operation it calls.
    fn guarantee(&self, prices: &Prices, round: usize) -> Limited<Option<Polynomial>> {
        let paid = |way: &Transition| {
            prices.get(&way.step).copied().filter(|_| way.kind == Kind::Write).unwrap_or(0)
        };
        let ops = prices.keys().map(|step| step.thread).dedup();
        let each: Option<Vec<Polynomial>> =
            ops.map(|op| self.synth_g(op, &paid, round)).collect::<Limited<_>>()?;
        Ok(each.map(|each| each.iter().fold(Polynomial::default(), |most, one| most.max(one))))
    }

    /// SynthG: the most that a call of `op` earns by its own steps, under the rely of the rounds before `round`.
    fn synth_g(
        &self,
        op: ThreadId,
        earned: &dyn Fn(&Transition) -> i64,
        round: usize,
    ) -> Limited<Option<Polynomial>> {
        let product = &self.products[op];
        let is_cut = |prices: &Prices| {
            let cycles = product.on_cycles(
                |way| way.kind != Kind::Interference || !prices.contains_key(&way.step),
                self.budget,
            )?;
            Ok(cycles.iter().all(|(_, way)| way.kind == Kind::Interference || earned(way) == 0))
        };
        let heaviest = |prices: &Prices| {
            let price = |way: &Transition| prices.get(&way.step).copied().unwrap_or(0);
            product.heaviest_path(
                |way| if way.kind == Kind::Interference { -price(way) } else { earned(way) },
                self.budget,
            )
        };
        let bounded = self.rely.iter().filter(|(_, guarantee)| guarantee.round < round);
        let mut prices: Prices = if is_cut(&Prices::new())? {
            Prices::new()
        } else {
            bounded.map(|(&effect, _)| (effect, 1)).collect()
        };
        if !is_cut(&prices)? {
            return Ok(None);
        }
        // An effect that can only follow others need not pay. The most frequent are let off first.
        let frequency = |effect: &Step| (self.rely[effect].bound.degree(), self.rely[effect].round);
        for effect in prices.keys().copied().sorted_by_key(frequency).rev() {
            prices.remove(&effect);
            if !is_cut(&prices)? {
                prices.insert(effect, 1);
            }
        }
        let mut path = heaviest(&prices)?;
        while path.is_none() && prices.values().next().is_some_and(|&price| price < HIGHEST_PRICE) {
            prices.values_mut().for_each(|price| *price += (*price / 4).max(1));
            path = heaviest(&prices)?;
        }
        for effect in prices.keys().copied().collect_vec() {
            while path.is_some() && prices[&effect] > 1 {
                let mut lower = prices.clone();
                lower.insert(effect, prices[&effect] - (prices[&effect] / 4).max(1));
                let Some(longer) = heaviest(&lower)? else { break };
                (prices, path) = (lower, Some(longer));
            }
        }
        let Some(path) = path else { return Ok(None) };
        let latest = prices.keys().map(|effect| self.rely[effect].round).max().unwrap_or(0);
        Ok(self.guarantee(&prices, latest)?.and_then(|each| Polynomial::with_others(path, &each)))
    }

    fn edge(&self, way: &Transition) -> &Edge {
        &self.graphs.threads[way.step.thread].edges[way.step.edge]
    }

    fn counts(&self, op: ThreadId) -> Limited<Vec<Count>> {
        let code = &self.graphs.threads[op];
        let count = |statement @ (span, outcome)| {
            let runs = |way: &Transition| {
                self.edge(way).statements.iter().filter(|&&other| other == statement).count() as i64
            };
            let bound = match self.synth_g(op, &runs, usize::MAX)? {
                Some(bound) => Ok(bound),
                None => Err(self.cause(op, |way| runs(way) > 0)?),
            };
            Ok(Count { span, outcome, bound })
        };
        code.edges
            .values()
            .flat_map(|edge| edge.statements.iter().copied())
            .sorted()
            .dedup()
            .map(count)
            .collect()
    }

    fn cause(&self, op: ThreadId, is_counted: impl Fn(&Transition) -> bool) -> Limited<Cause> {
        let alone = self.products[op].on_cycles(|way| way.kind != Kind::Interference, self.budget)?;
        let components: BTreeSet<usize> =
            alone.iter().filter(|(_, way)| is_counted(way)).map(|&(component, _)| component).collect();
        let cycles = alone.iter().filter(|(component, _)| components.contains(component)).map(|(_, way)| way);
        let mut calculates = false;
        for term in cycles.clone().flat_map(|way| &self.edge(way).commands).flat_map(Command::terms) {
            term.walk(&mut |part| calculates |= matches!(part, Term::Binary(Operator::Arithmetic(_), _)));
        }
        Ok(match () {
            _ if components.is_empty() => Cause::Livelock,
            _ if cycles.clone().any(|way| way.walks) => Cause::Walks,
            _ if calculates => Cause::Counts,
            _ => Cause::Waits,
        })
    }
}

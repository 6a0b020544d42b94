//! Refinement by weak simulation, after Zhang et al., *Compositional Reasoning for Shared-variable
//! Concurrent Programs*.
//!
//! All threads share one ι, so the non-interference condition of Theorem 4 holds by itself. The
//! automata of `rg` are compatible by its Theorem 6.

mod assertions;
mod automata;
mod context;
mod expr;
mod game;
#[cfg(test)]
mod properties;
mod relation;
mod search;
mod solver;
mod start;
mod templates;

use std::collections::BTreeSet;

pub use automata::{Scope, Variable};
use itertools::Itertools;
pub use search::Unmatched;
pub use solver::{Solver, Stuck};
pub use templates::Template;

use crate::budget::{Budget, GaveUp, Limited};
use crate::lang::graph::{Command, Graphs, Symbol};
use crate::lang::{Copies, Coupling, Id, Iota, Program, Side, Span, Table, ThreadId};
use crate::rg::{self, Domain, Ghosts, Interference, Method};
use assertions::Transfer;
use automata::{Automaton, Half};
use context::{Answer, Context, QUESTION};
use expr::Expr;
use game::{Game, Steps};
use search::Search;

/// How many questions the search may ask of one thread, and of the whole product.
const THREAD_QUESTIONS: u64 = 1_500;
const PRODUCT_QUESTIONS: u64 = 6_000;
const RG_STEPS: u64 = 20_000_000;
const MOST_COMPONENTS: usize = 8;

pub struct Proof {
    pub variables: Table<Symbol, Variable>,
    /// It may be stronger than the one asked for.
    pub iota: Iota,
    pub simulations: Vec<Simulation>,
}

pub struct Simulation {
    /// The threads of the target that it covers: one, or all their copies in a product.
    pub threads: Vec<ThreadId>,
    pub pairs: Vec<Related>,
    /// Those of the target.
    pub assertions: BTreeSet<Span>,
    pub transfers: BTreeSet<Transfer>,
}

pub struct Related {
    /// For each side, the next statement of each thread.
    pub spans: [Vec<Option<Span>>; 2],
    pub cases: Vec<Vec<(Template, i128)>>,
}

#[derive(Clone, Debug)]
pub enum Failure {
    Start,
    /// The target may have more copies of this thread.
    Copies(ThreadId),
    Step(Unmatched),
    Stuck(Stuck),
}

impl From<Stuck> for Failure {
    fn from(why: Stuck) -> Failure {
        Failure::Stuck(why)
    }
}

impl From<GaveUp> for Failure {
    fn from(why: GaveUp) -> Failure {
        Failure::Stuck(why.into())
    }
}

impl Failure {
    /// Whether another attempt would be in vain.
    fn is_final(&self) -> bool {
        matches!(self, Failure::Stuck(Stuck::Crash | Stuck::Limit(GaveUp::Timeout)))
    }
}

/// Tries each in turn. Without a success it gives the first failure, or a final one.
fn first_success<T>(attempts: impl IntoIterator<Item = Result<T, Failure>>) -> Result<T, Failure> {
    let mut first = None;
    for attempt in attempts {
        match attempt {
            Err(failure) if !failure.is_final() => first = first.or(Some(failure)),
            decided => return decided,
        }
    }
    Err(first.unwrap_or(Failure::Start))
}

/// Thread by thread, and failing that on the whole product. Each pair is the target's, then the source's.
pub fn refine(
    programs: [&Program; 2],
    graphs: [&Graphs; 2],
    coupling: &Coupling,
    solver: &Solver,
    budget: &Budget,
) -> Result<Proof, Failure> {
    let copies = |side: usize, thread| graphs[side].threads[thread].copies;
    let is_outnumbered = |&(ours, &theirs): &(ThreadId, &ThreadId)| match (copies(0, ours), copies(1, theirs))
    {
        (Copies::Exactly(ours), Copies::Exactly(theirs)) => ours > theirs,
        (_, theirs) => theirs != Copies::Any,
    };
    if let Some((thread, _)) = coupling.partners.iter().find(is_outnumbered) {
        return Err(Failure::Copies(thread));
    }
    let variables = &automata::variables(coupling);
    let [target, source] = [(0, Side::Target), (1, Side::Source)].map(|(at, side)| {
        let analysis = [Ghosts::Owners, Ghosts::None].into_iter().find_map(|ghosts| {
            let method = Method::new(Interference::Transitions, Domain::Boxes, ghosts);
            budget.within(RG_STEPS, || rg::analyse(programs[at], graphs[at], method, budget)).ok()?
        });
        Half::new(side, graphs[at], analysis, variables)
    });
    let instances =
        |thread| if let Copies::Exactly(count) = copies(0, thread) { count as usize } else { usize::MAX };
    let all = coupling
        .partners
        .ids()
        .flat_map(|thread| std::iter::repeat_n(thread, instances(thread)))
        .take(MOST_COMPONENTS + 1)
        .collect_vec();
    let plain = Context { variables, iota: coupling.iota.clone(), free_locks: Vec::new(), solver, budget };
    let locks = plain
        .globals(Side::Source)
        .into_iter()
        .filter(|lock| lock.index() >= coupling.globals.len())
        .collect_vec();
    let whole_regions = (!locks.is_empty()).then(|| Context { free_locks: locks, ..plain.clone() });
    let contexts = with_twins(&plain).into_iter().chain(whole_regions).chain([plain]).collect_vec();
    let attempt = |is_product: bool, context: &Context| {
        let starts = start::starts(context, &target.init()?, &source.init()?)?.ok_or(Failure::Start)?;
        let pair = |thread: ThreadId, component| {
            Limited::Ok([
                target.thread(thread, component, budget)?,
                source.thread(coupling.partners[thread], component, budget)?,
            ])
        };
        let simulations = if is_product {
            let pairs = all.iter().enumerate().map(|(at, &thread)| pair(thread, at).map(<(_, _)>::from));
            let (ours, theirs): (Vec<_>, Vec<_>) = pairs.collect::<Limited<_>>()?;
            vec![simulate(
                context,
                [automata::product(&ours)?, automata::product(&theirs)?],
                &starts,
                all.clone(),
            )?]
        } else {
            let alone = |thread| simulate(context, pair(thread, 0)?, &starts, vec![thread]);
            coupling.partners.ids().map(alone).try_collect()?
        };
        let mut iota = context.iota.clone();
        iota.others.extend(context.free_locks.iter().map(|&lock| context.read(lock).is(false)));
        Ok(Proof { variables: variables.borrow().clone(), iota, simulations })
    };
    let kinds = [false].into_iter().chain((2..=MOST_COMPONENTS).contains(&all.len()).then_some(true));
    first_success(
        kinds.cartesian_product(&contexts).map(|(is_product, context)| attempt(is_product, context)),
    )
}

/// ι with the other globals of one name equal too, locks among them, if there are any.
fn with_twins<'c>(plain: &Context<'c>) -> Option<Context<'c>> {
    let mut iota = plain.iota.clone();
    for global in plain.globals(Side::Source).into_iter().filter(|&global| !plain.iota.mentions(global)) {
        iota.definitions
            .extend(plain.twin(global, plain.globals(Side::Target)).map(|twin| (global, plain.read(twin))));
    }
    (iota.definitions.len() > plain.iota.definitions.len()).then_some(Context { iota, ..plain.clone() })
}

fn simulate(
    context: &Context,
    [target, source]: [Automaton; 2],
    starts: &[Steps],
    threads: Vec<ThreadId>,
) -> Result<Simulation, Failure> {
    // The source is free to have the target's arguments, and its values for locals that are not assigned yet.
    let [ours, theirs] = [&target, &source].map(|automaton| &automaton.places[automaton.entry].live);
    let twins = theirs.iter().filter_map(|&local| Some((context.twin(local, ours.iter().copied())?, local)));
    let arguments = target.parameters.iter().copied().zip(source.parameters.iter().copied());
    let mut starts = starts.to_vec();
    for (ours, theirs) in arguments.filter(|&(a, b)| context.is_flag(a) == context.is_flag(b)).chain(twins) {
        starts.iter_mut().for_each(|start| start.store.set(theirs, Expr::Var(ours)));
    }
    let game = &Game::new(context, target, source);
    let questions = if threads.len() > 1 {
        PRODUCT_QUESTIONS
    } else {
        THREAD_QUESTIONS.max(40 * game.target.places.len() as u64)
    };
    let attempt = |keeps_dead| {
        let mut search = Search::new(game, keeps_dead);
        let strategy = match context.budget.within(questions * QUESTION as u64, || search.run(&starts)) {
            Ok(Some(strategy)) => strategy,
            Ok(None) | Err(Stuck::Limit(GaveUp::OutOfSteps)) => {
                return Err(search.failure().map_or(GaveUp::OutOfSteps.into(), Failure::Step));
            }
            Err(why) => return Err(why.into()),
        };
        let relation = relation::relation(&search, &strategy)?;
        let is_simulation = relation::recheck(&mut search, &strategy, &relation, &starts)?;
        debug_assert!(is_simulation, "a winning strategy is a simulation");
        is_simulation.then_some(relation).ok_or(Failure::Stuck(Stuck::Undecided))
    };
    let has_locals = threads.len() == 1 && game.target.locals.len() + game.source.locals.len() > 0;
    let relation = first_success([false].into_iter().chain(has_locals.then_some(true)).map(attempt))?;
    let assertion =
        |command: &Command| if let Command::Assert(_, span) = *command { Some(span) } else { None };
    let assertions = game.target.commands().filter_map(assertion).collect();
    Ok(Simulation {
        threads,
        assertions,
        pairs: described(game, &relation),
        transfers: transfers(game, &relation)?,
    })
}

/// Running out of steps here loses no proof.
fn transfers(game: &Game, relation: &relation::Relation) -> Answer<BTreeSet<Transfer>> {
    match game
        .context
        .budget
        .within(THREAD_QUESTIONS * QUESTION as u64, || assertions::transfers(game, relation))
    {
        Err(Stuck::Limit(GaveUp::OutOfSteps) | Stuck::Undecided) => Ok(BTreeSet::new()),
        other => other,
    }
}

fn described(game: &Game, relation: &relation::Relation) -> Vec<Related> {
    let case = |facts: &game::Facts| {
        facts.iter().map(|&(template, value)| (game.templates[template].clone(), value)).collect()
    };
    let related = |(pair, cases): (&game::Pair, &Vec<game::Facts>)| Related {
        spans: [game.target.places[pair[0]].spans.clone(), game.source.places[pair[1]].spans.clone()],
        cases: cases.iter().map(case).collect(),
    };
    relation.iter().map(related).collect()
}

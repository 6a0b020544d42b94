//! The search for annotations. Nothing here is trusted: whatever it proposes, the checker decides.
//!
//! It tries Algorithm 1 of Calcagno, Distefano and Vafeiadis first ([`invariant_synthesis`]), and
//! then a forward search from `init` in which demand decides what each resource keeps
//! ([`reachability`]). Either gives resource invariants; [`complete`] adds contracts and loop
//! invariants, and [`tidy`] drops what the proof does not need.

mod claims;
mod comp_specs;
mod complete;
mod components;
mod events;
mod footprint;
mod forward;
mod invariant_synthesis;
mod precision;
mod proof_search;
mod reachability;
mod recursion;
mod refine_ownership;
mod region_specs;
mod specs;
mod tidy;
mod trail;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use biabduce_prover::{GaveUp, Prover};
use rayon::prelude::*;

pub use claims::{Claim, Hop, Setting};
pub use events::{Event, Question};

use crate::csl::{Halt, Outcome, World};
use crate::lang::{Annotations, Contract, RegionId};
use crate::limits::Signal;
use crate::threads::Pool;
use complete::Proof;
use components::Component;
use precision::{Level, Precision};
use reachability::FirstClaims;

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub deadline: Option<Instant>,
    /// When to stop searching, so that the checker has time left.
    pub search_deadline: Option<Instant>,
    /// What the checker may spend on the written annotations.
    pub checker_steps: u64,
    pub denies_leaks: bool,
    pub records_events: bool,
}

#[derive(Default)]
pub struct Synthesis {
    /// The written annotations and the inferred ones. After a failure, and if events are recorded,
    /// those that came nearest.
    pub annotations: Annotations,
    pub region_specs: Vec<(RegionId, Arc<Contract>)>,
    pub events: Vec<Event>,
    /// Why some part of the program has no annotations.
    pub failure: Option<Halt>,
}

/// What every part of the search for one component needs.
#[derive(Clone, Copy)]
struct Search<'a> {
    world: &'a World<'a>,
    prover: &'a Prover,
    precision: &'a Precision,
    component: &'a Component<'a>,
    events: Option<&'a RefCell<Vec<Event>>>,
}

impl Search<'_> {
    fn note(&self, event: impl FnOnce() -> Event) {
        if let Some(events) = self.events {
            let event = event();
            events.borrow_mut().push(event);
        }
    }

    /// Runs `work` on an allowance of its own, so that telling the search does not change its course.
    fn aside<T>(&self, work: impl FnOnce(Search) -> T) -> T {
        let prover = Prover::default();
        prover.within(2_000_000, || work(Search { prover: &prover, events: None, ..*self }))
    }

    /// Runs one attempt with a share of steps that grows with the component.
    fn attempt<T>(&self, effort: u64, work: impl FnOnce() -> T) -> T {
        self.prover.within(effort * (400 + self.component.size as u64), work)
    }
}

/// Below this many components, starting threads costs more than it saves.
const PARALLEL_FROM: usize = 32;

static POOL: Pool = Pool::new();

pub fn synthesize(world: &World, options: Options) -> Synthesis {
    let precision = Precision::new(world);
    let components = components::split(world);
    let solve = |component| solve(world, &precision, component, options);
    let parts: Vec<Synthesis> = match components.len() < PARALLEL_FROM {
        true => components.iter().map(solve).collect(),
        false => {
            let signal = Signal::current();
            POOL.run(|| components.par_iter().map(|component| signal.heed(|| solve(component))).collect())
        }
    };
    let mut whole = Synthesis { annotations: world.program.annotations.clone(), ..Synthesis::default() };
    for part in parts {
        whole.annotations.extend(part.annotations);
        whole.region_specs.extend(part.region_specs);
        whole.events.extend(part.events);
        whole.failure = whole.failure.or(part.failure);
    }
    whole.region_specs.sort_by_key(|&(region, _)| world.program.regions[region].site.span);
    whole
}

fn solve(world: &World, precision: &Precision, component: &Component, options: Options) -> Synthesis {
    let (prover, events) = (Prover::until(options.search_deadline), RefCell::default());
    let search = Search {
        world,
        prover: &prover,
        precision,
        component,
        events: options.records_events.then_some(&events),
    };
    let mut found = best_proof(search).map(|proof| search.attempt(2_000, || tidy::tidy(search, proof)));
    let late = Prover::until(options.deadline);
    let search = Search { prover: &late, ..search };
    // The search abstracts and the checker does not, so what is written may be the better proof.
    let is_enough = |proof: &Proof| proof.leaks == 0 || !options.denies_leaks;
    if !found.as_ref().is_ok_and(is_enough)
        && let Ok(written) = late.within(options.checker_steps, || search.check(component.written.clone()))
        && (found.is_err() || is_enough(&written))
    {
        search.note(|| Event::AsWritten);
        found = Ok(written);
    }
    match found {
        Ok(proof) => {
            let region_specs = region_specs::for_showing(search, &proof);
            Synthesis { annotations: proof.annotations, region_specs, events: events.take(), failure: None }
        }
        Err(failure) => {
            let events = events.take();
            let nearest = events.iter().rev().find_map(|event| {
                if let Event::DeadEnd(sketch) = event { Some(Annotations::clone(sketch)) } else { None }
            });
            Synthesis {
                annotations: nearest.unwrap_or_default(),
                events,
                failure: Some(failure),
                ..Synthesis::default()
            }
        }
    }
}

/// The first proof without leaks, or else the one with fewest.
fn best_proof(search: Search) -> Outcome<Proof> {
    let by_the_paper = match search.attempt(500, || invariant_synthesis::invariant_synthesis(search)) {
        Ok(proof) if proof.leaks == 0 => return Ok(proof),
        Err(Halt::GaveUp(GaveUp::Timeout)) => return Err(GaveUp::Timeout.into()),
        other => other,
    };
    let mark = search.events.map(|events| events.borrow().len());
    search.note(|| Event::SecondSource { leaks: by_the_paper.is_ok() });
    let (mut failure, mut was_cut_short) = (Halt::GaveUp(GaveUp::OutOfSteps), false);
    for level in search.precision.levels() {
        search.note(|| Event::Precision {
            counts: level >= Level::Counting,
            keeps_short_lists: level == Level::Detailed,
        });
        match search.attempt(8_000, || reachability::search(search, level, FirstClaims::Nothing)) {
            Ok(proof) if by_the_paper.as_ref().is_ok_and(|first| first.leaks <= proof.leaks) => break,
            Ok(proof) => return Ok(proof),
            Err(Halt::GaveUp(GaveUp::Timeout)) => return by_the_paper.or(Err(GaveUp::Timeout.into())),
            Err(Halt::GaveUp(_)) => was_cut_short = true,
            Err(failed) => failure = failed,
        }
    }
    if was_cut_short && by_the_paper.is_err() {
        search.note(|| Event::KeptAllLists);
        let keeping_lists = || reachability::search(search, Level::Coarse, FirstClaims::AllLists);
        if let Some(proof) = specs::optional(search.attempt(4_000, keeping_lists))? {
            return Ok(proof);
        }
    }
    if let (Some((events, mark)), Ok(_)) = (search.events.zip(mark), &by_the_paper) {
        events.borrow_mut().truncate(mark);
    }
    by_the_paper.or(Err(failure))
}

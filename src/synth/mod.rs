//! The search for annotations. Nothing here is trusted: whatever it proposes, the checker decides.
//!
//! It tries Algorithm 1 of Calcagno, Distefano and Vafeiadis first ([`invariant_synthesis`]), and
//! then a forward search from `init` in which demand decides what each resource keeps
//! ([`reachability`]). Either gives resource invariants; [`complete`] adds contracts and loop
//! invariants, and [`tidy`] drops what the proof does not need.

mod abstraction;
mod attempts;
mod claims;
mod comp_specs;
mod complete;
mod components;
mod events;
mod footprint;
mod forward;
mod glance;
mod guide;
mod invariant_synthesis;
mod objects;
mod outlook;
mod precision;
mod proof_search;
mod reachability;
mod recursion;
mod refine_ownership;
mod region_specs;
mod specs;
mod structures;
mod styles;
mod tidy;
mod trail;
mod usage;

use std::cell::{Cell, RefCell};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use biabduce_prover::Prover;
use rayon::prelude::*;

pub use claims::{Claim, Hop, Setting};
pub use events::{Event, Question};
pub use glance::{Glance, Sharing};
pub use guide::Guide;
pub use objects::{Blueprint, Evidence, Proposal, proposals};

use crate::csl::{Halt, World};
use crate::lang::{Annotations, Contract, RegionId, ThreadId, predicates_in};
use crate::limits::Signal;
use crate::threads::Pool;
use complete::Proof;
use components::Component;
use objects::Objects;
use precision::Precision;
use structures::{Kinds, Structures};

#[derive(Clone, Copy)]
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
    /// The threads of each such part.
    pub unproved: Vec<Vec<ThreadId>>,
    /// The threads of each part whose proof lets go of a cell.
    pub leaky: Vec<Vec<ThreadId>>,
    /// The steps that the search took.
    pub spent: u64,
    /// Whether the search gave up on one of those before it had tried all.
    pub has_yielded: bool,
    /// Whether no part was left out.
    pub is_whole: bool,
}

/// What every part of the search for one component needs.
#[derive(Clone, Copy)]
struct Search<'a> {
    world: &'a World<'a>,
    prover: &'a Prover,
    precision: &'a Precision,
    component: &'a Component<'a>,
    guide: &'a Guide<'a>,
    objects: &'a Objects,
    /// Whether the search has stopped early, so that one with ghosts can be made.
    has_yielded: &'a Cell<bool>,
    /// The predicates of this attempt, if it looks for any.
    structures: Option<&'a Structures<'a>>,
    events: Option<&'a RefCell<Vec<Event>>>,
}

impl Search<'_> {
    fn note(&self, event: impl FnOnce() -> Event) {
        if let Some(events) = self.events {
            let event = event();
            events.borrow_mut().push(event);
        }
    }

    /// Whether the proof may have ghosts and permissions.
    fn is_sharing(&self) -> bool {
        self.component.has_ghosts
            || self.guide.threads.iter().any(|it| self.component.obligations.threads.contains(it))
    }

    /// Whether to stop, because there is this much reason to try ghosts first.
    fn yields_at(&self, enough: Sharing) -> bool {
        self.has_yielded.set(self.has_yielded.get() || self.sharing() >= enough);
        self.has_yielded.get()
    }

    fn sharing(&self) -> Sharing {
        let ask =
            || self.guide.sharing.map_or(Sharing::Unlikely, |ask| ask(&self.component.obligations.threads));
        *self.component.sharing.get_or_init(ask)
    }

    /// How many events there are.
    fn mark(&self) -> usize {
        self.events.map_or(0, |events| events.borrow().len())
    }

    /// Removes the events since `mark`, and returns them.
    fn take_events(&self, mark: usize) -> Vec<Event> {
        self.events.map(|events| events.borrow_mut().split_off(mark)).unwrap_or_default()
    }

    /// Runs `work` on an allowance of its own, so that telling the search does not change its course.
    fn aside<T>(&self, work: impl FnOnce(Search) -> T) -> T {
        let prover = Prover::default();
        prover.within(2_000_000, || work(Search { prover: &prover, events: None, ..*self }))
    }

    /// Runs one attempt with a share of steps that grows with the component.
    fn attempt<T>(&self, effort: u64, work: impl FnOnce() -> T) -> T {
        self.prover.within(self.share(effort), work)
    }

    fn share(&self, effort: u64) -> u64 {
        effort * (400 + self.component.size as u64)
    }
}

/// Below this many components, starting threads costs more than it saves.
const PARALLEL_FROM: usize = 32;

static POOL: Pool = Pool::new();

pub fn synthesize(world: &World, guide: &Guide, glance: &Glance, options: Options) -> Synthesis {
    let objects = Objects::new(world, &guide.objects);
    let precision = Precision::new(world, objects.counts());
    let mut components = components::split(world);
    let count = components.len();
    components.retain(|it| {
        !guide.is_trial || it.obligations.threads.iter().any(|thread| guide.threads.contains(thread))
    });
    let kinds = LazyLock::new(|| Arc::new(Kinds::new(world, precision.has_counters)));
    let solve =
        |component| solve((world, guide, &objects), &precision, &|| &*kinds, glance, component, options);
    let parts: Vec<Synthesis> = match components.len() < PARALLEL_FROM {
        true => components.iter().map(solve).collect(),
        false => {
            let signal = Signal::current();
            POOL.run(|| components.par_iter().map(|component| signal.heed(|| solve(component))).collect())
        }
    };
    let mut whole = Synthesis {
        annotations: world.program.annotations.clone(),
        is_whole: components.len() == count,
        ..Synthesis::default()
    };
    for part in parts {
        whole.annotations.extend(part.annotations);
        whole.region_specs.extend(part.region_specs);
        whole.events.extend(part.events);
        whole.has_yielded |= part.has_yielded;
        whole.leaky.extend(part.leaky);
        whole.spent += part.spent;
        whole.unproved.extend(part.unproved);
        whole.failure = whole.failure.or(part.failure);
    }
    whole.region_specs.sort_by_key(|&(region, _)| world.program.regions[region].site.span);
    let shown = whole
        .region_specs
        .iter()
        .flat_map(|(_, cases)| cases.iter())
        .flat_map(|case| [&case.pre, &case.post]);
    if let Some(renaming) = structures::with_final_names(world.program, &whole.annotations, shown) {
        whole.annotations = renaming.annotations(&whole.annotations);
        whole.region_specs.iter_mut().for_each(|(_, cases)| *cases = renaming.contract(cases));
    }
    if whole.failure.is_none() && whole.events.iter().any(|event| matches!(event, Event::Learnt(_))) {
        whole.events.push(Event::Defined(predicates_in(whole.annotations.formulas())));
    }
    whole
}

fn solve<'a>(
    (world, guide, objects): (&'a World, &Guide, &Objects),
    precision: &Precision,
    kinds: &dyn Fn() -> &'a Arc<Kinds>,
    glance: &Glance,
    component: &Component,
    options: Options,
) -> Synthesis {
    let (prover, events, has_yielded) =
        (Prover::until(options.search_deadline), RefCell::default(), Cell::default());
    let search = Search {
        world,
        prover: &prover,
        precision,
        component,
        guide,
        objects,
        has_yielded: &has_yielded,
        structures: None,
        events: options.records_events.then_some(&events),
    };
    let (found, structures) = attempts::best_proof(search, &|| kinds(), glance, options.denies_leaks);
    let search = Search { structures: structures.as_ref(), ..search };
    // With ghosts, each check is dearer for its steps.
    let effort = if search.is_sharing() { 1_500 } else { 2_000 };
    let mut found = found.map(|proof| search.attempt(effort, || tidy::tidy(search, proof)));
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
            let leaky = Vec::from_iter((proof.leaks > 0).then(|| component.obligations.threads.clone()));
            Synthesis {
                annotations: proof.annotations,
                region_specs,
                events: events.take(),
                leaky,
                spent: prover.spent(),
                ..Synthesis::default()
            }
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
                spent: prover.spent(),
                has_yielded: has_yielded.get(),
                unproved: vec![component.obligations.threads.clone()],
                ..Synthesis::default()
            }
        }
    }
}

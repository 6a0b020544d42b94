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
mod dead_end;
mod derivation;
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

use biabduce_prover::{Formula, Prover};
use rayon::prelude::*;

pub use claims::{Claim, Hop, Setting};
pub use dead_end::{DeadEnd, Fate};
pub use derivation::{Advance, Derivation, Ingredient, Need, derive};
pub use events::{Event, Question};
pub use glance::{Glance, Sharing};
pub use guide::Guide;
pub use objects::{Blueprint, Evidence, Proposal, proposals};

use crate::csl::{Halt, World};
use crate::lang::{Annotations, Contract, RegionId, ThreadId};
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
    /// What the search for one part may spend, if that is less than its own shares add up to.
    pub most_steps: u64,
    pub denies_leaks: bool,
    /// Whether to keep what an explanation needs: the steps of Algorithm 1, and the closest dead end.
    pub records: bool,
}

#[derive(Default)]
pub struct Synthesis {
    /// The written annotations and the inferred ones. After a failure, and if that is recorded,
    /// those that came closest.
    pub annotations: Annotations,
    pub region_specs: Vec<(RegionId, Arc<Contract>)>,
    pub events: Vec<Event>,
    /// The annotations that those lead to.
    pub told: Annotations,
    /// For each part without a proof, where it came closest.
    pub dead_ends: Vec<Option<DeadEnd>>,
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

impl Synthesis {
    /// That of the first part without a proof.
    pub fn dead_end(&self) -> Option<&DeadEnd> {
        self.dead_ends.first()?.as_ref()
    }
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
    /// The best failure so far, if the search is recorded.
    closest: Option<&'a RefCell<Option<DeadEnd>>>,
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

    /// Runs `work` on an allowance of its own, so that telling the search does not change its course.
    fn aside<T>(&self, work: impl FnOnce(Search) -> T) -> T {
        let prover = Prover::default();
        prover.within(2_000_000, || work(Search { prover: &prover, events: None, closest: None, ..*self }))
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
        whole.told.extend(part.told);
        whole.dead_ends.extend(part.dead_ends);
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
    let held: Formula = whole.dead_ends.iter().flatten().filter_map(|it| it.failure.held.clone()).collect();
    let shown = shown.chain([&held]);
    if let Some(renaming) = structures::with_final_names(world.program, &whole.annotations, shown) {
        whole.annotations = renaming.annotations(&whole.annotations);
        whole.region_specs.iter_mut().for_each(|(_, cases)| *cases = renaming.contract(cases));
        for DeadEnd { failure, annotations, .. } in whole.dead_ends.iter_mut().flatten() {
            *annotations = renaming.annotations(annotations);
            failure.needed = failure.needed.as_ref().map(|it| renaming.formula(it));
            failure.held = failure.held.take().and_then(|it| renaming.formula(&it.into()).into_iter().next());
        }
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
    let (prover, closest, has_yielded) =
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
        events: None,
        closest: options.records.then_some(&closest),
    };
    let (found, structures) = prover.within(options.most_steps, || {
        attempts::best_proof(search, &|| kinds(), glance, options.denies_leaks)
    });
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
        found = Ok(written);
    }
    match found {
        Ok(proof) => {
            let region_specs = region_specs::for_showing(search, &proof);
            let leaky = Vec::from_iter((proof.leaks > 0).then(|| component.obligations.threads.clone()));
            // Without a region, Algorithm 1 has nothing to tell but its end.
            let events = if proof.events.len() > 1 { proof.events } else { Vec::new() };
            Synthesis {
                told: if events.is_empty() { Annotations::default() } else { proof.annotations.clone() },
                annotations: proof.annotations,
                region_specs,
                events,
                leaky,
                spent: prover.spent(),
                ..Synthesis::default()
            }
        }
        Err(failure) => {
            let dead_end = closest.take().map(|it| search.aside(|search| it.for_showing(search)));
            Synthesis {
                annotations: dead_end.as_ref().map(|it| it.annotations.clone()).unwrap_or_default(),
                dead_ends: vec![dead_end],
                failure: Some(failure),
                spent: prover.spent(),
                has_yielded: has_yielded.get(),
                unproved: vec![component.obligations.threads.clone()],
                ..Synthesis::default()
            }
        }
    }
}

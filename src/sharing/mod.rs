//! Finds the permissions and the ghost code that a proof needs. Nothing here is trusted.
//!
//! It draws the skeleton of the protocol ([`walk`]), and reads plans off it. Each is written into the text
//! of the program as a user would write it, and the search for invariants runs on that. Ghosts that the
//! proof does not mention are then taken out again.

mod counts;
mod credits;
mod fates;
mod handovers;
mod labels;
mod loans;
mod objects;
mod plan;
mod plans;
mod pruning;
mod skeleton;
mod stages;
mod text;
mod translation;
mod values;
mod variant;
mod walk;

use std::cell::{Cell, RefCell};

use biabduce_prover::GaveUp;
use itertools::Itertools;

pub use variant::{Original, Variant};

use crate::csl::{Halt, World};
use crate::lang::{Dialect, ThreadId};
use crate::synth::{Evidence, Glance, Guide, Options, Proposal, Synthesis, proposals, synthesize};
use fates::Fates;
use plan::Plan;
use text::Layout;

/// What the search has come to.
pub struct Found {
    /// The program that it speaks of, if that has further ghosts.
    pub variant: Option<Variant>,
    pub synthesis: Synthesis,
}

/// After this many plans, it pays to ask whether the program is at fault.
const TRIES_BEFORE_A_GLANCE: usize = 2;

const TRIES_FOR_FEWER_LEAKS: usize = 2;

/// Past this many steps, no further plan is begun.
const ALL_PLANS: u64 = 3_000_000;

struct Quest<'a> {
    original: Original<'a>,
    world: &'a World<'a>,
    glance: &'a Glance<'a>,
    options: Options,
    /// The plan that has come closest to a proof, if dead ends are recorded.
    closest: RefCell<Option<(Plan, Synthesis)>>,
    /// How many of the parts without a plain proof have got one with ghosts.
    solved: Cell<usize>,
}

/// Searches for a proof, and adds objects or ghosts where there is none without.
pub fn search(original: Original, world: &World, glance: &Glance, options: Options) -> Found {
    let (program, quest) = (
        original.program,
        Quest { original, world, glance, options, closest: RefCell::default(), solved: Cell::new(0) },
    );
    let propose = || {
        if program.dialect == Dialect::Ccr && program.objects.is_empty() {
            proposals(world)
        } else {
            Vec::new()
        }
    };
    // Code that is written with mutexes and threads seldom has a proof by ghosts where it looks like objects.
    let early =
        (program.has_objects() || program.forks() || program.resources.values().any(|it| it.is_loose))
            .then(propose);
    let is_evident = |it: &Proposal| it.evidence <= Evidence::Users || program.has_objects();
    let (evident, doubtful): (Vec<_>, Vec<_>) = early.iter().flatten().cloned().partition(is_evident);
    let first = match quest.with_objects(&evident) {
        Some(found) if found.is_proof() || glance.shows_fault() => return found,
        other => other,
    };
    let plain = quest.without_objects(|| {
        let rest = if early.is_some() { doubtful.clone() } else { propose() };
        (!rest.is_empty() && !glance.shows_fault())
            .then(|| quest.with_objects(&rest))
            .flatten()
            .filter(Found::is_proof)
    });
    quest.or_closer(first.filter(|_| !plain.is_proof() && program.has_objects()).unwrap_or(plain))
}

impl Found {
    fn is_proof(&self) -> bool {
        self.synthesis.failure.is_none()
    }
}

impl Quest<'_> {
    /// Objects get their turn, if there is no proof, before the long search.
    fn without_objects(&self, by_objects: impl Fn() -> Option<Found>) -> Found {
        let (quest, &Quest { original: Original { program, .. }, world, glance, options, .. }) = (self, self);
        let may_add = program.dialect == Dialect::Ccr && program.tokens.is_empty() && !program.has_ghost_code;
        let (guide, sharing) =
            (Guide::of_written(world), |threads: &[ThreadId]| plans::sharing(world, threads));
        let mut synthesis = synthesize(
            world,
            &Guide { sharing: may_add.then_some(&sharing), ..guide.clone() },
            glance,
            options,
        );
        let has_failed = |it: &Synthesis| {
            it.failure.as_ref().is_some_and(|it| !matches!(it, Halt::GaveUp(GaveUp::Timeout)))
        };
        if let Some(found) =
            (may_add && has_failed(&synthesis)).then(|| quest.with_ghosts(&synthesis.unproved)).flatten()
        {
            // The search without ghosts may only have stopped too early.
            let plain = (synthesis.has_yielded && quest.has_needless_ghosts(&found))
                .then(|| synthesize(world, &guide, glance, options))
                .filter(|it| it.failure.is_none() && it.leaky.len() <= found.synthesis.leaky.len());
            return plain.map_or(found, |synthesis| Found { variant: None, synthesis });
        }
        if let Some(found) = has_failed(&synthesis).then(by_objects).flatten() {
            return found;
        }
        if synthesis.has_yielded && has_failed(&synthesis) && !glance.shows_fault() {
            let thorough = synthesize(world, &guide, glance, options);
            let is_nearer = has_failed(&thorough) && thorough.unproved.len() < synthesis.unproved.len();
            if let Some(found) = is_nearer.then(|| quest.with_ghosts(&thorough.unproved)).flatten() {
                return found;
            }
            synthesis = thorough;
        }
        if may_add
            && options.denies_leaks
            && synthesis.failure.is_none()
            && !synthesis.leaky.is_empty()
            && !glance.shows_leak()
        {
            let tighter =
                quest.with_ghosts(&synthesis.leaky).filter(|found| found.synthesis.leaky.is_empty());
            return tighter.unwrap_or(Found { variant: None, synthesis });
        }
        Found { variant: None, synthesis }
    }

    /// A proof with ghosts for each group of threads that is `unproved` without.
    fn with_ghosts(&self, unproved: &[Vec<ThreadId>]) -> Option<Found> {
        let (mut plan, mut found) = (Plan::default(), None);
        self.solved.set(0);
        for threads in unproved {
            let (variant, synthesis) = self.first_proof(threads, &plan)?;
            self.solved.set(self.solved.get() + 1);
            self.closest.take();
            plan = variant.plan.clone();
            found = Some((variant, synthesis));
        }
        let (variant, mut synthesis) = found?;
        if !synthesis.is_whole {
            synthesis = self.search(&variant, |guide| guide)?;
        }
        synthesis.failure.is_none().then(|| self.pruned(variant, synthesis))
    }

    fn search(
        &self,
        variant: &Variant,
        adjust: impl FnOnce(Guide<'static>) -> Guide<'static>,
    ) -> Option<Synthesis> {
        let world = World::new(&variant.program).ok()?;
        let found =
            synthesize(&world, &adjust(variant.guide(self.original, &world)), self.glance, self.options);
        // That ghost code of our own is at fault would tell the user nothing.
        if let Some(dead_end) = found.dead_end().filter(|it| it.failure.obligation.is_of_the_program())
            && self
                .closest
                .borrow()
                .as_ref()
                .and_then(|it| it.1.dead_end())
                .is_none_or(|it| it.progress < dead_end.progress)
        {
            let (annotations, failure) = (found.annotations.clone(), found.failure.clone());
            let kept = Synthesis {
                annotations,
                failure,
                dead_ends: vec![Some(dead_end.clone())],
                ..Synthesis::default()
            };
            self.closest.replace(Some((variant.plan.clone(), kept)));
        }
        Some(found)
    }

    /// In place of a failure, the one with ghosts that has got further.
    fn or_closer(&self, mut found: Found) -> Found {
        let dead_ends = &mut found.synthesis.dead_ends;
        dead_ends.drain(..self.solved.get().min(dead_ends.len().saturating_sub(1)));
        let progress = |it: &Synthesis| it.dead_end().map(|it| it.progress);
        let closer = self
            .closest
            .take()
            .filter(|it| !found.is_proof() && progress(&it.1) > progress(&found.synthesis));
        let with_ghosts = closer.and_then(|(plan, synthesis)| {
            Some(Found { variant: Some(Variant::new(self.original, plan, Layout::InPlace)?), synthesis })
        });
        with_ghosts.unwrap_or(found)
    }

    fn first_proof(&self, threads: &[ThreadId], base: &Plan) -> Option<(Variant, Synthesis)> {
        let mut base = base.clone();
        let skeleton = plans::draw(self.world, threads, &mut base)?;
        let fates = Fates::new(self.world, &skeleton);
        base.threads.extend(threads);
        let forks = skeleton.nodes.values().any(|node| node.is_forked);
        let variants = plans::plans(&fates, &base)
            .filter(|plan| {
                forks
                    || plan.ghosts.len() > base.ghosts.len()
                    || plan.controlled.len() > base.controlled.len()
                    || plan.parts.len() > base.parts.len()
            })
            .filter_map(|plan| Variant::new(self.original, plan, Layout::InPlace))
            .unique_by(|variant| variant.source.text().to_owned());
        let trial =
            |is_brief| move |guide| Guide { threads: threads.to_vec(), is_trial: true, is_brief, ..guide };
        let (mut best, mut likeliest, mut spent, mut retries) = (None, None, 0, 0);
        for (tries, variant) in variants.enumerate() {
            let is_vain = || {
                if best.is_some() {
                    self.glance.shows_leak()
                } else {
                    tries >= TRIES_BEFORE_A_GLANCE && self.glance.shows_fault()
                }
            };
            retries += usize::from(best.is_some());
            if spent > ALL_PLANS || retries > TRIES_FOR_FEWER_LEAKS || retries != 1 && is_vain() {
                return best;
            }
            let Some(synthesis) = self.search(&variant, trial(true)) else { continue };
            spent += synthesis.spent;
            let lends = |it: &Variant| {
                it.program.tokens.values().filter(|it| it.roots.is_some() || !it.purses.is_empty()).count()
            };
            match synthesis.failure {
                None if synthesis.leaky.is_empty() => return Some((variant, synthesis)),
                None => best = best.or(Some((variant, synthesis))),
                Some(Halt::GaveUp(GaveUp::Timeout)) => return best,
                Some(_) if likeliest.as_ref().is_none_or(|other| lends(other) < lends(&variant)) => {
                    likeliest = Some(variant)
                }
                Some(_) => {}
            }
        }
        // The plan may be right, and the structures need a finer style.
        let has_structures = skeleton
            .nodes
            .values()
            .flat_map(|node| &node.accesses)
            .any(|it| it.beyond.is_some() || !it.is_fixed);
        let variant = likeliest.filter(|it| {
            best.is_none()
                && (has_structures || forks)
                && (forks || !it.program.tokens.is_empty())
                && !self.glance.shows_fault()
        });
        best.or_else(|| {
            let synthesis = self.search(variant.as_ref()?, trial(false)).filter(|it| it.failure.is_none())?;
            Some((variant?, synthesis))
        })
    }
}

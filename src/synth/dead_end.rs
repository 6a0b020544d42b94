//! Where a failed search came closest to a proof, and what had become of the cell or fact that it lacked there.

use std::cmp::Reverse;

use biabduce_prover::{Field, Var};

use super::Search;
use super::complete::sketch;
use super::forward::{Run, Stuck};
use super::precision::Level;
use super::trail::{End, Lead, Link, Path, Walk};
use crate::csl::{Failure, Heir, Owner};
use crate::lang::{Annotations, Site, Span, Unit};

/// How many statements a proof has got to, and at how many it is stuck.
pub type Progress = (usize, Reverse<usize>);

#[derive(Clone)]
pub struct DeadEnd {
    pub failure: Failure,
    /// The cell that it lacks, if it is one.
    pub missing: Option<Path>,
    pub fate: Option<Fate>,
    /// The resource, loan or start from which the thread has the pointer or the values, and the region in which it got them.
    pub source: Option<(Heir, Option<Span>)>,
    /// The formulas that were tried.
    pub annotations: Annotations,
    pub progress: Progress,
    /// Whether the search kept linear facts. Of two that get equally far, that one knows more.
    pub(super) counts: bool,
    /// The abstraction, unless that had predicates.
    pub(super) level: Option<Level>,
}

/// The last that the proof knows of a cell, or of the values in a fact.
#[derive(Clone, Copy)]
pub enum Fate {
    Disposed(Site),
    /// A thread had to leave it to this heir, at the end of a region or of `init`.
    Given(Site, Heir),
    /// There it kept it, although this heir would have needed it.
    Kept(Site, Heir),
    /// A thread had it there, and it got lost on the way from there.
    Had(Site),
    /// The state that lacks the fact was left there.
    Left(Site),
    /// The pointer was read from this field, and nothing says that there is a cell behind it.
    Loaded(Site, Field),
}

impl From<End> for Fate {
    fn from(end: End) -> Fate {
        match end {
            End::Disposed(site) => Fate::Disposed(site),
            End::Given(site, heir) => Fate::Given(site, heir),
            End::Had(site) => Fate::Had(site),
        }
    }
}

impl DeadEnd {
    /// Follows what `stuck` lacks back along its trail, through the threads that left each state.
    pub(super) fn new(run: &Run, stuck: &Stuck, annotations: Annotations, progress: Progress) -> DeadEnd {
        let (program, trail, abstraction) = (run.world.program, &run.rules.trail, run.rules.abstraction);
        let is_fact = stuck.missing.is_empty();
        let paths = if is_fact {
            stuck.tested.iter().map(|&it| Path::of(it)).collect()
        } else {
            stuck.missing.clone()
        };
        let mut walk = Walk::new(paths.into_iter().map(|path| Lead::new(stuck.mark, path, ())));
        let (mut source, mut fate) = (None, None);
        // That `init` has left a state says least, so the walk goes on to a thread that has.
        while let Some((lead, link)) = walk.next(trail, |var: Var| program.global_of(var).is_some())
            && fate.is_none_or(|it| matches!(it, Fate::Left(Site { unit: Unit::Init, .. })))
            && (is_fact || walk.ends.is_empty())
        {
            let Link::Received(heir, donor, region) = link else { continue };
            let root = lead.path.root;
            let is_own = run.rules.shares.of.get(heir).is_some_and(|it| it.variables.contains(&root));
            if is_own || run.owner(root) == Owner::ReadOnly && (!is_fact || !lead.path.fields.is_empty()) {
                source = source.or(Some((*heir, region.map(|it| it.span))));
                let taker = region.map(|it| Site { unit: stuck.failure.unit, span: it.span });
                fate = match lead.path.is_owned(&donor.heap) {
                    _ if is_fact => Some(Fate::Left(donor.site)),
                    true if donor.has_given(&lead.path) => taker.map(Fate::Had),
                    true => Some(Fate::Kept(donor.site, *heir)),
                    false => None,
                };
                walk.defer(Lead::new(donor.mark, lead.path.clone(), ()));
            }
            if !is_own {
                walk.pass(trail, lead);
            }
        }
        let end = walk.ends.iter().filter(|_| !is_fact).min_by_key(|it| matches!(it, End::Had(_)));
        let loaded = walk.load.filter(|_| !is_fact).map(|(site, field)| Fate::Loaded(site, field));
        DeadEnd {
            failure: stuck.failure.clone(),
            missing: stuck.missing.iter().rev().find(|it| program.variable_of(it.root).is_some()).cloned(),
            fate: fate.or(end.map(|&it| it.into())).or(loaded),
            source,
            annotations,
            progress,
            counts: abstraction.level > Level::Coarse,
            level: abstraction.structures.is_none().then_some(abstraction.level),
        }
    }

    /// With fewer disjuncts, and with loop invariants as far as the proof goes.
    pub(super) fn for_showing(mut self, search: Search) -> DeadEnd {
        if let Some(sketch) = self.level.and_then(|level| sketch(search, &self.annotations, level).ok()) {
            self.annotations = sketch;
        }
        for (id, invariant) in self.annotations.invariants.clone() {
            if !search.component.written.invariants.contains_key(&id)
                && search.precision.has_counters
                && let Ok(shorter) = search.absorbed(&invariant).and_then(|it| search.simplified(it))
            {
                self.annotations.invariants.insert(id, shorter.into());
            }
        }
        self
    }
}

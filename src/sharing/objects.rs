//! Tries proofs in which some kinds of cell are objects.

use biabduce_prover::GaveUp;

use super::plan::Plan;
use super::text::Layout;
use super::{ALL_PLANS, Found, Quest, Variant};
use crate::csl::Halt;
use crate::lang::{ObjectOutline, Part};
use crate::synth::{Blueprint, Guide, Proposal};

/// So many of the likeliest proposals also get a long search.
const MOST_RETRIES: usize = 2;

impl Quest<'_> {
    /// The first proof by one of the `proposals`, or else where the likeliest got stuck.
    pub(super) fn with_objects(&self, proposals: &[Proposal]) -> Option<Found> {
        let (mut best, mut spent): (Option<Found>, _) = (None, 0);
        let (brief, long) = (proposals.iter().map(|it| (it, true)), proposals.iter().map(|it| (it, false)));
        for (proposal, is_brief) in brief.chain(long.take(MOST_RETRIES)) {
            let is_settled = best.as_ref().is_some_and(|it| match it.is_proof() {
                true => !self.options.denies_leaks || self.glance.shows_leak(),
                false => self.glance.shows_fault(),
            });
            if is_settled || spent > ALL_PLANS {
                break;
            }
            let Some(found) = self.by_objects(proposal.objects.clone(), is_brief) else { continue };
            spent += found.synthesis.spent;
            match found.synthesis.failure {
                None if found.synthesis.leaky.is_empty() => return Some(found),
                Some(Halt::GaveUp(GaveUp::Timeout)) => return best.filter(Found::is_proof).or(Some(found)),
                _ if best.as_ref().is_none_or(|it| !it.is_proof() && found.is_proof()) => best = Some(found),
                _ => {}
            }
        }
        best
    }

    /// A proof is found again without the objects of which it has shared no cell.
    fn by_objects(&self, mut objects: Vec<(ObjectOutline, Blueprint)>, is_brief: bool) -> Option<Found> {
        let variant = Variant::new(
            self.original,
            Plan { objects: objects.clone(), ..Plan::default() },
            Layout::InPlace,
        )?;
        let synthesis = self.search(&variant, |guide| Guide { is_brief, ..guide })?;
        let (count, mut ids) = (objects.len(), variant.program.objects.ids());
        let lent = |id| synthesis.annotations.objects.get(&(id, Part::Lends));
        objects.retain(|_| ids.next().and_then(lent).is_some_and(|it| !it.is_empty()));
        let found = Found { variant: Some(variant), synthesis };
        let plainer = (found.is_proof() && objects.len() < count).then(|| self.by_objects(objects, is_brief));
        let is_as_good =
            |it: &Found| it.is_proof() && it.synthesis.leaky.len() <= found.synthesis.leaky.len();
        Some(plainer.flatten().filter(is_as_good).unwrap_or(found))
    }
}

//! Tries proofs in which some kinds of cell are objects.

use biabduce_prover::GaveUp;

use super::plan::Plan;
use super::text::Layout;
use super::{ALL_PLANS, Found, Quest, TRIES_BEFORE_A_GLANCE, Variant};
use crate::csl::Halt;
use crate::synth::{Guide, Proposal};

impl Quest<'_> {
    /// The first proof by one of the `proposals`, or else where the likeliest got stuck.
    pub(super) fn with_objects(&self, proposals: &[Proposal]) -> Option<Found> {
        let (mut best, mut spent): (Option<Found>, _) = (None, 0);
        let is_proof = |it: &Found| it.synthesis.failure.is_none();
        let brief = proposals.iter().map(|it| (it, true));
        for (tries, (proposal, is_brief)) in
            brief.chain(proposals.iter().take(2).map(|it| (it, false))).enumerate()
        {
            let is_settled = match best.as_ref().filter(|it| is_proof(it)) {
                Some(_) => !self.options.denies_leaks || self.glance.shows_leak(),
                None => (tries >= TRIES_BEFORE_A_GLANCE || !is_brief) && self.glance.shows_fault(),
            };
            if is_settled || spent > ALL_PLANS {
                break;
            }
            let plan = Plan { objects: proposal.objects.clone(), ..Plan::default() };
            let Some(variant) = Variant::new(self.original, plan, Layout::InPlace) else { continue };
            let Some(synthesis) = self.search(&variant, |guide| Guide { is_brief, ..guide }) else {
                continue;
            };
            spent += synthesis.spent;
            let found = Found { variant: Some(variant), synthesis, searched: None };
            match found.synthesis.failure {
                None if found.synthesis.leaky.is_empty() => return Some(found),
                Some(Halt::GaveUp(GaveUp::Timeout)) => return best.filter(is_proof).or(Some(found)),
                _ if best.as_ref().is_none_or(|it| !is_proof(it) && is_proof(&found)) => best = Some(found),
                _ => {}
            }
        }
        best
    }
}

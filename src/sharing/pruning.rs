//! Leaves a proof with no more ghosts than it needs.

use biabduce_prover::{Formula, Names, Prover, Var};
use itertools::Itertools;

use super::plan::{GhostId, Kind, Note, Plan};
use super::text::Layout;
use super::{Found, Quest, Variant};
use crate::csl::{Checker, Obligations, World};
use crate::lang::{Annotations, Program};
use crate::synth::Synthesis;

impl Quest<'_> {
    /// Without the ghosts that the proof does not speak of, and without each claim to control that it does not need.
    pub(super) fn pruned(&self, variant: Variant, synthesis: Synthesis) -> Found {
        let mut plan = without_unmentioned(&variant, &synthesis.annotations);
        let Some(leaks) = self.leaks(&variant, &synthesis.annotations) else {
            return Found { variant: Some(variant), synthesis };
        };
        let judged = |plan: &Plan| self.lightened(&variant, &synthesis.annotations, plan, leaks);
        let mut best = plan.ghosts.values().any(|ghost| ghost.is_dropped).then(|| judged(&plan)).flatten();
        if best.is_none() {
            plan = variant.plan.clone();
        }
        for at in (0..plan.controlled.len()).rev() {
            let mut lighter = plan.clone();
            lighter.controlled.remove(at);
            if let Some(found) = judged(&lighter) {
                (plan, best) = (lighter, Some(found));
            }
        }
        let Some((lighter, annotations)) = best else {
            return Found { variant: Some(variant), synthesis };
        };
        let translation = variant.translation(&lighter);
        let region_specs =
            synthesis.region_specs.iter().map(|(id, cases)| (*id, translation.contract(cases))).collect();
        Found { variant: Some(lighter), synthesis: Synthesis { annotations, region_specs, ..synthesis } }
    }

    /// Whether `found` has ghosts, and is still a proof with all of them left out.
    pub(super) fn has_needless_ghosts(&self, found: &Found) -> bool {
        let Some(variant) = &found.variant else { return false };
        let mut bare = Plan { controlled: Vec::new(), ..variant.plan.clone() };
        bare.ghosts.ids().for_each(|id| bare.ghosts[id].is_dropped = true);
        variant.plan.kept().next().is_some()
            && variant.plan.parts.is_empty()
            && variant.program.tokens.values().all(|token| token.roots.is_none())
            && self.lightened(variant, &found.synthesis.annotations, &bare, usize::MAX).is_some()
    }

    /// The proof with only the ghosts of `plan`, if the checker accepts that with no more `leaks`.
    fn lightened(
        &self,
        variant: &Variant,
        annotations: &Annotations,
        plan: &Plan,
        leaks: usize,
    ) -> Option<(Variant, Annotations)> {
        let lighter = Variant::new(self.original, plan.clone(), Layout::InPlace)?;
        let annotations = variant.translation(&lighter).annotations(annotations);
        let is_given_up = |var: Var| {
            let name = Names::var(&lighter.program, var);
            is_controlled(&variant.program, &name) && !is_controlled(&lighter.program, &name)
        };
        let free = |it: &Formula| it.revise(|parts| parts.hide(&is_given_up));
        let preconditions = annotations.preconditions.iter().map(|(&id, it)| (id, free(it))).collect();
        let annotations = Annotations { preconditions, ..annotations };
        (self.leaks(&lighter, &annotations)? <= leaks).then_some((lighter, annotations))
    }

    /// At how many places the proof lets go of a cell, if the checker accepts it.
    fn leaks(&self, variant: &Variant, annotations: &Annotations) -> Option<usize> {
        let (world, prover) =
            (World::new(&variant.program).ok()?, Prover::until(self.options.search_deadline));
        let mut checker = Checker::new(&world, &prover, annotations);
        prover.within(self.options.checker_steps, || checker.check(&Obligations::of_program(&world))).ok()?;
        Some(checker.rules.leaks.iter().map(|leak| leak.span).unique().count())
    }
}

fn is_controlled(program: &Program, name: &str) -> bool {
    program.threads.values().flat_map(|thread| &thread.controls).any(|&it| program.variables[it].name == name)
}

fn without_unmentioned(variant: &Variant, annotations: &Annotations) -> Plan {
    let (program, mut plan) = (&variant.program, variant.plan.clone());
    let lasting = annotations
        .invariants
        .values()
        .chain(annotations.promises.values())
        .chain(annotations.loans.values());
    let mentioned =
        lasting.flat_map(|it| it.free_vars()).filter_map(|var| program.variable_of(var)).collect_vec();
    for id in plan.ghosts.ids() {
        plan.ghosts[id].is_dropped =
            match (&plan.ghosts[id].kind, variant.token(id).map(|it| &program.tokens[it])) {
                (Kind::Token(_), Some(token)) => {
                    let mut own = token
                        .total()
                        .into_iter()
                        .chain(token.purses.values().chain(token.values.as_flattened()).copied());
                    token.roots.is_none() && !own.any(|it| mentioned.contains(&it))
                }
                _ => variant.variable(id).is_none_or(|it| !mentioned.contains(&it)),
            };
    }
    // Ghost code may go by a ghost that no formula mentions.
    for _ in plan.ghosts.ids() {
        let asked = plan.kept().flat_map(|it| &it.1.code).flat_map(|(own, _)| {
            let all = plan.ghosts.values().flat_map(|ghost| &ghost.code).map(|it| &it.0);
            all.filter(move |it| own.after.is_some() && (it.site, it.thread) == (own.site, own.thread))
                .filter_map(|it| it.after.flatten())
        });
        let named = plan.kept().flat_map(|(_, ghost)| match &ghost.kind {
            Kind::Token(token) => token
                .notes
                .iter()
                .filter_map(|&it| if let Note::Total(id) = it { Some(id) } else { None })
                .collect(),
            &Kind::Alias(root, _) => Vec::from_iter(GhostId::behind(root)),
            Kind::Flag(_) => Vec::new(),
        });
        asked.chain(named).collect_vec().into_iter().for_each(|id| plan.ghosts[id].is_dropped = false);
    }
    plan
}

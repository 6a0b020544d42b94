//! The side condition of parallel composition.

use biabduce_prover::Var;
use itertools::Itertools;

use super::code::CallSite;
use super::{Executor, Obligation, Outcome, Owner, Rules};

/// How a call uses a variable.
#[derive(Clone, Copy)]
struct Usage {
    var: Var,
    writes: bool,
    /// Whether it takes the variable's resource first.
    is_guarded: bool,
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// No call writes what another uses, unless both do so in regions.
    pub(super) fn require_disjoint(&self, sites: &[CallSite]) -> Outcome {
        if sites.len() < 2 {
            return Ok(());
        }
        self.require_dealable(sites)?;
        let calls = sites.iter().map(|site| (site.span, self.usages(site))).collect_vec();
        for [(first, ours), (second, theirs)] in calls.iter().array_combinations() {
            self.prover.spend(1 + ours.len() * theirs.len())?;
            let clash = |(a, b): &(&Usage, &Usage)| {
                a.var == b.var
                    && !self.is_dealt(a.var)
                    && !self.is_flag(a.var)
                    && (a.writes || b.writes)
                    && !(a.is_guarded && b.is_guarded)
            };
            if let Some((usage, _)) = ours.iter().cartesian_product(theirs).find(clash) {
                return Err(self.refusal(first.to(*second), Obligation::Disjoint(usage.var)).into());
            }
        }
        Ok(())
    }

    fn usages(&self, site: &CallSite) -> Vec<Usage> {
        let program = self.world.program;
        let bindings = self.bindings(site);
        // A contract may speak of a parameter that the body never reads.
        let mut usages = bindings
            .iter()
            .filter(|&&(_, actual)| {
                !matches!(self.owner(actual), Owner::Resource(_)) || self.is_modular(site, None)
            })
            .map(|&(_, var)| Usage { var, writes: false, is_guarded: false })
            .collect_vec();
        for (&variable, access) in &program.procs[site.callee].body.effects.variables {
            let var = bindings
                .iter()
                .find(|&&(formal, _)| formal == program.var(variable))
                .map_or(program.var(variable), |&(_, actual)| actual);
            usages.extend(access.uses().iter().map(|one| {
                let is_guarded = matches!(self.owner(var), Owner::Resource(resource) if one.locks.contains(&resource) && self.scope.opens(resource));
                Usage { var, writes: one.writes, is_guarded }
            }));
        }
        usages
    }
}

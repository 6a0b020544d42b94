//! The tidying that only a proof with predicates needs, since it has more cases and says more in each.

use std::sync::Arc;

use biabduce_prover::{Atom, Conjuncts, Formula, Predicate, Sort, Term};
use itertools::Itertools;

use super::{Site, Tidying};
use crate::csl::{Outcome, pure_part};
use crate::lang::{Case, ProcId, formal_of_old, predicates_in};
use crate::synth::specs::Subject;
use crate::synth::structures::Redefinition;
use crate::synth::usage::is_straight;

/// The longest contract that is kept for a procedure without loops, calls and regions.
const LONGEST_HELPER: usize = 10;

fn length(formula: &Formula) -> usize {
    formula.iter().map(|heap| 1 + heap.size()).sum()
}

impl Tidying<'_> {
    pub(super) fn generalize(&mut self) -> Outcome {
        self.inline_helpers()?;
        self.join_cases()?;
        self.sites().into_iter().unique().try_for_each(|site| self.forget_variables(site))?;
        self.shorten_predicates()
    }

    /// A few steps in the midst of a structure read better than a contract about all of it.
    fn inline_helpers(&mut self) -> Outcome {
        for proc in
            self.proof.tabulated.clone().into_iter().filter(|&proc| is_straight(self.search.world, proc))
        {
            let mut candidate = self.proof.annotations.clone();
            let cases = candidate.contracts.remove(&proc).unwrap_or_default();
            if cases.iter().any(|case| length(&case.pre) + length(&case.post) > LONGEST_HELPER) {
                self.try_proof(candidate)?;
            }
        }
        Ok(())
    }

    /// Folds up a formula where it was only cut at a variable that the proof can do without.
    fn forget_variables(&mut self, site: Site) -> Outcome {
        let abstraction = self.search.fine_abstraction();
        for var in site.get(&self.proof.annotations).free_vars().unique().collect_vec() {
            let old = site.get(&self.proof.annotations);
            let without = old.iter().map(|heap| heap.hide(|other| other == var));
            let Some(without) = without.collect::<Option<Vec<_>>>().filter(|all| {
                length(old) > 2
                    && all.iter().all(|heap| heap.without_garbage().is_some_and(|(_, lost)| !lost))
            }) else {
                continue;
            };
            let new = self
                .search
                .simplified(without.iter().filter_map(|heap| abstraction.apply(heap)).collect())?;
            if length(&new) < length(old) {
                let mut candidate = self.proof.annotations.clone();
                site.set(&mut candidate, new);
                self.try_proof(candidate)?;
            }
        }
        Ok(())
    }

    /// A shorter contract may no longer need to know where a loop has started.
    pub(super) fn forget_old_values(&mut self) -> Outcome {
        for site in self.sites() {
            if site.get(&self.proof.annotations).free_vars().any(|var| formal_of_old(var).is_some()) {
                self.forget_variables(site)?;
            }
        }
        Ok(())
    }

    /// The inferred contracts with several cases.
    fn long_contracts(&self) -> Vec<ProcId> {
        let all = self.proof.annotations.contracts.iter().filter(|(_, cases)| cases.len() > 1);
        all.map(|(&proc, _)| proc)
            .filter(|proc| !self.search.component.written.contracts.contains_key(proc))
            .collect()
    }

    /// Gives a procedure one case for all the states that it is called in, if possible without asking
    /// that anything is not empty. In a recursion that may only work for all procedures at once.
    fn join_cases(&mut self) -> Outcome {
        let procs =
            self.proof.tabulated.iter().filter(|&proc| self.proof.annotations.contracts.contains_key(proc));
        let procs = procs.copied().collect_vec();
        let alone = procs.iter().map(std::slice::from_ref).filter(|_| procs.len() > 1);
        for (some, is_bold) in [&procs[..]].into_iter().chain(alone).cartesian_product([true, false]) {
            let mut candidate = self.proof.annotations.clone();
            for &proc in some {
                candidate.contracts.insert(proc, Arc::new(vec![self.joined(proc, is_bold)?]));
            }
            if candidate.contracts != self.proof.annotations.contracts
                && self.try_proof(candidate)?
                && is_bold
                && some.len() == procs.len()
            {
                break;
            }
        }
        Ok(())
    }

    fn joined(&self, proc: ProcId, is_bold: bool) -> Outcome<Case> {
        let (cases, written) =
            (&self.proof.annotations.contracts[&proc], Subject::Proc(proc).interface(self.search).1);
        let mut posts = Vec::new();
        for case in cases.iter() {
            // A postcondition leaves out what the caller still knows, but now it must tell the cases apart.
            let facts = case.pre.iter().filter_map(|pre| pure_part(pre)?.hide(|var| written.contains(&var)));
            posts.extend(if cases.len() == 1 { case.post.clone() } else { case.post.star(&facts.collect()) });
        }
        let plain = |formula: Formula| {
            let is_dropped =
                |atom: &Atom| is_bold && matches!(atom, Atom::Ne(a, _) if a.sort() == Sort::Word);
            self.search.simplified(formula.revise(|all| all.pure.retain(|atom| !is_dropped(atom))))
        };
        let pre = plain(cases.iter().flat_map(|case| case.pre.clone()).collect())?;
        Ok(Case { pre, post: plain(posts.into_iter().collect())? })
    }

    /// Drops each case that the others can stand in for.
    pub(super) fn drop_cases(&mut self) -> Outcome {
        for proc in self.long_contracts() {
            for at in 0..self.proof.annotations.contracts[&proc].len() {
                let mut candidate = self.proof.annotations.clone();
                let cases = Arc::make_mut(&mut candidate.contracts[&proc]);
                if cases.len() > 1 {
                    cases.remove(at.min(cases.len() - 1));
                    self.try_proof(candidate)?;
                }
            }
        }
        Ok(())
    }

    /// Drops from the inferred predicates the facts and the contents that the proof does not need.
    fn shorten_predicates(&mut self) -> Outcome {
        let rules = self.inferred().iter().flat_map(Predicate::rules).collect_vec();
        let contents = rules.iter().flat_map(|rule| &rule.cells).flat_map(|cell| cell.fields());
        for field in contents.map(|&(field, _)| field).filter(|field| field.sort() != Sort::Word).unique() {
            self.try_rules(|all| all.cells.iter_mut().for_each(|cell| cell.retain(|it, _| it != field)))?;
        }
        let is_lower = |atom: &Atom| matches!(atom, Atom::Le(Term::Int(_), ..));
        let is_upper = |atom: &Atom| matches!(atom, Atom::Le(_, Term::Int(_), _));
        for is_dropped in [|atom: &Atom| matches!(atom, Atom::Ne(..)), is_lower, is_upper] {
            if rules.iter().flat_map(|rule| &rule.pure).any(is_dropped) {
                self.try_rules(|all| all.pure.retain(|atom| !is_dropped(atom)))?;
            }
        }
        Ok(())
    }

    pub(super) fn inferred(&self) -> Vec<Predicate> {
        let mut all = predicates_in(self.proof.annotations.formulas());
        all.retain(|predicate| !self.search.world.program.predicates.contains(predicate));
        all
    }

    fn try_rules(&mut self, edit: impl Fn(&mut Conjuncts)) -> Outcome {
        let shorter =
            Redefinition::new(self.inferred(), |it| (it.name().to_owned(), it.rules().revise(&edit)));
        self.try_proof(shorter.annotations(&self.proof.annotations)).map(drop)
    }
}

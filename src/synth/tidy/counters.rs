//! The tidying of counters and lengths.

use std::sync::Arc;

use biabduce_prover::{Atom, Formula, Heap, Sort, Term, Var};
use itertools::Itertools;

use super::Tidying;
use crate::csl::Outcome;
use crate::lang::{Case, Unit, ghost, ghost_number};
use crate::synth::Search;
use crate::synth::precision::Level;
use crate::synth::structures::Redefinition;

impl Search<'_> {
    /// Fewer disjuncts that follow from `formula`: those with calls take in the others that they can describe.
    pub(in crate::synth) fn absorbed(&self, formula: &Formula) -> Outcome<Formula> {
        let (abstraction, mut waiting, mut done) = (self.fine_abstraction(), formula.to_vec(), Vec::new());
        waiting.sort_by_key(|heap| (heap.size() - heap.cells.len(), std::cmp::Reverse(heap.pure.len())));
        while let Some(mut host) = waiting.pop() {
            for at in (0..waiting.len()).rev() {
                if let Some(both) = abstraction.absorb(&host, &waiting[at])? {
                    host = both;
                    waiting.remove(at);
                }
            }
            done.push(host);
        }
        Ok(done.into_iter().collect())
    }
}

impl Tidying<'_> {
    /// Where each call is checked in place, a contract about counters would only seem to be relied on.
    pub(super) fn drop_idle_contracts(&mut self) -> Outcome {
        let (search, mut candidate) = (self.search, self.proof.annotations.clone());
        let is_counting = |var: Var| var.sort() == Sort::Int && ghost_number(var).is_some();
        for (&proc, cases) in &self.proof.annotations.contracts {
            if search.world.program.procs[proc].is_called
                && !search.component.written.contracts.contains_key(&proc)
                && self.proof.used.iter().all(|&(other, _)| other != proc)
                && cases.iter().flat_map(Case::free_vars).any(is_counting)
            {
                candidate.contracts.remove(&proc);
            }
        }
        if candidate.contracts.len() < self.proof.annotations.contracts.len() {
            self.try_proof(candidate)?;
        }
        Ok(())
    }

    /// The search keeps the empty list, the single cell and each side of a test apart. A reader need not.
    pub(super) fn join_disjuncts(&mut self) -> Outcome {
        let mut changes = Vec::new();
        for site in self.sites().into_iter().unique() {
            let old = site.get(&self.proof.annotations);
            changes.extend(
                Some(self.search.absorbed(old)?).filter(|new| new.len() < old.len()).map(|new| (site, new)),
            );
        }
        if !self.try_formulas(changes.clone())? && changes.len() > 1 {
            for change in changes {
                self.try_formulas(vec![change])?;
            }
        }
        Ok(())
    }

    /// Whether `weaker` lacks just a bound on a counter. If an invariant speaks of a counter at all, it
    /// should say how far that goes.
    pub(super) fn loses_bound(&self, heap: &Heap, weaker: &Heap) -> bool {
        let abstraction = self.search.fine_abstraction();
        let is_counter = |var: Var| !var.is_existential() && abstraction.counts(var);
        let is_bound = |atom: &&Atom| {
            matches!(atom, Atom::Le(..)) && atom.terms().into_iter().filter_map(Term::var).all(is_counter)
        };
        let bounds = |heap: &Heap| heap.pure.iter().filter(is_bound).count();
        let integers = |heap: &Heap| heap.vars().filter(|var| var.sort() == Sort::Int).unique().count();
        bounds(weaker) < bounds(heap) && integers(weaker) == integers(heap) && weaker.cells == heap.cells
    }

    /// Closes the gaps between the ghosts of each inferred contract, so that they get short names.
    pub(super) fn renumber_ghosts(&mut self) {
        let (program, mut annotations) = (self.search.world.program, self.proof.annotations.clone());
        for &proc in
            self.proof.tabulated.iter().filter(|_| self.search.fine_abstraction().level > Level::Coarse)
        {
            let Some(cases) = annotations.contracts.get_mut(&proc).map(Arc::make_mut) else { continue };
            let ghosts = cases.iter().flat_map(Case::free_vars).filter(|&var| ghost_number(var).is_some());
            let ghosts = ghosts.sorted().dedup().collect_vec();
            let image =
                |var: Var| ghosts.binary_search(&var).map_or(var, |at| ghost(at as u32, var.sort())).into();
            let renamed = |formula: &Formula| formula.revise(|parts| parts.substitute(image));
            cases
                .iter_mut()
                .for_each(|case| *case = Case { pre: renamed(&case.pre), post: renamed(&case.post) });
            for (&id, old) in self
                .proof
                .annotations
                .loops
                .iter()
                .filter(|(id, _)| program.loops[**id].unit == Unit::Proc(proc))
            {
                annotations.loops.insert(id, Arc::new(renamed(old)));
            }
        }
        if annotations.contracts != self.proof.annotations.contracts {
            _ = self.try_proof(annotations);
        }
    }

    /// Takes each length or total from the inferred predicates, if the proof can do without.
    pub(super) fn forget_measures(&mut self) -> Outcome {
        let parameters =
            self.inferred().iter().flat_map(|it| it.parameters().to_vec()).unique().collect_vec();
        let has_measures = self.search.structures.is_some_and(|it| it.has_lengths);
        for (name, _) in parameters.iter().rev().filter(|it| has_measures && it.1 == Sort::Int) {
            self.try_proof(
                Redefinition::without(self.inferred(), name).annotations(&self.proof.annotations),
            )?;
        }
        Ok(())
    }
}

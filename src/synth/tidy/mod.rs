//! Makes a proof read as a person would write it: drops every inferred fact that the checker
//! turns out not to need. This approaches the weakest invariant of the paper's Definition 3.

mod contracts;
mod counters;
mod predicates;

use std::sync::Arc;

use biabduce_prover::{Conjuncts, Constraint, Formula, Heap, Term};
use itertools::Itertools;

use crate::csl::{Halt, Outcome, Owner, pure_part};
use crate::lang::{
    Annotations, Case, Contract, LoopId, ObjectId, Part, ProcId, ResourceId, Role, ThreadId, TokenId,
    ghost_number,
};
use crate::synth::Search;
use crate::synth::complete::Proof;
use crate::synth::precision::Level;

/// The share of steps for more general contracts.
const GENERALIZING: u64 = 500;

/// An inferred formula.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Site {
    Invariant(ResourceId),
    Precondition(ThreadId),
    Requires(ProcId, usize),
    Ensures(ProcId, usize),
    Loop(LoopId),
    Loan(TokenId),
    Promise(TokenId),
    Object(ObjectId, Part),
}

impl Site {
    fn get(self, annotations: &Annotations) -> &Formula {
        match self {
            Site::Invariant(id) => &annotations.invariants[&id],
            Site::Precondition(id) => &annotations.preconditions[&id],
            Site::Requires(id, case) => &annotations.contracts[&id][case].pre,
            Site::Ensures(id, case) => &annotations.contracts[&id][case].post,
            Site::Loop(id) => &annotations.loops[&id],
            Site::Loan(id) => &annotations.loans[&id],
            Site::Promise(id) => &annotations.promises[&id],
            Site::Object(id, part) => &annotations.objects[&(id, part)],
        }
    }

    fn set(self, annotations: &mut Annotations, formula: Formula) {
        match self {
            Site::Invariant(id) => annotations.invariants[&id] = Arc::new(formula),
            Site::Precondition(id) => annotations.preconditions[&id] = Arc::new(formula),
            Site::Requires(id, case) => Arc::make_mut(&mut annotations.contracts[&id])[case].pre = formula,
            Site::Ensures(id, case) => Arc::make_mut(&mut annotations.contracts[&id])[case].post = formula,
            Site::Loop(id) => annotations.loops[&id] = Arc::new(formula),
            Site::Loan(id) => annotations.loans[&id] = Arc::new(formula),
            Site::Promise(id) => annotations.promises[&id] = Arc::new(formula),
            Site::Object(id, part) => annotations.objects[&(id, part)] = Arc::new(formula),
        }
    }
}

impl Search<'_> {
    /// The number of pairs of disjuncts that have different cells, where the variables do not say
    /// which holds. Such a formula may be a proof, but it hides what owns what.
    pub(in crate::synth) fn ambiguities(&self, formula: &Formula) -> Outcome<usize> {
        let mut count = 0;
        let has_cells_of = |heap: &Heap, other: &Heap| {
            (other.conjuncts().starts())
                .filter(|start| start.existential().is_none())
                .all(|start| heap.starts_at(heap.resolve(start)))
        };
        for [a, b] in
            formula.iter().array_combinations().filter(|[a, b]| !(has_cells_of(a, b) && has_cells_of(b, a)))
        {
            let both = pure_part(a).zip(pure_part(b)).and_then(|(a, b)| a.star(&b));
            count += usize::from(both.map_or(Ok(false), |both| self.prover.satisfiable(&both))?);
        }
        Ok(count)
    }
}

struct Tidying<'a> {
    search: Search<'a>,
    proof: Proof,
}

/// Every step leaves a proof, so running out of steps only ends the tidying.
pub(super) fn tidy(search: Search, proof: Proof) -> Proof {
    let mut tidying = Tidying { search, proof };
    if tidying.all().is_ok() {
        // A new contract needs tidying in its turn, and is no gain without.
        let before = tidying.proof.clone();
        let has_new = search.attempt(GENERALIZING, || tidying.generalize_contracts());
        if has_new && tidying.all().is_err() {
            tidying.proof = before;
        }
    }
    tidying.renumber_ghosts();
    tidying.proof
}

impl Tidying<'_> {
    fn all(&mut self) -> Outcome {
        self.forget_ghosts()?;
        if self.search.fine_abstraction().level > Level::Coarse {
            self.drop_idle_contracts()?;
            self.join_disjuncts()?;
        }
        if self.search.structures.is_some() {
            self.generalize()?;
        }
        self.shorten_contracts()?;
        // Facts that support each other around a cycle can only go together.
        let sites = self.sites();
        let heaps = || sites.iter().flat_map(|site| site.get(&self.proof.annotations).iter());
        let vars = heaps()
            .flat_map(|heap| {
                heap.pure
                    .iter()
                    .flat_map(|atom| atom.terms())
                    .chain(heap.linear().iter().flat_map(Constraint::vars).map(Term::Var))
            })
            .filter(|term| !term.is_constant() && term.existential().is_none())
            .unique()
            .collect_vec();
        let fields = heaps()
            .flat_map(|heap| &heap.cells)
            .flat_map(|cell| cell.fields())
            .map(|&(field, _)| field)
            .filter(|&it| !self.search.world.program.is_thread_flag(it))
            .unique()
            .collect_vec();
        for field in fields {
            self.try_everywhere(&sites, |parts| {
                let starts = parts.starts().collect_vec();
                parts.cells.iter_mut().for_each(|cell| {
                    cell.retain(|other, content| other != field || starts.contains(&content))
                });
            })?;
        }
        for var in vars {
            let is_counter = var.var().is_some_and(|var| self.search.fine_abstraction().counts(var));
            self.try_everywhere(&sites, |parts| match is_counter {
                true => parts.hide(|other| var == other.into()),
                false => parts.retain_facts(|atom| !atom.mentions(var)),
            })?;
        }
        self.forget_measures()?;
        let sites = self.sites();
        sites.iter().try_for_each(|&site| self.weaken(site))?;
        if self.search.structures.is_some() {
            self.drop_cases()?;
            self.forget_old_values()?;
        }
        self.forget_idle_names()?;
        self.shorten_contracts()
    }

    /// Takes each ghost out of all formulas if the proof can do without, the last first. So it has the least machinery.
    fn forget_ghosts(&mut self) -> Outcome {
        let (program, sites) = (self.search.world.program, self.sites());
        let mut ghosts = self
            .search
            .component
            .globals
            .iter()
            .copied()
            .filter_map(|var| program.variable_of(var))
            .collect_vec();
        ghosts.sort_unstable_by_key(|&variable| std::cmp::Reverse(variable));
        for variable in ghosts {
            let role = program.variables[variable].role;
            let is_part = |var| {
                let other = program.variable_of(var).map(|it| (it, program.variables[it].role));
                match (role, other) {
                    (Role::PerThread(own), Some((_, Role::PerThread(id) | Role::Balance(id, _)))) => {
                        own == id
                    }
                    _ => other.is_some_and(|it| it.0 == variable),
                }
            };
            let is_token =
                program.tokens.values().any(|token| token.own == variable && token.roots.is_none());
            if role == Role::Auxiliary || is_token {
                let protection = &self.search.world.protection;
                let is_total = |var| is_part(var) && protection.owner(program, var) != Owner::EachThread;
                if !self.try_everywhere(&sites, |parts| parts.hide(is_part))? && is_token {
                    self.try_everywhere(&sites, |parts| parts.hide(is_total))?;
                }
            }
        }
        Ok(())
    }

    /// An invariant that Algorithm 1 built is small by construction, and so are the footprints under it.
    fn sites(&self) -> Vec<Site> {
        let (found, written) = (&self.proof.annotations, &self.search.component.written);
        let invariants = found
            .invariants
            .keys()
            .filter(|&id| self.proof.from_states && !written.invariants.contains_key(id))
            .map(|&id| Site::Invariant(id));
        let preconditions = found
            .preconditions
            .keys()
            .filter(|&id| !written.preconditions.contains_key(id))
            .map(|&id| Site::Precondition(id))
            .collect_vec();
        // A footprint that says what becomes of its counters is more use to a reader than a weaker one.
        let contracts = found.contracts.iter().filter(|(id, cases)| {
            self.proof.tabulated.contains(id)
                || self.proof.from_states
                    && !written.contracts.contains_key(*id)
                    && !cases.iter().flat_map(Case::free_vars).any(|var| ghost_number(var).is_some())
        });
        let cases = contracts.flat_map(|(&id, cases)| {
            (0..cases.len()).flat_map(move |case| [Site::Requires(id, case), Site::Ensures(id, case)])
        });
        let loops =
            found.loops.keys().filter(|&id| !written.loops.contains_key(id)).map(|&id| Site::Loop(id));
        let loans =
            found.loans.keys().filter(|&id| !written.loans.contains_key(id)).map(|&id| Site::Loan(id));
        let promises = found.promises.keys().filter(|&id| !written.promises.contains_key(id));
        // A fact can only go once nothing that follows from it is stated any more. Preconditions get
        // a first turn too, or the others would be weakened by leaning on them.
        preconditions
            .iter()
            .copied()
            .chain(loops)
            .chain(cases)
            .chain(loans)
            .chain(promises.map(|&id| Site::Promise(id)))
            .chain(
                found
                    .objects
                    .keys()
                    .filter(|it| !written.objects.contains_key(*it))
                    .map(|it| Site::Object(it.0, it.1)),
            )
            .chain(invariants)
            .chain(preconditions.iter().copied())
            .collect()
    }

    /// Keeps `candidate` if it is a proof, and lets go of no more.
    fn try_proof(&mut self, candidate: Annotations) -> Outcome<bool> {
        match self.search.check(candidate) {
            Ok(checked)
                if checked.leaks <= self.proof.leaks && checked.lost_globals <= self.proof.lost_globals =>
            {
                self.proof.lost_globals = checked.lost_globals;
                (self.proof.annotations, self.proof.leaks, self.proof.used) =
                    (checked.annotations, checked.leaks, checked.used);
                Ok(true)
            }
            Ok(_) | Err(Halt::Failed(_)) => Ok(false),
            Err(spent) => Err(spent),
        }
    }

    fn try_formulas(&mut self, changes: Vec<(Site, Formula)>) -> Outcome<bool> {
        let mut candidate = self.proof.annotations.clone();
        let mut changed = false;
        for (site, formula) in
            changes.into_iter().filter(|(site, formula)| site.get(&self.proof.annotations) != formula)
        {
            let formula = self.search.simplified(formula)?;
            if !matches!(site, Site::Requires(..))
                && self.search.ambiguities(&formula)? > self.search.ambiguities(site.get(&candidate))?
            {
                return Ok(false);
            }
            changed |= site.get(&candidate) != &formula;
            site.set(&mut candidate, formula);
        }
        Ok(changed && self.try_proof(candidate)?)
    }

    fn try_everywhere(&mut self, sites: &[Site], edit: impl Fn(&mut Conjuncts)) -> Outcome<bool> {
        self.try_formulas(
            sites.iter().map(|&site| (site, site.get(&self.proof.annotations).revise(&edit))).collect(),
        )
    }

    /// Drops single facts from one formula, for as long as the proof stands.
    fn weaken(&mut self, site: Site) -> Outcome {
        let mut refused: Vec<Heap> = Vec::new();
        'again: loop {
            let formula = site.get(&self.proof.annotations).clone();
            for (index, heap) in formula.iter().enumerate() {
                for weaker in heap.weakenings().into_iter().filter(|weaker| weaker != heap) {
                    let handles = |it: &Heap| {
                        it.cells.iter().filter_map(|it| self.search.world.program.thread_of(it)).count()
                    };
                    if refused.contains(&weaker)
                        || handles(&weaker) < handles(heap)
                        || matches!(site, Site::Invariant(_)) && self.loses_bound(heap, &weaker)
                    {
                        continue;
                    }
                    let others = formula
                        .iter()
                        .enumerate()
                        .filter(|&(at, _)| at != index)
                        .map(|(_, other)| other.clone());
                    refused.push(weaker.clone());
                    if self.try_formulas(vec![(site, others.chain([weaker]).collect())])? {
                        continue 'again;
                    }
                }
            }
            return Ok(());
        }
    }

    /// Drops the cases that no call uses, and joins those that end alike.
    fn shorten_contracts(&mut self) -> Outcome {
        let mut candidate = self.proof.annotations.clone();
        for (&proc, cases) in self.proof.annotations.contracts.iter().filter(|&(proc, cases)| {
            cases.len() > 1 && !self.search.component.written.contracts.contains_key(proc)
        }) {
            let used: Contract = cases
                .iter()
                .enumerate()
                .filter(|&(at, _)| self.proof.used.contains(&(proc, at)))
                .map(|(_, case)| case.clone())
                .collect();
            candidate.contracts.insert(
                proc,
                Arc::new(self.search.merge_cases(if used.is_empty() {
                    Contract::clone(cases)
                } else {
                    used
                })?),
            );
        }
        if candidate.contracts != self.proof.annotations.contracts {
            self.try_proof(candidate)?;
        }
        Ok(())
    }
}

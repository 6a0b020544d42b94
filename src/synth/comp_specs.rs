//! CompSpecs (section 5.1 and Table 1): a spec for each region, refining the invariant where a
//! region needs cells that only the resource can name.

use std::rc::Rc;
use std::sync::Arc;

use biabduce_prover::{Atom, Conjuncts, Folding, Formula, GaveUp, Heap, Term, Var};
use itertools::Itertools;

use super::components::Region;
use super::footprint::{Abduction, Entry, Footprint};
use super::specs::{Subject, candidates};
use super::{Event, Search};
use crate::csl::{Demand, Obligation, Outcome, Owner, State};
use crate::lang::{Annotations, Contract, RegionId, ResourceId, or_emp};

/// Lemma 2 promises an end; these make it a near one.
const MOST_ROUNDS: usize = 12;
const MOST_DISJUNCTS: usize = 24;

/// What a region needs when it starts from one disjunct of the invariant.
#[derive(Default)]
pub struct Needs {
    /// The preconditions of the paths that ask only the thread for cells.
    local: Vec<Heap>,
    /// If some path asks more of the resource: disjuncts that supply it, to replace the one at hand.
    pub shared: Option<Vec<Heap>>,
    /// Whether a path gets stuck whatever the thread brings.
    hopeless: bool,
}

/// The body of a region, run from one disjunct of its invariant up to the release.
pub struct Opened<'a> {
    pub ex: Abduction<'a>,
    pub entry: Entry,
    pub ends: Vec<State<Rc<Footprint>>>,
    resource: ResourceId,
}

impl<'a> Search<'a> {
    /// The premise of BA-with: `{B ∧ P ∗ D} C {Q}` for a disjunct `D`, with `P` abduced.
    pub(super) fn open(
        &self,
        region: Region<'a>,
        known: &Annotations,
        disjunct: &Heap,
    ) -> Outcome<Option<Opened<'a>>> {
        let mut ex = self.abduction(known.clone(), region.unit);
        let protected = self
            .world
            .protection
            .protected_by(region.resource)
            .iter()
            .map(|&variable| self.world.program.var(variable));
        let Some(entry) =
            ex.entry(Subject::Region(region).interface(*self).0.into_iter().chain(protected), disjunct)
        else {
            return Ok(None);
        };
        ex.scope.held.push(region.resource);
        let flow = ex.block(region.body, vec![entry.state.clone()])?;
        let ends = [flow.normal, flow.breaks, flow.continues, flow.returns].into_iter().flatten().collect();
        Ok(Some(Opened { ex, entry, ends, resource: region.resource }))
    }

    /// Rule BA-with, from one disjunct: solves `Q ∗ A ⊢ I ∗ F`, and sorts what was abduced into
    /// what the thread can supply and what the resource must.
    fn ba_with(&self, region: Region<'a>, known: &Annotations, disjunct: &Heap) -> Outcome<Needs> {
        let Some(mut opened) = self.open(region, known, disjunct)? else { return Ok(Needs::default()) };
        let invariant = or_emp(known.invariants.get(&region.resource));
        let demand = Demand {
            span: region.step.span,
            obligation: Obligation::Release(region.resource),
            goals: &invariant,
            flexible: &[],
        };
        let mut paths: Vec<Rc<Footprint>> = Vec::new();
        for end in std::mem::take(&mut opened.ends) {
            paths.extend(opened.ex.take(end, &demand)?.into_iter().map(|(_, rest)| rest.tag));
        }
        paths.dedup();
        Ok(opened.needs(*self, &paths, false))
    }

    /// CompSpecs for the regions of one resource. It may refine that resource's invariant in `known`.
    pub(super) fn comp_specs(
        &self,
        resource: ResourceId,
        regions: &[Region<'a>],
        known: &mut Annotations,
    ) -> Outcome<Vec<(RegionId, Arc<Contract>)>> {
        let mut table = Table { search: *self, resource, regions, known, needs: Vec::new() };
        if !self.component.written.invariants.contains_key(&resource) {
            table.extend_invariant()?;
            table.prune_invariant()?;
        }
        table.specs()
    }
}

/// The transition system of Table 1, for one resource.
struct Table<'t, 'a> {
    search: Search<'a>,
    resource: ResourceId,
    regions: &'t [Region<'a>],
    known: &'t mut Annotations,
    /// What each of the first regions needs from each disjunct of the present invariant.
    needs: Vec<Vec<Needs>>,
}

impl<'a> Table<'_, 'a> {
    fn invariant(&self) -> Arc<Formula> {
        or_emp(self.known.invariants.get(&self.resource))
    }

    fn replace_invariant(&mut self, invariant: Formula) {
        self.known.invariants.insert(self.resource, Arc::new(invariant));
        self.needs.clear();
    }

    /// The first region whose needs `rule` makes something of.
    fn first<T>(&mut self, rule: impl Fn(&[Needs]) -> Option<T>) -> Outcome<Option<(RegionId, T)>> {
        let invariant = self.invariant();
        for (index, &region) in self.regions.iter().enumerate() {
            if index == self.needs.len() {
                self.needs.push(
                    invariant
                        .iter()
                        .map(|disjunct| self.search.ba_with(region, self.known, disjunct))
                        .collect::<Outcome<_>>()?,
                );
            }
            if let Some(found) = rule(&self.needs[index]) {
                return Ok(Some((region.id, found)));
            }
        }
        Ok(None)
    }

    /// Rule →1, until it changes nothing: `I := α(I ∗ P_shared)`.
    fn extend_invariant(&mut self) -> Outcome {
        let mut seen = vec![self.invariant()];
        while seen.len() < MOST_ROUNDS {
            let current = self.invariant();
            let is_new = |invariant: &Formula| seen.iter().all(|old| **old != *invariant);
            let Some((region, invariant)) =
                self.first(|needs| Some(extended(&current, needs)).filter(is_new))?
            else {
                break;
            };
            if invariant.len() > MOST_DISJUNCTS {
                return Err(GaveUp::OutOfSteps.into());
            }
            self.search.note(|| Event::Extended {
                resource: self.resource,
                region,
                invariant: invariant.clone(),
            });
            self.replace_invariant(invariant);
            seen.push(self.invariant());
        }
        Ok(())
    }

    /// Rule →2. The paper chooses any subset of the disjuncts; dropping those that cannot be
    /// re-established, until none is left to drop, gives the largest that works.
    fn prune_invariant(&mut self) -> Outcome {
        let verdicts = |needs: &[Needs]| {
            Some(needs.iter().map(|needs| needs.shared.is_some() || needs.hopeless).collect_vec())
                .filter(|fails| fails.contains(&true))
        };
        while let Some((region, fails)) = self.first(verdicts)? {
            let current = self.invariant();
            let those = |failing| {
                current
                    .iter()
                    .zip(&fails)
                    .filter(|&(_, &fails)| fails == failing)
                    .map(|(heap, _)| heap.clone())
                    .collect::<Formula>()
            };
            let invariant = those(false);
            self.search.note(|| Event::Pruned {
                resource: self.resource,
                region,
                dropped: those(true),
                invariant: invariant.clone(),
            });
            if invariant.is_empty() {
                return Err(GaveUp::Undecided.into());
            }
            self.replace_invariant(invariant);
        }
        Ok(())
    }

    /// Rule →3, for each region.
    fn specs(mut self) -> Outcome<Vec<(RegionId, Arc<Contract>)>> {
        self.first(|_| None::<()>)?;
        let spec = |(&region, needs): (&Region<'a>, Vec<Needs>)| {
            let proposed = needs.into_iter().flat_map(|needs| needs.local).collect();
            let spec = Arc::new(self.search.spec(Subject::Region(region), self.known, Some(proposed))?);
            self.search.note(|| Event::Specified { region: region.id, spec: spec.clone() });
            Ok((region.id, spec))
        };
        self.regions.iter().zip(self.needs).map(spec).collect()
    }
}

/// `invariant` with each disjunct replaced by those that supply what a region needs there.
pub fn extended(invariant: &Formula, needs: &[Needs]) -> Formula {
    invariant
        .iter()
        .zip(needs)
        .flat_map(|(disjunct, needs)| needs.shared.clone().unwrap_or_else(|| vec![disjunct.clone()]))
        .collect()
}

/// What one path has required, sorted by who can name it.
struct Sorted {
    local: Conjuncts,
    local_conditions: Vec<Atom>,
    shared: Conjuncts,
    shared_conditions: Vec<Atom>,
}

impl Opened<'_> {
    fn is_protected(&self, var: Var) -> bool {
        self.ex.owner(var) == Owner::Resource(self.resource)
    }

    /// `[·]^loc` and `[·]^sha`. A read-only global counts as the resource's if `claims_read_only` is set.
    fn sort(&self, path: &Footprint, claims_read_only: bool) -> Sorted {
        let is_read_only = |term: Term| term.var().is_some_and(|var| self.ex.owner(var) == Owner::ReadOnly);
        let own = self
            .entry
            .inputs
            .iter()
            .filter(|&&(input, _)| !self.is_protected(input))
            .map(|&(_, value)| Term::from(value))
            .collect_vec();
        let mut local = path.abduced.clone();
        local.pure.clear();
        let mut shared = local
            .split_off_unreachable(|term| own.contains(&term) || is_read_only(term) && !claims_read_only);
        let reached = local
            .spatial_terms()
            .chain(own)
            .filter(|term| !term.is_constant() && !is_read_only(*term))
            .collect_vec();
        let is_local = |atom: &Atom| {
            atom.terms()
                .iter()
                .all(|term| term.is_constant() || is_read_only(*term) || reached.contains(term))
        };
        let is_shared =
            |atom: &Atom| !is_local(atom) && atom.terms().iter().all(|term| !reached.contains(term));
        (local.pure, shared.pure) = path.abduced.pure.iter().partition(|atom| is_local(atom));
        let those = |test: &dyn Fn(&Atom) -> bool| path.conditions.iter().copied().filter(test).collect();
        Sorted { local, local_conditions: those(&is_local), shared, shared_conditions: those(&is_shared) }
    }

    /// The part of an abduced precondition that is about the resource, in its variables.
    pub fn shared_part(&self, path: &Footprint) -> Option<Heap> {
        let mut shared = self.sort(path, true).shared;
        let alone = self.entry.in_program_terms(shared.clone(), |var| self.is_protected(var))?;
        if alone.size() == 0 || !alone.without_garbage()?.1 {
            return Some(alone);
        }
        // Only the cells that the resource has already lead to it.
        shared.append(self.entry.given.clone().split_off(|_| true));
        self.entry.in_program_terms(shared, |var| self.is_protected(var))
    }

    /// The disjunct at hand with more conjuncts, folded by α.
    fn disjunct_with(&self, search: Search, mut extra: Conjuncts, conditions: &[Atom]) -> Option<Heap> {
        extra.append(self.entry.given.clone());
        extra.pure.extend(conditions);
        let heap = self.entry.in_program_terms(extra, |var| self.is_protected(var))?;
        let heap = search.fine_abstraction().data(&heap)?.alpha(Folding::Guess)?;
        search.prover.satisfiable(&heap).is_ok_and(|satisfiable| satisfiable).then_some(heap)
    }

    /// The paper attaches missing cells to the guard. Here they go with the whole path condition,
    /// and the disjunct stays as it is where that condition fails.
    pub fn needs(&self, search: Search, paths: &[Rc<Footprint>], claims_read_only: bool) -> Needs {
        let (content, lacking): (Vec<Sorted>, Vec<Sorted>) = paths
            .iter()
            .map(|path| self.sort(path, claims_read_only))
            .partition(|path| path.shared == Conjuncts::default());
        let shared = lacking.first().map(|first| {
            let conditions = &first.shared_conditions;
            let supplied = lacking
                .iter()
                .filter(|path| path.shared_conditions == *conditions)
                .map(|path| self.disjunct_with(search, path.shared.clone(), conditions));
            let failing =
                |at: usize| conditions[..at].iter().copied().chain([conditions[at].negated()]).collect_vec();
            supplied
                .chain(
                    (0..conditions.len())
                        .map(|at| self.disjunct_with(search, Conjuncts::default(), &failing(at))),
                )
                .flatten()
                .collect()
        });
        let local = content.into_iter().flat_map(|path| {
            candidates(search, &self.entry, path.local, &path.local_conditions, |var| !self.is_protected(var))
        });
        let hopeless = paths.is_empty() && self.ex.rules.is_stuck;
        Needs { local: local.collect(), shared, hopeless }
    }
}

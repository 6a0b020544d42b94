//! Turns a table of the states in which a procedure is called into the contract that a person would write.

use std::sync::Arc;

use biabduce_prover::{Atom, Field, Formula, Heap, Sort, Term, Var};
use itertools::Itertools;

use super::Tidying;
use crate::csl::{Checker, Halt, Outcome, Scope, State, next_ghost};
use crate::lang::{Annotated, Annotations, Case, Contract, ProcId, Unit, ghost, ghost_number};
use crate::synth::complete::with_loops;
use crate::synth::specs::Subject;

/// What a precondition keeps of the numbers and flags that its callers happen to have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Values {
    None,
    /// That a number is at least this, if it is in every call.
    AtLeast(i64),
    All,
}

fn length(cases: &Contract) -> usize {
    let heaps = cases.iter().flat_map(|case| case.pre.iter().chain(case.post.iter()));
    heaps.map(|it| 1 + it.size() + it.pure.len() + it.linear().len()).sum()
}

fn ways(cases: &Contract) -> usize {
    cases.iter().map(|case| case.pre.len()).sum()
}

impl Tidying<'_> {
    /// Callees come first, since a caller can only be as general as they are.
    pub(super) fn generalize_contracts(&mut self) -> Outcome {
        let (program, component) = (self.search.world.program, self.search.component);
        for &proc in &component.obligations.procs {
            let Some(old) = self.proof.annotations.contracts.get(&proc).cloned() else { continue };
            if !self.proof.tabulated.contains(&proc) || program.procs[proc].is_recursive {
                continue;
            }
            let values = [Values::None, Values::AtLeast(0), Values::AtLeast(1), Values::All];
            let mut tried: Vec<Formula> = vec![old.iter().flat_map(|it| it.pre.clone()).collect()];
            for (values, is_wide) in values.into_iter().cartesian_product([true, false]) {
                let pre = self.search.simplified(self.precondition(proc, &tried[0], values, is_wide))?;
                if !tried.contains(&pre)
                    && pre.len() <= ways(&old)
                    && self.try_precondition(proc, &pre, &old)?
                {
                    break;
                }
                tried.push(pre);
            }
        }
        Ok(())
    }

    /// `calls` with a name for each scalar in place of its value. If `is_wide`, a list may be empty too.
    fn precondition(&self, proc: ProcId, calls: &Formula, values: Values, is_wide: bool) -> Formula {
        let (world, written) = (self.search.world, Subject::Proc(proc).interface(self.search).1);
        let formals = &world.code.body(Unit::Proc(proc)).formals;
        let is_scalar = |term: Term| term.sort() != Sort::Word;
        let is_own = |var: Var| formals.contains(&var) || ghost_number(var).is_some() || var.is_existential();
        let is_fixed = |&(field, value): &(Field, Term)| {
            field.sort() != Sort::Word && value.is_constant() && !world.program.is_of_handle(field)
        };
        let fixed = calls.iter().flat_map(|it| &it.cells).flat_map(|cell| {
            cell.fields().iter().filter(move |it| is_fixed(it)).map(move |it| (cell.address, it.0))
        });
        let fixed = fixed.sorted().dedup().collect_vec();
        let first = calls.iter().map(next_ghost).max().unwrap_or(0);
        let name = |at: usize, sort| Term::from(ghost(first + at as u32, sort));
        let is_at_least = |heap: &Heap, term: Term| match values {
            Values::AtLeast(least) if term.sort() == Sort::Int => {
                heap.gap(Term::Int(0), heap.resolve(term)).is_some_and(|it| it >= least).then_some(least)
            }
            _ => None,
        };
        let general = |heap: &Heap| {
            heap.revise(|parts| {
                if is_wide {
                    parts.pure.retain(|it| !matches!(it, Atom::Ne(a, _) if !is_scalar(*a)));
                    // The caller's frame keeps what the procedure cannot reach.
                    let is_named = |term: Term| {
                        heap.free_vars()
                            .any(|it| ghost_number(it).is_none() && heap.resolve(it.into()) == term)
                    };
                    parts.split_off_unreachable(is_named);
                }
                if values == Values::All {
                    return;
                }
                let is_of_callers = |atom: &Atom| {
                    let mut vars = atom.terms().into_iter().filter_map(Term::var);
                    let is_alias = matches!(atom, Atom::Eq(Term::Var(_), Term::Var(_)));
                    !is_alias && vars.all(|it| is_own(it) && is_scalar(it.into()))
                };
                parts.pure.retain(|it| !is_of_callers(it));
                parts.linear.retain(|it| !it.vars().all(|var| is_own(var) && !var.is_existential()));
                let mut bounded =
                    heap.free_vars().filter(|&it| is_own(it)).map(|it| (it.into(), it.into())).collect_vec();
                for (at, &(address, field)) in fixed.iter().enumerate() {
                    let cells = parts.cells.iter_mut().filter(|it| it.address == address);
                    for cell in
                        cells.filter(|it| it.permission().to(field) != biabduce_prover::Access::Denied)
                    {
                        let old = cell.get(field).filter(|it| it.is_constant());
                        bounded.extend(old.map(|it| (it, name(at, field.sort()))));
                        if old.is_some() || cell.get(field).is_none() {
                            cell.set(field, name(at, field.sort()));
                        }
                    }
                }
                // A postcondition can speak of what an assigned parameter was only by a name.
                let overwritten = formals.iter().filter(|&&it| {
                    written.contains(&it) && is_scalar(it.into()) && heap.resolve(it.into()).is_constant()
                });
                let named =
                    overwritten.zip(fixed.len()..).map(|(&it, at)| Atom::Eq(it.into(), name(at, it.sort())));
                parts.pure.extend(named);
                let bounds = bounded
                    .into_iter()
                    .filter_map(|(old, new)| Some(Atom::Le(Term::Int(is_at_least(heap, old)?), new, 0)));
                parts.pure.extend(bounds);
            })
        };
        calls.iter().filter_map(general).collect()
    }

    /// Gives `proc` the strongest contract from `pre`, if that is no longer than the `old` one and still gives a proof.
    fn try_precondition(&mut self, proc: ProcId, pre: &Formula, old: &Contract) -> Outcome<bool> {
        let (search, program) = (self.search, self.search.world.program);
        let inferred =
            search.component.loops.iter().filter(|it| !search.component.written.loops.contains_key(*it));
        let own = inferred.clone().filter(|&&it| program.loops[it].unit == Unit::Proc(proc)).collect_vec();
        let mut known = self.proof.annotations.clone();
        known.contracts.remove(&proc);
        own.iter().for_each(|&&it| known.remove(Annotated::Loop(it)));
        let Some(cases) = unless_failed(self.cases_from(proc, pre, &known, own.is_empty()))?.flatten() else {
            return Ok(false);
        };
        if cases.len() > old.len() || length(&cases) > length(old) + 4 {
            return Ok(false);
        }
        known.contracts.insert(proc, Arc::new(cases));
        if own.is_empty() && self.try_proof(known.clone())? {
            return Ok(true);
        }
        // The callers' loops may have leant on what only the old contract said.
        let mut afresh = known.clone();
        inferred.clone().for_each(|&it| afresh.remove(Annotated::Loop(it)));
        let candidates = [(known, !own.is_empty()), (afresh, inferred.count() > own.len())];
        for (candidate, _) in candidates.into_iter().filter(|it| it.1) {
            if let Some(found) = unless_failed(with_loops(search, &candidate))?
                && self.try_proof(found.annotations)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A case for each disjunct of `pre`. Without loops nothing is abstracted, so it says how the values at its end depend on those at its start.
    fn cases_from(
        &self,
        proc: ProcId,
        pre: &Formula,
        known: &Annotations,
        is_exact: bool,
    ) -> Outcome<Option<Contract>> {
        let (search, subject) = (self.search, Subject::Proc(proc));
        let (written, mut cases) = (subject.interface(search).1, Contract::new());
        for start in pre.iter() {
            let ends = match is_exact {
                true => {
                    let mut checker = Checker::new(search.world, search.prover, known);
                    checker.scope = Scope::of(Unit::Proc(proc));
                    let ends = checker.run(vec![State { heap: start.clone(), tag: () }])?;
                    Some(ends.into_iter().map(|it| it.heap).collect())
                }
                false => search.confirm(subject, known, start, &written)?,
            };
            let Some(ends) = ends else { return Ok(None) };
            cases.push(search.case(start.clone(), ends, &written)?);
        }
        search.merge_cases(cases).map(Some)
    }

    /// A name that only the precondition has says nothing.
    pub(super) fn forget_idle_names(&mut self) -> Outcome {
        let mut candidate = self.proof.annotations.clone();
        for proc in &self.proof.tabulated {
            let Some(cases) = candidate.contracts.get_mut(proc).map(Arc::make_mut) else { continue };
            let in_loops = self
                .proof
                .annotations
                .loops
                .iter()
                .filter(|it| self.search.world.program.loops[*it.0].unit == Unit::Proc(*proc));
            let in_loops = in_loops.flat_map(|it| it.1.free_vars()).collect_vec();
            for Case { pre, post } in cases {
                let is_idle = |var| {
                    ghost_number(var).is_some()
                        && !in_loops.contains(&var)
                        && !post.free_vars().contains(&var)
                };
                if pre.free_vars().any(is_idle) {
                    *pre = self.search.simplified(pre.revise(|parts| parts.hide(is_idle)))?;
                }
            }
        }
        if candidate.contracts != self.proof.annotations.contracts {
            self.try_proof(candidate)?;
        }
        Ok(())
    }
}

/// A spent allowance still ends the tidying.
fn unless_failed<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(Halt::Failed(_)) => Ok(None),
        other => other.map(Some),
    }
}

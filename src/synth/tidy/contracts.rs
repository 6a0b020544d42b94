//! Turns a table of the states in which a procedure is called into the contract that a person would write.

use std::sync::Arc;

use biabduce_prover::{Access, Atom, Cell, Conjuncts, Field, Formula, Heap, Sort, Term, Var};
use itertools::Itertools;

use super::Tidying;
use crate::csl::{Checker, Halt, Outcome, Scope, State, for_good, next_ghost};
use crate::lang::{Annotated, Annotations, Case, Contract, ProcId, Unit, ghost, ghost_number};
use crate::synth::complete::with_loops;
use crate::synth::specs::Subject;

/// A way to ask less than the callers happen to have.
#[derive(Clone, Copy)]
struct Loosening {
    /// Whether a number or a flag in a cell gets a name in place of its value.
    names_contents: bool,
    /// What is still asked of a number, if it is so in every call.
    least: Option<i64>,
    /// Whether a list may be empty too.
    is_wide: bool,
}

fn length(cases: &Contract) -> usize {
    let heaps = cases.iter().flat_map(|case| case.pre.iter().chain(case.post.iter()));
    heaps.map(|it| 1 + it.size() + it.pure.len() + it.linear().len()).sum()
}

/// `heap` for lists that may be empty, and without the cells that only the caller reaches.
fn widened(heap: &Heap) -> Option<Heap> {
    heap.revise(|parts| {
        parts.pure.retain(|it| !matches!(it, Atom::Ne(a, _) if a.sort() == Sort::Word));
        let names = heap
            .free_vars()
            .filter(|&it| ghost_number(it).is_none())
            .map(|it| heap.resolve(it.into()))
            .collect_vec();
        parts.split_off_unreachable(|term| names.contains(&term));
    })
}

fn ways(cases: &Contract) -> usize {
    cases.iter().map(|case| case.pre.len()).sum()
}

impl Tidying<'_> {
    /// Says whether it has changed any. Callees come first, since a caller can only be as general as they are.
    pub(super) fn generalize_contracts(&mut self) -> bool {
        let (program, before) = (self.search.world.program, self.proof.annotations.contracts.clone());
        let procs = self.search.component.obligations.procs.iter().copied();
        let tabulated =
            procs.filter(|it| self.proof.tabulated.contains(it) && !program.procs[*it].is_recursive);
        _ = tabulated.collect_vec().into_iter().try_for_each(|proc| self.generalize_contract(proc));
        before != self.proof.annotations.contracts
    }

    fn generalize_contract(&mut self, proc: ProcId) -> Outcome {
        let Some(old) = self.proof.annotations.contracts.get(&proc).cloned() else { return Ok(()) };
        let calls: Formula = old.iter().flat_map(|it| it.pre.clone()).collect();
        let loosenings = itertools::iproduct!([true, false], [None, Some(0), Some(1)], [true, false]);
        let loose =
            loosenings.map(|(names_contents, least, is_wide)| Loosening { names_contents, least, is_wide });
        let mut candidates = loose.map(|it| self.loosened(proc, &calls, it)).collect_vec();
        candidates.push(calls.iter().filter_map(widened).collect());
        candidates.extend((ways(&old) > 1).then(|| self.common_part(proc, &calls)).flatten());
        let mut tried = vec![calls.clone()];
        for pre in candidates.into_iter().unique() {
            let pre = self.search.simplified(pre)?;
            if !tried.contains(&pre) && pre.len() <= ways(&old) && self.try_precondition(proc, &pre, &old)? {
                break;
            }
            tried.push(pre);
        }
        Ok(())
    }

    /// An assigned parameter needs a name, if the postcondition is to speak of what it was.
    fn overwritten(&self, proc: ProcId) -> Vec<Var> {
        let (body, written) =
            (self.search.world.code.body(Unit::Proc(proc)), Subject::Proc(proc).interface(self.search).1);
        body.formals.iter().copied().filter(|it| written.contains(it) && body.reads.contains(it)).collect()
    }

    /// The cells that every call has at a parameter, whatever they hold. That is all that a few steps touch.
    fn common_part(&self, proc: ProcId, calls: &Formula) -> Option<Formula> {
        let mut names =
            (calls.iter().map(next_ghost).max()?..).map(|number| move |sort| Term::from(ghost(number, sort)));
        let mut parts = Conjuncts::default();
        for &formal in &self.search.world.code.body(Unit::Proc(proc)).formals {
            let cells = calls.iter().map(|it| it.cell_at(formal.into()).filter(|it| it.is_whole()));
            if let Some(cells) = cells.collect::<Option<Vec<_>>>() {
                let fields = cells.iter().flat_map(|it| it.fields()).map(|it| it.0).unique();
                let named = fields.zip(&mut names);
                parts.cells.push(
                    named.fold(Cell::new(formal.into()), |cell, (it, name)| cell.with(it, name(it.sort()))),
                );
            }
        }
        let named = self.overwritten(proc).into_iter().zip(names);
        parts.pure.extend(named.map(|(it, name)| Atom::Eq(it.into(), name(it.sort()))));
        parts.close().map(Formula::from)
    }

    /// `calls` without what they say of numbers and flags.
    fn loosened(
        &self,
        proc: ProcId,
        calls: &Formula,
        Loosening { names_contents, least, is_wide }: Loosening,
    ) -> Formula {
        let (world, overwritten) = (self.search.world, self.overwritten(proc));
        let formals = &world.code.body(Unit::Proc(proc)).formals;
        let is_own = |var: Var| {
            var.sort() != Sort::Word
                && (formals.contains(&var) || ghost_number(var).is_some() || var.is_existential())
        };
        let is_fixed = |&(field, value): &(Field, Term)| {
            names_contents
                && field.sort() != Sort::Word
                && value.is_constant()
                && !world.program.is_of_handle(field)
        };
        let fixed = calls.iter().flat_map(|it| &it.cells).flat_map(|cell| {
            cell.fields().iter().filter(move |it| is_fixed(it)).map(move |it| (cell.address, it.0))
        });
        let fixed = fixed.sorted().dedup().collect_vec();
        let first = calls.iter().map(next_ghost).max().unwrap_or(0);
        let name = |at: usize, sort| Term::from(ghost(first + at as u32, sort));
        let is_of_callers = |atom: &Atom| {
            let is_alias = matches!(atom, Atom::Eq(Term::Var(_), Term::Var(_)));
            let vars = atom.terms().into_iter().filter_map(Term::var).collect_vec();
            // A relation between two values is what the procedure needs, and no accident of a call.
            !is_alias && matches!(vars[..], [only] if is_own(only))
        };
        let general = |heap: &Heap| {
            heap.revise(|parts| {
                parts.pure.retain(|it| !is_of_callers(it));
                // A sum may be no more than the line through two calls.
                parts.linear.retain(|it| {
                    !names_contents || !it.vars().all(|var| is_own(var) && !var.is_existential())
                });
                let mut values =
                    heap.vars().filter(|&it| is_own(it)).map(|it| (it.into(), it.into())).collect_vec();
                for (at, &(address, field)) in fixed.iter().enumerate() {
                    let cells = parts.cells.iter_mut().filter(|it| it.address == address);
                    for cell in cells.filter(|it| it.permission().to(field) != Access::Denied) {
                        values.extend(cell.get(field).map(|it| (it, name(at, field.sort()))));
                        if cell.get(field).is_none_or(Term::is_constant) {
                            cell.set(field, name(at, field.sort()));
                        }
                    }
                }
                let constants =
                    overwritten.iter().filter(|&&it| is_own(it) && heap.resolve(it.into()).is_constant());
                parts.pure.extend(
                    constants.zip(fixed.len()..).map(|(&it, at)| Atom::Eq(it.into(), name(at, it.sort()))),
                );
                let bound = |(old, new): (Term, Term)| {
                    let gap =
                        (old.sort() == Sort::Int).then(|| heap.gap(Term::Int(0), heap.resolve(old)))??;
                    least.filter(|&it| it <= gap).map(|it| Atom::Le(Term::Int(it), new, 0))
                };
                parts.pure.extend(values.into_iter().filter_map(bound));
            })
        };
        calls
            .iter()
            .filter_map(general)
            .filter_map(|it| if is_wide { widened(&it) } else { Some(it) })
            .collect()
    }

    /// Gives `proc` the strongest contract from `pre`, if that is no longer than the `old` one and still gives a proof.
    fn try_precondition(&mut self, proc: ProcId, pre: &Formula, old: &Contract) -> Outcome<bool> {
        let (search, program) = (self.search, self.search.world.program);
        if let [Case { pre: narrow, post }] = &old[..] {
            let mut candidate = self.proof.annotations.clone();
            candidate.contracts.insert(proc, Arc::new(vec![Case { pre: pre.clone(), post: post.clone() }]));
            let is_proof = self.try_proof(candidate)?;
            // Another postcondition can only help where the old one repeats what the precondition has lost.
            let is_particular = |it: &Heap| {
                it.cells
                    .iter()
                    .flat_map(|it| it.fields())
                    .any(|it| it.1.is_constant() && it.0.sort() != Sort::Word)
                    || !it.linear().is_empty()
                    || it
                        .pure
                        .iter()
                        .any(|it| matches!(it, Atom::Ne(..) | Atom::Eq(_, Term::Int(_) | Term::Bool(_))))
            };
            let size = |formula: &Formula| formula.iter().map(|it| it.size()).sum::<usize>();
            if is_proof
                || size(pre) >= size(narrow)
                    && !(narrow.iter().any(is_particular) && post.iter().any(is_particular))
            {
                return Ok(is_proof);
            }
        }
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
            cases.push(search.case(start.clone(), ends.iter().filter_map(for_good).collect(), &written)?);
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

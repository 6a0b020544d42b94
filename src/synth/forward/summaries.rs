//! Procedure summaries: each callee is run once for each abstract state that it is called in.

use std::collections::BTreeMap;
use std::sync::Arc;

use biabduce_prover::{Atom, Conjuncts, Formula, GaveUp, Heap, Sort, Term, Var};
use itertools::Itertools;

use super::Run;
use crate::csl::code::CallSite;
use crate::csl::{Outcome, Owner, Scope, State, Summary};
use crate::lang::{Case, ProcId, Unit, formal_of_old, ghost, ghost_number};
use crate::synth::structures::{Spared, Structures};
use crate::synth::trail::{Link, Mark};
use crate::synth::usage::{loads, only_stores, spent_formals};

#[derive(Default)]
pub struct Summaries {
    table: BTreeMap<(ProcId, Heap), Row>,
    /// Counts the exits found, to tell when recursion has settled.
    growth: usize,
    /// Rows from an earlier round of a recursion are run again.
    round: usize,
    open_recursions: usize,
}

#[derive(Default)]
struct Row {
    exits: Vec<Heap>,
    marks: Vec<Mark>,
    round: Option<usize>,
}

impl Summaries {
    pub fn clear(&mut self) {
        *self = Summaries::default();
    }

    /// Each procedure with the states that it was called in, and those that it then ended in.
    pub fn cases(&self) -> impl Iterator<Item = (ProcId, Case)> + '_ {
        self.table.iter().map(|((proc, entry), row)| {
            (*proc, Case { pre: entry.clone().into(), post: row.exits.iter().cloned().collect() })
        })
    }
}

/// How many states one procedure may be called in.
const MOST_ROWS: usize = 256;

impl<'a> Run<'a> {
    pub(super) fn summarize(
        &mut self,
        site: &'a CallSite,
        state: &State<Mark>,
    ) -> Outcome<Option<Summary<Mark>>> {
        let Some(entry) = self.entry_state(site, &state.heap) else { return Ok(None) };
        let key = (site.callee, entry);
        let is_recursive = self.world.program.procs[site.callee].is_recursive;
        let summaries = &mut self.rules.summaries;
        if summaries
            .table
            .range((site.callee, Heap::emp())..)
            .take_while(|((proc, _), _)| *proc == site.callee)
            .count()
            > MOST_ROWS
        {
            return Err(GaveUp::OutOfSteps.into());
        }
        let is_current = summaries
            .table
            .get(&key)
            .and_then(|row| row.round)
            .is_some_and(|round| !is_recursive || round == summaries.round);
        if !is_current {
            let leads = is_recursive && summaries.open_recursions == 0;
            summaries.open_recursions += usize::from(is_recursive);
            let mark = self.rules.trail.extend(state.tag, Link::Entered(self.bindings(site)));
            loop {
                let growth = self.rules.summaries.growth;
                self.run_callee(&key, mark)?;
                if !leads || growth == self.rules.summaries.growth {
                    break;
                }
                self.rules.summaries.round += 1;
            }
            self.rules.summaries.open_recursions -= usize::from(is_recursive);
        }
        let row = &self.rules.summaries.table[&key];
        let post: Formula = row.exits.iter().cloned().collect();
        let exits = post
            .iter()
            .filter_map(|heap| row.exits.iter().position(|exit| exit == heap))
            .map(|at| row.marks[at])
            .collect();
        Ok(Some(Summary { contract: Arc::new(vec![Case { pre: key.1.into(), post }]), exits }))
    }

    fn run_callee(&mut self, key: &(ProcId, Heap), mark: Mark) -> Outcome {
        let round = self.rules.summaries.round;
        self.rules.summaries.table.entry(key.clone()).or_default().round = Some(round);
        let scope = Scope { unit: Unit::Proc(key.0), renaming: Vec::new(), ..self.scope.clone() };
        let starts = self.with_old_values(key.0, &key.1).map(|heap| State { heap, tag: mark });
        let ends = self.within(scope, |ex| ex.run(Vec::from_iter(starts)))?;
        let mut row = self.rules.summaries.table.remove(key).unwrap_or_default();
        for end in ends {
            let is_old = |var| formal_of_old(var).is_some();
            let heap = if end.heap.free_vars().any(is_old) { end.heap.hide(is_old) } else { Some(end.heap) };
            if let Some(heap) = heap.and_then(|heap| self.without_spent_formals(key.0, heap))
                && let Some(heap) = self.rules.abstraction.apply(&heap)
                && self.admit(&mut row.exits, &heap)?
            {
                row.marks.push(end.tag);
                self.rules.summaries.growth += 1;
            }
        }
        self.rules.summaries.table.insert(key.clone(), row);
        Ok(())
    }

    /// `heap` without the parameters that have come to point into the midst of a structure, if no
    /// caller looks at them again. They would only cut it into segments.
    fn without_spent_formals(&self, proc: ProcId, heap: Heap) -> Option<Heap> {
        let Some(structures) = self.rules.abstraction.structures.filter(|it| !it.style.keeps_cursors) else {
            return Some(heap);
        };
        let spent = spent_formals(self.world, proc);
        let others = heap.free_vars().filter(|var| !spent.contains(var) && ghost_number(*var).is_none());
        let others = others.map(|var| heap.resolve(var.into())).collect_vec();
        let covered = structures.hanging_on(&heap, &others, Spared::Cells(&[]));
        heap.hide(|var| {
            let value = heap.resolve(var.into());
            spent.contains(&var) && covered.contains(&value) && !others.contains(&value)
        })
    }

    /// Splits `inside` into what the callee gets, which stays, and the rest. Unless it follows back
    /// pointers, it gets only what hangs below its `roots`.
    fn split_for_callee(
        &self,
        site: &CallSite,
        heap: &Heap,
        inside: &mut Conjuncts,
        roots: &[Term],
    ) -> Conjuncts {
        let goes_down = |it: &&Structures| {
            (it.has_back_pointers() || it.style.spares_named)
                && !loads(self.world, site.callee, |field| it.is_back_pointer(field))
        };
        let Some(structures) = self.rules.abstraction.structures.filter(goes_down) else {
            return inside.split_off_unreachable(|term| roots.contains(&term));
        };
        let mut tops = roots.to_vec();
        let is_harmless = |field| structures.style.spares_named || structures.is_back_pointer(field);
        for (formal, actual) in
            self.bindings(site).into_iter().filter(|&(formal, _)| formal.sort() == Sort::Word)
        {
            let at = tops.iter().position(|&top| top == heap.resolve(actual.into()));
            if let Some(at) = at.filter(|_| only_stores(self.world, site.callee, formal, is_harmless)) {
                tops.swap_remove(at);
            }
        }
        let named = heap.free_vars().filter(|&var| ghost_number(var).is_none());
        let others = named.map(|var| heap.resolve(var.into())).filter(|it| !tops.contains(it)).collect_vec();
        let starts = structures.hanging_on(heap, &tops, Spared::Cells(&others));
        let mut outside = inside.split_off(|_| true);
        inside.append(outside.split_off(|start| starts.contains(&start)));
        outside
    }

    /// The part of `heap` that the callee can reach, in its own variables. A cell that the caller
    /// also points to gets a ghost, so that the caller finds it again afterwards.
    fn entry_state(&self, site: &CallSite, heap: &Heap) -> Option<Heap> {
        let (program, callee) = (self.world.program, &self.world.program.procs[site.callee].body);
        let mut bindings = self.bindings(site);
        bindings.truncate(callee.parameters.len());
        // A region may hand over a cell that a read-only global names, though the code never mentions it.
        let is_visible = |var: Var| {
            program.global_of(var).is_some_and(|global| {
                callee.effects.variables.contains_key(&global)
                    || self.owner(var) == Owner::ReadOnly && !callee.effects.entered.is_empty()
            })
        };
        let is_root = |var: Var| is_visible(var) || bindings.iter().any(|&(_, actual)| actual == var);
        let roots = heap
            .free_vars()
            .unique()
            .filter(|&var| is_root(var))
            .map(|var| heap.resolve(var.into()))
            .collect_vec();
        let mut inside = heap.conjuncts().clone();
        inside.spell_out_addresses();
        let structures = self.rules.abstraction.structures;
        let outside = self.split_for_callee(site, heap, &mut inside, &roots);
        let names = |term: Term| heap.free_vars().filter(move |&var| heap.resolve(var.into()) == term);
        let points_back = |term: Term| {
            let is_kept =
                outside.starts().contains(&term) || names(term).any(|var| ghost_number(var).is_some());
            structures.is_some() && is_kept && !inside.starts().contains(&term)
        };
        let is_cutpoint = |&term: &Term| {
            // In a recursion they would pile up without end, but for those that back pointers hold.
            (!program.procs[site.callee].is_recursive || points_back(term))
                && term.sort() == Sort::Word
                && !names(term).any(|var| is_root(var) && !self.assigns(site, var))
                && (outside.spatial_terms().contains(&term) || names(term).any(|var| !is_root(var)))
        };
        let cutpoints =
            inside.spatial_terms().chain(roots.iter().copied()).unique().filter(is_cutpoint).collect_vec();
        // The caller's variables step aside first: in a recursive call they are also the formals.
        let base = heap.existential_bound();
        let callers = heap
            .free_vars()
            .filter(|&var| !is_visible(var))
            .chain(bindings.iter().map(|&(_, actual)| actual).filter(|&var| !is_visible(var)))
            .unique()
            .collect_vec();
        let aside = |term: Term| match callers.iter().position(|&var| term == var.into()) {
            Some(at) => Var::existential(base + at as u32, term.sort()).into(),
            None => term,
        };
        inside.substitute(|var| aside(var.into()));
        inside
            .pure
            .extend(bindings.iter().map(|&(formal, actual)| Atom::Eq(formal.into(), aside(actual.into()))));
        inside.pure.extend(
            cutpoints
                .iter()
                .zip(0..)
                .map(|(&term, number)| Atom::Eq(ghost(number, Sort::Word).into(), aside(term))),
        );
        inside.junk = false;
        self.rules.abstraction.apply(&inside.close()?)
    }
}

//! Procedure summaries: each callee is run once for each abstract state that it is called in.

use std::collections::BTreeMap;
use std::sync::Arc;

use biabduce_prover::{Atom, Field, Formula, GaveUp, Heap, Sort, Term, Var};
use itertools::Itertools;

use super::Run;
use crate::csl::code::{CallSite, Command, Primitive};
use crate::csl::{Outcome, Owner, Scope, State, Summary};
use crate::lang::{Case, ProcId, Unit, ghost, ghost_number};
use crate::synth::trail::{Link, Mark};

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
        let ends = self.within(scope, |ex| ex.run(vec![State { heap: key.1.clone(), tag: mark }]))?;
        let mut row = self.rules.summaries.table.remove(key).unwrap_or_default();
        for end in ends {
            if let Some(heap) = self.without_spent_formals(key.0, end.heap)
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
        let formals = &self.world.code.body(Unit::Proc(proc)).formals;
        let mut is_spent = vec![true; self.world.program.procs[proc].body.parameters.len()];
        for step in self.world.code.bodies.values().flat_map(|body| &body.steps) {
            step.walk(&mut |step| {
                let Command::Calls(sites) = &step.command else { return };
                for site in sites.iter().filter(|site| site.callee == proc) {
                    for (is_spent, actual) in is_spent.iter_mut().zip(&site.actuals) {
                        *is_spent &= !step.live_after.contains(actual)
                            && self.world.program.global_of(*actual).is_none();
                    }
                }
            });
        }
        let spent =
            formals.iter().zip(is_spent).filter(|&(_, is_spent)| is_spent).map(|(&it, _)| it).collect_vec();
        let others = heap.free_vars().filter(|var| !spent.contains(var) && ghost_number(*var).is_none());
        let others = others.map(|var| heap.resolve(var.into())).collect_vec();
        let covered = structures.hanging_on(&heap, &others);
        heap.hide(|var| {
            let value = heap.resolve(var.into());
            spent.contains(&var) && covered.contains(&value) && !others.contains(&value)
        })
    }

    /// Whether `proc`, or any procedure that it calls, reads a field that `is_wanted` selects.
    fn loads(&self, proc: ProcId, is_wanted: impl Fn(Field) -> bool) -> bool {
        let (mut open, mut seen, mut found) = (vec![proc], vec![proc], false);
        while let Some(caller) = open.pop() {
            let steps = &self.world.code.body(Unit::Proc(caller)).steps;
            for step in steps {
                step.walk(&mut |step| {
                    found |= matches!(step.command, Command::Primitive(Primitive::Load(.., field)) if is_wanted(field))
                });
            }
            let callees = self.world.callees(&mut steps.iter()).into_iter().unique();
            let fresh = callees.filter(|callee| !seen.contains(callee)).collect_vec();
            seen.extend(&fresh);
            open.extend(fresh);
        }
        found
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
        let roots =
            heap.free_vars().filter(|&var| is_root(var)).map(|var| heap.resolve(var.into())).collect_vec();
        let mut inside = heap.conjuncts().clone();
        inside.spell_out_addresses();
        let structures = self.rules.abstraction.structures;
        let outside = match structures.filter(|it| {
            it.has_back_pointers() && !self.loads(site.callee, |field| it.is_back_pointer(field))
        }) {
            Some(structures) => {
                let starts = structures.hanging_on(heap, &roots);
                let mut outside = inside.clone();
                let pure = std::mem::take(&mut inside.pure);
                inside = outside.split_off(|start| starts.contains(&start));
                inside.pure = pure;
                outside
            }
            None => inside.split_off_unreachable(|term| roots.contains(&term)),
        };
        let is_back = |term: Term| {
            structures.is_some()
                && !term.is_constant()
                && !roots.contains(&term)
                && outside.starts().contains(&term)
        };
        let names = |term: Term| heap.free_vars().filter(move |&var| heap.resolve(var.into()) == term);
        let is_cutpoint = |&term: &Term| {
            // In a recursion they would pile up without end, but for those that back pointers hold.
            (!program.procs[site.callee].is_recursive
                || is_back(term)
                || structures.is_some()
                    && names(term).any(|var| ghost_number(var).is_some())
                    && !inside.starts().contains(&term))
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

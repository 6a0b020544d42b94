//! The state in which a callee starts: what it can reach of the caller's, with names for what it may change.

use biabduce_prover::{Atom, Conjuncts, Constraint, Field, Heap, Sort, Sum, Term, Var};
use itertools::Itertools;

use super::Run;
use crate::csl::Owner;
use crate::csl::code::CallSite;
use crate::lang::{Body, ProcId, Relation, Unit, ghost, ghost_number};
use crate::synth::structures::{Measure, Spared, Structures};
use crate::synth::usage::{loads, only_stores};

/// An integer that a procedure comes with, and that it may change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Input {
    Value(Var),
    Content(Option<Var>, Field, usize),
    Measure(Var, Measure),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Callee {
    Call,
    Thread,
}

/// The ghosts below this one are for pointers.
const FIRST_INPUT: u32 = 32;
/// No variable of a program or a proof has an index from here to twice as much.
const FIRST_LENGTH: u32 = 1 << 27;

impl Run<'_> {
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

    /// Whether `body` enters the resource of `var`.
    fn enters_for(&self, body: &Body, var: Var) -> bool {
        matches!(self.owner(var), Owner::Resource(it) if body.effects.entered.contains_key(&it))
    }

    /// The part of `heap` that the callee can reach, in its own variables. A cell that the caller
    /// also points to gets a ghost, so that the caller finds it again afterwards.
    pub(super) fn entry_state(
        &self,
        site: &CallSite,
        all: &[CallSite],
        heap: &Heap,
        start: Callee,
    ) -> Option<Heap> {
        let (program, callee) = (self.world.program, &self.world.program.procs[site.callee].body);
        let mut bindings = self.bindings(site);
        bindings.truncate(callee.parameters.len());
        // A region may hand over a cell that a read-only global names, though the code never mentions it.
        let is_forgotten = |var: Var| {
            self.rules.shares_calls
                && self.enters_for(callee, var)
                && self.world.loose_owner(var).is_none_or(|it| !self.holds(it.0, heap))
                && !self.is_stable([Unit::Proc(site.callee); 2], var)
        };
        let is_flag = |var: Var| {
            let mut loose =
                callee.effects.variables.keys().filter_map(|&it| self.world.loose_owner(program.var(it)));
            loose.any(|it| it.1 == var)
        };
        let is_dealt =
            |var: Var| program.tokens_of(site.callee).any(|it| program.var(program.tokens[it].own) == var);
        let is_visible = |var: Var| {
            program.global_of(var).is_some_and(|global| {
                let is_used = callee.effects.variables.contains_key(&global);
                (is_used && !is_forgotten(var) || is_flag(var)) && start == Callee::Call
                    || is_dealt(var) && start == Callee::Thread
                    || self.owner(var) == Owner::ReadOnly
                        && (is_used
                            || !callee.effects.entered.is_empty()
                            || !callee.effects.forked.is_empty())
                    || self.world.protection.is_settled(program, var) && self.enters_for(callee, var)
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
        // Without siblings to look at, `heap` is a gift, and the callee gets it all.
        let outside = if all.is_empty() {
            Conjuncts::default()
        } else {
            self.split_for_callee(site, heap, &mut inside, &roots)
        };
        if self.rules.shares_calls && all.len() > 1 {
            self.share_with_siblings(site, all, heap, &mut inside);
        }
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

    /// `entry` with a ghost for each counter that `proc` may change and for each length, so that its exits can refer to them.
    pub(super) fn with_inputs_named(&mut self, proc: ProcId, entry: &Heap) -> Option<Heap> {
        let (abstraction, program) = (self.rules.abstraction, self.world.program);
        let body = &program.procs[proc].body;
        // A segment keeps its length only while that has a name.
        let mut counted = entry.with_lengths();
        let is_length = |var: Var| var.is_existential() && var.index() >= entry.existential_bound();
        counted.substitute(|var| {
            if is_length(var) { Var::free(FIRST_LENGTH + var.index(), var.sort()) } else { var }.into()
        });
        let entry = &if abstraction.structures.is_some() { counted.close()? } else { entry.clone() };
        let variables = body
            .parameters
            .iter()
            .copied()
            .chain(body.effects.variables.keys().copied().filter(|&it| program.is_global(it)));
        let (mut inputs, mut roots) = (Vec::new(), Vec::new());
        for (variable, var) in variables.map(|it| (it, program.var(it))) {
            let is_outside = !self.enters_for(body, var);
            let is_read =
                program.is_global(variable) || self.world.code.body(Unit::Proc(proc)).reads.contains(&var);
            if is_outside && is_read && abstraction.counts(var) && body.effects.writes(variable) {
                inputs.push((Input::Value(var), Sum::from(var)));
            }
            roots.extend((is_outside && is_read && var.sort() == Sort::Word).then_some(var));
        }
        for (index, cell) in entry.cells.iter().enumerate() {
            let name = roots.iter().copied().find(|&root| entry.resolve(root.into()) == cell.address);
            for &(field, value) in cell.fields().iter().filter(|it| abstraction.counts_in(cell.address, it.0))
            {
                inputs.push((
                    Input::Content(name, field, if name.is_some() { 0 } else { index }),
                    value.into(),
                ));
            }
        }
        let lengths = abstraction.structures.map(|it| it.lengths(entry, &roots)).unwrap_or_default();
        inputs.extend(lengths.into_iter().map(|(root, measure, sum)| (Input::Measure(root, measure), sum)));
        let known = self.rules.summaries.inputs.entry(proc).or_default();
        entry
            .revise(|parts| {
                for (input, value) in inputs {
                    let at = known.iter().position(|&other| other == input).unwrap_or(known.len());
                    known.extend((at == known.len()).then_some(input));
                    parts.linear.push(Constraint::new(
                        ghost(FIRST_INPUT + at as u32, Sort::Int),
                        Relation::Equal,
                        value,
                    ));
                }
            })?
            .hide(|var| (FIRST_LENGTH..2 * FIRST_LENGTH).contains(&var.index()))
    }
}

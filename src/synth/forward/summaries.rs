//! Procedure summaries: each callee is run once for each abstract state that it is called in.

use std::collections::BTreeMap;
use std::sync::Arc;

use biabduce_prover::{Formula, GaveUp, Heap};
use itertools::Itertools;

use super::Run;
use super::entries::{Callee, Input};
use crate::csl::code::CallSite;
use crate::csl::{Outcome, Scope, State, Summary, for_good};
use crate::lang::{Case, Contract, ProcId, Unit, formal_of_old, ghost_number};
use crate::synth::abstraction::{Bounding, Shape};
use crate::synth::precision::Level;
use crate::synth::structures::Spared;
use crate::synth::trail::{Link, Mark};
use crate::synth::usage::spent_formals;

#[derive(Default)]
pub struct Summaries {
    table: BTreeMap<(ProcId, Key), Row>,
    /// The rows by which threads were forked. Another unit may join them, so `clear` keeps these.
    forked: BTreeMap<(ProcId, Key), Case>,
    /// Counts the exits found, to tell when recursion has settled.
    growth: usize,
    /// Rows from an earlier round of a recursion are run again.
    round: usize,
    open_recursions: usize,
    /// The ghosts of each procedure's integers, by position. They mean the same in all its rows, which share their loops.
    pub(super) inputs: BTreeMap<ProcId, Vec<Input>>,
}

/// The states that one row is for.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Exactly(Heap),
    Like(Shape),
}

#[derive(Default)]
struct Row {
    entry: Heap,
    exits: Vec<Heap>,
    marks: Vec<Mark>,
    round: Option<usize>,
}

impl Summaries {
    pub fn clear(&mut self) {
        let Summaries { inputs, forked, .. } = std::mem::take(self);
        *self = Summaries { inputs, forked, ..Summaries::default() };
    }

    pub fn forget_threads(&mut self) {
        self.forked.clear();
    }

    pub(super) fn threads(&self, proc: ProcId) -> Arc<Contract> {
        Arc::new(self.forked.iter().filter(|it| it.0.0 == proc).map(|it| it.1.clone()).collect())
    }

    /// Each procedure with the states that it was called in, and those that it then ended in.
    pub fn cases(&self) -> impl Iterator<Item = (ProcId, Case)> + '_ {
        self.table.iter().map(|((proc, _), row)| {
            (*proc, Case { pre: row.entry.clone().into(), post: row.exits.iter().cloned().collect() })
        })
    }
}

/// How many states one procedure may be called in.
const MOST_ROWS: usize = 256;
impl<'a> Run<'a> {
    pub(super) fn summarize(
        &mut self,
        site: &'a CallSite,
        entry: Heap,
        mark: Mark,
        callee: Callee,
    ) -> Outcome<Option<Summary<Mark>>> {
        let Some(key) = self.row_for(site.callee, entry)? else { return Ok(None) };
        let is_recursive = self.world.program.procs[site.callee].is_recursive;
        let summaries = &mut self.rules.summaries;
        if summaries
            .table
            .range((site.callee, Key::Exactly(Heap::emp()))..)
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
            let mark = self.rules.trail.extend(mark, Link::Entered(self.bindings(site)));
            loop {
                let growth = self.rules.summaries.growth;
                self.run_callee(&key, mark, callee)?;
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
        let case = Case { pre: row.entry.clone().into(), post };
        self.rules.summaries.forked.extend((callee == Callee::Thread).then(|| (key, case.clone())));
        Ok(Some(Summary { contract: Arc::new(vec![case]), exits }))
    }

    /// The row that covers `entry`. If it had to be widened for that, it must be run again.
    fn row_for(&mut self, proc: ProcId, entry: Heap) -> Outcome<Option<(ProcId, Key)>> {
        let abstraction = self.rules.abstraction;
        if abstraction.level == Level::Coarse {
            let key = (proc, Key::Exactly(entry.clone()));
            self.rules.summaries.table.entry(key.clone()).or_insert_with(|| Row { entry, ..Row::default() });
            return Ok(Some(key));
        }
        let Some(entry) = self.with_inputs_named(proc, &entry) else { return Ok(None) };
        let (key, summaries) = ((proc, Key::Like(abstraction.shape(&entry))), &mut self.rules.summaries);
        let row = summaries
            .table
            .entry(key.clone())
            .or_insert_with(|| Row { entry: entry.clone(), ..Row::default() });
        if !self.prover.proves(&entry, std::slice::from_ref(&row.entry))?
            && let Some(joined) = abstraction.join(&row.entry, &entry, Bounding::Widened)?
            && joined != row.entry
        {
            (row.entry, row.round) = (joined, None);
            summaries.growth += 1;
        }
        Ok(Some(key))
    }

    fn run_callee(&mut self, key: &(ProcId, Key), mark: Mark, callee: Callee) -> Outcome {
        let round = self.rules.summaries.round;
        let row = self.rules.summaries.table.entry(key.clone()).or_default();
        row.round = Some(round);
        let entry = row.entry.clone();
        let (unit, outer) = (
            Unit::Proc(key.0),
            (self.rules.position, self.rules.strand, std::mem::take(&mut self.rules.callers)),
        );
        let scope = match callee {
            Callee::Call => Scope { unit, renaming: Vec::new(), ..self.scope.clone() },
            Callee::Thread => Scope { unit, ..Scope::of(self.scope.root) },
        };
        self.rules.strand = if callee == Callee::Thread { unit } else { outer.1 };
        let starts = self.with_old_values(key.0, &entry).map(|heap| State { heap, tag: mark });
        let ends = self.within(scope, |ex| ex.run(Vec::from_iter(starts)));
        (self.rules.position, self.rules.strand, self.rules.callers) = outer;
        let ends = ends?;
        let mut row = self.rules.summaries.table.remove(key).unwrap_or_default();
        for end in ends {
            let is_old = |var| formal_of_old(var).is_some();
            let heap = if end.heap.free_vars().any(is_old) { end.heap.hide(is_old) } else { Some(end.heap) };
            if let Some(heap) = heap.and_then(|heap| self.without_spent_formals(key.0, for_good(&heap)?))
                && let Some(heap) = self.rules.abstraction.apply(&heap)
                && let Some(at) = self.admit(&mut row.exits, &heap)?
            {
                row.marks.resize(row.exits.len(), end.tag);
                row.marks[at] = end.tag;
                self.rules.summaries.growth += 1;
            }
        }
        self.rules.summaries.table.insert(key.clone(), row);
        Ok(())
    }

    /// `heap` without the parameters that have come to point into the midst of a structure, if no
    /// caller looks at them again. They would only cut it into segments.
    fn without_spent_formals(&self, proc: ProcId, heap: Heap) -> Option<Heap> {
        let Some(structures) = self
            .rules
            .abstraction
            .structures
            .filter(|it| !it.style.keeps_cursors && !self.world.program.procs[proc].is_forked)
        else {
            return Some(heap);
        };
        let spent = spent_formals(self.world, proc);
        let others = heap.free_vars().filter(|var| !spent.contains(var) && ghost_number(*var).is_none());
        let others = others.map(|var| heap.resolve(var.into())).collect_vec();
        if structures.style.drops_spent {
            return heap.revise(|parts| _ = parts.split_off_unreachable(|term| others.contains(&term)));
        }
        let covered = structures.hanging_on(&heap, &others, Spared::Cells(&[]));
        heap.hide(|var| {
            let value = heap.resolve(var.into());
            spent.contains(&var) && covered.contains(&value) && !others.contains(&value)
        })
    }
}

//! Loop invariants, as least fixpoints under the abstraction.

use std::collections::BTreeMap;

use biabduce_prover::{Atom, Formula, Heap, Sort, Term, Var};
use itertools::Itertools;

use super::Run;
use crate::csl::code::{Step, Vars};
use crate::csl::{Flow, Moment, Outcome, Owner, State, pure_part};
use crate::lang::{Dialect, LoopId, Relation, Span, Unit, formal_of_old, ghost_number, old};
use crate::synth::precision::Level;
use crate::synth::trail::Mark;

#[derive(Default)]
pub struct Loops {
    /// Without this, loops are run for their effect only.
    pub annotation: Option<Extent>,
    /// Whether their invariants may speak of the values that parameters came with.
    pub names_old_values: bool,
    pub invariants: BTreeMap<LoopId, Vec<Heap>>,
    /// For each loop whose invariant is on trial, the states in which its body has ended.
    caught: Vec<(Span, Vec<State<Mark>>)>,
}

/// How much of the state an inferred invariant describes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// What the loop's variables reach. The rest is framed.
    Footprint,
    /// All that is in scope.
    Everything,
}

impl Loops {
    /// Keeps `state` if the loop at `span` is on trial, and otherwise gives it back.
    pub fn catch(&mut self, span: Span, state: State<Mark>) -> Option<State<Mark>> {
        match self.caught.last_mut().filter(|(at, _)| *at == span) {
            Some((_, states)) => states.push(state),
            None => return Some(state),
        }
        None
    }
}

impl<'a> Run<'a> {
    pub(super) fn infer_loop(
        &mut self,
        step: &'a Step,
        id: LoopId,
        body: &'a [Step],
        states: Vec<State<Mark>>,
    ) -> Outcome<Flow<Mark>> {
        match self.rules.loops.annotation {
            None => self.iterate(step, body, states),
            Some(extent) => self.annotate_loop(step, id, body, states, extent),
        }
    }

    /// Runs the body from every abstract state that reaches the head, each with its own trail.
    fn iterate(
        &mut self,
        step: &'a Step,
        body: &'a [Step],
        mut arriving: Vec<State<Mark>>,
    ) -> Outcome<Flow<Mark>> {
        let (mut head, mut exits) = (Vec::new(), Vec::<(Vec<usize>, Flow<Mark>)>::new());
        while !arriving.is_empty() {
            let mut fresh = BTreeMap::new();
            for State { heap, tag } in self.at_head(step, arriving)? {
                if let Some(heap) = self.rules.abstraction.apply(&heap)
                    && let Some(at) = self.admit(&mut head, &heap)?
                {
                    fresh.insert(at, State { heap: head[at].clone(), tag });
                }
            }
            // A state that has been joined with another leaves the loop anew, so each is run alone.
            exits.retain(|(from, _)| from.iter().any(|at| !fresh.contains_key(at)));
            let batch = if self.rules.abstraction.level == Level::Coarse { usize::MAX } else { 1 };
            arriving = Vec::new();
            for some in &fresh.into_iter().chunks(batch) {
                let (from, starts) = some.unzip();
                let flow = self.block(body, starts)?;
                exits.push((from, Flow { returns: flow.returns, ..Flow::of(flow.breaks) }));
                arriving.extend(flow.normal.into_iter().chain(flow.continues));
            }
        }
        let mut all = Flow::of(Vec::new());
        exits.into_iter().for_each(|(_, flow)| all.absorb(flow));
        Ok(all)
    }

    fn at_head(&mut self, step: &'a Step, states: Vec<State<Mark>>) -> Outcome<Vec<State<Mark>>> {
        self.rules.position = Some((step, Moment::Before));
        let settled = self.settle(states, &step.live_before, step.span)?;
        self.with_objects_shared(settled, step.span)
    }

    /// The parameters at which a variable that the loop moves starts. One invariant serves all calls,
    /// so it must name them even for a call in which they are `nil`.
    fn anchors(&self, entries: &[Heap], written: &Vars) -> Vec<Var> {
        let is_start = |formal: Var, heap: &Heap| {
            written.iter().any(|&var| heap.resolve(var.into()) == heap.resolve(formal.into()))
        };
        let formals = self.world.code.body(self.scope.unit).formals.iter().copied();
        formals
            .filter(|formal| self.rules.loops.names_old_values && formal.sort() == Sort::Word)
            .flat_map(|formal| [formal, old(formal)])
            .filter(|&formal| entries.iter().any(|heap| is_start(formal, heap)))
            .collect()
    }

    /// Grows an invariant until the checker's own rule accepts it.
    fn annotate_loop(
        &mut self,
        step: &'a Step,
        id: LoopId,
        body: &'a [Step],
        states: Vec<State<Mark>>,
        extent: Extent,
    ) -> Outcome<Flow<Mark>> {
        let states = self.settle(states, &step.live_before, step.span)?;
        let touched = self.world.touched(step);
        // The integers that a contract names are there for its own loops to speak of.
        let is_ccr = self.world.program.dialect == Dialect::Ccr;
        let has_ghosts = self.scope.renaming.is_empty()
            && matches!(self.scope.unit, Unit::Proc(proc) if !self.rules.in_place.contains(&proc));
        let is_nameable = |var: Var| {
            ghost_number(var).is_none()
                || formal_of_old(var).is_some()
                || has_ghosts && var.sort() == Sort::Int && is_ccr
        };
        let is_root = |ex: &Self, var: Var| match ex.owner(var) {
            _ if !is_nameable(var) => false,
            _ if extent == Extent::Everything || touched.used.contains(&var) => true,
            Owner::Resource(it) => {
                touched.entered.contains(&it) && ex.world.protection.is_settled(ex.world.program, var)
            }
            owner => owner == Owner::ReadOnly && (!touched.entered.is_empty() || touched.has_threads),
        };
        let shared = self.with_objects_shared(states.clone(), step.span)?;
        let entries = shared.iter().filter_map(|state| self.in_own_terms(&state.heap)).collect_vec();
        let anchors = self.anchors(&entries, &touched.written);
        // The checker carries these facts into the body by itself.
        let is_stable = |atom: &Atom| {
            let mut vars = atom.terms().into_iter().filter_map(Term::var);
            vars.all(|var| !touched.written.contains(&var) && !anchors.contains(&var))
        };
        let facts = entries
            .iter()
            .filter_map(pure_part)
            .map(|facts| facts.pure.iter().copied().filter(is_stable).collect_vec());
        let common = facts
            .reduce(|a, b| a.into_iter().filter(|atom| b.contains(atom)).collect())
            .filter(|_| extent == Extent::Footprint)
            .unwrap_or_default();
        let mut named: Vars = entries
            .iter()
            .flat_map(|heap| heap.free_vars())
            .filter(|&var| is_root(self, var))
            .chain(touched.used.iter().chain(&anchors).copied())
            .collect();
        let mut arriving = entries
            .iter()
            .filter_map(|heap| footprint(heap, &mut named, &touched.written, is_nameable))
            .collect_vec();
        named.extend(
            self.rules.loops.invariants.get(&id).into_iter().flatten().flat_map(|heap| heap.free_vars()),
        );
        let mut flow = None;
        loop {
            let mut disjuncts = self.rules.loops.invariants.remove(&id).unwrap_or_default();
            let mut grown = false;
            for heap in arriving {
                let bare = heap.revise(|parts| {
                    parts.retain_facts(|atom| !common.contains(&atom));
                    parts.hide(|var| !named.contains(&var) && !is_root(self, var));
                });
                if let Some(heap) = bare.and_then(|heap| self.rules.abstraction.apply(&heap)) {
                    grown |= self.admit(&mut disjuncts, &heap)?.is_some();
                }
            }
            let invariant: Formula = disjuncts.iter().cloned().collect();
            self.rules.loops.invariants.insert(id, disjuncts);
            if let Some(flow) = flow.filter(|_| !grown) {
                return Ok(flow);
            }
            self.rules.loops.caught.push((step.span, Vec::new()));
            let trial = self.loop_by_invariant(step, body, &invariant, states.clone());
            let ends = self.rules.loops.caught.pop().map(|(_, ends)| ends).unwrap_or_default();
            flow = Some(trial?);
            arriving =
                self.at_head(step, ends)?.iter().filter_map(|end| self.in_own_terms(&end.heap)).collect();
        }
    }
}

/// The variables that the equalities of `heap` tie to some of `terms`, however indirectly.
fn related_by_sums(heap: &Heap, terms: impl Iterator<Item = Term>) -> Vec<Term> {
    let mut waiting = heap.linear().iter().filter(|it| it.relation() == Relation::Equal).collect_vec();
    let (mut known, mut found) = (terms.map(|term| heap.resolve(term)).collect_vec(), Vec::new());
    while let Some(at) = waiting.iter().position(|it| it.vars().any(|var| known.contains(&var.into()))) {
        found.extend(waiting.swap_remove(at).vars().map(Term::Var));
        known.extend(&found);
    }
    found
}

/// The part of `heap` that a loop over the `named` variables needs. Those that must also be named,
/// because they point into that part, are added.
fn footprint(
    heap: &Heap,
    named: &mut Vars,
    written: &Vars,
    is_nameable: impl Fn(Var) -> bool,
) -> Option<Heap> {
    let variables = || heap.free_vars().filter(|&var| is_nameable(var));
    let mut roots: Vec<Term> = named.iter().map(|&var| heap.resolve(var.into())).collect();
    loop {
        let mut inside = heap.conjuncts().clone();
        let outside = inside.split_off_unreachable(|term| roots.contains(&term));
        let touches = |term: Term| !term.is_constant() && inside.spatial_terms().contains(&term);
        // A link from outside survives the loop only if a variable that stays put names its target.
        let is_loose = |term: Term| {
            touches(term)
                && !variables().any(|var| !written.contains(&var) && heap.resolve(var.into()) == term)
        };
        let cells = outside.cells.iter().filter(|cell| cell.terms().any(is_loose)).map(|cell| cell.address);
        let calls = outside.calls.iter().filter(|call| call.arguments().iter().copied().any(is_loose));
        let pulled = cells
            .chain(calls.filter_map(|call| call.start()))
            .chain(outside.segments.iter().filter(|segment| is_loose(segment.to)).map(|segment| segment.from))
            .collect_vec();
        if pulled.is_empty() {
            named.extend(variables().filter(|&var| touches(heap.resolve(var.into()))));
            let summed =
                related_by_sums(heap, named.iter().map(|&var| var.into()).chain(inside.spatial_terms()));
            named.extend(variables().filter(|&var| summed.contains(&heap.resolve(var.into()))));
            // A constant can only be told from a counter that started there.
            let is_start =
                |var: Var| written.iter().any(|&it| heap.resolve(it.into()) == heap.resolve(var.into()));
            named.extend(variables().filter(|&var| {
                var.sort() == Sort::Int
                    && ghost_number(var).is_some()
                    && (is_start(var) || heap.resolve(var.into()).is_constant())
            }));
            return inside.close();
        }
        roots.extend(pulled);
    }
}

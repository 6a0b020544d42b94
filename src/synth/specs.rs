//! Specs for regions and procedures: abduction proposes preconditions, and a forward run confirms
//! each and gives its postcondition.

use biabduce_prover::{Atom, Conjuncts, Field, Folding, Formula, GaveUp, Heap, Sort, Term, Var};
use itertools::Itertools;

use super::Search;
use super::components::Region;
use super::footprint::{Entry, Footprint};
use super::trail::Trail;
use crate::csl::code::Vars;
use crate::csl::{Executor, Flow, Halt, Outcome, Owner, Rules, Scope, State, pure_part};
use crate::lang::{Annotations, Case, Contract, ProcId, Unit, ghost, ghost_number};

/// Code that gets a spec.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Region(Region<'a>),
    Proc(ProcId),
}

/// How often a precondition that fails is extended by abducing again from it.
const EXTENSIONS: usize = 3;

const MOST_CANDIDATES: usize = 32;

/// Turns a failure into `None`. Only the deadline must end the whole search.
pub fn optional<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(Halt::GaveUp(GaveUp::Timeout)) => Err(GaveUp::Timeout.into()),
        other => Ok(other.ok()),
    }
}

impl<'a> Subject<'a> {
    fn unit(self) -> Unit {
        match self {
            Subject::Region(region) => region.unit,
            Subject::Proc(proc) => Unit::Proc(proc),
        }
    }

    /// The variables that it reads or writes from outside, and those of them that it may write.
    pub fn interface(self, search: Search) -> (Vec<Var>, Vars) {
        let (world, program) = (search.world, search.world.program);
        let (used, written, entered): (Vec<Var>, Vars, Vec<_>) = match self {
            Subject::Region(region) => {
                let touched = world.code.touched(program, region.step);
                let is_input =
                    |var: &Var| program.global_of(*var).is_some() || region.step.live_before.contains(var);
                (touched.used.into_iter().filter(is_input).collect(), touched.written, touched.entered)
            }
            Subject::Proc(proc) => {
                let body = &program.procs[proc].body;
                let written = body
                    .effects
                    .variables
                    .keys()
                    .filter(|&&variable| body.effects.writes(variable))
                    .chain(&body.result);
                let used = body.effects.variables.keys().map(|&variable| program.var(variable));
                (
                    used.collect(),
                    written.map(|&variable| program.var(variable)).collect(),
                    body.effects.entered.keys().copied().collect(),
                )
            }
        };
        let is_outside = |var: &Var| !matches!(world.protection.owner(program, *var), Owner::Resource(resource) if entered.contains(&resource));
        (used.into_iter().filter(is_outside).collect(), written)
    }

    fn run<R: Rules<'a>>(self, ex: &mut Executor<'a, R>, state: State<R::Tag>) -> Outcome<Flow<R::Tag>> {
        match self {
            Subject::Region(region) => ex.block([region.step], vec![state]),
            Subject::Proc(_) => ex.run(vec![state]).map(Flow::of),
        }
    }
}

/// The precondition that one path asks for, folded by α. A short one is proposed unfolded as well.
pub fn candidates(
    search: Search,
    entry: &Entry,
    mut required: Conjuncts,
    conditions: &[Atom],
    keep: impl Fn(Var) -> bool,
) -> Vec<Heap> {
    required.pure.extend(conditions);
    let exact = entry
        .in_program_terms(required, keep)
        .and_then(|heap| search.fine_abstraction().data(&heap)?.without_garbage());
    let Some((exact, _)) = exact else { return Vec::new() };
    let has_contents =
        exact.cells.iter().flat_map(|cell| cell.fields()).any(|&(field, _)| field != Field::NEXT);
    exact
        .alpha(Folding::Guess)
        .into_iter()
        .chain((has_contents && exact.size() <= 3).then_some(exact))
        .dedup()
        .collect()
}

impl<'a> Search<'a> {
    /// The preconditions that the paths of `subject` ask for, beyond `given`.
    fn propose(
        &self,
        subject: Subject<'a>,
        known: &Annotations,
        inputs: &[Var],
        given: &Heap,
    ) -> Outcome<Vec<Heap>> {
        let mut ex = self.abduction(known.clone(), subject.unit());
        let Some(entry) = ex.entry(inputs.iter().copied(), given) else { return Ok(Vec::new()) };
        let flow = subject.run(&mut ex, entry.state.clone())?;
        let ends = [flow.normal, flow.breaks, flow.continues, flow.returns]
            .into_iter()
            .flatten()
            .map(|end| end.tag)
            .chain(ex.rules.endless);
        let whole = |path: &Footprint| {
            let mut required = entry.given.clone();
            required.append(path.abduced.clone());
            candidates(*self, &entry, required, &path.conditions, |_| true)
        };
        Ok(ends.flat_map(|path| whole(&path)).collect())
    }

    /// `pre` with a ghost for each counter that may change: in its cells, and among the `inputs` that are `written`.
    fn with_counters_named(&self, pre: &Heap, inputs: &[Var], written: &Vars) -> Option<Heap> {
        let abstraction = self.fine_abstraction();
        let mut ghosts = (0..).map(|number| Term::from(ghost(number, Sort::Int)));
        pre.revise(|parts| {
            let changing = inputs.iter().filter(|&&var| written.contains(&var) && abstraction.counts(var));
            let mut facts =
                changing.zip(&mut ghosts).map(|(&var, ghost)| Atom::Eq(var.into(), ghost)).collect_vec();
            for cell in &mut parts.cells {
                let address = cell.address;
                // No formula can name the content of a global, or a field of a handle, in another cell.
                let (program, is_here) =
                    (self.world.program, |it| pre.resolve(self.world.program.var(it).into()) == address);
                let fits = |field| {
                    !program.is_of_handle(field)
                        && program
                            .storage
                            .values()
                            .all(|it| program.field(it.content) != field || is_here(it.address))
                };
                let fields = self
                    .precision
                    .fields(program)
                    .filter(|&it| fits(it) && abstraction.counts_in(address, it));
                for (field, ghost) in fields.zip(&mut ghosts) {
                    facts.extend(cell.get(field).map(|value| Atom::Eq(value, ghost)));
                    cell.set(field, ghost);
                }
            }
            parts.pure.extend(facts);
        })
    }

    /// The states in which `subject` ends if it starts in `pre`, unless it gets stuck.
    pub(super) fn confirm(
        &self,
        subject: Subject<'a>,
        known: &Annotations,
        pre: &Heap,
        written: &Vars,
    ) -> Outcome<Option<Vec<Heap>>> {
        let mut ex = self.forward(known.clone(), self.fine_abstraction().level);
        // A cell that the code leaves alone stays in the postcondition, whether or not it is used later.
        ex.scope = Scope {
            pinned: pre.free_vars().filter(|var| !written.contains(var)).collect(),
            ..Scope::of(subject.unit())
        };
        let flow = optional(subject.run(&mut ex, State { heap: pre.clone(), tag: Trail::start() }))?
            .filter(|_| ex.rules.stuck.is_empty());
        let ends =
            flow.map(|flow| [flow.normal, flow.breaks, flow.continues, flow.returns].into_iter().flatten());
        Ok(ends.map(|ends| ends.filter_map(|end| ex.rules.abstraction.apply(&end.heap)).collect()))
    }

    /// A spec for `subject` under the `known` annotations, with no case if none is found.
    /// `proposed` are preconditions that abduction has given already.
    pub(super) fn spec(
        &self,
        subject: Subject<'a>,
        known: &Annotations,
        proposed: Option<Vec<Heap>>,
    ) -> Outcome<Contract> {
        let (inputs, written) = subject.interface(*self);
        let mut waiting = match proposed {
            Some(proposed) => proposed,
            None => self.propose(subject, known, &inputs, &Heap::emp())?,
        };
        let (mut seen, mut confirmed): (Vec<Heap>, Vec<(Heap, Vec<Heap>)>) = (Vec::new(), Vec::new());
        for round in 0..=EXTENSIONS {
            for pre in std::mem::take(&mut waiting).into_iter().collect::<Formula>() {
                if seen.len() == MOST_CANDIDATES || seen.contains(&pre) {
                    continue;
                }
                seen.push(pre.clone());
                match self.confirm(subject, known, &pre, &written)? {
                    Some(ends) => confirmed.push((pre, ends)),
                    None if round < EXTENSIONS
                        && pre.size() == pre.cells.len()
                        && self.structures.is_none() =>
                    {
                        waiting.extend(self.propose(subject, known, &inputs, &pre)?)
                    }
                    None => {}
                }
            }
        }
        let mut cases = Vec::new();
        for pre in self.smallest(confirmed.iter().map(|(pre, _)| pre.clone()).collect())? {
            if let Some(general) = self.general_case(subject, known, &pre)? {
                cases.push(general);
                continue;
            }
            let ends = match confirmed.iter().position(|(other, _)| *other == pre) {
                Some(at) => Some(confirmed.swap_remove(at).1),
                None => self.confirm(subject, known, &pre, &written)?,
            };
            if let Some(ends) = ends {
                cases.push(self.case(pre, ends, &written)?);
            }
        }
        Ok(cases)
    }

    /// The case from `pre` that says what becomes of its counters, if there are any that matter.
    fn general_case(&self, subject: Subject<'a>, known: &Annotations, pre: &Heap) -> Outcome<Option<Case>> {
        let (inputs, written) = subject.interface(*self);
        let is_telling =
            self.precision.has_counters && !(self.is_sharing() && matches!(subject, Subject::Region(_)));
        let named = is_telling.then(|| self.with_counters_named(pre, &inputs, &written));
        let Some(named) = named.flatten().filter(|named| named != pre) else { return Ok(None) };
        let Some(ends) = self.confirm(subject, known, &named, &written)? else { return Ok(None) };
        let Case { pre, post } = self.case(named, ends, &written)?;
        let is_idle = |var| ghost_number(var).is_some() && !post.free_vars().contains(&var);
        Ok(Some(Case { pre: pre.revise(|parts| parts.hide(is_idle)), post }))
    }

    /// The weakest preconditions, without those that only add a frame to another (Definition 3).
    fn smallest(&self, preconditions: Formula) -> Outcome<Vec<Heap>> {
        let mut kept: Vec<Heap> = Vec::new();
        for pre in self.simplified(preconditions)? {
            let mut extends = false;
            for smaller in kept.iter().filter(|other| {
                other.size() < pre.size() && other.size() - other.cells.len() == pre.size() - pre.cells.len()
            }) {
                extends |= self.prover.frames(&pre, std::slice::from_ref(smaller), &[])?.is_some();
            }
            kept.extend((!extends).then_some(pre));
        }
        Ok(kept)
    }

    pub(super) fn simplified(&self, formula: Formula) -> Outcome<Formula> {
        match &formula[..] {
            [only] if only.size() == only.cells.len() && only.pure.len() < 2 => Ok(formula),
            _ => Ok(self.prover.simplify(&formula)?),
        }
    }

    /// The case from `pre` to `ends`, without repeating what the caller's frame still knows.
    pub(super) fn case(&self, pre: Heap, ends: Vec<Heap>, written: &Vars) -> Outcome<Case> {
        let facts = pure_part(&pre).unwrap_or_default();
        let is_read_only = |var| self.world.protection.owner(self.world.program, var) == Owner::ReadOnly;
        let is_known = |atom: &Atom| {
            (facts.pure.contains(atom) || atom.terms().into_iter().filter_map(Term::var).all(is_read_only))
                && atom.terms().iter().all(|term| term.var().is_none_or(|var| !written.contains(&var)))
                && (pre.linear().is_empty() || atom.terms().iter().all(|term| term.existential().is_none()))
        };
        let post = ends.into_iter().collect::<Formula>().revise(|parts| {
            parts.retain_facts(|atom| !is_known(&atom));
            parts.linear.retain(|it| {
                !facts.linear().contains(it)
                    || it.vars().any(|var| var.is_existential() || written.contains(&var))
            });
        });
        Ok(Case { pre: pre.into(), post: self.simplified(post)? })
    }

    /// One case for all those that end alike.
    pub(super) fn merge_cases(&self, cases: Contract) -> Outcome<Contract> {
        let mut merged: Contract = Vec::new();
        for case in cases {
            match merged.iter_mut().find(|other| other.post == case.post) {
                Some(other) => {
                    other.pre = self.simplified(other.pre.iter().cloned().chain(case.pre).collect())?
                }
                None => merged.push(case),
            }
        }
        Ok(merged)
    }
}

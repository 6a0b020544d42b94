//! The rules for `fork` and `join`.
//!
//! A thread is a call that returns later. `fork` gives up a precondition and gets a handle, which is a cell that no code
//! can touch, and `join` trades that cell for the postcondition. So each thread is joined at most once. Meanwhile the
//! forker goes on, and may write any variable but the read-only ones: the contract can speak of no other, and can
//! borrow nothing. Its arguments are copies, which the handle remembers.

use biabduce_prover::{Access, Atom, Cell, Conjuncts, Constraint, Field, Heap, Sort, Sum, Term, Var};
use itertools::Itertools;

use super::calls::shifted;
use super::code::{CallSite, Primitive, Step};
use super::custody::Reach;
use super::execute::States;
use super::mutexes::forgetting;
use super::primitives::effect;
use super::{
    Application, Demand, Executor, Halt, Leak, Moment, Move, Obligation, Outcome, Owner, Rules, State, Touch,
    next_ghost, pure_part,
};
use crate::lang::{Arithmetic, CALLER, Case, ProcId, Program, Relation, Span, Unit, ghost, ghost_number};

/// The fields in which a handle keeps the logical variables of `case`, as far as there are any.
fn memo_of(program: &Program, case: &Case) -> Vec<(Var, Field)> {
    let mut fields = program.memo.iter().flat_map(|it| &it.values).map(|&it| program.field(it)).collect_vec();
    let ghosts = case.post.free_vars().filter(|&var| ghost_number(var).is_some()).sorted().dedup();
    ghosts
        .filter_map(|var| Some((var, fields.remove(fields.iter().position(|it| it.sort() == var.sort())?))))
        .collect()
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    fn is_lasting(&self, var: Var) -> bool {
        self.owner(var) == Owner::ReadOnly || self.world.protection.is_settled(self.world.program, var)
    }

    fn is_detached(&self, proc: ProcId, case: &Case) -> bool {
        let (program, formals) = (self.world.program, &self.world.code.body(Unit::Proc(proc)).formals);
        let is_dealt = |var| program.tokens_of(proc).any(|id| program.var(program.tokens[id].own) == var);
        let is_own = |var| {
            ghost_number(var).is_some() || formals[..program.procs[proc].body.parameters.len()].contains(&var)
        };
        let is_lent = |lender| {
            lender != CALLER && program.procs[proc].body.holds.keys().any(|id| id.lender() == lender)
        };
        case.pre.free_vars().all(|var| is_own(var) || is_dealt(var) || self.is_lasting(var))
            && case.pre.iter().all(|heap| heap.conjuncts().lenders().all(is_lent))
            && case.pre.iter().chain(case.post.iter()).all(|heap| self.may_travel(heap))
            && !program.procs[proc].body.effects.has_roles
    }

    pub(super) fn fork(
        &mut self,
        step: &'a Step,
        site: &'a CallSite,
        handle: Option<Var>,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let (program, span) = (self.world.program, step.span);
        let (Some(fields), Some(memo), None) =
            (&program.procs[site.callee].handle, &program.memo, self.world.confusion)
        else {
            return Err(self.refusal(self.world.confusion.unwrap_or(span), Obligation::Handle).into());
        };
        R::at(self, step, Moment::After);
        let mut forked = Vec::new();
        for state in self.close_opened(state, span)? {
            let (contract, first, renaming) =
                (R::fork(self, site, &state)?, next_ghost(&state.heap), self.bindings(site));
            let application = Application {
                cases: &contract,
                renaming: &renaming,
                span,
                obligation: Obligation::Precondition(site.callee),
            };
            R::at(self, step, Moment::After);
            for pending in self.give(&application, state, first)? {
                let case = &contract[pending.case];
                if !self.is_detached(site.callee, case) {
                    return Err(self.refusal(span, Obligation::Detached(site.callee)).into());
                }
                if R::ACCOUNTS && self.may_lose(site.callee, case, handle.is_some()) {
                    self.rules.leaked(Leak { span, unit: self.scope.unit, holder: None });
                }
                let position = self.forks.iter().position(|it| it == case).unwrap_or(self.forks.len());
                self.forks.extend((position == self.forks.len()).then(|| case.clone()));
                let arguments = fields
                    .arguments
                    .iter()
                    .zip(&site.actuals)
                    .map(|(&field, &it)| (program.field(field), it.into()));
                let values = memo_of(program, case)
                    .into_iter()
                    .map(|(var, field)| (field, shifted(var, first).into()));
                let marks = [
                    (program.field(fields.flag), Term::Bool(true)),
                    (program.field(memo.case), Term::Int(position as i64)),
                ];
                let contents = arguments.chain(values).chain(marks).collect_vec();
                let made = handle.into_iter().flat_map(|it| {
                    [Primitive::New(it)].into_iter().chain(
                        contents.iter().map(move |&(field, value)| Primitive::Store(it.into(), field, value)),
                    )
                });
                let heap =
                    made.into_iter().try_fold(pending.frame.heap.clone(), |heap, it| effect(it, &heap));
                let tag = handle.map_or(pending.frame.tag.clone(), |it| {
                    R::moved(self, &pending.frame, Move::Primitive(Primitive::New(it)))
                });
                forked.extend(forgetting(Vec::from_iter(heap.map(|heap| State { heap, tag })), |var| {
                    ghost_number(var) >= Some(first)
                }));
            }
        }
        Ok(forked)
    }

    pub(super) fn join(&mut self, handle: Term, span: Span, state: State<R::Tag>) -> Outcome<States<'a, R>> {
        let (program, handle) = (self.world.program, self.scope.term(handle));
        self.require_locked(handle.var().into_iter(), None, span, &state)?;
        let as_handle = |halt| match halt {
            Halt::Failed(failure) if failure.obligation == Obligation::Access(Touch::Dispose) => {
                Halt::from(super::Failure { obligation: Obligation::Handle, needed: None, ..*failure })
            }
            other => other,
        };
        let ready = self.own_cell(handle, Touch::Dispose, span, state).map_err(as_handle)?;
        self.each(ready, |ex, state| {
            ex.with_names(state, handle, |ex, state, handle| {
                let Some((cell, (proc, _))) =
                    state.heap.cell_at(handle).and_then(|it| Some((it, program.thread_of(it)?)))
                else {
                    return R::lacks(
                        ex,
                        state,
                        &Demand { span, obligation: Obligation::Handle, goals: &[], flexible: &[] },
                    );
                };
                let Some(heap) = effect(Primitive::Dispose(handle), &state.heap) else {
                    return Ok(Vec::new());
                };
                let (rest, first) = (State { heap, tag: state.tag.clone() }, next_ghost(&state.heap));
                let known = program.memo.as_ref().and_then(|it| cell.get(program.field(it.case)));
                let cases = match known
                    .and_then(|it| if let Term::Int(at) = it { ex.forks.get(at as usize) } else { None })
                {
                    Some(case) => vec![(case.clone(), true)],
                    None => R::threads(ex, proc).iter().map(|case| (case.clone(), false)).collect(),
                };
                let mut joined = Vec::new();
                for (case, is_known) in cases {
                    joined.extend(ex.receive_end(&rest, (proc, cell), (&case, is_known), first)?);
                }
                Ok(joined)
            })
        })
    }

    /// `state` with what a thread ends in that was forked by `case`. Its ghosts are numbered from `first`.
    fn receive_end(
        &self,
        state: &State<R::Tag>,
        (proc, handle): (ProcId, &Cell),
        (case, is_known): (&Case, bool),
        first: u32,
    ) -> Outcome<States<'a, R>> {
        let (program, body) = (self.world.program, &self.world.program.procs[proc].body);
        let unused = first + case.pre.iter().chain(case.post.iter()).map(next_ghost).max().unwrap_or(0);
        // Each variable of the thread that is of interest gets a ghost.
        let alias = |var: Var| ghost(unused + var.index(), var.sort());
        let image = |var: Var| match ghost_number(var) {
            _ if var.is_existential() || self.is_lasting(var) => var,
            Some(_) => shifted(var, first),
            None => alias(var),
        };
        let is_parameter =
            |var: Var| program.variable_of(var).is_some_and(|it| body.parameters.contains(&it));
        let is_common = |var: Var| ghost_number(var).is_some() || self.is_lasting(var);
        let counts = program
            .tokens_of(proc)
            .map(|id| (program.var(program.tokens[id].own), body.holds.get(&id).copied().unwrap_or(0)))
            .collect_vec();
        let is_kept = |var: Var| program.variable_of(var).is_some_and(|it| !body.effects.writes(it));
        let mut facts = Conjuncts::default();
        let arguments =
            program.procs[proc].handle.iter().flat_map(|it| &it.arguments).map(|&it| program.field(it));
        let parameters = body.parameters.iter().map(|&it| program.var(it)).zip(arguments);
        let memo = memo_of(program, case).into_iter().filter(|_| is_known);
        facts.pure.extend(
            parameters
                .chain(memo)
                .filter_map(|(var, field)| Some(Atom::Eq(image(var).into(), handle.get(field)?))),
        );
        facts.linear.extend(
            counts
                .iter()
                .filter(|it| is_kept(it.0))
                .map(|it| Constraint::new(alias(it.0), Relation::Equal, Sum::from(it.1))),
        );
        let Some(heap) = state.heap.revise(|parts| parts.append(facts)) else { return Ok(Vec::new()) };
        let instance = |heap: &Heap, is_shown: &dyn Fn(Var) -> bool| {
            heap.hide(|var| !is_shown(var))?.revise(|parts| {
                parts.reassign(|access| if access == Access::Own { access } else { Access::Denied });
                parts.substitute(|var| image(var).into())
            })
        };
        let mut states = vec![State { heap, tag: state.tag.clone() }];
        if !is_known {
            let began = case
                .pre
                .iter()
                .filter_map(|it| instance(&pure_part(it)?, &|var| is_common(var) || is_parameter(var)));
            states = self.starred(&states[0], &began.collect_vec())?;
        }
        let is_shown =
            |var| is_common(var) || is_parameter(var) && is_kept(var) || counts.iter().any(|it| it.0 == var);
        let (ends, mut joined) =
            (case.post.iter().filter_map(|it| instance(it, &is_shown)).collect_vec(), Vec::new());
        for state in &states {
            for State { heap, tag } in self.starred(state, &ends)? {
                let add = |heap: Heap, &(own, _): &(Var, i64)| {
                    effect(Primitive::Compute(own, Arithmetic::Add, own.into(), alias(own).into()), &heap)
                };
                joined.extend(counts.iter().try_fold(heap, add).map(|heap| State { heap, tag }));
            }
        }
        Ok(joined)
    }

    /// Whether a cell that the thread starts or ends with may be out of reach of its arguments, or its end have a cell and no handle.
    fn may_lose(&self, proc: ProcId, case: &Case, has_handle: bool) -> bool {
        let (program, body) = (self.world.program, &self.world.program.procs[proc].body);
        let is_kept = |var| {
            program
                .variable_of(var)
                .is_some_and(|it| body.parameters.contains(&it) && !body.effects.writes(it))
        };
        let is_root = |var| {
            has_handle && is_kept(var)
                || has_handle && self.world.protection.is_constant(program, var) && !program.is_ghost(var)
        };
        case.post.iter().any(|heap| Reach::new(heap, is_root).lost.size() > 0)
            || !self.world.custody(proc, case, |_| true).by_caller.is_empty()
    }

    /// No run has a cell for a handle. So this is `heap` without those, and with the arguments that must stay reachable
    /// since the thread ends with cells there. `None` if a predicate has a handle whose arguments nothing else leads to.
    pub(super) fn without_handles(&self, heap: &Heap) -> Option<(Conjuncts, Vec<Term>)> {
        let program = self.world.program;
        let duties = |cell: &Cell| {
            let Some((proc, handle)) = program.thread_of(cell) else { return Vec::new() };
            let (contract, parameters) = (R::threads(self, proc), &program.procs[proc].body.parameters);
            let is_needed = |var: Var| {
                let mut ends = contract.iter().flat_map(|case| case.post.iter());
                var.sort() == Sort::Word
                    && ends.any(|end| {
                        Reach::new(end, |other| other != var && ghost_number(other).is_none()).lost.size() > 0
                            || Reach::new(end, |_| false).loses(var)
                    })
            };
            let needed = parameters.iter().zip(&handle.arguments).filter(|it| is_needed(program.var(*it.0)));
            needed
                .map(|it| {
                    cell.get(program.field(*it.1))
                        .unwrap_or(Var::existential(u32::MAX >> 4, Sort::Word).into())
                })
                .collect_vec()
        };
        let is_sound = |rule: &Heap| {
            let (handles, real): (Vec<_>, Vec<_>) =
                rule.cells.iter().partition(|it| program.thread_of(it).is_some());
            let is_led_to =
                |term: Term| term.is_constant() || real.iter().any(|cell| cell.terms().contains(&term));
            let pointers = handles.iter().flat_map(|it| it.terms().skip(1)).filter(|&it| rule.starts_at(it));
            pointers.chain(handles.iter().flat_map(|it| duties(it))).all(is_led_to)
        };
        let formula = heap.calls().iter().filter_map(|call| Conjuncts::from(call.clone()).close()).collect();
        let predicates = crate::lang::predicates_in([&formula]);
        predicates.iter().all(|it| it.rules().iter().all(is_sound)).then_some(())?;
        let mut rest = heap.conjuncts().clone();
        let handles = rest.cells.extract_if(.., |it| program.thread_of(it).is_some()).collect_vec();
        Some((rest, handles.iter().flat_map(duties).collect()))
    }
}

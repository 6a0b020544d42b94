//! Sharing a cell, handing out references, and reclaiming it.

use biabduce_prover::{Access, Atom, Cell, Conjuncts, Formula, Heap, Permission, Predicate, Sum, Term, Var};
use itertools::Itertools;

use super::{Held, plus, remove};
use crate::csl::execute::States;
use crate::csl::{Demand, Executor, Halt, Leak, Obligation, Outcome, Rules, Scope, State};
use crate::lang::{Hold, ObjectId, Part, ResourceId, Span, Tenure, or_emp};

/// How many steps are taken for one formula.
const MOST_STEPS: usize = 12;

type Taken<T> = Vec<(usize, State<T>)>;

impl<'a, R: Rules<'a>> Executor<'a, R> {
    pub(in crate::csl) fn take_with_objects(
        &mut self,
        state: State<R::Tag>,
        demand: &Demand,
    ) -> Outcome<Taken<R::Tag>> {
        let mut taken = Vec::new();
        for state in self.close_opened(state, demand.span)? {
            taken.extend(self.give_up(state, demand)?);
        }
        Ok(taken)
    }

    /// Like [`Executor::take`], while objects may be open.
    pub(super) fn give_up(&mut self, state: State<R::Tag>, demand: &Demand) -> Outcome<Taken<R::Tag>> {
        match self.try_to_give_up(&state, demand)? {
            Some(taken) => Ok(taken),
            None => R::lacks(self, state, demand).map(|_| Vec::new()),
        }
    }

    pub(super) fn try_to_give_up(
        &mut self,
        state: &State<R::Tag>,
        demand: &Demand,
    ) -> Outcome<Option<Taken<R::Tag>>> {
        let scope = Scope { is_sharing: true, ..self.scope.clone() };
        // What is held has an address, even once the hold has gone into some object.
        let held =
            Held::all(self.world.program, state.heap.conjuncts()).map(|it| Atom::Ne(it.address(), Term::NIL));
        let Some(heap) = state.heap.revise(|parts| parts.pure.extend(held)) else {
            return Ok(Some(Vec::new()));
        };
        let state = &State { heap, tag: state.tag.clone() };
        let Some(frames) = self.within(scope, |ex| ex.with_supplies(state, demand, &mut { MOST_STEPS }))?
        else {
            return Ok(None);
        };
        let mut taken = Vec::new();
        for (goal, State { heap, tag }) in frames {
            let given = self.counted_in(&demand.goals[goal]);
            let stays = |it: &Held| {
                it.address().existential().is_none()
                    && Held::at(self.world.program, &heap, it.address())
                        .is_some_and(|it| it.hold != Hold::Borrowed)
            };
            let all_stay = |&object: &ObjectId| {
                demand.goals[goal].calls().iter().all(|call| call.predicate().is_abstract())
                    && Held::all(self.world.program, state.heap.conjuncts())
                        .all(|it| it.object != object || it.hold == Hold::Borrowed || stays(&it))
                    && state.heap.calls().iter().all(|call| call.predicate().is_abstract())
            };
            let parted = given.into_iter().filter(|it| !all_stay(it)).collect_vec();
            let rest = Vec::from_iter(self.without_borrowed(&heap, &parted).map(|heap| State { heap, tag }));
            let rest = self.in_order(rest, demand.span)?;
            taken.extend(
                self.while_sharing(rest, demand.span, |_, rest| Ok(rest))?.into_iter().map(|it| (goal, it)),
            );
        }
        Ok(Some(taken))
    }

    /// Runs `work`, and then stores the count of each cell that it has shared in the invariant that keeps it.
    pub fn while_sharing(
        &mut self,
        states: States<'a, R>,
        span: Span,
        work: impl FnOnce(&mut Self, States<'a, R>) -> Outcome<States<'a, R>>,
    ) -> Outcome<States<'a, R>> {
        let program = self.world.program;
        if self.scope.is_sharing || program.objects.is_empty() {
            return work(self, states);
        }
        self.within(Scope { is_sharing: true, ..self.scope.clone() }, |ex| {
            let (mut open, mut done) = (work(ex, states)?, Vec::new());
            while let Some(state) = open.pop() {
                let is_unsealed = |it: &Held| {
                    let keeper = program.objects[it.object].outline.keeper();
                    it.hold == Hold::Owner
                        && keeper
                            .is_some_and(|keeper| !ex.markers(&state.heap).contains(&(keeper, it.address())))
                };
                let unsealed = Held::all(program, state.heap.conjuncts()).filter(is_unsealed).collect_vec();
                // One that another's invariant holds comes after that one.
                let is_inner = |it: &&Held| {
                    ex.holders_of(it.object, |_| true)
                        .iter()
                        .any(|&outer| outer != it.object && unsealed.iter().any(|it| it.object == outer))
                };
                match unsealed.iter().min_by_key(is_inner).map(Held::address) {
                    Some(address) => open.extend(ex.with_names(state, address, |ex, state, address| {
                        ex.store_count(address, span, state)
                    })?),
                    None => done.push(state),
                }
            }
            Ok(done)
        })
    }

    fn with_supplies(
        &mut self,
        state: &State<R::Tag>,
        demand: &Demand,
        steps: &mut usize,
    ) -> Outcome<Option<Taken<R::Tag>>> {
        if let Some(cases) = self.prover.frames(&state.heap, demand.goals, demand.flexible)? {
            return Ok(Some(
                cases
                    .into_iter()
                    .map(|it| (it.disjunct, State { heap: it.frame, tag: state.tag.clone() }))
                    .collect(),
            ));
        }
        'ways: for (address, wanted) in self.prover.wanted(&state.heap, demand.goals, demand.flexible)? {
            let cases = match self.supply_object(state, address, wanted.as_ref(), demand.span) {
                Ok(Some(cases)) if *steps > 0 => cases,
                Ok(_) | Err(Halt::Failed(_)) => continue,
                Err(halt) => return Err(halt),
            };
            *steps -= 1;
            let mut taken = Vec::new();
            for case in cases {
                let Some(some) = self.with_supplies(&case, demand, steps)? else { continue 'ways };
                taken.extend(some);
            }
            return Ok(Some(taken));
        }
        Ok(None)
    }

    /// Cases that are one step closer to having what is `wanted` at `address`, or else a cell there.
    fn supply_object(
        &mut self,
        state: &State<R::Tag>,
        address: Term,
        wanted: Option<&Predicate>,
        span: Span,
    ) -> Outcome<Option<States<'a, R>>> {
        let (program, heap) = (self.world.program, &state.heap);
        let (Some(wanted), held) = (wanted, Held::at(program, heap, address)) else {
            return self.reclaim_if_last(address, span, state);
        };
        let Some((object, hold)) = program.hold_of(wanted) else { return Ok(None) };
        let Some(held) = held else { return self.share(object, address, span, state) };
        let (parameters, mut ledger) = (held.parameters(), held.ledger().to_vec());
        let one = self.call_of(object, hold, parameters, &[]);
        let cases = match (held.hold, hold) {
            _ if held.object != object => return Ok(None),
            (_, Hold::Borrowed) => vec![heap.revise(|parts| parts.calls.extend(one))],
            (Hold::Owner, Hold::One(at)) if program.objects[object].holders[at].value.is_none() => {
                vec![heap.revise(|parts| {
                    let count = &mut ledger[self.ledger(object, at)];
                    *count =
                        if wanted.is_duplicable() { Term::Int(1) } else { plus(parts, *count, 1.into()) };
                    remove(parts, held.call);
                    parts.calls.extend(one.into_iter().chain(self.call_of(
                        object,
                        Hold::Owner,
                        parameters,
                        &ledger,
                    )));
                })]
            }
            (Hold::One(0), Hold::Many) => vec![heap.revise(|parts| {
                remove(parts, held.call);
                parts.calls.extend(self.call_of(object, Hold::Many, parameters, &[Term::Int(1)]));
            })],
            (Hold::Many, Hold::One(0)) => {
                [Atom::Eq(ledger[0], Term::Int(1)), Atom::Le(Term::Int(2), ledger[0], 0)]
                    .map(|fact| {
                        heap.revise(|parts| {
                            let fewer = plus(parts, ledger[0], Sum::from(-1));
                            remove(parts, held.call);
                            parts.pure.push(fact);
                            parts.calls.extend(one.clone());
                            parts.calls.extend(
                                self.call_of(object, Hold::Many, parameters, &[fewer])
                                    .filter(|_| matches!(fact, Atom::Le(..))),
                            );
                        })
                    })
                    .into()
            }
            _ => return Ok(None),
        };
        self.possible(cases, &state.tag).map(Some)
    }

    pub(super) fn possible(
        &self,
        heaps: impl IntoIterator<Item = Option<Heap>>,
        tag: &R::Tag,
    ) -> Outcome<States<'a, R>> {
        let mut states = Vec::new();
        for heap in heaps.into_iter().flatten() {
            states.extend(self.prover.satisfiable(&heap)?.then(|| State { heap, tag: tag.clone() }));
        }
        Ok(states)
    }

    /// Makes an object of the cell at `address`. `None` if `state` has not got its core.
    pub fn share(
        &mut self,
        object: ObjectId,
        address: Term,
        span: Span,
        state: &State<R::Tag>,
    ) -> Outcome<Option<States<'a, R>>> {
        let (program, info) = (self.world.program, &self.world.program.objects[object]);
        let Some((cell, left)) = state
            .heap
            .cell_at(address)
            .and_then(|it| Some((it, it.permission().minus(&program.core(object))?)))
        else {
            return Ok(None);
        };
        let mut parts = state.heap.conjuncts().clone();
        parts.spell_out_addresses();
        let mut fresh =
            (parts.existential_bound()..).map(|index| move |sort| Term::from(Var::existential(index, sort)));
        let mut unknown = |sort| fresh.next().map_or(Term::NIL, |it| it(sort));
        let named = info.outline.named.iter().map(|&it| program.field(it));
        let parameters = [cell.address]
            .into_iter()
            .chain(named.map(|it| cell.get(it).unwrap_or_else(|| unknown(it.sort()))))
            .collect_vec();
        let ledger = info
            .holders
            .iter()
            .flat_map(|it| [Term::Int(0)].into_iter().chain(it.value.map(|_| Term::NIL)))
            .collect_vec();
        parts.cells.retain(|it| it != cell);
        parts.cells.extend(cell.clone().under(left));
        parts.calls.extend(
            self.call_of(object, Hold::Owner, &parameters, &ledger)
                .or_else(|| self.call_of(object, Hold::One(0), &parameters, &[])),
        );
        let first = crate::csl::next_ghost(&state.heap);
        let name = crate::lang::ghost(first, biabduce_prover::Sort::Word);
        parts.pure.push(Atom::Eq(name.into(), cell.address));
        let is_rooted = state.heap.free_vars().any(|it| {
            self.world.protection.is_constant(program, it) && state.heap.resolve(it.into()) == cell.address
        });
        if R::ACCOUNTS
            && info.holders.iter().any(|it| it.is_lasting)
            && !(is_rooted && self.scope.root == crate::lang::Unit::Init)
        {
            self.rules.leaked(Leak { span, unit: self.scope.unit, holder: None });
        }
        let mut states = Vec::from_iter(parts.close().map(|heap| State { heap, tag: state.tag.clone() }));
        let is_stored = |part: &Part| match *part {
            Part::Lends => true,
            Part::Guard(it) => {
                info.outline.keeper() != Some(it) && !self.markers(&state.heap).contains(&(it, cell.address))
            }
        };
        for part in info.outline.parts().filter(is_stored).collect_vec() {
            states = self.each(states, |ex, state| {
                ex.with_names(state, name.into(), |ex, state, address| ex.store(part, address, span, state))
            })?;
        }
        Ok(Some(crate::csl::mutexes::forgetting(states, |var| var == name)))
    }

    /// A formula of the object that is `held`, for these counts. Its values must have names.
    pub(super) fn instance(&self, held: &Held, part: Part, ledger: &[Term]) -> Formula {
        let (program, object) = (self.world.program, &self.world.program.objects[held.object]);
        let variables = object.parameters.iter().copied().chain(object.ledger()).map(|it| program.var(it));
        let pairs = variables.zip(held.parameters().iter().chain(ledger).copied()).collect_vec();
        let formula = or_emp(self.rules.annotations().objects.get(&(held.object, part)));
        formula.revise(|parts| {
            parts.substitute(|var| pairs.iter().find(|it| it.0 == var).map_or(var.into(), |it| it.1))
        })
    }

    /// Gives up a formula that does not speak of counts.
    pub(super) fn store(
        &mut self,
        part: Part,
        address: Term,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let Some(held) = Held::at(self.world.program, &state.heap, address) else { return Ok(vec![state]) };
        R::deposit(self, (held.object, part), address, &state)?;
        let goals = self.instance(&held, part, &[]);
        let demand =
            Demand { span, obligation: Obligation::Object(held.object), goals: &goals, flexible: &[] };
        Ok(self.give_up(state.clone(), &demand)?.into_iter().map(|it| it.1).collect())
    }

    /// `state` with a formula of the object that is `held`, whose values have names, and with the call `beside`.
    pub(super) fn with_formula(
        &self,
        state: &State<R::Tag>,
        held: &Held,
        formula: &Formula,
        beside: Option<biabduce_prover::Call>,
    ) -> Outcome<States<'a, R>> {
        // The hold goes along, since the fields that are split off would be dropped without one.
        let Some(heap) = state.heap.revise(|parts| remove(parts, held.call)) else { return Ok(Vec::new()) };
        let formula =
            formula.revise(|parts| parts.calls.extend([held.call.clone()].into_iter().chain(beside.clone())));
        self.starred(&State { heap, tag: state.tag.clone() }, &formula)
    }

    /// Reclaims the object at `address`. `None` unless `state` shows that nobody else holds it.
    pub(super) fn reclaim_if_last(
        &mut self,
        address: Term,
        span: Span,
        state: &State<R::Tag>,
    ) -> Outcome<Option<States<'a, R>>> {
        let Some(held) =
            Held::at(self.world.program, &state.heap, address).filter(|it| it.hold == Hold::Owner)
        else {
            return Ok(None);
        };
        let others =
            state.heap.revise(|parts| parts.linear.push(self.others(&held, crate::lang::Relation::Greater)));
        if !self.possible([others], &state.tag)?.is_empty() {
            return Ok(None);
        }
        self.with_names(state.clone(), address, |ex, state, address| ex.reclaim(address, None, span, state))
            .map(Some)
    }

    /// How the number of references that others have compares with zero.
    pub(super) fn others(&self, held: &Held, relation: crate::lang::Relation) -> biabduce_prover::Constraint {
        let holders = 0..self.world.program.objects[held.object].holders.len();
        let sum =
            holders.fold(Sum::default(), |sum, at| sum.plus(1, held.ledger()[self.ledger(held.object, at)]));
        biabduce_prover::Constraint::new(sum, relation, 0)
    }

    /// Takes back all that is stored. `state` has the invariant of each guard that it has a marker for, and of `released`.
    pub(super) fn reclaim(
        &mut self,
        address: Term,
        released: Option<ResourceId>,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let program = self.world.program;
        let Some(object) = Held::at(program, &state.heap, address).map(|it| it.object) else {
            return Ok(vec![state]);
        };
        let outline = &program.objects[object].outline;
        let open = self
            .markers(&state.heap)
            .filter(|it| it.1 == state.heap.resolve(address))
            .map(|it| it.0)
            .collect_vec();
        // While its owner has the count, the invariant that keeps it is not stored.
        let is_stored = |part: &Part| !matches!(*part, Part::Guard(it) if open.contains(&it) || [released, outline.keeper()].contains(&Some(it)));
        let mut states = vec![state];
        for part in outline.parts().filter(is_stored) {
            states = self.each(states, |ex, state| {
                ex.with_names(state, address, |ex, state, address| {
                    match Held::at(program, &state.heap, address) {
                        Some(held) => ex.with_formula(&state, &held, &ex.instance(&held, part, &[]), None),
                        None => Ok(vec![state]),
                    }
                })
            })?;
        }
        let whole = self.each(states, |ex, state| {
            ex.with_names(state, address, |ex, state, address| {
                let Some(held) = Held::at(program, &state.heap, address) else { return Ok(vec![state]) };
                let contents = outline.named.iter().zip(&held.parameters()[1..]);
                let cell = contents.fold(Cell::new(held.address()), |cell, (&field, &value)| {
                    cell.with(program.field(field), value)
                });
                let own = state
                    .heap
                    .cell_at(address)
                    .map_or(Permission::uniform(Access::Denied), |it| it.permission().clone());
                let missing =
                    Permission::uniform(Access::Own).minus(&own).filter(|_| outline.splits.is_some());
                let core = cell.under(missing.unwrap_or_else(|| program.core(object)));
                let is_gone = |call: &biabduce_prover::Call| {
                    call.arguments()[..1] == [held.address()]
                        && (program.hold_of(call.predicate()).is_some()
                            || program
                                .guard_of(call.predicate())
                                .is_some_and(|it| program.resources[it].field.is_none()))
                };
                let heap = state
                    .heap
                    .revise(|parts| parts.calls.retain(|it| !is_gone(it)))
                    .and_then(|it| ex.without_borrowed(&it, &[object]));
                let core = core.and_then(|it| Conjuncts::from(it).close());
                heap.map_or(Ok(Vec::new()), |heap| {
                    ex.combined_with(&State { heap, tag: state.tag.clone() }, core.iter())
                })
            })
        })?;
        debug_assert!(outline.tenure != Tenure::ForGood);
        self.in_order(whole, span)
    }
}

//! Taking and releasing the guard of an object, and reading what is frozen.
//!
//! A mutex in a cell is taken by `lock`. `atomic` and a named resource guard every cell of an object at once, so each is
//! *opened* when its fields are first touched, and closed before the state is next split. That way no frame has one
//! open, and two that may be one cell are never both.

use biabduce_prover::{Atom, Call, Constraint, Heap, Sort, Sum, Term};
use itertools::Itertools;

use super::{Held, remove};
use crate::csl::code::Primitive;
use crate::csl::execute::States;
use crate::csl::mutexes::forgetting;
use crate::csl::primitives::effect;
use crate::csl::{Demand, Executor, Leak, Move, Obligation, Outcome, Rules, State, Touch, next_ghost};
use crate::lang::{Hold, Part, Relation, ResourceId, Span, ghost, ghost_number};

const ZERO: Term = Term::Int(0);

impl<'a, R: Rules<'a>> Executor<'a, R> {
    fn marker(&self, guard: ResourceId, address: Term) -> Option<Call> {
        Some(self.world.program.resources[guard].marker.as_ref()?.of([address]))
    }

    fn is_open(&self, heap: &Heap, guard: ResourceId, address: Term) -> bool {
        self.markers(heap).contains(&(guard, heap.resolve(address)))
    }

    fn held_with<'h>(&self, heap: &'h Heap, guard: ResourceId, address: Term) -> Option<Held<'h>> {
        let program = self.world.program;
        Held::at(program, heap, address)
            .filter(|it| program.objects[it.object].outline.guards.contains(&guard))
    }

    /// The mutex of a cell that is not shared has no invariant.
    pub(in crate::csl) fn lock_cell(
        &mut self,
        guard: ResourceId,
        address: Term,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let program = self.world.program;
        let mutex = program.resources[guard].field.map(|it| Touch::Write(program.field(it)));
        let ready = self.until(address, mutex.unwrap_or(Touch::Dispose), span, state, |ex, heap| {
            ex.is_lockable(heap, guard, address)
        })?;
        self.each(ready, |ex, state| match ex.held_with(&state.heap, guard, address) {
            _ if ex.is_open(&state.heap, guard, address) => Ok(Vec::new()),
            Some(_) => ex.open(guard, address, span, state),
            None => ex.possible(
                [state.heap.revise(|parts| parts.calls.extend(ex.marker(guard, address)))],
                &state.tag,
            ),
        })
    }

    pub(in crate::csl) fn unlock_cell(
        &mut self,
        guard: ResourceId,
        address: Term,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let states = self.close_opened(state, span)?;
        self.each(states, |ex, state| match ex.is_open(&state.heap, guard, address) {
            true => ex.close(guard, address, span, state),
            false => {
                let goals =
                    Vec::from_iter(Heap::emp().revise(|parts| parts.calls.extend(ex.marker(guard, address))));
                R::lacks(
                    ex,
                    state,
                    &Demand { span, obligation: Obligation::Locked(guard), goals: &goals, flexible: &[] },
                )
            }
        })
    }

    fn open(
        &mut self,
        guard: ResourceId,
        address: Term,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let program = self.world.program;
        let opened = self.with_names(state, address, |ex, State { heap, tag }, address| {
            let veiled =
                if program.resources[guard].field.is_none() { ex.veiled(&heap, address) } else { Some(heap) };
            let Some(state) = veiled.map(|heap| State { heap, tag }) else { return Ok(Vec::new()) };
            let Some(held) = Held::at(program, &state.heap, address) else { return Ok(Vec::new()) };
            let object = &program.objects[held.object];
            let names = object
                .ledger()
                .zip(next_ghost(&state.heap)..)
                .map(|(it, number)| ghost(number, program.var(it).sort()).into());
            let ledger: Vec<Term> = names.filter(|_| object.outline.keeper() == Some(guard)).collect();
            let mut formula = ex.instance(&held, Part::Guard(guard), &ledger);
            if !ledger.is_empty() {
                let has = |hold| {
                    Held::all(program, state.heap.conjuncts())
                        .any(|it| it.address() == held.address() && it.hold == hold)
                };
                let least = |at: usize| i64::from(object.holders[at].is_lasting && has(Hold::One(at)));
                formula = formula.revise(|parts| {
                    parts.calls.extend(ex.call_of(held.object, Hold::Owner, held.parameters(), &ledger));
                    parts.pure.extend(
                        (0..object.holders.len())
                            .map(|at| Atom::Le(Term::Int(least(at)), ledger[ex.ledger(held.object, at)], 0)),
                    );
                });
            }
            ex.with_formula(&state, &held, &formula, ex.marker(guard, held.address()))
        })?;
        self.in_order(opened, span)
    }

    fn close(
        &mut self,
        guard: ResourceId,
        address: Term,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let program = self.world.program;
        self.with_names(state, address, |ex, State { heap, tag }, address| {
            let marker = ex.marker(guard, heap.resolve(address));
            let Some(heap) = heap.revise(|parts| marker.iter().for_each(|it| remove(parts, it))) else {
                return Ok(Vec::new());
            };
            let Some(held) = ex.held_with(&heap, guard, address) else {
                return Ok(vec![State { heap, tag }]);
            };
            if program.objects[held.object].outline.keeper() != Some(guard) {
                return ex.store(Part::Guard(guard), address, span, State { heap, tag });
            }
            if held.hold != Hold::Owner {
                return ex.fail(State { heap, tag }, Obligation::Lockable(guard), span);
            }
            let case = |relation| {
                ex.possible([heap.revise(|parts| parts.linear.push(ex.others(&held, relation)))], &tag)
            };
            let (last, shared) = (case(Relation::LessEqual)?, case(Relation::Greater)?);
            let mut closed = ex.each(last, |ex, state| ex.reclaim(address, Some(guard), span, state))?;
            closed.extend(ex.while_sharing(shared, span, |ex, shared| {
                ex.each(shared, |ex, state| {
                    ex.with_names(state, address, |ex, state, address| ex.store_count(address, span, state))
                })
            })?);
            Ok(closed)
        })
    }

    /// Closes every object that `atomic` or a named resource guards.
    pub fn close_opened(&mut self, state: State<R::Tag>, span: Span) -> Outcome<States<'a, R>> {
        let program = self.world.program;
        let opened = self.markers(&state.heap).find(|it| program.resources[it.0].field.is_none());
        let Some((guard, address)) = opened else { return Ok(vec![state]) };
        let closed = self.close(guard, address, span, state)?;
        self.each(closed, |ex, state| ex.close_opened(state, span))
    }

    /// Gives up the invariant that keeps the counts, and the right to count. The thread keeps the references that the
    /// invariant counts and others do not have, and some if that is possible. The values of `state` must have names.
    pub(super) fn store_count(
        &mut self,
        address: Term,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<States<'a, R>> {
        let (program, first) = (self.world.program, next_ghost(&state.heap));
        let Some(held) = Held::at(program, &state.heap, address) else { return Ok(vec![state]) };
        let (id, object) = (held.object, &program.objects[held.object]);
        let Some(part) = object.outline.keeper().map(Part::Guard) else { return Ok(vec![state]) };
        R::deposit(self, (id, part), address, &state)?;
        let flexible = object
            .ledger()
            .zip(first..)
            .map(|(it, number)| ghost(number, program.var(it).sort()))
            .collect_vec();
        let totals = flexible.iter().map(|&it| Term::from(it)).collect_vec();
        let entries = (0..object.holders.len()).map(|at| self.ledger(id, at)).collect_vec();
        let kept = entries
            .iter()
            .fold(Sum::default(), |sum, &at| sum.plus(1, totals[at]).plus(-1, held.ledger()[at]));
        let lawful = self.instance(&held, part, &totals).revise(|parts| {
            for (holder, &at) in object.holders.iter().zip(&entries) {
                let (others, total) = (held.ledger()[at], totals[at]);
                parts.pure.push(if holder.is_lasting {
                    Atom::Eq(others, total)
                } else {
                    Atom::Le(others, total, 0)
                });
                if holder.value.is_some() {
                    parts.pure.push(Atom::Le(total, Term::Int(1), 0));
                    parts
                        .pure
                        .extend((others != ZERO).then_some(Atom::Eq(held.ledger()[at + 1], totals[at + 1])));
                }
            }
        });
        let generous =
            lawful.revise(|parts| parts.linear.push(Constraint::new(kept.clone(), Relation::Greater, 0)));
        let demand = |goals| Demand { span, obligation: Obligation::Object(id), goals, flexible: &flexible };
        let owner = held.call.clone();
        let taken = match self.try_to_give_up(&state, &demand(&generous))? {
            Some(taken) => taken,
            None => self.give_up(state.clone(), &demand(&lawful))?,
        };
        let mut closed = Vec::new();
        for (_, rest) in taken {
            closed.extend(self.with_names(rest, address, |ex, rest, address| {
                // The invariant may not count a reference that it has just been given itself.
                let is_same = |it: &Held| {
                    it.hold == Hold::Owner
                        && it.ledger().iter().zip(&owner.arguments()[it.parameters().len()..]).all(
                            |(&a, &b)| {
                                a == rest.heap.resolve(b)
                                    || rest.heap.conjuncts().integers().implies(&Atom::Eq(a, b).into())
                            },
                        )
                };
                match Held::at(program, &rest.heap, address).filter(is_same) {
                    Some(held) => ex.keep_references(&rest, &held, &totals, span),
                    None => ex.fail(rest.clone(), Obligation::Object(id), span),
                }
            })?);
        }
        let closed = forgetting(closed, |var| ghost_number(var) >= Some(first));
        self.in_order(closed, span)
    }

    /// `state` with references in place of the right to count: as many as the `totals` exceed those of others.
    fn keep_references(
        &mut self,
        state: &State<R::Tag>,
        held: &Held,
        totals: &[Term],
        span: Span,
    ) -> Outcome<States<'a, R>> {
        let (program, id) = (self.world.program, held.object);
        let mut heaps = Vec::from_iter(state.heap.revise(|parts| remove(parts, held.call)));
        for (index, holder) in program.objects[id].holders.iter().enumerate().filter(|it| !it.1.is_lasting) {
            let at = self.ledger(id, index);
            let kept = Sum::from(totals[at]).plus(-1, held.ledger()[at]);
            let case = |heap: &Heap, count: i64| {
                heap.revise(|parts| {
                    let amount = parts.fresh(Sort::Int);
                    parts.linear.push(Constraint::new(amount, Relation::Equal, kept.clone()));
                    parts.pure.push(if count < 2 {
                        Atom::Eq(amount, Term::Int(count))
                    } else {
                        Atom::Le(Term::Int(2), amount, 0)
                    });
                    parts.calls.extend(match (count, index) {
                        (0, _) => None,
                        (2, 0) => self.call_of(id, Hold::Many, held.parameters(), &[amount]),
                        _ => self.call_of(
                            id,
                            Hold::One(index),
                            held.parameters(),
                            holder.value.map(|_| totals[at + 1]).as_slice(),
                        ),
                    });
                })
            };
            let mut cases = Vec::new();
            for (heap, count) in heaps.iter().cartesian_product(0..3) {
                cases.extend(
                    self.possible([case(heap, count)], &state.tag)?.into_iter().map(|it| (it.heap, count)),
                );
            }
            if R::ACCOUNTS && index > 0 && cases.iter().any(|it| it.1 == 2) {
                self.rules.leaked(Leak { span, unit: self.scope.unit, holder: None });
            }
            heaps = cases.into_iter().map(|it| it.0).collect();
        }
        let others = program.objects[id]
            .holders
            .iter()
            .enumerate()
            .fold(Sum::default(), |sum, (at, _)| sum.plus(1, totals[self.ledger(id, at)]));
        let mut states = Vec::new();
        for heap in heaps {
            if R::ACCOUNTS
                && !self
                    .possible(
                        [heap.revise(|parts| {
                            parts.linear.push(Constraint::new(others.clone(), Relation::LessEqual, 0))
                        })],
                        &state.tag,
                    )?
                    .is_empty()
            {
                self.rules.leaked(Leak { span, unit: self.scope.unit, holder: None });
            }
            let is_held =
                Held::at(program, &heap, held.address()).is_some_and(|it| it.hold != Hold::Borrowed);
            let heap = if is_held { Some(heap) } else { self.without_borrowed(&heap, &[id]) };
            states.extend(heap.map(|heap| State { heap, tag: state.tag.clone() }));
        }
        Ok(states)
    }

    /// Cases that are closer to having some part of the cell at `address`, by the rules for objects.
    pub(in crate::csl) fn reach_into_object(
        &mut self,
        address: Term,
        span: Span,
        state: &State<R::Tag>,
    ) -> Outcome<Option<States<'a, R>>> {
        let (program, heap) = (self.world.program, &state.heap);
        let Some(held) = Held::at(program, heap, address) else {
            let lender = Held::all(program, heap.conjuncts())
                .filter(|it| it.parameters()[1..].contains(&heap.resolve(address)));
            for lender in lender.map(|it| it.address()).collect_vec() {
                let lent = self.borrow(lender, span, state.clone())?;
                if lent.len() != 1 || lent[0].heap != *heap {
                    return Ok(Some(lent));
                }
            }
            return Ok(None);
        };
        let guards = program.objects[held.object].outline.guards.iter().copied();
        let closed = guards.into_iter().find(|&it| {
            program.resources[it].field.is_none() && self.holds(it, heap) && !self.is_open(heap, it, address)
        });
        if let Some(cases) = self.reclaim_if_last(address, span, state)? {
            return Ok(Some(cases));
        }
        let Some(guard) = closed else {
            let lender = Held::all(program, heap.conjuncts())
                .find(|it| it.hold == Hold::Owner && it.parameters()[1..].contains(&held.address()));
            return lender
                .filter(|_| held.hold == Hold::Borrowed)
                .map_or(Ok(None), |it| self.reclaim_if_last(it.address(), span, state));
        };
        let rival = self.markers(heap).find(|&(other, at)| {
            other == guard
                && !heap.states_unequal(at, held.address())
                && heap.and(Atom::Eq(at, address)).is_some()
        });
        let cases = match rival {
            Some((_, other)) => {
                let cases = self.possible(
                    [heap.and(Atom::Eq(other, address)), heap.and(Atom::Ne(other, address))],
                    &state.tag,
                )?;
                self.in_order(cases, span)?
            }
            None => self.open(guard, address, span, state.clone())?,
        };
        Ok(Some(cases))
    }

    /// `state` with what the object at `address` lends.
    fn borrow(&mut self, address: Term, span: Span, state: State<R::Tag>) -> Outcome<States<'a, R>> {
        let program = self.world.program;
        let lent = self.with_names(state, address, |ex, state, address| {
            let Some(held) = Held::at(program, &state.heap, address) else { return Ok(vec![state]) };
            let view = |heap: &Heap| {
                let seen = |it: Held| {
                    if it.call.predicate().is_duplicable() {
                        Some(it.call.clone())
                    } else {
                        ex.call_of(it.object, Hold::Borrowed, it.parameters(), &[])
                    }
                };
                let calls = Held::all(program, heap.conjuncts()).filter_map(seen).collect_vec();
                heap.revise(|parts| {
                    parts.spell_out_addresses();
                    (parts.cells, parts.segments, parts.junk) = Default::default();
                    parts.calls = calls;
                })
            };
            ex.starred(&state, &ex.instance(&held, Part::Lends, &[]).iter().filter_map(view).collect_vec())
        })?;
        self.in_order(lent, span)
    }

    /// The states after `primitive`, if it reads a frozen field of an object.
    pub(in crate::csl) fn load_frozen(
        &mut self,
        primitive: Primitive,
        span: Span,
        state: &State<R::Tag>,
    ) -> Outcome<Option<States<'a, R>>> {
        let program = self.world.program;
        let Primitive::Load(target, address, field) = primitive else { return Ok(None) };
        let is_frozen = |it: &crate::lang::Object| {
            it.outline.named.iter().chain(&it.outline.frozen).any(|&it| program.field(it) == field)
        };
        if !program.objects.values().any(is_frozen) {
            return Ok(None);
        }
        let frozen = |heap: &Heap| {
            Held::at(program, heap, address).is_some_and(|it| is_frozen(&program.objects[it.object]))
        };
        let owned = |heap: &Heap| heap.cell_at(address).is_some_and(|it| Touch::Read(field).is_allowed(it));
        let ready = self
            .until(address, Touch::Read(field), span, state.clone(), |_, heap| frozen(heap) || owned(heap))?;
        let lent = self.each(ready, |ex, state| {
            if field.sort() == Sort::Word && frozen(&state.heap) {
                ex.borrow(address, span, state)
            } else {
                Ok(vec![state])
            }
        })?;
        let after = |ex: &mut Self, state: State<R::Tag>| {
            let heap = match Held::at(program, &state.heap, address).filter(|_| frozen(&state.heap)) {
                None => effect(primitive, &state.heap),
                Some(held) => match program.objects[held.object]
                    .outline
                    .named
                    .iter()
                    .position(|&it| program.field(it) == field)
                {
                    Some(at) => effect(Primitive::Copy(target, held.parameters()[at + 1]), &state.heap),
                    None => effect(Primitive::Havoc(target), &state.heap),
                },
            };
            Ok(Vec::from_iter(
                heap.map(|heap| State { heap, tag: R::moved(ex, &state, Move::Primitive(primitive)) }),
            ))
        };
        self.each(lent, after).map(Some)
    }
}

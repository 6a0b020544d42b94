//! The formulas of objects, collected as threads leave cells in some state.

use std::sync::Arc;

use biabduce_prover::{Atom, Conjuncts, Constraint, Field, Heap, Sum, Term, Var};
use itertools::Itertools;

use super::Run;
use super::gifts::{Gift, Receiver, early_fields, only, uses};
use crate::csl::{Heir, Held, Outcome, State, next_ghost};
use crate::lang::{ObjectId, Part, Relation, Span, Unit, ghost_number};
use crate::synth::Blueprint;
use crate::synth::outlook::{Horizon, Sight, Start};
use crate::synth::trail::Mark;

impl<'a> Run<'a> {
    /// Adds to a formula of the object at `address` what `state` should give up for it.
    pub(super) fn collect_deposit(
        &mut self,
        (id, part): (ObjectId, Part),
        address: Term,
        state: &State<Mark>,
    ) -> Outcome {
        let (program, heap) = (self.world.program, &state.heap);
        let Some(held) =
            Held::at(program, heap, address).filter(|_| self.rules.shares.objects.contains_key(&(id, part)))
        else {
            return Ok(());
        };
        let (object, blueprint, address) =
            (&program.objects[id], &self.rules.objects.blueprints[id], held.address());
        let (guard, first) =
            (if let Part::Guard(guard) = part { Some(guard) } else { None }, object.outline.guards.first());
        let giver = self.future(heap, guard.map_or(Horizon::Join, |it| Horizon::Guard(it, address)));
        let keeper_of = |all: &[(Field, _)], field| all.iter().find(|it| it.0 == field).map(|it| it.1);
        let is_given = |&field: &Field| {
            guard.is_some()
                && !blueprint.carried.iter().chain(&blueprint.private).contains(&field)
                && keeper_of(&blueprint.guarded, field).or(first.copied()) == guard
                && !early_fields(&giver, address).contains(&field)
        };
        let splits = object.outline.splits.iter().flatten().map(|&it| program.field(it));
        let own = heap.cell_at(address).and_then(|cell| match object.outline.splits {
            Some(_) => only(cell, splits.filter(is_given)),
            None => Some(cell.clone()).filter(|_| guard.is_some() && guard.as_ref() == first),
        });
        let named = object
            .outline
            .named
            .iter()
            .map(|&it| program.field(it))
            .zip(held.parameters()[1..].iter().copied());
        let targets = named.filter(|it| keeper_of(&blueprint.targets, it.0) == guard);
        let roots =
            own.iter().flat_map(|it| it.fields().iter().copied()).chain(targets).map(|it| it.1).collect();
        // What is lent is reached through its lender from now on.
        let gift = Gift {
            roots,
            giver: if guard.is_some() { &giver } else { &[] },
            receiver: Receiver::Object(address),
        };
        for mut given in self.describe(state, &gift, Span::default())? {
            if guard.is_some() && object.outline.keeper() == guard {
                self.count_references(heap, held, &giver, &mut given);
            }
            given.cells.extend(own.clone());
            let parameters = object.parameters.iter().map(|&it| program.var(it));
            given
                .pure
                .extend(parameters.zip(held.parameters()).map(|(var, &value)| Atom::Eq(var.into(), value)));
            let is_own = |var: Var| {
                object.parameters.iter().copied().chain(object.ledger()).any(|it| program.var(it) == var)
            };
            given.retain_facts(|atom| !matches!(atom, Atom::Ne(a, b) if [a, b].contains(&address)));
            given.hide(|var| !is_own(var));
            let Some(given) = given.close().and_then(|it| self.rules.abstraction.apply(&it)) else {
                continue;
            };
            let mut disjuncts = self.rules.shares.objects.remove(&(id, part)).unwrap_or_default();
            let grown = self.admit(&mut disjuncts, &given);
            self.rules.known.objects.insert((id, part), Arc::new(disjuncts.iter().cloned().collect()));
            self.rules.shares.objects.insert((id, part), disjuncts);
            self.rules.shares.have_objects_grown |= grown?.is_some();
        }
        Ok(())
    }

    /// Says in `given` how many references there will be.
    fn count_references(&self, heap: &Heap, held: Held, giver: &[Sight], given: &mut Conjuncts) {
        let (program, at) = (self.world.program, held.address());
        let (object, &Blueprint { ref counters, uncounted, .. }) =
            (&program.objects[held.object], &self.rules.objects.blueprints[held.object]);
        let is_linked = heap.cells.iter().any(|cell| {
            cell.address != at && cell.terms().contains(&at) && program.thread_of(cell).is_none()
        });
        let keeps = self.rules.position.is_some() && (uses(giver, at).next().is_some() || is_linked);
        // A thread that will want a cell back remembers which.
        let lent = given.cells.iter().map(|it| it.address).find(|&it| uses(giver, it).next().is_some());
        let lender = object.holders.iter().position(|it| it.value.is_some()).filter(|_| lent.is_some());
        let own = lender.unwrap_or(self.role(held.object, self.rules.strand));
        for (index, holder) in object.holders.iter().enumerate() {
            let (entry, is_own) = (self.ledger(held.object, index), keeps && index == own);
            let others = held.ledger()[entry];
            let mut contents = counters.iter().map(|&it| heap.cell_at(at)?.get(it));
            let total = match index == 0 && !counters.is_empty() {
                true => contents.try_fold(Sum::from(uncounted), |sum, it| Some(sum.plus(1, it?))),
                false => Some(Sum::from(i64::from(is_own && counters.is_empty())).plus(1, others)),
            };
            given
                .linear
                .extend(total.map(|it| Constraint::new(program.var(holder.count), Relation::Equal, it)));
            let value =
                || if is_own { lent } else { (others != Term::Int(0)).then(|| held.ledger()[entry + 1]) };
            given.pure.extend(holder.value.and_then(|it| Some(Atom::Eq(program.var(it).into(), value()?))));
        }
    }

    /// `states` in which no cell without a name is still to become an object. A predicate would hide it.
    pub(super) fn with_objects_shared(
        &mut self,
        states: Vec<State<Mark>>,
        span: Span,
    ) -> Outcome<Vec<State<Mark>>> {
        let (program, objects) = (self.world.program, self.rules.objects);
        if program.objects.is_empty() {
            return Ok(states);
        }
        let closed = self.each(states, |ex, state| ex.close_opened(state, span))?;
        self.each(closed, |ex, state| {
            let mut unnamed =
                state.heap.cells.iter().map(|it| it.address).filter(|it| it.existential().is_some());
            let Some((object, at)) =
                unnamed.find_map(|at| Some((objects.unshared(program, &state.heap, at)?, at)))
            else {
                return Ok(vec![state]);
            };
            let shared = ex.while_sharing(vec![state], span, |ex, states| {
                ex.each(states, |ex, state| {
                    ex.with_names(state, at, |ex, state, at| {
                        Ok(ex.share(object, at, span, &state)?.unwrap_or_default())
                    })
                })
            })?;
            ex.with_objects_shared(shared, span)
        })
    }

    /// What `heir` gets of `state`, given the starts that its claims select of a heap.
    pub(super) fn inheritance(
        &mut self,
        heir: Heir,
        state: &State<Mark>,
        claimed: impl Fn(&Self, &Heap) -> Vec<Term>,
    ) -> Outcome<Vec<Conjuncts>> {
        let (first, mut all) = (next_ghost(&state.heap), Vec::new());
        self.with_names(state.clone(), Term::NIL, |ex, state, _| {
            let (heap, claimed) = (&state.heap, claimed(ex, &state.heap));
            let thread = if let Heir::Thread(thread) = heir { Some(Unit::Thread(thread)) } else { None };
            let sights = thread.map(|unit| (unit, ex.outlook(Start::Unit(unit), heap, Horizon::Join)));
            let others = ex.world.program.threads.ids().map(Unit::Thread).filter(|&it| Some(it) != thread);
            let giver = match ex.rules.position {
                Some(_) => ex.future(heap, Horizon::Join),
                None => others.flat_map(|it| ex.outlook(Start::Unit(it), heap, Horizon::Join)).collect(),
            };
            let roots = heap
                .free_vars()
                .filter(|&it| ex.world.program.global_of(it).is_some())
                .map(|it| heap.resolve(it.into()));
            let receiver = Receiver::Heir(sights.as_ref().map(|it| (it.0, &it.1[..])), &claimed);
            all = ex.describe(
                &state,
                &Gift { roots: roots.collect(), giver: &giver, receiver },
                Span::default(),
            )?;
            Ok(Vec::new())
        })?;
        all.iter_mut().for_each(|it| it.hide(|var| ghost_number(var) >= Some(first)));
        Ok(all)
    }
}

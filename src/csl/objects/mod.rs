//! The rules for objects: cells that many threads hold at once. After Gotsman, Berdine, Cook, Rinetzky and Sagiv,
//! *Local Reasoning for Storable Locks and Threads*, with counted references in place of fractions.
//!
//! To *share* a cell, its owner gives up its core, which has the frozen fields and the mutexes, and each formula of the
//! object. It gets the right to count the references, with none out. One law then holds at every moment: that count is the
//! number of references that all others have. So whoever sees it at zero is the only one who can touch the cell, and may
//! *reclaim* all that was given up. Until then the cell stays allocated, its frozen fields keep their values, and each
//! invariant is either stored or with the one thread that holds its guard.
//!
//! - Who holds a guard has a *marker*, and must keep some hold on the cell for as long. So at a count of zero no other
//!   thread has an invariant. A marker is never dropped, and never changes threads.
//! - A field that is split off is of use only beside a hold, and is dropped without one. So it can be reclaimed unseen.
//! - What an object lends is *borrowed* by its holders. That is forgotten whenever a reference that it may rest on is given up.
//!
//! None of this is ghost code. The checker takes these steps where a formula or an access asks for them.

mod apart;
mod guards;
mod sharing;

use std::borrow::Cow;

use biabduce_prover::{
    Access, Atom, Call, Conjuncts, Constraint, Formula, Heap, Predicate, Sort, Sum, Term, Var,
};
use itertools::Itertools;

pub(super) use apart::Piece;

use super::execute::States;
use super::lending::named;
use super::mutexes::forgetting;
use super::{Demand, Executor, Leak, Obligation, Outcome, Rules, State, next_ghost};
use crate::lang::{
    Hold, ObjectId, Part, Program, Relation, ResourceId, Span, Tenure, ghost, ghost_number, predicates_in,
};

/// One hold on an object.
#[derive(Clone, Copy)]
pub struct Held<'h> {
    pub object: ObjectId,
    pub hold: Hold,
    pub call: &'h Call,
    /// The number of the object's own parameters.
    width: usize,
}

impl<'h> Held<'h> {
    pub fn all(program: &Program, heap: &'h Conjuncts) -> impl Iterator<Item = Held<'h>> {
        heap.calls.iter().filter_map(|call| {
            let (object, hold) = program.hold_of(call.predicate())?;
            Some(Held { object, hold, call, width: program.objects[object].parameters.len() })
        })
    }

    /// The strongest at `address`.
    pub fn at(program: &Program, heap: &'h Heap, address: Term) -> Option<Held<'h>> {
        let here = Held::all(program, heap.conjuncts()).filter(|it| it.address() == heap.resolve(address));
        here.max_by_key(|it| {
            (it.hold == Hold::Owner, it.hold != Hold::Borrowed, !it.call.predicate().is_duplicable())
        })
    }

    pub fn address(&self) -> Term {
        self.call.arguments()[0]
    }

    pub fn parameters(&self) -> &'h [Term] {
        &self.call.arguments()[..self.width]
    }

    /// Its counts and values.
    pub fn ledger(&self) -> &'h [Term] {
        &self.call.arguments()[self.width..]
    }
}

fn remove(parts: &mut Conjuncts, call: &Call) {
    if let Some(at) = parts.calls.iter().position(|it| it == call) {
        parts.calls.remove(at);
        parts.pure.push(Atom::Ne(call.arguments()[0], Term::NIL));
    }
}

/// An existential that is `term` and so many more.
fn plus(parts: &mut Conjuncts, term: Term, amount: Sum) -> Term {
    let sum = parts.fresh(Sort::Int);
    parts.linear.push(Constraint::new(sum, Relation::Equal, amount.plus(1, term)));
    sum
}

/// The rules of each predicate that `heap` depends on.
fn rules_in(heap: &Heap) -> Vec<Heap> {
    if heap.calls().iter().all(|call| call.predicate().is_abstract()) {
        return Vec::new();
    }
    predicates_in([&Formula::from(heap.clone())]).iter().flat_map(|it| it.rules()).collect()
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// Runs `work` on a `state` in which each value has a name, and tells it that of `term`.
    pub fn with_names(
        &mut self,
        state: State<R::Tag>,
        term: Term,
        work: impl FnOnce(&mut Self, State<R::Tag>, Term) -> Outcome<States<'a, R>>,
    ) -> Outcome<States<'a, R>> {
        let first = next_ghost(&state.heap);
        let Some(heap) = named(&state.heap, first) else { return Ok(Vec::new()) };
        let term = term.existential().map_or(term, |it| ghost(first + it.index(), it.sort()).into());
        Ok(forgetting(work(self, State { heap, ..state }, term)?, |var| ghost_number(var) >= Some(first)))
    }

    pub fn call_of(
        &self,
        object: ObjectId,
        hold: Hold,
        parameters: &[Term],
        ledger: &[Term],
    ) -> Option<Call> {
        Some(self.world.program.objects[object].predicate(hold)?.of(parameters.iter().chain(ledger).copied()))
    }

    /// The position of the count of this holder in a ledger.
    pub fn ledger(&self, object: ObjectId, holder: usize) -> usize {
        self.world.program.objects[object].holders[..holder]
            .iter()
            .map(|it| 1 + usize::from(it.value.is_some()))
            .sum()
    }

    /// Each guard that is held, and the cell that it is held for.
    pub fn markers<'h>(&self, heap: &'h Heap) -> impl Iterator<Item = (ResourceId, Term)> + use<'h, 'a, R> {
        let program = self.world.program;
        heap.calls()
            .iter()
            .filter_map(|call| Some((program.guard_of(call.predicate())?, call.arguments()[0])))
    }

    pub(super) fn keeps_markers(&self, before: &Heap, after: &Heap) -> bool {
        self.markers(before).count() == self.markers(after).count()
    }

    pub(super) fn require_unlocked(&mut self, dropped: &State<R::Tag>, span: Span) -> Outcome {
        match self.markers(&dropped.heap).next() {
            Some((guard, _)) => self.fail(dropped.clone(), Obligation::Lockable(guard), span).map(drop),
            None => Ok(()),
        }
    }

    fn fail(&mut self, state: State<R::Tag>, obligation: Obligation, span: Span) -> Outcome<States<'a, R>> {
        R::lacks(self, state, &Demand { span, obligation, goals: &[], flexible: &[] })
    }

    /// Whether the running code has what it needs to take `guard` of the cell at `address`, and to keep it.
    fn is_lockable(&self, heap: &Heap, guard: ResourceId, address: Term) -> bool {
        let program = self.world.program;
        let mutex = program.resources[guard].field.map(|it| program.field(it));
        Held::at(program, heap, address)
            .is_some_and(|it| program.objects[it.object].outline.guards.contains(&guard))
            || heap
                .cell_at(address)
                .zip(mutex)
                .is_some_and(|(cell, mutex)| cell.permission().to(mutex) == Access::Own)
    }

    /// `heap` without the fields that objects split off, where it has no hold on their cell.
    pub(super) fn without_stray_parts<'h>(&self, heap: Cow<'h, Heap>) -> Option<Cow<'h, Heap>> {
        let program = self.world.program;
        let is_stray = |cell: &biabduce_prover::Cell| {
            cell.permission().rest() == Access::Denied
                && cell.permission().exceptions().iter().any(|it| program.is_split(it.0))
                && Held::at(program, &heap, cell.address).is_none()
        };
        if program.objects.is_empty() || !heap.cells.iter().any(is_stray) {
            return Some(heap);
        }
        heap.revise(|parts| parts.cells.retain(|cell| !is_stray(cell))).map(Cow::Owned)
    }

    /// `states` in which no two counted holds have one address, each with a hold for each marker.
    pub(super) fn in_order(&mut self, states: States<'a, R>, span: Span) -> Outcome<States<'a, R>> {
        if !self.world.program.has_objects() {
            return Ok(states);
        }
        self.each(states, |ex, State { mut heap, tag }| {
            while let Some(next) = ex.combined(&heap) {
                let Some(next) = next else { return Ok(Vec::new()) };
                heap = next;
            }
            let Some(heap) =
                ex.without_stray_parts(Cow::Owned(heap)).and_then(|it| ex.unveiled(it.into_owned()))
            else {
                return Ok(Vec::new());
            };
            let adrift = ex.markers(&heap).find(|&(guard, address)| !ex.is_lockable(&heap, guard, address));
            match adrift {
                Some((guard, _)) => ex.fail(State { heap, tag }, Obligation::Lockable(guard), span),
                None => Ok(vec![State { heap, tag }]),
            }
        })
    }

    /// `heap` after one step towards that order, unless it has none to take. The inner `None` is a contradiction.
    fn combined(&self, heap: &Heap) -> Option<Option<Heap>> {
        let (program, all) =
            (self.world.program, Held::all(self.world.program, heap.conjuncts()).collect_vec());
        for held in &all {
            if heap
                .cell_at(held.address())
                .is_some_and(|cell| cell.permission().plus(&program.core(held.object)).is_none())
            {
                return Some(None);
            }
            if let (Hold::Many, [Term::Int(1)]) = (held.hold, held.ledger()) {
                return Some(heap.revise(|parts| {
                    remove(parts, held.call);
                    parts.calls.extend(self.call_of(held.object, Hold::One(0), held.parameters(), &[]));
                }));
            }
        }
        let pairs = all.iter().array_combinations().filter(|[a, b]| a.address() == b.address());
        for [a, b] in pairs.flat_map(|[a, b]| [[a, b], [b, a]]) {
            let holders = &program.objects[a.object].holders;
            if a.object != b.object || a.hold == Hold::Owner && b.hold == Hold::Owner {
                return Some(None);
            }
            if a.parameters() != b.parameters() {
                let equal = a.parameters().iter().zip(b.parameters()).map(|(&a, &b)| Atom::Eq(a, b));
                return Some(heap.revise(|parts| parts.pure.extend(equal)));
            }
            let (holder, amount) = match b.hold {
                Hold::One(holder) if !holders[holder].is_lasting => (holder, Term::Int(1)),
                Hold::Many => (0, b.ledger()[0]),
                _ => continue,
            };
            let (hold, mut ledger, sign) = match a.hold {
                Hold::Owner => (Hold::Owner, a.ledger().to_vec(), -1),
                Hold::Many if holder == 0 => (Hold::Many, a.ledger().to_vec(), 1),
                Hold::One(0) if holder == 0 => (Hold::Many, vec![Term::Int(1)], 1),
                _ => continue,
            };
            let at = self.ledger(a.object, holder);
            let merged = heap.revise(|parts| {
                ledger[at] = plus(parts, ledger[at], Sum::default().plus(sign, amount));
                parts.pure.extend([Atom::Le(Term::Int(0), ledger[at], 0), Atom::Le(Term::Int(1), amount, 0)]);
                parts.pure.extend(holders[holder].value.map(|_| Atom::Eq(ledger[at + 1], b.ledger()[0])));
                [a, b].iter().for_each(|it| remove(parts, it.call));
                parts.calls.extend(self.call_of(a.object, hold, a.parameters(), &ledger));
            });
            return Some(merged.filter(|it| self.prover.satisfiable(it) != Ok(false)));
        }
        None
    }

    /// The objects whose formulas of these `parts` hold `object`, however indirectly.
    fn holders_of(&self, object: ObjectId, counts: impl Fn(Part) -> bool) -> Vec<ObjectId> {
        let (mut found, mut open) = (Vec::new(), vec![object]);
        while let Some(inner) = open.pop() {
            for (&(outer, part), formula) in &self.rules.annotations().objects {
                if counts(part)
                    && !found.contains(&outer)
                    && formula.iter().any(|heap| self.counted_in(heap).contains(&inner))
                {
                    found.push(outer);
                    open.push(outer);
                }
            }
        }
        found
    }

    /// The objects that `heap` or its predicates have a counted hold on.
    fn counted_in(&self, heap: &Heap) -> Vec<ObjectId> {
        let rules = rules_in(heap);
        let all = rules.iter().chain([heap]).flat_map(|it| Held::all(self.world.program, it.conjuncts()));
        all.filter(|it| !it.call.predicate().is_duplicable()).map(|it| it.object).collect()
    }

    /// `heap` without what it may have borrowed by one of these `objects`.
    fn without_borrowed(&self, heap: &Heap, objects: &[ObjectId]) -> Option<Heap> {
        let is_stale = |call: &Call| match self.world.program.hold_of(call.predicate()) {
            Some((object, Hold::Borrowed)) => self
                .holders_of(object, |it| it == Part::Lends)
                .iter()
                .chain([&object])
                .any(|it| objects.contains(it)),
            _ => false,
        };
        if heap.calls().iter().any(is_stale) {
            heap.revise(|parts| parts.calls.retain(|it| !is_stale(it)))
        } else {
            Some(heap.clone())
        }
    }

    /// Whether another thread can have `heap`.
    pub fn may_travel(&self, heap: &Heap) -> bool {
        let is_local = |it: &Predicate| {
            self.world.program.guard_of(it).is_some()
                || matches!(self.world.program.hold_of(it), Some((_, Hold::Borrowed)))
        };
        !heap.calls().iter().any(|call| is_local(call.predicate()))
    }

    /// Whether `heap` or its predicates have a handle, or anything of an object.
    pub(super) fn has_rights(&self, heap: &Heap) -> bool {
        rules_in(heap).iter().chain([heap]).any(|it| {
            it.calls().iter().any(|call| call.predicate().is_abstract())
                || it.cells.iter().any(|cell| self.world.program.thread_of(cell).is_some())
        })
    }

    pub(super) fn declaration(&self, object: ObjectId) -> Span {
        let program = self.world.program;
        let guards = &program.objects[object].outline.guards;
        let first =
            program.regions.values().filter(|it| guards.contains(&it.resource)).map(|it| it.site.span).min();
        program.objects[object].span.or(first).unwrap_or_default()
    }

    /// The side conditions on the formulas of objects, and on all predicates.
    pub(super) fn require_sound_objects(&self) -> Outcome {
        let (program, all) = (self.world.program, self.rules.annotations());
        for (&(id, _), formula) in &all.objects {
            let is_own = |var: Var| {
                program.objects[id]
                    .parameters
                    .iter()
                    .copied()
                    .chain(program.objects[id].ledger())
                    .any(|it| program.var(it) == var)
            };
            let is_lasting =
                |heap: &Heap| self.may_travel(heap) && heap.conjuncts().lenders().next().is_none();
            if !formula.iter().all(is_lasting)
                || !formula.free_vars().all(|var| is_own(var) || program.is_address(var))
            {
                return Err(self.refusal(self.declaration(id), Obligation::Lasting).into());
            }
        }
        // A predicate keeps a field that is split off from being dropped, so it must keep a hold too.
        let is_held = |rule: &Heap| {
            self.without_stray_parts(Cow::Borrowed(rule)).is_some_and(|it| it.cells == rule.cells)
        };
        let predicates = if program.has_objects() { predicates_in(all.formulas()) } else { Vec::new() };
        match predicates.iter().all(|it| it.rules().iter().all(|rule| self.may_travel(rule) && is_held(rule)))
        {
            true => Ok(()),
            false => Err(self.refusal(Span::default(), Obligation::Lasting).into()),
        }
    }

    /// Counts do not show that objects which hold each other are reachable.
    pub(super) fn account_for_cycles(&mut self) {
        let program = self.world.program;
        for id in program
            .objects
            .ids()
            .filter(|&id| matches!(program.objects[id].outline.tenure, Tenure::Counted(_)))
        {
            if self.holders_of(id, |_| true).contains(&id) {
                self.rules.leaked(Leak { span: self.declaration(id), unit: self.scope.unit, holder: None });
            }
        }
    }
}

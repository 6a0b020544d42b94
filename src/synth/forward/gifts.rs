//! Which part of a state goes to another thread, or into an invariant, where demand cannot tell: the outlook decides.
//!
//! A gift is only described here. The checker's own rule then takes it, and shares cells and counts references for that.

use biabduce_prover::{Access, Call, Cell, Conjuncts, Field, Heap, Permission, Term};
use itertools::Itertools;

use super::Run;
use crate::csl::{Held, Outcome, Scope, State, Touch};
use crate::lang::{Hold, ObjectId, Span, Tenure, Unit};
use crate::synth::outlook::{Activation, Deed, Horizon, Sight, Stack, Start};
use crate::synth::trail::Mark;

pub(super) struct Gift<'g> {
    pub roots: Vec<Term>,
    /// What the giver goes on to do.
    pub giver: &'g [Sight],
    pub receiver: Receiver<'g>,
}

#[derive(Clone, Copy)]
pub(super) enum Receiver<'g> {
    /// It will do this, and gets what it needs for that.
    Thread(Unit, &'g [Sight]),
    /// A thread that starts with these cells, as a resource gets them, and with the objects that it will use.
    Heir(Option<(Unit, &'g [Sight])>, &'g [Term]),
    /// An invariant of the object at this address. It gets all that the giver has no early use for.
    Object(Term),
}

pub(super) fn uses(sights: &[Sight], address: Term) -> impl Iterator<Item = &Sight> + Clone {
    sights.iter().filter(move |it| it.address == address)
}

/// The fields of the cell at `address` that are touched before the horizon.
pub(super) fn early_fields(sights: &[Sight], address: Term) -> impl Iterator<Item = Field> + Clone {
    uses(sights, address).filter(|it| !it.circumstances.is_past).filter_map(Sight::field)
}

/// What is only borrowed cannot be given away.
fn is_owned(cell: &Cell) -> bool {
    Conjuncts::from(cell.clone()).lenders().next().is_none()
}

/// Just these `fields` of `cell`, as far as it has them.
pub(super) fn only(cell: &Cell, fields: impl Iterator<Item = Field>) -> Option<Cell> {
    let owned = fields.filter(|&it| cell.permission().to(it) == Access::Own);
    cell.clone().under(owned.fold(Permission::uniform(Access::Denied), |all, it| all.with(it, Access::Own)))
}

impl<'a> Run<'a> {
    pub(super) fn outlook(&mut self, start: Start<'a>, heap: &Heap, horizon: Horizon) -> Vec<Sight> {
        let top = Activation { unit: self.scope.unit, renaming: self.scope.renaming.clone() };
        let stack = Stack { callers: &self.rules.callers, top };
        self.rules.outlook.sights((self.world, self.prover), (&stack, start), heap, horizon)
    }

    /// From where execution is. After `init`, that is the start of every thread.
    pub(super) fn future(&mut self, heap: &Heap, horizon: Horizon) -> Vec<Sight> {
        let threads = self.world.program.threads.ids().map(|it| Start::Unit(Unit::Thread(it)));
        let starts =
            self.rules.position.map_or(threads.collect(), |(step, moment)| vec![Start::At(step, moment)]);
        starts.into_iter().flat_map(|start| self.outlook(start, heap, horizon)).collect()
    }

    /// The `gift`, in each case of `state`, with all its facts. The values of `state` must have names.
    pub(super) fn describe(
        &mut self,
        state: &State<Mark>,
        gift: &Gift,
        span: Span,
    ) -> Outcome<Vec<Conjuncts>> {
        let (given, unshared) = self.reach(&state.heap, gift);
        let Some((object, address)) = unshared else { return Ok(vec![given]) };
        let scope = Scope { is_sharing: true, ..self.scope.clone() };
        let shared = self.within(scope, |ex| ex.share(object, address, span, state))?.unwrap_or_default();
        shared.iter().map(|it| self.describe(it, gift, span)).flatten_ok().collect()
    }

    /// What the gift has of `heap`, and a cell of it that must first become an object.
    fn reach(&self, heap: &Heap, gift: &Gift) -> (Conjuncts, Option<(ObjectId, Term)>) {
        let program = self.world.program;
        let mut given = heap.conjuncts().clone();
        given.spell_out_addresses();
        let (all, mut open, mut seen) = (given.split_off(|_| true), gift.roots.clone(), Vec::new());
        given.junk = false;
        while let Some(at) = open.pop().map(|it| heap.resolve(it)) {
            if at.is_constant() || seen.contains(&at) {
                continue;
            }
            seen.push(at);
            let (held, unshared) =
                (Held::at(program, heap, at), self.rules.objects.unshared(program, heap, at));
            if !self.is_wanted(gift, at, held.is_some() || unshared.is_some()) {
                continue;
            }
            if let Some(object) = unshared {
                return (given, Some((object, at)));
            }
            let cell = heap.cell_at(at).and_then(|cell| self.part_of(heap, cell, held, gift));
            open.extend(
                cell.iter().flat_map(|it| it.fields()).filter(|it| gift.follows(at, it.0)).map(|it| it.1),
            );
            given.cells.extend(cell);
            given.calls.extend(held.and_then(|it| self.hold_for(heap, it, gift)));
            let calls = all.calls.iter().filter(|it| it.start() == Some(at) && !it.predicate().is_abstract());
            let segments = all.segments.iter().filter(|it| it.from == at);
            open.extend(
                calls.clone().flat_map(|it| it.arguments()).copied().chain(segments.clone().map(|it| it.to)),
            );
            given.calls.extend(calls.cloned());
            given.segments.extend(segments.cloned());
        }
        (given, None)
    }

    fn is_wanted(&self, gift: &Gift, at: Term, is_object: bool) -> bool {
        let is_early = || uses(gift.giver, at).any(|it| !it.circumstances.is_past);
        match gift.receiver {
            Receiver::Thread(_, sights) => {
                uses(sights, at).next().is_some() || !gift.roots.contains(&at) && (is_object || !is_early())
            }
            Receiver::Heir(thread, claimed) => {
                claimed.contains(&at) || is_object && thread.is_some_and(|it| uses(it.1, at).next().is_some())
            }
            Receiver::Object(own) => at != own && (is_object || !is_early()),
        }
    }

    /// A thread gets just the fields that it touches if the giver needs others, or they lead to more than it needs.
    fn part_of(&self, heap: &Heap, cell: &Cell, held: Option<Held>, gift: &Gift) -> Option<Cell> {
        let (at, program) = (cell.address, self.world.program);
        let sights = match (gift.receiver, held) {
            (Receiver::Thread(_, sights), _) | (Receiver::Heir(Some((_, sights)), _), Some(_)) => sights,
            (_, Some(held)) => {
                return only(cell, self.rules.objects.blueprints[held.object].carried.iter().copied());
            }
            _ => return Some(cell.clone()).filter(is_owned),
        };
        if let Some(held) = held {
            // A field that no guard has goes to whoever needs it first.
            let is_free = |field: Field| {
                let is_guarded =
                    self.rules.objects.blueprints[held.object].guarded.iter().any(|it| it.0 == field);
                let mut rivals =
                    uses(gift.giver, at).filter(|it| it.field() == Some(field) && !it.circumstances.is_past);
                !is_guarded && rivals.next().is_none()
            };
            let needed = uses(sights, at)
                .filter_map(|it| it.field().filter(|&field| !it.circumstances.has_waited || is_free(field)));
            return only(cell, needed);
        }
        let leads_on = cell.fields().iter().any(|it| !gift.follows(at, it.0) && heap.starts_at(it.1));
        let is_global = heap.free_vars().any(|it| program.is_address(it) && heap.resolve(it.into()) == at);
        let is_split = !is_global && (early_fields(gift.giver, at).next().is_some() || leads_on);
        let touched = uses(sights, at).filter_map(Sight::field).collect_vec();
        match is_split && !touched.is_empty() && !gift.is_consumed(at) && program.thread_of(cell).is_none() {
            true => only(cell, touched.into_iter()),
            false => Some(cell.clone()).filter(is_owned),
        }
    }

    fn hold_for(&self, heap: &Heap, held: Held, gift: &Gift) -> Option<Call> {
        let (at, object) = (held.address(), &self.world.program.objects[held.object]);
        let one = |holder| self.call_of(held.object, Hold::One(holder), held.parameters(), &[]);
        let keeps = self.markers(heap).any(|it| it.1 == at) || uses(gift.giver, at).next().is_some();
        let thread = match gift.receiver {
            Receiver::Thread(unit, _) | Receiver::Heir(Some((unit, _)), _) => Some(unit),
            _ => None,
        };
        let lasting = object.holders.iter().position(|it| it.is_lasting);
        let is_root = heap.free_vars().any(|it| {
            self.world.protection.is_constant(self.world.program, it) && heap.resolve(it.into()) == at
        });
        match held.hold {
            Hold::Borrowed => None,
            Hold::One(holder) if object.holders[holder].is_lasting => Some(held.call.clone()),
            Hold::Owner if is_root && lasting.is_some() => one(lasting?),
            Hold::Owner if object.outline.tenure == Tenure::Owned => match gift.receiver {
                Receiver::Thread(_, sights) | Receiver::Heir(Some((_, sights)), _) => {
                    let frees = uses(sights, at).any(|it| it.deed == Deed::Touch(Touch::Dispose));
                    if frees { Some(held.call.clone()) } else { one(0) }
                }
                _ if keeps && self.rules.position.is_some() => one(0),
                _ => Some(held.call.clone()),
            },
            Hold::Owner => one(thread.map_or(0, |it| self.role(held.object, it))),
            Hold::Many => one(0),
            Hold::One(_) if keeps && matches!(gift.receiver, Receiver::Object(_)) => None,
            Hold::One(_) => Some(held.call.clone()),
        }
    }

    /// The position among its holders of the reference that `thread` has to an `object`.
    pub(super) fn role(&self, object: ObjectId, thread: Unit) -> usize {
        self.rules.objects.blueprints[object].roles.iter().position(|&it| it == thread).map_or(0, |at| at + 1)
    }
}

impl Gift<'_> {
    /// Whether the receiver frees the cell, or passes it on.
    fn is_consumed(&self, at: Term) -> bool {
        let Receiver::Thread(_, sights) = self.receiver else { return true };
        uses(sights, at).any(|it| matches!(it.deed, Deed::Touch(Touch::Dispose) | Deed::Publish))
    }

    /// Whether what `field` of the cell points to may go along.
    fn follows(&self, at: Term, field: Field) -> bool {
        let Receiver::Thread(_, sights) = self.receiver else { return true };
        let is_read = |it: &Sight| it.deed == Deed::Touch(Touch::Read(field));
        match uses(sights, at).next() {
            Some(_) => uses(sights, at).any(|it| is_read(it) || it.deed == Deed::Publish),
            None => true,
        }
    }
}

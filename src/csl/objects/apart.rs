//! The prover takes the cells of a predicate to differ from all others. That is not so of the parts of one cell, so no
//! state may have two parts that could be of one cell if a predicate hides either.
//!
//! An object may be opened while a list has its link. The list is then *veiled*: put aside as a call that says nothing,
//! and brought back once the state is in order again.

use biabduce_prover::{Access, Call, Cell, Conjuncts, Definition, Heap, Permission, Predicate, Sort, Term};
use itertools::Itertools;

use super::{Held, rules_in};
use crate::csl::{Executor, Obligation, Outcome, Rules, pure_part};
use crate::lang::{ObjectId, Program};

/// Some fields of a cell, and the object that it is known to be.
#[derive(Clone)]
pub struct Piece(Permission, Option<ObjectId>);

impl Piece {
    fn of(program: &Program, heap: &Heap, cell: &Cell) -> Piece {
        Piece(cell.permission().clone(), Held::at(program, heap, cell.address).map(|it| it.object))
    }

    fn is_side(&self) -> bool {
        self.0.rest() == Access::Denied
    }

    fn may_meet(&self, other: &Piece) -> bool {
        (self.is_side() || other.is_side())
            && self.0.plus(&other.0).is_some()
            && self.1.zip(other.1).is_none_or(|(a, b)| a == b)
    }
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    /// The cells of the rules of `call` that lack some field.
    fn hidden(&self, call: &Call) -> Vec<Piece> {
        let (program, predicate) = (self.world.program, call.predicate());
        let is_part = |it: &Piece| it.is_side() || it.0.exceptions().iter().any(|it| it.1 == Access::Denied);
        let find = || {
            let generic = Conjuncts::from(predicate.of(predicate.formals())).close();
            let rules = generic.map(|it| rules_in(&it)).unwrap_or_default();
            rules
                .iter()
                .flat_map(|rule| rule.cells.iter().map(|it| Piece::of(program, rule, it)))
                .filter(is_part)
                .collect()
        };
        self.hidden_pieces.borrow_mut().entry(predicate.clone()).or_insert_with(find).clone()
    }

    fn is_apart<'c>(
        &self,
        pieces: impl Iterator<Item = Piece>,
        calls: impl Iterator<Item = &'c Call>,
    ) -> bool {
        let hidden = calls.flat_map(|it| self.hidden(it)).collect_vec();
        hidden.is_empty()
            || !hidden.iter().array_combinations().any(|[a, b]| a.may_meet(b))
                && !pieces.cartesian_product(&hidden).any(|(a, b)| a.may_meet(b))
    }

    /// `heaps` are about to be put together. That may already rest on their cells being different, so this comes first.
    pub(in crate::csl) fn require_apart(&self, [first, second]: [&Heap; 2]) -> Outcome {
        let (program, calls) = (self.world.program, || first.calls().iter().chain(second.calls()));
        if calls().all(|it| self.hidden(it).is_empty()) {
            return Ok(());
        }
        let Some(facts) = pure_part(first).zip(pure_part(second)).and_then(|(a, b)| a.star(&b)) else {
            return Ok(());
        };
        let name = |heap: &Heap, cell: &Cell| {
            heap.free_vars()
                .find(|&it| heap.resolve(it.into()) == cell.address)
                .map(|it| facts.resolve(it.into()))
        };
        // Parts that are known to be of one cell count as one.
        let piece = |[own, other]: [&Heap; 2], cell: &Cell| {
            let twin =
                other.cells.iter().find(|it| name(own, cell).is_some() && name(other, it) == name(own, cell));
            let Piece(permission, object) = Piece::of(program, own, cell);
            Some(Piece(
                twin.map_or(Some(permission.clone()), |it| it.permission().plus(&permission))?,
                object,
            ))
        };
        let sides = [[first, second], [second, first]].into_iter();
        match self.is_apart(
            sides.flat_map(|pair| pair[0].cells.iter().filter_map(move |it| piece(pair, it))),
            calls(),
        ) {
            true => Ok(()),
            false => Err(self.refusal(self.end_of(self.scope.unit), Obligation::Apart).into()),
        }
    }

    /// `heap` without the predicates that may have a part of the cell at `address`, unless it has one itself.
    pub(super) fn veiled(&mut self, heap: &Heap, address: Term) -> Option<Heap> {
        let mut parts = heap.conjuncts().clone();
        for call in parts.calls.iter_mut().filter(|_| heap.cell_at(address).is_none()) {
            if self.hidden(call).is_empty() {
                continue;
            }
            let (predicate, count) = (call.predicate().clone(), self.veils.len());
            let at = self.veils.iter().position(|it| it[0] == predicate).unwrap_or(count);
            if at == count {
                let parameters = [("beside".to_owned(), Sort::Word)]
                    .iter()
                    .chain(predicate.parameters())
                    .cloned()
                    .collect_vec();
                let (name, width) = (format!("{}[veiled {at}]", predicate.name()), parameters.len());
                let veil =
                    Predicate::define(vec![Definition::abstracted(name, parameters, width, false)]).remove(0);
                self.veils.push([predicate, veil]);
            }
            *call = self.veils[at][1].of([address].iter().chain(call.arguments()).copied());
        }
        parts.close()
    }

    pub(super) fn unveiled(&self, heap: Heap) -> Option<Heap> {
        let original = |call: &Call| {
            let veil = self.veils.iter().find(|it| it[1] == *call.predicate());
            veil.map_or(call.clone(), |it| it[0].of(call.arguments()[1..].iter().copied()))
        };
        let calls = heap.calls().iter().take_while(|_| !self.veils.is_empty()).map(original).collect_vec();
        match !calls.is_empty()
            && calls != heap.calls()
            && self
                .is_apart(heap.cells.iter().map(|it| Piece::of(self.world.program, &heap, it)), calls.iter())
        {
            true => heap.revise(|parts| parts.calls = calls),
            false => Some(heap),
        }
    }
}

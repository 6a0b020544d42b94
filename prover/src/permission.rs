//! Permissions: a part of a cell, and cells that may only be read.
//!
//! Within one heap all cells have different addresses, whatever their permissions. So the solvers need
//! not know of parts; only [`Heap::combine`] and the matching of two cells do.

use std::sync::Arc;

use itertools::Itertools;

use crate::{Atom, Cell, Conjuncts, Field, Heap, Predicate, Segment, Term, Var};

/// Whoever has lent something for reading. What that means is up to the logic around the prover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lender(pub u32);

/// What may be done with a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Access {
    /// Nothing.
    Denied,
    /// It may be read.
    Read(Lender),
    /// Anything.
    Own,
}

/// An access to each field of a cell.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Permission {
    rest: Access,
    /// In order. Each differs from `rest`.
    exceptions: Vec<(Field, Access)>,
}

pub(crate) static WHOLE: Permission = Permission::uniform(Access::Own);

impl Permission {
    /// The same access to all of a cell.
    pub const fn uniform(rest: Access) -> Permission {
        Permission { rest, exceptions: Vec::new() }
    }

    /// This permission with another access to `field`.
    pub fn with(mut self, field: Field, access: Access) -> Permission {
        self.exceptions.retain(|&(other, _)| other != field);
        self.exceptions.extend((access != self.rest).then_some((field, access)));
        self.exceptions.sort_unstable();
        self
    }

    /// The access to `field`.
    pub fn to(&self, field: Field) -> Access {
        self.exceptions.iter().find(|it| it.0 == field).map_or(self.rest, |it| it.1)
    }

    /// The access to all fields but the [`Permission::exceptions`].
    pub fn rest(&self) -> Access {
        self.rest
    }

    /// The fields with another access than [`Permission::rest`].
    pub fn exceptions(&self) -> &[(Field, Access)] {
        &self.exceptions
    }

    /// Each access that occurs.
    pub fn accesses(&self) -> impl Iterator<Item = Access> + '_ {
        std::iter::once(self.rest).chain(self.exceptions.iter().map(|it| it.1))
    }

    fn zip(&self, other: &Permission, both: impl Fn(Access, Access) -> Option<Access>) -> Option<Permission> {
        let mut fields = self.exceptions.iter().chain(&other.exceptions).map(|it| it.0);
        fields.try_fold(Permission::uniform(both(self.rest, other.rest)?), |all, field| {
            Some(all.with(field, both(self.to(field), other.to(field))?))
        })
    }

    /// Both together, unless they have a field in common.
    pub fn plus(&self, other: &Permission) -> Option<Permission> {
        self.zip(other, |a, b| (a.min(b) == Access::Denied).then_some(a.max(b)))
    }

    /// What is left once `part` is taken, if that is there.
    pub fn minus(&self, part: &Permission) -> Option<Permission> {
        self.zip(part, |a, b| if a == b { Some(Access::Denied) } else { (b == Access::Denied).then_some(a) })
    }

    pub(crate) fn map(&self, image: impl Fn(Access) -> Access) -> Permission {
        let held = |access| if access == Access::Denied { access } else { image(access) };
        let all = Permission::uniform(held(self.rest));
        self.exceptions.iter().fold(all, |all, &(field, access)| all.with(field, held(access)))
    }
}

impl Cell {
    /// What may be done with it.
    #[inline]
    pub fn permission(&self) -> &Permission {
        self.permission.as_deref().unwrap_or(&WHOLE)
    }

    /// Whether all of it is owned.
    #[inline]
    pub fn is_whole(&self) -> bool {
        self.permission.is_none()
    }

    /// This cell under another permission, without the contents that this denies. `None` if it denies all.
    pub fn under(mut self, permission: Permission) -> Option<Cell> {
        self.retain(|field, _| permission.to(field) != Access::Denied);
        let is_some = permission.accesses().any(|access| access != Access::Denied);
        self.permission = (permission != WHOLE).then(|| Arc::new(permission));
        is_some.then_some(self)
    }

    /// Both parts as one cell at this one's address, unless they have a field in common.
    fn joined(&self, other: &Cell) -> Option<Cell> {
        let both = self.permission.as_ref()?.plus(other.permission())?;
        other.fields().iter().fold(self.clone(), |cell, &(field, value)| cell.with(field, value)).under(both)
    }
}

impl Conjuncts {
    /// Whether some cell is not whole, or some call is lent.
    pub fn has_permissions(&self) -> bool {
        !self.cells.iter().all(Cell::is_whole) || self.calls.iter().any(|it| it.predicate.lender().is_some())
    }

    /// Each lender that occurs, perhaps more than once.
    pub fn lenders(&self) -> impl Iterator<Item = Lender> + '_ {
        let accesses = self.cells.iter().flat_map(|cell| cell.permission().accesses());
        let of_cells =
            accesses.filter_map(|it| if let Access::Read(lender) = it { Some(lender) } else { None });
        of_cells.chain(self.calls.iter().filter_map(|call| call.predicate.lender()))
    }

    /// Replaces each access that is not denied by its `image`, and drops what is then denied.
    pub fn reassign(&mut self, image: impl Fn(Access) -> Access) {
        if image(Access::Own) != Access::Own {
            let segments = std::mem::take(&mut self.segments);
            self.calls.extend(segments.iter().map(|&Segment { from, to }| Predicate::lseg().of([from, to])));
        }
        for cell in std::mem::take(&mut self.cells) {
            let permission = cell.permission().map(&image);
            self.cells.extend(cell.under(permission));
        }
        self.calls.retain_mut(|call| {
            let (old, new) = (call.predicate.access(), image(call.predicate.access()));
            match new {
                Access::Read(lender) if new != old => call.predicate = call.predicate.lent_by(lender),
                Access::Own if new != old => call.predicate = call.predicate.original(),
                _ => {}
            }
            new != Access::Denied
        });
    }

    /// Adds `part` to the cell that has the very same address and none of its fields, or else as a cell of its own.
    pub fn add_part(&mut self, part: Cell) {
        let mut alike = self.cells.iter_mut().filter(|cell| cell.address == part.address);
        match alike.find_map(|cell| Some((cell.joined(&part)?, cell))) {
            Some((both, cell)) => *cell = both,
            None => self.cells.push(part),
        }
    }
}

impl Heap {
    /// See [`Conjuncts::reassign`].
    pub fn reassigned(&self, image: impl Fn(Access) -> Access) -> Option<Heap> {
        match image(Access::Own) == Access::Own && !self.conjuncts().has_permissions() {
            true => Some(self.clone()),
            false => self.revise(|parts| parts.reassign(image)),
        }
    }

    /// The separating conjunction, where a part of a cell in one may belong with a part in the other.
    /// There is a case for each way to pair them.
    pub fn combine(&self, other: &Heap) -> Vec<Heap> {
        if other.cells.iter().all(Cell::is_whole) || self.cells.iter().all(Cell::is_whole) {
            return Vec::from_iter(self.star(other));
        }
        let (base, mut other) = (self.existential_bound(), other.conjuncts().clone());
        other.substitute(|var| {
            if var.is_existential() { Var::existential(base + var.index(), var.sort()) } else { var }.into()
        });
        let parts = other.cells.extract_if(.., |cell| !cell.is_whole()).collect_vec();
        other.cells.splice(0..0, self.cells.iter().cloned());
        let mut first = self.conjuncts().clone();
        first.cells.clear();
        first.append(other);
        let mut cases = vec![first];
        for part in parts {
            for mut case in std::mem::take(&mut cases) {
                // A cell that has been joined with one part is not the cell of another.
                for at in (0..self.cells.len()).filter(|&at| case.cells[at] == self.cells[at]) {
                    let Some(both) = case.cells[at].joined(&part) else { continue };
                    let mut paired = case.clone();
                    paired.pure.push(Atom::Eq(both.address, part.address));
                    paired.cells[at] = both;
                    cases.extend(paired.clone().close().map(|_| paired));
                }
                let is_taken = |address: Term| case.cells.iter().any(|cell| cell.address == address);
                if !is_taken(part.address) {
                    case.cells.push(part.clone());
                    cases.push(case);
                }
            }
        }
        cases.into_iter().filter_map(Conjuncts::close).collect()
    }
}

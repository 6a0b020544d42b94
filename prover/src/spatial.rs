//! The spatial predicates.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::{Field, Permission, Term};

/// `address ↦ {fields}`: one cell, which is whole unless it has a [`Permission`]. Fields that are not named are arbitrary.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    /// Where the cell is.
    pub address: Term,
    fields: SmallVec<[(Field, Term); 2]>,
    /// `None` if it is whole.
    pub(crate) permission: Option<Arc<Permission>>,
}

impl Cell {
    /// `address ↦ _`.
    pub fn new(address: Term) -> Cell {
        Cell { address, fields: SmallVec::new(), permission: None }
    }

    /// This cell with `field` holding `value`.
    pub fn with(mut self, field: Field, value: Term) -> Cell {
        self.set(field, value);
        self
    }

    /// The fields that are named, in order.
    #[inline]
    pub fn fields(&self) -> &[(Field, Term)] {
        &self.fields
    }

    /// The content of `field`, if it is named.
    #[inline]
    pub fn get(&self, field: Field) -> Option<Term> {
        self.fields.iter().find(|(f, _)| *f == field).map(|&(_, value)| value)
    }

    /// Names or overwrites `field`.
    pub fn set(&mut self, field: Field, value: Term) {
        match self.fields.binary_search_by_key(&field, |&(f, _)| f) {
            Ok(at) => self.fields[at].1 = value,
            Err(at) => self.fields.insert(at, (field, value)),
        }
    }

    /// Forgets the fields that `keep` rejects.
    pub fn retain(&mut self, mut keep: impl FnMut(Field, Term) -> bool) {
        self.fields.retain(|&mut (field, value)| keep(field, value));
    }

    /// The address, then the contents.
    #[inline]
    pub fn terms(&self) -> impl Iterator<Item = Term> + '_ {
        std::iter::once(self.address).chain(self.fields.iter().map(|&(_, value)| value))
    }

    pub(crate) fn rewrite(&mut self, mut f: impl FnMut(Term) -> Term) {
        self.address = f(self.address);
        self.fields.iter_mut().for_each(|(_, value)| *value = f(*value));
    }
}

/// `lseg(from, to)`: a possibly empty acyclic chain of cells, linked by [`Field::NEXT`].
///
/// The non-empty `ls(from, to)` is a segment together with `from ≠ to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Segment {
    /// The first cell, unless the segment is empty.
    pub from: Term,
    /// What the last cell points to. It is no cell of the segment.
    pub to: Term,
}

//! Variables, fields and constants.

use std::fmt;

/// The values that a variable or field ranges over.
///
/// Both sides of an equality, and a field and its content, must have the same sort. The parser
/// sees to that; so must code that builds formulas itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Sort {
    /// An integer or an address.
    Word,
    /// An integer, never an address.
    Int,
    /// `true` or `false`.
    Bool,
}

impl Sort {
    #[inline]
    const fn from_bits(bits: u32) -> Sort {
        match bits & 3 {
            0 => Sort::Word,
            1 => Sort::Int,
            _ => Sort::Bool,
        }
    }
}

/// A free or existential variable. It carries its sort, so formulas need no context.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Var(u32);

impl Var {
    const EXISTENTIAL: u32 = 1 << 31;

    /// The free variable with this index, which must be below 2²⁹.
    pub const fn free(index: u32, sort: Sort) -> Var {
        Var(index << 2 | sort as u32)
    }

    /// A variable bound by the symbolic heap that it occurs in.
    pub const fn existential(index: u32, sort: Sort) -> Var {
        Var(Var::EXISTENTIAL | index << 2 | sort as u32)
    }

    /// The index that it was made with.
    pub const fn index(self) -> u32 {
        (self.0 & !Var::EXISTENTIAL) >> 2
    }

    /// The sort that it was made with.
    #[inline]
    pub const fn sort(self) -> Sort {
        Sort::from_bits(self.0)
    }

    /// Whether its symbolic heap binds it.
    pub const fn is_existential(self) -> bool {
        self.0 & Var::EXISTENTIAL != 0
    }
}

impl fmt::Debug for Var {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "v{}{}", self.index(), if self.is_existential() { "'" } else { "" })
    }
}

/// A field of a cell. Index 0 is `next`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Field(u32);

impl Field {
    /// The field that list segments are linked by.
    pub const NEXT: Field = Field::new(0, Sort::Word);

    /// The field with this index.
    pub const fn new(index: u32, sort: Sort) -> Field {
        Field(index << 2 | sort as u32)
    }

    /// The index that it was made with.
    pub const fn index(self) -> u32 {
        self.0 >> 2
    }

    /// The sort of its content.
    #[inline]
    pub const fn sort(self) -> Sort {
        Sort::from_bits(self.0)
    }
}

/// A constant or a variable. Constants sort first and existentials last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Term {
    /// A truth value.
    Bool(bool),
    /// An integer. No integer is an address.
    Int(i64),
    /// A variable.
    Var(Var),
}

impl Term {
    /// `nil`, which is 0.
    pub const NIL: Term = Term::Int(0);

    /// The variable, unless this is a constant.
    pub fn var(self) -> Option<Var> {
        match self {
            Term::Var(var) => Some(var),
            _ => None,
        }
    }

    /// The variable, if it is existential.
    pub fn existential(self) -> Option<Var> {
        self.var().filter(|var| var.is_existential())
    }

    /// Whether this is no variable.
    pub fn is_constant(self) -> bool {
        self.var().is_none()
    }

    /// The narrowest sort that holds its value.
    #[inline]
    pub fn sort(self) -> Sort {
        match self {
            Term::Bool(_) => Sort::Bool,
            Term::Int(_) => Sort::Int,
            Term::Var(var) => var.sort(),
        }
    }
}

impl From<Var> for Term {
    fn from(var: Var) -> Term {
        Term::Var(var)
    }
}

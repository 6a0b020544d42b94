//! What a script has declared.

use rustc_hash::FxHashMap;

use super::refusal::{Refusal, unsupported};
use super::sexpr::Sexpr;
use crate::syntax::{Span, SyntaxError};
use crate::{Field, Sort};

/// A sort of the script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Type<'a> {
    Bool,
    Int,
    /// A declared sort or a datatype.
    Named(&'a str),
}

pub(super) type Parameters<'a> = Vec<(&'a str, Type<'a>)>;

#[derive(Clone)]
pub(super) enum Symbol<'a> {
    Constant(u32, Type<'a>),
    /// The datatype that it builds, and the types of its fields.
    Constructor(&'a str, Vec<Type<'a>>),
    Macro(Parameters<'a>, &'a Sexpr<'a>),
    /// An acyclic list segment; `true` if its parameters are end first.
    Segment(bool),
    /// Declared, but outside the fragment; this says why.
    Unsupported(SyntaxError),
}

#[derive(Clone, Default)]
pub(super) struct Signature<'a> {
    pub sorts: FxHashMap<&'a str, Type<'a>>,
    pub datatypes: Vec<&'a str>,
    pub symbols: FxHashMap<&'a str, Symbol<'a>>,
    /// The pairs of location and content.
    pub heap: Vec<(Type<'a>, Type<'a>)>,
    /// The position of the field that lists are linked by, once a definition has shown it.
    pub link: Option<usize>,
    pub constants: u32,
}

impl<'a> Signature<'a> {
    pub fn type_of(&self, sexpr: &Sexpr<'a>) -> Result<Type<'a>, SyntaxError> {
        match sexpr.atom() {
            Some("Bool") => Ok(Type::Bool),
            Some("Int") => Ok(Type::Int),
            Some(name) => self.sorts.get(name).copied().ok_or_else(|| {
                SyntaxError::new(sexpr.span, format!("the sort `{name}` is not declared"))
                    .hint(format!("add `(declare-sort {name} 0)`"))
            }),
            None => Err(SyntaxError::new(sexpr.span, "sorts with parameters are not supported")
                .hint("use `Bool`, `Int` or a declared sort")),
        }
    }

    pub fn parameters(&self, sexpr: &Sexpr<'a>) -> Result<Parameters<'a>, SyntaxError> {
        let malformed = || sexpr.malformed("a list of typed names", "((x Sort) (y Sort))");
        let parameter = |item: &Sexpr<'a>| match item.application() {
            Some((name, [sort])) => Ok((name, self.type_of(sort)?)),
            _ => Err(malformed()),
        };
        sexpr.list().ok_or_else(malformed)?.iter().map(parameter).collect()
    }

    /// Refuses a variable that holds a whole record.
    pub fn require_plain(&self, of: Type, span: Span) -> Result<(), Refusal> {
        match of {
            Type::Named(name) if self.datatypes.contains(&name) => {
                unsupported(span, &format!("a value of the datatype `{name}`"))
            }
            _ => Ok(()),
        }
    }

    pub fn is_location(&self, of: Type) -> bool {
        self.heap.iter().any(|&(location, _)| location == of)
    }

    pub fn sort(&self, of: Type) -> Sort {
        match of {
            Type::Bool => Sort::Bool,
            Type::Int if !self.is_location(of) => Sort::Int,
            _ => Sort::Word,
        }
    }

    /// The field at `position` of a record. The link changes places with the first.
    pub fn field(&self, position: usize, of: Type) -> Field {
        let link = self.link.unwrap_or(0);
        let index = if position == link {
            0
        } else if position == 0 {
            link
        } else {
            position
        };
        Field::new(index as u32, self.sort(of))
    }

    pub fn declare(&mut self, name: &Sexpr<'a>, symbol: Symbol<'a>) -> Result<(), SyntaxError> {
        let text = name.atom().ok_or_else(|| name.malformed("a name", "x"))?;
        match self.symbols.insert(text, symbol) {
            None => Ok(()),
            Some(_) => {
                Err(SyntaxError::new(name.span, format!("`{text}` is declared twice"))
                    .hint("rename one of them"))
            }
        }
    }
}

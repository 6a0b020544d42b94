//! What a script has declared.

use rustc_hash::FxHashMap;

use super::refusal::{Refusal, unsupported};
use super::sexpr::Sexpr;
use crate::syntax::{Span, SyntaxError};
use crate::{Field, Predicate, Sort};

/// A sort of the script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Type<'a> {
    Bool,
    Int,
    Declared(&'a str),
    Datatype(&'a str),
}

pub(super) type Parameters<'a> = Vec<(&'a str, Type<'a>)>;

#[derive(Clone)]
pub(super) enum Symbol<'a> {
    Constant(u32, Type<'a>),
    /// The datatype that it builds, and the types of its fields.
    Constructor(&'a str, Vec<Type<'a>>),
    /// From `define-fun` or `:named`.
    Macro(Parameters<'a>, &'a Sexpr<'a>),
    /// An acyclic list segment; `true` if its parameters are end first.
    Segment(bool),
    /// Any other inductive predicate, and the types of its parameters.
    Predicate(Predicate, Vec<Type<'a>>),
    /// Declared, but outside the fragment; this says why.
    Unsupported(SyntaxError),
}

/// Names with their meanings, of which the latest can be taken back.
struct Names<'a, T> {
    /// Each with the place in the text where it was declared.
    entries: FxHashMap<&'a str, (T, u32)>,
    /// What each declaration has replaced.
    trail: Vec<(&'a str, Option<(T, u32)>)>,
}

impl<T> Default for Names<'_, T> {
    fn default() -> Self {
        Names { entries: FxHashMap::default(), trail: Vec::new() }
    }
}

impl<'a, T> Names<'a, T> {
    fn insert(&mut self, name: &Sexpr<'a>, meaning: T) -> Result<(), SyntaxError> {
        let text = name.name()?;
        self.trail.push((text, self.entries.insert(text, (meaning, name.span.start))));
        Ok(())
    }

    fn get(&self, name: &str) -> Option<&T> {
        self.entries.get(name).map(|(meaning, _)| meaning)
    }

    fn undo(&mut self, length: usize) {
        for (name, earlier) in self.trail.drain(length.min(self.trail.len())..).rev() {
            match earlier {
                Some(entry) => self.entries.insert(name, entry),
                None => self.entries.remove(name),
            };
        }
    }
}

#[derive(Default)]
pub(super) struct Signature<'a> {
    sorts: Names<'a, Type<'a>>,
    symbols: Names<'a, Symbol<'a>>,
    /// The pairs of location and content.
    pub heap: Vec<(Type<'a>, Type<'a>)>,
    /// The position of the field that lists are linked by, once a definition has shown it.
    pub link: Option<usize>,
    /// The most fields of any record.
    pub widest: usize,
    pub constants: u32,
    /// Where `reset-assertions` last ended all declarations. Some solvers keep them, so a name from
    /// before still counts where it could mean nothing else.
    pub reset: u32,
}

/// A signature as it was at some time.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    sorts: usize,
    symbols: usize,
    heap: usize,
    link: Option<usize>,
}

impl<'a> Signature<'a> {
    pub fn mark(&self) -> Mark {
        let (sorts, symbols) = (self.sorts.trail.len(), self.symbols.trail.len());
        Mark { sorts, symbols, heap: self.heap.len(), link: self.link }
    }

    pub fn undo(&mut self, mark: Mark) {
        self.sorts.undo(mark.sorts);
        self.symbols.undo(mark.symbols);
        self.heap.truncate(mark.heap);
        self.link = mark.link;
    }

    /// Makes way for a new heap, in which the old predicates mean nothing.
    pub fn forget_heap(&mut self) {
        (self.heap, self.link) = (Vec::new(), None);
        self.symbols
            .entries
            .retain(|_, (symbol, _)| !matches!(symbol, Symbol::Segment(_) | Symbol::Predicate(..)));
    }

    pub fn symbol(&self, name: &str) -> Option<&Symbol<'a>> {
        self.symbols.get(name)
    }

    /// Whether the script has declared `name` before the place `at`, so that it hides a built-in there.
    pub fn declares(&self, name: &str, at: Span) -> bool {
        self.symbols.entries.get(name).is_some_and(|&(_, place)| (self.reset..=at.start).contains(&place))
    }

    pub fn declare(&mut self, name: &Sexpr<'a>, symbol: Symbol<'a>) -> Result<(), SyntaxError> {
        let text = name.name()?;
        if self.symbols.entries.get(text).is_some_and(|&(_, place)| place >= self.reset) {
            return Err(
                SyntaxError::new(name.span, format!("`{text}` is declared twice")).hint("rename one of them")
            );
        }
        self.redeclare(name, symbol)
    }

    pub fn redeclare(&mut self, name: &Sexpr<'a>, symbol: Symbol<'a>) -> Result<(), SyntaxError> {
        self.symbols.insert(name, symbol)
    }

    pub fn declare_sort(&mut self, name: &Sexpr<'a>, meaning: Type<'a>) -> Result<(), SyntaxError> {
        self.sorts.insert(name, meaning)
    }

    pub fn type_of(&self, sexpr: &Sexpr<'a>) -> Result<Type<'a>, SyntaxError> {
        match sexpr.symbol().map(|name| (name, self.sorts.get(name))) {
            Some((_, Some(&declared))) => Ok(declared),
            Some(("Bool", _)) => Ok(Type::Bool),
            Some(("Int", _)) => Ok(Type::Int),
            Some((name, _)) => {
                Err(SyntaxError::new(sexpr.span, format!("the sort `{name}` is not declared"))
                    .hint(format!("add `(declare-sort {name} 0)`")))
            }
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
            Type::Datatype(name) => unsupported(span, &format!("a value of the datatype `{name}`")),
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

    /// Where a heap has several sorts of location, the field that says of which a cell is.
    pub const KIND: Field = Field::new(0, Sort::Int);

    /// The field at `position` of a record, in the heap's pair number `kind`. With one pair, the link
    /// changes places with the first.
    pub fn field(&self, kind: usize, position: usize, of: Type) -> Field {
        let link = self.link.unwrap_or(0);
        let index = if self.heap.len() > 1 {
            1 + kind + position * self.heap.len()
        } else if position == link {
            0
        } else if position == 0 {
            link
        } else {
            position
        };
        Field::new(index as u32, self.sort(of))
    }
}

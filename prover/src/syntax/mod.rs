//! The concrete syntax of formulas.
//!
//! [`Vocabulary`] reads formulas that stand alone. The rest of this module lets a larger language
//! embed them, sharing its tokens, names and sorts.

mod definitions;
mod error;
mod formula;
mod front;
mod lexer;
mod lower;
mod sorts;
mod sums;
mod terms;
mod tokens;
mod vocabulary;

pub use definitions::{DefinitionSyntax, Definitions, definition};
pub use error::{Name, Span, SyntaxError};
use formula::Conjunct;
pub use formula::{AssertionSyntax, AtomSyntax, CallSyntax, Joiner, Relation, assertion, relation};
pub use front::{FormulaSyntax, formula};
pub use lexer::{Symbol, Token, TokenKind, as_typed, lex, lex_nested};
pub use lower::{Draft, Scope};
pub use sorts::{Slot, Sorts, Usage};
use sums::SumSyntax;
pub use terms::{TermKind, TermSyntax, term};
pub use tokens::{
    MOST_NESTING, Parsed, Stop, Tokens, expect, failure, integer, keyword, name, nested, symbol,
};
pub use vocabulary::Vocabulary;

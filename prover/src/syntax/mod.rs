//! The concrete syntax of formulas.
//!
//! [`Vocabulary`] reads formulas that stand alone. The rest of this module lets a larger language
//! embed them, sharing its tokens, names and sorts.

mod error;
mod formula;
mod lexer;
mod lower;
mod sorts;
mod tokens;
mod vocabulary;

pub use error::{Name, Span, SyntaxError};
pub use formula::{
    AtomSyntax, FormulaSyntax, Joiner, Relation, TermKind, TermSyntax, formula, relation, term,
};
pub use lexer::{Symbol, Token, TokenKind, as_typed, lex, lex_nested};
pub use lower::{Draft, Scope};
pub use sorts::{Slot, Sorts, Usage};
pub use tokens::{
    MOST_NESTING, Parsed, Stop, Tokens, expect, failure, integer, keyword, name, nested, symbol,
};
pub use vocabulary::Vocabulary;

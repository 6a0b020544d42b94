//! The language: parsing, name and type resolution, and what every analysis needs to know of a program.

mod annotate;
mod annotations;
mod arithmetic;
mod assigned;

mod calls;
pub mod cfg;
mod container;
mod coupling;
mod effects;
mod flow;
pub mod graph;
mod ids;
mod names;
mod parse;
mod program;
mod resolve;
mod source;
mod summarize;
mod surface;

pub use annotate::annotated;
pub use annotations::{
    Annotations, Case, Contract, formal_of_old, ghost, ghost_number, old, or_emp, predicates_in,
};
pub use arithmetic::Arithmetic;
pub use biabduce_prover::Sort;
pub use biabduce_prover::syntax::{Relation, Slot, Span, SyntaxError};
pub use calls::require_contracts;
pub use container::{Container, Spec};
pub use coupling::{Coupling, Iota, Side, share_sorts};
pub use effects::{Effects, Locks, Use};
pub use flow::Flow;
pub(crate) use ids::ids;
pub use ids::*;
pub use program::*;
pub use source::{Dialect, Source};

/// Parses and resolves a program, and rejects those that the language rules out.
pub fn read(source: &Source) -> Result<Program, SyntaxError> {
    let (dialect, tokens) = source.tokens()?;
    let mut program = resolve::resolve(&parse::items(source, &tokens, dialect)?, dialect)?;
    drop(tokens);
    calls::order_procedures(&mut program);
    summarize::summarize(&mut program)?;
    if dialect == Dialect::Ccr {
        assigned::reject_unassigned_reads(&program)?;
    }
    Ok(program)
}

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
mod erase;
mod flow;
mod ghosts;
pub mod graph;
mod handles;
mod holding;
mod ids;
mod names;
mod objects;
mod parse;
mod program;
mod resolve;
mod slips;
mod solo;
mod source;
mod summarize;
mod surface;

pub use annotate::{annotated, clauses_of, object_declaration};
pub use annotations::{
    Annotated, Annotations, Case, Contract, formal_of_old, ghost, ghost_number, old, or_emp, predicates_in,
};
pub use arithmetic::Arithmetic;
pub use biabduce_prover::Sort;
pub use biabduce_prover::syntax::{Relation, Slot, Span, SyntaxError};
pub use calls::require_contracts;
pub use container::{Container, Spec};
pub use coupling::{Coupling, Iota, Side, share_sorts};
pub use effects::{Effects, Locks, Use};
pub use erase::without_ghosts;
pub use flow::Flow;
pub use ghosts::{CALLER, Ghost, Recount, Role, Runners, Storage, Token};
pub use handles::{Handle, Memo};
pub use holding::Holding;
pub(crate) use ids::ids;
pub use ids::*;
pub use names::AsWritten;
pub use objects::{Hold, Object, Outline as ObjectOutline, Part, Tenure};
pub use parse::explained;
pub use program::*;
pub use slips::{Idleness, Named, Slip};
pub use solo::Solo;
pub use source::{Dialect, Source};

/// The program as it runs. Rejects those that the language rules out.
///
/// If it has ghosts, it is read again without them and without annotations, so no run can depend on either.
pub fn read(source: &Source) -> Result<Program, SyntaxError> {
    let whole = read_proof(source, |_| ())?;
    if !whole.has_ghosts() {
        return Ok(whole);
    }
    Ok(Program { is_erased: true, ..finished(resolved(source, false)?)? })
}

/// The program with all that a proof adds to it. `adjust` sees it before its effects are computed.
pub fn read_proof(source: &Source, adjust: impl FnOnce(&mut Program)) -> Result<Program, SyntaxError> {
    let mut program = resolved(source, true)?;
    adjust(&mut program);
    finished(program)
}

fn resolved(source: &Source, has_proof: bool) -> Result<Program, SyntaxError> {
    let (dialect, tokens) = source.tokens()?;
    resolve::resolve(&parse::items(source, &tokens, dialect)?, dialect, has_proof)
}

fn finished(mut program: Program) -> Result<Program, SyntaxError> {
    calls::order_procedures(&mut program);
    summarize::summarize(&mut program)?;
    if program.wants_solo {
        program.solo = Solo::find(&program);
        program.threads.ids().for_each(|id| program.threads[id].body.effects = Effects::default());
        summarize::summarize(&mut program)?;
    }
    if program.dialect == Dialect::Ccr {
        calls::reject_forks_in_init(&program)?;
        assigned::reject_unassigned_reads(&program)?;
        ghosts::reject_false_control(&program)?;
    }
    Ok(program)
}

//! Concurrent separation logic: symbolic execution, and the checker that every `verified` rests on.
//!
//! The checker is [`Executor`] with no rule overridden. The search overrides rules to infer what
//! the checker reads from annotations, but nothing here depends on the search.

mod calls;
mod checker;
pub mod code;
mod custody;
mod execute;
mod failure;
mod init;
mod leaks;
mod lending;
mod liveness;
mod lower;
mod merge;
mod mutexes;
mod objects;
mod obligations;
mod parallel;
mod primitives;
mod protection;
mod rules;
mod stability;
mod start;
mod threads;
mod tokens;

pub use calls::{Application, Summary, next_ghost};
pub use checker::{Checker, Outcomes, Outline};
pub use execute::{Executor, Flow, Scope, State};
pub use failure::{Failure, Halt, Leak, Obligation, Outcome, Touch};
pub use init::{SliceId, Slices};
pub use lending::for_good;
pub use merge::pure_part;
pub use objects::Held;
pub use obligations::Obligations;
pub use protection::{Owner, Protection, Violation, strays, unprotected};
pub use rules::{Demand, Moment, Move, Rules};
pub use start::Heir;

use crate::lang::{Annotations, Program, Span};

/// A program, with what is known of it before any annotation is read.
pub struct World<'p> {
    pub program: &'p Program,
    pub code: code::Code,
    pub protection: Protection,
    pub slices: Slices,
    /// Whether an annotation describes a cell that no variable reaches, so that such cells must be kept.
    keeps_garbage: bool,
    /// Whether some resource with variables is loose.
    has_flags: bool,
    /// See [`Program::handle_as_address`].
    confusion: Option<Span>,
}

impl<'p> World<'p> {
    pub fn new(program: &'p Program) -> Result<World<'p>, Violation> {
        World::as_if_written(program, &program.annotations)
    }

    /// The world in which states keep the locals and cells that `annotations` speak of.
    pub fn as_if_written(program: &'p Program, annotations: &Annotations) -> Result<World<'p>, Violation> {
        let code = lower::lower(program, annotations);
        let keeps_garbage = annotations
            .formulas()
            .chain(program.init_contract.iter().flat_map(|case| [&case.pre, &case.post]))
            .flat_map(|formula| formula.iter())
            .any(|heap| heap.without_garbage().is_some_and(|(_, lost)| lost));
        Ok(World {
            program,
            protection: Protection::infer(program)?,
            slices: Slices::new(program, &code),
            code,
            keeps_garbage,
            has_flags: program.resources.values().any(|it| it.flag.is_some()),
            confusion: program.handle_as_address(),
        })
    }
}

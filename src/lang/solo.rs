//! A program that starts with one thread has just that one before its first `fork`, and again once all are joined.
//! Like `init`, that code needs no lock.

use super::summarize::holding_after;
use super::{Copies, Holding, Program, Statement, StatementKind, ThreadId, Unit};

/// The statements of that thread, by position, between which others may run.
#[derive(Clone, Copy, Debug)]
pub struct Solo {
    pub thread: ThreadId,
    pub first_fork: usize,
    /// The one after its last `join`, unless it cannot be alone there.
    pub epilogue: Option<usize>,
}

impl Solo {
    pub fn find(program: &Program) -> Option<Solo> {
        let (thread, only) = program.threads.iter().next().filter(|_| program.threads.len() == 1)?;
        let statements = &only.body.block.statements;
        let forks = |it: &Statement| {
            does(program, it, &mut Vec::new(), |kind| matches!(kind, StatementKind::Fork(..)))
        };
        let joins = |it: &Statement| {
            does(program, it, &mut Vec::new(), |kind| matches!(kind, StatementKind::Join(_)))
        };
        let first_fork = statements.iter().position(forks).filter(|_| only.copies == Copies::Exactly(1))?;
        let after = statements.iter().rposition(|it| forks(it) || joins(it))? + 1;
        let holds_some = |it: &Holding| it.gained.iter().any(|&id| program.resources[id].field.is_none());
        // A mutex that stays locked would have no invariant, and the threads of another thread are not counted.
        let mut forked = program.procs.values().filter(|it| it.is_forked).map(|it| &it.body.effects);
        let is_alone = joins(&statements[after - 1])
            && forked.all(|it| it.forked.is_empty() && !holds_some(&it.holding))
            && !holding_after(program, Unit::Thread(thread), after).is_some_and(|it| holds_some(&it));
        Some(Solo {
            thread,
            first_fork,
            epilogue: Some(after).filter(|&at| is_alone && at < statements.len()),
        })
    }

    pub fn is_alone(&self, unit: Unit, position: usize) -> bool {
        unit == Unit::Thread(self.thread)
            && (position < self.first_fork || self.epilogue.is_some_and(|it| position >= it))
    }
}

/// Whether `statement`, or anything that it calls, has a statement that `is_wanted` selects.
fn does(
    program: &Program,
    statement: &Statement,
    seen: &mut Vec<super::ProcId>,
    is_wanted: fn(&StatementKind) -> bool,
) -> bool {
    let mut blocks = Vec::from_iter(statement.blocks());
    for call in statement.calls() {
        if !seen.contains(&call.callee) {
            seen.push(call.callee);
            blocks.push(&program.procs[call.callee].body.block);
        }
    }
    is_wanted(&statement.kind)
        || blocks.iter().flat_map(|it| &it.statements).any(|it| does(program, it, seen, is_wanted))
}

impl Program {
    /// `#forked`, if the proof counts the threads that have been forked and not joined.
    pub fn unjoined(&self) -> Option<super::VarId> {
        Some(self.memo.as_ref()?.unjoined).filter(|_| self.solo.is_some_and(|it| it.epilogue.is_some()))
    }
}

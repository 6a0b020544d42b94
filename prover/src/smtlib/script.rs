//! The commands of a script, and its stack of assertions. `set-info` is skipped unread, and `:status` with it.

use super::query::query;
use super::sexpr::{Sexpr, parse};
use super::signature::{Mark, Signature};
use super::{Answer, Query};
use crate::Prover;
use crate::syntax::{Span, SyntaxError};

/// The `check-sat` queries of a script, in order.
pub fn read(text: &str) -> Result<Vec<Query>, SyntaxError> {
    run(&parse(text)?, |script| query(&script.signature, &script.assertions))
}

/// The answers to a script. Unlike [`read`], it holds one query at a time, and reading them counts
/// against the limits of `prover`.
pub fn solve(text: &str, prover: &Prover) -> Result<Vec<Answer>, SyntaxError> {
    run(&parse(text)?, |script| {
        Ok(match prover.spend(64 * script.assertions.len()) {
            Ok(()) => query(&script.signature, &script.assertions)?.decide(prover),
            Err(why) => Answer::Unknown(why),
        })
    })
}

/// What `ask` makes of each `check-sat`.
fn run<'a, T>(
    commands: &'a [Sexpr<'a>],
    ask: impl Fn(&Script<'a>) -> Result<T, SyntaxError>,
) -> Result<Vec<T>, SyntaxError> {
    let (mut script, mut results) = (Script::default(), Vec::new());
    for command in commands {
        let application = command.list().and(command.application());
        match application.ok_or_else(|| command.malformed("a command", "(check-sat)"))? {
            ("check-sat", []) => results.push(ask(&script)?),
            ("check-sat-assuming", [literals]) => {
                let asserted = script.assertions.len();
                script.assertions.extend(literals.items()?);
                results.push(ask(&script)?);
                script.assertions.truncate(asserted);
            }
            ("exit", _) => break,
            (name, operands) => script.command(command, name, operands)?,
        }
    }
    if results.is_empty() {
        let end = commands.last().map_or(Span::default(), |command| command.span.after());
        return Err(SyntaxError::new(end, "the script asks nothing").hint("end it with `(check-sat)`"));
    }
    Ok(results)
}

#[derive(Default)]
struct Script<'a> {
    signature: Signature<'a>,
    assertions: Vec<&'a Sexpr<'a>>,
    pushed: Vec<Push>,
    /// The option `:global-declarations`.
    keeps_declarations: bool,
    /// Whether the heap was declared before the last `reset-assertions`.
    has_old_heap: bool,
}

/// What a `push` has saved.
#[derive(Clone, Copy)]
struct Push {
    levels: usize,
    signature: Mark,
    assertions: usize,
}

impl<'a> Script<'a> {
    fn command(
        &mut self,
        command: &'a Sexpr<'a>,
        name: &str,
        operands: &'a [Sexpr<'a>],
    ) -> Result<(), SyntaxError> {
        let levels = || {
            let written = operands.first().map_or(Some(1), |count| count.literal()?.parse().ok());
            written.ok_or_else(|| command.malformed("a `push` or `pop`", "(push 1)"))
        };
        match (name, operands) {
            ("assert", [formula]) => {
                self.signature.named_terms(formula)?;
                self.assertions.push(formula);
            }
            ("push", _) => {
                let push = Push {
                    levels: levels()?,
                    signature: self.signature.mark(),
                    assertions: self.assertions.len(),
                };
                self.pushed.extend((push.levels > 0).then_some(push));
            }
            ("pop", _) => {
                let mut left = levels()?;
                while left > 0 {
                    let unmatched =
                        || SyntaxError::new(command.span, "this `pop` has no `push`").hint("remove it");
                    let push = self.pushed.pop().ok_or_else(unmatched)?;
                    self.restore(push);
                    self.pushed
                        .extend((push.levels > left).then(|| Push { levels: push.levels - left, ..push }));
                    left = left.saturating_sub(push.levels);
                }
            }
            ("reset", _) => *self = Script::default(),
            ("reset-assertions", _) => {
                std::mem::take(&mut self.pushed).into_iter().take(1).for_each(|first| self.restore(first));
                self.assertions.clear();
                if !self.keeps_declarations {
                    (self.signature.reset, self.has_old_heap) =
                        (command.span.start, !self.signature.heap.is_empty());
                }
            }
            ("set-option", [option, value]) if option.literal() == Some(":global-declarations") => {
                self.keeps_declarations = value.symbol() == Some("true")
            }
            _ if name.starts_with("set-") || name.starts_with("get-") || name == "echo" => {}
            _ => {
                if name == "declare-heap" && std::mem::take(&mut self.has_old_heap) {
                    self.signature.forget_heap();
                }
                self.signature.declaration(command, name, operands)?;
                self.signature.named_terms(command)?;
            }
        }
        Ok(())
    }

    fn restore(&mut self, push: Push) {
        self.assertions.truncate(push.assertions);
        if !self.keeps_declarations {
            self.signature.undo(push.signature);
        }
    }
}

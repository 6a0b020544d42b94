//! Warnings of code that a proof covers only because it never runs.

use crate::csl::Outcomes;
use crate::lang::{Block, ExprKind, Span, Statement, StatementKind};
use crate::report::{Diagnostic, Level, Report, Subject};

const MOST_WARNINGS: usize = 20;

/// Whether a loop with this body waits, and ends only by its test.
fn only_waits(body: &Block) -> bool {
    let (mut waits, mut leaves) = (false, false);
    body.walk(&mut |it| {
        waits |= matches!(it.kind, StatementKind::Wait(..));
        leaves |= matches!(it.kind, StatementKind::Break | StatementKind::Return(_));
    });
    waits && !leaves
}

impl Subject<'_> {
    pub fn warn_of_vacuity(&self, report: &mut Report, outcomes: &Outcomes) {
        let mut warnings = Vec::new();
        for unit in self.program.units() {
            self.vacuities(&self.program.body(unit).block, outcomes, &mut warnings);
        }
        warnings.sort_by_key(Diagnostic::span);
        report.diagnostics.extend(warnings.into_iter().take(MOST_WARNINGS));
    }

    fn vacuities(&self, block: &Block, outcomes: &Outcomes, warnings: &mut Vec<Diagnostic>) {
        for (at, statement) in block.statements.iter().enumerate() {
            statement.blocks().for_each(|inner| self.vacuities(inner, outcomes, warnings));
            let never = |span: Span, side: usize| outcomes.get(&span).is_some_and(|it| !it[side]);
            let is_work = |it: &&Statement| !matches!(it.kind, StatementKind::Skip | StatementKind::Ghost(_));
            let mut after = block.statements[at + 1..].iter();
            let (test, what, next) = match &statement.kind {
                StatementKind::With(id, Some(guard), body)
                    if never(statement.span, 0) || never(self.program.regions[*id].site.span, 0) =>
                {
                    (guard, "this guard never holds", body.statements.iter().chain(after).find(is_work))
                }
                StatementKind::While(_, test, body)
                    if never(statement.span, 1)
                        && !matches!(test.kind, ExprKind::Bool(_))
                        && only_waits(body) =>
                {
                    (test, "this wait never ends", after.find(is_work))
                }
                _ => continue,
            };
            let warning = Diagnostic::new(
                Level::Vacuous,
                format!("{what}, so the proof says nothing of the code behind it"),
            );
            let value = if matches!(statement.kind, StatementKind::While(..)) {
                "always true here"
            } else {
                "always false here"
            };
            let warning = next
                .into_iter()
                .fold(warning.label(test.span, value), |it, next| it.label(next.span, "this never runs"));
            warnings.push(warning.help("check what should change it, and how `init` sets it"));
        }
    }
}

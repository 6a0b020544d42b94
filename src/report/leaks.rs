//! Leak warnings, each at the allocation of the cell.

use std::collections::BTreeMap;

use biabduce_prover::Names;

use super::{Diagnostic, Level, Report, Subject};
use crate::csl::Leak;
use crate::explore::Exploration;
use crate::lang::Flow;

impl Subject<'_> {
    /// Warns of the leaks that a run has shown, and of the cells that a thread keeps in a proof.
    ///
    /// A proof also lets go of cells that formulas cannot describe, such as the payloads of a list.
    /// No variable names those, and they get no warning unless a run loses them.
    pub fn warn_of_leaks(&self, report: &mut Report, found: &Exploration, in_proof: &[Leak]) {
        let mut warnings = BTreeMap::new();
        for (&allocation, &lost) in &found.leaks {
            let warning = Diagnostic::new(
                Level::Leak,
                format!("the cell allocated at line {} can leak", self.line(allocation)),
            );
            let warning = if lost == allocation {
                warning.label(lost, "allocated here; the next time, nothing points to it any more")
            } else {
                warning.label(allocation, "allocated here").label(lost, "after this, nothing points to it")
            };
            warnings.insert(
                allocation,
                warning.help("dispose it or hand it on; `--deny-leaks` shows the schedule"),
            );
        }
        let flow = Flow::new(self.program);
        for leak in in_proof {
            let Some((holder, variable)) =
                leak.holder.and_then(|var| Some((var, self.program.variable_of(var)?)))
            else {
                continue;
            };
            let allocations = flow.allocations(variable);
            if let Some(&allocation) =
                allocations.first().filter(|_| allocations.iter().all(|site| !warnings.contains_key(site)))
            {
                let kept = format!(
                    "`{}` still owns `{}` after this, and never disposes it",
                    self.program.unit_name(leak.unit),
                    Names::var(self.program, holder)
                );
                let warning = Diagnostic::new(
                    Level::Leak,
                    format!("the cell allocated at line {} may leak", self.line(allocation)),
                );
                let warning = if leak.span == allocation {
                    warning.label(allocation, kept)
                } else {
                    warning.label(allocation, "allocated here").label(leak.span, kept)
                };
                warnings.insert(allocation, warning.help("dispose it, or hand it on to a thread that does"));
            }
        }
        report.diagnostics.extend(warnings.into_values());
    }
}

//! Leak warnings, each at the allocation of the cell.

use std::collections::BTreeMap;

use crate::csl::Leak;
use crate::explore::Exploration;
use crate::lang::{Flow, Role, Unit};
use crate::report::{Diagnostic, Level, Report, Subject};

const MOST_WARNINGS: usize = 100;

impl Subject<'_> {
    /// Warns of the leaks that a run has shown, and of the cells that a thread keeps in a proof.
    ///
    /// A proof also lets go of cells that formulas cannot describe, such as those of a graph.
    /// No variable names those, and they get no warning unless a run loses them.
    pub fn warn_of_leaks(&self, report: &mut Report, found: &Exploration, in_proof: &[Leak]) {
        let mut warnings = BTreeMap::new();
        for (&allocation, &(lost, holder)) in &found.leaks {
            let held = holder.map(|it| format!(": `{}` holds it last", self.place(it))).unwrap_or_default();
            let warning = Diagnostic::new(
                Level::Leak,
                format!("the cell allocated at line {} can leak{held}", self.line(allocation)),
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
        let mut unplaced = BTreeMap::new();
        // What `init` leaves in a global stays there, unless a run shows otherwise.
        let is_global = |leak: &&Leak| {
            leak.unit == Unit::Init && leak.holder.is_some_and(|var| self.program.global_of(var).is_some())
        };
        for leak in in_proof.iter().filter(|leak| !is_global(leak)) {
            let holder = leak.holder.and_then(|var| self.program.variable_of(var));
            let what = holder.map_or("a cell".to_owned(), |variable| {
                format!("`{}`", self.program.variables[variable].name)
            });
            let kept = format!(
                "`{}` still owns {what} after this, and nothing disposes it",
                self.program.unit_name(leak.unit)
            );
            let is_real = holder.is_some_and(|it| self.program.variables[it].role == Role::Real);
            let held = if is_real { format!(": {what} holds it last") } else { String::new() };
            let allocations = holder.map(|variable| flow.allocations(variable)).unwrap_or_default();
            match allocations.first() {
                Some(_) if allocations.iter().any(|site| warnings.contains_key(site)) => {}
                Some(&allocation) => {
                    let warning = Diagnostic::new(
                        Level::Leak,
                        format!("the cell allocated at line {} may leak{held}", self.line(allocation)),
                    );
                    let warning = if leak.span == allocation {
                        warning
                    } else {
                        warning.label(allocation, "allocated here")
                    };
                    warnings.insert(
                        allocation,
                        warning
                            .label(leak.span, kept)
                            .help("dispose it, or hand it on to a thread that does"),
                    );
                }
                // A procedure's cells may come from its contract, and no run need reach it.
                None if matches!(leak.unit, Unit::Proc(proc) if !self.program.procs[proc].is_called)
                    || self.program.threads.is_empty() =>
                {
                    let warning = Diagnostic::new(
                        Level::Leak,
                        format!("`{}` may leak a cell", self.program.unit_name(leak.unit)),
                    );
                    unplaced.entry(leak.unit).or_insert(
                        warning.label(leak.span, kept).help("dispose it, or name it in the postcondition"),
                    );
                }
                None => {}
            }
        }
        warnings.extend(unplaced.into_values().filter_map(|warning| Some((warning.span()?, warning))));
        let others = warnings.len().saturating_sub(MOST_WARNINGS);
        report.diagnostics.extend(warnings.into_values().take(MOST_WARNINGS));
        if others > 0 {
            let title = format!("more cells may leak: {others} warnings are left out");
            report.diagnostics.push(Diagnostic::new(Level::Leak, title));
        }
    }
}

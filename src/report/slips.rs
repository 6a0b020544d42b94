//! Warnings of names that are probably misspelt.

use super::{Diagnostic, Level, Report, Verdict};
use crate::lang::{Idleness, Named, Program, Slip};

const MOST_WARNINGS: usize = 20;

pub struct Slips(Vec<Diagnostic>);

impl Slips {
    pub fn of(program: &Program) -> Slips {
        let warning = |Slip { named, idleness, span, meant: (meant, elsewhere), is_mutual }| {
            let (name, other) = (program.name_of(named), program.name_of(meant));
            let (level, is, never) = match idleness {
                Idleness::NeverRead => (Level::Unused, "written", "read"),
                Idleness::NeverWritten => (Level::Unset, "read", "written"),
            };
            let (what, effect) = match named {
                Named::Variable(id) if program.is_global(id) => ("", String::new()),
                Named::Variable(_) => {
                    ("", format!(" As it is, this makes a new local, and `{other}` stays as it was"))
                }
                Named::Field(_) => {
                    ("the field ", " Any name after a `.` is a field of every cell".to_owned())
                }
            };
            Diagnostic::new(level, format!("{what}`{name}` is {is} but never {never}"))
                .label(span, "")
                .label(elsewhere, format!("`{other}` is {never} here"))
                .help(match is_mutual {
                    true => format!(
                        "`{other}` is never written either; if the two are one field, spell them alike"
                    ),
                    false => format!("did you mean `{other}`?{effect}"),
                })
        };
        Slips(program.slips().into_iter().take(MOST_WARNINGS).map(warning).collect())
    }

    /// A slip is the likeliest cause of whatever else is wrong, so it comes first.
    pub fn added_to(self, mut report: Report) -> Report {
        if report.verdict != Verdict::Error {
            report.diagnostics.splice(0..0, self.0);
        }
        report
    }
}

//! Writes reports as they come, and sums them up.

use std::io::Write;
use std::process::ExitCode;

use anstream::{AutoStream, ColorChoice};
use biabduce::{Options, Report, Style, Verdict};
use itertools::Itertools;

use crate::arguments::{Arguments, Color, Command, Format};
use crate::progress::Progress;

pub struct Output {
    format: Format,
    /// For standard output, and for standard error.
    styles: [Style; 2],
    /// Standard output is kept for the annotated program.
    annotates: bool,
    /// Whether reports are about programs, and so get a blank line between them and a count after them.
    sums_up: bool,
    seen: Vec<(Verdict, u8)>,
    progress: Progress,
}

impl Output {
    pub fn new(arguments: &Arguments, options: &Options) -> Output {
        let choices = [AutoStream::choice(&std::io::stdout()), AutoStream::choice(&std::io::stderr())];
        let styles = choices.map(|choice| {
            let mut style = Style::default();
            style.ascii = arguments.ascii;
            style.color = arguments.color == Color::Always
                || arguments.color == Color::Auto && choice != ColorChoice::Never;
            style
        });
        let sums_up = !matches!(arguments.command, Command::Prove { .. } | Command::Abduce { .. });
        Output {
            format: arguments.format,
            styles,
            annotates: options.annotate,
            sums_up,
            seen: Vec::new(),
            progress: Progress::start(),
        }
    }

    pub fn show(&mut self, report: &Report) {
        self.progress.step(|| self.write(report));
        self.seen.push((report.verdict(), report.exit_status()));
    }

    fn write(&self, report: &Report) {
        let [out, err] = self.styles;
        let gap = if self.sums_up
            && self.seen.iter().any(|&(verdict, _)| verdict != Verdict::Error)
            && report.verdict() != Verdict::Error
        {
            "\n"
        } else {
            ""
        };
        match self.format {
            Format::Json => print(&(report.to_json() + "\n")),
            Format::Html if report.verdict() == Verdict::Error => {}
            Format::Html => print(&report.to_html(out)),
            Format::Dot => match report.to_dot(out) {
                Some(drawing) => print(&drawing),
                None => complain(&report.to_text(err)),
            },
            Format::Text if self.annotates => match report.annotated() {
                Some(program) => print(program),
                None => complain(&report.to_text(err)),
            },
            Format::Text => print(&format!("{gap}{}", report.to_text(out))),
        }
        if self.format != Format::Json || report.verdict() == Verdict::Error {
            complain(&report.diagnostics(err));
        }
    }

    pub fn finish(self) -> ExitCode {
        drop(self.progress);
        if self.sums_up && self.seen.len() > 1 && self.format == Format::Text {
            let verdicts = self.seen.iter().map(|&(verdict, _)| verdict);
            let counts = [Verdict::Verified, Verdict::Bug, Verdict::Unknown, Verdict::Error]
                .map(|kind| (verdicts.clone().filter(|&other| other == kind).count(), kind));
            complain(&format!(
                "\n{} files: {}\n",
                self.seen.len(),
                counts
                    .iter()
                    .filter(|(count, _)| *count > 0)
                    .map(|(count, kind)| format!("{count} {kind}"))
                    .join(", ")
            ));
        }
        [2, 1, 3]
            .into_iter()
            .find(|status| self.seen.iter().any(|(_, seen)| seen == status))
            .unwrap_or(0)
            .into()
    }
}

/// A reader that has gone, as in `| head`, is no error. Any other failure to write loses the result, and is one.
pub fn print(text: &str) {
    let mut out = std::io::stdout().lock();
    if let Err(error) = out.write_all(text.as_bytes()).and_then(|()| out.flush())
        && error.kind() != std::io::ErrorKind::BrokenPipe
    {
        complain(&format!("error: cannot write the result: {error}\n"));
        std::process::exit(2);
    }
}

fn complain(text: &str) {
    _ = std::io::stderr().write_all(text.as_bytes());
}

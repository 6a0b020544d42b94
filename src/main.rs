//! The command line.

mod arguments;
mod examples;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anstream::{AutoStream, ColorChoice};
use biabduce::{Options, Report, Source, Style, Verdict};
use itertools::Itertools;

use arguments::{Arguments, Color, Command, Format};

fn main() -> ExitCode {
    let arguments = Arguments::of_process();
    let options = arguments.options();
    let mut output = Output::new(&arguments, &options);
    let mut on_files = |paths: &[PathBuf], command: fn(&Source, &Options) -> Report| {
        biabduce::run_on_files(paths, |source| command(source, &options), |report| output.show(&report));
    };
    match &arguments.command {
        Command::Example { name } => print(&examples::text(name.as_deref(), arguments.format)),
        Command::Synth { files, .. } => on_files(files, biabduce::synth),
        Command::Check { files, .. } => on_files(files, biabduce::check),
        Command::Explore { files, .. } => on_files(files, biabduce::explore),
        Command::Rg { files, .. } => on_files(files, biabduce::rg),
        Command::Shape { files, .. } => on_files(files, biabduce::shape),
        Command::Lin { files, .. } => on_files(files, biabduce::lin),
        Command::Bounds { files } => on_files(files, biabduce::bounds),
        Command::Refine { target, source, .. } => {
            let both =
                biabduce::read_file(target).and_then(|target| Ok((target, biabduce::read_file(source)?)));
            output.show(&both.map_or_else(
                |report| *report,
                |(target, source)| biabduce::refine(&target, &source, &options),
            ))
        }
        Command::Prove { inputs } | Command::Abduce { inputs } => {
            let command = if matches!(arguments.command, Command::Prove { .. }) {
                biabduce::prove
            } else {
                biabduce::abduce
            };
            for (are_files, group) in &inputs.iter().chunk_by(|input| is_file(input)) {
                match are_files {
                    true => biabduce::run_on_files(
                        &group.cloned().collect_vec(),
                        |source| command(source, &options),
                        |report| output.show(&report),
                    ),
                    false => group.for_each(|query| {
                        output.show(&command(&Source::new("<query>", query.to_string_lossy()), &options))
                    }),
                }
            }
        }
    }
    output.finish()
}

/// Whether an argument of `prove` or `abduce` names a file, rather than being the question itself.
fn is_file(input: &Path) -> bool {
    let is_script = input.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("smt2"));
    is_script || input == Path::new("-") || input.exists()
}

struct Output {
    format: Format,
    /// For standard output, and for standard error.
    styles: [Style; 2],
    /// Standard output is kept for the annotated program.
    annotates: bool,
    /// Whether reports are about programs, and so get a blank line between them and a count after them.
    sums_up: bool,
    seen: Vec<(Verdict, u8)>,
}

impl Output {
    fn new(arguments: &Arguments, options: &Options) -> Output {
        let choices = [AutoStream::choice(&std::io::stdout()), AutoStream::choice(&std::io::stderr())];
        let styles = choices.map(|choice| {
            let mut style = Style::default();
            style.ascii = arguments.ascii;
            style.color = arguments.color == Color::Always
                || arguments.color == Color::Auto && choice != ColorChoice::Never;
            style
        });
        let sums_up = !matches!(arguments.command, Command::Prove { .. } | Command::Abduce { .. });
        Output { format: arguments.format, styles, annotates: options.annotate, sums_up, seen: Vec::new() }
    }

    fn show(&mut self, report: &Report) {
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
        self.seen.push((report.verdict(), report.exit_status()));
    }

    fn finish(self) -> ExitCode {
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
fn print(text: &str) {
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

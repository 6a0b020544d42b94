//! The command line.

mod arguments;
mod examples;
mod output;
mod progress;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use biabduce::{Options, Report, Source};
use itertools::Itertools;

use arguments::{Arguments, Command, Format};
use output::{Output, print};

fn main() -> ExitCode {
    let arguments = Arguments::of_process();
    let options = arguments.options();
    let mut output = Output::new(&arguments, &options);
    let mut on_files = |paths: &[PathBuf], command: fn(&Source, &Options) -> Report| {
        biabduce::run_on_files(paths, |source| command(source, &options), |report| output.show(&report));
    };
    match &arguments.command {
        Command::Example { name } => {
            print(&examples::text(name.as_deref(), arguments.format == Format::Json))
        }
        Command::Completions { shell } => print(&Arguments::completions(*shell)),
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

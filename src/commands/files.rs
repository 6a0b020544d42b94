//! Runs a command on files.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rayon::prelude::*;

use crate::lang::Source;
use crate::report::Report;
use crate::threads::Pool;

const LARGEST_FILE_MIB: u64 = 32;

/// How many files are worked on before their reports are handed over.
const BATCH: usize = 16;

static POOL: Pool = Pool::new();

/// Runs `command` on each file, several at a time, and hands over the reports in order.
///
/// The path `-` is standard input. A file that cannot be read gets a report with the verdict `error`.
pub fn run_on_files(
    paths: &[PathBuf],
    command: impl Fn(&Source) -> Report + Sync,
    mut deliver: impl FnMut(Report),
) {
    let run = |path: &PathBuf| read_file(path).map_or_else(|report| *report, |source| command(&source));
    for batch in paths.chunks(BATCH) {
        match batch {
            [only] => deliver(run(only)),
            _ => {
                POOL.run(|| batch.par_iter().map(run).collect::<Vec<_>>()).into_iter().for_each(&mut deliver)
            }
        }
    }
}

/// The text of a file, or of standard input for `-`. The error is a report with the verdict `error`.
pub fn read_file(path: &Path) -> Result<Source, Box<Report>> {
    let name = if path == Path::new("-") { "<stdin>".into() } else { path.to_string_lossy() };
    let refuse = |problem: &str, hint: &str| {
        Box::new(Report::refusal(
            &Source::new(name.clone(), ""),
            &format!("cannot read `{name}`: {problem}"),
            hint,
        ))
    };
    let mut bytes = Vec::new();
    let limit = (LARGEST_FILE_MIB << 20) + 1;
    let outcome = match path == Path::new("-") {
        true => io::stdin().take(limit).read_to_end(&mut bytes),
        false => File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)),
    };
    match outcome.map_err(|error| (error.kind(), error)) {
        Err((io::ErrorKind::NotFound, _)) => {
            Err(refuse("there is no such file", "check the path; `-` reads standard input"))
        }
        Err((io::ErrorKind::IsADirectory, _)) => Err(refuse(
            "it is a directory",
            &format!("name the files in it, as in `{}`", path.join("*.ccr").display()),
        )),
        Err((_, error)) => Err(refuse(&error.to_string(), "check that it is a file that you may read")),
        Ok(size) if size as u64 == limit => Err(refuse(
            &format!("it is larger than {LARGEST_FILE_MIB} MiB"),
            "split it into independent parts",
        )),
        Ok(_) => Source::decode(&name, &bytes)
            .ok_or_else(|| refuse("it is no text file", "input is text in UTF-8, UTF-16 or Latin-1")),
    }
}

//! Runs the real binary.

#![allow(dead_code, reason = "each test crate uses a part")]

pub mod large;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_biabduce");
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[derive(Debug)]
pub struct Run {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    /// Everything that a user sees, for a snapshot.
    pub fn transcript(&self) -> String {
        let stderr =
            if self.stderr.is_empty() { String::new() } else { format!("--- stderr\n{}", self.stderr) };
        format!("{}{stderr}--- exit {}\n", self.stdout, self.status)
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("no JSON in {self:?}"))
    }
}

pub fn run_in(folder: &Path, arguments: &[&str], input: &[u8]) -> Run {
    let mut command = Command::new(BINARY);
    command.args(arguments).current_dir(folder);
    run_command(command, input)
}

pub fn run_command(mut command: Command, input: &[u8]) -> Run {
    command.env_remove("CLICOLOR_FORCE");
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // The command may have no use for its input, and end first.
    _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run {
        status: output.status.code().expect("no signal ended it"),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

/// Runs `biabduce WORDS` in the project's root.
pub fn run(words: &str) -> Run {
    run_in(Path::new(ROOT), &words.split_whitespace().collect::<Vec<_>>(), b"")
}

/// Runs `biabduce WORDS NAME` on a file with these contents.
pub fn on_file(words: &str, name: &str, contents: impl AsRef<[u8]>) -> Run {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), contents).unwrap();
    run_in(folder.path(), &words.split_whitespace().chain([name]).collect::<Vec<_>>(), b"")
}

pub fn on(words: &str, program: &str) -> Run {
    on_file(words, "program.ccr", program)
}

pub fn json(words: &str, program: &str) -> Value {
    on(&format!("{words} --format json"), program).json()
}

#[track_caller]
pub fn assert_verdict(words: &str, verdict: &str, program: &str) -> Value {
    let report = json(words, program);
    assert_eq!(report["verdict"], verdict, "{report:#}\n{program}");
    report
}

/// The kind of each.
pub fn warnings(report: &Value) -> Vec<&str> {
    report["warnings"].as_array().unwrap().iter().map(|it| it["kind"].as_str().unwrap()).collect()
}

/// The files in a folder of the project, in order.
pub fn files_in(folder: &str) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        Path::new(ROOT).join(folder).read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

pub fn example(name: &str) -> String {
    std::fs::read_to_string(format!("{ROOT}/examples/{name}.ccr")).unwrap()
}

/// The name and the text of each file in a folder.
pub fn programs_in(folder: &str) -> impl Iterator<Item = (String, String)> {
    files_in(folder).into_iter().map(|path| {
        (path.file_name().unwrap().to_str().unwrap().to_owned(), std::fs::read_to_string(path).unwrap())
    })
}

/// What `synth --deny-leaks` says of each program in a folder.
pub fn proofs_of(folder: &str) -> String {
    let reports = programs_in(folder).map(|(name, program)| on_file("synth --deny-leaks", &name, program));
    reports.map(|run| run.transcript()).collect::<Vec<_>>().join("\n")
}

/// `check` accepts the annotated text of each, and its outline is the program again.
pub fn assert_annotations_are_accepted(folder: &str) {
    for (name, program) in programs_in(folder) {
        let annotated = on("synth --deny-leaks --annotate", &program).stdout;
        assert_verdict("check --deny-leaks", "verified", &annotated);
        assert_eq!(
            on("synth --annotate", &annotated).stdout,
            annotated,
            "{name} changes when annotated again"
        );
        let outline = json("check --outline", &annotated);
        assert_verdict("synth", "verified", outline["outline"].as_str().unwrap());
    }
}

//! What all commands share.

use std::path::Path;
use std::process::{Command, Stdio};

use itertools::Itertools;

use crate::support::*;

#[test]
fn one_bad_file_does_not_stop_the_rest_and_the_worst_status_wins() {
    let folder = tempfile::tempdir().unwrap();
    let unknown = "resource r(a); thread t { a := 1; }".to_owned();
    for (name, text) in [
        ("good", example("buffer")),
        ("bug", example("double_free")),
        ("open", unknown),
        ("bad", "?".to_owned()),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let on = |files: &[&str]| run_in(folder.path(), &[&["synth", "--format", "json"], files].concat(), b"");
    let all = on(&["open", "bad", "missing", "bug", "good"]);
    let verdicts = all.stdout.lines().map(|line| {
        serde_json::from_str::<serde_json::Value>(line).unwrap()["verdict"].as_str().unwrap().to_owned()
    });
    assert_eq!(verdicts.collect_vec(), ["unknown", "error", "error", "bug", "verified"]);
    assert_eq!(
        [all.status, on(&["open", "bug", "good"]).status, on(&["good", "open"]).status, on(&["good"]).status],
        [2, 1, 3, 0]
    );
    assert!(
        run_in(folder.path(), &["synth", "good", "bug"], b"")
            .stderr
            .ends_with("2 files: 1 verified, 1 bug\n")
    );
}

#[test]
fn a_dash_is_standard_input() {
    let piped = run_in(Path::new(ROOT), &["synth", "-"], run("example buffer").stdout.as_bytes());
    assert!(piped.stdout.starts_with("<stdin>: verified"), "{piped:?}");
}

#[test]
fn ascii_output_is_ascii() {
    for words in [
        "synth --explain --outline examples/queue.ccr",
        "check examples/buffer.ccr",
        "synth examples/double_free.ccr",
        "synth examples/future.ccr",
    ] {
        let run = run(&format!("{words} --ascii"));
        assert!(run.stdout.is_ascii() && run.stderr.is_ascii() && run.status != 2, "{run:?}");
    }
}

#[test]
fn colour_is_for_terminals_unless_asked_for() {
    assert!(!run("synth examples/double_free.ccr").stdout.contains('\x1b'));
    assert!(run("synth --color always examples/double_free.ccr").stdout.contains('\x1b'));
}

#[test]
fn a_timeout_gives_unknown() {
    let report = assert_verdict("synth --timeout 0.000001", "unknown", &example("queue"));
    assert!(report["reason"].as_str().unwrap().contains("time limit"), "{report}");
    assert_eq!(run("synth --timeout soon examples/queue.ccr").status, 2);
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = Command::new(BINARY)
        .args(["example", "buffer"])
        .stdout(writer)
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[test]
fn every_command_has_an_example_in_its_help() {
    for command in ["", "synth", "check", "explore", "rg", "prove", "abduce", "example"] {
        assert!(run(&format!("{command} --help")).stdout.contains("Example:\n  biabduce "), "{command}");
    }
}

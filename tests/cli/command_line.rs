//! What all commands share.

use std::path::Path;
use std::process::{Command, Stdio};

use itertools::Itertools;

use crate::support::*;

#[test]
fn one_bad_file_does_not_stop_the_rest_and_the_worst_status_wins() {
    let folder = tempfile::tempdir().unwrap();
    let unknown = "thread t { a := *; assert a * a >= 0; }".to_owned();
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
        "rg examples/peterson.ccr",
        "refine examples/gcd.ccr examples/gcd_atomic.ccr",
        "shape examples/dglm.ccr",
        "lin examples/treiber.ccr",
        "bounds examples/ttas_lock.ccr",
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
    for command in ["".to_owned()].into_iter().chain(commands()) {
        assert!(run(&format!("{command} --help")).stdout.contains("Example:\n  biabduce "), "{command}");
    }
}

fn commands() -> Vec<String> {
    let help = run("--help").stdout;
    let listed =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names =
        listed.filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next());
    let names = names.filter(|&name| name != "help").map(str::to_owned).collect_vec();
    assert_eq!(names.len(), 12, "{help}");
    names
}

#[test]
fn completions_know_every_command() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run(&format!("completions {shell}")).stdout;
        assert!(commands().iter().all(|command| script.contains(command)) && script.contains("deny-leaks"));
    }
}

#[test]
fn every_analysis_obeys_the_timeout() {
    for words in [
        "check examples/queue.ccr",
        "explore examples/queue.ccr",
        "rg examples/peterson.ccr",
        "refine examples/gcd.ccr examples/gcd_atomic.ccr",
        "shape examples/dglm.ccr",
        "lin examples/dglm.ccr",
        "bounds examples/dglm.ccr",
    ] {
        let report = run(&format!("{words} --timeout 0.000001 --format json")).json();
        assert!(
            report["verdict"] == "unknown" && report["reason"].as_str().unwrap().contains("time limit"),
            "{report}"
        );
    }
}

/// What `biabduce WORDS` writes to a terminal.
#[cfg(unix)]
fn on_terminal(words: &str, environment: &[(&str, &str)]) -> String {
    use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
    let screen = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&screen).and_then(|()| unlockpt(&screen)).unwrap();
    let name = ptsname(&screen, Vec::new()).unwrap().into_string().unwrap();
    let terminal = || std::fs::File::options().write(true).open(&name).unwrap();
    let mut child = Command::new(BINARY)
        .args(words.split_whitespace())
        .current_dir(ROOT)
        .env_clear()
        .env("TERM", "xterm")
        .envs(environment.iter().copied())
        .stdout(terminal())
        .stderr(terminal())
        .spawn()
        .unwrap();
    let mut shown = Vec::new();
    // Reading fails once the other end is closed.
    _ = std::io::Read::read_to_end(&mut std::fs::File::from(screen), &mut shown);
    child.wait().unwrap();
    String::from_utf8(shown).unwrap()
}

#[cfg(unix)]
#[test]
fn a_terminal_gets_colour_unless_no_color_is_set() {
    assert!(on_terminal("synth examples/buffer.ccr", &[]).contains("\x1b[32m"));
    let plain = on_terminal("synth examples/buffer.ccr", &[("NO_COLOR", "1")]);
    assert!(plain.contains("verified") && !plain.contains("\x1b[32m"), "{plain}");
}

#[cfg(unix)]
#[test]
fn long_work_shows_progress_on_a_terminal_only() {
    let endless = "explore examples/queue.ccr --max-states 1000000000 --timeout 2.5";
    assert!(on_terminal(endless, &[]).contains("working for "));
    assert_eq!(run(endless).stderr, "");
}

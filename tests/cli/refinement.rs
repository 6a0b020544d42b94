//! `refine`. These need Z3, which `tests/run` finds or installs.

use std::process::Command;

use itertools::Itertools;
use serde_json::Value;

use crate::support::*;

fn with_solver(solver: Option<&str>, options: &[&str], target: &str, source: &str) -> Run {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [("target.ccr", target), ("source.ccr", source)] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let mut command = Command::new(BINARY);
    command.args(["refine", "target.ccr", "source.ccr"]).args(options).current_dir(folder.path());
    command.envs(solver.map(|solver| ("BIABDUCE_Z3", solver)));
    run_command(command, b"")
}

fn refine(options: &[&str], target: &str, source: &str) -> Run {
    with_solver(None, options, target, source)
}

#[track_caller]
fn expect(verdict: &str, options: &[&str], target: &str, source: &str) -> Value {
    let report = refine(&[options, &["--format", "json"]].concat(), target, source).json();
    assert_eq!(report["verdict"], verdict, "{report:#}\n{target}\n{source}");
    report
}

fn pair(name: &str) -> [String; 2] {
    ["ccr", "source.ccr"].map(|ending| {
        std::fs::read_to_string(format!("{ROOT}/tests/programs/refine/{name}.{ending}")).unwrap()
    })
}

#[test]
fn each_pair_is_proved_thread_by_thread_where_it_can_be() {
    let names = files_in("tests/programs/refine")
        .into_iter()
        .step_by(2)
        .map(|path| path.file_stem().unwrap().to_str().unwrap().to_owned());
    let needs_product = |name: &String| {
        let [target, source] = pair(name);
        expect("verified", &[], &target, &source)["compositional"] == false
    };
    assert_eq!(names.filter(needs_product).collect_vec(), ["taking_turns"]);
}

#[test]
fn the_simulation_is_printed() {
    let [target, source] = pair("unrolled_thrice");
    insta::assert_snapshot!(
        run("refine examples/gcd.ccr examples/gcd_atomic.ccr").transcript()
            + &refine(&[], &target, &source).transcript()
    );
}

#[test]
fn a_run_that_the_source_cannot_match_is_shown() {
    let counter =
        |step| format!("shared x;\ninit {{ x := 0; }}\nthread a {{ {step} }}\nthread b {{ x := x + 10; }}");
    insta::assert_snapshot!(
        refine(&[], &counter("t := x; x := t + 1;"), &counter("x := x + 1;")).transcript()
    );
}

#[test]
fn only_changes_outside_atomic_are_visible() {
    let program = |body| format!("shared x; init {{ x := 0; }} thread t {{ {body} }}");
    for (verdict, target, source) in [
        ("verified", "x := 1; x := 1;", "x := 1;"),
        ("verified", "x := 1;", "x := 1; x := 2;"),
        ("verified", "if * { v := 1; } x := v + 1;", "if * { v := 1; } x := 1 + v;"),
        ("verified", "x := 9;", "n := 0; while n < 9 { n := n + 1; } x := n;"),
        ("verified", "x := x + 2;", "more := *; assume more > 0; x := x + more;"),
        ("verified", "while true { skip; }", "x := 1;"),
        ("verified", "atomic { x := 1; x := 2; }", "x := 2;"),
        ("verified", "atomic { while x < 3 { x := x + 1; } }", "atomic { while x < 3 { x := x + 1; } }"),
        ("bug", "atomic { while x < 3 { x := x + 1; } }", "while x < 3 { x := x + 1; }"),
        ("bug", "while x < 3 { x := x + 1; }", "atomic { while x < 3 { x := x + 1; } }"),
        ("bug", "x := 2;", "x := 1; x := 2;"),
        ("bug", "x := 1; x := 2;", "x := 1;"),
        ("bug", "x := *;", "x := 1;"),
        ("bug", "x := 1;", "assert x = 5; x := 1;"),
    ] {
        expect(verdict, &[], &program(target), &program(source));
    }
}

#[test]
fn the_starts_must_be_related() {
    let program = |init| format!("shared x; init {{ {init} }} thread t {{ x := x + 1; }}");
    expect("verified", &[], &program("x := 4;"), &program(""));
    expect(
        "verified",
        &[],
        &program("x := 0; while x < 4 { x := x + 1; }"),
        &program("x := *; assume x > 3;"),
    );
    expect("bug", &[], &program(""), &program("x := 4;"));
    insta::assert_snapshot!(
        refine(&[], "shared x; thread t { x := x + 1; }", &program("x := 0;")).transcript()
    );
}

#[test]
fn a_global_that_is_only_copied_takes_the_sort_of_its_twin() {
    let program = |body| format!("shared b, c, unused; thread t {{ {body} }}");
    expect(
        "verified",
        &[],
        &program("b := c;"),
        &program("if c { b := true; } else { b := false; } assume unused;"),
    );
}

#[test]
fn a_bug_needs_an_exhaustive_search_of_the_source() {
    let target = "shared x; init { x := 0; } thread t { x := 1000; }";
    let report =
        expect("unknown", &[], target, "shared x; init { x := 0; } thread t { v := *; x := v + v; }");
    assert!(report["reason"].as_str().unwrap().contains("too many states or values"), "{report}");
    let copies = |count| format!("shared x; init {{ x := 0; }} thread t[{count}] {{ x := x + 1; }}");
    expect("verified", &[], &copies("2"), &copies("3"));
    expect("bug", &[], &copies("3"), &copies("2"));
    expect("bug", &[], &copies("*"), &copies("2"));
}

#[test]
fn a_source_with_any_number_of_copies_is_searched_for_all_of_them() {
    let counter = |body| format!("shared c; init {{ c := 0; }} op add() {{ {body} }}");
    expect("bug", &[], &counter("old := c; c := old + 1;"), &counter("c := c + 1;"));
    expect("bug", &[], &counter("c := c + 2;"), &counter("c := c + 1;"));
    // Nine calls match this one.
    expect(
        "unknown",
        &[],
        &counter("n := 0; while n < 9 { c := c + 1; n := n + 1; }"),
        &counter("c := c + 1;"),
    );
}

#[test]
fn a_difference_that_takes_many_copies() {
    let program = |step: &str| format!("shared c; init {{ c := 0; }} thread t[*] {{ atomic {{ {step} }} }}");
    for copies in [4, 7] {
        let skipping = format!("if c = {} {{ c := c + 2; }} else {{ c := c + 1; }}", copies - 1);
        expect("bug", &[], &program(&skipping), &program("c := c + 1;"));
    }
}

#[test]
fn parallel_calls_in_any_number_of_copies() {
    let program =
        "shared c; init { c := 0; } proc add() { atomic { c := c + 1; } } thread t[*] { add() || add(); }";
    expect("verified", &[], program, program);
}

#[test]
fn another_relation_can_be_given() {
    let cents = "shared cents; init { cents := 0; } thread t[2] { cents := cents + 100; }";
    let euros = "shared euros; init { euros := 0; } thread t[2] { euros := euros + 1; }";
    expect("verified", &["--relate", "cents = 100 * euros"], cents, euros);
    expect("verified", &["--relate", "target.euros = source.cents"], euros, &cents.replace("100", "1"));
    expect("bug", &["--relate", "cents = 10 * euros"], cents, euros);
    let noisy = "shared x, log; thread t { log := 1; x := x + 1; }";
    expect("bug", &[], noisy, "shared x, log; thread t { x := x + 1; }");
    expect(
        "verified",
        &["--relate", "target.x = source.x"],
        noisy,
        "shared x, log; thread t { x := x + 1; }",
    );
}

#[test]
fn proved_assertions_carry_over() {
    let source = "shared x, y;\ninit { x := 0; }\nthread t {\n x := x + 2;\n assert x > 0;\n assert y != 77 || x = 9;\n}";
    let target = "shared x, y;\ninit { x := 0; }\nthread t { x := 2; assert x >= 1; }";
    let report = expect("verified", &[], target, source);
    let fates = report["assertions"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!("{} {} {}", it["line"], it["proved"], it["carries_over_to"]));
    assert_eq!(fates.collect_vec(), ["5 true [3]", "6 false []"]);
}

#[test]
fn names_cannot_disturb_the_solver() {
    let program = |value| {
        format!("shared and, mod, größe, Int; thread not {{ ite := and; mod := {value}; größe := Int; }}")
    };
    expect("verified", &[], &program("ite + ite"), &program("2 * ite"));
}

#[test]
fn what_it_cannot_compare_is_refused() {
    let plain = "shared x, on; thread t { x := 1; on := true; }";
    let relate = |relation| refine(&["--relate", relation], plain, plain);
    let runs = [
        refine(&[], plain, "shared x; thread t { x := new(); }"),
        refine(&[], plain, "shared x; thread u { x := 1; }"),
        refine(&[], plain, "shared x; thread t { x := true; }"),
        refine(&[], plain, "shared z; thread t { z := 1; }"),
        relate("x = 1"),
        relate("target.x + 1"),
        relate("target.x = source.on"),
        relate("target.x = source.y"),
        relate("target.x ="),
        with_solver(Some("no-such-solver"), &[], plain, plain),
    ];
    insta::assert_snapshot!(runs.map(|run| run.transcript()).join(""));
}

#[cfg(unix)]
#[test]
fn a_failing_solver_gives_unknown_and_leaves_no_process() {
    let [target, source] = pair("hoisted_load");
    for (script, reason) in [
        ("exit 1", "stopped without an answer"),
        ("echo nonsense; wait", "stopped without an answer"),
        ("echo unknown; exec yes unknown", "left a question open"),
        ("wait", "time limit"),
    ] {
        let solver = Impostor::new(script);
        let timeout = if script == "wait" { "2" } else { "60" };
        let report =
            with_solver(Some(&solver.path), &["--format", "json", "--timeout", timeout], &target, &source)
                .json();
        assert!(
            report["verdict"] == "unknown" && report["reason"].as_str().unwrap().contains(reason),
            "{report}"
        );
        solver.assert_gone();
    }
}

#[cfg(unix)]
#[test]
fn the_solver_does_not_outlive_a_signal() {
    use rustix::process::{Pid, Signal, kill_process};
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        let solver = Impostor::new("wait");
        let mut command = Command::new(BINARY);
        command.args(["refine", "examples/gcd.ccr", "examples/gcd_atomic.ccr", "--timeout", "20"]);
        let mut child = command.current_dir(ROOT).env("BIABDUCE_Z3", &solver.path).spawn().unwrap();
        assert!(eventually(|| solver.pids().len() == 2));
        kill_process(Pid::from_child(&child), signal).unwrap();
        child.wait().unwrap();
        solver.assert_gone();
    }
}

/// A script in the place of Z3. It starts a second process, and records the ids of both.
#[cfg(unix)]
struct Impostor {
    folder: tempfile::TempDir,
    path: String,
}

#[cfg(unix)]
impl Impostor {
    fn new(script: &str) -> Impostor {
        let folder = tempfile::tempdir().unwrap();
        let [path, pids] = ["z3", "pids"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
        let text = format!("#!/bin/sh\nsleep 100 >/dev/null &\necho $$ $! > '{pids}'\n{script}");
        // Another process writes it, since a file that this one has open for writing cannot be run.
        let write = ["-c", "echo \"$1\" > \"$0\"; chmod +x \"$0\"", &path, &text];
        assert!(Command::new("sh").args(write).status().unwrap().success());
        Impostor { folder, path }
    }

    fn pids(&self) -> Vec<String> {
        let text = std::fs::read_to_string(self.folder.path().join("pids")).unwrap_or_default();
        text.split_whitespace().map(str::to_owned).collect()
    }

    #[track_caller]
    fn assert_gone(&self) {
        let is_gone = |pid: &String| {
            let state = std::fs::read_to_string(format!("/proc/{pid}/stat"));
            state.map_or(true, |state| state.split(' ').nth(2) == Some("Z"))
        };
        assert_eq!(self.pids().len(), 2);
        assert!(eventually(|| self.pids().iter().all(is_gone)));
    }
}

#[cfg(unix)]
fn eventually(holds: impl Fn() -> bool) -> bool {
    (0..1000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(20));
        holds()
    })
}

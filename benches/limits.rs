//! Inputs that are as large as the stated limits allow: when each command ends, and its peak memory.
//!
//! `cargo bench --bench limits -- [SECONDS]` runs them with that timeout, or else with 3. It needs
//! GNU time, and Z3 for `refine`.

#[path = "../tests/support/large.rs"]
#[allow(dead_code, reason = "this uses a part")]
mod large;

use std::process::{Command, Stdio};

use large::Family;

const EVERY: &str = "synth, check, explore, rg, refine, shape, lin, bounds";
const PRINTED: &str =
    "synth, synth --outline, synth --annotate, synth --format html, synth --format json, explore";

fn many(count: usize, part: impl Fn(usize) -> String) -> String {
    (0..count).map(part).collect()
}

/// The name of each file, the commands that get it, and its text.
fn inputs() -> Vec<(&'static str, &'static str, String)> {
    let thread = |body: String| format!("shared x;\nthread t {{\n{body}}}\n");
    let counter = "shared c; init { c := 0; } proc add() { atomic { c := c + 1; } }\n";
    let levels = many(20_000, |i| format!("(push 1) (declare-const c{i} Int)\n"));
    vec![
        ("assignments.ccr", EVERY, thread("x := 1;\n".repeat(3_900_000))),
        ("locals.ccr", EVERY, thread(many(90_000, |i| format!("a{i} := x;\n")))),
        ("one_line.ccr", PRINTED, thread("x := new(); ".repeat(250_000))),
        ("late_fault.ccr", PRINTED, thread("x := x + 1;\n".repeat(200_000) + "assert false;")),
        ("threads.ccr", EVERY, counter.to_owned() + &many(1000, |i| format!("thread t{i} {{ add(); }}\n"))),
        (
            "many_threads.ccr",
            EVERY,
            counter.to_owned() + &many(900_000, |i| format!("thread t{i} {{ add(); }}\n")),
        ),
        ("copies.ccr", EVERY, format!("{counter}thread t[1000000] {{ add(); assert c < 999999; }}")),
        ("parallel.ccr", EVERY, format!("{counter}thread t[*] {{ add() || add(); }}")),
        ("pipeline.ccr", PRINTED, Family::Pipeline.program(100_000)),
        ("levels.smt2", "prove", levels + "(check-sat)"),
        (
            "queries.smt2",
            "prove",
            many(200_000, |i| format!("(declare-const c{i} Int) (assert (< c{i} 5)) (check-sat)\n")),
        ),
    ]
}

fn main() {
    let timeout = std::env::args().skip(1).find(|argument| !argument.starts_with('-')).unwrap_or("3".into());
    println!("{:<44}{:>6}{:>10}{:>10}", "", "exit", "seconds", "peak MB");
    for (name, commands, text) in inputs() {
        let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        std::fs::write(&path, text).expect("the target directory is writable");
        for command in commands.split(", ") {
            let mut process = Command::new("/usr/bin/time");
            process.args(["-f", "\n%x %e %M", env!("CARGO_BIN_EXE_biabduce")]).args(command.split(' '));
            process.args(["--timeout", &timeout]).arg(&path).args((command == "refine").then_some(&path));
            let report = process.stdout(Stdio::null()).output().expect("GNU time is installed").stderr;
            let report = String::from_utf8_lossy(&report);
            let figures = report.lines().last().unwrap_or_default().split(' ').flat_map(str::parse);
            if let [status, seconds, kilobytes] = figures.collect::<Vec<f64>>()[..] {
                println!(
                    "{:<44}{status:>6}{seconds:>10.2}{:>10.0}",
                    format!("{command} {name}"),
                    kilobytes / 1000.0
                );
            }
        }
    }
}

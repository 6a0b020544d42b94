//! Huge inputs end with a verdict. How soon they do is for `cargo bench --bench limits` to say.

use itertools::Itertools;

use crate::support::large::Family;
use crate::support::*;

#[test]
fn the_deadline_covers_reading_the_input() {
    // The error is on the last line, which takes seconds to reach.
    let program = format!("thread t {{\n{}missing(); }}", "x := 1;\n".repeat(3_500_000));
    for command in ["synth", "rg"] {
        let report = json(&format!("{command} --timeout 0.001"), &program);
        assert!(report["reason"].as_str().unwrap().contains("time limit"), "{report}");
    }
}

#[test]
fn a_message_about_a_huge_file_has_its_place() {
    let lines = format!("thread t {{\n{}  missing();\n}}", "  x := 1;\n".repeat(10_000));
    insta::assert_snapshot!(on("check", &lines).stderr + &on("check", &lines.replace('\n', "")).stderr);
}

#[test]
fn several_files_with_many_parts_each() {
    let folder = tempfile::tempdir().unwrap();
    let names = ["a", "b", "c", "d"];
    names
        .iter()
        .for_each(|name| std::fs::write(folder.path().join(name), Family::Buffers.program(40)).unwrap());
    let run = run_in(folder.path(), &["synth"].into_iter().chain(names).collect_vec(), b"");
    assert!(run.stderr.ends_with("4 files: 4 verified\n"), "{}", run.stderr);
}

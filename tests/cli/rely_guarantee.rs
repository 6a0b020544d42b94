//! `rg`.

use itertools::Itertools;
use serde_json::Value;

use crate::support::*;

/// The program of Section 4.1 of Tobler and Smith, where every variable counts as global.
const SMALL_EXAMPLE: &str = "shared r, x, z;
thread T0 { r := 0; if z = 0 { x := 0; r := x; } assert r = 0; }
thread T1 { if z = 1 { x := 1; } }";

fn conditions(report: &Value, thread: usize, kind: &str) -> Vec<String> {
    let each =
        |condition: &Value| format!("{} when {}", condition["action"], condition["when"]).replace('"', "");
    report["threads"][thread][kind].as_array().unwrap().iter().map(each).collect()
}

#[test]
fn the_small_example_has_the_conditions_of_the_paper() {
    let report = assert_verdict("rg --domain const --transitive", "verified", SMALL_EXAMPLE);
    assert_eq!(conditions(&report, 0, "guarantee"), ["r := * when true", "x := * when r = 0 && z = 0"]);
    assert_eq!(conditions(&report, 1, "rely"), ["r := * when true", "x := * when z = 0"]);
    assert_eq!(conditions(&report, 1, "guarantee"), ["x := * when z = 1"]);
    assert_eq!(conditions(&report, 0, "rely"), conditions(&report, 1, "guarantee"));
    let plain = assert_verdict("rg --domain const --interference writes", "verified", SMALL_EXAMPLE);
    assert_eq!(conditions(&plain, 1, "rely"), conditions(&report, 0, "guarantee"));
}

#[test]
fn the_examples_have_these_proofs() {
    let reports = ["ready_flag", "peterson", "spinlock"]
        .map(|name| run(&format!("rg examples/{name}.ccr")).transcript());
    insta::assert_snapshot!(reports.join("\n") + &run("rg --format json examples/ready_flag.ccr").stdout);
}

#[test]
fn each_program_is_proved_by_the_cheapest_combination_that_can() {
    let method = |path: std::path::PathBuf| {
        let report = assert_verdict("rg", "verified", &std::fs::read_to_string(&path).unwrap());
        let added = report["auxiliaries"].as_array().unwrap().iter().map(|each| &each["name"]).join(" ");
        format!(
            "{} {} {} {added}",
            path.file_stem().unwrap().display(),
            report["method"]["interference"],
            report["method"]["domain"]
        )
    };
    insta::assert_snapshot!(
        files_in("tests/programs/rg").into_iter().map(method).join("\n").replace('"', "")
    );
}

#[test]
fn a_thread_with_copies_interferes_with_itself() {
    let program =
        |copies| format!("shared x; init {{ x := 0; }} thread t{copies} {{ x := 1; assert x = 1; x := 0; }}");
    assert_verdict("rg", "verified", &program(""));
    assert_verdict("rg", "bug", &program("[2]"));
    insta::assert_snapshot!(on("rg", &program("[*]")).transcript());
}

#[test]
fn precision_decides_how_exactly_one_step_is_followed() {
    let program = "shared x, y; init { x, y := 0, 0; }
        thread a { if y = 0 { atomic when y = 0 { x := 1; } } }
        thread b { y := 1; x := 2; assert x = 2; }
        thread c { assume y = 5; x := 3; }";
    assert_verdict("rg --domain powerset --precision 1", "verified", program);
    let ordered = "shared x, y; init { x, y := 0, 0; } thread a { x := 1; y := 1; } thread b { assert y = 0 || x = 1; }";
    assert_verdict("rg --domain powerset --precision 1", "verified", ordered);
    assert_verdict("rg --domain powerset --precision 0", "unknown", ordered);
}

#[test]
fn integers_do_not_wrap() {
    let start = "shared x; init { x := 4000000000000000000; } thread t { x := x * 4; x := x * x;";
    for options in ["", "--domain const", "--domain powerset", "--domain boxes"] {
        for claim in ["x < 0", "x = 0", "x = x + 1", "x - 1 >= x"] {
            assert_ne!(
                json(&format!("rg {options}"), &format!("{start} assert {claim}; }}"))["verdict"],
                "verified"
            );
        }
    }
    assert_verdict("rg", "verified", &format!("{start} assert x > 4000000000000000000; }}"));
}

#[test]
fn a_failed_proof_names_the_assertion_and_keeps_the_others() {
    let program = "shared x, y;
init { x, y := 0, 0; }
thread t[*] { x, y := x + 1, y + 1; assert x > 0; assert x = y; if x < 0 { assert false; } }";
    insta::assert_snapshot!(on("rg --domain boxes --interference transitions", program).transcript());
}

#[test]
fn automata_are_drawn() {
    insta::assert_snapshot!(run("rg --format dot examples/ready_flag.ccr").transcript());
    assert_eq!(run("synth --format dot examples/buffer.ccr").status, 2);
}

#[test]
fn each_command_points_to_the_other() {
    assert!(
        assert_verdict("rg", "error", &example("buffer"))["reason"].as_str().unwrap().contains("`shape`")
    );
    assert!(
        assert_verdict("synth", "bug", &example("peterson"))["reason"]
            .as_str()
            .unwrap()
            .contains("`biabduce rg`")
    );
}

#[test]
fn a_ring_of_a_hundred_threads_is_proved() {
    assert_verdict("rg", "verified", &large::ring(100));
}

//! Output options never change a verdict, `check` accepts every annotated text, and `synth` verifies
//! whatever `check` does. The differential test has the same properties on random programs.

use itertools::Itertools;

use crate::support::*;

#[track_caller]
fn is_verified_however_it_is_printed(program: &str) {
    for options in
        ["", "--outline", "--explain", "--format json", "--format html", "--ascii --outline --explain"]
    {
        assert_eq!(on(&format!("synth {options}"), program).status, 0, "{options}\n{program}");
    }
    let annotated = on("synth --annotate", program).stdout;
    assert!(annotated.len() >= program.len(), "{annotated}");
    for command in ["check", "check --outline", "check --format html", "synth"] {
        assert_eq!(on(command, &annotated).status, 0, "{command}\n{annotated}");
    }
}

#[test]
fn many_choices_in_init() {
    let each = |part: fn(usize) -> String| (0..16).map(part).join("\n");
    is_verified_however_it_is_printed(&format!(
        "{}\ninit {{ {} }}\n{}",
        each(|i| format!("resource r{i}(p{i});")),
        each(|i| format!("p{i} := nil; if * {{ p{i} := new(); }}")),
        each(|i| format!("thread t{i} {{ with r{i} when p{i} != nil {{ dispose(p{i}); p{i} := nil; }} }}")),
    ));
}

#[test]
fn a_variable_that_is_called_result() {
    is_verified_however_it_is_printed(
        "proc make(result) { result := new(); return 1; } thread t { n := make(x); dispose(x); }",
    );
    is_verified_however_it_is_printed(
        "shared result; proc make() { result := new(); return 1; } thread t { n := make(); dispose(result); }",
    );
}

#[test]
fn an_operation_that_relies_on_init() {
    is_verified_however_it_is_printed("shared limit; init { limit := 3; } op test() { assert limit = 3; }");
}

#[test]
fn synth_falls_back_on_what_is_written() {
    for program in [
        "proc after(n) { return n + 3; } thread t { a := *; b := after(a); assert b > a + 2; }",
        "proc up(n) { n := n + 1; } thread t { a := *; b := a; up(b); up(b); assert b > a + 1; }",
    ] {
        assert_verdict("check", "verified", program);
        is_verified_however_it_is_printed(program);
    }
}

#[test]
fn a_drawing_leaves_the_verdict_of_rg_alone() {
    for path in files_in("tests/programs/rg") {
        let program = std::fs::read_to_string(path).unwrap();
        assert_eq!(on("rg --format dot", &program).status, 0, "{program}");
    }
}

#[test]
fn a_proof_without_leaks_reads_back_as_one() {
    let program = "proc wait(p) { assume false; }
        thread t { x := new(); y := new(); x.next := y; wait(x); dispose(x); dispose(y); }";
    assert_verdict("check --deny-leaks", "verified", &on("synth --deny-leaks --annotate", program).stdout);
}

#[test]
fn a_contract_that_mentions_a_parameter_that_is_never_read() {
    is_verified_however_it_is_printed(
        "resource r(c); init { c := nil; }
        proc idle(p) { n := 0; if n != 0 { with r when c != nil { p := c; c := nil; } } }
        thread t { x := new(); y := x; idle(y) || idle(x); dispose(x); }",
    );
}

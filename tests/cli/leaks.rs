//! `--deny-leaks`: no cell is dropped unnoticed, however a run goes on.

use crate::support::*;

const SERVE: &str = "proc serve() requires emp ensures false { while true { skip; } }";

/// The program is safe and leaks. With `from` replaced by `to` it is free of leaks.
#[track_caller]
fn leaks_unless(program: &str, from: &str, to: &str) {
    assert!(program.contains(from));
    for command in ["check", "synth"] {
        let denying = format!("{command} --deny-leaks");
        assert_eq!(assert_verdict(command, "verified", program)["warnings"][0]["kind"], "leak", "{program}");
        assert_eq!(assert_verdict(&denying, "bug", program)["bug"]["kind"], "leak", "{program}");
        assert_verdict(&denying, "verified", &program.replace(from, to));
    }
}

#[test]
fn a_call_that_blocks_may_have_overwritten_the_last_pointer() {
    for halt in ["assume false;", "while true { skip; }", "with r when false { skip; }"] {
        let program = format!(
            "resource r; proc wait(p) requires p = a' ensures p = a' {{ if * {{ p := nil; {halt} }} }} thread t {{ x := new(); wait(x); dispose(x); }}"
        );
        leaks_unless(&program, "p := nil;", "");
    }
}

#[test]
fn a_cell_is_lost_before_a_path_ends() {
    for halt in ["assume false;", "serve();", "while true { skip; }"] {
        leaks_unless(
            &format!("{SERVE} thread t {{ x := new(); x := nil; {halt} }}"),
            "x := nil;",
            "dispose(x);",
        );
    }
}

#[test]
fn a_loop_that_blocks_may_overwrite_the_last_pointer() {
    leaks_unless(
        "thread t { x := new(); while * invariant x |-> _ { x := nil; assume false; } dispose(x); }",
        "x := nil;",
        "y := nil;",
    );
}

#[test]
fn a_result_that_is_dropped() {
    let make = "proc make() requires emp ensures result |-> _ { x := new(); return x; }";
    for calls in ["make() || serve();", "make(); serve();"] {
        let program = format!("{make} {SERVE} thread t {{ {calls} }}");
        leaks_unless(&program, calls, "y := make(); dispose(y); serve();");
    }
}

#[test]
fn a_cell_that_is_left_in_a_copied_argument() {
    let fill = "proc fill(p) requires emp ensures p |-> _ { p := new(); }";
    leaks_unless(&format!("{fill} {SERVE} thread t {{ fill(nil) || serve(); }}"), "fill(nil)", "fill(x)");
}

#[test]
fn a_cell_behind_a_logical_variable() {
    let program = "proc cut(p) requires p |-> a' * a' |-> _ ensures false { p.next := nil; assume false; }
        thread t { x := new(); y := new(); x.next := y; y := nil; cut(x); }";
    leaks_unless(program, "p.next := nil;", "");
}

#[test]
fn a_frame_that_hangs_on_a_cell_of_the_callee() {
    let program = "proc touch(p) requires p |-> a' ensures p |-> a' { n := p.next; p.next := nil; if * { n := nil; assume false; } p.next := n; }
        thread t { x := new(); y := new(); x.next := y; y := nil; touch(x); y := x.next; dispose(x); dispose(y); }";
    leaks_unless(program, "n := nil;", "");
}

#[test]
fn a_global_that_is_overwritten() {
    let program = "shared g; proc clear() requires emp ensures emp { g := nil; } proc wait() { assume *; }
        thread t { g := new(); x := g; if * { x := nil; clear() || wait(); assume false; } dispose(x); }";
    leaks_unless(program, "x := nil;", "");
    leaks_unless("shared g; init { g := new(); } thread t { g := nil; }", "g := nil;", "skip;");
    leaks_unless(
        "resource r(g); init { g := new(); } thread t { with r { g := nil; } }",
        "g := nil;",
        "skip;",
    );
}

#[test]
fn warnings_beyond_a_hundred_are_counted() {
    let report = json("explore", &format!("thread t {{\n{}}}", "x := new();\n".repeat(130)));
    let warnings = report["warnings"].as_array().unwrap();
    assert_eq!(warnings.len(), 101);
    assert_eq!(warnings[100]["message"], "more cells may leak: 30 warnings are left out");
}

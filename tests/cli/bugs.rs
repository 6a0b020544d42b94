//! `explore`, and the bugs and leaks that `synth` shows.

use itertools::Itertools;

use crate::support::*;

const LOST_UPDATE: &str = "resource lock(total);\ninit { total := 0; }\nthread adder { with lock { total := total + 1; } }\nthread peeker { seen := total; }\n";

#[track_caller]
fn assert_bug(kind: &str, program: &str) -> serde_json::Value {
    for command in ["synth", "check"] {
        assert_eq!(assert_verdict(command, "bug", program)["bug"]["kind"], kind);
    }
    let bug = assert_verdict("explore", "bug", program)["bug"].clone();
    assert_eq!(bug["kind"], kind);
    bug
}

#[test]
fn each_kind_of_fault_reads_like_a_sanitizer_report() {
    let programs = [
        example("double_free"),
        example("check_then_act"),
        example("buffer").replace("put(x); }", "put(x); x.val := 1; }"),
        example("buffer").replace("put(x); }", "put(x); x.val := 1; }").replace("dispose(y);", "v := y.val;"),
        LOST_UPDATE.to_owned(),
        "thread t {\n  x := new();\n  y := x.next;\n  dispose(y);\n}\n".to_owned(),
        "thread t {\n  n := *;\n  if n > 41 { assert n != 42; }\n}\n".to_owned(),
    ];
    insta::assert_snapshot!(programs.iter().map(|program| on("synth", program).transcript()).join("\n"));
}

#[test]
fn a_bug_in_json_has_its_kind_line_and_trace() {
    let bug = assert_bug("double-free", &example("double_free"));
    let trace = bug["trace"].as_array().unwrap();
    assert_eq!((&trace[0]["thread"], &trace[0]["line"]), (&"init".into(), &3.into()));
    assert_eq!(bug["line"], trace.last().unwrap()["line"]);
    assert_eq!(bug["shortest"], true);
}

#[test]
fn the_schedule_leaves_out_threads_that_play_no_part() {
    let bug = assert_bug(
        "assertion",
        "thread idle[3] { i := 0; while i < 3 { i := i + 1; } } thread t { n := 1; assert n = 2; }",
    );
    assert_eq!(bug["trace"].as_array().unwrap().len(), 2);
}

#[test]
fn addresses_are_reused() {
    assert_bug(
        "double-free",
        "thread t { a := new(); dispose(a); b := new(); if b = a { dispose(b); dispose(a); } }",
    );
}

#[test]
fn an_arbitrary_value_may_be_an_address_and_its_copies_agree() {
    assert_bug("assertion", "thread t { a := new(); b := a.next; assert a != b; }");
    assert_verdict(
        "explore",
        "verified",
        "thread t { a := new(); b := a.val; c := a.val; assert b = c; dispose(a); }",
    );
}

#[test]
fn more_copies_are_tried_until_the_bug_shows() {
    let program = |copies| {
        format!(
            "resource r(n); init {{ n := 0; }} thread t[{copies}] {{ with r {{ n := n + 1; assert n < 4; }} }}"
        )
    };
    assert_verdict("explore", "verified", &program("3"));
    assert_bug("assertion", &program("*"));
    assert_bug("assertion", &program("40"));
}

#[test]
fn a_deep_bug_is_found_behind_many_interleavings() {
    let program = large::Family::Pipeline.program(24).replace("dispose(x);", "dispose(x); dispose(x);");
    assert_eq!(assert_verdict("synth", "bug", &program)["bug"]["kind"], "double-free");
}

#[test]
fn recursion_and_parallel_calls_run() {
    let depth = "proc down(n) requires emp ensures emp { if n > 0 { down(n - 1); assert n != 7; } } thread t { down(9); }";
    assert_bug("assertion", depth);
    let bug = assert_bug("race", "proc set(x) { x.val := 1; } thread t { a := new(); set(a) || set(a); }");
    assert_eq!(
        bug["trace"].as_array().unwrap().iter().map(|step| step["thread"].as_str().unwrap()).collect_vec(),
        ["t", "t", "t/set[1]", "t/set[2]"]
    );
    assert_verdict("explore", "verified", "proc spin(n) { if * { spin(n); } } thread t { spin(1); }");
}

#[test]
fn atomic_accesses_race_only_with_plain_ones() {
    assert_verdict(
        "explore",
        "verified",
        "shared g; init { g := 0; } thread a { cas(g, 0, 1); } thread b { atomic { g := 2; assert g = 2; } }",
    );
    let report = assert_verdict(
        "explore",
        "bug",
        "shared g; init { g := 0; } thread a { v := g; } thread b { atomic { skip; g := 2; } }",
    );
    assert!(report["reason"].as_str().unwrap().contains("`atomic { ... }` would protect `g`"), "{report}");
    assert_verdict("explore --allow-races", "verified", LOST_UPDATE);
}

#[test]
fn waiting_for_ever_is_no_fault() {
    assert_verdict(
        "explore",
        "verified",
        "resource a; resource b; thread s { with a { with b { skip; } } } thread t { with b { with a { skip; } } }",
    );
}

#[test]
fn only_an_exhaustive_search_is_verified() {
    let limit = |words: &str, program: &str| {
        assert_verdict(words, "unknown", program)["search"]["limits"].to_string()
    };
    let counter = "thread t { n := 0; while true { n := n + 1; assert n > 0; } }";
    assert!(limit("explore", "thread t[*] { skip; }").contains("copies"));
    assert!(limit("explore", "thread t { n := *; assert n * n != 1000000; }").contains("arbitrary integers"));
    assert!(limit("explore", "thread t { n := 2; while true { n := n * n; } }").contains("64 bits"));
    assert!(
        limit("explore", "proc f() requires emp ensures emp { f(); skip; } thread t { f(); }")
            .contains("recursion")
    );
    assert!(limit("explore --max-states 1000", counter).contains("--max-states"));
    assert!(limit("explore --max-steps 1000", counter).contains("--max-steps"));
    assert!(limit("explore --max-memory 1", counter).contains("--max-memory"));
    assert!(limit("explore --max-states 99999999999 --timeout 0.05", counter).contains("--timeout"));
    insta::assert_snapshot!(
        run("explore examples/buffer.ccr").transcript()
            + &run("explore --max-copies 2 --max-states 5000 examples/queue.ccr").transcript()
    );
}

#[test]
fn an_exhaustive_search_is_no_proof_for_synth() {
    let square = "thread t { n := 0; while n < 50 { n := n + 1; assert n * n >= n; } }";
    assert_verdict("explore", "verified", square);
    assert!(assert_verdict("synth", "unknown", square)["reason"].as_str().unwrap().contains("No run fails"));
}

#[test]
fn a_leak_is_a_warning_at_the_allocation_unless_denied() {
    let kept = example("buffer").replace(" dispose(y);", "");
    let lost = "thread t {\n  x := new();\n  x := nil;\n}\n";
    insta::assert_snapshot!(
        [on("synth", &kept), on("check", lost), on("synth --deny-leaks", lost)]
            .map(|run| run.transcript())
            .join("\n")
    );
    assert_eq!(json("explore", lost)["warnings"][0]["line"], 2);
    assert_eq!(assert_verdict("explore --deny-leaks", "bug", lost)["bug"]["kind"], "leak");
    assert_verdict("synth --deny-leaks", "unknown", &kept);
}

#[test]
fn a_cell_left_in_a_resource_or_returned_by_an_op_is_no_leak() {
    for program in [
        &example("append_only_log"),
        "resource r(p); init { p := new(); } thread t { skip; }",
        "op make() { x := new(); return x; }",
    ] {
        assert_eq!(
            assert_verdict("synth --deny-leaks", "verified", program)["warnings"],
            serde_json::json!([])
        );
    }
}

#[test]
fn leaks_that_a_proof_could_overlook_are_denied() {
    let programs = [
        "shared p; init { p := new(); } thread t { p := nil; }",
        "thread t { x := new(); while true { if x != nil { x := nil; } } }",
        "proc again(x) { y := new(); again(y); } thread t { again(nil); }",
        "proc drop(x) requires x |-> _ ensures true { skip; } thread t { while true invariant true { x := new(); drop(x); } }",
    ];
    for program in programs {
        assert_eq!(assert_verdict("synth --deny-leaks", "bug", program)["bug"]["kind"], "leak");
    }
}

#[test]
fn a_value_that_the_callee_only_overwrites_hides_no_bug() {
    let program = "proc free(p, error) { dispose(p); error := 0; }
        thread t { error := 1; p := new(); free(p, error); dispose(p); }";
    assert_eq!(assert_verdict("explore", "bug", program)["bug"]["kind"], "double-free");
}

#[test]
fn a_small_program_is_searched_with_ever_more_copies() {
    let program = "resource r(n); init { n := 0; } thread t[*] { with r { n := n + 1; assert n < 9; } }";
    for command in ["explore", "synth"] {
        assert_eq!(assert_verdict(command, "bug", program)["bug"]["kind"], "assertion");
    }
    assert_verdict("explore --max-copies 8", "unknown", program);
}

//! `bounds`.

use itertools::Itertools;
use serde_json::Value;

use crate::support::*;

/// The bounds of the statements of the first operation that start with one of `texts`.
fn column<'r>(report: &'r Value, texts: &[&str], field: &str) -> Vec<Option<&'r str>> {
    let steps = report["operations"][0]["steps"].as_array().unwrap().iter();
    let wanted =
        steps.filter(|step| texts.iter().any(|text| step["text"].as_str().unwrap().starts_with(text)));
    wanted.map(|step| step[field].as_str()).collect()
}

#[test]
fn treibers_push_has_the_table_of_the_paper() {
    let report = assert_verdict("bounds", "verified", &example("treiber"));
    let edges = ["cell := new", "top :=", "cell.next", "if cas"];
    assert_eq!(column(&report, &edges, "each"), ["1", "N", "N", "N - 1", "1"].map(Some));
    assert_eq!(column(&report, &edges, "total"), ["N", "N^2", "N^2", "N^2 - N", "N"].map(Some));
    insta::assert_snapshot!(run("bounds examples/treiber.ccr").transcript());
}

#[test]
fn the_lock_free_examples_are_linear() {
    for name in
        ["michael_scott", "dglm", "dcas_stack", "elimination_stack", "atomic_reference", "priority_queue"]
    {
        assert_eq!(assert_verdict("bounds", "verified", &example(name))["complexity"], "O(N)", "{name}");
    }
}

#[test]
fn helping_is_bounded_in_a_second_round() {
    let report = json("bounds", &example("michael_scott"));
    let rounds = report["guarantees"]
        .as_array()
        .unwrap()
        .iter()
        .map(|effect| format!("{} {}", effect["line"], effect["round"]));
    assert_eq!(rounds.sorted().collect_vec(), ["14 2", "15 1", "20 1", "31 1", "35 2"]);
}

#[test]
fn each_nested_cas_adds_a_degree() {
    for (depth, complexity) in [(0, "O(1)"), (1, "O(N)"), (2, "O(N^2)"), (3, "O(N^3)")] {
        let tries = (0..depth)
            .map(|at| format!("old := W{at}; fresh := new(); if !cas(W{at}, old, fresh) {{ continue; }}"))
            .join(" ");
        let program = format!(
            "shared W0, W1, W2; init {{ W0, W1, W2 := nil, nil, nil; }} op all() {{ while true {{ {tries} return; }} }}"
        );
        assert_eq!(assert_verdict("bounds", "verified", &program)["complexity"], complexity);
    }
}

#[test]
fn counters_and_limited_retries_have_bounds() {
    let counter =
        "shared C; init { C := 0; } op add() { while true { c := C; if cas(C, c, c + 1) { return; } } }";
    assert_eq!(column(&assert_verdict("bounds", "verified", counter), &["c :="], "each"), [Some("N")]);
    let impatient = "shared L; init { L := false; } op try() { n := 0; while n < 5 && !cas(L, false, true) { n := n + 1; } }";
    assert_eq!(column(&assert_verdict("bounds", "verified", impatient), &["n := n"], "each"), [Some("5")]);
}

#[test]
fn statements_count_inside_atomic_too() {
    let program = "shared c; resource r; proc step() { c := c + 1; } op all() { atomic { step(); step(); } with r { step(); } }";
    assert_eq!(
        column(&assert_verdict("bounds", "verified", program), &["c :=", "with"], "each"),
        ["3", "1"].map(Some)
    );
}

#[test]
fn a_list_in_many_pieces_does_not_stand_in_the_way() {
    let program = include_str!("../programs/shape/exchange_queue.ccr");
    assert_eq!(assert_verdict("bounds", "verified", program)["complexity"], "O(1)");
}

#[test]
fn a_spin_has_no_bound_but_its_cas_has() {
    let report = assert_verdict("bounds", "unknown", &example("ttas_lock"));
    assert_eq!(column(&report, &["while Locked"], "each"), [Some("N"), None]);
    assert_eq!(column(&report, &["if cas"], "each"), [Some("N - 1"), Some("1")]);
    insta::assert_snapshot!(run("bounds examples/ttas_lock.ccr").transcript());
}

#[test]
fn a_livelock_is_shown_as_a_cycle() {
    let program = "shared Door;
init { Door := 0; }
op enter() { while true { Door := 1; if Door = 1 { return; } } }
op leave() { while true { Door := 0; if Door = 0 { return; } } }";
    insta::assert_snapshot!(on("bounds", program).transcript());
}

#[test]
fn a_walk_along_a_list_says_so() {
    let program = example("treiber")
        + "op length() { n := 0; at := Top; while at != nil { at := at.next; n := n + 1; } return n; }";
    let report = assert_verdict("bounds", "unknown", &program);
    assert!(report["reason"].as_str().unwrap().contains("runs along a list of unknown length"), "{report}");
    assert_eq!((&report["operations"][0]["complexity"], &report["cycle"]), (&"O(N)".into(), &Value::Null));
}

#[test]
fn it_needs_operations_that_are_safe() {
    assert_verdict("bounds", "bug", &example("treiber").replace("if top = nil { return nil; }", ""));
    let mixed = example("treiber") + "thread helper { Top := nil; }";
    insta::assert_snapshot!(
        run("bounds examples/peterson.ccr").transcript() + &on("bounds", &mixed).transcript()
    );
}

#[test]
fn figures_without_a_proof_of_safety_come_with_a_warning() {
    assert_eq!(json("bounds", &example("treiber"))["warnings"], serde_json::json!([]));
    let program = |fault| {
        format!(
            "shared n, p;\ninit {{ n := 0; p := nil; }}\nop tick() {{\n  atomic {{ n := n + 1; }}\n  if n = 90000 {{ {fault} }}\n}}"
        )
    };
    for fault in ["p.val := 1;", "assert false;"] {
        let warning = &json("bounds", &program(fault))["warnings"][0];
        assert_eq!((&warning["kind"], &warning["line"]), (&"unsafe".into(), &5.into()), "{fault}");
    }
    insta::assert_snapshot!(on("bounds", &program("p.val := 1;")).stderr);
}

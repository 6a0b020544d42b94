//! Mistakes that a student would make. Each report must lead to the mend.
//!
//! A program in `tests/programs/mistakes` ends with comments that say how to `run` it, what to `expect`,
//! what the report `says`, and which text is `wrong` and what is `right` in its place.

use std::collections::BTreeMap;

use itertools::Itertools;
use rayon::prelude::*;

use crate::support::*;

struct Mistake {
    name: String,
    program: String,
    notes: BTreeMap<String, String>,
}

fn mistakes() -> Vec<Mistake> {
    let read = |(name, text): (String, String)| {
        let (program, notes) = text.split_at(text.find("// run:").unwrap());
        let notes = notes.lines().map(|line| line[3..].split_once(": ").unwrap());
        let notes = notes.map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
        Mistake { name, program: program.to_owned(), notes }
    };
    programs_in("tests/programs/mistakes").map(read).collect()
}

/// One of each kind.
const SHOWN: [&str; 17] = [
    "array",
    "for_loop",
    "increment",
    "compound_assignment",
    "implication",
    "misspelt_flag",
    "misspelt_read",
    "payload_left_behind",
    "invariant_too_strong",
    "invariant_too_weak",
    "invariant_missing",
    "invariant_of_a_stranger",
    "loop_never_empty",
    "length_not_counted_up",
    "ghost_step_forgotten",
    "product_in_a_test",
    "counter_without_a_bound",
];

#[test]
fn each_report_leads_to_the_mend() {
    let tried = |Mistake { name, program, notes }: &Mistake| {
        let report = on_file(&notes["run"], name, program);
        let told = report.transcript();
        let kind = match &*notes["expect"] {
            "error" => report.status == 2,
            "bug" => report.status == 1,
            "unused" => report.stderr.contains("is written but never read"),
            "unset" => report.stderr.contains("is read but never written"),
            cause => report.status == 3 && told.contains(&format!("unknown (cause: {cause};")),
        };
        assert!(kind && told.contains(&notes["says"]), "{name}: {told}");
        let mended = on(&notes["run"], &program.replacen(&notes["wrong"], &notes["right"], 1));
        assert!(mended.status == 0 && mended.stderr.is_empty(), "{name}, mended: {mended:?}");
        (name.trim_end_matches(".ccr").to_owned(), told)
    };
    let all: BTreeMap<_, _> = mistakes().par_iter().map(tried).collect();
    assert!(all.len() >= 30);
    insta::assert_snapshot!(SHOWN.iter().map(|name| &all[*name]).join("\n"));
}

fn with_invariant(invariant: &str) -> String {
    example("buffer").replace("(c, full);", &format!("(c, full) invariant {invariant};"))
}

#[test]
fn json_has_the_cause_and_the_run_that_breaks_an_annotation() {
    let report = assert_verdict("synth", "unknown", &with_invariant("!full"));
    assert_eq!(report["cause"], "annotation");
    assert_eq!(report["counterexample"]["state"], "full = true");
    assert_eq!(report["counterexample"]["line"], 2);
    assert_eq!(report["counterexample"]["trace"].as_array().unwrap().len(), 7);
    assert!(report["reason"].as_str().unwrap().ends_with("invariant !full && emp || full && c |-> _"));
    assert!(json("synth", &with_invariant("emp"))["counterexample"].is_null());
    assert!(json("synth", &example("buffer"))["cause"].is_null());
}

#[test]
fn every_command_gives_a_cause() {
    let squares = "shared n; init { n := *; } thread t { assert n * n >= 0; }";
    let causes = [
        ("rg", squares.to_owned(), "search"),
        ("check", squares.to_owned(), "search"),
        ("explore --max-states 50", example("queue"), "limit"),
        ("synth --timeout 0.000001", example("queue"), "limit"),
        ("bounds", "shared n; op spin() { while n = 0 { skip; } }".to_owned(), "search"),
    ];
    for (command, program, cause) in causes {
        assert_eq!(assert_verdict(command, "unknown", &program)["cause"], cause, "{command}");
    }
}

#[test]
fn a_true_annotation_is_not_blamed_for_what_no_formula_can_say() {
    let program =
        with_invariant("!full && emp || full && c |-> _") + "thread t { n := *; assert n * n >= 0; }";
    for command in ["synth", "check"] {
        let report = assert_verdict(command, "unknown", &program);
        assert_eq!((&report["cause"], &report["line"]), (&"search".into(), &10.into()), "{command}");
    }
}

#[test]
fn products_are_mentioned_only_where_they_matter() {
    let program = "thread t { k := *; square := k * k; x := 1; while * { x := x + x; } assert x != 96; }";
    let reason = assert_verdict("synth", "unknown", program)["reason"].to_string();
    assert!(!reason.contains("linear"), "{reason}");
}

#[test]
fn a_local_that_models_a_use_is_no_slip() {
    let reads = "v := x.val; tmp := top.next; item := top; reader := readers; val2 := x.val; dat := x.data; nex := x.next;";
    let program = format!(
        "resource r(top, items, readers);
         init {{ top := new(); items := top; readers := 0; }}
         thread t {{ x := new(); x.val := 1; y := 0; with r {{ {reads} val1 := items; assert val1 = top; }} dispose(x); }}"
    );
    assert_eq!(warnings(&assert_verdict("synth", "verified", &program)), [""; 0]);
}

#[test]
fn every_command_warns_of_a_slip() {
    let program =
        "shared done; init { done := false; } thread t { dome := true; } thread u { assert !done; }";
    for command in ["synth", "check", "explore", "rg", "shape"] {
        let report = json(command, program);
        assert_eq!(warnings(&report).first(), Some(&"unused"), "{command}: {report}");
    }
}

#[test]
fn other_spellings_of_what_the_language_lacks() {
    let spellings = [
        ("thread t { x := new[4]; }", "there are no arrays"),
        ("shared a[4];", "there are no arrays"),
        ("thread t { a := new(); y := a[1]; }", "there are no arrays"),
        ("thread t { a := [1, 2]; }", "there are no arrays"),
        ("thread t { for k in 0..3 { skip; } }", "k := 0; while k < n"),
        ("thread t { do { skip; } while true; }", "while true"),
        ("thread t { i := 0; --i; }", "i := i - 1;"),
        ("thread t { x := new(); x.n++; }", "x.n := x.n + 1;"),
        ("thread t { i := 0; j := i++; }", "i := i + 1;"),
        ("thread t { i := 0; i *= i + 2; }", "i := i * (i + 2);"),
        ("resource r; thread t { synchronized (r) { skip; } }", "with r {"),
        ("resource r; thread t { r.lock(); }", "lock(r)"),
        ("thread t { x := new Node(); }", "write `new()`"),
        ("thread t { x := * ? 1 : 2; }", "use `if"),
        ("thread t { b := true; assert b => b; }", "!a || b"),
        ("thread t { i := 0; if i => 0 { skip; } }", "write `>=`"),
        ("resource r(p) invariant p != nil ==> p |-> _;", "a disjunct for each case"),
        ("resource r(p) invariant p != nil ⇒ p |-> _;", "a disjunct for each case"),
    ];
    for (program, mend) in spellings {
        let report = assert_verdict("synth", "error", program);
        assert!(report["reason"].as_str().unwrap().contains(mend), "{program}: {report}");
    }
    assert_verdict("synth", "verified", "thread t { for := 1; loop := for - -for; and := loop; }");
}

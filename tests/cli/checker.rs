//! `check` accepts proofs, and refuses each way of faking one.

use crate::support::*;

#[track_caller]
fn refused(program: &str, why: &str) {
    let report = json("check", program);
    assert!(matches!(report["verdict"].as_str(), Some("unknown" | "bug")), "{report:#}");
    assert!(report["reason"].as_str().unwrap().contains(why), "{report:#}");
}

#[test]
fn a_failed_proof_names_the_line_what_was_needed_and_what_was_held() {
    let program =
        example("buffer").replace("(c, full);", "(c, full) invariant !full && emp || full && c |-> nil;");
    insta::assert_snapshot!(
        on("check", &program).transcript() + &on("check", &example("buffer")).transcript()
    );
}

#[test]
fn init_must_establish_every_invariant_from_separate_cells() {
    refused("resource r(p) invariant p |-> _; init { p := nil; } thread t { skip; }", "does not establish");
    refused(
        "resource r(p) invariant p |-> _; resource s(q) invariant q |-> _; init { p := new(); q := p; } thread t { skip; }",
        "does not establish",
    );
    refused("resource r invariant false; thread t { with r { skip; } }", "does not establish");
    refused(
        "resource r(p) invariant p |-> _; init { if * { return; } p := new(); } thread t { skip; }",
        "does not establish",
    );
}

#[test]
fn copies_of_a_thread_cannot_share_a_cell() {
    let program =
        |copies| format!("shared p; init {{ p := new(); }} thread t{copies} requires p |-> _ {{ skip; }}");
    assert_verdict("check", "verified", &program(""));
    refused(&program("[2]"), "each copy");
    refused(&program("[*]"), "each copy");
    assert_verdict(
        "check",
        "verified",
        "shared n; init { n := 3; } thread t[*] requires n = 3 { assert n > 2; }",
    );
}

#[test]
fn annotations_mention_only_variables_that_stay_put() {
    refused(
        "resource r(a) invariant b = 0; resource s(b); init { b := 0; } thread t { with s { b := 1; } }",
        "does not protect",
    );
    refused(
        "resource r(a); init { a := 0; } thread t requires a = 0 { with r { a := 1; } }",
        "other threads may change",
    );
    refused(
        "resource r(a); proc set() requires emp ensures a = 1 { with r { a := 1; } } thread t { set(); }",
        "does not end with",
    );
    refused("resource r(a); thread t { with r { a := 1; } while * invariant a = 1 { skip; } }", "on entry");
}

#[test]
fn a_listed_variable_has_no_proof_outside_its_regions() {
    refused("resource r(a); thread t { a := 1; }", "outside its regions");
}

#[test]
fn a_region_forgets_what_other_threads_may_change() {
    refused("resource r(a); thread t { with r { a := 1; } with r { assert a = 1; } }", "does not follow");
}

#[test]
fn every_way_out_of_a_region_restores_the_invariant() {
    for exit in ["break", "continue", "return"] {
        refused(
            &format!(
                "resource r(a) invariant a = 0; init {{ a := 0; }} thread t {{ while * {{ with r {{ a := 1; if * {{ {exit}; }} a := 0; }} }} }}"
            ),
            "does not restore",
        );
    }
}

#[test]
fn a_loop_frames_the_rest_and_keeps_facts_that_it_cannot_change() {
    assert_verdict(
        "check",
        "verified",
        "thread t { x := new(); n := 5; while * { assert n = 5; } dispose(x); }",
    );
    refused("thread t { x := new(); while * { x.val := 1; } dispose(x); }", "not known to own");
    refused("thread t { n := 5; while * { assert n = 5; n := 5; } }", "does not follow");
    refused(
        "thread t { x := new(); while * invariant x |-> _ { dispose(x); break; } dispose(x); }",
        "double free",
    );
}

#[test]
fn contracts_have_cases_and_primed_names_that_carry_over() {
    let program = "proc pop(l) requires l = nil ensures l = nil && result = nil
                               requires l = first' && l |-> rest' * list(rest') ensures result = first' && l = rest' && result |-> _ * list(l) {
          n := l; if n != nil { l := n.next; } return n;
        }
        thread t { l := new(); l.next := nil; only := l; a := pop(l); b := pop(l); assert a = only && b = nil; dispose(only); }";
    assert_verdict("check --deny-leaks", "verified", program);
    refused(&program.replace("l = rest' &&", "l = first' &&"), "does not end with");
}

#[test]
fn a_contract_does_not_hide_a_write_to_a_global() {
    refused(
        "shared g; proc p() requires emp ensures emp { g := 2; } thread t { g := 1; p(); assert g = 1; }",
        "failed assertion",
    );
}

#[test]
fn a_parameter_that_is_also_a_global_is_checked_at_the_call() {
    refused(
        "shared g; proc p(x) requires x = 1 ensures x = 1 { g := 2; } thread t { g := 1; p(g); assert g = 1; }",
        "failed assertion",
    );
}

#[test]
fn atomic_brings_its_invariant_only_once() {
    let program = "resource atomic(p) invariant p |-> _; init { p := new(); }
        proc touch() requires emp ensures emp { atomic { p.val := 1; } }
        thread t { atomic { dispose(p); touch(); p := new(); } }";
    refused(program, "use after free");
    refused(
        "resource atomic(p) invariant p |-> _; init { p := new(); } thread t { atomic { atomic { assert false; } } }",
        "failed assertion",
    );
}

#[test]
fn parallel_calls_share_no_cell_and_no_written_variable() {
    let set = "proc set(x) requires x |-> _ ensures x |-> _ { x.val := 1; } proc clear(n) requires emp ensures n = 0 { n := 0; }";
    assert_verdict(
        "check",
        "verified",
        &format!("{set} thread t {{ a := new(); b := new(); set(a) || set(b); dispose(a); dispose(b); }}"),
    );
    refused(&format!("{set} thread t {{ a := new(); b := a; set(a) || set(b); }}"), "race");
    refused(&format!("{set} thread t {{ clear(n) || clear(n); }}"), "parallel calls writes `n`");
    let stale = "shared g; proc idle() requires g = 1 ensures g = 1 { skip; } proc set() requires emp ensures g = 2 { g := 2; }";
    refused(&format!("{stale} thread t {{ g := 1; idle() || set(); assert false; }}"), "failed assertion");
}

#[test]
fn a_disposed_address_may_come_back() {
    refused("thread t { x := new(); dispose(x); y := new(); assert x != y; }", "failed assertion");
    assert_verdict(
        "check",
        "verified",
        "thread t { x := new(); y := new(); dispose(x); assert x != y && x != nil; dispose(y); }",
    );
}

#[test]
fn segments_do_not_join_into_a_cycle() {
    // If `c` lies inside the first segment, the postcondition holds of a part only, and the rest leaks.
    let cyclic = "proc join(a, b, c) requires lseg(a, b) * lseg(b, c) ensures lseg(a, c) { skip; }";
    assert_eq!(json("check", cyclic)["warnings"][0]["kind"], "leak");
    assert_verdict("check --deny-leaks", "unknown", cyclic);
    assert_verdict(
        "check --deny-leaks",
        "verified",
        "proc join(a, b, c) requires lseg(a, b) * lseg(b, c) * c |-> _ ensures lseg(a, c) * c |-> _ { skip; }",
    );
}

#[test]
fn arithmetic_neither_wraps_nor_orders_addresses() {
    let large = "4000000000000000000";
    refused(
        &format!("thread t {{ n := {large}; n := n + n; n := n + n; assert n < 0; }}"),
        "does not follow",
    );
    refused("thread t { x := new(); y := new(); if x < y { assert x < y; } }", "failed assertion");
    assert_verdict(
        "check",
        "verified",
        "thread t { n := *; assume n > 0; m := n - 1; assert m >= 0 && m < n; }",
    );
}

#[test]
fn parallel_calls_have_logical_variables_of_their_own() {
    let program = "proc free(x) requires x |-> a' ensures emp || a' != a' { dispose(x); }
        thread t { x := new(); y := new(); x.next := nil; y.next := y; free(x) || free(y); dispose(x); }";
    for command in ["check", "synth"] {
        assert_verdict(command, "bug", program);
        assert_verdict(command, "verified", &program.replace("free(y); dispose(x);", "free(y);"));
    }
}

#[test]
fn a_global_is_not_read_only_for_a_procedure_that_writes_it() {
    let unused = "proc wrong() requires emp ensures emp { mode := 5; with r { assert mode = 0; } }";
    let through_a_call = "proc set(m) { m := 5; } proc wrong() requires emp ensures emp { set(mode); with r { assert mode = 0; } }";
    for declarations in
        ["shared mode; resource r invariant mode = 0;", "resource r(mode) invariant mode = 0;"]
    {
        let program =
            format!("{declarations} init {{ mode := 0; }} thread t {{ with r {{ assert mode = 0; }} }}");
        for command in ["check", "synth"] {
            assert_verdict(command, "verified", &program);
            assert_verdict(command, "unknown", &format!("{program} {unused}"));
            assert_verdict(command, "unknown", &format!("{program} {through_a_call}"));
        }
    }
}

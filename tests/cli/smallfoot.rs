//! Smallfoot's files.

use crate::support::*;

const STACK: &str = include_str!("../programs/stack.sf");

fn verdict(words: &str, program: &str) -> String {
    on_file(&format!("{words} --format json"), "program.SF", program).json()["verdict"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[test]
fn written_annotations_are_checked_or_inferred_again() {
    assert_eq!(verdict("check", STACK), "verified");
    assert_eq!(verdict("synth --forget invariants", STACK), "verified");
    insta::assert_snapshot!(on_file("synth --forget all", "stack.sf", STACK).transcript());
}

#[test]
fn every_procedure_with_a_contract_is_verified_even_if_main_never_calls_it() {
    assert_eq!(
        verdict("check", &STACK.replace("dispose scratch;", "dispose scratch; dispose scratch;")),
        "unknown"
    );
    assert_eq!(verdict("check", &STACK.replace("n->hd = label;", "n->hd = label; n->tl = NULL;")), "unknown");
}

#[test]
fn main_is_the_program() {
    assert_eq!(verdict("check", &STACK.replace("push(n);", "push(n); n->hd = 0;")), "bug");
}

#[test]
fn a_value_parameter_is_a_copy() {
    let program = |parameters, arguments| {
        format!(
            "clear({parameters}) {{ x = NULL; }} main() {{ local p; p = new(); clear({arguments}); dispose p; }}"
        )
    };
    assert_eq!(verdict("check", &program("x", "p")), "verified");
    assert_eq!(verdict("check", &program("x;", "p;")), "bug");
}

#[test]
fn undeclared_variables_are_globals() {
    assert_eq!(verdict("check", "mark() { seen = 1; } main() { mark() || mark(); }"), "bug");
    assert_eq!(verdict("check", "mark() { local seen; seen = 1; } main() { mark() || mark(); }"), "verified");
}

#[test]
fn what_is_missing_is_named() {
    let programs = [
        "f(t) [xlseg(t, a, b, c)] { } [emp]",
        "f(t) [dlseg(t, a, b)] { }",
        "f(t) { t = t ^ t; }",
        "f(t) [tree(left; t)] { }",
        "f(r; v) { } main() { f(1, 2); }",
    ];
    let errors = programs.map(|program| on_file("check", "program.sf", program).transcript());
    insta::assert_snapshot!(errors.join("") + &on_file("synth --annotate", "program.sf", STACK).transcript());
}

#[track_caller]
fn holds_unless(program: &str, from: &str, to: &str) {
    assert!(program.contains(from));
    for command in ["check", "synth"] {
        assert_eq!(verdict(command, program), "verified", "{program}");
        let broken = verdict(command, &program.replace(from, to));
        assert!(broken == "unknown" || broken == "bug", "{broken}: {program}");
    }
}

#[test]
fn a_postcondition_speaks_of_final_values() {
    holds_unless(
        "step(p) [p |-> tl: _n * _n |->] { local q; q = p; p = p->tl; dispose q; } [p |->]",
        "p = p->tl;",
        "",
    );
    holds_unless("count(n) [n == 0] { n = 7; } [n == 7]", "[n == 7]", "[n == 0]");
    holds_unless("make() [emp] { local a, b; a = new(); } [a |->]", "[a |->]", "[b |->]");
    // The caller's argument keeps its value, and the final one means nothing to it.
    let caller = "reset(p) [emp] { p = NULL; } [p == NULL] user(a) [a |->] { reset(a); } [a |->]";
    holds_unless(caller, "} [a |->]", "} [false]");
}

#[test]
fn a_logical_variable_has_one_value_throughout_a_contract() {
    let swap = "swap(a, b) [a |-> _u * b |-> _v] { local s, t; s = a->tl; t = b->tl; a->tl = t; b->tl = s; } [a |-> _v * b |-> _u]
        twice(a, b, c) [a |-> c * b |-> NULL] { swap(a, b); swap(a, b); } [a |-> c * b |-> NULL]";
    holds_unless(swap, "a->tl = t;", "");
    holds_unless(swap, "swap(a, b); swap", "swap");
    holds_unless("scribble(a) [a |-> _u] { a->tl = a; } [a |-> _w]", "_w", "_u");
}

#[test]
fn init_has_a_contract_that_starts_the_resources_and_main() {
    let program = "resource pool(free) [list(free)]
        init() [emp] { free = NULL; mine = new(); } [list(free) * mine |->]
        main() [mine |->] { with pool when (true) { mine->tl = free; free = mine; } } [emp]";
    holds_unless(program, "mine = new();", "");
    // The invariants are owed whether or not the postcondition repeats them.
    holds_unless(&program.replace("[list(free) * mine |->]", "[mine |->]"), "free = NULL;", "");
    holds_unless(program, "[list(free) * mine |->]", "[list(free)]");
    holds_unless(
        "init(c) [c |->] { c->tl = c; } [c |-> c] ring(d) [d |->] { init(d); } [d |-> d]",
        "c->tl = c;",
        "",
    );
}

#[test]
fn comments_nest_and_terms_may_be_bracketed_or_signed() {
    let program = "/* out /* in */ out */ mark(p) [(p) |-> hd: +1] { local v; v = ((p))->hd; (p)->hd = -(v); } [p |-> hd: (-1)]";
    holds_unless(program, "-(v)", "+(v)");
    assert_eq!(verdict("check", "/* a /* b */ idle() [emp] { } [emp]"), "verified");
}

#[test]
fn a_file_with_a_hash_is_read_as_holfoot_reads_it() {
    holds_unless("count(n) [n == #k] { n = 7; } [n == #k]", "} [n == #k]", "} [n == 7]");
    assert_eq!(verdict("check", "scribble(a) [a |-> _u * a != #k] { a->tl = a; } [a |-> _u]"), "verified");
}

#[test]
fn trees_and_lists_by_any_field() {
    let tree = "fell(t) [tree(a; b; t)] { local i, j; if (t != NULL) { i = t->a; j = t->b; fell(i) || fell(j); dispose t; } } [emp]";
    holds_unless(tree, "fell(j)", "fell(i)");
    let list = "last(x) [list(up; x)] { local p; p = x; while (p != NULL) [lseg(up; x, p) * list(up; p)] { p = p->up; } } [list(up; x)]";
    holds_unless(list, "p->up", "p->tl");
    assert_eq!(verdict("synth --forget invariants", list), "verified");
}

#[test]
fn a_doubly_linked_segment_opens_at_its_far_end() {
    let program = "drop(f; b) [f != NULL * f != b * dlseg(f, NULL, NULL, b)] {
        local p; p = b->l; p->r = NULL; dispose b;
    } [dlseg(f, NULL, NULL, _last)]";
    holds_unless(program, "p->r = NULL;", "");
    holds_unless(program, "f != b * ", "");
}

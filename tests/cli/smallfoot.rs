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
        "f(t) [tree(t)] { } [emp]",
        "f(t) [dlseg(t, a, b, c)] { t = t ^ t; }",
        "f(t) [list(left; t)] { }",
        "f(r; v) { } main() { f(1, 2); }",
    ];
    let errors = programs.map(|program| on_file("check", "program.sf", program).transcript());
    insta::assert_snapshot!(errors.join("") + &on_file("synth --annotate", "program.sf", STACK).transcript());
}

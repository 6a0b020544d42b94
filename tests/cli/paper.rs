//! Examples 1 to 6 of *Bi-Abductive Resource Invariant Synthesis*, with their intermediate guesses.

use crate::support::*;

/// The formulas that the explanation of an example shows, in order.
fn formulas(name: &str) -> Vec<String> {
    let explanation = json("synth --explain", &example(name))["explanation"].as_str().unwrap().to_owned();
    explanation.lines().filter_map(|line| line.strip_prefix("      ")).map(str::to_owned).collect()
}

const NO_CELLS: &str = "buf: (!full && emp) || (full && emp)";
const ONE_CELL: &str = "buf: (!full && emp) || (full && c |-> _)";

#[test]
fn example_1_specs_under_the_first_guess() {
    assert_eq!(formulas("buffer")[..3], [NO_CELLS, "{emp} put(x) {emp}", "{emp} get(y) {emp}"]);
}

#[test]
fn example_2_specs_under_a_given_invariant() {
    let program =
        example("buffer").replace("(c, full);", "(c, full) invariant !full && emp || full && c |-> _;");
    let explanation = json("synth --explain", &program)["explanation"].to_string();
    assert!(
        explanation.contains("{x |-> _} put(x) {emp}") && explanation.contains("{emp} get(y) {y |-> _}"),
        "{explanation}"
    );
    assert!(!explanation.contains("Round 2"), "{explanation}");
}

#[test]
fn example_3_the_free_list_grows_and_is_pruned() {
    let expected = [
        "mm: emp",
        "mm: (f = nil && emp) || f |-> _",
        "mm: (f = nil && emp) || f |-> nil || ls(f, n')",
        "mm: (f = nil && emp) || f |-> nil || ls(f, nil) || ls(f, n')",
        "mm: (f = nil && emp) || f |-> nil || ls(f, nil)",
        "{emp} alloc(x) {x |-> _}",
        "{y |-> _} dealloc(y) {emp}",
    ];
    assert_eq!(formulas("memory_manager"), expected);
    assert_eq!(json("synth", &example("memory_manager"))["resources"][0]["invariant"], "list(f)");
}

#[test]
fn example_4_the_consumer_refines_the_invariant() {
    let expected = [
        "it needs  y |-> _",
        "it holds  emp",
        "(c = y && !full && emp) * A |- I * y |-> _ * F",
        "A = y |-> _    F = emp",
        ONE_CELL,
        "{x |-> _} put(x) {emp}",
        "{emp} get(y) {y |-> _}",
    ];
    assert_eq!(formulas("buffer")[3..], expected);
}

#[test]
fn example_5_without_transfer_the_first_guess_stands() {
    assert_eq!(formulas("buffer_no_transfer"), [NO_CELLS, "{emp} put(x) {emp}", "{emp} get(y) {emp}"]);
    assert_eq!(json("synth", &example("buffer_no_transfer"))["resources"][0]["invariant"], "emp");
}

#[test]
fn example_6_the_buffer_and_the_manager_together() {
    let formulas = formulas("buffer_and_manager");
    let position = |formula: &str| {
        formulas
            .iter()
            .position(|shown| shown == formula)
            .unwrap_or_else(|| panic!("no {formula} in {formulas:#?}"))
    };
    let steps = [
        NO_CELLS,
        "mm: (f = nil && emp) || f |-> nil || ls(f, nil)",
        "{y |-> _} dealloc(y) {emp}",
        "it needs  y |-> _",
        ONE_CELL,
        "{emp} get(y) {y |-> _}",
    ];
    assert!(steps.map(position).is_sorted(), "{formulas:#?}");
}

#[test]
fn the_buffer_prints_as_text_and_as_json() {
    insta::assert_snapshot!(
        run("synth examples/buffer.ccr").transcript()
            + &run("synth --format json examples/buffer.ccr").transcript()
    );
}

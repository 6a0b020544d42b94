//! Names and commands of SMT-LIB 2.6.

use crate::support::*;

const HEAP: &str =
    "(declare-sort Loc 0) (declare-heap (Loc Loc)) (declare-const a Loc) (declare-const b Loc)";

#[track_caller]
fn answers(script: &str, expected: &str) {
    let run = on_file("prove", "q.smt2", format!("{HEAP} {script}"));
    assert_eq!(run.stdout.replace('\n', " ").trim(), expected, "{script}\n{}", run.stderr);
}

#[test]
fn a_quoted_symbol_is_no_numeral_and_no_reserved_word() {
    answers(
        "(declare-const |7| Int) (assert (distinct |7| 7)) (check-sat) (assert (= |7| 7)) (check-sat)",
        "sat unsat",
    );
    answers("(declare-const |exists| Bool) (assert |exists|) (check-sat)", "sat");
    answers("(assert (distinct |a| a)) (check-sat)", "unsat");
}

#[test]
fn a_declared_or_bound_name_hides_the_built_in() {
    for name in ["emp", "sep.emp"] {
        answers(
            &format!("(declare-const {name} Bool) (assert {name}) (assert (pto a b)) (check-sat)"),
            "sat",
        );
    }
    answers("(declare-const nil Loc) (assert (pto nil b)) (check-sat)", "sat");
    answers("(assert (exists ((nil Loc)) (pto nil b))) (check-sat)", "sat");
    answers("(push 1) (declare-const nil Loc) (pop 1) (assert (pto (as nil Loc) b)) (check-sat)", "unsat");
}

#[test]
fn sep_nil_needs_no_sort() {
    answers("(assert (pto a sep.nil)) (check-sat) (assert (= a sep.nil)) (check-sat)", "sat unsat");
}

#[test]
fn a_named_term_can_be_used_again() {
    answers(
        "(assert (! (distinct a b) :named apart)) (check-sat) (assert (not apart)) (check-sat)",
        "sat unsat",
    );
    answers("(assert (or (! (= a b) :named same) true)) (assert (not same)) (check-sat)", "sat");
}

#[test]
fn assumptions_hold_for_one_query() {
    answers(
        "(declare-const p Bool) (assert (=> p (= a b))) (assert (distinct a b))
         (check-sat-assuming (p)) (check-sat-assuming ((not p))) (check-sat-assuming ()) (check-sat)",
        "unsat sat sat sat",
    );
}

#[test]
fn reset_assertions_empties_every_level() {
    answers("(assert false) (push 2) (assert false) (check-sat) (reset-assertions) (check-sat)", "unsat sat");
    answers("(reset-assertions) (declare-const a Int) (assert (< a a)) (check-sat)", "unsat");
}

#[test]
fn pop_forgets_declarations_unless_they_are_global() {
    let script = "(push 1) (declare-const p Bool) (pop 1) (assert p) (check-sat)";
    assert_eq!(on_file("prove", "q.smt2", script).status, 2);
    answers(&format!("(set-option :global-declarations true) {script}"), "sat");
}

#[test]
fn thousands_of_levels() {
    let levels: String = (0..20_000).map(|i| format!("(push 1) (declare-const c{i} Loc)")).collect();
    answers(&format!("{levels} (assert false) (check-sat) (pop 20000) (check-sat)"), "unsat sat");
}

#[test]
fn only_locations_never_run_out() {
    let lonely = |sort| {
        format!("(declare-const c {sort}) (assert (not (exists ((d {sort})) (distinct c d)))) (check-sat)")
    };
    answers(&lonely("Loc"), "unsat");
    answers(&format!("(declare-sort Colour 0) {}", lonely("Colour")), "unknown");
}

#[test]
fn a_named_heap_can_be_assumed() {
    answers(
        "(assert (! (pto a b) :named cell)) (check-sat-assuming (cell)) (check-sat-assuming ((not cell)))",
        "sat unsat",
    );
}

#[test]
fn linear_arithmetic_is_read() {
    let ints = "(declare-const x Int) (declare-const y Int)";
    answers(&format!("{ints} (assert (= (* 2 x) (+ y y 1))) (check-sat)"), "unsat");
    answers(
        &format!("{ints} (assert (not (= (- x y) (- 3)))) (check-sat) (assert (= (+ x 3) y)) (check-sat)"),
        "sat unsat",
    );
    answers(&format!("{ints} (assert (< (mod x (- 3)) 0)) (check-sat)"), "unsat");
    answers(&format!("{ints} (assert (= x 7)) (assert (= (div x (- 2)) (- 3))) (check-sat)"), "sat");
    answers(&format!("{ints} (assert (= (* x y) 1)) (check-sat)"), "unknown");
}

#[test]
fn a_sum_in_a_rule_tells_it_from_a_segment() {
    let definition = "(define-fun-rec ls ((x Loc) (y Loc)) Bool (or (and (= x y) sep.emp)
        (exists ((u Loc)) (and (distinct x y) (< (+ 1 1) 0) (sep (pto x u) (ls u y))))))";
    answers(
        &format!(
            "{definition} (assert (distinct a b)) (assert (pto a b)) (assert (not (ls a b))) (check-sat)"
        ),
        "sat",
    );
}

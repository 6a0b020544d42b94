//! `prove` and `abduce`.

use std::path::Path;

use itertools::Itertools;

use crate::support::*;

const SCRIPT: &str = include_str!("../programs/segments.smt2");

fn ask(arguments: &[&str]) -> Run {
    run_in(Path::new(ROOT), arguments, b"")
}

fn transcripts(command: &str, questions: &[&str]) -> String {
    questions
        .iter()
        .map(|question| format!("$ {command} {question}\n{}", ask(&[command, question]).transcript()))
        .join("\n")
}

#[test]
fn entailments() {
    insta::assert_snapshot!(transcripts(
        "prove",
        &[
            "x |-> y * list(y) |- list(x)",
            "lseg(x, y) * lseg(y, z) |- lseg(x, z)",
            "lseg(x, y) * lseg(x, z) ⊢ x = y ∧ lseg(x, z) ∨ x = z ∧ lseg(x, y)",
            "ls(x, nil) |- lseg(x, last') * last' |-> nil",
            "list(x) |- x = nil || x |-> nil",
            "x |-> {val: 3} && ready |- x |-> {val: n'} && n' > 3",
            "x |-> _ * true |- x |-> _",
            "x |-> _ * true |- x |-> _ || x |-> _ * _ |-> _ * true",
            "x |-> |- emp",
            "list(x)",
            "b && b |-> nil |- emp",
        ]
    ));
}

#[test]
fn bi_abduction() {
    insta::assert_snapshot!(transcripts(
        "abduce",
        &[
            "x |-> nil |- list(x) * list(y)",
            "x |-> y * z |-> _ |- list(x)",
            "x |-> _ |- y |-> _",
            "lseg(x, y) |- lseg(x, z)",
            "list(x) |- x |-> _",
            "emp |- f = nil || f |-> _",
            "x |-> nil |- x |-> y * y |-> _",
        ]
    ));
}

#[test]
fn answers_in_json() {
    let solutions = ask(&["abduce", "--format", "json", "x |-> nil |- x |-> _ * y |-> _"]).json();
    assert_eq!(solutions["solutions"], serde_json::json!([{"antiframe": "y |-> _", "frame": "emp"}]));
    let refuted = ask(&["prove", "--format", "json", "emp |- x = nil"]).json();
    assert_eq!(
        (&refuted["verdict"], &refuted["countermodel"]["store"][0]["name"]),
        (&"invalid".into(), &"x".into())
    );
    assert_eq!(ask(&["prove", "--format", "json", "|-"]).json()["verdict"], "error");
}

#[test]
fn a_segment_is_known_by_its_definition_and_not_by_the_status() {
    assert_eq!(on_file("prove", "q.smt2", SCRIPT).transcript(), "sat\nunsat\n--- exit 0\n");
    assert_eq!(run_in(Path::new(ROOT), &["prove", "-"], SCRIPT.as_bytes()).stdout, "sat\nunsat\n");
    let scoped = SCRIPT.replace("(assert (not", "(push 1) (assert (not") + "(pop 1) (check-sat)";
    assert_eq!(on_file("prove", "q.smt2", scoped).stdout, "sat\nunsat\nsat\n");
}

#[test]
fn any_other_definition_means_what_it_says() {
    let others = [
        ("(not (= stop start))", "true", "sat\nunsat\n"),
        ("(box w via)", "(box 0 via)", "sat\nsat\n"),
        ("(chain stop via)", "(chain via stop)", "sat\nsat\n"),
        ("(_ emp Place Box)", "(sep (chain start start) (_ emp Place Box))", "unsat\nunsat\n"),
    ];
    for (from, to, answers) in others {
        assert_eq!(on_file("prove", "q.smt2", SCRIPT.replace(from, to)).stdout, answers, "{to}");
    }
}

#[test]
fn definitions_may_call_each_other() {
    let run = run("prove tests/programs/even_and_odd.smt2");
    assert_eq!(run.transcript(), "unsat\nsat\n--- exit 0\n");
}

#[test]
fn a_definition_beyond_symbolic_heaps_is_unknown_and_named() {
    let others =
        [("(_ emp Place Box) ", "", "for want of `emp`"), ("(box w via)", "(box (* w w) via)", "not linear")];
    for (from, to, named) in others {
        let run = on_file("prove", "q.smt2", SCRIPT.replace(from, to));
        assert_eq!((run.stdout.as_str(), run.status), ("unknown\nunknown\n", 0), "{to}");
        assert!(run.stderr.contains(named), "{}", run.stderr);
    }
}

#[test]
fn a_bad_script_gets_a_located_error() {
    let scripts = [
        SCRIPT.replace("(pto a", "(pto c"),
        SCRIPT.replace("(box 3 b)", "(box b 3)"),
        format!("{SCRIPT}(assert"),
        "(set-logic QF_SHLS)".to_owned(),
    ];
    insta::assert_snapshot!(scripts.map(|script| on_file("prove", "q.smt2", script).transcript()).join(""));
}

#[test]
fn the_timeout_interrupts_one_hard_query() {
    // Fourteen pigeons in thirteen holes.
    let bounds = (0..14).map(|i| format!("0 < n{i} && n{i} < 14"));
    let question =
        bounds.chain((0..14).array_combinations().map(|[i, j]| format!("n{i} != n{j}"))).join(" && ")
            + " |- false";
    for command in ["prove", "abduce"] {
        assert_eq!(
            ask(&[command, "--timeout", "0.05", &question]).transcript(),
            "unknown (cause: limit; the time limit was reached)\n--- exit 3\n"
        );
    }
}

//! `synth` on programs without annotations.

use itertools::Itertools;

use crate::support::large::FAMILIES;
use crate::support::*;

const BUGGY_EXAMPLES: [&str; 2] = ["check_then_act", "double_free"];

fn safe_programs(folder: &str) -> Vec<(String, String)> {
    let named = files_in(folder).into_iter().map(|path| {
        (path.file_stem().unwrap().to_str().unwrap().to_owned(), std::fs::read_to_string(path).unwrap())
    });
    // An example for another command names it.
    named
        .filter(|(name, text)| !BUGGY_EXAMPLES.contains(&name.as_str()) && !text.contains(". Try `"))
        .collect()
}

#[test]
fn the_examples_have_these_proofs() {
    let reports = safe_programs("examples")
        .into_iter()
        .map(|(name, _)| run(&format!("synth examples/{name}.ccr")).transcript());
    insta::assert_snapshot!(reports.collect_vec().join("\n"));
}

#[test]
fn further_programs_have_these_invariants_and_no_warning() {
    let invariants = safe_programs("tests/programs/safe").into_iter().map(|(name, program)| {
        let report = assert_verdict("synth", "verified", &program);
        // One thread of this barrier may stop a round before the other.
        let expected = Vec::from_iter((name == "barrier_swap").then_some("deadlock"));
        assert_eq!(warnings(&report), expected, "{name}");
        report["resources"]
            .as_array()
            .unwrap()
            .iter()
            .map(|resource| {
                format!(
                    "{name}, {}: {}\n",
                    resource["name"].as_str().unwrap(),
                    resource["invariant"].as_str().unwrap()
                )
            })
            .join("")
    });
    insta::assert_snapshot!(invariants.collect::<String>());
}

#[test]
fn check_accepts_what_annotate_prints_and_comments_are_kept() {
    for (name, program) in safe_programs("examples").into_iter().chain(safe_programs("tests/programs/safe")) {
        let annotated = on("synth --annotate", &program).stdout;
        assert_verdict("check", "verified", &annotated);
        let mut rest = annotated.chars();
        assert!(program.chars().all(|c| rest.contains(&c)), "{name} has lost some of its text");
        assert_eq!(
            on("synth --annotate", &annotated).stdout,
            annotated,
            "{name} changes when annotated again"
        );
    }
}

#[test]
fn a_primed_name_in_both_conditions_is_one_value_so_others_get_new_names() {
    let program = "proc grow(q) { n := new(); n.next := q.first; q.first := n; }
        proc empty(q) { l := q.first; while l != nil { n := l; l := n.next; dispose(n); } q.first := nil; }
        thread t { q := new(); q.first := nil; while * { grow(q); } empty(q); dispose(q); }";
    let reordered =
        std::fs::read_to_string(format!("{ROOT}/tests/programs/safe/header_cell_queue.ccr")).unwrap();
    for program in
        [program, &reordered.replace("q.first := nil; q.last := nil;", "q.last := nil; q.first := nil;")]
    {
        assert_verdict("check", "verified", &on("synth --annotate", program).stdout);
    }
}

#[test]
fn annotations_are_laid_out_in_the_source() {
    insta::assert_snapshot!(
        ["spinlocked_list", "tagged_messages"]
            .map(|name| on("synth --annotate", &example(name)).stdout)
            .join("\n")
    );
}

#[test]
fn written_annotations_are_respected_and_the_rest_inferred() {
    let stronger = example("buffer")
        .replace("(c, full);", "(c, full) invariant !full && emp || full && c |-> {val: 1};");
    let report = assert_verdict("synth", "verified", &stronger.replace("put(x); }", "x.val := 1; put(x); }"));
    assert_eq!(report["specs"][0]["cases"][0]["pre"], "x |-> {val: 1}");
    let report = assert_verdict("synth", "unknown", &stronger);
    assert!(report["reason"].as_str().unwrap().contains("val: 1"), "{report}");
    assert_verdict("synth --forget invariants", "verified", &stronger);

    let wrong_contract = example("buffer").replace("get(y) {", "get(y) requires emp ensures emp {");
    assert_verdict("synth --forget invariants", "unknown", &wrong_contract);
    assert_verdict("synth --forget all", "verified", &wrong_contract);
}

#[test]
fn forgetting_replaces_annotations_but_not_their_comments() {
    let program = example("buffer").replace("(c, full);", "(c, full) invariant /* too weak */ emp;");
    let annotated = on("synth --forget all --annotate", &program).stdout;
    assert!(annotated.contains("invariant !full && emp || full && c |-> _ /* too weak */ ;"), "{annotated}");
}

#[test]
fn protection_is_inferred() {
    let program = "shared a, b, fixed, mine; resource outer; resource inner;
        init { a := 0; b := 0; fixed := 1; }
        thread s[*] { with outer { a := fixed; with inner { b := a; } } }
        thread t { mine := fixed; with inner { b := mine; } }";
    let report = assert_verdict("synth", "verified", program);
    assert_eq!(report["resources"][0]["protects"], serde_json::json!(["a"]));
    assert_eq!(report["resources"][1]["protects"], serde_json::json!(["b"]));
}

#[test]
fn large_programs_are_proved_without_enumerating_paths_or_calls() {
    for family in FAMILIES {
        assert_verdict("synth --deny-leaks", "verified", &family.program(70));
    }
}

#[test]
fn output_does_not_depend_on_the_number_of_cores() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("buffers.ccr");
    std::fs::write(&path, large::Family::Buffers.program(40)).unwrap();
    let on_cores = |cores| {
        std::process::Command::new(BINARY)
            .args(["synth", "--explain"])
            .arg(&path)
            .env("RAYON_NUM_THREADS", cores)
            .output()
            .unwrap()
    };
    assert!(on_cores("1").status.success());
    assert_eq!(on_cores("1").stdout, on_cores("5").stdout);
}

#[test]
fn a_global_passed_by_reference_keeps_its_protection() {
    let program = |body: &str| {
        format!(
            "resource r(count); init {{ count := 0; }} proc bump(n) {{ {body} }} thread t[2] {{ bump(count); }}"
        )
    };
    assert_verdict("synth", "verified", &program("with r { n := n + 1; }"));
    assert_eq!(assert_verdict("synth", "bug", &program("n := n + 1;"))["bug"]["kind"], "race");
}

#[test]
fn procedures_without_threads_get_their_footprints() {
    let library =
        "proc reverse(l) { r := nil; while l != nil { t := l; l := t.next; t.next := r; r := t; } return r; }
        proc swap(a, b) { t := a.val; a.val := b.val; b.val := t; }";
    let specs = assert_verdict("synth", "verified", library)["specs"].clone();
    assert_eq!(specs[0]["cases"], serde_json::json!([{"pre": "list(l)", "post": "l = nil && list(result)"}]));
    assert_eq!(specs[1]["cases"][0]["pre"], "a |-> _ * b |-> _");
}

#[test]
fn init_may_use_regions_and_procedures() {
    let program = example("memory_manager")
        .replace("init { f := nil; }", "init { f := nil; spare := new(); dealloc(spare); }");
    assert_eq!(assert_verdict("synth", "verified", &program)["resources"][0]["invariant"], "list(f)");
}

#[test]
fn what_formulas_cannot_say_is_unknown_with_a_reason() {
    let squares = "thread t { n := 0; while n < 50 { n := n + 1; assert n * n >= n; } }";
    insta::assert_snapshot!(on("synth", squares).transcript());
}

#[test]
fn init_knows_the_globals_that_only_a_contract_mentions() {
    let program = "shared g; proc f() requires g = 1 ensures g = 1 { skip; } proc h() { f(); }";
    assert_verdict("synth", "verified", &format!("{program} init {{ g := 1; f(); }}"));
    assert_verdict("synth", "verified", &format!("{program} init {{ g := 1; h(); }}"));
}

#[test]
fn a_search_that_runs_out_of_steps_inside_a_region_still_answers() {
    let program = "resource q(urgent, normal, pending);
        init { urgent := nil; normal := nil; pending := 0; }
        proc submit(job, priority) {
          with q {
            if priority > 5 { job.next := urgent; urgent := job; } else { job.next := normal; normal := job; }
            pending := pending + 1;
          }
        }
        thread client[*] { while * { j := new(); p := *; submit(j, p); } }
        thread server[*] {
          while true {
            with q when urgent != nil || normal != nil {
              if pending != nil { j := urgent; urgent := j.next; } else { j := normal; normal := j.next; }
              pending := pending - 1;
            }
            j.done := true;
            dispose(j);
          }
        }";
    assert_verdict("synth", "bug", program);
}

#[test]
fn a_list_and_its_last_cell_move_as_one() {
    let program = "resource db(rows); init { rows := nil; }
        thread tx[*] {
          first := new(); first.next := nil; last := first;
          while * { n := new(); n.next := nil; last.next := n; last := n; }
          with db { last.next := rows; rows := first; }
        }";
    let transcript = on("synth", program).transcript();
    let moves: Vec<&str> = transcript.lines().filter(|line| line.contains(" gives ")).collect();
    assert_eq!(moves, ["  tx gives the list at first to db (line 5)"]);
}

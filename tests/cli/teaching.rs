//! Explanations, outlines, the page and the bundled examples.

use itertools::Itertools;

use crate::support::*;

const PROGRAMS: [&str; 5] = ["buffer", "buffer_no_transfer", "memory_manager", "buffer_and_manager", "queue"];

#[test]
fn explanations() {
    insta::assert_snapshot!(
        PROGRAMS.map(|name| run(&format!("synth --explain examples/{name}.ccr")).transcript()).join("\n")
    );
}

/// O'Hearn's split binary semaphore.
const SEMAPHORES: &str = "resource s_free(free);
resource s_busy(busy);
shared slot;
init { slot := new(); free := 1; busy := 0; }
proc P_free() { with s_free when free > 0 { free := free - 1; } }
proc V_free() { with s_free { free := free + 1; } }
proc P_busy() { with s_busy when busy > 0 { busy := busy - 1; } }
proc V_busy() { with s_busy { busy := busy + 1; } }
thread writer { while true { P_free(); [slot] := 7; V_busy(); } }
thread reader { while true { P_busy(); m := [slot]; V_free(); } }";

#[test]
fn a_proof_is_told_without_the_dead_ends_of_its_search() {
    let told = on("synth --explain", SEMAPHORES).transcript();
    assert_eq!(told.matches("Round").count(), 2);
    insta::assert_snapshot!(told);
}

#[test]
fn each_round_has_the_need_that_forces_it() {
    for name in
        ["queue", "deque", "tree_handoff", "bank", "reference_count", "no_lost_update", "monitor", "arc"]
    {
        let report = json("synth --explain", &example(name));
        let rounds = report["explanation"].as_str().unwrap().split("Round ").skip(1).collect_vec();
        assert!((1..=5).contains(&rounds.len()), "{name}");
        assert!(
            rounds.iter().all(|it| it.contains(" fails ") && it.contains("\n  So ")),
            "{name}: {rounds:#?}"
        );
        assert!(rounds.last().unwrap().contains("Every thread has a proof"), "{name}");
    }
}

#[test]
fn a_cell_that_only_must_not_leak_has_that_as_its_need() {
    let told = run("synth --explain examples/append_only_log.ccr").stdout;
    assert!(told.contains("which would leak"), "{told}");
}

#[test]
fn outlines() {
    insta::assert_snapshot!(
        PROGRAMS.map(|name| run(&format!("synth --outline examples/{name}.ccr")).transcript()).join("\n")
    );
}

#[test]
fn a_failed_proof_is_explained_and_outlined_as_far_as_it_goes() {
    // No formula says that a square is never negative.
    let program =
        example("buffer").replace("dispose(y);", "n := *; if n * n < 0 { dispose(y); } dispose(y);");
    insta::assert_snapshot!(
        on("synth --explain", &program).transcript()
            + &on("synth --outline", &program).transcript()
            + &on("check --outline", &example("buffer")).transcript()
    );
}

#[test]
fn an_outline_is_the_program_again() {
    for path in files_in("examples").into_iter().chain(files_in("tests/programs/safe")) {
        let program = std::fs::read_to_string(path).unwrap();
        if program.contains(". Try `") {
            continue;
        }
        let report = json("synth --outline", &program);
        if report["verdict"] == "verified" {
            assert_verdict("synth", "verified", report["outline"].as_str().unwrap());
        }
    }
}

/// Each sentence of the run on the page that says where a cell moves.
fn moves(name: &str) -> Vec<String> {
    let page = run(&format!("synth --format html examples/{name}.ccr")).stdout;
    let data = page.split_once("type=\"application/json\">").unwrap().1.split_once("</script>").unwrap().0;
    let frames: Vec<serde_json::Value> = serde_json::from_str(data).unwrap();
    frames
        .iter()
        .flat_map(|frame| frame["news"].as_array().unwrap())
        .map(|news| news.as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn cells_move_on_the_page_as_the_invariants_say() {
    assert_eq!(moves("buffer"), ["#1 moves from producer to buf.", "#1 moves from buf to consumer."]);
    assert_eq!(moves("buffer_no_transfer"), [""; 0]);
    assert!(moves("cas_handoff").iter().any(|news| news.ends_with("from giver[1] to atomic.")));
    assert_eq!(moves("dining_philosophers")[0], "#1, #2, #3 move from init to table.");
}

#[test]
fn a_page_is_for_one_program() {
    assert_eq!(run("synth --format html examples/buffer.ccr examples/queue.ccr").status, 2);
    assert_eq!(run("prove --format html emp|-emp").status, 2);
    assert_eq!(on("synth --format html", "?").stdout, "");
}

#[test]
fn every_example_is_bundled() {
    let listing = run("example").stdout;
    let names = listing.lines().map(|line| line.split(' ').next().unwrap()).sorted().collect_vec();
    let files = programs_in("examples").chain(programs_in("course")).sorted().collect_vec();
    assert_eq!(names, files.iter().map(|it| it.0.trim_end_matches(".ccr")).collect_vec());
    assert!(names.iter().zip(&files).all(|(name, file)| run(&format!("example {name}")).stdout == file.1));
    insta::assert_snapshot!(listing + &run("example bufer").transcript());
}

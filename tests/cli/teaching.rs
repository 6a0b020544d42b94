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
    assert_eq!(
        names,
        files_in("examples").iter().map(|path| path.file_stem().unwrap().to_str().unwrap()).collect_vec()
    );
    assert!(names.iter().all(|name| run(&format!("example {name}")).stdout == example(name)));
    insta::assert_snapshot!(listing + &run("example bufer").transcript());
}

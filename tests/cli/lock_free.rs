//! `shape` and `lin`.

use itertools::Itertools;

use crate::support::*;

fn program(name: &str) -> String {
    std::fs::read_to_string(format!("{ROOT}/tests/programs/{name}.ccr")).unwrap()
}

#[test]
fn shape_prints_the_invariant_the_effects_and_each_line() {
    insta::assert_snapshot!(
        run("shape examples/treiber.ccr").transcript()
            + &on("shape --format json", &program("shape/publish")).stdout
    );
}

#[test]
fn these_programs_are_safe_under_these_invariants() {
    let invariant = |path: std::path::PathBuf| {
        let report = assert_verdict("shape", "verified", &std::fs::read_to_string(&path).unwrap());
        format!("{}: {}", path.file_stem().unwrap().display(), report["invariant"].as_str().unwrap())
    };
    insta::assert_snapshot!(files_in("tests/programs/shape").into_iter().map(invariant).join("\n"));
}

#[test]
fn only_the_refined_transformer_knows_what_others_publish() {
    assert_verdict("shape --transformer refined", "verified", &program("shape/publish"));
    insta::assert_snapshot!(on("shape --transformer basic", &program("shape/publish")).transcript());
    let local = "shared g; init { g := nil; } thread t[*] { x := new(); y := x; assert x = y; g := x; }";
    assert_verdict("shape --transformer basic", "verified", local);
}

#[test]
fn a_second_copy_can_break_what_one_cannot() {
    let two = program("shape/single_consumer").replace("thread consumer", "thread consumer[*]");
    assert_eq!(assert_verdict("shape", "bug", &two)["bug"]["kind"], "invalid-access");
    let unlocked =
        program("shape/lock_coupling").replace("while !cas(ahead.locked, false, true) { skip; }", "");
    assert_eq!(assert_verdict("shape", "bug", &unlocked)["bug"]["kind"], "assertion");
}

#[test]
fn a_fault_that_takes_many_threads_is_not_proved_away() {
    let crowd = |count| {
        format!(
            "shared n; init {{ n := 0; }} thread t[*] {{ n := n + 1; if n = {count} {{ x := nil; x.next := nil; }} }}"
        )
    };
    assert_verdict("shape", "bug", &crowd(40));
    assert_verdict("shape", "bug", &crowd(400));
    assert_verdict("shape", "unknown", &crowd(40_000));
}

#[test]
fn lin_finds_the_linearization_points() {
    let reports = ["treiber", "michael_scott", "dglm", "two_lock_queue"]
        .map(|name| run(&format!("lin examples/{name}.ccr")).transcript());
    insta::assert_snapshot!(
        reports.join("\n") + &run("lin --spec stack --format json examples/treiber.ccr").stdout
    );
}

#[test]
fn other_stacks_and_queues_are_read_in_their_own_way() {
    let reading = |path: std::path::PathBuf| {
        let report = assert_verdict("lin", "verified", &std::fs::read_to_string(&path).unwrap());
        format!("{}: {}", path.file_stem().unwrap().display(), report["sequence"].as_str().unwrap())
    };
    insta::assert_snapshot!(files_in("tests/programs/lin").into_iter().map(reading).join("\n"));
}

#[test]
fn a_wrong_history_is_drawn_as_a_timeline() {
    insta::assert_snapshot!(run("lin examples/impatient_pop.ccr").transcript());
}

#[test]
fn each_way_to_break_a_structure_has_a_history() {
    let (stack, queue) = (example("treiber"), example("michael_scott"));
    let broken = [
        stack.replace("if cas(Top, top, cell) { return; }", "Top := cell; return;"),
        stack.replace("if cas(Top, top, rest) {", "Top := rest; if true {"),
        stack.replace("cell.val := v;", "cell.val := v + 1;"),
        stack.replace("cell.val := v;", "cell.val := v; if v = 42 { return; }"),
        stack.replace("cell.val := v;", ""),
        stack.replace("push", "enqueue").replace("pop", "dequeue"),
        stack.replace("Top := nil;", "Top := new(); Top.next := nil; Top.val := 5;"),
        stack
            .replace("shared Top;", "shared Top, Size;")
            .replace("Top := nil;", "Top := nil; Size := 0;")
            .replace("cell := new();", "Size := Size + 1; if Size > 6 { return; } cell := new();"),
        queue.replace("v := first.val;", "v := head.val;"),
        queue.replace("if cas(Head, head, first) {", "Head := first; if true {"),
    ];
    for text in broken {
        let report = assert_verdict("lin", "bug", &text);
        assert_eq!(report["bug"]["kind"], "not-linearizable", "{text}");
        assert!(!report["history"].as_array().unwrap().is_empty());
    }
    assert_eq!(
        assert_verdict("lin", "bug", &stack.replace("if top = nil { return nil; }", ""))["bug"]["kind"],
        "invalid-access"
    );
}

#[test]
fn values_are_not_zero() {
    assert_verdict(
        "lin",
        "verified",
        &example("treiber").replace("cell.val := v;", "assert v != nil; cell.val := v;"),
    );
}

#[test]
fn helping_has_no_proof_and_no_bug() {
    insta::assert_snapshot!(run("lin examples/elimination_stack.ccr").transcript());
}

#[test]
fn what_they_cannot_take_is_refused() {
    let stack = example("treiber");
    let runs = [
        run("shape examples/buffer.ccr"),
        run("lin --spec queue examples/treiber.ccr"),
        run("lin examples/peterson.ccr"),
        on("lin", &stack.replace("op pop()", "op pop(hint)")),
        on("lin", &format!("{stack}op size() {{ return 0; }}")),
    ];
    insta::assert_snapshot!(runs.map(|run| run.transcript()).join(""));
}

#[test]
fn a_value_that_is_popped_twice_deep_in_a_run() {
    // After losing a race, a push offers its value, and takes the offer back without `cas`.
    let program = "shared Top, Offer;
        init { Top := nil; Offer := nil; }
        op push(v) {
          cell := new(); cell.val := v;
          while true {
            old := Top; cell.next := old;
            if cas(Top, old, cell) { return; }
            offer := new(); offer.val := v; offer.taken := false;
            Offer := offer;
            if offer.taken { return; }
            offer.taken := true;
          }
        }
        op pop() {
          while true {
            old := Top;
            if old = nil { return nil; }
            rest := old.next;
            if cas(Top, old, rest) { return old.val; }
            offer := Offer;
            if offer != nil { if cas(offer.taken, false, true) { return offer.val; } }
          }
        }";
    assert_eq!(assert_verdict("lin", "bug", program)["bug"]["kind"], "not-linearizable");
}

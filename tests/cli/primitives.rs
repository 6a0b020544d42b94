//! Mutexes, conditions, threads and objects.

use itertools::Itertools;

use crate::support::*;

const FOLDER: &str = "tests/programs/primitives";
const EXAMPLES: [&str; 5] = ["monitor", "scatter_gather", "thread_pool", "arc", "striped_cache"];

fn programs() -> impl Iterator<Item = (String, String)> {
    programs_in(FOLDER).chain(EXAMPLES.map(|name| (format!("{name}.ccr"), example(name))))
}

fn program(name: &str) -> String {
    programs().find(|it| it.0 == format!("{name}.ccr")).unwrap().1
}

#[test]
fn programs_without_annotations_have_these_proofs() {
    let reports = programs().map(|(name, program)| on_file("synth", &name, program));
    let reports = reports.inspect(|run| assert_eq!(run.status, 0, "{run:?}"));
    insta::assert_snapshot!(reports.map(|run| run.transcript()).join("\n"));
}

#[test]
fn check_accepts_the_annotated_text_and_synth_keeps_it() {
    for (name, program) in programs() {
        let annotated = on("synth --annotate", &program).stdout;
        let outline = assert_verdict("check --outline", "verified", &annotated);
        assert_verdict("synth", "verified", outline["outline"].as_str().unwrap());
        assert_eq!(
            on("synth --annotate", &annotated).stdout,
            annotated,
            "{name} changes when annotated again"
        );
    }
}

#[test]
fn objects_and_held_mutexes_are_written_out() {
    let annotated = |name| on("synth --annotate", &program(name)).stdout;
    insta::assert_snapshot!(["monitor", "arc", "pool_of_many", "two_ends"].map(annotated).join("\n"));
}

#[test]
fn the_formulas_of_a_declared_object_are_inferred() {
    for name in ["arc", "thread_pool", "request_and_reply"] {
        assert_verdict("synth --forget all", "verified", &on("synth --annotate", &program(name)).stdout);
    }
}

#[test]
fn json_has_each_object() {
    let objects = &json("synth", &example("arc"))["objects"];
    assert_eq!(objects[0]["parameters"], serde_json::json!(["x", "payload"]));
    assert_eq!(
        objects[0]["invariants"],
        serde_json::json!([{"guard": "atomic", "invariant": "x.strong |-> #arc"}])
    );
    assert!(json("synth", &example("buffer")).get("objects").is_none());
}

#[test]
fn a_slip_in_the_protocol_is_a_bug() {
    let slips = [
        ("thread_pool", "join(first); join(second);", "join(first);", "use-after-free"),
        ("global_pool", "while head = nil", "if head = nil", "invalid-access"),
        ("scatter_gather", "join(job.worker);", "", "race"),
        ("future", "state.refs := 2", "state.refs := 1", "use-after-free"),
        ("arc", "clone(arc); fork", "fork", "use-after-free"),
        ("channel", "join(first); join(second);", "join(first); join(first);", "bad-join"),
        ("bounded_channel", "while !chan.full", "if !chan.full", "invalid-access"),
        (
            "striped_cache",
            "with bucket.lock { entry.next := bucket.entries; bucket.entries := entry; }",
            "entry.next := bucket.entries; bucket.entries := entry;",
            "race",
        ),
        ("counted_cache", "if pinned != nil { pinned.pins := pinned.pins + 1; }", "", "use-after-free"),
        (
            "parallel_sum",
            "with total.lock { total.value := total.value + node.value; }",
            "total.value := total.value + node.value;",
            "race",
        ),
        ("monitor", "unlock(queue);\n  return", "unlock(queue); unlock(queue);\n  return", "bad-unlock"),
    ];
    let kinds = slips.map(|(name, from, to, _)| {
        assert!(program(name).contains(from), "{name}");
        assert_verdict("synth", "bug", &program(name).replace(from, to))["bug"]["kind"]
            .as_str()
            .unwrap()
            .to_owned()
    });
    assert_eq!(kinds, slips.map(|it| it.3));
}

#[test]
fn each_fault_has_its_schedule() {
    let programs = [
        "resource m; thread t { unlock(m); }",
        "resource m; condition c; thread t { wait(c, m); }",
        "proc hold(x) { lock(x.lock); } thread t { x := new(); h := fork hold(x); join(h); dispose(x); }",
        "proc idle() { skip; } thread t { h := fork idle(); join(h); join(h); }",
        "thread t { h := nil; join(h); }",
        "resource m(go); condition c; init { go := false; } thread t { with m { if !go { wait(c); } assert go; } }",
        "proc set(x) { x.val := 1; } thread t { x := new(); fork set(x); x.val := 2; }",
    ];
    insta::assert_snapshot!(programs.map(|it| on("explore", it).transcript()).join("\n"));
}

#[test]
fn bad_input_is_an_error() {
    let programs = [
        "thread t { x := new(); lock(x.lock); x.lock := 1; }",
        "condition c; thread t { wait(c); }",
        "resource m; thread t { with m { wait(ready); } }",
        "condition ready; thread t { signal(redy); }",
        "thread t { lock(m); }",
        "resource m; thread t { lock(m, m); }",
        "thread t { h := fork work(); }",
        "proc f() { skip; } init { fork f(); } thread t { skip; }",
        "object o(x) with x.lock invariant emp; thread t { skip; }",
    ];
    let runs = programs.map(|it| on("synth", it));
    runs.iter().for_each(|run| assert_eq!(run.status, 2, "{run:?}"));
    insta::assert_snapshot!(runs.map(|it| it.transcript()).join("\n"));
}

#[test]
fn check_says_which_rule_is_broken() {
    let slips = [
        ("monitor", "locked[queue] && ", ""),
        ("arc", "x.strong |-> #arc", "x.strong |-> #arc + 1"),
        ("thread_pool", "ensures pool(pool)", "ensures emp"),
        ("scatter_gather", "w' |-> run(x)", "w' |-> _"),
    ];
    let refusals = slips.map(|(name, from, to)| {
        let annotated = on("synth --annotate", &program(name)).stdout;
        assert!(annotated.contains(from), "{annotated}");
        let run = on("check", &annotated.replace(from, to));
        assert_eq!(run.status, 3, "{run:?}");
        run.transcript()
    });
    insta::assert_snapshot!(refusals.join("\n"));
}

#[test]
fn other_commands_take_what_fits_and_name_the_rest() {
    let counter = "resource m(n); condition c; init { n := 0; }
        thread t[2] { lock(m); while n != 0 { wait(c, m); } n := 1; assert n = 1; n := 0; signal(c); unlock(m); }";
    assert_verdict("rg", "verified", counter);
    let refused = ["rg", "shape", "lin", "bounds"].into_iter().cartesian_product([
        "proc f() { skip; } op o() { h := fork f(); }",
        "shared x; init { x := new(); } op o() { lock(x.lock); unlock(x.lock); }",
    ]);
    insta::assert_snapshot!(refused.map(|(command, it)| on(command, it).transcript()).join("\n"));
}

#[test]
fn the_new_words_are_not_reserved() {
    let program = "resource condition(fork, object); init { fork := true; object := 0; }
        proc lock(x) { x.lock := 1; } proc join(wait) { signal := wait; }
        thread t { locked := new(); lock(locked); join(1); dispose(locked); with condition when fork { object := 1; } }";
    assert_verdict("synth", "verified", program);
}

#[test]
fn each_program_has_a_page() {
    for (name, program) in programs() {
        let run = on("synth --format html --explain --outline", &program);
        assert!(run.status == 0 && run.stdout.contains("A run"), "{name}: {}", run.stderr);
    }
}

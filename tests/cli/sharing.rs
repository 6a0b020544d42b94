//! Permissions and ghosts: inferred, written, and misused.

use itertools::Itertools;

use crate::support::*;

const FOLDER: &str = "tests/programs/sharing";

fn program(name: &str) -> String {
    programs_in(FOLDER)
        .find(|(file, _)| *file == format!("{name}.ccr"))
        .map_or_else(|| example(name), |it| it.1)
}

fn annotated(name: &str) -> String {
    on("synth --annotate", &program(name)).stdout
}

#[test]
fn programs_without_annotations_have_these_proofs() {
    let reports = programs_in(FOLDER).map(|(name, program)| on_file("synth", &name, program));
    let reports = reports.inspect(|run| assert_eq!(run.status, 0, "{run:?}"));
    insta::assert_snapshot!(reports.map(|run| run.transcript()).join("\n"));
}

#[test]
fn check_accepts_the_annotated_text_and_synth_keeps_it() {
    for (name, program) in programs_in(FOLDER) {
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
fn permissions_and_ghost_code_are_written_out() {
    let names = "readers_and_writers no_lost_update ticket_stack three_semaphores cas_refcount server_record rw_sized_list";
    insta::assert_snapshot!(names.split(' ').map(annotated).join("\n"));
}

#[test]
fn the_explanation_and_the_outline_show_the_ghosts() {
    insta::assert_snapshot!(on("synth --explain --outline", &example("readers_and_writers")).transcript());
}

#[test]
fn json_has_what_each_ghost_means() {
    let report = json("synth", &example("readers_and_writers"));
    let meaning = "`reading` counts the threads between lines 7 and 9";
    assert_eq!(
        report["ghosts"],
        serde_json::json!([{"name": "reading", "meaning": meaning, "lends": "page |-> _"}])
    );
    assert!(json("synth", &example("buffer")).get("ghosts").is_none());
}

#[test]
fn the_number_of_copies_changes_nothing_else() {
    let told = |copies: &str| {
        let run = on("synth", &example("reference_count").replace('3', copies));
        assert_eq!(run.status, 0, "{run:?}");
        run.stdout.replace(&format!("≤ {copies}"), "≤ N")
    };
    assert_eq!(told("3"), told("1000"));
    assert_eq!(told("3"), told("1000000"));
}

#[test]
fn a_slip_in_the_protocol_is_a_bug() {
    let slips = [
        ("readers_and_writers", " && readers = 0", "", "race"),
        ("readers_and_writers", "seen := page.text", "page.text := 0", "race"),
        ("reference_count", "owners := 3", "owners := 2", "use-after-free"),
        (
            "no_lost_update",
            "with r { total := total + amount; }",
            "with r { t := total; } with r { total := t + amount; }",
            "assertion",
        ),
        ("ticket_stack", "serving = me", "serving <= me", "race"),
        ("queue_with_semaphore", "ready > 0", "ready >= 0", "invalid-access"),
        ("ttas_variable", "a := a + 1; b", "release(); a := a + 1; b", "race"),
        ("config_and_stats", "server.misses := server.misses + 1", "server.hits := 0", "race"),
        ("parallel_list_sums", "m := p.val;", "p.next := nil;", "race"),
        ("monotone_reads", "clock + 1", "clock - 1", "assertion"),
    ];
    for (name, from, to, kind) in slips {
        assert!(program(name).contains(from), "{name}");
        let report = assert_verdict("synth", "bug", &program(name).replace(from, to));
        assert_eq!(report["bug"]["kind"], kind, "{name} with `{to}`");
    }
}

#[test]
fn check_says_which_rule_a_ghost_breaks() {
    let slips = [
        ("readers_and_writers", "ghost reading := 1;", "ghost reading := -1;"),
        ("readers_and_writers", "ghost reading := 1;", ""),
        ("readers_and_writers", "lends page |-> _", "lends page |-> {text: 0}"),
        ("readers_and_writers", "lends page |-> _", "lends read[reading](page |-> _)"),
        ("ticket_stack", "promises ", "promises own_me = serving && "),
        ("cache_pin", "ghost reading := 0;", ""),
        (
            "no_lost_update",
            "token ",
            "token spare of r promises other = 0; shared other; thread t { other := 1; } token ",
        ),
    ];
    let told = slips.map(|(name, from, to)| {
        assert!(annotated(name).contains(from), "{}", annotated(name));
        let report = assert_verdict("check", "unknown", &annotated(name).replacen(from, to, 1));
        format!("{name} with `{to}`: {}", report["reason"].as_str().unwrap().split("; hint").next().unwrap())
    });
    insta::assert_snapshot!(told.join("\n"));
}

#[test]
fn ghost_code_cannot_affect_the_program() {
    let start =
        "resource r(x); ghost g; token t of r; token v(own) of r; init { x := 0; } proc f(a) { skip; }";
    let bodies = [
        "with r { ghost x := 1; }",
        "p := new(); ghost p.val := 1;",
        "p := new(); ghost dispose(p);",
        "ghost g := new();",
        "ghost g := cas(x, 0, 1);",
        "ghost assume false;",
        "ghost while true { skip; }",
        "ghost with r { t := 1; }",
        "ghost f(g);",
        "while true { ghost break; }",
        "ghost y := 1;",
        "y := g;",
        "with r when #t = 0 { skip; }",
        "f(t);",
        "ghost t := 1;",
        "ghost own := 1;",
        "with r { ghost #t := 0; }",
        "ghost when cas g := 1; skip;",
        "ghost for nobody g := 1;",
    ];
    let told = bodies.map(|body| {
        let report = assert_verdict("check", "error", &format!("{start}\nthread a {{ {body} }}"));
        format!("{body}\n  {}", report["reason"].as_str().unwrap())
    });
    insta::assert_snapshot!(told.join("\n"));
}

#[test]
fn a_bad_declaration_is_an_error() {
    let programs = [
        "token t of nowhere;",
        "resource r; token t of r unique;",
        "token t(n);",
        "resource r; token caller of r;",
        "resource r; token t(n) of r; thread a holds t { skip; }",
        "resource r; token reading of r; thread a holds raeding { skip; }",
        "resource r(x); thread a[2] controls x { with r { x := 1; } }",
        "resource r(x); thread a controls x { skip; } thread b { with r { x := 1; } }",
        "resource r(p) invariant read[t](p |-> _);",
        "resource r(p) invariant p |-> {a: 1} without {a};",
        "token t; pred part(x) = read[t](x |-> _);",
    ];
    let told = programs
        .map(|it| format!("{it}\n  {}", assert_verdict("check", "error", it)["reason"].as_str().unwrap()));
    insta::assert_snapshot!(told.join("\n"));
}

#[test]
fn no_run_sees_a_ghost() {
    let program = annotated("reference_count").replace("owners := 3", "owners := 2");
    let trace = |text: &str| {
        let steps = assert_verdict("explore", "bug", text)["bug"]["trace"].as_array().unwrap().clone();
        steps.into_iter().map(|step| [step["thread"].clone(), step["text"].clone()]).collect_vec()
    };
    assert_eq!(trace(&program), trace(&example("reference_count").replace("owners := 3", "owners := 2")));
}

#[test]
fn a_ghost_keeps_no_cell_from_leaking() {
    for program in [
        "ghost g; init { x := new(); ghost g := x; } thread a { skip; }",
        "ghost g; thread a { x := new(); ghost g := x; x := nil; while true invariant g |-> _ { skip; } }",
        "resource r; token t(v) of r;
         thread a { x := new(); with r { ghost { t := 1; v := x; } } x := nil; while true invariant v |-> _ { skip; } }",
        "ghost g; token t lends g |-> _; init { x := new(); ghost g := x; } thread a holds t { skip; }",
    ] {
        assert_verdict("check", "verified", program);
        assert_eq!(assert_verdict("check --deny-leaks", "bug", program)["bug"]["kind"], "leak");
    }
    assert_verdict("synth --deny-leaks", "verified", &program("two_lists_one_header"));
}

#[test]
fn the_new_words_are_still_names() {
    let program = "resource token(ghost, holds); shared controls, read, global, without, lends;
        pred unique(x) = x |-> _;
        init { ghost := 1; holds := 0; controls := 2; read := new(); read.ghost := 1; global := 0; }
        proc ghost(token) { token := 1; }
        proc of(x) requires unique(x) ensures x |-> _ { skip; }
        thread holds { with token { ghost := ghost + 1; ghost, holds := holds, ghost; } y := 0; ghost(y); }
        thread controls requires global = 0 && read |-> {ghost: 1} { read.ghost := 2; }";
    assert_verdict("check", "verified", program);
}

#[test]
fn synth_completes_written_ghosts() {
    let program = "resource r(x); token added of r; init { x := 0; }
        thread t[*] { with r { x := x + 1; ghost added := 1; } with r { assert x > 0; } }";
    assert_eq!(
        assert_verdict("synth", "verified", program)["resources"][0]["invariant"],
        "x = #added && x >= 0 && emp"
    );
}

#[test]
fn a_listed_variable_that_something_else_protects_gets_a_warning() {
    let program = "resource r(ready, answer); init { ready := false; }
        thread maker { answer := 42; with r { ready := true; } }
        thread user { with r when ready { ready := false; } assert answer = 42; }";
    insta::assert_snapshot!(on("synth", program).transcript());
    assert_eq!(json("check", &on("synth --annotate", program).stdout)["warnings"][0]["kind"], "unprotected");
}

#[test]
fn a_fault_at_a_limit_is_reached() {
    let program = example("bounded_stack")
        .replace("size < 100", "size <= 100")
        .replace("size + 1;", "size + 1; assert size <= 100;");
    let report = assert_verdict("synth", "bug", &program);
    assert!(report["bug"]["trace"].as_array().unwrap().len() > 500);
    let many = "resource r(n); init { n := 0; } thread t[*] { with r { n := n + 1; assert n < 200; } }";
    insta::assert_snapshot!(on("explore --max-states 20000", many).stdout.lines().take(16).join("\n"));
}

#[test]
fn a_fault_that_takes_a_crowd_in_one_place_is_reached() {
    let lot = program("parking_lot").replace("admitted := admitted + 1;", "");
    assert_eq!(assert_verdict("synth", "bug", &lot)["bug"]["kind"], "assertion");
    let never_set = "resource sem(permits); resource room(inside); init { inside := 0; }
        thread t[*] { with sem when permits > 0 { permits := permits - 1; } with room { inside := inside + 1; assert inside < 4; } }";
    assert_eq!(assert_verdict("synth", "bug", never_set)["bug"]["kind"], "assertion");
}

#[test]
fn small_changes_leave_a_proof() {
    let changes =
        [("lazy_singleton", "p := get();", "p := get(); p := get();"), ("ticket_stack", "next := 0; ", "")];
    for (name, from, to) in changes {
        assert!(program(name).contains(from), "{name}");
        assert_verdict("check", "verified", &on("synth --annotate", &program(name).replace(from, to)).stdout);
    }
}

#[test]
fn a_permission_after_a_literal_is_no_factor() {
    for pre in [
        "p.a |-> 0 * p.b |-> 2 * n",
        "p |-> 2 * read[caller](q |-> 1 * r.b |-> _)",
        "p.a |-> 3 * global(g) |-> 1",
    ] {
        let program = format!("shared g; proc f(p, q, r, n) requires {pre} ensures true {{ p.a := 1; }}");
        assert_verdict("check", "verified", &program);
    }
}

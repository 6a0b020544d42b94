//! Lengths, sums and counters: inferred, written, and in questions to the prover.

use std::path::Path;

use itertools::Itertools;

use crate::support::*;

const FOLDER: &str = "tests/programs/counting";

fn program(name: &str) -> String {
    programs_in(FOLDER)
        .find(|(file, _)| *file == format!("{name}.ccr"))
        .map_or_else(|| example(name), |it| it.1)
}

#[test]
fn programs_without_annotations_have_these_proofs() {
    insta::assert_snapshot!(proofs_of(FOLDER));
}

#[test]
fn check_accepts_the_annotated_text_and_the_outline() {
    assert_annotations_are_accepted(FOLDER);
}

#[test]
fn the_size_of_a_constant_changes_nothing_else() {
    let told = |capacity: &str| {
        let run = on("synth --explain", &example("bounded_stack").replace("100", capacity));
        assert_eq!(run.status, 0, "{run:?}");
        run.stdout.replace(&format!("≤ {capacity}"), "≤ N")
    };
    assert_eq!(told("3"), told("1000000"));
    assert_eq!(told("3"), told("4611686018427387903"));
    insta::assert_snapshot!(told("3"));
}

#[test]
fn a_slip_in_the_count_is_a_bug() {
    let slips = [
        ("bounded_stack", "size > 0", "size >= 0", "invalid-access"),
        ("bounded_stack", "size + 1", "size + 2", "invalid-access"),
        ("bank", "from.balance >= amount", "from.balance + 1 >= amount - 1000", "assertion"),
        ("nth_element", "i < size", "i <= size", "invalid-access"),
        ("recursive_length", "n + 1", "n + 2", "assertion"),
        ("counted_buckets", "b.count - 1", "b.count", "invalid-access"),
        ("average", "ready := false; } }", "} }", "division-by-zero"),
    ];
    for (name, from, to, kind) in slips {
        assert!(program(name).contains(from));
        let report = assert_verdict("synth", "bug", &program(name).replace(from, to));
        assert_eq!(report["bug"]["kind"], kind, "{name} with `{to}`");
    }
}

#[test]
fn a_written_invariant_is_held_to_each_number() {
    let program = example("bounded_stack")
        .replace("(top, size);", "(top, size) invariant list(top, size) && size <= 100;")
        .replace("top := n; size", "top := n; assert size < 100; size");
    assert_verdict("check --deny-leaks", "verified", &program);
    let slips = [
        ("size <= 100", "size <= 99"),
        ("list(top, size)", "list(top, size + 1)"),
        ("list(top, size)", "list(top, 2 * size)"),
        ("list(top, size)", "list(top)"),
        ("list(top, size)", "ls(top, nil, size)"),
        ("size <= 100", "size % 2 = 0"),
        ("top := n; assert", "if size != 99 { top := n; } assert"),
    ];
    for (from, to) in slips {
        assert!(program.contains(from));
        let report = json("check --timeout 2", &program.replacen(from, to, 1));
        assert!(report["verdict"] == "unknown" || report["verdict"] == "bug", "`{to}`: {report:#}");
    }
}

#[test]
fn a_loop_invariant_can_name_a_number_of_the_precondition() {
    let program = "proc count(l) requires list(l, n') ensures list(l, n') && result = n' {
        c := l; k := 0;
        while c != nil invariant lseg(l, c, k) * list(c, old(n') - k) { c := c.next; k := k + 1; }
        return k;
    }";
    assert_verdict("check --deny-leaks", "verified", program);
    assert_verdict("check", "unknown", &program.replace("old(n')", "n'"));
    assert_verdict("check", "unknown", &program.replace("result = n'", "result = n' + 1"));
}

#[test]
fn division_rounds_down_in_every_command() {
    let facts = [
        (-7, "x / 2 = -4"),
        (-7, "x % 2 = 1"),
        (7, "x / -2 = -4"),
        (7, "x % -2 = -1"),
        (-7, "x / -2 = 3"),
        (3, "x - x / 2 * 2 % 3 = 1"),
    ];
    for ((x, fact), command) in facts.iter().cartesian_product(["synth", "check", "explore", "rg", "shape"]) {
        let program = |test: &str| format!("thread t {{ x := {x}; assert {test}; }}");
        assert_verdict(command, "verified", &program(fact));
        assert_verdict(command, "bug", &program(&fact.replace('=', "!=")));
    }
}

#[test]
fn a_divisor_must_not_be_zero() {
    let uses = [
        "y := 4 / k;",
        "if 4 % k > 0 { skip; }",
        "assume 4 / k > 0 && false;",
        "atomic when 4 / k > 0 { skip; }",
        "f(4 / k);",
    ];
    for (text, command) in uses.iter().cartesian_product(["synth", "check", "explore", "rg", "shape"]) {
        let program = |start: &str| format!("proc f(a) {{ skip; }} thread t {{ {start} {text} }}");
        let report = assert_verdict(command, "bug", &program("k := *;"));
        assert_eq!(report["bug"]["kind"], "division-by-zero");
        assert_verdict(command, "verified", &program("if * { k := 1; } else { k := 3; }"));
    }
    for command in ["synth", "check", "rg", "shape"] {
        assert_verdict(
            command,
            "verified",
            "thread t { k := *; if k != 0 && 4 / k > 0 || k = 0 || 4 % k = 0 { skip; } }",
        );
    }
    for command in ["lin", "bounds"] {
        let with = |start: &str| {
            example("treiber").replace("op push(v) {", &format!("op push(v) {{ k := {start}; k := 4 / k;"))
        };
        assert_verdict(command, "verified", &with("8 % 3"));
        assert_eq!(assert_verdict(command, "bug", &with("9 % 3"))["bug"]["kind"], "division-by-zero");
    }
    let program = "resource r(k); init { k := 1; } thread t { with r { y := 4 / k; } }";
    let runs = [on("check", program), on("synth", &program.replace("k := 1", "k := 0"))];
    insta::assert_snapshot!(runs.map(|run| run.transcript()).join("\n"));
}

#[test]
fn a_quotient_by_a_variable_is_arbitrary_in_a_proof() {
    let program = |divisor| {
        format!("thread t {{ x := *; k := *; assume k > 0 && x >= 0; assert x % {divisor} >= 0; }}")
    };
    assert_verdict("synth", "verified", &program("3"));
    assert_verdict("synth", "unknown", &program("k"));
}

#[test]
fn a_bad_term_is_a_located_error() {
    let formulas = [
        "list(x, n * m)",
        "n / m = 1",
        "n % 0 = 1",
        "list(x, n, m)",
        "lseg(x, nil, n +)",
        "x + 1 |-> _",
        "list(x, true)",
        "list(x, old(k'))",
    ];
    let check = |formula| {
        on("check", &format!("proc f(x, n, m) {{ while * invariant {formula} {{ skip; }} }}")).transcript()
    };
    insta::assert_snapshot!(formulas.map(check).join("\n"));
}

#[test]
fn a_star_beside_a_flag_still_joins_two_atoms() {
    let program = "resource r(n, b) invariant n = 2 * b; init { n := 2; b := true; } thread t { with r { assert b && n = 2; } }";
    assert_verdict("check", "verified", program);
    let program = "resource r(n, b) invariant n = 2 * b; init { n := 6; b := 3; } thread t { with r { assert n % 2 = 0; } }";
    assert_verdict("check", "verified", program);
    assert_verdict(
        "check",
        "verified",
        "resource r(n, c) invariant n = 2 * c |-> _; init { n := 2; c := new(); }",
    );
}

#[test]
fn a_star_is_read_as_its_neighbours_show() {
    let valid = [
        "p != 0 * b * p |-> _ |- b && p |-> _",
        "x |-> _ * true * 1 <= n |- true",
        "x |-> 0 * (b) |- b && x |-> 0",
        "x |-> 1 * b |- x |-> 1",
        "(b) * 1 <= n |- b && n > 0",
        "x |-> 0 * b && y |-> n |- b && true",
        "x = 2 * 3 * y |- x = 6 * y",
        "2 * 3 * y = x |- x = 2 · 3 · y",
    ];
    let invalid = [
        "p != 0 * b * p |-> _ |- b && false",
        "p |-> _ * b * 0 != p |- b && false",
        "x = 2 * 3 * y |- x = 6",
    ];
    for (question, status) in valid.map(|it| (it, 0)).into_iter().chain(invalid.map(|it| (it, 1))) {
        let run = run_in(Path::new(ROOT), &["prove", question], b"");
        assert_eq!(run.status, status, "{question}: {run:?}");
    }
}

#[test]
fn an_address_is_no_length() {
    let program = "resource r(top, size) invariant list(top, size);
        init { top := new(); top.next := nil; size := top; }
        thread t { with r { if top != nil { assert size != top; } } }";
    assert_verdict("check", "bug", program);
    assert_verdict("synth", "bug", program);
    let questions = [
        "w |-> nil |- list(w, w)",
        "x |-> y * y |-> nil |- list(x, y)",
        "x |-> nil |- list(x, w') && w' != 1 && w' != x",
    ];
    for question in questions {
        let run = run_in(Path::new(ROOT), &["prove", question], b"");
        assert!([1, 3].contains(&run.status), "{question}: {run:?}");
    }
}

#[test]
fn questions_have_sums_and_lengths() {
    let sized = "pred sized(t, n) = t = nil && n = 0 && emp || t |-> {left: l', right: r'} * sized(l', k') * sized(r', n - k' - 1);";
    let questions = [
        ("prove", "lseg(x, y, n) * list(y, m) |- list(x, n + m)"),
        ("prove", "lseg(x, y, n) * list(y, m) |- list(x, n)"),
        ("prove", "list(x, n) |- n >= 0 && list(x)"),
        ("prove", "lseg(x, y, n) && n != 0 |- ls(x, y)"),
        ("prove", "list(x, n) && n > 1 |- x |-> y' * y' |-> z' * list(z', n - 2)"),
        ("prove", "2 * x = 3 * y |- x % 3 = 0"),
        ("prove", "1 <= 3 * x - 3 * y && 3 * x - 3 * y <= 2 |- false"),
        ("prove", "x = 4611686018427387903 && y = 4 * x |- y < x"),
        ("prove", &format!("{sized} sized(t, n) && n > 0 |- t != nil && sized(t, n)")),
        ("abduce", "list(x, n) |- list(x, 3) * list(y, n)"),
        ("abduce", "list(x, n) |- x |-> y' * list(y', n - 1)"),
    ];
    let answers = questions.map(|(command, question)| {
        format!("{question}\n{}", run_in(Path::new(ROOT), &[command, question], b"").transcript())
    });
    insta::assert_snapshot!(answers.join("\n"));
}

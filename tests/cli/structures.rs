//! Inductive predicates: inferred, written, and in questions to the prover.

use std::path::Path;

use crate::support::*;

const FOLDER: &str = "tests/programs/structures";

const TREE: &str = "pred tree(t) = t = nil && emp || t |-> {left: l', right: r'} * tree(l') * tree(r');\n";

fn ask(command: &str, question: &str) -> String {
    run_in(Path::new(ROOT), &[command, question], b"").transcript()
}

#[test]
fn programs_without_annotations_have_these_proofs() {
    insta::assert_snapshot!(proofs_of(FOLDER));
}

#[test]
fn check_accepts_the_annotated_text_and_the_outline_is_the_program_again() {
    assert_annotations_are_accepted(FOLDER);
}

#[test]
fn a_slip_in_a_structure_is_a_bug() {
    let slips = [
        ("job_stack", "j := new(); j.input := d;", "j := new(); j.input := d; dispose(d);", "use-after-free"),
        ("job_stack", "d.size := 0; dispose(d);", "", "leak"),
        ("deque", "else { front.prev := n; }", "", "leak"),
        ("deque", "if back = nil { front := nil; } else { back.next := nil; }", "", "use-after-free"),
        ("tree_handoff", "r := grow(); t.right := r;", "t.right := l;", "use-after-free"),
        ("tree_handoff", "fell(l) || fell(r);", "fell(l);", "leak"),
    ];
    for (name, from, to, kind) in slips {
        assert!(example(name).contains(from));
        let report = assert_verdict("synth --deny-leaks", "bug", &example(name).replace(from, to));
        assert_eq!(report["bug"]["kind"], kind, "{name} with `{to}`");
    }
}

#[test]
fn the_outline_and_the_explanation_follow() {
    let runs = [
        ("synth --outline", "tree_handoff"),
        ("synth --explain", "job_stack"),
        ("synth --annotate", "deque"),
    ];
    insta::assert_snapshot!(runs.map(|(words, name)| on(words, &example(name)).transcript()).join("\n"));
}

#[test]
fn json_tells_written_predicates_from_inferred_ones() {
    let program = format!(
        "{TREE} resource r(root) invariant tree(root); init {{ root := nil; }}
        thread t {{ with r {{ p := root; while p != nil {{ if * {{ p := p.left; }} else {{ p := p.right; }} }} }} }}"
    );
    insta::assert_snapshot!(format!("{:#}", assert_verdict("synth", "verified", &program)["predicates"]));
    assert!(json("synth", &example("buffer")).get("predicates").is_none());
}

#[test]
fn a_written_predicate_is_held_to_its_rules() {
    let program = format!(
        "{TREE} proc fell(t) requires tree(t) ensures emp {{
          if t != nil {{ l := t.left; r := t.right; dispose(t); fell(l) || fell(r); }}
        }}
        proc join(a, b) requires tree(a) * tree(b) ensures tree(result) {{
          t := new(); t.left := a; t.right := b; return t;
        }}"
    );
    assert_verdict("check --deny-leaks", "verified", &program);
    let slips = [
        ("fell(r);", "fell(l);"),
        ("fell(l) || fell(r);", "fell(l);"),
        ("if t != nil", "if *"),
        ("t.right := b;", "t.right := a;"),
        ("t.right := b;", "t.right := t;"),
        ("t.right := b;", ""),
        (" * tree(r')", ""),
        ("t = nil && emp", "emp"),
    ];
    for (from, to) in slips {
        assert!(program.contains(from));
        let report = json("check --deny-leaks", &program.replacen(from, to, 1));
        assert!(report["verdict"] == "unknown" || report["verdict"] == "bug", "`{to}`: {report:#}");
    }
}

#[test]
fn a_predicate_can_hold_cells_that_nothing_leads_to() {
    let program = "pred chain(x, last) = x = last && x |-> nil || x |-> n' * chain(n', last);
        resource r(end) invariant chain(first', end);
        init { end := new(); end.next := nil; }
        thread t[*] { n := new(); n.next := nil; with r { skip; } dispose(n); }";
    assert_verdict("check", "verified", program);
    assert_verdict("check --deny-leaks", "unknown", program);
    assert_verdict("check --deny-leaks", "verified", &program.replace("(first', end)", "(end, _)"));
}

#[test]
fn a_bad_definition_or_call_is_a_located_error() {
    let programs = [
        "pred p(x) = q(x);\npred q(x) = x = nil && emp || p(x);",
        "pred p(x) = x |-> n' * p(n');",
        "pred p(x) = x = nil && emp;\nproc f(a) requires p(a, a) ensures emp { skip; }",
        "pred p(x) = x && emp;\nproc f(a) requires p(3) ensures emp { skip; }",
        "pred p(x, x) = emp;",
        "resource r(g);\npred p(x) = x = g && emp;",
        "pred p(x) = emp;\npred p(y) = emp;",
        "pred list(x) = emp;",
        "pred p(x) = x |-> _ * true;",
        "pred tree(x) = emp;\nproc f(a) requires tre(a) ensures emp { skip; }",
        "proc f(a) requires a |-> _ ensures old(a) |-> _ { skip; }",
        "proc f(a) { b := a; while b != nil invariant lseg(old(b), b) { skip; } }",
        "proc walk(n) { if n > 0 { walk(n - 1); skip; } }",
    ];
    insta::assert_snapshot!(programs.map(|program| on("check", program).transcript()).join("\n"));
}

const WALK: &str = "proc mark(c) requires c = u' && list(c) ensures list(u') {
      while c != nil invariant lseg(old(c), c) * list(c) { c.val := 1; c := c.next; }
    }
    thread t {
      l := nil;
      while * invariant list(l) { n := new(); n.next := l; l := n; }
      c := l; mark(c);
      while l != nil invariant list(l) { n := l; l := n.next; dispose(n); }
    }";

#[test]
fn a_loop_invariant_can_name_the_value_that_a_parameter_came_with() {
    assert_verdict("check --deny-leaks", "verified", WALK);
    let inferred = assert_verdict("synth --forget all --deny-leaks", "verified", WALK);
    assert_eq!(inferred["loops"][0]["formula"], "lseg(old(c), c) * list(c)");
    for slip in ["c := c.next; dispose(c);", "n := c; c := n.next; dispose(n);", "c.next := nil; c := nil;"] {
        let report = json("check --deny-leaks", &WALK.replacen("c := c.next;", slip, 1));
        assert!(report["verdict"] == "unknown" || report["verdict"] == "bug", "`{slip}`: {report:#}");
    }
    let skips = WALK.replace("      while c != nil", "if c != nil { c := c.next; } while c != nil");
    assert_verdict("check", "verified", &skips);
}

#[test]
fn an_old_value_keeps_no_cell_alive() {
    let program = "proc mark(c) requires c = u' && list(c) ensures list(u') {
          while c != nil invariant lseg(old(c), c) * list(c) { c := c.next; }
        }
        thread t { l := new(); l.next := nil; mark(l); }";
    assert_verdict("check", "verified", program);
    assert_verdict("check --deny-leaks", "bug", program);
}

#[test]
fn pred_and_old_are_still_names() {
    assert_verdict("check", "verified", "resource r(old) invariant old |-> _; init { old := new(); }");
    assert_verdict("synth", "verified", "resource r(pred) invariant pred = 0; init { pred := 0; }");
    assert_verdict("synth", "verified", "proc pred(x) { return x - 1; } thread pred2 { y := pred(2); }");
}

#[test]
fn questions_take_definitions() {
    let dll = "pred dll(x, p, y, l) = x = y && p = l && emp || x |-> {next: n', prev: p} * dll(n', x, y, l);";
    let hole = "pred path(x, y) = x = y && emp
        || x |-> {left: l', right: r'} * path(l', y) * tree(r') || x |-> {left: l', right: r'} * tree(l') * path(r', y);";
    let questions = [
        ("prove", TREE, "x |-> {left: y, right: nil} * tree(y) |- tree(x)"),
        ("prove", TREE, "x |-> {left: y, right: y} * tree(y) |- tree(x)"),
        ("prove", &format!("{TREE}{hole}"), "path(x, y) * path(y, z) * tree(z) |- tree(x)"),
        ("prove", dll, "dll(a, nil, b, c) * dll(b, c, nil, d) |- dll(a, nil, nil, d)"),
        ("prove", dll, "dll(a, nil, b, c) * dll(b, nil, nil, d) |- dll(a, nil, nil, d)"),
        ("prove", dll, "a != nil && dll(a, nil, nil, d) |- dll(a, nil, d, c') * d |-> {next: nil, prev: c'}"),
        ("abduce", TREE, "x |-> {left: y, right: z} * w |-> _ |- tree(x)"),
        ("prove", TREE, "tree(x, y) |- emp"),
    ];
    let answers = questions.map(|(command, definitions, question)| {
        format!("{question}\n{}", ask(command, &format!("{definitions}\n{question}")))
    });
    insta::assert_snapshot!(answers.join("\n"));
}

#[test]
fn a_step_with_many_arbitrary_values_does_not_hold_up_the_page() {
    let program = "thread t { x := new(); y := x.a + x.b + x.c + x.d + x.e + x.f + x.g + x.h + x.i + x.j + x.k + x.l + x.m + x.n + x.o + x.p; dispose(x); }";
    let page = on("synth --format html --timeout 0", program);
    assert!(page.status == 0 && page.stdout.contains("id=\"run\""), "{page:?}");
}

#[test]
fn a_recursion_that_frees_only_some_cells_is_safe_and_leaks() {
    let (_, program) = programs_in("tests/programs/structures").find(|it| it.0 == "rose_tree.ccr").unwrap();
    let forgetful = program.replace("dispose(e);", "");
    assert_eq!(assert_verdict("synth", "verified", &forgetful)["warnings"][0]["kind"], "leak");
    assert_eq!(assert_verdict("synth --deny-leaks", "bug", &forgetful)["bug"]["kind"], "leak");
}

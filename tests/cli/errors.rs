//! Bad input gets its place, its cause and a hint.

use itertools::Itertools;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::*;

fn messages(programs: &[&str]) -> String {
    let message = |program: &&str| {
        let run = on("synth", program);
        assert_eq!((run.status, run.stdout.as_str()), (2, ""), "{program}");
        assert!(json("synth", program)["reason"].as_str().unwrap().starts_with("line "), "{program}");
        run.stderr
    };
    programs.iter().map(message).join("\n")
}

#[test]
fn syntax() {
    insta::assert_snapshot!(messages(&[
        "",
        "thread t { x = new(); }",
        "thread t { x := new(); y := x->next; }",
        "thread t { x := new(); y := x.next.next; }",
        "thread t {\n  x := new()\n  dispose(x);\n}",
        "thread t { if * then skip; else skip; }",
        "thread t {\n  skip;\nthread u { skip; }",
        "threat t { skip; }",
        "thread t { whlie true { skip; } }",
        "thread t { n := 0; n++; }",
        "thread t { a, b := 1; }",
        "thread t { n := 6 ^ 2; }",
        "thread t { n := 99999999999999999999; }",
        "thread t[0] { skip; }",
        "proc f() { return 1; } thread t { n := 1 + f(); }",
        "thread t { skip; } /* never closed",
        "resource r(x) invariant x |-> _ && x |-> _;",
        "resource r(x) invariant tree(x);",
        "proc f(x) ensures emp { skip; }",
    ]));
}

#[test]
fn names_and_types() {
    insta::assert_snapshot!(messages(&[
        "resource queue(head); thread t { with queeu { head := nil; } }",
        "proc put(x) { skip; } thread t { putt(1); }",
        "proc put(x) { skip; } thread t { put(); }",
        "proc put(x) { skip; } thread t { r := put(1); }",
        "thread t { skip; }\nthread t { skip; }",
        "resource a(n);\nresource b(n);",
        "shared x;\nproc f(x) { skip; }",
        "resource r(c);\ninit { ready := true; }\nthread t { with r when ready { c := nil; } }",
        "thread t { total := 0; n := totl; }",
        "proc free(x) { dispose(x); }\nthread t { free(y); }",
        "resource r(count) invariant cuont = 0; thread t { skip; }",
        "thread t {\n  x := new();\n  if x { skip; }\n}",
        "resource r(p); thread t { with r when p.val = 0 { skip; } }",
        "thread t { break; }",
    ]));
}

#[test]
fn calls_and_regions() {
    insta::assert_snapshot!(messages(&[
        "resource r;\nproc f() { with r { skip; } }\nthread t { with r { f(); } }",
        "proc copy(a, b) { a := b; } thread t { x := 1; copy(x, x); }",
        "op get() { return 1; } thread t { get(); }",
    ]));
}

#[test]
fn the_papers_notation_is_accepted() {
    let program = "resource r(a, b) invariant ¬b ∧ emp ∨ b ∧ a ↦ −;; init { b := false }
        thread t { x := new(); with r when (¬b) do a := x; b := true endwith; n := 0; while n ≤ 2 ∧ n ≠ 5 do n := n + 1 endwhile
                   if (x == null ∨ x == NULL) then { assert false } else if n ≥ 3 { skip } }";
    assert_verdict("check", "verified", program);
}

#[test]
fn deep_nesting_is_refused_and_what_is_allowed_works() {
    let nested =
        |depth: usize| format!("thread t {{ {} skip; {} }}", "if * { ".repeat(depth), "} ".repeat(depth));
    let sum = |terms: usize| format!("thread t {{ n := 1; n := n{}; assert n > 1; }}", " + n".repeat(terms));
    assert_verdict("synth", "verified", &nested(250));
    assert_verdict("synth", "verified", &sum(2000));
    for program in [
        nested(100_000),
        sum(100_000),
        format!("thread t {{ n := {}1; }}", "(-".repeat(100_000)),
        format!("resource r invariant {};", "(".repeat(100_000)),
    ] {
        assert!(assert_verdict("synth", "error", &program)["reason"].as_str().unwrap().contains("more than"));
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let faulty = SMALLFOOT.replace("if (n != NULL) dispose(n);", "dispose(n);");
    for (command, name, clean) in [
        ("synth", "a.ccr", format!("// Un défaut\n{}", example("double_free"))),
        ("synth", "a.sf", format!("/* Un défaut */\n{faulty}")),
        ("prove", "a.smt2", format!("; Une tête\n{SCRIPT}")),
    ] {
        let utf16 = |bytes: fn(u16) -> [u8; 2], mark: &str| {
            format!("{mark}{clean}").encode_utf16().flat_map(bytes).collect_vec()
        };
        let variants = [
            format!("\u{feff}{clean}").into_bytes(),
            clean.replace('\n', "\r\n").into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            clean.chars().map(|c| c as u8).collect(),
            utf16(u16::to_le_bytes, "\u{feff}"),
            utf16(u16::to_be_bytes, "\u{feff}"),
            utf16(u16::to_le_bytes, ""),
        ];
        let expected = on_file(command, name, &clean);
        assert!(expected.status < 2, "{expected:?}");
        for bytes in variants {
            assert_eq!(on_file(command, name, bytes).stdout, expected.stdout);
        }
        let outcome = |name: &str, text: &str| {
            let report = on_file(&format!("{command} --format json"), name, text).json();
            ["verdict", "line", "answers"].map(|field| report[field].clone())
        };
        for text in [
            clean.replace(' ', "\u{a0}"),
            clean.replace(' ', "\t"),
            clean.replace('-', "−"),
            clean.replace('-', "‐"),
        ] {
            assert_eq!(outcome(name, &text), outcome(name, &clean), "{text}");
        }
        assert_eq!(outcome(&format!("Übung 写-{}", name.to_uppercase()), &clean), outcome(name, &clean));
    }
}

#[test]
fn names_may_be_in_any_script_and_primes_in_any_type() {
    for name in ["tête", "te\u{302}te", "вершина", "栈顶", "शीर्ष"] {
        assert_verdict("synth", "verified", &example("queue").replace("head", name));
        assert_eq!(on_file("synth", "a.sf", SMALLFOOT.replace("top", name)).status, 0);
        assert_eq!(on_file("prove", "a.smt2", SCRIPT.replace("chain", name)).stdout, "sat\nunsat\n");
    }
    let pasted = "proc p(x) requires x |−> a′ ensures x |–> a’ { n := 1 − 2; assert n < 0; }";
    assert_verdict("check", "verified", pasted);
}

#[test]
fn the_spelling_of_the_other_dialect_gets_a_hint() {
    for (name, text, hint) in [
        ("a.ccr", "thread t { x = new(); }", "is written `:=`"),
        ("a.ccr", "thread t { x := new(); x->next := nil; }", "write `x.next`"),
        ("a.sf", "main() { local x; x := new(); }", "is written `=`"),
        ("a.sf", "main() { local x; x = new(); x.tl = NULL; }", "write `x->tl`"),
    ] {
        assert!(on_file("synth", name, text).stderr.contains(hint), "{text}");
    }
}

#[test]
fn a_huge_file_and_a_huge_count_are_refused() {
    assert!(on("synth", &" ".repeat(33 << 20)).stderr.contains("larger than 32 MiB"));
    assert!(on("explore", "thread t[99999999999] { skip; }").stderr.contains("copies"));
}

#[test]
fn what_is_no_program_file_is_refused() {
    let runs = [
        run("synth missing.ccr"),
        run("synth examples"),
        on_file("synth", "a.out", [0x7f, 0, 0, 0, 0xff]),
        on_file("synth", "q.smt2", "(check-sat)"),
    ];
    insta::assert_snapshot!(runs.map(|run| run.transcript()).join(""));
}

const SCRIPT: &str = include_str!("../programs/segments.smt2");
const SMALLFOOT: &str = include_str!("../programs/stack.sf");

proptest! {
    #![proptest_config(Config { cases: 1000, rng_seed: RngSeed::Fixed(11), failure_persistence: None, ..Config::default() })]

    #[test]
    fn damaged_input_gets_a_report(which in 0..4usize, edits in prop::collection::vec((any::<prop::sample::Index>(), 0..12usize, "[(){};:=|*'#↦é a-c0-9\n-]{0,2}"), 1..4)) {
        let annotated = "resource r(c, f) invariant f && c |-> {v: n'} * ls(n', nil) || !f; proc p(x) requires x = a' ensures list(a') { while * invariant emp { skip; } }";
        let (name, text) = [("a.ccr", example("spinlocked_list")), ("a.ccr", annotated.into()), ("a.sf", SMALLFOOT.into()), ("a.smt2", SCRIPT.into())][which].clone();
        let mut chars = text.chars().collect_vec();
        for (at, length, inserted) in edits {
            let start = at.index(chars.len());
            chars.splice(start..(start + length).min(chars.len()), inserted.chars());
        }
        let mut options = biabduce::Options::default();
        (options.max_states, options.diagnose) = (Some(200), which == 1);
        let command = if which == 3 { biabduce::prove } else { biabduce::check };
        let report = command(&biabduce::Source::new(name, String::from_iter(chars)), &options);
        let shown = report.to_text(Default::default()) + &report.diagnostics(Default::default());
        prop_assert!(!shown.is_empty() && (report.verdict() != biabduce::Verdict::Error || shown.contains("-->")), "{}", shown);
    }
}

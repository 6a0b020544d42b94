//! Deadlocks: warnings, `--deny-deadlocks`, and proofs that hold only because some code never runs.

use itertools::Itertools;
use serde_json::json;

use crate::support::{assert_verdict, example, json as report, on, on_file, programs_in, warnings};

const DENY: &str = "synth --deny-deadlocks";

/// Those that have a deadlock, or those that have none.
fn programs(are_broken: bool) -> impl Iterator<Item = (String, String)> {
    programs_in("tests/programs/deadlock").filter(move |it| it.0.ends_with("_bug.ccr") == are_broken)
}

#[test]
fn these_arguments_show_that_there_is_none() {
    let argument = |(name, program): (String, String)| {
        let run = on_file(DENY, &name, program);
        let (headline, rest) = run.stdout.split_once('\n').unwrap();
        assert_eq!(run.status, 0, "{run:?}");
        format!("{headline}\n{}", rest.split_once("No deadlock\n").unwrap().1)
    };
    insta::assert_snapshot!(programs(false).map(argument).join("\n"));
}

#[test]
fn check_accepts_the_annotated_text() {
    for (_, program) in programs(false) {
        assert_verdict("check --deny-deadlocks", "verified", &on("synth --annotate", &program).stdout);
    }
}

#[test]
fn each_deadlock_says_who_holds_what_and_waits_for_what() {
    let finding = |(name, program): (String, String)| {
        let run = on_file(DENY, &name, program);
        assert!(run.status == 1 && run.stdout.contains("bug (deadlock at line"), "{run:?}");
        let (finding, schedule) = run.stdout.rsplit_once("\n\n").unwrap();
        format!("{finding}\n{}\n", schedule.lines().next().unwrap())
    };
    insta::assert_snapshot!(programs(true).map(finding).join("\n"));
}

#[test]
fn by_default_it_is_a_warning_and_the_verdict_stays() {
    let program = example("opposite_orders");
    insta::assert_snapshot!(on("synth", &program).transcript());
    for command in ["synth", "check", "explore"] {
        assert_eq!(warnings(&assert_verdict(command, "verified", &program)), ["deadlock"]);
        let denied = assert_verdict(&format!("{command} --deny-deadlocks"), "bug", &program);
        assert_eq!(denied["bug"]["kind"], "deadlock");
    }
    for (name, program) in programs(false) {
        assert!(!warnings(&report("synth", &program)).contains(&"deadlock"), "{name}");
    }
}

#[test]
fn json_has_the_schedule_and_the_threads_that_are_stuck() {
    let run = &report("synth", &example("opposite_orders"))["warnings"][0]["run"];
    assert_eq!((&run["shortest"], run["trace"].as_array().unwrap().len()), (&json!(true), 6));
    assert_eq!(
        run["stuck"][0],
        json!({"thread": "save", "line": 6, "holds": ["checking"], "kind": "mutex", "waits_for": "savings", "threads": ["spend"], "idle": false})
    );
    assert_eq!(report(DENY, &example("opposite_orders"))["bug"], *run);
    assert!(report(DENY, &example("writers_first"))["no_deadlock"].is_array());
    assert!(report("synth", &example("writers_first")).get("no_deadlock").is_none());
}

/// The proof and the search each have their own reading of the definition.
#[test]
fn only_a_thread_that_waits_for_work_is_idle() {
    let (wait, other) = ("with r when go { skip; }", "with s { skip; }");
    let cases = [
        (format!("thread t {{ {wait} }}"), true),
        (format!("thread t[2] {{ {wait} }}"), true),
        (format!("thread t[*] {{ {wait} }}"), false),
        (format!("thread t[*] {{ {other} {wait} }}"), true),
        (format!("thread t[*] {{ with s {{ {wait} }} }}"), true),
        (format!("thread t {{ {other} while true {{ {wait} {other} }} }}"), false),
        (format!("thread t {{ while true {{ {other} {wait} }} }}"), true),
        (format!("thread t {{ while true {{ {other} while true {{ {wait} }} }} }}"), true),
        (format!("thread t {{ while * {{ skip; }} {wait} }}"), true),
        (format!("proc serve() {{ while true {{ {wait} }} }} thread t {{ {other} serve(); }}"), false),
        (
            format!(
                "proc serve() {{ while true {{ {wait} }} }} thread t {{ while true {{ {other} serve(); }} }}"
            ),
            true,
        ),
        (format!("proc serve() {{ while true {{ {wait} }} }} thread t {{ fork serve(); }}"), false),
        (
            format!("proc serve() {{ while true {{ {wait} }} }} thread t {{ h := fork serve(); join(h); }}"),
            true,
        ),
        ("thread t { while true { with r { while !go { wait(c); } } } }".to_owned(), false),
        ("thread t { with r { wait(c); } }".to_owned(), true),
        ("thread t { with r when * { skip; } }".to_owned(), false),
        (format!("thread t {{ {wait} }} thread u {{ assume false; }}"), false),
        (format!("thread t {{ {wait} }} thread u {{ while true {{ skip; }} }}"), false),
        ("thread t { lock(s); } thread u[*] { with s { skip; } }".to_owned(), false),
        ("thread t { lock(s); } thread u { with s { skip; } }".to_owned(), true),
        ("thread t { atomic { with s { skip; } } } thread u[*] { with s { skip; } }".to_owned(), true),
        ("proc f() { with s { skip; } } thread t { lock(s); f() || f(); unlock(s); }".to_owned(), true),
        ("proc f() { with s { skip; } } proc g() { while true { with r { skip; } } } thread t { lock(s); f() || g(); }".to_owned(), true),
    ];
    for (threads, is_stuck) in cases {
        let program = format!("resource r(go); resource s; condition c; init {{ go := false; }}\n{threads}");
        assert_verdict(DENY, if is_stuck { "bug" } else { "verified" }, &program);
        assert_eq!(
            report("explore --deny-deadlocks --max-copies 2", &program)["verdict"] == "bug",
            is_stuck,
            "{threads}"
        );
    }
}

#[test]
fn a_mutex_counts_as_released_on_a_way_that_never_ends() {
    for rest in ["while true { skip; }", "while true { with q { skip; } }", "assume false;"] {
        let program = format!(
            "resource m(g); resource q; resource a;
            init {{ g := false; }}
            thread x {{ lock(m); g := true; with q {{ skip; }} if * {{ unlock(m); {rest} }} else {{ with q {{ g := false; }} unlock(m); }} }}
            thread y {{ with m {{ seen := g; }} if seen {{ lock(a); lock(a); }} }}"
        );
        assert_verdict(DENY, "bug", &program);
        assert_verdict(
            DENY,
            "verified",
            &program
                .replace("unlock(m); while", "g := false; unlock(m); while")
                .replace("unlock(m); assume", "assume"),
        );
    }
}

#[test]
fn a_deadlock_that_takes_very_many_threads_is_not_proved_away() {
    let program = "
        resource pool(free);
        init { free := 500; }
        proc take() { with pool when free > 0 { free := free - 1; } }
        thread user[*] { take(); take(); with pool { free := free + 2; } }";
    let unknown = on(DENY, program).stdout;
    insta::assert_snapshot!(unknown.split("\nNo fault").next().unwrap());
    assert_verdict(DENY, "verified", &program.replace("[*]", "[499]"));
}

#[test]
fn a_program_with_few_states_needs_no_argument() {
    let program = "resource r(n); init { n := 2; } thread t { with r { n := n * n; } with r { n := n * n; } with r when n = 16 { skip; } }";
    assert_eq!(
        assert_verdict(DENY, "verified", program)["no_deadlock"],
        json!(["A search of all 10 states found none."])
    );
    assert!(
        on("explore --deny-deadlocks", program)
            .stdout
            .contains("verified (memory safe, race free, deadlock free)")
    );
    assert_verdict(
        "explore --deny-deadlocks --max-copies 2",
        "unknown",
        &example("writers_first").replace("[*]", "[3]"),
    );
}

#[test]
fn a_fault_comes_before_a_deadlock() {
    let program = example("opposite_orders") + "thread careless { x := new(); dispose(x); dispose(x); }";
    assert_eq!(assert_verdict(DENY, "bug", &program)["bug"]["kind"], "double-free");
}

#[test]
fn a_lost_wakeup_of_an_idle_thread_is_a_warning() {
    let program = "
resource m(done); condition finished;
init { done := false; }
thread worker { with m { done := true; } }
thread main { with m { while !done { wait(finished); } } }";
    insta::assert_snapshot!(on(DENY, program).transcript());
    let mended = program.replace("done := true;", "done := true; signal(finished);");
    assert!(warnings(&assert_verdict(DENY, "verified", &mended)).is_empty());
}

#[test]
fn code_behind_a_guard_that_never_holds_is_named() {
    let behind = |wait: &str| {
        format!(
            "resource r(go); condition c;\ninit {{ go := false; }}\nthread t[*] {{ x := new(); {wait} dispose(x); dispose(x); }}"
        )
    };
    let waits = ["with r when go { skip; }", "lock(r); while !go { wait(c, r); } unlock(r);"];
    insta::assert_snapshot!(waits.map(|wait| on("synth", &behind(wait)).stderr).join("\n"));
    for wait in waits {
        assert_eq!(
            warnings(&assert_verdict("check", "verified", &on("synth --annotate", &behind(wait)).stdout)),
            ["vacuous"]
        );
    }
}

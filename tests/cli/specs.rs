//! A contract is as general as the checker allows, whatever its callers happen to have.

use itertools::Itertools;

use crate::support::*;

const PROGRAMS: [&str; 5] = [
    "proc withdraw(c, k) { if c.balance >= k { c.balance := c.balance - k; } }
     thread t {
       a := new(); a.balance := 100; b := new(); b.balance := 7;
       withdraw(a, 30) || withdraw(b, 500);
       assert a.balance = 70 && b.balance = 7; dispose(a); dispose(b);
     }",
    "proc set(x, v) { x.val := v; }
     proc get(x) { return x.val; }
     proc swap(x, y) { t := x.val; x.val := y.val; y.val := t; }
     thread t {
       a := new(); b := new(); set(a, 1); set(b, 2);
       swap(a, b); v := get(a); assert v = 2;
       swap(a, b); v := get(a); assert v = 1;
       dispose(a); dispose(b);
     }",
    "proc toggle(c) { c.on := !c.on; }
     thread t { c := new(); c.on := true; toggle(c); assert !c.on; toggle(c); assert c.on; dispose(c); }",
    "proc fill(c, n) { i := 0; while i < n { c.val := c.val + 1; i := i + 1; } }
     thread t {
       a := new(); a.val := 0; fill(a, 3); assert a.val = 3;
       a.val := 0; fill(a, 5); assert a.val = 5; dispose(a);
     }",
    "proc push(l, n) { n.next := l; l := n; }
     proc pop(l) { n := l; l := n.next; return n; }
     proc visit(l) { p := l; while p != nil { p := p.next; } }
     proc reverse(l) { r := nil; while l != nil { n := pop(l); push(r, n); } l := r; }
     thread t {
       l := nil; visit(l);
       a := new(); push(l, a); while * { b := new(); push(l, b); }
       reverse(l); visit(l);
       while l != nil { n := pop(l); dispose(n); }
     }",
];

#[test]
fn one_case_serves_every_call() {
    for program in PROGRAMS {
        let report = assert_verdict("synth --deny-leaks", "verified", program);
        assert!(
            report["specs"].as_array().unwrap().iter().all(|it| it["cases"].as_array().unwrap().len() == 1),
            "{report:#}"
        );
        assert_verdict("check --deny-leaks", "verified", &on("synth --annotate", program).stdout);
    }
    insta::assert_snapshot!(PROGRAMS.iter().map(|it| on("synth", it).transcript()).join("\n"));
}

#[test]
fn a_region_that_moves_nothing_is_in_the_json_alone() {
    let program = "resource r(n); init { n := 0; } thread t[*] { with r { n := n + 1; } }";
    assert!(!on("synth", program).stdout.contains("r@1"));
    let expected = serde_json::json!([{"name": "r@1", "line": 1, "cases": [{"pre": "emp", "post": "emp"}]}]);
    assert_eq!(json("synth", program)["specs"], expected);
}

//! Random callers of random procedures with true contracts. Cells change hands at each call, and the
//! callees overwrite, drop, block and never return.

use biabduce::{Source, Verdict};
use fastrand::Rng;
use itertools::Itertools;

use crate::options;
use crate::samples::seeds;

const GLOBALS: &str = "shared g;\nresource r(c) invariant c = nil || c |-> _;\n";

const BEFORE: &str = "emp; emp; p |-> _; p |-> _; p |-> a'; p |-> nil; p |-> q; p |-> _ * q |-> _; p |-> a' * a' |-> _; \
    p = a'; p = a' && p |-> _; p = a' && q = b'; p != nil; list(p); g |-> _; g = a'; g = a' && p |-> _; \
    p |-> a' * q |-> b'; p |-> a' * list(a'); a' |-> _; q = a' && p |-> b'; p |-> _ * true";

const AFTER: &str = "emp; emp; p |-> _; p |-> _; p |-> a'; p |-> nil; p |-> q; q |-> _; a' |-> _; p |-> _ * q |-> _; \
    p |-> a' * a' |-> _; p = a'; q = a'; q = nil; q = a' && p |-> _; q = a' && q |-> _; p = b' && q = a'; list(p); \
    g |-> _; g = a'; g = a' && p |-> _; result |-> _; result = a'; result = a' && p |-> _; result |-> a'; \
    p |-> b' * q |-> a'; p |-> nil * a' |-> _; true; false";

const STEPS: &str = "skip; | p := nil; | q := nil; | q := p; | p := q; | p, q := q, p; | p := new(); | q := new(); \
    | dispose(p); | dispose(p); p := nil; | p.next := nil; | p.next := q; | q := p.next; | p := p.next; \
    | t := p.next; p.next := nil; p.next := t; | t := p; p := nil; p := t; | t := p.next; dispose(t); \
    | g := p; | g := nil; | g := new(); | p := g; | dispose(g); | return p; | t := p.next; return t; \
    | t := new(); return t; | t := p.next; p.next := nil; return t; | with r when c = nil { c := p; } \
    | with r when c != nil { p := c; c := nil; }";

const HALTS: &str = "assume q = nil; | assume false; | while true { skip; } | with r when false { skip; }";

const STARTS: &str = "x := new(); x.next := nil; y := nil; | x := new(); y := new(); x.next := nil; y.next := nil; \
    | x := new(); y := new(); y.next := nil; x.next := y; y := nil; | x := new(); x.next := nil; y := x; \
    | x := new(); y := new(); y.next := nil; x.next := y; | x := nil; y := nil; | g := new(); x := nil; y := nil; \
    | x := new(); x.next := nil; y := nil; g := x;";

const ENDS: &str = "| dispose(x); | dispose(x); | dispose(y); | dispose(x); dispose(y); | dispose(g); \
    | y := x.next; dispose(x); dispose(y); | while true { skip; } | dispose(x); assume false; | x := nil; | g := nil;";

fn pick(random: &mut Rng, options: &'static str, separator: char) -> &'static str {
    random.choice(options.split(separator).collect_vec()).unwrap().trim()
}

fn body(random: &mut Rng) -> String {
    let mut steps = (0..random.usize(1..4)).map(|_| pick(random, STEPS, '|')).collect_vec();
    // Any contract is true of a procedure that never returns, so few may be like that.
    if random.u8(..24) == 0 {
        steps.insert(random.usize(..=steps.len()), pick(random, HALTS, '|'));
    }
    let first = if random.u8(..6) == 0 { format!("if * {{ {} }}", steps[0]) } else { steps[0].to_owned() };
    format!("{{ t := nil; {first} {} }}", steps[1..].join(" "))
}

/// Contracts with bodies, which `check` has proved.
pub fn procedures() -> Vec<String> {
    let mut random = Rng::with_seed(seeds(100).start);
    let guesses = std::iter::repeat_with(|| {
        let (pre, post) = (pick(&mut random, BEFORE, ';'), pick(&mut random, AFTER, ';'));
        format!("requires {pre} ensures {post} {}", body(&mut random))
    });
    let is_true =
        |rest: &String| is_checked(&format!("{GLOBALS}init {{ c := nil; }} proc f(p, q) {rest}"), false);
    guesses.filter(is_true).take(seeds(5).count().clamp(100, 3000)).collect()
}

pub fn program(procedures: &[String], random: &mut Rng) -> String {
    let mut text = format!("{GLOBALS}init {{ g := nil; c := nil; }}\n");
    for name in ["f", "h"] {
        let rest = match random.u8(..8) {
            0 => body(random),
            1 => format!("{{ {} }}", pick(random, HALTS, '|')),
            _ => procedures[random.usize(..procedures.len())].clone(),
        };
        text += &format!("proc {name}(p, q) {rest}\n");
    }
    let call = |name: &str, random: &mut Rng| {
        let arguments =
            pick(random, "x, y; x, y; x, y; y, x; x, nil; y, nil; x.next, y; x, x.next; nil, nil; g, y", ';');
        format!("{name}({arguments})")
    };
    let (f, h) = (call("f", random), call("h", random));
    let calls = match random.u8(..8) {
        0 | 1 => format!("{f};"),
        2 => format!("{} := {f};", pick(random, "x y g", ' ')),
        3 => format!("{f}; {h};"),
        4 => format!("while * {{ {f}; }}"),
        5 => {
            text += &format!("proc both(x, y) {{ {f}; {h}; }}\n");
            format!("both({});", pick(random, "x, y; x, nil; x.next, y", ';'))
        }
        _ => format!("{f} || {h};"),
    };
    let start = pick(random, STARTS, '|');
    let mut endings = ENDS.split('|').collect_vec();
    random.shuffle(&mut endings);
    let mut programs = endings.iter().map(|end| format!("{text}thread main {{ {start} {calls} {end} }}\n"));
    // Only a proof can be wrong, so the ending is one that the checker takes to be free of leaks, if there is one.
    programs.clone().find(|text| is_checked(text, true)).or_else(|| programs.next()).unwrap()
}

fn is_checked(text: &str, deny_leaks: bool) -> bool {
    let mut options = options();
    (options.deny_leaks, options.max_states) = (deny_leaks, Some(1));
    biabduce::check(&Source::new("program.ccr", text), &options).verdict() == Verdict::Verified
}

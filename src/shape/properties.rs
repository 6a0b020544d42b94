//! The shape analysis against runs.

use fastrand::Rng;
use itertools::Itertools;
use rayon::prelude::*;

use super::{Lengths, Settings, Transform, Vocabulary, analyse, linearize};
use crate::budget::Budget;
use crate::explore::{self, Quarry};
use crate::lang::Container;
use crate::lang::graph::Graphs;
use crate::testing::{mutate, read, search, seeds, texts_in};

/// Random programs that race on a few cells. An assertion stands on a line of its own after each statement.
struct Generator(Rng);

impl Generator {
    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options[self.0.usize(..options.len())]
    }

    fn program(&mut self) -> String {
        let start = self.pick(&[
            "G, H := nil, nil;",
            "G := c; H := c;",
            "G := c; H := nil;",
            "G := c; d := new(); d.next, d.val, d.other := c, 1, nil; H := d;",
        ]);
        let link = self.pick(&["nil", "nil", "nil", "c"]);
        let mut text = format!(
            "shared G, H, L;\nresource r;\ninit {{ L := 0; c := new(); c.next, c.val, c.other := {link}, 0, nil; {start} }}\n"
        );
        for index in 0..self.0.usize(1..3) {
            let copies = self.pick(&["", "[2]", "[*]", "[*]"]);
            text +=
                &format!("thread t{index}{copies} {{ x, y, n := nil, nil, 0;\n{}}}\n", self.block(2, false));
        }
        text
    }

    fn block(&mut self, depth: u8, is_held: bool) -> String {
        (0..self.0.usize(1..3 + usize::from(depth)))
            .map(|_| format!("{}\n{}\n", self.statement(depth, is_held), self.probe()))
            .join("")
    }

    fn probe(&mut self) -> String {
        let (a, b) = (self.pick(&["x", "y", "G", "H"]), self.pick(&["x", "y", "G", "H", "nil"]));
        let relation = self.pick(&["=", "!="]);
        match self.0.u8(..7) {
            0 | 1 => format!("assert {a} {relation} {b};"),
            2 | 3 => {
                format!("assert {a} = nil || {a}.{} {relation} {b};", self.pick(&["next", "next", "other"]))
            }
            4 | 5 => format!("assert {a} = nil || {a}.val {relation} {};", self.pick(&["0", "1", "n"])),
            _ => format!("assert {} {relation} {};", self.pick(&["L", "n"]), self.pick(&["0", "1", "2"])),
        }
    }

    fn statement(&mut self, depth: u8, is_held: bool) -> String {
        let (local, global) = (self.pick(&["x", "y"]), self.pick(&["G", "G", "H"]));
        let (value, field) =
            (self.pick(&["x", "y", "x", "y", "G", "nil"]), self.pick(&["next", "next", "next", "other"]));
        let any = self.pick(&["x", "y", "x", "y", "G", "H"]);
        match self.0.u8(..if depth == 0 { 14 } else { 21 }) {
            0 | 1 => format!("c := new(); c.next, c.val, c.other := {value}, n, nil; {local} := c;"),
            2 | 3 => format!("{local} := {global};"),
            4 => format!("{global} := {value};"),
            5 => format!("cas({global}, {local}, {value});"),
            6 | 7 => format!("atomic {{ if {any} != nil {{ {local} := {any}.{field}; }} }}"),
            8 => format!("if {local} != nil {{ {local}.{field} := {value}; }}"),
            9 => format!("if {local} != nil {{ {local}.val := {}; }}", self.pick(&["0", "1", "n"])),
            10 => format!("if {local} != nil {{ n := {local}.val; }}"),
            11 => format!(
                "c := new(); c.val, c.other := 1, {value}; atomic {{ c.next := {global}; {global} := c; }} {local} := c;"
            ),
            12 => {
                format!("atomic {{ {local} := {global}; if {local} != nil {{ {global} := {local}.next; }} }}")
            }
            13 => self.pick(&["n := L;", "n := n + 1;", "L := n;", "x, y := y, x;"]).to_owned(),
            14 | 15 => format!(
                "if {local} {} {value} {{\n{}}}",
                self.pick(&["=", "!="]),
                self.block(depth - 1, is_held)
            ),
            16 => format!("while {} {{\n{}}}", self.pick(&["*", "x != nil"]), self.block(depth - 1, is_held)),
            17 => format!("atomic {{\n{}}}", self.block(depth - 1, is_held)),
            18 if !is_held => format!("with r {{\n{}}}", self.block(depth - 1, true)),
            19 => format!(
                "if {local} != nil && cas({local}.val, 0, 1) {{\n{}}}",
                self.block(depth - 1, is_held)
            ),
            _ => format!("if cas(L, 0, 1) {{\n{}L := 0; }}", self.block(depth - 1, is_held)),
        }
    }
}

/// How many assertions were proved. The program that keeps only those must have no faulty run.
fn probe(seed: u64) -> Option<usize> {
    let mut generator = Generator(Rng::with_seed(seed));
    let (mut text, budget) = (generator.program(), Budget::default());
    let transform = if seed.is_multiple_of(8) { Transform::Basic } else { Transform::Refined };
    let settings = Settings {
        transform,
        lengths: [Lengths::Fine, Lengths::Coarse, Lengths::Blind][seed as usize % 3],
        is_stable: seed.is_multiple_of(2),
    };
    loop {
        let program = read(&text).expect("the generator writes programs");
        let vocabulary = Vocabulary::new(&program, Graphs::new(&program).ok()?);
        let invariant =
            budget.within(10_000_000, || analyse(&vocabulary, settings, &mut (), &budget)).ok()?;
        if invariant.alarms.is_empty() {
            let found = explore::explore(&program, Quarry::FaultsButRaces, search(2_000_000));
            let fault = found.bug.map(|bug| text[..bug.span.start as usize].lines().count());
            assert_eq!(fault, None, "seed {seed}: proved with {settings:?}, but this line fails\n{text}");
            return Some(text.matches("assert").count());
        }
        let alarmed = invariant
            .alarms
            .keys()
            .map(|span| text[..span.start as usize].matches('\n').count())
            .collect_vec();
        let kept = text
            .lines()
            .enumerate()
            .filter(|(at, line)| !alarmed.contains(at) || !line.starts_with("assert"));
        let shorter = kept.map(|(_, line)| format!("{line}\n")).join("");
        text = Some(shorter).filter(|shorter| *shorter != text)?;
    }
}

#[test]
fn no_run_breaks_an_assertion_that_was_proved() {
    let proved: Vec<usize> = seeds(20).into_par_iter().filter_map(probe).collect();
    let (total, assertions) = (seeds(20).end - seeds(20).start, proved.iter().sum::<usize>());
    println!("{total} random heap programs: {assertions} assertions proved in {}", proved.len());
    assert!(assertions as u64 >= total, "too few were proved to mean anything");
}

#[test]
fn no_mutant_is_both_linearizable_and_refuted() {
    let examples = texts_in("examples")
        .into_iter()
        .filter(|text| text.lines().next().is_some_and(|line| line.contains("`lin`")));
    let originals = examples.chain(texts_in("tests/programs/lin")).collect_vec();
    let judge = |seed: u64| {
        let text = mutate::mutant(&originals[seed as usize % originals.len()], &mut Rng::with_seed(seed));
        let (program, budget) = (read(&text)?, Budget::default());
        let (container, vocabulary) =
            (Container::of(&program, None).ok()?, Vocabulary::new(&program, Graphs::new(&program).ok()?));
        let attempt = budget.within(60_000_000, || linearize(&program, &vocabulary, container, &budget));
        let is_proved = attempt.is_ok_and(|best| best.is_some_and(|best| best.outcome.is_ok()));
        let (found, history) = explore::histories(&program, container, search(12_000_000));
        let is_refuted = found.bug.is_some() || history.is_some();
        assert!(!(is_proved && is_refuted), "seed {seed}: proved and refuted\n{text}");
        if !is_proved && !is_refuted && std::env::var_os("DIFFERENTIAL_SHOW_OPEN").is_some() {
            println!("seed {seed}: no verdict\n{text}");
        }
        Some([is_proved, is_refuted])
    };
    let outcomes: Vec<[bool; 2]> = seeds(20).into_par_iter().filter_map(judge).collect();
    let [proved, refuted] = [0, 1].map(|at| outcomes.iter().filter(|outcome| outcome[at]).count());
    println!("{} mutants of stacks and queues: {proved} proved, {refuted} refuted", outcomes.len());
    assert!(proved.min(refuted) * 100 >= outcomes.len() * 15, "too few had a verdict to mean anything");
}

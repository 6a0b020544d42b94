//! Simulations against bounded comparison of traces.
//!
//! `DIFFERENTIAL_FOLDERS` names further folders of pairs, separated by `:`.

use fastrand::Rng;
use itertools::Itertools;
use rayon::prelude::*;

use super::{Solver, refine};
use crate::budget::Budget;
use crate::explore;
use crate::lang::graph::Graphs;
use crate::lang::{Coupling, share_sorts};
use crate::testing::numeric::Generator;
use crate::testing::{mutate, read, search, seeds, texts_in};

/// Mutates one of the two, and says whether the pair is then proved, and whether refuted.
fn judge(seed: u64, mut texts: [String; 2]) -> Option<[bool; 2]> {
    let mut random = Rng::with_seed(seed);
    let side = random.usize(..2);
    texts[side] = mutate::mutant(&texts[side], &mut random);
    let (mut target, mut source) = (read(&texts[0])?, read(&texts[1])?);
    share_sorts([&mut target, &mut source]);
    let coupling = Coupling::new(&target, &source, None).ok()?;
    let (graphs, budget) = ([Graphs::new(&target).ok()?, Graphs::new(&source).ok()?], Budget::default());
    let solver = Solver::start(None).expect("these tests need Z3, which `tests/run` installs");
    let proof =
        budget.within(600_000, || refine([&target, &source], graphs.each_ref(), &coupling, &solver, &budget));
    let is_refuted = explore::compare(&target, &source, &coupling, search(4_000_000)).divergence.is_some();
    assert!(!(proof.is_ok() && is_refuted), "seed {seed}: proved and refuted\n{}\n{}", texts[0], texts[1]);
    if proof.is_err() && !is_refuted && std::env::var_os("DIFFERENTIAL_SHOW_OPEN").is_some() {
        println!("seed {seed}: no verdict\n{}\n{}", texts[0], texts[1]);
    }
    Some([proof.is_ok(), is_refuted])
}

fn run(what: &str, share: u64, pair: impl Fn(u64) -> [String; 2] + Sync) {
    let outcomes: Vec<[bool; 2]> =
        seeds(share).into_par_iter().filter_map(|seed| judge(seed, pair(seed))).collect();
    let [proved, refuted] = [0, 1].map(|at| outcomes.iter().filter(|outcome| outcome[at]).count());
    println!("{} {what}: {proved} proved, {refuted} refuted", outcomes.len());
    assert!(proved.min(refuted) * 100 >= outcomes.len() * 10, "too few had a verdict to mean anything");
}

#[test]
fn no_mutant_of_a_pair_is_both_proved_and_refuted() {
    let extra = std::env::var("DIFFERENTIAL_FOLDERS").unwrap_or_default();
    let folders = ["tests/programs/refine"]
        .into_iter()
        .chain(extra.split(':').filter(|folder| folder.ends_with("refine")));
    let pairs: Vec<(String, String)> = folders.flat_map(texts_in).tuples().collect();
    run("mutants of pairs", 8, |seed| pairs[seed as usize % pairs.len()].clone().into());
}

#[test]
fn nor_is_a_random_program_with_its_mutant() {
    run("random pairs", 12, |seed| {
        let text = Generator { random: &mut Rng::with_seed(seed), asserts: false }.program();
        [text.clone(), text]
    });
}

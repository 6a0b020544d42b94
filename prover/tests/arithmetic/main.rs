//! The prover on integers and lengths, against enumeration. Questions go in as text, and the
//! oracles share nothing with the prover.

mod integers;
mod lengths;

use std::cell::Cell;

use biabduce_prover::syntax::Vocabulary;
use biabduce_prover::{Model, Names, Value};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// `property` says whether it has checked an answer. It must have for `percent` of the questions.
fn check<S: Strategy>(cases: u32, percent: u32, questions: S, property: impl Fn(&S::Value) -> bool) {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    let config =
        Config { cases, rng_seed: RngSeed::Fixed(16), failure_persistence: None, ..Config::default() };
    let checked = Cell::new(0);
    let outcome = TestRunner::new(config).run(&questions, |question| {
        checked.set(checked.get() + u32::from(property(&question)));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    println!("{} answers checked in {cases} questions", checked.get());
    assert!(checked.get() * 100 >= percent * cases, "only {} answers were checked", checked.get());
}

fn value(names: &Vocabulary, model: &Model, name: &str) -> Value {
    model.store.iter().find(|(var, _)| names.var(**var) == name).map_or(Value::Int(0), |(_, &it)| it)
}

fn integer(names: &Vocabulary, model: &Model, name: &str) -> i128 {
    let Value::Int(n) = value(names, model, name) else { panic!("{name} is no integer in {model:?}") };
    n
}

const RELATIONS: [&str; 6] = ["=", "!=", "<", "<=", ">", ">="];

fn compare(left: i128, relation: &str, right: i128) -> bool {
    match relation {
        "=" => left == right,
        "!=" => left != right,
        "<" => left < right,
        "<=" => left <= right,
        ">" => left > right,
        _ => left >= right,
    }
}

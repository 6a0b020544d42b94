//! The prover inside one process, parsing included.
//!
//! `cargo bench --bench prover -- FOLDER` measures each `.smt2` file below the folder. Without a
//! folder it measures generated entailments of a thousand atoms.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use biabduce_prover::smtlib::{Answer, read};
use biabduce_prover::syntax::Vocabulary;
use biabduce_prover::{Entailment, Prover};
use divan::Bencher;
use itertools::Itertools;

fn main() {
    match std::env::args().skip(1).map(PathBuf::from).find(|argument| argument.is_dir()) {
        Some(folder) => problems(&folder),
        None => divan::main(),
    }
}

fn scripts(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flatten().flat_map(|entry| scripts(&entry.path())).sorted().collect(),
        Err(_) => path
            .extension()
            .filter(|&extension| extension == "smt2")
            .map(|_| path.to_owned())
            .into_iter()
            .collect(),
    }
}

fn problems(folder: &Path) {
    let time = |path: PathBuf| {
        let text = std::fs::read_to_string(&path).expect("the file is text");
        let once = |_| {
            let start = Instant::now();
            let queries = read(&text).expect("the script is well formed");
            assert!(
                queries
                    .iter()
                    .all(|query| matches!(query.decide(&Prover::default()), Answer::Sat | Answer::Unsat))
            );
            start.elapsed()
        };
        ((0..9).map(once).sorted().nth(4).unwrap_or_default(), path)
    };
    let times = scripts(folder).into_iter().map(time).collect_vec();
    let (slowest, path) = times.iter().max().expect("the folder has .smt2 files");
    let mean = times.iter().map(|(time, _)| time).sum::<Duration>() / times.len() as u32;
    println!(
        "{} problems, the median of 9 runs each: mean {mean:.1?}, slowest {slowest:.1?} ({})",
        times.len(),
        path.display()
    );
}

#[derive(Clone, Copy, Debug)]
enum Shape {
    /// Cells and segments in turn, which make one list.
    Chain,
    /// Segments that are joined in pairs, where each joint needs the far end to be allocated.
    Pairs,
    /// The same without the far end, which is invalid.
    OpenPairs,
    /// Forks that must each collapse before their segments can be matched.
    Forks,
    /// Forks that are free to go either way, and a last one that has no way.
    Contradiction,
    /// A chain of cells that the goal names by existentials.
    Existentials,
}

/// The left side has a thousand atoms.
fn entailment(shape: Shape) -> (String, bool) {
    let all = |range: std::ops::Range<usize>, atom: &dyn Fn(usize) -> String| range.map(atom).join(" * ");
    let segment = |from, to| format!("lseg(x{from}, x{to})");
    let (chain, pairs) = (all(0..998, &|i| segment(i, i + 1)), all(0..499, &|i| segment(2 * i, 2 * i + 2)));
    let forks =
        |i| format!("lseg(x{i}, y{i}) * lseg(x{i}, z{i}) * lseg(y{i}, x{}) * lseg(z{i}, x{0})", i + 1);
    match shape {
        Shape::Chain => (
            all(0..999, &|i| if i % 2 == 0 { segment(i, i + 1) } else { format!("x{i} |-> x{}", i + 1) })
                + " * list(x999) |- list(x0)",
            true,
        ),
        Shape::Pairs => (format!("{chain} * x998 |-> y * y |-> nil |- {pairs} * list(x998)"), true),
        Shape::OpenPairs => (format!("{chain} * y |-> x0 * z |-> y |- {pairs} * y |-> x0 * z |-> y"), false),
        Shape::Forks => (format!("{} |- x0 = x250 * true", all(0..250, &forks)), true),
        Shape::Contradiction => {
            let free = all(0..498, &|i| format!("lseg(x{i}, y{i}) * lseg(x{i}, z{i})"));
            (format!("lseg(a, b) * lseg(a, c) * lseg(b, d) * lseg(c, d) * a != d * {free} |- false"), true)
        }
        Shape::Existentials => {
            let cells = |prime| all(1..999, &|i| format!("x{i}{prime} |-> x{}{prime}", i + 1));
            (
                format!(
                    "x0 |-> x1 * {} * x999 |-> nil |- x0 |-> x1' * {} * list(x999')",
                    cells(""),
                    cells("'")
                ),
                true,
            )
        }
    }
}

#[divan::bench(args = [Shape::Chain, Shape::Pairs, Shape::OpenPairs, Shape::Forks, Shape::Contradiction, Shape::Existentials], sample_count = 9)]
fn thousand_atoms(bencher: Bencher, shape: Shape) {
    let (text, is_valid) = entailment(shape);
    bencher.bench(|| {
        let (_, left, right) = Vocabulary::entailment(&text).expect("the entailment is well formed");
        let answer = Prover::default().entails(&left, &right);
        assert!(if is_valid {
            answer == Entailment::Valid
        } else {
            matches!(answer, Entailment::Invalid(_))
        });
    });
}

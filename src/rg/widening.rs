//! Widening with thresholds. Bounds are rounded to finitely many values, so every fixpoint ends.

use itertools::Itertools;

use super::cuboid::Cuboid;
use super::interval::Interval;
use crate::lang::graph::{Command, Graphs, Term};

pub struct Widening {
    /// The program's literals and their neighbours, in order.
    thresholds: Vec<i64>,
    /// How many rounds are exact.
    patience: usize,
}

#[derive(Clone, Copy)]
pub struct Rounding<'w> {
    thresholds: &'w [i64],
    /// Whether the bounds of the old element count as thresholds too.
    keeps_bounds: bool,
}

impl Widening {
    pub fn new(graphs: &Graphs, patience: usize) -> Widening {
        let mut literals = vec![0];
        let commands = graphs.all().flat_map(|graph| graph.edges.values()).flat_map(|edge| &edge.commands);
        for term in commands.flat_map(Command::terms) {
            term.walk(&mut |part| literals.extend(if let Term::Int(n) = part { Some(*n) } else { None }));
        }
        let neighbours = literals.into_iter().flat_map(|n| [n.saturating_sub(1), n, n.saturating_add(1)]);
        Widening { thresholds: neighbours.sorted_unstable().dedup().collect(), patience }
    }

    /// How to round what a fixpoint adds in this round.
    pub fn in_round(&self, round: usize) -> Option<Rounding<'_>> {
        let keeps_bounds = round < 8 * self.patience;
        (round >= self.patience).then_some(Rounding { thresholds: &self.thresholds, keeps_bounds })
    }
}

impl Rounding<'_> {
    pub fn apply(self, new: Cuboid, old: &[Cuboid]) -> Cuboid {
        let (all, old) = (self.thresholds, if self.keeps_bounds { old } else { &[] });
        new.map(|symbol, range| {
            let known = || old.iter().map(|each| each.get(symbol));
            let low = range.low().and_then(|low| {
                let threshold = all[..all.partition_point(|&other| other <= low)].last().copied();
                known().filter_map(Interval::low).filter(|&other| other <= low).chain(threshold).max()
            });
            let high = range.high().and_then(|high| {
                let threshold = all.get(all.partition_point(|&other| other < high)).copied();
                known().filter_map(Interval::high).filter(|&other| other >= high).chain(threshold).min()
            });
            Some((symbol, Interval::between(low, high)))
        })
    }
}

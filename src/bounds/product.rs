//! One call together with the effect summaries of the others: a finite graph, whose edges count.

use itertools::Itertools;
use petgraph::graph::DiGraph;

use crate::budget::{Budget, Limited};
use crate::lang::graph::Graph;
use crate::lang::{Id, ThreadId};
use crate::scc::component_numbers;
use crate::shape::{Invariant, Transition};

pub struct Product {
    /// In the order of the views that they leave.
    pub transitions: Vec<Transition>,
    /// The ends of each, among the views of this operation.
    ends: Vec<[usize; 2]>,
    /// Where the transitions of each view begin.
    first: Vec<usize>,
    starts: Vec<usize>,
}

impl Product {
    pub fn new(invariant: &Invariant, op: ThreadId, code: &Graph) -> Product {
        let views = invariant.ids().filter(|&id| invariant.view(id).thread == op).collect_vec();
        let mut numbers = vec![0; invariant.views.len()];
        views.iter().enumerate().for_each(|(number, id)| numbers[id.index()] = number);
        let own = invariant.transitions.iter().filter(|way| invariant.view(way.from).thread == op);
        let transitions = own.copied().sorted_unstable().dedup().collect_vec();
        let ends =
            transitions.iter().map(|way| [way.from, way.to].map(|id| numbers[id.index()])).collect_vec();
        Product {
            first: (0..=views.len()).map(|view| ends.partition_point(|[from, _]| *from < view)).collect(),
            starts: views.iter().positions(|&id| invariant.view(id).at == code.entry).collect(),
            transitions,
            ends,
        }
    }

    /// The transitions that lie on a cycle of those that `is_free`, each with the number of its component.
    pub fn on_cycles(
        &self,
        is_free: impl Fn(&Transition) -> bool,
        budget: &Budget,
    ) -> Limited<Vec<(usize, Transition)>> {
        budget.spend(4 * self.ends.len())?;
        let free = self.transitions.iter().zip(&self.ends).filter(|(way, _)| is_free(way)).collect_vec();
        let graph =
            DiGraph::<(), ()>::from_edges(free.iter().map(|(_, [from, to])| (*from as u32, *to as u32)));
        let components = component_numbers(&graph);
        let inside = free.into_iter().filter(|(_, [from, to])| components[*from] == components[*to]);
        Ok(inside.map(|(way, [from, _])| (components[*from], *way)).collect())
    }

    /// The greatest weight of a path from a start, or `None` if a cycle has a positive weight.
    ///
    /// This solves the difference constraints `potential(to) ≥ potential(from) + weight`.
    pub fn heaviest_path(
        &self,
        weight: impl Fn(&Transition) -> i64,
        budget: &Budget,
    ) -> Limited<Option<u64>> {
        let (views, weights) = (self.first.len() - 1, self.transitions.iter().map(weight).collect_vec());
        let (mut potentials, mut parents) = (vec![i64::MIN; views], vec![None; views]);
        let mut is_waiting = vec![false; views];
        for &start in &self.starts {
            (potentials[start], is_waiting[start]) = (0, true);
        }
        while is_waiting.contains(&true) {
            budget.spend(self.ends.len() + views)?;
            for from in 0..views {
                let leaving = if std::mem::take(&mut is_waiting[from]) {
                    self.first[from]..self.first[from + 1]
                } else {
                    0..0
                };
                for (&[_, to], weight) in self.ends[leaving.clone()].iter().zip(&weights[leaving]) {
                    if potentials[from] + weight > potentials[to] {
                        (potentials[to], parents[to], is_waiting[to]) =
                            (potentials[from] + weight, Some(from), true);
                    }
                }
            }
            if has_cycle(&parents) {
                return Ok(None);
            }
        }
        Ok(Some(potentials.into_iter().fold(0, i64::max).unsigned_abs()))
    }
}

/// Each view was last improved through its parent, so a cycle of parents has a positive weight.
fn has_cycle(parents: &[Option<usize>]) -> bool {
    let mut visitors = vec![None; parents.len()];
    (0..parents.len()).any(|start| {
        let mut at = Some(start);
        while let Some(view) = at.filter(|&view| visitors[view].is_none()) {
            (visitors[view], at) = (Some(start), parents[view]);
        }
        at.is_some_and(|view| visitors[view] == Some(start))
    })
}

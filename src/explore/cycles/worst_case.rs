//! How often a call really takes each step, at worst: the oracle for the tests of `bounds`.

use std::collections::BTreeMap;

use itertools::Itertools;
use petgraph::visit::EdgeRef;

use super::Scenario;
use crate::explore::interpreter::layout::Layout;
use crate::explore::{Bounds, Quarry};
use crate::lang::{Program, Span, ThreadId};
use crate::scc::component_numbers;

/// A count of `u64::MAX` stands for no limit.
pub type Counts = BTreeMap<(ThreadId, Span, Option<bool>), u64>;

/// Over every choice of `threads` concurrent calls, after up to `earlier` calls that ran alone.
/// Also says whether every state was seen.
pub fn worst_case(program: &Program, threads: usize, earlier: usize, states: usize) -> (Counts, bool) {
    let (layout, ops) = (Layout::new(program, Quarry::FaultsButRaces), program.threads.ids());
    let (mut worst, mut is_exhaustive) = (Counts::new(), true);
    let histories = (0..=earlier).flat_map(|length| ops.clone().combinations_with_replacement(length));
    for (before, calls) in histories.cartesian_product(ops.clone().combinations_with_replacement(threads)) {
        let mut bounds = Bounds { work: u64::MAX, states, copies: None, steps: 0, memory: 0, deadline: None };
        let graph = Scenario::new(&layout, &before, &calls).graph(&mut bounds).graph;
        is_exhaustive &= graph.node_count() <= states;
        let numbers = component_numbers(&graph);
        let last_first =
            graph.edge_references().sorted_by_key(|edge| numbers[edge.source().index()]).collect_vec();
        let is_first_of_its_op = |call: usize| call == 0 || calls[call - 1] != calls[call];
        let labels = graph
            .edge_weights()
            .filter_map(|label| Some((label.call.filter(|&call| is_first_of_its_op(call))?, label)));
        for (call, label) in labels.unique_by(|(call, label)| (*call, label.span, label.outcome)) {
            let mut most = vec![0u64; graph.node_count()];
            for edge in &last_first {
                let [here, next] = [edge.source(), edge.target()].map(|node| numbers[node.index()]);
                let is_counted = edge.weight() == label;
                let count = if next == here && is_counted {
                    u64::MAX
                } else {
                    most[next].saturating_add(is_counted.into())
                };
                most[here] = most[here].max(count);
            }
            let entry = worst.entry((calls[call], label.span, label.outcome)).or_default();
            *entry = most[numbers[0]].max(*entry);
        }
    }
    (worst, is_exhaustive)
}

//! Strongly connected components.

use petgraph::graph::DiGraph;

/// The number of each node's component. No edge leads to a higher number.
pub fn component_numbers<E>(graph: &DiGraph<(), E>) -> Vec<usize> {
    let mut numbers = vec![0; graph.node_count()];
    for (number, members) in petgraph::algo::kosaraju_scc(graph).into_iter().enumerate() {
        members.into_iter().for_each(|member| numbers[member.index()] = number);
    }
    numbers
}

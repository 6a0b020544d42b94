//! What a predicate describes, in a reader's terms.

use biabduce_prover::Predicate;
use itertools::Itertools;

/// Whether it is a tree: some cell of it leads on in two ways.
pub fn branches(predicate: &Predicate) -> bool {
    let group = predicate.recursion().collect_vec();
    let onward = |rule: &biabduce_prover::Heap| {
        let calls = rule.calls().iter().map(|call| call.predicate());
        calls.filter(|&callee| group.contains(callee) || is_whole_of(callee, predicate)).count()
    };
    group.iter().flat_map(Predicate::rules).any(|rule| onward(&rule) > 1)
}

/// Whether `whole` has the cells of `segment`, as the other subtrees along a path do.
fn is_whole_of(whole: &Predicate, segment: &Predicate) -> bool {
    let fields = |predicate: &Predicate| {
        let cells = predicate.rules().into_iter().flat_map(|rule| rule.cells.clone());
        cells
            .flat_map(|cell| cell.fields().iter().map(|&(field, _)| field).collect_vec())
            .sorted()
            .dedup()
            .collect_vec()
    };
    whole.recursion().next().is_some() && fields(whole) == fields(segment)
}

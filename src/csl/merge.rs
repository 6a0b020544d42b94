//! Merges paths at a join. The merged states describe exactly what the separate ones did.

use biabduce_prover::{Atom, Constraint, Heap, Sort, Term};
use itertools::Itertools;

use super::{Executor, Outcome, Rules, State};

/// What `heap` says of its free variables, with no cells.
pub fn pure_part(heap: &Heap) -> Option<Heap> {
    heap.revise(|parts| {
        parts.spell_out_addresses();
        let (mut pure, linear) = (std::mem::take(&mut parts.pure), std::mem::take(&mut parts.linear));
        // A sum may relate free variables through an existential.
        let is_summed = |term: Term| {
            term.var().is_some_and(|var| linear.iter().flat_map(Constraint::vars).contains(&var))
        };
        pure.retain(|atom| atom.terms().iter().all(|&term| term.existential().is_none() || is_summed(term)));
        *parts = pure.into();
        parts.linear = linear;
    })
}

fn same_cells(a: &Heap, b: &Heap) -> bool {
    a.cells == b.cells && a.segments == b.segments && a.calls() == b.calls() && a.junk == b.junk
}

fn are_opposite(a: Atom, b: Atom) -> bool {
    let exact = !matches!(a, Atom::Le(..)) || a.terms().iter().all(|term| term.sort() == Sort::Int);
    exact && a.negated().oriented() == b
}

/// The first two of the sorted facts `own` that are not among the `others`.
fn extra<'f, T: Ord>(own: &'f [T], others: &[T]) -> [Option<&'f T>; 2] {
    let mut extra = own.iter().filter(|fact| others.binary_search(fact).is_err());
    [extra.next(), extra.next()]
}

/// One heap for the disjunction of two with the same cells, if their facts allow it.
fn union(a: &Heap, b: &Heap) -> Option<Heap> {
    let only = |a, b| {
        (
            extra(Heap::conjuncts(a).pure.as_slice(), &Heap::conjuncts(b).pure),
            extra(Heap::linear(a), Heap::linear(b)),
        )
    };
    match (only(a, b), only(b, a)) {
        (([None, _], [None, _]), _) => Some(a.clone()),
        (_, ([None, _], [None, _])) => Some(b.clone()),
        (([Some(&x), None], [None, _]), ([Some(&y), None], [None, _])) if are_opposite(x, y) => {
            a.revise(|parts| parts.pure.retain(|&atom| atom != x))
        }
        // The atoms, which they share, say that all terms are integers.
        (([None, _], [Some(x), None]), ([None, _], [Some(y), None])) if x.negated() == *y => {
            a.revise(|parts| parts.linear.retain(|other| other != x))
        }
        _ => None,
    }
}

impl<'a, R: Rules<'a>> Executor<'a, R> {
    pub fn merge(&mut self, states: Vec<State<R::Tag>>) -> Outcome<Vec<State<R::Tag>>> {
        let count = states.len();
        if count < 2 {
            return Ok(states);
        }
        let mut merged: Vec<State<R::Tag>> = Vec::with_capacity(states.len());
        for mut state in states {
            self.prover.spend(merged.len())?;
            while let Some((index, both)) = merged.iter().enumerate().find_map(|(index, other)| {
                let heap =
                    same_cells(&other.heap, &state.heap).then(|| union(&other.heap, &state.heap))??;
                let tag = match (heap == other.heap, heap == state.heap) {
                    (false, false) if count <= R::PATHS_KEPT_APART => None,
                    (false, true) => self.rules.merged(&state.tag, &other.tag),
                    _ => self.rules.merged(&other.tag, &state.tag),
                };
                Some((index, State { heap, tag: tag? }))
            }) {
                merged.remove(index);
                state = both;
            }
            merged.push(state);
        }
        Ok(merged)
    }
}

//! Difference constraints between integers, solved by longest paths (Bellman and Ford).

use std::hash::Hash;

use rustc_hash::FxHashMap;

use crate::{Atom, Heap, Term};

/// A side of a constraint: an unknown, or none, plus a constant.
pub(super) type Side<K> = (Option<K>, i128);

pub(super) struct Differences<K> {
    /// Vertex 0 is the constant zero.
    vertices: FxHashMap<K, usize>,
    /// `a + gap ≤ b`.
    arcs: Vec<(usize, usize, i128)>,
}

impl<K: Copy + Eq + Hash> Differences<K> {
    pub fn new(constraints: impl IntoIterator<Item = (Side<K>, Side<K>, i64)>) -> Self {
        let mut vertices = FxHashMap::default();
        let mut vertex = |key: Option<K>| {
            let fresh = vertices.len() + 1;
            key.map_or(0, |key| *vertices.entry(key).or_insert(fresh))
        };
        let arcs = constraints
            .into_iter()
            .map(|(a, b, gap)| (vertex(a.0), vertex(b.0), a.1 + i128::from(gap) - b.1))
            .collect();
        Differences { vertices, arcs }
    }

    /// Raises `values` until every constraint holds. `None` if that never ends.
    fn relax(&self, mut values: Vec<Option<i128>>) -> Option<Vec<Option<i128>>> {
        for _ in 0..=values.len() {
            let mut changed = false;
            // Both directions, so that a chain settles at once however it is written.
            for &(a, b, gap) in self.arcs.iter().chain(self.arcs.iter().rev()) {
                let needed = values[a].map(|value| value + gap);
                if needed > values[b] {
                    values[b] = needed;
                    changed = true;
                }
            }
            if !changed {
                return Some(values);
            }
        }
        None
    }

    /// Values for the unknowns that meet all constraints, if there are any.
    pub fn solve(&self) -> Option<FxHashMap<K, i128>> {
        let values = self.relax(vec![Some(0); self.vertices.len() + 1])?;
        self.vertices.iter().map(|(&key, &at)| Some((key, values[at]? - values[0]?))).collect()
    }

    /// The greatest `gap` for which the constraints say `a + gap ≤ b`.
    fn gap(&self, a: Side<K>, b: Side<K>) -> Option<i128> {
        if a.0 == b.0 {
            return Some(b.1 - a.1);
        }
        let vertex = |key: Option<K>| key.map_or(Some(0), |key| self.vertices.get(&key).copied());
        let (from, to) = (vertex(a.0)?, vertex(b.0)?);
        let mut values = vec![None; self.vertices.len() + 1];
        values[from] = Some(0);
        Some(self.relax(values)?[to]? - a.1 + b.1)
    }
}

impl Heap {
    /// [`Heap::gap`] for resolved terms, by the atoms alone.
    pub(crate) fn gap_by_orderings(&self, a: Term, b: Term) -> Option<i64> {
        let side = |term: Term| (term.var(), if let Term::Int(n) = term { n.into() } else { 0 });
        let orders = Differences::new(self.pure.iter().filter_map(|&atom| match atom {
            Atom::Le(a, b, gap) => Some((side(a), side(b), gap)),
            _ => None,
        }));
        orders.gap(side(a), side(b))?.try_into().ok()
    }
}

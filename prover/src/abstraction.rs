//! The abstraction α of Distefano, O'Hearn and Yang: forgets unnamed cells inside lists, and garbage.

use crate::{Atom, Cell, Field, Heap, Segment, Term};

/// How boldly α folds chains of cells into segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Folding {
    /// Only where the result follows: the chain ends in an integer or in a cell outside it. Chains
    /// of at most `keep` cells, with no segment among them, stay as they are.
    Sound {
        /// The longest chain to keep.
        keep: usize,
    },
    /// Wherever the middle is unnamed. The result may not follow, so it is only a guess.
    Guess,
}

/// A cell or segment seen as a link of a list.
#[derive(Clone, Copy)]
struct Link {
    from: Term,
    to: Option<Term>,
    is_cell: bool,
}

impl Heap {
    /// Whether a cell, segment or call starts at an existential. Only then can there be garbage.
    pub fn has_unnamed_start(&self) -> bool {
        self.conjuncts().starts().any(|start| start.existential().is_some())
    }

    /// This heap without the cells that no free variable reaches, and whether there were any.
    pub fn without_garbage(&self) -> Option<(Heap, bool)> {
        let named = |term: Term| term.existential().is_none();
        let mut parts = self.conjuncts().clone();
        match parts.split_off_unreachable(named).size() {
            0 => Some((self.clone(), false)),
            _ => Some((parts.close()?, true)),
        }
    }

    /// α: folds each chain whose inner cells have no name into one segment.
    pub fn alpha(&self, folding: Folding) -> Option<Heap> {
        let mut heap = self.clone();
        while let Some(chain) = heap.foldable_chain(folding) {
            heap = heap.fold(&chain)?;
        }
        Some(heap)
    }

    fn links(&self) -> impl Iterator<Item = Link> + '_ {
        let cells = self.cells.iter().filter(|cell| cell.is_whole()).map(|cell| Link {
            from: cell.address,
            to: cell.get(Field::NEXT),
            is_cell: true,
        });
        cells.chain(self.segments.iter().map(|s| Link { from: s.from, to: Some(s.to), is_cell: false }))
    }

    fn is_nonempty(&self, link: Link) -> bool {
        link.is_cell || link.to.is_some_and(|to| self.states_unequal(link.from, to))
    }

    /// Whether `term` is unnamed, and only joins one link to the next.
    fn is_inner(&self, term: Term) -> bool {
        term.existential().is_some()
            && self.spatial_terms().filter(|&other| other == term).count() == 2
            && self.links().any(|link| link.from == term)
            && self.links().any(|link| link.to == Some(term) && link.from != term)
    }

    /// Whether `end` is surely no cell of `chain`: it is an integer, or leads to one or to another cell.
    fn lies_outside(&self, mut end: Term, chain: &[Link]) -> bool {
        for _ in 0..=self.segments.len() {
            let Some(link) = self.links().find(|link| link.from == end) else { return end.is_constant() };
            match link.to {
                _ if chain.iter().any(|member| member.from == end) => return false,
                _ if self.is_nonempty(link) => return true,
                Some(to) => end = to,
                None => return false,
            }
        }
        false
    }

    fn foldable_chain(&self, folding: Folding) -> Option<Vec<Link>> {
        self.existential_bound().checked_sub(1)?;
        self.links().filter(|link| !self.is_inner(link.from)).find_map(|first| {
            let next = |link: &Link| {
                link.to.filter(|&to| self.is_inner(to)).and_then(|to| self.links().find(|l| l.from == to))
            };
            let mut chain: Vec<Link> = std::iter::successors(Some(first), next).take(self.size()).collect();
            let keep = match folding {
                Folding::Guess if chain.last()?.to != Some(first.from) => 1,
                Folding::Guess => chain.pop().map(|_| 1)?,
                Folding::Sound { keep } => {
                    while !chain.last()?.to.is_some_and(|end| self.lies_outside(end, &chain)) {
                        chain.pop();
                    }
                    keep
                }
            };
            (chain.len() > 1 && (chain.len() > keep || chain.iter().any(|link| !link.is_cell)))
                .then_some(chain)
        })
    }

    fn fold(&self, chain: &[Link]) -> Option<Heap> {
        let from = chain.first()?.from;
        let to = chain.last()?.to.unwrap_or_else(|| self.fresh(crate::Sort::Word));
        let has = |from: Term, to: Option<Term>| chain.iter().any(|link| link.from == from && link.to == to);
        self.revise(|parts| {
            parts.cells.retain(|cell: &Cell| !has(cell.address, cell.get(Field::NEXT)));
            parts.segments.retain(|segment| !has(segment.from, Some(segment.to)));
            parts.segments.push(Segment { from, to });
            if chain.iter().any(|&link| self.is_nonempty(link)) {
                parts.pure.push(Atom::Ne(from, to));
            }
        })
    }
}

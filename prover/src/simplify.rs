//! Rewrites a formula into an equivalent one that reads well.

use itertools::Itertools;

use crate::{Atom, Call, Formula, GaveUp, Heap, Prover, Sort, Term};

impl Prover {
    /// An equivalent formula with fewer and weaker disjuncts.
    ///
    /// Each disjunct is widened for as long as it stays within the whole, and swallows the
    /// disjuncts that it then covers. So `f = nil ∨ f ↦ nil ∨ ls(f, nil)` becomes `list(f)`.
    pub fn simplify(&self, formula: &Formula) -> Result<Formula, GaveUp> {
        let mut waiting: Vec<Heap> = Vec::new();
        for heap in formula.iter() {
            if self.satisfiable(heap)? {
                waiting.push(heap.clone());
            }
        }
        let whole = waiting.clone();
        let mut done: Vec<Heap> = Vec::new();
        // Disjuncts with segments come last in a formula, and cover the most.
        while let Some(mut heap) = waiting.pop() {
            if done.is_empty() || !self.proves(&heap, &done)? {
                heap = self.widest(heap, &whole)?;
                done.push(heap);
            }
        }
        for index in (0..done.len()).rev() {
            let heap = done.remove(index);
            if done.is_empty() || !self.proves(&heap, &done)? {
                done.insert(index, heap);
            }
        }
        Ok(done.into_iter().collect())
    }

    fn widest(&self, mut heap: Heap, whole: &[Heap]) -> Result<Heap, GaveUp> {
        let mut refused: Vec<Heap> = Vec::new();
        'wider: loop {
            for candidate in weakenings(&heap, whole) {
                if candidate == heap || refused.contains(&candidate) {
                    continue;
                }
                if self.proves(&candidate, whole)? {
                    refused.push(std::mem::replace(&mut heap, candidate));
                    continue 'wider;
                }
                refused.push(candidate);
            }
            return Ok(heap);
        }
    }
}

/// Heaps that `heap` entails and that are a little shorter, or have a bound of another disjunct.
fn weakenings(heap: &Heap, whole: &[Heap]) -> Vec<Heap> {
    let mut found = heap.weakenings();
    for (index, &atom) in heap.pure.iter().enumerate() {
        let (var, low, high) = match atom {
            Atom::Eq(var, Term::Int(n)) if var.sort() == Sort::Int => (var, Some(n), Some(n)),
            Atom::Le(Term::Int(n), var, 0) => (var, Some(n), None),
            Atom::Le(var, Term::Int(n), 0) => (var, None, Some(n)),
            Atom::Le(a, b, 1) => {
                found.extend(heap.revise(|parts| parts.pure[index] = Atom::Le(a, b, 0)));
                continue;
            }
            _ => continue,
        };
        let mentioned = whole.iter().flat_map(|other| &other.pure).filter(|other| other.mentions(var));
        let bounds = mentioned
            .flat_map(|other| other.terms())
            .filter_map(|t| if let Term::Int(n) = t { Some(n) } else { None });
        for bound in bounds.sorted().dedup() {
            let (low, high) = match (low, high) {
                (Some(n), _) if bound < n => (Some(bound), high),
                (_, Some(n)) if bound > n => (low, Some(bound)),
                _ => continue,
            };
            found.extend(heap.revise(|parts| {
                parts.pure.remove(index);
                parts.pure.extend(low.map(|n| Atom::Le(Term::Int(n), var, 0)));
                parts.pure.extend(high.map(|n| Atom::Le(var, Term::Int(n), 0)));
            }));
        }
    }
    found
}

impl Heap {
    /// This heap without one pure fact, one of several equal variables, the content of one field, or one
    /// argument that is no entry, in every way.
    pub fn weakenings(&self) -> Vec<Heap> {
        let mut found: Vec<Heap> = (0..self.pure.len())
            .rev()
            .filter_map(|index| self.revise(|parts| _ = parts.pure.remove(index)))
            .collect();
        found.extend(
            (0..self.linear().len()).filter_map(|index| self.revise(|parts| _ = parts.linear.remove(index))),
        );
        // A variable that stands for others can only go as a whole.
        let leaders = self
            .pure
            .iter()
            .filter_map(|atom| if let Atom::Eq(_, least) = atom { least.var() } else { None });
        found.extend(leaders.dedup().filter_map(|leader| self.hide(|var| var == leader)));
        for (index, cell) in self.cells.iter().enumerate() {
            let droppable = cell
                .fields()
                .iter()
                .filter(|&&(_, value)| value.existential().is_none() || !self.starts_at(value));
            found.extend(
                droppable.filter_map(|&(field, _)| {
                    self.revise(|parts| parts.cells[index].retain(|f, _| f != field))
                }),
            );
        }
        for (index, call) in self.calls().iter().enumerate() {
            let droppable = call.arguments.iter().enumerate().filter(|&(at, &term)| {
                !self.starts_at(term) && (at == 2 || !call.predicate.is_counted_lseg())
            });
            found.extend(droppable.filter_map(|(at, _)| {
                let unknown = self.fresh(call.predicate.parameters()[at].1);
                self.revise(|parts| parts.calls[index].arguments[at] = unknown)
            }));
        }
        found
    }

    /// The same heap, without the calls whose lengths its arithmetic shows to be 0.
    pub fn without_empty_calls(self) -> Option<Heap> {
        let lengths = self.calls().iter().filter(|call| call.predicate.has_sums()).flat_map(Call::emptiness);
        let mut lengths = lengths.filter(|atom| atom.is_numeric() && atom.truth().is_none()).collect_vec();
        if !lengths.is_empty() {
            let known = self.conjuncts().integers();
            lengths.retain(|&atom| known.implies(&atom.into()));
        }
        if lengths.is_empty() { Some(self) } else { self.revise(|parts| parts.pure.extend(lengths)) }
    }

    /// Whether a cell, a segment or a call starts at the resolved `term`.
    pub fn starts_at(&self, term: Term) -> bool {
        self.conjuncts().starts().any(|start| start == term)
    }
}

//! Symbolic heaps and their disjunctions.

use std::ops::Deref;

use crate::{Atom, Call, Cell, Conjuncts, Constraint, Parts, Sort, Term, Var, normal};

/// A symbolic heap `∃x′. Π ∧ Σ` in normal form.
///
/// Of each set of equal terms only the least occurs outside the equalities, existentials are
/// numbered in the order they are reached, and the conjuncts are sorted. So heaps that differ
/// only in spelling nearly always compare equal. Read the cells, segments and facts through
/// [`Parts`], and all of it through [`Heap::conjuncts`].
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Heap(Conjuncts);

impl Conjuncts {
    /// The equivalent heap in normal form, or `None` if the conjuncts plainly contradict each other.
    pub fn close(self) -> Option<Heap> {
        normal::normalize(self).map(Heap)
    }
}

impl Deref for Heap {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.0.plain
    }
}

/// These hide the methods of [`Parts`], which know of no call.
impl Heap {
    /// See [`Conjuncts::spatial_terms`].
    #[inline]
    pub fn spatial_terms(&self) -> impl Iterator<Item = Term> + '_ {
        self.0.spatial_terms()
    }

    /// See [`Conjuncts::vars`].
    #[inline]
    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.0.vars()
    }

    /// See [`Conjuncts::free_vars`].
    #[inline]
    pub fn free_vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.0.free_vars()
    }

    /// See [`Conjuncts::mentions`].
    pub fn mentions(&self, var: Var) -> bool {
        self.0.mentions(var)
    }

    /// See [`Conjuncts::existential_bound`].
    pub fn existential_bound(&self) -> u32 {
        self.0.existential_bound()
    }

    /// See [`Conjuncts::fresh`].
    pub fn fresh(&self, sort: Sort) -> Term {
        self.0.fresh(sort)
    }

    /// See [`Conjuncts::size`].
    #[inline]
    pub fn size(&self) -> usize {
        self.0.size()
    }
}

impl Heap {
    /// All that it says.
    #[inline]
    pub fn conjuncts(&self) -> &Conjuncts {
        &self.0
    }

    /// Its predicates other than list segments.
    #[inline]
    pub fn calls(&self) -> &[Call] {
        &self.0.calls
    }

    /// Its facts about integers that are no atoms.
    #[inline]
    pub fn linear(&self) -> &[Constraint] {
        &self.0.linear
    }

    /// `emp`.
    pub fn emp() -> Heap {
        Heap::default()
    }

    /// The normal form of an edited copy.
    pub fn revise(&self, change: impl FnOnce(&mut Conjuncts)) -> Option<Heap> {
        let mut parts = self.0.clone();
        change(&mut parts);
        parts.close()
    }

    /// This heap and `atom`, which may mention its existentials.
    pub fn and(&self, atom: Atom) -> Option<Heap> {
        match atom.map(|term| self.resolve(term)).truth() {
            Some(truth) => truth.then(|| self.clone()),
            None => self.revise(|parts| parts.pure.push(atom)),
        }
    }

    /// The separating conjunction. The existentials of the two are kept apart.
    pub fn star(&self, other: &Heap) -> Option<Heap> {
        if *other == Heap::emp() {
            return Some(self.clone());
        }
        let base = self.existential_bound();
        let mut other = other.0.clone();
        other.substitute(|var| match var.is_existential() {
            true => Var::existential(base + var.index(), var.sort()).into(),
            false => var.into(),
        });
        self.revise(|parts| parts.append(other))
    }

    /// This heap with the free variables that `hidden` selects quantified.
    pub fn hide(&self, hidden: impl Fn(Var) -> bool) -> Option<Heap> {
        if !self.free_vars().any(&hidden) {
            return Some(self.clone());
        }
        self.revise(|parts| parts.hide(hidden))
    }

    /// The term that stands for `term` in cells, segments and disequalities.
    pub fn resolve(&self, term: Term) -> Term {
        let equalities = self.pure.iter().map_while(|atom| match *atom {
            Atom::Eq(var, least) => Some((var, least)),
            _ => None,
        });
        equalities.into_iter().find(|&(var, _)| var == term).map_or(term, |(_, least)| least)
    }

    /// The cell at `address`, if the heap names one.
    pub fn cell_at(&self, address: Term) -> Option<&Cell> {
        let address = self.resolve(address);
        self.cells.iter().find(|cell| cell.address == address)
    }

    /// Whether the disequality of two resolved terms is among the conjuncts.
    pub fn states_unequal(&self, a: Term, b: Term) -> bool {
        self.pure.binary_search(&Atom::Ne(a, b).oriented()).is_ok()
    }
}

/// A disjunction of symbolic heaps. With no disjunct it is `false`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Formula(Vec<Heap>);

impl Formula {
    /// `emp`.
    pub fn emp() -> Formula {
        Heap::emp().into()
    }

    /// Every occurrence of a free variable.
    pub fn free_vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.0.iter().flat_map(|heap| heap.free_vars())
    }

    /// Edits each disjunct.
    pub fn revise(&self, mut change: impl FnMut(&mut Conjuncts)) -> Formula {
        self.0.iter().filter_map(|heap| heap.revise(&mut change)).collect()
    }

    /// The separating conjunction, multiplied out.
    pub fn star(&self, other: &Formula) -> Formula {
        self.0.iter().flat_map(|a| other.0.iter().filter_map(|b| a.star(b))).collect()
    }
}

impl Deref for Formula {
    type Target = [Heap];

    fn deref(&self) -> &[Heap] {
        &self.0
    }
}

impl From<Heap> for Formula {
    fn from(heap: Heap) -> Formula {
        Formula(vec![heap])
    }
}

impl FromIterator<Heap> for Formula {
    /// Sorts the disjuncts, smallest first, and drops repeats.
    fn from_iter<I: IntoIterator<Item = Heap>>(disjuncts: I) -> Formula {
        let mut heaps: Vec<Heap> = disjuncts.into_iter().collect();
        heaps.sort_by(|a, b| {
            let open = |heap: &Heap| heap.size() - heap.cells.len();
            (a.size(), open(a), &a.pure, a).cmp(&(b.size(), open(b), &b.pure, b))
        });
        heaps.dedup();
        Formula(heaps)
    }
}

impl IntoIterator for Formula {
    type Item = Heap;
    type IntoIter = std::vec::IntoIter<Heap>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

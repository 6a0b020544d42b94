//! The operations on [`Parts`], which are those of [`Conjuncts`] without any call.

use crate::{Atom, Conjuncts, Formula, Heap, Parts, Sort, Term, Var};

impl Parts {
    fn widened<T>(&mut self, work: impl FnOnce(&mut Conjuncts) -> T) -> T {
        let mut all = Conjuncts::from(std::mem::take(self));
        let result = work(&mut all);
        *self = all.plain;
        result
    }

    /// The equivalent heap in normal form, or `None` if the parts plainly contradict each other.
    pub fn close(self) -> Option<Heap> {
        Conjuncts::from(self).close()
    }

    /// Every occurrence of a free variable.
    pub fn free_vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.vars().filter(|var| !var.is_existential())
    }

    /// Whether `var` occurs.
    pub fn mentions(&self, var: Var) -> bool {
        self.vars().any(|other| other == var)
    }

    /// The least index above that of every existential.
    pub fn existential_bound(&self) -> u32 {
        Conjuncts::from(self.clone()).existential_bound()
    }

    /// An existential that does not occur yet.
    pub fn fresh(&self, sort: Sort) -> Term {
        Var::existential(self.existential_bound(), sort).into()
    }

    /// Drops the pure facts that `keep` rejects, except those that say a segment is not empty.
    pub fn retain_facts(&mut self, keep: impl Fn(Atom) -> bool) {
        self.widened(|all| all.retain_facts(keep));
    }

    /// Quantifies the free variables that `hidden` selects.
    pub fn hide(&mut self, hidden: impl FnMut(Var) -> bool) {
        self.widened(|all| all.hide(hidden));
    }

    /// See [`Conjuncts::spell_out_addresses`].
    pub fn spell_out_addresses(&mut self) {
        self.widened(Conjuncts::spell_out_addresses);
    }

    /// See [`Conjuncts::split_off_unreachable`].
    pub fn split_off_unreachable(&mut self, is_root: impl Fn(Term) -> bool) -> Parts {
        self.widened(|all| all.split_off_unreachable(is_root).plain)
    }
}

impl Heap {
    /// Like [`Heap::revise`], for a heap without calls.
    pub fn edit(&self, change: impl FnOnce(&mut Parts)) -> Option<Heap> {
        self.revise(|all| change(&mut all.plain))
    }
}

impl Formula {
    /// Like [`Formula::revise`], for a formula without calls.
    pub fn edit(&self, mut change: impl FnMut(&mut Parts)) -> Formula {
        self.revise(|all| change(&mut all.plain))
    }
}

//! What is known of some values: which are equal, which are cells, and how the integers are ordered.
//!
//! A conflict shows that there is no model. Some among truth values are missed, and those of arithmetic
//! are looked for only on request.

use crate::linear::Row;
use crate::predicate::{Base, Rule, bound};
use crate::{Atom, Constraint, Sort, System, Term, Var};

#[derive(Clone, Copy)]
struct Class {
    /// The least term that is equal to the variable. The flags count only at that term.
    least: Term,
    is_cell: bool,
    is_integer: bool,
}

/// Its variables are free, and numbered from 0.
#[derive(Clone, Default)]
pub(super) struct Facts {
    classes: Vec<Class>,
    /// No equalities.
    atoms: Vec<Atom>,
    linear: Vec<Constraint>,
}

/// `None` is a conflict, after which the facts are of no use.
pub(super) type Consistent = Option<()>;

impl Facts {
    pub fn fresh(&mut self, sort: Sort) -> Term {
        let least = Var::free(self.classes.len() as u32, sort).into();
        self.classes.push(Class { least, is_cell: false, is_integer: sort == Sort::Int });
        least
    }

    pub fn weight(&self) -> usize {
        1 + (self.classes.len() + self.atoms.len()) / 8 + self.linear.len()
    }

    pub fn count(&self) -> usize {
        self.classes.len()
    }

    fn class(&self, term: Term) -> Option<&Class> {
        Some(&self.classes[term.var()?.index() as usize])
    }

    fn class_mut(&mut self, term: Term) -> Option<&mut Class> {
        Some(&mut self.classes[term.var()?.index() as usize])
    }

    #[inline]
    pub fn find(&self, term: Term) -> Term {
        self.class(term).map_or(term, |class| class.least)
    }

    pub fn is_cell(&self, term: Term) -> bool {
        self.class(self.find(term)).is_some_and(|class| class.is_cell)
    }

    pub fn is_integer(&self, term: Term) -> bool {
        let term = self.find(term);
        self.class(term).map_or(term.sort() == Sort::Int, |class| class.is_integer)
    }

    /// The disequalities and orderings, of the least terms.
    pub fn atoms(&self) -> impl Iterator<Item = Atom> + '_ {
        self.atoms.iter().map(|atom| atom.map(|term| self.find(term)))
    }

    /// The constraints, of the least terms.
    pub fn linear(&self) -> impl Iterator<Item = Constraint> + '_ {
        self.linear.iter().map(|it| it.map(|term| self.find(term)))
    }

    /// Whether two terms differ for a reason that takes no search.
    pub fn are_apart(&self, a: Term, b: Term) -> bool {
        let (a, b) = (self.find(a), self.find(b));
        let excludes = |a, b| self.is_cell(a) && (self.is_cell(b) || self.is_integer(b));
        a != b
            && (a.is_constant() && b.is_constant()
                || excludes(a, b)
                || excludes(b, a)
                || self.atoms().any(|atom| atom == Atom::Ne(a, b) || atom == Atom::Ne(b, a)))
    }

    /// Records that there is a further cell at `term`.
    pub fn allocate(&mut self, term: Term) -> Consistent {
        let class = self.class_mut(self.find(term)).filter(|class| !class.is_integer)?;
        (!std::mem::replace(&mut class.is_cell, true)).then_some(())
    }

    pub fn assume(&mut self, atom: Atom) -> Consistent {
        let atom = atom.map(|term| self.find(term));
        if let Some(truth) = atom.truth() {
            return truth.then_some(());
        }
        match atom.oriented() {
            Atom::Eq(a, b) if self.are_apart(a, b) => return None,
            Atom::Eq(greater, least) => {
                let old = *self.class(greater)?;
                self.classes.iter_mut().filter(|it| it.least == greater).for_each(|it| it.least = least);
                if let Some(class) = self.class_mut(least) {
                    class.is_cell |= old.is_cell;
                    class.is_integer |= old.is_integer;
                }
            }
            other => self.atoms.push(other),
        }
        atom.terms()
            .into_iter()
            .filter(|_| matches!(atom, Atom::Le(..)))
            .try_for_each(|term| self.restrict(term))
    }

    fn restrict(&mut self, integer: Term) -> Consistent {
        let Some(class) = self.class_mut(self.find(integer)) else { return Some(()) };
        class.is_integer = true;
        (!class.is_cell).then_some(())
    }

    pub fn constrain(&mut self, constraint: Constraint) -> Consistent {
        constraint.vars().try_for_each(|var| self.restrict(var.into()))?;
        self.linear.push(constraint);
        Some(())
    }

    /// Adds the facts of `body`, and that its cells are there.
    pub fn assume_body(&mut self, body: &Rule) -> Consistent {
        body.cells.iter().try_for_each(|cell| self.allocate(cell.address))?;
        body.pure.iter().try_for_each(|&atom| self.assume(atom))?;
        body.linear.iter().try_for_each(|constraint| self.constrain(constraint.clone()))
    }

    /// Adds what `base` says of the arguments of a call.
    pub fn assume_base(&mut self, base: &Base, arguments: &[Term]) -> Consistent {
        base.facts.iter().try_for_each(|atom| self.assume(atom.map(|term| bound(term, arguments))))?;
        base.allocated.of(arguments).try_for_each(|term| self.allocate(term))
    }

    /// What is known of the integers, of the least terms.
    pub fn integers(&self) -> System {
        let mut system = System::default();
        let atoms = self.atoms().filter(|atom| atom.terms().iter().all(|&term| self.is_integer(term)));
        atoms.for_each(|atom| system.push(Row::of_atom(atom)));
        system.extend(self.linear());
        system
    }

    /// False only if no integers meet the facts.
    pub fn may_add_up(&self) -> bool {
        self.linear.is_empty() && !self.atoms.iter().any(|atom| matches!(atom, Atom::Le(..)))
            || self.integers().may_hold()
    }
}

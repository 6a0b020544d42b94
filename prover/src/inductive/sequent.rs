//! From heaps to the terms of a search, and back.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::cases::Goal;
use super::facts::Facts;
use super::hypothesis::{Descent, Held, Hypothesis};
use super::matching::{Matching, Rigor};
use crate::predicate::Rule;
use crate::reach::MOST_PAIRS;
use crate::{Atom, Call, Conjuncts, Heap, Predicate, Term, Var};

pub(super) struct Sequent {
    /// `None` if it plainly has no model.
    pub hypothesis: Option<Hypothesis>,
    pub goals: Vec<Goal>,
    /// For each goal, the flexible variables that it has, and their unknowns.
    pub flexible: Vec<Vec<(Var, Term)>>,
    pub naming: Naming,
}

/// The variable of the question that each variable of the search stands for.
#[derive(Default)]
pub(super) struct Naming {
    pub originals: Vec<Var>,
    terms: FxHashMap<Var, Term>,
    /// Later variables become existentials from this index on.
    unused: u32,
}

impl Sequent {
    pub fn new(left: &Heap, right: &[Heap], flexible: &[Var], is_framed: bool) -> Sequent {
        Sequent::with_goal(left, right, flexible, is_framed, None)
    }

    /// The hypothesis is made ready for a call of the `further` predicate too.
    pub fn with_goal(
        left: &Heap,
        right: &[Heap],
        flexible: &[Var],
        is_framed: bool,
        further: Option<&Predicate>,
    ) -> Sequent {
        let mut wanted = right.iter().flat_map(Heap::calls).map(Call::predicate).chain(further);
        let has_segments = !left.segments.is_empty() || left.conjuncts().has_permissions();
        let is_counted = |it: &Predicate| it.has_sums() && it.original().is_counted_lseg();
        let counted = (has_segments && wanted.any(is_counted)).then(|| left.with_lengths());
        let left = counted.as_ref().unwrap_or(left.conjuncts());
        let fields = further.map_or(&[][..], Predicate::fields);
        let (mut facts, mut naming) = (Facts::default(), Naming::default());
        let rigid = right.iter().flat_map(Heap::free_vars).filter(|var| !flexible.contains(var));
        naming.originals = left.vars().chain(rigid).sorted_unstable().dedup().collect();
        naming.terms = naming.originals.iter().map(|&var| (var, facts.fresh(var.sort()))).collect();
        naming.unused = left.existential_bound();
        let (mut goals, mut unknowns, mut fields) = (Vec::new(), Vec::new(), fields.to_vec());
        for heap in right {
            let body = Rule::of(heap.conjuncts());
            let mut existentials = body.existentials.clone();
            let unknown = |&var: &Var| {
                existentials.push(var.sort());
                (var, Term::from(Var::existential(existentials.len() as u32 - 1, var.sort())))
            };
            let own = flexible.iter().filter(|&&var| heap.mentions(var)).map(unknown).collect_vec();
            let body = body.map(|term| match own.iter().find(|&&(var, _)| term == var.into()) {
                Some(&(_, unknown)) => unknown,
                None if term.existential().is_some() => term,
                None => naming.inner(term),
            });
            fields.extend(body.cells.iter().flat_map(|cell| cell.fields()).map(|&(field, _)| field));
            fields.extend(body.calls.iter().flat_map(|call| call.predicate.fields()));
            let rigor = if is_framed || heap.junk { Rigor::Framed } else { Rigor::Whole };
            goals.push(Goal { body: Rule { existentials, ..body }, rigor });
            unknowns.push(own);
        }
        let mut hypothesis = Hypothesis::new(facts, fields.into_iter().sorted_unstable().dedup().collect());
        hypothesis.junk = left.junk;
        let body = Rule::of(left).map(|term| naming.inner(term));
        let hypothesis = hypothesis.add(body, |call| Held::new(call, Descent::Free)).map(|()| hypothesis);
        Sequent { hypothesis, goals, flexible: unknowns, naming }
    }
}

impl Naming {
    /// Like [`Naming::outer`] in `case`, and each unknown becomes an existential of its own.
    pub fn exported(&self, term: Term, case: &Hypothesis) -> Term {
        match term.existential() {
            Some(it) => {
                Var::existential(self.unused + case.facts.count() as u32 + it.index(), it.sort()).into()
            }
            None => self.outer(case.facts.find(term)),
        }
    }

    pub fn inner(&self, term: Term) -> Term {
        term.var().map_or(term, |var| self.terms[&var])
    }

    pub fn outer(&self, term: Term) -> Term {
        let Some(var) = term.var() else { return term };
        let later = || Var::existential(self.unused + var.index() - self.originals.len() as u32, var.sort());
        self.originals.get(var.index() as usize).copied().unwrap_or_else(later).into()
    }

    /// What remains of `case` without what `matching` has used, and what that said of its terms.
    pub fn remainder(&self, case: &Hypothesis, matching: &Matching) -> Conjuncts {
        let mut rest = Rule {
            pure: case.facts.atoms().collect(),
            linear: case.facts.linear().collect(),
            ..Rule::default()
        };
        for (cell, &is_used) in case.cells.iter().zip(&matching.used_cells) {
            if !is_used {
                rest.cells.push(cell.clone());
                continue;
            }
            let others = case.cells.iter().map(|other| other.address).filter(|&other| other != cell.address);
            let others = others.filter(|_| case.cells.len() <= MOST_PAIRS).chain([Term::NIL]);
            rest.pure.extend(others.map(|other| Atom::Ne(cell.address, other)));
        }
        rest.cells.extend(matching.parts_left.iter().cloned());
        for (Held { call, .. }, &is_used) in case.calls.iter().zip(&matching.used_calls) {
            if !is_used {
                rest.calls.push(call.clone());
                continue;
            }
            let mut alone = Conjuncts::from(call.clone());
            alone.pure.extend(case.facts.atoms().map(Atom::oriented));
            alone.calls[0].rewrite(|term| case.facts.find(term));
            let known = alone.pure.len();
            alone.spell_out_addresses();
            rest.pure.extend(&alone.pure[known..]);
        }
        let mut rest = rest.map(|term| self.outer(case.facts.find(term))).into_conjuncts();
        let value = |&var: &Var| Atom::Eq(var.into(), self.outer(case.facts.find(self.terms[&var])));
        rest.pure.extend(self.originals.iter().map(value));
        rest.junk = case.junk;
        rest
    }
}

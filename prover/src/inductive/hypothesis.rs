//! The left side of an entailment. Its cases together have exactly its models.

use std::rc::Rc;

use smallvec::SmallVec;

use super::effort::Effort;
use super::facts::{Consistent, Facts};
use crate::lemma::Reversal;
use crate::linear::Condition;
use crate::predicate::{Base, Rule};
use crate::{Atom, Call, Cell, Constraint, Field, GaveUp, Sort, Term};

/// How a call stands to the one that an induction is on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Descent {
    /// There is no induction.
    Free,
    /// It is no part of it.
    Beside,
    /// It has no more cells.
    Within,
    /// It has fewer cells.
    Smaller,
}

#[derive(Clone)]
pub(super) struct Held {
    pub call: Call,
    /// How many unfoldings have led to it.
    pub depth: usize,
    pub descent: Descent,
    /// None of these is a cell of it.
    pub avoids: SmallVec<[Term; 2]>,
}

impl Held {
    pub fn new(call: Call, descent: Descent) -> Held {
        Held { call, depth: 0, descent, avoids: SmallVec::new() }
    }

    /// `facts`, and that the call has `base`.
    fn with_base(&self, base: &Base, facts: &Facts) -> Option<Facts> {
        let mut facts = facts.clone();
        facts.assume_base(base, &self.call.arguments)?;
        for cell in base.allocated.of(&self.call.arguments) {
            self.avoids.iter().try_for_each(|&other| facts.assume(Atom::Ne(cell, other)))?;
        }
        Some(facts)
    }
}

#[derive(Clone)]
pub(super) struct Hypothesis {
    pub facts: Facts,
    pub cells: Vec<Cell>,
    pub calls: Vec<Held>,
    pub junk: bool,
    /// Every cell has a term for each of these.
    fields: Rc<[Field]>,
}

/// Whether a fact holds in all models, in none, or neither was shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Truth {
    Holds,
    Fails,
    Open,
}

impl Hypothesis {
    pub fn new(facts: Facts, fields: Rc<[Field]>) -> Hypothesis {
        Hypothesis { facts, cells: Vec::new(), calls: Vec::new(), junk: false, fields }
    }

    pub fn weight(&self) -> usize {
        self.facts.weight() + self.cells.len() + self.calls.len()
    }

    /// Adds `body`. Each of its calls is held as `hold` says.
    pub fn add(&mut self, body: Rule, hold: impl Fn(Call) -> Held) -> Consistent {
        self.facts.assume_body(&body)?;
        for mut cell in body.cells {
            for &field in self.fields.iter() {
                if cell.get(field).is_none() {
                    cell.set(field, self.facts.fresh(field.sort()));
                }
            }
            self.cells.push(cell);
        }
        self.calls.extend(body.calls.into_iter().map(hold));
        Some(())
    }

    pub fn and(&self, atom: Atom) -> Option<Hypothesis> {
        let mut facts = self.facts.clone();
        facts.assume(atom).map(|()| Hypothesis { facts, ..self.clone() })
    }

    /// The case in which `condition` has this `truth` value.
    pub fn deciding(&self, condition: &Condition, truth: bool) -> Option<Hypothesis> {
        self.facts_deciding(condition, truth).map(|facts| Hypothesis { facts, ..self.clone() })
    }

    fn facts_deciding(&self, condition: &Condition, truth: bool) -> Option<Facts> {
        let mut facts = self.facts.clone();
        let constraint = match condition {
            Condition::Holds(constraint) => constraint.clone(),
            Condition::Divides(divisor, sum) => {
                let [quotient, remainder] = [Sort::Int; 2].map(|sort| facts.fresh(sort));
                let division = Constraint::division(sum.clone(), *divisor, quotient, remainder);
                division.into_iter().try_for_each(|part| facts.constrain(part))?;
                Atom::Eq(remainder, Term::Int(0)).into()
            }
        };
        facts.constrain(if truth { constraint } else { constraint.negated() }).map(|()| facts)
    }

    /// False only if `condition` has this `truth` value in no model whose terms in it are integers.
    pub fn may_decide(&self, condition: &Condition, truth: bool, effort: &Effort) -> Result<bool, GaveUp> {
        self.allows(self.facts_deciding(condition, truth), None, effort)
    }

    /// The case in which the call at `index` holds by `rule`.
    pub fn unfolded(&self, index: usize, rule: &Rule) -> Option<Hypothesis> {
        let mut case = self.clone();
        let Held { call, depth, descent, avoids } = case.calls.remove(index);
        let mut body = call.predicate.instance(rule, &call.arguments, |sort| case.facts.fresh(sort));
        for cell in &body.cells {
            body.pure.extend(avoids.iter().map(|&other| Atom::Ne(cell.address, other)));
        }
        let descent =
            if descent == Descent::Within && !body.cells.is_empty() { Descent::Smaller } else { descent };
        case.add(body, |call| Held { call, depth: depth + 1, descent, avoids: avoids.clone() })?;
        Some(case)
    }

    /// False only if it has no model.
    pub fn may_hold(&self, effort: &Effort) -> Result<bool, GaveUp> {
        self.allows(Some(self.facts.clone()), None, effort)
    }

    /// False only if no model has `atom`.
    pub fn may_have(&self, atom: Atom, effort: &Effort) -> Result<bool, GaveUp> {
        let mut facts = self.facts.clone();
        self.allows(facts.assume(atom).map(|()| facts), None, effort)
    }

    /// Whether each call but the `skipped` one has a base that agrees with `facts` and with the others.
    fn allows(&self, facts: Option<Facts>, skipped: Option<usize>, effort: &Effort) -> Result<bool, GaveUp> {
        let calls = self.calls.iter().enumerate().filter(|&(index, _)| Some(index) != skipped);
        let mut order: SmallVec<[&Held; 8]> = calls.map(|(_, held)| held).collect();
        // Each entry has the facts so far, and the number of bases that were tried for the next call.
        let mut stack: Vec<(Facts, usize)> = facts.map(|facts| (facts, 0)).into_iter().collect();
        let mut has_failed = false;
        while let Some(level) = stack.len().checked_sub(1) {
            let Some(&held) = order.get(level) else {
                if stack.pop().is_some_and(|(facts, _)| facts.may_add_up()) {
                    return Ok(true);
                }
                // Most contradictions of arithmetic need no choice among the bases.
                if !std::mem::replace(&mut has_failed, true)
                    && stack.first().is_some_and(|(facts, _)| !Self::may_add_up(facts, &order))
                {
                    return Ok(false);
                }
                continue;
            };
            let (facts, tried) = &mut stack[level];
            let Some(summary) = held.call.predicate.summary() else { return Ok(true) };
            effort.spend(2 * facts.weight())?;
            match summary.bases.get(*tried) {
                Some(base) => {
                    *tried += 1;
                    let next = held.with_base(base, facts);
                    stack.extend(next.map(|next| (next, 0)));
                }
                // If it fails without the choice before it as well, that choice is not to blame.
                None if level > 0
                    && summary
                        .bases
                        .iter()
                        .all(|base| held.with_base(base, &stack[level - 1].0).is_none()) =>
                {
                    stack.pop();
                    order.swap(level - 1, level);
                    stack[level - 1].1 = usize::MAX;
                }
                None => _ = stack.pop(),
            }
        }
        Ok(false)
    }

    fn may_add_up(facts: &Facts, calls: &[&Held]) -> bool {
        let mut system = facts.integers();
        let bounds = calls.iter().flat_map(|held| held.call.bounds(|_| false));
        system.extend(bounds.map(|atom| atom.map(|term| facts.find(term))));
        system.may_hold()
    }

    /// An equality of words is only looked up, since the search tries very many.
    pub fn truth(&self, atom: Atom, effort: &Effort) -> Result<Truth, GaveUp> {
        let atom = atom.map(|term| self.facts.find(term));
        let are_integers = atom.terms().iter().all(|&term| self.facts.is_integer(term));
        Ok(match (atom, atom.truth()) {
            (_, Some(true)) => Truth::Holds,
            (_, Some(false)) => Truth::Fails,
            (Atom::Eq(a, b), _) if self.facts.are_apart(a, b) => Truth::Fails,
            (Atom::Ne(a, b), _) if self.facts.are_apart(a, b) => Truth::Holds,
            (Atom::Eq(..), _) if !are_integers => Truth::Open,
            // The opposite ordering is its negation among integers only.
            (Atom::Le(..), _) if !are_integers => Truth::Fails,
            _ if !self.may_have(atom.negated(), effort)? => Truth::Holds,
            _ => Truth::Open,
        })
    }

    /// Whether the call at `index` meets the condition of `reversal`.
    pub fn can_reverse(&self, index: usize, reversal: &Reversal, effort: &Effort) -> Result<bool, GaveUp> {
        let mut terms = reversal.outside.of(&self.calls[index].call.arguments);
        terms.try_fold(true, |all, term| Ok(all && self.is_outside(term, index, effort)?))
    }

    /// Whether `term` is surely no cell of the call at `index`: the rest leaves no room for one there.
    pub fn is_outside(&self, term: Term, index: usize, effort: &Effort) -> Result<bool, GaveUp> {
        if self.calls[index].avoids.iter().any(|&other| self.facts.find(other) == self.facts.find(term)) {
            return Ok(true);
        }
        let mut facts = self.facts.clone();
        Ok(!self.allows(facts.allocate(term).map(|()| facts), Some(index), effort)?)
    }
}

//! Proves lemmas, by induction on the number of cells of their first call.
//!
//! Inside a proof, lemmas apply only to parts of that call, and one whose own proof is open only to
//! a smaller part. So a lemma at some size rests on open lemmas at smaller sizes, and on lemmas
//! whose proofs have ended at no greater size. That order is well founded. If a proof fails, all
//! that were proved while it was open are withdrawn.

use std::sync::Arc;

use itertools::Itertools;

use super::cases::{Goal, Search};
use super::conjecture::{conjectures, generic_call, reversed_rules};
use super::effort::{Effort, or_if_undecided};
use super::hypothesis::{Descent, Held, Hypothesis};
use super::matching::{Lemmas, Rigor};
use crate::lemma::{Conjectures, Lemma, LemmaId, Reversal, Status};
use crate::predicate::{Positions, Rule, bound, existentials_from};
use crate::{GaveUp, Predicate, Prover, Term};

const STEPS: usize = 100_000;

/// Each open proof takes room on the stack.
const MOST_OPEN: usize = 12;

impl Lemmas for Prover {
    fn conjectures(&self, held: &Predicate, goal: &Predicate) -> Result<Conjectures, GaveUp> {
        let key = (held.clone(), goal.clone());
        if let Some(known) = self.ledger.borrow().conjectures.get(&key) {
            return Ok(known.clone());
        }
        let guessed = conjectures(self, held, goal)?;
        let mut ledger = self.ledger.borrow_mut();
        let numbered: Conjectures = (ledger.statuses.len()..).map(LemmaId).zip(guessed).collect();
        ledger.statuses.extend(numbered.iter().map(|_| Status::Untried));
        ledger.conjectures.insert(key, numbered.clone());
        Ok(numbered)
    }

    fn status(
        &self,
        id: LemmaId,
        lemma: &Lemma,
        held: &Predicate,
        goal: &Predicate,
    ) -> Result<Status, GaveUp> {
        let mark = {
            let mut ledger = self.ledger.borrow_mut();
            match ledger.statuses[id.0] {
                Status::Untried
                    if ledger.statuses.iter().filter(|&&it| it == Status::Open).count() < MOST_OPEN => {}
                Status::Untried => return Ok(Status::Failed),
                known => return Ok(known),
            }
            ledger.statuses[id.0] = Status::Open;
            ledger.proved.len()
        };
        let outcome = or_if_undecided(self.prove_lemma(lemma, held, goal), false);
        let ledger = &mut *self.ledger.borrow_mut();
        if outcome == Ok(true) {
            ledger.proved.push(id);
        } else {
            ledger.proved.drain(mark..).for_each(|other| ledger.statuses[other.0] = Status::Untried);
        }
        let status = outcome.map(|is_proved| if is_proved { Status::Proved } else { Status::Failed });
        ledger.statuses[id.0] = status.unwrap_or(Status::Untried);
        status
    }

    fn reversal(&self, predicate: &Predicate) -> Result<Option<Arc<Reversal>>, GaveUp> {
        if let Some(known) = self.ledger.borrow().reversals.get(predicate) {
            return Ok(known.clone());
        }
        self.ledger.borrow_mut().reversals.insert(predicate.clone(), None);
        let outcome = self.find_reversal(predicate);
        let reversals = &mut self.ledger.borrow_mut().reversals;
        match &outcome {
            Ok(found) => reversals.insert(predicate.clone(), found.clone()),
            Err(_) => reversals.remove(predicate),
        };
        outcome
    }
}

impl Prover {
    fn proves_all(
        &self,
        cases: impl IntoIterator<Item = Hypothesis>,
        goals: Vec<Rule>,
    ) -> Result<bool, GaveUp> {
        let effort = Effort::new(self, STEPS);
        let goals = goals.into_iter().map(|body| Goal { body, rigor: Rigor::Whole }).collect_vec();
        let search = Search { depth: 3, ..Search::new(&effort, self, &goals) };
        for case in cases {
            if search.refute(case, |_, _, _| ())?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn prove_lemma(&self, lemma: &Lemma, held: &Predicate, goal: &Predicate) -> Result<bool, GaveUp> {
        let mut whole = generic_call(held, goal, Descent::Within);
        let others = lemma.rest.existentials.iter().map(|&sort| whole.facts.fresh(sort)).collect_vec();
        let image = |term: Term| if term.existential().is_some() { bound(term, &others) } else { term };
        whole.calls[0].avoids = lemma.outside.iter().map(|&term| image(term)).collect();
        if whole.add(lemma.rest.map(image), |call| Held::new(call, Descent::Beside)).is_none() {
            return Ok(false);
        }
        let calls = vec![goal.of(lemma.conclusion.iter().map(|&term| image(term)))];
        let cases = held.raw_rules().iter().filter_map(|rule| whole.unfolded(0, rule));
        self.proves_all(cases, vec![Rule { calls, ..Rule::default() }])
    }

    fn find_reversal(&self, predicate: &Predicate) -> Result<Option<Arc<Reversal>>, GaveUp> {
        let entries = predicate.summary().map_or(Positions::ALL, |summary| summary.entries);
        let others = Positions::select(predicate.parameters().len(), |at| !entries.has(at));
        let single =
            (0..predicate.parameters().len()).filter(|&at| others.has(at)).map(|at| Positions(1 << at));
        let conditions =
            [Positions::default()].into_iter().chain(single).chain([others]).dedup().collect_vec();
        let joins = self.conjectures(predicate, predicate)?;
        for rules in joins.iter().filter_map(|(_, join)| reversed_rules(predicate, join)) {
            for &outside in &conditions {
                let reversal = Reversal { rules: rules.clone(), outside };
                if or_if_undecided(self.prove_reversal(predicate, &reversal), false)? {
                    return Ok(Some(reversal.into()));
                }
            }
        }
        Ok(None)
    }

    /// By induction on the unfolding: if it holds of the inner call of a rule, it holds of the rule.
    fn prove_reversal(&self, predicate: &Predicate, reversal: &Reversal) -> Result<bool, GaveUp> {
        let (mut whole, effort) =
            (generic_call(predicate, predicate, Descent::Free), Effort::new(self, STEPS));
        whole.calls[0].avoids = reversal.outside.of(&whole.calls[0].call.arguments).collect();
        let (mut cases, reversed) = (Vec::new(), &reversal.rules);
        for case in predicate.raw_rules().iter().filter_map(|rule| whole.unfolded(0, rule)) {
            match case.calls.iter().position(|held| held.call.predicate == *predicate) {
                Some(inner) if !case.can_reverse(inner, reversal, &effort)? => return Ok(false),
                Some(inner) => cases.extend(reversed.iter().filter_map(|rule| case.unfolded(inner, rule))),
                None => cases.push(case),
            }
        }
        let formals = predicate.formals().collect_vec();
        let goal = |rule: &Rule| Rule {
            existentials: rule.existentials.clone(),
            ..predicate.instance(rule, &formals, existentials_from(0))
        };
        cases.iter_mut().flat_map(|case| &mut case.calls).for_each(|held| held.depth = 0);
        self.proves_all(cases, reversed.iter().map(goal).collect())
    }
}

//! The ways to account for a call of the goal: by one of the hypothesis, by a rule, or by a lemma.

use smallvec::SmallVec;

use super::{Found, Matcher, Matching, Rigor, Split};
use crate::inductive::hypothesis::{Descent, Held};
use crate::lemma::Status;
use crate::predicate::{Rule, bound};
use crate::{Atom, Call, Predicate, Term};

impl Matcher<'_> {
    /// Finds `wanted` as it is, by a rule with cells, by a lemma, or by a rule without.
    pub(super) fn fold(&mut self, matching: Matching, wanted: &Call, depth: usize) -> Found {
        let hypothesis = self.hypothesis;
        let arguments: SmallVec<[Term; 4]> =
            wanted.arguments.iter().map(|&term| self.value(&matching, term)).collect();
        for index in self.unused_calls(&matching) {
            let held = &hypothesis.calls[index].call;
            let pairs = || held.arguments.iter().map(|&term| hypothesis.facts.find(term)).zip(&arguments);
            if held.predicate != wanted.predicate
                || pairs().any(|(a, &b)| a != b && b.existential().is_none() && !Atom::Eq(a, b).is_numeric())
            {
                continue;
            }
            let mut attempt = matching.clone();
            attempt.used_calls[index] = !wanted.predicate.is_duplicable();
            attempt.advance();
            if self.unify_all(&mut attempt, &held.arguments, &arguments)? {
                let done = self.complete(attempt, depth)?;
                // Any other way to match the very same call would nearly always take just that call.
                if done.is_some() || !self.effort.is_thorough && pairs().all(|(a, &b)| a == b) {
                    return Ok(done);
                }
            }
        }
        let rules = if wanted.predicate.is_abstract() { &[] } else { wanted.predicate.raw_rules() };
        for rule in rules.iter().filter(|rule| !rule.is_empty()) {
            if let Some(done) = self.by_rule(&matching, &wanted.predicate, rule, &arguments, depth)? {
                return Ok(Some(done));
            }
        }
        if let Some(done) = self.by_lemma(&matching, &wanted.predicate, &arguments, depth)? {
            return Ok(Some(done));
        }
        for rule in rules.iter().filter(|rule| rule.is_empty()) {
            if let Some(done) = self.by_rule(&matching, &wanted.predicate, rule, &arguments, depth)? {
                return Ok(Some(done));
            }
        }
        // It may lie inside a call, as a cell may.
        if wanted.predicate.is_abstract() && arguments[0].existential().is_none() {
            self.note_exposures(&matching, arguments[0]);
        }
        self.note_missing(&matching, || Rule { calls: vec![wanted.clone()], ..Rule::default() });
        match self.rigor == Rigor::Outline && matching.aside.is_none() {
            true => self.complete(Matching { aside: Some(wanted.clone()), ..matching }, depth),
            false => Ok(None),
        }
    }

    fn by_rule(
        &mut self,
        matching: &Matching,
        predicate: &Predicate,
        rule: &Rule,
        arguments: &[Term],
        depth: usize,
    ) -> Found {
        let is_parameter = |term: &Term| term.existential().is_none();
        let mut addresses = rule.cells.iter().map(|cell| cell.address).filter(is_parameter);
        if addresses.any(|address| bound(address, arguments).is_constant()) {
            return Ok(None);
        }
        let mut attempt = matching.clone();
        let body = predicate.instance(rule, arguments, |sort| attempt.unknown(sort));
        attempt.idle += usize::from(!body.calls.is_empty());
        attempt.add(body);
        self.complete(attempt, depth)
    }

    /// Lets a call of the hypothesis be a part of the one that is wanted.
    fn by_lemma(&mut self, matching: &Matching, goal: &Predicate, arguments: &[Term], depth: usize) -> Found {
        let (Some(lemmas), hypothesis) = (self.lemmas, self.hypothesis) else { return Ok(None) };
        if goal.recursion().next().is_none() {
            return Ok(None);
        }
        let is_named = |term: &Term| !term.is_constant() && term.existential().is_none();
        let is_adrift = !arguments.iter().any(is_named)
            && goal.of(arguments.iter().copied()).start().is_none_or(|it| !it.is_constant());
        for index in self.unused_calls(matching) {
            let Held { call, descent, .. } = &hypothesis.calls[index];
            let mut terms = call.arguments.iter().map(|&term| hypothesis.facts.find(term));
            if *descent == Descent::Beside
                || call.predicate.is_abstract()
                || !(is_adrift || terms.any(|it| is_named(&it) && arguments.contains(&it)))
            {
                continue;
            }
            for (id, lemma) in lemmas.conjectures(&call.predicate, goal)?.iter() {
                let mut attempt = matching.clone();
                let unknowns: SmallVec<[Term; 4]> =
                    lemma.rest.existentials.iter().map(|&sort| attempt.unknown(sort)).collect();
                let image = |it: Term| {
                    bound(it, if it.existential().is_some() { &unknowns } else { &call.arguments })
                };
                let conclusion: SmallVec<[Term; 4]> = lemma.conclusion.iter().map(|&it| image(it)).collect();
                let splits = self.obstacles.splits.len();
                if !self.unify_all(&mut attempt, &conclusion, arguments)? {
                    self.obstacles.splits.truncate(splits);
                    continue;
                }
                match lemmas.status(*id, lemma, &call.predicate, goal)? {
                    Status::Proved => {}
                    Status::Open if *descent == Descent::Smaller => {}
                    _ => continue,
                }
                attempt.used_calls[index] = true;
                attempt.advance();
                attempt.add(lemma.rest.map(image));
                attempt.outside.extend(lemma.outside.iter().map(|&term| (image(term), index)));
                if let Some(done) = self.complete(attempt, depth)? {
                    return Ok(Some(done));
                }
                // What the lemma leaves to be found cannot be empty, but it may be the last cell of this call.
                if !goal.raw_rules().iter().any(Rule::is_empty) {
                    self.note(0, Split::Back(index));
                }
            }
        }
        Ok(None)
    }
}

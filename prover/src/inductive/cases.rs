//! Splits a hypothesis until some goal fits each case.
//!
//! It never takes a split back, so the first case that nothing fits ends the search.

use std::cmp::Reverse;

use itertools::Itertools;

use super::effort::Effort;
use super::hypothesis::{Descent, Held, Hypothesis};
use super::matching::{Lemmas, Matcher, Matching, Obstacles, Rigor, Split};
use crate::linear::Condition;
use crate::predicate::Rule;
use crate::{Atom, GaveUp};

pub(super) struct Goal {
    pub body: Rule,
    pub rigor: Rigor,
}

pub(super) struct Search<'a> {
    pub effort: &'a Effort<'a>,
    pub lemmas: &'a dyn Lemmas,
    pub goals: &'a [Goal],
    /// Whether to take the goal with most cells, and not the first that fits.
    pub is_greedy: bool,
    pub notes_missing: bool,
    /// How often one call, and what comes of it, may be unfolded.
    pub depth: usize,
}

/// A case of the hypothesis.
#[derive(Clone)]
pub(super) struct Case {
    pub hypothesis: Hypothesis,
    /// The opposite of each fact that was assumed on the way here.
    pub denied: Vec<Rule>,
    /// What the goals lacked on the way here, each with how much of them had been matched.
    pub missing: Vec<(usize, Rule)>,
    /// The conditions that were split on. Where numbers overflow, one may still seem open.
    pub decided: Vec<Condition>,
}

impl<'a> Search<'a> {
    pub fn new(effort: &'a Effort<'a>, lemmas: &'a dyn Lemmas, goals: &'a [Goal]) -> Self {
        let cells = goals.iter().map(|goal| goal.body.cells.len()).max().unwrap_or(0);
        Search { effort, lemmas, goals, is_greedy: false, notes_missing: false, depth: 2 + cells }
    }

    /// Looks for a case that no goal fits, and reports the others to `fits`.
    pub fn refute(
        &self,
        hypothesis: Hypothesis,
        mut fits: impl FnMut(&Hypothesis, usize, &Matching),
    ) -> Result<Option<Case>, GaveUp> {
        let mut open =
            vec![Case { hypothesis, denied: Vec::new(), missing: Vec::new(), decided: Vec::new() }];
        while let Some(mut case) = open.pop() {
            self.effort.spend(4 * case.hypothesis.weight())?;
            if !case.hypothesis.may_hold(self.effort)? {
                continue;
            }
            let mut obstacles = Obstacles { splits: Vec::new(), missing: self.notes_missing.then(Vec::new) };
            if let Some((goal, matching)) = self.best_fit(&case.hypothesis, &mut obstacles)? {
                fits(&case.hypothesis, goal, &matching);
                continue;
            }
            case.missing.extend(obstacles.missing.into_iter().flatten());
            match self.split(&case, obstacles.splits)? {
                Some(cases) => open.extend(cases.into_iter().rev()),
                None => return Ok(Some(case)),
            }
        }
        Ok(None)
    }

    fn best_fit(
        &self,
        hypothesis: &Hypothesis,
        obstacles: &mut Obstacles,
    ) -> Result<Option<(usize, Matching)>, GaveUp> {
        let mut best: Option<(usize, Matching)> = None;
        for (index, &Goal { ref body, rigor }) in self.goals.iter().enumerate() {
            let (effort, lemmas, accept) = (self.effort, Some(self.lemmas), &mut |_: &Matching| true);
            let mut matcher = Matcher { effort, lemmas, hypothesis, rigor, accept, obstacles };
            match matcher.run(Matching::new(hypothesis, body))? {
                Some(found) if !self.is_greedy => return Ok(Some((index, found))),
                Some(found) if best.as_ref().is_none_or(|(_, other)| found.taken() > other.taken()) => {
                    best = Some((index, found));
                }
                _ => {}
            }
        }
        Ok(best)
    }

    /// The cases of the most promising split, the one most likely to fail first.
    fn split(&self, case: &Case, mut splits: Vec<(usize, Split)>) -> Result<Option<Vec<Case>>, GaveUp> {
        let hypothesis = &case.hypothesis;
        splits.sort_by_key(|&(progress, ref split)| match *split {
            Split::Back(index) => (hypothesis.calls[index].depth / 2, Reverse(progress), 0),
            Split::Front(index) => (hypothesis.calls[index].depth / 2, Reverse(progress), 1),
            Split::On(_) | Split::Arithmetic(_) => (0, Reverse(progress), 2),
        });
        let without = |hypothesis, denied: Option<Rule>| Case {
            hypothesis,
            denied: case.denied.iter().cloned().chain(denied.filter(|_| self.notes_missing)).collect(),
            missing: case.missing.clone(),
            decided: case.decided.clone(),
        };
        let with = |hypothesis, fact: Option<Atom>| {
            without(hypothesis, fact.map(|atom| Rule { pure: vec![atom.negated()], ..Rule::default() }))
        };
        let by_rules = |index: usize, rules: &[Rule]| {
            let emptiness = hypothesis.calls[index].call.emptiness().next();
            let unfolded = |rule: &Rule| {
                let fact = emptiness.map(|atom| if rule.is_empty() { atom } else { atom.negated() });
                Some(with(hypothesis.unfolded(index, rule)?, fact))
            };
            rules.iter().filter_map(unfolded).collect_vec()
        };
        for (_, split) in splits {
            match split {
                Split::Front(index) | Split::Back(index)
                    if hypothesis.calls[index].call.predicate.is_abstract() => {}
                Split::On(atom) if hypothesis.may_have(atom, self.effort)? => {
                    let each = |fact| Some(with(hypothesis.and(fact)?, Some(fact)));
                    return Ok(Some([atom.negated(), atom].into_iter().filter_map(each).collect()));
                }
                Split::Arithmetic(condition)
                    if !case.decided.contains(&condition)
                        && hypothesis.may_decide(&condition, true, self.effort)? =>
                {
                    let each = |truth| {
                        let denied = match &condition {
                            Condition::Holds(it) => Some(if truth { it.negated() } else { it.clone() }),
                            Condition::Divides(..) => None,
                        };
                        let denied = denied.map(|it| Rule { linear: vec![it], ..Rule::default() });
                        let mut next = without(hypothesis.deciding(&condition, truth)?, denied);
                        next.decided.push(condition.clone());
                        Some(next)
                    };
                    return Ok(Some([false, true].into_iter().filter_map(each).collect()));
                }
                Split::Front(index) if hypothesis.calls[index].depth < self.depth => {
                    return Ok(Some(by_rules(index, hypothesis.calls[index].call.predicate.raw_rules())));
                }
                // The proof of a reversal uses lemmas, so that of a lemma must use no reversal.
                Split::Back(index)
                    if hypothesis.calls[index].depth < self.depth
                        && hypothesis.calls[index].descent == Descent::Free =>
                {
                    if let Some(reversal) = self.lemmas.reversal(&hypothesis.calls[index].call.predicate)?
                        && hypothesis.can_reverse(index, &reversal, self.effort)?
                    {
                        return Ok(Some(by_rules(index, &reversal.rules)));
                    }
                }
                _ => {}
            }
        }
        Ok(None)
    }
}

/// Visits the cases of `hypothesis` that have no call and exactly `cells` cells, until `visit` gives something.
pub(super) fn each_unfolding<T>(
    hypothesis: &Hypothesis,
    cells: usize,
    effort: &Effort,
    mut visit: impl FnMut(Hypothesis) -> Result<Option<T>, GaveUp>,
) -> Result<Option<T>, GaveUp> {
    let mut open = vec![hypothesis.clone()];
    while let Some(case) = open.pop() {
        effort.spend(4 * case.weight())?;
        if case.cells.len() > cells || !case.may_hold(effort)? {
            continue;
        }
        match case.calls.iter().find_position(|held| !held.call.predicate.is_abstract()) {
            // Rules without cells could go on for ever.
            Some((_, held)) if held.depth > 2 * cells + 8 => {}
            Some((at, held)) => open
                .extend(held.call.predicate.raw_rules().iter().rev().filter_map(|it| case.unfolded(at, it))),
            None if case.cells.len() < cells => {}
            None => {
                if let Some(found) = visit(case)? {
                    return Ok(Some(found));
                }
            }
        }
    }
    Ok(None)
}

/// The cases of `hypothesis` in which no two of its own calls start at one place. All but one of them are empty.
pub(super) fn decide_rivals(hypothesis: Hypothesis, effort: &Effort) -> Result<Vec<Hypothesis>, GaveUp> {
    let (mut open, mut decided) = (vec![hypothesis], Vec::new());
    while let Some(case) = open.pop() {
        effort.spend(4 * case.weight())?;
        if !case.may_hold(effort)? {
            continue;
        }
        let start = |held: &Held| held.call.start().map(|term| case.facts.find(term));
        let has_rival = |held: &Held| {
            start(held).is_some_and(|it| {
                case.facts.is_cell(it)
                    || case.calls.iter().filter(|other| start(other) == Some(it)).count() > 1
            })
        };
        match case.calls.iter().position(|held| held.depth == 0 && has_rival(held)) {
            Some(at) => open.extend(
                case.calls[at].call.predicate.raw_rules().iter().filter_map(|it| case.unfolded(at, it)),
            ),
            None => decided.push(case),
        }
    }
    Ok(decided)
}

//! Guesses lemmas from definitions. Nothing here is trusted.
//!
//! To see how a call of `Q` can be a part of one of `P`, it lays `P` over a small model of `Q`, and
//! looks at what is left of `P`. That gives the composition lemmas of Enea, Sighireanu and Wu.

use std::rc::Rc;

use itertools::Itertools;

use super::bases::parameter;
use super::cases::each_unfolding;
use super::effort::{Effort, or_if_undecided};
use super::facts::Facts;
use super::hypothesis::{Descent, Held, Hypothesis};
use super::matching::{Matcher, Matching, Obstacles, Rigor};
use crate::lemma::Lemma;
use crate::predicate::{Rule, bound};
use crate::{Atom, GaveUp, Predicate, Prover, Sort, Term, Var};

const STEPS: usize = 30_000;
const MOST_CONJECTURES: usize = 6;
const LARGEST_SAMPLE: usize = 8;

/// A call of `held` on its formals, whose cells have the fields of `goal` too.
pub(super) fn generic_call(held: &Predicate, goal: &Predicate, descent: Descent) -> Hypothesis {
    let mut facts = Facts::default();
    held.parameters().iter().for_each(|&(_, sort)| _ = facts.fresh(sort));
    let mut hypothesis = Hypothesis::new(facts, Rc::from(goal.fields()));
    hypothesis.calls.push(Held::new(held.of(held.formals()), descent));
    hypothesis
}

pub(super) fn conjectures(prover: &Prover, held: &Predicate, goal: &Predicate) -> Result<Vec<Lemma>, GaveUp> {
    let effort = &Effort::new(prover, STEPS);
    let Some(hypothesis) = &or_if_undecided(sample(held, goal, effort), None)? else { return Ok(Vec::new()) };
    let existentials = goal.parameters().iter().map(|&(_, sort)| sort).collect_vec();
    let unknowns = existentials.iter().zip(0..).map(|(&sort, at)| Var::existential(at, sort).into());
    let wanted = Rule { calls: vec![goal.of(unknowns)], existentials, ..Rule::default() };
    let mut found = Vec::new();
    let accept = &mut |matching: &Matching| {
        let lemma = read_off(hypothesis, held, &wanted, matching).filter(|lemma| !found.contains(lemma));
        found.extend(lemma);
        found.len() == MOST_CONJECTURES
    };
    let obstacles = &mut Obstacles::default();
    let mut matcher = Matcher { effort, lemmas: None, hypothesis, rigor: Rigor::Outline, accept, obstacles };
    or_if_undecided(matcher.run(Matching::new(hypothesis, &wanted)), None)?;
    found.sort_by_key(|lemma| lemma.rest.calls.len());
    Ok(found)
}

/// A small model in which as many parameters differ as can, so that it shows which plays what part.
fn sample(held: &Predicate, goal: &Predicate, effort: &Effort) -> Result<Option<Hypothesis>, GaveUp> {
    let (whole, mut best) = (generic_call(held, goal, Descent::Free), None::<(usize, Hypothesis)>);
    let variety = |case: &Hypothesis| {
        held.formals().map(|term| case.facts.find(term)).filter(|it| !it.is_constant()).unique().count()
    };
    let mut sizes = 0;
    for cells in 1..=LARGEST_SAMPLE {
        let mut seen = 0;
        let enough = each_unfolding(&whole, cells, effort, |case| {
            seen += 1;
            if best.as_ref().is_none_or(|(most, _)| variety(&case) > *most) {
                best = Some((variety(&case), case));
            }
            Ok((seen == 8).then_some(()))
        });
        or_if_undecided(enough, None)?;
        sizes += usize::from(seen > 0);
        if sizes == 3 || best.as_ref().is_some_and(|(most, _)| *most == held.parameters().len()) {
            break;
        }
    }
    Ok(best.map(|(_, case)| case))
}

fn read_off(sample: &Hypothesis, held: &Predicate, wanted: &Rule, matching: &Matching) -> Option<Lemma> {
    let outer = |term: Term| {
        let value = matching.value(term);
        let value = if value.existential().is_some() { value } else { sample.facts.find(value) };
        let is_unknown =
            value.existential().is_some_and(|var| (var.index() as usize) < wanted.existentials.len());
        (is_unknown || value.is_constant() || held.formals().contains(&value)).then_some(value)
    };
    let all_outer = |terms: &[Term]| terms.iter().map(|&term| outer(term)).collect::<Option<Vec<_>>>();
    let mut conclusion = all_outer(&wanted.calls[0].arguments)?;
    let mut rest = Rule { existentials: wanted.existentials.clone(), ..Rule::default() };
    if let Some(call) = &matching.aside {
        let arguments =
            all_outer(&call.arguments).filter(|it| it.iter().any(|&it| parameter(it).is_some()))?;
        rest.calls.push(call.predicate.of(arguments));
    }
    // A parameter that is only compared, such as a lower bound, is taken to be passed on.
    let stays = |term: &Term| rest.calls.iter().any(|call| call.arguments.contains(term));
    for at in 0..conclusion.len() {
        let is_compared =
            matching.pure.iter().any(|atom| atom.map(|it| matching.value(it)).mentions(conclusion[at]));
        if conclusion[at].existential().is_some()
            && conclusion[at].sort() == Sort::Int
            && is_compared
            && !stays(&conclusion[at])
        {
            let mut spare = held.formals().filter(|it| it.sort() == Sort::Int && !conclusion.contains(it));
            conclusion[at] = spare.next().unwrap_or(conclusion[at]);
        }
    }
    let mut outside = Vec::new();
    for atom in matching.pure.iter().filter(|atom| matches!(atom, Atom::Ne(..))) {
        let [a, b] = atom.terms().map(|term| matching.value(term));
        for (free, other) in [(a, b), (b, a)].into_iter().filter(|(free, _)| free.existential().is_some()) {
            match (outer(free), outer(other)) {
                (Some(free), _) if other.existential().is_none() && sample.facts.is_cell(other) => {
                    outside.push(free)
                }
                (Some(free), Some(other)) => rest.pure.push(Atom::Ne(free, other).oriented()),
                _ => {}
            }
        }
    }
    rest.pure = rest.pure.into_iter().sorted().dedup().collect();
    Some(Lemma { rest, outside: outside.into_iter().sorted().dedup().collect(), conclusion })
}

/// Rules for `predicate` that name its last cell, if `join` says how two of its calls make one.
pub(super) fn reversed_rules(predicate: &Predicate, join: &Lemma) -> Option<Vec<Rule>> {
    let ([second], rules) = (&join.rest.calls[..], predicate.raw_rules()) else { return None };
    let own_call = |rule: &Rule| rule.calls.iter().position(|call| call.predicate.group.is_none());
    let (last, recursive): (Vec<&Rule>, Vec<&Rule>) = rules.iter().partition(|rule| own_call(rule).is_none());
    if second.predicate != *predicate
        || !join.conclusion.iter().all(|it| !it.is_constant())
        || !join.conclusion.iter().all_unique()
    {
        return None;
    }
    let mut reversed = last.iter().map(|&rule| rule.clone()).collect_vec();
    for (&ending, step) in last.iter().cartesian_product(recursive.iter().copied().map(Some).chain([None])) {
        if ending.is_empty() == step.is_none() {
            continue;
        }
        let mut existentials = Vec::new();
        let mut fresh = |sort| {
            existentials.push(sort);
            Term::from(Var::existential(existentials.len() as u32 - 1, sort))
        };
        let formals = predicate.formals().collect_vec();
        let as_formal = |term: Term| join.conclusion.iter().position(|&it| it == term).map(|at| formals[at]);
        let first = formals.iter().map(|&it| as_formal(it).unwrap_or_else(|| fresh(it.sort()))).collect_vec();
        let image =
            |it: &Term| if it.existential().is_some() { as_formal(*it) } else { Some(bound(*it, &first)) };
        let mut arguments = second.arguments.iter().map(image).collect::<Option<Vec<_>>>()?;
        let mut body = Rule { calls: vec![predicate.of(first.iter().copied())], ..Rule::default() };
        for rule in step.into_iter().chain([ending]) {
            let mut part = predicate.instance(rule, &arguments, &mut fresh);
            arguments =
                own_call(rule).map(|at| part.calls.remove(at).arguments.into_vec()).unwrap_or_default();
            body.cells.extend(part.cells);
            body.calls.extend(part.calls);
            body.pure.extend(part.pure);
        }
        reversed.push(Rule { existentials, ..body });
    }
    Some(reversed)
}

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
use super::side_conditions::{Sighting, with_side_conditions};
use crate::lemma::Lemma;
use crate::predicate::{Rule, bound};
use crate::{Atom, Call, GaveUp, Predicate, Prover, Sort, Term, Var};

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
    let effort = &Effort::new(prover, if goal.has_integers() { 3 * STEPS } else { STEPS });
    let mut shapes: Vec<(Lemma, Vec<Sighting>)> = Vec::new();
    let existentials = goal.parameters().iter().map(|&(_, sort)| sort).collect_vec();
    let unknowns = existentials.iter().zip(0..).map(|(&sort, at)| Var::existential(at, sort).into());
    let wanted = Rule { calls: vec![goal.of(unknowns)], existentials, ..Rule::default() };
    for hypothesis in &or_if_undecided(samples(held, goal, effort), Vec::new())? {
        let mut seen = Vec::new();
        let accept = &mut |matching: &Matching| {
            if let Some((shape, sighting)) =
                read_off(hypothesis, held, &wanted, matching).filter(|it| !seen.contains(&it.0))
            {
                seen.push(shape.clone());
                match shapes.iter_mut().find(|(other, _)| *other == shape) {
                    Some((_, sightings)) => sightings.push(sighting),
                    None => shapes.push((shape, vec![sighting])),
                }
            }
            seen.len() == MOST_CONJECTURES
        };
        let obstacles = &mut Obstacles::default();
        let mut matcher =
            Matcher { effort, lemmas: None, hypothesis, rigor: Rigor::Outline, accept, obstacles };
        or_if_undecided(matcher.run(Matching::new(hypothesis, &wanted)), None)?;
    }
    shapes.truncate(MOST_CONJECTURES);
    shapes.sort_by_key(|(lemma, _)| lemma.rest.calls.len());
    Ok(shapes
        .into_iter()
        .flat_map(|(shape, sightings)| with_side_conditions(shape, held, &sightings))
        .collect())
}

/// A small model in which as many parameters differ as can, so that it shows which plays what part.
/// To see how integers depend on each other, it takes some larger ones as well.
fn samples(held: &Predicate, goal: &Predicate, effort: &Effort) -> Result<Vec<Hypothesis>, GaveUp> {
    let (whole, mut best) = (generic_call(held, goal, Descent::Free), Vec::<(usize, Hypothesis)>::new());
    let variety = |case: &Hypothesis| {
        held.formals().map(|term| case.facts.find(term)).filter(|it| !it.is_constant()).unique().count()
    };
    let (mut sizes, wanted) = (0, if goal.has_integers() { 2 } else { 1 });
    for cells in 1..=LARGEST_SAMPLE {
        let mut seen = 0;
        let enough = each_unfolding(&whole, cells, effort, |case| {
            seen += 1;
            best.retain(|(most, _)| *most >= variety(&case));
            let is_further =
                |(most, last): &(usize, Hypothesis)| *most == variety(&case) && last.cells.len() < cells;
            if best.len() < wanted && best.last().is_none_or(is_further) {
                best.push((variety(&case), case));
            }
            Ok((seen == 8).then_some(()))
        });
        or_if_undecided(enough, None)?;
        sizes += usize::from(seen > 0);
        if best.len() == wanted && (sizes >= 3 || best[0].0 == held.parameters().len()) {
            break;
        }
    }
    Ok(best.into_iter().map(|(_, case)| case).collect())
}

/// A lemma in which each integer is an existential of its own, and what the sample says of those.
fn read_off(
    sample: &Hypothesis,
    held: &Predicate,
    wanted: &Rule,
    matching: &Matching,
) -> Option<(Lemma, Sighting)> {
    let outer = |term: Term| {
        let value = matching.least(term, &sample.facts);
        let is_unknown =
            value.existential().is_some_and(|var| (var.index() as usize) < wanted.existentials.len());
        (is_unknown || value.is_constant() || held.formals().contains(&value)).then_some(value)
    };
    let mut rest = Rule { existentials: wanted.existentials.clone(), ..Rule::default() };
    let mut integers = Vec::new();
    let mut all_outer = |call: &Call| {
        let argument = |(&term, &(_, sort)): (&Term, &(String, Sort))| {
            if sort != Sort::Int {
                return outer(term);
            }
            let own = Var::existential(rest.existentials.len() as u32, sort);
            rest.existentials.push(sort);
            integers.push((own, matching.least(term, &sample.facts)));
            Some(own.into())
        };
        call.arguments.iter().zip(call.predicate.parameters()).map(argument).collect::<Option<Vec<_>>>()
    };
    let conclusion = all_outer(&wanted.calls[0])?;
    if let Some(call) = &matching.aside {
        let arguments = all_outer(call).filter(|it| it.iter().any(|&it| parameter(it).is_some()))?;
        rest.calls.push(call.predicate.of(arguments));
    }
    let mut outside = Vec::new();
    for atom in matching.pure.iter().filter(|atom| matches!(atom, Atom::Ne(..)) && !atom.is_numeric()) {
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
    let sighting = Sighting::new(&sample.facts, held, &integers, matching.arithmetic(&sample.facts));
    Some((Lemma { rest, outside: outside.into_iter().sorted().dedup().collect(), conclusion }, sighting))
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
        let unknowns =
            join.rest.existentials.iter().zip(0..).map(|(&sort, at)| Term::from(Var::existential(at, sort)));
        let others = unknowns
            .map(|it| as_formal(it).or_else(|| (it.sort() == Sort::Int).then(|| fresh(Sort::Int))))
            .collect_vec();
        let image = |it: Term| {
            it.existential().map_or_else(|| Some(bound(it, &first)), |var| others[var.index() as usize])
        };
        let mut arguments = second.arguments.iter().map(|&it| image(it)).collect::<Option<Vec<_>>>()?;
        let mut body = Rule { calls: vec![predicate.of(first.iter().copied())], ..Rule::default() };
        body.pure.extend(
            join.rest
                .pure
                .iter()
                .filter(|it| it.is_numeric())
                .map(|it| it.map(|term| image(term).unwrap_or(term))),
        );
        body.linear.extend(join.rest.linear.iter().map(|it| it.map(|term| image(term).unwrap_or(term))));
        for rule in step.into_iter().chain([ending]) {
            let mut part = predicate.instance(rule, &arguments, &mut fresh);
            arguments =
                own_call(rule).map(|at| part.calls.remove(at).arguments.into_vec()).unwrap_or_default();
            body.append(part);
        }
        reversed.push(Rule { existentials, ..body });
    }
    Some(reversed)
}

//! The base pairs of a group of predicates, as a least fixpoint. They decide satisfiability, but
//! for what [`Facts`] misses.

use itertools::Itertools;

use super::facts::Facts;
use crate::predicate::{Base, Member, Positions, Rule, Summary, bound};
use crate::{Atom, Call, Sort, Sum, Term};

/// Past these, nothing is said of a group. Their number can grow exponentially.
const MOST_BASES: usize = 48;
const MOST_COMBINATIONS: usize = 20_000;

/// Fills in all but the roots.
pub(super) fn summarize(members: &[Member]) -> Vec<Summary> {
    fixpoint(members).unwrap_or_else(|| {
        let nothing = |member: &Member| Summary {
            bases: vec![Base::default()],
            gists: vec![Some(Base::default()); member.rules.len()],
            entries: Positions::select(member.parameters.len(), |at| member.parameters[at].1 == Sort::Word),
            roots: Vec::new(),
        };
        members.iter().map(nothing).collect()
    })
}

/// What is known of the predicate of `call`, while that of its own `group` is being found.
pub(super) fn summary_of<'s>(call: &'s Call, group: &'s [Summary]) -> &'s Summary {
    call.predicate.summary().unwrap_or_else(|| &group[call.predicate.index])
}

fn fixpoint(members: &[Member]) -> Option<Vec<Summary>> {
    let empty = |member: &Member| Summary { gists: vec![None; member.rules.len()], ..Summary::default() };
    let mut summaries = members.iter().map(empty).collect_vec();
    let is_arithmetic = members
        .iter()
        .flat_map(|member| &member.rules)
        .any(|rule| !rule.linear.is_empty() || rule.pure.iter().any(|atom| matches!(atom, Atom::Le(..))));
    let (mut left, mut has_grown) = (MOST_COMBINATIONS, true);
    while std::mem::take(&mut has_grown) {
        for (index, member) in members.iter().enumerate() {
            for (at, rule) in member.rules.iter().enumerate() {
                let found = projections(member, rule, is_arithmetic, &summaries, &mut left)?;
                let passed = rule.calls.iter().map(|call| (summary_of(call, &summaries).entries, call));
                let passed = passed.flat_map(|(entries, call)| entries.of(&call.arguments)).collect_vec();
                let is_passed = |at| passed.iter().any(|&term| parameter(term) == Some(at));
                let summary = &mut summaries[index];
                let mut entries = summary.entries.0 | Positions::select(member.parameters.len(), is_passed).0;
                for (mut base, cells) in found {
                    entries |= cells.0;
                    let gist = summary.gists[at].get_or_insert(Base { allocated: cells, ..base.clone() });
                    gist.allocated = gist.allocated.and(cells);
                    widen(&mut gist.facts, &base.facts);
                    let is_alike =
                        |old: &&Base| old.allocated == base.allocated && shape(old).eq(shape(&base));
                    if let Some(mut joined) =
                        summary.bases.iter().find(is_alike).filter(|_| is_arithmetic).cloned()
                    {
                        widen(&mut joined.facts, &base.facts);
                        base = joined;
                    }
                    if !summary.bases.iter().any(|old| covers(old, &base)) {
                        summary.bases.retain(|old| !covers(&base, old));
                        summary.bases.push(base);
                        has_grown = true;
                    }
                }
                has_grown |= std::mem::replace(&mut summary.entries.0, entries) != entries;
                (summary.bases.len() <= MOST_BASES).then_some(())?;
            }
        }
    }
    // A base with cells merges no values, and so fits most often.
    summaries.iter_mut().for_each(|summary| summary.bases.reverse());
    Some(summaries)
}

/// The position of the parameter that a term of a rule is.
pub(super) fn parameter(term: Term) -> Option<usize> {
    term.var().filter(|var| !var.is_existential()).map(|var| var.index() as usize)
}

fn covers(weaker: &Base, stronger: &Base) -> bool {
    weaker.allocated.and(stronger.allocated) == weaker.allocated
        && weaker.facts.iter().all(|&fact| follows(&stronger.facts, fact))
}

fn follows(facts: &[Atom], fact: Atom) -> bool {
    facts.iter().any(|&other| other == fact || other.outdoes(fact))
}

/// The facts that do not compare integers.
fn shape(base: &Base) -> impl Iterator<Item = &Atom> {
    base.facts.iter().filter(|atom| !atom.is_numeric())
}

/// Keeps of `old` what follows from `new` too. A bound gives way only to a gap of 1 or 0, so this ends.
fn widen(old: &mut Vec<Atom>, new: &[Atom]) {
    old.retain_mut(|fact| {
        let weaker = fact.difference().into_iter().flat_map(|(sides, _)| {
            let [a, b] = sides.map(|side| side.map_or(Term::Int(0), Term::Var));
            [1, 0].map(|gap| Atom::Le(a, b, gap).oriented())
        });
        let kept =
            [*fact].into_iter().chain(weaker.filter(|&it| fact.outdoes(it))).find(|&it| follows(new, it));
        kept.map(|kept| *fact = kept).is_some()
    });
}

/// A base for each consistent choice of bases for the calls of `rule`, with all parameters that are cells.
fn projections(
    member: &Member,
    rule: &Rule,
    is_arithmetic: bool,
    group: &[Summary],
    left: &mut usize,
) -> Option<Vec<(Base, Positions)>> {
    let mut facts = Facts::default();
    let parameters = member.parameters.iter().map(|&(_, sort)| facts.fresh(sort)).collect_vec();
    let existentials = rule.existentials.iter().map(|&sort| facts.fresh(sort)).collect_vec();
    let body =
        rule.map(|term| bound(term, if term.existential().is_some() { &existentials } else { &parameters }));
    let own = facts.assume_body(&body);
    let (mut open, mut found) = (own.map(|()| (facts, 0)).into_iter().collect_vec(), Vec::new());
    while let Some((facts, done)) = open.pop() {
        *left = left.checked_sub(1)?;
        let Some(call) = body.calls.get(done) else {
            found.extend(facts.may_add_up().then(|| projection(&facts, &parameters, is_arithmetic)));
            continue;
        };
        for base in &summary_of(call, group).bases {
            let mut next = facts.clone();
            open.extend(next.assume_base(base, &call.arguments).map(|()| (next, done + 1)));
        }
    }
    Some(found)
}

/// Beyond this many integer parameters, no two are compared.
const MOST_COMPARED: usize = 6;

/// Bounds on each integer parameter, and on the difference of any two.
fn bounds(facts: &Facts, parameters: &[Term]) -> Vec<Atom> {
    let (system, integers) = (facts.integers(), parameters.iter().filter(|it| it.sort() == Sort::Int));
    let pairs = integers.clone().array_combinations().filter(|_| integers.clone().count() <= MOST_COMPARED);
    let mut found = Vec::new();
    for [&a, &b] in integers.clone().map(|it| [&Term::Int(0), it]).chain(pairs) {
        let (low, high) = system.range(&Sum::from(facts.find(b)).plus(-1, facts.find(a)));
        found.extend(low.map(|gap| Atom::Le(a, b, gap).oriented()));
        found.extend(high.map(|gap| Atom::Le(b, a, -gap).oriented()));
    }
    found
}

/// If the group `is_arithmetic`, its integers may have ever new values, and only their bounds are kept.
fn projection(facts: &Facts, parameters: &[Term], is_arithmetic: bool) -> (Base, Positions) {
    let is_outer = |term: &Term| term.is_constant() || parameters.contains(term);
    let equalities = parameters.iter().map(|&term| Atom::Eq(term, facts.find(term)));
    let others = facts.atoms().filter(|atom| atom.terms().iter().all(is_outer)).map(Atom::oriented);
    let mut said =
        equalities.chain(others).filter(|atom| atom.truth().is_none()).sorted().dedup().collect_vec();
    if is_arithmetic {
        said.retain(|atom| !atom.is_numeric());
        said.extend(bounds(facts, parameters));
    }
    let cells = Positions::select(parameters.len(), |at| facts.is_cell(parameters[at]));
    let least = Positions::select(parameters.len(), |at| facts.find(parameters[at]) == parameters[at]);
    (Base { allocated: cells.and(least), facts: said }, cells)
}

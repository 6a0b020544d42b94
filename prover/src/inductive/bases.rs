//! The base pairs of a group of predicates, as a least fixpoint. They decide satisfiability, but
//! for what [`Facts`] misses.

use itertools::Itertools;

use super::facts::Facts;
use crate::predicate::{Base, Member, Positions, Rule, Summary, bound};
use crate::{Atom, Call, Sort, Term};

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
    let (mut left, mut has_grown) = (MOST_COMBINATIONS, true);
    while std::mem::take(&mut has_grown) {
        for (index, member) in members.iter().enumerate() {
            for (at, rule) in member.rules.iter().enumerate() {
                let found = projections(member, rule, &summaries, &mut left)?;
                let passed = rule.calls.iter().map(|call| (summary_of(call, &summaries).entries, call));
                let passed = passed.flat_map(|(entries, call)| entries.of(&call.arguments)).collect_vec();
                let is_passed = |at| passed.iter().any(|&term| parameter(term) == Some(at));
                let summary = &mut summaries[index];
                let mut entries = summary.entries.0 | Positions::select(member.parameters.len(), is_passed).0;
                for (base, cells) in found {
                    entries |= cells.0;
                    let gist = summary.gists[at].get_or_insert(Base { allocated: cells, ..base.clone() });
                    gist.allocated = gist.allocated.and(cells);
                    gist.facts.retain(|fact| base.facts.contains(fact));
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
        && weaker.facts.iter().all(|fact| stronger.facts.contains(fact))
}

/// A base for each consistent choice of bases for the calls of `rule`, with all parameters that are cells.
fn projections(
    member: &Member,
    rule: &Rule,
    group: &[Summary],
    left: &mut usize,
) -> Option<Vec<(Base, Positions)>> {
    let mut facts = Facts::default();
    let parameters = member.parameters.iter().map(|&(_, sort)| facts.fresh(sort)).collect_vec();
    let existentials = rule.existentials.iter().map(|&sort| facts.fresh(sort)).collect_vec();
    let body =
        rule.map(|term| bound(term, if term.existential().is_some() { &existentials } else { &parameters }));
    let own = (body.cells.iter().try_for_each(|cell| facts.allocate(cell.address)))
        .and_then(|()| body.pure.iter().try_for_each(|&atom| facts.assume(atom)));
    let (mut open, mut found) = (own.map(|()| (facts, 0)).into_iter().collect_vec(), Vec::new());
    while let Some((facts, done)) = open.pop() {
        *left = left.checked_sub(1)?;
        let Some(call) = body.calls.get(done) else {
            found.push(projection(&facts, &parameters));
            continue;
        };
        for base in &summary_of(call, group).bases {
            let mut next = facts.clone();
            open.extend(next.assume_base(base, &call.arguments).map(|()| (next, done + 1)));
        }
    }
    Some(found)
}

fn projection(facts: &Facts, parameters: &[Term]) -> (Base, Positions) {
    let is_outer = |term: &Term| term.is_constant() || parameters.contains(term);
    let equalities = parameters.iter().map(|&term| Atom::Eq(term, facts.find(term)));
    let others = facts.atoms().filter(|atom| atom.terms().iter().all(is_outer)).map(Atom::oriented);
    let said = equalities.chain(others).filter(|atom| atom.truth().is_none()).sorted().dedup().collect();
    let cells = Positions::select(parameters.len(), |at| facts.is_cell(parameters[at]));
    let least = Positions::select(parameters.len(), |at| facts.find(parameters[at]) == parameters[at]);
    (Base { allocated: cells.and(least), facts: said }, cells)
}

//! From which parameters every cell of a predicate can be reached.
//!
//! It is a greatest fixpoint: each claim is assumed of the calls in a rule, and shown of the rule.
//! That is an induction on the unfolding.

use itertools::Itertools;

use super::bases::summary_of;
use crate::predicate::{Member, Positions, Roots, Rule, Summary};
use crate::{Atom, Sort, Term, Var};

/// The claims that are tried are each entry alone, and all words together.
pub(super) fn add_roots(members: &[Member], summaries: &mut [Summary]) {
    for (member, summary) in members.iter().zip(&mut *summaries) {
        let count = member.parameters.len();
        let entries = (0..count).filter(|&at| summary.entries.has(at)).map(|at| Positions(1 << at));
        let words = Positions::select(count, |at| member.parameters[at].1 == Sort::Word);
        let claim = |from| Roots { from, leads: vec![Positions::ALL; member.rules.len()] };
        summary.roots = entries.chain([summary.entries, words]).sorted().dedup().map(claim).collect();
    }
    let mut has_shrunk = true;
    while std::mem::take(&mut has_shrunk) {
        for (index, member) in members.iter().enumerate() {
            let shown = |roots: &Roots| {
                let leads = member.rules.iter().map(|rule| leads(member, rule, roots.from, summaries));
                Some(Roots { from: roots.from, leads: leads.collect::<Option<_>>()? })
            };
            let (old, new) = (&summaries[index].roots, summaries[index].roots.iter().filter_map(shown));
            let new = new.collect_vec();
            has_shrunk |= old.len() != new.len() || old.iter().zip(&new).any(|(a, b)| a.leads != b.leads);
            summaries[index].roots = new;
        }
    }
}

/// The parameters that those at `from` lead to in `rule`, if they lead to all its cells.
fn leads(member: &Member, rule: &Rule, from: Positions, group: &[Summary]) -> Option<Positions> {
    let parameters: Vec<Term> =
        member.parameters.iter().zip(0..).map(|(&(_, sort), at)| Var::free(at, sort).into()).collect();
    let mut reached = from.of(&parameters).collect_vec();
    let has = |reached: &[Term], term: Term| term.is_constant() || reached.contains(&term);
    loop {
        let (mut next, mut is_whole) = (reached.clone(), true);
        for atom in rule.pure.iter().filter(|atom| matches!(atom, Atom::Eq(..))) {
            next.extend(
                atom.terms().into_iter().filter(|_| atom.terms().iter().any(|&it| has(&reached, it))),
            );
        }
        for cell in &rule.cells {
            is_whole &= has(&reached, cell.address);
            next.extend(cell.terms().filter(|_| has(&reached, cell.address)));
        }
        for call in &rule.calls {
            let all = summary_of(call, group).roots.iter();
            let covering = all.filter(|roots| roots.from.of(&call.arguments).all(|it| has(&reached, it)));
            is_whole &= covering.clone().next().is_some();
            for roots in covering {
                next.extend(
                    roots.leads.iter().copied().fold(Positions::ALL, Positions::and).of(&call.arguments),
                );
            }
        }
        let next = next.into_iter().unique().collect_vec();
        if next.len() == reached.len() {
            return is_whole.then(|| Positions::select(parameters.len(), |at| has(&reached, parameters[at])));
        }
        reached = next;
    }
}

//! The steps of the normal form that concern sums and lengths.

use itertools::Itertools;
use smallvec::SmallVec;

use crate::linear::{Row, eliminate_exactly};
use crate::{Atom, Conjuncts, Constraint, Segment, Sort, Term, Var};

/// Says by an atom that each word in a constraint, or in the place of a call's integer, is an integer.
/// All later reasoning takes that for granted.
#[inline]
pub(super) fn state_sorts(parts: &mut Conjuncts) {
    let Conjuncts { plain, linear, calls } = parts;
    let mut state =
        |var: Var| plain.pure.extend((var.sort() == Sort::Word).then(|| Atom::Le(var.into(), var.into(), 0)));
    linear.iter().flat_map(Constraint::vars).for_each(&mut state);
    for call in calls.iter().filter(|call| call.predicate.group.is_some() && call.predicate.has_integers()) {
        let integers =
            call.arguments.iter().zip(call.predicate.parameters()).filter(|(_, it)| it.1 == Sort::Int);
        integers.filter_map(|(argument, _)| argument.var()).for_each(&mut state);
    }
}

/// Simplifies the constraints together with the atoms about integers, and says whether the atoms
/// have changed. Where a number gets too large, all stays as it is.
pub(super) fn tidy_constraints(parts: &mut Conjuncts) -> Option<bool> {
    if parts.linear.is_empty() {
        return Some(false);
    }
    let is_row = |atom: &Atom| !matches!(atom, Atom::Eq(..)) && atom.is_numeric();
    let (atoms, mut pure): (Vec<Atom>, Vec<Atom>) = parts.pure.iter().copied().partition(is_row);
    let elsewhere = parts.spatial_terms().chain(pure.iter().flat_map(|atom| atom.terms()));
    let held: SmallVec<[Var; 8]> = elsewhere.filter_map(Term::existential).collect();
    let rows = atoms.into_iter().map(Row::of_atom).chain(parts.linear.iter().map(Row::of));
    let is_own = |var: Var| var.is_existential() && var.sort() == Sort::Int;
    let fewer = |rows| eliminate_exactly(rows, |var| is_own(var) && !held.contains(&var), is_own);
    let Some(rows) = rows.collect::<Option<_>>().and_then(fewer) else { return Some(false) };
    let mut linear = Vec::new();
    for row in rows? {
        match (row.atom(), row.constraint()) {
            (Some(atom), _) => pure.push(atom),
            (_, Some(constraint)) => linear.push(constraint),
            _ => return Some(false),
        }
    }
    pure.sort_unstable();
    parts.linear = linear;
    Some(std::mem::replace(&mut parts.pure, pure) != parts.pure)
}

/// Drops the bounds that a call implies, and the lengths that nothing speaks of. Says whether there were any.
pub(super) fn tidy_lengths(parts: &mut Conjuncts) -> bool {
    if !parts.calls.iter().any(|call| call.predicate.has_integers()) {
        return false;
    }
    let implied = parts.calls.iter().flat_map(|call| call.bounds(|atom| parts.denies(atom))).collect_vec();
    let before = parts.pure.len() + parts.calls.len();
    parts.pure.retain(|&atom| !implied.iter().any(|&other| other.outdoes(atom)));
    for at in (0..parts.calls.len()).rev() {
        if let [from, to, Term::Var(length)] = parts.calls[at].arguments[..]
            && parts.calls[at].predicate.is_counted_lseg()
            && length.is_existential()
            && parts.vars().filter(|&var| var == length).count() == 1
        {
            parts.calls.remove(at);
            parts.segments.push(Segment { from, to });
        }
    }
    parts.pure.len() + parts.calls.len() < before
}

#[inline]
pub(super) fn sort_constraints(parts: &mut Conjuncts) {
    if !parts.linear.is_empty() {
        parts.linear = parts.linear.drain(..).map(Constraint::tidied).sorted_unstable().dedup().collect();
    }
}

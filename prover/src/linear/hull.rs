//! Karr's affine hull, found from solutions as Reps, Sagiv and Yorsh do.

use itertools::Itertools;

use super::omega::Values;
use super::{Constraint, Row, Sign, System};
use crate::Var;

impl System {
    /// The equalities among `vars` that hold in all `systems`. Each gives one of them in terms of
    /// earlier ones. `None` if no system is known to have a solution.
    pub fn affine_hull(systems: &[&System], vars: &[Var]) -> Option<Vec<Constraint>> {
        let first = systems.iter().find_map(|&system| system.clone().solve().ok()?)?;
        let point = |&var: &Var| Row {
            terms: smallvec::smallvec![(var, 1)],
            constant: -first.get(var).unwrap_or(0),
            sign: Sign::Zero,
        };
        let mut equalities: Vec<Row> = vars.iter().map(point).collect();
        for system in systems {
            let mut confirmed = 0;
            while let Some(equality) = equalities.get(confirmed) {
                match system.and(Some(Row { sign: Sign::NonZero, ..equality.clone() })).solve() {
                    Ok(None) => confirmed += 1,
                    Ok(Some(values)) => admit(&mut equalities, confirmed, &values),
                    Err(_) => drop(equalities.remove(confirmed)),
                }
            }
        }
        shorten(&mut equalities);
        Some(equalities.iter().filter_map(Row::constraint).collect())
    }
}

/// Gives up the equality at `broken`, and mends with it each later one that `point` breaks too.
fn admit(equalities: &mut Vec<Row>, broken: usize, point: &Values) {
    let later = equalities.split_off(broken + 1);
    let Some(lost) = equalities.pop() else { return };
    equalities.extend(later.into_iter().filter_map(|equality| {
        let mut mended = equality.blended(point.of(&lost)?, &lost, -point.of(&equality)?)?;
        mended.reduce().is_none().then_some(mended)
    }));
}

/// Lets an earlier equality cancel a variable of a later one, where that leaves smaller factors.
fn shorten(equalities: &mut [Row]) {
    let size = |row: &Row| row.terms.iter().fold(0_u128, |sum, it| sum.saturating_add(it.1.unsigned_abs()));
    for [earlier, later] in (0..equalities.len()).array_combinations() {
        let (other, own) = (&equalities[earlier], &equalities[later]);
        let mixtures = other.vars().filter(|&var| own.factor(var) != 0).filter_map(|var| {
            let mut mixture = own.blended(other.factor(var), other, -own.factor(var))?;
            mixture.reduce().is_none().then_some(mixture)
        });
        let has_factors = own.terms.iter().any(|it| it.1.abs() > 1);
        if let Some(shorter) = mixtures.min_by_key(size).filter(|it| has_factors && size(it) < size(own)) {
            equalities[later] = shorter;
        }
    }
}

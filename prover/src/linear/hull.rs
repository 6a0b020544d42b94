//! Karr's affine hull, found from solutions as Reps, Sagiv and Yorsh do.

use super::omega::Values;
use super::{Constraint, Row, Sign, System};
use crate::Var;

impl System {
    /// The equalities among `vars` that hold in all `systems`. Each gives one of them in terms of
    /// earlier ones that no other gives. `None` if no system is known to have a solution.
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

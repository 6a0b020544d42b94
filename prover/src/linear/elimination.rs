//! Ways to get rid of a variable: by an equality, or by Fourier and Motzkin's method.

use itertools::Itertools;

use super::row::{blend, literal};
use super::{Constraint, Row, Sign, Sum};
use crate::Var;

/// Reduces the rows, and joins those that bound the same sum. False if they plainly have no solution.
pub(super) fn tighten(rows: &mut Vec<Row>) -> bool {
    let mut is_consistent = true;
    rows.retain_mut(|row| row.reduce().map(|truth| is_consistent &= truth).is_none());
    rows.sort_unstable_by(Row::compare_direction);
    if is_consistent && rows.windows(2).any(|pair| pair[0].compare_direction(&pair[1]).is_eq()) {
        let all = std::mem::take(rows);
        return all.chunk_by(|a, b| a.compare_direction(b).is_eq()).all(|alike| join(alike, rows));
    }
    is_consistent
}

/// Adds to `out` the fewest rows that say what `alike` do.
fn join(alike: &[Row], out: &mut Vec<Row>) -> bool {
    let (mut low, mut high, mut excluded) = (i128::MIN, i128::MAX, Vec::new());
    for row in alike {
        match row.sign {
            Sign::NonNegative if row.is_upper_bound() => high = high.min(row.constant),
            Sign::NonNegative => low = low.max(-row.constant),
            Sign::Zero => (low, high) = (low.max(-row.constant), high.min(-row.constant)),
            Sign::NonZero => excluded.push(-row.constant),
        }
    }
    while excluded.contains(&low) {
        low += 1;
    }
    while excluded.contains(&high) {
        high -= 1;
    }
    let mut emit = |sign, value: i128, is_upper: bool| {
        let mut row = Row { sign, ..alike[0].clone() };
        if row.is_upper_bound() != is_upper {
            row.flip();
        }
        out.push(Row { constant: if is_upper { value } else { -value }, ..row });
    };
    if low > i128::MIN {
        emit(if low == high { Sign::Zero } else { Sign::NonNegative }, low, false);
    }
    if high < i128::MAX && low != high {
        emit(Sign::NonNegative, high, true);
    }
    let inside = excluded.into_iter().filter(|value| (low..high).contains(value));
    inside.sorted().dedup().for_each(|value| emit(Sign::NonZero, value, false));
    low <= high
}

/// The equality and the `wanted` variable with the smallest factor.
pub(super) fn pivot(rows: &[Row], is_wanted: impl Fn(Var) -> bool) -> Option<(usize, Var)> {
    let equalities = rows.iter().enumerate().filter(|(_, row)| row.sign == Sign::Zero);
    let all =
        equalities.flat_map(|(at, row)| row.terms.iter().rev().map(move |&(var, factor)| (at, var, factor)));
    let least = all.filter(|&(_, var, _)| is_wanted(var)).min_by_key(|&(.., factor)| factor.abs());
    least.map(|(at, var, _)| (at, var))
}

/// Takes `var` out of the rows. Where `equality` holds, each keeps its meaning.
pub(super) fn substitute(rows: &mut [Row], var: Var, equality: &Row) -> Option<()> {
    let own = equality.factor(var);
    for row in rows.iter_mut().filter(|row| row.factor(var) != 0) {
        *row = row.blended(own.abs(), equality, -own.signum() * row.factor(var))?;
    }
    Some(())
}

/// A step of Euclid's algorithm. It lets `var` stand for its old value less the sum that it returns,
/// so that the `wanted` factors of the row `at` become remainders by that of `var`.
pub(super) fn shift(
    rows: &mut [Row],
    (at, var): (usize, Var),
    is_wanted: impl Fn(Var) -> bool,
) -> Option<Row> {
    let own = rows[at].factor(var);
    let others = rows[at].terms.iter().filter(|&&(other, _)| other != var && is_wanted(other));
    let terms = others.map(|&(other, factor)| (other, -(factor / own))).filter(|&(_, it)| it != 0).collect();
    let offset = Row { terms, ..Row::new(Sign::Zero) };
    for row in rows.iter_mut().filter(|row| row.factor(var) != 0) {
        *row = row.blended(1, &offset, row.factor(var))?;
    }
    Some(offset)
}

/// Pugh's two shadows of the bounds on a variable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shadow {
    /// It holds wherever an integer lies between the bounds.
    Real,
    /// An integer lies between the bounds wherever it holds.
    Dark,
}

/// Replaces the rows with `var` by their shadow, and returns them. None of them is an equality.
pub(super) fn cast(rows: &mut Vec<Row>, var: Var, shadow: Shadow) -> Option<Vec<Row>> {
    let own = rows.extract_if(.., |row| row.factor(var) != 0).collect_vec();
    let bounds = own.iter().filter(|row| row.sign == Sign::NonNegative).map(|row| (row, row.factor(var)));
    for (lower, a) in bounds.clone().filter(|&(_, a)| a > 0) {
        for (upper, b) in bounds.clone().filter(|&(_, b)| b < 0) {
            let mut row = lower.blended(-b, upper, a)?;
            if shadow == Shadow::Dark {
                row.constant = blend(1, row.constant, a - 1, b + 1)?;
            }
            rows.push(row);
        }
    }
    Some(own)
}

/// How a variable occurs in some rows.
#[derive(Clone, Copy, Default)]
pub(super) struct Occurrences {
    lower: usize,
    upper: usize,
    /// Whether some lower bound, and some upper bound, has a factor other than 1.
    is_scaled: [bool; 2],
    is_excluded: bool,
    is_equated: bool,
}

impl Occurrences {
    pub fn of(rows: &[Row], var: Var) -> Occurrences {
        let mut all = Occurrences::default();
        for (row, factor) in rows.iter().map(|row| (row, row.factor(var))).filter(|&(_, it)| it != 0) {
            match row.sign {
                Sign::Zero => all.is_equated = true,
                Sign::NonZero => all.is_excluded = true,
                Sign::NonNegative => {
                    *(if factor > 0 { &mut all.lower } else { &mut all.upper }) += 1;
                    all.is_scaled[usize::from(factor < 0)] |= factor.abs() != 1;
                }
            }
        }
        all
    }

    /// How many rows its shadow has.
    pub fn pairs(self) -> usize {
        self.lower * self.upper
    }

    /// Whether its real shadow says just that it has a value. Without a bound on one side, it always has.
    pub fn is_exact(self) -> bool {
        !self.is_equated && (self.pairs() == 0 || !self.is_excluded && self.is_scaled != [true; 2])
    }
}

/// The `wanted` variable that is best cast out next.
pub(super) fn cheapest(rows: &[Row], is_wanted: impl Fn(Var) -> bool) -> Option<(Var, Occurrences)> {
    let vars = rows.iter().flat_map(Row::vars).filter(|&var| is_wanted(var)).sorted_unstable().dedup();
    vars.map(|var| (var, Occurrences::of(rows, var))).min_by_key(|(_, all)| (!all.is_exact(), all.pairs()))
}

/// A shadow of more rows than this is not worth one variable less.
const MOST_PAIRS: usize = 16;

/// Rows that have a solution for the same values of the other variables, with few of the `bound` ones.
/// Each equality is solved for one of the `defined` ones, if it can be. `None` on overflow, and
/// `Some(None)` if there is no solution.
pub(crate) fn eliminate_exactly(
    mut rows: Vec<Row>,
    is_bound: impl Fn(Var) -> bool,
    is_defined: impl Fn(Var) -> bool,
) -> Option<Option<Vec<Row>>> {
    loop {
        if !tighten(&mut rows) {
            return Some(None);
        }
        if let Some((at, var)) = pivot(&rows, &is_bound).filter(|&(at, var)| rows[at].factor(var).abs() == 1)
        {
            let equality = rows.swap_remove(at);
            substitute(&mut rows, var, &equality)?;
        } else if let Some((var, _)) =
            cheapest(&rows, &is_bound).filter(|(_, all)| all.is_exact() && all.pairs() <= MOST_PAIRS)
        {
            cast(&mut rows, var, Shadow::Real)?;
        } else if let Some((at, var)) = unsolved(&rows, &is_defined) {
            let equality = rows.swap_remove(at);
            substitute(&mut rows, var, &equality)?;
            rows.push(equality);
        } else {
            return Some(Some(rows));
        }
    }
}

/// An equality that could be solved for a `defined` variable, while none of those is its alone.
fn unsolved(rows: &[Row], is_defined: impl Fn(Var) -> bool) -> Option<(usize, Var)> {
    let is_alone = |var| rows.iter().filter(|row| row.factor(var) != 0).count() == 1;
    rows.iter().enumerate().filter(|(_, row)| row.sign == Sign::Zero).find_map(|(at, row)| {
        let mut units = row.terms.iter().filter(|&&(var, factor)| factor.abs() == 1 && is_defined(var));
        if units.clone().any(|&(var, _)| is_alone(var)) { None } else { Some((at, units.next_back()?.0)) }
    })
}

/// What a goal asks of the variables that it does not bind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Holds(Constraint),
    Divides(i64, Sum),
}

/// How many choices between `<` and `>` are followed, and how many rows a shadow may have.
const MOST_CHOICES: usize = 32;
const MOST_ROWS: usize = 512;

/// Lists of conditions, under each of which the rows have a solution for the `unknown` variables.
pub(crate) fn sufficient_conditions(rows: Vec<Row>, is_unknown: impl Fn(Var) -> bool) -> Vec<Vec<Condition>> {
    let (mut open, mut found) = (vec![(rows, Vec::new())], Vec::new());
    for _ in 0..MOST_CHOICES {
        let Some((rows, conditions)) = open.pop() else { break };
        found.extend(follow(rows, conditions, &is_unknown, &mut open));
    }
    found
}

fn follow(
    mut rows: Vec<Row>,
    mut conditions: Vec<Condition>,
    is_unknown: &impl Fn(Var) -> bool,
    open: &mut Vec<(Vec<Row>, Vec<Condition>)>,
) -> Option<Vec<Condition>> {
    loop {
        (tighten(&mut rows) && rows.len() <= MOST_ROWS).then_some(())?;
        if let Some((at, var)) = pivot(&rows, is_unknown) {
            let factor = rows[at].factor(var).abs();
            if factor > 1 && rows[at].vars().any(|other| other != var && is_unknown(other)) {
                shift(&mut rows, (at, var), is_unknown)?;
                continue;
            }
            let mut equality = rows.swap_remove(at);
            substitute(&mut rows, var, &equality)?;
            if factor > 1 {
                equality.terms.retain(|&mut (other, _)| other != var);
                conditions.push(Condition::Divides(literal(factor)?, equality.constraint()?.sum));
            }
        } else if let Some((var, all)) = cheapest(&rows, is_unknown) {
            let excluding = rows.iter().position(|row| row.sign == Sign::NonZero && row.factor(var) != 0);
            match excluding.filter(|_| !all.is_exact()) {
                None => drop(cast(&mut rows, var, Shadow::Dark)?),
                Some(at) => {
                    let [above, below] = rows.swap_remove(at).sides();
                    open.push((rows.iter().cloned().chain([below]).collect(), conditions.clone()));
                    rows.push(above);
                }
            }
        } else {
            let rest = rows.iter().map(|row| row.constraint().map(Condition::Holds));
            return rest.chain(conditions.into_iter().map(Some)).collect();
        }
    }
}

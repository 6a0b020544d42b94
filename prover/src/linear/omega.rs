//! Solves rows over the integers, by Pugh's Omega test.

use itertools::Itertools;
use smallvec::SmallVec;

use super::elimination::{Shadow, cast, cheapest, pivot, shift, substitute, tighten};
use super::row::blend;
use super::{Row, Sign};
use crate::{GaveUp, Var};

/// A solution. What it leaves out is 0.
#[derive(Clone, Debug, Default)]
pub(crate) struct Values(SmallVec<[(Var, i128); 8]>);

impl Values {
    pub fn get(&self, var: Var) -> Option<i128> {
        self.0.iter().rfind(|&&(other, _)| other == var).map(|&(_, value)| value)
    }

    pub fn of(&self, row: &Row) -> Option<i128> {
        row.value(|var| self.get(var).unwrap_or(0))
    }

    /// Gives `var` the value nearest to 0 that its `bounds` allow, and says whether there is one.
    fn place(&mut self, var: Var, bounds: &[Row]) -> Outcome<bool> {
        self.0.push((var, 0));
        let (mut low, mut high) = (i128::MIN, i128::MAX);
        for row in bounds {
            let (factor, rest) = (row.factor(var), fits(self.of(row))?);
            let edge = rest.div_euclid(factor.abs()) * -factor.signum();
            if factor > 0 || row.sign == Sign::Zero {
                low = low.max(edge);
            }
            if factor < 0 || row.sign == Sign::Zero {
                high = high.min(edge);
            }
        }
        self.0.pop();
        self.0.push((var, 0.max(low).min(high)));
        Ok(low <= high)
    }
}

type Outcome<T> = Result<T, GaveUp>;

fn fits<T>(result: Option<T>) -> Outcome<T> {
    result.ok_or(GaveUp::Undecided)
}

/// How many rows one question may look at, and how deep its choices may nest.
const FUEL: usize = 200_000;
const DEEPEST: usize = 200;
/// For one choice.
const MOST_CASES: i128 = 1_024;

/// A solution with a value for each variable, if there is one. Gives up where numbers or rows get too many.
pub(super) fn solve(rows: Vec<Row>) -> Outcome<Option<Values>> {
    let vars: SmallVec<[Var; 16]> = rows.iter().flat_map(Row::vars).collect();
    let Some(mut values) = (Omega { fuel: FUEL }).solve(rows, 0)? else { return Ok(None) };
    for var in vars {
        if values.get(var).is_none() {
            values.0.push((var, 0));
        }
    }
    Ok(Some(values))
}

/// How a variable gets its value, once those that were left have theirs.
enum Removal {
    Between(Var, Vec<Row>),
    Shifted(Var, Row),
}

struct Omega {
    fuel: usize,
}

impl Omega {
    fn spend(&mut self, rows: usize) -> Outcome<()> {
        self.fuel = fits(self.fuel.checked_sub(1 + rows))?;
        Ok(())
    }

    fn solve(&mut self, mut rows: Vec<Row>, depth: usize) -> Outcome<Option<Values>> {
        fits(DEEPEST.checked_sub(depth))?;
        let mut removals = Vec::new();
        let rest = loop {
            self.spend(rows.len())?;
            if !tighten(&mut rows) {
                return Ok(None);
            }
            removals.push(match pivot(&rows, |_| true) {
                Some((at, var)) if rows[at].factor(var).abs() == 1 => {
                    let equality = rows.swap_remove(at);
                    fits(substitute(&mut rows, var, &equality))?;
                    Removal::Between(var, vec![equality])
                }
                Some((at, var)) => Removal::Shifted(var, fits(shift(&mut rows, (at, var), |_| true))?),
                None if rows.iter().any(|row| row.sign == Sign::NonZero) => {
                    break self.avoiding(rows, depth + 1)?;
                }
                None => {
                    let Some((var, all)) = cheapest(&rows, |_| true) else { break Some(Values::default()) };
                    self.spend(all.pairs())?;
                    if !all.is_exact() {
                        break self.by_shadows(rows, var, depth + 1)?;
                    }
                    Removal::Between(var, fits(cast(&mut rows, var, Shadow::Real))?)
                }
            });
        };
        let Some(mut values) = rest else { return Ok(None) };
        for removal in removals.into_iter().rev() {
            match removal {
                Removal::Between(var, bounds) => fits(values.place(var, &bounds)?.then_some(()))?,
                Removal::Shifted(var, offset) => {
                    let value = blend(1, values.get(var).unwrap_or(0), 1, fits(values.of(&offset))?);
                    values.0.push((var, fits(value)?));
                }
            }
        }
        Ok(Some(values))
    }

    /// Looks at a disequality only once a solution of the bounds breaks it.
    fn avoiding(&mut self, mut rows: Vec<Row>, depth: usize) -> Outcome<Option<Values>> {
        let bounds = rows.iter().filter(|row| row.sign != Sign::NonZero).cloned().collect();
        let Some(values) = self.solve(bounds, depth)? else { return Ok(None) };
        let is_broken = |row: &Row| row.sign == Sign::NonZero && values.of(row).is_none_or(|it| it == 0);
        let Some(at) = rows.iter().position(is_broken) else { return Ok(Some(values)) };
        let sides = rows.swap_remove(at).sides();
        self.first_of(&rows, sides.into_iter(), depth)
    }

    fn first_of(
        &mut self,
        rows: &[Row],
        cases: impl Iterator<Item = Row>,
        depth: usize,
    ) -> Outcome<Option<Values>> {
        for case in cases {
            if let Some(values) = self.solve(rows.iter().cloned().chain([case]).collect(), depth)? {
                return Ok(Some(values));
            }
        }
        Ok(None)
    }

    /// A solution that the dark shadow misses lies close to some bound, and so to one on each side.
    fn by_shadows(&mut self, rows: Vec<Row>, var: Var, depth: usize) -> Outcome<Option<Values>> {
        for shadow in [Shadow::Real, Shadow::Dark] {
            let mut rest = rows.clone();
            let bounds = fits(cast(&mut rest, var, shadow))?;
            let mut values = match self.solve(rest, depth)? {
                Some(values) => values,
                None if shadow == Shadow::Real => return Ok(None),
                None => break,
            };
            if values.place(var, &bounds)? {
                return Ok(Some(values));
            }
        }
        let factors = || rows.iter().map(|row| row.factor(var));
        let largest = |side: i128| factors().map(|factor| side * factor).max().unwrap_or(1);
        let side = if largest(1) <= largest(-1) { 1 } else { -1 };
        let opposite = largest(-side);
        let splinters = rows.iter().zip(factors().map(|factor| side * factor)).filter(|&(_, own)| own > 0);
        let splinters = splinters.map(|(row, own)| {
            (row, blend(own, opposite - 1, -1, opposite).map_or(i128::MAX, |it| it.div_euclid(opposite)))
        });
        // Every solution lies between two opposite bounds, and those may be closer.
        let bands = rows.iter().tuple_windows().filter(|(a, b)| a.compare_direction(b).is_eq());
        let bands = bands.map(|(a, b)| vec![(a, a.constant.saturating_add(b.constant))]);
        let count = |all: &Vec<(&Row, i128)>| {
            all.iter().fold(0_i128, |sum, it| sum.saturating_add(it.1.saturating_add(1)))
        };
        let fewest = bands.chain([splinters.collect()]).min_by_key(count);
        for (row, furthest) in fits(fewest.filter(|it| count(it) <= MOST_CASES))? {
            let case = |gap| Row { sign: Sign::Zero, constant: row.constant - gap, ..row.clone() };
            if let Some(values) = self.first_of(&rows, (0..=furthest).map(case), depth)? {
                return Ok(Some(values));
            }
        }
        Ok(None)
    }
}

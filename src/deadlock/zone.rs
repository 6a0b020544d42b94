//! Sets of states of a net. Bounds answer most questions, and the prover's arithmetic the rest.
//!
//! Every operation errs towards a larger set, so a zone that is found empty is so.

use biabduce_prover::{Constraint, Sort, Sum, System, Var};
use itertools::Itertools;
use num_integer::Integer;
use smallvec::SmallVec;

use super::form::{Form, Range, Symbol};
use crate::budget::{Budget, Limited};
use crate::lang::Relation;

/// A conjunction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Zone {
    /// In order.
    bounds: Vec<(Symbol, Range)>,
    /// Each has several symbols, no constant, and a positive last factor.
    rows: Vec<(Form, Range)>,
    /// These are not 0.
    holes: Vec<Form>,
}

/// A value for each symbol, in order. What it leaves out is 0.
pub struct Point(pub Vec<(Symbol, i64)>);

/// The symbols whose bounds have changed.
type News = SmallVec<[Symbol; 8]>;

impl Point {
    pub fn value(&self, form: &Form) -> i128 {
        let of = |symbol| self.0.binary_search_by_key(&symbol, |it| it.0).map_or(0, |at| self.0[at].1);
        form.terms.iter().fold(form.constant.into(), |sum, it| sum + i128::from(it.1) * i128::from(of(it.0)))
    }
}

/// The bounds of `factor · x + shift`.
fn scaled(range: Range, factor: i64, shift: i128) -> [Option<i128>; 2] {
    let [low, high] = range.ends().map(|end| Some(end? * i128::from(factor) + shift));
    if factor < 0 { [high, low] } else { [low, high] }
}

/// The values of `x` for which `factor · x` lies between these bounds.
fn divided([low, high]: [Option<i128>; 2], factor: i64) -> Range {
    let ([low, high], factor) = (if factor < 0 { [high, low] } else { [low, high] }, i128::from(factor));
    match factor {
        1 | -1 => Range::around(low.map(|it| it * factor), high.map(|it| it * factor)),
        _ => Range::around(
            low.map(|it| Integer::div_ceil(&it, &factor)),
            high.map(|it| Integer::div_floor(&it, &factor)),
        ),
    }
}

impl Zone {
    pub fn of(form: &Form, range: Range) -> Option<Zone> {
        Zone::default().and(form, range)
    }

    pub fn size(&self) -> usize {
        4 + self.bounds.len() + 4 * (self.rows.len() + self.holes.len())
    }

    pub fn bound(&self, symbol: Symbol) -> Range {
        self.bounds.binary_search_by_key(&symbol, |it| it.0).map_or(Range::ALL, |at| self.bounds[at].1)
    }

    /// Its bounds and rows.
    pub fn limits(&self) -> impl Iterator<Item = (Form, Range)> + '_ {
        self.bounds.iter().map(|&(symbol, range)| (symbol.into(), range)).chain(self.rows.iter().cloned())
    }

    pub fn holes(&self) -> &[Form] {
        &self.holes
    }

    fn sum_of_bounds(&self, terms: impl Iterator<Item = (Symbol, i64)>, constant: i64) -> [Option<i128>; 2] {
        terms.fold([Some(constant.into()); 2], |[low, high], (symbol, factor)| {
            let [least, most] = scaled(self.bound(symbol), factor, 0);
            [low.zip(least).map(|it| it.0 + it.1), high.zip(most).map(|it| it.0 + it.1)]
        })
    }

    /// What the bounds alone say of `form`.
    pub fn range(&self, form: &Form) -> Range {
        let [low, high] = self.sum_of_bounds(form.terms.iter().copied(), form.constant);
        Range::around(low, high)
    }

    /// `form`, with each symbol that has one value replaced by that.
    fn reduced(&self, form: &Form) -> Form {
        let mut rest = Form::from(form.constant);
        for &(symbol, factor) in &form.terms {
            match self.bound(symbol).value() {
                Some(value) => rest.constant += factor * value,
                None => rest.terms.push((symbol, factor)),
            }
        }
        rest
    }

    /// True only if `form` lies in `range` throughout. This tries one row, and sums of the equalities.
    pub fn plainly_keeps(&self, form: &Form, range: Range) -> bool {
        if range.contains(self.range(form)) {
            return true;
        }
        let mut rest = self.reduced(form);
        for _ in 0..self.rows.len() {
            let Some(&(last, factor)) = rest.terms.last().filter(|_| rest.is_tame()) else { break };
            let fits = |(row, _): &&(Form, Range)| row.terms.last() == Some(&(last, 1)) && row.is_tame();
            let Some((row, its)) = self.rows.iter().filter(fits).min_by_key(|it| it.1.value().is_none())
            else {
                break;
            };
            rest = rest.plus(-factor, row);
            let ([low, high], [least, most]) = (self.range(&rest).ends(), scaled(*its, factor, 0));
            let sum = |a: Option<i128>, b: Option<i128>| Some(a? + b?);
            if range.contains(Range::around(sum(low, least), sum(high, most))) {
                return true;
            }
            let Some(value) = its.value() else { break };
            rest.constant += factor * value;
        }
        false
    }

    /// False only if the two have no state in common.
    pub fn may_meet(&self, other: &Zone) -> bool {
        other.bounds.iter().all(|&(symbol, range)| !self.bound(symbol).meet(range).is_empty())
            && other.rows.iter().all(|(form, range)| !self.range(form).meet(*range).is_empty())
            && other.holes.iter().all(|form| self.range(form) != Range::ZERO)
    }

    pub fn has(&self, point: &Point) -> bool {
        let is_within =
            |value: i128, range: Range| (i128::from(range.low)..=range.high.into()).contains(&value);
        self.limits().all(|(form, range)| is_within(point.value(&form), range))
            && self.holes.iter().all(|it| point.value(it) != 0)
    }

    /// True only if it lies within `other`.
    pub fn is_plainly_within(&self, other: &Zone) -> bool {
        other.bounds.iter().all(|&(symbol, range)| range.contains(self.bound(symbol)))
            && other.rows.iter().all(|(form, range)| range.contains(self.range(form)))
            && other.holes.iter().all(|form| self.range(form).meet(Range::ZERO).is_empty())
    }

    /// `None` if it is plainly empty, here and below.
    pub fn and(self, form: &Form, range: Range) -> Option<Zone> {
        self.and_all([(form, range)])
    }

    pub fn and_all<'f>(mut self, limits: impl IntoIterator<Item = (&'f Form, Range)>) -> Option<Zone> {
        let mut news = News::new();
        limits.into_iter().try_for_each(|(form, range)| self.add(form, range, &mut news))?;
        self.settled(news)
    }

    pub fn and_not_zero(mut self, form: &Form) -> Option<Zone> {
        let mut news = News::new();
        self.add_hole(form, &mut news)?;
        self.settled(news)
    }

    pub fn meet(mut self, other: &Zone) -> Option<Zone> {
        let mut news = News::new();
        other.bounds.iter().try_for_each(|&(symbol, range)| self.narrow(symbol, range, &mut news))?;
        other.rows.iter().try_for_each(|(form, range)| self.add(form, *range, &mut news))?;
        other.holes.iter().try_for_each(|form| self.add_hole(form, &mut news))?;
        self.settled(news)
    }

    /// For a symbol that it does not mention yet.
    pub fn declare(&mut self, symbol: Symbol, range: Range) {
        _ = self.narrow(symbol, range, &mut News::new());
    }

    fn narrow(&mut self, symbol: Symbol, range: Range, news: &mut News) -> Option<()> {
        let place = self.bounds.binary_search_by_key(&symbol, |it| it.0);
        let old = place.map_or(Range::ALL, |at| self.bounds[at].1);
        let new = Some(old.meet(range)).filter(|it| !it.is_empty())?;
        match place {
            _ if new == old => return Some(()),
            Ok(at) => self.bounds[at].1 = new,
            Err(at) => self.bounds.insert(at, (symbol, new)),
        }
        news.extend((!self.rows.is_empty() || !self.holes.is_empty()).then_some(symbol));
        Some(())
    }

    fn add(&mut self, form: &Form, range: Range, news: &mut News) -> Option<()> {
        let mut row = self.reduced(form);
        let ends = scaled(range, 1, (-std::mem::take(&mut row.constant)).into());
        let Some(&(_, last)) = row.terms.last() else {
            return divided(ends, 1).contains(Range::ZERO).then_some(());
        };
        let unit = row.terms.iter().fold(0, |all, it| it.1.gcd(&all)) * last.signum();
        row.terms.iter_mut().for_each(|it| it.1 /= unit);
        let mut range = divided(ends, unit);
        if let Some(symbol) = row.symbol() {
            return self.narrow(symbol, range, news);
        }
        if let Some(at) = self.rows.iter().position(|it| it.0 == row) {
            range = range.meet(self.rows.swap_remove(at).1);
        }
        let known = self.range(&row);
        if range.contains(known) || range.meet(known).is_empty() {
            return range.contains(known).then_some(());
        }
        self.rows.push((row.clone(), range));
        self.propagate(&row, range, news)
    }

    /// Bounds each symbol of a row by the bounds of the others.
    fn propagate(&mut self, row: &Form, range: Range, news: &mut News) -> Option<()> {
        let ends: SmallVec<[_; 8]> =
            row.terms.iter().map(|&(symbol, factor)| scaled(self.bound(symbol), factor, 0)).collect();
        let totals = [0, 1].map(|side| {
            let finite = ends.iter().filter_map(|it| it[side]);
            (finite.clone().sum::<i128>(), ends.len() - finite.count())
        });
        for (&(symbol, factor), own) in row.terms.iter().zip(&ends) {
            let others = |side: usize| {
                let (sum, open) = totals[side];
                (open == usize::from(own[side].is_none())).then(|| sum - own[side].unwrap_or(0))
            };
            let [low, high] = range.ends();
            let left =
                [low.zip(others(1)), high.zip(others(0))].map(|it| it.map(|(whole, rest)| whole - rest));
            self.narrow(symbol, divided(left, factor), news)?;
        }
        Some(())
    }

    fn add_hole(&mut self, form: &Form, news: &mut News) -> Option<()> {
        let (hole, range) = (self.reduced(form), self.range(form));
        match range {
            Range { low: 0, .. } => self.add(&hole, Range::at_least(1), news),
            Range { high: 0, .. } => self.add(&hole, Range::at_most(-1), news),
            _ => {
                self.holes
                    .extend((range.contains(Range::ZERO) && !self.holes.contains(&hole)).then_some(hole));
                Some(())
            }
        }
    }

    /// Rows can tighten each other's bounds without end, so this stops after a while.
    fn settled(mut self, mut news: News) -> Option<Zone> {
        for _ in 0..8 + self.rows.len() {
            if news.is_empty() {
                break;
            }
            let changed = std::mem::take(&mut news);
            let is_touched = |form: &Form| form.symbols().any(|it| changed.contains(&it));
            let rows = self.rows.extract_if(.., |it| is_touched(&it.0)).collect_vec();
            let holes = self.holes.extract_if(.., |it| is_touched(it)).collect_vec();
            rows.iter().try_for_each(|(form, range)| self.add(form, *range, &mut news))?;
            holes.iter().try_for_each(|form| self.add_hole(form, &mut news))?;
        }
        Some(self)
    }

    /// A state in it, if there is one.
    pub fn point(&self, budget: &Budget) -> Limited<Option<Point>> {
        let mut values =
            self.bounds.iter().map(|&(symbol, it)| (symbol, 0.clamp(it.low, it.high))).collect_vec();
        let forms = || self.rows.iter().map(|it| &it.0).chain(&self.holes);
        let symbols = forms().flat_map(Form::symbols).sorted().dedup().collect_vec();
        if symbols.is_empty() {
            return Ok(Some(Point(values)));
        }
        budget.spend(symbols.len() * (48 + 8 * self.rows.len()))?;
        let vars = (0..symbols.len()).map(|at| Var::free(at as u32, Sort::Int)).collect_vec();
        let sum = |form: &Form| {
            let var = |symbol| vars[symbols.partition_point(|&it| it < symbol)];
            form.terms
                .iter()
                .fold(Sum::from(form.constant), |sum, &(symbol, factor)| sum.plus(factor, var(symbol)))
        };
        let mut system = System::default();
        for (form, range) in
            symbols.iter().map(|&it| (it.into(), self.bound(it))).chain(self.rows.iter().cloned())
        {
            let sides = match range.value() {
                Some(value) => [Some((Relation::Equal, value)), None],
                None => [
                    (range.low > i64::MIN).then_some((Relation::GreaterEqual, range.low)),
                    (range.high < i64::MAX).then_some((Relation::LessEqual, range.high)),
                ],
            };
            system.extend(
                sides.into_iter().flatten().map(|(relation, end)| Constraint::new(sum(&form), relation, end)),
            );
        }
        system.extend(self.holes.iter().map(|form| Constraint::new(sum(form), Relation::NotEqual, 0)));
        let Some(solution) = system.solution(&vars)? else { return Ok(None) };
        values.retain(|it| symbols.binary_search(&it.0).is_err());
        Ok(Some(Point(values.into_iter().merge(symbols.into_iter().zip(solution)).collect())))
    }

    /// A state in it where `form` lies outside `range`, if there is one.
    pub fn breach(&self, form: &Form, range: Range, budget: &Budget) -> Limited<Option<Point>> {
        if self.plainly_keeps(form, range) {
            return Ok(None);
        }
        budget.spend(4 * self.size())?;
        let sides = range.outside().filter_map(|side| self.clone().and(form, side));
        sides.map(|it| it.point(budget)).find(|it| !matches!(it, Ok(None))).unwrap_or(Ok(None))
    }

    /// Only what bears on the symbols that are `needed`, and is not `given`.
    pub fn about(mut self, is_needed: impl Fn(Symbol) -> bool, given: impl Fn(Symbol) -> Range) -> Zone {
        let (mut linked, mut count) = (Vec::new(), usize::MAX);
        while std::mem::replace(&mut count, linked.len()) != linked.len() {
            for form in self.rows.iter().map(|it| &it.0).chain(&self.holes) {
                if form.symbols().any(|it| is_needed(it) || linked.contains(&it)) {
                    form.symbols().for_each(|it| linked.extend((!linked.contains(&it)).then_some(it)));
                }
            }
        }
        self.rows.retain(|it| it.0.symbols().any(|it| linked.contains(&it)));
        self.holes.retain(|it| it.symbols().any(|it| linked.contains(&it)));
        self.bounds.retain(|&(it, range)| (is_needed(it) || linked.contains(&it)) && range != given(it));
        self
    }

    /// `rename` must keep the order of symbols.
    pub fn renamed(&self, rename: impl Fn(Symbol) -> Symbol) -> Zone {
        Zone {
            bounds: self.bounds.iter().map(|&(symbol, range)| (rename(symbol), range)).collect(),
            rows: self.rows.iter().map(|(form, range)| (form.renamed(&rename), *range)).collect(),
            holes: self.holes.iter().map(|form| form.renamed(&rename)).collect(),
        }
    }
}

//! Constraints as a person would write them: with few minus signs, and with sums in the place of names.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::Notation;
use crate::linear::LITERALS;
use crate::syntax::Relation;
use crate::{Conjuncts, Constraint, Term, Var};

fn factor_of(constraint: &Constraint, var: Var) -> Option<i64> {
    let own = constraint.sum().summands().iter().filter(|&&(_, term)| term == var.into());
    own.exactly_one().ok().map(|&(factor, _)| factor)
}

/// The existentials that stand once in a cell or a call, and else only in an equality that gives their value.
pub(super) fn inlined(heap: &Conjuncts) -> FxHashMap<Var, &Constraint> {
    let mut found = FxHashMap::default();
    for equality in heap.linear.iter().filter(|it| it.relation() == Relation::Equal) {
        let is_given = |&var: &Var| {
            var.is_existential()
                && heap.vars().filter(|&other| other == var).count() == 2
                && heap.spatial_terms().contains(&var.into())
                && factor_of(equality, var).is_some_and(|factor| factor.abs() == 1)
        };
        found.extend(equality.vars().filter(is_given).last().map(|var| (var, equality)));
    }
    found
}

/// `n` in literals that can be read back.
pub(super) fn number(n: i128, notation: Notation) -> String {
    let (unit, times) = (LITERALS / 2, notation.pick("·", "*"));
    match n.abs() < LITERALS {
        true => n.to_string(),
        false => format!("({}{times}{unit} + {})", number(n / unit, notation), n % unit),
    }
}

pub(super) struct Spelling<'a> {
    pub notation: Notation,
    pub name: &'a dyn Fn(Var) -> String,
}

type Summand = (i128, Option<Var>);

fn summands(constraint: &Constraint) -> Vec<Summand> {
    let wide = |&(factor, term): &(i64, Term)| match term {
        Term::Int(n) => (i128::from(factor) * i128::from(n), None),
        _ => (factor.into(), term.var()),
    };
    let (vars, numbers): (Vec<_>, Vec<_>) =
        constraint.sum().summands().iter().map(wide).partition(|it| it.1.is_some());
    match numbers.iter().try_fold(0_i128, |sum, it| sum.checked_add(it.0)).filter(|&sum| sum > i128::MIN) {
        Some(total) => vars.into_iter().chain([(total, None)]).collect(),
        None => [vars, numbers].concat(),
    }
}

fn negated(all: Vec<Summand>) -> Vec<Summand> {
    all.into_iter().map(|(factor, var)| (-factor, var)).collect()
}

impl Spelling<'_> {
    fn sum(&self, mut all: Vec<Summand>) -> String {
        all.retain(|&(factor, _)| factor != 0);
        if let Some(positive) = all.iter().position(|&(factor, _)| factor > 0) {
            all[..=positive].rotate_right(1);
        }
        let signed = all.iter().enumerate().map(|(at, &(factor, var))| {
            let sign = [["", "-"], [" + ", " - "]][usize::from(at > 0)][usize::from(factor < 0)];
            let size = number(factor.abs(), self.notation);
            match var.map(self.name) {
                None => format!("{sign}{size}"),
                Some(name) if factor.abs() == 1 => format!("{sign}{name}"),
                Some(name) => format!("{sign}{size}{}{name}", self.notation.pick("·", "*")),
            }
        });
        if all.is_empty() { "0".to_owned() } else { signed.collect() }
    }

    /// What `equality` says that `var` is.
    pub fn value(&self, equality: &Constraint, var: Var) -> String {
        let others = summands(equality).into_iter().filter(|it| it.1 != Some(var)).collect();
        self.sum(if factor_of(equality, var) == Some(1) { negated(others) } else { others })
    }

    pub fn constraint(&self, constraint: &Constraint, is_nameless: impl Fn(Var) -> bool) -> String {
        let (mut all, relation) = (summands(constraint), constraint.relation());
        let count =
            |all: &[Summand], sign| all.iter().filter(|it| it.1.is_some() && it.0.signum() == sign).count();
        if let Some(at) = all
            .iter()
            .position(|&(factor, var)| var.is_some_and(&is_nameless) && (2..LITERALS).contains(&factor.abs()))
            && relation == Relation::Equal
        {
            let modulus = all.remove(at).0.abs();
            let all = if count(&all, 1) == 0 { negated(all) } else { all };
            let (vars, numbers): (Vec<_>, Vec<_>) = all.into_iter().partition(|it| it.1.is_some());
            let residue = numbers.iter().map(|it| -it.0 % modulus).sum::<i128>().rem_euclid(modulus);
            let dividend = if vars.len() > 1 { format!("({})", self.sum(vars)) } else { self.sum(vars) };
            return format!("{dividend} % {modulus} = {residue}");
        }
        // An ordering reads upwards, and an equality gives a single variable its value.
        let (rising, falling) = (count(&all, 1), count(&all, -1));
        let is_flipped = match relation {
            Relation::GreaterEqual => falling > 0,
            _ if rising == 1 && falling == 1 => all.last().is_some_and(|it| it.0 > 0),
            _ => rising == 0 || falling == 1,
        };
        let is_strict = relation == Relation::GreaterEqual
            && rising > 0
            && falling > 0
            && all.last() == Some(&(-1, None));
        all.truncate(all.len() - usize::from(is_strict));
        let all = if is_flipped { negated(all) } else { all };
        let (left, right) = all.into_iter().partition(|it| it.1.is_some() && it.0 > 0);
        let sign = match relation {
            Relation::Equal => "=",
            Relation::NotEqual => self.notation.pick("≠", "!="),
            _ if is_strict => "<",
            _ if is_flipped => self.notation.pick("≤", "<="),
            _ => self.notation.pick("≥", ">="),
        };
        format!("{} {sign} {}", self.sum(left), self.sum(negated(right)))
    }
}

//! One state for two of one shape: their affine equalities, after Karr, and the bounds that both have
//! on the sums which the program suggests.

use std::collections::{BTreeMap, BTreeSet};

use biabduce_prover::{Atom, Conjuncts, Constraint, GaveUp, Heap, Sort, Sum, System, Term, Var};
use itertools::Itertools;
use num_integer::Integer;

use super::Abstraction;
use super::view::{Place, View};
use crate::lang::Relation;
use crate::synth::precision::{Hints, Zone};

/// What becomes of a bound that the second state breaks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bounding {
    /// It moves on to a threshold, or goes, so that a fixpoint ends.
    Widened,
    /// It moves no further than it must.
    Tight,
}

/// A number that both states have.
#[derive(Clone, Copy)]
struct Dimension<'h> {
    place: Place,
    var: Var,
    hints: Option<&'h Hints>,
    /// Whether a test compares it with another counter, or it is a length or a ghost, which no test can see.
    is_related: bool,
}

/// Counters with their factors, of which the first is positive.
type Form = Vec<(Var, i64)>;

#[derive(Default)]
struct Template {
    thresholds: BTreeSet<i64>,
    /// Whether the first state has a fact about it.
    is_stated: bool,
}

/// Above the existentials of any heap.
const FIRST_DIMENSION: u32 = 1 << 12;
/// How many ways to read a test as one of these counters are tried.
const MOST_READINGS: usize = 120;
/// With how many sets of other counters one that wraps around is combined.
const MOST_PERIODIC: usize = 10;
/// A steeper bound comes of the first few states, and not of the program.
const STEEPEST: i64 = 4;

impl Abstraction<'_> {
    /// A state that covers both, if they have one shape.
    pub fn join(&self, old: &Heap, new: &Heap, bounding: Bounding) -> Result<Option<Heap>, GaveUp> {
        let views = [old, new].map(|heap| self.view(heap));
        if views[0].shape != views[1].shape { Ok(None) } else { self.join_views(views, bounding) }
    }

    /// A state with the shape of `host` that covers `guest` too, as `list(x, n)` covers `x = nil`.
    pub fn absorb(&self, host: &Heap, guest: &Heap) -> Result<Option<Heap>, GaveUp> {
        let mut own = self.view(host);
        let inner = own.values.keys().copied().filter(|place| !matches!(place, Place::Variable(_)));
        let places: BTreeMap<Place, Var> =
            inner.zip(1 << 27..).map(|(it, at)| (it, Var::free(at, Sort::Int))).collect();
        own.shape.parts.pure.retain(|atom| !matches!(atom, Atom::Ne(a, _) if a.sort() == Sort::Word));
        let Some(goal) = filled(own.shape.parts.clone(), places.clone()).close() else { return Ok(None) };
        let flexible = places.values().copied().collect_vec();
        let Some(frames) = self.prover.frames(guest, &[goal], &flexible)? else { return Ok(None) };
        let Ok(rest) = frames.into_iter().map(|it| it.frame).exactly_one() else { return Ok(None) };
        if rest.size() > 0 {
            return Ok(None);
        }
        let values = own
            .values
            .iter()
            .map(|(&place, &value)| (place, places.get(&place).map_or(value, |&it| it.into())));
        let other = View {
            shape: own.shape.clone(),
            values: values.collect(),
            facts: Vec::new(),
            system: rest.conjuncts().integers(),
        };
        self.join_views([own, other], Bounding::Tight)
    }

    fn join_views(&self, mut views: [View; 2], bounding: Bounding) -> Result<Option<Heap>, GaveUp> {
        let shared = views[0].values.keys().filter(|place| views[1].values.contains_key(place));
        let dimensions =
            shared.zip(FIRST_DIMENSION..).map(|(&place, at)| self.dimension(place, at)).collect_vec();
        for View { values, system, .. } in &mut views {
            system.extend(dimensions.iter().map(|it| Atom::Eq(it.var.into(), values[&it.place])));
        }
        let (vars, systems) =
            (dimensions.iter().map(|it| it.var).collect_vec(), views.each_ref().map(|it| &it.system));
        let cost = systems[0].weight() + systems[1].weight();
        self.prover.spend(4 * cost * vars.len())?;
        let mut facts = System::affine_hull(&systems, &vars).unwrap_or_default();
        let before = System::affine_hull(&systems[..1], &vars).unwrap_or_default();
        let has_grown = before.len() > facts.len();
        let is_fixed = |var: Var| facts.iter().any(|equality| equality.vars().eq([var]));
        let varying = dimensions.iter().copied().filter(|it| !is_fixed(it.var)).collect_vec();
        let mut bounds = Vec::new();
        for (form, Template { thresholds, is_stated }) in
            self.templates(&varying, &dimensions, &views, if has_grown { &before } else { &[] })
        {
            self.prover.spend(2 * cost)?;
            let sum = sum_of(&form);
            let [old, new] = systems.map(|system| system.range(&sum));
            let is_firm = has_grown || is_stated;
            let side = |old: Option<i64>, new: Option<i64>, sign: i64| {
                let thresholds = thresholds.iter().map(|it| sign * it);
                Some(sign * upper_bound(sign * old?, sign * new?, thresholds, is_firm, bounding)?)
            };
            if is_firm || !thresholds.is_empty() || bounding == Bounding::Tight {
                bounds.extend(
                    side(old.0, new.0, -1).map(|it| Constraint::new(sum.clone(), Relation::GreaterEqual, it)),
                );
                bounds.extend(
                    side(old.1, new.1, 1).map(|it| Constraint::new(sum.clone(), Relation::LessEqual, it)),
                );
            }
        }
        // The plainest bounds are the last to be found needless.
        bounds.sort_by_key(|bound| {
            std::cmp::Reverse(bound.vars().map(|var| 2 + usize::from(var.is_existential())).sum::<usize>())
        });
        while let Some(bound) = (!bounds.is_empty()).then(|| bounds.remove(0)) {
            self.prover.spend(facts.len() + bounds.len())?;
            let mut others = System::default();
            others.extend(facts.iter().chain(&bounds).cloned());
            facts.extend((!others.implies(&bound)).then_some(bound));
        }
        let candidates = periodic(&varying);
        self.prover.spend(2 * cost * candidates.len())?;
        add_remainders(&mut facts, candidates, systems);
        let places = dimensions.iter().map(|it| (it.place, it.var));
        let mut parts = filled(std::mem::take(&mut views[0].shape.parts), places);
        parts.linear = facts;
        Ok(parts.close())
    }

    fn dimension(&self, place: Place, number: u32) -> Dimension<'_> {
        let var = if let Place::Variable(var) = place { var } else { Var::existential(number, Sort::Int) };
        // Like a length, a count of tokens may stand in any relation to what the program counts.
        let slot = self.slot(place).filter(|_| !self.program.counts_tokens(var));
        let is_related = slot.is_none_or(|slot| self.precision.usage(self.program, slot).compared);
        Dimension {
            place,
            var,
            hints: slot.and_then(|slot| self.precision.hints(self.program, slot)),
            is_related,
        }
    }

    /// Each number alone, the differences of those that are related, the sums of the tests, and those of the states.
    /// A sum of the first is also tilted along each equality in `lost`, as their convex hull would be.
    fn templates(
        &self,
        all: &[Dimension],
        with_fixed: &[Dimension],
        views: &[View; 2],
        lost: &[Constraint],
    ) -> BTreeMap<Form, Template> {
        let mut found: BTreeMap<Form, Template> = BTreeMap::new();
        let mut offer = |mut form: Form, thresholds: &mut dyn Iterator<Item = i64>, is_stated: bool| {
            form.sort_unstable();
            let Some(sign) = form.first().map(|it| it.1.signum()) else { return };
            let entry = found
                .entry(form.into_iter().map(|(var, factor)| (var, sign * factor)).collect())
                .or_default();
            entry.thresholds.extend(thresholds.map(|it| sign * it));
            entry.is_stated |= is_stated;
        };
        let classes =
            all.iter().filter_map(|it| it.hints).unique_by(|&hints| std::ptr::from_ref(hints)).collect_vec();
        for one in all {
            let own = one.hints.map_or(classes.clone(), |hints| vec![hints]);
            offer(
                vec![(one.var, 1)],
                &mut own.iter().flat_map(|it| &it.thresholds).copied().chain([0, 1]),
                false,
            );
        }
        for [a, b] in all.iter().array_combinations() {
            if a.hints.zip(b.hints).is_none_or(|(first, second)| a.is_related && std::ptr::eq(first, second))
            {
                offer(vec![(a.var, 1), (b.var, -1)], &mut (-1..=1), false);
            }
        }
        for hints in classes {
            let members =
                all.iter().filter(|it| it.hints.is_some_and(|own| std::ptr::eq(own, hints))).map(|it| it.var);
            for (factors, thresholds) in &hints.sums {
                for vars in members.clone().permutations(factors.len()).take(MOST_READINGS) {
                    offer(
                        vars.into_iter().zip(factors.iter().copied()).collect(),
                        &mut thresholds.iter().copied(),
                        false,
                    );
                }
            }
        }
        let varying = |constraint: &Constraint, image: &dyn Fn(Term) -> Option<Var>| {
            let summands = constraint.sum().summands().iter().filter(|(_, term)| !term.is_constant());
            let mut form: Form =
                summands.map(|&(factor, term)| Some((image(term)?, factor))).collect::<Option<_>>()?;
            form.retain(|&(var, _)| all.iter().any(|it| it.var == var));
            Some(form)
        };
        let [old, new] = views.each_ref().map(|it| &it.system);
        for (at, view) in views.iter().enumerate() {
            let dimension =
                |value: Term| with_fixed.iter().find(|it| view.values[&it.place] == value).map(|it| it.var);
            for fact in view.facts.iter().filter(|fact| fact.relation() != Relation::NotEqual) {
                let Some(form) = varying(fact, &dimension) else { continue };
                offer(form.clone(), &mut None.into_iter(), at == 0);
                if at == 0 && fact.relation() == Relation::GreaterEqual {
                    for along in lost.iter().filter_map(|equality| varying(equality, &Term::var)) {
                        tilted(&form, &along, old, new)
                            .into_iter()
                            .for_each(|it| offer(it, &mut None.into_iter(), true));
                    }
                }
            }
        }
        found
    }
}

fn sum_of(form: &Form) -> Sum {
    form.iter().fold(Sum::default(), |sum, &(var, factor)| sum.plus(factor, var))
}

/// The mixture of two sums that has the same least value in both states, if `along` is fixed in each.
fn tilted(form: &Form, along: &Form, old: &System, new: &System) -> Option<Form> {
    let fixed = |(low, high): Zone| low.filter(|_| low == high);
    let step = fixed(new.range(&sum_of(along)))? - fixed(old.range(&sum_of(along)))?;
    let drift = (step != 0).then(|| Some(new.range(&sum_of(form)).0? - old.range(&sum_of(form)).0?))??;
    let common = step.gcd(&drift) * step.signum();
    let (own, other) = (step / common, -drift / common);
    (other != 0 && own.max(other.abs()) <= STEEPEST).then_some(())?;
    let mut mixture: BTreeMap<Var, i64> = BTreeMap::new();
    for (weight, part) in [(own, form), (other, along)] {
        for &(var, factor) in part {
            let entry = mixture.entry(var).or_default();
            *entry = entry.checked_add(factor.checked_mul(weight)?)?;
        }
    }
    Some(mixture.into_iter().filter(|&(_, factor)| factor != 0 && factor != i64::MIN).collect())
}

/// A bound that `is_firm` may stay where it is. Past the last threshold one more step is taken, for
/// a guard may stop a counter there.
fn upper_bound(
    old: i64,
    new: i64,
    thresholds: impl Iterator<Item = i64> + Clone,
    is_firm: bool,
    bounding: Bounding,
) -> Option<i64> {
    let least = old.max(new);
    if bounding == Bounding::Tight || is_firm && new <= old {
        return Some(least);
    }
    let is_last = is_firm && old > 1 && thresholds.clone().max().is_some_and(|last| old == last);
    thresholds.filter(|&it| it >= least).min().or(is_last.then_some(least))
}

/// Each counter with its moduli, and with its periods its sums and differences with one or two others.
fn periodic(all: &[Dimension]) -> Vec<(Form, i64)> {
    let (mut alone, mut several) = (Vec::new(), Vec::new());
    for one in all {
        let Some(hints) = one.hints else { continue };
        alone.extend(hints.moduli.iter().rev().map(|&modulus| (vec![(one.var, 1)], modulus)));
        let others = all.iter().filter(|it| it.var != one.var).map(|it| [(it.var, -1), (it.var, 1)]);
        for some in (1..=2).flat_map(|count| others.clone().combinations(count)).take(MOST_PERIODIC) {
            for (signed, &period) in
                some.into_iter().multi_cartesian_product().cartesian_product(&hints.periods)
            {
                let form = signed.into_iter().chain([(one.var, 1)]).sorted().collect_vec();
                several.push((form.iter().map(|&(var, sign)| (var, sign * form[0].1)).collect_vec(), period));
            }
        }
    }
    several.sort_by_key(|(form, _)| form.len());
    alone.into_iter().chain(several).unique().collect()
}

/// Adds the remainders that both `systems` agree on.
fn add_remainders(facts: &mut Vec<Constraint>, candidates: Vec<(Form, i64)>, systems: [&System; 2]) {
    let mut quotients = (2 * FIRST_DIMENSION..).map(|index| Var::existential(index, Sort::Int));
    for (form, modulus) in candidates {
        let residue = |system: &System| system.residue(&sum_of(&form), modulus);
        let Some(common) = residue(systems[1]).filter(|&it| residue(systems[0]) == Some(it)) else {
            continue;
        };
        let mut known = System::default();
        known.extend(facts.iter().cloned());
        let quotient = quotients.next().filter(|_| residue(&known).is_none());
        facts.extend(
            quotient.map(|it| {
                Constraint::new(sum_of(&form), Relation::Equal, Sum::from(common).plus(modulus, it))
            }),
        );
    }
}

/// The parts of a shape, with these variables at their places.
fn filled(mut parts: Conjuncts, places: impl IntoIterator<Item = (Place, Var)>) -> Conjuncts {
    for (place, var) in places {
        match place {
            Place::Variable(_) => {}
            Place::Content(cell, field) => parts.cells[cell].set(field, var.into()),
            Place::Argument(call, at) => {
                let mut arguments = parts.calls[call].arguments().to_vec();
                arguments[at] = var.into();
                parts.calls[call] = parts.calls[call].predicate().of(arguments);
            }
        }
    }
    parts
}

//! A heap taken apart into its shape and its numbers.

use std::collections::BTreeMap;

use biabduce_prover::{Atom, Conjuncts, Constraint, Field, GaveUp, Heap, Sort, Sum, System, Term, Var};
use itertools::Itertools;

use super::Abstraction;
use crate::lang::{Relation, Slot};
use crate::synth::precision::{Level, Zone};

/// Where a number is, by position among the cells or calls of a shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    Variable(Var),
    Content(usize, Field),
    Argument(usize, usize),
}

/// All that a heap says apart from its counters and lengths. Heaps of one shape may be joined.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shape {
    /// Without the contents that are counters, and with 0 for each length.
    pub(super) parts: Conjuncts,
    /// On which side of each test the counters are, if the level tells that apart.
    zones: Vec<Option<Zone>>,
    /// Likewise, their remainders by a short period.
    phases: Vec<Option<i64>>,
}

/// A longer period has too many remainders to tell apart.
const LONGEST_PERIOD: i64 = 4;

pub(super) struct View {
    pub shape: Shape,
    pub values: BTreeMap<Place, Term>,
    /// The facts of the heap, of the `values`.
    pub facts: Vec<Constraint>,
    /// Those, and what its calls imply.
    pub system: System,
}

impl Abstraction<'_> {
    /// Whether the search keeps what is known of `var` in sums.
    pub fn counts(&self, var: Var) -> bool {
        self.level > Level::Coarse
            && var.sort() == Sort::Int
            && self.program.var_slot(var).is_none_or(|slot| self.is_counter(slot))
    }

    /// The same for a field of the cell at `address`. In the midst of a structure, only its bounds are kept.
    pub fn counts_in(&self, address: Term, field: Field) -> bool {
        self.precision.is_tested(self.program, field)
            && self.is_counter(self.program.field_slot(field))
            && (address.existential().is_none() || !self.structures.is_some_and(|it| it.is_repeated(field)))
    }

    pub(super) fn slot(&self, place: Place) -> Option<Slot> {
        match place {
            Place::Variable(var) => self.program.var_slot(var),
            Place::Content(_, field) => Some(self.program.field_slot(field)),
            Place::Argument(..) => None,
        }
    }

    /// Gives the counters and lengths of `parts`, which has lost its sums, what `heap` knows of them.
    /// They get existentials from `unused` on.
    pub fn restore_counters(&self, heap: &Heap, parts: &mut Conjuncts, unused: u32) {
        let integers =
            heap.vars().filter(|var| var.sort() == Sort::Int).sorted_unstable().dedup().collect_vec();
        let copy = |term: Term| match term.var().and_then(|var| integers.binary_search(&var).ok()) {
            Some(at) => Var::existential(unused + at as u32, Sort::Int).into(),
            None => term,
        };
        let mut is_used = false;
        for &var in integers.iter().filter(|var| !var.is_existential() && self.counts(**var)) {
            parts.pure.push(Atom::Eq(var.into(), copy(var.into())));
            is_used = true;
        }
        for (cell, old) in parts.cells.iter_mut().zip(&heap.cells) {
            for &(field, value) in old.fields().iter().filter(|it| self.counts_in(old.address, it.0)) {
                cell.set(field, copy(value));
                is_used = true;
            }
        }
        for call in parts.calls.iter_mut().filter(|call| call.predicate().has_sums()) {
            *call = call.predicate().of(call.arguments().iter().map(|&term| copy(term)));
            is_used = true;
        }
        if is_used {
            parts.pure.extend(heap.pure.iter().filter(|atom| atom.is_numeric()).map(|atom| atom.map(copy)));
            let sums = heap.linear().iter().filter(|it| it.vars().all(|var| var.sort() == Sort::Int));
            parts.linear.extend(sums.map(|constraint| constraint.map(copy)));
        }
    }

    pub(super) fn view(&self, heap: &Heap) -> View {
        let mut parts =
            if self.structures.is_some() { heap.with_lengths() } else { heap.conjuncts().clone() };
        let (system, mut facts) = (parts.integers(), std::mem::take(&mut parts.linear));
        let counters = heap.free_vars().filter(|&var| self.counts(var));
        let mut values: BTreeMap<Place, Term> =
            counters.map(|var| (Place::Variable(var), var.into())).collect();
        for (index, cell) in parts.cells.iter_mut().enumerate() {
            let address = cell.address;
            cell.retain(|field, value| {
                let counts = self.counts_in(address, field);
                values.extend(counts.then_some((Place::Content(index, field), value)));
                !counts
            });
        }
        let calls = std::mem::take(&mut parts.calls).into_iter().map(|call| {
            let is_number =
                |at: &usize| call.predicate().has_sums() && call.predicate().parameters()[*at].1 == Sort::Int;
            let numbers = (0..call.arguments().len()).filter(is_number).map(|at| (at, call.arguments()[at]));
            let bare = call
                .arguments()
                .iter()
                .enumerate()
                .map(|(at, &it)| if is_number(&at) { Term::Int(0) } else { it });
            (call.predicate().of(bare), numbers.collect_vec())
        });
        for (index, (bare, numbers)) in calls.sorted().enumerate() {
            values.extend(numbers.into_iter().map(|(at, value)| (Place::Argument(index, at), value)));
            parts.calls.push(bare);
        }
        let held = parts.spatial_terms().filter_map(Term::existential).collect_vec();
        let is_tag = |var: Var| if var.is_existential() { held.contains(&var) } else { !self.counts(var) };
        let is_counted = |atom: &mut Atom| {
            !atom.terms().into_iter().filter_map(Term::var).any(is_tag) && atom.is_numeric()
        };
        facts.extend(parts.pure.extract_if(.., is_counted).map(Constraint::from));
        let left = parts.vars().filter(|var| var.is_existential()).sorted_unstable().dedup().collect_vec();
        parts.substitute(|var| {
            left.binary_search(&var).map_or(var, |at| Var::existential(at as u32, var.sort())).into()
        });
        let zones = if self.level == Level::Cases { self.zones(&values, &system) } else { Vec::new() };
        let phase = |(&place, &value): (&Place, &Term)| {
            Some(system.residue(&value.into(), self.period(self.slot(place)?)?))
        };
        let phases = values.iter().filter_map(phase).collect();
        View { shape: Shape { parts, zones, phases }, values, facts, system }
    }

    fn zones(&self, values: &BTreeMap<Place, Term>, system: &System) -> Vec<Option<Zone>> {
        let alone = values.iter().filter_map(|(&place, &value)| {
            Some(self.zone_within(self.slot(place)?, system.range(&value.into())))
        });
        let compared = self.compared_pairs(values.keys().filter_map(|place| match *place {
            Place::Variable(var) => Some(var),
            _ => None,
        }));
        let signs = compared.into_iter().map(|[a, b]| match system.range(&Sum::from(a).plus(-1, b)) {
            (Some(1..), _) => Some((Some(1), None)),
            (_, Some(..0)) => Some((None, Some(-1))),
            range => (range == (Some(0), Some(0))).then_some(range),
        });
        alone.chain(signs).collect()
    }

    fn compared_pairs(&self, vars: impl Iterator<Item = Var> + Clone) -> Vec<[Var; 2]> {
        let class = |var| self.program.var_slot(var).map(|slot| self.program.sorts.class(slot));
        let pairs = vars.array_combinations().filter(|&[a, b]| class(a) == class(b));
        pairs
            .filter(|&[a, _]| class(a).is_some_and(|slot| self.precision.usage(self.program, slot).compared))
            .collect()
    }

    /// The zone that has all of `range`.
    fn zone_within(&self, slot: Slot, (low, high): Zone) -> Option<Zone> {
        let hints = self.precision.hints(self.program, slot)?;
        Some(hints.zone(low.unwrap_or(i64::MIN))).filter(|&zone| zone == hints.zone(high.unwrap_or(i64::MAX)))
    }

    /// The zone in which the counter `var` lies, if the level tells zones apart.
    pub fn zone(&self, heap: &Heap, var: Var) -> Option<Zone> {
        let slot = self.program.var_slot(var).filter(|_| self.level == Level::Cases)?;
        self.zone_within(slot, heap.conjuncts().integers().range(&var.into()))
    }

    /// The period by whose remainders the level tells the values in `slot` apart.
    fn period(&self, slot: Slot) -> Option<i64> {
        let hints = self.precision.hints(self.program, slot).filter(|_| self.level == Level::Cases)?;
        hints.periods.range(..=LONGEST_PERIOD).next_back().copied()
    }

    /// That period for the counter `var`, and its remainder.
    pub fn phase(&self, heap: &Heap, var: Var) -> Option<(i64, i64)> {
        let period = self.period(self.program.var_slot(var)?)?;
        Some((period, heap.conjuncts().integers().residue(&var.into(), period)?))
    }

    /// The cases of `heap` in which the zones and phases of these `variables` are known.
    pub fn decide_zones(&self, heap: Heap, variables: &[Var]) -> Result<Vec<Heap>, GaveUp> {
        let counters =
            variables.iter().copied().filter(|&var| self.level == Level::Cases && self.counts(var));
        let cuts = counters.clone().flat_map(|var| {
            let hints = self.program.var_slot(var).and_then(|slot| self.precision.hints(self.program, slot));
            hints.into_iter().flat_map(|it| &it.cuts).map(move |&cut| Atom::Le(Term::Int(cut), var.into(), 0))
        });
        let orders = self.compared_pairs(counters.clone()).into_iter().flat_map(|[a, b]| [[a, b], [b, a]]);
        let mut cases = vec![heap];
        for test in cuts.chain(orders.map(|[a, b]| Relation::Less.atom(a.into(), b.into()))) {
            for heap in std::mem::take(&mut cases) {
                let mut sides = Vec::new();
                for side in [test.negated(), test].into_iter().filter_map(|atom| heap.and(atom)) {
                    sides.extend(self.prover.satisfiable(&side)?.then_some(side));
                }
                if sides.len() == 1 { cases.push(heap) } else { cases.extend(sides) }
            }
        }
        for (var, period) in counters.filter_map(|var| Some((var, self.period(self.program.var_slot(var)?)?)))
        {
            for heap in cases.extract_if(.., |heap| self.phase(heap, var).is_none()).collect_vec() {
                for remainder in 0..period {
                    let value = Sum::from(remainder).plus(period, heap.conjuncts().fresh(Sort::Int));
                    let Some(side) =
                        heap.revise(|parts| parts.linear.push(Constraint::new(var, Relation::Equal, value)))
                    else {
                        continue;
                    };
                    cases.extend(self.prover.satisfiable(&side)?.then_some(side));
                }
            }
        }
        Ok(cases)
    }

    /// What `heap`, which is abstract already, must share with another to be joined with it.
    pub fn shape(&self, heap: &Heap) -> Shape {
        self.view(heap).shape
    }
}

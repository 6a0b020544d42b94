//! The abstraction of a program's states: α for the lists, and for the data only what some test
//! can tell apart. It leaves finitely many shapes.
//!
//! States of one shape differ only in their counters and lengths. They become one, so that every
//! fixpoint ends, and none takes longer for a larger constant.

mod join;
mod layers;
mod view;

use biabduce_prover::{Atom, Field, Folding, GaveUp, Heap, Prover, Sort, Term, Var};
use itertools::Itertools;

pub use join::Bounding;
pub use view::Shape;

use layers::by_layers;

use super::Search;
use super::precision::{Level, Precision, Usage};
use super::structures::Structures;
use crate::lang::{Program, Role, Slot};

/// Up to here, numbers of references and of threads are told apart like flags.
const MOST_HOLDERS: i64 = 4;

/// The abstraction at one level.
#[derive(Clone, Copy)]
pub struct Abstraction<'a> {
    pub program: &'a Program,
    pub precision: &'a Precision,
    pub level: Level,
    /// With these, cells are folded into predicates, and not just into lists.
    pub structures: Option<&'a Structures<'a>>,
    pub prover: &'a Prover,
}

impl Abstraction<'_> {
    /// Whether linear facts are kept of the values in `slot`.
    pub fn is_counter(&self, slot: Slot) -> bool {
        let usage = self.precision.usage(self.program, slot);
        self.level > Level::Coarse && usage.computed && usage.tested && self.program.sort(slot) == Sort::Int
    }

    /// The single values of what is computed are never told apart.
    fn usage(&self, slot: Slot) -> Usage {
        let usage = self.precision.usage(self.program, slot);
        if usage.computed && self.program.sort(slot) == Sort::Int { Usage::default() } else { usage }
    }

    /// Temporaries and ghosts have no class, and count as tested.
    pub fn var_usage(&self, var: Var) -> Usage {
        self.program.var_slot(var).map_or(Usage { tested: true, ..Usage::default() }, |slot| self.usage(slot))
    }

    /// The nearest value to `n`, downwards or upwards, that a literal of the class is next to.
    fn threshold(&self, slot: Slot, n: i64, upwards: bool) -> Option<i64> {
        let near = self.program.constants(slot).iter().flat_map(|&k| [k - 1, k, k + 1]);
        // A formula must read back, and a literal is below 2⁶².
        let near = near.filter(|k| k.unsigned_abs() < 1 << 62);
        if upwards { near.filter(|&k| k >= n).min() } else { near.filter(|&k| k <= n).max() }
    }

    /// Whether it is worth knowing that something in `slot` holds `value`.
    fn keeps(&self, slot: Slot, value: Term) -> bool {
        match value {
            Term::Int(n) if n != 0 || self.program.sort(slot) != Sort::Word => {
                self.usage(slot).tested && self.threshold(slot, n, true) == Some(n)
            }
            _ => self.program.sort(slot) == Sort::Word || self.usage(slot).tested,
        }
    }

    /// Whether the abstraction remembers that `var` holds the constant `value`.
    pub fn keeps_value(&self, var: Var, value: Term) -> bool {
        let role = self.program.variable_of(var).map(|it| self.program.variables[it].role);
        let is_count = matches!(role, Some(Role::Parameter | Role::Unjoined)) && !self.counts(var);
        is_count && matches!(value, Term::Int(0..=MOST_HOLDERS))
            || self.program.var_slot(var).is_none_or(|slot| self.keeps(slot, value))
    }

    /// Whether it remembers that `field` holds the constant `value`.
    pub fn keeps_content(&self, field: Field, value: Term) -> bool {
        self.precision.is_read(field) && self.keeps(self.program.field_slot(field), value)
    }

    /// A heap that `heap` entails, up to lost cells, from a finite set.
    pub fn apply(&self, heap: &Heap) -> Option<Heap> {
        let tidier = if self.program.objects.is_empty() { None } else { Some(self.holds(heap)?) };
        let heap = tidier.as_ref().unwrap_or(heap);
        if let Some(structures) = self.structures {
            let bare = self.data(heap)?.without_garbage()?.0;
            let folded = by_layers(bare.clone(), |layer| structures.fold(self.prover, layer))?;
            return if folded == bare { Some(folded) } else { self.data(&folded) };
        }
        let folded = by_layers(self.data(heap)?, |layer| layer.alpha(Folding::Sound { keep: 1 }))?;
        if folded.has_unnamed_start() { Some(folded.without_garbage()?.0) } else { Some(folded) }
    }

    /// Forgets the holds that can be borrowed again, and large counts unless the level relates them.
    fn holds(&self, heap: &Heap) -> Option<Heap> {
        let plain = heap
            .calls()
            .iter()
            .filter(|it| !it.predicate().is_abstract())
            .flat_map(|it| it.arguments().iter().copied());
        let pointers = heap
            .cells
            .iter()
            .flat_map(|it| it.terms())
            .chain(plain)
            .chain(heap.segments.iter().map(|it| it.to))
            .collect_vec();
        heap.revise(|parts| {
            let mut unknown =
                (parts.existential_bound()..).map(|index| Term::from(Var::existential(index, Sort::Int)));
            parts.calls.retain(|call| {
                !call.predicate().is_duplicable()
                    || call.start().is_none_or(|it| it.existential().is_none() || pointers.contains(&it))
            });
            for call in parts
                .calls
                .iter_mut()
                .filter(|it| it.predicate().is_abstract() && self.level == Level::Coarse)
            {
                let rounded = |&it: &Term| {
                    if matches!(it, Term::Int(n) if n > MOST_HOLDERS) { unknown.next() } else { Some(it) }
                };
                *call = call.predicate().of(call.arguments().iter().filter_map(rounded).collect_vec());
            }
        })
    }

    /// Forgets the facts that no test depends on, and rounds the bounds of what is no counter outwards to thresholds.
    pub fn data(&self, heap: &Heap) -> Option<Heap> {
        let program = self.program;
        let mut parts = heap.conjuncts().clone();
        let named =
            heap.free_vars().unique().filter_map(|var| Some((var, program.var_slot(var)?))).collect_vec();
        let is_compared = |term: Term| {
            named.iter().any(|&(var, slot)| heap.resolve(var.into()) == term && self.usage(slot).compared)
        };
        parts.retain_facts(|atom| match atom {
            Atom::Eq(var, value) => var.var().is_none_or(|var| self.keeps_value(var, value)),
            Atom::Ne(a, Term::NIL) if a.sort() == Sort::Word => true,
            Atom::Ne(a, b @ Term::Int(_)) => self.slot_of(heap, a).is_some_and(|slot| self.keeps(slot, b)),
            Atom::Ne(a, b) => is_compared(a) && is_compared(b),
            Atom::Le(..) => false,
        });
        parts.linear.clear();
        let mut bounds = Vec::new();
        let ordered = named.iter().filter(|&&(var, slot)| var.sort() == Sort::Int && self.usage(slot).tested);
        ordered
            .clone()
            .for_each(|&(var, slot)| bounds.extend(self.bounds(heap, slot, var.into(), var.into())));
        for (&(a, slot), &(b, other)) in ordered.clone().cartesian_product(ordered) {
            if a != b && self.usage(slot).compared && program.sorts.class(slot) == program.sorts.class(other)
            {
                bounds.extend(
                    heap.gap(a.into(), b.into())
                        .filter(|&gap| gap >= 0)
                        .map(|gap| Atom::Le(a.into(), b.into(), gap.min(1))),
                );
            }
        }
        let mut unused = heap.existential_bound();
        for cell in &mut parts.cells {
            cell.retain(|field, _| {
                self.precision.is_read(field) || self.structures.is_some_and(|it| it.knows(field))
            });
            for (field, value) in cell.fields().to_vec() {
                let (slot, mut holder) = (program.field_slot(field), value);
                // A counter may share its value with what is none.
                if !self.keeps(slot, value) || self.is_counter(slot) {
                    holder = Var::existential(unused, field.sort()).into();
                    unused += 1;
                    cell.set(field, holder);
                }
                let is_bounded = self.is_counter(slot)
                    && !self.counts_in(cell.address, field)
                    && self.structures.is_some_and(|it| it.style.keeps_facts);
                if field.sort() == Sort::Int && (self.usage(slot).tested || is_bounded) {
                    bounds.extend(self.bounds(heap, slot, value, holder));
                }
            }
        }
        if self.structures.is_some_and(|it| it.style.keeps_cursors) {
            bounds.extend(self.comparisons(heap, &named));
        }
        parts.pure.extend(bounds);
        if self.level > Level::Coarse {
            self.restore_counters(heap, &mut parts, unused);
        }
        if parts == *heap.conjuncts() { Some(heap.clone()) } else { parts.close() }
    }

    /// How the `named` variables compare with the contents of the cells that variables point to.
    fn comparisons(&self, heap: &Heap, named: &[(Var, Slot)]) -> Vec<Atom> {
        let cells = heap.cells.iter().filter(|cell| cell.address.existential().is_none());
        let contents =
            cells.flat_map(|cell| cell.fields()).filter(|(_, value)| value.existential().is_some());
        let mut found = Vec::new();
        for (&(field, value), &(var, slot)) in contents.cartesian_product(named) {
            let [a, b] = [self.program.field_slot(field), slot].map(|slot| self.program.sorts.class(slot));
            let differs =
                a == b && self.usage(slot).compared && heap.states_unequal(value, heap.resolve(var.into()));
            found.extend(
                (differs && !heap.starts_at(value) && !heap.starts_at(heap.resolve(var.into())))
                    .then_some(Atom::Ne(value, var.into())),
            );
            for (low, high) in [(value, var.into()), (var.into(), value)] {
                let gap = heap.gap(low, high).filter(|&gap| gap >= 0 && a == b && self.usage(slot).compared);
                found.extend(gap.map(|gap| Atom::Le(low, high, gap.min(1))));
            }
        }
        found
    }

    /// The class of some variable or field that holds the resolved `term`.
    fn slot_of(&self, heap: &Heap, term: Term) -> Option<Slot> {
        let in_field = || {
            heap.cells
                .iter()
                .flat_map(|cell| cell.fields())
                .find(|&&(_, value)| value == term)
                .map(|&(field, _)| self.program.field_slot(field))
        };
        term.var().and_then(|var| self.program.var_slot(var)).or_else(in_field)
    }

    /// The rounded bounds of `value`, said of `holder`.
    fn bounds(
        &self,
        heap: &Heap,
        slot: Slot,
        value: Term,
        holder: Term,
    ) -> impl Iterator<Item = Atom> + use<> {
        let low = heap.gap(Term::NIL, value).and_then(|n| self.threshold(slot, n, false));
        let high = heap.gap(value, Term::NIL).and_then(|n| self.threshold(slot, n.checked_neg()?, true));
        low.map(|n| Atom::Le(Term::Int(n), holder, 0))
            .into_iter()
            .chain(high.map(|n| Atom::Le(holder, Term::Int(n), 0)))
    }
}

impl<'a> Search<'a> {
    /// The abstraction that keeps linear facts, if there are any to keep.
    pub(in crate::synth) fn fine_abstraction(&self) -> Abstraction<'a> {
        let counts = self.precision.has_counters || self.structures.is_some_and(|it| it.has_lengths);
        self.abstraction(if counts { Level::Linear } else { Level::Coarse })
    }

    pub(in crate::synth) fn abstraction(&self, level: Level) -> Abstraction<'a> {
        Abstraction {
            program: self.world.program,
            precision: self.precision,
            level,
            structures: self.structures,
            prover: self.prover,
        }
    }
}

/// The cases of `heap` in which each segment or call that starts at a `selected` variable is known to be
/// empty, or known not to be.
pub fn decide_emptiness(
    prover: &Prover,
    heap: Heap,
    selected: impl Fn(Var) -> bool,
) -> Result<Vec<Heap>, GaveUp> {
    let (mut open, mut decided) = (vec![heap], Vec::new());
    while let Some(heap) = open.pop() {
        let is_selected = |start| heap.vars().any(|var| selected(var) && heap.resolve(var.into()) == start);
        let segments = heap.segments.iter().map(|segment| (segment.from, segment.from, segment.to));
        let calls = heap.calls().iter().filter_map(|call| {
            let [to, from] = call.emptiness().next()?.terms();
            Some((call.start()?, from, to))
        });
        let is_open =
            |&(start, from, to): &_| from != to && !heap.states_unequal(from, to) && is_selected(start);
        let Some((_, from, to)) = segments.chain(calls).find(is_open).filter(|&(.., from, to)| {
            heap.calls().is_empty() || heap.and(Atom::Ne(from, to)).as_ref() != Some(&heap)
        }) else {
            decided.push(heap);
            continue;
        };
        for case in [Atom::Ne(from, to), Atom::Eq(from, to)].into_iter().filter_map(|atom| heap.and(atom)) {
            if case != heap && prover.satisfiable(&case)? {
                open.push(case);
            }
        }
    }
    Ok(decided)
}

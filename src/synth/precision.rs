//! The abstraction of a program's states: α for the lists, and for the data only what some test
//! can tell apart. It leaves finitely many states, so every fixpoint ends.

use biabduce_prover::{Atom, Field, Folding, GaveUp, Heap, Predicate, Prover, Sort, Term, Var};
use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Search;
use super::structures::Structures;
use crate::csl::World;
use crate::lang::{ExprKind, FieldId, Id, Operator, Program, Slot, StatementKind, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Flags, phases and pointers.
    Coarse,
    /// Also the bounds of counters.
    Counting,
    /// Also the contents of short lists.
    Detailed,
}

/// How the values of one class of variables and fields are used.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// A condition or an annotation looks at them.
    pub tested: bool,
    /// Two of them are compared with each other.
    pub compared: bool,
    computed: bool,
}

pub struct Precision {
    classes: FxHashMap<Slot, Usage>,
    read_fields: FxHashSet<Field>,
    links_cells: bool,
}

fn field_slot(program: &Program, field: Field) -> Slot {
    program.fields[FieldId::new(field.index() as usize)].slot
}

fn var_slot(program: &Program, var: Var) -> Option<Slot> {
    program.variable_of(var).map(|variable| program.variables[variable].slot)
}

impl Precision {
    pub fn new(world: &World) -> Precision {
        let program = world.program;
        let mut classes: FxHashMap<Slot, Usage> = FxHashMap::default();
        let mut read_fields = FxHashSet::from_iter([Field::NEXT]);
        let mut mark = |slot, how: Usage| {
            let usage = classes.entry(program.sorts.class(slot)).or_default();
            *usage = Usage {
                tested: usage.tested || how.tested,
                compared: usage.compared || how.compared,
                computed: usage.computed || how.computed,
            };
        };
        let tested = Usage { tested: true, ..Usage::default() };
        let (mut expressions, mut links_cells) = (Vec::new(), false);
        for unit in program.units() {
            program.body(unit).block.walk(&mut |statement| {
                let is_test = matches!(statement.kind, StatementKind::Assert(_) | StatementKind::Assume(_) | StatementKind::If(..) | StatementKind::While(..) | StatementKind::With(..));
                if let StatementKind::Assign(pairs) = &statement.kind {
                    let is_literal = |value: &Value| matches!(value, Value::Of(expr) if matches!(expr.kind, ExprKind::Int(_)));
                    links_cells |= pairs.iter().any(|(place, value)| place.field == Some(FieldId::NEXT) && !is_literal(value));
                }
                expressions.extend(statement.expressions().into_iter().map(|expr| (expr, is_test)));
            });
        }
        for (whole, is_test) in expressions {
            mark(whole.slot, Usage { tested: is_test, ..Usage::default() });
            whole.walk(&mut |expr| {
                if let ExprKind::Read(place) | ExprKind::Cas(_, place, _) = expr.kind {
                    read_fields.extend(place.field.map(|field| program.field(field)));
                }
                let is_literal =
                    |at: usize| matches!(expr.operands()[at].kind, ExprKind::Int(_) | ExprKind::Bool(_));
                let how = match expr.kind {
                    ExprKind::Binary(Operator::Arithmetic(_), _) => {
                        Usage { computed: true, ..Usage::default() }
                    }
                    ExprKind::Binary(Operator::Compare(_), _) => {
                        Usage { compared: !is_literal(0) && !is_literal(1), ..tested }
                    }
                    ExprKind::Cas(..) => Usage { compared: !is_literal(0), ..tested },
                    _ => tested,
                };
                expr.operands().iter().for_each(|operand| mark(operand.slot, how));
            });
        }
        let rules = program.predicates.iter().flat_map(Predicate::rules).collect_vec();
        // The variables of a rule are no variables of the program.
        for heap in rules
            .iter()
            .filter_map(|rule| rule.hide(|_| true))
            .collect_vec()
            .iter()
            .chain(program.annotations.formulas().flat_map(|formula| formula.iter()))
        {
            let fields =
                heap.cells.iter().flat_map(|cell| cell.fields()).map(|&(field, _)| field).collect_vec();
            let slots = heap
                .free_vars()
                .filter_map(|var| var_slot(program, var))
                .chain(fields.iter().map(|&field| field_slot(program, field)));
            let compared = heap.pure.iter().any(|atom| {
                !matches!(atom, Atom::Eq(..)) && atom.terms().iter().all(|term| !term.is_constant())
            });
            slots.for_each(|slot| mark(slot, Usage { compared, ..tested }));
            read_fields.extend(fields);
        }
        Precision { classes, read_fields, links_cells }
    }

    /// The levels that can make a difference to this program, cheapest first.
    pub fn levels(&self) -> impl Iterator<Item = Level> + use<> {
        let counts = self.classes.values().any(|usage| usage.computed && usage.tested);
        [Some(Level::Coarse), counts.then_some(Level::Counting), self.links_cells.then_some(Level::Detailed)]
            .into_iter()
            .flatten()
    }

    /// Whether some test can tell the contents of `field` apart.
    pub fn is_tested(&self, program: &Program, field: Field) -> bool {
        let usage = self.classes.get(&program.sorts.class(field_slot(program, field)));
        self.read_fields.contains(&field) && usage.is_some_and(|usage| usage.tested)
    }

    /// The fields whose contents can matter.
    pub fn fields(&self, program: &Program) -> impl Iterator<Item = Field> {
        program.fields.ids().map(|id| program.field(id)).filter(|field| self.read_fields.contains(field))
    }
}

/// The abstraction at one level.
#[derive(Clone, Copy)]
pub struct Abstraction<'a> {
    pub program: &'a Program,
    pub precision: &'a Precision,
    pub level: Level,
    /// With these, cells are folded into predicates, and not just into lists.
    pub structures: Option<&'a Structures<'a>>,
    prover: &'a Prover,
}

impl Abstraction<'_> {
    fn usage(&self, slot: Slot) -> Usage {
        let usage = self.precision.classes.get(&self.program.sorts.class(slot)).copied().unwrap_or_default();
        if usage.computed && self.level == Level::Coarse && self.program.sort(slot) == Sort::Int {
            Usage::default()
        } else {
            usage
        }
    }

    /// Temporaries and ghosts have no class, and count as tested.
    pub fn var_usage(&self, var: Var) -> Usage {
        var_slot(self.program, var)
            .map_or(Usage { tested: true, ..Usage::default() }, |slot| self.usage(slot))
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
        var_slot(self.program, var).is_none_or(|slot| self.keeps(slot, value))
    }

    /// Whether it remembers that `field` holds the constant `value`.
    pub fn keeps_content(&self, field: Field, value: Term) -> bool {
        self.precision.read_fields.contains(&field) && self.keeps(field_slot(self.program, field), value)
    }

    /// A heap that `heap` entails, up to lost cells, from a finite set.
    pub fn apply(&self, heap: &Heap) -> Option<Heap> {
        if let Some(structures) = self.structures {
            let bare = self.data(heap)?.without_garbage()?.0;
            let folded = structures.fold(self.prover, bare.clone())?;
            return if folded == bare { Some(folded) } else { self.data(&folded) };
        }
        let folded = self
            .data(heap)?
            .alpha(Folding::Sound { keep: if self.level == Level::Detailed { 3 } else { 1 } })?;
        if folded.has_unnamed_start() { Some(folded.without_garbage()?.0) } else { Some(folded) }
    }

    /// Forgets the facts that no test depends on, and rounds bounds outwards to thresholds.
    pub fn data(&self, heap: &Heap) -> Option<Heap> {
        let program = self.program;
        let mut parts = heap.conjuncts().clone();
        let named =
            heap.free_vars().unique().filter_map(|var| Some((var, var_slot(program, var)?))).collect_vec();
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
        let mut bounds = Vec::new();
        let counters =
            named.iter().filter(|&&(var, slot)| var.sort() == Sort::Int && self.usage(slot).tested);
        counters
            .clone()
            .for_each(|&(var, slot)| bounds.extend(self.bounds(heap, slot, var.into(), var.into())));
        for (&(a, slot), &(b, other)) in counters.clone().cartesian_product(counters) {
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
                self.precision.read_fields.contains(&field)
                    || self.structures.is_some_and(|it| it.knows(field))
            });
            for (field, value) in cell.fields().to_vec() {
                let (slot, mut holder) = (field_slot(program, field), value);
                if !self.keeps(slot, value) {
                    holder = Var::existential(unused, field.sort()).into();
                    unused += 1;
                    cell.set(field, holder);
                }
                if field.sort() == Sort::Int && self.usage(slot).tested {
                    bounds.extend(self.bounds(heap, slot, value, holder));
                }
            }
        }
        if self.structures.is_some_and(|it| it.style.keeps_cursors) {
            bounds.extend(self.comparisons(heap, &named));
        }
        parts.pure.extend(bounds);
        if parts == *heap.conjuncts() { Some(heap.clone()) } else { parts.close() }
    }

    /// How the `named` variables compare with the contents of the cells that variables point to.
    fn comparisons(&self, heap: &Heap, named: &[(Var, Slot)]) -> Vec<Atom> {
        let cells = heap.cells.iter().filter(|cell| cell.address.existential().is_none());
        let contents =
            cells.flat_map(|cell| cell.fields()).filter(|(_, value)| value.existential().is_some());
        let mut found = Vec::new();
        for (&(field, value), &(var, slot)) in contents.cartesian_product(named) {
            let [a, b] = [field_slot(self.program, field), slot].map(|slot| self.program.sorts.class(slot));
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
                .map(|&(field, _)| field_slot(self.program, field))
        };
        term.var().and_then(|var| var_slot(self.program, var)).or_else(in_field)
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
    pub(super) fn abstraction(&self, level: Level) -> Abstraction<'a> {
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

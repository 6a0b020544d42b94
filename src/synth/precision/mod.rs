//! What is worth knowing of each variable and field, by how the program uses it.
//!
//! A counter is an integer that the program computes and tests.

mod hints;

use biabduce_prover::{Atom, Field, Predicate, Sort};
use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

pub use hints::{Hints, Zone};

use crate::csl::World;
use crate::lang::{ExprKind, FieldId, Operator, Program, Role, Slot, StatementKind, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Flags, phases and pointers.
    Coarse,
    /// Also linear facts about counters and lengths.
    Linear,
    /// Likewise, and states stay apart if a test tells their counters apart.
    Cases,
}

/// How the values of one class of variables and fields are used.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// A condition or an annotation looks at them.
    pub tested: bool,
    /// Two of them are compared with each other.
    pub compared: bool,
    /// One is an operand of arithmetic.
    pub computed: bool,
}

pub struct Precision {
    classes: FxHashMap<Slot, Usage>,
    read_fields: FxHashSet<Field>,
    hints: FxHashMap<Slot, Hints>,
    /// Whether the program computes an integer that it tests, or an annotation has a sum or a length.
    pub has_counters: bool,
    pub links_cells: bool,
}

impl Precision {
    /// If it `counts_references`, the counts of objects are counters.
    pub fn new(world: &World, counts_references: bool) -> Precision {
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
        for &(whole, is_test) in &expressions {
            mark(whole.slot, Usage { tested: is_test, ..Usage::default() });
            whole.walk(&mut |expr| {
                if let ExprKind::Read(place) | ExprKind::Cas(_, place, _) = expr.kind {
                    read_fields.extend(place.field.map(|field| program.field(field)));
                }
                let is_literal =
                    |at: usize| matches!(expr.operands()[at].kind, ExprKind::Int(_) | ExprKind::Bool(_));
                let how = match expr.kind {
                    ExprKind::Binary(Operator::Arithmetic(_), _) => {
                        Usage { computed: true, tested: expr.is_partial(), ..Usage::default() }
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
        let counted = program.tokens.values().filter(|token| token.home.is_some());
        for token in counted.clone() {
            mark(program.variables[token.own].slot, Usage { computed: true, ..tested });
            token
                .values
                .iter()
                .for_each(|it| mark(program.variables[it[0]].slot, Usage { compared: true, ..tested }));
        }
        for (_, handle) in program.handles() {
            mark(program.fields[handle.flag].slot, tested);
            read_fields.extend(handle.arguments.iter().chain([&handle.flag]).map(|&it| program.field(it)));
        }
        for (_, variable) in program.variables.iter() {
            match variable.role {
                Role::Locked(_) => mark(variable.slot, tested),
                Role::Unjoined if program.unjoined().is_some() => {
                    mark(variable.slot, Usage { computed: true, ..tested })
                }
                _ => {}
            }
        }
        for holder in program.objects.values().flat_map(|it| &it.holders) {
            mark(program.variables[holder.count].slot, Usage { computed: counts_references, ..tested });
        }
        // Only an invariant looks at an auxiliary variable.
        program
            .variables
            .values()
            .filter(|it| it.role == Role::Auxiliary)
            .for_each(|it| mark(it.slot, tested));
        read_fields.extend(program.storage.values().map(|storage| program.field(storage.content)));
        let mut has_sums = false;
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
                .filter_map(|var| program.var_slot(var))
                .chain(fields.iter().map(|&field| program.field_slot(field)));
            let compared = heap.pure.iter().any(|atom| {
                !matches!(atom, Atom::Eq(..)) && atom.terms().iter().all(|term| !term.is_constant())
            });
            let is_summing =
                !heap.linear().is_empty() || heap.calls().iter().any(|call| call.predicate().has_sums());
            has_sums |= is_summing;
            slots.for_each(|slot| {
                mark(
                    slot,
                    Usage { compared, computed: is_summing && program.sort(slot) == Sort::Int, ..tested },
                )
            });
            read_fields.extend(fields);
        }
        let is_counter = |(&slot, usage): (&Slot, &Usage)| {
            usage.computed && usage.tested && program.sort(slot) == Sort::Int
        };
        let has_counters = has_sums || classes.iter().any(is_counter);
        let mut hints =
            Hints::of_classes(program, expressions.iter().filter(|_| has_counters).map(|it| it.0));
        for token in counted {
            hints.entry(program.sorts.class(program.variables[token.own].slot)).or_default().cuts.insert(1);
        }
        for holder in program.objects.values().flat_map(|it| &it.holders) {
            hints
                .entry(program.sorts.class(program.variables[holder.count].slot))
                .or_default()
                .cuts
                .insert(1);
        }
        Precision { classes, read_fields, hints, has_counters, links_cells }
    }

    pub fn usage(&self, program: &Program, slot: Slot) -> Usage {
        self.classes.get(&program.sorts.class(slot)).copied().unwrap_or_default()
    }

    pub fn hints(&self, program: &Program, slot: Slot) -> Option<&Hints> {
        self.hints.get(&program.sorts.class(slot))
    }

    pub fn is_read(&self, field: Field) -> bool {
        self.read_fields.contains(&field)
    }

    /// Whether some test can tell the contents of `field` apart.
    pub fn is_tested(&self, program: &Program, field: Field) -> bool {
        let usage = self.classes.get(&program.sorts.class(program.field_slot(field)));
        self.read_fields.contains(&field) && usage.is_some_and(|usage| usage.tested)
    }

    /// The fields whose contents can matter.
    pub fn fields(&self, program: &Program) -> impl Iterator<Item = Field> {
        program.fields.ids().map(|id| program.field(id)).filter(|field| self.read_fields.contains(field))
    }
}

//! Whether a failure depends on something that no formula can say.

use biabduce_prover::Sort;

use crate::csl::{Failure, Obligation};
use crate::lang::{Arithmetic, Expr, ExprKind, Operator, Slot, Span, StatementKind, Unit};
use crate::report::Subject;

/// The place, a label for it, and what to do instead.
pub struct Beyond(pub Span, pub &'static str, pub &'static str);

fn is_nonlinear(expr: &Expr) -> bool {
    let varies = |it: &Expr| {
        let mut varies = false;
        it.walk(&mut |part| varies |= matches!(part.kind, ExprKind::Read(_) | ExprKind::Any));
        varies
    };
    match &expr.kind {
        ExprKind::Binary(Operator::Arithmetic(Arithmetic::Multiply), both) => both.iter().all(varies),
        ExprKind::Binary(Operator::Arithmetic(operator), both) => operator.divides() && varies(&both[1]),
        _ => false,
    }
}

impl<'p> Subject<'p> {
    /// Each comparison that `failure` may depend on: its own, or else those that choose the path to it.
    fn comparisons(&self, failure: &Failure) -> Vec<&'p Expr> {
        let (program, mut found) = (self.program, Vec::new());
        let is_own = matches!(failure.obligation, Obligation::Assertion | Obligation::Divisor);
        for unit in program.units().filter(|&it| is_own || it == failure.unit || matches!(it, Unit::Proc(_)))
        {
            program.body(unit).block.walk(&mut |statement| {
                let is_wanted = match statement.kind {
                    _ if is_own => statement.span.range().contains(&(failure.span.start as usize)),
                    StatementKind::Assert(_) => false,
                    _ => failure.obligation.is_of_the_program(),
                };
                for expr in statement.expressions().into_iter().filter(|_| is_wanted) {
                    expr.walk(&mut |it| {
                        let is_test =
                            matches!(it.kind, ExprKind::Binary(Operator::Compare(_), _)) || it.is_partial();
                        found.extend(is_test.then_some(it))
                    });
                }
            });
        }
        found
    }

    pub(super) fn beyond_formulas(&self, failure: &Failure) -> Option<Beyond> {
        let (program, tests) = (self.program, self.comparisons(failure));
        let class = |slot: Slot| program.sorts.class(slot);
        let heaps = failure.needed.iter().flat_map(|it| it.iter());
        let stated = heaps.flat_map(|it| it.free_vars()).filter(|it| it.sort() == Sort::Int);
        let tested = tests.iter().flat_map(|it| it.operands()).map(|it| it.slot);
        let classes: Vec<Slot> =
            stated.filter_map(|it| program.var_slot(it)).chain(tested).map(class).collect();
        let mut product = None;
        for unit in program.units() {
            program.body(unit).block.walk(&mut |statement| {
                for expr in statement.expressions() {
                    expr.walk(&mut |it| {
                        product = product
                            .or((is_nonlinear(it) && classes.contains(&class(it.slot))).then_some(it.span))
                    });
                }
            });
        }
        let is_element = |it: &Expr| {
            !matches!(it.kind, ExprKind::Int(_))
                && program.fields.values().any(|field| class(field.slot) == class(it.slot))
        };
        let is_in_structure =
            failure.held.as_ref().is_some_and(|it| it.size() > it.cells.len() || it.cells.len() > 1);
        let order = tests.iter().find(|it| {
            matches!(it.kind, ExprKind::Binary(Operator::Compare(relation), _) if relation.is_ordering())
                && it.operands().iter().all(is_element)
                && failure.obligation == Obligation::Assertion
                && is_in_structure
                && program.find_statement(|it| matches!(it.kind, StatementKind::While(..))).is_some()
        });
        let product = product.map(|span| {
            Beyond(
                span,
                "the proof knows next to nothing of this value",
                "formulas are linear: they can multiply and divide by a literal, but not by a variable. Use a literal, or `assume` what you know of the result",
            )
        });
        product.or(order.map(|it| {
            Beyond(
                it.span,
                "this compares what cells hold",
                "a predicate that `synth` infers does not relate one element of a structure to the next, so it cannot say that a list is sorted",
            )
        }))
    }
}

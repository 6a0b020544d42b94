//! Guesses by what the cells of a class are ordered.

use itertools::Itertools;

use crate::deadlock::net::{Measure, Ranking};
use crate::lang::{Expr, ExprKind, Operator, Program, Slot, Sort};

/// All links of the class, each alone, and each integer field of a class that some test orders.
pub fn rankings(program: &Program, class: Slot) -> Vec<Ranking> {
    let (mut read, mut ordered) = (Vec::new(), Vec::new());
    let mut note = |expr: &Expr| match &expr.kind {
        ExprKind::Read(place) if program.class_of(place.variable) == class => read.extend(place.field),
        ExprKind::Binary(Operator::Compare(relation), both) if relation.is_ordering() => {
            ordered.push(program.sorts.class(both[0].slot))
        }
        _ => {}
    };
    for unit in program.units() {
        program
            .body(unit)
            .block
            .walk(&mut |it| it.expressions().into_iter().for_each(|it| it.walk(&mut note)));
    }
    let fields =
        read.into_iter().unique().map(|it| (it, program.sorts.class(program.fields[it].slot))).collect_vec();
    let links = fields.iter().filter(|it| it.1 == class).map(|it| it.0).collect_vec();
    let sets = [links.clone()]
        .into_iter()
        .chain(links.iter().map(|&it| vec![it]))
        .filter(|it| !it.is_empty())
        .unique();
    let keys = fields.iter().filter(|it| program.sort(it.1) == Sort::Int && ordered.contains(&it.1));
    let measures = sets.map(Measure::Links).chain(keys.map(|it| Measure::Key(it.0)));
    measures
        .cartesian_product([true, false])
        .map(|(measure, rises)| Ranking { class, measure, rises })
        .collect()
}

//! The length of a structure and the totals of its counters, as further parameters of its predicates.

use biabduce_prover::{Cell, Constraint, Definition, Field, Heap, Names, Predicate, Sort, Sum, Term, Var};
use itertools::Itertools;

use super::family::Pattern;
use super::graph::Graph;
use super::naming::Namer;
use crate::lang::Relation;

/// Something that adds up over the cells of a structure. Payloads do not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Length,
    Total(Field),
}

impl Measure {
    fn of(self, cell: &Cell) -> Option<Term> {
        match self {
            Measure::Length => Some(Term::Int(1)),
            Measure::Total(field) => cell.get(field),
        }
    }
}

/// Gives the predicates of one family a parameter for each of the `measures`.
pub fn add_measures(patterns: &mut [Pattern], measures: &[Measure], namer: &Namer) {
    match (&mut *patterns, measures) {
        (_, []) => return,
        ([only], [Measure::Length]) if only.predicate.is_lseg() => {
            only.predicate = Predicate::counted_lseg().clone();
            return;
        }
        _ => {}
    }
    let old = patterns.iter().map(|it| it.predicate.clone()).collect_vec();
    let definition = |predicate: &Predicate| {
        let mut parameters = predicate.parameters().to_vec();
        for &measure in measures {
            let mut name = match measure {
                Measure::Length => "n".to_owned(),
                Measure::Total(field) => format!("total_{}", Names::field(namer.world.program, field)),
            };
            while parameters.iter().any(|(other, _)| *other == name) {
                name.push('_');
            }
            parameters.push((name, Sort::Int));
        }
        let rules =
            predicate.rules().into_iter().filter_map(|rule| measured(&rule, predicate, &old, measures));
        Definition::new(predicate.name(), parameters, rules.collect())
    };
    let new = Predicate::define(old.iter().map(definition).collect());
    patterns.iter_mut().zip(new).for_each(|(pattern, predicate)| pattern.predicate = predicate);
}

/// A `rule` of `predicate`, which says that each measure is that of its cell and of its calls in the `family`.
fn measured(rule: &Heap, predicate: &Predicate, family: &[Predicate], measures: &[Measure]) -> Option<Heap> {
    let cell = predicate.of(predicate.formals()).start().and_then(|start| rule.cell_at(start));
    let mut unused = (rule.existential_bound()..).map(|index| Term::from(Var::existential(index, Sort::Int)));
    rule.revise(|all| {
        let mut sums = vec![Sum::default(); measures.len()];
        for (sum, &measure) in sums.iter_mut().zip(measures) {
            let Some(own) =
                all.cells.iter_mut().find(|it| cell.is_some_and(|cell| cell.address == it.address))
            else {
                break;
            };
            if let (Measure::Total(field), None) = (measure, measure.of(own)) {
                unused.next().into_iter().for_each(|content| own.set(field, content));
            }
            *sum = measure.of(own).map(Sum::from).unwrap_or_default();
        }
        for call in &mut all.calls {
            let Some(callee) = family.iter().position(|it| it == call.predicate()) else { continue };
            let parts = unused.by_ref().take(measures.len()).collect_vec();
            sums = sums.into_iter().zip(&parts).map(|(sum, &part)| sum.plus(1, part)).collect();
            *call = Predicate::being_defined(callee).of(call.arguments().iter().copied().chain(parts));
        }
        let formals = (predicate.parameters().len() as u32..).map(|index| Var::free(index, Sort::Int));
        all.linear
            .extend(formals.zip(sums).map(|(formal, sum)| Constraint::new(formal, Relation::Equal, sum)));
    })
}

/// The `measure` of the nodes that `start` leads to. Their predicates have this many parameters `after` its own.
/// A header stands for what it owns.
pub fn total(
    graph: &Graph,
    start: Term,
    is_linked: impl Fn(usize) -> bool,
    (measure, after): (Measure, usize),
) -> Option<Sum> {
    let (mut open, mut seen, mut sum) = (vec![start], Vec::new(), Sum::default());
    while let Some(term) = open.pop() {
        for index in graph.at(term) {
            if seen.contains(&index) {
                continue;
            }
            seen.push(index);
            let node = &graph.nodes[index];
            open.extend(
                node.edges.iter().filter(|edge| edge.is_link || !is_linked(index)).map(|edge| edge.to),
            );
            sum = match (node.cell(), node.call()) {
                (Some(cell), _) if is_linked(index) => sum.plus(1, measure.of(cell)?),
                (_, Some(call)) if call.predicate().has_sums() => {
                    sum.plus(1, *call.arguments().iter().nth_back(after)?)
                }
                (_, Some(_)) => return None,
                _ => sum,
            };
        }
    }
    Some(sum)
}

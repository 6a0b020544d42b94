//! Values and tests on a list graph. A value is left on the graph's stack.

use super::list_graph::{ListGraph, Value};
use super::range::Range;
use super::transformer::Transformer;
use crate::budget::Limited;
use crate::lang::graph::Term;
use crate::lang::{Arithmetic, Operator, Relation, Sort};

type Cases = Limited<Vec<ListGraph>>;

impl Transformer<'_, '_> {
    pub fn evaluate_all<'t>(&mut self, graph: ListGraph, terms: impl IntoIterator<Item = &'t Term>) -> Cases {
        terms.into_iter().try_fold(vec![graph], |graphs, term| {
            self.in_each(graphs, |this, graph| this.evaluate(graph, term))
        })
    }

    fn in_each(&mut self, mut graphs: Vec<ListGraph>, work: impl Fn(&mut Self, ListGraph) -> Cases) -> Cases {
        let Some(last) = graphs.pop() else { return Ok(graphs) };
        let mut cases = work(self, last)?;
        for graph in graphs {
            self.domain.budget.spend(8 + graph.variables.len() + 8 * graph.nodes.len())?;
            cases.extend(work(self, graph)?);
        }
        Ok(cases)
    }

    pub fn evaluate(&mut self, mut graph: ListGraph, term: &Term) -> Cases {
        let vocabulary = self.domain.vocabulary;
        let value = match *term {
            Term::Int(n) => graph.fresh(vocabulary.scale.of(n)),
            Term::Bool(b) => Value::within(vocabulary.scale.of(b.into())),
            Term::Word(symbol) | Term::Flag(symbol) => self.read(&mut graph, symbol),
            Term::AnyWord => graph.fresh(vocabulary.arbitrary(Sort::Word)),
            Term::AnyFlag => graph.fresh(vocabulary.arbitrary(Sort::Bool)),
            Term::Binary(Operator::Arithmetic(operator), ref both) => {
                let mut cases = self.evaluate_all(graph, &**both)?;
                for graph in &mut cases {
                    let (b, a) = (graph.pop(), graph.pop());
                    let value = graph.fresh(self.calculate(operator, a.range(), b.range()));
                    graph.variables.push(value);
                }
                return Ok(cases);
            }
            Term::Not(_) | Term::Binary(..) => {
                let mut cases = Vec::new();
                for truth in [true, false] {
                    for mut graph in self.assume(graph.clone(), term, truth)? {
                        graph.variables.push(Value::within(vocabulary.scale.of(truth.into())));
                        cases.push(graph);
                    }
                }
                return Ok(cases);
            }
        };
        graph.variables.push(value);
        Ok(vec![graph])
    }

    fn calculate(&self, operator: Arithmetic, a: Range, b: Range) -> Range {
        let scale = &self.domain.vocabulary.scale;
        let Some((a, b)) = scale.hull(a).zip(scale.hull(b)) else {
            return self.domain.vocabulary.arbitrary(Sort::Word);
        };
        let [low, high] = operator.bounds(a, b);
        scale.between(low, high)
    }

    /// The cases of `graph` in which `test` comes out as `truth`.
    pub fn assume(&mut self, graph: ListGraph, test: &Term, truth: bool) -> Cases {
        match *test {
            Term::Not(ref inner) => self.assume(graph, inner, !truth),
            Term::Binary(operator @ (Operator::And | Operator::Or), ref both) => {
                let goes_on = operator == Operator::And;
                let mut cases =
                    if truth == goes_on { Vec::new() } else { self.assume(graph.clone(), &both[0], truth)? };
                let undecided = self.assume(graph, &both[0], goes_on)?;
                cases.extend(self.in_each(undecided, |this, graph| this.assume(graph, &both[1], truth))?);
                Ok(cases)
            }
            Term::Binary(Operator::Compare(relation), ref both) => {
                let relation = if truth { relation } else { relation.negated() };
                let evaluated = self.evaluate_all(graph, &**both)?;
                self.in_each(evaluated, |this, graph| Ok(this.compare(graph, relation)))
            }
            _ => {
                let (wanted, mut cases) =
                    (self.domain.vocabulary.scale.of(truth.into()), self.evaluate(graph, test)?);
                cases.retain_mut(|graph| {
                    let value = graph.pop();
                    graph.narrow(value, wanted)
                });
                Ok(cases)
            }
        }
    }

    fn compare(&self, mut graph: ListGraph, relation: Relation) -> Vec<ListGraph> {
        let vocabulary = self.domain.vocabulary;
        let (b, a) = (graph.pop(), graph.pop());
        let is_possible = match relation {
            Relation::Equal => return equal(graph, a, b),
            Relation::NotEqual => {
                let mut differs = |x: Value, y: Value| {
                    !vocabulary.scale.is_exact(y.range()) || graph.narrow(x, x.range().without(y.range()))
                };
                !a.is_surely(b, vocabulary) && differs(a, b) && differs(b, a)
            }
            Relation::Less => self.order(&mut graph, a, b, 1),
            Relation::LessEqual => self.order(&mut graph, a, b, 0),
            Relation::Greater => self.order(&mut graph, b, a, 1),
            Relation::GreaterEqual => self.order(&mut graph, b, a, 0),
        };
        Vec::from_iter(is_possible.then_some(graph))
    }

    /// Assumes `a + gap ≤ b`. An address compares either way.
    fn order(&self, graph: &mut ListGraph, a: Value, b: Value, gap: i128) -> bool {
        let scale = &self.domain.vocabulary.scale;
        match scale.hull(a.range()).zip(scale.hull(b.range())) {
            None => true,
            Some(_) if a.is_surely(b, self.domain.vocabulary) => gap == 0,
            Some(([low, _], [_, high])) => {
                graph.narrow(a, scale.at_most(high - gap)) && graph.narrow(b, scale.at_least(low + gap))
            }
        }
    }
}

/// A stray address may equal any cell, and stays stray: it must not make that cell reachable.
fn equal(mut graph: ListGraph, a: Value, b: Value) -> Vec<ListGraph> {
    let is_stray = |x: Value, y: Value| x.range().meets(Range::STRAY) && y.range().meets(Range::CELL);
    let mut cases = Vec::new();
    for (x, y) in [(a, b), (b, a)].into_iter().filter(|&(x, y)| is_stray(x, y)) {
        let mut case = graph.clone();
        cases.extend(
            (case.narrow(x, Range::STRAY) && (x.name() == y.name() || case.narrow(y, Range::CELL)))
                .then_some(case),
        );
    }
    cases.extend(graph.identify(a, b).then_some(graph));
    cases
}

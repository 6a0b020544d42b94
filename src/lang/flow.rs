//! Which allocations can reach a variable, whatever the order of statements.

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Argument, Expr, ExprKind, FieldId, Place, Program, Span, StatementKind, Value, VarId};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Node {
    Variable(VarId),
    Field(FieldId),
    Allocation(Span),
}

fn node(place: Place) -> Node {
    place.field.map_or(Node::Variable(place.variable), Node::Field)
}

/// For each variable and field, where its values come from.
pub struct Flow(FxHashMap<Node, Vec<Node>>);

impl Flow {
    pub fn new(program: &Program) -> Flow {
        let mut edges = Vec::new();
        let read = |target: Node, expr: &Expr| {
            if let ExprKind::Read(place) = expr.kind { Some((target, node(place))) } else { None }
        };
        for body in program.units().map(|unit| program.body(unit)) {
            body.block.walk(&mut |statement| {
                match &statement.kind {
                    StatementKind::Assign(pairs) => {
                        edges.extend(pairs.iter().filter_map(|(place, value)| match value {
                            Value::New => Some((node(*place), Node::Allocation(statement.span))),
                            Value::Of(expr) => read(node(*place), expr),
                        }))
                    }
                    StatementKind::Return(Some(value)) => {
                        edges.extend(body.result.and_then(|result| read(Node::Variable(result), value)))
                    }
                    StatementKind::Call(Some(target), call) => edges.extend(
                        program.procs[call.callee]
                            .body
                            .result
                            .map(|result| (Node::Variable(*target), Node::Variable(result))),
                    ),
                    _ => {}
                }
                for expr in statement.expressions() {
                    expr.walk(&mut |expr| {
                        if let ExprKind::Cas(_, place, operands) = &expr.kind {
                            edges.extend(read(node(*place), &operands[1]));
                        }
                    });
                }
                for call in statement.started() {
                    let callee = &program.procs[call.callee].body;
                    for (argument, &parameter) in call.arguments.iter().zip(&callee.parameters) {
                        match argument {
                            Argument::Value(expr) => edges.extend(read(Node::Variable(parameter), expr)),
                            &Argument::Reference(actual) => {
                                edges.push((Node::Variable(parameter), Node::Variable(actual)));
                                edges.extend(
                                    callee
                                        .effects
                                        .writes(parameter)
                                        .then_some((Node::Variable(actual), Node::Variable(parameter))),
                                );
                            }
                        }
                    }
                }
            });
        }
        let mut sources: FxHashMap<Node, Vec<Node>> = FxHashMap::default();
        edges.into_iter().for_each(|(target, source)| sources.entry(target).or_default().push(source));
        Flow(sources)
    }

    /// The `new()` statements whose cells `variable` may point to.
    pub fn allocations(&self, variable: VarId) -> Vec<Span> {
        let mut open = vec![Node::Variable(variable)];
        let mut seen = FxHashSet::default();
        while let Some(at) = open.pop() {
            open.extend(self.0.get(&at).into_iter().flatten().filter(|&&source| seen.insert(source)));
        }
        seen.into_iter()
            .filter_map(|node| if let Node::Allocation(span) = node { Some(span) } else { None })
            .sorted()
            .collect()
    }
}

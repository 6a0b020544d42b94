//! The operations of a program that is meant to be a stack or a queue.

use super::{Program, Sort, Span, SyntaxError, ThreadId};

/// What a data structure should behave as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Spec {
    /// `push(v)` and `pop()`: last in, first out.
    Stack,
    /// `enqueue(v)` and `dequeue()`: first in, first out.
    Queue,
}

#[derive(Clone, Copy, Debug)]
pub struct Container {
    pub spec: Spec,
    pub add: ThreadId,
    pub remove: ThreadId,
}

impl Spec {
    pub(crate) fn name(self) -> &'static str {
        if self == Spec::Stack { "stack" } else { "queue" }
    }

    fn operations(self) -> [&'static str; 2] {
        if self == Spec::Stack { ["push", "pop"] } else { ["enqueue", "dequeue"] }
    }
}

impl Container {
    /// Without a `spec`, the names of the operations decide.
    pub fn of(program: &Program, spec: Option<Spec>) -> Result<Container, SyntaxError> {
        let find = |name: &str| program.threads.iter().find(|(_, op)| op.is_op && op.name == name);
        let named = [Spec::Stack, Spec::Queue]
            .into_iter()
            .find(|spec| spec.operations().into_iter().any(|name| find(name).is_some()));
        let spec = spec.or(named).unwrap_or(Spec::Stack);
        let (kind, [adding, removing]) = (spec.name(), spec.operations());
        let [add, remove] = [(adding, 1), (removing, 0)].map(|(name, arity)| {
            let head = format!("op {name}({})", &"v"[..arity]);
            let Some((id, op)) = find(name) else {
                let place = program.threads.values().next().map_or(Span::default(), |thread| thread.head);
                return Err(SyntaxError::new(place, format!("a {kind} needs `{head}`, and there is none")).hint(match named {
                    Some(other) if other != spec => format!("its operations are named as those of `--spec {}`", other.name()),
                    _ => "a stack has `op push(v)` and `op pop()`; a queue has `op enqueue(v)` and `op dequeue()`".to_owned(),
                }));
            };
            let values = op.body.parameters.iter().chain(op.body.result.iter().filter(|_| arity == 0));
            if op.body.parameters.len() != arity || values.into_iter().any(|&value| program.var(value).sort() == Sort::Bool) {
                return Err(SyntaxError::new(op.head, format!("`{name}` does not have the form of a {kind}'s operation"))
                    .hint(format!("`{adding}` takes one non-zero value; `{removing}` takes none, and returns a value or `nil`")));
            }
            Ok(id)
        });
        let (add, remove) = (add?, remove?);
        match program.threads.iter().find(|&(id, _)| id != add && id != remove) {
            Some((_, other)) => {
                Err(SyntaxError::new(other.head, format!("`{}` is no operation of a {kind}", other.name))
                    .hint(format!(
                        "`lin` calls `{adding}` and `{removing}` itself; remove this, or make it a `proc`"
                    )))
            }
            None => Ok(Container { spec, add, remove }),
        }
    }
}

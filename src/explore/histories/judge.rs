//! Follows a history of calls with every order of them that a stack or a queue allows.

use std::collections::BTreeSet;

use itertools::Itertools;

use crate::lang::Spec;

/// One way to order the calls so far.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Order {
    /// From the value to be removed next.
    sequence: Vec<i64>,
    /// The running calls that have taken effect, with the value that each has moved.
    done: BTreeSet<(u32, i64)>,
}

/// What the specification has made of a history.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Judge {
    /// Each with its argument, if it adds.
    pub running: BTreeSet<(u32, Option<i64>)>,
    /// How many calls of each operation have begun.
    pub begun: [u32; 2],
    orders: BTreeSet<Order>,
}

impl Judge {
    pub fn new() -> Judge {
        let start = Order { sequence: Vec::new(), done: BTreeSet::new() };
        Judge { running: BTreeSet::new(), begun: [0; 2], orders: [start].into() }
    }

    /// How many orders explain the history. With none it is not linearizable.
    pub fn orders(&self) -> usize {
        self.orders.len()
    }

    pub fn begin(&self, spec: Spec, call: u32, argument: Option<i64>) -> Judge {
        let mut next = self.clone();
        next.running.insert((call, argument));
        next.begun[usize::from(argument.is_none())] += 1;
        let mut waiting = next.orders.iter().cloned().collect_vec();
        while let Some(order) = waiting.pop() {
            for &(call, argument) in
                next.running.iter().filter(|(call, _)| order.done.iter().all(|(done, _)| done != call))
            {
                let mut later = order.clone();
                let moved = match argument {
                    None if later.sequence.is_empty() => 0,
                    None => later.sequence.remove(0),
                    Some(value) => {
                        later
                            .sequence
                            .insert(if spec == Spec::Stack { 0 } else { order.sequence.len() }, value);
                        value
                    }
                };
                later.done.insert((call, moved));
                waiting.extend(next.orders.insert(later.clone()).then_some(later));
            }
        }
        next
    }

    /// `result` is `None` for something that is no integer.
    pub fn end(&self, call: u32, result: Option<i64>) -> Judge {
        let moved = self.running.iter().find(|entry| entry.0 == call).and_then(|entry| entry.1).or(result);
        let explains = |mut order: Order| order.done.remove(&(call, moved?)).then_some(order);
        Judge {
            running: self.running.iter().copied().filter(|entry| entry.0 != call).collect(),
            orders: self.orders.iter().cloned().filter_map(explains).collect(),
            begun: self.begun,
        }
    }
}

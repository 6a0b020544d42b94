//! Control-flow graphs, in which each node is one step of a thread.

use rustc_hash::FxHashMap;

use super::calls::tail_calls;
use super::ids::ids;
use super::{
    Argument, Block, Call, ConditionId, Expr, ExprKind, Place, Program, Region, RegionId, RegionKind, Span,
    StatementKind, Table, Unit, Value, VarId,
};
use crate::limits::checkpoint;

ids! {
    NodeId,
}

pub struct Cfg<'p> {
    pub nodes: Table<NodeId, Node<'p>>,
    /// The entry and the exit of each unit.
    ends: FxHashMap<Unit, (NodeId, NodeId)>,
}

pub struct Node<'p> {
    pub unit: Unit,
    pub span: Span,
    pub action: Action<'p>,
    /// The locals whose values on arrival may still be read.
    pub live: im::OrdSet<VarId>,
    pub looping: Looping,
}

/// Where a node lies in the loops of its unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Looping {
    Outside,
    /// The test of a loop.
    Head {
        is_outermost: bool,
    },
    Inside,
}

#[derive(Clone, Copy)]
pub enum Action<'p> {
    Assign(&'p [(Place, Value)], NodeId),
    Dispose(&'p Expr, NodeId),
    /// Evaluates a `cas` for its effect.
    Evaluate(&'p Expr, NodeId),
    Assert(&'p Expr, NodeId),
    Assume(&'p Expr, NodeId),
    /// Where to go if it is true, and if it is false.
    Branch(&'p Expr, NodeId, NodeId),
    Acquire(RegionId, Option<&'p Expr>, NodeId),
    Release(RegionId, NodeId),
    /// Releases the mutex, and sleeps. The next node is an `Acquire`.
    Sleep(ConditionId, RegionId, NodeId),
    /// Wakes one sleeper, or with `true` all.
    Signal(ConditionId, bool, NodeId),
    /// Starts a thread. The place gets its handle.
    Fork(Option<Place>, &'p Call, NodeId),
    Join(&'p Expr, NodeId),
    Call(&'p Call, NodeId),
    /// A call after which its caller only returns. It takes the caller's place.
    TailCall(&'p Call),
    /// Stores the result of the call before it.
    Receive(VarId, NodeId),
    /// Starts the calls side by side. The next node runs when all have ended.
    Parallel(&'p [Call], NodeId),
    SetResult(&'p Expr, NodeId),
    Exit,
}

impl Action<'_> {
    /// Whether it begins a statement, rather than finishing one.
    pub fn is_statement(&self) -> bool {
        !matches!(self, Action::Release(..) | Action::Receive(..))
    }

    pub fn successors(&self) -> impl Iterator<Item = NodeId> + use<> {
        use Action::*;
        match *self {
            Branch(_, yes, no) => [Some(yes), Some(no)],
            TailCall(_) | Exit => [None, None],
            Assign(_, next)
            | Dispose(_, next)
            | Evaluate(_, next)
            | Assert(_, next)
            | Assume(_, next)
            | Acquire(_, _, next)
            | Release(_, next)
            | Call(_, next)
            | Receive(_, next)
            | Parallel(_, next)
            | Sleep(_, _, next)
            | Signal(_, _, next)
            | Fork(_, _, next)
            | Join(_, next)
            | SetResult(_, next) => [Some(next), None],
        }
        .into_iter()
        .flatten()
    }
}

impl<'p> Cfg<'p> {
    pub fn new(program: &'p Program) -> Cfg<'p> {
        let mut cfg = Cfg { nodes: Table::default(), ends: FxHashMap::default() };
        for unit in program.units() {
            let body = program.body(unit);
            let end = Span { start: body.block.span.end.saturating_sub(1), ..body.block.span };
            let (live, looping) = (im::OrdSet::new(), Looping::Outside);
            let exit = cfg.nodes.push(Node { unit, span: end, action: Action::Exit, live, looping });
            let mut builder = Builder {
                program,
                nodes: &mut cfg.nodes,
                unit,
                exit,
                tails: tail_calls(body),
                regions: Vec::new(),
                loops: Vec::new(),
            };
            let entry = builder.block(&body.block, exit);
            cfg.ends.insert(unit, (entry, exit));
        }
        cfg.find_live_locals(program);
        cfg
    }

    pub fn entry(&self, unit: Unit) -> NodeId {
        self.ends[&unit].0
    }

    pub fn exit(&self, unit: Unit) -> NodeId {
        self.ends[&unit].1
    }

    /// Nodes are made last to first, and callees before callers, so one pass settles all but loops.
    fn find_live_locals(&mut self, program: &Program) {
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for id in self.nodes.ids() {
                checkpoint();
                let live = self.live_before(program, &self.nodes[id]);
                changed |= live.len() != self.nodes[id].live.len();
                self.nodes[id].live = live;
            }
        }
    }

    fn live_before(&self, program: &Program, node: &Node) -> im::OrdSet<VarId> {
        let mut live = node
            .action
            .successors()
            .map(|next| self.nodes[next].live.clone())
            .reduce(im::OrdSet::union)
            .unwrap_or_default();
        let mut read = Vec::new();
        let mut reads = |expr: &Expr| {
            expr.walk(&mut |expr| {
                if let ExprKind::Read(place) | ExprKind::Cas(_, place, _) = expr.kind {
                    read.push(place.variable);
                }
            });
        };
        let mut calls: &[Call] = &[];
        let mut addresses = Vec::new();
        match node.action {
            Action::Assign(pairs, _) => {
                for (place, value) in pairs {
                    if let Value::Of(expr) = value {
                        reads(expr);
                    }
                    match place.field {
                        Some(_) => addresses.push(place.variable),
                        None => _ = live.remove(&place.variable),
                    }
                }
            }
            Action::Dispose(expr, _)
            | Action::Join(expr, _)
            | Action::Evaluate(expr, _)
            | Action::Assert(expr, _)
            | Action::Assume(expr, _)
            | Action::Branch(expr, ..) => reads(expr),
            Action::Acquire(region, guard, _) => {
                let Region { cell, saved, kind, .. } = program.regions[region];
                // A sleeper knows its mutex.
                if kind != RegionKind::Wait {
                    saved.into_iter().for_each(|saved| _ = live.remove(&saved));
                    addresses.extend(cell);
                }
                guard.into_iter().for_each(&mut reads)
            }
            Action::Release(region, _) | Action::Sleep(_, region, _) => {
                addresses.extend(program.regions[region].saved.or(program.regions[region].cell))
            }
            Action::Fork(handle, call, _) => {
                match handle {
                    Some(Place { variable, field: None, .. }) => _ = live.remove(&variable),
                    _ => addresses.extend(handle.map(|it| it.variable)),
                }
                calls = std::slice::from_ref(call)
            }
            Action::SetResult(expr, _) => {
                program.body(node.unit).result.into_iter().for_each(|result| _ = live.remove(&result));
                reads(expr);
            }
            Action::Receive(target, _) => _ = live.remove(&target),
            Action::Call(call, _) | Action::TailCall(call) => calls = std::slice::from_ref(call),
            Action::Parallel(all, _) => calls = all,
            Action::Exit => live.extend(program.body(node.unit).result),
            Action::Signal(..) => {}
        }
        for argument in calls.iter().flat_map(|call| &call.arguments) {
            match argument {
                Argument::Value(expr) => reads(expr),
                // The callee works on the caller's variable, which so has to be kept during the call.
                Argument::Reference(variable) => addresses.push(*variable),
            }
        }
        live.extend(read.into_iter().chain(addresses).filter(|&variable| !program.is_global(variable)));
        live
    }
}

struct Builder<'p, 'c> {
    program: &'p Program,
    nodes: &'c mut Table<NodeId, Node<'p>>,
    unit: Unit,
    exit: NodeId,
    tails: Vec<Span>,
    /// The open regions, each with its closing brace.
    regions: Vec<(RegionId, Span)>,
    /// For each open loop: its test, what follows it, and how many regions are open outside it.
    loops: Vec<(NodeId, NodeId, usize)>,
}

impl<'p> Builder<'p, '_> {
    fn node(&mut self, span: Span, action: Action<'p>) -> NodeId {
        let looping = if self.loops.is_empty() { Looping::Outside } else { Looping::Inside };
        self.nodes.push(Node { unit: self.unit, span, action, live: im::OrdSet::new(), looping })
    }

    /// Goes to `target` by way of releasing all but the first `kept` open regions.
    fn leave(&mut self, kept: usize, target: NodeId) -> NodeId {
        (kept..self.regions.len()).fold(target, |next, index| {
            self.node(self.regions[index].1, Action::Release(self.regions[index].0, next))
        })
    }

    fn block(&mut self, block: &'p Block, end: NodeId) -> NodeId {
        block
            .statements
            .iter()
            .rev()
            .fold(end, |next, statement| self.statement(&statement.kind, statement.span, next))
    }

    /// Whether the call can reuse its caller's frame: it is to the caller, and its result is passed on.
    fn is_loop(&self, call: &Call, target: Option<VarId>) -> bool {
        let is_private = |variable| {
            !self.program.is_global(variable) && !self.program.body(self.unit).parameters.contains(&variable)
        };
        Unit::Proc(call.callee) == self.unit
            && self.tails.contains(&call.span)
            && target.is_none_or(is_private)
    }

    fn statement(&mut self, kind: &'p StatementKind, span: Span, next: NodeId) -> NodeId {
        let action = match kind {
            StatementKind::Skip | StatementKind::Ghost(_) | StatementKind::Recount(_) => return next,
            StatementKind::Assign(pairs) => Action::Assign(pairs, next),
            StatementKind::Dispose(address) => Action::Dispose(address, next),
            StatementKind::Cas(cas) => Action::Evaluate(cas, next),
            StatementKind::Assert(test) => Action::Assert(test, next),
            StatementKind::Assume(test) => Action::Assume(test, next),
            StatementKind::Parallel(calls) => Action::Parallel(calls, next),
            &StatementKind::Lock(region) => Action::Acquire(region, None, next),
            &StatementKind::Unlock(region) => Action::Release(region, next),
            &StatementKind::Wait(condition, region) => {
                Action::Sleep(condition, region, self.node(span, Action::Acquire(region, None, next)))
            }
            &StatementKind::Signal(condition) => Action::Signal(condition, false, next),
            &StatementKind::Broadcast(condition) => Action::Signal(condition, true, next),
            StatementKind::Fork(handle, call) => Action::Fork(*handle, call, next),
            StatementKind::Join(handle) => Action::Join(handle, next),
            StatementKind::Call(target, call) if self.is_loop(call, *target) => Action::TailCall(call),
            StatementKind::Call(None, call) => Action::Call(call, next),
            StatementKind::Call(Some(target), call) => {
                Action::Call(call, self.node(span, Action::Receive(*target, next)))
            }
            StatementKind::If(test, yes, no) => {
                Action::Branch(test, self.block(yes, next), self.block(no, next))
            }
            StatementKind::While(_, test, body) => {
                let head = self.node(span, Action::Exit);
                self.nodes[head].looping = Looping::Head { is_outermost: self.loops.is_empty() };
                self.loops.push((head, next, self.regions.len()));
                self.nodes[head].action = Action::Branch(test, self.block(body, head), next);
                self.loops.pop();
                return head;
            }
            StatementKind::With(region, guard, body) => {
                let open = self.regions.len();
                self.regions.push((*region, Span { start: body.span.end.saturating_sub(1), ..body.span }));
                let release = self.leave(open, next);
                let first = self.block(body, release);
                self.regions.pop();
                Action::Acquire(*region, guard.as_ref(), first)
            }
            StatementKind::Break | StatementKind::Continue => {
                let (head, after, kept) =
                    self.loops.last().copied().unwrap_or((next, next, self.regions.len()));
                return self.leave(kept, if matches!(kind, StatementKind::Break) { after } else { head });
            }
            StatementKind::Return(None) => return self.leave(0, self.exit),
            StatementKind::Return(Some(value)) => Action::SetResult(value, self.leave(0, self.exit)),
        };
        self.node(span, action)
    }
}

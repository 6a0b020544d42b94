//! Finds the locations of a graph: the places in the code, each with the calls that lead there.

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::lower::{Lane, Lowering, Path, Scope, arbitrary};
use super::simplify::{self, Draft};
use super::{Command, Edge, Graph, Location, Point, Symbol, Term};
use crate::lang::cfg::{Action, Cfg, NodeId};
use crate::lang::effects::Locks;
use crate::lang::ids::ids;
use crate::lang::{Argument, Call, Id, RegionId, ResourceId, Span, SyntaxError, Unit, VarId};
use crate::limits::checkpoint;

const MOST_LOCATIONS: usize = 100_000;

ids! {
    FrameId,
}

/// An inlined call, or the unit itself.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Frame {
    caller: Option<(FrameId, NodeId)>,
    lane: Lane,
    references: Vec<(VarId, Symbol)>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Task {
    frame: FrameId,
    node: NodeId,
    /// The result of the call that has just returned.
    returned: Option<Symbol>,
    held: Locks,
    /// The parallel calls that it waits for.
    children: Vec<Task>,
}

struct Move {
    commands: Path,
    next: Task,
    span: Span,
    statements: Vec<(Span, Option<bool>)>,
}

impl Task {
    fn all_held(&self) -> Locks {
        self.held.iter().copied().chain(self.children.iter().flat_map(Task::all_held)).collect()
    }
}

struct Builder<'b, 'p> {
    cfg: &'b Cfg<'p>,
    scope: &'b mut Scope<'p>,
    frames: IndexSet<Frame, FxBuildHasher>,
    /// Each with the lane that started it, and which of the calls it is.
    lanes: IndexSet<Option<(Lane, usize)>, FxBuildHasher>,
}

pub fn graph<'p>(cfg: &Cfg<'p>, scope: &mut Scope<'p>, unit: Unit) -> Result<Graph, SyntaxError> {
    scope.start_graph(unit);
    let (program, lane) = (scope.program, Lane::new(0));
    let frames = IndexSet::from_iter([Frame { caller: None, lane, references: Vec::new() }]);
    let mut builder = Builder { cfg, scope, frames, lanes: IndexSet::from_iter([None]) };
    let start = Task {
        frame: FrameId::new(0),
        node: cfg.entry(unit),
        returned: None,
        held: Locks::new(),
        children: vec![],
    };
    let mut tasks = IndexSet::<Task, FxBuildHasher>::from_iter([start]);
    let mut draft = Draft::default();
    while let Some(task) = tasks.get_index(draft.points.len()).cloned() {
        let (from, span) = (Location::new(draft.points.len()), cfg.nodes[task.node].span);
        if tasks.len() > MOST_LOCATIONS {
            let message = format!(
                "with its calls inlined, `{}` has more than {MOST_LOCATIONS} statements",
                program.unit_name(unit)
            );
            return Err(SyntaxError::new(span, message)
                .hint("this command analyses each call on its own; model fewer of them"));
        }
        for Move { commands, next, span, statements } in builder.moves(&task)? {
            let to = Location::new(tasks.insert_full(builder.settle(next)).0);
            draft.edges.push(Edge { from, to, commands, span, statements });
        }
        let is_exit = task.node == cfg.exit(unit);
        let point = Point {
            span,
            held: task.all_held(),
            is_exit,
            is_loop_head: false,
            live: vec![],
            outgoing: vec![],
        };
        draft.points.push((builder.position(&task), point));
    }
    let body = program.body(unit);
    let mut graph = simplify::finish(draft);
    graph.parameters = body.parameters.iter().map(|&parameter| scope.variable(lane, parameter)).collect();
    graph.result = body.result.map(|result| scope.variable(lane, result));
    if let Unit::Thread(thread) = unit {
        graph.copies = program.threads[thread].copies;
    } else {
        free_locks(&mut graph, scope);
    }
    simplify::find_live_locals(&mut graph, &scope.symbols);
    Ok(graph)
}

/// Gives `init` a first step, after which no resource is held.
fn free_locks(init: &mut Graph, scope: &Scope) {
    let mut flags: Vec<_> = scope.locks.values().map(|&flag| (flag, Term::Bool(false))).collect();
    flags.sort_by_key(|&(flag, _)| flag);

    init.prepend(Command::Assign(flags));
}

impl<'p> Builder<'_, 'p> {
    fn frame(&self, id: FrameId) -> &Frame {
        &self.frames[id.index()]
    }

    fn callers(&self, frame: FrameId) -> impl Iterator<Item = (FrameId, NodeId)> {
        std::iter::successors(self.frame(frame).caller, |&(caller, _)| self.frame(caller).caller)
    }

    /// Where the task is in the source, outermost call first.
    fn position(&self, task: &Task) -> Vec<u32> {
        let start = |node: NodeId| self.cfg.nodes[node].span.start;
        let mut position: Vec<u32> = self.callers(task.frame).map(|(_, call)| start(call)).collect();
        position.reverse();
        position.push(start(task.node));
        position.extend(task.returned.map(|_| u32::MAX));
        position.extend(task.children.iter().flat_map(|child| self.position(child)));
        position
    }

    fn has_ended(&self, task: &Task) -> bool {
        matches!(self.cfg.nodes[task.node].action, Action::Exit)
    }

    /// Returns from every call that has reached its end. That takes no step.
    fn settle(&mut self, mut task: Task) -> Task {
        task.children =
            std::mem::take(&mut task.children).into_iter().map(|child| self.settle(child)).collect();
        let after = |node: NodeId| self.cfg.nodes[node].action.successors().next().unwrap_or(node);
        if !task.children.is_empty() && task.children.iter().all(|child| self.has_ended(child)) {
            (task.children, task.node) = (Vec::new(), after(task.node));
        }
        while let Frame { caller: Some((frame, call)), lane, .. } = *self.frame(task.frame)
            && self.has_ended(&task)
            && matches!(self.cfg.nodes[call].action, Action::Call(..))
        {
            let result = self.scope.program.body(self.cfg.nodes[task.node].unit).result;
            (task.frame, task.node) = (frame, after(call));
            let is_received = matches!(self.cfg.nodes[task.node].action, Action::Receive(..));
            task.returned = result.filter(|_| is_received).map(|result| self.scope.variable(lane, result));
        }
        task
    }

    fn moves(&mut self, task: &Task) -> Result<Vec<Move>, SyntaxError> {
        checkpoint();
        let is_atomic = |child: &Task| child.all_held().contains(&ResourceId::ATOMIC);
        let excludes = task.children.iter().any(is_atomic);
        let mut moves = Vec::new();
        for (index, child) in
            task.children.iter().enumerate().filter(|(_, child)| !excludes || is_atomic(child))
        {
            for step in self.moves(child)? {
                let mut next = task.clone();
                next.children[index] = step.next;
                moves.push(Move { next, ..step });
            }
        }
        if task.children.is_empty() { self.own_moves(task) } else { Ok(moves) }
    }

    fn own_moves(&mut self, task: &Task) -> Result<Vec<Move>, SyntaxError> {
        let (node, frame, program) =
            (&self.cfg.nodes[task.node], self.frame(task.frame).clone(), self.scope.program);
        let (span, is_statement) = (node.span, node.action.is_statement());
        let lock = |region: RegionId| self.scope.locks.get(&program.regions[region].resource).copied();
        let refuse = |what: &str| {
            Err(SyntaxError::new(span, format!("this command cannot analyse {what}"))
                .hint("`synth`, `check` and `explore` can; `explore --allow-races` overlooks races"))
        };
        let flag = match node.action {
            Action::Acquire(region, ..) | Action::Release(region, _) | Action::Sleep(_, region, _) => {
                if program.regions[region].cell.is_some() {
                    return refuse("a mutex inside a cell");
                }
                lock(region)
            }
            _ => None,
        };
        let mut lower =
            Lowering { scope: self.scope, lane: frame.lane, references: &frame.references, temporaries: 0 };
        let mut held = task.held.clone();
        let plain =
            |paths: Vec<Path>, next| paths.into_iter().map(|path| (path, next, None)).collect::<Vec<_>>();
        let ending = |paths: Vec<(Path, Term)>, last: &dyn Fn(Term) -> Command| -> Vec<Path> {
            paths.into_iter().map(|(path, term)| [path, vec![last(term)]].concat()).collect()
        };
        // A way on which the test fails goes nowhere, but may divide by zero first.
        let holding = |paths: Vec<(Path, bool)>| {
            let kept = |(path, holds): (Path, bool)| match holds {
                true => Some(path),
                false => path
                    .iter()
                    .any(|it| matches!(it, Command::Assert(..)))
                    .then(|| [path, vec![Command::Assume(Term::Bool(false))]].concat()),
            };
            paths.into_iter().filter_map(kept).collect()
        };
        let ways: Vec<(Path, NodeId, Option<bool>)> = match node.action {
            Action::Exit => Vec::new(),
            Action::Assign(pairs, next) => plain(lower.assign(pairs)?, next),
            Action::Dispose(address, next) => {
                plain(ending(lower.value(vec![], address)?, &Command::Dispose), next)
            }
            Action::Assume(test, next) => plain(holding(lower.test(vec![], test)?), next),
            Action::Assert(test, next) => {
                plain(ending(lower.value(vec![], test)?, &|test| Command::Assert(test, span)), next)
            }
            Action::Evaluate(test, yes @ no) | Action::Branch(test, yes, no) => {
                let way = |(path, truth)| (path, if truth { yes } else { no }, Some(truth));
                lower.test(vec![], test)?.into_iter().map(way).collect()
            }
            Action::Fork(..) => return refuse("`fork`"),
            Action::Join(..) => return refuse("`join`"),
            // A sleeper may wake at any time, so a signal adds no run.
            Action::Signal(_, _, next) => plain(vec![vec![]], next),
            Action::Acquire(region, ..)
                if flag.is_some() && held.contains(&program.regions[region].resource) =>
            {
                Vec::new()
            }
            Action::Acquire(region, guard, next) => {
                held.push(program.regions[region].resource);
                let free: Path =
                    flag.iter().map(|&flag| Command::Assume(Term::Flag(flag).is(false))).collect();
                let mut paths =
                    guard.map_or(Ok(vec![free.clone()]), |guard| lower.test(free, guard).map(holding))?;
                paths
                    .iter_mut()
                    .for_each(|path| path.extend(flag.map(|flag| Command::set(flag, Term::Bool(true)))));
                plain(paths, next)
            }
            Action::Release(region, next) | Action::Sleep(_, region, next) => {
                let Some(at) = held.iter().rposition(|&it| it == program.regions[region].resource) else {
                    return refuse("the release of a mutex that is not held on every way here");
                };
                held.remove(at);
                plain(vec![flag.iter().map(|&flag| Command::set(flag, Term::Bool(false))).collect()], next)
            }
            Action::SetResult(value, next) => {
                let result = program.body(node.unit).result.map(|result| lower.symbol(result));
                let set =
                    |value: Term| Command::Assign(result.map(|result| (result, value)).into_iter().collect());
                plain(ending(lower.value(vec![], value)?, &set), next)
            }
            Action::Receive(variable, next) => {
                let unset = arbitrary(program.var(variable).sort());
                let value = task.returned.map_or(unset, |result| lower.scope.read(result));
                plain(vec![vec![Command::set(lower.symbol(variable), value)]], next)
            }
            Action::Call(call, _) | Action::TailCall(call) => {
                return self.calls(task, std::slice::from_ref(call));
            }
            Action::Parallel(calls, _) => return self.calls(task, calls),
        };
        let step = |(commands, node, outcome)| {
            let next = Task { node, returned: None, held: held.clone(), ..task.clone() };
            Move { commands, next, span, statements: Vec::from_iter(is_statement.then_some((span, outcome))) }
        };
        Ok(ways.into_iter().map(step).collect())
    }

    /// The step that passes the arguments of one call, or of parallel ones.
    fn calls(&mut self, task: &Task, calls: &'p [Call]) -> Result<Vec<Move>, SyntaxError> {
        let (node, frame, program) =
            (&self.cfg.nodes[task.node], self.frame(task.frame).clone(), self.scope.program);
        let (is_tail, is_fork) =
            (matches!(node.action, Action::TailCall(_)), matches!(node.action, Action::Parallel(..)));
        let (mut exprs, mut by_value, mut copied, mut callees) = (vec![], vec![], vec![], vec![]);
        for (index, call) in calls.iter().enumerate() {
            let unit = Unit::Proc(call.callee);
            let is_callee = |at: NodeId| self.cfg.nodes[at].unit == unit;
            if !is_tail && (is_callee(task.node) || self.callers(task.frame).any(|(_, call)| is_callee(call)))
            {
                let message =
                    format!("this command cannot analyse the recursion of `{}`", program.unit_name(unit));
                return Err(SyntaxError::new(call.span, message)
                    .hint("write it as a loop, or run `explore --allow-races`"));
            }
            let lane = if is_fork {
                Lane::new(self.lanes.insert_full(Some((frame.lane, index))).0)
            } else {
                frame.lane
            };
            let (body, mut references) = (program.body(unit), Vec::new());
            for (&parameter, argument) in body.parameters.iter().zip(&call.arguments) {
                let own = self.scope.variable(lane, parameter);
                match *argument {
                    Argument::Value(ref expr) => {
                        exprs.push(expr);
                        by_value.push(own);
                    }
                    Argument::Reference(variable) => {
                        let bound =
                            frame.references.iter().find(|pair| pair.0 == variable).map(|pair| pair.1);
                        let symbol = bound.unwrap_or_else(|| self.scope.variable(frame.lane, variable));
                        // The caller's own locals end with a tail call, so they are passed by value.
                        match is_tail && bound.is_none() && !program.is_global(variable) {
                            true => copied.push((own, self.scope.read(symbol))),
                            false => references.push((parameter, symbol)),
                        }
                    }
                }
            }
            let entry = self.cfg.entry(unit);
            for &unset in self.cfg.nodes[entry].live.iter().filter(|local| !body.parameters.contains(local)) {
                copied.push((self.scope.variable(lane, unset), arbitrary(program.var(unset).sort())));
            }
            let caller = if is_tail { frame.caller } else { Some((task.frame, task.node)) };
            let frame = FrameId::new(self.frames.insert_full(Frame { caller, lane, references }).0);
            let held = if is_fork { Locks::new() } else { task.held.clone() };
            callees.push(Task { frame, node: entry, returned: None, held, children: Vec::new() });
        }
        let next = if is_fork { Task { children: callees, ..task.clone() } } else { callees.remove(0) };
        let mut lower =
            Lowering { scope: self.scope, lane: frame.lane, references: &frame.references, temporaries: 0 };
        let step = |(mut commands, terms): (Path, Vec<Term>)| {
            let pairs: Vec<_> = by_value.iter().copied().zip(terms).chain(copied.clone()).collect();
            commands.extend((!pairs.is_empty()).then_some(Command::Assign(pairs)));
            Move { commands, next: next.clone(), span: node.span, statements: vec![(node.span, None)] }
        };
        Ok(lower.values(Path::new(), &exprs)?.into_iter().map(step).collect())
    }
}

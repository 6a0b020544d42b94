//! Calls, and the threads that a thread starts and waits for.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::build::{Builder, Origin};
use super::evaluate::Ways;
use super::thread::{Fact, Frame, Left, Path, Pause, Thread};
use super::{Obstacle, RoleId};
use crate::deadlock::form::{Form, Range};
use crate::lang::cfg::{Action, NodeId};
use crate::lang::{Argument, Call, Copies, Expr, Id, Place, Unit, VarId};

/// Each path goes on, or with a pause it stops.
pub type Moves = Ways<Option<Pause>>;

pub fn going<T>(ways: Vec<(Path, T)>, next: NodeId) -> Vec<(Path, Option<Pause>)> {
    let go = |(mut path, _): (Path, T)| {
        path.thread.go(next);
        (path, None)
    };
    ways.into_iter().map(go).collect()
}

impl Builder<'_> {
    pub fn finish(&mut self, mut path: Path) -> Moves {
        if path.thread.frames.len() == 1 {
            return match matches!(self.origin(path.thread.role), Origin::Recursion(_))
                && !path.thread.held.is_empty()
            {
                true => Err(Obstacle::Recursion(self.span(&path.thread))),
                false => Ok(vec![(path, Some(Pause::Ended))]),
            };
        }
        let unit = self.cfg.nodes[path.thread.top().node].unit;
        let result = self.program.body(unit).result.and_then(|it| path.thread.locals.get(&it).cloned());
        path.thread.locals.retain(|&it, _| self.program.variables[it].unit != Some(unit));
        path.thread.frames.pop();
        let Action::Call(_, next) = self.action(&path.thread) else { return Ok(Vec::new()) };
        path.returned = result.filter(|_| matches!(self.cfg.nodes[next].action, Action::Receive(..)));
        Ok(going(vec![(path, ())], next))
    }

    /// The frame of a call and its parameters. One that `is_copied` gets the value of its variable.
    fn arguments(
        &mut self,
        path: Path,
        call: &Call,
        is_copied: &dyn Fn(VarId) -> bool,
    ) -> Ways<(Frame, BTreeMap<VarId, Form>)> {
        let frame = Frame { node: self.cfg.entry(Unit::Proc(call.callee)), references: Vec::new() };
        let mut ways = vec![(path, (frame, BTreeMap::new()))];
        for (&parameter, argument) in
            self.program.procs[call.callee].body.parameters.iter().zip(&call.arguments)
        {
            let is_tracked = self.is_tracked(self.program.variables[parameter].slot);
            ways = self.then(ways, |this, mut path, (mut frame, locals)| {
                let values = match *argument {
                    Argument::Value(ref expr) => this.value_if_tracked(path, expr)?,
                    Argument::Reference(variable) => match path.thread.resolve(variable) {
                        Some(target) if is_tracked && is_copied(target) => {
                            let value = this.load(&mut path, variable);
                            vec![(path, value)]
                        }
                        target => {
                            frame.references.extend(is_tracked.then_some((parameter, target)));
                            return Ok(vec![(path, (frame, locals))]);
                        }
                    },
                };
                let with = |value| {
                    locals.clone().into_iter().chain(is_tracked.then_some((parameter, value))).collect()
                };
                Ok(values.into_iter().map(|(path, value)| (path, (frame.clone(), with(value)))).collect())
            })?;
        }
        Ok(ways)
    }

    pub fn call(&mut self, path: Path, call: &Call, next: NodeId) -> Moves {
        if !self.relevance.matters[call.callee] {
            let ways = self.arguments(path, call, &|_| false)?;
            let hangs = |path: &Path| path.is_committed && self.uses.may_hang.contains(&call.callee);
            let halted = ways
                .iter()
                .filter(|it| hangs(&it.0))
                .map(|it| (it.0.clone(), Some(Pause::Halted)))
                .collect_vec();
            return Ok(going(ways, next).into_iter().chain(halted).collect());
        }
        match path.thread.frames.iter().any(|it| self.cfg.nodes[it.node].unit == Unit::Proc(call.callee)) {
            true => self.run_apart(path, std::slice::from_ref(call)),
            false => self.inline(path, call, false),
        }
    }

    /// A tail call ends its caller's locals, so they are passed by value.
    pub fn inline(&mut self, path: Path, call: &Call, is_tail: bool) -> Moves {
        let program = self.program;
        let is_ended =
            |variable: VarId| is_tail && program.variables[variable].unit == Some(Unit::Proc(call.callee));
        let enter = |(mut path, (frame, locals)): (Path, (Frame, BTreeMap<VarId, Form>))| {
            path.heads.extend(is_tail.then_some(path.thread.top().node));
            path.thread.frames.truncate(path.thread.frames.len() - usize::from(is_tail));
            path.thread.locals.retain(|&it, _| !is_ended(it));
            path.thread.frames.push(frame);
            path.thread.locals.extend(locals);
            (path, None)
        };
        Ok(self.arguments(path, call, &is_ended)?.into_iter().map(enter).collect())
    }

    /// Starts a thread of `role` in each way. It is given copies of the caller's locals, but for those that are `shared`.
    fn start(&mut self, path: Path, call: &Call, role: RoleId, shared: &[VarId]) -> Ways<()> {
        let program = self.program;
        let ways = self.arguments(path, call, &|it| !program.is_global(it) && !shared.contains(&it))?;
        self.then(ways, |this, mut path, (mut frame, locals)| {
            frame.references.iter_mut().for_each(|it| it.1 = it.1.filter(|&it| program.is_global(it)));
            locals.values().for_each(|value| path.thread.publish(value));
            let mut child = Thread::new(role, frame, locals);
            child.facts = path
                .thread
                .facts
                .iter()
                .copied()
                .filter(|it| matches!(it, Fact::Below(..) | Fact::Differ(..)))
                .collect();
            let parent = std::mem::replace(&mut path.thread, child);
            let mut ways = Vec::new();
            for (mut path, position) in this.positions(path)? {
                path.effect.starts.push(this.place(position));
                ways.push((Path { thread: parent.clone(), is_committed: true, ..path }, ()));
            }
            Ok(ways)
        })
    }

    fn role_of(&mut self, thread: &Thread, call: &Call, part: usize) -> RoleId {
        let (origin, copies) = match self.site(thread, part) {
            _ if matches!(self.action(thread), Action::Call(..)) => {
                (Origin::Recursion(call.callee), Copies::Any)
            }
            Some(site) => (Origin::Site(site), Copies::Exactly(1)),
            None => (Origin::Pool(call.callee), Copies::Any),
        };
        self.role(origin, Unit::Proc(call.callee), copies)
    }

    /// Parallel calls, or a recursive one.
    pub fn run_apart(&mut self, path: Path, calls: &[Call]) -> Moves {
        let program = self.program;
        let passed = calls.iter().flat_map(|call| {
            let body = &program.procs[call.callee].body;
            let pairs = body.parameters.iter().zip(&call.arguments);
            pairs.filter_map(|(&parameter, it)| {
                if let Argument::Reference(variable) = *it {
                    Some((variable, body.effects.writes(parameter)))
                } else {
                    None
                }
            })
        });
        let passed = passed
            .filter_map(|(variable, writes)| Some((path.thread.resolve(variable)?, writes)))
            .collect_vec();
        let written = passed.iter().filter(|it| it.1).map(|it| it.0).collect_vec();
        let shared =
            passed.iter().map(|it| it.0).duplicates().filter(|it| written.contains(it)).collect_vec();
        let roles =
            calls.iter().enumerate().map(|(part, call)| self.role_of(&path.thread, call, part)).collect_vec();
        let mut ways = vec![(path, ())];
        for (call, &role) in calls.iter().zip(&roles) {
            ways = self.then(ways, |this, path, ()| this.start(path, call, role, &shared))?;
        }
        let wait = |(mut path, ()): (Path, ())| {
            let lost = shared.iter().filter_map(|it| path.thread.locals.get(it).cloned()).collect_vec();
            lost.iter().for_each(|value| path.thread.publish(value));
            path.thread.locals.retain(|it, _| !written.contains(it));
            path.thread.left = Left::Lately;
            (path, Some(Pause::Awaiting(roles.clone())))
        };
        Ok(ways.into_iter().map(wait).collect())
    }

    pub fn fork(&mut self, path: Path, handle: Option<Place>, call: &Call) -> Ways<()> {
        let role = self.role_of(&path.thread, call, 0);
        let ways = self.start(path, call, role, &[])?;
        let Some(place) = handle else { return Ok(ways) };
        let class = self.program.sorts.class(self.program.slot_of(place));
        let handles = &mut self.lessons.roles[role.index()].handles;
        handles.extend((!handles.contains(&class)).then_some(class));
        self.drop_names(class);
        self.then(ways, |this, mut path, ()| {
            let value = path.unknown(this.range_of(class).meet(Range::at_least(1)));
            path.thread.facts.insert(Fact::Child(value, role));
            this.write(path, place, value.into())
        })
    }

    pub fn join(&mut self, path: Path, handle: &Expr) -> Moves {
        let class = self.program.sorts.class(handle.slot);
        let wait = |(path, value): (Path, Form)| {
            let is_it = |it: &Fact| {
                if let Fact::Child(own, role) = *it {
                    (value.symbol() == Some(own)).then_some(role)
                } else {
                    None
                }
            };
            let pause = path
                .thread
                .facts
                .iter()
                .find_map(is_it)
                .map_or(Pause::Joining(class), |it| Pause::Awaiting(vec![it]));
            (path, Some(pause))
        };
        Ok(self.value(path, handle)?.into_iter().map(wait).collect())
    }
}

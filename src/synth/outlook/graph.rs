//! The code of each unit as a graph, so that a walk can start in the midst of it.

use biabduce_prover::{Term, Var};
use rustc_hash::FxHashMap;

use crate::csl::code::{CallSite, Command, Condition, Primitive, Step, Vars};
use crate::csl::{Moment, World};
use crate::lang::{Relation, ResourceId, Table, Unit, ids};

ids! {
    Point,
}

#[derive(Clone, Copy)]
pub enum Action<'a> {
    /// A step starts, with these variables live.
    Pass(Option<&'a Vars>),
    Primitive(Primitive),
    Assume(Relation, Term, Term),
    /// With the cell, if it is the mutex of one.
    Acquire(ResourceId, Option<Var>),
    Release(ResourceId, Option<Var>),
    Call(&'a CallSite),
    /// A parallel call is one too.
    Fork(&'a CallSite, Option<Var>),
    /// Of parallel calls, if there is no handle.
    Join(Option<Term>),
    Exit,
}

pub struct Node<'a> {
    pub action: Action<'a>,
    pub unit: Unit,
    pub next: Vec<Point>,
}

/// A unit is added when it is first asked for.
#[derive(Default)]
pub struct Graph<'a> {
    pub nodes: Table<Point, Node<'a>>,
    entries: FxHashMap<Unit, Point>,
    moments: FxHashMap<(*const Step, Moment), Point>,
    sites: FxHashMap<*const CallSite, Point>,
}

/// Where code goes on after it ends, breaks, continues and returns.
type Targets = [Point; 4];

impl<'a> Graph<'a> {
    pub fn entry(&mut self, world: &'a World<'a>, unit: Unit) -> Point {
        if let Some(&known) = self.entries.get(&unit) {
            return known;
        }
        let mut builder = Builder { graph: self, world, unit };
        let exit = builder.node(Action::Exit, &[]);
        let entry = builder.block(&world.code.body(unit).steps, [exit; 4]);
        self.entries.insert(unit, entry);
        entry
    }

    pub fn at(&self, step: &Step, moment: Moment) -> Option<Point> {
        self.moments.get(&(std::ptr::from_ref(step), moment)).copied()
    }

    pub fn of_site(&self, site: &CallSite) -> Option<Point> {
        self.sites.get(&std::ptr::from_ref(site)).copied()
    }
}

struct Builder<'g, 'a> {
    graph: &'g mut Graph<'a>,
    world: &'a World<'a>,
    unit: Unit,
}

impl<'a> Builder<'_, 'a> {
    fn node(&mut self, action: Action<'a>, next: &[Point]) -> Point {
        let point = self.graph.nodes.push(Node { action, unit: self.unit, next: next.to_vec() });
        if let Action::Call(site) | Action::Fork(site, _) = action {
            self.graph.sites.insert(site, point);
        }
        point
    }

    fn block(&mut self, steps: &'a [Step], [next, broken, continued, returned]: Targets) -> Point {
        steps.iter().rev().fold(next, |next, step| self.step(step, [next, broken, continued, returned]))
    }

    fn step(&mut self, step: &'a Step, targets: Targets) -> Point {
        let ([next, broken, continued, returned], regions) = (targets, &self.world.program.regions);
        let start = self.node(Action::Pass(Some(&step.live_before)), &[]);
        let first = match &step.command {
            &Command::Primitive(primitive) => self.node(Action::Primitive(primitive), &[next]),
            Command::Sequence(steps) | Command::Alone(_, steps) => self.block(steps, targets),
            Command::Assume(test) | Command::Assert(test) => {
                let never = self.node(Action::Pass(None), &[]);
                self.test(test, [next, never])
            }
            Command::If(test, yes, no) => {
                let branches = [self.block(yes, targets), self.block(no, targets)];
                self.test(test, branches)
            }
            Command::Loop(_, body) => self.block(body, [start, next, start, returned]),
            Command::Region(id, body) => {
                let exits = targets.map(|it| self.node(Action::Release(regions[*id].resource, None), &[it]));
                let inside = self.block(body, exits);
                self.node(Action::Acquire(regions[*id].resource, None), &[inside])
            }
            &Command::Lock(id, cell) => self.node(Action::Acquire(regions[id].resource, cell), &[next]),
            &Command::Unlock(id, cell) => self.node(Action::Release(regions[id].resource, cell), &[next]),
            Command::Calls(sites) if sites.len() == 1 => self.node(Action::Call(&sites[0]), &[next]),
            Command::Calls(sites) => {
                let join = self.node(Action::Join(None), &[next]);
                sites.iter().rev().fold(join, |next, site| self.node(Action::Fork(site, None), &[next]))
            }
            Command::Fork(site, handle) => self.node(Action::Fork(site, *handle), &[next]),
            &Command::Join(handle) => self.node(Action::Join(Some(handle)), &[next]),
            Command::Token(..) | Command::Only(..) => next,
            Command::Break => broken,
            Command::Continue => continued,
            Command::Return => returned,
        };
        self.graph.nodes[start].next.push(first);
        let moments = [Moment::Before, Moment::After, Moment::Break, Moment::Continue, Moment::Return];
        let keys = moments.map(|moment| (std::ptr::from_ref(step), moment));
        self.graph.moments.extend(keys.into_iter().zip([start].into_iter().chain(targets)));
        start
    }

    fn test(&mut self, condition: &'a Condition, [yes, no]: [Point; 2]) -> Point {
        match condition {
            Condition::Any => self.node(Action::Pass(None), &[yes, no]),
            &Condition::Compare(relation, a, b) => {
                let sides = [(relation, yes), (relation.negated(), no)];
                let sides = sides.map(|(relation, next)| self.node(Action::Assume(relation, a, b), &[next]));
                self.node(Action::Pass(None), &sides)
            }
            Condition::After(steps, inner) => {
                let then = self.test(inner, [yes, no]);
                self.block(steps, [then; 4])
            }
            Condition::Not(inner) => self.test(inner, [no, yes]),
            Condition::And(both) => {
                let second = self.test(&both[1], [yes, no]);
                self.test(&both[0], [second, no])
            }
        }
    }
}

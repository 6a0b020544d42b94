//! What code goes on to do with the cells of a state. That tells who should keep which when the state is split.
//!
//! The walk follows calls and forks, and knows only constants and which pointers are the same. It is a guess.

mod graph;

use std::collections::{BTreeMap, BTreeSet};

use biabduce_prover::{Field, Heap, Prover, Sort, Term, Var};
use rustc_hash::FxHashSet;

use crate::csl::code::{CallSite, Primitive, Step};
use crate::csl::{Held, Moment, Owner, Touch, World};
use crate::lang::{Id, ResourceId, Unit, ghost, ghost_number};
use crate::limits::checkpoint;
use graph::{Action, Graph, Point};

const MOST_VISITS: usize = 20_000;
/// From here on, a logical variable names the pointer that one point of the code makes or reads.
const FIRST_NAME: u32 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Deed {
    Touch(Touch),
    Lock(ResourceId),
    /// The pointer is stored, or returned, or passed to a recursion.
    Publish,
    Fork,
}

/// A resource, or the mutex of a cell.
pub type Guard = (ResourceId, Option<Term>);

/// One use of a pointer.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sight {
    pub address: Term,
    pub pointer: Var,
    pub deed: Deed,
    pub circumstances: Circumstances,
    /// Whether no other thread can have the cell yet.
    pub is_fresh: bool,
    /// Whether the cell was made on the way.
    pub is_made: bool,
}

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Circumstances {
    /// Those taken on the way, the innermost last.
    pub held: Vec<Guard>,
    pub is_past: bool,
    /// Whether it has taken any guard.
    pub has_waited: bool,
    /// Whether a thread that was forked on the way does it.
    pub is_forked: bool,
}

/// After what the walk is *past*: by then, what is given away now may have come back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Horizon {
    /// Any `join`, or taking this guard of the cell.
    Guard(ResourceId, Term),
    /// The `join` of the thread that the walk starts with, or else any.
    Join,
}

/// Where a walk starts.
#[derive(Clone, Copy)]
pub enum Start<'a> {
    Unit(Unit),
    At(&'a Step, Moment),
    /// In the callee, up to its end.
    Into(&'a CallSite),
    /// In the caller.
    After(&'a CallSite),
}

/// The code that is running, with the caller's variable for each formal.
#[derive(Clone)]
pub struct Activation {
    pub unit: Unit,
    pub renaming: Vec<(Var, Var)>,
}

/// The running code, and the calls around it that are run in place, outermost first.
pub struct Stack<'s, 'a> {
    pub callers: &'s [(Activation, &'a CallSite)],
    pub top: Activation,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Walker {
    at: Point,
    calls: Vec<Point>,
    values: BTreeMap<Var, Term>,
    /// The pointers that it has stored.
    contents: BTreeMap<(Term, Field), Term>,
    /// The cells that it has made and no other thread can have, each with whether it has stored a pointer to it.
    fresh: BTreeMap<Term, bool>,
    circumstances: Circumstances,
}

#[derive(Default)]
pub struct Outlook<'a> {
    graph: Graph<'a>,
}

struct Walk<'w, 'a> {
    graph: &'w mut Graph<'a>,
    world: &'a World<'a>,
    prover: &'w Prover,
    heap: &'w Heap,
    horizon: Horizon,
    /// The handle whose `join` is the horizon.
    handle: Option<Term>,
    open: Vec<Walker>,
    sights: BTreeSet<Sight>,
}

impl Sight {
    pub fn field(&self) -> Option<Field> {
        if let Deed::Touch(Touch::Read(field) | Touch::Write(field)) = self.deed { Some(field) } else { None }
    }
}

fn name(point: Point) -> Term {
    ghost(FIRST_NAME + 1 + point.index() as u32, Sort::Word).into()
}

fn point_of(term: Term) -> Option<Point> {
    Some(Point::new(ghost_number(term.var()?)?.checked_sub(FIRST_NAME + 1)? as usize))
}

impl<'a> Outlook<'a> {
    pub fn sights(
        &mut self,
        (world, prover): (&'a World<'a>, &Prover),
        (stack, start): (&Stack<'_, 'a>, Start<'a>),
        heap: &Heap,
        horizon: Horizon,
    ) -> Vec<Sight> {
        let activations = || stack.callers.iter().map(|it| &it.0).chain([&stack.top]);
        activations().for_each(|it| _ = self.graph.entry(world, it.unit));
        let is_own = |var: &Var| {
            !matches!(world.protection.owner(world.program, *var), Owner::Resource(_))
                && ghost_number(*var).is_none()
        };
        let names = heap.free_vars().filter(is_own).map(|var| (var, var));
        let formals = activations().flat_map(|it| it.renaming.iter().copied());
        let mut walker = Walker {
            at: Point::new(0),
            calls: stack.callers.iter().filter_map(|it| self.graph.of_site(it.1)).collect(),
            values: names.chain(formals).map(|(var, actual)| (var, heap.resolve(actual.into()))).collect(),
            contents: BTreeMap::new(),
            fresh: BTreeMap::new(),
            circumstances: Circumstances::default(),
        };
        let (open, sights) = Default::default();
        let mut walk =
            Walk { graph: &mut self.graph, world, prover, heap, horizon, handle: None, open, sights };
        let first = match start {
            Start::Unit(unit) => Some(walk.graph.entry(world, unit)),
            Start::At(step, moment) => walk.graph.at(step, moment),
            Start::Into(site) => {
                walker.calls.clear();
                Some(walk.enter(site, &mut walker))
            }
            Start::After(site) => walk.graph.of_site(site).map(|point| {
                match walk.graph.nodes[point].action {
                    Action::Fork(_, handle) => {
                        walk.handle = Some(ghost(FIRST_NAME, Sort::Word).into());
                        walker.values.extend(handle.zip(walk.handle));
                    }
                    _ => walker.circumstances.is_past = true,
                }
                walk.graph.nodes[point].next[0]
            }),
        };
        walk.open.extend(first.map(|at| Walker { at, ..walker }));
        let mut seen = FxHashSet::default();
        while let Some(walker) = walk.open.pop().filter(|_| seen.len() < MOST_VISITS) {
            checkpoint();
            let is_junction = matches!(walk.graph.nodes[walker.at].action, Action::Pass(Some(_)));
            if !is_junction || seen.insert(walker.clone()) {
                walk.step(walker);
            }
        }
        _ = prover.spend(seen.len());
        walk.sights.into_iter().collect()
    }
}

impl<'a> Walk<'_, 'a> {
    /// A global or a parameter that the walk has not seen assigned stands for itself.
    fn value(&self, walker: &Walker, term: Term) -> Option<Term> {
        let Some(var) = term.var() else { return Some(term) };
        walker
            .values
            .get(&var)
            .copied()
            .or((var.sort() == Sort::Word && !self.heap.mentions(var)).then_some(term))
    }

    fn see(&mut self, walker: &Walker, pointer: Term, deed: Deed) {
        let address = self.value(walker, pointer).filter(|it| !it.is_constant());
        if let Some((address, pointer)) = address.zip(pointer.var().filter(|it| it.sort() == Sort::Word)) {
            let (circumstances, is_fresh) =
                (walker.circumstances.clone(), walker.fresh.contains_key(&address));
            let is_made = point_of(address).is_some_and(|it| {
                matches!(self.graph.nodes[it].action, Action::Primitive(Primitive::New(_)))
            });
            self.sights.insert(Sight { address, pointer, deed, circumstances, is_fresh, is_made });
        }
    }

    fn publish(&mut self, walker: &mut Walker, pointer: Term) {
        self.see(walker, pointer, Deed::Publish);
        if let Some(is_stored) = self.value(walker, pointer).and_then(|it| walker.fresh.get_mut(&it)) {
            *is_stored = true;
        }
    }

    fn assign(&mut self, walker: &mut Walker, target: Var, value: Option<Term>) {
        match value.or((target.sort() == Sort::Word).then(|| name(walker.at))) {
            Some(value) => walker.values.insert(target, value),
            None => walker.values.remove(&target),
        };
    }

    fn enter(&mut self, site: &CallSite, walker: &mut Walker) -> Point {
        let formals = &self.world.code.body(Unit::Proc(site.callee)).formals;
        let values = Vec::from_iter(site.actuals.iter().map(|&it| self.value(walker, it.into())));
        formals.iter().zip(values).for_each(|(&formal, value)| self.assign(walker, formal, value));
        self.graph.entry(self.world, Unit::Proc(site.callee))
    }

    fn step(&mut self, mut walker: Walker) {
        let (World { program, code, .. }, unit) = (self.world, self.graph.nodes[walker.at].unit);
        match self.graph.nodes[walker.at].action {
            Action::Pass(None) => {}
            Action::Pass(Some(live)) => {
                walker.values.retain(|var, _| {
                    live.contains(var)
                        || code.unit_of(program, *var) != Some(unit)
                        || code.body(unit).formals.contains(var)
                });
                let Walker { values, contents, fresh, .. } = &mut walker;
                contents.retain(|key, _| values.values().any(|it| *it == key.0));
                fresh.retain(|key, _| values.values().chain(contents.values()).any(|it| it == key));
            }
            Action::Primitive(primitive) => self.primitive(primitive, &mut walker),
            Action::Assume(relation, a, b) => {
                let known = |term| self.value(&walker, term).filter(|&it| point_of(it).is_none());
                let is_possible =
                    |heap: Heap| heap.linear().is_empty() || self.prover.satisfiable(&heap) != Ok(false);
                if let Some((a, b)) = known(a).zip(known(b))
                    && !(relation.is_ordering() && a.sort() != Sort::Int)
                    && !self.heap.and(relation.atom(a, b)).is_some_and(is_possible)
                {
                    return;
                }
            }
            Action::Acquire(resource, cell) => {
                cell.into_iter().for_each(|it| self.see(&walker, it.into(), Deed::Lock(resource)));
                let guard = (resource, cell.and_then(|it| self.value(&walker, it.into())));
                let Circumstances { held, is_past, has_waited, .. } = &mut walker.circumstances;
                *has_waited = true;
                walker.contents.clear();
                *is_past |= matches!(self.horizon, Horizon::Guard(it, at) if it == resource && guard.1.is_none_or(|it| it == at));
                held.retain(|it| *it != guard);
                held.push(guard);
            }
            Action::Release(resource, cell) => {
                cell.into_iter().for_each(|it| self.see(&walker, it.into(), Deed::Lock(resource)));
                let guard = (resource, cell.and_then(|it| self.value(&walker, it.into())));
                walker.circumstances.held.retain(|it| *it != guard);
                walker.fresh.retain(|_, is_stored| !*is_stored);
                walker
                    .values
                    .retain(|&var, _| self.world.protection.owner(program, var) != Owner::Resource(resource));
            }
            Action::Call(site) if walker.calls.contains(&walker.at) => {
                site.actuals.iter().for_each(|&it| self.publish(&mut walker, it.into()));
                code.assigned(program, site).for_each(|it| self.assign(&mut walker, it, None));
            }
            Action::Call(site) => {
                walker.calls.push(walker.at);
                walker.at = self.enter(site, &mut walker);
                return self.open.push(walker);
            }
            Action::Fork(site, handle) => self.fork(site, handle, &mut walker),
            Action::Join(handle) => {
                handle.into_iter().for_each(|it| self.see(&walker, it, Deed::Touch(Touch::Dispose)));
                let value = handle.and_then(|it| self.value(&walker, it));
                let is_unknown = |it: Point| !matches!(self.graph.nodes[it].action, Action::Fork(..));
                walker.circumstances.is_past |= self.handle.is_none()
                    || value.is_none_or(|it| value == self.handle || point_of(it).is_some_and(is_unknown));
            }
            Action::Exit => {
                let Some(call) = walker.calls.pop() else {
                    let result = program.body(unit).result.map(|it| program.var(it));
                    return result.into_iter().for_each(|it| self.see(&walker, it.into(), Deed::Publish));
                };
                let Action::Call(site) = self.graph.nodes[call].action else { return };
                let ends =
                    Vec::from_iter(code.body(unit).formals.iter().map(|it| walker.values.get(it).copied()));
                if self.graph.nodes[call].unit != unit {
                    walker.values.retain(|&var, _| code.unit_of(program, var) != Some(unit));
                }
                walker.at = call;
                for (&actual, value) in site.actuals.iter().zip(ends) {
                    if code.assigned(program, site).any(|it| it == actual) {
                        self.assign(&mut walker, actual, value);
                    }
                }
            }
        }
        let next = self.graph.nodes[walker.at].next.iter();
        self.open
            .extend(itertools::repeat_n(walker, next.len()).zip(next).map(|(it, &at)| Walker { at, ..it }));
    }

    fn fork(&mut self, site: &CallSite, handle: Option<Var>, walker: &mut Walker) {
        for &actual in &site.actuals {
            self.see(walker, actual.into(), Deed::Fork);
            self.value(walker, actual.into()).map(|it| walker.fresh.remove(&it));
        }
        walker.fresh.retain(|_, is_stored| !*is_stored);
        let circumstances = Circumstances { held: Vec::new(), is_forked: true, ..walker.circumstances };
        let mut child = Walker { calls: Vec::new(), fresh: BTreeMap::new(), circumstances, ..walker.clone() };
        child.at = self.enter(site, &mut child);
        let (World { program, code, .. }, unit) = (self.world, Unit::Proc(site.callee));
        child.values.retain(|&var, _| code.unit_of(program, var).is_none_or(|it| it == unit));
        self.open.push(child);
        handle.into_iter().for_each(|it| self.assign(walker, it, None));
    }

    fn primitive(&mut self, primitive: Primitive, walker: &mut Walker) {
        let value = match primitive {
            Primitive::Copy(target, source) => {
                if self.world.program.global_of(target).is_some() {
                    self.publish(walker, source);
                }
                self.value(walker, source)
            }
            Primitive::Havoc(_) | Primitive::Compute(..) => None,
            Primitive::New(target) => {
                walker.fresh.insert(name(walker.at), self.world.program.global_of(target).is_some());
                None
            }
            Primitive::Dispose(address) => return self.see(walker, address, Deed::Touch(Touch::Dispose)),
            Primitive::Store(address, field, value) => {
                self.see(walker, address, Deed::Touch(Touch::Write(field)));
                self.publish(walker, value);
                let pair = self.value(walker, address).zip(self.value(walker, value));
                let pointers =
                    pair.filter(|_| field.sort() == Sort::Word && walker.circumstances.held.is_empty());
                return walker.contents.extend(pointers.map(|(address, value)| ((address, field), value)));
            }
            Primitive::Load(_, address, field) => {
                self.see(walker, address, Deed::Touch(Touch::Read(field)));
                self.value(walker, address).and_then(|it| self.content(walker, it, field))
            }
        };
        primitive.target().into_iter().for_each(|target| self.assign(walker, target, value));
    }

    /// Whatever is read under a guard may have changed.
    fn content(&self, walker: &Walker, address: Term, field: Field) -> Option<Term> {
        let program = self.world.program;
        let frozen = Held::at(program, self.heap, address).and_then(|held| {
            let at = program.objects[held.object]
                .outline
                .named
                .iter()
                .position(|&it| program.field(it) == field)?;
            Some(held.parameters()[at + 1])
        });
        let Circumstances { held, is_past, .. } = &walker.circumstances;
        let is_steady =
            field.sort() == Sort::Word && held.is_empty() && (!is_past || self.horizon == Horizon::Join);
        let stored =
            || walker.contents.get(&(address, field)).copied().or(self.heap.cell_at(address)?.get(field));
        let made = walker.contents.get(&(address, field)).copied().filter(|_| is_steady);
        frozen.or(made).or_else(|| is_steady.then(stored)?)
    }
}

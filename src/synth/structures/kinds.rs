//! The kinds of cell in a program, and which fields lead from one kind to which.
//!
//! The language has no types for cells, so they are inferred by unification, as Steensgaard does.
//! A local may hold several kinds in turn.

use std::collections::BTreeMap;

use biabduce_prover::{Field, Heap, Predicate, Sort, Term, Var};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::csl::World;
use crate::csl::code::{CallSite, Command, Condition, Primitive, Step, Vars};
use crate::lang::{Case, Table, Unit, ids};
use crate::limits::checkpoint;

ids! {
    KindId,
}

#[derive(Default)]
pub struct Kind {
    /// The fields that are used, each with the kind of cell that it may point to.
    pub fields: BTreeMap<Field, Option<KindId>>,
    /// The variables that may point to it.
    pub holders: Vec<Var>,
    /// Whether it is the handle of a thread, which owns nothing that it points to.
    pub is_handle: bool,
}

#[derive(Default)]
pub struct Kinds {
    pub all: Table<KindId, Kind>,
    of_var: FxHashMap<Var, Vec<KindId>>,
    of_parameter: FxHashMap<(Predicate, usize), KindId>,
}

impl Kinds {
    /// If it `counts`, cells that take turns in one chain are of one kind, for its length tells them apart.
    pub fn new(world: &World, counts: bool) -> Kinds {
        let mut inference = Inference {
            world,
            classes: Vec::new(),
            fixed: FxHashMap::default(),
            held: Vec::new(),
            loops: Vec::new(),
            unit: Unit::Init,
        };
        inference.program();
        if counts {
            inference.join_alternating();
        }
        inference.finish()
    }

    /// The kinds that `var` points to at some time.
    pub fn of_var(&self, var: Var) -> &[KindId] {
        self.of_var.get(&var).map_or(&[], Vec::as_slice)
    }

    /// The kind of a parameter of a written predicate.
    pub fn of_parameter(&self, predicate: &Predicate, at: usize) -> Option<KindId> {
        self.of_parameter.get(&(predicate.clone(), at)).copied()
    }

    pub fn target(&self, kind: KindId, field: Field) -> Option<KindId> {
        self.all[kind].fields.get(&field).copied().flatten()
    }

    pub fn pointers(&self, kind: KindId) -> impl Iterator<Item = (Field, KindId)> + Clone + '_ {
        self.all[kind].fields.iter().filter_map(|(&field, &target)| Some((field, target?)))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Class(usize);

struct Entry {
    parent: Class,
    is_cell: bool,
    fields: BTreeMap<Field, Class>,
}

/// What has one class for the whole program.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Fixed {
    /// A global, or a formal on entry.
    Var(Var),
    OnExit(Var),
    Parameter(Predicate, usize),
}

/// The class of each local at one point. `None` where no path gets.
type Locals = Option<im::OrdMap<Var, Class>>;

struct Inference<'w> {
    world: &'w World<'w>,
    classes: Vec<Entry>,
    fixed: FxHashMap<Fixed, Class>,
    held: Vec<(Var, Class)>,
    /// For each open loop, the paths that go round and those that leave.
    loops: Vec<[Vec<Locals>; 2]>,
    unit: Unit,
}

impl<'w> Inference<'w> {
    fn fresh(&mut self) -> Class {
        let class = Class(self.classes.len());
        self.classes.push(Entry { parent: class, is_cell: false, fields: BTreeMap::new() });
        class
    }

    fn find(&mut self, mut class: Class) -> Class {
        while self.classes[class.0].parent != class {
            let grandparent = self.classes[self.classes[class.0].parent.0].parent;
            (self.classes[class.0].parent, class) = (grandparent, grandparent);
        }
        class
    }

    fn unify(&mut self, a: Class, b: Class) {
        let mut open = vec![(a, b)];
        while let Some((a, b)) = open.pop() {
            let (a, b) = (self.find(a), self.find(b));
            if a != b {
                self.classes[b.0].parent = a;
                self.classes[a.0].is_cell |= self.classes[b.0].is_cell;
                for (field, target) in std::mem::take(&mut self.classes[b.0].fields) {
                    open.push((*self.classes[a.0].fields.entry(field).or_insert(target), target));
                }
            }
        }
    }

    fn cell(&mut self, class: Class) -> Class {
        let class = self.find(class);
        self.classes[class.0].is_cell = true;
        class
    }

    fn content(&mut self, class: Class, field: Field) -> Class {
        let (class, fresh) = (self.cell(class), self.fresh());
        *self.classes[class.0].fields.entry(field).or_insert(fresh)
    }

    fn fixed(&mut self, what: Fixed) -> Class {
        if let Some(&class) = self.fixed.get(&what) {
            return class;
        }
        let class = self.fresh();
        if let Fixed::Var(var) = what {
            self.held.push((var, class));
        }
        self.fixed.insert(what, class);
        class
    }

    fn value(&mut self, locals: &Locals, term: Term) -> Class {
        match term.var().filter(|var| var.sort() == Sort::Word) {
            Some(var) => locals
                .as_ref()
                .and_then(|it| it.get(&var).copied())
                .unwrap_or_else(|| self.fixed(Fixed::Var(var))),
            None => self.fresh(),
        }
    }

    fn assign(&mut self, locals: &mut Locals, target: Var, class: Class) {
        if self.world.program.global_of(target).is_some() {
            let global = self.fixed(Fixed::Var(target));
            self.unify(global, class);
        } else if let Some(locals) = locals.as_mut().filter(|_| target.sort() == Sort::Word) {
            locals.insert(target, class);
            self.held.push((target, class));
        }
    }

    fn formals(&self) -> &'w [Var] {
        &self.world.code.body(self.unit).formals
    }

    /// Where paths meet, each local that is still of use has one class.
    fn join(&mut self, paths: Vec<Locals>, live: &Vars) -> Locals {
        let mut paths = paths.into_iter().filter(Option::is_some).collect_vec();
        let mut joined = paths.pop()?;
        for &var in live.iter().chain(self.formals()).filter(|var| var.sort() == Sort::Word) {
            for path in &paths {
                let (a, b) = (self.value(&joined, var.into()), self.value(path, var.into()));
                self.unify(a, b);
            }
        }
        joined.take()
    }

    fn program(&mut self) {
        let (program, written) = (self.world.program, &self.world.program.annotations);
        for predicate in &program.predicates {
            let class = |own: &mut Self, var: Var| {
                own.fixed(Fixed::Parameter(predicate.clone(), var.index() as usize))
            };
            predicate.rules().iter().for_each(|rule| self.formula(rule, &class));
        }
        let on_entry = |own: &mut Self, var| own.fixed(Fixed::Var(var));
        let starts =
            written.invariants.values().chain(written.preconditions.values()).chain(written.loans.values());
        starts.flat_map(|formula| formula.iter()).for_each(|heap| self.formula(heap, &on_entry));
        for unit in program.units() {
            self.unit = unit;
            let end = self.block(&self.world.code.body(unit).steps, Some(im::OrdMap::new()));
            self.leave(&end);
        }
        for Case { pre, post } in written.contracts.values().flat_map(|cases| cases.iter()) {
            let on_exit =
                |own: &mut Self, var| match program.variable_of(var).filter(|&it| !program.is_global(it)) {
                    Some(_) => own.fixed(Fixed::OnExit(var)),
                    None => on_entry(own, var),
                };
            pre.iter().for_each(|heap| self.formula(heap, &on_entry));
            post.iter().for_each(|heap| self.formula(heap, &on_exit));
        }
    }

    fn formula(&mut self, heap: &Heap, of_var: &dyn Fn(&mut Self, Var) -> Class) {
        let mut classes: FxHashMap<Var, Class> = FxHashMap::default();
        for var in heap.vars().unique() {
            let is_own = var.is_existential() || crate::lang::ghost_number(var).is_some();
            classes.insert(var, if is_own { self.fresh() } else { of_var(self, var) });
        }
        let class = |own: &mut Self, term: Term| term.var().map_or_else(|| own.fresh(), |var| classes[&var]);
        for cell in &heap.cells {
            let address = class(self, cell.address);
            self.cell(address);
            for &(field, content) in cell.fields() {
                let (a, b) = (self.content(address, field), class(self, content));
                self.unify(a, b);
            }
        }
        for segment in &heap.segments {
            let from = class(self, segment.from);
            for other in [self.content(from, Field::NEXT), class(self, segment.to)] {
                self.unify(from, other);
            }
        }
        for call in heap.calls() {
            for (at, &argument) in call.arguments().iter().enumerate() {
                let (a, b) =
                    (self.fixed(Fixed::Parameter(call.predicate().original(), at)), class(self, argument));
                self.unify(a, b);
            }
        }
        for var in heap.free_vars() {
            let (a, b) = (class(self, var.into()), class(self, heap.resolve(var.into())));
            self.unify(a, b);
        }
    }

    fn leave(&mut self, locals: &Locals) {
        for &formal in self.formals().iter().filter(|_| locals.is_some()) {
            let (a, b) = (self.fixed(Fixed::OnExit(formal)), self.value(locals, formal.into()));
            self.unify(a, b);
        }
    }

    fn block(&mut self, steps: &[Step], locals: Locals) -> Locals {
        steps.iter().fold(locals, |locals, step| self.step(step, locals))
    }

    fn step(&mut self, step: &Step, mut locals: Locals) -> Locals {
        checkpoint();
        if let Some(test) = step.condition() {
            test.walk(&mut |part| {
                if let Condition::After(steps, _) = part {
                    locals = self.block(steps, locals.take());
                }
            });
        }
        match &step.command {
            &Command::Primitive(primitive) => self.primitive(primitive, &mut locals),
            Command::Sequence(steps)
            | Command::Region(_, steps)
            | Command::Only(_, steps)
            | Command::Alone(_, steps) => {
                return self.block(steps, locals);
            }
            Command::Assume(_) | Command::Assert(_) | Command::Token(..) => {}
            &Command::Lock(id, cell) | &Command::Unlock(id, cell) => {
                if let Some((cell, field)) = cell.zip(self.world.program.mutex(id).field) {
                    let class = self.value(&locals, cell.into());
                    self.content(class, self.world.program.field(field));
                }
            }
            Command::Fork(site, handle) => self.fork(site, *handle, &mut locals),
            &Command::Join(handle) => {
                let class = self.value(&locals, handle);
                self.cell(class);
            }
            Command::If(_, yes, no) => {
                let paths = vec![self.block(yes, locals.clone()), self.block(no, locals)];
                return self.join(paths, &step.live_after);
            }
            Command::Loop(_, body) => {
                self.loops.push([vec![locals.clone()], Vec::new()]);
                let end = self.block(body, locals);
                let [mut rounds, exits] = self.loops.pop().unwrap_or_default();
                rounds.push(end);
                self.join(rounds, &step.live_before);
                return self.join(exits, &step.live_after);
            }
            Command::Calls(sites) => sites.iter().for_each(|site| self.call(site, &mut locals)),
            Command::Break | Command::Continue => self.loops.last_mut()?
                [usize::from(matches!(step.command, Command::Break))]
            .push(locals.take()),
            Command::Return => self.leave(&locals.take()),
        }
        locals
    }

    fn primitive(&mut self, primitive: Primitive, locals: &mut Locals) {
        let class = match primitive {
            Primitive::Copy(_, source) => self.value(locals, source),
            Primitive::Havoc(_) | Primitive::Compute(..) => self.fresh(),
            Primitive::New(_) => {
                let class = self.fresh();
                self.cell(class)
            }
            Primitive::Dispose(address) => {
                let class = self.value(locals, address);
                self.cell(class)
            }
            Primitive::Load(_, address, field) | Primitive::Store(address, field, _) => {
                let class = self.value(locals, address);
                self.content(class, field)
            }
        };
        if let Primitive::Store(_, _, value) = primitive {
            let value = self.value(locals, value);
            self.unify(class, value);
        }
        primitive.target().into_iter().for_each(|target| self.assign(locals, target, class));
    }

    fn call(&mut self, site: &CallSite, locals: &mut Locals) {
        let World { code, program, .. } = self.world;
        let formals = &code.body(Unit::Proc(site.callee)).formals;
        let reads = &code.body(Unit::Proc(site.callee)).reads;
        for (&formal, &actual) in formals.iter().zip(&site.actuals) {
            let is_assigned = code.assigned(program, site).contains(&actual);
            if reads.contains(&formal)
                || code.body(Unit::Proc(site.callee)).keeps.contains(&formal) && is_assigned
            {
                let (a, b) = (self.fixed(Fixed::Var(formal)), self.value(locals, actual.into()));
                self.unify(a, b);
            }
            if is_assigned {
                let class = self.fixed(Fixed::OnExit(formal));
                self.assign(locals, actual, class);
            }
        }
    }

    /// A handle is a cell that points to the arguments.
    fn fork(&mut self, site: &CallSite, handle: Option<Var>, locals: &mut Locals) {
        let (program, made) = (self.world.program, self.fresh());
        let Some(fields) = &program.procs[site.callee].handle else { return };
        self.content(made, program.field(fields.flag));
        let parameters = program.procs[site.callee].body.parameters.iter().zip(&fields.arguments);
        for ((&parameter, &field), &actual) in parameters.zip(&site.actuals) {
            let value = self.value(locals, actual.into());
            for class in
                [self.fixed(Fixed::Var(program.var(parameter))), self.content(made, program.field(field))]
            {
                self.unify(class, value);
            }
        }
        handle.into_iter().for_each(|it| self.assign(locals, it, made));
    }

    fn join_alternating(&mut self) {
        for index in 0..self.classes.len() {
            let first = self.find(Class(index));
            for field in self.classes[first.0].fields.keys().copied().collect_vec() {
                let mut chain = vec![self.find(first)];
                while let Some(next) =
                    chain.last().and_then(|at| self.classes[at.0].fields.get(&field).copied())
                {
                    let next = self.find(next);
                    if chain.contains(&next) {
                        let is_alike = |it: &Class| {
                            self.classes[it.0].fields.keys().eq(self.classes[next.0].fields.keys())
                        };
                        if next == chain[0] && chain.iter().all(is_alike) {
                            chain.iter().for_each(|&member| self.unify(next, member));
                        }
                        break;
                    }
                    chain.push(next);
                }
            }
        }
    }

    fn finish(mut self) -> Kinds {
        let mut kinds = Kinds::default();
        let roots = (0..self.classes.len()).map(|index| self.find(Class(index))).collect_vec();
        let cells =
            roots.iter().copied().unique().filter(|class| self.classes[class.0].is_cell).collect_vec();
        let ids: FxHashMap<Class, KindId> =
            cells.iter().map(|&it| (it, kinds.all.push(Kind::default()))).collect();
        let kind = |class: Class| ids.get(&roots[class.0]).copied();
        for class in cells {
            let fields = self.classes[class.0].fields.iter();
            kinds.all[ids[&class]].fields = fields.map(|(&field, &target)| (field, kind(target))).collect();
        }
        for id in kinds.all.ids() {
            kinds.all[id].is_handle =
                kinds.all[id].fields.keys().any(|&it| self.world.program.is_thread_flag(it));
        }
        for (var, kind) in
            self.held.iter().filter_map(|&(var, class)| Some((var, kind(class)?))).sorted().dedup()
        {
            kinds.of_var.entry(var).or_default().push(kind);
            kinds.all[kind].holders.push(var);
        }
        for (what, class) in self.fixed {
            if let (Fixed::Parameter(predicate, at), Some(kind)) = (what, kind(class)) {
                kinds.of_parameter.insert((predicate, at), kind);
            }
        }
        kinds
    }
}

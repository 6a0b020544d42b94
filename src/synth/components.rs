//! Splits a program into parts that share nothing, so that each is searched on its own.

use std::sync::OnceLock;

use biabduce_prover::Var;
use itertools::Itertools;
use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use super::glance::Sharing;
use crate::csl::code::{Command, Step};
use crate::csl::{Obligations, SliceId, World};
use crate::lang::{Annotations, LoopId, RegionId, ResourceId, Role, TokenId, Unit};

#[derive(Default)]
pub struct Component<'a> {
    pub obligations: Obligations,
    /// The annotations that the user wrote for it.
    pub written: Annotations,
    /// The regions that can run after `init`.
    pub regions: Vec<Region<'a>>,
    pub loops: Vec<LoopId>,
    pub tokens: Vec<TokenId>,
    /// Or anything else that abduction knows nothing of, such as a `lock` or a `fork`.
    pub has_ghosts: bool,
    pub sharing: OnceLock<Sharing>,
    /// The globals that its code uses after `init`.
    pub globals: Vec<Var>,
    /// The number of its steps.
    pub size: usize,
}

#[derive(Clone, Copy)]
pub struct Region<'a> {
    pub id: RegionId,
    pub resource: ResourceId,
    pub unit: Unit,
    pub step: &'a Step,
    pub body: &'a [Step],
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Member {
    Resource(ResourceId),
    Unit(Unit),
    Slice(SliceId),
    Global(Var),
}

fn steps<'a>(world: &'a World, member: Member) -> Vec<&'a Step> {
    let mut all = Vec::new();
    match member {
        Member::Unit(unit) => {
            world.code.body(unit).steps.iter().for_each(|step| step.walk(&mut |inner| all.push(inner)))
        }
        Member::Slice(slice) => {
            world.init_steps(&[slice]).for_each(|step| step.walk(&mut |inner| all.push(inner)))
        }
        Member::Resource(_) | Member::Global(_) => {}
    }
    all
}

fn neighbours(world: &World, member: Member) -> Vec<Member> {
    let (program, written) = (world.program, &world.program.annotations);
    let mut vars: Vec<Var> = Vec::new();
    let mut found = Vec::new();
    match member {
        Member::Global(var) => found.extend(world.slices.of(var).map(Member::Slice)),
        Member::Resource(resource) => {
            vars.extend(
                world.protection.protected_by(resource).iter().map(|&variable| program.var(variable)),
            );
            vars.extend(written.invariants.get(&resource).iter().flat_map(|formula| formula.free_vars()));
        }
        Member::Unit(Unit::Thread(thread)) => {
            vars.extend(written.preconditions.get(&thread).iter().flat_map(|formula| formula.free_vars()))
        }
        Member::Unit(Unit::Proc(proc)) => vars.extend(
            written
                .contracts
                .get(&proc)
                .iter()
                .flat_map(|cases| cases.iter())
                .flat_map(|case| case.free_vars()),
        ),
        Member::Unit(Unit::Init) | Member::Slice(_) => {}
    }
    if let Member::Unit(unit) = member {
        vars.extend(program.body(unit).effects.variables.keys().map(|&variable| program.var(variable)));
        vars.extend(program.body(unit).holds.keys().map(|&token| program.var(program.tokens[token].own)));
    }
    for step in steps(world, member) {
        match &step.command {
            Command::Region(id, _) | Command::Lock(id, _) | Command::Unlock(id, _) => {
                found.push(Member::Resource(program.regions[*id].resource))
            }
            &Command::Token(id, _) => {
                let token = &program.tokens[id];
                vars.extend(
                    token
                        .roots()
                        .iter()
                        .chain([&token.own])
                        .copied()
                        .chain(token.total())
                        .map(|it| program.var(it)),
                );
            }
            // It may be any thread that is joined.
            Command::Join(_) => found.extend(program.handles().map(|it| Member::Unit(Unit::Proc(it.0)))),
            _ => found.extend(step.sites().iter().map(|site| Member::Unit(Unit::Proc(site.callee)))),
        }
    }
    found.extend(vars.into_iter().filter(|&var| program.global_of(var).is_some()).map(Member::Global));
    found
}

pub fn split<'a>(world: &'a World) -> Vec<Component<'a>> {
    let program = world.program;
    let members = (program.resources.ids().map(Member::Resource))
        .chain(program.units().filter(|&unit| unit != Unit::Init).map(Member::Unit))
        .chain(world.slices.ids().map(Member::Slice))
        .chain(
            program
                .variables
                .ids()
                .filter(|&variable| program.is_global(variable))
                .map(|global| Member::Global(program.var(global))),
        )
        .collect_vec();
    let index: FxHashMap<Member, usize> = members.iter().copied().zip(0..).collect();
    let mut joined = UnionFind::new(members.len());
    for (at, &member) in members.iter().enumerate() {
        neighbours(world, member).iter().for_each(|other| _ = joined.union(at, index[other]));
    }
    // An object may be anywhere, and a first thread that is alone establishes every invariant.
    let is_one = !program.objects.is_empty() || program.solo.is_some();
    (1..members.len()).filter(|_| is_one).for_each(|at| _ = joined.union(0, at));
    let mut components: Vec<Component> = Vec::new();
    let mut place = FxHashMap::default();
    for (at, &member) in members.iter().enumerate() {
        let place = *place.entry(joined.find_mut(at)).or_insert(components.len());
        components.resize_with(components.len().max(place + 1), Component::default);
        components[place].add(world, member);
    }
    components.iter_mut().for_each(|component| component.regions.sort_by_key(|region| region.step.span));
    components.iter_mut().for_each(|it| it.written.objects = program.annotations.objects.clone());
    components.iter_mut().for_each(|it| it.has_ghosts |= is_one);
    components.retain(|component| component.size > 0 || !component.obligations.procs.is_empty());
    components
}

impl<'a> Component<'a> {
    fn add(&mut self, world: &'a World, member: Member) {
        let (program, all) = (world.program, &world.program.annotations);
        match member {
            Member::Global(var) => {
                self.globals.push(var);
                let Some(variable) = program.variable_of(var) else { return };
                self.has_ghosts |= program.variables[variable].role != Role::Real;
                for (id, _) in program.tokens.iter().filter(|(_, token)| token.own == variable) {
                    self.tokens.push(id);
                    self.written.loans.extend(all.loans.get(&id).map(|formula| (id, formula.clone())));
                    self.written.promises.extend(all.promises.get(&id).map(|formula| (id, formula.clone())));
                }
            }
            Member::Slice(slice) => self.obligations.slices.push(slice),
            Member::Resource(resource) => {
                self.obligations.resources.push(resource);
                self.written
                    .invariants
                    .extend(all.invariants.get(&resource).map(|formula| (resource, formula.clone())));
            }
            Member::Unit(Unit::Thread(thread)) => {
                self.obligations.threads.push(thread);
                self.has_ghosts |= !program.threads[thread].controls.is_empty();
                self.written
                    .preconditions
                    .extend(all.preconditions.get(&thread).map(|formula| (thread, formula.clone())));
            }
            Member::Unit(Unit::Proc(proc)) => {
                self.obligations.procs.push(proc);
                self.written
                    .contracts
                    .extend(all.contracts.get(&proc).map(|contract| (proc, contract.clone())));
            }
            Member::Unit(Unit::Init) => {}
        }
        for step in steps(world, member) {
            self.size += 1;
            match (&step.command, member) {
                (&Command::Region(id, ref body), Member::Unit(unit)) => {
                    self.regions.push(Region { id, resource: program.regions[id].resource, unit, step, body })
                }
                (Command::Lock(..) | Command::Unlock(..) | Command::Fork(..) | Command::Join(_), _) => {
                    self.has_ghosts = true
                }
                (&Command::Loop(id, _), _) => {
                    self.loops.push(id);
                    self.written.loops.extend(all.loops.get(&id).map(|formula| (id, formula.clone())));
                }
                _ => {}
            }
        }
    }

    /// The units whose proofs decide the invariants: threads, and procedures with written contracts.
    pub fn roots(&self) -> Vec<Unit> {
        let threads = self.obligations.threads.iter().map(|&thread| Unit::Thread(thread));
        threads.chain(self.written.contracts.keys().map(|&proc| Unit::Proc(proc))).collect()
    }
}

/// For each resource, those of `units` that enter it.
pub fn users(world: &World, units: &[Unit]) -> FxHashMap<ResourceId, Vec<Unit>> {
    let mut users: FxHashMap<ResourceId, Vec<Unit>> = FxHashMap::default();
    for &unit in units {
        let (program, entered) =
            (world.program, world.program.strands(unit).flat_map(|it| it.effects.entered.keys()));
        let all = program.resources.ids().filter(|_| program.solo.is_some());
        entered
            .copied()
            .chain(all)
            .unique()
            .for_each(|resource| users.entry(resource).or_default().push(unit));
    }
    users
}

/// Units waiting for another run, each at most once.
#[derive(Default)]
pub struct Worklist {
    order: std::collections::VecDeque<Unit>,
    members: rustc_hash::FxHashSet<Unit>,
}

impl Worklist {
    pub fn extend(&mut self, units: impl IntoIterator<Item = Unit>) {
        self.order.extend(units.into_iter().filter(|&unit| self.members.insert(unit)));
    }

    pub fn pop(&mut self) -> Option<Unit> {
        self.order.pop_front().inspect(|unit| _ = self.members.remove(unit))
    }
}

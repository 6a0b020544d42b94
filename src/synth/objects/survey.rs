//! What threads do with each kind of cell, and so whether they may hold one together.

use std::collections::{BTreeMap, BTreeSet};

use biabduce_prover::{Field, Heap, Names, Prover, Term, Var};
use itertools::Itertools;

use crate::csl::code::{Command, Primitive};
use crate::csl::{Touch, World};
use crate::lang::{Arithmetic, ResourceId, Unit};
use crate::synth::outlook::{Activation, Deed, Horizon, Outlook, Sight, Stack, Start};
use crate::synth::precision::Precision;
use crate::synth::structures::{KindId, Kinds};

/// Why a kind of cell may be an object, the strongest reason first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    Mutex,
    /// It has a count of its users, or several forked threads have it, or its maker goes on to use it under a lock.
    Users,
    /// It changes in atomic steps and is freed, or threads only read it without a lock.
    Conduct,
}

pub struct Survey<'a> {
    pub world: &'a World<'a>,
    pub precision: Precision,
    pub kinds: Kinds,
    /// What threads do with the cells of each kind once another may have them.
    pub sights: BTreeMap<KindId, Vec<(Unit, Sight)>>,
    decremented: BTreeSet<Field>,
    /// What some `fork` is given, and the globals that never change.
    common: BTreeSet<Term>,
}

/// The guards that could protect the cell there: its own mutexes, and then the resources from the inside out.
pub fn guards_of(sight: &Sight) -> Vec<ResourceId> {
    let held = sight.circumstances.held.iter().rev().filter(|it| it.1.is_none_or(|it| it == sight.address));
    held.sorted_by_key(|it| it.1.is_none()).map(|it| it.0).collect()
}

/// The fields that some statement makes smaller.
fn decremented(world: &World) -> BTreeSet<Field> {
    let (mut found, mut read) = (BTreeSet::new(), BTreeMap::<Var, Field>::new());
    for step in world.program.units().flat_map(|unit| &world.code.body(unit).steps) {
        step.walk(&mut |inner| {
            let source = |term: Term| read.get(&term.var()?).copied();
            match inner.command {
                Command::Primitive(Primitive::Load(target, _, field)) => _ = read.insert(target, field),
                Command::Primitive(Primitive::Copy(target, value)) => {
                    read.extend(source(value).map(|it| (target, it)))
                }
                Command::Primitive(Primitive::Compute(_, Arithmetic::Subtract, value, Term::Int(1))) => {
                    found.extend(source(value))
                }
                _ => {}
            }
        });
    }
    found
}

impl<'a> Survey<'a> {
    pub fn new(world: &'a World<'a>) -> Self {
        let (kinds, mut outlook, prover) = (Kinds::new(world, false), Outlook::default(), Prover::default());
        let mut sights: BTreeMap<KindId, Vec<_>> = BTreeMap::new();
        let globals = world.program.variables.ids().map(|it| world.program.var(it));
        let mut common: BTreeSet<Term> =
            globals.filter(|&it| world.protection.is_constant(world.program, it)).map(Term::from).collect();
        for unit in world.program.threads.ids().map(Unit::Thread) {
            let stack = Stack { callers: &[], top: Activation { unit, renaming: Vec::new() } };
            let all =
                outlook.sights((world, &prover), (&stack, Start::Unit(unit)), &Heap::emp(), Horizon::Join);
            common.extend(all.iter().filter(|it| it.deed == Deed::Fork).map(|it| it.address));
            for sight in all.into_iter().filter(|it| !it.is_fresh) {
                let has_field = |kind: &&KindId| {
                    sight.field().is_none_or(|it| kinds.all[**kind].fields.contains_key(&it))
                };
                for &kind in kinds.of_var(sight.pointer).iter().filter(has_field) {
                    sights.entry(kind).or_default().push((unit, sight.clone()));
                }
            }
        }
        Survey {
            world,
            precision: Precision::new(world, false),
            kinds,
            sights,
            decremented: decremented(world),
            common,
        }
    }

    pub fn of(&self, kind: KindId) -> impl Iterator<Item = &Sight> + Clone {
        self.sights.get(&kind).into_iter().flatten().map(|it| &it.1)
    }

    pub fn is_freed(&self, kind: KindId) -> bool {
        self.of(kind).any(|it| it.deed == Deed::Touch(Touch::Dispose))
    }

    pub fn mutexes(&self, kind: KindId) -> Vec<ResourceId> {
        let (program, locks) = (self.world.program, self.of(kind));
        let is_own = |it: &ResourceId| {
            program.resources[*it]
                .field
                .is_some_and(|it| self.kinds.all[kind].fields.contains_key(&program.field(it)))
        };
        locks
            .filter_map(|it| if let Deed::Lock(guard) = it.deed { Some(guard) } else { None })
            .filter(is_own)
            .unique()
            .collect()
    }

    /// The guard that most of these `sights` hold.
    pub fn guard<'s>(&self, sights: impl Iterator<Item = &'s Sight>) -> Option<ResourceId> {
        let all = sights.flat_map(guards_of).collect_vec();
        let merit = |guard: &ResourceId| {
            (
                self.world.program.resources[*guard].field.is_some(),
                all.iter().filter(|it| *it == guard).count(),
            )
        };
        all.iter().copied().unique().collect_vec().into_iter().rev().max_by_key(merit)
    }

    pub fn writes(&self, kind: KindId, field: Field) -> impl Iterator<Item = &Sight> + Clone {
        self.of(kind).filter(move |it| it.deed == Deed::Touch(Touch::Write(field)))
    }

    pub fn counters(&self, kind: KindId) -> Vec<Field> {
        let is_counter = |&field: &Field| {
            self.decremented.contains(&field)
                && self.precision.is_tested(self.world.program, field)
                && self.guard(self.writes(kind, field)).is_some()
        };
        self.kinds.all[kind]
            .fields
            .keys()
            .copied()
            .filter(is_counter)
            .filter(|_| self.is_freed(kind))
            .collect()
    }

    pub fn evidence(&self, kind: KindId) -> Option<Evidence> {
        let (program, all) = (self.world.program, self.of(kind));
        let is_forked = |it: &&Sight| it.circumstances.is_forked;
        let is_beside = |it: &Sight| {
            let is_same = |other: &Sight| {
                it.field().is_some() && (other.address, other.field()) == (it.address, it.field())
            };
            self.common.contains(&it.address)
                && !it.circumstances.is_forked
                && !it.circumstances.is_past
                && all.clone().filter(is_forked).any(is_same)
        };
        let is_awaited = |it: &Sight| {
            it.is_made
                && it.field().is_some()
                && !is_forked(&it)
                && !it.circumstances.is_past
                && !guards_of(it).is_empty()
        };
        let is_atomic = |it: &Sight| {
            matches!(it.deed, Deed::Touch(Touch::Write(_)))
                && guards_of(it).iter().any(|&it| program.resources[it].head.is_none())
        };
        let mut forked = all.clone().filter(is_forked);
        let mut bare = all.clone().filter(|it| it.circumstances.held.is_empty() && it.field().is_some());
        let is_read = |it: &Sight| matches!(it.deed, Deed::Touch(Touch::Read(_)));
        let is_constant = !self.is_freed(kind) && bare.clone().next().is_some() && bare.all(is_read);
        if self.kinds.all[kind].fields.keys().any(|&it| program.is_content(it) || program.is_thread_flag(it))
        {
            None
        } else if !self.mutexes(kind).is_empty() {
            Some(Evidence::Mutex)
        } else if !self.counters(kind).is_empty()
            || all.clone().any(is_awaited)
            || program.forks()
                && all.clone().any(|it| it.deed == Deed::Fork && !is_forked(&it) || is_beside(it))
        {
            Some(Evidence::Users)
        } else if is_constant
            || self.is_freed(kind)
                && all.clone().any(is_atomic)
                && self.kinds.pointers(kind).all(|it| it.1 != kind)
            || program.forks()
                && forked.clone().next().is_some()
                && forked.all(|it| !matches!(it.deed, Deed::Touch(Touch::Write(_) | Touch::Dispose)))
        {
            Some(Evidence::Conduct)
        } else {
            None
        }
    }
}

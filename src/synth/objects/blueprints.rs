//! Reads off the text which cells threads may hold together, what becomes of each field, and who may free them.

use std::collections::{BTreeMap, BTreeSet};

use biabduce_prover::{Field, Heap, Names, Prover, Sort, Term, Var};
use itertools::Itertools;

use super::Blueprint;
use crate::csl::code::{Command, Primitive};
use crate::csl::{Owner, Touch, World};
use crate::lang::{Arithmetic, Copies, FieldId, ObjectOutline, ResourceId, Tenure, Unit};
use crate::synth::outlook::{Activation, Deed, Horizon, Outlook, Sight, Stack, Start};
use crate::synth::precision::Precision;
use crate::synth::structures::{KindId, Kinds, name_of_kind};

const MOST_PROPOSALS: usize = 10;

/// Why a kind of cell may be an object, the strongest reason first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    Mutex,
    /// It has a count of its users, or several forked threads have it, or its maker goes on to use it under a lock.
    Users,
    /// It changes in atomic steps and is freed, or threads only read it without one.
    Conduct,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Proposal {
    /// The weakest that it rests on.
    pub evidence: Evidence,
    pub objects: Vec<(ObjectOutline, Blueprint)>,
}

/// How it is told that a cell may be freed.
#[derive(Clone, PartialEq, Eq)]
enum Reckoning {
    Never,
    Joins,
    /// By the sum of these fields, and so many more.
    Counters(Vec<Field>, i64),
    /// The other fields say who still holds it.
    States,
    /// Likewise, and it matters which threads.
    Roles,
}

/// What to make of a field whose uses leave a doubt.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    Plain,
    /// A link that is used under some other lock than the cell's own goes with the reference.
    Carried,
    /// A write without a guard comes after the last other holder has left.
    Lenient,
}

struct Survey<'a> {
    world: &'a World<'a>,
    precision: Precision,
    kinds: Kinds,
    /// What threads do with the cells of each kind once another may have them.
    sights: BTreeMap<KindId, Vec<(Unit, Sight)>>,
    decremented: BTreeSet<Field>,
    /// What some `fork` is given, and the globals that never change.
    common: BTreeSet<Term>,
}

/// The likeliest first.
pub fn proposals<'a>(world: &'a World<'a>) -> Vec<Proposal> {
    let survey = Survey::new(world);
    let mut ladders = Vec::new();
    for evidence in [Evidence::Users, Evidence::Mutex, Evidence::Conduct] {
        let is_chosen = |kind: &KindId| survey.evidence(*kind).is_some_and(|it| it <= evidence);
        let chosen = survey.sights.keys().copied().filter(is_chosen).collect_vec();
        let mut ladder = Vec::new();
        for (doubt, reading) in [Reading::Carried, Reading::Plain, Reading::Lenient].into_iter().enumerate() {
            let kinds = survey.with_lent(chosen.clone(), reading);
            let ways = kinds.iter().map(|&kind| survey.reckonings(kind)).collect_vec();
            let first = ways.iter().map(|it| it[0].clone()).collect_vec();
            let others = ways.iter().enumerate().flat_map(|(at, all)| {
                all[1..]
                    .iter()
                    .map(move |way| (at, way))
                    .map(|(at, way)| [&first[..at], std::slice::from_ref(way), &first[at + 1..]].concat())
            });
            for (rank, choice) in [first.clone()].into_iter().chain(others).enumerate() {
                let mut objects: Vec<(ObjectOutline, Blueprint)> = Vec::new();
                for (&kind, way) in kinds.iter().zip(choice) {
                    let taken = objects.iter().map(|it| it.0.name.clone()).collect_vec();
                    objects.push(survey.object(kind, way, &kinds, reading, &taken));
                }
                ladder.push((rank + doubt.saturating_sub(1) * 2, Proposal { evidence, objects }));
            }
        }
        ladders.extend(ladder.into_iter().filter(|it| !it.1.objects.is_empty()));
    }
    let mut all: Vec<Proposal> = Vec::new();
    for (_, proposal) in ladders.into_iter().sorted_by_key(|it| it.0) {
        all.extend(all.iter().all(|it| it.objects != proposal.objects).then_some(proposal));
    }
    all.truncate(MOST_PROPOSALS);
    all
}

/// The guards that could protect the cell there: its own mutexes, and then the resources from the inside out.
fn guards_of(sight: &Sight) -> Vec<ResourceId> {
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
    fn new(world: &'a World<'a>) -> Self {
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

    fn of(&self, kind: KindId) -> impl Iterator<Item = &Sight> + Clone {
        self.sights.get(&kind).into_iter().flatten().map(|it| &it.1)
    }

    fn is_freed(&self, kind: KindId) -> bool {
        self.of(kind).any(|it| it.deed == Deed::Touch(Touch::Dispose))
    }

    fn mutexes(&self, kind: KindId) -> Vec<ResourceId> {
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
    fn guard<'s>(&self, sights: impl Iterator<Item = &'s Sight>) -> Option<ResourceId> {
        let all = sights.flat_map(guards_of).collect_vec();
        let merit = |guard: &ResourceId| {
            (
                self.world.program.resources[*guard].field.is_some(),
                all.iter().filter(|it| *it == guard).count(),
            )
        };
        all.iter().copied().unique().collect_vec().into_iter().rev().max_by_key(merit)
    }

    fn writes(&self, kind: KindId, field: Field) -> impl Iterator<Item = &Sight> + Clone {
        self.of(kind).filter(move |it| it.deed == Deed::Touch(Touch::Write(field)))
    }

    fn counters(&self, kind: KindId) -> Vec<Field> {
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

    fn evidence(&self, kind: KindId) -> Option<Evidence> {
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

    /// What the thread that takes a cell out of a list writes without a lock comes with the link.
    fn is_carried(&self, kind: KindId, field: Field, reading: Reading) -> bool {
        let (own, uses) =
            (self.mutexes(kind), |field| self.of(kind).filter(move |it| it.field() == Some(field)));
        let is_link = |field| {
            self.kinds.target(kind, field) == Some(kind)
                && uses(field).any(|it| !it.circumstances.held.is_empty())
                && uses(field).all(|it| !guards_of(it).iter().any(|it| own.contains(it)))
        };
        let mut writes = self.writes(kind, field);
        let is_passenger =
            writes.clone().next().is_some() && writes.all(|it| guards_of(it).is_empty() && !it.is_made);
        reading == Reading::Carried
            && (is_link(field) || is_passenger && self.kinds.pointers(kind).any(|it| is_link(it.0)))
    }

    fn is_frozen(&self, kind: KindId, field: Field, reading: Reading) -> bool {
        let mut reads = self.of(kind).filter(|it| it.deed == Deed::Touch(Touch::Read(field)));
        let own = self.mutexes(kind);
        !self.is_carried(kind, field, reading)
            && self.writes(kind, field).all(|it| reading == Reading::Lenient && guards_of(it).is_empty())
            && reads.any(|it| !guards_of(it).iter().any(|it| own.contains(it)))
    }

    /// `kinds`, and those that their frozen fields lead to and that are read without a lock.
    fn with_lent(&self, mut kinds: Vec<KindId>, reading: Reading) -> Vec<KindId> {
        let is_open = |it: &Sight| {
            it.field().is_some()
                && it.circumstances.held.is_empty()
                && (it.circumstances.is_forked || !it.circumstances.is_past)
        };
        let mut done = 0;
        while let Some(&kind) = kinds.get(done) {
            done += 1;
            for (field, target) in self.kinds.pointers(kind) {
                if self.is_frozen(kind, field, reading)
                    && self.of(target).any(is_open)
                    && !kinds.contains(&target)
                {
                    kinds.push(target);
                }
            }
        }
        kinds
    }

    fn reckonings(&self, kind: KindId) -> Vec<Reckoning> {
        if !self.is_freed(kind) {
            return vec![Reckoning::Never];
        }
        let counters = self.counters(kind);
        let sum = (counters.len() > 1).then(|| counters.clone());
        let sums = counters.iter().map(|&it| vec![it]).chain(sum).collect_vec();
        let counted = [0, 1].into_iter().cartesian_product(sums).map(|it| Reckoning::Counters(it.1, it.0));
        let mut frees = self.of(kind).filter(|it| it.deed == Deed::Touch(Touch::Dispose));
        let has_guard = self.guard(self.of(kind)).is_some();
        let is_after_join = !has_guard
            || frees.clone().any(|it| it.circumstances.is_past)
                && frees.all(|it| !it.circumstances.is_forked);
        let by_states = [Reckoning::States, Reckoning::Roles].into_iter().filter(|_| has_guard);
        let first = is_after_join.then_some(Reckoning::Joins);
        first
            .into_iter()
            .chain(counted)
            .chain(by_states)
            .chain((!is_after_join).then_some(Reckoning::Joins))
            .collect()
    }

    /// The threads that may each hold it in a role of their own.
    fn holders(&self, kind: KindId) -> Vec<Unit> {
        let program = self.world.program;
        let threads = self.sights.get(&kind).into_iter().flatten().map(|it| it.0).unique();
        let is_passed = |unit: &Unit| {
            program
                .body(*unit)
                .parameters
                .iter()
                .any(|&it| self.kinds.of_var(program.var(it)).contains(&kind))
        };
        let forked = program.procs.iter().filter(|it| it.1.is_forked).map(|it| Unit::Proc(it.0));
        threads.chain(forked.filter(is_passed)).collect()
    }

    fn object(
        &self,
        kind: KindId,
        way: Reckoning,
        all: &[KindId],
        reading: Reading,
        taken: &[String],
    ) -> (ObjectOutline, Blueprint) {
        let (world, program) = (self.world, self.world.program);
        let id = |field: Field| {
            program.fields.ids().find(|&it| program.field(it) == field).unwrap_or(FieldId::NEXT)
        };
        let mut outline = ObjectOutline { guards: self.mutexes(kind), ..ObjectOutline::default() };
        let (mut blueprint, mut splits) =
            (Blueprint { kind: Some(kind), ..Blueprint::default() }, Vec::new());
        for (&field, &target) in &self.kinds.all[kind].fields {
            let uses = self.of(kind).filter(|it| it.field() == Some(field));
            if self.is_frozen(kind, field, reading) {
                let is_named = target.is_some()
                    || self.precision.is_tested(program, field) && field.sort() != Sort::Word;
                if is_named { &mut outline.named } else { &mut outline.frozen }.push(id(field));
                let plain = target.filter(|it| !all.contains(it));
                blueprint.targets.extend(plain.and_then(|it| {
                    let held = self.of(it).flat_map(|it| &it.circumstances.held).map(|it| it.0).collect_vec();
                    let own = self.mutexes(kind).into_iter().find(|it| held.contains(it));
                    Some((
                        field,
                        own.or_else(|| {
                            let is_always =
                                |guard: &ResourceId| uses.clone().all(|it| guards_of(it).contains(guard));
                            let around =
                                self.guard(self.of(it)).filter(|&it| program.resources[it].field.is_none());
                            around.or(self.guard(uses.clone()).filter(is_always))
                        })?,
                    ))
                }));
            } else if self.is_carried(kind, field, reading) {
                splits.push(id(field));
                blueprint.carried.push(field);
            } else if uses.clone().next().is_some() {
                splits.push(id(field));
                let mut users =
                    self.sights.get(&kind).into_iter().flatten().filter(|it| it.1.field() == Some(field));
                let is_own = users.clone().map(|it| it.0).all_equal()
                    && users.all(|it| !it.1.circumstances.is_forked && guards_of(&it.1).is_empty());
                blueprint.private.extend(is_own.then_some(field));
                blueprint.guarded.extend(self.guard(uses).map(|it| (field, it)));
            }
        }
        let guards = blueprint.guarded.iter().chain(&blueprint.targets).map(|it| it.1);
        outline.guards = outline.guards.iter().copied().chain(guards).unique().collect();
        outline.splits = Some(splits);
        let guard_of = |field: &Field| blueprint.guarded.iter().find(|it| it.0 == *field).map(|it| it.1);
        let keeper = if let Reckoning::Counters(fields, _) = &way {
            fields.first().and_then(guard_of)
        } else {
            outline.guards.first().copied()
        };
        outline.tenure = match way {
            Reckoning::Never => Tenure::ForGood,
            Reckoning::Joins => Tenure::Owned,
            _ => keeper.map_or(Tenure::Owned, Tenure::Counted),
        };
        if way == Reckoning::Roles {
            blueprint.roles = self.holders(kind);
            outline.roles.extend(blueprint.roles.iter().map(|&it| (program.unit_name(it).to_owned(), None)));
            let payload = self.kinds.pointers(kind).find(|it| !outline.is_frozen(id(it.0)));
            outline.roles.extend(
                payload
                    .map(|it| ("lender".to_owned(), Some(format!("lent_{}", Names::field(program, it.0))))),
            );
        }
        let is_root = |var: &Var| {
            program.global_of(*var).is_some() && world.protection.owner(program, *var) == Owner::ReadOnly
        };
        let is_rooted = self.kinds.all[kind].holders.iter().any(is_root);
        let is_linked = self.kinds.pointers(kind).any(|it| it.1 == kind);
        if is_rooted
            && outline.tenure != Tenure::ForGood
            && (is_linked && outline.keeper().is_some()
                || program.threads.values().any(|it| !matches!(it.copies, Copies::Exactly(_))))
        {
            outline.roles.push((ObjectOutline::LASTING.to_owned(), None));
        }
        if let Reckoning::Counters(fields, uncounted) = way {
            (blueprint.counters, blueprint.uncounted) = (fields, uncounted);
        }
        let is_taken = |name: &String| {
            taken.contains(name)
                || program.predicates.iter().any(|it| it.name() == name)
                || program.procs.values().any(|it| it.name == *name)
                || program.objects.values().any(|it| it.outline.name == *name)
        };
        let stem = name_of_kind(world, &self.kinds, kind);
        outline.name = [stem.clone()]
            .into_iter()
            .chain((2..).map(|it| format!("{stem}{it}")))
            .find(|it| !is_taken(it))
            .unwrap_or(stem);
        let is_free = |name: &String| {
            outline.named.iter().all(|&it| program.fields[it].name != *name)
                && program.variables.values().all(|it| it.unit.is_some() || it.name != *name)
        };
        outline.this = ["x", "self", "it"]
            .into_iter()
            .map(str::to_owned)
            .chain((2..).map(|it| format!("x{it}")))
            .find(is_free)
            .unwrap_or_default();
        (outline, blueprint)
    }
}

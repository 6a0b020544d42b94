//! Proposes objects: which guard has each field, and who may free the cell.

use biabduce_prover::{Field, Names, Sort, Var};
use itertools::Itertools;

use super::Blueprint;
use super::survey::{Evidence, Survey, guards_of};
use crate::csl::{Owner, Touch, World};
use crate::lang::{Copies, FieldId, ObjectOutline, ResourceId, Tenure, Unit};
use crate::synth::outlook::{Deed, Sight};
use crate::synth::structures::{KindId, name_of_kind};

const MOST_PROPOSALS: usize = 10;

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

impl Survey<'_> {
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

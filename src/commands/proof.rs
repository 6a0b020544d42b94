//! `synth` and `check`. Both say `verified` only when the checker has accepted a whole proof.

use biabduce_prover::{Formula, Heap, Prover};
use itertools::Itertools;

use super::attempt::{Attempt, CHECKER_STEPS, Judgement, Seen, attempt, search_options};
use super::hunt::{hunt, leaks};
use super::job::Job;
use super::{Forget, Options, deadlocks};
use crate::csl::{Checker, Halt, Obligations, World};
use crate::explore::{self, ONE_SECOND, Quarry};
use crate::lang::{self, Annotations, Case, Program, Source, Unit, predicates_in};
use crate::report::{Account, Claims, NoProof, Obstacle, Report, Subject, Verdict};
use crate::synth::{Guide, derive, synthesize};

/// What telling a proof may cost: a few seconds at most.
const STEPS_TO_EXPLAIN: u64 = 30_000_000;

/// Infers the annotations that a program lacks, and checks the result.
///
/// Without a proof it searches for a bug, for about a second.
pub fn synth(source: &Source, options: &Options) -> Report {
    Job::on_program(source, options, |job, program| {
        let Job { source, options, .. } = job;
        if options.annotate && !source.is_ccr() {
            return Report::refusal(
                source,
                "`--annotate` writes `.ccr` only",
                "Smallfoot's syntax cannot hold every inferred annotation; use `--outline`",
            );
        }
        with_deadlocks(job, program, Some(search_options(job)))
    })
}

/// Checks the annotations that are written in a program.
///
/// Without a proof it searches for a bug, for about a second.
pub fn check(source: &Source, options: &Options) -> Report {
    Job::on_program(source, options, |job, program| with_deadlocks(job, program, None))
}

fn with_deadlocks(job: &Job, mut real: Program, search: Option<crate::synth::Options>) -> Report {
    let proves = |source: &Source| {
        let options = Options {
            timeout: job.options.timeout,
            forget: Some(Forget::All),
            max_states: Some(1),
            ..Options::default()
        };
        let job = Job { source: source.clone(), options, deadline: job.deadline };
        let is_proof = |_: &Attempt, judgement: Judgement| judgement.is_ok();
        lang::read(source)
            .and_then(|mut it| attempt(&job, &mut it, &[], Some(search_options(&job)), is_proof))
            .unwrap_or(false)
    };
    let report = attempt(job, &mut real, &[], search, |attempt, judgement| match judgement {
        Ok((world, seen)) => attempt.with_proof(world, &seen),
        Err(why) => attempt.without_proof(&why),
    });
    deadlocks::after_proof(job, &real, report.unwrap_or_else(|it| Report::of_error(&job.source, it)), &proves)
}

impl Attempt<'_> {
    fn with_proof(&self, world: &World, Seen { lost, outline, outcomes }: &Seen) -> Report {
        let (subject, annotations) = (self.subject(), self.annotations());
        let mut report = subject.proof(
            world,
            annotations,
            self.synthesis.map(|found| &found.region_specs[..]),
            outline,
            Claims {
                is_leak_free: self.job.options.deny_leaks,
                has_outline: self.job.options.outline || self.job.options.page,
            },
        );
        if self.job.options.page && !self.real.assumes_a_start() {
            let has_predicates = !predicates_in(annotations.formulas()).is_empty();
            let is_shared =
                |before: &[Heap]| before.iter().any(|it| it.conjuncts().lenders().next().is_some());
            let reading = outline.iter().filter(|it| is_shared(&it.1[0])).map(|it| *it.0).collect_vec();
            let tour = explore::tour(world.program, has_predicates, &reading);
            subject.show_run(&mut report, world, annotations, &tour);
        }
        if !lost.is_empty() {
            subject.warn_of_leaks(&mut report, &leaks(world.program, self.job.bounds(ONE_SECOND / 32)), lost);
        }
        subject.warn_of_vacuity(&mut report, outcomes);
        if self.job.options.annotate && self.synthesis.is_some() {
            report = self.with_annotations(report, world, annotations);
        }
        self.explain(&mut report, world);
        let mut report = report.placed_in(&self.job.source, |span| self.place(span));
        Subject { source: &self.job.source, program: self.real }.warn_of_strays(&mut report, self.strays);
        report
    }

    /// A run is told in the terms of the real program.
    fn without_proof(&self, why: &NoProof) -> Report {
        let Job { source, options, .. } = self.job;
        let hunt = |work| match why {
            NoProof::Leaks(_) => explore::explore(self.real, Quarry::FirstLeak, self.job.bounds(work)),
            _ => hunt(self.real, Quarry::Faults, options.deny_leaks, self.job.bounds(work)),
        };
        // Once other annotations give a proof, there is no bug to look for.
        let is_hopeful = options.diagnose && self.may_be_mended() && !self.glance().shows_fault();
        let obstacle = is_hopeful.then(|| self.diagnose(why));
        let found = hunt(if obstacle.as_ref().is_some_and(Obstacle::is_mended) {
            ONE_SECOND / 256
        } else {
            ONE_SECOND
        });
        let real = Subject { source, program: self.real };
        if let Some(bug) = &found.bug {
            return real.bug(bug);
        }
        let mut report = real.unknown(obstacle.unwrap_or_else(|| self.diagnose(why)), &found);
        if let Some(world) = self.world.filter(|_| self.strays.is_empty()) {
            if options.outline || options.page {
                self.outline_failure(&mut report, world, self.annotations());
            }
            self.explain(&mut report, world);
        }
        report
    }

    /// Tells the proof, or as much of one as there is.
    fn explain(&self, report: &mut Report, world: &World) {
        let Some(found) = self.synthesis.filter(|_| self.job.options.explain || self.job.options.page) else {
            return;
        };
        let (mut given, mut events) = (world.program.annotations.clone(), &[][..]);
        // The steps of Algorithm 1 speak of the program without further ghosts.
        if self.variant.is_none() {
            given.extend(found.told.clone());
            events = &found.events;
        }
        let prover = Prover::until(self.search.and_then(|it| it.search_deadline));
        let derivation =
            prover.within(STEPS_TO_EXPLAIN, || derive(world, &prover, &given, &found.annotations));
        let (dead_end, has_new_ghosts) = (found.dead_end().map(|it| &it.failure), self.variant.is_some());
        let is_proof = report.verdict() == Verdict::Verified;
        self.subject()
            .explain(report, Account { events, derivation, given, has_new_ghosts, is_proof, dead_end });
    }

    /// Takes the checker through each part as far as it gets.
    fn outline_failure(&self, report: &mut Report, world: &World, annotations: &Annotations) {
        let (prover, obligations) = (self.job.budget(), Obligations::of_program(world));
        let mut checker = Checker::new(world, &prover, annotations);
        checker.start_outline(&obligations);
        let mut outcomes = vec![prover.within(CHECKER_STEPS / 16, || checker.check_init(&obligations))];
        prover.within(CHECKER_STEPS / 16, || {
            outcomes.extend(
                world
                    .units_to_prove(&obligations, annotations)
                    .into_iter()
                    .map(|unit| checker.check_unit(unit)),
            )
        });
        let failures = outcomes.into_iter().filter_map(|outcome| {
            if let Err(Halt::Failed(failure)) = outcome { Some(*failure) } else { None }
        });
        self.subject().outline_failure(
            report,
            annotations,
            &checker.rules.outline.unwrap_or_default(),
            failures.collect(),
        );
    }

    fn with_annotations(&self, report: Report, world: &World, annotations: &Annotations) -> Report {
        // Once annotations are written, the checker remembers the locals that they mention, and may
        // then take another case of a contract. A search that remembers as much allows for that.
        let again = || {
            let world = World::as_if_written(world.program, annotations).ok()?;
            let found = synthesize(&world, &Guide::of_written(&world), &self.glance(), self.search?);
            found.failure.is_none().then(|| self.accepted_text(&world, &found.annotations))?
        };
        report
            .with_annotated(self.accepted_text(world, annotations).or_else(again).as_ref().map(Source::text))
    }

    /// The annotated program, if `check` accepts it.
    fn accepted_text(&self, world: &World, annotations: &Annotations) -> Option<Source> {
        // `check` wants a contract for all recursion. Without one it had `emp`, or else nothing calls it.
        let mut annotations = annotations.clone();
        let proved = world.units_to_prove(&Obligations::of_program(world), &annotations);
        for (proc, _) in world.program.procs.iter().filter(|(_, proc)| proc.deep_call.is_some()) {
            let pre = if proved.contains(&Unit::Proc(proc)) { Formula::emp() } else { Formula::default() };
            annotations.contracts.entry(proc).or_insert_with(|| vec![Case { pre, ..Case::emp() }].into());
        }
        let text = match self.variant.and_then(|it| Some((it, it.for_reading(self.original)?))) {
            Some((old, new)) => {
                lang::annotated(&new.source, &new.program, &old.translation(&new).annotations(&annotations))
            }
            None => lang::annotated(self.subject().source, world.program, &annotations),
        };
        let text = Source::new(self.job.source.name(), text);
        // A limit says nothing against annotations that the checker has just accepted.
        let is_accepted = |program: Program| {
            let is_proof = |world| match self.judge(&world, &program.annotations, false) {
                Ok(seen) => seen.lost.is_empty() || !self.job.options.deny_leaks,
                Err(halt) => !matches!(halt, Halt::Failed(_)),
            };
            World::new(&program).is_ok_and(is_proof)
        };
        let prepare = |program: &mut Program| {
            program.store_all(self.owned);
            program.wants_solo = world.program.wants_solo;
        };
        lang::read_proof(&text, prepare).is_ok_and(is_accepted).then_some(text)
    }
}

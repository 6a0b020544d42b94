//! `synth` and `check`. Both say `verified` only when the checker has accepted a whole proof.

use biabduce_prover::Formula;

use super::hunt::{hunt, leaks};
use super::job::Job;
use super::{Forget, Options};
use crate::csl::{Checker, Halt, Leak, Obligations, Outcome, Outline, World};
use crate::explore::{self, ONE_SECOND, Quarry};
use crate::lang::{self, Annotations, Case, Program, Source, Unit, predicates_in};
use crate::report::{Claims, NoProof, Report, Subject, Verdict};
use crate::synth::{Synthesis, synthesize};

/// Infers the annotations that a program lacks, and checks the result.
///
/// Without a proof it searches for a bug, for about a second.
pub fn synth(source: &Source, options: &Options) -> Report {
    Job::on_program(source, options, |job, mut program| {
        let Job { source, options, .. } = job;
        if options.annotate && !source.is_ccr() {
            return Report::refusal(
                source,
                "`--annotate` writes `.ccr` only",
                "Smallfoot's syntax cannot hold every inferred annotation; use `--outline`",
            );
        }
        if let Some(forget) = options.forget {
            let kept =
                if forget == Forget::All { Annotations::default() } else { program.annotations.clone() };
            program.annotations = Annotations {
                contracts: kept.contracts,
                preconditions: kept.preconditions,
                ..Annotations::default()
            };
            if let Some(contract) = program.init_contract.as_mut().filter(|_| forget == Forget::All) {
                contract.post = Formula::emp();
            }
        }
        let search = crate::synth::Options {
            deadline: job.deadline,
            search_deadline: job
                .deadline
                .zip(options.timeout)
                .map(|(deadline, timeout)| deadline - timeout / 8),
            checker_steps: checker_steps(source),
            glance: job.bounds(ONE_SECOND / 64),
            denies_leaks: options.deny_leaks,
            records_events: options.explain || options.page || options.outline,
        };
        Attempt { job, program: &program, search: Some(search) }.run()
    })
}

/// Checks the annotations that are written in a program.
///
/// Without a proof it searches for a bug, for about a second.
pub fn check(source: &Source, options: &Options) -> Report {
    Job::on_program(source, options, |job, program| match lang::require_contracts(&program) {
        Ok(()) => Attempt { job, program: &program, search: None }.run(),
        Err(error) => Report::of_error(&job.source, error),
    })
}

/// Running calls in place can take for ever. This many steps are several seconds.
const CHECKER_STEPS: u64 = 100_000_000;

fn checker_steps(source: &Source) -> u64 {
    CHECKER_STEPS + 1000 * source.text().len() as u64
}

struct Attempt<'a> {
    job: &'a Job,
    program: &'a Program,
    /// Without it, the written annotations are the proof.
    search: Option<crate::synth::Options>,
}

impl Attempt<'_> {
    fn subject(&self) -> Subject<'_> {
        Subject { source: &self.job.source, program: self.program }
    }

    fn run(&self) -> Report {
        let world = match World::new(self.program) {
            Ok(world) => world,
            Err(violation) => return self.without_proof(NoProof::Unprotected(violation)),
        };
        let synthesis = self.search.map(|options| synthesize(&world, options));
        let annotations = synthesis.as_ref().map_or(&self.program.annotations, |found| &found.annotations);
        let failure = synthesis.as_ref().and_then(|found| found.failure.clone());
        let mut report = match failure.map_or_else(
            || {
                self.judge(
                    &world,
                    annotations,
                    self.job.options.outline || self.job.options.page || synthesis.is_none(),
                )
            },
            Err,
        ) {
            Ok((lost, outline)) => self.with_proof(&world, annotations, synthesis.as_ref(), &lost, &outline),
            Err(halt) => self.without_proof(NoProof::Halted { halt, is_inferred: synthesis.is_some() }),
        };
        if report.verdict() == Verdict::Unknown && (self.job.options.outline || self.job.options.page) {
            self.outline_failure(&mut report, &world, annotations);
        }
        if let Some(found) = synthesis.filter(|_| self.job.options.explain || self.job.options.page) {
            self.subject().explain(&mut report, &found.events);
        }
        report
    }

    fn judge(
        &self,
        world: &World,
        annotations: &Annotations,
        outlines: bool,
    ) -> Outcome<(Vec<Leak>, Outline)> {
        let prover = self.job.budget();
        let mut checker = Checker::new(world, &prover, annotations);
        let obligations = Obligations::of_program(world);
        if outlines {
            checker.start_outline(&obligations);
        }
        prover.within(checker_steps(&self.job.source), || checker.check(&obligations))?;
        Ok((checker.rules.leaks, checker.rules.outline.unwrap_or_default()))
    }

    fn with_proof(
        &self,
        world: &World,
        annotations: &Annotations,
        synthesis: Option<&Synthesis>,
        lost: &[Leak],
        outline: &Outline,
    ) -> Report {
        let subject = self.subject();
        if let Some(&leak) = lost.first().filter(|_| self.job.options.deny_leaks) {
            let found = explore::explore(self.program, Quarry::FirstLeak, self.job.bounds(ONE_SECOND));
            return subject.without_proof(&NoProof::Leaks(leak), &found);
        }
        let mut report = subject.proof(
            world,
            annotations,
            synthesis.map(|found| &found.region_specs[..]),
            outline,
            Claims {
                is_leak_free: self.job.options.deny_leaks,
                has_outline: self.job.options.outline || self.job.options.page,
            },
        );
        if self.job.options.page && !self.program.assumes_a_start() {
            let has_predicates = !predicates_in(annotations.formulas()).is_empty();
            subject.show_run(&mut report, world, annotations, &explore::tour(self.program, has_predicates));
        }
        if !lost.is_empty() {
            subject.warn_of_leaks(&mut report, &leaks(self.program, self.job.bounds(ONE_SECOND / 32)), lost);
        }
        if self.job.options.annotate && synthesis.is_some() {
            return self.with_annotations(report, world, annotations);
        }
        report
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
            let world = World::as_if_written(self.program, annotations).ok()?;
            let found = synthesize(&world, self.search?);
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
        for (proc, _) in self.program.procs.iter().filter(|(_, proc)| proc.deep_call.is_some()) {
            let pre = if proved.contains(&Unit::Proc(proc)) { Formula::emp() } else { Formula::default() };
            annotations.contracts.entry(proc).or_insert_with(|| vec![Case { pre, ..Case::emp() }].into());
        }
        let text = Source::new(
            self.job.source.name(),
            lang::annotated(&self.job.source, self.program, &annotations),
        );
        // A limit says nothing against annotations that the checker has just accepted.
        let is_accepted = |program: Program| {
            let is_proof = |world| match self.judge(&world, &program.annotations, false) {
                Ok((lost, _)) => lost.is_empty() || !self.job.options.deny_leaks,
                Err(halt) => !matches!(halt, Halt::Failed(_)),
            };
            World::new(&program).is_ok_and(is_proof)
        };
        lang::read(&text).is_ok_and(is_accepted).then_some(text)
    }

    fn without_proof(&self, why: NoProof) -> Report {
        let found =
            hunt(self.program, Quarry::Faults, self.job.options.deny_leaks, self.job.bounds(ONE_SECOND));
        self.subject().without_proof(&why, &found)
    }
}

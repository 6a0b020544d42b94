//! `synth` and `check`. Both say `verified` only when the checker has accepted a whole proof.

use biabduce_prover::{Formula, Heap};
use itertools::Itertools;

use super::hunt::{hunt, leaks};
use super::job::Job;
use super::{Forget, Options, deadlocks};
use crate::csl::{
    Checker, Halt, Leak, Obligations, Outcome, Outcomes, Outline, Violation, World, strays, unprotected,
};
use crate::explore::{self, Exploration, ONE_SECOND, Quarry};
use crate::lang::{self, Annotations, Case, Program, Source, Unit, VarId, predicates_in};
use crate::report::{Claims, NoProof, Report, Subject, Verdict};
use crate::sharing::{Found, Original, Variant, search};
use crate::synth::{Glance, Guide, Synthesis, synthesize};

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

fn search_options(job: &Job) -> crate::synth::Options {
    let Job { source, options, deadline } = job;
    crate::synth::Options {
        deadline: *deadline,
        search_deadline: deadline.zip(options.timeout).map(|(deadline, timeout)| deadline - timeout / 8),
        checker_steps: checker_steps(source),
        denies_leaks: options.deny_leaks,
        records_events: options.explain || options.page || options.outline,
    }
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
        lang::read(source).is_ok_and(|mut it| {
            prove(&job, &mut it, Some(search_options(&job))).verdict() == Verdict::Verified
        })
    };
    let report = prove(job, &mut real, search);
    deadlocks::after_proof(job, &real, report, &proves)
}

/// Drops the annotations that `synth` is to find anew.
fn forget(program: &mut Program, which: Forget) {
    let kept = if which == Forget::All { Annotations::default() } else { program.annotations.clone() };
    program.annotations = Annotations { invariants: Default::default(), loops: Default::default(), ..kept };
    if let Some(contract) = program.init_contract.as_mut().filter(|_| which == Forget::All) {
        contract.post = Formula::emp();
    }
}

/// The proof is of the program with its ghosts, in which each unprotected global has a cell. Runs are of the `real` one.
fn prove(job: &Job, real: &mut Program, search: Option<crate::synth::Options>) -> Report {
    let (source, forgotten) = (&job.source, job.options.forget.filter(|_| search.is_some()));
    let drop_annotations =
        |program: &mut Program| forgotten.into_iter().for_each(|which| forget(program, which));
    drop_annotations(real);
    let real = &*real;
    let mut whole = real.is_erased.then(|| lang::read_proof(source, drop_annotations).ok()).flatten();
    let (mut strays, name) =
        (strays(real), |program: &Program, id: VarId| program.variables[id].name.clone());
    // Only where that saves some global from being owned does the first thread count as alone.
    let exposed = |program: &Program| unprotected(program).len() + crate::csl::strays(program).len();
    let as_solo = |program: &mut Program| {
        drop_annotations(program);
        program.wants_solo = true;
    };
    let solo = real.forks().then(|| lang::read_proof(source, as_solo).ok()).flatten();
    if let Some(solo) = solo.filter(|it| exposed(it) < exposed(whole.as_ref().unwrap_or(real))) {
        let left = crate::csl::strays(&solo).iter().map(|it| name(&solo, it.variable)).collect_vec();
        strays.retain(|it| left.contains(&name(real, it.variable)));
        whole = Some(solo);
    }
    let written = whole.as_ref().unwrap_or(real);
    let unlisted = unprotected(written).into_iter().map(|it| name(written, it));
    let owned = unlisted.chain(strays.iter().map(|it| name(real, it.variable))).collect_vec();
    let prepare = |program: &mut Program| {
        drop_annotations(program);
        program.store_all(&owned);
        program.wants_solo = written.wants_solo;
    };
    let with_cells = (!owned.is_empty()).then(|| lang::read_proof(source, prepare).ok()).flatten();
    let original = Original { source, program: with_cells.as_ref().unwrap_or(written), prepare: &prepare };
    match lang::require_contracts(original.program) {
        Err(error) if search.is_none() => Report::of_error(source, error),
        _ => Attempt { job, real, owned: &owned, strays: &strays, original, variant: None, search }.run(),
    }
}

/// Running calls in place can take for ever. This many steps are several seconds.
const CHECKER_STEPS: u64 = 100_000_000;

fn checker_steps(source: &Source) -> u64 {
    CHECKER_STEPS + 1000 * source.text().len() as u64
}

/// What the checker has seen on its way through a proof.
struct Seen {
    lost: Vec<Leak>,
    outline: Outline,
    outcomes: Outcomes,
}

#[derive(Clone, Copy)]
struct Attempt<'a> {
    job: &'a Job,
    real: &'a Program,
    /// The names of the globals that are owned like fields.
    owned: &'a [String],
    /// Those of them that a resource lists.
    strays: &'a [Violation],
    original: Original<'a>,
    /// The program with the ghosts that the search has added.
    variant: Option<&'a Variant>,
    /// Without it, the written annotations are the proof.
    search: Option<crate::synth::Options>,
}

impl Attempt<'_> {
    /// The program that the proof is of.
    fn subject(&self) -> Subject<'_> {
        let Original { source, program, .. } = self.original;
        self.variant
            .map_or(Subject { source, program }, |it| Subject { source: &it.source, program: &it.program })
    }

    fn glance(&self) -> Glance<'_> {
        Glance::new(self.real, self.job.bounds(ONE_SECOND / 64))
    }

    fn run(&self) -> Report {
        let program = self.original.program;
        let world = match World::new(program) {
            Ok(world) => world,
            Err(violation) => return self.without_proof(NoProof::Unprotected(violation)),
        };
        let Some(options) = self.search else { return self.conclude(&world, None, self.subject()) };
        let glance = self.glance();
        match search(self.original, &world, &glance, options) {
            Found { variant: Some(variant), synthesis, searched } => {
                let searched = Attempt { variant: searched.as_ref().or(Some(&variant)), ..*self };
                let own = Attempt { variant: Some(&variant), ..*self };
                match World::new(&variant.program) {
                    Ok(world) => own.conclude(&world, Some(synthesis), searched.subject()),
                    Err(violation) => own.without_proof(NoProof::Unprotected(violation)),
                }
            }
            Found { synthesis, .. } => self.conclude(&world, Some(synthesis), self.subject()),
        }
    }

    /// The events of `synthesis` speak of the program that was `searched`.
    fn conclude(&self, world: &World, synthesis: Option<Synthesis>, searched: Subject) -> Report {
        let annotations = synthesis.as_ref().map_or(&world.program.annotations, |found| &found.annotations);
        let failure = synthesis.as_ref().and_then(|found| found.failure.clone());
        let has_mutexes = world.program.resources.values().any(|it| it.is_loose);
        let outlines =
            has_mutexes || self.job.options.outline || self.job.options.page || synthesis.is_none();
        let mut report = match failure.map_or_else(|| self.judge(world, annotations, outlines), Err) {
            Ok(seen) => self.with_proof(world, annotations, synthesis.as_ref(), &seen),
            Err(halt) => self.without_proof(NoProof::Halted { halt, is_inferred: synthesis.is_some() }),
        };
        if report.verdict() == Verdict::Unknown
            && self.strays.is_empty()
            && (self.job.options.outline || self.job.options.page)
        {
            self.outline_failure(&mut report, world, annotations);
        }
        if let Some(found) = synthesis.as_ref().filter(|_| self.job.options.explain || self.job.options.page)
        {
            let added = self.variant.map(|_| self.subject().ghosts(annotations));
            searched.explain(&mut report, &found.events, added.as_deref());
        }
        let is_of_variant = report.verdict() == Verdict::Verified
            || report.verdict() != Verdict::Bug && self.strays.is_empty();
        if let Some(variant) = self.variant.filter(|_| is_of_variant) {
            report = report.placed_in(&self.job.source, |span| variant.original_span(span));
        }
        if report.verdict() == Verdict::Verified {
            Subject { source: &self.job.source, program: self.real }.warn_of_strays(&mut report, self.strays);
        }
        report
    }

    fn judge(&self, world: &World, annotations: &Annotations, outlines: bool) -> Outcome<Seen> {
        let prover = self.job.budget();
        let mut checker = Checker::new(world, &prover, annotations);
        let obligations = Obligations::of_program(world);
        if outlines {
            checker.start_outline(&obligations);
        }
        prover.within(checker_steps(&self.job.source), || checker.check(&obligations))?;
        let Checker { leaks, outline, outcomes, .. } = checker.rules;
        Ok(Seen { lost: leaks, outline: outline.unwrap_or_default(), outcomes })
    }

    fn with_proof(
        &self,
        world: &World,
        annotations: &Annotations,
        synthesis: Option<&Synthesis>,
        Seen { lost, outline, outcomes }: &Seen,
    ) -> Report {
        let subject = self.subject();
        if let Some(&leak) = lost.first().filter(|_| self.job.options.deny_leaks) {
            let found = explore::explore(self.real, Quarry::FirstLeak, self.job.bounds(ONE_SECOND));
            return self.unproved(&NoProof::Leaks(leak), &found);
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

    fn without_proof(&self, why: NoProof) -> Report {
        self.unproved(
            &why,
            &hunt(self.real, Quarry::Faults, self.job.options.deny_leaks, self.job.bounds(ONE_SECOND)),
        )
    }

    /// A run is told in the terms of the real program.
    fn unproved(&self, why: &NoProof, found: &Exploration) -> Report {
        let real = Subject { source: &self.job.source, program: self.real };
        match (&found.bug, self.strays.first()) {
            (Some(bug), _) => real.bug(bug),
            (_, Some(stray)) => real.without_proof(&NoProof::Unprotected(stray.clone()), found),
            _ => self.subject().without_proof(why, found),
        }
    }
}

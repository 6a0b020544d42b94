//! One attempt at a proof: which program it is of, the search, and the checker's judgement.

use biabduce_prover::Formula;
use itertools::Itertools;

use super::Forget;
use super::job::Job;
use crate::csl::{
    Checker, Leak, Obligations, Outcome, Outcomes, Outline, Violation, World, strays, unprotected,
};
use crate::explore::ONE_SECOND;
use crate::lang::{self, Annotated, Annotations, Program, Role, Sort, Source, Span, SyntaxError, VarId};
use crate::report::{NoProof, Subject};
use crate::sharing::{Found, Original, Variant, search};
use crate::synth::{self, Glance, Synthesis};

/// Running calls in place can take for ever. This many steps are several seconds.
pub const CHECKER_STEPS: u64 = 100_000_000;

fn checker_steps(source: &Source) -> u64 {
    CHECKER_STEPS + 1000 * source.text().len() as u64
}

pub fn search_options(job: &Job) -> synth::Options {
    let Job { source, options, deadline } = job;
    synth::Options {
        deadline: *deadline,
        search_deadline: deadline.zip(options.timeout).map(|(deadline, timeout)| deadline - timeout / 8),
        checker_steps: checker_steps(source),
        most_steps: u64::MAX,
        denies_leaks: options.deny_leaks,
        records: options.explain || options.page || options.outline,
    }
}

/// What the checker has seen on its way through a proof.
pub struct Seen {
    pub lost: Vec<Leak>,
    pub outline: Outline,
    pub outcomes: Outcomes,
}

#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    pub job: &'a Job,
    pub real: &'a Program,
    /// The names of the globals that are owned like fields.
    pub owned: &'a [String],
    /// Those of them that a resource lists.
    pub strays: &'a [Violation],
    pub original: Original<'a>,
    /// The program with the ghosts that the search has added.
    pub variant: Option<&'a Variant>,
    /// Without it, the written annotations are the proof.
    pub search: Option<synth::Options>,
    /// There is none if some global is not protected.
    pub world: Option<&'a World<'a>>,
    pub synthesis: Option<&'a Synthesis>,
}

/// What has come of an attempt.
pub type Judgement<'a> = Result<(&'a World<'a>, Seen), NoProof>;

/// Drops the annotations that `synth` is to find anew.
fn forget(program: &mut Program, which: Option<Forget>, sites: &[Annotated]) {
    if let Some(which) = which {
        let kept = if which == Forget::All { Annotations::default() } else { program.annotations.clone() };
        program.annotations =
            Annotations { invariants: Default::default(), loops: Default::default(), ..kept };
    }
    if let Some(contract) = program.init_contract.as_mut().filter(|_| which == Some(Forget::All)) {
        contract.post = Formula::emp();
    }
    for &site in sites {
        program.annotations.remove(site);
        // A loan that named no variable would leave the search nothing to lend.
        if let Annotated::Token(id) = site
            && program.tokens.ids().contains(&id)
            && program.tokens[id].roots.as_ref().is_some_and(Vec::is_empty)
        {
            let is_listed = |id| program.resources.values().any(|it| it.listed.contains(&id));
            let globals =
                program.variables.iter().filter(|(_, it)| it.unit.is_none() && it.role == Role::Real);
            let roots = globals
                .map(|it| it.0)
                .filter(|&it| !is_listed(it) && program.var(it).sort() == Sort::Word)
                .collect();
            program.tokens[id].roots = Some(roots);
        }
    }
}

/// Tries to prove `real` without its annotations at the `forgotten` sites, and lets `then` look at the result.
///
/// The proof is of the program with its ghosts, in which each unprotected global has a cell. Runs are of the `real` one.
pub fn attempt<T>(
    job: &Job,
    real: &mut Program,
    forgotten: &[Annotated],
    search: Option<synth::Options>,
    then: impl FnOnce(&Attempt, Judgement) -> T,
) -> Result<T, SyntaxError> {
    let (source, which) = (&job.source, job.options.forget.filter(|_| search.is_some()));
    let drop_annotations = |program: &mut Program| forget(program, which, forgotten);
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
    if search.is_none() {
        lang::require_contracts(original.program)?;
    }
    let (owned, strays) = (&owned[..], &strays[..]);
    Ok(Attempt { job, real, owned, strays, original, variant: None, search, world: None, synthesis: None }
        .run(then))
}

impl<'a> Attempt<'a> {
    fn run<T>(self, then: impl FnOnce(&Attempt, Judgement) -> T) -> T {
        let world = match World::new(self.original.program) {
            Ok(world) => world,
            Err(violation) => return then(&self, Err(NoProof::Unprotected(violation))),
        };
        let Some(options) = self.search else { return self.conclude(&world, then) };
        let Found { variant, synthesis } = search(self.original, &world, &self.glance(), options);
        let searched = Attempt { variant: variant.as_ref(), synthesis: Some(&synthesis), ..self };
        match variant.as_ref().map(|it| World::new(&it.program)).transpose() {
            Ok(own) => searched.conclude(own.as_ref().unwrap_or(&world), then),
            Err(violation) => then(&searched, Err(NoProof::Unprotected(violation))),
        }
    }

    fn conclude<T>(self, world: &'a World<'a>, then: impl FnOnce(&Attempt, Judgement) -> T) -> T {
        let options = &self.job.options;
        let has_mutexes = world.program.resources.values().any(|it| it.is_loose);
        let outlines = has_mutexes || options.outline || options.page || self.synthesis.is_none();
        let failure = self.synthesis.and_then(|found| found.failure.clone());
        let judgement = match failure.map_or_else(|| self.judge(world, self.annotations(), outlines), Err) {
            Ok(Seen { lost, .. }) if options.deny_leaks && !lost.is_empty() => Err(NoProof::Leaks(lost[0])),
            Ok(seen) => Ok((world, seen)),
            Err(halt) => Err(NoProof::Halted { halt, is_inferred: self.synthesis.is_some() }),
        };
        then(&Attempt { world: Some(world), ..self }, judgement)
    }

    /// The program that the proof is of.
    pub fn subject(&self) -> Subject<'a> {
        self.variant.map_or(self.as_written(), |it| Subject { source: &it.source, program: &it.program })
    }

    /// The same without the ghosts that the search has added.
    pub fn as_written(&self) -> Subject<'a> {
        Subject { source: self.original.source, program: self.original.program }
    }

    /// Where a place of the subject is in the user's text.
    pub fn place(&self, span: Span) -> Span {
        self.variant.map_or(span, |it| it.original_span(span))
    }

    pub fn annotations(&self) -> &'a Annotations {
        self.synthesis.map_or(&self.subject().program.annotations, |found| &found.annotations)
    }

    pub fn glance(&self) -> Glance<'a> {
        Glance::new(self.real, self.job.bounds(ONE_SECOND / 64))
    }

    pub fn judge(&self, world: &World, annotations: &Annotations, outlines: bool) -> Outcome<Seen> {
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
}

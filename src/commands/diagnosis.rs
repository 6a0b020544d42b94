//! Why a program has no proof.
//!
//! An annotation is at fault if a run breaks it, or if `synth` finds a proof without it.
//! Otherwise the search is, and the report tells where that came closest.

use std::time::Instant;

use itertools::Itertools;

use super::Options;
use super::attempt::{Attempt, Judgement, Seen, attempt, search_options};
use super::job::Job;
use crate::csl::World;
use crate::explore::ONE_SECOND;
use crate::lang::{self, Annotated, Program, Source};
use crate::monitor::refute;
use crate::report::{Blame, Mend, NoProof, Obstacle, Subject};
use crate::synth;

/// Of more annotations than this, it is not worked out one by one which are needed.
const MOST_SIFTED: usize = 12;

/// The steps for a search that only narrows the blame, or looks again at a failure. Most proofs take fewer.
const FEW_STEPS: u64 = 1_000_000;

fn has_ghosts(program: &Program) -> bool {
    program.has_ghost_code || !program.tokens.is_empty() || !program.objects.is_empty()
}

impl Attempt<'_> {
    /// Whether other annotations than the user's might give a proof.
    pub fn may_be_mended(&self) -> bool {
        let program = self.original.program;
        self.search.is_none() || !program.annotations.sites().is_empty() || has_ghosts(program)
    }

    /// The failure as it stands, at its place in the user's text.
    fn obstacle(&self, why: &NoProof) -> Obstacle {
        let real = Subject { source: &self.job.source, program: self.real };
        match self.strays.first() {
            Some(stray) => real.obstacle(&NoProof::Unprotected(stray.clone()), None),
            None => {
                let dead_end = self.synthesis.and_then(|it| it.dead_end());
                self.subject().obstacle(why, dead_end).placed(|span| self.place(span))
            }
        }
    }

    /// What `why` comes down to, as far as there is time to find out.
    pub fn diagnose(&self, why: &NoProof) -> Obstacle {
        let (own, program) = (self.obstacle(why), self.original.program);
        if !self.job.options.diagnose || own.is_late() && self.may_be_mended() {
            return own;
        }
        let trials = Trials::after(self);
        if !self.may_be_mended() {
            // The first search keeps no account of its dead ends, since most searches succeed.
            let is_untold = self.search.is_some_and(|it| !it.records || own.is_late())
                && matches!(why, NoProof::Halted { .. });
            let steps = if own.is_late() { FEW_STEPS / 8 } else { FEW_STEPS };
            let again = is_untold.then(|| trials.without(&self.job.source, &[], steps).err()?);
            return again.flatten().map_or(own.clone(), |it| it.in_place_of(own));
        }
        let written = program.annotations.sites();
        let suspect = self.subject().suspect(why).filter(|it| written.contains(it));
        let breach = refute(program, trials.job.bounds(ONE_SECOND / 4));
        let suspects = breach.iter().map(|it| it.finding.site).chain(suspect).unique().collect_vec();
        let (mend, other) = match trials.mend(program, &written, &suspects, breach.is_none()) {
            Ok(mend) => (Some(mend), None),
            Err(other) => (None, other),
        };
        let is_shown = mend.is_some() || breach.is_some() || own.breaks_a_rule();
        let is_bare = written.is_empty() && !has_ghosts(program);
        // No annotation could have helped, as far as the search can tell.
        let is_hopeless = |other: &Obstacle| {
            is_bare
                || other.is_beyond_formulas()
                || suspect.is_none() && (self.search.is_some() || other.is_at(&own))
        };
        match other {
            Some(other) if !is_shown && is_hopeless(&other) => other.behind(&own),
            _ if !is_shown && (own.is_limit() || own.is_beyond_formulas()) => own,
            _ => self.as_written().blame(own, Blame { breach, mend, suspect }),
        }
    }
}

/// Searches for proofs with less than is written.
struct Trials {
    job: Job,
    /// Whether what is not written counts as missing.
    is_for_check: bool,
}

/// A trial that fails says why, unless time has run out.
type Tried = Result<Mend, Option<Box<Obstacle>>>;

impl Trials {
    /// They get half of the time that is left, so that the report is never late.
    fn after(failed: &Attempt) -> Trials {
        let Job { source, options, deadline } = failed.job;
        let now = deadline.map(|_| Instant::now());
        let timeout = deadline.zip(now).map(|(deadline, now)| deadline.saturating_duration_since(now) / 2);
        let is_for_check = failed.search.is_none();
        let forget = options.forget.filter(|_| !is_for_check);
        let options = Options { timeout, forget, outline: false, page: false, ..options.clone() };
        let deadline = now.zip(timeout).map(|(now, timeout)| now + timeout);
        Trials { job: Job { source: source.clone(), options, deadline }, is_for_check }
    }

    /// A proof that keeps as much of what is `written` as it can.
    fn mend(
        &self,
        program: &Program,
        written: &[Annotated],
        suspects: &[Annotated],
        may_be_true: bool,
    ) -> Tried {
        let source = &self.job.source;
        let nothing = (self.is_for_check && may_be_true).then(Vec::new);
        let few = nothing.into_iter().chain(suspects.iter().map(|&it| vec![it]));
        let mut tried = few.filter(|it| it.len() < written.len()).collect_vec();
        if let Some(mend) = tried.iter().find_map(|it| self.without(source, it, FEW_STEPS).ok()) {
            return Ok(mend);
        }
        let mut forgotten = written.to_vec();
        let mut best = match self.without(source, &forgotten, u64::MAX) {
            Err(Some(obstacle)) if has_ghosts(program) => {
                let bare = lang::without_ghosts(source, program).ok_or(Some(obstacle))?;
                return self.without(&bare, &[], u64::MAX).map(Mend::in_place_of_ghosts);
            }
            other => other?,
        };
        tried.push(Vec::new());
        let innocent_first = written.iter().sorted_by_key(|it| suspects.contains(it));
        for site in innocent_first.filter(|_| written.len() <= MOST_SIFTED) {
            let fewer = forgotten.iter().copied().filter(|it| it != site).collect_vec();
            if let Some(Ok(mend)) = (!tried.contains(&fewer)).then(|| self.without(source, &fewer, FEW_STEPS))
            {
                (forgotten, best) = (fewer, mend);
            }
        }
        Ok(best)
    }

    fn without(&self, source: &Source, forgotten: &[Annotated], most_steps: u64) -> Tried {
        let job =
            Job { source: source.clone(), options: self.job.options.clone(), deadline: self.job.deadline };
        let search = synth::Options { records: true, most_steps, ..search_options(&job) };
        let mut real = lang::read(source).ok().filter(|_| !job.bounds(0).is_late()).ok_or(None)?;
        let conclude = |trial: &Attempt, judgement: Judgement| match judgement {
            Ok((world, _)) => Ok(self.proposal(trial, world, forgotten)),
            Err(why) => Err(Some(Box::new(trial.obstacle(&why))).filter(|it| !it.is_late())),
        };
        attempt(&job, &mut real, forgotten, Some(search), conclude).unwrap_or(Err(None))
    }

    /// What `trial` has found for the `forgotten` sites, and for those that `check` cannot do without.
    fn proposal(&self, trial: &Attempt, world: &World, forgotten: &[Annotated]) -> Mend {
        let (mut proof, written) = (trial.annotations().clone(), &trial.original.program.annotations);
        let is_wanted = self.is_for_check || trial.job.source.text() != self.job.source.text();
        let mut missing = proof.sites();
        missing.retain(|it| is_wanted && !written.has(*it) && !forgotten.contains(it));
        missing.sort_by_key(|it| !matches!(it, Annotated::Proc(_)));
        for &site in missing.iter().filter(|_| missing.len() <= 4 * MOST_SIFTED) {
            let mut fewer = proof.clone();
            fewer.remove(site);
            let is_needed =
                matches!(site, Annotated::Proc(id) if world.program.procs[id].deep_call.is_some());
            let is_enough = |seen: Seen| seen.lost.is_empty() || !self.job.options.deny_leaks;
            if !is_needed && trial.judge(world, &fewer, false).is_ok_and(is_enough) {
                proof = fewer;
            }
        }
        missing.retain(|&it| proof.has(it));
        trial.subject().mend(&proof, forgotten, &missing, trial.variant.is_some())
    }
}

#[cfg(test)]
mod tests {
    use rayon::prelude::*;

    use super::*;

    /// A run against an annotation that is proved would be a lie. `DIFFERENTIAL_PROGRAMS=1` tries every program.
    #[test]
    fn no_run_breaks_what_the_checker_accepts() {
        let folders = ["safe", "structures", "counting", "sharing", "primitives"];
        let files = folders.iter().flat_map(|it| {
            std::fs::read_dir(format!("{}/tests/programs/{it}", env!("CARGO_MANIFEST_DIR"))).unwrap()
        });
        let stride = if std::env::var("DIFFERENTIAL_PROGRAMS").is_ok() { 1 } else { 5 };
        let paths = files.map(|it| it.unwrap().path()).sorted().step_by(stride).collect_vec();
        let is_broken = |path: &std::path::PathBuf| {
            let options = Options { annotate: true, timeout: None, ..Options::default() };
            let report =
                crate::synth(&Source::new("a.ccr", std::fs::read_to_string(path).unwrap()), &options);
            let job = Job { source: Source::new("a.ccr", report.annotated()?), options, deadline: None };
            let look = |it: &Attempt, _: Judgement| refute(it.original.program, job.bounds(ONE_SECOND / 64));
            let found = attempt(&job, &mut lang::read(&job.source).unwrap(), &[], None, look).unwrap();
            Some(found.map(|it| format!("{}: {:?}", path.display(), it.finding.site)))
        };
        let outcomes: Vec<Option<String>> = paths.par_iter().filter_map(is_broken).collect();
        assert!(outcomes.len() >= 40);
        assert_eq!(outcomes.into_iter().flatten().collect_vec(), [""; 0]);
    }
}

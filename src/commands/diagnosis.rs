//! Why a program has no proof, although no run of it has failed.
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
use crate::lang::{self, Annotated, Source};
use crate::monitor::refute;
use crate::report::{Blame, Mend, NoProof, Obstacle};

/// Of more annotations than this, it is not worked out one by one which are needed.
const MOST_SIFTED: usize = 12;

/// What `why` comes down to. The report has no better account than the failure itself if time is short.
pub fn diagnose(failed: &Attempt, why: &NoProof) -> Obstacle {
    let (own, written) = (obstacle(failed, why), failed.original.program.annotations.sites());
    let suspect = failed.subject().suspect(why).filter(|it| written.contains(it));
    let has_dead_end = failed.search.is_some_and(|it| it.records);
    let has_proof_text = !written.is_empty()
        || failed.original.program.has_ghost_code
        || !failed.original.program.tokens.is_empty();
    if !failed.job.options.diagnose || own.is_late() || has_dead_end && !has_proof_text {
        return own;
    }
    let trials = Trials::after(failed);
    let breach =
        refute(failed.original.program, failed.job.bounds(ONE_SECOND / 2).until(trials.job.deadline));
    let suspects = breach.iter().map(|it| it.finding.site).chain(suspect).unique().collect_vec();
    let mend = trials.mend(failed, &written, &suspects, breach.is_none());
    let subject = failed.as_written();
    match mend {
        Ok(mend) => subject.blame(own, Blame { breach, mend: Some(mend), suspect }),
        Err(_) if breach.is_some() => subject.blame(own, Blame { breach, mend: None, suspect }),
        // What formulas cannot say, no annotation can mend.
        Err(Some(other)) if !has_proof_text || other.is_beyond_formulas() && !own.breaks_a_rule() => {
            other.behind(&own)
        }
        Err(Some(other))
            if suspect.is_none()
                && !own.breaks_a_rule()
                && (failed.search.is_some() || other.is_at(&own)) =>
        {
            other.behind(&own)
        }
        Err(_) if has_proof_text && !own.is_limit() && !own.is_beyond_formulas() => {
            subject.blame(own, Blame { breach, mend: None, suspect })
        }
        Err(_) => own,
    }
}

/// The failure of `failed` as it stands, at its place in the user's text.
fn obstacle(failed: &Attempt, why: &NoProof) -> Obstacle {
    let real = crate::report::Subject { source: &failed.job.source, program: failed.real };
    match failed.strays.first() {
        Some(stray) => real.obstacle(&NoProof::Unprotected(stray.clone()), None),
        None => {
            let dead_end = failed.synthesis.and_then(|it| it.dead_end());
            failed.subject().obstacle(why, dead_end).placed(|span| failed.place(span))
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
type Tried = Result<Mend, Option<Obstacle>>;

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
        failed: &Attempt,
        written: &[Annotated],
        suspects: &[Annotated],
        may_be_true: bool,
    ) -> Tried {
        let source = &self.job.source;
        let nothing = (self.is_for_check && may_be_true).then(Vec::new);
        let few = nothing.into_iter().chain(suspects.iter().map(|&it| vec![it]));
        if let Some(mend) =
            few.filter(|it| it.len() < written.len()).find_map(|it| self.without(source, &it).ok())
        {
            return Ok(mend);
        }
        let (mut forgotten, program) = (written.to_vec(), failed.original.program);
        let mut best = match self.without(source, &forgotten) {
            Err(Some(obstacle))
                if program.has_ghost_code || !program.tokens.is_empty() || !program.objects.is_empty() =>
            {
                let bare = lang::without_ghosts(source, program).ok_or(Some(obstacle))?;
                return self.without(&bare, &[]).map(Mend::in_place_of_ghosts);
            }
            other => other?,
        };
        let innocent_first = written.iter().sorted_by_key(|it| suspects.contains(it));
        for site in innocent_first.filter(|_| written.len() <= MOST_SIFTED) {
            let fewer = forgotten.iter().copied().filter(|it| it != site).collect_vec();
            // With none forgotten it has failed already.
            if let Some(mend) = (!fewer.is_empty()).then(|| self.without(source, &fewer).ok()).flatten() {
                (forgotten, best) = (fewer, mend);
            }
        }
        Ok(best)
    }

    fn without(&self, source: &Source, forgotten: &[Annotated]) -> Tried {
        let job =
            Job { source: source.clone(), options: self.job.options.clone(), deadline: self.job.deadline };
        let search = crate::synth::Options { records: true, ..search_options(&job) };
        let mut real = lang::read(source).ok().filter(|_| !job.bounds(0).is_late()).ok_or(None)?;
        let conclude = |trial: &Attempt, judgement: Judgement| match judgement {
            Ok((world, _)) => Ok(self.proposal(trial, world, forgotten)),
            Err(why) => Err(Some(obstacle(trial, &why)).filter(|it| !it.is_late())),
        };
        attempt(&job, &mut real, forgotten, Some(search), conclude).unwrap_or(Err(None))
    }

    /// What `trial` has found for the `forgotten` sites, and for those that `check` cannot do without.
    fn proposal(&self, trial: &Attempt, world: &World, forgotten: &[Annotated]) -> Mend {
        let (mut proof, written) = (trial.annotations().clone(), &trial.original.program.annotations);
        let is_shown = |it: &Annotated| {
            self.is_for_check || trial.job.source.text() != self.job.source.text() || forgotten.contains(it)
        };
        let mut missing = proof.sites();
        missing.retain(|it| is_shown(it) && !written.has(*it) && !forgotten.contains(it));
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

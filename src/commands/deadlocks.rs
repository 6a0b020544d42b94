//! What `synth`, `check` and `explore` do about deadlocks, once they know about faults.

use std::cell::OnceCell;

use super::job::Job;
use crate::budget::{Budget, GaveUp};
use crate::deadlock::{Argument, Grain, Locals, Net, Obstacle, can_wait, with_lengths};
use crate::explore::{self, Exploration, ONE_SECOND, Quarry};
use crate::lang::{self, Program, RegionKind, Source};
use crate::report::{Doubt, Report, Subject, Verdict};

/// The steps of a proof that nobody has asked for, and of each attempt at one that is wanted.
const FEW_STEPS: u64 = 400_000;
const SOME_STEPS: u64 = 8_000_000;
const MANY_STEPS: u64 = 50_000_000;

const MOST_REFINEMENTS: usize = 4;

/// The work of the search for a deadlock that nobody has asked for.
const GLANCE: u64 = ONE_SECOND / 32;

/// The report of `synth` or `check`, with what is to be said of deadlocks. `proves` tells whether another program is safe.
pub(super) fn after_proof(
    job: &Job,
    program: &Program,
    mut report: Report,
    proves: &dyn Fn(&Source) -> bool,
) -> Report {
    let subject = Subject { source: &job.source, program };
    let found = match (report.verdict(), job.options.deny_deadlocks) {
        (Verdict::Verified, true) => {
            match if can_wait(program) { prove(job, subject, proves) } else { Ok(subject.without_waiting()) }
            {
                Ok(words) => subject.free_of_deadlocks(&mut report, words),
                Err(other) => return *other,
            }
            Exploration::default()
        }
        (Verdict::Verified | Verdict::Unknown, false) => glance(job, program, GLANCE),
        (Verdict::Unknown, true) => look(job, program, ONE_SECOND),
        _ => return report,
    };
    tell(job, subject, report, &found)
}

/// The same for `explore`, which has found no fault in a search of this much `work`.
pub(super) fn after_search(job: &Job, subject: Subject, faults: &Exploration, work: u64) -> Report {
    let Job { options, .. } = job;
    let found = match (options.deny_deadlocks, options.allow_races) {
        (true, _) => look(job, subject.program, work),
        (_, true) => look(job, subject.program, 4 * GLANCE),
        _ => glance(job, subject.program, 4 * GLANCE),
    };
    let is_weaker = options.deny_deadlocks && !found.cuts.is_empty();
    let mut report = subject.exploration(if is_weaker { &found } else { faults }, options.allow_races);
    if options.deny_deadlocks && report.verdict() == Verdict::Verified {
        subject.free_of_deadlocks(&mut report, Vec::new());
    }
    tell(job, subject, report, &found)
}

/// A search that nobody has asked for. It is left out where a short argument shows that no run without a fault has a
/// deadlock. The larger a program is, the less a glance can see of it, and the less it gets.
fn glance(job: &Job, program: &Program, work: u64) -> Exploration {
    let budget = job.budget();
    let prove = || {
        let mut argument = Argument::new(program, Locals::Blurred, &budget).ok()?;
        argument.refine(Grain::Tests, &budget).ok().filter(|()| argument.is_proof())
    };
    match can_wait(program) && budget.within(FEW_STEPS, prove).is_none() {
        true => look(job, program, work / (1 + job.source.text().len() as u64 / 4096)),
        false => Exploration::default(),
    }
}

fn look(job: &Job, program: &Program, work: u64) -> Exploration {
    if can_wait(program) {
        explore::deadlock(program, Quarry::Deadlock, job.bounds(work))
    } else {
        Exploration::default()
    }
}

/// Adds the deadlock that was `found`. Without one it looks for a lost wake-up.
fn tell(job: &Job, subject: Subject, mut report: Report, found: &Exploration) -> Report {
    match &found.bug {
        Some(bug) if job.options.deny_deadlocks => return subject.bug(bug),
        Some(bug) => subject.warn_of_deadlock(&mut report, bug),
        None if subject.program.regions.values().any(|it| it.kind == RegionKind::Wait) => {
            let lost = explore::deadlock(subject.program, Quarry::LostWakeup, job.bounds(GLANCE / 8));
            lost.bug.iter().for_each(|bug| subject.warn_of_deadlock(&mut report, bug));
        }
        None => {}
    }
    report
}

/// One net, and the search for its invariant.
struct Attempt<'a> {
    subject: Subject<'a>,
    argument: Result<Argument, Obstacle>,
}

impl<'a> Attempt<'a> {
    fn new(subject: Subject<'a>, locals: Locals, budget: &Budget) -> Self {
        Attempt {
            subject,
            argument: budget.within(MANY_STEPS, || Argument::new(subject.program, locals, budget)),
        }
    }

    fn net(&self) -> Option<&Net> {
        self.argument.as_ref().ok().map(|it| &it.net)
    }

    /// The argument in words, if the grains up to `finest` give one in so many `steps`.
    fn refine(&mut self, finest: Grain, steps: u64, budget: &Budget) -> Option<Vec<String>> {
        let argument = self.argument.as_mut().ok()?;
        budget.within(steps, || argument.refine(finest, budget)).ok().filter(|()| argument.is_proof())?;
        Some(self.subject.by_argument(argument, &budget.within(SOME_STEPS / 2, || argument.reasons(budget))))
    }
}

#[derive(Clone, Copy)]
enum Turn {
    /// Searches each net for an invariant, up to this grain and within so many steps.
    Refine(Grain, u64),
    /// Searches for a run, with this much work.
    Look(u64),
    /// Adds the nets in which threads remember more of their integers.
    Remember,
    /// Adds the net of the program that counts the cells of its lists.
    Measure,
}

/// Proofs and searches for a run take turns, each with more effort than the last.
const TURNS: [Turn; 10] = [
    Turn::Refine(Grain::Places, FEW_STEPS),
    Turn::Look(GLANCE / 4),
    Turn::Remember,
    Turn::Refine(Grain::Places, SOME_STEPS),
    Turn::Look(GLANCE),
    Turn::Measure,
    Turn::Refine(Grain::Places, SOME_STEPS),
    Turn::Look(ONE_SECOND / 2),
    Turn::Refine(Grain::Pairs, MANY_STEPS),
    Turn::Look(2 * ONE_SECOND),
];

/// Why there is no deadlock, or else the report that takes the place of the proof of safety.
fn prove(job: &Job, subject: Subject, is_safe: &dyn Fn(&Source) -> bool) -> Result<Vec<String>, Box<Report>> {
    let (program, budget, mut found) = (subject.program, &job.budget(), Exploration::default());
    if program.threads.is_empty() && !program.procs.is_empty() {
        return Err(subject.perhaps_deadlocked(Doubt::NoThread, &found).into());
    }
    let measured = OnceCell::new();
    let (mut plain, mut finer) = (Attempt::new(subject, Locals::Blurred, budget), Vec::<Attempt>::new());
    for turn in TURNS {
        match turn {
            Turn::Refine(grain, steps) => {
                if let Some(words) =
                    finer.iter_mut().chain([&mut plain]).find_map(|it| it.refine(grain, steps, budget))
                {
                    return Ok(words);
                }
            }
            Turn::Look(work) => {
                found = look(job, program, work);
                match &found.bug {
                    Some(bug) => return Err(subject.bug(bug).into()),
                    None if found.cuts.is_empty() => return Ok(subject.by_exhaustion(&found)),
                    None => {}
                }
            }
            Turn::Remember => {
                let ways = plain.net().into_iter().flat_map(|it| &it.refinements).take(MOST_REFINEMENTS);
                finer.extend(ways.map(|&it| Attempt::new(subject, it, budget)));
            }
            Turn::Measure => {
                let source =
                    plain.net().and_then(|net| with_lengths(subject.source, program, net)).filter(is_safe);
                if let Some(read) = source.and_then(|it| Some((lang::read(&it).ok()?, it))) {
                    let (program, source) = measured.get_or_init(|| read);
                    finer.insert(0, Attempt::new(Subject { source, program }, Locals::Blurred, budget));
                }
            }
        }
    }
    let doubt = match plain.argument.as_ref().map(|it| (&it.net, it.suspicion())) {
        _ if job.bounds(0).is_late() => Doubt::Obstacle(GaveUp::Timeout.into()),
        Ok((net, Some(suspicion))) => Doubt::Suspicion(net, suspicion),
        Ok(_) => Doubt::Obstacle(GaveUp::OutOfSteps.into()),
        Err(obstacle) => Doubt::Obstacle(*obstacle),
    };
    Err(subject.perhaps_deadlocked(doubt, &found).into())
}

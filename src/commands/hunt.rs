//! `explore`, and the searches that back up the other commands.

use super::job::Job;
use super::{Options, deadlocks};
use crate::explore::{self, Bounds, Exploration, ONE_SECOND, Quarry};
use crate::lang::{Program, Source};
use crate::report::{Report, Subject, Verdict};

/// Searches the interleavings of a program for a fault.
///
/// The verdict is `verified` only if the search was exhaustive.
pub fn explore(source: &Source, options: &Options) -> Report {
    Job::on_program(source, options, |job, program| {
        let Job { source, options, .. } = job;
        if program.threads.is_empty() && program.init.block.statements.is_empty() {
            return Report::refusal(
                source,
                "there is nothing to run: the program has no thread",
                "add a thread that calls the procedures, or run `check` or `synth`",
            );
        }
        if program.assumes_a_start() {
            return Report::refusal(
                source,
                "there is nothing to run: `init` has a precondition",
                "let `init` set up what it needs, or run `check` or `synth`",
            );
        }
        let work = if options.max_states.is_some() { u64::MAX } else { 10 * ONE_SECOND };
        let subject = Subject { source, program: &program };
        let quarry = if options.allow_races { Quarry::FaultsButRaces } else { Quarry::Faults };
        let found = hunt(&program, quarry, options.deny_leaks, job.bounds(work));
        let mut report = match &found.bug {
            Some(bug) => subject.bug(bug),
            None => deadlocks::after_search(job, subject, &found, work),
        };
        if found.saw_garbage && !options.deny_leaks && report.verdict() != Verdict::Bug {
            subject.warn_of_leaks(&mut report, &leaks(&program, job.bounds(ONE_SECOND / 2)), &[]);
        }
        report
    })
}

/// Looks for a fault and then, if leaks are denied, for a leak.
pub(super) fn hunt(program: &Program, quarry: Quarry, deny_leaks: bool, bounds: Bounds) -> Exploration {
    let found = explore::explore(program, quarry, bounds);
    match found.bug.is_none() && deny_leaks && found.saw_garbage {
        true => explore::explore(program, Quarry::FirstLeak, bounds),
        false => found,
    }
}

/// The leaks that a short search can show.
pub(super) fn leaks(program: &Program, bounds: Bounds) -> Exploration {
    explore::explore(program, Quarry::AllLeaks, bounds)
}

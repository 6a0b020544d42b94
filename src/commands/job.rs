//! One command on one input, within its limits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Options;
use crate::budget::Budget;
use crate::explore::{Bounds, ONE_SECOND};
use crate::lang::{self, Program, Source, SyntaxError};
use crate::limits::Limits;
use crate::report::{Report, Slips, Subject};

/// With a limit on states, the work is limited in proportion. Only huge states reach this first.
const WORK_PER_STATE: u64 = 4096;

/// A command may take this many MiB more than a search has for its states.
const MEMORY_BESIDE_STATES: usize = 512;

/// A search that goes on while there is time does this much work at least.
const LEAST_PATIENCE: Duration = Duration::from_secs(7);

pub struct Job {
    pub source: Source,
    pub options: Options,
    pub deadline: Option<Instant>,
}

impl Job {
    /// Runs `command`, and answers `unknown` in its place if it breaks a limit.
    pub fn run(
        source: &Source,
        options: &Options,
        command: impl Fn(&Job) -> Report + Send + Sync + 'static,
    ) -> Report {
        let deadline = options.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let for_states = options.max_memory.max(Options::default().max_memory);
        let memory = for_states.saturating_add(MEMORY_BESIDE_STATES).saturating_mul(1 << 20);
        let job = Job { source: source.clone(), options: options.clone(), deadline };
        let outcome = Limits { deadline, memory }.enforce(Arc::new(move || command(&job)));
        outcome.unwrap_or_else(|limit| Report::of_limit(source, limit))
    }

    /// Reads the source and runs `command` on it, or reports what is wrong with it.
    pub fn on_program(source: &Source, options: &Options, command: fn(&Job, Program) -> Report) -> Report {
        Job::run(source, options, move |job| job.with_program(|program| command(job, program)))
    }

    /// Like [`Job::on_program`], for a command that may refuse the program.
    pub fn unless_refused(
        source: &Source,
        options: &Options,
        command: fn(&Job, Subject) -> Result<Report, SyntaxError>,
    ) -> Report {
        Job::run(source, options, move |job| {
            job.with_program(|program| {
                let subject = Subject { source: &job.source, program: &program };
                command(job, subject).unwrap_or_else(|error| Report::of_error(&job.source, error))
            })
        })
    }

    fn with_program(&self, command: impl FnOnce(Program) -> Report) -> Report {
        let source = &self.source;
        if source.has_extension("smt2") {
            return Report::refusal(
                source,
                "this is an SMT-LIB script, not a program",
                "run `biabduce prove` on it",
            );
        }
        match lang::read(source) {
            Ok(program) => Slips::of(&program).added_to(command(program)),
            Err(error) => Report::of_error(source, error),
        }
    }

    pub fn budget(&self) -> Budget {
        Budget::until(self.deadline)
    }

    /// The bounds of a search that may do this much work.
    pub fn bounds(&self, work: u64) -> Bounds {
        let options = &self.options;
        let states = options.max_states.unwrap_or(usize::MAX);
        Bounds {
            work: work.min((states as u64).saturating_mul(WORK_PER_STATE)),
            states,
            copies: options.max_copies,
            steps: options.max_steps.unwrap_or(usize::MAX),
            memory: options.max_memory.saturating_mul(1 << 20),
            deadline: self.deadline,
        }
    }

    /// The work of a last search, which widens its bounds as it goes. It grows with the timeout, and
    /// is counted all the same, so that the answer is alike on every machine.
    pub fn patience(&self) -> u64 {
        let time = LEAST_PATIENCE.max(self.options.timeout.unwrap_or_default() / 10);
        time.as_secs().saturating_mul(ONE_SECOND)
    }
}

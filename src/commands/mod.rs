//! The commands: each runs its analyses on one input and gathers a [`Report`].

mod files;
mod formulas;
mod hunt;
mod lock_free;
mod proof;
mod refinement;
mod rely_guarantee;

use std::time::{Duration, Instant};

pub use files::{read_file, run_on_files};
pub use formulas::{abduce, prove};
pub use hunt::explore;
pub use lock_free::{bounds, lin, shape};
pub use proof::{check, synth};
pub use refinement::refine;
pub use rely_guarantee::rg;

use crate::explore::Bounds;
use crate::lang::{self, Program, Source, Spec, SyntaxError};
use crate::report::{Report, Subject};
use crate::rg::{Domain, Interference};
use crate::shape::Transform;
use crate::threads::with_deep_stack;

/// Which written annotations [`synth`] discards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Forget {
    /// Resource and loop invariants.
    Invariants,
    /// Contracts and thread preconditions as well.
    All,
}

/// The options of all commands. Each ignores those of the others.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The time after which the verdict is `unknown`. The default is a minute.
    pub timeout: Option<Duration>,
    /// Makes a leak a fault.
    pub deny_leaks: bool,
    /// For [`synth`]: the annotations to infer again.
    pub forget: Option<Forget>,
    /// For [`synth`]: tell the search round by round.
    pub explain: bool,
    /// For [`synth`] and [`check`]: give the assertion between each two statements.
    pub outline: bool,
    /// For [`synth`] and [`check`]: gather all that [`Report::to_html`] shows of a proof.
    pub page: bool,
    /// For [`synth`]: give the program with its annotations filled in.
    pub annotate: bool,
    /// For [`explore`]: do not count races as faults.
    pub allow_races: bool,
    /// For [`rg`]: the state domain. Without one it tries each.
    pub domain: Option<Domain>,
    /// For [`rg`]: the interference domain. Without one it tries each.
    pub interference: Option<Interference>,
    /// For [`rg`] with conditional writes: close each rely, and stabilise in one step.
    pub transitive: bool,
    /// For [`rg`] with conditional writes: up to how many variables one step is taken to write exactly.
    pub precision: Option<usize>,
    /// For [`rg`]: gather what [`Report::to_dot`] shows.
    pub drawing: bool,
    /// For [`refine`]: how the globals are related. Without it, those of one name are equal.
    pub relate: Option<String>,
    /// For [`shape`]: what a thread knows of the others.
    pub transformer: Transform,
    /// For [`lin`]. Without one, the names of the operations decide.
    pub spec: Option<Spec>,
    /// In any search for a bug: the most copies of one thread.
    pub max_copies: Option<u32>,
    /// The longest schedule that it follows.
    pub max_steps: Option<usize>,
    /// The most states that it keeps. Without this, [`explore`] does about ten seconds of work.
    pub max_states: Option<usize>,
    /// The most memory for those states, in MiB. The default is 1024.
    pub max_memory: usize,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            timeout: Some(Duration::from_secs(60)),
            deny_leaks: false,
            forget: None,
            explain: false,
            outline: false,
            page: false,
            annotate: false,
            allow_races: false,
            domain: None,
            interference: None,
            transitive: false,
            precision: None,
            drawing: false,
            relate: None,
            transformer: Transform::Refined,
            spec: None,
            max_copies: None,
            max_steps: None,
            max_states: None,
            max_memory: 1024,
        }
    }
}

impl Options {
    /// The bounds of a search that may do this much work.
    fn bounds(&self, work: u64, deadline: Option<Instant>) -> Bounds {
        let (states, steps) = (self.max_states.unwrap_or(usize::MAX), self.max_steps.unwrap_or(usize::MAX));
        let work = work.min((states as u64).saturating_mul(hunt::WORK_PER_STATE));
        Bounds {
            work,
            states,
            copies: self.max_copies,
            steps,
            memory: self.max_memory.saturating_mul(1 << 20),
            deadline,
        }
    }

    /// The deadline of work that starts now.
    fn deadline(&self) -> Option<Instant> {
        self.timeout.and_then(|timeout| Instant::now().checked_add(timeout))
    }
}

/// Reads `source` and runs `command` on it, or reports what is wrong with it.
fn with_program(source: &Source, command: impl FnOnce(Program) -> Report + Send) -> Report {
    with_deep_stack(|| match lang::read(source) {
        _ if source.has_extension("smt2") => {
            Report::refusal(source, "this is an SMT-LIB script, not a program", "run `biabduce prove` on it")
        }
        Ok(program) => command(program),
        Err(error) => Report::of_error(source, error),
    })
}

/// Like [`with_program`], for a command that may refuse the program.
fn unless_refused(
    source: &Source,
    command: impl FnOnce(Subject) -> Result<Report, SyntaxError> + Send,
) -> Report {
    with_program(source, |program| {
        command(Subject { source, program: &program }).unwrap_or_else(|error| Report::of_error(source, error))
    })
}

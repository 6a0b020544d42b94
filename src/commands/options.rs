//! What a caller can ask of the commands.

use std::time::Duration;

use crate::lang::Spec;
use crate::rg::{Domain, Interference};
use crate::shape::Transform;

/// Which written annotations [`synth`](crate::synth) discards.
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
    /// Makes a deadlock a fault. Otherwise one that a short search finds is a warning.
    pub deny_deadlocks: bool,
    /// For [`synth`](crate::synth): the annotations to infer again.
    pub forget: Option<Forget>,
    /// For [`synth`](crate::synth): tell round by round why the proof is as it is.
    pub explain: bool,
    /// For [`synth`](crate::synth) and [`check`](crate::check): work out why there is no proof, by further searches.
    /// It is on by default. Without it, an `unknown` has only the step that fails.
    pub diagnose: bool,
    /// For [`synth`](crate::synth) and [`check`](crate::check): give the assertion between each two statements.
    pub outline: bool,
    /// For [`synth`](crate::synth) and [`check`](crate::check): gather all that [`Report::to_html`](crate::Report::to_html) shows of a proof.
    pub page: bool,
    /// For [`synth`](crate::synth): give the program with its annotations filled in.
    pub annotate: bool,
    /// For [`explore`](crate::explore): do not count races as faults.
    pub allow_races: bool,
    /// For [`rg`](crate::rg): the state domain. Without one it tries each.
    pub domain: Option<Domain>,
    /// For [`rg`](crate::rg): the interference domain. Without one it tries each.
    pub interference: Option<Interference>,
    /// For [`rg`](crate::rg) with conditional writes: close each rely, and stabilise in one step.
    pub transitive: bool,
    /// For [`rg`](crate::rg) with conditional writes: up to how many variables one step is taken to write exactly.
    pub precision: Option<usize>,
    /// For [`rg`](crate::rg): gather what [`Report::to_dot`](crate::Report::to_dot) shows.
    pub drawing: bool,
    /// For [`refine`](crate::refine): how the globals are related. Without it, those of one name are equal.
    pub relate: Option<String>,
    /// For [`shape`](crate::shape): what a thread knows of the others.
    pub transformer: Transform,
    /// For [`lin`](crate::lin). Without one, the names of the operations decide.
    pub spec: Option<Spec>,
    /// In any search for a bug: the most copies of one thread.
    pub max_copies: Option<u32>,
    /// The longest schedule that it follows.
    pub max_steps: Option<usize>,
    /// The most states that it keeps. Without this, [`explore`](crate::explore) does about ten seconds of work.
    pub max_states: Option<usize>,
    /// The most memory for those states, in MiB. The default is 1024. A whole command may take
    /// 512 more than this, or than 1024.
    pub max_memory: usize,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            timeout: Some(Duration::from_secs(60)),
            deny_leaks: false,
            deny_deadlocks: false,
            forget: None,
            explain: false,
            diagnose: true,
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

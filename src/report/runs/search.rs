//! How far a search of interleavings got.

use itertools::Itertools;
use serde::Serialize;

use crate::explore::{Cut, Exploration};
use crate::report::style::counted;
use crate::report::{Cause, Report, Subject, Verdict};

#[derive(Clone, Debug, Serialize)]
pub struct Search {
    exhaustive: bool,
    /// In the largest round.
    states: usize,
    /// In all rounds together.
    visited: usize,
    /// The most copies of a thread that ran.
    copies: u32,
    /// The most copies for which every schedule was seen.
    complete_copies: u32,
    /// Every schedule of up to this many steps was seen.
    steps: usize,
    /// What kept it from being exhaustive.
    limits: Vec<&'static str>,
    #[serde(skip)]
    has_nothing_to_run: bool,
    #[serde(skip)]
    has_no_start: bool,
}

impl Search {
    fn extent(&self) -> String {
        let copies = |count| if count == 1 { "1 copy".to_owned() } else { format!("{count} copies") };
        let complete = (self.complete_copies > 0)
            .then(|| format!("all schedules with up to {} of each thread", copies(self.complete_copies)));
        let partial = (self.copies > self.complete_copies).then(|| match self.copies {
            1 => format!("the schedules of up to {}", counted(self.steps, "step")),
            many => format!("the schedules of up to {} with {}", counted(self.steps, "step"), copies(many)),
        });
        format!("{} ({})", complete.into_iter().chain(partial).join(", and "), counted(self.states, "state"))
    }

    pub fn sentence(&self) -> String {
        match self.exhaustive {
            true => format!("The search was exhaustive ({}).", counted(self.states, "state")),
            false => {
                format!("The search covered {}. It left out {}.", self.extent(), self.limits.join(", and "))
            }
        }
    }

    pub fn after_failed_proof(&self) -> String {
        match self.exhaustive {
            _ if self.has_no_start => "No run was tried, since `init` has a precondition.".to_owned(),
            _ if self.has_nothing_to_run => {
                "There is no thread to run in search of a bug. Add one that calls the procedures.".to_owned()
            }
            true => {
                format!("No run fails: a search of all {} found no fault.", counted(self.states, "state"))
            }
            false if self.complete_copies == 0 && self.steps == 0 => {
                format!("A search of {} found nothing wrong.", counted(self.visited, "state"))
            }
            false => format!("No fault was found in {}; `explore` searches further.", self.extent()),
        }
    }
}

impl Subject<'_> {
    pub fn search(&self, found: &Exploration) -> Search {
        let limit = |cut: &Cut| match cut {
            Cut::Timeout => "what lies past the time limit (--timeout)",
            Cut::Memory => "what lies past the memory limit (--max-memory)",
            Cut::States | Cut::Work => "further states (--max-states)",
            Cut::Steps => "longer schedules (--max-steps)",
            Cut::Copies => "more copies (--max-copies)",
            Cut::Forks => "more forked threads at once (--max-copies)",
            Cut::Values => "arbitrary integers other than the program's constants and their neighbours",
            Cut::CallDepth => "deeper recursion",
            Cut::Start => "every run, since `init` has a precondition",
            Cut::Overflow => "integers beyond 64 bits",
        };
        Search {
            exhaustive: found.cuts.is_empty(),
            states: found.states,
            visited: found.visited,
            copies: found.copies.1,
            complete_copies: found.copies.0,
            steps: found.steps,
            limits: found.cuts.iter().map(limit).dedup().collect(),
            has_nothing_to_run: self.program.threads.is_empty(),
            has_no_start: self.program.assumes_a_start(),
        }
    }

    /// The report of `explore`, if it has found nothing.
    pub fn exploration(&self, found: &Exploration, allows_races: bool) -> Report {
        let search = self.search(found);
        let (verdict, summary) = match (search.exhaustive, allows_races) {
            (true, false) => (Verdict::Verified, "memory safe, race free"),
            (true, true) => (Verdict::Verified, "memory safe"),
            (false, _) => (Verdict::Unknown, "no bug found"),
        };
        let reason = (!search.exhaustive).then(|| search.sentence());
        Report {
            summary: Some(summary.to_owned()),
            cause: reason.is_some().then_some(Cause::Limit),
            reason,
            search: Some(search),
            ..Report::new(self.source, verdict)
        }
    }
}

//! Why a safe program is not proved free of deadlocks.

use itertools::Itertools;

use super::names::MOST_SENTENCES;
use crate::budget::GaveUp;
use crate::deadlock::{Net, Obstacle, Suspicion};
use crate::explore::Exploration;
use crate::report::{Cause, Diagnostic, Level, Report, Subject};

pub enum Doubt<'a> {
    Obstacle(Obstacle),
    Suspicion(&'a Net, &'a Suspicion),
    NoThread,
}

impl Subject<'_> {
    /// The report of a safe program, of which neither a deadlock nor a proof has been found.
    pub fn perhaps_deadlocked(&self, doubt: Doubt, found: &Exploration) -> Report {
        let titled = |title: &str| Diagnostic::new(Level::NoProof, title);
        let finding = match doubt {
            Doubt::Suspicion(net, Suspicion::Cycle(places) | Suspicion::Standstill(places)) => {
                let title = match doubt {
                    Doubt::Suspicion(_, Suspicion::Cycle(_)) => {
                        "nothing shows that these waits never make a cycle"
                    }
                    _ => "nothing shows that some thread can move while these wait",
                };
                let places = places
                    .iter()
                    .map(|&it| &net.places[it])
                    .map(|it| (it.span, format!("{} waits for {}", self.who(net, it), self.wish(net, it))));
                let finding = places
                    .unique()
                    .take(MOST_SENTENCES)
                    .fold(titled(title), |finding, (span, text)| finding.label(span, text));
                finding.help("the proof counts threads and follows flags and integers; with `t[2]` for each `t[*]`, a search of all states may decide")
            }
            Doubt::Obstacle(Obstacle::WaitInAtomic(span)) => {
                titled("a wait inside `atomic` stops all other threads")
                    .label(span, "this may wait")
                    .help("take the mutex first, or use a resource in place of `atomic`")
            }
            Doubt::Obstacle(Obstacle::ManyMutexes(span)) => {
                titled("a thread may hold any number of mutexes").label(span, "one more is taken here")
            }
            Doubt::Obstacle(Obstacle::Recursion(span)) => {
                titled("a recursive call takes or releases a mutex for its caller")
                    .label(span, "here")
                    .help("write the recursion as a loop")
            }
            Doubt::Obstacle(Obstacle::GaveUp(GaveUp::Timeout)) => {
                return self.gave_up(GaveUp::Timeout, "", None);
            }
            Doubt::Obstacle(Obstacle::GaveUp(_) | Obstacle::Unranked) => {
                titled("the search for an argument against deadlocks reached its limit")
                    .help("model fewer threads, or fewer places at which they wait")
            }
            Doubt::NoThread => {
                titled("whether procedures can deadlock depends on the threads that call them")
            }
        };
        let cause =
            if let Doubt::Obstacle(Obstacle::GaveUp(why)) = doubt { why.into() } else { Cause::Search };
        self.unproved(cause, "safe, but not proved free of deadlocks", finding, found)
    }
}

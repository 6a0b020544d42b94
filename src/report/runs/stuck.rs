//! The threads of a deadlock: what each holds, and what it waits for.

use itertools::Itertools;
use serde::Serialize;

use super::bug::{Row, value};
use crate::explore::{Bug, Detail, Halt, Lock, Stuck, Waiter, Want};
use crate::lang::{Span, VarId};
use crate::report::proofs::ghosts::listed;
use crate::report::{Diagnostic, Level, Report, Subject};

/// Of more threads that wait alike, the rest are counted.
const MOST_NAMES: usize = 4;

#[derive(Clone, Debug, Serialize)]
pub struct Waiting {
    pub thread: String,
    pub line: usize,
    pub holds: Vec<String>,
    pub kind: WaitKind,
    /// The mutex, the guard or the condition. Empty for an end.
    pub waits_for: String,
    /// The holder of that mutex, the threads that are to end, or those that last changed what the guard reads.
    pub threads: Vec<String>,
    pub idle: bool,
    #[serde(skip)]
    statement: String,
    #[serde(skip)]
    is_abandoned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum WaitKind {
    Mutex,
    Guard,
    Signal,
    End,
}

fn some_of(names: &[String]) -> String {
    let rest = (names.len() > MOST_NAMES + 1).then(|| format!("{} others", names.len() - MOST_NAMES));
    listed(names.iter().take(MOST_NAMES + usize::from(rest.is_none())).cloned().chain(rest), "and")
}

impl Waiting {
    fn wish(&self) -> String {
        match self.kind {
            WaitKind::Mutex | WaitKind::Guard => format!("`{}`", self.waits_for),
            WaitKind::Signal => format!("a signal on `{}`", self.waits_for),
            WaitKind::End => format!("the end of {}", some_of(&self.threads)),
        }
    }

    /// What follows the names of one thread or of several.
    fn predicate(&self, is_plural: bool) -> String {
        let s = if is_plural { "" } else { "s" };
        let holder = match &self.threads[..] {
            _ if self.kind != WaitKind::Mutex => String::new(),
            [own] if *own == self.thread => ", which it holds itself".to_owned(),
            [] => ", which was never released".to_owned(),
            holders if self.is_abandoned => format!(", which {} has ended with", some_of(holders)),
            holders => format!(", which {} holds", some_of(holders)),
        };
        let holds = match listed(self.holds.iter().map(|it| format!("`{it}`")), "and") {
            _ if self.idle => format!("{} idle, and ", if is_plural { "are" } else { "is" }),
            none if none.is_empty() => none,
            mutexes => format!("hold{s} {mutexes}, and "),
        };
        format!("{holds}wait{s} for {}{holder}", self.wish())
    }

    pub fn row(&self) -> Row {
        let effect = format!("waits for {}", self.wish().replace('`', ""));
        Row {
            thread: self.thread.clone(),
            line: self.line,
            text: self.statement.clone(),
            effect,
            is_faulty: true,
        }
    }
}

impl Subject<'_> {
    /// The text at `span`, with these globals in place of what stands for them.
    fn with_globals(&self, span: Span, globals: &[(Span, VarId)]) -> String {
        let mut text = self.source.text()[span.range()].to_owned();
        for &(part, global) in
            globals.iter().sorted().rev().filter(|it| span.start <= it.0.start && it.0.end <= span.end)
        {
            let place = (part.start - span.start) as usize..(part.end - span.start) as usize;
            text.replace_range(place, &self.program.variables[global].name);
        }
        text.split_whitespace().join(" ")
    }

    pub fn waiting(&self, waiter: &Waiter) -> Waiting {
        let name = |Lock(resource, cell): Lock| {
            cell.map(|it| value(it) + ".").unwrap_or_default() + &self.program.resources[resource].name
        };
        let (kind, waits_for) = match waiter.wants {
            Want::Mutex(lock) => (WaitKind::Mutex, name(lock)),
            Want::Guard(guard, ref globals) => (WaitKind::Guard, self.with_globals(guard, globals)),
            Want::Signal(condition) => (WaitKind::Signal, self.program.conditions[condition].clone()),
            Want::End => (WaitKind::End, String::new()),
        };
        Waiting {
            thread: waiter.name.clone(),
            line: self.line(waiter.span),
            holds: waiter.holds.iter().copied().map(name).collect(),
            kind,
            waits_for,
            threads: waiter.awaited.clone(),
            idle: waiter.is_idle,
            is_abandoned: waiter.is_abandoned,
            statement: self.source.excerpt(waiter.span),
        }
    }

    pub fn stuck(&self, stuck: &Stuck) -> Diagnostic {
        let all = stuck.waiters.iter().map(|it| (it.span, self.waiting(it))).collect_vec();
        let names = all.iter().map(|it| it.1.thread.clone()).collect_vec();
        let title = match (stuck.kind, &names[..]) {
            (Halt::Cycle, [only]) => format!("deadlock: {only} waits for itself"),
            (Halt::Cycle, _) => format!("deadlock: {} wait for each other", some_of(&names)),
            (Halt::Standstill, _) => {
                format!("deadlock: no thread can move, and {} is in the middle of its work", names[0])
            }
            (Halt::LostWakeup, _) => {
                format!("lost wake-up: {} could go on, but it sleeps, and no thread can move", names[0])
            }
        };
        let alike = |(span, it): &(_, Waiting)| (*span, it.predicate(false));
        let groups = all
            .iter()
            .map(alike)
            .unique()
            .take(4 * MOST_NAMES)
            .map(|key| all.iter().filter(|it| alike(it) == key).collect_vec());
        let finding = groups.fold(Diagnostic::new(Level::Bug, title), |finding, group| {
            let names = group.iter().map(|it| it.1.thread.clone()).collect_vec();
            finding
                .label(group[0].0, format!("{} {}", some_of(&names), group[0].1.predicate(group.len() > 1)))
        });
        match advice(stuck.kind, &all.iter().map(|it| &it.1).collect_vec()) {
            Some(advice) => finding.help(advice),
            None => finding,
        }
    }

    /// Tells a deadlock or a lost wake-up, and leaves the verdict as it is.
    pub fn warn_of_deadlock(&self, report: &mut Report, bug: &Bug) {
        let told = self.bug(bug);
        let (level, note) = match &bug.detail {
            Detail::Deadlock(Stuck { kind: Halt::LostWakeup, .. }) => (
                Level::LostWakeup,
                "a thread that sleeps at the start of its outermost loop is idle, so this is no deadlock",
            ),
            _ => (Level::Deadlock, "`--deny-deadlocks` makes this a bug"),
        };
        report.diagnostics.extend(told.finding.map(|it| Diagnostic {
            level,
            notes: vec![note.to_owned()],
            ..it
        }));
        report.deadlock = told.bug;
    }
}

fn advice(halt: Halt, all: &[&Waiting]) -> Option<&'static str> {
    let is_awaited = |holder: &Waiting| {
        all.iter().any(|it| it.kind == WaitKind::Mutex && it.threads.contains(&holder.thread))
    };
    let has = |kind| all.iter().any(|it| it.kind == kind && is_awaited(it));
    let is_cycle = halt == Halt::Cycle;
    Some(match all[0].kind {
        _ if halt == Halt::LostWakeup => {
            "signal after each change that a sleeper waits for, or broadcast if several may go on"
        }
        WaitKind::Mutex if is_cycle && all.len() == 1 => {
            "a thread cannot take a mutex twice; release it on every way here"
        }
        _ if has(WaitKind::End) => "release the mutex before waiting for a thread that needs it",
        _ if is_cycle && all.iter().all(|it| it.kind == WaitKind::Mutex) => {
            "let all threads take these mutexes in one order"
        }
        _ if has(WaitKind::Guard) || has(WaitKind::Signal) => {
            "a thread that waits keeps the mutexes around that wait; leave them first"
        }
        _ if all.iter().any(|it| it.is_abandoned) => "release the mutex on every way out",
        _ if all.iter().any(|it| it.kind == WaitKind::Signal) => {
            "a signal wakes one sleeper, and is lost if there is none; wait in a loop that tests the state, and signal or broadcast after each change"
        }
        _ => return None,
    })
}

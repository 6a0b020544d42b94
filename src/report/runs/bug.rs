//! A failing run, told as a sanitizer would.

use itertools::Itertools;
use serde::Serialize;

use super::stuck::Waiting;
use crate::explore::{Bug, Deed, Detail, FaultKind, Shown, Step, Story, Witness};
use crate::lang::{Place, RegionKind, ResourceId, VarId};
use crate::report::style::counted;
use crate::report::{Diagnostic, Level, Report, Subject, Verdict};

#[derive(Clone, Debug, Serialize)]
pub struct Run {
    pub kind: &'static str,
    pub line: usize,
    pub message: String,
    #[serde(skip)]
    pub actors: Vec<String>,
    pub shortest: bool,
    pub trace: Vec<Row>,
    /// The threads of a deadlock. Each has one of the last rows.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub stuck: Vec<Waiting>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub thread: String,
    pub line: usize,
    pub text: String,
    /// The values that the step wrote, or how it went.
    pub effect: String,
    pub is_faulty: bool,
}

pub fn value(shown: Shown) -> String {
    match shown {
        Shown::Bool(b) => b.to_string(),
        Shown::Int(n) => n.to_string(),
        Shown::Nil => "nil".to_owned(),
        Shown::Cell(number) => format!("#{number}"),
        Shown::Thread(number) => format!("thread {number}"),
        Shown::Arbitrary => "?".to_owned(),
    }
}

impl Subject<'_> {
    pub fn bug(&self, bug: &Bug) -> Report {
        let (kind, summary) = match bug.kind {
            FaultKind::InvalidAccess => ("invalid-access", "invalid access"),
            FaultKind::UseAfterFree => ("use-after-free", "use after free"),
            FaultKind::DoubleFree => ("double-free", "double free"),
            FaultKind::Assertion => ("assertion", "failed assertion"),
            FaultKind::DivisionByZero => ("division-by-zero", "division by zero"),
            FaultKind::BadUnlock => ("bad-unlock", "bad unlock"),
            FaultKind::BadJoin => ("bad-join", "bad join"),
            FaultKind::Race => ("race", "race"),
            FaultKind::Leak => ("leak", "leak"),
            FaultKind::Deadlock => ("deadlock", "deadlock"),
        };
        let finding = self.fault(bug, summary);
        let (faulty, stuck) = match &bug.detail {
            Detail::Deadlock(stuck) => (0, stuck.waiters.iter().map(|it| self.waiting(it)).collect()),
            Detail::Race { .. } => (2, Vec::new()),
            _ => (1, Vec::new()),
        };
        let mut trace = self.trace(&bug.story);
        for row in trace.iter_mut().rev().take(faulty) {
            (row.effect, row.is_faulty) = (summary.to_owned(), true);
        }
        trace.extend(stuck.iter().map(Waiting::row));
        let line = self.line(finding.span().unwrap_or(bug.span));
        let run = Run {
            kind,
            line,
            message: finding.title.clone(),
            actors: bug
                .story
                .actors
                .iter()
                .chain(stuck.iter().map(|it| &it.thread))
                .unique()
                .cloned()
                .collect(),
            shortest: bug.is_shortest,
            trace,
            stuck,
        };
        let reason = finding.one_line(self.source);
        let film = self.film(&bug.story, &run.trace, None);
        Report {
            summary: Some(format!("{summary} at line {line}")),
            finding: Some(finding),
            bug: Some(run),
            film,
            ..Report::new(self.source, Verdict::Bug)
        }
        .because(reason)
    }

    pub fn trace(&self, story: &Story) -> Vec<Row> {
        story.steps.iter().map(|step| self.row(step, &story.actors)).collect()
    }

    /// A run that is wrong in what it shows, rather than by a fault. Its last step gets the remark.
    pub fn wrong_run(
        &self,
        kind: &'static str,
        summary: &str,
        finding: Diagnostic,
        story: &Story,
        remark: &str,
    ) -> Report {
        let (mut trace, mut actors) = (self.trace(story), story.actors.clone());
        if trace.is_empty() {
            let (thread, text) = ("init".to_owned(), "(nothing to do)".to_owned());
            actors.push(thread.clone());
            trace.push(Row { thread, line: 1, text, effect: String::new(), is_faulty: true });
        }
        if let Some(last) = trace.last_mut() {
            (last.effect, last.is_faulty) = (remark.to_owned(), true);
        }
        let (line, reason) =
            (finding.span().map_or(1, |span| self.line(span)), finding.one_line(self.source));
        let run = Run {
            kind,
            line,
            message: finding.title.clone(),
            actors,
            shortest: false,
            trace,
            stuck: Vec::new(),
        };
        Report {
            summary: Some(summary.to_owned()),
            finding: Some(finding),
            bug: Some(run),
            ..Report::new(self.source, Verdict::Bug)
        }
        .because(reason)
    }

    pub fn place(&self, place: Place) -> String {
        let name = &self.program.variables[place.variable].name;
        place
            .field
            .map_or_else(|| name.clone(), |field| format!("{name}.{}", self.program.fields[field].name))
    }

    pub fn row(&self, step: &Step, actors: &[String]) -> Row {
        // A literal says what it writes already.
        let source = self.source.excerpt(step.span);
        let is_news = |&&(_, shown): &&(Place, Shown)| {
            step.writes.len() > 1 || !source.ends_with(&format!("= {}", value(shown)))
        };
        let written = step
            .writes
            .iter()
            .filter(is_news)
            .map(|&(place, shown)| format!("{} = {}", self.place(place), value(shown)));
        let (text, outcome) = match step.deed {
            Deed::Leave(region) => match self.program.regions[region].kind {
                RegionKind::Wait => (source.clone(), Some("sleeps".to_owned())),
                RegionKind::Unlock => (source.clone(), None),
                _ => (format!("leaves {}", self.program.mutex_name(region)), None),
            },
            Deed::Wake(region, was_signalled) => (
                format!("wakes, and takes {}", self.program.mutex_name(region)),
                (!was_signalled).then(|| "with no signal, as a sleeper may".to_owned()),
            ),
            Deed::Signal(0) => (source.clone(), Some("nobody sleeps".to_owned())),
            Deed::Signal(count) => (source.clone(), Some(format!("wakes {}", counted(count, "sleeper")))),
            Deed::Receive => (format!("{source} returns"), None),
            Deed::Test(outcome) => (source.clone(), Some(outcome.to_string())),
            Deed::Dispose(cell) => (source.clone(), Some(format!("frees {}", value(cell)))),
            Deed::Reuse => (source.clone(), Some("a reused address".to_owned())),
            Deed::Statement if step.has_chosen => (source.clone(), Some("an arbitrary value".to_owned())),
            Deed::Statement | Deed::Enter(_) | Deed::Fork(_) | Deed::Join(_) => (source.clone(), None),
        };
        Row {
            thread: actors[step.actor].clone(),
            line: self.line(step.span),
            text,
            effect: written.chain(outcome).join(", "),
            is_faulty: false,
        }
    }

    fn fault(&self, bug: &Bug, summary: &str) -> Diagnostic {
        let last = bug.story.steps.len().saturating_sub(1);
        let actor = |step: usize| &bug.story.actors[bug.story.steps[step].actor];
        let titled = |what: String| Diagnostic::new(Level::Bug, format!("{summary}: {what}"));
        let with_step = |finding: Diagnostic, step: Option<usize>, verb: &str| match step {
            Some(step) => finding
                .label(bug.story.steps[step].span, format!("{verb} by {} in step {}", actor(step), step + 1)),
            None => finding,
        };
        match bug.detail {
            Detail::Deadlock(ref stuck) => self.stuck(stuck),
            Detail::Assertion => {
                titled(format!("it is false when {} gets here", actor(last))).label(bug.span, "false")
            }
            Detail::ZeroDivisor => {
                titled(format!("{} divides by zero", actor(last))).label(bug.span, "the divisor is 0")
            }
            Detail::NotHeld(region) => {
                let (name, resource) =
                    (self.program.mutex_name(region), self.program.regions[region].resource);
                let verb = if self.program.regions[region].kind == RegionKind::Wait {
                    "waits with"
                } else {
                    "releases"
                };
                let finding = titled(format!("{} {verb} `{name}`, which it does not hold", actor(last)));
                let released = bug.story.steps[..last].iter().rposition(|step| {
                    step.actor == bug.story.steps[last].actor
                        && matches!(step.deed, Deed::Leave(it) if self.program.regions[it].resource == resource)
                });
                with_step(finding.label(bug.span, "not held here"), released, "last released")
            }
            Detail::NoThread(shown @ Shown::Thread(_)) => {
                titled(format!("{} joins {}, which has been joined already", actor(last), value(shown)))
                    .label(bug.span, "joined again here")
            }
            Detail::NoThread(shown) => titled(format!("{} joins what is no handle", actor(last)))
                .label(
                    bug.span,
                    if shown == Shown::Arbitrary {
                        "this need not be a handle".to_owned()
                    } else {
                        format!("this is {}", value(shown))
                    },
                )
                .help("a handle is what `fork` gives, as in `t := fork work(x);`"),
            Detail::Cell { cell, allocated, .. } if bug.kind == FaultKind::BadUnlock => {
                let finding =
                    titled(format!("{} disposes cell {} while its mutex is held", actor(last), value(cell)));
                with_step(finding.label(bug.span, "disposed here"), allocated, "allocated")
                    .help("unlock it first, and then dispose it")
            }
            Detail::NoAddress(Shown::Arbitrary) => {
                let finding = titled(format!("{} uses an arbitrary value as an address", actor(last)))
                    .label(bug.span, "this need not be an address");
                finding.help("a variable or field that was never assigned holds an arbitrary value")
            }
            Detail::NoAddress(shown) => {
                titled(format!("{} uses {} as an address", actor(last), value(shown)))
                    .label(bug.span, format!("the address is {}", value(shown)))
            }
            Detail::Cell { cell, allocated, disposed } => {
                let (what, label) = match bug.kind {
                    FaultKind::DoubleFree => ("disposes", "disposed again here"),
                    _ => ("touches", "used here"),
                };
                let state = if disposed.is_some() { ", which is disposed already" } else { "" };
                let finding = titled(format!("{} {what} cell {}{state}", actor(last), value(cell)))
                    .label(bug.span, label);
                with_step(with_step(finding, disposed, "disposed"), allocated, "allocated")
            }
            Detail::Lost { cell, allocated, holder } => {
                let holder = holder.map(|it| format!("`{}`", self.place(it)));
                let held = holder.as_ref().map(|it| format!(", which {it} held")).unwrap_or_default();
                let finding =
                    titled(format!("{} loses the last pointer to cell {}{held}", actor(last), value(cell)));
                with_step(finding.label(bug.span, "after this, nothing points to it"), allocated, "allocated")
                    .help(format!(
                        "dispose {} or hand it on, while it can still be reached",
                        holder.as_deref().unwrap_or("it")
                    ))
            }
            Detail::Race { on, writes, spans } => {
                let [first, second] = [(writes[0], last - 1), (writes[1], last)].map(|(writes, step)| {
                    format!("{} {} it", actor(step), if writes { "writes" } else { "reads" })
                });
                let racing = |what: String| {
                    titled(format!("{} and {} can both touch {what} next", actor(last - 1), actor(last)))
                        .label(spans[1], second)
                        .label(spans[0], first)
                };
                match on {
                    Witness::Global(variable) => {
                        let advice = self.protection_advice(variable, None);
                        let other = match (self.program.heap_use(), self.program.disposal()) {
                            (None, _) => {
                                "\nif the race is meant, `biabduce rg` proves assertions in spite of it"
                            }
                            (_, None) => {
                                "\nif the race is meant, `biabduce shape` proves safety in spite of it"
                            }
                            _ => "",
                        };
                        racing(format!("`{}`", self.program.variables[variable].name)).help(advice + other)
                    }
                    Witness::Cell(cell, field, allocated) => {
                        let part = field
                            .map(|field| format!("field `{}` of ", self.program.fields[field].name))
                            .unwrap_or_default();
                        with_step(racing(format!("{part}cell {}", value(cell))), allocated, "allocated").help("only the thread that owns a cell may touch it; finish with it before handing it on")
                    }
                }
            }
        }
    }

    /// Which region would protect `variable`.
    pub fn protection_advice(&self, variable: VarId, known: Option<ResourceId>) -> String {
        let program = self.program;
        let name = &program.variables[variable].name;
        let listing = program
            .resources
            .iter()
            .find(|(_, resource)| resource.listed.contains(&variable))
            .map(|(id, _)| id);
        let uses = program
            .threads
            .values()
            .filter_map(|thread| thread.body.effects.variables.get(&variable))
            .flat_map(|access| access.uses());
        let enclosing = uses
            .flat_map(|one| one.locks.iter().copied())
            .counts()
            .into_iter()
            .max_by_key(|&(id, count)| (count, std::cmp::Reverse(id)))
            .map(|(id, _)| id);
        match listing.or(known).or(enclosing) {
            Some(ResourceId::ATOMIC) => format!(
                "`atomic {{ … }}` would protect `{name}`: put every use of it inside one, or in a `cas`"
            ),
            Some(resource) => format!(
                "`with {} {{ … }}` would protect `{name}`: put every use of it inside such a region",
                program.resources[resource].name
            ),
            None => format!(
                "a region would protect it: declare `resource lock({name});` and put every use inside `with lock {{ … }}`"
            ),
        }
    }
}

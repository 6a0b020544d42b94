//! Says why there is no proof: the place, what was needed there and what was held.

use biabduce_prover::{GaveUp, Heap, Names, Notation, Printer};

use super::beyond::Beyond;
use super::blame::Counterexample;
use crate::csl::{Failure, Halt, Leak, Obligation, Touch, Violation};
use crate::explore::Exploration;
use crate::lang::{Annotated, AsWritten, Copies, Span};
use crate::limits::Exceeded;
use crate::report::subject::ZERO_DIVISOR;
use crate::report::{Cause, Diagnostic, Level, Report, Subject};
use crate::synth::DeadEnd;

pub enum NoProof {
    Unprotected(Violation),
    Halted {
        halt: Halt,
        is_inferred: bool,
    },
    /// There is a proof of safety, but it lets go of a cell, and leaks are denied.
    Leaks(Leak),
}

/// What stands in the way of a proof.
#[derive(Clone)]
pub struct Obstacle {
    pub(super) cause: Cause,
    pub(super) summary: &'static str,
    pub(super) finding: Diagnostic,
    /// The failed step alone, without what the search makes of it.
    pub(super) bare: Diagnostic,
    /// The rule for annotations that it breaks.
    pub(super) rule: Option<String>,
    pub(super) counterexample: Option<Counterexample>,
    pub(super) is_beyond_formulas: bool,
    pub(super) is_late: bool,
    pub(super) is_inferred: bool,
    /// Whether it is the program that needs more, and not an annotation.
    pub(super) is_of_the_program: bool,
    /// Whether it is in sharing out what `init` leaves.
    pub(super) is_at_start: bool,
    /// Whether `synth` has proved the program with other annotations.
    pub(super) is_mended: bool,
}

impl Obstacle {
    fn new(cause: Cause, finding: Diagnostic) -> Obstacle {
        Obstacle {
            cause,
            summary: "no proof",
            bare: finding.clone(),
            finding,
            rule: None,
            counterexample: None,
            is_beyond_formulas: false,
            is_late: false,
            is_inferred: true,
            is_of_the_program: false,
            is_at_start: false,
            is_mended: false,
        }
    }

    pub fn placed(mut self, place: impl Fn(Span) -> Span) -> Obstacle {
        self.finding.labels.iter_mut().chain(&mut self.bare.labels).for_each(|it| it.0 = place(it.0));
        self
    }

    /// That of a search, in place of the one that the user's own command has met.
    pub fn behind(mut self, own: &Obstacle) -> Obstacle {
        let note = "this is how far `synth` gets; it finds no annotations that give a proof";
        self.finding.notes.extend((!own.is_inferred).then(|| note.to_owned()));
        self
    }

    /// A closer look at the failure of `first`. That it was cut short says nothing of the first search.
    pub fn in_place_of(self, first: Obstacle) -> Obstacle {
        match self.finding.span() {
            Some(_) if self.is_beyond_formulas => self,
            Some(_) => Obstacle { cause: first.cause, is_late: first.is_late, ..self },
            None => first,
        }
    }

    pub fn is_mended(&self) -> bool {
        self.is_mended
    }

    pub fn is_at(&self, other: &Obstacle) -> bool {
        self.finding.span() == other.finding.span()
    }

    pub fn is_late(&self) -> bool {
        self.is_late
    }

    pub fn is_limit(&self) -> bool {
        self.cause == Cause::Limit
    }

    pub fn is_beyond_formulas(&self) -> bool {
        self.is_beyond_formulas
    }

    pub fn breaks_a_rule(&self) -> bool {
        self.rule.is_some()
    }
}

impl Subject<'_> {
    /// `unknown` because of `obstacle`, after a search that has `found` no bug.
    pub fn unknown(&self, obstacle: Obstacle, found: &Exploration) -> Report {
        let Obstacle { cause, summary, mut finding, counterexample, .. } = obstacle;
        match (cause, finding.span()) {
            (_, None) if obstacle.is_late => return Report::of_limit(self.source, Exceeded::Time),
            (Cause::Limit, Some(_)) if obstacle.is_late => finding.notes.push(
                "the time limit was reached before the search had tried all; `--timeout` raises it"
                    .to_owned(),
            ),
            (Cause::Limit, Some(_)) => {
                finding.notes.push("the search reached its limit on work before it had tried all".to_owned())
            }
            _ => {}
        }
        let is_open = !obstacle.is_mended && !obstacle.is_beyond_formulas && counterexample.is_none();
        if is_open && obstacle.is_of_the_program && !found.cuts.is_empty() && !self.program.threads.is_empty()
        {
            finding.notes.push("if a run can get to what is `held`, this is a bug that lies deeper than the runs that were tried".to_owned());
        }
        let report = match obstacle.is_mended {
            true => Report {
                summary: Some("the annotations are no proof, but others are".to_owned()),
                reason: Some(finding.one_line(self.source)),
                finding: Some(finding),
                search: Some(self.search(found)),
                is_search_idle: true,
                ..Report::unknown(self.source, cause)
            },
            false => self.unproved(cause, summary, finding, found),
        };
        Report { counterexample, ..report }
    }

    /// What `why` says by itself, and with the `dead_end` at which a search came closest.
    pub fn obstacle(&self, why: &NoProof, dead_end: Option<&DeadEnd>) -> Obstacle {
        let titled = |title: &str| Diagnostic::new(Level::NoProof, title);
        match (why, dead_end) {
            (NoProof::Unprotected(violation), _) => Obstacle::new(Cause::Search, self.unprotected(violation)),
            (NoProof::Leaks(leak), _) => {
                let holder = leak.holder.and_then(|it| self.program.variable_of(it));
                let what = holder.map_or("a cell".to_owned(), |it| {
                    format!("the cell that `{}` holds", self.program.variables[it].name)
                });
                let finding = titled(&format!("the proof lets go of {what}"))
                    .label(leak.span, "it is not disposed or handed on after this")
                    .help("some thread must dispose it: this one, or the one that gets it");
                Obstacle {
                    summary: "safe, but not proved free of leaks",
                    ..Obstacle::new(Cause::Search, finding)
                }
            }
            (NoProof::Halted { halt: Halt::GaveUp(GaveUp::Timeout), .. }, _) => {
                Obstacle { is_late: true, ..Obstacle::new(Cause::Limit, titled("")) }
            }
            (NoProof::Halted { halt, .. }, Some(dead_end)) => {
                let mut obstacle = self.failed(&dead_end.failure, true);
                obstacle.finding = self.with_dead_end(obstacle.finding, dead_end);
                if matches!(halt, Halt::GaveUp(GaveUp::OutOfSteps)) && !obstacle.is_beyond_formulas {
                    obstacle.cause = Cause::Limit;
                }
                obstacle
            }
            (NoProof::Halted { halt: Halt::Failed(failure), is_inferred }, None) => {
                self.failed(failure, *is_inferred)
            }
            (&NoProof::Halted { halt: Halt::GaveUp(why), is_inferred: true }, None) => {
                let finding = titled("the search for invariants reached its limit on work");
                let has_links = self
                    .program
                    .fields
                    .values()
                    .any(|it| self.program.sort(it.slot) == crate::lang::Sort::Word);
                let mut finding =
                    finding.help("write an invariant yourself to narrow the search, or model less");
                finding.notes.push(match self.program.heap_use().is_some() && has_links {
                    true => "its formulas kept growing: there are too many cases, or the cells are linked in a way that no predicate fits, as in a graph",
                    false => "its formulas kept growing: there are too many cases",
                }.to_owned());
                Obstacle::new(why.into(), finding)
            }
            (&NoProof::Halted { halt: Halt::GaveUp(why), .. }, None) => {
                let mut finding = titled("the checker reached its limit on proof steps");
                if self
                    .program
                    .procs
                    .iter()
                    .any(|(id, it)| it.is_called && !self.program.annotations.contracts.contains_key(&id))
                {
                    finding = finding.help("a procedure without a contract is checked again at each call; `synth --annotate` adds contracts");
                }
                Obstacle { is_inferred: false, ..Obstacle::new(why.into(), finding) }
            }
        }
    }

    /// The annotation that the failed obligation is about.
    pub fn suspect(&self, why: &NoProof) -> Option<Annotated> {
        use Obligation::*;
        let NoProof::Halted { halt: Halt::Failed(failure), .. } = why else { return None };
        match failure.obligation {
            Release(id) | Establish(id) | InvariantScope(id, _) => Some(Annotated::Resource(id)),
            Start(id) | Ensured(id) | PreconditionScope(id, _) => Some(Annotated::Thread(id)),
            Precondition(id) | Postcondition(id) | Detached(id) => Some(Annotated::Proc(id)),
            TokenScope(id, _) | Loan(id) | Frozen(id) | Promise(id) => Some(Annotated::Token(id)),
            Object(id) => Some(Annotated::Object(id)),
            LoopEntry | LoopBody => {
                self.program.loops.iter().find(|it| it.1.span == failure.span).map(|it| Annotated::Loop(it.0))
            }
            _ => None,
        }
    }

    /// An analysis has run out of time or steps.
    pub fn gave_up(&self, why: GaveUp, hint: &str, found: Option<&Exploration>) -> Report {
        match found.filter(|found| why != GaveUp::Timeout || found.bug.is_some()) {
            Some(found) => self.unproved(
                why.into(),
                "no proof",
                Diagnostic::new(Level::NoProof, "the analysis reached its limit on work").help(hint),
                found,
            ),
            None => Report::of_limit(self.source, Exceeded::Time),
        }
    }

    /// The bug that the search `found`, or else `unknown` because of `finding`.
    pub fn unproved(&self, cause: Cause, summary: &str, finding: Diagnostic, found: &Exploration) -> Report {
        if let Some(bug) = &found.bug {
            return self.bug(bug);
        }
        let search = self.search(found);
        let reason = format!("{}. {}", finding.one_line(self.source), search.after_failed_proof());
        Report {
            summary: Some(format!("{summary}, and no bug found")),
            finding: Some(finding),
            search: Some(search),
            ..Report::unknown(self.source, cause)
        }
        .because(reason)
    }

    /// The proof has done without the resources that list these variables.
    pub fn warn_of_strays(&self, report: &mut Report, strays: &[Violation]) {
        report
            .diagnostics
            .extend(strays.iter().map(|it| Diagnostic { level: Level::Unprotected, ..self.unprotected(it) }));
    }

    fn unprotected(&self, violation: &Violation) -> Diagnostic {
        let name = &self.program.variables[violation.variable].name;
        let title = match violation.resource.filter(|_| violation.is_listed) {
            Some(resource) => format!(
                "`{name}` belongs to `{}`, but is used outside its regions",
                self.program.resources[resource].name
            ),
            None => format!("nothing protects `{name}`, which is written and shared"),
        };
        Diagnostic::new(Level::NoProof, title)
            .label(violation.span, "used here")
            .help(self.protection_advice(violation.variable, violation.resource))
    }

    /// What the obligation asks, as a sentence that says it is not met.
    pub fn unmet(&self, failure: &Failure) -> String {
        let program = self.program;
        let (unit, resource, proc) =
            (program.unit_name(failure.unit), |id| &program.resources[id].name, |id| &program.procs[id].name);
        let token = |id| &program.tokens[id].name;
        match failure.obligation {
            Obligation::Access(touch @ (Touch::Read(field) | Touch::Write(field)))
                if program.is_content(field) =>
            {
                let verb = if touch == Touch::Read(field) { "reads" } else { "writes" };
                format!(
                    "`{unit}` {verb} `{}`, which no resource protects, and is not known to own it",
                    Names::field(program, field)
                )
            }
            Obligation::TokenScope(id, var) => {
                format!(
                    "the token `{}` speaks of `{}`, which its resource does not protect",
                    token(id),
                    Names::var(program, var)
                )
            }
            Obligation::Lasting => "this formula cannot have such a permission".to_owned(),
            Obligation::Count(id) => {
                format!("`{unit}` is not known to hold the right number of `{}`", token(id))
            }
            Obligation::Loan(id) => format!("`{unit}` does not hold what `{}` lends", token(id)),
            Obligation::Frozen(id) => {
                format!("`{unit}` changes what `{}` lends while it may be out", token(id))
            }
            Obligation::Promise(id) => format!("this region does not keep the promise of `{}`", token(id)),
            Obligation::Access(touch) => {
                let verb = match touch {
                    Touch::Read(_) => "reads",
                    Touch::Write(_) => "writes",
                    Touch::Dispose => "disposes",
                };
                let addresses = failure.needed.iter().flat_map(|it| it.iter()).flat_map(|it| &it.cells);
                match addresses.filter_map(|it| program.variable_of(it.address.var()?)).next() {
                    Some(id) => format!(
                        "`{unit}` {verb} the cell at `{}`, which it is not known to own",
                        program.variables[id].name
                    ),
                    None => format!("`{unit}` {verb} a cell that it is not known to own"),
                }
            }
            Obligation::Divisor => ZERO_DIVISOR.to_owned(),
            Obligation::Assertion => {
                let text = self.source.excerpt(failure.span);
                format!(
                    "`{}` does not follow from what is known",
                    text.strip_prefix("assert").unwrap_or(&text).trim()
                )
            }
            Obligation::Release(id) => {
                format!("this region does not restore the invariant of `{}`", resource(id))
            }
            Obligation::Region(id) => {
                format!("`{unit}` does not hold what this region of `{}` needs", resource(id))
            }
            Obligation::LoopEntry => "the loop invariant does not hold on entry".to_owned(),
            Obligation::LoopBody => "the body of this loop does not restore its invariant".to_owned(),
            Obligation::Precondition(id) => format!("`{unit}` does not hold what `{}` requires", proc(id)),
            Obligation::Postcondition(id) => format!("`{}` does not end with what it ensures", proc(id)),
            Obligation::Establish(id) => {
                format!("`init` does not establish the invariant of `{}`", resource(id))
            }
            Obligation::Start(id) => {
                format!("`init` does not leave what each copy of `{}` requires", program.threads[id].name)
            }
            Obligation::Initialized => "`init` does not end with what it ensures".to_owned(),
            Obligation::Ensured(id) => {
                format!("what `init` ensures does not give what `{}` requires", program.threads[id].name)
            }
            Obligation::InvariantScope(id, var) => format!(
                "the invariant of `{0}` mentions `{1}`, which `{0}` does not protect",
                resource(id),
                Names::var(program, var)
            ),
            Obligation::PreconditionScope(id, var) => format!(
                "the precondition of `{}` mentions `{}`, which other threads may change",
                program.threads[id].name,
                Names::var(program, var)
            ),
            Obligation::Disjoint(var) => format!(
                "one of these parallel calls writes `{}`, and another uses it",
                Names::var(program, var)
            ),
            Obligation::Locked(id) => format!("`{unit}` is not known to hold `{}` here", resource(id)),
            Obligation::Lockable(id) => {
                format!("`{unit}` may let go of a cell while it holds its `{}`", resource(id))
            }
            Obligation::Object(id) => format!(
                "`{unit}` does not leave this `{}` as its declaration says",
                program.objects[id].outline.name
            ),
            Obligation::Handle => {
                "this is not known to be the handle of a thread that is still to be joined".to_owned()
            }
            Obligation::Detached(id) => {
                format!("the contract of `{}` asks for what another thread cannot have", proc(id))
            }
            Obligation::Alone => {
                format!("`{unit}` goes on without locks, but is not known to have joined every thread")
            }
            Obligation::Apart => {
                format!("`{unit}` has a field of a cell whose other fields may lie inside a predicate")
            }
            Obligation::Modular(id) => format!("the contract of `{}` does not cover this call", proc(id)),
        }
    }

    fn failed(&self, failure: &Failure, is_inferred: bool) -> Obstacle {
        let mut bare = Diagnostic::new(Level::NoProof, self.unmet(failure)).label(failure.span, "");
        let names = AsWritten::new(self.program, failure.unit);
        let print = |heaps: &[Heap]| Printer { names: &names, notation: Notation::Unicode }.line(heaps);
        let needed =
            failure.needed.iter().filter(|it| !it.is_empty()).map(|it| format!("needed: {}", print(it)));
        bare.notes.extend(
            needed
                .chain(failure.held.iter().map(|it| format!("held:   {}", print(std::slice::from_ref(it))))),
        );
        let (rule, beyond) = (self.rule(failure, is_inferred), self.beyond_formulas(failure));
        let mut finding = Diagnostic { help: rule.clone().or(self.remedy(failure)), ..bare.clone() };
        if let Some(Beyond(span, label, help)) = beyond.as_ref().filter(|_| rule.is_none()) {
            finding = finding.label(*span, *label).help(*help);
        }
        let is_written = rule.is_some() || !is_inferred && beyond.is_none();
        Obstacle {
            finding,
            is_beyond_formulas: beyond.is_some() && rule.is_none(),
            rule,
            is_inferred,
            is_of_the_program: failure.obligation.is_of_the_program(),
            is_at_start: matches!(failure.obligation, Obligation::Establish(_) | Obligation::Start(_)),
            ..Obstacle::new(if is_written { Cause::Annotation } else { Cause::Search }, bare)
        }
    }

    /// What to change in the code, where no annotation could help.
    fn remedy(&self, failure: &Failure) -> Option<String> {
        Some(match failure.obligation {
            Obligation::Disjoint(_) => "give each call a variable of its own, or let each use it only in a region that the call itself enters".to_owned(),
            Obligation::Modular(_) => "a recursive procedure cannot enter a resource in `init` or inside `atomic`, or get a global that it also reaches otherwise".to_owned(),
            Obligation::Access(Touch::Read(field) | Touch::Write(field)) => {
                let mut globals = self.program.storage.iter();
                self.protection_advice(*globals.find(|it| self.program.field(it.1.content) == field)?.0, None)
            }
            _ => return None,
        })
    }

    /// The rule for annotations that `failure` comes from, if it does.
    fn rule(&self, failure: &Failure, is_inferred: bool) -> Option<String> {
        let (program, written) = (self.program, &self.program.annotations);
        let rule = match failure.obligation {
            Obligation::InvariantScope(..) => {
                "an invariant may mention its resource's variables, and globals that only `init` writes"
            }
            Obligation::PreconditionScope(..) => {
                "a precondition may mention globals that only this thread uses or `controls`, or only `init` writes"
            }
            Obligation::Detached(id) if written.contracts.contains_key(&id) => {
                "it may mention parameters and globals that only `init` writes, but no `locked[…]` and nothing borrowed"
            }
            Obligation::Handle if !is_inferred => {
                "a formula keeps a handle as `t |-> work(x)`; no variable or field can hold both handles and cells"
            }
            Obligation::Locked(_) if !is_inferred => {
                "a contract or loop invariant says so by `locked[m]`, or `locked[x.lock]`"
            }
            Obligation::Start(id)
                if written.preconditions.contains_key(&id)
                    && program.threads[id].copies != Copies::Exactly(1) =>
            {
                "one cell cannot go to two copies of a thread; put it in a resource"
            }
            Obligation::TokenScope(..) if !is_inferred => {
                "a loan or a promise may mention the variables of the token's resource, and globals that only `init` writes"
            }
            Obligation::Lasting => {
                "`read[…]` stands only in contracts and loop invariants, and a promise has no cells"
            }
            Obligation::Count(_) if !is_inferred => {
                "no count may fall below zero, and `init` must end with no token of its own"
            }
            _ => return None,
        };
        Some(rule.to_owned())
    }
}

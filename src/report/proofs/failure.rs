//! Says why there is no proof: the place, what was needed there and what was held.

use biabduce_prover::{GaveUp, Names};

use crate::csl::{Failure, Halt, Leak, Obligation, Touch, Violation};
use crate::explore::Exploration;
use crate::limits::Exceeded;
use crate::report::subject::ZERO_DIVISOR;
use crate::report::{Cause, Diagnostic, Level, Report, Subject};

pub enum NoProof {
    Unprotected(Violation),
    Halted {
        halt: Halt,
        is_inferred: bool,
    },
    /// There is a proof of safety, but it lets go of a cell, and leaks are denied.
    Leaks(Leak),
}

impl Subject<'_> {
    /// The bug that the search `found`, or else `unknown` with the reason.
    pub fn without_proof(&self, why: &NoProof, found: &Exploration) -> Report {
        let (summary, finding) = match why {
            NoProof::Unprotected(violation) => ("no proof", self.unprotected(violation)),
            NoProof::Halted { halt: Halt::Failed(failure), is_inferred } => {
                ("no proof", self.failed(failure, *is_inferred))
            }
            NoProof::Halted { halt: Halt::GaveUp(GaveUp::Timeout), .. } => {
                return self.gave_up(GaveUp::Timeout, "", Some(found));
            }
            NoProof::Halted { is_inferred: true, .. } => {
                let finding = Diagnostic::new(Level::NoProof, "the search for invariants reached its limit");
                ("no proof", finding.help("write the invariant of a resource to narrow the search; there may be too many cases, or a structure that no predicate fits"))
            }
            NoProof::Halted { .. } => {
                let finding = Diagnostic::new(Level::NoProof, "the checker reached its limit on proof steps");
                ("no proof", finding.help("a procedure without a contract is checked again at each call; `synth --annotate` adds contracts"))
            }
            NoProof::Leaks(leak) => (
                "safe, but not proved free of leaks",
                Diagnostic::new(Level::NoProof, "the proof lets go of a cell")
                    .label(leak.span, "it is not disposed or handed on after this"),
            ),
        };
        self.unproved(Cause::Search, summary, finding, found)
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
                format!("`{unit}` {verb} a cell that it is not known to own")
            }
            Obligation::Divisor => ZERO_DIVISOR.to_owned(),
            Obligation::Assertion => "this assertion does not follow from what is known".to_owned(),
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

    fn failed(&self, failure: &Failure, is_inferred: bool) -> Diagnostic {
        let mut finding = Diagnostic::new(Level::NoProof, self.unmet(failure)).label(failure.span, "");
        let needed = failure
            .needed
            .as_ref()
            .filter(|needed| !needed.is_empty())
            .map(|needed| format!("needed: {}", self.formula(needed)));
        finding.notes.extend(needed.into_iter().chain(
            failure.held.iter().map(|held| format!("held:   {}", self.formula(std::slice::from_ref(held)))),
        ));
        finding.help(match failure.obligation {
            Obligation::InvariantScope(..) => "an invariant may mention its resource's variables, and globals that only `init` writes",
            Obligation::PreconditionScope(..) => "a precondition may mention globals that only this thread uses, or only `init` writes",
            Obligation::Disjoint(_) => "give each call a variable of its own, or let each use it only in a region that the call itself enters",
            Obligation::Modular(_) => "a recursive procedure cannot enter a resource in `init` or inside `atomic`, or get a global that it also reaches otherwise",
            Obligation::Detached(_) => "it may mention parameters and globals that only `init` writes, but no `locked[…]` and nothing borrowed",
            Obligation::Handle if !is_inferred => "a formula keeps a handle as `t |-> work(x)`; no variable or field can hold both handles and cells",
            Obligation::Locked(_) if !is_inferred => "a contract or loop invariant says so by `locked[m]`, or `locked[x.lock]`",
            Obligation::Start(_) => "one cell cannot go to two threads; put it in a resource",
            Obligation::TokenScope(..) => "a loan or a promise may mention the variables of the token's resource, and globals that only `init` writes",
            Obligation::Lasting => "`read[…]` stands only in contracts and loop invariants, and a promise has no cells",
            Obligation::Count(_) if !is_inferred => "no count may fall below zero, and `init` must end with no token of its own",
            _ if is_inferred => "the proof may need what formulas cannot say, such as products or graphs; `--explain` shows the search",
            _ => "a missing annotation means `emp`; `synth` infers those, and with `--forget all` the written ones too",
        })
    }
}

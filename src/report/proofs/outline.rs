//! The proof outline: the program, with the assertion between each two statements.
//!
//! Assertions are comments, so the outline of a `.ccr` program is that program again.

use anstyle::AnsiColor;
use biabduce_prover::{Formula, Heap};
use itertools::Itertools;

use super::ownership::Transfer;
use super::proof::assertion;
use crate::csl::{Failure, Outline};
use crate::lang::{
    Annotations, Block, Copies, Role, Span, Statement, StatementKind, Unit, object_declaration, or_emp,
    predicates_in,
};
use crate::report::style::broken;
use crate::report::{Report, Style, Subject};

#[derive(Clone, Debug)]
pub struct Line {
    pub depth: usize,
    pub kind: Kind,
    pub text: String,
    /// The statement or closing brace that it shows.
    pub span: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Code,
    /// One of the source.
    Comment,
    Assertion,
    /// What the thread gains or gives up, or another remark.
    Remark,
    /// The proof gets no further.
    Failure,
}

pub fn text(lines: &[Line], style: Style) -> String {
    let line = |line: &Line| {
        let margin = "  ".repeat(line.depth);
        let comment = |text: String, color: AnsiColor| {
            text.lines()
                .map(|part| format!("{margin}{}\n", style.paint(color.on_default(), &format!("// {part}"))))
                .join("")
        };
        match line.kind {
            Kind::Code => format!("{margin}{}\n", line.text),
            Kind::Comment => format!("{margin}{}\n", style.paint(anstyle::Style::new().dimmed(), &line.text)),
            Kind::Assertion => comment(broken("{ ", &line.text, 0) + " }", AnsiColor::Cyan),
            Kind::Failure => comment(line.text.clone(), AnsiColor::Red),
            Kind::Remark => comment(line.text.clone(), AnsiColor::Magenta),
        }
    };
    lines.iter().map(line).join("")
}

struct Writer<'a> {
    subject: Subject<'a>,
    annotations: &'a Annotations,
    states: &'a Outline,
    transfers: &'a [Transfer],
    is_proof: bool,
    /// Those that are still to be marked.
    failures: Vec<Failure>,
    /// The comments that are still to be written, last first.
    comments: Vec<(u32, &'a str)>,
    lines: Vec<Line>,
}

impl Subject<'_> {
    /// Adds the outline of a proof that fails, as far as it goes.
    pub fn outline_failure(
        &self,
        report: &mut Report,
        annotations: &Annotations,
        states: &Outline,
        failures: Vec<Failure>,
    ) {
        report.outline = self.outline(annotations, states, &[], failures);
    }

    pub fn outline(
        &self,
        annotations: &Annotations,
        states: &Outline,
        transfers: &[Transfer],
        failures: Vec<Failure>,
    ) -> Vec<Line> {
        let program = self.program;
        let mut writer = Writer {
            subject: *self,
            annotations,
            states,
            transfers,
            is_proof: failures.is_empty(),
            failures,
            comments: self.source.comments().into_iter().rev().collect(),
            lines: Vec::new(),
        };
        writer.declarations();
        for unit in program
            .units()
            .filter(|&unit| unit != Unit::Init || program.init_span.is_some())
            .sorted_by_key(|&unit| program.body(unit).block.span)
        {
            writer.unit(unit);
        }
        writer.comments_before(u32::MAX, 0);
        writer.lines
    }
}

impl Writer<'_> {
    fn push(&mut self, depth: usize, kind: Kind, text: impl Into<String>, span: Option<Span>) {
        self.lines.push(Line { depth, kind, text: text.into(), span });
    }

    fn comments_before(&mut self, place: u32, depth: usize) {
        while let Some((_, text)) = self.comments.pop_if(|&mut (start, _)| start <= place) {
            text.lines()
                .map(str::trim)
                .filter(|line| !line.is_empty())
                .for_each(|line| self.push(depth, Kind::Comment, line, None));
        }
    }

    fn failures_at(&mut self, span: Span, depth: usize) {
        for failure in self
            .failures
            .extract_if(.., |failure| (span.start..span.end).contains(&failure.span.start))
            .collect_vec()
        {
            let needed = failure
                .needed
                .as_ref()
                .map(|needed| format!("; it needs {}", self.subject.formula(needed)))
                .unwrap_or_default();
            self.push(
                depth,
                Kind::Failure,
                format!("no proof: {}{needed}", self.subject.unmet(&failure)),
                None,
            );
        }
    }

    fn declarations(&mut self) {
        self.comments_before(0, 0);
        let (subject, program) = (self.subject, self.subject.program);
        let mut predicates = predicates_in(self.annotations.formulas());
        predicates.retain(|predicate| !program.predicates.contains(predicate));
        for defined in subject.definitions(&[&program.predicates[..], &predicates].concat()) {
            let text =
                broken(&format!("pred {} = ", defined.head()), defined.definition.get(Style::default()), 0);
            self.push(0, Kind::Code, text + ";", None);
        }
        for id in program.objects.ids() {
            object_declaration(program, id, self.annotations)
                .lines()
                .for_each(|it| self.push(0, Kind::Code, it, None));
        }
        if !program.conditions.is_empty() {
            self.push(
                0,
                Kind::Code,
                format!("condition {};", program.conditions.values().format(", ")),
                None,
            );
        }
        let is_listed =
            |variable| program.resources.values().any(|resource| resource.listed.contains(&variable));
        let shared = program
            .variables
            .iter()
            .filter(|&(id, variable)| program.is_global(id) && !is_listed(id) && variable.role == Role::Real)
            .map(|(_, variable)| &variable.name)
            .join(", ");
        if !shared.is_empty() {
            self.push(0, Kind::Code, format!("shared {shared};"), None);
        }
        let auxiliaries =
            program.variables.values().filter(|it| it.role == Role::Auxiliary).map(|it| &it.name).join(", ");
        if !auxiliaries.is_empty() {
            self.push(0, Kind::Code, format!("ghost {auxiliaries};"), None);
        }
        for (id, token) in program.tokens.iter() {
            let clauses = [
                ("promises", self.annotations.promises.get(&id)),
                ("lends", self.annotations.loans.get(&id)),
            ];
            let clauses = clauses
                .into_iter()
                .filter_map(|(word, it)| Some(format!(" {word} {}", subject.formula(it?))));
            self.push(
                0,
                Kind::Code,
                format!("{}{};", subject.source.excerpt(token.head), clauses.format("")),
                None,
            );
            self.failures_at(token.head, 0);
        }
        for (id, resource) in program.resources.iter().filter(|(id, resource)| {
            resource.head.is_some()
                || self.annotations.invariants.get(id).is_some_and(|formula| **formula != Formula::emp())
        }) {
            let head =
                resource.head.map_or("resource atomic".to_owned(), |head| subject.source.excerpt(head));
            let invariant = subject.formula(&or_emp(self.annotations.invariants.get(&id)));
            self.push(0, Kind::Code, broken(&format!("{head} invariant "), &invariant, 0) + ";", None);
            self.failures_at(resource.head.unwrap_or_default(), 0);
        }
    }

    fn unit(&mut self, unit: Unit) {
        let (subject, program) = (self.subject, self.subject.program);
        let head = match unit {
            Unit::Init => "init".to_owned(),
            Unit::Proc(id) if !program.body(unit).holds.is_empty() => {
                format!("proc {}", subject.source.excerpt(program.procs[id].head))
            }
            Unit::Proc(_) => format!("proc {}", subject.signature(unit)),
            Unit::Thread(id) => match (&program.threads[id], program.threads[id].copies) {
                (thread, _) if thread.is_op => format!("op {}", subject.source.excerpt(thread.head)),
                (thread, Copies::Exactly(1))
                    if thread.controls.is_empty() && thread.body.holds.is_empty() =>
                {
                    format!("thread {}", thread.name)
                }
                (thread, _) => subject.source.excerpt(thread.head),
            },
        };
        if !self.lines.is_empty() {
            self.push(0, Kind::Code, "", None);
        }
        self.comments_before(program.body(unit).block.span.start, 0);
        // A recursive procedure is no program without its contract.
        let proc = if let Unit::Proc(id) = unit { Some(id) } else { None };
        let contract = proc.and_then(|id| self.annotations.contracts.get(&id));
        let clauses = contract
            .iter()
            .flat_map(|cases| cases.iter())
            .map(|case| subject.conditions(proc, case))
            .map(|[pre, post]| format!(" requires {pre} ensures {post}"))
            .collect_vec();
        let is_short = head.len() + clauses.iter().map(|clause| clause.chars().count()).sum::<usize>() < 80;
        self.push(
            0,
            Kind::Code,
            if is_short {
                format!("{head}{} {{", clauses.join(""))
            } else {
                format!("{head}\n {} {{", clauses.join("\n "))
            },
            None,
        );
        self.block(&program.body(unit).block, 1);
        self.comments_before(program.body(unit).block.span.end.saturating_sub(1), 1);
        self.failures_at(program.body(unit).block.span, 1);
        self.push(0, Kind::Code, "}", None);
    }

    fn assert(&mut self, depth: usize, states: Option<&Vec<Heap>>) {
        if let Some(states) = states.filter(|states| !states.is_empty()) {
            self.push(depth, Kind::Assertion, self.subject.formula(&assertion(states)), None);
        }
    }

    fn block(&mut self, block: &Block, depth: usize) {
        let states = self.states;
        self.assert(
            depth,
            block.statements.first().and_then(|first| states.get(&first.span)).map(|[before, _]| before),
        );
        for statement in &block.statements {
            self.statement(statement, depth);
            self.failures_at(statement.span, depth);
            self.assert(depth, states.get(&statement.span).map(|[_, after]| after));
        }
    }

    fn statement(&mut self, statement: &Statement, depth: usize) {
        let (subject, span) = (self.subject, statement.span);
        let head = subject.source.excerpt(span);
        self.comments_before(span.start, depth);
        if let StatementKind::While(id, ..) = statement.kind {
            let invariant = subject.formula(&or_emp(self.annotations.loops.get(&id)));
            self.push(depth, Kind::Remark, broken("loop invariant: ", &invariant, 0), None);
        }
        if let StatementKind::Ghost(_) = statement.kind {
            return self.push(
                depth,
                Kind::Code,
                if head.ends_with([';', '}']) { head } else { head + ";" },
                Some(span),
            );
        }
        let Some(first) = statement.blocks().next() else {
            self.push(depth, Kind::Code, head + ";", Some(span));
            return self.remark_on_transfers(statement, depth);
        };
        self.push(depth, Kind::Code, head + " {", Some(span));
        self.block(first, depth + 1);
        if let Some(second) = statement.blocks().nth(1).filter(|second| !second.statements.is_empty()) {
            self.push(depth, Kind::Code, "} else {", None);
            self.block(second, depth + 1);
        }
        self.push(
            depth,
            Kind::Code,
            "}",
            Some(Span { start: first.span.end.saturating_sub(1), ..first.span }),
        );
        self.remark_on_transfers(statement, depth);
    }

    fn remark_on_transfers(&mut self, statement: &Statement, depth: usize) {
        let (subject, regions) = (self.subject, &self.subject.program.regions);
        let is_here = |transfer: &&Transfer| {
            (statement.span.start..statement.span.end).contains(&regions[transfer.region].site.span.start)
        };
        let sentences = self
            .transfers
            .iter()
            .filter(is_here)
            .map(|transfer| subject.transfer_text("the thread", transfer));
        let moves = sentences.reduce(|all, next| {
            let is_same = all.starts_with("the thread ");
            format!("{all}, and {}", next.strip_prefix("the thread ").filter(|_| is_same).unwrap_or(&next))
        });
        match statement.kind {
            _ if !self.is_proof => {}
            _ if moves.is_some() => self.push(depth, Kind::Remark, moves.unwrap_or_default(), None),
            StatementKind::With(id, ..)
                if self.states.contains_key(&statement.span) && regions[id].site.unit != Unit::Init =>
            {
                self.push(depth, Kind::Remark, "the thread gains no cell and gives up none", None);
            }
            _ => {}
        }
    }
}

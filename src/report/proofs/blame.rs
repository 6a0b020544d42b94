//! Says which annotation is at fault: the state that breaks it, and what would do in its place.

use biabduce_prover::{Formula, Names, Notation, Printer, Value};
use itertools::Itertools;
use serde::Serialize;

use super::failure::Obstacle;
use super::ghosts::listed;
use crate::explore::{Point, Shown, Watched};
use crate::lang::{Annotated, Annotations, AsWritten, Copies, Role, Span, Unit, clauses_of, predicates_in};
use crate::monitor::{Breach, Occasion};
use crate::report::runs::bug::{Row, value};
use crate::report::style::{counted, hanging};
use crate::report::{Cause, Diagnostic, Level, Style, Subject};

const MOST_CHANGES: usize = 8;
const MOST_CELLS: usize = 6;

/// The annotations with which `synth` has a proof.
pub struct Mend {
    changes: Vec<Change>,
    /// The predicates that they call, and what the ghosts in them mean.
    preamble: Vec<String>,
    has_new_predicates: bool,
    has_new_ghosts: bool,
    /// Whether the written ghosts had to go too.
    replaces_ghosts: bool,
}

struct Change {
    site: Annotated,
    name: String,
    /// As they would be written.
    clauses: Vec<String>,
    least_cells: usize,
}

/// How many cells and structures the annotation of `site` has in any case.
fn least_cells(annotations: &Annotations, site: Annotated) -> usize {
    annotations.only(site).formulas().filter_map(|it| it.iter().map(|heap| heap.size()).min()).sum()
}

impl Mend {
    pub fn in_place_of_ghosts(self) -> Mend {
        Mend { replaces_ghosts: true, ..self }
    }
}

pub struct Blame {
    pub breach: Option<Watched<Breach>>,
    pub mend: Option<Mend>,
    /// The annotation that the failed obligation is about.
    pub suspect: Option<Annotated>,
}

/// A run, and the state at its end in which an annotation is false.
#[derive(Clone, Debug, Serialize)]
pub struct Counterexample {
    /// Of the annotation.
    pub line: usize,
    pub state: String,
    #[serde(skip)]
    pub actors: Vec<String>,
    pub shortest: bool,
    pub trace: Vec<Row>,
}

impl Subject<'_> {
    /// Such as ``the invariant of `buf` ``.
    pub(super) fn annotation_name(&self, site: Annotated) -> String {
        let program = self.program;
        match site {
            Annotated::Resource(id) => format!("the invariant of `{}`", program.resources[id].name),
            Annotated::Thread(id) => format!("the precondition of `{}`", program.threads[id].name),
            Annotated::Proc(id) => format!("the contract of `{}`", program.procs[id].name),
            Annotated::Loop(id) => {
                format!("the invariant of the loop at line {}", self.line(program.loops[id].span))
            }
            Annotated::Token(id) => format!("the declaration of the token `{}`", program.tokens[id].name),
            Annotated::Object(id) => format!("the declaration of `{}`", program.signature(id)),
        }
    }

    /// The annotation of `site` as it would be written, clause by clause.
    fn clauses(&self, annotations: &Annotations, site: Annotated) -> Vec<String> {
        let print =
            |names: &dyn Names, formula: &Formula| Printer { names, notation: Notation::Ascii }.line(formula);
        let clauses = clauses_of(self.program, annotations, site, print);
        clauses.into_iter().map(|(word, formula)| hanging(&format!("{word} "), &formula)).collect()
    }

    /// What `proof` has at the sites that were `forgotten` or are `missing`.
    pub fn mend(
        &self,
        proof: &Annotations,
        forgotten: &[Annotated],
        missing: &[Annotated],
        has_new_ghosts: bool,
    ) -> Mend {
        let sites = forgotten.iter().chain(missing).copied().sorted().collect_vec();
        let change = |&site: &Annotated| Change {
            site,
            name: self.annotation_name(site),
            clauses: self.clauses(proof, site),
            least_cells: least_cells(proof, site),
        };
        let shown = sites.iter().take(MOST_CHANGES).map(|&it| proof.only(it)).collect_vec();
        let style = Style { ascii: true, ..Style::default() };
        let predicates = self.definitions(&predicates_in(shown.iter().flat_map(Annotations::formulas)));
        let definitions = predicates.iter().filter(|it| it.inferred);
        let definitions =
            definitions.map(|it| hanging(&format!("pred {} = ", it.head()), it.definition.get(style)) + ";");
        let ghosts = self.ghosts(proof).into_iter().map(|it| it.meaning);
        let ghosts =
            ghosts.chain(self.objects(proof).into_iter().map(|it| it.meaning)).filter(|_| has_new_ghosts);
        let preamble = ghosts.chain(definitions).collect();
        Mend {
            changes: sites.iter().map(change).collect(),
            has_new_predicates: predicates.iter().any(|it| it.inferred),
            preamble,
            has_new_ghosts,
            replaces_ghosts: false,
        }
    }

    /// The annotation itself, without the space before it.
    fn annotation_span(&self, site: Annotated) -> Option<Span> {
        let span = self.program.place_of(site)?;
        let text = &self.source.text()[span.range()];
        Some(Span::new(span.end as usize - text.trim_start().len(), span.end as usize))
    }

    /// `obstacle`, laid at the door of the annotations.
    pub fn blame(&self, obstacle: Obstacle, Blame { breach, mut mend, suspect }: Blame) -> Obstacle {
        let written = &self.program.annotations;
        let is_news = |it: &Change| !written.has(it.site) || it.clauses != self.clauses(written, it.site);
        mend.iter_mut().filter(|it| !it.replaces_ghosts).for_each(|it| it.changes.retain(is_news));
        let counterexample = breach.as_ref().map(|it| self.counterexample(it));
        let mut finding = match (&breach, &counterexample) {
            (Some(breach), Some(run)) => {
                let mut finding = self.breached(breach, run);
                let place = obstacle.bare.span().map(|it| self.line(it));
                finding.notes.extend(
                    place.map(|line| format!("the proof stops at line {line}: {}", obstacle.bare.title)),
                );
                finding
            }
            _ => obstacle.bare,
        };
        let changes =
            mend.iter().filter(|it| !it.replaces_ghosts).flat_map(|it| &it.changes).map(|it| it.site);
        let is_known = |site: Annotated| match site {
            Annotated::Token(id) => self.program.tokens.ids().contains(&id),
            Annotated::Object(id) => self.program.objects.ids().contains(&id),
            _ => true,
        };
        let mut blamed = changes.filter(|&it| is_known(it)).take(MOST_CHANGES).collect_vec();
        blamed.extend(suspect.filter(|_| blamed.is_empty() && breach.is_none()));
        for site in
            blamed.into_iter().filter(|&it| breach.as_ref().is_none_or(|breach| breach.finding.site != it))
        {
            let mut changes = mend.iter().flat_map(|it| &it.changes);
            let is_greedy = changes.any(|it| it.site == site && it.least_cells < least_cells(written, site));
            let text = match site {
                _ if is_greedy => "this claims too much".to_owned(),
                _ if written.has(site) && mend.is_none() => "this is what the proof needs".to_owned(),
                _ if written.has(site) && breach.is_none() && obstacle.is_of_the_program => {
                    "this says too little".to_owned()
                }
                _ if written.has(site) => "there is no proof with this".to_owned(),
                Annotated::Proc(_) => "this has no contract".to_owned(),
                Annotated::Thread(_) => "this has no precondition, which means `emp`".to_owned(),
                _ => "this has no invariant, which means `emp`".to_owned(),
            };
            finding.labels.extend(self.annotation_span(site).map(|span| (span, text)));
        }
        if let Some(site) = suspect.filter(|_| obstacle.is_at_start && breach.is_none()) {
            let rivals = self.rivals(site).into_iter().filter_map(|it| self.annotation_span(it));
            let unmarked =
                rivals.filter(|it| finding.labels.iter().all(|label| label.0 != *it)).collect_vec();
            finding.labels.extend(
                unmarked
                    .into_iter()
                    .map(|it| (it, "this takes its cells first, and a cell has one owner".to_owned())),
            );
        }
        let keeps_ghosts = mend.as_ref().is_some_and(|it| !it.replaces_ghosts);
        let rule =
            obstacle.rule.or_else(|| self.uncontrolled().filter(|_| !keeps_ghosts && breach.is_none()));
        let advice = match &mend {
            Some(it) if it.replaces_ghosts && breach.is_some() => Some(
                "the program is safe, but no invariant was found that fits its ghost code. Does that record what this step does?".to_owned(),
            ),
            Some(it) if it.replaces_ghosts && rule.is_some() => None,
            other => other.as_ref().and_then(|it| self.advice(it)),
        };
        finding.notes.extend(mend.as_ref().and_then(|it| self.doubtful_predicate(it)));
        if advice.is_none() && rule.is_none() {
            finding.notes.push(match breach {
                Some(_) => "either the annotation or the code is wrong; `synth` finds no other annotation that gives a proof",
                None => "no run was found in which an annotation is false, but together they do not say enough for this step",
            }.to_owned());
        }
        finding.help = Some(rule.into_iter().chain(advice).join("\n")).filter(|it| !it.is_empty());
        Obstacle {
            cause: Cause::Annotation,
            bare: finding.clone(),
            finding,
            counterexample,
            rule: None,
            is_mended: mend.is_some(),
            ..obstacle
        }
    }

    /// The annotations that get their cells from `init` before `site` does: those with a variable in common, or else all.
    fn rivals(&self, site: Annotated) -> Vec<Annotated> {
        let written = &self.program.annotations;
        let vars = |site| written.only(site).formulas().flat_map(|it| it.free_vars()).collect_vec();
        let has_cells = |site| written.only(site).formulas().flat_map(|it| it.iter()).any(|it| it.size() > 0);
        let earlier = written.sites().into_iter().filter(|&it| it < site && has_cells(it) && has_cells(site));
        let (near, far): (Vec<_>, Vec<_>) =
            earlier.partition(|&it| vars(it).iter().any(|var| vars(site).contains(var)));
        (if near.is_empty() { far } else { near }).into_iter().take(2).collect()
    }

    /// A thread would know its own auxiliary variable, if that were said to be its own.
    fn uncontrolled(&self) -> Option<String> {
        let program = self.program;
        let mentioned = program.annotations.invariants.values().flat_map(|it| it.free_vars());
        let auxiliaries = mentioned
            .filter_map(|it| program.variable_of(it))
            .filter(|&it| program.variables[it].role == Role::Auxiliary);
        auxiliaries.into_iter().find_map(|id| {
            let writer = program.threads.values().filter(|it| it.body.effects.writes(id)).exactly_one().ok()?;
            let (name, own) = (&writer.name, &program.variables[id].name);
            (writer.copies == Copies::Exactly(1) && !writer.controls.contains(&id)).then(|| {
                format!("`{name}` knows `{own}` between regions only if it says that no other thread assigns it: `thread {name} controls {own} requires …`")
            })
        })
    }

    /// If the annotations that must change all call one predicate, and their replacements another, the definition is the likelier fault.
    fn doubtful_predicate(&self, mend: &Mend) -> Option<String> {
        let written = &self.program.annotations;
        let called = mend
            .changes
            .iter()
            .filter(|it| written.has(it.site))
            .map(|it| predicates_in(written.only(it.site).formulas()));
        let common = called.reduce(|a, b| a.into_iter().filter(|it| b.contains(it)).collect())?;
        let name = common.last().filter(|_| mend.has_new_predicates)?.name();
        Some(format!("the fault may be in the definition of `{name}`; compare it with the one below"))
    }

    fn advice(&self, mend: &Mend) -> Option<String> {
        let lead = match &mend.changes[..] {
            _ if mend.replaces_ghosts => {
                "`synth` finds no annotations that fit the written ghost state. Without that, it proves the program".to_owned()
            }
            [] => return None,
            [Change { name, clauses, .. }] if clauses.is_empty() => format!("`synth` proves the program without {name}"),
            [only] => format!("`synth` proves the program with this as {}", only.name),
            _ => "`synth` proves the program with these".to_owned(),
        };
        // Without a thread, any code has some contract.
        let lead = match self.program.threads.is_empty() {
            true => format!("either the code or its annotations are wrong. For the code as it is, {lead}"),
            false => lead,
        };
        let is_single = mend.changes.len() == 1 && !mend.replaces_ghosts;
        let lines = |it: &Change| {
            let title = (!is_single)
                .then(|| format!("as {}:{}", it.name, if it.clauses.is_empty() { " none" } else { "" }));
            let margin = if is_single { "" } else { "  " };
            title
                .into_iter()
                .chain(it.clauses.iter().flat_map(|it| it.lines()).map(move |line| format!("{margin}{line}")))
                .collect_vec()
        };
        let others = mend.changes.len().saturating_sub(MOST_CHANGES);
        let mut body = mend
            .preamble
            .iter()
            .cloned()
            .chain(mend.changes.iter().take(MOST_CHANGES).flat_map(lines))
            .collect_vec();
        body.extend((others > 0).then(|| format!("and {}", counted(others, "more annotation"))));
        let has_written = mend.changes.iter().any(|it| self.program.annotations.has(it.site));
        let command = match (mend.replaces_ghosts || others == 0 && !mend.has_new_ghosts, has_written) {
            (true, _) => "",
            (_, true) => "\n`synth --forget all --annotate` writes all of it out",
            (_, false) => "\n`synth --annotate` writes all of it out",
        };
        let colon = if body.is_empty() { "" } else { ":" };
        let indented = body.iter().flat_map(|it| it.lines()).map(|line| format!("\n  {line}"));
        Some(format!("{lead}{colon}{}{command}", indented.format("")))
    }

    fn breached(
        &self,
        Watched { finding: breach, story, .. }: &Watched<Breach>,
        run: &Counterexample,
    ) -> Diagnostic {
        let (program, last) = (self.program, story.steps.last());
        let who = last.map_or("init", |it| &story.actors[it.actor]);
        let name = self.annotation_name(breach.site);
        let (title, unit) = match breach.occasion {
            Occasion::Start => (format!("{name} is false when `init` ends"), Unit::Init),
            Occasion::Free => {
                (format!("{name} is false after a step of {who}, while nobody holds it"), Unit::Init)
            }
            Occasion::At(Point::Loop(id)) => {
                (format!("{name} is false when {who} gets to its test"), program.loops[id].unit)
            }
            Occasion::At(Point::Entry(id)) => (
                format!("what `{}` requires is false when {who} calls it", program.procs[id].name),
                Unit::Proc(id),
            ),
            Occasion::At(Point::Exit(id)) => (
                format!("what `{}` ensures is false when it returns to {who}", program.procs[id].name),
                Unit::Proc(id),
            ),
        };
        let names = AsWritten::new(program, unit);
        let names = if let Annotated::Loop(_) = breach.site { names.in_loop() } else { names };
        let part =
            |heap| Printer { names: &names, notation: Notation::Unicode }.line(std::slice::from_ref(heap));
        let parts = breach.core.iter().map(|it| format!("`{}`", part(it).replace(" ∧ emp", "")));
        let mut finding = Diagnostic::new(Level::NoProof, title);
        finding
            .labels
            .extend(self.annotation_span(breach.site).map(|it| (it, "a run breaks this".to_owned())));
        let is_own =
            |it: Span| finding.span().is_some_and(|whole| whole.range().contains(&(it.start as usize)));
        let step = last
            .filter(|it| !is_own(it.span))
            .map(|it| (it.span, format!("after this, in step {}", story.steps.len())));
        finding.labels.extend(step);
        finding.notes.extend((!run.state.is_empty()).then(|| format!("state: {}", run.state)));
        finding.notes.extend(match breach.core.len() {
            0 => Some("false: all of it, in any state, for it contradicts itself".to_owned()),
            1 => Some(format!("false: {}", parts.format(""))),
            _ => Some(format!("false: {}, one in each case", listed(parts, "and"))),
        });
        finding
    }

    fn counterexample(
        &self,
        Watched { finding: breach, story, is_shortest }: &Watched<Breach>,
    ) -> Counterexample {
        let line = self.annotation_span(breach.site).map_or(1, |it| self.line(it));
        let (state, trace) = (self.state(breach), self.trace(story));
        Counterexample { line, state, actors: story.actors.clone(), shortest: *is_shortest, trace }
    }

    /// The variables of the annotation, and the cells that they lead to.
    fn state(&self, Breach { site, variables, witnesses, scene, .. }: &Breach) -> String {
        let program = self.program;
        let fields = |cell: u32| scene.cells.iter().find(|it| it.0 == cell).map(|it| &it.1);
        let shown = |it: Shown| match it {
            Shown::Cell(cell) if fields(cell).is_none() => format!("{} (disposed)", value(it)),
            Shown::Arbitrary => "? (never set)".to_owned(),
            _ => value(it),
        };
        let unit = if let Annotated::Proc(id) = *site { Unit::Proc(id) } else { Unit::Init };
        let witnesses = witnesses.iter().map(|&(var, it)| {
            let it = match it {
                Value::Bool(b) => Shown::Bool(b),
                Value::Int(n) => i64::try_from(n).map_or(Shown::Arbitrary, Shown::Int),
                Value::Address(address) => Shown::Cell(address.0),
            };
            (AsWritten::new(program, unit).var(var), it)
        });
        let named = variables
            .iter()
            .map(|&(id, it)| (program.variables[id].name.clone(), it))
            .chain(witnesses)
            .collect_vec();
        let cell_of =
            |it: Shown| if let Shown::Cell(cell) = it { fields(cell).and(Some(cell)) } else { None };
        let (mut reached, mut done) = (named.iter().filter_map(|it| cell_of(it.1)).unique().collect_vec(), 0);
        while let Some(all) = reached.get(done).and_then(|&it| fields(it)) {
            let next = all
                .iter()
                .filter_map(|it| cell_of(it.1))
                .filter(|it| !reached.contains(it))
                .unique()
                .collect_vec();
            reached.extend(next);
            done += 1;
        }
        let is_mutex = |field| program.resources.values().any(|it| it.field == Some(field));
        let cell = |&cell: &u32| {
            let known =
                fields(cell).into_iter().flatten().filter(|it| it.1 != Shown::Arbitrary && !is_mutex(it.0));
            let known =
                known.map(|&(id, it)| format!("{}: {}", program.fields[id].name, shown(it))).join(", ");
            if known.is_empty() {
                format!("#{cell} has no field set")
            } else {
                format!("#{cell} = {{{known}}}")
            }
        };
        let others = reached.len().saturating_sub(MOST_CELLS);
        let cells = reached
            .iter()
            .take(MOST_CELLS)
            .map(cell)
            .chain((others > 0).then(|| format!("and {}", counted(others, "more cell"))));
        let parts = [
            named.iter().map(|(name, it)| format!("{name} = {}", shown(*it))).join(", "),
            cells.format(", ").to_string(),
        ];
        parts.into_iter().filter(|it| !it.is_empty()).join("; ")
    }
}

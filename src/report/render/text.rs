//! A report as text for a terminal.

use anstyle::AnsiColor;
use itertools::Itertools;

use crate::report::proofs::proof::Proof;
use crate::report::proofs::{explain, outline};
use crate::report::queries::Answer;
use crate::report::runs::bug::Run;
use crate::report::runs::schedule::{schedule, steps};
use crate::report::style::{Printed, broken, counted, filled, triple};
use crate::report::{Diagnostic, Level, Report, Style, Verdict};

/// It is the state that matters, and a longer run would push that off the screen.
const LONGEST_WAY_TO_A_BREACH: usize = 40;

impl Report {
    /// The result, for standard output. Empty if the verdict is `error`.
    pub fn to_text(&self, style: Style) -> String {
        if self.verdict == Verdict::Error {
            return String::new();
        }
        if let Some(answer) = &self.query {
            return self.answer(answer, style);
        }
        let mut blocks = vec![format!("{}: {}\n", self.source.name(), self.headline(style))];
        blocks.extend(
            (!self.explanation.is_empty()).then(|| style.words(explain::text(&self.explanation, style))),
        );
        blocks.extend(self.finding.iter().map(|finding| finding.render(&self.source, style)));
        blocks.extend(self.run(style));
        blocks.extend(self.search_sentence());
        match &self.proof {
            _ if !self.outline.is_empty() => blocks.push(style.words(outline::text(&self.outline, style))),
            Some(proof) => blocks.extend(sections(proof, style)),
            None => {}
        }
        blocks.extend(self.no_deadlock(style));
        blocks.extend(self.findings.iter().flat_map(|findings| findings.blocks(style)));
        blocks.join("\n")
    }

    /// The errors and warnings about the input, for standard error.
    pub fn diagnostics(&self, style: Style) -> String {
        let told = |diagnostic| {
            let run = self.run_of(diagnostic).map(|run| schedule(run, style));
            [diagnostic.render(&self.source, style)].into_iter().chain(run)
        };
        self.diagnostics.iter().flat_map(told).join("\n")
    }

    /// The run that fails, or that breaks an annotation.
    pub(super) fn run(&self, style: Style) -> Option<String> {
        let breach = self.counterexample.as_ref().filter(|it| !it.trace.is_empty()).map(|it| {
            let length = counted(it.trace.len(), "step");
            match it.trace.len() > LONGEST_WAY_TO_A_BREACH {
                true => format!("A run of {length} gets to that state; `--format json` lists them.\n"),
                false => steps(&format!("A run to that state ({length})"), &it.actors, &it.trace, style),
            }
        });
        self.bug.as_ref().map(|run| schedule(run, style)).or(breach)
    }

    pub(super) fn run_of(&self, warning: &Diagnostic) -> Option<&Run> {
        self.deadlock.as_ref().filter(|_| matches!(warning.level, Level::Deadlock | Level::LostWakeup))
    }

    pub(super) fn no_deadlock(&self, style: Style) -> Option<String> {
        style.section("No deadlock", self.proof.as_ref()?.no_deadlock.iter().map(|it| filled(it, 4)))
    }

    pub(super) fn search_sentence(&self) -> Option<String> {
        let search = self.search.as_ref().filter(|_| !self.is_search_idle)?;
        Some(
            filled(&if self.finding.is_some() { search.after_failed_proof() } else { search.sentence() }, 0)
                + "\n",
        )
    }

    fn headline(&self, style: Style) -> String {
        let color = match self.verdict {
            Verdict::Verified | Verdict::Valid => AnsiColor::Green,
            Verdict::Bug | Verdict::Invalid | Verdict::Error => AnsiColor::Red,
            Verdict::Unknown => AnsiColor::Yellow,
        };
        style.paint(color.on_default().bold(), self.verdict.name()) + &self.remark()
    }

    fn answer(&self, answer: &Answer, style: Style) -> String {
        match answer {
            Answer::Script(words) => words.iter().map(|word| format!("{word}\n")).join(""),
            Answer::Bare => self.headline(style) + "\n",
            Answer::Solutions(none) if none.is_empty() => format!("{}\n", self.reason().unwrap_or_default()),
            Answer::Solutions(all) => all
                .iter()
                .map(|one| {
                    format!(
                        "anti-frame: {}\nframe:      {}\n",
                        one.antiframe.get(style),
                        one.frame.get(style)
                    )
                })
                .join("\n"),
            Answer::Countermodel { store, heap } => {
                let or = |text: String, empty: &str| if text.is_empty() { empty.to_owned() } else { text };
                let store = or(
                    store.iter().map(|binding| format!("{} = {}", binding.name, binding.value)).join(", "),
                    "any",
                );
                let heap = or(
                    heap.iter()
                        .map(|cell| if style.ascii { cell.clone() } else { cell.replace("|->", "↦") })
                        .join(", "),
                    "empty",
                );
                format!(
                    "{}\n\nThis state satisfies the left side and not the right:\n  store: {store}\n  heap:  {heap}\n",
                    self.headline(style)
                )
            }
        }
    }
}

pub(super) fn sections(proof: &Proof, style: Style) -> impl Iterator<Item = String> {
    let named = |name: String, formula: &Printed| broken(&format!("{name}: "), formula.get(style), 2);
    let inferred = proof.resources.iter().filter(|resource| !resource.inferred.is_empty());
    let specs =
        proof.specs.iter().filter(|spec| !spec.is_idle).flat_map(|spec| match spec.cases.is_empty() {
            true => vec![format!("{} {}", spec.signature, spec.excuse)],
            false => spec
                .cases
                .iter()
                .map(|case| triple(case.pre.get(style), &spec.signature, case.post.get(style), 2))
                .collect(),
        });
    [
        style.section(
            "Protection",
            inferred
                .map(|resource| format!("{} protects {}", resource.name, resource.protects.join(", ")))
                .chain(proof.control.iter().cloned()),
        ),
        style.section(
            "Predicates",
            proof
                .predicates
                .iter()
                .map(|it| broken(&format!("{} = ", it.head()), it.definition.get(style), 2)),
        ),
        style.section(
            "Ghost state",
            proof.ghosts.iter().flat_map(|ghost| {
                let clauses = [("  it lends, for reading", &ghost.lends), ("  it promises", &ghost.promises)];
                let clauses =
                    clauses.into_iter().filter_map(|(words, it)| Some(named(words.to_owned(), it.as_ref()?)));
                [filled(&ghost.meaning, 4)].into_iter().chain(clauses)
            }),
        ),
        style.section(
            "Objects",
            proof.objects.iter().flat_map(|object| {
                let lends = object.lends.iter().map(|it| named("  it lends".to_owned(), it));
                let invariants =
                    object.invariants.iter().map(|it| named(format!("  {}", it.guard), &it.invariant));
                [filled(&object.meaning, 4)].into_iter().chain(lends).chain(invariants)
            }),
        ),
        style.section(
            "Resource invariants",
            proof.resources.iter().map(|resource| named(resource.name.clone(), &resource.invariant)),
        ),
        style.section(
            "Thread preconditions",
            proof.preconditions.iter().map(|start| named(start.name.clone(), &start.formula)),
        ),
        style.section("Specifications", specs),
        style.section(
            "Loop invariants",
            proof.loops.iter().map(|each| named(format!("{}, line {}", each.name, each.line), &each.formula)),
        ),
        style.section("Ownership", proof.ownership.iter().cloned()),
    ]
    .into_iter()
    .flatten()
}

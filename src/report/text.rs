//! A report as text for a terminal.

use anstyle::AnsiColor;
use itertools::Itertools;
use pretty::RcDoc;

use super::bug::{Row, Run};
use super::proof::Proof;
use super::queries::Answer;
use super::{Report, Style, Verdict, counted, explain, in_ascii, outline};

pub const WIDTH: usize = 100;

/// Of a longer schedule only the start and the end are shown.
const MOST_ROWS: usize = 120;

impl Style {
    pub(super) fn paint(self, paint: anstyle::Style, text: &str) -> String {
        if self.color { format!("{paint}{text}{paint:#}") } else { text.to_owned() }
    }

    pub(super) fn heading(self, text: &str) -> String {
        self.paint(anstyle::Style::new().bold(), text)
    }

    pub(super) fn words(self, text: String) -> String {
        if self.ascii { in_ascii(&text) } else { text }
    }

    pub(super) fn section(self, title: &str, lines: impl IntoIterator<Item = String>) -> Option<String> {
        let body = lines.into_iter().map(|line| format!("  {line}\n")).join("");
        (!body.is_empty()).then(|| format!("{}\n{body}", self.heading(title)))
    }
}

/// `text` filled to the width, with each line after the first indented.
pub fn filled(text: &str, indent: usize) -> String {
    let words = text.split(' ').map(RcDoc::<()>::text);
    RcDoc::intersperse(words, RcDoc::softline())
        .pretty(WIDTH - 10 - indent)
        .to_string()
        .replace('\n', &format!("\n{}", " ".repeat(indent)))
}

/// `formula` after `prefix`, with one disjunct on each line if it is too long for one.
pub fn broken(prefix: &str, formula: &str, indent: usize) -> String {
    let start = indent + prefix.chars().count();
    if start + formula.chars().count() <= WIDTH {
        return format!("{prefix}{formula}");
    }
    let margin =
        |or: &str| format!("\n{}{or} ", " ".repeat(start.saturating_sub(or.chars().count() + 1).max(indent)));
    format!("{prefix}{}", formula.replace(" ∨ ", &margin("∨")).replace(" || ", &margin("||")))
}

/// `{pre} name {post}`, on three lines if it is too long for one.
pub fn triple(pre: &str, name: &str, post: &str, indent: usize) -> String {
    let line = format!("{{{pre}}} {name} {{{post}}}");
    if indent + line.chars().count() <= WIDTH {
        return line;
    }
    let margin = " ".repeat(indent);
    format!("{}}}\n{margin}  {name}\n{margin}{}}}", broken("{", pre, indent), broken("{", post, indent))
}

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
        blocks.extend(self.bug.iter().map(|run| schedule(run, style)));
        blocks.extend(self.search_sentence());
        match &self.proof {
            _ if !self.outline.is_empty() => blocks.push(style.words(outline::text(&self.outline, style))),
            Some(proof) => blocks.extend(sections(proof, style)),
            None => {}
        }
        blocks.extend(self.findings.iter().flat_map(|findings| findings.blocks(style)));
        blocks.join("\n")
    }

    /// The errors and warnings about the input, for standard error.
    pub fn diagnostics(&self, style: Style) -> String {
        self.diagnostics.iter().map(|diagnostic| diagnostic.render(&self.source, style)).join("\n")
    }

    pub(super) fn search_sentence(&self) -> Option<String> {
        let search = self.search.as_ref()?;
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
        let verdict = style.paint(color.on_default().bold(), self.verdict.name());
        self.summary.as_ref().map_or(verdict.clone(), |summary| format!("{verdict} ({summary})"))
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
    let named = |name: String, formula: &super::Printed| broken(&format!("{name}: "), formula.get(style), 2);
    let inferred = proof.resources.iter().filter(|resource| !resource.inferred.is_empty());
    let specs = proof.specs.iter().flat_map(|spec| match spec.cases.is_empty() {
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
            inferred.map(|resource| format!("{} protects {}", resource.name, resource.protects.join(", "))),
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

pub(super) fn schedule(run: &Run, style: Style) -> String {
    let title = if run.shortest { "Shortest schedule" } else { "Schedule" };
    steps(&format!("{title} ({})", counted(run.trace.len(), "step")), &run.actors, &run.trace, style)
}

/// One column for each thread. Each row has a single entry, so a long one may run into the next column.
pub(super) fn steps(title: &str, actors: &[String], trace: &[Row], style: Style) -> String {
    let length = |text: &str| text.chars().count();
    let room = (72 / actors.len()).clamp(8, 28);
    let widest = |actor: &String| {
        trace.iter().filter(|row| row.thread == *actor).map(|row| length(&row.text)).max().unwrap_or(0)
    };
    let widths = actors.iter().map(|actor| widest(actor).min(room).max(length(actor)) + 2).collect_vec();
    let entries = trace.iter().map(|row| {
        let indent: usize = actors
            .iter()
            .zip(&widths)
            .take_while(|(actor, _)| **actor != row.thread)
            .map(|(_, width)| width)
            .sum();
        let text = if length(&row.text) > 60 {
            row.text.chars().take(57).chain("...".chars()).collect()
        } else {
            row.text.clone()
        };
        " ".repeat(indent) + &text
    });
    let entries = entries.collect_vec();
    let total = entries.iter().map(|entry| length(entry) + 2).chain([widths.iter().sum()]).max().unwrap_or(0);
    let header = actors.iter().zip(&widths).map(|(actor, &width)| format!("{actor:width$}")).join("");
    let hidden = if trace.len() > MOST_ROWS { MOST_ROWS / 3..trace.len() - 2 * MOST_ROWS / 3 } else { 0..0 };
    let rows = trace.iter().zip(entries).enumerate().filter_map(|(index, (row, entry))| {
        if hidden.contains(&index) {
            return (index == hidden.start).then(|| {
                format!("       ... {} more, which `--format json` lists", counted(hidden.len(), "step"))
            });
        }
        let effect = if row.is_faulty {
            style.paint(AnsiColor::Red.on_default().bold(), &format!("<- {}", row.effect))
        } else {
            row.effect.clone()
        };
        Some(format!("{:4}  {:4}  {entry:total$}{effect}", index + 1, row.line).trim_end().to_owned())
    });
    style
        .section(title, [style.heading(format!("step  line  {header}").trim_end())].into_iter().chain(rows))
        .unwrap_or_default()
}

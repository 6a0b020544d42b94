//! A report as one page that needs no network.

use itertools::Itertools;

use super::{text, waits};
use crate::report::proofs::outline::{Kind, Line};
use crate::report::style::{broken, in_ascii};
use crate::report::{Report, Style};

const STYLE: &str = include_str!("page/page.css");
const SCRIPT: &str = include_str!("page/page.js");

/// Nothing but the page's own style and script may load or run.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";

const CONTROLS: &str = r#"<div class="controls">
<button id="first" type="button" aria-keyshortcuts="Home">Start</button>
<button id="back" type="button" aria-keyshortcuts="ArrowLeft">← Back</button>
<button id="next" type="button" aria-keyshortcuts="ArrowRight">Next →</button>
<input id="slider" type="range" min="0" value="0" aria-label="Step">
<span id="count"></span>
</div>
<div id="caption" aria-live="polite"></div>
<div id="stage"><div id="boxes"></div><svg id="arrows" aria-hidden="true"><defs><marker id="head" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="5" markerHeight="5" orient="auto"><path d="M0 0L10 5L0 10z"/></marker></defs><g id="lines"></g></svg></div>
<noscript>Stepping through the run needs JavaScript.</noscript>"#;

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn section(id: &str, title: &str, body: &str) -> String {
    if body.is_empty() {
        String::new()
    } else {
        format!("<section id=\"{id}\">\n<h2>{title}</h2>\n{body}\n</section>\n")
    }
}

impl Report {
    /// A page with the verdict, the source with its outline, the rounds of its explanation, and a run to
    /// step through. For a proof, these are gathered only with [`Options::page`](crate::Options::page).
    pub fn to_html(&self, style: Style) -> String {
        let plain = Style { color: false, ..style };
        let words = |text: &str| escaped(&if style.ascii { in_ascii(text) } else { text.to_owned() });
        let pre = |text: &str| {
            if text.is_empty() {
                String::new()
            } else {
                format!("<pre tabindex=\"0\">{}</pre>", escaped(text.trim_end()))
            }
        };
        let name = escaped(self.source.name());
        let summary = escaped(&self.remark());
        let invariants = self.proof.iter().flat_map(|proof| &proof.resources).map(|resource| {
            format!(
                "<p class=\"invariant\">The invariant of <b>{}</b> is <code>{}</code></p>",
                escaped(&resource.name),
                escaped(resource.invariant.get(style))
            )
        });
        let predicates = self.proof.iter().flat_map(|proof| &proof.predicates).map(|defined| {
            let rules = broken(&format!("{} = ", defined.head()), defined.definition.get(style), 0);
            format!("<p class=\"definition\">{}</p>", escaped(&rules))
        });
        let sentence =
            |meaning: &str| {
                let parts = meaning.split('`').enumerate();
                let marked = parts.map(|(at, it)| {
                    if at % 2 == 1 { format!("<code>{}</code>", escaped(it)) } else { escaped(it) }
                });
                format!("<p class=\"invariant\">{}</p>", marked.format(""))
            };
        let objects = self.proof.iter().flat_map(|proof| &proof.objects).map(|object| {
            let invariants = object
                .invariants
                .iter()
                .map(|it| format!(" The invariant of `{}` is `{}`.", it.guard, it.invariant.get(style)));
            sentence(&(object.meaning.clone() + &invariants.collect::<String>()))
        });
        let ghosts =
            self.proof.iter().flat_map(|proof| &proof.ghosts).map(|it| sentence(&it.meaning)).chain(objects);
        let problem = self
            .finding
            .iter()
            .chain(self.diagnostics.iter().filter(|it| self.run_of(it).is_some()))
            .map(|finding| format!("<p class=\"invariant\">{}</p>", words(&finding.title)));
        let header = format!(
            "<header>\n<h1>{name} <span class=\"verdict {0}\">{0}{summary}</span></h1>\n{1}</header>\n",
            self.verdict,
            predicates.take(8).chain(ghosts.take(8)).chain(invariants.take(8)).chain(problem).join("\n")
        );
        let run = match (self.film.len() > 1, &self.bug) {
            (true, None) => section(
                "run",
                "A run",
                &format!(
                    "{CONTROLS}\n<p class=\"legend\">Each cell is drawn inside its owner. When a thread leaves a region, the cells that make the invariant true go to the resource. A dashed arrow points to a cell that another owns. The arrow keys step.</p>"
                ),
            ),
            (true, Some(_)) => section(
                "run",
                "The failing run",
                &format!(
                    "{CONTROLS}\n<p class=\"legend\">Without a proof, nothing says who owns a cell. The arrow keys step.</p>"
                ),
            ),
            (false, _) => String::new(),
        };
        let stuck = self.bug.iter().chain(&self.deadlock).map(|run| &run.stuck).find(|it| !it.is_empty());
        let waits = section(
            "deadlock",
            "Who waits for whom",
            &stuck.map(|it| waits::drawing(it, words)).unwrap_or_default(),
        );
        let listing = match self.outline.is_empty() {
            true => section("listing", "Source", &self.numbered_source()),
            false => section(
                "listing",
                "Proof outline",
                &format!(
                    "<div class=\"code\" tabindex=\"0\">{}</div>",
                    self.outline.iter().map(|line| outline_line(line, &words)).join("\n")
                ),
            ),
        };
        let rounds = self.explanation.iter().enumerate().map(|(index, round)| {
            let paragraphs = round.0.iter().map(|one| {
                format!(
                    "<p>{}</p>{}",
                    words(&one.sentence),
                    one.formulas
                        .iter()
                        .map(|formula| format!("<div class=\"formula\">{}</div>", words(formula)))
                        .join("")
                )
            });
            format!("<h3>Round {}</h3>\n{}", index + 1, paragraphs.format("\n"))
        });
        let findings =
            self.finding.iter().map(|finding| finding.render(&self.source, plain)).chain(self.run(plain));
        let findings = findings
            .chain(self.search_sentence())
            .chain(self.proof.iter().flat_map(|proof| text::sections(proof, plain)))
            .chain(self.no_deadlock(plain))
            .chain([self.diagnostics(plain)])
            .join("\n");
        let rest = [
            section("result", "Result", &pre(&findings)),
            section("search", "Why the proof is as it is", &rounds.into_iter().join("\n")),
            section(
                "source",
                "Source",
                &if self.outline.is_empty() { String::new() } else { pre(self.source.text()) },
            ),
        ];
        // With `<` escaped, no text in the data can end its element.
        let film = serde_json::to_string(&self.film).unwrap_or_default().replace('<', "\\u003c");
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n<title>{name}: {}</title>\n<style>\n{STYLE}</style>\n</head>\n<body>\n{header}\
             <main>\n{waits}<div class=\"pair\">\n{run}{listing}</div>\n{}</main>\n<script id=\"film\" type=\"application/json\">{film}</script>\n<script>\n{SCRIPT}</script>\n</body>\n</html>\n",
            self.verdict,
            rest.concat()
        )
    }

    fn numbered_source(&self) -> String {
        let line = |(index, text): (usize, &str)| {
            format!(
                "<div class=\"line\" data-line=\"{0}\"><span class=\"number\">{0}</span>{1}</div>",
                index + 1,
                escaped(text)
            )
        };
        format!(
            "<div class=\"code\" tabindex=\"0\">{}</div>",
            self.source.text().lines().enumerate().map(line).join("\n")
        )
    }
}

fn outline_line(line: &Line, words: &dyn Fn(&str) -> String) -> String {
    let (class, text) = match line.kind {
        Kind::Code => ("statement", words(&line.text)),
        Kind::Comment => ("comment", escaped(&line.text)),
        Kind::Assertion => ("assertion", format!("{{ {} }}", words(&line.text))),
        Kind::Failure => ("failure", format!("✖ {}", words(&line.text))),
        Kind::Remark => ("remark", words(&line.text)),
    };
    let place = line.span.map(|span| format!(" data-place=\"{}\"", span.start)).unwrap_or_default();
    format!("<div class=\"line {class}\" style=\"--depth: {}\"{place}>{text}</div>", line.depth)
}

//! Says what a failed search lacked, who had it last, and which invariant came closest.

use biabduce_prover::{Names, Term};
use itertools::Itertools;

use crate::csl::{Failure, Heir, Obligation};
use crate::lang::{Annotated, Copies, Site, Unit, predicates_in};
use crate::report::style::hanging;
use crate::report::{Diagnostic, Style, Subject};
use crate::synth::{DeadEnd, Fate};

const MOST_INVARIANTS: usize = 3;

impl Subject<'_> {
    fn heir_name(&self, heir: Heir) -> String {
        let program = self.program;
        match heir {
            Heir::Resource(id) => format!("`{}`", program.resources[id].name),
            Heir::Thread(id) => format!("`{}`", program.threads[id].name),
            Heir::Token(id) => format!("the holders of `{}`", program.tokens[id].name),
        }
    }

    /// Adds what is known of `dead_end` to the `finding` of its failure.
    pub(super) fn with_dead_end(&self, mut finding: Diagnostic, dead_end: &DeadEnd) -> Diagnostic {
        let (program, failure) = (self.program, &dead_end.failure);
        let missing =
            dead_end.missing.as_ref().filter(|_| !matches!(failure.obligation, Obligation::Access(_))).map(
                |path| {
                    let fields = path.fields.iter().map(|&it| Names::field(program, it));
                    format!(
                        "missing: the cell at `{}`",
                        [Names::var(program, path.root)].into_iter().chain(fields).join(".")
                    )
                },
            );
        finding.notes.extend(missing);
        let (holder, place, help) = self.last_holder(dead_end);
        finding.notes.push(holder);
        finding.labels.extend(
            place.filter(|it| it.0.span != failure.span && it.0.span.end > 0).map(|it| (it.0.span, it.1)),
        );
        finding.notes.extend(self.closest(dead_end));
        Diagnostic { help: finding.help.or(help), ..finding }
    }

    /// Who had it last, the place that shows this, and what would change that.
    fn last_holder(
        &self,
        DeadEnd { failure, fate, source, missing, .. }: &DeadEnd,
    ) -> (String, Option<(Site, String)>, Option<String>) {
        let program = self.program;
        let who = |site: Site| format!("`{}`", program.unit_name(site.unit));
        let at = |site: Site| {
            if site.unit == Unit::Init {
                "at the start".to_owned()
            } else {
                format!("at line {}", self.line(site.span))
            }
        };
        let (own, is_cell) = (
            format!("`{}`", program.unit_name(failure.unit)),
            missing.is_some() || matches!(failure.obligation, Obligation::Access(_)),
        );
        let origin = source.map(|(heir, region)| match (heir, region) {
            (Heir::Thread(_), _) => "from its start".to_owned(),
            (heir, region) => format!(
                "from {}{}",
                self.heir_name(heir),
                region.map(|it| format!(" at line {}", self.line(it))).unwrap_or_default()
            ),
        });
        match *fate {
            _ if is_nil(failure) => (
                "last held by: nobody, since the pointer is nil on this path".to_owned(),
                None,
                Some("if that cannot happen, say so where the proof sees it: test the pointer, in a guard or an `if`".to_owned()),
            ),
            Some(Fate::Disposed(site)) => (
                format!("last held by: {}, which disposes it at line {}", who(site), self.line(site.span)),
                Some((site, format!("{} disposes it here", who(site)))),
                Some(match *source {
                    Some((heir @ Heir::Resource(_), _)) => format!(
                        "{} still points to it then. Whoever takes the cell must change a variable of {0} so that nobody takes it again",
                        self.heir_name(heir)
                    ),
                    _ => "if no run does both, let a flag or a pointer that both places test say so".to_owned(),
                }),
            ),
            Some(Fate::Given(site, heir)) => {
                let heir = self.heir_name(heir);
                (
                    format!("last held by: {heir}, which gets it from {} {}", who(site), at(site)),
                    Some((site, format!("when this ends, the cell goes to {heir}"))),
                    Some(format!(
                        "in the state that this region leaves, other threads may take the cell from {heir}. If {} is to keep it, the region must change a variable to say that it is gone",
                        who(site)
                    )).filter(|_| site.unit != Unit::Init),
                )
            }
            Some(Fate::Kept(site, heir)) => (
                format!("last held by: {}, which cannot hand it to {} {}", who(site), self.heir_name(heir), at(site)),
                Some((site, format!("{} still has the cell when this ends", who(site)))),
                match heir {
                    Heir::Thread(id) if program.threads[id].copies != Copies::Exactly(1) => {
                        Some("one cell cannot go to each copy of a thread; use it inside the regions of a resource".to_owned())
                    }
                    _ => Some("a cell has one owner at a time, and no variable of a resource says whose turn it is".to_owned()),
                },
            ),
            Some(Fate::Had(site)) => {
                let is_folded = failure.held.as_ref().is_some_and(|it| it.size() > it.cells.len());
                let since = match (is_folded, program.forks()) {
                    (true, false) => "; since then it has become part of a structure",
                    (true, true) => "; since then it has become part of a structure, or gone to a forked thread",
                    (false, true) => "; since then it has gone to a call or a forked thread",
                    (false, false) => "",
                };
                (
                    format!("last held by: {}, at line {}{since}", who(site), self.line(site.span)),
                    Some((site, format!("{} still has the cell here", who(site)))),
                    is_folded.then(|| "the formula for a structure, as a call or a loop gives it back, does not say which cells are in it. Reach the cell from the start of that, and not by an older pointer".to_owned()),
                )
            }
            Some(Fate::Left(site)) => (
                format!("last known: {own} has these values {}, as {} left them {}", origin.unwrap_or_default(), who(site), at(site)),
                None,
                match *source {
                    Some((heir @ Heir::Resource(_), _)) => Some(format!(
                        "if this always holds, write an invariant for {} that implies it; the report then shows which region does not keep that",
                        self.heir_name(heir)
                    )),
                    _ => None,
                },
            ),
            Some(Fate::Loaded(site, field)) => {
                let field = Names::field(program, field);
                (
                    format!("last held by: nobody that the proof knows of; the pointer comes from the field `{field}` at line {}, and no formula has a cell behind that", self.line(site.span)),
                    Some((site, "the pointer is read here".to_owned())),
                    Some(format!("a predicate gives each cell one owner. It cannot follow `{field}` if that leads to cells which other fields lead to as well, or to disposed ones")),
                )
            }
            None if is_cell => (
                match origin {
                    Some(origin) => format!("last held by: nobody that the proof knows of; {own} has the pointer {origin}, without a cell"),
                    None => format!("last held by: nobody that the proof knows of; nothing that {own} has got says what this points to"),
                },
                None,
                None,
            ),
            None => (format!("last known: {own} computes these values itself"), None, None),
        }
    }

    /// The inferred formulas that bear on the failure.
    fn closest(&self, DeadEnd { failure, fate, source, annotations, .. }: &DeadEnd) -> Vec<String> {
        let (program, written) = (self.program, &self.program.annotations);
        let heirs = source.map(|it| it.0).into_iter().chain(match *fate {
            Some(Fate::Given(_, heir) | Fate::Kept(_, heir)) => Some(heir),
            _ => None,
        });
        let mut resources = heirs
            .filter_map(|it| if let Heir::Resource(id) = it { Some(id) } else { None })
            .unique()
            .collect_vec();
        if resources.is_empty() {
            resources.extend(program.body(failure.unit).effects.entered.keys());
        }
        let loops = program.loops.iter().filter(|(_, it)| {
            it.span < failure.span
                && program.body(it.unit).block.span.range().contains(&(failure.span.start as usize))
        });
        let last_loop =
            loops.max_by_key(|it| it.1.span).filter(|_| source.is_none()).map(|it| Annotated::Loop(it.0));
        let sites = last_loop.into_iter().chain(resources.into_iter().map(Annotated::Resource));
        let sites = sites.filter(|&it| annotations.has(it) && !written.has(it)).take(MOST_INVARIANTS);
        let shown = sites.map(|site| (site, annotations.only(site))).collect_vec();
        let formulas = || shown.iter().flat_map(|(site, own)| own.formulas().map(move |it| (*site, it)));
        let lines = formulas().map(|(site, formula)| {
            let name = self.annotation_name(site).replacen("the", "closest", 1);
            hanging(&format!("{name}: "), &self.formula(formula))
        });
        let held = failure.held.iter().cloned().collect();
        let predicates = self.definitions(&predicates_in(formulas().map(|it| it.1).chain([&held])));
        let definitions = predicates.iter().filter(|it| it.inferred);
        let definitions = definitions
            .map(|it| hanging(&format!("where {} = ", it.head()), it.definition.get(Style::default())));
        let ghosts = self.ghosts(annotations).into_iter().map(|it| format!("where {}", it.meaning));
        lines.chain(definitions).chain(ghosts.take(MOST_INVARIANTS)).collect()
    }
}

/// Whether the cell that is needed is at `nil`.
fn is_nil(failure: &Failure) -> bool {
    let mut cells = failure.needed.iter().flat_map(|it| it.iter()).flat_map(|it| &it.cells);
    matches!(failure.obligation, Obligation::Access(_))
        && failure.held.as_ref().is_some_and(|held| cells.any(|it| held.resolve(it.address) == Term::NIL))
}

//! The search, told round by round.

use biabduce_prover::{Atom, Conjuncts, Formula, Heap, Names, Predicate, Term};
use itertools::Itertools;

use super::ghosts::Ghost;
use super::proof::Defined;
use crate::csl::{Failure, Heir, Obligation};
use crate::lang::{RegionId, ResourceId, Role, Unit};
use crate::report::style::{broken, filled, triple};
use crate::report::{Report, Style, Subject};
use crate::synth::{Claim, Event, Hop, Question, Setting};

/// One guess, and what came of it.
#[derive(Clone, Debug, Default)]
pub struct Round(pub Vec<Paragraph>);

/// A sentence, and the formulas that follow it.
#[derive(Clone, Debug)]
pub struct Paragraph {
    pub sentence: String,
    pub formulas: Vec<String>,
}

const INDENT: usize = 6;

pub fn text(rounds: &[Round], style: Style) -> String {
    let paragraph = |paragraph: &Paragraph| {
        let formulas = paragraph.formulas.iter().map(|formula| format!("{}{formula}\n", " ".repeat(INDENT)));
        format!("  {}\n{}", filled(&paragraph.sentence, 2), formulas.format(""))
    };
    let round = |(index, round): (usize, &Round)| {
        format!(
            "{}\n{}",
            style.heading(&format!("Round {}", index + 1)),
            round.0.iter().map(paragraph).join("")
        )
    };
    rounds.iter().enumerate().map(round).join("\n")
}

struct Teller<'a> {
    subject: Subject<'a>,
    rounds: Vec<Round>,
    /// Whether the next paragraph starts a round.
    is_between: bool,
}

impl Subject<'_> {
    /// `added` are the ghosts that the search has needed.
    pub fn explain(&self, report: &mut Report, events: &[Event], added: Option<&[Ghost]>) {
        let mut teller = Teller { subject: *self, rounds: Vec::new(), is_between: true };
        match added {
            None => {}
            Some([]) if !self.program.objects.is_empty() => teller.say(
                "Some cells are used by several threads at once. So the search makes objects of them, and collects the states that each guard leaves them in:",
                self.program.objects.ids().map(|id| self.program.signature(id)),
            ),
            Some([]) => teller.say("Whole cells and the resources' own variables give no proof. So the search lets threads share a cell, and remember what they alone write.", []),
            Some(ghosts) => teller.say(
                "Invariants over the program's own variables give no proof, since they cannot say what other threads have done. So the search adds ghost state:",
                ghosts.iter().map(|ghost| ghost.meaning.clone()),
            ),
        }
        let auxiliaries = self.program.variables.values().filter(|it| it.role == Role::Auxiliary);
        let tried = self.program.tokens.values().map(|it| &it.name).chain(auxiliaries.map(|it| &it.name));
        let spare = tried.filter(|&name| added.is_some_and(|all| all.iter().all(|it| it.name != *name)));
        let spare = spare.map(|name| format!("`{name}`")).join(", ");
        if !spare.is_empty() {
            teller.say(format!("It also tries {spare}, which the proof turns out not to need."), []);
        }
        events.iter().for_each(|event| teller.tell(event));
        report.explanation = teller.rounds;
    }
}

impl Teller<'_> {
    /// Adds a paragraph, or only its formulas if the last one says the same.
    fn say(&mut self, sentence: impl Into<String>, formulas: impl IntoIterator<Item = String>) {
        if std::mem::take(&mut self.is_between) {
            self.rounds.push(Round::default());
        }
        let (sentence, Some(Round(paragraphs))) = (sentence.into(), self.rounds.last_mut()) else { return };
        match paragraphs.last_mut().filter(|last| last.sentence == sentence) {
            Some(last) => last.formulas.extend(formulas),
            None => paragraphs.push(Paragraph { sentence, formulas: formulas.into_iter().collect() }),
        }
    }

    fn name(&self, resource: ResourceId) -> &str {
        &self.subject.program.resources[resource].name
    }

    fn invariant(&self, resource: ResourceId, invariant: &Formula) -> [String; 1] {
        [broken(&format!("{}: ", self.name(resource)), &self.subject.formula(invariant), INDENT)]
    }

    fn definitions(&self, predicates: &[Predicate]) -> Vec<String> {
        let line =
            |it: &Defined| broken(&format!("{} = ", it.head()), it.definition.get(Style::default()), INDENT);
        self.subject.definitions(predicates).iter().map(line).collect()
    }

    fn heap(&self, heap: &Heap) -> String {
        self.subject.formula(std::slice::from_ref(heap))
    }

    fn tell(&mut self, event: &Event) {
        let subject = self.subject;
        match event {
            Event::FirstGuess { resource, invariant } => self.say(
                "The first guess is that a resource owns no cells:",
                self.invariant(*resource, invariant),
            ),
            Event::Extended { resource, region, invariant } => {
                let sentence = format!(
                    "{} needs cells that only {} can name, so the invariant is refined:",
                    subject.region_name(*region),
                    self.name(*resource)
                );
                self.say(sentence, self.invariant(*resource, invariant));
            }
            Event::Pruned { resource, region, dropped, invariant } => {
                let sentence = format!(
                    "Starting from {}, {} cannot restore the invariant, so that case is dropped:",
                    subject.formula(dropped),
                    subject.region_name(*region)
                );
                self.say(sentence, self.invariant(*resource, invariant));
            }
            Event::Specified { region, spec } => {
                let name = subject.region_name(*region);
                let cases = spec
                    .iter()
                    .map(|case| subject.conditions(None, case))
                    .map(|[pre, post]| triple(&pre, &name, &post, INDENT));
                self.say(
                    "Under this guess the regions have these specs:",
                    cases.chain(spec.is_empty().then(|| format!("{name} has none"))),
                );
            }
            Event::Stuck(failure) => self.stuck(failure),
            Event::Refined { resource, region, question, invariant } => {
                self.refined(*resource, *region, question, invariant)
            }
            Event::Proved => {
                self.say("Every thread has a proof, init establishes the invariants, and the checker accepts it all.", []);
                self.is_between = true;
            }
            Event::SecondSource { leaks } => {
                self.say(
                    if *leaks {
                        "That proof lets go of cells, so the search looks for one that does not."
                    } else {
                        "No refinement of this guess gives a proof, so the search starts again."
                    },
                    [],
                );
                self.is_between = true;
            }
            Event::Forward => {
                self.is_between = true;
                self.say("The threads now run forward from init, collecting the states that each resource is left in. At first a resource keeps no cells.", []);
            }
            Event::Counting { has_cases } => {
                self.is_between = true;
                let states = match has_cases {
                    false => {
                        "Two states of one shape become one, with the equalities and bounds that both have."
                    }
                    true => "States stay apart where a test tells their counters apart.",
                };
                self.say(format!("The proof has to count. The threads run forward from init, and keep linear facts about counters and lengths. {states}"), []);
            }
            Event::Claimed(claims) => {
                self.say(
                    "Following the cell back to its last owner shows how it could get here:",
                    claims.iter().rev().map(|claim| self.claim(claim)).collect_vec(),
                );
                self.is_between = true;
            }
            Event::Kept(claims) => self.say(
                "Cells that stay reachable from a resource need not leak:",
                claims.iter().map(|claim| self.claim(claim)).collect_vec(),
            ),
            Event::DeadEnd(_) => self
                .say("No thread or resource could have handed that over, as far as this search can see.", []),
            Event::KeptAllLists => self.say(
                "There are too many cases to try. Now each resource keeps the list at each of its variables.",
                [],
            ),
            Event::Structures(style) => {
                self.is_between = true;
                let choices = [
                    (style.keeps_facts, "what each cell holds"),
                    (style.keeps_nil_links, "which links are nil"),
                    (style.keeps_cursors, "the cells that locals point to"),
                    (style.spares_named, "what a local still points to"),
                    (style.keeps_apart, "structures of one kind of cell"),
                    (style.keeps_sizes, "how long a structure each cell owns"),
                    (style.keeps_totals, "what the counters in a structure add up to"),
                ];
                let kept =
                    choices.iter().filter(|(is_kept, _)| *is_kept).map(|(_, what)| what).join(", and ");
                let finer =
                    if kept.is_empty() { kept } else { format!(" The proof has to tell apart {kept}.") };
                self.say(
                    format!("Cells and lists are not enough for this program. The threads run forward from init, and the cells that no variable names are folded into predicates.{finer} At first a resource keeps no cells."),
                    [],
                );
            }
            Event::Learnt(predicate) if predicate.is_lseg() || predicate.is_counted_lseg() => {}
            Event::Defined(predicates) if predicates.is_empty() => {}
            Event::Learnt(predicate) => self.say(
                "A cell that no variable names fits no predicate so far. With its form among the rules:",
                self.definitions(std::slice::from_ref(predicate)),
            ),
            Event::Defined(predicates) => {
                self.is_between = false;
                self.say(
                    "Without what the proof does not need, the predicates are:",
                    self.definitions(predicates),
                );
            }
            Event::AsWritten => self.say(
                "But the program needs no further annotation: the checker accepts it as it is written.",
                [],
            ),
            Event::Backtracked => self.say("The last choice is undone.", []),
            Event::Reached { resource, invariant } => self.say(
                "No thread is stuck now. The resources are only ever left in these states:",
                self.invariant(*resource, invariant),
            ),
        }
    }

    fn stuck(&mut self, failure: &Failure) {
        let subject = self.subject;
        let program = subject.program;
        let inside = program.procs.iter().find(|(id, proc)| {
            Unit::Proc(*id) != failure.unit
                && proc.body.block.span.range().contains(&(failure.span.start as usize))
        });
        let sentence = format!(
            "The proof of {} fails {}at line {}, at {}`{}`:",
            program.unit_name(failure.unit),
            inside.map(|(_, proc)| format!("in {} ", proc.name)).unwrap_or_default(),
            subject.line(failure.span),
            if let Obligation::Release(_) = failure.obligation { "the end of " } else { "" },
            subject.source.excerpt(failure.span)
        );
        let needed =
            failure.needed.iter().map(|needed| broken("it needs  ", &subject.formula(needed), INDENT));
        self.say(
            sentence,
            needed
                .chain(failure.held.iter().map(|held| format!("it holds  {}", self.heap(held))))
                .collect_vec(),
        );
    }

    fn refined(&mut self, resource: ResourceId, region: RegionId, question: &Question, invariant: &Formula) {
        let (subject, name) = (self.subject, self.name(resource).to_owned());
        let sentence = format!(
            "Could {} hand that over? At its end, bi-abduction asks what is missing (the anti-frame A) for the invariant I and that need, and what is left over (the frame F):",
            subject.region_name(region)
        );
        let asked = format!("({}) ∗ A ⊢ I ∗ {} ∗ F", self.heap(&question.held), self.heap(&question.needed));
        self.say(
            sentence,
            [
                asked,
                format!("A = {}    F = {}", self.heap(&question.antiframe), subject.formula(&question.frame)),
            ],
        );
        let sentence = format!(
            "In the variables of {name} on entry, A is {}. So {name} must own that whenever the region starts this way:",
            self.heap(&question.shared)
        );
        self.say(sentence, self.invariant(resource, invariant));
        self.is_between = true;
    }

    fn claim(&self, claim: &Claim) -> String {
        let program = self.subject.program;
        let path = |hops: &[Hop]| {
            let fields = hops.iter().filter_map(|hop| {
                if let Hop::Field(field) = hop { Some(Names::field(program, *field)) } else { None }
            });
            [Names::var(program, claim.root)].into_iter().chain(fields).join(".")
        };
        let what = format!(
            "the {} {}",
            match claim.hops.iter().find(|hop| !matches!(hop, Hop::Field(_))) {
                None => "cell",
                Some(Hop::Chain) => "list at",
                Some(_) => "structure at",
            },
            path(&claim.hops)
        );
        let fact = |atom: Atom| {
            Conjuncts::from(vec![atom])
                .close()
                .map(|heap| self.heap(&heap).replace(" ∧ emp", ""))
                .unwrap_or_default()
        };
        let settings = claim.settings.iter().map(|setting| match *setting {
            Setting::Is(var, value) | Setting::Ghost(var, value) => fact(Atom::Eq(var.into(), value)),
            Setting::Leaving(region) => format!("a thread leaves {}", self.subject.region_name(region)),
            Setting::Starting => "init ends".to_owned(),
            Setting::NotNil(var) | Setting::Out(var) => fact(Atom::Ne(var.into(), Term::NIL)),
            Setting::Within(var, (low, high)) => {
                let above = low.map(|n| Atom::Le(Term::Int(n), var.into(), 0));
                match high.map(|n| Atom::Le(var.into(), Term::Int(n), 0)) {
                    Some(_) if low == high => fact(Atom::Eq(var.into(), Term::Int(low.unwrap_or(0)))),
                    None if low.is_none() => format!("{} has any value", Names::var(program, var)),
                    below => above.into_iter().chain(below).map(fact).join(" and "),
                }
            }
            Setting::Phase(var, (period, remainder)) => {
                format!("{} % {period} = {remainder}", Names::var(program, var))
            }
            Setting::Varies(var) => format!("{} has no fixed value", Names::var(program, var)),
            Setting::Tag(depth, field, value) => {
                let constant = if let Term::Int(n) = value {
                    n.to_string()
                } else {
                    (value == Term::Bool(true)).to_string()
                };
                format!("{}.{} = {constant}", path(&claim.hops[..depth]), Names::field(program, field))
            }
        });
        match (claim.heir, settings.unique().join(" ∧ ")) {
            (Heir::Thread(thread), _) => format!("{} starts with {what}", program.threads[thread].name),
            (Heir::Token(token), _) => format!("{} lends {what}", program.tokens[token].name),
            (Heir::Resource(resource), when) if when.is_empty() => {
                format!("{} keeps {what}", self.name(resource))
            }
            (Heir::Resource(resource), when) => format!("{} keeps {what} when {when}", self.name(resource)),
        }
    }
}

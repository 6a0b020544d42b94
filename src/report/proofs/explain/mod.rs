//! A proof, told round by round: the steps of Algorithm 1, or else its derivation.

mod derivation;

use biabduce_prover::{Formula, Heap, Predicate};
use itertools::Itertools;

use super::proof::Defined;
use crate::csl::{Failure, Obligation};
use crate::lang::{Annotations, Contract, ProcId, RegionId, ResourceId, Statement, Unit};
use crate::report::style::{broken, filled, triple};
use crate::report::{Report, Style, Subject};
use crate::synth::{Derivation, Event, Question};

/// All that there is to tell.
pub struct Account<'a> {
    pub events: &'a [Event],
    pub derivation: Derivation,
    /// The annotations that the derivation starts from.
    pub given: Annotations,
    /// Whether the search has added the ghosts and objects, so that the reader does not know them.
    pub has_new_ghosts: bool,
    pub is_proof: bool,
    /// Without a proof, the need that nothing meets.
    pub dead_end: Option<&'a Failure>,
}

/// One need, and what it adds to the proof.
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
    has_new_ghosts: bool,
}

impl Subject<'_> {
    pub fn explain(&self, report: &mut Report, account: Account) {
        let Account { events, derivation, given, has_new_ghosts, is_proof, dead_end } = account;
        let mut teller = Teller { subject: *self, rounds: Vec::new(), is_between: true, has_new_ghosts };
        events.iter().for_each(|event| teller.tell(event));
        teller.derive(&derivation, &given);
        match dead_end {
            Some(failure) => {
                teller.is_between = true;
                teller.stuck(failure);
                teller.say("The search has found nothing that meets this need.", []);
            }
            None if !is_proof => {}
            None if !derivation.is_complete => {
                teller.say("The rest of the proof meets further needs in the same way.", [])
            }
            None if teller.rounds.is_empty() => teller.say(
                "No step needs more than it has, so the checker accepts the program as it is written.",
                [],
            ),
            None if derivation.advances.is_empty() => {}
            None => teller.say(PROVED, []),
        }
        report.explanation = teller.rounds;
    }
}

const PROVED: &str =
    "Every thread has a proof, init establishes the invariants, and the checker accepts it all.";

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

    fn triples(&self, proc: ProcId, cases: &Contract) -> Vec<String> {
        let name = self.subject.signature(Unit::Proc(proc));
        let conditions = cases.iter().map(|case| self.subject.conditions(Some(proc), case));
        conditions.map(|[pre, post]| triple(&pre, &name, &post, INDENT)).collect()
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
                self.say(PROVED, []);
                self.is_between = true;
            }
        }
    }

    fn stuck(&mut self, failure: &Failure) {
        let subject = self.subject;
        let program = subject.program;
        let inside = program.procs.iter().find(|(id, proc)| {
            Unit::Proc(*id) != failure.unit
                && proc.body.block.span.range().contains(&(failure.span.start as usize))
        });
        let is_around =
            |it: &Statement| it.span.start <= failure.span.start && failure.span.end <= it.span.end;
        let statement = program.find_statement(is_around).unwrap_or(failure.span);
        let sentence = format!(
            "The proof of {} fails {}at line {}, at {}`{}`:",
            program.unit_name(failure.unit),
            inside.map(|(_, proc)| format!("in {} ", proc.name)).unwrap_or_default(),
            subject.line(failure.span),
            if let Obligation::Release(_) = failure.obligation { "the end of " } else { "" },
            subject.source.excerpt(statement).trim_end_matches(';')
        );
        let needed =
            failure.needed.iter().map(|needed| broken("it needs  ", &subject.formula(needed), INDENT));
        let invariant = match failure.obligation {
            Obligation::Release(id) if failure.needed.is_none() => {
                Some(format!("it needs  the invariant of {}", self.name(id)))
            }
            _ => None,
        };
        self.say(
            sentence,
            needed
                .chain(invariant)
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
}

//! A proof, told by the needs that force each part of it.

use biabduce_prover::{Formula, Heap, Names, Notation, Predicate, Prover, Sort, Var};
use itertools::Itertools;

use super::{INDENT, Teller};
use crate::csl::{Failure, Heir};
use crate::lang::{Annotated, Annotations, Role, predicates_in};
use crate::report::proofs::ghosts::listed;
use crate::report::style::broken;
use crate::synth::{Advance, Derivation, Ingredient, Need};

/// What the reader has been shown so far.
#[derive(Default)]
struct Shown {
    formulas: Vec<String>,
    predicates: Vec<Predicate>,
    ghosts: Vec<String>,
}

fn site_of(heir: Heir) -> Annotated {
    match heir {
        Heir::Resource(id) => Annotated::Resource(id),
        Heir::Thread(id) => Annotated::Thread(id),
        Heir::Token(id) => Annotated::Token(id),
    }
}

impl Teller<'_> {
    pub(super) fn derive(&mut self, derivation: &Derivation, given: &Annotations) {
        let mut shown = Shown::default();
        for Advance { need, added, annotations } in &derivation.advances {
            if self.rounds.is_empty() {
                let start =
                    if given.sites().is_empty() { "no annotation" } else { "the written annotations alone" };
                self.say(format!("The proof starts with {start}, and gains only what some step needs."), []);
            } else {
                self.is_between = true;
            }
            match need {
                Need::Unmet(failure) => self.stuck(&self.without_untold_ghosts(failure, &shown)),
                Need::Leak(leak) => {
                    let (program, line) = (self.subject.program, self.subject.line(leak.span));
                    let holder = leak.holder.and_then(|it| program.variable_of(it));
                    let what = holder.map_or("a cell".to_owned(), |it| {
                        format!("the cell at {}", program.variables[it].name)
                    });
                    self.say(
                        format!(
                            "No step is stuck, but at line {line} {} lets go of {what}, which would leak.",
                            program.unit_name(leak.unit)
                        ),
                        [],
                    );
                }
            }
            let ghosts = self.new_ghosts(added, annotations, &mut shown);
            let formulas = self.changes(added, annotations, given, &mut shown);
            if !ghosts.is_empty() {
                let sentence = match self.subject.program.objects.is_empty() {
                    true => {
                        "The program's own variables cannot say that, for it depends on where the other threads are. So the proof adds ghost state:"
                    }
                    false => {
                        "Several threads use that cell at once, so none can own it whole. The proof makes it an object:"
                    }
                };
                self.say(sentence, ghosts);
            }
            self.say(self.remedy(added, annotations), formulas);
        }
    }

    /// The token or the auxiliary variable that `var` belongs to.
    fn ghost_of(&self, var: Var) -> Option<String> {
        let program = self.subject.program;
        let variable = &program.variables[program.variable_of(var)?];
        match variable.role {
            Role::PerThread(id) | Role::Balance(id, _) => Some(program.tokens[id].name.clone()),
            Role::Auxiliary => Some(variable.name.clone()),
            _ => None,
        }
    }

    fn without_untold_ghosts(&self, failure: &Failure, shown: &Shown) -> Failure {
        let is_untold =
            |var| self.has_new_ghosts && self.ghost_of(var).is_some_and(|it| !shown.ghosts.contains(&it));
        let is_idle = |var| is_untold(var) && !failure.needed.iter().any(|it| it.free_vars().contains(&var));
        let held = failure.held.as_ref().and_then(|it| it.hide(is_idle)).map(|it| simplified(&it.into()));
        Failure { held: held.and_then(|it| it.into_iter().next()), ..failure.clone() }
    }

    /// What the ghosts and objects mean that `added` brings in.
    fn new_ghosts(&self, added: &[Ingredient], annotations: &Annotations, shown: &mut Shown) -> Vec<String> {
        let (subject, program) = (self.subject, self.subject.program);
        let name = |it: &Ingredient| match *it {
            Ingredient::Facts(_, var) => self.ghost_of(var),
            Ingredient::Whole(Annotated::Token(id)) => Some(program.tokens[id].name.clone()),
            Ingredient::Whole(Annotated::Object(id)) => Some(program.objects[id].outline.name.clone()),
            _ => None,
        };
        let new = added
            .iter()
            .filter_map(name)
            .filter(|it| self.has_new_ghosts && !shown.ghosts.contains(it))
            .collect_vec();
        let ghosts = subject.ghosts(annotations).into_iter().map(|it| (it.name, it.meaning));
        let all = ghosts.chain(subject.objects(annotations).into_iter().map(|it| (it.name, it.meaning)));
        let meanings = all
            .filter(|it| new.contains(&it.0))
            .map(|it| crate::report::style::filled(&it.1, INDENT + 2))
            .collect();
        shown.ghosts.extend(new);
        meanings
    }

    /// The formulas that are new, with their predicates. Loops and contracts count only if nothing else has changed.
    fn changes(
        &self,
        added: &[Ingredient],
        annotations: &Annotations,
        given: &Annotations,
        shown: &mut Shown,
    ) -> Vec<String> {
        let (subject, program) = (self.subject, self.subject.program);
        let lines = |site: Annotated| {
            let own = annotations.only(site);
            let plain = own.formulas().next().map(simplified).unwrap_or_default();
            let lines = match site {
                Annotated::Resource(_) | Annotated::Thread(_) if plain == Formula::emp() => Vec::new(),
                Annotated::Resource(id) => self.invariant(id, &plain).into(),
                Annotated::Thread(id) => {
                    vec![broken(
                        &format!("{} starts with: ", program.threads[id].name),
                        &subject.formula(&plain),
                        INDENT,
                    )]
                }
                Annotated::Proc(id) => self.triples(id, &annotations.contracts[&id]),
                Annotated::Loop(id) => {
                    let name = format!("the loop at line {}: ", subject.line(program.loops[id].span));
                    vec![broken(&name, &subject.formula(&plain), INDENT)]
                }
                Annotated::Token(id) => {
                    prefixed(&program.tokens[id].name, subject.clauses(&own, site, Notation::Unicode))
                }
                Annotated::Object(id) => {
                    prefixed(&program.signature(id), subject.clauses(&own, site, Notation::Unicode))
                }
            };
            (lines, predicates_in(own.formulas()))
        };
        let is_touched = |site: &Annotated| {
            added.iter().any(|it| match *it {
                Ingredient::Cells(heir, _) | Ingredient::Facts(heir, _) => site_of(heir) == *site,
                Ingredient::Whole(other) => other == *site,
                Ingredient::Field(_) | Ingredient::Lengths => true,
            })
        };
        let sites = annotations.sites().into_iter().filter(|it| !given.has(*it) && is_touched(it));
        let (of_code, of_sharing): (Vec<_>, Vec<_>) = sites.partition(|it| it.is_of_code());
        for sites in [of_sharing, of_code] {
            let (lines, predicates): (Vec<_>, Vec<_>) = sites.into_iter().map(lines).unzip();
            let lines = lines.concat().into_iter().filter(|it| !shown.formulas.contains(it)).collect_vec();
            let is_new = |it: &Predicate| !shown.predicates.contains(it) && !program.predicates.contains(it);
            let predicates = predicates.concat().into_iter().filter(is_new).unique().collect_vec();
            if !lines.is_empty() || !predicates.is_empty() {
                shown.formulas.extend(lines.clone());
                shown.predicates.extend(predicates.clone());
                return [lines, self.definitions(&predicates)].concat();
            }
        }
        Vec::new()
    }

    /// What has been `added`, as a sentence.
    fn remedy(&self, added: &[Ingredient], annotations: &Annotations) -> String {
        let (subject, program) = (self.subject, self.subject.program);
        let name = |var| {
            let role = program.variable_of(var).map(|it| program.variables[it].role);
            if let Some(Role::Address(global)) = role {
                program.variables[global].name.clone()
            } else {
                Names::var(program, var)
            }
        };
        let cells = added
            .iter()
            .filter_map(|it| if let Ingredient::Cells(heir, var) = *it { Some((heir, var)) } else { None });
        let owns = |(heir, var): (Heir, Var)| {
            let own = annotations.only(site_of(heir));
            let is_structure = |heap: &Heap| {
                let start = heap.resolve(var.into());
                heap.starts_at(start) && heap.cell_at(start).is_none()
            };
            let what = match own.formulas().flat_map(|it| it.iter()).any(is_structure) {
                _ if program.is_address(var) => "the variable",
                true => "the cells from",
                false => "the cell at",
            };
            match heir {
                Heir::Resource(id) => format!("{} owns {what} {}", program.resources[id].name, name(var)),
                Heir::Thread(id) => format!("{} starts with {what} {}", program.threads[id].name, name(var)),
                Heir::Token(id) => format!("{} lends {what} {}", program.tokens[id].name, name(var)),
            }
        };
        let facts = added
            .iter()
            .filter_map(|it| if let Ingredient::Facts(_, var) = *it { Some(name(var)) } else { None });
        let (facts, cells) = (listed(facts.unique(), "and"), listed(cells.map(owns), "and"));
        let field = |it: &Ingredient| match *it {
            Ingredient::Field(field) if field.sort() == Sort::Word => {
                Some(format!("follows the field {}", Names::field(program, field)))
            }
            Ingredient::Field(field) => {
                Some(format!("says what the field {} holds", Names::field(program, field)))
            }
            _ => None,
        };
        let whole = |it: &Ingredient| match *it {
            Ingredient::Whole(Annotated::Token(id)) if annotations.loans.contains_key(&id) => {
                Some(format!("whoever holds {} may read what it lends", program.tokens[id].name))
            }
            Ingredient::Whole(Annotated::Token(id)) => {
                Some(format!("{} promises its holders something", program.tokens[id].name))
            }
            Ingredient::Whole(Annotated::Object(id)) => {
                Some(format!("{} says what its holders may use", program.signature(id)))
            }
            _ => None,
        };
        let of_code = |it: &Ingredient| match *it {
            Ingredient::Whole(Annotated::Proc(id)) => {
                Some(format!("{} gets a contract", program.procs[id].name))
            }
            Ingredient::Whole(Annotated::Loop(id)) => {
                Some(format!("the loop at line {} gets an invariant", subject.line(program.loops[id].span)))
            }
            _ => None,
        };
        let counts = added.contains(&Ingredient::Lengths);
        let mut parts = Vec::from_iter(match (cells.is_empty(), facts.is_empty()) {
            (false, false) if !counts => Some(format!("{cells}, depending on {facts}")),
            (false, _) => Some(cells),
            (true, false) if !counts => Some(format!("the proof keeps track of {facts}")),
            _ => None,
        });
        parts.extend(
            Some(listed(added.iter().filter_map(field), "and"))
                .filter(|it| !it.is_empty())
                .map(|it| format!("the proof {it}")),
        );
        parts.extend(counts.then(|| match facts.is_empty() {
            true => "each structure gets its size".to_owned(),
            false => format!("the proof relates the size of the structure to {facts}"),
        }));
        parts.extend(added.iter().filter_map(whole));
        if parts.is_empty() {
            parts.extend(added.iter().filter_map(of_code));
        }
        format!("So {}:", parts.join(", and "))
    }
}

fn prefixed(name: &str, clauses: Vec<String>) -> Vec<String> {
    clauses.into_iter().filter(|it| !it.ends_with("lends emp")).map(|it| format!("{name} {it}")).collect()
}

fn simplified(formula: &Formula) -> Formula {
    let prover = Prover::default();
    prover.within(200_000, || prover.simplify(formula)).unwrap_or_else(|_| formula.clone())
}

//! A proof, told by the needs that force each part of it.

use biabduce_prover::{Formula, Heap, Names, Notation, Predicate, Printer, Prover, Sort, Var};
use itertools::Itertools;

use super::{INDENT, Teller};
use crate::csl::{Failure, Heir, Obligation};
use crate::lang::{Annotated, Annotations, Role, clauses_of, predicates_in};
use crate::report::proofs::ghosts::listed;
use crate::report::style::{broken, filled};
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
                // That invariant has just been shown.
                Need::Unmet(failure @ Failure { obligation: Obligation::Release(id), .. })
                    if !given.invariants.contains_key(id) =>
                {
                    self.stuck(&Failure { needed: None, ..self.without_untold_ghosts(failure, &shown) })
                }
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
            let has_had_ghosts = !shown.ghosts.is_empty();
            let ghosts = self.new_ghosts(added, annotations, &mut shown);
            let formulas = self.changes(added, annotations, given, &mut shown);
            if !ghosts.is_empty() {
                let lends = |it: &Ingredient| matches!(it, Ingredient::Whole(Annotated::Token(id)) if annotations.loans.contains_key(id));
                let sentence = match () {
                    _ if !self.subject.program.objects.is_empty() => {
                        "Several threads use that cell at once, so none can own it whole. The proof makes it an object:"
                    }
                    _ if added.iter().any(lends) => {
                        "Several threads read that at once, so none of them can own it. The proof counts them, by a token:"
                    }
                    _ if has_had_ghosts => "That takes more ghost state:",
                    _ => {
                        "That depends on where the other threads are, which no variable of the program says. The proof adds ghost state:"
                    }
                };
                self.say(sentence, ghosts);
            }
            let end = if formulas.is_empty() { '.' } else { ':' };
            self.say(format!("So {}{end}", self.remedy(added, annotations)), formulas);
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
        let meanings = all.filter(|it| new.contains(&it.0)).map(|it| filled(&it.1, INDENT + 2)).collect();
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
        let print = |names: &dyn Names, formula: &Formula| {
            Printer { names, notation: Notation::Unicode }.line(formula)
        };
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
                    prefixed(&program.tokens[id].name, clauses_of(program, &own, site, print))
                }
                Annotated::Object(id) => {
                    prefixed(&program.signature(id), clauses_of(program, &own, site, print))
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

    /// Such as ``queue owns the cells from `head` and the cell at `tail` ``.
    fn ownership(&self, heir: Heir, roots: &[Var], annotations: &Annotations) -> String {
        let (program, own) = (self.subject.program, annotations.only(site_of(heir)));
        let what = |&var: &Var| {
            let is_structure = |heap: &Heap| {
                let start = heap.resolve(var.into());
                heap.starts_at(start) && heap.cell_at(start).is_none()
            };
            let noun = match own.formulas().flat_map(|it| it.iter()).any(is_structure) {
                _ if program.is_address(var) => "the variable",
                true => "the cells from",
                false => "the cell at",
            };
            format!("{noun} {}", self.variable(var))
        };
        let what = listed(roots.iter().map(what), "and");
        match heir {
            Heir::Resource(id) => format!("{} owns {what}", program.resources[id].name),
            Heir::Thread(id) => format!("{} starts with {what}", program.threads[id].name),
            Heir::Token(id) => format!("{} lends {what}", program.tokens[id].name),
        }
    }

    fn variable(&self, var: Var) -> String {
        let program = self.subject.program;
        match program.variable_of(var).map(|it| program.variables[it].role) {
            Some(Role::Address(global)) => format!("`{}`", program.variables[global].name),
            _ => format!("`{}`", Names::var(program, var)),
        }
    }

    /// What has been `added`, in words.
    fn remedy(&self, added: &[Ingredient], annotations: &Annotations) -> String {
        let (subject, program) = (self.subject, self.subject.program);
        let (mut cells, mut facts, mut fields, mut others, mut of_code) =
            <(Vec<_>, Vec<_>, Vec<_>, Vec<_>, Vec<_>)>::default();
        for &ingredient in added {
            match ingredient {
                Ingredient::Cells(heir, var) => cells.push((heir, var)),
                Ingredient::Facts(_, var) => facts.push(self.variable(var)),
                Ingredient::Field(field) => {
                    fields.push((field.sort() == Sort::Word, format!("`{}`", Names::field(program, field))))
                }
                Ingredient::Whole(Annotated::Token(id)) => {
                    others.push(match annotations.loans.contains_key(&id) {
                        true => format!("whoever holds `{}` may read what it lends", program.tokens[id].name),
                        false => format!(
                            "`{}` tells its holders something that stays true",
                            program.tokens[id].name
                        ),
                    })
                }
                Ingredient::Whole(Annotated::Object(id)) => {
                    others.push(format!("`{}` says what its holders may use", program.signature(id)))
                }
                Ingredient::Whole(site) => of_code.push(subject.annotation_name(site)),
                Ingredient::Lengths => {}
            }
        }
        let by_heir = cells.into_iter().into_group_map().into_iter().sorted();
        let cells = listed(by_heir.map(|(heir, roots)| self.ownership(heir, &roots, annotations)), "and");
        let (facts, counts) =
            (listed(facts.into_iter().unique(), "and"), added.contains(&Ingredient::Lengths));
        let mut parts = Vec::from_iter(match (cells.is_empty(), facts.is_empty() || counts) {
            (false, false) => Some(format!("{cells}, depending on {facts}")),
            (false, true) => Some(cells),
            (true, false) => Some(format!("the proof keeps track of {facts}")),
            (true, true) => None,
        });
        for (are_pointers, lead) in
            [(true, "the proof follows each cell's"), (false, "the proof says what a cell holds in")]
        {
            let names = listed(fields.iter().filter(|it| it.0 == are_pointers).map(|it| it.1.clone()), "and");
            parts.extend((!names.is_empty()).then(|| format!("{lead} {names}")));
        }
        parts.extend(counts.then(|| match facts.is_empty() {
            true => "the proof counts the cells".to_owned(),
            false => format!("the proof counts the cells, and relates their number to {facts}"),
        }));
        parts.extend(others);
        parts.extend(
            parts.is_empty().then(|| format!("the proof gains {}", listed(of_code.into_iter(), "and"))),
        );
        parts.join(", and ")
    }
}

fn prefixed(name: &str, clauses: Vec<(String, String)>) -> Vec<String> {
    let telling = clauses.into_iter().filter(|it| it.1 != "emp");
    telling.map(|(word, formula)| broken(&format!("{name} {word} "), &formula, INDENT)).collect()
}

fn simplified(formula: &Formula) -> Formula {
    let prover = Prover::default();
    prover.within(200_000, || prover.simplify(formula)).unwrap_or_else(|_| formula.clone())
}

//! The parts of a proof that can be left out one by one.

use std::sync::Arc;

use biabduce_prover::{Conjuncts, Field, Formula, Heap, Names, Predicate, Segment, Sort, Var};
use itertools::Itertools;

use crate::csl::Heir;
use crate::lang::{Annotated, Annotations, Program, predicates_in};
use crate::synth::structures::Redefinition;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ingredient {
    /// The cell or the structure at this variable, in an invariant or a precondition.
    Cells(Heir, Var),
    /// What that formula says of the variable.
    Facts(Heir, Var),
    /// What invariants and predicates say of this field, and the cells that it leads to.
    Field(Field),
    /// The lengths and totals of structures.
    Lengths,
    /// Any other annotation.
    Whole(Annotated),
}

/// The inferred part of a proof.
pub struct Recipe<'a> {
    program: &'a Program,
    given: &'a Annotations,
    proof: &'a Annotations,
    predicates: Vec<Predicate>,
}

fn without_field(heap: &Heap, is_dropped: &impl Fn(Field) -> bool) -> Option<Heap> {
    let bare =
        heap.revise(|parts| parts.cells.iter_mut().for_each(|it| it.retain(|field, _| !is_dropped(field))))?;
    Some(bare.without_garbage()?.0)
}

fn forget_lengths(parts: &mut Conjuncts) {
    let counted = parts
        .calls
        .extract_if(.., |it| it.predicate().is_counted_lseg() && it.predicate().lender().is_none());
    let segments = counted.map(|it| Segment { from: it.arguments()[0], to: it.arguments()[1] }).collect_vec();
    parts.segments.extend(segments);
}

impl<'a> Recipe<'a> {
    pub fn new(program: &'a Program, given: &'a Annotations, proof: &'a Annotations) -> Self {
        let mut predicates = predicates_in(proof.formulas());
        predicates.retain(|it| !program.predicates.contains(it));
        Recipe { program, given, proof, predicates }
    }

    fn shares(&self) -> impl Iterator<Item = (Heir, &'a Formula)> {
        let (given, proof) = (self.given, self.proof);
        let invariants = proof.invariants.iter().filter(|it| !given.invariants.contains_key(it.0));
        let preconditions = proof.preconditions.iter().filter(|it| !given.preconditions.contains_key(it.0));
        let invariants = invariants.map(|(&id, it)| (Heir::Resource(id), &**it));
        invariants.chain(preconditions.map(|(&id, it)| (Heir::Thread(id), &**it)))
    }

    fn others(&self) -> impl Iterator<Item = Annotated> {
        let is_other = |it: &Annotated| !matches!(it, Annotated::Resource(_) | Annotated::Thread(_));
        self.proof.sites().into_iter().filter(move |it| is_other(it) && !self.given.has(*it))
    }

    fn measures(&self) -> Vec<&str> {
        let parameters = self.predicates.iter().flat_map(|it| it.parameters());
        parameters.filter(|it| it.1 == Sort::Int).map(|it| &*it.0).unique().collect()
    }

    /// Those that a reader would rather do without come first.
    pub fn ingredients(&self) -> Vec<Ingredient> {
        let (program, mut all) = (self.program, Vec::new());
        all.extend(
            self.others().sorted_by_key(|it| !matches!(it, Annotated::Proc(_))).map(Ingredient::Whole),
        );
        let mut calls = self.proof.formulas().flat_map(|it| it.iter()).flat_map(|it| it.calls());
        let counts = !self.measures().is_empty() || calls.any(|it| it.predicate().is_counted_lseg());
        all.extend(counts.then_some(Ingredient::Lengths));
        let rules = self.predicates.iter().flat_map(Predicate::rules).collect_vec();
        let heaps = self.shares().flat_map(|it| it.1.iter()).chain(&rules);
        let fields = heaps.flat_map(|it| &it.cells).flat_map(|it| it.fields()).map(|it| it.0);
        let is_optional =
            |&it: &Field| it != Field::NEXT && !program.is_of_handle(it) && !program.is_content(it);
        all.extend(fields.filter(is_optional).unique().map(Ingredient::Field));
        let vars = self
            .shares()
            .flat_map(|(heir, formula)| formula.free_vars().unique().map(move |it| (heir, formula, it)));
        let (mut facts, mut cells) = (Vec::new(), Vec::new());
        for (heir, formula, var) in vars {
            facts.push(Ingredient::Facts(heir, var));
            let is_root = formula.iter().any(|heap| heap.starts_at(heap.resolve(var.into())));
            cells.extend(is_root.then_some(Ingredient::Cells(heir, var)));
        }
        let (of_ghosts, facts) = facts.into_iter().partition(|it| self.is_ghostly(*it));
        [all, of_ghosts, cells, facts].concat()
    }

    /// Whether it speaks of ghost state or objects.
    pub fn is_ghostly(&self, ingredient: Ingredient) -> bool {
        let program = self.program;
        let has_ghosts = |formula: &Formula| {
            formula.free_vars().any(|var| program.counts_tokens(var))
                || formula.iter().any(|it| it.conjuncts().lenders().any(|it| it != crate::lang::CALLER))
        };
        match ingredient {
            Ingredient::Facts(_, var) => program.is_ghost(var),
            Ingredient::Whole(Annotated::Token(_) | Annotated::Object(_)) => true,
            Ingredient::Whole(site) => self.proof.only(site).formulas().any(has_ghosts),
            _ => false,
        }
    }

    /// The proof with only these ingredients.
    pub fn with(&self, has: &impl Fn(Ingredient) -> bool) -> Annotations {
        let mut partial = self.proof.clone();
        self.others().filter(|&it| !has(Ingredient::Whole(it))).for_each(|it| partial.remove(it));
        let is_dropped = |field| {
            field != Field::NEXT
                && !self.program.is_of_handle(field)
                && !self.program.is_content(field)
                && !has(Ingredient::Field(field))
        };
        for (heir, formula) in self.shares() {
            let weaker = |heap: &Heap| {
                let names = |start| heap.free_vars().filter(move |&it| heap.resolve(it.into()) == start);
                let is_absent = |start| {
                    names(start).next().is_some() && !names(start).any(|it| has(Ingredient::Cells(heir, it)))
                };
                let rest = heap.revise(|parts| {
                    _ = parts.split_off(is_absent);
                    parts
                        .hide(|var| !has(Ingredient::Facts(heir, var)) && !has(Ingredient::Cells(heir, var)));
                    if !has(Ingredient::Lengths) {
                        forget_lengths(parts);
                    }
                })?;
                without_field(&rest, &is_dropped)
            };
            let formula = Arc::new(formula.iter().filter_map(weaker).collect::<Formula>());
            match heir {
                Heir::Resource(id) => partial.invariants.insert(id, formula),
                Heir::Thread(id) => partial.preconditions.insert(id, formula),
                Heir::Token(id) => partial.loans.insert(id, formula),
            };
        }
        let inferred = |partial: &Annotations| {
            predicates_in(partial.formulas())
                .into_iter()
                .filter(|it| !self.program.predicates.contains(it))
                .collect_vec()
        };
        let plainer = |it: &Predicate| {
            (
                it.name().to_owned(),
                it.rules().iter().filter_map(|rule| without_field(rule, &is_dropped)).collect(),
            )
        };
        if !self.predicates.is_empty() {
            partial = Redefinition::new(inferred(&partial), plainer).annotations(&partial);
        }
        for measure in self.measures().into_iter().filter(|_| !has(Ingredient::Lengths)) {
            partial = Redefinition::without(inferred(&partial), measure).annotations(&partial);
        }
        partial
    }
}

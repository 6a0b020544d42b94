//! The parts of a proof that can be written in a program.

use std::sync::Arc;

use biabduce_prover::{Formula, Predicate, Sort, Var};
use indexmap::IndexSet;
use itertools::Itertools;

use super::{Id, LoopId, ObjectId, Part, ProcId, ResourceId, ThreadId, TokenId, VarId};

/// The maps are persistent, because the search tries many variants of one proof.
#[derive(Clone, Debug, Default)]
pub struct Annotations {
    pub invariants: im::OrdMap<ResourceId, Arc<Formula>>,
    pub preconditions: im::OrdMap<ThreadId, Arc<Formula>>,
    pub contracts: im::OrdMap<ProcId, Arc<Contract>>,
    pub loops: im::OrdMap<LoopId, Arc<Formula>>,
    /// What the holders of a token may read.
    pub loans: im::OrdMap<TokenId, Arc<Formula>>,
    /// What they may rely on whenever they enter its resource.
    pub promises: im::OrdMap<TokenId, Arc<Formula>>,
    pub objects: im::OrdMap<(ObjectId, Part), Arc<Formula>>,
}

/// Something that can carry an annotation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Annotated {
    Resource(ResourceId),
    Thread(ThreadId),
    Proc(ProcId),
    Loop(LoopId),
    Token(TokenId),
    Object(ObjectId),
}

impl Annotated {
    /// Whether its annotation describes a piece of code, and not something that threads share.
    pub fn is_of_code(self) -> bool {
        matches!(self, Annotated::Proc(_) | Annotated::Loop(_))
    }
}

pub type Contract = Vec<Case>;

/// `requires pre ensures post`. A [`ghost`] has the same value in both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Case {
    pub pre: Formula,
    pub post: Formula,
}

impl Case {
    pub fn emp() -> Case {
        Case { pre: Formula::emp(), post: Formula::emp() }
    }

    pub fn free_vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.pre.free_vars().chain(self.post.free_vars())
    }
}

const FIRST_GHOST: u32 = 1 << 28;

/// A logical variable: free in formulas, but no variable of the program.
pub fn ghost(number: u32, sort: Sort) -> Var {
    Var::free(FIRST_GHOST + number, sort)
}

pub fn ghost_number(var: Var) -> Option<u32> {
    var.index().checked_sub(FIRST_GHOST).filter(|_| !var.is_existential())
}

/// Above the ghosts of any contract.
const FIRST_OLD: u32 = 1 << 26;

/// `old(formal)`: the ghost by which a loop invariant names the value that a parameter came with.
pub fn old(formal: Var) -> Var {
    ghost(FIRST_OLD + formal.index(), formal.sort())
}

/// The inverse of [`old`].
pub fn formal_of_old(var: Var) -> Option<VarId> {
    ghost_number(var)?.checked_sub(FIRST_OLD).map(|index| VarId::new(index as usize))
}

impl Annotations {
    pub fn formulas(&self) -> impl Iterator<Item = &Formula> {
        let cases = self
            .contracts
            .values()
            .flat_map(|contract| contract.iter())
            .flat_map(|case| [&case.pre, &case.post]);
        self.invariants
            .values()
            .chain(self.preconditions.values())
            .chain(self.loops.values())
            .chain(self.loans.values())
            .chain(self.promises.values())
            .chain(self.objects.values())
            .map(|formula| &**formula)
            .chain(cases)
    }

    /// All that have an annotation.
    pub fn sites(&self) -> Vec<Annotated> {
        let tokens = self.loans.keys().chain(self.promises.keys()).map(|&id| Annotated::Token(id));
        let sites = (self.invariants.keys().map(|&id| Annotated::Resource(id)))
            .chain(self.preconditions.keys().map(|&id| Annotated::Thread(id)))
            .chain(self.contracts.keys().map(|&id| Annotated::Proc(id)))
            .chain(self.loops.keys().map(|&id| Annotated::Loop(id)))
            .chain(tokens)
            .chain(self.objects.keys().map(|it| Annotated::Object(it.0)));
        sites.unique().collect()
    }

    pub fn has(&self, site: Annotated) -> bool {
        match site {
            Annotated::Resource(id) => self.invariants.contains_key(&id),
            Annotated::Thread(id) => self.preconditions.contains_key(&id),
            Annotated::Proc(id) => self.contracts.contains_key(&id),
            Annotated::Token(id) => self.loans.contains_key(&id) || self.promises.contains_key(&id),
            Annotated::Object(id) => self.objects.contains_key(&(id, Part::Lends)),
            Annotated::Loop(id) => self.loops.contains_key(&id),
        }
    }

    pub fn remove(&mut self, site: Annotated) {
        match site {
            Annotated::Resource(id) => _ = self.invariants.remove(&id),
            Annotated::Thread(id) => _ = self.preconditions.remove(&id),
            Annotated::Proc(id) => _ = self.contracts.remove(&id),
            Annotated::Token(id) => _ = (self.loans.remove(&id), self.promises.remove(&id)),
            Annotated::Object(id) => {
                self.objects =
                    std::mem::take(&mut self.objects).into_iter().filter(|it| it.0.0 != id).collect()
            }
            Annotated::Loop(id) => _ = self.loops.remove(&id),
        }
    }

    /// Just the annotation of `site`.
    pub fn only(&self, site: Annotated) -> Annotations {
        fn one<K: Ord + Copy, V: Clone>(all: &im::OrdMap<K, V>, key: K) -> im::OrdMap<K, V> {
            all.get(&key).map(|it| (key, it.clone())).into_iter().collect()
        }
        let mut own = Annotations::default();
        match site {
            Annotated::Resource(id) => own.invariants = one(&self.invariants, id),
            Annotated::Thread(id) => own.preconditions = one(&self.preconditions, id),
            Annotated::Proc(id) => own.contracts = one(&self.contracts, id),
            Annotated::Token(id) => {
                (own.loans, own.promises) = (one(&self.loans, id), one(&self.promises, id))
            }
            Annotated::Object(id) => {
                own.objects = self.objects.clone().into_iter().filter(|it| it.0.0 == id).collect()
            }
            Annotated::Loop(id) => own.loops = one(&self.loops, id),
        }
        own
    }

    /// Adds the annotations of `other`, which win where both have one.
    pub fn extend(&mut self, other: Annotations) {
        self.invariants.extend(other.invariants);
        self.preconditions.extend(other.preconditions);
        self.contracts.extend(other.contracts);
        self.loops.extend(other.loops);
        self.loans.extend(other.loans);
        self.promises.extend(other.promises);
        self.objects.extend(other.objects);
    }
}

/// What a missing invariant or precondition means.
pub fn or_emp(written: Option<&Arc<Formula>>) -> Arc<Formula> {
    written.cloned().unwrap_or_else(|| Arc::new(Formula::emp()))
}

/// The defined predicates that `formulas` depend on, each after those that it calls, as far as recursion allows.
pub fn predicates_in<'f>(formulas: impl IntoIterator<Item = &'f Formula>) -> Vec<Predicate> {
    fn visit(formula: &Formula, seen: &mut IndexSet<Predicate>, ordered: &mut Vec<Predicate>) {
        for call in formula.iter().flat_map(|heap| heap.calls()) {
            let predicate = call.predicate().original();
            if !predicate.is_abstract()
                && !predicate.is_counted_lseg()
                && !predicate.is_lseg()
                && seen.insert(predicate.clone())
            {
                visit(&predicate.rules(), seen, ordered);
                ordered.push(predicate);
            }
        }
    }
    let (mut seen, mut ordered) = (IndexSet::new(), Vec::new());
    formulas.into_iter().for_each(|formula| visit(formula, &mut seen, &mut ordered));
    ordered
}

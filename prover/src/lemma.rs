//! The lemmas that a prover has looked at. Each is proved once, when it is first of use.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::predicate::{Positions, Rule};
use crate::{Predicate, Term};

/// `Q(x̄) ∗ rest ⊢ P(conclusion)`, for two predicates `Q` and `P`. Its variables are those of a rule of `Q`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lemma {
    /// No cell, and one call at most.
    pub rest: Rule,
    /// It holds only if none of these is a cell of `Q(x̄)`.
    pub outside: Vec<Term>,
    pub conclusion: Vec<Term>,
}

/// Other rules for a predicate, which name its last cell. Every model meets one of them, provided
/// that none of the arguments at `outside` is a cell of it.
#[derive(Debug)]
pub(crate) struct Reversal {
    pub rules: Vec<Rule>,
    pub outside: Positions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LemmaId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Untried,
    /// Its proof has begun, so it is an induction hypothesis.
    Open,
    Proved,
    Failed,
}

pub(crate) type Conjectures = Arc<[(LemmaId, Lemma)]>;

#[derive(Debug, Default)]
pub(crate) struct Ledger {
    /// By `Q` and `P`.
    pub conjectures: FxHashMap<(Predicate, Predicate), Conjectures>,
    pub statuses: Vec<Status>,
    /// In the order in which their proofs ended.
    pub proved: Vec<LemmaId>,
    pub reversals: FxHashMap<Predicate, Option<Arc<Reversal>>>,
}

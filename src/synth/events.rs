//! The steps of the search, for telling it to the user.

use std::sync::Arc;

use biabduce_prover::{Formula, Heap, Predicate};

use super::Claim;
use super::structures::Style;
use crate::csl::Failure;
use crate::lang::{Annotations, Contract, RegionId, ResourceId};

#[derive(Clone, Debug)]
pub enum Event {
    /// Step 1 of Algorithm 1.
    FirstGuess { resource: ResourceId, invariant: Formula },
    /// Rule →1: the region needs cells that only the resource can supply.
    Extended { resource: ResourceId, region: RegionId, invariant: Formula },
    /// Rule →2: the region cannot re-establish the invariant from these disjuncts.
    Pruned { resource: ResourceId, region: RegionId, dropped: Formula, invariant: Formula },
    /// Rule →3.
    Specified { region: RegionId, spec: Arc<Contract> },
    /// A thread's proof fails.
    Stuck(Box<Failure>),
    /// RefOwn has asked its question at the end of the region.
    Refined { resource: ResourceId, region: RegionId, question: Box<Question>, invariant: Formula },
    /// Every thread has a proof under the current invariants.
    Proved,
    /// Algorithm 1 has failed, or its proof `leaks`, and the forward search takes over.
    SecondSource { leaks: bool },
    /// The forward search starts, with flags, pointers and lists.
    Forward,
    /// It starts over, with linear facts.
    Counting { has_cases: bool },
    /// The missing cell was followed back to its last owner, which now hands it on.
    Claimed(Vec<Claim>),
    /// These cells would leak, so the resource keeps them.
    Kept(Vec<Claim>),
    /// There were too many cases to claim cells one by one, so each resource keeps the lists at its variables.
    KeptAllLists,
    /// The forward search starts over, and folds cells into predicates.
    Structures(Style),
    /// A cell had to be folded and fitted no predicate. It fits this one.
    Learnt(Predicate),
    /// The predicates of the proof, after tidying.
    Defined(Vec<Predicate>),
    /// No claim helps. These annotations describe the states up to there.
    DeadEnd(Box<Annotations>),
    /// The last choice led nowhere.
    Backtracked,
    /// The search has nothing better, and the checker accepts the program as it is.
    AsWritten,
    /// The states that the forward search has found the resource in.
    Reached { resource: ResourceId, invariant: Formula },
}

/// `held ∗ antiframe ⊢ I ∗ needed ∗ frame`, for the invariant `I` before it is refined.
#[derive(Clone, Debug)]
pub struct Question {
    pub held: Heap,
    pub needed: Heap,
    pub antiframe: Heap,
    pub frame: Formula,
    /// The anti-frame in the resource's variables on entry to the region.
    pub shared: Heap,
}

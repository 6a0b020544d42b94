//! The steps of Algorithm 1, for telling it to the user. Any other proof is told by its [derivation](super::derivation).

use std::sync::Arc;

use biabduce_prover::{Formula, Heap};

use crate::csl::Failure;
use crate::lang::{Contract, RegionId, ResourceId};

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

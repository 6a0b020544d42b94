//! Follows a missing cell back to its last owner. Each share that it would have to pass through
//! on the way is a claim.

use std::rc::Rc;

use itertools::Itertools;

use super::claims::{Claim, Modes};
use crate::csl::{Heir, Owner};
use crate::lang::Copies;
use crate::synth::forward::{Run, Stuck};
use crate::synth::trail::{Lead, Link, Target, Walk};

/// How many ways to supply one cell are tried.
const MOST_WAYS: usize = 6;

/// The claims along a way, last first: each for the whole list, and for just the cell.
#[derive(Clone, Default)]
struct Way(Option<Rc<([Claim; 2], Way)>>);

impl Way {
    fn claims(&self, variant: usize) -> impl Iterator<Item = &Claim> {
        std::iter::successors(self.0.as_deref(), |(_, rest)| rest.0.as_deref())
            .map(move |(claims, _)| &claims[variant])
    }
}

/// Sets of new claims that would each bring a missing cell to `stuck`, shortest first.
pub fn ways_to_supply(run: &Run, stuck: &Stuck) -> Vec<Vec<Claim>> {
    let (program, shares, trail) = (run.world.program, &run.rules.shares, &run.rules.trail);
    let mut walk =
        Walk::new(stuck.missing.iter().map(|path| Lead::new(stuck.mark, path.clone(), Way::default())));
    let mut ways: Vec<Vec<Claim>> = Vec::new();
    while let Some((lead, &Link::Received(heir, ref donor))) =
        walk.next(trail, |var| program.global_of(var).is_some())
        && ways.len() < MOST_WAYS
    {
        let variables = &shares.of[&heir].variables;
        let is_own = variables.contains(&lead.path.root);
        let can_own_cells =
            !matches!(heir, Heir::Thread(thread) if program.threads[thread].copies != Copies::Exactly(1));
        let is_constant = matches!(lead.path.target(&donor.heap), Target::Term(term) if term.is_constant());
        if (is_own || run.owner(lead.path.root) == Owner::ReadOnly) && can_own_cells && !is_constant {
            let modes = Modes {
                abstraction: run.rules.abstraction,
                heir,
                variables: if matches!(heir, Heir::Thread(_)) { &[] } else { variables },
            };
            let claims = [true, false].map(|whole_list| modes.claim(&donor.heap, &lead.path, whole_list));
            let is_new = !shares.claims.contains(&claims[0]);
            let way = Way(Some(Rc::new((claims, lead.cargo.clone()))));
            let is_owned = lead.path.is_owned(&donor.heap);
            if is_owned {
                let fresh = [0, 1].map(|variant| {
                    way.claims(variant).filter(|&claim| !shares.claims.contains(claim)).cloned().collect_vec()
                });
                ways.extend(fresh.into_iter().dedup().take_while(|claims| !claims.is_empty()));
            }
            // A path into a segment may come out at its far end.
            if !is_owned || !is_new && lead.path.target(&donor.heap) == Target::Segment {
                walk.defer(Lead::new(donor.mark, lead.path.clone(), way));
            }
        }
        if !is_own {
            walk.pass(trail, lead);
        }
    }
    // What one thread alone ever touches is best given to it from the start.
    let is_private = |claim: &Claim| {
        matches!(claim.heir, Heir::Thread(_))
            && shares.of.iter().filter(|(_, share)| share.constants.contains(&claim.root)).count() <= 1
    };
    ways.sort_by_key(|claims| !matches!(&claims[..], [only] if is_private(only)));
    ways.dedup();
    ways
}

//! Why a proof is as it is: builds it up again from nothing, and adds only what a failing step needs.
//!
//! It starts from the finished proof, so it has no dead ends, and is the same however that was found.

mod ingredients;
mod probe;

use biabduce_prover::{GaveUp, Prover, Sort};
use itertools::Itertools;
use rustc_hash::FxHashSet;

pub use ingredients::Ingredient;
use ingredients::Recipe;
pub use probe::Need;
use probe::{Probed, probe};

use crate::csl::World;
use crate::lang::Annotations;

/// Further rounds would teach nothing new.
const MOST_ROUNDS: usize = 12;

/// A need, and what it forces into the proof.
pub struct Advance {
    pub need: Need,
    pub added: Vec<Ingredient>,
    /// The proof so far.
    pub annotations: Annotations,
}

#[derive(Default)]
pub struct Derivation {
    pub advances: Vec<Advance>,
    /// Whether they meet every need that the whole proof meets.
    pub is_complete: bool,
}

struct Deriver<'a> {
    world: &'a World<'a>,
    prover: &'a Prover,
    recipe: Recipe<'a>,
    all: Vec<Ingredient>,
    have: FxHashSet<Ingredient>,
}

/// The way from the annotations that are `given` to `proof`, as far as the prover's allowance goes.
pub fn derive(world: &World, prover: &Prover, given: &Annotations, proof: &Annotations) -> Derivation {
    let recipe = Recipe::new(world.program, given, proof);
    let mut deriver =
        Deriver { world, prover, all: recipe.ingredients(), recipe, have: FxHashSet::default() };
    let mut advances = Vec::new();
    let is_complete = deriver.all.is_empty() || deriver.run(&mut advances).unwrap_or(false);
    Derivation { advances, is_complete }
}

impl Deriver<'_> {
    fn with(&self, more: &[Ingredient]) -> Annotations {
        let more: FxHashSet<_> = more.iter().collect();
        self.recipe.with(&|it| self.have.contains(&it) || more.contains(&it))
    }

    fn probe(&self, more: &[Ingredient]) -> Result<Probed, GaveUp> {
        self.prover.spend(64 * self.all.len())?;
        probe(self.world, self.prover, &self.with(more))
    }

    fn run(&mut self, advances: &mut Vec<Advance>) -> Result<bool, GaveUp> {
        let lasting = self.probe(&self.all)?.needs;
        let mut last: Option<Need> = None;
        loop {
            let open = self.probe(&[])?.needs;
            let urgency =
                |it: &&Need| (matches!(it, Need::Leak(_)), !it.is_primary(), !it.is_among(last.as_slice()));
            let Some(need) = open.iter().filter(|it| !it.is_among(&lasting)).min_by_key(urgency).cloned()
            else {
                return Ok(true);
            };
            let mut enough = self.all.iter().copied().filter(|it| !self.have.contains(it)).collect_vec();
            let is_met = |more: &[Ingredient]| {
                let Probed { needs, reached } = self.probe(more)?;
                let is_old =
                    |it: &Need| matches!(it, Need::Leak(_)) || it.is_among(&open) || it.is_among(&lasting);
                // A step is not proved by stopping short of it.
                Ok(!need.is_among(&needs) && (reached.contains(&need.span()) || needs.iter().all(is_old)))
            };
            least(&mut enough, &is_met)?;
            let added = self.first_stage(&enough);
            if added.is_empty() || advances.len() == MOST_ROUNDS {
                return Ok(false);
            }
            self.have.extend(&added);
            // A loop or a call that only has to pass on what is known is not worth a round.
            let is_glue = |it: &Ingredient| matches!(it, Ingredient::Whole(site) if site.is_of_code());
            if need.is_primary() || !added.iter().all(is_glue) {
                advances.push(Advance { need: need.clone(), added, annotations: self.with(&[]) });
            }
            last = Some(need);
        }
    }

    /// One need may force several ideas. They are told one at a time: cells, their contents, lengths, and then ghosts.
    fn first_stage(&self, enough: &[Ingredient]) -> Vec<Ingredient> {
        let counts = enough.contains(&Ingredient::Lengths);
        let is_counter = |it: &Ingredient| {
            matches!(it, Ingredient::Facts(_, var) if var.sort() == Sort::Int) && !self.recipe.is_ghostly(*it)
        };
        let has_ghosts = enough.iter().any(|&it| self.recipe.is_ghostly(it));
        let stage = |it: Ingredient| match it {
            _ if self.recipe.is_ghostly(it) => 3,
            // A length says nothing until something is related to it.
            Ingredient::Lengths if has_ghosts && !enough.iter().any(is_counter) => 3,
            Ingredient::Lengths => 2,
            _ if counts && is_counter(&it) => 2,
            Ingredient::Field(_) => 1,
            _ => 0,
        };
        let ideas = enough.iter().filter(|it| matches!(it, Ingredient::Cells(..)) || stage(**it) > 0);
        let first = ideas.map(|&it| stage(it)).min().unwrap_or(0);
        enough.iter().copied().filter(|&it| stage(it) <= first).collect()
    }
}

/// Drops from `enough` all that it can do without, the first ones first.
fn least(
    enough: &mut Vec<Ingredient>,
    is_met: &impl Fn(&[Ingredient]) -> Result<bool, GaveUp>,
) -> Result<(), GaveUp> {
    let mut batches = vec![enough.clone()];
    while let Some(batch) = batches.pop() {
        let rest = enough.iter().copied().filter(|it| !batch.contains(it)).collect_vec();
        if !rest.is_empty() && is_met(&rest)? {
            *enough = rest;
        } else if batch.len() > 1 {
            let (first, second) = batch.split_at(batch.len() / 2);
            batches.extend([second.to_vec(), first.to_vec()]);
        }
    }
    Ok(())
}

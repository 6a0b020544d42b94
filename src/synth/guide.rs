//! What the search is told beside the program, once it is known that threads share something.

use std::collections::BTreeMap;

use biabduce_prover::{Field, Formula, Var};

use super::claims::{Claim, Hop};
use super::{Blueprint, Sharing};
use crate::csl::{Heir, World};
use crate::lang::{Sort, ThreadId, TokenId};

type Appraisal<'a> = &'a (dyn Fn(&[ThreadId]) -> Sharing + Sync);

#[derive(Clone, Default)]
pub struct Guide<'a> {
    /// The claims to start from.
    pub claims: Vec<Claim>,
    /// An heir that claims the cell at this variable gets just these fields, and no other heir gets them.
    /// With no field, it never claims that cell.
    pub parts: Vec<(Heir, Var, Vec<Field>)>,
    /// What each token may promise. The search drops those that some region breaks.
    pub promises: BTreeMap<TokenId, Vec<Formula>>,
    /// For each object that has been added to the program.
    pub objects: Vec<Blueprint>,
    /// The threads that have been given ghosts or permissions.
    pub threads: Vec<ThreadId>,
    /// Whether to search for those threads alone.
    pub is_trial: bool,
    /// Whether to try only the likeliest abstractions.
    pub is_brief: bool,
    /// With this, the search stops early for threads that seem to need more than it can give.
    pub sharing: Option<Appraisal<'a>>,
}

impl Guide<'_> {
    /// A loan that is not written has all that its variables reach.
    pub fn of_written(world: &World) -> Self {
        let program = world.program;
        let roots = program
            .tokens
            .iter()
            .flat_map(|(id, token)| token.roots().iter().map(move |&root| (id, program.var(root))));
        let claim = |(id, root)| Claim {
            heir: Heir::Token(id),
            root,
            hops: vec![Hop::Anywhere],
            settings: Vec::new(),
        };
        Guide {
            claims: roots.filter(|it| it.1.sort() == Sort::Word).map(claim).collect(),
            ..Guide::default()
        }
    }
}

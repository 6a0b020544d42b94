//! A plan: the ghosts to add to a program, and what to tell the search of them.

use biabduce_prover::{Field, Term, Var};

use super::skeleton::Test;
use crate::lang::{RegionId, ResourceId, Span, Table, ThreadId, Unit, ids};
use crate::synth::Hop;

ids! {
    GhostId,
}

/// Where ghost code stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Site {
    Start(RegionId),
    /// A statement.
    After(Span),
    Before(Span),
    End(RegionId),
    /// When this `cas` succeeds.
    Cas(RegionId),
}

/// Where and when ghost code runs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Occasion {
    pub site: Site,
    pub thread: Option<ThreadId>,
    pub test: Option<(Test, bool)>,
    /// Only if the thread has this ghost, or with `Some(None)` none that the others at this site ask for.
    pub after: Option<Option<GhostId>>,
}

impl Occasion {
    pub fn at(site: Site) -> Occasion {
        Occasion { site, thread: None, test: None, after: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Amount {
    /// For a flag, 0 is `false`.
    Exactly(i64),
    More(i64),
    /// By a local, or with -1 less by that.
    MoreBy(i64, Var),
    /// One, which carries the value of this local.
    Carrying(Var),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Token {
    pub home: Option<ResourceId>,
    pub holders: Vec<(Unit, i64)>,
    /// The variables in which to say what it lends.
    pub roots: Vec<Var>,
    /// Another resource that starts with as many as this variable says.
    pub stock: Option<(ResourceId, Var)>,
    pub value: Option<Carried>,
}

/// A copy of a resource's variable that a thread keeps between regions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Carried {
    pub name: String,
    pub source: Var,
    pub is_unique: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Token(Token),
    /// An auxiliary variable that this thread controls.
    Flag(ThreadId),
    /// A name for what a field of the cell at a global holds for good.
    Alias(Var, Field),
}

#[derive(Clone, Debug)]
pub struct Ghost {
    pub name: String,
    pub kind: Kind,
    pub code: Vec<(Occasion, Amount)>,
    /// Whether the proof has turned out not to need it.
    pub is_dropped: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeper {
    Resource(ResourceId),
    Thread(ThreadId),
    Loan(GhostId),
}

/// A claim, in the terms of the program without ghosts.
#[derive(Clone, Debug)]
pub struct Seed {
    pub keeper: Keeper,
    pub root: Var,
    pub hops: Vec<Hop>,
    /// It applies unless the thread has one of these.
    pub unless: Vec<GhostId>,
    /// It applies only at the end of this region.
    pub leaving: Option<RegionId>,
}

impl Seed {
    pub fn always(keeper: Keeper, root: Var, hops: Vec<Hop>) -> Seed {
        Seed { keeper, root, hops, unless: Vec::new(), leaving: None }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub threads: Vec<ThreadId>,
    pub ghosts: Table<GhostId, Ghost>,
    /// The variables of the program that a thread controls.
    pub controlled: Vec<(ThreadId, Var)>,
    pub seeds: Vec<Seed>,
    pub parts: Vec<(Keeper, Var, Vec<Field>)>,
}

impl Ghost {
    pub fn token(&self) -> Option<&Token> {
        if let Kind::Token(token) = &self.kind { Some(token) } else { None }
    }

    /// Its value in a thread that does not have it.
    pub fn absent(&self) -> Term {
        if self.token().is_some() { Term::Int(0) } else { Term::Bool(false) }
    }
}

impl Plan {
    /// Its name is made unique when the plan is written.
    pub fn add(&mut self, name: impl Into<String>, kind: Kind, code: Vec<(Occasion, Amount)>) -> GhostId {
        self.ghosts.push(Ghost { name: name.into(), kind, code, is_dropped: false })
    }

    pub fn kept(&self) -> impl Iterator<Item = (GhostId, &Ghost)> + Clone {
        self.ghosts.iter().filter(|(_, ghost)| !ghost.is_dropped)
    }
}

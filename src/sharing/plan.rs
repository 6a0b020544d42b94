//! A plan: the ghosts to add to a program, and what to tell the search of them.

use biabduce_prover::{Field, Names, Sort, Term, Var};

use super::skeleton::Test;
use crate::lang::{
    Id, Program, RegionId, ResourceId, Role, Span, Table, ThreadId, Unit, ghost, ghost_number, ids,
};
use crate::synth::{Hop, Setting};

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
    /// All that this resource holds.
    AllOf(ResourceId),
    /// One, which carries the value of this local.
    Carrying(Var),
}

pub type Code = Vec<(Occasion, Amount)>;

/// How many each thread and parallel call starts with.
pub type Holders = Vec<(Unit, i64)>;

/// How many a resource starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stock {
    Exactly(i64),
    As(Var),
    /// As many as this counter is below a limit. For a flag, the limit is 1.
    Below(Var, i64),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Token {
    pub home: Option<ResourceId>,
    pub holders: Holders,
    /// The variables in which to say what it lends.
    pub roots: Vec<Var>,
    /// Another resource in which they wait.
    pub stock: Option<(ResourceId, Stock)>,
    /// The name of the copy of a variable that it carries.
    pub value: Option<String>,
    pub is_unique: bool,
    /// It also carries what these were when it was taken.
    pub notes: Vec<Note>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    Total(GhostId),
    Variable(Var),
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
    pub code: Code,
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
    /// It applies only at the end of some region, or of `init`.
    pub moment: Option<Setting>,
    /// It applies only while some thread has this token.
    pub during: Option<GhostId>,
}

impl Seed {
    pub fn always(keeper: Keeper, root: Var, hops: Vec<Hop>) -> Seed {
        Seed { keeper, root, hops, unless: Vec::new(), moment: None, during: None }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub objects: Vec<(crate::lang::ObjectOutline, crate::synth::Blueprint)>,
    pub threads: Vec<ThreadId>,
    pub ghosts: Table<GhostId, Ghost>,
    /// The variables of the program that a thread controls.
    pub controlled: Vec<(ThreadId, Var)>,
    pub seeds: Vec<Seed>,
    pub parts: Vec<(Keeper, Var, Vec<Field>)>,
}

impl GhostId {
    /// The alias that `root` stands for.
    pub fn behind(root: Var) -> Option<GhostId> {
        ghost_number(root).map(|number| GhostId::new(number as usize))
    }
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
    pub fn add(&mut self, name: impl Into<String>, kind: Kind, code: Code) -> GhostId {
        self.ghosts.push(Ghost { name: name.into(), kind, code, is_dropped: false })
    }

    /// Each root and field that has an alias, and the logical variable that stands for that in a plan.
    pub fn aliases(&self) -> Vec<(Var, Field, Var)> {
        let alias = |(id, own): (GhostId, &Ghost)| match own.kind {
            Kind::Alias(root, field) => Some((root, field, ghost(id.index() as u32, Sort::Word))),
            _ => None,
        };
        self.ghosts.iter().filter_map(alias).collect()
    }

    /// What to call `root` in the name of a ghost.
    pub fn name_of(&self, program: &Program, root: Var) -> String {
        match (GhostId::behind(root), program.variable_of(root).map(|it| program.variables[it].role)) {
            (Some(alias), _) => self.ghosts[alias].name.clone(),
            (_, Some(Role::Address(global))) => program.variables[global].name.clone(),
            _ => Names::var(program, root),
        }
    }

    pub fn kept(&self) -> impl Iterator<Item = (GhostId, &Ghost)> + Clone {
        self.ghosts.iter().filter(|(_, ghost)| !ghost.is_dropped)
    }
}

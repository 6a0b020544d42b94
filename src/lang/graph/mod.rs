//! Program graphs: each thread with its calls inlined, and each step as a row of simple commands.
//!
//! The analyses of programs that race work on these.

mod commands;
mod control;
mod lower;
mod simplify;

pub use commands::{Command, Term};

use super::effects::Locks;
use super::ids::ids;
use super::{Copies, Program, ResourceId, Sort, Span, SyntaxError, Table, ThreadId, Unit};

ids! {
    /// A variable after inlining. No two graphs share a local.
    Symbol,
    Location,
    EdgeId,
}

#[derive(Clone, Debug)]
pub struct Graphs {
    pub symbols: Table<Symbol, SymbolInfo>,
    pub init: Graph,
    pub threads: Table<ThreadId, Graph>,
}

#[derive(Clone, Debug)]
pub struct SymbolInfo {
    /// It differs from that of every global, and of the other locals of its graph.
    pub name: String,
    pub sort: Sort,
    pub is_global: bool,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Declared,
    /// A value within one step.
    Temporary,
    /// A global that is true while some thread holds the resource.
    Lock(ResourceId),
    /// Added by an analysis.
    Auxiliary,
}

/// Locations are numbered in the order of the source.
#[derive(Clone, Debug)]
pub struct Graph {
    pub locations: Table<Location, Point>,
    pub edges: Table<EdgeId, Edge>,
    pub entry: Location,
    pub copies: Copies,
    pub parameters: Vec<Symbol>,
    /// It is live at the exit.
    pub result: Option<Symbol>,
}

#[derive(Clone, Debug)]
pub struct Point {
    /// The statement that comes next.
    pub span: Span,
    pub held: Locks,
    pub is_exit: bool,
    /// Every cycle of the graph has such a location.
    pub is_loop_head: bool,
    /// The locals whose values may still be read, in order.
    pub live: Vec<Symbol>,
    pub outgoing: Vec<EdgeId>,
}

/// One way to take a step. An `atomic` block is one step, unless it has a loop or very many paths.
#[derive(Clone, Debug)]
pub struct Edge {
    pub from: Location,
    pub to: Location,
    pub commands: Vec<Command>,
    pub span: Span,
    /// Those that it runs, each with how its test or `cas` comes out. Leaving a region or a call is none.
    pub statements: Vec<(Span, Option<bool>)>,
}

impl Point {
    /// Whether it lies inside `atomic`, where no other thread runs.
    pub fn is_atomic(&self) -> bool {
        self.held.contains(&ResourceId::ATOMIC)
    }
}

impl Graph {
    pub fn has_copies(&self) -> bool {
        self.copies != Copies::Exactly(1)
    }

    pub fn outgoing(&self, location: Location) -> impl Iterator<Item = (EdgeId, &Edge)> {
        self.locations[location].outgoing.iter().map(|&id| (id, &self.edges[id]))
    }

    /// The resources that no other thread can hold when this edge is taken.
    pub fn held_during(&self, edge: &Edge) -> Locks {
        let mut held = self.locations[edge.from].held.clone();
        held.extend(self.locations[edge.to].held.iter().copied());
        held.retain(|lock| *lock != ResourceId::ATOMIC);
        held.sort_unstable();
        held.dedup();
        held
    }
}

impl Graphs {
    /// Refuses recursion other than loops, and programs that inlining makes too large.
    pub fn new(program: &Program) -> Result<Graphs, SyntaxError> {
        let cfg = super::cfg::Cfg::new(program);
        let mut scope = lower::Scope::new(program);
        let mut graph_of = |unit| control::graph(&cfg, &mut scope, unit);
        let init = graph_of(Unit::Init)?;
        let threads = program.threads.ids().map(|id| graph_of(Unit::Thread(id))).collect::<Result<_, _>>()?;
        Ok(Graphs { symbols: scope.symbols, init, threads })
    }

    pub fn is_global(&self, symbol: Symbol) -> bool {
        self.symbols[symbol].is_global
    }

    pub fn globals(&self) -> impl Iterator<Item = Symbol> + '_ {
        self.symbols.ids().filter(|&symbol| self.is_global(symbol))
    }

    pub fn all(&self) -> impl Iterator<Item = &Graph> {
        [&self.init].into_iter().chain(self.threads.values())
    }

    /// Adds a variable for an analysis, under a name that nothing else has.
    pub fn auxiliary(&mut self, name: &str, sort: Sort, is_global: bool) -> Symbol {
        let name = lower::unused(name, |name| self.symbols.values().any(|other| other.name == name));
        self.symbols.push(SymbolInfo { name, sort, is_global, role: Role::Auxiliary })
    }
}

//! Auxiliary variables, for proofs that need to know something about the other threads.

use itertools::Itertools;

use crate::lang::graph::{Command, Edge, Graphs, Role, Symbol, Term};
use crate::lang::{Id, Program, Relation, Sort, ThreadId};

/// Each one can double the number of boxes.
const MOST_TOKENS: usize = 8;

#[derive(Clone, Copy, Debug)]
pub enum Auxiliary {
    /// A local that is true in the thread that last changed this global by a test and set.
    Owner(Symbol),
    /// A global that holds the number of this thread's location.
    Location(ThreadId),
}

/// Whether the edge looks at `global` and sets it in one step, as taking a lock does.
fn takes(edge: &Edge, global: Symbol) -> bool {
    let looks = |command: &Command| match command {
        Command::Assign(pairs) => {
            pairs.iter().any(|(target, value)| *target != global && value.mentions(|read| read == global))
        }
        _ => command.reads().contains(&global),
    };
    edge.commands.iter().flat_map(Command::writes).contains(&global) && edge.commands.iter().any(looks)
}

/// The edge with the token's move. Writing the value that is there already moves nothing.
fn with_token(edge: Edge, global: Symbol, token: Symbol) -> Vec<Edge> {
    if !takes(&edge, global) {
        return vec![edge];
    }
    let mut pairs = edge
        .commands
        .iter()
        .flat_map(|command| if let Command::Assign(pairs) = command { &pairs[..] } else { &[] });
    let is_there = pairs.rfind(|(target, _)| *target == global).and_then(|(_, value)| match *value {
        Term::Bool(value) => Some(Term::Flag(global).is(value)),
        Term::Int(_) => Some(Term::compare(Relation::Equal, Term::Word(global), value.clone())),
        _ => None,
    });
    let way = |changes: bool| {
        let test = is_there.clone().map(|test| Command::Assume(test.is(!changes)));
        let take = changes.then(|| Command::set(token, Term::Bool(true)));
        Edge { commands: test.into_iter().chain(edge.commands.clone()).chain(take).collect(), ..edge.clone() }
    };
    [way(true)].into_iter().chain(is_there.is_some().then(|| way(false))).collect()
}

pub fn add_owners(graphs: &mut Graphs) -> Vec<(Symbol, Auxiliary)> {
    let edges = || graphs.threads.values().flat_map(|graph| graph.edges.values());
    let is_lock = |&global: &Symbol| {
        graphs.symbols[global].role == Role::Declared && edges().any(|edge| takes(edge, global))
    };
    let locks = graphs.globals().filter(is_lock).take(MOST_TOKENS).collect_vec();
    let add = |global: Symbol| {
        let token = graphs.auxiliary(&format!("owns_{}", graphs.symbols[global].name), Sort::Bool, false);
        for id in graphs.threads.ids() {
            let edges = graphs.threads[id].edges.values().cloned().collect_vec();
            graphs.threads[id].set_edges(edges.into_iter().flat_map(|edge| with_token(edge, global, token)));
        }
        (token, Auxiliary::Owner(global))
    };
    locks.into_iter().map(add).collect()
}

/// Only a thread with a single copy has one location.
pub fn add_locations(graphs: &mut Graphs, program: &Program) -> Vec<(Symbol, Auxiliary)> {
    let singles = graphs.threads.ids().filter(|&id| !graphs.threads[id].has_copies()).collect_vec();
    let add = |id: ThreadId| {
        let symbol = graphs.auxiliary(&format!("{}_at", program.threads[id].name), Sort::Int, true);
        let at = |location: usize| Command::set(symbol, Term::Int(location as i64));
        let graph = &mut graphs.threads[id];
        for edge in graph.edges.ids() {
            let to = graph.edges[edge].to;
            graph.edges[edge].commands.push(at(to.index()));
        }
        graphs.init.prepend(at(graph.entry.index()));
        (symbol, Auxiliary::Location(id))
    };
    singles.into_iter().map(add).collect()
}

//! What the interpreter works out about a program once, before it runs.

use petgraph::graph::{DiGraph, NodeIndex};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::explore::Quarry;
use crate::lang::cfg::{Action, Cfg, NodeId};
use crate::lang::{
    Copies, Expr, ExprKind, Id, Operator, Place, Program, RegionId, ResourceId, Slot, Sort, Statement,
    StatementKind, Table, ThreadId, Unit, Value, VarId,
};
use crate::limits::checkpoint;

/// How many copies of one thread are ever interleaved freely, or drawn.
pub const MOST_COPIES: u32 = 64;

/// Where a variable is stored.
#[derive(Clone, Copy)]
pub enum Home {
    Global(u32),
    /// From the start of its frame. The parameters come first.
    Local(u32),
}

/// What tests can find out about the values of one class.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scrutiny {
    /// Only whether they equal a literal.
    #[default]
    Literals,
    /// Also whether they equal each other.
    Equality,
    /// Anything, by arithmetic and ordering.
    Arithmetic,
}

pub struct Layout<'p> {
    pub program: &'p Program,
    pub cfg: Cfg<'p>,
    pub quarry: Quarry,
    /// Without a heap there are no addresses, so every word is an integer.
    pub has_heap: bool,
    pub homes: Table<VarId, Home>,
    pub globals: Vec<VarId>,
    /// At each node, the slots of the live locals and of all parameters, and whether each is live.
    pub kept: Table<NodeId, Vec<(u32, bool)>>,
    /// For each field, whether it is worth keeping.
    pub kept_fields: Vec<bool>,
    /// The nodes whose step may well concern no other thread, and lies on no cycle of such steps.
    pub quiet: Table<NodeId, bool>,
    pub cell_mutexes: Vec<ResourceId>,
    /// For each copy that a thread may have, this many forked ones may run at once.
    pub forks: usize,
    /// How many copies each thread has, if that is not the same for all.
    pub cast: Option<Table<ThreadId, u32>>,
    scrutiny: FxHashMap<Slot, Scrutiny>,
}

/// A thread that does stops the others at any step, so that none of those is quiet.
fn may_wait_in_atomic(program: &Program) -> bool {
    let waits = |statement: &Statement| match &statement.kind {
        StatementKind::With(id, _, body) if program.regions[*id].resource == ResourceId::ATOMIC => {
            let mut found = false;
            body.walk(&mut |it| {
                found |= it.region().is_some()
                    || !it.calls().is_empty()
                    || matches!(it.kind, StatementKind::Join(_))
            });
            found
        }
        _ => false,
    };
    program.find_statement(waits).is_some()
}

impl<'p> Layout<'p> {
    pub fn new(program: &'p Program, quarry: Quarry) -> Layout<'p> {
        let cfg = Cfg::new(program);
        let globals: Vec<VarId> =
            program.variables.ids().filter(|&variable| program.is_global(variable)).collect();
        let mut homes: Table<VarId, Home> = program.variables.ids().map(|_| Home::Local(0)).collect();
        globals.iter().zip(0..).for_each(|(&global, index)| homes[global] = Home::Global(index));
        for unit in program.units() {
            program
                .body(unit)
                .locals
                .iter()
                .zip(0..)
                .for_each(|(&local, index)| homes[local] = Home::Local(index));
        }
        let mut layout = Layout {
            program,
            quarry,
            has_heap: program.heap_use().is_some(),
            kept_fields: Vec::new(),
            homes,
            globals,
            kept: Table::default(),
            quiet: Table::default(),
            cell_mutexes: program
                .resources
                .ids()
                .filter(|&id| program.resources[id].field.is_some())
                .collect(),
            forks: cfg.nodes.values().filter(|node| matches!(node.action, Action::Fork(..))).count(),
            cast: None,
            scrutiny: FxHashMap::default(),
            cfg,
        };
        layout.kept = layout.cfg.nodes.ids().map(|node| layout.kept_at(node)).collect();
        let disposes = layout.survey();
        layout.quiet = match layout.hunts_deadlocks() && may_wait_in_atomic(program) {
            true => layout.cfg.nodes.ids().map(|_| false).collect(),
            false => layout.quiet_nodes(disposes),
        };
        layout
    }

    pub fn hunts_leaks(&self) -> bool {
        matches!(self.quarry, Quarry::FirstLeak | Quarry::AllLeaks)
    }

    pub fn hunts_deadlocks(&self) -> bool {
        matches!(self.quarry, Quarry::Deadlock | Quarry::LostWakeup)
    }

    /// How many copies of `thread` run, if at most `most` may.
    pub fn copies_of(&self, thread: ThreadId, most: u32) -> u32 {
        match (&self.cast, self.program.threads[thread].copies) {
            (Some(cast), _) => cast[thread],
            (None, Copies::Exactly(count)) => count.min(most),
            (None, Copies::Any) => most,
        }
    }

    /// Whether each task lists the mutex of `region` while it holds it. A deadlock needs the holder of each.
    pub fn lists(&self, region: RegionId) -> bool {
        let resource = self.program.regions[region].resource;
        self.program.resources[resource].is_loose || self.hunts_deadlocks() && resource != ResourceId::ATOMIC
    }

    pub fn scrutiny(&self, slot: Slot) -> Scrutiny {
        self.scrutiny.get(&self.program.sorts.class(slot)).copied().unwrap_or_default()
    }

    fn kept_at(&self, id: NodeId) -> Vec<(u32, bool)> {
        checkpoint();
        let node = &self.cfg.nodes[id];
        let mut kept: FxHashSet<VarId> = node.live.iter().copied().collect();
        // A cell has not leaked while a variable in scope points to it, read again or not.
        if self.hunts_leaks() && !matches!(node.action, Action::Exit) {
            kept.extend(
                self.program
                    .body(node.unit)
                    .locals
                    .iter()
                    .filter(|&&local| self.program.var(local).sort() == Sort::Word),
            );
        }
        let dead =
            self.program.body(node.unit).parameters.iter().filter(|parameter| !kept.contains(parameter));
        let all =
            kept.iter().map(|&variable| (variable, true)).chain(dead.map(|&parameter| (parameter, false)));
        let slot = |(variable, is_live)| {
            if let Home::Local(slot) = self.homes[variable] { Some((slot, is_live)) } else { None }
        };
        let mut slots: Vec<(u32, bool)> = all.filter_map(slot).collect();
        slots.sort_unstable();
        slots
    }

    /// Fills in `scrutiny` and `kept_fields`, and says whether the program disposes anything.
    fn survey(&mut self) -> bool {
        let (program, mut disposes) = (self.program, false);
        let mut read: FxHashSet<_> = program.resources.values().filter_map(|it| it.field).collect();
        let mut note = |expr: &Expr| {
            if let ExprKind::Read(place) | ExprKind::Cas(_, place, _) = expr.kind {
                read.extend(place.field);
            }
            let is_literal = |at: usize| matches!(expr.operands()[at].kind, ExprKind::Int(_));
            let scrutiny = match expr.kind {
                ExprKind::Binary(Operator::Arithmetic(_), _) => Scrutiny::Arithmetic,
                ExprKind::Binary(Operator::Compare(relation), _) if relation.is_ordering() => {
                    Scrutiny::Arithmetic
                }
                ExprKind::Binary(Operator::Compare(_), _) if !is_literal(0) && !is_literal(1) => {
                    Scrutiny::Equality
                }
                ExprKind::Cas(..) if !is_literal(0) => Scrutiny::Equality,
                _ => return,
            };
            let entry = self.scrutiny.entry(program.sorts.class(expr.operands()[0].slot)).or_default();
            *entry = scrutiny.max(*entry);
        };
        for unit in program.units() {
            program.body(unit).block.walk(&mut |statement| {
                disposes |= matches!(statement.kind, StatementKind::Dispose(_));
                statement.expressions().into_iter().for_each(|expr| expr.walk(&mut note));
            });
        }
        // A field that nothing reads can only matter by keeping a cell reachable, or to a watcher.
        self.kept_fields = program
            .fields
            .ids()
            .map(|field| read.contains(&field) || self.hunts_leaks() || self.quarry == Quarry::Watched)
            .collect();
        disposes
    }

    /// A parameter may turn out to stand for a global, so the search confirms each quiet step as it takes it.
    fn quiet_nodes(&self, disposes: bool) -> Table<NodeId, bool> {
        let is_local = |place: &Place| place.field.is_none() && !self.program.is_global(place.variable);
        let stays_local = |expr: &Expr| {
            let mut local = true;
            expr.walk(&mut |part| {
                local &= !matches!(part.kind, ExprKind::Cas(..))
                    && !matches!(&part.kind, ExprKind::Read(place) if !is_local(place))
            });
            local
        };
        // Which address `new()` gives depends on what others have disposed.
        let is_quiet = |action: Action| match action {
            Action::Assign(pairs, _) => pairs.iter().all(|(place, value)| {
                is_local(place) && if let Value::Of(expr) = value { stays_local(expr) } else { !disposes }
            }),
            Action::Assert(expr, _) | Action::Branch(expr, ..) | Action::SetResult(expr, _) => {
                stays_local(expr)
            }
            Action::Call(..) | Action::TailCall(_) | Action::Receive(..) | Action::Release(..) => true,
            Action::Sleep(..) | Action::Signal(..) | Action::Parallel(..) | Action::Join(..) => false,
            Action::Assume(..)
            | Action::Dispose(..)
            | Action::Evaluate(..)
            | Action::Acquire(..)
            | Action::Fork(..)
            | Action::Exit => false,
        };
        let nodes = &self.cfg.nodes;
        let mut quiet: Table<NodeId, bool> = nodes.values().map(|node| is_quiet(node.action)).collect();
        let mut graph = DiGraph::<(), ()>::new();
        nodes.ids().for_each(|_| _ = graph.add_node(()));
        for (id, node) in nodes.iter().filter(|&(id, _)| quiet[id]) {
            let entry = if let Action::Call(call, _) | Action::TailCall(call) = node.action {
                Some(self.cfg.entry(Unit::Proc(call.callee)))
            } else {
                None
            };
            let comes_back =
                entry.is_none_or(|entry| quiet[entry] || matches!(nodes[entry].action, Action::Exit));
            for next in node.action.successors().filter(|_| comes_back).chain(entry) {
                graph.add_edge(NodeIndex::new(id.index()), NodeIndex::new(next.index()), ());
            }
        }
        for cycle in petgraph::algo::kosaraju_scc(&graph)
            .into_iter()
            .filter(|group| group.len() > 1 || graph.contains_edge(group[0], group[0]))
        {
            cycle.into_iter().for_each(|node| quiet[NodeId::new(node.index())] = false);
        }
        quiet
    }
}

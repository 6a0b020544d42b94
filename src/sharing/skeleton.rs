//! The skeleton of a protocol: the order in which each thread passes its regions, and what it touches in between.

use std::collections::BTreeSet;

use biabduce_prover::{Field, Names, Term, Var};
use rustc_hash::FxHashSet;

use crate::csl::Touch;
use crate::lang::{Copies, Program, RegionId, Relation, ResourceId, Span, Table, ThreadId, Unit, ids};

ids! {
    NodeId,
    /// A chain of calls in one thread.
    Context,
}

/// A touch of the cell that a global points to, or of one that hangs on a field of that.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Access {
    pub root: Var,
    /// Whether that keeps the value that `init` gave it.
    pub is_fixed: bool,
    pub beyond: Option<Field>,
    pub touch: Touch,
    pub held: Vec<ResourceId>,
}

/// What an assignment does to a variable of a resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Change {
    Add(i64),
    /// It adds a local, or with -1 takes it away.
    AddLocal(i64, Var),
    Set(Term),
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Update {
    /// Its statement.
    pub span: Span,
    pub variable: Var,
    pub change: Change,
}

/// A comparison of a local with a constant, or with another local.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Test(pub Var, pub Relation, pub Term);

/// One way through a region.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Passage {
    pub region: RegionId,
    pub entry: NodeId,
    /// The `break`, `continue` or `return` by which it leaves.
    pub jump: Option<Span>,
    pub updates: Vec<Update>,
    /// What is known of the locals of the region's own code.
    pub facts: Vec<(Test, bool)>,
    /// Those among them that have just got their value from a variable of the resource, each with that.
    pub copies: Vec<[Var; 2]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    /// Of a thread, or of a parallel call.
    Start(Unit),
    Enter(RegionId),
    Leave(Passage),
    /// Parallel calls start. What follows is what comes after them all.
    Fork(Span),
}

#[derive(Debug)]
pub struct Node {
    pub thread: ThreadId,
    pub context: Context,
    pub is_forked: bool,
    pub event: Event,
    /// The resources that the thread holds before it enters, and after it leaves.
    pub held: Vec<ResourceId>,
    /// The variables of resources whose earlier values some local still has.
    pub remembered: BTreeSet<Var>,
    /// What is touched between this and the next.
    pub accesses: BTreeSet<Access>,
    pub next: BTreeSet<NodeId>,
    pub branches: BTreeSet<NodeId>,
    pub may_end: bool,
}

pub struct Skeleton<'p> {
    pub program: &'p Program,
    pub nodes: Table<NodeId, Node>,
    /// The integers in fixed cells that regions use like variables of their resource.
    pub counters: Vec<FieldCounter>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FieldCounter {
    /// A logical variable that stands for it.
    pub var: Var,
    pub root: Var,
    pub field: Field,
    pub resource: ResourceId,
}

/// What a thread may do from some point until it next enters one resource.
#[derive(Default)]
pub struct Stretch<'s> {
    pub accesses: Vec<&'s Access>,
    pub entries: Vec<NodeId>,
    pub may_end: bool,
}

impl Access {
    pub fn is_read(&self) -> bool {
        matches!(self.touch, Touch::Read(_))
    }
}

impl Stretch<'_> {
    /// Whether it touches data that any thread can name.
    pub fn is_critical(&self) -> bool {
        self.accesses.iter().any(|access| access.is_fixed)
    }
}

impl Node {
    pub fn passage(&self) -> Option<&Passage> {
        if let Event::Leave(passage) = &self.event { Some(passage) } else { None }
    }
}

impl Skeleton<'_> {
    pub fn counter(&self, var: Var) -> Option<&FieldCounter> {
        self.counters.iter().find(|it| it.var == var)
    }

    pub fn name(&self, var: Var) -> String {
        self.counter(var)
            .map_or_else(|| Names::var(self.program, var), |it| Names::field(self.program, it.field))
    }

    pub fn resource(&self, region: RegionId) -> ResourceId {
        self.program.regions[region].resource
    }

    /// Whether nothing else runs the code of `node` for its thread.
    pub fn is_alone(&self, node: &Node) -> bool {
        !node.is_forked && self.program.threads[node.thread].copies == Copies::Exactly(1)
    }

    pub fn passages(&self, resource: ResourceId) -> impl Iterator<Item = (NodeId, &Passage)> + Clone {
        let all = self.nodes.iter().filter_map(|(id, node)| Some((id, node.passage()?)));
        all.filter(move |(_, passage)| self.resource(passage.region) == resource)
    }

    /// The starts, and the ends of the regions of `resource`.
    pub fn resting(&self, resource: ResourceId) -> impl Iterator<Item = NodeId> + Clone {
        let starts = self.nodes.iter().filter(|(_, node)| matches!(node.event, Event::Start(_)));
        starts.map(|(id, _)| id).chain(self.passages(resource).map(|(id, _)| id))
    }

    /// From `start` up to the nodes at which it `stops`.
    fn stretch(&self, start: NodeId, follows_forks: bool, stops: impl Fn(&Event) -> bool) -> Stretch<'_> {
        let (mut found, mut seen, mut open) = (Stretch::default(), FxHashSet::default(), vec![start]);
        while let Some(id) = open.pop() {
            let node = &self.nodes[id];
            found.accesses.extend(&node.accesses);
            found.may_end |= node.may_end && node.is_forked == self.nodes[start].is_forked;
            for &next in node.next.iter().chain(node.branches.iter().filter(|_| follows_forks)) {
                if seen.insert(next) {
                    if stops(&self.nodes[next].event) { found.entries.push(next) } else { open.push(next) }
                }
            }
        }
        found
    }

    /// With the accesses of its parallel calls, but not their entries.
    pub fn ahead(&self, start: NodeId, resource: ResourceId) -> Stretch<'_> {
        let stops =
            |event: &Event| matches!(*event, Event::Enter(region) if self.resource(region) == resource);
        Stretch { accesses: self.stretch(start, true, stops).accesses, ..self.stretch(start, false, stops) }
    }

    /// What the region of `passage` touches, on any way through.
    pub fn inside(&self, passage: &Passage) -> Vec<&Access> {
        let stops = |event: &Event| matches!(event, Event::Leave(other) if other.region == passage.region);
        self.stretch(passage.entry, true, stops).accesses
    }
}

//! The invariant ∀t. φ(t), after Berdine, Lev-Ami, Manevich, Ramalingam and Sagiv.
//!
//! φ(t) is a set of views: list graphs, each at a location of the thread t. The refined transformer
//! meets a view with that of the scheduled thread. Only the variables that the step reads matter
//! there, so many views share one effect summary, and the meets are taken with those.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::canonical::Domain;
use super::list_graph::{Claims, Lengths, ListGraph, Value};
use super::range::Range;
use super::transformer::{Alarm, Transformer};
use super::vocabulary::Vocabulary;
use crate::budget::{Budget, Limited};
use crate::lang::graph::{Command, Edge, EdgeId, Graph, Location, Symbol};
use crate::lang::{Id, Sort, Span, ThreadId, ids};
use crate::limits::checkpoint;

ids! {
    ViewId,
}

/// What an observing thread knows of the one that takes a step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transform {
    /// Nothing: its locals may hold anything.
    Basic,
    /// That it satisfies the invariant too.
    #[default]
    Refined,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub transform: Transform,
    pub lengths: Lengths,
    /// Whether other threads run before a local step too. That changes no verdict; outlines need it.
    pub is_stable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct View {
    pub thread: ThreadId,
    pub at: Location,
    pub graph: ListGraph,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Step {
    pub thread: ThreadId,
    pub edge: EdgeId,
}

/// A step that changes what other threads see, and a state in which it is taken.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Summary {
    pub step: Step,
    pub before: ListGraph,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Local,
    Read,
    Write,
    /// The step is another thread's.
    Interference,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Transition {
    pub from: ViewId,
    pub to: ViewId,
    pub step: Step,
    pub kind: Kind,
    /// Whether it goes further along a list.
    pub walks: bool,
}

/// The views, and how each thread can move between them.
#[derive(Default)]
pub struct Invariant {
    pub views: IndexSet<View, FxBuildHasher>,
    pub summaries: IndexSet<Summary, FxBuildHasher>,
    pub transitions: Vec<Transition>,
    pub alarms: BTreeMap<Span, Alarm>,
    /// The shared states that `init` leaves.
    pub initial: Vec<ListGraph>,
    /// The monitor has stopped the analysis, so none of this is an invariant.
    pub is_rejected: bool,
    /// It knows nothing of shared lists.
    pub is_blind: bool,
}

/// Sees each step before it is abstracted, and may write its thread's auxiliary locals.
pub trait Monitor {
    fn accepts_start(&mut self, _: &ListGraph) -> bool {
        true
    }

    fn accepts(&mut self, _: Step, _: &mut ListGraph) -> bool {
        true
    }

    fn accepts_alarms(&self) -> bool {
        true
    }
}

impl Monitor for () {}

/// The views and summaries of one skeleton. Each pair of them has met.
#[derive(Default)]
struct Bucket {
    views: Vec<ViewId>,
    summaries: Vec<usize>,
}

struct Fixpoint<'f, 'v> {
    domain: &'f mut Domain<'v>,
    settings: Settings,
    monitor: &'f mut dyn Monitor,
    found: Invariant,
    buckets: FxHashMap<ListGraph, Bucket>,
}

/// A stored view or transition counts as this much work, which bounds the memory.
const STORING: usize = 64;

pub fn analyse(
    vocabulary: &Vocabulary,
    settings: Settings,
    monitor: &mut dyn Monitor,
    budget: &Budget,
) -> Limited<Invariant> {
    let unknown = |&sort| match settings.transform {
        Transform::Basic => anything(vocabulary, sort),
        Transform::Refined => Range::NONE,
    };
    let retired = vocabulary.fields.values().map(unknown).collect();
    let mut domain = Domain { vocabulary, budget, lengths: settings.lengths, retired, consulted: None };
    loop {
        let buckets = FxHashMap::default();
        let mut fixpoint =
            Fixpoint { domain: &mut domain, settings, monitor, found: Invariant::default(), buckets };
        fixpoint.run()?;
        let found = fixpoint.found;
        if domain.consulted.take().is_none_or(|record| record == domain.retired) || found.is_rejected {
            return Ok(Invariant { is_blind: settings.lengths == Lengths::Blind, ..found });
        }
    }
}

fn anything(vocabulary: &Vocabulary, sort: Sort) -> Range {
    vocabulary.arbitrary(sort) | if sort == Sort::Word { Range::CELL } else { Range::NONE }
}

/// Forgets every local but these.
pub fn project(vocabulary: &Vocabulary, graph: &mut ListGraph, kept: &[Symbol]) {
    let locals = graph.variables.split_off(vocabulary.globals);
    graph.variables.resize(vocabulary.variables, Value::DEAD);
    for slot in kept.iter().map(|&local| vocabulary.slots[local]) {
        graph.variables[slot] = locals[slot - vocabulary.globals];
    }
}

/// The shared part, without what its thread claims of it.
pub fn disowned(domain: &mut Domain, graph: &ListGraph) -> ListGraph {
    let mut graph = graph.clone();
    project(domain.vocabulary, &mut graph, &[]);
    graph.nodes.iter_mut().for_each(|node| node.claims = Claims::default());
    graph.change_values(|value| *value = value.claimed(false));
    domain.canonical(graph, domain.lengths, false)
}

impl Invariant {
    pub fn view(&self, id: ViewId) -> &View {
        &self.views[id.index()]
    }

    pub fn ids(&self) -> impl Iterator<Item = ViewId> + use<> {
        (0..self.views.len()).map(ViewId::new)
    }
}

impl Fixpoint<'_, '_> {
    fn run(&mut self) -> Limited<()> {
        let vocabulary = self.domain.vocabulary;
        self.found.initial = self.init()?;
        for graph in self.found.initial.clone() {
            self.found.is_rejected |= !self.monitor.accepts_start(&graph);
            for (thread, code) in vocabulary.graphs.threads.iter() {
                self.found.views.insert(View {
                    thread,
                    at: code.entry,
                    graph: self.entering(code, graph.clone()),
                });
            }
        }
        let mut next = 0;
        while next < self.found.views.len() && !self.found.is_rejected {
            self.expand(ViewId::new(next))?;
            self.found.is_rejected |= !self.found.alarms.is_empty() && !self.monitor.accepts_alarms();
            next += 1;
        }
        Ok(())
    }

    fn entering(&self, code: &Graph, mut graph: ListGraph) -> ListGraph {
        let vocabulary = self.domain.vocabulary;
        for &local in &code.locations[code.entry].live {
            let sort = vocabulary.graphs.symbols[local].sort;
            graph.variables[vocabulary.slots[local]] = Value::within(vocabulary.arbitrary(sort));
        }
        graph
    }

    fn init(&mut self) -> Limited<Vec<ListGraph>> {
        let vocabulary = self.domain.vocabulary;
        let (code, symbols) = (&vocabulary.graphs.init, &vocabulary.graphs.symbols);
        let globals = vocabulary
            .graphs
            .globals()
            .map(|global| Value::within(vocabulary.arbitrary(symbols[global].sort)));
        let mut start = ListGraph { variables: globals.collect(), ..ListGraph::default() };
        project(vocabulary, &mut start, &[]);
        let mut states = IndexSet::<_, FxBuildHasher>::from_iter([(code.entry, self.entering(code, start))]);
        let (mut next, mut ends) = (0, IndexSet::<_, FxBuildHasher>::default());
        while let Some((at, graph)) = states.get_index(next).cloned() {
            next += 1;
            ends.extend(code.locations[at].is_exit.then(|| disowned(self.domain, &graph)));
            for (_, edge) in code.outgoing(at) {
                for mut after in self.step(&graph, edge)?.0 {
                    project(vocabulary, &mut after, &code.locations[edge.to].live);
                    self.domain.budget.spend(STORING)?;
                    states.extend(self.domain.settle(after, true)?.into_iter().map(|graph| (edge.to, graph)));
                }
            }
        }
        Ok(ends.into_iter().collect())
    }

    /// The results of a thread's own step, whether it is visible, and whether it walks.
    fn step(&mut self, graph: &ListGraph, edge: &Edge) -> Limited<(Vec<ListGraph>, bool, bool)> {
        let mut transformer = Transformer::new(self.domain, true);
        let results = transformer.run(vec![graph.clone()], &edge.commands)?;
        for (span, alarm) in transformer.alarms {
            self.found.alarms.entry(span).and_modify(|other| *other = alarm.max(*other)).or_insert(alarm);
        }
        Ok((results, transformer.is_visible, transformer.walks))
    }

    fn arrive(&mut self, view: View, way: impl Fn(ViewId) -> Transition) -> Limited<()> {
        let size = view.graph.variables.len() + 8 * view.graph.nodes.len();
        let (index, is_new) = self.found.views.insert_full(view);
        self.found.transitions.push(way(ViewId::new(index)));
        checkpoint();
        self.domain.budget.spend(STORING + if is_new { 8 * size } else { 0 })
    }

    fn expand(&mut self, from: ViewId) -> Limited<()> {
        let View { thread, at, graph } = self.found.view(from).clone();
        let (vocabulary, mut writing) = (self.domain.vocabulary, BTreeSet::new());
        let code = &vocabulary.graphs.threads[thread];
        let mut is_exposed = self.settings.is_stable || at == code.entry;
        for (id, edge) in code.outgoing(at) {
            let (step, (results, is_visible, walks)) = (Step { thread, edge: id }, self.step(&graph, edge)?);
            is_exposed |= is_visible;
            for mut after in results {
                let kind = match () {
                    _ if !after.overwritten.is_empty() => Kind::Write,
                    _ if is_visible => Kind::Read,
                    _ => Kind::Local,
                };
                writing.extend((kind == Kind::Write).then_some(step));
                if !self.monitor.accepts(step, &mut after) {
                    self.found.is_rejected = true;
                    return Ok(());
                }
                project(vocabulary, &mut after, &code.locations[edge.to].live);
                for graph in self.domain.settle(after, true)? {
                    self.arrive(View { thread, at: edge.to, graph }, |to| Transition {
                        from,
                        to,
                        step,
                        kind,
                        walks,
                    })?;
                }
            }
        }
        if !is_exposed {
            return Ok(());
        }
        let skeleton = match self.settings.transform {
            Transform::Refined if self.settings.lengths != Lengths::Blind => self.domain.skeleton(&graph),
            _ => ListGraph::default(),
        };
        let mut bucket = self.buckets.remove(&skeleton).unwrap_or_default();
        bucket.summaries.iter().try_for_each(|&summary| self.interfere(from, summary))?;
        bucket.views.push(from);
        for step in writing {
            let before = self.precondition(&graph, code, &code.edges[step.edge]);
            if let (summary, true) = self.found.summaries.insert_full(Summary { step, before }) {
                bucket.summaries.push(summary);
                bucket.views.iter().try_for_each(|&view| self.interfere(view, summary))?;
            }
        }
        self.buckets.insert(skeleton, bucket);
        Ok(())
    }

    /// As much of a view as the step reads, and the cells whose locks its thread holds.
    fn precondition(&mut self, graph: &ListGraph, code: &Graph, edge: &Edge) -> ListGraph {
        let vocabulary = self.domain.vocabulary;
        let read: Vec<Symbol> = edge.commands.iter().flat_map(Command::reads).collect();
        let is_locked = |local: &Symbol| {
            let cell = graph.variables[vocabulary.slots[*local]].cell();
            cell.is_some_and(|node| graph[node].fields.iter().any(|value| value.is_mine()))
        };
        let live = code.locations[edge.from].live.iter().copied();
        let kept: Vec<Symbol> = live.filter(|local| read.contains(local) || is_locked(local)).collect();
        if self.settings.transform == Transform::Basic {
            let mut unknown =
                ListGraph { variables: vec![Value::DEAD; vocabulary.variables], ..ListGraph::default() };
            for local in kept.into_iter().filter(|local| read.contains(local)) {
                let range = anything(vocabulary, vocabulary.graphs.symbols[local].sort);
                unknown.variables[vocabulary.slots[local]] = Value::within(range);
            }
            return unknown;
        }
        let mut before = graph.clone();
        project(vocabulary, &mut before, &kept);
        self.domain.canonical(before, self.settings.lengths, false)
    }

    /// project(sc, spost(φ(t) ⊓ φ(sc))), for one view and one summary.
    fn interfere(&mut self, from: ViewId, summary: usize) -> Limited<()> {
        let vocabulary = self.domain.vocabulary;
        let (&View { thread, at, ref graph }, &Summary { step, ref before }) =
            (self.found.view(from), &self.found.summaries[summary]);
        let code = &vocabulary.graphs.threads[step.thread];
        if step.thread == thread && !code.has_copies() {
            return Ok(());
        }
        let both = match self.settings.transform {
            Transform::Basic => vec![ListGraph {
                variables: [&graph.variables[..], &before.variables].concat(),
                ..graph.clone()
            }],
            Transform::Refined => self.domain.meet(graph, before)?,
        };
        for mut after in Transformer::new(self.domain, false).run(both, &code.edges[step.edge].commands)? {
            if after.overwritten.is_empty() {
                continue;
            }
            after.variables.truncate(vocabulary.variables);
            for graph in self.domain.settle(after, false)? {
                let way = |to| Transition { from, to, step, kind: Kind::Interference, walks: false };
                self.arrive(View { thread, at, graph }, way)?;
            }
        }
        Ok(())
    }
}

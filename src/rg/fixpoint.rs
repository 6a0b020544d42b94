//! The one fixpoint behind Tobler and Smith's `Analyse` and the `Generate-SAs` of Zhang et al.

use std::collections::BTreeMap;

use super::interference::{Conditions, InterferenceDomain, join};
use super::state::StateDomain;
use super::widening::Widening;
use super::{Automaton, Status};
use crate::budget::{Budget, Limited};
use crate::lang::graph::{Command, Graph, Graphs, Location, Role, Symbol, Term};
use crate::lang::{Locks, Span, Table, ThreadId};
use crate::limits::checkpoint;

pub struct Fixpoint<'a, I> {
    pub graphs: &'a Graphs,
    pub budget: &'a Budget,
    pub widening: &'a Widening,
    pub tokens: &'a [Symbol],
    pub interference: I,
}

/// Conditions by the resources that the thread holds. Two threads never hold the same one.
type ByLocks<D> = BTreeMap<Locks, Conditions<D>>;

type Outline<D> = Table<Location, D>;

pub type Statuses = BTreeMap<Span, Status>;

#[derive(Default)]
struct Thread<D> {
    rely: ByLocks<D>,
    guarantee: ByLocks<D>,
    outline: Outline<D>,
    /// How often its guarantee has grown.
    rounds: usize,
    is_current: bool,
}

impl<I> Fixpoint<'_, I> {
    pub fn analyse<D: StateDomain>(&self) -> Limited<(Table<ThreadId, Automaton>, Statuses)>
    where
        I: InterferenceDomain<D>,
    {
        let (graphs, mut statuses) = (self.graphs, Statuses::new());
        let init = self.reach(&graphs.init, &ByLocks::new(), D::top())?;
        judge(&graphs.init, &init, &mut statuses);
        let ends = init.iter().filter(|&(at, _)| graphs.init.locations[at].is_exit);
        let start = D::of(ends.flat_map(|(_, states)| states.boxes()).cloned())
            .post(&Command::Assign(self.tokens.iter().map(|&token| (token, Term::Bool(false))).collect()));
        let mut threads: Table<ThreadId, Thread<D>> =
            graphs.threads.ids().map(|_| Thread::default()).collect();
        while threads.values().any(|thread| !thread.is_current) {
            for id in graphs.threads.ids() {
                if !std::mem::replace(&mut threads[id].is_current, true)
                    && self.update(&mut threads, id, &start)?
                {
                    let affected = graphs.threads.ids().filter(|&other| self.interferes(id, other));
                    affected.for_each(|other| threads[other].is_current = false);
                }
            }
        }
        let automaton = |(id, thread): (ThreadId, &Thread<D>)| {
            judge(&graphs.threads[id], &thread.outline, &mut statuses);
            let plain = |conditions: &ByLocks<D>| {
                let each = |all: &Conditions<D>| {
                    all.iter().map(|(&action, states)| (action, states.boxes().to_vec())).collect()
                };
                conditions.iter().map(|(held, all)| (held.clone(), each(all))).collect()
            };
            let invariants = thread.outline.values().map(|states| states.boxes().to_vec()).collect();
            Automaton { invariants, rely: plain(&thread.rely), guarantee: plain(&thread.guarantee) }
        };
        let automata = threads.iter().map(automaton).collect();
        Ok((automata, statuses))
    }

    fn interferes(&self, writer: ThreadId, reader: ThreadId) -> bool {
        writer != reader || self.graphs.threads[writer].has_copies()
    }

    /// Analyses one thread afresh under the present guarantees, and says whether its own has grown.
    fn update<D: StateDomain>(
        &self,
        threads: &mut Table<ThreadId, Thread<D>>,
        id: ThreadId,
        start: &D,
    ) -> Limited<bool>
    where
        I: InterferenceDomain<D>,
    {
        let (graph, mut rely) = (&self.graphs.threads[id], ByLocks::new());
        for point in graph.locations.values().filter(|point| !point.is_atomic()) {
            if rely.contains_key(&point.held) {
                continue;
            }
            let others = threads.iter().filter(|&(other, _)| self.interferes(other, id));
            let mut joined = Conditions::new();
            for (held, guarantee) in others.flat_map(|(_, other)| &other.guarantee) {
                if !held.iter().any(|lock| point.held.contains(lock)) {
                    self.budget.spend(guarantee.values().map(D::size).sum())?;
                    join(&mut joined, guarantee.clone(), None);
                }
            }
            rely.insert(point.held.clone(), self.interference.rely(joined)?);
        }
        let outline = self.reach(graph, &rely, start.clone())?;
        let (thread, mut grew) = (&mut threads[id], false);
        for (edge_id, edge) in graph.edges.iter().filter(|(_, edge)| !outline[edge.from].is_bottom()) {
            let actions = self.interference.transitions(id, edge_id, &outline[edge.from]);
            let known = thread.guarantee.entry(graph.held_during(edge)).or_default();
            grew |= join(known, actions, self.widening.in_round(thread.rounds));
        }
        (thread.rely, thread.outline, thread.rounds) = (rely, outline, thread.rounds + usize::from(grew));
        Ok(grew)
    }

    /// `Reach`: a stable assertion for each location. Only new states are passed on.
    fn reach<D: StateDomain>(&self, graph: &Graph, rely: &ByLocks<D>, start: D) -> Limited<Outline<D>>
    where
        I: InterferenceDomain<D>,
    {
        let mut stable: Outline<D> = graph.locations.ids().map(|_| D::default()).collect();
        // These need not be stabilised again.
        let mut covered = stable.clone();
        let mut visits: Table<Location, usize> = graph.locations.ids().map(|_| 0).collect();
        let mut arriving = BTreeMap::from([(graph.entry, start)]);
        while let Some((at, states)) = arriving.pop_first() {
            let point = &graph.locations[at];
            let is_dead = |symbol: Symbol| {
                let info = &self.graphs.symbols[symbol];
                !info.is_global && info.role != Role::Auxiliary && point.live.binary_search(&symbol).is_err()
            };
            checkpoint();
            self.budget.spend(states.size() * (4 + states.boxes().len() + stable[at].boxes().len()))?;
            let rounding = self.widening.in_round(visits[at]).filter(|_| point.is_loop_head);
            let mut fresh = covered[at].join(states.havoc(is_dead), rounding);
            if fresh.is_bottom() {
                continue;
            }
            visits[at] += 1;
            if let Some(rely) = rely.get(&point.held).filter(|rely| !rely.is_empty()) {
                fresh = self.interference.stabilise(rely, fresh)?;
                if self.interference.reaches_fixpoint() {
                    covered[at].join(fresh.clone(), None);
                }
            }
            let fresh = stable[at].join(fresh, None);
            for (_, edge) in graph.outgoing(at) {
                self.budget.spend(fresh.size() * fresh.boxes().len() * edge.commands.len())?;
                let after = fresh.clone().run(&edge.commands);
                if !after.is_bottom() {
                    arriving.entry(edge.to).or_default().join(after, None);
                }
            }
        }
        Ok(stable)
    }
}

fn judge<D: StateDomain>(graph: &Graph, outline: &Outline<D>, statuses: &mut Statuses) {
    let asserts =
        |commands: &[Command]| commands.iter().any(|command| matches!(command, Command::Assert(..)));
    for edge in graph.edges.values().filter(|edge| asserts(&edge.commands)) {
        edge.commands.iter().fold(outline[edge.from].clone(), |states, command| {
            if let Command::Assert(test, span) = command {
                let status = match states.clone().assume(test, false).is_bottom() {
                    _ if states.is_bottom() => Status::Unreachable,
                    true => Status::Holds,
                    false => Status::Open,
                };
                statuses.entry(*span).and_modify(|known| *known = status.max(*known)).or_insert(status);
            }
            states.post(command)
        });
    }
}

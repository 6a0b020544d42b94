//! Proves that a list behaves as a stack or a queue.
//!
//! A step that changes the sequence is the linearization point of its call, and must make just the
//! change that the call stands for. List graphs know which values are equal, so this is checked on
//! the values themselves. An empty answer is right if the sequence was empty during the call.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::list_graph::{Lengths, ListGraph, Place, Value};
use super::quantified::{Invariant, Kind, Monitor, Settings, Step, Transform, Transition, ViewId, analyse};
use super::sequence::{Item, Representation};
use super::vocabulary::Vocabulary;
use crate::budget::{Budget, Limited};
use crate::lang::graph::{Command, Symbol, Term};
use crate::lang::{Container, Id, Program, Relation, Sort, Span, Spec};

/// The linearization points.
#[derive(Clone, Debug, Default)]
pub struct Points {
    pub adding: BTreeSet<Span>,
    pub removing: BTreeSet<Span>,
    pub has_empty_answer: bool,
    /// A step at which the sequence is empty in every call that says so, if there is one such step.
    pub empty: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    NotEmptyAtFirst,
    LosesForm(Span),
    WrongChange(Span),
    SecondChange(Span),
    NothingAdded(Span),
    WrongResult(Span),
    NeverEmpty(Span),
    /// The invariant has alarms.
    Unsafe,
}

pub struct Attempt {
    pub representation: Representation,
    pub invariant: Invariant,
    pub outcome: Result<Points, Objection>,
}

struct Observer<'o> {
    vocabulary: &'o Vocabulary,
    container: Container,
    representation: Representation,
    /// Locals of each call: the value to add or the value removed, and whether that has happened.
    ghosts: [Symbol; 2],
    outcome: Result<Points, Objection>,
}

/// A proof, or else the attempt that got furthest. `None` if no list could hold the values.
pub fn linearize(
    program: &Program,
    plain: &Vocabulary,
    container: Container,
    budget: &Budget,
) -> Limited<Option<Attempt>> {
    let (vocabulary, ghosts) = with_ghosts(program, plain, container);
    let (vocabulary, mut best) = (&vocabulary, None::<Attempt>);
    for lengths in [Lengths::Coarse, Lengths::Fine] {
        for representation in Representation::candidates(vocabulary) {
            let mut observer =
                Observer { vocabulary, container, representation, ghosts, outcome: Ok(Points::default()) };
            let settings = Settings { transform: Transform::Refined, lengths, is_stable: false };
            let invariant = analyse(vocabulary, settings, &mut observer, budget)?;
            let outcome = match observer.outcome.clone() {
                _ if !invariant.alarms.is_empty() => Err(Objection::Unsafe),
                outcome => outcome.and_then(|points| observer.justify_empty_answers(&invariant, points)),
            };
            let attempt = Attempt { representation, invariant, outcome };
            if attempt.outcome.is_ok() {
                return Ok(Some(attempt));
            }
            let is_further = |best: &Attempt| {
                lengths == Lengths::Coarse && attempt.invariant.views.len() > best.invariant.views.len()
            };
            if best.as_ref().is_none_or(is_further) {
                best = Some(attempt);
            }
        }
    }
    Ok(best)
}

fn with_ghosts(program: &Program, plain: &Vocabulary, container: Container) -> (Vocabulary, [Symbol; 2]) {
    let mut graphs = plain.graphs.clone();
    let ghosts @ [value, is_done] =
        [("value", Sort::Word), ("done", Sort::Bool)].map(|(name, sort)| graphs.auxiliary(name, sort, false));
    for op in [container.add, container.remove] {
        let code = &mut graphs.threads[op];
        let start = code.locations[code.entry].outgoing[0];
        let mut commands = vec![Command::set(is_done, Term::Bool(false))];
        for &argument in &code.parameters {
            commands.push(Command::Assume(Term::compare(
                Relation::NotEqual,
                Term::Word(argument),
                Term::Int(0),
            )));
            commands.push(Command::set(value, Term::Word(argument)));
        }
        code.edges[start].commands = commands;
        for at in code.locations.ids() {
            let added = if at == code.entry { &code.parameters[..] } else { &ghosts };
            code.locations[at].live.extend(added);
        }
    }
    (Vocabulary::of_prepared(program, graphs), ghosts)
}

impl Monitor for Observer<'_> {
    fn accepts_start(&mut self, graph: &ListGraph) -> bool {
        self.is_empty(graph) || self.object(Objection::NotEmptyAtFirst)
    }

    fn accepts(&mut self, step: Step, graph: &mut ListGraph) -> bool {
        let code = &self.vocabulary.graphs.threads[step.thread];
        let edge = &code.edges[step.edge];
        let mut checked =
            if graph.overwritten.is_empty() { Ok(()) } else { self.change(step, edge.span, graph) };
        if code.locations[edge.to].is_exit {
            checked = checked.and_then(|()| self.answer(step, edge.span, graph));
        }
        checked.err().is_none_or(|objection| self.object(objection))
    }

    fn accepts_alarms(&self) -> bool {
        false
    }
}

impl Observer<'_> {
    fn object(&mut self, objection: Objection) -> bool {
        self.outcome = Err(objection);
        false
    }

    fn is_empty(&self, graph: &ListGraph) -> bool {
        self.representation.read(graph, self.vocabulary).is_some_and(|items| items.is_empty())
    }

    fn is_done(&self, graph: &ListGraph) -> bool {
        graph.variables[self.vocabulary.slots[self.ghosts[1]]].range() == self.vocabulary.scale.of(1)
    }

    fn change(&mut self, step: Step, span: Span, graph: &mut ListGraph) -> Result<(), Objection> {
        let (vocabulary, representation) = (self.vocabulary, self.representation);
        for node in graph.ids() {
            if !graph[node].is_segment {
                graph.named(Place::Field(node, representation.field.index()), vocabulary);
            }
        }
        let mut earlier = graph.clone();
        graph.overwritten.iter().rev().for_each(|&(place, old)| earlier.set(place, old));
        let read = |graph| representation.read(graph, vocabulary).ok_or(Objection::LosesForm(span));
        let (before, after) = (read(&earlier)?, read(graph)?);
        let same = |a: &[Item], b: &[Item]| {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.is_surely(b, vocabulary))
        };
        if same(&before, &after) {
            return Ok(());
        }
        let [value, is_done] = self.ghosts.map(|ghost| vocabulary.slots[ghost]);
        let adds = step.thread == self.container.add;
        let (moved, others) = match (adds, self.container.spec) {
            (false, _) => (before.split_first(), &after),
            (true, Spec::Stack) => (after.split_first(), &before),
            (true, Spec::Queue) => (after.split_last(), &before),
        };
        let moved = moved.filter(|(_, rest)| same(rest, others)).and_then(|(item, _)| item.value);
        graph.variables[value] = match moved {
            _ if self.is_done(graph) => return Err(Objection::SecondChange(span)),
            Some(moved) if !adds => moved.claimed(false),
            Some(moved) if moved.is_surely(graph.variables[value], vocabulary) => Value::DEAD,
            _ => return Err(Objection::WrongChange(span)),
        };
        graph.variables[is_done] = Value::within(vocabulary.scale.of(1));
        if let Ok(points) = &mut self.outcome {
            if adds { &mut points.adding } else { &mut points.removing }.insert(span);
        }
        Ok(())
    }

    fn answer(&self, step: Step, span: Span, graph: &ListGraph) -> Result<(), Objection> {
        let vocabulary = self.vocabulary;
        let value = |symbol: Symbol| graph.variables[vocabulary.slots[symbol]];
        if step.thread == self.container.add {
            return self.is_done(graph).then_some(()).ok_or(Objection::NothingAdded(span));
        }
        let expected =
            if self.is_done(graph) { value(self.ghosts[0]) } else { Value::within(vocabulary.scale.of(0)) };
        let result = vocabulary.graphs.threads[step.thread].result.map(value);
        result
            .filter(|result| result.is_surely(expected, vocabulary))
            .map(drop)
            .ok_or(Objection::WrongResult(span))
    }

    /// Every way to an empty answer must pass a view whose sequence is empty.
    fn justify_empty_answers(&self, invariant: &Invariant, points: Points) -> Result<Points, Objection> {
        let (remove, graphs) = (self.container.remove, &self.vocabulary.graphs);
        let code = &graphs.threads[remove];
        let span = |way: &Transition| graphs.threads[way.step.thread].edges[way.step.edge].span;
        let ways = invariant.transitions.iter().filter(|way| invariant.view(way.from).thread == remove);
        let outgoing = ways.clone().into_group_map_by(|way| way.from);
        let is_start =
            |id: &ViewId| invariant.view(*id).thread == remove && invariant.view(*id).at == code.entry;
        // A call has not begun while it is at the entry.
        let is_empty = invariant
            .ids()
            .map(|id| !is_start(&id) && self.is_empty(&invariant.view(id).graph))
            .collect_vec();
        let unjustified = |is_witness: &dyn Fn(&Transition) -> bool| {
            let (mut waiting, mut seen) =
                (invariant.ids().filter(is_start).collect_vec(), vec![false; is_empty.len()]);
            while let Some(from) = waiting.pop() {
                for &way in outgoing.get(&from).into_iter().flatten().filter(|way| !is_witness(way)) {
                    let view = invariant.view(way.to);
                    if code.locations[view.at].is_exit && !self.is_done(&view.graph) {
                        return Some(span(way));
                    }
                    waiting.extend((!std::mem::replace(&mut seen[way.to.index()], true)).then_some(way.to));
                }
            }
            None
        };
        if let Some(answer) = unjustified(&|way| is_empty[way.from.index()]) {
            return Err(Objection::NeverEmpty(answer));
        }
        let is_look = |way: &Transition| way.kind == Kind::Read && is_empty[way.from.index()];
        let looks: BTreeSet<Span> = ways.filter(|way| is_look(way)).map(span).collect();
        let empty =
            looks.into_iter().rfind(|&look| unjustified(&|way| is_look(way) && span(way) == look).is_none());
        Ok(Points { has_empty_answer: unjustified(&|_| false).is_some(), empty, ..points })
    }
}

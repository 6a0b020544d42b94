//! The succinct automata of both programs over one set of variables, and their products.

use std::cell::RefCell;
use std::rc::Rc;

use indexmap::IndexSet;
use itertools::Itertools;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::budget::{Budget, GaveUp, Limited};
use crate::lang::graph::{Command, Graph, Graphs, Location, Point, Role, Symbol, Term};
use crate::lang::{Coupling, Id, Operator, Relation, Side, Sort, Span, Table, ThreadId};
use crate::rg::{Action, Analysis, Cuboid, States};

const MOST_LOCATIONS: usize = 20_000;
/// In nodes of its invariants and guards.
const LARGEST_AUTOMATON: u64 = 2_000_000;

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    pub side: Side,
    pub is_flag: bool,
    pub scope: Scope,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Global,
    /// A local of this component of a product. Outside a product it is 0.
    Local(usize),
    /// A value that is chosen freely.
    Input,
}

pub type Variables = RefCell<Table<Symbol, Variable>>;

#[derive(Clone)]
pub struct Automaton {
    pub places: Table<Location, Place>,
    pub entry: Location,
    pub locals: Vec<Symbol>,
    pub parameters: Vec<Symbol>,
}

#[derive(Clone)]
pub struct Place {
    /// The next statement of each component, or `None` at its end.
    pub spans: Vec<Option<Span>>,
    pub invariant: Vec<Rc<Term>>,
    pub is_atomic: bool,
    pub live: Vec<Symbol>,
    pub arrows: Vec<Arrow>,
    /// What the other threads can do here. Their locals are free.
    pub environment: Vec<Rc<[Command]>>,
}

#[derive(Clone)]
pub struct Arrow {
    pub to: Location,
    pub commands: Rc<[Command]>,
    pub component: usize,
    pub span: Span,
}

/// One program, with its globals among the common variables.
pub struct Half<'h> {
    side: Side,
    pub graphs: &'h Graphs,
    /// Without it every state is possible, and every step of the others.
    analysis: Option<Analysis<'h>>,
    variables: &'h Variables,
    globals: Vec<Symbol>,
}

/// The variables of `coupling`, under the same symbols.
pub fn variables(coupling: &Coupling) -> Variables {
    let globals = coupling.globals.values();
    RefCell::new(
        globals
            .map(|it| Variable {
                name: it.name.clone(),
                side: it.side,
                is_flag: it.is_flag,
                scope: Scope::Global,
            })
            .collect(),
    )
}

impl<'h> Half<'h> {
    pub fn new(
        side: Side,
        graphs: &'h Graphs,
        analysis: Option<Analysis<'h>>,
        variables: &'h Variables,
    ) -> Self {
        let declared = variables
            .borrow()
            .iter()
            .filter(|(_, it)| it.side == side)
            .map(|(symbol, _)| symbol)
            .collect_vec();
        let mut half = Half { side, graphs, analysis, variables, globals: declared };
        let locks = graphs.globals().filter(|&global| graphs.symbols[global].role != Role::Declared);
        half.globals.extend(locks.map(|lock| half.declare(lock, Scope::Global)).collect_vec());
        half
    }

    /// The graphs with the locals that say who holds each lock. They have the same locations.
    fn analysed(&self) -> &Graphs {
        self.analysis.as_ref().map_or(self.graphs, |analysis| &analysis.graphs)
    }

    fn declare(&self, symbol: Symbol, scope: Scope) -> Symbol {
        let info = &self.analysed().symbols[symbol];
        self.variables.borrow_mut().push(Variable {
            name: info.name.clone(),
            side: self.side,
            is_flag: info.sort == Sort::Bool,
            scope,
        })
    }

    /// Gives each local a new symbol when it is first met. The globals of a graph come first.
    fn renaming<'r>(
        &'r self,
        scope: Scope,
        locals: &'r RefCell<FxHashMap<Symbol, Symbol>>,
    ) -> impl Fn(Symbol) -> Symbol + 'r {
        move |symbol| match self.globals.get(symbol.index()) {
            Some(&global) => global,
            None => *locals.borrow_mut().entry(symbol).or_insert_with(|| self.declare(symbol, scope)),
        }
    }

    pub fn init(&self) -> Limited<Automaton> {
        self.plain(&self.graphs.init, 0, |_, _, _| Ok(()))
    }

    fn plain(
        &self,
        graph: &Graph,
        component: usize,
        complete: impl Fn(Location, &mut Place, &dyn Fn(Symbol) -> Symbol) -> Limited<()>,
    ) -> Limited<Automaton> {
        let locals = RefCell::default();
        let rename = self.renaming(Scope::Local(component), &locals);
        let place = |(at, point): (Location, &Point)| {
            let arrows = graph.outgoing(at).map(|(_, edge)| {
                let commands = edge.commands.iter().map(|command| command.renamed(&rename)).collect();
                Arrow { to: edge.to, commands, component, span: edge.span }
            });
            let mut place = Place {
                spans: vec![(!point.is_exit).then_some(point.span)],
                invariant: Vec::new(),
                is_atomic: point.is_atomic(),
                live: point.live.iter().map(|&local| rename(local)).collect(),
                arrows: arrows.collect(),
                environment: Vec::new(),
            };
            complete(at, &mut place, &rename).map(|()| place)
        };
        let places = graph.locations.iter().map(place).try_collect()?;
        let parameters = graph.parameters.iter().map(|&parameter| rename(parameter)).collect();
        let locals = locals.borrow().values().copied().sorted().collect();
        Ok(Automaton { places, entry: graph.entry, locals, parameters })
    }

    /// One thread, with the invariants and the environment that `rg` has generated.
    pub fn thread(&self, id: ThreadId, component: usize, budget: &Budget) -> Limited<Automaton> {
        let others = RefCell::default();
        let elsewhere = self.renaming(Scope::Input, &others);
        let counted = |term: Term| {
            let mut size = 4;
            term.walk(&mut |_| size += 1);
            budget.spend(size).map(|()| term)
        };
        let complete = |at, place: &mut Place, rename: &dyn Fn(Symbol) -> Symbol| {
            if let Some(analysis) = &self.analysis {
                let invariant = counted(self.condition(&analysis.threads[id].invariants[at]))?;
                place.invariant.push(Rc::new(invariant.renamed(&rename)));
            }
            for (guard, commands) in self.environment(id, at) {
                let guard = Command::Assume(counted(guard)?);
                place.environment.push(
                    [&guard].into_iter().chain(commands).map(|command| command.renamed(&elsewhere)).collect(),
                );
            }
            Ok(())
        };
        budget.within(LARGEST_AUTOMATON, || self.plain(&self.graphs.threads[id], component, complete))
    }

    fn environment(&self, id: ThreadId, at: Location) -> Vec<(Term, &[Command])> {
        let threads = &self.analysed().threads;
        match &self.analysis {
            Some(analysis) => {
                // No other thread holds a lock that this one surely does.
                let holds = |states: &Cuboid, token| states.get(token).low().is_some_and(|low| low > 0);
                let tokens = analysis.auxiliaries.iter().map(|&(token, _)| token);
                let held = tokens
                    .filter(|&token| analysis.threads[id].invariants[at].iter().all(|it| holds(it, token)))
                    .collect_vec();
                let step = |(action, guard): (Action, &States)| {
                    let Action::Transition(thread, edge) = action else { return None };
                    let guard = guard
                        .iter()
                        .filter(|it| !held.iter().any(|&token| holds(it, token)))
                        .cloned()
                        .collect_vec();
                    (!guard.is_empty())
                        .then(|| (self.condition(&guard), &threads[thread].edges[edge].commands[..]))
                };
                analysis.environment(id, at).filter_map(step).collect()
            }
            None => (threads.iter().filter(|&(other, graph)| other != id || graph.has_copies()))
                .flat_map(|(_, graph)| {
                    graph.edges.values().map(|edge| (Term::Bool(true), &edge.commands[..]))
                })
                .collect(),
        }
    }

    /// Without the auxiliary variables, which other threads can change.
    fn condition(&self, states: &[Cuboid]) -> Term {
        let joined =
            |operator, parts: Vec<Term>| parts.into_iter().tree_reduce(|a, b| Term::binary(operator, a, b));
        let case = |each: &Cuboid| {
            let bounds =
                each.bounds().iter().filter(|bound| bound.0.index() < self.graphs.symbols.len()).flat_map(
                    |&(symbol, range)| match self.graphs.symbols[symbol].sort {
                        Sort::Bool => [
                            range.low().filter(|&low| low > 0).map(|_| true),
                            range.high().filter(|&high| high < 1).map(|_| false),
                        ]
                        .map(|truth| Some(Term::Flag(symbol).is(truth?))),
                        _ => [(Relation::GreaterEqual, range.low()), (Relation::LessEqual, range.high())]
                            .map(|(relation, bound)| {
                                Some(Term::compare(relation, Term::Word(symbol), Term::Int(bound?)))
                            }),
                    },
                );
            joined(Operator::And, bounds.flatten().collect()).unwrap_or(Term::Bool(true))
        };
        joined(Operator::Or, states.iter().map(case).collect()).unwrap_or(Term::Bool(false))
    }
}

/// The parallel composition of all threads of a program. It has no environment.
pub fn product(components: &[Automaton]) -> Limited<Automaton> {
    let start = components.iter().map(|component| component.entry).collect_vec();
    let (mut tuples, mut places) = (IndexSet::<_, FxBuildHasher>::from_iter([start]), Table::default());
    while let Some(tuple) = tuples.get_index(places.len()).cloned() {
        if tuples.len() * components.len() > MOST_LOCATIONS {
            return Err(GaveUp::OutOfSteps);
        }
        let parts = components.iter().zip(&tuple).map(|(component, &at)| &component.places[at]).collect_vec();
        let is_atomic = parts.iter().any(|part| part.is_atomic);
        let arrows =
            parts.iter().filter(|part| part.is_atomic == is_atomic).flat_map(|part| &part.arrows).map(
                |arrow| {
                    let mut next = tuple.clone();
                    next[arrow.component] = arrow.to;
                    Arrow { to: Location::new(tuples.insert_full(next).0), ..arrow.clone() }
                },
            );
        places.push(Place {
            arrows: arrows.collect(),
            spans: parts.iter().flat_map(|part| part.spans.clone()).collect(),
            // Inside a block that excludes them, the others' invariants need not hold.
            invariant: parts
                .iter()
                .filter(|part| part.is_atomic == is_atomic)
                .flat_map(|part| part.invariant.clone())
                .collect(),
            is_atomic,
            live: parts.iter().flat_map(|part| part.live.clone()).collect(),
            environment: Vec::new(),
        });
    }
    Ok(Automaton {
        places,
        entry: Location::new(0),
        locals: components.iter().flat_map(|component| component.locals.clone()).collect(),
        parameters: components.iter().flat_map(|component| component.parameters.clone()).collect(),
    })
}

impl Automaton {
    /// Each once, although a product repeats them.
    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        let arrows = self.places.values().flat_map(|place| &place.arrows);
        arrows.unique_by(|arrow| arrow.commands.as_ptr()).flat_map(|arrow| arrow.commands.iter())
    }
}

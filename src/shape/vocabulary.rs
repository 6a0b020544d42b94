//! The program as the shape analysis sees it: where each variable is kept, and what links its lists.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::range::{Range, Scale};
use crate::lang::graph::{Command, Graph, Graphs, Role, Symbol, Term};
use crate::lang::{FieldId, Id, Operator, Program, Sort, Table};

pub struct Vocabulary {
    /// Each starts with a step that does nothing, so that no edge returns to its entry.
    pub graphs: Graphs,
    /// The globals come first, and the locals of each thread after them.
    pub slots: Table<Symbol, usize>,
    pub globals: usize,
    pub variables: usize,
    pub fields: Table<FieldId, Sort>,
    /// The field that segments follow: `next`, unless that holds no pointers.
    pub link: FieldId,
    pub pointer_globals: Vec<Symbol>,
    pub pointer_fields: Vec<FieldId>,
    /// The globals that only `init` writes. The fields of their cells count as globals too.
    pub anchors: Vec<Symbol>,
    pub scale: Scale,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Holder {
    Variable(Symbol),
    Field(FieldId),
}

pub fn commands(graph: &Graph) -> impl Iterator<Item = &Command> {
    graph.edges.values().flat_map(|edge| &edge.commands)
}

impl Vocabulary {
    pub fn new(program: &Program, mut graphs: Graphs) -> Vocabulary {
        exclude_others_from_atomic_loops(&mut graphs);
        graphs.threads.ids().for_each(|id| graphs.threads[id].prepend(Command::Assign(Vec::new())));
        Vocabulary::of_prepared(program, graphs)
    }

    /// For graphs of a vocabulary that have gained variables since.
    pub fn of_prepared(program: &Program, graphs: Graphs) -> Vocabulary {
        let mut slots: Table<Symbol, usize> = graphs.symbols.ids().map(|_| 0).collect();
        let globals = graphs.globals().enumerate().map(|(slot, global)| slots[global] = slot).count();
        // Several threads may have the same auxiliary local, so those come first.
        let is_ghost =
            |symbol: &Symbol| !graphs.is_global(*symbol) && graphs.symbols[*symbol].role == Role::Auxiliary;
        let first = globals
            + graphs
                .symbols
                .ids()
                .filter(is_ghost)
                .enumerate()
                .map(|(at, ghost)| slots[ghost] = globals + at)
                .count();
        let mut variables = first;
        for graph in graphs.all() {
            let mentioned =
                commands(graph).flat_map(|command| command.reads().into_iter().chain(command.writes()));
            let live = graph.locations.values().flat_map(|point| point.live.iter().copied());
            let locals = mentioned
                .chain(live)
                .filter(|&symbol| !graphs.is_global(symbol) && !is_ghost(&symbol))
                .unique();
            let count = locals.enumerate().map(|(at, local)| slots[local] = first + at).count();
            variables = variables.max(first + count);
        }
        let pointers = pointer_holders(&graphs);
        let pointer_fields =
            program.fields.ids().filter(|&id| pointers.contains(&Holder::Field(id))).collect_vec();
        let pointer_globals =
            graphs.globals().filter(|&id| pointers.contains(&Holder::Variable(id))).collect_vec();
        let written: FxHashSet<Symbol> =
            graphs.threads.values().flat_map(commands).flat_map(Command::writes).collect();
        Vocabulary {
            anchors: pointer_globals.iter().copied().filter(|global| !written.contains(global)).collect(),
            link: pointer_fields.first().copied().unwrap_or(FieldId::NEXT),
            fields: program.fields.ids().map(|field| program.field(field).sort()).collect(),
            scale: scale(&graphs),
            graphs,
            slots,
            globals,
            variables,
            pointer_globals,
            pointer_fields,
        }
    }

    /// What a variable or field of this sort holds before it is assigned.
    pub fn arbitrary(&self, sort: Sort) -> Range {
        match sort {
            Sort::Word => self.scale.integers() | Range::STRAY,
            Sort::Int => self.scale.integers(),
            Sort::Bool => self.scale.between(0, 1),
        }
    }

    /// The positions of the fields other than the link.
    pub fn data_fields(&self) -> impl Iterator<Item = usize> + use<> {
        let link = self.link.index();
        (0..self.fields.len()).filter(move |&field| field != link)
    }
}

/// An `atomic` block with a loop has several steps. A flag keeps the other threads still meanwhile.
fn exclude_others_from_atomic_loops(graphs: &mut Graphs) {
    if !graphs.threads.values().any(|graph| graph.locations.values().any(|point| point.is_atomic())) {
        return;
    }
    let flag = graphs.auxiliary("in_atomic", Sort::Bool, true);
    graphs.init.prepend(Command::set(flag, Term::Bool(false)));
    for id in graphs.threads.ids() {
        let graph = &mut graphs.threads[id];
        for edge in graph.edges.ids() {
            let edge = &mut graph.edges[edge];
            let [from, to] = [edge.from, edge.to].map(|at| graph.locations[at].is_atomic());
            edge.commands.splice(..0, (!from).then(|| Command::Assume(Term::Flag(flag).is(false))));
            edge.commands.extend((from != to).then(|| Command::set(flag, Term::Bool(to))));
        }
    }
}

/// Everything that a result of `new()` may be copied to.
fn pointer_holders(graphs: &Graphs) -> FxHashSet<Holder> {
    let (mut holders, mut copies) = (FxHashSet::default(), Vec::new());
    for command in graphs.all().flat_map(commands) {
        let source = |term: &Term| term.symbol().map(Holder::Variable);
        match *command {
            Command::New(into) => _ = holders.insert(Holder::Variable(into)),
            Command::Load { into, field, .. } => copies.push((Holder::Field(field), Holder::Variable(into))),
            Command::Store { field, ref value, .. } => {
                copies.extend(source(value).zip(Some(Holder::Field(field))))
            }
            Command::Assign(ref pairs) => copies
                .extend(pairs.iter().filter_map(|(to, value)| Some((source(value)?, Holder::Variable(*to))))),
            _ => {}
        }
    }
    let targets = copies.into_iter().into_group_map();
    let mut waiting = holders.iter().copied().collect_vec();
    while let Some(from) = waiting.pop() {
        waiting.extend(targets.get(&from).into_iter().flatten().filter(|&&to| holders.insert(to)));
    }
    holders
}

fn scale(graphs: &Graphs) -> Scale {
    let (mut tested, mut others, mut counts) = (Vec::new(), Vec::new(), false);
    for term in graphs.all().flat_map(commands).flat_map(Command::terms) {
        term.walk(&mut |part| match part {
            Term::Int(n) => others.push(*n),
            Term::Binary(Operator::Arithmetic(_), _) => counts = true,
            Term::Binary(_, both) => tested
                .extend(both.iter().filter_map(|side| if let Term::Int(n) = side { Some(*n) } else { None })),
            _ => {}
        });
    }
    let counts = counts && !tested.is_empty();
    Scale::new(tested.into_iter().chain(others).unique(), counts)
}

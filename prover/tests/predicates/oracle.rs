//! What formulas with predicates mean in small states. It shares nothing with the prover.

use std::collections::BTreeMap;

use itertools::Itertools;

pub type Name = &'static str;
/// 0 is `nil`, and the others are addresses.
pub type Value = u8;

pub const FIELDS: [Name; 2] = ["next", "side"];

#[derive(Clone, Debug)]
pub enum Atom<T = Name> {
    Compare(T, bool, T),
    Cell(T, [Option<T>; 2]),
    Call(Name, Vec<T>),
}

pub type Disjunct = Vec<Atom>;

#[derive(Clone, Debug)]
pub struct Definition {
    pub name: Name,
    pub parameters: Vec<Name>,
    pub rules: Vec<Disjunct>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    pub store: BTreeMap<Name, Value>,
    pub heap: BTreeMap<Value, [Value; 2]>,
}

impl<T: Copy> Atom<T> {
    pub fn map<U>(&self, mut image: impl FnMut(T) -> U) -> Atom<U> {
        match self {
            Atom::Compare(a, equal, b) => Atom::Compare(image(*a), *equal, image(*b)),
            Atom::Cell(at, fields) => Atom::Cell(image(*at), fields.map(|field| field.map(&mut image))),
            Atom::Call(name, arguments) => Atom::Call(name, arguments.iter().copied().map(image).collect()),
        }
    }
}

/// Reads the shorthand `a=b a#b a>b,_ p:a,b`: equal, unequal, a cell and a call.
pub fn atoms(shorthand: Name) -> Disjunct {
    let atom = |word: Name| {
        let at = word.find(['=', '#', '>', ':']).unwrap();
        let (first, rest) = (&word[..at], word[at + 1..].split(',').collect_vec());
        match &word[at..=at] {
            ":" => Atom::Call(first, rest),
            ">" => Atom::Cell(first, [0, 1].map(|field| Some(rest[field]).filter(|&name| name != "_"))),
            sign => Atom::Compare(first, sign == "=", rest[0]),
        }
    };
    shorthand.split_whitespace().map(atom).collect()
}

pub fn text(formula: &[Disjunct]) -> String {
    let atom = |atom: &Atom| match atom {
        Atom::Compare(a, equal, b) => format!("{a} {} {b}", if *equal { "=" } else { "!=" }),
        Atom::Cell(at, fields) => {
            let fields =
                FIELDS.iter().zip(fields).map(|(field, it)| format!("{field}: {}", it.unwrap_or("_")));
            format!("{at} |-> {{{}}}", fields.format(", "))
        }
        Atom::Call(name, arguments) => format!("{name}({})", arguments.join(", ")),
    };
    let disjunct =
        |atoms: &Disjunct| format!("({})", atoms.iter().map(atom).chain(["emp".into()]).join(" * "));
    formula.iter().map(disjunct).join(" || ")
}

/// Lays a formula over a heap, or builds the heaps of a formula, by trying every value of every variable.
#[derive(Clone)]
struct Attempt {
    /// Variable 0 is `nil`.
    values: Vec<Option<Value>>,
    /// No greater value is in use, so all greater ones are alike.
    greatest: Value,
    todo: Vec<Atom<usize>>,
    /// The variables in each cell so far.
    cells: BTreeMap<Value, [usize; 2]>,
}

#[derive(Clone, Copy)]
enum Task<'a> {
    Build { most_cells: usize },
    Match(&'a BTreeMap<Value, [Value; 2]>),
}

impl Attempt {
    fn push(&mut self, atoms: &[Atom], scope: &mut BTreeMap<Name, usize>) {
        scope.insert("nil", 0);
        for atom in atoms {
            let atom = atom.map(|name| *scope.entry(name).or_insert_with(|| self.unknown()));
            self.todo.push(atom);
        }
    }

    fn unknown(&mut self) -> usize {
        self.values.push(None);
        self.values.len() - 1
    }

    fn each_value(&self, var: usize) -> impl Iterator<Item = Attempt> {
        (0..=self.greatest + 1).map(move |value| {
            let mut next = self.clone();
            (next.values[var], next.greatest) = (Some(value), self.greatest.max(value));
            next
        })
    }

    /// Goes on until `found` returns true. Every recursive rule has a cell, so this ends.
    fn run(mut self, system: &[Definition], task: Task, found: &mut dyn FnMut(&Attempt) -> bool) -> bool {
        let is_known = |var: &usize| self.values[*var].is_some();
        let urgency = |atom: &Atom<usize>| match atom {
            Atom::Compare(a, _, b) if is_known(a) && is_known(b) => 0,
            Atom::Cell(at, _) if is_known(at) => 1,
            Atom::Compare(a, true, b) if a != b => 2,
            Atom::Cell(..) => 3,
            Atom::Call(..) => 4,
            Atom::Compare(..) => 5,
        };
        let Some(index) = self.todo.iter().position_min_by_key(urgency) else {
            return !matches!(task, Task::Match(heap) if heap.len() > self.cells.len()) && found(&self);
        };
        if let Atom::Compare(a, true, b) = self.todo[index]
            && let Some(value) = self.values[a].xor(self.values[b])
        {
            (self.values[a], self.values[b]) = (Some(value), Some(value));
        }
        let needed = match self.todo[index] {
            Atom::Compare(a, _, b) => vec![a, b],
            Atom::Cell(at, _) => vec![at],
            Atom::Call(..) => Vec::new(),
        };
        if let Atom::Cell(at, _) = self.todo[index] {
            let most_cells = match task {
                Task::Build { most_cells } => most_cells,
                Task::Match(heap) => heap.len(),
            };
            let is_taken = self.values[at].is_some_and(|at| at == 0 || self.cells.contains_key(&at));
            if is_taken || self.cells.len() == most_cells {
                return false;
            }
        }
        if let Some(&var) = needed.iter().find(|&&var| self.values[var].is_none()) {
            return self.each_value(var).any(|next| next.run(system, task, found));
        }
        match self.todo.remove(index) {
            Atom::Compare(a, equal, b) => {
                (self.values[a] == self.values[b]) == equal && self.run(system, task, found)
            }
            Atom::Cell(at, fields) => {
                let at = self.values[at].unwrap();
                let fields = fields.map(|var| var.unwrap_or_else(|| self.unknown()));
                self.cells.insert(at, fields);
                let Task::Match(heap) = task else {
                    // `v = v` comes last, and gives a value to what has none by then.
                    self.todo.extend(fields.map(|var| Atom::Compare(var, true, var)));
                    return self.run(system, task, found);
                };
                let mut fits = |(var, &it): (usize, &Value)| *self.values[var].get_or_insert(it) == it;
                heap.get(&at).is_some_and(|contents| fields.into_iter().zip(contents).all(&mut fits))
                    && self.run(system, task, found)
            }
            Atom::Call(name, arguments) => {
                let definition = system.iter().find(|definition| definition.name == name).unwrap();
                definition.rules.iter().any(|rule| {
                    let mut next = self.clone();
                    next.push(
                        rule,
                        &mut definition.parameters.iter().copied().zip(arguments.clone()).collect(),
                    );
                    next.run(system, task, found)
                })
            }
        }
    }
}

pub fn holds(system: &[Definition], formula: &[Disjunct], state: &State) -> bool {
    let all = state.store.values().chain(state.heap.keys()).chain(state.heap.values().flatten());
    let greatest = all.copied().max().unwrap_or(0);
    formula.iter().any(|atoms| {
        let values = [0].into_iter().chain(state.store.values().copied()).map(Some).collect();
        let mut attempt = Attempt { values, greatest, todo: Vec::new(), cells: BTreeMap::new() };
        attempt.push(atoms, &mut state.store.keys().copied().zip(1..).collect());
        attempt.run(system, Task::Match(&state.heap), &mut |_| true)
    })
}

/// Where unnamed fields make more models than this, the larger ones are left out.
const MOST_MODELS: usize = 300;

/// The models with at most `most_cells` cells, up to renaming, with a value for each of `free`.
pub fn models(system: &[Definition], atoms: &[Atom], free: &[Name], most_cells: usize) -> Vec<State> {
    let mut attempt =
        Attempt { values: vec![Some(0)], greatest: 0, todo: Vec::new(), cells: BTreeMap::new() };
    let (mut scope, mut states) = (BTreeMap::new(), Vec::new());
    attempt.push(&free.iter().map(|&name| Atom::Compare(name, true, name)).collect_vec(), &mut scope);
    attempt.push(atoms, &mut scope);
    for most_cells in 0..=most_cells {
        attempt.clone().run(system, Task::Build { most_cells }, &mut |found| {
            let store = free.iter().map(|&name| (name, found.values[scope[name]].unwrap())).collect();
            let heap =
                found.cells.iter().map(|(&at, fields)| (at, fields.map(|var| found.values[var].unwrap())));
            states.extend((found.cells.len() == most_cells).then(|| State { store, heap: heap.collect() }));
            states.len() >= MOST_MODELS
        });
    }
    states.into_iter().unique().collect()
}

//! Turns expressions into commands: one row of them for each way through a `cas`, `&&` or `||`.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Command, Role, Symbol, SymbolInfo, Term};
use crate::lang::ids::ids;
use crate::lang::{
    Expr, ExprKind, Id, Operator, Place, Program, Relation, ResourceId, Sort, SyntaxError, Table, Unit,
    Value, VarId,
};

ids! {
    /// A thread of control within one graph: its own, or one of its parallel calls.
    Lane,
}

const MOST_PATHS: usize = 1024;

pub fn unused(name: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let numbered = (2..).map(|number| format!("{name}_{number}"));
    [name.to_owned()].into_iter().chain(numbered).find(|name| !is_taken(name)).unwrap_or_default()
}

/// Makes the symbols of all graphs.
pub struct Scope<'p> {
    pub program: &'p Program,
    pub symbols: Table<Symbol, SymbolInfo>,
    globals: FxHashMap<VarId, Symbol>,
    pub locks: FxHashMap<ResourceId, Symbol>,
    global_names: FxHashSet<String>,
    /// The rest is about the current graph. Without recursion a procedure runs once at a time in a lane.
    locals: FxHashMap<(Lane, VarId), Symbol>,
    local_names: FxHashSet<String>,
    temporaries: FxHashMap<(usize, Sort), Symbol>,
}

impl<'p> Scope<'p> {
    pub fn new(program: &'p Program) -> Self {
        let mut scope = Scope {
            program,
            symbols: Table::default(),
            globals: FxHashMap::default(),
            locks: FxHashMap::default(),
            global_names: FxHashSet::default(),
            locals: FxHashMap::default(),
            local_names: FxHashSet::default(),
            temporaries: FxHashMap::default(),
        };
        for (id, variable) in program.variables.iter().filter(|&(id, _)| program.is_global(id)) {
            let symbol = scope.declare(&variable.name, program.sort(variable.slot), true, Role::Declared);
            scope.globals.insert(id, symbol);
        }
        for resource in program.regions.values().map(|region| region.resource) {
            if resource != ResourceId::ATOMIC && !scope.locks.contains_key(&resource) {
                let name = format!("{}_held", program.resources[resource].name);
                let symbol = scope.declare(&name, Sort::Bool, true, Role::Lock(resource));
                scope.locks.insert(resource, symbol);
            }
        }
        scope
    }

    pub fn start_graph(&mut self, unit: Unit) {
        self.locals.clear();
        self.local_names.clear();
        self.temporaries.clear();
        // Its own locals get the first pick of names.
        for &local in &self.program.body(unit).locals {
            self.variable(Lane::new(0), local);
        }
    }

    fn declare(&mut self, name: &str, sort: Sort, is_global: bool, role: Role) -> Symbol {
        let name = unused(name, |name| self.global_names.contains(name) || self.local_names.contains(name));
        if is_global { &mut self.global_names } else { &mut self.local_names }.insert(name.clone());
        self.symbols.push(SymbolInfo { name, sort, is_global, role })
    }

    pub fn variable(&mut self, lane: Lane, id: VarId) -> Symbol {
        if let Some(&known) = self.globals.get(&id).or(self.locals.get(&(lane, id))) {
            return known;
        }
        let variable = &self.program.variables[id];
        let symbol = self.declare(&variable.name, self.program.sort(variable.slot), false, Role::Declared);
        self.locals.insert((lane, id), symbol);
        symbol
    }

    fn temporary(&mut self, number: usize, sort: Sort) -> Symbol {
        if let Some(&known) = self.temporaries.get(&(number, sort)) {
            return known;
        }
        let symbol = self.declare("tmp", sort, false, Role::Temporary);
        self.temporaries.insert((number, sort), symbol);
        symbol
    }

    pub fn read(&self, symbol: Symbol) -> Term {
        if self.symbols[symbol].sort == Sort::Bool { Term::Flag(symbol) } else { Term::Word(symbol) }
    }
}

pub fn arbitrary(sort: Sort) -> Term {
    if sort == Sort::Bool { Term::AnyFlag } else { Term::AnyWord }
}

pub type Path = Vec<Command>;

/// Each way through, with what it computes.
pub type Paths<T> = Result<Vec<(Path, T)>, SyntaxError>;

/// Lowers the expressions of one step.
pub struct Lowering<'s, 'p> {
    pub scope: &'s mut Scope<'p>,
    pub lane: Lane,
    /// The parameters that stand for a caller's variable.
    pub references: &'s [(VarId, Symbol)],
    pub temporaries: usize,
}

fn has(expr: &Expr, is_wanted: impl Fn(&Expr) -> bool) -> bool {
    let mut found = false;
    expr.walk(&mut |part| found |= is_wanted(part));
    found
}

fn is_pure(expr: &Expr) -> bool {
    !has(expr, |it| {
        it.is_partial() || matches!(it.kind, ExprKind::Cas(..) | ExprKind::Read(Place { field: Some(_), .. }))
    })
}

/// Both outcomes of `test`, as far as they are possible.
fn branch(path: Path, test: &Term) -> Vec<(Path, bool)> {
    match *test {
        Term::Bool(outcome) => vec![(path, outcome)],
        Term::AnyFlag => vec![(path.clone(), true), (path, false)],
        _ => [true, false]
            .map(|outcome| ([&path[..], &[Command::Assume(test.clone().is(outcome))]].concat(), outcome))
            .into(),
    }
}

impl Lowering<'_, '_> {
    pub fn symbol(&mut self, variable: VarId) -> Symbol {
        let bound = self.references.iter().find(|&&(parameter, _)| parameter == variable);
        bound.map_or_else(|| self.scope.variable(self.lane, variable), |&(_, symbol)| symbol)
    }

    fn temporary(&mut self, sort: Sort) -> Symbol {
        self.temporaries += 1;
        self.scope.temporary(self.temporaries, sort)
    }

    fn read(&mut self, path: &mut Path, place: Place) -> Term {
        let address = self.symbol(place.variable);
        let Some(field) = place.field else { return self.scope.read(address) };
        let into = self.temporary(self.scope.program.field(field).sort());
        path.push(Command::Load { into, address, field, span: place.span });
        self.scope.read(into)
    }

    fn write(&mut self, place: Place, value: Term) -> Command {
        let address = self.symbol(place.variable);
        match place.field {
            Some(field) => Command::Store { address, field, value, span: place.span },
            None => Command::set(address, value),
        }
    }

    fn pure(&mut self, expr: &Expr) -> Term {
        match &expr.kind {
            ExprKind::Int(n) => Term::Int(*n),
            ExprKind::Bool(b) => Term::Bool(*b),
            ExprKind::Read(place) => self.read(&mut Path::new(), *place),
            ExprKind::Not(operand) => Term::Not(Box::new(self.pure(operand))),
            ExprKind::Binary(operator, both) => {
                Term::binary(*operator, self.pure(&both[0]), self.pure(&both[1]))
            }
            ExprKind::Any | ExprKind::Cas(..) => arbitrary(self.scope.program.sort(expr.slot)),
        }
    }

    pub fn value(&mut self, mut path: Path, expr: &Expr) -> Paths<Term> {
        Ok(match &expr.kind {
            _ if is_pure(expr) => vec![(path, self.pure(expr))],
            ExprKind::Read(place) => {
                let value = self.read(&mut path, *place);
                vec![(path, value)]
            }
            ExprKind::Binary(operator @ (Operator::Arithmetic(_) | Operator::Compare(_)), both) => {
                let combine = |(mut path, terms): (Path, Vec<Term>)| {
                    let is_defined = Term::compare(Relation::NotEqual, terms[1].clone(), Term::Int(0));
                    path.extend(expr.is_partial().then_some(Command::Assert(is_defined, expr.span)));
                    (path, Term::binary(*operator, terms[0].clone(), terms[1].clone()))
                };
                self.values(path, &[&both[0], &both[1]])?.into_iter().map(combine).collect()
            }
            _ => self.test(path, expr)?.into_iter().map(|(path, truth)| (path, Term::Bool(truth))).collect(),
        })
    }

    /// From left to right. A value is set aside if a later `cas` could change it.
    pub fn values(&mut self, path: Path, exprs: &[&Expr]) -> Paths<Vec<Term>> {
        let last_cas = exprs.iter().rposition(|expr| expr.has_cas()).unwrap_or(0);
        let mut paths = vec![(path, Vec::new())];
        for (index, expr) in exprs.iter().enumerate() {
            let aside = (index < last_cas).then(|| self.temporary(self.scope.program.sort(expr.slot)));
            let mut longer = Vec::new();
            for (path, terms) in paths {
                for (mut path, mut term) in self.value(path, expr)? {
                    if let Some(aside) = aside {
                        path.push(Command::set(aside, std::mem::replace(&mut term, self.scope.read(aside))));
                    }
                    longer.push((path, [&terms[..], &[term]].concat()));
                }
                limit(&longer, expr)?;
            }
            paths = longer;
        }
        Ok(paths)
    }

    pub fn test(&mut self, path: Path, expr: &Expr) -> Paths<bool> {
        let mut paths = Vec::new();
        match &expr.kind {
            _ if is_pure(expr) => paths = branch(path, &self.pure(expr)),
            ExprKind::Not(operand) => {
                paths.extend(self.test(path, operand)?.into_iter().map(|(path, truth)| (path, !truth)))
            }
            ExprKind::Binary(operator @ (Operator::And | Operator::Or), both) => {
                for (path, truth) in self.test(path, &both[0])? {
                    match truth == (*operator == Operator::Or) {
                        true => paths.push((path, truth)),
                        false => paths.extend(self.test(path, &both[1])?),
                    }
                    limit(&paths, expr)?;
                }
            }
            ExprKind::Cas(_, place, both) => {
                for (mut path, terms) in self.values(path, &[&both[0], &both[1]])? {
                    let current = self.read(&mut path, *place);
                    let test = match terms[0] {
                        Term::Bool(expected) => current.is(expected),
                        _ => Term::compare(Relation::Equal, current, terms[0].clone()),
                    };
                    for (mut path, succeeds) in branch(path, &test) {
                        path.extend(succeeds.then(|| self.write(*place, terms[1].clone())));
                        paths.push((path, succeeds));
                    }
                }
            }
            _ => {
                paths.extend(self.value(path, expr)?.into_iter().flat_map(|(path, test)| branch(path, &test)))
            }
        }
        Ok(paths)
    }

    pub fn assign(&mut self, pairs: &[(Place, Value)]) -> Result<Vec<Path>, SyntaxError> {
        if let [(Place { variable, field: None, .. }, value)] = pairs {
            let into = self.symbol(*variable);
            match *value {
                Value::New => return Ok(vec![vec![Command::New(into)]]),
                Value::Of(Expr {
                    kind: ExprKind::Read(Place { variable, field: Some(field), span }),
                    ..
                }) => {
                    return Ok(vec![vec![Command::Load {
                        into,
                        address: self.symbol(variable),
                        field,
                        span,
                    }]]);
                }
                Value::Of(_) => {}
            }
        }
        let exprs =
            pairs.iter().filter_map(|(_, value)| if let Value::Of(expr) = value { Some(expr) } else { None });
        let paths = self.values(Path::new(), &exprs.collect::<Vec<_>>())?;
        let finish = |(mut path, terms): (Path, Vec<Term>)| {
            let (mut terms, mut variables) = (terms.into_iter(), Vec::<(Symbol, Term)>::new());
            for (place, value) in pairs {
                let term =
                    matches!(value, Value::Of(_)).then(|| terms.next()).flatten().unwrap_or_else(|| {
                        let cell = self.temporary(Sort::Word);
                        path.push(Command::New(cell));
                        Term::Word(cell)
                    });
                // Cells first, while the variables still hold the addresses.
                match self.write(*place, term) {
                    Command::Assign(pair) => {
                        variables.retain(|(earlier, _)| *earlier != pair[0].0);
                        variables.extend(pair);
                    }
                    store => path.push(store),
                }
            }
            path.extend((!variables.is_empty()).then_some(Command::Assign(variables)));
            path
        };
        Ok(paths.into_iter().map(finish).collect())
    }
}

fn limit<T>(paths: &[T], expr: &Expr) -> Result<(), SyntaxError> {
    match paths.len() > MOST_PATHS {
        true => {
            Err(SyntaxError::new(expr.span, format!("this expression can go more than {MOST_PATHS} ways"))
                .hint("split it into several statements"))
        }
        false => Ok(()),
    }
}

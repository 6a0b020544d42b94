//! What all parts of one comparison share: the variables, the relation ι, and the solver.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::automata::{Scope, Variable, Variables};
use super::expr::{Expr, Store};
use super::solver::{Solver, Stuck};
use crate::budget::Budget;
use crate::lang::graph::{Symbol, Term};
use crate::lang::{Iota, Side};
use crate::limits::checkpoint;

/// What a question costs besides its size.
pub const QUESTION: usize = 1000;

pub type Answer<T> = Result<T, Stuck>;

#[derive(Clone)]
pub struct Context<'c> {
    pub variables: &'c Variables,
    pub iota: Iota,
    /// Locks of the source that each response leaves free, so that the next finds them so.
    pub free_locks: Vec<Symbol>,
    pub solver: &'c Solver,
    pub budget: &'c Budget,
}

pub struct Model<'m> {
    values: BTreeMap<Symbol, i128>,
    variables: &'m Variables,
    salt: u64,
}

impl Model<'_> {
    /// Variables that the question left open get scattered values, which rule out accidental facts.
    pub fn value(&self, expr: &Expr) -> Option<i128> {
        expr.value(&|symbol| {
            self.values.get(&symbol).copied().unwrap_or_else(|| {
                let range = if self.variables.borrow()[symbol].is_flag { 2 } else { 997 };
                ((FxBuildHasher.hash_one((self.salt, symbol)) >> 8) % range).into()
            })
        })
    }

    pub fn holds(&self, test: &Expr) -> bool {
        self.value(test) == Some(1)
    }
}

impl<'c> Context<'c> {
    pub fn solve(&self, formula: &Expr) -> Answer<Option<Model<'c>>> {
        checkpoint();
        let values = match formula {
            Expr::Bool(truth) => truth.then(BTreeMap::new),
            _ => {
                self.budget.spend(QUESTION + formula.size())?;
                self.solver.solve(formula, &self.variables.borrow())?
            }
        };
        let model =
            values.map(|values| Model { values, variables: self.variables, salt: self.budget.spent() });
        // Numbers too large to calculate with here would make the search go in circles.
        if model.as_ref().is_some_and(|model| !model.holds(formula)) {
            Err(Stuck::Undecided)
        } else {
            Ok(model)
        }
    }

    pub fn implies(&self, known: &Expr, claim: Expr) -> Answer<bool> {
        Ok(self.solve(&Expr::all([known.clone(), claim.not()]))?.is_none())
    }

    pub fn input(&self, is_flag: bool) -> Expr {
        let variable =
            Variable { name: "input".to_owned(), side: Side::Target, is_flag, scope: Scope::Input };
        Expr::Var(self.variables.borrow_mut().push(variable))
    }

    pub fn is_flag(&self, symbol: Symbol) -> bool {
        self.variables.borrow()[symbol].is_flag
    }

    pub fn is_global(&self, symbol: Symbol) -> bool {
        self.variables.borrow()[symbol].scope == Scope::Global
    }

    pub fn read(&self, symbol: Symbol) -> Term {
        if self.is_flag(symbol) { Term::Flag(symbol) } else { Term::Word(symbol) }
    }

    /// The one of `among` that has the same name, sort and scope in the target.
    pub fn twin(&self, symbol: Symbol, among: impl IntoIterator<Item = Symbol>) -> Option<Symbol> {
        let variables = self.variables.borrow();
        let Variable { name, is_flag, scope, .. } = &variables[symbol];
        among.into_iter().find(|&other| {
            let other = &variables[other];
            (other.side, &other.name, other.is_flag, other.scope) == (Side::Target, name, *is_flag, *scope)
        })
    }

    pub fn globals(&self, side: Side) -> Vec<Symbol> {
        let variables = self.variables.borrow();
        variables
            .iter()
            .filter(|(_, it)| it.side == side && it.scope == Scope::Global)
            .map(|(symbol, _)| symbol)
            .collect()
    }

    /// Any state in which the definitions of ι hold.
    pub fn related_store(&self) -> Store {
        let mut store = Store::default();
        self.iota
            .definitions
            .iter()
            .for_each(|(symbol, term)| store.set(*symbol, Store::default().value(term)));
        store
    }

    pub fn at_rest(&self, store: &Store) -> Expr {
        Expr::all(self.free_locks.iter().map(|&lock| store.get(lock).not()))
    }

    pub fn iota(&self, store: &Store) -> Expr {
        let definitions = self
            .iota
            .definitions
            .iter()
            .map(|(symbol, term)| Expr::equal(store.get(*symbol), store.value(term)));
        Expr::all(definitions.chain(self.iota.others.iter().map(|term| store.value(term))))
    }
}

//! How two programs are compared: which threads belong together, and how their globals are related.

use std::collections::BTreeMap;

use biabduce_prover::syntax::Usage;
use itertools::Itertools;

use super::graph::{Symbol, Term};
use super::surface::{Expr, ExprKind, Part, Place};
use super::{
    Arithmetic, Operator, Program, Relation, Sort, Source, Span, SyntaxError, Table, ThreadId, parse,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Target,
    Source,
}

#[derive(Clone, Debug)]
pub struct Global {
    pub side: Side,
    /// Among the globals of its program.
    pub index: usize,
    pub name: String,
    pub is_flag: bool,
    span: Span,
}

/// The relation ι, as a conjunction.
#[derive(Clone, Debug, Default)]
pub struct Iota {
    /// Each says that a global of the source equals a term over those of the target.
    pub definitions: Vec<(Symbol, Term)>,
    pub others: Vec<Term>,
}

pub struct Coupling {
    /// Those of the target, then those of the source.
    pub globals: Table<Symbol, Global>,
    pub iota: Iota,
    /// For each thread of the target, that of the source.
    pub partners: Table<ThreadId, ThreadId>,
}

/// With the program that it lies in, or `None` for the relation.
pub type Mismatch = (Option<Side>, SyntaxError);

impl Iota {
    pub fn mentions(&self, symbol: Symbol) -> bool {
        let terms = self.definitions.iter().map(|(_, term)| term).chain(&self.others);
        self.definitions.iter().any(|(defined, _)| *defined == symbol)
            || terms.into_iter().any(|term| term.mentions(|other| other == symbol))
    }
}

impl Coupling {
    pub fn new(target: &Program, source: &Program, relation: Option<&Source>) -> Result<Coupling, Mismatch> {
        let globals_of = |(side, program): (Side, &Program)| {
            let globals = program.variables.iter().filter(|&(id, _)| program.is_global(id)).enumerate();
            let global = |(index, (id, variable)): (usize, (_, &super::Variable))| {
                let is_flag = program.var(id).sort() == Sort::Bool;
                Global { side, index, name: variable.name.clone(), is_flag, span: variable.span }
            };
            globals.map(global).collect_vec()
        };
        let (partners, _) =
            (partners(Side::Target, target, source)?, partners(Side::Source, source, target)?);
        let globals =
            [(Side::Target, target), (Side::Source, source)].into_iter().flat_map(globals_of).collect();
        let mut coupling = Coupling { globals, iota: Iota::default(), partners };
        match relation {
            Some(text) => coupling.relate(text).map_err(|error| (None, error))?,
            None => coupling.equate()?,
        }
        Ok(coupling)
    }

    pub fn read(&self, symbol: Symbol) -> Term {
        if self.globals[symbol].is_flag { Term::Flag(symbol) } else { Term::Word(symbol) }
    }

    fn find(&self, side: Side, name: &str) -> Option<Symbol> {
        self.globals
            .iter()
            .find(|(_, global)| global.side == side && global.name == name)
            .map(|(symbol, _)| symbol)
    }

    /// Each global that both declare is equal in both.
    fn equate(&mut self) -> Result<(), Mismatch> {
        for (symbol, global) in self.globals.iter().filter(|(_, global)| global.side == Side::Source) {
            let Some(twin) = self.find(Side::Target, &global.name) else { continue };
            if self.globals[twin].is_flag != self.globals[symbol].is_flag {
                let error = SyntaxError::new(
                    global.span,
                    format!("`{}` is boolean in one program and a number in the other", global.name),
                );
                return Err((
                    Some(Side::Source),
                    error.hint("rename one of them, or say how they are related with `--relate`"),
                ));
            }
            self.iota.definitions.push((symbol, self.read(twin)));
        }
        if self.iota.definitions.is_empty() {
            let span = self
                .globals
                .values()
                .find(|global| global.side == Side::Target)
                .map_or(Span::default(), |global| global.span);
            let error =
                SyntaxError::new(span, "the two programs have no global in common, so nothing is visible");
            return Err((
                Some(Side::Target),
                error.hint("say how their globals are related, as in `--relate 'x = y + 1'`"),
            ));
        }
        Ok(())
    }

    fn relate(&mut self, text: &Source) -> Result<(), SyntaxError> {
        let tokens = biabduce_prover::syntax::lex(text.text())?;
        let expr = parse::lone_expression(text, &tokens)?;
        let mut waiting = vec![self.typed(&expr, true)?];
        while let Some(term) = waiting.pop() {
            let is_source = |symbol: Symbol| self.globals[symbol].side == Side::Source;
            let definition = |(defined, value): (&Term, &Term)| {
                let is_new = |symbol: &Symbol| {
                    is_source(*symbol) && self.iota.definitions.iter().all(|other| other.0 != *symbol)
                };
                defined
                    .symbol()
                    .filter(is_new)
                    .filter(|_| !value.mentions(is_source))
                    .map(|symbol| (symbol, value.clone()))
            };
            match term {
                Term::Binary(Operator::And, both) => waiting.extend(both.into_iter().rev()),
                Term::Binary(Operator::Compare(Relation::Equal), ref both) => {
                    match definition((&both[0], &both[1])).or_else(|| definition((&both[1], &both[0]))) {
                        Some(definition) => self.iota.definitions.push(definition),
                        None => self.iota.others.push(term),
                    }
                }
                _ => self.iota.others.push(term),
            }
        }
        Ok(())
    }

    fn typed(&self, expr: &Expr, wants_flag: bool) -> Result<Term, SyntaxError> {
        let (term, is_flag) = self.term(expr)?;
        let [found, wanted] =
            [is_flag, wants_flag].map(|is_flag| if is_flag { "a condition" } else { "a number" });
        let error = || SyntaxError::new(expr.span, format!("this is {found}, where {wanted} is needed"));
        (is_flag == wants_flag)
            .then_some(term)
            .ok_or_else(|| error().hint("a relation is a condition, such as `x = y + 1`"))
    }

    /// The term, and whether it is boolean.
    fn term(&self, expr: &Expr) -> Result<(Term, bool), SyntaxError> {
        Ok(match expr.kind {
            ExprKind::Int(n) => (Term::Int(n), false),
            ExprKind::Nil => (Term::Int(0), false),
            ExprKind::Bool(b) => (Term::Bool(b), true),
            ExprKind::Read(place) => {
                self.global(place).map(|symbol| (self.read(symbol), self.globals[symbol].is_flag))?
            }
            ExprKind::Not(ref inner) => (Term::Not(Box::new(self.typed(inner, true)?)), true),
            ExprKind::Negate(ref inner) => (
                Term::binary(
                    Operator::Arithmetic(Arithmetic::Subtract),
                    Term::Int(0),
                    self.typed(inner, false)?,
                ),
                false,
            ),
            ExprKind::Binary(Operator::Arithmetic(operator), ref both)
                if operator.divides() && !matches!(both[1].kind, ExprKind::Int(1..)) =>
            {
                return Err(SyntaxError::new(both[1].span, "a relation divides by a positive integer only")
                    .hint("write, for example, `x % 2`"));
            }
            ExprKind::Binary(operator, ref both) => {
                let (left, of_flags) = match operator {
                    Operator::Compare(relation) if !relation.is_ordering() => self.term(&both[0])?,
                    Operator::And | Operator::Or => (self.typed(&both[0], true)?, true),
                    _ => (self.typed(&both[0], false)?, false),
                };
                (
                    Term::binary(operator, left, self.typed(&both[1], of_flags)?),
                    !matches!(operator, Operator::Arithmetic(_)),
                )
            }
            ExprKind::Any | ExprKind::Cas(..) => {
                return Err(SyntaxError::new(expr.span, "a relation only reads globals")
                    .hint("it has no `*` and no `cas`"));
            }
        })
    }

    fn global(&self, place: Place) -> Result<Symbol, SyntaxError> {
        let (sides, name) = match (place.variable.text, place.part) {
            (name, Part::Whole) => (vec![Side::Target, Side::Source], name),
            ("target", Part::Field(name)) => (vec![Side::Target], name.text),
            ("source", Part::Field(name)) => (vec![Side::Source], name.text),
            _ => {
                return Err(SyntaxError::new(place.span, "a relation only reads globals")
                    .hint("write `x`, `target.x` or `source.x`"));
            }
        };
        match sides.iter().filter_map(|&side| self.find(side, name)).collect_vec()[..] {
            [only] => Ok(only),
            [] => {
                let names = self
                    .globals
                    .values()
                    .filter(|global| sides.contains(&global.side))
                    .map(|global| global.name.as_str());
                let hint = parse::nearest(name, names)
                    .map_or("a relation speaks of `shared` and resource variables".to_owned(), |near| {
                        format!("did you mean `{near}`?")
                    });
                Err(SyntaxError::new(place.span, format!("there is no such global as `{name}`")).hint(hint))
            }
            _ => Err(SyntaxError::new(place.span, format!("both programs have a global `{name}`"))
                .hint(format!("write `target.{name}` or `source.{name}`"))),
        }
    }
}

/// Makes a global boolean where its twin is, if its own program only copies it and so leaves that open.
pub fn share_sorts(mut programs: [&mut Program; 2]) {
    let globals = |program: &Program| {
        let globals = program.variables.iter().filter(|&(id, _)| program.is_global(id));
        globals.map(|(_, global)| (global.name.clone(), global.slot)).collect::<BTreeMap<_, _>>()
    };
    let (ours, theirs) = (globals(programs[0]), globals(programs[1]));
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for slots in ours.iter().filter_map(|(name, &slot)| Some([slot, *theirs.get(name)?])) {
            if (programs[0].sort(slots[0]) == Sort::Bool) != (programs[1].sort(slots[1]) == Sort::Bool) {
                let mut both = programs.iter_mut().zip(slots);
                changed |= both
                    .all(|(program, slot)| program.sorts.demand(slot, Usage::Bool, Span::default()).is_ok());
            }
        }
    }
}

fn partners(side: Side, of: &Program, among: &Program) -> Result<Table<ThreadId, ThreadId>, Mismatch> {
    let partner = |thread: &super::Thread| {
        let found = among.threads.iter().find(|(_, other)| other.name == thread.name);
        found.map(|(id, _)| id).ok_or_else(|| {
            let near = parse::nearest(&thread.name, among.threads.values().map(|other| other.name.as_str()));
            let hint = near.map_or(format!("add `thread {} {{ }}` there", thread.name), |near| {
                format!("is it `{near}`?")
            });
            let error =
                SyntaxError::new(thread.head, format!("the other program has no thread `{}`", thread.name));
            (Some(side), error.hint(format!("threads are paired by name; {hint}")))
        })
    };
    of.threads.values().map(partner).collect()
}

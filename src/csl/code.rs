//! The program in the few commands that the proof rules speak of.
//!
//! A statement becomes several steps, joined by temporaries. That is sound because a thread
//! with a proof touches only what no other thread can.

use biabduce_prover::{Field, Term, Var};
use rustc_hash::FxHashMap;

use crate::lang::{
    Arithmetic, LoopId, ProcId, Program, RegionId, Relation, ResourceId, Span, ThreadId, TokenId, Unit,
};
use crate::limits::checkpoint;

pub type Vars = im::OrdSet<Var>;
pub type Block = Vec<Step>;

#[derive(Default)]
pub struct Code {
    pub bodies: FxHashMap<Unit, Body>,
    /// The unit of each temporary. They are numbered after the program's variables.
    pub temporaries: Vec<Unit>,
}

pub struct Body {
    pub steps: Block,
    /// The parameters, then the result if there is one.
    pub formals: Vec<Var>,
    /// The formals whose values on entry it may read.
    pub reads: Vars,
    /// The formals that may leave with the values they came with.
    pub keeps: Vars,
}

pub struct Step {
    pub command: Command,
    pub span: Span,
    /// Whether it is a whole statement of the source.
    pub is_statement: bool,
    pub live_before: Vars,
    pub live_after: Vars,
}

pub enum Command {
    Primitive(Primitive),
    Sequence(Block),
    Assume(Condition),
    Assert(Condition),
    If(Condition, Block, Block),
    /// Repeats until a `Break`.
    Loop(LoopId, Block),
    /// The guard is an `Assume` at the start of the block.
    Region(RegionId, Block),
    /// Takes a loose resource, or the mutex of the cell that the variable points to.
    Lock(RegionId, Option<Var>),
    Unlock(RegionId, Option<Var>),
    /// One call, or several in parallel.
    Calls(Vec<CallSite>),
    /// The variable gets the handle.
    Fork(CallSite, Option<Var>),
    Join(Term),
    /// Code that runs while there is no other thread.
    Alone(Phase, Block),
    Token(TokenId, TokenStep),
    /// Ghost code that only this thread runs.
    Only(ThreadId, Block),
    Break,
    Continue,
    Return,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Prologue,
    Epilogue,
}

#[derive(Clone, Copy, Debug)]
pub enum Primitive {
    Copy(Var, Term),
    Havoc(Var),
    Compute(Var, Arithmetic, Term, Term),
    New(Var),
    Load(Var, Term, Field),
    Store(Term, Field, Term),
    Dispose(Term),
}

/// What becomes of a token, beside the arithmetic on its counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenStep {
    /// This count must not be negative.
    Covered(Var),
    /// The running code must hold none.
    Returned,
    /// Gives up what it lends.
    Lend,
    /// Gets that back.
    Reclaim,
    /// May read that.
    Borrow,
    /// May no longer.
    Forget,
}

pub enum Condition {
    Any,
    Compare(Relation, Term, Term),
    /// Steps that compute the operands, then the test.
    After(Block, Box<Condition>),
    Not(Box<Condition>),
    And(Box<[Condition; 2]>),
}

/// Every argument is a variable: a value is passed in a temporary, and so is the result.
pub struct CallSite {
    pub callee: ProcId,
    pub actuals: Vec<Var>,
    pub span: Span,
}

impl Primitive {
    pub fn target(self) -> Option<Var> {
        match self {
            Primitive::Copy(x, _)
            | Primitive::Havoc(x)
            | Primitive::Compute(x, ..)
            | Primitive::New(x)
            | Primitive::Load(x, ..) => Some(x),
            Primitive::Store(..) | Primitive::Dispose(_) => None,
        }
    }

    pub fn operands(self) -> impl Iterator<Item = Var> {
        match self {
            Primitive::Havoc(_) | Primitive::New(_) => [Term::NIL; 2],
            Primitive::Copy(_, a) | Primitive::Load(_, a, _) | Primitive::Dispose(a) => [a, Term::NIL],
            Primitive::Compute(_, _, a, b) | Primitive::Store(a, _, b) => [a, b],
        }
        .into_iter()
        .filter_map(Term::var)
    }

    pub fn rename(self, var: impl Fn(Var) -> Var) -> Primitive {
        let term = |term: Term| term.var().map_or(term, |v| var(v).into());
        match self {
            Primitive::Copy(x, a) => Primitive::Copy(var(x), term(a)),
            Primitive::Havoc(x) => Primitive::Havoc(var(x)),
            Primitive::Compute(x, operator, a, b) => Primitive::Compute(var(x), operator, term(a), term(b)),
            Primitive::New(x) => Primitive::New(var(x)),
            Primitive::Load(x, a, field) => Primitive::Load(var(x), term(a), field),
            Primitive::Store(a, field, b) => Primitive::Store(term(a), field, term(b)),
            Primitive::Dispose(a) => Primitive::Dispose(term(a)),
        }
    }
}

impl Condition {
    /// Visits it and every condition inside it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Condition)) {
        visit(self);
        match self {
            Condition::After(_, inner) | Condition::Not(inner) => inner.walk(visit),
            Condition::And(both) => both.iter().for_each(|inner| inner.walk(visit)),
            Condition::Any | Condition::Compare(..) => {}
        }
    }
}

impl Step {
    pub fn condition(&self) -> Option<&Condition> {
        match &self.command {
            Command::Assume(test) | Command::Assert(test) | Command::If(test, ..) => Some(test),
            _ => None,
        }
    }

    /// What it calls or forks.
    pub fn sites(&self) -> &[CallSite] {
        match &self.command {
            Command::Calls(sites) => sites,
            Command::Fork(site, _) => std::slice::from_ref(site),
            _ => &[],
        }
    }

    /// Visits it and every step inside it, those in conditions too.
    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Step)) {
        checkpoint();
        visit(self);
        if let Some(test) = self.condition() {
            test.walk(&mut |part| {
                if let Condition::After(steps, _) = part {
                    steps.iter().for_each(|step| step.walk(visit));
                }
            });
        }
        match &self.command {
            Command::Sequence(steps)
            | Command::Loop(_, steps)
            | Command::Region(_, steps)
            | Command::Alone(_, steps)
            | Command::Only(_, steps) => steps.iter().for_each(|step| step.walk(visit)),
            Command::If(_, yes, no) => yes.iter().chain(no).for_each(|step| step.walk(visit)),
            _ => {}
        }
    }
}

/// The variables that some code touches, its callees included.
#[derive(Default)]
pub struct Touched {
    /// Those that it reads or writes.
    pub used: Vars,
    pub written: Vars,
    pub entered: Vec<ResourceId>,
    /// Whether it forks or joins.
    pub has_threads: bool,
}

impl Code {
    pub fn body(&self, unit: Unit) -> &Body {
        &self.bodies[&unit]
    }

    /// The unit that `var` is local to. `None` for globals and logical variables.
    pub fn unit_of(&self, program: &Program, var: Var) -> Option<Unit> {
        match program.variable_of(var) {
            Some(variable) => program.variables[variable].unit,
            None => {
                self.temporaries.get((var.index() as usize).checked_sub(program.variables.len())?).copied()
            }
        }
    }

    /// The actuals that the call may assign.
    pub fn assigned<'a>(
        &self,
        program: &'a Program,
        site: &'a CallSite,
    ) -> impl Iterator<Item = Var> + use<'a> {
        let callee = &program.procs[site.callee].body;
        let writes = move |index: usize| {
            callee.parameters.get(index).is_none_or(|&parameter| callee.effects.writes(parameter))
        };
        site.actuals.iter().enumerate().filter(move |&(index, _)| writes(index)).map(|(_, &actual)| actual)
    }

    pub fn touched(&self, program: &Program, step: &Step) -> Touched {
        let mut touched = Touched::default();
        step.walk(&mut |step| {
            if let Some(test) = step.condition() {
                test.walk(&mut |part| {
                    if let Condition::Compare(_, a, b) = part {
                        touched.used.extend(a.var().into_iter().chain(b.var()));
                    }
                });
            }
            match &step.command {
                Command::Primitive(primitive) => {
                    touched.used.extend(primitive.operands().chain(primitive.target()));
                    touched.written.extend(primitive.target());
                }
                Command::Region(id, _) => touched.entered.push(program.regions[*id].resource),
                &Command::Lock(id, cell) | &Command::Unlock(id, cell) => {
                    let flag = program.mutex(id).flag.map(|it| program.var(it));
                    touched.entered.push(program.regions[id].resource);
                    touched.used.extend(cell.into_iter().chain(flag));
                    touched.written.extend(flag);
                }
                Command::Fork(site, handle) => {
                    touched.used.extend(site.actuals.iter().chain(handle).copied());
                    touched.written.extend(*handle);
                    touched.has_threads = true;
                }
                Command::Join(handle) => {
                    let counts = program.tokens.values().map(|token| program.var(token.own));
                    touched.used.extend(handle.var().into_iter().chain(counts.clone()));
                    touched.written.extend(counts);
                    touched.has_threads = true;
                }
                &Command::Token(id, _) => {
                    let token = &program.tokens[id];
                    let named = token.roots().iter().copied().chain(token.total());
                    touched.used.extend(named.map(|variable| program.var(variable)));
                }
                Command::Calls(sites) => {
                    for site in sites {
                        let effects = &program.procs[site.callee].body.effects;
                        let globals =
                            effects.variables.iter().filter(|&(&variable, _)| program.is_global(variable));
                        touched.used.extend(
                            site.actuals
                                .iter()
                                .copied()
                                .chain(globals.clone().map(|(&global, _)| program.var(global))),
                        );
                        touched.written.extend(
                            globals
                                .filter(|(_, access)| access.writes())
                                .map(|(&global, _)| program.var(global)),
                        );
                        touched.written.extend(self.assigned(program, site));
                        touched.entered.extend(effects.entered.keys());
                        touched.has_threads |= !effects.forked.is_empty();
                    }
                }
                _ => {}
            }
        });
        touched
    }
}

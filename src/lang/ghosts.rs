//! What a proof adds to a program: tokens, auxiliary variables, and cells for unprotected globals.
//!
//! No run sees any of it. [`read`](super::read) gives the program without, and only `synth` and `check` ask for more.

use std::collections::{BTreeMap, BTreeSet};

use biabduce_prover::{Lender, Var};

use super::{
    Argument, Block, Copies, Expr, ExprKind, FieldId, FieldInfo, Id, ProcId, Program, RegionId, ResourceId,
    Span, StatementKind, SyntaxError, Table, ThreadId, TokenId, Unit, VarId, Variable,
};

/// What a variable is there for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Real,
    /// Only ghost code uses it.
    Auxiliary,
    /// Each thread has its own: how many of a token it holds, or a value that the token carries.
    PerThread(TokenId),
    /// What a resource knows of a token.
    Balance(TokenId, ResourceId),
    /// `global(x)`, the address of the cell that stands for `x`.
    Address(VarId),
    /// `locked[r]`: whether the running thread is known to hold `r`.
    Locked(ResourceId),
    /// It stands in the formulas of an object, for the cell or for something that is known of it.
    Parameter,
    /// `#forked`
    Unjoined,
}

/// Something that threads hold some number of, and that one resource counts.
#[derive(Debug)]
pub struct Token {
    pub name: String,
    /// It ends where `promises` or `lends` would be written.
    pub head: Span,
    /// How many the running thread holds.
    pub own: VarId,
    /// The resource that issues it, and `#t`, the number that are out. Without one, none is issued after `init`.
    pub home: Option<(ResourceId, VarId)>,
    /// `#t[r]`, the number that another resource holds.
    pub purses: BTreeMap<ResourceId, VarId>,
    /// Each value that it carries, and the same for some other holder.
    pub values: Vec<[VarId; 2]>,
    /// Whether any two holders differ in their first value.
    pub is_unique: bool,
    /// If it lends anything for reading, the variables that this is said in.
    pub roots: Option<Vec<VarId>>,
}

/// Ghost code.
#[derive(Debug)]
pub struct Ghost {
    /// The only thread that runs it.
    pub thread: Option<ThreadId>,
    /// It runs when this `cas` of the next statement succeeds, and not where it stands.
    pub cas: Option<RegionId>,
    pub block: Block,
}

/// `count := value`, where the tokens come from `source` and go back there.
#[derive(Debug)]
pub struct Recount {
    pub token: TokenId,
    pub count: VarId,
    /// The total, or a purse.
    pub source: VarId,
    pub value: Expr,
}

/// The cell of a global that is owned like a field.
#[derive(Clone, Copy, Debug)]
pub struct Storage {
    pub address: VarId,
    pub content: FieldId,
}

/// Lends to a call for as long as it runs.
pub const CALLER: Lender = Lender(u32::MAX);

impl TokenId {
    pub fn lender(self) -> Lender {
        Lender(self.index() as u32)
    }

    pub fn of(lender: Lender) -> Option<TokenId> {
        (lender != CALLER).then(|| TokenId::new(lender.0 as usize))
    }
}

impl Token {
    pub fn total(&self) -> Option<VarId> {
        self.home.map(|(_, total)| total)
    }

    pub fn is_issued_by(&self, resource: ResourceId) -> bool {
        self.home.is_some_and(|(home, _)| home == resource)
    }

    pub fn roots(&self) -> &[VarId] {
        self.roots.as_deref().unwrap_or_default()
    }
}

impl Program {
    /// Whether its proof has anything that the program itself has not.
    pub fn has_ghosts(&self) -> bool {
        self.variables.values().any(|variable| variable.role != Role::Real)
            || self.threads.values().any(|thread| !thread.controls.is_empty())
            || self.has_ghost_code
            || self.memo.is_some()
    }

    /// Whether `var` stands for nothing that a run has.
    pub fn is_ghost(&self, var: Var) -> bool {
        self.variable_of(var).is_some_and(|variable| match self.variables[variable].role {
            Role::Address(global) => self.variables[global].role != Role::Real,
            role => role != Role::Real,
        })
    }

    /// Whether `var` is `global(x)` for some `x`.
    pub fn is_address(&self, var: Var) -> bool {
        self.variable_of(var)
            .is_some_and(|variable| matches!(self.variables[variable].role, Role::Address(_)))
    }

    /// Whether `var` is the number of some token that a thread or a resource holds, or that are out.
    pub fn counts_tokens(&self, var: Var) -> bool {
        self.variable_of(var).is_some_and(|variable| match self.variables[variable].role {
            Role::PerThread(id) | Role::Balance(id, _) => {
                !self.tokens[id].values.as_flattened().contains(&variable)
            }
            _ => false,
        })
    }

    /// The tokens that a thread which runs `proc` starts with, or looks at.
    pub fn tokens_of(&self, proc: ProcId) -> impl Iterator<Item = TokenId> + '_ {
        let body = &self.procs[proc].body;
        self.tokens.ids().filter(|id| {
            body.holds.contains_key(id) || body.effects.variables.contains_key(&self.tokens[*id].own)
        })
    }

    /// Gives each global with one of these names a cell.
    pub fn store_all(&mut self, names: &[String]) {
        for id in self.variables.ids() {
            if self.is_global(id) && names.contains(&self.variables[id].name) {
                self.store(id);
            }
        }
    }

    /// Gives `global` a cell, unless it has one. It is then no resource's variable.
    pub fn store(&mut self, global: VarId) -> Storage {
        if let Some(&known) = self.storage.get(&global) {
            return known;
        }
        let Variable { ref name, slot, span, .. } = self.variables[global];
        let (field, name) = (name.clone(), format!("global({name})"));
        let own = self.sorts.used_as(biabduce_prover::syntax::Usage::Address, span);
        let storage = Storage {
            address: self.variables.push(Variable {
                name,
                unit: None,
                slot: own,
                span,
                role: Role::Address(global),
            }),
            content: self.fields.push(FieldInfo { name: field, slot }),
        };
        self.storage.insert(global, storage);
        self.resources.ids().for_each(|id| self.resources[id].listed.retain(|&other| other != global));
        storage
    }

    /// The variables that a statement of `block` itself assigns or lets a callee assign, each with its
    /// place and with the only thread that runs it, if ghost code says so.
    pub fn assignments(&self, block: &Block, only: Option<ThreadId>) -> Vec<(VarId, Span, Option<ThreadId>)> {
        let mut found = Vec::new();
        for statement in &block.statements {
            let mut add = |variable| found.push((variable, statement.span, only));
            for expr in statement.expressions() {
                expr.walk(&mut |part| match part.kind {
                    ExprKind::Cas(_, place, _) if place.field.is_none() => add(place.variable),
                    _ => {}
                });
            }
            for call in statement.calls() {
                let callee = &self.procs[call.callee].body;
                for (argument, &parameter) in call.arguments.iter().zip(&callee.parameters) {
                    match *argument {
                        Argument::Reference(actual) if callee.effects.writes(parameter) => add(actual),
                        _ => {}
                    }
                }
            }
            statement.targets().iter().filter(|it| it.field.is_none()).for_each(|it| add(it.variable));
            let mut inner = only;
            match &statement.kind {
                StatementKind::Recount(recount) => add(recount.count),
                StatementKind::Ghost(ghost) => inner = ghost.thread.or(only),
                _ => {}
            }
            statement.blocks().for_each(|block| found.extend(self.assignments(block, inner)));
        }
        found
    }
}

/// Who can run each unit, and who can assign each global after `init`.
pub struct Runners {
    of_unit: BTreeMap<Unit, BTreeSet<ThreadId>>,
    /// The procedures that can run inside a parallel call.
    forked: BTreeSet<Unit>,
    /// Those that a forked thread can run, and the variables that they assign.
    detached: BTreeSet<Unit>,
    contested: BTreeMap<VarId, Span>,
    writers: Table<VarId, BTreeMap<ThreadId, Span>>,
}

impl Runners {
    pub fn new(program: &Program) -> Runners {
        let (mut of_unit, mut forked) = (BTreeMap::<Unit, BTreeSet<_>>::new(), BTreeSet::new());
        let mut open = Vec::from_iter(program.threads.ids().map(|id| (Unit::Thread(id), id, false)));
        while let Some((unit, thread, is_forked)) = open.pop() {
            if of_unit.entry(unit).or_default().insert(thread) | (is_forked && forked.insert(unit)) {
                program.body(unit).block.walk(&mut |statement| {
                    let forks = is_forked || statement.calls().len() > 1;
                    open.extend(
                        statement.calls().iter().map(|call| (Unit::Proc(call.callee), thread, forks)),
                    );
                });
            }
        }
        let mut writers: Table<VarId, BTreeMap<_, _>> =
            program.variables.ids().map(|_| BTreeMap::new()).collect();
        for (&unit, threads) in &of_unit {
            for (variable, span, only) in program.assignments(&program.body(unit).block, None) {
                let runners = threads.iter().filter(|&&thread| only.is_none_or(|only| only == thread));
                writers[variable].extend(runners.map(|&thread| (thread, span)));
            }
        }
        let (mut detached, mut contested) = (BTreeSet::new(), BTreeMap::new());
        let mut open =
            Vec::from_iter(program.procs.iter().filter(|it| it.1.is_forked).map(|it| Unit::Proc(it.0)));
        while let Some(unit) = open.pop() {
            if detached.insert(unit) {
                let body = program.body(unit);
                body.block.walk(&mut |it| open.extend(it.calls().iter().map(|call| Unit::Proc(call.callee))));
                contested.extend(program.assignments(&body.block, None).into_iter().map(|it| (it.0, it.1)));
                contested.extend(body.holds.keys().map(|&id| (program.tokens[id].own, body.block.span)));
            }
        }
        Runners { of_unit, forked, detached, contested, writers }
    }

    /// The thread with one copy that alone runs `unit`.
    pub fn sole_runner(&self, program: &Program, unit: Unit) -> Option<ThreadId> {
        sole(program, self.of_unit.get(&unit)?.iter().copied()).filter(|_| !self.detached.contains(&unit))
    }

    /// The thread with one copy that alone assigns `variable`.
    pub fn sole_writer(&self, program: &Program, variable: VarId) -> Option<ThreadId> {
        sole(program, self.writers[variable].keys().copied())
            .filter(|_| !self.contested.contains_key(&variable))
    }

    pub fn is_forked(&self, unit: Unit) -> bool {
        self.forked.contains(&unit)
    }
}

fn sole(program: &Program, mut threads: impl Iterator<Item = ThreadId>) -> Option<ThreadId> {
    threads
        .next()
        .filter(|&only| threads.next().is_none() && program.threads[only].copies == Copies::Exactly(1))
}

/// Rejects a claim to control a variable that another thread assigns.
pub fn reject_false_control(program: &Program) -> Result<(), SyntaxError> {
    let claims =
        program.threads.iter().flat_map(|(id, thread)| thread.controls.iter().map(move |&it| (id, it)));
    let mut runners = None;
    for (thread, variable) in claims {
        let Runners { writers, contested, .. } = runners.get_or_insert_with(|| Runners::new(program));
        let others = writers[variable]
            .iter()
            .filter(|it| *it.0 != thread)
            .map(|it| (format!("`{}`", program.threads[*it.0].name), *it.1));
        if let Some((other, span)) =
            others.chain(contested.get(&variable).map(|&it| ("a forked thread".to_owned(), it))).next()
        {
            let (own, name) = (&program.threads[thread], &program.variables[variable].name);
            let error =
                SyntaxError::new(span, format!("{other} assigns `{name}`, which `{}` controls", own.name));
            return Err(error
                .related(own.head, "this thread controls it")
                .hint("a thread controls only what no other thread assigns; count with a token instead"));
        }
    }
    Ok(())
}

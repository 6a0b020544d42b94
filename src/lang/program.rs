//! A resolved program.

use std::collections::BTreeMap;

use biabduce_prover::syntax::Sorts;
use biabduce_prover::{Field, Formula, Predicate, Sort, Var};
use rustc_hash::FxHashMap;

use super::{
    Annotated, Annotations, Arithmetic, Case, ConditionId, Dialect, Effects, FieldId, Ghost, Handle, Id,
    LoopId, Memo, Object, ObjectId, ProcId, Recount, RegionId, Relation, ResourceId, Role, Slot, Solo, Span,
    Storage, Table, ThreadId, Token, TokenId, VarId,
};
use crate::limits::checkpoint;

#[derive(Debug, Default)]
pub struct Program {
    pub dialect: Dialect,
    pub variables: Table<VarId, Variable>,
    pub fields: Table<FieldId, FieldInfo>,
    pub resources: Table<ResourceId, Resource>,
    pub conditions: Table<ConditionId, String>,
    pub procs: Table<ProcId, Proc>,
    pub threads: Table<ThreadId, Thread>,
    pub init: Body,
    /// Where the `init` keyword is, if there is one.
    pub init_span: Option<Span>,
    /// The contract that Smallfoot lets `init` have. Its precondition is assumed.
    pub init_contract: Option<Case>,
    pub loops: Table<LoopId, Site>,
    pub regions: Table<RegionId, Region>,
    pub tokens: Table<TokenId, Token>,
    pub objects: Table<ObjectId, Object>,
    pub memo: Option<Memo>,
    /// With this, the proof relies on where the first thread is alone.
    pub solo: Option<Solo>,
    /// Whether it is to have one, if it can.
    pub wants_solo: bool,
    /// The globals that are owned like fields.
    pub storage: BTreeMap<VarId, Storage>,
    pub has_ghost_code: bool,
    /// Whether its text has ghosts and annotations that are left out here.
    pub is_erased: bool,
    /// Those that the user defined, or that Smallfoot has built in and the program calls.
    pub predicates: Vec<Predicate>,
    /// What the user wrote of the proof.
    pub annotations: Annotations,
    /// Where they wrote it, keywords included.
    pub annotation_spans: Vec<(Annotated, Span)>,
    /// Callees before their callers, as far as recursion allows.
    pub bottom_up: Vec<ProcId>,
    pub sorts: Sorts,
    /// The integer literals of each class of slots, in order.
    pub constants: FxHashMap<Slot, Vec<i64>>,
}

/// A piece of code with locals of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Unit {
    Init,
    Thread(ThreadId),
    Proc(ProcId),
}

#[derive(Debug)]
pub struct Variable {
    pub name: String,
    /// `None` for a global.
    pub unit: Option<Unit>,
    pub slot: Slot,
    /// Its declaration, or first use.
    pub span: Span,
    pub role: Role,
}

#[derive(Debug)]
pub struct FieldInfo {
    pub name: String,
    pub slot: Slot,
}

#[derive(Debug, Default)]
pub struct Resource {
    pub name: String,
    pub listed: Vec<VarId>,
    /// It ends where an invariant would be written. `None` for an undeclared `atomic`.
    pub head: Option<Span>,
    /// With this, it stands for the mutex in that field of every cell.
    pub field: Option<FieldId>,
    /// Whether its regions need not nest: it is in a cell, or some `lock`, `unlock` or `wait` names it.
    pub is_loose: bool,
    /// In the proof of a loose one, `locked[r]`.
    pub flag: Option<VarId>,
    /// The predicate that says a thread has taken what this guards of an object.
    pub marker: Option<Predicate>,
}

#[derive(Debug, Default)]
pub struct Body {
    pub block: Block,
    pub parameters: Vec<VarId>,
    /// All of its locals, the parameters and the result among them.
    pub locals: Vec<VarId>,
    /// Holds what it returns, if it returns anything.
    pub result: Option<VarId>,
    /// The tokens that each copy of a thread starts with, or that a parallel call takes along.
    pub holds: BTreeMap<TokenId, i64>,
    pub effects: Effects,
}

#[derive(Debug)]
pub struct Proc {
    pub name: String,
    /// It ends where a contract would be written.
    pub head: Span,
    pub body: Body,
    pub is_recursive: bool,
    /// Its first recursive call that is no mere loop.
    pub deep_call: Option<Span>,
    /// Whether any other code calls it.
    pub is_called: bool,
    pub is_forked: bool,
    /// In a proof, what the handles of its threads hold.
    pub handle: Option<Handle>,
    /// The names of the ghosts of its written contract, by number.
    pub ghosts: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copies {
    Exactly(u32),
    Any,
}

/// A thread, or an `op`. Each call of an `op` is a thread of its own, with arbitrary arguments.
#[derive(Debug)]
pub struct Thread {
    pub name: String,
    /// It ends where a precondition would be written.
    pub head: Span,
    pub copies: Copies,
    pub is_op: bool,
    /// The variables of resources that it alone assigns, and so knows between regions.
    pub controls: Vec<VarId>,
    pub body: Body,
}

/// A place in a unit. Of a loop or a region, the span is its head.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    pub unit: Unit,
    pub span: Span,
}

#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub resource: ResourceId,
    pub site: Site,
    pub kind: RegionKind,
    /// The variable that points to the cell whose mutex it is.
    pub cell: Option<VarId>,
    /// A hidden local, in which a block keeps that pointer for its end.
    pub saved: Option<VarId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegionKind {
    Block,
    Cas,
    Lock,
    Unlock,
    Wait,
}

impl Region {
    pub fn is_cas(&self) -> bool {
        self.kind == RegionKind::Cas
    }
}

#[derive(Debug, Default)]
pub struct Block {
    pub statements: Vec<Statement>,
    pub span: Span,
}

#[derive(Debug)]
pub struct Statement {
    pub kind: StatementKind,
    /// Of a compound statement, its head.
    pub span: Span,
}

#[derive(Debug)]
pub enum StatementKind {
    /// All values and addresses are computed before anything is written.
    Assign(Vec<(Place, Value)>),
    Call(Option<VarId>, Call),
    Parallel(Vec<Call>),
    Dispose(Expr),
    Cas(Expr),
    Skip,
    Assert(Expr),
    Assume(Expr),
    If(Expr, Block, Block),
    While(LoopId, Expr, Block),
    With(RegionId, Option<Expr>, Block),
    Lock(RegionId),
    Unlock(RegionId),
    Wait(ConditionId, RegionId),
    Signal(ConditionId),
    Broadcast(ConditionId),
    /// Every argument is a value. The place gets the handle.
    Fork(Option<Place>, Call),
    Join(Expr),
    Break,
    Continue,
    Return(Option<Expr>),
    Ghost(Ghost),
    Recount(Recount),
}

#[derive(Debug)]
pub enum Value {
    New,
    Of(Expr),
}

#[derive(Debug)]
pub struct Call {
    pub callee: ProcId,
    pub arguments: Vec<Argument>,
    pub span: Span,
}

#[derive(Debug)]
pub enum Argument {
    Reference(VarId),
    Value(Expr),
}

#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub variable: VarId,
    /// With a field, `variable` holds the address.
    pub field: Option<FieldId>,
    pub span: Span,
}

#[derive(Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub slot: Slot,
    pub span: Span,
}

#[derive(Debug)]
pub enum ExprKind {
    Read(Place),
    /// The expected value, then the new one.
    Cas(RegionId, Place, Box<[Expr; 2]>),
    Int(i64),
    Bool(bool),
    Any,
    Not(Box<Expr>),
    Binary(Operator, Box<[Expr; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operator {
    Arithmetic(Arithmetic),
    Compare(Relation),
    And,
    Or,
}

impl Block {
    /// Visits every statement, outer ones first.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Statement)) {
        for statement in &self.statements {
            checkpoint();
            visit(statement);
            statement.blocks().for_each(|block| block.walk(visit));
        }
    }
}

impl Statement {
    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        match &self.kind {
            StatementKind::If(_, yes, no) => [Some(yes), Some(no)],
            StatementKind::While(_, _, body)
            | StatementKind::With(_, _, body)
            | StatementKind::Ghost(Ghost { block: body, .. }) => [Some(body), None],
            _ => [None, None],
        }
        .into_iter()
        .flatten()
    }

    pub fn calls(&self) -> &[Call] {
        match &self.kind {
            StatementKind::Call(_, call) => std::slice::from_ref(call),
            StatementKind::Parallel(calls) => calls,
            _ => &[],
        }
    }

    /// Its calls, and the one that it forks.
    pub fn started(&self) -> &[Call] {
        if let StatementKind::Fork(_, call) = &self.kind { std::slice::from_ref(call) } else { self.calls() }
    }

    /// The places that it writes itself.
    pub fn targets(&self) -> Vec<Place> {
        match &self.kind {
            StatementKind::Assign(pairs) => pairs.iter().map(|it| it.0).collect(),
            &StatementKind::Call(Some(variable), _) => vec![Place { variable, field: None, span: self.span }],
            &StatementKind::Fork(Some(place), _) => vec![place],
            _ => Vec::new(),
        }
    }

    /// The region that it takes or releases.
    pub fn region(&self) -> Option<RegionId> {
        use StatementKind::*;
        if let With(id, ..) | Lock(id) | Unlock(id) | Wait(_, id) = self.kind { Some(id) } else { None }
    }

    fn uses_heap(&self) -> bool {
        let mut found = match &self.kind {
            StatementKind::Assign(pairs) => {
                pairs.iter().any(|(place, value)| place.field.is_some() || matches!(value, Value::New))
            }
            StatementKind::Fork(Some(place), _) => place.field.is_some(),
            kind => matches!(kind, StatementKind::Dispose(_)),
        };
        for expr in self.expressions() {
            expr.walk(&mut |part| found |= matches!(part.kind, ExprKind::Read(place) | ExprKind::Cas(_, place, _) if place.field.is_some()));
        }
        found
    }

    /// The expressions that it evaluates itself, in order.
    pub fn expressions(&self) -> Vec<&Expr> {
        use StatementKind::*;
        match &self.kind {
            Assign(pairs) => pairs
                .iter()
                .filter_map(|(_, value)| if let Value::Of(expr) = value { Some(expr) } else { None })
                .collect(),
            Dispose(expr)
            | Cas(expr)
            | Assert(expr)
            | Assume(expr)
            | If(expr, ..)
            | While(_, expr, _)
            | Join(expr) => {
                vec![expr]
            }
            With(_, expr, _) | Return(expr) => expr.iter().collect(),
            Recount(recount) => vec![&recount.value],
            Skip | Break | Continue | Ghost(_) | Lock(_) | Unlock(_) | Wait(..) | Signal(_)
            | Broadcast(_) => Vec::new(),
            Call(..) | Parallel(_) | Fork(..) => {
                let arguments = self.started().iter().flat_map(|call| &call.arguments);
                arguments
                    .filter_map(
                        |argument| if let Argument::Value(expr) = argument { Some(expr) } else { None },
                    )
                    .collect()
            }
        }
    }
}

impl Expr {
    pub fn operands(&self) -> &[Expr] {
        match &self.kind {
            ExprKind::Cas(_, _, operands) | ExprKind::Binary(_, operands) => &operands[..],
            ExprKind::Not(operand) => std::slice::from_ref(operand),
            _ => &[],
        }
    }

    pub fn has_cas(&self) -> bool {
        matches!(self.kind, ExprKind::Cas(..)) || self.operands().iter().any(Expr::has_cas)
    }

    /// Whether it divides by something that may be zero.
    pub fn is_partial(&self) -> bool {
        matches!(&self.kind, ExprKind::Binary(Operator::Arithmetic(operator), both)
        if operator.divides() && !matches!(both[1].kind, ExprKind::Int(n) if n != 0))
    }

    /// Visits it and every expression inside it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Expr)) {
        visit(self);
        self.operands().iter().for_each(|operand| operand.walk(visit));
    }
}

impl Program {
    pub fn body(&self, unit: Unit) -> &Body {
        match unit {
            Unit::Init => &self.init,
            Unit::Thread(thread) => &self.threads[thread].body,
            Unit::Proc(proc) => &self.procs[proc].body,
        }
    }

    pub fn body_mut(&mut self, unit: Unit) -> &mut Body {
        match unit {
            Unit::Init => &mut self.init,
            Unit::Thread(thread) => &mut self.threads[thread].body,
            Unit::Proc(proc) => &mut self.procs[proc].body,
        }
    }

    /// Every unit, callees first.
    pub fn units(&self) -> impl Iterator<Item = Unit> + '_ {
        self.bottom_up
            .iter()
            .map(|&proc| Unit::Proc(proc))
            .chain([Unit::Init])
            .chain(self.threads.ids().map(Unit::Thread))
    }

    /// Where the annotation of `site` is written, or else what it would belong to.
    pub fn place_of(&self, site: Annotated) -> Option<Span> {
        let written = self.annotation_spans.iter().find(|it| it.0 == site && self.annotations.has(site));
        written.map(|it| it.1).or(match site {
            Annotated::Resource(id) => self.resources[id].head,
            Annotated::Thread(id) => Some(self.threads[id].head),
            Annotated::Proc(id) => Some(self.procs[id].head),
            Annotated::Loop(id) => Some(self.loops[id].span),
            Annotated::Token(id) => Some(self.tokens[id].head),
            Annotated::Object(_) => None,
        })
    }

    pub fn unit_name(&self, unit: Unit) -> &str {
        match unit {
            Unit::Init => "init",
            Unit::Thread(thread) => &self.threads[thread].name,
            Unit::Proc(proc) => &self.procs[proc].name,
        }
    }

    /// The first such statement in the source.
    pub fn find_statement(&self, is_wanted: impl Fn(&Statement) -> bool) -> Option<Span> {
        let mut spans = Vec::new();
        for unit in self.units() {
            self.body(unit)
                .block
                .walk(&mut |statement| spans.extend(is_wanted(statement).then_some(statement.span)));
        }
        spans.into_iter().min()
    }

    pub fn heap_use(&self) -> Option<Span> {
        self.find_statement(|it| {
            it.uses_heap() || it.region().is_some_and(|id| self.regions[id].cell.is_some())
        })
    }

    pub fn disposal(&self) -> Option<Span> {
        self.find_statement(|statement| matches!(statement.kind, StatementKind::Dispose(_)))
    }

    pub fn has_assertion(&self) -> bool {
        self.find_statement(|statement| matches!(statement.kind, StatementKind::Assert(_))).is_some()
    }

    /// Whether a division by something that may be zero stands at `span`.
    pub fn divides_at(&self, span: Span) -> bool {
        let divides = |whole: &Expr| {
            let mut found = false;
            whole.walk(&mut |part| found |= part.span == span && part.is_partial());
            found
        };
        self.find_statement(|statement| statement.expressions().into_iter().any(divides)).is_some()
    }

    /// Whether `init` has a precondition, so that no run is known to start as it should.
    pub fn assumes_a_start(&self) -> bool {
        self.init_contract.as_ref().is_some_and(|contract| contract.pre != Formula::emp())
    }

    /// Whether `var` is a local that no caller sees.
    pub fn is_private(&self, var: Var) -> bool {
        self.variable_of(var).is_some_and(|variable| {
            let body = self.variables[variable].unit.map(|unit| self.body(unit));
            body.is_some_and(|body| !body.parameters.contains(&variable) && body.result != Some(variable))
        })
    }

    pub fn forks(&self) -> bool {
        self.procs.values().any(|proc| proc.is_forked)
    }

    /// The resource of `region`.
    pub fn mutex(&self, region: RegionId) -> &Resource {
        &self.resources[self.regions[region].resource]
    }

    /// That as the program names it there.
    pub fn mutex_name(&self, region: RegionId) -> String {
        let name = &self.mutex(region).name;
        self.regions[region]
            .cell
            .map_or_else(|| name.clone(), |it| format!("{}.{name}", self.variables[it].name))
    }

    pub fn is_global(&self, variable: VarId) -> bool {
        self.variables[variable].unit.is_none()
    }

    /// The variable as formulas know it.
    pub fn var(&self, variable: VarId) -> Var {
        Var::free(variable.index() as u32, self.sorts.sort(self.variables[variable].slot))
    }

    /// The program variable that `var` is, unless it is a logical or temporary one.
    pub fn variable_of(&self, var: Var) -> Option<VarId> {
        (!var.is_existential() && (var.index() as usize) < self.variables.len())
            .then(|| VarId::new(var.index() as usize))
    }

    pub fn global_of(&self, var: Var) -> Option<VarId> {
        self.variable_of(var).filter(|&variable| self.is_global(variable))
    }

    /// The field as formulas know it.
    pub fn field(&self, field: FieldId) -> Field {
        Field::new(field.index() as u32, self.sort(self.fields[field].slot))
    }

    pub fn field_slot(&self, field: Field) -> Slot {
        self.fields[FieldId::new(field.index() as usize)].slot
    }

    /// The slot that stands for all with which `variable` exchanges values.
    pub fn class_of(&self, variable: VarId) -> Slot {
        self.sorts.class(self.variables[variable].slot)
    }

    pub fn slot_of(&self, place: Place) -> Slot {
        place.field.map_or(self.variables[place.variable].slot, |field| self.fields[field].slot)
    }

    /// Temporaries and logical variables have none.
    pub fn var_slot(&self, var: Var) -> Option<Slot> {
        self.variable_of(var).map(|variable| self.variables[variable].slot)
    }

    pub fn sort(&self, slot: Slot) -> Sort {
        self.sorts.sort(slot)
    }

    /// The integer literals that values in `slot` can meet.
    pub fn constants(&self, slot: Slot) -> &[i64] {
        self.constants.get(&self.sorts.class(slot)).map_or(&[], Vec::as_slice)
    }

    /// The procedure whose whole body is `region`.
    pub fn proc_of_region(&self, region: RegionId) -> Option<ProcId> {
        let Unit::Proc(proc) = self.regions[region].site.unit else { return None };
        matches!(self.procs[proc].body.block.statements[..], [Statement { kind: StatementKind::With(only, ..), .. }] if only == region).then_some(proc)
    }
}

//! In a proof, the handle of a thread is a cell of its own. It says which procedure runs, and on what.

use biabduce_prover::syntax::Usage;
use biabduce_prover::{Cell, Field, Term};

use super::{
    Body, ExprKind, FieldId, FieldInfo, ProcId, Program, Role, Slot, Span, StatementKind, Unit, Value, VarId,
    Variable,
};

/// The fields of `t |-> f(a, b)`.
#[derive(Debug)]
pub struct Handle {
    pub flag: FieldId,
    pub arguments: Vec<FieldId>,
}

/// The fields in which a handle remembers how the contract was used. No formula can name them, so
/// they last only from one annotation to the next.
#[derive(Debug)]
pub struct Memo {
    pub case: FieldId,
    /// For the logical variables of that case.
    pub values: Vec<FieldId>,
    /// See [`Program::unjoined`].
    pub unjoined: VarId,
}

const VALUES_OF_A_SORT: usize = 4;

impl Program {
    fn hidden_field(&mut self, name: String, slot: Slot) -> FieldId {
        self.fields.push(FieldInfo { name, slot })
    }

    pub(super) fn add_handle(&mut self, proc: ProcId, span: Span) {
        if self.procs[proc].handle.is_some() {
            return;
        }
        let mut field = |name: &str, usage| {
            let slot = self.sorts.used_as(usage, span);
            self.hidden_field(name.to_owned(), slot)
        };
        let flag = field("thread", Usage::Bool);
        if self.memo.is_none() {
            let mut field = |usage| {
                let slot = self.sorts.used_as(usage, span);
                self.hidden_field("memo".to_owned(), slot)
            };
            let values = [Usage::Address, Usage::Number]
                .repeat(VALUES_OF_A_SORT)
                .into_iter()
                .map(&mut field)
                .collect();
            let (case, slot) = (field(Usage::Number), self.sorts.used_as(Usage::Number, span));
            let unjoined = self.variables.push(Variable {
                name: "#forked".to_owned(),
                unit: None,
                slot,
                span,
                role: Role::Unjoined,
            });
            self.memo = Some(Memo { case, values, unjoined });
        }
        let parameters = self.procs[proc].body.parameters.clone();
        let arguments = parameters
            .iter()
            .map(|&it| self.hidden_field(self.variables[it].name.clone(), self.variables[it].slot))
            .collect();
        self.procs[proc].handle = Some(Handle { flag, arguments });
    }

    /// The body of `unit`, and that of each thread which it may start.
    pub fn strands(&self, unit: Unit) -> impl Iterator<Item = &Body> {
        let body = self.body(unit);
        [body].into_iter().chain(body.effects.forked.iter().map(|&it| &self.procs[it].body))
    }

    pub fn handles(&self) -> impl Iterator<Item = (ProcId, &Handle)> {
        let procs = self.procs.iter().take_while(|_| self.memo.is_some());
        procs.filter_map(|(id, proc)| Some((id, proc.handle.as_ref()?)))
    }

    /// The procedure that runs, if `cell` is known to be a handle.
    pub fn thread_of(&self, cell: &Cell) -> Option<(ProcId, &Handle)> {
        self.handles().find(|it| cell.get(self.field(it.1.flag)) == Some(Term::Bool(true)))
    }

    pub fn is_memo(&self, field: Field) -> bool {
        self.memo
            .iter()
            .flat_map(|memo| memo.values.iter().chain([&memo.case]))
            .any(|&it| self.field(it) == field)
    }

    pub fn is_thread_flag(&self, field: Field) -> bool {
        self.handles().any(|it| self.field(it.1.flag) == field)
    }

    /// Whether only handles have it.
    pub fn is_of_handle(&self, field: Field) -> bool {
        let mut arguments = self.handles().flat_map(|it| &it.1.arguments);
        arguments.any(|&it| self.field(it) == field) || self.is_thread_flag(field) || self.is_memo(field)
    }

    /// A place where a handle is made that some variable or field for addresses could come to hold.
    pub fn handle_as_address(&self) -> Option<Span> {
        let (mut addresses, mut handles) = (Vec::new(), Vec::new());
        let pointer = |variable| self.variables[variable].slot;
        let slot =
            |place: super::Place| place.field.map_or(pointer(place.variable), |it| self.fields[it].slot);
        for unit in self.units().filter(|_| self.forks()) {
            self.body(unit).block.walk(&mut |statement| {
                let mut places = statement.targets();
                for expr in statement.expressions() {
                    expr.walk(&mut |part| {
                        if let ExprKind::Read(place) | ExprKind::Cas(_, place, _) = part.kind {
                            places.push(place)
                        }
                    });
                }
                addresses
                    .extend(places.iter().filter(|it| it.field.is_some()).map(|it| pointer(it.variable)));
                addresses.extend(statement.region().and_then(|id| self.regions[id].cell).map(pointer));
                match &statement.kind {
                    StatementKind::Dispose(address) => addresses.push(address.slot),
                    StatementKind::Assign(pairs) => addresses
                        .extend(pairs.iter().filter(|it| matches!(it.1, Value::New)).map(|it| slot(it.0))),
                    &StatementKind::Fork(Some(place), _) => handles.push((statement.span, slot(place))),
                    _ => {}
                }
            });
        }
        let is_address =
            |slot| addresses.iter().any(|&other| self.sorts.class(other) == self.sorts.class(slot));
        handles.into_iter().filter(|it| is_address(it.1)).map(|it| it.0).min()
    }
}

//! Which values can decide who waits. The net takes all others for arbitrary.
//!
//! It goes by classes of slots, since values flow and are compared only within a class.

use rustc_hash::FxHashSet;

use crate::budget::{Budget, Limited};
use crate::lang::{
    Block, Expr, ExprKind, FieldId, Operator, Place, ProcId, Program, Slot, Statement, StatementKind, Table,
    Unit, Value,
};

type Classes = FxHashSet<Slot>;

#[derive(Default)]
pub struct Relevance {
    pub tracked: Classes,
    /// The procedures that touch a mutex, a condition, a thread, or write what is tracked.
    pub matters: Table<ProcId, bool>,
}

/// How the program uses each class.
#[derive(Default)]
pub struct Uses {
    /// Two of its values, neither a literal, are compared.
    pub compared: Classes,
    pub computed: Classes,
    pub disposed: Classes,
    /// A `new()` of it stands in a loop. Knowing that from the start saves a walk.
    pub numerous: Classes,
    /// Its cells have mutexes.
    pub locked: Classes,
    pub fields: FxHashSet<(Slot, FieldId)>,
    /// The procedures whose calls need not return.
    pub may_hang: FxHashSet<ProcId>,
}

/// False only if each wait is for a region whose holder needs nothing to leave it.
pub fn can_wait(program: &Program) -> bool {
    let enters = |statement: &Statement| {
        let is_region =
            |call: &crate::lang::Call| !program.procs[call.callee].body.effects.entered.is_empty();
        statement.region().is_some() || statement.calls().iter().any(is_region)
    };
    let waits = |statement: &Statement| match &statement.kind {
        StatementKind::With(_, guard, body) => {
            let mut nests = guard.is_some();
            body.walk(&mut |inner| nests |= enters(inner));
            nests
        }
        StatementKind::Lock(_) | StatementKind::Wait(..) | StatementKind::Join(_) => true,
        _ => false,
    };
    program.find_statement(waits).is_some()
}

fn for_places(statement: &Statement, visit: &mut impl FnMut(Place, bool)) {
    statement.targets().into_iter().for_each(|place| visit(place, true));
    for expr in statement.expressions() {
        expr.walk(&mut |part| match part.kind {
            ExprKind::Read(place) => visit(place, false),
            ExprKind::Cas(_, place, _) => visit(place, true),
            _ => {}
        });
    }
}

impl Uses {
    pub fn of(program: &Program) -> Uses {
        let (mut uses, class) = (Uses::default(), |slot| program.sorts.class(slot));
        uses.locked = program.regions.values().filter_map(|it| Some(program.class_of(it.cell?))).collect();
        for unit in program.units() {
            let mut hangs = matches!(unit, Unit::Proc(proc) if program.procs[proc].is_recursive);
            program.body(unit).block.walk(&mut |statement| {
                hangs |= matches!(statement.kind, StatementKind::While(..) | StatementKind::Assume(_))
                    || statement.calls().iter().any(|call| uses.may_hang.contains(&call.callee));
                if let StatementKind::While(_, _, body) = &statement.kind {
                    let made = body.statements.iter().filter_map(|it| {
                        if let StatementKind::Assign(pairs) = &it.kind { Some(pairs) } else { None }
                    });
                    uses.numerous.extend(
                        made.flatten()
                            .filter(|it| matches!(it.1, Value::New))
                            .map(|it| class(program.slot_of(it.0))),
                    );
                }
                if let StatementKind::Dispose(address) = &statement.kind {
                    uses.disposed.insert(class(address.slot));
                }
                for_places(statement, &mut |place, _| {
                    uses.fields.extend(place.field.map(|field| (program.class_of(place.variable), field)))
                });
                statement
                    .expressions()
                    .into_iter()
                    .for_each(|it| it.walk(&mut |part| uses.note(program, part)));
            });
            uses.may_hang.extend(if let Unit::Proc(proc) = unit { hangs.then_some(proc) } else { None });
        }
        uses
    }

    fn note(&mut self, program: &Program, expr: &Expr) {
        let is_literal = |at: usize| matches!(expr.operands()[at].kind, ExprKind::Int(_) | ExprKind::Bool(_));
        let classes = match expr.kind {
            ExprKind::Binary(Operator::Arithmetic(_), _) => &mut self.computed,
            ExprKind::Binary(Operator::Compare(_), _) if !is_literal(0) && !is_literal(1) => {
                &mut self.compared
            }
            ExprKind::Cas(..) if !is_literal(0) => &mut self.compared,
            _ => return,
        };
        classes.insert(program.sorts.class(expr.operands()[0].slot));
    }
}

struct Survey<'a> {
    program: &'a Program,
    /// The classes whose cells have no names, so that no field of theirs can be followed.
    anonymous: &'a Classes,
    found: Relevance,
    has_grown: bool,
}

impl Relevance {
    pub fn of(
        program: &Program,
        tracked: Classes,
        anonymous: &Classes,
        budget: &Budget,
    ) -> Limited<Relevance> {
        let found = Relevance { tracked, matters: program.procs.ids().map(|_| false).collect() };
        let mut survey = Survey { program, anonymous, found, has_grown: true };
        while std::mem::take(&mut survey.has_grown) {
            budget.spend(8 * (program.variables.len() + program.regions.len() + program.procs.len()))?;
            for unit in program.units() {
                let Unit::Proc(proc) = unit else {
                    survey.block(&program.body(unit).block, true);
                    continue;
                };
                let (body, known) = (program.body(unit), survey.found.matters[proc]);
                let gives =
                    body.result.is_some_and(|it| survey.found.tracked.contains(&program.class_of(it)));
                if (survey.block(&body.block, known) || gives) && !known {
                    (survey.found.matters[proc], survey.has_grown) = (true, true);
                }
            }
        }
        Ok(survey.found)
    }
}

impl Survey<'_> {
    fn track(&mut self, slot: Slot) {
        self.has_grown |= self.found.tracked.insert(self.program.sorts.class(slot));
    }

    fn is_tracked(&self, slot: Slot) -> bool {
        self.found.tracked.contains(&self.program.sorts.class(slot))
    }

    /// Says whether anything in it matters. A jump does if its unit does.
    fn block(&mut self, block: &Block, jumps_matter: bool) -> bool {
        block.statements.iter().filter(|it| self.statement(it, jumps_matter)).count() > 0
    }

    fn statement(&mut self, statement: &Statement, jumps_matter: bool) -> bool {
        use StatementKind::*;
        crate::limits::checkpoint();
        let program = self.program;
        let mut matters = statement.blocks().filter(|it| self.block(it, jumps_matter)).count() > 0;
        matters |= match statement.kind {
            With(..) | Lock(_) | Unlock(_) | Wait(..) | Signal(_) | Broadcast(_) | Fork(..) | Join(_) => true,
            Break | Continue | Return(_) => jumps_matter,
            _ => statement.calls().iter().any(|call| self.found.matters[call.callee]),
        };
        for expr in statement.expressions() {
            matters |= expr.has_cas();
            let mut decides = matches!(statement.kind, If(..) | While(..) | With(..) | Join(_)) && matters;
            // An assertion is proved, and so may tie more to what is tracked.
            expr.walk(&mut |part| {
                decides |= matches!(statement.kind, Assert(_)) && self.is_tracked(part.slot)
            });
            expr.walk(&mut |part| {
                if decides || self.is_tracked(part.slot) {
                    part.operands().iter().chain([part]).for_each(|it| self.track(it.slot));
                }
            });
        }
        for_places(statement, &mut |place, writes| {
            let (base, is_tracked) =
                (program.class_of(place.variable), self.is_tracked(program.slot_of(place)));
            matters |= writes && is_tracked;
            if is_tracked && !self.anonymous.contains(&base) {
                self.track(base);
            }
        });
        matters
    }
}

//! Which variable held a cell that has leaked.

use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::state::{Address, State, TaskId, Value};
use crate::lang::cfg::Action;
use crate::lang::{self, Place, VarId};

/// The variable, or the field of a variable's cell, that points to `cell` before the step of `who` loses it.
pub fn holder(layout: &Layout, before: &State, who: TaskId, cell: Address) -> Option<Place> {
    let (task, process) = (before.task(who), &before.processes[who.process as usize]);
    let node = &layout.cfg.nodes[task.top()?.node];
    let locals =
        task.frames.iter().rev().flat_map(|&it| process.locals(layout, &before.globals, who.task, it));
    let globals = layout.globals.iter().copied().zip(before.globals.iter().copied());
    let variables: Vec<(VarId, Value)> = locals.chain(globals).collect();
    let place = |variable, field| Place { variable, field, span: node.span };
    let direct = variables.iter().filter(|it| it.1 == Value::Address(cell)).map(|it| place(it.0, None));
    let fields = variables.iter().flat_map(|&(variable, value)| {
        let is_link = move |&field: &_| {
            matches!(value, Value::Address(at) if before.cells[at.0 as usize].is_some()
                && before.fields[State::field_index(layout, at, field)] == Value::Address(cell))
        };
        layout.program.fields.ids().filter(is_link).map(move |field| place(variable, Some(field)))
    });
    let is_allocated = before.cells.get(cell.0 as usize).is_some_and(Option::is_some);
    match node.action {
        _ if is_allocated => direct.chain(fields).next(),
        // It is lost by the step that makes it.
        Action::Assign(pairs, _) => pairs.iter().find(|it| matches!(it.1, lang::Value::New)).map(|it| it.0),
        _ => None,
    }
}

//! States as a reader sees them.

use itertools::Itertools;

use crate::explore::interpreter::layout::{Home, Layout};
use crate::explore::interpreter::state::{Address, State, TaskId, Value};
use crate::lang::cfg::Action;
use crate::lang::{Copies, FieldId, Sort, Span, Unit, VarId};

/// A value as a reader sees it. Cells are numbered from 1 in the order of their first allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shown {
    Bool(bool),
    Int(i64),
    Nil,
    Cell(u32),
    /// The handle of the thread that was forked as this one, from 1.
    Thread(u32),
    /// Nothing in the run depends on it, beyond its being no address.
    Arbitrary,
}

#[derive(Clone, Debug)]
pub struct Scene {
    /// Whether `init` has ended.
    pub started: bool,
    pub globals: Vec<(VarId, Shown)>,
    /// The allocated cells by number, with all their fields.
    pub cells: Vec<(u32, Vec<(FieldId, Shown)>)>,
    pub processes: Vec<Process>,
}

/// One copy of a thread, or `init`.
#[derive(Clone, Debug)]
pub struct Process {
    pub name: String,
    pub unit: Unit,
    /// The locals that have been assigned, of it and of the calls that it is in.
    pub locals: Vec<(VarId, Shown)>,
    /// The statement that it runs next, unless it has ended.
    pub next: Option<Span>,
    pub is_atomic: bool,
}

pub fn actor_name(layout: &Layout, state: &State, who: TaskId) -> String {
    let program = layout.program;
    let unit = state.unit_of(layout, who.process as usize);
    let mut name = program.unit_name(unit).to_owned();
    if matches!(unit, Unit::Thread(thread) if program.threads[thread].copies != Copies::Exactly(1)) {
        name += &format!(
            "[{}]",
            (0..=who.process as usize).filter(|&other| state.unit_of(layout, other) == unit).count()
        );
    }
    // Which fork it was stays known after a join, since forked threads come last and in order.
    if let Unit::Proc(_) = unit {
        let is_forked = |&other: &usize| matches!(state.unit_of(layout, other), Unit::Proc(_));
        name += &format!("[{}]", (0..=who.process as usize).filter(is_forked).count());
    }
    let process = &state.processes[who.process as usize];
    let callee = |task: u32| {
        process.tasks[task as usize].frames.first().map(|frame| layout.cfg.nodes[frame.node].unit)
    };
    for task in process.lineage(who.task).collect_vec().into_iter().rev().skip(1) {
        name += &format!("/{}", callee(task).map_or("", |unit| program.unit_name(unit)));
        let site =
            process.tasks[task as usize].parent.and_then(|parent| process.tasks[parent as usize].top());
        let twins = site.is_some_and(|frame| matches!(layout.cfg.nodes[frame.node].action, Action::Parallel(calls, _) if !calls.iter().map(|call| call.callee).all_unique()));
        name += &if twins { format!("[{task}]") } else { String::new() };
    }
    name
}

/// An arbitrary value stays so.
pub fn shown(value: Value, sort: Sort) -> Shown {
    match value {
        Value::Bool(b) => Shown::Bool(b),
        Value::Int(0) if sort == Sort::Word => Shown::Nil,
        Value::Int(n) => Shown::Int(n),
        Value::Address(address) => Shown::Cell(address.0 + 1),
        Value::Thread(handle) => Shown::Thread(handle + 1),
        Value::Arbitrary(_) | Value::Unset | Value::Reference(_) => Shown::Arbitrary,
    }
}

/// The scene without its threads.
pub fn shared(layout: &Layout, state: &State, show: &dyn Fn(Value, Sort) -> Shown) -> Scene {
    let program = layout.program;
    let fields = |address: u32| {
        let content = |field: FieldId| {
            let value = state.fields[State::field_index(layout, Address(address), field)];
            (field, show(value, program.field(field).sort()))
        };
        (address + 1, program.fields.ids().map(content).collect())
    };
    let globals = layout.globals.iter().zip(&state.globals);
    Scene {
        started: state.started,
        globals: globals.map(|(&global, &value)| (global, show(value, program.var(global).sort()))).collect(),
        cells: (0..state.cells.len() as u32)
            .filter(|&address| state.cells[address as usize].is_some())
            .map(fields)
            .collect(),
        processes: Vec::new(),
    }
}

pub fn scene(layout: &Layout, state: &State, show: &dyn Fn(Value, Sort) -> Shown) -> Scene {
    let program = layout.program;
    let shown = |variable: VarId, value: Value| (variable, show(value, program.var(variable).sort()));
    let process = |(process, index): (&crate::explore::interpreter::state::Process, u32)| {
        let mut locals = Vec::new();
        for (task, frame) in
            process.tasks.iter().flat_map(|task| task.frames.iter().map(move |frame| (task, frame)))
        {
            for &local in &program.body(layout.cfg.nodes[frame.node].unit).locals {
                let Home::Local(slot) = layout.homes[local] else { continue };
                let value = task.slots[(frame.first_slot + slot) as usize];
                let is_hidden = || program.regions.values().any(|it| it.saved == Some(local));
                locals.extend(
                    (!matches!(value, Value::Unset | Value::Reference(_)) && !is_hidden())
                        .then(|| shown(local, value)),
                );
            }
        }
        let next = process.tasks[0]
            .top()
            .map(|frame| &layout.cfg.nodes[frame.node])
            .filter(|node| !matches!(node.action, Action::Exit));
        Process {
            name: actor_name(layout, state, TaskId { process: index, task: 0 }),
            unit: state.unit_of(layout, index as usize),
            locals,
            next: next.map(|node| node.span),
            is_atomic: process.tasks.iter().any(|task| task.atomic > 0),
        }
    };
    Scene { processes: state.processes.iter().zip(0..).map(process).collect(), ..shared(layout, state, show) }
}

//! States as a reader sees them.

use super::layout::Home;
use super::replay::{Narrator, Shown};
use super::state::{Address, State, TaskId, Value};
use crate::lang::cfg::Action;
use crate::lang::{FieldId, Span, Unit, VarId};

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

impl Narrator<'_> {
    pub fn scene(&self, state: &State) -> Scene {
        let (layout, program) = (self.layout, self.layout.program);
        let shown =
            |variable: VarId, value: Value| (variable, self.shown(value, program.var(variable).sort()));
        let fields = |address: u32| {
            let content = |field: FieldId| {
                (
                    field,
                    self.shown(
                        state.fields[State::field_index(layout, Address(address), field)],
                        program.field(field).sort(),
                    ),
                )
            };
            (address + 1, program.fields.ids().map(content).collect())
        };
        let process = |(process, index): (&super::state::Process, u32)| {
            let mut locals = Vec::new();
            for (task, frame) in
                process.tasks.iter().flat_map(|task| task.frames.iter().map(move |frame| (task, frame)))
            {
                for &local in &program.body(layout.cfg.nodes[frame.node].unit).locals {
                    let Home::Local(slot) = layout.homes[local] else { continue };
                    let value = task.slots[(frame.first_slot + slot) as usize];
                    locals.extend(
                        (!matches!(value, Value::Unset | Value::Reference(_))).then(|| shown(local, value)),
                    );
                }
            }
            let next = process.tasks[0]
                .top()
                .map(|frame| &layout.cfg.nodes[frame.node])
                .filter(|node| !matches!(node.action, Action::Exit));
            Process {
                name: self.actor_name(state, TaskId { process: index, task: 0 }),
                unit: state.unit_of(layout, index as usize),
                locals,
                next: next.map(|node| node.span),
                is_atomic: process.tasks.iter().any(|task| task.atomic > 0),
            }
        };
        Scene {
            started: state.started,
            globals: layout
                .globals
                .iter()
                .zip(&state.globals)
                .map(|(&global, &value)| shown(global, value))
                .collect(),
            cells: (0..state.cells.len() as u32)
                .filter(|&address| state.cells[address as usize].is_some())
                .map(fields)
                .collect(),
            processes: state.processes.iter().zip(0..).map(process).collect(),
        }
    }
}

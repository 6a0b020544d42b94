//! The state of a running program.

use super::layout::Layout;
use crate::lang::cfg::{Action, Looping, NodeId};
use crate::lang::{ConditionId, Id, ResourceId, Unit, VarId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    /// Arbitrary, and not copied anywhere yet.
    Unset,
    Bool(bool),
    Int(i64),
    Address(Address),
    /// Arbitrary. It is chosen when something first looks at it, for all its copies at once.
    Arbitrary(u32),
    /// The handle of a forked thread.
    Thread(u32),
    /// What a parameter holds when it stands for the caller's variable.
    Reference(Variable),
}

/// A place that holds a variable. Slots belong to a task of the same process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Variable {
    Global(u32),
    Slot { task: u32, slot: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The next step. While a call runs, its caller stays at the call.
    pub node: NodeId,
    pub first_slot: u32,
}

/// A loose resource, and the cell that it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mutex(pub ResourceId, pub Option<Address>);

/// A task between the two steps of a `wait`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sleep {
    pub mutex: Mutex,
    /// `None` once it has been signalled.
    pub on: Option<ConditionId>,
}

/// When a task last left a region. Only the search for deadlocks keeps track.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Left {
    #[default]
    Never,
    /// Before the present round of its outermost loop.
    Earlier,
    Lately,
}

/// A thread of control: a process's own, or one of its parallel calls. It has no frames once it has ended.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Task {
    pub frames: Vec<Frame>,
    pub slots: Vec<Value>,
    /// The result of the call that has just returned.
    pub returned: Option<Value>,
    /// How many `atomic` blocks it is in.
    pub atomic: u32,
    /// The task that waits for it.
    pub parent: Option<u32>,
    /// The loose ones that it holds, oldest first.
    pub mutexes: Vec<Mutex>,
    pub sleep: Option<Sleep>,
    pub left: Left,
}

/// One copy of a thread, a forked thread, or `init`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Process {
    pub tasks: Vec<Task>,
    /// The handle of a forked one, until it is joined.
    pub handle: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TaskId {
    pub process: u32,
    pub task: u32,
}

/// Where an address was allocated, until it is disposed.
pub type Allocation = Option<NodeId>;

#[derive(Clone, Debug, Default)]
pub struct State {
    pub globals: Vec<Value>,
    pub held: Vec<bool>,
    pub cells: Vec<Allocation>,
    /// The fields of all cells, one cell after another.
    pub fields: Vec<Value>,
    pub processes: Vec<Process>,
    /// Whether `init` has ended.
    pub started: bool,
    /// No arbitrary value has this number, or a higher one.
    pub unknowns: u32,
    /// Likewise for handles.
    pub handles: u32,
}

impl Task {
    pub fn top(&self) -> Option<Frame> {
        self.frames.last().copied()
    }

    pub fn push_frame(&mut self, layout: &Layout, unit: Unit, arguments: &[Value]) {
        let first = self.slots.len();
        self.frames.push(Frame { node: layout.cfg.entry(unit), first_slot: first as u32 });
        self.slots.extend(arguments);
        self.slots.resize(first + layout.program.body(unit).locals.len(), Value::Unset);
    }
}

impl Process {
    pub fn start(layout: &Layout, unit: Unit, arguments: &[Value]) -> Process {
        let mut task = Task::default();
        task.push_frame(layout, unit, arguments);
        Process { tasks: vec![task], handle: None }
    }

    pub fn has_ended(&self, layout: &Layout) -> bool {
        matches!(self.tasks[0].frames[..], [only] if matches!(layout.cfg.nodes[only.node].action, Action::Exit))
    }

    fn restore(&mut self, saved: &Process) {
        self.handle = saved.handle;
        self.tasks.resize_with(saved.tasks.len(), Task::default);
        for (task, saved) in self.tasks.iter_mut().zip(&saved.tasks) {
            task.frames.clone_from(&saved.frames);
            task.slots.clone_from(&saved.slots);
            task.mutexes.clone_from(&saved.mutexes);
            (task.sleep, task.left) = (saved.sleep, saved.left);
            (task.returned, task.atomic, task.parent) = (saved.returned, saved.atomic, saved.parent);
        }
    }

    /// The locals of a frame of `task` that the text names. A parameter that stands for another variable has its value.
    pub fn locals(&self, layout: &Layout, globals: &[Value], task: u32, frame: Frame) -> Vec<(VarId, Value)> {
        let (program, slots) =
            (layout.program, &self.tasks[task as usize].slots[frame.first_slot as usize..]);
        let value = |&slot: &Value| match slot {
            Value::Reference(Variable::Global(index)) => globals[index as usize],
            Value::Reference(Variable::Slot { task, slot }) => self.tasks[task as usize].slots[slot as usize],
            own => own,
        };
        let locals = program.body(layout.cfg.nodes[frame.node].unit).locals.iter().copied();
        let is_named =
            |it: &(VarId, Value)| program.regions.values().all(|region| region.saved != Some(it.0));
        locals.zip(slots.iter().map(value)).filter(is_named).collect()
    }

    /// Whether `task` is waiting for its parallel calls.
    pub fn is_waiting(&self, task: u32) -> bool {
        self.tasks.iter().any(|child| child.parent == Some(task))
    }

    /// Where `task` lies in the loops of each call that it is in, innermost first.
    pub fn loops<'a>(&'a self, layout: &'a Layout, task: u32) -> impl Iterator<Item = Looping> + 'a {
        let frames = self.lineage(task).flat_map(|task| self.tasks[task as usize].frames.iter().rev());
        frames.map(|frame| layout.cfg.nodes[frame.node].looping)
    }

    /// `task`, the task that waits for it, and so on.
    pub fn lineage(&self, task: u32) -> impl Iterator<Item = u32> + '_ {
        std::iter::successors(Some(task), |&at| self.tasks[at as usize].parent)
    }
}

impl State {
    pub fn initial(layout: &Layout, copies: u32) -> State {
        let processes = vec![Process::start(layout, Unit::Init, &[])];
        let mut state = State {
            globals: vec![Value::Unset; layout.globals.len()],
            held: vec![false; layout.program.resources.len()],
            processes,
            ..State::default()
        };
        state.start_threads_after_init(layout, copies);
        state
    }

    pub fn start_threads_after_init(&mut self, layout: &Layout, copies: u32) {
        if self.started || self.processes[0].tasks[0].frames[0].node != layout.cfg.exit(Unit::Init) {
            return;
        }
        self.started = true;
        self.processes.clear();
        for id in layout.program.threads.ids() {
            let count = layout.copies_of(id, copies);
            self.processes.extend((0..count).map(|_| Process::start(layout, Unit::Thread(id), &[])));
        }
    }

    pub fn task(&self, id: TaskId) -> &Task {
        &self.processes[id.process as usize].tasks[id.task as usize]
    }

    pub fn task_mut(&mut self, id: TaskId) -> &mut Task {
        &mut self.processes[id.process as usize].tasks[id.task as usize]
    }

    pub fn task_ids(&self) -> impl Iterator<Item = TaskId> + '_ {
        self.processes
            .iter()
            .zip(0..)
            .flat_map(|(of, process)| (0..of.tasks.len() as u32).map(move |task| TaskId { process, task }))
    }

    /// The thread that `process` is a copy of, or `init`.
    pub fn unit_of(&self, layout: &Layout, process: usize) -> Unit {
        layout.cfg.nodes[self.processes[process].tasks[0].frames[0].node].unit
    }

    pub fn field_index(layout: &Layout, address: Address, field: impl Id) -> usize {
        address.0 as usize * layout.program.fields.len() + field.index()
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut Value> {
        let locals = self
            .processes
            .iter_mut()
            .flat_map(|process| &mut process.tasks)
            .flat_map(|task| task.slots.iter_mut().chain(&mut task.returned));
        self.globals.iter_mut().chain(&mut self.fields).chain(locals)
    }

    /// Undoes a step of `process`, or with `None` any change. Reuses the memory that it has.
    pub fn restore(&mut self, saved: &State, process: Option<u32>) {
        self.globals.clone_from(&saved.globals);
        self.held.clone_from(&saved.held);
        self.cells.clone_from(&saved.cells);
        self.fields.clone_from(&saved.fields);
        (self.unknowns, self.handles) = (saved.unknowns, saved.handles);
        match process
            .filter(|_| self.started == saved.started && self.processes.len() == saved.processes.len())
        {
            Some(only) => self.processes[only as usize].restore(&saved.processes[only as usize]),
            None => {
                self.started = saved.started;
                self.processes.resize_with(saved.processes.len(), Process::default);
                self.processes
                    .iter_mut()
                    .zip(&saved.processes)
                    .for_each(|(process, saved)| process.restore(saved));
            }
        }
    }
}

//! One step of one task, as the language defines it.

use smallvec::SmallVec;

use super::layout::{Home, Layout};
use super::state::{Address, Left, Mutex, State, Task, TaskId, Value, Variable};
use crate::explore::Quarry;
use crate::lang::cfg::{Action, Looping, NodeId};
use crate::lang::{self, Argument, Call, Expr, FieldId, Id, Place, ProcId, ResourceId, Span, Unit, VarId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    InvalidAccess,
    UseAfterFree,
    DoubleFree,
    Assertion,
    DivisionByZero,
    BadUnlock,
    BadJoin,
    Race,
    Leak,
    Deadlock,
}

/// Why some runs were left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cut {
    Timeout,
    Memory,
    States,
    Steps,
    Work,
    Copies,
    /// More threads were forked than there may be at once.
    Forks,
    /// Only some values were tried for an arbitrary integer.
    Values,
    CallDepth,
    Overflow,
    /// `init` has a precondition, so nothing was run.
    Start,
}

/// Why a step was not completed.
#[derive(Clone, Copy, Debug)]
pub enum Stop {
    Blocked,
    Cut(Cut),
    /// With the value that is no live address, if that is the trouble.
    Fault(FaultKind, Span, Option<Value>),
}

/// What a step needs of other threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Mutex(Mutex),
    /// The guard that stands here.
    Guard(Span),
    /// The end of this process.
    End(u32),
    /// The end of its parallel calls.
    Calls,
    /// That another leaves `atomic`.
    Turn,
    /// A run that stops for want of this does not count.
    Assumption,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Location {
    Global(u32),
    /// Without a field it is the whole cell, which `dispose` touches.
    Cell(Address, Option<FieldId>),
}

#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub location: Location,
    pub writes: bool,
    pub is_atomic: bool,
    pub span: Span,
}

impl Access {
    pub fn races_with(&self, other: &Access) -> bool {
        let overlap = match (self.location, other.location) {
            (Location::Cell(a, None), Location::Cell(b, _))
            | (Location::Cell(a, _), Location::Cell(b, None)) => a == b,
            (a, b) => a == b,
        };
        overlap && (self.writes || other.writes) && !(self.is_atomic && other.is_atomic)
    }
}

/// Something that a step did, for telling a run.
#[derive(Clone, Copy, Debug)]
pub enum Note {
    Wrote(Place, Value),
    Allocated(Address),
    Disposed(Address),
    Tested(bool),
    /// A sleeper has woken, and this says whether it was signalled.
    Woke(bool),
    /// A signal has woken this many.
    Roused(usize),
    /// The values that it chose make its guard false.
    Waited,
    /// An arbitrary value was chosen.
    Chose(u32, Value),
}

/// The outcomes of a step's choices. Counting through them visits every way to take the step.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Choices {
    /// Each is the option taken, and how many there were.
    taken: SmallVec<[(u32, u32); 4]>,
    asked: usize,
}

impl Choices {
    /// Stands for the last option, however many there are.
    pub const LAST: u32 = u32::MAX;

    /// Those that take these options, each modulo how many there are.
    pub fn of(options: impl IntoIterator<Item = u32>) -> Choices {
        Choices { taken: options.into_iter().map(|option| (option, 1)).collect(), asked: 0 }
    }

    pub fn choose(&mut self, options: usize) -> usize {
        if self.asked == self.taken.len() {
            self.taken.push((0, 1));
        }
        let choice = &mut self.taken[self.asked];
        let options = options as u32;
        *choice = (if choice.0 == Choices::LAST { options - 1 } else { choice.0 % options }, options);
        self.asked += 1;
        choice.0 as usize
    }

    /// Whether every choice was the first. For `new()` that is a fresh address.
    pub fn are_first(&self) -> bool {
        self.taken.iter().all(|&(choice, _)| choice == 0)
    }

    /// Moves on to the next combination, if there is one.
    pub fn advance(&mut self) -> bool {
        self.taken.truncate(self.asked);
        while let Some((choice, options)) = self.taken.pop() {
            if choice + 1 < options {
                self.taken.push((choice + 1, options));
                return true;
            }
        }
        false
    }
}

/// What a step leaves besides the new state.
#[derive(Default)]
pub struct Log {
    pub accesses: Vec<Access>,
    pub notes: Vec<Note>,
    /// It touched a local that a parallel call may see.
    pub shares_locals: bool,
    /// It may have changed any process, as by choosing an arbitrary value.
    pub is_wide: bool,
    pub has_cas: bool,
    /// It tried only some of the values that it could have chosen.
    pub sampled: bool,
    /// If it was blocked, by what.
    pub need: Option<Need>,
    /// Only a watcher is told of these.
    pub returns: Vec<Return>,
}

/// A call that has ended, with its locals.
pub struct Return {
    pub proc: ProcId,
    pub who: TaskId,
    pub depth: usize,
    pub locals: Vec<(VarId, Value)>,
}

const DEEPEST_CALL: usize = 512;
const MOST_TASKS: usize = 128;

pub struct Machine<'m> {
    pub layout: &'m Layout<'m>,
    pub state: &'m mut State,
    pub who: TaskId,
    pub choices: &'m mut Choices,
    pub log: &'m mut Log,
    pub is_atomic: bool,
    pub copies: u32,
}

/// Takes the next step of `who`. After a [`Stop`] the state is of no use.
pub fn step(
    layout: &Layout,
    state: &mut State,
    who: TaskId,
    copies: u32,
    choices: &mut Choices,
    log: &mut Log,
) -> Result<(), Stop> {
    log.accesses.clear();
    log.notes.clear();
    log.returns.clear();
    (log.shares_locals, log.is_wide, log.has_cas, log.sampled, choices.asked) =
        (false, false, false, false, 0);
    let process = &state.processes[who.process as usize];
    log.need = process.is_waiting(who.task).then_some(Need::Calls);
    let frame = state.task(who).top().filter(|_| log.need.is_none()).ok_or(Stop::Blocked)?;
    let is_atomic = process.lineage(who.task).any(|task| process.tasks[task as usize].atomic > 0);
    let mut machine = Machine { layout, state, who, choices, log, is_atomic, copies };
    if layout.hunts_deadlocks() { machine.act_and_take_note(frame.node) } else { machine.act(frame.node) }?;
    machine.finish_calls(who.task);
    state.start_threads_after_init(layout, copies);
    Ok(())
}

impl Machine<'_> {
    pub fn task(&mut self) -> &mut Task {
        self.state.task_mut(self.who)
    }

    fn go(&mut self, node: NodeId) {
        if let Some(frame) = self.task().frames.last_mut() {
            frame.node = node;
        }
    }

    /// Also keeps track of the regions that the task has left. A guard that is false by the choice of an
    /// arbitrary value stays so, and that choice is a step.
    fn act_and_take_note(&mut self, node: NodeId) -> Result<(), Stop> {
        let (layout, action) = (self.layout, self.layout.cfg.nodes[node].action);
        let mut loops = self.state.processes[self.who.process as usize].loops(layout, self.who.task);
        let starts_round = loops.next() == Some(Looping::Head { is_outermost: true })
            && loops.all(|it| it == Looping::Outside);
        drop(loops);
        let unchosen = |state: &mut State| match action {
            Action::Acquire(_, Some(_), _) => {
                state.values_mut().filter(|it| matches!(it, Value::Unset | Value::Arbitrary(_))).count()
            }
            _ => 0,
        };
        let before = unchosen(self.state);
        match self.act(node) {
            Err(Stop::Blocked) if self.log.is_wide && unchosen(self.state) < before => {
                self.log.notes.push(Note::Waited)
            }
            Ok(()) if self.log.has_cas || matches!(action, Action::Release(..)) => {
                self.task().left = Left::Lately
            }
            Ok(()) if starts_round => self.task().left = self.task().left.min(Left::Earlier),
            outcome => return outcome,
        }
        Ok(())
    }

    /// Blocks the step, unless `is_met`.
    pub fn require(&mut self, need: Need, is_met: bool) -> Result<(), Stop> {
        self.log.need = Some(need);
        is_met.then_some(()).ok_or(Stop::Blocked)
    }

    pub fn pass(&mut self, guard: Option<&Expr>) -> Result<(), Stop> {
        let Some(guard) = guard else { return Ok(()) };
        self.test(guard).and_then(|holds| self.require(Need::Guard(guard.span), holds))
    }

    fn act(&mut self, node: NodeId) -> Result<(), Stop> {
        let (layout, span) = (self.layout, self.layout.cfg.nodes[node].span);
        let next = match layout.cfg.nodes[node].action {
            Action::Exit => return Err(Stop::Blocked),
            Action::Assign(pairs, next) => self.assign(node, pairs).map(|()| next)?,
            Action::Evaluate(cas, next) => {
                let outcome = self.test(cas)?;
                self.log.notes.push(Note::Tested(outcome));
                next
            }
            Action::Assume(test, next) => {
                self.test(test).and_then(|holds| self.require(Need::Assumption, holds)).map(|()| next)?
            }
            Action::Assert(test, next) => {
                self.test(test)?.then_some(next).ok_or(Stop::Fault(FaultKind::Assertion, span, None))?
            }
            Action::Branch(test, yes, no) => {
                let outcome = self.test(test)?;
                self.log.notes.push(Note::Tested(outcome));
                if outcome { yes } else { no }
            }
            Action::Dispose(address, next) => {
                let value = self.evaluate(address)?;
                let address = self.live_cell(value, None, true, span)?;
                self.require_unlocked(address, span)?;
                self.state.cells[address.0 as usize] = None;
                self.log.notes.push(Note::Disposed(address));
                next
            }
            Action::Acquire(region, guard, next) if layout.lists(region) => {
                self.lock(region, guard, span).map(|()| next)?
            }
            Action::Release(region, next) if layout.lists(region) => {
                self.unlock(region, span).map(|_| next)?
            }
            Action::Sleep(condition, region, next) => self.sleep(condition, region, span).map(|()| next)?,
            Action::Signal(condition, wakes_all, next) => {
                self.signal(condition, wakes_all);
                next
            }
            Action::Fork(handle, call, next) => self.fork(handle, call).map(|()| next)?,
            Action::Join(handle, next) => self.join(handle, span).map(|()| next)?,
            Action::Acquire(region, guard, next) => {
                let resource = layout.program.regions[region].resource;
                self.is_atomic |= resource == ResourceId::ATOMIC;
                self.require(Need::Mutex(Mutex(resource, None)), !self.state.held[resource.index()])?;
                self.pass(guard)?;
                self.hold(resource, true);
                next
            }
            Action::Release(region, next) => {
                self.hold(layout.program.regions[region].resource, false);
                next
            }
            Action::SetResult(value, next) => {
                let value = self.evaluate(value)?;
                layout
                    .program
                    .body(layout.cfg.nodes[node].unit)
                    .result
                    .into_iter()
                    .for_each(|result| self.write_variable(result, value, span));
                next
            }
            Action::Receive(variable, next) => {
                let value = self.task().returned.take().unwrap_or(Value::Unset);
                self.write_variable(variable, value, span);
                next
            }
            Action::Call(call, _) => return self.call(call),
            Action::TailCall(call) => return self.tail_call(call),
            Action::Parallel(calls, _) => return self.parallel(calls),
        };
        self.go(next);
        Ok(())
    }

    fn hold(&mut self, resource: ResourceId, held: bool) {
        match (resource, held) {
            (ResourceId::ATOMIC, true) => self.task().atomic += 1,
            (ResourceId::ATOMIC, false) => self.task().atomic -= 1,
            _ => self.state.held[resource.index()] = held,
        }
    }

    fn assign(&mut self, node: NodeId, pairs: &[(Place, lang::Value)]) -> Result<(), Stop> {
        let mut values: SmallVec<[Value; 2]> = SmallVec::new();
        for (_, value) in pairs {
            values.push(match value {
                lang::Value::Of(expr) => self.evaluate(expr)?,
                lang::Value::New => self.allocate(node),
            });
        }
        // Cells first, while the variables still hold the addresses.
        for cells in [true, false] {
            for (&(place, _), &value) in
                pairs.iter().zip(&values).filter(|((place, _), _)| place.field.is_some() == cells)
            {
                self.write(place, self.as_chosen(value))?;
            }
        }
        Ok(())
    }

    /// A fresh address, or any disposed one that something still holds.
    fn allocate(&mut self, node: NodeId) -> Value {
        let disposed: SmallVec<[usize; 4]> =
            (0..self.state.cells.len()).filter(|&at| self.state.cells[at].is_none()).collect();
        let reused =
            if disposed.is_empty() { None } else { self.choices.choose(disposed.len() + 1).checked_sub(1) };
        let address = reused.map_or_else(|| self.new_address(), |which| Address(disposed[which] as u32));
        self.state.cells[address.0 as usize] = Some(node);
        let first = State::field_index(self.layout, address, FieldId::NEXT);
        self.state.fields[first..][..self.layout.program.fields.len()].fill(Value::Unset);
        self.log.notes.push(Note::Allocated(address));
        Value::Address(address)
    }

    /// An address that nothing holds, and that is not allocated.
    pub fn new_address(&mut self) -> Address {
        self.state.cells.push(None);
        self.state.fields.resize(self.state.cells.len() * self.layout.program.fields.len(), Value::Unset);
        Address(self.state.cells.len() as u32 - 1)
    }

    pub fn arguments(&mut self, call: &Call) -> Result<SmallVec<[Value; 4]>, Stop> {
        let values: SmallVec<[Value; 4]> = (call.arguments.iter())
            .map(|argument| match argument {
                Argument::Reference(variable) => Ok(Value::Reference(self.locate(*variable))),
                Argument::Value(expr) => self.evaluate(expr),
            })
            .collect::<Result<_, _>>()?;
        Ok(values.into_iter().map(|value| self.as_chosen(value)).collect())
    }

    fn call(&mut self, call: &Call) -> Result<(), Stop> {
        let (layout, arguments) = (self.layout, self.arguments(call)?);
        if self.task().frames.len() == DEEPEST_CALL {
            return Err(Stop::Cut(Cut::CallDepth));
        }
        self.task().push_frame(layout, Unit::Proc(call.callee), &arguments);
        Ok(())
    }

    /// The caller's own locals end here, so they are passed by value.
    fn tail_call(&mut self, call: &Call) -> Result<(), Stop> {
        let (layout, mut arguments) = (self.layout, self.arguments(call)?);
        let first_slot = self.task().frames.pop().map_or(0, |frame| frame.first_slot);
        for argument in &mut arguments {
            if let Value::Reference(own @ Variable::Slot { task, slot }) = *argument
                && task == self.who.task
                && slot >= first_slot
            {
                *argument = self.copy_of(own);
            }
        }
        self.task().slots.truncate(first_slot as usize);
        self.task().push_frame(layout, Unit::Proc(call.callee), &arguments);
        Ok(())
    }

    fn parallel(&mut self, calls: &[Call]) -> Result<(), Stop> {
        let arguments = calls.iter().map(|call| self.arguments(call)).collect::<Result<Vec<_>, _>>()?;
        let mut children = Vec::new();
        for (call, arguments) in calls.iter().zip(arguments) {
            let mut child = Task { parent: Some(self.who.task), left: self.task().left, ..Task::default() };
            child.push_frame(
                self.layout,
                Unit::Proc(call.callee),
                &arguments.iter().map(|&value| self.as_chosen(value)).collect::<Vec<_>>(),
            );
            let tasks = &mut self.state.processes[self.who.process as usize].tasks;
            let place = tasks.iter().position(|task| task.frames.is_empty()).unwrap_or(tasks.len());
            if place == MOST_TASKS {
                return Err(Stop::Cut(Cut::CallDepth));
            }
            tasks.resize_with(tasks.len().max(place + 1), Task::default);
            tasks[place] = child;
            children.push(place as u32);
        }
        children.into_iter().for_each(|child| self.finish_calls(child));
        Ok(())
    }

    /// Returns from every call that has reached its end. That takes no step.
    fn finish_calls(&mut self, mut index: u32) {
        let layout = self.layout;
        let process = &mut self.state.processes[self.who.process as usize];
        while let Some(task) = process.tasks.get(index as usize)
            && let Some(frame) = task.top()
            // A forked thread stays at its end, as any other does.
            && (index > 0 || task.frames.len() > 1)
            && let (Action::Exit, unit @ Unit::Proc(proc)) =
                (layout.cfg.nodes[frame.node].action, layout.cfg.nodes[frame.node].unit)
        {
            if layout.quarry == Quarry::Watched {
                let (who, depth) = (TaskId { task: index, ..self.who }, task.frames.len());
                let locals = process.locals(layout, &self.state.globals, index, frame);
                self.log.returns.push(Return { proc, who, depth, locals });
            }
            let task = &mut process.tasks[index as usize];
            let result = layout.program.body(unit).result.map(|result| layout.homes[result]);
            let value = if let Some(Home::Local(slot)) = result {
                Some(task.slots[(frame.first_slot + slot) as usize])
            } else {
                None
            };
            task.frames.pop();
            task.slots.truncate(frame.first_slot as usize);
            if task.frames.is_empty() {
                index = task.parent.take().unwrap_or(0);
                task.mutexes.clear();
                let left = std::mem::take(&mut task.left);
                process.tasks[index as usize].left = left.max(process.tasks[index as usize].left);
                while process.tasks.last().is_some_and(|task| task.frames.is_empty()) {
                    process.tasks.pop();
                }
                if process.is_waiting(index) {
                    return;
                }
            }
            let caller = &mut process.tasks[index as usize];
            if let Some(frame) = caller.frames.last_mut() {
                frame.node = layout.cfg.nodes[frame.node].action.successors().next().unwrap_or(frame.node);
                caller.returned =
                    value.filter(|_| matches!(layout.cfg.nodes[frame.node].action, Action::Receive(..)));
            }
        }
    }
}

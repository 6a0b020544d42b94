//! States as bytes, so that two which differ only in the names of addresses, the order of copies
//! of a thread, or dead locals come out the same.

use std::hash::{Hash, Hasher};

use super::layout::Layout;
use super::state::{Address, Frame, Left, Mutex, Process, Sleep, State, Task, Value, Variable};
use crate::lang::cfg::NodeId;
use crate::lang::{ConditionId, FieldId, Id, ResourceId, Unit};

const UNSET: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const INT: u8 = 3;
const ADDRESS: u8 = 4;
const ARBITRARY: u8 = 5;
const GLOBAL: u8 = 6;
const SLOT: u8 = 7;
const THREAD: u8 = 8;
/// Most values fit in their tag: the rest of the range is shared by small addresses and integers.
const SMALL_ADDRESS: u8 = 9;
const SMALL_INT: u8 = 128;

const UNNUMBERED: u32 = u32::MAX;

#[derive(Default)]
pub struct Encoder {
    pub bytes: Vec<u8>,
    numbers: Vec<u32>,
    /// The addresses in the order in which they were reached.
    reached: Vec<Address>,
    written: usize,
    unknowns: Vec<u32>,
    unknowns_seen: u32,
    /// The handles in the order in which they were met.
    handles: Vec<u32>,
    order: Vec<(Unit, u64, u32)>,
    keeps_order: bool,
}

/// Visits the values of `frame` that are encoded. A reference counts even if it is never read.
#[inline(always)]
fn for_kept(layout: &Layout, task: &Task, frame: Frame, mut visit: impl FnMut(Value)) {
    let slots = &task.slots[frame.first_slot as usize..];
    for &(slot, is_live) in &layout.kept[frame.node] {
        let value = slots[slot as usize];
        visit(if is_live || matches!(value, Value::Reference(_)) { value } else { Value::Unset });
    }
}

impl Encoder {
    /// One that tells the copies of a thread apart.
    pub fn keeping_order() -> Encoder {
        Encoder { keeps_order: true, ..Encoder::default() }
    }

    fn number(&mut self, mut n: u64) {
        while n >= 0x80 {
            self.bytes.push(n as u8 | 0x80);
            n >>= 7;
        }
        self.bytes.push(n as u8);
    }

    #[inline(never)]
    fn tagged(&mut self, tag: u8, n: u64) {
        self.bytes.push(tag);
        self.number(n);
    }

    /// The common values are handled here, and the rest out of line.
    #[inline(always)]
    fn value(&mut self, value: Value) {
        let byte = match value {
            Value::Unset => UNSET,
            Value::Bool(b) => FALSE + u8::from(b),
            Value::Int(n @ 0..128) => SMALL_INT + n as u8,
            Value::Address(address) => match self.number_of(address) {
                small @ 0..119 => SMALL_ADDRESS + small as u8,
                large => return self.tagged(ADDRESS, large.into()),
            },
            Value::Int(n) => return self.tagged(INT, n as u64),
            Value::Arbitrary(number) => return self.arbitrary(number),
            Value::Thread(handle) => return self.handle(handle),
            Value::Reference(Variable::Global(index)) => return self.tagged(GLOBAL, index.into()),
            Value::Reference(Variable::Slot { task, slot }) => {
                return self.tagged(SLOT, u64::from(slot) << 8 | u64::from(task));
            }
        };
        self.bytes.push(byte);
    }

    #[inline(always)]
    fn number_of(&mut self, address: Address) -> u32 {
        let number = &mut self.numbers[address.0 as usize];
        if *number == UNNUMBERED {
            *number = self.reached.len() as u32;
            self.reached.push(address);
        }
        *number
    }

    fn arbitrary(&mut self, number: u32) {
        let renamed = &mut self.unknowns[number as usize];
        if *renamed == UNNUMBERED {
            *renamed = self.unknowns_seen;
            self.unknowns_seen += 1;
        }
        let renamed = *renamed;
        self.tagged(ARBITRARY, renamed.into());
    }

    fn handle(&mut self, handle: u32) {
        let at = self.handles.iter().position(|&it| it == handle).unwrap_or(self.handles.len());
        self.handles.extend((at == self.handles.len()).then_some(handle));
        self.tagged(THREAD, at as u64);
    }

    /// Writes the cells that have been reached since the last call.
    fn cells(&mut self, layout: &Layout, state: &State) {
        while let Some(&address) = self.reached.get(self.written) {
            self.written += 1;
            let Some(site) = state.cells[address.0 as usize] else {
                self.bytes.push(0);
                continue;
            };
            match layout.hunts_leaks() {
                true => self.number(site.index() as u64 + 1),
                false => self.bytes.push(1),
            }
            let first = State::field_index(layout, address, FieldId::NEXT);
            for (&value, _) in
                state.fields[first..].iter().zip(&layout.kept_fields).filter(|&(_, &is_kept)| is_kept)
            {
                self.value(value);
            }
        }
    }

    /// Tells copies apart as far as that is possible before their own addresses have numbers.
    fn sort_key(&self, layout: &Layout, process: &Process) -> u64 {
        let mut hasher = rustc_hash::FxHasher::default();
        for task in &process.tasks {
            for &frame in &task.frames {
                frame.node.hash(&mut hasher);
                for_kept(layout, task, frame, |value| match value {
                    Value::Address(address) => self.numbers[address.0 as usize].hash(&mut hasher),
                    Value::Arbitrary(_) | Value::Thread(_) => {}
                    other => other.hash(&mut hasher),
                });
            }
        }
        hasher.finish()
    }

    pub fn encode(&mut self, layout: &Layout, state: &State) {
        self.bytes.clear();
        self.reached.clear();
        self.unknowns.clear();
        self.unknowns.resize(state.unknowns as usize, UNNUMBERED);
        (self.written, self.unknowns_seen) = (0, 0);
        self.numbers.clear();
        self.numbers.resize(state.cells.len(), UNNUMBERED);
        self.handles.clear();
        // Of a forked thread that has ended, all that matters is whether it can still be joined.
        let is_over = |index: usize| {
            layout.forks > 0
                && state.processes[index].has_ended(layout)
                && matches!(state.unit_of(layout, index), Unit::Proc(_))
        };
        let running = (0..state.processes.len()).filter(|&index| !is_over(index));
        self.number((running.clone().count() as u64) << 1 | u64::from(state.started));
        state.held.chunks(8).for_each(|bits| {
            self.bytes.push(bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit)))
        });
        state.globals.iter().for_each(|&value| self.value(value));
        self.cells(layout, state);
        let mut order = std::mem::take(&mut self.order);
        order.clear();
        order.extend(running.map(|index| (state.unit_of(layout, index), 0, index as u32)));
        if layout.forks > 0 {
            order.sort_unstable();
        }
        for copies in
            order.chunk_by_mut(|a, b| a.0 == b.0).filter(|copies| copies.len() > 1 && !self.keeps_order)
        {
            copies
                .iter_mut()
                .for_each(|(_, key, index)| *key = self.sort_key(layout, &state.processes[*index as usize]));
            copies.sort_unstable_by_key(|&(_, key, index)| (key, index));
        }
        for &(.., index) in &order {
            let tasks = &state.processes[index as usize].tasks;
            self.bytes.push(tasks.len() as u8);
            tasks.iter().for_each(|task| self.task(layout, task));
            self.cells(layout, state);
        }
        self.order = order;
        if layout.forks > 0 {
            self.forked(layout, state);
        }
    }

    /// For each handle that some value is, the thread that it can join: none, one that has ended, or one by its position.
    fn forked(&mut self, layout: &Layout, state: &State) {
        for at in 0..self.handles.len() {
            let index = state.processes.iter().position(|it| it.handle == Some(self.handles[at]));
            let place = index.map(|index| self.order.iter().position(|it| it.2 as usize == index));
            self.number(place.map_or(0, |place| place.map_or(1, |place| place as u64 + 2)));
            if let (Some(index), Some(None)) = (index, place) {
                let node = state.processes[index].tasks[0].frames[0].node;
                self.number(node.index() as u64);
                self.order.push((layout.cfg.nodes[node].unit, 0, index as u32));
            }
        }
    }

    fn mutex(&mut self, Mutex(resource, cell): Mutex) {
        self.number(resource.index() as u64);
        self.value(cell.map_or(Value::Unset, Value::Address));
    }

    fn task(&mut self, layout: &Layout, task: &Task) {
        let is_plain = task.atomic == 0
            && task.parent.is_none()
            && task.returned.is_none()
            && task.mutexes.is_empty()
            && task.sleep.is_none();
        self.number((task.frames.len() as u64) << 1 | u64::from(!is_plain));
        if !is_plain {
            self.number(task.atomic.into());
            self.number(task.parent.map_or(0, |parent| u64::from(parent) + 1));
            self.value(task.returned.unwrap_or(Value::Unset));
            self.number(task.mutexes.len() as u64);
            task.mutexes.iter().for_each(|&it| self.mutex(it));
            self.number(task.sleep.map_or(0, |it| it.on.map_or(1, |on| on.index() as u64 + 2)));
            task.sleep.into_iter().for_each(|it| self.mutex(it.mutex));
        }
        self.bytes.extend(layout.hunts_deadlocks().then_some(task.left as u8));
        for &frame in &task.frames {
            self.number(frame.node.index() as u64);
            for_kept(layout, task, frame, |value| self.value(value));
        }
    }

    /// The processes of the state just encoded, in the order in which they were written.
    pub fn process_order(&self) -> impl Iterator<Item = usize> + '_ {
        self.order.iter().map(|&(.., index)| index as usize)
    }

    /// The allocated cells of the state just encoded that nothing reaches, each with its allocation.
    pub fn garbage<'s>(&'s self, state: &'s State) -> impl Iterator<Item = (Address, NodeId)> + 's {
        let lost = (0..state.cells.len()).filter(|&at| self.numbers[at] == UNNUMBERED);
        lost.filter_map(|at| Some((Address(at as u32), state.cells[at]?)))
    }
}

struct Decoder<'b> {
    bytes: std::slice::Iter<'b, u8>,
    addresses: u32,
    unknowns: u32,
    handles: u32,
}

impl Decoder<'_> {
    fn byte(&mut self) -> u8 {
        self.bytes.next().copied().unwrap_or(0)
    }

    fn number(&mut self) -> u64 {
        let (mut n, mut shift) = (0, 0);
        loop {
            let byte = self.byte();
            n |= u64::from(byte & 0x7f) << shift;
            shift += 7;
            if byte < 0x80 {
                return n;
            }
        }
    }

    #[inline(always)]
    fn value(&mut self) -> Value {
        let address = match self.byte() {
            UNSET => return Value::Unset,
            tag @ (FALSE | TRUE) => return Value::Bool(tag == TRUE),
            INT => return Value::Int(self.number() as i64),
            tag @ SMALL_INT.. => return Value::Int((tag - SMALL_INT).into()),
            GLOBAL => return Value::Reference(Variable::Global(self.number() as u32)),
            SLOT => {
                let both = self.number();
                return Value::Reference(Variable::Slot {
                    task: both as u32 & 0xff,
                    slot: (both >> 8) as u32,
                });
            }
            ARBITRARY => {
                let number = self.number() as u32;
                self.unknowns = self.unknowns.max(number + 1);
                return Value::Arbitrary(number);
            }
            THREAD => {
                let number = self.number() as u32;
                self.handles = self.handles.max(number + 1);
                return Value::Thread(number);
            }
            ADDRESS => self.number() as u32,
            tag => (tag - SMALL_ADDRESS).into(),
        };
        self.addresses = self.addresses.max(address + 1);
        Value::Address(Address(address))
    }

    fn cells(&mut self, layout: &Layout, state: &mut State) {
        while state.cells.len() < self.addresses as usize {
            let site = self.number().checked_sub(1).map(|site| NodeId::new(site as usize));
            state.cells.push(site);
            for &is_kept in &layout.kept_fields {
                state.fields.push(if is_kept && site.is_some() { self.value() } else { Value::Unset });
            }
        }
    }

    fn mutex(&mut self) -> Mutex {
        Mutex(
            ResourceId::new(self.number() as usize),
            if let Value::Address(it) = self.value() { Some(it) } else { None },
        )
    }

    /// A thread whose handle no value is gets a new one.
    fn forked(&mut self, layout: &Layout, state: &mut State) {
        state.processes.iter_mut().for_each(|process| process.handle = None);
        for handle in 0..self.handles {
            match self.number() {
                0 => {}
                1 => {
                    let node = NodeId::new(self.number() as usize);
                    let mut ended = Process::start(layout, layout.cfg.nodes[node].unit, &[]);
                    (ended.tasks[0].frames[0].node, ended.handle) = (node, Some(handle));
                    state.processes.push(ended);
                }
                place => state.processes[place as usize - 2].handle = Some(handle),
            }
        }
        state.handles = self.handles;
        for index in 0..state.processes.len() {
            if state.processes[index].handle.is_none()
                && matches!(state.unit_of(layout, index), Unit::Proc(_))
            {
                state.processes[index].handle = Some(state.handles);
                state.handles += 1;
            }
        }
    }

    fn task(&mut self, layout: &Layout, task: &mut Task) {
        let header = self.number();
        (task.atomic, task.parent, task.returned) = match header & 1 {
            0 => (0, None, None),
            _ => (
                self.number() as u32,
                (self.number() as u32).checked_sub(1),
                Some(self.value()).filter(|&value| value != Value::Unset),
            ),
        };
        task.mutexes.clear();
        task.sleep = None;
        if header & 1 == 1 {
            (0..self.number()).for_each(|_| task.mutexes.push(self.mutex()));
            let on = self
                .number()
                .checked_sub(1)
                .map(|on| on.checked_sub(1).map(|on| ConditionId::new(on as usize)));
            task.sleep = on.map(|on| Sleep { on, mutex: self.mutex() });
        }
        if layout.hunts_deadlocks() {
            task.left = [Left::Never, Left::Earlier, Left::Lately][usize::from(self.byte())];
        }
        task.frames.clear();
        task.slots.clear();
        for _ in 0..header >> 1 {
            let (node, first) = (NodeId::new(self.number() as usize), task.slots.len());
            task.frames.push(Frame { node, first_slot: first as u32 });
            task.slots
                .resize(first + layout.program.body(layout.cfg.nodes[node].unit).locals.len(), Value::Unset);
            for &(slot, _) in &layout.kept[node] {
                task.slots[first + slot as usize] = self.value();
            }
        }
    }
}

/// Overwrites `state` with the one that `bytes` encode.
pub fn decode(layout: &Layout, bytes: &[u8], state: &mut State) {
    let mut decoder = Decoder { bytes: bytes.iter(), addresses: 0, unknowns: 0, handles: 0 };
    let header = decoder.number();
    state.started = header & 1 == 1;
    for bits in state.held.chunks_mut(8) {
        let byte = decoder.byte();
        bits.iter_mut().enumerate().for_each(|(at, bit)| *bit = byte >> at & 1 == 1);
    }
    state.globals.iter_mut().for_each(|value| *value = decoder.value());
    state.cells.clear();
    state.fields.clear();
    decoder.cells(layout, state);
    state.processes.resize_with((header >> 1) as usize, Process::default);
    for index in 0..state.processes.len() {
        state.processes[index].tasks.resize_with(decoder.byte().into(), Task::default);
        state.processes[index].tasks.iter_mut().for_each(|task| decoder.task(layout, task));
        decoder.cells(layout, state);
    }
    state.unknowns = decoder.unknowns;
    if layout.forks > 0 {
        decoder.forked(layout, state);
    }
}

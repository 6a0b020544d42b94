//! What the net knows of one thread, at a place and on its way to the next.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::{Mutex, RoleId};
use crate::deadlock::form::{DatumId, Form, PlaceId, Range, Symbol};
use crate::deadlock::zone::Zone;
use crate::lang::cfg::{Cfg, Looping, NodeId};
use crate::lang::{ConditionId, ResourceId, Slot, VarId};

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Frame {
    /// The next step. While a call runs, its caller stays at the call.
    pub node: NodeId,
    /// The parameters that stand for a variable. `None` is one that other threads change.
    pub references: Vec<(VarId, Option<VarId>)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hold {
    pub mutex: Mutex,
    /// The address of its cell, if that has no name.
    pub cell: Option<Symbol>,
}

/// What is known of addresses and handles.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Fact {
    /// The handle of a thread that this one has forked.
    Child(Symbol, RoleId),
    Differ(Symbol, Symbol),
    /// The first cell ranks below the second.
    Below(Symbol, Symbol),
    /// No cell and no other thread points to it.
    Fresh(Symbol),
    /// It is fresh, and has no link.
    Leaf(Symbol),
    /// A cell, and its key.
    Key(Symbol, Symbol),
}

/// When it last left a region, or at the latest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Left {
    Never,
    /// Before the present round of its outermost loop.
    Earlier,
    Lately,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Pause {
    Working,
    Entering(Hold),
    Asleep(ConditionId, Hold),
    Woken(Hold),
    /// It has started a thread of each of these roles, and waits for all, last first.
    Awaiting(Vec<RoleId>),
    /// It waits for a thread whose handle is of this class.
    Joining(Slot),
    /// It will never get to another place, though it does not wait.
    Halted,
    Ended,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Thread {
    pub role: RoleId,
    pub frames: Vec<Frame>,
    /// One that is missing is arbitrary. No procedure is on the stack twice.
    pub locals: BTreeMap<VarId, Form>,
    pub held: Vec<Hold>,
    pub facts: BTreeSet<Fact>,
    pub left: Left,
    pub pause: Pause,
}

/// A thread at a place, with the range of each unknown that it mentions.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Position {
    pub thread: Thread,
    pub ranges: Vec<Range>,
}

/// What a step does besides moving its thread.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Effect {
    pub guard: Zone,
    pub updates: BTreeMap<DatumId, Form>,
    /// Signals, and with `true` broadcasts.
    pub wakes: Vec<(ConditionId, bool)>,
    /// Where the threads are that it starts.
    pub starts: Vec<PlaceId>,
}

/// One way through part of a step. A datum stands for its value before the step.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Path {
    pub thread: Thread,
    pub effect: Effect,
    pub unknowns: u32,
    /// Whether other threads can tell by now that the step has begun.
    pub is_committed: bool,
    /// The heads of loops and the tail calls that it has passed. It stops where it comes to one again.
    pub heads: SmallVec<[NodeId; 4]>,
    /// The result of the call that has just returned, if that is known.
    pub returned: Option<Form>,
}

impl Fact {
    /// `None` if one of its symbols has no image.
    pub fn map(self, image: impl Fn(Symbol) -> Option<Symbol>) -> Option<Fact> {
        Some(match self {
            Fact::Child(handle, role) => Fact::Child(image(handle)?, role),
            Fact::Differ(a, b) => Fact::Differ(image(a)?, image(b)?),
            Fact::Below(a, b) => Fact::Below(image(a)?, image(b)?),
            Fact::Fresh(cell) => Fact::Fresh(image(cell)?),
            Fact::Leaf(cell) => Fact::Leaf(image(cell)?),
            Fact::Key(cell, key) => Fact::Key(image(cell)?, image(key)?),
        })
    }
}

impl Thread {
    pub fn new(role: RoleId, frame: Frame, locals: BTreeMap<VarId, Form>) -> Thread {
        let (held, facts) = (Vec::new(), BTreeSet::new());
        Thread { role, frames: vec![frame], locals, held, facts, left: Left::Never, pause: Pause::Working }
    }

    pub fn top(&self) -> &Frame {
        &self.frames[self.frames.len() - 1]
    }

    pub fn go(&mut self, node: NodeId) {
        self.frames.last_mut().into_iter().for_each(|frame| frame.node = node);
    }

    /// The variable that `variable` stands for, unless other threads change that.
    pub fn resolve(&self, variable: VarId) -> Option<VarId> {
        self.top().resolve(variable)
    }

    pub fn is_atomic(&self) -> bool {
        self.held.iter().any(|it| it.mutex == Mutex::Resource(ResourceId::ATOMIC))
    }

    pub fn is_in_loop(&self, cfg: &Cfg) -> bool {
        self.frames.iter().any(|frame| cfg.nodes[frame.node].looping != Looping::Outside)
    }

    pub fn knows(&self, fact: Fact) -> bool {
        self.facts.contains(&fact)
    }
}

impl Frame {
    pub fn resolve(&self, variable: VarId) -> Option<VarId> {
        self.references.iter().find(|it| it.0 == variable).map_or(Some(variable), |it| it.1)
    }
}

impl Path {
    pub fn from(position: &Position) -> Path {
        let mut path = Path {
            thread: position.thread.clone(),
            effect: Effect::default(),
            unknowns: 0,
            is_committed: false,
            heads: SmallVec::new(),
            returned: None,
        };
        position.ranges.iter().for_each(|&range| _ = path.unknown(range));
        path
    }

    pub fn unknown(&mut self, range: Range) -> Symbol {
        self.unknowns += 1;
        self.effect.guard.declare(Symbol::Unknown(self.unknowns - 1), range);
        Symbol::Unknown(self.unknowns - 1)
    }

    pub fn narrowed(mut self, narrow: impl FnOnce(Zone) -> Option<Zone>) -> Option<Path> {
        self.effect.guard = narrow(std::mem::take(&mut self.effect.guard))?;
        Some(self)
    }

    pub fn and(self, form: &Form, range: Range) -> Option<Path> {
        self.narrowed(|zone| zone.and(form, range))
    }

    pub fn range(&self, form: &Form) -> Range {
        self.effect.guard.range(form)
    }

    pub fn size(&self) -> usize {
        16 + self.effect.guard.size() + 2 * (self.thread.locals.len() + self.thread.frames.len())
    }
}

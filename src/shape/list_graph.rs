//! The base domain: cells and segments, with variables that point to them.

use smallvec::SmallVec;

use super::range::Range;
use super::vocabulary::Vocabulary;
use crate::lang::Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u16);

/// Unknown values of one name are equal. Nothing follows from different names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name(pub u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    /// Of a segment, the first cell. Only a link points to a segment.
    Cell(NodeId),
    Unknown {
        range: Range,
        name: Name,
        /// This thread was the last to change the place that holds it. That is how it holds a lock.
        is_mine: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Status {
    /// No other thread can reach it.
    Owned,
    /// The globals reach it by links.
    Shared,
    /// They do not, but other threads may hold it.
    Retired,
}

/// Which of the two threads of a meet knows of a node. Outside a meet it is the observer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Observer,
    Scheduled,
    Both,
}

/// What is true of at most one thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Claims {
    pub allocated: bool,
    pub unlinked: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    pub status: Status,
    /// A segment's link is that of its last cell, and its other fields cover those of all.
    pub is_segment: bool,
    pub claims: Claims,
    pub side: Side,
    pub fields: SmallVec<[Value; 3]>,
}

/// How long a segment is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lengths {
    /// As in `Coarse`, but no shared list is followed: every published cell counts as retired.
    Blind,
    /// One cell or more.
    Coarse,
    /// Two or more: a single cell stays a cell.
    Fine,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    Variable(usize),
    Field(NodeId, usize),
}

/// A state as one thread sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ListGraph {
    /// Values that a step is working on are stacked on top, so that they too are refined.
    pub variables: Vec<Value>,
    pub nodes: Vec<Node>,
    /// The places that this step has changed and other threads can see, with what they held.
    pub overwritten: Vec<(Place, Value)>,
    pub names: u16,
}

impl Name {
    /// Equal to nothing, not even itself elsewhere.
    pub const NONE: Name = Name(0);
}

impl Value {
    /// What a variable holds that is no longer read.
    pub const DEAD: Value = Value::within(Range::NONE);

    pub const fn within(range: Range) -> Value {
        Value::Unknown { range, name: Name::NONE, is_mine: false }
    }

    pub fn cell(self) -> Option<NodeId> {
        if let Value::Cell(node) = self { Some(node) } else { None }
    }

    pub fn range(self) -> Range {
        if let Value::Unknown { range, .. } = self { range } else { Range::CELL }
    }

    pub fn name(self) -> Option<Name> {
        if let Value::Unknown { name, .. } = self {
            Some(name).filter(|&name| name != Name::NONE)
        } else {
            None
        }
    }

    pub fn is_mine(self) -> bool {
        matches!(self, Value::Unknown { is_mine: true, .. })
    }

    pub fn claimed(self, is_mine: bool) -> Value {
        if let Value::Unknown { range, name, .. } = self {
            Value::Unknown { range, name, is_mine }
        } else {
            self
        }
    }

    /// Whether the two are equal in every state.
    pub fn is_surely(self, other: Value, vocabulary: &Vocabulary) -> bool {
        match (self, other) {
            (Value::Cell(a), Value::Cell(b)) => a == b,
            _ => {
                self.name().is_some() && self.name() == other.name()
                    || self.range() == other.range() && vocabulary.scale.is_exact(self.range())
            }
        }
    }
}

impl Lengths {
    /// Whether a non-empty part of a segment is a segment itself, in each case.
    pub fn parts(self) -> &'static [bool] {
        if self == Lengths::Fine { &[false, true] } else { &[true] }
    }
}

impl std::ops::Index<NodeId> for ListGraph {
    type Output = Node;

    fn index(&self, node: NodeId) -> &Node {
        &self.nodes[node.0 as usize]
    }
}

impl std::ops::IndexMut<NodeId> for ListGraph {
    fn index_mut(&mut self, node: NodeId) -> &mut Node {
        &mut self.nodes[node.0 as usize]
    }
}

impl ListGraph {
    pub fn ids(&self) -> impl Iterator<Item = NodeId> + Clone + use<> {
        (0..self.nodes.len() as u16).map(NodeId)
    }

    pub fn get(&self, place: Place) -> Value {
        match place {
            Place::Variable(slot) => self.variables[slot],
            Place::Field(node, field) => self[node].fields[field],
        }
    }

    pub fn set(&mut self, place: Place, value: Value) {
        match place {
            Place::Variable(slot) => self.variables[slot] = value,
            Place::Field(node, field) => self[node].fields[field] = value,
        }
    }

    pub fn pop(&mut self) -> Value {
        self.variables.pop().unwrap_or(Value::DEAD)
    }

    pub fn change_values(&mut self, mut change: impl FnMut(&mut Value)) {
        self.variables.iter_mut().for_each(&mut change);
        self.nodes.iter_mut().for_each(|node| node.fields.iter_mut().for_each(&mut change));
        self.overwritten.iter_mut().for_each(|(_, value)| change(value));
    }

    /// A new value. If the names run out it has none, which only loses facts.
    pub fn fresh(&mut self, range: Range) -> Value {
        let name = self.names.checked_add(1).inspect(|&next| self.names = next).map_or(Name::NONE, Name);
        Value::Unknown { range, name, is_mine: false }
    }

    /// The value at `place`, which gets a name so that its copies stay equal to it.
    pub fn named(&mut self, place: Place, vocabulary: &Vocabulary) -> Value {
        if let Value::Unknown { range, name: Name::NONE, .. } = self.get(place)
            && !vocabulary.scale.is_exact(range)
        {
            let value = self.fresh(range);
            self.set(place, value);
        }
        self.get(place)
    }

    /// Puts `new` wherever the named value `old` is.
    pub fn substitute(&mut self, old: Value, new: Value) {
        if old.name().is_some() && old != new {
            self.change_values(|value| *value = if value.name() == old.name() { new } else { *value });
        }
    }

    /// Assumes that `value` lies in `range`. Says whether it can.
    pub fn narrow(&mut self, value: Value, within: Range) -> bool {
        if let Value::Unknown { range, name, is_mine } = value {
            self.substitute(value, Value::Unknown { range: range & within, name, is_mine });
        }
        value.range().meets(within)
    }

    /// Assumes that two values are one. Says whether they can be.
    pub fn identify(&mut self, a: Value, b: Value) -> bool {
        match (a, b) {
            (Value::Cell(a), Value::Cell(b)) => return a == b,
            (cell @ Value::Cell(node), other) | (other, cell @ Value::Cell(node)) => {
                self.substitute(other, cell);
                return other.range().meets(Range::CELL) && self[node].status != Status::Owned;
            }
            _ => {}
        }
        let (range, name) = (a.range() & b.range(), a.name().or(b.name()).unwrap_or(Name::NONE));
        [a, b]
            .into_iter()
            .for_each(|old| self.substitute(old, Value::Unknown { range, name, is_mine: false }));
        !range.is_empty()
    }

    pub fn add(&mut self, status: Status, claims: Claims, fields: impl Iterator<Item = Range>) -> NodeId {
        let fields = fields.map(Value::within).collect();
        self.nodes.push(Node { status, is_segment: false, claims, side: Side::Observer, fields });
        NodeId(self.nodes.len() as u16 - 1)
    }

    /// Cuts a segment in two, and gives the second part. `parts` says which of them are segments.
    pub fn split(&mut self, segment: NodeId, parts: [bool; 2], vocabulary: &Vocabulary) -> NodeId {
        let rest = NodeId(self.nodes.len() as u16);
        self.nodes.push(Node { is_segment: parts[1], ..self[segment].clone() });
        self[segment].is_segment = parts[0];
        self[segment].fields[vocabulary.link.index()] = Value::Cell(rest);
        rest
    }

    /// The cases in which `node` is a single cell.
    pub fn focus(mut self, node: NodeId, lengths: Lengths, vocabulary: &Vocabulary) -> Vec<ListGraph> {
        if !self[node].is_segment {
            return vec![self];
        }
        let mut longer = self.clone();
        longer.split(node, [false, true], vocabulary);
        match lengths {
            Lengths::Blind | Lengths::Coarse => self[node].is_segment = false,
            Lengths::Fine => _ = self.split(node, [false, false], vocabulary),
        }
        vec![self, longer]
    }

    /// The globals, and the fields of the anchors' cells.
    pub fn roots<'g>(&'g self, vocabulary: &'g Vocabulary) -> impl Iterator<Item = Place> + 'g {
        let anchored =
            vocabulary.anchors.iter().filter_map(|&global| self.variables[vocabulary.slots[global]].cell());
        let fields =
            anchored.flat_map(|node| vocabulary.data_fields().map(move |field| Place::Field(node, field)));
        (0..vocabulary.globals).map(Place::Variable).chain(fields)
    }
}

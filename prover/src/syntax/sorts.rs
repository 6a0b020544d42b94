//! Infers sorts from use, by unification.

use super::{Span, SyntaxError};
use crate::Sort;

/// Something that has a sort: a variable, a field or an expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u32);

/// How something is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Usage {
    /// As a truth value.
    Bool,
    /// As some word, such as `nil`.
    Word,
    /// As an integer literal, or in arithmetic or an ordering.
    Number,
    /// As an address.
    Address,
}

/// The strongest usage of a class of slots, and a place that shows it.
type Evidence = Option<(Usage, Span)>;

/// Classes of slots that exchange values, and so share a sort.
#[derive(Debug, Default)]
pub struct Sorts {
    parent: Vec<Slot>,
    size: Vec<u32>,
    evidence: Vec<Evidence>,
    /// The sorts that some slots have unless a use says otherwise.
    presumed: Vec<(Slot, Sort)>,
}

impl Sorts {
    /// A slot of which nothing is known.
    pub fn slot(&mut self) -> Slot {
        let slot = Slot(self.parent.len() as u32);
        self.parent.push(slot);
        self.size.push(1);
        self.evidence.push(None);
        slot
    }

    /// A slot with one use.
    pub fn used_as(&mut self, usage: Usage, span: Span) -> Slot {
        let slot = self.slot();
        self.evidence[slot.0 as usize] = Some((usage, span));
        slot
    }

    /// The slot that stands for the whole class of `slot`.
    pub fn class(&self, mut slot: Slot) -> Slot {
        while self.parent[slot.0 as usize] != slot {
            slot = self.parent[slot.0 as usize];
        }
        slot
    }

    /// Records that `slot` is used in this way at `span`.
    pub fn demand(&mut self, slot: Slot, usage: Usage, span: Span) -> Result<(), SyntaxError> {
        let root = self.class(slot).0 as usize;
        self.evidence[root] = combine(self.evidence[root], Some((usage, span)), span)?;
        Ok(())
    }

    pub(super) fn presume(&mut self, slot: Slot, sort: Sort) {
        self.presumed.push((slot, sort));
    }

    /// Records that the two slots meet at `span`.
    pub fn unify(&mut self, a: Slot, b: Slot, span: Span) -> Result<(), SyntaxError> {
        let (a, b) = (self.class(a).0 as usize, self.class(b).0 as usize);
        if a != b {
            let evidence = combine(self.evidence[a], self.evidence[b], span)?;
            let (small, large) = if self.size[a] < self.size[b] { (a, b) } else { (b, a) };
            self.parent[small] = Slot(large as u32);
            self.size[large] += self.size[small];
            self.evidence[large] = evidence;
        }
        Ok(())
    }

    /// The sort of `slot`, given all uses so far.
    pub fn sort(&self, slot: Slot) -> Sort {
        match self.evidence[self.class(slot).0 as usize] {
            Some((Usage::Bool, _)) => Sort::Bool,
            Some((Usage::Number, _)) => Sort::Int,
            None => self
                .presumed
                .iter()
                .find(|it| self.class(it.0) == self.class(slot))
                .map_or(Sort::Word, |it| it.1),
            _ => Sort::Word,
        }
    }
}

fn combine(old: Evidence, new: Evidence, at: Span) -> Result<Evidence, SyntaxError> {
    let (Some((first, first_span)), Some((second, second_span))) = (old, new) else { return Ok(old.or(new)) };
    if (first == Usage::Bool) == (second == Usage::Bool) {
        return Ok(if second > first { new } else { old });
    }
    let within = |span: Span| at.start <= span.start && span.end <= at.end;
    let (usage, span) = if within(first_span) { (second, second_span) } else { (first, first_span) };
    let kind = match usage {
        Usage::Bool => "a boolean",
        Usage::Word => "a word",
        Usage::Number => "a number",
        Usage::Address => "an address",
    };
    let error =
        SyntaxError::new(at, "this is used both as a boolean and as a word (an integer or an address)");
    let error = error
        .hint("a variable or field has one type; to test a word, compare it, as in `x != nil` or `n != 0`");
    Err(if within(span) { error } else { error.related(span, format!("it is {kind} because of this")) })
}

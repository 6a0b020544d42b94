//! The names and formulas of one program, as reports spell them.

use biabduce_prover::{Heap, Notation, Printer};

use super::style::Printed;
use crate::lang::{Case, ProcId, Program, RegionId, Source, Span, Unit};

/// A program and its text. Turns what the analyses found in it into words.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub source: &'a Source,
    pub program: &'a Program,
}

impl Subject<'_> {
    pub(super) fn formula(&self, disjuncts: &[Heap]) -> String {
        Printer { names: self.program, notation: Notation::Unicode }.line(disjuncts)
    }

    pub(super) fn conditions(&self, proc: Option<ProcId>, case: &Case) -> [String; 2] {
        self.program.printed(proc, case, |names, formula| {
            Printer { names, notation: Notation::Unicode }.line(formula)
        })
    }

    pub(super) fn printed(&self, disjuncts: &[Heap]) -> Printed {
        Printed::new(self.program, disjuncts)
    }

    pub(super) fn line(&self, span: Span) -> usize {
        self.source.line(span)
    }

    /// `put(x)` for a procedure or an operation, and the bare name of a thread.
    pub(super) fn signature(&self, unit: Unit) -> String {
        let name = self.program.unit_name(unit);
        let parameters: Vec<&str> = self
            .program
            .body(unit)
            .parameters
            .iter()
            .map(|&id| self.program.variables[id].name.as_str())
            .collect();
        if matches!(unit, Unit::Proc(_)) || matches!(unit, Unit::Thread(id) if self.program.threads[id].is_op)
        {
            format!("{name}({})", parameters.join(", "))
        } else {
            name.to_owned()
        }
    }

    /// The procedure that a region is the whole body of, or else `RESOURCE@LINE`.
    pub(super) fn region_name(&self, id: RegionId) -> String {
        let region = self.program.regions[id];
        match self.program.proc_of_region(id) {
            Some(proc) => self.signature(Unit::Proc(proc)),
            None => {
                format!("{}@{}", self.program.resources[region.resource].name, self.line(region.site.span))
            }
        }
    }
}

pub const ZERO_DIVISOR: &str = "this divisor is not known to differ from zero";

impl Subject<'_> {
    /// The assertion at `span`, or what the division there needs.
    pub fn demanded_at(&self, span: Span) -> String {
        let text = self.source.excerpt(span);
        if self.program.divides_at(span) { format!("{text} has no zero divisor") } else { text }
    }
}

//! A global that is owned like a field is the content of a cell, which `init` makes first of all.
//!
//! That is a program with the same runs, in which a race on the global is one on the cell. No value of
//! the program is the address of that cell, so nothing else can be proved to touch it.

use biabduce_prover::{Field, Term, Var};

use super::{Lowering, emit};
use crate::csl::code::{Block, Primitive};
use crate::lang::{Call, Place, Span, Unit, VarId};

impl Lowering<'_> {
    pub(super) fn cells_of_globals(&self) -> Block {
        let mut out = Block::new();
        for (&global, storage) in self.program.storage.iter().filter(|_| self.unit == Unit::Init) {
            emit(
                &mut out,
                Primitive::New(self.program.var(storage.address)),
                self.program.variables[global].span,
            );
        }
        out
    }

    fn cell_of(&self, variable: VarId) -> Option<(Var, Field)> {
        let storage = self.program.storage.get(&variable)?;
        Some((self.program.var(storage.address), self.program.field(storage.content)))
    }

    /// A variable that has the value of `variable`.
    pub(super) fn value_of(&mut self, variable: VarId, span: Span, out: &mut Block) -> Var {
        let Some((address, content)) = self.cell_of(variable) else { return self.program.var(variable) };
        let value = self.temporary(content.sort());
        emit(out, Primitive::Load(value, address.into(), content), span);
        value
    }

    /// A variable, or an address and a field.
    pub(super) fn location(&mut self, place: Place, out: &mut Block) -> (Var, Option<Field>) {
        match (place.field, self.cell_of(place.variable)) {
            (None, Some((address, content))) => (address, Some(content)),
            (field, _) => {
                (self.value_of(place.variable, place.span, out), field.map(|it| self.program.field(it)))
            }
        }
    }

    pub(super) fn write(&self, variable: VarId, value: Term) -> Primitive {
        match self.cell_of(variable) {
            Some((address, content)) => Primitive::Store(address.into(), content, value),
            None => Primitive::Copy(self.program.var(variable), value),
        }
    }

    /// The actual for argument number `at`. `Protection` has seen to it that a copy will do.
    pub(super) fn reference(
        &mut self,
        call: &Call,
        at: usize,
        variable: VarId,
        before: &mut Block,
        after: &mut Block,
    ) -> Var {
        let (actual, callee) =
            (self.value_of(variable, call.span, before), &self.program.procs[call.callee].body);
        if self.cell_of(variable).is_some() && callee.effects.writes(callee.parameters[at]) {
            // The callee may write it and never return.
            emit(before, self.write(variable, actual.into()), call.span);
            emit(after, self.write(variable, actual.into()), call.span);
        }
        actual
    }
}

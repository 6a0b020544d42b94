//! A state of a run as a model of the prover, in which formulas can be evaluated.

use biabduce_prover::{Address, Model, Sort, Value};

use super::Ghosts;
use crate::explore::{Scene, Shown};
use crate::lang::{FieldId, Id, Program, Role, VarId};

/// The cell of the global with index 0, if that is owned like a field. No run has so many cells.
const FIRST_STORAGE: u32 = 1 << 30;

pub fn storage_of(global: VarId) -> u32 {
    FIRST_STORAGE + global.index() as u32
}

/// What to take for the values that are still arbitrary. Either choice gives a state that a run reaches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Guess {
    Zero,
    Odd,
}

impl Guess {
    pub const BOTH: [Guess; 2] = [Guess::Zero, Guess::Odd];

    fn value(self, shown: Shown, sort: Sort) -> Value {
        match shown {
            Shown::Bool(b) => Value::Bool(b),
            Shown::Int(n) => Value::Int(n.into()),
            Shown::Cell(cell) => Value::Address(Address(cell)),
            Shown::Thread(number) => Value::Address(Address(u32::MAX - number)),
            Shown::Arbitrary if sort == Sort::Bool => Value::Bool(self == Guess::Odd),
            Shown::Arbitrary if self == Guess::Odd => Value::Int(-1_000_003),
            Shown::Nil | Shown::Arbitrary => Value::Int(0),
        }
    }
}

/// The globals of `scene` and the ghosts, each with its value.
pub fn globals(program: &Program, scene: &Scene, ghosts: &Ghosts) -> Vec<(VarId, Shown)> {
    let value = |&(id, real): &(VarId, Shown)| match program.variables[id].role {
        Role::Real => (id, real),
        Role::Address(global) => (id, Shown::Cell(storage_of(global))),
        Role::Balance(..) => (id, Shown::Int(ghosts.count(id, 0))),
        _ => (id, ghosts.value(id, 0).unwrap_or(Shown::Arbitrary)),
    };
    scene.globals.iter().map(value).collect()
}

pub fn model(program: &Program, scene: &Scene, variables: &[(VarId, Shown)], guess: Guess) -> Model {
    let store =
        variables.iter().map(|&(id, shown)| (program.var(id), guess.value(shown, program.var(id).sort())));
    let content =
        |&(id, shown): &(FieldId, Shown)| (program.field(id), guess.value(shown, program.field(id).sort()));
    let cells =
        scene.cells.iter().map(|(cell, fields)| (Address(*cell), fields.iter().map(content).collect()));
    let storage = program.storage.iter().map(|(&global, storage)| {
        let value = variables.iter().find(|it| it.0 == global).map_or(Shown::Arbitrary, |it| it.1);
        (Address(storage_of(global)), [content(&(storage.content, value))].into())
    });
    Model { store: store.collect(), heap: cells.chain(storage).collect() }
}

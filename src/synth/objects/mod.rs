//! Which kinds of cell are objects, and how the search is to describe them.

mod blueprints;
mod survey;

use biabduce_prover::{Field, Heap, Term};
use itertools::Itertools;

pub use blueprints::{Proposal, proposals};
pub use survey::Evidence;

use super::structures::{KindId, Kinds};
use crate::csl::{Held, World};
use crate::lang::{ObjectId, ObjectOutline, Program, ResourceId, Table, Tenure, Unit};

/// What the search knows of an object beside its declaration.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Blueprint {
    pub kind: Option<KindId>,
    /// The fields that belong to one guard. The others go to whoever next needs them.
    pub guarded: Vec<(Field, ResourceId)>,
    /// For a named field whose target is no object, the guard that protects that.
    pub targets: Vec<(Field, ResourceId)>,
    /// The fields that add up to the number of references. Without any, a thread keeps one while it has a use for it.
    pub counters: Vec<Field>,
    /// The references that those leave out, such as that of a thread which waits for the others.
    pub uncounted: i64,
    /// The fields that go with a reference, as the link of a list does that some other lock protects.
    pub carried: Vec<Field>,
    /// The fields that only one thread uses, and so keeps.
    pub private: Vec<Field>,
    /// The thread whose reference each role is. They come first among the roles.
    pub roles: Vec<Unit>,
}

#[derive(Default)]
pub struct Objects {
    kinds: Kinds,
    pub blueprints: Table<ObjectId, Blueprint>,
    /// Whether some thread counts the references that it has handed out.
    pub has_owners: bool,
}

impl Objects {
    /// The objects that the program declares come before those that are `planned`.
    pub fn new(world: &World, planned: &[Blueprint]) -> Objects {
        let program = world.program;
        if program.objects.is_empty() {
            return Objects::default();
        }
        let kinds = Kinds::new(world, false);
        let written =
            program.objects.iter().take(program.objects.len() - planned.len()).map(|(id, object)| {
                let outline = &object.outline;
                // Its formulas are to be found, so the plan that would have declared it is of use.
                let is_open = outline.parts().any(|it| !program.annotations.objects.contains_key(&(id, it)));
                let mut proposed =
                    if is_open { proposals(world) } else { Vec::new() }.into_iter().flat_map(|it| it.objects);
                let is_same = |it: &ObjectOutline| {
                    ObjectOutline { name: outline.name.clone(), this: outline.this.clone(), ..it.clone() }
                        == *outline
                };
                if let Some((_, blueprint)) = proposed.find(|it| is_same(&it.0)) {
                    return blueprint;
                }
                let mutexes = outline.guards.iter().filter_map(|&it| program.resources[it].field);
                let own = outline.named.iter().chain(&outline.frozen).chain(outline.splits.iter().flatten());
                let fields = own.copied().chain(mutexes).map(|it| program.field(it)).collect_vec();
                let kind =
                    kinds.all.ids().find(|&id| fields.iter().all(|it| kinds.all[id].fields.contains_key(it)));
                Blueprint { kind, ..Blueprint::default() }
            });
        let blueprints = written.chain(planned.iter().cloned()).collect();
        Objects {
            kinds,
            blueprints,
            has_owners: program.objects.values().any(|it| it.outline.tenure == Tenure::Owned),
        }
    }

    pub fn counts(&self) -> bool {
        self.blueprints.values().any(|it| !it.counters.is_empty())
    }

    /// The object that the cell at `address` would be, if it is not one yet.
    pub fn unshared(&self, program: &Program, heap: &Heap, address: Term) -> Option<ObjectId> {
        let cell = heap.cell_at(address).filter(|_| !self.blueprints.is_empty())?;
        if Held::at(program, heap, address).is_some() || program.thread_of(cell).is_some() {
            return None;
        }
        let names = heap.free_vars().filter(|&var| heap.resolve(var.into()) == cell.address);
        let by_name = names.map(|var| self.kinds.of_var(var).to_vec());
        let contents = heap.cells.iter().flat_map(|it| it.fields().iter().copied());
        let frozen = Held::all(program, heap.conjuncts()).flat_map(|held| {
            let named = program.objects[held.object].outline.named.iter().map(|&it| program.field(it));
            named.zip(held.parameters()[1..].iter().copied())
        });
        let links = contents.chain(frozen).filter(|it| it.1 == cell.address);
        let by_link =
            links.map(|it| self.kinds.all.ids().filter_map(|kind| self.kinds.target(kind, it.0)).collect());
        let clues = by_name.chain(by_link).filter(|it: &Vec<_>| !it.is_empty()).collect_vec();
        let fits = |&kind: &KindId| {
            clues.iter().all(|it| it.contains(&kind))
                && cell.fields().iter().all(|it| self.kinds.all[kind].fields.contains_key(&it.0))
        };
        let kind = self.kinds.all.ids().filter(fits).min_by_key(|&it| self.kinds.all[it].fields.len());
        let object = self.blueprints.iter().find(|it| kind.is_some() && it.1.kind == kind)?.0;
        cell.permission().minus(&program.core(object)).map(|_| object)
    }
}

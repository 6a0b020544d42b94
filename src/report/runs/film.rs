//! A run as frames to step through, with each cell inside its owner.
//!
//! A cell belongs to the thread that allocated it. Entering a region hands the thread the
//! resource's cells; on leaving, the invariant is evaluated on what the thread has, and the cells
//! that make it true go back.

use std::collections::BTreeMap;

use biabduce_prover::{Address, Formula, Model, Prover, Sort, Value};
use itertools::Itertools;
use serde::Serialize;

use super::bug::{Row, value};
use super::forest::{Links, Node, size};
use crate::csl::World;
use crate::explore::{Deed, Scene, Shown, Step, Story};
use crate::lang::{Annotations, FieldId, ResourceId, Unit, VarId, predicates_in};
use crate::report::{Report, Subject};

#[derive(Clone, Debug, Serialize)]
pub struct Frame {
    /// The step that led here. The first frame has none.
    step: Option<Row>,
    /// Where its statement starts in the source, in bytes.
    place: Option<u32>,
    /// Such as `#1 moves from producer to buf`.
    news: Vec<String>,
    boxes: Vec<Holder>,
    /// Whether cells may hang below others, so that the boxes need room.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    has_levels: bool,
}

/// A thread or a resource, with its variables and its cells.
#[derive(Clone, Debug, Serialize)]
struct Holder {
    kind: HolderKind,
    name: String,
    status: String,
    variables: Vec<Slot>,
    cells: Vec<Cell>,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "lowercase")]
enum HolderKind {
    Thread,
    Resource,
    /// Globals and cells that belong to neither.
    Other,
}

#[derive(Clone, Debug, Serialize)]
struct Cell {
    label: String,
    fields: Vec<Slot>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    branches: Vec<Branch>,
}

/// A field, and the cells that it owns.
#[derive(Clone, Debug, Serialize)]
struct Branch {
    link: Slot,
    cells: Vec<Cell>,
}

#[derive(Clone, Debug, Serialize)]
struct Slot {
    name: String,
    value: String,
    /// It points to a cell that was disposed.
    dangles: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Process(usize),
    Resource(ResourceId),
    Nobody,
}

/// Who has each cell and each resource, as a run goes on.
struct Ledger<'a> {
    subject: Subject<'a>,
    proof: Option<(&'a World<'a>, &'a Annotations)>,
    links: Links,
    owners: BTreeMap<u32, Owner>,
    holders: BTreeMap<ResourceId, usize>,
}

impl Subject<'_> {
    /// Adds a run of a verified program to its report.
    pub fn show_run(&self, report: &mut Report, world: &World, annotations: &Annotations, story: &Story) {
        let rows = story.steps.iter().map(|step| self.row(step, &story.actors)).collect_vec();
        report.film = self.film(story, &rows, Some((world, annotations)));
    }

    /// Without a proof nothing says who owns a cell, and all are drawn in the heap.
    pub fn film(&self, story: &Story, rows: &[Row], proof: Option<(&World, &Annotations)>) -> Vec<Frame> {
        let Some(first) = story.scenes.first() else { return Vec::new() };
        let predicates = proof.map(|(_, annotations)| predicates_in(annotations.formulas()));
        let links = Links::of(&predicates.unwrap_or_default());
        let has_levels = links.has_levels();
        let mut ledger =
            Ledger { subject: *self, proof, links, owners: BTreeMap::new(), holders: BTreeMap::new() };
        let mut frames =
            vec![Frame { step: None, place: None, news: Vec::new(), boxes: ledger.boxes(first), has_levels }];
        for ((step, row), (before, after)) in
            story.steps.iter().zip(rows).zip(story.scenes.iter().tuple_windows())
        {
            let earlier = ledger.owners.clone();
            ledger.follow(step, before, after);
            let moved = ledger.owners.iter().filter_map(|(&cell, &to)| {
                Some((cell, earlier.get(&cell).copied().or(proof.map(|_| Owner::Process(step.process)))?, to))
            });
            let named = moved
                .map(|(cell, from, to)| ((ledger.name(from, before), ledger.name(to, after)), cell))
                .filter(|((from, to), _)| from != to);
            let groups = named.into_group_map().into_iter().sorted();
            let news =
                groups.flat_map(|((from, to), cells)| ledger.news(&cells, &from, &to, after)).collect();
            frames.push(Frame {
                step: Some(row.clone()),
                place: Some(step.span.start),
                news,
                boxes: ledger.boxes(after),
                has_levels,
            });
        }
        frames
    }
}

impl Ledger<'_> {
    fn name(&self, owner: Owner, scene: &Scene) -> String {
        match owner {
            Owner::Process(index) => scene.processes[index].name.clone(),
            Owner::Resource(id) => self.subject.program.resources[id].name.clone(),
            Owner::Nobody => "no owner".to_owned(),
        }
    }

    fn follow(&mut self, step: &Step, before: &Scene, after: &Scene) {
        let actor = Owner::Process(step.process);
        let allocator = if self.proof.is_some() { actor } else { Owner::Nobody };
        self.owners = after
            .cells
            .iter()
            .map(|&(cell, _)| (cell, self.owners.get(&cell).copied().unwrap_or(allocator)))
            .collect();
        let is_atomic =
            |scene: &Scene| scene.processes.get(step.process).is_some_and(|process| process.is_atomic);
        let is_outermost = |resource| resource != ResourceId::ATOMIC || is_atomic(before) != is_atomic(after);
        match step.deed {
            _ if !before.started && after.started => self.share_out(after),
            _ if !before.started => {}
            Deed::Enter(resource) if is_outermost(resource) => self.enter(resource, step.process),
            Deed::Leave(resource) if is_outermost(resource) => self.leave(resource, actor, after),
            _ if step.has_cas && !is_atomic(before) => {
                self.enter(ResourceId::ATOMIC, step.process);
                self.leave(ResourceId::ATOMIC, actor, after);
            }
            _ => {}
        }
    }

    fn enter(&mut self, resource: ResourceId, process: usize) {
        self.holders.insert(resource, process);
        self.owners
            .values_mut()
            .filter(|owner| **owner == Owner::Resource(resource))
            .for_each(|owner| *owner = Owner::Process(process));
    }

    fn leave(&mut self, resource: ResourceId, from: Owner, scene: &Scene) {
        self.holders.remove(&resource);
        if let Some(invariant) = self.proof.and_then(|(_, annotations)| annotations.invariants.get(&resource))
        {
            self.hand_over(invariant, from, Owner::Resource(resource), scene);
        }
    }

    /// Splits what `init` has left among the resources and the threads.
    fn share_out(&mut self, scene: &Scene) {
        self.owners.values_mut().for_each(|owner| *owner = Owner::Nobody);
        let Some((_, annotations)) = self.proof else { return };
        annotations.invariants.keys().for_each(|&resource| self.leave(resource, Owner::Nobody, scene));
        for (index, process) in scene.processes.iter().enumerate() {
            if let Unit::Thread(thread) = process.unit
                && let Some(precondition) = annotations.preconditions.get(&thread)
            {
                self.hand_over(precondition, Owner::Nobody, Owner::Process(index), scene);
            }
        }
    }

    /// Evaluates `formula` on the cells of `from`, and gives `to` those that make it true.
    fn hand_over(&mut self, formula: &Formula, from: Owner, to: Owner, scene: &Scene) {
        let program = self.subject.program;
        let concrete = |shown: Shown, sort: Sort| match shown {
            Shown::Bool(b) => Value::Bool(b),
            Shown::Int(n) => Value::Int(n.into()),
            Shown::Cell(cell) => Value::Address(Address(cell)),
            Shown::Arbitrary if sort == Sort::Bool => Value::Bool(false),
            Shown::Nil | Shown::Arbitrary => Value::Int(0),
        };
        let store = scene
            .globals
            .iter()
            .map(|&(global, shown)| (program.var(global), concrete(shown, program.var(global).sort())));
        let owned = scene.cells.iter().filter(|(cell, _)| self.owners[cell] == from);
        let heap = owned.map(|(cell, fields)| {
            (
                Address(*cell),
                fields
                    .iter()
                    .map(|&(id, shown)| (program.field(id), concrete(shown, program.field(id).sort())))
                    .collect(),
            )
        });
        let (model, prover) = (Model { store: store.collect(), heap: heap.collect() }, Prover::default());
        let footprints = formula
            .iter()
            .filter_map(|disjunct| prover.within(100_000, || prover.footprint(&model, disjunct)).ok()?);
        self.owners.extend(
            footprints.max_by_key(|cells| cells.len()).into_iter().flatten().map(|address| (address.0, to)),
        );
    }

    fn rows<'s>(&self, scene: &'s Scene, is_in: impl Fn(&u32) -> bool) -> Vec<Vec<Node<'s>>> {
        let cells = scene.cells.iter().filter(|(cell, _)| is_in(cell));
        self.links.arrange(cells.map(|(cell, fields)| (*cell, &fields[..])).collect())
    }

    /// A sentence for each whole structure that moves, and one for the single cells.
    fn news(&self, cells: &[u32], from: &str, to: &str, scene: &Scene) -> Vec<String> {
        let (single, whole): (Vec<_>, Vec<_>) =
            self.rows(scene, |cell| cells.contains(cell)).into_iter().partition(|row| size(row) == 1);
        let whole = whole.iter().map(|row| {
            format!("The {} at #{}, with its {} cells, moves", self.links.noun(row), row[0].cell, size(row))
        });
        let labels = single.iter().map(|row| format!("#{}", row[0].cell)).join(", ");
        let verb = if single.len() == 1 { "moves" } else { "move" };
        let subjects = whole.chain((!single.is_empty()).then(|| format!("{labels} {verb}")));
        subjects.map(|subject| format!("{subject} from {from} to {to}.")).collect()
    }

    fn slot(&self, name: &str, shown: Shown) -> Slot {
        Slot {
            name: name.to_owned(),
            value: value(shown),
            dangles: matches!(shown, Shown::Cell(cell) if !self.owners.contains_key(&cell)),
        }
    }

    fn cells_of(&self, owner: Owner, scene: &Scene) -> Vec<Cell> {
        let rows = self.rows(scene, |cell| self.owners.get(cell) == Some(&owner));
        rows.iter().flatten().map(|node| self.cell(node)).collect()
    }

    fn cell(&self, node: &Node) -> Cell {
        let below = |field: FieldId| node.below.iter().find(|(link, _)| *link == field);
        let mut cell = Cell { label: format!("#{}", node.cell), fields: Vec::new(), branches: Vec::new() };
        for &(field, shown) in node.fields.iter().filter(|&&(_, shown)| shown != Shown::Arbitrary) {
            let link = self.slot(&self.subject.program.fields[field].name, shown);
            match below(field) {
                Some((_, row)) => cell
                    .branches
                    .push(Branch { link, cells: row.iter().map(|node| self.cell(node)).collect() }),
                None => cell.fields.push(link),
            }
        }
        cell
    }

    fn boxes(&self, scene: &Scene) -> Vec<Holder> {
        let (subject, program) = (self.subject, self.subject.program);
        let variables = |values: &mut dyn Iterator<Item = &(VarId, Shown)>| {
            values.map(|&(id, shown)| self.slot(&program.variables[id].name, shown)).collect_vec()
        };
        let protected = |id| {
            self.proof
                .map_or(&program.resources[id].listed[..], |(world, _)| world.protection.protected_by(id))
        };
        let mut threads = scene.processes.iter().enumerate().map(|(index, process)| Holder {
            kind: HolderKind::Thread,
            name: process.name.clone(),
            status: process.next.map_or("ended".to_owned(), |next| format!("at line {}", subject.line(next))),
            variables: variables(&mut process.locals.iter()),
            cells: self.cells_of(Owner::Process(index), scene),
        });
        let resources = program
            .resources
            .iter()
            .filter(|&(id, resource)| resource.head.is_some() || !protected(id).is_empty())
            .map(|(id, resource)| Holder {
                kind: HolderKind::Resource,
                name: resource.name.clone(),
                status: self
                    .holders
                    .get(&id)
                    .map_or("free".to_owned(), |&index| format!("held by {}", scene.processes[index].name)),
                variables: variables(
                    &mut scene.globals.iter().filter(|(global, _)| protected(id).contains(global)),
                ),
                cells: self.cells_of(Owner::Resource(id), scene),
            });
        let rest = Holder {
            kind: HolderKind::Other,
            name: if self.proof.is_some() { "no owner" } else { "heap" }.to_owned(),
            status: String::new(),
            variables: variables(
                &mut scene
                    .globals
                    .iter()
                    .filter(|(global, _)| program.resources.ids().all(|id| !protected(id).contains(global))),
            ),
            cells: self.cells_of(Owner::Nobody, scene),
        };
        // With the resources in the middle, a cell that is passed on travels from left to right.
        let first_half = threads.by_ref().take(scene.processes.len().div_ceil(2)).collect_vec();
        let has_rest = self.proof.is_none() || !rest.variables.is_empty() || !rest.cells.is_empty();
        first_half.into_iter().chain(resources).chain(threads).chain(has_rest.then_some(rest)).collect()
    }
}

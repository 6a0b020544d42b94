//! A run as frames to step through, with each cell inside its owner.
//!
//! A cell belongs to the thread that allocated it. Entering a region hands the thread the
//! resource's cells; on leaving, the invariant is evaluated on what the thread has, and the cells
//! that make it true go back.

use std::collections::BTreeMap;

use biabduce_prover::{Formula, Prover, Value};
use itertools::Itertools;
use serde::Serialize;

use super::bug::{Row, value};
use super::forest::{Links, Node, size};
use crate::csl::World;
use crate::explore::{Deed, Scene, Shown, Step, Story};
use crate::lang::{Annotations, FieldId, ResourceId, Role, TokenId, Unit, VarId, predicates_in};
use crate::monitor::{Ghosts, Guess, globals, model, storage_of};
use crate::report::proofs::ghosts::listed;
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
    /// Cells that several may use: those that a token lends, or whose fields have different owners.
    Shared,
    /// Globals and cells that belong to none of these.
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
    Readers(TokenId),
    /// Each field has an owner of its own.
    Several,
    Nobody,
}

/// Who has each cell and each resource, as a run goes on.
struct Ledger<'a> {
    subject: Subject<'a>,
    proof: Option<(&'a World<'a>, &'a Annotations)>,
    links: Links,
    owners: BTreeMap<u32, Owner>,
    holders: BTreeMap<ResourceId, usize>,
    ghosts: Ghosts<'a>,
    /// The tokens whose loans are out.
    lent: Vec<TokenId>,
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
        let mut ledger = Ledger {
            subject: *self,
            proof,
            links,
            owners: BTreeMap::new(),
            holders: BTreeMap::new(),
            ghosts: Ghosts::new(self.program),
            lent: Vec::new(),
        };
        let mut frames =
            vec![Frame { step: None, place: None, news: Vec::new(), boxes: ledger.boxes(first), has_levels }];
        for ((step, row), (before, after)) in
            story.steps.iter().zip(rows).zip(story.scenes.iter().tuple_windows())
        {
            let (earlier, readers) = (ledger.owners.clone(), ledger.all_readers(before));
            ledger.follow(step, before, after);
            let moved = ledger.owners.iter().filter_map(|(&cell, &to)| {
                Some((cell, earlier.get(&cell).copied().or(proof.map(|_| Owner::Process(step.process)))?, to))
            });
            let named = moved
                .map(|(cell, from, to)| ((ledger.name(from, before), ledger.name(to, after)), cell))
                .filter(|((from, to), _)| from != to);
            let groups = named.into_group_map().into_iter().sorted();
            let mut news =
                groups.flat_map(|((from, to), cells)| ledger.news(&cells, &from, &to, after)).collect_vec();
            let now = ledger.all_readers(after);
            news.extend(
                now.iter()
                    .filter(|it| !readers.contains(it))
                    .map(|(token, who)| format!("{who} may now read what {token} lends.")),
            );
            news.extend(
                readers
                    .iter()
                    .filter(|it| !now.contains(it))
                    .map(|(token, who)| format!("{who} gives back its {token}.")),
            );
            frames.push(Frame {
                step: Some(row.clone()),
                place: Some(step.span.start),
                news,
                boxes: ledger.boxes(after),
                has_levels,
            });
        }
        // The rows of threads that are stuck change nothing.
        let last = frames[frames.len() - 1].clone();
        let still =
            |row: &Row| Frame { step: Some(row.clone()), place: None, news: Vec::new(), ..last.clone() };
        frames.extend(rows.iter().skip(story.steps.len()).map(still));
        frames
    }
}

impl Ledger<'_> {
    fn name(&self, owner: Owner, scene: &Scene) -> String {
        match owner {
            Owner::Process(index) => scene.processes[index].name.clone(),
            Owner::Resource(id) => self.subject.program.resources[id].name.clone(),
            Owner::Readers(id) => format!("the holders of {}", self.subject.program.tokens[id].name),
            Owner::Several => "the owners of its fields".to_owned(),
            Owner::Nobody => "no owner".to_owned(),
        }
    }

    fn readers(&self, token: TokenId, scene: &Scene) -> Vec<String> {
        let holds = |process: usize| {
            scene.started && self.ghosts.count(self.subject.program.tokens[token].own, process) > 0
        };
        scene.processes.iter().enumerate().filter(|it| holds(it.0)).map(|it| it.1.name.clone()).collect()
    }

    /// Each token that lends, with each of its holders.
    fn all_readers(&self, scene: &Scene) -> Vec<(String, String)> {
        let name = |token: TokenId| self.subject.program.tokens[token].name.clone();
        self.lent
            .iter()
            .flat_map(|&token| self.readers(token, scene).into_iter().map(move |who| (name(token), who)))
            .collect()
    }

    /// Makes the loans whose first token has been taken, and ends those whose last is back.
    fn settle_loans(&mut self, actor: Owner, scene: &Scene) {
        for (&token, loan) in self.proof.into_iter().flat_map(|(_, annotations)| &annotations.loans) {
            match (self.ghosts.is_out(token), self.lent.contains(&token)) {
                (true, false) => {
                    self.lent.push(token);
                    self.hand_over(loan, actor, Owner::Readers(token), scene);
                }
                (false, true) => {
                    self.lent.retain(|&other| other != token);
                    self.owners
                        .values_mut()
                        .filter(|it| **it == Owner::Readers(token))
                        .for_each(|it| *it = actor);
                }
                _ => {}
            }
        }
    }

    fn follow(&mut self, step: &Step, before: &Scene, after: &Scene) {
        let actor = Owner::Process(step.process);
        let allocator = if self.proof.is_some() { actor } else { Owner::Nobody };
        let storage = self.subject.program.storage.keys().map(|&global| storage_of(global));
        self.owners = (after.cells.iter().map(|it| it.0).chain(storage))
            .map(|cell| (cell, self.owners.get(&cell).copied().unwrap_or(allocator)))
            .collect();
        let is_atomic =
            |scene: &Scene| scene.processes.get(step.process).is_some_and(|process| process.is_atomic);
        let is_outermost = |resource| resource != ResourceId::ATOMIC || is_atomic(before) != is_atomic(after);
        let lone_cas = (step.has_cas && !is_atomic(before)).then_some(ResourceId::ATOMIC);
        let resource = |region| self.subject.program.regions[region].resource;
        let [entered, left] = match step.deed {
            Deed::Enter(id) | Deed::Wake(id, _) if is_outermost(resource(id)) => [Some(resource(id)), None],
            Deed::Leave(id) if is_outermost(resource(id)) => [None, Some(resource(id))],
            _ => [lone_cas; 2],
        };
        self.ghosts.before(step, before);
        self.ghosts.after(step, after);
        if before.started {
            entered.into_iter().for_each(|resource| self.enter(resource, step.process));
            self.settle_loans(actor, after);
            left.into_iter().for_each(|resource| self.leave(resource, actor, after));
        } else if after.started {
            self.share_out(after);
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
        self.ghosts.start(scene);
        self.settle_loans(Owner::Nobody, scene);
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
        let (variables, prover) = (globals(program, scene, &self.ghosts), Prover::default());
        let mut model = model(program, scene, &variables, Guess::Zero);
        model.heap.retain(|cell, _| [from, Owner::Several].contains(&self.owners[&cell.0]));
        let footprints = formula.iter().filter_map(|disjunct| {
            Some((disjunct, prover.within(100_000, || prover.footprint(&model, disjunct)).ok()??))
        });
        let Some((disjunct, cells)) = footprints.max_by_key(|it| it.1.len()) else { return };
        let parts = disjunct
            .cells
            .iter()
            .filter(|cell| !cell.is_whole())
            .filter_map(|cell| model.store.get(&cell.address.var()?));
        let owner =
            |address| if parts.clone().contains(&Value::Address(address)) { Owner::Several } else { to };
        self.owners.extend(cells.into_iter().map(|address| (address.0, owner(address))));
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
        let globals =
            self.subject.program.storage.keys().filter(|&&global| cells.contains(&storage_of(global)));
        let globals = globals
            .map(|&global| format!("The variable {} moves", self.subject.program.variables[global].name));
        let subjects = globals.chain(whole).chain((!single.is_empty()).then(|| format!("{labels} {verb}")));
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
        let is_real = |global: &VarId| program.variables[*global].role == Role::Real;
        let protected = |id| {
            self.proof
                .map_or(&program.resources[id].listed[..], |(world, _)| world.protection.protected_by(id))
        };
        let owner_of =
            |global: VarId| self.owners.get(&storage_of(global)).copied().filter(|_| scene.started);
        let owned =
            |owner: Owner| variables(&mut scene.globals.iter().filter(|it| owner_of(it.0) == Some(owner)));
        let ghosts = |all: &mut dyn Iterator<Item = VarId>, process| {
            let values =
                all.filter(|_| scene.started).filter_map(|id| Some((id, self.ghosts.value(id, process)?)));
            variables(&mut values.collect_vec().iter())
        };
        let tokens = || program.tokens.values().filter(|it| it.home.is_some()).map(|it| it.own);
        let mut threads = scene.processes.iter().enumerate().map(|(index, process)| Holder {
            kind: HolderKind::Thread,
            name: process.name.clone(),
            status: process.next.map_or("ended".to_owned(), |next| format!("at line {}", subject.line(next))),
            variables: [
                variables(&mut process.locals.iter()),
                owned(Owner::Process(index)),
                ghosts(&mut tokens(), index),
            ]
            .concat(),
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
                variables: [
                    variables(
                        &mut scene
                            .globals
                            .iter()
                            .filter(|(global, _)| protected(id).contains(global) && is_real(global)),
                    ),
                    owned(Owner::Resource(id)),
                    ghosts(&mut protected(id).iter().copied(), 0),
                ]
                .concat(),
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
                    .filter(|(global, _)| {
                        is_real(global) && owner_of(*global).is_none_or(|it| it == Owner::Nobody)
                    })
                    .filter(|(global, _)| program.resources.ids().all(|id| !protected(id).contains(global))),
            ),
            cells: self.cells_of(Owner::Nobody, scene),
        };
        let loans =
            self.proof.into_iter().flat_map(|(_, annotations)| annotations.loans.keys()).map(|&id| Holder {
                kind: HolderKind::Shared,
                name: program.tokens[id].name.clone(),
                status: match listed(self.readers(id, scene).into_iter(), "and") {
                    nobody if nobody.is_empty() => "nothing is lent".to_owned(),
                    readers => format!("read by {readers}"),
                },
                variables: owned(Owner::Readers(id)),
                cells: self.cells_of(Owner::Readers(id), scene),
            });
        let split =
            Some(self.cells_of(Owner::Several, scene)).filter(|cells| !cells.is_empty()).map(|cells| {
                Holder {
                    kind: HolderKind::Shared,
                    name: "in parts".to_owned(),
                    status: "each field has its own owner or readers".to_owned(),
                    variables: Vec::new(),
                    cells,
                }
            });
        // With the resources in the middle, a cell that is passed on travels from left to right.
        let first_half = threads.by_ref().take(scene.processes.len().div_ceil(2)).collect_vec();
        let has_rest = self.proof.is_none() || !rest.variables.is_empty() || !rest.cells.is_empty();
        first_half
            .into_iter()
            .chain(resources)
            .chain(loans)
            .chain(split)
            .chain(threads)
            .chain(has_rest.then_some(rest))
            .collect()
    }
}

//! Objects: cells that many threads hold at once, each cell with invariants of its own. `csl/objects/` has their rules.

use biabduce_prover::syntax::Usage;
use biabduce_prover::{Access, Definition, Field, Permission, Predicate, Sort};
use itertools::Itertools;

use super::{FieldId, ObjectId, Program, ResourceId, Role, Span, VarId, Variable};

/// A declaration of an object, without its formulas.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outline {
    pub name: String,
    /// What its formulas call the cell.
    pub this: String,
    /// The fields that holders read and nobody writes. The formulas name the contents of these.
    pub named: Vec<FieldId>,
    /// The other such fields.
    pub frozen: Vec<FieldId>,
    /// The fields that are owned apart from the cell. Without this, so is all the rest of it.
    pub splits: Option<Vec<FieldId>>,
    /// The mutexes and resources that have an invariant for each cell.
    pub guards: Vec<ResourceId>,
    pub tenure: Tenure,
    /// The kinds of reference beside the plain one, each with the name of the pointer that it carries.
    pub roles: Vec<(String, Option<String>)>,
}

/// Who knows how many references there are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tenure {
    /// Nobody, for the cell is never freed.
    ForGood,
    /// The thread that has shared it.
    #[default]
    Owned,
    /// The invariant of this guard.
    Counted(ResourceId),
}

#[derive(Debug)]
pub struct Object {
    pub outline: Outline,
    /// Its declaration, if that is written.
    pub span: Option<Span>,
    /// The cell, and the contents of the named fields.
    pub parameters: Vec<VarId>,
    /// The plain reference, and then each role.
    pub holders: Vec<Holder>,
    /// The predicate for each way to hold it.
    pub holds: Vec<(Hold, Predicate)>,
}

#[derive(Debug)]
pub struct Holder {
    /// `#name` or `#name[role]`.
    pub count: VarId,
    /// With this, there is at most one, and it agrees with the invariant on that.
    pub value: Option<VarId>,
    /// Whether it is the role `lasting`, which is copied freely and never given back.
    pub is_lasting: bool,
}

/// A way to hold an object. Each predicate has the object's parameters, and then what is said here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// One reference of the holder at this position, with its value.
    One(usize),
    /// Some number of plain ones.
    Many,
    /// The right to count them: for each holder, how many others have, and its value.
    Owner,
    /// By leave of an object that lends it.
    Borrowed,
}

/// One of the formulas of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    Lends,
    Guard(ResourceId),
}

impl Outline {
    pub const LASTING: &'static str = "lasting";

    pub fn is_frozen(&self, field: FieldId) -> bool {
        self.named.contains(&field) || self.frozen.contains(&field)
    }

    pub fn keeper(&self) -> Option<ResourceId> {
        if let Tenure::Counted(guard) = self.tenure { Some(guard) } else { None }
    }

    pub fn parts(&self) -> impl Iterator<Item = Part> + '_ {
        std::iter::once(Part::Lends).chain(self.guards.iter().map(|&it| Part::Guard(it)))
    }
}

/// What [`Definition::abstracted`] needs, while the sorts may still be open.
pub(super) struct Signature {
    pub hold: Hold,
    pub name: String,
    pub parameters: Vec<VarId>,
    pub is_duplicable: bool,
}

impl Object {
    pub fn predicate(&self, hold: Hold) -> Option<&Predicate> {
        self.holds.iter().find(|it| it.0 == hold).map(|it| &it.1)
    }

    /// The count of each holder, followed by its value.
    pub fn ledger(&self) -> impl Iterator<Item = VarId> + '_ {
        self.holders.iter().flat_map(|it| [it.count].into_iter().chain(it.value))
    }

    pub(super) fn signatures(&self) -> Vec<Signature> {
        let name = &self.outline.name;
        let signature = |hold, variety: &str, more: Vec<VarId>, is_duplicable| Signature {
            hold,
            name: if variety.is_empty() { name.clone() } else { format!("{name}[{variety}]") },
            parameters: [self.parameters.clone(), more].concat(),
            is_duplicable,
        };
        let varieties = [""].into_iter().chain(self.outline.roles.iter().map(|it| &*it.0));
        let ones = self.holders.iter().zip(varieties).enumerate();
        let mut all = ones
            .map(|(at, (it, variety))| {
                signature(Hold::One(at), variety, Vec::from_iter(it.value), it.is_lasting)
            })
            .collect_vec();
        if self.outline.tenure != Tenure::ForGood {
            all.push(signature(Hold::Many, "many", vec![self.holders[0].count], false));
            all.push(signature(Hold::Owner, "owner", self.ledger().collect(), false));
            all.push(signature(Hold::Borrowed, "borrowed", Vec::new(), true));
        }
        all
    }
}

impl Program {
    /// Its predicates are made by [`Program::finish_objects`], once all sorts are known.
    pub(super) fn declare_object(&mut self, outline: Outline, span: Option<Span>) -> ObjectId {
        let place = span.unwrap_or_default();
        let (address, number) = (Usage::Address, Usage::Number);
        let Program { variables, sorts, fields, .. } = self;
        let mut parameter = |name: String, slot| {
            variables.push(Variable { name, unit: None, slot, span: place, role: Role::Parameter })
        };
        let mut parameters = vec![parameter(outline.this.clone(), sorts.used_as(address, place))];
        parameters
            .extend(outline.named.iter().map(|&it| parameter(fields[it].name.clone(), fields[it].slot)));
        let is_lasting = outline.tenure == Tenure::ForGood;
        let mut holders = vec![Holder {
            count: parameter(format!("#{}", outline.name), sorts.used_as(number, place)),
            value: None,
            is_lasting,
        }];
        for (role, value) in &outline.roles {
            holders.push(Holder {
                count: parameter(format!("#{}[{role}]", outline.name), sorts.used_as(number, place)),
                value: value.clone().map(|name| parameter(name, sorts.used_as(address, place))),
                is_lasting: role == Outline::LASTING,
            });
        }
        self.objects.push(Object { outline, span, parameters, holders, holds: Vec::new() })
    }

    /// Adds an object that the text does not have.
    pub fn add_object(&mut self, outline: Outline) -> ObjectId {
        let id = self.declare_object(outline, None);
        self.finish_objects();
        id
    }

    /// Its name and parameters.
    pub fn signature(&self, object: ObjectId) -> String {
        let object = &self.objects[object];
        format!(
            "{}({})",
            object.outline.name,
            object.parameters.iter().map(|&it| &self.variables[it].name).format(", ")
        )
    }

    /// As the declaration of `object` names it.
    pub fn guard_name(&self, object: ObjectId, guard: ResourceId) -> String {
        let guard = &self.resources[guard];
        guard
            .field
            .map_or(guard.name.clone(), |_| format!("{}.{}", self.objects[object].outline.this, guard.name))
    }

    /// What the marker of `resource` is called.
    pub(super) fn marker_name(&self, resource: ResourceId) -> String {
        let resource = &self.resources[resource];
        if resource.field.is_some() {
            format!("locked[_.{}]", resource.name)
        } else {
            format!("opened[{}]", resource.name)
        }
    }

    pub(super) fn finish_objects(&mut self) {
        let made = |name, parameters, pointers, is_duplicable| {
            Predicate::define(vec![Definition::abstracted(name, parameters, pointers, is_duplicable)])
                .remove(0)
        };
        for id in self.objects.ids() {
            let object = &self.objects[id];
            let predicate = |Signature { hold, name, parameters, is_duplicable }| {
                let parameters =
                    parameters.iter().map(|&it| (self.variables[it].name.clone(), self.var(it).sort()));
                (hold, made(name, parameters.collect(), object.parameters.len(), is_duplicable))
            };
            self.objects[id].holds = object.signatures().into_iter().map(predicate).collect();
        }
        for id in self.resources.ids() {
            let is_guard = self.resources[id].field.is_some()
                || self.objects.values().any(|it| it.outline.guards.contains(&id));
            self.resources[id].marker =
                is_guard.then(|| made(self.marker_name(id), vec![("x".to_owned(), Sort::Word)], 1, false));
        }
    }

    /// Whether a state of its proof may have abstract predicates.
    pub fn has_objects(&self) -> bool {
        !self.objects.is_empty() || self.resources.values().next_back().is_some_and(|it| it.field.is_some())
    }

    pub fn hold_of(&self, predicate: &Predicate) -> Option<(ObjectId, Hold)> {
        let objects = self.objects.iter().filter(|_| predicate.is_abstract());
        objects
            .into_iter()
            .find_map(|(id, object)| Some((id, object.holds.iter().find(|it| it.1 == *predicate)?.0)))
    }

    pub fn guard_of(&self, marker: &Predicate) -> Option<ResourceId> {
        self.resources
            .ids()
            .take_while(|_| marker.is_abstract())
            .find(|&id| self.resources[id].marker.as_ref() == Some(marker))
    }

    /// The part of its cell that nobody owns while an object is shared.
    pub fn core(&self, object: ObjectId) -> Permission {
        let outline = &self.objects[object].outline;
        let with = |rest, access, fields: &mut dyn Iterator<Item = FieldId>| {
            fields.fold(Permission::uniform(rest), |all, it| all.with(self.field(it), access))
        };
        let mutexes = outline.guards.iter().filter_map(|&it| self.resources[it].field);
        match &outline.splits {
            Some(splits) => with(Access::Own, Access::Denied, &mut splits.iter().copied()),
            None => with(
                Access::Denied,
                Access::Own,
                &mut outline.named.iter().chain(&outline.frozen).copied().chain(mutexes),
            ),
        }
    }

    /// Whether some object has `field` among those that it splits off.
    pub fn is_split(&self, field: Field) -> bool {
        self.objects.values().flat_map(|it| &it.outline.splits).flatten().any(|&it| self.field(it) == field)
    }
}

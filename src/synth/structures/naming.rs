//! Names for predicates, taken from the program.

use biabduce_prover::{Field, Names};
use itertools::Itertools;

use super::kinds::{KindId, Kinds};
use super::layout::Layout;
use crate::csl::{Owner, World};
use crate::lang::ResourceId;

/// Names of resources that say how they guard, and not what.
const LOCKS: [&str; 6] = ["lock", "mutex", "mtx", "guard", "monitor", "res"];

/// These mean something else in a formula.
const BUILT_IN: [&str; 10] = ["ls", "lseg", "list", "emp", "nil", "null", "NULL", "true", "false", "_"];

#[derive(Clone, Copy)]
pub struct Namer<'a> {
    pub world: &'a World<'a>,
    pub kinds: &'a Kinds,
}

impl Namer<'_> {
    /// `is_singly` marks the version that ignores back pointers, and `number` counts from 0. A name
    /// with a number is provisional, and no formula can have it.
    pub fn predicate(&self, layout: &Layout, kind: KindId, is_singly: bool, number: usize) -> String {
        let suffix = if is_singly { "_chain" } else { "" };
        let number = if number == 0 { String::new() } else { format!("#{}", number + 1) };
        self.unused(format!("{}{suffix}{number}", self.stem(layout, kind)))
    }

    /// The resource that keeps the structure, or the field that leads to it, or else its shape.
    fn stem(&self, layout: &Layout, kind: KindId) -> String {
        let is_only = |resource| {
            let others = self.kinds.all.ids().filter(|&other| other != kind && layout.is_recursive(other));
            others.flat_map(|other| self.keepers(other)).all(|other| other != resource)
        };
        let program = self.world.program;
        let resource = self.keepers(kind).filter(|&resource| is_only(resource));
        let resource = resource.map(|resource| program.resources[resource].name.clone());
        let holders = self.kinds.all[kind].holders.iter().filter(|&&var| program.global_of(var).is_some());
        let global = holders
            .filter(|_| self.keepers(kind).any(|it| !is_only(it)))
            .map(|&var| Names::var(program, var));
        let owners = self.kinds.all.ids().filter(|&other| other != kind && layout.is_recursive(other));
        let fields = owners.flat_map(|other| layout.owning(other)).filter(|&(_, target)| target == kind);
        let fields = fields.filter(|_| {
            !layout.group(kind).iter().any(|&other| other != kind)
                || layout.links(kind).any(|(_, it)| it == kind)
        });
        let field = fields.map(|(field, _)| Names::field(program, field));
        let is_telling = |name: &String| name.chars().count() > 2 && !LOCKS.contains(&&*name.to_lowercase());
        resource.chain(global).chain(field).find(is_telling).unwrap_or_else(|| self.shape(layout, kind))
    }

    fn keepers(&self, kind: KindId) -> impl Iterator<Item = ResourceId> + '_ {
        let owners = self.kinds.all[kind]
            .holders
            .iter()
            .map(|&var| self.world.protection.owner(self.world.program, var));
        let resources =
            owners.filter_map(|owner| if let Owner::Resource(id) = owner { Some(id) } else { None });
        resources.filter(|&id| id != ResourceId::ATOMIC).dedup()
    }

    fn shape(&self, layout: &Layout, kind: KindId) -> String {
        let program = self.world.program;
        let payload = layout.owning(kind).find(|&(_, target)| target != kind);
        let link = layout.links(kind).next().filter(|&(link, _)| link != Field::NEXT);
        match payload.or(link) {
            _ if !layout.is_linear(kind) => "tree".to_owned(),
            _ if layout.back_pointers(kind).next().is_some() => "dll".to_owned(),
            Some((field, _)) => format!("{}_list", Names::field(program, field)),
            None => "nodes".to_owned(),
        }
    }

    /// `name`, or one like it that is neither built in nor written.
    pub fn unused(&self, mut name: String) -> String {
        while BUILT_IN.contains(&&*name) || self.world.program.predicates.iter().any(|it| it.name() == name) {
            name += if name == "list" { "_of" } else { "_" };
        }
        name
    }

    /// The parameter for a back pointer.
    pub fn parameter(&self, field: Field) -> String {
        let name = Names::field(self.world.program, field);
        if name == "x" || BUILT_IN.contains(&&*name) { format!("{name}0") } else { name }
    }
}

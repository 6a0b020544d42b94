//! Names for predicates, taken from the program.

use biabduce_prover::{Field, Names};
use itertools::Itertools;

use super::kinds::{KindId, Kinds};
use super::layout::Layout;
use crate::csl::{Owner, World};
use crate::lang::{Program, ResourceId};

/// What the name of a segment has beyond that of its whole.
pub const SEGMENT: &str = "_seg";

/// Names that say how something is guarded or where it starts, and not what it is.
const BLAND: [&str; 16] = [
    "atomic", "lock", "mutex", "mtx", "guard", "monitor", "res", "head", "tail", "first", "last", "top",
    "root", "next", "front", "back",
];

/// These mean something else in a formula.
const BUILT_IN: [&str; 11] =
    ["ls", "lseg", "list", "old", "emp", "nil", "null", "NULL", "true", "false", "_"];

pub fn is_telling(name: &str) -> bool {
    name.chars().count() > 2 && !BLAND.contains(&&*name.to_lowercase()) && !BUILT_IN.contains(&name)
}

/// `name`, or one like it that is neither built in nor written.
pub fn unused(program: &Program, mut name: String) -> String {
    while BUILT_IN.contains(&&*name) || program.predicates.iter().any(|it| it.name() == name) {
        name.push('_');
    }
    name
}

/// What the program calls cells of this `kind`: the globals that point to one come first, then fields, then locals.
pub fn name_of_kind(world: &World, kinds: &Kinds, kind: KindId) -> String {
    let (program, holders) = (world.program, &kinds.all[kind].holders);
    let named = holders.iter().filter(|&&it| {
        program.variable_of(it).is_some_and(|it| !program.variables[it].name.contains(['(', '#']))
    });
    let (globals, locals): (Vec<_>, Vec<_>) = named.partition(|&&it| program.global_of(it).is_some());
    let links = kinds
        .all
        .ids()
        .flat_map(|it| kinds.pointers(it))
        .filter(|it| it.1 == kind && !program.is_of_handle(it.0));
    let of_var = |&var| Names::var(program, var);
    let is_linked = kinds.pointers(kind).any(|it| it.1 == kind);
    // A global that starts a chain is named for all its cells.
    let singular = |name: String| match (name.strip_suffix("ies"), name.strip_suffix('s')) {
        (Some(stem), _) if is_linked => format!("{stem}y"),
        (_, Some(stem)) if is_linked => stem.to_owned(),
        _ => name,
    };
    let links =
        links.filter(|it| kinds.target(kind, it.0) != Some(kind)).map(|it| Names::field(program, it.0));
    let mut names =
        globals.into_iter().map(of_var).chain(links).map(singular).chain(locals.into_iter().map(of_var));
    let is_noun = |name: &String| {
        is_telling(name)
            && !["old", "new", "cur", "tmp", "ret", "prev", "fresh", "result", "current"].contains(&&**name)
    };
    names.find(is_noun).unwrap_or_else(|| if is_linked { "node" } else { "cell" }.to_owned())
}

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
        unused(self.world.program, format!("{}{suffix}{number}", self.stem(layout, kind)))
    }

    /// The predicate for `whole` without one call of `hole`.
    pub fn segment(&self, whole: &str, hole: &str) -> String {
        unused(
            self.world.program,
            if whole == hole { format!("{whole}{SEGMENT}") } else { format!("{whole}_to_{hole}") },
        )
    }

    /// The resource that keeps the structure, or the field that leads to it, or else its shape.
    fn stem(&self, layout: &Layout, kind: KindId) -> String {
        let program = self.world.program;
        let is_only = |resource| {
            let others = self.kinds.all.ids().filter(|&other| other != kind && layout.is_recursive(other));
            others.flat_map(|other| self.keepers(other)).all(|other| other != resource)
        };
        let resources =
            self.keepers(kind).filter(|&it| is_only(it)).map(|it| program.resources[it].name.clone());
        let globals = self.kinds.all[kind].holders.iter().filter(|&&var| program.global_of(var).is_some());
        let is_chained = layout.links(kind).filter(|&(_, target)| target == kind).count() == 1;
        let owners = self.kinds.all.ids().filter(|&other| other != kind && is_chained);
        let fields = owners.flat_map(|other| layout.owning(other)).filter(|&(_, target)| target == kind);
        let mut names = (resources.chain(globals.map(|&var| Names::var(program, var))))
            .chain(fields.map(|(field, _)| Names::field(program, field)));
        let payload = layout.owning(kind).find(|&(_, target)| target != kind);
        let link = layout.links(kind).next().filter(|&(link, _)| link != Field::NEXT);
        match (names.find(|name| is_telling(name)), payload.or(link)) {
            (Some(name), _) if is_chained || name.contains("tree") || name.contains("trie") => name,
            (Some(name), _) => format!("{name}_tree"),
            (None, _) if !is_chained => "tree".to_owned(),
            (None, _) if layout.is_doubly_linked(kind) => "dll".to_owned(),
            (None, Some((field, _))) => format!("{}_list", Names::field(program, field)),
            (None, None) => "nodes".to_owned(),
        }
    }

    fn keepers(&self, kind: KindId) -> impl Iterator<Item = ResourceId> + '_ {
        let owners = self.kinds.all[kind]
            .holders
            .iter()
            .map(|&var| self.world.protection.owner(self.world.program, var));
        owners.filter_map(|owner| if let Owner::Resource(id) = owner { Some(id) } else { None }).dedup()
    }

    /// The parameter for a back pointer.
    pub fn parameter(&self, field: Field) -> String {
        let name = Names::field(self.world.program, field);
        if name == "x" || BUILT_IN.contains(&&*name) { format!("{name}0") } else { name }
    }
}

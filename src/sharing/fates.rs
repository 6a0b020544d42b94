//! What becomes of each part of the data that globals point to, by who touches it and when.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use biabduce_prover::{Field, Var};
use itertools::Itertools;

use super::skeleton::{Access, Node, NodeId, Skeleton};
use crate::csl::{Owner, Touch, World};
use crate::lang::{Copies, Expr, ExprKind, Program, ResourceId, Statement, StatementKind, ThreadId, Value};
use crate::synth::Hop;

/// A field of the cell at a global, or all that hangs on that field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Piece {
    pub root: Var,
    pub field: Field,
    pub is_beyond: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fate {
    /// Several threads read it, and none writes it.
    Frozen,
    /// It is touched only in regions of this resource.
    Guarded(ResourceId),
    Private(ThreadId),
    /// It changes hands, or is lent.
    Contested,
}

pub struct Fates<'s> {
    pub world: &'s World<'s>,
    pub skeleton: &'s Skeleton<'s>,
    pub of: BTreeMap<Piece, Fate>,
}

impl Piece {
    fn of(access: &Access) -> Piece {
        let own =
            if let Touch::Read(field) | Touch::Write(field) = access.touch { field } else { Field::NEXT };
        Piece { root: access.root, field: access.beyond.unwrap_or(own), is_beyond: access.beyond.is_some() }
    }

    pub fn has(self, access: &Access) -> bool {
        self == Piece::of(access) || self.root == access.root && frees_root(access)
    }

    /// The field that it hangs on, or is.
    pub fn link(self) -> Piece {
        Piece { is_beyond: false, ..self }
    }
}

fn frees_root(access: &Access) -> bool {
    access.beyond.is_none() && access.touch == Touch::Dispose
}

/// Whether other cells may point to the one at `root`, so that it can be touched by way of them.
fn is_linked(program: &Program, root: Var) -> bool {
    let is_root = |value: &Value| match value {
        Value::Of(Expr { kind: ExprKind::Read(place), .. }) => {
            place.field.is_none() && program.var(place.variable) == root
        }
        _ => false,
    };
    let stores = |statement: &Statement| match &statement.kind {
        StatementKind::Assign(pairs) => {
            pairs.iter().any(|(place, value)| place.field.is_some() && is_root(value))
        }
        _ => false,
    };
    program.find_statement(stores).is_some()
}

/// Whether the cell at a root has data that is written just like that of the cells below it, as the top of a tree has.
fn is_like_the_rest<'a>(accesses: impl Iterator<Item = &'a Access>) -> bool {
    let (own, below): (Vec<_>, Vec<_>) = accesses.partition(|it| it.beyond.is_none());
    let is_data = |field| below.iter().all(|it| it.beyond != Some(field));
    let writes_data = own.iter().filter(|it| matches!(it.touch, Touch::Write(field) if is_data(field)));
    below.iter().any(|it| it.beyond.map(Touch::Read) == Some(it.touch))
        && writes_data.cartesian_product(&below).any(|(a, b)| a.touch == b.touch)
}

impl<'s> Fates<'s> {
    pub fn new(world: &'s World<'s>, skeleton: &'s Skeleton<'s>) -> Self {
        let all = skeleton.nodes.values().flat_map(|node| node.accesses.iter().map(move |it| (node, it)));
        let mut of = BTreeMap::new();
        for (root, here) in all.into_group_map_by(|it| it.1.root) {
            let (is_linked, is_only_freed) = (
                is_linked(world.program, root) || is_like_the_rest(here.iter().map(|it| it.1)),
                here.iter().all(|it| frees_root(it.1)),
            );
            let pieces =
                here.iter().filter(|it| is_only_freed || !frees_root(it.1)).map(|it| Piece::of(it.1));
            for piece in pieces.sorted().dedup() {
                let uses: Vec<(&Node, &Access)> =
                    here.iter().copied().filter(|it| is_linked || piece.has(it.1)).collect();
                let (first, is_fixed) = (uses[0].0.thread, uses[0].1.is_fixed);
                let guard =
                    uses[0].1.held.iter().rev().find(|held| uses.iter().all(|it| it.1.held.contains(held)));
                // Parallel calls borrow from their caller, unless one of them frees what all have.
                let is_single = world.program.threads[first].copies == Copies::Exactly(1)
                    && uses.iter().all(|it| it.0.thread == first && !(it.0.is_forked && frees_root(it.1)));
                let hangs_on = of.get(&piece.link()).copied().filter(|_| piece.is_beyond);
                let is_read =
                    uses.iter().all(|it| it.1.is_read()) && hangs_on.is_none_or(|it| it == Fate::Frozen);
                let fate = match guard {
                    Some(&resource) => Fate::Guarded(resource),
                    None if is_fixed && is_single => Fate::Private(first),
                    None if is_fixed && is_read => Fate::Frozen,
                    None => Fate::Contested,
                };
                of.insert(piece, fate);
            }
        }
        Fates { world, skeleton, of }
    }

    pub fn roots(&self) -> impl Iterator<Item = Var> + Clone {
        self.of.keys().map(|piece| piece.root).dedup()
    }

    /// The resource that `root` is a variable of. The other roots never change.
    pub fn home(&self, root: Var) -> Option<ResourceId> {
        if let Owner::Resource(resource) = self.world.protection.owner(self.world.program, root) {
            Some(resource)
        } else {
            None
        }
    }

    pub fn fixed_roots(&self) -> impl Iterator<Item = Var> + Clone {
        self.roots().filter(|&root| self.home(root).is_none())
    }

    /// Those, and the variables of resources that never change.
    pub fn lasting_roots(&self) -> impl Iterator<Item = Var> + Clone {
        let World { program, protection, .. } = self.world;
        self.roots().filter(|&root| self.home(root).is_none() || protection.is_settled(program, root))
    }

    pub fn is_contested(&self, access: &Access) -> bool {
        self.of.iter().any(|(piece, &fate)| fate == Fate::Contested && piece.has(access))
    }

    /// What a thread may do to the contested parts of `roots` from `node` on, until it next enters `resource`.
    pub fn ahead(&self, node: NodeId, resource: ResourceId, roots: &[Var]) -> Vec<&Access> {
        let mut accesses = self.skeleton.ahead(node, resource).accesses;
        accesses.retain(|access| roots.contains(&access.root) && self.is_contested(access));
        accesses
    }

    /// The way to all that is touched through `root`.
    pub fn depth(&self, root: Var) -> Vec<Hop> {
        Vec::from_iter(
            self.of.keys().any(|piece| piece.root == root && piece.is_beyond).then_some(Hop::Anywhere),
        )
    }

    /// The resource through which `root` most likely changes hands: all its users enter it, right before or after.
    pub fn carrier(&self, root: Var) -> Option<ResourceId> {
        let skeleton = self.skeleton;
        let touches = |node: &Node| node.accesses.iter().any(|it| it.root == root && self.is_contested(it));
        let users =
            skeleton.nodes.values().filter(|node| touches(node)).map(|node| node.thread).collect_vec();
        let score = |resource: ResourceId| {
            let passages = skeleton.passages(resource).map(|(node, it)| (&skeleton.nodes[node], it));
            let passages = passages.filter(|it| users.contains(&it.0.thread)).collect_vec();
            let is_universal = users.iter().all(|&thread| passages.iter().any(|it| it.0.thread == thread));
            let near = passages.iter().filter(|it| touches(it.0)).count();
            let waits = passages.iter().any(|it| skeleton.waits(it.1));
            let signals = passages.iter().any(|it| !it.1.updates.is_empty());
            (!passages.is_empty()).then_some((is_universal, signals, waits && near > 0, near))
        };
        let scored = self.world.program.resources.ids().filter_map(|id| Some((score(id)?, Reverse(id))));
        self.home(root).or_else(|| scored.max().map(|it| it.1.0))
    }

    /// The fields that never change, and lead to something that does. An invariant needs a name for that.
    pub fn nameless(&self) -> impl Iterator<Item = (Var, Field)> {
        let is_nameless = |(piece, fate): &(&Piece, &Fate)| {
            **fate != Fate::Frozen && self.of.get(&piece.link()) == Some(&Fate::Frozen)
        };
        self.of.iter().filter(is_nameless).map(|(piece, _)| (piece.root, piece.field))
    }

    /// Whether the fields of the cell at `root` have different owners for good.
    pub fn is_split(&self, root: Var) -> bool {
        let mut fates = self.of.iter().filter(|it| it.0.root == root && !it.0.is_beyond).map(|it| *it.1);
        !fates.clone().all_equal() && !fates.contains(&Fate::Contested)
    }
}

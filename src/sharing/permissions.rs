//! Who should have which part of the data that globals point to, by who touches it and when.

use std::collections::BTreeMap;

use biabduce_prover::{Field, Names, Sort, Var};
use itertools::Itertools;

use super::plan::{Amount, GhostId, Keeper, Kind, Occasion, Plan, Seed, Site, Token};
use super::skeleton::{Access, Change, Event, Node, NodeId, Passage, Skeleton};
use super::stages::Stages;
use crate::csl::{Owner, Touch, World};
use crate::lang::{
    Copies, Expr, ExprKind, ResourceId, Role, Statement, StatementKind, ThreadId, Unit, Value,
};
use crate::synth::{Hop, Sharing};

/// A field of the cell at a global, or all that hangs on that field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Piece {
    root: Var,
    field: Field,
    is_beyond: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Fate {
    /// Several threads read it, and none writes it.
    Frozen,
    /// It is touched only in regions of this resource.
    Guarded(ResourceId),
    Private(ThreadId),
    /// It changes hands, or is lent.
    Contested,
}

pub struct Permissions<'s> {
    world: &'s World<'s>,
    skeleton: &'s Skeleton<'s>,
    fates: BTreeMap<Piece, Fate>,
}

impl Piece {
    fn has(self, access: &Access) -> bool {
        self.root == access.root
            && match (access.beyond, access.touch) {
                (Some(field), _) => self.is_beyond && self.field == field,
                (None, Touch::Read(field) | Touch::Write(field)) => !self.is_beyond && self.field == field,
                (None, Touch::Dispose) => true,
            }
    }
}

impl<'s> Permissions<'s> {
    pub fn new(world: &'s World<'s>, skeleton: &'s Skeleton<'s>) -> Self {
        let all =
            skeleton.nodes.values().flat_map(|node| node.accesses.iter().map(move |access| (node, access)));
        let piece = |access: &Access| match (access.beyond, access.touch) {
            (Some(field), _) | (None, Touch::Read(field) | Touch::Write(field)) => {
                Piece { root: access.root, field, is_beyond: access.beyond.is_some() }
            }
            (None, Touch::Dispose) => Piece { root: access.root, field: Field::NEXT, is_beyond: false },
        };
        // A cell that others point to may be touched by way of them.
        let is_linked = |root: Var| {
            let is_root = |value: &Value| matches!(value, Value::Of(Expr { kind: ExprKind::Read(it), .. }) if it.field.is_none() && world.program.var(it.variable) == root);
            let stores = |it: &Statement| matches!(&it.kind, StatementKind::Assign(pairs) if pairs.iter().any(|it| it.0.field.is_some() && is_root(&it.1)));
            world.program.find_statement(stores).is_some()
        };
        let linked = all.clone().map(|it| it.1.root).unique().filter(|&root| is_linked(root)).collect_vec();
        let mut fates = BTreeMap::new();
        let is_telling = |access: &Access| {
            access.beyond.is_some()
                || access.touch != Touch::Dispose
                || all.clone().all(|it| it.1.root != access.root || it.1.touch == Touch::Dispose)
        };
        for piece in all.clone().filter(|it| is_telling(it.1)).map(|it| piece(it.1)).sorted().dedup() {
            let uses: Vec<(&Node, &Access)> = all
                .clone()
                .filter(|it| piece.has(it.1) || it.1.root == piece.root && linked.contains(&piece.root))
                .collect();
            let guard =
                uses[0].1.held.iter().rev().find(|held| uses.iter().all(|it| it.1.held.contains(held)));
            let is_constant = world.protection.is_constant(world.program, piece.root);
            let is_single = uses.iter().all(|it| it.0.thread == uses[0].0.thread)
                && world.program.threads[uses[0].0.thread].copies == Copies::Exactly(1);
            let hangs_on =
                fates.get(&Piece { is_beyond: false, ..piece }).copied().filter(|_| piece.is_beyond);
            let fate = match guard {
                Some(&resource) => Fate::Guarded(resource),
                None if is_constant && is_single => Fate::Private(uses[0].0.thread),
                None if is_constant
                    && uses.iter().all(|it| it.1.is_read())
                    && hangs_on.is_none_or(|it| it == Fate::Frozen) =>
                {
                    Fate::Frozen
                }
                None => Fate::Contested,
            };
            fates.insert(piece, fate);
        }
        Permissions { world, skeleton, fates }
    }

    fn roots(&self) -> impl Iterator<Item = Var> + Clone {
        self.fates.keys().map(|piece| piece.root).dedup()
    }

    fn name(&self, root: Var) -> String {
        let program = self.world.program;
        match program.variable_of(root).map(|it| program.variables[it].role) {
            Some(Role::Address(global)) => program.variables[global].name.clone(),
            _ => Names::var(program, root),
        }
    }

    pub fn is_contested(&self, access: &Access, roots: &[Var]) -> bool {
        roots.contains(&access.root)
            && self.fates.iter().any(|(piece, &fate)| fate == Fate::Contested && piece.has(access))
    }

    /// How much it looks as if threads read together, or own parts of one cell.
    pub fn sharing(&self) -> Sharing {
        let skeleton = self.skeleton;
        let fates =
            |root| self.fates.iter().filter(move |it| it.0.root == root && !it.0.is_beyond).map(|it| *it.1);
        let is_split = |root| !fates(root).all_equal() && !fates(root).contains(&Fate::Contested);
        // A lock is taken by lowering a count, and readers are counted by raising one.
        let counts_readers = |root| {
            self.counter_of_readers(root).is_some_and(|resource| {
                let mut reading =
                    skeleton.resting(resource).filter(|&node| self.only_reads(node, resource, &[root]));
                let raises = |it: &Passage| it.updates.iter().any(|it| matches!(it.change, Change::Add(1)));
                let is_fixed = self.world.protection.is_constant(self.world.program, root);
                reading.any(|node| {
                    skeleton.nodes[node]
                        .passage()
                        .is_none_or(|it| raises(it) && (is_fixed || it.updates.len() == 1))
                })
            })
        };
        let is_contested = |(piece, fate): (&Piece, &Fate)| {
            *fate == Fate::Contested && self.world.protection.is_constant(self.world.program, piece.root)
        };
        match () {
            _ if self.fates.values().contains(&Fate::Frozen)
                || self.roots().any(|root| is_split(root) || counts_readers(root)) =>
            {
                Sharing::Evident
            }
            _ if self.fates.iter().any(is_contested)
                || self.roots().any(|root| self.counter_of_readers(root).is_some()) =>
            {
                Sharing::Likely
            }
            _ => Sharing::Unlikely,
        }
    }

    /// Lends for good what nobody writes, and deals out the fields of a cell that have different fates.
    pub fn add_lasting(&self, plan: &mut Plan) {
        let program = self.world.program;
        let frozen = self.fates.iter().filter(|it| *it.1 == Fate::Frozen).map(|it| *it.0).collect_vec();
        let readers = self
            .skeleton
            .nodes
            .values()
            .filter(|node| node.accesses.iter().any(|it| frozen.iter().any(|piece| piece.has(it))));
        let roots = frozen.iter().map(|piece| piece.root).dedup().collect_vec();
        let holders = readers.map(|node| (Unit::Thread(node.thread), 1)).unique().collect();
        let name = if let [only] = roots[..] {
            format!("sees_{}", self.name(only))
        } else {
            "sees_constants".to_owned()
        };
        let loan = (!frozen.is_empty())
            .then(|| plan.add(name, Kind::Token(Token { holders, roots, ..Token::default() }), Vec::new()));
        for root in self.roots().filter(|&root| self.world.protection.is_constant(program, root)) {
            let own = self.fates.iter().filter(|it| it.0.root == root);
            let fields = own
                .clone()
                .filter(|it| !it.0.is_beyond)
                .map(|(piece, &fate)| (fate, piece.field))
                .into_group_map();
            for (&fate, some) in fields.iter().sorted_by_key(|it| it.1) {
                let keeper = match fate {
                    Fate::Frozen => loan.map(Keeper::Loan),
                    Fate::Guarded(resource) => Some(Keeper::Resource(resource)),
                    Fate::Private(thread) => Some(Keeper::Thread(thread)),
                    Fate::Contested => None,
                };
                let Some(keeper) = keeper.filter(|_| fate == Fate::Frozen || fields.len() > 1) else {
                    continue;
                };
                plan.parts.extend((fields.len() > 1).then(|| (keeper, root, some.clone())));
                plan.seeds.push(Seed::always(keeper, root, Vec::new()));
            }
            for (piece, &fate) in own.filter(|it| {
                it.0.is_beyond && self.fates.get(&Piece { is_beyond: false, ..*it.0 }) == Some(&Fate::Frozen)
            }) {
                match loan.filter(|_| fate == Fate::Frozen) {
                    Some(loan) => plan.seeds.push(Seed::always(
                        Keeper::Loan(loan),
                        root,
                        vec![Hop::Field(piece.field), Hop::Anywhere],
                    )),
                    None => {
                        let name = format!("{}_{}", self.name(root), Names::field(program, piece.field));
                        plan.add(name, Kind::Alias(root, piece.field), Vec::new());
                    }
                }
            }
        }
    }

    /// The resource through which `root` most likely changes hands: all its users enter it, right before or after.
    fn carrier(&self, root: Var) -> Option<ResourceId> {
        let (skeleton, program) = (self.skeleton, self.world.program);
        if let Owner::Resource(resource) = self.world.protection.owner(program, root) {
            return Some(resource);
        }
        let touches = |access: &&Access| self.is_contested(access, &[root]);
        let users = skeleton
            .nodes
            .values()
            .filter(|node| node.accesses.iter().any(|it| touches(&it)))
            .map(|node| node.thread)
            .collect_vec();
        let score = |resource: ResourceId| {
            let passages = skeleton
                .passages(resource)
                .filter(|it| users.contains(&skeleton.nodes[it.0].thread))
                .collect_vec();
            let is_universal =
                users.iter().all(|&thread| passages.iter().any(|it| skeleton.nodes[it.0].thread == thread));
            let waits = passages.iter().any(|it| skeleton.waits(it.1));
            let is_near = passages
                .iter()
                .filter(|it| skeleton.nodes[it.0].accesses.iter().any(|it| touches(&it)))
                .count();
            (!passages.is_empty()).then_some((is_universal, waits, is_near))
        };
        program
            .resources
            .ids()
            .filter_map(|id| Some((score(id)?, std::cmp::Reverse(id))))
            .max()
            .map(|it| it.1.0)
    }

    /// The resource that counts the readers of `root`, if there may be several at once.
    fn counter_of_readers(&self, root: Var) -> Option<ResourceId> {
        let (skeleton, program) = (self.skeleton, self.world.program);
        let score = |resource: ResourceId| {
            let reading = skeleton
                .resting(resource)
                .filter(|&node| self.only_reads(node, resource, &[root]))
                .collect_vec();
            let nodes = reading.iter().map(|&node| &skeleton.nodes[node]);
            let is_concurrent = nodes.clone().any(|node| !skeleton.is_alone(node))
                || !nodes.clone().map(|node| node.thread).all_equal();
            let is_counted =
                |node: &Node| node.passage().is_some() || program.threads[node.thread].copies != Copies::Any;
            let after = reading.iter().flat_map(|&node| skeleton.ahead(node, resource).entries).collect_vec();
            let closing = skeleton.passages(resource).filter(|it| after.contains(&it.1.entry)).map(|it| it.1);
            let counts =
                closing.clone().flat_map(|it| &it.updates).any(|it| matches!(it.change, Change::Add(_)));
            let is_near = nodes
                .clone()
                .any(|node| node.passage().is_some() && node.accesses.iter().any(|it| it.root == root));
            let is_entered = skeleton.passages(resource).next().is_some();
            (is_entered && is_concurrent && nodes.clone().all(is_counted)).then_some((
                Some(resource) == self.carrier(root) && counts,
                counts,
                is_near,
            ))
        };
        let home = if let Owner::Resource(it) = self.world.protection.owner(program, root) {
            Some(it)
        } else {
            None
        };
        let resources = program.resources.ids().filter(|&id| home.is_none_or(|home| home == id));
        let is_outermost = |id| {
            skeleton.passages(id).all(|it| {
                skeleton.nodes[it.0].next.iter().all(|&next| skeleton.nodes[next].passage().is_none())
            })
        };
        resources
            .filter_map(|id| Some(((is_outermost(id), score(id)?), std::cmp::Reverse(id))))
            .max()
            .map(|it| it.1.0)
    }

    fn only_reads(&self, node: NodeId, resource: ResourceId, roots: &[Var]) -> bool {
        let mut accesses = self.skeleton.ahead(node, resource).accesses;
        accesses.retain(|access| self.is_contested(access, roots));
        !accesses.is_empty() && accesses.iter().all(|access| access.is_read())
    }

    /// A token for the threads that read what others write at other times. Gives the roots that are lent.
    pub fn add_loans(&self, plan: &mut Plan) -> Vec<Var> {
        let groups =
            self.roots().filter_map(|root| Some((self.counter_of_readers(root)?, root))).into_group_map();
        let mut lent = Vec::new();
        for (resource, roots) in groups.into_iter().sorted() {
            // One token will do, unless a thread reads one while it writes another.
            let agree = |node| {
                roots.iter().all(|&root| {
                    !self.only_reads(node, resource, &[root]) || self.only_reads(node, resource, &roots)
                })
            };
            let size = if self.skeleton.resting(resource).all(agree) { roots.len() } else { 1 };
            for some in roots.chunks(size) {
                let name = if size == roots.len() {
                    "reading".to_owned()
                } else {
                    format!("reading_{}", self.name(some[0]))
                };
                lent.extend(self.add_loan(name, resource, some, plan).map(|_| some).into_iter().flatten());
            }
        }
        lent
    }

    fn add_loan(
        &self,
        name: String,
        resource: ResourceId,
        roots: &[Var],
        plan: &mut Plan,
    ) -> Option<GhostId> {
        let (skeleton, program) = (self.skeleton, self.world.program);
        let labels: BTreeMap<_, _> =
            skeleton.resting(resource).map(|node| (node, self.only_reads(node, resource, roots))).collect();
        let inside = |node: NodeId| {
            let accesses = skeleton.nodes[node].passage().map(|it| skeleton.inside(it)).unwrap_or_default();
            let own = accesses.into_iter().filter(|it| self.is_contested(it, roots)).collect_vec();
            (own.iter().any(|it| it.is_read()), own.iter().any(|it| !it.is_read()))
        };
        let transitions =
            skeleton.transitions(resource, &labels).filter(|all| all.iter().all(|it| !it.depends))?;
        let mut code = Vec::new();
        for transition in &transitions {
            let (region, (reads, writes)) =
                (skeleton.nodes[transition.passages[0]].passage()?.region, inside(transition.passages[0]));
            let is_uniform = skeleton
                .passages(resource)
                .filter(|it| it.1.region == region)
                .all(|it| labels[&it.0] == transition.to);
            // The loan must be there before the region reads it, and must be over before it does anything else with it.
            let is_early = is_uniform
                && !program.regions[region].is_cas
                && if transition.to { reads && !writes } else { !reads || writes };
            let site = if is_early { Site::Start(region) } else { transition.occasion.site };
            code.push((
                Occasion { site, ..transition.occasion.clone() },
                Amount::Exactly(transition.to.into()),
            ));
        }
        // A region that only looks is a reader for as long as it lasts.
        for (node, passage) in skeleton.passages(resource).filter(|it| inside(it.0) == (true, false)) {
            let alike = skeleton
                .passages(resource)
                .filter(|it| it.1.region == passage.region)
                .map(|it| it.0)
                .collect_vec();
            let is_apart = alike
                .iter()
                .all(|it| !labels[it] && transitions.iter().all(|other| !other.passages.contains(it)));
            let changes_root =
                skeleton.nodes[node].passage()?.updates.iter().any(|it| roots.contains(&it.variable));
            if is_apart && !changes_root && !program.regions[passage.region].is_cas {
                code.push((Occasion::at(Site::Start(passage.region)), Amount::Exactly(1)));
                code.push((Occasion::at(skeleton.last_site(passage)?), Amount::Exactly(0)));
            }
        }
        let holds = |(&node, &reads): (&NodeId, &bool)| match skeleton.nodes[node].event {
            Event::Start(unit) if reads => Some((unit, 1)),
            _ => None,
        };
        // A counter that changes only with the structure, such as its size, is part of the loan.
        let moves = |node: NodeId| {
            inside(node).1
                || skeleton.nodes[node]
                    .passage()
                    .is_some_and(|it| it.updates.iter().any(|it| roots.contains(&it.variable)))
        };
        let updates = skeleton
            .passages(resource)
            .flat_map(|(node, it)| it.updates.iter().map(move |update| (node, update.variable)));
        let sizes = updates.clone().map(|it| it.1).unique().filter(|&it| {
            it.sort() == Sort::Int && updates.clone().all(|other| other.1 != it || moves(other.0))
        });
        let token = Token {
            home: Some(resource),
            holders: labels.iter().filter_map(holds).unique().collect(),
            roots: roots.iter().copied().chain(sizes).collect(),
            ..Token::default()
        };
        let loan = plan.add(name, Kind::Token(token), code.into_iter().unique().collect());
        plan.seeds
            .extend(roots.iter().map(|&root| Seed::always(Keeper::Loan(loan), root, vec![Hop::Anywhere])));
        Some(loan)
    }

    /// A thread that has used something, and then signals to its carrier, leaves it there.
    pub fn add_returns(&self, plan: &mut Plan) {
        let skeleton = self.skeleton;
        for root in self.roots().filter(|&it| self.world.protection.is_constant(self.world.program, it)) {
            let Some(resource) = self.carrier(root) else { continue };
            let uses = |node| {
                skeleton.ahead(node, resource).accesses.iter().any(|it| self.is_contested(it, &[root]))
            };
            let closing = skeleton
                .resting(resource)
                .filter(|&node| uses(node))
                .flat_map(|node| skeleton.ahead(node, resource).entries)
                .collect_vec();
            let regions = skeleton
                .passages(resource)
                .filter(|it| closing.contains(&it.1.entry) && !it.1.updates.is_empty())
                .map(|it| it.1.region);
            for region in regions
                .unique()
                .filter(|&region| skeleton.passages(resource).all(|it| it.1.region != region || !uses(it.0)))
            {
                plan.seeds.push(Seed {
                    leaving: Some(region),
                    ..Seed::always(Keeper::Resource(resource), root, self.depth(root))
                });
            }
        }
    }

    /// The way to all that is touched through `root`.
    fn depth(&self, root: Var) -> Vec<Hop> {
        Vec::from_iter(
            self.fates.keys().any(|piece| piece.root == root && piece.is_beyond).then_some(Hop::Anywhere),
        )
    }

    /// A thread keeps what it is going to touch, and else leaves it with the resource.
    pub fn add_handovers(&self, resource: ResourceId, stages: &Stages, lent: &[Var], plan: &mut Plan) {
        let (skeleton, program) = (self.skeleton, self.world.program);
        for root in self.roots().filter(|&it| {
            self.world.protection.is_constant(program, it) && self.carrier(it) == Some(resource)
        }) {
            let needs = |&node: &NodeId| {
                let mut accesses = skeleton
                    .ahead(node, resource)
                    .accesses
                    .into_iter()
                    .filter(|it| self.is_contested(it, &[root]));
                accesses.any(|access| !access.is_read() || !lent.contains(&root))
            };
            let (starts, later): (Vec<_>, Vec<_>) = skeleton
                .resting(resource)
                .filter(needs)
                .partition(|&it| skeleton.nodes[it].passage().is_none());
            let Some(unless) = later
                .iter()
                .map(|node| stages.get(node).copied())
                .collect::<Option<Vec<_>>>()
                .filter(|it| !it.is_empty())
            else {
                continue;
            };
            let hops = self.depth(root);
            let first = starts.iter().map(|&node| &skeleton.nodes[node]).find(|node| skeleton.is_alone(node));
            plan.seeds
                .extend(first.map(|node| Seed::always(Keeper::Thread(node.thread), root, hops.clone())));
            plan.seeds.push(Seed {
                keeper: Keeper::Resource(resource),
                root,
                hops,
                unless: unless.into_iter().unique().collect(),
                leaving: None,
            });
        }
    }
}

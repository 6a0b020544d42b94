//! A program with the ghosts of a plan.

use biabduce_prover::{Names, Term, Var};
use itertools::Itertools;

use super::plan::{GhostId, Keeper, Kind, Plan};
use super::text::{Insertions, Layout, Writer};
use super::translation::Translation;
use super::values::guesses;
use crate::csl::{Heir, World};
use crate::lang::{self, Program, Source, Span, Table, TokenId, VarId};
use crate::synth::{Claim, Guide, Setting};

/// A program whose proof may need ghosts that it does not have.
#[derive(Clone, Copy)]
pub struct Original<'a> {
    pub source: &'a Source,
    pub program: &'a Program,
    /// What was done to the program after it was read.
    pub prepare: &'a dyn Fn(&mut Program),
}

pub struct Variant {
    pub source: Source,
    pub program: Program,
    pub(super) plan: Plan,
    names: Table<GhostId, Vec<String>>,
    insertions: Insertions,
}

fn global_named(program: &Program, name: &str) -> Option<VarId> {
    program.variables.iter().find(|(_, it)| it.unit.is_none() && it.name == name).map(|(id, _)| id)
}

impl Variant {
    /// `None` if the language does not allow its ghost code where that stands.
    pub(super) fn new(original: Original, plan: Plan, layout: Layout) -> Option<Variant> {
        let writer = Writer::new(original.source, original.program, &plan);
        let (insertions, names) = (writer.insertions(layout), writer.names);
        let source = original.source.with_insertions(&insertions);
        let adjust = |program: &mut Program| {
            (original.prepare)(program);
            plan.objects.iter().for_each(|it| _ = program.add_object(it.0.clone()));
            let same = |program: &Program, var: Var| match GhostId::behind(var) {
                Some(alias) => global_named(program, &names[alias][0]),
                None => global_named(program, &Names::var(original.program, var)),
            };
            for (id, ghost) in plan.kept() {
                let Some(token) = ghost.token().filter(|it| !it.roots.is_empty()) else { continue };
                // What is lent for good may have to say where its aliases point.
                let aliases = plan
                    .kept()
                    .filter(|it| matches!(it.1.kind, Kind::Alias(root, _) if token.roots.contains(&root)));
                let aliases = aliases.filter_map(|it| global_named(program, &names[it.0][0]));
                let roots = token
                    .roots
                    .iter()
                    .filter_map(|&root| same(program, root))
                    .chain(aliases)
                    .unique()
                    .collect();
                if let Some(own) = program.tokens.ids().find(|&it| program.tokens[it].name == names[id][0]) {
                    program.tokens[own].roots = Some(roots);
                }
            }
        };
        let program = lang::read_proof(&source, adjust).ok()?;
        Some(Variant { source, program, plan, names, insertions })
    }

    /// The same with its declarations at the top, and the way there.
    pub fn for_reading(&self, original: Original) -> Option<Variant> {
        Variant::new(original, self.plan.clone(), Layout::ForReading)
    }

    pub fn translation<'p>(&'p self, other: &'p Variant) -> Translation<'p> {
        let names = self.names.values().zip(other.names.values()).map(|(old, new)| [&*old[0], &*new[0]]);
        Translation::new(&self.program, &other.program, &names.collect_vec())
    }

    /// The place in the original text.
    pub fn original_span(&self, span: Span) -> Span {
        let back = |place: u32, is_end: bool| {
            let mut shift = 0;
            for (at, text) in &self.insertions {
                if place < at + shift + u32::from(is_end) {
                    break;
                }
                shift += (text.len() as u32).min(place - at - shift);
            }
            place - shift
        };
        Span { start: back(span.start, false), end: back(span.end, true) }
    }

    pub(super) fn token(&self, ghost: GhostId) -> Option<TokenId> {
        self.program.tokens.iter().find(|(_, token)| token.name == self.names[ghost][0]).map(|(id, _)| id)
    }

    pub(super) fn variable(&self, ghost: GhostId) -> Option<VarId> {
        global_named(&self.program, &self.names[ghost][0])
    }

    pub(super) fn guide(&self, original: Original, world: &World) -> Guide<'static> {
        let (plan, translation) = (&self.plan, Translation::new(original.program, &self.program, &[]));
        let var = |root| {
            GhostId::behind(root)
                .map_or_else(|| translation.var(root), |it| Some(self.program.var(self.variable(it)?)))
        };
        let heir = |keeper| match keeper {
            Keeper::Resource(resource) => Some(Heir::Resource(resource)),
            Keeper::Thread(thread) => Some(Heir::Thread(thread)),
            Keeper::Loan(ghost) => self.token(ghost).map(Heir::Token),
        };
        let absent = |&ghost: &GhostId| -> Option<(Var, Term)> {
            Some((self.program.var(self.variable(ghost)?), plan.ghosts[ghost].absent()))
        };
        let claims = plan.seeds.iter().filter_map(|seed| {
            let settings =
                seed.unless.iter().filter_map(absent).map(|(var, value)| Setting::Ghost(var, value));
            let total = seed.during.and_then(|it| self.program.tokens[self.token(it)?].total());
            let during = total.map(|it| Setting::Out(self.program.var(it)));
            let settings = settings.chain(seed.moment).chain(during).collect();
            Some(Claim { heir: heir(seed.keeper)?, root: var(seed.root)?, hops: seed.hops.clone(), settings })
        });
        let parts = plan
            .parts
            .iter()
            .filter_map(|(keeper, root, fields)| Some((heir(*keeper)?, var(*root)?, fields.clone())));
        let valued = self.program.tokens.iter().filter(|(_, token)| !token.values.is_empty());
        Guide {
            claims: claims.collect(),
            parts: parts.collect(),
            promises: valued.map(|(id, _)| (id, guesses(world, id))).collect(),
            objects: plan.objects.iter().map(|it| it.1.clone()).collect(),
            threads: plan.threads.clone(),
            ..Guide::default()
        }
    }
}

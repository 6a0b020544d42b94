//! The order in which mutexes nest, and what keeps the threads apart where there is none.

use itertools::Itertools;
use petgraph::graphmap::DiGraphMap;
use rustc_hash::FxBuildHasher;

use super::names::first_few;
use crate::deadlock::{Argument, Measure, Mutex, Place, Ranking};
use crate::report::Subject;
use crate::report::proofs::ghosts::listed;

/// Each mutex that is held at `place`, with the one that is taken there.
fn nested(place: &Place) -> impl Iterator<Item = (Mutex, Mutex)> {
    place.holds.iter().filter_map(|&outer| Some((outer, place.entry()?.mutex)))
}

impl Subject<'_> {
    pub(super) fn order(&self, argument: &Argument) -> Vec<String> {
        let edges = argument.net.nestings.iter().flat_map(nested).sorted().rev();
        let tiers = petgraph::algo::kosaraju_scc(&DiGraphMap::<Mutex, (), FxBuildHasher>::from_edges(edges));
        let tiers = tiers.into_iter().rev().map(|it| it.into_iter().sorted().collect_vec()).collect_vec();
        let mut names =
            tiers.iter().map(|tier| listed(tier.iter().map(|&it| self.mutex(&argument.net, it)), "or"));
        let order =
            (tiers.len() > 1).then(|| format!("Mutexes nest in this order: {}.", names.join(", then ")));
        order
            .into_iter()
            .chain(first_few(tiers.iter().filter_map(|it| self.exception(argument, it)), "group"))
            .collect()
    }

    /// Why the mutexes of `tier` need no order among themselves, if they nest at all.
    fn exception(&self, Argument { net, plan, .. }: &Argument, tier: &[Mutex]) -> Option<String> {
        let is_inside = |place: &&Place| nested(place).any(|(a, b)| tier.contains(&a) && tier.contains(&b));
        let places = net.nestings.iter().filter(is_inside).collect_vec();
        let (first, names) = (places.first()?, listed(tier.iter().map(|&it| self.mutex(net, it)), "and"));
        let what = if tier.len() > 1 {
            format!("{names} nest in both orders")
        } else {
            format!("Mutexes such as {names} nest")
        };
        let is_gate = |it: &&Mutex| {
            it.is_definite() && !tier.contains(it) && places.iter().all(|place| place.holds.contains(it))
        };
        let ranking =
            plan.ranking.as_ref().filter(|_| places.iter().all(|it| it.entry().is_some_and(|it| it.ascends)));
        let role = &net.roles[first.role];
        let why = match (first.holds.iter().find(is_gate), ranking) {
            (Some(&gate), _) => format!(", but always under {}", self.mutex(net, gate)),
            (_, Some(ranking)) => self.direction(ranking),
            _ if role.is_single() && places.iter().all(|it| it.role == first.role) => {
                format!(", but only in {}, which is one thread", self.program.unit_name(role.unit))
            }
            _ => {
                let lines =
                    places.iter().map(|it| self.line(it.span)).sorted().dedup().map(|it| it.to_string());
                format!(
                    ", but the threads that would close a cycle are never at line {} at once",
                    listed(lines, "and")
                )
            }
        };
        Some(format!("{what}{why}."))
    }

    fn direction(&self, &Ranking { ref measure, rises, .. }: &Ranking) -> String {
        let field = |&it| format!("`{}`", self.program.fields[it].name);
        let (way, trend) = if rises { ("along", "rising") } else { ("against", "falling") };
        match measure {
            Measure::Links(links) => format!(
                " only {way} {}, and no write closes a ring of such links",
                listed(links.iter().map(field), "and")
            ),
            Measure::Key(key) => format!(" only by {trend} {}, which never changes", field(key)),
        }
    }
}

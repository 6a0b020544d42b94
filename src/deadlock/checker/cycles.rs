//! The cycles of places whose threads may wait for each other.
//!
//! Threads in a cycle hold different mutexes, so two that are under one gate are in none. Neither is one thread twice.
//! A cycle cannot rise in rank all the way round, nor lead from parent to child all the way. If any other cycle of
//! threads comes to a place twice, a part of it is a simple cycle of the same kind.

use itertools::Itertools;
use petgraph::graph::{DiGraph, NodeIndex};

use crate::budget::{Budget, Limited};
use crate::deadlock::form::PlaceId;
use crate::deadlock::net::{Mutex, Net, Place, Wait};
use crate::lang::{Id, Slot};

/// A direction that no cycle can keep.
#[derive(PartialEq)]
enum Descent {
    Rank(Slot),
    Parentage,
}

fn descent(place: &Place) -> Option<Descent> {
    match &place.wait {
        Wait::End { is_own: true, .. } => Some(Descent::Parentage),
        Wait::Mutex(entry) if entry.ascends => {
            if let Mutex::InClass(_, class) = entry.mutex {
                Some(Descent::Rank(class))
            } else {
                None
            }
        }
        _ => None,
    }
}

fn descend_alike<'a>(places: impl Iterator<Item = &'a Place>) -> bool {
    places.map(descent).all_equal_value().is_ok_and(|it| it.is_some())
}

/// Whether two threads can be at these places at once, as far as their mutexes and roles say.
fn may_coexist(net: &Net, a: &Place, b: &Place) -> bool {
    (a.role != b.role || !net.roles[a.role].is_single())
        && !a.holds.iter().any(|it| it.is_definite() && b.holds.contains(it))
}

/// A sleeper counts at the place to which it may wake at any time.
fn waits_for(net: &Net, budget: &Budget) -> Limited<DiGraph<(), ()>> {
    let waiting = || net.places.iter().filter(|it| matches!(it.1.wait, Wait::Mutex(_) | Wait::End { .. }));
    let holders =
        waiting().flat_map(|(id, place)| place.holds.iter().map(move |&it| (it, id))).into_group_map();
    let members = waiting().map(|(id, place)| (place.role, id)).into_group_map();
    let mut graph = DiGraph::new();
    net.places.ids().for_each(|_| _ = graph.add_node(()));
    for (id, place) in waiting() {
        let (awaited, may_be_itself) = match &place.wait {
            Wait::Mutex(entry) => (holders.get(&entry.mutex).into_iter().collect_vec(), entry.may_hold_it),
            Wait::End { roles, is_own } => (roles.iter().filter_map(|it| members.get(it)).collect(), !is_own),
            _ => continue,
        };
        for &other in awaited.into_iter().flatten() {
            budget.spend(4)?;
            if other == id && may_be_itself || may_coexist(net, place, &net.places[other]) {
                graph.add_edge(NodeIndex::new(id.index()), NodeIndex::new(other.index()), ());
            }
        }
    }
    Ok(graph)
}

pub fn cycles(net: &Net, budget: &Budget) -> Limited<Vec<Vec<PlaceId>>> {
    let (graph, mut cycles) = (waits_for(net, budget)?, Vec::new());
    let place = |node: &NodeIndex| &net.places[PlaceId::new(node.index())];
    for group in
        petgraph::algo::kosaraju_scc(&graph).into_iter().filter(|it| !descend_alike(it.iter().map(place)))
    {
        // Each cycle is found from its first place in the group.
        let mut paths =
            group.iter().enumerate().map(|(at, &first)| (&group[at + 1..], vec![first])).collect_vec();
        while let Some((later, path)) = paths.pop() {
            for next in graph.neighbors(path[path.len() - 1]) {
                budget.spend(8 + later.len() + 4 * path.len())?;
                if next == path[0] && !descend_alike(path.iter().map(place)) {
                    cycles.push(path.iter().map(|it| PlaceId::new(it.index())).collect());
                }
                if later.contains(&next)
                    && path.iter().all(|it| *it != next && may_coexist(net, place(it), place(&next)))
                {
                    paths.push((later, [&path[..], &[next]].concat()));
                }
            }
        }
    }
    Ok(cycles)
}

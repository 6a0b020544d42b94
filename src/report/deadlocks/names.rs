//! The threads, places and mutexes of a net, as a reader knows them.

use itertools::Itertools;

use crate::deadlock::{Mutex, Net, Place, Wait};
use crate::lang::{Copies, ResourceId, Unit};
use crate::report::Subject;
use crate::report::proofs::ghosts::listed;
use crate::report::style::counted;

/// Of more sentences of one kind, the rest are counted.
pub const MOST_SENTENCES: usize = 12;

pub fn first_few(sentences: impl Iterator<Item = String>, noun: &str) -> Vec<String> {
    let mut all = sentences.unique().collect_vec();
    let rest = all.split_off(all.len().min(MOST_SENTENCES)).len();
    all.extend((rest > 0).then(|| format!("So it goes for {}.", counted(rest, &format!("more {noun}")))));
    all
}

impl Subject<'_> {
    pub(super) fn who(&self, net: &Net, place: &Place) -> String {
        let role = &net.roles[place.role];
        let name = self.program.unit_name(role.unit);
        let has_twins = matches!(role.unit, Unit::Thread(id) if self.program.threads[id].copies != Copies::Exactly(1))
            || net.roles.values().filter(|it| it.unit == role.unit).count() > 1;
        if role.is_single() && !has_twins { name.to_owned() } else { format!("some {name}") }
    }

    /// The line of a place, or of the call that leads there.
    pub(super) fn spot(&self, place: &Place) -> String {
        match place.call {
            Some(call) => format!("in `{}` at line {}", self.source.excerpt(call), self.line(call)),
            None => format!("at line {}", self.line(place.span)),
        }
    }

    /// With the statement, if its thread can be at another that has the same spot.
    pub(super) fn whereabouts(&self, net: &Net, place: &Place) -> String {
        let (site, spot) = (net.site(place), self.spot(place));
        let is_namesake = |other: &Place| {
            net.site(other).unit == site.unit
                && other.span != place.span
                && !other.has_ended()
                && self.spot(other) == spot
        };
        match place.wait {
            Wait::Ended => "that has ended".to_owned(),
            Wait::Signal(_) => format!("asleep {spot}"),
            _ if site.is_woken => format!("woken {spot}"),
            _ if place.call.is_none() && net.places.values().any(is_namesake) => {
                format!("at `{}` in line {}", self.source.excerpt(place.span), self.line(place.span))
            }
            _ => spot,
        }
    }

    pub(super) fn mutex(&self, net: &Net, mutex: Mutex) -> String {
        let name = |resource: ResourceId| &self.program.resources[resource].name;
        match mutex {
            Mutex::Resource(resource) => format!("`{}`", name(resource)),
            Mutex::InCell(resource, cell) => {
                let made = net.cells[cell];
                let has_namesake =
                    net.cells.values().filter(|it| self.place(**it) == self.place(made)).count() > 1;
                let number = net
                    .cells
                    .iter()
                    .filter(|it| it.0 <= cell && self.place(*it.1) == self.place(made))
                    .count();
                format!("`{}.{}`", self.place(made), name(resource))
                    + &if has_namesake { format!(" of cell {number}") } else { String::new() }
            }
            Mutex::InClass(resource, class) => {
                let regions = self.program.regions.iter().filter(|it| it.1.resource == resource);
                let mut its =
                    regions.filter(|it| it.1.cell.is_some_and(|it| self.program.class_of(it) == class));
                format!(
                    "`{}`",
                    its.next().map_or_else(|| name(resource).clone(), |it| self.program.mutex_name(it.0))
                )
            }
        }
    }

    pub(super) fn wish(&self, net: &Net, place: &Place) -> String {
        match &place.wait {
            Wait::Mutex(entry) => entry
                .guard
                .map_or_else(|| self.mutex(net, entry.mutex), |it| format!("`{}`", self.source.excerpt(it))),
            Wait::Signal(condition) => format!("a signal on `{}`", self.program.conditions[*condition]),
            Wait::End { roles, .. } => {
                let names = roles.iter().map(|&it| self.program.unit_name(net.roles[it].unit).to_owned());
                format!("the end of {}", listed(names.unique(), "or"))
            }
            Wait::Nothing | Wait::Ended => "nothing".to_owned(),
        }
    }
}

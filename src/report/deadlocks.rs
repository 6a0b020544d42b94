//! Why there is no deadlock, or why that is not proved.

use itertools::Itertools;
use petgraph::graphmap::DiGraphMap;

use super::proofs::ghosts::listed;
use super::style::counted;
use super::{Diagnostic, Level, Report, Subject};
use crate::budget::GaveUp;
use crate::deadlock::{
    Argument, Datum, Form, Measure, Mutex, Net, Obstacle, Place, PlaceId, Ranking, Reasons, Suspicion,
    Symbol, Wait,
};
use crate::explore::Exploration;
use crate::lang::{Copies, ResourceId, Unit};

/// Of more sentences of one kind, the rest are counted.
const MOST_SENTENCES: usize = 12;

/// Why there is no proof.
pub enum Doubt<'a> {
    Obstacle(Obstacle),
    Suspicion(&'a Net, &'a Suspicion),
    NoThread,
}

fn first_few(sentences: impl Iterator<Item = String>, noun: &str) -> Vec<String> {
    let mut all = sentences.unique().collect_vec();
    let rest = all.split_off(all.len().min(MOST_SENTENCES)).len();
    all.extend((rest > 0).then(|| format!("So it goes for {}.", counted(rest, &format!("more {noun}")))));
    all
}

/// Whether its threads wait for a guard or a signal.
fn is_for_a_state(place: &Place) -> bool {
    matches!(place.wait, Wait::Signal(_)) || place.entry().is_some_and(|it| !it.closed.is_empty())
}

impl Subject<'_> {
    /// Adds to the report of a safe program that it has no deadlock either.
    pub fn free_of_deadlocks(&self, report: &mut Report, sentences: Vec<String>) {
        report.summary.iter_mut().for_each(|it| it.push_str(", deadlock free"));
        report.proof.iter_mut().for_each(|it| it.no_deadlock = sentences.clone());
    }

    pub fn without_waiting(&self) -> Vec<String> {
        vec!["No region has a guard or lies in another, so whoever holds a resource can go on.".to_owned()]
    }

    pub fn by_exhaustion(&self, found: &Exploration) -> Vec<String> {
        vec![format!("A search of all {} found none.", counted(found.states, "state"))]
    }

    pub fn by_argument(&self, argument: &Argument, reasons: &Reasons) -> Vec<String> {
        let (net, mut sentences) = (&argument.net, self.order(argument));
        let waits = |place: &Place| {
            format!("{} waits for {} {}", self.who(net, place), self.wish(net, place), self.spot(place))
        };
        let idle = net.places.values().filter(|it| it.is_idle && is_for_a_state(it));
        let idle = idle.sorted_by_key(|it| net.site(it)).map(waits).unique().collect_vec();
        let busy = reasons.waits.iter().map(|it| waits(&net.places[it.0])).collect_vec();
        let reason = |((place, movers), wait): (&(PlaceId, Option<Vec<PlaceId>>), &String)| {
            let wait =
                if idle.contains(wait) { format!("{wait} in the middle of its work") } else { wait.clone() };
            let mover = |&it: &PlaceId| {
                format!("{} {}", self.who(net, &net.places[it]), self.whereabouts(net, &net.places[it]))
            };
            match movers.as_ref().map(|it| listed(it.iter().map(mover).unique(), "or")) {
                Some(none) if none.is_empty() && is_for_a_state(&net.places[*place]) => {
                    format!("It never happens that {wait}.")
                }
                Some(none) if none.is_empty() => {
                    format!("While {wait}, the thread that it needs is not stuck.")
                }
                Some(movers) => format!("While {wait}, {movers} can go on."),
                None => format!("While {wait}, some other thread can go on."),
            }
        };
        sentences.extend(first_few(reasons.waits.iter().zip(&busy).map(reason), "wait"));
        let only_idle = idle.iter().filter(|it| !busy.contains(it));
        sentences.extend(first_few(only_idle.map(|wait| format!("While {wait}, it is idle.")), "idle wait"));
        let facts = reasons
            .equalities
            .iter()
            .filter_map(|it| self.equality(net, it))
            .take(MOST_SENTENCES)
            .collect_vec();
        sentences.extend(
            (!facts.is_empty())
                .then(|| "These always hold, where parentheses count the threads at a place:".to_owned()),
        );
        sentences.extend(facts);
        sentences.extend((reasons.cases > 1).then(|| {
            format!(
                "This was checked in each of {} cases of where the threads are and what they test.",
                reasons.cases
            )
        }));
        if sentences.is_empty() {
            sentences.push("No thread waits while it holds a mutex, and none ends with one. So whoever is waited for can go on.".to_owned());
        }
        sentences
    }

    fn who(&self, net: &Net, place: &Place) -> String {
        let role = &net.roles[place.role];
        let name = self.program.unit_name(role.unit);
        let has_twins = matches!(role.unit, Unit::Thread(id) if self.program.threads[id].copies != Copies::Exactly(1))
            || net.roles.values().filter(|it| it.unit == role.unit).count() > 1;
        if role.is_single() && !has_twins { name.to_owned() } else { format!("some {name}") }
    }

    /// The line of a place, or of the call that leads there.
    fn spot(&self, place: &Place) -> String {
        match place.call {
            Some(call) => format!("in `{}` at line {}", self.source.excerpt(call), self.line(call)),
            None => format!("at line {}", self.line(place.span)),
        }
    }

    /// With the statement, if its thread can be at another that has the same spot.
    fn whereabouts(&self, net: &Net, place: &Place) -> String {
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

    fn mutex(&self, net: &Net, mutex: Mutex) -> String {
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

    fn wish(&self, net: &Net, place: &Place) -> String {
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

    /// The order in which mutexes nest, and for those that have none, what keeps their threads apart.
    fn order(&self, argument: &Argument) -> Vec<String> {
        let net = &argument.net;
        let nested = |place: &'_ Place| {
            place
                .entry()
                .map(|it| it.mutex)
                .into_iter()
                .cartesian_product(place.holds.clone())
                .map(|(inner, outer)| (outer, inner))
        };
        let graph = DiGraphMap::<Mutex, (), rustc_hash::FxBuildHasher>::from_edges(
            net.nestings.iter().flat_map(nested).sorted().rev(),
        );
        let tiers = petgraph::algo::kosaraju_scc(&graph)
            .into_iter()
            .rev()
            .map(|it| it.into_iter().sorted().collect_vec())
            .collect_vec();
        let names = |tier: &[Mutex], word| listed(tier.iter().map(|&it| self.mutex(net, it)), word);
        let order = (tiers.len() > 1).then(|| {
            format!("Mutexes nest in this order: {}.", tiers.iter().map(|it| names(it, "or")).join(", then "))
        });
        let exception = |tier: &Vec<Mutex>| {
            let is_inside =
                |place: &&Place| nested(place).any(|(a, b)| tier.contains(&a) && tier.contains(&b));
            let places = net.nestings.iter().filter(is_inside).collect_vec();
            let first = places.first()?;
            let is_gate =
                |it: &&Mutex| it.is_definite() && places.iter().all(|place| place.holds.contains(it));
            let what = if tier.len() > 1 {
                format!("{} nest in both orders", names(tier, "and"))
            } else {
                format!("Mutexes such as {} nest", names(tier, "and"))
            };
            let field = |&it| format!("`{}`", self.program.fields[it].name);
            Some(match (&argument.plan.ranking, first.holds.iter().find(is_gate)) {
                (_, Some(&gate)) if !tier.contains(&gate) => {
                    format!("{what}, but always under {}.", self.mutex(net, gate))
                }
                (Some(Ranking { measure, rises, .. }), _)
                    if places.iter().all(|it| it.entry().is_some_and(|it| it.ascends)) =>
                {
                    match measure {
                        Measure::Links(links) => format!(
                            "{what} only {} {}, and no write closes a ring of such links.",
                            if *rises { "along" } else { "against" },
                            listed(links.iter().map(field), "and")
                        ),
                        Measure::Key(key) => {
                            format!(
                                "{what} only by {} {}, which never changes.",
                                if *rises { "rising" } else { "falling" },
                                field(key)
                            )
                        }
                    }
                }
                _ if places.iter().all(|it| it.role == first.role) && net.roles[first.role].is_single() => {
                    format!(
                        "{what}, but only in {}, which is one thread.",
                        self.program.unit_name(net.roles[first.role].unit)
                    )
                }
                _ => {
                    let lines =
                        places.iter().map(|it| self.line(it.span)).sorted().dedup().map(|it| it.to_string());
                    format!(
                        "{what}, but the threads that would close a cycle are never at line {} at once.",
                        listed(lines, "and")
                    )
                }
            })
        };
        order.into_iter().chain(first_few(tiers.iter().filter_map(exception), "group")).collect()
    }

    /// `None` if it tells places apart that a reader cannot.
    fn equality(&self, net: &Net, form: &Form) -> Option<String> {
        let name = |symbol| match symbol {
            Symbol::Count(place) => {
                let place = &net.places[place];
                format!("({} {})", self.program.unit_name(net.site(place).unit), self.whereabouts(net, place))
            }
            Symbol::Datum(datum) => match net.data[datum].0 {
                Datum::Pivot => String::new(),
                Datum::Global(variable) | Datum::Local(_, variable) => {
                    self.program.variables[variable].name.clone()
                }
                Datum::Field(cell, field) => {
                    format!("{}.{}", self.place(net.cells[cell]), self.program.fields[field].name)
                }
            },
            Symbol::Unknown(_) => String::new(),
        };
        let mut namesakes = net.symbols().into_group_map_by(|&it| name(it)).into_values();
        let (&(datum, _), rest) = form
            .terms
            .split_last()
            .filter(|_| namesakes.all(|it| it.iter().map(|&it| form.factor(it)).all_equal()))?;
        let terms = rest.iter().map(|&(symbol, factor)| (name(symbol), -factor)).unique();
        let terms = (form.constant != 0)
            .then(|| (String::new(), -form.constant))
            .into_iter()
            .chain(terms)
            .sorted_by_key(|it| it.1 < 0);
        let term = |(at, (name, factor)): (usize, (String, i64))| {
            let sign = [["", "-"], [" + ", " - "]][at.min(1)][usize::from(factor < 0)];
            match factor.abs() {
                size if name.is_empty() => format!("{sign}{size}"),
                1 => format!("{sign}{name}"),
                size => format!("{sign}{size} * {name}"),
            }
        };
        Some(format!("{} = {}", name(datum), terms.enumerate().map(term).join("")))
    }

    /// The report of a safe program, of which neither a deadlock nor a proof has been found.
    pub fn perhaps_deadlocked(&self, doubt: Doubt, found: &Exploration) -> Report {
        let titled = |title: &str| Diagnostic::new(Level::NoProof, title);
        let finding = match doubt {
            Doubt::Suspicion(net, Suspicion::Cycle(places) | Suspicion::Standstill(places)) => {
                let title = match doubt {
                    Doubt::Suspicion(_, Suspicion::Cycle(_)) => {
                        "nothing shows that these waits never make a cycle"
                    }
                    _ => "nothing shows that some thread can move while these wait",
                };
                let places = places
                    .iter()
                    .map(|&it| &net.places[it])
                    .map(|it| (it.span, format!("{} waits for {}", self.who(net, it), self.wish(net, it))));
                let finding = places
                    .unique()
                    .take(MOST_SENTENCES)
                    .fold(titled(title), |finding, (span, text)| finding.label(span, text));
                finding.help("the proof counts threads and follows flags and integers; with `t[2]` for each `t[*]`, a search of all states may decide")
            }
            Doubt::Obstacle(Obstacle::WaitInAtomic(span)) => {
                titled("a wait inside `atomic` stops all other threads")
                    .label(span, "this may wait")
                    .help("take the mutex first, or use a resource in place of `atomic`")
            }
            Doubt::Obstacle(Obstacle::ManyMutexes(span)) => {
                titled("a thread may hold any number of mutexes").label(span, "one more is taken here")
            }
            Doubt::Obstacle(Obstacle::Recursion(span)) => {
                titled("a recursive call takes or releases a mutex for its caller")
                    .label(span, "here")
                    .help("write the recursion as a loop")
            }
            Doubt::Obstacle(Obstacle::GaveUp(GaveUp::Timeout)) => {
                return self.gave_up(GaveUp::Timeout, "", None);
            }
            Doubt::Obstacle(Obstacle::GaveUp(_) | Obstacle::Unranked) => {
                titled("the search for an argument against deadlocks reached its limit")
                    .help("model fewer threads, or fewer places at which they wait")
            }
            Doubt::NoThread => {
                titled("whether procedures can deadlock depends on the threads that call them")
            }
        };
        self.unproved("safe, but not proved free of deadlocks", finding, found)
    }
}

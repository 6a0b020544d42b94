//! The proof that there is no deadlock, in words.

use itertools::Itertools;

use super::names::{MOST_SENTENCES, first_few};
use crate::deadlock::{Argument, Datum, Form, Net, Place, PlaceId, Reasons, Symbol, Wait};
use crate::explore::Exploration;
use crate::report::proofs::ghosts::listed;
use crate::report::style::counted;
use crate::report::{Report, Subject};

/// Whether its threads wait for a guard or a signal.
fn is_for_a_state(place: &Place) -> bool {
    matches!(place.wait, Wait::Signal(_)) || !place.closed().is_empty()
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
            sentences.push(
                "Whoever waits in the middle of its work waits for a thread that can go on.".to_owned(),
            );
        }
        sentences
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
}

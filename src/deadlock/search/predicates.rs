//! By what an invariant tells its cases apart.

use itertools::Itertools;

use super::templates::tests;
use crate::deadlock::form::{Form, PlaceId, Range, Symbol};
use crate::deadlock::net::{Net, Place, Wait};

/// Each has the predicates of those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grain {
    /// Whether `init` has ended.
    Sums,
    /// The flags, and what guards and branches test.
    Tests,
    /// Where each single thread is, and where some thread sleeps or has been woken.
    Sleepers,
    /// Which places are empty.
    Places,
    /// Which have just one thread.
    Pairs,
}

impl Grain {
    pub const ALL: [Grain; 5] = [Grain::Sums, Grain::Tests, Grain::Sleepers, Grain::Places, Grain::Pairs];
}

pub fn predicates(net: &Net, grain: Grain) -> Vec<Form> {
    let at_least = |form: Form, least: i64| form.plus(-1, &least.into());
    let flags =
        net.data.iter().filter(|it| it.1.1 == Range::FLAG).map(|it| at_least(Symbol::Datum(it.0).into(), 1));
    let data = flags.chain(tests(net)).filter(|_| grain >= Grain::Tests);
    let of_place = |(id, place): (PlaceId, &Place)| {
        let is_single = net.roles[place.role].is_single();
        let sleeps = matches!(place.wait, Wait::Signal(_)) || place.entry().is_some_and(|it| it.is_woken);
        let most = match grain {
            Grain::Sums | Grain::Tests => 0,
            Grain::Sleepers => i64::from(is_single || sleeps),
            Grain::Pairs if !is_single && !place.has_ended() => 2,
            Grain::Places | Grain::Pairs => 1,
        };
        (1..=most).map(move |least| at_least(Form::count([id]), least))
    };
    [at_least(net.started.clone(), 1)]
        .into_iter()
        .chain(data)
        .chain(net.places.iter().flat_map(of_place))
        .unique()
        .collect()
}

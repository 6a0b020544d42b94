//! Follows a missing cell back to its last owner. Each share that it would have to pass through
//! on the way is a claim.

use std::rc::Rc;

use biabduce_prover::Var;
use itertools::Itertools;

use crate::csl::code::Step;
use crate::csl::{Heir, Owner};
use crate::lang::{Copies, Unit};
use crate::synth::claims::{Claim, Modes};
use crate::synth::forward::{Run, Stuck};
use crate::synth::trail::{Lead, Link, Target, Walk};

/// How many routes for one cell are tried.
const MOST_ROUTES: usize = 4;

/// One share on a route.
struct Leg {
    /// The claim, from the boldest form to the most careful: whatever the variables hold that the
    /// receiving region does not look at; in just this state; and for just this cell of a list.
    claims: [Claim; 3],
    /// The variables that the boldest form depends on.
    relevant: Vec<Var>,
    /// Whether the other users of the cell take it in some other way.
    is_odd: bool,
    later: Route,
}

#[derive(Clone, Default)]
struct Route(Option<Rc<Leg>>);

impl Route {
    fn legs(&self) -> impl Iterator<Item = &Leg> {
        std::iter::successors(self.0.as_deref(), |leg| leg.later.0.as_deref())
    }
}

/// Sets of new claims that would each bring a missing cell to `stuck`, most plausible first.
pub fn ways_to_supply(run: &Run, roots: &[Unit], stuck: &Stuck) -> Vec<Vec<Claim>> {
    let (program, shares, trail) = (run.world.program, &run.rules.shares, &run.rules.trail);
    let mut walk =
        Walk::new(stuck.missing.iter().map(|path| Lead::new(stuck.mark, path.clone(), Route::default())));
    let mut routes: Vec<Route> = Vec::new();
    while let Some((lead, &Link::Received(heir, ref donor, region))) =
        walk.next(trail, |var| program.global_of(var).is_some())
        && routes.len() < MOST_ROUTES
    {
        let (variables, root) = (&shares.of[&heir].variables, lead.path.root);
        let is_own = variables.contains(&root);
        let can_own_cells =
            !matches!(heir, Heir::Thread(thread) if program.threads[thread].copies != Copies::Exactly(1));
        // What is lent for good is for the plan to say, since nobody could ever write it again.
        let can_own_cells =
            can_own_cells && !matches!(heir, Heir::Token(token) if program.tokens[token].home.is_none());
        let can_own_cells = can_own_cells && !shares.parts.contains(&(heir, root, Vec::new()));
        let is_constant = matches!(lead.path.target(&donor.heap), Target::Term(term) if term.is_constant());
        if (is_own || run.owner(root) == Owner::ReadOnly) && can_own_cells && !is_constant {
            let modes = Modes { abstraction: run.rules.abstraction, heir, variables, place: None };
            let [list, cell] =
                [true, false].map(|whole_list| modes.claim(&donor.heap, &lead.path, whole_list));
            let is_new = !list.is_covered_by(&shares.claims);
            // A region that only passes the cell on within one resource says nothing of when it is there.
            let (relevant, is_odd) = match lead
                .cargo
                .legs()
                .next()
                .filter(|leg| (leg.claims[0].heir, leg.claims[0].root) == (heir, root))
            {
                Some(leg) => (leg.relevant.clone(), leg.is_odd),
                None => relevant_variables(run, roots, region, variables, (!is_own).then_some(root)),
            };
            let claims = [list.regardless_of_others(&relevant), list, cell];
            let route = Route(Some(Rc::new(Leg { claims, relevant, is_odd, later: lead.cargo.clone() })));
            let is_owned = lead.path.is_owned(&donor.heap);
            if is_owned && route.legs().any(|leg| !leg.claims[1].is_covered_by(&shares.claims)) {
                routes.push(route.clone());
            }
            // A path into a segment may come out at its far end.
            if !is_owned || !is_new && lead.path.target(&donor.heap) == Target::Segment {
                walk.defer(Lead::new(donor.mark, lead.path.clone(), route));
            }
        }
        if !is_own {
            walk.pass(trail, lead);
        }
    }
    // What one thread alone ever touches is best given to it from the start.
    let is_private = |Claim { heir, root, .. }: &Claim| {
        matches!(heir, Heir::Thread(_))
            && shares.of.values().filter(|share| share.constants.contains(root)).count() <= 1
    };
    routes.sort_by_key(|route| {
        (!route.legs().all(|leg| is_private(&leg.claims[0])), route.legs().any(|leg| leg.is_odd))
    });
    let fresh = |route: &Route, form: usize| {
        route
            .legs()
            .map(|leg| &leg.claims[form])
            .filter(|claim| !claim.is_covered_by(&shares.claims))
            .unique()
            .cloned()
            .collect_vec()
    };
    (0..3)
        .flat_map(|form| routes.iter().map(move |route| fresh(route, form)))
        .filter(|claims| !claims.is_empty())
        .unique()
        .collect()
}

/// The resource's `variables` that can tell `region` whether it gets a cell.
///
/// A cell that a read-only global names is typically behind a lock made of one variable, which
/// every user of the cell then writes. The flag is set if this region writes no such variable.
fn relevant_variables(
    run: &Run,
    roots: &[Unit],
    region: Option<&Step>,
    variables: &[Var],
    read_only: Option<Var>,
) -> (Vec<Var>, bool) {
    let program = run.world.program;
    let Some(touched) = region.map(|region| run.world.code.touched(program, region)) else {
        return (Vec::new(), false);
    };
    let used = variables.iter().copied().filter(|var| touched.used.contains(var)).collect_vec();
    let Some(cell) = read_only.and_then(|var| program.variable_of(var)) else { return (used, false) };
    let users = roots
        .iter()
        .map(|&unit| &program.body(unit).effects)
        .filter(|effects| effects.variables.contains_key(&cell));
    let is_lock = |var: &Var| {
        touched.written.contains(var)
            && users
                .clone()
                .all(|effects| program.variable_of(*var).is_some_and(|variable| effects.writes(variable)))
    };
    match used.iter().copied().filter(is_lock).collect_vec() {
        none if none.is_empty() => (used, true),
        locks => (locks, false),
    }
}

//! The second source of invariants: runs all threads forward from `init` to a fixpoint, as in the
//! thread-modular shape analysis of Gotsman, Berdine, Cook and Sagiv.
//!
//! They let a resource keep all that it can reach. Here it starts by keeping nothing, and a thread
//! that lacks a cell makes the claims that would bring it there. Forward states see the aliasing
//! that footprints miss, and demand sees the ownership that reachability misses.

mod demand;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use biabduce_prover::{GaveUp, Sort, Var};
use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::claims::{Claim, Claims, Hop};
use super::complete::{Proof, complete};
use super::components::{Worklist, users};
use super::forward::{Run, Share, Stuck, all_of};
use super::precision::Level;
use super::specs::optional;
use super::structures::Structures;
use super::trail::{Mark, Trail};
use super::usage::{is_straight, only_synchronizes};
use super::{DeadEnd, Search};
use crate::csl::code::Vars;
use crate::csl::{Halt, Heir, Outcome, Owner, Scope, SliceId, State};
use crate::lang::{Annotations, Body, Span, StatementKind, Unit};

/// How many choices are undone before the search gives up.
pub(super) const MOST_BACKTRACKS: usize = 24;

/// How many sets of claims are tried for the sake of fewer leaks.
const MOST_OFFERS: usize = 12;

/// How often the search starts again with better predicates.
const MOST_RENEWALS: usize = 32;

/// Where a run to a fixpoint has stopped.
enum Unsettled {
    /// In `init`, where no claim can help.
    AtStart(Halt),
    Later(Halt),
}

/// What the resources keep before any thread asks.
#[derive(Clone, Copy)]
pub(super) enum FirstClaims {
    Nothing,
    AllLists,
}

pub(super) fn search(search: Search, level: Level, first: FirstClaims, backtracks: usize) -> Outcome<Proof> {
    first_proof(search, level, first, backtracks)?.with_fewer_leaks()
}

/// A proof, and the fixpoint that gave it.
pub(super) struct Found<'a> {
    proof: Proof,
    fixpoint: Fixpoint<'a>,
    level: Level,
    backtracks: usize,
}

pub(super) fn first_proof(
    search: Search,
    level: Level,
    first: FirstClaims,
    backtracks: usize,
) -> Outcome<Found> {
    let mut fixpoint = Fixpoint::new(search, level);
    let claims = match first {
        FirstClaims::Nothing => fixpoint.given_claims(),
        FirstClaims::AllLists => fixpoint.all_lists(),
    };
    Ok(Found { proof: fixpoint.prove(claims, backtracks)?, fixpoint, level, backtracks })
}

impl Found<'_> {
    /// Demand gives a resource only what is taken out again. What stays in it is no leak either.
    pub fn with_fewer_leaks(self) -> Outcome<Proof> {
        let Found { proof: mut best, mut fixpoint, level, backtracks } = self;
        let search = fixpoint.search;
        let (mut claims, mut offers) = (fixpoint.run.rules.shares.claims.clone(), fixpoint.offers());
        for _ in 0..MOST_OFFERS {
            let Some(offer) = offers.pop_front().filter(|_| best.leaks > 0) else { break };
            fixpoint = Fixpoint::new(search, level);
            match optional(fixpoint.prove(claims.clone().union(offer.into_iter().collect()), backtracks))? {
                Some(proof) if proof.leaks < best.leaks => {
                    (best, claims, offers) =
                        (proof, fixpoint.run.rules.shares.claims.clone(), fixpoint.offers())
                }
                _ => {}
            }
        }
        Ok(best)
    }
}

/// Slices of `init`, and the heirs that share out what they leave.
struct Estate {
    slices: Vec<SliceId>,
    heirs: Vec<Heir>,
}

struct Fixpoint<'a> {
    search: Search<'a>,
    run: Run<'a>,
    roots: Vec<Unit>,
    users: FxHashMap<Heir, Vec<Unit>>,
    estates: Vec<Estate>,
    estate_of: FxHashMap<Heir, usize>,
    waiting: Worklist,
    /// The units whose last run got stuck where no claim helps.
    hopeless: BTreeMap<Unit, Vec<Stuck>>,
    /// The statements that the last run of each has got to, if dead ends are recorded.
    reached: FxHashMap<Unit, FxHashSet<Span>>,
}

impl<'a> Fixpoint<'a> {
    fn new(search: Search<'a>, level: Level) -> Self {
        let (world, program, component) = (search.world, search.world.program, search.component);
        let mut run = search.forward(component.written.clone(), level);
        // Folding what a few steps touch would only lose what they rely on.
        let straight = search.inlinable().filter(|&proc| is_straight(world, proc));
        run.rules.in_place.extend(straight.filter(|_| search.structures.is_some()));
        // One summary would mix up the values that tokens carry at different calls.
        let has_values = component.tokens.iter().any(|&token| !program.tokens[token].values.is_empty());
        let short = search.inlinable().filter(|&proc| has_values && only_synchronizes(world, proc));
        run.rules.in_place.extend(short);
        let owner = |var: &Var| world.protection.owner(program, *var);
        let read_only =
            component.globals.iter().copied().filter(|var| owner(var) == Owner::ReadOnly).collect_vec();
        let mut heirs = Vec::new();
        for &resource in
            component.obligations.resources.iter().filter(|&&it| program.resources[it].field.is_none())
        {
            let variables = world
                .protection
                .protected_by(resource)
                .iter()
                .map(|&variable| program.var(variable))
                .collect();
            heirs.push((
                Heir::Resource(resource),
                Share { variables, ..Share::default() },
                component.written.invariants.contains_key(&resource),
            ));
        }
        for &thread in &component.obligations.threads {
            let used = program.strands(Unit::Thread(thread)).flat_map(|it| it.effects.variables.keys());
            let used = used.map(|&variable| program.var(variable)).unique().collect_vec();
            // A first thread that is alone starts with the variables of the resources too.
            let is_own = |var: &Var| match owner(var) {
                Owner::Resource(_) => program.solo.is_some(),
                other => other == Owner::Private(Unit::Thread(thread)),
            };
            let variables = used
                .iter()
                .copied()
                .filter(is_own)
                .chain(program.threads[thread].controls.iter().map(|&variable| program.var(variable)))
                .collect();
            // What it borrows from its start tells it of the pointers there.
            let lent =
                program.threads[thread].body.holds.keys().flat_map(|&token| program.tokens[token].roots());
            let is_told =
                |var: &Var| var.sort() == Sort::Word && lent.clone().any(|&it| program.var(it) == *var);
            let constants =
                used.into_iter().filter(|var| owner(var) == Owner::ReadOnly && !is_told(var)).collect();
            heirs.push((
                Heir::Thread(thread),
                Share { variables, constants, ..Share::default() },
                component.written.preconditions.contains_key(&thread),
            ));
        }
        for &id in component.tokens.iter().filter(|&&id| program.tokens[id].roots.is_some()) {
            let roots = program.tokens[id].roots().iter().map(|&variable| program.var(variable));
            let (mut constants, variables): (Vec<_>, Vec<_>) =
                roots.partition(|var| owner(var) == Owner::ReadOnly);
            constants.extend(read_only.iter().filter(|var| var.sort() == Sort::Int));
            let share = Share { variables: variables.into(), constants, ..Share::default() };
            heirs.push((Heir::Token(id), share, component.written.loans.contains_key(&id)));
        }
        run.rules.shares.parts = search.guide.parts.clone();
        for (&id, guesses) in search.guide.promises.iter().filter(|it| component.tokens.contains(it.0)) {
            run.rules.known.promises.insert(id, all_of(search.prover, guesses));
            run.rules.shares.promises.insert(id, guesses.clone());
        }
        // What the user has asked for is handed out first.
        let is_first =
            |heir| matches!(heir, Heir::Thread(_)) && search.guide.claims.iter().any(|it| it.heir == heir);
        heirs.sort_by_key(|&(heir, _, is_written)| (!is_written, !is_first(heir)));
        let needs = heirs
            .iter()
            .map(|(heir, share, _)| {
                let total = if let Heir::Token(id) = *heir { program.tokens[id].total() } else { None };
                (
                    *heir,
                    share
                        .variables
                        .iter()
                        .chain(&read_only)
                        .copied()
                        .chain(total.map(|it| program.var(it)))
                        .collect(),
                )
            })
            .collect();
        let estates = world
            .slices
            .groups(&component.obligations.slices, needs)
            .into_iter()
            .map(|(slices, heirs)| Estate { slices, heirs })
            .collect_vec();
        let estate_of = estates
            .iter()
            .enumerate()
            .flat_map(|(at, estate)| estate.heirs.iter().map(move |&heir| (heir, at)))
            .collect();
        run.rules.shares.of = heirs
            .into_iter()
            .filter(|&(.., is_written)| !is_written)
            .map(|(heir, share, _)| (heir, share))
            .collect();
        let roots = component.roots();
        let mut users: FxHashMap<_, _> =
            users(world, &roots).into_iter().map(|(id, units)| (Heir::Resource(id), units)).collect();
        for &id in &component.tokens {
            let uses = |body: &Body| {
                body.holds.contains_key(&id) || body.effects.variables.contains_key(&program.tokens[id].own)
            };
            users.insert(
                Heir::Token(id),
                roots.iter().copied().filter(|&unit| program.strands(unit).any(uses)).collect(),
            );
        }
        Fixpoint {
            search,
            run,
            users,
            roots,
            estates,
            estate_of,
            waiting: Worklist::default(),
            hopeless: BTreeMap::new(),
            reached: FxHashMap::default(),
        }
    }

    fn given_claims(&self) -> Claims {
        self.search
            .guide
            .claims
            .iter()
            .filter(|it| self.run.rules.shares.of.contains_key(&it.heir))
            .cloned()
            .collect()
    }

    /// Claims to the list at each variable of each resource, in every state.
    fn all_lists(&self) -> Claims {
        let resources = self.run.rules.shares.of.iter().filter(|(heir, _)| matches!(heir, Heir::Resource(_)));
        resources
            .flat_map(|(&heir, share)| share.variables.iter().map(move |&root| (heir, root)))
            .filter(|(_, root)| root.sort() == Sort::Word)
            .map(|(heir, root)| Claim { heir, root, hops: vec![Hop::Chain], settings: Vec::new() })
            .collect()
    }

    /// The claims that could stop a leak, in the order to try them: all together, by root, and each alone.
    fn offers(&self) -> VecDeque<Vec<Claim>> {
        let shares = &self.run.rules.shares;
        let all =
            shares.offers.iter().filter(|&claim| !claim.is_covered_by(&shares.claims)).cloned().collect_vec();
        let by_root = all.chunk_by(|a, b| (a.heir, a.root) == (b.heir, b.root)).map(<[Claim]>::to_vec);
        let in_order =
            [all.clone()].into_iter().chain(by_root).chain(all.iter().map(|claim| vec![claim.clone()]));
        in_order.filter(|offer| !offer.is_empty()).unique().collect()
    }

    /// Adds claims to `claims` until every thread has a proof, undoing those that lead nowhere.
    fn prove(&mut self, mut claims: Claims, backtracks: usize) -> Outcome<Proof> {
        let mut choices: Vec<(Claims, Vec<Vec<Claim>>)> = Vec::new();
        let mut first_failure = None;
        for round in 0..backtracks {
            let failure = match self.settle(claims, &mut choices) {
                Err(Unsettled::AtStart(halt)) if round == 0 => return Err(halt),
                Err(Unsettled::AtStart(halt)) => {
                    optional::<()>(Err(halt))?;
                    break;
                }
                Ok(proof) => return Ok(proof),
                Err(Unsettled::Later(Halt::GaveUp(GaveUp::Timeout))) => return Err(GaveUp::Timeout.into()),
                Err(Unsettled::Later(failure)) => failure,
            };
            if !matches!(first_failure, Some(Halt::Failed(_))) {
                first_failure = Some(failure);
            }
            while choices.last().is_some_and(|(_, ways)| ways.is_empty()) {
                choices.pop();
            }
            let Some((before, way)) =
                choices.last_mut().map(|(claims, ways)| (claims.clone(), ways.remove(0)))
            else {
                break;
            };
            // A run that was cut short may have left its state half changed.
            *self = Fixpoint::new(self.search, self.run.rules.abstraction.level);
            claims = before.union(way.into_iter().collect());
        }
        Err(first_failure.unwrap_or(GaveUp::OutOfSteps.into()))
    }

    /// Runs from `claims` to a proof, and starts again whenever the predicates change on the way.
    fn settle(
        &mut self,
        mut claims: Claims,
        choices: &mut Vec<(Claims, Vec<Vec<Claim>>)>,
    ) -> Result<Proof, Unsettled> {
        for _ in 0..MOST_RENEWALS {
            let started = self.start(claims).map_err(Unsettled::AtStart);
            let outcome = started.and_then(|()| {
                self.stabilize(choices).and_then(|()| self.finish()).map_err(Unsettled::Later)
            });
            if outcome.is_ok() || !self.search.structures.is_some_and(Structures::renew) {
                return outcome;
            }
            claims = self.run.rules.shares.claims.clone();
            *self = Fixpoint::new(self.search, self.run.rules.abstraction.level);
        }
        Err(Unsettled::AtStart(GaveUp::OutOfSteps.into()))
    }

    fn start(&mut self, claims: Claims) -> Outcome {
        self.run.rules.shares.claims = claims;
        self.waiting.extend(self.roots.iter().copied());
        let (program, rules) = (self.run.world.program, &mut self.run.rules);
        rules.summaries.forget_threads();
        for (id, object) in program.objects.iter() {
            for part in object
                .outline
                .parts()
                .filter(|&it| !self.search.component.written.objects.contains_key(&(id, it)))
            {
                rules.shares.objects.insert((id, part), Vec::new());
                rules.known.objects.insert((id, part), Arc::default());
            }
        }
        (0..self.estates.len()).try_for_each(|estate| self.inherit(estate))
    }

    /// Runs some slices of `init`, and starts their heirs' shares afresh from what they leave.
    fn inherit(&mut self, estate: usize) -> Outcome {
        let (run, Estate { slices, heirs }) = (&mut self.run, &self.estates[estate]);
        run.scope = Scope::of(Unit::Init);
        run.rules.summaries.clear();
        for heir in heirs {
            if let Some(share) = run.rules.shares.of.get_mut(heir) {
                share.disjuncts.clear();
                share.donors.clear();
            }
        }
        let ends = run.block(run.world.init_steps(slices), Trail::starts(&run.world.start()))?.finished();
        let rest: Vec<State<Mark>> = run.settle(ends, &Vars::new(), run.end_of(Unit::Init))?;
        run.rules.position = None;
        run.while_sharing(rest, run.end_of(Unit::Init), |run, rest| {
            heirs.iter().try_fold(rest, |rest, &heir| {
                let written = match heir {
                    Heir::Resource(resource) if run.world.program.solo.is_none() => {
                        run.rules.known.invariants.get(&resource).cloned()
                    }
                    Heir::Thread(thread) => run.rules.known.preconditions.get(&thread).cloned(),
                    Heir::Resource(_) | Heir::Token(_) => return Ok(rest),
                };
                match written {
                    Some(_) if run.world.is_library() => Ok(rest),
                    Some(share) => run.hand_over(heir, &share, rest),
                    None => run.each(rest, |run, state| run.cut_share(heir, None, state)),
                }
            })
        })?;
        run.first_failure()
    }

    /// Runs the waiting units until no share grows.
    fn stabilize(&mut self, choices: &mut Vec<(Claims, Vec<Vec<Claim>>)>) -> Outcome {
        while let Some(unit) = self.waiting.pop() {
            self.run.rules.summaries.clear();
            self.run.rules.shares.grown.clear();
            self.hopeless.remove(&unit);
            self.run.rules.reached = self.search.closest.map(|_| FxHashSet::default());
            self.run.run_unit(unit)?;
            self.reached.extend(self.run.rules.reached.take().map(|it| (unit, it)));
            if self.search.structures.is_some_and(Structures::is_outdated) {
                return Err(GaveUp::OutOfSteps.into());
            }
            let grown = std::mem::take(&mut self.run.rules.shares.grown);
            self.waiting.extend(
                grown.iter().unique().filter_map(|resource| self.users.get(resource)).flatten().copied(),
            );
            if std::mem::take(&mut self.run.rules.shares.have_objects_grown) {
                self.waiting.extend(self.roots.iter().copied());
            }
            let stuck = std::mem::take(&mut self.run.rules.stuck);
            let ways = stuck.iter().map(|stuck| demand::ways_to_supply(&self.run, &self.roots, stuck));
            match ways.into_iter().find(|ways| !ways.is_empty()) {
                Some(mut ways) => {
                    let way = ways.remove(0);
                    choices.push((self.run.rules.shares.claims.clone(), ways));
                    self.adopt(way)?;
                }
                // Later claims may still rule this path out, so the others go on.
                None => self.hopeless.extend((!stuck.is_empty()).then_some((unit, stuck))),
            }
        }
        let stuck = std::mem::take(&mut self.hopeless).into_values().flatten().collect_vec();
        self.note_dead_end(&stuck);
        stuck.into_iter().next().map_or(Ok(()), |first| Err(first.failure.into()))
    }

    /// Keeps this failure if the proof has got further with it than with any other.
    fn note_dead_end(&self, stuck: &[Stuck]) {
        let (Some(closest), Some(first)) = (self.search.closest, stuck.first()) else { return };
        let (program, mut reached) = (self.search.world.program, 0);
        for unit in program.units() {
            program.body(unit).block.walk(&mut |it| {
                let is_real = !matches!(it.kind, StatementKind::Ghost(_));
                reached += self.reached.values().filter(|all| is_real && all.contains(&it.span)).count();
            });
        }
        let progress = (reached, Reverse(stuck.iter().map(|it| it.failure.span).unique().count()));
        let counts = self.run.rules.abstraction.level > Level::Coarse;
        if closest.borrow().as_ref().is_none_or(|other| (other.progress, other.counts) < (progress, counts))
            && let Ok(annotations) = self.search.aside(|search| self.annotations(search))
        {
            closest.replace(Some(DeadEnd::new(&self.run, first, annotations, progress)));
        }
    }

    /// Adds claims, and takes back all that was derived from the shares that they change.
    fn adopt(&mut self, claims: Vec<Claim>) -> Outcome {
        if !self.run.world.program.objects.is_empty() {
            // Any share may have gone into the formulas of objects.
            self.hopeless.clear();
            return self.start(self.run.rules.shares.claims.clone().union(claims.into_iter().collect()));
        }
        let mut open = claims.iter().map(|claim| self.estate_of[&claim.heir]).collect_vec();
        self.run.rules.shares.claims.extend(claims);
        let (mut stale, mut units) = (BTreeSet::new(), FxHashSet::default());
        while let Some(estate) = open.pop() {
            for &heir in self.estates[estate].heirs.iter().filter(|_| !stale.contains(&estate)) {
                let affected = match heir {
                    Heir::Thread(thread) => vec![Unit::Thread(thread)],
                    _ => self.users.get(&heir).cloned().unwrap_or_default(),
                };
                for unit in affected.into_iter().filter(|&unit| units.insert(unit)) {
                    self.hopeless.remove(&unit);
                    self.waiting.extend([unit]);
                    let fed = self.run.rules.shares.contributions.remove(&unit).unwrap_or_default();
                    open.extend(fed.into_iter().map(|heir| self.estate_of[&heir]));
                }
            }
            stale.insert(estate);
        }
        stale.into_iter().try_for_each(|estate| self.inherit(estate))
    }

    /// The shares as annotations.
    fn annotations(&self, search: Search) -> Outcome<Annotations> {
        let mut found = self.search.component.written.clone();
        for (&heir, share) in &self.run.rules.shares.of {
            let formula = Arc::new(search.simplified(share.disjuncts.iter().cloned().collect())?);
            match heir {
                Heir::Resource(resource) => found.invariants.insert(resource, formula),
                Heir::Thread(thread) => found.preconditions.insert(thread, formula),
                Heir::Token(token) => found.loans.insert(token, formula),
            };
        }
        for (&part, disjuncts) in &self.run.rules.shares.objects {
            found.objects.insert(part, Arc::new(search.simplified(disjuncts.iter().cloned().collect())?));
        }
        found.promises = self.run.rules.known.promises.clone();
        Ok(found)
    }

    fn finish(&self) -> Outcome<Proof> {
        let found = self.annotations(self.search)?;
        let proof = complete(self.search, &found, self.run.rules.abstraction.level)?;
        Ok(Proof { from_states: true, ..proof })
    }
}

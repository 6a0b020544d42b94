//! The states that each resource is left in, and each thread starts in, collected as threads run.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use biabduce_prover::{Conjuncts, Field, Formula, Heap, Term, Var};
use rustc_hash::FxHashMap;

use super::Run;
use crate::csl::code::Step;
use crate::csl::{Demand, Heir, Obligation, Outcome, Owner, State};
use crate::lang::{ObjectId, Part, ResourceId, Span, ThreadId, TokenId, Unit};
use crate::synth::abstraction::decide_emptiness;
use crate::synth::claims::{Claim, Claims, Modes, cut};
use crate::synth::trail::{Donor, Link, Mark, Trail};

#[derive(Default)]
pub struct Shares {
    pub claims: Claims,
    pub of: BTreeMap<Heir, Share>,
    /// The resources and loans that have gained a disjunct since this was last emptied.
    pub grown: Vec<Heir>,
    /// For each unit, those that it has added a disjunct to.
    pub contributions: FxHashMap<Unit, BTreeSet<Heir>>,
    /// See [`Guide::parts`](crate::synth::Guide::parts).
    pub parts: Vec<(Heir, Var, Vec<Field>)>,
    /// The guesses that no region has broken yet.
    pub promises: BTreeMap<TokenId, Vec<Formula>>,
    /// Claims that would make a resource keep more of what it can reach.
    pub offers: BTreeSet<Claim>,
    /// The formulas of objects that are being collected.
    pub objects: BTreeMap<(ObjectId, Part), Vec<Heap>>,
    pub have_objects_grown: bool,
}

#[derive(Default)]
pub struct Share {
    /// The variables that only this heir may mention.
    pub variables: Rc<[Var]>,
    /// The read-only globals whose values it is told of.
    pub constants: Vec<Var>,
    pub disjuncts: Vec<Heap>,
    /// For each disjunct, the states that have been joined in it.
    pub donors: Vec<Vec<Rc<Donor>>>,
}

impl Shares {
    pub fn collects(&self, resource: ResourceId) -> bool {
        self.of.contains_key(&Heir::Resource(resource))
    }

    fn cut(&self, heir: Heir, heap: &Heap, claimed: &[Term]) -> (Conjuncts, Conjuncts) {
        let named: Vec<Field> = self.parts.iter().flat_map(|part| &part.2).copied().collect();
        cut(heap, claimed, &named, |address, field| {
            let here = self.parts.iter().filter(|part| heap.resolve(part.1.into()) == address);
            let mut holders = here.clone().filter(|part| field.is_some_and(|it| part.2.contains(&it)));
            holders.clone().any(|part| part.0 == heir)
                || holders.next().is_none() && here.clone().all(|part| part.0 != heir)
        })
    }

    /// The states that `thread` starts in, if they are being collected.
    pub fn starts(&self, thread: ThreadId, trail: &mut Trail) -> Option<Vec<State<Mark>>> {
        let (heir, share) = self.of.get_key_value(&Heir::Thread(thread))?;
        let start = |(heap, donors): (&Heap, &Vec<Rc<Donor>>)| State {
            heap: heap.clone(),
            tag: trail.received(Trail::start(), *heir, donors, None),
        };
        Some(share.disjuncts.iter().zip(&share.donors).map(start).collect())
    }
}

impl<'a> Run<'a> {
    pub fn receive_share(
        &mut self,
        region: &'a Step,
        resource: ResourceId,
        state: &State<Mark>,
    ) -> Outcome<Vec<State<Mark>>> {
        let heir = Heir::Resource(resource);
        let share = &self.rules.shares.of[&heir];
        let mut inside = Vec::new();
        for (disjunct, donors) in share.disjuncts.iter().zip(&share.donors) {
            for State { heap, tag } in
                self.assume_invariant(resource, std::slice::from_ref(disjunct), state)?
            {
                inside.push(State { heap, tag: self.rules.trail.received(tag, heir, donors, Some(region)) });
            }
        }
        Ok(inside)
    }

    pub fn give_share(
        &mut self,
        resource: ResourceId,
        span: Span,
        state: State<Mark>,
    ) -> Outcome<Vec<State<Mark>>> {
        let rest = self.cut_share(Heir::Resource(resource), Some(span), state)?;
        Ok(rest
            .into_iter()
            .filter_map(|State { heap, tag }| Some(State { heap: self.forget(resource, &heap)?, tag }))
            .collect())
    }

    /// The values of the locals, but for the parameters that have only been read.
    fn still_named(&self, heap: &Heap) -> Vec<Term> {
        let program = self.world.program;
        let is_input = |variable| match program.variables[variable].unit.map(|unit| program.body(unit)) {
            Some(body) => body.parameters.contains(&variable) && !body.effects.writes(variable),
            None => true,
        };
        let locals = heap.free_vars().filter(|&var| program.variable_of(var).is_some_and(|it| !is_input(it)));
        locals
            .filter(|_| self.rules.abstraction.structures.is_some())
            .map(|var| heap.resolve(var.into()))
            .collect()
    }

    /// Adds what `heir` claims of `state` to its share, and returns the rest.
    pub fn cut_share(
        &mut self,
        heir: Heir,
        place: Option<Span>,
        state: State<Mark>,
    ) -> Outcome<Vec<State<Mark>>> {
        let mut share = self.rules.shares.of.remove(&heir).unwrap_or_default();
        let variables = share.variables.clone();
        let modes = Modes { abstraction: self.rules.abstraction, heir, variables: &variables, place };
        let mut rests = Vec::new();
        let mut cases = Vec::new();
        for heap in decide_emptiness(self.prover, state.heap, |var| variables.contains(&var))? {
            cases.extend(self.rules.abstraction.decide_zones(heap, &variables)?);
        }
        for heap in cases {
            let claimed = modes.claimed(&self.rules.shares.claims, &heap, &self.still_named(&heap));
            let (given, rest) = self.rules.shares.cut(heir, &heap, &claimed);
            if given.size() < heap.size() {
                self.rules.shares.offers.extend(modes.unclaimed(&heap, &claimed));
            }
            let (state, has_objects) =
                (State { heap, tag: state.tag }, !self.world.program.objects.is_empty());
            let gifts = match has_objects {
                true => self.inheritance(heir, &state, |ex, heap| {
                    modes.claimed(&ex.rules.shares.claims, heap, &ex.still_named(heap))
                })?,
                false => vec![given],
            };
            let gifts: Formula =
                gifts.into_iter().filter_map(|it| self.as_share(it, &state.heap, &modes, &share)).collect();
            let site =
                self.site(place.or(self.world.program.init_span.filter(|_| self.scope.root == Unit::Init)));
            let donor =
                Rc::new(Donor { heap: state.heap.clone(), mark: state.tag, heir, site, given: claimed });
            for given in gifts.iter() {
                if let Some(given) = self.rules.abstraction.apply(given)
                    && let Some(at) = self.admit(&mut share.disjuncts, &given)?
                {
                    share.donors.resize_with(share.disjuncts.len(), Vec::new);
                    share.donors[at].push(donor.clone());
                    if !matches!(heir, Heir::Thread(_)) {
                        self.rules.shares.grown.push(heir);
                        self.rules.shares.contributions.entry(self.scope.root).or_default().insert(heir);
                    }
                }
            }
            let tag = self.rules.trail.extend(state.tag, Link::Gave(donor));
            match (has_objects, heir, place) {
                (true, Heir::Resource(resource), Some(span)) => {
                    let demand = Demand {
                        span,
                        obligation: Obligation::Release(resource),
                        goals: &gifts,
                        flexible: &[],
                    };
                    rests.extend(self.take(State { tag, ..state }, &demand)?.into_iter().map(|it| it.1))
                }
                (true, ..) => rests.extend(self.hand_over(heir, &gifts, vec![State { tag, ..state }])?),
                (false, ..) => rests.extend(rest.close().map(|heap| State { heap, tag })),
            }
        }
        self.rules.shares.of.insert(heir, share);
        Ok(rests)
    }

    /// What is `given` of `heap`, in the terms that its heir may use.
    fn as_share(&self, mut given: Conjuncts, heap: &Heap, modes: &Modes, share: &Share) -> Option<Heap> {
        let &Modes { heir, variables, place, .. } = modes;
        given.hide(|var| !variables.contains(&var) && self.owner(var) != Owner::ReadOnly);
        // Each thread knows the read-only globals from its own start, but not that a share is empty only if its root is `nil`.
        let is_empty_root = |var: Var| {
            heap.resolve(var.into()) == Term::NIL
                && matches!(heir, Heir::Resource(_))
                && (place.is_none()
                    || self.rules.shares.claims.iter().any(|it| (it.heir, it.root) == (heir, var)))
        };
        let concerns = |var: Var| {
            var.is_existential()
                || variables.contains(&var)
                || share.constants.contains(&var)
                || is_empty_root(var)
        };
        given.close()?.revise(|parts| {
            parts.retain_facts(|atom| atom.terms().into_iter().filter_map(Term::var).any(concerns))
        })
    }
}

//! Runs the checker's rules under an incomplete proof, and notes every place where that is not enough.

use biabduce_prover::{GaveUp, Prover};
use rustc_hash::FxHashSet;

use crate::csl::code::Step;
use crate::csl::{
    Demand, Executor, Failure, Halt, Leak, Moment, Obligation, Obligations, Outcome, Rules, State, World,
};
use crate::lang::{Annotations, Span, Unit};

#[derive(Clone, Debug)]
pub enum Need {
    Unmet(Failure),
    Leak(Leak),
}

impl Need {
    pub fn span(&self) -> Span {
        match self {
            Need::Unmet(failure) => failure.span,
            Need::Leak(leak) => leak.span,
        }
    }

    fn obligation(&self) -> Option<Obligation> {
        if let Need::Unmet(failure) = self { Some(failure.obligation) } else { None }
    }

    /// Whether the program itself asks for it, and not some other part of the proof.
    pub fn is_primary(&self) -> bool {
        self.obligation().is_some_and(Obligation::is_of_the_program)
    }

    pub fn is_among(&self, others: &[Need]) -> bool {
        others.iter().any(|it| (it.span(), it.obligation()) == (self.span(), self.obligation()))
    }
}

#[derive(Default)]
pub struct Probed {
    pub needs: Vec<Need>,
    pub reached: FxHashSet<Span>,
}

struct Probe<'a> {
    annotations: &'a Annotations,
    found: Probed,
}

impl Probe<'_> {
    fn note(&mut self, need: Need) {
        if !need.is_among(&self.found.needs) {
            self.found.needs.push(need);
        }
    }
}

impl<'a> Rules<'a> for Probe<'a> {
    type Tag = ();

    fn annotations(&self) -> &Annotations {
        self.annotations
    }

    fn lacks(ex: &mut Executor<'a, Self>, state: State<()>, demand: &Demand) -> Outcome<Vec<State<()>>> {
        let failure = ex.failure(&state, demand);
        ex.rules.note(Need::Unmet(failure));
        Ok(Vec::new())
    }

    fn leaked(&mut self, leak: Leak) {
        self.note(Need::Leak(leak));
    }

    fn at(ex: &mut Executor<'a, Self>, step: &'a Step, _moment: Moment) {
        ex.rules.found.reached.insert(step.span);
    }
}

pub fn probe(world: &World, prover: &Prover, annotations: &Annotations) -> Result<Probed, GaveUp> {
    let mut ex = Executor::new(world, prover, Unit::Init, Probe { annotations, found: Probed::default() });
    let obligations = Obligations::of_program(world);
    let units = world.units_to_prove(&obligations, annotations);
    // Threads first, since what they need is why a procedure has its contract.
    let (procs, threads): (Vec<_>, Vec<_>) = units.into_iter().partition(|it| matches!(it, Unit::Proc(_)));
    for unit in threads.into_iter().chain(procs).chain([Unit::Init]) {
        match if unit == Unit::Init { ex.check_init(&obligations) } else { ex.check_unit(unit) } {
            Ok(()) => {}
            Err(Halt::Failed(failure)) => ex.rules.note(Need::Unmet(*failure)),
            Err(Halt::GaveUp(why)) => return Err(why),
        }
    }
    Ok(ex.rules.found)
}

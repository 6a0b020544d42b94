//! Guesses how the integers of a lemma depend on each other, as in "lengths add". Nothing here is trusted.

use itertools::Itertools;

use super::facts::Facts;
use crate::lemma::Lemma;
use crate::linear::Row;
use crate::syntax::Relation;
use crate::{Atom, Constraint, Predicate, Sort, System, Term, Var};

/// What one sample says of the integers of a lemma.
pub(super) struct Sighting {
    /// The formals, then the lemma's existentials.
    vars: Vec<Var>,
    system: System,
    /// The existentials that the goal still compares with something.
    compared: Vec<Var>,
    /// Those comparisons, as far as the lemma can state them.
    comparisons: Vec<Constraint>,
}

/// The unknowns of a matching are moved this far, to make room for the existentials of the lemma.
const ASIDE: u32 = 1 << 20;

impl Sighting {
    /// `integers` has the value of each existential, and `asked` the facts that the matching has left.
    pub fn new(
        facts: &Facts,
        held: &Predicate,
        integers: &[(Var, Term)],
        asked: Vec<Constraint>,
    ) -> Sighting {
        let aside = |term: Term| {
            term.existential().map_or(term, |it| Var::existential(ASIDE + it.index(), it.sort()).into())
        };
        let formals = held.formals().filter_map(Term::var).filter(|it| it.sort() == Sort::Int);
        let values =
            formals.map(|it| (it, facts.find(it.into()))).chain(integers.iter().copied()).collect_vec();
        let mut system = facts.integers();
        system.extend(values.iter().map(|&(var, value)| Atom::Eq(var.into(), aside(value))));
        system.extend(asked.iter().map(|fact| fact.map(aside)));
        let name =
            |term: Term| values.iter().find(|it| it.1 == term && !term.is_constant()).map(|it| it.0.into());
        let orders = asked
            .iter()
            .filter(|fact| fact.relation() != Relation::Equal && fact.vars().any(Var::is_existential));
        let unknowns =
            orders.clone().flat_map(Constraint::vars).filter(|it| it.is_existential()).collect_vec();
        let compared = integers
            .iter()
            .filter(|it| it.1.var().is_some_and(|var| unknowns.contains(&var)))
            .map(|it| it.0)
            .collect();
        let comparisons = orders
            .filter(|fact| fact.vars().all(|var| name(var.into()).is_some()))
            .map(|fact| fact.map(|term| name(term).unwrap_or(term)));
        Sighting {
            compared,
            comparisons: comparisons.collect(),
            vars: values.iter().map(|it| it.0).collect(),
            system,
        }
    }
}

/// `shape` with the equalities that hold in all `sightings`. An integer that is only compared, such as
/// a lower bound, is taken to be passed on; or else it keeps its comparisons.
pub(super) fn with_side_conditions(mut shape: Lemma, held: &Predicate, sightings: &[Sighting]) -> Vec<Lemma> {
    let Some(first) = sightings.first().filter(|it| it.vars.iter().any(|var| var.is_existential())) else {
        return vec![shape];
    };
    let systems = sightings.iter().map(|it| &it.system).collect_vec();
    let Some(mut equalities) = System::affine_hull(&systems, &first.vars) else { return Vec::new() };
    equalities.retain(|equality| equality.vars().any(Var::is_existential));
    let is_loose = |var: &Var| !equalities.iter().flat_map(Constraint::vars).contains(var);
    let loose = first.compared.iter().copied().filter(is_loose).collect_vec();
    let spare = held.formals().filter(|it| it.sort() == Sort::Int && it.var().as_ref().is_some_and(is_loose));
    let passed =
        loose.iter().zip(spare).map(|(&var, formal)| Atom::Eq(var.into(), formal).into()).collect_vec();
    add(&mut shape, equalities);
    let ways = match loose.is_empty() {
        true => vec![Vec::new()],
        false => vec![passed, first.comparisons.clone()],
    };
    let variant = |facts| {
        let mut lemma = shape.clone();
        add(&mut lemma, facts);
        lemma
    };
    ways.into_iter().map(variant).collect()
}

fn add(lemma: &mut Lemma, facts: Vec<Constraint>) {
    for fact in facts {
        match Row::of(&fact).and_then(|row| row.atom()) {
            Some(atom) => lemma.rest.pure.push(atom),
            None => lemma.rest.linear.push(fact),
        }
    }
}

//! The final names of the inferred predicates, once it is known which of them the proof uses.

use biabduce_prover::{Formula, Names, Predicate};
use itertools::Itertools;

use super::naming::{SEGMENT, is_telling, unused};
use super::redefine::Redefinition;
use crate::lang::{Annotations, Program, predicates_in};

/// The name of the whole that a predicate belongs to, and whether it is a segment of that.
fn family(predicate: &Predicate) -> (&str, bool) {
    predicate.name().strip_suffix(SEGMENT).map_or((predicate.name(), false), |whole| (whole, true))
}

/// `name` without the number that told it from others during the search.
fn bare(name: &str) -> String {
    let mut parts = name.split('#');
    parts.next().into_iter().chain(parts.map(|part| part.trim_start_matches(char::is_numeric))).collect()
}

/// Gives different predicates different names. `shown` are the formulas that are printed beside `annotations`.
pub fn with_final_names<'f>(
    program: &Program,
    annotations: &'f Annotations,
    shown: impl Iterator<Item = &'f Formula>,
) -> Option<Redefinition<'static>> {
    let mut inferred = predicates_in(annotations.formulas().chain(shown));
    inferred.retain(|predicate| !program.predicates.contains(predicate));
    let families = inferred.iter().map(|predicate| family(predicate).0).unique().collect_vec();
    let mut stems: Vec<String> = Vec::new();
    for &old in &families {
        let has_namesake = families.iter().filter(|&&other| bare(other) == bare(old)).count() > 1;
        let by_use = name_by_use(program, annotations, old).filter(|_| has_namesake);
        let numbered = (2..).map(|number| format!("{}{number}", bare(old)));
        let mut choices = by_use.into_iter().chain([bare(old)]).chain(numbered).map(|it| unused(program, it));
        stems.extend(choices.find(|name| !stems.contains(name)));
    }
    let mut names: Vec<String> = Vec::new();
    for predicate in &inferred {
        let (old, is_segment) = family(predicate);
        let stem = &stems[families.iter().position(|&it| it == old)?];
        let has_whole = inferred.iter().chain(&program.predicates).any(|other| other.name() == old);
        let name = match is_segment && has_whole {
            true if program.predicates.iter().any(|whole| whole.name() == old) => predicate.name().to_owned(),
            true => format!("{stem}{SEGMENT}"),
            false => stem.clone(),
        };
        // Parts of a program that share nothing may have come to one name.
        let mut choices = [name.clone()].into_iter().chain((2..).map(|number| format!("{name}{number}")));
        names.extend(choices.find(|it| !names.contains(it) && unused(program, it.clone()) == *it));
    }
    let has_changes = inferred.iter().zip(&names).any(|(predicate, name)| predicate.name() != name);
    let mut names = names.into_iter();
    has_changes
        .then(|| Redefinition::new(inferred.clone(), |it| (names.next().unwrap_or_default(), it.rules())))
}

/// The resource whose invariant calls just this family, or else the variable at which it does.
fn name_by_use(program: &Program, annotations: &Annotations, name: &str) -> Option<String> {
    annotations.invariants.iter().find_map(|(&resource, invariant)| {
        let calls = invariant.iter().flat_map(|heap| heap.calls());
        let start = calls.clone().find(|call| family(call.predicate()).0 == name)?.start()?;
        let is_alone = calls.clone().all(|call| family(call.predicate()).0 == name);
        let variable = start.var().filter(|var| !var.is_existential()).map(|var| Names::var(program, var));
        is_alone
            .then(|| program.resources[resource].name.clone())
            .into_iter()
            .chain(variable)
            .find(|it| is_telling(it))
    })
}

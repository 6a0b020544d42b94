//! The segments of a predicate: the same structure with a hole, where a loop has got to.

use biabduce_prover::{Atom, Call, Conjuncts, Definition, Predicate, Term, Var};
use itertools::Itertools;

/// For each predicate of the recursion of `whole`, the one that lacks a call of `hole` somewhere.
/// Its parameters are those of its whole, then those of the missing call that vary.
///
/// `name` is given the whole, and `rename` the name of each parameter of the hole.
pub fn segments(
    hole: &Predicate,
    name: impl Fn(&Predicate) -> String,
    rename: impl Fn(usize, &str) -> String,
) -> Vec<Predicate> {
    let wholes = hole.recursion().collect_vec();
    let position = |call: &Call| wholes.iter().position(|whole| whole == call.predicate());
    let rules = hole.rules();
    let inner_calls = || rules.iter().flat_map(|rule| rule.calls().iter().map(move |call| (rule, call)));
    let varies = |&(at, formal): &(usize, Term)| {
        wholes.len() > 1
            || inner_calls()
                .any(|(rule, call)| position(call).is_some() && call.arguments()[at] != rule.resolve(formal))
    };
    let varying = hole.formals().enumerate().filter(varies).collect_vec();
    let definition = |whole: &Predicate| {
        let mut parameters = whole.parameters().to_vec();
        let mut ends = Vec::new();
        for &(at, formal) in &varying {
            let mut name = rename(at, &hole.parameters()[at].0);
            while parameters.iter().any(|(other, _)| *other == name) {
                name.push('_');
            }
            ends.push(Term::from(Var::free(parameters.len() as u32, formal.sort())));
            parameters.push((name, formal.sort()));
        }
        let at_hole = varying.iter().zip(&ends).map(|(&(_, formal), &end)| Atom::Eq(formal, end));
        let mut rules =
            Vec::from_iter(Conjuncts::from(at_hole.collect_vec()).close().filter(|_| whole == hole));
        for rule in whole.rules().iter() {
            for (index, call) in rule.calls().iter().enumerate() {
                let Some(callee) = position(call) else { continue };
                let arguments = call.arguments().iter().chain(&ends).copied();
                rules.extend(
                    rule.revise(|all| all.calls[index] = Predicate::being_defined(callee).of(arguments)),
                );
            }
        }
        Definition::new(name(whole), parameters, rules.into_iter().collect())
    };
    match wholes.iter().all(|whole| whole.parameters().len() + varying.len() <= Predicate::MOST_PARAMETERS) {
        true => Predicate::define(wholes.iter().map(definition).collect()),
        false => Vec::new(),
    }
}

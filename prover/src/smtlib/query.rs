//! The assertions of one `check-sat`, as an entailment.

use rustc_hash::FxHashSet;

use super::Query;
use super::refusal::Refusal;
use super::sexpr::Sexpr;
use super::signature::{Signature, Symbol};
use super::translate::{Translation, close, truth};
use crate::syntax::SyntaxError;

/// Definitions may refer to each other without end, or double at each step.
const MOST_UNFOLDINGS: usize = 1 << 16;

/// The negated assertions become the right side, and the others the left.
pub(super) fn query<'a>(
    signature: &Signature<'a>,
    assertions: &[&'a Sexpr<'a>],
) -> Result<Query, SyntaxError> {
    let mut translation = Translation::new(signature);
    let (mut positive, mut negated) = (vec![truth()], Vec::new());
    let (mut unsupported, mut unfoldings) = (None, 0);
    let mut conjoined = FxHashSet::default();
    // Each with whether it is to hold.
    let mut waiting: Vec<(&Sexpr, bool)> =
        assertions.iter().rev().map(|&assertion| (assertion, true)).collect();
    while let Some((assertion, holds)) = waiting.pop() {
        let built_in = translation.built_in(assertion);
        if let (None, Some(Symbol::Macro(parameters, body))) =
            (built_in, assertion.symbol().and_then(|name| signature.symbol(name)))
            && parameters.is_empty()
            && unfoldings < MOST_UNFOLDINGS
        {
            unfoldings += 1;
            waiting.push((body, holds));
            continue;
        }
        let mut added = Ok(());
        match (built_in, holds) {
            (Some(("!", [inner, ..])), _) => waiting.push((inner, holds)),
            (Some(("not", [inner])), true)
                if matches!(translation.built_in(inner), Some(("=" | "distinct", _))) =>
            {
                added = translation.conjoin(&mut positive, assertion)
            }
            (Some(("not", [inner])), _) => waiting.push((inner, !holds)),
            (Some(("and", operands)), true) | (Some(("or", operands)), false) => {
                waiting.extend(operands.iter().rev().map(|operand| (operand, holds)))
            }
            (Some(("=>", [premises @ .., conclusion])), false) if !premises.is_empty() => {
                waiting.push((conclusion, false));
                waiting.extend(premises.iter().rev().map(|premise| (premise, true)));
            }
            // A named assertion may be assumed again.
            (_, true) if !conjoined.insert(assertion.span) => {}
            (_, true) => added = translation.conjoin(&mut positive, assertion),
            (_, false) => added = translation.goal(assertion).map(|disjuncts| negated.extend(disjuncts)),
        }
        match added {
            Ok(()) => {}
            Err(Refusal::Invalid(error)) => return Err(error),
            Err(Refusal::Unsupported(what)) => unsupported = unsupported.or(Some(what)),
        }
    }
    Ok(Query(unsupported.map_or_else(|| Ok((close(positive), close(negated))), Err)))
}

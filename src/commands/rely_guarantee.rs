//! `rg`.

use super::{Options, unless_refused};
use crate::budget::{Budget, GaveUp};
use crate::explore::{self, ONE_SECOND, Quarry};
use crate::lang::graph::Graphs;
use crate::lang::{Program, Source, SyntaxError};
use crate::report::Report;
use crate::rg::{Analysis, Domain, Interference, Method, analyse};

/// What one combination may spend: about a second.
const STEPS: u64 = 150_000_000;

/// Infers rely and guarantee conditions that prove the assertions of a program without a heap.
///
/// Without a proof it searches for a bug, for about a second.
pub fn rg(source: &Source, options: &Options) -> Report {
    let deadline = options.deadline();
    unless_refused(source, |subject| {
        let (program, graphs) = (subject.program, graphs_without_heap(subject.program, "rg")?);
        let (budget, methods) = (Budget::until(deadline), methods(options));
        let search = |work| explore::explore(program, Quarry::FaultsButRaces, options.bounds(work, deadline));
        let open = |attempt: &Result<Analysis, GaveUp>| {
            attempt.as_ref().map_or(usize::MAX, |found| found.open().count())
        };
        let (mut best, mut found) = (Err(GaveUp::OutOfSteps), None);
        for &method in &methods {
            let steps =
                if options.domain.is_some() && options.interference.is_some() { 8 * STEPS } else { STEPS };
            let Some(attempt) =
                budget.within(steps, || analyse(program, &graphs, method, &budget)).transpose()
            else {
                continue;
            };
            if open(&attempt) <= open(&best) {
                best = attempt;
            }
            // A shallow bug is found sooner than the remaining combinations fail.
            if open(&best) > 0 && budget.spent() > STEPS / 256 {
                found = found.or_else(|| Some(search(ONE_SECOND / 32)));
            }
            if open(&best) == 0 || found.as_ref().is_some_and(|found| found.bug.is_some()) {
                break;
            }
        }
        let found = (open(&best) > 0)
            .then(|| found.filter(|found| found.bug.is_some()).unwrap_or_else(|| search(ONE_SECOND)));
        let report = subject.rely_guarantee(best.as_ref().map_err(|why| *why), found.as_ref());
        Ok(match best {
            Ok(analysis) if options.drawing => subject.draw(report, &analysis),
            _ => report,
        })
    })
}

pub(super) fn graphs_without_heap(program: &Program, command: &str) -> Result<Graphs, SyntaxError> {
    match program.heap_use() {
        Some(span) => Err(SyntaxError::new(
            span,
            format!("`{command}` is for programs without a heap, and this uses a cell"),
        )
        .hint("`shape` proves heap programs that race on purpose, and `synth` those that do not")),
        None => Graphs::new(program),
    }
}

/// The combinations that the options leave open, cheapest first.
fn methods(options: &Options) -> Vec<Method> {
    let implied = match () {
        _ if options.transitive || options.precision.is_some() => Some(Interference::Writes),
        _ => options.drawing.then_some(Interference::Transitions),
    };
    let interference = options.interference.or(implied);
    let is_wanted = |method: &Method| {
        // Constants would draw few invariants.
        let is_drawable = !options.drawing || method.domain == Domain::Boxes;
        options.domain.map_or(is_drawable, |domain| domain == method.domain)
            && interference.is_none_or(|interference| interference == method.interference)
    };
    let tuned = |method: Method| match method.interference {
        Interference::Writes => {
            Method { is_transitive: options.transitive, precision: options.precision, ..method }
        }
        Interference::Transitions => method,
    };
    Method::all().filter(is_wanted).map(tuned).collect()
}

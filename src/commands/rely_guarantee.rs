//! `rg`.

use super::Options;
use super::job::Job;
use crate::budget::{GaveUp, Limited};
use crate::explore::{self, ONE_SECOND, Quarry};
use crate::lang::graph::Graphs;
use crate::lang::{Program, Source, SyntaxError};
use crate::report::{Report, Verdict};
use crate::rg::{Analysis, Domain, Interference, Method, analyse};

/// What one combination may spend: about a second.
const STEPS: u64 = 150_000_000;

/// Infers rely and guarantee conditions that prove the assertions of a program without a heap.
///
/// Without a proof it searches for a bug, for about a second.
pub fn rg(source: &Source, options: &Options) -> Report {
    Job::unless_refused(source, options, |job, subject| {
        let (program, graphs) = (subject.program, graphs_without_heap(subject.program, "rg")?);
        let search = |work| explore::explore(program, Quarry::FaultsButRaces, job.bounds(work));
        let mut found = None;
        let best = best_analysis(job, program, &graphs, methods(&job.options), |spent| {
            // A shallow bug is found sooner than the remaining combinations fail.
            spent > STEPS / 256 && found.get_or_insert_with(|| search(ONE_SECOND / 32)).bug.is_some()
        });
        let found = (open(&best) > 0)
            .then(|| found.filter(|found| found.bug.is_some()).unwrap_or_else(|| search(ONE_SECOND)));
        let report = subject.rely_guarantee(best.as_ref().map_err(|why| *why), found.as_ref());
        // The drawing has an analysis of its own, so that asking for it cannot change the verdict.
        let is_bug = report.verdict() == Verdict::Bug;
        Ok(
            match job.options.drawing.then(|| {
                best_analysis(job, program, &graphs, drawable(&job.options), |spent| {
                    is_bug && spent > STEPS / 256
                })
            }) {
                Some(Ok(analysis)) => subject.draw(report, &analysis),
                _ => report,
            },
        )
    })
}

fn open(attempt: &Limited<Analysis>) -> usize {
    attempt.as_ref().map_or(usize::MAX, |found| found.open().count())
}

/// Tries `methods` until one proves every assertion, or it `is_vain` after so many steps.
fn best_analysis<'g>(
    job: &Job,
    program: &Program,
    graphs: &'g Graphs,
    methods: Vec<Method>,
    mut is_vain: impl FnMut(u64) -> bool,
) -> Limited<Analysis<'g>> {
    let (budget, mut best) = (job.budget(), Err(GaveUp::OutOfSteps));
    let steps =
        if job.options.domain.is_some() && job.options.interference.is_some() { 8 * STEPS } else { STEPS };
    for method in methods {
        let Some(attempt) = budget.within(steps, || analyse(program, graphs, method, &budget)).transpose()
        else {
            continue;
        };
        if open(&attempt) <= open(&best) {
            best = attempt;
        }
        if open(&best) == 0 || is_vain(budget.spent()) {
            break;
        }
    }
    best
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
    let implied = (options.transitive || options.precision.is_some()).then_some(Interference::Writes);
    let is_wanted = |method: &Method| {
        options.domain.is_none_or(|domain| domain == method.domain)
            && options.interference.or(implied).is_none_or(|interference| interference == method.interference)
    };
    let tuned = |method: Method| match method.interference {
        Interference::Writes => {
            Method { is_transitive: options.transitive, precision: options.precision, ..method }
        }
        Interference::Transitions => method,
    };
    Method::all().filter(is_wanted).map(tuned).collect()
}

/// Those of the combinations that draw best. Constants would show few invariants, and writes no transitions.
fn drawable(options: &Options) -> Vec<Method> {
    let mut methods = methods(options);
    let worth =
        |method: &Method| (method.interference == Interference::Transitions, method.domain == Domain::Boxes);
    let best = methods.iter().map(worth).max();
    methods.retain(|method| Some(worth(method)) == best);
    methods
}

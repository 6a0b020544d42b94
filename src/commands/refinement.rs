//! `refine`.

use std::collections::BTreeMap;

use super::Options;
use super::job::Job;
use super::rely_guarantee::graphs_without_heap;
use crate::budget::Budget;
use crate::explore::{self, ONE_SECOND};
use crate::lang::graph::Graphs;
use crate::lang::{self, Coupling, Program, Side, Source, Span};
use crate::refine::Solver;
use crate::report::{Pair, Report, Subject};
use crate::rg::{self, Method, Status};

const RG_STEPS: u64 = 30_000_000;

/// Proves that every sequence of visible states of `target` is one of `source`.
///
/// It runs Z3: the program that `BIABDUCE_Z3` names, or else `z3` on the path. Without a proof it
/// searches for a run that `source` cannot match, with ever more copies of its threads.
pub fn refine(target: &Source, source: &Source, options: &Options) -> Report {
    let source = source.clone();
    Job::run(target, options, move |job| compare(job, &source).unwrap_or_else(|refusal| *refusal))
}

fn compare(job: &Job, source: &Source) -> Result<Report, Box<Report>> {
    let sources = [&job.source, source];
    let refusal = |side: usize| move |error| Report::of_error(sources[side], error);
    let (mut target, mut source) =
        (lang::read(sources[0]).map_err(refusal(0))?, lang::read(sources[1]).map_err(refusal(1))?);
    lang::share_sorts([&mut target, &mut source]);
    let target_graphs = graphs_without_heap(&target, "refine").map_err(refusal(0))?;
    let source_graphs = graphs_without_heap(&source, "refine").map_err(refusal(1))?;
    let relation = job.options.relate.as_ref().map(|text| Source::new("--relate", text));
    let coupling = &Coupling::new(&target, &source, relation.as_ref()).map_err(|(side, error)| {
        let place = side.map(|side| sources[usize::from(side == Side::Source)]).or(relation.as_ref());
        Report::of_error(place.unwrap_or(sources[0]), error)
    })?;
    let solver = Solver::start(job.deadline)
        .map_err(|error| Report::of_missing_solver(sources[0], &Solver::program(), &error))?;
    let pair = Pair {
        target: Subject { source: sources[0], program: &target },
        source: Subject { source: sources[1], program: &source },
        coupling,
    };
    let search = |work| explore::compare(&target, &source, coupling, job.bounds(work));
    // A shallow bug is found sooner than all attempts at a proof fail.
    if let Some(divergence) = search(ONE_SECOND / 32).divergence {
        return Ok(pair.divergence(&divergence));
    }
    let budget = &job.budget();
    Ok(
        match crate::refine::refine(
            [&target, &source],
            [&target_graphs, &source_graphs],
            coupling,
            &solver,
            budget,
        ) {
            Ok(proof) => pair.simulation(&proof, &assertions(&source, &source_graphs, budget)),
            Err(failure) => pair.no_simulation(&failure, &search(job.patience())),
        },
    )
}

/// Each assertion of the program, and whether `rg` proves it.
fn assertions(program: &Program, graphs: &Graphs, budget: &Budget) -> BTreeMap<Span, bool> {
    let mut proved = BTreeMap::new();
    for method in Method::all().filter(|_| program.has_assertion()) {
        if let Ok(Some(analysis)) = budget.within(RG_STEPS, || rg::analyse(program, graphs, method, budget)) {
            analysis
                .assertions
                .iter()
                .for_each(|(&span, &status)| *proved.entry(span).or_default() |= status != Status::Open);
            if proved.values().all(|&is_proved| is_proved) {
                break;
            }
        }
    }
    proved
}

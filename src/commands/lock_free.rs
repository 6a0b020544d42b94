//! `shape`, `lin` and `bounds`: the commands that rest on the shape analysis.

use super::Options;
use super::job::Job;
use crate::bounds::Basis;
use crate::explore::{self, Exploration, History, ONE_SECOND, Quarry};
use crate::lang::graph::Graphs;
use crate::lang::{Container, Program, Source, Span, SyntaxError};
use crate::report::Report;
use crate::shape::{self, Alarm, Transform, Vocabulary};

/// What an analysis may spend before a short search looks for a bug, and what it may spend in all.
const FIRST_STEPS: u64 = 20_000_000;
const STEPS: u64 = 1_500_000_000;

const TOO_MANY: &str = "there are too many shapes; try a model with fewer pointers or fewer values";

/// Proves memory safety and the assertions of a heap program that races, for any number of threads.
///
/// Without a proof it searches for a bug, for about a second.
pub fn shape(source: &Source, options: &Options) -> Report {
    Job::unless_refused(source, options, |job, subject| {
        let (vocabulary, budget) = (&vocabulary(subject.program, "shape")?, &job.budget());
        let search = || explore::explore(subject.program, Quarry::FaultsButRaces, job.bounds(ONE_SECOND));
        let attempt = |steps| shape::prove_safety(vocabulary, job.options.transformer, steps, budget);
        let (attempt, found) =
            proof_or_search(attempt, |it| it.alarms.is_empty(), search, |found| found.bug.is_some());
        Ok(match attempt {
            Ok(invariant) => {
                subject.shapes(vocabulary, &invariant, job.options.transformer, found.as_ref(), budget)
            }
            Err(why) => subject.gave_up(why, TOO_MANY, found.as_ref()),
        })
    })
}

/// Proves that a stack or a queue is linearizable, for any number of threads.
///
/// Without a proof it searches for a history that is not, with ever more calls.
pub fn lin(source: &Source, options: &Options) -> Report {
    Job::unless_refused(source, options, |job, subject| {
        let (program, budget) = (subject.program, &job.budget());
        let (vocabulary, container) =
            (&vocabulary(program, "lin")?, Container::of(program, job.options.spec)?);
        let search = |work| explore::histories(program, container, job.bounds(work));
        let is_bug =
            |(found, history): &(Exploration, Option<History>)| found.bug.is_some() || history.is_some();
        let (attempt, searched) = proof_or_search(
            |steps| budget.within(steps, || shape::linearize(program, vocabulary, container, budget)),
            |best| best.as_ref().is_some_and(|best| best.outcome.is_ok()),
            || search(ONE_SECOND),
            is_bug,
        );
        let searched = searched.map(|first| if is_bug(&first) { first } else { search(job.patience()) });
        let (found, history) = searched.unzip();
        Ok(match (attempt, history.flatten()) {
            (_, Some(history)) => subject.history(container, &history),
            (Ok(best), _) => {
                subject.linearization(vocabulary, container, best.as_ref(), found.as_ref(), budget)
            }
            (Err(why), _) => subject.gave_up(why, TOO_MANY, found.as_ref()),
        })
    })
}

/// Bounds how often each statement of each `op` runs, when N threads each make one call.
///
/// The verdict is `verified` if every loop has a bound.
pub fn bounds(source: &Source, options: &Options) -> Report {
    Job::unless_refused(source, options, |job, subject| {
        let (program, budget) = (subject.program, &job.budget());
        only_operations(program)?;
        let vocabulary = &vocabulary(program, "bounds")?;
        let (attempt, found) = proof_or_search(
            |steps| Basis::new(vocabulary, steps, budget),
            |basis| basis.invariant.alarms.is_empty(),
            || explore::explore(program, Quarry::FaultsButRaces, job.bounds(ONE_SECOND)),
            |found| found.bug.is_some(),
        );
        let basis = match attempt {
            Ok(basis) => basis,
            Err(why) => return Ok(subject.gave_up(why, TOO_MANY, found.as_ref())),
        };
        // A run ends at `nil` or at a failed assertion. Past a stray address it might go on unseen.
        let is_stray = basis.invariant.alarms.values().any(|&alarm| alarm == Alarm::Stray);
        if let Some(found) = found.as_ref().filter(|found| is_stray || found.bug.is_some()) {
            return Ok(subject.unsafe_shapes(&basis.invariant, Transform::Refined, found));
        }
        let find_cycle = |spans: &[Span]| explore::cycle(program, spans, job.bounds(ONE_SECOND / 2));
        let warning = subject.unproved_safety(&basis.invariant);
        Ok(match budget.within(STEPS, || basis.bounds(&vocabulary.graphs, budget)) {
            Ok(bounds) => subject.costs(&vocabulary.graphs, &bounds, warning, find_cycle),
            Err(why) => subject.gave_up(why, TOO_MANY, Some(&found.unwrap_or_default())),
        })
    })
}

/// A bug can make an analysis long, so the search comes before the bulk of the work.
/// With a proof there is no search to tell of.
fn proof_or_search<P, S, E>(
    attempt: impl Fn(u64) -> Result<P, E>,
    is_proof: impl Fn(&P) -> bool,
    search: impl FnOnce() -> S,
    is_bug: impl Fn(&S) -> bool,
) -> (Result<P, E>, Option<S>) {
    let mut result = attempt(FIRST_STEPS);
    let found = (!result.as_ref().is_ok_and(&is_proof)).then(search);
    if result.is_err() && !found.as_ref().is_some_and(is_bug) {
        result = attempt(STEPS);
    }
    let found = found.filter(|_| !result.as_ref().is_ok_and(&is_proof));
    (result, found)
}

fn vocabulary(program: &Program, command: &str) -> Result<Vocabulary, SyntaxError> {
    match program.disposal() {
        Some(span) => Err(SyntaxError::new(
            span,
            format!("`{command}` assumes garbage collection, so it has no `dispose`"),
        )
        .hint("remove it; or `explore --allow-races` searches for the faults of freeing cells, such as ABA")),
        None => Ok(Vocabulary::new(program, Graphs::new(program)?)),
    }
}

fn only_operations(program: &Program) -> Result<(), SyntaxError> {
    let has_ops = program.threads.values().any(|thread| thread.is_op);
    let thread = program.threads.values().find(|thread| !thread.is_op);
    let message = match thread {
        None if has_ops => return Ok(()),
        Some(thread) if has_ops => {
            format!("`bounds` counts the steps of `op`s, and `{}` is a thread", thread.name)
        }
        _ => "`bounds` counts the steps of `op`s, and this program has none".to_owned(),
    };
    Err(SyntaxError::new(thread.map_or(Span::default(), |thread| thread.head), message)
        .hint("write each operation as `op NAME(…) { … }`; N threads then each call one"))
}

//! Where ownership moves at a mutex or a thread, read off the outline and the contracts.

use biabduce_prover::{Formula, Heap};
use itertools::Itertools;

use super::ownership::Transfer;
use super::proof::assertion;
use crate::csl::{Outline, World};
use crate::lang::{Annotations, Case, RegionKind, Span, StatementKind, Unit};
use crate::report::Subject;

impl Subject<'_> {
    /// What each critical section has moved in all, told where it ends. It starts at the last `lock` above that.
    pub(super) fn section_transfers(&self, world: &World, outline: &Outline) -> Vec<Transfer> {
        let (program, mut all) = (self.program, Vec::new());
        for unit in program.units() {
            let mut locks = Vec::new();
            program.body(unit).block.walk(&mut |statement| {
                let Some((id, region)) = statement.region().map(|id| (id, &program.regions[id])) else {
                    return;
                };
                let start = match (&statement.kind, region.kind) {
                    (_, RegionKind::Lock) => return locks.push((region.resource, statement.span)),
                    (_, RegionKind::Unlock) => {
                        locks.iter().rfind(|it| it.0 == region.resource).map(|it| it.1)
                    }
                    (StatementKind::With(..), _) => {
                        Some(statement.span).filter(|_| program.resources[region.resource].is_loose)
                    }
                    _ => None,
                };
                let Some((start, (before, after))) =
                    start.and_then(|it| Some((it, outline.get(&it).zip(outline.get(&statement.span))?)))
                else {
                    return;
                };
                let (whole, mut steps) = (start.to(statement.span), Vec::new());
                let is_inside = |span: Span| whole.range().contains(&span.range().start);
                for step in &world.code.body(unit).steps {
                    step.walk(&mut |inner| steps.extend(is_inside(inner.span).then_some(inner)));
                }
                let used = steps.iter().flat_map(|it| world.code.touched(program, it).used).collect_vec();
                let is_idle = |var| match program.global_of(var) {
                    Some(_) => world.loose_owner(var).is_some(),
                    None => !used.contains(&var),
                };
                // Objects and mutexes are held on both sides.
                let plain = |formula: Formula| {
                    let without_own = |heap: &Heap| {
                        let own = region.cell.map(|it| heap.resolve(program.var(it).into()));
                        heap.revise(|parts| parts.cells.retain(|it| Some(it.address) != own))
                    };
                    formula.iter().filter_map(without_own).collect::<Formula>().revise(|parts| {
                        let held = parts
                            .calls
                            .extract_if(.., |it| it.predicate().is_abstract())
                            .filter_map(|it| it.start())
                            .collect_vec();
                        parts.cells.retain(|it| !held.contains(&it.address));
                        parts.hide(is_idle);
                    })
                };
                let case = Case { pre: plain(assertion(&before[0])), post: plain(assertion(&after[1])) };
                all.extend(self.transfers_of(id, &steps, &[case]));
            });
        }
        all
    }

    pub(super) fn thread_transfers(&self, annotations: &Annotations) -> Vec<String> {
        let mut all = Vec::new();
        for (&proc, cases) in annotations.contracts.iter().filter(|it| self.program.procs[*it.0].is_forked) {
            let thread = self.signature(Unit::Proc(proc));
            let given = cases.iter().flat_map(|case| self.described(&case.pre));
            let returned = cases.iter().flat_map(|case| self.described(&case.post));
            all.extend(given.map(|what| format!("fork gives {what} to {thread}")));
            all.extend(
                returned.filter(|_| self.is_joined()).map(|what| format!("join takes {what} from {thread}")),
            );
        }
        all
    }

    fn is_joined(&self) -> bool {
        self.program.find_statement(|it| matches!(it.kind, StatementKind::Join(_))).is_some()
    }
}

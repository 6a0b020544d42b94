//! The parts of a program that a proof must cover.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::code::Step;
use super::{SliceId, World};
use crate::lang::{Annotations, ProcId, ResourceId, ThreadId, Unit};

/// What is to be proved.
#[derive(Clone, Debug, Default)]
pub struct Obligations {
    pub resources: Vec<ResourceId>,
    pub threads: Vec<ThreadId>,
    /// Callees first. Those that are only ever run in place are skipped.
    pub procs: Vec<ProcId>,
    pub slices: Vec<SliceId>,
}

impl Obligations {
    pub fn of_program(world: &World) -> Obligations {
        let program = world.program;
        Obligations {
            resources: program.resources.ids().collect(),
            threads: program.threads.ids().collect(),
            procs: program.bottom_up.clone(),
            slices: world.slices.ids().collect(),
        }
    }
}

impl World<'_> {
    /// The procedures that these steps call or fork directly.
    pub fn callees(&self, steps: &mut dyn Iterator<Item = &Step>) -> Vec<ProcId> {
        let mut callees = Vec::new();
        for step in steps {
            step.walk(&mut |step| callees.extend(step.sites().iter().map(|site| site.callee)));
        }
        callees
    }

    /// The threads, and the procedures whose contracts a proof may rely on. Without threads, also
    /// those that nothing calls.
    pub fn units_to_prove(&self, obligations: &Obligations, annotations: &Annotations) -> Vec<Unit> {
        let program = self.program;
        let is_root = |proc: &ProcId| {
            annotations.contracts.contains_key(proc)
                || program.threads.is_empty() && !program.procs[*proc].is_called
        };
        let threads = obligations.threads.iter().map(|&thread| Unit::Thread(thread));
        let mut reached = FxHashSet::default();
        let mut open = obligations.procs.iter().copied().filter(is_root).collect_vec();
        open.extend(
            self.callees(
                &mut threads
                    .clone()
                    .flat_map(|unit| &self.code.body(unit).steps)
                    .chain(self.init_steps(&obligations.slices)),
            ),
        );
        while let Some(proc) = open.pop() {
            if reached.insert(proc) {
                open.extend(self.callees(&mut self.code.body(Unit::Proc(proc)).steps.iter()));
            }
        }
        let procs = obligations.procs.iter().filter(|proc| {
            is_root(proc)
                || (program.procs[**proc].is_recursive || program.procs[**proc].is_forked)
                    && reached.contains(proc)
        });
        procs.map(|&proc| Unit::Proc(proc)).chain(threads).collect()
    }
}

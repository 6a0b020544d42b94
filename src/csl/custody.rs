//! Who keeps hold of a logical variable's value while a call runs.
//!
//! A callee's cells and its caller's frame may each hang on a pointer that only the other has. The
//! contract names that pointer by a logical variable, and both sides read their duties off it.

use biabduce_prover::{Access, Conjuncts, Heap, Sort, Term, Var};
use itertools::Itertools;
use rustc_hash::FxHashSet;

use crate::lang::{Case, ghost_number};

/// What some variables lead to in a heap.
pub struct Reach<'h> {
    heap: &'h Heap,
    values: FxHashSet<Term>,
    /// The cells that they do not lead to.
    pub lost: Conjuncts,
}

impl<'h> Reach<'h> {
    pub fn new(heap: &'h Heap, is_root: impl Fn(Var) -> bool) -> Self {
        let roots = heap.free_vars().filter(|&var| is_root(var));
        let mut values: FxHashSet<Term> = roots.map(|var| heap.resolve(var.into())).collect();
        let (reached, mut lost) = heap.conjuncts().surely_reached(|term| values.contains(&term));
        // What is only read has an owner elsewhere.
        if lost.has_permissions() {
            lost.reassign(|access| if access == Access::Own { access } else { Access::Denied });
        }
        lost.calls.retain(|call| !call.predicate().is_duplicable());
        values.extend(reached);
        Reach { heap, values, lost }
    }

    /// Whether the value of `var` is reached, or is no address.
    pub fn covers(&self, var: Var) -> bool {
        let value = self.heap.resolve(var.into());
        value.sort() != Sort::Word || self.values.contains(&value)
    }

    /// Whether `var` points to a cell that is lost.
    pub fn loses(&self, var: Var) -> bool {
        let value = self.heap.resolve(var.into());
        self.lost.starts().contains(&value)
    }
}

/// The logical variables whose values must stay reachable throughout a call.
#[derive(Clone, Default)]
pub struct Custody {
    /// The caller sees to these, so cells of the callee may hang on them.
    pub by_caller: Vec<Var>,
    /// The callee sees to these, so cells of the frame may.
    pub by_callee: Vec<Var>,
}

impl Custody {
    /// The callee keeps what its `roots` reach both before and after. The caller keeps what else
    /// points to a cell.
    pub fn of(case: &Case, is_root: impl Fn(Var) -> bool) -> Custody {
        let is_address = |var: &Var| ghost_number(*var).is_some() && var.sort() == Sort::Word;
        // One that only the precondition has is written like an existential, so it must count as one.
        let is_shared = |var: &Var| case.post.iter().any(|heap| heap.mentions(*var));
        let ghosts = case.pre.free_vars().filter(is_address).filter(is_shared).sorted().dedup().collect_vec();
        let heaps = case.pre.iter().chain(case.post.iter()).filter(|_| !ghosts.is_empty());
        let reaches = heaps.map(|heap| Reach::new(heap, &is_root)).collect_vec();
        let is_kept = |ghost: &Var| reaches.iter().all(|it| it.covers(*ghost));
        let (by_callee, mut by_caller): (Vec<_>, Vec<_>) = ghosts.into_iter().partition(is_kept);
        by_caller.retain(|&ghost| reaches.iter().any(|it| it.loses(ghost)));
        Custody { by_caller, by_callee }
    }
}

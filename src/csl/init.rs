//! `init` in independent slices, so that its proof grows with the program and not with its square.
//!
//! Statements that share no variable, however indirectly, share no cell. By the frame rule each
//! slice can be run from `emp`, and the results joined by `∗`.

use biabduce_prover::Var;
use itertools::Itertools;
use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use super::World;
use super::code::{Code, Command, Step, Vars};
use crate::lang::{Case, ProcId, Program, Table, Unit, ids};

ids! {
    SliceId,
}

pub struct Slices {
    /// The positions of each slice's statements.
    statements: Table<SliceId, Vec<usize>>,
    of_var: FxHashMap<Var, SliceId>,
}

impl Slices {
    pub(super) fn new(program: &Program, code: &Code) -> Slices {
        let steps = &code.body(Unit::Init).steps;
        let mut groups = UnionFind::new(steps.len());
        let mut first_use = FxHashMap::default();
        let mut is_one = program.init_contract.is_some();
        let of_procs = annotated_globals(program, code);
        for (index, step) in steps.iter().enumerate() {
            let mut vars = code.touched(program, step).used.into_iter().collect_vec();
            vars.extend(annotated_vars(program, step, &of_procs));
            step.walk(&mut |inner| is_one |= matches!(inner.command, Command::Return));
            vars.into_iter().for_each(|var| _ = groups.union(index, *first_use.entry(var).or_insert(index)));
        }
        // A `return` decides whether the later statements run at all, and a contract speaks of them all.
        (1..steps.len()).filter(|_| is_one).for_each(|index| _ = groups.union(0, index));
        let mut statements = Table::<SliceId, Vec<usize>>::default();
        let mut slice_of = FxHashMap::default();
        for index in 0..steps.len() {
            let slice =
                *slice_of.entry(groups.find_mut(index)).or_insert_with(|| statements.push(Vec::new()));
            statements[slice].push(index);
        }
        let of_var =
            first_use.into_iter().map(|(var, index)| (var, slice_of[&groups.find_mut(index)])).collect();
        Slices { statements, of_var }
    }

    pub fn ids(&self) -> impl Iterator<Item = SliceId> + use<> {
        self.statements.ids()
    }

    /// The slice that touches `var`.
    pub fn of(&self, var: Var) -> Option<SliceId> {
        self.of_var.get(&var).copied()
    }

    /// Groups the `claimants`, each of which needs some variables, so that no two groups need one of `slices`.
    pub fn groups<T>(
        &self,
        slices: &[SliceId],
        claimants: Vec<(T, Vec<Var>)>,
    ) -> Vec<(Vec<SliceId>, Vec<T>)> {
        let mut joined = UnionFind::new(slices.len() + claimants.len());
        let mut first_need = FxHashMap::default();
        for (index, (_, vars)) in claimants.iter().enumerate() {
            let own = slices.len() + index;
            for &var in vars {
                let slice = self.of(var).and_then(|slice| slices.binary_search(&slice).ok());
                joined.union(own, slice.unwrap_or_else(|| *first_need.entry(var).or_insert(own)));
            }
        }
        let mut groups: Vec<(Vec<SliceId>, Vec<T>)> = Vec::new();
        let mut place = FxHashMap::default();
        let members = slices
            .iter()
            .map(|&slice| (Some(slice), None))
            .chain(claimants.into_iter().map(|(claimant, _)| (None, Some(claimant))));
        for (index, (slice, claimant)) in members.enumerate() {
            let at = *place.entry(joined.find_mut(index)).or_insert(groups.len());
            groups.resize_with(groups.len().max(at + 1), Default::default);
            groups[at].0.extend(slice);
            groups[at].1.extend(claimant);
        }
        groups
    }
}

/// The variables that the annotations of `step` and of the procedures that it calls speak of.
fn annotated_vars(program: &Program, step: &Step, of_procs: &Table<ProcId, Vars>) -> Vec<Var> {
    let mut vars = Vec::new();
    step.walk(&mut |inner| match &inner.command {
        Command::Loop(id, _) => {
            vars.extend(program.annotations.loops.get(id).iter().flat_map(|invariant| invariant.free_vars()))
        }
        _ => vars.extend(inner.sites().iter().flat_map(|site| &of_procs[site.callee])),
    });
    vars
}

/// The globals that the annotations of each procedure speak of, whether or not its code does.
fn annotated_globals(program: &Program, code: &Code) -> Table<ProcId, Vars> {
    let mut of_procs: Table<ProcId, Vars> = program.procs.ids().map(|_| Vars::new()).collect();
    for &proc in &program.bottom_up {
        let cases = program.annotations.contracts.get(&proc).into_iter().flat_map(|cases| cases.iter());
        let inner = code
            .body(Unit::Proc(proc))
            .steps
            .iter()
            .flat_map(|step| annotated_vars(program, step, &of_procs));
        of_procs[proc] = cases
            .flat_map(Case::free_vars)
            .chain(inner)
            .filter(|&var| program.global_of(var).is_some())
            .collect();
    }
    of_procs
}

impl World<'_> {
    /// Whether these slices have neither loops nor calls.
    pub fn init_is_straight(&self, slices: &[SliceId]) -> bool {
        let mut straight = true;
        self.init_steps(slices).for_each(|step| {
            step.walk(&mut |inner| {
                straight &= !matches!(inner.command, Command::Loop(..) | Command::Calls(_))
            })
        });
        straight
    }

    /// The statements of these slices, in their order in `init`.
    pub fn init_steps(&self, slices: &[SliceId]) -> impl Iterator<Item = &Step> + use<'_> {
        let steps = &self.code.body(Unit::Init).steps;
        slices.iter().flat_map(|&slice| &self.slices.statements[slice]).sorted().map(|&index| &steps[index])
    }
}

//! Where ownership moves, read off the specs of the regions.

use biabduce_prover::{Access, Formula, Heap, Names, Term, Var};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::ghosts::listed;
use super::proof::RegionSpecs;
use super::structure::branches;
use crate::csl::code::{Command, Primitive, Step};
use crate::csl::{Held, Outline, World};
use crate::lang::{Annotations, CALLER, Case, RegionId, Role, Unit};
use crate::report::Subject;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    Gives,
    /// The resource ends the thread's reading.
    TakesBack,
    Takes,
    /// The resource lets the thread read.
    Lends,
}

/// Cells that a region moves between its thread and its resource.
pub struct Transfer {
    pub region: RegionId,
    pub direction: Direction,
    /// Such as `the cell x`.
    pub what: String,
    /// Whether it does so on every path.
    pub always: bool,
}

/// The variables that name a cell, a segment or a call of `heap`.
fn holders(heap: &Heap) -> impl Iterator<Item = Var> + '_ {
    // A doubly linked list goes by its first cell, if that has a name.
    let is_far_end = |term: Term| {
        let mut calls = heap.calls().iter().filter(|call| call.entries().skip(1).contains(&term));
        calls.any(|call| call.start().is_some_and(|start| start != term && start.existential().is_none()))
    };
    heap.free_vars().unique().filter(move |&var| {
        let at = heap.resolve(var.into());
        heap.starts_at(at) && !is_far_end(at)
    })
}

impl Subject<'_> {
    fn describe(&self, heap: &Heap, holder: Var) -> String {
        let name = Names::var(self.program, holder);
        match heap.cell_at(holder.into()) {
            _ if Held::at(self.program, heap, holder.into()).is_some() => format!("a reference to {name}"),
            Some(cell) if self.program.thread_of(cell).is_some() => format!("the thread {name}"),
            Some(cell) if self.program.is_address(holder) => {
                let leads_on =
                    cell.terms().skip(1).any(|content| !content.is_constant() && heap.starts_at(content));
                format!(
                    "the variable {}{}",
                    &name["global(".len()..name.len() - 1],
                    if leads_on { " and its cells" } else { "" }
                )
            }
            Some(cell) if cell.permission().rest() == Access::Denied => {
                let fields = cell
                    .permission()
                    .exceptions()
                    .iter()
                    .map(|it| format!("{name}.{}", Names::field(self.program, it.0)));
                listed(fields, "and")
            }
            None if heap.calls().iter().any(|call| {
                call.entries().contains(&heap.resolve(holder.into())) && branches(call.predicate())
            }) =>
            {
                format!("the tree at {name}")
            }
            None => format!("the list at {name}"),
            Some(cell)
                if cell
                    .terms()
                    .skip(1)
                    .any(|content| content.existential().is_some() && heap.starts_at(content)) =>
            {
                format!("the cells at {name}")
            }
            Some(_) => format!("the cell {name}"),
        }
    }

    pub fn transfers(
        &self,
        world: &World,
        annotations: &Annotations,
        specs: &RegionSpecs,
        outline: &Outline,
    ) -> Vec<Transfer> {
        let mut steps: FxHashMap<RegionId, &Step> = FxHashMap::default();
        for step in world.code.bodies.values().flat_map(|body| &body.steps) {
            step.walk(&mut |inner| {
                if let Command::Region(id, _) = inner.command {
                    steps.insert(id, inner);
                }
            });
        }
        let owns_cells = |id: RegionId| {
            annotations
                .loans
                .keys()
                .any(|&it| self.program.tokens[it].is_issued_by(self.program.regions[id].resource))
                || annotations
                    .invariants
                    .get(&self.program.regions[id].resource)
                    .is_some_and(|formula| formula.iter().any(|heap| heap.size() > 0))
        };
        specs
            .iter()
            .filter(|&&(id, _)| owns_cells(id))
            .flat_map(|(id, cases)| {
                let mut inside = Vec::new();
                steps[id].walk(&mut |inner| inside.push(inner));
                let mut all = self.transfers_of(*id, &inside, cases);
                if all.iter().all(|it| it.direction != Direction::TakesBack) {
                    all.extend(self.unnamed_returns(*id, annotations, cases));
                    all.sort_by_key(|it| it.direction);
                }
                all
            })
            .chain(self.section_transfers(world, outline))
            .collect()
    }

    /// A reader may no longer have a name for what it hands back. Then the token says what that is.
    fn unnamed_returns(&self, region: RegionId, annotations: &Annotations, cases: &[Case]) -> Vec<Transfer> {
        let (program, mut all) = (self.program, Vec::new());
        for (token, loan) in annotations.loans.iter().map(|(&id, loan)| (&program.tokens[id], loan)) {
            let count = |heap: &Heap| heap.resolve(program.var(token.own).into());
            let paths = cases.iter().flat_map(|case| case.pre.iter().cartesian_product(case.post.iter()));
            let mut returns =
                paths.map(|(pre, post)| matches!([count(pre), count(post)], [Term::Int(1..), Term::Int(0)]));
            let always = returns.clone().all(|it| it);
            if token.is_issued_by(program.regions[region].resource) && returns.any(|it| it) {
                let direction = Direction::TakesBack;
                all.extend(self.described(loan).map(|what| Transfer { region, direction, what, always }));
            }
        }
        all
    }

    pub(super) fn transfers_of(&self, region: RegionId, steps: &[&Step], cases: &[Case]) -> Vec<Transfer> {
        let (mut disposed, mut allocated, mut fetched) = (Vec::new(), Vec::new(), Vec::new());
        steps.iter().for_each(|inner| match inner.command {
            Command::Primitive(Primitive::Dispose(Term::Var(var))) => disposed.push(var),
            Command::Primitive(Primitive::New(var)) => allocated.push(var),
            Command::Primitive(Primitive::Copy(var, Term::Var(_)) | Primitive::Load(var, ..)) => {
                fetched.push(var)
            }
            _ => {}
        });
        let paths =
            cases.iter().flat_map(|case| case.pre.iter().cartesian_product(case.post.iter())).collect_vec();
        let mut moves = Vec::new();
        for (&(pre, post), is_lent) in paths.iter().cartesian_product([false, true]) {
            let part = |heap: &Heap| {
                let kept =
                    |access| if (access != Access::Own) == is_lent { Access::Own } else { Access::Denied };
                heap.revise(|parts| parts.reassign(kept)).unwrap_or_default()
            };
            let (pre, post) = (&part(pre), &part(post));
            let [out, back] = if is_lent {
                [Direction::TakesBack, Direction::Lends]
            } else {
                [Direction::Gives, Direction::Takes]
            };
            let only_in = |one: &'_ Heap, other: &'_ Heap| {
                let is_named = |var: Var| self.program.variable_of(var).is_some();
                let is_carried = |&var: &Var| {
                    self.program
                        .variable_of(var)
                        .is_some_and(|it| matches!(self.program.variables[it].role, Role::PerThread(_)))
                };
                let stays = |var: Var| !fetched.contains(&var) && holders(other).contains(&var);
                let alike = |var: Var| {
                    holders(one).filter(move |&twin| one.resolve(twin.into()) == one.resolve(var.into()))
                };
                let moved = holders(one)
                    .filter(|&var| is_named(var) && !alike(var).any(stays))
                    .sorted_by_key(is_carried)
                    .unique_by(|&var| one.resolve(var.into()))
                    .collect_vec();
                // The cell that ends a moved segment is part of that list.
                let is_moved = |start: Term| moved.iter().any(|&var| one.resolve(var.into()) == start);
                let ends_list = |var: Var| {
                    let at = one.resolve(var.into());
                    one.cell_at(at).is_some()
                        && one
                            .conjuncts()
                            .all_calls()
                            .any(|call| call.exits().contains(&at) && call.start().is_some_and(is_moved))
                };
                moved.iter().copied().filter(|&var| !ends_list(var)).collect_vec()
            };
            let given = only_in(pre, post).into_iter().filter(|var| !disposed.contains(var));
            moves.extend(given.map(|var| (out, var, self.describe(pre, var))));
            let taken = only_in(post, pre)
                .into_iter()
                .filter(|var| fetched.contains(var) || !allocated.contains(var));
            moves.extend(taken.map(|var| (back, var, self.describe(post, var))));
        }
        moves.sort();
        let transfer = |alike: &[(Direction, Var, String)]| {
            let what = alike
                .iter()
                .map(|(.., what)| what)
                .max_by_key(|what| (!what.starts_with("the cell"), what.len()))
                .cloned()
                .unwrap_or_default();
            Transfer { region, direction: alike[0].0, what, always: alike.len() == paths.len() }
        };
        moves.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)).map(transfer).collect()
    }

    /// Such as `put(x) gives the cell x to buf`, for that `thread`.
    pub fn transfer_text(&self, thread: &str, transfer: &Transfer) -> String {
        let resource = self.program.mutex_name(transfer.region);
        let (what, verb) =
            (
                &transfer.what,
                |plain: &str| if transfer.always { format!("{plain}s") } else { format!("may {plain}") },
            );
        match transfer.direction {
            Direction::Gives => format!("{thread} {} {what} to {resource}", verb("give")),
            Direction::Takes => format!("{thread} {} {what} from {resource}", verb("take")),
            Direction::Lends => format!("{resource} {} {what} to {thread} for reading", verb("lend")),
            Direction::TakesBack => format!("{resource} {} back {what} from {thread}", verb("take")),
        }
    }

    pub(super) fn described(&self, formula: &Formula) -> impl Iterator<Item = String> {
        formula
            .iter()
            .flat_map(|heap| holders(heap).map(|var| (heap.resolve(var.into()), self.describe(heap, var))))
            .unique_by(|it| it.0)
            .map(|it| it.1)
    }

    /// What is lent from the start, and what parallel calls read of their caller's.
    fn loans(&self, annotations: &Annotations) -> Vec<String> {
        let (program, mut all) = (self.program, Vec::new());
        for (&token, loan) in &annotations.loans {
            let readers = program.threads.values().filter(|it| it.body.holds.contains_key(&token));
            let readers = listed(readers.map(|it| it.name.clone()), "and");
            let lent = self.described(loan).filter(|_| !readers.is_empty());
            all.extend(lent.map(|what| format!("init lends {what} to {readers} for reading")));
        }
        for (&proc, cases) in &annotations.contracts {
            let of_caller =
                |access| if access == Access::Read(CALLER) { Access::Own } else { Access::Denied };
            let lent =
                cases.iter().flat_map(|case| case.pre.revise(|parts| parts.reassign(of_caller))).collect();
            let callee = self.signature(Unit::Proc(proc));
            all.extend(
                self.described(&lent).map(|what| {
                    format!("the caller lends {what} to {callee} for reading, and takes it back")
                }),
            );
        }
        all
    }

    pub fn ownership(&self, annotations: &Annotations, transfers: &[Transfer]) -> Vec<String> {
        let program = self.program;
        let regions_in = program.regions.values().counts_by(|region| region.site.unit);
        let starts = annotations.preconditions.iter().flat_map(|(&thread, formula)| {
            let owned =
                formula.iter().flat_map(|heap| holders(heap).map(|var| self.describe(heap, var))).unique();
            owned.map(move |what| format!("{} starts with {what}", program.threads[thread].name))
        });
        let sentence = |transfer: &Transfer| {
            let site = program.regions[transfer.region].site;
            match site.unit {
                Unit::Proc(_) if regions_in[&site.unit] == 1 => {
                    self.transfer_text(&self.signature(site.unit), transfer)
                }
                unit => format!(
                    "{} (line {})",
                    self.transfer_text(&self.signature(unit), transfer),
                    self.line(site.span)
                ),
            }
        };
        starts
            .chain(self.loans(annotations))
            .chain(self.thread_transfers(annotations))
            .chain(transfers.iter().map(sentence))
            .unique()
            .collect()
    }
}

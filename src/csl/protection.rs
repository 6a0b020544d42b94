//! The side conditions on variables: what keeps each global free of races.

use biabduce_prover::{Formula, Var};
use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::stability::Stability;
use crate::lang::{
    Argument, Body, Call, Copies, Dialect, Program, ResourceId, Role, Span, Table, TokenId, Unit, Use, VarId,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Local,
    /// Nothing writes it after `init`.
    ReadOnly,
    Resource(ResourceId),
    /// One thread with one copy uses it. In a program without threads, the unit is some procedure.
    Private(Unit),
    /// Each thread has its own.
    EachThread,
}

pub struct Protection {
    owners: Table<VarId, Owner>,
    protected: Table<ResourceId, Vec<VarId>>,
    /// The globals that change after `init`.
    written: FxHashSet<VarId>,
    settled: FxHashSet<VarId>,
    stability: Stability,
}

/// A global that nothing protects.
#[derive(Clone, Debug)]
pub struct Violation {
    pub variable: VarId,
    pub span: Span,
    /// The resource that lists it, or else one that encloses another of its uses.
    pub resource: Option<ResourceId>,
    pub is_listed: bool,
}

impl Protection {
    pub fn infer(program: &Program) -> Result<Protection, Violation> {
        let (uses, stability) = (uses_after_init(program), Stability::new(program));
        reject_misused_storage(program)?;
        let mut listed: Table<VarId, Option<ResourceId>> = program.variables.ids().map(|_| None).collect();
        for (id, resource) in program.resources.iter() {
            resource.listed.iter().for_each(|&variable| listed[variable] = Some(id));
        }
        let owner = |variable| match program.variables[variable].role {
            _ if !program.is_global(variable) => Ok(Owner::Local),
            Role::PerThread(_) | Role::Locked(_) | Role::Unjoined => Ok(Owner::EachThread),
            Role::Balance(_, resource) => owner(program, variable, Some(resource), &uses[variable], false),
            _ => owner(program, variable, listed[variable], &uses[variable], stability.covers(variable)),
        };
        let owners: Table<VarId, Owner> = program.variables.ids().map(owner).collect::<Result<_, _>>()?;
        let mut protected: Table<ResourceId, Vec<VarId>> =
            program.resources.values().map(|resource| resource.listed.clone()).collect();
        for (variable, &owner) in owners.iter() {
            if let (Owner::Resource(resource), None) = (owner, listed[variable]) {
                protected[resource].push(variable);
            }
        }
        let written: FxHashSet<VarId> =
            uses.ids().filter(|&id| uses[id].iter().any(|(_, one)| one.writes)).collect();
        let is_settled = |&it: &VarId| {
            program.dialect == Dialect::Ccr
                && program.variables[it].role == Role::Real
                && !written.contains(&it)
                && idle_writer(program, it).is_none()
        };
        let settled =
            program.resources.values().flat_map(|it| &it.listed).copied().filter(is_settled).collect();
        let solo = program.solo.iter().flat_map(|it| &program.threads[it.thread].body.effects.variables);
        let written = written.into_iter().chain(solo.filter(|it| it.1.writes()).map(|it| *it.0)).collect();
        Ok(Protection { owners, protected, written, settled, stability })
    }

    /// Temporaries and logical variables count as local.
    pub fn owner(&self, program: &Program, var: Var) -> Owner {
        program.variable_of(var).map_or(Owner::Local, |variable| self.owners[variable])
    }

    /// Whether `unit`, in the proof of `root`, keeps what it knows of a resource's variable between regions.
    pub fn is_stable(&self, program: &Program, [root, unit]: [Unit; 2], var: Var) -> bool {
        self.is_settled(program, var)
            || program
                .variable_of(var)
                .is_some_and(|variable| self.stability.holds(program, [root, unit], variable))
    }

    /// Whether a resource lists `var`, though nothing writes it after `init`.
    pub fn is_settled(&self, program: &Program, var: Var) -> bool {
        program.variable_of(var).is_some_and(|variable| self.settled.contains(&variable))
    }

    /// Whether `unit`, in the proof of `root`, holds every one of these tokens that is out.
    pub fn holds_all(&self, program: &Program, [root, unit]: [Unit; 2], token: TokenId) -> bool {
        self.stability.holds_all(program, [root, unit], token)
    }

    /// Whether the proof of `root` speaks for the only thread that assigns `var`, which so may read it at any time.
    pub fn is_sole_writer(&self, program: &Program, root: Unit, var: Var) -> bool {
        program.variable_of(var).is_some_and(|it| self.stability.is_sole_writer(program, root, it))
    }

    /// Whether `var` is a global that keeps the value that `init` gave it.
    pub fn is_constant(&self, program: &Program, var: Var) -> bool {
        program.global_of(var).is_some_and(|global| !self.written.contains(&global))
    }

    pub fn protected_by(&self, resource: ResourceId) -> &[VarId] {
        &self.protected[resource]
    }
}

/// Each variable that a resource lists, and that is used outside its regions.
pub fn strays(program: &Program) -> Vec<Violation> {
    let uses = uses_after_init(program);
    let resources = program.resources.iter().filter(|_| program.dialect == Dialect::Ccr);
    let listed = resources.flat_map(|(id, resource)| resource.listed.iter().map(move |&it| (id, it)));
    listed.filter_map(|(id, it)| owner(program, it, Some(id), &uses[it], false).err()).collect()
}

/// The globals that must be owned like fields, since nothing else keeps them free of races.
pub fn unprotected(program: &Program) -> Vec<VarId> {
    let uses = uses_after_init(program);
    let listed: FxHashSet<VarId> = program.resources.values().flat_map(|it| &it.listed).copied().collect();
    let mut contested = FxHashSet::<VarId>::default();
    for unit in program.units().filter(|&unit| program.body(unit).effects.forks) {
        program.body(unit).block.walk(&mut |statement| {
            let effects = statement.calls().iter().map(|call| &program.procs[call.callee].body.effects);
            for [a, b] in effects.array_combinations() {
                let both = a.variables.keys().filter(|it| b.variables.contains_key(*it));
                contested.extend(both.filter(|&&it| a.writes(it) || b.writes(it)));
            }
        });
    }
    let is_unprotected = |&variable: &VarId| {
        program.dialect == Dialect::Ccr
            && program.is_global(variable)
            && matches!(program.variables[variable].role, Role::Real | Role::Auxiliary)
            && !listed.contains(&variable)
            && match owner(program, variable, None, &uses[variable], false) {
                Ok(Owner::Private(Unit::Thread(_))) => contested.contains(&variable),
                found => found.is_err(),
            }
    };
    program.variables.ids().filter(is_unprotected).collect()
}

/// A global that has a cell is no variable of any formula. As an argument it is copied in and out, which
/// is the same only if nothing else can touch it during the call, and the cell cannot change hands.
fn reject_misused_storage(program: &Program) -> Result<(), Violation> {
    let mut named =
        program.annotations.formulas().flat_map(Formula::free_vars).filter_map(|it| program.variable_of(it));
    let mut misuse =
        named.find(|it| program.storage.contains_key(it)).map(|it| (it, program.variables[it].span));
    for unit in program.units().filter(|_| !program.storage.is_empty()) {
        program.body(unit).block.walk(&mut |statement| {
            let bodies = statement.calls().iter().map(|call| (call, &program.procs[call.callee].body));
            let passed = bodies.clone().flat_map(|(call, body)| {
                call.arguments.iter().zip(&body.parameters).filter_map(move |(argument, &parameter)| {
                    match *argument {
                        Argument::Reference(actual) => Some((actual, body.effects.writes(parameter))),
                        Argument::Value(_) => None,
                    }
                })
            });
            for (variable, storage) in passed.clone().filter_map(|it| program.storage.get_key_value(&it.0)) {
                let writes = passed.clone().filter(|it| it.0 == *variable).map(|it| it.1).collect_vec();
                let is_near = |(call, body): (&Call, &Body)| {
                    let gets_it = call
                        .arguments
                        .iter()
                        .any(|it| matches!(it, Argument::Reference(it) if it == variable));
                    body.effects.variables.contains_key(&storage.address)
                        || gets_it && !body.effects.entered.is_empty()
                };
                let changes_hands =
                    statement.calls().len() > 1 && bodies.clone().any(|it| !it.1.effects.entered.is_empty());
                if writes.len() > 1 && writes.contains(&true) || changes_hands || bodies.clone().any(is_near)
                {
                    misuse.get_or_insert((*variable, statement.span));
                }
            }
        });
    }
    misuse.map_or(Ok(()), |(variable, span)| {
        Err(Violation { variable, span, resource: None, is_listed: false })
    })
}

/// The uses of each global by the threads or, if there are none, by the procedures that nothing calls.
fn uses_after_init(program: &Program) -> Table<VarId, Vec<(Unit, &Use)>> {
    let mut uses: Table<VarId, Vec<_>> = program.variables.ids().map(|_| Vec::new()).collect();
    let uncalled = program
        .procs
        .iter()
        .filter(|(_, proc)| program.threads.is_empty() && !proc.is_called)
        .map(|(id, _)| Unit::Proc(id));
    let forked = program.procs.iter().filter(|it| it.1.is_forked).map(|it| Unit::Proc(it.0));
    for unit in program.threads.ids().map(Unit::Thread).chain(uncalled.chain(forked).unique()) {
        for (&variable, access) in &program.body(unit).effects.variables {
            uses[variable].extend(access.uses().iter().filter(|one| !one.is_solo).map(|one| (unit, one)));
        }
    }
    uses
}

/// A procedure that nothing calls is proved too, so its writes count.
fn idle_writer(program: &Program, variable: VarId) -> Option<Unit> {
    let mut writers =
        program.procs.iter().filter(|(_, it)| !it.is_called && it.body.effects.writes(variable));
    writers.next().map(|(id, _)| Unit::Proc(id))
}

fn owner(
    program: &Program,
    variable: VarId,
    listed: Option<ResourceId>,
    uses: &[(Unit, &Use)],
    may_be_stable: bool,
) -> Result<Owner, Violation> {
    // Nothing can change the variable while the only thread that writes it looks at it.
    let writers = uses.iter().filter(|(_, one)| one.writes).map(|&(unit, _)| unit);
    let sole_writer = writers.dedup().exactly_one().ok().filter(|&unit| {
        matches!(unit, Unit::Thread(thread) if program.threads[thread].copies == Copies::Exactly(1))
            && !program.body(unit).effects.forks
            && program.dialect == Dialect::Ccr
            && program.variables[variable].role == Role::Real
            && uses.iter().any(|&(other, _)| other != unit)
    });
    let outside = |resource| {
        let is_safe =
            |unit, one: &Use| one.locks.contains(&resource) || !one.writes && Some(unit) == sole_writer;
        uses.iter().filter(|&&(unit, one)| !is_safe(unit, one)).map(|(_, one)| one.span).min()
    };
    if let Some(resource) = listed {
        return outside(resource).map_or(Ok(Owner::Resource(resource)), |span| {
            Err(Violation { variable, span, resource: listed, is_listed: true })
        });
    }
    let Some(&(writer, write)) = uses.iter().find(|(_, one)| one.writes) else {
        return Ok(uses
            .is_empty()
            .then(|| idle_writer(program, variable))
            .flatten()
            .map_or(Owner::ReadOnly, Owner::Private));
    };
    // Of nested resources, the one whose invariant speaks of it; failing that, the innermost.
    let speaks = |resource: &ResourceId| {
        program
            .annotations
            .invariants
            .get(resource)
            .is_some_and(|f| f.free_vars().any(|var| var == program.var(variable)))
    };
    // A read outside is then left to the side condition of parallel calls.
    let guards_writes = |resource: &ResourceId| {
        may_be_stable
            && speaks(resource)
            && uses.iter().all(|(_, one)| !one.writes || one.locks.contains(resource))
    };
    if let Some(&resource) = write
        .locks
        .iter()
        .filter(|&resource| outside(*resource).is_none() || guards_writes(resource))
        .max_by_key(|resource| (speaks(resource), uses.iter().all(|it| it.1.locks.contains(resource))))
    {
        return Ok(Owner::Resource(resource));
    }
    let is_sole_user = |thread| {
        program.threads[thread].copies == Copies::Exactly(1) && uses.iter().all(|&(unit, _)| unit == writer)
    };
    let is_forked =
        |&(unit, _): &(Unit, &Use)| matches!(unit, Unit::Proc(proc) if program.procs[proc].is_forked);
    if matches!(writer, Unit::Thread(thread) if !is_sole_user(thread)) || uses.iter().any(is_forked) {
        let resource = uses.iter().find_map(|(_, one)| one.locks.last().copied());
        return Err(Violation {
            variable,
            span: resource.and_then(outside).unwrap_or(write.span),
            resource,
            is_listed: false,
        });
    }
    Ok(Owner::Private(writer))
}

//! The side conditions on variables: what keeps each global free of races.

use biabduce_prover::Var;
use rustc_hash::FxHashSet;

use super::stability::Stability;
use crate::lang::{Copies, Program, ResourceId, Span, Table, Unit, Use, VarId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Local,
    /// Nothing writes it after `init`.
    ReadOnly,
    Resource(ResourceId),
    /// One thread with one copy uses it. In a program without threads, the unit is some procedure.
    Private(Unit),
}

pub struct Protection {
    owners: Table<VarId, Owner>,
    protected: Table<ResourceId, Vec<VarId>>,
    /// The globals that change after `init`.
    written: FxHashSet<VarId>,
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
        let mut listed: Table<VarId, Option<ResourceId>> = program.variables.ids().map(|_| None).collect();
        for (id, resource) in program.resources.iter() {
            resource.listed.iter().for_each(|&variable| listed[variable] = Some(id));
        }
        let owner = |variable| {
            if program.is_global(variable) {
                owner(program, variable, listed[variable], &uses[variable], stability.covers(variable))
            } else {
                Ok(Owner::Local)
            }
        };
        let owners: Table<VarId, Owner> = program.variables.ids().map(owner).collect::<Result<_, _>>()?;
        let mut protected: Table<ResourceId, Vec<VarId>> =
            program.resources.values().map(|resource| resource.listed.clone()).collect();
        for (variable, &owner) in owners.iter() {
            if let (Owner::Resource(resource), None) = (owner, listed[variable]) {
                protected[resource].push(variable);
            }
        }
        let written = uses.ids().filter(|&id| uses[id].iter().any(|(_, one)| one.writes)).collect();
        Ok(Protection { owners, protected, written, stability })
    }

    /// Temporaries and logical variables count as local.
    pub fn owner(&self, program: &Program, var: Var) -> Owner {
        program.variable_of(var).map_or(Owner::Local, |variable| self.owners[variable])
    }

    /// Whether `unit` keeps what it knows of a resource's variable between regions.
    pub fn is_stable(&self, program: &Program, unit: Unit, var: Var) -> bool {
        program.variable_of(var).is_some_and(|variable| self.stability.holds(unit, variable))
    }

    /// Whether `var` is a global that keeps the value that `init` gave it.
    pub fn is_constant(&self, program: &Program, var: Var) -> bool {
        program.global_of(var).is_some_and(|global| !self.written.contains(&global))
    }

    pub fn protected_by(&self, resource: ResourceId) -> &[VarId] {
        &self.protected[resource]
    }
}

/// The uses of each global by the threads or, if there are none, by the procedures that nothing calls.
fn uses_after_init(program: &Program) -> Table<VarId, Vec<(Unit, &Use)>> {
    let mut uses: Table<VarId, Vec<_>> = program.variables.ids().map(|_| Vec::new()).collect();
    let uncalled = program
        .procs
        .iter()
        .filter(|(_, proc)| program.threads.is_empty() && !proc.is_called)
        .map(|(id, _)| Unit::Proc(id));
    for unit in program.threads.ids().map(Unit::Thread).chain(uncalled) {
        for (&variable, access) in &program.body(unit).effects.variables {
            uses[variable].extend(access.uses().iter().map(|one| (unit, one)));
        }
    }
    uses
}

fn owner(
    program: &Program,
    variable: VarId,
    listed: Option<ResourceId>,
    uses: &[(Unit, &Use)],
    may_be_stable: bool,
) -> Result<Owner, Violation> {
    let outside = |resource| {
        uses.iter()
            .map(|&(_, one)| one)
            .filter(|one| !one.locks.contains(&resource))
            .map(|one| one.span)
            .min()
    };
    if let Some(resource) = listed {
        return outside(resource).map_or(Ok(Owner::Resource(resource)), |span| {
            Err(Violation { variable, span, resource: listed, is_listed: true })
        });
    }
    let Some(&(writer, write)) = uses.iter().find(|(_, one)| one.writes) else {
        // No thread uses it, but a procedure that nothing calls may, and that is proved too.
        let writer =
            || program.procs.iter().find(|(_, proc)| !proc.is_called && proc.body.effects.writes(variable));
        return Ok(uses
            .is_empty()
            .then(writer)
            .flatten()
            .map_or(Owner::ReadOnly, |(id, _)| Owner::Private(Unit::Proc(id))));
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
        .max_by_key(|resource| speaks(resource))
    {
        return Ok(Owner::Resource(resource));
    }
    let is_sole_user = |thread| {
        program.threads[thread].copies == Copies::Exactly(1) && uses.iter().all(|&(unit, _)| unit == writer)
    };
    if matches!(writer, Unit::Thread(thread) if !is_sole_user(thread)) {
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

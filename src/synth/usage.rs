//! What a procedure does with its parameters and with the heap, read off its text.

use biabduce_prover::{Field, Sort, Term, Var};
use itertools::Itertools;

use crate::csl::World;
use crate::csl::code::{Command, Primitive, Step};
use crate::lang::{ProcId, Unit};

fn any_step(world: &World, unit: Unit, mut test: impl FnMut(&Step) -> bool) -> bool {
    let mut found = false;
    world.code.body(unit).steps.iter().for_each(|step| step.walk(&mut |inner| found = found || test(inner)));
    found
}

/// Whether it has no loop, call or region, so that it touches a few cells at most.
pub fn is_straight(world: &World, proc: ProcId) -> bool {
    !any_step(world, Unit::Proc(proc), |step| {
        !step.sites().is_empty()
            || matches!(
                step.command,
                Command::Loop(..)
                    | Command::Region(..)
                    | Command::Lock(..)
                    | Command::Unlock(..)
                    | Command::Join(_)
            )
    })
}

/// Whether it is straight, and reads and writes no field that may hold a pointer.
pub fn only_counts(world: &World, proc: ProcId) -> bool {
    is_straight(world, proc)
        && !any_step(
            world,
            Unit::Proc(proc),
            |step| matches!(step.command, Command::Primitive(Primitive::Load(.., field) | Primitive::Store(_, field, _)) if field.sort() == Sort::Word),
        )
}

/// Whether `formal` may be a pointer, and a loop of its procedure assigns it.
pub fn is_moved_by_a_loop(world: &World, formal: Var) -> bool {
    let moves = |step: &Step| {
        matches!(step.command, Command::Loop(..))
            && world.code.touched(world.program, step).written.contains(&formal)
    };
    let is_parameter =
        |unit| world.program.body(unit).parameters.iter().any(|&id| world.program.var(id) == formal);
    let unit = world.code.unit_of(world.program, formal).filter(|_| formal.sort() == Sort::Word);
    unit.is_some_and(|unit| is_parameter(unit) && any_step(world, unit, moves))
}

/// Whether it, or any procedure that it calls, reads a field that `is_wanted` selects.
pub fn loads(world: &World, proc: ProcId, is_wanted: impl Fn(Field) -> bool) -> bool {
    reaches(
        world,
        proc,
        |step| matches!(step.command, Command::Primitive(Primitive::Load(.., field)) if is_wanted(field)),
    )
}

/// Likewise, whether it writes `field`.
pub fn stores(world: &World, proc: ProcId, field: Field) -> bool {
    reaches(
        world,
        proc,
        |step| matches!(step.command, Command::Primitive(Primitive::Store(_, it, _)) if it == field),
    )
}

fn reaches(world: &World, proc: ProcId, is_wanted: impl Fn(&Step) -> bool) -> bool {
    let (mut reached, mut done) = (vec![proc], 0);
    while let Some(&caller) = reached.get(done) {
        done += 1;
        reached.extend(world.callees(&mut world.code.body(Unit::Proc(caller)).steps.iter()));
        reached = reached.into_iter().unique().collect();
    }
    reached.into_iter().any(|proc| any_step(world, Unit::Proc(proc), &is_wanted))
}

/// Whether it uses its `formal` for nothing but to store it in fields that `is_harmless` selects.
pub fn only_stores(world: &World, proc: ProcId, formal: Var, is_harmless: impl Fn(Field) -> bool) -> bool {
    let formals = &world.code.body(Unit::Proc(proc)).formals;
    let (mut copies, own) = (vec![formal], Term::from(formal));
    // A value reaches a store through a temporary.
    let is_used = any_step(world, Unit::Proc(proc), |step| match &step.command {
        &Command::Primitive(Primitive::Copy(target, source)) if source == own => {
            copies.push(target);
            world.program.variable_of(target).is_some()
        }
        &Command::Primitive(Primitive::Store(address, field, value)) => {
            address == own || value.var().is_some_and(|var| copies.contains(&var)) && !is_harmless(field)
        }
        Command::Primitive(primitive) => primitive.operands().any(|var| copies.contains(&var)),
        Command::Lock(_, cell) | Command::Unlock(_, cell) => cell.is_some_and(|it| copies.contains(&it)),
        Command::Join(handle) => handle.var().is_some_and(|it| copies.contains(&it)),
        _ => step.sites().iter().any(|site| {
            let mut passed = site.actuals.iter().positions(|actual| copies.contains(actual));
            passed.any(|at| site.callee != proc || formals[at] != formal)
        }),
    });
    !is_used
}

/// The parameters whose arguments no caller looks at after the call.
pub fn spent_formals(world: &World, proc: ProcId) -> Vec<Var> {
    let is_kept = |at: usize| {
        world.program.units().any(|unit| {
            any_step(world, unit, |step| {
                let sites = step.sites();
                let mut actuals =
                    sites.iter().filter(|site| site.callee == proc).map(|site| site.actuals[at]);
                actuals.any(|actual| {
                    step.live_after.contains(&actual) || world.program.global_of(actual).is_some()
                })
            })
        })
    };
    let formals =
        &world.code.body(Unit::Proc(proc)).formals[..world.program.procs[proc].body.parameters.len()];
    formals.iter().enumerate().filter(|&(at, _)| !is_kept(at)).map(|(_, &formal)| formal).collect()
}

/// Whether `proc` has regions, but no loop or call, as one that takes or releases a lock.
pub fn only_synchronizes(world: &World, proc: ProcId) -> bool {
    !world.program.procs[proc].body.effects.entered.is_empty()
        && !any_step(world, Unit::Proc(proc), |step| {
            matches!(step.command, Command::Loop(..) | Command::Calls(_))
        })
}

//! Which locals may still be read. A state forgets the others, so that paths can merge.
//!
//! Forgetting only weakens a state, so a mistake here could lose a proof but not fake one.

use biabduce_prover::Var;

use super::code::{Block, Body, CallSite, Code, Command, Condition, Vars};
use crate::lang::{Annotations, Program, Unit};
use crate::limits::checkpoint;

pub fn annotate(program: &Program, annotations: &Annotations, code: &Code, unit: Unit, body: &mut Body) {
    let mut pass = Pass {
        program,
        annotations,
        code,
        at_return: body.formals.iter().copied().collect(),
        loops: Vec::new(),
        records: false,
    };
    if let Unit::Proc(_) = unit {
        body.keeps = pass.block(&mut body.steps, pass.at_return.clone());
    }
    (pass.at_return, pass.records) = (Vars::new(), true);
    body.reads = pass.block(&mut body.steps, Vars::new());
}

struct Pass<'a> {
    program: &'a Program,
    /// What they mention counts as read.
    annotations: &'a Annotations,
    code: &'a Code,
    at_return: Vars,
    /// For each open loop, what is live at its head and after it.
    loops: Vec<(Vars, Vars)>,
    records: bool,
}

fn join(a: Vars, b: Vars) -> Vars {
    if a.ptr_eq(&b) { a } else { a.union(b) }
}

impl Pass<'_> {
    fn read(&self, live: &mut Vars, vars: impl IntoIterator<Item = Var>) {
        for var in vars {
            if self.program.global_of(var).is_none() && !live.contains(&var) {
                live.insert(var);
            }
        }
    }

    fn block(&mut self, steps: &mut Block, mut live: Vars) -> Vars {
        for step in steps.iter_mut().rev() {
            checkpoint();
            let before = self.command(&mut step.command, live.clone());
            if self.records {
                (step.live_before, step.live_after) = (before.clone(), live);
            }
            live = before;
        }
        live
    }

    fn command(&mut self, command: &mut Command, mut live: Vars) -> Vars {
        match command {
            Command::Primitive(primitive) => {
                primitive
                    .target()
                    .filter(|target| live.contains(target))
                    .into_iter()
                    .for_each(|target| _ = live.remove(&target));
                self.read(&mut live, primitive.operands());
                live
            }
            Command::Sequence(steps) | Command::Region(_, steps) | Command::Alone(_, steps) => {
                self.block(steps, live)
            }
            Command::Assume(test) | Command::Assert(test) => self.condition(test, live),
            Command::If(test, yes, no) => {
                let after = join(self.block(yes, live.clone()), self.block(no, live));
                self.condition(test, after)
            }
            Command::Loop(id, body) => {
                let mut head = Vars::new();
                self.read(
                    &mut head,
                    self.annotations.loops.get(id).iter().flat_map(|invariant| invariant.free_vars()),
                );
                // One pass finds what is live at the head; a second is only needed to record it.
                let records = std::mem::replace(&mut self.records, false);
                for _ in 0..=usize::from(records) {
                    self.loops.push((head.clone(), live.clone()));
                    head = join(self.block(body, head.clone()), head);
                    self.loops.pop();
                    self.records = records;
                }
                head
            }
            Command::Calls(sites) => self.calls(sites, live),
            Command::Lock(_, cell) | Command::Unlock(_, cell) => {
                self.read(&mut live, *cell);
                live
            }
            Command::Fork(site, handle) => {
                handle.iter().for_each(|it| _ = live.remove(it));
                self.read(&mut live, site.actuals.iter().copied());
                live
            }
            Command::Join(handle) => {
                self.read(&mut live, handle.var());
                live
            }
            Command::Token(..) => live,
            Command::Only(_, steps) => join(self.block(steps, live.clone()), live),
            Command::Break => self.loops.last().map_or(live, |(_, after)| after.clone()),
            Command::Continue => self.loops.last().map_or(live, |(head, _)| head.clone()),
            Command::Return => self.at_return.clone(),
        }
    }

    fn calls(&self, sites: &[CallSite], mut live: Vars) -> Vars {
        let mut read = Vec::new();
        for site in sites {
            let parameters = self.program.procs[site.callee].body.parameters.len();
            // A recursive callee has no summary yet, and may read every argument.
            let callee = self.code.bodies.get(&Unit::Proc(site.callee));
            let contract = self.annotations.contracts.get(&site.callee);
            for (index, actual) in site.actuals.iter().enumerate() {
                let formal = callee.map(|callee| (callee, callee.formals[index]));
                if index >= parameters
                    || formal.is_some_and(|(callee, formal)| !callee.keeps.contains(&formal))
                {
                    live.remove(actual);
                }
                let required = |formal| {
                    contract.is_some_and(|cases| {
                        cases.iter().any(|case| case.pre.free_vars().any(|var| var == formal))
                    })
                };
                if index < parameters
                    && formal
                        .is_none_or(|(callee, formal)| callee.reads.contains(&formal) || required(formal))
                {
                    read.push(*actual);
                }
            }
        }
        self.read(&mut live, read);
        live
    }

    fn condition(&mut self, condition: &mut Condition, mut live: Vars) -> Vars {
        match condition {
            Condition::Any => live,
            Condition::Compare(_, a, b) => {
                self.read(&mut live, a.var().into_iter().chain(b.var()));
                live
            }
            Condition::After(steps, test) => {
                let after = self.condition(test, live);
                self.block(steps, after)
            }
            Condition::Not(inner) => self.condition(inner, live),
            Condition::And(both) => {
                let second = self.condition(&mut both[1], live.clone());
                self.condition(&mut both[0], join(second, live))
            }
        }
    }
}

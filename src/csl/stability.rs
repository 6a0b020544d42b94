//! Code keeps what it knows of a resource's variable between regions, as long as nothing that runs beside
//! it writes that variable. This holds for one that its thread `controls`, as in Owicki and Gries's
//! method, and in Smallfoot for one that a resource guards but does not list.

use rustc_hash::FxHashMap;

use crate::lang::{Argument, Call, Dialect, Program, Runners, ThreadId, TokenId, Unit, VarId};

type Variables = im::OrdSet<VarId>;

#[derive(Default)]
pub struct Stability {
    /// The globals that the rule covers. One that is passed by reference could be written under another name.
    covered: Variables,
    /// Those that a parallel call may write while the unit runs. A Smallfoot program has one thread at most.
    disturbed: FxHashMap<Unit, Variables>,
    runners: Option<Runners>,
}

impl Stability {
    pub fn new(program: &Program) -> Stability {
        if program.dialect != Dialect::Smallfoot && !program.has_ghosts() {
            return Stability::default();
        }
        let mut groups: Vec<(Unit, &[Call])> = Vec::new();
        for unit in program.units() {
            program.body(unit).block.walk(&mut |statement| groups.push((unit, statement.calls())));
        }
        groups.retain(|(_, calls)| !calls.is_empty());
        let mut covered: Variables = program.variables.ids().filter(|&id| program.is_global(id)).collect();
        let arguments = groups.iter().flat_map(|(_, calls)| *calls).flat_map(|call| &call.arguments);
        let references =
            arguments.filter_map(|it| if let Argument::Reference(id) = it { Some(id) } else { None });
        let listed = program.resources.values().filter(|_| !program.has_ghosts()).flat_map(|it| &it.listed);
        for variable in listed.chain(references) {
            covered.remove(variable);
        }
        let mut disturbed: FxHashMap<Unit, Variables> = FxHashMap::default();
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for &(caller, calls) in groups.iter().rev() {
                for call in calls {
                    let mut all = disturbed.get(&caller).cloned().unwrap_or_default();
                    for other in calls.iter().filter(|&other| !std::ptr::eq(other, call)) {
                        let effects = &program.procs[other.callee].body.effects;
                        all.extend(effects.variables.keys().copied().filter(|&id| effects.writes(id)));
                    }
                    let known = disturbed.entry(Unit::Proc(call.callee)).or_default();
                    all.into_iter().for_each(|id| changed |= known.insert(id).is_none());
                }
            }
        }
        Stability { covered, disturbed, runners: program.has_ghosts().then(|| Runners::new(program)) }
    }

    pub fn covers(&self, variable: VarId) -> bool {
        self.runners.is_none() && self.covered.contains(&variable)
    }

    /// The one thread for which the proof of `root` speaks.
    fn runner(&self, program: &Program, root: Unit) -> Option<ThreadId> {
        self.runners.as_ref()?.sole_runner(program, root)
    }

    /// Whether only `unit` itself can change `variable` while it runs.
    pub fn holds(&self, program: &Program, [root, unit]: [Unit; 2], variable: VarId) -> bool {
        let is_controlled =
            || self.runner(program, root).is_some_and(|it| program.threads[it].controls.contains(&variable));
        self.covered.contains(&variable)
            && (self.runners.is_none() || is_controlled())
            && self.disturbed.get(&unit).is_none_or(|disturbed| !disturbed.contains(&variable))
    }

    pub fn is_sole_writer(&self, program: &Program, root: Unit, variable: VarId) -> bool {
        let writer = self.runners.as_ref().and_then(|it| it.sole_writer(program, variable));
        writer
            .is_some_and(|it| self.runner(program, root) == writer && !program.threads[it].body.effects.forks)
    }

    /// A token reaches no other thread, resource or parallel call if only this thread ever takes one.
    pub fn holds_all(&self, program: &Program, [root, unit]: [Unit; 2], id: TokenId) -> bool {
        let (Some(runners), Some(thread)) = (&self.runners, self.runner(program, root)) else { return false };
        let token = &program.tokens[id];
        runners.sole_writer(program, token.own) == Some(thread)
            && !runners.is_forked(unit)
            && token.purses.is_empty()
            && program.threads.iter().all(|(other, it)| other == thread || !it.body.holds.contains_key(&id))
    }
}

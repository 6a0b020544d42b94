//! Smallfoot's rule for a variable that a resource guards but does not list: code keeps what it knows
//! of one between regions, as long as nothing that runs beside it writes that variable.

use rustc_hash::FxHashMap;

use crate::lang::{Argument, Call, Dialect, Program, Unit, VarId};

type Variables = im::OrdSet<VarId>;

#[derive(Default)]
pub struct Stability {
    /// The globals that the rule covers. One that is passed by reference could be written under another name.
    covered: Variables,
    /// Those that a parallel call may write while the unit runs. A Smallfoot program has one thread at most.
    disturbed: FxHashMap<Unit, Variables>,
}

impl Stability {
    pub fn new(program: &Program) -> Stability {
        if program.dialect != Dialect::Smallfoot {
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
        for variable in program.resources.values().flat_map(|resource| &resource.listed).chain(references) {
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
        Stability { covered, disturbed }
    }

    pub fn covers(&self, variable: VarId) -> bool {
        self.covered.contains(&variable)
    }

    /// Whether only `unit` itself can change `variable` while it runs.
    pub fn holds(&self, unit: Unit, variable: VarId) -> bool {
        self.covers(variable)
            && self.disturbed.get(&unit).is_none_or(|disturbed| !disturbed.contains(&variable))
    }
}

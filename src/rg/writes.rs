//! The conditional-writes domain: for each variable, the states in which it may be written.

use itertools::Itertools;

use super::interference::{Action, Conditions, InterferenceDomain};
use super::state::StateDomain;
use crate::budget::{Budget, Limited};
use crate::lang::ThreadId;
use crate::lang::graph::{Command, EdgeId, Graphs, Symbol};

pub struct ConditionalWrites<'a> {
    pub graphs: &'a Graphs,
    pub budget: &'a Budget,
    /// The paper's N.
    pub precision: usize,
    pub is_transitive: bool,
}

impl<D: StateDomain> InterferenceDomain<D> for ConditionalWrites<'_> {
    /// Section 4.3, for a whole atomic step, and with the writer's locals reduced away as in Section 5.
    fn transitions(&self, thread: ThreadId, edge: EdgeId, states: &D) -> Vec<(Action, D)> {
        let commands = &self.graphs.threads[thread].edges[edge].commands;
        if !commands.iter().flat_map(Command::writes).any(|symbol| self.graphs.is_global(symbol)) {
            return Vec::new();
        }
        let (mut before, mut written) = (states.clone(), Vec::new());
        for command in commands {
            if let Command::Assume(test) | Command::Assert(test, _) = command
                && !test.mentions(|symbol| written.contains(&symbol))
            {
                before = before.assume(test, true);
            }
            written.extend(command.writes());
        }
        // What the step does not write, it finds as it leaves it.
        let before = before.meet(&before.clone().run(commands).havoc(|symbol| written.contains(&symbol)));
        let condition = before.havoc(|symbol| !self.graphs.is_global(symbol));
        let globals = written.into_iter().filter(|&symbol| self.graphs.is_global(symbol));
        globals.map(|symbol| (Action::Write(symbol), condition.clone())).collect()
    }

    fn rely(&self, guarantees: Conditions<D>) -> Limited<Conditions<D>> {
        if self.is_transitive { close(guarantees, self.budget) } else { Ok(guarantees) }
    }

    fn stabilise(&self, rely: &Conditions<D>, mut states: D) -> Limited<D> {
        if self.is_transitive {
            return stabilise(rely, &states, self.precision, self.budget);
        }
        let mut fresh = states.clone();
        while !fresh.is_bottom() {
            fresh = states.join(stabilise(rely, &fresh, self.precision, self.budget)?, None);
        }
        Ok(states)
    }

    fn reaches_fixpoint(&self) -> bool {
        !self.is_transitive
    }
}

fn writes<D>(conditions: &Conditions<D>) -> impl Iterator<Item = (Symbol, &D)> {
    conditions.iter().filter_map(|(action, condition)| match action {
        Action::Write(symbol) => Some((*symbol, condition)),
        Action::Transition(..) => None,
    })
}

/// A walk over the sets of variables that one step can write together, small sets first.
struct Subsets<'a, D> {
    /// In order, as is `chosen`.
    candidates: Vec<(Symbol, &'a D)>,
    chosen: Vec<Symbol>,
    result: D,
    budget: &'a Budget,
}

impl<D: StateDomain> Subsets<'_, D> {
    fn is_chosen(&self, symbol: Symbol) -> bool {
        self.chosen.binary_search(&symbol).is_ok()
    }

    /// Whether `symbol` is in some set that extends the present one by candidates from `index` on.
    fn may_be_chosen(&self, symbol: Symbol, index: usize) -> bool {
        self.is_chosen(symbol)
            || self.candidates[index..].binary_search_by_key(&symbol, |pair| pair.0).is_ok()
    }

    fn spend(&self, states: &D, index: usize) -> Limited<()> {
        self.budget
            .spend(states.size() * (1 + self.result.boxes().len() + self.candidates[index].1.boxes().len()))
    }

    /// Adds X to the result, and gathers in `coarse` the states and the variables of Y.
    fn stabilise(
        &mut self,
        states: &D,
        start: usize,
        precision: usize,
        coarse: &mut (D, Vec<Symbol>),
    ) -> Limited<()> {
        for index in start..self.candidates.len() {
            self.spend(states, index)?;
            // Beyond the paper: stop once even writing all the rest would add nothing.
            if self.result.includes(&states.clone().havoc(|symbol| self.may_be_chosen(symbol, index))) {
                break;
            }
            let (symbol, condition) = self.candidates[index];
            let allowed = states.meet(condition);
            // Appendix B.1.
            if allowed.is_bottom() {
                continue;
            }
            self.chosen.push(symbol);
            if self.chosen.len() <= precision {
                self.result.join(allowed.clone().havoc(|symbol| self.is_chosen(symbol)), None);
                self.stabilise(&allowed, index + 1, precision, coarse)?;
            } else {
                let later = self.candidates[index + 1..].iter().filter(|(_, other)| allowed.overlaps(other));
                coarse.1.extend(later.map(|pair| pair.0).chain(self.chosen.iter().copied()));
                coarse.1.sort_unstable();
                coarse.1.dedup();
                coarse.0.join(allowed, None);
            }
            self.chosen.pop();
        }
        Ok(())
    }

    /// Adds formula (4) for `target` to the result. `together` is the meet for the present set.
    fn close(&mut self, target: &D, together: &D, start: usize) -> Limited<()> {
        for index in start..self.candidates.len() {
            self.spend(together, index)?;
            let widest = target.clone().havoc(|symbol| self.may_be_chosen(symbol, index));
            if self.result.includes(&widest.meet(together)) {
                break;
            }
            let (symbol, condition) = self.candidates[index];
            let together = together.meet(condition);
            self.chosen.push(symbol);
            let loosened = target.clone().havoc(|symbol| self.is_chosen(symbol));
            self.result.join(loosened.meet(&together), None);
            // Appendix B.2, optimisation 2.
            if !loosened.includes(&together) {
                self.close(target, &together, index + 1)?;
            }
            self.chosen.pop();
        }
        Ok(())
    }
}

/// `stabilise_N` of Section 4.2: `states`, and all that one step of `rely` leads to.
pub fn stabilise<D: StateDomain>(
    rely: &Conditions<D>,
    states: &D,
    precision: usize,
    budget: &Budget,
) -> Limited<D> {
    let candidates = writes(rely).filter(|(_, condition)| states.overlaps(condition)).collect();
    let mut subsets = Subsets { candidates, chosen: Vec::new(), result: states.clone(), budget };
    let mut coarse = (D::default(), Vec::new());
    subsets.stabilise(states, 0, precision, &mut coarse)?;
    subsets.result.join(coarse.0.havoc(|symbol| coarse.1.binary_search(&symbol).is_ok()), None);
    Ok(subsets.result)
}

/// Section 4.4: weakens the conditions until two steps are one.
pub fn close<D: StateDomain>(mut conditions: Conditions<D>, budget: &Budget) -> Limited<Conditions<D>> {
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for action in conditions.keys().copied().collect_vec() {
            let target = &conditions[&action];
            // Appendix B.2, optimisation 1.
            let candidates = writes(&conditions).filter(|&(symbol, _)| target.constrains(symbol)).collect();
            let mut subsets = Subsets { candidates, chosen: Vec::new(), result: target.clone(), budget };
            subsets.close(target, &D::top(), 0)?;
            let weaker = subsets.result;
            changed |= super::interference::join(&mut conditions, [(action, weaker)], None);
        }
    }
    Ok(conditions)
}

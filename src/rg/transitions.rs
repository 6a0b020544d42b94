//! Guarded transitions: the environment of a succinct automaton, as in Algorithm 1 of Zhang et al.

use super::interference::{Action, Conditions, InterferenceDomain};
use super::state::StateDomain;
use super::widening::Widening;
use crate::budget::{Budget, Limited};
use crate::lang::graph::{Command, EdgeId, Graphs, Symbol, Term};
use crate::lang::{Id, Operator, ThreadId};

pub struct GuardedTransitions<'a> {
    pub graphs: &'a Graphs,
    pub budget: &'a Budget,
    pub widening: &'a Widening,
    /// Locals that are true in at most one thread. Setting one takes it from the others.
    pub tokens: &'a [Symbol],
}

impl GuardedTransitions<'_> {
    /// Where a thread's local is kept while another thread, perhaps a copy of it, takes a step.
    fn shadow(&self, local: Symbol) -> Symbol {
        Symbol::new(local.index() + self.graphs.symbols.len())
    }

    fn unshadowed(&self, symbol: Symbol) -> Symbol {
        Symbol::new(symbol.index() % self.graphs.symbols.len())
    }

    /// `Post_Env` for one transition.
    fn post<D: StateDomain>(&self, mut states: D, commands: &[Command]) -> D {
        for &token in self.tokens {
            let both = Term::binary(Operator::And, Term::Flag(token), Term::Flag(self.shadow(token)));
            states = states.assume(&both, false);
            if commands.iter().flat_map(Command::writes).any(|written| written == token) {
                states = states.post(&Command::set(self.shadow(token), Term::Bool(false)));
            }
        }
        states
            .run(commands)
            .havoc(|symbol| self.unshadowed(symbol) == symbol && !self.graphs.is_global(symbol))
    }
}

impl<D: StateDomain> InterferenceDomain<D> for GuardedTransitions<'_> {
    /// `GenEnvTrans` for one edge.
    fn transitions(&self, thread: ThreadId, edge: EdgeId, states: &D) -> Vec<(Action, D)> {
        let commands = &self.graphs.threads[thread].edges[edge].commands;
        if !commands.iter().flat_map(Command::writes).any(|symbol| self.graphs.is_global(symbol))
            || states.clone().run(commands).is_bottom()
        {
            return Vec::new();
        }
        let read: Vec<Symbol> =
            commands.iter().flat_map(Command::reads).chain(self.tokens.iter().copied()).collect();
        let guard = states.clone().havoc(|symbol| !self.graphs.is_global(symbol) && !read.contains(&symbol));
        vec![(Action::Transition(thread, edge), guard)]
    }

    fn stabilise(&self, rely: &Conditions<D>, states: D) -> Limited<D> {
        let mut all = states
            .renamed(|symbol| Some(if self.graphs.is_global(symbol) { symbol } else { self.shadow(symbol) }));
        let mut fresh = all.clone();
        for round in 0.. {
            let mut next = D::default();
            for (&action, guard) in rely {
                self.budget.spend(fresh.size() * guard.boxes().len())?;
                let (Action::Transition(thread, edge), allowed) = (action, fresh.meet(guard)) else {
                    continue;
                };
                if !allowed.is_bottom() {
                    self.budget.spend(allowed.size() * (all.boxes().len() + 4 * allowed.boxes().len()))?;
                    let after = self.post(allowed, &self.graphs.threads[thread].edges[edge].commands);
                    next.join(all.join(after, self.widening.in_round(round)), None);
                }
            }
            if next.is_bottom() {
                break;
            }
            fresh = next;
        }
        Ok(all.renamed(|symbol| Some(self.unshadowed(symbol))))
    }
}

//! What tokens lend and promise, and what parallel calls read together, as the forward search finds it out.

use std::sync::Arc;

use biabduce_prover::{Access, Conjuncts, Field, Formula, Heap, Permission, Prover, Term, Var};
use itertools::Itertools;

use super::Run;
use crate::csl::code::CallSite;
use crate::csl::{Demand, Heir, Outcome, State};
use crate::lang::{CALLER, TokenId};
use crate::synth::trail::Mark;
use crate::synth::usage::{loads, stores};

/// The conjunction of `facts`. A disjunction is left out where those before it imply it.
pub fn all_of(prover: &Prover, facts: &[Formula]) -> Arc<Formula> {
    let and = |all: Vec<Heap>, fact: &Formula| {
        let both = |heap: Heap| match fact.len() > 1 && prover.proves(&heap, fact).unwrap_or(false) {
            true => vec![heap],
            false => fact.iter().filter_map(|it| heap.star(it)).collect(),
        };
        all.into_iter().flat_map(both).collect()
    };
    Arc::new(facts.iter().fold(vec![Heap::emp()], and).into_iter().collect())
}

impl<'a> Run<'a> {
    pub(super) fn receive_loan(
        &mut self,
        token: TokenId,
        access: Access,
        state: &State<Mark>,
    ) -> Outcome<Vec<State<Mark>>> {
        let (heir, mut states) = (Heir::Token(token), Vec::new());
        let share = &self.rules.shares.of[&heir];
        for (disjunct, donors) in share.disjuncts.iter().zip(&share.donors) {
            for State { heap, tag } in self.with_loan(token, std::slice::from_ref(disjunct), access, state)? {
                states.push(State { heap, tag: self.rules.trail.received(tag, heir, donors, None) });
            }
        }
        Ok(states)
    }

    /// Drops the facts of a guessed promise that `heap` breaks, as Houdini does. Says whether there were any.
    pub(super) fn weaken_promise(&mut self, id: TokenId, heap: &Heap, demand: &Demand) -> Outcome<bool> {
        let (program, Some(guesses)) = (self.world.program, self.rules.shares.promises.get(&id)) else {
            return Ok(false);
        };
        let values =
            program.tokens[id].values.iter().map(|pair| pair.map(|it| program.var(it))).collect_vec();
        let is_of_other = demand.goals.iter().any(|goal| values.iter().any(|it| goal.mentions(it[1])));
        let image =
            |var: Var| values.iter().find(|it| is_of_other && it[0] == var).map_or(var, |it| it[1]).into();
        let mut kept = Vec::new();
        for guess in guesses {
            let goal = guess.revise(|parts| parts.substitute(image));
            if self.prover.frames(heap, &goal, &[])?.is_some() {
                kept.push(guess.clone());
            }
        }
        let is_weaker = kept.len() < guesses.len();
        self.rules.known.promises.insert(id, all_of(self.prover, &kept));
        self.rules.shares.promises.insert(id, kept);
        self.rules
            .shares
            .grown
            .extend(program.tokens[id].home.filter(|_| is_weaker).map(|it| Heir::Resource(it.0)));
        Ok(is_weaker)
    }

    /// Lets `site` only read what a parallel call reaches too, but for the fields that it alone uses.
    pub(super) fn share_with_siblings(
        &self,
        site: &CallSite,
        all: &[CallSite],
        heap: &Heap,
        inside: &mut Conjuncts,
    ) {
        let (program, siblings) =
            (self.world.program, all.iter().filter(|other| !std::ptr::eq(*other, site)));
        let mut shared: Vec<(Term, &CallSite)> = Vec::new();
        for sibling in siblings {
            let globals = program.procs[sibling.callee]
                .body
                .effects
                .variables
                .keys()
                .filter(|&&it| program.is_global(it));
            let vars =
                self.bindings(sibling).into_iter().map(|it| it.1).chain(globals.map(|&it| program.var(it)));
            let (roots, mut reached) =
                (vars.map(|var| heap.resolve(var.into())).collect_vec(), heap.conjuncts().clone());
            reached.split_off_unreachable(|term| roots.contains(&term));
            shared.extend(reached.starts().map(|start| (start, sibling)));
        }
        let mut common = inside.split_off(|start| shared.iter().any(|it| it.0 == start));
        let owned = common.cells.iter().map(|cell| cell.permission().clone()).collect_vec();
        // Each call has tokens of its own if any of them takes or gives back one.
        let is_dealt =
            |id: TokenId| all.iter().any(|it| self.assigns(it, program.var(program.tokens[id].own)));
        common.reassign(|access| match access {
            Access::Read(lender) if TokenId::of(lender).is_some_and(is_dealt) => access,
            _ => Access::Read(CALLER),
        });
        for (cell, before) in std::mem::take(&mut common.cells).into_iter().zip(owned) {
            let rivals = shared.iter().filter(|it| it.0 == cell.address).map(|it| it.1.callee).collect_vec();
            let uses = |proc, field: Field| {
                loads(self.world, proc, |it| it == field) || stores(self.world, proc, field)
            };
            let is_own =
                |field| stores(self.world, site.callee, field) && !rivals.iter().any(|&it| uses(it, field));
            let is_theirs =
                |field| !uses(site.callee, field) && rivals.iter().any(|&it| stores(self.world, it, field));
            let fields = program
                .fields
                .ids()
                .map(|id| program.field(id))
                .filter(|&it| !biabduce_prover::Names::is_content(program, it));
            let used = fields.clone().filter(|&it| uses(site.callee, it) && before.to(it) != Access::Denied);
            let access = |field| if is_own(field) { before.to(field) } else { Access::Read(CALLER) };
            let permission = match fields.clone().any(|it| is_own(it) || is_theirs(it)) {
                true => used.fold(Permission::uniform(Access::Denied), |all, it| all.with(it, access(it))),
                false => cell.permission().clone(),
            };
            common.cells.extend(cell.under(permission));
        }
        inside.append(common);
    }
}

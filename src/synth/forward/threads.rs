//! What a thread is given when it is forked. Its contract has a case for each such state.

use std::sync::Arc;

use biabduce_prover::{Heap, Term, Var};
use itertools::Itertools;

use super::Run;
use super::entries::Callee;
use super::gifts::{Gift, Receiver};
use crate::csl::code::CallSite;
use crate::csl::{Outcome, Owner, State, next_ghost};
use crate::lang::{Contract, Unit, ghost_number};
use crate::synth::outlook::{Horizon, Start};
use crate::synth::trail::Mark;

impl<'a> Run<'a> {
    pub(super) fn summarize_thread(
        &mut self,
        site: &'a CallSite,
        state: &State<Mark>,
    ) -> Outcome<Arc<Contract>> {
        let mut cases = Contract::new();
        for entry in self.gifts(site, state, Callee::Thread)? {
            cases.extend(
                self.summarize(site, entry, state.tag, Callee::Thread)?
                    .iter()
                    .flat_map(|it| it.contract.iter().cloned()),
            );
        }
        Ok(Arc::new(cases))
    }

    /// The states in which the callee starts if it gets only what it will use.
    pub(super) fn gifts(
        &mut self,
        site: &'a CallSite,
        state: &State<Mark>,
        callee: Callee,
    ) -> Outcome<Vec<Heap>> {
        let (first, mut entries) = (next_ghost(&state.heap), Vec::new());
        self.with_names(state.clone(), Term::NIL, |ex, state, _| {
            let heap = &state.heap;
            let [receiver, giver] =
                [Start::Into(site), Start::After(site)].map(|it| ex.outlook(it, heap, Horizon::Join));
            let is_global =
                |var: &Var| ex.owner(*var) == Owner::ReadOnly && ex.world.program.global_of(*var).is_some();
            let actuals = ex.bindings(site).into_iter().map(|it| it.1);
            let roots =
                actuals.chain(heap.free_vars().filter(is_global)).map(|it| heap.resolve(it.into())).collect();
            let gift =
                Gift { roots, giver: &giver, receiver: Receiver::Thread(Unit::Proc(site.callee), &receiver) };
            for mut given in ex.describe(&state, &gift, site.span)? {
                // What the giver's cells point to keeps its name, so that they find it again.
                let starts = given.starts().collect_vec();
                let kept = heap
                    .cells
                    .iter()
                    .filter(|it| !starts.contains(&it.address))
                    .flat_map(|it| it.terms())
                    .collect_vec();
                given.hide(|var| {
                    ghost_number(var) >= Some(first)
                        && !(kept.contains(&var.into()) && starts.contains(&var.into()))
                });
                entries.extend(given.close().and_then(|heap| ex.entry_state(site, &[], &heap, callee)));
            }
            Ok(Vec::new())
        })?;
        Ok(entries)
    }
}

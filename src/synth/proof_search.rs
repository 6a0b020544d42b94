//! ProofSearch (section 5.2): proves one thread from the specs of its regions. It is rule BA-seq
//! with every anti-frame required to be `emp`; the first that is not ends the failing path.

use super::forward::{Run, Stuck};
use super::trail::{Link, Mark};
use crate::csl::code::{Command, Step};
use crate::csl::{Application, Obligation, Outcome, State, next_ghost};
use crate::lang::{Contract, RegionId, Unit, ghost_number};

impl<'a> Run<'a> {
    /// `None` if `unit` has a proof. Otherwise the failing path, which ends at the mark.
    pub fn proof_search(&mut self, unit: Unit) -> Outcome<Option<Stuck>> {
        self.rules.summaries.clear();
        self.run_unit(unit)?;
        Ok(std::mem::take(&mut self.rules.stuck).into_iter().next())
    }

    /// BA-seq at a region: gives up the precondition, keeps the frame, and gains the postcondition.
    pub(super) fn pass_by_spec(
        &mut self,
        step: &'a Step,
        id: RegionId,
        spec: &Contract,
        state: State<Mark>,
    ) -> Outcome<Vec<State<Mark>>> {
        let written = self.world.code.touched(self.world.program, step).written;
        let obligation = Obligation::Region(self.world.program.regions[id].resource);
        let first_ghost = next_ghost(&state.heap);
        let mut after = Vec::new();
        for pending in self.give(
            &Application { cases: spec, renaming: &[], span: step.span, obligation },
            state,
            first_ghost,
        )? {
            let Some(heap) = pending.frame.heap.hide(|var| written.contains(&var)) else { continue };
            let tag = self.rules.trail.extend(pending.frame.tag, Link::Region(id));
            let is_own = |var| ghost_number(var).is_some_and(|number| number >= first_ghost);
            let ends =
                self.starred(&State { heap, tag }, &pending.post.into_iter().flatten().collect::<Vec<_>>())?;
            after.extend(
                ends.into_iter().filter_map(|end| Some(State { heap: end.heap.hide(is_own)?, ..end })),
            );
        }
        Ok(after)
    }
}

/// Whether a spec can stand for `step`: a triple says nothing of leaving by `break` or `return`.
pub fn ends_normally(step: &Step) -> bool {
    match &step.command {
        Command::Break | Command::Continue | Command::Return => false,
        Command::Sequence(steps) | Command::Region(_, steps) => steps.iter().all(ends_normally),
        Command::If(_, yes, no) => yes.iter().chain(no).all(ends_normally),
        Command::Loop(..) => {
            let mut returns = false;
            step.walk(&mut |inner| returns |= matches!(inner.command, Command::Return));
            !returns
        }
        _ => true,
    }
}

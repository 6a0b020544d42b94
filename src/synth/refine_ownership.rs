//! RefineOwnership (Algorithm 2): lets a region on the failing path hand over the missing cell.

use std::rc::Rc;

use biabduce_prover::{Cell, Conjuncts, Field, Formula, Heap, Segment, Sort, Term, Var};
use rustc_hash::FxHashMap;

use super::comp_specs::{Needs, Opened, extended};
use super::components::Region;
use super::footprint::Footprint;
use super::forward::Stuck;
use super::trail::{Lead, Link, Path, Trail, Walk};
use super::{Event, Question, Search};
use crate::csl::{Demand, Obligation, Outcome, State};
use crate::lang::{Annotations, RegionId, ResourceId, ghost_number, or_emp};

impl<'a> Search<'a> {
    /// Algorithm 2: tries RefOwn at each region of the failing path, from the last to the first,
    /// until it changes an invariant.
    pub(super) fn refine_ownership(
        &self,
        stuck: &Stuck,
        trail: &Trail,
        regions: &FxHashMap<RegionId, Region<'a>>,
        known: &Annotations,
    ) -> Outcome<Option<(ResourceId, Formula)>> {
        let program = self.world.program;
        let mut walk = Walk::new(stuck.missing.iter().map(|path| Lead::new(stuck.mark, path.clone(), ())));
        while let Some((lead, Link::Region(id))) = walk.next(trail, |var| program.global_of(var).is_some()) {
            let region = regions[id];
            if !self.component.written.invariants.contains_key(&region.resource)
                && let Some(invariant) = self.ref_own(region, &lead.path, known)?
            {
                return Ok(Some((region.resource, invariant)));
            }
            if !self.world.code.touched(program, region.step).written.contains(&lead.path.root) {
                walk.pass(trail, lead);
            }
        }
        Ok(None)
    }

    /// RefOwn: solves `Q ∗ A ⊢ I ∗ P′ ∗ F` at the end of the region, where `P′` is what the rest of
    /// the path needs, and adds `[A]^sha` to the invariant.
    fn ref_own(&self, region: Region<'a>, missing: &Path, known: &Annotations) -> Outcome<Option<Formula>> {
        let current = or_emp(known.invariants.get(&region.resource));
        let Some(needed) = footprint_of(missing) else { return Ok(None) };
        let goals = current.star(&needed.clone().into());
        let demand = Demand {
            span: region.step.span,
            obligation: Obligation::Release(region.resource),
            goals: &goals,
            flexible: &[],
        };
        let (mut needs, mut question) = (Vec::new(), None);
        for disjunct in current.iter() {
            let Some(mut opened) = self.open(region, known, disjunct)? else {
                needs.push(Needs::default());
                continue;
            };
            let mut paths = Vec::new();
            for end in std::mem::take(&mut opened.ends) {
                let answers: Vec<_> =
                    opened.ex.take(end.clone(), &demand)?.into_iter().map(|(_, rest)| rest.tag).collect();
                if self.events.is_some() && question.is_none() {
                    question = answers
                        .iter()
                        .find_map(|answer| self.question(&opened, &end, answer, &current, &needed));
                }
                paths.extend(answers);
            }
            needs.push(opened.needs(*self, &paths, true));
        }
        let invariant = extended(&current, &needs);
        if invariant == *current || invariant.iter().all(|heap| heap.size() == 0) {
            return Ok(None);
        }
        if let Some(question) = question {
            self.note(|| Event::Refined {
                resource: region.resource,
                region: region.id,
                question: Box::new(question),
                invariant: invariant.clone(),
            });
        }
        Ok(Some(invariant))
    }

    /// The question that led to `answer`, without the ghosts that only the search needs.
    fn question(
        &self,
        opened: &Opened,
        end: &State<Rc<Footprint>>,
        answer: &Footprint,
        invariant: &Formula,
        needed: &Heap,
    ) -> Option<Question> {
        let shared = opened.shared_part(answer).filter(|shared| shared.size() > 0)?;
        let held = end.heap.hide(|var| ghost_number(var).is_some())?;
        let solution = self
            .aside(|search| {
                search.prover.bi_abduce(&held.clone().into(), &invariant.star(&needed.clone().into()))
            })
            .ok()?
            .into_iter()
            .next();
        // Where no variable names the cell any more, the answer can only be put in terms of the entry.
        let (antiframe, frame) = solution.map_or_else(
            || (shared.clone(), Formula::emp()),
            |solution| (solution.antiframe, solution.frame),
        );
        Some(Question { held, needed: needed.clone(), antiframe, frame, shared })
    }
}

/// `P′`: the cells along `path`. Code that follows a link is taken to walk the whole list.
fn footprint_of(path: &Path) -> Option<Heap> {
    let links = path.fields.iter().rev().take_while(|&&field| field == Field::NEXT).count();
    let mut parts = Conjuncts::default();
    let mut at = Term::from(path.root);
    for (&field, index) in path.fields[..path.fields.len() - links].iter().zip(0..) {
        let content = Var::existential(index, Sort::Word).into();
        parts.cells.push(Cell::new(at).with(field, content));
        at = content;
    }
    match links {
        0 => parts.cells.push(Cell::new(at)),
        _ => parts.segments.push(Segment { from: at, to: Term::NIL }),
    }
    parts.close()
}

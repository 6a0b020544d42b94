//! The bottom-up analysis of Calcagno, Distefano, O'Hearn and Yang: runs code from nothing, and
//! abduces into its precondition whatever it turns out to need (rule BA-seq).
//!
//! Ghosts stand for the values on entry. Loops are only unrolled, so the result is a guess.

use std::rc::Rc;

use biabduce_prover::{Aliasing, Atom, Conjuncts, Field, GaveUp, Heap, Sort, Term, Var};
use itertools::Itertools;

use super::Search;
use super::abstraction::decide_emptiness;
use crate::csl::code::Step;
use crate::csl::{Demand, Executor, Flow, Move, Obligation, Outcome, Owner, Rules, State};
use crate::lang::{Annotations, LoopId, Unit, ghost, ghost_number};

pub type Abduction<'a> = Executor<'a, Abducing>;

pub struct Abducing {
    known: Annotations,
    fields: Vec<Field>,
    has_counters: bool,
    /// Whether there was a path that no precondition could help.
    pub is_stuck: bool,
    /// The paths that stay in a loop.
    pub endless: Vec<Rc<Footprint>>,
}

/// What one path has required of the state on entry, in terms of ghosts.
#[derive(Clone, Default, PartialEq)]
pub struct Footprint {
    pub abduced: Conjuncts,
    /// The tests that led down this path.
    pub conditions: Vec<Atom>,
    ghosts: u32,
}

/// A state on entry, with a ghost for each value.
pub struct Entry {
    /// The part that was given, in terms of ghosts.
    pub given: Conjuncts,
    /// Each input and the ghost of its value.
    pub inputs: Vec<(Var, Var)>,
    pub state: State<Rc<Footprint>>,
}

/// Three rounds show α a chain to fold.
const UNROLLINGS: usize = 3;

const MOST_PATHS: usize = 64;

impl<'a> Search<'a> {
    pub(super) fn abduction(&self, known: Annotations, unit: Unit) -> Abduction<'a> {
        // With ghosts, only a procedure that nothing calls gets a footprint, and its formulas must read back.
        let program = self.world.program;
        let is_hidden = |&it: &Field| {
            program.is_of_handle(it) || self.is_sharing() && biabduce_prover::Names::is_content(program, it)
        };
        let fields = self.precision.fields(program).filter(|it| !is_hidden(it)).collect();
        Executor::new(
            self.world,
            self.prover,
            unit,
            Abducing {
                known,
                fields,
                has_counters: self.precision.has_counters,
                is_stuck: false,
                endless: Vec::new(),
            },
        )
    }
}

impl Footprint {
    fn fresh(&mut self, sort: Sort) -> Var {
        self.ghosts += 1;
        ghost(self.ghosts - 1, sort)
    }

    /// Gives a ghost to each existential of `parts`, and to each field that may be read.
    fn ground(&mut self, parts: &mut Conjuncts, fields: &[Field]) {
        let base = self.ghosts;
        self.ghosts += parts.existential_bound();
        parts.substitute(|var| {
            if var.is_existential() { ghost(base + var.index(), var.sort()) } else { var }.into()
        });
        for cell in &mut parts.cells {
            for &field in fields {
                if cell.get(field).is_none() {
                    cell.set(field, self.fresh(field.sort()).into());
                }
            }
        }
    }
}

impl Entry {
    /// `parts`, which speak of ghosts, as a formula about the inputs that `keep` selects.
    pub fn in_program_terms(&self, mut parts: Conjuncts, keep: impl Fn(Var) -> bool) -> Option<Heap> {
        parts.pure.extend(
            self.inputs
                .iter()
                .filter(|&&(input, _)| keep(input))
                .map(|&(input, value)| Atom::Eq(input.into(), value.into())),
        );
        parts.hide(|var| ghost_number(var).is_some());
        parts.close()
    }
}

impl<'a> Abduction<'a> {
    /// The state in which `given` holds of `inputs`. Earlier inputs are preferred as names.
    pub fn entry(&self, inputs: impl IntoIterator<Item = Var>, given: &Heap) -> Option<Entry> {
        let mut footprint = Footprint::default();
        let changing = inputs
            .into_iter()
            .chain(given.free_vars())
            .unique()
            .filter(|&var| self.owner(var) != Owner::ReadOnly);
        let inputs = changing.map(|var| (var, footprint.fresh(var.sort()))).collect_vec();
        let mut given = given.conjuncts().clone();
        given.substitute(|var| {
            inputs.iter().find(|&&(input, _)| input == var).map_or(var, |&(_, value)| value).into()
        });
        footprint.ground(&mut given, &self.rules.fields);
        let mut now = given.clone();
        now.pure.extend(inputs.iter().map(|&(input, value)| Atom::Eq(input.into(), value.into())));
        Some(Entry { given, inputs, state: State { heap: now.close()?, tag: Rc::new(footprint) } })
    }

    /// A term for the value of `term` that means the same on entry.
    fn on_entry(&self, heap: &Heap, term: Term) -> Option<Term> {
        let value = heap.resolve(term);
        let is_fixed = |var: Var| ghost_number(var).is_some() || self.owner(var) == Owner::ReadOnly;
        let names = heap
            .free_vars()
            .chain(term.var())
            .filter(|&var| is_fixed(var) && heap.resolve(var.into()) == value);
        Some(value).filter(|value| value.is_constant()).or_else(|| names.min().map(Term::from))
    }

    /// `state` with each of `antiframes` that can be supplied. If none can, the path is stuck.
    fn repair(&mut self, state: State<Rc<Footprint>>, antiframes: &[Heap]) -> Vec<State<Rc<Footprint>>> {
        let repaired = antiframes.iter().filter_map(|antiframe| self.supply(&state, antiframe)).collect_vec();
        self.rules.is_stuck |= repaired.is_empty();
        repaired
    }

    /// `state` with `antiframe` added to its heap and to its precondition, if that can name it.
    fn supply(&self, state: &State<Rc<Footprint>>, antiframe: &Heap) -> Option<State<Rc<Footprint>>> {
        let mut added = antiframe.conjuncts().clone();
        let names: Vec<(Var, Term)> = antiframe
            .free_vars()
            .map(|var| Some((var, self.on_entry(&state.heap, var.into())?)))
            .collect::<Option<_>>()?;
        added.substitute(|var| {
            names.iter().find(|&&(other, _)| other == var).map_or(var.into(), |&(_, name)| name)
        });
        let mut footprint = Footprint::clone(&state.tag);
        footprint.ground(&mut added, &self.rules.fields);
        footprint.abduced.append(added.clone());
        // The cell may have been there on entry and be gone by now.
        footprint.abduced.clone().close()?;
        Some(State { heap: state.heap.revise(|parts| parts.append(added))?, tag: Rc::new(footprint) })
    }
}

impl<'a> Rules<'a> for Abducing {
    type Tag = Rc<Footprint>;

    const ACCOUNTS: bool = false;

    fn annotations(&self) -> &Annotations {
        &self.known
    }

    fn lacks(
        ex: &mut Abduction<'a>,
        state: State<Self::Tag>,
        demand: &Demand,
    ) -> Outcome<Vec<State<Self::Tag>>> {
        if let Obligation::Access(_) | Obligation::Assertion | Obligation::Divisor = demand.obligation {
            return Ok(ex.repair(state, demand.goals));
        }
        // An empty segment makes its start another name for its end, which may be all that the entry knows.
        let mut repaired = Vec::new();
        for heap in decide_emptiness(ex.prover, state.heap, |_| true)? {
            let antiframes = match ex.prover.antiframes(
                std::slice::from_ref(&heap),
                demand.goals,
                demand.flexible,
                Aliasing::Never,
            ) {
                Err(GaveUp::Undecided) => Vec::new(),
                found => found?,
            };
            repaired.extend(ex.repair(State { heap, tag: state.tag.clone() }, &antiframes));
        }
        Ok(repaired)
    }

    fn moved(ex: &mut Abduction<'a>, before: &State<Self::Tag>, what: Move<'_, 'a, Self::Tag>) -> Self::Tag {
        let Move::Assume(atom) = what else { return before.tag.clone() };
        match atom.terms().map(|term| ex.on_entry(&before.heap, term)) {
            [Some(a), Some(b)] if a != b && !(a.is_constant() && b.is_constant()) => {
                let mut footprint = Footprint::clone(&before.tag);
                footprint
                    .conditions
                    .push(atom.map(|term| if term == atom.terms()[0] { a } else { b }).oriented());
                Rc::new(footprint)
            }
            _ => before.tag.clone(),
        }
    }

    fn merged(&mut self, first: &Self::Tag, second: &Self::Tag) -> Option<Self::Tag> {
        let conditions =
            || first.conditions.iter().copied().filter(|atom| second.conditions.contains(atom)).collect();
        (first.abduced == second.abduced)
            .then(|| Rc::new(Footprint { conditions: conditions(), ..Footprint::clone(first) }))
    }

    fn passed(_: &mut Abduction<'a>, _: &'a Step, states: &mut Vec<State<Self::Tag>>) -> Outcome {
        if states.len() > MOST_PATHS { Err(GaveUp::OutOfSteps.into()) } else { Ok(()) }
    }

    fn repeat(
        ex: &mut Abduction<'a>,
        _: &'a Step,
        _: LoopId,
        body: &'a [Step],
        mut states: Vec<State<Self::Tag>>,
    ) -> Outcome<Flow<Self::Tag>> {
        let earlier = states.iter().flat_map(|state| state.tag.conditions.clone()).collect_vec();
        let mut exits = Flow::of(Vec::new());
        for _ in 0..=UNROLLINGS {
            let before = states.clone();
            let flow = ex.block(body, states)?;
            exits.absorb(Flow { returns: flow.returns, ..Flow::of(flow.breaks) });
            states = ex.merge(flow.normal.into_iter().chain(flow.continues).collect())?;
            // A round that changes nothing shows what every round needs, even if the loop never ends.
            let (settled, changing): (Vec<_>, Vec<_>) = states
                .into_iter()
                .partition(|state| before.iter().any(|old| old.heap == state.heap && old.tag == state.tag));
            ex.rules.endless.extend(settled.into_iter().map(|state| state.tag));
            states = changing;
        }
        // How often the loop was unrolled is nothing to ask of a counter.
        for exit in exits.normal.iter_mut().chain(&mut exits.returns).filter(|_| ex.rules.has_counters) {
            Rc::make_mut(&mut exit.tag)
                .conditions
                .retain(|atom| !atom.is_numeric() || earlier.contains(atom));
        }
        Ok(exits)
    }
}

//! The prover's questions, for heaps with calls.

use std::cmp::Reverse;

use itertools::Itertools;

use super::bases::parameter;
use super::cases::{Case, Search, decide_rivals};
use super::effort::{Effort, or_if_undecided};
use super::matching::{Lemmas, Matcher, Matching, Obstacles, Rigor};
use super::sequent::Sequent;
use crate::predicate::{Positions, Rule, existentials_from};
use crate::{Atom, Call, Conjuncts, Framed, GaveUp, Heap, Model, Predicate, Prover, Sort, Term, Var};

/// For one question, beside what grows with its size.
const STEPS: usize = 200_000;

fn effort<'p>(prover: &'p Prover, left: &Heap) -> Effort<'p> {
    Effort::new(prover, STEPS + 64 * left.size() * left.size())
}

impl Prover {
    pub(crate) fn may_be_satisfiable(&self, heap: &Heap) -> Result<bool, GaveUp> {
        self.spend(8 + heap.size() + heap.pure.len())?;
        let Some(whole) = Sequent::new(heap, &[], &[], false).hypothesis else { return Ok(false) };
        or_if_undecided(whole.may_hold(&effort(self, heap)), true)
    }

    pub(crate) fn proves_by_folding(&self, left: &Heap, right: &[Heap]) -> Result<bool, GaveUp> {
        self.spend(16 + 4 * right.iter().map(|goal| goal.size()).sum::<usize>())?;
        let Sequent { hypothesis: Some(whole), goals, .. } = Sequent::new(left, right, &[], false) else {
            return Ok(true);
        };
        let refuted = Search::new(&effort(self, left), self, &goals).refute(whole, |_, _, _| ());
        or_if_undecided(refuted.map(|case| case.is_none()), false)
    }

    pub(crate) fn countermodel_of_calls(&self, left: &Heap, right: &[Heap]) -> Result<Option<Model>, GaveUp> {
        if self.proves_by_folding(left, right)? {
            return Ok(None);
        }
        // Either search can be long where the other is short, so each first gets a brief turn.
        for steps in [2 * STEPS, 32 * STEPS] {
            match self.small_countermodel(left, right, steps) {
                Err(GaveUp::Undecided) => {}
                decided => return decided.map(Some),
            }
            if or_if_undecided(self.proves_thoroughly(left, right, steps), false)? {
                return Ok(None);
            }
        }
        Err(GaveUp::Undecided)
    }

    fn proves_thoroughly(&self, left: &Heap, right: &[Heap], steps: usize) -> Result<bool, GaveUp> {
        let Sequent { hypothesis, goals, .. } = Sequent::new(left, right, &[], false);
        let mut effort = Effort::new(self, steps);
        effort.is_thorough = true;
        let usual = Search::new(&effort, self, &goals);
        let deeper = Search { depth: usual.depth + 3, ..usual };
        let Some(whole) = hypothesis else { return Ok(true) };
        for case in decide_rivals(whole, &effort)? {
            if deeper.refute(case, |_, _, _| ())?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The frames, or else conjuncts whose addition to `left` may help. Those are looked for
    /// only with `first_own`, the index from which their own variables are numbered.
    pub(crate) fn frames_by_folding(
        &self,
        left: &Heap,
        right: &[Heap],
        flexible: &[Var],
        first_own: Option<u32>,
    ) -> Result<Result<Vec<Framed>, Vec<Conjuncts>>, GaveUp> {
        self.spend(16 + 4 * right.iter().map(|goal| goal.size()).sum::<usize>())?;
        let Sequent { hypothesis, goals, flexible, naming } = Sequent::new(left, right, flexible, true);
        let (Some(whole), effort) = (hypothesis, effort(self, left)) else { return Ok(Ok(Vec::new())) };
        let search = Search {
            is_greedy: true,
            notes_missing: first_own.is_some(),
            ..Search::new(&effort, self, &goals)
        };
        let mut frames = Vec::new();
        let refuted = search.refute(whole.clone(), |case, disjunct, matching| {
            let mut rest = naming.remainder(case, matching);
            rest.junk &= !right[disjunct].junk;
            let values = flexible[disjunct].iter().map(|&(var, unknown)| (var, matching.value(unknown)));
            // An integer without a value is any that meets the facts, and there is one.
            let known =
                values.filter(|(_, value)| value.existential().is_none() || value.sort() == Sort::Int);
            rest.pure.extend(known.map(|(var, it)| Atom::Eq(var.into(), naming.exported(it, case))));
            let facts =
                matching.arithmetic(&case.facts).into_iter().filter(|_| !flexible[disjunct].is_empty());
            rest.linear.extend(facts.map(|fact| fact.map(|term| naming.exported(term, case))));
            frames.extend(rest.close().map(|frame| Framed { disjunct, frame }));
        });
        let Case { denied, mut missing, .. } = match refuted {
            Ok(None) => return Ok(Ok(frames)),
            Ok(Some(case)) => case,
            Err(why) => return or_if_undecided(Err(why), Err(Vec::new())),
        };
        missing.sort_by_key(|(progress, body)| (Reverse(*progress), body.cells.len()));
        let facts = denied.into_iter().rev();
        let is_later = |var: Var| var.index() as usize >= whole.facts.count();
        let named = |body: Rule| {
            let mut is_named = true;
            let body = body.map(|term| match term {
                Term::Var(var) if var.is_existential() => {
                    Var::free(first_own.unwrap_or(0) + var.index(), var.sort()).into()
                }
                Term::Var(var) if is_later(var) => {
                    is_named = false;
                    term
                }
                _ => naming.outer(whole.facts.find(term)),
            });
            let body = body.into_conjuncts();
            (is_named && body.existential_bound() == 0).then_some(body)
        };
        Ok(Err(missing.into_iter().map(|(_, body)| body).chain(facts).filter_map(named).unique().collect()))
    }

    /// Where [`Prover::frames`] fails, what the goals lacked, nearest first: an address of `left`, and the abstract
    /// predicate that was wanted there, or else a cell.
    pub fn wanted(
        &self,
        left: &Heap,
        right: &[Heap],
        flexible: &[Var],
    ) -> Result<Vec<(Term, Option<Predicate>)>, GaveUp> {
        self.spend(16 + 4 * right.iter().map(|goal| goal.size()).sum::<usize>())?;
        let Sequent { hypothesis, goals, naming, .. } = Sequent::new(left, right, flexible, true);
        let (Some(whole), effort) = (hypothesis, effort(self, left)) else { return Ok(Vec::new()) };
        let search = Search { is_greedy: true, notes_missing: true, ..Search::new(&effort, self, &goals) };
        let Some(Case { mut missing, .. }) = or_if_undecided(search.refute(whole, |_, _, _| ()), None)?
        else {
            return Ok(Vec::new());
        };
        missing.sort_by_key(|it| Reverse(it.0));
        let lacked = missing.into_iter().filter_map(|(_, Rule { cells, calls, .. })| {
            let right = calls.into_iter().find(|call| call.predicate.is_abstract());
            let address = right.as_ref().map(|it| it.arguments[0]).or(cells.first().map(|it| it.address))?;
            let is_given =
                |var: Var| !var.is_existential() && (var.index() as usize) < naming.originals.len();
            address
                .var()
                .is_some_and(is_given)
                .then(|| (left.resolve(naming.outer(address)), right.map(|it| it.predicate)))
        });
        Ok(lacked.unique().collect())
    }

    /// Cases that together follow from `heap`, in which a call that may have a cell at `address` is
    /// unfolded towards it. `None` if there is no such call, or no way to get there.
    ///
    /// Unfolding at the far end may forget that the cells differ from an argument.
    pub fn unfold_at(&self, heap: &Heap, address: Term) -> Result<Option<Vec<Heap>>, GaveUp> {
        let address = heap.resolve(address);
        let Some(index) = heap
            .calls()
            .iter()
            .position(|call| !call.predicate.is_abstract() && call.entries().contains(&address))
        else {
            return Ok(None);
        };
        let Call { predicate, arguments } = &heap.calls()[index];
        let is_here = |term: Term| parameter(term).is_some_and(|at| arguments[at] == address);
        let is_front = predicate.raw_rules().iter().all(|rule| {
            rule.calls.iter().all(|call| call.predicate.group.is_some())
                || rule.cells.is_empty()
                || rule.cells.iter().any(|cell| is_here(cell.address))
        });
        let mut reversal = if is_front { None } else { self.reversal(predicate)? };
        if let Some(conditional) = reversal.as_ref().filter(|it| it.outside != Positions::default())
            && let Some(whole) = Sequent::new(heap, &[], &[], false).hypothesis
        {
            // The segments come first among its calls.
            let applies = whole.can_reverse(heap.segments.len() + index, conditional, &effort(self, heap));
            if !or_if_undecided(applies, false)? {
                reversal = None;
            }
        }
        if !is_front && reversal.is_none() {
            return Ok(None);
        }
        let mut cases = Vec::new();
        for rule in reversal.as_ref().map_or(predicate.raw_rules(), |it| &it.rules) {
            let body = predicate.instance(rule, arguments, existentials_from(heap.existential_bound()));
            let body = body.into_conjuncts();
            let case = heap.revise(|all| {
                all.calls.remove(index);
                all.append(body);
            });
            if let Some(case) = case
                && self.satisfiable(&case)?
            {
                cases.push(case);
            }
        }
        Ok(Some(cases))
    }

    /// Guesses a call of `predicate`, with its first entry at `start`, that stands for just the cells
    /// and calls of `heap` which `is_inside` selects by their starts. It takes the first whose
    /// arguments `accept` allows; an argument that nothing determines is `None`. With the call come the
    /// facts about its integers, and its new existentials are numbered after those of `heap`.
    ///
    /// That two variables differ is taken on trust, so the call may not follow.
    pub fn guess_call(
        &self,
        heap: &Heap,
        is_inside: impl Fn(Term) -> bool,
        (predicate, start): (&Predicate, Term),
        mut accept: impl FnMut(&[Option<Term>]) -> bool,
    ) -> Result<Option<Conjuncts>, GaveUp> {
        self.spend(8 + heap.size() + heap.pure.len())?;
        let Sequent { hypothesis, naming, .. } = Sequent::with_goal(heap, &[], &[], false, Some(predicate));
        let (Some(hypothesis), effort) = (&hypothesis, &effort(self, heap)) else { return Ok(None) };
        let existentials = predicate.parameters().iter().map(|&(_, sort)| sort).collect_vec();
        let call =
            predicate.of(existentials.iter().zip(0..).map(|(&sort, at)| Var::existential(at, sort).into()));
        let pure = call.start().map(|unknown| Atom::Eq(unknown, naming.inner(start))).into_iter().collect();
        let goal = Rule { calls: vec![call], pure, existentials, ..Rule::default() };
        let mut matching = Matching::new(hypothesis, &goal);
        let is_used = |term: Term| !is_inside(naming.outer(term));
        matching.used_cells = hypothesis.cells.iter().map(|cell| is_used(cell.address)).collect();
        matching.used_calls =
            hypothesis.calls.iter().map(|held| held.call.start().is_none_or(is_used)).collect();
        let arguments = |matching: &Matching| {
            let values = goal.calls[0].arguments.iter().map(|&unknown| matching.value(unknown));
            let is_given =
                |it: &Term| it.var().is_none_or(|var| (var.index() as usize) < naming.originals.len());
            let named =
                |it: Term| it.existential().is_none().then(|| hypothesis.facts.find(it)).filter(is_given);
            values.map(|value| named(value).map(|term| naming.outer(term))).collect_vec()
        };
        let (accept, obstacles) = (&mut |it: &Matching| accept(&arguments(it)), &mut Obstacles::default());
        let mut matcher =
            Matcher { effort, lemmas: Some(self), hypothesis, rigor: Rigor::Guess, accept, obstacles };
        let Some(found) = or_if_undecided(matcher.run(matching), None)? else { return Ok(None) };
        let outer = |term| naming.exported(term, hypothesis);
        let argument = |(given, &unknown): (Option<Term>, &Term)| match unknown.sort() {
            Sort::Int => outer(found.value(unknown)),
            _ => given.unwrap_or(outer(unknown)),
        };
        let mut all = Conjuncts::from(
            predicate.of(arguments(&found).into_iter().zip(goal.calls[0].arguments()).map(argument)),
        );
        all.linear.extend(found.arithmetic(&hypothesis.facts).iter().map(|fact| fact.map(outer)));
        // The lengths of plain segments are among its integers.
        let bounds =
            hypothesis.calls.iter().flat_map(|held| held.call.bounds(|atom| hypothesis.and(atom).is_none()));
        all.pure.extend(bounds.map(|atom| atom.map(outer)));
        Ok(Some(all))
    }
}

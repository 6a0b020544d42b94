//! Satisfiability, entailment and frame inference.
//!
//! The search is driven by models, after Navarro Pérez and Rybalchenko. If subtraction fails, a
//! model of the hypothesis either refutes the goal or shows which case distinction is missing.

use itertools::Itertools;

use crate::solver::{Context, Literal, Split, Store};
use crate::subtract::{Matching, Obstacle, Subtraction};
use crate::{Atom, Cell, Formula, GaveUp, Heap, Model, Prover, Sort, Var};

/// The answer to `A ⊢ B`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entailment {
    /// Every model of `A` is one of `B`.
    Valid,
    /// Evaluation has shown that this state satisfies `A` and not `B`.
    Invalid(Model),
    /// Neither was established.
    Unknown(GaveUp),
}

/// One case of a hypothesis, after a disjunct of the goal was taken from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Framed {
    /// The position of that disjunct in the goal.
    pub disjunct: usize,
    /// What is left.
    pub frame: Heap,
}

pub(crate) struct Question<'a> {
    pub hypothesis: &'a Heap,
    pub goals: &'a [Heap],
    pub flexible: &'a [Var],
    pub mode: Mode,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Nothing may be left over.
    Prove,
    /// Likewise, and an undecided case does not end the search for a countermodel.
    Decide,
    /// Cells may be left over.
    Frame,
    /// Likewise, and a refuted case is split further until its obstacles can be named.
    Repair,
}

impl Question<'_> {
    fn is_framed(&self) -> bool {
        matches!(self.mode, Mode::Frame | Mode::Repair)
    }
}

/// A case of the hypothesis.
pub(crate) struct Case {
    pub context: Context,
    pub assumed: Vec<Literal>,
    /// The splits that led here and assumed no literal.
    pub splits: Vec<Split>,
}

/// A case that no goal fits.
pub(crate) struct Refutation {
    pub case: Case,
    pub obstacles: Vec<Obstacle>,
    /// A model in which every goal is false, if one was found.
    pub model: Option<Model>,
}

/// Countermodels of hypotheses with more edges than this are not shrunk.
const SHRINK_UP_TO: usize = 16;

impl Prover {
    /// Whether `heap` has a model. If it has calls, only `false` is certain.
    pub fn satisfiable(&self, heap: &Heap) -> Result<bool, GaveUp> {
        if !heap.calls().is_empty() {
            return self.may_be_satisfiable(heap);
        }
        // Without segments and orderings, the normal form has shown every contradiction.
        let plain = |atom: &Atom| match atom {
            Atom::Eq(..) => true,
            Atom::Ne(a, _) => a.sort() != Sort::Bool,
            Atom::Le(..) => false,
        };
        if heap.segments.is_empty() && heap.linear().is_empty() && heap.pure.iter().all(plain) {
            return self.spend(1).map(|()| true);
        }
        Context::new(heap, &[]).map_or(Ok(false), |context| Ok(context.store(self)?.is_some()))
    }

    /// Decides `left ⊢ right`.
    ///
    /// Complete unless `right` has an existential that no cell of it determines, `left` has `true`,
    /// or either has a call or a sum.
    pub fn entails(&self, left: &Formula, right: &Formula) -> Entailment {
        let mut answer = Entailment::Valid;
        for hypothesis in left.iter() {
            match self.countermodel(hypothesis, right) {
                Ok(None) => {}
                Ok(Some(model)) => return Entailment::Invalid(model),
                Err(GaveUp::Undecided) => answer = Entailment::Unknown(GaveUp::Undecided),
                Err(reason) => return Entailment::Unknown(reason),
            }
        }
        answer
    }

    /// Whether there is a proof that `left` entails the disjunction of `right`.
    pub fn proves(&self, left: &Heap, right: &[Heap]) -> Result<bool, GaveUp> {
        if right.contains(left) {
            return Ok(true);
        }
        if exceeds_lists(left, right) {
            return self.proves_by_folding(left, right);
        }
        let question = Question { hypothesis: left, goals: right, flexible: &[], mode: Mode::Prove };
        Ok(self.refute(&question, |_, _, _| ())?.is_none())
    }

    /// Frame inference: splits `left` into cases, each of which is a disjunct of `right` and a frame.
    ///
    /// Where several disjuncts fit, it takes the one with most cells. The `flexible` variables of
    /// `right`, which `left` must not mention, are instantiated, and the frames record to what.
    pub fn frames(
        &self,
        left: &Heap,
        right: &[Heap],
        flexible: &[Var],
    ) -> Result<Option<Vec<Framed>>, GaveUp> {
        if matches!(right, [goal] if *goal == Heap::emp()) {
            return Ok(Some(vec![Framed { disjunct: 0, frame: left.clone() }]));
        }
        if exceeds_lists(left, right) {
            return Ok(self.frames_by_folding(left, right, flexible, None)?.ok());
        }
        let question = Question { hypothesis: left, goals: right, flexible, mode: Mode::Frame };
        Ok(self.frames_or_refutation(&question)?.ok())
    }

    pub(crate) fn frames_or_refutation(
        &self,
        question: &Question,
    ) -> Result<Result<Vec<Framed>, Refutation>, GaveUp> {
        let mut cases = Vec::new();
        let refutation = self.refute(question, |context, disjunct, matching| {
            let mut parts = context.remainder(|edge| matching.used[edge.0 as usize]);
            parts.junk &= !question.goals[disjunct].junk;
            let bound =
                question.flexible.iter().filter_map(|var| Some((*var, *matching.witnesses.get(var)?)));
            parts.pure.extend(bound.map(|(var, node)| Atom::Eq(var.into(), context.own_term(node))));
            cases.extend(parts.close().map(|frame| Framed { disjunct, frame }));
        })?;
        Ok(refutation.map_or(Ok(cases), Err))
    }

    fn countermodel(&self, hypothesis: &Heap, goals: &[Heap]) -> Result<Option<Model>, GaveUp> {
        if exceeds_lists(hypothesis, goals) {
            return self.countermodel_of_calls(hypothesis, goals);
        }
        let question = Question { hypothesis, goals, flexible: &[], mode: Mode::Decide };
        let Some(refutation) = self.refute(&question, |_, _, _| ())? else { return Ok(None) };
        let mut model = refutation.model.ok_or(GaveUp::Undecided)?;
        let mut context = refutation.case.context;
        if context.edge_ids().count() <= SHRINK_UP_TO {
            for edge in context.edge_ids() {
                let mut smaller = context.clone();
                let Some(to) = context.open_end(edge) else { continue };
                if smaller.assume(Literal::Eq(context.edge(edge).from, to)).is_ok()
                    && let Some(store) = smaller.store(self)?
                    && let Ok(found) = self.judge(&question, &smaller, &store)?
                {
                    (context, model) = (smaller, found);
                }
            }
        }
        if self.holds(&model, hypothesis)? { Ok(Some(model)) } else { Err(GaveUp::Undecided) }
    }

    /// A model in `store` that refutes every goal, or else a goal that holds in one.
    fn judge(
        &self,
        question: &Question,
        context: &Context,
        store: &Store,
    ) -> Result<Result<Model, usize>, GaveUp> {
        let mut holding = 0;
        'models: for stray in [false, true].into_iter().take(if context.has_junk() { 2 } else { 1 }) {
            let model = context.model(store, stray);
            for (index, goal) in question.goals.iter().enumerate() {
                if self.holds_with(&model, goal, goal.junk || question.is_framed(), question.flexible)? {
                    holding = index;
                    continue 'models;
                }
            }
            return Ok(Ok(model));
        }
        Ok(Err(holding))
    }

    /// Looks for a case of the hypothesis that no goal fits, and reports the others to `fits`.
    fn refute(
        &self,
        question: &Question,
        mut fits: impl FnMut(&Context, usize, &Matching),
    ) -> Result<Option<Refutation>, GaveUp> {
        self.spend(16 + 4 * (question.hypothesis.pure.len() + question.hypothesis.size()))?;
        let Some(context) = Context::new(question.hypothesis, question.goals) else { return Ok(None) };
        let most_unfoldings = question.goals.iter().map(|goal| goal.cells.len()).sum::<usize>() + 2;
        let mut open = vec![Case { context, assumed: Vec::new(), splits: Vec::new() }];
        let persist = question.mode == Mode::Decide;
        let mut reduced = false;
        let mut undecided = None;
        while let Some(mut case) = open.pop() {
            let Some(store) = case.context.store(self)? else { continue };
            let obstacles = match self.best_fit(question, &case.context, &store)? {
                Ok((disjunct, matching)) => {
                    fits(&case.context, disjunct, &matching);
                    continue;
                }
                Err(obstacles) => obstacles,
            };
            let may_unfold = case.splits.iter().filter(|split| split.unfolds()).count() < most_unfoldings;
            let split = match self.judge(question, &case.context, &store)? {
                Ok(model) => match nameless_split(&case.context, &obstacles)
                    .filter(|_| may_unfold && question.mode == Mode::Repair)
                {
                    None => return Ok(Some(Refutation { case, obstacles, model: Some(model) })),
                    split => split,
                },
                Err(_) if !std::mem::replace(&mut reduced, true) && case.context.reduce(&store, self)? => {
                    open.push(case);
                    continue;
                }
                Err(holding) => choose_split(&case.context, &store, &obstacles, holding, may_unfold, persist),
            };
            let Some(split) = split else {
                undecided = Some(Refutation { case, obstacles, model: None });
                if persist { continue } else { break }
            };
            for (context, literal) in case.context.cases(split).into_iter().rev() {
                let assumed = case.assumed.iter().copied().chain(literal).collect();
                let splits = case.splits.iter().copied().chain(literal.is_none().then_some(split)).collect();
                open.push(Case { context, assumed, splits });
            }
        }
        Ok(undecided)
    }

    fn best_fit<'a>(
        &self,
        question: &Question<'a>,
        context: &Context,
        store: &Store,
    ) -> Result<Fit<'a>, GaveUp> {
        let subtraction = Subtraction {
            prover: self,
            context,
            store,
            flexible: question.flexible,
            framed: question.is_framed(),
        };
        let taken = |matching: &Matching| matching.used.iter().filter(|&&used| used).count();
        let mut best: Option<(usize, Matching)> = None;
        let mut obstacles = Vec::new();
        for (index, goal) in question.goals.iter().enumerate() {
            match subtraction.subtract(goal) {
                Ok(matching) if !question.is_framed() => return Ok(Ok((index, matching))),
                Ok(matching) if best.as_ref().is_none_or(|(_, other)| taken(&matching) > taken(other)) => {
                    best = Some((index, matching));
                }
                Ok(_) => {}
                Err(Obstacle::GaveUp(reason)) => return Err(reason),
                Err(obstacle) => obstacles.push(obstacle),
            }
        }
        Ok(best.ok_or(obstacles))
    }
}

/// Whether a question lies beyond the solver for lists.
pub(crate) fn exceeds_lists(left: &Heap, right: &[Heap]) -> bool {
    let is_plain = |heap: &Heap| heap.calls().is_empty() && heap.cells.iter().all(Cell::is_whole);
    !is_plain(left) || right.iter().any(|goal| !is_plain(goal) || !goal.linear().is_empty())
}

/// The goal that fits, or the obstacle of each.
type Fit<'a> = Result<(usize, Matching<'a>), Vec<Obstacle>>;

/// A split among the obstacles that no formula over the free variables could stand in for.
fn nameless_split(context: &Context, obstacles: &[Obstacle]) -> Option<Split> {
    obstacles.iter().find_map(|obstacle| match *obstacle {
        Obstacle::Split(split @ Split::On(Literal::Ne(a, b))) => {
            [a, b].iter().any(|&node| context.term(node).existential().is_some()).then_some(split)
        }
        Obstacle::Split(split) => split.unfolds().then_some(split),
        _ => None,
    })
}

/// A split that brings the case closer to `store`, in which goal number `holding` is true.
fn choose_split(
    context: &Context,
    store: &Store,
    obstacles: &[Obstacle],
    holding: usize,
    may_unfold: bool,
    persist: bool,
) -> Option<Split> {
    let wanted = |obstacle: &Obstacle| match *obstacle {
        Obstacle::Split(split) if may_unfold || !split.unfolds() => Some(split),
        _ => None,
    };
    let open_segments = || {
        context.edge_ids().filter_map(|edge| Some((edge, context.edge(edge).from, context.open_end(edge)?)))
    };
    let coincidence = || {
        let empty = open_segments().map(|(_, from, to)| (from, to));
        let words = context.nodes().filter(|&node| context.sort(node) != Sort::Bool);
        let pairs = empty.chain(words.sorted_by_key(|&node| store.value(node)).tuple_windows());
        let mut equalities = pairs.map(|(a, b)| Literal::Eq(a, b));
        equalities.find(|&literal| store.satisfies(literal) && !context.knows(literal)).map(Split::On)
    };
    // Only existentials and `true` get here. A countermodel may still hide in a longer segment.
    let any_segment = || {
        let undecided = open_segments().find(|&(edge, from, _)| context.owner(from) != Some(edge));
        let unfolded =
            || open_segments().last().filter(|_| may_unfold && persist).map(|(edge, ..)| Split::First(edge));
        undecided.map(|(_, from, to)| Split::On(Literal::Ne(from, to))).or_else(unfolded)
    };
    let any_pair = || {
        let roots: Vec<_> =
            context.nodes().filter(|&n| context.root(n) == n && context.sort(n) != Sort::Bool).collect();
        let pairs = roots.iter().array_combinations().filter(|_| persist && roots.len() <= 8);
        let comparable =
            pairs.filter(|&[&a, &b]| context.sort(a) == context.sort(b) || context.own_term(a).is_constant());
        comparable.map(|[&a, &b]| Literal::Ne(a, b)).find(|&literal| !context.knows(literal)).map(Split::On)
    };
    wanted(&obstacles[holding])
        .or_else(coincidence)
        .or_else(|| obstacles.iter().find_map(wanted))
        .or_else(any_segment)
        .or_else(any_pair)
}

//! Lays one goal over a hypothesis, in all its models at once.
//!
//! It makes no case distinction, but notes those that might help. The goal's existentials are the
//! unknowns, and all other terms are the hypothesis's.

mod calls;

use std::sync::Arc;

use smallvec::SmallVec;

use super::effort::Effort;
use super::facts::Facts;
use super::hypothesis::{Hypothesis, Truth};
use crate::lemma::{Conjectures, Lemma, LemmaId, Reversal, Status};
use crate::linear::{Condition, Row, sufficient_conditions};
use crate::predicate::Rule;
use crate::{Atom, Call, Cell, Constraint, GaveUp, Predicate, Sort, Term, Var};

/// A case distinction on the hypothesis.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Split {
    On(Atom),
    Arithmetic(Condition),
    /// By the rules of a call.
    Front(usize),
    /// By the rules that name its last cell.
    Back(usize),
}

/// Where lemmas come from.
pub(super) trait Lemmas {
    fn conjectures(&self, held: &Predicate, goal: &Predicate) -> Result<Conjectures, GaveUp>;

    /// Never [`Status::Untried`].
    fn status(
        &self,
        id: LemmaId,
        lemma: &Lemma,
        held: &Predicate,
        goal: &Predicate,
    ) -> Result<Status, GaveUp>;

    fn reversal(&self, predicate: &Predicate) -> Result<Option<Arc<Reversal>>, GaveUp>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rigor {
    /// Nothing may be left over.
    Whole,
    /// Cells may be left over.
    Framed,
    /// No proof: that two variables differ is taken on trust.
    Guess,
    /// No proof: only equalities count, and one call may be set aside.
    Outline,
}

/// A goal, partly or wholly laid over the hypothesis.
#[derive(Clone)]
pub(super) struct Matching {
    /// The value of each unknown, which may be another unknown.
    witnesses: Vec<Option<Term>>,
    pub used_cells: SmallVec<[bool; 16]>,
    pub used_calls: SmallVec<[bool; 16]>,
    /// What remains of the used cells of which only some fields were wanted.
    pub parts_left: Vec<Cell>,
    cells: Vec<Cell>,
    calls: Vec<Call>,
    pub pure: Vec<Atom>,
    pub linear: Vec<Constraint>,
    /// Each term must be no cell of that call of the hypothesis.
    outside: Vec<(Term, usize)>,
    pub aside: Option<Call>,
    progress: usize,
    /// The unfoldings since something was last matched.
    idle: usize,
}

/// What stood in the way, each with how far the matching had got.
#[derive(Default)]
pub(super) struct Obstacles {
    pub splits: Vec<(usize, Split)>,
    /// Filled in if it is there.
    pub missing: Option<Vec<(usize, Rule)>>,
}

pub(super) struct Matcher<'a> {
    pub effort: &'a Effort<'a>,
    pub lemmas: Option<&'a dyn Lemmas>,
    pub hypothesis: &'a Hypothesis,
    pub rigor: Rigor,
    /// Says whether a matching will do. If not, the search goes on.
    pub accept: &'a mut dyn FnMut(&Matching) -> bool,
    pub obstacles: &'a mut Obstacles,
}

type Found = Result<Option<Matching>, GaveUp>;

/// These bound the stack, and rules that take no cell.
const DEEPEST: usize = 400;
const MOST_IDLE: usize = 12;

impl Matching {
    pub fn new(hypothesis: &Hypothesis, goal: &Rule) -> Matching {
        Matching {
            witnesses: vec![None; goal.existentials.len()],
            used_cells: smallvec::smallvec![false; hypothesis.cells.len()],
            used_calls: smallvec::smallvec![false; hypothesis.calls.len()],
            parts_left: Vec::new(),
            cells: goal.cells.clone(),
            calls: goal.calls.clone(),
            pure: goal.pure.clone(),
            linear: goal.linear.clone(),
            outside: Vec::new(),
            aside: None,
            progress: 0,
            idle: 0,
        }
    }

    /// A term of the hypothesis, or an unknown that has no value yet.
    pub fn value(&self, mut term: Term) -> Term {
        while let Some(next) = term.existential().and_then(|var| self.witnesses[var.index() as usize]) {
            term = next;
        }
        term
    }

    pub fn taken(&self) -> usize {
        self.progress
    }

    fn knows(&self, term: Term) -> bool {
        self.value(term).existential().is_none()
    }

    /// The facts about integers that are left, in terms of the hypothesis and of unknowns without a value.
    pub fn arithmetic(&self, facts: &Facts) -> Vec<Constraint> {
        let atoms = self.pure.iter().filter(|atom| atom.is_numeric()).map(|&atom| Constraint::from(atom));
        atoms.chain(self.linear.iter().cloned()).map(|it| it.map(|term| self.least(term, facts))).collect()
    }

    /// Like [`Matching::value`], and the least of all terms that are known to be equal.
    pub fn least(&self, term: Term, facts: &Facts) -> Term {
        let value = self.value(term);
        if value.existential().is_some() { value } else { facts.find(value) }
    }

    fn unknown(&mut self, sort: Sort) -> Term {
        self.witnesses.push(None);
        Var::existential(self.witnesses.len() as u32 - 1, sort).into()
    }

    fn add(&mut self, body: Rule) {
        self.cells.extend(body.cells);
        self.calls.extend(body.calls);
        self.pure.extend(body.pure);
        self.linear.extend(body.linear);
    }

    fn advance(&mut self) {
        (self.progress, self.idle) = (self.progress + 1, 0);
    }
}

impl Matcher<'_> {
    pub fn run(&mut self, matching: Matching) -> Found {
        self.complete(matching, 0)
    }

    fn value(&self, matching: &Matching, term: Term) -> Term {
        matching.least(term, &self.hypothesis.facts)
    }

    fn note(&mut self, progress: usize, split: Split) {
        match self.obstacles.splits.iter_mut().find(|(_, other)| *other == split) {
            Some((most, _)) => *most = progress.max(*most),
            None => self.obstacles.splits.push((progress, split)),
        }
    }

    fn note_missing(&mut self, matching: &Matching, body: impl FnOnce() -> Rule) {
        if let Some(missing) = &mut self.obstacles.missing {
            missing.push((matching.progress, body().map(|term| matching.value(term))));
        }
    }

    /// A fact about integers is asked for before any cell, since more cells would only ask for another.
    fn note_fact(&mut self, fact: impl FnOnce() -> Rule) {
        if let Some(missing) = &mut self.obstacles.missing {
            missing.push((usize::MAX, fact()));
        }
    }

    fn unused_calls<'m>(&self, matching: &'m Matching) -> impl Iterator<Item = usize> + use<'m> {
        (0..matching.used_calls.len()).filter(|&index| !matching.used_calls[index])
    }

    /// Notes the unfoldings that may show a cell at `address`, and says whether there are any.
    fn note_exposures(&mut self, matching: &Matching, address: Term) -> bool {
        let (hypothesis, mut found) = (self.hypothesis, false);
        for index in
            self.unused_calls(matching).filter(|&it| !hypothesis.calls[it].call.predicate.is_abstract())
        {
            let mut entries = hypothesis.calls[index].call.entries();
            if let Some(at) = entries.position(|entry| hypothesis.facts.find(entry) == address) {
                self.note(matching.progress, Split::Front(index));
                if at > 0 {
                    self.note(matching.progress, Split::Back(index));
                }
                found = true;
            }
        }
        found
    }

    /// Makes two terms equal, if one is unknown or they are so already.
    fn unify(&mut self, matching: &mut Matching, a: Term, b: Term) -> Result<bool, GaveUp> {
        let (a, b) = (self.value(matching, a), self.value(matching, b));
        match (a.existential().or(b.existential()), a == b) {
            (_, true) => Ok(true),
            (None, _) => self.require(matching, Atom::Eq(a, b)),
            (Some(unknown), _) => {
                let value = if a == unknown.into() { b } else { a };
                matching.witnesses[unknown.index() as usize] = Some(value);
                Ok(true)
            }
        }
    }

    fn unify_all(&mut self, matching: &mut Matching, a: &[Term], b: &[Term]) -> Result<bool, GaveUp> {
        for (&a, &b) in a.iter().zip(b) {
            if !self.unify(matching, a, b)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn require(&mut self, matching: &Matching, atom: Atom) -> Result<bool, GaveUp> {
        let is_trusted = matches!((self.rigor, atom), (Rigor::Guess, Atom::Ne(a @ Term::Var(_), b @ Term::Var(_)))
            if a != b && a.sort() == Sort::Word);
        let truth = if is_trusted { Truth::Holds } else { self.hypothesis.truth(atom, self.effort)? };
        if truth == Truth::Open {
            self.note(matching.progress, Split::On(atom.oriented()));
            if atom.is_numeric() {
                self.note_fact(|| Rule { pure: vec![atom], ..Rule::default() });
            }
        }
        Ok(truth == Truth::Holds)
    }

    /// Whether some values of the unknowns meet the facts about integers, in every model.
    fn adds_up(&mut self, matching: &Matching) -> Result<bool, GaveUp> {
        let wanted = matching.arithmetic(&self.hypothesis.facts);
        if wanted.is_empty() {
            return Ok(true);
        }
        self.effort.spend(4 * wanted.len())?;
        let Some(rows) = wanted.iter().map(Row::of).collect() else { return Ok(false) };
        'ways: for conditions in sufficient_conditions(rows, Var::is_existential) {
            for condition in conditions {
                if self.hypothesis.may_decide(&condition, false, self.effort)? {
                    if let Condition::Holds(fact) = &condition {
                        self.note_fact(|| Rule { linear: vec![fact.clone()], ..Rule::default() });
                    }
                    self.note(matching.progress, Split::Arithmetic(condition));
                    continue 'ways;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn match_cell(&mut self, matching: &mut Matching, wanted: &Cell, index: usize) -> Result<bool, GaveUp> {
        let cell = &self.hypothesis.cells[index];
        if std::mem::replace(&mut matching.used_cells[index], true) {
            return Ok(false);
        }
        if cell.permission != wanted.permission {
            let left = cell.permission().minus(wanted.permission()).filter(|_| self.rigor == Rigor::Framed);
            let Some(left) = left else { return Ok(false) };
            matching.parts_left.extend(cell.clone().under(left));
        }
        for (term, content) in (wanted.fields().iter().map(|&(field, term)| (term, cell.get(field))))
            .chain([(wanted.address, Some(cell.address))])
        {
            if !content.map_or(Ok(false), |content| self.unify(matching, term, content))? {
                return Ok(false);
            }
        }
        matching.advance();
        Ok(true)
    }

    /// Does all that needs no choice, and says whether it fits.
    fn settle(&mut self, matching: &mut Matching) -> Result<bool, GaveUp> {
        let hypothesis = self.hypothesis;
        loop {
            while let Some(at) = matching.pure.iter().position(|atom| matches!(atom, Atom::Eq(..))) {
                let [a, b] = matching.pure.swap_remove(at).terms();
                if !self.unify(matching, a, b)? {
                    return Ok(false);
                }
            }
            let Some(at) = matching.cells.iter().position(|cell| matching.knows(cell.address)) else { break };
            let wanted = matching.cells.swap_remove(at);
            let address = self.value(matching, wanted.address);
            self.effort.spend(1 + hypothesis.cells.len() / 4)?;
            match hypothesis.cells.iter().position(|cell| hypothesis.facts.find(cell.address) == address) {
                Some(index) if self.match_cell(matching, &wanted, index)? => {}
                Some(_) => return Ok(false),
                None => {
                    if !address.is_constant() && !self.note_exposures(matching, address) {
                        self.note_missing(matching, || Rule { cells: vec![wanted], ..Rule::default() });
                        self.note_equalities(address);
                    }
                    return Ok(false);
                }
            }
        }
        for at in (0..matching.pure.len()).rev() {
            let atom = matching.pure[at].map(|term| self.value(matching, term));
            match (atom.terms().iter().all(|term| term.existential().is_none()), self.rigor) {
                _ if atom.truth() == Some(false) => return Ok(false),
                (false, _) | (_, Rigor::Outline) => {}
                _ if self.require(matching, atom)? => _ = matching.pure.swap_remove(at),
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    /// A call that is empty may make `term` another name for something that is there.
    fn note_equalities(&mut self, term: Term) {
        let hypothesis = self.hypothesis;
        for (index, held) in hypothesis.calls.iter().enumerate() {
            if held.call.emptiness().flat_map(Atom::terms).any(|other| hypothesis.facts.find(other) == term) {
                self.note(0, Split::Front(index));
            }
        }
    }

    fn complete(&mut self, mut matching: Matching, depth: usize) -> Found {
        self.effort.spend(6 + matching.cells.len() + matching.calls.len())?;
        if depth > DEEPEST {
            return Err(GaveUp::Undecided);
        }
        if matching.idle > MOST_IDLE + matching.calls.len() || !self.settle(&mut matching)? {
            return Ok(None);
        }
        let known = |terms: &mut dyn Iterator<Item = Term>| terms.filter(|&it| matching.knows(it)).count();
        if let Some(at) = (0..matching.cells.len()).max_by_key(|&at| known(&mut matching.cells[at].terms())) {
            let wanted = matching.cells.swap_remove(at);
            return self.place_cell(matching, &wanted, depth + 1);
        }
        let plainness = |call: &Call| {
            let unknown = call.arguments.len() - known(&mut call.arguments.iter().copied());
            (known(&mut call.entries()) == 0, unknown)
        };
        match (0..matching.calls.len()).rev().min_by_key(|&at| plainness(&matching.calls[at])) {
            Some(at) => {
                let wanted = matching.calls.remove(at);
                self.fold(matching, &wanted, depth + 1)
            }
            None => self.finish(matching, depth + 1),
        }
    }

    /// Tries each cell for one whose address is unknown.
    fn place_cell(&mut self, matching: Matching, wanted: &Cell, depth: usize) -> Found {
        for index in (0..matching.used_cells.len()).filter(|&index| !matching.used_cells[index]) {
            let mut attempt = matching.clone();
            if self.match_cell(&mut attempt, wanted, index)?
                && let Some(done) = self.complete(attempt, depth)?
            {
                return Ok(Some(done));
            }
        }
        let contents: SmallVec<[Term; 4]> = wanted.terms().map(|term| self.value(&matching, term)).collect();
        for index in self.unused_calls(&matching) {
            let Hypothesis { calls, facts, .. } = self.hypothesis;
            if calls[index].call.arguments.iter().skip(1).any(|&term| contents.contains(&facts.find(term))) {
                self.note(matching.progress, Split::Back(index));
            }
            self.note(matching.progress, Split::Front(index));
        }
        self.note_missing(&matching, || Rule { cells: vec![wanted.clone()], ..Rule::default() });
        Ok(None)
    }

    /// Meets what is left once all cells and calls are placed.
    fn finish(&mut self, matching: Matching, depth: usize) -> Found {
        let hypothesis = self.hypothesis;
        if self.rigor != Rigor::Framed {
            if hypothesis.junk && self.rigor == Rigor::Whole || matching.used_cells.contains(&false) {
                return Ok(None);
            }
            if let Some(index) =
                self.unused_calls(&matching).find(|&it| !hypothesis.calls[it].call.predicate.is_duplicable())
            {
                self.note(matching.progress, Split::Front(index));
                return Ok(None);
            }
        }
        // A word or an integer that need only differ from others always exists.
        let is_hard = |atom: &&Atom| !matches!(atom, Atom::Ne(a, _) if a.sort() != Sort::Bool);
        let terms = matching.pure.iter().filter(is_hard).flat_map(|atom| atom.terms());
        let is_solved = |unknown: &Term| unknown.sort() == Sort::Int && !matching.linear.is_empty();
        let open = terms
            .map(|term| matching.value(term))
            .filter(|term| term.existential().is_some() && !is_solved(term));
        if let Some(unknown) =
            open.min_by_key(|it| it.sort() == Sort::Int).filter(|_| self.rigor != Rigor::Outline)
        {
            for value in self.values_for(&matching, unknown) {
                let mut attempt = matching.clone();
                attempt.pure.push(Atom::Eq(unknown, value));
                if let Some(done) = self.complete(attempt, depth)? {
                    return Ok(Some(done));
                }
            }
            if unknown.sort() != Sort::Int {
                return Ok(None);
            }
        }
        let is_mixed = |atom: &Atom| matches!(atom, Atom::Le(..)) && !atom.is_numeric();
        if matches!(self.rigor, Rigor::Whole | Rigor::Framed)
            && (matching.pure.iter().any(is_mixed) || !self.adds_up(&matching)?)
        {
            return Ok(None);
        }
        for &(term, index) in matching.outside.iter().filter(|_| self.rigor != Rigor::Guess) {
            let term = self.value(&matching, term);
            if term.existential().is_none() && !hypothesis.is_outside(term, index, self.effort)? {
                let others = (0..hypothesis.calls.len()).filter(|&other| other != index);
                for other in others.filter(|&it| {
                    hypothesis.calls[it].call.entries().any(|entry| hypothesis.facts.find(entry) == term)
                }) {
                    self.note(matching.progress, Split::Front(other));
                }
                return Ok(None);
            }
        }
        Ok((self.accept)(&matching).then_some(matching))
    }

    /// The values to try for a truth value, or for an integer that is only compared.
    fn values_for(&self, matching: &Matching, unknown: Term) -> Vec<Term> {
        let atoms = matching.pure.iter().map(|atom| atom.map(|term| self.value(matching, term)));
        let bounds = atoms.filter_map(|atom| match atom {
            Atom::Le(Term::Int(low), it, gap) if it == unknown => Some(Term::Int(low.checked_add(gap)?)),
            Atom::Le(it, Term::Int(high), gap) if it == unknown => Some(Term::Int(high.checked_sub(gap)?)),
            Atom::Le(other, it, _) | Atom::Le(it, other, _) if it == unknown => Some(other),
            _ => None,
        });
        match unknown.sort() {
            Sort::Bool => vec![Term::Bool(false), Term::Bool(true)],
            _ => bounds.filter(|term| term.existential().is_none()).chain([Term::NIL]).collect(),
        }
    }
}

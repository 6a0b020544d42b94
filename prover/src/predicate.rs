//! Inductive predicates, as data.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use smallvec::SmallVec;

use crate::{Access, Atom, Cell, Constraint, Field, Lender, Sort, Term, Var};

/// An inductive predicate: the least one that its rules allow. It carries its definition, so
/// formulas need no context. [`Predicate::define`] makes one.
#[derive(Clone)]
pub struct Predicate {
    /// `None` inside a definition, so that no group points to itself.
    pub(crate) group: Option<Arc<Group>>,
    pub(crate) index: usize,
}

/// A predicate and its arguments.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Call {
    pub(crate) arguments: SmallVec<[Term; 4]>,
    pub(crate) predicate: Predicate,
}

/// Predicates that call each other.
pub(crate) struct Group {
    pub members: Vec<Member>,
    pub fingerprint: u64,
    /// Every field that an unfolding can name.
    pub fields: Vec<Field>,
    pub is_recursive: bool,
    pub has_sums: bool,
    pub origin: Origin,
    /// Who has lent its cells, and the same group with cells that are owned.
    pub loan: Option<(Lender, Arc<Group>)>,
    /// One for each member.
    pub summaries: Vec<Summary>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Defined,
    Lseg,
    CountedLseg,
    Abstract { is_duplicable: bool },
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Member {
    pub name: String,
    pub parameters: Vec<(String, Sort)>,
    pub rules: Vec<Rule>,
}

/// One disjunct of a definition. Free variable number `i` is the parameter at that position.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Rule {
    pub cells: Vec<Cell>,
    /// Segments are among them.
    pub calls: Vec<Call>,
    pub pure: Vec<Atom>,
    pub linear: Vec<Constraint>,
    pub existentials: Vec<Sort>,
}

/// A set of parameters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Positions(pub u32);

/// A base pair of Brotherston, Fuhs, Gorogiannis and Navarro Pérez: what some models say of the parameters.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Base {
    pub allocated: Positions,
    pub facts: Vec<Atom>,
}

/// What follows from a definition.
#[derive(Clone, Default)]
pub(crate) struct Summary {
    /// Every model has one of these.
    pub bases: Vec<Base>,
    /// For each rule that has a model, what all its models have.
    pub gists: Vec<Option<Base>>,
    /// The parameters that may be cells.
    pub entries: Positions,
    pub roots: Vec<Roots>,
}

/// Parameters from which every cell can be reached.
#[derive(Clone)]
pub(crate) struct Roots {
    pub from: Positions,
    /// For each rule, the parameters whose values they reach as well, unless those are no addresses.
    pub leads: Vec<Positions>,
}

impl Positions {
    pub const ALL: Positions = Positions(u32::MAX);

    pub fn select(count: usize, mut is_in: impl FnMut(usize) -> bool) -> Positions {
        Positions((0..count).filter(|&at| is_in(at)).map(|at| 1 << at).sum())
    }

    pub fn has(self, at: usize) -> bool {
        self.0 >> at & 1 == 1
    }

    pub fn and(self, other: Positions) -> Positions {
        Positions(self.0 & other.0)
    }

    /// The arguments at these positions.
    pub fn of(self, arguments: &[Term]) -> impl Iterator<Item = Term> + Clone + '_ {
        arguments.iter().enumerate().filter(move |&(at, _)| self.has(at)).map(|(_, &term)| term)
    }
}

impl Predicate {
    /// How many parameters one may have.
    pub const MOST_PARAMETERS: usize = 32;

    /// Stands, in the rules given to [`Predicate::define`], for the definition at `index`.
    pub fn being_defined(index: usize) -> Predicate {
        Predicate { group: None, index }
    }

    /// This predicate with `arguments`, which must have the number and the sorts of its parameters.
    pub fn of(&self, arguments: impl IntoIterator<Item = Term>) -> Call {
        Call { arguments: arguments.into_iter().collect(), predicate: self.clone() }
    }

    /// What formulas call it.
    pub fn name(&self) -> &str {
        self.member().map_or("_", |member| &member.name)
    }

    /// The name and the sort of each parameter.
    pub fn parameters(&self) -> &[(String, Sort)] {
        self.member().map_or(&[], |member| &member.parameters)
    }

    /// The variables that stand for its parameters in its rules.
    pub fn formals(&self) -> impl Iterator<Item = Term> + '_ {
        self.parameters().iter().zip(0..).map(|(&(_, sort), index)| Var::free(index, sort).into())
    }

    /// The predicates that it calls and that call it in turn, itself included. Empty if it is not recursive.
    pub fn recursion(&self) -> impl Iterator<Item = Predicate> + '_ {
        let count = self.group.as_ref().filter(|group| group.is_recursive).map_or(0, |it| it.members.len());
        (0..count).map(|index| Predicate { group: self.group.clone(), index })
    }

    /// Whether it is [`Predicate::lseg`].
    pub fn is_lseg(&self) -> bool {
        self.group.as_ref().is_some_and(|group| group.origin == Origin::Lseg)
    }

    /// Whether it is [`Predicate::counted_lseg`].
    pub fn is_counted_lseg(&self) -> bool {
        self.group.as_ref().is_some_and(|group| group.origin == Origin::CountedLseg)
    }

    /// Whether it is from [`Definition::abstracted`](crate::Definition::abstracted).
    pub fn is_abstract(&self) -> bool {
        self.group.as_ref().is_some_and(|group| matches!(group.origin, Origin::Abstract { .. }))
    }

    /// Whether it is abstract, and one call of it is as good as any number, or none.
    pub fn is_duplicable(&self) -> bool {
        self.group.as_ref().is_some_and(|group| group.origin == Origin::Abstract { is_duplicable: true })
    }

    /// Who has lent its cells, if they may only be read.
    pub fn lender(&self) -> Option<Lender> {
        Some(self.group.as_ref()?.loan.as_ref()?.0)
    }

    /// What may be done with its cells.
    pub fn access(&self) -> Access {
        self.lender().map_or(Access::Own, Access::Read)
    }

    /// The same predicate of cells that are owned.
    pub fn original(&self) -> Predicate {
        let loan = self.group.as_ref().and_then(|group| group.loan.as_ref());
        loan.map_or_else(
            || self.clone(),
            |(_, group)| Predicate { group: Some(group.clone()), index: self.index },
        )
    }

    /// Whether its rules add up integers, as they do for a length.
    pub fn has_sums(&self) -> bool {
        self.group.as_ref().is_some_and(|group| group.has_sums)
    }

    pub(crate) fn has_integers(&self) -> bool {
        self.parameters().iter().any(|&(_, sort)| sort == Sort::Int)
    }

    fn member(&self) -> Option<&Member> {
        Some(&self.group.as_ref()?.members[self.index])
    }

    pub(crate) fn raw_rules(&self) -> &[Rule] {
        self.member().map_or(&[], |member| &member.rules)
    }

    pub(crate) fn summary(&self) -> Option<&Summary> {
        Some(&self.group.as_ref()?.summaries[self.index])
    }

    pub(crate) fn fields(&self) -> &[Field] {
        self.group.as_ref().map_or(&[], |group| &group.fields)
    }

    /// `rule`, one of its own, for these arguments. Each existential becomes what `fresh` gives.
    pub(crate) fn instance(&self, rule: &Rule, arguments: &[Term], fresh: impl FnMut(Sort) -> Term) -> Rule {
        let existentials: SmallVec<[Term; 8]> = rule.existentials.iter().copied().map(fresh).collect();
        let mut instance = rule.map(|term| match term {
            Term::Var(var) if var.is_existential() => existentials[var.index() as usize],
            _ => bound(term, arguments),
        });
        for call in instance.calls.iter_mut().filter(|call| call.predicate.group.is_none()) {
            call.predicate.group = self.group.clone();
        }
        instance
    }
}

/// The argument that a parameter stands for.
pub(crate) fn bound(term: Term, arguments: &[Term]) -> Term {
    term.var().map_or(term, |var| arguments[var.index() as usize])
}

/// Makes existentials with ever higher indices.
pub(crate) fn existentials_from(mut unused: u32) -> impl FnMut(Sort) -> Term {
    move |sort| {
        unused += 1;
        Var::existential(unused - 1, sort).into()
    }
}

impl Rule {
    /// Its conjuncts, with each term replaced.
    pub fn map(&self, mut image: impl FnMut(Term) -> Term) -> Rule {
        let (mut cells, mut calls) = (self.cells.clone(), self.calls.clone());
        cells.iter_mut().for_each(|cell| cell.rewrite(&mut image));
        calls.iter_mut().for_each(|call| call.rewrite(&mut image));
        let pure = self.pure.iter().map(|atom| atom.map(&mut image)).collect();
        let linear = self.linear.iter().map(|constraint| constraint.map(&mut image)).collect();
        Rule { cells, calls, pure, linear, existentials: Vec::new() }
    }

    /// Adds the conjuncts of `other`.
    pub fn append(&mut self, other: Rule) {
        self.cells.extend(other.cells);
        self.calls.extend(other.calls);
        self.pure.extend(other.pure);
        self.linear.extend(other.linear);
    }

    pub fn is_empty(&self) -> bool {
        self.cells.is_empty() && self.calls.is_empty()
    }
}

impl Call {
    /// What is called.
    pub fn predicate(&self) -> &Predicate {
        &self.predicate
    }

    /// One for each parameter.
    pub fn arguments(&self) -> &[Term] {
        &self.arguments
    }

    /// The arguments that may be cells of it, such as both ends of a doubly linked list.
    pub fn entries(&self) -> impl Iterator<Item = Term> + Clone + '_ {
        self.predicate.summary().map_or(Positions::ALL, |summary| summary.entries).of(&self.arguments)
    }

    /// The first of [`Call::entries`].
    pub fn start(&self) -> Option<Term> {
        self.entries().next()
    }

    /// The arguments that its start always leads to and that are no cells of it, such as the end of a segment.
    pub fn exits(&self) -> impl Iterator<Item = Term> + '_ {
        let beyond = self.predicate.summary().and_then(|summary| {
            let start = Positions(summary.entries.0 & summary.entries.0.wrapping_neg());
            let roots = summary.roots.iter().find(|roots| roots.from == start)?;
            Some(roots.leads.iter().copied().fold(Positions(!summary.entries.0), Positions::and))
        });
        beyond.unwrap_or_default().of(&self.arguments)
    }

    /// The equalities that hold where it has no cell.
    pub fn emptiness(&self) -> impl Iterator<Item = Atom> + '_ {
        let empty =
            self.predicate.raw_rules().iter().filter(|it| it.is_empty() && it.existentials.is_empty());
        let equalities = empty.flat_map(|rule| &rule.pure).filter(|atom| matches!(atom, Atom::Eq(..)));
        equalities.map(|atom| atom.map(|term| bound(term, &self.arguments)))
    }

    pub(crate) fn rewrite(&mut self, mut image: impl FnMut(Term) -> Term) {
        self.arguments.iter_mut().for_each(|term| *term = image(*term));
    }

    /// The orderings of its integers that hold by each rule that may apply, given which facts are false.
    pub(crate) fn bounds(&self, is_false: impl Fn(Atom) -> bool) -> SmallVec<[Atom; 2]> {
        if !self.predicate.has_integers() {
            return SmallVec::new();
        }
        let gists: SmallVec<[&Base; 4]> = self.viable(is_false, |_| false).map(|(_, gist)| gist).collect();
        let is_common =
            |&atom: &Atom| gists.iter().all(|gist| gist.facts.iter().any(|fact| fact.outdoes(atom)));
        let all = gists.iter().flat_map(|gist| &gist.facts).copied().filter(|atom| atom.is_numeric());
        all.filter(is_common).map(|atom| atom.map(|term| bound(term, &self.arguments))).collect()
    }

    /// The rules that may apply, by position, given which facts are false and which terms can be no new cell.
    pub(crate) fn viable<'c>(
        &'c self,
        is_false: impl Fn(Atom) -> bool + 'c,
        is_taken: impl Fn(Term) -> bool + 'c,
    ) -> impl Iterator<Item = (usize, &'c Base)> {
        let gists = self.predicate.summary().into_iter().flat_map(|it| it.gists.iter().enumerate());
        gists.filter_map(|(at, gist)| Some((at, gist.as_ref()?))).filter(move |(_, gist)| {
            !gist.allocated.of(&self.arguments).any(|term| term.sort() != Sort::Word || is_taken(term))
                && !gist.facts.iter().any(|atom| is_false(atom.map(|term| bound(term, &self.arguments))))
        })
    }
}

impl Ord for Predicate {
    fn cmp(&self, other: &Predicate) -> Ordering {
        let groups = match (&self.group, &other.group) {
            (Some(a), Some(b)) if Arc::ptr_eq(a, b) => Ordering::Equal,
            (Some(a), Some(b)) => a.fingerprint.cmp(&b.fingerprint).then_with(|| a.members.cmp(&b.members)),
            (a, b) => a.is_some().cmp(&b.is_some()),
        };
        groups.then(self.index.cmp(&other.index))
    }
}

impl PartialOrd for Predicate {
    fn partial_cmp(&self, other: &Predicate) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Predicate {
    fn eq(&self, other: &Predicate) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Predicate {}

impl Hash for Predicate {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.group.as_ref().map(|group| group.fingerprint), self.index).hash(state);
    }
}

impl fmt::Debug for Predicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

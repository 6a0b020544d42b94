//! From definitions to predicates, and back.

use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};

use itertools::Itertools;
use petgraph::algo::{kosaraju_scc, toposort};
use petgraph::graph::{DiGraph, NodeIndex};
use rustc_hash::FxBuildHasher;

use super::bases::summarize;
use super::roots::add_roots;
use crate::predicate::{Base, Group, Member, Origin, Positions, Roots, Rule, Summary, existentials_from};
use crate::syntax::Relation;
use crate::{
    Access, Atom, Call, Cell, Conjuncts, Constraint, Field, Formula, Heap, Lender, Parts, Predicate, Sort,
    Sum, Term, Var,
};

/// What [`Predicate::define`] makes a predicate of.
#[derive(Clone, Debug)]
pub struct Definition {
    name: String,
    parameters: Vec<(String, Sort)>,
    rules: Formula,
    abstraction: Option<Abstraction>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Abstraction {
    pub pointers: usize,
    pub is_duplicable: bool,
}

impl Definition {
    /// In `rules`, the free variable with index `i` is the parameter at that position. There may be
    /// no other free variable, no `true`, and at most [`Predicate::MOST_PARAMETERS`] parameters.
    pub fn new(name: impl Into<String>, parameters: Vec<(String, Sort)>, rules: Formula) -> Definition {
        Definition { name: name.into(), parameters, rules, abstraction: None }
    }

    /// A predicate without rules, for some right over the address that is its first argument. What that means is up
    /// to the logic around the prover. It takes no cell, so any number of calls may have one address, and each
    /// entails only itself. That address leads to the other arguments among the first `pointers`.
    pub fn abstracted(
        name: impl Into<String>,
        parameters: Vec<(String, Sort)>,
        pointers: usize,
        is_duplicable: bool,
    ) -> Definition {
        let abstraction = Some(Abstraction { pointers, is_duplicable });
        Definition { abstraction, ..Definition::new(name, parameters, Formula::default()) }
    }
}

/// Its one rule is itself, so that unfolding it by mistake proves nothing.
fn abstract_group(mut member: Member, Abstraction { pointers, is_duplicable }: Abstraction) -> Arc<Group> {
    let formals = member.parameters.iter().zip(0..).map(|(&(_, sort), index)| Var::free(index, sort).into());
    let base = Base { facts: vec![Atom::Ne(Var::free(0, Sort::Word).into(), Term::NIL)], ..Base::default() };
    member.rules = vec![Rule { calls: vec![Predicate::being_defined(0).of(formals)], ..Rule::default() }];
    let roots = vec![Roots { from: Positions(1), leads: vec![Positions::select(pointers, |_| true)] }];
    Arc::new(Group {
        fingerprint: FxBuildHasher.hash_one(&member),
        fields: Vec::new(),
        is_recursive: false,
        has_sums: member.parameters.iter().any(|it| it.1 == Sort::Int),
        origin: Origin::Abstract { is_duplicable },
        loan: None,
        summaries: vec![Summary {
            bases: vec![base.clone()],
            gists: vec![Some(base)],
            entries: Positions(1),
            roots,
        }],
        members: vec![member],
    })
}

impl Conjuncts {
    /// Its calls, and its segments as calls of [`Predicate::lseg`].
    pub fn all_calls(&self) -> impl Iterator<Item = Call> + '_ {
        let segments = self.segments.iter().map(|segment| Predicate::lseg().of([segment.from, segment.to]));
        segments.chain(self.calls.iter().cloned())
    }
}

impl Heap {
    /// Its conjuncts, with a new existential as the length of each segment that has none.
    pub fn with_lengths(&self) -> Conjuncts {
        let (mut all, mut fresh) = (self.conjuncts().clone(), existentials_from(self.existential_bound()));
        let segments = std::mem::take(&mut all.segments);
        all.calls.extend(
            segments.iter().map(|it| Predicate::counted_lseg().of([it.from, it.to, fresh(Sort::Int)])),
        );
        for call in &mut all.calls {
            if let Some(lender) = call.predicate.lender().filter(|_| call.predicate.original().is_lseg()) {
                call.predicate = Predicate::counted_lseg().lent_by(lender);
                call.arguments.push(fresh(Sort::Int));
            }
        }
        all
    }
}

impl Rule {
    pub(super) fn of(heap: &Conjuncts) -> Rule {
        let mut existentials = vec![Sort::Word; heap.existential_bound() as usize];
        for var in heap.vars().filter(|var| var.is_existential()) {
            existentials[var.index() as usize] = var.sort();
        }
        let calls = heap.all_calls().collect();
        Rule {
            cells: heap.cells.clone(),
            calls,
            pure: heap.pure.clone(),
            linear: heap.linear.clone(),
            existentials,
        }
    }

    pub(super) fn into_conjuncts(self) -> Conjuncts {
        Conjuncts {
            plain: Parts { cells: self.cells, pure: self.pure, ..Parts::default() },
            calls: self.calls,
            linear: self.linear,
        }
    }
}

/// An edge for each call of a predicate that is being defined, from the rules that `counts` selects.
fn call_graph<'r>(
    rules: impl Iterator<Item = &'r [Rule]> + Clone,
    counts: impl Fn(&Rule) -> bool,
) -> DiGraph<(), ()> {
    let mut graph = DiGraph::new();
    rules.clone().for_each(|_| _ = graph.add_node(()));
    for (caller, rules) in rules.enumerate() {
        let calls = rules.iter().filter(|rule| counts(rule)).flat_map(|rule| &rule.calls);
        for call in calls.filter(|call| call.predicate.group.is_none()) {
            graph.add_edge(NodeIndex::new(caller), NodeIndex::new(call.predicate.index), ());
        }
    }
    graph
}

fn group(members: Vec<Member>, origin: Origin) -> Arc<Group> {
    let rules = || members.iter().flat_map(|member| &member.rules);
    let callees = || rules().flat_map(|rule| &rule.calls).map(|call| &call.predicate);
    let own = rules().flat_map(|rule| &rule.cells).flat_map(|cell| cell.fields()).map(|&(field, _)| field);
    let fields = own.chain(callees().flat_map(|callee| callee.fields()).copied()).sorted().dedup().collect();
    let is_recursive = callees().any(|callee| callee.group.is_none());
    let has_sums = rules().any(|rule| !rule.linear.is_empty()) || callees().any(Predicate::has_sums);
    let mut summaries = summarize(&members);
    add_roots(&members, &mut summaries);
    let fingerprint = FxBuildHasher.hash_one(&members);
    Arc::new(Group { members, fingerprint, fields, is_recursive, has_sums, origin, loan: None, summaries })
}

fn list_segment(origin: Origin) -> Predicate {
    let [from, to, next] =
        [Var::free(0, Sort::Word), Var::free(1, Sort::Word), Var::existential(0, Sort::Word)].map(Term::from);
    let mut empty = Rule { pure: vec![Atom::Eq(to, from)], ..Rule::default() };
    let mut longer = Rule {
        cells: vec![Cell::new(from).with(Field::NEXT, next)],
        calls: vec![Predicate::being_defined(0).of([next, to])],
        pure: vec![Atom::Ne(to, from)],
        linear: Vec::new(),
        existentials: vec![Sort::Word],
    };
    let mut parameters = Vec::from(["x", "y"].map(|name| (name.to_owned(), Sort::Word)));
    if origin == Origin::CountedLseg {
        let [length, rest] = [Var::free(2, Sort::Int), Var::existential(1, Sort::Int)];
        parameters.push(("n".to_owned(), Sort::Int));
        empty.pure.push(Atom::Eq(length.into(), Term::Int(0)));
        longer.existentials.push(Sort::Int);
        longer.calls[0].arguments.push(rest.into());
        longer.linear.push(Constraint::new(length, Relation::Equal, Sum::from(1).plus(1, rest)));
    }
    let member = Member { name: "lseg".to_owned(), parameters, rules: vec![empty, longer] };
    Predicate { group: Some(group(vec![member], origin)), index: 0 }
}

static LSEG: LazyLock<Predicate> = LazyLock::new(|| list_segment(Origin::Lseg));
static COUNTED_LSEG: LazyLock<Predicate> = LazyLock::new(|| list_segment(Origin::CountedLseg));

impl Predicate {
    /// The acyclic list segment. In a [`Heap`] its calls become [`Segment`](crate::Segment)s, which
    /// have a complete solver.
    pub fn lseg() -> &'static Predicate {
        &LSEG
    }

    /// `lseg(x, y, n)`: such a segment of `n` cells.
    pub fn counted_lseg() -> &'static Predicate {
        &COUNTED_LSEG
    }

    /// One predicate for each definition. They call each other through [`Predicate::being_defined`].
    pub fn define(definitions: Vec<Definition>) -> Vec<Predicate> {
        let abstractions = definitions.iter().map(|it| it.abstraction).collect_vec();
        let member = |Definition { name, parameters, rules, .. }| {
            Some(Member {
                name,
                parameters,
                rules: rules.iter().map(|rule| Rule::of(rule.conjuncts())).collect(),
            })
        };
        let mut waiting = definitions.into_iter().map(member).collect_vec();
        let graph = call_graph(waiting.iter().flatten().map(|member| &member.rules[..]), |_| true);
        let mut defined = (0..waiting.len()).map(Predicate::being_defined).collect_vec();
        // Callees come first.
        for component in kosaraju_scc(&graph) {
            let indices = component.into_iter().map(NodeIndex::index).sorted().collect_vec();
            indices.iter().enumerate().for_each(|(at, &index)| defined[index] = Predicate::being_defined(at));
            let mut members = indices.iter().filter_map(|&index| waiting[index].take()).collect_vec();
            let calls = members.iter_mut().flat_map(|it| &mut it.rules).flat_map(|rule| &mut rule.calls);
            for call in calls.filter(|call| call.predicate.group.is_none()) {
                call.predicate = defined[call.predicate.index].clone();
            }
            let group = match abstractions[indices[0]] {
                Some(abstraction) => abstract_group(members.remove(0), abstraction),
                None => group(members, Origin::Defined),
            };
            indices.iter().for_each(|&index| defined[index].group = Some(group.clone()));
        }
        defined
    }

    /// The same predicate of cells that may only be read. To the prover it is just another definition.
    pub fn lent_by(&self, lender: Lender) -> Predicate {
        let Some(original) = self.original().group.filter(|_| !self.is_abstract()) else {
            return self.clone();
        };
        let mut members = original.members.clone();
        let lent = |cell: Cell| cell.clone().under(cell.permission().map(|_| Access::Read(lender)));
        for rule in members.iter_mut().flat_map(|member| &mut member.rules) {
            rule.cells = rule.cells.drain(..).filter_map(lent).collect();
            rule.calls.iter_mut().for_each(|call| call.predicate = call.predicate.lent_by(lender));
        }
        let group = Group {
            members,
            fingerprint: FxBuildHasher.hash_one((original.fingerprint, lender)),
            fields: original.fields.clone(),
            origin: Origin::Defined,
            summaries: original.summaries.clone(),
            loan: Some((lender, original.clone())),
            ..*original
        };
        Predicate { group: Some(Arc::new(group)), index: self.index }
    }

    /// Its definition, over [`Predicate::formals`].
    pub fn rules(&self) -> Formula {
        let formals = self.formals().collect_vec();
        let unfolded =
            |rule: &Rule| self.instance(rule, &formals, existentials_from(0)).into_conjuncts().close();
        self.raw_rules().iter().filter_map(unfolded).collect()
    }

    /// Whether it may have a model. If not, its recursion cannot end, or its rules are contradictory.
    pub(crate) fn has_base(&self) -> bool {
        self.summary().is_some_and(|summary| !summary.bases.is_empty())
    }

    /// A predicate of its group that can come back to itself without taking a cell.
    pub(crate) fn idle_member(&self) -> Option<Predicate> {
        let members = &self.group.as_ref().filter(|_| !self.is_abstract())?.members;
        let takes_cell = |rule: &Rule| {
            let is_nonempty = |call: &Call| {
                call.predicate.summary().is_some_and(|it| it.bases.iter().all(|base| base.allocated.0 != 0))
            };
            !rule.cells.is_empty() || rule.calls.iter().any(is_nonempty)
        };
        let graph = call_graph(members.iter().map(|member| &member.rules[..]), |rule| !takes_cell(rule));
        toposort(&graph, None).err().map(|cycle| Predicate { index: cycle.node_id().index(), ..self.clone() })
    }
}

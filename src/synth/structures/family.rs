//! The predicates for one structure, from the forms that its cells were seen in.

use std::collections::BTreeMap;

use biabduce_prover::{Atom, Cell, Conjuncts, Definition, Field, Heap, Predicate, Sort, Term, Var};
use itertools::Itertools;

use super::holes::segments;
use super::kinds::KindId;
use super::layout::{Layout, Passing};
use super::naming::Namer;

/// The cell that a [`Forms`] entry describes.
pub const THIS: Var = Var::free(0, Sort::Word);

/// Above the parameters of any predicate.
const FIRST_CONTENT: u32 = 64;

/// In a form, what a link or a back pointer holds.
pub fn content_of(field: Field) -> Var {
    Var::free(FIRST_CONTENT + field.index(), Sort::Word)
}

/// For each kind and each set of links that its cells have, what else they hold and own.
pub type Forms = BTreeMap<(KindId, Vec<Field>), Vec<Heap>>;

/// A predicate that cells can be folded into.
#[derive(Clone)]
pub struct Pattern {
    pub predicate: Predicate,
    pub kind: KindId,
    /// The kind of cell at its hole, if it has one.
    pub hole: Option<KindId>,
    pub has_back_pointers: bool,
}

#[derive(Clone)]
pub struct Family {
    pub group: Vec<KindId>,
    pub forms: Forms,
    has_totals: bool,
    /// Those with back pointers first, and wholes before segments.
    pub patterns: Vec<Pattern>,
}

impl Family {
    /// `number` tells it from the other families of its group.
    pub fn new(
        layout: &Layout,
        namer: &Namer,
        group: Vec<KindId>,
        forms: Forms,
        number: usize,
        has_totals: bool,
    ) -> Family {
        let mut family = Family { group, forms, has_totals, patterns: Vec::new() };
        let is_doubly = family.group.iter().any(|&kind| layout.back_pointers(kind).next().is_some());
        for has_back_pointers in [true, false].into_iter().filter(|&has| is_doubly || !has) {
            let name = |kind| namer.predicate(layout, kind, is_doubly && !has_back_pointers, number);
            let patterns = family.patterns_for(layout, namer, has_back_pointers, &name);
            family.patterns.extend(patterns);
        }
        family
    }

    /// Whether a link to `kind` may be `nil` without its form saying so. Then `nil` is an empty structure.
    pub fn is_nullable(&self, layout: &Layout, kind: KindId) -> bool {
        self.forms.iter().any(|((owner, links), forms)| {
            let links = links.iter().filter(|&&link| layout.kinds.target(*owner, link) == Some(kind));
            links.cartesian_product(forms).any(|(&link, form)| {
                let content = form.resolve(content_of(link).into());
                !content.is_constant() && !form.states_unequal(content, Term::NIL)
            })
        })
    }

    /// Whether `lseg` says all that its forms do.
    fn is_plain_list(&self) -> bool {
        let plain =
            Conjuncts::from(Cell::new(THIS.into()).with(Field::NEXT, content_of(Field::NEXT).into())).close();
        let only = self.forms.iter().exactly_one().ok().filter(|((_, links), _)| *links == [Field::NEXT]);
        self.group.len() == 1 && only.is_some_and(|(_, forms)| forms[..] == *plain.as_slice())
    }

    fn patterns_for(
        &self,
        layout: &Layout,
        namer: &Namer,
        has_back_pointers: bool,
        name: &dyn Fn(KindId) -> String,
    ) -> Vec<Pattern> {
        let pattern = |predicate, kind, hole| Pattern { predicate, kind, hole, has_back_pointers };
        if !has_back_pointers && !self.has_totals && self.is_plain_list() {
            return vec![pattern(Predicate::lseg().clone(), self.group[0], Some(self.group[0]))];
        }
        // Like a textbook's, a doubly linked list is always a segment, which names its last cell.
        let is_segment_only = has_back_pointers
            && self.is_nullable(layout, self.group[0])
            && layout.is_doubly_linked(self.group[0])
            && self.forms.keys().all(|(_, links)| links.len() == 1);
        let back = |kind| layout.back_pointers(kind).filter(move |_| has_back_pointers);
        let definition = |&kind: &KindId| {
            let names = ["x".to_owned()].into_iter().chain(back(kind).map(|field| namer.parameter(field)));
            let forms = self.forms.iter().filter(|((other, _), _)| *other == kind);
            let forms = forms.flat_map(|((_, links), forms)| forms.iter().map(move |form| (links, form)));
            let rules = forms.filter_map(|(links, form)| self.rule(layout, kind, links, form, &back));
            let empty = Conjuncts::from(vec![Atom::Eq(THIS.into(), Term::NIL)])
                .close()
                .filter(|_| self.is_nullable(layout, kind));
            Definition::new(
                name(kind),
                names.map(|name| (name, Sort::Word)).collect(),
                rules.chain(empty).collect(),
            )
        };
        let wholes = Predicate::define(self.group.iter().map(definition).collect());
        let kind_of =
            |whole: &Predicate| self.group[wholes.iter().position(|other| other == whole).unwrap_or(0)];
        let mut patterns = Vec::new();
        patterns.extend(
            wholes.iter().filter(|_| !is_segment_only).map(|it| pattern(it.clone(), kind_of(it), None)),
        );
        for hole in &wholes {
            let name = |whole: &Predicate| match is_segment_only {
                true => whole.name().to_owned(),
                false => namer.segment(whole.name(), hole.name()),
            };
            let rename = |at, name: &str| match at {
                0 => "y".to_owned(),
                _ if layout.is_linear(kind_of(hole)) => "last".to_owned(),
                _ => format!("y_{name}"),
            };
            let found = segments(hole, name, rename).into_iter().zip(hole.recursion());
            patterns
                .extend(found.map(|(segment, whole)| pattern(segment, kind_of(&whole), Some(kind_of(hole)))));
        }
        patterns
    }

    /// `form`, with a call at each of its `links`.
    fn rule<I: Iterator<Item = Field>>(
        &self,
        layout: &Layout,
        kind: KindId,
        links: &[Field],
        form: &Heap,
        back: &impl Fn(KindId) -> I,
    ) -> Option<Heap> {
        let parameter = |field| {
            back(kind).position(|other| other == field).map(|at| Var::free(at as u32 + 1, Sort::Word))
        };
        form.revise(|all| {
            for (link, target) in layout.links(kind).filter(|(link, _)| links.contains(link)) {
                let content = form.resolve(content_of(link).into());
                if content.is_constant() {
                    continue;
                }
                if !self.is_nullable(layout, target) {
                    all.pure.retain(|&atom| atom != Atom::Ne(content, Term::NIL));
                }
                let mut unused = all.existential_bound()..;
                let passed =
                    back(target).map(|field| match (layout.passing(kind, link, field), parameter(field)) {
                        (Some(Passing::Linker), _) => THIS,
                        (_, Some(own)) => own,
                        _ => Var::existential(unused.next().unwrap_or(0), Sort::Word),
                    });
                let callee =
                    Predicate::being_defined(self.group.iter().position(|&it| it == target).unwrap_or(0));
                let call = callee.of([content].into_iter().chain(passed.map(Term::from)));
                all.calls.push(call);
            }
            if let Some(cell) = all.cells.iter_mut().find(|cell| cell.address == THIS.into()) {
                let own = back(kind).filter(|it| layout.kinds.all[kind].fields.contains_key(it));
                own.for_each(|field| cell.set(field, content_of(field).into()));
            }
            let formal = |var| back(kind).find(|&field| content_of(field) == var).and_then(parameter);
            all.substitute(|var| formal(var).unwrap_or(var).into());
            all.hide(|var| var.index() >= FIRST_CONTENT);
        })
    }
}

//! The predicates that are known so far. They grow as the search meets cells of new forms.

use biabduce_prover::{Cell, Conjuncts, Field, GaveUp, Heap, Predicate, Prover, Term, Var};
use itertools::Itertools;

use super::family::{Family, Forms, Pattern, THIS, content_of};
use super::holes::segments;
use super::kinds::KindId;
use super::layout::{Layout, Passing};
use super::measures::{Measure, add_measures};
use super::naming::Namer;

/// Past these, the cells have no form that predicates could capture.
const MOST_FORMS: usize = 12;
const MOST_FAMILIES: usize = 24;

pub struct Catalogue {
    pub layout: Layout,
    /// Whether structures of one kind may have different predicates. If not, each has all forms of its kind.
    keeps_apart: bool,
    /// What each predicate that is learnt has a further parameter for.
    pub measures: Vec<Measure>,
    /// The program's own, and their segments.
    written: Vec<Pattern>,
    /// Those with fewest forms first.
    pub families: Vec<Family>,
    /// Whether a predicate has been replaced, so that what was derived with it is out of date.
    pub is_stale: bool,
}

impl Catalogue {
    pub fn new(layout: Layout, namer: Namer, keeps_apart: bool, measures: Vec<Measure>) -> Self {
        let mut catalogue = Catalogue {
            layout,
            keeps_apart,
            measures,
            written: Vec::new(),
            families: Vec::new(),
            is_stale: false,
        };
        let recursive = namer.world.program.predicates.iter().filter(|it| it.recursion().next().is_some());
        recursive.clone().for_each(|predicate| catalogue.adopt(predicate));
        recursive.for_each(|predicate| catalogue.adopt_segments(namer, predicate));
        catalogue
    }

    fn kind_of(&self, predicate: &Predicate, formal: Option<Term>) -> Option<KindId> {
        self.layout.kinds.of_parameter(predicate, formal?.var()?.index() as usize)
    }

    /// Adds a written predicate, and reads its back pointers off its rules.
    fn adopt(&mut self, predicate: &Predicate) {
        let generic = predicate.of(predicate.formals());
        let Some((start, kind)) = generic.start().zip(self.kind_of(predicate, generic.start())) else {
            return;
        };
        let mut has_back_pointers = false;
        for rule in predicate.rules().iter() {
            let Some(cell) = rule.cell_at(start) else { continue };
            for call in rule.calls().iter().filter(|call| call.predicate() == predicate) {
                let link = cell.fields().iter().find(|&&(_, content)| Some(content) == call.start());
                for (&(link, _), &(back, content)) in link.into_iter().cartesian_product(cell.fields()) {
                    let passed =
                        predicate.formals().position(|it| it == content).map(|at| call.arguments()[at]);
                    let passing = match passed.filter(|_| self.layout.kinds.target(kind, back).is_some()) {
                        Some(passed) if passed == cell.address => Passing::Linker,
                        Some(passed) if passed == content => Passing::Same,
                        _ => continue,
                    };
                    self.layout.observe(kind, link, back, passing);
                    has_back_pointers = true;
                }
            }
        }
        let hole = self.kind_of(predicate, generic.exits().next());
        self.written.push(Pattern { predicate: predicate.clone(), kind, hole, has_back_pointers });
    }

    fn adopt_segments(&mut self, namer: Namer, hole: &Predicate) {
        let pattern =
            |whole: &Predicate| self.written.iter().find(|it| it.predicate == *whole && it.hole.is_none());
        let Some(end) = pattern(hole).map(|it| it.kind) else { return };
        let name = |whole: &Predicate| namer.segment(whole.name(), hole.name());
        let found =
            segments(hole, name, |at, name| if at == 0 { "y".to_owned() } else { format!("y_{name}") });
        let found = found.into_iter().zip(hole.recursion());
        let patterns = found
            .filter_map(|(it, whole)| Some(Pattern { predicate: it, hole: Some(end), ..*pattern(&whole)? }));
        self.written.extend(patterns.collect_vec());
    }

    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> + Clone {
        self.written.iter().chain(self.families.iter().flat_map(|family| &family.patterns))
    }

    /// The measures that a structure of `kind` has.
    pub fn measures_of(&self, kind: KindId) -> Vec<Measure> {
        let has = |field| {
            self.layout
                .group(kind)
                .into_iter()
                .any(|it| self.layout.kinds.all[it].fields.contains_key(&field))
        };
        self.measures
            .iter()
            .copied()
            .filter(|&measure| !matches!(measure, Measure::Total(field) if !has(field)))
            .collect()
    }

    pub fn family(&self, kind: KindId) -> Option<&Family> {
        self.families.iter().find(|family| family.group.contains(&kind))
    }

    /// Records how a link passes a back pointer. If that is news, all that was learnt is void.
    pub fn observe(&mut self, kind: KindId, link: Field, back: Field, passing: Passing) {
        if self.layout.observe(kind, link, back, passing) {
            self.families.clear();
            self.is_stale = true;
        }
    }

    /// Makes a family for the group of `kind` that has `forms`, and those of the predicates `beside`.
    /// Returns it if it is new.
    pub fn learn(
        &mut self,
        (prover, namer): (&Prover, Namer),
        kind: KindId,
        mut forms: Forms,
        beside: &[Predicate],
    ) -> Result<Option<&Family>, GaveUp> {
        let group = self.layout.group(kind);
        let is_beside = |family: &Family| family.patterns.iter().any(|it| beside.contains(&it.predicate));
        let known = || self.families.iter().filter(|family| family.group == group);
        for family in known().filter(|family| !self.keeps_apart || is_beside(family)) {
            family
                .forms
                .iter()
                .for_each(|(key, more)| forms.entry(key.clone()).or_default().extend(more.clone()));
        }
        if beside.iter().any(is_list) {
            let plain = Cell::new(THIS.into()).with(Field::NEXT, content_of(Field::NEXT).into());
            forms.entry((kind, vec![Field::NEXT])).or_default().extend(Conjuncts::from(plain).close());
        }
        for alike in forms.values_mut() {
            *alike = prover.simplify(&alike.drain(..).collect())?.into_iter().collect();
        }
        if forms.is_empty() || known().any(|family| family.forms == forms) {
            return Ok(None);
        }
        if forms.values().flatten().count() > MOST_FORMS || self.families.len() == MOST_FAMILIES {
            return Err(GaveUp::OutOfSteps);
        }
        let number = if self.keeps_apart { known().count() } else { 0 };
        if !self.keeps_apart && known().next().is_some() {
            // The forms of the structures around it call its old predicates.
            self.families.retain(|family| !self.layout.contains(family.group[0], kind));
            self.is_stale = true;
        }
        let size = |forms: &Forms| forms.values().flatten().count();
        let at = self.families.partition_point(|family| size(&family.forms) <= size(&forms));
        let measures = self.measures_of(kind);
        let mut family = Family::new(&self.layout, &namer, group, forms, number, measures.len() > 1);
        add_measures(&mut family.patterns, &measures, &namer);
        self.families.insert(at, family);
        Ok(self.families.get(at))
    }

    /// What `start` points to if it is of `kind`, and every pointer owns what it can. Existentials
    /// are numbered from `unused`.
    pub fn full_shape(
        &mut self,
        (prover, namer): (&Prover, Namer),
        kind: KindId,
        start: Term,
        unused: &mut u32,
    ) -> Result<Conjuncts, GaveUp> {
        if !self.layout.is_recursive(kind) {
            return self.full_cell((prover, namer), kind, start, unused);
        }
        if !self.patterns().any(|pattern| pattern.kind == kind) {
            let mut forms = Forms::new();
            for member in self.layout.group(kind) {
                let form: Option<Heap> =
                    self.full_cell((prover, namer), member, THIS.into(), &mut 0)?.close();
                forms.insert(
                    (member, self.layout.links(member).map(|(link, _)| link).collect()),
                    Vec::from_iter(form),
                );
            }
            self.learn((prover, namer), kind, forms, &[])?;
        }
        let Some(pattern) = self.patterns().find(|pattern| pattern.kind == kind) else {
            return Ok(Conjuncts::default());
        };
        let generic = pattern.predicate.of(pattern.predicate.formals());
        let argument = |&formal: &Term| match formal {
            _ if Some(formal) == generic.start() => start,
            _ if generic.exits().contains(&formal) => Term::NIL,
            _ => fresh(unused, formal),
        };
        Ok(pattern.predicate.of(generic.arguments().iter().map(argument)).into())
    }

    fn full_cell(
        &mut self,
        (prover, namer): (&Prover, Namer),
        kind: KindId,
        start: Term,
        unused: &mut u32,
    ) -> Result<Conjuncts, GaveUp> {
        prover.spend(64)?;
        let (mut cell, mut all) = (Cell::new(start), Conjuncts::default());
        for (field, target) in self.layout.owning(kind).collect_vec() {
            let is_link = self.layout.are_linked(kind, target);
            let content = if is_link { content_of(field).into() } else { fresh(unused, start) };
            cell.set(field, content);
            if !is_link {
                all.append(self.full_shape((prover, namer), target, content, unused)?);
            }
        }
        all.cells.push(cell);
        Ok(all)
    }
}

pub fn is_list(predicate: &Predicate) -> bool {
    predicate.is_lseg() || predicate.is_counted_lseg()
}

fn fresh(unused: &mut u32, like: Term) -> Term {
    *unused += 1;
    Var::existential(*unused - 1, like.sort()).into()
}

//! The abstraction: folds the cells that no variable names into predicates, and learns a predicate
//! where none fits. After Berdine et al., *Shape Analysis for Composite Data Structures*.

use biabduce_prover::{Atom, Conjuncts, Field, GaveUp, Heap, Predicate, Prover, Sort, Term, Var};
use itertools::Itertools;

use super::Style;
use super::catalogue::Catalogue;
use super::family::{Forms, Pattern, THIS, content_of};
use super::graph::{Graph, Node, Part};
use super::kinds::KindId;
use super::layout::Passing;
use super::measures::Measure;
use super::naming::Namer;
use crate::csl::Held;

pub struct Folder<'f, 'a> {
    pub namer: Namer<'a>,
    pub prover: &'f Prover,
    pub style: Style,
    pub catalogue: &'f mut Catalogue,
    pub is_learning: bool,
}

/// Some nodes that one call may stand for.
struct Region {
    head: usize,
    kind: KindId,
    part: Part,
    /// Where its one link to the rest of the structure leads.
    exit: Option<Term>,
    /// Whether it has no cell that a variable or a header singles out.
    may_teach: bool,
}

impl Folder<'_, '_> {
    pub fn fold(&mut self, mut heap: Heap) -> Result<Option<Heap>, GaveUp> {
        // A fold may leave the number of nodes as it is, but only by turning a cell into a call.
        for _ in 0..2 * heap.size() {
            self.prover.spend(4 * heap.size())?;
            let graph = Graph::new(&heap, self.catalogue);
            if self.is_learning {
                self.find_back_pointers(&graph);
                self.find_common_arguments(&graph);
            }
            let mut folded = None;
            let regions = (0..graph.nodes.len()).filter_map(|index| self.region(&graph, index));
            // From the inside out, so that a cell's payload is folded when its form is taken.
            let regions = regions.sorted_by_key(|region| graph.members(&region.part).count()).collect_vec();
            for region in regions.iter().chain(&self.last_cells(&graph)) {
                if folded.is_none() && !self.catalogue.is_stale {
                    folded = self.fold_region(&graph, region)?;
                }
            }
            match folded.map(Conjuncts::close) {
                Some(Some(next)) => heap = next,
                Some(None) => return Ok(None),
                None => break,
            }
        }
        Ok(Some(heap))
    }

    /// A field points back if it undoes a link, or if linked cells agree on it.
    fn find_back_pointers(&mut self, graph: &Graph) {
        let kinds = self.namer.kinds;
        let cells = graph.nodes.iter().filter_map(|node| Some((node.cell()?, node.kind?)));
        // Of two cells that point to each other, the one that the first variable finds first has the link.
        let first_name = graph.nodes.iter().map(|node| node.start).min();
        let nearer_first =
            cells.clone().sorted_by_key(|(cell, _)| (Some(cell.address) != first_name, cell.address));
        for (cell, kind) in nearer_first {
            for (link, target) in kinds.pointers(kind) {
                let Some(other) = cell.get(link).and_then(|to| graph.heap.cell_at(to)) else { continue };
                for (back, _) in kinds.pointers(target).filter(|&(back, _)| back != link || target != kind) {
                    let (layout, Some(content)) = (&self.catalogue.layout, other.get(back)) else { continue };
                    if layout.is_back(kind, link) || other.address == cell.address || content.is_constant() {
                        continue;
                    }
                    let is_new = !layout.is_back(target, back);
                    let is_wrong_way =
                        is_new && kind == target && self.prefers_as_link(back, link) != self.style.is_flipped;
                    if content == cell.address && is_wrong_way {
                        self.catalogue.observe(target, back, link, Passing::Linker);
                    } else if content == cell.address {
                        self.catalogue.observe(kind, link, back, Passing::Linker);
                    } else if cell.get(back) == Some(content)
                        && layout.are_linked(kind, target)
                        && (!is_new || kinds.target(target, back) != Some(target))
                    {
                        self.catalogue.observe(kind, link, back, Passing::Same);
                    }
                }
            }
        }
    }

    /// The threads whose handles a structure has may all have been given one object. That is a parameter too.
    fn find_common_arguments(&mut self, graph: &Graph) {
        let (program, heap) = (self.namer.world.program, graph.heap);
        for (node, kind) in graph.nodes.iter().filter_map(|node| Some((node, node.kind?))) {
            let handles = node
                .edges
                .iter()
                .filter_map(|edge| heap.cell_at(edge.to))
                .filter(|it| program.thread_of(it).is_some());
            let arguments = handles
                .flat_map(|it| it.fields())
                .filter(|it| it.1 != node.start && Held::at(program, heap, it.1).is_some());
            for (&(argument, _), link) in
                arguments.cartesian_product(node.links().filter_map(|it| it.field).collect_vec())
            {
                self.catalogue.observe(kind, link, argument, Passing::Same);
            }
        }
    }

    /// Whether the names say that `field` leads onward and `other` back.
    fn prefers_as_link(&self, field: Field, other: Field) -> bool {
        let name = biabduce_prover::Names::field(self.namer.world.program, other).to_lowercase();
        field == Field::NEXT
            || other != Field::NEXT
                && ["prev", "pred", "parent", "back", "up"].iter().any(|it| name.starts_with(it))
    }

    fn is_cursor(&self, heap: &Heap, term: Term) -> bool {
        heap.free_vars()
            .any(|var| self.namer.world.program.global_of(var).is_none() && heap.resolve(var.into()) == term)
    }

    /// The region at the node `index`, if it should be folded now.
    fn region(&self, graph: &Graph, index: usize) -> Option<Region> {
        let node = &graph.nodes[index];
        let kind = node.kind.filter(|&kind| self.catalogue.layout.is_recursive(kind))?;
        if node
            .links()
            .flat_map(|edge| graph.at(edge.to))
            .chain(graph.at(node.start))
            .any(|it| graph.nodes[it].is_hold())
        {
            return None;
        }
        let (inner, direct): (Vec<Term>, Vec<Term>) = node
            .links()
            .map(|edge| edge.to)
            .filter(|to| !to.is_constant())
            .partition(|&to| graph.is_inner(to));
        let may_teach = graph.is_inner(node.start) || node.cell().is_none();
        let is_wanted = match node.cell() {
            Some(_) if may_teach => true,
            // A link between two named cells is what a trailing pointer relies on.
            Some(_) if !direct.is_empty() || graph.heads_ring(index) => false,
            Some(_) if self.style.keeps_cursors && self.is_cursor(graph.heap, node.start) => false,
            _ => !inner.is_empty(),
        };
        let children = inner.iter().flat_map(|&to| graph.at(to)).map(|child| &graph.nodes[child]);
        let children = children.filter(|_| is_wanted).collect_vec();
        let beyond = children.iter().flat_map(|child| child.links()).map(|edge| edge.to);
        let exit = beyond.filter(|to| !to.is_constant()).chain(direct).at_most_one().ok()?;
        if !is_wanted || children.iter().any(|child| child.cell().is_some()) || exit == Some(node.start) {
            return None;
        }
        // What lies past the exit is for another fold.
        let mut part = graph.dominated(index);
        let past = graph.reached(exit, Some(index));
        part.iter_mut().zip(past).for_each(|(is_in, is_past)| *is_in &= !is_past);
        self.is_self_contained(graph, &part, exit).then_some(Region {
            head: index,
            kind,
            part,
            exit,
            may_teach,
        })
    }

    /// Whether no pointer but the exit leads from `part` to a cell outside it.
    fn is_self_contained(&self, graph: &Graph, part: &Part, exit: Option<Term>) -> bool {
        let targets = graph.members(part).flat_map(|node| &node.edges).map(|edge| edge.to);
        targets.filter(|&to| Some(to) != exit).all(|to| graph.at(to).all(|index| part[index]))
    }

    /// A doubly linked segment takes in the last cell of its list, since it can still name it.
    fn last_cells(&self, graph: &Graph) -> Vec<Region> {
        let region = |(head, node): (usize, &Node)| {
            let kind = node.kind.filter(|&kind| self.catalogue.layout.is_linear(kind))?;
            let end = node.call().filter(|call| call.entries().count() > 1)?.exits().next()?;
            let last = graph.at(end).exactly_one().ok().filter(|&last| graph.nodes[last].cell().is_some())?;
            let mut part = graph.dominated(last);
            part[head] = true;
            let is_last = graph.nodes[last].links().exactly_one().is_ok_and(|edge| edge.to == Term::NIL);
            (is_last && !self.style.keeps_cursors && self.is_self_contained(graph, &part, None))
                .then_some(Region { head, kind, part, exit: None, may_teach: false })
        };
        graph.nodes.iter().enumerate().filter_map(region).collect()
    }

    fn fold_region(&mut self, graph: &Graph, region: &Region) -> Result<Option<Conjuncts>, GaveUp> {
        let is_linked =
            |node: &&Node| node.kind.is_some_and(|it| self.catalogue.layout.are_linked(it, region.kind));
        let calls = graph.members(&region.part).filter(is_linked).filter_map(Node::call);
        let beside = calls.map(|call| call.predicate().clone()).collect_vec();
        let is_doubly = self
            .catalogue
            .layout
            .group(region.kind)
            .iter()
            .any(|&it| self.catalogue.layout.back_pointers(it).next().is_some());
        let keeps_back = |predicate: &Predicate| {
            self.catalogue.patterns().any(|it| it.predicate == *predicate && it.has_back_pointers)
        };
        let has_back_pointers = is_doubly && beside.iter().all(keeps_back);
        if let Some(folded) = self.by_any_pattern(graph, region, has_back_pointers)? {
            return Ok(Some(folded));
        }
        if !region.may_teach {
            return Ok(None);
        }
        if self.is_learning {
            let forms =
                self.form(graph, region).into_iter().map(|(key, form)| (key, vec![form])).collect::<Forms>();
            if self.catalogue.learn((self.prover, self.namer), region.kind, forms, &beside)?.is_some()
                && let Some(folded) = self.by_any_pattern(graph, region, has_back_pointers)?
            {
                return Ok(Some(folded));
            }
        }
        // The back pointers do not match, in a place that no variable is near to mend.
        match has_back_pointers && !self.catalogue.is_stale {
            true => self.by_any_pattern(graph, region, false),
            false => Ok(None),
        }
    }

    fn by_any_pattern(
        &self,
        graph: &Graph,
        region: &Region,
        has_back_pointers: bool,
    ) -> Result<Option<Conjuncts>, GaveUp> {
        let inside = graph.members(&region.part);
        let outside =
            graph.nodes.iter().zip(&region.part).filter(|(_, is_in)| !**is_in).map(|(node, _)| node);
        let is_needed = |term: &Term| {
            term.existential().is_none()
                || has_back_pointers && outside.clone().any(|node| node.terms().contains(term))
        };
        let entries = inside.flat_map(Node::entries).filter(|term| !term.is_constant());
        let needed = entries.filter(is_needed).filter(|&term| Some(term) != region.exit).collect_vec();
        let fits = |pattern: &&Pattern| {
            (pattern.kind, pattern.has_back_pointers) == (region.kind, has_back_pointers)
                && match region.exit {
                    Some(_) => pattern.hole.is_some(),
                    None => pattern.hole.is_none() || self.catalogue.layout.is_linear(region.kind),
                }
        };
        for pattern in self.catalogue.patterns().filter(fits) {
            if let Some(folded) = self.by_pattern(graph, region, pattern, &needed)? {
                return Ok(Some(folded));
            }
        }
        Ok(None)
    }

    /// The heap with `region` as one call of `pattern`, which must have each `needed` term as an argument.
    fn by_pattern(
        &self,
        graph: &Graph,
        region: &Region,
        pattern: &Pattern,
        needed: &[Term],
    ) -> Result<Option<Conjuncts>, GaveUp> {
        let (heap, predicate) = (graph.heap, &pattern.predicate);
        let starts = graph.members(&region.part).map(|node| node.start).collect_vec();
        let call = |arguments: &[Option<Term>]| {
            let unknown = |(at, formal): (usize, Term)| {
                Var::existential(heap.existential_bound() + at as u32, formal.sort())
            };
            let unknowns = predicate.formals().enumerate().map(unknown);
            predicate.of(arguments
                .iter()
                .zip(unknowns)
                .map(|(argument, unknown)| argument.unwrap_or(unknown.into())))
        };
        let accept = |arguments: &[Option<Term>]| {
            needed.iter().all(|&term| arguments.contains(&Some(term)))
                && (pattern.hole.is_none()
                    || call(arguments).exits().contains(&region.exit.unwrap_or(Term::NIL)))
        };
        let start = graph.nodes[region.head].start;
        let Some(mut guessed) =
            self.prover.guess_call(heap, |it| starts.contains(&it), (predicate, start), accept)?
        else {
            return Ok(None);
        };
        let (call, mut folded) = (guessed.calls.remove(0), heap.conjuncts().clone());
        let known = folded.pure.len();
        folded.spell_out_addresses();
        let spelled = folded.pure.split_off(known);
        let is_among_entries = |atom: &Atom| atom.terms().iter().all(|&it| call.entries().contains(&it));
        folded.pure.extend(spelled.iter().copied().filter(is_among_entries));
        folded.cells.retain(|cell| !starts.contains(&cell.address));
        folded.segments.retain(|segment| !starts.contains(&segment.from));
        folded.calls.retain(|other| other.start().is_none_or(|it| !starts.contains(&it)));
        if let Some(empty) = call.emptiness().next() {
            let is_stated = spelled.iter().any(|atom| atom.oriented() == empty.negated().oriented());
            if is_stated || !heap.and(empty).map_or(Ok(false), |case| self.prover.satisfiable(&case))? {
                folded.pure.push(empty.negated());
            } else if heap.cell_at(start).is_some() {
                folded.pure.push(Atom::Ne(start, Term::NIL));
            }
        }
        folded.calls.push(call);
        folded.append(guessed);
        Ok(Some(folded))
    }

    /// What the first cell of `region` holds and owns, apart from the rest of its structure.
    fn form(&self, graph: &Graph, region: &Region) -> Option<((KindId, Vec<Field>), Heap)> {
        let (node, heap, layout) = (&graph.nodes[region.head], graph.heap, &self.catalogue.layout);
        let cell = node.cell()?;
        let payloads = node.edges.iter().filter(|edge| !edge.is_link).map(|edge| edge.to);
        let mut own = graph.reached(payloads, Some(region.head));
        own.iter_mut().zip(&region.part).for_each(|(is_in, &is_part)| *is_in &= is_part);
        own[region.head] = true;
        let mut form =
            heap.conjuncts().clone().split_off(|it| graph.members(&own).any(|node| node.start == it));
        for inner in &mut form.cells {
            let kind = graph.at(inner.address).find_map(|index| graph.nodes[index].kind);
            let is_head = inner.address == cell.address;
            inner.retain(|field, _| match kind.and_then(|kind| layout.kinds.target(kind, field)) {
                _ if self.namer.world.program.is_thread_flag(field) => true,
                Some(_) => {
                    !is_head || node.edges.iter().any(|edge| edge.field == Some(field) && !edge.is_link)
                }
                None => self.style.keeps_facts,
            });
        }
        // The length of a payload says nothing of the next one, unless a counter holds it or it is fixed.
        let sizes = if self.style.keeps_sizes { add_sizes(heap, &mut form) } else { Vec::new() };
        let is_batch = |term| self.catalogue.measures.len() == 1 && matches!(term, Term::Int(2..));
        let mut lengths = (heap.existential_bound().max(form.existential_bound())..)
            .map(|index| Term::from(Var::existential(index, Sort::Int)));
        for call in form.calls.iter_mut().filter(|call| call.predicate().has_sums()) {
            let sorted = call.arguments().iter().zip(call.predicate().parameters());
            let arguments = sorted.filter_map(|(&term, it)| {
                if it.1 == Sort::Int && !sizes.contains(&term) && !is_batch(term) {
                    lengths.next()
                } else {
                    Some(term)
                }
            });
            *call = call.predicate().of(arguments);
        }
        // Of a counter that is added up, only the sign is kept.
        for &measure in &self.catalogue.measures {
            let Measure::Total(field) = measure else { continue };
            let mut sign = None;
            for inner in &mut form.cells {
                inner.retain(|other, _| other != field);
                let least = cell
                    .get(field)
                    .filter(|_| inner.address == cell.address)
                    .and_then(|it| heap.gap(Term::NIL, it));
                if let Some((least, content)) = least.filter(|&least| least >= 0).zip(lengths.next()) {
                    inner.set(field, content);
                    sign = Some(Atom::Le(Term::Int(least.min(1)), content, 0));
                }
            }
            form.pure.extend(sign);
        }
        let terms = form.spatial_terms().collect_vec();
        let is_own =
            |atom: &&Atom| atom.terms().iter().all(|term| term.is_constant() || terms.contains(term));
        form.pure.extend(heap.pure.iter().filter(is_own));
        // A pointer to what the cell does not own says nothing of it.
        let starts = form.starts().collect_vec();
        form.retain_facts(
            |atom| !matches!(atom, Atom::Ne(a, _) if a.sort() == Sort::Word && !starts.contains(&a)),
        );
        let content = |field| cell.get(field).or_else(|| form.cells.iter().find_map(|it| it.get(field)));
        let back =
            layout.back_pointers(region.kind).filter_map(|field| Some((content(field)?, content_of(field))));
        let names = [(cell.address, THIS)].into_iter().chain(back).collect_vec();
        let hidden = form.free_vars().unique().collect_vec();
        let base = heap.existential_bound().max(form.existential_bound());
        form.substitute(|var| {
            match (
                names.iter().find(|(term, _)| *term == var.into()),
                hidden.iter().position(|&it| it == var),
            ) {
                (Some(&(_, name)), _) => name.into(),
                (_, Some(at)) => Var::existential(base + at as u32, var.sort()).into(),
                _ => var.into(),
            }
        });
        for edge in node.links() {
            let content = Term::from(content_of(edge.field?));
            form.cells.iter_mut().find(|it| it.address == THIS.into())?.set(edge.field?, content);
            let target = layout.kinds.target(region.kind, edge.field?)?;
            let is_nullable = self.catalogue.family(target).is_some_and(|it| it.is_nullable(layout, target));
            let may_be_nil = || {
                heap.and(Atom::Eq(edge.to, Term::NIL))
                    .is_some_and(|it| self.prover.satisfiable(&it) != Ok(false))
            };
            match edge.to {
                _ if !self.style.keeps_nil_links => {}
                to if to.is_constant() => form.pure.push(Atom::Eq(content, to)),
                to if !is_nullable && !heap.starts_at(to) || !may_be_nil() => {
                    form.pure.push(Atom::Ne(content, Term::NIL))
                }
                _ => {}
            }
        }
        Some(((region.kind, node.links().filter_map(|edge| edge.field).collect()), form.close()?))
    }
}

/// Gives each counter of `form` that is the length of a payload in `heap` a new existential, which the
/// payload gets too, and returns those. Where all cells are spelt out, a counter that may be their number stays.
fn add_sizes(heap: &Heap, form: &mut Conjuncts) -> Vec<Term> {
    let (system, mut sizes) = (heap.conjuncts().integers(), Vec::new());
    let are_equal = |a: Term, b: Term| system.implies(&Atom::Eq(a, b).into());
    let (mut calls, counts) = (std::mem::take(&mut form.calls), (0..form.cells.len() as i64).map(Term::Int));
    for cell in &mut form.cells {
        let fields = heap.cell_at(cell.address).map_or(&[][..], |it| it.fields());
        for &(field, value) in fields.iter().filter(|it| it.0.sort() == Sort::Int) {
            if let Some(count) = counts.clone().find(|&it| calls.is_empty() && are_equal(value, it)) {
                cell.set(field, count);
            }
            for call in calls.iter_mut().filter(|call| call.predicate().has_sums()) {
                let mut arguments = call.arguments().to_vec();
                let Some(length) = arguments.last_mut().filter(|it| are_equal(**it, value)) else { continue };
                *length = Var::existential(heap.existential_bound() + sizes.len() as u32, Sort::Int).into();
                cell.set(field, *length);
                sizes.push(*length);
                *call = call.predicate().of(arguments);
                break;
            }
        }
    }
    form.calls = calls;
    sizes
}

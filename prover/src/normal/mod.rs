//! The normal form of symbolic heaps. Every step keeps the meaning exactly, because goals are
//! normalized as well as hypotheses.

mod integers;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::linear::LITERALS;
use crate::{Atom, Conjuncts, Parts, Segment, Sort, Term, Var};

/// The solver finds what further rounds would, so the cut-off costs only canonicity.
const ROUNDS: usize = 8;

pub(crate) fn normalize(mut parts: Conjuncts) -> Option<Conjuncts> {
    for call in parts.calls.extract_if(.., |call| call.predicate.is_lseg()) {
        parts.plain.segments.push(Segment { from: call.arguments[0], to: call.arguments[1] });
    }
    integers::state_sorts(&mut parts);
    for round in 1..=ROUNDS {
        substitute_equalities(&mut parts)?;
        tidy_atoms(&mut parts)?;
        parts.calls.sort_unstable();
        parts.calls.dedup_by(|a, b| a == b && a.predicate.is_duplicable());
        if round == ROUNDS
            || !(derive_equalities(&mut parts)
                || drop_empty_calls(&mut parts)?
                || integers::tidy_constraints(&mut parts)?
                || integers::tidy_lengths(&mut parts)
                || eliminate_existentials(&mut parts))
        {
            break;
        }
    }
    renumber(&mut parts);
    integers::sort_constraints(&mut parts);
    Some(parts)
}

/// A forest of equal terms: the parent of each variable that an equality has, sorted by variable.
struct Parents(SmallVec<[(Var, Term); 16]>);

impl Parents {
    fn of(&mut self, term: Term) -> Option<&mut Term> {
        let at = self.0.binary_search_by_key(&term.var()?, |&(var, _)| var).ok()?;
        Some(&mut self.0[at].1)
    }

    fn root(&mut self, term: Term) -> Term {
        let mut root = term;
        while let Some(&mut up) = self.of(root).filter(|up| **up != root) {
            root = up;
        }
        let mut at = term;
        while at != root {
            at = self.of(at).map_or(root, |up| std::mem::replace(up, root));
        }
        root
    }
}

/// Replaces each term by the least one equal to it, and keeps the equalities of free variables.
fn substitute_equalities(parts: &mut Conjuncts) -> Option<()> {
    let mut parents = Parents(SmallVec::new());
    for atom in &mut parts.pure {
        *atom = atom.oriented();
        if let Atom::Eq(a, b) = *atom {
            [a, b].into_iter().filter_map(Term::var).for_each(|var| parents.0.push((var, var.into())));
        }
    }
    parents.0.sort_unstable_by_key(|&(var, _)| var);
    parents.0.dedup_by_key(|&mut (var, _)| var);
    for &atom in &parts.pure {
        let Atom::Eq(a, b) = atom else { continue };
        let (a, b) = (parents.root(a), parents.root(b));
        if a != b {
            *parents.of(a.max(b))? = a.min(b);
        }
    }
    parts.pure.retain(|atom| !matches!(atom, Atom::Eq(..)));
    parents.0.retain(|&mut (var, up)| up != var.into());
    if !parents.0.is_empty() {
        parts.substitute(|var| parents.root(var.into()));
        for at in 0..parents.0.len() {
            let var = parents.0[at].0;
            if !var.is_existential() {
                parts.pure.push(Atom::Eq(var.into(), parents.root(var.into())));
            }
        }
    }
    Some(())
}

/// Sorts the conjuncts, and drops those that are trivial or that the cells imply.
fn tidy_atoms(parts: &mut Conjuncts) -> Option<()> {
    let Parts { cells, segments, pure, .. } = &mut parts.plain;
    cells.sort_unstable();
    let clash = cells.windows(2).any(|pair| pair[0].address == pair[1].address);
    if clash || cells.iter().any(|cell| cell.address.sort() != Sort::Word) {
        return None;
    }
    segments.retain(|segment| segment.from != segment.to);
    segments.sort_unstable();
    if pure.iter().any(|atom| atom.truth() == Some(false)) {
        return None;
    }
    let sorted = |atom: Atom| match atom {
        Atom::Ne(a, b) => Atom::Ne(a.max(b), a.min(b)),
        other => other.oriented(),
    };
    // A boolean disequality that has met a constant stays one until `derive_equalities`.
    pure.retain(|atom| atom.truth().is_none());
    pure.iter_mut().for_each(|atom| *atom = sorted(*atom));
    pure.sort_unstable();
    pure.dedup();
    let is_cell = |term| cells.binary_search_by_key(&term, |cell| cell.address).is_ok();
    let is_nonempty =
        |segment: &&Segment| pure.binary_search(&sorted(Atom::Ne(segment.from, segment.to))).is_ok();
    let nonempty: SmallVec<[Segment; 4]> = segments.iter().filter(is_nonempty).copied().collect();
    let is_allocated =
        |term| is_cell(term) || nonempty.binary_search_by_key(&term, |segment| segment.from).is_ok();
    let is_segment = |from, to| nonempty.binary_search(&Segment { from, to }).is_ok();
    pure.retain(|&atom| match atom {
        Atom::Ne(a, b) => {
            !is_allocated(a) || !(b.is_constant() || is_allocated(b)) || is_segment(a, b) || is_segment(b, a)
        }
        _ => true,
    });
    step_past_exclusions(pure);
    drop_weaker_bounds(pure);
    Some(())
}

/// Turns `x ≥ 0 ∧ x ≠ 0` into `x ≥ 1`. The atoms are sorted, before and after.
fn step_past_exclusions(pure: &mut [Atom]) {
    let orders = pure.partition_point(|atom| !matches!(atom, Atom::Le(..)));
    let (others, orders) = pure.split_at_mut(orders);
    for atom in orders.iter_mut() {
        let (var, bound, step) = match atom {
            Atom::Le(Term::Int(low), var, 0) => (*var, low, 1),
            Atom::Le(var, Term::Int(high), 0) => (*var, high, -1),
            _ => continue,
        };
        while others.binary_search(&Atom::Ne(var, Term::Int(*bound))).is_ok()
            && let Some(next) = bound.checked_add(step)
        {
            *bound = next;
        }
    }
    orders.sort_unstable();
}

fn drop_weaker_bounds(pure: &mut Vec<Atom>) {
    let orders = pure.partition_point(|atom| !matches!(atom, Atom::Le(..)));
    if orders == pure.len() {
        return;
    }
    let key = Atom::difference;
    let mut strongest = FxHashMap::default();
    for (sides, gap) in pure[orders..].iter().filter_map(|&atom| key(atom)) {
        strongest.entry(sides).and_modify(|best: &mut i128| *best = gap.max(*best)).or_insert(gap);
    }
    let implied = |a, b| {
        strongest.get(&key(Atom::Le(a, b, 0))?.0).map(|&gap| gap > key(Atom::Le(a, b, 0)).map_or(0, |k| k.1))
    };
    pure.retain(|&atom| match atom {
        Atom::Ne(a, b) => implied(a, b) != Some(true) && implied(b, a) != Some(true),
        _ => key(atom).is_none_or(|(sides, gap)| strongest[&sides] == gap),
    });
}

/// Adds the equalities that follow at a glance, and says whether there were any.
fn derive_equalities(parts: &mut Conjuncts) -> bool {
    let Parts { cells, segments, pure, .. } = &mut parts.plain;
    let mut found = Vec::new();
    for segment in segments.iter() {
        let taken = cells.binary_search_by_key(&segment.from, |cell| cell.address).is_ok();
        if taken || segment.from.sort() != Sort::Word {
            found.push(Atom::Eq(segment.from, segment.to));
        }
    }
    for &atom in pure.iter() {
        match atom {
            Atom::Ne(_, Term::Bool(_)) => found.push(atom.oriented()),
            Atom::Le(a, b, 0)
                if a < b && a.sort() == Sort::Int && pure.binary_search(&Atom::Le(b, a, 0)).is_ok() =>
            {
                found.push(Atom::Eq(a, b));
            }
            _ => {}
        }
    }
    pure.extend(&found);
    !found.is_empty()
}

/// Replaces each call to which only a rule without cells can apply, and says whether there were any.
fn drop_empty_calls(parts: &mut Conjuncts) -> Option<bool> {
    let before = parts.calls.len();
    for at in (0..before).rev() {
        let call = &parts.calls[at];
        if call.predicate.summary().is_none() {
            continue;
        }
        let is_cell = |term| parts.cells.iter().any(|cell| cell.address == term);
        let mut viable = call.viable(|atom| parts.denies(atom), is_cell);
        let (rule, is_alone) = (&call.predicate.raw_rules()[viable.next()?.0], viable.next().is_none());
        drop(viable);
        if is_alone && rule.is_empty() && rule.existentials.is_empty() {
            let facts = call.predicate.instance(rule, &call.arguments, |_| Term::NIL);
            parts.pure.extend(facts.pure);
            parts.linear.extend(facts.linear);
            parts.calls.remove(at);
        }
    }
    Some(parts.calls.len() < before)
}

#[derive(Clone, Copy, Default)]
struct Uses {
    spatial: u32,
    unequal: u32,
    ordered: u32,
    ordered_with_word: bool,
}

/// Drops the existentials that say nothing, and says whether there were any.
fn eliminate_existentials(parts: &mut Conjuncts) -> bool {
    let bound = parts.existential_bound() as usize;
    if bound == 0 {
        return false;
    }
    let mut uses: SmallVec<[Uses; 8]> = smallvec::smallvec![Uses::default(); bound];
    parts
        .spatial_terms()
        .filter_map(Term::existential)
        .for_each(|var| uses[var.index() as usize].spatial += 1);
    // What a constraint mentions is left to `integers`.
    for var in parts.linear.iter().flat_map(|it| it.vars()).filter(|var| var.is_existential()) {
        uses[var.index() as usize].spatial += 2;
    }
    for &atom in &parts.pure {
        for var in atom.terms().into_iter().filter_map(Term::existential) {
            let entry = &mut uses[var.index() as usize];
            if let Atom::Le(a, b, _) = atom {
                entry.ordered += 1;
                entry.ordered_with_word |= a.sort() == Sort::Word || b.sort() == Sort::Word;
            } else {
                entry.unequal += 1;
            }
        }
    }
    let of = |term: Term| term.existential().map(|var| uses[var.index() as usize]);
    let mut changed = false;
    let mut unless = |drop: bool| {
        changed |= drop;
        !drop
    };
    for cell in &mut parts.cells {
        cell.retain(|_, value| unless(of(value).is_some_and(|u| u.spatial + u.unequal + u.ordered == 1)));
    }
    // There is always one more word, but only one other truth value.
    let can_dodge = |term: Term| {
        of(term).is_some_and(|u| u.spatial + u.ordered == 0 && (term.sort() != Sort::Bool || u.unequal == 1))
    };
    parts.pure.retain(|&atom| unless(matches!(atom, Atom::Ne(a, b) if can_dodge(a) || can_dodge(b))));
    let only_ordered =
        |u: Uses| u.spatial + u.unequal == 0 && (1..=8).contains(&u.ordered) && !u.ordered_with_word;
    let candidates: SmallVec<[Term; 4]> = parts
        .pure
        .iter()
        .flat_map(|atom| atom.terms())
        .filter(|&term| of(term).is_some_and(only_ordered))
        .collect();
    for term in candidates {
        changed |= fourier_motzkin(&mut parts.pure, term);
    }
    changed
}

/// Replaces the bounds on `middle` by what they say of each other. Exact for integer differences.
fn fourier_motzkin(pure: &mut Vec<Atom>, middle: Term) -> bool {
    let mut joined = Vec::new();
    for &below in pure.iter() {
        let Atom::Le(low, via, first) = below else { continue };
        for &above in pure.iter().filter(|_| via == middle) {
            let Atom::Le(via, high, second) = above else { continue };
            if via == middle {
                match first.checked_add(second).filter(|&gap| i128::from(gap).abs() < LITERALS) {
                    Some(gap) if low != middle && high != middle && joined.len() < 64 => {
                        joined.push(Atom::Le(low, high, gap))
                    }
                    _ => return false,
                }
            }
        }
    }
    let before = pure.len();
    pure.retain(|atom| !atom.mentions(middle));
    let changed = pure.len() < before;
    pure.extend(joined);
    changed
}

/// Numbers the existentials in the order that a walk from the free variables reaches them.
fn renumber(parts: &mut Conjuncts) {
    let bound = parts.existential_bound() as usize;
    if bound == 0 {
        return;
    }
    let mut number: SmallVec<[Option<u32>; 8]> = smallvec::smallvec![None; bound];
    let mut order: SmallVec<[Term; 8]> = SmallVec::new();
    let mut reach = |term: Term, order: &mut SmallVec<[Term; 8]>| {
        if let Some(slot @ None) = term.existential().map(|var| &mut number[var.index() as usize]) {
            *slot = Some(order.len() as u32);
            order.push(term);
        }
    };
    let named_cells = parts.cells.iter().filter(|cell| cell.address.existential().is_none());
    let named_segments = parts.segments.iter().filter(|segment| segment.from.existential().is_none());
    named_cells
        .flat_map(|cell| cell.terms())
        .chain(named_segments.map(|s| s.to))
        .for_each(|t| reach(t, &mut order));
    for call in parts.calls.iter().filter(|call| call.entries().any(|term| term.existential().is_none())) {
        call.arguments.iter().for_each(|&term| reach(term, &mut order));
    }
    let mut done = 0;
    while let Some(&term) = order.get(done) {
        done += 1;
        if let Ok(at) = parts.cells.binary_search_by_key(&term, |cell| cell.address) {
            parts.cells[at].terms().for_each(|next| reach(next, &mut order));
        }
        let first = parts.segments.partition_point(|segment| segment.from < term);
        parts.segments[first..].iter().take_while(|s| s.from == term).for_each(|s| reach(s.to, &mut order));
        for call in parts.calls.iter().filter(|call| call.start() == Some(term)) {
            call.arguments.iter().for_each(|&next| reach(next, &mut order));
        }
    }
    parts.vars().for_each(|var| reach(var.into(), &mut order));
    if number.iter().enumerate().all(|(index, n)| n.is_none_or(|n| n as usize == index)) {
        return;
    }
    parts.substitute(|var| match var.is_existential() {
        true => Var::existential(number[var.index() as usize].unwrap_or(0), var.sort()).into(),
        false => var.into(),
    });
    parts.cells.sort_unstable();
    parts.segments.sort_unstable();
    parts.calls.sort_unstable();
    for atom in &mut parts.pure {
        if let Atom::Ne(a, b) = *atom {
            *atom = Atom::Ne(a.max(b), a.min(b));
        }
    }
    parts.pure.sort_unstable();
}

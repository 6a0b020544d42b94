//! What can be reached from where.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use crate::predicate::Positions;
use crate::{Atom, Call, Conjuncts, Term};

/// Beyond this many cells, it is no longer recorded which of them differ from one that is taken away.
pub(crate) const MOST_PAIRS: usize = 16;

impl Conjuncts {
    /// States that the addresses of the cells, and of the segments and calls known not to be empty,
    /// differ from `nil` and from each other, and the bounds on their lengths. That much stays true when some of them are taken away.
    pub fn spell_out_addresses(&mut self) {
        let nonempty =
            self.segments.iter().filter(|s| self.pure.contains(&Atom::Ne(s.from, s.to).oriented()));
        let mut starts: Vec<Term> =
            self.cells.iter().map(|cell| cell.address).chain(nonempty.map(|s| s.from)).collect();
        // Two entries of one call may be one cell.
        let (mut others, mut bounds) = (Vec::new(), Vec::new());
        for call in &self.calls {
            let gists = call.viable(|atom| self.denies(atom), |_| false);
            let surely = gists.map(|(_, gist)| gist.allocated).reduce(Positions::and).unwrap_or_default();
            let mut allocated = surely.of(&call.arguments);
            starts.extend(allocated.next());
            others.extend(allocated);
            bounds.extend(call.bounds(|atom| self.denies(atom)));
        }
        self.pure.extend(bounds);
        self.pure.extend(starts.iter().chain(&others).map(|&start| Atom::Ne(start, Term::NIL)));
        if starts.len() <= MOST_PAIRS {
            self.pure.extend(starts.iter().array_combinations().map(|[&a, &b]| Atom::Ne(a, b)));
        }
    }

    /// Whether `atom` is false at a glance.
    pub(crate) fn denies(&self, atom: Atom) -> bool {
        let is_cell = |term| self.cells.iter().any(|cell| cell.address == term);
        match atom.oriented() {
            _ if atom.truth().is_some() => atom.truth() == Some(false),
            Atom::Eq(a, b) => {
                is_cell(a) && (b.is_constant() || is_cell(b)) || self.pure.contains(&Atom::Ne(a, b))
            }
            _ => false,
        }
    }

    /// Removes the cells, segments and calls that cannot be reached from a term that `is_root`
    /// selects, and returns them. Existentials keep their numbers in both.
    ///
    /// A call is reached by any entry, and may lead to any argument.
    pub fn split_off_unreachable(&mut self, is_root: impl Fn(Term) -> bool) -> Conjuncts {
        let may_lead = |call: &Call, found: &dyn Fn(Term) -> bool| {
            (call.start().is_none() || call.entries().any(found)).then_some(Positions::ALL)
        };
        self.sweep(is_root, may_lead).1
    }

    /// The values that the terms which `is_root` selects lead to in every model, unless they are no
    /// addresses, and the conjuncts that may have a cell which they do not lead to.
    pub fn surely_reached(&self, is_root: impl Fn(Term) -> bool) -> (Vec<Term>, Conjuncts) {
        let must_lead = |call: &Call, found: &dyn Fn(Term) -> bool| {
            let covering = (call.predicate.summary()?.roots.iter())
                .filter(|roots| roots.from.of(&call.arguments).all(|term| term.is_constant() || found(term)));
            let leads = covering.map(|roots| {
                let rules = call.viable(|atom| self.denies(atom), |_| false);
                rules.map(|(at, _)| roots.leads[at]).fold(Positions::ALL, Positions::and)
            });
            leads.reduce(|a, b| Positions(a.0 | b.0))
        };
        let mut kept = self.clone();
        let (reached, lost) = kept.sweep(is_root, must_lead);
        (reached.into_iter().chain(kept.plain.spatial_terms()).collect(), lost)
    }

    /// Keeps what is reached, and returns the terms that it leads to and the rest. `leads` says
    /// whether a call is reached, and to which arguments it then leads.
    fn sweep(
        &mut self,
        is_root: impl Fn(Term) -> bool,
        leads: impl Fn(&Call, &dyn Fn(Term) -> bool) -> Option<Positions>,
    ) -> (FxHashSet<Term>, Conjuncts) {
        let mut reached: FxHashSet<Term> = FxHashSet::default();
        let mut rest = Conjuncts::default();
        (rest.cells, rest.segments) = (std::mem::take(&mut self.cells), std::mem::take(&mut self.segments));
        rest.calls = std::mem::take(&mut self.calls);
        loop {
            let before = self.size();
            let found = |term: Term, reached: &FxHashSet<Term>| is_root(term) || reached.contains(&term);
            for cell in std::mem::take(&mut rest.cells) {
                if found(cell.address, &reached) {
                    reached.extend(cell.terms());
                    self.cells.push(cell);
                } else {
                    rest.cells.push(cell);
                }
            }
            rest.segments.retain(|&segment| {
                let stays = !found(segment.from, &reached);
                if !stays {
                    reached.insert(segment.to);
                    self.segments.push(segment);
                }
                stays
            });
            for call in std::mem::take(&mut rest.calls) {
                match leads(&call, &|term| found(term, &reached)) {
                    Some(positions) => {
                        reached.extend(positions.of(&call.arguments));
                        self.calls.push(call);
                    }
                    None => rest.calls.push(call),
                }
            }
            if self.size() == before || rest.size() == 0 {
                return (reached, rest);
            }
        }
    }
}

//! Concrete states, and the meaning of formulas in them. Shares no reasoning about heaps with the
//! solver, so that it can vouch for the solver's countermodels.

use std::collections::{BTreeMap, BTreeSet};

use crate::linear::{Row, Sign};
use crate::predicate::existentials_from;
use crate::{Atom, Conjuncts, Constraint, Field, GaveUp, Heap, Prover, Sort, System, Term, Var};

/// The address of a cell, allocated or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u32);

/// A concrete value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    /// A truth value.
    Bool(bool),
    /// An integer; 0 is `nil`.
    Int(i128),
    /// An address.
    Address(Address),
}

/// A store and a heap. What they leave out is `nil`, or `false`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    /// The values of the free variables.
    pub store: BTreeMap<Var, Value>,
    /// The allocated cells.
    pub heap: BTreeMap<Address, BTreeMap<Field, Value>>,
}

fn default_value(sort: Sort) -> Value {
    if sort == Sort::Bool { Value::Bool(false) } else { Value::Int(0) }
}

impl Prover {
    /// Whether `heap` holds in `model`, by direct evaluation.
    pub fn holds(&self, model: &Model, heap: &Heap) -> Result<bool, GaveUp> {
        self.holds_with(model, heap, heap.junk, &[])
    }

    /// The cells of a part of `model` in which `heap` holds, if there is such a part.
    pub fn footprint(&self, model: &Model, heap: &Heap) -> Result<Option<BTreeSet<Address>>, GaveUp> {
        Evaluation { prover: self, model, heap: heap.conjuncts(), junk: true, flexible: &[] }.run()
    }

    /// `junk` allows further cells, and the `flexible` variables count as existential.
    pub(crate) fn holds_with(
        &self,
        model: &Model,
        heap: &Heap,
        junk: bool,
        flexible: &[Var],
    ) -> Result<bool, GaveUp> {
        Ok(Evaluation { prover: self, model, heap: heap.conjuncts(), junk, flexible }.run()?.is_some())
    }
}

struct Evaluation<'a> {
    prover: &'a Prover,
    model: &'a Model,
    heap: &'a Conjuncts,
    junk: bool,
    flexible: &'a [Var],
}

#[derive(Clone)]
struct Attempt {
    witnesses: BTreeMap<Var, Value>,
    taken: BTreeSet<Address>,
    /// The conjuncts still to be laid over the heap.
    cells: Vec<usize>,
    segments: Vec<usize>,
    /// How many calls have been unfolded.
    unfoldings: usize,
}

/// How many calls may be unfolded beside a few for each cell. Rules without cells could go on for ever.
const SPARE_UNFOLDINGS: usize = 64;
const MOST_UNFOLDINGS: usize = 2048;

impl Evaluation<'_> {
    fn run(&self) -> Result<Option<BTreeSet<Address>>, GaveUp> {
        let (cells, segments) =
            ((0..self.heap.cells.len()).collect(), (0..self.heap.segments.len()).collect());
        self.complete(Attempt {
            witnesses: BTreeMap::new(),
            taken: BTreeSet::new(),
            cells,
            segments,
            unfoldings: 0,
        })
    }

    fn value(&self, attempt: &Attempt, term: Term) -> Option<Value> {
        match term {
            Term::Bool(b) => Some(Value::Bool(b)),
            Term::Int(n) => Some(Value::Int(n.into())),
            Term::Var(var) if var.is_existential() || self.flexible.contains(&var) => {
                attempt.witnesses.get(&var).copied()
            }
            Term::Var(var) => Some(self.model.store.get(&var).copied().unwrap_or(default_value(var.sort()))),
        }
    }

    /// Takes the cell at `address`, and gives a way to read its fields.
    fn take(&self, attempt: &mut Attempt, address: Value) -> Option<impl Fn(Field) -> Value + '_> {
        let Value::Address(address) = address else { return None };
        let fields = self.model.heap.get(&address).filter(|_| attempt.taken.insert(address))?;
        Some(|field: Field| fields.get(&field).copied().unwrap_or(default_value(field.sort())))
    }

    /// Lays down every conjunct whose place is determined. `None` if one does not fit.
    fn advance(&self, attempt: &mut Attempt) -> Option<()> {
        loop {
            let waiting = attempt.cells.len();
            for index in std::mem::take(&mut attempt.cells) {
                let cell = &self.heap.cells[index];
                let Some(address) = self.value(attempt, cell.address) else {
                    attempt.cells.push(index);
                    continue;
                };
                let read = self.take(attempt, address)?;
                for &(field, term) in cell.fields() {
                    match self.value(attempt, term) {
                        Some(value) if value != read(field) => return None,
                        Some(_) => {}
                        None => drop(attempt.witnesses.insert(term.var()?, read(field))),
                    }
                }
            }
            if attempt.cells.len() == waiting {
                break;
            }
        }
        for index in std::mem::take(&mut attempt.segments) {
            let segment = self.heap.segments[index];
            let (Some(mut at), Some(end)) =
                (self.value(attempt, segment.from), self.value(attempt, segment.to))
            else {
                attempt.segments.push(index);
                continue;
            };
            while at != end {
                at = self.take(attempt, at)?(Field::NEXT);
            }
        }
        let fits = |&atom: &Atom| match (atom, atom.terms().map(|term| self.value(attempt, term))) {
            (_, [None, _] | [_, None]) => true,
            (Atom::Eq(..), [a, b]) => a == b,
            (Atom::Ne(..), [a, b]) => a != b,
            (Atom::Le(.., gap), [Some(Value::Int(a)), Some(Value::Int(b))]) => a + i128::from(gap) <= b,
            (Atom::Le(..), _) => false,
        };
        self.heap.pure.iter().all(fits).then_some(())
    }

    fn complete(&self, mut attempt: Attempt) -> Result<Option<BTreeSet<Address>>, GaveUp> {
        self.prover.spend(1 + self.heap.size() + self.model.heap.len())?;
        if self.advance(&mut attempt).is_none() {
            return Ok(None);
        }
        if attempt.cells.is_empty() && !self.heap.calls.is_empty() {
            return self.unfold(&attempt);
        }
        let placed = attempt.cells.is_empty() && attempt.segments.is_empty();
        if placed && !self.junk && attempt.taken.len() != self.model.heap.len() {
            return Ok(None);
        }
        // Each guess for an address takes a cell, and so brings a recursion nearer to its end.
        let address = attempt.cells.first().filter(|_| attempt.unfoldings + self.heap.calls.len() > 0);
        let address = address.and_then(|&index| self.heap.cells[index].address.var());
        let is_open = |var: &Var| var.sort() != Sort::Int && self.value(&attempt, (*var).into()).is_none();
        let Some(open) = address.or_else(|| self.heap.vars().find(is_open)) else {
            return Ok((placed && self.integers(&attempt).solve()?.is_some()).then_some(attempt.taken));
        };
        let (candidates, are_enough) = self.candidates(&attempt, open);
        for value in candidates {
            let mut next = attempt.clone();
            next.witnesses.insert(open, value);
            if let Some(taken) = self.complete(next)? {
                return Ok(Some(taken));
            }
        }
        if are_enough { Ok(None) } else { Err(GaveUp::Undecided) }
    }

    /// What the facts ask of the integers that have no value yet.
    fn integers(&self, attempt: &Attempt) -> System {
        let mut system = System::default();
        let is_open = |atom: &&Atom| atom.terms().iter().any(|&term| self.value(attempt, term).is_none());
        let atoms = self.heap.pure.iter().filter(is_open).map(|&atom| Constraint::from(atom));
        for constraint in atoms.chain(self.heap.linear.iter().cloned()) {
            let is_address = |var: Var| matches!(self.value(attempt, var.into()), Some(Value::Address(_)));
            system.push(Row::of(&constraint).and_then(|row| {
                if constraint.vars().any(is_address) {
                    // An address differs from every integer, and meets no other constraint.
                    return Some(Row::new(if row.sign == Sign::NonZero {
                        Sign::Zero
                    } else {
                        Sign::NonZero
                    }));
                }
                row.given(|var| match self.value(attempt, var.into()) {
                    Some(Value::Int(n)) => Some(n),
                    _ => None,
                })
            }));
        }
        system
    }

    /// Tries each rule for the call of which most is known.
    fn unfold(&self, attempt: &Attempt) -> Result<Option<BTreeSet<Address>>, GaveUp> {
        let most = SPARE_UNFOLDINGS + 8 * (attempt.taken.len() + self.heap.calls.len().min(SPARE_UNFOLDINGS));
        if attempt.unfoldings > most.min(MOST_UNFOLDINGS) {
            return Err(GaveUp::Undecided);
        }
        let is_known = |term: Term| self.value(attempt, term).is_some();
        let calls = self.heap.calls.iter().enumerate();
        let Some((index, call)) = calls.max_by_key(|(_, call)| call.entries().any(is_known)) else {
            return Ok(None);
        };
        let witnessed =
            attempt.witnesses.keys().filter(|var| var.is_existential()).map(|var| var.index() + 1);
        let unused = witnessed.fold(self.heap.existential_bound(), u32::max);
        let mut failure = Ok(None);
        for rule in call.predicate.raw_rules() {
            let body = call.predicate.instance(rule, &call.arguments, existentials_from(unused));
            let (mut heap, mut next) = (self.heap.clone(), attempt.clone());
            heap.calls.remove(index);
            next.cells.extend((heap.cells.len()..).take(body.cells.len()));
            next.unfoldings += 1;
            heap.cells.extend(body.cells);
            heap.calls.extend(body.calls);
            heap.pure.extend(body.pure);
            heap.linear.extend(body.linear);
            let unfolded = Evaluation { heap: &heap, ..*self };
            unfolded.propagate(&mut next);
            match unfolded.complete(next) {
                Ok(None) => {}
                Err(GaveUp::Undecided) => failure = Err(GaveUp::Undecided),
                done => return done,
            }
        }
        failure
    }

    /// Gives a witness to each variable that must equal a known value.
    fn propagate(&self, attempt: &mut Attempt) {
        let forced =
            |attempt: &Attempt, atom: &Atom| match (atom, atom.terms().map(|it| self.value(attempt, it))) {
                (Atom::Eq(Term::Var(var), _), [None, Some(value)])
                | (Atom::Eq(_, Term::Var(var)), [Some(value), None]) => Some((*var, value)),
                _ => None,
            };
        while let Some((var, value)) = self.heap.pure.iter().find_map(|atom| forced(attempt, atom)) {
            attempt.witnesses.insert(var, value);
        }
    }

    /// Values for a word or a truth value, and whether one of them is a witness if there is any.
    fn candidates(&self, attempt: &Attempt, var: Var) -> (BTreeSet<Value>, bool) {
        if var.sort() == Sort::Bool {
            return ([false, true].map(Value::Bool).into(), true);
        }
        let written = self.heap.spatial_terms().chain(self.heap.pure.iter().flat_map(|atom| atom.terms()));
        let mut values: BTreeSet<Value> = written.filter_map(|term| self.value(attempt, term)).collect();
        values.insert(Value::Int(0));
        for (&address, fields) in &self.model.heap {
            values.insert(Value::Address(address));
            values.extend(fields.values());
        }
        let gaps = self.heap.pure.iter().map(|atom| match atom {
            Atom::Le(.., gap) => i128::from(*gap).abs().max(1),
            _ => 1,
        });
        let ordered = self.heap.pure.iter().any(|atom| matches!(atom, Atom::Le(..)) && !atom.is_numeric());
        let wanted = if ordered { gaps.sum::<i128>() } else { 0 };
        let reach = wanted.min(1 << 12);

        let mut unused = 0;
        for value in values.clone() {
            match value {
                Value::Int(n) => values.extend((n - reach..=n + reach).map(Value::Int)),
                Value::Address(Address(a)) => unused = a + 1,
                Value::Bool(_) => {}
            }
        }
        values.insert(Value::Address(Address(unused)));
        values.retain(|value| !matches!(value, Value::Bool(_)));
        (values, reach == wanted && (!ordered || self.heap.linear.is_empty()))
    }
}

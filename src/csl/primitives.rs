//! The small axioms: what one assignment or heap access does to a state.

use biabduce_prover::{Atom, Cell, Conjuncts, Constraint, Field, Heap, Segment, Sort, Sum, Term, Var};

use super::code::Primitive;
use super::{Demand, Executor, Move, Obligation, Outcome, Rules, State, Touch};
use crate::lang::{Arithmetic, Relation, Span};

impl<'a, R: Rules<'a>> Executor<'a, R> {
    pub(super) fn primitive(
        &mut self,
        primitive: Primitive,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<Vec<State<R::Tag>>> {
        self.require_unfrozen(primitive.target(), span, &state)?;
        self.require_locked(primitive.operands(), primitive.target(), span, &state)?;
        if let Some(after) = self.load_frozen(primitive, span, &state)? {
            return Ok(after);
        }
        let ready = match primitive {
            Primitive::Load(_, address, field) => self.own_cell(address, Touch::Read(field), span, state)?,
            Primitive::Store(address, field, _) => {
                self.own_cell(address, Touch::Write(field), span, state)?
            }
            Primitive::Dispose(address) => self.own_cell(address, Touch::Dispose, span, state)?,
            Primitive::Compute(_, operator, _, divisor) if operator.divides() => {
                self.nonzero(divisor, span, state)?
            }
            Primitive::Compute(_, Arithmetic::Multiply, a, b) => {
                let heaps =
                    each_factor(state.heap, a, b).into_iter().flat_map(|heap| each_factor(heap, b, a));
                heaps.map(|heap| State { heap, tag: state.tag.clone() }).collect()
            }
            _ => vec![state],
        };
        let after = |state: State<R::Tag>| {
            Some(State {
                heap: effect(primitive, &state.heap)?,
                tag: R::moved(self, &state, Move::Primitive(primitive)),
            })
        };
        Ok(ready.into_iter().filter_map(after).collect())
    }

    fn nonzero(&mut self, divisor: Term, span: Span, state: State<R::Tag>) -> Outcome<Vec<State<R::Tag>>> {
        let is_zero = Atom::Eq(divisor, Term::Int(0));
        if !state.heap.and(is_zero).map_or(Ok(false), |case| self.prover.satisfiable(&case))? {
            return Ok(vec![state]);
        }
        let goals = Vec::from_iter(Heap::emp().and(is_zero.negated()));
        R::lacks(self, state, &Demand { span, obligation: Obligation::Divisor, goals: &goals, flexible: &[] })
    }

    /// The cases of `state`, in each of which the cell at `address` is spelled out.
    pub(super) fn own_cell(
        &mut self,
        address: Term,
        touch: Touch,
        span: Span,
        state: State<R::Tag>,
    ) -> Outcome<Vec<State<R::Tag>>> {
        self.until(address, touch, span, state, |_, heap| {
            heap.cell_at(address).is_some_and(|cell| touch.is_allowed(cell))
        })
    }

    /// The cases of `state`, each with enough of the cell at `address` spelled out that it `is_ready`.
    pub(super) fn until(
        &mut self,
        address: Term,
        touch: Touch,
        span: Span,
        state: State<R::Tag>,
        is_ready: impl Fn(&Self, &Heap) -> bool,
    ) -> Outcome<Vec<State<R::Tag>>> {
        // A call may have the cell ever deeper inside.
        let patience = 8 + 2 * state.heap.size();
        let (mut open, mut ready) = (vec![(state, 0)], Vec::new());
        while let Some((state, tries)) = open.pop() {
            if is_ready(self, &state.heap) {
                ready.push(state);
            } else if state.heap.cell_at(address).is_none()
                && (tries < patience || state.heap.calls().is_empty())
                && let Some(cases) = self.rearrange(&state.heap, address)?
            {
                let cases = cases.into_iter().map(|heap| State { heap, tag: state.tag.clone() }).collect();
                open.extend(self.in_order(cases, span)?.into_iter().map(|case| (case, tries + 1)));
            } else if tries < patience
                && let Some(cases) = self.reach_into_object(address, span, &state)?
            {
                open.extend(cases.into_iter().map(|case| (case, tries + 1)));
            } else {
                let goals = Vec::from_iter(Conjuncts::from(Cell::new(address)).close());
                let demand =
                    Demand { span, obligation: Obligation::Access(touch), goals: &goals, flexible: &[] };
                open.extend(R::lacks(self, state, &demand)?.into_iter().map(|repaired| (repaired, tries)));
            }
        }
        Ok(ready)
    }

    /// Cases that together are `heap`, each closer to naming a cell at `address`. `None` if it has none.
    fn rearrange(&self, heap: &Heap, address: Term) -> Outcome<Option<Vec<Heap>>> {
        let address = heap.resolve(address);
        let Some(index) = heap.segments.iter().position(|segment| segment.from == address) else {
            if !self.prover.satisfiable(heap)? {
                return Ok(Some(Vec::new()));
            }
            if let Some(cases) = self.prover.unfold_at(heap, address)? {
                return Ok(Some(cases));
            }
            // Segments and calls can imply an equality that the normal form does not show.
            for start in
                heap.conjuncts().starts().filter(|&it| heap.size() > heap.cells.len() && it != address)
            {
                if !heap
                    .and(Atom::Ne(address, start))
                    .map_or(Ok(false), |apart| self.prover.satisfiable(&apart))?
                {
                    return Ok(Some(heap.and(Atom::Eq(address, start)).into_iter().collect()));
                }
            }
            return Ok(None);
        };
        let (to, next) = (heap.segments[index].to, heap.fresh(Sort::Word));
        let unfolded = heap.revise(|parts| {
            parts.segments[index] = Segment { from: next, to };
            parts.cells.push(Cell::new(address).with(Field::NEXT, next));
            parts.pure.push(Atom::Ne(address, to));
        });
        let mut cases = Vec::new();
        for case in heap.and(Atom::Eq(address, to)).into_iter().chain(unfolded) {
            if self.prover.satisfiable(&case)? {
                cases.push(case);
            }
        }
        Ok(Some(cases))
    }
}

/// One case for each value of `term`, if it has very few, and the product with `other` is not linear.
fn each_factor(heap: Heap, term: Term, other: Term) -> Vec<Heap> {
    let is_linear = heap.resolve(other).is_constant();
    match heap
        .gap(Term::NIL, term)
        .zip(heap.gap(term, Term::NIL).and_then(i64::checked_neg))
        .filter(|_| !is_linear)
    {
        Some((low, high)) if low < high && high.abs_diff(low) < 3 => {
            (low..=high).filter_map(|n| heap.and(Atom::Eq(term, Term::Int(n)))).collect()
        }
        _ => vec![heap],
    }
}

/// The heap after `primitive`. The cell that it touches is spelled out in `heap`.
pub(super) fn effect(primitive: Primitive, heap: &Heap) -> Option<Heap> {
    let cell = |address| heap.cells.iter().position(|cell| cell.address == heap.resolve(address));
    match primitive {
        Primitive::Copy(target, source) => {
            assign(heap, target, |parts, value| parts.pure.push(Atom::Eq(value, source)))
        }
        Primitive::Havoc(target) => heap.hide(|var| var == target),
        // Nothing says that the address differs from a dangling pointer, for it may be reused.
        Primitive::New(target) => assign(heap, target, |parts, value| parts.cells.push(Cell::new(value))),
        Primitive::Compute(target, operator, a, b) => {
            assign(heap, target, |parts, value| parts.append(arithmetic(heap, operator, a, b, value)))
        }
        Primitive::Load(target, address, field) => {
            let index = cell(address)?;
            assign(heap, target, |parts, value| match parts.cells[index].get(field) {
                Some(content) => parts.pure.push(Atom::Eq(value, content)),
                None => parts.cells[index].set(field, value),
            })
        }
        Primitive::Store(address, field, value) => {
            cell(address).and_then(|index| heap.revise(|parts| parts.cells[index].set(field, value)))
        }
        Primitive::Dispose(address) => {
            let index = cell(address)?;
            heap.revise(|parts| {
                parts.spell_out_addresses();
                parts.cells.remove(index);
            })
        }
    }
}

/// Assigns a new value to `target`. `describe` says what it is, while `target` still means the old one.
fn assign(heap: &Heap, target: Var, describe: impl FnOnce(&mut Conjuncts, Term)) -> Option<Heap> {
    let [new, old] = [0, 1].map(|offset| Var::existential(heap.existential_bound() + offset, target.sort()));
    heap.revise(|parts| {
        describe(parts, new.into());
        parts.substitute(|var| {
            if var == target {
                old
            } else if var == new {
                target
            } else {
                var
            }
            .into()
        });
    })
}

/// What is known of `result`. That is all if the operation is linear, and nothing if an operand may be an address.
fn arithmetic(heap: &Heap, operator: Arithmetic, a: Term, b: Term, result: Term) -> Conjuncts {
    let (a, b, mut known) = (heap.resolve(a), heap.resolve(b), Conjuncts::default());
    if let (Term::Int(a), Term::Int(b), Sort::Word) = (a, b, result.sort()) {
        known.pure.extend(operator.apply(a, b).map(|n| Atom::Eq(result, Term::Int(n))));
    }
    if [a, b, result].iter().any(|term| term.sort() != Sort::Int) {
        return known;
    }
    let is = |sum: Sum| vec![Constraint::new(result, Relation::Equal, sum)];
    // `assign` has taken the two existentials before this one.
    let other = Var::existential(heap.existential_bound() + 2, Sort::Int).into();
    known.linear = match (operator, a, b) {
        (Arithmetic::Add, ..) => is(Sum::from(a).plus(1, b)),
        (Arithmetic::Subtract, ..) => is(Sum::from(a).plus(-1, b)),
        (Arithmetic::Multiply, Term::Int(factor), term) | (Arithmetic::Multiply, term, Term::Int(factor)) => {
            is(Sum::default().plus(factor, term))
        }
        (Arithmetic::Multiply, ..) => {
            let least = heap.gap(Term::NIL, a).zip(heap.gap(Term::NIL, b)).filter(|&(a, b)| a >= 0 && b >= 0);
            let product = least.map(|(a, b)| Sum::default().plus(a, Term::Int(b)));
            Vec::from_iter(product.map(|least| Constraint::new(result, Relation::GreaterEqual, least)))
        }
        (Arithmetic::Divide, _, Term::Int(divisor)) => {
            Constraint::division(a.into(), divisor, result, other).into()
        }
        (Arithmetic::Remainder, _, Term::Int(divisor)) => {
            Constraint::division(a.into(), divisor, other, result).into()
        }
        (Arithmetic::Divide | Arithmetic::Remainder, ..) => Vec::new(),
    };
    known
}

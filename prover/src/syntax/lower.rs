//! From the syntax of a formula to symbolic heaps.

use rustc_hash::FxHashMap;

use super::{
    AssertionSyntax, AtomSyntax, CallSyntax, Conjunct, Name, Slot, Sorts, Span, SyntaxError, TermKind,
    TermSyntax, Usage,
};
use crate::{Atom, Cell, Conjuncts, Field, Formula, Predicate, Segment, Sort, Term, Var};

/// Gives the names in a formula their indices and slots.
pub trait Scope<'a> {
    /// Where uses are recorded.
    fn sorts(&mut self) -> &mut Sorts;

    /// A free variable.
    fn variable(&mut self, name: Name<'a>) -> Result<(u32, Slot), SyntaxError>;

    /// The free variable that a primed name stands for, unless it is existential.
    fn primed(&mut self, _name: &'a str, _primes: u8) -> Option<(u32, Slot)> {
        None
    }

    /// A field. `None` is the link field, which has index 0.
    fn field(&mut self, name: Option<Name<'a>>) -> Result<(u32, Slot), SyntaxError>;
}

/// A formula whose names are resolved, waiting for the last use that may decide their sorts.
#[derive(Debug, Default)]
pub struct Draft {
    /// Every sort in here is a placeholder.
    disjuncts: Vec<Conjuncts>,
    variables: FxHashMap<Var, Slot>,
    fields: FxHashMap<Field, Slot>,
    literals: Vec<(Slot, i64)>,
}

/// Gives the position of the predicate of a call, and the slots of its parameters.
pub(super) type Callees<'c> = &'c dyn Fn(&CallSyntax) -> Result<(usize, Vec<Slot>), SyntaxError>;

impl Draft {
    pub(super) fn lowered<'a>(
        syntax: &AssertionSyntax<'a>,
        scope: &mut dyn Scope<'a>,
        callees: Callees,
    ) -> Result<Draft, SyntaxError> {
        let mut lowering =
            Lowering { scope, draft: Draft::default(), primed: FxHashMap::default(), existentials: 0 };
        for conjuncts in &syntax.disjuncts {
            let mut parts = Conjuncts::default();
            lowering.primed.clear();
            parts.junk = conjuncts.contains(&Conjunct::Atom(AtomSyntax::True))
                && !conjuncts.iter().any(Conjunct::is_spatial);
            conjuncts.iter().try_for_each(|conjunct| match conjunct {
                Conjunct::Atom(atom) => lowering.atom(atom, &mut parts),
                Conjunct::Call(call) => lowering.call(call, callees(call)?, &mut parts),
            })?;
            lowering.draft.disjuncts.push(parts);
        }
        Ok(lowering.draft)
    }

    pub(super) fn has_junk(&self) -> bool {
        self.disjuncts.iter().any(|parts| parts.junk)
    }

    /// Its integer literals, each with the slot of its place.
    pub fn literals(&self) -> &[(Slot, i64)] {
        &self.literals
    }

    /// The formula, with the sorts that all uses together imply. The `predicates` are those of
    /// its [`Definitions`](super::Definitions).
    pub fn finish_with(self, sorts: &Sorts, predicates: &[Predicate]) -> Formula {
        let sorted = |mut parts: Conjuncts| {
            for call in &mut parts.calls {
                call.predicate = predicates.get(call.predicate.index).unwrap_or(&call.predicate).clone();
            }
            parts.substitute(|var| {
                let make = if var.is_existential() { Var::existential } else { Var::free };
                make(var.index(), sorts.sort(self.variables[&var])).into()
            });
            for cell in &mut parts.cells {
                let fields = cell
                    .fields()
                    .iter()
                    .map(|&(f, value)| (Field::new(f.index(), sorts.sort(self.fields[&f])), value));
                *cell = fields.fold(Cell::new(cell.address), |cell, (field, value)| cell.with(field, value));
            }
            parts.close()
        };
        self.disjuncts.into_iter().filter_map(sorted).collect()
    }
}

struct Lowering<'s, 'a> {
    scope: &'s mut dyn Scope<'a>,
    draft: Draft,
    primed: FxHashMap<(&'a str, u8), (Var, Slot)>,
    existentials: u32,
}

impl<'a> Lowering<'_, 'a> {
    fn existential(&mut self) -> (Var, Slot) {
        self.existentials += 1;
        (Var::existential(self.existentials - 1, Sort::Word), self.scope.sorts().slot())
    }

    fn term(&mut self, syntax: TermSyntax<'a>) -> Result<(Term, Slot), SyntaxError> {
        let free = |(index, slot)| (Var::free(index, Sort::Word), slot);
        let mut constant = |term, usage| Ok((term, self.scope.sorts().used_as(usage, syntax.span)));
        let (var, slot) = match syntax.kind {
            TermKind::Nil => return constant(Term::NIL, Usage::Word),
            TermKind::Bool(value) => return constant(Term::Bool(value), Usage::Bool),
            TermKind::Int(value) => {
                return constant(Term::Int(value), Usage::Number)
                    .inspect(|&(_, slot)| self.draft.literals.push((slot, value)));
            }
            TermKind::Name(text) => free(self.scope.variable(Name { text, span: syntax.span })?),
            TermKind::Blank => self.existential(),
            TermKind::Primed(text, primes) => {
                let known = self
                    .primed
                    .get(&(text, primes))
                    .copied()
                    .or_else(|| self.scope.primed(text, primes).map(free));
                let entry = known.unwrap_or_else(|| self.existential());
                *self.primed.entry((text, primes)).or_insert(entry)
            }
        };
        self.draft.variables.insert(var, slot);
        Ok((var.into(), slot))
    }

    fn address(&mut self, syntax: TermSyntax<'a>) -> Result<(Term, Slot), SyntaxError> {
        let (term, slot) = self.term(syntax)?;
        self.scope.sorts().demand(slot, Usage::Address, syntax.span)?;
        Ok((term, slot))
    }

    fn field(&mut self, name: Option<Name<'a>>, content: Slot, span: Span) -> Result<Field, SyntaxError> {
        let (index, slot) = self.scope.field(name)?;
        self.scope.sorts().unify(slot, content, span)?;
        self.draft.fields.insert(Field::new(index, Sort::Word), slot);
        Ok(Field::new(index, Sort::Word))
    }

    fn call(
        &mut self,
        call: &CallSyntax<'a>,
        (index, parameters): (usize, Vec<Slot>),
        parts: &mut Conjuncts,
    ) -> Result<(), SyntaxError> {
        let mut arguments = Vec::new();
        for (&syntax, parameter) in call.arguments.iter().zip(parameters) {
            let (term, slot) = self.term(syntax)?;
            self.scope.sorts().unify(parameter, slot, syntax.span)?;
            arguments.push(term);
        }
        parts.calls.push(Predicate::being_defined(index).of(arguments));
        Ok(())
    }

    fn atom(&mut self, atom: &AtomSyntax<'a>, parts: &mut Conjuncts) -> Result<(), SyntaxError> {
        match *atom {
            AtomSyntax::Emp | AtomSyntax::True => {}
            AtomSyntax::Any => parts.junk = true,
            AtomSyntax::Compare(relation, left, right) => {
                let ((a, first), (b, second)) = (self.term(left)?, self.term(right)?);
                let span = left.span.to(right.span);
                self.scope.sorts().unify(first, second, span)?;
                if relation.is_ordering() {
                    self.scope.sorts().demand(first, Usage::Number, span)?;
                }
                parts.pure.push(relation.atom(a, b));
            }
            AtomSyntax::PointsTo(address, ref fields) => {
                let mut cell = Cell::new(self.address(address)?.0);
                for &(name, content) in fields {
                    let (value, slot) = self.term(content)?;
                    let field = self.field(name, slot, content.span)?;
                    if cell.get(field).is_some() {
                        let error = SyntaxError::new(
                            name.map_or(content.span, |name| name.span),
                            "this field is given twice",
                        );
                        return Err(error.hint("name each field of a cell once"));
                    }
                    cell.set(field, value);
                }
                parts.cells.push(cell);
            }
            AtomSyntax::Segment(start, end, nonempty) => {
                let ((from, first), (to, second)) = (self.address(start)?, self.address(end)?);
                self.field(None, first, start.span)?;
                self.field(None, second, end.span)?;
                parts.segments.push(Segment { from, to });
                parts.pure.extend(nonempty.then_some(Atom::Ne(from, to)));
            }
        }
        Ok(())
    }
}

//! From the syntax of a formula to symbolic heaps.

use rustc_hash::FxHashMap;

use super::sums::{Operand, Step};
use super::{
    AssertionSyntax, AtomSyntax, CallSyntax, Conjunct, Name, Relation, Slot, Sorts, Span, SumSyntax,
    SyntaxError, TermKind, TermSyntax, Usage,
};
use crate::linear::Row;
use crate::{
    Access, Atom, Cell, Conjuncts, Constraint, Field, Formula, Lender, Permission, Predicate, Segment, Sort,
    Sum, Term, Var,
};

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

    /// The field that `address |-> v` speaks of, if it is not the link field.
    fn content(&mut self, _address: Var) -> Option<(u32, Slot)> {
        None
    }

    /// The fields that `t |-> name(…)` speaks of: a flag that is set, and one for each of the `count` arguments.
    fn record(&mut self, name: Name<'a>, _count: usize) -> Result<Vec<(u32, Slot)>, SyntaxError> {
        Err(SyntaxError::new(name.span, "a call cannot be the content of a cell")
            .hint("join the two with `*`"))
    }

    /// Whether a formula may have parts of cells here.
    fn has_permissions(&self) -> bool {
        false
    }

    /// Whether it may at least own some fields of a cell.
    fn has_remainders(&self) -> bool {
        false
    }

    /// What `read[name](…)` stands for.
    fn lender(&mut self, name: Name<'a>) -> Result<Lender, SyntaxError> {
        Err(misplaced_permission(name.span))
    }
}

fn misplaced_permission(span: Span) -> SyntaxError {
    SyntaxError::new(span, "a permission cannot stand here")
        .hint("only the annotations of a program have permissions; a predicate may have some fields of a cell, but nothing for reading")
}

/// A formula whose names are resolved, waiting for the last use that may decide their sorts.
#[derive(Debug, Default)]
pub struct Draft {
    /// Every sort in here is a placeholder.
    disjuncts: Vec<Conjuncts>,
    variables: FxHashMap<Var, Slot>,
    fields: FxHashMap<Field, Slot>,
    literals: Vec<(Slot, i64)>,
    /// The lender of each call that has one, by the positions of its disjunct and of itself.
    lenders: FxHashMap<(usize, usize), Lender>,
}

/// Gives the position of the predicate of a call, and the slots of its parameters.
pub(super) type Callees<'c> = &'c dyn Fn(&CallSyntax) -> Result<(usize, Vec<Slot>), SyntaxError>;

impl Draft {
    pub(super) fn lowered<'a>(
        syntax: &AssertionSyntax<'a>,
        scope: &mut dyn Scope<'a>,
        callees: Callees,
    ) -> Result<Draft, SyntaxError> {
        let mut lowering = Lowering {
            scope,
            draft: Draft::default(),
            primed: FxHashMap::default(),
            values: FxHashMap::default(),
            existentials: 0,
        };
        for conjuncts in &syntax.disjuncts {
            let mut parts = Conjuncts::default();
            lowering.primed.clear();
            parts.junk = conjuncts.contains(&Conjunct::Atom(AtomSyntax::True))
                && !conjuncts.iter().any(Conjunct::is_spatial);
            conjuncts.iter().try_for_each(|conjunct| lowering.conjunct(conjunct, callees, &mut parts))?;
            lowering.draft.disjuncts.push(parts);
        }
        Ok(lowering.draft)
    }

    /// That of `emp`.
    pub fn emp() -> Draft {
        Draft { disjuncts: vec![Conjuncts::default()], ..Draft::default() }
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
        let sorted = |(disjunct, mut parts): (usize, Conjuncts)| {
            for (at, call) in parts.calls.iter_mut().enumerate().filter(|it| it.1.predicate.group.is_none()) {
                let defined = predicates.get(call.predicate.index).unwrap_or(&call.predicate);
                let lender = self.lenders.get(&(disjunct, at));
                call.predicate = lender.map_or_else(|| defined.clone(), |&lender| defined.lent_by(lender));
            }
            parts.substitute(|var| {
                let make = if var.is_existential() { Var::existential } else { Var::free };
                make(var.index(), sorts.sort(self.variables[&var])).into()
            });
            split_off_flags(&mut parts);
            let field = |draft: Field| Field::new(draft.index(), sorts.sort(self.fields[&draft]));
            for draft in std::mem::take(&mut parts.cells) {
                let cell = draft
                    .fields()
                    .iter()
                    .fold(Cell::new(draft.address), |cell, it| cell.with(field(it.0), it.1));
                if draft.is_whole() {
                    parts.cells.push(cell);
                    continue;
                }
                let rest = Permission::uniform(draft.permission().rest());
                let exceptions = draft.permission().exceptions().iter();
                parts.add_part(cell.under(exceptions.fold(rest, |all, it| all.with(field(it.0), it.1)))?);
            }
            parts.close()
        };
        self.disjuncts.into_iter().enumerate().filter_map(sorted).collect()
    }
}

/// A flag in a product was an atom of its own, and what remains is a plain comparison.
fn split_off_flags(Conjuncts { plain, linear, .. }: &mut Conjuncts) {
    let is_flag = |term: &Term| term.sort() == Sort::Bool;
    for product in linear.extract_if(.., |it| it.vars().any(|var| is_flag(&var.into()))).collect::<Vec<_>>() {
        let flags = product.vars().map(Term::Var).filter(is_flag);
        plain.pure.extend(flags.map(|flag| Atom::Eq(flag, Term::Bool(true))));
        let rest = product.map(|term| if is_flag(&term) { Term::Int(1) } else { term });
        // Unlike the constraint, `≠` as an atom holds of an address.
        match Row::of(&rest).and_then(|mut row| row.reduce().is_none().then(|| row.atom())?) {
            Some(atom @ Atom::Ne(..)) => plain.pure.push(atom),
            _ => linear.push(rest),
        }
    }
}

struct Lowering<'s, 'a> {
    scope: &'s mut dyn Scope<'a>,
    draft: Draft,
    primed: FxHashMap<(&'a str, u8), (Var, Slot)>,
    /// The existential for the sum at each place.
    values: FxHashMap<Span, (Var, Slot)>,
    existentials: u32,
}

impl<'a> Lowering<'_, 'a> {
    fn conjunct(
        &mut self,
        conjunct: &Conjunct<'a>,
        callees: Callees,
        parts: &mut Conjuncts,
    ) -> Result<(), SyntaxError> {
        match conjunct {
            Conjunct::Atom(atom) => self.atom(atom, parts),
            Conjunct::Call(call) => self.call(call, callees(call)?, parts),
            &Conjunct::Counted([from, to, length], nonempty) => {
                let (Segment { from, to }, (number, slot)) = (self.segment(from, to)?, self.term(length)?);
                self.scope.sorts().demand(slot, Usage::Number, length.span)?;
                parts.calls.push(Predicate::counted_lseg().of([from, to, number]));
                parts.pure.extend(nonempty.then_some(Atom::Ne(from, to)));
                Ok(())
            }
            Conjunct::Linear(relation, left, right) => {
                let slot = self.scope.sorts().used_as(Usage::Number, left.span.to(right.span));
                let (left, right) = (self.sum(left, slot, parts)?, self.sum(right, slot, parts)?);
                parts.linear.push(Constraint::new(left, *relation, right));
                Ok(())
            }
            Conjunct::Value(syntax) => {
                let slot = self.scope.sorts().used_as(Usage::Number, syntax.span);
                let sum = self.sum(syntax, slot, parts)?;
                let value = self.named(sum, slot, parts);
                self.values.insert(syntax.span, (value, slot));
                Ok(())
            }
            &Conjunct::Field(address, name, content) => {
                let cell = AtomSyntax::PointsTo(address, vec![(Some(name), content)]);
                self.part(&cell, [Access::Denied, Access::Own], &[name], parts)
            }
            Conjunct::Record(address, call) => {
                let mut cell = Cell::new(self.address(*address)?.0);
                let flag = TermSyntax { kind: TermKind::Bool(true), span: call.name.span };
                let fields = self.scope.record(call.name, call.arguments.len())?;
                for (field, &content) in fields.into_iter().zip([&flag].into_iter().chain(&call.arguments)) {
                    let (value, slot) = self.term(content)?;
                    cell.set(self.holding(field, slot, content.span)?, value);
                }
                parts.cells.push(cell);
                Ok(())
            }
            Conjunct::Without(cell, names) => self.part(cell, [Access::Own, Access::Denied], names, parts),
            Conjunct::Lent(name, inner) => {
                let (lender, mut lent) = (self.scope.lender(*name)?, Conjuncts::default());
                self.conjunct(inner.bare(), callees, &mut lent)?;
                lent.reassign(|_| Access::Read(lender));
                self.draft.lenders.extend(
                    lent.calls.first().map(|_| ((self.draft.disjuncts.len(), parts.calls.len()), lender)),
                );
                parts.append(lent);
                Ok(())
            }
        }
    }

    /// A cell with one access to the `named` fields, and another to the rest.
    fn part(
        &mut self,
        cell: &AtomSyntax<'a>,
        [rest, access]: [Access; 2],
        named: &[Name<'a>],
        parts: &mut Conjuncts,
    ) -> Result<(), SyntaxError> {
        let mut permission = Permission::uniform(rest);
        for &name in named {
            if !self.scope.has_permissions() && !self.scope.has_remainders() {
                return Err(misplaced_permission(name.span));
            }
            let slot = self.scope.sorts().slot();
            permission = permission.with(self.field(Some(name), slot, name.span)?, access);
        }
        self.atom(cell, parts)?;
        let whole = parts.cells.pop();
        if whole.iter().flat_map(Cell::fields).any(|it| permission.to(it.0) == Access::Denied) {
            let error =
                SyntaxError::new(named[0].span, "this cell is without a field whose content it gives");
            return Err(error.hint("name the field in one place or the other"));
        }
        parts.cells.extend(whole.and_then(|cell| cell.under(permission)));
        Ok(())
    }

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
            TermKind::Blank => self.values.get(&syntax.span).copied().unwrap_or_else(|| self.existential()),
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

    fn segment(&mut self, start: TermSyntax<'a>, end: TermSyntax<'a>) -> Result<Segment, SyntaxError> {
        let ((from, first), (to, second)) = (self.address(start)?, self.address(end)?);
        self.field(None, first, start.span)?;
        self.field(None, second, end.span)?;
        Ok(Segment { from, to })
    }

    fn unknown(&mut self, slot: Slot) -> Var {
        let (var, _) = self.existential();
        self.draft.variables.insert(var, slot);
        var
    }

    fn named(&mut self, sum: Sum, slot: Slot, parts: &mut Conjuncts) -> Var {
        let var = self.unknown(slot);
        parts.linear.push(Constraint::new(var, Relation::Equal, sum));
        var
    }

    /// Each step of a product gets an existential, so that no number is computed here. All share the `slot`.
    fn sum(&mut self, syntax: &SumSyntax<'a>, slot: Slot, parts: &mut Conjuncts) -> Result<Sum, SyntaxError> {
        let mut sum = Sum::default();
        for product in &syntax.products {
            let mut term = match product.operand {
                Operand::Group(ref inner) => {
                    let inner = self.sum(inner, slot, parts)?;
                    self.named(inner, slot, parts).into()
                }
                Operand::Term(written) => {
                    let (term, own) = self.term(written)?;
                    match product.may_be_flag
                        && matches!(written.kind, TermKind::Name(_) | TermKind::Primed(..) | TermKind::Blank)
                    {
                        // Nobody multiplies by 0 or 1.
                        true if matches!(product.steps[..], [Step::Times(0 | 1)]) => {
                            self.scope.sorts().presume(own, Sort::Bool)
                        }
                        true => self.scope.sorts().presume(own, Sort::Int),
                        false => self.scope.sorts().unify(own, slot, written.span)?,
                    }
                    term
                }
            };
            let mut factor = 1;
            for &step in &product.steps {
                if factor != 1 {
                    term = self
                        .named(Sum::default().plus(std::mem::replace(&mut factor, 1), term), slot, parts)
                        .into();
                }
                match step {
                    Step::Times(n) => factor = n,
                    Step::Quotient(n) | Step::Remainder(n) => {
                        let [quotient, remainder] = [(); 2].map(|()| self.unknown(slot).into());
                        parts.linear.extend(Constraint::division(term.into(), n, quotient, remainder));
                        term = if step == Step::Quotient(n) { quotient } else { remainder };
                    }
                }
            }
            sum = sum.plus(factor, term);
        }
        Ok(sum)
    }

    fn field(&mut self, name: Option<Name<'a>>, content: Slot, span: Span) -> Result<Field, SyntaxError> {
        let field = self.scope.field(name)?;
        self.holding(field, content, span)
    }

    fn holding(
        &mut self,
        (index, slot): (u32, Slot),
        content: Slot,
        span: Span,
    ) -> Result<Field, SyntaxError> {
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
                    let own =
                        cell.address.var().filter(|_| name.is_none()).and_then(|it| self.scope.content(it));
                    let field = match own {
                        Some(own) => self.holding(own, slot, content.span)?,
                        None => self.field(name, slot, content.span)?,
                    };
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
                let Segment { from, to } = self.segment(start, end)?;
                parts.segments.push(Segment { from, to });
                parts.pure.extend(nonempty.then_some(Atom::Ne(from, to)));
            }
        }
        Ok(())
    }
}

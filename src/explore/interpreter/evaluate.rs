//! Expressions, variables and the heap, within one step.

use smallvec::SmallVec;

use super::layout::{Home, Scrutiny};
use super::machine::{Access, Cut, FaultKind, Location, Machine, Note, Stop};
use super::state::{Address, State, TaskId, Value, Variable};
use crate::lang::{Expr, ExprKind, FieldId, Operator, Place, Relation, Slot, Sort, Span, VarId};

/// An arbitrary number that no search can count down, such as the stock of a semaphore that was never set.
const PLENTY: i64 = 10_000;

impl Machine<'_> {
    /// Where `variable` is stored, through any reference.
    pub fn locate(&mut self, variable: VarId) -> Variable {
        match self.layout.homes[variable] {
            Home::Global(index) => Variable::Global(index),
            Home::Local(offset) => {
                let slot = self.task().top().map_or(0, |frame| frame.first_slot) + offset;
                match self.task().slots[slot as usize] {
                    Value::Reference(target) => target,
                    _ => Variable::Slot { task: self.who.task, slot },
                }
            }
        }
    }

    pub fn storage(&mut self, variable: Variable) -> &mut Value {
        match variable {
            Variable::Global(index) => &mut self.state.globals[index as usize],
            Variable::Slot { task, slot } => {
                &mut self.state.task_mut(TaskId { task, ..self.who }).slots[slot as usize]
            }
        }
    }

    fn arbitrary(&mut self) -> Value {
        self.state.unknowns += 1;
        Value::Arbitrary(self.state.unknowns - 1)
    }

    /// The value in `variable`. An unset one gets a number first, so that the copy stays equal to it.
    pub fn copy_of(&mut self, variable: Variable) -> Value {
        if *self.storage(variable) == Value::Unset {
            *self.storage(variable) = self.arbitrary();
        }
        *self.storage(variable)
    }

    fn touch(&mut self, variable: VarId, writes: bool, span: Span) -> Variable {
        let place = self.locate(variable);
        match place {
            Variable::Global(index) => self.log.accesses.push(Access {
                location: Location::Global(index),
                writes,
                is_atomic: self.is_atomic,
                span,
            }),
            Variable::Slot { task, .. } => self.log.shares_locals |= task != self.who.task,
        }
        place
    }

    pub fn write_variable(&mut self, variable: VarId, value: Value, span: Span) {
        let place = self.touch(variable, true, span);
        *self.storage(place) = value;
        self.log.notes.push(Note::Wrote(Place { variable, field: None, span }, value));
    }

    /// Checks that `value` is the address of an allocated cell, and records the access.
    pub fn live_cell(
        &mut self,
        value: Value,
        field: Option<FieldId>,
        writes: bool,
        span: Span,
    ) -> Result<Address, Stop> {
        // An arbitrary value can always be one that is no address.
        let Value::Address(address) = value else {
            return Err(Stop::Fault(FaultKind::InvalidAccess, span, Some(value)));
        };
        if self.state.cells[address.0 as usize].is_none() {
            return Err(Stop::Fault(
                if field.is_some() { FaultKind::UseAfterFree } else { FaultKind::DoubleFree },
                span,
                Some(value),
            ));
        }
        self.log.accesses.push(Access {
            location: Location::Cell(address, field),
            writes,
            is_atomic: self.is_atomic,
            span,
        });
        Ok(address)
    }

    fn field(&mut self, place: Place, field: FieldId, writes: bool) -> Result<usize, Stop> {
        let pointer = self.read(Place { field: None, ..place })?;
        Ok(State::field_index(self.layout, self.live_cell(pointer, Some(field), writes, place.span)?, field))
    }

    pub fn read(&mut self, place: Place) -> Result<Value, Stop> {
        let Some(field) = place.field else {
            let variable = self.touch(place.variable, false, place.span);
            return Ok(self.copy_of(variable));
        };
        let index = self.field(place, field, false)?;
        if self.state.fields[index] == Value::Unset {
            self.state.fields[index] = self.arbitrary();
        }
        Ok(self.state.fields[index])
    }

    pub fn write(&mut self, place: Place, value: Value) -> Result<(), Stop> {
        match place.field {
            None => self.write_variable(place.variable, value, place.span),
            Some(field) => {
                let index = self.field(place, field, true)?;
                self.state.fields[index] = value;
                self.log.notes.push(Note::Wrote(place, value));
            }
        }
        Ok(())
    }

    /// `value`, or what it has turned out to be since this step read it.
    pub fn as_chosen(&self, value: Value) -> Value {
        let Value::Arbitrary(number) = value else { return value };
        self.log
            .notes
            .iter()
            .find_map(|note| {
                if let Note::Chose(other, chosen) = *note {
                    (other == number).then_some(chosen)
                } else {
                    None
                }
            })
            .unwrap_or(value)
    }

    /// Chooses `value` if it is still arbitrary. `other` is what it is about to meet.
    fn force(&mut self, value: Value, slot: Slot, other: Option<Value>) -> Value {
        let value @ Value::Arbitrary(number) = self.as_chosen(value) else { return self.as_chosen(value) };
        let options = self.options(slot, other);
        let chosen = match options[self.choices.choose(options.len())] {
            Value::Unset => Value::Address(self.new_address()),
            option => option,
        };
        self.state.values_mut().filter(|held| **held == value).for_each(|held| *held = chosen);
        self.log.is_wide = true;
        self.log.notes.push(Note::Chose(number, chosen));
        chosen
    }

    /// The values to try for an arbitrary one. Where tests only compare for equality, any other
    /// value behaves like one of these. `Unset` stands for an address that nothing holds yet.
    fn options(&mut self, slot: Slot, other: Option<Value>) -> SmallVec<[Value; 8]> {
        let (program, scrutiny) = (self.layout.program, self.layout.scrutiny(slot));
        if program.sort(slot) == Sort::Bool {
            return smallvec::smallvec![Value::Bool(false), Value::Bool(true)];
        }
        let mut numbers: SmallVec<[i64; 8]> = program.constants(slot).into();
        numbers.extend(other.and_then(|other| if let Value::Int(n) = other { Some(n) } else { None }));
        if scrutiny == Scrutiny::Equality {
            let chosen = self
                .log
                .notes
                .iter()
                .filter_map(|note| if let Note::Chose(_, value) = note { Some(*value) } else { None });
            numbers.extend(
                self.state
                    .values_mut()
                    .map(|value| *value)
                    .chain(chosen)
                    .filter_map(|value| if let Value::Int(n) = value { Some(n) } else { None }),
            );
        }
        if scrutiny == Scrutiny::Arithmetic {
            self.log.sampled = true;
            numbers = numbers
                .into_iter()
                .chain([0])
                .flat_map(|n| [n.saturating_sub(1), n, n.saturating_add(1)])
                .chain([PLENTY])
                .collect();
        } else {
            numbers.extend((1..).find(|n| !numbers.contains(n)));
        }
        numbers.sort_unstable_by_key(|n| (n.unsigned_abs(), *n < 0));
        numbers.dedup();
        let mut options: SmallVec<[Value; 8]> = numbers.into_iter().map(Value::Int).collect();
        if self.layout.has_heap && program.sort(slot) == Sort::Word && scrutiny != Scrutiny::Literals {
            options.extend(
                (0..self.state.cells.len() as u32)
                    .map(|address| Value::Address(Address(address)))
                    .chain([Value::Unset]),
            );
        }
        options
    }

    pub fn test(&mut self, expr: &Expr) -> Result<bool, Stop> {
        if let ExprKind::Any = expr.kind {
            return Ok(self.choices.choose(2) == 1);
        }
        let value = self.evaluate(expr)?;
        Ok(self.force(value, expr.slot, None) == Value::Bool(true))
    }

    /// Chooses both values, each with an eye on the other.
    fn force_both(&mut self, a: Value, b: Value, slot: Slot) -> (Value, Value) {
        let a = self.force(a, slot, Some(self.as_chosen(b)));
        (a, self.force(b, slot, Some(a)))
    }

    pub fn evaluate(&mut self, expr: &Expr) -> Result<Value, Stop> {
        Ok(match &expr.kind {
            ExprKind::Int(n) => Value::Int(*n),
            ExprKind::Bool(b) => Value::Bool(*b),
            ExprKind::Any => self.arbitrary(),
            ExprKind::Read(place) => self.read(*place)?,
            ExprKind::Not(operand) => Value::Bool(!self.test(operand)?),
            ExprKind::Binary(Operator::And, both) => {
                Value::Bool(self.test(&both[0])? && self.test(&both[1])?)
            }
            ExprKind::Binary(Operator::Or, both) => Value::Bool(self.test(&both[0])? || self.test(&both[1])?),
            ExprKind::Binary(operator, operands) => {
                let (a, b) = (self.evaluate(&operands[0])?, self.evaluate(&operands[1])?);
                match (*operator, self.force_both(a, b, operands[0].slot)) {
                    (Operator::Compare(Relation::Equal), (a, b)) => Value::Bool(a == b),
                    (Operator::Compare(Relation::NotEqual), (a, b)) => Value::Bool(a != b),
                    (Operator::Compare(relation), (Value::Int(a), Value::Int(b))) => {
                        Value::Bool(relation.holds(a.into(), b.into()))
                    }
                    (Operator::Arithmetic(operator), (_, Value::Int(0))) if operator.divides() => {
                        return Err(Stop::Fault(FaultKind::DivisionByZero, expr.span, None));
                    }
                    (Operator::Arithmetic(operator), (Value::Int(a), Value::Int(b))) => {
                        Value::Int(operator.apply(a, b).ok_or(Stop::Cut(Cut::Overflow))?)
                    }
                    _ => self.arbitrary(),
                }
            }
            ExprKind::Cas(_, place, operands) => {
                self.log.has_cas = true;
                let outside = std::mem::replace(&mut self.is_atomic, true);
                let (expected, new, current) =
                    (self.evaluate(&operands[0])?, self.evaluate(&operands[1])?, self.read(*place)?);
                let (expected, current) = self.force_both(expected, current, operands[0].slot);
                if expected == current {
                    self.write(*place, self.as_chosen(new))?;
                }
                self.is_atomic = outside;
                Value::Bool(expected == current)
            }
        })
    }
}

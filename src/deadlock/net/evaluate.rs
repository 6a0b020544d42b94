//! Expressions, variables and fields, within one step.

use super::Datum;
use super::build::{Builder, Walked};
use super::cells::Target;
use super::thread::{Left, Path};
use crate::deadlock::form::{DatumId, Form, Range, Symbol};
use crate::lang::{Arithmetic, Expr, ExprKind, Id, Operator, Place, Relation, Slot, Sort, Value, VarId};

/// Each way through, with what it computes.
pub type Ways<T> = Walked<Vec<(Path, T)>>;

/// Both outcomes of `form relation 0`, as far as they are possible.
fn decide(path: Path, form: &Form, relation: Relation) -> Vec<(Path, bool)> {
    let holding = |path: Path, relation| match relation {
        Relation::NotEqual => path.narrowed(|zone| zone.and_not_zero(form)),
        Relation::Equal => path.and(form, Range::ZERO),
        Relation::Less => path.and(form, Range::at_most(-1)),
        Relation::LessEqual => path.and(form, Range::at_most(0)),
        Relation::Greater => path.and(form, Range::at_least(1)),
        Relation::GreaterEqual => path.and(form, Range::at_least(0)),
    };
    let (yes, no) = (holding(path.clone(), relation), holding(path, relation.negated()));
    yes.map(|it| (it, true)).into_iter().chain(no.map(|it| (it, false))).collect()
}

fn either_way(path: Path) -> Vec<(Path, bool)> {
    vec![(path.clone(), true), (path, false)]
}

impl Builder<'_> {
    /// Goes on from each of `ways`.
    pub fn then<A, B>(
        &mut self,
        ways: Vec<(Path, A)>,
        mut next: impl FnMut(&mut Self, Path, A) -> Ways<B>,
    ) -> Ways<B> {
        let mut all = Vec::new();
        for (path, value) in ways {
            self.budget.spend(path.size())?;
            all.extend(next(self, path, value)?);
        }
        Ok(all)
    }

    pub fn arbitrary(&self, path: &mut Path, slot: Slot) -> Form {
        path.unknown(self.range_of(slot)).into()
    }

    fn content(&self, path: &mut Path, datum: DatumId) -> Form {
        let known = path.effect.updates.get(&datum).cloned();
        known.or_else(|| self.found.settled.get(&datum).map(|&it| it.into())).unwrap_or_else(|| {
            path.effect.guard.declare(Symbol::Datum(datum), self.found.data[datum.index()]);
            Symbol::Datum(datum).into()
        })
    }

    pub fn load(&mut self, path: &mut Path, variable: VarId) -> Form {
        let slot = self.program.variables[variable].slot;
        match path.thread.resolve(variable).filter(|_| self.is_tracked(slot)) {
            Some(global) if self.program.is_global(global) => {
                let datum = self.datum(Datum::Global(global), slot);
                self.content(path, datum)
            }
            Some(local) => path.thread.locals.get(&local).cloned().unwrap_or_else(|| {
                let value = self.arbitrary(path, slot);
                path.thread.locals.insert(local, value.clone());
                value
            }),
            None => self.arbitrary(path, slot),
        }
    }

    pub fn store(&mut self, path: &mut Path, variable: VarId, value: Form) {
        let slot = self.program.variables[variable].slot;
        match path.thread.resolve(variable).filter(|_| self.is_tracked(slot)) {
            Some(global) if self.program.is_global(global) => {
                path.effect.updates.insert(self.datum(Datum::Global(global), slot), value);
            }
            Some(local) => _ = path.thread.locals.insert(local, value),
            None => path.thread.publish(&value),
        }
    }

    fn read(&mut self, mut path: Path, place: Place) -> Vec<(Path, Form)> {
        let Some(field) = place.field else {
            let value = self.load(&mut path, place.variable);
            return vec![(path, value)];
        };
        let (class, slot) = (self.program.class_of(place.variable), self.program.slot_of(place));
        let ways = self.follow(path, place.variable).into_iter().map(|(mut path, target)| {
            let content = match target {
                Target::Named(cell) if self.is_tracked(slot) => {
                    let datum = self.datum(Datum::Field(cell, field), slot);
                    self.content(&mut path, datum)
                }
                Target::Named(_) => self.arbitrary(&mut path, slot),
                Target::Other(cell) => self.read_field(&mut path, class, cell, field).into(),
            };
            (path, content)
        });
        ways.collect()
    }

    pub fn write(&mut self, mut path: Path, place: Place, value: Form) -> Ways<()> {
        let (class, slot) = (self.program.class_of(place.variable), self.program.slot_of(place));
        let Some(field) = place.field.filter(|_| self.is_tracked(slot) || !self.is_named(class)) else {
            if place.field.is_none() {
                self.store(&mut path, place.variable, value);
            }
            return Ok(vec![(path, ())]);
        };
        let ways = self.follow(path, place.variable);
        self.then(ways, |this, mut path, target| {
            match target {
                Target::Named(cell) => {
                    path.effect.updates.insert(this.datum(Datum::Field(cell, field), slot), value.clone());
                }
                Target::Other(cell) => this.write_field(&mut path, class, cell, field, &value)?,
            }
            Ok(vec![(path, ())])
        })
    }

    /// All values are computed first, and cells are written before variables.
    pub fn assign(&mut self, path: Path, pairs: &[(Place, Value)]) -> Ways<()> {
        let mut ways = vec![(path, Vec::new())];
        for (part, (place, value)) in pairs.iter().enumerate() {
            ways = self.then(ways, |this, mut path, earlier: Vec<Form>| {
                let values = match value {
                    Value::Of(expr) => this.value_if_tracked(path, expr)?,
                    Value::New if this.is_tracked(this.program.slot_of(*place)) => {
                        let address = this.allocate(&mut path, *place, part);
                        vec![(path, address)]
                    }
                    Value::New => vec![(path, Form::default())],
                };
                Ok(values
                    .into_iter()
                    .map(|(path, value)| (path, [&earlier[..], &[value]].concat()))
                    .collect())
            })?;
        }
        self.then(ways, |this, path, values| {
            let (cells, variables): (Vec<_>, Vec<_>) =
                pairs.iter().map(|it| it.0).zip(values).partition(|it| it.0.field.is_some());
            cells.into_iter().chain(variables).try_fold(vec![(path, ())], |ways, (place, value)| {
                this.then(ways, |this, path, ()| this.write(path, place, value.clone()))
            })
        })
    }

    /// For a value that only goes to a slot of its class. If that is not tracked, any form will do.
    pub fn value_if_tracked(&mut self, path: Path, expr: &Expr) -> Ways<Form> {
        if self.is_tracked(expr.slot) || expr.has_cas() {
            self.value(path, expr)
        } else {
            Ok(vec![(path, Form::default())])
        }
    }

    pub fn value(&mut self, mut path: Path, expr: &Expr) -> Ways<Form> {
        let value = match &expr.kind {
            &ExprKind::Int(n) if Form::from(n).is_tame() => n.into(),
            &ExprKind::Bool(b) => i64::from(b).into(),
            ExprKind::Int(_) | ExprKind::Any => self.arbitrary(&mut path, expr.slot),
            &ExprKind::Read(place) => return Ok(self.read(path, place)),
            ExprKind::Binary(Operator::Arithmetic(operator), both) => {
                return self.with_both(path, both, |this, mut path, a, b| {
                    let result = (this.program.sort(expr.slot) == Sort::Int)
                        .then(|| compute(&mut path, *operator, &a, &b));
                    let result = result
                        .flatten()
                        .filter(Form::is_tame)
                        .unwrap_or_else(|| this.arbitrary(&mut path, expr.slot));
                    Ok(vec![(path, result)])
                });
            }
            _ => {
                return Ok(self
                    .test(path, expr)?
                    .into_iter()
                    .map(|(path, it)| (path, i64::from(it).into()))
                    .collect());
            }
        };
        Ok(vec![(path, value)])
    }

    fn with_both<T>(
        &mut self,
        path: Path,
        both: &[Expr; 2],
        mut next: impl FnMut(&mut Self, Path, Form, Form) -> Ways<T>,
    ) -> Ways<T> {
        let firsts = self.value(path, &both[0])?;
        self.then(firsts, |this, path, a| {
            let seconds = this.value(path, &both[1])?;
            this.then(seconds, |this, path, b| next(this, path, a.clone(), b))
        })
    }

    pub fn test_if_tracked(&mut self, path: Path, expr: &Expr) -> Ways<bool> {
        let is_evaluated =
            self.is_tracked(expr.slot) || expr.has_cas() || matches!(expr.kind, ExprKind::Bool(_));
        if is_evaluated { self.test(path, expr) } else { Ok(either_way(path)) }
    }

    /// The ways on which `expr` has this `outcome`, whichever way each `*` in it that is a test comes out.
    pub fn forced(&mut self, path: Path, expr: &Expr, outcome: bool) -> Ways<()> {
        match &expr.kind {
            ExprKind::Any => Ok(Vec::new()),
            ExprKind::Not(inner) => self.forced(path, inner, !outcome),
            ExprKind::Binary(operator @ (Operator::And | Operator::Or), both) if !expr.has_cas() => {
                let firsts = self.forced(path.clone(), &both[0], outcome)?;
                match outcome == (*operator == Operator::And) {
                    true => self.then(firsts, |this, path, ()| this.forced(path, &both[1], outcome)),
                    false => Ok([firsts, self.forced(path, &both[1], outcome)?].concat()),
                }
            }
            _ => Ok(self
                .test(path, expr)?
                .into_iter()
                .filter(|it| it.1 == outcome)
                .map(|it| (it.0, ()))
                .collect()),
        }
    }

    pub fn test(&mut self, path: Path, expr: &Expr) -> Ways<bool> {
        match &expr.kind {
            ExprKind::Any => Ok(either_way(path)),
            ExprKind::Not(inner) => {
                Ok(self.test(path, inner)?.into_iter().map(|(path, it)| (path, !it)).collect())
            }
            ExprKind::Binary(operator @ (Operator::And | Operator::Or), both) => {
                let firsts = self.test(path, &both[0])?;
                self.then(firsts, |this, path, first| match first == (*operator == Operator::Or) {
                    true => Ok(vec![(path, first)]),
                    false => this.test(path, &both[1]),
                })
            }
            ExprKind::Binary(Operator::Compare(relation), both) => {
                self.with_both(path, both, |this, path, a, b| {
                    let is_arbitrary = relation.is_ordering() && this.program.sort(both[0].slot) != Sort::Int;
                    Ok(if is_arbitrary { either_way(path) } else { decide(path, &a.plus(-1, &b), *relation) })
                })
            }
            ExprKind::Cas(_, place, both) => self.with_both(path, both, |this, mut path, expected, new| {
                (path.is_committed, path.thread.left) = (true, Left::Lately);
                let outcomes = this
                    .read(path, *place)
                    .into_iter()
                    .flat_map(|(path, it)| decide(path, &it.plus(-1, &expected), Relation::Equal));
                this.then(outcomes.collect(), |this, path, succeeds| match succeeds {
                    true => Ok(this
                        .write(path, *place, new.clone())?
                        .into_iter()
                        .map(|it| (it.0, true))
                        .collect()),
                    false => Ok(vec![(path, false)]),
                })
            }),
            _ => Ok(self
                .value(path, expr)?
                .into_iter()
                .flat_map(|(path, it)| decide(path, &it, Relation::NotEqual))
                .collect()),
        }
    }
}

/// `None` if the result is not linear.
fn compute(path: &mut Path, operator: Arithmetic, a: &Form, b: &Form) -> Option<Form> {
    let (first, second) = (path.range(a).value(), path.range(b).value());
    match operator {
        Arithmetic::Add => Some(a.plus(1, b)),
        Arithmetic::Subtract => Some(a.plus(-1, b)),
        Arithmetic::Multiply => first.map_or_else(|| a.times(second?), |factor| b.times(factor)),
        _ if first.is_some() => operator.apply(first?, second?).map(Form::from),
        Arithmetic::Divide | Arithmetic::Remainder => {
            let divisor = second.filter(|&it| it > 0)?;
            let [quotient, remainder] =
                [Range::ALL, Range { low: 0, high: divisor - 1 }].map(|it| Form::from(path.unknown(it)));
            let rest =
                Some(a.plus(-1, &quotient.times(divisor)?).plus(-1, &remainder)).filter(Form::is_tame)?;
            path.effect.guard = path.effect.guard.clone().and(&rest, Range::ZERO)?;
            Some(if operator == Arithmetic::Divide { quotient } else { remainder })
        }
    }
}

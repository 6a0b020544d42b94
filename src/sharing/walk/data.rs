//! What the walk knows of values: where each came from, how tests turned out, and what regions do to their variables.

use biabduce_prover::{Sort, Term, Var};

use super::{Path, Paths, Value, Walk, distinct};
use crate::csl::code::{Condition, Primitive};
use crate::csl::{Owner, Touch};
use crate::lang::{Arithmetic, Relation};
use crate::sharing::skeleton::{Access, Change, Test, Update};

const LARGEST_OFFSET: i64 = 1 << 20;
const MOST_UPDATES: usize = 12;

impl<'a> Walk<'a> {
    pub(super) fn test(&mut self, condition: &'a Condition, paths: Paths) -> Option<(Paths, Paths)> {
        Some(match condition {
            Condition::Any => (paths.clone(), paths),
            &Condition::Compare(relation, Term::Var(var), other) => {
                self.compare(Test(var, relation, other), paths)
            }
            &Condition::Compare(relation, a, b) => match (a, b) {
                (Term::Bool(a), Term::Bool(b)) if relation.holds(a.into(), b.into()) => (paths, Vec::new()),
                (Term::Bool(_), Term::Bool(_)) => (Vec::new(), paths),
                _ => (paths.clone(), paths),
            },
            Condition::After(steps, test) => {
                let [prepared, ..] = self.block(steps, paths)?;
                self.test(test, prepared)?
            }
            Condition::Not(inner) => self.test(inner, paths).map(|(holds, fails)| (fails, holds))?,
            Condition::And(both) => {
                let (first, fails) = self.test(&both[0], paths)?;
                let (holds, second) = self.test(&both[1], first)?;
                (holds, distinct([fails, second].concat()))
            }
        })
    }

    pub(super) fn truth(&self, path: &Path, Test(var, relation, other): Test) -> Option<bool> {
        let number = |term: Term| match self.value(path, term) {
            Value::Constant(Term::Int(n)) => Some(i128::from(n)),
            Value::Constant(Term::Bool(b)) => Some(i128::from(b)),
            _ => None,
        };
        let recalled = |relation| {
            let test @ Test(a, _, b) = self.renamed(Test(var, relation, other));
            let is_symmetric = matches!(relation, Relation::Equal | Relation::NotEqual);
            let turned = b.var().filter(|_| is_symmetric).map(|b| Test(b, relation, a.into()));
            path.decided.iter().find(|it| it.0 == test || Some(it.0) == turned).map(|it| it.1)
        };
        let computed = number(var.into()).zip(number(other)).map(|(a, b)| relation.holds(a, b));
        computed.or_else(|| recalled(relation)).or_else(|| recalled(relation.negated()).map(|it| !it))
    }

    pub(super) fn compare(&self, test: Test, paths: Paths) -> (Paths, Paths) {
        let (Test(_, relation, other), var, mut sides) =
            (test, self.var(test.0), [Paths::new(), Paths::new()]);
        for path in paths {
            let known = self.truth(&path, test);
            for truth in [false, true].into_iter().filter(|&it| known.is_none_or(|known| known == it)) {
                let (mut path, is_equal) =
                    (path.clone(), (if truth { relation } else { relation.negated() }) == Relation::Equal);
                match (self.value(&path, other), self.owner(var)) {
                    _ if known.is_some() => {}
                    (Value::Constant(Term::Bool(b)), Owner::Local | Owner::Resource(_)) => {
                        path.values.insert(var, Value::Constant(Term::Bool(b == is_equal)));
                    }
                    (value, Owner::Resource(_)) if is_equal && var.sort() == Sort::Int => {
                        _ = path.values.insert(var, value)
                    }
                    (_, Owner::Local)
                        if other.var().is_none_or(|it| it.sort() == Sort::Int && self.is_local(it))
                            && matches!(path.values.get(&var), Some(Value::From(..))) =>
                    {
                        path.decided.push((self.renamed(test), truth))
                    }
                    _ => {}
                }
                if let Term::Var(other) = other {
                    self.relate(&mut path, test.0, other);
                    self.relate(&mut path, other, test.0);
                }
                sides[usize::from(truth)].push(path);
            }
        }
        let [fails, holds] = sides;
        (holds, fails)
    }

    /// A local that is ordered against a variable of a resource says as much of that as a copy would.
    fn relate(&self, path: &mut Path, local: Var, variable: Var) {
        let (own, variable) = (self.var(local), self.var(variable));
        if local.sort() == Sort::Int
            && self.is_local(local)
            && matches!(self.owner(variable), Owner::Resource(_))
            && !path.values.contains_key(&own)
        {
            path.values.insert(own, Value::From(variable, 0));
            path.fresh.insert(own);
        }
    }

    pub(super) fn primitive(&mut self, primitive: Primitive, mut path: Path) -> Paths {
        let is_root = |walk: &Self, var| matches!(walk.owner(var), Owner::ReadOnly | Owner::Resource(_));
        let touch = |walk: &mut Self, address: Term, touch: Touch| {
            let (root, beyond) = match walk.value(&path, address) {
                Value::From(root, _) if is_root(walk, root) => (root, None),
                Value::Beyond(root, field) => (root, Some(field)),
                _ => return None,
            };
            let (is_fixed, held) = (walk.owner(root) == Owner::ReadOnly, walk.held(&path));
            walk.skeleton.nodes[path.last].accesses.insert(Access { root, is_fixed, beyond, touch, held });
            Some((root, beyond))
        };
        let value = match primitive {
            Primitive::Load(target, address, field) if target.sort() == Sort::Int => {
                touch(self, address, Touch::Read(field))
                    .and_then(|it| self.counter(&path, it, field))
                    .map(|it| Value::From(it, 0))
            }
            Primitive::Load(target, address, field) => touch(self, address, Touch::Read(field))
                .filter(|_| target.sort() == Sort::Word)
                .map(|(root, beyond)| {
                    match self.aliases.iter().find(|it| (it.0, it.1, beyond) == (root, field, None)) {
                        Some(alias) => Value::From(alias.2, 0),
                        None => Value::Beyond(root, beyond.unwrap_or(field)),
                    }
                }),
            Primitive::Store(address, field, content) => {
                if let Some(counter) =
                    touch(self, address, Touch::Write(field)).and_then(|it| self.counter(&path, it, field))
                {
                    let change = match self.value(&path, content) {
                        Value::From(old, n) if old == counter => Change::Add(n),
                        Value::Moved(old, sign, local) if old == counter => Change::AddLocal(sign, local),
                        _ => Change::Other,
                    };
                    self.record(Update { span: self.statement, variable: counter, change }, &mut path);
                }
                None
            }
            Primitive::Dispose(address) => touch(self, address, Touch::Dispose).and(None),
            Primitive::Copy(_, Term::Var(flag))
                if flag.sort() == Sort::Bool
                    && !matches!(self.value(&path, flag.into()), Value::Constant(_)) =>
            {
                let (holds, fails) = self.compare(Test(flag, Relation::Equal, Term::Bool(true)), vec![path]);
                let sides = [(holds, true), (fails, false)]
                    .into_iter()
                    .flat_map(|(paths, b)| paths.into_iter().map(move |it| (it, b)));
                return sides
                    .map(|(path, b)| self.assign(primitive, Some(Value::Constant(Term::Bool(b))), path))
                    .collect();
            }
            Primitive::Copy(_, source) => Some(self.value(&path, source)),
            Primitive::Compute(_, operator, a, b) => {
                match (operator, self.value(&path, a), self.value(&path, b)) {
                    (Arithmetic::Add | Arithmetic::Subtract, Value::From(old, 0), _)
                        if self.skeleton.counter(old).is_some()
                            && b.var().is_some_and(|it| self.is_local(it)) =>
                    {
                        b.var().map(|local| {
                            Value::Moved(old, if operator == Arithmetic::Add { 1 } else { -1 }, local)
                        })
                    }
                    (Arithmetic::Add, Value::Constant(Term::Int(n)), value @ Value::From(..)) => {
                        shifted(value, n)
                    }
                    (Arithmetic::Add, value, Value::Constant(Term::Int(n))) => shifted(value, n),
                    (Arithmetic::Subtract, value, Value::Constant(Term::Int(n))) => shifted(value, -n),
                    _ => None,
                }
            }
            Primitive::Havoc(_) | Primitive::New(_) => None,
        };
        path = self.assign(primitive, value, path);
        vec![path]
    }

    fn assign(&self, primitive: Primitive, value: Option<Value>, mut path: Path) -> Path {
        let Some(target) = primitive.target().map(|it| self.var(it)) else { return path };
        let is_named = self.world.program.variable_of(target).is_some();
        let value = match (self.owner(target), value) {
            (Owner::Resource(_), _) => {
                let update = Update {
                    span: self.statement,
                    variable: target,
                    change: self.change(primitive, value, &path),
                };
                let is_new = self.record(update, &mut path);
                if let Primitive::Copy(_, Term::Var(local)) = primitive {
                    self.publish(&mut path, local, target);
                }
                value.filter(|_| is_new && target.sort() != Sort::Word)
            }
            (Owner::Local, Some(Value::Moved(..))) if is_named => None,
            (Owner::Local, Some(Value::From(source, _))) if is_named => {
                (self.owner(source) != Owner::Local).then_some(Value::From(source, 0))
            }
            (Owner::Local, Some(Value::Constant(_)))
                if is_named && matches!(primitive, Primitive::Compute(..)) =>
            {
                None
            }
            (Owner::Local, _) => value,
            _ => None,
        };
        // A local keeps in mind where its value came from, even if this path happens to know it.
        let source = match primitive {
            Primitive::Copy(_, Term::Var(source))
                if target.sort() == Sort::Int && is_named && self.owner(target) == Owner::Local =>
            {
                Some(self.var(source))
            }
            _ => None,
        };
        let value = source
            .filter(|&it| matches!(self.owner(it), Owner::Resource(_)))
            .map(|it| Value::From(it, 0))
            .or(value);
        path.decided.retain(|it| it.0.0 != target && it.0.2 != target.into());
        path.fresh.extend((!path.open.is_empty() && self.owner(target) == Owner::Local).then_some(target));
        match value {
            Some(value) => path.values.insert(target, value),
            None => path.values.remove(&target),
        };
        path
    }

    /// A pointer that a thread stores in a variable of a resource is as good as a copy of that.
    fn publish(&self, path: &mut Path, local: Var, variable: Var) {
        let (own, copy) = (self.var(local), Value::From(variable, 0));
        if local.sort() == Sort::Word
            && self.is_local(local)
            && *path.values.entry(own).or_insert(copy) == copy
        {
            path.fresh.insert(own);
        }
    }

    /// Adds `update` to the open region of its resource, unless a loop has been there before.
    fn record(&self, update: Update, path: &mut Path) -> bool {
        let depth =
            self.held(path).iter().rev().position(|&it| Owner::Resource(it) == self.owner(update.variable));
        let Some((_, updates)) = depth.and_then(|at| path.open.iter_mut().rev().nth(at)) else {
            return false;
        };
        let is_new = updates.len() < MOST_UPDATES
            && updates.iter().all(|it| (it.span, it.variable) != (update.span, update.variable));
        updates.extend(is_new.then_some(update));
        is_new
    }

    fn change(&self, primitive: Primitive, new: Option<Value>, path: &Path) -> Change {
        let old = primitive.target().map(|target| self.value(path, target.into()));
        match (primitive, old, new) {
            (Primitive::Compute(target, operator, Term::Var(own), Term::Var(local)), ..)
                if own == target && self.is_local(local) =>
            {
                match operator {
                    Arithmetic::Add => Change::AddLocal(1, local),
                    Arithmetic::Subtract => Change::AddLocal(-1, local),
                    _ => Change::Other,
                }
            }
            (Primitive::Copy(_, constant), ..) if constant.is_constant() => Change::Set(constant),
            (_, Some(Value::From(a, old)), Some(Value::From(b, new))) if a == b && a.sort() == Sort::Int => {
                Change::Add(new - old)
            }
            (_, Some(Value::Constant(Term::Int(old))), Some(Value::Constant(Term::Int(new)))) => {
                Change::Add(new - old)
            }
            _ => Change::Other,
        }
    }
}

fn shifted(value: Value, by: i64) -> Option<Value> {
    let small = |n: i64| n.checked_add(by).filter(|it| it.abs() < LARGEST_OFFSET);
    match value {
        Value::Constant(Term::Int(n)) => Some(Value::Constant(Term::Int(small(n)?))),
        Value::From(var, n) => Some(Value::From(var, small(n)?)),
        _ => None,
    }
}

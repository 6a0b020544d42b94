//! Mutexes, conditions and threads. Their statements look like calls, and a procedure of the same name wins.

use std::cell::RefCell;

use biabduce_prover::syntax::{Name, Usage};

use super::{Outcome, Resolver};
use crate::lang::parse::nearest;
use crate::lang::surface::{self, ExprKind as E, Item, Part, StatementKind as S};
use crate::lang::*;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Primitive {
    Lock,
    Unlock,
    Wait,
    Signal,
    Broadcast,
    Join,
}

impl Primitive {
    fn named(name: &str) -> Option<Primitive> {
        Some(match name {
            "lock" => Primitive::Lock,
            "unlock" => Primitive::Unlock,
            "wait" => Primitive::Wait,
            "signal" => Primitive::Signal,
            "broadcast" => Primitive::Broadcast,
            "join" => Primitive::Join,
            _ => return None,
        })
    }

    fn forms(self) -> &'static str {
        match self {
            Primitive::Lock => "`lock(m)` or `lock(x.f)`",
            Primitive::Unlock => "`unlock(m)` or `unlock(x.f)`",
            Primitive::Wait => "`wait(c, m)`, or `wait(c)` inside a region",
            Primitive::Signal => "`signal(c)`",
            Primitive::Broadcast => "`broadcast(c)`",
            Primitive::Join => "`join(t)`",
        }
    }
}

fn place_in<'a>(expr: &surface::Expr<'a>) -> Option<surface::Place<'a>> {
    if let E::Read(place) = expr.kind { Some(place) } else { None }
}

impl<'a> Resolver<'a> {
    fn primitive_of(&self, call: &surface::Call) -> Option<Primitive> {
        Primitive::named(call.name.text)
            .filter(|_| self.program.dialect == Dialect::Ccr && self.procs.get(call.name.text).is_none())
    }

    pub(super) fn is_primitive(&self, call: &surface::Call) -> bool {
        self.primitive_of(call).is_some()
    }

    pub(super) fn primitive(
        &mut self,
        target: Option<Name>,
        call: &surface::Call<'a>,
    ) -> Outcome<StatementKind> {
        let (name, span) = (call.name.text, call.span);
        let primitive = self.primitive_of(call).unwrap_or(Primitive::Join);
        if let Some(target) = target {
            let hint = match primitive {
                Primitive::Join => "let the thread leave its result in a cell that it was given",
                _ => "drop the assignment",
            };
            return Err(SyntaxError::new(target.span.to(span), format!("`{name}` gives no value")).hint(hint));
        }
        Ok(match (primitive, &call.arguments[..]) {
            (Primitive::Lock, [mutex]) => {
                let id = self.loose_mutex(mutex, span, RegionKind::Lock)?;
                self.held.push(id);
                StatementKind::Lock(id)
            }
            (Primitive::Unlock, [mutex]) => {
                let id = self.loose_mutex(mutex, span, RegionKind::Unlock)?;
                let mutex = |id: RegionId| (self.program.regions[id].resource, self.program.regions[id].cell);
                self.held.retain(|&other| mutex(other) != mutex(id));
                StatementKind::Unlock(id)
            }
            (Primitive::Wait, [condition, mutex]) => StatementKind::Wait(
                self.condition(condition)?,
                self.loose_mutex(mutex, span, RegionKind::Wait)?,
            ),
            (Primitive::Wait, [condition]) => {
                StatementKind::Wait(self.condition(condition)?, self.innermost(span)?)
            }
            (Primitive::Signal, [condition]) => StatementKind::Signal(self.condition(condition)?),
            (Primitive::Broadcast, [condition]) => StatementKind::Broadcast(self.condition(condition)?),
            (Primitive::Join, [handle]) => StatementKind::Join(self.used_as(handle, Usage::Address)?),
            (_, arguments) => {
                let message = format!("`{name}` does not take {} arguments", arguments.len());
                return Err(SyntaxError::new(span, message).hint(format!("write {}", primitive.forms())));
            }
        })
    }

    fn condition(&self, expr: &surface::Expr) -> Outcome<ConditionId> {
        match place_in(expr) {
            Some(surface::Place { variable, part: Part::Whole, .. }) => {
                self.conditions.find(variable, || format!("declare it: `condition {};`", variable.text))
            }
            _ => Err(SyntaxError::new(expr.span, "this is no condition").hint(
                "a condition is a name, declared as in `condition nonempty;`; one can serve many cells",
            )),
        }
    }

    /// The mutex of a `wait` that names none.
    fn innermost(&mut self, span: Span) -> Outcome<RegionId> {
        let around = self.held.last().map(|&id| self.program.regions[id]);
        let Some(region) = around.filter(|it| it.resource != ResourceId::ATOMIC) else {
            let hint =
                "name the mutex that the thread holds, as in `wait(c, m)`, or put this inside `with m { … }`";
            return Err(SyntaxError::new(span, "this `wait` has no mutex to release").hint(hint));
        };
        let site = Site { span, ..region.site };
        Ok(self.program.regions.push(Region { site, kind: RegionKind::Wait, ..region }))
    }

    fn loose_mutex(&mut self, expr: &surface::Expr<'a>, span: Span, kind: RegionKind) -> Outcome<RegionId> {
        let hint = "a mutex is a resource, as in `resource m(…);`, or a field, as in `x.lock`";
        let place =
            place_in(expr).ok_or_else(|| SyntaxError::new(expr.span, "this is no mutex").hint(hint))?;
        self.mutex(&place, span, kind)
    }

    pub(super) fn mutex(
        &mut self,
        place: &surface::Place<'a>,
        span: Span,
        kind: RegionKind,
    ) -> Outcome<RegionId> {
        let field = match place.part {
            Part::Whole => {
                let name = place.variable;
                let is_pointer = self.locals.get(name.text).or(self.globals.get(name.text)).is_some()
                    && nearest(name.text, self.resources.names()).is_none();
                let resource = self.resource(name).map_err(|error| match is_pointer {
                    true => error.hint(format!(
                        "declare it, as in `resource {0}(…);`, or name a mutex inside the cell, as in `{0}.lock`",
                        name.text
                    )),
                    false => error,
                })?;
                return Ok(self.region(resource, span, kind));
            }
            Part::Link => FieldId::NEXT,
            Part::Field(name) => self.field(name.text),
        };
        if field == FieldId::NEXT {
            return Err(SyntaxError::new(place.span, "the link field cannot be a mutex")
                .hint(format!("use a field of its own, such as `{}.lock`", place.variable.text)));
        }
        let cell = self.used_variable(place.variable)?;
        self.program.sorts.demand(self.slot(cell), Usage::Address, place.variable.span)?;
        let resource = self.resource_of_field(field);
        let id = self.region(resource, span, kind);
        let saved = (kind == RegionKind::Block)
            .then(|| self.new_variable(Name { text: "the locked cell", span }, Some(self.unit)));
        saved.iter().try_for_each(|&it| self.program.sorts.unify(self.slot(it), self.slot(cell), span))?;
        (self.program.regions[id].cell, self.program.regions[id].saved) = (Some(cell), saved);
        Ok(id)
    }

    fn resource_of_field(&mut self, field: FieldId) -> ResourceId {
        let (name, all) = (self.program.fields[field].name.clone(), &mut self.program.resources);
        let known = all.ids().find(|&id| all[id].field == Some(field));
        known.unwrap_or_else(|| {
            all.push(Resource { name, field: Some(field), is_loose: true, ..Resource::default() })
        })
    }

    pub(super) fn fork(
        &mut self,
        handle: Option<&surface::Place<'a>>,
        call: &surface::Call<'a>,
    ) -> Outcome<StatementKind> {
        let Call { callee, arguments, span } = self.call(call)?;
        let by_value = |(argument, written): (Argument, &surface::Expr)| match argument {
            Argument::Reference(variable) => {
                let (span, slot) = (written.span, self.slot(variable));
                Argument::Value(Expr {
                    kind: ExprKind::Read(Place { variable, field: None, span }),
                    slot,
                    span,
                })
            }
            value => value,
        };
        let arguments = arguments.into_iter().zip(&call.arguments).map(by_value).collect();
        let handle = handle.map(|it| self.place(it)).transpose()?;
        handle
            .iter()
            .try_for_each(|&(place, slot)| self.program.sorts.demand(slot, Usage::Address, place.span))?;
        self.program.procs[callee].is_forked = true;
        Ok(StatementKind::Fork(handle.map(|it| it.0), Call { callee, arguments, span }))
    }

    /// Each use of a mutex in `block` that is no plain region. `around` is that of the innermost region.
    fn visit_mutexes(
        &self,
        block: &surface::Block<'a>,
        around: Option<surface::Place<'a>>,
        visit: &mut impl FnMut(Primitive, surface::Place<'a>, Span),
    ) {
        for surface::Statement { kind, span } in &block.statements {
            match kind {
                S::Call(_, call) => {
                    let Some(primitive) = self.primitive_of(call) else { continue };
                    let mutex = match (primitive, &call.arguments[..]) {
                        (Primitive::Lock | Primitive::Unlock, [mutex]) | (Primitive::Wait, [_, mutex]) => {
                            place_in(mutex)
                        }
                        (Primitive::Wait, _) => around,
                        _ => None,
                    };
                    mutex.into_iter().for_each(|it| visit(primitive, it, *span));
                }
                S::If(_, yes, no) => {
                    [yes].into_iter().chain(no).for_each(|it| self.visit_mutexes(it, around, visit))
                }
                S::While(_, _, body) => self.visit_mutexes(body, around, visit),
                &S::With(mutex, _, ref body) => {
                    mutex
                        .iter()
                        .filter(|it| !matches!(it.part, Part::Whole))
                        .for_each(|&it| visit(Primitive::Lock, it, *span));
                    self.visit_mutexes(body, mutex, visit)
                }
                _ => {}
            }
        }
    }

    fn resource_at(&self, place: surface::Place) -> Option<ResourceId> {
        self.resources.get(place.variable.text).filter(|_| matches!(place.part, Part::Whole))
    }

    /// Finds the loose resources and the forked procedures. This comes before any body or formula, since those depend on it.
    pub(super) fn declare_primitives(&mut self, items: &[Item<'a>]) -> Outcome {
        let (mut mutexes, forks) = (Vec::new(), RefCell::new(Vec::new()));
        for item in items {
            if let Item::Init { body, .. }
            | Item::Proc(surface::Routine { body, .. })
            | Item::Thread { routine: surface::Routine { body, .. }, .. } = item
            {
                self.visit_mutexes(body, None, &mut |_, mutex, span| mutexes.push((mutex, span)));
                surface::any_statement(body, &|kind| {
                    if let S::Fork(_, call) = kind {
                        forks
                            .borrow_mut()
                            .extend(self.procs.get(call.name.text).map(|proc| (proc, call.span)));
                    }
                    false
                });
            }
        }
        for (mutex, span) in mutexes {
            if let Part::Field(name) = mutex.part {
                let (field, count) = (self.field(name.text), self.program.resources.len());
                let id = self.resource_of_field(field);
                if self.program.resources.len() > count {
                    self.declare_marker(id, span)?;
                }
            } else if let Some(id) = self.resource_at(mutex)
                && !std::mem::replace(&mut self.program.resources[id].is_loose, true)
                && self.has_proof
            {
                let text = &format!("locked[{}]", self.program.resources[id].name);
                let flag = self.new_variable(Name { text, span }, None);
                self.program.variables[flag].slot = self.program.sorts.used_as(Usage::Bool, span);
                (self.program.variables[flag].role, self.program.resources[id].flag) =
                    (Role::Locked(id), Some(flag));
            }
        }
        forks
            .take()
            .into_iter()
            .filter(|_| self.has_proof)
            .for_each(|(proc, span)| self.program.add_handle(proc, span));
        Ok(())
    }

    pub(super) fn releases_in(&self, body: &surface::Block<'a>) -> Vec<(Span, ResourceId)> {
        let mut found = Vec::new();
        self.visit_mutexes(body, None, &mut |primitive, mutex, span| {
            found
                .extend(self.resource_at(mutex).filter(|_| primitive != Primitive::Lock).map(|it| (span, it)))
        });
        found
    }

    /// `locked[r]`
    pub(super) fn flag(&self, whole: Name) -> Outcome<VarId> {
        let text = whole.text.trim_end_matches(']').rsplit('[').next().unwrap_or_default().trim();
        self.program.resources[self.resource(Name { text, ..whole })?].flag.ok_or_else(|| {
            SyntaxError::new(whole.span, format!("no `lock`, `unlock` or `wait` names `{text}`"))
                .hint("a thread holds it just inside `with`, so no formula needs to say so")
        })
    }

    /// The resources that ghost code at `span` takes to be held. Another unit may have locked what this one releases next.
    pub(super) fn held_at(&self, span: Span) -> Vec<ResourceId> {
        let next = self.releases.iter().find(|it| it.0 > span && self.held.is_empty()).map(|it| it.1);
        let around = self.held.iter().map(|&id| self.program.regions[id].resource).chain(next);
        let named = around.filter(|&id| self.program.resources[id].field.is_none());
        named.chain(self.awaits_cas.then_some(ResourceId::ATOMIC)).collect()
    }

    pub(super) fn reject_mutexes_as_data(&self) -> Outcome {
        for region in self.program.regions.values() {
            let Resource { name, field, .. } = &self.program.resources[region.resource];
            if region.resource == ResourceId::ATOMIC
                && !matches!(region.kind, RegionKind::Block | RegionKind::Cas)
            {
                return Err(
                    SyntaxError::new(region.site.span, "`atomic` is no mutex").hint("write `atomic { … }`")
                );
            }
            if let Some(&span) = field.and_then(|it| self.data.get(&it)) {
                return Err(SyntaxError::new(
                    span,
                    format!("the field `{name}` is a mutex, so it cannot be read or written"),
                )
                .related(region.site.span, "it is used as a mutex here")
                .hint(
                    "a mutex is free after `new()`, and needs no value; keep data in a field of another name",
                ));
            }
        }
        Ok(())
    }
}

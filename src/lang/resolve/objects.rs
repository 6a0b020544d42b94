//! Resolves the declarations of objects.

use biabduce_prover::Predicate;
use biabduce_prover::syntax::{Draft, Name, Usage};
use itertools::Itertools;

use super::formulas::Setting;
use super::{Outcome, Resolver};
use crate::lang::surface::{self, ObjectSyntax};
use crate::lang::*;

fn refuse<T>(span: Span, message: impl Into<String>, hint: &str) -> Outcome<T> {
    Err(SyntaxError::new(span, message).hint(hint))
}

impl<'a> Resolver<'a> {
    fn guard_named(&mut self, this: Name, guard: &surface::Place<'a>) -> Outcome<ResourceId> {
        match guard.part {
            surface::Part::Whole => self.resource(guard.variable),
            surface::Part::Field(field) if guard.variable.text == this.text => {
                let field = self.field(field.text);
                let known =
                    self.program.resources.ids().find(|&id| self.program.resources[id].field == Some(field));
                known.map_or_else(
                    || {
                        refuse(
                            guard.span,
                            "nothing locks this field",
                            "name a field that some `lock` or `with` does",
                        )
                    },
                    Ok,
                )
            }
            _ => {
                refuse(guard.span, "this is no mutex of the object", &format!("write `{}.field`", this.text))
            }
        }
    }

    pub(super) fn declare_object(&mut self, syntax: &ObjectSyntax<'a>) -> Outcome {
        let Some((&this, named)) = syntax
            .parameters
            .split_first()
            .filter(|it| it.1.len() + 2 * syntax.roles.len() < Predicate::MOST_PARAMETERS - 2)
        else {
            let hint = "name the cell, and then a few of the fields that never change, as in `object account(a, id)`";
            return refuse(syntax.name.span, "this object has no parameter, or too many", hint);
        };
        let fields = named.iter().chain(&syntax.frozen).chain(syntax.splits.iter().flatten());
        let variables = syntax.parameters.iter().chain(syntax.roles.iter().flat_map(|it| &it.1));
        let twice = fields.clone().duplicates_by(|it| it.text).chain(variables.duplicates_by(|it| it.text));
        if let Some(name) =
            twice.chain(syntax.roles.iter().map(|it| &it.0).duplicates_by(|it| it.text)).next()
        {
            return refuse(
                name.span,
                format!("`{}` stands here twice", name.text),
                "name each field, parameter and role once",
            );
        }
        for &name in fields {
            let field = self.field(name.text);
            self.data.entry(field).or_insert(name.span);
        }
        let mut guards = Vec::new();
        for (guard, _) in &syntax.guards {
            let id = self.guard_named(this, guard)?;
            if guards.contains(&id) {
                return refuse(guard.span, "this has two invariants", "join them with `*`");
            }
            guards.push(id);
        }
        let tenure = match (&syntax.keeper, syntax.is_for_good) {
            (None, true) if syntax.roles.is_empty() => Tenure::ForGood,
            (_, true) => {
                return refuse(
                    syntax.name.span,
                    "what is shared for good is not counted",
                    "drop `for good`, or the count and the roles",
                );
            }
            (None, false) => Tenure::Owned,
            (Some(keeper), false) => match self.guard_named(this, keeper)? {
                id if guards.contains(&id) => Tenure::Counted(id),
                _ => {
                    return refuse(
                        keeper.span,
                        "this has no invariant to keep the count",
                        "add `with … invariant …` for it",
                    );
                }
            },
        };
        if let Some((role, _)) =
            syntax.roles.iter().find(|it| it.0.text == ObjectOutline::LASTING && it.1.is_some())
        {
            return refuse(
                role.span,
                "a lasting reference carries no value",
                "give the value to another role",
            );
        }
        let mut ids = |names: &[Name<'a>]| names.iter().map(|it| self.field(it.text)).collect_vec();
        let outline = ObjectOutline {
            name: syntax.name.text.to_owned(),
            this: this.text.to_owned(),
            named: ids(named),
            frozen: ids(&syntax.frozen),
            splits: syntax.splits.as_deref().map(ids),
            guards,
            tenure,
            roles: syntax
                .roles
                .iter()
                .map(|(role, value)| (role.text.to_owned(), value.map(|it| it.text.to_owned())))
                .collect(),
        };
        let id = self.program.declare_object(outline, Some(syntax.span));
        let (object, variables) = (&self.program.objects[id], &self.program.variables);
        for signature in object.signatures() {
            let parameters =
                signature.parameters.iter().map(|&it| (variables[it].name.clone(), variables[it].slot));
            let name = Name { text: &signature.name, span: syntax.name.span };
            self.definitions.declare_abstract(
                name,
                parameters.collect(),
                object.parameters.len(),
                signature.is_duplicable,
            )?;
        }
        Ok(())
    }

    pub(super) fn declare_marker(&mut self, resource: ResourceId, span: Span) -> Outcome {
        let (text, slot) =
            (&self.program.marker_name(resource), self.program.sorts.used_as(Usage::Address, span));
        self.definitions.declare_abstract(Name { text, span }, vec![("x".to_owned(), slot)], 1, false)
    }

    pub(super) fn define_object(&mut self, syntax: &ObjectSyntax<'a>) -> Outcome {
        let Some(id) =
            self.program.objects.ids().find(|&id| self.program.objects[id].span == Some(syntax.span))
        else {
            return Ok(());
        };
        self.enter(Unit::Init, &[])?;
        let invariants = self.program.objects[id].outline.guards.iter().zip(&syntax.guards);
        let invariants = invariants.map(|(&guard, it)| (Part::Guard(guard), &it.1)).collect_vec();
        for (part, formula) in syntax.lends.iter().map(|it| (Part::Lends, it)).chain(invariants) {
            let draft = self.draft(formula, Setting::Object(id, part))?;
            self.drafts.objects.push(((id, part), draft));
        }
        self.drafts.objects.extend(syntax.lends.is_none().then(|| ((id, Part::Lends), Draft::emp())));
        self.program.annotation_spans.push((Annotated::Object(id), syntax.span));
        Ok(())
    }

    /// Only the invariant that keeps the counts can speak of them.
    pub(super) fn parameter_of(&self, id: ObjectId, part: Part, name: Name) -> Outcome<VarId> {
        let object = &self.program.objects[id];
        let counts = object.ledger().filter(|_| object.outline.keeper().map(Part::Guard) == Some(part));
        let all = object.parameters.iter().copied().chain(counts).collect_vec();
        let text: String = name.text.split_whitespace().collect();
        all.iter().copied().find(|&it| self.program.variables[it].name == text).map_or_else(
            || {
                let known = all.iter().map(|&it| format!("`{}`", self.program.variables[it].name)).join(", ");
                refuse(
                    name.span,
                    format!("there is no variable `{text}` here"),
                    &format!("this formula of the object mentions only {known}"),
                )
            },
            Ok,
        )
    }
}

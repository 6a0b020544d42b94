//! What each object means, in words.

use biabduce_prover::Formula;
use serde::Serialize;

use super::ghosts::listed;
use crate::lang::{Annotations, FieldId, ObjectId, ObjectOutline, Part, Tenure, or_emp};
use crate::report::Subject;
use crate::report::style::Printed;

#[derive(Clone, Debug, Serialize)]
pub struct Object {
    pub name: String,
    pub parameters: Vec<String>,
    /// Sentences that start with its name.
    pub meaning: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lends: Option<Printed>,
    pub invariants: Vec<Guarded>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Guarded {
    pub guard: String,
    pub invariant: Printed,
}

impl Subject<'_> {
    fn meaning_of_object(&self, id: ObjectId) -> String {
        let (program, outline) = (self.program, &self.program.objects[id].outline);
        let ObjectOutline { name, this, .. } = outline;
        let field = |&it: &FieldId| format!("`{this}.{}`", program.fields[it].name);
        let frozen = listed(outline.named.iter().chain(&outline.frozen).map(field), "and");
        let frozen = if frozen.is_empty() { frozen } else { format!(" Its holders may read {frozen}.") };
        let tenure = match outline.tenure {
            Tenure::ForGood => "It can be copied, for the cell is never freed.".to_owned(),
            Tenure::Owned => format!(
                "Whoever has `{name}[owner]` counts the references, and may free the cell once all are back."
            ),
            Tenure::Counted(_) => {
                format!("`#{name}` counts the references, and whoever gives up the last may free the cell.")
            }
        };
        let role = |(role, value): &(String, Option<String>)| match value {
            _ if role == ObjectOutline::LASTING => {
                format!(" `{name}[{role}]` is one that is never given up.")
            }
            Some(value) => format!(" `{name}[{role}]` is one whose holder knows `{value}`."),
            None => format!(" `{name}[{role}]` is one that is counted apart."),
        };
        let roles: String = outline.roles.iter().map(role).collect();
        format!(
            "`{}` is a reference to a cell that threads share.{frozen} {tenure}{roles}",
            program.signature(id)
        )
    }

    pub fn objects(&self, annotations: &Annotations) -> Vec<Object> {
        let program = self.program;
        let object = |(id, object): (ObjectId, &crate::lang::Object)| {
            let formula = |part| or_emp(annotations.objects.get(&(id, part)));
            let guarded = |&it| Guarded {
                guard: program.guard_name(id, it),
                invariant: self.printed(&formula(Part::Guard(it))),
            };
            Object {
                name: object.outline.name.clone(),
                parameters: object.parameters.iter().map(|&it| program.variables[it].name.clone()).collect(),
                meaning: self.meaning_of_object(id),
                lends: Some(formula(Part::Lends))
                    .filter(|it| **it != Formula::emp())
                    .map(|it| self.printed(&it)),
                invariants: object.outline.guards.iter().map(guarded).collect(),
            }
        };
        program.objects.iter().map(object).collect()
    }
}

//! Definitions of predicates: their grammar, their names, and what makes them well founded.

use itertools::Itertools;
use nom::Parser;
use nom::branch::alt;
use nom::combinator::peek;
use nom::multi::separated_list0;
use nom::sequence::terminated;
use rustc_hash::FxHashMap;

use super::{
    AssertionSyntax, CallSyntax, Draft, Name, Parsed, Scope, Slot, Sorts, Span, Symbol, SyntaxError, Tokens,
    assertion, expect, keyword, name, symbol,
};
use crate::inductive::Abstraction;
use crate::{Definition, Predicate};

/// A chain of predicates takes room on the stack.
const MOST_DEFINITIONS: usize = 1000;

/// `pred name(parameters) = body;`
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DefinitionSyntax<'a> {
    /// What it is called.
    pub name: Name<'a>,
    /// Where it is, from `pred` to `;`.
    pub span: Span,
    fields: Vec<Name<'a>>,
    parameters: Vec<Name<'a>>,
    body: AssertionSyntax<'a>,
}

impl<'a> DefinitionSyntax<'a> {
    /// The definition for the calls that have the name and the fields of `call`.
    pub fn like(call: &CallSyntax<'a>, parameters: Vec<Name<'a>>, body: AssertionSyntax<'a>) -> Self {
        DefinitionSyntax {
            name: call.name,
            span: call.name.span,
            fields: call.fields.clone(),
            parameters,
            body,
        }
    }
}

/// Reads a definition. `pred` is a keyword only before a name.
pub fn definition(input: Tokens<'_>) -> Parsed<'_, DefinitionSyntax<'_>> {
    let (rest, _) = (keyword("pred"), peek(name)).parse(input)?;
    let parameters = terminated(
        separated_list0(symbol(Symbol::Comma), name),
        expect("the name of a parameter or `)`", symbol(Symbol::CloseParen)),
    );
    let (rest, (name, _, parameters, _, body, _)) = (
        name,
        expect("`(`", symbol(Symbol::OpenParen)),
        parameters,
        expect("`=` and the rules", alt((symbol(Symbol::Equal), symbol(Symbol::Assign)))),
        assertion,
        expect("`;`", symbol(Symbol::Semicolon)),
    )
        .parse(rest)?;
    Ok((rest, DefinitionSyntax { name, span: input.span_to(&rest), fields: Vec::new(), parameters, body }))
}

struct Declared {
    name: String,
    span: Span,
    parameters: Vec<(String, Slot)>,
    body: Draft,
    abstraction: Option<Abstraction>,
}

/// The predicates that formulas may call.
#[derive(Default)]
pub struct Definitions {
    declared: Vec<Declared>,
    positions: FxHashMap<String, usize>,
}

fn full_name(name: Name, fields: &[Name]) -> String {
    [name].iter().chain(fields).map(|part| part.text).join("_")
}

impl Definitions {
    /// Adds definitions, which may call each other and the earlier ones. `scope` gives the fields.
    pub fn extend<'a>(
        &mut self,
        all: &[&DefinitionSyntax<'a>],
        scope: &mut dyn Scope<'a>,
    ) -> Result<(), SyntaxError> {
        let first = self.declared.len();
        all.iter().try_for_each(|syntax| self.declare(syntax, scope.sorts()))?;
        for (index, syntax) in (first..).zip(all) {
            let formals = &mut Formals { declared: &self.declared[index], outer: scope };
            let body = self.draft(&syntax.body, formals)?;
            if body.has_junk() {
                let error = SyntaxError::new(syntax.body.span, "a rule of a predicate cannot have `true`");
                return Err(error.hint("a predicate describes all of its cells; for none, write `emp`"));
            }
            self.declared[index].body = body;
        }
        Ok(())
    }

    fn declare(&mut self, syntax: &DefinitionSyntax, sorts: &mut Sorts) -> Result<(), SyntaxError> {
        let (name, span) = (full_name(syntax.name, &syntax.fields), syntax.name.span);
        let refuse = |span, message: String, hint: &str| Err(SyntaxError::new(span, message).hint(hint));
        let is_constant = |text| matches!(text, "_" | "nil" | "null" | "NULL" | "true" | "false" | "emp");
        if matches!(&*name, "ls" | "lseg" | "list" | "old") || is_constant(&name) {
            return refuse(span, format!("`{name}` is built in"), "give the predicate another name");
        }
        if let Some(earlier) = self.positions.insert(name.clone(), self.declared.len()) {
            let error = SyntaxError::new(span, format!("the predicate `{name}` is defined twice"));
            let error = error.related(self.declared[earlier].span, "first defined here");
            return Err(error.hint("rename one of them, or join their rules with `||`"));
        }
        if self.declared.len() == MOST_DEFINITIONS {
            return refuse(
                span,
                format!("there are more than {MOST_DEFINITIONS} predicates"),
                "define fewer",
            );
        }
        if let Some(extra) = syntax.parameters.get(Predicate::MOST_PARAMETERS) {
            let message = format!("a predicate has at most {} parameters", Predicate::MOST_PARAMETERS);
            return refuse(extra.span, message, "split it into several");
        }
        let mut parameters: Vec<(String, Slot)> = Vec::new();
        for &Name { text, span } in &syntax.parameters {
            if is_constant(text) {
                let hint = "name the parameter, and compare it in the rules, as in `x = nil && emp`";
                return refuse(span, format!("`{text}` cannot be a parameter"), hint);
            }
            if parameters.iter().any(|(other, _)| other == text) {
                return refuse(
                    span,
                    format!("the parameter `{text}` is declared twice"),
                    "rename one of them",
                );
            }
            parameters.push((text.to_owned(), sorts.slot()));
        }
        self.declared.push(Declared { name, span, parameters, body: Draft::default(), abstraction: None });
        Ok(())
    }

    /// Declares a predicate as [`Definition::abstracted`] makes one.
    pub fn declare_abstract(
        &mut self,
        Name { text, span }: Name,
        parameters: Vec<(String, Slot)>,
        pointers: usize,
        is_duplicable: bool,
    ) -> Result<(), SyntaxError> {
        if self.positions.insert(text.to_owned(), self.declared.len()).is_some()
            || matches!(text, "ls" | "lseg" | "list" | "old")
        {
            return Err(
                SyntaxError::new(span, format!("`{text}` is the name of a predicate")).hint("choose another")
            );
        }
        let abstraction = Some(Abstraction { pointers, is_duplicable });
        self.declared.push(Declared {
            name: text.to_owned(),
            span,
            parameters,
            body: Draft::default(),
            abstraction,
        });
        Ok(())
    }

    /// Whether the predicate of `call` is defined.
    pub fn has(&self, call: &CallSyntax) -> bool {
        self.positions.contains_key(&full_name(call.name, &call.fields))
    }

    /// Resolves the names of `syntax` and records their uses.
    pub fn draft<'a>(
        &self,
        syntax: &AssertionSyntax<'a>,
        scope: &mut dyn Scope<'a>,
    ) -> Result<Draft, SyntaxError> {
        Draft::lowered(syntax, scope, &|call| self.callee(call))
    }

    /// The position of the predicate of `call`, and the slots of its parameters.
    fn callee(&self, call: &CallSyntax) -> Result<(usize, Vec<Slot>), SyntaxError> {
        let text = &call.compound.clone().unwrap_or_else(|| full_name(call.name, &call.fields));
        let shown = if call.compound.is_some() { Name { text, ..call.name } } else { call.name };
        let index = *self.positions.get(text).ok_or_else(|| self.unknown(shown))?;
        let Declared { name, span, parameters, .. } = &self.declared[index];
        if parameters.len() != call.arguments.len() {
            let (wanted, given) = (parameters.len(), call.arguments.len());
            let plural = if wanted == 1 { "" } else { "s" };
            let error =
                SyntaxError::new(call.span, format!("`{name}` takes {wanted} argument{plural}, not {given}"));
            let error =
                if *span == call.name.span { error } else { error.related(*span, "it is defined here") };
            let names = parameters.iter().map(|(name, _)| name).join(", ");
            return Err(error.hint(format!("the form is `{name}({names})`; write `_` for any value")));
        }
        Ok((index, parameters.iter().map(|&(_, slot)| slot).collect()))
    }

    pub(super) fn unknown(&self, name: Name) -> SyntaxError {
        let defined = self.declared.iter().take(8).map(|declared| format!("`{}`, ", declared.name)).join("");
        SyntaxError::new(name.span, format!("there is no predicate `{}`", name.text)).hint(format!(
            "there are {defined}`ls(x, y)`, `lseg(x, y)` and `list(x)`; define another with `pred {}(x) = …;`",
            name.text
        ))
    }

    /// The integer literals of all rules, each with the slot of its place.
    pub fn literals(&self) -> impl Iterator<Item = (Slot, i64)> + '_ {
        self.declared.iter().flat_map(|declared| declared.body.literals()).copied()
    }

    /// The predicates, in the order of their definitions, with the sorts that all uses together imply.
    pub fn finish(self, sorts: &Sorts) -> Result<Vec<Predicate>, SyntaxError> {
        let spans = self.declared.iter().map(|declared| declared.span).collect_vec();
        let definition = |Declared { name, parameters, body, abstraction, .. }| {
            let parameters = parameters.into_iter().map(|(name, slot)| (name, sorts.sort(slot))).collect();
            match abstraction {
                Some(it) => Definition::abstracted(name, parameters, it.pointers, it.is_duplicable),
                None => Definition::new(name, parameters, body.finish_with(sorts, &[])),
            }
        };
        let predicates = Predicate::define(self.declared.into_iter().map(definition).collect());
        let error = |culprit: &Predicate, why: &str| {
            let span = spans[self.positions[culprit.name()]];
            SyntaxError::new(span, format!("`{}` is not well founded: {why}", culprit.name()))
        };
        let leaders = predicates.iter().filter(|predicate| predicate.index == 0);
        if let Some(culprit) = leaders.filter_map(Predicate::idle_member).next() {
            let hint = "each rule that leads back to the predicate needs a cell, such as `x |-> _`";
            return Err(error(&culprit, "it can call itself without taking a cell").hint(hint));
        }
        match predicates.iter().find(|it| it.recursion().next().is_some() && !it.has_base()) {
            Some(culprit) => Err(error(culprit, "its recursion cannot end, so no heap satisfies it")
                .hint("add a rule without a call, such as `x = nil && emp`")),
            None => Ok(predicates),
        }
    }
}

/// The scope of the rules of one predicate.
struct Formals<'s, 'a> {
    declared: &'s Declared,
    outer: &'s mut dyn Scope<'a>,
}

impl<'a> Scope<'a> for Formals<'_, 'a> {
    fn sorts(&mut self) -> &mut Sorts {
        self.outer.sorts()
    }

    fn variable(&mut self, name: Name<'a>) -> Result<(u32, Slot), SyntaxError> {
        let found = self.declared.parameters.iter().zip(0..).find(|((other, _), _)| other == name.text);
        found.map(|(&(_, slot), index)| (index, slot)).ok_or_else(|| {
            SyntaxError::new(
                name.span,
                format!("`{}` is no parameter of `{}`", name.text, self.declared.name),
            )
            .hint(format!("add it to the parameters; for some unknown value write `{}'`", name.text))
        })
    }

    fn field(&mut self, name: Option<Name<'a>>) -> Result<(u32, Slot), SyntaxError> {
        self.outer.field(name)
    }

    fn record(&mut self, name: Name<'a>, count: usize) -> Result<Vec<(u32, Slot)>, SyntaxError> {
        self.outer.record(name, count)
    }

    fn has_remainders(&self) -> bool {
        self.outer.has_permissions()
    }
}

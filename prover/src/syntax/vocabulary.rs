//! Formulas that stand alone, outside any program.

use nom::Parser;
use nom::multi::many0;
use nom::sequence::preceded;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    AssertionSyntax, DefinitionSyntax, Definitions, Name, Scope, Slot, Sorts, Symbol, SyntaxError, Tokens,
    assertion, definition, expect, lex, symbol,
};
use crate::{Field, Formula, Names, Notation, Printer, Var};

/// The names that a question uses, kept for printing the answer.
#[derive(Clone, Debug, Default)]
pub struct Vocabulary {
    variables: Vec<String>,
    fields: Vec<String>,
    primed: FxHashSet<String>,
}

impl Vocabulary {
    /// Reads `A |- B`, after any definitions of predicates.
    pub fn entailment(text: &str) -> Result<(Vocabulary, Formula, Formula), SyntaxError> {
        let tokens = lex(text)?;
        let turnstile = expect("`|-` and a second formula", symbol(Symbol::Turnstile));
        let sides = (assertion, preceded(turnstile, assertion)).map(<[_; 2]>::from);
        let (definitions, sides) = Tokens::parse_all(text, &tokens, (many0(definition), sides))?;
        let (vocabulary, [left, right]) = resolve(&definitions, sides)?;
        Ok((vocabulary, left, right))
    }

    /// Reads formulas that share their variables, their fields, and the definitions that they start with.
    pub fn formulas<const N: usize>(texts: [&str; N]) -> Result<(Vocabulary, [Formula; N]), SyntaxError> {
        let tokens = texts.iter().map(|text| lex(text)).collect::<Result<Vec<_>, _>>()?;
        let (mut parsed, mut definitions) =
            (texts.map(|_| AssertionSyntax::falsity(Default::default())), Vec::new());
        for (index, slot) in parsed.iter_mut().enumerate() {
            let (defined, whole) =
                Tokens::parse_all(texts[index], &tokens[index], (many0(definition), assertion))?;
            definitions.extend(defined);
            *slot = whole;
        }
        resolve(&definitions, parsed)
    }

    /// A printer that uses these names.
    pub fn printer(&self, notation: Notation) -> Printer<'_> {
        Printer { names: self, notation }
    }
}

impl Names for Vocabulary {
    fn var(&self, var: Var) -> String {
        self.variables.get(var.index() as usize).cloned().unwrap_or_else(|| format!("v{}", var.index()))
    }

    fn field(&self, field: Field) -> String {
        self.fields.get(field.index() as usize).cloned().unwrap_or_else(|| format!("f{}", field.index()))
    }

    fn is_taken(&self, name: &str) -> bool {
        self.primed.contains(name)
    }
}

fn resolve<'a, const N: usize>(
    defined: &[DefinitionSyntax<'a>],
    syntax: [AssertionSyntax<'a>; N],
) -> Result<(Vocabulary, [Formula; N]), SyntaxError> {
    let (mut scope, mut definitions) = (Open::default(), Definitions::default());
    scope.field(None)?;
    definitions.extend(&Vec::from_iter(defined), &mut scope)?;
    let drafts = syntax.iter().map(|formula| definitions.draft(formula, &mut scope));
    let mut drafts = drafts.collect::<Result<Vec<_>, _>>()?.into_iter();
    let predicates = definitions.finish(&scope.sorts)?;
    let formulas = syntax.map(|_| drafts.next().unwrap_or_default().finish_with(&scope.sorts, &predicates));
    Ok((scope.vocabulary, formulas))
}

/// A scope in which every name is declared by its first use.
#[derive(Default)]
struct Open<'a> {
    vocabulary: Vocabulary,
    sorts: Sorts,
    variables: FxHashMap<&'a str, (u32, Slot)>,
    fields: FxHashMap<&'a str, (u32, Slot)>,
}

fn declare(text: &str, names: &mut Vec<String>, sorts: &mut Sorts) -> (u32, Slot) {
    names.push(text.to_owned());
    (names.len() as u32 - 1, sorts.slot())
}

impl<'a> Scope<'a> for Open<'a> {
    fn sorts(&mut self) -> &mut Sorts {
        &mut self.sorts
    }

    fn variable(&mut self, name: Name<'a>) -> Result<(u32, Slot), SyntaxError> {
        Ok(*self
            .variables
            .entry(name.text)
            .or_insert_with(|| declare(name.text, &mut self.vocabulary.variables, &mut self.sorts)))
    }

    fn primed(&mut self, name: &'a str, primes: u8) -> Option<(u32, Slot)> {
        self.vocabulary.primed.insert(name.to_owned() + &"'".repeat(primes.into()));
        None
    }

    fn field(&mut self, name: Option<Name<'a>>) -> Result<(u32, Slot), SyntaxError> {
        let text = name.map_or("next", |name| name.text);
        Ok(*self
            .fields
            .entry(text)
            .or_insert_with(|| declare(text, &mut self.vocabulary.fields, &mut self.sorts)))
    }
}

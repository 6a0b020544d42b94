//! What the names in an annotation mean.

use biabduce_prover::syntax::{AssertionSyntax, DefinitionSyntax, Draft, Name, Scope, Sorts, TermKind, lex};
use biabduce_prover::{Sort, Var};
use itertools::Itertools;

use super::{Outcome, Resolver};
use crate::lang::names::hidden_result;
use crate::lang::parse::{nearest, smallfoot_definition};
use crate::lang::{Dialect, FieldId, Id, Slot, SyntaxError, Unit, ghost, old};

/// Where a formula stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setting {
    Invariant,
    Precondition,
    Requires,
    Ensures,
    Loop,
}

fn primed<'a>(formula: &AssertionSyntax<'a>) -> Vec<(&'a str, u8)> {
    formula
        .terms()
        .into_iter()
        .filter_map(
            |term| if let TermKind::Primed(text, primes) = term.kind { Some((text, primes)) } else { None },
        )
        .collect()
}

impl<'a> Resolver<'a> {
    pub(super) fn draft(&mut self, syntax: &AssertionSyntax<'a>, setting: Setting) -> Outcome<Draft> {
        for call in syntax.calls() {
            if self.program.dialect != Dialect::Ccr && !self.definitions.has(call) {
                self.define_predicates(&[&smallfoot_definition(call)?])?;
            }
        }
        let definitions = std::mem::take(&mut self.definitions);
        let draft = definitions.draft(syntax, &mut Annotation { resolver: self, setting })?;
        self.definitions = definitions;
        self.literals.extend(draft.literals());
        Ok(draft)
    }

    pub(super) fn define_predicates(&mut self, all: &[&DefinitionSyntax<'a>]) -> Outcome {
        let mut definitions = std::mem::take(&mut self.definitions);
        definitions.extend(all, &mut Annotation { resolver: self, setting: Setting::Invariant })?;
        self.definitions = definitions;
        Ok(())
    }

    /// Resolves one case of a contract. The primed names that carry over become ghosts. The `locals`
    /// are declared on the way, so that only the postcondition sees them.
    pub(super) fn case(
        &mut self,
        (pre, post): &(AssertionSyntax<'a>, AssertionSyntax<'a>),
        locals: &[Name<'a>],
    ) -> Outcome<[Draft; 2]> {
        let later = primed(post);
        let kept = match self.program.dialect {
            Dialect::Holfoot => {
                primed(pre).into_iter().chain(later).filter(|&(_, primes)| primes == 0).collect_vec()
            }
            _ => primed(pre).into_iter().filter(|name| later.contains(name)).collect_vec(),
        };
        self.ghosts = kept.into_iter().unique().map(|name| (name, self.program.sorts.slot())).collect();
        let pre = self.draft(pre, Setting::Requires)?;
        self.declare_locals(locals)?;
        Ok([pre, self.draft(post, Setting::Ensures)?])
    }
}

struct Annotation<'r, 'a> {
    resolver: &'r mut Resolver<'a>,
    setting: Setting,
}

impl Annotation<'_, '_> {
    fn old(&self, whole: Name, parameter: &str) -> Outcome<(u32, Slot)> {
        let resolver = &*self.resolver;
        let refuse = |message: String, hint: &str| Err(SyntaxError::new(whole.span, message).hint(hint));
        let (Setting::Loop, Unit::Proc(proc)) = (self.setting, resolver.unit) else {
            return refuse(
                "`old` stands only in a loop invariant of a procedure".to_owned(),
                &format!("in a contract, write `{parameter} = u'` in `requires`, and `u'` in `ensures`"),
            );
        };
        match resolver
            .locals
            .get(parameter)
            .filter(|id| resolver.program.procs[proc].body.parameters.contains(id))
        {
            Some(id) => Ok((old(Var::free(id.index() as u32, Sort::Word)).index(), resolver.slot(id))),
            None => refuse(
                format!("`{parameter}` is no parameter"),
                "`old(x)` is the value that the parameter `x` came with",
            ),
        }
    }

    fn unknown(&self, name: Name) -> SyntaxError {
        let allowed = match self.setting {
            Setting::Invariant => "a resource invariant mentions globals only",
            Setting::Precondition => "the precondition of a thread or `op` mentions globals only",
            Setting::Requires => "`requires` mentions parameters and globals",
            Setting::Ensures => "`ensures` mentions parameters, globals, and `result` if a value is returned",
            Setting::Loop => "a loop invariant mentions the variables of its own code",
        };
        let hint = match nearest(name.text, self.resolver.locals.names().chain(self.resolver.globals.names()))
        {
            Some(other) => format!("did you mean `{other}`?"),
            None => format!("{allowed}; for some unknown value write `{}'`", name.text),
        };
        SyntaxError::new(name.span, format!("there is no variable `{}` here", name.text)).hint(hint)
    }
}

impl<'a> Scope<'a> for Annotation<'_, 'a> {
    fn sorts(&mut self) -> &mut Sorts {
        &mut self.resolver.program.sorts
    }

    fn variable(&mut self, name: Name<'a>) -> Outcome<(u32, Slot)> {
        if name.text.ends_with(')')
            && let [_old, _bracket, parameter, ..] = lex(name.text)?[..]
        {
            return self.old(name, &name.text[parameter.span.range()]);
        }
        let resolver = &mut *self.resolver;
        let find = |name: &str| resolver.locals.get(name).or_else(|| resolver.globals.get(name));
        let result = resolver.program.body(resolver.unit).result.filter(|_| self.setting == Setting::Ensures);
        let found = match name.text {
            "result" if result.is_some() => result,
            text if result.is_some() && text == hidden_result(|name| find(name).is_some()) => find("result"),
            text => find(text),
        };
        let id = match found {
            Some(id) => id,
            None if resolver.program.dialect != Dialect::Ccr => resolver.global(name)?,
            None => return Err(self.unknown(name)),
        };
        Ok((id.index() as u32, resolver.slot(id)))
    }

    fn primed(&mut self, name: &'a str, primes: u8) -> Option<(u32, Slot)> {
        let in_scope = self.setting != Setting::Loop || self.resolver.program.dialect != Dialect::Ccr;
        let (number, &(_, slot)) =
            self.resolver.ghosts.iter().find_position(|&&(other, _)| in_scope && other == (name, primes))?;
        Some((ghost(number as u32, Sort::Word).index(), slot))
    }

    fn field(&mut self, name: Option<Name<'a>>) -> Outcome<(u32, Slot)> {
        let id = name.map_or(FieldId::NEXT, |name| self.resolver.field(name.text));
        Ok((id.index() as u32, self.resolver.program.fields[id].slot))
    }
}

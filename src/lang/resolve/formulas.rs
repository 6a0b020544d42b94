//! What the names in an annotation mean.

use biabduce_prover::syntax::{
    AssertionSyntax, DefinitionSyntax, Draft, Name, Scope, Sorts, TermKind, TokenKind, as_typed, lex,
};
use biabduce_prover::{Lender, Sort, Var};
use itertools::Itertools;

use super::{Outcome, Resolver};
use crate::lang::names::hidden_result;
use crate::lang::parse::{nearest, smallfoot_definition};
use crate::lang::{
    CALLER, Dialect, FieldId, Id, ObjectId, Part, Role, Slot, SyntaxError, TokenId, Unit, ghost, old, surface,
};

/// Where a formula stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setting {
    Invariant,
    Precondition,
    Requires,
    Ensures,
    Loop,
    Object(ObjectId, Part),
}

/// A name and the number of its primes.
pub type Primed<'a> = (&'a str, u8);

/// What stands inside `old(…)`, and the number of its primes.
fn inside_old(text: &str) -> Option<Primed<'_>> {
    let [_old, _bracket, inner, ..] =
        lex(text.strip_suffix(')').filter(|it| it.starts_with("old"))?).ok()?[..]
    else {
        return None;
    };
    let primes = if let TokenKind::Primed(primes) = inner.kind { primes } else { 0 };
    Some((text[inner.span.range()].trim_end_matches(|c| as_typed(c) == '\''), primes))
}

/// The primed names that the loop invariants in `block` take from the contract.
pub fn named_by_loops<'a>(block: &surface::Block<'a>) -> Vec<Primed<'a>> {
    let of = |statement: &surface::Statement<'a>| match &statement.kind {
        surface::StatementKind::While(_, invariant, body) => {
            let terms = invariant.iter().flat_map(AssertionSyntax::terms);
            let names = terms
                .filter_map(|it| if let TermKind::Name(text) = it.kind { inside_old(text) } else { None });
            names.filter(|&(_, primes)| primes > 0).chain(named_by_loops(body)).collect()
        }
        surface::StatementKind::If(_, yes, no) => {
            [yes].into_iter().chain(no).flat_map(named_by_loops).collect()
        }
        surface::StatementKind::With(_, _, body) => named_by_loops(body),
        _ => Vec::new(),
    };
    block.statements.iter().flat_map(of).collect()
}

fn primed<'a>(formula: &AssertionSyntax<'a>) -> Vec<Primed<'a>> {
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

    /// A name has one number in all cases, since they share the loop invariants.
    pub(super) fn ghost_names(&self) -> impl Iterator<Item = Primed<'a>> {
        self.ghosts.iter().map(|&(name, _)| name).unique()
    }

    fn ghost_index(&self, name: Primed) -> Option<u32> {
        Some(ghost(self.ghost_names().position(|other| other == name)? as u32, Sort::Word).index())
    }

    /// Resolves one case of a contract. The primed names that carry over become ghosts. The `locals`
    /// are declared on the way, so that only the postcondition sees them.
    pub(super) fn case(
        &mut self,
        (pre, post): &(AssertionSyntax<'a>, AssertionSyntax<'a>),
        locals: &[Name<'a>],
    ) -> Outcome<[Draft; 2]> {
        let later = [primed(post), self.named_by_loops.clone()].concat();
        let kept = match self.program.dialect {
            Dialect::Holfoot => {
                primed(pre).into_iter().chain(later).filter(|&(_, primes)| primes == 0).collect_vec()
            }
            _ => primed(pre).into_iter().filter(|name| later.contains(name)).collect_vec(),
        };
        self.case_start = self.ghosts.len();
        self.ghosts.extend(kept.into_iter().unique().map(|name| (name, self.program.sorts.slot())));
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
    fn old(&mut self, whole: Name, (parameter, primes): Primed) -> Outcome<(u32, Slot)> {
        let resolver = &mut *self.resolver;
        let refuse = |message: String, hint: &str| Err(SyntaxError::new(whole.span, message).hint(hint));
        let (Setting::Loop, Unit::Proc(proc)) = (self.setting, resolver.unit) else {
            return refuse(
                "`old` stands only in a loop invariant of a procedure".to_owned(),
                &format!("in a contract, write `{parameter} = u'` in `requires`, and `u'` in `ensures`"),
            );
        };
        if primes > 0 {
            let slots =
                resolver.ghosts.iter().filter(|it| it.0 == (parameter, primes)).map(|it| it.1).collect_vec();
            slots.iter().try_for_each(|&slot| resolver.program.sorts.unify(slots[0], slot, whole.span))?;
            return match resolver.ghost_index((parameter, primes)) {
                Some(index) => Ok((index, slots[0])),
                None => refuse(
                    format!("no `requires` of this procedure has `{parameter}{}`", "'".repeat(primes.into())),
                    "`old(n')` is the value that `n'` has in the precondition",
                ),
            };
        }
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
            Setting::Invariant | Setting::Object(..) => "a resource invariant mentions globals only",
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
        if let Some(inner) = inside_old(name.text) {
            return self.old(name, inner);
        }
        let resolver = &mut *self.resolver;
        let compound = match self.setting {
            _ if name.text.ends_with(')') => Some(resolver.address_of(name)),
            Setting::Object(id, part) => Some(resolver.parameter_of(id, part, name)),
            _ if name.text == "#forked" && resolver.globals.get("forked").is_none() => {
                resolver.program.memo.as_ref().map(|it| Ok(it.unjoined))
            }
            _ if name.text.starts_with('#') => Some(resolver.balance(name)),
            _ => name.text.ends_with(']').then(|| resolver.flag(name)),
        };
        if let Some(id) = compound.transpose()? {
            return Ok((id.index() as u32, resolver.slot(id)));
        }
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
        let own = &self.resolver.ghosts[self.resolver.case_start..];
        let &(_, slot) = own.iter().find(|&&(other, _)| in_scope && other == (name, primes))?;
        Some((self.resolver.ghost_index((name, primes))?, slot))
    }

    fn content(&mut self, address: Var) -> Option<(u32, Slot)> {
        let program = &self.resolver.program;
        let Role::Address(global) = program.variables[program.variable_of(address)?].role else {
            return None;
        };
        Some((program.storage[&global].content.index() as u32, self.resolver.slot(global)))
    }

    fn record(&mut self, name: Name<'a>, count: usize) -> Outcome<Vec<(u32, Slot)>> {
        let program = &self.resolver.program;
        let proc = self
            .resolver
            .procs
            .find(name, || "`t |-> f(…)` is the handle of a thread that runs `f`".to_owned())?;
        let refuse = |message, hint| Err(SyntaxError::new(name.span, message).hint(hint));
        match &program.procs[proc].handle {
            None => refuse(
                format!("nothing forks `{}`", name.text),
                "`t |-> f(…)` is the handle that `t := fork f(…)` gives",
            ),
            Some(handle) if handle.arguments.len() != count => refuse(
                format!("`{}` does not take {count} arguments", name.text),
                "give one for each parameter; write `_` for any value",
            ),
            Some(handle) => Ok([&handle.flag]
                .into_iter()
                .chain(&handle.arguments)
                .map(|&it| (it.index() as u32, program.fields[it].slot))
                .collect()),
        }
    }

    fn has_permissions(&self) -> bool {
        true
    }

    fn lender(&mut self, name: Name<'a>) -> Outcome<Lender> {
        if name.text == "caller" { Ok(CALLER) } else { self.resolver.token(name).map(TokenId::lender) }
    }

    fn field(&mut self, name: Option<Name<'a>>) -> Outcome<(u32, Slot)> {
        let id = name.map_or(FieldId::NEXT, |name| self.resolver.field(name.text));
        Ok((id.index() as u32, self.resolver.program.fields[id].slot))
    }
}

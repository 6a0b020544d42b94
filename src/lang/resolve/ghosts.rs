//! Resolves ghost declarations and ghost code, and sees to it that neither can affect the program.

use biabduce_prover::syntax::{Name, TokenKind, Usage, lex};

use super::formulas::Setting;
use super::{Outcome, Resolver};
use crate::lang::surface::{self, Item, Part, StatementKind as S, TokenSyntax};
use crate::lang::*;

/// The words of a name such as `#t[r]`.
pub(super) fn words(text: &str) -> Vec<&str> {
    let tokens = lex(text).unwrap_or_default();
    tokens
        .iter()
        .filter(|token| token.kind == TokenKind::Word)
        .map(|token| &text[token.span.range()])
        .collect()
}

fn refuse<T>(span: Span, message: impl Into<String>, hint: impl Into<String>) -> Outcome<T> {
    Err(SyntaxError::new(span, message.into()).hint(hint.into()))
}

impl<'a> Resolver<'a> {
    fn ghost_variable(&mut self, text: &str, span: Span, role: Role, slot: Option<Slot>) -> VarId {
        let slot = slot.unwrap_or_else(|| self.program.sorts.slot());
        self.program.variables.push(Variable { name: text.to_owned(), unit: None, slot, span, role })
    }

    pub(super) fn declare_auxiliaries(&mut self, names: &[Name<'a>]) -> Outcome {
        for &name in names {
            let id = self.ghost_variable(name.text, name.span, Role::Auxiliary, None);
            self.globals.declare(name, id)?;
        }
        Ok(())
    }

    pub(super) fn declare_token(&mut self, syntax: &TokenSyntax<'a>) -> Outcome {
        let (name, id) = (syntax.name, TokenId::new(self.program.tokens.len()));
        if name.text == "caller" {
            return refuse(
                name.span,
                "a token cannot be called `caller`",
                "`read[caller](…)` is what a caller lends",
            );
        }
        let slot = Some(self.program.sorts.used_as(Usage::Number, name.span));
        let own = self.ghost_variable(name.text, name.span, Role::PerThread(id), slot);
        self.globals.declare(name, own)?;
        let mut token = Token {
            name: name.text.to_owned(),
            head: syntax.head,
            own,
            home: None,
            purses: Default::default(),
            values: Vec::new(),
            is_unique: syntax.is_unique,
            roots: syntax.lends.as_ref().map(|_| Vec::new()),
        };
        let Some(home) = syntax.home else {
            if syntax.promises.is_some() || !syntax.values.is_empty() {
                return refuse(
                    syntax.head,
                    "no resource keeps the promise of this token",
                    "add `of` and a resource",
                );
            }
            self.program.tokens.push(token);
            return Ok(());
        };
        let home = self.resource(home)?;
        let balance = Role::Balance(id, home);
        token.home = Some((home, self.ghost_variable(&format!("#{}", name.text), name.span, balance, slot)));
        for &value in &syntax.values {
            let own = self.ghost_variable(value.text, value.span, Role::PerThread(id), None);
            self.globals.declare(value, own)?;
            let slot = Some(self.slot(own));
            token
                .values
                .push([own, self.ghost_variable(&format!("{}'", value.text), value.span, balance, slot)]);
        }
        if token.is_unique && token.values.is_empty() {
            return refuse(
                syntax.head,
                "this token is unique, but has no value",
                format!("write `{}(number)`", name.text),
            );
        }
        self.promising.extend((syntax.promises.is_some() || !token.values.is_empty()).then_some(id));
        self.program.tokens.push(token);
        Ok(())
    }

    pub(super) fn define_token(&mut self, syntax: &TokenSyntax<'a>) -> Outcome {
        let token = self.token(syntax.name)?;
        self.enter(Unit::Init, &[])?;
        if let Some(promise) = &syntax.promises {
            let draft = self.draft(promise, Setting::Invariant)?;
            self.drafts.promises.push((token, draft));
        }
        if let Some(loan) = &syntax.lends {
            let draft = self.draft(loan, Setting::Invariant)?;
            self.drafts.loans.push((token, draft));
        }
        let last = syntax.lends.as_ref().or(syntax.promises.as_ref());
        self.program
            .annotation_spans
            .extend(last.map(|it| (Annotated::Token(token), syntax.head.after().to(it.span))));
        Ok(())
    }

    pub(super) fn token(&self, name: Name) -> Outcome<TokenId> {
        let tokens = self.program.tokens.iter();
        tokens.clone().find(|(_, token)| token.name == name.text).map(|(id, _)| id).ok_or_else(|| {
            let hint = match parse::nearest(name.text, tokens.map(|(_, token)| token.name.as_str())) {
                Some(other) => format!("did you mean `{other}`?"),
                None => format!("declare it: `token {} of r;`", name.text),
            };
            SyntaxError::new(name.span, format!("there is no token `{}`", name.text)).hint(hint)
        })
    }

    /// `#t` or `#t[r]`.
    pub(super) fn balance(&mut self, whole: Name) -> Outcome<VarId> {
        let words = words(whole.text);
        let token = self.token(Name { text: words[0], span: whole.span })?;
        let holder = words.get(1).map(|&text| self.resource(Name { text, span: whole.span })).transpose()?;
        self.balance_at(token, holder, whole.span)
    }

    fn balance_at(&mut self, id: TokenId, holder: Option<ResourceId>, span: Span) -> Outcome<VarId> {
        let token = &self.program.tokens[id];
        let Some((home, total)) = token.home else {
            return refuse(
                span,
                format!("no resource counts `{}`", token.name),
                "add `of` and a resource to its declaration",
            );
        };
        let Some(holder) = holder.filter(|&holder| holder != home) else { return Ok(total) };
        if let Some(&purse) = token.purses.get(&holder) {
            return Ok(purse);
        }
        self.require_plain(id, span)?;
        let text = format!("#{}[{}]", token.name, self.program.resources[holder].name);
        let purse = self.ghost_variable(&text, span, Role::Balance(id, holder), Some(self.slot(total)));
        self.program.tokens[id].purses.insert(holder, purse);
        Ok(purse)
    }

    fn require_plain(&self, token: TokenId, span: Span) -> Outcome {
        if !self.promising.contains(&token) {
            return Ok(());
        }
        let message = format!(
            "`{}` has a value or a promise, so it cannot change hands",
            self.program.tokens[token].name
        );
        refuse(
            span,
            message,
            "a thread takes such a token in a region of its resource, and gives it back there",
        )
    }

    /// What the head of a thread or procedure says it holds and controls.
    pub(super) fn define_head(&mut self, routine: &surface::Routine<'a>) -> Outcome {
        for &(count, name) in routine.holds.iter().filter(|_| self.has_proof) {
            let token = self.token(name)?;
            self.require_plain(token, name.span)?;
            *self.program.body_mut(self.unit).holds.entry(token).or_default() += count;
        }
        for &name in routine.controls.iter().filter(|_| self.has_proof) {
            let variable =
                self.globals.find(name, || "a thread controls variables of resources".to_owned())?;
            match (self.unit, self.program.variables[variable].role) {
                (Unit::Thread(id), Role::Real | Role::Auxiliary)
                    if self.program.threads[id].copies == Copies::Exactly(1) =>
                {
                    self.program.threads[id].controls.push(variable)
                }
                _ => {
                    let message =
                        "only a thread with one copy can control a variable, and none controls a token";
                    return refuse(name.span, message, "count with a token instead");
                }
            }
        }
        Ok(())
    }

    /// Ghost code reads what it likes, ends, and writes nothing but ghost variables.
    pub(super) fn ghost(&mut self, syntax: &'a surface::Ghost<'a>) -> Outcome<StatementKind> {
        let thread =
            syntax.thread.map(|name| self.threads.find(name, || "name a thread".to_owned())).transpose()?;
        let outer = std::mem::replace(&mut self.is_ghost, true);
        self.program.has_ghost_code = true;
        // The next region to be made is that of the `cas`.
        let cas = syntax.awaits_cas.then(|| RegionId::new(self.program.regions.len()));
        let is_atomic = self.awaits_cas;
        self.awaits_cas |= cas.is_some();
        let block = self.block(&syntax.block, &mut Vec::new());
        self.awaits_cas = is_atomic;
        self.is_ghost = outer;
        Ok(StatementKind::Ghost(Ghost { thread, cas, block: block? }))
    }

    pub(super) fn require_harmless(&self, statement: &surface::Statement) -> Outcome {
        match statement.kind {
            S::Assign(_) | S::If(..) | S::Assert(_) | S::Skip | S::Ghost(_) => Ok(()),
            _ => refuse(
                statement.span,
                "this cannot be ghost code",
                "ghost code has only assignments, `if` and `assert`",
            ),
        }
    }

    /// The variable that code means by `name`.
    pub(super) fn used_variable(&mut self, name: Name<'a>) -> Outcome<VarId> {
        let id = if name.text.starts_with('#') { self.balance(name)? } else { self.variable(name)? };
        match self.program.variables[id] {
            Variable { role, span, .. } if role != Role::Real && !self.is_ghost => {
                let error = SyntaxError::new(
                    name.span,
                    format!("`{}` is a ghost, so only ghost code can use it", name.text),
                );
                Err(error
                    .related(span, "it is declared here")
                    .hint("write `ghost` before the statement, or use another name"))
            }
            _ => Ok(id),
        }
    }

    pub(super) fn ghost_assignment(
        &mut self,
        pairs: &[(surface::Place<'a>, Option<surface::Expr<'a>>)],
        span: Span,
    ) -> Outcome<Option<StatementKind>> {
        for (place, value) in pairs {
            let variable = self.used_variable(place.variable)?;
            let role = self.program.variables[variable].role;
            let (Part::Whole, Some(value), false) = (place.part, value, role == Role::Real) else {
                let hint = "it assigns only tokens, and variables that are declared as in `ghost done;`";
                return refuse(place.span, "ghost code cannot change the program's state", hint);
            };
            let (Role::PerThread(id) | Role::Balance(id, _)) = role else { continue };
            let token = &self.program.tokens[id];
            let held = self.held_at(span);
            let home = token.home.map(|(home, _)| home).filter(|home| held.contains(home));
            let holder = home.or(held.last().copied());
            let source = match role {
                Role::PerThread(_) if variable != token.own && home.is_some() => continue,
                Role::PerThread(_) if variable == token.own && holder.is_some() => {
                    self.balance_at(id, holder, span)?
                }
                Role::Balance(..) if self.unit == Unit::Init && Some(variable) != token.total() => {
                    self.balance_at(id, None, span)?
                }
                Role::Balance(..) => {
                    let hint = format!(
                        "it follows what threads take and give back, as in `ghost {0} := {0} + 1;`",
                        token.name
                    );
                    return refuse(
                        place.span,
                        format!("`{}` cannot be assigned here", place.variable.text),
                        hint,
                    );
                }
                _ => {
                    let hint = "move this into a region of the token's resource";
                    return refuse(
                        place.span,
                        format!("`{}` changes outside a region", place.variable.text),
                        hint,
                    );
                }
            };
            if pairs.len() > 1 {
                return refuse(span, "a count of tokens is assigned alone", "split the assignment");
            }
            let value = self.flowing_into(value, self.slot(variable), span)?;
            return Ok(Some(StatementKind::Recount(Recount { token: id, count: variable, source, value })));
        }
        Ok(None)
    }

    /// `global(x)`
    pub(super) fn address_of(&mut self, whole: Name) -> Outcome<VarId> {
        let name = Name { text: words(whole.text)[1], span: whole.span };
        let global = self.globals.find(name, || format!("declare it: `shared {};`", name.text))?;
        if !matches!(self.program.variables[global].role, Role::Real | Role::Auxiliary) {
            let message = format!("`{}` is part of a token, so it has no cell", name.text);
            return refuse(whole.span, message, format!("write `{}` for its value", name.text));
        }
        Ok(self.program.store(global).address)
    }
}

/// The names that only ghost code knows.
pub(super) fn auxiliaries<'a>(items: &[Item<'a>]) -> Vec<Name<'a>> {
    items
        .iter()
        .flat_map(|item| if let Item::Ghost(names) = item { &names[..] } else { &[] })
        .copied()
        .collect()
}

/// Sees to it that each `ghost when cas` comes just before a statement with one `cas`.
pub(super) fn require_awaited(statements: &[Statement]) -> Outcome {
    for (at, statement) in statements.iter().enumerate() {
        let StatementKind::Ghost(Ghost { cas: Some(awaited), .. }) = statement.kind else { continue };
        let next = statements[at..].iter().find(|it| !matches!(it.kind, StatementKind::Ghost(_)));
        let mut regions = Vec::new();
        for expr in next.iter().flat_map(|next| next.expressions()) {
            expr.walk(&mut |it| {
                regions.extend(if let ExprKind::Cas(id, ..) = it.kind { Some(id) } else { None })
            });
        }
        if regions != [awaited] {
            let hint = "put it just before the statement, and give each `cas` a statement of its own";
            return refuse(statement.span, "the next statement does not have exactly one `cas`", hint);
        }
    }
    Ok(())
}

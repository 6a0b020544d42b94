//! What each ghost means, in words. That is read off the ghost code, so it is the same for one that a user wrote.

use biabduce_prover::{Formula, Names};
use itertools::Itertools;
use serde::Serialize;

use crate::lang::{
    Annotations, Arithmetic, Block, Expr, ExprKind, Operator, Role, Span, StatementKind, TokenId, Unit,
    Value, VarId,
};
use crate::report::Subject;
use crate::report::style::Printed;

#[derive(Clone, Debug, Serialize)]
pub struct Ghost {
    pub name: String,
    /// A sentence that starts with its name.
    pub meaning: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lends: Option<Printed>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub promises: Option<Printed>,
}

/// What one assignment of ghost code does.
struct Change<'p> {
    span: Span,
    unit: Unit,
    value: &'p Expr,
    /// Whether its tokens come from another resource than their own, or go there.
    purse: Option<VarId>,
}

impl Change<'_> {
    fn is_loss(&self) -> bool {
        matches!(
            self.value.kind,
            ExprKind::Int(0)
                | ExprKind::Bool(false)
                | ExprKind::Binary(Operator::Arithmetic(Arithmetic::Subtract), _)
        )
    }

    fn is_by_one(&self) -> bool {
        matches!(
            self.value.operands().last().unwrap_or(self.value).kind,
            ExprKind::Int(0 | 1) | ExprKind::Bool(_)
        )
    }
}

/// `a`, `a and b`, `a, b and c`
pub(in crate::report) fn listed(items: impl Iterator<Item = String>, word: &str) -> String {
    let mut items = items.collect_vec();
    let last = items.pop().unwrap_or_default();
    if items.is_empty() { last } else { format!("{} {word} {last}", items.join(", ")) }
}

impl<'p> Subject<'p> {
    fn changes(&self, variable: VarId) -> Vec<Change<'p>> {
        let (program, mut found) = (self.program, Vec::new());
        for unit in program.units() {
            let block: &'p Block = &program.body(unit).block;
            block.walk(&mut |statement| match &statement.kind {
                StatementKind::Recount(it) if it.count == variable => {
                    let purse =
                        Some(it.source).filter(|&source| program.tokens[it.token].total() != Some(source));
                    found.push(Change { span: statement.span, unit, value: &it.value, purse });
                }
                StatementKind::Assign(pairs) => {
                    found.extend(pairs.iter().filter_map(|(place, value)| match value {
                        Value::Of(value) if place.variable == variable => {
                            Some(Change { span: statement.span, unit, value, purse: None })
                        }
                        _ => None,
                    }))
                }
                _ => {}
            });
        }
        found
    }

    fn lines(&self, changes: &[&Change]) -> Option<String> {
        let lines = changes.iter().map(|it| self.line(it.span)).sorted().dedup().map(|it| it.to_string());
        (!changes.is_empty()).then(|| listed(lines, "or"))
    }

    /// `between lines 7 and 11`
    fn between(&self, gains: &str, losses: &str) -> String {
        match gains.contains(' ') || losses.contains(' ') {
            true => format!("between line {gains} and line {losses}"),
            false if gains == losses => format!("between the regions of line {gains}"),
            false if gains.parse::<usize>().ok() > losses.parse().ok() => {
                format!("between line {gains} and their next pass of line {losses}")
            }
            false => format!("between lines {gains} and {losses}"),
        }
    }

    pub(super) fn holders_of(&self, token: TokenId) -> String {
        let holders = self.program.units().filter(|&unit| self.program.body(unit).holds.contains_key(&token));
        listed(holders.map(|unit| self.signature(unit)), "and")
    }

    fn meaning_of_token(&self, id: TokenId) -> String {
        let (program, token) = (self.program, &self.program.tokens[id]);
        let (changes, holders) = (self.changes(token.own), self.holders_of(id));
        let (losses, gains): (Vec<_>, Vec<_>) =
            changes.iter().filter(|it| it.purse.is_none()).partition(|it| it.is_loss());
        let (name, Some((home, _))) = (&token.name, token.home) else {
            return format!("`{}` is held for good by {holders}", token.name);
        };
        let purses = listed(token.purses.keys().map(|&it| program.resources[it].name.clone()), "and");
        let meaning = match (self.lines(&gains), self.lines(&losses)) {
            (gains, losses) if !purses.is_empty() => format!(
                "is issued by {}{}, waits in {purses}, and is {}",
                program.resources[home].name,
                gains.map(|it| format!(" at line {it}")).unwrap_or_default(),
                losses.map_or("never handed back".to_owned(), |it| format!("handed back at line {it}"))
            ),
            (Some(gains), losses) if !changes.iter().all(Change::is_by_one) => format!(
                "adds up what threads have put in at line {gains}{}",
                losses.map(|it| format!(" and not taken out at line {it}")).unwrap_or_default()
            ),
            (Some(gains), Some(losses)) if holders.is_empty() => {
                format!("counts the threads {}", self.between(&gains, &losses))
            }
            (Some(gains), Some(losses)) => format!(
                "counts the threads that have yet to pass line {losses}, at their start or after line {gains}"
            ),
            (Some(gains), None) => format!("counts how often a thread has passed line {gains}"),
            (None, Some(losses)) => format!("counts the threads that have yet to pass line {losses}"),
            (None, None) => format!("is held for good by {holders}"),
        };
        let carried = token.values.iter().map(|&[own, _]| {
            let source = self
                .changes(own)
                .first()
                .map(|it| format!(", a copy of `{}`", self.source.excerpt(it.value.span)));
            format!("; each has its `{}`{}", program.variables[own].name, source.unwrap_or_default())
        });
        format!(
            "`{name}` {meaning}{}{}",
            carried.format(""),
            if token.is_unique { ", and no two the same" } else { "" }
        )
    }

    fn meaning_of_variable(&self, variable: VarId) -> String {
        let (program, changes) = (self.program, self.changes(variable));
        let (losses, gains): (Vec<_>, Vec<_>) =
            changes.iter().filter(|it| it.unit != Unit::Init).partition(|it| it.is_loss());
        let is_flag = changes.iter().all(|it| matches!(it.value.kind, ExprKind::Bool(_)));
        let owner = program.threads.values().find(|thread| thread.controls.contains(&variable));
        let who = owner.map_or("a thread", |thread| &thread.name);
        let meaning = match (self.lines(&gains), self.lines(&losses)) {
            (Some(gains), Some(losses)) if is_flag => {
                format!("is true while {who} is {}", self.between(&gains, &losses))
            }
            (Some(gains), None) if is_flag => format!("is true once {who} has passed line {gains}"),
            (None, Some(losses)) if is_flag => format!("is true until {who} passes line {losses}"),
            (None, None) => changes.last().map_or("is never assigned".to_owned(), |it| {
                format!("names what `{}` is after `init`", self.source.excerpt(it.value.span))
            }),
            _ => format!(
                "is an auxiliary variable, assigned at line {}",
                self.lines(&[gains, losses].concat()).unwrap_or_default()
            ),
        };
        format!("`{}` {meaning}", program.variables[variable].name)
    }

    pub fn ghosts(&self, annotations: &Annotations) -> Vec<Ghost> {
        let program = self.program;
        let stated = |formula: Option<&std::sync::Arc<Formula>>| {
            formula.filter(|it| ***it != Formula::emp()).map(|it| self.printed(it))
        };
        let tokens = program.tokens.iter().map(|(id, token)| Ghost {
            name: token.name.clone(),
            meaning: self.meaning_of_token(id),
            lends: stated(annotations.loans.get(&id)),
            promises: stated(annotations.promises.get(&id)),
        });
        let variables =
            program.variables.iter().filter(|(_, it)| it.role == Role::Auxiliary).map(|(id, _)| Ghost {
                name: Names::var(program, program.var(id)),
                meaning: self.meaning_of_variable(id),
                lends: None,
                promises: None,
            });
        tokens.chain(variables).collect()
    }

    /// Which thread knows which variables between its regions.
    pub(super) fn control(&self) -> Vec<String> {
        let program = self.program;
        let sentence = |thread: &crate::lang::Thread| {
            let real =
                thread.controls.iter().map(|&it| &program.variables[it]).filter(|it| it.role == Role::Real);
            let names = listed(real.clone().map(|it| it.name.clone()), "and");
            let them = if real.count() == 1 { "it" } else { "them" };
            (!names.is_empty())
                .then(|| format!("only {} assigns {names}, so it knows {them} between regions", thread.name))
        };
        let owned = listed(program.storage.keys().map(|&it| program.variables[it].name.clone()), "and");
        let cells = program.storage.values().next().map(|storage| {
            let (verb, cell) = (
                if program.storage.len() == 1 { "it is" } else { "each is" },
                &program.variables[storage.address].name,
            );
            format!("no resource protects {owned}, so {verb} owned like a field, as {cell}")
        });
        program.threads.values().filter_map(sentence).chain(cells).collect()
    }
}

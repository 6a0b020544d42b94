//! Writes a plan into the text of its program.

use std::collections::BTreeMap;

use biabduce_prover::syntax::{Symbol, Token as Lexeme, TokenKind, lex};
use biabduce_prover::{Atom, Heap, Names, Notation, Printer, Sort, Term, Var};
use itertools::Itertools;

use super::labels::opening;
use super::plan::{Amount, Ghost, GhostId, Kind, Note, Occasion, Plan, Site, Stock};
use super::skeleton::Test;
use crate::lang::{ExprKind, Program, RegionId, ResourceId, Source, Span, StatementKind, Table, Unit};

/// Where the declarations go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// At the end, so that every line keeps its number.
    InPlace,
    /// Before the code, where a reader expects them.
    ForReading,
}

pub struct Writer<'a> {
    program: &'a Program,
    plan: &'a Plan,
    text: &'a str,
    lexemes: Vec<Lexeme>,
    /// Of each ghost, and then of the values that it carries.
    pub names: Table<GhostId, Vec<String>>,
}

/// Text to put in, by its place. That at one place keeps its order.
pub type Insertions = Vec<(u32, String)>;

impl<'a> Writer<'a> {
    pub fn new(source: &'a Source, program: &'a Program, plan: &'a Plan) -> Self {
        let (text, lexemes) = (source.text(), lex(source.text()).unwrap_or_default());
        let mut taken = program.variables.values().map(|it| it.name.clone()).collect_vec();
        let mut unused = |name: &str| {
            let numbered = (2..).map(|number| format!("{name}{number}"));
            let found = [name.to_owned()]
                .into_iter()
                .chain(numbered)
                .find(|it| !taken.contains(it))
                .unwrap_or_default();
            taken.push(found.clone());
            found
        };
        let name = |ghost: &Ghost| {
            let notes = ghost.token().into_iter().flat_map(|it| &it.notes).map(|&note| match note {
                Note::Total(id) => format!("{}_then", plan.ghosts[id].name),
                Note::Variable(var) => format!("{}_then", Names::var(program, var)),
            });
            let all = [ghost.name.clone()]
                .into_iter()
                .chain(ghost.token().and_then(|it| it.value.clone()))
                .chain(notes);
            all.map(|name| if ghost.is_dropped { String::new() } else { unused(&name) }).collect()
        };
        Writer { program, plan, text, lexemes, names: plan.ghosts.values().map(name).collect() }
    }

    pub fn insertions(&self, layout: Layout) -> Insertions {
        let (program, mut all) = (self.program, Insertions::new());
        let code = self
            .plan
            .kept()
            .flat_map(|(id, ghost)| ghost.code.iter().map(move |(occasion, amount)| (occasion, id, *amount)));
        for (site, here) in code.into_group_map_by(|it| it.0.site).into_iter().sorted_by_key(|it| it.0) {
            all.extend(self.placed(site, self.statements(site, here)));
        }
        for unit in program.units() {
            let head = match unit {
                Unit::Init => continue,
                Unit::Thread(thread) => program.threads[thread].head,
                Unit::Proc(proc) => program.procs[proc].head,
            };
            all.push((head.end, self.head(unit)));
        }
        let (end, init) = (self.text.len() as u32, self.init());
        match program.init_span {
            _ if init.is_empty() => {}
            Some(_) => all.push(self.at_end(program.init.block.span, init)),
            None => all.push((end, format!("\ninit {{ {init} }}\n"))),
        }
        let declarations = self.declarations();
        let heads =
            program.procs.values().map(|it| it.head).chain(program.threads.values().map(|it| it.head));
        // The head of a procedure starts after its keyword.
        let first = heads.chain(program.init_span).map(|span| span.start).min().map(|start| {
            let line = self.text[..start as usize].rfind('\n').map_or(0, |at| at + 1);
            let before = self.lexemes.iter().rev().find(|it| it.span.end as usize <= line);
            let is_between = before.is_some_and(|it| it.kind == TokenKind::Symbol(Symbol::Semicolon));
            before.filter(|_| is_between).map(|it| it.span.end)
        });
        let after_line = |place: u32| {
            let rest = self.text[place as usize..].split('\n').next().unwrap_or_default();
            (!rest.contains("/*")).then(|| place + rest.trim_end().len() as u32)
        };
        match first.flatten().and_then(after_line).filter(|_| layout == Layout::ForReading) {
            _ if declarations.is_empty() => {}
            Some(place) => all.push((place, format!("\n{declarations}"))),
            None => all.push((end, format!("\n{declarations}\n"))),
        }
        all.retain(|it| !it.1.is_empty());
        all.sort_by_key(|it| it.0);
        all
    }

    fn name(&self, ghost: GhostId) -> &str {
        &self.names[ghost][0]
    }

    fn var(&self, var: Var) -> String {
        GhostId::behind(var)
            .map_or_else(|| Names::var(self.program, var), |alias| self.name(alias).to_owned())
    }

    fn declarations(&self) -> String {
        let auxiliaries =
            self.plan.kept().filter(|it| it.1.token().is_none()).map(|it| self.name(it.0)).join(", ");
        let tokens = self.plan.kept().filter_map(|(id, ghost)| {
            let (token, (name, values)) = (ghost.token()?, self.names[id].split_first()?);
            let value = if values.is_empty() { String::new() } else { format!("({})", values.join(", ")) };
            let home =
                token.home.map(|it| format!(" of {}", self.program.resources[it].name)).unwrap_or_default();
            let unique = if token.is_unique { " unique" } else { "" };
            Some(format!("token {name}{value}{home}{unique};"))
        });
        (!auxiliaries.is_empty())
            .then(|| format!("ghost {auxiliaries};"))
            .into_iter()
            .chain(tokens)
            .join("\n")
    }

    fn head(&self, unit: Unit) -> String {
        let held = self.plan.kept().filter_map(|(id, ghost)| {
            match ghost.token()?.holders.iter().find(|it| it.0 == unit)?.1 {
                1 => Some(self.name(id).to_owned()),
                count => Some(format!("{count} {}", self.name(id))),
            }
        });
        let real =
            self.plan.controlled.iter().filter(|it| Unit::Thread(it.0) == unit).map(|it| self.var(it.1));
        let flags = self
            .plan
            .kept()
            .filter(|it| matches!(it.1.kind, Kind::Flag(thread) if Unit::Thread(thread) == unit));
        let lists = [
            ("holds", held.collect_vec()),
            ("controls", real.chain(flags.map(|it| self.name(it.0).to_owned())).collect()),
        ];
        lists
            .iter()
            .filter(|it| !it.1.is_empty())
            .map(|(word, names)| format!(" {word} {}", names.join(", ")))
            .join("")
    }

    fn init(&self) -> String {
        let first = |(id, ghost): (GhostId, &Ghost)| match &ghost.kind {
            Kind::Flag(_) => Some(format!("{} := false;", self.name(id))),
            &Kind::Alias(root, field) if self.program.is_content(field) => {
                Some(format!("{} := {};", self.name(id), Names::field(self.program, field)))
                    .filter(|_| self.program.is_address(root))
            }
            &Kind::Alias(root, field) => Some(format!(
                "{} := {}.{};",
                self.name(id),
                self.var(root),
                Names::field(self.program, field)
            )),
            Kind::Token(token) => token.stock.and_then(|(keeper, stock)| {
                let purse = self.purse(id, keeper);
                match stock {
                    Stock::Exactly(count) => (count > 0).then(|| format!("{purse} := {count};")),
                    Stock::As(flag) if flag.sort() == Sort::Bool => {
                        Some(format!("if {} {{ {purse} := 1; }}", self.var(flag)))
                    }
                    Stock::Below(flag, _) if flag.sort() == Sort::Bool => {
                        Some(format!("if !{} {{ {purse} := 1; }}", self.var(flag)))
                    }
                    Stock::Below(counter, limit) => {
                        Some(format!("{purse} := {limit} - {};", self.var(counter)))
                    }
                    Stock::As(counter) => Some(format!("{purse} := {};", self.var(counter))),
                }
            }),
        };
        ghost_code("", self.plan.kept().filter_map(first).collect())
    }

    fn purse(&self, token: GhostId, keeper: ResourceId) -> String {
        format!("#{}[{}]", self.name(token), self.program.resources[keeper].name)
    }

    fn assignment(&self, ghost: GhostId, amount: Amount) -> Vec<String> {
        let (name, values) = (self.name(ghost), &self.names[ghost][1..]);
        let sign = |n: i64| if n < 0 { '-' } else { '+' };
        match amount {
            Amount::Exactly(n) if self.plan.ghosts[ghost].token().is_none() => {
                vec![format!("{name} := {};", n != 0)]
            }
            Amount::Exactly(n) => vec![format!("{name} := {n};")],
            Amount::AllOf(keeper) => vec![format!("{name} := {name} + {};", self.purse(ghost, keeper))],
            Amount::More(n) => vec![format!("{name} := {name} {} {};", sign(n), n.abs())],
            Amount::MoreBy(n, local) => vec![format!("{name} := {name} {} {};", sign(n), self.var(local))],
            Amount::Carrying(local) => {
                vec![format!("{name} := 1;"), format!("{} := {};", values[0], self.var(local))]
            }
        }
    }

    fn notes(&self, ghost: GhostId) -> impl Iterator<Item = String> {
        let notes = self.plan.ghosts[ghost].token().into_iter().flat_map(|it| &it.notes);
        notes.zip(&self.names[ghost][1..]).map(|(&note, name)| match note {
            Note::Total(id) => format!("{name} := #{};", self.name(id)),
            Note::Variable(var) => format!("{name} := {};", self.var(var)),
        })
    }

    fn condition(&self, (Test(var, relation, value), truth): (Test, bool)) -> String {
        let atom: Atom = (if truth { relation } else { relation.negated() }).atom(var.into(), value);
        match value {
            Term::Bool(_) => format!("{}{}", if truth { "" } else { "!" }, self.var(var)),
            _ => {
                let printer = Printer { names: self.program, notation: Notation::Ascii };
                printer.line(Heap::emp().and(atom).as_slice()).replace(" && emp", "")
            }
        }
    }

    /// All the ghost code of one site.
    fn statements(&self, site: Site, code: Vec<(&Occasion, GhostId, Amount)>) -> String {
        let block = |statements: Vec<String>| format!("{{ {} }}", statements.join(" "));
        let mut by_thread: BTreeMap<_, Vec<String>> = BTreeMap::new();
        for (thread, test) in code.iter().map(|it| (it.0.thread, it.0.test)).unique() {
            let own = code.iter().filter(|it| (it.0.thread, it.0.test) == (thread, test));
            let assignments = |after| {
                let here = own.clone().filter(|it| it.0.after == after);
                let notes =
                    here.clone().filter(|it| it.2 == Amount::Exactly(1)).flat_map(|it| self.notes(it.1));
                here.flat_map(|it| self.assignment(it.1, it.2)).chain(notes).collect_vec()
            };
            let mut cases = own.clone().filter_map(|it| it.0.after.flatten()).unique().map(|ghost| {
                let is_held = if self.plan.ghosts[ghost].token().is_some() { " > 0" } else { "" };
                format!("if {}{is_held} {}", self.name(ghost), block(assignments(Some(Some(ghost)))))
            });
            let (chain, otherwise) = (cases.join(" else "), assignments(Some(None)));
            let mut statements = match (chain.is_empty(), otherwise.is_empty()) {
                (true, _) => otherwise,
                (false, true) => vec![chain],
                (false, false) => vec![format!("{chain} else {}", block(otherwise))],
            };
            statements.extend(assignments(None));
            by_thread.entry(thread).or_default().extend(match test {
                Some(test) => vec![format!("if {} {}", self.condition(test), block(statements))],
                None => statements,
            });
        }
        let on_success = if matches!(site, Site::Cas(_)) { " when cas" } else { "" };
        let role = |thread: Option<_>| {
            thread.map(|it| format!(" for {}", self.program.threads[it].name)).unwrap_or_default()
        };
        by_thread
            .into_iter()
            .map(|(thread, statements)| ghost_code(&(role(thread) + on_success), statements))
            .join(" ")
    }

    fn placed(&self, site: Site, code: String) -> Option<(u32, String)> {
        Some(match site {
            Site::Start(region) => {
                match opening(self.program, region) {
                    Some((_, Some(waiting))) => return Some((waiting.span.end, format!(" {code}"))),
                    Some((lock, None)) if lock.blocks().next().is_none() => {
                        return self.placed(Site::After(lock.span), code);
                    }
                    _ => {}
                }
                let start = self.around(region)?.1.start;
                let opening = self.lexemes.iter().find(|it| it.span.start >= start)?;
                (opening.span.end, format!(" {code}"))
            }
            Site::End(region) => self.at_end(self.around(region)?.1, code),
            Site::Cas(region) => (self.around(region)?.0.start, format!("{code} ")),
            Site::Before(span) => (span.start, format!("{code} ")),
            Site::After(span) => match self.lexemes.iter().find(|it| it.span.start >= span.end)? {
                next if next.kind == TokenKind::Symbol(Symbol::Semicolon) => {
                    (next.span.end, format!(" {code}"))
                }
                _ => (span.end, format!("; {code}")),
            },
        })
    }

    fn at_end(&self, block: Span, code: String) -> (u32, String) {
        let last = self
            .lexemes
            .iter()
            .rev()
            .filter(|it| it.span.end <= block.end && it.kind != TokenKind::End)
            .nth(1);
        let is_closed = last.is_none_or(|it| {
            matches!(&self.text[it.span.range()], ";" | "{" | "}" | "do" | "endwith" | "endwhile")
        });
        (last.map_or(block.start, |it| it.span.end), format!("{} {code}", if is_closed { "" } else { ";" }))
    }

    /// The statement that has `region`, and its body.
    fn around(&self, region: RegionId) -> Option<(Span, Span)> {
        let mut found = None;
        self.program.body(self.program.regions[region].site.unit).block.walk(&mut |statement| {
            if let StatementKind::With(id, _, body) = &statement.kind {
                found = found.or((*id == region).then_some((statement.span, body.span)));
            }
            for whole in statement.expressions() {
                whole.walk(&mut |it| match it.kind {
                    ExprKind::Cas(id, ..) if id == region => found = Some((statement.span, it.span)),
                    _ => {}
                });
            }
        });
        found
    }
}

fn ghost_code(when: &str, statements: Vec<String>) -> String {
    match &statements[..] {
        [] => String::new(),
        [only] => format!("ghost{when} {only}"),
        _ => format!("ghost{when} {{ {} }}", statements.join(" ")),
    }
}

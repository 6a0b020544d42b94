//! The ghost code of a run. The interpreter never sees it, so it is played here, beside the steps.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use itertools::Itertools;

use crate::explore::{Deed, Scene, Shown, Step};
use crate::lang::{
    Block, Copies, Expr, ExprKind, Operator, Program, Role, Span, Statement, StatementKind, TokenId, Unit,
    Value, VarId,
};

/// The step that some ghost code goes with.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cue {
    Before(Span),
    /// With the outcome of its test, if it has one.
    After(Span, Option<bool>),
    /// Of `init`.
    End,
}

#[derive(Clone)]
pub struct Ghosts<'p> {
    program: &'p Program,
    cues: Rc<Vec<(Cue, &'p Statement)>>,
    is_exact: Cell<bool>,
    /// By the process, for those of which each has its own.
    values: BTreeMap<(VarId, Option<usize>), Shown>,
}

/// Whether exactly one step has its place each time that it runs.
fn is_one_step(statement: &Statement) -> bool {
    use StatementKind::*;
    statement.calls().is_empty()
        && !matches!(statement.kind, While(..) | Wait(..) | Break | Continue | Return(None))
}

fn number(shown: Shown) -> i64 {
    match shown {
        Shown::Int(n) => n,
        Shown::Bool(b) => b.into(),
        Shown::Cell(cell) => -1 - i64::from(cell),
        Shown::Nil | Shown::Arbitrary | Shown::Thread(_) => 0,
    }
}

impl<'p> Ghosts<'p> {
    pub fn new(program: &'p Program) -> Self {
        let mut ghosts =
            Ghosts { program, cues: Rc::default(), is_exact: Cell::new(true), values: BTreeMap::new() };
        // Tokens are counted by the process, and not by the call.
        let has_calls = || program.forks() || program.units().any(|it| program.body(it).effects.forks);
        ghosts.is_exact.set(program.tokens.is_empty() || !has_calls());
        for unit in program.units().filter(|_| program.has_ghost_code) {
            ghosts.find_cues(&program.body(unit).block, None, (unit == Unit::Init).then_some(Cue::End));
        }
        ghosts
    }

    /// Ghost code goes with the simple step before it, or else with the next one.
    fn find_cues(&mut self, block: &'p Block, mut cue: Option<Cue>, end: Option<Cue>) {
        let is_step = |it: &&Statement| !matches!(it.kind, StatementKind::Ghost(_) | StatementKind::Skip);
        for (at, statement) in block.statements.iter().enumerate() {
            let following = block.statements[at..].iter().find(is_step);
            let (span, next) = (statement.span, following.map(|it| it.span));
            match &statement.kind {
                StatementKind::Skip => {}
                StatementKind::Ghost(ghost) => {
                    let own = if ghost.cas.is_some() { next.map(|it| Cue::After(it, None)) } else { cue };
                    let is_reliable = own.is_some() || following.map_or(end.is_some(), is_one_step);
                    self.is_exact.set(self.is_exact.get() && is_reliable);
                    let cue = own.or(next.map(Cue::Before)).or(end);
                    Rc::make_mut(&mut self.cues).extend(cue.map(|cue| (cue, statement)));
                }
                StatementKind::With(_, _, body) => {
                    let release = Span { start: body.span.end.saturating_sub(1), ..body.span };
                    self.find_cues(body, Some(Cue::After(span, None)), Some(Cue::Before(release)));
                    cue = None;
                }
                _ => {
                    for (inner, outcome) in statement.blocks().zip([true, false]) {
                        self.find_cues(inner, Some(Cue::After(span, Some(outcome))), None);
                    }
                    let is_simple = statement.blocks().next().is_none() && is_one_step(statement);
                    cue = is_simple.then_some(Cue::After(span, None));
                }
            }
        }
    }

    /// Whether the values are sure to be those that the ghost code gives. A drawing can do with less.
    pub fn is_exact(&self) -> bool {
        self.is_exact.get()
    }

    pub fn value(&self, variable: VarId, process: usize) -> Option<Shown> {
        let is_own = matches!(self.program.variables[variable].role, Role::PerThread(_));
        self.values.get(&(variable, is_own.then_some(process))).copied()
    }

    pub fn count(&self, variable: VarId, process: usize) -> i64 {
        self.value(variable, process).map_or(0, number)
    }

    fn set(&mut self, variable: VarId, process: usize, value: Shown) {
        let is_own = matches!(self.program.variables[variable].role, Role::PerThread(_));
        self.values.insert((variable, is_own.then_some(process)), value);
    }

    /// Whether what `token` lends is on loan.
    pub fn is_out(&self, token: TokenId) -> bool {
        self.program.tokens[token].total().is_none_or(|total| self.count(total, 0) > 0)
    }

    /// Ends `init`, and gives each thread the tokens that it starts with.
    pub fn start(&mut self, scene: &Scene) {
        self.play(|cue| cue == Cue::End, None, scene);
        for (id, thread) in self.program.threads.iter() {
            let running = scene.processes.iter().positions(|it| it.unit == Unit::Thread(id)).collect_vec();
            // The copies that a run leaves out have theirs all the same.
            let copies =
                if let Copies::Exactly(count) = thread.copies { count.into() } else { running.len() as i64 };
            for (&token, &count) in &thread.body.holds {
                let token = &self.program.tokens[token];
                running.iter().for_each(|&process| self.set(token.own, process, Shown::Int(count)));
                if let Some(total) = token.total() {
                    self.set(
                        total,
                        0,
                        Shown::Int(self.count(total, 0).saturating_add(copies.saturating_mul(count))),
                    );
                }
            }
        }
    }

    /// Whether some ghost code may go with `step`.
    pub fn awaits(&self, step: &Step) -> bool {
        self.cues
            .iter()
            .any(|it| matches!(it.0, Cue::Before(span) | Cue::After(span, _) if span == step.span))
    }

    pub fn before(&mut self, step: &Step, scene: &Scene) {
        self.play(|cue| cue == Cue::Before(step.span), Some(step), scene);
    }

    pub fn after(&mut self, step: &Step, scene: &Scene) {
        let outcome = if let Deed::Test(outcome) = step.deed { Some(outcome) } else { None };
        self.play(
            |cue| matches!(cue, Cue::After(span, it) if span == step.span && (it.is_none() || it == outcome)),
            Some(step),
            scene,
        );
    }

    fn play(&mut self, is_due: impl Fn(Cue) -> bool, step: Option<&Step>, scene: &Scene) {
        let due: Vec<_> = self.cues.iter().filter(|it| is_due(it.0)).map(|it| it.1).collect();
        due.into_iter().for_each(|statement| self.run(statement, step, scene));
    }

    fn run(&mut self, statement: &Statement, step: Option<&Step>, scene: &Scene) {
        let process = step.map_or(0, |step| step.process);
        let block = match &statement.kind {
            StatementKind::Ghost(ghost) => {
                let is_own =
                    |thread| scene.processes.get(process).is_some_and(|it| it.unit == Unit::Thread(thread));
                let has_swapped = |cas| {
                    let whole = self.program.regions[cas].site.span;
                    step.is_some_and(|step| {
                        step.writes.iter().any(|it| whole.range().contains(&(it.0.span.start as usize)))
                    })
                };
                Some(&ghost.block)
                    .filter(|_| ghost.thread.is_none_or(is_own) && ghost.cas.is_none_or(has_swapped))
            }
            StatementKind::If(test, yes, no) => {
                Some(if number(self.evaluate(test, process, scene)) != 0 { yes } else { no })
            }
            StatementKind::Assign(pairs) => {
                let value = |it: &Value| {
                    if let Value::Of(expr) = it { self.evaluate(expr, process, scene) } else { Shown::Nil }
                };
                let values: Vec<_> = pairs.iter().map(|(place, it)| (place.variable, value(it))).collect();
                values.into_iter().for_each(|(variable, value)| self.set(variable, process, value));
                None
            }
            StatementKind::Recount(recount) => {
                let new = number(self.evaluate(&recount.value, process, scene));
                let gain = new - self.count(recount.count, process);
                let sign =
                    if self.program.tokens[recount.token].total() == Some(recount.source) { 1 } else { -1 };
                self.set(recount.count, process, Shown::Int(new));
                self.set(
                    recount.source,
                    process,
                    Shown::Int(self.count(recount.source, process) + sign * gain),
                );
                None
            }
            _ => None,
        };
        block.into_iter().flat_map(|it| &it.statements).for_each(|inner| self.run(inner, step, scene));
    }

    fn evaluate(&self, expr: &Expr, process: usize, scene: &Scene) -> Shown {
        let value = self.value_of(expr, process, scene);
        self.is_exact.set(self.is_exact.get() && !matches!(value, Shown::Arbitrary | Shown::Thread(_)));
        value
    }

    fn value_of(&self, expr: &Expr, process: usize, scene: &Scene) -> Shown {
        let operand = |at: usize| number(self.evaluate(&expr.operands()[at], process, scene));
        match expr.kind {
            ExprKind::Int(n) => Shown::Int(n),
            ExprKind::Bool(b) => Shown::Bool(b),
            ExprKind::Read(place) => {
                let real = scene
                    .globals
                    .iter()
                    .chain(scene.processes.get(process).into_iter().flat_map(|it| &it.locals));
                let whole = match self.program.variables[place.variable].role {
                    Role::Real => real.filter(|it| it.0 == place.variable).map(|it| it.1).exactly_one().ok(),
                    _ if self.program.counts_tokens(self.program.var(place.variable)) => {
                        Some(Shown::Int(self.count(place.variable, process)))
                    }
                    _ => self.value(place.variable, process),
                };
                let mut fields =
                    scene.cells.iter().filter(|it| whole == Some(Shown::Cell(it.0))).flat_map(|it| &it.1);
                place
                    .field
                    .map_or(whole, |field| fields.find(|it| it.0 == field).map(|it| it.1))
                    .unwrap_or(Shown::Arbitrary)
            }
            ExprKind::Not(_) => Shown::Bool(operand(0) == 0),
            ExprKind::Binary(Operator::And, _) => Shown::Bool(operand(0) != 0 && operand(1) != 0),
            ExprKind::Binary(Operator::Or, _) => Shown::Bool(operand(0) != 0 || operand(1) != 0),
            ExprKind::Binary(Operator::Compare(relation), _) => {
                Shown::Bool(relation.holds(operand(0).into(), operand(1).into()))
            }
            ExprKind::Binary(Operator::Arithmetic(operator), _) => {
                operator.apply(operand(0), operand(1)).map_or(Shown::Arbitrary, Shown::Int)
            }
            ExprKind::Any | ExprKind::Cas(..) => Shown::Arbitrary,
        }
    }
}

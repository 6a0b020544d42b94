//! The end of a step: what a thread remembers at a place. That is finite, so there are finitely many.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::build::{Builder, Origin};
use super::evaluate::Ways;
use super::thread::{Fact, Hold, Left, Path, Pause, Position, Thread};
use super::{Datum, Locals, Mutex};
use crate::deadlock::form::{DatumId, Form, Range, Symbol};
use crate::lang::cfg::Action;
use crate::lang::{Copies, Slot, Sort, VarId};

/// A local with more values than this, beside the literals, is only known to lie between two literals.
const MOST_VALUES: usize = 8;
/// A value is not told apart in more ways.
const MOST_CASES: usize = 12;

/// What is remembered of a local.
#[derive(Clone, Copy)]
enum Kept {
    Constant(i64),
    /// A role with one thread can keep any integer.
    Stored(DatumId),
    /// Other locals may have the same symbol.
    Within(Symbol, Range),
    /// The pivot and this much.
    Beside(DatumId, Symbol, Range),
}

impl Builder<'_> {
    /// The places at which `path` may stop as it is.
    pub fn positions(&mut self, mut path: Path) -> Ways<Position> {
        self.compare_keys(&mut path)?;
        self.forget_the_dead(&mut path.thread);
        path.effect.updates.values().for_each(|value| path.thread.publish(value));
        let locals = std::mem::take(&mut path.thread.locals);
        let mut ways = vec![(path, Vec::new())];
        for (&local, value) in &locals {
            ways = self.then(ways, |this, path, earlier: Vec<(VarId, Kept)>| {
                let ways = this.keep(path, local, value)?.into_iter();
                Ok(ways.map(|(path, kept)| (path, [&earlier[..], &[(local, kept)]].concat())).collect())
            })?;
        }
        self.then(ways, |this, path, kept| {
            let position = this.position_of(&path, &kept);
            Ok(vec![(path, position)])
        })
    }

    fn forget_the_dead(&self, thread: &mut Thread) {
        if matches!(thread.pause, Pause::Halted | Pause::Ended) {
            thread.frames.truncate(1);
            thread.frames[0].node = self.cfg.exit(self.cfg.nodes[thread.frames[0].node].unit);
            thread.frames[0].references.clear();
            thread.held.iter_mut().for_each(|it| it.cell = None);
            (thread.locals, thread.facts) = Default::default();
        }
        let last = thread.frames.len() - 1;
        let live = thread.frames.iter().enumerate().flat_map(|(at, frame)| {
            let node = match self.cfg.nodes[frame.node].action {
                Action::Call(_, next) if at < last => next,
                _ => frame.node,
            };
            self.cfg.nodes[node].live.iter().filter_map(|&it| frame.resolve(it))
        });
        let live: BTreeSet<VarId> = if thread.locals.is_empty() { BTreeSet::new() } else { live.collect() };
        thread.locals.retain(|it, _| live.contains(it));
        let is_one_of_many = matches!(self.origin(thread.role), Origin::Declared(..))
            && self.copies(thread.role) == Copies::Any;
        thread.left = match thread.is_in_loop(self.cfg) {
            true => thread.left.max(Left::Earlier),
            false
                if thread.left == Left::Never
                    && is_one_of_many
                    && !matches!(thread.pause, Pause::Halted | Pause::Ended) =>
            {
                Left::Never
            }
            false => Left::Lately,
        };
    }

    /// The literals of `slot` or the addresses of its cells, and the stretches between them.
    fn cases(&mut self, slot: Slot) -> Vec<Range> {
        let (class, whole) = (self.program.sorts.class(slot), self.range_of(slot));
        if whole == Range::FLAG {
            return vec![Range::ZERO, Range::only(1)];
        }
        let cells = self.cells_of(class).into_iter().map(|it| it.1).filter(|_| self.is_named(class));
        let literals = self.program.constants(slot).iter().copied().filter(|&it| Form::from(it).is_tame());
        let (mut cases, mut low) = (Vec::new(), whole.low);
        for point in literals.chain([0]).chain(cells).sorted().dedup() {
            cases.extend([Range { low, high: point - 1 }, Range::only(point)]);
            low = point + 1;
        }
        cases.into_iter().chain([Range::at_least(low)]).filter(|it| !it.is_empty()).collect()
    }

    fn keep(&mut self, mut path: Path, local: VarId, value: &Form) -> Ways<Kept> {
        let (slot, class) = (self.program.variables[local].slot, self.program.class_of(local));
        let copies = self.copies(path.thread.role);
        let (range, is_integer) = (path.range(value), self.program.sort(slot) == Sort::Int);
        if let Some(constant) = range
            .value()
            .filter(|&it| is_integer && Form::from(it).is_tame() && !self.lessons.wide.contains(&local))
        {
            let values = self.found.values.entry(local).or_default();
            values.extend((!values.contains(&constant)).then_some(constant));
            if values.len() > MOST_VALUES + self.program.constants(slot).len() {
                self.lessons.is_stale |= self.lessons.wide.insert(local);
            }
            return Ok(vec![(path, Kept::Constant(constant))]);
        }
        if is_integer && (self.uses.computed.contains(&class) || self.uses.compared.contains(&class)) {
            if copies == Copies::Exactly(1) {
                let datum = self.datum(Datum::Local(path.thread.role, local), slot);
                path.effect.updates.insert(datum, value.clone());
                return Ok(vec![(path, Kept::Stored(datum))]);
            }
            if matches!(self.plan.locals, Locals::Around(it) if self.class_of(it) == Some(class)) {
                let pivot = self.datum(Datum::Pivot, slot);
                let distance = value.plus(-1, &Symbol::Datum(pivot).into());
                let beside = |side: Range| {
                    let mut path = path.clone().and(&distance, side)?;
                    let distance = path.unknown(side);
                    Some((path, Kept::Beside(pivot, distance, side)))
                };
                return Ok(Range::ZERO.outside().chain([Range::ZERO]).filter_map(beside).collect());
            }
            self.found.blurred.push((class, copies));
        }
        // A value that no other has a bearing on need not be told apart before it is tested.
        let cases = self.cases(slot).into_iter().filter(|it| !it.meet(range).is_empty()).collect_vec();
        let is_apart = value.symbols().all(|it| matches!(it, Symbol::Unknown(_)))
            && (!is_integer || range == Range::ALL)
            && !path.effect.updates.values().any(|it| it.symbols().any(|it| value.factor(it) != 0));
        let cases = match cases.first().zip(cases.last()) {
            Some((first, last)) if is_apart || cases.len() > MOST_CASES => {
                vec![Range { low: first.low, high: last.high }]
            }
            _ => cases,
        };
        let has_identity =
            self.program.sort(slot) == Sort::Word && !self.is_named(class) && value.symbol().is_some();
        let in_case = |case: Range| {
            let mut path = path.clone().and(value, case)?;
            let kept = match case.value() {
                Some(constant) if constant <= 0 || !has_identity => Kept::Constant(constant),
                _ => Kept::Within(value.symbol().unwrap_or_else(|| path.unknown(case)), case),
            };
            Some((path, kept))
        };
        Ok(cases.into_iter().filter_map(in_case).collect())
    }

    /// Numbers the symbols that the thread mentions, and keeps only their ranges and what it knows of them.
    fn position_of(&self, path: &Path, locals: &[(VarId, Kept)]) -> Position {
        let mut thread = path.thread.clone();
        let wanted = match &mut thread.pause {
            Pause::Entering(hold) | Pause::Asleep(_, hold) | Pause::Woken(hold) => Some(hold),
            _ => None,
        };
        let mut holds: Vec<&mut Hold> = thread.held.iter_mut().chain(wanted).collect();
        let locked = holds.iter().filter_map(|hold| match hold.mutex {
            Mutex::InClass(_, class) => {
                Some((hold.cell?, self.range_of(class).meet(Range::at_least(1)), class))
            }
            _ => None,
        });
        let in_locals = locals.iter().filter_map(|&(local, kept)| match kept {
            Kept::Within(symbol, range) | Kept::Beside(_, symbol, range) => {
                Some((symbol, range, self.program.class_of(local)))
            }
            _ => None,
        });
        let symbols = locked.chain(in_locals).unique_by(|it| it.0).collect_vec();
        let image = |symbol| Some(Symbol::Unknown(symbols.iter().position(|it| it.0 == symbol)? as u32));
        holds.iter_mut().for_each(|it| it.cell = it.cell.and_then(image));
        let is_lockable =
            |symbol| symbols.iter().any(|it| it.0 == symbol && self.uses.locked.contains(&it.2));
        let differences =
            path.effect.guard.holes().iter().filter_map(|hole| match (&hole.terms[..], hole.constant) {
                (&[(a, x), (b, y)], 0) if x == -y && is_lockable(a) => {
                    Some([Fact::Differ(a, b), Fact::Differ(b, a)])
                }
                _ => None,
            });
        thread.facts = path
            .thread
            .facts
            .iter()
            .copied()
            .chain(differences.flatten())
            .filter_map(|it| it.map(image))
            .collect();
        let value = |kept| match kept {
            Kept::Constant(constant) => Some(constant.into()),
            Kept::Stored(datum) => Some(Symbol::Datum(datum).into()),
            Kept::Within(symbol, _) => image(symbol).map(Form::from),
            Kept::Beside(pivot, distance, _) => {
                Some(Form::from(Symbol::Datum(pivot)).plus(1, &image(distance)?.into()))
            }
        };
        thread.locals = locals.iter().filter_map(|&(local, kept)| Some((local, value(kept)?))).collect();
        Position { thread, ranges: symbols.iter().map(|it| it.1).collect() }
    }
}

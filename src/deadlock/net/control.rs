//! Runs a thread from one place to the next.
//!
//! Taking a mutex and joining can be put off to the next action of their thread, and releasing and forking can be
//! brought forward. A `cas` cannot be moved, and neither can a `signal` or `wait` unless one mutex guards
//! all uses of its condition. So a step has at most one of these, before any release.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::build::{Builder, Exits, Origin, Step, Walked};
use super::calls::{Moves, going};
use super::evaluate::Ways;
use super::thread::{Effect, Hold, Left, Path, Pause, Position, Thread};
use super::{Mutex, Obstacle};
use crate::deadlock::form::{DatumId, Form, Range, Symbol};
use crate::deadlock::zone::Zone;
use crate::lang::cfg::{Action, Looping};
use crate::lang::{Argument, Call, ConditionId, Id, Region, RegionId, ResourceId, Span, Value};

const MOST_MUTEXES: usize = 64;
/// Of those, in cells without names.
const MOST_OF_A_CLASS: usize = 4;

impl<'a> Builder<'a> {
    pub fn action(&self, thread: &Thread) -> Action<'a> {
        self.cfg.nodes[thread.top().node].action
    }

    pub fn span(&self, thread: &Thread) -> Span {
        self.cfg.nodes[thread.top().node].span
    }

    pub fn exits(&mut self, position: &Position) -> Walked<Exits> {
        let (mut path, mut exits) = (Path::from(position), Exits::default());
        let mut open = match std::mem::replace(&mut path.thread.pause, Pause::Working) {
            Pause::Halted | Pause::Ended => Vec::new(),
            Pause::Asleep(_, hold) => {
                let thread = Thread { pause: Pause::Woken(hold), ..path.thread };
                exits.woken = Some(self.place(Position { thread, ranges: position.ranges.clone() }));
                Vec::new()
            }
            Pause::Entering(hold) | Pause::Woken(hold) => self.enter(path, hold, &mut exits.closed)?,
            Pause::Awaiting(mut roles) if roles.len() > 1 => {
                roles.pop();
                vec![(path, Some(Pause::Awaiting(roles)))]
            }
            Pause::Awaiting(_) | Pause::Joining(_) => {
                let next = self.action(&path.thread).successors().next();
                next.map(|next| going(vec![(path, ())], next)).unwrap_or_default()
            }
            Pause::Working => vec![(path, None)],
        };
        let mut seen = FxHashSet::default();
        while let Some((mut path, pause)) = open.pop() {
            self.budget.spend(path.size())?;
            let Some(pause) = pause else {
                if !matches!(self.action(&path.thread), Action::Branch(..)) || seen.insert(path.clone()) {
                    open.extend(self.advance(path)?);
                }
                continue;
            };
            if path.thread.is_atomic() && !matches!(pause, Pause::Working | Pause::Halted) {
                return Err(Obstacle::WaitInAtomic(self.span(&path.thread)));
            }
            path.thread.pause = pause;
            for (path, next) in self.positions(path)? {
                let effect = self.tidied(path.effect, position, &next);
                exits.steps.push(Step { to: self.place(next), effect });
            }
        }
        exits.steps = exits.steps.into_iter().unique().collect();
        Ok(exits)
    }

    /// A local that is no longer stored is cleared, so that its value makes no difference between states.
    fn tidied(&self, mut effect: Effect, from: &Position, to: &Position) -> Effect {
        let stored = |it: &Position| -> Vec<DatumId> {
            let symbols = it.thread.locals.values().filter_map(Form::symbol);
            symbols.filter_map(|it| if let Symbol::Datum(datum) = it { Some(datum) } else { None }).collect()
        };
        effect.updates.extend(
            stored(from).into_iter().filter(|it| !stored(to).contains(it)).map(|it| (it, Form::default())),
        );
        effect.updates.retain(|&datum, value| value.symbol() != Some(Symbol::Datum(datum)));
        let written: FxHashSet<Symbol> = effect.updates.values().flat_map(Form::symbols).collect();
        effect.guard = self.about_data(effect.guard, |it| written.contains(&it));
        effect
    }

    fn about_data(&self, zone: Zone, is_needed: impl Fn(Symbol) -> bool) -> Zone {
        let given = |symbol| {
            if let Symbol::Datum(datum) = symbol { self.found.data[datum.index()] } else { Range::ALL }
        };
        zone.about(|it| matches!(it, Symbol::Datum(_)) || is_needed(it), given)
    }

    fn enter(&mut self, mut path: Path, hold: Hold, closed: &mut Vec<Zone>) -> Moves {
        let Action::Acquire(region, guard, next) = self.action(&path.thread) else { return Ok(Vec::new()) };
        let alike = path.thread.held.iter().filter(|it| it.mutex == hold.mutex).count();
        if alike > 0 && hold.mutex.is_definite() && !path.thread.is_atomic() {
            return Ok(Vec::new());
        }
        if alike >= MOST_OF_A_CLASS && !hold.mutex.is_definite() || path.thread.held.len() >= MOST_MUTEXES {
            return Err(Obstacle::ManyMutexes(self.span(&path.thread)));
        }
        path.thread.held.push(hold);
        path.thread.held.sort_by_key(|it| it.mutex);
        if let Some((saved, address)) = self.program.regions[region].saved.zip(self.address_of(hold)) {
            self.store(&mut path, saved, address);
        }
        let Some(guard) = guard else { return Ok(going(vec![(path, ())], next)) };
        let shut = self.forced(path.clone(), guard, false)?;
        closed.extend(shut.into_iter().map(|it| self.about_data(it.0.effect.guard, |_| false)).unique());
        Ok(going(self.test(path, guard)?.into_iter().filter(|it| it.1).collect(), next))
    }

    /// Whether the next action of `thread` cannot be moved past those of others.
    fn is_fixed(&self, thread: &Thread) -> bool {
        let in_calls = |calls: &[Call]| {
            calls
                .iter()
                .flat_map(|it| &it.arguments)
                .any(|it| matches!(it, Argument::Value(expr) if expr.has_cas()))
        };
        match self.action(thread) {
            Action::Assign(pairs, _) => {
                pairs.iter().any(|it| matches!(&it.1, Value::Of(expr) if expr.has_cas()))
            }
            Action::Dispose(expr, _)
            | Action::Evaluate(expr, _)
            | Action::Assert(expr, _)
            | Action::Assume(expr, _)
            | Action::Branch(expr, ..)
            | Action::Join(expr, _)
            | Action::SetResult(expr, _) => expr.has_cas(),
            Action::Call(call, _) | Action::TailCall(call) | Action::Fork(_, call, _) => {
                in_calls(std::slice::from_ref(call))
            }
            Action::Parallel(calls, _) => in_calls(calls),
            Action::Sleep(condition, ..) | Action::Signal(condition, ..) => {
                self.lessons.exposed.contains(&condition)
            }
            Action::Acquire(..) | Action::Release(..) | Action::Receive(..) | Action::Exit => false,
        }
    }

    fn advance(&mut self, mut path: Path) -> Moves {
        let (node, is_fixed) = (path.thread.top().node, self.is_fixed(&path.thread));
        if is_fixed && path.is_committed || path.heads.contains(&node) {
            return Ok(vec![(path, Some(Pause::Working))]);
        }
        path.is_committed |= is_fixed;
        if let Looping::Head { is_outermost } = self.cfg.nodes[node].looping {
            path.heads.push(node);
            let mut callers = path.thread.frames.iter().rev().skip(1);
            if is_outermost && callers.all(|it| self.cfg.nodes[it.node].looping == Looping::Outside) {
                path.thread.left = path.thread.left.min(Left::Earlier);
            }
        }
        Ok(match self.action(&path.thread) {
            Action::Assign(pairs, next) => going(self.assign(path, pairs)?, next),
            Action::Evaluate(expr, next) | Action::Dispose(expr, next) => {
                going(self.value_if_tracked(path, expr)?, next)
            }
            Action::Assert(test, next) => {
                going(self.test_if_tracked(path, test)?.into_iter().filter(|it| it.1).collect(), next)
            }
            Action::Assume(test, next) => {
                let (open, shut): (Vec<_>, Vec<_>) = self.test(path, test)?.into_iter().partition(|it| it.1);
                let halted =
                    shut.into_iter().filter(|it| it.0.is_committed).map(|it| (it.0, Some(Pause::Halted)));
                going(open, next).into_iter().chain(halted).collect()
            }
            Action::Branch(test, yes, no) => {
                let ways = self.test_if_tracked(path, test)?.into_iter();
                ways.flat_map(|way| going(vec![(way.0, ())], if way.1 { yes } else { no })).collect()
            }
            Action::Acquire(region, None, _)
                if path.thread.is_atomic() && self.program.regions[region].resource == ResourceId::ATOMIC =>
            {
                self.enter(
                    path,
                    Hold { mutex: Mutex::Resource(ResourceId::ATOMIC), cell: None },
                    &mut Vec::new(),
                )?
            }
            Action::Acquire(region, ..) => {
                let ways = self.mutexes(path, region, self.program.regions[region].cell).into_iter();
                ways.map(|(path, hold)| (path, Some(Pause::Entering(hold)))).collect()
            }
            Action::Release(region, next) => {
                path.thread.left = Left::Lately;
                going(self.release(path, region)?, next)
            }
            Action::Sleep(condition, region, next) => {
                let ways = self.release(path, region)?;
                self.then(ways, |this, mut path, hold| {
                    this.note_use(condition, &[hold]);
                    path.thread.go(next);
                    Ok(vec![(path, Some(Pause::Asleep(condition, hold)))])
                })?
            }
            Action::Signal(condition, wakes_all, next) => {
                self.note_use(condition, &path.thread.held);
                path.effect.wakes.push((condition, wakes_all));
                going(vec![(path, ())], next)
            }
            Action::Fork(handle, call, next) => going(self.fork(path, handle, call)?, next),
            Action::Join(handle, _) => self.join(path, handle)?,
            Action::Call(call, next) => self.call(path, call, next)?,
            Action::TailCall(call) => self.inline(path, call, true)?,
            Action::Parallel(calls, _) => self.run_apart(path, calls)?,
            Action::Receive(variable, next) => {
                let value = path
                    .returned
                    .take()
                    .unwrap_or_else(|| self.arbitrary(&mut path, self.program.variables[variable].slot));
                self.store(&mut path, variable, value);
                going(vec![(path, ())], next)
            }
            Action::SetResult(expr, next) => {
                let (result, mut ways) =
                    (self.program.body(self.cfg.nodes[node].unit).result, self.value_if_tracked(path, expr)?);
                for ((path, value), result) in ways.iter_mut().zip(result.into_iter().cycle()) {
                    self.store(path, result, value.clone());
                }
                going(ways, next)
            }
            Action::Exit => self.finish(path)?,
        })
    }

    fn release(&mut self, mut path: Path, region: RegionId) -> Ways<Hold> {
        let Region { cell, saved, .. } = self.program.regions[region];
        path.is_committed = true;
        let ways = self.mutexes(path, region, saved.or(cell));
        self.then(ways, |this, path, hold| {
            let exact = path.thread.held.iter().position(|&it| it == hold);
            if exact.is_none() && matches!(this.origin(path.thread.role), Origin::Recursion(_)) {
                return Err(Obstacle::Recursion(this.span(&path.thread)));
            }
            let alike = path.thread.held.iter().positions(|it| it.mutex == hold.mutex);
            let without = |at| {
                let mut path = path.clone();
                let hold = path.thread.held.remove(at);
                (path, hold)
            };
            Ok(alike.filter(|&at| exact.is_none_or(|it| it == at)).map(without).collect())
        })
    }

    fn note_use(&mut self, condition: ConditionId, held: &[Hold]) {
        let held = held.iter().map(|it| it.mutex).filter(|it| it.is_definite()).collect_vec();
        let guards = self.found.guards.entry(condition).or_insert_with(|| held.clone());
        guards.retain(|it| held.contains(it));
        self.lessons.is_stale |= guards.is_empty() && self.lessons.exposed.insert(condition);
    }
}

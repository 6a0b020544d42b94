//! Runs that are long enough to build large structures, and to reach the limits that a program names, such
//! as a capacity of 100.
//!
//! Threads take whole turns, and a copy that has ended makes way for a new one. In some phases
//! each copy is left standing after a few turns, so that many pile up at one place. Only the thread that moves is
//! looked at, so a step costs the same however many copies there are, and races are not seen.

use fastrand::Rng;
use itertools::Itertools;

use crate::explore::interpreter::layout::Layout;
use crate::explore::interpreter::machine::{Choices, Log, Stop, step};
use crate::explore::interpreter::state::{State, TaskId};
use crate::explore::interpreter::successors::{Finale, Move, Schedule, may_run};
use crate::explore::{Bounds, STEP_WORK};
use crate::lang::cfg::Action;
use crate::lang::{Copies, ExprKind, Id, Program, Span, Statement, StatementKind};

/// A run to a larger limit would be too long to tell.
const LARGEST_LIMIT: u32 = 1024;
/// The scales to try in any program.
const SCALES: [u32; 2] = [3, 10];
/// Steps times copies, which is what it costs to replay a run.
const LARGEST_RUN: usize = 16_000_000;
/// What one run may spend, for each unit of its limit.
const WORK_PER_UNIT: u64 = 12_000;
const LONGEST_TURN: usize = 4_000;

fn limits(program: &Program) -> Vec<u32> {
    let mut numbers = Vec::new();
    for unit in program.units() {
        program.body(unit).block.walk(&mut |statement| {
            for expr in statement.expressions() {
                expr.walk(&mut |it| {
                    numbers.extend(if let ExprKind::Int(n) = it.kind { Some(n) } else { None })
                });
            }
        });
    }
    let numbers = numbers.into_iter().filter_map(|n| u32::try_from(n.unsigned_abs()).ok());
    numbers.chain(counts(program, 0)).filter(|n| (SCALES[1]..=LARGEST_LIMIT).contains(n)).unique().collect()
}

/// How many copies each thread has, if `t[*]` has so many.
fn counts(program: &Program, any: u32) -> impl Iterator<Item = u32> {
    program.threads.values().map(move |it| if let Copies::Exactly(count) = it.copies { count } else { any })
}

/// The processes of each thread.
fn crews(program: &Program, copies: u32) -> Vec<std::ops::Range<u32>> {
    let after = |end: &mut u32, count: u32| Some(std::mem::replace(end, *end + count.min(copies))..*end);
    counts(program, copies).scan(0, after).collect()
}

/// A faulty run, and the number of copies that it needs.
pub fn faulty(layout: &Layout, bounds: Bounds) -> Option<(u32, Schedule)> {
    marathons(layout, bounds, |copies, moves, fault| trimmed(layout.program, copies, moves, fault?))
}

/// Gives `judge` the copies of each run, its moves and the step that then faults, until it finds something.
pub fn marathons<T>(
    layout: &Layout,
    bounds: Bounds,
    mut judge: impl FnMut(u32, Vec<Move>, Option<Move>) -> Option<T>,
) -> Option<T> {
    let (program, mut random) = (layout.program, Rng::with_seed(0));
    let loops = Loops::new(program);
    let mut scales = SCALES.into_iter().chain(limits(program)).map(|limit| (0, limit)).collect_vec();
    let mut work = 0;
    while work < bounds.work && !bounds.is_late() {
        // Each scale gets the same share of the work.
        let (spent, limit) = scales.iter_mut().min()?;
        let copies = (2 * *limit + 4).min(LARGEST_LIMIT + 4).min(bounds.copies.unwrap_or(u32::MAX));
        let state = State::initial(layout, copies);
        let mut run = Marathon {
            layout,
            copies,
            loops: &loops,
            scratch: state.clone(),
            state,
            log: Log::default(),
            moves: Vec::new(),
            habit: None,
            random: random.fork(),
            work: 0,
            is_stuck: false,
        };
        let fault = run.all(
            *limit,
            Bounds { work: (u64::from(*limit) * WORK_PER_UNIT).min(bounds.work / 16), ..bounds },
        );
        let cost = run.work + STEP_WORK * (1 + run.state.processes.len() as u64);
        (*spent, work) = (*spent + cost, work + cost);
        if let Some(found) = judge(copies, run.moves, fault) {
            return Some(found);
        }
    }
    None
}

/// The same run without the copies that it does not use, unless it is still too large.
fn trimmed(program: &Program, copies: u32, mut moves: Vec<Move>, last: Move) -> Option<(u32, Schedule)> {
    moves.push(last);
    let before = crews(program, copies);
    let place = |process: u32| {
        before.iter().position(|it| it.contains(&process)).map(|at| (at, process - before[at].start))
    };
    // The number of copies also bounds the forks.
    let used = moves.iter().filter_map(|it| place(it.who.process)).map(|it| it.1 + 1).max()?;
    let needed = if program.forks() { copies } else { used };
    let after = crews(program, needed);
    for who in moves.iter_mut().map(|it| &mut it.who).filter(|_| needed < copies) {
        who.process = place(who.process).map(|(thread, copy)| after[thread].start + copy)?;
    }
    let finale = Finale::Fault(moves.pop()?);
    (moves.len() * after.last()?.end as usize <= LARGEST_RUN).then_some((needed, Schedule { moves, finale }))
}

/// Each by the place of its test.
struct Loops {
    all: Vec<Span>,
    /// Those that a thread ends with, and so serves in for ever.
    last: Vec<Span>,
}

impl Loops {
    fn new(program: &Program) -> Loops {
        let test = |it: &Statement| {
            if let StatementKind::While(_, test, _) = &it.kind { Some(test.span) } else { None }
        };
        let mut all = Vec::new();
        program.units().for_each(|unit| program.body(unit).block.walk(&mut |it| all.extend(test(it))));
        Loops {
            all,
            last: program.threads.values().filter_map(|it| test(it.body.block.statements.last()?)).collect(),
        }
    }
}

struct Marathon<'l> {
    layout: &'l Layout<'l>,
    copies: u32,
    loops: &'l Loops,
    state: State,
    /// The same, to try a step on.
    scratch: State,
    log: Log,
    moves: Vec<Move>,
    /// With this seed, each statement chooses the same way each time.
    habit: Option<u64>,
    random: Rng,
    work: u64,
    /// Whether a thread has stopped inside `atomic`, so that no other may move.
    is_stuck: bool,
}

/// Whether a thread has moved, or else the step that faults.
type Turn = Result<bool, Move>;

impl Marathon<'_> {
    /// Goes through phases, each with its own favourites among the threads.
    fn all(&mut self, limit: u32, bounds: Bounds) -> Option<Move> {
        while !self.state.started {
            (self.turn(0).ok()? && self.work < bounds.work).then_some(())?;
        }
        // For each thread, the copies that have yet to start and the one under way.
        let mut crews = crews(self.layout.program, self.copies);
        let mut idle_phases = 0;
        while idle_phases < 2 * crews.len() + 2 {
            let lots = match self.random.bool() {
                true => Vec::from_iter(self.random.choice(0..crews.len())),
                false => (0..crews.len())
                    .flat_map(|at| std::iter::repeat_n(at, [0, 1, 1, 8][self.random.usize(..4)]))
                    .collect(),
            };
            let (before, mut stalls) = (self.moves.len(), 0);
            self.habit = self.random.bool().then(|| self.random.u64(..));
            let stint = (self.random.u8(..4) == 0).then(|| self.random.u32(1..4));
            let mut turns = vec![0; crews.len()];
            for _ in 0..(limit + 2) << self.random.u32(..4) {
                let Some(&thread) = self.random.choice(&lots).filter(|_| stalls < 4 * lots.len()) else {
                    break;
                };
                (self.work < bounds.work && self.moves.len() < bounds.steps && !self.is_stuck)
                    .then_some(())?;
                let crew = &mut crews[thread];
                match if crew.start < crew.end { self.turn(crew.start) } else { Ok(false) } {
                    Ok(has_moved) => stalls = if has_moved { 0 } else { stalls + 1 },
                    Err(fault) => return Some(fault).filter(|_| self.moves.len() < bounds.steps),
                }
                if let Err(fault) = self.forked_turn() {
                    return Some(fault);
                }
                turns[thread] += 1;
                let is_left = crew.len() > 1 && stint.is_some_and(|it| turns[thread] >= it);
                if is_left || crew.start < crew.end && self.has_ended(crew.start) {
                    (crew.start, turns[thread]) = (crew.start + 1, 0);
                }
            }
            idle_phases = if self.moves.len() > before { 0 } else { idle_phases + 1 };
        }
        None
    }

    /// A turn of one of the forked threads that are under way.
    fn forked_turn(&mut self) -> Turn {
        let processes = self.state.processes.iter().zip(0..).filter(|_| !self.is_stuck);
        let running = processes
            .take_while(|_| self.layout.forks > 0)
            .filter(|it| it.0.handle.is_some() && !it.0.has_ended(self.layout));
        let running = running.map(|it| it.1).collect_vec();
        self.work += (self.layout.forks.min(1) * self.state.processes.len()) as u64;
        if running.is_empty() {
            Ok(false)
        } else {
            let at = self.random.usize(..running.len());
            self.turn(running[at])
        }
    }

    fn has_ended(&self, process: u32) -> bool {
        let top = self.state.task(TaskId { process, task: 0 }).top();
        top.is_none_or(|frame| matches!(self.layout.cfg.nodes[frame.node].action, Action::Exit))
    }

    /// Runs `process` until it has left a region and nobody holds one, or until it cannot go on.
    fn turn(&mut self, process: u32) -> Turn {
        let (before, is_init) = (self.moves.len(), !self.state.started);
        while self.moves.len() - before < LONGEST_TURN && is_init != self.state.started {
            let tasks = &self.state.processes[process as usize].tasks;
            let who = TaskId { process, task: self.random.u32(..tasks.len() as u32) };
            let action = self.state.task(who).top().map(|frame| self.layout.cfg.nodes[frame.node].action);
            let is_free = tasks.len() == 1 || may_run(&self.state, who);
            if !is_free || !self.take(who, action)? {
                break;
            }
            if matches!(action, Some(Action::Release(..)))
                && !self.is_atomic(process)
                && !self.state.held.contains(&true)
            {
                break;
            }
        }
        self.is_stuck = !is_init && self.is_atomic(process);
        Ok(self.moves.len() > before)
    }

    fn is_atomic(&self, process: u32) -> bool {
        self.state.processes[process as usize].tasks.iter().any(|task| task.atomic > 0)
    }

    fn take(&mut self, who: TaskId, action: Option<Action>) -> Turn {
        let place = self.state.task(who).top().map_or(0, |frame| frame.node.index() as u64);
        let tests =
            |loops: &[Span]| matches!(action, Some(Action::Branch(test, ..)) if loops.contains(&test.span));
        let mut choices = match self.habit {
            _ if tests(&self.loops.last) => Choices::of([Choices::LAST]),
            // A habit would never leave a loop.
            Some(seed) if !tests(&self.loops.all) => leaning(&mut Rng::with_seed(seed ^ place)),
            _ => leaning(&mut self.random),
        };
        self.work += 2 * STEP_WORK + self.state.cells.len() as u64 / 16;
        match step(self.layout, &mut self.scratch, who, self.copies, &mut choices, &mut self.log) {
            Ok(()) => {
                self.work += u64::from(self.log.is_wide)
                    * (4 * self.state.processes.len() + self.state.fields.len()) as u64;
                _ = step(self.layout, &mut self.state, who, self.copies, &mut choices, &mut self.log);
                self.moves.push(Move { who, choices });
                Ok(true)
            }
            Err(Stop::Fault(..)) => Err(Move { who, choices }),
            Err(_) => {
                let everyone = if self.log.is_wide { self.state.processes.len() } else { 0 };
                self.work += (self.state.fields.len() / 4 + 4 * everyone) as u64;
                self.scratch.restore(&self.state, (!self.log.is_wide).then_some(who.process));
                Ok(false)
            }
        }
    }
}

/// The first option is a fresh address, and the last most often a number that nothing holds yet.
fn leaning(random: &mut Rng) -> Choices {
    Choices::of([(); 4].map(|()| [0, Choices::LAST, random.u32(..Choices::LAST)][random.usize(..3)]))
}

//! Draws the skeleton. It runs each thread alone, with its calls inlined, and knows of a local only
//! whether it is a constant or comes from a global. That is a guess, and nothing rests on it.

mod data;
mod regions;

use std::collections::{BTreeMap, BTreeSet};

use biabduce_prover::{Field, Sort, Term, Var};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::skeleton::{Access, Context, Event, FieldCounter, Node, NodeId, Skeleton, Test, Update};
use crate::csl::code::{CallSite, Command, Step};
use crate::csl::{Owner, Touch, World};
use crate::lang::{Id, RegionId, ResourceId, Span, ThreadId, Unit, ghost};
use crate::limits::checkpoint;

/// A larger protocol would have too many ghosts for the search.
const MOST_NODES: usize = 600;
const MOST_STEPS: usize = 200_000;
/// The logical variables below this one are for aliases.
const FIRST_COUNTER: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Value {
    Constant(Term),
    /// What the variable held, plus a number.
    From(Var, i64),
    Beyond(Var, Field),
    /// What a counter in a field held, plus a local or with -1 less that.
    Moved(Var, i64, Var),
}

type Values = BTreeMap<Var, Value>;

#[derive(Clone, PartialEq, Eq)]
struct Path {
    values: Values,
    decided: Vec<(Test, bool)>,
    last: NodeId,
    /// For each open region its entry, and the updates since.
    open: Vec<(NodeId, Vec<Update>)>,
    /// The locals that have been assigned in the open regions.
    fresh: BTreeSet<Var>,
    jump: Option<Span>,
}

type Paths = Vec<Path>;

#[derive(Clone)]
struct Frame {
    unit: Unit,
    context: Context,
    renaming: Vec<(Var, Var)>,
    is_forked: bool,
}

/// All that tells one node from another.
type Arrival = (Context, Event, Vec<(Var, Value)>, Vec<(Test, bool)>);

struct Walk<'a> {
    world: &'a World<'a>,
    aliases: Vec<(Var, Field, Var)>,
    skeleton: Skeleton<'a>,
    known: FxHashMap<Arrival, NodeId>,
    contexts: FxHashMap<(Context, Span), Context>,
    thread: ThreadId,
    frames: Vec<Frame>,
    statement: Span,
    steps: usize,
}

/// The ways in which some code ends: by going on, `break`, `continue` and `return`.
type Ends = [Paths; 4];

/// What is read from a root's field that has one of the `aliases` is a root of its own.
pub fn skeleton<'a>(
    world: &'a World<'a>,
    threads: &[ThreadId],
    aliases: &[(Var, Field, Var)],
) -> Option<Skeleton<'a>> {
    let mut walk = Walk {
        world,
        aliases: aliases.to_vec(),
        skeleton: Skeleton { program: world.program, nodes: Default::default(), counters: Vec::new() },
        known: FxHashMap::default(),
        contexts: FxHashMap::default(),
        thread: *threads.first()?,
        frames: Vec::new(),
        statement: Span::default(),
        steps: 0,
    };
    for &thread in threads {
        let (unit, context) =
            (Unit::Thread(thread), walk.context(Context::new(0), world.program.threads[thread].head));
        walk.thread = thread;
        walk.strand(Frame { unit, context, renaming: Vec::new(), is_forked: false }, Values::default())?;
    }
    Some(walk.skeleton)
}

fn distinct(paths: Paths) -> Paths {
    let mut all = Paths::new();
    paths.into_iter().for_each(|path| all.extend((!all.contains(&path)).then_some(path)));
    all
}

impl<'a> Walk<'a> {
    fn frame(&self) -> &Frame {
        &self.frames[self.frames.len() - 1]
    }

    fn context(&mut self, outer: Context, span: Span) -> Context {
        let next = Context::new(self.contexts.len() + 1);
        *self.contexts.entry((outer, span)).or_insert(next)
    }

    fn owner(&self, var: Var) -> Owner {
        let is_alias = self.aliases.iter().any(|it| it.2 == var);
        match self.skeleton.counter(var) {
            Some(counter) => Owner::Resource(counter.resource),
            None if is_alias => Owner::ReadOnly,
            None => self.world.protection.owner(self.world.program, var),
        }
    }

    /// What stands for `field` of the cell at `root`, if the open region may count with it.
    fn counter(&mut self, path: &Path, (root, beyond): (Var, Option<Field>), field: Field) -> Option<Var> {
        let is_fixed = field.sort() == Sort::Int && beyond.is_none() && self.owner(root) == Owner::ReadOnly;
        let (resource, all) = (self.held(path).pop().filter(|_| is_fixed)?, &mut self.skeleton.counters);
        if all.iter().all(|it| (it.root, it.field, it.resource) != (root, field, resource)) {
            all.push(FieldCounter {
                var: ghost(FIRST_COUNTER + all.len() as u32, Sort::Int),
                root,
                field,
                resource,
            });
        }
        all.iter().find(|it| (it.root, it.field, it.resource) == (root, field, resource)).map(|it| it.var)
    }

    fn open_region(&self, entry: NodeId) -> Option<RegionId> {
        if let Event::Enter(region) = self.skeleton.nodes[entry].event { Some(region) } else { None }
    }

    fn held(&self, path: &Path) -> Vec<ResourceId> {
        path.open
            .iter()
            .filter_map(|it| self.open_region(it.0))
            .map(|it| self.skeleton.resource(it))
            .collect()
    }

    fn is_local(&self, var: Var) -> bool {
        self.world.program.variable_of(var).is_some() && self.owner(self.var(var)) == Owner::Local
    }

    /// `test` in the caller's variables.
    fn renamed(&self, Test(var, relation, other): Test) -> Test {
        Test(self.var(var), relation, other.var().map_or(other, |it| self.var(it).into()))
    }

    fn var(&self, var: Var) -> Var {
        self.frame().renaming.iter().find(|it| it.0 == var).map_or(var, |it| it.1)
    }

    fn value(&self, path: &Path, term: Term) -> Value {
        term.var()
            .map(|var| self.var(var))
            .map_or(Value::Constant(term), |var| *path.values.get(&var).unwrap_or(&Value::From(var, 0)))
    }

    /// Runs a thread or a parallel call, and gives its start.
    fn strand(&mut self, frame: Frame, values: Values) -> Option<NodeId> {
        let unit = frame.unit;
        self.frames.push(frame);
        let mut path = Path {
            values,
            decided: Vec::new(),
            last: NodeId::new(0),
            open: Vec::new(),
            fresh: BTreeSet::new(),
            jump: None,
        };
        path.last = self.node(Event::Start(unit), &path);
        let (start, [normal, .., returns]) =
            (path.last, self.block(&self.world.code.body(unit).steps, vec![path])?);
        normal.iter().chain(&returns).for_each(|end| self.skeleton.nodes[end.last].may_end = true);
        self.frames.pop();
        Some(start)
    }

    fn node(&mut self, event: Event, path: &Path) -> NodeId {
        let &Frame { context, is_forked, .. } = self.frame();
        let values = path.values.iter().map(|(&var, &value)| (var, value)).collect_vec();
        let remembered = values.iter().filter_map(|&(var, value)| match value {
            Value::From(source, _)
                if self.owner(var) == Owner::Local && matches!(self.owner(source), Owner::Resource(_)) =>
            {
                Some(source)
            }
            _ => None,
        });
        let (accesses, next, branches) = Default::default();
        let node = Node {
            thread: self.thread,
            context,
            is_forked,
            event: event.clone(),
            held: self.held(path),
            remembered: remembered.collect(),
            accesses,
            next,
            branches,
            may_end: false,
        };
        *self
            .known
            .entry((context, event, values, path.decided.clone()))
            .or_insert_with(|| self.skeleton.nodes.push(node))
    }

    fn pass(&mut self, event: Event, path: &mut Path) {
        // What a thread still points to after it has changed some links, it has most likely taken out.
        let relinks = |it: &&Access| matches!(it.touch, Touch::Write(field) if field.sort() == Sort::Word);
        let relinked = self.skeleton.nodes[path.last].accesses.iter().filter(relinks);
        path.values.retain(|_, value| !matches!(*value, Value::Beyond(root, _) if relinked.clone().any(|it| it.root == root)));
        let node = self.node(event, path);
        self.skeleton.nodes[std::mem::replace(&mut path.last, node)].next.insert(node);
    }

    fn block(&mut self, steps: &'a [Step], mut paths: Paths) -> Option<Ends> {
        let mut all = Ends::default();
        for step in steps {
            checkpoint();
            self.steps += paths.len() * paths.len();
            (self.steps < MOST_STEPS && self.skeleton.nodes.len() < MOST_NODES).then_some(())?;
            if step.is_statement {
                self.statement = step.span;
            }
            let [mut normal, others @ ..] = self.step(step, paths)?;
            all[1..].iter_mut().zip(others).for_each(|(all, some)| all.extend(some));
            normal.iter_mut().for_each(|path| self.forget_dead(step, path));
            paths = distinct(normal);
        }
        all[0] = paths;
        Some(all)
    }

    fn forget_dead(&self, step: &Step, path: &mut Path) {
        let (World { code, program, .. }, unit) = (self.world, self.frame().unit);
        let is_live = |var: &Var| {
            code.unit_of(program, *var) != Some(unit)
                || step.live_after.contains(var)
                || code.body(unit).formals.contains(var)
                // In a recursion, the caller's variables are the callee's too.
                || self.frame().renaming.iter().any(|it| it.1 == *var)
        };
        path.values.retain(|var, _| is_live(var));
        path.decided.retain(|it| is_live(&it.0.0) && it.0.2.var().iter().all(is_live));
        path.fresh.retain(is_live);
    }

    fn step(&mut self, step: &'a Step, paths: Paths) -> Option<Ends> {
        let ending = |at: usize, paths: Paths| {
            let mut ends = Ends::default();
            ends[at] =
                paths.into_iter().map(|path| Path { jump: (at > 0).then_some(step.span), ..path }).collect();
            ends
        };
        Some(match &step.command {
            &Command::Primitive(primitive) => {
                ending(0, paths.into_iter().flat_map(|it| self.primitive(primitive, it)).collect())
            }
            Command::Sequence(steps) => self.block(steps, paths)?,
            Command::Lock(_, Some(_)) | Command::Unlock(_, Some(_)) => return None,
            &Command::Lock(id, None) => ending(0, self.lock(id, paths)),
            &Command::Unlock(id, None) => ending(0, self.unlock(step, id, paths)),
            Command::Fork(site, _) => ending(0, self.calls(std::slice::from_ref(site), true, paths)?),
            Command::Join(_) | Command::Alone(..) => ending(0, paths),
            Command::Assume(test) | Command::Assert(test) => ending(0, self.test(test, paths)?.0),
            Command::If(test, yes, no) => {
                let (holds, fails) = self.test(test, paths)?;
                let mut ends = self.block(yes, holds)?;
                ends.iter_mut().zip(self.block(no, fails)?).for_each(|(all, some)| all.extend(some));
                ends
            }
            Command::Loop(_, body) => {
                let (mut seen, mut arriving, mut ends) = (Paths::new(), paths, Ends::default());
                while !arriving.is_empty() {
                    seen.extend(arriving.clone());
                    let [normal, breaks, continues, returns] = self.block(body, arriving)?;
                    ends[0].extend(ending(0, breaks).into_iter().flatten());
                    ends[3].extend(returns);
                    let again = ending(0, [normal, continues].concat()).into_iter().flatten();
                    arriving = distinct(again.filter(|path| !seen.contains(path)).collect());
                }
                ends
            }
            Command::Region(id, body)
                if paths.iter().any(|it| self.held(it).contains(&self.skeleton.resource(*id))) =>
            {
                self.block(body, paths)?
            }
            Command::Region(id, body) => self.region(step, *id, body, paths)?,
            Command::Calls(sites) => ending(0, self.calls(sites, sites.len() > 1, paths)?),
            Command::Token(..) | Command::Only(..) => ending(0, paths),
            Command::Break => ending(1, paths),
            Command::Continue => ending(2, paths),
            Command::Return => ending(3, paths),
        })
    }

    fn calls(&mut self, sites: &'a [CallSite], forks: bool, mut paths: Paths) -> Option<Paths> {
        let (code, program) = (&self.world.code, self.world.program);
        if forks {
            paths.iter_mut().for_each(|path| self.pass(Event::Fork(sites[0].span), path));
        }
        for site in sites {
            let (unit, outer) = (Unit::Proc(site.callee), self.frame().clone());
            let actuals = site.actuals.iter().map(|&actual| self.var(actual));
            let renaming = code.body(unit).formals.iter().copied().zip(actuals).collect_vec();
            let assigned = code.assigned(program, site).map(|actual| self.var(actual)).collect_vec();
            let frame = Frame {
                unit,
                context: self.context(outer.context, site.span),
                renaming,
                is_forked: outer.is_forked || forks,
            };
            // The second level of a recursion shows what all do.
            let is_deep = self.frames.iter().filter(|it| it.unit == unit).count() > 1;
            if !forks && !is_deep {
                let statement = self.statement;
                self.frames.push(frame);
                let [normal, .., returns] = self.block(&code.body(unit).steps, paths)?;
                self.frames.pop();
                self.statement = statement;
                let is_gone = |var: Var| {
                    code.unit_of(program, var) == Some(unit) && self.frames.iter().all(|it| it.unit != unit)
                };
                paths = normal.into_iter().chain(returns).map(|path| Path { jump: None, ..path }).collect();
                paths.iter_mut().for_each(|path| path.values.retain(|&var, _| !is_gone(var)));
                continue;
            }
            for path in &mut paths {
                if !is_deep {
                    let start = self.strand(frame.clone(), path.values.clone())?;
                    self.skeleton.nodes[path.last].branches.insert(start);
                }
                path.values
                    .retain(|var, value| !assigned.contains(var) || matches!(value, Value::Beyond(..)));
            }
        }
        Some(paths)
    }
}

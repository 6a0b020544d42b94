//! How the walk enters and leaves regions. A critical section from `lock` to `unlock` is one too.

use biabduce_prover::{Sort, Term};
use itertools::Itertools;

use super::{Ends, Path, Paths, Value, Walk};
use crate::csl::Owner;
use crate::csl::code::{Command, Condition, Step};
use crate::lang::{RegionId, RegionKind, Relation};
use crate::sharing::skeleton::{Change, Event, Passage, Test};

impl<'a> Walk<'a> {
    pub(super) fn region(
        &mut self,
        step: &Step,
        region: RegionId,
        body: &'a [Step],
        paths: Paths,
    ) -> Option<Ends> {
        let inside = self.lock(region, paths);
        let ends = self.block(body, inside)?;
        Some(ends.map(|paths| paths.into_iter().flat_map(|path| self.exit(step, region, path)).collect()))
    }

    pub(super) fn lock(&mut self, region: RegionId, mut paths: Paths) -> Paths {
        paths.retain(|path| !self.held(path).contains(&self.skeleton.resource(region)));
        for path in &mut paths {
            self.pass(Event::Enter(region), path);
            path.open.push((path.last, Vec::new()));
        }
        paths
    }

    pub(super) fn unlock(&mut self, step: &Step, id: RegionId, paths: Paths) -> Paths {
        let (own, mut all) = (self.world.program.regions[id], Paths::new());
        for mut path in paths {
            let Some(at) = self.held(&path).iter().position(|&it| it == own.resource) else { continue };
            let open = path.open.remove(at);
            // To wait before anything has changed is to have come later, as with a guard.
            let region =
                self.open_region(open.0).filter(|_| own.kind != RegionKind::Wait || !open.1.is_empty());
            path.open.push(open);
            path.jump = Some(step.span).filter(|&it| own.kind != RegionKind::Block || it != own.site.span);
            all.extend(region.map(|it| self.exit(step, it, path)).unwrap_or_default());
        }
        all
    }

    /// Leaves the innermost open region.
    fn exit(&mut self, step: &Step, region: RegionId, mut path: Path) -> Paths {
        let (resource, tests) = (self.skeleton.resource(region), self.tests());
        path.values.retain(|&var, _| self.owner(var) != Owner::Resource(resource));
        if path.jump.is_none() || matches!(step.command, Command::Unlock(..)) {
            self.forget_dead(step, &mut path);
        }
        // What a later test makes of a copy may decide what the thread has been given.
        let mut cases = vec![path];
        for &test in &tests {
            let is_open = |path: &Path| {
                let local = self.var(test.0);
                path.fresh.contains(&local)
                    && matches!(path.values.get(&local), Some(&Value::From(it, _)) if self.owner(it) == Owner::Resource(resource))
            };
            let open = cases.extract_if(.., |path| is_open(path)).collect_vec();
            let (holds, fails) = self.compare(test, open);
            cases.extend(holds.into_iter().chain(fails));
        }
        cases.into_iter().map(|path| self.leave(region, &tests, path)).collect()
    }

    /// The first comparison with a constant of each local of the running code, and each of its flags.
    fn tests(&self) -> Vec<Test> {
        let (program, unit) = (self.world.program, self.frame().unit);
        let flags =
            program.body(unit).locals.iter().map(|&it| program.var(it)).filter(|it| it.sort() == Sort::Bool);
        let mut tests = flags.map(|flag| Test(flag, Relation::Equal, Term::Bool(true))).collect_vec();
        for step in &self.world.code.body(unit).steps {
            step.walk(&mut |inner| {
                let Command::If(test, ..) = &inner.command else { return };
                test.walk(&mut |part| match *part {
                    Condition::Compare(relation, Term::Var(var), value @ Term::Int(_)) => {
                        tests.push(Test(var, relation, value))
                    }
                    Condition::Compare(
                        relation @ (Relation::Equal | Relation::NotEqual),
                        Term::Var(a),
                        Term::Var(b),
                    ) if a.sort() == Sort::Int && self.is_local(a) && self.is_local(b) => {
                        tests.extend([Test(a, relation, b.into()), Test(b, relation, a.into())])
                    }
                    _ => {}
                })
            });
        }
        tests.retain(|test| program.variable_of(test.0).is_some_and(|it| !program.is_global(it)));
        tests.into_iter().unique_by(|test| test.0).collect()
    }

    fn leave(&mut self, region: RegionId, tests: &[Test], mut path: Path) -> Path {
        let (program, unit) = (self.world.program, self.frame().unit);
        let (entry, mut updates) = path.open.pop().unwrap_or((path.last, Vec::new()));
        updates.dedup_by(|a, b| {
            matches!(a.change, Change::Set(_)) && (a.variable, a.change) == (b.variable, b.change)
        });
        let facts = tests.iter().filter_map(|&test| Some((test, self.truth(&path, test)?))).collect();
        let own = program
            .body(unit)
            .locals
            .iter()
            .filter(|&&it| program.body(unit).result != Some(it))
            .map(|&it| program.var(it));
        let copies =
            own.filter(|&local| path.fresh.contains(&self.var(local))).filter_map(|local| {
                match self.value(&path, local.into()) {
                    Value::From(source, _)
                        if self.owner(source) == Owner::Resource(self.skeleton.resource(region)) =>
                    {
                        Some([local, source])
                    }
                    _ => None,
                }
            });
        let passage = Passage { region, entry, jump: path.jump, updates, facts, copies: copies.collect() };
        path.fresh.retain(|_| !path.open.is_empty());
        self.pass(Event::Leave(passage), &mut path);
        path
    }
}

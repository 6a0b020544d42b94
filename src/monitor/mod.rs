//! Evaluates annotations along runs, to show one that is false. No verdict rests on this.

mod ghosts;
mod meaning;
mod model;

use std::collections::BTreeMap;

use biabduce_prover::{Formula, Model, Prover, Value, Var};
use itertools::Itertools;

pub use ghosts::Ghosts;
use meaning::{is_false, may_hold, observable, witnesses};
pub use model::{Guess, globals, model, storage_of};

use crate::explore::{Activation, Bounds, Passage, Point, Scene, Shown, Sight, Watched, Watcher, watch};
use crate::lang::{Annotated, Case, ProcId, Program, Role, VarId};

/// A state in which an annotation is false.
pub struct Breach {
    pub site: Annotated,
    pub occasion: Occasion,
    /// The part of each disjunct that is false.
    pub core: Formula,
    /// The variables that the annotation mentions.
    pub variables: Vec<(VarId, Shown)>,
    /// The values that the primed names of a precondition had at the call.
    pub witnesses: Vec<(Var, Value)>,
    pub scene: Scene,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// `init` ends.
    Start,
    /// Nobody holds the resource.
    Free,
    At(Point),
}

/// A run that ends in a state in which a written annotation is false.
pub fn refute(program: &Program, bounds: Bounds) -> Option<Watched<Breach>> {
    let written = &program.annotations;
    let invariants = written.invariants.iter().map(|(&id, it)| (Annotated::Resource(id), it));
    let preconditions = written.preconditions.iter().map(|(&id, it)| (Annotated::Thread(id), it));
    let loops = written.loops.iter().map(|(&id, it)| (Annotated::Loop(id), it));
    let formulas =
        invariants.chain(preconditions).chain(loops).map(|(site, it)| (site, observable(program, it)));
    let case = |it: &Case| Case { pre: observable(program, &it.pre), post: observable(program, &it.post) };
    let claims = Claims {
        program,
        prover: Prover::until(bounds.deadline),
        formulas: formulas.collect(),
        contracts: written.contracts.iter().map(|(&id, all)| (id, all.iter().map(case).collect())).collect(),
    };
    let has_any = !claims.formulas.is_empty() || !claims.contracts.is_empty();
    let monitor = Monitor { claims: &claims, ghosts: Ghosts::new(program), calls: Vec::new() };
    has_any.then(|| watch(program, &monitor, bounds)).flatten()
}

/// What the annotations say of single states.
struct Claims<'p> {
    program: &'p Program,
    prover: Prover,
    formulas: BTreeMap<Annotated, Formula>,
    contracts: BTreeMap<ProcId, Vec<Case>>,
}

/// A postcondition, and the values of its primed names.
type Promise<'p> = (&'p Formula, Vec<(Var, Value)>);

#[derive(Clone)]
struct Monitor<'p> {
    claims: &'p Claims<'p>,
    ghosts: Ghosts<'p>,
    /// For each call under way, the cases of its contract that may apply.
    calls: Vec<(Activation, ProcId, Vec<Promise<'p>>)>,
}

/// A state, and a model of it for each guess.
struct View {
    scene: Scene,
    variables: Vec<(VarId, Shown)>,
    models: [Model; 2],
}

impl Watcher for Monitor<'_> {
    type Finding = Breach;

    fn see(&mut self, sight: &Sight) -> Option<Breach> {
        if sight.is_start() || sight.step.as_ref().is_some_and(|it| self.ghosts.awaits(it)) {
            let [before, after] = sight.scenes();
            if let Some(step) = &sight.step {
                self.ghosts.before(step, &before);
                self.ghosts.after(step, &after);
            }
            if sight.is_start() {
                self.ghosts.start(&after);
            }
        }
        let passed = sight.passages().into_iter().find_map(|it| self.pass(sight, it));
        (sight.is_new && sight.concerns_resources()).then(|| self.between_regions(sight)).flatten().or(passed)
    }
}

impl<'p> Monitor<'p> {
    /// Ghost code runs in step with regions, so its values are of use only where there are no `locals`.
    fn view(&self, sight: &Sight, locals: Option<&[(VarId, Shown)]>) -> View {
        let (program, scene) = (self.claims.program, sight.shared());
        let is_known = |id: VarId| match program.variables[id].role {
            Role::Real => true,
            Role::Address(global) => program.variables[global].role == Role::Real,
            Role::Auxiliary | Role::Balance(..) => locals.is_none() && self.ghosts.is_exact(),
            _ => false,
        };
        let globals = globals(program, &scene, &self.ghosts).into_iter().filter(|it| is_known(it.0));
        let variables = globals.chain(locals.unwrap_or_default().iter().copied()).collect_vec();
        View { models: Guess::BOTH.map(|it| model(program, &scene, &variables, it)), scene, variables }
    }

    fn breach(
        &self,
        site: Annotated,
        occasion: Occasion,
        view: &View,
        (formula, bound): &Promise,
    ) -> Option<Breach> {
        let Claims { program, prover, .. } = self.claims;
        let with_witnesses = |model: &Model| {
            let mut model = model.clone();
            model.store.extend(bound.iter().copied());
            model
        };
        let model = view.models.iter().map(with_witnesses).find(|it| is_false(prover, it, formula))?;
        let is_mentioned = |id: VarId| {
            let own = program.storage.get(&id).map_or(id, |it| it.address);
            program.variables[id].role != Role::Address(id)
                && !program.is_address(program.var(id))
                && formula.free_vars().contains(&program.var(own))
        };
        Some(Breach {
            site,
            occasion,
            core: meaning::core(prover, &model, formula),
            variables: view.variables.iter().copied().filter(|it| is_mentioned(it.0)).collect(),
            witnesses: bound.iter().copied().filter(|it| formula.free_vars().contains(&it.0)).collect(),
            scene: view.scene.clone(),
        })
    }

    fn between_regions(&self, sight: &Sight) -> Option<Breach> {
        let program = self.claims.program;
        // A first thread that is alone establishes the invariants when it forks, and has them back after it joins.
        let is_due = |site: Annotated| match site {
            Annotated::Resource(id) => sight.is_free(id) && (program.solo.is_none() || sight.has_company()),
            other => matches!(other, Annotated::Thread(_)) && sight.is_start(),
        };
        let mut due = self.claims.formulas.iter().filter(|it| is_due(*it.0)).peekable();
        let view = due.peek().map(|_| self.view(sight, None)).filter(|_| !program.threads.is_empty())?;
        let occasion = if sight.is_start() { Occasion::Start } else { Occasion::Free };
        due.find_map(|(&site, formula)| self.breach(site, occasion, &view, &(formula, Vec::new())))
    }

    fn pass(&mut self, sight: &Sight, passage: Passage) -> Option<Breach> {
        let (claims, Passage { point, call, locals, is_alone }) = (self.claims, passage);
        let occasion = Occasion::At(point);
        match point {
            Point::Loop(id) => {
                let (site, formula) =
                    claims.formulas.get_key_value(&Annotated::Loop(id)).filter(|_| sight.is_new)?;
                self.breach(*site, occasion, &self.view(sight, Some(&locals)), &(formula, Vec::new()))
            }
            Point::Entry(proc) => {
                self.calls.retain(|it| it.0 != call);
                // Such a call is checked in place.
                let has_regions = !claims.program.procs[proc].body.effects.entered.is_empty();
                let cases =
                    claims.contracts.get(&proc).filter(|_| sight.is_new && !(is_alone && has_regions))?;
                let view = self.view(sight, Some(&locals));
                self.calls.push((
                    call,
                    proc,
                    cases.iter().filter_map(|it| self.promise(it, &view)).collect(),
                ));
                let any = cases.iter().flat_map(|it| it.pre.iter().cloned()).collect();
                self.breach(Annotated::Proc(proc), occasion, &view, &(&any, Vec::new()))
            }
            Point::Exit(proc) => {
                let at = self.calls.iter().position(|it| (it.0, it.1) == (call, proc))?;
                let (promises, view) = (self.calls.remove(at).2, self.view(sight, Some(&locals)));
                // A case may have fitted by cells that are another thread's, so all must be broken.
                let all = promises.iter().map(|it| self.breach(Annotated::Proc(proc), occasion, &view, it));
                all.collect::<Option<Vec<_>>>()?.into_iter().next()
            }
        }
    }

    /// What `case` promises to a call that starts in `view`, if it may apply.
    fn promise(&self, case: &'p Case, view: &View) -> Option<Promise<'p>> {
        let prover = &self.claims.prover;
        let [zero, odd] = view.models.each_ref().map(|model| {
            let fitting = case.pre.iter().filter(|it| may_hold(prover, model, it)).at_most_one();
            fitting.map_or(Some(Vec::new()), |only| Some(witnesses(prover, model, only?)))
        });
        // A value that depends on the guess may yet turn out otherwise.
        let agreed = zero.iter().flatten().copied().filter(|it| odd.iter().flatten().contains(it)).collect();
        zero.or(odd).map(|_| (&case.post, agreed))
    }
}

//! Surface syntax to a [`Program`]: declares the items, then resolves their bodies and formulas.

mod formulas;
mod ghosts;
mod objects;
mod primitives;
mod statements;

use std::sync::Arc;

use biabduce_prover::syntax::{Definitions, Draft, Name};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::parse::nearest;
use super::surface::{self, Item, Routine};
use super::*;
use formulas::{Primed, Setting};

type Outcome<T = ()> = Result<T, SyntaxError>;

/// One name space.
struct Namespace<'a, I> {
    what: &'static str,
    entries: FxHashMap<&'a str, (I, Span)>,
}

impl<'a, I: Copy> Namespace<'a, I> {
    fn new(what: &'static str) -> Self {
        Namespace { what, entries: FxHashMap::default() }
    }

    fn get(&self, text: &str) -> Option<I> {
        self.entries.get(text).map(|&(id, _)| id)
    }

    fn declare(&mut self, name: Name<'a>, id: I) -> Outcome<I> {
        let Some((_, first)) = self.entries.insert(name.text, (id, name.span)) else { return Ok(id) };
        let error =
            SyntaxError::new(name.span, format!("the {} `{}` is declared twice", self.what, name.text));
        Err(error.related(first, "first declared here").hint("rename or remove one of them"))
    }

    fn names(&self) -> impl Iterator<Item = &'a str> + '_ {
        self.entries.keys().copied()
    }

    /// `declaration` shows how to declare the name, if it is no misspelling.
    fn find(&self, name: Name, declaration: impl FnOnce() -> String) -> Outcome<I> {
        self.get(name.text).ok_or_else(|| {
            let error = SyntaxError::new(name.span, format!("there is no {} `{}`", self.what, name.text));
            error.hint(
                nearest(name.text, self.names())
                    .map_or_else(declaration, |other| format!("did you mean `{other}`?")),
            )
        })
    }
}

#[derive(Default)]
struct Drafts {
    invariants: Vec<(ResourceId, Draft)>,
    preconditions: Vec<(ThreadId, Draft)>,
    contracts: Vec<(ProcId, Vec<[Draft; 2]>)>,
    loops: Vec<(LoopId, Draft)>,
    loans: Vec<(TokenId, Draft)>,
    promises: Vec<(TokenId, Draft)>,
    objects: Vec<((ObjectId, Part), Draft)>,
    init: Option<[Draft; 2]>,
}

struct Resolver<'a> {
    program: Program,
    globals: Namespace<'a, VarId>,
    resources: Namespace<'a, ResourceId>,
    conditions: Namespace<'a, ConditionId>,
    procs: Namespace<'a, ProcId>,
    threads: Namespace<'a, ThreadId>,
    fields: FxHashMap<&'a str, FieldId>,
    /// How many of each procedure's parameters Smallfoot passes by reference.
    references: Table<ProcId, usize>,
    literals: Vec<(Slot, i64)>,
    definitions: Definitions,
    drafts: Drafts,
    unit: Unit,
    locals: Namespace<'a, VarId>,
    /// The logical variables of the contract being resolved, case by case.
    ghosts: Vec<(Primed<'a>, Slot)>,
    /// Where those of the last case start.
    case_start: usize,
    named_by_loops: Vec<Primed<'a>>,
    open_loops: usize,
    /// Without it, ghosts and annotations are left out.
    has_proof: bool,
    /// Whether ghost code is being resolved.
    is_ghost: bool,
    /// Whether that runs with a `cas`.
    awaits_cas: bool,
    /// The regions around this point, as far as the text of its unit shows.
    held: Vec<RegionId>,
    /// The first use of each field as data.
    data: FxHashMap<FieldId, Span>,
    /// The resources that the unit unlocks or waits with, each with that place.
    releases: Vec<(Span, ResourceId)>,
    /// The tokens that have a value or a promise.
    promising: Vec<TokenId>,
}

pub fn resolve<'a>(items: &'a [Item<'a>], dialect: Dialect, has_proof: bool) -> Outcome<Program> {
    let mut resolver = Resolver {
        program: Program { dialect, ..Program::default() },
        globals: Namespace::new("global"),
        resources: Namespace::new("resource"),
        conditions: Namespace::new("condition"),
        procs: Namespace::new("procedure"),
        threads: Namespace::new("thread or op"),
        fields: FxHashMap::default(),
        references: Table::default(),
        literals: Vec::new(),
        definitions: Definitions::default(),
        drafts: Drafts::default(),
        unit: Unit::Init,
        locals: Namespace::new("parameter or local"),
        ghosts: Vec::new(),
        case_start: 0,
        named_by_loops: Vec::new(),
        open_loops: 0,
        has_proof,
        is_ghost: false,
        awaits_cas: false,
        held: Vec::new(),
        data: FxHashMap::default(),
        releases: Vec::new(),
        promising: Vec::new(),
    };
    resolver.field(if dialect == Dialect::Ccr { "next" } else { "tl" });
    resolver.program.resources.push(Resource { name: "atomic".to_owned(), ..Resource::default() });
    resolver.declare_globals(items)?;
    for item in items.iter().filter(|_| has_proof) {
        if let Item::Token(token) = item {
            resolver.declare_token(token)?;
        }
    }
    items.iter().try_for_each(|item| resolver.declare_routine(item))?;
    resolver.declare_primitives(items)?;
    for item in items.iter().filter(|_| has_proof) {
        if let Item::Object(object) = item {
            resolver.declare_object(object)?;
        }
    }
    let predicates =
        items.iter().filter_map(|item| if let Item::Predicate(it) = item { Some(it) } else { None });
    // What has no proof lacks the names that its predicates may use.
    let predicates = predicates.filter(|_| has_proof);
    resolver.define_predicates(&Vec::from_iter(predicates))?;
    items.iter().try_for_each(|item| resolver.define(item))?;
    resolver.reject_mutexes_as_data()?;
    let program = resolver.finish()?;
    if program.threads.is_empty()
        && program.procs.is_empty()
        && program.init.block.statements.is_empty()
        && program.init_contract.is_none()
    {
        let hint = if dialect == Dialect::Ccr {
            "add a thread, as in `thread main { x := new(); dispose(x); }`"
        } else {
            "add a procedure"
        };
        return Err(SyntaxError::new(
            Span::default(),
            "there is nothing to verify: the program has no thread and no procedure",
        )
        .hint(hint));
    }
    Ok(program)
}

impl<'a> Resolver<'a> {
    fn field(&mut self, text: &'a str) -> FieldId {
        let Program { fields, sorts, .. } = &mut self.program;
        *self
            .fields
            .entry(text)
            .or_insert_with(|| fields.push(FieldInfo { name: text.to_owned(), slot: sorts.slot() }))
    }

    fn new_variable(&mut self, name: Name, unit: Option<Unit>) -> VarId {
        let slot = self.program.sorts.slot();
        let id = self.program.variables.push(Variable {
            name: name.text.to_owned(),
            unit,
            slot,
            span: name.span,
            role: Role::Real,
        });
        if let Some(unit) = unit {
            self.program.body_mut(unit).locals.push(id);
        }
        id
    }

    fn global(&mut self, name: Name<'a>) -> Outcome<VarId> {
        match self.globals.get(name.text) {
            Some(id) => Ok(id),
            None => {
                let id = self.new_variable(name, None);
                self.globals.declare(name, id)
            }
        }
    }

    /// The variable that `name` means in the current unit. A first use declares it.
    fn variable(&mut self, name: Name<'a>) -> Outcome<VarId> {
        match self.locals.get(name.text).or_else(|| self.globals.get(name.text)) {
            Some(id) => Ok(id),
            None if self.program.dialect != Dialect::Ccr => self.global(name),
            None => {
                let id = self.new_variable(name, Some(self.unit));
                self.locals.declare(name, id)
            }
        }
    }

    fn resource(&self, name: Name) -> Outcome<ResourceId> {
        match name.text {
            "atomic" if self.program.dialect == Dialect::Ccr => Ok(ResourceId::ATOMIC),
            text => self.resources.find(name, || format!("declare it: `resource {text}(…);`")),
        }
    }

    fn slot(&self, variable: VarId) -> Slot {
        self.program.variables[variable].slot
    }

    fn declare_globals(&mut self, items: &[Item<'a>]) -> Outcome {
        let mut owners: FxHashMap<VarId, (Name, Span)> = FxHashMap::default();
        let auxiliaries = ghosts::auxiliaries(items);
        self.declare_auxiliaries(if self.has_proof { &auxiliaries } else { &[] })?;
        for item in items {
            match item {
                Item::Shared(names) => {
                    let real = names.iter().filter(|name| auxiliaries.iter().all(|it| it.text != name.text));
                    real.into_iter().try_for_each(|&name| self.global(name).map(drop))?
                }
                Item::Conditions(names) => {
                    for &name in names {
                        self.conditions.declare(name, self.program.conditions.push(name.text.to_owned()))?;
                    }
                }
                Item::Resource { name, variables, head, .. } => {
                    let fresh = Resource { name: name.text.to_owned(), ..Resource::default() };
                    let built_in = name.text == "atomic" && self.program.dialect == Dialect::Ccr;
                    let id = self.resources.declare(
                        *name,
                        if built_in { ResourceId::ATOMIC } else { self.program.resources.push(fresh) },
                    )?;
                    self.program.resources[id].head = Some(*head);
                    for &variable in variables {
                        if !self.has_proof && auxiliaries.iter().any(|it| it.text == variable.text) {
                            continue;
                        }
                        let global = self.global(variable)?;
                        if let Some((first, span)) = owners.insert(global, (*name, variable.span)) {
                            let message = match first.text == name.text {
                                true => format!("`{}` lists `{}` twice", name.text, variable.text),
                                false => format!(
                                    "both `{}` and `{}` list `{}`",
                                    first.text, name.text, variable.text
                                ),
                            };
                            let error =
                                SyntaxError::new(variable.span, message).related(span, "first listed here");
                            return Err(error.hint("a global belongs to at most one resource; list it once"));
                        }
                        self.program.resources[id].listed.push(global);
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn declare_routine(&mut self, item: &Item<'a>) -> Outcome {
        let (routine, unit) = match item {
            Item::Proc(routine) => {
                let proc = Proc {
                    name: routine.name.text.to_owned(),
                    head: routine.head,
                    body: Body::default(),
                    is_recursive: false,
                    deep_call: None,
                    is_called: false,
                    is_forked: false,
                    handle: None,
                    ghosts: Vec::new(),
                };
                self.references
                    .push(routine.parameters.iter().filter(|parameter| !parameter.by_value).count());
                (routine, Unit::Proc(self.procs.declare(routine.name, self.program.procs.push(proc))?))
            }
            &Item::Thread { ref routine, is_op, copies, .. } => {
                let thread = Thread {
                    name: routine.name.text.to_owned(),
                    head: routine.head,
                    copies,
                    is_op,
                    controls: Vec::new(),
                    body: Body::default(),
                };
                (
                    routine,
                    Unit::Thread(self.threads.declare(routine.name, self.program.threads.push(thread))?),
                )
            }
            _ => return Ok(()),
        };
        for parameter in &routine.parameters {
            if let (Some(global), Dialect::Ccr) =
                (self.globals.get(parameter.name.text), self.program.dialect)
            {
                let error = SyntaxError::new(
                    parameter.name.span,
                    format!("the parameter `{}` has the name of a global", parameter.name.text),
                );
                return Err(error
                    .related(self.program.variables[global].span, "the global is declared here")
                    .hint("rename the parameter"));
            }
            let id = self.new_variable(parameter.name, Some(unit));
            self.program.body_mut(unit).parameters.push(id);
        }
        if statements::returns_a_value(&routine.body) {
            self.program.body_mut(unit).result =
                Some(self.new_variable(Name { text: "result", span: routine.name.span }, Some(unit)));
        }
        Ok(())
    }

    fn enter(&mut self, unit: Unit, parameters: &[surface::Parameter<'a>]) -> Outcome {
        self.unit = unit;
        self.locals.entries = FxHashMap::default();
        (self.ghosts, self.case_start, self.named_by_loops) = Default::default();
        let ids = self.program.body(unit).parameters.clone();
        parameters
            .iter()
            .zip(ids)
            .try_for_each(|(parameter, id)| self.locals.declare(parameter.name, id).map(drop))
    }

    fn define(&mut self, item: &'a Item<'a>) -> Outcome {
        match item {
            Item::Shared(_)
            | Item::Conditions(_)
            | Item::Ghost(_)
            | Item::Predicate(_)
            | Item::Resource { invariant: None, .. } => {}
            Item::Resource { .. } | Item::Token(_) | Item::Object(_) if !self.has_proof => {}
            Item::Object(object) => self.define_object(object)?,
            Item::Token(token) => self.define_token(token)?,
            Item::Resource { name, invariant: Some(invariant), head, .. } => {
                self.enter(Unit::Init, &[])?;
                let draft = self.draft(invariant, Setting::Invariant)?;
                let resource = self.resources.find(*name, String::new)?;
                self.drafts.invariants.push((resource, draft));
                self.program
                    .annotation_spans
                    .push((Annotated::Resource(resource), head.after().to(invariant.span)));
            }
            Item::Init { keyword: span, locals, contract, body } => {
                if let Some(first) = self.program.init_span.replace(*span) {
                    return Err(SyntaxError::new(*span, "there are two `init` blocks")
                        .related(first, "the first is here")
                        .hint("join them into one"));
                }
                self.enter(Unit::Init, &[])?;
                self.declare_locals(locals)?;
                self.drafts.init = contract.as_ref().map(|contract| self.case(contract, &[])).transpose()?;
                self.define_body(body, Vec::new())?;
            }
            Item::Proc(routine) => self.define_proc(routine)?,
            Item::Thread { routine, requires, .. } => {
                let thread = self.threads.find(routine.name, String::new)?;
                self.enter(Unit::Thread(thread), &[])?;
                self.define_head(routine)?;
                if let Some(requires) = requires.as_ref().filter(|_| self.has_proof) {
                    let draft = self.draft(requires, Setting::Precondition)?;
                    self.drafts.preconditions.push((thread, draft));
                    self.program
                        .annotation_spans
                        .push((Annotated::Thread(thread), routine.head.after().to(requires.span)));
                }
                self.enter(Unit::Thread(thread), &routine.parameters)?;
                self.declare_locals(&routine.locals)?;
                self.define_body(&routine.body, Vec::new())?;
            }
        }
        Ok(())
    }

    fn define_proc(&mut self, routine: &'a Routine<'a>) -> Outcome {
        let proc = self.procs.find(routine.name, String::new)?;
        self.enter(Unit::Proc(proc), &routine.parameters)?;
        let is_holfoot = self.program.dialect == Dialect::Holfoot;
        // Only Smallfoot's syntax declares locals, and it has one case at most.
        let (early, late) = if is_holfoot || routine.cases.is_empty() {
            (&[][..], &routine.locals[..])
        } else {
            (&routine.locals[..], &[][..])
        };
        self.named_by_loops = formulas::named_by_loops(&routine.body);
        self.define_head(routine)?;
        let written = if self.has_proof { &routine.cases[..] } else { &[] };
        let cases = written.iter().map(|case| self.case(case, early)).collect::<Outcome<Vec<_>>>()?;
        let spelled = |(text, primes): Primed| format!("{text}{}", "'".repeat(primes.into()));
        self.program.procs[proc].ghosts = self.ghost_names().map(spelled).collect();
        if let Some((_, last)) = written.last() {
            self.program.annotation_spans.push((Annotated::Proc(proc), routine.head.after().to(last.span)));
            self.drafts.contracts.push((proc, cases));
        }
        // A Holfoot contract speaks of the value that was passed, so the body works on a copy.
        let mut prologue = Vec::new();
        for parameter in routine
            .parameters
            .iter()
            .filter(|p| is_holfoot && p.by_value && statements::may_assign(&routine.body, p.name.text))
        {
            let (original, span) = (self.variable(parameter.name)?, parameter.name.span);
            let copy = self
                .new_variable(Name { text: &format!("{}_copy", parameter.name.text), span }, Some(self.unit));
            self.locals.entries.insert(parameter.name.text, (copy, span));
            let slot = self.slot(original);
            self.program.sorts.unify(slot, self.program.variables[copy].slot, span)?;
            let [from, to] = [original, copy].map(|variable| Place { variable, field: None, span });
            prologue.push(Statement {
                kind: StatementKind::Assign(vec![(
                    to,
                    Value::Of(Expr { kind: ExprKind::Read(from), slot, span }),
                )]),
                span,
            });
        }
        self.declare_locals(late)?;
        self.define_body(&routine.body, prologue)
    }

    fn declare_locals(&mut self, locals: &[Name<'a>]) -> Outcome {
        for &name in locals {
            let id = self.new_variable(name, Some(self.unit));
            self.locals.declare(name, id)?;
        }
        Ok(())
    }

    fn define_body(&mut self, body: &'a surface::Block<'a>, prologue: Vec<Statement>) -> Outcome {
        let mut invariants = Vec::new();
        self.releases = self.releases_in(body);
        let mut block = self.block(body, &mut invariants)?;
        block.statements.splice(0..0, prologue);
        self.program.body_mut(self.unit).block = block;
        // Only now are all locals known that a loop invariant may mention.
        for (id, syntax) in if self.has_proof { invariants } else { Vec::new() } {
            let draft = self.draft(syntax, Setting::Loop)?;
            self.drafts.loops.push((id, draft));
            self.program
                .annotation_spans
                .push((Annotated::Loop(id), self.program.loops[id].span.after().to(syntax.span)));
        }
        Ok(())
    }

    fn finish(self) -> Outcome<Program> {
        let Resolver { mut program, definitions, drafts, mut literals, .. } = self;
        let sorts = &program.sorts;
        literals.extend(definitions.literals());
        program.predicates = definitions.finish(sorts)?;
        let finish = |draft: Draft| draft.finish_with(sorts, &program.predicates);
        let case = |[pre, post]: [Draft; 2]| Case { pre: finish(pre), post: finish(post) };
        program.init_contract = drafts.init.map(case);
        program.annotations = Annotations {
            invariants: drafts.invariants.into_iter().map(|(id, draft)| (id, finish(draft))).collect(),
            preconditions: drafts.preconditions.into_iter().map(|(id, draft)| (id, finish(draft))).collect(),
            contracts: drafts
                .contracts
                .into_iter()
                .map(|(id, cases)| (id, Arc::new(cases.into_iter().map(case).collect())))
                .collect(),
            loops: drafts.loops.into_iter().map(|(id, draft)| (id, finish(draft))).collect(),
            loans: drafts.loans.into_iter().map(|(id, draft)| (id, finish(draft))).collect(),
            objects: drafts.objects.into_iter().map(|(id, draft)| (id, finish(draft))).collect(),
            promises: drafts.promises.into_iter().map(|(id, draft)| (id, finish(draft))).collect(),
        };
        program.predicates.retain(|it| !it.is_abstract());
        program.finish_objects();
        for (&id, loan) in &program.annotations.loans {
            let roots = loan.free_vars().filter_map(|var| program.variable_of(var)).unique().collect();
            program.tokens[id].roots = Some(roots);
        }
        for (slot, value) in literals {
            program.constants.entry(program.sorts.class(slot)).or_default().push(value);
        }
        for values in program.constants.values_mut() {
            values.sort_unstable();
            values.dedup();
        }
        Ok(program)
    }
}

//! The parts of a proof, for showing.

use std::sync::Arc;

use biabduce_prover::{Formula, Heap, Predicate, Prover};
use itertools::Itertools;
use serde::Serialize;

use super::ghosts::Ghost;
use super::objects::Object;
use crate::csl::{Outline, World};
use crate::lang::{Annotations, Case, Contract, RegionId, Role, Span, Unit, or_emp, predicates_in};
use crate::report::style::Printed;
use crate::report::{Report, Subject, Verdict};

#[derive(Clone, Debug, Default, Serialize)]
pub struct Proof {
    /// Those that the formulas call.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub predicates: Vec<Defined>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ghosts: Vec<Ghost>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub objects: Vec<Object>,
    /// What keeps the variables free of races that no resource alone does.
    #[serde(skip)]
    pub control: Vec<String>,
    pub resources: Vec<Resource>,
    pub specs: Vec<Spec>,
    pub preconditions: Vec<Assertion>,
    pub loops: Vec<Assertion>,
    pub ownership: Vec<String>,
    /// Why there is no deadlock, if that was to be proved.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub no_deadlock: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Defined {
    pub name: String,
    pub parameters: Vec<String>,
    pub definition: Printed,
    /// Whether the program does not define it.
    pub inferred: bool,
}

impl Defined {
    pub fn head(&self) -> String {
        format!("{}({})", self.name, self.parameters.join(", "))
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Resource {
    pub name: String,
    pub protects: Vec<String>,
    /// Those of `protects` that its declaration does not list.
    #[serde(skip)]
    pub inferred: Vec<String>,
    pub invariant: Printed,
}

#[derive(Clone, Debug, Serialize)]
pub struct Spec {
    pub name: String,
    pub line: usize,
    pub cases: Vec<Triple>,
    #[serde(skip)]
    pub signature: String,
    /// Why there is no case.
    #[serde(skip)]
    pub excuse: &'static str,
    /// Whether it is of a region that asks for nothing and gives nothing.
    #[serde(skip)]
    pub is_idle: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Triple {
    pub pre: Printed,
    pub post: Printed,
}

/// A thread's precondition, or the invariant of a loop in the thread or procedure `name`.
#[derive(Clone, Debug, Serialize)]
pub struct Assertion {
    pub name: String,
    pub line: usize,
    pub formula: Printed,
}

/// What the report of a proof says beyond safety.
#[derive(Clone, Copy)]
pub struct Claims {
    pub is_leak_free: bool,
    pub has_outline: bool,
}

pub type RegionSpecs = [(RegionId, Arc<Contract>)];

/// What the states at one point of an outline have in common, in few words.
pub fn assertion(states: &[Heap]) -> Formula {
    let (prover, formula) = (Prover::default(), states.iter().cloned().collect());
    prover.within(20_000, || prover.simplify(&formula)).unwrap_or(formula)
}

impl Subject<'_> {
    /// The report of a verified program. Without `specs`, each region shows what the proof holds around it.
    pub fn proof(
        &self,
        world: &World,
        annotations: &Annotations,
        specs: Option<&RegionSpecs>,
        outline: &Outline,
        claims: Claims,
    ) -> Report {
        let program = self.program;
        let observed = || {
            let around = |span: Span| {
                outline
                    .get(&span)
                    .map(|[before, after]| Case { pre: assertion(before), post: assertion(after) })
            };
            program
                .regions
                .iter()
                .filter(|(_, region)| !region.is_cas() && !program.resources[region.resource].is_loose)
                .map(|(id, region)| (id, Arc::new(around(region.site.span).into_iter().collect())))
                .collect()
        };
        let specs: Vec<_> = specs.map_or_else(observed, <[_]>::to_vec);
        let transfers = self.transfers(world, annotations, &specs, outline);
        let says_something = |formula: &Formula| *formula != Formula::emp();
        let assertion = |unit, span, formula: &Formula| Assertion {
            name: program.unit_name(unit).to_owned(),
            line: self.line(span),
            formula: self.printed(formula),
        };
        let preconditions = annotations.preconditions.iter().filter(|(_, formula)| says_something(formula));
        let loops = annotations.loops.iter().filter(|(_, formula)| says_something(formula));
        let shown = specs.iter().flat_map(|(_, cases)| cases.iter()).flat_map(|case| [&case.pre, &case.post]);
        let proof = Proof {
            predicates: self.definitions(&predicates_in(annotations.formulas().chain(shown))),
            ghosts: self.ghosts(annotations),
            objects: self.objects(annotations),
            control: self.control(),
            resources: self.resources(world, annotations),
            specs: self.specs(annotations, &specs),
            preconditions: preconditions
                .map(|(&id, formula)| assertion(Unit::Thread(id), program.threads[id].head, formula))
                .collect(),
            loops: loops
                .map(|(&id, formula)| assertion(program.loops[id].unit, program.loops[id].span, formula))
                .collect(),
            ownership: self.ownership(annotations, &transfers),
            no_deadlock: Vec::new(),
        };
        let summary =
            if claims.is_leak_free { "memory safe, race free, leak free" } else { "memory safe, race free" };
        let outline = if claims.has_outline {
            self.outline(annotations, outline, &transfers, Vec::new())
        } else {
            Vec::new()
        };
        Report {
            summary: Some(summary.to_owned()),
            proof: Some(proof),
            outline,
            ..Report::new(self.source, Verdict::Verified)
        }
    }

    /// The written ones in their order, then the inferred ones with each segment beside its whole.
    pub(super) fn definitions(&self, predicates: &[Predicate]) -> Vec<Defined> {
        let written = |predicate: &Predicate| self.program.predicates.iter().position(|it| it == predicate);
        let defined = |predicate: &Predicate| Defined {
            name: predicate.name().to_owned(),
            parameters: predicate.parameters().iter().map(|(name, _)| name.clone()).collect(),
            definition: Printed::by(self.program, |printer| {
                let [_, rules] = printer.definition(predicate, usize::MAX / 4);
                rules
            }),
            inferred: written(predicate).is_none(),
        };
        predicates
            .iter()
            .sorted_by_key(|it| (written(it).unwrap_or(usize::MAX), it.name()))
            .map(defined)
            .collect()
    }

    fn resources(&self, world: &World, annotations: &Annotations) -> Vec<Resource> {
        let program = self.program;
        let is_entered = |id| program.regions.values().any(|region| region.resource == id);
        let shown = program.resources.iter().filter(|&(id, resource)| {
            resource.field.is_none() && (resource.head.is_some() || is_entered(id))
        });
        let entry = |(id, resource): (_, &crate::lang::Resource)| {
            let protects: Vec<String> = world
                .protection
                .protected_by(id)
                .iter()
                .filter(|&&variable| {
                    program.variables[variable].role == Role::Real || resource.listed.contains(&variable)
                })
                .map(|&variable| program.variables[variable].name.clone())
                .collect();
            let invariant = self.printed(&or_emp(annotations.invariants.get(&id)));
            Resource {
                name: resource.name.clone(),
                inferred: protects[resource.listed.len()..].to_vec(),
                protects,
                invariant,
            }
        };
        shown.map(entry).collect()
    }

    fn specs(&self, annotations: &Annotations, regions: &RegionSpecs) -> Vec<Spec> {
        let program = self.program;
        let triples = |proc, cases: &[Case]| {
            cases
                .iter()
                .map(|case| program.printed(proc, case, |names, formula| Printed::new(names, formula)))
                .map(|[pre, post]| Triple { pre, post })
                .collect()
        };
        let of_procs = program.procs.iter().map(|(id, proc)| Spec {
            name: proc.name.clone(),
            line: self.line(proc.head),
            cases: match annotations.contracts.get(&id) {
                Some(contract) => triples(Some(id), contract),
                None if program.threads.is_empty() && !proc.is_called => triples(None, &[Case::emp()]),
                None => Vec::new(),
            },
            signature: self.signature(Unit::Proc(id)),
            excuse: if proc.is_called { "is checked at each call" } else { "is never called" },
            is_idle: false,
        });
        let inner = regions
            .iter()
            .filter(|&&(id, _)| !program.regions[id].is_cas() && program.proc_of_region(id).is_none());
        let of_regions = inner.map(|(id, contract)| Spec {
            name: self.region_name(*id),
            line: self.line(program.regions[*id].site.span),
            cases: triples(None, contract),
            signature: self.region_name(*id),
            excuse: "is never entered",
            is_idle: !contract.is_empty() && contract.iter().all(|case| *case == Case::emp()),
        });
        let mut specs: Vec<Spec> = of_procs.chain(of_regions).collect();
        specs.sort_by_key(|spec| spec.line);
        specs
    }
}

//! Claims: which of the cells that a resource can reach it keeps, and when.

use biabduce_prover::{Access, Atom, Conjuncts, Field, Heap, Permission, Sort, Term, Var};
use itertools::Itertools;

use super::abstraction::Abstraction;
use super::precision::Zone;
use super::structures::Spared;
use super::trail::{Path, Target};
use crate::csl::Heir;
use crate::lang::{RegionId, Span};

/// One step from a claim's root towards its cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Hop {
    Field(Field),
    /// Any number of links.
    Chain,
    /// Any number of links and of pointers to payloads.
    Structure,
    /// Any number of pointers, those that lead back too.
    Anywhere,
}

/// One fact about the state in which a claim applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Setting {
    /// The variable holds this constant, or the same as this variable.
    Is(Var, Term),
    /// The ghost has this value, whoever it belongs to.
    Ghost(Var, Term),
    /// This total of a token is not zero.
    Out(Var),
    /// A thread leaves this region.
    Leaving(RegionId),
    /// `init` ends.
    Starting,
    NotNil(Var),
    /// The integer is at none of the values that the abstraction tells apart.
    Varies(Var),
    /// The counter is in this zone.
    Within(Var, Zone),
    /// By the first number, the counter leaves the second as its remainder.
    Phase(Var, (i64, i64)),
    /// The cell this many hops along has this constant in this field.
    Tag(usize, Field, Term),
}

/// In states with these settings, `heir` gets the cells that the hops lead to from `root`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Claim {
    pub heir: Heir,
    pub root: Var,
    pub hops: Vec<Hop>,
    pub settings: Vec<Setting>,
}

impl Claim {
    /// This claim whatever the variables outside `relevant` hold.
    pub fn regardless_of_others(&self, relevant: &[Var]) -> Claim {
        let matters = |setting: &&Setting| match setting {
            Setting::Is(var, _)
            | Setting::NotNil(var)
            | Setting::Varies(var)
            | Setting::Within(var, _)
            | Setting::Phase(var, _) => relevant.contains(var),
            Setting::Tag(..)
            | Setting::Ghost(..)
            | Setting::Out(_)
            | Setting::Leaving(_)
            | Setting::Starting => true,
        };
        Claim { settings: self.settings.iter().filter(matters).copied().collect(), ..self.clone() }
    }

    /// Whether `claims` give its cells already.
    pub fn is_covered_by(&self, claims: &Claims) -> bool {
        let first = Claim { settings: Vec::new(), ..self.clone() };
        let mut alike = claims
            .range(first..)
            .take_while(|other| (other.heir, other.root, &other.hops) == (self.heir, self.root, &self.hops));
        alike.any(|other| other.settings.iter().all(|setting| self.settings.contains(setting)))
    }
}

pub type Claims = im::OrdSet<Claim>;

/// What tells the states of one heir apart.
pub struct Modes<'a> {
    pub abstraction: Abstraction<'a>,
    pub heir: Heir,
    /// The heir's own variables.
    pub variables: &'a [Var],
    /// The head of the region that is being left.
    pub place: Option<Span>,
}

impl Modes<'_> {
    /// All that the tests of the program can see of `heap`, other than through `root`.
    fn settings(&self, heap: &Heap, root: Var, hops: &[Hop]) -> Vec<Setting> {
        let mut settings = Vec::new();
        let variables = if let Heir::Resource(_) = self.heir { self.variables } else { &[] };
        let counters = variables.iter().filter(|&&var| self.abstraction.counts(var));
        for &var in counters {
            settings.extend(self.abstraction.zone(heap, var).map(|zone| Setting::Within(var, zone)));
            settings.extend(self.abstraction.phase(heap, var).map(|phase| Setting::Phase(var, phase)));
        }
        for &var in variables.iter().filter(|&&var| var != root && self.abstraction.var_usage(var).tested) {
            let value = heap.resolve(var.into());
            if value.is_constant() {
                settings.push(if self.abstraction.keeps_value(var, value) {
                    Setting::Is(var, value)
                } else {
                    Setting::Varies(var)
                });
                continue;
            }
            let twins = variables.iter().filter(|&&other| {
                other != var
                    && heap.resolve(other.into()) == value
                    && self.abstraction.var_usage(var).compared
            });
            settings.extend(twins.map(|&twin| Setting::Is(var, twin.into())));
            match var.sort() {
                Sort::Word if heap.starts_at(value) || heap.states_unequal(value, Term::NIL) => {
                    settings.push(Setting::NotNil(var))
                }
                Sort::Int => settings.push(Setting::Varies(var)),
                _ => {}
            }
        }
        let mut cell = heap.cell_at(root.into());
        for (depth, &hop) in hops.iter().enumerate() {
            let (Some(at), Hop::Field(field)) = (cell, hop) else { break };
            let tags = at.fields().iter().filter(|&&(tag, value)| {
                tag.sort() != Sort::Word && value.is_constant() && self.abstraction.keeps_content(tag, value)
            });
            settings.extend(tags.map(|&(tag, value)| Setting::Tag(depth, tag, value)));
            cell = at.get(field).and_then(|content| heap.cell_at(content));
        }
        settings
    }

    /// The claim to the cell at `path` in states like `heap`. With `whole_list`, a link stands for any
    /// number, or where there are predicates for the whole structure.
    pub fn claim(&self, heap: &Heap, path: &Path, whole_list: bool) -> Claim {
        let hop =
            |&field: &Field| if whole_list && field == Field::NEXT { Hop::Chain } else { Hop::Field(field) };
        let hops = match self.abstraction.structures.filter(|_| whole_list) {
            Some(structures) if path.fields.iter().any(|&it| structures.is_back_pointer(it)) => {
                vec![Hop::Anywhere]
            }
            Some(_) => vec![Hop::Structure],
            None => {
                path.fields.iter().map(hop).dedup_by(|a, b| *a == Hop::Chain && *b == Hop::Chain).collect()
            }
        };
        Claim { heir: self.heir, root: path.root, settings: self.settings(heap, path.root, &hops), hops }
    }

    /// The starts of the cells and segments of `heap` that `claims` give to the heir. The thread
    /// goes on to use the `named` values.
    pub fn claimed(&self, claims: &Claims, heap: &Heap, named: &[Term]) -> Vec<Term> {
        let first =
            Claim { heir: self.heir, root: Var::free(0, Sort::Word), hops: Vec::new(), settings: Vec::new() };
        let mut starts = Vec::new();
        for claim in claims.range(first..).take_while(|claim| claim.heir == self.heir) {
            let mut reached = vec![heap.resolve(claim.root.into())];
            let holds = |setting: &Setting, present: &[Setting]| match *setting {
                Setting::Ghost(var, value) => has_value(heap, var, value),
                Setting::Out(total) => !has_value(heap, total, Term::Int(0)),
                Setting::Leaving(region) => {
                    self.place == Some(self.abstraction.program.regions[region].site.span)
                }
                Setting::Starting => self.place.is_none(),
                _ => present.contains(setting),
            };
            let applies =
                |present: Vec<Setting>| claim.settings.iter().all(|setting| holds(setting, &present));
            if !heap.starts_at(reached[0]) || !applies(self.settings(heap, claim.root, &claim.hops)) {
                continue;
            }
            for &hop in &claim.hops {
                starts.extend(&reached);
                reached = match hop {
                    Hop::Field(field) => reached.iter().filter_map(|&at| content(heap, at, field)).collect(),
                    Hop::Chain => reached
                        .iter()
                        .flat_map(|&at| {
                            std::iter::successors(Some(at), |&at| content(heap, at, Field::NEXT))
                                .take(heap.size() + 1)
                        })
                        .collect(),
                    Hop::Structure => self
                        .abstraction
                        .structures
                        .map(|it| it.hanging_on(heap, &reached, Spared::Payloads(named)))
                        .unwrap_or_default(),
                    Hop::Anywhere => {
                        let mut connected = heap.conjuncts().clone();
                        connected.split_off_unreachable(|term| reached.contains(&term));
                        connected.starts().collect()
                    }
                };
            }
            starts.extend(reached);
        }
        starts
    }

    /// Claims to the cells of `heap` that the heir's variables reach and that are not among the `claimed`.
    pub fn unclaimed(&self, heap: &Heap, claimed: &[Term]) -> Vec<Claim> {
        let mut open = self.variables.iter().rev().map(|&var| Path::of(var)).collect_vec();
        let (mut seen, mut found) = (Vec::new(), Vec::new());
        while let Some(path) = open.pop() {
            let Target::Term(at) = path.target(heap) else { continue };
            if !heap.starts_at(at) || seen.contains(&at) {
                continue;
            }
            seen.push(at);
            if !claimed.contains(&at) {
                let starts_list = content(heap, at, Field::NEXT).is_some();
                found.push(self.claim(
                    heap,
                    &if starts_list { path.then(Field::NEXT) } else { path.clone() },
                    true,
                ));
            }
            open.extend(
                heap.cell_at(at)
                    .into_iter()
                    .flat_map(|cell| cell.fields())
                    .map(|&(field, _)| path.then(field)),
            );
        }
        found
    }
}

/// What the cell at `at` holds in `field`, or where the segment from there ends.
fn content(heap: &Heap, at: Term, field: Field) -> Option<Term> {
    let end = || {
        heap.segments
            .iter()
            .find(|segment| segment.from == at && field == Field::NEXT)
            .map(|segment| segment.to)
    };
    heap.cell_at(at).and_then(|cell| cell.get(field)).or_else(end)
}

/// A ghost that a thread never touches has the value that it started with.
fn has_value(heap: &Heap, var: Var, value: Term) -> bool {
    heap.resolve(var.into()) == value
        || !heap.mentions(var)
        || var.sort() == Sort::Int && heap.conjuncts().integers().implies(&Atom::Eq(var.into(), value).into())
}

/// `heap` in two: what it owns of the cells and segments with these starts, and the rest. Both keep
/// all facts. Of the cell at an address, only the fields that `is_wanted` selects are taken; it is asked with
/// `None` for those that `named` does not list.
pub fn cut(
    heap: &Heap,
    starts: &[Term],
    named: &[Field],
    is_wanted: impl Fn(Term, Option<Field>) -> bool,
) -> (Conjuncts, Conjuncts) {
    let mut rest = heap.conjuncts().clone();
    rest.spell_out_addresses();
    let mut share = rest.split_off(|start| starts.contains(&start));
    if share.has_permissions() || !named.is_empty() {
        rest.calls.extend(share.calls.extract_if(.., |call| call.predicate().lender().is_some()));
        for cell in std::mem::take(&mut share.cells) {
            let held = cell.permission();
            let access = |field, held| {
                if held == Access::Own && is_wanted(cell.address, field) { held } else { Access::Denied }
            };
            let fields = held.exceptions().iter().map(|it| it.0).chain(named.iter().copied());
            let taken = fields.fold(Permission::uniform(access(None, held.rest())), |all, it| {
                all.with(it, access(Some(it), held.to(it)))
            });
            rest.cells.extend(held.minus(&taken).and_then(|left| cell.clone().under(left)));
            share.cells.extend(cell.under(taken));
        }
    }
    (share.pure, share.linear) = (rest.pure.clone(), rest.linear.clone());
    (share, rest)
}

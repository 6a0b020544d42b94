//! The failing path: how each state of a forward run came about, and what a missing cell was
//! called at each earlier point.

use std::collections::VecDeque;
use std::rc::Rc;

use biabduce_prover::{Field, Heap, Sort, Term, Var};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use crate::csl::code::{Primitive, Step};
use crate::csl::{Heir, State};
use crate::lang::{Id, RegionId, Site, Table, ids};

ids! {
    Mark,
}

/// A cell, named by a variable and the fields that lead from it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub root: Var,
    pub fields: SmallVec<[Field; 4]>,
}

/// Longer paths come from walking a structure that lists cannot describe.
const LONGEST_PATH: usize = 8;

/// Where a path leads in a heap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Term(Term),
    /// Into a segment or a call, or past it.
    Segment,
    Unknown,
}

impl Path {
    pub fn of(root: Var) -> Path {
        Path { root, fields: SmallVec::new() }
    }

    pub fn then(&self, field: Field) -> Path {
        Path { root: self.root, fields: self.fields.iter().copied().chain([field]).collect() }
    }

    /// Where the first `steps` fields lead.
    pub fn follow(&self, heap: &Heap, steps: usize) -> Target {
        let mut at = heap.resolve(self.root.into());
        for &field in &self.fields[..steps] {
            match heap.cell_at(at).and_then(|cell| cell.get(field)) {
                Some(next) => at = next,
                None if field == Field::NEXT && heap.segments.iter().any(|segment| segment.from == at) => {
                    return Target::Segment;
                }
                None if heap.calls().iter().any(|call| call.entries().any(|entry| entry == at)) => {
                    return Target::Segment;
                }
                None => return Target::Unknown,
            }
        }
        Target::Term(at)
    }

    pub fn target(&self, heap: &Heap) -> Target {
        self.follow(heap, self.fields.len())
    }

    /// Whether `heap` has the cell, or may have it within a segment.
    pub fn is_owned(&self, heap: &Heap) -> bool {
        match self.target(heap) {
            Target::Term(term) => heap.starts_at(term),
            target => target == Target::Segment,
        }
    }

    fn rooted_at(&self, root: Term, before: Option<Field>, skip: usize) -> Option<Path> {
        let fields: SmallVec<_> = before.into_iter().chain(self.fields[skip..].iter().copied()).collect();
        (fields.len() <= LONGEST_PATH).then_some(Path { root: root.var()?, fields })
    }

    /// What the cell was called before `primitive` ran in `heap`. `None` if it had no name, or ceased to be.
    fn before(&self, primitive: Primitive, heap: Option<&Heap>) -> Option<Path> {
        let reaches = |steps, address| {
            heap.is_some_and(|heap| self.follow(heap, steps) == Target::Term(heap.resolve(address)))
        };
        match primitive {
            Primitive::Copy(target, source) if target == self.root => self.rooted_at(source, None, 0),
            Primitive::Load(target, address, field) if target == self.root => {
                self.rooted_at(address, Some(field), 0)
            }
            Primitive::Dispose(address) if reaches(self.fields.len(), address) => None,
            Primitive::Store(address, field, value) => {
                let through = (0..self.fields.len())
                    .find(|&steps| self.fields[steps] == field && reaches(steps, address));
                through.map_or_else(|| Some(self.clone()), |steps| self.rooted_at(value, None, steps + 1))
            }
            _ => (primitive.target() != Some(self.root)).then(|| self.clone()),
        }
    }
}

/// The cells that `goals` speak of and `heap` does not have.
pub fn missing(heap: &Heap, goals: &[Heap], is_variable: impl Fn(Var) -> bool) -> Vec<Path> {
    let mut found = Vec::new();
    for goal in goals {
        let mut open: Vec<(Path, Term)> = goal
            .free_vars()
            .filter(|&var| is_variable(var))
            .map(|var| (Path::of(var), goal.resolve(var.into())))
            .collect();
        let mut seen = FxHashSet::default();
        while let Some((path, term)) = open.pop() {
            if !goal.starts_at(term) || !seen.insert((path.root, term)) {
                continue;
            }
            let mut last = path.clone();
            if goal.cell_at(term).is_none() {
                while last.fields.len() < LONGEST_PATH
                    && last.is_owned(heap)
                    && last.target(heap) != Target::Segment
                {
                    last = last.then(Field::NEXT);
                }
            }
            if !last.is_owned(heap)
                && !matches!(last.target(heap), Target::Term(term) if term.is_constant())
                && !found.contains(&last)
            {
                found.push(last);
            } else if let Some(cell) = goal.cell_at(term) {
                open.extend(cell.fields().iter().map(|&(field, content)| (path.then(field), content)));
            }
        }
    }
    found
}

/// A state at the moment when a share was cut from it.
pub struct Donor {
    pub heap: Heap,
    pub mark: Mark,
    pub heir: Heir,
    /// The region that was left, or the end of `init`.
    pub site: Site,
    /// The starts of the cells and structures that the heir got.
    pub given: Vec<Term>,
}

impl Donor {
    /// Whether the heir got the cell at `path`, or the structure that it lies in.
    pub fn has_given(&self, path: &Path) -> bool {
        let known = (0..=path.fields.len()).rev().map(|steps| path.follow(&self.heap, steps));
        let mut terms = known.filter_map(|it| if let Target::Term(term) = it { Some(term) } else { None });
        terms.next().is_some_and(|it| self.given.contains(&it))
    }
}

/// Why a way back ends.
#[derive(Clone, Copy)]
pub enum End {
    Disposed(Site),
    Given(Site, Heir),
    /// The thread still had the cell there.
    Had(Site),
}

pub enum Link<'a> {
    Start,
    /// A write or a `dispose` keeps the heap that it ran in.
    Primitive(Primitive, Option<Box<Heap>>, Site),
    Equal(Var, Var),
    /// Another path has merged with this one.
    Joined(Mark),
    /// A region was passed by its spec.
    Region(RegionId),
    /// A region was entered, or a thread started, with a share that came from this donor.
    Received(Heir, Rc<Donor>, Option<&'a Step>),
    /// A resource was left.
    Gave(Rc<Donor>),
    /// A procedure started. Each formal is paired with its actual in the call that first did so.
    Entered(Vec<(Var, Var)>),
    Returned(Vec<(Var, Var)>, Mark),
}

pub struct Trail<'a>(Table<Mark, (Mark, Link<'a>)>);

/// A point on a way back, and what the missing cell is called there.
#[derive(Clone)]
pub struct Lead<T> {
    pub mark: Mark,
    pub path: Path,
    /// The calls that the way has gone back into.
    calls: Vec<Mark>,
    pub cargo: T,
}

impl<T> Lead<T> {
    pub fn new(mark: Mark, path: Path, cargo: T) -> Lead<T> {
        Lead { mark, path, calls: Vec::new(), cargo }
    }
}

/// A walk back along the trail that stops wherever the cell could have changed hands.
pub struct Walk<T> {
    open: VecDeque<Lead<T>>,
    seen: FxHashSet<(Mark, Option<Mark>, Path)>,
    pub ends: Vec<End>,
    /// Where the pointer was last read from a field.
    pub load: Option<(Site, Field)>,
}

impl<T: Clone> Walk<T> {
    pub fn new(leads: impl IntoIterator<Item = Lead<T>>) -> Walk<T> {
        Walk { open: leads.into_iter().collect(), seen: FxHashSet::default(), ends: Vec::new(), load: None }
    }

    /// Goes on from before the link that `lead` stopped at.
    pub fn pass(&mut self, trail: &Trail, lead: Lead<T>) {
        self.open.push_front(Lead { mark: trail.0[lead.mark].0, ..lead });
    }

    /// Takes up `lead` once all present ones are spent.
    pub fn defer(&mut self, lead: Lead<T>) {
        self.open.push_back(lead);
    }

    /// The next stop: a [`Link::Region`] or a [`Link::Received`].
    pub fn next<'t>(
        &mut self,
        trail: &'t Trail<'t>,
        is_global: impl Fn(Var) -> bool,
    ) -> Option<(Lead<T>, &'t Link<'t>)> {
        while let Some(mut lead) = self.open.pop_front() {
            if !self.seen.insert((lead.mark, lead.calls.last().copied(), lead.path.clone())) {
                continue;
            }
            let (earlier, link) = &trail.0[lead.mark];
            let root = lead.path.root;
            lead.mark = match link {
                Link::Region(_) | Link::Received(..) => return Some((lead, link)),
                Link::Start => continue,
                Link::Gave(donor) if matches!(lead.path.target(&donor.heap), Target::Term(term) if donor.heap.starts_at(term)) =>
                {
                    let is_given = donor.has_given(&lead.path);
                    self.ends.push(if is_given {
                        End::Given(donor.site, donor.heir)
                    } else {
                        End::Had(donor.site)
                    });
                    continue;
                }
                Link::Gave(_) => *earlier,
                &Link::Joined(mark) => {
                    self.open.push_front(Lead { mark, ..lead.clone() });
                    *earlier
                }
                &Link::Primitive(primitive, ref heap, site) => {
                    if let Primitive::Load(target, _, field) = primitive
                        && target == root
                    {
                        self.load.get_or_insert((site, field));
                    }
                    let Some(path) = lead.path.before(primitive, heap.as_deref()) else {
                        match primitive {
                            Primitive::Dispose(_) => self.ends.push(End::Disposed(site)),
                            Primitive::New(_) if lead.path.fields.is_empty() => {
                                self.ends.push(End::Had(site))
                            }
                            // What is known of a number comes from its operands.
                            Primitive::Compute(..) if root.sort() == Sort::Int => {
                                self.open.extend(primitive.operands().map(|it| Lead {
                                    mark: *earlier,
                                    path: Path::of(it),
                                    ..lead.clone()
                                }))
                            }
                            _ => {}
                        }
                        continue;
                    };
                    lead.path = path;
                    *earlier
                }
                &Link::Equal(a, b) => {
                    let alias = [(a, b), (b, a)].into_iter().find(|&(one, _)| one == root);
                    self.open.extend(alias.map(|(_, root)| Lead {
                        mark: *earlier,
                        path: Path { root, ..lead.path.clone() },
                        ..lead.clone()
                    }));
                    *earlier
                }
                Link::Returned(bindings, exit) => {
                    match bindings.iter().find(|&&(_, actual)| actual == root) {
                        None if !is_global(root) => *earlier,
                        formal => {
                            lead.path.root = formal.map_or(root, |&(formal, _)| formal);
                            lead.calls.push(lead.mark);
                            *exit
                        }
                    }
                }
                Link::Entered(first) => {
                    let (earlier, bindings) = match lead.calls.pop().map(|call| &trail.0[call]) {
                        Some((before, Link::Returned(bindings, _))) => (before, bindings),
                        _ => (earlier, first),
                    };
                    lead.path.root = bindings
                        .iter()
                        .find(|&&(formal, _)| formal == root)
                        .map_or(root, |&(_, actual)| actual);
                    *earlier
                }
            };
            self.open.push_front(lead);
        }
        None
    }
}

impl<'a> Trail<'a> {
    pub fn new() -> Self {
        let mut links = Table::default();
        links.push((Trail::start(), Link::Start));
        Trail(links)
    }

    pub fn start() -> Mark {
        Mark::new(0)
    }

    /// A state for each disjunct, with no past.
    pub fn starts(disjuncts: &[Heap]) -> Vec<State<Mark>> {
        disjuncts.iter().map(|heap| State { heap: heap.clone(), tag: Trail::start() }).collect()
    }

    /// The mark of a state that has got a share, from any of the `donors`.
    pub fn received(
        &mut self,
        from: Mark,
        heir: Heir,
        donors: &[Rc<Donor>],
        region: Option<&'a Step>,
    ) -> Mark {
        let mut last = None;
        for donor in donors.iter().rev() {
            let mark = self.extend(from, Link::Received(heir, donor.clone(), region));
            last = Some(last.map_or(mark, |other| self.extend(mark, Link::Joined(other))));
        }
        last.unwrap_or(from)
    }

    pub fn extend(&mut self, from: Mark, link: Link<'a>) -> Mark {
        self.0.push((from, link))
    }
}

//! A hypothesis as a graph: classes of equal terms, joined by cells and segments.
//!
//! Every operation on a [`Context`] is exact, so the cases of a split together have the models
//! of the whole, and no others.

mod classes;
mod extract;
mod order;
mod search;
mod split;

use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub(crate) use classes::Node;
use classes::{Classes, Lists};
pub(crate) use search::Store;
pub(crate) use split::Split;

use crate::{Atom, Constraint, Field, Heap, Sort, Term, Var};

/// A cell or segment of the hypothesis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EdgeId(pub u32);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Edge {
    pub from: Node,
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Shape {
    /// Its contents are `Context::contents[first..][..fields.len()]`.
    Cell {
        first: u32,
    },
    Segment {
        to: Node,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Literal {
    Eq(Node, Node),
    Ne(Node, Node),
    /// Both are integers, and the first plus the gap is at most the second.
    Le(Node, Node, i64),
    Integer(Node),
    Address(Node),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Any,
    Integer,
    Address,
}

/// What is known of a class; valid at its root.
#[derive(Clone, Copy)]
struct Facts {
    kind: Kind,
    constant: Option<Node>,
    /// The edge known to allocate it.
    owner: Option<EdgeId>,
}

impl Facts {
    /// No further segment can start here.
    fn is_closed(self) -> bool {
        self.owner.is_some() || self.kind == Kind::Integer
    }
}

/// The assumptions contradict each other.
#[derive(Debug)]
pub(crate) struct Conflict;

/// What all cases of one question share.
struct Signature {
    nodes: FxHashMap<Term, Node>,
    /// Every cell gets a node for each of these.
    fields: Vec<Field>,
    /// The constraints of the hypothesis. No goal has any.
    linear: Vec<Constraint>,
}

#[derive(Clone)]
pub(crate) struct Context {
    signature: Rc<Signature>,
    terms: Vec<Term>,
    next_existential: u32,
    classes: Classes,
    facts: Vec<Facts>,
    edges: Vec<Edge>,
    contents: Vec<Node>,
    segments_from: Lists<EdgeId>,
    unequal_to: Lists<Node>,
    unequal: Vec<(Node, Node)>,
    orders: Vec<(Node, Node, i64)>,
    /// Each node is known to be no cell of that segment.
    outside: Vec<(EdgeId, Node)>,
    junk: bool,
}

const FALSE: Node = Node(0);
const TRUE: Node = Node(1);
const NIL: Node = Node(2);

impl Context {
    /// The graph of `heap`, with nodes for all that `goals` mention. `None` if plainly unsatisfiable.
    pub fn new(heap: &Heap, goals: &[Heap]) -> Option<Context> {
        let mut terms = Vec::with_capacity(16);
        let mut nodes = FxHashMap::with_capacity_and_hasher(14, Default::default());
        let mut fields = Vec::new();
        let mut name = |term: Term| {
            nodes.entry(term).or_insert_with(|| {
                terms.push(term);
                Node(terms.len() as u32 - 1)
            });
        };
        [Term::Bool(false), Term::Bool(true), Term::NIL].into_iter().for_each(&mut name);
        for (index, side) in std::iter::once(heap).chain(goals).enumerate() {
            let all = side.spatial_terms().chain(side.pure.iter().flat_map(|atom| atom.terms()));
            let summed = side.linear().iter().flat_map(Constraint::vars).map(Term::Var);
            all.chain(summed).filter(|term| index == 0 || term.existential().is_none()).for_each(&mut name);
            fields.extend(side.cells.iter().flat_map(|cell| cell.fields()).map(|&(field, _)| field));
            fields.extend(side.segments.first().map(|_| Field::NEXT));
        }
        fields.sort_unstable();
        fields.dedup();
        let room = terms.len() + heap.cells.len() * fields.len();
        let mut context = Context {
            signature: Rc::new(Signature { nodes, fields, linear: heap.linear().to_vec() }),
            terms: Vec::with_capacity(room),
            next_existential: heap.existential_bound(),
            classes: Classes::with_capacity(room),
            facts: Vec::with_capacity(room),
            edges: Vec::with_capacity(heap.size()),
            contents: Vec::new(),
            segments_from: Lists::default(),
            unequal_to: Lists::default(),
            unequal: Vec::new(),
            orders: Vec::new(),
            outside: Vec::new(),
            junk: heap.junk,
        };
        terms.into_iter().for_each(|term| _ = context.add_node(term));
        context.load(heap).ok()?;
        Some(context)
    }

    fn load(&mut self, heap: &Heap) -> Result<(), Conflict> {
        for cell in &heap.cells {
            let shape = self.cell_shape(|context, field| cell.get(field).map(|term| context.node(term)));
            let edge = self.add_edge(self.node(cell.address), shape)?;
            self.allocate(edge)?;
        }
        for segment in &heap.segments {
            let edge =
                self.add_edge(self.node(segment.from), Shape::Segment { to: self.node(segment.to) })?;
            if heap.states_unequal(segment.from, segment.to) {
                self.allocate(edge)?;
            }
        }
        heap.pure
            .iter()
            .try_for_each(|&atom| self.assume(literal(atom, atom.terms().map(|term| self.node(term)))))
    }

    fn add_node(&mut self, term: Term) -> Node {
        let node = self.classes.add();
        self.terms.push(term);
        let kind = if term.sort() == Sort::Int { Kind::Integer } else { Kind::Any };
        self.facts.push(Facts { kind, constant: term.is_constant().then_some(node), owner: None });
        node
    }

    fn fresh_node(&mut self, sort: Sort) -> Node {
        self.next_existential += 1;
        self.add_node(Var::existential(self.next_existential - 1, sort).into())
    }

    fn cell_shape(&mut self, known: impl Fn(&Context, Field) -> Option<Node>) -> Shape {
        let first = self.contents.len() as u32;
        for index in 0..self.signature.fields.len() {
            let field = self.signature.fields[index];
            let node = known(self, field).unwrap_or_else(|| self.fresh_node(field.sort()));
            self.contents.push(node);
        }
        Shape::Cell { first }
    }

    fn add_edge(&mut self, from: Node, shape: Shape) -> Result<EdgeId, Conflict> {
        let edge = EdgeId(self.edges.len() as u32);
        self.edges.push(Edge { from, shape });
        if let Shape::Segment { to } = shape {
            self.segments_from.push(from, edge);
            if self.facts(from).is_closed() {
                self.merge(smallvec::smallvec![(from, to)])?;
            }
        }
        Ok(edge)
    }

    /// The node of a term that the hypothesis or a goal mentions.
    pub fn node(&self, term: Term) -> Node {
        self.signature.nodes[&term]
    }

    pub fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        (0..self.terms.len() as u32).map(Node)
    }

    pub fn sort(&self, node: Node) -> Sort {
        self.terms[node.index()].sort()
    }

    pub fn truth_values(&self) -> [Node; 2] {
        [FALSE, TRUE]
    }

    pub fn edge(&self, edge: EdgeId) -> Edge {
        self.edges[edge.0 as usize]
    }

    pub fn edge_ids(&self) -> impl Iterator<Item = EdgeId> + use<> {
        (0..self.edges.len() as u32).map(EdgeId)
    }

    pub fn has_field(&self, field: Field) -> bool {
        self.signature.fields.contains(&field)
    }

    pub fn has_junk(&self) -> bool {
        self.junk
    }

    /// A measure of the work that copying or scanning it takes.
    pub fn weight(&self) -> usize {
        self.terms.len()
            + self.edges.len()
            + self.unequal.len()
            + self.orders.len()
            + 4 * self.signature.linear.len()
    }

    pub fn root(&self, node: Node) -> Node {
        self.classes.find(node)
    }

    pub fn same(&self, a: Node, b: Node) -> bool {
        self.root(a) == self.root(b)
    }

    fn facts(&self, node: Node) -> Facts {
        self.facts[self.root(node).index()]
    }

    pub fn owner(&self, node: Node) -> Option<EdgeId> {
        self.facts(node).owner
    }

    pub fn is_integer(&self, node: Node) -> bool {
        self.facts(node).kind == Kind::Integer
    }

    /// The content of a field of a cell, or the end of a segment.
    pub fn content(&self, edge: EdgeId, field: Field) -> Option<Node> {
        match self.edge(edge).shape {
            Shape::Cell { first } => {
                Some(self.contents[first as usize + self.signature.fields.binary_search(&field).ok()?])
            }
            Shape::Segment { to } => (field == Field::NEXT).then_some(to),
        }
    }

    /// The end of `edge`, if it is a segment that is not known to be empty.
    pub fn open_end(&self, edge: EdgeId) -> Option<Node> {
        match self.edge(edge) {
            Edge { from, shape: Shape::Segment { to } } if !self.same(from, to) => Some(to),
            _ => None,
        }
    }

    /// The segments that start in the class of `node` and are not known to be empty, with their ends.
    pub fn segments_at(&self, node: Node) -> impl Iterator<Item = (EdgeId, Node)> + '_ {
        let all = self.classes.members(node).flat_map(|member| self.segments_from.of(member));
        all.filter_map(|edge| Some((edge, self.open_end(edge)?)))
    }

    pub fn is_outside(&self, edge: EdgeId, node: Node) -> bool {
        self.outside.iter().any(|&(e, other)| e == edge && self.same(node, other))
    }

    /// Whether the two classes differ for a reason that takes no search.
    fn apart(&self, a: Node, b: Node) -> bool {
        let (a, b) = self.classes.by_size(self.root(a), self.root(b));
        let (x, y) = (self.facts[a.index()], self.facts[b.index()]);
        a != b
            && (x.constant.is_some() && y.constant.is_some()
                || x.owner.is_some() && y.owner.is_some()
                || x.kind != y.kind && x.kind != Kind::Any && y.kind != Kind::Any
                || self
                    .classes
                    .members(a)
                    .flat_map(|member| self.unequal_to.of(member))
                    .any(|n| self.root(n) == b))
    }

    /// Whether `literal` holds for a reason that takes no search.
    pub fn knows(&self, literal: Literal) -> bool {
        match literal {
            Literal::Eq(a, b) => self.same(a, b),
            Literal::Ne(a, b) => self.apart(a, b),
            Literal::Le(a, b, gap) => {
                self.orders.iter().any(|&(x, y, g)| g >= gap && self.same(a, x) && self.same(b, y))
            }
            Literal::Integer(node) => self.is_integer(node),
            Literal::Address(node) => self.facts(node).kind == Kind::Address,
        }
    }

    /// Adds `literal` and its direct consequences. After a conflict the context is of no use.
    pub fn assume(&mut self, literal: Literal) -> Result<(), Conflict> {
        match literal {
            Literal::Eq(a, b) => self.merge(smallvec::smallvec![(a, b)]),
            Literal::Ne(a, b) if self.same(a, b) => Err(Conflict),
            Literal::Ne(a, b) => {
                for (x, y) in [(a, b), (b, a)] {
                    if let Some(truth @ (FALSE | TRUE)) = self.facts(x).constant {
                        return self.assume(Literal::Eq(y, if truth == TRUE { FALSE } else { TRUE }));
                    }
                }
                self.unequal.push((a, b));
                self.unequal_to.push(a, b);
                self.unequal_to.push(b, a);
                for (x, y) in [(a, b), (b, a)] {
                    let between = self.segments_at(x).find(|&(_, to)| self.same(to, y));
                    between.map_or(Ok(()), |(edge, _)| self.allocate(edge))?;
                }
                Ok(())
            }
            Literal::Le(a, b, gap) => {
                self.orders.push((a, b, gap));
                self.restrict(a, Kind::Integer, None)?;
                self.restrict(b, Kind::Integer, None)
            }
            Literal::Integer(node) => self.restrict(node, Kind::Integer, None),
            Literal::Address(node) => self.restrict(node, Kind::Address, None),
        }
    }

    /// Records that `edge` is not empty.
    fn allocate(&mut self, edge: EdgeId) -> Result<(), Conflict> {
        self.restrict(self.edge(edge).from, Kind::Address, Some(edge))
    }

    fn restrict(&mut self, node: Node, kind: Kind, owner: Option<EdgeId>) -> Result<(), Conflict> {
        let before = self.facts(node);
        if before.kind != Kind::Any && before.kind != kind
            || before.owner.zip(owner).is_some_and(|(a, b)| a != b)
        {
            return Err(Conflict);
        }
        let after = Facts { kind, owner: before.owner.or(owner), ..before };
        let root = self.root(node);
        self.facts[root.index()] = after;
        if before.is_closed() || !after.is_closed() {
            return Ok(());
        }
        let others = self.segments_at(node).filter(|&(edge, _)| Some(edge) != owner);
        self.merge(others.map(|(_, to)| (node, to)).collect())
    }

    /// Merges classes. A segment that starts where no further cell can be is empty, which merges more.
    fn merge(&mut self, mut pending: SmallVec<[(Node, Node); 8]>) -> Result<(), Conflict> {
        while let Some((a, b)) = pending.pop() {
            if self.same(a, b) {
                continue;
            }
            if self.apart(a, b) {
                return Err(Conflict);
            }
            let (x, y) = (self.facts(a), self.facts(b));
            if x.is_closed() != y.is_closed() {
                let open = if x.is_closed() { b } else { a };
                pending.extend(self.segments_at(open).map(|(_, to)| (open, to)));
            }
            let kind = if x.kind == Kind::Any { y.kind } else { x.kind };
            let root = self.classes.union(a, b);
            self.facts[root.index()] =
                Facts { kind, constant: x.constant.or(y.constant), owner: x.owner.or(y.owner) };
        }
        Ok(())
    }
}

/// The relation of `atom` between two nodes.
pub(crate) fn literal(atom: Atom, [a, b]: [Node; 2]) -> Literal {
    match atom {
        Atom::Eq(..) => Literal::Eq(a, b),
        Atom::Ne(..) => Literal::Ne(a, b),
        Atom::Le(.., gap) => Literal::Le(a, b, gap),
    }
}

//! Union-find that can list a class, and per-node lists. Both are flat, so a copy is cheap.

/// A term of the question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Node(pub u32);

impl Node {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy)]
struct Entry {
    root: Node,
    size: u32,
    /// The members of a class form a ring.
    next: Node,
}

#[derive(Clone)]
pub(super) struct Classes(Vec<Entry>);

impl Classes {
    pub fn with_capacity(nodes: usize) -> Classes {
        Classes(Vec::with_capacity(nodes))
    }

    pub fn add(&mut self) -> Node {
        let node = Node(self.0.len() as u32);
        self.0.push(Entry { root: node, size: 1, next: node });
        node
    }

    pub fn find(&self, node: Node) -> Node {
        self.0[node.index()].root
    }

    /// Two roots, that of the smaller class first.
    pub fn by_size(&self, a: Node, b: Node) -> (Node, Node) {
        if self.0[a.index()].size <= self.0[b.index()].size { (a, b) } else { (b, a) }
    }

    /// Joins two different classes and returns the root.
    pub fn union(&mut self, a: Node, b: Node) -> Node {
        let (small, large) = self.by_size(self.find(a), self.find(b));
        let mut member = small;
        for _ in 0..self.0[small.index()].size {
            self.0[member.index()].root = large;
            member = self.0[member.index()].next;
        }
        let (s, l) = (self.0[small.index()], self.0[large.index()]);
        self.0[small.index()].next = l.next;
        self.0[large.index()] = Entry { root: large, size: s.size + l.size, next: s.next };
        large
    }

    pub fn members(&self, node: Node) -> impl Iterator<Item = Node> + '_ {
        std::iter::successors(Some(node), move |at| {
            Some(self.0[at.index()].next).filter(|&next| next != node)
        })
    }
}

/// A growing list for each node.
#[derive(Clone)]
pub(super) struct Lists<T> {
    heads: Vec<Option<u32>>,
    links: Vec<(T, Option<u32>)>,
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Lists { heads: Vec::new(), links: Vec::new() }
    }
}

impl<T: Copy> Lists<T> {
    pub fn push(&mut self, node: Node, item: T) {
        if self.heads.len() <= node.index() {
            self.heads.resize(node.index() + 8, None);
        }
        let older = self.heads[node.index()].replace(self.links.len() as u32);
        self.links.push((item, older));
    }

    pub fn of(&self, node: Node) -> impl Iterator<Item = T> + '_ {
        let head = self.heads.get(node.index()).copied().flatten();
        std::iter::successors(head, |&at| self.links[at as usize].1).map(|at| self.links[at as usize].0)
    }
}

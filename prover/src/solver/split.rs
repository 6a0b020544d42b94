//! Case distinctions on a hypothesis.

use smallvec::SmallVec;

use super::{Conflict, Context, EdgeId, Literal, Node, Shape};
use crate::{Field, Sort};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Split {
    /// The literal fails, or holds.
    On(Literal),
    /// The node is a cell of the segment, or is not.
    Inside(EdgeId, Node),
    /// Names the first cell of a segment that is not empty.
    First(EdgeId),
    /// Names the last cell of a segment that is not empty.
    Last(EdgeId),
}

impl Split {
    /// Whether it adds nodes, so that it could go on for ever.
    pub fn unfolds(self) -> bool {
        matches!(self, Split::First(_) | Split::Last(_))
    }
}

impl Context {
    /// The ways in which `literal` can fail.
    pub fn negations(&self, literal: Literal) -> SmallVec<[Literal; 3]> {
        match literal {
            Literal::Eq(a, b) => smallvec::smallvec![Literal::Ne(a, b)],
            Literal::Ne(a, b) => smallvec::smallvec![Literal::Eq(a, b)],
            Literal::Le(a, b, gap) => {
                let addresses =
                    [a, b].into_iter().filter(|&node| !self.is_integer(node)).map(Literal::Address);
                addresses.chain([Literal::Le(b, a, 1i64.saturating_sub(gap))]).collect()
            }
            Literal::Integer(node) => smallvec::smallvec![Literal::Address(node)],
            Literal::Address(node) => smallvec::smallvec![Literal::Integer(node)],
        }
    }

    /// The cases of `split`, the one most likely to refute the goal first, each with the literal
    /// that it assumes.
    pub fn cases(&self, split: Split) -> Vec<(Context, Option<Literal>)> {
        let case = |change: &dyn Fn(&mut Context) -> Result<(), Conflict>| {
            let mut case = self.clone();
            change(&mut case).ok().map(|()| case)
        };
        let unnamed =
            |cases: &mut dyn Iterator<Item = Option<Context>>| cases.flatten().map(|c| (c, None)).collect();
        match split {
            Split::On(literal) => {
                let all = self.negations(literal).into_iter().chain([literal]);
                all.filter_map(|literal| Some((case(&|c| c.assume(literal))?, Some(literal)))).collect()
            }
            Split::Inside(edge, node) => {
                let outside = case(&|c| {
                    c.outside.push((edge, node));
                    Ok(())
                });
                unnamed(&mut [case(&|c| c.cut(edge, node).map(drop)), outside].into_iter())
            }
            Split::First(edge) => unnamed(&mut [case(&|c| c.unfold(edge).map(drop))].into_iter()),
            Split::Last(edge) => {
                let last = case(&|c| {
                    let node = c.fresh_node(Sort::Word);
                    let rest = c.cut(edge, node)?;
                    let (next, end) = c.unfold(rest)?;
                    c.assume(Literal::Eq(next, end))
                });
                unnamed(&mut [last].into_iter())
            }
        }
    }

    fn end(&self, edge: EdgeId) -> Result<Node, Conflict> {
        self.open_end(edge).ok_or(Conflict)
    }

    /// Adds a segment that avoids all that `model` avoids.
    fn add_part_of(&mut self, model: EdgeId, from: Node, to: Node) -> Result<EdgeId, Conflict> {
        let part = self.add_edge(from, Shape::Segment { to })?;
        let avoided: Vec<_> =
            self.outside.iter().filter(|&&(e, _)| e == model).map(|&(_, n)| (part, n)).collect();
        self.outside.extend(avoided);
        Ok(part)
    }

    /// Cuts a segment at `node`, one of its cells, and returns the second part.
    fn cut(&mut self, edge: EdgeId, node: Node) -> Result<EdgeId, Conflict> {
        let (from, end) = (self.edge(edge).from, self.end(edge)?);
        self.assume(Literal::Ne(from, end))?;
        // The first part may be empty, so it no longer vouches for its start.
        let root = self.root(from);
        self.facts[root.index()].owner = None;
        self.edges[edge.0 as usize].shape = Shape::Segment { to: node };
        let rest = self.add_part_of(edge, node, end)?;
        self.outside.push((edge, end));
        self.assume(Literal::Ne(node, end))?;
        self.allocate(rest)?;
        Ok(rest)
    }

    /// Turns a segment into its first cell and a new segment, whose ends it returns.
    fn unfold(&mut self, edge: EdgeId) -> Result<(Node, Node), Conflict> {
        let (from, end) = (self.edge(edge).from, self.end(edge)?);
        self.assume(Literal::Ne(from, end))?;
        self.allocate(edge)?;
        let next = self.fresh_node(Sort::Word);
        self.edges[edge.0 as usize].shape =
            self.cell_shape(|_, field| (field == Field::NEXT).then_some(next));
        self.add_part_of(edge, next, end)?;
        for (_, node) in self.outside.clone().into_iter().filter(|&(e, _)| e == edge) {
            self.assume(Literal::Ne(from, node))?;
        }
        Ok((next, end))
    }
}

//! Arranges the cells of one owner as the predicates of a proof link them.

use std::collections::{BTreeMap, BTreeSet};

use biabduce_prover::{Heap, Predicate, Term};
use itertools::Itertools;

use crate::explore::Shown;
use crate::lang::{FieldId, Id};

/// Where the cell that a field owns is drawn. Of two uses of one field, the later variant counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Link {
    Payload,
    /// The only way on, so the cells stand in a row.
    Onward,
    /// One of several ways on.
    Branch,
}

/// The fields through which a cell owns others. A back pointer is none.
#[derive(Default)]
pub struct Links(BTreeMap<FieldId, Link>);

pub struct Node<'s> {
    pub cell: u32,
    pub fields: &'s [(FieldId, Shown)],
    /// For each branch and payload, the row that hangs there. It may be empty.
    pub below: Vec<(FieldId, Vec<Node<'s>>)>,
}

type Cells<'s> = BTreeMap<u32, &'s [(FieldId, Shown)]>;

impl Links {
    pub fn of(predicates: &[Predicate]) -> Links {
        let mut links = Links::default();
        for predicate in predicates {
            predicate.rules().iter().for_each(|rule| links.learn(predicate, rule));
        }
        links
    }

    fn learn(&mut self, predicate: &Predicate, rule: &Heap) {
        let own = rule.calls().iter().filter(|call| call.predicate() == predicate);
        let onward = own.filter_map(|call| call.start()).collect_vec();
        let owned: Vec<Term> = (rule.calls().iter().filter_map(|call| call.start()))
            .chain(rule.segments.iter().map(|segment| segment.from))
            .chain(rule.cells.iter().map(|cell| cell.address))
            .filter(|&term| !predicate.formals().contains(&term))
            .collect();
        let fields = rule.cells.iter().flat_map(|cell| cell.fields());
        let found = fields.filter(|(_, value)| owned.contains(value)).map(|(field, value)| {
            let link = match (onward.contains(value), onward.len()) {
                (false, _) => Link::Payload,
                (true, 1) => Link::Onward,
                (true, _) => Link::Branch,
            };
            (FieldId::new(field.index() as usize), link)
        });
        let of_lists = (!rule.segments.is_empty()).then_some((FieldId::NEXT, Link::Onward));
        for (field, link) in found.chain(of_lists) {
            self.0.entry(field).and_modify(|known| *known = link.max(*known)).or_insert(link);
        }
    }

    /// Whether some cell is drawn below another.
    pub fn has_levels(&self) -> bool {
        self.0.values().any(|&link| link != Link::Onward)
    }

    /// Each cell once, in rows. A ring starts at its oldest cell.
    pub fn arrange<'s>(&self, mut cells: Cells<'s>) -> Vec<Vec<Node<'s>>> {
        let targets =
            cells.values().flat_map(|fields| fields.iter()).filter_map(|&(field, shown)| match shown {
                Shown::Cell(cell) if self.0.contains_key(&field) => Some(cell),
                _ => None,
            });
        let targets: BTreeSet<u32> = targets.collect();
        let starts = cells.keys().copied().sorted_by_key(|cell| targets.contains(cell));
        let rows = starts.map(|start| self.row(Shown::Cell(start), &mut cells));
        rows.filter(|row| !row.is_empty()).collect()
    }

    fn row<'s>(&self, start: Shown, cells: &mut Cells<'s>) -> Vec<Node<'s>> {
        let (mut row, mut ahead) = (Vec::new(), vec![start]);
        while let Some(shown) = ahead.pop() {
            let Shown::Cell(cell) = shown else { continue };
            let Some(fields) = cells.remove(&cell) else { continue };
            let mut below = Vec::new();
            for &(field, shown) in fields.iter().filter(|&&(_, shown)| shown != Shown::Arbitrary) {
                match self.0.get(&field) {
                    Some(Link::Onward) => ahead.push(shown),
                    Some(_) => below.push((field, self.row(shown, cells))),
                    None => {}
                }
            }
            row.push(Node { cell, fields, below });
        }
        row
    }

    /// What a reader calls a row with all below it.
    pub fn noun(&self, row: &[Node]) -> &'static str {
        let mut links = row.iter().flat_map(|node| &node.below);
        match links.any(|(field, _)| self.0[field] == Link::Branch) {
            true => "tree",
            false if row.len() > 1 => "list",
            false => "structure",
        }
    }
}

/// The number of cells in a row and below it.
pub fn size(row: &[Node]) -> usize {
    row.iter().map(|node| 1 + node.below.iter().map(|(_, row)| size(row)).sum::<usize>()).sum()
}

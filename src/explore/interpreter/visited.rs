//! The states seen so far, packed, in the order in which they were found.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use rustc_hash::FxBuildHasher;

#[derive(Default)]
pub struct Visited {
    bytes: Vec<u8>,
    /// For each state, where its bytes end and which state it came from.
    entries: Vec<(u32, u32)>,
    /// A state's number, with part of its hash so that growing need not read the bytes.
    table: HashTable<(u32, u32)>,
}

fn spread(short: u32) -> u64 {
    u64::from(short).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Visited {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, index: usize) -> &[u8] {
        slice(&self.bytes, &self.entries, index)
    }

    /// The states on the way to `index`, last first, without the initial one.
    pub fn ancestry(&self, index: usize) -> impl Iterator<Item = usize> + '_ {
        std::iter::successors(Some(index), |&at| Some(self.entries[at].1 as usize)).take_while(|&at| at != 0)
    }

    /// Gives the number of the state, new or not.
    pub fn insert(&mut self, state: &[u8], parent: usize) -> usize {
        let Visited { bytes, entries, table } = self;
        let hash = FxBuildHasher.hash_one(state);
        let short = (hash ^ hash >> 32) as u32;
        let is_it =
            |&(index, other): &(u32, u32)| other == short && slice(bytes, entries, index as usize) == state;
        match table.entry(spread(short), is_it, |&(_, short)| spread(short)) {
            Entry::Occupied(entry) => entry.get().0 as usize,
            Entry::Vacant(entry) => {
                entry.insert((entries.len() as u32, short));
                bytes.extend_from_slice(state);
                entries.push((bytes.len() as u32, parent as u32));
                entries.len() - 1
            }
        }
    }

    /// The most that it can take while growing from here: the table is then held twice over and once more.
    pub fn memory(&self) -> usize {
        self.bytes.len() + self.entries.len() * 8 + self.table.allocation_size() * 3
    }
}

fn slice<'b>(bytes: &'b [u8], entries: &[(u32, u32)], index: usize) -> &'b [u8] {
    &bytes[index.checked_sub(1).map_or(0, |before| entries[before].0 as usize)..entries[index].0 as usize]
}

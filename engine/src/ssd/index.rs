//! From a key's hash to its place, in hash order and about 18 bytes a key.
//!
//! A slot has the whole hash, so the index grows without the disk, and writes and deletes need not
//! read the key.
//!
//! ```text
//! directory │ leaf │      │ leaf │ leaf │     equal cells of the hash range
//! ```
//!
//! A leaf covers an aligned run of cells and lies in the first. It is a sorted array made of equal
//! chunks, which keeps it nearly full and leaves the allocator no holes.

use super::place::Place;
use crate::expiry::Millis;

const CHUNK: usize = 16;
const MAX_LEAF: usize = 256;

pub(super) type Slot = (u64, Place);
type Chunk = [Slot; CHUNK];

#[derive(Default)]
pub(super) struct Leaf {
    len: usize,
    /// How many of their top bits its hashes share.
    depth: u32,
    /// No deadline here is earlier.
    pub earliest: Millis,
    chunks: [Option<Box<Chunk>>; MAX_LEAF / CHUNK],
}

impl Leaf {
    fn of(slots: impl Iterator<Item = Slot>, depth: u32, earliest: Millis) -> Box<Self> {
        let mut leaf = Box::new(Self { depth, earliest, ..Self::default() });
        slots.for_each(|slot| leaf.insert(leaf.len, slot));
        leaf
    }

    fn memory(&self) -> usize {
        size_of::<Self>().next_multiple_of(32) + self.len.div_ceil(CHUNK) * size_of::<Chunk>()
    }

    #[inline]
    fn slot(&self, at: usize) -> Slot {
        self.chunks[at / CHUNK].as_ref().map_or_else(Slot::default, |chunk| chunk[at % CHUNK])
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.len).map(|at| self.slot(at))
    }

    /// Hashes are spread evenly, so this is a few slots off at most.
    #[inline]
    fn guess(&self, hash: u64) -> usize {
        ((((hash << self.depth) >> 32) * self.len as u64) >> 32) as usize
    }

    /// Where `hash` is, or where it would go.
    #[inline]
    fn search(&self, hash: u64) -> Result<usize, usize> {
        let mut at = self.guess(hash);
        while at > 0 && self.slot(at - 1).0 >= hash {
            at -= 1;
        }
        while at < self.len && self.slot(at).0 < hash {
            at += 1;
        }
        if at < self.len && self.slot(at).0 == hash { Ok(at) } else { Err(at) }
    }

    /// Starts loading the slots that are about to move.
    fn prefetch_from(&self, at: usize) {
        self.chunks[at / CHUNK..]
            .iter()
            .flatten()
            .for_each(|chunk| shale_numa::prefetch_all(&**chunk));
    }

    fn insert(&mut self, at: usize, mut carried: Slot) {
        self.chunks[self.len / CHUNK].get_or_insert_default();
        self.len += 1;
        let mut start = at % CHUNK;
        for chunk in self.chunks[at / CHUNK..].iter_mut().flatten() {
            let last = chunk[CHUNK - 1];
            chunk.copy_within(start..CHUNK - 1, start + 1);
            (chunk[start], carried, start) = (carried, last, 0);
        }
    }

    fn remove(&mut self, at: usize) -> Slot {
        let mut carried = Slot::default();
        for (number, chunk) in self.chunks[at / CHUNK..].iter_mut().enumerate().rev() {
            let (Some(chunk), start) = (chunk, if number == 0 { at % CHUNK } else { 0 }) else {
                continue;
            };
            let first = chunk[start];
            chunk.copy_within(start + 1.., start);
            (chunk[CHUNK - 1], carried) = (carried, first);
        }
        self.len -= 1;
        self.chunks[self.len / CHUNK].take_if(|_| self.len.is_multiple_of(CHUNK));
        carried
    }
}

#[derive(Default)]
pub(super) struct Index {
    /// Empty, or a power of two long.
    directory: Vec<Option<Box<Leaf>>>,
    leaf_memory: usize,
    len: usize,
}

impl Index {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        self.leaf_memory + self.directory.capacity() * size_of::<usize>()
    }

    /// The cell that has the leaf for `hash`.
    #[inline]
    fn cell(&self, hash: u64) -> Option<usize> {
        let mut cell = (((hash >> 32) * self.directory.len() as u64) >> 32) as usize;
        while self.directory.get(cell)?.is_none() {
            cell &= cell - 1;
        }
        Some(cell)
    }

    #[inline]
    fn leaf(&self, hash: u64) -> Option<&Leaf> {
        self.directory[self.cell(hash)?].as_deref()
    }

    /// The first step towards a lookup.
    #[inline]
    pub fn prefetch_leaf(&self, hash: u64) {
        self.leaf(hash).into_iter().for_each(shale_numa::prefetch_all);
    }

    /// The second.
    #[inline]
    pub fn prefetch_chunk(&self, hash: u64) {
        let chunk =
            self.leaf(hash).and_then(|leaf| leaf.chunks[leaf.guess(hash) / CHUNK].as_deref());
        chunk.into_iter().for_each(shale_numa::prefetch_all);
    }

    #[inline]
    pub fn get(&self, hash: u64) -> Option<Place> {
        let leaf = self.leaf(hash)?;
        Some(leaf.slot(leaf.search(hash).ok()?).1)
    }

    /// Adds a slot, or changes the one that is there.
    pub fn put(&mut self, hash: u64, place: Place, deadline: Option<Millis>) {
        if self.directory.is_empty() {
            self.directory.push(None);
            self.install(0, Leaf::of(std::iter::empty(), 0, Millis::MAX));
        }
        while self.leaf(hash).is_some_and(|leaf| leaf.len == MAX_LEAF) {
            self.split(hash);
        }
        let Some(leaf) = self.cell(hash).and_then(|cell| self.directory[cell].as_mut()) else {
            return;
        };
        leaf.earliest = leaf.earliest.min(deadline.unwrap_or(Millis::MAX));
        match leaf.search(hash) {
            Ok(at) => leaf.chunks[at / CHUNK].iter_mut().for_each(|it| it[at % CHUNK].1 = place),
            Err(at) => {
                let before = leaf.memory();
                leaf.prefetch_from(at);
                leaf.insert(at, (hash, place));
                (self.leaf_memory, self.len) =
                    (self.leaf_memory + leaf.memory() - before, self.len + 1);
            }
        }
    }

    pub fn remove(&mut self, hash: u64) -> Option<Place> {
        let cell = self.cell(hash)?;
        let leaf = self.directory[cell].as_mut()?;
        let (before, at) = (leaf.memory(), leaf.search(hash).ok()?);
        leaf.prefetch_from(at);
        let (_, place) = leaf.remove(at);
        (self.leaf_memory, self.len) = (self.leaf_memory + leaf.memory() - before, self.len - 1);
        if self.len == 0 {
            *self = Self::default();
        } else if leaf.len < MAX_LEAF / 4 && leaf.depth > 0 {
            let depth = leaf.depth;
            self.merge(cell, depth);
        }
        Some(place)
    }

    fn install(&mut self, cell: usize, leaf: Box<Leaf>) {
        self.leaf_memory += leaf.memory();
        self.directory[cell] = Some(leaf);
    }

    fn take(&mut self, cell: usize) -> Option<Box<Leaf>> {
        self.directory[cell].take().inspect(|leaf| self.leaf_memory -= leaf.memory())
    }

    #[cold]
    fn split(&mut self, hash: u64) -> Option<()> {
        if self.directory.len() >> self.leaf(hash)?.depth == 1 {
            self.directory = self.directory.drain(..).flat_map(|leaf| [leaf, None]).collect();
        }
        let cell = self.cell(hash)?;
        let leaf = self.take(cell)?;
        for half in 0..2 {
            let slots = leaf.slots().filter(|slot| slot.0 << leaf.depth >> 63 == half as u64);
            let cell = cell + half * (self.directory.len() >> (leaf.depth + 1));
            self.install(cell, Leaf::of(slots, leaf.depth + 1, leaf.earliest));
        }
        Some(())
    }

    /// Joins a sparse leaf with the other half of its run of cells, if they make a small one.
    fn merge(&mut self, cell: usize, depth: u32) -> Option<()> {
        let span = self.directory.len() >> depth;
        let cells = [cell & !span, cell | span];
        let [lower, upper] =
            cells.map(|cell| self.directory[cell].as_ref().filter(|it| it.depth == depth));
        if lower?.len + upper?.len < MAX_LEAF / 8 * 5 {
            let (lower, upper) = (self.take(cells[0])?, self.take(cells[1])?);
            let earliest = lower.earliest.min(upper.earliest);
            self.install(
                cells[0],
                Leaf::of(lower.slots().chain(upper.slots()), depth - 1, earliest),
            );
        }
        Some(())
    }

    /// The slots from `hash` on.
    pub fn slots_from(&self, hash: u64) -> impl Iterator<Item = Slot> {
        let leaves = self.directory[self.cell(hash).unwrap_or(0)..].iter().flatten();
        leaves.flat_map(|leaf| leaf.slots()).skip_while(move |slot| slot.0 < hash)
    }

    /// The leaf that covers `hash`, and where the next one starts.
    pub fn leaf_at(&mut self, hash: u64) -> Option<(&mut Leaf, Option<u64>)> {
        let cell = self.cell(hash)?;
        let leaf = self.directory[cell].as_deref_mut()?;
        let next = (hash | u64::MAX >> leaf.depth).checked_add(1);
        Some((leaf, next))
    }

    /// Takes an index apart, a leaf at a time. It can no longer be searched.
    pub fn pop_leaf(&mut self) -> Option<Box<Leaf>> {
        let Some(cell) = self.directory.iter().rposition(Option::is_some) else {
            *self = Self::default();
            return None;
        };
        let leaf = self.take(cell);
        self.directory.truncate(cell);
        leaf
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_is_a_sorted_map_in_under_twenty_bytes_a_key() {
        let (mut index, mut model) = (Index::default(), BTreeMap::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for n in 0..100_000 {
            let hash = rng.u64(..);
            index.put(hash, Place(n), None);
            model.insert(hash, Place(n));
            assert!(n < 2000 || index.memory() < 19 * index.len(), "{n}");
        }
        for keep in [2, 50] {
            model.retain(|&hash, &mut place| {
                rng.u8(..keep) == 0 || index.remove(hash).is_none_or(|it| it != place)
            });
            let from = rng.u64(..);
            assert!(
                index.slots_from(from).eq(model.range(from..).map(|(&it, &place)| (it, place)))
            );
            assert!(model.iter().all(|(&hash, &place)| index.get(hash) == Some(place)));
            assert!(index.len() == model.len() && index.memory() < 28 * index.len());
        }
    }
}

//! From a key's hash to its place, in hash order and about 18 bytes a key.
//!
//! A slot has the whole hash, so the index grows without the disk, and writes and deletes need not
//! read the key. Leaves are sorted arrays made of equal chunks, which keeps them nearly full and
//! leaves the allocator no holes.

use std::collections::BTreeMap;

use super::place::Place;
use crate::expiry::Millis;

const CHUNK: usize = 16;
const MAX_LEAF: usize = 256;
/// A leaf's part of the tree above it, and its list of chunks.
const LEAF_OVERHEAD: usize = 208;

pub(super) type Slot = (u64, Place);

pub(super) struct Leaf {
    chunks: Vec<Box<[Slot; CHUNK]>>,
    len: usize,
    /// No deadline here is earlier.
    pub earliest: Millis,
}

impl Leaf {
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.slots_from(0)
    }

    fn slots_from(&self, start: usize) -> impl Iterator<Item = Slot> {
        (start..self.len).map(|at| self.chunks[at / CHUNK][at % CHUNK])
    }

    /// Where `hash` is, or where it would go.
    #[inline]
    fn search(&self, hash: u64) -> Result<usize, usize> {
        let chunk = self.chunks.partition_point(|chunk| chunk[0].0 <= hash).saturating_sub(1);
        let (start, Some(slots)) = (chunk * CHUNK, self.chunks.get(chunk)) else { return Err(0) };
        let found = slots[..CHUNK.min(self.len - start)].binary_search_by_key(&hash, |slot| slot.0);
        found.map(|at| start + at).map_err(|at| start + at)
    }

    fn insert(&mut self, at: usize, mut carried: Slot) {
        if self.len.is_multiple_of(CHUNK) {
            self.chunks.push(Box::default());
        }
        self.len += 1;
        let mut start = at % CHUNK;
        for chunk in &mut self.chunks[at / CHUNK..] {
            let last = chunk[CHUNK - 1];
            chunk.copy_within(start..CHUNK - 1, start + 1);
            (chunk[start], carried, start) = (carried, last, 0);
        }
    }

    fn remove(&mut self, at: usize) -> Slot {
        let mut carried = Slot::default();
        for (number, chunk) in self.chunks[at / CHUNK..].iter_mut().enumerate().rev() {
            let start = if number == 0 { at % CHUNK } else { 0 };
            let first = chunk[start];
            chunk.copy_within(start + 1.., start);
            (chunk[CHUNK - 1], carried) = (carried, first);
        }
        self.len -= 1;
        self.chunks.truncate(self.len.div_ceil(CHUNK));
        carried
    }
}

#[derive(Default)]
pub(super) struct Index {
    /// By the least hash that each may hold. The first is at 0.
    leaves: BTreeMap<u64, Leaf>,
    chunks: usize,
    len: usize,
}

impl Index {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        self.chunks * size_of::<[Slot; CHUNK]>() + self.leaves.len() * LEAF_OVERHEAD
    }

    #[inline]
    pub fn get(&self, hash: u64) -> Option<Place> {
        let (_, leaf) = self.leaves.range(..=hash).next_back()?;
        leaf.slots_from(leaf.search(hash).ok()?).next().map(|(_, place)| place)
    }

    /// Adds a slot, or changes the one that is there.
    pub fn put(&mut self, hash: u64, place: Place, deadline: Option<Millis>) {
        if self.leaves.is_empty() {
            self.leaves.insert(0, Leaf { chunks: Vec::new(), len: 0, earliest: Millis::MAX });
        }
        let Some((_, leaf)) = self.leaves.range_mut(..=hash).next_back() else { return };
        leaf.earliest = leaf.earliest.min(deadline.unwrap_or(Millis::MAX));
        let at = match leaf.search(hash) {
            Ok(at) => return leaf.chunks[at / CHUNK][at % CHUNK].1 = place,
            Err(at) => at,
        };
        self.chunks += usize::from(leaf.len.is_multiple_of(CHUNK));
        self.len += 1;
        leaf.insert(at, (hash, place));
        if leaf.len == MAX_LEAF {
            leaf.len /= 2;
            let upper = Leaf { chunks: leaf.chunks.split_off(leaf.len / CHUNK), ..*leaf };
            self.leaves.insert(upper.chunks[0][0].0, upper);
        }
    }

    pub fn remove(&mut self, hash: u64) -> Option<Place> {
        let (&start, leaf) = self.leaves.range_mut(..=hash).next_back()?;
        let (_, place) = leaf.remove(leaf.search(hash).ok()?);
        self.chunks -= usize::from(leaf.len.is_multiple_of(CHUNK));
        self.len -= 1;
        if self.len == 0 {
            self.leaves.clear();
        } else if start > 0 && leaf.len < MAX_LEAF / 8 {
            self.dissolve(start);
        }
        Some(place)
    }

    /// Hands a sparse leaf's slots to the one before it.
    fn dissolve(&mut self, start: u64) {
        let Some(leaf) = self.leaves.remove(&start) else { return };
        (self.chunks, self.len) = (self.chunks - leaf.chunks.len(), self.len - leaf.len);
        leaf.slots().for_each(|(hash, place)| self.put(hash, place, Some(leaf.earliest)));
    }

    /// The slots from `hash` on.
    pub fn slots_from(&self, hash: u64) -> impl Iterator<Item = Slot> {
        let start = self.leaves.range(..=hash).next_back().map_or(0, |(&start, _)| start);
        let leaves = self.leaves.range(start..).map(|(_, leaf)| leaf);
        leaves.flat_map(move |leaf| leaf.slots_from(leaf.search(hash).unwrap_or_else(|at| at)))
    }

    /// The leaf that covers `hash`, and where the next one starts.
    pub fn leaf_at(&mut self, hash: u64) -> Option<(&mut Leaf, Option<u64>)> {
        let after = (std::ops::Bound::Excluded(hash), std::ops::Bound::Unbounded);
        let next = self.leaves.range(after).next().map(|(&start, _)| start);
        Some((self.leaves.range_mut(..=hash).next_back()?.1, next))
    }

    /// Takes an index apart, a leaf at a time.
    pub fn pop_leaf(&mut self) -> Option<Leaf> {
        let (_, leaf) = self.leaves.pop_last()?;
        (self.chunks, self.len) = (self.chunks - leaf.chunks.len(), self.len - leaf.len);
        Some(leaf)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_a_sorted_map_in_under_twenty_bytes_a_key() {
        let (mut index, mut model) = (Index::default(), BTreeMap::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for n in 0..100_000 {
            let hash = rng.u64(..);
            index.put(hash, Place(n), None);
            model.insert(hash, Place(n));
            assert!(n < 1000 || index.memory() < 19 * index.len(), "{n}");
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
            assert!(index.len() == model.len() && index.memory() < 26 * index.len());
        }
    }
}

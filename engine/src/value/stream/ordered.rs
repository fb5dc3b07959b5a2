//! A sorted map that knows its size, and can be freed a chunk at a time.

use std::borrow::Borrow;
use std::collections::VecDeque;

use super::{size_class, twin};
use crate::value::defrag::{Cost, reallocate, reallocate_deque};

const MAX_CHUNK: usize = 64;

/// Where a pair is, or would be. It holds until the map changes.
#[derive(Clone, Copy, Default)]
pub(in crate::value) struct Position {
    chunk: usize,
    index: usize,
}

/// No chunk is empty.
pub(super) struct Ordered<K, V> {
    chunks: VecDeque<Vec<(K, V)>>,
    len: usize,
    /// The capacity of all chunks.
    slots: usize,
}

impl<K, V> Default for Ordered<K, V> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), len: 0, slots: 0 }
    }
}

impl<K: Clone, V: Clone> Clone for Ordered<K, V> {
    fn clone(&self) -> Self {
        let mut chunks = VecDeque::with_capacity(self.chunks.capacity());
        chunks.extend(self.chunks.iter().map(twin));
        Self { chunks, ..*self }
    }
}

impl<K: Ord, V> Ordered<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The memory that it takes, without what its keys and values point to.
    #[inline]
    pub fn size(&self) -> usize {
        self.slots * size_of::<(K, V)>() + self.chunks.capacity() * size_of::<Vec<(K, V)>>()
    }

    /// The position of a key, or the one that it would be inserted at.
    fn search<Q: Ord + ?Sized>(&self, key: &Q) -> Result<Position, Position>
    where
        K: Borrow<Q>,
    {
        let chunk = self.chunks.partition_point(|it| it[0].0.borrow() <= key).saturating_sub(1);
        let pairs = self.chunks.get(chunk).ok_or_else(Position::default)?;
        let at = |index| Position { chunk, index };
        pairs.binary_search_by(|(other, _)| other.borrow().cmp(key)).map(at).map_err(at)
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.search(key).ok().map(|at| &self.chunks[at.chunk][at.index].1)
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        self.pair_mut(key).map(|(_, value)| value)
    }

    pub fn pair_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<(&K, &mut V)>
    where
        K: Borrow<Q>,
    {
        let at = self.search(key).ok()?;
        let (key, value) = &mut self.chunks[at.chunk][at.index];
        Some((key, value))
    }

    pub fn last_key(&self) -> Option<&K> {
        self.chunks.back()?.last().map(|(key, _)| key)
    }

    pub fn last_value_mut(&mut self) -> Option<&mut V> {
        self.chunks.back_mut()?.last_mut().map(|(_, value)| value)
    }

    /// The first pair at or after a position, which then moves past it.
    pub fn step(&self, at: &mut Position) -> Option<&(K, V)> {
        if at.index == self.chunks.get(at.chunk)?.len() {
            *at = Position { chunk: at.chunk + 1, index: 0 };
        }
        let pair = self.chunks.get(at.chunk)?.get(at.index)?;
        at.index += 1;
        Some(pair)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.chunks.iter().flatten()
    }

    /// The pairs whose keys are `first` or above.
    pub fn iter_from(&self, first: K) -> impl Iterator<Item = &(K, V)> {
        let (Ok(mut at) | Err(mut at)) = self.search(&first);
        std::iter::from_fn(move || self.step(&mut at))
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let mut at = match self.search(&key) {
            Ok(at) => {
                return Some(std::mem::replace(&mut self.chunks[at.chunk][at.index].1, value));
            }
            Err(at) => at,
        };
        if self.chunks.is_empty() {
            self.chunks.reserve_exact(1);
            self.chunks.push_back(Vec::new());
        } else if self.chunks[at.chunk].len() == MAX_CHUNK {
            // Keys mostly come in order, and then leave full chunks behind.
            let cut = if at.index == MAX_CHUNK { MAX_CHUNK } else { MAX_CHUNK / 2 };
            let later = self.change(at.chunk, |pairs| pairs.split_off(cut));
            self.slots += later.capacity();
            self.chunks.insert(at.chunk + 1, later);
            if at.index >= cut {
                at = Position { chunk: at.chunk + 1, index: at.index - cut };
            }
        }
        self.change(at.chunk, |pairs| {
            pairs.reserve_exact(Self::capacity_for(pairs.len() + 1) - pairs.len());
            pairs.insert(at.index, (key, value));
        });
        self.len += 1;
        None
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let at = self.search(key).ok()?;
        let (_, value) = self.change(at.chunk, |pairs| pairs.remove(at.index));
        self.len -= 1;
        if self.chunks[at.chunk].is_empty() {
            self.chunks.remove(at.chunk);
            if self.chunks.len() < self.chunks.capacity() / 4 {
                self.chunks.shrink_to(self.chunks.len() * 2);
            }
        }
        Some(value)
    }

    /// As many pairs as the allocation for `len` of them holds.
    fn capacity_for(len: usize) -> usize {
        size_class(len * size_of::<(K, V)>()) / size_of::<(K, V)>()
    }

    /// Afterwards a chunk that is half empty gives up its spare memory.
    fn change<T>(&mut self, chunk: usize, change: impl FnOnce(&mut Vec<(K, V)>) -> T) -> T {
        let pairs = &mut self.chunks[chunk];
        let before = pairs.capacity();
        let result = change(pairs);
        if pairs.len() <= pairs.capacity() / 2 {
            pairs.shrink_to(Self::capacity_for(pairs.len()));
        }
        self.slots = self.slots + pairs.capacity() - before;
        result
    }

    /// The first value at or after a position, which may be outdated, and the position after it.
    pub fn value_from(&mut self, mut at: Position) -> Option<(&mut V, Position)> {
        if at.index >= self.chunks.get(at.chunk)?.len() {
            at = Position { chunk: at.chunk + 1, index: 0 };
        }
        let (_, value) = self.chunks.get_mut(at.chunk)?.get_mut(at.index)?;
        Some((value, Position { index: at.index + 1, ..at }))
    }

    /// Moves a chunk to a new allocation, if there is one of that number.
    pub fn defragment(&mut self, chunk: usize) -> Option<Cost> {
        let cost = reallocate(self.chunks.get_mut(chunk)?);
        Some(cost + if chunk == 0 { reallocate_deque(&mut self.chunks) } else { 0 })
    }

    /// Frees one chunk, and says whether there was one.
    pub fn shed(&mut self) -> bool {
        let Some(pairs) = self.chunks.pop_back() else { return false };
        (self.len, self.slots) = (self.len - pairs.len(), self.slots - pairs.capacity());
        true
    }
}

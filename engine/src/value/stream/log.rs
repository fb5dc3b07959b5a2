//! The entries of a stream.

use std::collections::VecDeque;

use super::block::{Block, BlockLimits, Entries, StreamEntry};
use super::{Pair, StreamId};

/// What a stream remembers of entries that may be gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    pub last_id: StreamId,
    pub entries_added: u64,
    /// Trimming does not count.
    pub max_deleted_id: StreamId,
}

/// What trimming leaves.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub threshold: Threshold,
    /// With a limit only whole blocks go, and no more entries than that.
    pub limit: Option<usize>,
}

/// No block is empty.
#[derive(Clone, Default)]
pub struct Log {
    pub(super) blocks: VecDeque<Block>,
    pub(super) marks: Marks,
    len: usize,
    block_sizes: usize,
}

impl Log {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    #[inline]
    pub fn marks(&self) -> Marks {
        self.marks
    }

    /// The id of the first entry, or 0-0.
    pub fn first_id(&self) -> StreamId {
        let first = self.blocks.front().and_then(|block| block.entries().next());
        first.map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.blocks.back()?.entries().last()
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id, id).next()
    }

    /// The only block that can hold an id.
    #[inline]
    fn find(&self, id: StreamId) -> usize {
        self.blocks.partition_point(|block| block.base <= id).saturating_sub(1)
    }

    /// The entries from `first` to `last`, both included.
    pub fn range(&self, first: StreamId, last: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let start = if first > self.marks.last_id { self.blocks.len() } else { self.find(first) };
        let mut blocks = self.blocks.range(start..).map(Block::entries);
        let mut entries: Entries<'_> = blocks.next().unwrap_or_default();
        entries.pass(|_, id| id < first);
        entries.chain(blocks.flatten()).take_while(move |entry| entry.id <= last)
    }

    /// The same as [`Log::range`], the newest first.
    pub fn reverse_range<'a>(
        &'a self,
        first: StreamId,
        last: StreamId,
    ) -> impl Iterator<Item = StreamEntry<'a>> {
        // A block can only be read forwards, so going back takes a list of its entries.
        let backwards = move |block: &'a Block| {
            let mut entries = Vec::with_capacity(block.len);
            entries.extend(block.entries().take_while(|entry| entry.id <= last));
            entries.into_iter().rev()
        };
        let blocks = self.blocks.range(..self.blocks.len().min(self.find(last) + 1));
        blocks.rev().flat_map(backwards).take_while(move |entry| entry.id >= first)
    }

    /// The entries that are newer than an id.
    pub fn after(&self, id: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        id.next().map(|first| self.range(first, StreamId::MAX)).into_iter().flatten()
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        self.block_sizes + self.blocks.capacity() * size_of::<Block>()
    }

    pub(super) fn push_block(&mut self, block: Block) {
        // Many streams never have a second block.
        self.blocks.reserve_exact(usize::from(self.blocks.is_empty()));
        (self.len, self.block_sizes) = (self.len + block.len, self.block_sizes + block.size());
        self.blocks.push_back(block);
    }

    fn drop_block(&mut self, index: usize) {
        let Some(block) = self.blocks.remove(index) else { return };
        (self.len, self.block_sizes) = (self.len - block.len, self.block_sizes - block.size());
        if self.blocks.len() < self.blocks.capacity() / 4 {
            self.blocks.shrink_to(self.blocks.len() * 2);
        }
    }

    /// Changes a block, if it exists, and drops it if that empties it.
    #[inline]
    fn change<T>(&mut self, index: usize, change: impl FnOnce(&mut Block) -> T) -> Option<T> {
        let block = self.blocks.get_mut(index)?;
        let (len, size) = (block.len, block.size());
        let result = change(block);
        self.len = self.len + block.len - len;
        self.block_sizes = self.block_sizes + block.size() - size;
        if block.len == 0 {
            self.drop_block(index);
        }
        Some(result)
    }

    #[inline]
    pub(super) fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = Pair<'a>> + Clone,
        limits: BlockLimits,
    ) {
        let bytes = fields.clone().map(|(name, value)| name.len() + value.len()).sum();
        if !self.blocks.back().is_some_and(|block| block.can_take(bytes, limits)) {
            self.push_block(Block::new(id, fields.clone()));
        }
        self.change(self.blocks.len() - 1, |block| block.push(id, fields));
        self.marks.last_id = id;
        self.marks.entries_added = self.marks.entries_added.saturating_add(1);
    }

    pub(super) fn remove(&mut self, id: StreamId) -> bool {
        let count = self.change(self.find(id), |block| block.remove(id, |_, other| other == id));
        let was_there = count.is_some_and(|count| count > 0);
        if was_there {
            self.marks.max_deleted_id = self.marks.max_deleted_id.max(id);
        }
        was_there
    }

    #[inline]
    pub(super) fn trim(&mut self, Trim { threshold, limit }: Trim) -> usize {
        let before = self.len;
        while let Some(block) = self.blocks.front() {
            let left = self.len - block.len;
            let is_past = match threshold {
                Threshold::MaxLen(len) => left >= len,
                Threshold::MinId(id) => block.last < id,
            };
            if !is_past || limit.is_some_and(|limit| before - left > limit) {
                break;
            }
            self.drop_block(0);
        }
        if limit.is_none() {
            let len = self.len;
            let is_past = |removed, id| match threshold {
                Threshold::MaxLen(max_len) => len - removed > max_len,
                Threshold::MinId(min_id) => id < min_id,
            };
            self.change(0, |block| block.remove(StreamId::MIN, is_past));
        }
        before - self.len
    }

    /// Frees one block, and says whether there was one.
    pub(super) fn shed(&mut self) -> bool {
        self.blocks.pop_back().map(|block| self.block_sizes -= block.size()).is_some()
    }

    /// Whether an entry at or after `id` was deleted. Trimming does not count.
    pub(super) fn has_deletion_from(&self, id: StreamId) -> bool {
        self.marks.max_deleted_id >= id && self.marks.max_deleted_id != StreamId::MIN
    }

    /// How many entries were ever added up to and including `id`, where the marks tell.
    pub(super) fn added_up_to(&self, id: StreamId) -> Option<u64> {
        let Marks { last_id, entries_added, .. } = self.marks;
        if entries_added == 0 || id == last_id || (self.is_empty() && id < last_id) {
            return Some(entries_added);
        }
        let (first_id, gone) = (self.first_id(), entries_added.wrapping_sub(self.len as u64));
        let is_known = id < last_id && id <= first_id && !self.has_deletion_from(first_id);
        is_known.then_some(gone.wrapping_add(u64::from(id == first_id)))
    }
}

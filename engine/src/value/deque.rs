//! The blocks of a large list.
//!
//! Each block knows the number of its first item. Numbers run on in both directions, so a push or
//! pop touches one block, and an index is found by binary search.

use std::collections::VecDeque;
use std::ops::Range;

use super::defrag::{Cost, reallocate, reallocate_deque};
use super::run::{Pairs, Run, packed_len};

const MAX_ITEMS: usize = 64;
const MAX_BYTES: usize = 4096;

#[derive(Clone)]
struct Block {
    first: i64,
    run: Run,
}

impl Block {
    fn end(&self) -> i64 {
        self.first + self.run.len as i64
    }

    fn can_take(&self, items: usize, bytes: usize) -> bool {
        self.run.len + items <= MAX_ITEMS && self.run.bytes.len() + bytes <= MAX_BYTES
    }
}

/// No block is empty.
#[derive(Clone, Default)]
pub(super) struct Deque {
    blocks: VecDeque<Block>,
    run_sizes: usize,
}

impl Deque {
    fn origin(&self) -> i64 {
        self.blocks.front().map_or(0, |block| block.first)
    }

    pub fn len(&self) -> usize {
        self.blocks.back().map_or(0, |block| (block.end() - self.origin()) as usize)
    }

    pub fn size(&self) -> usize {
        self.run_sizes + self.blocks.capacity() * size_of::<Block>()
    }

    /// The block that holds a rank, and the rank of its first item.
    #[inline]
    fn find(&self, rank: usize) -> (usize, usize) {
        let (number, last) = (self.origin() + rank as i64, self.blocks.len() - 1);
        let index = match number {
            _ if number < self.blocks[0].end() => 0,
            _ if number >= self.blocks[last].first => last,
            _ => self.blocks.partition_point(|block| block.end() <= number),
        };
        (index, (self.blocks[index].first - self.origin()) as usize)
    }

    pub fn run_at(&self, rank: usize) -> (Pairs<'_>, usize) {
        let (index, first) = self.find(rank);
        (self.blocks[index].run.pairs(), first)
    }

    #[inline]
    fn change<T>(&mut self, index: usize, change: impl FnOnce(&mut Run) -> T) -> T {
        let run = &mut self.blocks[index].run;
        let before = run.size();
        let result = change(run);
        self.run_sizes = self.run_sizes + run.size() - before;
        result
    }

    fn add_block(&mut self, index: usize, run: Run) {
        self.run_sizes += run.size();
        self.blocks.insert(index, Block { first: 0, run });
    }

    fn drop_blocks(&mut self, indexes: Range<usize>) {
        self.run_sizes -= self.blocks.drain(indexes).map(|block| block.run.size()).sum::<usize>();
        if self.blocks.len() < self.blocks.capacity() / 4 {
            self.blocks.shrink_to(self.blocks.len() * 2);
        }
    }

    /// Makes the numbers consecutive again after the `changed` blocks grew, shrank or left, by
    /// renumbering from there to the nearer end.
    #[inline]
    fn renumber(&mut self, changed: Range<usize>) {
        if changed.start < self.blocks.len() - changed.end {
            for index in (0..changed.end).rev() {
                self.blocks[index].first =
                    self.blocks[index + 1].first - self.blocks[index].run.len as i64;
            }
        } else {
            for index in changed.start.max(1)..self.blocks.len() {
                self.blocks[index].first = self.blocks[index - 1].end();
            }
        }
    }

    /// Puts an item in place of `ranks`, which are one or none.
    pub fn put(&mut self, ranks: Range<usize>, item: &[u8]) {
        let pair = (item, &[][..]);
        let edge = match ranks.end {
            0 => Some((0, self.blocks.front())),
            _ => (ranks.start == self.len()).then(|| (self.blocks.len(), self.blocks.back())),
        };
        if let Some((index, neighbour)) = edge
            && !neighbour.is_some_and(|block| block.can_take(1, packed_len(pair)))
        {
            self.add_block(index, Run::of(pair));
            return self.renumber(index..index + 1);
        }
        let (index, first) = self.find(ranks.start);
        self.change(index, |run| {
            run.splice(run.pairs().span(ranks.start - first..ranks.end - first), Some(pair));
            run.trim();
        });
        let is_split = self.blocks[index].run.len > 1 && !self.blocks[index].can_take(0, 0);
        if is_split {
            let later = self.change(index, Run::halve);
            self.add_block(index + 1, later);
            self.blocks[index + 1].first = self.blocks[index].end();
        }
        if ranks.is_empty() {
            self.renumber(index..index + 1 + usize::from(is_split));
        }
    }

    /// Removes the items at `ranks`, of which there are some.
    pub fn remove(&mut self, ranks: Range<usize>) {
        let ((start, first), (end, last)) = (self.find(ranks.start), self.find(ranks.end - 1));
        let cut = |ranks: Range<usize>| {
            move |run: &mut Run| {
                run.splice(run.pairs().span(ranks.start..ranks.end.min(run.len)), None);
                run.trim();
            }
        };
        self.change(start, cut(ranks.start - first..ranks.end - first));
        if end > start {
            self.change(end, cut(0..ranks.end - last));
            self.drop_blocks(start + 1..end);
        }
        self.tidy(start..end.min(start + 1) + 1);
    }

    /// Removes the items at `ranks` that equal `item`. There are some ranks.
    pub fn remove_equal(&mut self, ranks: Range<usize>, item: &[u8]) {
        let (indexes, origin) =
            (self.find(ranks.start).0..self.find(ranks.end - 1).0 + 1, self.origin());
        for index in indexes.clone() {
            let first = (self.blocks[index].first - origin) as usize;
            if self.blocks[index].run.pairs().named(item).is_some() {
                let keep = |rank, (other, _): (&[u8], &[u8])| {
                    other != item || !ranks.contains(&(first + rank))
                };
                self.change(index, |run| run.retain(keep));
            }
        }
        self.tidy(indexes);
    }

    /// Merges the `changed` blocks where they fit together, drops empty ones and renumbers.
    #[inline]
    fn tidy(&mut self, changed: Range<usize>) {
        let mut kept = changed.start;
        for index in changed.clone() {
            let Pairs { bytes, len } = self.blocks[index].run.pairs();
            if kept > changed.start && self.blocks[kept - 1].can_take(len, bytes.len()) {
                let run = self.change(index, std::mem::take);
                self.change(kept - 1, |previous| previous.append(run.pairs()));
            } else if len > 0 {
                self.blocks.swap(kept, index);
                kept += 1;
            }
        }
        if kept < changed.end {
            self.drop_blocks(kept..changed.end);
        }
        self.renumber(changed.start..kept);
    }

    /// Moves a block to a new allocation, if there is one of that index.
    pub fn defragment(&mut self, index: usize) -> Option<Cost> {
        let cost = reallocate(&mut self.blocks.get_mut(index)?.run.bytes);
        Some(cost + if index == 0 { reallocate_deque(&mut self.blocks) } else { 0 })
    }

    /// Frees one block of a list that is no longer used, and says whether there was one.
    pub fn shed(&mut self) -> bool {
        self.blocks.pop_back().map(|block| self.run_sizes -= block.run.size()).is_some()
    }
}

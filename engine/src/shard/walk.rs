//! The three walks over a segment: sweeping, compacting and evicting. Each first drops what has
//! expired or was flushed, and returns its effort.

use std::ops::ControlFlow;

use super::{Found, Shard};
use crate::eviction::Verdict;
use crate::item::Item;
use crate::pool::Page;

/// Work, in units of roughly 25 ns: an index probe, or the copying of 256 bytes.
pub(super) type Effort = usize;

/// Giving a page back to the kernel.
pub(super) const PAGE_EFFORT: Effort = 512;
/// How many items have their buckets loading at once.
const WINDOW: usize = 32;

impl Shard {
    /// Drops expired and flushed items, and works out when to come back.
    pub(super) fn sweep(&mut self, page: Page) -> Effort {
        let (mut deadlines, mut passed) = (Vec::new(), 0);
        let effort = self.walk(
            page,
            |item| {
                passed += 1;
                deadlines.extend(item.deadline);
                false
            },
            |_, _, _| ControlFlow::Continue(()),
        );
        self.segments.note_swept(page, &mut deadlines);
        effort + passed / 2
    }

    /// Moves the live items to the head of their queue, and frees the segment.
    pub(super) fn compact(&mut self, page: Page) -> Effort {
        self.stats.compacted_segments += 1;
        let queue = self.segments.get(page).queue;
        self.walk(
            page,
            |_| true,
            |shard, found, _| match shard.relocate(
                found,
                queue,
                found.slot.frequency,
                found.item.deadline,
            ) {
                Ok(()) => ControlFlow::Continue(()),
                Err(_) => ControlFlow::Break(()),
            },
        )
    }

    /// Puts the items to the policy, or with `ruthless` evicts them all. It stops early once heap
    /// values have freed a segment's worth.
    pub(super) fn evict(&mut self, page: Page, ruthless: bool) -> Effort {
        self.segments.close(page);
        let (from, mut heap) = (self.segments.get(page).queue, 0);
        self.walk(
            page,
            |_| true,
            |shard, found, hash| {
                let frequency = if ruthless { 0 } else { found.slot.frequency };
                if let Verdict::Keep { queue, frequency } =
                    shard.policy.judge(&mut shard.pool, from, hash, frequency)
                    && shard.relocate(found, queue, frequency, found.item.deadline).is_ok()
                {
                    return ControlFlow::Continue(());
                }
                heap += shard.footprint(&found.item).heap;
                shard.stats.evicted += 1;
                shard.note_loss(hash);
                shard.delete(found);
                let enough = heap >= shard.pool.page_size();
                if enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            },
        )
    }

    /// Calls `visit` with each live item that `wanted` picks, and frees the segment if that
    /// empties it.
    #[inline(always)]
    fn walk(
        &mut self,
        page: Page,
        mut wanted: impl FnMut(&Item) -> bool,
        mut visit: impl FnMut(&mut Self, Found, u64) -> ControlFlow<()>,
    ) -> Effort {
        let (segment, heap_before) = (*self.segments.get(page), self.heap.charged());
        let mut rest = self.segments.contents(&self.pool, page);
        let (mut window, mut effort) = (Vec::with_capacity(WINDOW), 1);
        'walk: while !rest.is_empty() && !segment.is_disposable() {
            while window.len() < WINDOW && !rest.is_empty() {
                let Some(item) = Item::first_alive(self.pool.bytes(), rest.clone()) else {
                    rest.start = rest.end;
                    break;
                };
                rest.start = item.end();
                if segment.is_flushed(item.db()) {
                    effort += 1;
                    self.bury(&item);
                } else if item.is_expired(self.now) || wanted(&item) {
                    let hash = self.hash_of(&item);
                    self.database(item.db()).index.prefetch_bucket(&self.pool, hash);
                    self.policy.prefetch(&self.pool, hash);
                    window.push((item, hash));
                }
            }
            for (item, hash) in window.drain(..) {
                effort += 2 + item.size() / 256;
                let found = self.locate(item, hash);
                if item.is_expired(self.now) {
                    self.expire(found);
                } else if visit(self, found, hash).is_break() {
                    break 'walk;
                }
            }
        }
        if self.segments.get(page).is_disposable() {
            self.segments.free(&mut self.pool, page);
            effort += PAGE_EFFORT * self.pool.page_size() / crate::budget::MAX_PAGE;
        }
        effort + heap_before.saturating_sub(self.heap.charged()) / 256
    }
}

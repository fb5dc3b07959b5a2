//! The walks over a segment: sweeping, compacting and evicting. Each first drops what has
//! expired or was flushed, and returns its effort.

use std::ops::ControlFlow;

use super::{Found, Shard};
use crate::eviction::Verdict;
use crate::item::Item;
use crate::pool::Page;
use crate::segment::Queue;
use crate::ssd::{Demotion, Id};

/// Work, in units of roughly 25 ns: an index probe, or the copying of 256 bytes.
pub(crate) type Effort = usize;

/// Giving a page back to the kernel.
pub(super) const PAGE_EFFORT: Effort = 512;
/// Moving an item to the SSD tier, apart from its bytes.
const TIER_EFFORT: Effort = 24;
/// How many items have their buckets loading at once. With more, the core would drop prefetches.
const WINDOW: usize = 12;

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

    /// Moves the items that the tier once refused to where new ones go.
    pub(super) fn unpark(&mut self, page: Page) -> Effort {
        self.segments.close(page);
        self.walk(
            page,
            |_| true,
            |shard, found, hash| {
                let queue = shard.queue_for(None, hash, found.item.deadline);
                let moved = shard.relocate(found, queue, 0, found.item.deadline);
                if moved.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            },
        )
    }

    /// Puts the items to the policy, or with `ruthless` evicts them all. It stops early once heap
    /// values have freed a segment's worth, or if it is held up by the tier.
    pub(super) fn evict(&mut self, page: Page, ruthless: bool) -> Effort {
        self.segments.close(page);
        let (from, mut heap) = (self.segments.get(page).queue, 0);
        let weight = self.segments.weight_of(page);
        let effort = self.walk(
            page,
            |_| true,
            |shard, found, hash| {
                if shard.is_held(&found.item, hash) {
                    shard.is_held_up = !shard.set_aside(found);
                    return ControlFlow::Continue(());
                }
                let size = shard.footprint(&found.item);
                if let Verdict::Keep { queue, frequency } = shard.judge(found, hash, from, ruthless)
                    && shard.relocate(found, queue, frequency, found.item.deadline).is_ok()
                {
                    return ControlFlow::Continue(());
                }
                shard.is_held_up = !shard.expel(found, hash);
                if !shard.is_held_up {
                    shard.note_eviction(hash, from, size.bytes + size.heap);
                }
                heap += size.heap;
                let stops = shard.is_held_up || heap >= shard.pool.page_size();
                if stops { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            },
        );
        // Compaction would move the rest from the end of the queue to its head.
        if self.segments.get(page).items > 0 {
            self.segments.write_off(page, weight.saturating_sub(self.segments.weight_of(page)));
        }
        effort
    }

    #[inline]
    fn judge(
        &mut self,
        Found { item, slot }: Found,
        hash: u64,
        from: Queue,
        ruthless: bool,
    ) -> Verdict {
        // A large value that keeps changing would never finish going to the tier.
        let ruthless = ruthless && !(self.has_tier() && item.heap_id(self.pool.bytes()).is_some());
        let frequency = if ruthless { 0 } else { slot.frequency };
        self.policy.judge(&mut self.pool, from, hash, frequency)
    }

    /// Takes an item out of its queue: to the tier, or for good. Returns false if that must wait.
    #[inline(always)]
    pub(super) fn expel(&mut self, found @ Found { item, .. }: Found, hash: u64) -> bool {
        if self.has_tier() {
            let may_evict = self.tier.as_ref().is_some_and(|tier| tier.may_evict(item.deadline));
            match self.offer(found, hash) {
                Demotion::Later => return false,
                Demotion::Refused if may_evict => self.outdate(Id { db: item.db(), hash }),
                Demotion::Refused => {
                    return self.relocate(found, Queue::Kept, 0, item.deadline).is_ok();
                }
                Demotion::Stored => {
                    self.leave_ram(found, hash);
                    return true;
                }
            }
        }
        if self.is_capturing() {
            self.rescue(&item, hash);
        }
        self.stats.evicted += 1;
        self.note_loss(&item, hash, false);
        self.delete(found);
        true
    }

    /// Removes an item that the tier has stored.
    pub(super) fn leave_ram(&mut self, found: Found, hash: u64) {
        self.delete(found);
        self.tier.iter_mut().for_each(|tier| tier.note_demoted(Id { db: found.item.db(), hash }));
    }

    /// Calls `visit` with each live item that `wanted` picks, and frees the segment if that
    /// empties it.
    #[inline(always)]
    pub(super) fn walk(
        &mut self,
        page: Page,
        mut wanted: impl FnMut(&Item) -> bool,
        mut visit: impl FnMut(&mut Self, Found, u64) -> ControlFlow<()>,
    ) -> Effort {
        let (segment, heap_before) = (*self.segments.get(page), self.heap.charged());
        let (mut rest, now) = (self.segments.contents(&self.pool, page), self.sweep_time());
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
                } else if item.is_expired(now) || wanted(&item) {
                    let hash = self.hash_of(&item);
                    self.database(item.db()).index.home(hash).inspect(|it| it.prefetch(&self.pool));
                    self.policy.prefetch(&self.pool, hash);
                    self.tier
                        .iter()
                        .for_each(|tier| tier.prefetch_leaf(Id { db: item.db(), hash }));
                    window.push((item, hash));
                }
            }
            if let Some(tier) = &self.tier {
                window
                    .iter()
                    .for_each(|&(item, hash)| tier.prefetch_chunk(Id { db: item.db(), hash }));
            }
            for (item, hash) in window.drain(..) {
                effort += if self.has_tier() { TIER_EFFORT } else { 2 } + item.size() / 256;
                let found = self.locate(item, hash);
                if item.is_expired(now) {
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

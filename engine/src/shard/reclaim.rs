//! Getting memory back, a bounded slice of work at a time: garbage first, live keys last.

use super::walk::{Effort, PAGE_EFFORT};
use super::{Shard, hash_of};
use crate::budget::{Front, Giver, Report, Room};
use crate::eviction::{Evictable, Stage};
use crate::expiry::Millis;
use crate::heap::{Garbage, SHED_BYTES};
use crate::item::Item;
use crate::pool::{Address, Pool};
use crate::segment::{LEVELS, Queue};

/// The work of one call, about 0.2 ms. The last segment may take it over that.
const SLICE: Effort = 8192;
/// What one tick spends on expired items that are too few to make their segment ripe.
const STRAGGLER_EFFORT: Effort = 16384;

/// Whether a call of [`Shard::maintain`] follows other work, or the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    Turn,
    /// About ten times a second.
    Tick,
}

#[derive(Default)]
pub(super) struct State {
    /// The budget's use after the last slice. Until it grows, writes need not do another.
    settled_at: Option<usize>,
    /// What this shard's stalled writes are waiting for.
    wanted: usize,
    /// The shard that should reclaim next, if that is another.
    plea: Option<usize>,
    is_clock_held: bool,
    straggler_effort: Effort,
    /// The shard's size at the last tick, and whether the tick before saw the same.
    size_at_tick: (usize, usize),
    is_quiet: bool,
}

impl Shard {
    /// Prepares for a write of about `bytes`.
    ///
    /// After [`Room::Busy`], pass on [`Shard::take_plea`] and ask again; all shards reclaim for
    /// the write until [`Shard::stop_waiting`].
    #[inline]
    pub fn make_room(&mut self, bytes: usize) -> Room {
        if !self.budget.is_short(bytes) {
            return Room::Ready;
        }
        if self.reclaim.settled_at == Some(self.budget.used()) && self.budget.fits(bytes) {
            return Room::Ready;
        }
        let room = self.reclaim(bytes);
        if room == Room::Busy && bytes.max(1) > self.reclaim.wanted {
            self.set_wanted(bytes.max(1));
        }
        room
    }

    pub fn stop_waiting(&mut self) {
        self.set_wanted(0);
    }

    /// Hands over the large values that were removed and are not yet freed.
    pub fn take_garbage(&mut self) -> Garbage {
        self.heap.take_garbage()
    }

    pub fn adopt(&mut self, garbage: Garbage) {
        self.heap.adopt(garbage);
    }

    /// Says whether the time is being kept back. Other shards then do not wait for this one to
    /// sweep what has expired by their clocks.
    pub fn hold_clock(&mut self, is_held: bool) {
        self.reclaim.is_clock_held = is_held;
    }

    /// The shard that should be woken to call [`Shard::maintain`], if any.
    #[inline]
    pub fn take_plea(&mut self) -> Option<usize> {
        self.reclaim.plea.take()
    }

    /// Ends a run of writes: tells the other shards what this one could give, and says whether
    /// [`Shard::maintain`] has work that should not wait for a tick.
    pub fn settle(&mut self) -> bool {
        self.publish();
        self.has_garbage(LEVELS / 2) || (self.segments.evictable() > 0 && self.budget.is_short(0))
    }

    /// Does a slice of background work, and says whether to call again without waiting for a tick.
    pub fn maintain(&mut self, pace: Pace) -> bool {
        if pace == Pace::Tick {
            self.tick();
        }
        let mut more = false;
        if self.budget.is_short(0) {
            let before = (self.stats.evicted, self.stats.compacted_segments, self.memory());
            self.reclaim(self.budget.demand());
            more = before != (self.stats.evicted, self.stats.compacted_segments, self.memory());
        }
        // While items keep dying, waiting makes compaction cheaper.
        let min_level = if self.reclaim.is_quiet { LEVELS / 8 } else { LEVELS / 2 };
        let mut effort = 0;
        while !more && let Some(spent) = self.tidy(min_level).or_else(|| self.housekeep()) {
            effort += spent;
            more = effort >= SLICE;
        }
        self.publish();
        more
    }

    fn tick(&mut self) {
        let size = (self.keys(), self.memory());
        self.reclaim.is_quiet = std::mem::replace(&mut self.reclaim.size_at_tick, size) == size;
        self.reclaim.straggler_effort = STRAGGLER_EFFORT;
        if self.reclaim.is_quiet {
            self.segments.close_empty();
            for database in self.databases.iter_mut().filter(|db| db.index.len() == 0) {
                self.retired.extend(std::mem::take(&mut database.index).pages());
            }
        }
    }

    #[cold]
    fn reclaim(&mut self, bytes: usize) -> Room {
        let (before, mut effort) = (self.memory(), 0);
        self.reclaim.settled_at = None;
        while self.budget.is_short(bytes) && effort < SLICE {
            if let Some(spent) = self.tidy(self.min_level_under_pressure()) {
                effort += spent;
                continue;
            }
            self.publish();
            match self.budget.giver(self.id, bytes, self.now, self.tuning.small_ratio) {
                Giver::Asker(stage) => {
                    effort += self.evict_oldest(stage, false);
                    // When every item is in use, second chances could go on for a whole lap.
                    if effort >= SLICE && self.memory() >= before && !self.budget.fits(bytes) {
                        self.evict_oldest(stage, true);
                    }
                }
                Giver::Peer(shard) => {
                    self.reclaim.plea = Some(shard);
                    break;
                }
                Giver::Unneeded => return Room::Ready,
                Giver::Nobody => return Room::Full,
            }
        }
        if self.tuning.evictable == Evictable::All {
            self.reclaim.settled_at = Some(self.budget.used());
        }
        if self.budget.fits(bytes) { Room::Ready } else { Room::Busy }
    }

    /// The least garbage, in [`LEVELS`], for which a segment is copied to make room.
    fn min_level_under_pressure(&self) -> usize {
        if self.segments.evictable() > 0 { LEVELS / 8 } else { 1 }
    }

    #[inline]
    fn has_garbage(&self, min_level: usize) -> bool {
        !self.retired.is_empty()
            || self.heap.has_dying()
            || self.segments.has_flushed()
            || self.segments.dirtiest(min_level).is_some()
    }

    /// Does one piece of work that frees memory and loses no live key, if there is any.
    fn tidy(&mut self, min_level: usize) -> Option<Effort> {
        if let Some(page) = self.retired.pop() {
            self.pool.give_back(page);
            return Some(PAGE_EFFORT);
        }
        if self.heap.shed() {
            return Some(SHED_BYTES / 256);
        }
        let due = self.segments.next_flushed().or_else(|| self.segments.schedule.ripe(self.now));
        if let Some(page) = due {
            return Some(self.sweep(page));
        }
        if let Some(database) = self.databases.iter_mut().find(|db| db.index.wants_to_shrink()) {
            let rehash = |pool: &Pool, address: Address| {
                hash_of(&Item::read(pool.bytes(), address), pool, &self.heap, &self.hasher)
            };
            return Some(1 + database.index.shrink(&mut self.pool, rehash));
        }
        // Survivors may need a new segment in each expiry class.
        let can_move = self.pool.available() > crate::expiry::CLASSES;
        let page = self.segments.dirtiest(if can_move { min_level } else { LEVELS })?;
        Some(self.compact(page))
    }

    /// Does one piece of the work that can wait, if there is any.
    fn housekeep(&mut self) -> Option<Effort> {
        if self.reclaim.straggler_effort > 0
            && let Some(page) = self.segments.schedule.with_stragglers(self.now)
        {
            let effort = self.sweep(page);
            self.reclaim.straggler_effort = self.reclaim.straggler_effort.saturating_sub(effort);
            return Some(effort);
        }
        if let Some(effort) = self.renew_filter() {
            return Some(effort);
        }
        let is_empty = self.reclaim.is_quiet && self.keys() == 0;
        (is_empty && self.policy.forget(&mut self.pool)).then_some(PAGE_EFFORT)
    }

    fn evict_oldest(&mut self, stage: Stage, ruthless: bool) -> Effort {
        let keys = self.keys();
        self.policy.prepare(&mut self.pool, &self.segments, keys);
        let (queue, _) = self.policy.front(&self.segments, stage);
        self.segments.oldest(queue).map_or(SLICE, |page| self.evict(page, ruthless))
    }

    fn set_wanted(&mut self, bytes: usize) {
        if self.reclaim.wanted != bytes {
            self.budget.change_wanted(std::mem::replace(&mut self.reclaim.wanted, bytes), bytes);
        }
    }

    fn publish(&self) {
        let fronts = Stage::ALL.map(|stage| {
            let (queue, weight) = self.policy.front(&self.segments, stage);
            let stamp = self.segments.oldest(queue).map_or(0, |page| self.segments.get(page).stamp);
            Front { weight, stamp }
        });
        let has_garbage = self.has_garbage(self.min_level_under_pressure());
        let tidy_at = match self.segments.schedule.ripe_at() {
            _ if has_garbage => 0,
            ripe_at if self.reclaim.is_clock_held && ripe_at > self.now => Millis::MAX,
            ripe_at => ripe_at,
        };
        let (evictable, kept) = (self.segments.evictable(), self.segments.weight(Queue::Kept));
        // Some of it lingers, and part of it belongs to the keys that are kept.
        let other = (self.memory().saturating_sub(evictable + kept) * 3 / 4) as f64;
        let bookkeeping = (other * evictable as f64 / (evictable + kept).max(1) as f64) as usize;
        let gaps = self.segments.gaps(Queue::Kept);
        let retired = self.retired.len() * self.pool.page_size();
        let doomed = self.heap.dying_bytes + self.segments.flushed_weight + retired;
        self.budget.publish(self.id, Report { fronts, bookkeeping, gaps, doomed, tidy_at });
    }
}

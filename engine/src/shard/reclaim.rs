//! Getting memory back, a bounded slice of work at a time: garbage first, live keys last.

use super::walk::{Effort, PAGE_EFFORT};
use super::{Shard, hash_of};
use crate::budget::{Giver, Report, Room};
use crate::eviction::{Evictable, Stage};
use crate::expiry::Millis;
use crate::heap::{Garbage, SHED_BYTES};
use crate::item::Item;
use crate::pool::{Address, Pool};
use crate::segment::LEVELS;
use crate::sleepers::Outlook;

/// The work of one call, about 0.2 ms. The last segment may take it over that.
pub(super) const SLICE: Effort = 8192;
/// What one tick spends on expired items that are too few to make their segment ripe.
const STRAGGLER_EFFORT: Effort = 16384;
/// Moving a segment to another queue.
pub(super) const REFILE_EFFORT: Effort = 8;

/// Whether a call of [`Shard::maintain`] follows other work, or the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    Turn,
    /// About ten times a second.
    Tick,
}

/// A shard that is asked to reclaim, and all that could make its answer differ from the last one.
#[derive(Clone, Copy, PartialEq)]
struct Plea {
    shard: usize,
    outlook: Outlook,
    has_waiters: bool,
    evictions: u64,
}

#[derive(Default)]
pub(super) struct State {
    /// The budget's use after the last slice. Until it grows, writes need not do another.
    settled_at: Option<usize>,
    /// The shard that should reclaim next, if that is another.
    plea: Option<usize>,
    /// The last plea that was passed on since the last tick.
    pleaded: Option<Plea>,
    /// How often a segment was evicted from without being held up. Second chances are progress too.
    pub evictions: u64,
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
        let room = self.try_room(bytes);
        self.note_answer(bytes, room);
        room
    }

    /// The same, but [`Shard::note_answer`] must follow.
    #[inline]
    pub(super) fn try_room(&mut self, bytes: usize) -> Room {
        let is_there = !self.budget.is_short(bytes) || self.spend_savings(bytes);
        if is_there { Room::Ready } else { self.find_room(bytes) }
    }

    #[inline]
    fn find_room(&mut self, bytes: usize) -> Room {
        if self.reclaim.settled_at == Some(self.budget.used()) && self.budget.fits(bytes) {
            return Room::Ready;
        }
        // What is over a limit that has fallen is left to the upkeep.
        if self.budget.is_shrinking() && self.budget.fits(bytes) && self.budget.could_hold(bytes) {
            return Room::Ready;
        }
        match (self.reclaim(bytes), self.running_memory()) {
            (Room::Busy, own @ 1..) if !self.budget.might_hold(bytes + own) => Room::Full,
            (room, _) => room,
        }
    }

    /// Takes up the budget's current limit, and a rule for which keys may be evicted. Both hold at
    /// once, and [`Shard::maintain`] does the work that follows from them.
    pub fn retune(&mut self, evictable: Evictable) {
        let old = match &mut self.tier {
            Some(tier) => tier.retune(evictable),
            None => std::mem::replace(&mut self.tuning.evictable, evictable),
        };
        if old != evictable {
            // With a tier, the items that it once refused get another try.
            self.segments.begin_refiling(self.tuning.evictable);
        }
        self.reclaim.settled_at = None;
        self.pool.trim();
        self.publish();
    }

    /// Hands over the large values that were removed and are not yet freed.
    pub fn take_garbage(&mut self) -> Garbage {
        self.heap.take_garbage()
    }

    pub fn adopt(&mut self, garbage: Garbage) {
        self.heap.adopt(garbage);
    }

    /// The shard that should be woken to call [`Shard::maintain`], if any.
    #[inline]
    pub fn take_plea(&mut self) -> Option<usize> {
        self.reclaim.plea.take().filter(|&shard| self.is_new_plea(shard))
    }

    /// A plea to a lent store comes back to its borrower, so repeating one could keep two cores busy.
    #[cold]
    fn is_new_plea(&mut self, shard: usize) -> bool {
        let (outlook, has_waiters) = (self.budget.outlook(), self.budget.has_waiters());
        let plea = Plea { shard, outlook, has_waiters, evictions: self.reclaim.evictions };
        self.reclaim.pleaded.replace(plea) != Some(plea)
    }

    /// Ends a run of writes: tells the other shards what this one could give, and says whether
    /// [`Shard::maintain`] has work that should not wait for a tick.
    pub fn settle(&mut self) -> bool {
        self.publish();
        self.has_garbage(LEVELS / 2)
            || (self.segments.evictable() > 0 && self.budget.is_short(0) && !self.awaits_disk())
            || self.tier.as_ref().is_some_and(|tier| tier.has_work())
            || self.has_lapsed_savers()
    }

    /// Does a slice of background work, and says whether to call again without waiting for a tick.
    pub fn maintain(&mut self, pace: Pace) -> bool {
        if pace == Pace::Tick {
            self.tick();
        }
        self.review_savers(pace == Pace::Tick);
        let mut more = self.absorb_io();
        if self.budget.is_short(0) {
            let before = self.progress();
            let room = self.reclaim(self.budget.demand());
            if self.budget.is_shrinking() && (room == Room::Full || !self.budget.might_hold(0)) {
                self.give_all_up();
            }
            more |= before != self.progress() || self.segments.is_refiling();
        }
        self.budget.secure_gains();
        let mut effort = 0;
        while effort < SLICE
            && let Some(spent) = self.work_on_tier()
        {
            effort += spent;
        }
        // What the tier has done may be what eviction was waiting for.
        more |= effort >= SLICE || effort > 0 && self.is_held_up;
        // While items keep dying, waiting makes compaction cheaper.
        let min_level = if self.reclaim.is_quiet { LEVELS / 8 } else { LEVELS / 2 };
        while !more && let Some(spent) = self.tidy(min_level).or_else(|| self.housekeep()) {
            effort += spent;
            more = effort >= SLICE;
        }
        self.publish();
        more
    }

    /// Evicts a slice for a limit so low that all must go. The order then does not matter.
    fn give_all_up(&mut self) {
        let mut effort = 0;
        while effort < SLICE && !self.is_held_up {
            let has_weight = |&stage: &Stage| self.policy.front(&self.segments, stage).1 > 0;
            let Some(stage) = Stage::ALL.into_iter().find(has_weight) else { break };
            effort += self.evict_oldest(stage, true);
        }
    }

    /// Evicts a slice of this shard's items, whichever shard's turn it is. It blocks for the disk.
    /// Says whether that got anywhere.
    pub(super) fn evict_out_of_turn(&mut self) -> bool {
        let before = self.progress();
        self.is_held_up = false;
        self.give_all_up();
        let has_worked = self.is_held_up && self.work_on_tier().is_some();
        self.perform_io() || has_worked || before != self.progress()
    }

    /// Changes whenever reclaiming gets anywhere.
    fn progress(&self) -> impl PartialEq + use<> {
        (
            self.resident_keys(),
            self.stats.compacted_segments,
            self.memory(),
            self.segments.evictable(),
            self.reclaim.evictions,
        )
    }

    fn tick(&mut self) {
        self.timely_tier().into_iter().for_each(|tier| tier.tick());
        self.segments.date(&self.pool, self.now);
        let size = (self.keys(), self.memory());
        self.reclaim.is_quiet = std::mem::replace(&mut self.reclaim.size_at_tick, size) == size;
        (self.reclaim.straggler_effort, self.reclaim.pleaded) = (STRAGGLER_EFFORT, None);
        if self.reclaim.is_quiet {
            self.segments.close_empty();
            self.retire_empty_indexes();
        }
    }

    #[cold]
    pub(super) fn reclaim(&mut self, bytes: usize) -> Room {
        let (before, mut effort) = (self.resident_memory(), 0);
        (self.reclaim.settled_at, self.is_held_up) = (None, false);
        while self.budget.is_short(bytes) && effort < SLICE {
            if let Some(spent) = self.tidy(self.min_level_under_pressure()) {
                effort += spent;
                continue;
            }
            self.publish();
            match self.budget.giver(self.id, bytes, self.now, self.order()) {
                Giver::Asker(stage) => {
                    effort += self.evict_next(stage, false);
                    if self.is_held_up {
                        let Some(spent) = self.work_on_tier() else { break };
                        effort += spent;
                    } else if effort >= SLICE
                        && self.resident_memory() >= before
                        && !self.budget.fits(bytes)
                    {
                        // When every item is in use, second chances could go on for a whole lap.
                        self.evict_next(stage, true);
                    }
                }
                Giver::Peer(shard) => {
                    self.reclaim.plea = Some(shard);
                    break;
                }
                Giver::Unneeded if self.budget.on_loan() + self.budget.held() > 0 => break,
                Giver::Unneeded => return Room::Ready,
                Giver::Nobody => {
                    // What reads bring from the tier must leave again, also in a full server.
                    if self.has_tier() && !self.budget.fits(0) {
                        self.squeeze();
                    }
                    return Room::Full;
                }
            }
        }
        self.budget.savings.note_reclaimed(before.saturating_sub(self.resident_memory()));
        if self.budget.is_shrinking() {
            // The ceiling is then no proof that the write may stay.
            let fits = self.budget.fits(bytes) && self.budget.could_hold(bytes);
            return if fits { Room::Ready } else { Room::Busy };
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
            || self.segments.is_refiling()
            || self.heap.has_dying()
            || self.segments.has_flushed()
            || self.parked_segment().is_some()
            || self.segments.dirtiest(min_level).is_some()
    }

    /// Does one piece of work that frees memory and loses no live key, if there is any.
    pub(super) fn tidy(&mut self, min_level: usize) -> Option<Effort> {
        if self.segments.is_refiling() {
            self.segments.refile();
            return Some(REFILE_EFFORT);
        }
        if let Some(page) = self.retired.pop() {
            self.pool.give_back(page);
            return Some(PAGE_EFFORT);
        }
        if self.heap.shed() {
            return Some(SHED_BYTES / 256);
        }
        let due =
            self.segments.next_flushed().or_else(|| self.segments.schedule.ripe(self.sweep_time()));
        if let Some(page) = due {
            return Some(self.sweep(page));
        }
        if let Some(page) = self.parked_segment() {
            return Some(self.unpark(page));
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
            && let Some(page) = self.segments.schedule.with_stragglers(self.sweep_time())
        {
            let effort = self.sweep(page);
            self.reclaim.straggler_effort = self.reclaim.straggler_effort.saturating_sub(effort);
            return Some(effort);
        }
        if let Some(effort) = self.renew_filter() {
            return Some(effort);
        }
        let is_useless = self.reclaim.is_quiet && self.segments.evictable() == 0;
        (is_useless && self.policy.forget(&mut self.pool)).then_some(PAGE_EFFORT)
    }

    /// Tells the other shards what this one could give.
    pub fn publish(&self) {
        let fronts = self.fronts();
        let has_garbage = self.has_garbage(self.min_level_under_pressure());
        let tidy_at = match self.segments.schedule.ripe_at() {
            _ if has_garbage => 0,
            ripe_at
                if (self.horizon.is_some() || self.expiry_cap < Millis::MAX)
                    && ripe_at > self.sweep_time() =>
            {
                Millis::MAX
            }
            ripe_at => ripe_at,
        };
        let (evictable, kept) = (self.segments.evictable(), self.segments.kept());
        let other = self.resident_memory().saturating_sub(evictable + kept);
        let share = (other as f64 * evictable as f64 / (evictable + kept).max(1) as f64) as usize;
        let kept = self.memory().saturating_sub(evictable + share);
        // Some of their share of the index and history lingers.
        let evictable = evictable + share / 4 * 3;
        let gaps = self.segments.kept_gaps();
        let retired = self.retired.len() * self.pool.page_size();
        let doomed = self.heap.dying_bytes + self.segments.flushed_weight + retired;
        let held = self.held_memory();
        self.budget
            .publish(self.id, Report { fronts, evictable, kept, held, gaps, doomed, tidy_at });
    }
}

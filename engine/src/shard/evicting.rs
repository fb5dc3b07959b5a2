//! This shard's part in the [`Order`] of eviction: what it offers, and the segment that it gives.

use std::ops::ControlFlow;

use super::Shard;
use super::reclaim::{REFILE_EFFORT, SLICE};
use super::walk::Effort;
use crate::eviction::{Evictable, Front, Order, Stage, tolerance};
use crate::expiry::Millis;
use crate::pool::Page;
use crate::segment::Queue;

/// By deadline, an open segment is spared until this share of the limit has been allocated. A key
/// with the nearest deadline would otherwise be gone as soon as it is written.
const GRACE_SHARE: usize = 64;

impl Shard {
    /// With a tier this is never so: RAM keeps what is used, and the tier goes by deadlines.
    fn goes_by_deadline(&self) -> bool {
        self.tuning.evictable == Evictable::NearestDeadline
    }

    pub(super) fn order(&self) -> Order {
        if self.goes_by_deadline() {
            return Order::Deadline { now: self.now };
        }
        let share = self.tuning.fixed_share().unwrap_or_else(|| self.budget.small_queue_share());
        Order::Age { share, clock: self.budget.clock(), limit: self.budget.limit() }
    }

    pub(super) fn fronts(&self) -> [Front; Stage::ALL.len()] {
        if self.goes_by_deadline() {
            let stamp = self.by_deadline().next().map_or(Millis::MAX, |(deadline, _)| deadline);
            return [Front::default(), Front { weight: self.segments.evictable(), stamp }];
        }
        Stage::ALL.map(|stage| {
            let (queue, weight) = self.policy.front(&self.segments, stage);
            let stamp = self.segments.oldest(queue).map_or(0, |page| self.segments.get(page).stamp);
            Front { weight, stamp }
        })
    }

    /// Evicts from the segment that [`Shard::fronts`] offered for `stage`. With `ruthless` keys
    /// must go now, if need be out of order.
    pub(super) fn evict_next(&mut self, stage: Stage, ruthless: bool) -> Effort {
        let has_probation = self.policy.front(&self.segments, Stage::Probation).1 > 0;
        if self.goes_by_deadline() {
            let page = self.by_deadline().next().filter(|_| !self.segments.is_refiling());
            return match page {
                Some((_, page)) => self.evict_nearest(page, ruthless),
                None if has_probation => self.evict_oldest(Stage::Probation, ruthless),
                None => self.evict_oldest(Stage::Settled, ruthless),
            };
        }
        // A search for idle keys is no reason to take settled ones that are in use.
        let spares_settled = ruthless
            && has_probation
            && self.order().prefers_probation(|stage| self.budget.fronts(stage));
        self.evict_oldest(if spares_settled { Stage::Probation } else { stage }, ruthless)
    }

    /// Whether a key has been evicted since the counters were last reset.
    #[inline]
    pub fn has_evicted(&self) -> bool {
        self.stats.evicted > 0 || self.tier.as_ref().is_some_and(|tier| tier.stats.evictions > 0)
    }

    /// Evicts the oldest segment of each queue, however much its items are used.
    pub fn squeeze(&mut self) {
        Stage::ALL.into_iter().for_each(|stage| _ = self.evict_oldest(stage, true));
    }

    pub(super) fn evict_oldest(&mut self, stage: Stage, ruthless: bool) -> Effort {
        if self.segments.is_refiling() {
            self.segments.refile();
            return REFILE_EFFORT;
        }
        let keys = self.resident_keys();
        self.policy.prepare(&mut self.pool, &self.segments, keys);
        let (queue, _) = self.policy.front(&self.segments, stage);
        let Some(page) = self.segments.oldest(queue) else { return SLICE };
        let held = self.segments.weight(Queue::Held);
        let effort = self.evict(page, ruthless);
        // Each retry of a waiting command sets its keys aside anew, which is no progress.
        let has_set_aside = self.segments.weight(Queue::Held) > held;
        self.reclaim.evictions += u64::from(!self.is_held_up && !has_set_aside);
        effort
    }

    /// Follows the eviction of an item of `bytes` from RAM.
    #[inline]
    pub(super) fn note_eviction(&self, hash: u64, from: Queue, bytes: usize) {
        if self.tuning.fixed_share().is_none() {
            let stage = if from == Queue::Small { Stage::Probation } else { Stage::Settled };
            self.budget.balance.note_eviction(hash, stage, bytes, self.budget.limit());
        }
    }

    /// The segments, by the deadline that a sixteenth of their items do not outlive. That may be
    /// too early until a sweep has worked it out.
    fn by_deadline(&self) -> impl Iterator<Item = (Millis, Page)> {
        let grace = (self.budget.limit() / GRACE_SHARE) as u64;
        let spared_from = self.budget.clock().saturating_sub(grace);
        let is_spared = move |page| self.segments.get(page).is_open_since(spared_from);
        self.segments.schedule.by_ripeness().filter(move |&(_, page)| !is_spared(page))
    }

    /// Evicts the items of a segment that are due before the next segment of any shard, and moves
    /// the others. So about a sixteenth of all keys at most are due before one that is evicted.
    fn evict_nearest(&mut self, page: Page, ruthless: bool) -> Effort {
        // A sweep alone is progress too, since it corrects the segment's place in the order.
        self.reclaim.evictions += 1;
        let effort = self.sweep(page);
        if self.segments.get(page).items == 0 {
            return effort;
        }
        let peers = self.budget.fronts(Stage::Settled).enumerate();
        let peers = peers.filter(|(shard, front)| *shard != self.id && front.weight > 0);
        let next = self.by_deadline().find(|&(_, other)| other != page).map(|(due, _)| due);
        let own = self.segments.get(page).ripe();
        let rival = peers.map(|(_, front)| front.stamp).chain(next).min().unwrap_or(Millis::MAX);
        let lenient = |deadline: Millis| deadline.saturating_add(tolerance(deadline, self.now));
        if own > lenient(rival) && !ruthless {
            return effort;
        }
        effort + self.evict_due(page, lenient(own.max(rival)))
    }

    /// The nearer half of the survivors go to one queue and the rest to the other, so segments
    /// become sorted and ever less is copied. It stops once heap values have freed a segment's worth.
    fn evict_due(&mut self, page: Page, cutoff: Millis) -> Effort {
        self.segments.close(page);
        let deadlines = self.items_in(page).filter_map(|item| item.deadline);
        let mut later: Vec<_> = deadlines.filter(|&deadline| deadline > cutoff).collect();
        let half = later.len() / 2;
        let median = (half > 0).then(|| *later.select_nth_unstable(half).1);
        let mut heap = 0;
        self.walk(
            page,
            |_| true,
            |shard, found, hash| {
                let (frequency, deadline) = (found.slot.frequency, found.item.deadline);
                let queue = if deadline < median { Queue::Main } else { Queue::Small };
                if deadline <= Some(cutoff)
                    || shard.relocate(found, queue, frequency, deadline).is_err()
                {
                    heap += shard.footprint(&found.item).heap;
                    shard.expel(found, hash);
                }
                let stops = heap >= shard.pool.page_size();
                if stops { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            },
        )
    }
}

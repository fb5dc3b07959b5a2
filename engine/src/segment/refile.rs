//! Moving segments to their queues after a change in which keys may be evicted.
//!
//! Either all of a segment's items have a deadline or none has, so no item needs to be copied.

use super::{Queue, Segments};
use crate::eviction::Evictable;
use crate::pool::Page;

const ALL_QUEUES: [Queue; super::QUEUES] = [Queue::Small, Queue::Main, Queue::Kept, Queue::Held];

/// A number of bytes for each queue, without and with deadlines.
pub(super) type Tally = [[usize; 2]; super::QUEUES];

impl Segments {
    /// Starts to sort the segments by a new rule. The totals follow it at once.
    pub fn begin_refiling(&mut self, rule: Evictable) {
        (self.refiling, self.queues.hand) = (Some(rule), None);
        let mut flushed = std::mem::take(&mut self.flushed);
        flushed.retain(|&(page, _)| !self.get(page).flushed.is_empty());
        flushed.iter_mut().for_each(|(page, weight)| *weight = self.kept_weight_of(*page));
        self.flushed_weight = flushed.iter().map(|&(_, weight)| weight).sum();
        self.flushed = flushed;
    }

    /// While this holds, the queues do not tell what may be evicted.
    #[inline]
    pub fn is_refiling(&self) -> bool {
        self.refiling.is_some()
    }

    /// Looks at the next segment, oldest first, and moves it if it is in the wrong queue.
    pub fn refile(&mut self) {
        let has_strays = |&queue: &Queue| {
            [false, true].into_iter().any(|expires| {
                self.is_astray(queue, expires)
                    && self.weights[queue as usize][usize::from(expires)] > 0
            })
        };
        let first = ALL_QUEUES.into_iter().find(has_strays).and_then(|queue| self.oldest(queue));
        let Some(page) = first.map(|first| self.queues.hand.unwrap_or(first)) else {
            (self.refiling, self.queues.hand) = (None, None);
            return;
        };
        self.queues.hand = self.queues.newer(page);
        let segment = self.get(page);
        if self.is_astray(segment.queue, segment.expires) {
            self.move_to(
                page,
                if segment.queue == Queue::Kept { Queue::Main } else { Queue::Kept },
            );
        }
    }

    /// Whether the items with or without deadlines that are in `queue` may not be evicted.
    #[inline]
    pub(super) fn is_kept(&self, queue: Queue, expires: bool) -> bool {
        let rule = self.refiling.filter(|_| queue != Queue::Held);
        rule.map_or(!queue.is_evictable(), |rule| !rule.covers(expires.then_some(0)))
    }

    fn is_astray(&self, queue: Queue, expires: bool) -> bool {
        self.is_kept(queue, expires) == queue.is_evictable()
    }

    /// The part of a tally that is for items which are `kept`, or for the others.
    #[inline]
    pub(super) fn sum(&self, tally: &Tally, kept: bool) -> usize {
        if self.refiling.is_some() {
            return self.sum_while_refiling(tally, kept);
        }
        let queues = ALL_QUEUES.into_iter().filter(|queue| queue.is_evictable() != kept);
        queues.flat_map(|queue| tally[queue as usize]).sum()
    }

    #[cold]
    fn sum_while_refiling(&self, tally: &Tally, kept: bool) -> usize {
        let cell = |queue: Queue, expires: bool| {
            let counts = self.is_kept(queue, expires) == kept;
            if counts { tally[queue as usize][usize::from(expires)] } else { 0 }
        };
        ALL_QUEUES.into_iter().map(|queue| cell(queue, false) + cell(queue, true)).sum()
    }

    fn move_to(&mut self, page: Page, queue: Queue) {
        if self.get(page).open_for.is_some() {
            // What is unwritten becomes garbage, so that compaction gets it back.
            let size = self.size;
            self.change(page, |segment| segment.filled = segment.filled.max(size));
            self.close(page);
        }
        let (weight, segment) = (self.weight_of(page), &mut self.records[page as usize]);
        let (from, to) = (std::mem::replace(&mut segment.queue, queue) as usize, queue as usize);
        let (expires, garbage) = (usize::from(segment.expires), segment.garbage(self.size));
        for (tally, bytes) in [(&mut self.weights, weight), (&mut self.garbage, garbage)] {
            tally[from][expires] -= bytes;
            tally[to][expires] += bytes;
        }
        self.queues.remove(from, page);
        self.queues.push(to, page);
    }
}

//! When each segment is worth sweeping for expired items.
//!
//! A sweep reads a whole segment, so it should find enough to pay for that. A segment is *ripe*
//! once a sixteenth of its items may have expired, and is then swept at once. Stragglers, fewer
//! than that, are swept oldest first at a fixed rate.

use std::collections::BTreeSet;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::pool::Page;

/// Milliseconds since the Unix epoch. An item lives through the millisecond of its deadline.
pub type Millis = u64;

const NEVER: Millis = Millis::MAX;
const RIPE_SHARE: u32 = 16;

/// Items without a deadline, then those with under 8 s, 66 s, 9 min, 70 min or 9 h, then the rest.
pub(crate) const CLASSES: usize = 7;

/// The system's time, for callers to pass in.
#[inline]
pub fn wall_clock() -> Millis {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_secs() * 1000 + Millis::from(elapsed.subsec_millis())
}

/// Items of one class share segments, which then tend to empty all at once.
#[inline]
pub(crate) fn class(deadline: Option<Millis>, now: Millis) -> usize {
    deadline.map_or(0, |deadline| {
        let seconds = (deadline.saturating_sub(now) >> 10).max(1);
        (1 + seconds.ilog2() as usize / 3).min(CLASSES - 1)
    })
}

/// What a segment knows of its items' deadlines. Both times may be too early, never too late.
#[derive(Clone, Copy)]
pub(crate) struct Deadlines {
    earliest: Millis,
    ripe: Millis,
    /// Deadlines set since `ripe` was worked out.
    unsurveyed: u32,
}

impl Default for Deadlines {
    fn default() -> Self {
        Self { earliest: NEVER, ripe: NEVER, unsurveyed: 0 }
    }
}

impl Deadlines {
    /// Sums up the deadlines of a segment that has `items` in all.
    pub fn survey(deadlines: &mut [Millis], items: u32) -> Self {
        let earliest = deadlines.iter().copied().min().unwrap_or(NEVER);
        let rank = (items / RIPE_SHARE) as usize;
        let ripe =
            if rank < deadlines.len() { *deadlines.select_nth_unstable(rank).1 } else { NEVER };
        Self { earliest, ripe, unsurveyed: 0 }
    }

    /// The deadline that a sixteenth of the items do not outlive.
    pub fn ripe(self) -> Millis {
        self.ripe
    }

    #[inline]
    pub fn with(self, deadline: Millis, items: u32) -> Self {
        let earliest = self.earliest.min(deadline);
        let unsurveyed = self.unsurveyed.saturating_add(1);
        let ripe = if unsurveyed >= items / RIPE_SHARE { earliest } else { self.ripe };
        Self { earliest, ripe, unsurveyed }
    }
}

/// The segments that hold deadlines, soonest first.
#[derive(Default)]
pub(crate) struct Schedule {
    by_earliest: BTreeSet<(Millis, Page)>,
    by_ripeness: BTreeSet<(Millis, Page)>,
}

impl Schedule {
    #[inline]
    pub fn change(&mut self, segment: Page, current: &mut Deadlines, new: Deadlines) {
        if current.earliest != new.earliest {
            reorder(&mut self.by_earliest, segment, current.earliest, new.earliest);
        }
        if current.ripe != new.ripe {
            reorder(&mut self.by_ripeness, segment, current.ripe, new.ripe);
        }
        *current = new;
    }

    /// The first moment at which a segment is ripe.
    pub fn ripe_at(&self) -> Millis {
        self.by_ripeness.first().map_or(NEVER, |&(deadline, _)| deadline + 1)
    }

    pub fn ripe(&self, now: Millis) -> Option<Page> {
        due(&self.by_ripeness, now)
    }

    /// The segments with the times at which they are ripe, soonest first.
    pub fn by_ripeness(&self) -> impl Iterator<Item = (Millis, Page)> {
        self.by_ripeness.iter().copied()
    }

    pub fn with_stragglers(&self, now: Millis) -> Option<Page> {
        due(&self.by_earliest, now)
    }
}

fn due(order: &BTreeSet<(Millis, Page)>, now: Millis) -> Option<Page> {
    order.first().filter(|&&(deadline, _)| now > deadline).map(|&(_, segment)| segment)
}

fn reorder(order: &mut BTreeSet<(Millis, Page)>, segment: Page, from: Millis, to: Millis) {
    order.remove(&(from, segment));
    if to != NEVER {
        order.insert((to, segment));
    }
}

//! When a segment's items were written, roughly. Ticks note that, so writes pay nothing for it.

use super::{QUEUES, Segments};
use crate::expiry::Millis;
use crate::pool::{Address, Pool};

const MARKS: usize = 4;
/// Times are counted in steps of this, and wrap around.
const STEP: Millis = 128;

/// All items before `end` had been written by `time`.
#[derive(Clone, Copy, Default)]
struct Mark {
    end: u32,
    time: u32,
}

/// Oldest first. Those that are not in use come first, and have no items before them.
#[derive(Clone, Copy, Default)]
pub(super) struct Dates([Mark; MARKS]);

impl Dates {
    fn note(&mut self, end: usize, now: Millis) {
        let new = Mark { end: end as u32, time: now.div_ceil(STEP) as u32 };
        let Self(marks) = self;
        if new.end > marks[MARKS - 1].end {
            // The items of the mark that goes get the next one's time, so the least time is lost. The
            // first mark stays, since nothing else says how far back the second one reaches.
            let time = |at: usize| marks.get(at).unwrap_or(&new).time;
            let loss = |&at: &usize| time(at + 1).wrapping_sub(time(at.saturating_sub(1)));
            let gone = if marks[0].end == 0 { None } else { (1..MARKS).min_by_key(loss) };
            marks[gone.unwrap_or(0)..].rotate_left(1);
            marks[MARKS - 1] = new;
        }
    }

    fn age(&self, offset: usize, now: Millis) -> Millis {
        let mark = self.0.iter().find(|mark| offset < mark.end as usize);
        let steps = mark.map_or(0, |mark| ((now / STEP) as u32).wrapping_sub(mark.time) as i32);
        Millis::try_from(steps).unwrap_or(0) * STEP
    }
}

impl Segments {
    /// Notes that all items so far have been written by `now`.
    pub fn date(&mut self, pool: &Pool, now: Millis) {
        let since = std::mem::replace(&mut self.dated_at, pool.clock());
        for queue in 0..QUEUES {
            // A queue is in the order of its segments' last writes.
            let mut next = self.queues.newest(queue);
            while let Some(page) = next.filter(|&page| self.get(page).stamp >= since) {
                let segment = &mut self.records[page as usize];
                segment.dates.note(segment.end, now);
                next = self.queues.older(page);
            }
        }
    }

    /// How long an item has been at `address`, at least.
    pub fn age(&self, pool: &Pool, address: Address, now: Millis) -> Millis {
        let page = pool.page_of(address);
        self.get(page).dates.age(address - pool.start(page), now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_is_never_too_high_and_the_oldest_are_over_half_right() {
        let (mut dates, start) = (Dates::default(), 1_700_000_000_000);
        let written_at = |item: usize| start + item as Millis * 1000;
        (0..1000).for_each(|item| dates.note(item + 1, written_at(item)));
        let now = written_at(1000);
        assert!((0..1000).all(|item| dates.age(item, now) <= now - written_at(item)));
        assert!(dates.age(0, now) > 500_000, "{}", dates.age(0, now));
        assert_eq!([dates.age(1000, now), dates.age(0, start - 5000)], [0, 0]);
    }
}

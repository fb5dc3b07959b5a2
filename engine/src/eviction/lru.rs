//! Nearly least recently used: a key that was used in the older half of the queue joins the queue
//! again, and any other goes. Were earlier uses to count too, as in CLOCK, keys that were read
//! long ago would outlast those that have only just been written.

use super::fifo::Fifo;
use super::{Policy, Stage, Verdict};
use crate::index::MAX_FREQUENCY;
use crate::pool::Pool;
use crate::segment::{Queue, Segments};

/// The frequency of a key that was used in the newer half of the queue, and in the older half.
pub(crate) const USED_EARLY: u8 = 1;
pub(crate) const USED_LATE: u8 = MAX_FREQUENCY;

pub(super) struct Lru;

impl Policy for Lru {
    fn admit(&mut self, pool: &mut Pool, segments: &Segments, hash: u64) -> Queue {
        Fifo.admit(pool, segments, hash)
    }

    fn front(&self, segments: &Segments, stage: Stage) -> (Queue, usize) {
        Fifo.front(segments, stage)
    }

    fn judge(&mut self, _: &mut Pool, _: Queue, _hash: u64, frequency: u8) -> Verdict {
        if frequency < USED_LATE {
            Verdict::Evict
        } else {
            Verdict::Keep { queue: Queue::Main, frequency: 0 }
        }
    }
}

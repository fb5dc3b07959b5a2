//! Least recently used, as CLOCK approximates it: a key that was used since it joined the queue
//! joins it again, and any other goes. A use then costs no more than under the other policies.

use super::fifo::Fifo;
use super::{Policy, Stage, Verdict};
use crate::pool::Pool;
use crate::segment::{Queue, Segments};

pub(super) struct Lru;

impl Policy for Lru {
    fn admit(&mut self, pool: &mut Pool, segments: &Segments, hash: u64) -> Queue {
        Fifo.admit(pool, segments, hash)
    }

    fn front(&self, segments: &Segments, stage: Stage) -> (Queue, usize) {
        Fifo.front(segments, stage)
    }

    fn judge(&mut self, _: &mut Pool, _: Queue, _hash: u64, frequency: u8) -> Verdict {
        if frequency == 0 {
            Verdict::Evict
        } else {
            Verdict::Keep { queue: Queue::Main, frequency: 0 }
        }
    }
}

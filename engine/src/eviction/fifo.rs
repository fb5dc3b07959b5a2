//! First in, first out.

use super::{Policy, Stage, Verdict};
use crate::pool::Pool;
use crate::segment::{Queue, Segments};

pub(super) struct Fifo;

impl Policy for Fifo {
    fn admit(&mut self, _: &mut Pool, _: &Segments, _hash: u64) -> Queue {
        Queue::Main
    }

    fn front(&self, segments: &Segments, stage: Stage) -> (Queue, usize) {
        // Only eviction by deadline leaves anything in the small queue.
        let queue = if stage == Stage::Probation { Queue::Small } else { Queue::Main };
        (queue, segments.weight(queue))
    }

    fn judge(&mut self, _: &mut Pool, _: Queue, _hash: u64, _frequency: u8) -> Verdict {
        Verdict::Evict
    }
}

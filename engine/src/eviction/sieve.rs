//! SIEVE (Zhang et al., NSDI 2024), as two queues with the hand between them.
//!
//! New items join the queue ahead of the hand, and survivors the one behind it, in their order.
//! When nothing is left ahead, the hand starts over: the queues swap roles. A stream of new keys
//! can put that off for good, so the queue behind is the settled stage, whose idle keys age out.

use super::{Policy, Stage, Verdict};
use crate::pool::Pool;
use crate::segment::{Queue, Segments};

#[derive(Default)]
pub(super) struct Sieve {
    ahead: Queue,
}

fn other(queue: Queue) -> Queue {
    if queue == Queue::Small { Queue::Main } else { Queue::Small }
}

impl Sieve {
    fn next_ahead(&self, segments: &Segments) -> Queue {
        if segments.oldest(self.ahead).is_some() { self.ahead } else { other(self.ahead) }
    }
}

impl Policy for Sieve {
    fn admit(&mut self, _: &mut Pool, segments: &Segments, _hash: u64) -> Queue {
        self.ahead = self.next_ahead(segments);
        self.ahead
    }

    fn front(&self, segments: &Segments, stage: Stage) -> (Queue, usize) {
        let ahead = self.next_ahead(segments);
        let queue = if stage == Stage::Probation { ahead } else { other(ahead) };
        (queue, segments.weight(queue))
    }

    fn prepare(&mut self, _: &mut Pool, segments: &Segments, _keys: usize) {
        self.ahead = self.next_ahead(segments);
    }

    fn judge(&mut self, _: &mut Pool, _: Queue, _hash: u64, frequency: u8) -> Verdict {
        match frequency {
            0 => Verdict::Evict,
            _ => Verdict::Keep { queue: other(self.ahead), frequency: 0 },
        }
    }
}

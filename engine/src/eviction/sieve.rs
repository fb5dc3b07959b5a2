//! SIEVE (Zhang et al., NSDI 2024), as two queues with the hand between them.
//!
//! New items join the queue ahead of the hand, and survivors the one behind it, in their order.
//! When nothing is left ahead, the hand starts over: the queues swap roles.

use super::{Policy, Verdict};
use crate::pool::Pool;
use crate::segment::{Queue, Segments};

#[derive(Default)]
pub(super) struct Sieve {
    ahead: Queue,
}

impl Sieve {
    fn behind(&self) -> Queue {
        if self.ahead == Queue::Small { Queue::Main } else { Queue::Small }
    }
}

impl Policy for Sieve {
    fn admit(&mut self, _: &mut Pool, segments: &Segments, _hash: u64) -> Queue {
        if segments.oldest(self.ahead).is_none() {
            self.ahead = self.behind();
        }
        self.ahead
    }

    fn choose(&mut self, pool: &mut Pool, segments: &Segments, _keys: usize) -> Queue {
        self.admit(pool, segments, 0)
    }

    fn judge(&mut self, _: &mut Pool, _: Queue, _hash: u64, frequency: u8) -> Verdict {
        match frequency {
            0 => Verdict::Evict,
            _ => Verdict::Keep { queue: self.behind(), frequency: 0 },
        }
    }
}

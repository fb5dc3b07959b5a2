//! S3-FIFO (Yang et al., SOSP 2023).
//!
//! ```text
//! new key ─▶ small queue ──used──▶ main queue ──unused──▶ gone
//!                │ unused           ▲    ▲  │ used: frequency − 1
//!                ▼                  │    └──┘
//!              ghost ──set again────┘
//! ```

use super::ghost::Ghost;
use super::{Policy, Stage, Verdict};
use crate::pool::Pool;
use crate::segment::{Queue, Segments};

/// The hits in the small queue that earn a place in the main one.
const PROMOTION: u8 = 2;

pub(super) struct S3Fifo {
    ghost_ratio: f64,
    ghost: Ghost,
}

impl S3Fifo {
    pub fn new(ghost_ratio: f64) -> Self {
        Self { ghost_ratio, ghost: Ghost::default() }
    }
}

impl Policy for S3Fifo {
    fn admit(&mut self, pool: &mut Pool, _: &Segments, hash: u64) -> Queue {
        if self.ghost.take(pool, hash) { Queue::Main } else { Queue::Small }
    }

    fn front(&self, segments: &Segments, stage: Stage) -> (Queue, usize) {
        let queue = if stage == Stage::Probation { Queue::Small } else { Queue::Main };
        (queue, segments.weight(queue))
    }

    fn prepare(&mut self, pool: &mut Pool, _: &Segments, keys: usize) {
        self.ghost.resize(pool, (keys as f64 * self.ghost_ratio) as usize);
    }

    fn judge(&mut self, pool: &mut Pool, from: Queue, hash: u64, frequency: u8) -> Verdict {
        match (from, frequency) {
            (Queue::Small, PROMOTION..) => Verdict::Keep { queue: Queue::Main, frequency: 0 },
            (Queue::Small, _) => {
                self.ghost.add(pool, hash);
                Verdict::Evict
            }
            (_, 0) => Verdict::Evict,
            _ => Verdict::Keep { queue: Queue::Main, frequency: frequency - 1 },
        }
    }

    fn prefetch(&self, pool: &Pool, hash: u64) {
        self.ghost.prefetch(pool, hash);
    }

    fn forget(&mut self, pool: &mut Pool) -> bool {
        self.ghost.give_page_back(pool)
    }
}

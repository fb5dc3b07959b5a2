//! What each core counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A count that one thread adds to and any may read, so adding needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: usize) {
        self.0.store(self.get() + amount as u64, Relaxed);
    }

    pub fn set(&self, amount: usize) {
        self.0.store(amount as u64, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Stats {
    pub commands: Counter,
    pub errors: Counter,
    pub hits: Counter,
    pub misses: Counter,
    pub remote_commands: Counter,
    pub replica_hits: Counter,
    pub replica_fills: Counter,
    pub replica_invalidations: Counter,
    pub replica_bytes: Counter,
    pub miss_filter_hits: Counter,
    pub bytes_in: Counter,
    pub bytes_out: Counter,
    pub closed_at_input_limit: Counter,
    pub closed_at_output_limit: Counter,
}

impl Stats {
    /// Counts a hit or a miss.
    #[inline(always)]
    pub fn lookup<T>(&self, found: Option<T>) -> Option<T> {
        if found.is_some() { &self.hits } else { &self.misses }.add(1);
        found
    }
}

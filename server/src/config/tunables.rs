//! The numbers that CONFIG SET can change.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tunable {
    HllSparseMaxBytes,
    StreamNodeMaxEntries,
    StreamNodeMaxBytes,
    /// In milliseconds; 0 is never.
    BusyReplyThreshold,
    /// 1 if every script and function is to keep to its declared keys.
    ScriptsKeepToKeys,
}

pub struct Tunables([AtomicI64; 5]);

impl Default for Tunables {
    fn default() -> Self {
        Self([3000, 100, 4096, 5000, 0].map(AtomicI64::new))
    }
}

impl Tunables {
    pub fn get(&self, tunable: Tunable) -> i64 {
        self.0[tunable as usize].load(Relaxed)
    }
}

//! How large a packed collection may be. The limits hold for the whole process.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    Hash,
    List,
    Set,
    /// A set of integers, which is in order while it is packed.
    Integers,
    SortedSet,
}

static LIMITS: [AtomicUsize; 5] = {
    const fn at(limit: usize) -> AtomicUsize {
        AtomicUsize::new(limit)
    }
    [at(128), at(128), at(128), at(512), at(128)]
};

/// Enough for 128 fields and values of 64 bytes, so a hash keeps its insertion order as in Redis.
pub(super) const PACKED_BYTES: usize = 17 << 10;
/// Each change rewrites a packed value.
const MAX_HASH_BYTES: usize = 256 << 10;

static HASH_BYTES: AtomicUsize = AtomicUsize::new(PACKED_BYTES);

impl Packing {
    #[inline]
    pub(super) fn hash_bytes() -> usize {
        HASH_BYTES.load(Relaxed)
    }

    pub fn set_hash_bytes(bytes: usize) {
        HASH_BYTES.store(bytes.clamp(PACKED_BYTES, MAX_HASH_BYTES), Relaxed);
    }

    #[inline]
    pub(super) fn limit(self) -> usize {
        LIMITS[self as usize].load(Relaxed)
    }

    pub fn set_limit(self, limit: usize) {
        // A packed value has 15 bits for its length.
        LIMITS[self as usize].store(limit.min(i16::MAX as usize), Relaxed);
    }
}

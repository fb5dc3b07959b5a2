//! How many elements a packed collection may have. The limits hold for the whole process, and
//! `MAX_PACKED_BYTES` holds whatever they are.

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

impl Packing {
    #[inline]
    pub(super) fn limit(self) -> usize {
        LIMITS[self as usize].load(Relaxed)
    }

    pub fn set_limit(self, limit: usize) {
        LIMITS[self as usize].store(limit.min(u16::MAX.into()), Relaxed);
    }
}

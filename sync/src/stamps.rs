//! The versions of one shard's keys, by which other cores check their copies.
//!
//! Keys share slots. A slot is a version, and 32 bits that say which of its keys have been copied
//! since that version began. A write to any other key only reads the slot, so the table stays in
//! every core's cache.

use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicU32, AtomicU64};

const VERSION_SHIFT: u32 = 32;

/// A key's version at some moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(u32);

/// It guards no other memory: copies travel by message, and the inboxes' locks order the accesses.
pub struct Stamps {
    slots: Box<[AtomicU64]>,
    /// Counts as part of every slot's version.
    epoch: AtomicU32,
}

impl Stamps {
    /// `slots` is a power of two.
    pub fn new(slots: usize) -> Self {
        assert!(slots.is_power_of_two());
        Self { slots: (0..slots).map(|_| AtomicU64::new(0)).collect(), epoch: AtomicU32::new(0) }
    }

    pub fn size(&self) -> usize {
        size_of_val(&*self.slots)
    }

    /// A key's slot, and its bit there.
    #[inline]
    fn place(&self, hash: u64) -> (&AtomicU64, u64) {
        (&self.slots[(hash / 32) as usize & (self.slots.len() - 1)], 1 << (hash % 32))
    }

    #[inline]
    fn stamp(&self, slot: u64) -> Stamp {
        Stamp(((slot >> VERSION_SHIFT) as u32).wrapping_add(self.epoch.load(Relaxed)))
    }

    /// Call it before posting the request for a copy. The stamp then holds only for as long as no
    /// write has been posted after that request.
    pub fn watch(&self, hash: u64) -> Stamp {
        let (slot, bit) = self.place(hash);
        self.stamp(slot.fetch_or(bit, Relaxed))
    }

    #[inline]
    pub fn holds(&self, hash: u64, stamp: Stamp) -> bool {
        self.stamp(self.place(hash).0.load(Relaxed)) == stamp
    }

    /// Ends the copies of a key. Call it as the shard's owner, or with its inbox locked.
    #[inline]
    pub fn revoke(&self, hash: u64) {
        let (slot, bit) = self.place(hash);
        let next_version = |slot: u64| (slot >> VERSION_SHIFT).wrapping_add(1) << VERSION_SHIFT;
        // An error says that nobody watches the key.
        let _ = slot.fetch_update(Relaxed, Relaxed, |it| (it & bit != 0).then(|| next_version(it)));
    }

    pub fn revoke_all(&self) {
        self.epoch.fetch_add(1, Relaxed);
    }
}

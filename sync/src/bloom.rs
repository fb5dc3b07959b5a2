//! A Bloom filter that one core adds to while others read it. Each key's bits lie in one word.

use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicBool, AtomicU64};

/// The best number for about twelve bits a key.
const PROBES: u32 = 5;

/// Bits are never cleared. A filter is retired when another has taken its place.
///
/// A reader sees the additions and the retirement that came before a write if it first finds, with
/// [`Inbox::may_have_write`](crate::Inbox::may_have_write), that the write has run.
pub struct Bloom {
    words: Box<[AtomicU64]>,
    is_retired: AtomicBool,
}

impl Bloom {
    pub fn new(bits: usize) -> Self {
        let words = (0..bits.div_ceil(64).max(1)).map(|_| AtomicU64::new(0)).collect();
        Self { words, is_retired: AtomicBool::new(false) }
    }

    pub fn size(&self) -> usize {
        size_of_val(&*self.words)
    }

    /// The top of the hash picks the word, so keys that come in hash order fill it in sequence.
    #[inline]
    fn place(&self, hash: u64) -> (&AtomicU64, u64) {
        let word = &self.words[(((hash >> 32) * self.words.len() as u64) >> 32) as usize];
        let mixed = (hash ^ hash >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (word, (1..=PROBES).fold(0, |bits, probe| bits | 1 << ((mixed >> (64 - 6 * probe)) % 64)))
    }

    /// Only one thread at a time may add.
    #[inline]
    pub fn add(&self, hash: u64) {
        let (word, bits) = self.place(hash);
        word.store(word.load(Relaxed) | bits, Relaxed);
    }

    /// Call it instead of any further [`Bloom::add`].
    pub fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }

    #[inline]
    pub fn is_retired(&self) -> bool {
        self.is_retired.load(Relaxed)
    }

    /// Whether the hash was never added, and would have been.
    #[inline]
    pub fn denies(&self, hash: u64) -> bool {
        let (word, bits) = self.place(hash);
        word.load(Relaxed) & bits != bits && !self.is_retired()
    }
}

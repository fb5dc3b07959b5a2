//! Adapts the share of memory that S3-FIFO's small queue has, much as ARC does.
//!
//! A sample of the evicted keys is remembered. A miss on one that left the small queue lately says
//! that new keys need more time, and a miss on one from the main queue says the opposite. The
//! ghost cannot serve for this: it knows one queue of one shard, and a tier has none.
//!
//! Memory is counted in *units*, 1,024 to the limit, and a key is sampled in proportion to its
//! size. So the share moves at one pace for any limit and any size of values. All of this is a hint,
//! and a race between shards loses a sample at worst.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::Stage;

const UNITS: u32 = 1024;
/// Enough that few samples are overwritten while they count.
const SLOTS: usize = 4 * UNITS as usize;

/// The share is counted in sixteenths of a unit.
const WHOLE: u32 = 16 * UNITS;
const USUAL: u32 = WHOLE / 10;
const LEAST: u32 = WHOLE / 20;
const MOST: u32 = WHOLE - LEAST;

/// What a unit of missed keys adds to the share: about the memory that would have kept them.
const GROWTH: u32 = 24;
/// What a unit missed from the main queue takes away. That weighs more, since a key that is
/// missed from the small queue enters the main one, and is missed only once.
const SHRINKAGE: u32 = 6 * GROWTH;
/// What each unit that leaves the small queue takes from a share above the usual one.
const DECAY: u32 = 1;

const STAMP_MASK: u32 = (1 << 20) - 1;

/// An evicted key. Its slot has the bits of `key`, `stage`, `units` and `stamp`: 32, 1, 11 and 20.
struct Sample {
    key: u32,
    stage: Stage,
    /// How much evicted memory it stands for: at least one, so no sample is all zeros.
    units: u32,
    /// The units that had left its stage by then.
    stamp: u32,
}

impl Sample {
    fn pack(self) -> u64 {
        let low = (self.stage as u32) << 31 | self.units << 20 | self.stamp & STAMP_MASK;
        u64::from(self.key) << 32 | u64::from(low)
    }

    fn unpack(bits: u64) -> Self {
        let (key, low) = ((bits >> 32) as u32, bits as u32);
        let stage = Stage::ALL[(low >> 31) as usize];
        Self { key, stage, units: low << 1 >> 21, stamp: low & STAMP_MASK }
    }
}

/// One for all shards, away from the cache lines that every write changes.
#[repr(align(128))]
pub(crate) struct Balance {
    share: AtomicU32,
    /// The units that have left each stage.
    evicted: [AtomicU32; Stage::ALL.len()],
    /// From the first sample on.
    samples: OnceLock<Box<[AtomicU64; SLOTS]>>,
}

impl Default for Balance {
    fn default() -> Self {
        Self { share: USUAL.into(), evicted: Default::default(), samples: OnceLock::new() }
    }
}

impl Balance {
    /// The small queue's share of the evictable memory.
    pub fn share(&self) -> f64 {
        f64::from(self.share.load(Relaxed)) / f64::from(WHOLE)
    }

    /// Follows the eviction of a key that took `bytes` of `limit`.
    #[inline]
    pub fn note_eviction(&self, hash: u64, stage: Stage, bytes: usize, limit: usize) {
        let unit = (limit / UNITS as usize).max(1);
        // The low bits pick the slot, and these are a draw that is independent of it.
        let draw = u128::from((hash / SLOTS as u64) as u32);
        if (draw * unit as u128) >> 32 < bytes as u128 {
            self.remember(hash, stage, ((bytes + unit / 2) / unit).clamp(1, UNITS as usize) as u32);
        }
    }

    #[cold]
    fn remember(&self, hash: u64, stage: Stage, units: u32) {
        let stamp = self.evicted[stage as usize].fetch_add(units, Relaxed).wrapping_add(units);
        let samples = self.samples.get_or_init(|| Box::new([const { AtomicU64::new(0) }; SLOTS]));
        let sample = Sample { key: (hash >> 32) as u32, stage, units, stamp };
        samples[hash as usize % SLOTS].store(sample.pack(), Relaxed);
        if stage == Stage::Probation {
            self.change(|share| share.saturating_sub(units * DECAY).max(USUAL.min(share)));
        }
    }

    /// Follows a lookup of a key that RAM lacks.
    #[inline]
    pub fn note_miss(&self, hash: u64) {
        if let Some(samples) = self.samples.get()
            && let slot = &samples[hash as usize % SLOTS]
            && slot.load(Relaxed) >> 32 == hash >> 32
        {
            self.learn(Sample::unpack(slot.swap(0, Relaxed)));
        }
    }

    #[cold]
    fn learn(&self, Sample { stage, units, stamp, .. }: Sample) {
        let since = self.evicted[stage as usize].load(Relaxed).wrapping_sub(stamp) & STAMP_MASK;
        let lack = since * (WHOLE / UNITS);
        self.change(|share| match stage {
            // Otherwise not even all of the memory would have kept the key.
            Stage::Probation if share + lack < WHOLE => (share + units * GROWTH).min(MOST),
            Stage::Settled if lack < WHOLE => share.saturating_sub(units * SHRINKAGE).max(LEAST),
            _ => share,
        });
    }

    fn change(&self, change: impl Fn(u32) -> u32) {
        _ = self.share.fetch_update(Relaxed, Relaxed, |share| Some(change(share)));
    }
}

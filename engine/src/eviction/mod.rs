//! Which items go when memory is short. A policy names a queue, and gives a verdict on each item
//! of that queue's oldest segment; the shard does the moving.

mod balance;
mod fifo;
mod ghost;
mod lru;
mod order;
mod s3fifo;
mod sieve;

pub(crate) use balance::Balance;
pub(crate) use lru::{USED_EARLY, USED_LATE};
pub(crate) use order::{Front, Order, tolerance};

use crate::expiry::Millis;
use crate::pool::Pool;
use crate::segment::{Queue, Segments};

/// The order in which keys are evicted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Eviction {
    /// S3-FIFO: a new key must be used again soon to stay. Scans do not displace the working set.
    /// The time that new keys get grows when they are missed just after their eviction.
    #[default]
    S3Fifo,
    /// SIEVE: a hand passes from old keys to new and takes those unused since its last pass.
    Sieve,
    /// The oldest key goes, however much it is used.
    Fifo,
    /// Nearly the least recently used key goes, however often it was used before.
    Lru,
}

/// Which keys may be evicted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Evictable {
    /// Any key.
    #[default]
    All,
    /// Only keys with a time to live.
    Volatile,
    /// None: when memory is full, writes fail.
    Nothing,
    /// Only keys with a time to live, and those nearest to their deadline first. The [`Eviction`]
    /// then only decides what moves to an SSD tier.
    NearestDeadline,
}

/// All the settings of eviction.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    pub eviction: Eviction,
    pub evictable: Evictable,
    /// S3-FIFO's small queue, as a share of the evictable memory. `None` lets it adapt.
    pub small_ratio: Option<f64>,
    /// How many evicted keys S3-FIFO remembers, as a share of the cached ones.
    pub ghost_ratio: f64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            eviction: Eviction::default(),
            evictable: Evictable::default(),
            small_ratio: None,
            ghost_ratio: 0.9,
        }
    }
}

/// Eviction takes from probation while that holds more than its share of all shards' items, and
/// the settled ones have been looked at lately.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Probation,
    Settled,
}

impl Stage {
    pub const ALL: [Self; 2] = [Self::Probation, Self::Settled];
}

#[derive(Clone, Copy)]
pub(crate) enum Verdict {
    Evict,
    Keep { queue: Queue, frequency: u8 },
}

pub(crate) trait Policy: Send {
    /// The queue for a new key.
    fn admit(&mut self, pool: &mut Pool, segments: &Segments, hash: u64) -> Queue;

    /// The queue that a stage evicts from, and the bytes that the stage holds.
    fn front(&self, segments: &Segments, stage: Stage) -> (Queue, usize);

    /// Prepares to evict a segment, in a shard of `keys` keys.
    fn prepare(&mut self, _pool: &mut Pool, _segments: &Segments, _keys: usize) {}

    fn judge(&mut self, pool: &mut Pool, from: Queue, hash: u64, frequency: u8) -> Verdict;

    /// Starts loading what `admit` or `judge` will read for this hash.
    fn prefetch(&self, _pool: &Pool, _hash: u64) {}

    /// Gives back one page of history, if there is one. For a shard with nothing to evict.
    fn forget(&mut self, _pool: &mut Pool) -> bool {
        false
    }
}

impl Tuning {
    pub(crate) fn policy(&self) -> Box<dyn Policy> {
        match self.eviction {
            Eviction::S3Fifo => Box::new(s3fifo::S3Fifo::new(self.ghost_ratio)),
            Eviction::Sieve => Box::new(sieve::Sieve::default()),
            Eviction::Fifo => Box::new(fifo::Fifo),
            Eviction::Lru => Box::new(lru::Lru),
        }
    }

    /// The share of the evictable memory that probation may keep, unless that adapts.
    pub(crate) fn fixed_share(&self) -> Option<f64> {
        if self.eviction == Eviction::S3Fifo { self.small_ratio } else { Some(0.0) }
    }
}

impl Evictable {
    #[inline]
    #[doc(hidden)]
    pub fn covers(self, deadline: Option<Millis>) -> bool {
        match self {
            Self::All => true,
            Self::Volatile | Self::NearestDeadline => deadline.is_some(),
            Self::Nothing => false,
        }
    }
}

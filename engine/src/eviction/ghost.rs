//! Remembers recently evicted keys by fingerprint, in about five bytes each.
//!
//! An entry is 20 bits of hash and a 12-bit stamp. The stamp advances with the additions, so a
//! table behaves like a queue: an entry counts until `capacity` more have been added.

use crate::pool::{Address, Page, Pool};

const LANES: usize = 16;
type Bucket = [u32; LANES];

const STAMP_BITS: u32 = 12;
const STAMP_MASK: u32 = (1 << STAMP_BITS) - 1;
/// How many stamps an entry lives for.
const LIFETIME: u32 = 128;

#[derive(Default)]
pub(super) struct Ghost {
    pages: Vec<Page>,
    /// The pages that hashes are spread over. Those not yet taken remember nothing.
    planned: usize,
    capacity: usize,
    stamp: u32,
    /// Progress towards the next stamp, which comes at `capacity`.
    progress: usize,
}

impl Ghost {
    /// Moves one page closer to the size for `capacity` entries.
    pub fn resize(&mut self, pool: &mut Pool, capacity: usize) {
        self.capacity = capacity;
        let needed = (capacity * size_of::<u32>()).div_ceil(pool.page_size());
        // A new plan scatters what is remembered, so small drifts do not make one.
        if self.planned < needed || self.planned > needed * 2 {
            self.planned = needed + needed / 4;
        }
        if self.pages.len() < self.planned {
            self.pages.extend(pool.take_zeroed());
        } else if self.pages.len() > self.planned {
            self.give_page_back(pool);
        }
    }

    pub fn give_page_back(&mut self, pool: &mut Pool) -> bool {
        self.pages.pop().map(|page| pool.give_back(page)).is_some()
    }

    #[inline]
    fn address(&self, pool: &Pool, hash: u64) -> Option<Address> {
        let page = self.pages.get((((hash >> 32) * self.planned as u64) >> 32) as usize)?;
        let offset = ((hash >> 20) as usize * size_of::<Bucket>()) & (pool.page_size() - 1);
        Some(pool.start(*page) + offset)
    }

    fn bucket<'a>(&self, pool: &'a mut Pool, hash: u64) -> Option<&'a mut Bucket> {
        let at = self.address(pool, hash)?;
        Some(bytemuck::from_bytes_mut(&mut pool.bytes_mut()[at..at + size_of::<Bucket>()]))
    }

    pub fn prefetch(&self, pool: &Pool, hash: u64) {
        if let Some(address) = self.address(pool, hash) {
            pool.prefetch(address);
        }
    }

    fn age(&self, entry: u32) -> u32 {
        if entry == 0 { STAMP_MASK + 1 } else { self.stamp.wrapping_sub(entry) & STAMP_MASK }
    }

    pub fn add(&mut self, pool: &mut Pool, hash: u64) {
        let Some(bucket) = self.bucket(pool, hash) else { return };
        // With the lane in the low bits, one maximum finds the oldest without a branch.
        let ranks: [i32; LANES] =
            std::array::from_fn(|lane| (self.age(bucket[lane]) as usize * LANES + lane) as i32);
        let oldest = ranks.into_iter().fold(0, i32::max) as usize % LANES;
        bucket[oldest] = fingerprint(hash) | self.stamp;
        self.progress += LIFETIME as usize;
        if self.progress >= self.capacity {
            let steps = self.progress / self.capacity.max(1);
            self.progress %= self.capacity.max(1);
            self.stamp = self.stamp.wrapping_add(steps as u32) & STAMP_MASK;
        }
    }

    /// Whether the hash is remembered. It no longer is afterwards.
    #[inline]
    pub fn take(&self, pool: &mut Pool, hash: u64) -> bool {
        let Some(bucket) = self.bucket(pool, hash) else { return false };
        let matches = |entry: u32| entry & !STAMP_MASK == fingerprint(hash);
        // Without an early exit this compares several at a time.
        if !bucket.iter().fold(false, |has_any, &entry| has_any | matches(entry)) {
            return false;
        }
        let found = bucket.iter_mut().find(|entry| matches(**entry));
        found.is_some_and(|entry| self.age(std::mem::take(entry)) <= LIFETIME)
    }
}

fn fingerprint(hash: u64) -> u32 {
    (hash as u32) << STAMP_BITS
}

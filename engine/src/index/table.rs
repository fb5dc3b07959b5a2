//! One page of buckets, for one range of hashes. Linear probing, without tombstones.

use super::bucket::{self, Bucket, LANES, Slot};
use crate::pool::{Address, Page, Pool};

const BUCKET: usize = size_of::<Bucket>();

/// The top 32 bits of a hash. Tables and their buckets lie in this order, which no resizing
/// changes, so a position makes a scan cursor.
pub(super) type Position = u64;
pub(super) const POSITIONS: Position = 1 << 32;

#[inline]
pub(super) fn position(hash: u64) -> Position {
    hash >> 32
}

#[derive(Clone, Copy)]
pub(super) struct Table {
    pub page: Page,
    pub len: u32,
    pub start: Position,
    pub end: Position,
    base: Address,
    mask: usize,
    /// Buckets per position, as a 32.32 fraction.
    scale: u64,
}

/// Where a slot is within its table.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub bucket: usize,
    pub lane: usize,
}

impl Table {
    /// A table on a zeroed page.
    pub fn new(pool: &Pool, page: Page, start: Position, end: Position) -> Self {
        let buckets = pool.page_size() / BUCKET;
        let scale = ((buckets as u64) << 32) / (end - start);
        Self { page, len: 0, start, end, base: pool.start(page), mask: buckets - 1, scale }
    }

    pub fn buckets(&self) -> usize {
        self.mask + 1
    }

    pub fn slots(&self) -> u32 {
        (self.buckets() * LANES) as u32
    }

    #[inline]
    pub fn home(&self, position: Position) -> usize {
        (((position - self.start) * self.scale) >> 32) as usize
    }

    /// The first position past those whose home is `bucket`.
    pub fn position_after(&self, bucket: usize) -> Position {
        (self.start + ((bucket as u64 + 1) << 32).div_ceil(self.scale)).min(self.end)
    }

    #[inline]
    pub fn address(&self, bucket: usize) -> Address {
        self.base + (bucket & self.mask) * BUCKET
    }

    #[inline]
    pub fn bucket<'a>(&self, pool: &'a Pool, bucket: usize) -> &'a Bucket {
        let at = self.address(bucket);
        bytemuck::from_bytes(&pool.bytes()[at..at + BUCKET])
    }

    #[inline]
    pub fn bucket_mut<'a>(&self, pool: &'a mut Pool, bucket: usize) -> &'a mut Bucket {
        let at = self.address(bucket);
        bytemuck::from_bytes_mut(&mut pool.bytes_mut()[at..at + BUCKET])
    }

    /// The first slot with this hash's tag for which `check` returns something.
    #[inline(always)]
    pub fn find<T>(
        &self,
        pool: &Pool,
        hash: u64,
        mut check: impl FnMut(Address) -> Option<T>,
    ) -> Option<(Place, Slot, T)> {
        let mut index = self.home(position(hash));
        loop {
            let bucket = self.bucket(pool, index);
            for lane in bucket.matching(bucket::tag(hash)) {
                let slot = bucket.get(lane);
                if let Some(found) = check(slot.address) {
                    return Some((Place { bucket: index, lane }, slot, found));
                }
            }
            // A table is never full, so this ends.
            if !bucket.is_full() {
                return None;
            }
            index += 1;
        }
    }

    /// Adds a slot, unless it would lie further from home than a slot can record.
    #[inline]
    pub fn insert(&mut self, pool: &mut Pool, hash: u64, address: Address, frequency: u8) -> bool {
        let home = self.home(position(hash));
        for distance in 0..=u8::MAX {
            let bucket = self.bucket_mut(pool, home + usize::from(distance));
            if let Some(lane) = bucket.free_lane() {
                bucket.set(lane, Slot { tag: bucket::tag(hash), address, frequency, distance });
                self.len += 1;
                return true;
            }
        }
        false
    }

    /// Removes a slot, and pulls displaced slots back so that no probe stops short of them.
    pub fn remove(&mut self, pool: &mut Pool, mut hole: Place) {
        self.len -= 1;
        let mut index = hole.bucket;
        while self.bucket(pool, index).is_full() {
            index += 1;
            let (bucket, gap) = (self.bucket(pool, index), index - hole.bucket);
            let passed_the_hole = |&lane: &usize| usize::from(bucket.get(lane).distance) >= gap;
            if let Some(lane) = bucket.occupied().find(passed_the_hole) {
                let mut slot = bucket.get(lane);
                slot.distance -= gap as u8;
                self.bucket_mut(pool, hole.bucket).set(hole.lane, slot);
                hole = Place { bucket: index, lane };
            }
        }
        self.bucket_mut(pool, hole.bucket).set(hole.lane, Slot::default());
    }

    /// Visits the slots whose home is `home`.
    #[inline]
    pub fn visit_home(&self, pool: &Pool, home: usize, visit: &mut impl FnMut(Address)) {
        for distance in 0..=u8::MAX {
            let bucket = self.bucket(pool, home + usize::from(distance));
            let slots = bucket.occupied().map(|lane| bucket.get(lane));
            slots.filter(|slot| slot.distance == distance).for_each(|slot| visit(slot.address));
            if !bucket.is_full() {
                break;
            }
        }
    }
}
